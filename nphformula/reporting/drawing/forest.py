"""A table of ratios as a picture: intervals, between their labels and their figures."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...arguments import AxesLike
from ...engine.arrays import Array
from ...errors import NPHError
from .lines import DARK_GREY, INK, RED
from .subplots import GREY, OwnAxes, axes_for, families, finish, literal, make_room, ratio_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axes._base import _AxesBase
    from matplotlib.figure import Figure
    from matplotlib.text import Text
    from matplotlib.transforms import Transform

WIDTH, LINE_HEIGHT, FONT = 4.6, 0.135, 8  # In inches, inches and points.
SMALLEST_FONT = 5
LABEL_CHARACTERS = 21  # So that the figure can be narrowed to a journal's column.
HEADER_CHARACTERS = 14
PLOT_WIDTH, GAP = 150, 10  # In points: of the intervals among further columns, and between those.
MOST_LINES = 200
WIDEST = 50  # An interval is cut off, with an arrow, at this many times the farthest estimate.


@dataclass(frozen=True)
class ForestLine:
    """A line of a forest plot. `limits` are the estimate and its interval; a heading has none.

    With `ForestColumns`, it may have cells `before` the interval, and one `after` its text. The
    line that `is_summary` of the others is drawn as a diamond.
    """

    label: str
    depth: int
    text: str
    limits: tuple[float, float, float] | None = None
    reference: bool = False
    infinite: bool = False
    before: Sequence[str] = ()
    after: str = ""
    is_summary: bool = False


@dataclass(frozen=True)
class ForestColumns:
    """The headers over the parts of each `ForestLine`, and a note to go beneath the plot."""

    label: str
    before: Sequence[str]
    text: str
    after: str
    note: str


def draw_forest(
    rows: Sequence[ForestLine],
    xlabel: str,
    ax: AxesLike | None,
    columns: ForestColumns | None = None,
) -> "Figure":
    if len(rows) > MOST_LINES:
        argument = "covariates" if columns is None else "by"
        raise NPHError(f"{len(rows):,} lines are too many to draw. Choose with {argument}=.")
    (subplot,) = axes = axes_for(1, ax)
    labels = [_indented(row) for row in rows]
    texts = [row.text for row in rows]
    heights = np.array(
        [max(a.count("\n"), b.count("\n")) + 1.35 for a, b in zip(labels, texts, strict=True)]
    )
    gaps = np.array([0.45 * (row.depth == 0) for row in rows])
    y = np.cumsum(heights + gaps) - heights / 2
    if isinstance(axes, OwnAxes):
        subplot.figure.set_size_inches(WIDTH, LINE_HEIGHT * (y[-1] + 1) + 0.75)
    # Rather smaller type than lines that overlap, in a subplot of the caller's that is too short.
    room = 72 * subplot.bbox.height / subplot.figure.dpi / (y[-1] + 1)
    font = FONT if isinstance(axes, OwnAxes) else float(np.clip(room / 1.05, SMALLEST_FONT, FONT))
    subplot.set_ylim(y[-1] + heights[-1] / 2 + 0.2, 0)
    _draw(subplot, rows, y)
    subplot.set_xlabel(literal(xlabel, 30), fontsize=FONT + 1, family=families(xlabel))
    subplot.spines[["top", "right", "left"]].set_visible(False)
    subplot.tick_params(labelsize=font)

    subplot.set_yticks(
        y, labels, ha="left", multialignment="left", family=families("".join(labels))
    )
    for label, row in zip(subplot.get_yticklabels(), rows, strict=True):
        label.set_fontweight("normal" if row.depth else "bold")
    subplot.tick_params(axis="y", length=0, pad=_widest(subplot) + 5)
    right = subplot.secondary_yaxis("right")
    right.set_yticks(y, texts)
    right.tick_params(length=0, pad=6, labelsize=font)
    right.spines["right"].set_visible(False)
    if columns is not None:
        margins = _add_columns(subplot, right, rows, y, columns, font)
        lines = y[-1] + 1 if isinstance(axes, OwnAxes) else None
        _fit_columns(subplot, margins, columns.note, font, lines)
    elif not isinstance(axes, OwnAxes):
        make_room(subplot, left=_widest(subplot) - 15, right=_widest(right) - 10, bottom=12)
    return finish(axes, "", legend=False)


def _add_columns(
    ax: "Axes",
    right: "_AxesBase",
    rows: Sequence[ForestLine],
    y: Array,
    columns: ForestColumns,
    font: float,
) -> tuple[float, float]:
    """Write the headers and the further cells. Return the points taken on the left and the right.

    Each is placed in points from an edge of the axes, so that it keeps its place in any layout.
    """

    def write(header: str, cells: Sequence[str], edge: int, offset: float, align: str) -> float:
        """Write a column so many points from the left or the right `edge`, and return its width."""
        header = "\n".join(literal(line, HEADER_CHARACTERS) for line in header.split("\n"))
        top = _write(ax, header, (edge, 1), (offset, 2), ax.transAxes)
        top.set(ha=align, va="bottom", size=font, weight="bold")
        texts = [top]
        for cell, place in zip(cells, y, strict=False):
            if cell:
                texts.append(_write(ax, cell, (edge, place), (offset, 0), ax.get_yaxis_transform()))
                texts[-1].set(ha=align, va="center_baseline", size=font)
        return 72 * max(text.get_window_extent().width for text in texts) / ax.figure.dpi

    left = float(GAP)
    for j, header in reversed(list(enumerate(columns.before))):
        cells = [row.before[j] if row.before else "" for row in rows]
        left += write(header, cells, 0, -left, "right") + GAP
    left += max(_widest(ax), 6 * font)
    ax.tick_params(axis="y", pad=left)
    write(columns.label, [], 0, -left, "left")
    beyond = 6 + max(write(columns.text, [], 1, 6, "left"), _widest(right)) + GAP
    return left, beyond + write(columns.after, [row.after for row in rows], 1, beyond, "left")


def _fit_columns(
    ax: "Axes", margins: tuple[float, float], note: str, font: float, lines: float | None
) -> None:
    """Make room for the `margins`, and write the note beneath.

    The figure is resized to hold so many `lines`, unless that is None because it is the caller's.
    """
    (left, right), figure = margins, ax.figure.figure
    points = 72 / figure.dpi
    width = left + PLOT_WIDTH + right
    if lines is None:
        width = ax.bbox.width * points
        make_room(ax, left=left - 15, right=right - 10)
    wrapped = textwrap.fill(note, max(int(width / (0.54 * (font - 1))), 20)).replace("$", r"\$")
    text = _write(ax, wrapped, (0, 0), (-left, -6), ("axes fraction", ax.xaxis.label))
    text.set(va="top", size=font - 1, color=DARK_GREY)
    below = sum(part.get_window_extent().height for part in (text, ax.xaxis.label)) * points
    if lines is None:
        make_room(ax, bottom=below)
        return
    above = max(header.get_window_extent().height for header in ax.texts[:-1]) * points
    figure.set_size_inches((width + 2 * GAP) / 72, LINE_HEIGHT * lines + (above + below + 45) / 72)


def _write(
    ax: "Axes",
    text: str,
    place: tuple[float, float],
    offset: tuple[float, float],
    system: "Transform | tuple[str, Text]",
) -> "Text":
    """Write some text at an `offset`, in points, from a `place` in a `system` of coordinates."""
    return ax.annotate(
        text, place, offset, system, "offset points", annotation_clip=False, family=families(text)
    )


def _widest(ax: "_AxesBase") -> float:
    """Measure the longest label on the vertical axis, in points."""
    return 72 * max(text.get_window_extent().width for text in ax.get_yticklabels()) / ax.figure.dpi


def _indented(row: ForestLine) -> str:
    lines = literal(row.label, LABEL_CHARACTERS + 2 * (row.depth == 1)).split("\n")
    return "\n".join("  " * row.depth + line for line in lines)


def _draw(ax: "Axes", rows: Sequence[ForestLine], y: Array) -> None:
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
            marker, size = ("D", 5.5) if row.is_summary else ("s", 4)
            ax.plot(value, place, marker, color=INK, markersize=size)
    summaries = [row.limits[0] for row in rows if row.is_summary and row.limits]
    if len(summaries) == 1:
        ax.axvline(summaries[0], color=GREY, linewidth=0.8, linestyle=":", zorder=1)
    references = [place for row, place in zip(rows, y, strict=True) if row.reference]
    ax.plot(np.ones(len(references)), references, "s", color=INK, markersize=4, mfc="white")
