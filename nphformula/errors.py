"""The package's error and warning, and the checks of plain options."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import cast

import numpy as np

from .arguments import Seed

MOST_DRAWS = 1_000_000  # The limit on simulations or resamples: enough for three decimals of p.


class NPHError(ValueError):
    """An error in the formula, the data or an option. The message says how to correct it."""


class NPHWarning(UserWarning):
    """A result was computed, but there is a reason to read it with care."""


_RECORDERS: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("recorders", default=())


@contextmanager
def recorded_warnings(silent: bool = False) -> Iterator[list[str]]:
    """Collect the package's warnings in a list, so that a summary can repeat them.

    If `silent`, they are neither issued nor passed to any enclosing recorder.
    """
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


def listing(values: Iterable[object], most: int = 10) -> str:
    """Quote values for a message, cutting a long list short."""
    plain = [value.item() if hasattr(value, "item") else value for value in values]
    shown = ", ".join(repr(value) for value in plain[:most])
    return shown if len(plain) <= most else f"{shown} and {len(plain) - most:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def did_you_mean(name: object, known: Iterable[object]) -> str:
    """Return " Did you mean ...?" with the closest known name, or "" if none is close."""
    folded = {str(candidate).strip().casefold(): str(candidate) for candidate in known}
    nearest = difflib.get_close_matches(str(name)[:200].casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def unknown(kind: str, name: object, known: Iterable[object]) -> NPHError:
    """Return the error for an unknown name, which suggests the closest known one."""
    names = [str(candidate) for candidate in known]
    hint = did_you_mean(name, names)
    return NPHError(f"Unknown {kind} {name!r}.{hint} Known: {listing(names) or 'none'}.")


def check_option(name: str, value: object, known: Collection[str]) -> str:
    if not isinstance(value, str) or value.lower() not in known:
        raise unknown(name, value, known)
    return value.lower()


def check_fraction(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise NPHError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def check_count(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise NPHError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise NPHError(f"{name} must be at most {most:,}, not {value:,}.")
    return int(value)


def generator(seed: object) -> np.random.Generator:
    try:
        return np.random.default_rng(cast(Seed, seed))
    except (TypeError, ValueError):
        raise NPHError(
            f"seed must be None or a whole number of at least 0, not {seed!r}."
        ) from None
