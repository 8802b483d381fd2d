"""How start-stop rows follow one another within subjects, computed on plain arrays.

A subject's history is its rows in order of time. If the subjects are not identified, some things
can still be inferred from the times at which rows start and stop.
"""

import numpy as np
import pandas as pd

from ..engine.arrays import Array

# Without subject ids, events count as recurrent only if at least this number, and this share, of
# the late starts can be matched to nothing but a failure.
FEWEST_RECURRENCES, LEAST_RECURRING_SHARE = 3, 0.05


def exact_row_hashes(*columns: Array) -> Array:
    """Return a hash of the bits in each row. Saved fingerprints and folds depend on its values."""
    table = pd.DataFrame(dict(enumerate(columns)), copy=False)
    return pd.util.hash_pandas_object(table, index=False).to_numpy()


def row_hashes(*columns: Array) -> Array:
    """Return a hash of each row's values as floats, so that 1 matches 1.0 and -0.0 matches 0."""
    return exact_row_hashes(*(column + 0.0 for column in columns))


def overlapping_rows(unit: Array, entry: Array, stop: Array) -> Array:
    """Return the positions of rows that start before the previous row of their unit stops."""
    steps = np.diff(unit)
    in_order = ((steps > 0) | ((steps == 0) & (np.diff(entry) >= 0))).all()
    order = np.arange(len(unit)) if in_order else np.lexsort((entry, unit))
    earlier, later = order[:-1], order[1:]
    return later[(unit[earlier] == unit[later]) & (entry[later] < stop[earlier])]


def first_rows(subject: Array, entry: Array) -> Array:
    """Return a mask of each subject's earliest row."""
    first = np.full(subject.max() + 1, np.inf)
    np.minimum.at(first, subject, entry)
    return entry == first[subject]


def follow_on(key: Array, entry: Array, stop: Array, earlier: Array | slice) -> Array:
    """Mark the rows that start where one of the `earlier` rows with the same `key` stops."""
    return pd.Index(row_hashes(key, entry)).isin(row_hashes(key, stop)[earlier])


def seem_to_recur(entry: Array, stop: Array, failed: Array) -> bool:
    """Return whether follow-up seems to continue after failures, without knowing the subjects.

    Nearly every late start must match a stop time, and some must match only failures. With coarsely
    recorded times, delayed entry can do that by chance. So either the stop times must be too sparse
    for chance to explain it, or nearly every failure must be followed by a start.
    """
    times, starts = np.unique(entry[entry > entry.min()], return_counts=True)
    stops, censored = (
        pd.Series(ends).value_counts().reindex(times, fill_value=0).to_numpy()
        for ends in (stop, stop[~failed])
    )
    unpaired, after_failures = (
        np.maximum(starts - counts, 0).sum() for counts in (stops, censored)
    )
    enough = max(FEWEST_RECURRENCES, LEAST_RECURRING_SHARE * starts.sum())
    if unpaired > 0.05 * starts.sum() or after_failures - unpaired < enough:
        return False
    distinct = np.unique(stop)
    ticks = np.ptp(times) / np.diff(distinct).min() + 1
    density = ((distinct >= times[0]) & (distinct <= times[-1])).sum() / ticks
    followed = np.minimum(starts, stops - censored).sum() / failed.sum()
    return bool((density < 0.5 and density ** len(times) < 1e-4) or followed >= 0.8)
