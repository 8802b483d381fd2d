"""Newton's method with step halving, invariant to the units of the covariates.

With U the score, I the information and P any penalty, each iteration proposes

    step = (I + P)^-1 (U - P params),   which is predicted to raise twice the objective by
    gain = step' (I + P) step,          the squared Newton decrement.

A coefficient is *moving* if its part of the step would appreciably change the linear predictor. The
stopping rules, in the order in which they are tried, are:

1. **Converged.** No coefficient is moving, and the gain is negligible or has stalled at the level
   of rounding error.
2. **Infinite.** The gain has stalled while a coefficient is still moving. Near a finite maximum
   each gain is about the square of the last. Towards infinity, steps keep the same length and each
   gain is the last divided by e. So a tiny gain that is over a tenth of the last indicates
   divergence.
3. **Out of iterations.** A moving coefficient is then called infinite only if the log hazard ratio
   already exceeds `DIVERGED`.
4. **No ascent.** No fraction of the step raises the objective.

For a large cohort, starting values are first found by cheaper means: a fit to a sample of its rows,
and then steps on an approximate likelihood. The rules are then applied to the exact likelihood. The
first is usually met at once, so that one exact pass over the rows is enough.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array, run_starts, scaled_inverse
from .likelihood import Likelihood, Point
from .threads import one_blas_thread

TOLERANCE = 1e-9  # The last step, in the linear predictor: three digits beyond those reported.
MOVING = 1e-3  # In the linear predictor: far above a converging step, far below a diverging one.
FLAT = 1e-9  # A gain, per unit of weight, that is too small to affect any test.
SINGULAR = 1e-12  # An eigenvalue of the scaled information below this is rounding error.
ROUNDING = 1e-11  # The relative fall in the log-likelihood that rounding error could explain.
# The trust radius, as a log hazard ratio. It doubles each time that it shortens a step.
LONGEST_STEP = 10.0
# The last step is not evaluated, so it must be short. A rare covariate can take a longer step than
# this for very little gain.
LONGEST_FINAL_STEP = 2.0
DIVERGED = 50  # A log hazard ratio that no data can tell from infinity.
WARM_START_FAILURES = 8000  # Below this a fit is quick anyway.
THINNING = 12  # The warm start then costs about half an iteration, and saves two.
# For each approximate stage: the relative error in typical risks, and the step at which it ends.
# Errors in the risks mostly cancel in the score, and a step leaves an error of about its square.
STAGES = ((1e-1, 1e-1), (1e-5, 1e-4))
STAGE_ITERATIONS = 4
SAMPLE_RISK_TOLERANCE = 1e-2
SAMPLE_STEP = 0.1  # The error that a step this short leaves is less than the sampling error.


class SingularError(Exception):
    """Some combination of the coefficients in `involved` does not affect the likelihood."""

    def __init__(self, involved: Array) -> None:
        super().__init__(involved)
        self.involved = involved


class _ApproximationError(Exception):
    """An approximate sum overflows or is not positive, as when an outlier is alone at risk."""


@dataclass(frozen=True)
class Maximum:
    """The point at which Newton's method stopped.

    `diverging` marks the coefficients that tend to infinity. `loglike` and `information` do not
    include the penalty.
    """

    params: Array
    loglike: float
    information: Array
    iterations: int
    converged: bool
    diverging: Array


@one_blas_thread()
def maximise(
    likelihood: Likelihood,
    start: Array | None = None,
    penalty: Array | None = None,
    maxiter: int = 50,
    tolerance: float = TOLERANCE,
    on_step: Callable[[], object] = lambda: None,
    centre: Array | float = 0.0,
) -> Maximum:
    """Maximise the log-likelihood minus (params - centre)' penalty (params - centre) / 2.

    With no `start`, a large cohort gets its starting values from cheap approximate fits.
    """
    size = len(likelihood.design)
    penalty = np.zeros((size, size)) if penalty is None else penalty
    if not size:
        nothing = np.zeros(0)
        return Maximum(
            params=nothing,
            loglike=likelihood.at(nothing).loglike,
            information=penalty,
            iterations=0,
            converged=True,
            diverging=nothing > 0,
        )
    problem, iterations = _Problem(likelihood, likelihood.pairs(), penalty, centre, on_step), 0
    if start is None and maxiter and likelihood.can_be_thinned:
        start = _warm_start(likelihood, penalty)
        if start is not None and is_worth_approaching(likelihood):
            start, iterations = _approach(problem, start, maxiter, tolerance)
    maximum = _iterate(problem, start, maxiter - iterations, tolerance)
    return replace(maximum, iterations=iterations + maximum.iterations)


@one_blas_thread()
def approach(likelihood: Likelihood, guess: Array) -> Array:
    """Return coefficients near the maximum, by cheap approximate steps from a good `guess`.

    The caller must check that they are near enough.
    """
    problem = _Problem(likelihood, likelihood.pairs(), np.zeros((len(guess),) * 2), 0, lambda: None)
    return _approach(problem, guess, len(STAGES) * (STAGE_ITERATIONS + 1), TOLERANCE)[0]


@dataclass(frozen=True)
class _Problem:
    """The objective to be maximised. `pairs` is `likelihood.pairs()`, computed only once."""

    likelihood: Likelihood
    pairs: Array | None
    penalty: Array
    centre: Array | float
    on_step: Callable[[], object]

    def at(self, params: Array) -> Point:
        if not self.likelihood.risk_tolerance:
            return self.likelihood.at(params, self.pairs)
        with np.errstate(all="ignore"):
            point = self.likelihood.at(params, self.pairs)
            if point.risks.typical_risks_overflow:  # The line search will reject this point.
                return point
            if point.failure_total.min() > 0 and np.isfinite(point.information).all():
                return point
        raise _ApproximationError

    def penalty_at(self, params: Array) -> float:
        return float((params - self.centre) @ self.penalty @ (params - self.centre)) / 2


def is_worth_approaching(likelihood: Likelihood) -> bool:
    """Return whether steps on an approximate likelihood would save time.

    The approximation uses fewer nodes in each panel, and constant effects need only one anyway.
    """
    large = len(likelihood.risk_sets.failures) >= WARM_START_FAILURES
    exact = not likelihood.direct and not likelihood.risk_tolerance
    return large and exact and bool(likelihood.design.basis.varies.any())


def _approach(problem: _Problem, start: Array, maxiter: int, tolerance: float) -> tuple[Array, int]:
    """Take steps on approximate likelihoods. Return the coefficients and the number of steps."""
    steps = 0
    for risk_tolerance, last_step in STAGES:
        if steps == maxiter or last_step < tolerance:
            break
        stage = replace(
            problem, likelihood=replace(problem.likelihood, risk_tolerance=risk_tolerance)
        )
        try:
            near = _iterate(stage, start, min(STAGE_ITERATIONS, maxiter - steps - 1), last_step)
        except (SingularError, _ApproximationError):
            continue
        start, steps = near.params, steps + near.iterations + near.converged
        if not near.converged:
            break
    return start, steps


def _iterate(problem: _Problem, start: Array | None, maxiter: int, tolerance: float) -> Maximum:
    """Take Newton steps until one of the stopping rules in the module's docstring applies."""
    likelihood, penalty, centre = problem.likelihood, problem.penalty, problem.centre
    point = _first_point(problem, start)
    weights = likelihood.risk_sets.failure_weights
    unit = _predictor_scales(point)
    last_gain, longest, iterations = np.inf, LONGEST_STEP, 0
    while True:
        problem.on_step()
        params, loglike, information = point.params, point.loglike, point.curvature
        score = point.score
        del point  # It is as large as the data.
        gradient = score - penalty @ (params - centre)
        step = scaled_inverse(information + penalty) @ gradient
        gain = float(gradient @ step)
        moving = np.abs(step) * unit > max(MOVING, 1e3 * tolerance)
        stalled = last_gain / 10 < gain < FLAT * weights.mean()
        here = Maximum(
            params=params,
            loglike=loglike,
            information=information,
            iterations=iterations,
            converged=False,
            diverging=moving,
        )
        length = _length(likelihood, step)
        short = not moving.any() and length <= LONGEST_FINAL_STEP
        if short and (stalled or gain <= tolerance**2 * weights.sum()):  # Rule 1.
            # So short a step cannot change the information, so it needs no evaluation.
            loglike += float(score @ step - step @ information @ step / 2)
            return replace(here, params=params + step, loglike=loglike, converged=True)
        if stalled:  # Rule 2.
            return here
        if iterations == maxiter:  # Rule 3.
            return replace(here, diverging=moving & (_length(likelihood, params) > DIVERGED))

        if length > longest:
            step, longest = step * longest / length, 2 * longest
        accepted = _line_search(problem, params, loglike, step)
        if accepted is None:  # Rule 4.
            return here
        point, last_gain, iterations = accepted, gain, iterations + 1
        del accepted


def _predictor_scales(point: Point) -> Array:
    """Return the change in the linear predictor for a unit change in each coefficient."""
    design, risk_sets = point.design, point.risk_sets
    typical = np.sqrt(np.diag(point.second_moments) / risk_sets.failure_weights.sum())
    # A rare covariate hardly affects the typical row, however much it affects those that have it.
    heights = design.basis.heights
    return np.maximum(typical, heights[design.function] * risk_sets.span[design.covariate] / 100)


def _first_point(problem: _Problem, start: Array | None) -> Point:
    """Evaluate the likelihood at `start`, or at zero if the information is singular at `start`.

    Raise `SingularError` if it is singular at zero.
    """
    penalty = problem.penalty
    point = problem.at(np.zeros(len(penalty)) if start is None else start)
    scale = np.sqrt(np.maximum(np.diag(point.second_moments + penalty), 1e-200))
    values, vectors = np.linalg.eigh((point.curvature + penalty) / np.outer(scale, scale))
    if values[0] > SINGULAR:
        return point
    if point.params.any():
        return _first_point(problem, None)
    raise SingularError(np.flatnonzero(np.abs(vectors[:, values <= SINGULAR]).max(axis=1) > 1e-4))


def _line_search(problem: _Problem, params: Array, loglike: float, step: Array) -> Point | None:
    """Halve the step until the objective does not fall, and return that point, or None.

    After forty halvings, only rounding error is left.
    """
    lowest = loglike - problem.penalty_at(params) - ROUNDING * abs(loglike)
    for halvings in range(40):
        point = problem.at(params + step / 2**halvings)
        if point.risks.typical_risks_overflow and not problem.likelihood.direct:
            if halvings > 5:  # Such a point could only be summed directly, which would take hours.
                return None
        elif point.loglike - problem.penalty_at(point.params) >= lowest:
            return point
    return None


def _length(likelihood: Likelihood, params: Array) -> float:
    """Return the largest log hazard ratio across the range of any one covariate.

    One that changes with time is summarised by its root mean square.
    """
    values = likelihood.design.basis.values
    beta = values[:: max(len(values) // 200, 1)] @ likelihood.design.coefficients(params)
    return float((np.sqrt((beta**2).mean(axis=0)) * likelihood.risk_sets.span).max())


def _warm_start(likelihood: Likelihood, penalty: Array) -> Array | None:
    """Return starting values from a systematic sample of a large cohort, or None.

    They save half of the iterations on the whole cohort.
    """
    risk_sets = likelihood.risk_sets
    # The sample needs some fifty failures for each coefficient to be a good start.
    if len(risk_sets.failures) < max(WARM_START_FAILURES, 50 * THINNING * len(penalty)):
        return None
    stratum = np.cumsum(run_starts(risk_sets.stratum))
    # Thinning a small stratum would leave its failures with no one to compare with.
    small = np.bincount(stratum)[stratum] < 20 * THINNING
    kept = np.where(small, stratum, np.arange(len(risk_sets))) % THINNING == 0
    if kept[risk_sets.failures].sum() < WARM_START_FAILURES / THINNING / 2:
        return None
    sample = replace(
        likelihood, risk_sets=risk_sets.subset(kept), risk_tolerance=SAMPLE_RISK_TOLERANCE
    )
    try:
        maximum = maximise(sample, penalty=penalty / THINNING, maxiter=12, tolerance=SAMPLE_STEP)
    except (SingularError, _ApproximationError):
        return None
    return maximum.params if maximum.converged else None
