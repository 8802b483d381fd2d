"""The paths under which earlier releases pickled things, so that those pickles go on opening.

A saved fit names only `nphformula.results.TVPHRegResults`. But a model, a search or a band that
was passed to `pickle` or `joblib` names its classes, and some of those have moved.
"""

import sys
import types
from dataclasses import replace

from .data.cox_model import CoxModel
from .data.distribution import Distribution
from .data.specification import Description, Outcome, Search, Specification, Strata
from .data.subjects import Subjects
from .data.survival_data import SurvivalData
from .data.term_names import TermNames
from .formula.coefficients import Block, Coding, Effects
from .formula.interpreter import Expression
from .formula.timescale import TimeScale
from .reporting.formats.markup import Facts, Heading
from .reporting.subplot_terms import FigureTerms, Subplot
from .results.coefficient_tests import WaldTests
from .results.score_process import Bands, ScoreProcess
from .results.searches import Changepoints, ShapeSelection


class _FormerSpecification(Specification):
    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        vars(self)["description"] = vars(self).pop("census")
        object.__setattr__(self, "__class__", Specification)


def _former_study(data: SurvivalData, coding: Coding, efron: bool) -> SurvivalData:
    return replace(data, coding=coding, efron=efron)


_FORMER: dict[str, dict[str, object]] = {
    # The paths of the first release.
    "data.sample": {"Sample": SurvivalData},
    "data.timescale": {"TimeScale": TimeScale},
    "diagnostics.bands": {"Bands": Bands},
    "diagnostics.process": {"ScoreProcess": ScoreProcess},
    "fitting.problem": {"Problem": CoxModel, "Study": _former_study},
    "fitting.specification": {
        "Census": Description,
        "Specification": _FormerSpecification,
        "Strata": Strata,
    },
    "selection.changepoints": {"Changepoints": Changepoints},
    "selection.shapes": {"ShapeSelection": ShapeSelection},
    # The paths of the second release.
    "formula.effects": {"Block": Block, "Coding": Coding, "Effects": Effects},
    "formula.expression": {"Expression": Expression},
    "intake.cox_model": {"CoxModel": CoxModel},
    "intake.distribution": {"Distribution": Distribution},
    "intake.specification": {
        "Description": Description,
        "Outcome": Outcome,
        "Search": Search,
        "Specification": Specification,
        "Strata": Strata,
    },
    "intake.survival_data": {"SurvivalData": SurvivalData},
    "intake.term_names": {"TermNames": TermNames},
    "prediction.subjects": {"Subjects": Subjects},
    "results.coefficient_tests": {"TermTests": WaldTests},
    "results.subplot_terms": {"Shown": Subplot, "Terms": FigureTerms},
    "reporting.markup": {"Facts": Facts, "Heading": Heading},
}


def register() -> None:
    for module, names in _FORMER.items():
        path = f"{__package__}.{module}"
        vars(sys.modules.setdefault(path, types.ModuleType(path))).update(names)
