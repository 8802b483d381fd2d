"""The numbers at risk and the events of each group, at each event time of each stratum."""

from collections.abc import Callable

import numpy as np

from ..engine.arrays import Array, covering, paired, run_starts, running_sums
from ..engine.episodes import Slots
from .nonparametric import Followup


class RiskTable:
    """Sums of weights over a slot's rows, where a slot is an event time within a stratum.

    Slots are in order of stratum and then of time. Tables have a row for each slot and a column for
    each group. Events of any cause make a slot.
    """

    def __init__(self, rows: Followup, group: Array, stratum: Array) -> None:
        self.rows, self.group, self.groups = rows, group, int(group.max()) + 1
        # The pooled curve has already placed every row among the event times.
        curve, count = rows.curve, len(rows.curve.times)
        keys = np.arange(count)
        if stratum.any():
            keys = np.unique(paired(stratum[curve.ended], curve.ended_at, count))
        slots = Slots(keys // count, keys % count, count)
        self._first, self._last = (slots.locate(stratum, end) for end in (curve.enter, curve.leave))
        self._follows = ~run_starts(slots.stratum)
        self.at_risk = np.zeros((len(slots), self.groups))
        for number in range(self.groups):
            members = group == number
            span = self._first[members], self._last[members], len(slots)
            # Rounding must not leave a little weight where no one is at risk.
            self.at_risk[:, number] = covering(*span, rows.weights[members]) * (covering(*span) > 0)

    def events(self, marked: Array) -> Array:
        """Return the weight of the `marked` rows that end in each slot and group."""
        cell = paired(self._last[marked] - 1, self.group[marked], self.groups)
        sums = np.bincount(cell, self.rows.weights[marked], self.at_risk.size)
        return sums.reshape(self.at_risk.shape)

    def cumulative(self, table: Array) -> Array:
        """Add up a table's rows within each stratum, up to and with each slot."""
        sums = table.copy()
        running_sums(sums, self._follows)
        return sums

    def before(self, table: Array) -> Array:
        """Add up a table's rows within each stratum, over the slots before each one."""
        return self.cumulative(np.where(self._follows[:, None], np.roll(table, 1, axis=0), 0))

    def after(self, table: Array) -> Array:
        """Add up a table's rows within each stratum, over the slots after each one."""
        precedes = np.append(self._follows[1:], False)
        sums = np.where(precedes[:, None], np.roll(table, -1, axis=0), 0)[::-1].copy()
        running_sums(sums, precedes[::-1])
        return sums[::-1]

    def survival_before(self, hazards: Array) -> Array:
        """Return the product of 1 - hazard over the slots before each one, in its stratum."""
        with np.errstate(divide="ignore"):
            return np.exp(self.before(np.log1p(-np.minimum(hazards, 1))))

    def residuals(self, number: int, marked: Array, hazard: Array, scores: Array) -> Array:
        """Return the integral of `scores` against the martingale of each row of one group.

        For a row of weight w that is w (scores at its event, if it is `marked`, less the sum of
        scores times `hazard` over the slots at which it is at risk).
        """
        members = np.flatnonzero(self.group == number)
        first, last = self._first[members], self._last[members]
        expected = np.pad(np.cumsum(scores * hazard[:, None], axis=0), ((1, 0), (0, 0)))
        values = expected[first] - expected[last] + marked[members, None] * scores[last - 1]
        return values * self.rows.weights[members, None]

    def sandwich(self, residuals_of: Callable[[int], Array]) -> Array:
        """Return the robust variance of a sum of residuals, which are given group by group."""
        parts = np.vstack([residuals_of(number) for number in range(self.groups)])
        by_row = np.empty_like(parts)
        by_row[np.argsort(self.group, kind="stable")] = parts
        by_unit = self.rows.by_unit(by_row)
        return by_unit.T @ by_unit


def quotient(numerator: Array, denominator: Array) -> Array:
    """Divide, with 0 wherever the denominator is not positive, as when no one is at risk."""
    out = np.zeros(np.broadcast(numerator, denominator).shape)
    return np.divide(numerator, denominator, out=out, where=denominator > 0)
