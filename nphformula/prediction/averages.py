"""A flexible effect's averages over periods, which a chosen constant or step estimates."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..engine.arrays import Array, deviations, scaled_inverse
from ..errors import check_fraction
from ..fitting.fit import Fit
from ..fitting.flexible import NAME, linked_covariates
from ..formula.timescale import inclusive
from .intervals import Intervals, largest_errors, linear, normal_pvalue

PLAUSIBLE = 7.35  # The fall in a squared z that ends the 95% interval of a changepoint's place.
SHORTEST = 0.05  # The least share of the information that a period might have held.


def period_averages(flexible: Fit, gap: Array, ends: Array, alpha: float) -> Intervals:
    """Give intervals for the mean of gap' beta(t) in each period, which lasts to one of `ends`."""
    parts, level = [], 1 - check_fraction("alpha", alpha)
    for gradient, tests in period_means(flexible, gap, ends):
        used = flexible.spec.effects.factors(gap) != 0
        found = linear(flexible, gradient[None, used], 1 - level ** (1 / tests), None, used)
        parts.append(replace(found, pvalue=sidak(found.pvalue, tests)))
    return Intervals.joined(parts)


def sidak(pvalue: Any, tests: float) -> Any:
    with np.errstate(divide="ignore"):
        return -np.expm1(tests * np.log1p(-pvalue))


def period_means(flexible: Fit, gap: Array, ends: Array) -> list[tuple[Array, float]]:
    """Give the gradient of each period's mean, and the number of tests that it is worth.

    Each knot counts for its information, as it does in the fit of a constant. The search put each
    boundary where the means differ most, which flatters them. So a period's interval holds for
    all the places that its boundaries plausibly have: it is Sidak's for as many independent
    tests as those are worth, which is 1 if the changes are plain.
    """
    spec, estimate = flexible.spec, flexible.estimate
    knots = spec.effects.shapes[NAME].knots
    at_knots = spec.effects.table(knots) * spec.effects.factors(gap)
    params, covariance = at_knots @ estimate.params, at_knots @ estimate.covariance @ at_knots.T
    weights = _information_by_knot(flexible, gap)
    shares, numbers = np.append(0, np.cumsum(weights) / weights.sum()), np.arange(len(knots))
    edges = np.append(0, np.searchsorted(knots, inclusive(spec.scale.to_t(ends)), side="right"))

    def means(first: Array, last: Array) -> Array:
        """Give the weights of the mean over each run of knots, from `first` up to `last`."""
        first = np.minimum(first, last - 1)  # A step that was given may lie between two knots.
        inside = weights * (numbers >= first[..., None]) * (numbers < last[..., None])
        return np.atleast_2d(inside / inside.sum(axis=-1, keepdims=True))

    rivals = [[means(first, last)] for first, last in pairwise(edges)]
    for number, (low, chosen, high) in enumerate(zip(edges, edges[1:], edges[2:], strict=False)):
        room = np.minimum(shares - shares[low], shares[high] - shares)
        places = np.append(np.flatnonzero(room >= SHORTEST), chosen)
        before, after = means(low, places), means(places, high)
        errors = np.maximum(deviations(after - before, covariance), 1e-300)
        squares = ((after - before) @ params / errors) ** 2
        plausible = squares >= squares.max() - PLAUSIBLE
        rivals[number].append(before[plausible])
        rivals[number + 1].append(after[plausible])
    return [
        (own[0][0] @ at_knots, _worth(np.vstack(own), covariance) if len(rivals) > 1 else 1)
        for own in rivals
    ]


def _information_by_knot(flexible: Fit, gap: Array) -> Array:
    """Give each knot's share of the information on a comparison, whatever the coding of factors.

    With M[k] a knot's information on some linked effects, and M their sum, the fit of a constant
    takes the comparison from the score along v = M^-1 gap. So a knot has v' M[k] v.
    """
    located = [(block, at) for block, at in flexible.spec.effects.located() if block.shape == NAME]
    covariates, lines = (
        [block.covariate for block, _ in located],
        np.array([at for _, at in located]),
    )
    # The rougher parts of a curve have no broken line of their own, and take the others' weights.
    own_gap = gap[covariates] if gap[covariates].any() else np.ones(len(covariates))
    precision, weights = (
        scaled_inverse(flexible.estimate.model_covariance),
        np.zeros(lines.shape[1]),
    )
    for group in linked_covariates(flexible.spec, covariates):
        if own_gap[group].any():
            # The prior is indifferent to the levels, so these sums are the information alone.
            block = precision[np.ix_(*[lines[group].ravel()] * 2)]
            by_knot = block.reshape(lines[group].shape * 2).sum(axis=3).swapaxes(0, 1)
            along = scaled_inverse(by_knot.sum(axis=0)) @ own_gap[group] if len(group) > 1 else [1]
            own = np.maximum(by_knot @ along @ along, 1e-200)
            weights += own / own.sum()
    return weights


def _worth(gradients: Array, covariance: Array) -> float:
    """Count the independent tests whose largest z has the same 95th percentile as these have."""
    quantile = np.quantile(largest_errors(gradients, covariance, seed=0), 0.95)
    return max(float(np.log(0.95) / np.log1p(-normal_pvalue(quantile, np.ones(())))), 1)
