"""The partial likelihood with its score and information."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array, as_slice, chunks, take
from .basis import Design
from .moments import COLUMNS_AT_ONCE, Moments, columns_at_once, products, with_pairs
from .risk_sets import RiskSets

FEW_COVARIATES = 6  # Up to this many, summing all their products costs less than a second pass.


@dataclass(frozen=True)
class Likelihood:
    """The partial likelihood of `design` on `risk_sets`.

    A positive `risk_tolerance` makes it approximate: typical rows' risks may have that relative
    error. An approximate likelihood is used only to find starting values, and is never reported.
    """

    risk_sets: RiskSets
    design: Design
    efron: bool = True
    direct: bool = False
    risk_tolerance: float = 0

    def at(self, params: Array, pairs: Array | None = None) -> "Point":
        """Evaluate the likelihood at `params`. Pass `pairs()` if the information will be needed."""
        return Point(self, params, pairs)

    @property
    def can_be_thinned(self) -> bool:
        """Whether a sample of the rows has a likelihood of the same kind."""
        return True

    def conditional(self, params: Array) -> "Likelihood":
        """Return the partial likelihood with any random effects held at their best for `params`."""
        return self

    def typical_information(self) -> Array:
        """Return a diagonal matrix of about the information's size, without summing over rows."""
        design, risk_sets = self.design, self.risk_sets
        sizes = risk_sets.episodes.spread[design.covariate] * design.basis.heights[design.function]
        return np.diag(sizes**2 * risk_sets.slot_weights.sum())

    def pairs(self) -> Array | None:
        """Return the table of the covariates' products, or None if it would not save time.

        With that table, one pass over the rows gives the information as well as the score.
        """
        pays = self.design.basis.varies.any() and self.design.n_covariates <= FEW_COVARIATES
        return with_pairs(self.risk_sets.ones_and_z) if pays else None


class Point(Moments):
    """The likelihood evaluated at `params`. Each quantity is computed when it is first needed."""

    def __init__(self, likelihood: Likelihood, params: Array, pairs: Array | None) -> None:
        design = likelihood.design
        coefficients = design.coefficients(params)
        super().__init__(
            likelihood.risk_sets,
            design.basis,
            coefficients,
            likelihood.efron,
            likelihood.direct,
            likelihood.risk_tolerance,
            pairs,
        )
        self.design, self.params = design, params

    @cached_property
    def failure_functions(self) -> Array:
        """The values of the functions of time at each failure."""
        return take(self.design.basis.values, as_slice(self.risk_sets.failure_time))

    @cached_property
    def score(self) -> Array:
        residuals = self.schoenfeld()
        residuals *= self.risk_sets.failure_weights[:, None]
        return (self.failure_functions.T @ residuals)[self.design.function, self.design.covariate]

    @cached_property
    def information(self) -> Array:
        information = self.second_moments - self._over_failures(
            self.failure_mean, self.failure_share
        )
        return (information + information.T) / 2

    @property
    def curvature(self) -> Array:
        """Minus the Hessian of `loglike`. It is `information`, unless variances were estimated."""
        return self.information

    def lost_information(self, design: Design) -> Array | float:
        """Return the information on `design` that is used up in estimating any random effects."""
        return 0.0

    def _over_failures(self, z: Array, weights: Array) -> Array:
        """Add up weight * B' z z' B over the failures, where beta(t) = B params."""
        function, covariate = self.design.function, self.design.covariate
        out = np.zeros((len(function), len(function)))
        for part in chunks(len(z), min(2 * len(function), 100)):
            terms = self.failure_functions[part].T[function] * z[part].T[covariate]
            out += (terms * weights[part]) @ terms.T
        return out

    @cached_property
    def second_moments(self) -> Array:
        """The information before the outer products of the risk-set means are subtracted.

        It needs a sum over the rows for each pair of functions of time, or for each pair of
        covariates, whichever are fewer. It never needs one for each pair of coefficients.
        """
        functions = self.failure_functions
        left, right = self.design.basis.overlapping
        covariates = np.triu_indices(self.design.n_covariates)
        if self._pairs is not None or len(covariates[0]) < len(left):
            times, steps = self.risk_sets.slots.time, self.risk_sets.by_slot(self.hazard)
            out = in_coefficients(
                self.design, times, self._sums_of_pairs, *covariates, weights=steps
            )
            if self._efron:
                out -= self._over_failures(
                    self.risk_sets.failure_z, self.efron_correction(self.hazard)
                )
            return out
        out = np.zeros((len(self.design), len(self.design)))
        for batch in chunks(len(left), 1, COLUMNS_AT_ONCE):
            steps = products(functions, left[batch], right[batch])
            steps *= self.hazard[:, None]
            out += self._weighted_squares(self._accumulated(steps), left[batch], right[batch])
        return out

    def _weighted_squares(self, weights: Array, left: Array, right: Array) -> Array:
        design = self.design
        users = [np.flatnonzero(design.function == f) for f in range(design.basis.values.shape[1])]
        blocks = [
            np.zeros((len(users[f]), len(users[g]))) for f, g in zip(left, right, strict=True)
        ]
        for part in chunks(len(weights), 24):
            z, pair_weights = self.risk_sets.z[part].T, np.ascontiguousarray(weights[part].T)
            columns = [z[design.covariate[params]] for params in users]
            for block, weight, f, g in zip(blocks, pair_weights, left, right, strict=True):
                block += columns[f] @ (columns[g] * weight).T
        out = np.zeros((len(design), len(design)))
        for block, f, g in zip(blocks, left, right, strict=True):
            out[np.ix_(users[f], users[g])], out[np.ix_(users[g], users[f])] = block, block.T
        return out

    def martingale_residuals(self) -> Array:
        """Return each row's observed minus expected number of failures, times its weight."""
        risk_sets = self.risk_sets
        residuals = -self.expected(np.ones((len(risk_sets.failures), 1)))[:, 0]
        residuals[risk_sets.failures] += risk_sets.failure_weights
        return residuals

    def score_residuals(self, design: Design | None = None) -> Array:
        """Return each row's weighted contribution to the score, with a column for each coefficient.

        If `design` is given, the score is for its coefficients.
        """
        risk_sets, design = self.risk_sets, self.design if design is None else design
        at_failures = take(design.basis.values, as_slice(risk_sets.failure_time))
        observed = self.schoenfeld() * risk_sets.failure_weights[:, None]
        out = np.empty((len(risk_sets), len(design)))
        for batch in chunks(len(design), 2, COLUMNS_AT_ONCE):
            function, covariate = design.function[batch], design.covariate[batch]
            distinct, position = np.unique(function, return_inverse=True)
            functions = at_failures[:, function]
            means = functions * self.failure_mean[:, covariate]
            expected = self.expected(np.hstack([at_failures[:, distinct], means]))
            out[:, batch] = expected[:, len(distinct) :]
            out[:, batch] -= expected[:, position] * risk_sets.z[:, covariate]
            out[risk_sets.failures, batch] += functions * observed[:, covariate]
            if risk_sets.subdistribution:  # The censoring weights are estimates too.
                steps, centred = (
                    risk_sets.by_slot(a * self.hazard[:, None]) for a in (functions, means)
                )
                out[:, batch] += self.through_censoring(centred) - self.through_censoring(
                    steps, covariate
                )
        return out


def in_coefficients(
    design: Design,
    times: Array,
    steps_of: Callable[[Array, Array], Array],
    left: Array,
    right: Array,
    weights: Array | None = None,
) -> Array:
    """Add up B' M B over `times`, where beta(t) = B params and M is a matrix for each time.

    `steps_of` gives the entries of M for some pairs of covariates. Those other than `left` and
    `right` are taken as 0. Any `weights` multiply M.
    """
    values, out = design.basis.values, np.zeros((len(design), len(design)))
    first, second = design.basis.overlapping
    for batch in chunks(len(left), 1, columns_at_once(4 * len(times))):
        steps = steps_of(left[batch], right[batch])
        sums = np.zeros((values.shape[1], values.shape[1], steps.shape[1]))
        for part in chunks(len(times), len(first)):
            functions = take(values, times[part]).T.copy()
            weighted = functions if weights is None else functions * weights[part]
            sums[first, second] += (functions[first] * weighted[second]) @ steps[part]
        sums[second, first] = sums[first, second]
        place = np.full((design.n_covariates,) * 2, -1)
        place[left[batch], right[batch]] = place[right[batch], left[batch]] = range(steps.shape[1])
        place = place[np.ix_(design.covariate, design.covariate)]
        rows, columns = np.nonzero(place >= 0)
        out[rows, columns] = sums[
            design.function[rows], design.function[columns], place[rows, columns]
        ]
    return out
