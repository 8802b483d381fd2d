"""Fine and Gray's risk sets, in which a row that fails of another cause lingers.

Such a row, failing at T, stays at risk at each later failure time s with the weight

    G(s-) / G(T-),

its chance of not having been censored meanwhile. G is the Kaplan-Meier curve of censoring, over
all strata, with failures counted as at risk of censoring at their own time. The weight is a factor
for the row times a factor for the slot. So the subdistribution rows are one more `RiskMatrix`, over
episodes that last to the end of each stratum, and no row is expanded.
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
    """The Kaplan-Meier curve of censoring, with each row's and each failure time's place in it.

    `leaving` and `at_risk` are weights at each distinct censoring time. A place counts those times
    that come strictly before. `weights`, `competing`, `censored` and `place` are by row.
    """

    leaving: Array
    at_risk: Array
    time_place: Array
    place: Array
    last: Array  # For each row, the censoring times up to and with its own time.
    censored: Array
    competing: Array
    weights: Array

    @classmethod
    def of(
        cls, stop: Array, failed: Array, competing: Array, weights: Array, times: Array
    ) -> "Censoring":
        """`times` are those of the failures of interest."""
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
        """Choose or reorder rows, keeping the curve."""
        by_row = ("place", "last", "censored", "competing", "weights")
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})

    @property
    def log_curve(self) -> Array:
        """The logarithm of G at each place. It reaches 0 only when no one is left to weigh."""
        kept = np.maximum(1 - self.leaving / self.at_risk, 1e-100)
        return np.append(0, np.cumsum(np.log(kept)))


class SubdistributionRows:
    """The later episodes of the `rows` that fail of another cause, given everyone's `own`."""

    def __init__(self, own: Episodes, stratum: Array, censoring: Censoring) -> None:
        self.censoring, log_curve = censoring, censoring.log_curve
        self.rows = np.flatnonzero(censoring.competing)
        self._row_place = censoring.place[self.rows]
        self._slot_place = censoring.time_place[own.slots.time]
        self.row_factor = np.exp(-log_curve[self._row_place])
        self.slot_factor = np.exp(log_curve[self._slot_place])
        self.episodes = Episodes(
            slots=own.slots,
            z=take(own.z, self.rows),
            offset=own.offset[self.rows] - log_curve[self._row_place],
            first=own.last[self.rows],
            last=own.slots.locate(stratum[self.rows] + 1, np.zeros(1, dtype=int)),
            spread=own.spread,
        )

    def influence(self, by_row: Array, by_slot: Array) -> Array:
        """Give every row's influence, through G, on a sum over pairs of a subdistribution row and a slot.

        `by_row` and `by_slot` hold that sum's terms, added up in each of those two ways. A pair's
        weight has the factor 1 - d[j] / Y[j] for each censoring time j between its row and its
        slot. So the pairs that involve j add up to

            q[j] = (the terms of rows that lingered by j) - (the terms of slots up to j),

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
    """A `RiskMatrix` with subdistribution rows: the sum of one for each kind of episode.

    Each has its own shift against overflow, and they are brought to the larger.
    """

    def __init__(
        self,
        own: Episodes,
        subdistribution: SubdistributionRows,
        basis: Basis,
        coefficients: Array,
        direct: bool,
        rough: float,
    ) -> None:
        self._own = RiskMatrix(own, basis, coefficients, direct, rough=rough)
        self._later = RiskMatrix(subdistribution.episodes, basis, coefficients, direct, rough=rough)
        self._rows, self._slot_factor = subdistribution.rows, subdistribution.slot_factor[:, None]
        self.direct, self.bulk_is_extreme = direct, self._own.bulk_is_extreme

    @cached_property
    def _shifts(self) -> Array | None:
        """The two shifts, with none that counts where no row lingers."""
        if self._own.shift is None and self._later.shift is None:
            return None
        later, zeros = self._later.episodes, np.zeros(len(self._slot_factor))
        shifts = np.array([zeros if m.shift is None else m.shift for m in (self._own, self._later)])
        shifts[1, covering(later.first, later.last, len(zeros)) == 0] = -np.inf
        return shifts

    @cached_property
    def shift(self) -> Array | None:
        return None if self._shifts is None else self._shifts.max(axis=0)

    def _brought(self, by_slot: Array, kind: int) -> Array:
        if self._shifts is None:
            return by_slot
        return by_slot * np.exp(self._shifts[kind] - self.shift)[:, None]

    def exponents(self, rows: Array, slots: Array) -> Array:
        """Give the logarithms of single entries, without the weight that subdistribution adds."""
        exponents = self._own.exponents(rows, slots)
        if self._shifts is None:
            return exponents
        return exponents + (self._shifts[0] - self.shift)[slots]

    def later_sums(self, columns: Array) -> Array:
        return self._brought(self._later.sums(take(columns, self._rows)) * self._slot_factor, 1)

    def later_spread(self, values: Array) -> Array:
        """Give the subdistribution rows' part of `spread`, for those rows alone."""
        return self._later.spread(self._brought(values * self._slot_factor, 1))

    def sums(self, columns: Array) -> Array:
        return self._brought(self._own.sums(columns), 0) + self.later_sums(columns)

    def spread(self, values: Array) -> Array:
        out = self._own.spread(self._brought(values, 0))
        out[self._rows] += self.later_spread(values)
        return out
