"""Quadratic penalties on terms, and the choice of their weights.

A penalised fit maximises the log-likelihood minus b' P b / 2, where P adds up each penalty's matrix
times its weight. A weight is fixed, or set to leave a given number of effective degrees of freedom,
or chosen by Laplace's approximation to the marginal likelihood.

Weights are chosen on the quadratic approximation b' target - b' I b / 2 to the log-likelihood,
where I is the information. There the estimate for any P is (I + P)^-1 target, and a term's
effective degrees of freedom are the sum of its part of the diagonal of (I + P)^-1 I.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq, minimize

from .arrays import Array, scaled_inverse
from .newton import TOLERANCE, Maximum

NULL_SPACE = 2  # No penalty leaves more than a straight line free.
LOG_RANGE = (-12.0, 14.0)  # About the log weight that makes penalty and information equal in size.
LOG_RANGE_FOR_DF = (-25.0, 25.0)
MOST_ROUNDS = 70
# While the weights are still moving, one Newton step for each choice of them is enough.
LOOSE_TOLERANCE, MOST_LOOSE_ROUNDS = 0.03, 20


@dataclass(frozen=True)
class Penalty:
    """The penalty on one basis: `weight` times b' `matrix` b / 2.

    With no `weight`, it is set to leave `df` effective degrees of freedom. With neither, it is
    chosen from the data.
    """

    matrix: Array
    weight: float | None = None
    df: float | None = None

    @property
    def is_estimated(self) -> bool:
        return self.weight is None and self.df is None

    def restricted(self, columns: list[int]) -> "Penalty":
        """Return the penalty on these columns alone. Each column left out lowers `df` by one."""
        df = self.df and self.df - (len(self.matrix) - len(columns))
        return replace(self, matrix=self.matrix[np.ix_(columns, columns)], df=df)

    def eigenvalues(self) -> Array:
        """Return the eigenvalues in increasing order, with exact zeros for the null space."""
        used = np.diag(self.matrix) > 0
        scale = np.sqrt(np.diag(self.matrix)[used])
        scaled = np.linalg.eigvalsh(self.matrix[np.ix_(used, used)] / np.outer(scale, scale))
        rank = max((scaled > 1e-13).sum(), used.sum() - NULL_SPACE)
        values = np.linalg.eigvalsh(self.matrix)
        penalised = np.arange(len(values)) >= len(values) - rank
        return np.maximum(values, 1e-16 * values[-1]) * penalised


@dataclass(frozen=True)
class PenalisedTerm:
    """The `positions` of a term's coefficients, with an axis for each basis that it multiplies.

    `penalties` holds those of the penalised axes. Each applies along its axis at every place on
    the others, so a curve times a step function has the same penalty in each period.
    """

    positions: Array
    penalties: dict[int, Penalty]

    def matrix(self, axis: int) -> Array:
        before, after = self._beside(axis)
        return np.kron(np.kron(np.eye(before), self.penalties[axis].matrix), np.eye(after))

    def eigenvalues(self, axis: int) -> Array:
        """Return the eigenvalues of `matrix(axis)`.

        All axes have the same eigenvectors, and list them in the same order.
        """
        before, after = self._beside(axis)
        return np.tile(np.repeat(self.penalties[axis].eigenvalues(), after), before)

    def _beside(self, axis: int) -> tuple[int, int]:
        return math.prod(self.positions.shape[:axis]), math.prod(self.positions.shape[axis + 1 :])


class Smoother:
    """The weights (smoothing parameters) of some terms' penalties, which `update` chooses.

    Each weight is relative to the one that makes its penalty as large as `information`.
    """

    def __init__(self, terms: Sequence[PenalisedTerm], information: Array) -> None:
        self._size = len(information)
        self._positions: list[Array] = []
        self._matrices: list[Array] = []
        self._spectra: list[tuple[list[int], Array]] = []
        self._estimated: list[int] = []
        self._target_df: dict[int, float] = {}
        for term in terms:
            self._add(term, np.diag(information))
        self._log_weights = np.zeros(len(self._matrices))

    def _add(self, term: PenalisedTerm, information: Array) -> None:
        positions, numbers, eigenvalues = term.positions.ravel(), [], []
        for axis, penalty in term.penalties.items():
            matrix, number, unit = term.matrix(axis), len(self._matrices), penalty.weight
            if unit is None:
                unit = max(information[positions][np.diag(matrix) > 0].sum(), 1e-100)
                unit /= np.trace(matrix)
            if penalty.is_estimated:
                self._estimated.append(number)
            elif penalty.df is not None:
                self._target_df[number] = penalty.df * len(positions) / len(penalty.matrix)
            self._positions.append(positions)
            self._matrices.append(unit * matrix)
            numbers.append(number)
            eigenvalues.append(unit * term.eigenvalues(axis))
        spectrum = np.array(eigenvalues)
        self._spectra.append((numbers, spectrum[:, spectrum.any(axis=0)]))

    @property
    def penalty(self) -> Array:
        """The total penalty matrix, over all the coefficients."""
        total = np.zeros((self._size, self._size))
        for positions, matrix, log in zip(
            self._positions, self._matrices, self._log_weights, strict=True
        ):
            total[np.ix_(positions, positions)] += np.exp(log) * matrix
        return total

    def update(self, information: Array, target: Array, design_effect: float) -> Array:
        """Choose the weights under the quadratic approximation, and return the penalised estimate.

        `design_effect` is the ratio of the score's variance to the information.
        """
        for number, df in self._target_df.items():
            self._match_df(number, df, information)
        if self._estimated:
            self._log_weights[self._estimated] = minimize(
                self._criterion,
                self._log_weights[self._estimated],
                (information, target, design_effect),
                jac=True,
                bounds=[LOG_RANGE] * len(self._estimated),
                options={"ftol": 1e-15, "gtol": 1e-9},
            ).x
        return scaled_inverse(information + self.penalty) @ target

    def undersmooth(self, factor: float) -> None:
        """Divide the estimated weights by `factor`, for less bias and more variance."""
        self._log_weights[self._estimated] -= np.log(factor)

    def _match_df(self, number: int, df: float, information: Array) -> None:
        """Set the weight of one penalty so that its term has `df` effective degrees of freedom."""
        positions = self._positions[number]

        def excess(log_weight: float) -> float:
            self._log_weights[number] = log_weight
            penalty = self.penalty
            df_lost = (scaled_inverse(information + penalty) * penalty)[positions].sum()
            return len(positions) - df_lost - df

        # If no weight gives that many, the nearer end of the range is kept.
        lightest, heaviest = LOG_RANGE_FOR_DF
        if excess(lightest) > 0 and excess(heaviest) < 0:
            excess(brentq(excess, lightest, heaviest, xtol=1e-10))

    def _criterion(
        self, log_weights: Array, information: Array, target: Array, design_effect: float
    ) -> tuple[float, Array]:
        """Return minus twice the log marginal likelihood by Laplace's method, and its gradient:

        log det(I + P) - log det+(P) - target' (I + P)^-1 target / design_effect,

        where det+ is the product of the eigenvalues that are not 0.
        """
        self._log_weights[self._estimated] = log_weights
        weights, curvature = np.exp(self._log_weights), information + self.penalty
        inverse = scaled_inverse(curvature)
        params = inverse @ target
        value = np.linalg.slogdet(curvature)[1] - params @ target / design_effect
        squares = inverse + np.outer(params, params) / design_effect
        pairs = zip(self._positions, self._matrices, strict=True)
        gradient = weights * [
            (matrix * squares[np.ix_(positions, positions)]).sum() for positions, matrix in pairs
        ]
        for numbers, spectrum in self._spectra:
            eigenvalues = weights[numbers] @ spectrum
            value -= np.log(eigenvalues).sum()
            gradient[numbers] -= weights[numbers] * (spectrum / eigenvalues).sum(axis=1)
        return float(value), gradient[self._estimated]


def maximise_smoothly(
    maximise: Callable[[Array | None, Array, float], Maximum],
    terms: Sequence[PenalisedTerm],
    information: Array,
    design_effect_at: Callable[[Maximum, Array], float],
    exact: bool = True,
) -> tuple[Maximum, Array]:
    """Alternate between fitting and choosing weights. Return the fit and its total penalty matrix.

    `maximise` takes starting values, a penalty and a tolerance. `information` need only be of the
    right order of magnitude. `design_effect_at` returns the ratio of the score's variance to the
    information, which is 1 without clusters or sampling weights. A fit that is not `exact` is good
    enough to compare with others: it stops when the estimates move by less than a twentieth of a
    standard error.
    """
    smoother, start, iterations = Smoother(terms, information), None, 0
    if all(part.weight is not None for term in terms for part in term.penalties.values()):
        return maximise(None, smoother.penalty, TOLERANCE), smoother.penalty
    tolerance = LOOSE_TOLERANCE
    for number in range(MOST_ROUNDS):
        penalty = smoother.penalty
        maximum = maximise(start, penalty, tolerance)
        iterations += max(maximum.iterations, maximum.converged)
        if not maximum.converged:
            break
        target = (maximum.information + penalty) @ maximum.params
        design_effect, last = design_effect_at(maximum, penalty), start
        start = smoother.update(maximum.information, target, design_effect)
        # A loose fit is one step from where its information was computed, so that step counts.
        move = start - (maximum.params if tolerance == TOLERANCE or last is None else last)
        squared_move = move @ maximum.information @ move / design_effect
        if tolerance == TOLERANCE and squared_move < 1e-11:
            break
        if last is not None and not exact and squared_move < 2e-3:
            break
        if (last is not None and squared_move < 1e-6) or number >= MOST_LOOSE_ROUNDS:
            tolerance = TOLERANCE
    else:
        maximum = replace(maximum, converged=False)
    return replace(maximum, iterations=iterations), penalty
