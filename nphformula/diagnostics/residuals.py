"""Residuals, as R defines them, labelled by the caller's rows."""

import numpy as np
import pandas as pd

from ..engine.arrays import Array, scaled_inverse
from ..engine.frailty import ProfilePoint
from ..fitting.fit import Fit
from ..formula.shapes import Spline
from .ph_test import point_with_trend

SMOOTH_DF = 4


def martingale(fit: Fit) -> pd.Series:
    risk_sets = fit.point.risk_sets
    values = risk_sets.in_input_order(fit.point.martingale_residuals() / risk_sets.weights)
    return pd.Series(values, fit.data.labels, name="martingale")


def deviance(fit: Fit) -> pd.Series:
    residuals, failed = martingale(fit), fit.data.failed
    values = residuals.to_numpy()
    with np.errstate(divide="ignore"):
        squares = -2 * (values + np.log(np.where(failed, np.maximum(1 - values, 0), 1)))
    return pd.Series(np.sign(values) * np.sqrt(np.abs(squares)), residuals.index, name="deviance")


def score(fit: Fit) -> pd.DataFrame:
    return _by_row(fit, fit.point.score_residuals() / fit.point.risk_sets.weights[:, None])


def dfbeta(fit: Fit) -> pd.DataFrame:
    """With random terms, the groups' effects are refitted too, but their variances are held."""
    point, scores = fit.point, fit.point.score_residuals()
    if not isinstance(point, ProfilePoint):
        return _by_row(fit, fit.model_covariance.times(scores))
    scores -= point.level_residuals(point.response)
    return _by_row(fit, scores @ scaled_inverse(point.curvature + fit.estimate.penalty))


def schoenfeld(fit: Fit) -> pd.DataFrame:
    point, design = fit.point, fit.point.design
    values = point.schoenfeld()[:, design.covariate] * point.failure_functions[:, design.function]
    return _by_failure(fit, values, fit.spec.effects.names)


def scaled_schoenfeld(fit: Fit) -> pd.DataFrame:
    """Return Schoenfeld residuals scaled as in R, by the unweighted number of events."""
    return _by_failure(
        fit, scaled_residuals(fit, len(fit.point.risk_sets.failures)), fit.spec.coding.names
    )


def scaled_residuals(fit: Fit, failures: float) -> Array:
    """Return the scaled Schoenfeld residuals: beta(t) + residual * failures / information."""
    point, count, risk_sets = fit.point, len(fit.design), fit.point.risk_sets
    information = point_with_trend(
        fit, np.ones(risk_sets.slots.n_times), fit.likelihood.conditional(point.params)
    ).information
    values = point.schoenfeld() @ scaled_inverse(information[count:, count:]) * failures
    return values + point.beta(risk_sets.failure_time)


def smoothed(x: Array, values: Array, weights: Array, at: Array) -> Array:
    """Fit a natural cubic spline of four df in `x`, as R's plot.cox.zph does, and evaluate it."""
    knots = np.unique(np.quantile(x, np.linspace(0, 1, SMOOTH_DF)))
    roots = np.sqrt(weights)[:, None]
    spline = Spline("", [], knots, False) if len(knots) > 1 else lambda x: np.ones((len(x), 1))
    return spline(at) @ np.linalg.lstsq(spline(x) * roots, values * roots, rcond=None)[0]


def _by_row(fit: Fit, values: Array) -> pd.DataFrame:
    data = fit.data
    return pd.DataFrame(data.risk_sets.in_input_order(values), data.labels, fit.spec.effects.names)


def _by_failure(fit: Fit, values: Array, names: list[str]) -> pd.DataFrame:
    data = fit.data
    rows = data.risk_sets.order[data.risk_sets.failures]
    order = np.argsort(rows)
    return pd.DataFrame(values[order], data.labels[rows[order]], names)
