"""The residual of each risk set under a fitted model, with its variance, allowing for ties.

A slot is a failure time within a stratum. An *ordinary* slot has the Schoenfeld residual. Its
variance is the weight of its failures times V, the covariance of z in the risk set. That is also
its *slope*, which is minus the residual's derivative with respect to beta.

Where a sizeable share of a risk set fails at one time, Efron's and Breslow's residuals are
biased, and vary less than they are assumed to. There the times are taken as *grouped*: as
proportional hazards imply, row i survives the slot with probability

    s[i] = exp(-step * risk[i]),   where step solves  sum of w[i] (1 - s[i]) = the failures' weight.

With d[i] = 1 if the row failed there, and c the mean of z under the weights a[i] below,

    residual = sum of w[i] (d[i] - (1 - s[i])) (z[i] - c),
    slope    = sum of a[i] (z[i] - c)(z[i] - c)',   a[i] = w[i] step risk[i] s[i],
    variance = sum of w[i] s[i] (1 - s[i]) (z[i] - c)(z[i] - c)'.

Centring on c allows for the estimation of the step. As the step goes to 0, these become the
ordinary ones. A slot at which everyone at risk fails carries no information, and is left out.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..engine.arrays import Array, covering, ranges, run_starts, scaled_inverse, sum_by
from ..engine.episodes import Episodes
from ..engine.likelihood import Likelihood, Point, in_coefficients
from ..engine.moments import Covariances
from ..engine.risk_sets import RiskSets
from ..engine.standardise import LARGE
from ..errors import warn
from ..fitting.fit import Fit
from .pooled_variances import PooledVariances

GROUPED_FAILURES = 5  # With fewer, the step is too poorly known for grouping to help.
GROUPED_SHARE = 0.03  # Below it the bias is slight. It also caps the pairs at 33 a failure.
SMALL_RISK_SET = 50  # Below it, even a tie of two is a sizeable share.
MANY_VARIANCES = 5_000_000  # The slots' matrices are pooled if they have more entries than this.
PAIRS_AT_ONCE = 500_000
NEGLIGIBLE_STEP = 0.1  # In squared standard errors. A shorter step needs only a linear correction.


@dataclass(frozen=True)
class GroupedPairs:
    """The terms of the grouped risk sets, with an entry for each pair of a row and a slot.

    `z` is z - c. `residual`, `slope` and `variance` are its weights in the three sums in the
    module's docstring.
    """

    rows: Array
    slots: Array
    z: Array
    residual: Array
    slope: Array
    variance: Array


@dataclass(frozen=True)
class Ties:
    """The number of rows `at_risk` in each slot, and which slots are `grouped` or `ordinary`."""

    at_risk: Array
    grouped: Array
    ordinary: Array
    is_biased: bool  # Whether many failures are tied in risk sets too small to be grouped.

    @classmethod
    def of(cls, risk_sets: RiskSets, frequencies: bool) -> "Ties":
        episodes = (risk_sets.episodes.first, risk_sets.episodes.last, len(risk_sets.slots))
        rows, weight_at_risk = covering(*episodes), covering(*episodes, risk_sets.weights)
        for subdistribution in risk_sets.subdistribution:
            competing = subdistribution.episodes
            later = (competing.first, competing.last, len(risk_sets.slots))
            rows += covering(*later)
            weights = risk_sets.weights[subdistribution.rows] * subdistribution.row_factor
            weight_at_risk += covering(*later, weights) * subdistribution.slot_factor
        failures, at_risk = risk_sets.slot_failures, rows
        everyone = failures == at_risk
        if frequencies:  # A row then stands for that many tied subjects.
            failures, at_risk = risk_sets.slot_weights, weight_at_risk
        heavy = (failures >= GROUPED_FAILURES) & (failures >= GROUPED_SHARE * at_risk)
        small_ties = failures[(failures > 1) & (at_risk < SMALL_RISK_SET)].sum()
        # These biases share a sign, so they matter once they affect many of the failures.
        is_biased = small_ties > max(200, failures.sum() / 10)
        return cls(rows, heavy & ~everyone, ~heavy & ~everyone, is_biased)


class Increments:
    """The `residual` of each slot, with its `variance` and `slope` matrices.

    These are the increments of a cumulative residual process. `frequencies` says that the weights
    count subjects, rather than being sampling weights.
    """

    def __init__(self, point: Point, frequencies: bool) -> None:
        self.point, risk_sets = point, point.risk_sets
        ties = Ties.of(risk_sets, frequencies)
        self._at_risk, self.grouped, self.ordinary = ties.at_risk, ties.grouped, ties.ordinary
        self.is_biased = ties.is_biased
        self.residual = point.slot_residuals() * self.ordinary[:, None]
        count, size = self.residual.shape
        costly = size >= LARGE and count * size * size > MANY_VARIANCES
        self.slope: Covariances
        if costly and not self.grouped.any() and not point.risks.direct:
            weights = risk_sets.slot_weights * self.ordinary
            self.slope = PooledVariances(point, self._at_risk, weights)
        else:
            self.slope = point.slot_variances()
            self.slope.packed[~self.ordinary] = 0
        self.variance = self.slope
        if self.grouped.any():
            self.variance = Covariances(self.slope.packed.copy(), risk_sets.z.shape[1])
            self._add_grouped()

    def _add_grouped(self) -> None:
        count = len(self.residual)
        for pairs in self.grouped_pairs():
            self.residual += sum_by(pairs.slots, pairs.z * pairs.residual[:, None], count)
            order = np.argsort(pairs.slots, kind="stable")
            for in_slot in np.split(order, np.flatnonzero(run_starts(pairs.slots[order]))[1:]):
                z, slot = pairs.z[in_slot], pairs.slots[in_slot[0]]
                for total, weight in ((self.slope, pairs.slope), (self.variance, pairs.variance)):
                    total.packed[slot] += total.pack(((z.T * weight[in_slot]) @ z)[None])[0]

    def grouped_pairs(self) -> Iterator[GroupedPairs]:
        grouped, risk_sets = np.flatnonzero(self.grouped), self.point.risk_sets
        batch = np.cumsum(self._at_risk[grouped]) // PAIRS_AT_ONCE
        for number in np.unique(batch):
            slots = grouped[batch == number]
            rows, group = _pairs(risk_sets.episodes, slots)
            factors = np.ones(len(rows))
            for subdistribution in risk_sets.subdistribution:
                later, at = _pairs(subdistribution.episodes, slots)
                rows, group = np.append(rows, subdistribution.rows[later]), np.append(group, at)
                factors = np.append(
                    factors,
                    subdistribution.row_factor[later] * subdistribution.slot_factor[slots[at]],
                )
            yield self._grouped(rows, group, slots, factors)

    def _grouped(self, rows: Array, group: Array, slots: Array, factors: Array) -> GroupedPairs:
        """Return the terms for the pairs of `rows` and `slots[group]`.

        `factors` multiplies each pair's weight.
        """
        risk_sets, pair_slots = self.point.risk_sets, slots[group]
        weights, observed = risk_sets.weights[rows], risk_sets.slot_weights[slots]
        exponents = self.point.risks.exponents(rows, pair_slots)
        risk = np.exp(exponents) / weights / self.point.total[pair_slots]
        weights = weights * factors
        step = observed.copy()
        for _ in range(200):  # Newton's method finds the step at which expected equals observed.
            survives = np.exp(-step[group] * risk)
            shortfall = observed - np.bincount(group, weights * (1 - survives))
            if (shortfall <= 1e-11 * observed).all():
                break
            step += shortfall / np.maximum(np.bincount(group, weights * risk * survives), 1e-200)
        fails_at = np.full(len(risk_sets), -1)
        fails_at[risk_sets.failures] = risk_sets.failure_slot
        slope = weights * step[group] * risk * survives
        z = risk_sets.z[rows]
        centre = sum_by(group, z * slope[:, None], len(slots))
        z -= (centre / np.maximum(np.bincount(group, slope), 1e-200)[:, None])[group]
        residual = weights * ((fails_at[rows] == pair_slots) - (1 - survives))
        return GroupedPairs(
            rows=rows,
            slots=pair_slots,
            z=z,
            residual=residual,
            slope=slope,
            variance=weights * survives * (1 - survives),
        )

    def functions(self, slots: slice) -> Array:
        """Return the value of each coefficient's function of time at these slots."""
        return self.point.design.at(self.point.risk_sets.slots.time[slots])

    def score(self) -> Array:
        design, times = self.point.design, self.point.risk_sets.slots.time
        return (design.basis.values[times].T @ self.residual)[design.function, design.covariate]

    def in_coefficients(self, matrices: Covariances) -> Array:
        """Return the sum of B' M B over the slots, where beta(t) = B params and M is `matrices`."""
        design, times = self.point.design, self.point.risk_sets.slots.time
        return in_coefficients(
            design, times, matrices.entries, *np.triu_indices(design.n_covariates)
        )


def _pairs(episodes: Episodes, slots: Array) -> tuple[Array, Array]:
    """Pair each episode with the position of each of `slots` that it covers."""
    first, last = np.searchsorted(slots, episodes.first), np.searchsorted(slots, episodes.last)
    return np.repeat(np.arange(len(first)), last - first), ranges(first, last - first)


def refitted_increments(
    fit: Fit, likelihood: Likelihood, point: Point, penalty: Array
) -> tuple[Increments, Array, Array]:
    """Return the increments at the coefficients that (nearly) solve their own score equations.

    Also return their information, including any penalty, and the small Newton step that remains.
    `likelihood`, `point` and `penalty` are those of the fit, or of the fit with further effects.
    """
    if likelihood.risk_sets.has_ties and not likelihood.efron:
        likelihood = replace(likelihood, efron=True)
        point = likelihood.at(point.params)
    for _ in range(8):
        increments = Increments(point, frequencies=not fit.spec.description.sampling_weights)
        information = increments.in_coefficients(increments.slope) + penalty
        information -= point.lost_information(point.design)
        score = increments.score() - penalty @ point.params
        step = scaled_inverse(information) @ score
        if (
            score @ step < NEGLIGIBLE_STEP * fit.estimate.design_effect
            or not likelihood.risk_sets.has_ties
        ):
            break
        point = likelihood.at(point.params + step)
    if increments.is_biased:
        warn(
            "Many failures are tied within small strata. The bias of each tied set adds up, so "
            "this p-value may be far too small. Use finer times or coarser strata."
        )
    return increments, information, step
