"""The information on the random effects, in a form that can be inverted for any number of levels.

Let E be each row's expected number of events, and p[f] the mean of Z's rows in the risk set of
failure f. Minus the Hessian of the penalised log-likelihood in the effects is

    H = Z' diag(E) Z + diag(the penalty's curvature) - sum over f of weight[f] p[f] p[f]'.

The last sum would need a table of failures by levels. But p changes slowly, so the failures of each
stratum are pooled into windows, with one mean p for each. That sum becomes G G', where a column of
G is the levels' expected events in a window, over the square root of its number of events. In a
small fit each failure is a window, and H is exact. Otherwise the error is of second order in the
change of p within a window, and its trace is a few events in all.

With one term the first two parts are a diagonal D, and Woodbury's identity gives

    H^-1 = D^-1 + D^-1 G (1 - G' D^-1 G)^-1 G' D^-1,

at a cost that is linear in the levels. With several terms, or fewer levels than windows, H is
inverted as it stands.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dpotri

from .arrays import Array, chunks, run_starts
from .moments import Moments
from .random_effects import RandomEffects
from .risk_sets import RiskSets

Matrix: TypeAlias = Array | sparse.csr_array

MOST_LEVELS = 3000  # The size of the largest matrix that is inverted.
FEWEST_WINDOWS, MOST_WINDOWS = 8, 256  # In one stratum.
NUMBERS = 100_000  # Rows times windows, if the limits above allow it.
# With more levels than this, the strata share this many windows. A Gaussian term gets twice as
# many, since the estimate of its variance depends on them.
USUAL_TOTAL = 1000


@dataclass(frozen=True)
class LevelInformation:
    """The parts of H: Z' diag(E) Z in `squares`, G in `loadings`, and the penalty's `curvatures`.

    `squares` is only the diagonal if there is one term. `shares` is slots by windows, and is such
    that G `shares`' holds each slot's mean of Z.
    """

    squares: Array
    loadings: Matrix
    shares: sparse.csr_array
    curvatures: Array

    @classmethod
    def at(cls, point: Moments, random: RandomEffects, curvatures: Array) -> "LevelInformation":
        risk_sets, z = point.risk_sets, random.matrix
        column, counts = _windows(risk_sets, random)
        first = np.cumsum(counts) - counts
        window = first[risk_sets.stratum[risk_sets.failures]] + column
        roots = np.sqrt(np.bincount(window, point.failure_share))
        expected = point.expected(np.eye(counts.max())[column])
        by_row = expected.sum(axis=1)
        if len(roots) == counts.max():
            loadings = z.T @ expected / roots
        else:
            rows, columns = np.nonzero(expected)
            windows = first[risk_sets.stratum[rows]] + columns
            entries = expected[rows, columns] / roots[windows], (rows, windows)
            loadings = (z.T @ sparse.csr_array(entries, (len(by_row), len(roots)))).tocsr()
        if len(random.sizes) == 1:
            squares = np.bincount(z.indices, by_row * z.data**2, len(random.term))
        else:
            squares = (z.T @ (z * by_row[:, None])).toarray()
        shares = (
            point.hazard / risk_sets.by_failure(risk_sets.by_slot(point.hazard)) / roots[window]
        )
        return cls(
            squares,
            loadings,
            sparse.csr_array((shares, (risk_sets.failure_slot, window))),
            curvatures,
        )

    def with_curvatures(self, curvatures: Array) -> "LevelInformation":
        return replace(self, curvatures=curvatures)

    @cached_property
    def _factors(self) -> tuple[Array | None, Array | None, float]:
        """D or None, the inverse of the matrix that is inverted or None, and log det H."""
        loadings, (levels, windows) = self.loadings, self.loadings.shape
        if self.squares.ndim == 2 or levels <= min(windows, MOST_LEVELS):
            squares = self.squares if self.squares.ndim == 2 else np.diag(self.squares)
            matrix = squares - dense(loadings @ loadings.T)
            matrix[np.diag_indices(levels)] += self.curvatures
            return None, *_inverse_and_log_determinant(matrix)
        diagonal = self.squares + self.curvatures
        if windows > MOST_LEVELS:  # With thousands of strata too, R's sparse approximation is left.
            diagonal = diagonal - (loadings * loadings).sum(axis=1)
            return diagonal, None, float(np.log(diagonal).sum())
        inner = np.eye(windows) - dense(loadings.T @ (loadings * (1 / diagonal)[:, None]))
        inverse, log_determinant = _inverse_and_log_determinant(inner)
        return diagonal, inverse, log_determinant + float(np.log(diagonal).sum())

    @property
    def log_determinant(self) -> float:
        return self._factors[2]

    def solve(self, columns: Array) -> Array:
        """Return H^-1 times a table that has a row for each level."""
        diagonal, inverse, _ = self._factors
        if diagonal is None:
            return inverse @ columns
        scaled = columns / diagonal[:, None]
        if inverse is None:
            return scaled
        return scaled + self.loadings @ (inverse @ (self.loadings.T @ scaled)) / diagonal[:, None]

    @cached_property
    def inverse_diagonal(self) -> Array:
        diagonal, inverse, _ = self._factors
        if inverse is None:
            return 1 / np.asarray(diagonal)
        if diagonal is None:
            return np.diag(inverse)
        parts = [self.loadings[part] for part in chunks(*self.loadings.shape)]
        squares = np.concatenate([(dense(part) * (part @ inverse)).sum(axis=1) for part in parts])
        return (1 + squares / diagonal) / diagonal

    def inverse_within_rows(self, levels: Array) -> Array:
        """Return the block of H^-1 for each row of `levels`, which has one level of each term."""
        inverse = self._factors[1]
        if levels.shape[1] == 1 or inverse is None:
            return self.inverse_diagonal[levels][:, :, None]
        return inverse[levels[:, :, None], levels[:, None]]


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _inverse_and_log_determinant(matrix: Array) -> tuple[Array, float]:
    factor, failed = dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The information on the random effects is singular.")
    lower = dpotri(factor, lower=True)[0]
    return lower + np.tril(lower, -1).T, 2 * float(np.log(np.diag(factor)).sum())


def _windows(risk_sets: RiskSets, random: RandomEffects) -> tuple[Array, Array]:
    """Return each failure's window within its stratum, and the number of windows in each stratum.

    The windows shorten towards the end, where the risk sets change fastest.
    """
    stratum = risk_sets.stratum[risk_sets.failures]
    failures = np.bincount(stratum, minlength=len(risk_sets.centre))
    most = int(np.clip(NUMBERS // len(risk_sets), FEWEST_WINDOWS, MOST_WINDOWS))
    if len(random.term) > (shared := USUAL_TOTAL * (1 if random.gamma else 2)):
        most = int(np.clip(shared // np.count_nonzero(failures), 1, most))
    rank, total = (
        np.arange(len(stratum)) - (np.cumsum(failures) - failures)[stratum],
        failures[stratum],
    )
    place = np.where(total <= most, rank, (most * (1 - np.sqrt(1 - rank / total))).astype(int))
    window = np.cumsum(run_starts(place) | run_starts(stratum)) - 1
    counts = np.bincount(stratum[run_starts(window)], minlength=len(failures))
    return window - (np.cumsum(counts) - counts)[stratum], counts
