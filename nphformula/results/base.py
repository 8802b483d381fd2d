"""What the groups of public methods are built on: a state model, or a single fit."""

from collections.abc import Sequence
from functools import cached_property

import pandas as pd

from ..arguments import Labels
from ..curves.state_models import StateModel, state_model_of
from ..data.labels import PrintedNames, read_labels
from ..effects.predictors import predictors_of
from ..errors import NPHError
from ..fitting.fit import Fit
from ..inference import Inference


class HoldsModels:
    """Results that are a state model, or one for each imputed data set."""

    @property
    def _models(self) -> Sequence[StateModel]:
        raise NotImplementedError

    @property
    def _model(self) -> StateModel:
        return self._models[0]

    @property
    def _table(self) -> pd.DataFrame | None:
        """The caller's table, with the columns that the model does not use, if it is still held."""
        return None

    def _inference(self, alpha: float, conditional: bool) -> Inference:
        return Inference.of(
            [fit for model in self._models for fit in model.fits], alpha, conditional
        )

    def _labels(self, labels: Labels | None, *others: str) -> PrintedNames:
        return labels_of(self._model, labels, *others)


def labels_of(model: StateModel, labels: Labels | None, *others: str) -> PrintedNames:
    names = read_labels(model.spec, labels, [*others, *model.joined.names])
    for fit in model.fits if names.levels else ():
        predictors_of(fit.spec, fit.distribution, names)  # It refuses unknown levels.
    return names


class HoldsFit(HoldsModels):
    """Results that are a single fit."""

    _fit: Fit

    @cached_property
    def _models(self) -> Sequence[StateModel]:
        return [state_model_of(self._fit)]


def fit_of(results: object) -> Fit:
    if not isinstance(results, HoldsFit):
        raise NPHError(f"Expected the results of TVPHReg.fit(), not {type(results).__name__}.")
    return results._fit


def compared_models(results: HoldsModels, against: object) -> list[StateModel]:
    """Return the results' model, and then any that it is to be compared with."""
    if against is None:
        return [results._model]
    if not isinstance(against, HoldsModels) or len(against._models) > 1:
        raise NPHError(
            "Expected the results of TVPHReg.fit() or a CompetingRisks, not "
            f"{type(against).__name__}."
        )
    return [results._model, against._model]
