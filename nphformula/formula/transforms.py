"""Bases and summaries of a column, which learn from the fitted rows and skip missing values."""

import numbers
from collections.abc import Callable
from functools import wraps

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform
from scipy.interpolate import BSpline

from ..engine.arrays import Array
from .operators import Value, arithmetic
from .splines import continued_linearly
from .terms import MOST_COEFFICIENTS, too_many


def _check_size(name: str, *sizes: Value) -> None:
    for size in sizes:
        if isinstance(size, numbers.Real) and float(size) > MOST_COEFFICIENTS:
            raise too_many(f"{name}(...) is asked for {size} columns")


def formulaic_basis(name: str) -> Callable[..., Value]:
    """Check the size of one of formulaic's bases before it is built, and take R's arguments."""

    @wraps(TRANSFORMS[name])
    def basis(x: Value, *args: Value, **options: Value) -> Value:
        _check_size(name, *args[:1], options.get("df"), options.get("degree"))
        if "Boundary_knots" in options:
            options["lower_bound"], options["upper_bound"] = options.pop("Boundary_knots")
        if "intercept" in options:
            options["include_intercept"] = options.pop("intercept")
        if isinstance(options.get("knots"), np.ndarray | numbers.Real):
            options["knots"] = np.ravel(options["knots"]).tolist()
        return TRANSFORMS[name](arithmetic(x), *args, **options)

    return basis


def formulaic_scaling(name: str) -> Callable[..., Value]:
    """Keep one missing value from making the mean, and so every row, missing."""

    @wraps(TRANSFORMS[name])
    def scaling(x: Value, *args: Value, **options: Value) -> Value:
        if isinstance(x, pd.Series) and x.hasnans:
            TRANSFORMS[name](x.dropna(), *args, **options)
        return TRANSFORMS[name](x, *args, **options)

    return scaling


@stateful_transform
def natural_spline(
    x: Value,
    df: int | None = None,
    knots: Value = None,
    intercept: bool = False,
    Boundary_knots: Value = None,
    _state: Value = None,
) -> Array:
    """Give the columns of R's `splines::ns`, which are linear beyond the boundary knots."""
    values = np.asarray(arithmetic(x), dtype=float)
    if "all knots" not in _state:
        _check_size("ns", df)
        _state["all knots"] = _knots(values, df, knots, intercept, Boundary_knots)
    points = _state["all knots"]
    ends = points[[0, -1]]
    padded = np.sort(np.concatenate([points, np.repeat(ends, 3)]))
    splines = np.eye(len(padded) - 4)[:, 0 if intercept else 1 :]
    # Householder's QR, as in R, picks the combinations that do not bend at either end.
    bends = BSpline(padded, splines, 3)(ends, 2)
    curve = BSpline(padded, splines @ np.linalg.qr(bends.T, mode="complete")[0][:, 2:], 3)
    return continued_linearly(curve, values, *ends)


def _knots(values: Array, df: int | None, inner: Value, intercept: bool, ends: Value) -> Array:
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if ends is None else sorted(ends)
    if inner is None:
        least = 1 + bool(intercept)
        if df is not None and (df < least or df % 1):
            raise ValueError(f"df must be a whole number of at least {least}")
        shares = np.linspace(0, 1, int(df or least) - least + 2)[1:-1]
        inner = np.quantile(values[(values >= low) & (values <= high)], shares)
    inner = np.sort(np.ravel(np.array(inner, dtype=float)))
    if not (low < high and ((low < inner) & (inner < high)).all()):
        raise ValueError(
            f"its knots {inner.tolist()} must lie strictly between {low:g} and {high:g}; "
            "lower df, or give other knots"
        )
    return np.concatenate([[low], inner, [high]])


def summary(function: Callable[..., Value]) -> Callable[..., Value]:
    """Make a summary of the known values that new rows do not change."""

    @stateful_transform
    def learned(x: Value, *args: Value, na_rm: bool = True, _state: Value, **named: Value) -> Value:
        if "value" not in _state:
            values = np.asarray(arithmetic(x), dtype=float)
            _state["value"] = function(values[~np.isnan(values)], *args, **named)
        return _state["value"]

    return learned
