"""Spline bases, scalings and summary statistics of a column.

Each ignores missing values, and stores what it estimates from the fitted data for use on new data.
"""

import math
import numbers
from collections.abc import Callable
from functools import wraps

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform
from scipy.interpolate import BSpline

from ...engine.arrays import Array
from ...errors import counted, warn
from ..splines import continued_linearly
from ..terms import MOST_COEFFICIENTS, too_many
from .operators import Value, arithmetic


def _check_size(name: str, *sizes: Value) -> None:
    for size in sizes:
        if isinstance(size, numbers.Real) and float(size) > MOST_COEFFICIENTS:
            raise too_many(f"{name}(...) is asked for {size} columns")


def formulaic_basis(name: str) -> Callable[..., Value]:
    """Wrap one of formulaic's bases so that it takes R's arguments and has a limited size."""

    @wraps(TRANSFORMS[name])
    def basis(x: Value, *args: Value, **options: Value) -> Value:
        _check_size(name, *args[:1], options.get("df"), options.get("degree"))
        if "Boundary_knots" in options:
            options["lower_bound"], options["upper_bound"] = options.pop("Boundary_knots")
        if "intercept" in options:
            options["include_intercept"] = options.pop("intercept")
        if options.get("knots") is not None:
            options["knots"] = np.sort(np.ravel(options["knots"])).tolist()
        if name == "bs" and len(args) < 7 and "extrapolation" not in options:
            return _extrapolated(x, args, options)
        return TRANSFORMS[name](arithmetic(x), *args, **options)

    return basis


def _extrapolated(x: Value, args: tuple[Value, ...], options: dict[str, Value]) -> Value:
    """As in R, continue a B-spline's outer polynomials beyond its boundary knots, and warn."""
    values, state = np.asarray(arithmetic(x), dtype=float), options.pop("_state", None)
    state = {} if state is None else state
    if len(args) > 1 and args[1] is not None:
        args = (args[0], np.sort(np.ravel(args[1])).tolist(), *args[2:])
    # Clipping places the knots among the values that are inside, as R does.
    inside = TRANSFORMS["bs"](values, *args, **options, extrapolation="clip", _state=state)
    low, high, knots = state["lower_bound"], state["upper_bound"], np.array(state["knots"])
    if not (outside := (values < low) | (values > high)).any():
        return inside
    warn(
        f"{getattr(x, 'name', None) or 'The covariate'} is outside the range of its bs(), "
        f"{low:g} to {high:g}, in {counted(int(outside.sum()), 'row')}. As in R, the outer "
        "polynomials are extrapolated there, which is unreliable. ns() would be linear."
    )
    count = max(inside) + 1
    degree = len(knots) - count - 1
    # A knot that is tied with a boundary leaves an interval of no length, which has no polynomial.
    ends = np.flatnonzero(np.diff(knots) > 0)[[0, -1]]
    pivots = ((knots[ends] + knots[ends + 1]) / 2)[1 * (values[outside] > high)]
    splines, steps = BSpline(knots, np.eye(count), degree), (values[outside] - pivots)[:, None]
    terms = [splines(pivots, k) * steps**k / math.factorial(k) for k in range(degree + 1)]
    taylor = np.sum(terms, axis=0)
    for column in inside:
        inside[column][outside] = taylor[:, column]
    return inside


def formulaic_scaling(name: str) -> Callable[..., Value]:
    """Wrap one of formulaic's scalings so that its mean and scale ignore missing values."""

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
    """Return the columns of R's `splines::ns`, which are linear beyond the boundary knots."""
    values = np.asarray(arithmetic(x), dtype=float)
    if "all knots" not in _state:
        _check_size("ns", df)
        _state["all knots"] = _knots(values, df, knots, intercept, Boundary_knots)
    points = _state["all knots"]
    ends = points[[0, -1]]
    padded = np.sort(np.concatenate([points, np.repeat(ends, 3)]))
    splines = np.eye(len(padded) - 4)[:, 0 if intercept else 1 :]
    # Householder's QR, as in R, picks the combinations with no curvature at either end.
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
    """Wrap a summary statistic so that it is computed once, from the observed fitted values."""

    @stateful_transform
    def learned(x: Value, *args: Value, na_rm: bool = True, _state: Value, **named: Value) -> Value:
        if "value" not in _state:
            values = np.asarray(arithmetic(x), dtype=float)
            _state["value"] = function(values[~np.isnan(values)], *args, **named)
        return _state["value"]

    return learned
