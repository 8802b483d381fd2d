"""The likelihood of the coefficients in a model with random effects, at given variances.

The effects b are put in the offset, so that no column is made for a level. Their score is each
level's sum of martingale residuals, less the slope of the penalty. With I the information on the
coefficients at fixed b, H that on b, and X that between them, the likelihood that is maximised over
b has the information

    I - X' H^-1 X.

A product with H is one `sums` and one `spread`, so H^-1 X is found by conjugate gradients.

If the variances were estimated, b moves with them by W = H^-1 (the penalty's slope / variance),
with a column for each term. With S their covariance at fixed coefficients, the covariance of b
becomes H^-1 + W S W', and that takes the place of H^-1 in standard errors and tests.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array, chunks, matvec, scaled_inverse, take
from .basis import Design
from .level_information import LevelInformation
from .likelihood import Likelihood, Point
from .moments import COLUMNS_AT_ONCE, NUMBERS_AT_ONCE
from .newton import ROUNDING, is_worth_approaching
from .random_effects import RandomEffects
from .risk_matrix import SINGLE_PRECISION_TOLERANCE

NEGLIGIBLE_GAIN = 1e-16  # In twice the log-likelihood, times the square of the number of rows.
# The Hessian is computed again if a gain is more than this share of the last, unless the effects
# are still this near to where it was computed.
SLOW, NEAR = 0.02, 0.03
MOST_STEPS = 100


@dataclass(frozen=True)
class Hessian:
    """Minus the Hessian in the effects and coefficients: H in `levels`, X in `cross`, and I.

    It is approximate and may be out of date, so it only directs steps. `information` has any
    penalty added, and both it and `cross` are empty if the coefficients are held fixed.
    """

    levels: LevelInformation
    cross: Array
    information: Array
    effects: Array  # Those at which it was computed.
    rough: bool = False

    def with_curvatures(self, curvatures: Array) -> "Hessian":
        return replace(self, levels=self.levels.with_curvatures(curvatures))

    @cached_property
    def response(self) -> Array:
        """H^-1 X, which is minus the derivative of the effects in the coefficients."""
        return self.levels.solve(self.cross)

    @cached_property
    def covariance(self) -> Array:
        return scaled_inverse(self.information - self.cross.T @ self.response)

    def step(self, by_level: Array, by_coefficient: Array) -> tuple[Array, Array]:
        """Return Newton's step in the effects and in the coefficients, from their scores."""
        change = self.covariance @ (by_coefficient - by_level @ self.response)
        return self.levels.solve(by_level[:, None])[:, 0] - self.response @ change, change

    def effect_variances(self) -> Array:
        """Return the diagonal of the inverse, for the effects."""
        through = (self.response @ self.covariance * self.response).sum(axis=1)
        return self.levels.inverse_diagonal + through


class ConditionalPoint(Point):
    """The partial likelihood with the `effects` in its offset."""

    def __init__(
        self, likelihood: "FrailtyLikelihood", params: Array, effects: Array, pairs: Array | None
    ) -> None:
        self.random, self.effects = likelihood.random, effects
        risk_sets = likelihood.risk_sets.with_offset(self.random.matrix @ effects)
        super().__init__(replace(likelihood, risk_sets=risk_sets), params, pairs)

    @cached_property
    def level_score(self) -> Array:
        return self.random.matrix.T @ self.martingale_residuals()

    def level_cross(self, design: Design) -> Array:
        """Return X for the coefficients of `design`: Z' times each row's expected B (z - mean)."""
        functions, z = take(design.basis.values, self.risk_sets.failure_time), self.risk_sets.z
        out = np.empty((len(self.effects), len(design)))
        for batch in chunks(len(design), 1, COLUMNS_AT_ONCE):
            function, covariate = design.function[batch], design.covariate[batch]
            distinct, position = np.unique(function, return_inverse=True)
            means = functions[:, function] * self.failure_mean[:, covariate]
            expected = self.expected(np.hstack([functions[:, distinct], means]))
            by_row = expected[:, position] * z[:, covariate] - expected[:, len(distinct) :]
            out[:, batch] = self.random.matrix.T @ by_row
        return out

    @cached_property
    def cross(self) -> Array:
        return self.level_cross(self.design)

    def level_product(self, columns: Array) -> Array:
        """Return the partial likelihood's exact information on the effects, times `columns`."""
        by_row = self.random.matrix @ columns
        return self.random.matrix.T @ self._expected_deviations(by_row, self._means(by_row))

    def level_residuals(self, columns: Array) -> Array:
        """Return each row's contribution to the effects' score, times `columns`."""
        risk_sets, by_row = self.risk_sets, self.random.matrix @ columns
        means = self._means(by_row)
        out = -self._expected_deviations(by_row, means)
        means = risk_sets.by_failure(risk_sets.by_slot(means) / risk_sets.slot_failures[:, None])
        out[risk_sets.failures] += (by_row[risk_sets.failures] - means) * risk_sets.failure_weights[
            :, None
        ]
        return out

    def _means(self, by_row: Array) -> Array:
        """Return the mean of some columns in each failure's risk set."""
        sums = self.risk_sets.by_failure(self.risks.sums(by_row))
        if self._efron:
            sums = sums - self.removed_by_ties(take(by_row, self.risk_sets.failures))
        return sums / self.failure_total[:, None]

    def _expected_deviations(self, by_row: Array, means: Array) -> Array:
        expected = self.expected(np.column_stack([means, np.ones(len(means))]))
        return by_row * expected[:, -1:] - expected[:, :-1]


@dataclass(frozen=True)
class Mode:
    """The maximum of the penalised likelihood, which is one short step from `point`.

    `height` is its value there, with both penalties subtracted.
    """

    params: Array
    effects: Array
    height: float
    point: ConditionalPoint
    hessian: Hessian
    converged: bool
    evaluations: int


@dataclass(frozen=True, kw_only=True)
class FrailtyLikelihood(Likelihood):
    """The penalised likelihood at positive `variances`, at its best effects, plus `constant`.

    The search for the effects starts at `effects`. `estimated` marks the variances that are not
    fixed, and `variance_covariance` is S.
    """

    random: RandomEffects
    variances: Array
    estimated: Array
    effects: Array
    variance_covariance: Array
    constant: float = 0.0

    def at(self, params: Array, pairs: Array | None = None) -> "ProfilePoint":
        start = ConditionalPoint(self, params, self.effects, None)
        return ProfilePoint(self, self.mode(start, None, None))

    def pairs(self) -> None:
        return None

    @property
    def can_be_thinned(self) -> bool:
        return False

    def conditional(self, params: Array) -> Likelihood:
        risk_sets = self.at(params).risk_sets
        return Likelihood(risk_sets, self.design, self.efron, self.direct)

    def hessian(
        self, point: ConditionalPoint, penalty: Array | None, rough: bool = False
    ) -> Hessian:
        """Return the Hessian at `point`. A `rough` one, in a large fit, is of approximate risks."""
        curvatures, effects = self.random.curvatures(point.effects, self.variances), point.effects
        if rough and is_worth_approaching(self):
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                likelihood = replace(self, risk_tolerance=SINGLE_PRECISION_TOLERANCE)
                near = ConditionalPoint(likelihood, point.params, effects, None)
                if near.failure_total.min() > 0:
                    hessian = replace(self.hessian(near, penalty), rough=True)
                    if np.isfinite(hessian.levels.log_determinant + hessian.covariance.sum()):
                        return hessian
        levels = LevelInformation.at(point, self.random, curvatures)
        if penalty is None:
            return Hessian(levels, np.zeros((len(effects), 0)), np.zeros((0, 0)), effects)
        return Hessian(levels, point.cross, point.information + penalty, effects)

    def distance(self, point: ConditionalPoint, hessian: Hessian) -> float:
        """Return the typical change in a row's log hazard since `hessian` was computed."""
        return float(np.std(self.random.matrix @ (point.effects - hessian.effects)))

    def mode(
        self,
        point: ConditionalPoint,
        hessian: Hessian | None,
        penalty: Array | None,
        reduction: float = 0.0,
    ) -> Mode:
        """Maximise over the effects, and over the coefficients too if they have a `penalty` matrix.

        The steps are Newton's, from `point`, with `hessian` kept for as long as it serves. They
        end when the gain is negligible, or is `reduction` times the first.
        """
        random, variances = self.random, self.variances

        def height(point: ConditionalPoint) -> float:
            roughness = 0 if penalty is None else point.params @ penalty @ point.params / 2
            return float(
                point.loglike - roughness - random.penalties(point.effects, variances).sum()
            )

        def newton(hessian: Hessian) -> tuple[Array, Array, float]:
            by_level = point.level_score - random.slopes(point.effects, variances)
            if penalty is None:
                step = hessian.levels.solve(by_level[:, None])[:, 0]
                return step, 0 * point.params, float(step @ by_level)
            by_coefficient = point.score - penalty @ point.params
            step, change = hessian.step(by_level, by_coefficient)
            return step, change, float(step @ by_level + change @ by_coefficient)

        if hessian is None:
            hessian = self.hessian(point, penalty, rough=True)
        else:
            hessian = hessian.with_curvatures(random.curvatures(point.effects, variances))
        enough, last, evaluations = (
            NEGLIGIBLE_GAIN * min(len(self.risk_sets), 10**5) ** 2,
            np.inf,
            0,
        )
        for number in range(MOST_STEPS):
            step, change, gain = newton(hessian)
            if gain > max(SLOW * last, enough) and (
                gain > last / 2 or self.distance(point, hessian) > NEAR
            ):
                step, change, gain = newton(
                    hessian := self.hessian(point, penalty, rough=gain < last / 2)
                )
            if gain <= enough:
                break
            enough, last = enough if number else max(enough, min(reduction * gain, 0.1)), gain
            lowest = height(point) - ROUNDING * abs(point.loglike)
            for share in 0.5 ** np.arange(30):
                params, effects = (
                    point.params + share * change,
                    point.effects + random.tempered(share * step),
                )
                trial, evaluations = ConditionalPoint(self, params, effects, None), evaluations + 1
                if height(trial) >= lowest:
                    break
            else:
                break
            point = trial
        converged = gain <= enough
        params, effects = point.params + converged * change, point.effects + converged * step
        top = height(point) + converged * gain / 2
        return Mode(params, effects, top, point, hessian, converged, evaluations)


class ProfilePoint(Point):
    """A `FrailtyLikelihood` at some coefficients.

    `loglike`, `score` and `curvature` are those of the likelihood that is maximised over the
    effects, and `information` allows for the variances too. Residuals and all else are those of the
    partial likelihood with the effects as offset.
    """

    def __init__(self, likelihood: FrailtyLikelihood, mode: Mode) -> None:
        self.likelihood, self.mode, self._given = likelihood, mode, mode.point
        vars(self).update(
            {
                k: v
                for k, v in vars(mode.point).items()
                if k not in ("score", "information", "cross")
            },
            loglike=mode.height + likelihood.constant,
        )

    @cached_property
    def score(self) -> Array:
        return self._given.score - (self.mode.effects - self._given.effects) @ self._given.cross

    @cached_property
    def _curvatures(self) -> Array:
        return self.likelihood.random.curvatures(self._given.effects, self.likelihood.variances)

    @cached_property
    def variance_cross(self) -> Array:
        """The derivative of each effect's score in each variance, as levels by terms."""
        random, variances = self.likelihood.random, self.likelihood.variances
        slopes = random.slopes(self._given.effects, variances)
        return np.eye(len(variances))[random.term] * slopes[:, None] / variances

    @cached_property
    def _solved(self) -> Array:
        return self.solve(np.hstack([self._given.cross, self.variance_cross]))

    @property
    def response(self) -> Array:
        """H^-1 X, which is minus the derivative of the effects in the coefficients."""
        return self._solved[:, : len(self.params)]

    @property
    def variance_response(self) -> Array:
        """W, the derivative of the effects in the variances."""
        return self._solved[:, len(self.params) :]

    @cached_property
    def coupling(self) -> Array:
        """W' X, which is minus the derivative of the score in the variances."""
        return self.variance_response.T @ self._given.cross

    @cached_property
    def curvature(self) -> Array:
        lost = self._given.cross.T @ self.response
        return self._given.information - (lost + lost.T) / 2

    @cached_property
    def information(self) -> Array:
        coupling = self.coupling
        return self.curvature - coupling.T @ self.likelihood.variance_covariance @ coupling

    def level_residuals(self, columns: Array) -> Array:
        return self._given.level_residuals(columns)

    def step_cross(self, weighting: Array, bins: Array, count: int) -> Array:
        """Return X for the residuals in each of `count` bins, as levels by bins by components.

        Each failure has a bin, and a matrix in `weighting` that multiplies its residual.
        """
        z, matrix, size = self.risk_sets.z, self.likelihood.random.matrix, weighting.shape[1]
        values = np.concatenate(
            [weighting, -matvec(weighting, self.failure_mean)[:, :, None]], axis=2
        )
        out, z = np.empty((matrix.shape[1], count, size)), np.column_stack([z, np.ones(len(z))])
        for part in chunks(count, z.size * size, NUMBERS_AT_ONCE):
            inside = bins[:, None] == np.arange(part.start, part.stop)
            expected = self.expected(
                (inside[:, :, None, None] * values[:, None]).reshape(len(bins), -1)
            )
            by_row = matvec(expected.reshape(len(z), -1, z.shape[1]), z)
            out[:, part] = (matrix.T @ by_row).reshape(len(out), -1, size)
        return out

    @property
    def cross(self) -> Array:
        return self._given.cross

    def lost_information(self, design: Design) -> Array:
        return self.lost_through(self._given.level_cross(design))

    def lost_through(self, cross: Array) -> Array:
        """Return X' (H^-1 + W S W') X for any scores whose information with the effects is X."""
        coupling, lost = self.variance_response.T @ cross, cross.T @ self.levels.solve(cross)
        return lost + coupling.T @ self.likelihood.variance_covariance @ coupling

    @cached_property
    def levels(self) -> LevelInformation:
        return LevelInformation.at(self._given, self.likelihood.random, self._curvatures)

    def solve(self, columns: Array) -> Array:
        """Return H^-1 `columns` by conjugate gradients, with the pooled H as the preconditioner."""
        approximate, out = self.levels.solve, np.zeros_like(columns)
        residual = columns.copy()
        direction = approximate(residual)
        first = size = (residual * direction).sum(axis=0)
        for _ in range(MOST_STEPS):
            if (size <= 1e-8 * first).all():  # The error in X' H^-1 X is of this relative size.
                break
            product = self._given.level_product(direction) + self._curvatures[:, None] * direction
            length = size / np.maximum((direction * product).sum(axis=0), 1e-300)
            out += length * direction
            residual -= length * product
            preconditioned = approximate(residual)
            size, last = (residual * preconditioned).sum(axis=0), size
            direction = preconditioned + direction * size / np.maximum(last, 1e-300)
        return out
