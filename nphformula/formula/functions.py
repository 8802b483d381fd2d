"""The functions that a formula may call without importing them."""

import datetime
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce, wraps
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..data.columns import as_numbers
from .terms import MOST_COEFFICIENTS, too_many


@dataclass(frozen=True)
class Factor:
    """What `C(...)` returns: values to be coded by level."""

    values: Any
    contrasts: Any = None
    levels: Any = None


def arithmetic(operand: Any) -> Any:
    """Make an operand add and multiply as a number: true is 1, and a duration is its days."""
    if isinstance(operand, pd.Series) and operand.dtype.kind != "M":
        name = str(operand.name or "An operand")
        return pd.Series(as_numbers(operand, name), operand.index, copy=False)
    if isinstance(operand, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(operand) / pd.Timedelta(days=1)
    if isinstance(operand, np.ndarray) and operand.dtype == bool:
        return operand.astype(float)
    return operand


def _power(base: Any, exponent: Any) -> Any:
    """Raise in floating point, where 9**9**9 overflows at once; small whole powers stay whole."""
    whole = isinstance(base, int) and isinstance(exponent, int)
    return float(base) ** exponent if whole and max(abs(base), exponent) > 64 else base**exponent


def _contains(values: Any, among: Any) -> Any:
    if not isinstance(values, pd.Series | np.ndarray):
        return values in among
    return pd.Series(values).isin(among if pd.api.types.is_list_like(among) else [among])


def _unary(function: np.ufunc) -> Callable[[Any], Any]:
    """Hide a ufunc's second argument, which it would take as the place for its result."""

    def unary(x: Any) -> Any:
        return function(arithmetic(x))

    unary.__qualname__ = function.__name__  # For Python's message on wrong arguments.
    return unary


def _across(function: np.ufunc) -> Callable[..., Any]:
    return lambda *values: reduce(function, map(arithmetic, values))


def _log(x: Any, base: Any = None) -> Any:
    logarithm = np.log(arithmetic(x))
    return logarithm if base is None else logarithm / np.log(arithmetic(base))


def _bounded(name: str) -> Callable[..., Any]:
    """Check a basis's size before it is built."""

    @wraps(TRANSFORMS[name])
    def basis(x: Any, *args: Any, **options: Any) -> Any:
        for size in (*args[:1], options.get("df"), options.get("degree")):
            if isinstance(size, numbers.Real) and float(size) > MOST_COEFFICIENTS:
                raise too_many(f"{name}(...) is asked for {size} columns")
        return TRANSFORMS[name](arithmetic(x), *args, **options)

    return basis


_FROM_FORMULAIC = (
    *("np", "I", "center", "scale", "standardize"),
    *("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly"),
)
_FROM_NUMPY = ("log2", "log10", "log1p", "exp", "exp2", "sqrt", "abs", "floor")

FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in _FROM_FORMULAIC},
    **{name: _bounded(name) for name in ("bs", "cr", "cs", "cc", "poly")},
    **{name: _unary(getattr(np, name)) for name in _FROM_NUMPY},
    **{kind.__name__: kind for kind in (float, int, str, bool, list, range, len, min, max, sum)},
    "C": Factor,
    "factor": Factor,
    "c": lambda *values: list(values),
    "log": _log,
    "exp10": lambda x: 10.0 ** arithmetic(x),
    "round": lambda x, digits=0: np.round(arithmetic(x), digits),
    "ceiling": _unary(np.ceil),
    "pmin": _across(np.minimum),
    "pmax": _across(np.maximum),
    "ifelse": np.where,
    "TRUE": True,
    "FALSE": False,
}

OPERATORS: dict[str, Any] = {
    "_arithmetic": arithmetic,
    "_power": _power,
    "_In": _contains,
    "_And": np.logical_and,
    "_Or": np.logical_or,
    "_Not": np.logical_not,
}

_RESERVED = ("C", "I")


def is_built_in(name: str, value: Any) -> bool:
    """Whether `name` keeps its meaning above, although the caller has `value` by that name."""
    # Scalar math.log and other libraries' formula helpers would not work on our columns.
    foreign = str(getattr(value, "__module__", "")).split(".")[0] in ("math", "patsy")
    original = any(value is same for same in (vars(np).get(name), TRANSFORMS.get(name)))
    return name in FUNCTIONS and (name in _RESERVED or foreign or original)
