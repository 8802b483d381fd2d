"""The covariance of a fit's coefficients, as an operator.

Code outside `fitting` never reads the matrix. It asks for products with it, so that a model with
too many coefficients for a dense matrix needs only another class with these methods.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..engine.arrays import Array, deviations, scaled_inverse


@dataclass(frozen=True)
class Covariance:
    """A covariance matrix V. Each row of `gradients`, G, is a linear function of coefficients."""

    _matrix: Array

    def times(self, gradients: Array) -> Array:
        """Return G V, the covariance of each function with each coefficient."""
        return gradients @ self._matrix

    def among(self, gradients: Array) -> Array:
        """Return G V G', the covariance matrix of the functions."""
        return self.times(gradients) @ gradients.T

    def standard_errors(self, gradients: Array) -> Array:
        """Return the square roots of the diagonal of G V G'. G may be a stack of matrices."""
        return deviations(gradients, self._matrix)

    def of(self, coefficients: Array) -> "Covariance":
        """Return the covariance of some coefficients, given by a mask or by their positions."""
        return Covariance(self._matrix[np.ix_(coefficients, coefficients)])

    def rows(self, coefficients: Array) -> Array:
        """Return the covariance of some coefficients with all of them."""
        return self._matrix[coefficients]

    def dense(self) -> Array:
        """Return V itself, for callers that need every entry."""
        return self._matrix

    @cached_property
    def precision(self) -> Array:
        """The inverse of V."""
        return scaled_inverse(self._matrix)
