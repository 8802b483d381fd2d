"""The residual of each risk set under a fitted model, with its variance, allowing for ties.

Where a sizeable share of a risk set fails at one time, Efron's and Breslow's residuals are
biased, and vary less than they are assumed to. There the times are treated as grouped: each
row fails with probability 1 - exp(-step * risk), as proportional hazards imply.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..engine.arrays import Array, chunks, covering, ranges, scaled_inverse, sum_by, take
from ..engine.likelihood import Point
from ..engine.moments import Covariances
from ..errors import warn
from ..fitting.fit import Fit

GROUPED_FAILURES = 5
GROUPED_SHARE = 0.03  # It also bounds the pairs to sum, at 33 for each failure.
SMALL_RISK_SET = 50
PAIRS_AT_ONCE = 500_000


@dataclass(frozen=True)
class GroupedPairs:
    """Each row of each grouped risk set, with its z about that set's centre."""

    rows: Array
    slots: Array
    z: Array
    residual: Array
    slope: Array
    variance: Array


class Increments:
    """For each slot the summed `residual`, its `variance`, and its `slope`: minus its gradient."""

    def __init__(self, point: Point, frequencies: bool) -> None:
        self.point, cohort = point, point.cohort
        stays = (cohort.stays.first, cohort.stays.last, len(cohort.slots))
        self._at_risk = covering(*stays)
        failures, at_risk = cohort.slot_failures, self._at_risk
        everyone = failures == at_risk
        if frequencies:  # A row then stands for that many tied subjects.
            failures, at_risk = cohort.slot_weights, covering(*stays, cohort.weights)
        heavy = (failures >= GROUPED_FAILURES) & (failures >= GROUPED_SHARE * at_risk)
        self.grouped, self.ordinary = heavy & ~everyone, ~heavy & ~everyone
        small_ties = failures[(failures > 1) & (at_risk < SMALL_RISK_SET)].sum()
        self.is_biased = small_ties > max(200, failures.sum() / 10)

        weights = cohort.failure_weights[:, None]
        self.residual = cohort.by_slot(point.schoenfeld() * weights) * self.ordinary[:, None]
        self.slope = self.variance = point.covariance()
        self.slope.packed *= (cohort.slot_weights * self.ordinary)[:, None]
        if self.grouped.any():
            self.variance = Covariances(self.slope.packed.copy(), cohort.z.shape[1])
            self._add_grouped()

    def _add_grouped(self) -> None:
        count, size = self.residual.shape
        for pairs in self.grouped_pairs():
            self.residual += sum_by(pairs.slots, pairs.z * pairs.residual[:, None], count)
            for column, (i, j) in enumerate(zip(*np.triu_indices(size), strict=True)):
                product = pairs.z[:, i] * pairs.z[:, j]
                for total, weight in ((self.slope, pairs.slope), (self.variance, pairs.variance)):
                    total.packed[:, column] += np.bincount(pairs.slots, weight * product, count)

    def grouped_pairs(self) -> Iterator[GroupedPairs]:
        grouped, stays = np.flatnonzero(self.grouped), self.point.cohort.stays
        batch = np.cumsum(self._at_risk[grouped]) // PAIRS_AT_ONCE
        for number in np.unique(batch):
            slots = grouped[batch == number]
            first, last = np.searchsorted(slots, stays.first), np.searchsorted(slots, stays.last)
            rows = np.repeat(np.arange(len(first)), last - first)
            yield self._grouped(rows, ranges(first, last - first), slots)

    def _grouped(self, rows: Array, group: Array, slots: Array) -> GroupedPairs:
        cohort, own = self.point.cohort, slots[group]
        weights, observed = cohort.weights[rows], cohort.slot_weights[slots]
        risk = np.exp(self.point.risks.exponents(rows, own)) / weights / self.point.total[own]
        step = observed.copy()
        for _ in range(200):  # Newton's method rises to the step that expects what was observed.
            survives = np.exp(-step[group] * risk)
            shortfall = observed - np.bincount(group, weights * (1 - survives))
            if (shortfall <= 1e-11 * observed).all():
                break
            step += shortfall / np.maximum(np.bincount(group, weights * risk * survives), 1e-200)
        fails_at = np.full(len(cohort), -1)
        fails_at[cohort.failures] = cohort.failure_slot
        slope = weights * step[group] * risk * survives
        z = cohort.z[rows]
        centre = sum_by(group, z * slope[:, None], len(slots))
        z -= (centre / np.maximum(np.bincount(group, slope), 1e-200)[:, None])[group]
        residual = weights * ((fails_at[rows] == own) - (1 - survives))
        return GroupedPairs(rows, own, z, residual, slope, weights * survives * (1 - survives))

    def functions(self, slots: slice) -> Array:
        """Each coefficient's function of time at these slots."""
        return self.point.design.at(self.point.cohort.slots.time[slots])

    def score(self) -> Array:
        design, times = self.point.design, self.point.cohort.slots.time
        return (design.basis.values[times].T @ self.residual)[design.function, design.covariate]

    def in_coefficients(self, matrices: Covariances) -> Array:
        """Add up B' M B over the slots, for `slope` or `variance` as M."""
        design, times = self.point.design, self.point.cohort.slots.time
        count = design.basis.values.shape[1]
        total = np.zeros((count * count, matrices.packed.shape[1]))
        for part in chunks(len(times), count * count):
            values = take(design.basis.values, times[part]).T.copy()
            total += (values[:, None] * values).reshape(count * count, -1) @ matrices.packed[part]
        blocks = matrices.unpack(total).reshape(count, count, *[design.n_covariates] * 2)
        function, covariate = design.function, design.covariate
        return blocks[function[:, None], function, covariate[:, None], covariate]


def refitted_increments(fit: Fit) -> tuple[Increments, Array, Array]:
    """Give the increments at the coefficients that make their own score (nearly) zero.

    Also gives the inverse information, and the small step that remains to be taken.
    """
    likelihood, penalty = fit.likelihood, fit.estimate.penalty
    point = fit.point
    if likelihood.cohort.has_ties and not likelihood.efron:
        likelihood = replace(likelihood, efron=True)
        point = likelihood.at(point.params)
    for _ in range(8):
        increments = Increments(point, frequencies=not fit.spec.census.sampling_weights)
        inverse = scaled_inverse(increments.in_coefficients(increments.slope) + penalty)
        score = increments.score() - penalty @ point.params
        step = inverse @ score
        if score @ step < 0.1 * fit.estimate.design_effect or not likelihood.cohort.has_ties:
            break
        point = likelihood.at(point.params + step)
    if increments.is_biased:
        warn(
            "Many failures are tied within small strata. The bias of each tied set adds up, so "
            "this p-value may be far too small. Use finer times or coarser strata."
        )
    return increments, inverse, step
