"""A cumulative sum of residuals, and how it would wander if the fitted model were true.

Slot k has the residual r[k] at the estimate, and beta(t_k) = B[k] params. The sum is

    D(t) = outer @ (sum over the slots up to t of A[k] r[k]),

for any weighting A. Let e[k] be the residual at the truth: independent, with mean 0, variance
W[k] and slope V[k] (W = V unless ties are heavy). The estimate errs by I^-1 U, where
U = sum of B[k]' e[k] is the score and I the information. So r[k] = e[k] - V[k] B[k] I^-1 U, and

    D(t) = sum of A e up to t  -  pull(t) U,    pull(t) = (sum of A V B up to t) I^-1.

It is drawn on a few hundred bins of slots, not on every slot. For independent rows, bin b has

    own[b]   = sum of A W A'   the variance of its step,   components by components,
    cross[b] = sum of A W B    that step's covariance with U,   components by coefficients.

Each step is drawn as root(own) n with n standard normal, and U as its regression on all the n
plus an independent remainder, which makes up its variance. A penalty adds to both I and the
variance of U, as a prior would. With clusters, each has a whole path of its own, and the draws
have the covariance of those paths.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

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
from ..engine.moments import Covariances
from ..engine.standardise import LARGE
from ..errors import generator
from ..fitting.fit import Fit
from .cluster_sums import unit_scores, unit_sums
from .increments import refitted_increments
from .pooled_variances import PooledVariances, middles

Weighting = Callable[[Index], Array]  # For these slots, the matrix A that multiplies a residual.


@dataclass(frozen=True)
class Draws:
    """Simulated sums, draws by bins by components, and the deviation of each bin's step."""

    paths: Array
    step_deviation: Array


def even_cuts(counts: Array, bins: int) -> Array:
    """End up to `bins` runs of failure times, with about equal shares of `counts`."""
    if np.count_nonzero(counts) <= bins:
        return np.flatnonzero(counts) + 1
    shares = np.cumsum(counts) / counts.sum()
    return np.unique(np.searchsorted(shares, np.arange(1, bins + 1) / bins - 1e-9)) + 1


class ResidualSum:
    """The running sum of `outer @ weighting @ residual` over failure times.

    `cuts` end the bins in which it is simulated; the weighting is ignored after the last.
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
        self._drift, self._own = self._binned(self.increments.slope)

    def observed(self) -> Array:
        """Give D, failure times by components, corrected for the step that the fit has left."""
        increments, change = self.increments, self._design.beta(self._step)
        steps = np.empty((len(self._bin), self._outer.shape[1]))
        for part in self._parts:
            beta = change[self._risk_sets.slots.time[part]]
            residual = increments.residual[part] - matvec(increments.slope[part], beta)
            steps[part] = matvec(self._weighting(part), residual)
        return np.cumsum(self._fit.data.by_time(steps), axis=0) @ self._outer.T

    def information(self) -> Array:
        """Give the model-based variance of each bin's step, before any estimation."""
        return self._own

    def simulate(self, groups: list[list[int]], count: int, seed: object) -> Iterator[Draws]:
        """Draw `count` paths for each group of components, jointly within a group.

        `noise` is draws by bins' components, `extra` is draws by coefficients, and `pull` is bins
        by components by coefficients.
        """
        random, size = generator(seed), max(map(len, groups))
        noise = random.standard_normal((count, len(self._cuts) * size))
        extra = random.standard_normal((count, len(self._step)))
        draw = self._by_cluster if self._fit.has_dependent_rows else self._independent
        return draw(groups, self._pull(), noise, extra)

    def _independent(
        self, groups: list[list[int]], pull: Array, noise: Array, extra: Array
    ) -> Iterator[Draws]:
        increments = self.increments
        cross, own, total = self._drift, self._own, self._information
        if increments.variance is not increments.slope:
            cross, own = self._binned(increments.variance)
            total = increments.in_coefficients(increments.variance) + self._fit.estimate.penalty
        scale = np.sqrt(np.maximum(np.diag(total), 1e-200))
        # Single precision halves the work, and unless the score is collinear it costs no digit
        # that a simulation has.
        values = np.linalg.eigvalsh(total / np.outer(scale, scale))
        single = len(groups) >= LARGE and values[0] > 1e-4 * values[-1]
        normals = np.vstack([noise.T, extra.T]).astype(np.float32 if single else float, order="C")
        for group in groups:
            variance = own[:, group][:, :, group]
            root = square_root(variance)
            # The score is what these steps explain of it, plus an independent remainder.
            # A bin can have no variance in some direction, where its root is only rounding.
            loading = np.linalg.pinv(root, 1e-7, hermitian=True) @ cross[:, group]
            loading = loading.reshape(-1, len(total))
            loadings = np.vstack([loading, _scaled_root(total - loading.T @ loading, total)])
            factors = (loadings / scale).T, root, pull[:, group] * scale
            paths = _paths(normals, *(factor.astype(normals.dtype) for factor in factors))
            yield Draws(paths, np.sqrt(np.maximum(np.diagonal(variance, axis1=1, axis2=2), 0)))

    def _by_cluster(
        self, groups: list[list[int]], pull: Array, noise: Array, extra: Array
    ) -> Iterator[Draws]:
        """Draw from the law of the clusters' paths under normal multipliers.

        Drawing from their covariance, not cluster by cluster, keeps it free of row order.
        """
        estimate = self._fit.estimate
        covariances = [np.zeros((noise.shape[1],) * 2) for _ in groups]
        squares = np.zeros(pull.shape[:2])
        for steps, paths in self._unit_paths(pull):
            squares += (steps**2).sum(axis=0)
            for covariance, group in zip(covariances, groups, strict=True):
                flat = paths[:, :, group].reshape(len(paths), -1)
                covariance += flat.T @ flat
        prior = estimate.design_effect * estimate.penalty
        for covariance, group in zip(covariances, groups, strict=True):
            flat = pull[:, group].reshape(-1, len(prior))
            paths = noise @ square_root(covariance + flat @ prior @ flat.T)
            yield Draws(paths.reshape(len(noise), -1, len(group)), np.sqrt(squares[:, group]))

    def by_multipliers(self, count: int, seed: object) -> Array:
        """Draw paths of all the components, with a uniform multiplier on each unit's own path.

        Unless the units are very many, normal multipliers vary their sizes too much, which makes
        a test of many components conservative. Random signs do not vary them at all, and with
        skewed residuals reject too often.
        """
        random, pull, estimate = generator(seed), self._pull(), self._fit.estimate
        paths = np.concatenate([paths for _, paths in self._unit_paths(pull)])
        paths = paths.reshape(len(paths), -1)
        paths = paths[np.argsort(np.einsum("ij,ij->i", paths, paths))]  # Free of row order.
        draws = random.uniform(-np.sqrt(3), np.sqrt(3), (count, len(paths))) @ paths
        root = _scaled_root(estimate.design_effect * estimate.penalty, self._information)
        draws += random.standard_normal((count, len(root))) @ root @ pull.reshape(-1, len(root)).T
        return draws.reshape(count, *pull.shape[:2])

    def _pull(self) -> Array:
        """Estimating the coefficients pulls the sum back by this much for each unit of score."""
        return np.cumsum(self._drift, axis=0) @ scaled_inverse(self._information)

    def _unit_paths(self, pull: Array) -> Iterator[tuple[Array, Array]]:
        """Give some units' steps, and their paths as estimation leaves them."""
        units, done = self._fit.units.number, 0
        scores = unit_scores(self.increments, units)
        for steps in unit_sums(self.increments, units, self._weighting(slice(None)), self._cuts):
            steps, own = steps @ self._outer.T, scores[done : done + len(steps)]
            done += len(steps)
            yield steps, np.cumsum(steps, axis=1) - np.tensordot(own, pull, (1, 2))

    def _binned(self, matrices: Covariances) -> tuple[Array, Array]:
        """Add up A M B and A M A' in each bin."""
        count, covariate = len(self._cuts), self._design.covariate
        size = self._outer.shape[1]
        cross, own = np.zeros((count + 1, size, len(covariate))), np.zeros((count + 1, size, size))
        for slots, variances, functions in self._terms(matrices):
            weighting = self._weighting(slots)
            left = weighting @ variances
            bins, local = np.unique(self._bin[slots], return_inverse=True)
            cross[bins] += sum_by(
                local, left.take(covariate, axis=2) * functions[:, None], len(bins)
            )
            own[bins] += sum_by(local, left @ weighting.swapaxes(1, 2).copy(), len(bins))
        return self._outer @ cross[:-1], self._outer @ own[:-1] @ self._outer.T

    def _terms(self, matrices: Covariances) -> Iterator[tuple[Index, Array, Array]]:
        """Give some slots with their M and B. Of those that share M, one stands for a bin's all."""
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


def _paths(normals: Array, to_score: Array, root: Array, pull: Array) -> Array:
    """Add up the steps, less the pull of the score. Draws come last until the end, for speed."""
    bins, size = root.shape[:2]
    noise = normals[: bins * size].reshape(bins, size, -1)
    paths = (pull.reshape(bins * size, -1) @ (-to_score @ normals)).reshape(noise.shape)
    total, step = np.zeros_like(noise[0]), np.multiply if size == 1 else np.matmul
    for path, own, normal in zip(paths, root, noise, strict=True):
        total += step(own, normal)
        path += total
    return paths.transpose(2, 0, 1)


def _scaled_root(covariance: Array, reference: Array) -> Array:
    scale = np.sqrt(np.maximum(np.diag(reference), 1e-200))
    return square_root(covariance / np.outer(scale, scale)) * scale
