"""Gather what the figures of observed and predicted curves draw."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..curves.adjusted import spread_times
from ..curves.incidence_tables import default_times
from ..curves.observed import UNNAMED, Group, read_grouping
from ..curves.observed_incidence import CauseGroup, cause_groups, incidence_table
from ..data.wording import aside_of, cause_label, clock_label, percent, recurrences
from ..effects.predictors import read_labels
from ..engine.arrays import Array
from ..errors import NPHError, check_fraction
from ..fitting.causes import Causes
from ..formula.timescale import as_times
from ..reporting.drawing.observed_plot import GroupCurves, observed_figure
from ..reporting.tables import Table, as_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_GROUPS, MODEL_POINTS = 10, 40


def groups_figure(
    groups: list[Group],
    title: str,
    times: Any,
    alpha: float | None,
    labels: dict[str, str],
    ax: Any,
) -> "Figure":
    (ticks, band), curves = _read_options(len(groups), times, alpha), []
    for group in groups:
        steps, grid = _times_to_draw(group, ticks)
        observed = pd.DataFrame(group.kaplan_meier(steps, alpha or 0.05, "log-log"))
        predicted = pd.Series(group.predicted(grid), grid)
        curves.append(_curves(group, observed.assign(time=steps), predicted))
    clock, aside = clock_label(groups[0].fit.spec, labels), aside_of(recurrences(groups[0].fit))
    return observed_figure([("", curves)], "survival", title, clock, band, ticks, aside, ax)


def cause_groups_figure(
    groups: list[CauseGroup],
    chosen: list[Hashable],
    title: str,
    times: Any,
    alpha: float | None,
    labels: dict[str, str],
    ax: Any,
) -> "Figure":
    ticks, band = _read_options(len(groups), times, alpha)
    spec = groups[0].group.fit.spec
    subplots: list[tuple[str, list[GroupCurves]]] = [
        (cause_label(spec, cause, labels), []) for cause in chosen
    ]
    for own in groups:
        steps, grid = _times_to_draw(own.group, ticks)
        predicted = own.predicted(grid)
        for cause, (_, curves) in zip(chosen, subplots, strict=True):
            observed = pd.DataFrame(own.observed(cause, steps, alpha or 0.05)).assign(time=steps)
            curves.append(_curves(own.group, observed, pd.Series(predicted[cause], grid)))
    notes = max(groups[0].causes.each(recurrences))
    clock, aside = clock_label(spec, labels), aside_of(notes)
    return observed_figure(subplots, "incidence", title, clock, band, ticks, aside, ax)


def _read_options(groups: int, times: Any, alpha: float | None) -> tuple[Array | None, str | None]:
    if groups > MOST_GROUPS:
        raise NPHError(f"{groups} groups are too many to draw; the limit is {MOST_GROUPS}.")
    ticks = None if times is None else np.unique(as_times(times))
    return ticks, None if alpha is None else f"{percent(check_fraction('alpha', alpha))} CI"


def _times_to_draw(group: Group, ticks: Array | None) -> tuple[Array, Array]:
    """Give the times of the observed curve's steps, and those at which to draw the model's."""
    start, failures = (
        max(group.origin, group.fit.spec.description.first_entry, 0),
        group.rows.curve.times,
    )
    end = min(group.rows.time.max(), np.inf if ticks is None else max(ticks[-1], start))
    # Evenly in time and among the failures, so that no stretch of the curve is coarse.
    half = MODEL_POINTS // 2
    grid = np.append(np.linspace(start, end, half), spread_times(group.fit, start, half))
    return np.unique([start, *failures[failures <= end], end]), np.unique(grid[grid <= end])


def _curves(group: Group, observed: pd.DataFrame, predicted: pd.Series) -> GroupCurves:
    return GroupCurves(str(group.name), observed, predicted, group.at_risk, group.is_weighted)


def _grouped(
    causes: Causes, table: pd.DataFrame | None, by: Any, landmark: Any
) -> tuple[list[CauseGroup], str]:
    if isinstance(by, str) and by in causes.frame:
        by = causes.frame[by]
        return cause_groups(causes, by, str(by.name), landmark), str(by.name)
    values, name = read_grouping(causes.first, table, by)
    return cause_groups(causes, values, name, landmark), name


def observed_incidence(
    causes: Causes,
    table: pd.DataFrame | None,
    by: Any,
    times: Any,
    alpha: float,
    cause: Any,
    landmark: Any,
) -> Table:
    groups, _ = _grouped(causes, table, by, landmark)
    at = default_times(causes, groups[0].group.origin, 100) if times is None else as_times(times)
    return as_table(incidence_table(groups, causes.choose(cause), at, alpha))


def observed_incidence_figure(
    causes: Causes,
    table: pd.DataFrame | None,
    by: Any,
    times: Any,
    alpha: float | None,
    cause: Any,
    landmark: Any,
    labels: Any,
    ax: Any,
) -> "Figure":
    groups, name = _grouped(causes, table, by, landmark)
    known = read_labels(causes.first.spec, labels, [name, *causes.names])
    title = "" if name == UNNAMED else known.get(name, name)
    return cause_groups_figure(groups, causes.choose(cause), title, times, alpha, known, ax)
