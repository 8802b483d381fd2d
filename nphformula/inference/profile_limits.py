"""One-sided profile-likelihood limits for the estimates that may be infinite."""

from dataclasses import replace

import numpy as np

from ..engine.arrays import Array
from ..fitting.bounds import may_be_infinite
from ..fitting.fit import Fit
from .intervals import Intervals

INFINITE = "may be infinite"
MOST_BOUNDS = 40  # Each takes some twenty fits.


def with_profile_limits(
    intervals: Intervals, fit: Fit, gradients: Array, alpha: float
) -> Intervals:
    """Replace the Wald limits and p-values of the estimates that may be infinite.

    Each estimate is a row of `gradients` times the coefficients, plus a constant. Estimates whose
    gradients are parallel share one profile.
    """
    infinite = may_be_infinite(fit.estimate, gradients)
    if not infinite.any():
        return intervals
    values = gradients[infinite] @ fit.estimate.params
    scale = np.linalg.norm(gradients[infinite], axis=1) * np.where(values < 0, -1, 1)
    directions = np.round(gradients[infinite] / scale[:, None], 12) + 0.0
    directions, which = np.unique(directions, axis=0, return_inverse=True)
    limits, pvalues = np.full(len(directions), -np.inf), np.full(len(directions), np.nan)
    for number, direction in enumerate(directions if len(directions) <= MOST_BOUNDS else []):
        if bound := fit.bound(direction, alpha):
            limits[number], pvalues[number] = bound.limit, bound.pvalue
    shift = intervals.estimate[infinite] - values
    ends = np.sort([limits[which.ravel()] * scale + shift, np.inf * scale], axis=0)
    lower, upper, pvalue = (a.copy() for a in (intervals.lower, intervals.upper, intervals.pvalue))
    lower[infinite], upper[infinite] = ends
    pvalue[infinite] = np.where(
        np.abs(shift) <= 1e-9 * np.abs(values), pvalues[which.ravel()], np.nan
    )
    return replace(intervals, lower=lower, upper=upper, pvalue=pvalue, infinite=infinite)


def infinite_marks(infinite: Array) -> dict[str, Array]:
    """Return a table's column that marks what may be infinite, or no column if nothing is."""
    return {"note": np.where(infinite, INFINITE, "")} if infinite.any() else {}
