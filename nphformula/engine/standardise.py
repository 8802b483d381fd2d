"""Which risk sets are informative, and the inverse roots of their covariances."""

from functools import cached_property

import numpy as np

from .arrays import Array, chunks
from .moments import Moments

SMALLEST_EIGENVALUE = 1e-10


class Standardiser:
    """V^(-1/2) for each slot, and zero where V is not positive definite.

    `scale` holds the covariates' standard deviations, which make that test free of units.
    """

    def __init__(self, moments: Moments, scale: Array) -> None:
        self.mean, self.scale = moments.mean, scale
        self.covariance = covariance = moments.covariance()
        count, size = self.mean.shape
        self.informative = np.empty(count, dtype=bool)
        self.roots = type(covariance)(np.zeros_like(covariance.packed), size)
        left, right = np.triu_indices(size)
        for part in chunks(count, size * size):
            matrices = covariance[part]
            margin = matrices / np.outer(scale, scale) - SMALLEST_EIGENVALUE * np.eye(size)
            self.informative[part] = kept = _positive_definite(margin)
            self.roots.packed[part][kept] = inverse_root(matrices[kept])[:, left, right]
        self.counts = moments.risk_sets.slot_weights * self.informative

    @cached_property
    def sigma(self) -> Array:
        """The mean of V over informative failures."""
        return self.covariance.unpack(self.counts @ self.covariance.packed) / self.counts.sum()


def _positive_definite(matrices: Array) -> Array:
    """Run Gaussian elimination on all matrices at once, and see whether every pivot is positive."""
    rest = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    positive = np.ones(len(matrices), dtype=bool)
    while len(rest):
        positive &= rest[0, 0] > 0
        ratio = rest[0, 1:] / np.where(positive, rest[0, 0], np.inf)
        rest = rest[1:, 1:] - rest[1:, :1] * ratio
    return positive


def inverse_root(matrices: Array) -> Array:
    """Give the symmetric inverse roots of a stack of positive definite matrices."""
    if matrices.shape[1] == 1 or not len(matrices):
        return 1 / np.sqrt(matrices)
    roots = _roots_near_mean(matrices)
    return _roots_by_eigenvalues(matrices) if roots is None else roots


def _roots_near_mean(matrices: Array) -> Array | None:
    """Correct the mean's root X until XVX = I for each V, or give up.

    In a large cohort successive risk sets hardly differ, and this is several times faster
    than a decomposition of each.
    """
    values, vectors = np.linalg.eigh(matrices.mean(axis=0))
    if len(matrices) < 100 or not values[0] > 1e-3 * values[-1]:
        return None
    sizes, identity = np.sqrt(values), np.eye(len(values))
    back = np.ascontiguousarray(vectors.T)
    rotated = back @ matrices @ vectors
    roots = np.broadcast_to(np.diag(1 / sizes), matrices.shape).copy()
    residuals, largest = identity - rotated / np.outer(sizes, sizes), 0.5
    while 1e-13 < (error := np.abs(residuals).max()) < largest / 10:
        roots += residuals / np.add.outer(sizes, sizes)
        residuals, largest = identity - roots @ rotated @ roots, error
    return vectors @ roots @ back if error <= 1e-13 else None


def _roots_by_eigenvalues(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    # LAPACK finds small eigenvalues only to the precision of the largest.
    sound = values[:, 0] > 1e-6 * values[:, -1]
    if not sound.all():
        values[~sound], vectors[~sound] = _jacobi(matrices[~sound])
    return vectors / np.sqrt(values)[:, None, :] @ vectors.swapaxes(1, 2)


def _jacobi(matrices: Array) -> tuple[Array, Array]:
    """Diagonalise by plane rotations, which keep every eigenvalue's digits in any units."""
    a = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    vectors = np.repeat(np.eye(len(a))[:, :, None], len(matrices), axis=2)
    for _ in range(30):
        rotated = False
        for i, j in zip(*np.triu_indices(len(a), 1), strict=True):
            if (a[i, j] ** 2 <= 1e-30 * a[i, i] * a[j, j]).all():
                continue
            rotated, gap = True, a[j, j] - a[i, i]
            tangent = 2 * a[i, j] / (gap + np.copysign(np.hypot(gap, 2 * a[i, j]) + 1e-300, gap))
            cosine = 1 / np.hypot(1, tangent)
            for rows in (a, a.swapaxes(0, 1), vectors):
                rows[i], rows[j] = (
                    cosine * (rows[i] - tangent * rows[j]),
                    cosine * (rows[j] + tangent * rows[i]),
                )
            a[i, j] = a[j, i] = 0
        if not rotated:
            break
    return np.diagonal(a), vectors.transpose(2, 1, 0)
