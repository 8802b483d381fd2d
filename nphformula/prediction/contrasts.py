"""Restricted means, and comparisons of two covariate settings."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..engine.arrays import Array, run_starts, sum_by
from ..errors import NPHError, listing, unknown, warn
from ..fitting.fit import Fit
from ..formula.columns import tidy_columns
from ..formula.gaps import causes_of_gaps
from ..formula.timescale import as_rank, as_times, inclusive, landmarks
from ..frames import titled
from ..intake.specification import columns_of
from ..intake.survival_data import SurvivalData
from .curves import long_table
from .functionals import Uncertainty, each_subject, mixture, uncertainty
from .hazard_ratios import functions_at
from .intervals import (
    Intervals,
    Request,
    honest,
    marks,
    normal_quantile,
    notes_on,
    safe_exp,
    with_bounds,
)
from .subjects import Subjects, new_frame, read_landmark, read_subjects

MEASURES = ("hazard_ratio", "survival_difference", "rmst_difference")


@dataclass(frozen=True)
class Population:
    """Rows to average over. If they are the fit's own, they have `units`, and are a sample."""

    frame: pd.DataFrame | None
    weights: Array
    units: Array | None = None

    @property
    def shares(self) -> Array:
        return self.weights / self.weights.sum()

    def error(self, uncertainty: Uncertainty, values: Array) -> Array:
        """Give the error of the mean of each row of `values`, given that for fixed subjects."""
        if self.units is None:
            return uncertainty.error
        variance, influence = uncertainty.variance, uncertainty.influence
        own = self.shares[:, None] * (values.T - values @ self.shares)
        if len(influence):
            # The two parts of a unit's influence are correlated if its outcome set its weight.
            influence = influence + sum_by(self.units, own, len(influence))
        else:
            variance = variance + (1 / self.weights) @ own**2
        return Uncertainty(variance, influence).error


def _within_followup(fit: Fit, times: Any, name: str) -> Array:
    values, end = as_times(times, name), fit.spec.description.last_followup.max()
    if (values > inclusive(end)).any():
        raise NPHError(f"{name} must not pass the last follow-up at {end:g}; got {values.max():g}.")
    return values


def rmst_table(fit: Fit, subjects: Subjects, tau: Any, request: Request) -> pd.DataFrame:
    times, quantile = _within_followup(fit, tau, "tau"), normal_quantile(request.alpha)
    known, longest = (
        subjects.known(fit, times),
        np.maximum(times - subjects.origin[:, None], 0),
    )

    def intervals_of(fit: Fit) -> Intervals:
        mean, se = each_subject(fit, subjects, times, "rmst", request.robust)
        limits = np.clip([mean - quantile * se, mean + quantile * se], 0, longest)
        return Intervals.between(mean, se, *limits)

    columns = honest(fit, request.conditional, intervals_of, summed=True).columns("rmst")
    return long_table(subjects, times, columns, known).rename(columns={"time": "tau"})


def contrast_table(
    fit: Fit, a: Any, b: Any, times: Any, over: Any, landmark: Any, request: Request
) -> pd.DataFrame:
    spec, origin = fit.spec, read_landmark(fit.spec, landmark)
    if times is None:
        passed = as_rank(spec.scale).to_t(origin)[0] if origin >= spec.scale.times[0] else 0
        times = landmarks(spec.scale, passed + (1 - passed) * np.array([0.25, 0.5, 0.75]))
    times = _within_followup(fit, times, "times")
    named = [set(new_frame(spec, setting).columns) for setting in (a, b)]
    if over is not None and named[0] != named[1]:
        raise NPHError(f"Only one of the settings gives {listing(sorted(named[0] ^ named[1]))}.")
    population = _population(fit, over)
    first, second = (_setting(fit, setting, population.frame) for setting in (a, b))
    distinct, inverse = _distinct([first, second], origin)
    distinct.known(fit, times)

    def intervals_of(fit: Fit) -> Intervals:
        ratios = _log_ratios(fit, population, first, second, times, request)
        weights = np.bincount(inverse.ravel(), np.append(population.shares, -population.shares))
        values, errors = mixture(
            fit, distinct, weights, times, ["survival", "rmst"], request.robust
        )
        values = values[:, inverse[0]] - values[:, inverse[1]]
        se, quantile = population.error(errors, values), normal_quantile(request.alpha)
        return Intervals.joined([ratios, Intervals.wald(values @ population.shares, se, quantile)])

    summed = np.repeat([False, True, True], len(times))
    found = honest(fit, request.conditional, intervals_of, summed)
    frame = pd.DataFrame(
        {
            "measure": np.repeat(np.array(MEASURES, dtype=object), len(times)),
            "time": np.tile(times, len(MEASURES)),
            **found.columns("estimate"),
            "pvalue": found.pvalue,
            **marks(found.infinite),
        }
    )
    ratios, logged = frame["measure"] == MEASURES[0], ["estimate", "lower", "upper"]
    frame.loc[ratios, logged] = safe_exp(frame.loc[ratios, logged])
    if (first.stratum != second.stratum).any():
        warn("The settings are in different strata, between which there is no hazard ratio.")
        frame.loc[ratios, [*logged, "se", "pvalue"]] = np.nan
    notes = ["The se of a hazard ratio is that of its logarithm."]
    if over is not None:
        notes.append("Differences are means over the rows; the ratio is their geometric mean.")
    if landmark is not None:
        notes.append(f"Differences are conditional on surviving to {origin:g}.")
    title = f"The first setting against the second, with {100 * (1 - request.alpha):g}% intervals"
    return titled(frame, title, notes + notes_on(fit, request.conditional, found.infinite))


def _log_ratios(
    fit: Fit, population: Population, a: Subjects, b: Subjects, times: Array, request: Request
) -> Intervals:
    """Give the mean log hazard ratio at each time."""
    covariate, functions = fit.spec.effects.covariate, functions_at(fit.spec, times)
    beta = (functions * fit.estimate.params) @ np.eye(a.z.shape[1])[covariate]
    values = beta @ (a.z - b.z).T + (a.offset - b.offset)
    gradients = functions * (population.shares @ (a.z - b.z))[covariate]
    se = population.error(uncertainty(fit, request.robust, gradients), values)
    wald = Intervals.wald(values @ population.shares, se, normal_quantile(request.alpha))
    return with_bounds(fit, wald, gradients, request.alpha)


def _distinct(settings: list[Subjects], origin: float) -> tuple[Subjects, Array]:
    """Give the distinct subjects, which need only one curve each, and each setting's among them."""
    rows = np.vstack([np.column_stack([s.stratum, s.offset, s.z]) for s in settings])
    inverse = pd.DataFrame(rows).groupby(list(range(rows.shape[1])), sort=False).ngroup().to_numpy()
    rows = rows[np.unique(inverse, return_index=True)[1]]
    distinct = Subjects.fixed(rows[:, 2:], rows[:, 1], rows[:, 0].astype(int))
    return replace(distinct, start=np.full(len(rows), origin)), inverse.reshape(len(settings), -1)


def _population(fit: Fit, over: Any) -> Population:
    if over is None:
        return Population(None, np.ones(1))
    if not isinstance(over, str):
        frame = new_frame(fit.spec, over)
        return Population(frame, np.ones(len(frame)))
    if over != "cohort":
        raise unknown("value of over", over, ["cohort"])
    data = fit.data
    rows = _first_rows(data, fit.cluster)
    units = data.risk_sets.in_input_order(fit.units.number)
    return Population(data.frame.iloc[rows], data.weights[rows], units[rows])


def _first_rows(data: SurvivalData, cluster: Array | None) -> Array:
    """Give each subject's first row. Clusters are subjects if none has rows that overlap."""
    if data.entry is not None and cluster is not None:
        order = np.lexsort((data.entry, cluster))
        opens = run_starts(cluster[order])
        if (opens | (data.entry[order] >= np.roll(data.stop[order], 1))).all():
            return np.sort(order[opens])
    if data.looks_split:
        warn(
            "Each row counts as a subject in this average. If subjects have several rows, pass "
            "over= a table with one row for each."
        )
    return np.arange(len(data))


def _setting(fit: Fit, setting: Any, population: pd.DataFrame | None) -> Subjects:
    frame = new_frame(fit.spec, setting)
    if len(frame) != 1:
        raise NPHError(f"A setting is one row of values, not {len(frame)}. To average, use over=.")
    if population is not None:
        for name in frame:
            if name not in fit.spec.columns:
                raise unknown("column of the model", name, fit.spec.columns)
        frame = population.assign(**{name: frame[name].iloc[0] for name in frame})
    given = [part for part in fit.spec.predictors if set(part.columns.values()) <= set(frame)]
    if gaps := causes_of_gaps(given, tidy_columns(frame, columns_of(given))):
        raise NPHError(f"A contrast needs complete rows, but {listing(gaps)} has missing values.")
    return read_subjects(fit.spec, frame)
