"""Approximate the fits of a term's other shapes, from one pass over the rows.

Let r(t) be the total Schoenfeld residual at a failure time and V(t) the total covariance, both at
some fit. A change d(t) in beta(t) changes the log-likelihood by about

    sum over t of  d' r - d' V d / 2.

Every coefficient of a candidate is fitted to that quadratic. If d'z has the range R among the rows
at risk, the true curvature is at least 2 (exp(-R) + R - 1) / R^2 times d' V d, and that factor
exceeds 2 / (R + 2). So R / (R + 2) times the second term is taken as the *error bound* of the
approximate log-likelihood.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..data.survival_data import SurvivalData
from ..diagnostics.residual_sums import even_cuts
from ..engine.arrays import Array, chunks, matvec
from ..engine.basis import Design
from ..engine.likelihood import Point
from .scan import BINS_FOR_SEVERAL, has_enough_failures

GRID_POINTS = 2000  # The number of cuts at which a change is tried.
SINGULAR = 1e-9  # Below this eigenvalue of the scaled information, a candidate needs an exact fit.


@dataclass(frozen=True)
class ApproximateFit:
    """A candidate's approximate log-likelihood, with its `error_bound`, and its coefficients.

    `covariate` holds the index of the covariate that each of the `params` multiplies.
    """

    loglike: float
    error_bound: float
    params: Array
    covariate: Array

    def params_for(self, design: Design) -> Array:
        """Return the coefficients in the order of a design that has the same functions."""
        params = np.empty(len(design))
        in_order = self.params[np.argsort(self.covariate, kind="stable")]
        params[np.argsort(design.covariate, kind="stable")] = in_order
        return params


class Expansion:
    """The log-likelihood's quadratic expansion about `point`, for new shapes of one term.

    `columns` are the term's covariates, and `lengths` holds the range of every covariate. The
    expansion is written as level + b' target - b' information b / 2, where b holds the coefficients
    themselves and not their changes.
    """

    def __init__(
        self, data: SurvivalData, point: Point, columns: list[int], lengths: Array
    ) -> None:
        design, params = point.design, point.params
        self._design, self._columns, self._lengths = design, columns, lengths[columns]
        self._kept = np.flatnonzero(~np.isin(design.covariate, columns))
        weighted_params = point.information @ params
        self._level = point.loglike - params @ (point.score + weighted_params / 2)
        self._kept_target = (point.score + weighted_params)[self._kept]
        self._kept_information = point.information[np.ix_(self._kept, self._kept)]

        every, beta = np.arange(design.n_covariates), design.beta(params)
        rows = [point.information_steps(np.full_like(every, j), every) for j in columns]
        self._rows = data.by_time(np.stack(rows, axis=1))  # Of V: times by columns by covariates.
        self._variance, self._beta = self._rows[:, :, columns], beta[:, columns]
        self._target = data.by_time(point.slot_residuals())[:, columns] + matvec(self._rows, beta)

    def _crossed(self, times: slice) -> Array:
        """Return V B for the other terms' coefficients, as times by columns by coefficients."""
        design, kept = self._design, self._kept
        functions = design.basis.values[times].take(design.function[kept], axis=1)
        return self._rows[times].take(design.covariate[kept], axis=2) * functions[:, None]

    @cached_property
    def _parts(self) -> list[slice]:
        size = len(self._columns)
        return list(chunks(len(self._variance), size * (size + len(self._kept))))

    def of_shapes(self, tables: list[Array]) -> list[ApproximateFit | None]:
        """Return the approximate fit of each shape, or None where its information is singular.

        Each of the `tables` has a row for each function in a shape, and a column for each time.
        """
        size, kept = len(self._columns), len(self._kept)
        crosses = [np.zeros((len(table), size * kept)) for table in tables]
        squares = [np.zeros((len(table) ** 2, size * size)) for table in tables]
        for part in self._parts:
            count = part.stop - part.start
            crossed, variance = (
                a.reshape(count, -1) for a in (self._crossed(part), self._variance[part])
            )
            for table, cross, square in zip(tables, crosses, squares, strict=True):
                cross += table[:, part] @ crossed
                square += (table[:, None, part] * table[:, part]).reshape(-1, count) @ variance
        fits = []
        for table, cross, square in zip(tables, crosses, squares, strict=True):
            count = len(table)
            blocks = square.reshape(count, count, size, size).swapaxes(1, 2)
            fits.append(
                self._maximum(
                    table, cross.reshape(count * size, kept), blocks.reshape(count * size, -1)
                )
            )
        return fits

    def _maximum(self, table: Array, cross: Array, square: Array) -> ApproximateFit | None:
        information = np.block([[self._kept_information, cross.T], [cross, square]])
        target = np.append(self._kept_target, table @ self._target)
        scale = np.sqrt(np.maximum(np.diag(information), 1e-200))
        information /= np.outer(scale, scale)
        if not np.linalg.eigvalsh(information)[0] > SINGULAR:
            return None
        params = np.linalg.solve(information, target / scale) / scale
        moves = np.dot(table.T, params[len(self._kept) :].reshape(len(table), -1)) - self._beta
        ranges = np.dot(np.abs(moves), self._lengths)
        curvatures = np.einsum("ti,tij,tj->t", moves, self._variance, moves)
        covariate = np.append(
            self._design.covariate[self._kept], np.tile(self._columns, len(table))
        )
        return ApproximateFit(
            loglike=float(self._level + target @ params / 2),
            error_bound=float(curvatures @ (ranges / (ranges + 2)) / 2),
            params=params,
            covariate=covariate,
        )

    def of_steps(
        self, counts: Array, changes: list[int], known: Array, trim: float
    ) -> list[tuple[Array, ApproximateFit | None]]:
        """For each number of `changes`, return the best cuts and their approximate fit.

        The fit's coefficients are a level and a jump at each cut. `counts` are the failures at each
        time. The `known` cuts are tried as well as an even grid.
        """
        edges = np.union1d(np.append(0, even_cuts(counts, GRID_POINTS)[:-1]), known).astype(int)
        search = _CutSearch(self._pooled(edges), np.add.reduceat(counts, edges), trim)
        steps: list[tuple[Array, ApproximateFit | None]] = []
        for number in changes:
            chosen = search.best(number)
            if chosen is None:
                steps.append((edges[:0], None))
                continue
            table = 1.0 * (np.arange(len(counts)) >= np.append(0, edges[chosen])[:, None])
            (fit,) = self.of_shapes([table])
            if fit:
                # The best cut may lie anywhere in the bins on either side of a point of the grid.
                jumps = fit.params[len(self._kept) :].reshape(len(table), -1)[1:]
                beside = search.later_information[chosen - 1] - search.later_information[chosen + 1]
                missed = np.einsum("ci,cij,cj->c", jumps, beside, jumps) / 2
                error_bound = fit.error_bound + missed @ ~np.isin(edges[chosen], known)
                fit = replace(fit, error_bound=error_bound)
            steps.append((edges[chosen], fit))
        return steps

    def _pooled(self, edges: Array) -> tuple[Array, Array, Array]:
        """Return the score and information for a separate effect in each bin, and its loadings.

        The score is adjusted for the model in which the effect is constant. The loadings are its
        covariances with that model's score, standardised by that model's information.
        """
        target, variance = (np.add.reduceat(a, edges) for a in (self._target, self._variance))
        cross = np.zeros((len(edges), len(self._columns), len(self._kept)))
        for part in self._parts:
            first, last = np.searchsorted(edges, [part.start + 1, part.stop])
            starts = np.append(0, edges[first:last] - part.start)
            cross[first - 1 : last] += np.add.reduceat(self._crossed(part), starts)
        cross = np.concatenate([cross, variance], axis=2)
        whole, kept = cross.sum(axis=0), len(self._kept)
        information = np.block([[self._kept_information, whole[:, :kept].T], [whole]])
        whiten = np.linalg.inv(np.linalg.cholesky(information)).T
        loadings = cross @ whiten
        score = target - loadings @ (np.append(self._kept_target, target.sum(axis=0)) @ whiten)
        return score, variance, loadings


class _CutSearch:
    """A search for the bins' edges at which jumps most raise the approximate log-likelihood.

    All other coefficients are refitted for each set of jumps.
    """

    def __init__(self, pooled: tuple[Array, Array, Array], counts: Array, trim: float) -> None:
        self._later_score, self.later_information, self._later_loadings = (
            np.concatenate([np.cumsum(a[::-1], axis=0)[::-1], 0 * a[:1]]) for a in pooled
        )
        self._counts, self._trim = counts, trim

    def best(self, changes: int) -> Array | None:
        """Return the best edges for one or two changes, or None if no edges are allowed.

        One change is tried on the whole grid. Two start from a coarse grid, and are moved in turn.
        """
        places = np.arange(1, len(self._counts))
        if changes == 1:
            return self._best_of(places[:, None])
        coarse = even_cuts(self._counts, BINS_FOR_SEVERAL)[:-1]
        chosen = self._best_of(coarse[np.transpose(np.triu_indices(len(coarse), 1))])
        for moved in (0, 1, 0):
            if chosen is not None:
                chosen = self._best_of(np.where(np.arange(2) == moved, places[:, None], chosen))
        return chosen

    def _best_of(self, sets: Array) -> Array | None:
        ends = np.pad(sets, ((0, 0), (1, 1)), constant_values=((0, 0), (0, len(self._counts))))
        sets = sets[
            has_enough_failures(self._counts, ends[:, :-1], ends[:, 1:], self._trim).all(axis=1)
        ]
        if not len(sets):
            return None
        size = sets.shape[1] * self.later_information.shape[1]
        parts = chunks(len(sets), size * (size + self._later_loadings.shape[2]))
        return sets[np.concatenate([self._gains(sets[part], size) for part in parts]).argmax()]

    def _gains(self, sets: Array, size: int) -> Array:
        information = self.later_information[np.maximum(sets[:, :, None], sets[:, None])]
        information = information.swapaxes(2, 3).reshape(-1, size, size)
        loadings = self._later_loadings[sets].reshape(len(sets), size, -1)
        ridge = 1e-9 * np.diag(np.tile(np.diag(self.later_information[0]), sets.shape[1]))
        score = self._later_score[sets].reshape(-1, size, 1)
        step = np.linalg.solve(information - loadings @ loadings.swapaxes(1, 2) + ridge, score)
        return (score * step).sum(axis=(1, 2))
