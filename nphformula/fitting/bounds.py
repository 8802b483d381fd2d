"""One-sided profile-likelihood limits for estimates that may be infinite.

When the likelihood keeps rising as a coefficient grows (monotone likelihood), its Wald interval is
meaningless. But the likelihood still falls on the other side. The limit is the value at which twice
that fall, with all other coefficients refitted, reaches the chi-squared quantile. It is the finite
end of the usual profile-likelihood interval.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from ..engine.arrays import Array, scaled_inverse
from ..engine.likelihood import Likelihood, Point
from ..engine.newton import maximise
from .estimate import Estimate, Units

# The profile is found by holding the estimate with a penalty of this many times its information.
STIFFNESS = 1e4
MOST_DOUBLINGS = 30  # The search for a limit starts with a step of one standard error at 0.


@dataclass(frozen=True)
class Bound:
    """A one-sided confidence `limit` for the linear combination `direction` of the coefficients.

    It is the finite end of the interval at level 1 - `alpha`, and `pvalue` is that of the
    likelihood-ratio test that the combination is 0. The direction has length 1, and points the way
    in which the estimate diverges.
    """

    direction: Array
    alpha: float
    limit: float
    pvalue: float


def may_be_infinite(estimate: Estimate, gradients: Array) -> Array:
    """Mark the rows of `gradients` whose estimates depend on a possibly infinite coefficient.

    Such coefficients have huge variances. In a combination that stays finite, such as the effect in
    a period with no separation, those variances cancel, and the row is not marked.
    """
    marked, covariance = estimate.infinite, estimate.model_covariance
    if not marked.any():
        return np.zeros(len(gradients), dtype=bool)
    on_infinite = gradients[:, marked]
    variance = (on_infinite @ covariance[np.ix_(marked, marked)] * on_infinite).sum(axis=1)
    sum_of_ses = np.abs(on_infinite) @ np.sqrt(np.diag(covariance)[marked])
    total_variance = (gradients @ covariance * gradients).sum(axis=1)
    return variance > 1e-6 * np.maximum(sum_of_ses**2, total_variance)


def _design_effect(null: Point, units: Units, response: Array, variance: float) -> float:
    """Return the ratio of robust to model-based variance, for the score along `response` at 0.

    A group with no failures has residuals that are all small, whatever the true effect, so their
    squares say nothing about the variance. The ratio is therefore no less than independent rows
    would give: the mean weight, with each row counting in proportion to its contribution to the
    score.
    """
    scores = null.score_residuals() @ response
    robust = (units.sum(scores[:, None]) ** 2).sum() / variance
    if units.copies is not None:
        return max(float(robust), 1)
    return float(max(robust, (scores @ scores) / (scores @ (scores / null.risk_sets.weights))))


def profile_bound(
    likelihood: Likelihood, estimate: Estimate, units: Units, direction: Array, alpha: float
) -> Bound:
    """Return the profile-likelihood limit and p-value along `direction`.

    For a robust fit, the likelihood-ratio statistic is divided by the design effect.
    """
    null, params = likelihood.at(0 * estimate.params), estimate.params
    response = scaled_inverse(null.information + estimate.penalty) @ direction
    variance = direction @ response
    design_effect = _design_effect(null, units, response, variance) if estimate.robust else 1.0
    highest = estimate.loglike - params @ estimate.penalty @ params / 2
    holding = np.outer(direction, direction) * STIFFNESS / variance
    latest = 0 * params  # Each fit starts from the last, so other coefficients diverge only once.

    def profile_near(value: float) -> tuple[float, float]:
        """Fit with the combination held near `value`. Return its fitted value and the statistic."""
        penalty = estimate.penalty + holding
        centre = np.linalg.lstsq(penalty, holding @ direction * value, rcond=None)[0]
        start = latest + response * (value - direction @ latest) / variance
        maximum = maximise(likelihood, start, penalty, tolerance=1e-6, centre=centre)
        latest[:] = maximum.params
        height = maximum.loglike - maximum.params @ estimate.penalty @ maximum.params / 2
        return float(direction @ maximum.params), max(2 * (highest - height) / design_effect, 0)

    # The penalty misses its target slightly, and by the same amount for a nearby one.
    at_zero = profile_near(-profile_near(0)[0])[1]
    quantile, pvalue = stats.chi2.isf(alpha, 1), float(stats.chi2.sf(at_zero, 1))
    near, step = 0.0, np.sqrt(variance * design_effect) * (1 if at_zero > quantile else -1)
    for _ in range(MOST_DOUBLINGS):
        far = min(near + step, float(direction @ params))
        if (profile_near(far)[1] > quantile) != (at_zero > quantile):
            target = optimize.brentq(
                lambda v: profile_near(v)[1] - quantile, near, far, xtol=1e-7 * abs(step)
            )
            return Bound(direction, alpha, profile_near(target)[0], pvalue)
        if abs(far) > 10 * abs(direction @ params):
            break
        near, step = far, 2 * step
    return Bound(direction, alpha, -np.inf, pvalue)
