"""Averages of the flexible fit's effects over periods, for intervals after a search.

A constant or step effect that a search chose is an estimate of these averages.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..engine.arrays import Array, deviations, scaled_inverse, square_root
from ..fitting.fit import Fit
from ..fitting.flexible import NAME, linked_covariates
from ..formula.timescale import inclusive
from ..inference.estimand import Estimand
from ..inference.intervals import effective_tests

PLAUSIBLE = 7.35  # A changepoint's 95% interval ends where the squared z falls by this much.
SHORTEST = 0.05  # A period must hold at least this share of the information.


def period_averages(flexible: Fit, contrast: Array, ends: Array) -> Iterator[Estimand]:
    """Estimate the mean of contrast' beta(t) in each of the periods that last until `ends`."""
    used = flexible.spec.effects.factors(contrast) != 0
    for gradient, tests in period_means(flexible, contrast, ends):
        yield replace(Estimand.linear(flexible, gradient[None, used], used), multiplicity=tests)


def joint_period_means(flexible: Fit, contrasts: Array, ends: Array) -> list[tuple[Array, float]]:
    """Return `period_means` for several contrasts, in a way that depends only on their span.

    The contrasts share their weights. They are first recombined into those that are uncorrelated
    both in their means and at the middle knot, which are the same for any reference level.
    """
    weights, effects = _information_by_knot(flexible, contrasts), flexible.spec.effects
    if len(contrasts) > 1:
        values, covariance = effects.table(effects.shapes[NAME].knots), flexible.covariance
        mean, middle = (
            effects.factors(contrasts) * row for row in (weights @ values, values[len(values) // 2])
        )
        root = np.linalg.pinv(square_root(covariance.among(mean)), hermitian=True)
        contrasts = np.linalg.eigh(root @ covariance.among(middle) @ root)[1].T @ root @ contrasts
    by_period = zip(
        *(period_means(flexible, contrast, ends, weights) for contrast in contrasts), strict=True
    )
    return [(np.array([row for row, _ in means]), max(n for _, n in means)) for means in by_period]


def period_means(
    flexible: Fit, contrast: Array, ends: Array, weights: Array | None = None
) -> list[tuple[Array, float]]:
    """Return the gradient of each period's mean, and the multiplicity of its interval.

    Each knot is weighted by its information, as it is in the fit of a constant effect. The search
    put each changepoint where the means differ most, which exaggerates their difference. So a
    period's interval must hold for every plausible location of its changepoints. It is Sidak's
    interval for as many independent tests as those locations are worth, which is 1 for a clear
    change.
    """
    spec, estimate = flexible.spec, flexible.estimate
    knots = spec.effects.shapes[NAME].knots
    at_knots = spec.effects.table(knots) * spec.effects.factors(contrast)
    params, covariance = at_knots @ estimate.params, flexible.covariance.among(at_knots)
    weights = _information_by_knot(flexible, contrast[None]) if weights is None else weights
    shares, numbers = np.append(0, np.cumsum(weights) / weights.sum()), np.arange(len(knots))
    edges = np.append(0, np.searchsorted(knots, inclusive(spec.scale.to_t(ends)), side="right"))

    def means(first: Array, last: Array) -> Array:
        """Return the weights of the mean over each run of knots, from `first` up to `last`."""
        first = np.minimum(first, last - 1)  # A step that was given may lie between two knots.
        inside = weights * (numbers >= first[..., None]) * (numbers < last[..., None])
        return np.atleast_2d(inside / inside.sum(axis=-1, keepdims=True))

    plausible_means = [[means(first, last)] for first, last in pairwise(edges)]
    for number, (low, chosen, high) in enumerate(zip(edges, edges[1:], edges[2:], strict=False)):
        room = np.minimum(shares - shares[low], shares[high] - shares)
        places = np.append(np.flatnonzero(room >= SHORTEST), chosen)
        before, after = means(low, places), means(places, high)
        se = np.maximum(deviations(after - before, covariance), 1e-300)
        squares = ((after - before) @ params / se) ** 2
        plausible = squares >= squares.max() - PLAUSIBLE
        plausible_means[number].append(before[plausible])
        plausible_means[number + 1].append(after[plausible])
    return [
        (
            rows[0][0] @ at_knots,
            effective_tests(np.vstack(rows), covariance, 0.05, seed=0)
            if len(plausible_means) > 1
            else 1,
        )
        for rows in plausible_means
    ]


def _information_by_knot(flexible: Fit, contrasts: Array) -> Array:
    """Return each knot's share of the information on contrasts, whatever the coding of factors.

    With M[k] a knot's information on some linked effects, and M their sum, the fit of a constant
    takes the contrasts from the score along V = M^-1 contrasts'. So a knot has the trace of
    (V' M V)^-1 V' M[k] V.
    """
    located = [(block, at) for block, at in flexible.spec.effects.located() if block.shape == NAME]
    covariates = [block.covariate for block, _ in located]
    lines = np.array([at for _, at in located])
    # A curve's rougher components have no effect that varies in time, so they use the others'
    # weights.
    contrasts = (
        contrasts[:, covariates] if contrasts[:, covariates].any() else np.eye(len(covariates))
    )
    precision = flexible.model_covariance.precision
    weights = np.zeros(lines.shape[1])
    for group in linked_covariates(flexible.spec, covariates):
        if not contrasts[:, group].any():
            continue
        # The penalty does not act on a constant effect, so these sums are the information alone.
        block = precision[np.ix_(*[lines[group].ravel()] * 2)]
        by_knot = block.reshape(lines[group].shape * 2).sum(axis=3).swapaxes(0, 1)
        metric = np.ones((1, 1))
        if len(group) > 1:
            along = scaled_inverse(by_knot.sum(axis=0)) @ contrasts[:, group].T
            metric = along @ np.linalg.pinv(contrasts[:, group] @ along, 1e-13) @ along.T
        traces = np.maximum((by_knot * metric).sum(axis=(1, 2)), 1e-200)
        weights += traces / traces.sum()
    return weights
