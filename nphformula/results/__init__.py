"""Every object that a user is handed. Each joins computing to drawing, and does neither.

`TVPHRegResults` is assembled here, as saved fits name it by this path.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .. import storage
from ..arguments import Column, Data, File, Labels, Seed, Times, Units
from ..effects.evidence import Evidence
from ..errors import NPHError
from ..fitting.causes import Causes
from ..fitting.fit import Fit
from ..formula.timescale import TimeScale
from ..reporting.tables import Summary, Table
from .coefficient_tests import TestMethods
from .curve_methods import PredictionMethods
from .diagnostic_methods import CheckMethods
from .effect_methods import EffectMethods
from .incidence import IncidenceMethods
from .manuscript import ManuscriptMethods
from .report import Options, report_page
from .strength import StrengthMethods
from .summary import coefficient_table, summarise
from .validation_methods import AccuracyMethods
from .without_rows import without_rows

if TYPE_CHECKING:
    from ..model import TVPHReg


class TVPHRegResults(
    TestMethods,
    CheckMethods,
    IncidenceMethods,
    StrengthMethods,
    AccuracyMethods,
    EffectMethods,
    PredictionMethods,
    ManuscriptMethods,
    LikelihoodModelResults,
):
    """The results of `TVPHReg.fit`.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The coefficients, their standard errors, z statistics and two-sided p-values.
    llf, llnull : float
        The log partial likelihood at the estimate, and at beta = 0.
    aic, bic : float
        Information criteria. BIC counts failures, not rows.
    df_model : float
        The number of coefficients; the effective number if some are penalised.
    edf : Series
        The effective degrees of freedom of each term.
    nobs, nevents : int
        The numbers of rows used and of failures among them.
    converged : bool
    cov_type : {"nonrobust", "robust", "cluster"}
    formula : str
    time_scale : TimeScale
        The map between follow-up time and t.
    """

    def __init__(self, model: "TVPHReg", fit: Fit) -> None:
        estimate, names = fit.estimate, fit.spec.effects.names
        super().__init__(model, pd.Series(estimate.params, names, copy=True), estimate.covariance)
        self._fit = fit
        self.cov_type, self.converged = estimate.cov_type, estimate.converged
        self.mle_retvals = {"converged": estimate.converged, "iterations": estimate.iterations}
        self.nobs, self.nevents = fit.spec.description.rows, fit.spec.description.failures
        self.df_model, self.df_resid = estimate.df, self.nobs - estimate.df
        self.aic, self.bic = fit.criterion("aic"), fit.criterion("bic")
        self.formula: str = fit.spec.formula
        self.time_scale: TimeScale = fit.spec.scale

    def __repr__(self) -> str:
        return f"<TVPHRegResults: {self.formula}>"

    @property
    def _evidence(self) -> Evidence:
        return Evidence([self._fit])

    @property
    def _results(self) -> LikelihoodModelResults:
        """What statsmodels' MICE reads: results with plain arrays for estimates."""
        return self._unlabelled()

    @property
    def _causes(self) -> Causes:
        if not self._fit.spec.is_fine_gray:
            raise NPHError(
                "One cause's hazard does not give its incidence. Join a fit for each cause in "
                "CompetingRisks, or fit a FineGray(...) outcome. If there is only one cause, the "
                "incidence is 1 less predict_survival."
            )
        return Causes.alone(self._fit)

    @property
    def llf(self) -> float:
        return self._fit.estimate.loglike

    @property
    def llnull(self) -> float:
        return self._fit.llnull

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self._fit.estimate.covariance)), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        return self.summary_frame()["z"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        return self.summary_frame()["pvalue"].rename(None)

    @property
    def edf(self) -> pd.Series:
        estimate, terms = self._fit.estimate, self._fit.spec.effects.by_term()
        edf = [
            estimate.edf[own].sum() if estimate.penalised else len(own) for own in terms.values()
        ]
        kind = float if estimate.penalised else int
        return pd.Series(edf, pd.Index(list(terms), name="term"), kind, name="edf")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give limits at level 1 - `alpha`, in columns 0 and 1 as statsmodels does.

        They are Wald's, and take the shapes as known. A coefficient that may be infinite has one
        limit, from the profile likelihood.
        """
        limits = self.summary_frame(alpha)[["lower", "upper"]].to_numpy()
        return pd.DataFrame(limits, self.params.index)

    def summary(self, alpha: float = 0.05, *, conditional: bool = False) -> Summary:
        """Summarise the data, the coefficients, the hazard ratios and the fit.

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
        return summarise(self._fit, alpha, conditional)

    def summary_frame(self, alpha: float = 0.05) -> Table:
        """Give the coefficient table: ``coef, se, z, pvalue, lower, upper``."""
        return coefficient_table(self._fit, alpha)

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
            As for `regression_table`. Accuracy is judged at the same times.
        newdata : DataFrame, optional
            Rows on which to judge accuracy, in place of those that were fitted.
        status, weights, groups
            Those of `newdata`, as for `accuracy`.
        """
        given = {"status": status, "weights": weights, "groups": groups}
        options = Options(alpha, seed, conditional, labels, per, times, newdata, given)
        storage.write_whole(path, report_page(self._fit, title, options).encode())

    def remove_data(self) -> None:
        """Drop every row of the data. The summary, effects and predictions go on working.

        The model that was fitted is untouched. What remains includes the failure times and
        each risk set's mean covariates, which the errors of survival curves need.
        """
        self._adopt(without_rows(self._fit))

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Save to a file. If that fails, any earlier file is left whole.

        Parameters
        ----------
        fname : str, Path or binary file
        remove_data : bool
            Leave the rows out of the file. These results keep them.
        """
        saved = self._of(without_rows(self._fit) if remove_data else self._fit)
        storage.write_whole(fname, storage.dumps(saved, self._fit))

    @classmethod
    def load(cls, fname: File) -> "TVPHRegResults":
        """Load saved results. The file is a pickle: open none from an untrusted source.

        Parameters
        ----------
        fname : str, Path or binary file

        Returns
        -------
        TVPHRegResults
        """
        results = storage.read_pickle(fname)
        if not isinstance(results, cls):
            raise NPHError(f"{fname} holds a {type(results).__name__}, not a saved fit.")
        return results

    def __getstate__(self) -> dict[str, Any]:
        return storage.to_state(self._fit)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._adopt(storage.from_state(state))

    @classmethod
    def _of(cls, fit: Fit) -> "TVPHRegResults":
        made = cls.__new__(cls)
        made._adopt(fit)
        return made

    def _adopt(self, fit: Fit) -> None:
        from ..model import TVPHReg  # A model makes its results, so it imports this module.

        self.__dict__ = {}
        TVPHRegResults.__init__(self, TVPHReg._around(fit.model), fit)
