"""The public methods that write out a whole model: its summary and its report."""

from ..arguments import Column, Data, File, Labels, Seed, Times, UnitSizes
from ..errors import recorded_warnings
from ..reporting.formats.page import as_page
from ..reporting.report import Report
from ..reporting.summary import model_summary
from ..reporting.tables import Summary
from ..storage import write_whole
from .base import HoldsModels


class ReportMethods(HoldsModels):
    def summary(self, alpha: float = 0.05, *, conditional: bool = False) -> Summary:
        """Summarise the data, the coefficients, the hazard ratios and the fit.

        `CompetingRisks` counts the events of each cause, and then summarises each fit.

        Parameters
        ----------
        alpha : float
            Intervals have level 1 - alpha.
        conditional : bool
            As for `effect`. The table of coefficients is always conditional.

        Returns
        -------
        Summary
        """
        return model_summary(self._model, self._inference(alpha, conditional))

    def report(
        self,
        path: File,
        *,
        title: str | None = None,
        alpha: float = 0.05,
        seed: Seed = 0,
        conditional: bool = False,
        labels: Labels | None = None,
        per: UnitSizes | None = None,
        times: Times | None = None,
        newdata: Data | None = None,
        status: Column | None = None,
        weights: Column | None = None,
        groups: Column | None = None,
    ) -> None:
        """Write one self-contained HTML page: tables, figures, warnings and methods.

        Parameters
        ----------
        path : str or Path
        title : str, optional
        alpha : float
            Intervals and bands have level 1 - alpha.
        seed : int
            For the bands.
        conditional : bool
            As for `effect`.
        labels, per, times
            As for `regression_table`. Accuracy is evaluated at the same times.
        newdata : DataFrame, optional
            Rows on which to evaluate accuracy, in place of those that were fitted.
        status, weights, groups
            Those of `newdata`, as for `accuracy`.
        """
        given = {"status": status, "weights": weights, "groups": groups}
        with recorded_warnings(silent=True) as warnings:
            inference = self._inference(alpha, conditional)
        report = Report(
            self._model, inference, seed, self._labels(labels), per, times, newdata, given
        )
        document = report.document(title)
        document.warnings.extend(warnings)
        write_whole(path, as_page(document).encode())
