"""Natural cubic splines and their roughness, for functions of time and of covariates alike."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from ..engine.arrays import Array


def continued_linearly(curve: Callable[..., Array], x: Array, low: float, high: float) -> Array:
    """Evaluate one of SciPy's splines, and follow its tangents outside `low` to `high`."""
    inside = np.clip(x, low, high)
    values, outside = curve(inside), np.flatnonzero(np.abs(x - inside) > 0)
    values[outside] += (x - inside)[outside, None] * curve(inside[outside], 1)
    return values


def natural_basis(knots: Array, x: Array, at_knots: Array | None = None) -> Array:
    """Evaluate the natural cubic splines that have the columns of `at_knots` as their values.

    By default each is 1 at one knot and 0 at the others.
    """
    at_knots = np.eye(len(knots)) if at_knots is None else at_knots
    return continued_linearly(CubicSpline(knots, at_knots, bc_type="natural"), x, *knots[[0, -1]])


def roughness(knots: Array, weights: Array | float = 1.0) -> Array:
    """Return the matrix of the integral of f''^2, in the values of a natural spline f at its knots.

    Each interval may have a weight. f'' is linear between knots, so Simpson's rule is exact.
    """
    bend = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(knots, 2)
    width, middle = (np.diff(knots) * weights)[:, None], (bend[:-1] + bend[1:]) / 2
    pieces = ((bend[:-1], 1), (middle, 4), (bend[1:], 1))
    return np.sum([weight * (at * width).T @ at / 6 for at, weight in pieces], axis=0)
