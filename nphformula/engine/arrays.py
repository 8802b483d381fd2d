"""Array types and small index tools."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]
Index = Array | slice

CACHED_ELEMENTS = 100_000  # The numbers that one operation can use within a core's cache.


def chunks(count: int, width: int, elements: int = CACHED_ELEMENTS) -> Iterator[slice]:
    """Cut `count` items of `width` numbers each into slices of about `elements` numbers."""
    size = max(1, elements // max(width, 1))
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def as_slice(index: Array) -> Index:
    """Return consecutive positions as a slice, which NumPy reads without a copy; else as given."""
    if len(index) and index[-1] - index[0] == len(index) - 1 and (index[1:] > index[:-1]).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index


def take(values: Array, index: Index) -> Array:
    """Return the rows at `index`. This is several times faster than indexing with an array."""
    return values[index] if isinstance(index, slice) else values.take(index, axis=0)


def add_at(out: Array, index: Index, values: Array) -> None:
    """Add `values` to the rows of `out` at `index`, which must hold no row twice."""
    if isinstance(index, slice):
        out[index] += values
    else:
        out[index] = out.take(index, axis=0) + values


def ranges(starts: Array, lengths: Array) -> Array:
    """Concatenate `arange(start, start + length)` over all pairs."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - (ends - lengths), lengths) + np.arange(ends[-1] if len(ends) else 0)


def paired(major: Array, minor: Array | int, width: int) -> Array:
    """Encode each pair of integers as major * width + minor, in 64 bits.

    NumPy 1 would keep 32 bits, even for an int64 `width`.
    """
    return np.asarray(major, dtype=np.int64) * width + minor


def run_starts(values: Array) -> Array:
    """Return a mask that is true where each run of equal values begins."""
    starts = np.ones(len(values), dtype=bool)
    starts[1:] = values[1:] != values[:-1]
    return starts


def covering(first: Array, last: Array, count: int, weights: Array | None = None) -> Array:
    """Return how many of the ranges from `first` up to `last` cover each of `count` positions.

    With `weights`, return the total weight of those ranges instead.
    """
    steps = np.bincount(first, weights, count + 1) - np.bincount(last, weights, count + 1)
    return np.cumsum(steps)[:-1]


def sum_by(group: Array, values: Array, count: int) -> Array:
    """Add the rows of `values`, of any shape, into `count` groups."""
    size = len(group)
    adder = sparse.csc_array((np.ones(size), group, np.arange(size + 1)), shape=(count, size))
    flat = values.reshape(size, int(np.prod(values.shape[1:])))
    return (adder @ flat).reshape(count, *values.shape[1:])


def running_sums(values: Array, joined: Array) -> None:
    """Take cumulative sums of the rows in place, restarting at each row not marked in `joined`.

    Pairs are added, then pairs of pairs. Unlike a `cumsum` that is corrected at each restart, this
    never subtracts, so a small sum loses no precision beside a huge one.
    """
    if not joined[1:].any():
        return
    if values.shape[1] <= 16 and joined[1:].all():
        np.cumsum(values, axis=0, out=values)
        return
    _add_where(values[1::2], values[:-1:2], joined[1::2])
    running_sums(values[1::2], joined[1::2] & joined[:-1:2])
    _add_where(values[2::2], values[1:-1:2], joined[2::2])


def _add_where(out: Array, values: Array, chosen: Array) -> None:
    """Add `values` to the `chosen` rows of `out`.

    Adding to every row and restoring the few others is faster than a masked addition.
    """
    skipped = np.flatnonzero(~chosen)
    kept = out[skipped]
    out += values
    out[skipped] = kept


def scaled_inverse(matrix: Array) -> Array:
    """Invert a positive definite matrix, after scaling it so that its units do not matter.

    A direction in which the matrix is singular gets a huge but finite value in the inverse.
    """
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-100))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    vectors = vectors / scale[:, None]
    return (vectors / np.maximum(values, 1e-15)) @ vectors.T


def square_root(covariance: Array) -> Array:
    """Return the symmetric square root of each covariance matrix, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def matvec(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix of a stack by the corresponding vector."""
    return np.einsum("kij,kj->ki", matrices, vectors)


def deviations(gradients: Array, covariance: Array) -> Array:
    """Return the delta-method standard error for each row of `gradients`."""
    flat = gradients.reshape(math.prod(gradients.shape[:-1]), len(covariance))
    variances = np.einsum("ij,ij->i", flat @ covariance, flat)
    return np.sqrt(np.maximum(variances, 0)).reshape(gradients.shape[:-1])


def count_up_to(grid: Array, times: Array) -> Array:
    """Count the points of the sorted `grid` at or before each time."""
    order = np.argsort(times)  # Searching in order causes far fewer cache misses.
    counts = np.empty(len(times), dtype=np.int32)
    counts[order] = np.searchsorted(grid, times[order], side="right")
    return counts
