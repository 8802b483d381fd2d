"""A flexible effect's averages over periods, which a chosen constant or step estimates."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..engine.arrays import Array, deviations, scaled_inverse
from ..errors import check_fraction
from ..fitting.fit import Fit
from ..fitting.flexible import NAME
from ..formula.timescale import inclusive
from .intervals import Intervals, largest_errors, linear, normal_pvalue

PLAUSIBLE = 7.35  # The fall in a squared z that ends the 95% interval of a changepoint's place.
SHORTEST = 0.05  # The least share of the information that a period might have held.


def period_averages(flexible: Fit, covariate: int, ends: Array, alpha: float) -> Intervals:
    """Give intervals for the mean log hazard ratio in each period, which lasts to one of `ends`.

    Each knot counts for its information, as it does in the fit of a constant. The search put each
    boundary where the means differ most, which flatters them. So a period's interval holds for
    all the places that its boundaries plausibly have: it is Sidak's for as many independent
    tests as those are worth, which is 1 if the changes are plain.
    """
    spec, estimate = flexible.spec, flexible.estimate
    own, knots = spec.effects.covariate == covariate, spec.effects.shapes[NAME].knots
    params, covariance = estimate.params[own], estimate.covariance[np.ix_(own, own)]
    # The prior is indifferent to the level, so this is the information alone.
    weights = np.maximum((scaled_inverse(estimate.model_covariance) @ own)[own], 1e-200)
    shares, numbers = np.append(0, np.cumsum(weights) / weights.sum()), np.arange(len(knots))
    edges = np.append(0, np.searchsorted(knots, inclusive(spec.scale.to_t(ends)), side="right"))

    def means(first: Array, last: Array) -> Array:
        """Give the gradient of the mean over each run of knots, from `first` up to `last`."""
        inside = weights * (numbers >= first[..., None]) * (numbers < last[..., None])
        return np.atleast_2d(inside / inside.sum(axis=-1, keepdims=True))

    rivals = [[means(first, last)] for first, last in pairwise(edges)]
    for number, (low, chosen, high) in enumerate(zip(edges, edges[1:], edges[2:], strict=False)):
        room = np.minimum(shares - shares[low], shares[high] - shares)
        places = np.append(np.flatnonzero(room >= SHORTEST), chosen)
        before, after = means(low, places), means(places, high)
        squares = ((after - before) @ params / deviations(after - before, covariance)) ** 2
        plausible = squares >= squares.max() - PLAUSIBLE
        rivals[number].append(before[plausible])
        rivals[number + 1].append(after[plausible])

    parts, level = [], 1 - check_fraction("alpha", alpha)
    for gradients in rivals:
        tests = _worth(np.vstack(gradients), covariance) if len(rivals) > 1 else 1
        found = linear(flexible, gradients[0], 1 - level ** (1 / tests), None, own)
        with np.errstate(divide="ignore"):
            parts.append(replace(found, pvalue=-np.expm1(tests * np.log1p(-found.pvalue))))
    return Intervals.joined(parts)


def _worth(gradients: Array, covariance: Array) -> float:
    """Count the independent tests whose largest z has the same 95th percentile as these have."""
    quantile = np.quantile(largest_errors(gradients, covariance, seed=0), 0.95)
    return max(float(np.log(0.95) / np.log1p(-normal_pvalue(quantile, np.ones(())))), 1)
