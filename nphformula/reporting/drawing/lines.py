"""The colours and dashes of curves, and the thinning of long ones."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...engine.arrays import Array

INK, BLUE, RED, GREEN = "#1a1a1a", "#0072b2", "#d55e00", "#009e73"
DARK_GREY = "#555555"
CURVE_COLOURS = (BLUE, RED, GREEN, "#cc79a7", "#e69f00", "#56b4e9", INK)
DASHES = ("-", "--", "-.", ":", (0, (7, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 2)))
BUCKETS = 1000


Pen = dict[str, Any]  # Keyword arguments for matplotlib, whose types differ by keyword.


def pen(number: int) -> Pen:
    """Return a curve's colour and its dashes, which tell curves apart on a page printed in grey."""
    return {"color": CURVE_COLOURS[number % len(CURVE_COLOURS)], "ls": DASHES[number % len(DASHES)]}


def thinned(*curves: ArrayLike) -> Array:
    """Choose the points to draw: the ends, and each curve's extremes in each short stretch."""
    count = len(np.asarray(curves[0]))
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
