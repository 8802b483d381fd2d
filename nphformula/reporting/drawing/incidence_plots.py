"""Cumulative incidence: the causes stacked, or a subplot for each."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .plots import INK, MOST_NAMED_CURVES, draw_curve, pen, probability_axes
from .subplots import axes_for, finish, headed, literal, style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HATCHES = ("", "////", "....", "xxx", "\\\\\\\\", "---")  # For a page that is printed in grey.

# Each subplot's title, and its named curves, in columns time, incidence, lower and upper.
Subplots = Sequence[tuple[str, Sequence[tuple[str, pd.DataFrame]]]]


def stacked_figure(
    subplots: Subplots, xlabel: str, ylabel: str, step: bool, aside: str, ax: Any
) -> "Figure":
    """Pile up the causes. What is left above them is the share that is free of all."""
    from matplotlib.colors import to_rgba

    axes, joins = axes_for(len(subplots), ax), "steps-post" if step else "default"
    for own, (title, curves) in zip(axes, subplots, strict=True):
        style(own, title, aside * (own is axes[0]))
        times, below = curves[0][1]["time"], np.zeros(len(curves[0][1]))
        for number, (name, curve) in enumerate(curves):
            top, colour = below + curve["incidence"].to_numpy(), pen(number)["color"]
            look = {
                "facecolor": to_rgba(colour, 0.25 if number else 0.7),
                "edgecolor": to_rgba(colour, 0.6),
                "hatch": HATCHES[number % len(HATCHES)],
                "step": "post" if step else None,
            }
            own.fill_between(times, below, top, linewidth=0, label=literal(name, 45), **look)
            own.plot(times, below := top, drawstyle=joins, color=INK, linewidth=0.7)
        probability_axes(own, xlabel)
    return finish(axes, ylabel)


def curves_figure(
    subplots: Subplots, xlabel: str, ylabel: str, intervals: bool, step: bool, aside: str, ax: Any
) -> "Figure":
    axes, (heading, names) = axes_for(len(subplots), ax), headed([n for n, _ in subplots[0][1]])
    for own, (title, curves) in zip(axes, subplots, strict=True):
        style(own, title, aside * (own is axes[0]))
        for number, (name, (_, curve)) in enumerate(zip(names, curves, strict=True)):
            draw_curve(own, curve, "incidence", pen(number), literal(name, 45), intervals, step)
        probability_axes(own, xlabel, whole=False)
    return finish(axes, ylabel, legend=len(names) <= MOST_NAMED_CURVES, title=heading)
