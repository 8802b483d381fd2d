"""What each figure draws in its subplots."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...diagnostics.forms import SummedResiduals
from ...engine.arrays import Array
from ..formats.cells import p_equals
from .subplots import (
    GREY,
    Clock,
    axes_for,
    families,
    finish,
    headed,
    key,
    literal,
    style,
    time_axes,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INK, BLUE, RED, GREEN = "#1a1a1a", "#0072b2", "#d55e00", "#009e73"
CURVE_COLOURS = (BLUE, RED, GREEN, "#cc79a7", "#e69f00", "#56b4e9", INK)
DASHES = ("-", "--", "-.", ":", (0, (7, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 2)))
BUCKETS = 1000
MOST_NAMED_CURVES = 12


@dataclass(frozen=True)
class Band:
    lower: pd.Series
    center: pd.Series
    upper: pd.Series
    label: str
    pvalue: float


@dataclass(frozen=True)
class PathPlot:
    """Paths of the score process, with the ends of any straight lines fitted to them.

    One alone may have a `band`.
    """

    title: str
    paths: list[pd.Series]
    lines: list[tuple[Array, Array]]
    band: Band | None = None


@dataclass(frozen=True)
class DistancePlot:
    """How far a whole term's paths are from the expected ones, and the `limit` on that."""

    title: str
    distance: pd.Series
    limit: float
    label: str
    pvalue: float


def pen(number: int) -> dict[str, Any]:
    """Tell curves apart by their dashes too, for a page that is printed in grey."""
    return {"color": CURVE_COLOURS[number % len(CURVE_COLOURS)], "ls": DASHES[number % len(DASHES)]}


def thinned(*curves: Any) -> Array:
    """Choose the points to draw: the ends, and each curve's extremes in each short stretch."""
    count = len(curves[0])
    if count <= 4 * BUCKETS:
        return np.arange(count)
    size = -(-count // BUCKETS)
    padded = np.minimum(np.arange(BUCKETS * size), count - 1).reshape(BUCKETS, size)
    kept = [padded[:, 0], padded[:, -1]]
    for curve in curves:
        values = np.asarray(curve)[padded]
        kept += [
            padded[np.arange(BUCKETS), pick(values, axis=1)] for pick in (np.argmin, np.argmax)
        ]
    return np.unique(kept)


def process_figure(
    subplots: Sequence[PathPlot | DistancePlot], clock: Clock, ax: Any, pvalues: bool = True
) -> "Figure":
    axes = axes_for(len(subplots), ax)
    for own, subplot in zip(axes, subplots, strict=True):
        time_axes(own, clock)
        own.axhline(0, color=GREY, linewidth=0.6)
        pvalue: float | None
        if isinstance(subplot, DistancePlot):
            leaves, pvalue = _draw_distance(own, subplot), subplot.pvalue
        else:
            leaves, pvalue = (
                _draw_paths(own, subplot),
                subplot.band.pvalue if subplot.band else None,
            )
        aside = p_equals(pvalue) if pvalues and pvalue is not None else ""
        style(own, subplot.title, aside, RED if leaves else INK)
    return finish(axes, "Standardized score")


def _draw_paths(ax: Any, subplot: PathPlot) -> bool:
    """Draw, and say whether the path leaves its band."""
    band, lines, leaves = subplot.band, [], False
    for number, path in enumerate(subplot.paths):
        kept = thinned(path, path - band.center) if band else thinned(path)
        t, values = path.index[kept], path.to_numpy()[kept]
        look = pen(number) if len(subplot.paths) > 1 else {"color": INK, "label": "Score process"}
        lines += ax.plot(t, values, linewidth=1.1, zorder=3, **look)
        if band:
            lower, center, upper = (
                s.to_numpy()[kept] for s in (band.lower, band.center, band.upper)
            )
            ax.plot(t, center, color=BLUE, linewidth=1, linestyle="--", label="Expected path")
            leaves = _draw_band(ax, t, values, lower, upper, band.label)
    for ends in subplot.lines:
        ax.plot(*ends, color=GREEN, linewidth=1.5, label="Fitted lines", zorder=2.5)
    for end in sorted({ends[0][-1] for ends in subplot.lines})[:-1]:
        ax.axvline(end, color=GREEN, linewidth=0.8, linestyle=":")
    if subplot.paths[0].name:
        key(ax, lines, [str(path.name) for path in subplot.paths])
    return leaves


def _draw_distance(ax: Any, subplot: DistancePlot) -> bool:
    t, values = subplot.distance.index, subplot.distance.to_numpy()
    name = "A term's distance from its expected paths"
    ax.plot(t, values, color=INK, linewidth=1, marker=".", markersize=3, label=name, zorder=3)
    return _draw_band(ax, t, values, 0 * values, np.full(len(t), subplot.limit), subplot.label)


def _draw_band(ax: Any, t: Any, values: Array, lower: Array, upper: Array, label: str) -> bool:
    ax.fill_between(t, lower, upper, color=BLUE, alpha=0.15, linewidth=0, label=label)
    outside = (values < lower) | (values > upper)
    if outside.any():
        # With the point before it, even one point outside makes a line.
        shown = np.where(outside | np.append(outside[1:], False), values, np.nan)
        ax.plot(t, shown, color=RED, linewidth=1.8, label="Outside the band", zorder=4)
    return bool(outside.any())


def form_figure(subplots: Sequence[tuple[str, SummedResiduals]], band: str, ax: Any) -> "Figure":
    """Draw summed residuals against each covariate's ranks, which spreads a skewed one out."""
    axes = axes_for(len(subplots), ax)
    for own, (title, path) in zip(axes, subplots, strict=True):
        style(own, title)
        own.axhline(0, color=BLUE, linewidth=1, linestyle="--")
        own.plot(
            path.share, path.sums, color=INK, linewidth=1.1, label="Summed residuals", zorder=3
        )
        limit = np.full(len(path.x), path.width)
        _draw_band(own, path.share, path.sums, -limit, limit, band)
        marks = np.unique(np.searchsorted(path.share, np.linspace(0, 1, 5) - 1e-9))
        marks = marks[np.append(np.diff(path.share[marks]) > 0.12, True)]
        own.set_xticks(path.share[marks], [_short(value) for value in path.x[marks]])
        own.set_xlabel(literal(f"{title}, spaced by rank", 36), family=families(title))
        own.margins(x=0.02)
    return finish(axes, "Observed less expected events, summed up to this value")


def _short(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"


def survival_figure(
    curves: Sequence[tuple[str, pd.DataFrame]],
    intervals: bool,
    xlabel: str,
    ylabel: str,
    ax: Any,
    stepped: bool = True,
    aside: str = "",
) -> "Figure":
    (own,) = axes = axes_for(1, ax)
    style(own, aside=aside)
    title, labels = headed([label for label, _ in curves])
    for number, (_, curve) in enumerate(curves):
        draw_curve(
            own, curve, "survival", pen(number), literal(labels[number], 40), intervals, stepped
        )
    probability_axes(own, xlabel)
    return finish(axes, ylabel, legend=len(curves) <= MOST_NAMED_CURVES, title=title)


def draw_curve(
    ax: Any,
    curve: pd.DataFrame,
    column: str,
    look: dict[str, Any],
    label: str,
    intervals: bool,
    stepped: bool = True,
) -> None:
    rows = curve.iloc[thinned(curve[column])]
    drawstyle = "steps-post" if stepped else "default"
    ax.plot(rows["time"], rows[column], drawstyle=drawstyle, label=label, **look)
    if intervals:
        limits = (rows["time"], rows["lower"], rows["upper"])
        ax.fill_between(
            *limits, step="post" if stepped else None, color=look["color"], alpha=0.15, linewidth=0
        )


def probability_axes(ax: Any, xlabel: str, whole: bool = True) -> None:
    """Show probabilities from 0: the `whole` way to 1, or as far as the curves go."""
    ax.set_xlabel(literal(xlabel, 40), family=families(xlabel))
    ax.set_ylim(0, 1.02 if whole else min(ax.get_ylim()[1], 1.02))
    ax.margins(x=0)


def profile_figure(
    profiles: Sequence[pd.Series],
    limits: pd.DataFrame,
    cutoff: float | None,
    label: str,
    aside: str,
    clock: Clock,
    ax: Any,
) -> "Figure":
    """Draw the drop in log-likelihood as each changepoint moves, with its interval."""
    (own,) = axes = axes_for(1, ax)
    style(own, profiles[0].name, aside)
    time_axes(own, clock)
    for number, (profile, row) in enumerate(zip(profiles, limits.itertuples(), strict=True)):
        colour = CURVE_COLOURS[number % len(CURVE_COLOURS)]
        name = f"Change {number + 1}" if len(profiles) > 1 else "Profile"
        own.plot(profile.iloc[thinned(profile)], color=colour, linewidth=1.1, label=name)
        name = "" if number else label  # The legend explains the shading once.
        own.axvspan(row.t_lower, row.t_upper, color=colour, alpha=0.13, linewidth=0, label=name)
    own.plot(limits["t"], np.zeros(len(limits)), "v", color=INK, markersize=5, label="Estimate")
    if cutoff is not None:
        own.axhline(-cutoff, color=INK, linewidth=0.8, linestyle="--", label="Cutoff")
    if clock.scale.kind == "time":  # The last failures can be far beyond any place that was tried.
        last = max(limits["t_upper"].max(), *(profile.index[-1] for profile in profiles))
        own.set_xlim(right=1.05 * last)
    return finish(axes, "Relative log-likelihood")
