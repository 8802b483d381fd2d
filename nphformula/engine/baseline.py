"""The steps of the baseline hazard: all that a prediction needs to know of the risk sets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array
from .moments import Moments
from .stays import Slots, Stays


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
        cohort, hazard = moments.cohort, moments.hazard
        with np.errstate(over="ignore"):
            variance = np.minimum(hazard / moments.failure_total, 1e280)
        return cls(
            cohort.slots,
            cohort.by_slot(hazard),
            cohort.by_slot(variance),
            cohort.by_slot(hazard[:, None] * moments.failure_mean),
            moments.risks.shift,
            cohort.centre,
            cohort.offset_centre,
            cohort.stays.spread,
        )

    @cached_property
    def relative_variance(self) -> Array:
        """The variance of each step's logarithm."""
        return self.variance / self.step / self.step

    def stays(self, z: Array, offset: Array, stratum: Array, enter: Array, leave: Array) -> Stays:
        """Place new rows among the slots, centred as the fitted rows were."""
        first = self.slots.locate(stratum, enter)
        last = np.maximum(self.slots.locate(stratum, leave), first)
        z, offset = z - self.centre[stratum], offset - self.offset_centre[stratum]
        return Stays(self.slots, z, offset, first, last, self.spread)
