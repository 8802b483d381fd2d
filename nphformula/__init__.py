"""Cox models whose effects change over time, written as R formulas.

The names below are the whole public interface. The modules that hold them are private.
"""

from . import datasets
from ._version import __version__
from .data.timescale import TimeScale
from .diagnostics.bands import Bands
from .diagnostics.process import ScoreProcess
from .errors import NPHError, NPHWarning
from .model import TVPHReg, compare
from .reporting.tables import Summary, Table
from .results import TVPHRegResults
from .selection.changepoints import Changepoints
from .selection.shapes import ShapeSelection
from .simulation import simulate

__all__ = [
    "Bands",
    "Changepoints",
    "NPHError",
    "NPHWarning",
    "ScoreProcess",
    "ShapeSelection",
    "Summary",
    "TVPHReg",
    "TVPHRegResults",
    "Table",
    "TimeScale",
    "__version__",
    "compare",
    "datasets",
    "simulate",
]
