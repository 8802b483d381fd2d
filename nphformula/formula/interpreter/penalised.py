"""Covariate terms that carry a penalty: `s(x)`, and R's `pspline(x)` and `ridge(a, b)`.

Each function returns the term's columns. At its first evaluation it also stores a description of
their penalty in its state, from which `penalty_of` makes the `Penalty`.
"""

import numbers
import re

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_transform
from scipy.interpolate import BSpline
from scipy.linalg import eigh

from ...engine.arrays import Array
from ...engine.smoothing import Penalty
from ...errors import NPHError
from ..splines import continued_linearly, natural_basis, roughness
from ..terms import MOST_COEFFICIENTS, too_many
from ..text import as_call
from .operators import Factor, Value, arithmetic

KNOTS = 10
LIGHT_TIES = 0.15  # The most that ties may move a quantile and still be ignored.
_KEYWORD = re.compile(r"([\w.]+)\s*=(?!=)")
_OPTIONS = {
    "s": ("x", "k", "knots", "df", "theta"),
    "pspline": ("x", "df", "theta", "nterm", "degree", "eps", "Boundary.knots", "Boundary_knots"),
    "ridge": ("theta", "df", "eps", "scale"),
}
_ADVICE = {
    ("s", "by"): "For a curve in each level of a factor g, write g + g:s(x).",
    ("s", "bs"): "The basis is always a natural cubic spline.",
    ("s", "fx"): "For a spline with no penalty, write ns(x, df=4).",
    ("s", "sp"): "Fix the smoothness with df= or theta=.",
    ("pspline", "method"): "For smoothness chosen from the data, write s(x).",
    ("pspline", "penalty"): "For a spline with no penalty, write ns(x, df=4).",
    ("pspline", "k"): "That is for a curve in time, x:pspline(k=10). Write nterm=, or s(x, k=10).",
}


def is_penalised_call(name: str, arguments: list[str]) -> bool:
    """Return whether a call is a penalised covariate, such as `s(x)` or `pspline(x)`.

    `pspline()` and `pspline(k=5)` have no covariate, and are functions of time.
    """
    keywords = map(_KEYWORD.match, arguments)
    return name in _OPTIONS and (name != "pspline" or any(not k or k[1] == "x" for k in keywords))


def internal_call(text: str) -> str:
    """Check a penalised term's arguments, and write it as a call of the function that makes it."""
    name, arguments = as_call(text)
    keywords = [match[1] for match in map(_KEYWORD.match, arguments) if match]
    for keyword in keywords:
        if keyword not in _OPTIONS[name]:
            known = ", ".join(
                option for option in _OPTIONS[name] if option != "x" and "_" not in option
            )
            advice = _ADVICE.get((name, keyword), f"Its options are {known}.")
            raise NPHError(f"{name}(...) has no option {keyword!r}. {advice}")
    positional = [argument for argument in arguments if not _KEYWORD.match(argument)]
    if not positional and "x" not in keywords:
        raise NPHError(f"{text} needs a covariate, as in {name}(x).")
    if name == "s" and len(positional) > 1:
        raise NPHError(
            f"{text} must have one covariate, and options by name, as in s(x, k=6). For a "
            "surface in two covariates, write s(a)*s(b)."
        )
    if name == "ridge":
        arguments = [*arguments, f"names={positional!r}"]
    return f"_{name}({', '.join(arguments)})"


def penalty_of(state: dict[str, Value]) -> Penalty | None:
    """Return the penalty that is stored in an expression's state, or None if there is none."""
    penalties = [stored["penalty"] for stored in state.values() if "penalty" in stored]
    return Penalty(**penalties[0]) if penalties else None


def _numbers(x: Value) -> Array:
    is_factor = isinstance(getattr(x, "dtype", None), pd.CategoricalDtype) or isinstance(x, Factor)
    if is_factor or (getattr(x, "dtype", None) == np.dtype(object)):
        raise ValueError("it needs numbers, and not a factor or text")
    return np.asarray(arithmetic(x), dtype=float)


def _within(name: str, value: Value, low: float, high: float, wanted: str) -> float:
    if not isinstance(value, numbers.Real) or not low < float(value) <= high:
        raise ValueError(f"{name} must be {wanted}, not {value!r}")
    return float(value)


def _smoothness(theta: Value, df: Value, least: int, size: int) -> dict[str, float]:
    """Return the penalty's options: a fixed weight, target degrees of freedom, or neither."""
    if theta is not None and df is not None:
        raise ValueError("give df or theta, not both")
    if theta is not None:
        return {"weight": _within("theta", theta, -1e-300, 1e100, "a number of at least 0")}
    if df is not None:
        return {"df": _within("df", df, least, size, f"above {least} and at most {size}")}
    return {}


@stateful_transform
def smooth(
    x: Value,
    *,
    k: Value = None,
    knots: Value = None,
    df: Value = None,
    theta: Value = None,
    _state: Value = None,
) -> Array:
    """Return the basis of `s(x)`: x itself, then nonlinear parts from smoothest to roughest."""
    values = _numbers(x)
    if values.ndim != 1:
        raise ValueError("it needs one covariate")
    if "penalty" not in _state:
        known = values[np.isfinite(values)]
        if knots is None:
            _state["knots"], sample = _default_knots(known, k), _quantiles(known, 1000)
        else:  # The basis then depends on the knots alone, so that fits to other rows share it.
            points = _state["knots"] = _given_knots(knots, k)
            places = np.linspace(0, len(points) - 1, 1000)
            sample = np.interp(places, np.arange(len(points)), points)
        _state["curves"], penalties = _curved_parts(_state["knots"], sample)
        options = _smoothness(theta, df, 1, len(penalties) + 1)
        _state["penalty"] = {"matrix": np.diag(np.append(0, penalties)), **options}
    return np.column_stack([values, natural_basis(_state["knots"], values, _state["curves"])])


def _quantiles(values: Array, count: int) -> Array:
    return _at_shares(values, (np.arange(count) + 0.5) / count)


def _at_shares(values: Array, shares: Array) -> Array:
    """Return quantiles at these probabilities, each of which is one of the data's values.

    Light ties are ignored, so that repeating rows or splitting them in time changes nothing.
    """
    distinct, counts = np.unique(values, return_counts=True)
    running, even = np.cumsum(counts) / len(values), np.arange(1, len(counts) + 1) / len(counts)
    running = even if np.abs(running - even).max() < LIGHT_TIES else running
    return distinct[np.searchsorted(running, shares - 1e-9)]


def _default_knots(values: Array, k: Value) -> Array:
    """Place knots at quantiles that are closer together in the tails, where the data are sparse."""
    distinct = np.unique(values)
    if len(distinct) < 3:
        raise ValueError(f"a curve needs 3 distinct values, and there are {len(distinct)}")
    if k is not None and (not isinstance(k, numbers.Real) or not float(k) >= 3 or float(k) % 1):
        raise ValueError(f"k must be a whole number of at least 3, not {k!r}")
    count = min(KNOTS if k is None else int(float(k)), len(distinct))
    if count > MOST_COEFFICIENTS:
        raise too_many(f"s(...) is asked for {count:,} knots")
    shares = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    places = np.unique(np.searchsorted(distinct, _at_shares(values, shares)))
    # Where heavy ties made knots coincide, split the interval that has the most rows.
    below = np.searchsorted(np.sort(values), distinct)
    while len(places) < count:
        inside = below[places[1:]] - below[places[:-1] + 1]
        low, high = places[inside.argmax() :][:2]
        middle = np.searchsorted(below, (below[low + 1] + below[high]) / 2, side="right") - 1
        places = np.union1d(places, [middle])
    return distinct[places]


def _given_knots(knots: Value, k: Value) -> Array:
    points = np.sort(np.ravel(np.array(knots, dtype=float)))
    if k is not None:
        raise ValueError("give k or knots, not both")
    if len(points) < 3 or not np.isfinite(points).all() or not np.diff(points).all():
        raise ValueError("knots must be 3 or more distinct numbers, with both boundary knots")
    return points


def _local_scale(knots: Array) -> Array:
    """Return the length that counts as one step of x in each interval, relative to the middle's.

    If log|x - c| is the transformation that spaces the knots symmetrically, that length is
    proportional to |x - c|. It is 1 throughout for a symmetric covariate, and proportional to x
    for a lognormal one. The outermost knots are left out, as they may be outliers.
    """
    inner = knots[1:-1] if len(knots) > 4 else knots
    middle = np.median(inner)
    below, above = middle - inner[0], inner[-1] - middle
    slope = 1 / below - 1 / above  # This is 1 / (middle - c).
    ends = 1 + slope * np.array([-below, above])
    scale = np.maximum(1 + slope * (knots - middle), ends.min() / 4)
    return np.sqrt(scale[1:] * scale[:-1])


def _curved_parts(knots: Array, sample: Array) -> tuple[Array, Array]:
    """Return the values at the knots of k - 2 curves, and the roughness of each.

    Roughness is the integral of scale(x)^3 f''(x)^2, which measures bending per local step of x.
    So a skewed covariate may bend sharply where its values crowd, and stays smooth in its tail.
    The curves are those of Demmler and Reinsch: over the `sample` they are orthonormal, and
    orthogonal to straight lines, and the penalty on them is diagonal.
    """
    lengths, scale = np.diff(knots), _local_scale(knots)
    # Counting the knots themselves keeps the Gram matrix regular where the rows are sparse.
    points = np.concatenate([sample, knots])
    basis = natural_basis(knots, points)
    gram = basis.T @ basis / len(points)
    lines = np.column_stack([np.ones(len(knots)), (knots - sample.mean()) / lengths.sum()])
    curves = np.linalg.qr(gram @ lines, mode="complete")[0][:, 2:]
    penalty = curves.T @ roughness(knots, scale**3) @ curves
    penalties, rotation = eigh(penalty, curves.T @ gram @ curves)
    curves = curves @ rotation
    # An eigenvector's sign is arbitrary, and must not depend on the machine.
    return curves * np.where(curves[-1] < 0, -1, 1), np.maximum(penalties, 1e-14 * penalties[-1])


@stateful_transform
def pspline(
    x: Value,
    df: Value = None,
    theta: Value = None,
    nterm: Value = None,
    degree: Value = 3,
    eps: Value = None,  # R's tolerance on df. Here df is met exactly.
    *,
    Boundary_knots: Value = None,
    _state: Value = None,
) -> Array:
    """Return R's P-spline: B-splines on even knots, with a penalty on their second differences."""
    values = _numbers(x)
    if "penalty" not in _state:
        if df == 0:
            raise ValueError("R's choice by AIC is not available; s(x) lets the data choose")
        df = 4 if df is None else _within("df", df, 1, MOST_COEFFICIENTS / 3, "above 1")
        nterm = 2.5 * df if nterm is None else nterm
        count = round(_within("nterm", nterm, 2.5, MOST_COEFFICIENTS, "at least 3"))
        if degree not in (1, 2, 3, 4, 5):
            raise ValueError(f"degree must be a whole number from 1 to 5, not {degree!r}")
        known, degree = values[np.isfinite(values)], int(degree)
        low, high = (known.min(), known.max()) if Boundary_knots is None else Boundary_knots
        if not low < high:
            raise ValueError(f"its range, from {low:g} to {high:g}, is empty")
        _state["knots"] = low + (high - low) / count * np.arange(-degree, count + degree + 1)
        _state["degree"], options = degree, _smoothness(None, df, 1, count)
        if theta is not None:  # As in R, df then sets only the number of knots.
            theta = _within("theta", theta, 0, 1 - 1e-15, "between 0 and 1")
            options = {"weight": theta / (1 - theta)}
        differences = np.diff(np.eye(count + degree), 2, axis=0)[:, 1:]
        _state["penalty"] = {"matrix": differences.T @ differences, **options}
    knots, degree = _state["knots"], _state["degree"]
    splines = BSpline(knots, np.eye(len(knots) - degree - 1)[:, 1:], degree)
    return continued_linearly(splines, values, knots[degree], knots[-1 - degree])


@stateful_transform
def ridge(
    *parts: Value,
    names: list[str],
    theta: Value = None,
    df: Value = None,
    eps: Value = None,
    scale: Value = True,
    _state: Value = None,
) -> dict[str, Array]:
    """Return the covariates as they are, with R's penalty on their standardised coefficients."""
    columns = {}
    for name, values in zip(names, map(_numbers, parts), strict=True):
        if values.ndim == 1:
            columns[name] = values
        else:
            columns |= {f"{name}[{j}]": column for j, column in enumerate(values.T, start=1)}
    if "penalty" not in _state:
        if len(set(names)) < len(names):
            raise ValueError("it names a covariate twice")
        df = len(columns) / 2 if theta is None and df is None else df
        variances = [np.nanvar(column, ddof=1) if scale else 1.0 for column in columns.values()]
        _state["penalty"] = {
            "matrix": np.diag(variances),
            **_smoothness(theta, df, 0, len(columns)),
        }
    return columns


# Saved expressions call these by name.
PENALISED = {"_s": smooth, "_pspline": pspline, "_ridge": ridge}
