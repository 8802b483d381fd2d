"""Survival curves averaged over a population, with some of its columns set to given values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..data.subjects import Subjects, new_frame, read_landmark, warn_of_early_start
from ..data.wording import assumptions, percent, recurrences
from ..engine.arrays import Array, chunks
from ..errors import check_option
from ..fitting.fit import Fit
from ..formula.timescale import as_rank, as_times, landmarks
from ..frames import titled
from ..inference.intervals import Intervals, Request, honest, normal_quantile, notes_on
from .populations import Population, distinct_subjects, read_population, read_setting
from .survival import INTERVALS, from_hazard
from .survival_kernel import Uncertainty, mixture

# How many times to take by default. Each costs work for every row, and a large cohort's curve is
# smooth.
MOST_TIMES, FEWER_TIMES, MANY_ROWS = 100, 25, 20_000
NUMBERS_AT_ONCE = 26_000_000


def spread_times(fit: Fit, origin: float, most: int | None = None) -> Array:
    """Give the failure times after `origin`, or `most` of them that divide the failures evenly."""
    scale = fit.spec.scale
    most = most or (MOST_TIMES if fit.spec.description.rows <= MANY_ROWS else FEWER_TIMES)
    later = scale.times[scale.times > origin]
    if len(later) <= most:
        return later if len(later) else np.array([origin])
    shares = np.linspace(as_rank(scale).to_t(later[0])[0], 1, most)
    return np.union1d(np.maximum(landmarks(scale, shares[:-1]), later[0]), later[-1:])


def adjusted_table(
    fit: Fit, newdata: Any, times: Any, over: Any, landmark: Any, request: Request, interval: str
) -> pd.DataFrame:
    """Give, for each row of `newdata`, the population's mean curve with that row's values."""
    spec, interval = fit.spec, check_option("interval", interval, INTERVALS)
    settings, origin = (
        new_frame(spec, {} if newdata is None else newdata),
        read_landmark(spec, landmark),
    )
    times = spread_times(fit, origin) if times is None else as_times(times)
    population, tables = read_population(fit, over), []
    warn_of_early_start(spec, origin)
    for j in range(len(settings)):
        setting = read_setting(fit, settings.iloc[[j]], population.frame)
        subjects, (inverse,) = distinct_subjects([setting], origin)
        # Whether a time is known depends on the stratum alone.
        one_each = subjects.take(np.unique(subjects.stratum, return_index=True)[1])
        known = one_each.known(fit, times).all(axis=0)
        table = pd.DataFrame({"time": times}, settings.index[[j] * len(times)])
        found = _adjusted(fit, population, subjects, inverse, times * known, request, interval)
        tables.append(
            table.assign(
                **{k: np.where(known, v, np.nan) for k, v in found.columns("survival").items()}
            )
        )
    notes = population.cautions(settings.columns) + recurrences(fit)
    notes += assumptions([fit]) + notes_on(fit, request.conditional, np.zeros(0, bool))
    title = f"Survival averaged over a population, with {percent(request.alpha)} intervals"
    return titled(pd.concat(tables), title, notes, labelled=True)


def _adjusted(
    fit: Fit,
    population: Population,
    subjects: Subjects,
    inverse: Array,
    times: Array,
    request: Request,
    interval: str,
) -> Intervals:
    weights = np.bincount(inverse, population.shares)

    def intervals_of(fit: Fit) -> Intervals:
        parts = [
            (values @ weights, population.error(errors, values.take(inverse, axis=1)))
            for values, errors in _mixtures(fit, subjects, weights, times, request.robust)
        ]
        survival, se = map(np.concatenate, zip(*parts, strict=True))
        survival = np.where(survival > 1 - 1e-12, 1, survival)  # The shares add up to about 1.
        with np.errstate(all="ignore"):
            hazard, error = -np.log(survival), np.where(survival < 1, se / survival, 0)
        return from_hazard(hazard, error, normal_quantile(request.alpha), interval)

    return honest(fit, request.conditional, intervals_of, summed=True)


def mean_survival(fit: Fit, subjects: Subjects, weights: Array, times: Array) -> Array:
    distinct, (inverse,) = distinct_subjects([subjects], subjects.start[0])
    shares = np.bincount(inverse, weights / weights.sum())
    return np.concatenate([v @ shares for v, _ in _mixtures(fit, distinct, shares, times, False)])


def _mixtures(
    fit: Fit, subjects: Subjects, weights: Array, times: Array, robust: bool
) -> Iterator[tuple[Array, Uncertainty]]:
    size = max(len(subjects), fit.spec.description.rows)
    for part in chunks(len(times), size, NUMBERS_AT_ONCE):
        yield mixture(fit, subjects, weights, times[part], ["survival"], robust)
