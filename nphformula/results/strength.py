"""The public methods for R2 and the average effect."""

from collections.abc import Mapping
from typing import Self

from ..arguments import Beta, Column, Data, Seed, Times
from ..errors import NPHError
from ..reporting.tables import Table, as_table
from ..selection.bootstrap import r2_interval
from ..validation.average_effect import average_effect_table
from ..validation.censoring_model import CensoringFormula
from ..validation.evaluation_data import shared_evaluation_data
from ..validation.r2 import r2_by_term, r_squared, r_squared_on
from .base import HoldsFit, fit_of


class StrengthMethods(HoldsFit):
    def r2(
        self,
        kind: str = "residual",
        beta: Beta | None = None,
        *,
        newdata: Data | None = None,
        status: Column | None = None,
        weights: Column | None = None,
    ) -> float:
        """Return R2, a measure of how well the model predicts.

        Parameters
        ----------
        kind : {"residual", "randomness"}
            Chauvel and O'Quigley's R2, or 1 - exp(-2 (llf - llnull) / events). With several
            covariates the first favours short-lived effects, so read it beside AIC.
        beta : float, vector or function of t, optional
            Evaluate at this beta(t), not at the estimate.
        newdata, status, weights
            As for `accuracy`. The new rows make their own risk sets, and R2 can be negative.

        Returns
        -------
        float
        """
        fit = self._fit
        if hasattr(kind, "columns") or isinstance(kind, Mapping):
            raise NPHError(
                "The first argument is the kind of R2. For new rows write r2(newdata=...)."
            )
        if newdata is None and status is None and weights is None:
            return r_squared(fit, kind, beta)
        (rows,) = shared_evaluation_data(
            [fit], newdata, standard_errors=False, status=status, weights=weights
        )
        return r_squared_on(fit, rows.data, kind, beta)

    def r2_by_term(
        self,
        newdata: Data | None = None,
        *,
        status: Column | None = None,
        weights: Column | None = None,
    ) -> Table:
        """Return what each term adds to R2, by fitting the model again without its coefficients.

        In ``x + x:log(t)``, the row of the second term is what the change over time adds. Terms
        share information, so the gains do not add up to R2.

        Parameters
        ----------
        newdata, status, weights
            As for `accuracy`. Every model is fitted to the original rows, and evaluated on these.

        Returns
        -------
        Table
            A row for each term: its ``df``, the ``r2_without`` it, its ``gain`` in R2, and its
            ``aic_gain``, which is positive if the term lowers AIC.
        """
        fit = self._fit
        (rows,) = shared_evaluation_data(
            [fit], newdata, standard_errors=False, status=status, weights=weights
        )
        return as_table(r2_by_term(fit, rows))

    def average_effect(
        self, tau: Times | None = None, alpha: float = 0.05, *, censoring: str | None = None
    ) -> Table:
        """Return each covariate's average hazard ratio, by Xu and O'Quigley's method.

        If an effect changes over time, the plain constant fit averages it with weights that depend
        on censoring. This method weights each period by the share of the cohort with an event in
        it.

        Parameters
        ----------
        tau : float, optional
            Average up to this follow-up time, and by default to the last event. Averages are
            comparable between studies only over the same period.
        alpha : float
        censoring : str, optional
            The right side of a Cox model of censoring, as in ``"arm + age"``. Each subject is then
            weighted by its own probability of remaining uncensored, in the risk sets too. By
            default censoring is taken to be independent of the covariates.

        Returns
        -------
        Table
            A row for each covariate: ``coef, se, lower, upper, hr, hr_lower, hr_upper, pvalue``.
            The first four are on the log scale, and those that start with ``hr`` are ratios.
        """
        formula = CensoringFormula(censoring, self._table)
        return as_table(average_effect_table(self._fit, tau, alpha, formula))

    def r2_interval(
        self,
        against: Self | None = None,
        *,
        kind: str = "residual",
        alpha: float = 0.05,
        resamples: int = 500,
        seed: Seed = 0,
        n_jobs: int | None = None,
    ) -> Table:
        """Return a percentile bootstrap interval for R2, resampling clusters or else subjects.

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
        return as_table(r2_interval(fits, kind, alpha, resamples, seed, n_jobs))
