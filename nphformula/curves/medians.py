"""Median survival: the first event time at which a curve is at most one half.

Its limits are the times at which the curve's limits reach one half. For a few subjects the whole
curves are computed. A standardized curve is computed on a grid of times, which is refined round
each crossing.

For many subjects, each crossing is first bracketed between the ends of a window, and then found by
bisection among that window's event times. The hazard there is exact. Its variance is interpolated,
as a ratio to the hazard. That ratio is linear in the hazard, both for the variances of the
baseline's steps, which grow with it, and for those of the coefficients, which grow as its square.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from ..data.subjects import Subjects
from ..engine.arrays import Array, chunks, run_starts
from ..engine.threads import one_blas_thread
from ..fitting.fit import Fit
from ..inference import Inference
from ..inference.intervals import Intervals, Scale, normal_quantile
from ..progress import progress_bar
from .cautions import warn_of_empty_strata
from .predictions import Individuals, Settings
from .state_models import Targets, evenly_thinned
from .survival_kernel import Variances, WindowCurves
from .windows import FEW_PAIRS, Windows, in_windows

NUMBERS_AT_ONCE = 400_000
HALF = np.log(2)  # The cumulative hazard at which survival is one half.
# The limits are first looked for at these numbers of windows from the median's window.
NEARBY = np.array([-32, -8, -3, -2, -1, 0, 1, 2, 3, 4])

# Given a hazard and its standard error, it marks whether survival and its limits are at most 1/2.
Limits = Callable[[Array, Array], Array]


def median_times(settings: Settings, inference: Inference, interval: str) -> Array:
    """Return the median and its two limits for each setting. They are infinite if not reached."""
    fit, medians = settings.model.fits[0], np.full((len(settings.frame), 3), np.nan)
    if not isinstance(settings, Individuals):
        for row in range(len(medians)):
            medians[row] = _by_refinement(settings.take(np.array([row])), inference, interval)
        return medians
    subjects, times = settings.subjects[0][0], fit.spec.scale.times
    complete, scale = subjects.subject[run_starts(subjects.subject)], settings.model.scale(interval)
    warn_of_empty_strata(fit, subjects)
    many = len(complete) * len(times) > FEW_PAIRS / 4
    if many and len(settings.models) == 1 and not fit.estimate.direct and not fit.spec.random:
        medians[complete] = _from_windows(fit, subjects.take(complete), inference, scale)
        return medians
    for part in chunks(len(complete), len(times), FEW_PAIRS // 8):
        below = _at_most_half(settings.take(complete[part]), times, inference, interval)
        medians[complete[part]] = np.where(below.any(axis=2), times[below.argmax(axis=2)], np.inf).T
    return medians


def _at_most_half(settings: Settings, times: Array, inference: Inference, interval: str) -> Array:
    """Return masks of where the curves, and their lower and upper limits, are at most 1/2."""
    curves = settings.predict(Targets([0], [False], times), inference, interval, quiet=True)
    return np.array([curves.estimate, curves.lower, curves.upper]) <= 0.5


def _by_refinement(setting: Settings, inference: Inference, interval: str) -> Array:
    """Return one standardized curve's median and limits, by refining a grid of times."""
    times = setting.model.spec.scale.times
    # Each crossing is after `low`, and no later than `high`, which starts past the last time.
    low, high = np.full(3, -1), np.full(3, len(times))
    points = max(len(setting.default_times()) // 3, 8)
    while (high - low > 1).any():
        between = (np.arange(first + 1, last) for first, last in zip(low, high, strict=True))
        grid = reduce(np.union1d, [evenly_thinned(part, points) for part in between if len(part)])
        below = _at_most_half(setting, times[grid], inference, interval)[:, 0]
        inside = (grid > low[:, None]) & (grid < high[:, None])
        high = np.where(inside & below, grid, high[:, None]).min(axis=1)
        low = np.where(inside & (grid < high[:, None]), grid, low[:, None]).max(axis=1)
    return np.append(times, np.inf)[high]


@one_blas_thread()
def _from_windows(fit: Fit, subjects: Subjects, inference: Inference, scale: Scale) -> Array:
    """Return many subjects' medians and limits, without computing their whole curves."""
    quantile = normal_quantile(inference.alpha)

    def limits(hazard: Array, se: Array) -> Array:
        survival = np.exp(-hazard)
        curve = scale.intervals(survival, survival * np.where(survival > 0, se, 0), quantile)
        return np.array([curve.estimate, curve.lower, curve.upper]) <= 0.5

    def intervals_of(fit: Fit) -> Intervals:
        median, lower, upper = _crossings(fit, subjects, inference.robust, limits).T
        return Intervals.between(median, np.full(len(median), np.nan), lower, upper)

    medians = inference.post_selection(fit, intervals_of, cumulative=True)
    return np.column_stack([medians.estimate, medians.lower, medians.upper])


def _crossings(fit: Fit, subjects: Subjects, robust: bool, limits: Limits) -> Array:
    """Return the times at which survival, its lower limit and its upper limit reach one half."""
    times, rows = np.full((len(subjects), 3), np.inf), fit.spec.description.rows * robust
    for members, windows in in_windows(fit, subjects, fit.spec.scale.times[-1:], robust, rows):
        if not len(windows):
            continue
        windows = windows.cut_at_panels()
        variances = Variances(windows, robust, few=False)
        parts = list(chunks(len(members), len(windows), max(variances.at_once, NUMBERS_AT_ONCE)))
        if len(parts) > 1:  # Subjects whose medians are close need variances at the same ends.
            curves = (WindowCurves(windows, subjects.take(members[part]), False) for part in parts)
            members = members[np.argsort(np.concatenate([_median_window(c) for c in curves]))]
        for part in progress_bar("Medians", parts) if len(parts) > 100 else parts:
            batch = WindowCurves(windows, subjects.take(members[part]), False)
            ends = np.unique(_median_window(batch))[:, None] + NEARBY
            times[members[part]] = _of_batch(batch, variances, limits, ends.ravel())
    return times


def _median_window(curves: WindowCurves) -> Array:
    return (curves.cumulative[:, 1:] < HALF).sum(axis=1)


def _of_batch(curves: WindowCurves, variances: Variances, limits: Limits, ends: Array) -> Array:
    """Return a batch's crossings, from the variances at `ends` and at more ends if needed."""
    windows, count = curves.windows, len(curves.windows)
    ends = np.union1d(np.clip(ends, 0, count), 0)
    hazard = curves.cumulative[:, ends]
    variance = np.maximum(variances.variance(curves, curves.hazards[:, : ends[-1]], ends), 0)
    reached = limits(hazard, np.sqrt(variance))
    after = np.where(reached.any(axis=2), reached.argmax(axis=2), len(ends))
    # A crossing is bracketed by one window. So is one that never comes, by a window past the last.
    low, high = ends[after - 1], np.append(ends, count + 1)[after]
    times, unbracketed = np.full(after.shape, np.inf), (high - low > 1).any(axis=0)
    for kind, first_reached in enumerate(after):
        crossing = np.flatnonzero(~unbracketed & (first_reached < len(ends)))
        both = crossing, first_reached[crossing] - np.array([[1], [0]])
        slots = _bisect(
            curves, crossing, low[kind, crossing], hazard[both], variance[both], limits, kind
        )
        times[kind, crossing] = windows.fit.spec.scale.times[windows.slot_time[slots]]
    if unbracketed.any():
        brackets = np.unique(
            np.column_stack([low[:, unbracketed].ravel(), high[:, unbracketed].ravel()]), axis=0
        )
        more = [np.linspace(first, last, 10).round().astype(int) for first, last in brackets]
        rest = WindowCurves(windows, curves.subjects.take(np.flatnonzero(unbracketed)), False)
        times[:, unbracketed] = _of_batch(rest, variances, limits, np.concatenate(more)).T
    return times.T


def _bisect(
    curves: WindowCurves,
    subjects: Array,
    window: Array,
    hazard: Array,
    variance: Array,
    limits: Limits,
    kind: int,
) -> Array:
    """Return the slot of each subject's crossing, which lies within its `window`.

    `hazard` and `variance` hold the values at the start and at the end of that window.
    """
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
