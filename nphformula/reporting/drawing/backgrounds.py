"""Keep figures legible on any background.

Every figure is drawn in the colours of `lines.py`, which are chosen for white paper. `finish` then
calls `suit_background`, so no drawing function needs to know about dark styles.
"""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import numpy as np

from .lines import BLUE, CURVE_COLOURS, DARK_GREY, INK

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_ON_DARK = {INK: "#f2f2f2", DARK_GREY: "#c4c4c4", BLUE: "#2f95dc"}
_FAINTEST_ON_DARK = 0.35  # The least opacity at which a band shows on a dark background.


def on_white() -> AbstractContextManager[None]:
    """Draw in matplotlib's default colours whatever the style, and keep the user's fonts."""
    from matplotlib import rc_context, rcParamsDefault

    # The last two would pass labels to TeX, or print the escape of a dollar sign.
    reset = ("savefig.", "path.effects", "text.usetex", "text.parse_math")
    names = [name for name in rcParamsDefault if "color" in name or name.startswith(reset)]
    return rc_context({name: rcParamsDefault[name] for name in names})


def suit_background(ax: "Axes") -> None:
    """Lighten the package's dark colours wherever a subplot or its figure is dark."""
    from matplotlib import rcParams
    from matplotlib.text import Text

    # Behind a transparent figure, the style's text colour is the only sign of what there will be.
    page: ColorType = "white" if _is_dark(rcParams["text.color"]) else "black"
    page = _opaque(ax.figure.get_facecolor(), _opaque(ax.figure.figure.get_facecolor(), page))
    inside = _opaque(ax.get_facecolor(), page)
    if not _is_dark(page) and not _is_dark(inside):
        return
    legends = [artist for legend in ax.figure.legends for artist in legend.findobj()]
    for artist in [*ax.findobj(), *legends]:
        background = page if isinstance(artist, Text) else inside
        if _is_dark(background):
            _lighten(artist, background)


def _opaque(colour: "ColorType", behind: "ColorType") -> "ColorType":
    from matplotlib.colors import to_rgba

    return colour if to_rgba(colour)[3] > 0.5 else behind


def _is_dark(colour: "ColorType") -> bool:
    from matplotlib.colors import to_rgb

    return float(np.dot(to_rgb(colour), [0.299, 0.587, 0.114])) < 0.45


def _lighten(artist: "Artist", background: "ColorType") -> None:
    from matplotlib.collections import Collection
    from matplotlib.colors import to_hex, to_rgba, to_rgba_array
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
    from matplotlib.text import Text

    if isinstance(artist, Line2D):
        names = ["markerfacecolor", "markeredgecolor", "color"]
        is_ours = to_hex(artist.get_color()) in CURVE_COLOURS
        if is_ours and to_rgba(artist.get_markerfacecolor()) == to_rgba("white"):
            artist.set_markerfacecolor(background)  # A hollow marker must stay hollow.
    elif isinstance(artist, Collection | Patch):
        names = ["edgecolor", "facecolor"]
    else:
        names = ["color"] * isinstance(artist, Text)
    for name in names:
        colours = to_rgba_array(getattr(artist, f"get_{name}")())
        if len(colours) == 1 and (old := to_hex(colours[0])) in (*_ON_DARK, *CURVE_COLOURS):
            alpha = max(colours[0, 3], _FAINTEST_ON_DARK) if colours[0, 3] else 0
            artist.set(**{name: to_rgba(_ON_DARK.get(old, old), alpha)})
            if artist.get_alpha() is not None:
                artist.set_alpha(alpha)
