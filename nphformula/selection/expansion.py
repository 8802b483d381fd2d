"""What a term's other shapes would achieve, foreseen from one pass over the rows.

With r(t) the summed residual at a failure time and V(t) the summed covariance, both at some fit,
a change d(t) in beta(t) changes the log-likelihood by about

    sum over t of  d' r - d' V d / 2.

Every coefficient of a candidate is fitted to that quadratic. If d'z ranges over R among the rows
at risk, the true curvature is at least 2 (exp(-R) + R - 1) / R^2 of d' V d, which is over
2 / (R + 2). So the share R / (R + 2) of the second term is in *error_bound*.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..data.survival_data import SurvivalData
from ..diagnostics.residual_sums import even_cuts
from ..engine.arrays import Array, chunks, matvec
from ..engine.basis import Design
from ..engine.likelihood import Point
from .scan import BINS_FOR_SEVERAL, holds_enough

PLACES = 2000  # At which a change is tried.
SINGULAR = 1e-9  # An eigenvalue of the scaled information that only a real fit can judge.


@dataclass(frozen=True)
class Forecast:
    """A candidate's log-likelihood and its `error_bound`, and its `params`, each of a `covariate`."""

    loglike: float
    error_bound: float
    params: Array
    covariate: Array

    def params_for(self, design: Design) -> Array:
        """Put the coefficients in the order of a design that has the same functions."""
        params = np.empty(len(design))
        in_order = self.params[np.argsort(self.covariate, kind="stable")]
        params[np.argsort(design.covariate, kind="stable")] = in_order
        return params


class Expansion:
    """The quadratic round `point`, for new functions of time on the covariates in `columns`.

    It is written as `level` + b' target - b' information b / 2, in the whole coefficients b.
    `lengths` holds the range of each covariate.
    """

    def __init__(
        self, data: SurvivalData, point: Point, columns: list[int], lengths: Array
    ) -> None:
        design, params = point.design, point.params
        self._design, self._columns, self._lengths = design, columns, lengths[columns]
        self._kept = np.flatnonzero(~np.isin(design.covariate, columns))
        pulled = point.information @ params
        self._level = point.loglike - params @ (point.score + pulled / 2)
        self._kept_target = (point.score + pulled)[self._kept]
        self._kept_information = point.information[np.ix_(self._kept, self._kept)]

        every, beta = np.arange(design.n_covariates), design.beta(params)
        rows = [point.information_steps(np.full_like(every, j), every) for j in columns]
        self._rows = data.by_time(np.stack(rows, axis=1))  # Of V: times by columns by covariates.
        self._own, self._beta = self._rows[:, :, columns], beta[:, columns]
        self._target = data.by_time(point.slot_residuals())[:, columns] + matvec(self._rows, beta)

    def _crossed(self, times: slice) -> Array:
        """Give V B for the other terms' coefficients: times by columns by those."""
        design, kept = self._design, self._kept
        functions = design.basis.values[times].take(design.function[kept], axis=1)
        return self._rows[times].take(design.covariate[kept], axis=2) * functions[:, None]

    @cached_property
    def _parts(self) -> list[slice]:
        size = len(self._columns)
        return list(chunks(len(self._own), size * (size + len(self._kept))))

    def of_shapes(self, tables: list[Array]) -> list[Forecast | None]:
        """Forecast each table of functions by times; give None for one that is singular."""
        size, kept = len(self._columns), len(self._kept)
        crosses = [np.zeros((len(table), size * kept)) for table in tables]
        squares = [np.zeros((len(table) ** 2, size * size)) for table in tables]
        for part in self._parts:
            count = part.stop - part.start
            crossed, own = (a.reshape(count, -1) for a in (self._crossed(part), self._own[part]))
            for table, cross, square in zip(tables, crosses, squares, strict=True):
                cross += table[:, part] @ crossed
                square += (table[:, None, part] * table[:, part]).reshape(-1, count) @ own
        forecasts = []
        for table, cross, square in zip(tables, crosses, squares, strict=True):
            count = len(table)
            blocks = square.reshape(count, count, size, size).swapaxes(1, 2)
            forecasts.append(
                self._forecast(
                    table, cross.reshape(count * size, kept), blocks.reshape(count * size, -1)
                )
            )
        return forecasts

    def _forecast(self, table: Array, cross: Array, square: Array) -> Forecast | None:
        information = np.block([[self._kept_information, cross.T], [cross, square]])
        target = np.append(self._kept_target, table @ self._target)
        scale = np.sqrt(np.maximum(np.diag(information), 1e-200))
        information /= np.outer(scale, scale)
        if not np.linalg.eigvalsh(information)[0] > SINGULAR:
            return None
        params = np.linalg.solve(information, target / scale) / scale
        moves = np.dot(table.T, params[len(self._kept) :].reshape(len(table), -1)) - self._beta
        ranges = np.dot(np.abs(moves), self._lengths)
        curvatures = np.einsum("ti,tij,tj->t", moves, self._own, moves)
        covariate = np.append(
            self._design.covariate[self._kept], np.tile(self._columns, len(table))
        )
        return Forecast(
            loglike=float(self._level + target @ params / 2),
            error_bound=float(curvatures @ (ranges / (ranges + 2)) / 2),
            params=params,
            covariate=covariate,
        )

    def of_steps(
        self, counts: Array, changes: list[int], known: Array, trim: float
    ) -> list[tuple[Array, Forecast | None]]:
        """Give the best cuts for each number of `changes`, with the forecast of a level and jumps.

        `counts` are the failures at each time. The `known` cuts are tried beside an even grid.
        """
        edges = np.union1d(np.append(0, even_cuts(counts, PLACES)[:-1]), known).astype(int)
        places = _Places(self._pooled(edges), np.add.reduceat(counts, edges), trim)
        found: list[tuple[Array, Forecast | None]] = []
        for number in changes:
            chosen = places.best(number)
            if chosen is None:
                found.append((edges[:0], None))
                continue
            table = 1.0 * (np.arange(len(counts)) >= np.append(0, edges[chosen])[:, None])
            (forecast,) = self.of_shapes([table])
            if forecast:
                # The best cut may lie anywhere in the bins on either side of a point of the grid.
                jumps = forecast.params[len(self._kept) :].reshape(len(table), -1)[1:]
                beside = places.later_own[chosen - 1] - places.later_own[chosen + 1]
                missed = np.einsum("ci,cij,cj->c", jumps, beside, jumps) / 2
                error_bound = forecast.error_bound + missed @ ~np.isin(edges[chosen], known)
                forecast = replace(forecast, error_bound=error_bound)
            found.append((edges[chosen], forecast))
        return found

    def _pooled(self, edges: Array) -> tuple[Array, Array, Array]:
        """Give what a free effect in each bin adds to a constant: its score, its information, and
        its loadings on the constant model's coefficients, whose information those whiten."""
        target, own = (np.add.reduceat(a, edges) for a in (self._target, self._own))
        cross = np.zeros((len(edges), len(self._columns), len(self._kept)))
        for part in self._parts:
            first, last = np.searchsorted(edges, [part.start + 1, part.stop])
            starts = np.append(0, edges[first:last] - part.start)
            cross[first - 1 : last] += np.add.reduceat(self._crossed(part), starts)
        cross = np.concatenate([cross, own], axis=2)
        whole, kept = cross.sum(axis=0), len(self._kept)
        information = np.block([[self._kept_information, whole[:, :kept].T], [whole]])
        whiten = np.linalg.inv(np.linalg.cholesky(information)).T
        loadings = cross @ whiten
        score = target - loadings @ (np.append(self._kept_target, target.sum(axis=0)) @ whiten)
        return score, own, loadings


class _Places:
    """The gain from jumps at the edges of bins, with all other coefficients refitted."""

    def __init__(self, pooled: tuple[Array, Array, Array], counts: Array, trim: float) -> None:
        self._later_score, self.later_own, self._later_loadings = (
            np.concatenate([np.cumsum(a[::-1], axis=0)[::-1], 0 * a[:1]]) for a in pooled
        )
        self._counts, self._trim = counts, trim

    def best(self, changes: int) -> Array | None:
        """Find one change on the whole grid, and two by moving each in turn from a coarse one."""
        places = np.arange(1, len(self._counts))
        if changes == 1:
            return self._leader(places[:, None])
        coarse = even_cuts(self._counts, BINS_FOR_SEVERAL)[:-1]
        chosen = self._leader(coarse[np.transpose(np.triu_indices(len(coarse), 1))])
        for moved in (0, 1, 0):
            if chosen is not None:
                chosen = self._leader(np.where(np.arange(2) == moved, places[:, None], chosen))
        return chosen

    def _leader(self, sets: Array) -> Array | None:
        ends = np.pad(sets, ((0, 0), (1, 1)), constant_values=((0, 0), (0, len(self._counts))))
        sets = sets[holds_enough(self._counts, ends[:, :-1], ends[:, 1:], self._trim).all(axis=1)]
        if not len(sets):
            return None
        size = sets.shape[1] * self.later_own.shape[1]
        parts = chunks(len(sets), size * (size + self._later_loadings.shape[2]))
        return sets[np.concatenate([self._gains(sets[part], size) for part in parts]).argmax()]

    def _gains(self, sets: Array, size: int) -> Array:
        own = self.later_own[np.maximum(sets[:, :, None], sets[:, None])]
        own = own.swapaxes(2, 3).reshape(-1, size, size)
        loadings = self._later_loadings[sets].reshape(len(sets), size, -1)
        ridge = 1e-9 * np.diag(np.tile(np.diag(self.later_own[0]), sets.shape[1]))
        score = self._later_score[sets].reshape(-1, size, 1)
        step = np.linalg.solve(own - loadings @ loadings.swapaxes(1, 2) + ridge, score)
        return (score * step).sum(axis=(1, 2))
