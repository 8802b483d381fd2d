"""Estimate the variances of random effects, and profile the likelihood in each.

A gamma variance maximises the exact marginal likelihood. A Gaussian one solves the equation of
restricted maximum likelihood (REML) under Laplace's approximation, which also chooses the smoothing
parameters. With v the effects' variances from the inverse of the penalised information, its score
is the sum over the term's levels of

    (b^2 + v - theta) / (2 theta^2).

Each round maximises over the effects and coefficients, and then proposes the variances that would
be best if the evidence on each level stayed as it is. For the gamma that evidence is the level's
expected number of events. For the Gaussian it is an information a = 1 / v - 1 / theta and a score
b / v. The proposal is the variance itself just where the score is 0, and Anderson's method
extrapolates to that point. All this is done on the scale u = log(1 + theta / unit), on which the
likelihood is nearly quadratic, and which reaches 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.interpolate import CubicHermiteSpline, CubicSpline
from scipy.optimize import brentq

from .arrays import Array, scaled_inverse
from .frailty import ConditionalPoint, FrailtyLikelihood, ProfilePoint
from .likelihood import Likelihood
from .threads import one_blas_thread

FLOOR = 1e-8  # The u that stands for a variance of 0, at which the penalty would be infinite.
NEGLIGIBLE = 1e-5  # An estimate of u below this is 0.
LARGEST_VARIANCE = 100.0  # Of the log hazard. The search goes no further.
TOLERANCES = (1e-6, 1e-4)  # In u, for a small fit and a large one. The last step is taken.
# For each row, the change in the log hazards after which REML needs the Hessian afresh. In a large
# cohort the levels' errors average out.
STALE = 2e-8
REDUCTION = 3e-3  # Of the gain, in the search for the effects while the variances still move.
MOST_ROUNDS = 60
ROUGH_ROUNDS = 2  # The first rounds, which may use a rough Hessian.
FINEST_SPACING = 0.06  # In u, between the points of a profile near 0, where it bends most.
DEEPEST = 20.0  # The deviance to which a profile is followed. Its chi-squared tail is 8e-6.
UNDERFLOW = 1500.0  # The deviance beyond which a p-value is 0.


@dataclass(frozen=True)
class VarianceProfile:
    """The profile `deviance` of a variance, with its `slope`, at `points` on the scale of u."""

    unit: float
    points: Array
    deviance: Array
    slope: Array

    @property
    def pvalue(self) -> float:
        """The test of a variance of 0. That is on the boundary, so chi-squared's tail is halved."""
        return float(stats.chi2.sf(self.deviance[0], 1) / 2)

    def limits(self, variance: float, alpha: float) -> tuple[float, float]:
        """Return the ends of the interval about the estimate, `variance`."""
        curve = CubicHermiteSpline(self.points, self.deviance, self.slope)
        roots = self.unit * np.expm1(curve.solve(stats.chi2.isf(alpha, 1), extrapolate=False))
        return roots[roots < variance].max(initial=0), roots[roots > variance].min(initial=np.inf)


class VarianceSearch:
    """The present variances, in `likelihood`, with the `mode` at them.

    The coefficients have the quadratic `penalty`, or are held fixed if that is None.
    """

    def __init__(self, likelihood: FrailtyLikelihood, params: Array, penalty: Array | None) -> None:
        self.likelihood, self.penalty, self._random = likelihood, penalty, likelihood.random
        self._units, self.evaluations = self._random.units, 0
        self._highest = np.log1p(LARGEST_VARIANCE / self._random.mean_squares / self._units)
        start = ConditionalPoint(likelihood, params, likelihood.effects, None)
        self.mode = likelihood.mode(start, None, penalty, REDUCTION)

    @property
    def position(self) -> Array:
        return np.log1p(self.likelihood.variances / self._units)

    @property
    def at_largest(self) -> Array:
        return self.position > self._highest - NEGLIGIBLE

    def set_penalty(self, penalty: Array) -> None:
        if self.penalty is not None and not np.array_equal(penalty, self.penalty):
            self.penalty = penalty
            self.mode = self.likelihood.mode(self.mode.point, None, penalty, REDUCTION)

    def _move(self, position: Array, reduction: float = REDUCTION) -> None:
        moved = np.abs(position - self.position) > 1e-14  # Fixed variances stay as they were given.
        variances = np.where(moved, self._units * np.expm1(position), self.likelihood.variances)
        if (position[moved] == FLOOR).any():  # The penalty then dwarfs any gain that matters.
            reduction = 0
        self.likelihood = replace(self.likelihood, variances=variances)
        self.mode = self.likelihood.mode(
            self.mode.point, self.mode.hessian, self.penalty, reduction
        )
        self.evaluations += self.mode.evaluations

    def _scores(self, rough: bool = False) -> list[Callable[[float], float]]:
        """Return each term's score as a function of its variance, at the present evidence."""
        random, effects, variances = self._random, self.mode.effects, self.likelihood.variances
        if random.gamma:
            expected = random.events * np.exp(-effects) + np.expm1(-effects) / variances[0]
            return [lambda variance: random.gamma_score(variance, np.maximum(expected, 0))]
        point, likelihood, hessian = self.mode.point, self.likelihood, self.mode.hessian
        distance = likelihood.distance(point, hessian)
        if distance > STALE * len(likelihood.risk_sets) or (hessian.rough and not rough):
            self.mode = replace(self.mode, hessian=likelihood.hessian(point, self.penalty, rough))
        spread = self.mode.hessian.effect_variances()
        information, score = (
            np.maximum(1 / spread - 1 / variances[random.term], 0),
            effects / spread,
        )

        def of_term(levels: Array) -> Callable[[float], float]:
            a, squares = information[levels], score[levels] ** 2
            return lambda theta: (
                float(((squares / (1 + a * theta) - a) / (1 + a * theta)).sum()) / 2
            )

        return [of_term(random.term == term) for term in range(len(variances))]

    def _proposal(self, free: Array, rough: bool) -> Array:
        proposal = self.position
        for term, score in enumerate(self._scores(rough)):
            if free[term]:
                proposal[term] = _root(score, self._units[term], self._highest[term])
        return proposal

    def optimise(self, tolerance: float = 0, held: int | None = None) -> bool:
        """Estimate the variances, but for that of a `held` term. Return whether that converged.

        With very few groups the proposals overshoot. So a variance that turns back may move only
        half as far as it last did.
        """
        free = self.likelihood.estimated & (np.arange(len(self._units)) != held)
        tolerance = max(tolerance, np.clip(1e-9 * len(self.likelihood.risk_sets), *TOLERANCES))
        history: list[tuple[Array, Array]] = []
        target, moving, converged, last = self.position, free, not free.any(), np.zeros(len(free))
        for number in range(0 if converged else MOST_ROUNDS):
            rough, position = number < ROUGH_ROUNDS, self.position
            step = self._proposal(free, rough) - position
            was_moving, moving = moving, np.abs(step) > 1e-12  # Others rest at an end of the range.
            history = history[-moving.sum() :] if (moving == was_moving).all() else []
            history.append((position[moving], step[moving]))
            proposed, step[moving] = np.abs(step).max(), _extrapolated(history)
            converged = bool(max(np.abs(step).max(), proposed / 100) < tolerance)
            longest = np.where(
                step * last < 0, np.maximum(np.abs(last) / 2, 10 * tolerance), np.inf
            )
            target = np.clip(position + np.clip(step, -longest, longest), FLOOR, self._highest)
            target = np.where(moving, target, position)
            if converged and not (rough and self.mode.hessian.rough):
                break
            last = target - position
            self._move(target)
        self._move(np.where(free & (target < NEGLIGIBLE), FLOOR, target), 0)
        return converged and self.mode.converged

    def point(self) -> ProfilePoint:
        """Return the marginal likelihood at the estimate.

        The Gaussian's is Laplace's approximation, which subtracts log det(theta H) / 2.
        """
        random, variances, mode = self._random, self.likelihood.variances, self.mode
        given, roughness = mode.point, 0.0
        if self.penalty is not None:  # The mode is left as that at the coefficients of its point.
            roughness = given.params @ self.penalty @ given.params / 2
            effects = mode.effects + mode.hessian.response @ (mode.params - given.params)
            mode = replace(
                mode, params=given.params, effects=effects, height=mode.height + roughness
            )
        point = ProfilePoint(replace(self.likelihood, effects=self.mode.effects), mode)
        if random.gamma:
            constant = random.gamma_constant(variances[0])
        else:
            constant = -(point.levels.log_determinant + random.sizes @ np.log(variances)) / 2
        point.loglike = mode.height + constant
        covariance = self._variance_covariance(
            point, self.likelihood.estimated & (self.position > NEGLIGIBLE) & ~self.at_largest
        )
        point.likelihood = replace(
            point.likelihood, constant=constant, variance_covariance=covariance
        )
        return point

    def _variance_covariance(self, point: ProfilePoint, estimated: Array) -> Array:
        """Return S, the covariance of the `estimated` variances at fixed coefficients.

        Minus the second derivative of the penalised likelihood, maximised over the effects, is

            J = diag(2 penalty / theta^2) - W' H W.

        For the gamma, S^-1 is J less the second derivative of the constant. For the Gaussian, what
        is left of J once the coefficients are estimated is twice REML's average information.
        """
        random, variances, block = (
            self._random,
            self.likelihood.variances,
            np.ix_(estimated, estimated),
        )
        covariance = np.zeros((len(variances),) * 2)
        if not estimated.any() or self.penalty is None:
            return covariance
        penalties = np.bincount(random.term, random.penalties(point.mode.point.effects, variances))
        information = (
            np.diag(2 * penalties / variances**2) - point.variance_cross.T @ point.variance_response
        )
        shared = point.coupling @ scaled_inverse(point.curvature + self.penalty) @ point.coupling.T
        if random.gamma:
            below, above = (
                random.gamma_score(variances[0] * f, random.events) for f in (0.9999, 1.0001)
            )
            information -= (above - below) / (0.0002 * variances[0])
        else:
            information = (information + shared) / 2
        if np.linalg.eigvalsh((information - shared)[block])[0] > 0:
            covariance[block] = scaled_inverse(information[block])
        return covariance

    def profile(self, term: int) -> VarianceProfile:
        """Follow the likelihood on both sides of one variance, refitting the others.

        The Gaussian's profile is the integral of its score, so that it is highest at the estimate.
        """
        unit = self._units[term]
        start = self.likelihood, self.mode

        def here() -> tuple[float, float, float]:
            variance = self.likelihood.variances[term]
            score = self._scores()[term](variance) * (unit + variance)
            constant = self._random.gamma_constant(variance) if self._random.gamma else 0
            return self.position[term], score, self.mode.height + constant

        rows = [centre := here()]
        for end in (self._highest[term], FLOOR):
            self.likelihood, self.mode = start
            (place, score, _), deviance = centre, 0.0
            spacing = min(np.sqrt(1 / self._random.sizes[term]), FINEST_SPACING * (1 + 2 * place))
            while abs(end - place) > NEGLIGIBLE and deviance < (
                UNDERFLOW if end == FLOOR else DEEPEST
            ):
                position, gap = self.position, end - place
                position[term] = end if abs(gap) < 1.3 * spacing else place + np.sign(gap) * spacing
                self._move(position, 1e-7)
                if self.likelihood.estimated.sum() > 1:
                    self.optimise(TOLERANCES[1], held=term)
                rows.append(here())
                width, rise = rows[-1][0] - place, rows[-1][1] - score
                deviance -= width * (2 * score + rise)
                error = np.sqrt(abs(width / rise)) if rise and deviance < DEEPEST else np.inf
                place, score, _ = rows[-1]
                spacing = min(error, 3 * spacing, FINEST_SPACING * (1 + 2 * place))
        self.likelihood, self.mode = start
        points, scores, heights = np.array(sorted(rows)).T
        if not self._random.gamma:
            heights = CubicSpline(points, scores).antiderivative()(points)
        return VarianceProfile(
            unit, points, 2 * (heights[points == centre[0]] - heights), -2 * scores
        )


@one_blas_thread()
def with_best_variances(
    likelihood: Likelihood, params: Array, penalty: Array | None
) -> ProfilePoint:
    """Estimate the variances afresh from `params`, which are held fixed if `penalty` is None."""
    assert isinstance(likelihood, FrailtyLikelihood)
    search = VarianceSearch(likelihood, params, penalty)
    search.optimise()
    return search.point()


def _root(score: Callable[[float], float], unit: float, highest: float) -> float:
    """Return the u at which a score in the variance falls to 0, or the end that it points to."""

    def along(position: float) -> float:
        return score(unit * np.expm1(position))

    if along(NEGLIGIBLE / 2) <= 0:
        return FLOOR
    return highest if along(highest) >= 0 else brentq(along, NEGLIGIBLE / 2, highest, xtol=1e-10)


def _extrapolated(history: list[tuple[Array, Array]]) -> Array:
    """Return Anderson's step from some positions, each with the step that was proposed there."""
    positions, steps = (np.array(part) for part in zip(*history, strict=True))
    proposed = steps[-1].copy()
    if len(steps) < 2 or not steps.size:
        return proposed
    moves, changes = np.diff(positions, axis=0).T, np.diff(steps, axis=0).T
    step = proposed - (moves + changes) @ np.linalg.lstsq(changes, proposed, rcond=1e-4)[0]
    if step @ proposed <= 0:  # The likelihood is not concave here, so the last move is doubled.
        step = proposed * max(2 * (moves[:, -1] @ proposed) / (proposed @ proposed), 1)
    longest = max(np.abs(proposed).max(), 0.5)
    return step * longest / max(np.abs(step).max(), longest)
