"""Draw log hazard ratios with their intervals, against time or along a covariate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ...arguments import AxesLike
from ...engine.arrays import Array
from ...inference.intervals import Intervals
from .lines import BLUE, INK, RED, Pen, pen, thinned
from .subplots import (
    GREY,
    Clock,
    axes_for,
    families,
    finish,
    headed,
    key,
    literal,
    ratio_axis,
    style,
    time_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

LARGEST_LOG = 200  # Limits of 0 and infinity cannot be held by a log axis.


@dataclass(frozen=True)
class Scatter:
    """Residuals at `x`, and their `smooth` at the x of the curve that they belong to."""

    x: Array
    y: Array
    smooth: Array

    def without_points(self) -> "Scatter":
        return Scatter(self.x[:0], self.y[:0], self.smooth)


@dataclass(frozen=True)
class RatioCurve:
    """A log ratio along `x`, with its limits, and marks where it may be `infinite`."""

    name: str
    x: Array
    value: Array
    lower: Array
    upper: Array
    infinite: Array
    residuals: Scatter | None = None

    @classmethod
    def of(cls, name: str, x: Array, logs: Intervals) -> "RatioCurve":
        return cls(name, x, logs.estimate, logs.lower, logs.upper, logs.infinite)


def draw_effects(
    subplots: Sequence[tuple[str, Sequence[RatioCurve]]],
    clock: Clock,
    ylabel: str,
    band: str,
    ratios: bool,
    ax: AxesLike | None,
) -> "Figure":
    axes = axes_for(len(subplots), ax)
    for subplot, (title, curves) in zip(axes, subplots, strict=True):
        style(subplot, title, _aside(curves), RED)
        time_axes(subplot, clock)
        lines = _draw(subplot, curves, band, ratios)
        if curves[0].name:
            key(subplot, lines, [curve.name for curve in curves])
    return finish(axes, ylabel, fewest=1)


def draw_term(
    curves: Sequence[RatioCurve],
    xlabel: str,
    ylabel: str,
    band: str,
    reference: float,
    rug: Array,
    ax: AxesLike | None,
) -> "Figure":
    (subplot,) = axes = axes_for(1, ax)
    style(subplot, "", _aside(curves), RED)
    title, names = headed([curve.name or "Estimate" for curve in curves])
    for line, name in zip(_draw(subplot, curves, band, ratios=True), names, strict=True):
        line.set_label(literal(name, 40))
    subplot.plot(reference, 1, "o", color=INK, markersize=4, mfc="white", zorder=4)
    feet = {
        "transform": subplot.get_xaxis_transform(),
        "color": INK,
        "linewidth": 0.5,
        "alpha": 0.5,
    }
    places, ties = np.unique(rug, return_counts=True)
    subplot.vlines(places, 0, ties * min(0.02, 0.07 / ties.max()), **feet)
    subplot.set_xlabel(literal(xlabel, 40), family=families(xlabel))
    subplot.margins(x=0)
    return finish(axes, ylabel, title=title)


def _aside(curves: Sequence[RatioCurve]) -> str:
    return "may be infinite" * any(curve.infinite.any() for curve in curves)


def _draw(ax: "Axes", curves: Sequence[RatioCurve], band: str, ratios: bool) -> list["Line2D"]:
    """Draw curves in one subplot, and return their lines."""

    def shown(logs: ArrayLike) -> Array:
        return np.exp(np.clip(logs, -LARGEST_LOG, LARGEST_LOG)) if ratios else np.asarray(logs)

    edges, lines, alone = _edges(curves), [], len(curves) == 1
    ax.axhline(float(shown(0)), color=GREY, linewidth=0.6)
    for number, curve in enumerate(curves):
        last = number == len(curves) - 1  # The legend explains each kind of mark once.
        kept = thinned(curve.value, curve.lower, curve.upper)
        x, value, infinite = curve.x[kept], curve.value[kept], curve.infinite[kept]
        look = {"color": INK, "label": "Estimate"} if alone else pen(number)
        lines += ax.plot(x, shown(np.where(infinite, np.nan, value)), lw=1.4, zorder=3, **look)
        limits = np.array([curve.lower[kept], curve.upper[kept]])
        if edges is not None and infinite.any():
            places = np.where(value > 0, *(edges[::-1] + np.array([-0.04, 0.04]) * np.ptp(edges)))
            marked: Pen = {
                "color": RED,
                "linestyle": ":",
                "linewidth": 1.8,
                "label": "May be infinite",
            }
            ax.plot(x, shown(np.where(infinite, places, np.nan)), **marked)
            limits = np.clip(limits, *edges)
        shade = {"color": BLUE, "alpha": 0.18} if alone else {"color": look["color"], "alpha": 0.12}
        ax.fill_between(x, *shown(limits), linewidth=0, label=band * last, **shade)
        if not alone:  # Where bands overlap, their edges say whose each is.
            ax.plot(x, shown(limits).T, linewidth=0.4, **look)
        if curve.residuals and edges is not None:
            if len(curve.residuals.x):
                _draw_residuals(ax, curve.residuals, edges, shown, None if alone else look, last)
            smooth = {"color": RED, "ls": "--", "lw": 1.3} if alone else {**look, "lw": 0.8}
            name = "Smoothed residuals" * last
            ax.plot(curve.x, shown(curve.residuals.smooth), label=name, zorder=3, **smooth)
    if edges is not None:
        ax.set_ylim(*shown(edges))
    if ratios:
        ratio_axis(ax)
    return lines


def _draw_residuals(
    ax: "Axes",
    scatter: Scatter,
    edges: Array,
    shown: Callable[[ArrayLike], Array],
    look: Pen | None,
    named: bool,
) -> None:
    colour, name = look["color"] if look else GREY, "Scaled Schoenfeld residuals" * named
    dots: Pen = {"s": 5, "linewidths": 0, "alpha": 0.6, "color": colour, "zorder": 1.5}
    ax.scatter(scatter.x, shown(scatter.y), label=name, **dots)
    # Outliers pull on the smooth, so the reader must see where they are.
    sides = zip(edges, [scatter.y < edges[0], scatter.y > edges[1]], "v^", strict=True)
    for edge, beyond, arrow in sides:
        if beyond.any():
            marks: Pen = {"ms": 3.5, "color": colour, "clip_on": False}
            marks["label"] = "Off the scale" * named
            ax.plot(scatter.x[beyond], np.full(beyond.sum(), shown(edge)), arrow, **marks)


def _edges(curves: Sequence[RatioCurve]) -> Array | None:
    """Return the limits of the vertical axis, or None to leave them to matplotlib.

    They hold whatever is finite, and all but the farthest of the residuals that are drawn. A smooth
    that is drawn without its residuals may widen them only a little, or it would flatten the curve.
    """
    scatters = [curve.residuals for curve in curves if curve.residuals]
    infinite = any(curve.infinite.any() for curve in curves)
    if not scatters and not infinite:
        return None
    parts = [np.zeros(1), *(limits for curve in curves for limits in (curve.lower, curve.upper))]
    for scatter in scatters:
        parts += [scatter.smooth, _without_outliers(scatter.y)] if len(scatter.y) else []
    values = np.concatenate(parts)
    values = values[np.abs(values) < (LARGEST_LOG if infinite else np.inf)]
    reach = values.min() - np.ptp(values) / 4, values.max() + np.ptp(values) / 4
    smooths = (scatter.smooth[np.isfinite(scatter.smooth)] for scatter in scatters)
    values = np.concatenate([values, *(np.clip(smooth, *reach) for smooth in smooths)])
    margin = (0.3 if infinite else 0.08) * (np.ptp(values) or 1)
    return np.array([values.min() - margin, values.max() + margin])


def _without_outliers(values: Array) -> Array:
    """Keep the middle 80%, and whatever is within half its width of that."""
    low, high = np.quantile(values, [0.1, 0.9])
    return values[np.abs(values - (low + high) / 2) <= high - low]
