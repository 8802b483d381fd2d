"""Find the numbers, such as 999 or -9, that files use for a value that is unknown."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..errors import counted, listing, warn
from ..formula.interpreter import Expression
from ..formula.levels import plain_level

# Runs of one digit, as in 88, 999 and 99.9, and the values just below a run of nines, as in 997.
_HIGH_CODE = re.compile(r"7+|8+|9+[5-9]?|9+\.9+")
_LOW_CODE = re.compile(rf"-([1-9]|{_HIGH_CODE.pattern})")
MOST_CODES = 4  # In one column, as for "refused", "not known" and "not asked".


def warn_of_missing_codes(
    frame: pd.DataFrame, names: Iterable[str], expressions: Sequence[Expression]
) -> bool:
    """Warn of likely missing-value codes in the named columns, and return whether any were found.

    A code that one of the `expressions` mentions is taken to be handled already.
    """
    has_codes = False
    for name in names:
        if frame[name].dtype != float:
            continue
        values = frame[name].to_numpy()
        texts = " ".join(part.text for part in expressions if name in part.columns.values())
        named = set(map(float, re.findall(r"(?<![\w.])\d+(?:\.\d+)?", texts)))
        # A small number, such as the 1 in log(x + 1), names a code only beside its sign.
        named = {x for x in named if x > 5} | {-x for x in named if x > 5 or f"-{x:g}" in texts}
        if codes := [code for code in codes_in(values) if round(code, 4) not in named]:
            coded = np.isin(values, codes)
            shown = listing(plain_level(round(code, 4)) for code in codes)
            warn(
                f"{name} is {shown} in {counted(int(coded.sum()), 'row')}, apart from its other "
                f"values, which run from {np.nanmin(values[~coded]):.4g} to "
                f"{np.nanmax(values[~coded]):.4g}. If that is a code for an unknown value, make it "
                "missing, as with na_values= when the file is read. It is now used as a real value."
            )
            has_codes = True
    return has_codes


def codes_in(values: Array) -> list[float]:
    """Return the common missing-value codes that stand apart at either end of a column."""
    if not len(values):
        return []
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if not (_is_code(low, _LOW_CODE) or _is_code(high, _HIGH_CODE)):
        return []
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    below = _run_of_codes(distinct, _LOW_CODE)
    above = _run_of_codes(distinct[::-1], _HIGH_CODE)
    # Codes at one end must not hide those at the other, by widening the range of the rest.
    top = _count_apart(distinct[below:], counts[below:], above)
    rest = len(distinct) - top
    bottom = _count_negative_codes(distinct[:rest], counts[:rest], below)
    return [*distinct[:bottom].tolist(), *distinct[rest:].tolist()]


def _is_code(value: float, pattern: re.Pattern[str]) -> bool:
    return pattern.fullmatch(f"{round(value, 4):.12g}") is not None


def _run_of_codes(ordered: Array, pattern: re.Pattern[str]) -> int:
    is_code = [_is_code(value, pattern) for value in ordered[:MOST_CODES]]
    return [*is_code, False].index(False)


def _count_apart(distinct: Array, counts: Array, most: int) -> int:
    """Count the highest values, up to `most`, that are separated from the rest by a wide gap.

    The gap is wide if it is twice the range of the rest. If rows pile up beyond it, it need only be
    several times the spacing of the highest other values.
    """
    for number in range(min(most, len(distinct) - 2), 0, -1):
        rest, lowest, rows = distinct[:-number], distinct[-number], counts[-number:].sum()
        gap, highest = lowest - rest[-1], rest[-5:]
        # In doses of 1, 3 and 9 the 9 is not a code, so a one-digit code must be in the minority.
        if rows > counts.sum() * (0.3 if abs(lowest) < 10 else 0.7):
            continue
        spacing = np.ptp(highest) / (len(highest) - 1)
        piled = counts[-number:].max() >= (3 if gap > 0.2 * np.ptp(rest) else 10)
        if gap >= 2 * np.ptp(rest) or (piled and gap > 2.5 * spacing):
            return number
    return 0


def _count_negative_codes(distinct: Array, counts: Array, most: int) -> int:
    """Count the lowest values that look like codes, such as -9 in a positive measurement."""
    negative = int((distinct < 0).sum())
    rest = distinct[negative:]
    if 0 < negative <= most and len(rest) > 1:
        share = counts[:negative].sum() / counts.sum()
        is_measurement = rest[-1] >= 10 * negative and share < 0.5
        # On a scale of -1, 0 and 1, the -1 counts as a code only if it is much the rarest.
        is_rare = len(rest) == 2 and counts[:negative].sum() < counts[negative:].min() / 3
        has_gap = rest[0] - distinct[negative - 1] > 1 and rest[-1] > -distinct[negative - 1]
        if is_measurement or is_rare or (has_gap and share < 0.25):
            return negative
    return _count_apart(-distinct[::-1], counts[::-1], most)
