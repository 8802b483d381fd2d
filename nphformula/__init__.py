"""Cox models whose effects change over time, written as R formulas.

The names below are the whole public interface. The modules that hold them are private.
"""

from . import datasets, former_names
from ._version import __version__
from .errors import NPHError, NPHWarning
from .formula.timescale import TimeScale
from .model import TVPHReg
from .multi_state import MultiState
from .reporting.tables import Summary, Table
from .reporting.writing import write_report
from .results import TVPHRegResults
from .results.competing_risks import CompetingRisks
from .results.pooled import PooledResults, pool
from .results.score_process import Bands, ScoreProcess
from .results.searches import Changepoints, ShapeSelection, compare
from .results.start_stop import start_stop
from .results.subgroups import Subgroups
from .results.survival_curves import SurvivalCurves, survfit
from .simulation import simulate

former_names.register()

__all__ = [
    "Bands",
    "Changepoints",
    "CompetingRisks",
    "MultiState",
    "NPHError",
    "NPHWarning",
    "PooledResults",
    "ScoreProcess",
    "ShapeSelection",
    "Subgroups",
    "Summary",
    "SurvivalCurves",
    "TVPHReg",
    "TVPHRegResults",
    "Table",
    "TimeScale",
    "__version__",
    "compare",
    "datasets",
    "pool",
    "simulate",
    "start_stop",
    "survfit",
    "write_report",
]
