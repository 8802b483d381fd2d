"""A table of ratios as a picture: intervals, between their labels and their figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import NPHError
from .lines import INK, RED
from .subplots import GREY, OwnAxes, axes_for, families, finish, literal, make_room, ratio_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WIDTH, LINE_HEIGHT, FONT = 4.6, 0.135, 8  # In inches, inches and points.
SMALLEST_FONT = 5
LABEL_CHARACTERS = 21  # So that the figure can be narrowed to a journal's column.
MOST_LINES = 200
WIDEST = 50  # An interval is cut off, with an arrow, at this many times the farthest estimate.


@dataclass(frozen=True)
class ForestLine:
    """A line of a forest plot. `limits` are the estimate and its interval; a heading has none."""

    label: str
    depth: int
    text: str
    limits: tuple[float, float, float] | None = None
    reference: bool = False
    infinite: bool = False


def draw_forest(rows: Sequence[ForestLine], xlabel: str, ax: Any) -> "Figure":
    if len(rows) > MOST_LINES:
        raise NPHError(f"{len(rows):,} lines are too many to draw. Choose with covariates=.")
    (own,) = axes = axes_for(1, ax)
    labels = [_indented(row) for row in rows]
    texts = [row.text for row in rows]
    heights = np.array(
        [max(a.count("\n"), b.count("\n")) + 1.35 for a, b in zip(labels, texts, strict=True)]
    )
    gaps = np.array([0.45 * (row.depth == 0) for row in rows])
    y = np.cumsum(heights + gaps) - heights / 2
    if isinstance(axes, OwnAxes):
        own.figure.set_size_inches(WIDTH, LINE_HEIGHT * (y[-1] + 1) + 0.75)
    # Rather smaller type than lines that overlap, in a subplot of the caller's that is too short.
    room = 72 * own.bbox.height / own.figure.dpi / (y[-1] + 1)
    font = FONT if isinstance(axes, OwnAxes) else float(np.clip(room / 1.05, SMALLEST_FONT, FONT))
    own.set_ylim(y[-1] + heights[-1] / 2 + 0.2, 0)
    _draw(own, rows, y)
    own.set_xlabel(literal(xlabel, 30), fontsize=FONT + 1)
    own.spines[["top", "right", "left"]].set_visible(False)
    own.tick_params(labelsize=font)

    own.set_yticks(y, labels, ha="left", multialignment="left", family=families("".join(labels)))
    for label, row in zip(own.get_yticklabels(), rows, strict=True):
        label.set_fontweight("normal" if row.depth else "bold")
    own.tick_params(axis="y", length=0, pad=_widest(own) + 5)
    right = own.secondary_yaxis("right")
    right.set_yticks(y, texts)
    right.tick_params(length=0, pad=6, labelsize=font)
    right.spines["right"].set_visible(False)
    if not isinstance(axes, OwnAxes):
        make_room(own, left=_widest(own) - 15, right=_widest(right) - 10, bottom=12)
    return finish(axes, "", legend=False)


def _widest(ax: Any) -> float:
    """Measure the longest label on the vertical axis, in points."""
    return 72 * max(one.get_window_extent().width for one in ax.get_yticklabels()) / ax.figure.dpi


def _indented(row: ForestLine) -> str:
    lines = literal(row.label, LABEL_CHARACTERS + 2 * (row.depth == 1)).split("\n")
    return "\n".join("  " * row.depth + line for line in lines)


def _draw(ax: Any, rows: Sequence[ForestLine], y: Any) -> None:
    drawn = [(row, place) for row, place in zip(rows, y, strict=True) if row.limits]
    estimates = [1, *(row.limits[0] for row, _ in drawn if row.limits and not row.infinite)]
    limits = [x for row, _ in drawn for x in (row.limits or ())[1:] if 0 < x < np.inf]
    low, high = np.clip([min(estimates) / WIDEST, max(estimates) * WIDEST], 1e-30, 1e30)
    logs = np.log(np.clip([1, *limits], low, high))
    margin = (0.25 if any(row.infinite for row in rows) else 0.06) * (np.ptp(logs) or 1)
    low, high = np.exp([logs.min() - margin, logs.max() + margin])
    ax.set_xlim(low, high)
    ratio_axis(ax, "x")
    ax.axvline(1, color=GREY, linewidth=0.8)
    for row, place in drawn:
        assert row.limits is not None
        (value, lower, upper), colour = row.limits, RED if row.infinite else INK
        ax.plot(np.clip([lower, upper], low, high), [place, place], color=colour, linewidth=1)
        for beyond, edge, arrow in ((lower < low, low, "<"), (upper > high, high, ">")):
            if beyond:
                ax.plot(edge, place, arrow, color=colour, markersize=4, clip_on=False)
        if not row.infinite:
            ax.plot(value, place, "s", color=INK, markersize=4)
    references = [place for row, place in zip(rows, y, strict=True) if row.reference]
    ax.plot(np.ones(len(references)), references, "s", color=INK, markersize=4, mfc="white")
