"""How rows follow one another within subjects, on plain arrays.

A subject's *history* is its start-stop rows in order of time. Where no one has said which rows are
one subject, some things can still be told from the times at which rows start and stop.
"""

import numpy as np
import pandas as pd

from ..engine.arrays import Array

# Without subjects, events are taken to recur if nearly every late start has a stop to follow on
# from, and at least so many starts, and this share of them, can only follow a failure.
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

    With delayed entry, starts can coincide with failures too. But then many starts have no stop to
    pair off with, above all the early ones.
    """
    times, starts = np.unique(entry[entry > entry.min()], return_counts=True)
    stops, censored = (
        pd.Series(own).value_counts().reindex(times, fill_value=0).to_numpy()
        for own in (stop, stop[~failed])
    )
    unpaired, after_failures = (np.maximum(starts - own, 0).sum() for own in (stops, censored))
    enough = max(FEWEST_RECURRENCES, LEAST_RECURRING_SHARE * starts.sum())
    return bool(unpaired <= 0.05 * starts.sum() and after_failures - unpaired >= enough)
