"""Fine and Gray's subdistribution risk sets, which keep a row after its competing event.

A row that fails of another cause at time T stays at risk at each later failure time s, with the
inverse-probability-of-censoring weight

    G(s-) / G(T-),

which is its probability of not having been censored in between. G is the Kaplan-Meier estimate of
the censoring distribution, over all strata, with failures counted as at risk of censoring at their
own time. The weight is a factor for the row times a factor for the slot. So these rows need only
one more `RiskMatrix`, over episodes that last to the end of each stratum, and no row is expanded.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array, count_up_to, covering, sum_by, take
from .basis import Basis
from .episodes import Episodes
from .risk_matrix import RiskMatrix


@dataclass(frozen=True, kw_only=True)
class Censoring:
    """The Kaplan-Meier estimate G of the censoring distribution.

    `leaving` and `at_risk` are the weights censored and at risk at each distinct censoring time.
    `place` counts the censoring times strictly before each row's exit, and `time_place` those
    strictly before each failure time. `censored`, `competing` and `weights` have an entry for each
    row.
    """

    leaving: Array
    at_risk: Array
    time_place: Array
    place: Array
    last: Array  # For each row, the number of censoring times at or before its exit.
    censored: Array
    competing: Array
    weights: Array

    @classmethod
    def of(
        cls, stop: Array, failed: Array, competing: Array, weights: Array, times: Array
    ) -> "Censoring":
        """Estimate G from the rows. `times` are the failure times of the cause of interest."""
        censored = ~(failed | competing)
        grid = np.unique(stop[censored])
        last = count_up_to(grid, stop)
        place = last - (np.append(np.nan, grid)[last] == stop)
        leaving = np.bincount(place[censored], weights[censored], len(grid))
        at_risk = np.cumsum(np.bincount(last, weights, len(grid) + 1)[::-1])[::-1][1:]
        return cls(
            leaving=leaving,
            at_risk=at_risk,
            time_place=np.searchsorted(grid, times),
            place=place,
            last=last,
            censored=censored,
            competing=competing,
            weights=weights,
        )

    def take(self, rows: Array) -> "Censoring":
        """Select or reorder the rows, without estimating G again."""
        by_row = ("place", "last", "censored", "competing", "weights")
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})

    @property
    def log_curve(self) -> Array:
        """The logarithm of G, before the first censoring time and after each one.

        G reaches 0 only when no row is left to be weighted.
        """
        kept = np.maximum(1 - self.leaving / self.at_risk, 1e-100)
        return np.append(0, np.cumsum(np.log(kept)))


class SubdistributionRows:
    """The `rows` that have a competing event, with their `episodes` at risk after it.

    `observed` holds the episodes of all rows up to their exits. A row's weight at a later slot is
    its `row_factor` times the slot's `slot_factor`.
    """

    def __init__(self, observed: Episodes, stratum: Array, censoring: Censoring) -> None:
        self.censoring, log_curve = censoring, censoring.log_curve
        self.rows = np.flatnonzero(censoring.competing)
        self._row_place = censoring.place[self.rows]
        self._slot_place = censoring.time_place[observed.slots.time]
        self.row_factor = np.exp(-log_curve[self._row_place])
        self.slot_factor = np.exp(log_curve[self._slot_place])
        self.episodes = Episodes(
            slots=observed.slots,
            z=take(observed.z, self.rows),
            offset=observed.offset[self.rows] - log_curve[self._row_place],
            first=observed.last[self.rows],
            last=observed.slots.locate(stratum[self.rows] + 1, np.zeros(1, dtype=int)),
            spread=observed.spread,
        )

    def influence(self, by_row: Array, by_slot: Array) -> Array:
        """Return every row's influence, through the estimate of G, on a weighted sum.

        The sum is over the pairs of a row with a competing event and a later slot. `by_row` and
        `by_slot` hold its terms, totalled by row and by slot. A pair's weight has the factor 1 -
        d[j] / Y[j] for each censoring time j between its row and its slot. So the terms that
        involve j add up to

            q[j] = (the terms of rows with a competing event by j) - (the terms of slots up to j),

        and row i's influence is -w[i] times the sum over j of

            q[j] (1 if i is censored at j, less d[j] / Y[j] if it is at risk) / (Y[j] - d[j]).
        """
        curve, count = self.censoring, len(self.censoring.leaving) + 1
        steps = sum_by(self._row_place, by_row, count) - sum_by(self._slot_place, by_slot, count)
        remaining = curve.at_risk - curve.leaving
        remaining = np.where(remaining > 1e-12 * curve.at_risk, remaining, np.inf)
        effects = np.cumsum(steps[:-1], axis=0) / remaining[:, None]
        expected = np.cumsum(effects * (curve.leaving / curve.at_risk)[:, None], axis=0)
        out = take(np.concatenate([0 * steps[:1], expected]), curve.last)
        out[curve.censored] -= take(effects, curve.place[curve.censored])
        out *= curve.weights[:, None]
        return out


class SubdistributionMatrix:
    """The counterpart of `RiskMatrix` for subdistribution risk sets.

    It is the sum of two such matrices: one for the observed episodes, and one for the episodes
    after competing events. Each has its own shift against overflow, and both are rescaled to the
    larger.
    """

    def __init__(
        self,
        observed: Episodes,
        subdistribution: SubdistributionRows,
        basis: Basis,
        coefficients: Array,
        direct: bool,
        risk_tolerance: float,
    ) -> None:
        self._observed = RiskMatrix(
            observed, basis, coefficients, direct, risk_tolerance=risk_tolerance
        )
        self._competing = RiskMatrix(
            subdistribution.episodes, basis, coefficients, direct, risk_tolerance=risk_tolerance
        )
        self._rows, self._slot_factor = subdistribution.rows, subdistribution.slot_factor[:, None]
        self.direct, self.typical_risks_overflow = direct, self._observed.typical_risks_overflow

    @cached_property
    def _shifts(self) -> Array | None:
        """The two matrices' shifts. The second is -inf at slots where it has no rows at risk."""
        if self._observed.shift is None and self._competing.shift is None:
            return None
        later, zeros = self._competing.episodes, np.zeros(len(self._slot_factor))
        shifts = np.array(
            [zeros if m.shift is None else m.shift for m in (self._observed, self._competing)]
        )
        shifts[1, covering(later.first, later.last, len(zeros)) == 0] = -np.inf
        return shifts

    @cached_property
    def shift(self) -> Array | None:
        return None if self._shifts is None else self._shifts.max(axis=0)

    def _rescaled(self, by_slot: Array, kind: int) -> Array:
        if self._shifts is None:
            return by_slot
        return by_slot * np.exp(self._shifts[kind] - self.shift)[:, None]

    def exponents(self, rows: Array, slots: Array) -> Array:
        """Return the logarithms of single entries, without the censoring weights."""
        exponents = self._observed.exponents(rows, slots)
        if self._shifts is None:
            return exponents
        return exponents + (self._shifts[0] - self.shift)[slots]

    def competing_sums(self, columns: Array) -> Array:
        """Return the part of `sums` that comes from episodes after competing events."""
        return self._rescaled(
            self._competing.sums(take(columns, self._rows)) * self._slot_factor, 1
        )

    def competing_spread(self, values: Array) -> Array:
        """Return the part of `spread` that comes after competing events, for those rows alone."""
        return self._competing.spread(self._rescaled(values * self._slot_factor, 1))

    def sums(self, columns: Array) -> Array:
        return self._rescaled(self._observed.sums(columns), 0) + self.competing_sums(columns)

    def spread(self, values: Array) -> Array:
        out = self._observed.spread(self._rescaled(values, 0))
        out[self._rows] += self.competing_spread(values)
        return out
