"""The increments of the baseline hazard: all that a prediction needs from the risk sets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array
from .episodes import Episodes, Slots
from .moments import Moments


@dataclass(frozen=True)
class Baseline:
    """The baseline hazard's increment, `step`, at each slot, with its `variance`.

    A slot is a failure time within a stratum. The baseline is the hazard of a subject whose
    covariates and offset are at the stratum's `centre` and `offset_centre`. `step_times_mean` is
    minus the increment's gradient with respect to beta(t). To prevent overflow, `step` and
    `step_times_mean` are multiplied by exp(`shift`), and `variance` by its square. `spread` holds
    the covariates' typical standard deviations.
    """

    slots: Slots
    step: Array
    variance: Array
    step_times_mean: Array
    shift: Array | None
    centre: Array
    offset_centre: Array
    spread: Array

    @classmethod
    def of(cls, moments: Moments) -> "Baseline":
        risk_sets, hazard = moments.risk_sets, moments.hazard
        with np.errstate(over="ignore"):
            variance = np.minimum(hazard / moments.failure_total, 1e280)
        return cls(
            slots=risk_sets.slots,
            step=risk_sets.by_slot(hazard),
            variance=risk_sets.by_slot(variance),
            step_times_mean=risk_sets.by_slot(hazard[:, None] * moments.failure_mean),
            shift=moments.risks.shift,
            centre=risk_sets.centre,
            offset_centre=risk_sets.offset_centre,
            spread=risk_sets.episodes.spread,
        )

    @cached_property
    def relative_variance(self) -> Array:
        """The variance of the logarithm of each increment."""
        return self.variance / self.step / self.step

    def episodes(
        self, z: Array, offset: Array, stratum: Array, enter: Array, leave: Array
    ) -> Episodes:
        """Return new rows as `Episodes` on these slots, centred as the fitted rows were."""
        first = self.slots.locate(stratum, enter)
        last = np.maximum(self.slots.locate(stratum, leave), first)
        z, offset = z - self.centre[stratum], offset - self.offset_centre[stratum]
        return Episodes(
            slots=self.slots, z=z, offset=offset, first=first, last=last, spread=self.spread
        )
