"""The inverse square roots of the risk sets' covariances, which standardise the residuals.

A risk set is *informative* if its covariance matrix V is positive definite.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from .arrays import Array, chunks
from .moments import Moments

SMALLEST_EIGENVALUE = 1e-10
LARGE = 12  # With this many covariates or more, the risk sets' matrices are most of the work.


class Standardiser:
    """The matrix V^(-1/2) for each slot, in `roots`. It is zero where V is not positive definite.

    `scale` holds the covariates' standard deviations, which make that test independent of units.
    """

    def __init__(self, moments: Moments, scale: Array) -> None:
        self.mean, self.scale = moments.mean, scale
        self.covariance = covariance = moments.covariance()
        count, size = self.mean.shape
        self.informative = np.empty(count, dtype=bool)
        self.roots = type(covariance)(np.zeros(covariance.packed.shape), size)
        for part in chunks(count, size * size):
            matrices = covariance[part]
            roots = _roots_near_mean(matrices)
            if roots is not None and _are_far_from_singular(roots, scale):
                self.informative[part], self.roots.packed[part] = True, covariance.pack(roots)
            else:
                self.informative[part] = kept = _are_informative(matrices, scale)
                self.roots.packed[part][kept] = covariance.pack(inverse_root(matrices[kept]))
        self.counts = moments.risk_sets.slot_weights * self.informative

    @cached_property
    def sigma(self) -> Array:
        """The mean of V over informative failures."""
        return self.covariance.unpack(self.counts @ self.covariance.packed) / self.counts.sum()


def _are_far_from_singular(roots: Array, scale: Array) -> bool:
    """Return whether these inverse roots prove that every V is safely positive definite.

    No eigenvalue of a scaled V is less than one over the sum of squares of its scaled inverse root.
    """
    return float(np.vdot(roots, roots)) * scale.max() ** 2 < 1 / SMALLEST_EIGENVALUE


def _are_informative(matrices: Array, scale: Array) -> Array:
    """Mark the matrices whose eigenvalues, after scaling, all exceed `SMALLEST_EIGENVALUE`."""
    margins = matrices / np.outer(scale, scale)
    margins -= SMALLEST_EIGENVALUE * np.eye(len(scale))
    if len(scale) >= LARGE:
        with suppress(np.linalg.LinAlgError):  # LAPACK is quicker, but tests them all at once.
            np.linalg.cholesky(margins)
            return np.ones(len(margins), dtype=bool)
    return _positive_definite(margins)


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
    """Return the symmetric inverse square roots of a stack of positive definite matrices."""
    if matrices.shape[1] == 1 or not len(matrices):
        return 1 / np.sqrt(matrices)
    roots = _roots_near_mean(matrices)
    return _roots_by_eigenvalues(matrices) if roots is None else roots


def _roots_near_mean(matrices: Array) -> Array | None:
    """Return each V's inverse root X by iterating from that of their mean, or None if that fails.

    In a large cohort successive risk sets hardly differ, and this is several times faster than a
    decomposition of each. In the mean's eigenbasis, let V = S^2 + E and X = 1 / S + D, with S
    diagonal. With W = VX - S = S^2 D + E X, the residual XVX - I is W / S + D S + D W, and a change
    d in D changes it by about S d + d S. All of these are small, so single precision is enough for
    large matrices, to about 1e-8 in X.
    """
    count, size = matrices.shape[:2]
    if count * size < 300 or count < 4:
        return None
    mean = matrices.mean(axis=0)
    values, vectors = np.linalg.eigh(mean)
    if not values[0] > (1e-3 if size < LARGE else 1e-6) * values[-1]:
        return None
    root, deviations = (vectors / np.sqrt(values)) @ vectors.T, np.sqrt(np.diag(mean))
    # Strong correlations would cancel in that basis, with a loss of precision.
    mild = (deviations @ np.abs(vectors) / np.sqrt(values)).max() < 30
    kind, tolerance = (np.float32, 1e-8) if size >= LARGE and mild else (np.float64, 1e-13)
    unit = np.sqrt(values[0] * values[-1])
    sizes, axes = np.sqrt(values / unit).astype(kind), vectors.astype(kind)
    back, rows = np.ascontiguousarray(axes.T), np.repeat(sizes, size).reshape(size, size)
    columns, response = np.ascontiguousarray(rows.T), 1 / (rows + rows.T)

    difference = np.multiply(matrices - mean, 1 / unit, out=np.empty(matrices.shape, kind))
    difference = back @ _times(difference, axes)
    fixed = difference * (1 / columns)
    residual = fixed * (1 / rows)
    change, last = residual * -response, _largest(residual)
    floor = max(tolerance, last * np.finfo(kind).eps)
    if not last < 0.2:
        return None
    while True:
        product = difference @ change
        product += fixed
        product += np.multiply(change, rows * rows, out=residual)
        np.matmul(change, product, out=residual)
        residual += np.multiply(product, 1 / rows, out=product)
        residual += np.multiply(change, columns, out=product)
        error = _largest(residual)
        if error > max(last / 3, floor):
            return None
        change -= np.multiply(residual, response, out=residual)
        if error * error <= floor * last:  # It falls at a steady rate, so this step was the last.
            break
        last = error
    roots = np.multiply(axes @ _times(change, back), 1 / np.sqrt(unit), dtype=float)
    roots += root
    return roots


def _times(stack: Array, matrix: Array) -> Array:
    """Multiply each matrix of a stack by `matrix`, in one product, which is quicker than many."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(stack.shape)


def _largest(values: Array) -> float:
    return float(max(values.max(), -values.min()))


def _roots_by_eigenvalues(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    # LAPACK finds small eigenvalues only to the precision of the largest.
    accurate = values[:, 0] > 1e-6 * values[:, -1]
    if not accurate.all():
        values[~accurate], vectors[~accurate] = _jacobi(matrices[~accurate])
    return vectors / np.sqrt(values)[:, None, :] @ vectors.swapaxes(1, 2)


def _jacobi(matrices: Array) -> tuple[Array, Array]:
    """Diagonalise by Jacobi rotations, which find even the smallest eigenvalues accurately."""
    a = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    vectors = np.repeat(np.eye(len(a))[:, :, None], len(matrices), axis=2)
    for _ in range(30):
        rotated = False
        for i, j in zip(*np.triu_indices(len(a), 1), strict=True):
            if (a[i, j] ** 2 <= 1e-30 * a[i, i] * a[j, j]).all():
                continue
            rotated, difference = True, a[j, j] - a[i, i]
            root = np.copysign(np.hypot(difference, 2 * a[i, j]) + 1e-300, difference)
            tangent = 2 * a[i, j] / (difference + root)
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
