"""The frame of a figure: subplots, titles, time axes and legends. Matplotlib is imported on use."""

import itertools
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ...errors import NPHError
from ...formula.timescale import TimeScale
from ..formats.wrapping import display_width, wrap
from .notebook import show_once

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GREY, DARK_GREY = "#999999", "#555555"
TITLE_CHARACTERS_PER_INCH, LEGEND_CHARACTERS_PER_INCH = 9.5, 13


class OwnAxes(list[Any]):
    """Subplots on a figure made for them alone, which may be resized and given a legend."""


def _grid(figure: "Figure", count: int) -> OwnAxes:
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure.set_size_inches(max(3.4 * columns, 5), 3.1 * rows + 0.3)
    figure.set_layout_engine("constrained", w_pad=0.08, h_pad=0.08)
    return OwnAxes(figure.add_subplot(rows, columns, position + 1) for position in range(count))


def detached_axes(count: int) -> OwnAxes:
    """Make subplots that pyplot does not know of, and so neither shows nor keeps."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    return _grid(FigureCanvasAgg(Figure()).figure, count)


def axes_for(count: int, ax: Any) -> list[Any]:
    from matplotlib.axes import Axes

    if not count:
        raise NPHError("There is nothing to draw: name at least one covariate.")
    if ax is None:
        import matplotlib.pyplot as plt

        return _grid(plt.figure(), count)
    if isinstance(ax, OwnAxes):
        return ax
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(own, Axes) for own in axes):
        raise NPHError(f"ax must be a matplotlib Axes, or one for each subplot; got {ax!r}.")
    if len(axes) < count:
        raise NPHError(
            f"There are {count} subplots to draw, and ax has {len(axes)}. "
            "Pass one Axes for each, or choose with covariates=."
        )
    return axes[:count]


def literal(text: Any, width: float) -> str:
    """Wrap a name, and keep it from being read as maths or hidden from a legend."""
    words = " ".join(str(text).replace("`", "").split())
    # A short value stays with what it is the value of.
    bound = re.sub(r" (=|vs|[<>\u2264]) (?=\S{1,8}( |$))", "\0\\1\0", words)
    lines = [line.replace("\0", " ") for line in wrap(bound, width)]
    return " " * lines[0].startswith("_") + "\n".join(lines).replace("$", r"\$")


def families(text: str) -> list[str]:
    """Give the usual fonts, and then installed ones that have the characters those lack."""
    from matplotlib import font_manager, rcParams

    def lacking(path: Any, characters: set[str]) -> set[str]:
        font = font_manager.get_font(path)
        return {c for c in characters if not font.get_char_index(ord(c))}

    names = list(rcParams["font.family"])
    usual = font_manager.findfont(font_manager.FontProperties())
    missing = lacking(usual, {c for c in text if not c.isascii()})
    for entry in font_manager.fontManager.ttflist if missing else []:
        try:
            left = lacking(entry.fname, missing)
        except (OSError, RuntimeError):  # Matplotlib's list of fonts can outlive their files.
            continue
        if left < missing and not entry.name.startswith("Last Resort"):
            names, missing = [*names, entry.name], left
    return names


def style(ax: Any, title: Any = "", aside: str = "", aside_colour: str = DARK_GREY) -> None:
    """Give a subplot its title, wrapped, and clear of a short `aside` on the right."""
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    room = max(TITLE_CHARACTERS_PER_INCH * inches, 10)
    text = literal(title, room)
    if aside and display_width(text.split("\n")[-1] + aside) > room:
        text += "\n"
    ax.set_title(text, loc="left", fontweight="bold", fontsize=10, family=families(text))
    ax.set_title(aside, loc="right", fontsize=9, color=aside_colour)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)


@dataclass(frozen=True)
class Clock:
    """A horizontal axis of t on `scale`, or `in_time` of the time that has this `label`."""

    scale: TimeScale
    label: str
    in_time: bool = False


def time_axes(ax: Any, clock: Clock) -> None:
    scale, label = clock.scale, literal(clock.label, 34)
    if scale.kind == "time" or clock.in_time:
        ax.set_xlabel(label + ", t" * (not clock.in_time), family=families(label))
        late = scale.times[0] > scale.times[-1] / 5  # As when time is age.
        ax.set_xlim(scale.times[0] * (late and len(scale.times) > 1), scale.times[-1] or 1)
        return
    ticks = np.linspace(0, 1, 5)
    ax.set_xlim(0, 1)
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xlabel(f"t, share of {'informative ' * (scale.kind == 'informative')}failures")
    top = ax.secondary_xaxis("top")
    times = scale.to_time(ticks)
    top.set_xticks(ticks, [f"{time:.0f}" if 100 <= time < 1e6 else f"{time:.3g}" for time in times])
    top.set_xlabel(label, fontsize=9, color=DARK_GREY, family=families(label))
    top.tick_params(labelsize=9, colors=DARK_GREY)
    top.spines["top"].set_color(GREY)


def ratio_axis(ax: Any, which: str = "y") -> None:
    """Make an axis logarithmic, with round ticks that include 1."""
    from matplotlib.ticker import NullLocator

    from .ticks import RatioLocator

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    axis.set_major_locator(RatioLocator())
    axis.set_major_formatter("{x:.10g}")
    axis.set_minor_locator(NullLocator())


def key(
    ax: Any,
    lines: list[Any],
    names: list[str],
    title: str = "",
    place: Literal["above", "best"] = "above",
) -> None:
    """Name a subplot's own curves within it: "above" them in room made for that, or "best"."""
    from matplotlib.legend import Legend

    labels, above = [literal(name, 36) for name in names], place == "above"
    columns = 2 if above and max(map(display_width, labels)) <= 14 else 1
    rows = -(-sum(label.count("\n") + 1 for label in labels) // columns)
    if above:
        to_scale = ax.yaxis.get_transform()
        low, high = to_scale.transform(np.array(ax.get_ylim()))
        top = low + (high - low) / max(0.97 - 0.08 * rows, 0.4)
        ax.set_ylim(top=to_scale.inverted().transform(np.array([top]))[0])
    prop = {"size": 8, "family": families(title + "".join(labels))}
    legend = Legend(
        ax,
        lines,
        labels,
        loc="upper right" if above else "best",
        ncols=columns,
        title=literal(title, 36) if title else None,
        prop=prop,
        title_fontproperties=prop,
        alignment="left",
        edgecolor="none",
        labelspacing=0.2,
        borderaxespad=0.1,
        columnspacing=1,
        handlelength=2.6,
    )
    ax.add_artist(legend)


def headed(names: list[str]) -> tuple[str, list[str]]:
    """Take a long "label = " that starts all the names for their legend's title."""
    start = names[0].partition(" = ")[0] + " = "
    if len(names) > 1 and len(start) > 20 and all(name.startswith(start) for name in names):
        return start.removesuffix(" = "), [name.removeprefix(start) for name in names]
    return "", names


def make_room(ax: Any, left: float = 0, right: float = 0, bottom: float = 0) -> None:
    """Give up so many points of the caller's subplot, if no layout engine is to find the room."""
    figure = ax.figure
    if figure.figure.get_layout_engine() is None:
        box, size = ax.get_position(), 72 * figure.bbox.size / figure.dpi
        across = np.array([left, right]) / size[0]
        across *= min(1, 0.8 * box.width / (across.sum() or 1))
        up = min(bottom / size[1], 0.6 * box.height)
        ax.set_position(
            [box.x0 + across[0], box.y0 + up, box.width - across.sum(), box.height - up]
        )


def finish(
    axes: list[Any], ylabel: str, legend: bool = True, fewest: int = 2, title: str = ""
) -> "Figure":
    """Label the left subplots and add one legend: below our own figure, or in the first subplot.

    It is left out if it would have under `fewest` entries.
    """
    ours, figure = isinstance(axes, OwnAxes), axes[0].figure
    entries: dict[str, Any] = {}
    for ax in axes:
        if not ours or ax.get_subplotspec().is_first_col():
            ax.set_ylabel("\n".join(wrap(ylabel, 34)))
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if ours:
        titles = max(ax.get_title("left").count("\n") for ax in axes)
        _heighten(figure, titles * axes[0].get_gridspec().nrows)
    if legend and len(entries) >= fewest:
        prop = {"size": 9 if ours else 8, "family": families(title + "".join(entries))}
        look = {"prop": prop, "title_fontproperties": prop, "title": title and literal(title, 40)}
        if ours:
            _legend_below(figure, entries, look)
        else:  # Clear of any key, which is at the top.
            place = "lower left" if axes[0].artists else "best"
            axes[0].legend(entries.values(), entries, loc=place, edgecolor="none", **look)
    while figure is not figure.figure:  # A subfigure cannot be saved.
        figure = figure.figure
    show_once(figure)
    return figure


def _legend_below(figure: Any, entries: dict[str, Any], look: dict[str, Any]) -> None:
    lines = [label.split("\n") for label in entries]
    longest = max(map(display_width, itertools.chain(*lines))) + 6  # With the handle and a gap.
    room = LEGEND_CHARACTERS_PER_INCH * figure.get_figwidth()
    columns = int(np.clip(room // longest, 1, len(entries)))
    _heighten(figure, len(look["title"].splitlines()))
    _heighten(figure, 1 + -(-len(entries) // columns) * max(map(len, lines)))
    place = "outside lower center"
    figure.legend(entries.values(), entries, loc=place, ncols=columns, frameon=False, **look)


def _heighten(figure: Any, lines: int) -> None:
    figure.set_figheight(figure.get_figheight() + 0.17 * lines)
