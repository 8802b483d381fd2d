"""Sums over the risk sets of one panel, arranged so that nothing is ever subtracted.

The sum over a risk set could be taken as those who have entered less those who have left. But
risks can differ by many orders of magnitude, and that difference would then lose every digit.

So the panel's slots are grouped into *leaves*, which are blocks of a few consecutive slots. A row
is at risk over some whole leaves (=), and over parts of a leaf at its head (h) and tail (t). Those
*ragged* ends are summed directly, one pair of a row and a slot at a time:

    slots    . . . . | . . . . | . . . . | . . . . | . . . .
    a row        h h   = = = =   = = = =   = = = =   t

The whole leaves are covered by *sweeps*, which are cumulative sums over runs of leaves. Each of a
sweep's rows is put in one leaf, and is carried to the end of that run, forwards or backwards.

- A row at risk from its stratum's first leaf is put in its last, and carried backwards.
- A row at risk up to its stratum's last leaf is put in its first, and carried forwards.
- Otherwise let 2^j be the highest bit in which its first and last leaves differ. Its leaves are
  then the end of one run of 2^j and the start of the next, so it joins two sweeps of such runs.

That is at most two entries for a row, and 2 log2(leaves) sweeps. Each leaf holds a sum for every
node of the panel, so longer leaves make the sweeps cheaper and the ragged ends more costly.
"""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, run_starts, running_sums
from .tiles import Pairs, sorting


@dataclass(frozen=True)
class Sweep:
    """Rows that are each at risk from their `leaf` onwards (or backwards) to a run's end.

    `rows` and `leaf` have an entry for each row, in order of leaf. `joined` has one for each
    leaf, and marks those that continue the run of the leaf before.
    """

    rows: Array
    leaf: Array
    joined: Array
    backwards: bool

    def accumulate(self, cells: Array, transposed: bool = False) -> None:
        """Take cumulative sums of `cells` in place. It has a row for each node of each leaf."""
        by_leaf = cells.reshape(len(self.joined), -1)
        if self.backwards != transposed:
            running_sums(by_leaf[::-1], np.roll(self.joined[::-1], 1))
        else:
            running_sums(by_leaf, self.joined)


class Layout:
    """The part of some episodes, `first` up to `last`, that falls in the slots marked `inside`.

    `rows`, `first` and `last` have an entry for each row; `inside` and `slot_stratum` one for each
    slot. With no `leaf_size` there are no leaves, and everything is summed pair by pair.

    Afterwards `slots` lists the panel's slots and `slot_leaf` their leaves, while `sweeps` and
    `ragged` together cover each pair of a row and a slot once.
    """

    def __init__(
        self,
        rows: Array,
        first: Array,
        last: Array,
        inside: Array,
        slot_stratum: Array,
        leaf_size: int | None,
    ) -> None:
        self.slots = np.flatnonzero(inside).astype(np.int32)
        if len(self.slots) < len(inside):
            before = np.zeros(len(inside) + 1, dtype=np.int32)
            np.cumsum(inside, out=before[1:])
            first, last = before.take(first), before.take(last)
            present = np.flatnonzero(last > first)
            rows, first, last = rows.take(present), first.take(present), last.take(present)
        self.size = len(rows)
        self.sweeps: list[Sweep] = []
        if leaf_size is None or not len(rows):
            self.ragged = [Pairs(rows, first, last)]
            return

        # No leaf spans two strata.
        opens_stratum = run_starts(slot_stratum[self.slots])
        position = np.arange(len(self.slots))
        position -= np.maximum.accumulate(position * opens_stratum)
        opens_leaf = np.append(position % leaf_size == 0, True)
        edges = np.flatnonzero(opens_leaf).astype(np.int32)
        leaf = np.cumsum(opens_leaf, dtype=np.int32) - 1
        self.slot_leaf, self.n_leaves, self.leaf_size = leaf[:-1], len(edges) - 1, leaf_size

        # A row's whole leaves run from `first_leaf` up to `last_leaf`.
        first_leaf, last_leaf = (leaf + ~opens_leaf).take(first), leaf.take(last)
        self.ragged = []
        if leaf_size > 1:
            head_end = np.minimum(edges.take(first_leaf), last)
            tail_start = np.maximum(edges.take(last_leaf), head_end)
            self.ragged = [Pairs(rows, first, head_end), Pairs(rows, tail_start, last)]
        bounds_stratum = np.append(opens_stratum[edges[:-1]], True)
        self._cover(rows, first_leaf, last_leaf, bounds_stratum)

    def _cover(self, rows: Array, first: Array, last: Array, bounds_stratum: Array) -> None:
        """Cover the whole leaves from `first` up to `last` with sweeps."""
        left = last > first
        from_start = left & bounds_stratum.take(first)
        self._add(rows, last - 1, from_start, ~bounds_stratum[:-1], backwards=True)
        left &= ~from_start
        if not left.any():
            return
        to_end = left & bounds_stratum.take(last)
        self._add(rows, first, to_end, ~bounds_stratum[:-1], backwards=False)
        left &= ~to_end

        # Any other episode is the end of one block of 2^j leaves and the start of the next.
        rows, first, final = rows[left], first[left], last[left] - 1
        level = np.maximum(np.frexp(first ^ final)[1] - 1, 0)
        for j in np.flatnonzero(np.bincount(level)):
            joined = np.arange(self.n_leaves) % 2**j != 0
            self._add(rows, final, level == j, joined, backwards=True)
            self._add(rows, first, (level == j) & (first < final), joined, backwards=False)

    def _add(self, rows: Array, leaf: Array, chosen: Array, joined: Array, backwards: bool) -> None:
        if chosen.any():
            rows, leaf = rows[chosen], leaf[chosen]
            order = sorting(leaf)
            self.sweeps.append(Sweep(rows[order], leaf[order], joined, backwards))
