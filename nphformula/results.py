"""The results of a fit. Each method hands its work to the module that does it."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .data.timescale import TimeScale
from .diagnostics import residuals, significance
from .diagnostics.bands import SIMULATIONS, Bands, make_bands
from .diagnostics.process import ScoreProcess, Standardised
from .diagnostics.r2 import r_squared
from .diagnostics.trend import ph_test
from .errors import NPHError, recorded_warnings
from .fitting import storage
from .fitting.fit import Digest, Fit
from .inference_methods import InferenceMethods
from .prediction_methods import PredictionMethods
from .presentation.report import report_page
from .presentation.summary import coefficient_table, summarise
from .reporting.tables import Summary, Table
from .selection.bootstrap import r2_interval

if TYPE_CHECKING:
    from .model import TVPHReg

USUAL_ALPHAS = (0.1, 0.05, 0.01)


class TVPHRegResults(InferenceMethods, PredictionMethods, LikelihoodModelResults):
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
        self.nobs, self.nevents = fit.spec.census.rows, fit.spec.census.failures
        self.df_model, self.df_resid = estimate.df, self.nobs - estimate.df
        self.aic, self.bic = fit.criterion("aic"), fit.criterion("bic")
        self.formula: str = fit.spec.formula
        self.time_scale: TimeScale = fit.spec.scale

    def __repr__(self) -> str:
        return f"<TVPHRegResults: {self.formula}>"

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
        return significance.wald_by_term(self._fit)["df"].rename("edf")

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
        path: Any,
        *,
        title: str | None = None,
        alpha: float = 0.05,
        seed: Any = 0,
        conditional: bool = False,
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
        """
        storage.write_whole(path, report_page(self._fit, title, alpha, seed, conditional).encode())

    def compare_lr_test(self, restricted: "TVPHRegResults") -> tuple[float, float, float]:
        """Test a nested model against this one by their likelihood ratio.

        Parameters
        ----------
        restricted : TVPHRegResults
            The smaller model, fitted to the same rows.

        Returns
        -------
        statistic, pvalue, df : float
        """
        return significance.likelihood_ratio(self._fit, fit_of(restricted))

    def score_process(self, beta0: Any = 0) -> ScoreProcess:
        """Compute the standardized score process, whose slopes show the shapes of the effects.

        Parameters
        ----------
        beta0 : float, vector, function of t, or "fitted"
            Where to evaluate it. At 0 it shows beta(t) itself.

        Returns
        -------
        ScoreProcess
        """
        return Standardised(self._fit.problem, beta0, self._fit).process

    def bands(
        self,
        alpha: float = 0.05,
        method: str = "calibrated",
        beta0: Any = 0,
        seed: Any = 0,
        *,
        simulations: int = SIMULATIONS,
    ) -> Bands:
        """Put a confidence band round each covariate's score process.

        Parameters
        ----------
        alpha : float
            The chance that a path leaves its band although the model is right.
        method : {"calibrated", "kolmogorov"}
            The calibrated band is centred on what the fitted shapes predict. The Kolmogorov
            band is the paper's test of a constant effect, and holds only near the true beta0.
        beta0
            As for `score_process`.
        seed : int or None
        simulations : int
            Draws for the calibrated band; raised if `alpha` needs more.

        Returns
        -------
        Bands
        """
        return make_bands(self._fit.problem, self._fit, alpha, method, beta0, seed, simulations)

    def r2(self, kind: str = "residual", beta: Any = None) -> float:
        """Measure how well the model predicts.

        Parameters
        ----------
        kind : {"residual", "randomness"}
            Chauvel and O'Quigley's R2, or 1 - exp(-2 (llf - llnull) / failures). With several
            covariates the first favours short-lived effects, so read it beside AIC.
        beta : float, vector or function of t, optional
            Evaluate at this beta(t), not at the estimate.

        Returns
        -------
        float
        """
        return r_squared(self._fit, kind, beta)

    def r2_interval(
        self,
        against: "TVPHRegResults | None" = None,
        *,
        kind: str = "residual",
        alpha: float = 0.05,
        resamples: int = 500,
        seed: Any = 0,
        n_jobs: int | None = None,
    ) -> Table:
        """Give a percentile bootstrap interval for R2, resampling clusters or else subjects.

        Parameters
        ----------
        against : TVPHRegResults, optional
            Another model of the same rows. Its R2 and the difference get intervals too.
        kind : {"residual", "randomness"}
        alpha : float
        resamples : int
        seed : int or None
        n_jobs : int, optional
            As in joblib. It does not change the result.

        Returns
        -------
        Table
            ``estimate, se, lower, upper`` in rows ``r2`` and, with `against`, ``against``
            and ``difference``.
        """
        fits = [self._fit] if against is None else [self._fit, fit_of(against)]
        return r2_interval(fits, kind, alpha, resamples, seed, n_jobs)

    def ph_test(self, transform: Any = "km", *, robust: bool | None = None) -> Table:
        """Test each term for a trend in time beyond its fitted shape, as R's ``cox.zph`` does.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"} or function of follow-up time
            The trend to look for.
        robust : bool, optional
            Allow for clusters and sampling weights. By default, if the fit did. False gives R's
            numbers.

        Returns
        -------
        Table
            ``chisq, df, pvalue`` for each term, and for all in the row ``GLOBAL``.
        """
        return ph_test(self._fit, transform, robust)

    @property
    def schoenfeld_residuals(self) -> pd.DataFrame:
        """A row for each failure and a column for each coefficient."""
        return residuals.schoenfeld(self._fit)

    @property
    def scaled_schoenfeld_residuals(self) -> pd.DataFrame:
        """A row for each failure and a column for each covariate, scattered round beta(t)."""
        return residuals.scaled_schoenfeld(self._fit)

    @property
    def martingale_residuals(self) -> pd.Series:
        """Each row's observed less its expected failures."""
        return residuals.martingale(self._fit)

    @property
    def deviance_residuals(self) -> pd.Series:
        """Martingale residuals, transformed to be more symmetric."""
        return residuals.deviance(self._fit)

    @property
    def score_residuals(self) -> pd.DataFrame:
        """Each row's share of the score, per unit of weight."""
        return residuals.score(self._fit)

    @property
    def dfbeta(self) -> pd.DataFrame:
        """About how much each coefficient would fall if the row were left out."""
        return residuals.dfbeta(self._fit)

    def remove_data(self) -> None:
        """Drop every row of the data. The summary, effects and predictions go on working.

        The model that was fitted is untouched. What remains includes the failure times and
        each risk set's mean covariates, which the errors of survival curves need.
        """
        self._adopt(_without_rows(self._fit))

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save to a file. If that fails, any earlier file is left whole.

        Parameters
        ----------
        fname : str, Path or binary file
        remove_data : bool
            Leave the rows out of the file. These results keep them.
        """
        saved = type(self).__new__(type(self))
        saved._adopt(_without_rows(self._fit) if remove_data else self._fit)
        storage.write_whole(fname, storage.dumps(saved, self._fit))

    @classmethod
    def load(cls, fname: Any) -> "TVPHRegResults":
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

    def _adopt(self, fit: Fit) -> None:
        from .model import TVPHReg  # A model makes its results, so it imports this module.

        self.__dict__ = {}
        TVPHRegResults.__init__(self, TVPHReg._of(fit.spec, fit.rows), fit)


def fit_of(results: Any) -> Fit:
    if not isinstance(results, TVPHRegResults):
        raise NPHError(f"Expected the results of TVPHReg.fit(), not {type(results).__name__}.")
    return results._fit


def _without_rows(fit: Fit) -> Fit:
    for alpha in USUAL_ALPHAS if fit.estimate.infinite.any() else ():
        with recorded_warnings(silent=True):
            summarise(
                fit, alpha, conditional=True
            )  # This finds the profile limits, which are kept.
    digest = Digest(fit.llnull, r_squared(fit), fit.baseline, fit.fingerprint)
    spec, flexible = storage.without_vectors(fit.spec), fit.flexible
    if flexible:
        own = replace(spec, effects=flexible.spec.effects)
        flexible = Fit(
            own, flexible.estimate, None, digest=replace(digest, baseline=flexible.baseline)
        )
    return Fit(spec, fit.estimate, None, digest=digest, bounds=fit.bounds, kept_flexible=flexible)
