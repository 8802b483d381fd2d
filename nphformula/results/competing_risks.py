"""Cause-specific fits joined, to predict cumulative incidence."""

from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import pandas as pd

from .. import storage
from ..arguments import (
    File,
)
from ..curves.state_models import CumulativeIncidence, StateModel
from ..errors import NPHError, listing
from ..fitting.joined import JoinedFits
from . import TVPHRegResults
from .base import fit_of
from .curve_methods import ContrastMethods, IncidenceMethods, ObservedMethods
from .effect_methods import EffectTables
from .report_methods import ReportMethods
from .saving import without_rows
from .validation_methods import ValidationMethods


class CompetingRisks(
    EffectTables,
    IncidenceMethods,
    ContrastMethods,
    ObservedMethods,
    ValidationMethods,
    ReportMethods,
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

    def remove_data(self) -> None:
        """Drop every row of the data. The results that were joined are untouched."""
        fits = {label: without_rows(fit) for label, fit in self._joined.fits.items()}
        self._adopt(JoinedFits(fits, self._joined.warnings))

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Save to a file. If that fails, any earlier file is left whole.

        Parameters
        ----------
        fname : str, Path or binary file
        remove_data : bool
            Leave the rows out of the file. This object keeps them.
        """
        saved, fits = type(self).__new__(type(self)), self._joined.fits
        saved._adopt(self._joined)
        if remove_data:
            saved.remove_data()
        storage.write_whole(fname, storage.dumps(saved, *fits.values()))

    @classmethod
    def load(cls, fname: File) -> "CompetingRisks":
        """Load what `save` wrote. The file is a pickle: open none from an untrusted source.

        Parameters
        ----------
        fname : str, Path or binary file

        Returns
        -------
        CompetingRisks
        """
        risks = storage.read_pickle(fname)
        if not isinstance(risks, cls):
            raise NPHError(f"{fname} holds a {type(risks).__name__}, not a CompetingRisks.")
        return risks

    def __getstate__(self) -> dict[str, Any]:
        return storage.causes_to_state(self._joined)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._adopt(storage.causes_from_state(state))

    def _adopt(self, causes: JoinedFits) -> None:
        self._joined, self._kept_table = causes, None
        self._results = {label: TVPHRegResults._of(fit) for label, fit in causes.fits.items()}
