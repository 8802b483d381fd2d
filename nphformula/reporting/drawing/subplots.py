"""The frame of a figure: subplots, titles, time axes and legends. Matplotlib is imported on use."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Union

import numpy as np

from ...arguments import AxesLike
from ...errors import NPHError
from ...formula.timescale import TimeScale
from ..formats.wrapping import display_width, wrap
from .backgrounds import suit_background
from .lines import DARK_GREY, Pen
from .notebook import show_once

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LegendHandle: TypeAlias = Union["Artist", tuple["Artist", ...]]
GREY = "#999999"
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


def axes_for(count: int, ax: AxesLike | None) -> list[Any]:
    """Return the caller's subplots after checking them, or those of a new figure."""
    from matplotlib.axes import Axes

    if not count:
        raise NPHError("There is nothing to draw: name at least one covariate.")
    if ax is None:
        import matplotlib.pyplot as plt

        return _grid(plt.figure(), count)
    if isinstance(ax, OwnAxes):
        return ax
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(subplot, Axes) for subplot in axes):
        raise NPHError(f"ax must be a matplotlib Axes, or one for each subplot; got {ax!r}.")
    if len(axes) < count:
        raise NPHError(
            f"There are {count} subplots to draw, and ax has {len(axes)}. "
            "Pass one Axes for each, or choose with covariates=."
        )
    return axes[:count]


def literal(text: object, width: float) -> str:
    """Wrap a name, and keep it from being read as maths or hidden from a legend."""
    words = " ".join(str(text).replace("`", "").split())
    # A short value stays with what it is the value of.
    bound = re.sub(r" (=|vs|[<>\u2264]) (?=\S{1,8}( |$))", "\0\\1\0", words)
    if max(map(len, bound.split(" "))) > width:  # It would be broken in the middle of a word.
        bound = words
    lines = [line.replace("\0", " ") for line in wrap(bound, width)]
    return " " * lines[0].startswith("_") + "\n".join(lines).replace("$", r"\$")


def families(text: str) -> list[str]:
    """Return the usual fonts, followed by installed fonts that have any missing characters."""
    from matplotlib import font_manager, rcParams

    def lacking(path: str, characters: set[str]) -> set[str]:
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


def style(ax: "Axes", title: object = "", aside: str = "", aside_colour: str = DARK_GREY) -> None:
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
    """A horizontal axis. It shows t on `scale`, or if `in_time` the time that has this `label`."""

    scale: TimeScale
    label: str
    in_time: bool = False


def time_axes(ax: "Axes", clock: Clock) -> None:
    scale, label = clock.scale, literal(clock.label, 34)
    if scale.kind == "time" or clock.in_time:
        ax.set_xlabel(label + ", t" * (not clock.in_time), family=families(label))
        late = scale.times[0] > scale.times[-1] / 5  # As when time is age.
        ax.set_xlim(scale.times[0] * (late and len(scale.times) > 1), scale.times[-1] or 1)
        return
    ticks = np.linspace(0, 1, 5)
    ax.set_xlim(0, 1)
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xlabel(f"t, share of {'informative ' * (scale.kind == 'informative')}events")
    top = ax.secondary_xaxis("top")
    times = scale.to_time(ticks)
    top.set_xticks(ticks, [f"{time:.0f}" if 100 <= time < 1e6 else f"{time:.3g}" for time in times])
    top.set_xlabel(label, fontsize=9, color=DARK_GREY, family=families(label))
    top.tick_params(labelsize=9, colors=DARK_GREY)
    top.spines["top"].set_color(GREY)


def ratio_axis(ax: "Axes", which: str = "y") -> None:
    """Make an axis logarithmic, with round ticks that include 1."""
    from matplotlib.ticker import NullLocator

    from .ticks import RatioLocator

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    axis.set_major_locator(RatioLocator())
    axis.set_major_formatter("{x:.10g}")
    axis.set_minor_locator(NullLocator())


def key(
    ax: "Axes",
    lines: Sequence[LegendHandle],
    names: list[str],
    title: str = "",
    place: Literal["above", "best"] = "above",
) -> None:
    """Put a legend inside a subplot: "above" its curves, or wherever it fits "best"."""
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
    """Split a long "label = " from the start of all the names, to be their legend's title."""
    start = names[0].partition(" = ")[0] + " = "
    if len(names) > 1 and len(start) > 20 and all(name.startswith(start) for name in names):
        return start.removesuffix(" = "), [name.removeprefix(start) for name in names]
    return "", names


def make_room(ax: "Axes", left: float = 0, right: float = 0, bottom: float = 0) -> None:
    """Shrink the caller's subplot by so many points, unless the figure has a layout engine."""
    figure = ax.figure
    if figure.figure.get_layout_engine() is None:
        box, size = ax.get_position(), 72 * np.array(figure.bbox.size) / figure.dpi
        across = np.array([left, right]) / size[0]
        across *= min(1, 0.8 * box.width / (across.sum() or 1))
        up = min(bottom / size[1], 0.6 * box.height)
        ax.set_position(
            (box.x0 + across[0], box.y0 + up, box.width - across.sum(), box.height - up)
        )


def finish(
    axes: Sequence["Axes"], ylabel: str, legend: bool = True, fewest: int = 2, title: str = ""
) -> "Figure":
    """Label the left subplots, add one legend, and adapt the colours to the background.

    The legend goes below a new figure, or else in the first subplot. It is left out if it would
    have fewer than `fewest` entries.
    """
    is_new_figure, figure = isinstance(axes, OwnAxes), axes[0].figure.figure
    while figure is not figure.figure:  # A subfigure cannot be saved.
        figure = figure.figure
    entries: dict[str, Artist] = {}
    for ax in axes:
        cell = ax.get_subplotspec()
        if not is_new_figure or cell is None or cell.is_first_col():
            ax.set_ylabel("\n".join(wrap(ylabel, 34)))
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if is_new_figure and (grid := axes[0].get_gridspec()):
        titles = max(ax.get_title("left").count("\n") for ax in axes)
        _heighten(figure, titles * grid.nrows)
    if legend and len(entries) >= fewest:
        prop = {"size": 9 if is_new_figure else 8, "family": families(title + "".join(entries))}
        look: Pen = {"prop": prop, "title_fontproperties": prop}
        look["title"] = title and literal(title, 40)
        if is_new_figure:
            _legend_below(figure, entries, look)
        else:  # Clear of any key, which is at the top.
            look["loc"] = "lower left" if axes[0].artists else "best"
            axes[0].legend(entries.values(), entries, edgecolor="none", **look)
    for ax in axes:
        suit_background(ax)
    show_once(figure)
    return figure


def _legend_below(figure: "Figure", entries: dict[str, "Artist"], look: Pen) -> None:
    lines = [label.split("\n") for label in entries]
    longest = max(map(display_width, itertools.chain(*lines))) + 6  # With the handle and a gap.
    room = LEGEND_CHARACTERS_PER_INCH * figure.get_figwidth()
    columns = int(np.clip(room // longest, 1, len(entries)))
    _heighten(figure, len(look["title"].splitlines()))
    _heighten(figure, 1 + -(-len(entries) // columns) * max(map(len, lines)))
    look = {"loc": "outside lower center", "ncols": columns, "frameon": False, **look}
    figure.legend(entries.values(), entries, **look)


def _heighten(figure: "Figure", lines: int) -> None:
    figure.set_figheight(figure.get_figheight() + 0.17 * lines)
