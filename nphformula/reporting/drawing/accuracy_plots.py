"""Pictures of calibration, of net benefit, and of accuracy against time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...arguments import AxesLike
from .lines import BLUE, INK, RED
from .subplots import GREY, axes_for, finish, style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ASIDE_CHARACTERS = 30
# Each measure's name, and the value of a model that knows nothing or is calibrated.
CURVES = {
    "auc": ("AUC", 0.5),
    "brier": ("Brier score", None),
    "scaled_brier": ("Scaled Brier score", 0),
    "oe_ratio": ("Observed / predicted", 1),
}


def _wrapped(label: str) -> str:
    """Break a description of the data between its phrases, so that it fits beside a title."""
    return label if len(label) <= ASIDE_CHARACTERS else label.replace(", ", ",\n")


def draw_calibration(
    tables: Sequence[tuple[float, pd.DataFrame, pd.DataFrame | None]],
    label: str,
    level: str,
    ax: AxesLike | None,
) -> "Figure":
    """Draw each time's groups, and any smooth curve, against the diagonal, on equal axes."""
    axes = axes_for(len(tables), ax)
    for subplot, (time, table, curve) in zip(axes, tables, strict=True):
        style(subplot, f"By time {time:g}", _wrapped(label))
        drawn = pd.concat([table, curve])[["predicted", "observed", "upper"]]
        top = min(1.06 * np.nanmax(drawn.to_numpy()), 1.02)
        subplot.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, linestyle="--", label="Agreement")
        limits = table["predicted"], table["lower"], table["upper"]
        subplot.vlines(*limits, color=BLUE, linewidth=1.1, label=f"{level} interval")
        points = table["predicted"], table["observed"]
        subplot.plot(*points, "o", color=INK, markersize=4, label="Group", clip_on=False)
        if len(unknown := table["predicted"][table["observed"].isna()]):
            marks = {"color": RED, "markersize": 5, "clip_on": False}
            subplot.plot(
                unknown, 0 * unknown, "x", label="Observed risk cannot be estimated", **marks
            )
        if curve is not None:
            x, band = curve["predicted"], f"Pointwise {level} interval"
            subplot.plot(x, curve["observed"], color=BLUE, lw=1.4, zorder=1.5, label="Smooth curve")
            subplot.fill_between(
                x, curve["lower"], curve["upper"], color=BLUE, alpha=0.15, linewidth=0, label=band
            )
        subplot.set(xlabel="Predicted risk", xlim=(0, top), ylim=(0, top))
        subplot.locator_params(nbins=5, steps=[1, 2, 5, 10])
    return finish(axes, "Observed risk")


def draw_net_benefit(
    tables: Sequence[tuple[float, pd.DataFrame]], label: str, ax: AxesLike | None
) -> "Figure":
    """Draw each time's decision curve. Net benefits far below 0 are of no use, and are cut off."""
    axes = axes_for(len(tables), ax)
    for subplot, (time, table) in zip(axes, tables, strict=True):
        style(subplot, f"By time {time:g}", _wrapped(label))
        table = table.sort_values("threshold")
        line = {"marker": "o" if len(table) < 10 else "", "markersize": 4, "linewidth": 1.4}
        subplot.plot(table["threshold"], table["model"], color=BLUE, label="Model", **line)
        everyone = table["threshold"], table["treat_all"]
        subplot.plot(*everyone, color=RED, linestyle="--", label="Treat all", **line)
        subplot.axhline(0, color=GREY, linewidth=1, label="Treat none")
        top = max(table[["model", "treat_all"]].max().max(), 1e-4)
        subplot.set(xlabel="Threshold of predicted risk", ylim=(-0.2 * top, 1.08 * top))
    return finish(axes, "Net benefit")


def draw_accuracy(
    table: pd.DataFrame, measures: Sequence[str], label: str, level: str, ax: AxesLike | None
) -> "Figure":
    axes = axes_for(len(measures), ax)
    models = [("Estimate", table, INK, BLUE)]
    if "model" in table:
        names = {"this": ("This model", BLUE), "against": ("The other", RED)}
        models = [(n, table[table["model"] == key], c, c) for key, (n, c) in names.items()]
    for subplot, measure in zip(axes, measures, strict=True):
        style(subplot, aside=_wrapped(label))
        if (neutral := CURVES[measure][1]) is not None:
            subplot.axhline(neutral, color=GREY, linewidth=0.6)
        for number, (model, rows, colour, shade) in enumerate(models):
            rows = rows[rows["measure"] == measure].sort_values("time")
            time, few = rows["time"].to_numpy(), len(rows) < 10
            if few:  # Two models' bars would hide each other.
                time = time + (2 * number + 1 - len(models)) * (np.ptp(time) or time[0]) / 100
            line = {"marker": "o" if few else "", "markersize": 4, "linewidth": 1.4}
            subplot.plot(time, rows["estimate"], color=colour, label=model, **line)
            limits = time, rows["lower"], rows["upper"]
            legend = f"Pointwise {level} interval" * (number == len(models) - 1)
            if few:
                subplot.vlines(*limits, color=shade, linewidth=1.1, label=legend)
            else:
                subplot.fill_between(*limits, color=shade, alpha=0.15, linewidth=0, label=legend)
        subplot.set_xlabel("Follow-up time")
    figure = finish(axes, "")
    for subplot, measure in zip(axes, measures, strict=True):
        subplot.set_ylabel(CURVES[measure][0])
    return figure
