"""The rows of the data as episodes: runs of consecutive risk sets.

A *slot* is a failure time within a stratum, and so stands for one risk set. An *episode* is a row
together with the consecutive slots at which it is at risk. A *tier* is a group of rows whose
covariates lie at a similar distance from the centre of the data. Each tier gets its own
interpolation, so that a few outliers do not make it costly for every row.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array, as_slice, chunks, paired, ranges, run_starts, take
from .basis import Panel
from .leaves import Layout
from .tiles import Pairs

SHORT_EPISODE = 32  # An episode of up to this many slots is cheaper to sum directly.
FEW_PAIRS = 40_000  # Up to this many pairs of a row and a slot are summed directly.
BULK = 8  # Rows within this many standard deviations of the centre form the first tier.


@dataclass(frozen=True)
class Slots:
    """The slots, in order of stratum and then `time`, which is an index into the failure times."""

    stratum: Array
    time: Array
    n_times: int

    def __len__(self) -> int:
        return len(self.time)

    def locate(self, stratum: Array, time: Array) -> Array:
        """Return the index of the first slot in each `stratum` at or after each `time`."""
        if len(self) == self.n_times and not self.stratum.any() and not stratum.any():
            # Every time is then a slot.
            return np.broadcast_to(time, np.broadcast(stratum, time).shape).astype(np.int32)
        width = self.n_times + 1
        slots = np.searchsorted(
            paired(self.stratum, self.time, width), paired(stratum, time, width)
        )
        return slots.astype(np.int32)


class Episodes:
    """Rows with centred covariates `z`, each at risk from slot `first` up to slot `last`.

    `spread` holds the covariates' typical standard deviations.
    """

    def __init__(
        self, slots: Slots, z: Array, offset: Array, first: Array, last: Array, spread: Array
    ) -> None:
        self.slots, self.z, self.offset, self.spread = slots, z, offset, spread
        self.first, self.last = first, last

    @cached_property
    def tiers(self) -> list["Tier"]:
        """The rows, grouped by their distance from the centre. Rows never at risk are left out."""
        level = np.zeros(len(self.z), dtype=np.int32)
        for part in chunks(*self.z.shape):
            distance = np.abs(self.z[part]) / (BULK * self.spread)
            if distance.max(initial=0) > 1:
                level[part] = np.ceil(np.log2(np.maximum(distance.max(axis=1), 1)) / 2)
        level[self.last <= self.first] = -1
        levels = np.flatnonzero(np.bincount(level + 1)[1:])
        return [Tier(self, np.flatnonzero(level == j).astype(np.int32)) for j in levels]


class Tier:
    """A group of rows that share their panels. It caches their layouts between iterations."""

    def __init__(self, episodes: Episodes, rows: Array) -> None:
        self.rows, self.index, self.slots = rows, as_slice(rows), episodes.slots
        self._z, self._spread = episodes.z, episodes.spread
        self.first, self.last = episodes.first[self.index], episodes.last[self.index]
        lengths = self.last - self.first
        self.n_pairs = int(lengths.sum(dtype=np.int64))
        long = lengths > SHORT_EPISODE
        if lengths[long].sum(dtype=np.int64) <= max(FEW_PAIRS, 8 * len(self.slots)):
            long[:] = False
        self.has_long = bool(long.any())
        self.short = Pairs(rows[~long], self.first[~long], self.last[~long])
        self._long = (rows[long], self.first[long], self.last[long])
        self._layouts: dict[tuple[int, int, int | None], Layout] = {}
        self._half_axes: dict[bytes, Array] = {}

    @cached_property
    def all_pairs(self) -> Pairs:
        return Pairs(self.rows, self.first, self.last)

    def half_axes(self, covariates: Array) -> Array:
        """Return the half-axes of two ellipsoids in these covariates.

        The first contains every row, and the second a typical row. A row's interpolation error
        grows as about the tenth power of its radius, so the typical radius is that power mean.
        """
        key = covariates.tobytes()
        if key not in self._half_axes:
            inverse_square = np.zeros(len(self._spread))
            inverse_square[covariates] = self._spread[covariates] ** -2.0
            parts = chunks(len(self.rows), len(self._spread))
            squares = np.concatenate(
                [self._z[as_slice(self.rows[p])] ** 2 @ inverse_square for p in parts]
            )
            fourths = squares * squares
            radii = [np.sqrt(squares.max()), np.mean(fourths * fourths * squares) ** 0.1]
            self._half_axes[key] = np.outer(radii, self._spread[covariates])
        return self._half_axes[key]

    def layout(self, panel: Panel) -> Layout:
        """Return the `Layout` of the long episodes within `panel`."""
        leaf_size = None if panel.nodes is None else self._leaf_size(len(panel.nodes))
        key = (panel.start, panel.stop, leaf_size)
        if key not in self._layouts:
            kept = sum(layout.size + len(layout.slots) for layout in self._layouts.values())
            if kept > 16 * len(self.rows) + 4_000_000:
                self._layouts.clear()
            inside = (self.slots.time >= panel.start) & (self.slots.time < panel.stop)
            self._layouts[key] = Layout(*self._long, inside, self.slots.stratum, leaf_size)
        return self._layouts[key]

    def _leaf_size(self, nodes: int) -> int:
        """Choose the leaves' size to balance the costs of the ragged ends and the sweeps.

        With leaves of s slots, the ends cost about rows * s, and the sweeps c * slots / s. The
        total is least at s = sqrt(c * slots / rows). Here c is taken as 1 for a single node and 250
        for the usual number, and eight times that for the further sweeps that late entry needs.
        """
        slots_per_row = len(self.slots) / len(self._long[0])
        work = slots_per_row * (1 if nodes == 1 else 250) * (8 if self._enter_late else 1)
        return int(np.clip(np.sqrt(work), 1, 32))

    @cached_property
    def _enter_late(self) -> bool:
        return not take(run_starts(self.slots.stratum), self._long[1]).all()


def split_episodes(episodes: Episodes, rows: Array, cuts: Array) -> tuple[Episodes, Array, Array]:
    """Split the episodes of `rows` at the `cuts`, which divide the failure times into windows.

    Return the pieces, the position in `rows` that each piece came from, and each piece's window.
    Window j holds the failure times from `cuts[j - 1]` up to `cuts[j]`; the last cut must not
    precede any row's exit. Each window of each stratum becomes a separate stratum.
    """
    slots = episodes.slots
    window = np.searchsorted(cuts, slots.time, side="right")
    opens = run_starts(slots.stratum) | run_starts(window)
    cell, edges = np.cumsum(opens) - 1, np.flatnonzero(np.append(opens, True))

    present = np.flatnonzero(episodes.last[rows] > episodes.first[rows])
    first, last = episodes.first[rows[present]], episodes.last[rows[present]]
    counts = cell[last - 1] - cell[first] + 1
    owner, piece_cell = np.repeat(np.arange(len(present)), counts), ranges(cell[first], counts)
    source = rows[present][owner]
    pieces = Episodes(
        slots=Slots(cell, slots.time, slots.n_times),
        z=take(episodes.z, source),
        offset=episodes.offset[source],
        first=np.maximum(first[owner], edges[piece_cell]),
        last=np.minimum(last[owner], edges[piece_cell + 1]),
        spread=episodes.spread,
    )
    return pieces, present[owner], window[edges[piece_cell]]
