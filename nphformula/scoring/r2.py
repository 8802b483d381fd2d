"""Measures of predictive strength."""

from typing import Any

import numpy as np

from ..diagnostics.given_effects import moments_at
from ..errors import check_option
from ..fitting.fit import Fit

KINDS = ("residual", "randomness")


def r_squared(fit: Fit, kind: str = "residual", beta: Any = None) -> float:
    kind = check_option("kind", kind, KINDS)
    if kind == "randomness":
        loglike = fit.estimate.loglike if beta is None else moments_at(fit.model, beta, fit).loglike
        return float(-np.expm1(-2 * (loglike - fit.llnull) / fit.spec.description.failure_weight))
    if beta is None and fit.retained:
        return fit.retained.r2
    data = fit.data
    risk_sets, moments = (
        data.risk_sets,
        fit.point if beta is None else moments_at(fit.model, beta, fit),
    )
    direction = (
        moments.beta(risk_sets.failure_time) if risk_sets.z.shape[1] > 1 else np.ones((1, 1))
    )

    def squares(mean: np.ndarray) -> float:
        residuals = (risk_sets.failure_z - risk_sets.by_failure(mean)) * direction
        return float(risk_sets.failure_weights @ (residuals @ np.ones(mean.shape[1])) ** 2)

    total = squares(data.null.mean)
    return 1 - squares(moments.mean) / total if total else 0.0
