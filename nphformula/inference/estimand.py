"""An estimated quantity, together with what its standard error is computed from."""

from dataclasses import dataclass, replace

import numpy as np

from ..engine.arrays import Array
from ..fitting.fit import Fit


@dataclass(frozen=True)
class Estimand:
    """Estimates of some quantities, with their first-order sampling errors.

    The variance of each estimate is

        base_se^2 + the sum over the independent units of influence^2.

    Attributes
    ----------
    value
        The estimates, in an array of any shape.
    base_se
        The part of the standard error that is not held unit by unit: a model-based standard
        error, the part due to a penalty, or a robust one that has been summed already.
    influence
        The derivative of each estimate in the logarithm of each unit's weight, with the units
        along the first axis. A unit is a cluster, or else a subject, or else a row.
    multiplicity
        The number of independent estimates over which the interval must hold at once (Sidak).
    profile
        The fit, and the estimates' gradients in its coefficients, if some of those coefficients
        may be infinite. The estimates that depend on them get profile-likelihood limits.
    """

    value: Array | float
    base_se: Array | float = 0.0
    influence: Array | None = None
    multiplicity: float = 1
    profile: tuple[Fit, Array] | None = None

    @classmethod
    def linear(cls, fit: Fit, gradients: Array, used: Array | None = None) -> "Estimand":
        """Estimate linear functions of the coefficients, or of those that are marked as `used`."""
        params = fit.estimate.params
        used = np.ones(len(params), dtype=bool) if used is None else used
        se = fit.covariance.of(used).standard_errors(gradients)
        profile = None
        if fit.estimate.infinite[used].any():
            profile = fit, gradients @ np.eye(len(used))[used]
        return cls(gradients @ params[used], se, profile=profile)

    @property
    def se(self) -> Array:
        if self.influence is None:
            return np.asarray(self.base_se)
        return np.hypot(self.base_se, np.sqrt(np.einsum("u...,u...->...", *[self.influence] * 2)))

    def __add__(self, other: "Estimand") -> "Estimand":
        """Add estimates from the same units, whose `base_se` parts are independent."""
        influences = [part.influence for part in (self, other) if part.influence is not None]
        return Estimand(
            self.value + other.value,
            np.hypot(self.base_se, other.base_se),
            sum(influences[1:], influences[0]) if influences else None,
        )

    def __sub__(self, other: "Estimand") -> "Estimand":
        return self + other.times(-1)

    def __truediv__(self, other: "Estimand") -> "Estimand":
        """Take a ratio r = a / b by the delta method: its error is that of (a - r b) / b."""
        ratio = self.value / other.value
        return replace((self - other.times(ratio)).times(1 / other.value), value=ratio)

    def times(self, factor: Array | float) -> "Estimand":
        return self.transformed(self.value * factor, factor)

    def transformed(self, value: Array | float, slope: Array | float) -> "Estimand":
        """Estimate a function of the estimates, given its value and its slope there."""
        influence = None if self.influence is None else self.influence * slope
        return Estimand(value, self.base_se * np.abs(slope), influence)
