"""Count the pairs of a failure and a rival that a linear predictor puts in the right order.

A rival is a row that is at risk at the failure, in its stratum, and does not fail with it. The
failure wins if its predictor is the larger, and half wins if they are equal. Each way of counting
gives two sums: for each failure, the weight of the rivals that it beats; and for each rival, the
weight of the failures that beat it.
"""

from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np

from ..engine.arrays import Array, Index, paired, run_starts

PAIRS_AT_ONCE = 60_000


@dataclass(frozen=True)
class Side:
    """Failures or rivals, present at the failure times from `first` up to `last`.

    The predictor is `fixed` plus beta(t) times `z`, which is covariates by rows.
    """

    first: Array
    last: Array
    stratum: Array
    weights: Array
    fixed: Array
    z: Array

    def __len__(self) -> int:
        return len(self.first)

    def take(self, rows: Index) -> "Side":
        columns = (getattr(self, field.name) for field in fields(self))
        if isinstance(rows, slice):
            return Side(*(column[..., rows] for column in columns))
        return Side(*(column.take(rows, axis=-1) for column in columns))

    def predictor(self, beta: Array) -> Array:
        """Add term by term: a matrix product could round two equal rows differently."""
        total = self.fixed
        for coefficient, column in zip(beta, self.z, strict=True):
            total = total + coefficient * column
        return total


def pair_by_pair(failures: Side, rivals: Side, beta: Array) -> tuple[Array, Array]:
    """Compare every pair, with `beta` as it stands at each failure time."""
    width = len(beta) + 1
    own_order = np.argsort(paired(failures.stratum, failures.first, width))
    order = np.argsort(paired(rivals.stratum, rivals.last, width))
    failures, rivals = failures.take(own_order), rivals.take(order)
    at = paired(failures.stratum, failures.first, width)
    opens, ends = (paired(rivals.stratum, own, width) for own in (rivals.first, rivals.last))
    starts = np.searchsorted(ends, at, side="right")
    stops = np.searchsorted(ends, paired(failures.stratum, width, width))
    own = failures.predictor(beta[failures.first].T)
    wins, losses, done = np.zeros(len(failures)), np.zeros(len(rivals)), 0
    while done < len(failures):
        count = int(np.clip(PAIRS_AT_ONCE // (stops[done] - starts[done] + 1), 1, 200))
        part = slice(done, done := min(done + count, len(failures)))
        among = slice(starts[part][0], stops[part][-1])
        others = rivals.take(among).predictor(beta[failures.first[part]].T[:, :, None])
        score = np.add(others < own[part, None], others <= own[part, None], dtype=np.int8)
        score *= (opens[among] <= at[part, None]) & (at[part, None] < ends[among])
        halves = score / 2
        wins[own_order[part]] = halves @ rivals.weights[among]
        losses[among] += failures.weights[part] @ halves
    return wins, _unsorted(losses, order)


def by_windows(failures: Side, rivals: Side, beta: Array, edges: Array) -> tuple[Array, Array]:
    """Count with one row of `beta` for each run of failure times between `edges`.

    Most rivals last through a window, and need only their place among its failures.
    """
    own_order, order = np.argsort(failures.first), np.argsort(rivals.last)
    failures, rivals = failures.take(own_order), rivals.take(order)
    wins, losses = np.zeros(len(failures)), np.zeros(len(rivals))
    enter_late, stratified = rivals.first.any(), bool(rivals.stratum.any() | failures.stratum.any())
    for at, (start, stop) in zip(beta, pairwise(edges), strict=True):
        part = slice(*np.searchsorted(failures.first, [start, stop]))
        own, (present, lasting) = (
            failures.take(part),
            np.searchsorted(rivals.last, [start + 1, stop]),
        )
        if not len(own):
            continue
        ragged: Index = slice(present, lasting)
        through: Index = slice(lasting, None)
        if enter_late:
            whole = (rivals.first <= start) & (rivals.last >= stop)
            through = np.flatnonzero(whole)
            ragged = np.flatnonzero(~whole & (rivals.first < stop) & (rivals.last > start))
        for rows, counts in (
            (through, _throughout(own, rivals.take(through), at, stratified)),
            (ragged, _in_time(own, rivals.take(ragged), at, start)),
        ):
            wins[part] += counts[0]
            losses[rows] += counts[1]
    return _unsorted(wins, own_order), _unsorted(losses, order)


def _unsorted(values: Array, order: Array) -> Array:
    out = np.empty_like(values)
    out[order] = values
    return out


def _throughout(failures: Side, rivals: Side, beta: Array, stratified: bool) -> tuple[Array, Array]:
    """Count for rivals that are at risk at every one of these failures of their stratum."""
    own, others = failures.predictor(beta), rivals.predictor(beta)
    if stratified:  # Complex numbers sort by their real part first.
        own, others = failures.stratum + 1j * own, rivals.stratum + 1j * others
    distinct, tie = np.unique(own, return_inverse=True)
    # An odd place is level with a failure, and an even one is between two.
    place = np.searchsorted(distinct, others)
    place = 2 * place + (distinct.take(place, mode="clip") == others)
    size = 2 * len(distinct) + 1
    beaten = np.bincount(place, rivals.weights, size)
    beating = np.bincount(2 * tie + 1, failures.weights, size)
    wins = (np.cumsum(beaten) - beaten / 2)[1::2][tie]
    losses = (np.cumsum(beating[::-1])[::-1] - beating / 2).take(place)
    if stratified:
        count = max(failures.stratum.max(), rivals.stratum.max(initial=0)) + 1
        beaten, beating = (np.bincount(s.stratum, s.weights, count) for s in (rivals, failures))
        wins -= (np.cumsum(beaten) - beaten)[failures.stratum]
        losses -= (beating.sum() - np.cumsum(beating))[rivals.stratum]
    return wins, losses


def _in_time(failures: Side, rivals: Side, beta: Array, start: int) -> tuple[Array, Array]:
    """Count for rivals that come and go among these failures, none of which precedes `start`.

    A rival is its exit less its entry, and each of those meets all the failures before it.
    """
    late, count = np.flatnonzero(rivals.first > start), len(failures)
    others = rivals.predictor(beta)
    values = np.concatenate([failures.predictor(beta), others, others[late]])
    stratum = np.concatenate([failures.stratum, rivals.stratum, rivals.stratum[late]])
    time = np.concatenate([2 * failures.first + 1, 2 * rivals.last, 2 * rivals.first[late]])
    weights = np.concatenate([failures.weights, rivals.weights, -rivals.weights[late]])
    rank = np.unique(values, return_inverse=True)[1]
    order = np.argsort(paired(stratum, time, int(time.max()) + 1))
    sums = _unsorted(_sweep(stratum[order], rank[order], order < count, weights[order]), order)
    losses = sums[count : count + len(rivals)]
    losses[late] -= sums[count + len(rivals) :]
    return sums[:count], losses


def _sweep(stratum: Array, rank: Array, fails: Array, weights: Array) -> Array:
    """For items in order of stratum and time, weigh the later rivals that each failure outranks,
    and the earlier failures that outrank each rival.

    Two ranks part at their highest unequal bit. So bit by bit, from the top, the items that agree
    so far form groups, still in order of time, in which a running sum settles all the pairs that
    part there. The groups that are left at the end are the ties.
    """
    bits, index = int(rank.max()).bit_length(), np.arange(len(rank), dtype=np.int32)
    key, sums = (stratum.astype(np.int64) << bits) | rank, np.zeros(len(rank))
    for bit in reversed(range(bits)):
        high = (key >> bit) & 1 == 1
        sums += _meetings(key >> (bit + 1), fails & high, ~(fails | high), weights)
        order = np.concatenate([np.flatnonzero(~high), np.flatnonzero(high)])
        key, fails, weights = key.take(order), fails.take(order), weights.take(order)
        sums, index = sums.take(order), index.take(order)
    return _unsorted(sums + _meetings(key, fails, ~fails, weights) / 2, index)


def _meetings(group: Array, early: Array, late: Array, weights: Array) -> Array:
    """In each group, weigh the `late` after each of the `early`, and the early before each late."""
    starts = np.flatnonzero(run_starts(group))
    sizes = np.diff(starts, append=len(group))
    before, after = np.cumsum(weights * early), np.cumsum(weights * late)
    before -= np.repeat(np.append(0, before[starts[1:] - 1]), sizes)
    after -= np.repeat(after[starts + sizes - 1], sizes)
    return before * late - after * early
