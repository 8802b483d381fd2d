"""Count the concordant pairs of an event and a comparable subject.

A subject is comparable with an event if it is in the same stratum, is at risk at that time, and
does not have an event then. The pair is concordant if the event has the larger linear predictor,
and counts as one half if the two are equal. Each counting method returns two arrays: for each
event, the weight of the subjects that are concordant with it; and for each subject, the weight of
the events that are concordant with it.
"""

from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np

from ..engine.arrays import Array, Index, paired, run_starts

PAIRS_AT_ONCE = 60_000


@dataclass(frozen=True)
class ComparedRows:
    """Events or comparable subjects, at risk at the event times from `first` up to `last`.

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

    def take(self, rows: Index) -> "ComparedRows":
        columns = (getattr(self, field.name) for field in fields(self))
        if isinstance(rows, slice):
            return ComparedRows(*(column[..., rows] for column in columns))
        return ComparedRows(*(column.take(rows, axis=-1) for column in columns))

    def predictor(self, beta: Array) -> Array:
        """Return the linear predictor.

        It is summed term by term, because a matrix product could round two equal rows differently.
        """
        total = self.fixed
        for coefficient, column in zip(beta, self.z, strict=True):
            total = total + coefficient * column
        return total


def pair_by_pair(
    failures: ComparedRows, comparable: ComparedRows, beta: Array
) -> tuple[Array, Array]:
    """Compare every pair, using the row of `beta` for each event time."""
    width = len(beta) + 1
    event_order = np.argsort(paired(failures.stratum, failures.first, width))
    order = np.argsort(paired(comparable.stratum, comparable.last, width))
    failures, comparable = failures.take(event_order), comparable.take(order)
    at = paired(failures.stratum, failures.first, width)
    opens, ends = (
        paired(comparable.stratum, end, width) for end in (comparable.first, comparable.last)
    )
    starts = np.searchsorted(ends, at, side="right")
    stops = np.searchsorted(ends, paired(failures.stratum, width, width))
    of_events = failures.predictor(beta[failures.first].T)
    by_event, by_subject, done = np.zeros(len(failures)), np.zeros(len(comparable)), 0
    while done < len(failures):
        count = int(np.clip(PAIRS_AT_ONCE // (stops[done] - starts[done] + 1), 1, 200))
        part = slice(done, done := min(done + count, len(failures)))
        among = slice(starts[part][0], stops[part][-1])
        others = comparable.take(among).predictor(beta[failures.first[part]].T[:, :, None])
        score = np.add(
            others < of_events[part, None], others <= of_events[part, None], dtype=np.int8
        )
        score *= (opens[among] <= at[part, None]) & (at[part, None] < ends[among])
        halves = score / 2
        by_event[event_order[part]] = halves @ comparable.weights[among]
        by_subject[among] += failures.weights[part] @ halves
    return by_event, _unsorted(by_subject, order)


def by_windows(
    failures: ComparedRows, comparable: ComparedRows, beta: Array, edges: Array
) -> tuple[Array, Array]:
    """Count the pairs with one row of `beta` for each window of event times between `edges`.

    Most subjects are at risk throughout a window, so only their rank among its events is needed.
    """
    event_order, order = np.argsort(failures.first), np.argsort(comparable.last)
    failures, comparable = failures.take(event_order), comparable.take(order)
    by_event, by_subject = np.zeros(len(failures)), np.zeros(len(comparable))
    enter_late = comparable.first.any()
    stratified = bool(comparable.stratum.any() | failures.stratum.any())
    for at, (start, stop) in zip(beta, pairwise(edges), strict=True):
        part = slice(*np.searchsorted(failures.first, [start, stop]))
        events = failures.take(part)
        present, lasting = np.searchsorted(comparable.last, [start + 1, stop])
        if not len(events):
            continue
        partly: Index = slice(present, lasting)
        through: Index = slice(lasting, None)
        if enter_late:
            whole = (comparable.first <= start) & (comparable.last >= stop)
            through = np.flatnonzero(whole)
            partly = np.flatnonzero(~whole & (comparable.first < stop) & (comparable.last > start))
        for rows, counts in (
            (through, _whole_window(events, comparable.take(through), at, stratified)),
            (partly, _part_of_window(events, comparable.take(partly), at, start)),
        ):
            by_event[part] += counts[0]
            by_subject[rows] += counts[1]
    return _unsorted(by_event, event_order), _unsorted(by_subject, order)


def _unsorted(values: Array, order: Array) -> Array:
    out = np.empty_like(values)
    out[order] = values
    return out


def _whole_window(
    failures: ComparedRows, comparable: ComparedRows, beta: Array, stratified: bool
) -> tuple[Array, Array]:
    """Count the pairs for subjects who are at risk at all these events of their stratum."""
    of_events, of_others = failures.predictor(beta), comparable.predictor(beta)
    if stratified:  # Complex numbers sort by their real part first.
        of_events = failures.stratum + 1j * of_events
        of_others = comparable.stratum + 1j * of_others
    distinct, tie = np.unique(of_events, return_inverse=True)
    # An odd place is a tie with an event, and an even place lies between two events.
    place = np.searchsorted(distinct, of_others)
    place = 2 * place + (distinct.take(place, mode="clip") == of_others)
    size = 2 * len(distinct) + 1
    subject_weight = np.bincount(place, comparable.weights, size)
    event_weight = np.bincount(2 * tie + 1, failures.weights, size)
    by_event = (np.cumsum(subject_weight) - subject_weight / 2)[1::2][tie]
    by_subject = (np.cumsum(event_weight[::-1])[::-1] - event_weight / 2).take(place)
    if stratified:
        count = max(failures.stratum.max(), comparable.stratum.max(initial=0)) + 1
        subject_weight, event_weight = (
            np.bincount(s.stratum, s.weights, count) for s in (comparable, failures)
        )
        by_event -= (np.cumsum(subject_weight) - subject_weight)[failures.stratum]
        by_subject -= (event_weight.sum() - np.cumsum(event_weight))[comparable.stratum]
    return by_event, by_subject


def _part_of_window(
    failures: ComparedRows, comparable: ComparedRows, beta: Array, start: int
) -> tuple[Array, Array]:
    """Count the pairs for subjects who enter or leave among the events from `start` on.

    A subject's pairs are those with the events before its exit, minus those with the events before
    its entry.
    """
    late, count = np.flatnonzero(comparable.first > start), len(failures)
    of_others = comparable.predictor(beta)
    values = np.concatenate([failures.predictor(beta), of_others, of_others[late]])
    stratum = np.concatenate([failures.stratum, comparable.stratum, comparable.stratum[late]])
    time = np.concatenate([2 * failures.first + 1, 2 * comparable.last, 2 * comparable.first[late]])
    weights = np.concatenate([failures.weights, comparable.weights, -comparable.weights[late]])
    rank = np.unique(values, return_inverse=True)[1]
    order = np.argsort(paired(stratum, time, int(time.max()) + 1))
    sums = _unsorted(_sweep(stratum[order], rank[order], order < count, weights[order]), order)
    by_subject = sums[count : count + len(comparable)]
    by_subject[late] -= sums[count + len(comparable) :]
    return sums[:count], by_subject


def _sweep(stratum: Array, rank: Array, fails: Array, weights: Array) -> Array:
    """Return the concordant weight for events and subjects that are sorted by stratum and time.

    For an event, that is the weight of the later subjects with a lower rank. For a subject, it is
    the weight of the earlier events with a higher rank.

    Two ranks are ordered by their highest unequal bit. So for each bit, from the top, the items
    that agree on all higher bits form groups, still in order of time, and a running sum in each
    group counts all the pairs that first differ at that bit. The groups left at the end are ties.
    """
    bits, index = int(rank.max()).bit_length(), np.arange(len(rank), dtype=np.int32)
    key, sums = (stratum.astype(np.int64) << bits) | rank, np.zeros(len(rank))
    for bit in reversed(range(bits)):
        high = (key >> bit) & 1 == 1
        sums += _paired_weights(key >> (bit + 1), fails & high, ~(fails | high), weights)
        order = np.concatenate([np.flatnonzero(~high), np.flatnonzero(high)])
        key, fails, weights = key.take(order), fails.take(order), weights.take(order)
        sums, index = sums.take(order), index.take(order)
    return _unsorted(sums + _paired_weights(key, fails, ~fails, weights) / 2, index)


def _paired_weights(group: Array, early: Array, late: Array, weights: Array) -> Array:
    """Return the weight that is paired with each item within its group.

    An `early` item is paired with the `late` items after it, and a `late` item with the `early`
    items before it.
    """
    starts = np.flatnonzero(run_starts(group))
    sizes = np.diff(starts, append=len(group))
    before, after = np.cumsum(weights * early), np.cumsum(weights * late)
    before -= np.repeat(np.append(0, before[starts[1:] - 1]), sizes)
    after -= np.repeat(after[starts + sizes - 1], sizes)
    return before * late - after * early
