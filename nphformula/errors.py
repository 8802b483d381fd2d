"""The package's error and warning, and the checks of plain options."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

MOST_DRAWS = 1_000_000  # Simulations or resamples. So many give a p-value to three decimals.


class NPHError(ValueError):
    """A fault in the formula, the data or an option. The message names the cause and the cure."""


class NPHWarning(UserWarning):
    """A result was computed, but there is a reason to read it with care."""


_RECORDERS: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("recorders", default=())


@contextmanager
def recorded_warnings(silent: bool = False) -> Iterator[list[str]]:
    """Collect the package's warnings, so that a summary can repeat them."""
    messages: list[str] = []
    token = _RECORDERS.set((*_RECORDERS.get(), (messages, silent)))
    try:
        yield messages
    finally:
        _RECORDERS.reset(token)


def warn(message: str) -> None:
    """Issue an `NPHWarning` that points at the user's own line."""
    for messages, silent in reversed(_RECORDERS.get()):
        if message not in messages:
            messages.append(message)
        if silent:
            return
    frame, level = inspect.currentframe(), 1
    ours = (__package__, "functools", "contextlib")  # Decorators put their frames among ours.
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, NPHWarning, stacklevel=level)


def listing(values: Iterable[Any], most: int = 10) -> str:
    """Quote values for a message, cutting a long list short."""
    plain = [value.item() if hasattr(value, "item") else value for value in values]
    shown = ", ".join(repr(value) for value in plain[:most])
    return shown if len(plain) <= most else f"{shown} and {len(plain) - most:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def did_you_mean(name: Any, known: Iterable[Any]) -> str:
    """Give a sentence, after a space, that suggests the nearest known name; or nothing."""
    folded = {str(candidate).strip().casefold(): str(candidate) for candidate in known}
    nearest = difflib.get_close_matches(str(name)[:200].casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def unknown(kind: str, name: Any, known: Iterable[Any]) -> NPHError:
    """Make the error for a name that does not exist, with the nearest one that does."""
    names = [str(candidate) for candidate in known]
    hint = did_you_mean(name, names)
    return NPHError(f"Unknown {kind} {name!r}.{hint} Known: {listing(names) or 'none'}.")


def check_option(name: str, value: Any, known: Collection[str]) -> str:
    if not isinstance(value, str) or value.lower() not in known:
        raise unknown(name, value, known)
    return value.lower()


def check_fraction(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise NPHError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def check_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise NPHError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise NPHError(f"{name} must be at most {most:,}, not {value:,}.")
    return int(value)


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise NPHError(
            f"seed must be None or a whole number of at least 0, not {seed!r}."
        ) from None
