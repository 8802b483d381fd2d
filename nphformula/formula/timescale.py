"""The map between follow-up time and analysis time t."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..arguments import Times
from ..engine.arrays import Array
from ..errors import NPHError

MEANINGS = {
    "rank": "the share of events up to a follow-up time (0.5 is the median event time)",
    "informative": "the share of informative events up to a follow-up time",
    "time": "follow-up time itself",
}


def inclusive(limit: Array | float) -> Array:
    """Increase a limit very slightly, so that a value equal to it up to rounding is within it."""
    return limit + 1e-12 * np.abs(limit)


def as_times(times: object, name: str = "times") -> Array:
    """Check requested follow-up times, and return them as floats. Durations become days."""
    try:
        column = pd.Series(times if np.ndim(cast(ArrayLike, times)) else [times])
        if column.dtype.kind == "m":
            column = column / pd.Timedelta(days=1)
        values = np.array([np.nan]) if column.dtype.kind == "M" else column.to_numpy(dtype=float)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not len(values) or not np.isfinite(values).all() or (values < 0).any():
        raise NPHError(f"{name} must be finite follow-up times of at least 0, not {times!r}.")
    return values


@dataclass(frozen=True)
class TimeScale:
    """The map from follow-up time to the analysis time t of a model, and its inverse.

    Attributes
    ----------
    kind : {"rank", "informative", "time"}
        What t measures.
    times : ndarray
        The distinct failure times.
    counts : ndarray
        The weighted number of failures that the scale counts at each of them.
    """

    kind: str
    times: Array
    counts: Array

    @cached_property
    def _ranks(self) -> Array:
        running = np.cumsum(self.counts)
        return np.maximum(running, running[np.argmax(running > 0)]) / running[-1]

    @property
    def t(self) -> Array:
        """The value of t at each failure time."""
        return self.times if self.kind == "time" else self._ranks

    def to_t(self, times: Times) -> Array:
        """Convert follow-up times to t.

        Parameters
        ----------
        times : array_like
            Follow-up times. Before the first counted failure, t is that failure's.

        Returns
        -------
        ndarray
        """
        times = as_times(times)
        if self.kind == "time":
            return np.maximum(times, self.times[0])
        return self.t[np.maximum(passed(self, times) - 1, 0)]

    def to_time(self, t: ArrayLike) -> Array:
        """Convert t to follow-up time.

        Parameters
        ----------
        t : array_like
            Values of t.

        Returns
        -------
        ndarray
            On a rank scale, the last failure time whose t is no greater, or 0 if there is
            none. A step at `t` keeps its earlier value up to and including that time.
        """
        t = as_times(t, "t")
        if self.kind == "time":
            return t
        return np.append(0, self.times)[np.searchsorted(self.t, inclusive(t), side="right")]


def passed(scale: TimeScale, times: Array) -> Array:
    """Return the number of distinct failure times at or before each of `times`."""
    return np.searchsorted(scale.times, inclusive(times), side="right")


def as_rank(scale: TimeScale) -> TimeScale:
    """Return the rank scale on which the score process is drawn. A rank scale is unchanged."""
    return TimeScale("rank", scale.times, scale.counts) if scale.kind == "time" else scale


def landmarks(scale: TimeScale, shares: ArrayLike) -> Array:
    """Return the distinct failure times at these quantiles, or `shares`, of the failures."""
    return np.unique(np.maximum(as_rank(scale).to_time(shares), scale.times[0]))


def transformed_times(scale: TimeScale, stop: Array, failed: Array) -> Array:
    """Return t for every row. Censored rows are spaced evenly between adjacent failures."""
    if scale.kind == "time":
        return stop.copy()
    t = scale.to_t(stop)
    counted = scale.counts > 0
    interval = np.searchsorted(scale.times[counted], stop[~failed], side="right")
    rows = pd.Series(stop[~failed]).groupby(interval)
    fraction = (rows.rank() / (rows.transform("size") + 1)).to_numpy()
    edges = np.concatenate([[0], scale.t[counted], [1 + 1 / scale.counts.sum()]])
    t[~failed] = edges[interval] + fraction * np.diff(edges)[interval]
    return t
