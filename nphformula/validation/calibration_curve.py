"""The calibration slope, and the smooth calibration curve with its integrated index.

Both regress the event by time s on u = log(-log(1 - r)), where r is the predicted risk by s:

    P(event by s) = 1 - exp(-exp(b(u)' theta)).

The binomial likelihood is weighted by the subjects' shares (see `censoring_weights`). For the slope
b(u) is 1 and u, and for the curve it is a natural cubic spline. Under proportional hazards this
slope is that of a Cox regression on the linear predictor. Unlike that, it is 1 for any correct
model: with effects that change, with strata, or with competing events.

With H the observed information and U a subject's score, the derivative of theta in that subject's
share is H^-1 U. The integrated calibration index is the mean distance between the curve and r
(Austin, Harrell and van Klaveren, Statistics in Medicine 39, 2714-2742, 2020).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from ..engine.arrays import Array, deviations, scaled_inverse
from ..errors import NPHError, check_fraction, counted, warn
from ..formula.splines import natural_basis
from ..frames import titled
from ..inference import Inference
from ..inference.estimand import Estimand
from ..inference.intervals import INCIDENCE_SCALE
from ..phrases import percent
from .accuracy import cohort_shares, mean_risk, warn_of_few_subjects
from .censoring_weights import Horizon
from .measures import measure_rows

LEAST_RISK = 1e-8  # A risk of 0 or 1 has no complementary log-log.
# Harrell's quantiles for the knots. There are four from this many cases, and as many controls.
THREE_KNOTS, FOUR_KNOTS, MANY = (0.1, 0.5, 0.9), (0.05, 0.35, 0.65, 0.95), 100
MOST_STEPS, DRAWN_POINTS = 50, 100


def _link(risks: Array) -> Array:
    return np.log(-np.log1p(-np.clip(risks, LEAST_RISK, 1 - LEAST_RISK)))


def _quantiles(values: Array, weights: Array, levels: Sequence[float]) -> Array:
    order = np.argsort(values)
    reached = np.cumsum(weights[order]) / weights.sum()
    return values[order[np.searchsorted(reached, np.array(levels) - 1e-9)]]


@dataclass(frozen=True)
class Recalibration:
    """The regression of the event on the predicted `risks`.

    `params` are its values at the `knots`, and `by_share` their derivatives in each row's share.
    """

    horizon: Horizon
    risks: Array
    knots: Array
    params: Array
    by_share: Array

    @classmethod
    def of(cls, horizon: Horizon, risks: Array, smooth: bool) -> "Recalibration":
        u, known, rows = _link(risks), horizon.share > 0, horizon.rows
        if np.ptp(u[known]) < 1e-9:
            raise NPHError(
                "Every subject has the same predicted risk, so there is no calibration slope or "
                "curve. accuracy gives the ratio of observed to predicted risk."
            )
        knots = np.array([u[known].min(), u[known].max()])
        if smooth:
            copies = rows.weights if rows.frequencies else np.ones(len(rows))
            is_large = min(copies @ horizon.case, copies @ (known & ~horizon.case)) >= MANY
            levels = FOUR_KNOTS if is_large else THREE_KNOTS
            inner = np.unique(_quantiles(u, cohort_shares(horizon), levels))
            if len(inner) < 3 and len(distinct := np.unique(u[known])) <= len(levels):
                inner = distinct
            knots = inner if len(inner) > 2 else knots
        basis, by_share = natural_basis(knots, u[known]), np.zeros((len(u), len(knots)))
        solution = _regress(basis, horizon.case[known], horizon.share[known])
        if solution is None:
            raise NPHError(
                f"The calibration {'curve' if smooth else 'slope'} at time {horizon.time:g} cannot "
                "be estimated: over some range of the predicted risks, no subject or every subject "
                "had the event. Choose another time, or use calibration."
            )
        params, by_share[known] = solution
        return cls(horizon, risks, knots, params, by_share)

    @cached_property
    def _influence(self) -> Array:
        """Each unit's influence on the parameters."""
        columns = [self.horizon.influence(column) for column in self.by_share.T]
        return self.horizon.rows.by_unit(np.column_stack(columns))

    def slope(self) -> Estimand:
        contrast = np.array([-1, 1]) / np.ptp(self.knots)
        return Estimand(float(contrast @ self.params), influence=self._influence @ contrast)

    def _observed(self, risks: Array) -> tuple[Array, Array]:
        """Return the curve at some predicted risks, and its gradients in the parameters."""
        basis = natural_basis(self.knots, _link(risks))
        hazard = np.exp(np.minimum(basis @ self.params, 6))
        return -np.expm1(-hazard), basis * (hazard * np.exp(-hazard))[:, None]

    def index(self) -> Estimand:
        observed, gradients = self._observed(self.risks)
        errors = observed - self.risks
        gradient = (cohort_shares(self.horizon) * np.sign(errors)) @ gradients
        through_curve = Estimand(0.0, influence=self._influence @ gradient)
        return mean_risk(self.horizon, np.abs(errors)) + through_curve

    def pvalue(self) -> float:
        """Return the p-value of Wald's test that the curve is the diagonal."""
        errors, covariance = self.params - self.knots, self._influence.T @ self._influence
        return float(stats.chi2.sf(errors @ scaled_inverse(covariance) @ errors, len(errors)))

    def curve(self, alpha: float) -> pd.DataFrame:
        """Tabulate the curve and its pointwise limits, over the middle 98% of the predictions."""
        ends = _quantiles(self.risks, cohort_shares(self.horizon), (0.01, 0.99))
        predicted = np.linspace(ends[0], ends[1], DRAWN_POINTS)
        observed, gradients = self._observed(predicted)
        se = deviations(gradients, self._influence.T @ self._influence)
        limits = Inference(alpha).wald(Estimand(observed, se), INCIDENCE_SCALE)
        return pd.DataFrame({"predicted": predicted, **limits.columns("observed")})


def _regress(basis: Array, case: Array, share: Array) -> tuple[Array, Array] | None:
    """Fit by Newton's method. Return theta and H^-1 U, or None if there is no maximum."""

    def at(params: Array) -> tuple[float, Array, Array]:
        """Return the log-likelihood, and each row's slope and minus its curvature."""
        hazard = np.exp(np.clip(basis @ params, -600, 600))
        risk = -np.expm1(-hazard)
        ratio = hazard * np.exp(-hazard) / risk
        return (
            float(share @ np.where(case, np.log(risk), -hazard)),
            np.where(case, ratio, -hazard),
            np.where(case, ratio * (hazard + ratio - 1), hazard),
        )

    # The columns of the basis add up to 1, so this start gives everyone the observed risk.
    params = np.repeat(_link(np.array([share @ case / share.sum()])), basis.shape[1])
    loglike, slopes, curvatures = at(params)
    for _ in range(MOST_STEPS):
        information = (basis.T * (share * curvatures)) @ basis
        if np.linalg.eigvalsh(information)[0] < 1e-10 * (share @ case):
            return None
        inverse = scaled_inverse(information)
        step = inverse @ ((share * slopes) @ basis)
        if np.abs(step).max() < 1e-10:
            return params, (basis * slopes[:, None]) @ inverse
        while (trial := at(params + step))[0] < loglike - 1e-12:
            step /= 2
        params, (loglike, slopes, curvatures) = params + step, trial
    return None


def calibration_summary_table(
    horizon: Horizon, risks: Array, alpha: float, label: str, notes: Sequence[str]
) -> pd.DataFrame:
    """Tabulate observed over expected, the calibration slope and the integrated index."""
    time, alpha = horizon.time, check_fraction("alpha", alpha)
    slope = Recalibration.of(horizon, risks, smooth=False).slope()
    ratio = horizon.mean(1.0 * horizon.case) / mean_risk(horizon, risks)
    rows = measure_rows("oe_ratio", time, [ratio], alpha) + measure_rows(
        "slope", time, [slope], alpha
    )
    legend = [
        "oe_ratio is the observed risk divided by the mean predicted risk. slope is from a "
        "regression of the event on the predicted risk, both on the complementary log-log scale. "
        "Each is ideally 1, and a slope below 1 says that the predictions are too extreme."
    ]
    try:
        curve = Recalibration.of(horizon, risks, smooth=True)
    except NPHError as error:
        rows.append({"measure": "ici", "time": time})
        warn(str(error))
        legend.append(str(error))
    else:
        rows += measure_rows("ici", time, [curve.index()], alpha)
        # A distance is biased upwards near 0, where the delta method fails.
        if curve.pvalue() > alpha:
            rows[-1]["lower"] = 0.0
        kind = f"a spline with {len(curve.knots)} knots" if len(curve.knots) > 2 else "that line"
        legend.append(
            "ici, the integrated calibration index, is the mean distance between the predicted "
            f"risk and the calibration curve, which is {kind}. It is ideally 0, but noise raises "
            f"it, so its lower limit is 0 unless the curve departs significantly from the diagonal."
        )
    if extreme := int(((risks < LEAST_RISK) | (risks > 1 - LEAST_RISK)).sum()):
        legend.append(
            f"In {counted(extreme, 'row')}, the predicted risk is 0 or 1, and is moved in by "
            f"{LEAST_RISK:g}. Such rows can dominate the slope."
        )
    if horizon.rows.competing is not None:
        legend.append("Subjects with a competing event count as free of the event.")
    legend += warn_of_few_subjects(horizon, "calibration")
    title = f"Calibration at time {time:g}, {label}, with {percent(alpha)} intervals"
    return titled(pd.DataFrame(rows), title, [*legend, *notes])
