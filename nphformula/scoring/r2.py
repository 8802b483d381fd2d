"""Measures of predictive strength."""

from typing import Any

import numpy as np

from ..diagnostics.proposed import moments_at
from ..errors import check_option
from ..fitting.fit import Fit

KINDS = ("residual", "randomness")


def r_squared(fit: Fit, kind: str = "residual", beta: Any = None) -> float:
    kind = check_option("kind", kind, KINDS)
    if kind == "randomness":
        loglike = (
            fit.estimate.loglike if beta is None else moments_at(fit.problem, beta, fit).loglike
        )
        return float(-np.expm1(-2 * (loglike - fit.llnull) / fit.spec.census.failure_weight))
    if beta is None and fit.digest:
        return fit.digest.r2
    study = fit.problem.study
    cohort, moments = (
        study.cohort,
        fit.point if beta is None else moments_at(fit.problem, beta, fit),
    )
    direction = moments.beta(cohort.failure_time) if cohort.z.shape[1] > 1 else np.ones((1, 1))

    def squares(mean: np.ndarray) -> float:
        residuals = (cohort.failure_z - cohort.by_failure(mean)) * direction
        return float(cohort.failure_weights @ (residuals @ np.ones(mean.shape[1])) ** 2)

    total = squares(study.null.mean)
    return 1 - squares(moments.mean) / total if total else 0.0
