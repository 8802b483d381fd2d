"""The engine's two operations: sums over risk sets, and their transpose."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .arrays import Array, Index, as_slice, chunks, covering, take
from .basis import Basis, Panel
from .episodes import Episodes, Tier
from .leaves import Layout, Sweep
from .threads import one_blas_thread
from .tiles import TiledMap, node_map, slot_map

LARGEST_EXPONENT = 600  # Sums and reciprocals of exp(this) stay well inside a double.
LARGEST_IN_SINGLES = 40  # The same for single precision, which is at least twice as fast.
SINGLE_PRECISION_TOLERANCE = 0.05  # From this tolerance up, single precision loses nothing.


class RiskMatrix:
    """The matrix of risks, exp(offset + beta(t)'z - shift), with a row for each slot.

    It has a column for each row of the data, and is zero where that row is not at risk. It is never
    formed: `sums` multiplies by it, and `spread` by its transpose.

    `shift` is a number for each slot that prevents overflow. It is None unless some rows have
    extreme risks, and those rows are then summed directly. For new subjects, pass the `shift` of
    the fit. A positive `risk_tolerance` makes the matrix approximate: it uses fewer nodes, and
    typical rows' risks may have that relative error.
    """

    def __init__(
        self,
        episodes: Episodes,
        basis: Basis,
        coefficients: Array,
        direct: bool = False,
        shift: Array | None = None,
        risk_tolerance: float = 0,
    ) -> None:
        self.episodes, self._basis, self._given_shift = episodes, basis, shift
        self.direct, self._risk_tolerance = direct, risk_tolerance
        self._varying = np.flatnonzero(coefficients[basis.varies].any(axis=0))
        self._coefficients = coefficients[:, self._varying]
        constant = basis.values[0] @ coefficients
        constant[self._varying] = 0
        # The exponent is x'beta, with all that is fixed in time folded into the first column.
        self._x = np.empty((len(episodes.z), 1 + len(self._varying)))
        self._beta = basis.values @ np.pad(self._coefficients, ((0, 0), (1, 0)))
        self._beta[:, 0] = 1
        largest = np.array([np.abs(column).max() for column in self._beta.T])
        bound = np.empty(len(episodes.z))
        to_x = np.column_stack([constant, np.eye(len(constant))[:, self._varying]])
        for part in chunks(*episodes.z.shape):
            x = np.matmul(episodes.z[part], to_x, out=self._x[part])
            x[:, 0] += episodes.offset[part]
            bound[part] = np.abs(x) @ largest
        extreme = ~(bound <= LARGEST_EXPONENT)
        coarse = risk_tolerance >= SINGLE_PRECISION_TOLERANCE
        if coarse and bound.max(initial=0) <= LARGEST_IN_SINGLES:
            self._x, self._beta = self._x.astype(np.float32), self._beta.astype(np.float32)
        self._extreme = [tier for tier in episodes.tiers if direct or extreme[tier.index].any()]
        self._ordinary = [tier for tier in episodes.tiers if tier not in self._extreme]

    @property
    def typical_risks_overflow(self) -> bool:
        """Whether typical rows, not just outliers, have risks beyond the range of a double."""
        bulk = self.episodes.tiers[0]
        return bulk in self._extreme and bulk.n_pairs > 10_000_000

    def exponents(self, rows: Array, slots: Array) -> Array:
        """Return the logarithm of the entry for each pair of one of `rows` and one of `slots`."""
        beta = take(self._beta, self.episodes.slots.time[slots])
        exponents = (take(self._x, rows) * beta) @ np.ones(beta.shape[1])
        return exponents if self.shift is None else exponents - self.shift[slots]

    @cached_property
    def shift(self) -> Array | None:
        if self._given_shift is not None or not self._extreme:
            return self._given_shift
        count = len(self.episodes.slots)
        shift = np.full(count, -np.inf)
        for tier in self._ordinary:
            shift[covering(tier.first, tier.last, count) > 0] = 0
        for tier in self._extreme:
            for part in tier.all_pairs.parts:
                np.maximum.at(shift, *tier.all_pairs.exponents(part, self._x, self._slot_beta))
        return np.where(np.isfinite(shift), shift, 0)

    @one_blas_thread()
    def sums(self, columns: Array) -> Array:
        """For each slot, return the sum of risk times `columns` over the rows at risk."""
        columns = columns.astype(self._x.dtype, copy=False)
        out = np.zeros((len(self.episodes.slots), columns.shape[1]), columns.dtype)
        workspace = _Workspace(out)
        for direct in self._short_maps():
            direct.add_product(columns, out)
        for panel, layout in self._layouts():
            slots = as_slice(layout.slots)
            local = take(out, slots)
            for direct in self._ragged_maps(layout):
                direct.add_product(columns, local)
            if layout.sweeps:
                total, spare = workspace.cells(panel, layout)
                for number, sweep in enumerate(layout.sweeps):
                    cells = spare if number else total
                    cells.fill(0)
                    self._row_map(panel, sweep).add_product(columns, cells)
                    sweep.accumulate(cells)
                    if number:
                        total += cells
                self._slot_map(panel, layout).add_transposed_product(total, local)
            if not isinstance(slots, slice):
                out[slots] = local
        out = self._shifted(out)
        for direct in self._extreme_maps():
            direct.add_product(columns, out)
        del columns, workspace  # In single precision these are copies, and as large as the data.
        return out.astype(float, copy=False)

    @one_blas_thread()
    def spread(self, values: Array) -> Array:
        """For each row, return the sum of risk times `values` over its slots at risk."""
        out = np.zeros((len(self.episodes.z), values.shape[1]), self._x.dtype)
        values, workspace = np.ascontiguousarray(values, out.dtype), _Workspace(out)
        for direct in self._extreme_maps():
            direct.add_transposed_product(values, out)
        values = self._shifted(values)
        for direct in self._short_maps():
            direct.add_transposed_product(values, out)
        for panel, layout in self._layouts():
            local = take(values, as_slice(layout.slots))
            for direct in self._ragged_maps(layout):
                direct.add_transposed_product(local, out)
            if layout.sweeps:
                total, spare = workspace.cells(panel, layout)
                total.fill(0)
                self._slot_map(panel, layout).add_product(local, total)
            for sweep in layout.sweeps:
                cells = total if sweep is layout.sweeps[-1] else np.positive(total, out=spare)
                sweep.accumulate(cells, transposed=True)
                self._row_map(panel, sweep).add_transposed_product(cells, out)
        return out.astype(float, copy=False)

    @cached_property
    def _slot_beta(self) -> Array:
        return take(self._beta, as_slice(self.episodes.slots.time))

    @cached_property
    def _panels(self) -> list[tuple[Tier, Panel]]:
        panels = []
        for tier in (tier for tier in self._ordinary if tier.has_long):
            every, typical = tier.half_axes(self._varying)
            limits = (typical, self._risk_tolerance) if self._risk_tolerance else (every,)
            panels += [(tier, panel) for panel in self._basis.panels(self._coefficients, *limits)]
        return panels

    def _layouts(self) -> Iterator[tuple[Panel, Layout]]:
        return ((panel, tier.layout(panel)) for tier, panel in self._panels)

    def _shifted(self, by_slot: Array) -> Array:
        if self.shift is None:
            return by_slot
        # A shift is negative only where no ordinary row is at risk, unless the rows are new.
        cap = 0 if self._given_shift is None else LARGEST_EXPONENT
        return by_slot * np.exp(np.minimum(-self.shift, cap))[:, None]

    def _extreme_maps(self) -> list[TiledMap]:
        return [t.all_pairs.risk_map(self._x, self._slot_beta, self.shift) for t in self._extreme]

    def _short_maps(self) -> list[TiledMap]:
        return [t.short.risk_map(self._x, self._slot_beta) for t in self._ordinary if t.short.count]

    def _ragged_maps(self, layout: Layout) -> list[TiledMap]:
        beta = take(self._slot_beta, as_slice(layout.slots))
        return [pairs.risk_map(self._x, beta) for pairs in layout.ragged if pairs.count]

    def _row_map(self, panel: Panel, sweep: Sweep) -> TiledMap:
        assert panel.nodes is not None
        nodes = np.ascontiguousarray(np.insert(panel.nodes, 0, 1, axis=1).T, self._x.dtype)

        def risks(rows: Index) -> Array:
            exponents = take(self._x, rows) @ nodes
            return np.exp(exponents, out=exponents)

        return node_map(sweep.rows, sweep.leaf, len(panel.nodes), risks)

    def _slot_map(self, panel: Panel, layout: Layout) -> TiledMap:
        assert panel.nodes is not None
        times = self.episodes.slots.time[layout.slots]
        return slot_map(
            layout.slot_leaf,
            layout.leaf_size,
            len(panel.nodes),
            lambda slots: panel.node_weights(times[slots]).astype(self._x.dtype, copy=False),
        )


class _Workspace:
    """Memory for two tables with a row for each node of each leaf, reused from panel to panel.

    Writing to newly allocated memory would cost as much as computing the sums.
    """

    def __init__(self, like: Array) -> None:
        self._memory = np.empty((2, 0, like.shape[1]), like.dtype)

    def cells(self, panel: Panel, layout: Layout) -> Array:
        assert panel.nodes is not None
        needed, (_, size, width) = layout.n_leaves * len(panel.nodes), self._memory.shape
        if needed > size:
            self._memory = np.empty((2, needed + needed // 4, width), self._memory.dtype)
        return self._memory[:, :needed]
