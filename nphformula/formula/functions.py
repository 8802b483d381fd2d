"""The functions that a formula may call without importing them."""

from collections.abc import Callable
from functools import reduce

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..engine.arrays import Array
from . import factors, transforms
from .operators import (
    LONGEST_RANGE,
    Factor,
    Value,
    arithmetic,
    ifelse,
    is_vector,
    members,
    sequence,
    without_coding,
)
from .penalised import PENALISED


def _unary(function: np.ufunc) -> Callable[[Value], Value]:
    """Hide a ufunc's second argument, which it would take as the place for its result."""

    def unary(x: Value) -> Value:
        return function(arithmetic(x))

    unary.__qualname__ = function.__name__  # For Python's message on wrong arguments.
    return unary


def _across(strict: np.ufunc, skipping: np.ufunc) -> Callable[..., Value]:
    def across(*values: Value, na_rm: bool = False) -> Value:
        return reduce(skipping if na_rm else strict, map(arithmetic, values))

    return across


def _log(x: Value, base: Value = None) -> Value:
    logarithm = np.log(arithmetic(x))
    return logarithm if base is None else logarithm / np.log(arithmetic(base))


def _combine(*values: Value) -> list[Value]:
    """Join numbers and vectors, as in `c(0, 1:3)`. Lists stay rows, as in a contrast matrix."""
    joined: list[Value] = []
    for value in values:
        joined += value.tolist() if is_vector(value) and value.ndim == 1 else [value]
    return joined


def _rep(x: Value, times: Value = 1, *, each: int = 1) -> Array:
    values = np.array(members(x))
    if len(values) * each * np.max(times) > LONGEST_RANGE:
        raise ValueError("the result is too long")
    values = np.repeat(values, int(each))
    return (
        np.repeat(values, np.array(times, int)) if np.ndim(times) else np.tile(values, int(times))
    )


def _seq(from_: float, to: float, by: float | None = None, length_out: int | None = None) -> Array:
    if length_out is not None:
        by = (to - from_) / (length_out - 1)
    return sequence(from_, to, (1 if to >= from_ else -1) if by is None else by)


def _quantile(values: Array, probs: Value = (0, 0.25, 0.5, 0.75, 1)) -> Value:
    return np.quantile(values, probs)


_FROM_FORMULAIC = ("np", "I", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")
_FROM_NUMPY = ("log2", "log10", "log1p", "exp", "exp2", "sqrt", "abs", "floor")
_SUMMARIES = {
    "mean": transforms.summary(np.mean),
    "median": transforms.summary(np.median),
    "sd": transforms.summary(lambda values: np.std(values, ddof=1)),
    "quantile": transforms.summary(_quantile),
}

FUNCTIONS: dict[str, Value] = {
    "log": _log,
    **{name: _unary(getattr(np, name)) for name in _FROM_NUMPY},
    **{name: TRANSFORMS[name] for name in _FROM_FORMULAIC},
    **{name: transforms.formulaic_scaling(name) for name in ("center", "scale", "standardize")},
    **{name: transforms.formulaic_basis(name) for name in ("bs", "cr", "cs", "cc", "poly")},
    **{kind.__name__: kind for kind in (float, int, str, bool, list, range, len, min, max, sum)},
    **_SUMMARIES,
    "ns": transforms.natural_spline,
    "C": Factor,
    "factor": factors.factor,
    "relevel": factors.relevel,
    "cut": factors.cut,
    "c": _combine,
    "rep": _rep,
    "seq": _seq,
    "exp10": lambda x: 10.0 ** arithmetic(x),
    "round": lambda x, digits=0: np.round(arithmetic(x), digits),
    "ceiling": _unary(np.ceil),
    "pmin": _across(np.minimum, np.fmin),
    "pmax": _across(np.maximum, np.fmax),
    "ifelse": ifelse,
    "TRUE": True,
    "FALSE": False,
    "NA": np.nan,
    "Inf": np.inf,
    "NULL": None,
}

# Python cannot spell these names, so saved expressions call them by the second.
RENAMED = {
    "as.factor": "C",
    "as.numeric": "_as_numeric",
    "as.double": "_as_numeric",
    "as.integer": "_as_integer",
    "as.character": "_as_character",
    "is.na": "_is_na",
}
UNSPELLED: dict[str, Value] = {
    "_as_numeric": factors.as_numeric,
    "_as_integer": factors.as_integer,
    "_as_character": factors.as_character,
    "_is_na": lambda x: pd.isna(without_coding(x)),
    "_strata": factors.strata_factor,
    **PENALISED,
}

_RESERVED = ("C", "I")


def is_built_in(name: str, value: object) -> bool:
    """Whether `name` keeps its meaning above, although the caller has `value` by that name."""
    # Scalar math.log and other libraries' formula helpers would not work on our columns.
    foreign = str(getattr(value, "__module__", "")).split(".")[0] in ("math", "patsy")
    original = any(value is same for same in (vars(np).get(name), TRANSFORMS.get(name)))
    ours = name in FUNCTIONS and name not in _SUMMARIES  # NumPy's take other arguments.
    return ours and (name in _RESERVED or foreign or original)
