"""Fits to several imputed data sets, pooled by Rubin's rules."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Names, Times
from ..data.wording import percent
from ..diagnostics.significance import CONDITIONAL
from ..effects import hazard_ratios
from ..effects.evidence import Evidence, complete_df, rubin
from ..effects.term_contrasts import covariates_or_curves
from ..errors import NPHError, check_fraction, listing, warn
from ..fitting.imputations import require_one_model
from ..formula.timescale import as_times
from ..inference.intervals import INFINITE, Intervals, linear, marks
from ..reporting.tables import Summary, Table, as_table, facts, table
from . import TVPHRegResults
from .base import fit_of
from .manuscript import ManuscriptMethods
from .summary import by_term_tables, model_facts, model_in_words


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
    if doubt := (evidence := Evidence(fits)).doubt_of_imputations:
        warn(doubt)
    return PooledResults(evidence)


class PooledResults(ManuscriptMethods):
    """The results of `pool`. Intervals and p-values are Student's.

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

    def __init__(self, evidence: Evidence) -> None:
        self._pooled, self.n_imputations = evidence, len(evidence.fits)
        frame = self.summary_frame()
        columns = (frame[name].rename(None) for name in ("coef", "se", "t", "pvalue", "df", "fmi"))
        self.params, self.bse, self.tvalues, self.pvalues, self.df, self.frac_miss_info = columns

    def __repr__(self) -> str:
        return (
            f"<PooledResults of {self.n_imputations} imputations: {self._pooled.fit.spec.formula}>"
        )

    def __reduce__(self) -> tuple[Any, tuple[list[TVPHRegResults]]]:
        return pool, ([TVPHRegResults._of(fit) for fit in self._pooled.fits],)

    @property
    def _evidence(self) -> Evidence:
        return self._pooled

    def cov_params(self) -> pd.DataFrame:
        """Give the total covariance: the mean within fits, plus 1 + 1/m times that between them."""
        estimates, names = [fit.estimate for fit in self._pooled.fits], self.params.index
        between = np.atleast_2d(np.cov([one.params for one in estimates], rowvar=False))
        within = np.mean([one.covariance for one in estimates], axis=0)
        return pd.DataFrame(within + (1 + 1 / len(estimates)) * between, names, names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give limits at level 1 - `alpha`, in columns 0 and 1 as statsmodels does."""
        return pd.DataFrame(
            self.summary_frame(alpha)[["lower", "upper"]].to_numpy(), self.params.index
        )

    def summary_frame(self, alpha: float = 0.05) -> Table:
        """Give the coefficient table: ``coef, se, t, pvalue, lower, upper, df, fmi``."""
        fit, alpha = self._pooled.fit, check_fraction("alpha", alpha)
        each = [linear(one, np.eye(len(fit.design)), alpha) for one in self._pooled.fits]
        found, df, share = rubin(each, alpha, complete_df(self._pooled.fits))
        columns = {
            "coef": found.estimate,
            "se": found.se,
            "t": found.estimate / found.se,
            "pvalue": found.pvalue,
            "lower": found.lower,
            "upper": found.upper,
            "df": df,
            "fmi": share,
        }
        notes = [
            "df: Barnard and Rubin's. fmi: the fraction of missing information, as the share of "
            "the variance that is due to the missing values. That is lambda in R's mice, whose own "
            "fmi is adjusted for df."
        ]
        return table(
            pd.DataFrame(columns | marks(found.infinite), fit.spec.effects.names),
            f"Pooled coefficients, with {percent(alpha)} intervals",
            notes + [CONDITIONAL] * bool(fit.spec.searches),
        )

    def effect(
        self,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        covariates: Names | None = None,
        conditional: bool = False,
    ) -> pd.DataFrame:
        """Pool beta(t) at follow-up times; see `TVPHRegResults.effect`."""
        fit = self._pooled.fit
        at = fit.spec.scale.times if times is None else as_times(times)
        compared = covariates_or_curves(fit, covariates)
        each: list[Intervals] = [
            hazard_ratios.effects_at(one, at, compared, alpha, conditional)
            for one in self._pooled.fits
        ]
        found = rubin(each, alpha, complete_df(self._pooled.fits))[0]
        return hazard_ratios.effect_table(fit, at, compared, found)

    def hazard_ratios(
        self,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        covariates: Names | None = None,
        conditional: bool = False,
    ) -> Table:
        """Tabulate pooled hazard ratios; see `TVPHRegResults.hazard_ratios`."""
        compared = covariates_or_curves(self._pooled.fit, covariates)
        return as_table(self._pooled.ratio_table(times, alpha, conditional, compared))

    def summary(self, alpha: float = 0.05, *, conditional: bool = False) -> Summary:
        """Summarise the model, its pooled coefficients and its pooled hazard ratios."""
        fit = self._pooled.fit
        pairs = [
            ("Imputations", f"{self.n_imputations}, pooled by Rubin's rules"),
            *model_facts(fit),
        ]
        tables = by_term_tables(self._pooled, self.summary_frame(alpha), alpha, conditional)
        return Summary([*facts(model_in_words(fit), pairs), *tables])
