"""Survival and restricted means of weighted mixtures of subjects, with their errors.

Each is a smooth function of the baseline steps and the coefficients, so its error follows
from its derivatives in them. Whole curves are needed, and are formed a few subjects at a time.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..engine.arrays import Array, chunks, run_starts, sum_by
from ..fitting.estimate import Fit, by_unit
from ..progress import progress_bar
from .effects import deviations
from .subjects import Subjects

NUMBERS_AT_ONCE = 400_000


@dataclass(frozen=True)
class Uncertainty:
    """Each unit's `influence` on some estimates, and the rest of their `variance`.

    There are no units unless the errors are robust.
    """

    variance: Array
    influence: Array

    @property
    def error(self) -> Array:
        return np.sqrt(self.variance + (self.influence**2).sum(axis=0))


@dataclass(frozen=True)
class Mixtures:
    """Each mixture's `estimate` with its `uncertainty`, and each subject's own value."""

    estimate: Array
    uncertainty: Uncertainty
    by_subject: Array


class Functional:
    """Survival to a time (`kind="survival"`), or the area under the curve up to it ("rmst")."""

    def __init__(self, fit: Fit, robust: bool) -> None:
        self._fit, self._robust = fit, robust
        slots = fit.baseline.slots
        self._times = fit.spec.scale.times[slots.time]
        last_of_stratum = np.roll(run_starts(slots.stratum), -1)
        self._next_times = np.where(last_of_stratum, np.inf, np.roll(self._times, -1))
        self._functions = fit.design.basis.values[slots.time]
        self._beta = self._functions @ fit.design.coefficients(fit.estimate.params)
        if robust:
            scores = by_unit(fit.units, fit.point.score_residuals())
            self._dfbeta = scores @ fit.estimate.model_covariance

    def mix(
        self, subjects: Subjects, weights: sparse.csc_array, kind: str, time: float
    ) -> Mixtures:
        """Evaluate `weights @ value`, where `weights` is mixtures by subjects."""
        baseline, design = self._fit.baseline, self._fit.design
        by_step = np.zeros((weights.shape[0], len(self._times)))
        gradient, values = np.zeros((len(by_step), len(design))), np.zeros(len(subjects))
        longest = int(np.bincount(baseline.slots.stratum).max())
        parts = list(chunks(len(subjects), max(longest, 1000), NUMBERS_AT_ONCE))
        for part in progress_bar("Curves", parts) if len(parts) > 100 else parts:
            batch = subjects.take(np.arange(part.start, part.stop))
            values[part], slots, own_by_step, own_gradient = self._differentiate(batch, kind, time)
            by_step[:, slots] += weights[:, part] @ own_by_step
            gradient += weights[:, part] @ own_gradient
        means = self._functions[:, design.function] * baseline.step_times_mean[:, design.covariate]
        gradient -= by_step @ means
        return Mixtures(weights @ values, self.uncertainty(gradient, by_step), values)

    def _differentiate(
        self, subjects: Subjects, kind: str, time: float
    ) -> tuple[Array, slice, Array, Array]:
        """Give the values, and their derivatives in some steps and, at fixed steps, in params."""
        baseline, design = self._fit.baseline, self._fit.design
        stays, count = subjects.stays(self._fit, until=time), len(subjects)
        slots = slice(
            int(stays.first.min(initial=len(self._times))), int(stays.last.max(initial=0))
        )
        position = np.arange(len(self._times))[slots]
        at_risk = (position >= stays.first[:, None]) & (position < stays.last[:, None])
        exponents = stays.z @ self._beta[slots].T + stays.offset[:, None]
        if baseline.shift is not None:
            exponents -= baseline.shift[slots]
        risk = np.exp(np.minimum(exponents, 650)) * at_risk
        one_row_each = len(risk) == count and (subjects.subject == np.arange(count)).all()

        def by_subject(by_row: Array) -> Array:
            return by_row if one_row_each else sum_by(subjects.subject, by_row, count)

        with np.errstate(over="ignore"):
            increments = by_subject(risk) * baseline.step[slots]
        if kind == "survival":
            values = np.exp(-increments.sum(axis=1))
            exposed = values[:, None]
        else:
            widths = np.minimum(self._next_times[slots], time) - self._times[slots]
            widths = widths * by_subject(at_risk * 1.0)
            areas = np.exp(-np.cumsum(increments, axis=1)) * widths
            exposed = np.cumsum(areas[:, ::-1], axis=1)[:, ::-1]
            origin = np.full(count, time)
            np.minimum.at(origin, subjects.subject, np.maximum(subjects.start, 0))
            values = time - origin - (widths - areas).sum(axis=1)
        risk *= -(exposed if one_row_each else exposed[subjects.subject])
        by_function = risk @ (self._functions[slots] * baseline.step[slots, None])
        gradient = by_function[:, design.function] * stays.z[:, design.covariate]
        return values, slots, by_subject(risk), by_subject(gradient)

    def uncertainty(self, gradient: Array, by_step: Array | None = None) -> Uncertainty:
        """Turn derivatives in the coefficients, and in any steps, into errors."""
        fit, estimate = self._fit, self._fit.estimate
        by_step = np.zeros((len(gradient), len(self._times))) if by_step is None else by_step
        if not self._robust:
            own = (by_step * np.sqrt(fit.baseline.variance)) ** 2
            variance = own.sum(axis=1) + deviations(gradient, estimate.covariance) ** 2
            return Uncertainty(variance, np.zeros((0, len(gradient))))
        # Each unit's influence, through the steps and through the coefficients.
        point, cohort = fit.point, fit.point.cohort
        per_failure = cohort.by_failure(by_step.T) / point.failure_total[:, None]
        influence = -point.expected(per_failure)
        shared = cohort.by_failure(cohort.by_slot(per_failure) / cohort.slot_failures[:, None])
        influence[cohort.failures] += shared * cohort.failure_weights[:, None]
        influence = by_unit(fit.units, influence) + self._dfbeta @ gradient.T
        prior = deviations(gradient @ estimate.model_covariance, estimate.penalty) ** 2
        return Uncertainty(estimate.design_effect * prior, influence)


def each_subject(
    fit: Fit, subjects: Subjects, times: Array, kind: str, robust: bool
) -> tuple[Array, Array]:
    """Give each subject's own value and its error, subjects by times."""
    functional = Functional(fit, robust)
    estimate, error = np.empty((2, len(subjects), len(times)))
    width = fit.spec.census.rows if robust else len(fit.baseline.step)
    work = [
        (p, j) for p in chunks(len(subjects), width, NUMBERS_AT_ONCE) for j in range(len(times))
    ]
    for part, j in progress_bar("Curves", work):
        batch = subjects.take(np.arange(part.start, part.stop))
        mixtures = functional.mix(batch, sparse.eye_array(len(batch), format="csc"), kind, times[j])
        estimate[part, j], error[part, j] = mixtures.estimate, mixtures.uncertainty.error
    return estimate, error
