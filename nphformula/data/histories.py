"""How rows follow one another within subjects, on plain arrays.

A subject's *history* is its start-stop rows in order of time. Where no one has said which rows are
one subject, some things can still be told from the times at which rows start and stop.
"""

import numpy as np
import pandas as pd

from ..engine.arrays import Array

# Without subjects, so many late starts, and this share of them, must have only failures to follow.
FEWEST_RECURRENCES, LEAST_RECURRING_SHARE = 3, 0.05


def row_hashes(*columns: Array) -> Array:
    table = pd.DataFrame({j: column + 0.0 for j, column in enumerate(columns)}, copy=False)
    return pd.util.hash_pandas_object(table, index=False).to_numpy()


def overlapping_rows(unit: Array, entry: Array, stop: Array) -> Array:
    """Give the rows that start before the previous row of their unit stops."""
    steps = np.diff(unit)
    in_order = ((steps > 0) | ((steps == 0) & (np.diff(entry) >= 0))).all()
    order = np.arange(len(unit)) if in_order else np.lexsort((entry, unit))
    earlier, later = order[:-1], order[1:]
    return later[(unit[earlier] == unit[later]) & (entry[later] < stop[earlier])]


def first_rows(subject: Array, entry: Array) -> Array:
    """Mark the rows with which each subject enters."""
    first = np.full(subject.max() + 1, np.inf)
    np.minimum.at(first, subject, entry)
    return entry == first[subject]


def follow_on(key: Array, entry: Array, stop: Array, earlier: Array | slice) -> Array:
    """Mark the rows that start where one of the `earlier` rows with the same `key` stops."""
    return pd.Index(row_hashes(key, entry)).isin(row_hashes(key, stop)[earlier])


def seem_to_recur(entry: Array, stop: Array, failed: Array) -> bool:
    """Whether rows go on after failures, judged with no knowledge of the subjects.

    Nearly every late start must pair off with a stop, and some only with failures. On a coarse
    clock, delayed entry can do that too. So either the stops must be too sparse for chance to
    explain it, or nearly every failure must be followed.
    """
    times, starts = np.unique(entry[entry > entry.min()], return_counts=True)
    stops, censored = (
        pd.Series(own).value_counts().reindex(times, fill_value=0).to_numpy()
        for own in (stop, stop[~failed])
    )
    unpaired, after_failures = (np.maximum(starts - own, 0).sum() for own in (stops, censored))
    enough = max(FEWEST_RECURRENCES, LEAST_RECURRING_SHARE * starts.sum())
    if unpaired > 0.05 * starts.sum() or after_failures - unpaired < enough:
        return False
    distinct = np.unique(stop)
    ticks = np.ptp(times) / np.diff(distinct).min() + 1
    density = ((distinct >= times[0]) & (distinct <= times[-1])).sum() / ticks
    followed = np.minimum(starts, stops - censored).sum() / failed.sum()
    return bool((density < 0.5 and density ** len(times) < 1e-4) or followed >= 0.8)
