"""Restricted means, and comparisons of two covariate settings."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..data.timescale import as_times, inclusive, landmarks
from ..engine.arrays import Array
from ..errors import NPHError, listing, unknown, warn
from ..fitting.estimate import Fit, by_unit
from ..reporting.tables import Table, table
from .curves import long_table
from .effects import deviations, functions_at, normal_pvalue, normal_quantile, safe_exp
from .functionals import Functional, each_subject
from .subjects import Subjects, new_frame, read_subjects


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
    lower, upper = np.maximum(mean - quantile * se, 0), np.minimum(mean + quantile * se, times)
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
    fit: Fit, a: Any, b: Any, times: Any, over: Any, alpha: float, robust: bool | None
) -> Table:
    spec, quantile, robust = fit.spec, normal_quantile(alpha), _follows_fit(fit, robust)
    times = landmarks(spec.scale, [0.25, 0.5, 0.75]) if times is None else times
    times = _within_followup(fit, times, "times")
    population, weights, units = _population(fit, over, robust)
    first, second = (_setting(fit, setting, population) for setting in (a, b))
    shares = weights / weights.sum()

    gradients = functions_at(spec, times) * (shares @ (first.z - second.z))[spec.effects.covariate]
    log_ratio = gradients @ fit.estimate.params + shares @ (first.offset - second.offset)
    if (first.stratum != second.stratum).any():
        warn("The settings are in different strata, between which there is no hazard ratio.")
        log_ratio[:] = np.nan
    measures = {"hazard_ratio": (log_ratio, deviations(gradients, fit.estimate.covariance))}

    # Equal rows are common, and need only one curve.
    rows = np.vstack([np.column_stack([s.stratum, s.offset, s.z]) for s in (first, second)])
    rows, inverse = np.unique(rows, axis=0, return_inverse=True)
    inverse = inverse.reshape(2, -1)
    distinct = Subjects.fixed(rows[:, 2:], rows[:, 1], rows[:, 0].astype(int))
    distinct.known(spec, times)
    mixture = sparse.csc_array(np.bincount(inverse.ravel(), np.append(shares, -shares))[None])
    for kind in ("survival", "rmst"):
        functional, estimates, errors = Functional(fit, kind, robust), [], []
        for time in times:
            mixed = functional.mix(distinct, mixture, time)
            gaps = np.subtract(*mixed.by_subject[inverse]) - mixed.estimate[0]
            sampling = _sampling_variance(gaps, weights, units) if isinstance(over, str) else 0
            estimates.append(mixed.estimate[0])
            errors.append(np.sqrt(mixed.error[0] ** 2 + sampling))
        measures[f"{kind}_difference"] = (np.array(estimates), np.array(errors))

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
    title = f"The first setting against the second, with {100 * (1 - alpha):g}% intervals"
    return table(pd.concat(frames, ignore_index=True), title, notes)


def _sampling_variance(gaps: Array, weights: Array, units: Array | None) -> float:
    """The cohort's covariates are themselves a sample of the population's."""
    squares = weights * gaps**2 if units is None else by_unit(units, weights * gaps) ** 2
    return float(squares.sum() / weights.sum() ** 2)


def _population(
    fit: Fit, over: Any, robust: bool
) -> tuple[pd.DataFrame | None, Array, Array | None]:
    """Give the rows to average over, their weights, and their units if those matter."""
    if over is None:
        return None, np.ones(1), None
    if not isinstance(over, str):
        frame = new_frame(fit.spec, over)
        return frame, np.ones(len(frame)), None
    if over != "cohort":
        raise unknown("value of over", over, ["cohort"])
    sample = fit.problem.study.sample
    rows = np.arange(len(sample))
    cluster = sample.cluster if fit.cluster is None else fit.cluster
    if sample.looks_split and cluster is not None:
        # A row that starts where another of its cluster stopped continues that subject.
        stops = pd.MultiIndex.from_arrays([cluster, sample.stop])
        rows = np.flatnonzero(~pd.MultiIndex.from_arrays([cluster, sample.entry]).isin(stops))
    elif sample.looks_split:
        warn(
            "Each row counts as a subject in this average. If subjects have several rows, pass "
            "over= a table with one row for each."
        )
    units = rows if fit.cluster is None else fit.cluster[rows]
    return sample.frame.iloc[rows], sample.weights[rows], units if robust else None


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
