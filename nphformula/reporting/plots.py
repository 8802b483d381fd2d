"""What each figure draws in its subplots."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..formula.timescale import TimeScale
from .cells import p_equals
from .subplots import GREY, axes_for, finish, literal, ratio_axis, style, time_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INK, BLUE, RED, GREEN = "#1a1a1a", "#0072b2", "#d55e00", "#009e73"
CURVE_COLOURS = (BLUE, RED, GREEN, "#cc79a7", "#e69f00", "#56b4e9", INK)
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
    """One component of the score process, with the ends of any straight lines fitted to it."""

    path: pd.Series
    lines: list[tuple[Array, Array]]
    band: Band | None = None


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


def process_figure(subplots: Sequence[PathPlot], scale: TimeScale, ax: Any) -> "Figure":
    axes = axes_for(len(subplots), ax)
    for own, subplot in zip(axes, subplots, strict=True):
        path, band = subplot.path, subplot.band
        kept = thinned(path, path - band.center) if band else thinned(path)
        t, values = path.index[kept], path.to_numpy()[kept]
        time_axes(own, scale)
        own.axhline(0, color=GREY, linewidth=0.6)
        own.plot(t, values, color=INK, linewidth=1.1, label="Score process", zorder=3)
        if band:
            lower, center, upper = (
                s.to_numpy()[kept] for s in (band.lower, band.center, band.upper)
            )
            own.plot(t, center, color=BLUE, linewidth=1, linestyle="--", label="Expected path")
            own.fill_between(t, lower, upper, color=BLUE, alpha=0.15, linewidth=0, label=band.label)
            outside = (values < lower) | (values > upper)
            if outside.any():
                # With the point before it, even one point outside makes a line.
                shown = np.where(outside | np.append(outside[1:], False), values, np.nan)
                own.plot(t, shown, color=RED, linewidth=1.8, label="Outside the band", zorder=4)
            style(own, path.name, p_equals(band.pvalue), RED if outside.any() else INK)
        else:
            style(own, path.name)
        for ends in subplot.lines:
            own.plot(*ends, color=GREEN, linewidth=1.5, label="Fitted lines", zorder=2.5)
        for ends in subplot.lines[:-1]:
            own.axvline(ends[0][-1], color=GREEN, linewidth=0.8, linestyle=":")
    return finish(axes, "Standardized score")


def effect_figure(
    effects: pd.DataFrame, scale: TimeScale, label: str, ratios: bool, ax: Any
) -> "Figure":
    groups = effects.groupby("covariate", sort=False)
    axes = axes_for(len(groups), ax)
    names = ["hr", "hr_lower", "hr_upper"] if ratios else ["coef", "lower", "upper"]
    for own, (name, rows) in zip(axes, groups, strict=True):
        curves = rows[names].to_numpy().T
        if ratios:  # Limits of 0 and infinity cannot be held by a log axis.
            curves = np.clip(curves, 1e-100, 1e100)
        infinite = rows["note"].to_numpy() != "" if "note" in rows else np.zeros(len(rows), bool)
        kept = thinned(*curves)
        t, infinite = rows["t"].to_numpy()[kept], infinite[kept]
        value, lower, upper = curves[:, kept]
        style(own, name, "may be infinite" * bool(infinite.any()), RED)
        time_axes(own, scale)
        own.axhline(1 if ratios else 0, color=GREY, linewidth=0.6)
        own.plot(t, np.where(infinite, np.nan, value), color=INK, linewidth=1.4, label="Estimate")
        if infinite.any():
            lower, upper = _to_the_edges(own, t, curves[:, kept], infinite, ratios)
        own.fill_between(t, lower, upper, color=BLUE, alpha=0.18, linewidth=0, label=label)
        if ratios:
            ratio_axis(own)
    return finish(axes, "Hazard ratio" if ratios else r"Log hazard ratio, $\beta(t)$")


def _to_the_edges(ax: Any, t: Array, curves: Array, infinite: Array, ratios: bool) -> Array:
    """Fit the axis to what is finite, and run the estimates and limits that are not off it."""
    logs = np.log(curves) if ratios else curves
    finite = np.append(logs[1:][np.abs(logs[1:]) < 200 if ratios else np.isfinite(logs[1:])], 0)
    margin = 0.3 * (np.ptp(finite) or 1)
    edges = np.array([finite.min() - margin, finite.max() + margin])
    places = np.where(logs[0] > 0, edges[1] - margin / 5, edges[0] + margin / 5)
    edges, places = (np.exp(a) if ratios else a for a in (edges, places))
    marked = {"color": RED, "linestyle": ":", "linewidth": 1.8, "label": "May be infinite"}
    ax.plot(t, np.where(infinite, places, np.nan), **marked)
    ax.set_ylim(*edges)
    return np.clip(curves[1:], *edges)


def survival_figure(
    curves: Sequence[tuple[str, pd.DataFrame]], intervals: bool, ax: Any
) -> "Figure":
    (own,) = axes = axes_for(1, ax)
    style(own)
    for number, (label, curve) in enumerate(curves):
        rows = curve.iloc[thinned(curve["survival"])]
        colour = CURVE_COLOURS[number % len(CURVE_COLOURS)]
        dashes = ("-", "--", ":")[number // len(CURVE_COLOURS) % 3]
        line = (rows["time"], rows["survival"], dashes)
        own.step(*line, where="post", color=colour, label=literal(label, 55))
        if intervals:
            limits = (rows["time"], rows["lower"], rows["upper"])
            own.fill_between(*limits, step="post", color=colour, alpha=0.15, linewidth=0)
    own.set(xlabel="Follow-up time", ylim=(0, 1.02))
    own.margins(x=0)
    return finish(axes, "Survival probability", legend=len(curves) <= MOST_NAMED_CURVES)


def profile_figure(
    profiles: Sequence[pd.Series],
    limits: pd.DataFrame,
    cutoff: float | None,
    label: str,
    aside: str,
    scale: TimeScale,
    ax: Any,
) -> "Figure":
    """Draw the drop in log-likelihood as each changepoint moves, with its interval."""
    (own,) = axes = axes_for(1, ax)
    style(own, profiles[0].name, aside)
    time_axes(own, scale)
    for number, (profile, row) in enumerate(zip(profiles, limits.itertuples(), strict=True)):
        colour = CURVE_COLOURS[number % len(CURVE_COLOURS)]
        name = f"Change {number + 1}" if len(profiles) > 1 else "Profile"
        own.plot(profile.iloc[thinned(profile)], color=colour, linewidth=1.1, label=name)
        name = "" if number else label  # The legend explains the shading once.
        own.axvspan(row.t_lower, row.t_upper, color=colour, alpha=0.13, linewidth=0, label=name)
    own.plot(limits["t"], np.zeros(len(limits)), "v", color=INK, markersize=5, label="Estimate")
    if cutoff is not None:
        own.axhline(-cutoff, color=INK, linewidth=0.8, linestyle="--", label="Cutoff")
    if scale.kind == "time":  # The last failures can be far beyond any place that was tried.
        last = max(limits["t_upper"].max(), *(profile.index[-1] for profile in profiles))
        own.set_xlim(right=1.05 * last)
    return finish(axes, "Relative log-likelihood")
