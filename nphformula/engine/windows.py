"""Cut stays at given times, so that one transpose gives each row's sum in every window."""

import numpy as np

from .arrays import Array, ranges, run_starts, take
from .stays import Slots, Stays


def split_stays(stays: Stays, rows: Array, cuts: Array) -> tuple[Stays, Array, Array]:
    """Give the pieces of these rows' stays, with each one's position in `rows` and its window.

    Window j holds the failure times from `cuts[j - 1]` up to `cuts[j]`; the last cut must not
    precede any row's exit. Each window of each stratum becomes a stratum of its own.
    """
    slots = stays.slots
    window = np.searchsorted(cuts, slots.time, side="right")
    opens = run_starts(slots.stratum) | run_starts(window)
    cell, edges = np.cumsum(opens) - 1, np.flatnonzero(np.append(opens, True))

    present = np.flatnonzero(stays.last[rows] > stays.first[rows])
    first, last = stays.first[rows[present]], stays.last[rows[present]]
    counts = cell[last - 1] - cell[first] + 1
    owner, piece_cell = np.repeat(np.arange(len(present)), counts), ranges(cell[first], counts)
    source = rows[present][owner]
    pieces = Stays(
        Slots(cell, slots.time, slots.n_times),
        take(stays.z, source),
        stays.offset[source],
        np.maximum(first[owner], edges[piece_cell]),
        np.minimum(last[owner], edges[piece_cell + 1]),
        stays.spread,
    )
    return pieces, present[owner], window[edges[piece_cell]]
