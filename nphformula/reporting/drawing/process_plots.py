"""Paths in their bands: the score process, summed residuals, and a changepoint's profile."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...arguments import AxesLike
from ...diagnostics.forms import SummedResiduals
from ...engine.arrays import Array
from ..formats.cells import p_equals
from .lines import BLUE, CURVE_COLOURS, GREEN, INK, RED, pen, thinned
from .subplots import (
    GREY,
    Clock,
    axes_for,
    families,
    finish,
    key,
    literal,
    style,
    time_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class PathBand:
    lower: pd.Series
    center: pd.Series
    upper: pd.Series
    label: str
    pvalue: float


@dataclass(frozen=True)
class PathPlot:
    """Paths of the score process, with the ends of any straight lines fitted to them.

    A subplot with a single path may have a `band`.
    """

    title: str
    paths: list[pd.Series]
    lines: list[tuple[Array, Array]]
    band: PathBand | None = None


@dataclass(frozen=True)
class DistancePlot:
    """How far a whole term's paths are from the expected ones, and the `limit` on that."""

    title: str
    distance: pd.Series
    limit: float
    label: str
    pvalue: float


def draw_process(
    subplots: Sequence[PathPlot | DistancePlot],
    clock: Clock,
    ax: AxesLike | None,
    pvalues: bool = True,
) -> "Figure":
    axes = axes_for(len(subplots), ax)
    for panel, subplot in zip(axes, subplots, strict=True):
        time_axes(panel, clock)
        panel.axhline(0, color=GREY, linewidth=0.6)
        pvalue: float | None
        if isinstance(subplot, DistancePlot):
            leaves, pvalue = _draw_distance(panel, subplot), subplot.pvalue
        else:
            leaves, pvalue = (
                _draw_paths(panel, subplot),
                subplot.band.pvalue if subplot.band else None,
            )
        aside = p_equals(pvalue) if pvalues and pvalue is not None else ""
        style(panel, subplot.title, aside, RED if leaves else INK)
    return finish(axes, "Standardized score")


def _draw_paths(ax: "Axes", subplot: PathPlot) -> bool:
    """Draw the paths, and return whether any leaves its band."""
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


def _draw_distance(ax: "Axes", subplot: DistancePlot) -> bool:
    t, values = subplot.distance.index, subplot.distance.to_numpy()
    name = "A term's distance from its expected paths"
    ax.plot(t, values, color=INK, linewidth=1, marker=".", markersize=3, label=name, zorder=3)
    return _draw_band(ax, t, values, 0 * values, np.full(len(t), subplot.limit), subplot.label)


def _draw_band(
    ax: "Axes", t: pd.Index | Array, values: Array, lower: Array, upper: Array, label: str
) -> bool:
    ax.fill_between(t, lower, upper, color=BLUE, alpha=0.15, linewidth=0, label=label)
    outside = (values < lower) | (values > upper)
    if outside.any():
        # With the point before it, even one point outside makes a line.
        shown = np.where(outside | np.append(outside[1:], False), values, np.nan)
        ax.plot(t, shown, color=RED, linewidth=1.8, label="Outside the band", zorder=4)
    return bool(outside.any())


def draw_summed_residuals(
    subplots: Sequence[tuple[str, SummedResiduals]], band: str, ax: AxesLike | None
) -> "Figure":
    """Draw summed residuals against each covariate's ranks, which spreads a skewed one out."""
    axes = axes_for(len(subplots), ax)
    for subplot, (title, path) in zip(axes, subplots, strict=True):
        style(subplot, title)
        subplot.axhline(0, color=BLUE, linewidth=1, linestyle="--")
        subplot.plot(
            path.share, path.sums, color=INK, linewidth=1.1, label="Summed residuals", zorder=3
        )
        limit = np.full(len(path.x), path.width)
        _draw_band(subplot, path.share, path.sums, -limit, limit, band)
        marks = np.unique(np.searchsorted(path.share, np.linspace(0, 1, 5) - 1e-9))
        marks = marks[np.append(np.diff(path.share[marks]) > 0.12, True)]
        subplot.set_xticks(path.share[marks], [_short(value) for value in path.x[marks]])
        subplot.set_xlabel(literal(f"{title}, spaced by rank", 36), family=families(title))
        subplot.margins(x=0.02)
    return finish(axes, "Observed less expected events, summed up to this value")


def _short(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"


def draw_profile(
    profiles: Sequence[pd.Series],
    limits: pd.DataFrame,
    cutoff: float | None,
    label: str,
    aside: str,
    clock: Clock,
    ax: AxesLike | None,
) -> "Figure":
    """Draw the drop in log-likelihood as each changepoint moves, with its interval."""
    (subplot,) = axes = axes_for(1, ax)
    style(subplot, profiles[0].name, aside)
    time_axes(subplot, clock)
    for number, (profile, row) in enumerate(zip(profiles, limits.itertuples(), strict=True)):
        colour = CURVE_COLOURS[number % len(CURVE_COLOURS)]
        name = f"Change {number + 1}" if len(profiles) > 1 else "Profile"
        subplot.plot(profile.iloc[thinned(profile)], color=colour, linewidth=1.1, label=name)
        name = "" if number else label  # The legend explains the shading once.
        subplot.axvspan(row.t_lower, row.t_upper, color=colour, alpha=0.13, linewidth=0, label=name)
    subplot.plot(limits["t"], np.zeros(len(limits)), "v", color=INK, markersize=5, label="Estimate")
    if cutoff is not None:
        subplot.axhline(-cutoff, color=INK, linewidth=0.8, linestyle="--", label="Cutoff")
    if clock.scale.kind == "time":  # The last events can be far beyond any place that was tried.
        last = max(limits["t_upper"].max(), *(profile.index[-1] for profile in profiles))
        subplot.set_xlim(right=1.05 * last)
    return finish(axes, "Relative log-likelihood")
