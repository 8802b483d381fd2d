"""One-sided limits for what may be infinite, from the profile likelihood.

When the likelihood keeps rising as a coefficient grows, its Wald interval means nothing. But the
likelihood still falls on the other side. The limit is where twice that fall, with everything else
refitted, reaches the chi-squared quantile: the finite end of the usual profile interval.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from ..engine.arrays import Array, scaled_inverse
from ..engine.likelihood import Likelihood, Point
from ..engine.newton import maximise
from .estimate import Estimate, Units

STIFFNESS = 1e4  # Of the penalty that holds the estimate in place, over its information at 0.
FARTHEST = 30  # Standard errors at 0, doubled in turn, within which a limit is looked for.


@dataclass(frozen=True)
class Bound:
    """The `limit` at level 1 - `alpha` of `direction` times the coefficients, with its `pvalue`.

    The direction has length 1, and points the way that the estimate runs off.
    """

    direction: Array
    alpha: float
    limit: float
    pvalue: float


def may_be_infinite(estimate: Estimate, gradients: Array) -> Array:
    """Mark the rows of `gradients` that depend on the coefficients that may be infinite.

    Their variances are huge. In a sum that stays finite, such as the effect in a period with no
    separation, those variances cancel.
    """
    marked, covariance = estimate.infinite, estimate.model_covariance
    if not marked.any():
        return np.zeros(len(gradients), dtype=bool)
    own = gradients[:, marked]
    variance = (own @ covariance[np.ix_(marked, marked)] * own).sum(axis=1)
    apart = np.abs(own) @ np.sqrt(np.diag(covariance)[marked])
    whole = (gradients @ covariance * gradients).sum(axis=1)
    return variance > 1e-6 * np.maximum(apart**2, whole)


def _noise(null: Point, units: Units, response: Array, variance: float) -> float:
    """Give the ratio of robust to model-based variance, for the score along `response` at 0.

    A group with no failures has residuals that are all small, whatever the truth, so their squares
    say nothing of the variance. The ratio is therefore no less than independent rows would give:
    the mean weight, with each row counting for its part in the score.
    """
    scores = null.score_residuals() @ response
    robust = (units.sum(scores[:, None]) ** 2).sum() / variance
    if units.copies is not None:
        return max(float(robust), 1)
    return float(max(robust, (scores @ scores) / (scores @ (scores / null.risk_sets.weights))))


def profile_bound(
    likelihood: Likelihood, estimate: Estimate, units: Units, direction: Array, alpha: float
) -> Bound:
    """Find the limit. For a robust fit the fall is divided by its `_noise`."""
    null, params = likelihood.at(0 * estimate.params), estimate.params
    response = scaled_inverse(null.information + estimate.penalty) @ direction
    variance = direction @ response
    noise = _noise(null, units, response, variance) if estimate.robust else 1.0
    top = estimate.loglike - params @ estimate.penalty @ params / 2
    holding = np.outer(direction, direction) * STIFFNESS / variance
    latest = 0 * params  # Any other infinite coefficient need then make its long way only once.

    def held_near(value: float) -> tuple[float, float]:
        """Give where the estimate came to rest, which is a point of the profile, and the fall."""
        penalty = estimate.penalty + holding
        centre = np.linalg.lstsq(penalty, holding @ direction * value, rcond=None)[0]
        start = latest + response * (value - direction @ latest) / variance
        maximum = maximise(likelihood, start, penalty, tolerance=1e-6, centre=centre)
        latest[:] = maximum.params
        height = maximum.loglike - maximum.params @ estimate.penalty @ maximum.params / 2
        return float(direction @ maximum.params), max(2 * (top - height) / noise, 0)

    # The penalty yields a little, by the same amount for a slightly different aim.
    at_zero = held_near(-held_near(0)[0])[1]
    quantile, pvalue = stats.chi2.isf(alpha, 1), float(stats.chi2.sf(at_zero, 1))
    near, step = 0.0, np.sqrt(variance * noise) * (1 if at_zero > quantile else -1)
    for _ in range(FARTHEST):
        far = min(near + step, float(direction @ params))
        if (held_near(far)[1] > quantile) != (at_zero > quantile):
            aim = optimize.brentq(
                lambda v: held_near(v)[1] - quantile, near, far, xtol=1e-7 * abs(step)
            )
            return Bound(direction, alpha, held_near(aim)[0], pvalue)
        if abs(far) > 10 * abs(direction @ params):
            break
        near, step = far, 2 * step
    return Bound(direction, alpha, -np.inf, pvalue)
