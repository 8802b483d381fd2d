"""The public methods that write out a whole model: its summary and its report."""

from ..arguments import Column, Data, File, Labels, Seed, Times, UnitSizes
from ..errors import recorded_warnings
from ..files import write_whole
from ..reporting.report import Report
from ..reporting.summary import model_summary
from ..reporting.tables import Summary
from ..reporting.writing import format_of
from ..validation.censoring_model import CensoringFormula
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
        censoring: str | None = None,
        status: Column | None = None,
        weights: Column | None = None,
        groups: Column | None = None,
    ) -> None:
        """Write the tables, figures, warnings and methods in one HTML page or Word file.

        Parameters
        ----------
        path : str, Path or binary file
            A name that ends in ``.docx`` gives Word, which needs python-docx (the extra
            ``docx``). Any other gives an HTML page that needs no other file.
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
            Rows on which to evaluate accuracy, in place of those that were fitted. They also get a
            calibration slope and a decision curve.
        censoring : str, optional
            The right side of a Cox model of censoring, which weights the measures of accuracy.
        status, weights, groups
            Those of `newdata`, as for `accuracy`.

        See Also
        --------
        write_report : Write tables and figures of your own choice.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> from nphformula import TVPHReg, datasets
        >>> model = TVPHReg.from_formula("Surv(time, status) ~ trt", datasets.load("veteran"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.fit().report(pathlib.Path(folder, "report.docx"))
        """
        file_format = format_of(path)
        given = {"status": status, "weights": weights, "groups": groups}
        with recorded_warnings(silent=True) as warnings:
            inference = self._inference(alpha, conditional)
        names, dpi = self._labels(labels), file_format.dpi
        formula = CensoringFormula(censoring, self._table if newdata is None else newdata)
        report = Report(
            self._model, inference, seed, names, per, times, newdata, given, dpi, formula
        )
        document = report.document(title)
        document.warnings.extend(warnings)
        write_whole(path, file_format.encode(document))
