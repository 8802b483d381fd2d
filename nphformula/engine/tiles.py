"""Linear maps that are built one tile at a time and never stored.

A *tile* is a block of the matrix that is small enough to stay in the processor's cache. A map's
columns are called its sources, and its rows its targets.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from .arrays import CACHED_ELEMENTS, Array, Index, add_at, as_slice, chunks, ranges, take


@dataclass(frozen=True)
class Tile:
    """One block of a matrix, which maps the distinct `sources` to the `targets`.

    A sparse block has `entries`, `indices` and `indptr` as in SciPy's compressed formats, with a
    run of entries for each source. With no `indices` the block is dense. If `entries` has three
    axes (leaves by sources by nodes), it is block diagonal, and maps each source to the nodes of
    its leaf.
    """

    sources: Index
    targets: slice
    entries: Array
    indices: Array | None = None
    indptr: Array | None = None

    def matrix(self, transposed: bool) -> Array | sparse.csr_array | sparse.csc_array:
        if self.indptr is None:
            return self.entries if transposed else self.entries.T
        parts = (self.entries.ravel(), self.indices, self.indptr)
        shape = (len(self.indptr) - 1, self.targets.stop - self.targets.start)
        if transposed:
            return sparse.csr_array(parts, shape=shape)
        return sparse.csc_array(parts, shape=shape[::-1])

    def times(self, values: Array, transposed: bool) -> Array:
        if self.entries.ndim < 3:
            return self.matrix(transposed) @ values
        blocks, width = self.entries if transposed else self.entries.swapaxes(1, 2), values.shape[1]
        by_leaf = values.reshape(len(blocks), blocks.shape[2], width)
        return (blocks @ by_leaf).reshape(len(blocks) * blocks.shape[1], width)


@dataclass(frozen=True)
class TiledMap:
    """A matrix from sources to targets. `build` makes the tile for each of the `parts`."""

    parts: Iterable[slice]
    build: Callable[[slice], Tile]

    def add_product(self, values: Array, out: Array) -> None:
        """Add the matrix times `values` to `out`."""
        for tile in map(self.build, self.parts):
            out[tile.targets] += tile.times(take(values, tile.sources), transposed=False)

    def add_transposed_product(self, values: Array, out: Array) -> None:
        """Add the transpose times `values` to `out`."""
        for tile in map(self.build, self.parts):
            add_at(out, tile.sources, tile.times(values[tile.targets], transposed=True))


def node_map(
    sources: Array, leaf: Array, nodes: int, entries: Callable[[Index], Array]
) -> TiledMap:
    """Return the map from each source to the nodes of its leaf. `leaf` must be sorted."""
    whole = as_slice(sources)

    def build(part: slice) -> Tile:
        index, leaves = _part_of(whole, part), leaf[part]
        targets = slice(int(leaves[0]) * nodes, (int(leaves[-1]) + 1) * nodes)
        if leaves[0] == leaves[-1]:
            return Tile(index, targets, entries(index))
        leaf_nodes = np.arange(targets.stop - targets.start, dtype=np.int32).reshape(-1, nodes)
        indices = leaf_nodes.take(leaves - leaves[0], axis=0).ravel()
        indptr = np.arange(0, indices.size + 1, nodes, dtype=np.int32)
        return Tile(index, targets, entries(index), indices, indptr)

    return TiledMap(list(chunks(len(sources), max(nodes, 4))), build)


def slot_map(leaf: Array, size: int, nodes: int, entries: Callable[[Index], Array]) -> TiledMap:
    """Return the map from each slot to the nodes of its leaf.

    Leaves that each hold `size` slots are treated as a stack of dense blocks, which is faster.
    """
    uneven, count = node_map(np.arange(len(leaf)), leaf, nodes, entries), len(leaf) // size
    full = count * size
    if size == 1 or not count or leaf[full - 1] != count - 1:
        return uneven

    def build(part: slice) -> Tile:
        if part.start == full:
            return uneven.build(part)
        targets = slice(part.start // size * nodes, part.stop // size * nodes)
        return Tile(part, targets, entries(part).reshape(-1, size, nodes))

    parts = [slice(p.start * size, p.stop * size) for p in chunks(count, size * max(nodes, 8))]
    return TiledMap(parts if full == len(leaf) else [*parts, slice(full, len(leaf))], build)


class Pairs:
    """Distinct rows, each paired with the consecutive slots from `first` up to `last`."""

    def __init__(self, rows: Array, first: Array, last: Array) -> None:
        kept = np.flatnonzero(last > first)
        span = slice(int(kept[0]), int(kept[-1]) + 1) if len(kept) else slice(0, 0)
        # Keeping a few rows that have no pairs costs less than copying the others without them.
        close = 2 * len(kept) > span.stop - span.start and isinstance(sorting(first[span]), slice)
        chosen = span if close else kept[sorting(first[kept])]
        self.rows, self.first = as_slice(rows[chosen]), first[chosen]
        self.lengths = np.maximum(last[chosen] - self.first, 0)
        ends = np.cumsum(self.lengths)
        self.count = int(ends[-1]) if len(ends) else 0
        marks = np.searchsorted(ends, np.arange(0, self.count, CACHED_ELEMENTS // 3), side="right")
        self.parts = [slice(*pair) for pair in pairwise([*np.unique(marks).tolist(), len(ends)])]

    def exponents(self, part: slice, x: Array, beta: Array) -> tuple[Array, Array]:
        """Return the slot of each pair in `part`, and its linear predictor x'beta.

        `x` has a row for each row of the data, and `beta` a row for each slot.
        """
        lengths = self.lengths[part]
        slots = ranges(self.first[part], lengths)
        terms = np.repeat(take(x, _part_of(self.rows, part)), lengths, axis=0)
        terms *= beta.take(slots, axis=0)
        return slots, terms @ np.ones(x.shape[1], x.dtype)

    def risk_map(self, x: Array, beta: Array, shift: Array | None = None) -> TiledMap:
        """Return the map from rows to slots with entries exp(x'beta - shift).

        `beta` and `shift` have a row for each slot.
        """

        def build(part: slice) -> Tile:
            slots, exponents = self.exponents(part, x, beta)
            if shift is not None:
                # Only a new subject can exceed the cap; its survival is zero either way.
                exponents = np.minimum(exponents - shift[slots], 300)
            targets = slice(int(slots[0]), int(slots.max()) + 1)
            indptr = np.zeros(part.stop - part.start + 1, dtype=np.int32)
            np.cumsum(self.lengths[part], out=indptr[1:])
            indices = np.subtract(slots, targets.start, dtype=np.int32)
            risks = np.exp(exponents, out=exponents)
            return Tile(_part_of(self.rows, part), targets, risks, indices, indptr)

        return TiledMap(self.parts, build)


def _part_of(index: Index, part: slice) -> Index:
    if isinstance(index, slice):
        return slice(index.start + part.start, index.start + part.stop)
    return as_slice(index[part])


def sorting(values: Array) -> Index:
    """Return the index that sorts `values`, which is a plain slice if they are sorted already."""
    return slice(None) if (values[1:] >= values[:-1]).all() else np.argsort(values)
