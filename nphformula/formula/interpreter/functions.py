"""The functions that a formula may call without importing them."""

import builtins
from collections.abc import Callable
from functools import reduce

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, ContrastsRegistry, PolyContrasts, SumContrasts

from ...engine.arrays import Array
from ..terms import MOST_COEFFICIENTS, too_many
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
    """Wrap a ufunc to take one argument, since it would overwrite a second with its result."""

    def unary(x: Value) -> Value:
        return function(arithmetic(x))

    unary.__qualname__ = function.__name__  # For Python's message on wrong arguments.
    return unary


def _across(strict: np.ufunc, skipping: np.ufunc) -> Callable[..., Value]:
    """Make R's `pmin` or `pmax`. The ufunc `skipping` is used if na.rm is true."""

    def across(*values: Value, na_rm: bool = False) -> Value:
        return reduce(skipping if na_rm else strict, map(arithmetic, values))

    return across


def _log(x: Value, base: Value = None) -> Value:
    logarithm = np.log(arithmetic(x))
    return logarithm if base is None else logarithm / np.log(arithmetic(base))


def _combine(*values: Value) -> list[Value]:
    """Concatenate numbers and vectors, as R's `c(0, 1:3)` does.

    A list is kept as one element, so that it can be a row of a contrast matrix.
    """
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
        values = sequence(from_, to, (to - from_) / (length_out - 1))
        return np.append(values[:-1], to)
    return sequence(from_, to, (1 if to >= from_ else -1) if by is None else by)


# R's types 1 to 9.
_QUANTILES = (
    "inverted_cdf",
    "averaged_inverted_cdf",
    "closest_observation",
    "interpolated_inverted_cdf",
    "hazen",
    "weibull",
    "linear",
    "median_unbiased",
    "normal_unbiased",
)


def _quantile(
    values: Array, probs: Value = (0, 0.25, 0.5, 0.75, 1), names: bool = True, type: int = 7
) -> Value:
    if type not in range(1, 10):
        raise ValueError("type must be from 1 to 9")
    if type == 3:  # NumPy before 2.1 takes the odd order statistic at a tie, and R the even one.
        places = np.round(len(values) * np.array(probs, dtype=float)).astype(int)
        return np.sort(values)[np.clip(places, 1, len(values)) - 1]
    return np.quantile(values, probs, method=_QUANTILES[int(type) - 1])  # type: ignore[call-overload]


def _round(x: Value, digits: int = 0) -> Value:
    """Round as R 4 does: to the nearer of the two candidates, and at a tie to the even one.

    NumPy scales before it rounds, and so rounds 0.15 up, although the nearest double is below 0.15.
    """
    x, scale = arithmetic(x), 10.0**digits
    if digits <= 0:
        return np.round(x, digits)
    below = np.floor(x * scale)
    down, up = below / scale, np.ceil(x * scale) / scale
    is_down = (x - down < up - x) | ((x - down == up - x) & (below % 2 == 0))
    rounded = np.where(np.abs(x) * scale < 1e15, np.where(is_down, down, up), x)
    return pd.Series(rounded, x.index) if isinstance(x, pd.Series) else rounded[()]


def _with_na_rm(function: Callable[..., Value]) -> Callable[..., Value]:
    """Wrap Python's `min`, `max` or `sum` so that it accepts R's argument na.rm."""

    def with_na_rm(*values: Value, na_rm: bool = False, **options: Value) -> Value:
        known = (
            value[~pd.isna(value)] if na_rm and is_vector(value) else value for value in values
        )
        return function(*known, **options)

    return with_na_rm


class _Contrasts(ContrastsRegistry):
    """The contrasts of formulaic. As in R, `sum` and `poly` also accept a number of levels."""

    @staticmethod
    def sum(n: int | None = None) -> Value:
        return SumContrasts() if n is None else _for_levels(SumContrasts(), n)

    @staticmethod
    def poly(scores: Value = None) -> Value:
        is_count = isinstance(scores, int)
        return _for_levels(PolyContrasts(), scores) if is_count else PolyContrasts(scores)


def _for_levels(contrasts: Contrasts, count: int) -> Array:
    if count > MOST_COEFFICIENTS:
        raise too_many(f"Contrasts are asked for {count} levels")
    return np.asarray(contrasts.get_coding_matrix(list(range(count))))


_FROM_FORMULAIC = ("np", "I", "Treatment", "Sum", "Helmert", "Diff", "Poly")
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
    **{kind.__name__: kind for kind in (float, int, str, bool, list, range, len)},
    **{summary.__name__: _with_na_rm(summary) for summary in (min, max, sum)},
    "contr": _Contrasts,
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
    "round": _round,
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

# These R names are not valid in Python, so compiled and saved code calls them by internal names.
RENAMED = {
    "as.factor": "C",
    "as.numeric": "_as_numeric",
    "as.double": "_as_numeric",
    "as.integer": "_as_integer",
    "as.character": "_as_character",
    "is.na": "_is_na",
}
INTERNAL_FUNCTIONS: dict[str, Value] = {
    "_as_numeric": factors.as_numeric,
    "_as_integer": factors.as_integer,
    "_as_character": factors.as_character,
    "_is_na": lambda x: pd.isna(without_coding(x)),
    "_scaled_round": lambda x, digits=0: np.round(arithmetic(x), digits),  # In formats 1 and 2.
    "_strata": factors.strata_factor,
    **PENALISED,
}

_RESERVED = ("C", "I")


def is_built_in(name: str, value: object) -> bool:
    """Return whether `name` means the built-in function, although the caller defines it too.

    `value` is the caller's object of that name.
    """
    # Scalar math.log and other libraries' formula helpers would not work on our columns.
    foreign = str(getattr(value, "__module__", "")).split(".")[0] in ("math", "patsy")
    original = any(
        value is same
        for same in (vars(np).get(name), vars(builtins).get(name), TRANSFORMS.get(name))
    )
    ours = name in FUNCTIONS and name not in _SUMMARIES  # NumPy's take other arguments.
    return ours and (name in _RESERVED or foreign or original)
