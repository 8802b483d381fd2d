"""A cumulative sum of residuals, and its simulated distribution under the fitted model.

Slot k, a failure time within a stratum, has the residual r[k] at the estimate, and beta(t_k) = B[k]
params. The sum is

    D(t) = outer @ (sum over the slots up to t of A[k] r[k]),

for any weighting A. Let e[k] be the residual at the true coefficients. These are independent, with
mean 0, variance W[k] and slope V[k] (W = V unless ties are heavy). The estimate's error is I^-1 U,
where U = sum of B[k]' e[k] is the score and I the information. So r[k] = e[k] - V[k] B[k] I^-1 U,
and

    D(t) = sum of A e up to t  -  adjustment(t) U,
    adjustment(t) = (sum of A V B up to t) I^-1.

It is simulated on a few hundred bins of slots, not on every slot. For independent rows, bin b has

    variance[b] = sum of A W A'   the variance of its step (components by components),
    cross[b]    = sum of A W B    that step's covariance with U (components by coefficients).

Each step is drawn as root(variance) n, with n standard normal. U is drawn as its regression on all
the n, plus an independent remainder that makes up its variance. A penalty adds to both I and the
variance of U, as a prior would. With clusters, each cluster contributes a whole path, and the draws
have the empirical covariance of those paths.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ..engine.arrays import (
    Array,
    Index,
    chunks,
    matvec,
    run_starts,
    scaled_inverse,
    square_root,
    sum_by,
)
from ..engine.frailty import ProfilePoint
from ..engine.moments import Covariances
from ..engine.standardise import LARGE
from ..errors import generator, warn
from ..fitting.fit import Fit
from .cluster_sums import unit_scores, unit_sums
from .increments import refitted_increments
from .pooled_variances import PooledVariances, middles

Weighting = Callable[[Index], Array]  # Maps slots to the matrices A that multiply their residuals.


@dataclass(frozen=True)
class Draws:
    """Simulated `paths` (draws by bins by components), and the standard deviation of each step."""

    paths: Array
    step_deviation: Array


def even_cuts(counts: Array, bins: int) -> Array:
    """Divide the failure times into at most `bins` runs with about equal totals of `counts`.

    Return the end of each run, as the number of failure times up to and including its last.
    """
    if np.count_nonzero(counts) <= bins:
        return np.flatnonzero(counts) + 1
    shares = np.cumsum(counts) / counts.sum()
    return np.unique(np.searchsorted(shares, np.arange(1, bins + 1) / bins - 1e-9)) + 1


class ResidualSum:
    """The cumulative sum of `outer @ weighting @ residual` over the failure times.

    `cuts` are the ends of the bins on which it is simulated. Slots after the last cut are not used
    in the simulation.
    """

    def __init__(self, fit: Fit, weighting: Weighting, outer: Array, cuts: Array) -> None:
        self._fit, self._weighting, self._outer, self._cuts = fit, weighting, outer, cuts
        refitted = refitted_increments(fit, fit.likelihood, fit.point, fit.estimate.penalty)
        self.increments, self._information, self._step = refitted
        self._risk_sets, self._design = fit.likelihood.risk_sets, fit.likelihood.design
        self._bin = np.searchsorted(cuts, self._risk_sets.slots.time, side="right")
        self._parts = list(
            chunks(len(self._bin), len(outer.T) * max(len(self._step), len(outer.T)))
        )
        self._drift, self._step_information = self._binned(self.increments.slope)

    def observed(self) -> Array:
        """Return the observed D, with a row for each failure time and a column for each component.

        It is corrected for the small Newton step that remains to be taken.
        """
        increments, change = self.increments, self._design.beta(self._step)
        steps = np.empty((len(self._bin), self._outer.shape[1]))
        for part in self._parts:
            beta = change[self._risk_sets.slots.time[part]]
            residual = increments.residual[part] - matvec(increments.slope[part], beta)
            steps[part] = matvec(self._weighting(part), residual)
        return np.cumsum(self._fit.data.by_time(steps), axis=0) @ self._outer.T

    def information(self) -> Array:
        """Return the model-based variance of each bin's step, as if the coefficients were known."""
        return self._step_information

    def simulate(self, groups: list[list[int]], count: int, seed: object) -> Iterator[Draws]:
        """Simulate `count` paths for each group of components, jointly within a group.

        `step_normals` has a column for each component of each bin, and `score_normals` one for each
        coefficient. `adjustment` is bins by components by coefficients.
        """
        random, size = generator(seed), max(map(len, groups))
        step_normals = random.standard_normal((count, len(self._cuts) * size))
        score_normals = random.standard_normal((count, len(self._step)))
        draw = self._by_cluster if self._fit.has_dependent_rows else self._independent
        draw = self._with_frailty if self._fit.spec.random else draw
        return draw(groups, self._adjustment(), step_normals, score_normals)

    def _independent(
        self, groups: list[list[int]], adjustment: Array, step_normals: Array, score_normals: Array
    ) -> Iterator[Draws]:
        increments = self.increments
        cross, variances, total = self._drift, self._step_information, self._information
        if increments.variance is not increments.slope:
            cross, variances = self._binned(increments.variance)
            total = increments.in_coefficients(increments.variance) + self._fit.estimate.penalty
        scale = np.sqrt(np.maximum(np.diag(total), 1e-200))
        # Single precision halves the work, and unless the score is collinear its rounding
        # is far below the Monte Carlo error.
        values = np.linalg.eigvalsh(total / np.outer(scale, scale))
        single = len(groups) >= LARGE and values[0] > 1e-4 * values[-1]
        normals = np.vstack([step_normals.T, score_normals.T]).astype(
            np.float32 if single else float, order="C"
        )
        for group in groups:
            variance = variances[:, group][:, :, group]
            root = square_root(variance)
            # The score is what these steps explain of it, plus an independent remainder.
            # A bin can have no variance in some direction, where its root is only rounding.
            loading = np.linalg.pinv(root, 1e-7, hermitian=True) @ cross[:, group]
            loading = loading.reshape(-1, len(total))
            loadings = np.vstack([loading, _scaled_root(total - loading.T @ loading, total)])
            factors = (loadings / scale).T, root, adjustment[:, group] * scale
            paths = _paths(normals, *(factor.astype(normals.dtype) for factor in factors))
            yield Draws(paths, np.sqrt(np.maximum(np.diagonal(variance, axis1=1, axis2=2), 0)))

    def _with_frailty(
        self, groups: list[list[int]], adjustment: Array, step_normals: Array, score_normals: Array
    ) -> Iterator[Draws]:
        """Simulate from the covariance that is left once the random effects are estimated too.

        The steps and the score are scores of the model at known effects. Estimating the effects
        and their variances takes X' (H^-1 + W S W') X from their covariance, as in
        `engine.frailty`.
        """
        point, count, slots = self.increments.point, len(self._cuts), self._risk_sets.failure_slot
        assert isinstance(point, ProfilePoint)
        if self.increments.grouped.any():
            warn("With a frailty, many tied events make the bands approximate. Use finer times.")
        weighting = self._outer @ self._weighting(slots)
        cross, inverse = (
            point.step_cross(weighting, self._bin[slots], count),
            scaled_inverse(self._information),
        )
        for group in groups:
            variance, size = self._step_information[:, group][:, :, group], count * len(group)
            lost = point.lost_through(
                np.hstack([cross[:, :, group].reshape(-1, size), point.cross])
            )
            with_score = self._drift[:, group].reshape(size, -1) - lost[:size, size:]
            steps = block_diag(*variance) - lost[:size, :size] - with_score @ inverse @ with_score.T
            draws = (step_normals[:, :size] @ square_root(steps)).reshape(-1, count, len(group))
            deviation = np.sqrt(np.maximum(np.diag(steps), 0)).reshape(count, -1)
            yield Draws(np.cumsum(draws, axis=1), deviation)

    def _by_cluster(
        self, groups: list[list[int]], adjustment: Array, step_normals: Array, score_normals: Array
    ) -> Iterator[Draws]:
        """Simulate from the distribution of the clusters' paths under normal multipliers.

        Drawing from their covariance, not cluster by cluster, makes it independent of row order.
        """
        estimate = self._fit.estimate
        covariances = [np.zeros((step_normals.shape[1],) * 2) for _ in groups]
        squares = np.zeros(adjustment.shape[:2])
        for steps, paths in self._unit_paths(adjustment):
            squares += (steps**2).sum(axis=0)
            for covariance, group in zip(covariances, groups, strict=True):
                flat = paths[:, :, group].reshape(len(paths), -1)
                covariance += flat.T @ flat
        prior = estimate.design_effect * estimate.penalty
        for covariance, group in zip(covariances, groups, strict=True):
            flat = adjustment[:, group].reshape(-1, len(prior))
            paths = step_normals @ square_root(covariance + flat @ prior @ flat.T)
            yield Draws(
                paths.reshape(len(step_normals), -1, len(group)), np.sqrt(squares[:, group])
            )

    def by_multipliers(self, count: int, seed: object) -> Array:
        """Simulate paths of all the components, with a uniform multiplier on each unit's path.

        Unless there are very many units, normal multipliers vary too much in size, which makes a
        test of many components conservative. Random signs do not vary in size at all, and reject
        too often when the residuals are skewed.
        """
        random, adjustment, estimate = generator(seed), self._adjustment(), self._fit.estimate
        paths = np.concatenate([paths for _, paths in self._unit_paths(adjustment)])
        paths = paths.reshape(len(paths), -1)
        paths = paths[np.argsort(np.einsum("ij,ij->i", paths, paths))]  # To ignore row order.
        draws = random.uniform(-np.sqrt(3), np.sqrt(3), (count, len(paths))) @ paths
        root = _scaled_root(estimate.design_effect * estimate.penalty, self._information)
        draws += (
            random.standard_normal((count, len(root))) @ root @ adjustment.reshape(-1, len(root)).T
        )
        return draws.reshape(count, *adjustment.shape[:2])

    def _adjustment(self) -> Array:
        """Return, for each bin, the fall in the sum that estimation causes per unit of score."""
        return np.cumsum(self._drift, axis=0) @ scaled_inverse(self._information)

    def _unit_paths(self, adjustment: Array) -> Iterator[tuple[Array, Array]]:
        """Yield batches of the units' steps, and of their paths adjusted for estimation."""
        units, done = self._fit.units.number, 0
        scores = unit_scores(self.increments, units)
        for steps in unit_sums(self.increments, units, self._weighting(slice(None)), self._cuts):
            steps, batch_scores = steps @ self._outer.T, scores[done : done + len(steps)]
            done += len(steps)
            yield steps, np.cumsum(steps, axis=1) - np.tensordot(batch_scores, adjustment, (1, 2))

    def _binned(self, matrices: Covariances) -> tuple[Array, Array]:
        """Return the sums of A M B and of A M A' in each bin, where M is `matrices`."""
        count, covariate = len(self._cuts), self._design.covariate
        size = self._outer.shape[1]
        cross = np.zeros((count + 1, size, len(covariate)))
        variance = np.zeros((count + 1, size, size))
        for slots, variances, functions in self._terms(matrices):
            weighting = self._weighting(slots)
            left = weighting @ variances
            bins, local = np.unique(self._bin[slots], return_inverse=True)
            cross[bins] += sum_by(
                local, left.take(covariate, axis=2) * functions[:, None], len(bins)
            )
            variance[bins] += sum_by(local, left @ weighting.swapaxes(1, 2).copy(), len(bins))
        return self._outer @ cross[:-1], self._outer @ variance[:-1] @ self._outer.T

    def _terms(self, matrices: Covariances) -> Iterator[tuple[Index, Array, Array]]:
        """Yield batches of slots, with their matrices M and their functions of time B.

        Where slots in a bin share a pooled M, the middle one stands for them all.
        """
        if not isinstance(matrices, PooledVariances):
            yield from ((p, matrices[p], self.increments.functions(p)) for p in self._parts)
            return
        opens = run_starts(matrices.run) | run_starts(self._bin)
        starts, slots, weights = np.flatnonzero(opens), middles(opens), matrices.weights[:, None]
        totals = np.add.reduceat(weights, starts)
        functions = np.add.reduceat(self.increments.functions(slice(None)) * weights, starts)
        functions /= np.where(totals > 0, totals, 1)
        for part in chunks(len(slots), 1, self._parts[0].stop):
            variances = matrices.unweighted(slots[part]) * totals[part, None]
            yield slots[part], variances, functions[part]


def _paths(normals: Array, to_score: Array, root: Array, adjustment: Array) -> Array:
    """Return the cumulative sums of the steps, minus the adjustment times the score.

    The draws are the last axis during the computation, which is faster.
    """
    bins, size = root.shape[:2]
    step_normals = normals[: bins * size].reshape(bins, size, -1)
    paths = (adjustment.reshape(bins * size, -1) @ (-to_score @ normals)).reshape(
        step_normals.shape
    )
    total, step = np.zeros_like(step_normals[0]), np.multiply if size == 1 else np.matmul
    for path, bin_root, normal in zip(paths, root, step_normals, strict=True):
        total += step(bin_root, normal)
        path += total
    return paths.transpose(2, 0, 1)


def _scaled_root(covariance: Array, reference: Array) -> Array:
    scale = np.sqrt(np.maximum(np.diag(reference), 1e-200))
    return square_root(covariance / np.outer(scale, scale)) * scale
