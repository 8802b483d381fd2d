"""Cause-specific fits joined, to predict cumulative incidence."""

from collections.abc import Hashable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from .. import storage
from ..arguments import (
    AxesLike,
    CauseLabels,
    Column,
    Data,
    File,
    Labels,
    NewData,
    Seed,
    Times,
    Units,
)
from ..curves.incidence_tables import Question, contrast_table
from ..errors import NPHError, listing
from ..fitting.causes import Causes
from ..reporting.tables import Summary, Table, as_table
from ..validation.calibration import one_time
from ..validation.predictions import Predictions, accuracy_of, calibration_of, predictions_of_cause
from . import TVPHRegResults
from .base import fit_of
from .competing_report import report_of_causes, summary_of_causes
from .incidence import IncidenceMethods
from .observed import observed_incidence, observed_incidence_figure
from .report import Options
from .without_rows import without_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CompetingRisks(IncidenceMethods):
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
        fits, self._results = {label: fit_of(own) for label, own in results.items()}, dict(results)
        self._table = next((own.model._table for own in results.values()), None)
        self._joined = Causes.checked(fits, self._table)

    def __repr__(self) -> str:
        return f"<CompetingRisks: {listing(self._results)}>"

    @property
    def results(self) -> Mapping[Hashable, TVPHRegResults]:
        """The fit of each cause, by its label."""
        return MappingProxyType(self._results)

    @property
    def _causes(self) -> Causes:
        return self._joined

    def contrast(
        self,
        a: NewData,
        b: NewData,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        cause: CauseLabels | None = None,
        over: NewData | None = None,
        landmark: float | None = None,
        robust: bool | None = None,
        conditional: bool = False,
    ) -> Table:
        """Compare two covariate settings by each cause's incidence, and the time lost to it.

        Parameters
        ----------
        a, b : dict or one-row DataFrame
            The settings; results are `a` less `b`. With `over`, name only the columns to set.
        times : array_like, optional
            Follow-up times. By default the quartiles of the failure times.
        alpha, cause, over, landmark, robust, conditional
            As for `predict_incidence`.

        Returns
        -------
        Table
            ``cause, measure, time, estimate, se, lower, upper, pvalue``, for the measures
            ``incidence_difference`` and ``time_lost_difference``.
        """
        question = Question.read(self._causes, cause, landmark, alpha, robust, conditional)
        return as_table(contrast_table(question, a, b, times, over))

    def observed(
        self,
        by: Column | None = None,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        cause: CauseLabels | None = None,
        landmark: float | None = None,
    ) -> Table:
        """Set each group's Aalen-Johansen incidence beside the mean of the model's for its rows.

        Parameters
        ----------
        by, times
            As for `TVPHRegResults.observed`.
        alpha, cause, landmark
            As for `predict_incidence`. The errors are the infinitesimal jackknife's, as in R.

        Returns
        -------
        Table
            ``group, cause, time, incidence, se, lower, upper, predicted, at_risk``.
        """
        return observed_incidence(self._causes, self._table, by, times, alpha, cause, landmark)

    def plot_observed(
        self,
        by: Column | None = None,
        times: Times | None = None,
        alpha: float | None = 0.05,
        *,
        cause: CauseLabels | None = None,
        landmark: float | None = None,
        labels: Labels | None = None,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw `observed`, in a subplot for each cause, over the numbers at risk.

        Parameters
        ----------
        by, times, alpha, labels
            As for `TVPHRegResults.plot_observed`.
        cause, landmark
            As for `predict_incidence`.
        ax : Axes or sequence of Axes, optional
            One for each subplot.

        Returns
        -------
        Figure
        """
        options = (times, alpha, cause, landmark, labels, ax)
        return observed_incidence_figure(self._causes, self._table, by, *options)

    def accuracy(
        self,
        times: Times,
        newdata: Data | None = None,
        cause: Hashable | None = None,
        *,
        alpha: float = 0.05,
        weights: Column | None = None,
        groups: Column | None = None,
    ) -> Table:
        """Judge the predicted incidence of one cause. Who failed of another is a control.

        Parameters
        ----------
        times, newdata, alpha, weights, groups
            As for `TVPHRegResults.accuracy`.
        cause : label
            Needed if there are several.

        Returns
        -------
        Table
            As from `TVPHRegResults.accuracy`.
        """
        found = self._predictions(cause, newdata, weights=weights, groups=groups)
        return as_table(accuracy_of(found, times, alpha))

    def calibration(
        self,
        time: Times,
        newdata: Data | None = None,
        cause: Hashable | None = None,
        *,
        bins: int = 10,
        alpha: float = 0.05,
        weights: Column | None = None,
        groups: Column | None = None,
    ) -> Table:
        """Set one cause's predicted incidence beside Aalen and Johansen's, in groups of like risk.

        Parameters
        ----------
        time, newdata, bins, alpha, weights, groups
            As for `TVPHRegResults.calibration`.
        cause : label
            Needed if there are several.

        Returns
        -------
        Table
            As from `TVPHRegResults.calibration`.
        """
        found = self._predictions(cause, newdata, weights=weights, groups=groups)
        return as_table(calibration_of(found, one_time(time), bins, alpha))

    def _predictions(self, cause: Hashable | None, newdata: Any, **given: Any) -> Predictions:
        label, *others = self._causes.choose(cause)
        if others:
            raise NPHError(
                f"Say which cause to judge, with cause= one of {listing(self._results)}."
            )
        return predictions_of_cause(self._causes, label, newdata, **given)

    def summary(self, alpha: float = 0.05, *, conditional: bool = False) -> Summary:
        """Count the failures of each cause, and summarise each fit.

        Parameters
        ----------
        alpha, conditional
            As for `TVPHRegResults.summary`.

        Returns
        -------
        Summary
        """
        return summary_of_causes(self._causes, alpha, conditional)

    def report(
        self,
        path: File,
        *,
        title: str | None = None,
        alpha: float = 0.05,
        seed: Seed = 0,
        conditional: bool = False,
        labels: Labels | None = None,
        per: Units | None = None,
        times: Times | None = None,
    ) -> None:
        """Write one self-contained HTML page: incidence, each cause's model, and the methods.

        Parameters
        ----------
        path, title, alpha, seed, conditional, labels, per, times
            As for `TVPHRegResults.report`.
        """
        options = Options(alpha, seed, conditional, labels, per, times)
        storage.write_whole(path, report_of_causes(self._causes, title, options).encode())

    def remove_data(self) -> None:
        """Drop every row of the data. The results that were joined are untouched."""
        fits = {label: without_rows(fit) for label, fit in self._causes.fits.items()}
        self._adopt(Causes(fits, self._causes.warnings))

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Save to a file. If that fails, any earlier file is left whole.

        Parameters
        ----------
        fname : str, Path or binary file
        remove_data : bool
            Leave the rows out of the file. This object keeps them.
        """
        saved, fits = type(self).__new__(type(self)), self._causes.fits
        saved._adopt(self._causes)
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
        return storage.causes_to_state(self._causes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._adopt(storage.causes_from_state(state))

    def _adopt(self, causes: Causes) -> None:
        self._joined, self._table = causes, None
        self._results = {label: TVPHRegResults._of(fit) for label, fit in causes.fits.items()}
