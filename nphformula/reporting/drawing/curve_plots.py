"""Curves of probabilities: predicted, stacked by cause, or observed over the numbers at risk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...arguments import AxesLike
from ...engine.arrays import Array
from .lines import INK, pen, thinned
from .subplots import OwnAxes, axes_for, families, finish, headed, key, literal, make_room, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FONT, LINE = 8, 10.5  # In points.
MARKERS = "os^Dv<>Pph"
LABEL_CHARACTERS = 16  # A longer name gets a line of its own, above its numbers.
MOST_NAMED_CURVES = 12
CENSORING_MARK: dict[str, Any] = {"marker": "|", "ms": 5, "mew": 0.7, "linestyle": "none"}
HATCHES = ("", "////", "....", "xxx", "\\\\\\\\", "---")  # For a page that is printed in grey.


@dataclass(frozen=True)
class StepCurve:
    """A named curve, with its limits if they are to be drawn. Unless `stepped`, it is a line."""

    name: str
    time: Array
    value: Array
    limits: tuple[Array, Array] | None = None
    stepped: bool = True


@dataclass(frozen=True)
class CurveAxes:
    """The labels of a figure of probabilities, and a caution to put `aside` its first title.

    A curve that `falls` from 1 is drawn on the whole range from 0 to 1.
    """

    xlabel: str
    ylabel: str
    falls: bool
    aside: str = ""
    is_count: bool = False  # Of events, which may pass 1.


Subplots = Sequence[tuple[str, Sequence[StepCurve]]]  # Each subplot's title and its curves.


@dataclass(frozen=True)
class GroupCurves:
    """A group's `observed` curve and its numbers at risk.

    It may have the model's `predicted` curve, by time, and the times of `censored` subjects.
    """

    observed: StepCurve
    at_risk: Callable[[Array], Array]
    weighted: bool  # Whether the curves are weighted. The numbers at risk never are.
    predicted: pd.Series | None = None
    censored: Array | None = None

    @property
    def name(self) -> str:
        return self.observed.name


def draw_curves(subplots: Subplots, look: CurveAxes, ax: AxesLike | None) -> "Figure":
    axes = axes_for(len(subplots), ax)
    heading, names = headed([curve.name for curve in subplots[0][1]])
    for subplot, (title, curves) in zip(axes, subplots, strict=True):
        style(subplot, title, look.aside * (subplot is axes[0]))
        for number, (name, curve) in enumerate(zip(names, curves, strict=True)):
            _draw_curve(subplot, curve, pen(number), literal(name, 40))
        _probability_axes(subplot, look.xlabel, look.falls, look.is_count)
    return finish(axes, look.ylabel, legend=len(names) <= MOST_NAMED_CURVES, title=heading)


def draw_stacks(subplots: Subplots, look: CurveAxes, ax: AxesLike | None) -> "Figure":
    """Pile up each subplot's curves. What is left above them is the share that is in none."""
    from matplotlib.colors import to_rgba

    axes = axes_for(len(subplots), ax)
    for subplot, (title, curves) in zip(axes, subplots, strict=True):
        style(subplot, title, look.aside * (subplot is axes[0]))
        times, below = curves[0].time, np.zeros(len(curves[0].time))
        for number, curve in enumerate(curves):
            top, colour = below + curve.value, pen(number)["color"]
            fill = {
                "facecolor": to_rgba(colour, 0.25 if number else 0.7),
                "edgecolor": to_rgba(colour, 0.6),
                "hatch": HATCHES[number % len(HATCHES)],
                "step": "post" if curve.stepped else None,
            }
            subplot.fill_between(
                times, below, top, linewidth=0, label=literal(curve.name, 45), **fill
            )
            drawstyle = "steps-post" if curve.stepped else "default"
            subplot.plot(times, below := top, drawstyle=drawstyle, color=INK, linewidth=0.7)
        _probability_axes(subplot, look.xlabel, whole=True)
    return finish(axes, look.ylabel)


def _draw_curve(ax: "Axes", curve: StepCurve, look: dict[str, Any], label: str) -> None:
    kept = thinned(curve.value)
    drawstyle = "steps-post" if curve.stepped else "default"
    ax.plot(curve.time[kept], curve.value[kept], drawstyle=drawstyle, label=label, **look)
    if curve.limits:
        lower, upper = (limit[kept] for limit in curve.limits)
        shade: dict[str, Any] = {"color": look["color"], "alpha": 0.15, "linewidth": 0}
        ax.fill_between(
            curve.time[kept], lower, upper, step="post" if curve.stepped else None, **shade
        )


def _probability_axes(ax: "Axes", xlabel: str, whole: bool, is_count: bool = False) -> None:
    """Show probabilities from 0: the `whole` way to 1, or as far as the curves go."""
    ax.set_xlabel(literal(xlabel, 40), family=families(xlabel))
    ax.set_ylim(0, 1.02 if whole else min(ax.get_ylim()[1], np.inf if is_count else 1.02))
    ax.margins(x=0)


def draw_observed(
    subplots: Sequence[tuple[str, Sequence[GroupCurves]]],
    look: CurveAxes,
    estimator: str,
    title: str,
    band: str | None,
    ticks: Array | None,
    ax: AxesLike | None,
) -> "Figure":
    """Draw each group's curve by the `estimator`, over a table of the numbers at risk.

    `title` heads the groups' key.
    """
    axes = axes_for(len(subplots), ax)
    ours, estimator = (
        isinstance(axes, OwnAxes),
        "Weighted " * subplots[0][1][0].weighted + estimator,
    )
    for subplot, (name, groups) in zip(axes, subplots, strict=True):
        style(subplot, name, look.aside * (subplot is axes[0]))
        handles, names = _draw_groups(subplot, groups), [g.name for g in groups]
        _probability_axes(subplot, look.xlabel, look.falls, look.is_count)
        lines = _numbers_at_risk(
            subplot, groups, _set_ticks(subplot, ticks, 6 if len(axes) == 1 else 4)
        )
        kinds = subplot.plot([], [], color=INK, label=estimator + f" ({band})" * bool(band))
        if groups[0].predicted is not None:
            kinds += subplot.plot(
                [], [], "o-", color=INK, lw=0.6, ms=3.5, mfc="white", label="Model"
            )
        if any(group.censored is not None and len(group.censored) for group in groups):
            kinds += subplot.plot([], [], color=INK, label="Censored", **CENSORING_MARK)
        if not ours:  # There is no place below for a second legend.
            handles, names = [*handles, *kinds], [*names, *(line.get_label() for line in kinds)]
            make_room(subplot, left=12, bottom=12 + lines * LINE)
        if len(groups) > 1 and subplot is axes[0]:
            key(subplot, handles, names, title, "best")
    if ours:
        lines *= subplot.get_gridspec().nrows
        subplot.figure.set_figheight(subplot.figure.get_figheight() + lines * LINE / 72)
    return finish(axes, look.ylabel, legend=ours or len(groups) == 1)


def _draw_groups(ax: "Axes", groups: Sequence[GroupCurves]) -> list[Any]:
    handles = []
    for number, group in enumerate(groups):
        look = pen(number) if len(groups) > 1 else {"color": INK}
        _draw_curve(ax, group.observed, look, "")
        lines = ax.lines[-1:]
        if group.predicted is not None:
            marker: dict[str, Any] = {
                "marker": MARKERS[number % len(MARKERS)],
                "ms": 3.5,
                "mfc": "white",
                "mew": 0.8,
            }
            marker["markevery"] = (number / len(groups) * 0.09, 0.09)
            lines += ax.plot(group.predicted, color=look["color"], linewidth=0.6, **marker)
        if group.censored is not None:
            step = np.searchsorted(group.observed.time, group.censored, side="right") - 1
            ax.plot(
                group.censored, group.observed.value[step], color=look["color"], **CENSORING_MARK
            )
        handles.append(tuple(lines))
    return handles


def _set_ticks(ax: "Axes", ticks: Array | None, most: int) -> Array:
    from matplotlib.ticker import MaxNLocator

    low, high = ax.get_xlim()
    if ticks is None:
        even = np.array(MaxNLocator(most, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
        ticks = even[(even >= low) & (even <= high)]
    ax.set_xticks(ticks, [f"{tick:.10g}" for tick in ticks])
    return ticks


def _numbers_at_risk(ax: "Axes", groups: Sequence[GroupCurves], ticks: Array) -> float:
    """Write the table under the axis, where the layout makes room for it. Count its lines."""

    def write(text: str, x: float, line: float, shift: float = 0, **look: Any) -> None:
        place: dict[str, Any] = {
            "xycoords": ("data", ax.xaxis.label),
            "textcoords": "offset points",
        }
        look |= {"va": "top", "size": FONT, "annotation_clip": False, "family": families(text)}
        ax.annotate(text, (x, 0), (shift, -3 - LINE * line), **place, **look)

    counts = [[f"{count:,}" for count in group.at_risk(ticks)] for group in groups]
    left, clear = ax.get_xlim()[0], -10 - 2.6 * max(len(row[0]) for row in counts)
    beside = all(len(group.name) <= LABEL_CHARACTERS for group in groups)
    write(
        "Number at risk" + " (unweighted)" * groups[0].weighted, left, 0, clear + 10, weight="bold"
    )
    line = 1
    for number, (group, row) in enumerate(zip(groups, counts, strict=True)):
        colour = pen(number)["color"] if len(groups) > 1 else INK
        if len(groups) > 1 and beside:
            write(
                literal(group.name, 99), left, line, clear, ha="right", color=colour, weight="bold"
            )
        elif len(groups) > 1:
            write(
                name := literal(group.name, 42), left, line, clear + 10, color=colour, weight="bold"
            )
            line += name.count("\n") + 1
        for tick, count in zip(np.asarray(ticks), row, strict=True):
            write(count, tick, line, ha="center")
        line += 1
    return line
