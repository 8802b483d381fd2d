"""A model's likelihood with further effects, which checks and searches adjust for.

A curve in a covariate and a change of its effect with time each look like the other. So a check of
either must leave the other free. A *trend* lets an effect change by any mixture of t, t^2 and
log t, and by any jumps that were found in it. A *curve* adds columns with constant effects.

Both have a weak normal prior, with a standard deviation of 1 in the log hazard ratio for one
standard deviation of the covariate. It keeps a small sample's estimates finite, and lets a trend
overlap the shape that the model has already. With a few dozen events it hardly matters.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ..data.cox_model import CoxModel
from ..engine.arrays import Array, scaled_inverse
from ..engine.frailty import FrailtyLikelihood
from ..engine.likelihood import Likelihood, Point
from ..engine.newton import Maximum, SingularError, maximise
from ..engine.risk_sets import RiskSets
from ..engine.smoothing import PenalisedTerm, Penalty, maximise_smoothly
from ..engine.variance_search import with_best_variances
from ..errors import NPHError, recorded_warnings
from ..formula.timescale import TimeScale, as_rank
from .estimate import MAXITER
from .fit import Fit, fit_model

LOG_SHIFT = 0.01  # Without it, the first few events would decide the coefficient of log t.
LEAST_JUMP_VARIANCE = 0.004  # As a share of all the information on the effect.
TOLERANCE = 1e-3  # Tests allow for the Newton step that is left.


def trend_functions(scale: TimeScale, cuts: Sequence[int] = ()) -> list[Array]:
    """Give t, t^2 and log t on the rank scale, and a jump after each number of times in `cuts`.

    They are made orthonormal over the events, and centred.
    """
    t, shares = as_rank(scale).t, scale.counts / scale.counts.sum()
    jumps = [np.arange(len(t)) >= cut for cut in cuts]
    functions = np.column_stack([t, t * t, np.log(t + LOG_SHIFT), *jumps])
    functions -= shares @ functions
    variances, axes = np.linalg.eigh((functions.T * shares) @ functions)
    kept = variances > 1e-10  # Few distinct times leave fewer functions.
    return list((axes[:, kept] / np.sqrt(variances[kept])).T @ functions.T)


@dataclass(frozen=True)
class Augmented:
    """A likelihood at `params`, with the positions of its `trends` and `curves` by name.

    `penalty` is the sum of the penalties of `terms`, and `noise` the fit's design effect. A
    trend has the `jumps` that are listed under its name.
    """

    likelihood: Likelihood
    scale: TimeScale
    params: Array
    penalty: Array
    terms: list[PenalisedTerm]
    noise: float
    jumps: Mapping[str, list[int]]
    trends: dict[str, Array] = field(default_factory=dict)
    curves: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of_fit(cls, fit: Fit, jumps: Mapping[str, list[int]]) -> "Augmented":
        estimate = fit.estimate
        likelihood, scale, terms = fit.likelihood, fit.spec.scale, fit.spec.penalties
        return cls(
            likelihood,
            scale,
            estimate.params,
            estimate.penalty,
            terms,
            estimate.design_effect,
            jumps,
        )

    @classmethod
    def of_model(cls, model: CoxModel, noise: float, jumps: Mapping[str, list[int]]) -> "Augmented":
        size, spec = len(model.design), model.spec
        zeros = np.zeros(size), np.zeros((size, size))
        with recorded_warnings(silent=True):
            likelihood = fit_model(model).likelihood if spec.random else model.likelihood()
        return cls(likelihood, spec.scale, *zeros, spec.penalties, noise, jumps)

    @cached_property
    def point(self) -> Point:
        return self.likelihood.at(self.params)

    def sharpest_jump(self, name: str, covariates: list[int]) -> tuple[float, int]:
        """Give the largest score statistic for a further jump in a trend, and its place.

        With r each time's summed residuals, v their variance and F the trend's functions, a jump
        at c has the score sum(r[c:]) - a' (F' v F)^-1 F' r, where a = sum((v F)[c:]). Its variance
        is sum(v[c:]) - a' (F' v F)^-1 a.
        """
        risk_sets, count = self.likelihood.risk_sets, len(self.scale.t)
        trend = trend_functions(self.scale, self.jumps.get(name, ()))
        functions, best = np.column_stack([np.ones(count), *trend]), np.zeros(count)
        for j in covariates:
            residuals = risk_sets.failure_z[:, j] - self.point.failure_mean[:, j]
            r, v = (
                np.bincount(risk_sets.failure_time, risk_sets.failure_weights * one, count)
                for one in (residuals, residuals**2)
            )
            later = np.cumsum(np.column_stack([r, functions * v[:, None]])[::-1], axis=0)[::-1]
            score, a, total = later[:, 0], later[:, 1:], v.sum()
            slopes = a @ scaled_inverse((functions.T * v) @ functions + 1e-12 * np.eye(a.shape[1]))
            variance = a[:, 0] - (slopes * a).sum(axis=1)
            # Near the ends, and beside another jump, a few events would decide.
            clear = variance > LEAST_JUMP_VARIANCE * total
            squares = (score - slopes @ (r @ functions)) ** 2 / np.where(clear, variance, np.inf)
            best = np.maximum(best, squares / self.noise)
        return float(best.max()), int(best.argmax())

    def extended(self, trends: Mapping[str, list[int]], curves: Mapping[str, Array]) -> "Augmented":
        """Add a trend to some covariates, and new columns, all with coefficients of 0.

        The columns' rows are in the order of the risk sets.
        """
        risk_sets, design, size = (
            self.likelihood.risk_sets,
            self.likelihood.design,
            len(self.params),
        )
        functions = {name: trend_functions(self.scale, self.jumps.get(name, ())) for name in trends}
        constant = np.ones(len(self.scale.t))
        columns: list[Array] = []
        covariates: list[int] = []

        def append(indices: list[int], of_time: list[Array]) -> Array:
            first = size + len(columns)
            columns.extend(of_time * len(indices))
            covariates.extend(j for j in indices for _ in of_time)
            return np.arange(first, size + len(columns))

        new_trends = {name: append(indices, functions[name]) for name, indices in trends.items()}
        new_curves, count = {}, design.n_covariates
        for name, values in curves.items():
            new_curves[name] = append(list(range(count, count + values.shape[1])), [constant])
            count += values.shape[1]
        if not columns:
            return replace(self, trends=self.trends | new_trends, curves=self.curves | new_curves)
        if curves:
            risk_sets = risk_sets.with_covariates(np.hstack(list(curves.values())))
        design = design.extended(columns, np.array(covariates))
        # Scaled by the covariates' own covariance, the prior does not depend on their coding.
        priors = [
            np.kron(_covariance(risk_sets, indices), np.eye(len(functions[name])))
            for name, indices in trends.items()
        ]
        priors.append(
            np.diag(risk_sets.episodes.spread[self.likelihood.design.n_covariates :] ** 2)
        )
        prior = self.noise * block_diag(*priors)
        term = PenalisedTerm(size + np.arange(len(columns)), {0: Penalty(prior, weight=1)})
        return replace(
            self,
            likelihood=replace(self.likelihood, risk_sets=risk_sets, design=design),
            params=np.pad(self.params, (0, len(columns))),
            penalty=block_diag(self.penalty, prior),
            terms=[*self.terms, term],
            trends=self.trends | new_trends,
            curves=self.curves | new_curves,
        )

    def refitted(self) -> "Augmented":
        """Maximise again from `params`, with the penalties as they are."""
        maximum = self._maximise(self.params, self.penalty, TOLERANCE)
        return self._moved_to(maximum, self.penalty)[0]

    def _moved_to(self, maximum: Maximum, penalty: Array) -> tuple["Augmented", float]:
        """Return the model at a maximum, with its log-likelihood. Any variances are refitted."""
        moved = replace(self, params=maximum.params, penalty=penalty)
        if not isinstance(self.likelihood, FrailtyLikelihood):
            return moved, maximum.loglike
        point = with_best_variances(self.likelihood, maximum.params, penalty)
        return replace(moved, likelihood=point.likelihood, params=point.params), point.loglike

    def smoothed(self, guess: Array | None = None) -> tuple["Augmented", float, Array]:
        """Fit afresh or from a `guess`, choosing any penalties' weights.

        Also give the log-likelihood, and each coefficient's effective degrees of freedom.
        """

        def run(start: Array | None, penalty: Array, tolerance: float) -> Maximum:
            return self._maximise(guess if start is None else start, penalty, tolerance)

        information = self.likelihood.typical_information()
        maximum, penalty = maximise_smoothly(
            run, self.terms, information, lambda *_: self.noise, exact=False
        )
        edf = 1 - (scaled_inverse(maximum.information + penalty) * penalty).sum(axis=1)
        return *self._moved_to(maximum, penalty), edf

    def _maximise(self, start: Array | None, penalty: Array, tolerance: float) -> Maximum:
        try:
            return maximise(self.likelihood, start, penalty, MAXITER, max(tolerance, TOLERANCE))
        except SingularError:
            raise NPHError("The columns of this model are collinear.") from None


def _covariance(risk_sets: RiskSets, covariates: list[int]) -> Array:
    """Give the covariance of some covariates, with standard deviations that resist outliers."""
    z, spread = risk_sets.z[:, covariates], risk_sets.episodes.spread[covariates]
    squares = (z.T * risk_sets.weights) @ z
    scale = spread / np.sqrt(np.maximum(np.diag(squares), 1e-300))
    return squares * np.outer(scale, scale) + np.diag(1e-8 * spread**2)
