"""Known functions of time, and the panels in which exp(beta(t)'z) can be interpolated.

A *panel* is a run of consecutive failure times over which every row's risk, exp(beta(t)'z), is
interpolated from its values at a few points, the *nodes*.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import solve_triangular

from .arrays import Array, chunks

TOLERANCE = 1e-10  # Bound on the relative error of any row's risk at any failure time.
MOST_NODES = 26
WIDEST_EXPONENT = 5.0  # Rounding is amplified by exp(2 * this), which must stay under TOLERANCE.
HIGHEST_DEGREE = 20
LONG_PANEL = 30_000  # With more times than this, halving a panel saves more nodes than it adds.

_RADII = np.geomspace(1.3, 1e11, 60)
_GROWTH = np.cosh(np.minimum(np.outer(np.arange(1, HIGHEST_DEGREE + 1), np.log(_RADII)), 300)) + 1


@dataclass(frozen=True)
class Panel:
    """The failure times from `start` up to `stop`, with the nodes that interpolate risks there.

    `nodes` holds beta at the nodes. They are Chebyshev points in the coordinate `position`. If
    `position` is None, they are the panel's failure times themselves. If `nodes` is None, nothing
    is interpolated and every risk set is summed directly.
    """

    start: int
    stop: int
    nodes: Array | None = None
    position: Array | None = None

    def node_weights(self, times: Array) -> Array:
        """Return the nodes' Lagrange interpolation weights, with a row for each of `times`."""
        assert self.nodes is not None
        count = len(self.nodes)
        if count == 1:
            return np.ones((len(times), 1))
        if self.position is None:
            return np.eye(count)[times - self.start]
        angles = _angles(count)[:, None]  # NumPy is quicker with the long axis innermost.
        weights = self.position[times - self.start] - np.cos(angles)
        weights += 1e-200  # A time that falls on a node then takes that node alone.
        np.divide(np.sin(angles) * (-1.0) ** np.arange(count)[:, None], weights, out=weights)
        weights *= 1 / (np.ones(count) @ weights)
        return weights.T


@dataclass(frozen=True)
class _Polynomials:
    """The basis over one panel, as Chebyshev series in `position`, which spans [-1, 1]."""

    position: Array
    series: Array
    values: Array

    @cached_property
    def largest_error(self) -> Array:
        """The largest absolute error of each series, over every failure time of the panel."""
        degree = len(self.series) - 1
        errors = [
            np.abs(
                self.series.T @ chebyshev.chebvander(self.position[part], degree).T
                - self.values[part].T
            ).max(axis=1)
            for part in chunks(len(self.position), degree + 1)
        ]
        return np.max(errors, axis=0)


class Basis:
    """Functions of time, tabulated at the distinct failure times.

    `values` has a column for each function, so beta(t) is `values @ coefficients`.
    `knots` are values of t at which the functions are known to lose smoothness.
    """

    def __init__(self, t: Array, values: Array, knots: Array | None = None) -> None:
        self.t = t
        self.values = np.ascontiguousarray(values, dtype=float)
        self.knots = np.empty(0) if knots is None else knots
        self._fits: dict[tuple[int, int], list[_Polynomials] | None] = {}
        self._cuts: dict[tuple[int, int], int] = {}

    @cached_property
    def varies(self) -> Array:
        """A mask of the functions that are not constant in time."""
        return self._varying(0, len(self.t))

    @cached_property
    def heights(self) -> Array:
        """The largest absolute value of each function."""
        return np.array([np.abs(column).max() for column in self.values.T])

    @cached_property
    def overlapping(self) -> tuple[Array, ...]:
        """The indices of the unordered pairs of functions whose product is not always zero."""
        present = (self.values != 0).astype(np.float32)
        return np.nonzero(np.triu(present.T @ present))

    def panels(
        self, coefficients: Array, half_axes: Array, tolerance: float = TOLERANCE
    ) -> list[Panel]:
        """Divide the failure times into panels, and choose the nodes of each.

        The relative error of a risk is at most `tolerance`, for every z in the ellipsoid with these
        `half_axes`.
        """
        if not coefficients[self.varies].any():
            return [Panel(0, len(self.t), self.values[:1] @ coefficients)]
        panels: list[Panel] = []
        pending = [(0, len(self.t))]
        while pending:
            start, stop = pending.pop()
            panel = self._interpolated(start, stop, coefficients, half_axes, tolerance)
            if panel is None and stop - start > MOST_NODES:
                cut = self._cut(start, stop)
                pending += [(cut, stop), (start, cut)]
            elif panel is None and panels and panels[-1].position is None and _is_exact(panels[-1]):
                panels[-1] = self._exact(panels[-1].start, stop, coefficients)
            else:
                panels.append(panel or self._exact(start, stop, coefficients))
        return panels

    def panels_with_nodes(self, coefficients: Array, half_axes: Array) -> Iterator[Panel]:
        """Yield the same panels as `panels`, but with nodes in every one.

        A panel that cannot be interpolated is cut into short ones, whose nodes are their own times.
        """
        for panel in self.panels(coefficients, half_axes):
            if panel.nodes is not None:
                yield panel
                continue
            for start in range(panel.start, panel.stop, MOST_NODES):
                yield self._exact(start, min(start + MOST_NODES, panel.stop), coefficients)

    def _exact(self, start: int, stop: int, coefficients: Array) -> Panel:
        """Return a panel whose times are its nodes, or, if it is long, one summed directly."""
        if stop - start > 2 * MOST_NODES:
            return Panel(start, stop)
        return Panel(start, stop, self.values[start:stop] @ coefficients)

    def _interpolated(
        self, start: int, stop: int, coefficients: Array, half_axes: Array, tolerance: float
    ) -> Panel | None:
        """Return the panel with the fewest nodes that meets `tolerance`, or None if none does."""
        if (start, stop) not in self._fits:
            self._fits[start, stop] = self._fit(start, stop)
        fits, scaled = self._fits[start, stop], coefficients * half_axes
        if fits is None:
            return Panel(start, stop, self.values[start : start + 1] @ coefficients)
        counts = [_nodes_needed(fit.series @ scaled, tolerance) for fit in fits]
        for count, fit in sorted(zip(counts, fits, strict=True), key=lambda pair: pair[0]):
            if count > MOST_NODES or count >= stop - start:
                break
            if np.linalg.norm(fit.largest_error @ np.abs(scaled)) <= tolerance / 2:
                at_nodes = np.cos(np.outer(_angles(count), np.arange(len(fit.series))))
                return Panel(start, stop, at_nodes @ (fit.series @ coefficients), fit.position)
        return None

    def _varying(self, start: int, stop: int) -> Array:
        if self.values.shape[1] > 8:  # Reading a wide table by columns would miss the cache.
            return (self.values[start:stop] != self.values[start]).any(axis=0)
        return np.array([(column != column[0]).any() for column in self.values[start:stop].T])

    def _fit(self, start: int, stop: int) -> list[_Polynomials] | None:
        """Fit polynomials to the basis in each coordinate that might suit it, such as t or log t.

        Return None if the basis is constant here, and an empty list if the panel is too long.
        """
        t, varying = self.t[start:stop], self._varying(start, stop)
        if not varying.any():
            return None
        # In the largest cohorts, the sums of half of all times would take too much memory.
        if stop - start > max(LONG_PANEL, len(self.t) // (2 if len(self.t) < 200_000 else 4)):
            return []
        if varying.sum() == 1:
            # A single function is linear in its own values, however irregular it is in t.
            coordinates = [self.values[start:stop, varying.argmax()]]
        elif t[0] == t[-1]:
            coordinates = [np.arange(len(t), dtype=float)]
        else:
            coordinates = [t, np.log(t)] if 0 < t[0] < t[-1] / 1.001 else [t]
        return [_fit_polynomials(coordinate, self.values[start:stop]) for coordinate in coordinates]

    @cached_property
    def _breaks(self) -> Array:
        """The first failure time after each knot, and after each jump of a function."""
        breaks = [np.searchsorted(self.t, self.knots, side="right")]
        spacings = np.maximum(np.diff(self.t), 1e-100)
        for column in self.values.T[self.varies]:
            slope = np.abs(np.diff(column)) / spacings
            breaks.append(2 + np.flatnonzero(slope[1:-1] > 50 * (slope[:-2] + slope[2:])))
        return np.unique(np.concatenate(breaks))

    def _cut(self, start: int, stop: int) -> int:
        """Return where to split a panel.

        That is the most central knot or jump, or else the point at which the basis has made half of
        its total variation.
        """
        if (start, stop) not in self._cuts:
            breaks = self._breaks[(self._breaks > start) & (self._breaks < stop)]
            if len(breaks):
                cut = breaks[np.abs(breaks - (start + stop) / 2).argmin()]
            else:
                steps = np.abs(np.diff(self.values.T[self.varies, start:stop]))
                variation = np.cumsum(self._inverse_variation @ steps)
                cut = start + 1 + np.searchsorted(variation, variation[-1] / 2)
            self._cuts[start, stop] = int(cut)
        return self._cuts[start, stop]

    @cached_property
    def _inverse_variation(self) -> Array:
        varying = self.values.T[self.varies]
        return 1 / np.abs(varying - varying[:, :1]).mean(axis=1)


def _is_exact(panel: Panel) -> bool:
    return panel.nodes is None or len(panel.nodes) == panel.stop - panel.start


def _angles(count: int) -> Array:
    return (np.arange(count) + 0.5) * (np.pi / count)


def _nodes_needed(series: Array, tolerance: float) -> int:
    """Count the nodes that interpolate exp(sum T_j(x) series_j'z) to tolerance / 2, for |z| <= 1.

    Let sizes_j be the length of series_j, for j from 1.
    On the Bernstein ellipse of radius R the function is at most exp(sum sizes_j cosh(j log R)),
    so M nodes err by at most 4 R^-M / (1 - 1 / R) times that, and on [-1, 1] the function is
    at least exp(-sum sizes_j). Every R gives a valid bound; the best is taken.
    """
    sizes = np.linalg.norm(series[1:], axis=1)
    if not sizes.sum() <= WIDEST_EXPONENT:
        return MOST_NODES + 1
    log_error = sizes @ _GROWTH[: len(sizes)] + np.log(8 / tolerance / (1 - 1 / _RADII))
    return max(int(np.ceil((log_error / np.log(_RADII)).min())), 1)


def _fit_polynomials(coordinate: Array, values: Array) -> _Polynomials:
    """Fit a Chebyshev series of the least degree needed to each column, on a sample of times."""
    lowest, highest = coordinate.argmin(), coordinate.argmax()
    position = (coordinate - coordinate[lowest]) / (coordinate[highest] - coordinate[lowest])
    position = 2 * position - 1
    if (position[1:] >= position[:-1]).all():
        near_nodes = np.searchsorted(position, np.cos(_angles(3 * HIGHEST_DEGREE)))
        sample = np.concatenate([[lowest, highest], near_nodes])
    else:
        sample = np.array([lowest, highest])
    x, distinct = np.unique(position[sample], return_index=True)
    sampled = values[sample[distinct]]
    degrees = np.arange(min(len(x), HIGHEST_DEGREE + 1))
    orthogonal, triangle = np.linalg.qr(np.cos(np.outer(np.arccos(x), degrees)))
    parts = orthogonal.T @ sampled
    # Rounding error in high degrees would spoil the bound. `largest_error` counts what is dropped.
    signal = np.abs(parts) > 1e-14 * np.linalg.norm(sampled, axis=0)
    signal[0] = True
    signal = np.maximum.accumulate(signal[::-1])[::-1]
    used = int(signal.any(axis=1).sum())
    series = solve_triangular(triangle[:used, :used], (parts * signal)[:used], check_finite=False)
    return _Polynomials(position, series, values)


@dataclass(frozen=True)
class Design:
    """The map from coefficients to beta(t).

    Coefficient j multiplies function number `function[j]` of the `basis` and covariate number
    `covariate[j]`.
    """

    basis: Basis
    function: Array
    covariate: Array
    n_covariates: int

    @classmethod
    def of_columns(
        cls, t: Array, columns: list[Array], covariate: Array, knots: Array | None = None
    ) -> "Design":
        """Make a design from one function of time for each coefficient, storing equal ones once."""
        distinct: dict[bytes, int] = {}
        arrays = {id(column): column for column in columns}  # Many covariates may share one.
        number = {key: distinct.setdefault(c.tobytes(), len(distinct)) for key, c in arrays.items()}
        function = np.array([number[id(column)] for column in columns], dtype=int)
        first = np.unique(function, return_index=True)[1]
        values = [columns[index] for index in first] or [np.ones(len(t))]
        basis, count = Basis(t, np.column_stack(values), knots), np.max(covariate, initial=-1) + 1
        return cls(basis, function, np.asarray(covariate), int(count))

    def __len__(self) -> int:
        return len(self.function)

    def coefficients(self, params: Array) -> Array:
        """Arrange `params` as a matrix, with rows for functions and columns for covariates."""
        matrix = np.zeros((self.basis.values.shape[1], self.n_covariates))
        np.add.at(matrix, (self.function, self.covariate), params)
        return matrix

    def beta(self, params: Array) -> Array:
        """Return beta(t), with a row for each failure time and a column for each covariate."""
        return self.basis.values @ self.coefficients(params)

    def at(self, times: Array | slice) -> Array:
        """Return each coefficient's function of time, with a row for each of `times`."""
        return self.basis.values[times][:, self.function]

    def extended(self, columns: list[Array], covariate: Array) -> "Design":
        """Return this design with more coefficients, given each one's function and covariate."""
        existing = [self.basis.values[:, function] for function in self.function]
        covariates = np.concatenate([self.covariate, covariate])
        return Design.of_columns(self.basis.t, existing + columns, covariates, self.basis.knots)

    def joined(self, other: "Design", chosen: Array) -> "Design":
        """Return this design followed by the `chosen` coefficients of another."""
        used, function = np.unique(other.function[chosen], return_inverse=True)
        values = np.hstack([self.basis.values, other.basis.values[:, used]])
        return Design(
            Basis(self.basis.t, values, np.union1d(self.basis.knots, other.basis.knots)),
            np.append(self.function, self.basis.values.shape[1] + function),
            np.append(self.covariate, other.covariate[chosen]),
            self.n_covariates,
        )
