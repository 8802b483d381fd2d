"""Failure indicators and follow-up times."""

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..errors import NPHError, listing
from .columns import plain_level

TIED = 1e-9  # Times that differ by less than this share of their size are one time.
_WORDS = {"true": True, "yes": True, "false": False, "no": False}


def read_status(kept: pd.Series, whole: pd.Series, name: str) -> tuple[Array, str]:
    """Give the failure indicator of the `kept` rows, and the rule in words.

    The coding is judged on the `whole` column: rows with only 1 left in them mean one thing
    under 0/1 and the opposite under 1/2.
    """
    codes, found = pd.factorize(kept)
    values = [plain_level(value) for value in found.tolist()]
    everywhere = {plain_level(value) for value in whole.dropna().unique().tolist()}
    words = [str(value).strip().lower() for value in values]
    if 2 in everywhere and everywhere <= {1, 2}:
        fails = [value == 2 for value in values]
    elif set(values) <= {0, 1}:
        fails = [value == 1 for value in values]
    elif all(word in _WORDS for word in words):
        fails = [_WORDS[word] for word in words]
    else:
        shown = sorted(everywhere, key=str)
        raise NPHError(
            f"The status {name} must be 0/1, 1/2, true/false or yes/no, but holds "
            f"{listing(shown)}. Say which value is a failure, as in "
            f"Surv(time, {name} == {shown[-1]!r})."
        )
    if not any(fails):
        raise NPHError(f"There are no failures: {name} is {listing(values)} in every row used.")
    failing = sorted(str(value) for value, fail in zip(values, fails, strict=True) if fail)
    return np.array(fails)[codes], f"{name} = {' or '.join(failing)}"


def merge_rounding(times: Array) -> Array:
    """Replace times that are equal but for rounding by the smallest of them."""
    ordered = np.sort(times)
    gaps = np.diff(ordered)
    close = np.flatnonzero((gaps > 0) & (gaps <= TIED * ordered[1:]))
    if not len(close):
        return times
    lower, upper = ordered[close], ordered[close + 1]
    opens = np.append(True, lower[1:] != upper[:-1])
    chain = np.cumsum(opens) - 1
    smallest, largest = lower[opens][chain], upper[np.append(opens[1:], True)][chain]
    # A long chain of close times is a fine clock, not rounding.
    rounding = largest - smallest <= 2 * TIED * largest
    position = pd.Index(upper[rounding]).get_indexer(times)
    merged = times.copy()
    merged[position >= 0] = smallest[rounding][position[position >= 0]]
    return merged


def count_up_to(grid: Array, times: Array) -> Array:
    """Count the points of the sorted `grid` at or before each time."""
    order = np.argsort(times)  # Searching in order is far kinder to the cache.
    counts = np.empty(len(times), dtype=np.int32)
    counts[order] = np.searchsorted(grid, times[order], side="right")
    return counts
