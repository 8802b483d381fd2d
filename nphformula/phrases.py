"""Small helpers for writing numbers and lists into sentences."""

import math
from collections.abc import Hashable, Iterable, Sequence


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def joined(words: Iterable[str]) -> str:
    """Join words as in "a, b and c"."""
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def percent(alpha: float) -> str:
    """Write the confidence level 1 - alpha, as in "95%"."""
    return f"{100 * (1 - alpha):g}%"


def spelled(value: object) -> str:
    """Write a covariate's value, without the trailing ".0" of a whole number."""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def shortened(values: Sequence[Hashable], digits: int) -> list[Hashable]:
    """Round the floats among some values to `digits` significant digits, for printing.

    Whole numbers are never changed, and values that differ keep enough digits to show it.
    """

    def rounded(value: Hashable, digits: int) -> Hashable:
        if not isinstance(value, float) or not math.isfinite(value):
            return value
        return float(f"{value:.{max(digits, len(str(int(abs(value)))))}g}")

    distinct = set(values)
    while digits < 10 and len({rounded(value, digits) for value in distinct}) < len(distinct):
        digits += 1
    return [rounded(value, digits) for value in values]
