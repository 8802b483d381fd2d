"""Chauvel and O'Quigley's R2, on the fitted rows or on others, and what each term adds to it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..arguments import Beta
from ..data.survival_data import SurvivalData
from ..data.term_names import TermNames
from ..diagnostics.given_effects import moments_at, tabulate
from ..engine.arrays import Array, scaled_inverse
from ..engine.basis import Design
from ..engine.likelihood import Likelihood
from ..engine.moments import Moments
from ..engine.newton import maximise
from ..engine.threads import one_blas_thread
from ..engine.variance_search import with_best_variances
from ..errors import check_option, warn
from ..fitting.fit import Fit
from ..fitting.frailties import Frailties
from ..frames import titled
from .evaluation_data import EvaluationData
from .risks import design_at

KINDS = ("residual", "randomness")
RUNAWAY = 10  # For a level with no events, a log hazard ratio this large is taken as infinite.


def r_squared(fit: Fit, kind: str = "residual", beta: Beta | None = None) -> float:
    kind = check_option("kind", kind, KINDS)
    if kind == "randomness":
        if beta is not None:
            fit.spec.refuse_random("The explained randomness takes no beta", 'Use kind="residual".')
        loglike = fit.estimate.loglike if beta is None else moments_at(fit.model, beta, fit).loglike
        return _randomness(loglike - fit.llnull, fit.spec.description.failure_weight)
    if beta is None and fit.retained:
        return fit.retained.r2
    data = fit.conditional_model.data
    return explained(squares(data, fit.point if beta is None else moments_at(fit.model, beta, fit)))


def r_squared_on(fit: Fit, data: SurvivalData, kind: str, beta: Beta | None = None) -> float:
    """Return the R2 of the fitted beta(t), or of a given one, in the risk sets of new data."""
    data = fit.given_groups(data)
    kind, moments = check_option("kind", kind, KINDS), moments_on(fit, data, beta)
    if kind == "randomness":
        return _randomness(moments.loglike - data.null.loglike, data.weights[data.failed].sum())
    return explained(squares(data, moments))


def moments_on(fit: Fit, data: SurvivalData, beta: Beta | None = None) -> Moments:
    """Return the moments of the covariates in the risk sets of `data`, at beta(t).

    Follow-up times are converted to t by the fit's time scale, and not by the events in `data`.
    """
    if beta is None or (isinstance(beta, str) and beta == "fitted"):
        design, params = design_at(fit, data.times), fit.estimate.params
    else:
        t = fit.spec.scale.to_t(data.times)
        values = tabulate(beta, t, fit.spec.coding.names, TermNames.of(fit.spec))
        design = Design.of_columns(t, list(values.T), np.arange(values.shape[1]))
        params = np.ones(values.shape[1])
    return Likelihood(data.risk_sets, design, data.efron, fit.estimate.direct).at(params)


def _randomness(gain: float, failures: float) -> float:
    return float(-np.expm1(-2 * gain / failures))


def squares(data: SurvivalData, moments: Moments, covariates: Array | None = None) -> Array:
    """Return the sums of squared Schoenfeld residuals at the `moments`' beta(t), and at 0.

    With several `covariates`, by default all, each residual is first multiplied by beta(t).
    """
    risk_sets, count = data.risk_sets, data.risk_sets.z.shape[1]
    direction = _direction(data, moments, covariates)

    def total(mean: Array) -> float:
        residuals = (risk_sets.failure_z - risk_sets.by_failure(mean)) * direction
        return float(risk_sets.failure_weights @ (residuals @ np.ones(count)) ** 2)

    return np.array([total(moments.mean), total(data.null.mean)])


def _direction(data: SurvivalData, moments: Moments, covariates: Array | None) -> Array:
    count = data.risk_sets.z.shape[1]
    covariates = np.arange(count) if covariates is None else covariates
    if len(covariates) > 1:
        return _finite_part(data, moments.beta(data.risk_sets.failure_time))
    return 1.0 * np.isin(np.arange(count), covariates)


def influence_on_squares(data: SurvivalData, moments: Moments) -> Array:
    """Return each row's influence on the two sums of `squares`, with beta(t) held fixed.

    An event adds its own term, w e^2 with e = b' (z - E). Every row at risk also moves E, by its
    share of the risk times z - E, and so adds -2 w e b' (z - E) times that share.
    """
    risk_sets, direction = data.risk_sets, _direction(data, moments, None)
    out = np.zeros((len(data), 2))
    for total, at in zip(out.T, (moments, data.null), strict=True):
        mean = risk_sets.by_failure(at.mean)
        residuals = ((risk_sets.failure_z - mean) * direction).sum(axis=1)
        slopes = (risk_sets.failure_weights * residuals)[:, None] * direction
        columns = np.column_stack([(slopes * mean).sum(axis=1), slopes])
        sums = at.risks.spread(risk_sets.by_slot(columns) / at.total[:, None])
        total -= 2 * ((sums[:, 1:] * risk_sets.z).sum(axis=1) - sums[:, 0])
        total[risk_sets.failures] += risk_sets.failure_weights * residuals**2
    return risk_sets.in_input_order(out)


def _finite_part(data: SurvivalData, beta: Array) -> Array:
    """Remove the infinite effects of levels that have no events, which would drive R2 to 1.

    What is left gives a linear predictor that is uncorrelated with those levels, in any coding.
    """
    if np.abs(beta[:1] * data.risk_sets.span).max(initial=0) < RUNAWAY / 4:
        return beta
    if not (directions := data.without_failures).size:
        return beta
    levels = (data.z - data.mean) @ directions
    parts = beta @ np.linalg.lstsq(levels, data.z - data.mean, rcond=1e-9)[0].T
    return beta - parts @ directions.T if np.ptp(levels @ parts[0]) > RUNAWAY else beta


def explained(sums: Array) -> float:
    """Return R2 from the two sums that `squares` returns."""
    return float(1 - sums[0] / sums[1]) if sums[1] else 0.0


@one_blas_thread()
def r2_by_term(fit: Fit, evaluated: EvaluationData) -> pd.DataFrame:
    """Tabulate R2 for a refit without each term, evaluating every fit on the same data."""
    fit.spec.require_covariates("term to leave out")
    estimate, design = fit.estimate, design_at(fit, evaluated.data.times)

    def r2_at(data: SurvivalData, params: Array, covariates: Array | None = None) -> float:
        point = Likelihood(data.risk_sets, design, data.efron, estimate.direct).at(params)
        return explained(squares(data, point, covariates))

    data, variances = fit.given_groups(evaluated.data), fit.df - estimate.df
    whole, rows, notes = r2_at(data, estimate.params), {}, []
    for term, positions in fit.spec.effects.by_term().items():
        kept = np.setdiff1d(np.arange(len(design)), positions)
        params, loglike, df = np.zeros(len(design)), fit.llnull, 0.0
        if len(kept):
            smaller = replace(
                fit.design, function=fit.design.function[kept], covariate=design.covariate[kept]
            )
            penalty, likelihood = (
                estimate.penalty[np.ix_(kept, kept)],
                replace(fit.likelihood, design=smaller),
            )
            maximum = maximise(likelihood, None, penalty)
            params[kept], loglike = maximum.params, maximum.loglike
            df = len(kept) - (scaled_inverse(maximum.information + penalty) * penalty).sum()
            if not maximum.converged:
                notes.append(f"Without {term} the fit does not converge, so its row is unreliable.")
                warn(notes[-1])
            if fit.spec.random:
                point = with_best_variances(likelihood, maximum.params, penalty)
                params[kept], loglike = point.params, point.loglike
                data = Frailties.at(point).given(evaluated.data)
        without = r2_at(data, params, np.unique(design.covariate[kept]))
        rows[term] = {
            "df": estimate.df - df,
            "r2_without": without,
            "gain": whole - without,
            "aic_gain": 2 * (df + variances - loglike) - fit.criterion("aic"),
        }
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="term"))
    legend = (
        f"With every term, R2 is {whole:.3f}. The gain is the fall in R2 when the model is "
        "refitted without the term, and aic_gain is the rise in AIC on the data that were fitted."
    )
    title = f"What each term adds to R2, {evaluated.label}"
    return titled(table, title, [legend, *notes, *evaluated.notes])
