"""The methods of the results that predict for new subjects."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arguments import AxesLike, Column, Labels, NewData, Times
from ..curves import contrasts, medians, survival
from ..curves.adjusted import adjusted_table
from ..data.subjects import Subjects, read_subjects, warn_of_early_start
from ..data.wording import recurrences
from ..effects import relative_hazards
from ..errors import NPHError
from ..fitting.fit import Fit
from ..inference.intervals import Request
from ..reporting.tables import Table, as_table
from . import figures
from .base import HoldsFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PredictionMethods(HoldsFit):
    def predict(
        self,
        newdata: NewData | None = None,
        times: Times | None = None,
        kind: str = "linear",
        *,
        reference: NewData = "zero",
        alpha: float = 0.05,
        conditional: bool = False,
        exog: NewData | None = None,
        transform: bool = True,
    ) -> pd.DataFrame:
        """Give each row's linear predictor or hazard ratio at follow-up times.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The fitted rows by default.
        times : array_like, optional
            By default five percentiles of the failure times, or the median if no effect varies.
        kind : {"linear", "hazard_ratio"}
            beta(t)' (z - reference) plus the offset, or its exponential.
        reference : {"zero", "mean"} or one row
            The covariates to compare with.
        alpha, conditional
            As for `effect`.
        exog, transform
            statsmodels' name for `newdata`, which always goes through the formula.

        Returns
        -------
        DataFrame
            One row after another, in columns ``time``, `kind`, ``se, lower, upper``.
            ``se`` is that of the linear predictor.
        """
        if exog is not None and newdata is not None:
            raise NPHError("exog is another name for newdata. Give one of them.")
        if not transform:
            raise NPHError("New data always goes through the formula: give the data's own columns.")
        newdata = exog if newdata is None else newdata
        return relative_hazards.relative_hazards(
            self._fit, newdata, times, kind, reference, alpha, conditional
        )

    def baseline_cumulative_hazard(
        self, times: Times | None = None, *, reference: NewData = "zero"
    ) -> pd.DataFrame:
        """Give the cumulative hazard of the reference subject in each stratum.

        Parameters
        ----------
        times : array_like, optional
            Each stratum's failure times by default.
        reference : {"zero", "mean"} or one row

        Returns
        -------
        DataFrame
            ``time, cumulative_hazard``, after ``stratum`` if there are strata.
        """
        return relative_hazards.baseline_table(self._fit, times, reference)

    def predict_survival(
        self,
        newdata: NewData,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        id: Column | None = None,
        landmark: float | None = None,
        interval: str = "log-log",
        robust: bool | None = None,
        conditional: bool = False,
        over: NewData | None = None,
    ) -> pd.DataFrame:
        """Predict survival curves, for subjects or averaged over a population.

        Parameters
        ----------
        newdata : DataFrame or dict
            A row for each subject. A subject with a missing value gets NaN.
        times : array_like, optional
            Follow-up times; all failure times by default. After the last follow-up nothing is
            known, and the result is NaN.
        alpha : float
            Intervals have level 1 - alpha.
        id : str or array_like, optional
            Rows that share an id are one subject's history. Their intervals are read as in
            the fit, or else from columns ``start`` and ``stop``.
        landmark : float, optional
            Condition on having survived to this time.
        interval : {"log-log", "log"}
            The scale on which intervals are symmetric. R's ``survfit`` uses "log".
        robust : bool, optional
            Allow for clusters and sampling weights in the baseline too. By default, if the fit
            did. False gives R's numbers.
        conditional : bool
            As for `effect`.
        over : "cohort" or DataFrame, optional
            Give adjusted curves, as `contrast` compares them. `newdata` then names only the
            columns to set, and each of its rows gets the mean curve of a population that keeps
            its other values. By default these are at no more than 100 of the failure times.

        Returns
        -------
        DataFrame
            One subject after another, indexed by `newdata`'s labels or by `id`, in columns
            ``time, survival, se, lower, upper``. With `over` it is a `Table`, with notes.
        """
        fit = self._with_survival("predict_incidence")
        request = Request.read(fit, alpha, robust, conditional, lenient=True)
        if _is_averaged(over, id):
            return as_table(adjusted_table(fit, newdata, times, over, landmark, request, interval))
        recurrences(fit)
        subjects = self._subjects(newdata, id, landmark)
        return survival.survival_table(fit, subjects, times, request, interval)

    def median_survival(
        self,
        newdata: NewData,
        alpha: float = 0.05,
        *,
        id: Column | None = None,
        landmark: float | None = None,
        interval: str = "log-log",
        robust: bool | None = None,
        conditional: bool = False,
    ) -> Table:
        """Give the first follow-up time at which each subject's curve is at most one half.

        Parameters
        ----------
        newdata, alpha, id, landmark, interval, robust, conditional
            As for `predict_survival`.

        Returns
        -------
        Table
            ``median, lower, upper``; ``inf`` where one half is not reached during follow-up.
        """
        fit = self._with_survival("predict_incidence")
        subjects = self._subjects(newdata, id, landmark)
        request = Request.read(fit, alpha, robust, conditional, lenient=True)
        return as_table(medians.median_table(fit, subjects, request, interval))

    def plot_survival(
        self,
        newdata: NewData,
        times: Times | None = None,
        alpha: float | None = 0.05,
        *,
        id: Column | None = None,
        landmark: float | None = None,
        robust: bool | None = None,
        ax: AxesLike | None = None,
        conditional: bool = False,
        over: NewData | None = None,
        labels: Labels | None = None,
    ) -> "Figure":
        """Draw survival curves.

        Parameters
        ----------
        newdata, times, id, landmark, robust, conditional, over
            As for `predict_survival`.
        alpha : float or None
            None leaves out the intervals.
        ax : Axes, optional
        labels : dict, optional
            As for `plot_effect`.

        Returns
        -------
        Figure
        """
        fit = self._with_survival("plot_incidence")
        request = figures.curve_request(fit, alpha, robust, conditional)
        options = (landmark, request, alpha is not None, labels, ax)
        if _is_averaged(over, id):
            return figures.adjusted_figure(fit, newdata, times, over, *options)
        return figures.survival_figure(fit, newdata, times, id, *options)

    def rmst(
        self,
        newdata: NewData,
        tau: Times,
        alpha: float = 0.05,
        *,
        id: Column | None = None,
        landmark: float | None = None,
        robust: bool | None = None,
        conditional: bool = False,
    ) -> Table:
        """Give restricted mean survival: the area under each curve, from 0 or the landmark.

        Parameters
        ----------
        newdata, alpha, id, landmark, robust, conditional
            As for `predict_survival`.
        tau : float or array_like
            Where the area ends, within follow-up.

        Returns
        -------
        Table
            One subject after another, in columns ``tau, rmst, se, lower, upper``.
        """
        fit, subjects = self._with_survival("time_lost"), self._subjects(newdata, id, landmark)
        request = Request.read(fit, alpha, robust, conditional)
        return as_table(contrasts.rmst_table(fit, subjects, tau, request))

    def contrast(
        self,
        a: NewData,
        b: NewData,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        over: NewData | None = None,
        landmark: float | None = None,
        robust: bool | None = None,
        conditional: bool = False,
    ) -> Table:
        """Compare two covariate settings by hazard ratio, survival and restricted mean.

        Parameters
        ----------
        a, b : dict or one-row DataFrame
            The settings; results are `a` against `b`. With `over`, name only the columns to
            set, and each row keeps its own values of the others.
        times : array_like, optional
            Follow-up times, each also the end of a restricted mean. By default the quartiles
            of the failure times.
        alpha : float
        over : "cohort" or DataFrame, optional
            Average over the fitted subjects, allowing for their being a sample, or over the
            given rows. A subject with start-stop rows has the values of the first one.
        landmark, robust, conditional
            As for `predict_survival`.

        Returns
        -------
        Table
            ``measure, time, estimate, se, lower, upper, pvalue``, for the measures
            ``hazard_ratio``, ``survival_difference`` and ``rmst_difference``. A Fine-Gray fit has
            ``subdistribution_hazard_ratio``, ``incidence_difference`` and
            ``time_lost_difference``.
        """
        request = Request.read(self._fit, alpha, robust, conditional)
        return as_table(contrasts.contrast_table(self._fit, a, b, times, over, landmark, request))

    def _with_survival(self, instead: str) -> Fit:
        if self._fit.spec.is_fine_gray:
            raise NPHError(
                "A Fine-Gray fit has no survival curve: it models the subdistribution hazard of "
                f"one cause, and those who do not fail of that may fail of another. Use {instead}."
            )
        return self._fit

    def _subjects(self, newdata: Any, id: Any, landmark: Any) -> Subjects:
        subjects = read_subjects(self._fit.spec, newdata, id, landmark)
        warn_of_early_start(self._fit.spec, subjects.start.min(initial=np.inf))
        return subjects


def _is_averaged(over: Any, id: Any) -> bool:
    if over is not None and id is not None:
        raise NPHError("An adjusted curve sets values once and for all, so over= takes no id=.")
    return over is not None
