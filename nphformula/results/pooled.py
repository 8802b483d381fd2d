"""Fits to several imputed data sets, pooled by Rubin's rules."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import File, Labels, Times, UnitSizes
from ..curves.state_models import StateModel, state_model_of
from ..diagnostics.significance import groups_by_term
from ..errors import NPHError, listing, recorded_warnings, warn
from ..files import write_whole
from ..fitting.fit import Fit
from ..fitting.imputations import require_one_model
from ..inference.pooling import identical_imputations
from ..inference.profile_limits import INFINITE
from ..reporting.effect_tables import printed_coefficients
from ..reporting.pooled_report import PooledReport, pooled_term_tests
from ..reporting.summary import pooled_summary
from ..reporting.tables import Summary, Table
from ..reporting.writing import format_of
from . import TVPHRegResults
from .base import fit_of
from .coefficient_tests import WaldTests
from .count_methods import MeanCountMethods
from .curve_methods import ContrastMethods, IncidenceMethods, SurvivalMethods
from .effect_methods import EffectFigures, EffectTables


def pool(results_list: Iterable[TVPHRegResults]) -> "PooledResults":
    """Pool fits of one model to several imputed data sets, by Rubin's rules.

    Parameters
    ----------
    results_list : list of TVPHRegResults
        From any imputer, such as the ``results_list`` of statsmodels' ``MICE``.

    Returns
    -------
    PooledResults

    Raises
    ------
    NPHError
        If the fits' terms, bases or time scales differ, so that their coefficients do not mean
        the same.
    """
    if isinstance(results_list, dict):
        results_list = results_list.values()
    fits = list(map(fit_of, results_list if np.iterable(results_list) else [results_list]))
    if len(fits) < 2:
        raise NPHError(f"Pooling needs fits to at least two imputed data sets, not {len(fits)}.")
    require_one_model(fits)
    if (infinite := np.any([fit.estimate.infinite for fit in fits], axis=0)).any():
        names = listing(np.array(fits[0].spec.effects.names)[infinite])
        warn(f"In some imputation the coefficient of {names} {INFINITE}, so it has no interval.")
    elif not all(fit.estimate.converged for fit in fits):
        warn("Some of the fits did not converge.")
    if warning := identical_imputations(fits):
        warn(warning)
    return PooledResults(fits)


class PooledResults(
    MeanCountMethods,
    EffectTables,
    EffectFigures,
    SurvivalMethods,
    IncidenceMethods,
    ContrastMethods,
):
    """The results of `pool`. Intervals and p-values are Student's.

    Effects, curves and contrasts are computed from each fit and then pooled: probabilities on the
    complementary log-log scale, and ratios on the log scale.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
    df : Series
        Each coefficient's degrees of freedom: Barnard and Rubin's, as in R's ``mice::pool``.
    frac_miss_info : Series
        The share of each coefficient's variance that is due to the missing values, as
        statsmodels' ``MICEResults`` has it. R's mice calls it ``lambda``.
    n_imputations : int
    """

    def __init__(self, fits: Sequence[Fit]) -> None:
        self._imputations, self.n_imputations = list(map(state_model_of, fits)), len(fits)
        frame = self.summary_frame()
        columns = (frame[name].rename(None) for name in ("coef", "se", "t", "pvalue", "df", "fmi"))
        self.params, self.bse, self.tvalues, self.pvalues, self.df, self.frac_miss_info = columns

    def __repr__(self) -> str:
        return f"<PooledResults of {self.n_imputations} imputations: {self._model.spec.formula}>"

    def __reduce__(self) -> tuple[Any, tuple[list[TVPHRegResults]]]:
        return pool, ([TVPHRegResults._of(fit) for fit in self._fits],)

    @property
    def _models(self) -> Sequence[StateModel]:
        return self._imputations

    def cov_params(self) -> pd.DataFrame:
        """Give the total covariance: the mean within fits, plus 1 + 1/m times that between them."""
        fits, names = self._fits, self.params.index
        between = np.atleast_2d(np.cov([fit.estimate.params for fit in fits], rowvar=False))
        within = np.mean([fit.covariance.dense() for fit in fits], axis=0)
        return pd.DataFrame(within + (1 + 1 / len(fits)) * between, names, names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give limits at level 1 - `alpha`, in columns 0 and 1 as statsmodels does."""
        return pd.DataFrame(
            self.summary_frame(alpha)[["lower", "upper"]].to_numpy(), self.params.index
        )

    def summary_frame(self, alpha: float = 0.05) -> Table:
        """Give the coefficient table: ``coef, se, t, pvalue, lower, upper, df, fmi``."""
        return printed_coefficients(self._fits, alpha)

    def summary(self, alpha: float = 0.05, *, conditional: bool = False) -> Summary:
        """Summarise the model, its pooled coefficients and its pooled hazard ratios."""
        return pooled_summary(self._fits, self._inference(alpha, conditional))

    def wald_test_terms(
        self, skip_single: bool = False, *, combine_terms: Sequence[str] | None = None
    ) -> WaldTests:
        """Test each term's coefficients jointly, by Li, Raghunathan and Rubin's D1.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        combine_terms : list of str, optional
            For each, also test together all the terms whose names contain it.

        Returns
        -------
        WaldTestResults
            Its ``table`` has a row for each test: the F ``statistic``, its ``pvalue``, and the
            degrees of freedom ``df_constraint`` and ``df_denom``.

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets, pool
        >>> data = datasets.load("colon")
        >>> fills = [data.fillna({"nodes": nodes}) for nodes in (1, 2, 4)]
        >>> formula = "Surv(time, status) ~ rx + nodes"
        >>> pooled = pool(TVPHReg.from_formula(formula, fill).fit() for fill in fills)
        >>> pooled.wald_test_terms().table["df_constraint"].tolist()
        [2, 1]
        """
        groups = groups_by_term(self._fits[0], skip_single, combine_terms)
        return WaldTests(*pooled_term_tests(self._fits, groups), "F")

    def report(
        self,
        path: File,
        *,
        title: str | None = None,
        alpha: float = 0.05,
        conditional: bool = False,
        labels: Labels | None = None,
        per: UnitSizes | None = None,
        times: Times | None = None,
    ) -> None:
        """Write the pooled tables, figures, warnings and methods in one HTML page or Word file.

        Checks of fit and measures of accuracy are not pooled. Each imputation's report has them.

        Parameters
        ----------
        path : str, Path or binary file
            A name that ends in ``.docx`` gives Word, and any other an HTML page.
        title : str, optional
            The document's heading.
        alpha : float
            Intervals have level 1 - alpha.
        conditional : bool
            Take any shapes that a search chose as known.
        labels : dict, optional
            Names to print for the data's columns and their levels.
        per : dict, optional
            The unit of each continuous covariate's ratio, as in ``{"age": 10}``.
        times : array_like, optional
            The follow-up times at which curves, and effects that change, are tabulated.

        Examples
        --------
        >>> import io
        >>> from nphformula import TVPHReg, datasets, pool
        >>> fills = [datasets.load("colon").fillna({"nodes": nodes}) for nodes in (1, 2, 4)]
        >>> formula = "Surv(time, status) ~ nodes"
        >>> pool(TVPHReg.from_formula(formula, fill).fit() for fill in fills).report(io.BytesIO())
        """
        file_format = format_of(path)
        with recorded_warnings(silent=True) as warnings:
            inference = self._inference(alpha, conditional)
        names, dpi = self._labels(labels), file_format.dpi
        report = PooledReport(
            self._model, inference, 0, names, per, times, None, {}, dpi, imputations=self._models
        )
        document = report.document(title)
        document.warnings.extend(warnings)
        write_whole(path, file_format.encode(document))
