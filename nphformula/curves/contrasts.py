"""Compare two covariate settings by their curves, the areas under those, and their hazards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ..arguments import CauseLabels, NewData, Times
from ..data.specification import columns_of
from ..data.subjects import (
    Subjects,
    distinct_subjects,
    new_frame,
    read_landmark,
    warn_of_early_start,
    within_followup,
)
from ..data.wording import Wording
from ..effects.hazard_ratios import functions_at
from ..engine.arrays import Array
from ..errors import NPHError, listing, warn
from ..inference import Inference
from ..inference.estimand import Estimand
from ..inference.intervals import Intervals
from .cautions import Caution, group_cautions, recurrence_cautions
from .influence import delta_method
from .populations import Population
from .predictions import known_to_all
from .state_models import StateModel, Targets


@dataclass(frozen=True)
class Comparison:
    """The first of two `settings` compared with the second.

    `intervals` holds the log hazard ratio at each time if the model `has_ratio`, and then the
    difference in each of the `targets`.
    """

    settings: list[pd.DataFrame]
    targets: Targets
    intervals: Intervals
    cautions: list[Caution]
    has_ratio: bool
    is_standardized: bool
    origin: float


def read_comparison(
    model: StateModel,
    pair: tuple[NewData, NewData],
    times: Times | None,
    over: NewData | None,
    landmark: float | None,
) -> tuple[list[pd.DataFrame], Array, float]:
    """Check the arguments of a contrast. Return its two settings, its times and its origin."""
    origin = read_landmark(model.spec, landmark)
    at = within_followup(model.spec, model.quartiles(origin) if times is None else times, "times")
    settings = [new_frame(model.joined.specs, setting) for setting in pair]
    odd = set(settings[0]) ^ set(settings[1])
    if over is None:  # Other columns are required anyway, but a missing group means a new one.
        odd &= set(columns_of(model.spec.group_expressions))
    if odd:
        raise NPHError(f"Only one of the settings gives {listing(sorted(odd))}.")
    warn_of_early_start(model.spec, origin)
    return settings, at, origin


def compare_settings(
    models: Sequence[StateModel],
    a: NewData,
    b: NewData,
    times: Times | None,
    cause: CauseLabels | None,
    over: NewData | None,
    landmark: float | None,
    inference: Inference,
) -> Comparison:
    """Compare setting `a` with `b`, for one subject or on average `over` a population."""
    model = models[0]
    settings, times, origin = read_comparison(model, (a, b), times, over, landmark)
    targets = Targets(model.joined.choose(cause), [False, True], times)
    # Each cause has its own hazard ratio, which its own fit gives.
    ratios = 0 if model.has_causes else len(times)
    is_difference = np.arange(ratios + np.prod(targets.shape)) >= ratios
    parts, across_strata = [], False
    for imputed in models:
        population = Population.read(imputed, over)
        first, second = (population.under(imputed, setting) for setting in settings)
        distinct, which = distinct_subjects([first, second], origin)
        known_to_all(imputed, distinct, times, quiet=False)
        across_strata |= bool(ratios and (first[0].stratum != second[0].stratum).any())
        estimators = [
            partial(_mean_log_ratios, population, first[0], second[0], times, inference.robust),
            partial(population.standardized, distinct, which, targets, inference.robust),
        ]
        estimands_of = partial(_apply_each, estimators[0 if ratios else 1 :])
        parts.append(inference.intervals(imputed, estimands_of, cumulative=is_difference))
    intervals = inference.pooled([imputed.joined.first for imputed in models], parts)
    cautions = population.cautions(settings[0].columns) + recurrence_cautions(model.has_recurrences)
    if model.spec.random:
        cautions += group_cautions(
            model.fits[0], population.groups_under(model.spec, pd.concat(settings))
        )
        reason = ": it gives any new group a frailty of 1, and is not the ratio of averaged curves."
        cautions.append(Caution("The hazard ratio is conditional on the frailty", reason))
    if across_strata:
        reason = (
            f", between which there is no {Wording.of(model.spec).ratio}: each stratum has a "
            "baseline of its own."
        )
        cautions.append(Caution("The settings are in different strata", reason))
        warn(cautions[-1].text)
        intervals = intervals.where(is_difference)
    return Comparison(
        settings, targets, intervals, cautions, bool(ratios), over is not None, origin
    )


def _apply_each(
    estimators: Sequence[Callable[[StateModel], Estimand]], model: StateModel
) -> list[Estimand]:
    return [estimator(model) for estimator in estimators]


def _mean_log_ratios(
    population: Population, a: Subjects, b: Subjects, times: Array, robust: bool, model: StateModel
) -> Estimand:
    """Estimate the population's mean log hazard ratio at each time."""
    (fit,), contrasts = model.fits, a.z - b.z
    covariate, functions = fit.spec.effects.covariate, functions_at(fit.spec, times)
    beta = (functions * fit.estimate.params) @ np.eye(contrasts.shape[1])[covariate]
    values = beta @ contrasts.T + (a.offset - b.offset)
    gradients = functions * (population.shares @ contrasts)[covariate]
    fixed = delta_method(fit, robust, values @ population.shares, gradients)
    if fit.spec.random:
        frailties = fit.frailties
        z = frailties.rows(a.groups, a.slopes) - frailties.rows(b.groups, b.slopes)
        values, by_level = values + z @ frailties.effects, (z.T @ population.shares)[:, None]
        if by_level.any():
            se = np.sqrt(frailties.variance_of(fit.covariance, gradients, by_level))
            return population.mean(Estimand(values @ population.shares, se), values)
    return replace(population.mean(fixed, values), profile=(fit, gradients))
