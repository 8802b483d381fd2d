"""Figures of predicted and observed curves, for any state model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..arguments import AxesLike, CauseLabels, Times
from ..curves.cautions import Caution, recurrence_cautions
from ..curves.groups import Group
from ..curves.mean_counts import MeanCount
from ..curves.model_free import GroupedCurves
from ..curves.observed import UNNAMED, FittedGroup
from ..curves.predictions import Settings
from ..curves.state_models import StateModel, Targets, evenly_thinned
from ..data.labels import PrintedNames
from ..data.specification import Specification
from ..data.wording import cause_label, clock_label
from ..engine.arrays import Array, run_starts
from ..errors import NPHError, check_option
from ..formula.timescale import as_times
from ..inference import Inference
from ..phrases import capital, shortened, spelled
from .drawing.curve_plots import (
    CurveAxes,
    GroupCurves,
    StepCurve,
    draw_curves,
    draw_observed,
    draw_stacks,
)
from .formats.cells import p_equals
from .model_free_tables import cautions_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_CURVES, MOST_STACKS, MOST_STEPS = 100, 12, 2000
MOST_DRAWN_GROUPS, MODEL_POINTS = 10, 40


def prediction_figure(
    settings: Settings,
    times: Times | None,
    cause: CauseLabels | None,
    inference: Inference | None,
    labels: PrintedNames,
    stacked: bool,
    ax: AxesLike | None,
) -> "Figure":
    """Draw each setting's curves, which have intervals if there is an `inference`.

    Each cause has a subplot. If `stacked`, each setting has one instead, with its causes piled up.
    """
    model, count = settings.model, len(settings.frame)
    if count > MOST_CURVES:
        raise NPHError(f"{count:,} curves are too many to draw; the limit is {MOST_CURVES}.")
    if stacked and count > MOST_STACKS:
        raise NPHError(
            f"{count:,} stacks are too many to draw; the limit is {MOST_STACKS}. Pass "
            'stacked=False, or over="cohort" for an average.'
        )
    if times is None:
        steps = evenly_thinned(settings.default_times(), MOST_STEPS)
        shown = np.union1d(_start(model.spec, settings.origin), steps)
    else:
        shown = np.unique(as_times(times))
    # Between the times that were computed, a curve goes on moving, unless they are all its steps.
    covered = (model.joined.times > shown[0]) & (model.joined.times <= shown[-1])
    stepped = times is not None or len(shown) > min(covered.sum(), MOST_STEPS)
    targets = Targets(model.joined.choose(cause), [False], shown)
    predicted = settings.predict(
        targets, inference or Inference(conditional=True), quiet=times is None
    )
    names, ends = _curve_names(settings, labels), settings.last_times()
    titles = [_state_title(model, state, labels) for state in targets.states]

    def curve(row: int, number: int, name: str) -> StepCurve:
        within = np.flatnonzero(shown <= ends[row])
        part = predicted[row][number * len(shown) + within]
        limits = (part.lower, part.upper) if inference else None
        return StepCurve(name, shown[within], part.estimate, limits, stepped)

    ylabel = (
        f"Adjusted {model.axis_label.lower()}" if settings.is_standardized else model.axis_label
    )
    cautions = settings.cautions + settings.flat_cautions(shown, quiet=times is not None)
    look = _curve_axes(model, ylabel, cautions, labels)
    if stacked:
        stacks = [[curve(row, *pair) for pair in enumerate(titles)] for row in range(count)]
        return draw_stacks(
            list(zip([name * (count > 1) for name in names], stacks, strict=True)), look, ax
        )
    subplots = [
        (title, [curve(row, number, name) for row, name in enumerate(names)])
        for number, title in enumerate(titles)
    ]
    return draw_curves(subplots, look, ax)


def observed_figure(
    groups: list[FittedGroup],
    title: str,
    times: Times | None,
    cause: CauseLabels | None,
    alpha: float | None,
    labels: PrintedNames,
    ax: AxesLike | None,
) -> "Figure":
    """Draw each group's model-free curve and the model's, with the numbers at risk at `times`."""
    _require_few(groups)
    labels.check_levels(title, [group.name for group in groups])
    model, ticks = groups[0].model, None if times is None else np.unique(as_times(times))
    inference, states = Inference(0.05 if alpha is None else alpha), model.joined.choose(cause)
    subplots = [(_state_title(model, state, labels), list[GroupCurves]()) for state in states]
    for group in groups:
        steps = evenly_thinned(_steps(model.spec, group, ticks), group.most_drawn_steps)
        grid = _model_points(model, steps[0], steps[-1])
        predicted = group.predicted(grid)
        for state, (_, curves) in zip(states, subplots, strict=True):
            observed = group.observed(state, steps, inference, model.scale())
            limits = None if alpha is None else (observed.lower, observed.upper)
            curve = StepCurve(labels.level(title, group.name), steps, observed.estimate, limits)
            line = pd.Series(predicted[state], grid)
            curves.append(GroupCurves(curve, group.rows.at_risk, group.is_weighted, line))
    cautions = recurrence_cautions(model.has_recurrences)
    cautions += [model.on_death] if isinstance(model, MeanCount) else []
    look = _curve_axes(model, model.axis_label, cautions, labels)
    heading = "" if title == UNNAMED else labels.get(title, title)
    band = None if alpha is None else f"{inference.level} CI"
    return draw_observed(subplots, look, model.estimator, heading, band, ticks, ax)


def model_free_figure(
    curves: GroupedCurves,
    times: Times | None,
    alpha: float | None,
    pvalue: bool | str,
    censoring: bool,
    labels: PrintedNames,
    ax: AxesLike | None,
) -> "Figure":
    """Draw each group's curve with its censoring marks, and the numbers at risk at `times`."""
    groups, spec, kind = curves.labelled(labels), curves.spec, curves.kind
    _require_few(groups)
    ticks = None if times is None else np.unique(as_times(times))
    inference, censored, drawn = (
        Inference(0.05 if alpha is None else alpha),
        curves.censored,
        [],
    )
    for group in groups:
        steps = _steps(spec, group, ticks)
        observed = group.curve(steps, inference, kind.scale())
        limits = None if alpha is None else (observed.lower, observed.upper)
        marks = np.unique(
            group.rows.time[censored[group.positions] & (group.rows.time <= steps[-1])]
        )
        # More marks than this would be drawn on top of one another.
        marks = marks if len(marks) <= MOST_STEPS else _one_in_each_stretch(marks, MOST_STEPS)
        curve = StepCurve(spelled(group.name), steps, observed.estimate, limits)
        drawn.append(
            GroupCurves(
                curve, group.rows.at_risk, group.is_weighted, None, marks if censoring else None
            )
        )
    asides = [caution.headline for caution in cautions_of(curves)]
    if not isinstance(pvalue, bool | np.bool_):
        check_option("pvalue", pvalue, ["maxcombo"])
    if pvalue:
        name, test = curves.maxcombo()[:2] if isinstance(pvalue, str) else curves.rank_test(0, 0)
        asides.append(f"{capital(name)} test: {p_equals(test.pvalue)}")
    look = CurveAxes(
        clock_label(spec, labels),
        kind.axis_label,
        kind.falls,
        "\n".join(asides),
        kind.counts_events,
    )
    title = (
        ""
        if kind.falls or kind.counts_events
        else cause_label(spec, spec.description.failure_rule, labels)
    )
    heading = labels.get(curves.names[0], curves.names[0]) if len(curves.names) == 1 else ""
    band = None if alpha is None else f"{inference.level} CI"
    return draw_observed([(title, drawn)], look, kind.estimator, heading, band, ticks, ax)


def _one_in_each_stretch(times: Array, stretches: int) -> Array:
    return times[run_starts((times / times[-1] * stretches).astype(int))]


def _require_few(groups: Sequence[Group]) -> None:
    if len(groups) > MOST_DRAWN_GROUPS:
        raise NPHError(
            f"{len(groups)} groups are too many to draw; the limit is {MOST_DRAWN_GROUPS}."
        )


def _start(spec: Specification, origin: float) -> float:
    return max(origin, spec.description.first_entry, 0)


def _steps(spec: Specification, group: Group, ticks: Array | None) -> Array:
    """Return the times of an observed curve's steps, from its start to the last of the ticks."""
    start, events = _start(spec, group.origin), group.rows.curve.times
    end = min(group.rows.time.max(), np.inf if ticks is None else max(ticks[-1], start))
    return np.unique(np.concatenate([[start, end], events[events <= end]]))


def _model_points(model: StateModel, start: float, end: float) -> Array:
    """Spread some times evenly in time and among the events, so that no stretch is coarse."""
    half = MODEL_POINTS // 2
    grid = np.append(np.linspace(start, end, half), model.default_times(start, half))
    return np.unique(grid[grid <= end])


def _state_title(model: StateModel, state: int, labels: PrintedNames) -> str:
    """Name the cause or state of a subplot. Survival is of no one cause, and has no title."""
    if model.falls or model.counts_events:
        return ""
    return cause_label(model.spec, model.joined.curves[state], labels)


def _curve_axes(
    model: StateModel, ylabel: str, cautions: list[Caution], labels: PrintedNames
) -> CurveAxes:
    aside = "\n".join(caution.headline for caution in cautions)
    return CurveAxes(
        clock_label(model.spec, labels), ylabel, model.falls, aside, model.counts_events
    )


def _curve_names(settings: Settings, labels: PrintedNames) -> list[str]:
    """Name numbered rows by the values in which they differ, if those are few."""
    frame = settings.frame.filter(settings.model.joined.columns)
    differing = [name for name in frame if frame[name].nunique() > 1]
    names = list(map(str, frame.index))
    if frame.index.dtype.kind in "iu" and 0 < len(differing) <= 3:
        names = [
            ", ".join(map(labels.setting, differing, row))
            for row in zip(*(shortened(frame[name].tolist(), 4) for name in differing), strict=True)
        ]
    if len(set(names)) == len(names):
        return names
    # A legend has one entry for each name.
    return [f"{number}: {name}" for number, name in enumerate(names, start=1)]
