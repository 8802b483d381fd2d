"""Choose the weights of roughness penalties by approximate marginal likelihood."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from .arrays import Array, scaled_inverse
from .newton import Maximum

NULL_SPACE = 2  # A straight line is not penalised.
LOG_RANGE = (-12.0, 14.0)  # Round the weight at which penalty and information are of one size.


def maximise_smoothly(
    maximise: Callable[[Array | None, Array], Maximum],
    roughness: list[Array],
    information: Array,
    design_effect: Callable[[Maximum, Array], float],
) -> tuple[Maximum, Array]:
    """Alternate between fitting and choosing weights; give the fit and its total penalty.

    `maximise` takes a start and a penalty. `design_effect` says how much noisier the score is
    than the information implies, which is 1 without clusters or sampling weights.
    """
    units = np.array(
        [r * np.diag(information)[np.diag(r) > 0].sum() / np.trace(r) for r in roughness]
    )
    ranks = np.array([_rank(unit) for unit in units])
    log_weights, start, iterations = np.zeros(len(units)), None, 0
    for _ in range(50):
        penalty = np.tensordot(np.exp(log_weights), units, 1)
        maximum = maximise(start, penalty)
        iterations += maximum.iterations
        if not maximum.converged:
            break
        # On the quadratic approximation, the fit for any penalty P is (I + P)^-1 target.
        target = (maximum.information + penalty) @ maximum.params
        noise = design_effect(maximum, penalty)
        arguments = (units, ranks, maximum.information, target, noise)
        log_weights = minimize(
            _criterion,
            log_weights,
            arguments,
            jac=True,
            bounds=[LOG_RANGE] * len(units),
            options={"ftol": 1e-15, "gtol": 1e-9},
        ).x
        curvature = maximum.information + np.tensordot(np.exp(log_weights), units, 1)
        start = scaled_inverse(curvature) @ target
        move = start - maximum.params
        if move @ maximum.information @ move < 1e-11 * noise:
            break
    else:
        maximum = replace(maximum, converged=False)
    return replace(maximum, iterations=iterations), penalty


def _rank(roughness: Array) -> int:
    used = np.diag(roughness) > 0
    scale = np.sqrt(np.diag(roughness)[used])
    values = np.linalg.eigvalsh(roughness[np.ix_(used, used)] / np.outer(scale, scale))
    return int(max((values > 1e-13).sum(), used.sum() - NULL_SPACE))


def _criterion(
    log_weights: Array, units: Array, ranks: Array, information: Array, target: Array, noise: float
) -> tuple[float, Array]:
    """Minus twice the log marginal likelihood by Laplace's method, and its gradient."""
    penalties = np.exp(log_weights)[:, None, None] * units
    curvature = information + penalties.sum(axis=0)
    inverse = scaled_inverse(curvature)
    params = inverse @ target
    value = np.linalg.slogdet(curvature)[1] - ranks @ log_weights - params @ target / noise
    gradient = (penalties * inverse).sum(axis=(1, 2)) - ranks + penalties @ params @ params / noise
    return float(value), gradient
