"""Median survival: the first failure time at which a curve, or a limit of it, is at most one half.

For a few subjects, the whole curves are drawn. For many, each crossing is first bracketed between
the ends of a window, and then found by bisection among that window's slots. The hazard there is
exact. Its variance is interpolated, as a ratio to the hazard: that is linear in the hazard both
for the steps' own variances, which grow with it, and for the coefficients', which grow as its
square.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from ..data.subjects import Subjects
from ..engine.arrays import Array, chunks, run_starts
from ..engine.threads import one_blas_thread
from ..errors import check_option, recorded_warnings
from ..fitting.fit import Fit
from ..inference.intervals import Request, flexible_fit, normal_quantile
from ..progress import progress_bar
from .survival import INTERVALS, from_hazard, survival_curves, titled_summary
from .survival_kernel import Curves, Errors
from .windows import FEW_PAIRS, Windows, in_windows

NUMBERS_AT_ONCE = 400_000
HALF = np.log(2)  # The cumulative hazard at which survival is one half.
# Windows from the median's own, at whose ends the limits are first looked for.
NEARBY = np.array([-32, -8, -3, -2, -1, 0, 1, 2, 3, 4])

# From a hazard and its error, whether survival and each of its limits are at most one half.
Limits = Callable[[Array, Array], Array]


def median_table(fit: Fit, subjects: Subjects, request: Request, interval: str) -> pd.DataFrame:
    interval = check_option("interval", interval, INTERVALS)
    medians = np.full((len(subjects), 3), np.nan)
    complete = subjects.subject[run_starts(subjects.subject)]
    subjects.warn_of_empty_strata(fit)
    few = len(complete) * len(fit.spec.scale.times) <= FEW_PAIRS / 4
    if len(complete):
        find = _from_whole_curves if few or fit.estimate.direct else _from_windows
        medians[complete] = find(fit, subjects.take(complete), request, interval)
    frame = pd.DataFrame(medians, subjects.labels, ["median", "lower", "upper"])
    return titled_summary(frame, "Predicted median survival", fit, request)


def _from_whole_curves(fit: Fit, subjects: Subjects, request: Request, interval: str) -> Array:
    times, medians = fit.spec.scale.times, np.empty((len(subjects), 3))
    for part in chunks(len(subjects), len(times), FEW_PAIRS // 8):
        batch = subjects.take(np.arange(part.start, part.stop))
        curves = survival_curves(fit, batch, times, request, interval)
        below = np.array([curves.estimate, curves.lower, curves.upper]) <= 0.5
        medians[part] = np.where(below.any(axis=2), times[below.argmax(axis=2)], np.inf).T
    return medians


@one_blas_thread()
def _from_windows(fit: Fit, subjects: Subjects, request: Request, interval: str) -> Array:
    band = partial(from_hazard, quantile=normal_quantile(request.alpha), interval=interval)

    def limits(hazard: Array, error: Array) -> Array:
        found = band(hazard, error)
        return np.array([found.estimate, found.lower, found.upper]) <= 0.5

    medians = _crossings(fit, subjects, request.robust, limits)
    if flexible := flexible_fit(fit, request.conditional):  # The band holds both fits' bands.
        with recorded_warnings(silent=True):
            other = _crossings(flexible, subjects, request.robust, limits)
        medians[:, 1] = np.minimum(medians[:, 1], other[:, 1])
        medians[:, 2] = np.maximum(medians[:, 2], other[:, 2])
    return medians


def _crossings(fit: Fit, subjects: Subjects, robust: bool, limits: Limits) -> Array:
    """Give the times at which survival, its lower limit and its upper limit reach one half."""
    times, rows = np.full((len(subjects), 3), np.inf), fit.spec.description.rows * robust
    for members, windows in in_windows(fit, subjects, fit.spec.scale.times[-1:], robust, rows):
        if not len(windows):
            continue
        windows = windows.cut_at_panels()
        errors = Errors(windows, robust, few=False)
        parts = list(chunks(len(members), len(windows), max(errors.at_once, NUMBERS_AT_ONCE)))
        if len(parts) > 1:  # Subjects whose medians are close need errors at the same few ends.
            curves = (Curves(windows, subjects.take(members[part]), False) for part in parts)
            members = members[np.argsort(np.concatenate([_median_window(c) for c in curves]))]
        for part in progress_bar("Medians", parts) if len(parts) > 100 else parts:
            batch = Curves(windows, subjects.take(members[part]), False)
            ends = np.unique(_median_window(batch))[:, None] + NEARBY
            times[members[part]] = _of_batch(batch, errors, limits, ends.ravel())
    return times


def _median_window(curves: Curves) -> Array:
    return (curves.cumulative[:, 1:] < HALF).sum(axis=1)


def _of_batch(curves: Curves, errors: Errors, limits: Limits, ends: Array) -> Array:
    """Find the crossings from the errors at these `ends`, and at more for those who need them."""
    windows, count = curves.windows, len(curves.windows)
    ends = np.union1d(np.clip(ends, 0, count), 0)
    hazard = curves.cumulative[:, ends]
    variance = np.maximum(errors.variance(curves, curves.hazards[:, : ends[-1]], ends), 0)
    reached = limits(hazard, np.sqrt(variance))
    after = np.where(reached.any(axis=2), reached.argmax(axis=2), len(ends))
    # A crossing is bracketed by one window. So is one that never comes, by a window past the last.
    low, high = ends[after - 1], np.append(ends, count + 1)[after]
    times, doubtful = np.full(after.shape, np.inf), (high - low > 1).any(axis=0)
    for kind, own in enumerate(after):
        found = np.flatnonzero(~doubtful & (own < len(ends)))
        both = found, own[found] - np.array([[1], [0]])
        slots = _bisect(curves, found, low[kind, found], hazard[both], variance[both], limits, kind)
        times[kind, found] = windows.fit.spec.scale.times[windows.slot_time[slots]]
    if doubtful.any():
        gaps = np.unique(
            np.column_stack([low[:, doubtful].ravel(), high[:, doubtful].ravel()]), axis=0
        )
        more = [np.linspace(first, last, 10).round().astype(int) for first, last in gaps]
        rest = Curves(windows, curves.subjects.take(np.flatnonzero(doubtful)), False)
        times[:, doubtful] = _of_batch(rest, errors, limits, np.concatenate(more)).T
    return times.T


def _bisect(
    curves: Curves,
    subjects: Array,
    window: Array,
    hazard: Array,
    variance: Array,
    limits: Limits,
    kind: int,
) -> Array:
    """Find each subject's slot in its `window`, given the hazard and variance at both its ends."""
    windows: Windows = curves.windows
    first, last = windows.edges[window], windows.edges[window + 1] - 1
    if not (last > first).any():
        return first
    accrued = curves.accruing(subjects, window)
    with np.errstate(all="ignore"):
        ratio = variance / hazard
        ratio[0] = np.where(hazard[0] > 0, ratio[0], ratio[1])
        slope = (ratio[1] - ratio[0]) / (hazard[1] - hazard[0])
        while (last > first).any():
            middle = (first + last) // 2
            rise = accrued(middle)
            value = hazard[0] + rise
            reached = limits(value, np.sqrt(value * (ratio[0] + slope * rise)))[kind] | (
                first == last
            )
            first, last = np.where(reached, first, middle + 1), np.where(reached, middle, last)
    return first
