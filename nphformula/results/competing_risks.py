"""Cause-specific fits joined, to predict cumulative incidence."""

from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType

import pandas as pd

from ..curves.state_models import CumulativeIncidence, StateModel
from ..errors import NPHError, listing
from ..fitting.joined import JoinedFits
from . import TVPHRegResults
from .base import fit_of
from .curve_methods import ContrastMethods, IncidenceMethods, ObservedMethods
from .joined_results import JoinedResults
from .validation_methods import ValidationMethods


class CompetingRisks(
    JoinedResults,
    IncidenceMethods,
    ContrastMethods,
    ObservedMethods,
    ValidationMethods,
):
    """One fit for each cause of failure, joined to predict cumulative incidence.

    Parameters
    ----------
    results : dict
        Each cause's label and its `TVPHRegResults`, from an outcome such as
        ``Surv(time, cause == 1)``. Each may have its own terms, shapes, strata and time scale. All
        must have the same rows, times, weights and clusters, and agree on any column they share.

    Attributes
    ----------
    results : mapping
        The fit of each cause. Its hazard ratios are cause-specific.
    """

    __module__ = "nphformula"  # Saved files name the class, and this path will never move.

    def __init__(self, results: Mapping[Hashable, TVPHRegResults]) -> None:
        if not isinstance(results, Mapping):
            raise NPHError('Give each cause a label, as in {"relapse": one, "death": other}.')
        fits, self._results = (
            {label: fit_of(part) for label, part in results.items()},
            dict(results),
        )
        self._kept_table = next((part.model._table for part in results.values()), None)
        self._joined = JoinedFits.checked(fits, self._kept_table)

    def __repr__(self) -> str:
        return f"<CompetingRisks: {listing(self._results)}>"

    @property
    def results(self) -> Mapping[Hashable, TVPHRegResults]:
        """The fit of each cause, by its label."""
        return MappingProxyType(self._results)

    @property
    def _models(self) -> Sequence[StateModel]:
        return [CumulativeIncidence.of(self._joined)]

    @property
    def _table(self) -> pd.DataFrame | None:
        return self._kept_table

    def _adopt(self, causes: JoinedFits) -> None:
        self._joined, self._kept_table = causes, None
        self._results = {label: TVPHRegResults._of(fit) for label, fit in causes.fits.items()}
