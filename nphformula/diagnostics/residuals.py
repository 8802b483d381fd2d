"""Residuals, as R defines them, labelled by the caller's rows."""

import numpy as np
import pandas as pd

from ..engine.arrays import Array, scaled_inverse
from ..fitting.fit import Fit
from .trend import point_with_trend


def martingale(fit: Fit) -> pd.Series:
    cohort = fit.point.cohort
    values = cohort.in_input_order(fit.point.martingale_residuals() / cohort.weights)
    return pd.Series(values, fit.problem.study.sample.labels, name="martingale")


def deviance(fit: Fit) -> pd.Series:
    residuals, failed = martingale(fit), fit.problem.study.sample.failed
    values = residuals.to_numpy()
    with np.errstate(divide="ignore"):
        squares = -2 * (values + np.log(np.where(failed, np.maximum(1 - values, 0), 1)))
    return pd.Series(np.sign(values) * np.sqrt(np.abs(squares)), residuals.index, name="deviance")


def score(fit: Fit) -> pd.DataFrame:
    return _by_row(fit, fit.point.score_residuals() / fit.point.cohort.weights[:, None])


def dfbeta(fit: Fit) -> pd.DataFrame:
    return _by_row(fit, fit.point.score_residuals() @ fit.estimate.model_covariance)


def schoenfeld(fit: Fit) -> pd.DataFrame:
    point, design = fit.point, fit.point.design
    values = point.schoenfeld()[:, design.covariate] * point.failure_functions[:, design.function]
    return _by_failure(fit, values, fit.spec.effects.names)


def scaled_schoenfeld(fit: Fit) -> pd.DataFrame:
    point, design, cohort = fit.point, fit.point.design, fit.point.cohort
    count = len(design)
    information = point_with_trend(fit, np.ones(cohort.slots.n_times)).information[count:, count:]
    values = point.schoenfeld() @ scaled_inverse(information) * len(cohort.failures)
    return _by_failure(fit, values + point.beta(cohort.failure_time), fit.spec.coding.names)


def _by_row(fit: Fit, values: Array) -> pd.DataFrame:
    study = fit.problem.study
    return pd.DataFrame(
        study.cohort.in_input_order(values), study.sample.labels, fit.spec.effects.names
    )


def _by_failure(fit: Fit, values: Array, names: list[str]) -> pd.DataFrame:
    study = fit.problem.study
    rows = study.cohort.order[study.cohort.failures]
    order = np.argsort(rows)
    return pd.DataFrame(values[order], study.sample.labels[rows[order]], names)
