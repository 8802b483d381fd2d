"""A flexible effect's averages over periods, which a chosen constant or step estimates."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..engine.arrays import Array, deviations, scaled_inverse, square_root
from ..errors import check_fraction
from ..fitting.fit import Fit
from ..fitting.flexible import NAME, linked_covariates
from ..formula.timescale import inclusive
from ..inference.intervals import Intervals, largest_errors, linear, normal_pvalue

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


def joint_period_means(flexible: Fit, gaps: Array, ends: Array) -> list[tuple[Array, float]]:
    """Do as `period_means` for several comparisons, in a way that depends only on their span.

    They share their weights. They are first recombined into those that are uncorrelated both in
    their means and at the middle knot, which are the same for any reference level.
    """
    weights, effects = _information_by_knot(flexible, gaps), flexible.spec.effects
    if len(gaps) > 1:
        values, covariance = effects.table(effects.shapes[NAME].knots), flexible.estimate.covariance
        mean, middle = (
            effects.factors(gaps) * own for own in (weights @ values, values[len(values) // 2])
        )
        root = np.linalg.pinv(square_root(mean @ covariance @ mean.T), hermitian=True)
        gaps = np.linalg.eigh(root @ middle @ covariance @ middle.T @ root)[1].T @ root @ gaps
    by_period = zip(*(period_means(flexible, gap, ends, weights) for gap in gaps), strict=True)
    return [(np.array([row for row, _ in own]), max(n for _, n in own)) for own in by_period]


def period_means(
    flexible: Fit, gap: Array, ends: Array, weights: Array | None = None
) -> list[tuple[Array, float]]:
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
    weights = _information_by_knot(flexible, gap[None]) if weights is None else weights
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


def _information_by_knot(flexible: Fit, gaps: Array) -> Array:
    """Give each knot's share of the information on comparisons, whatever the coding of factors.

    With M[k] a knot's information on some linked effects, and M their sum, the fit of a constant
    takes the comparisons from the score along V = M^-1 gaps'. So a knot has the trace of
    (V' M V)^-1 V' M[k] V.
    """
    located = [(block, at) for block, at in flexible.spec.effects.located() if block.shape == NAME]
    covariates = [block.covariate for block, _ in located]
    lines = np.array([at for _, at in located])
    # The rougher parts of a curve have no broken line of their own, and take the others' weights.
    gaps = gaps[:, covariates] if gaps[:, covariates].any() else np.eye(len(covariates))
    precision = scaled_inverse(flexible.estimate.model_covariance)
    weights = np.zeros(lines.shape[1])
    for group in linked_covariates(flexible.spec, covariates):
        if not gaps[:, group].any():
            continue
        # The prior is indifferent to the levels, so these sums are the information alone.
        block = precision[np.ix_(*[lines[group].ravel()] * 2)]
        by_knot = block.reshape(lines[group].shape * 2).sum(axis=3).swapaxes(0, 1)
        metric = np.ones((1, 1))
        if len(group) > 1:
            along = scaled_inverse(by_knot.sum(axis=0)) @ gaps[:, group].T
            metric = along @ np.linalg.pinv(gaps[:, group] @ along, 1e-13) @ along.T
        own = np.maximum((by_knot * metric).sum(axis=(1, 2)), 1e-200)
        weights += own / own.sum()
    return weights


def _worth(gradients: Array, covariance: Array) -> float:
    """Count the independent tests whose largest z has the same 95th percentile as these have."""
    quantile = np.quantile(largest_errors(gradients, covariance, seed=0), 0.95)
    return max(float(np.log(0.95) / np.log1p(-normal_pvalue(quantile, np.ones(())))), 1)
