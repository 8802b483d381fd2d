"""What the risk sets look like under one beta(t): means, covariances and hazard steps."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from ..errors import NPHError
from .arrays import Array, as_slice, chunks, run_starts, take
from .basis import Basis
from .risk_matrix import RiskMatrix
from .risk_sets import RiskSets
from .subdistribution import SubdistributionMatrix

COLUMNS_AT_ONCE = 21
NUMBERS_AT_ONCE = 5_000_000
MOST_COVARIANCES = 500_000_000


class Moments:
    """Risk-set moments at beta(t) = `basis.values @ coefficients`.

    With `efron`, each of a set of tied failures sees a risk set from which a growing
    fraction of that set is gone. `mean` and `covariance` always use the whole risk set.
    With the table of `pairs` that `with_pairs` makes, all moments come from one pass.
    """

    def __init__(
        self,
        risk_sets: RiskSets,
        basis: Basis,
        coefficients: Array,
        efron: bool,
        direct: bool,
        rough: float = 0,
        pairs: Array | None = None,
    ) -> None:
        self.risk_sets, self.basis, self.coefficients = risk_sets, basis, coefficients
        self.risks: RiskMatrix | SubdistributionMatrix = (
            SubdistributionMatrix(
                risk_sets.episodes, risk_sets.subdistribution, basis, coefficients, direct, rough
            )
            if risk_sets.subdistribution
            else RiskMatrix(risk_sets.episodes, basis, coefficients, direct, rough=rough)
        )
        self._efron = efron and risk_sets.has_ties
        self._pairs = pairs

    def beta(self, times: Array) -> Array:
        return take(self.basis.values, times) @ self.coefficients

    @cached_property
    def _all_sums(self) -> Array:
        return self.risks.sums(self.risk_sets.ones_and_z if self._pairs is None else self._pairs)

    @cached_property
    def _sums(self) -> Array:
        return self._all_sums[:, : self.risk_sets.ones_and_z.shape[1]]

    def _sums_of_pairs(self, left: Array, right: Array) -> Array:
        if self._pairs is None:
            return self.risks.sums(products(self.risk_sets.z, left, right))
        place = _triangle(self.risk_sets.ones_and_z.shape[1])
        return self._all_sums[:, as_slice(place[1 + left, 1 + right])]

    @property
    def total(self) -> Array:
        """The summed risk of each slot."""
        return self._sums[:, 0]

    @cached_property
    def mean(self) -> Array:
        """The mean of z over each slot's risk set."""
        return self._sums[:, 1:] / self._sums[:, :1]

    def covariance(self) -> "Covariances":
        z, mean = self.risk_sets.z, self.mean
        left, right = np.triu_indices(z.shape[1])
        if len(mean) * len(left) > MOST_COVARIANCES:
            raise NPHError(
                f"This needs the covariance of {z.shape[1]} covariates in {len(mean):,} risk sets, "
                f"{8e-9 * len(mean) * len(left):.0f} GB. Move large factors into strata()."
            )
        packed, inverse = np.empty((len(mean), len(left))), 1 / self._sums[:, :1]
        for batch in chunks(len(left), 1, columns_at_once(len(z))):
            sums = self._sums_of_pairs(left[batch], right[batch])
            squares = products(mean, left[batch], right[batch])
            for part in chunks(len(sums), 3 * sums.shape[1]):
                np.subtract(sums[part] * inverse[part], squares[part], out=packed[part, batch])
        return Covariances(packed, z.shape[1])

    @cached_property
    def failure_exponents(self) -> Array:
        rows, slots = self.risk_sets.failures, self.risk_sets.failure_slot
        parts = chunks(len(rows), 8)
        return np.concatenate([self.risks.exponents(rows[part], slots[part]) for part in parts])

    @cached_property
    def _failure_sums(self) -> Array:
        if not self._efron:
            return self.risk_sets.by_failure(self._sums)
        risk_sets = self.risk_sets
        own = (
            take(risk_sets.ones_and_z, risk_sets.failures) * np.exp(self.failure_exponents)[:, None]
        )
        gone = risk_sets.tie_fraction[:, None] * risk_sets.by_failure(risk_sets.by_slot(own))
        return risk_sets.by_failure(self._sums) - gone

    @property
    def failure_total(self) -> Array:
        """The summed risk that each failure sees."""
        return self._failure_sums[:, 0]

    @cached_property
    def failure_mean(self) -> Array:
        """The mean of z that each failure sees."""
        return self._failure_sums[:, 1:] / self._failure_sums[:, :1]

    @cached_property
    def failure_share(self) -> Array:
        """The mean weight of each failure's tied set."""
        return self.risk_sets.by_failure(self.risk_sets.slot_weights / self.risk_sets.slot_failures)

    @cached_property
    def hazard(self) -> Array:
        """Each failure's share of the baseline hazard step."""
        return self.failure_share / self.failure_total

    def failure_loglikes(self) -> Array:
        weights = self.risk_sets.failure_weights
        own = weights * (self.failure_exponents - np.log(weights))
        return own - self.failure_share * np.log(self.failure_total)

    @cached_property
    def loglike(self) -> float:
        return float(self.failure_loglikes().sum())

    def schoenfeld(self) -> Array:
        """Each failure's z minus the mean that its tied set sees on average."""
        risk_sets, mean = self.risk_sets, self.failure_mean
        if self._efron:
            mean = risk_sets.by_failure(risk_sets.by_slot(mean) / risk_sets.slot_failures[:, None])
        residuals = risk_sets.failure_z
        residuals -= mean
        return residuals

    def slot_residuals(self) -> Array:
        """Add up the weighted Schoenfeld residuals in each slot."""
        return self.risk_sets.by_slot(self.schoenfeld() * self.risk_sets.failure_weights[:, None])

    def slot_variances(self) -> "Covariances":
        """Give the variance of each slot's summed residual, were its failures independent."""
        variances = self.covariance()
        variances.packed *= self.risk_sets.slot_weights[:, None]
        return variances

    def expected(self, by_failure: Array) -> Array:
        """For each row, add up its expected weighted failures times `by_failure`."""
        return self._accumulated(by_failure * self.hazard[:, None])

    def _accumulated(self, steps: Array) -> Array:
        risk_sets = self.risk_sets
        out = self.risks.spread(risk_sets.by_slot(steps))
        if self._efron:
            out[risk_sets.failures] -= self.efron_correction(steps)
        return out

    @cached_property
    def subdistribution_sums(self) -> Array:
        """The subdistribution rows' part of each slot's total, and of its sums of z."""
        assert isinstance(self.risks, SubdistributionMatrix)
        return self.risks.later_sums(self.risk_sets.ones_and_z)

    def through_censoring(self, steps: Array, z: Array | None = None) -> Array:
        """Give each row's influence, by way of G, on the sum of risk * steps over all risk sets.

        `steps` is slots by columns. With `z`, the number of a covariate for each column, each risk
        is also multiplied by that covariate.
        """
        subdistribution = self.risk_sets.subdistribution
        assert subdistribution and isinstance(self.risks, SubdistributionMatrix)
        by_row, sums = self.risks.later_spread(steps), self.subdistribution_sums
        if z is None:
            return subdistribution.influence(by_row, steps * sums[:, :1])
        return subdistribution.influence(
            by_row * subdistribution.episodes.z[:, z], steps * sums[:, 1 + z]
        )

    def efron_correction(self, steps: Array) -> Array:
        """Give each failure's risk times what Efron's method spares it of its slot's `steps`."""
        if not self._efron:
            return np.zeros_like(steps)
        risk_sets = self.risk_sets
        missed = risk_sets.by_failure(risk_sets.by_slot((steps.T * risk_sets.tie_fraction).T))
        return (missed.T * np.exp(self.failure_exponents)).T

    def information_steps(self, left: Array, right: Array) -> Array:
        """For pairs of covariates, give each slot's share of the information."""
        risk_sets = self.risk_sets
        steps = self._sums_of_pairs(left, right) * risk_sets.by_slot(self.hazard)[:, None]
        if self._efron:
            efron_correction = self.efron_correction(self.hazard)[:, None]
            steps -= risk_sets.by_slot(
                products(risk_sets.failure_z, left, right) * efron_correction
            )
        means = products(self.failure_mean, left, right) * self.failure_share[:, None]
        return steps - risk_sets.by_slot(means)


class Covariances:
    """A covariance matrix for each slot, stored as its upper triangle."""

    def __init__(self, packed: Array, size: int) -> None:
        self.packed, self._position = packed, _triangle(size)
        self._upper = np.ravel_multi_index(np.triu_indices(size), (size, size))

    def pack(self, matrices: Array) -> Array:
        return matrices.reshape(len(matrices), self._position.size).take(self._upper, axis=1)

    def __getitem__(self, slots: Array | slice) -> Array:
        return self.unpack(take(self.packed, slots))

    def entries(self, left: Array, right: Array) -> Array:
        return self.packed[:, as_slice(self._position[left, right])]

    def unpack(self, packed: Array) -> Array:
        return packed.take(self._position, axis=-1)


def columns_at_once(rows: int) -> int:
    """Each pass pays once for its risks, so it takes as many columns as little memory allows."""
    return max(COLUMNS_AT_ONCE, NUMBERS_AT_ONCE // max(rows, 1))


def _triangle(size: int) -> Array:
    """Give each entry of a symmetric matrix its place in the upper triangle."""
    place, (left, right) = np.empty((size, size), dtype=int), np.triu_indices(size)
    place[left, right] = place[right, left] = np.arange(len(left))
    return place


def products(values: Array, left: Array, right: Array) -> Array:
    """Multiply pairs of columns."""
    out = np.empty((len(values), len(left)))
    starts = np.flatnonzero(run_starts(left) | run_starts(right - np.arange(len(right))))
    runs = list(pairwise([*starts, len(left)]))  # In each, one column times several in a row.
    for part in chunks(len(values), 2 * len(left)):
        columns = np.ascontiguousarray(values[part].T)
        block = np.empty((len(left), columns.shape[1]))
        for a, b in runs:
            np.multiply(columns[left[a]], columns[right[a] : right[a] + b - a], out=block[a:b])
        out[part] = block.T
    return out


def with_pairs(ones_and_z: Array) -> Array:
    """Give 1, z, and the upper triangle of zz', side by side."""
    return products(ones_and_z, *np.triu_indices(ones_and_z.shape[1]))
