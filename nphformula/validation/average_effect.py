"""Xu and O'Quigley's average effect (Biostatistics 1, 423-439, 2000).

It is the constant beta that solves

    the sum over failures of a(T) w (z - E(beta, T)) = 0,    a(T) = S(T-) / Y(T),

so that each failure counts by the Kaplan-Meier jump that it causes. The plain constant fit has
a = 1, and counts a period by the failures that censoring leaves in it.

A row's influence is the inverse of the weighted information, times its share of that sum and its
influence on the sum through a.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..arguments import Times
from ..curves.nonparametric import Followup
from ..curves.state_models import state_model_of
from ..data.reshaping import with_constant_effects
from ..data.wording import Wording
from ..effects.term_contrasts import covariates_or_curves
from ..engine.arrays import Array, deviations, scaled_inverse
from ..engine.basis import Basis, Design
from ..engine.likelihood import Likelihood, Point
from ..engine.newton import FLAT
from ..engine.threads import one_blas_thread
from ..errors import NPHError, listing, recorded_warnings, warn
from ..fitting.fit import Fit, fit_model
from ..formula.timescale import inclusive
from ..frames import titled
from ..inference import Inference
from ..inference.estimand import Estimand
from ..inference.intervals import safe_exp
from ..inference.profile_limits import INFINITE, infinite_marks
from ..phrases import percent
from .calibration import one_time
from .censoring_model import CensoringFormula, CensoringModel, weights_of_rows
from .censoring_weights import CensoringWeights
from .evaluation_data import ROWS_AS_SUBJECTS, evaluation_data, may_split_subjects
from .weighted_average import WeightedRiskSets

HEAVY = 0.05  # A note names any single event that has this share of the weight.
MOST_STEPS = 30  # An infinite effect grows by about 1 a step, and is lost in rounding after 30.


@one_blas_thread()
def average_effect_table(
    fit: Fit, tau: Times | None, alpha: float, censoring: CensoringFormula
) -> pd.DataFrame:
    fit.spec.require_covariates("effect to average")
    fit.spec.refuse_random(
        "There is no average effect",
        "It is an average over the population, and this model's hazard ratios are within groups. "
        "Fit with cluster() in its place, or use hazard_ratios() for averages over periods.",
    )
    data, inference = fit.data, Inference(alpha)
    rows, until = evaluation_data([fit])[0].followup, data.times[-1]
    if tau is not None:
        until = one_time(tau, "tau")
        rows.check_times(np.array([until]), "tau")
    rows.check_continuity(until)
    if may_split_subjects(data):
        warn(ROWS_AS_SUBJECTS)
    counted, risk_sets = data.times <= inclusive(until), data.risk_sets
    weights = CensoringWeights(rows, [] if fit.spec.is_fine_gray else [(fit.spec, data)])
    if censoring.text is not None:
        weights = weights_of_rows(rows, [(fit.spec, data)], censoring)
    if isinstance(weights, CensoringModel):
        weighted = WeightedRiskSets(fit, weights, counted)
        by_event, by = weighted.weights, "inverse-probability-of-censoring weights"
        point, inverse, prior, infinite = _solve(fit, weighted.likelihood, by_event)
        on_score = weighted.influence(point, _tied_means(point, by_event))
    else:
        jumps = rows.curve.share_at(data.times) * counted
        by_event = jumps[risk_sets.failure_time]
        by = f"the weights of the {state_model_of(fit).estimator} curve"
        design = _constant_design(fit, np.ones(len(jumps)))
        likelihood = Likelihood(risk_sets, design, data.efron, fit.estimate.direct)
        point, inverse, prior, infinite = _solve(fit, likelihood, by_event)
        on_score = _influence_on_score(fit, rows, point, jumps)
    names, contrasts = map(np.array, zip(*covariates_or_curves(fit, None), strict=True))
    influence = on_score @ inverse @ contrasts.T
    sampling = rows.estimand(contrasts @ point.params[: len(inverse)], influence)
    estimand = replace(sampling, base_se=deviations(contrasts @ inverse, prior))
    if (marked := np.asarray(contrasts[:, infinite].any(axis=1))).any():
        warn(
            f"The coefficient of {listing(names[marked])} {INFINITE}, as a level has no events. "
            "Its average is only where the fit stopped, and has no interval."
        )
    effects = inference.wald(Estimand(estimand.value, np.where(marked, np.nan, estimand.se)))
    columns = effects.columns("coef")
    columns |= {
        f"hr{end}": safe_exp(columns[end[1:] or "coef"]) for end in ("", "_lower", "_upper")
    }
    columns["pvalue"] = effects.pvalue
    table = pd.DataFrame(
        columns | infinite_marks(marked), pd.Index(names.tolist(), name="covariate")
    )
    ratio = Wording.of(fit.spec).ratio
    notes = [
        f"Each log {ratio} is averaged over the events up to time {until:g}, with {by}. It does "
        "not use the fitted shapes. The standard errors are robust.",
        f"coef, se, lower and upper are on the log scale. hr, hr_lower and hr_upper are {ratio}s.",
    ]
    notes += weights.notes(np.array([until]))
    notes += _notes_on_heavy_events(rows, by_event[np.argsort(risk_sets.order[risk_sets.failures])])
    table = titled(table, f"Average effects, with {percent(alpha)} intervals", notes)
    table.attrs["titles"] = {"hr": Wording.of(fit.spec).abbreviation}
    return table


def _notes_on_heavy_events(rows: Followup, weights: Array) -> list[str]:
    """Return a note if one event, in a small risk set, has a large share of the weight."""
    case_weights = rows.weights[rows.failed]
    shares = weights * (1 if rows.frequencies else case_weights) / (weights @ case_weights)
    if shares.max() < max(HEAVY, 10 / np.count_nonzero(shares)):
        return []
    return [
        f"One event, at time {rows.time[rows.failed][shares.argmax()]:g}, has "
        f"{shares.max():.0%} of the weight, so the averages and their standard errors are "
        f"unstable. If it is late, give an earlier tau."
    ]


def _constant_design(fit: Fit, function: Array) -> Design:
    """Return a design in which every covariate is multiplied by one `function` of time."""
    count = len(fit.spec.coding.names)
    basis = Basis(fit.data.times, function[:, None])
    return Design(basis, np.zeros(count, dtype=int), np.arange(count), count)


def _constant_penalty(fit: Fit) -> Array:
    """Return the penalty that terms such as s(x) have when all effects are constant."""
    spec, count = fit.spec, len(fit.spec.coding.names)
    if not spec.coding.is_penalised.any():
        return np.zeros((count, count))
    if spec.effects.shapes:
        with recorded_warnings(silent=True):
            fit = fit_model(with_constant_effects(fit.model), fit.estimate.robust)
    order = np.argsort(fit.spec.effects.covariate)
    return fit.estimate.penalty[np.ix_(order, order)]


def _tied_means(point: Point, weights: Array) -> Array:
    """Return, for each event, the mean of the `weights` of the events that are tied with it."""
    risk_sets = point.risk_sets
    totals = risk_sets.by_slot(weights * risk_sets.failure_weights)
    return risk_sets.by_failure(totals / risk_sets.slot_weights)


def _solve(fit: Fit, likelihood: Likelihood, by_event: Array) -> tuple[Point, Array, Array, Array]:
    """Solve the weighted score equation by Newton's method.

    Any covariates that the `likelihood` has after the fit's keep a coefficient of 1.

    Return the likelihood at the solution, the inverse of the weighted information there, the
    penalty's contribution to the variance of the score, and a mask of the covariates whose effects
    are infinite because a level has no events. The penalty is multiplied by the events' mean
    weight, so that it smooths as much as it does in an unweighted fit.
    """
    risk_sets, size = fit.data.risk_sets, len(fit.spec.coding.names)
    point = likelihood.at(1.0 * (np.arange(len(likelihood.design)) >= size))
    weights = _tied_means(point, by_event)
    # Tied events share a risk set, so the differences among their weights add only a linear term.
    linear = ((by_event - weights) * risk_sets.failure_weights) @ risk_sets.failure_z
    mean_weight = np.average(weights, weights=risk_sets.failure_weights)
    penalty = mean_weight * _constant_penalty(fit)

    def objective(point: Point) -> float:
        params = point.params[:size]
        return weights @ point.failure_loglikes() + (linear - params @ penalty / 2) @ params

    for _ in range(MOST_STEPS):
        mean, z = point.failure_mean[:, :size], risk_sets.z
        second = z.T @ (z * point.expected(weights[:, None]))
        information = second - (mean.T * (weights * point.failure_share)) @ mean
        information, second = information + penalty, second + penalty
        inverse = scaled_inverse(information)
        score = (weights * risk_sets.failure_weights) @ point.schoenfeld()[:, :size] + linear
        step = inverse @ (score - penalty @ point.params[:size])
        unsettled = np.abs(step) * risk_sets.span > 1e-8
        unsettled |= np.diag(inverse) * np.diag(second) > 1e12
        unsettled |= np.diag(information) <= 1e-12 * np.diag(second)
        # An infinite effect never stops moving, so convergence shows only in the objective.
        flat = score @ step < FLAT * mean_weight
        diverging = unsettled[fit.spec.effects.covariate]
        if not unsettled.any() or (flat and fit.model.only_empty_levels_diverge(diverging)):
            return point, inverse, mean_weight * fit.estimate.design_effect * penalty, unsettled
        step /= max(np.abs(step * risk_sets.span).max() / 10, 1)
        reached, step = objective(point), np.pad(step, (0, len(point.params) - size))
        for halvings in range(30):
            trial = likelihood.at(point.params + step / 2**halvings)
            if objective(trial) >= reached - 1e-10 * abs(reached):
                break
        point = trial
    raise NPHError(
        f"The average effect of {listing(np.array(fit.spec.coding.names)[unsettled])} cannot be "
        "estimated. It may be infinite, as when one group has no events in the period."
    )


def _influence_on_score(fit: Fit, rows: Followup, point: Point, jumps: Array) -> Array:
    """Return each row's influence on the weighted score, directly and through the weights."""
    risk_sets, curve = fit.data.risk_sets, rows.curve
    influence = risk_sets.in_input_order(point.score_residuals(_constant_design(fit, jumps)))
    terms = np.zeros((len(curve.times), influence.shape[1]))
    at = np.searchsorted(curve.times, fit.data.times)
    terms[at] = fit.data.by_time(point.slot_residuals()) * jumps[:, None]
    return influence + np.column_stack([curve.through_shares(column) for column in terms.T])
