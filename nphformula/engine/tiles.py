"""Linear maps that are built a cache-sized tile at a time and never stored."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .arrays import CACHED_ELEMENTS, Array, Index, add_at, as_slice, chunks, ranges, take


@dataclass(frozen=True)
class Tile:
    """A run of `entries` for each of the distinct `sources`, aimed at some of the `targets`.

    With no `aims`, every source reaches every target; or if `entries` has three axes, leaves by
    sources by nodes, every node of its leaf.
    """

    sources: Index
    targets: slice
    entries: Array
    aims: Array | None = None
    run_ends: Array | None = None

    def matrix(self, transposed: bool) -> Any:
        if self.run_ends is None:
            return self.entries if transposed else self.entries.T
        parts = (self.entries.ravel(), self.aims, self.run_ends)
        shape = (len(self.run_ends) - 1, self.targets.stop - self.targets.start)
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
    """A matrix from sources to targets, whose tiles `build` makes from `parts`."""

    parts: Iterable[slice]
    build: Callable[[slice], Tile]

    def push(self, values: Array, out: Array) -> None:
        """Add the matrix times `values` to `out`."""
        for tile in map(self.build, self.parts):
            out[tile.targets] += tile.times(take(values, tile.sources), transposed=False)

    def pull(self, values: Array, out: Array) -> None:
        """Add the transpose times `values` to `out`."""
        for tile in map(self.build, self.parts):
            add_at(out, tile.sources, tile.times(values[tile.targets], transposed=True))


def node_map(
    sources: Array, leaf: Array, nodes: int, entries: Callable[[Index], Array]
) -> TiledMap:
    """Map each source to the nodes of its leaf. `leaf` is sorted."""
    whole = as_slice(sources)

    def build(part: slice) -> Tile:
        index, leaves = _part_of(whole, part), leaf[part]
        targets = slice(int(leaves[0]) * nodes, (int(leaves[-1]) + 1) * nodes)
        if leaves[0] == leaves[-1]:
            return Tile(index, targets, entries(index))
        own_nodes = np.arange(targets.stop - targets.start, dtype=np.int32).reshape(-1, nodes)
        aims = own_nodes.take(leaves - leaves[0], axis=0).ravel()
        run_ends = np.arange(0, aims.size + 1, nodes, dtype=np.int32)
        return Tile(index, targets, entries(index), aims, run_ends)

    return TiledMap(list(chunks(len(sources), max(nodes, 4))), build)


def slot_map(leaf: Array, size: int, nodes: int, entries: Callable[[Index], Array]) -> TiledMap:
    """Do the same for slots. Leaves that each hold `size` of them make a stack of dense blocks."""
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
        # A few rows with no pair cost less than copying the others to close the gaps.
        close = 2 * len(kept) > span.stop - span.start and isinstance(sorting(first[span]), slice)
        chosen = span if close else kept[sorting(first[kept])]
        self.rows, self.first = as_slice(rows[chosen]), first[chosen]
        self.lengths = np.maximum(last[chosen] - self.first, 0)
        ends = np.cumsum(self.lengths)
        self.count = int(ends[-1]) if len(ends) else 0
        marks = np.searchsorted(ends, np.arange(0, self.count, CACHED_ELEMENTS // 3), side="right")
        self.parts = [slice(*pair) for pair in pairwise([*np.unique(marks).tolist(), len(ends)])]

    def exponents(self, part: slice, x: Array, beta: Array) -> tuple[Array, Array]:
        """Give the slot of each pair in `part`, and its row of `x` times its row of `beta`."""
        lengths = self.lengths[part]
        slots = ranges(self.first[part], lengths)
        own = np.repeat(take(x, _part_of(self.rows, part)), lengths, axis=0)
        own *= beta.take(slots, axis=0)
        return slots, own @ np.ones(x.shape[1], x.dtype)

    def risk_map(self, x: Array, beta: Array, shift: Array | None = None) -> TiledMap:
        """Map rows to slots by exp(x'beta - shift), with `beta` and `shift` given by slot."""

        def build(part: slice) -> Tile:
            slots, exponents = self.exponents(part, x, beta)
            if shift is not None:
                # Only a new subject can pass the cap; its survival is zero either way.
                exponents = np.minimum(exponents - shift[slots], 300)
            targets = slice(int(slots[0]), int(slots.max()) + 1)
            run_ends = np.zeros(part.stop - part.start + 1, dtype=np.int32)
            np.cumsum(self.lengths[part], out=run_ends[1:])
            aims = np.subtract(slots, targets.start, dtype=np.int32)
            risks = np.exp(exponents, out=exponents)
            return Tile(_part_of(self.rows, part), targets, risks, aims, run_ends)

        return TiledMap(self.parts, build)


def _part_of(index: Index, part: slice) -> Index:
    if isinstance(index, slice):
        return slice(index.start + part.start, index.start + part.stop)
    return as_slice(index[part])


def sorting(values: Array) -> Index:
    """Give the order that sorts `values`, at no cost if they are sorted."""
    return slice(None) if (values[1:] >= values[:-1]).all() else np.argsort(values)
