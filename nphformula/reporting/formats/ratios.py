"""Write a ratio with its interval, and a p-value, so that rounding says nothing false."""

import math

from .cells import format_pvalue

MORE_DIGITS = 3  # The most that are added only to keep a limit on its own side of 1.
SMALLEST, LARGEST = 1e-4, 1e5  # Beyond these, a number gets an exponent.


def ratio_cell(value: float, lower: float, upper: float, digits: int, infinite: bool) -> str:
    """Give "0.69 (0.54, 0.89)", with more digits where these are too few."""
    if infinite:  # The estimate is only where the fit stopped.
        places = _places([limit for limit in (lower, upper) if 0 < limit < math.inf], digits)
        return f"NE ({_number(lower, places)}, {_number(upper, places)})"
    if math.isnan(value):
        return ""
    if value in (0, math.inf):
        return "out of range"
    if lower == upper:
        return f"{value:g} (fixed)"
    places = _places([value, lower, upper], digits)
    for more in range(MORE_DIGITS + 1):
        shown = [round(limit, digits + more) for limit in (lower, upper)]
        if (shown[0] <= 1 <= shown[1]) == (lower <= 1 <= upper):
            places = max(places, digits + more)
            break
    return f"{_number(value, places)} ({_number(lower, places)}, {_number(upper, places)})"


def _places(values: list[float], digits: int) -> int:
    """Give the fewest decimals, from `digits` on, that keep values apart and away from 0."""
    plain = {0.0, *(value for value in values if SMALLEST <= value < LARGEST)}
    if len(values) == 3 and math.isclose(
        values[0], min(values[1:], key=lambda v: abs(v - values[0]))
    ):
        plain.discard(values[0])  # After a search, an interval may end at its estimate.
        plain |= {value for value in values[1:] if SMALLEST <= value < LARGEST}
    enough = (n for n in range(digits, 15) if len({round(v, n) for v in plain}) == len(plain))
    return next(enough, 15)


def _number(value: float, places: int) -> str:
    if value in (0, math.inf):
        return f"{value:g}"
    return f"{value:.{places}f}" if SMALLEST <= value < LARGEST else f"{value:.1e}"


def pvalue_cell(value: float | None) -> str:
    if value is None or math.isnan(value):
        return ""
    if value >= 0.9995:
        return ">0.999"
    if 0.0495 <= value < 0.05:  # As 0.050 it would be on the wrong side of the usual level.
        return f"{min(value, 0.0499):.4f}"
    return format_pvalue(value)
