"""Random effects on the log hazard: which rows have them, and how they are distributed.

A row's log hazard gains Z b, where b holds an effect for each level of each random term. With theta
the variance of a level's term, the effects are found by maximising the log partial likelihood less

    sum of b^2 / (2 theta)               if they are Gaussian,
    sum of (exp(b) - 1 - b) / theta      if exp(b) is gamma, with mean 1.

For the gamma that maximum, plus a function of theta alone, is the exact marginal likelihood
(Therneau, Grambsch and Pankratz, JCGS 12, 156-175, 2003). If a level has D events, and would expect
A if its effect were 0, it contributes

    m(theta, A) = sum over j < D of log(1 + j theta) - (1 / theta + D) log(1 + theta A),

and the function that is added is the sum of m(theta, D) + D.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .arrays import Array
from .risk_sets import RiskSets

LONGEST_STEP = 2.0  # In a log hazard.


def level_matrix(levels: Array, multipliers: Array, count: int) -> sparse.csr_array:
    """Return Z with `count` columns, from each row's levels and multipliers as rows by terms."""
    starts = np.arange(0, levels.size + 1, levels.shape[1])
    return sparse.csr_array((multipliers.ravel(), levels.ravel(), starts), (len(levels), count))


@dataclass(frozen=True)
class RandomEffects:
    """The sparse `matrix` Z, of rows by levels, and the `term` that each level belongs to.

    `events` is each level's number of events, each counted as the square of its entry in Z.
    """

    matrix: sparse.csr_array
    term: Array
    events: Array
    gamma: bool

    @classmethod
    def of(
        cls, risk_sets: RiskSets, groups: Array, slopes: Array, sizes: list[int], gamma: bool
    ) -> "RandomEffects":
        """Make Z from each row's level and multiplier in each term, as rows by terms."""
        term, order = np.repeat(np.arange(len(sizes)), sizes), risk_sets.order
        levels, slopes = groups[order] + np.cumsum([0, *sizes[:-1]]), slopes[order]
        matrix = level_matrix(levels, slopes, len(term))
        squares = slopes[risk_sets.failures] ** 2 * risk_sets.failure_weights[:, None]
        events = np.bincount(levels[risk_sets.failures].ravel(), squares.ravel(), len(term))
        return cls(matrix, term, events, gamma)

    @cached_property
    def sizes(self) -> Array:
        """The number of levels of each term."""
        return np.bincount(self.term)

    @cached_property
    def mean_squares(self) -> Array:
        """The mean square of each term's multiplier, which is 1 for an intercept."""
        return (self.matrix.data.reshape(-1, len(self.sizes)) ** 2).mean(axis=0)

    @cached_property
    def units(self) -> Array:
        """For each term, about the variance that equals the sampling variance of one effect."""
        return self.sizes / np.maximum(np.bincount(self.term, self.events), self.mean_squares)

    def penalties(self, effects: Array, variances: Array) -> Array:
        """Return the penalty on each effect."""
        return (np.expm1(effects) - effects if self.gamma else effects**2 / 2) / variances[
            self.term
        ]

    def slopes(self, effects: Array, variances: Array) -> Array:
        """Return the first derivative of each effect's penalty."""
        return (np.expm1(effects) if self.gamma else effects) / variances[self.term]

    def curvatures(self, effects: Array, variances: Array) -> Array:
        """Return the second derivative of each effect's penalty."""
        return (np.exp(effects) if self.gamma else 1) / variances[self.term]

    def tempered(self, step: Array) -> Array:
        """Return a Newton step in the effects, corrected for the curvature of the exponential.

        A level with D events, where E are expected, has the step D / E - 1, and needs log(D / E).
        """
        if len(self.sizes) == 1 and (self.matrix.data == 1).all():
            return np.log1p(np.maximum(step, np.expm1(-LONGEST_STEP)))
        longest = LONGEST_STEP / np.sqrt(self.mean_squares)[self.term]
        return np.clip(step, -longest, longest)

    @cached_property
    def _exceeding(self) -> Array:
        """The number of levels that have more than 0, 1, 2, ... events."""
        return len(self.term) - np.cumsum(np.bincount(np.round(self.events).astype(int)))

    def gamma_constant(self, variance: float) -> float:
        """Return the sum of m(theta, D) + D."""
        steps, events = np.arange(len(self._exceeding)), self.events
        rest = events - (1 / variance + events) * np.log1p(variance * events)
        return float(self._exceeding @ np.log1p(variance * steps) + rest.sum())

    def gamma_score(self, variance: float, expected: Array) -> float:
        """Return the derivative in theta of the sum of m(theta, A), where A is `expected`."""
        steps, x = np.arange(len(self._exceeding)), variance * expected
        rest = (np.log1p(x) - x / (1 + x)) / variance**2 - self.events * expected / (1 + x)
        return float(self._exceeding @ (steps / (1 + variance * steps)) + rest.sum())
