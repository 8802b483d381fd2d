"""Newton's method with step control, indifferent to the covariates' units.

With U the score, I the information and P any penalty, each iteration proposes

    step = (I + P)^-1 (U - P params),   which promises to raise twice the objective by
    gain = step' (I + P) step.

A coefficient is *moving* if its part of the step would visibly change the linear predictor. The
rules for stopping, in the order in which they are tried:

1. **Converged.** Nothing is moving, and the gain is negligible or has stalled at rounding level.
2. **Infinite.** The gain has stalled while a coefficient still moves. Near a finite maximum each
   gain is about the square of the last. Towards infinity, steps stay the same length and each
   gain is the last over e. So a tiny gain that is over a tenth of the last tells the two apart.
3. **Out of iterations.** A moving coefficient is then called infinite only if it is already absurd.
4. **No ascent.** No fraction of the step raises the objective.

A large cohort is first approached by cheaper means: a fit to a sample of its rows, and then steps
on a rough likelihood. Those give only the start, which is judged by the same rules. It usually
meets the first at once, so that one exact pass over the rows is enough.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array, run_starts, scaled_inverse
from .likelihood import Likelihood, Point
from .threads import one_blas_thread

TOLERANCE = 1e-9  # The last step, in the linear predictor: three digits beyond those reported.
MOVING = 1e-3  # In the linear predictor: far above a converging step, far below a diverging one.
FLAT = 1e-9  # A gain, per unit of weight, that is too small to matter to any test.
SINGULAR = 1e-12  # An eigenvalue of the scaled information that is no more than its rounding.
ROUNDING = 1e-11  # Of the log-likelihood: by so much a step may seem to lower it.
LONGEST_STEP = 10.0  # In log hazard ratio. Beyond it the quadratic is no guide; it doubles in use.
LONGEST_UNTRIED = 2.0  # A rare covariate can take a longer step than this for very little gain.
RUNAWAY = 50  # A log hazard ratio that no data can tell from infinity.
WARM_START_FAILURES = 8000  # Below this a fit is quick anyway.
THINNING = 12  # The warm start then costs about half an iteration, and saves two.
# For each stage of an approach: the error in typical risks, and the step at which it ends. Errors
# in the risks mostly cancel in the score, and a step leaves an error of about its square.
STAGES = ((1e-1, 1e-1), (1e-5, 1e-4))
STAGE_ITERATIONS = 4
SAMPLE_ROUGHNESS = 1e-2
SAMPLE_STEP = 0.1  # What it leaves is less than the error of the sample itself.


class SingularError(Exception):
    """Some combination of the coefficients in `involved` does not affect the likelihood."""

    def __init__(self, involved: Array) -> None:
        super().__init__(involved)
        self.involved = involved


class _TooRoughError(Exception):
    """A rough sum overflows, or is not even positive, as when an outlier is alone at risk."""


@dataclass(frozen=True)
class Maximum:
    """Where Newton's method stopped. `diverging` marks coefficients bound for infinity.

    `loglike` and `information` are without the penalty.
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

    With no `start`, a large cohort is approached cheaply.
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
    if start is None and maxiter:
        start = _warm_start(likelihood, penalty)
        if start is not None and _is_worth_approaching(likelihood):
            start, iterations = _approach(problem, start, maxiter, tolerance)
    maximum = _iterate(problem, start, maxiter - iterations, tolerance)
    return replace(maximum, iterations=iterations + maximum.iterations)


@one_blas_thread()
def approach(likelihood: Likelihood, guess: Array) -> Array:
    """Bring a good guess close to the maximum, cheaply. The caller must check that it is there."""
    problem = _Problem(likelihood, likelihood.pairs(), np.zeros((len(guess),) * 2), 0, lambda: None)
    return _approach(problem, guess, len(STAGES) * (STAGE_ITERATIONS + 1), TOLERANCE)[0]


@dataclass(frozen=True)
class _Problem:
    """What is to be maximised. `pairs` is the likelihood's table, made once for all iterations."""

    likelihood: Likelihood
    pairs: Array | None
    penalty: Array
    centre: Array | float
    on_step: Callable[[], object]

    def at(self, params: Array) -> Point:
        if not self.likelihood.rough:
            return self.likelihood.at(params, self.pairs)
        with np.errstate(all="ignore"):
            point = self.likelihood.at(params, self.pairs)
            if point.risks.bulk_is_extreme:  # The line search turns back from there.
                return point
            if point.failure_total.min() > 0 and np.isfinite(point.information).all():
                return point
        raise _TooRoughError

    def cost(self, params: Array) -> float:
        return float((params - self.centre) @ self.penalty @ (params - self.centre)) / 2


def _is_worth_approaching(likelihood: Likelihood) -> bool:
    """Only panels can be made rough, and constant effects have a single node as it is."""
    large = len(likelihood.risk_sets.failures) >= WARM_START_FAILURES
    exact = not likelihood.direct and not likelihood.rough
    return large and exact and bool(likelihood.design.basis.varies.any())


def _approach(problem: _Problem, start: Array, maxiter: int, tolerance: float) -> tuple[Array, int]:
    """Step towards the maximum on rough likelihoods; give the place and the steps taken."""
    steps = 0
    for rough, last_step in STAGES:
        if steps == maxiter or last_step < tolerance:
            break
        stage = replace(problem, likelihood=replace(problem.likelihood, rough=rough))
        try:
            near = _iterate(stage, start, min(STAGE_ITERATIONS, maxiter - steps - 1), last_step)
        except (SingularError, _TooRoughError):
            continue
        start, steps = near.params, steps + near.iterations + near.converged
        if not near.converged:
            break
    return start, steps


def _iterate(problem: _Problem, start: Array | None, maxiter: int, tolerance: float) -> Maximum:
    likelihood, penalty, centre = problem.likelihood, problem.penalty, problem.centre
    point = _first_point(problem, start)
    weights = likelihood.risk_sets.failure_weights
    unit = _units(point)
    last_gain, longest, iterations = np.inf, LONGEST_STEP, 0
    while True:
        problem.on_step()
        params, loglike, information = point.params, point.loglike, point.information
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
        settled = not moving.any() and length <= LONGEST_UNTRIED
        if settled and (stalled or gain <= tolerance**2 * weights.sum()):  # Rule 1.
            # So short a step cannot change the information, so it needs no evaluation.
            loglike += float(score @ step - step @ information @ step / 2)
            return replace(here, params=params + step, loglike=loglike, converged=True)
        if stalled:  # Rule 2.
            return here
        if iterations == maxiter:  # Rule 3.
            return replace(here, diverging=moving & (_length(likelihood, params) > RUNAWAY))

        if length > longest:
            step, longest = step * longest / length, 2 * longest
        accepted = _line_search(problem, params, loglike, step)
        if accepted is None:  # Rule 4.
            return here
        point, last_gain, iterations = accepted, gain, iterations + 1
        del accepted


def _units(point: Point) -> Array:
    """Give how far a unit of each coefficient moves the linear predictor."""
    design, risk_sets = point.design, point.risk_sets
    typical = np.sqrt(np.diag(point.second_moments) / risk_sets.failure_weights.sum())
    # A rare covariate hardly moves the typical row, however far it moves its own.
    heights = design.basis.heights
    return np.maximum(typical, heights[design.function] * risk_sets.span[design.covariate] / 100)


def _first_point(problem: _Problem, start: Array | None) -> Point:
    """Begin at `start` unless the likelihood is flat there, and refuse a singular design."""
    penalty = problem.penalty
    point = problem.at(np.zeros(len(penalty)) if start is None else start)
    scale = np.sqrt(np.maximum(np.diag(point.second_moments + penalty), 1e-200))
    values, vectors = np.linalg.eigh((point.information + penalty) / np.outer(scale, scale))
    if values[0] > SINGULAR:
        return point
    if point.params.any():
        return _first_point(problem, None)
    raise SingularError(np.flatnonzero(np.abs(vectors[:, values <= SINGULAR]).max(axis=1) > 1e-4))


def _line_search(problem: _Problem, params: Array, loglike: float, step: Array) -> Point | None:
    """Halve the step until the objective does not fall; forty halvings leave only rounding."""
    lowest = loglike - problem.cost(params) - ROUNDING * abs(loglike)
    for halvings in range(40):
        point = problem.at(params + step / 2**halvings)
        if point.risks.bulk_is_extreme and not problem.likelihood.direct:
            if halvings > 5:  # Such a point could only be summed directly, which would take hours.
                return None
        elif point.loglike - problem.cost(point.params) >= lowest:
            return point
    return None


def _length(likelihood: Likelihood, params: Array) -> float:
    """Give the largest typical log hazard ratio across the range of any one covariate."""
    values = likelihood.design.basis.values
    beta = values[:: max(len(values) // 200, 1)] @ likelihood.design.coefficients(params)
    return float((np.sqrt((beta**2).mean(axis=0)) * likelihood.risk_sets.span).max())


def _warm_start(likelihood: Likelihood, penalty: Array) -> Array | None:
    """Fit a systematic sample of a large cohort, which saves half the full iterations."""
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
    sample = replace(likelihood, risk_sets=risk_sets.subset(kept), rough=SAMPLE_ROUGHNESS)
    try:
        maximum = maximise(sample, penalty=penalty / THINNING, maxiter=12, tolerance=SAMPLE_STEP)
    except (SingularError, _TooRoughError):
        return None
    return maximum.params if maximum.converged else None
