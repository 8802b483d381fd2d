"""The steps of the baseline hazard: all that a prediction needs to know of the risk sets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array
from .episodes import Episodes, Slots
from .moments import Moments


@dataclass(frozen=True)
class Baseline:
    """For each slot, the hazard `step` at its stratum's centre, and that step's `variance`.

    `step_times_mean` is minus the step's gradient in beta(t). The first and last carry a factor
    exp(`shift`), and the variance its square.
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
        """The variance of each step's logarithm."""
        return self.variance / self.step / self.step

    def episodes(
        self, z: Array, offset: Array, stratum: Array, enter: Array, leave: Array
    ) -> Episodes:
        """Place new rows among the slots, centred as the fitted rows were."""
        first = self.slots.locate(stratum, enter)
        last = np.maximum(self.slots.locate(stratum, leave), first)
        z, offset = z - self.centre[stratum], offset - self.offset_centre[stratum]
        return Episodes(
            slots=self.slots, z=z, offset=offset, first=first, last=last, spread=self.spread
        )
