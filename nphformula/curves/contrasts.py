"""Restricted means, and comparisons of two covariate settings."""

from typing import Any

import numpy as np
import pandas as pd

from ..data.subjects import Subjects, new_frame, read_landmark, warn_of_early_start, within_followup
from ..data.wording import Wording, assumptions, percent, recurrences
from ..effects.hazard_ratios import functions_at
from ..engine.arrays import Array
from ..errors import NPHError, listing, recorded_warnings, warn
from ..fitting.fit import Fit
from ..formula.timescale import as_rank, landmarks
from ..frames import titled
from ..inference.intervals import (
    Intervals,
    Request,
    honest,
    marks,
    normal_quantile,
    notes_on,
    safe_exp,
    with_bounds,
)
from .populations import (
    Population,
    compared_in_words,
    distinct_subjects,
    read_population,
    read_setting,
)
from .survival import long_table, titled_summary
from .survival_kernel import each_subject, mixture, uncertainty

MEASURES = ("hazard_ratio", "survival_difference", "rmst_difference")
FINE_GRAY_MEASURES = (
    "subdistribution_hazard_ratio",
    "incidence_difference",
    "time_lost_difference",
)
TIME_LOST = "The time lost to a cause is the area under its incidence curve."


def rmst_table(fit: Fit, subjects: Subjects, tau: Any, request: Request) -> pd.DataFrame:
    times, quantile = within_followup(fit.spec, tau, "tau"), normal_quantile(request.alpha)
    known, longest = (
        subjects.known(fit, times),
        np.maximum(times - subjects.origin[:, None], 0),
    )

    def intervals_of(fit: Fit) -> Intervals:
        mean, se = each_subject(fit, subjects, times, "rmst", request.robust)
        limits = np.clip([mean - quantile * se, mean + quantile * se], 0, longest)
        return Intervals.between(mean, se, *limits)

    columns = honest(fit, request.conditional, intervals_of, summed=True).columns("rmst")
    frame = long_table(subjects, times, columns, known).rename(columns={"time": "tau"})
    return titled_summary(frame, "Predicted restricted mean survival", fit, request)


def contrast_table(
    fit: Fit, a: Any, b: Any, times: Any, over: Any, landmark: Any, request: Request
) -> pd.DataFrame:
    spec, origin = fit.spec, read_landmark(fit.spec, landmark)
    if times is None:
        passed = as_rank(spec.scale).to_t(origin)[0] if origin >= spec.scale.times[0] else 0
        times = landmarks(spec.scale, passed + (1 - passed) * np.array([0.25, 0.5, 0.75]))
    times = within_followup(fit.spec, times, "times")
    with recorded_warnings(silent=True):  # They are given when the settings are read.
        frames = [new_frame(spec, setting) for setting in (a, b)]
    named = [set(own.columns) for own in frames]
    if over is not None and named[0] != named[1]:
        raise NPHError(f"Only one of the settings gives {listing(sorted(named[0] ^ named[1]))}.")
    population = read_population(fit, over)
    first, second = (read_setting(fit, setting, population.frame) for setting in (a, b))
    distinct, inverse = distinct_subjects([first, second], origin)
    warn_of_early_start(spec, origin)
    distinct.known(fit, times)

    def intervals_of(fit: Fit) -> Intervals:
        ratios = _log_ratios(fit, population, first, second, times, request)
        weights = np.bincount(inverse.ravel(), np.append(population.shares, -population.shares))
        values, errors = mixture(
            fit, distinct, weights, times, ["survival", "rmst"], request.robust
        )
        values = values.take(inverse[0], axis=1) - values.take(inverse[1], axis=1)
        se, quantile = population.error(errors, values), normal_quantile(request.alpha)
        # Fine and Gray's incidence is 1 less the curve, so its differences have the other sign.
        means = values @ population.shares * (-1 if spec.is_fine_gray else 1) + 0.0
        return Intervals.joined([ratios, Intervals.wald(means, se, quantile)])

    measures = FINE_GRAY_MEASURES if spec.is_fine_gray else MEASURES
    summed = np.repeat([False, True, True], len(times))
    found = honest(fit, request.conditional, intervals_of, summed)
    frame = pd.DataFrame(
        {
            "measure": np.repeat(np.array(measures, dtype=object), len(times)),
            "time": np.tile(times, len(MEASURES)),
            **found.columns("estimate"),
            "pvalue": found.pvalue,
            **marks(found.infinite),
        }
    )
    ratios, logged = frame["measure"] == measures[0], ["estimate", "lower", "upper"]
    frame.loc[ratios, logged] = safe_exp(frame.loc[ratios, logged])
    ratio = Wording.of(spec).ratio
    subject, shared = compared_in_words(frames[0], frames[1], spec.columns)
    notes = population.cautions(named[0]) + recurrences(fit)
    if (first.stratum != second.stratum).any():
        notes.append(
            f"The settings are in different strata, between which there is no {ratio}: each "
            "stratum has a baseline of its own."
        )
        warn(notes[-1])
        frame.loc[ratios, [*logged, "se", "pvalue"]] = np.nan
    else:
        notes.append(f"The se of a {ratio} is that of its logarithm.")
    notes += [TIME_LOST] * spec.is_fine_gray + shared + assumptions([fit])
    if over is not None:
        notes.append("Differences are means over the rows; the ratio is their geometric mean.")
    if landmark is not None:
        notes.append(f"Differences are conditional on surviving to {origin:g}.")
    title = f"{subject}, with {percent(request.alpha)} intervals"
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
