"""The objects that a user is handed: thin public methods, with their docstrings.

Methods that several kinds of results share are written once, as mixins. `TVPHRegResults` is
assembled here, because saved fits name it by this path.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .. import storage
from ..arguments import Column as Column
from ..arguments import Data as Data
from ..arguments import File
from ..arguments import Labels as Labels
from ..arguments import Seed as Seed
from ..arguments import Times as Times
from ..arguments import UnitSizes as UnitSizes
from ..errors import NPHError
from ..fitting.fit import Fit
from ..fitting.joined import JoinedFits as JoinedFits
from ..formula.timescale import TimeScale
from ..reporting.effect_tables import coefficient_table as coefficient_table
from ..reporting.effect_tables import printed_coefficients
from ..reporting.tables import Summary as Summary
from ..reporting.tables import Table
from .coefficient_tests import TestMethods
from .count_methods import MeanCountMethods
from .curve_methods import (
    ContrastMethods,
    HazardMethods,
    IncidenceMethods,
    ObservedMethods,
    SurvivalMethods,
)
from .diagnostic_methods import CheckMethods
from .effect_methods import EffectFigures, EffectTables
from .report_methods import ReportMethods
from .saving import without_rows
from .strength import StrengthMethods
from .validation_methods import ValidationMethods

if TYPE_CHECKING:
    from ..model import TVPHReg


class TVPHRegResults(
    TestMethods,
    CheckMethods,
    StrengthMethods,
    HazardMethods,
    EffectTables,
    EffectFigures,
    SurvivalMethods,
    IncidenceMethods,
    MeanCountMethods,
    ContrastMethods,
    ObservedMethods,
    ValidationMethods,
    ReportMethods,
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
        super().__init__(
            model, pd.Series(estimate.params, names, copy=True), fit.covariance.dense()
        )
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
    def _results(self) -> LikelihoodModelResults:
        """What statsmodels' MICE reads: results with plain arrays for estimates."""
        return self._unlabelled()

    @property
    def _table(self) -> pd.DataFrame | None:
        return self.model._table

    @property
    def llf(self) -> float:
        return self._fit.estimate.loglike

    @property
    def llnull(self) -> float:
        return self._fit.llnull

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self._fit.covariance.dense())), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        return self.summary_frame()["z"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        return self.summary_frame()["pvalue"].rename(None)

    @property
    def edf(self) -> pd.Series:
        estimate, terms = self._fit.estimate, self._fit.spec.effects.by_term()
        edf = [estimate.edf[at].sum() if estimate.penalised else len(at) for at in terms.values()]
        kind = float if estimate.penalised else int
        return pd.Series(edf, pd.Index(list(terms), name="term"), kind, name="edf")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give limits at level 1 - `alpha`, in columns 0 and 1 as statsmodels does.

        They are Wald's, and take the shapes as known. A coefficient that may be infinite has one
        limit, from the profile likelihood.
        """
        limits = self.summary_frame(alpha)[["lower", "upper"]].to_numpy()
        return pd.DataFrame(limits, self.params.index)

    def summary_frame(self, alpha: float = 0.05) -> Table:
        """Give the coefficient table: ``coef, se, z, pvalue, lower, upper``, on the log scale.

        It has a row for each of `params`, but does not print the basis of a penalised spline.
        """
        return printed_coefficients([self._fit], alpha)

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
        results = cls.__new__(cls)
        results._adopt(fit)
        return results

    def _adopt(self, fit: Fit) -> None:
        from ..model import TVPHReg  # A model makes its results, so it imports this module.

        self.__dict__ = {}
        TVPHRegResults.__init__(self, TVPHReg._around(fit.model), fit)
