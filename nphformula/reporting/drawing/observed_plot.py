"""Kaplan-Meier or Aalen-Johansen curves with the model's, over a table of the numbers at risk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...engine.arrays import Array
from .plots import INK, draw_curve, pen, probability_axes
from .subplots import OwnAxes, axes_for, families, finish, key, literal, make_room, style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FONT, LINE = 8, 10.5  # In points.
MARKERS = "os^Dv<>Pph"
LABEL_CHARACTERS = 16  # A longer name gets a line of its own, above its numbers.
WORDS = {
    "survival": ("Kaplan-Meier", "Survival probability"),
    "incidence": ("Aalen-Johansen", "Cumulative incidence"),
}


@dataclass(frozen=True)
class GroupCurves:
    """`observed` has ``time, lower, upper`` and the curve, and `predicted` is indexed by time."""

    name: str
    observed: pd.DataFrame
    predicted: pd.Series
    at_risk: Callable[[Array], Array]
    weighted: bool  # The curves are, and the numbers at risk are not.


def observed_figure(
    subplots: Sequence[tuple[str, Sequence[GroupCurves]]],
    column: str,
    title: str,
    xlabel: str,
    band: str | None,
    ticks: Array | None,
    aside: str,
    ax: Any,
) -> "Figure":
    """Draw the `column` "survival" or "incidence". `title` says what the groups differ in."""
    axes, (estimator, ylabel) = axes_for(len(subplots), ax), WORDS[column]
    ours, estimator = (
        isinstance(axes, OwnAxes),
        "Weighted " * subplots[0][1][0].weighted + estimator,
    )
    for own, (name, groups) in zip(axes, subplots, strict=True):
        style(own, name, aside * (own is axes[0]))
        handles, names = _draw_groups(own, groups, column, bool(band)), [g.name for g in groups]
        probability_axes(own, xlabel, whole=column == "survival")
        lines = _numbers_at_risk(own, groups, _set_ticks(own, ticks, 6 if len(axes) == 1 else 4))
        kinds = own.plot([], [], color=INK, label=estimator + f" ({band})" * bool(band))
        kinds += own.plot([], [], "o-", color=INK, lw=0.6, ms=3.5, mfc="white", label="Model")
        if not ours:  # There is no place below for a second legend.
            handles, names = [*handles, *kinds], [*names, *(line.get_label() for line in kinds)]
            make_room(own, left=12, bottom=12 + lines * LINE)
        if len(groups) > 1 and own is axes[0]:
            key(own, handles, names, title, "best")
    if ours:
        lines *= own.get_gridspec().nrows
        own.figure.set_figheight(own.figure.get_figheight() + lines * LINE / 72)
    return finish(axes, ylabel, legend=ours or len(groups) == 1)


def _draw_groups(ax: Any, groups: Sequence[GroupCurves], column: str, band: bool) -> list[Any]:
    handles = []
    for number, group in enumerate(groups):
        look = pen(number) if len(groups) > 1 else {"color": INK}
        draw_curve(ax, group.observed, column, look, "", band)
        marker = {"marker": MARKERS[number % len(MARKERS)], "ms": 3.5, "mfc": "white", "mew": 0.8}
        marker["markevery"] = (number / len(groups) * 0.09, 0.09)
        ax.plot(group.predicted, color=look["color"], linewidth=0.6, **marker)
        handles.append(tuple(ax.lines[-2:]))
    return handles


def _set_ticks(ax: Any, ticks: Array | None, most: int) -> Array:
    from matplotlib.ticker import MaxNLocator

    low, high = ax.get_xlim()
    if ticks is None:
        even = np.array(MaxNLocator(most, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
        ticks = even[(even >= low) & (even <= high)]
    ax.set_xticks(ticks, [f"{tick:.10g}" for tick in ticks])
    return ticks


def _numbers_at_risk(ax: Any, groups: Sequence[GroupCurves], ticks: Array) -> float:
    """Write the table under the axis, where the layout makes room for it. Count its lines."""

    def write(text: str, x: float, line: float, shift: float = 0, **look: Any) -> None:
        place = {"xycoords": ("data", ax.xaxis.label), "textcoords": "offset points"}
        options = {"va": "top", "size": FONT, "annotation_clip": False, "family": families(text)}
        ax.annotate(text, (x, 0), (shift, -3 - LINE * line), **place, **options, **look)

    counts = [[f"{count:,}" for count in group.at_risk(ticks)] for group in groups]
    left, clear = ax.get_xlim()[0], -10 - 2.6 * max(len(own[0]) for own in counts)
    beside = all(len(group.name) <= LABEL_CHARACTERS for group in groups)
    write(
        "Number at risk" + " (unweighted)" * groups[0].weighted, left, 0, clear + 10, weight="bold"
    )
    line = 1
    for number, (group, own) in enumerate(zip(groups, counts, strict=True)):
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
        for tick, count in zip(np.asarray(ticks), own, strict=True):
            write(count, tick, line, ha="center")
        line += 1
    return line
