"""Grambsch and Therneau's score test, for a trend in time beyond the fitted shapes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..arguments import FunctionOfTime
from ..data.survival_data import SurvivalData
from ..data.term_names import covariate_terms
from ..engine.arrays import Array
from ..engine.likelihood import Likelihood, Point
from ..errors import NPHError, check_option
from ..fitting.fit import Fit
from ..frames import titled
from .significance import Score

TRANSFORMS = ("km", "rank", "identity", "log")


def point_with_trend(fit: Fit, trend: Array, likelihood: Likelihood) -> Point:
    """Return the likelihood at the fit, with new zero coefficients for z times `trend`."""
    size = likelihood.design.n_covariates
    design = likelihood.design.extended([trend] * size, np.arange(size))
    return replace(likelihood, design=design).at(np.append(fit.estimate.params, np.zeros(size)))


def ph_test(fit: Fit, transform: str | FunctionOfTime, robust: bool | None) -> pd.DataFrame:
    """Return a table of score tests for a trend in transformed time, by term and for all terms."""
    fit.spec.require_covariates("effect to test")
    data, penalty = fit.data, fit.estimate.penalty
    robust = fit.estimate.robust if robust is None else robust
    if robust:
        fit.spec.refuse_random("There is no robust test", "Leave robust out.")
    trend = _transformed(data, data.times, transform)
    # The centring matters to a shape with no constant part, so it must allow for the weights.
    centre = np.average(trend[data.risk_sets.failure_time], weights=data.risk_sets.failure_weights)
    point = point_with_trend(fit, trend - centre, fit.likelihood)

    fitted, added = np.split(np.arange(len(point.params)), [len(penalty)])
    score = Score.at(point, fit.units if robust else None)
    whole = score.efficient(added, fitted, penalty, fit.estimate.design_effect if robust else 1)
    terms = [*covariate_terms(fit.spec).items(), ("GLOBAL", list(range(len(added))))]
    tests = (whole.part(columns) for _, columns in terms)
    rows = [(test.statistic, test.df, test.pvalue) for test in tests]
    index = pd.Index([name for name, _ in terms], name="term")
    frame = pd.DataFrame(rows, index, ["chisq", "df", "pvalue"])
    notes = ["A term with df 0 already has this trend in its shape."] * (not frame["df"].all())
    return titled(frame, "Tests for a leftover trend in time", notes)


def _transformed(data: SurvivalData, times: Array, transform: str | FunctionOfTime) -> Array:
    stops = np.sort(data.stop)
    before = np.searchsorted(stops, times)
    if not callable(transform):
        transform = check_option("transform", transform, TRANSFORMS)
        if transform == "rank":
            return (before + np.searchsorted(stops, times, side="right") + 1) / 2
        if transform == "km":
            entered = (
                len(stops) if data.entry is None else np.searchsorted(np.sort(data.entry), times)
            )
            failures = np.unique(data.stop[data.failed], return_counts=True)[1]
            return 1 - np.cumprod(np.append(1, 1 - failures / (entered - before)))[:-1]
    with np.errstate(all="ignore"):
        named: dict[str, FunctionOfTime] = {"log": np.log, "identity": np.copy}
        function = transform if callable(transform) else named[transform]
        values = np.asarray(function(times.copy()), dtype=float)
    if values.shape != times.shape or not np.isfinite(values).all():
        raise NPHError(
            f"The transform must give a finite number for each failure time, from {times[0]:g} on."
        )
    return values
