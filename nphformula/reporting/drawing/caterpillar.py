"""The effects of a random term's groups, in order of size, with their intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...arguments import AxesLike
from ...engine.arrays import Array
from .lines import INK
from .subplots import GREY, OwnAxes, axes_for, families, finish, literal, ratio_axis, style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_NAMED, MOST_DRAWN = 50, 400
LINE_HEIGHT = 0.135  # In inches.


@dataclass(frozen=True)
class Caterpillar:
    """The groups' `names`, and their `ratios` as groups by the estimate and its two limits."""

    title: str
    names: Sequence[str]
    ratios: Array
    xlabel: str


def draw_caterpillars(subplots: Sequence[Caterpillar], ax: AxesLike | None) -> "Figure":
    axes = axes_for(len(subplots), ax)
    named = max((len(s.names) for s in subplots if len(s.names) <= MOST_NAMED), default=0)
    if isinstance(axes, OwnAxes):
        height = (LINE_HEIGHT * named + 1) * axes[0].get_gridspec().nrows
        axes[0].figure.set_figheight(max(axes[0].figure.get_figheight(), height))
    for subplot, axis in zip(subplots, axes, strict=True):
        count = len(subplot.names)
        ranks = np.unique(np.linspace(0, count - 1, MOST_DRAWN).round().astype(int))
        order = np.argsort(subplot.ratios[:, 0], kind="stable")[ranks]
        estimate, lower, upper = subplot.ratios[order].T
        is_named = count <= MOST_NAMED
        axis.axvline(1, color=GREY, linewidth=0.8)
        axis.hlines(
            ranks + 1,
            lower,
            upper,
            color=INK,
            linewidth=1 if is_named else 0.4,
            alpha=1 if is_named else 0.45,
        )
        axis.plot(estimate, ranks + 1, "o", color=INK, markersize=3.5 if is_named else 1.5)
        ratio_axis(axis, "x")
        axis.set_xlabel(literal(subplot.xlabel, 36), fontsize=9)
        shown = f"{len(ranks)} of {count:,} drawn" * (len(ranks) < count)
        style(axis, subplot.title, shown)
        if is_named:
            names = [literal(subplot.names[j], 30) for j in order]
            axis.set_yticks(ranks + 1, names, fontsize=8, family=families("".join(names)))
            axis.set_ylim(0.3, count + 0.7)
    figure = finish(axes, "", legend=False)
    for subplot, axis in zip(subplots, axes, strict=True):
        axis.set_ylabel("Rank of the group" * (len(subplot.names) > MOST_NAMED), fontsize=9)
    return figure
