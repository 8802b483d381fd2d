"""Small helpers for writing numbers and lists into sentences."""

from collections.abc import Iterable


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
