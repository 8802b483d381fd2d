"""Figures. Matplotlib is imported when the first one is drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..data.timescale import TimeScale
from ..engine.arrays import Array
from ..errors import NPHError
from .cells import p_equals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INK, BLUE, RED, GREY = "#1a1a1a", "#0072b2", "#d55e00", "#999999"
CURVE_COLOURS = (BLUE, RED, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", INK)
BUCKETS = 1000


@dataclass(frozen=True)
class Band:
    lower: pd.Series
    center: pd.Series
    upper: pd.Series
    label: str
    pvalue: float


@dataclass(frozen=True)
class PathPanel:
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


def panel_grid(figure: "Figure", count: int) -> list[Any]:
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure.set_size_inches(max(3.4 * columns, 5), 3.1 * rows + 0.6)
    figure.set_layout_engine("constrained")
    return [figure.add_subplot(rows, columns, position + 1) for position in range(count)]


def _axes(count: int, ax: Any) -> list[Any]:
    if ax is None:
        import matplotlib.pyplot as plt

        return panel_grid(plt.figure(), count)
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if len(axes) < count:
        raise NPHError(
            f"There are {count} panels to draw, and ax has {len(axes)}. "
            "Pass one Axes for each, or choose with covariates=."
        )
    return axes[:count]


def _literal(text: Any) -> str:
    """Keep a name from being read as maths, or hidden from a legend."""
    return (" " if str(text).startswith("_") else "") + str(text).replace("$", r"\$")


def _style(ax: Any, title: Any = "") -> None:
    ax.set_title(_literal(title), loc="left", fontweight="bold", fontsize=11)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)


def _time_axes(ax: Any, scale: TimeScale) -> None:
    if scale.kind == "time":
        ax.set_xlabel("Follow-up time, t")
        ax.set_xlim(0, scale.times[-1])
        return
    ticks = np.linspace(0, 1, 5)
    ax.set_xlim(0, 1)
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xlabel("t, share of failures")
    top = ax.secondary_xaxis("top")
    times = scale.to_time(ticks)
    top.set_xticks(ticks, [f"{time:.0f}" if time >= 100 else f"{time:.3g}" for time in times])
    top.set_xlabel("Follow-up time", fontsize=9, color="#555555")
    top.tick_params(labelsize=9, colors="#555555")
    top.spines["top"].set_color(GREY)


def _finish(axes: list[Any], ylabel: str, own_figure: bool) -> "Figure":
    """Label the left panels and add one legend, below the figure if it is ours."""
    entries = {}
    for ax in axes:
        place = ax.get_subplotspec()
        if not own_figure or place.is_first_col():
            ax.set_ylabel(ylabel)
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure, style = axes[0].figure, {"frameon": False, "fontsize": 9}
    if len(entries) > 1 and own_figure:
        columns = min(len(entries), 2 * len(axes))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, **style)
    elif len(entries) > 1:
        axes[0].legend(entries.values(), entries, **style)
    return figure


def _is_ours(ax: Any) -> bool:
    return ax is None or isinstance(ax, OwnAxes)


class OwnAxes(list[Any]):
    """Panels on a figure made for them alone, outside pyplot."""


def detached_axes(count: int) -> OwnAxes:
    from matplotlib.figure import Figure

    return OwnAxes(panel_grid(Figure(), count))


def process_figure(panels: Sequence[PathPanel], scale: TimeScale, ax: Any) -> "Figure":
    axes = _axes(len(panels), ax)
    for own, panel in zip(axes, panels, strict=True):
        path, band = panel.path, panel.band
        kept = thinned(path, path - band.center) if band else thinned(path)
        t, values = path.index[kept], path.to_numpy()[kept]
        _style(own, path.name)
        _time_axes(own, scale)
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
                shown = np.where(outside | np.roll(outside, 1) & (t > 0), values, np.nan)
                own.plot(t, shown, color=RED, linewidth=1.8, label="Outside the band", zorder=4)
            colour = RED if outside.any() else INK
            own.set_title(p_equals(band.pvalue), loc="right", fontsize=9, color=colour)
        for ends in panel.lines:
            own.plot(
                *ends, color="#009e73", linewidth=1.8, linestyle=":", label="Fitted lines", zorder=5
            )
    return _finish(axes, "Standardized score", _is_ours(ax))


def effect_figure(
    effects: pd.DataFrame, scale: TimeScale, label: str, ratios: bool, ax: Any
) -> "Figure":
    groups = effects.groupby("covariate", sort=False)
    axes = _axes(len(groups), ax)
    names = ["hr", "hr_lower", "hr_upper"] if ratios else ["coef", "lower", "upper"]
    for own, (name, rows) in zip(axes, groups, strict=True):
        curves = rows[names].to_numpy().T
        kept = thinned(*curves)
        t, (value, lower, upper) = rows["t"].to_numpy()[kept], curves[:, kept]
        _style(own, name)
        _time_axes(own, scale)
        own.axhline(1 if ratios else 0, color=GREY, linewidth=0.6)
        own.plot(t, value, color=INK, linewidth=1.4, label="Estimate")
        own.fill_between(t, lower, upper, color=BLUE, alpha=0.18, linewidth=0, label=label)
        if ratios:
            _ratio_axis(own)
    ylabel = "Hazard ratio" if ratios else r"Log hazard ratio, $\beta(t)$"
    return _finish(axes, ylabel, _is_ours(ax))


def _ratio_axis(ax: Any) -> None:
    from matplotlib import ticker

    ax.set_yscale("log")
    span = np.divide(*ax.get_ylim()[::-1])
    locator = ticker.LogLocator(subs=(1, 2, 5) if span < 300 else (1,))
    ax.yaxis.set_major_locator(ticker.MaxNLocator(5) if span < 6 else locator)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(ticker.NullLocator())


def survival_figure(
    curves: Sequence[tuple[str, pd.DataFrame]], intervals: bool, ax: Any
) -> "Figure":
    (own,) = _axes(1, ax)
    _style(own)
    for number, (label, curve) in enumerate(curves):
        rows = curve.iloc[thinned(curve["survival"])]
        colour = CURVE_COLOURS[number % len(CURVE_COLOURS)]
        dashes = ("-", "--", ":")[number // len(CURVE_COLOURS) % 3]
        own.step(
            rows["time"],
            rows["survival"],
            dashes,
            where="post",
            color=colour,
            label=_literal(label),
        )
        if intervals:
            limits = (rows["time"], rows["lower"], rows["upper"])
            own.fill_between(*limits, step="post", color=colour, alpha=0.15, linewidth=0)
    own.set(xlabel="Follow-up time", ylabel="Survival", ylim=(0, 1.02))
    own.margins(x=0)
    if len(curves) <= 12:
        own.legend(frameon=False, fontsize=9)
    return own.figure


def profile_figure(
    profiles: Sequence[pd.Series],
    limits: pd.DataFrame,
    cutoff: float,
    label: str,
    scale: TimeScale,
    ax: Any,
) -> "Figure":
    """Draw the drop in log-likelihood as each changepoint moves, with its interval."""
    (own,) = _axes(1, ax)
    _style(own, profiles[0].name)
    _time_axes(own, scale)
    for profile, row in zip(profiles, limits.itertuples(), strict=True):
        own.plot(profile.iloc[thinned(profile)], color=INK, linewidth=1.1, label="Profile")
        own.axvline(row.t, color=RED, linewidth=1.2, label="Estimate")
        own.axvspan(row.t_lower, row.t_upper, color=BLUE, alpha=0.15, linewidth=0, label=label)
    own.axhline(-cutoff, color=BLUE, linewidth=0.8, linestyle="--", label="Limit of the interval")
    return _finish([own], "Log-likelihood less its maximum", ax is None)
