"""A table of ratios as a picture: intervals, between their labels and their figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import NPHError
from .plots import INK, RED
from .subplots import GREY, OwnAxes, axes_for, families, finish, literal, make_room, ratio_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WIDTH, LINE_HEIGHT, FONT = 4.6, 0.135, 8  # In inches, inches and points.
SMALLEST_FONT = 5
LABEL_CHARACTERS = 21  # So that the figure can be narrowed to a journal's column.
MOST_LINES = 200
WIDEST = 50  # An interval is cut off, with an arrow, at this many times the farthest estimate.


@dataclass(frozen=True)
class Tree:
    """A line of the forest. `limits` are the estimate and its interval; a heading has none."""

    label: str
    depth: int
    text: str
    limits: tuple[float, float, float] | None = None
    reference: bool = False
    infinite: bool = False


def forest_figure(trees: Sequence[Tree], xlabel: str, ax: Any) -> "Figure":
    if len(trees) > MOST_LINES:
        raise NPHError(f"{len(trees):,} lines are too many to draw. Choose with covariates=.")
    (own,) = axes = axes_for(1, ax)
    labels = [_indented(tree) for tree in trees]
    texts = [tree.text for tree in trees]
    heights = np.array(
        [max(a.count("\n"), b.count("\n")) + 1.35 for a, b in zip(labels, texts, strict=True)]
    )
    gaps = np.array([0.45 * (tree.depth == 0) for tree in trees])
    y = np.cumsum(heights + gaps) - heights / 2
    if isinstance(axes, OwnAxes):
        own.figure.set_size_inches(WIDTH, LINE_HEIGHT * (y[-1] + 1) + 0.75)
    # Rather smaller type than lines that overlap, in a subplot of the caller's that is too short.
    room = 72 * own.bbox.height / own.figure.dpi / (y[-1] + 1)
    font = FONT if isinstance(axes, OwnAxes) else float(np.clip(room / 1.05, SMALLEST_FONT, FONT))
    own.set_ylim(y[-1] + heights[-1] / 2 + 0.2, 0)
    _draw(own, trees, y)
    own.set_xlabel(literal(xlabel, 30), fontsize=FONT + 1)
    own.spines[["top", "right", "left"]].set_visible(False)
    own.tick_params(labelsize=font)

    own.set_yticks(y, labels, ha="left", multialignment="left", family=families("".join(labels)))
    for label, tree in zip(own.get_yticklabels(), trees, strict=True):
        label.set_fontweight("normal" if tree.depth else "bold")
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


def _indented(tree: Tree) -> str:
    lines = literal(tree.label, LABEL_CHARACTERS + 2 * (tree.depth == 1)).split("\n")
    return "\n".join("  " * tree.depth + line for line in lines)


def _draw(ax: Any, trees: Sequence[Tree], y: Any) -> None:
    drawn = [(tree, place) for tree, place in zip(trees, y, strict=True) if tree.limits]
    estimates = [1, *(tree.limits[0] for tree, _ in drawn if tree.limits and not tree.infinite)]
    limits = [x for tree, _ in drawn for x in (tree.limits or ())[1:] if 0 < x < np.inf]
    low, high = np.clip([min(estimates) / WIDEST, max(estimates) * WIDEST], 1e-30, 1e30)
    logs = np.log(np.clip([1, *limits], low, high))
    margin = (0.25 if any(tree.infinite for tree in trees) else 0.06) * (np.ptp(logs) or 1)
    low, high = np.exp([logs.min() - margin, logs.max() + margin])
    ax.set_xlim(low, high)
    ratio_axis(ax, "x")
    ax.axvline(1, color=GREY, linewidth=0.8)
    for tree, place in drawn:
        assert tree.limits is not None
        (value, lower, upper), colour = tree.limits, RED if tree.infinite else INK
        ax.plot(np.clip([lower, upper], low, high), [place, place], color=colour, linewidth=1)
        for beyond, edge, arrow in ((lower < low, low, "<"), (upper > high, high, ">")):
            if beyond:
                ax.plot(edge, place, arrow, color=colour, markersize=4, clip_on=False)
        if not tree.infinite:
            ax.plot(value, place, "s", color=INK, markersize=4)
    references = [place for tree, place in zip(trees, y, strict=True) if tree.reference]
    ax.plot(np.ones(len(references)), references, "s", color=INK, markersize=4, mfc="white")
