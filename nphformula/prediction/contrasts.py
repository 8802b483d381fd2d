"""Restricted means, and comparisons of two covariate settings."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..data.sample import Sample
from ..data.timescale import as_rank, as_times, inclusive, landmarks
from ..engine.arrays import Array, run_starts, sum_by
from ..errors import NPHError, listing, unknown, warn
from ..fitting.estimate import Fit
from ..reporting.tables import Table, table
from .curves import long_table
from .effects import functions_at, normal_pvalue, normal_quantile, safe_exp
from .functionals import Functional, Uncertainty, each_subject
from .subjects import Subjects, new_frame, read_landmark, read_subjects


@dataclass(frozen=True)
class Population:
    """Rows to average over. If they are the fit's own, they have `units`, and are a sample."""

    frame: pd.DataFrame | None
    weights: Array
    units: Array | None = None

    @property
    def shares(self) -> Array:
        return self.weights / self.weights.sum()

    def error(self, uncertainty: Uncertainty, values: Array) -> float:
        """Give the error of the mean of the rows' `values`, given that for fixed rows."""
        if self.units is None:
            return float(uncertainty.error[0])
        variance, influence = uncertainty.variance, uncertainty.influence
        own = self.shares * (values - self.shares @ values)
        if len(influence):
            # The two parts of a unit's influence are correlated if its outcome set its weight.
            influence = influence + sum_by(self.units, own[:, None], len(influence))
        else:
            variance = variance + (own**2 / self.weights).sum()
        return float(Uncertainty(variance, influence).error[0])


def _within_followup(fit: Fit, times: Any, name: str) -> Array:
    values, end = as_times(times, name), fit.spec.census.last_followup.max()
    if (values > inclusive(end)).any():
        raise NPHError(f"{name} must not pass the last follow-up at {end:g}; got {values.max():g}.")
    return values


def rmst_table(
    fit: Fit, subjects: Subjects, tau: Any, alpha: float, robust: bool | None
) -> pd.DataFrame:
    times, quantile = _within_followup(fit, tau, "tau"), normal_quantile(alpha)
    known = subjects.known(fit.spec, times)
    mean, se = each_subject(fit, subjects, times, "rmst", _follows_fit(fit, robust))
    origin = np.full(len(subjects), np.inf)
    np.minimum.at(origin, subjects.subject, np.maximum(subjects.start, 0))
    longest = np.maximum(times - origin[:, None], 0)
    lower, upper = np.clip([mean - quantile * se, mean + quantile * se], 0, longest)
    columns = {"rmst": mean, "se": se, "lower": lower, "upper": upper}
    return long_table(subjects, times, columns, known).rename(columns={"time": "tau"})


def _follows_fit(fit: Fit, robust: bool | None) -> bool:
    if robust is None and fit.estimate.robust and fit.rows is None:
        raise NPHError(
            "Errors that allow for clusters or sampling weights need the rows, which remove_data "
            "removed. Pass robust=False for errors that take the baseline's rows as independent."
        )
    return fit.estimate.robust if robust is None else robust


def contrast_table(
    fit: Fit,
    a: Any,
    b: Any,
    times: Any,
    over: Any,
    landmark: Any,
    alpha: float,
    robust: bool | None,
) -> Table:
    spec, quantile, robust = fit.spec, normal_quantile(alpha), _follows_fit(fit, robust)
    origin = read_landmark(spec, landmark)
    if times is None:
        passed = as_rank(spec.scale).to_t(origin)[0] if origin >= spec.scale.times[0] else 0
        times = landmarks(spec.scale, passed + (1 - passed) * np.array([0.25, 0.5, 0.75]))
    times = _within_followup(fit, times, "times")
    named = [set(new_frame(spec, setting).columns) for setting in (a, b)]
    if over is not None and named[0] != named[1]:
        raise NPHError(f"Only one of the settings gives {listing(sorted(named[0] ^ named[1]))}.")
    population, functional = _population(fit, over), Functional(fit, robust)
    first, second = (_setting(fit, setting, population.frame) for setting in (a, b))
    measures = {
        "hazard_ratio": _log_ratios(fit, functional, population, first, second, times),
        **_differences(fit, functional, population, first, second, times, origin),
    }

    frames = []
    for measure, (estimate, se) in measures.items():
        limits = np.array([estimate, estimate - quantile * se, estimate + quantile * se])
        value, lower, upper = safe_exp(limits) if measure == "hazard_ratio" else limits
        columns = {"estimate": value, "se": se, "lower": lower, "upper": upper}
        pvalue = normal_pvalue(estimate, se)
        frames.append(
            pd.DataFrame({"measure": measure, "time": times, **columns, "pvalue": pvalue})
        )
    notes = ["The se of a hazard ratio is that of its logarithm."]
    if over is not None:
        notes.append("Differences are means over the rows; the ratio is their geometric mean.")
    if landmark is not None:
        notes.append(f"Differences are conditional on surviving to {origin:g}.")
    title = f"The first setting against the second, with {100 * (1 - alpha):g}% intervals"
    return table(pd.concat(frames, ignore_index=True), title, notes)


def _log_ratios(
    fit: Fit, functional: Functional, population: Population, a: Subjects, b: Subjects, times: Array
) -> Array:
    """Give the mean log hazard ratio at each time, and then its errors."""
    columns, shares = (a.z - b.z)[:, fit.spec.effects.covariate], population.shares
    out = np.empty((2, len(times)))
    for j, functions in enumerate(functions_at(fit.spec, times)):
        values = columns @ (functions * fit.estimate.params) + a.offset - b.offset
        uncertainty = functional.uncertainty((shares @ columns * functions)[None])
        out[:, j] = shares @ values, population.error(uncertainty, values)
    if (a.stratum != b.stratum).any():
        warn("The settings are in different strata, between which there is no hazard ratio.")
        out[:] = np.nan
    return out


def _differences(
    fit: Fit,
    functional: Functional,
    population: Population,
    a: Subjects,
    b: Subjects,
    times: Array,
    origin: float,
) -> dict[str, Array]:
    """Give the mean differences in survival and in restricted mean, as `_log_ratios` does."""
    # Equal rows are common, and need only one curve.
    rows = np.vstack([np.column_stack([s.stratum, s.offset, s.z]) for s in (a, b)])
    rows, inverse = np.unique(rows, axis=0, return_inverse=True)
    inverse, shares = inverse.reshape(2, -1), population.shares
    distinct = Subjects.fixed(rows[:, 2:], rows[:, 1], rows[:, 0].astype(int))
    distinct = replace(distinct, start=np.full(len(rows), origin))
    distinct.known(fit.spec, times)
    mixture = sparse.csc_array(np.bincount(inverse.ravel(), np.append(shares, -shares))[None])
    measures = {}
    for kind in ("survival", "rmst"):
        measures[f"{kind}_difference"] = out = np.empty((2, len(times)))
        for j, time in enumerate(times):
            mixed = functional.mix(distinct, mixture, kind, time)
            values = np.subtract(*mixed.by_subject[inverse])
            out[:, j] = mixed.estimate[0], population.error(mixed.uncertainty, values)
    return measures


def _population(fit: Fit, over: Any) -> Population:
    if over is None:
        return Population(None, np.ones(1))
    if not isinstance(over, str):
        frame = new_frame(fit.spec, over)
        return Population(frame, np.ones(len(frame)))
    if over != "cohort":
        raise unknown("value of over", over, ["cohort"])
    study = fit.problem.study
    sample = study.sample
    rows = _first_rows(sample, sample.cluster if fit.cluster is None else fit.cluster)
    units = study.cohort.in_input_order(fit.units)
    return Population(sample.frame.iloc[rows], sample.weights[rows], units[rows])


def _first_rows(sample: Sample, cluster: Array | None) -> Array:
    """Give each subject's first row. Clusters are subjects if none has rows that overlap."""
    if sample.entry is not None and cluster is not None:
        order = np.lexsort((sample.entry, cluster))
        opens = run_starts(cluster[order])
        if (opens | (sample.entry[order] >= np.roll(sample.stop[order], 1))).all():
            return np.sort(order[opens])
    if sample.looks_split:
        warn(
            "Each row counts as a subject in this average. If subjects have several rows, pass "
            "over= a table with one row for each."
        )
    return np.arange(len(sample))


def _setting(fit: Fit, setting: Any, population: pd.DataFrame | None) -> Subjects:
    frame = new_frame(fit.spec, setting)
    if len(frame) != 1:
        raise NPHError(f"A setting is one row of values, not {len(frame)}. To average, use over=.")
    if population is not None:
        for name in frame:
            if name not in fit.spec.columns:
                raise unknown("column of the model", name, fit.spec.columns)
        frame = population.assign(**{name: frame[name].iloc[0] for name in frame})
    if gaps := [name for name in fit.spec.columns if name in frame and frame[name].isna().any()]:
        raise NPHError(f"A contrast needs complete rows, but {listing(gaps)} has missing values.")
    return read_subjects(fit.spec, frame)
