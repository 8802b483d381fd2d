"""Cumulative hazards and survival curves of new subjects."""

from typing import Any

import numpy as np
import pandas as pd

from ..data.subjects import Subjects
from ..data.wording import assumptions, percent, recurrences
from ..engine.arrays import Array, chunks, deviations, sum_by
from ..engine.basis import Design
from ..engine.episodes import Episodes, split_episodes
from ..engine.risk_matrix import RiskMatrix
from ..errors import check_option
from ..fitting.fit import Fit
from ..formula.timescale import as_times, inclusive, passed
from ..frames import titled
from ..inference.intervals import Intervals, Request, honest, normal_quantile, notes_on
from .survival_kernel import each_subject
from .windows import FEW_SLOTS

INTERVALS = ("log-log", "log")
NUMBERS_AT_ONCE = 4_000_000
MANY_COEFFICIENTS = 30


def cumulative_hazard(fit: Fit, subjects: Subjects, times: Array) -> tuple[Array, Array]:
    """Give the cumulative hazard and its model-based error, subjects by times.

    The engine sums each subject's hazard between one requested time and the next, so the
    cost does not grow as subjects times failures.
    """
    baseline, design = fit.baseline, fit.design
    cuts, position = np.unique(passed(fit.spec.scale, times), return_inverse=True)
    functions = design.basis.values[baseline.slots.time]
    means = functions[:, design.function] * baseline.step_times_mean[:, design.covariate]
    steps = np.column_stack([baseline.step, functions * baseline.step[:, None], means])
    hazard, error = np.empty((2, len(subjects), len(times)))
    # Each batch passes over all the steps, so batches must grow with them.
    numbers = max(NUMBERS_AT_ONCE, 25 * len(steps))
    for part in chunks(len(subjects), len(cuts) * (steps.shape[1] + 8), numbers):
        batch = subjects.take(np.arange(part.start, part.stop))
        episodes = batch.episodes(fit, until=times.max())
        pieces, row, window = split_episodes(episodes, np.arange(len(episodes.z)), cuts)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = _piece_sums(fit, design, pieces, steps)
            totals = sum_by(batch.subject[row] * len(cuts) + window, sums, len(batch) * len(cuts))
            totals = np.cumsum(totals.reshape(len(batch), len(cuts), -1), axis=1)[:, position]
            from_params = deviations(totals[:, :, 2:], fit.estimate.covariance)
            hazard[part], error[part] = totals[:, :, 0], np.sqrt(totals[:, :, 1] + from_params**2)
    return hazard, error


def _piece_sums(fit: Fit, design: Design, pieces: Episodes, steps: Array) -> Array:
    """Give each piece's hazard, the variance of its own steps, and its gradient."""
    baseline, coefficients = fit.baseline, design.coefficients(fit.estimate.params)
    direct = fit.estimate.direct
    sums = RiskMatrix(pieces, design.basis, coefficients, direct, baseline.shift).spread(steps)
    gradient = (
        sums[:, 1 + design.function] * pieces.z[:, design.covariate]
        - sums[:, steps.shape[1] - len(design) :]
    )
    twice = Episodes(
        slots=pieces.slots,
        z=pieces.z,
        offset=2 * pieces.offset,
        first=pieces.first,
        last=pieces.last,
        spread=pieces.spread,
    )
    shift = None if baseline.shift is None else 2 * baseline.shift
    squares = RiskMatrix(twice, design.basis, 2 * coefficients, direct, shift)
    return np.column_stack([sums[:, 0], squares.spread(baseline.variance[:, None]), gradient])


def survival_curves(
    fit: Fit, subjects: Subjects, times: Array, request: Request, interval: str
) -> Intervals:
    """Give survival with its error and limits, each as subjects by times."""
    quantile, interval = (
        normal_quantile(request.alpha),
        check_option("interval", interval, INTERVALS),
    )

    def intervals_of(fit: Fit) -> Intervals:
        # A flexible fit has too many coefficients to carry each through the engine.
        wide = len(fit.design) > MANY_COEFFICIENTS and len(fit.baseline.step) > FEW_SLOTS
        if request.robust or wide:
            hazard, error = each_subject(fit, subjects, times, "hazard", request.robust)
        else:
            hazard, error = cumulative_hazard(fit, subjects, times)
        return from_hazard(hazard, error, quantile, interval)

    return honest(fit, request.conditional, intervals_of, summed=True)


def from_hazard(hazard: Array, error: Array, quantile: float, interval: str) -> Intervals:
    """Turn a cumulative hazard and its error into survival with its error and limits."""
    survival = np.exp(-hazard)
    with np.errstate(all="ignore"):
        error = np.where(survival > 0, error, 0)
        if interval == "log":
            limits = hazard + quantile * error, np.maximum(hazard - quantile * error, 0)
        else:
            factor = np.exp(quantile * error / np.where(hazard > 0, hazard, 1))
            limits = hazard * factor, hazard / factor
    return Intervals.between(survival, survival * error, *np.exp(-np.array(limits)))


def curve_times(fit: Fit, subjects: Subjects, times: Any) -> Array:
    """Read `times`; by default, the failure times at which some subject's curve may move."""
    if times is not None:
        return as_times(times)
    grid = fit.spec.scale.times
    if not len(subjects.z):
        return grid
    end = np.minimum(subjects.stop, fit.spec.description.last_followup[subjects.stratum]).max()
    inside = grid[(grid > subjects.start.min()) & (grid <= inclusive(end))]
    return inside if len(inside) else np.array([end])


def long_table(
    subjects: Subjects, times: Array, columns: dict[str, Array], known: Any
) -> pd.DataFrame:
    """Stack tables of subjects by times, one subject after another."""
    values = {name: np.where(known, table, np.nan).ravel() for name, table in columns.items()}
    index = subjects.labels.repeat(len(times))
    return pd.DataFrame({"time": np.tile(times, len(subjects)), **values}, index)


def titled_summary(frame: pd.DataFrame, what: str, fit: Fit, request: Request) -> pd.DataFrame:
    """Say what a summary of each subject's curve is, and what it assumes."""
    notes = recurrences(fit) + assumptions([fit])
    notes += notes_on(fit, request.conditional, np.zeros(0, bool))
    return titled(frame, f"{what}, with {percent(request.alpha)} intervals", notes, labelled=True)


def survival_table(
    fit: Fit, subjects: Subjects, times: Any, request: Request, interval: str
) -> pd.DataFrame:
    grid = curve_times(fit, subjects, times)
    known = subjects.known(fit, grid, quiet=times is None)
    curves = survival_curves(fit, subjects, grid, request, interval)
    return long_table(subjects, grid, curves.columns("survival"), known)
