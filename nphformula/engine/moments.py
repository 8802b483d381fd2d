"""The means and covariances of the risk sets, and the hazard increments, at a given beta(t)."""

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
    """The moments of the risk sets at beta(t) = `basis.values @ coefficients`.

    With `efron`, each of a set of tied failures is compared with a risk set from which a growing
    fraction of that set has been removed. `mean` and `covariance` always use the whole risk set. If
    `pairs` is the table of products from `with_pairs`, one pass over the rows gives all the
    moments.
    """

    def __init__(
        self,
        risk_sets: RiskSets,
        basis: Basis,
        coefficients: Array,
        efron: bool,
        direct: bool,
        risk_tolerance: float = 0,
        pairs: Array | None = None,
    ) -> None:
        self.risk_sets, self.basis, self.coefficients = risk_sets, basis, coefficients
        self.risks: RiskMatrix | SubdistributionMatrix = (
            SubdistributionMatrix(
                risk_sets.episodes,
                risk_sets.subdistribution,
                basis,
                coefficients,
                direct,
                risk_tolerance,
            )
            if risk_sets.subdistribution
            else RiskMatrix(
                risk_sets.episodes, basis, coefficients, direct, risk_tolerance=risk_tolerance
            )
        )
        self._efron = efron and risk_sets.has_ties
        self._pairs = pairs

    def beta(self, times: Array) -> Array:
        """Return beta(t) at the failure times with these indices."""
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
        """The total risk in each slot's risk set."""
        return self._sums[:, 0]

    @cached_property
    def mean(self) -> Array:
        """The risk-weighted mean of z in each slot's risk set."""
        return self._sums[:, 1:] / self._sums[:, :1]

    def covariance(self) -> "Covariances":
        """Return the risk-weighted covariance of z in each slot's risk set."""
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
        removed = self.removed_by_ties(take(risk_sets.ones_and_z, risk_sets.failures))
        return risk_sets.by_failure(self._sums) - removed

    def removed_by_ties(self, values: Array) -> Array:
        """Return what Efron's method takes from each failure's sum of risk times some columns.

        `values` holds those columns for the failing rows.
        """
        risk_sets, failing = self.risk_sets, values * np.exp(self.failure_exponents)[:, None]
        return risk_sets.tie_fraction[:, None] * risk_sets.by_failure(risk_sets.by_slot(failing))

    @property
    def failure_total(self) -> Array:
        """The total risk in each failure's risk set, after any correction for ties."""
        return self._failure_sums[:, 0]

    @cached_property
    def failure_mean(self) -> Array:
        """The mean of z in each failure's risk set, after any correction for ties."""
        return self._failure_sums[:, 1:] / self._failure_sums[:, :1]

    @cached_property
    def failure_share(self) -> Array:
        """For each failure, the mean weight of the failures tied with it, itself included."""
        return self.risk_sets.by_failure(self.risk_sets.slot_weights / self.risk_sets.slot_failures)

    @cached_property
    def hazard(self) -> Array:
        """Each failure's contribution to the increment of the baseline hazard."""
        return self.failure_share / self.failure_total

    def failure_loglikes(self) -> Array:
        """Return each failure's contribution to the log partial likelihood."""
        weights = self.risk_sets.failure_weights
        numerators = weights * (self.failure_exponents - np.log(weights))
        return numerators - self.failure_share * np.log(self.failure_total)

    @cached_property
    def loglike(self) -> float:
        return float(self.failure_loglikes().sum())

    def schoenfeld(self) -> Array:
        """Return the Schoenfeld residuals: each failure's z minus the mean of its risk set.

        With Efron's method, that mean is averaged over the tied failures.
        """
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
        """Return the variance of each slot's total residual, taking its failures as independent."""
        variances = self.covariance()
        variances.packed *= self.risk_sets.slot_weights[:, None]
        return variances

    def expected(self, by_failure: Array) -> Array:
        """For each row, sum over time its expected weighted failures times a function of time.

        `by_failure` holds the values of one or more such functions at each failure.
        """
        return self._accumulated(by_failure * self.hazard[:, None])

    def _accumulated(self, steps: Array) -> Array:
        risk_sets = self.risk_sets
        out = self.risks.spread(risk_sets.by_slot(steps))
        if self._efron:
            out[risk_sets.failures] -= self.efron_correction(steps)
        return out

    def through_censoring(self, steps: Array, z: Array | None = None) -> Array:
        """Return each row's influence, through the censoring weights, on a sum over all risk sets.

        The sum is of risk times `steps`, which has a row for each slot. If `z` gives the index of a
        covariate for each column of `steps`, each risk is also multiplied by that covariate.
        """
        assert isinstance(self.risks, SubdistributionMatrix)
        out = np.zeros((len(self.risk_sets), steps.shape[1]))
        for number, group in enumerate(self.risk_sets.subdistribution):
            factors = np.ones((len(group.rows), 1)) if z is None else group.episodes.z[:, z]
            by_row = self.risks.competing_spread(number, steps) * factors
            by_slot = self.risks.competing_sums(number, factors) * steps
            out[group.members] = group.influence(by_row, by_slot)
        return out

    def efron_correction(self, steps: Array) -> Array:
        """Return the amount by which Efron's method reduces each failing row's risk times `steps`.

        `steps` has a row for each failure. A row that fails is only partly at risk for the failures
        tied with it, so it accumulates only part of their steps.
        """
        if not self._efron:
            return np.zeros_like(steps)
        risk_sets = self.risk_sets
        missed = risk_sets.by_failure(risk_sets.by_slot((steps.T * risk_sets.tie_fraction).T))
        return (missed.T * np.exp(self.failure_exponents)).T

    def information_steps(self, left: Array, right: Array) -> Array:
        """Return each slot's contribution to the information, for these pairs of covariates."""
        risk_sets = self.risk_sets
        steps = self._sums_of_pairs(left, right) * risk_sets.by_slot(self.hazard)[:, None]
        if self._efron:
            correction = self.efron_correction(self.hazard)[:, None]
            steps -= risk_sets.by_slot(products(risk_sets.failure_z, left, right) * correction)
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
        """Return the entries for these pairs of covariates, with a row for each slot."""
        return self.packed[:, as_slice(self._position[left, right])]

    def unpack(self, packed: Array) -> Array:
        return packed.take(self._position, axis=-1)


def columns_at_once(rows: int) -> int:
    """Return how many columns to sum in one pass over this many `rows`.

    Each pass computes the risks again, so it takes as many columns as a modest memory allows.
    """
    return max(COLUMNS_AT_ONCE, NUMBERS_AT_ONCE // max(rows, 1))


def _triangle(size: int) -> Array:
    """Return the position of each entry of a symmetric matrix in its packed upper triangle."""
    place, (left, right) = np.empty((size, size), dtype=int), np.triu_indices(size)
    place[left, right] = place[right, left] = np.arange(len(left))
    return place


def products(values: Array, left: Array, right: Array) -> Array:
    """Return the product of columns `left[j]` and `right[j]` of `values`, for each j."""
    out = np.empty((len(values), len(left)))
    starts = np.flatnonzero(run_starts(left) | run_starts(right - np.arange(len(right))))
    runs = list(pairwise([*starts, len(left)]))  # Each run is one column times adjacent ones.
    for part in chunks(len(values), 2 * len(left)):
        columns = np.ascontiguousarray(values[part].T)
        block = np.empty((len(left), columns.shape[1]))
        for a, b in runs:
            np.multiply(columns[left[a]], columns[right[a] : right[a] + b - a], out=block[a:b])
        out[part] = block.T
    return out


def with_pairs(ones_and_z: Array) -> Array:
    """Return a table whose columns are 1, z, and the upper triangle of zz'."""
    return products(ones_and_z, *np.triu_indices(ones_and_z.shape[1]))
