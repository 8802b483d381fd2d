"""Fine and Gray's subdistribution risk sets, which keep a row after its competing event.

A row that fails of another cause at time T stays at risk at each later failure time s, with the
inverse-probability-of-censoring weight

    G(s-) / G(T-),

which is its probability of not having been censored in between. G is the Kaplan-Meier estimate of
the censoring distribution in the row's censoring group, over all strata, with failures counted as
at risk of censoring at their own time. As in R's cmprsk, it is 0 after the group's last exit. The
weight is a factor for the row times a factor for the slot. So each group needs only one more
`RiskMatrix`, over episodes that last to the end of its follow-up, and no row is expanded.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from .arrays import Array, count_up_to, covering, run_starts, sum_by, take
from .basis import Basis
from .episodes import Episodes
from .risk_matrix import RiskMatrix


@dataclass(frozen=True)
class CensoringCurve:
    """One group's Kaplan-Meier estimate G of the censoring distribution.

    `leaving` and `at_risk` are the weights censored and at risk at each of the distinct censoring
    `times`. The group's last exit is at `end`.
    """

    times: Array
    leaving: Array
    at_risk: Array
    end: float

    @cached_property
    def log_values(self) -> Array:
        """The logarithm of G, before the first censoring time and after each one.

        G reaches 0 only when no row is left to be weighted.
        """
        kept = np.maximum(1 - self.leaving / self.at_risk, 1e-100)
        return np.append(0, np.cumsum(np.log(kept)))


@dataclass(frozen=True, kw_only=True)
class Censoring:
    """The censoring curve of each group, and the failure `times` of the cause of interest.

    The other arrays have an entry for each row. `place` counts the censoring times of its `group`
    strictly before its exit, and `last` those at or before it.
    """

    curves: list[CensoringCurve]
    times: Array
    group: Array
    place: Array
    last: Array
    censored: Array
    competing: Array
    weights: Array

    @classmethod
    def of(
        cls,
        stop: Array,
        failed: Array,
        competing: Array,
        weights: Array,
        times: Array,
        group: Array | None = None,
    ) -> "Censoring":
        """Estimate G from the rows of each `group`, or else from all the rows."""
        censored, curves = ~(failed | competing), []
        if group is None:
            group = np.zeros(len(stop), np.int32)
        else:  # A sample of the rows may lack some groups.
            group = np.unique(group, return_inverse=True)[1]
        place, last = np.empty((2, len(stop)), np.int32)
        for rows in _members(group):
            exits, leaves = stop[rows], rows[censored[rows]]
            grid = np.unique(stop[leaves])
            last[rows] = reached = count_up_to(grid, exits)
            place[rows] = reached - (np.append(np.nan, grid)[reached] == exits)
            leaving = np.bincount(place[leaves], weights[leaves], len(grid))
            at_risk = np.cumsum(np.bincount(reached, weights[rows], len(grid) + 1)[::-1])[::-1][1:]
            curves.append(CensoringCurve(grid, leaving, at_risk, exits.max()))
        return cls(
            curves=curves,
            times=times,
            group=group,
            place=place,
            last=last,
            censored=censored,
            competing=competing,
            weights=weights,
        )

    def take(self, rows: Array) -> "Censoring":
        """Select or reorder the rows, without estimating G again."""
        by_row = ("group", "place", "last", "censored", "competing", "weights")
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})

    def groups(self) -> Iterator[tuple[CensoringCurve, Array, int]]:
        """Yield each group that has competing events.

        Each comes as its curve, its rows, and the number of failure times within its follow-up.
        """
        for rows in _members(self.group):
            if self.competing[rows].any():
                curve = self.curves[self.group[rows[0]]]
                yield curve, rows, int(np.searchsorted(self.times, curve.end, side="right"))


def _members(group: Array) -> list[Array]:
    order = np.argsort(group, kind="stable")
    return np.split(order, np.flatnonzero(run_starts(group[order]))[1:])


def subdistribution_rows(
    observed: Episodes, stratum: Array, censoring: Censoring | None
) -> list["SubdistributionRows"]:
    """Return the rows that stay at risk after a competing event, by censoring group."""
    if censoring is None:
        return []
    return [SubdistributionRows(observed, stratum, censoring, *g) for g in censoring.groups()]


class SubdistributionRows:
    """The `rows` of one censoring group that have a competing event, and their later `episodes`.

    `observed` holds the episodes of all rows up to their exits, and `members` are all the rows of
    the group. A row's weight at a later slot is its `row_factor` times the slot's `slot_factor`.
    """

    def __init__(
        self,
        observed: Episodes,
        stratum: Array,
        censoring: Censoring,
        curve: CensoringCurve,
        members: Array,
        followed: int,
    ) -> None:
        self._censoring, self._curve, self.members = censoring, curve, members
        self.rows = members[censoring.competing[members]]
        self._row_place = censoring.place[self.rows]
        self._slot_place = np.searchsorted(curve.times, censoring.times)[observed.slots.time]
        self.row_factor = np.exp(-curve.log_values[self._row_place])
        self.slot_factor = np.exp(curve.log_values)[self._slot_place]
        self.episodes = Episodes(
            slots=observed.slots,
            z=take(observed.z, self.rows),
            offset=observed.offset[self.rows] - curve.log_values[self._row_place],
            first=observed.last[self.rows],
            last=observed.slots.locate(stratum[self.rows], np.array([followed])),
            spread=observed.spread,
        )

    def influence(self, by_row: Array, by_slot: Array) -> Array:
        """Return each member's influence, through the estimate of G, on a weighted sum.

        The sum is over the pairs of a row with a competing event and a later slot. `by_row` and
        `by_slot` hold its terms, totalled by row and by slot. A pair's weight has the factor 1 -
        d[j] / Y[j] for each censoring time j between its row and its slot. So the terms that
        involve j add up to

            q[j] = (the terms of rows with a competing event by j) - (the terms of slots up to j),

        and row i's influence is -w[i] times the sum over j of

            q[j] (1 if i is censored at j, less d[j] / Y[j] if it is at risk) / (Y[j] - d[j]).
        """
        curve, count = self._curve, len(self._curve.leaving) + 1
        rows = self._censoring.take(self.members)
        steps = sum_by(self._row_place, by_row, count) - sum_by(self._slot_place, by_slot, count)
        remaining = curve.at_risk - curve.leaving
        remaining = np.where(remaining > 1e-12 * curve.at_risk, remaining, np.inf)
        effects = np.cumsum(steps[:-1], axis=0) / remaining[:, None]
        expected = np.cumsum(effects * (curve.leaving / curve.at_risk)[:, None], axis=0)
        out = take(np.concatenate([0 * steps[:1], expected]), rows.last)
        out[rows.censored] -= take(effects, rows.place[rows.censored])
        out *= rows.weights[:, None]
        return out


class SubdistributionMatrix:
    """The counterpart of `RiskMatrix` for subdistribution risk sets.

    It is a sum of such matrices: one for the observed episodes, and one for each censoring group's
    episodes after competing events. Each has its own shift against overflow, and all are rescaled
    to the largest.
    """

    def __init__(
        self,
        observed: Episodes,
        groups: list[SubdistributionRows],
        basis: Basis,
        coefficients: Array,
        direct: bool,
        risk_tolerance: float,
    ) -> None:
        self._observed, *self._competing = (
            RiskMatrix(episodes, basis, coefficients, direct, risk_tolerance=risk_tolerance)
            for episodes in (observed, *(group.episodes for group in groups))
        )
        self._groups = groups
        self.direct, self.typical_risks_overflow = direct, self._observed.typical_risks_overflow

    def _own_shift(self, matrix: RiskMatrix) -> Array:
        """Return one matrix's shift. A group's is -inf at slots where it has no rows at risk."""
        episodes = matrix.episodes
        shift = np.zeros(len(episodes.slots)) if matrix.shift is None else matrix.shift
        if matrix is self._observed:
            return shift
        return np.where(covering(episodes.first, episodes.last, len(shift)) > 0, shift, -np.inf)

    @cached_property
    def shift(self) -> Array | None:
        matrices = [self._observed, *self._competing]
        if all(matrix.shift is None for matrix in matrices):
            return None
        return reduce(np.maximum, map(self._own_shift, matrices))

    def _rescaled(self, by_slot: Array, matrix: RiskMatrix) -> Array:
        if self.shift is None:
            return by_slot
        return by_slot * np.exp(self._own_shift(matrix) - self.shift)[:, None]

    def exponents(self, rows: Array, slots: Array) -> Array:
        """Return the logarithms of single entries, without the censoring weights."""
        exponents = self._observed.exponents(rows, slots)
        if self.shift is None:
            return exponents
        return exponents + (self._own_shift(self._observed) - self.shift)[slots]

    def competing_sums(self, number: int, columns: Array) -> Array:
        """Return one group's part of `sums`. `columns` has only its rows with competing events."""
        matrix, factor = self._competing[number], self._groups[number].slot_factor[:, None]
        return self._rescaled(matrix.sums(columns) * factor, matrix)

    def competing_spread(self, number: int, values: Array) -> Array:
        """Return one group's part of `spread`, for its rows with competing events alone."""
        matrix, factor = self._competing[number], self._groups[number].slot_factor[:, None]
        return matrix.spread(self._rescaled(values * factor, matrix))

    def sums(self, columns: Array) -> Array:
        out = self._rescaled(self._observed.sums(columns), self._observed)
        for number, group in enumerate(self._groups):
            out += self.competing_sums(number, take(columns, group.rows))
        return out

    def spread(self, values: Array) -> Array:
        out = self._observed.spread(self._rescaled(values, self._observed))
        for number, group in enumerate(self._groups):
            out[group.rows] += self.competing_spread(number, values)
        return out
