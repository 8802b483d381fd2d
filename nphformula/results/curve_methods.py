"""The public methods that predict curves, summarise them, and compare them with the data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..arguments import AxesLike, CauseLabels, Column, Labels, NewData, Times
from ..curves.contrasts import compare_settings
from ..curves.observed import groups_of, read_grouping
from ..curves.predictions import curve_inference, read_settings
from ..curves.state_models import StateModel, Survival
from ..errors import NPHError
from ..inference import Inference
from ..reporting.curve_figures import observed_figure, prediction_figure
from ..reporting.curve_tables import contrast_table, median_table, observed_table, prediction_table
from ..reporting.effect_tables import baseline_table, relative_hazard_table
from ..reporting.tables import Table
from .base import HoldsFit, HoldsModels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SurvivalMethods(HoldsModels):
    def predict_survival(
        self,
        newdata: NewData | None,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        id: Column | None = None,
        landmark: float | None = None,
        interval: str = "log-log",
        robust: bool | None = None,
        conditional: bool = False,
        over: NewData | None = None,
    ) -> Table:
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
        Table
            One subject after another, indexed by `newdata`'s labels or by `id`, in columns
            ``time, survival, se, lower, upper``. It prints the covariate values of each row.
        """
        models = self._with_survival("predict_incidence")
        inference = curve_inference(models, alpha, robust, conditional, lenient=True)
        settings = read_settings(models, newdata, over, id, landmark)
        return prediction_table(settings, times, None, inference, interval=interval)

    def median_survival(
        self,
        newdata: NewData | None,
        alpha: float = 0.05,
        *,
        id: Column | None = None,
        landmark: float | None = None,
        interval: str = "log-log",
        robust: bool | None = None,
        conditional: bool = False,
        over: NewData | None = None,
    ) -> Table:
        """Give the first follow-up time at which each subject's curve is at most one half.

        Parameters
        ----------
        newdata, alpha, id, landmark, interval, robust, conditional, over
            As for `predict_survival`.

        Returns
        -------
        Table
            ``median, lower, upper``; ``inf`` where one half is not reached during follow-up.
            With `over`, it is the median of the averaged curve, and not the mean of the medians.

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> data = datasets.load("veteran")
        >>> results = TVPHReg.from_formula("Surv(time, status) ~ trt + karno", data).fit()
        >>> results.median_survival({"trt": [1, 2]}, over="cohort")["median"].tolist()
        [80.0, 56.0]
        """
        models = self._with_survival("predict_incidence")
        inference = curve_inference(models, alpha, robust, conditional, lenient=True)
        return median_table(read_settings(models, newdata, over, id, landmark), inference, interval)

    def plot_survival(
        self,
        newdata: NewData | None,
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
        models, inference = self._with_survival("plot_incidence"), None
        if alpha is not None:
            inference = curve_inference(models, alpha, robust, conditional, lenient=True)
        settings = read_settings(models, newdata, over, id, landmark)
        return prediction_figure(settings, times, None, inference, self._labels(labels), False, ax)

    def rmst(
        self,
        newdata: NewData | None,
        tau: Times,
        alpha: float = 0.05,
        *,
        id: Column | None = None,
        landmark: float | None = None,
        robust: bool | None = None,
        conditional: bool = False,
        over: NewData | None = None,
    ) -> Table:
        """Give restricted mean survival: the area under each curve, from 0 or the landmark.

        Parameters
        ----------
        newdata, alpha, id, landmark, robust, conditional, over
            As for `predict_survival`.
        tau : float or array_like
            Where the area ends, within follow-up.

        Returns
        -------
        Table
            One subject after another, in columns ``tau, rmst, se, lower, upper``.

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> data = datasets.load("veteran")
        >>> results = TVPHReg.from_formula("Surv(time, status) ~ trt + karno", data).fit()
        >>> results.rmst({"trt": [1, 2]}, tau=365, over="cohort")["rmst"].round().tolist()
        [122.0, 107.0]
        """
        models = self._with_survival("time_lost")
        inference = curve_inference(models, alpha, robust, conditional)
        settings = read_settings(models, newdata, over, id, landmark)
        return prediction_table(settings, tau, None, inference, area=True)

    def _with_survival(self, instead: str) -> Sequence[StateModel]:
        if not isinstance(self._model, Survival):
            raise NPHError(
                "A Fine-Gray fit has no survival curve: it models the subdistribution hazard of "
                f"one cause, and those who do not fail of that may fail of another. Use {instead}."
            )
        return self._models


class IncidenceMethods(HoldsModels):
    def predict_incidence(
        self,
        newdata: NewData | None = None,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        cause: CauseLabels | None = None,
        over: NewData | None = None,
        landmark: float | None = None,
        robust: bool | None = None,
        conditional: bool = False,
    ) -> Table:
        """Predict the chance of having failed of each cause, for subjects or for a population.

        Parameters
        ----------
        newdata : DataFrame or dict
            A row for each subject. A subject with a missing value gets NaN.
        times : array_like, optional
            Follow-up times. By default the failure times, or 500 of them. After the last
            follow-up nothing is known, and the result is NaN.
        alpha : float
            Intervals have level 1 - alpha. They are symmetric in log(-log(1 - incidence)).
        cause : label or list of labels, optional
            The causes to give. All by default.
        over : "cohort" or DataFrame, optional
            Average over the fitted subjects, allowing for their being a sample, or over the given
            rows. `newdata` then names only the columns to set, or is left out to set none.
        landmark : float, optional
            Condition on no failure of any cause by this time. Not for a Fine-Gray fit.
        robust : bool, optional
            Add up each cluster's or row's influence on every fit. By default, if any fit did.
        conditional : bool
            Take forms and shapes that the data chose as known. By default the intervals allow
            for that.

        Returns
        -------
        Table
            ``cause, time, incidence, se, lower, upper``, by subject, then cause, then time, and
            indexed by `newdata`'s labels. A Fine-Gray fit has no column ``cause``.
        """
        models = self._with_incidence()
        inference = curve_inference(models, alpha, robust, conditional, lenient=True)
        settings = read_settings(models, newdata, over, landmark=landmark)
        return prediction_table(settings, times, cause, inference)

    def time_lost(
        self,
        newdata: NewData | None,
        tau: Times,
        alpha: float = 0.05,
        *,
        cause: CauseLabels | None = None,
        over: NewData | None = None,
        landmark: float | None = None,
        robust: bool | None = None,
        conditional: bool = False,
    ) -> Table:
        """Give the mean time lost to each cause by `tau`: the area under its incidence curve.

        Parameters
        ----------
        newdata, alpha, cause, over, landmark, robust, conditional
            As for `predict_incidence`.
        tau : float or array_like
            Where the area ends, within follow-up.

        Returns
        -------
        Table
            ``cause, tau, time_lost, se, lower, upper``, laid out as by `predict_incidence`.
        """
        models = self._with_incidence()
        inference = curve_inference(models, alpha, robust, conditional)
        settings = read_settings(models, newdata, over, landmark=landmark)
        return prediction_table(settings, tau, cause, inference, area=True)

    def plot_incidence(
        self,
        newdata: NewData | None = None,
        times: Times | None = None,
        alpha: float | None = 0.05,
        *,
        stacked: bool | None = None,
        cause: CauseLabels | None = None,
        over: NewData | None = None,
        landmark: float | None = None,
        robust: bool | None = None,
        conditional: bool = False,
        labels: Labels | None = None,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw `predict_incidence`.

        Parameters
        ----------
        newdata, times, cause, over, landmark, robust, conditional
            As for `predict_incidence`. With no `newdata`, the cohort's average is drawn.
        alpha : float or None
            None leaves out the intervals, as a stack does.
        stacked : bool, optional
            Pile up the causes, in a subplot for each subject: the default for several causes.
            Otherwise each cause has a subplot, with a curve for each subject.
        labels : dict, optional
            Names to print for the data's columns, the outcome's time among them.
        ax : Axes or sequence of Axes, optional
            One for each subplot.

        Returns
        -------
        Figure
        """
        models, inference = self._with_incidence(), None
        stacked = len(self._model.joined.choose(cause)) > 1 if stacked is None else stacked
        if alpha is not None and not stacked:
            inference = curve_inference(models, alpha, robust, conditional, lenient=True)
        over = (
            "cohort"
            if newdata is None and over is None and self._model.joined.needs_newdata
            else over
        )
        settings = read_settings(models, newdata, over, landmark=landmark)
        return prediction_figure(
            settings, times, cause, inference, self._labels(labels), stacked, ax
        )

    def _with_incidence(self) -> Sequence[StateModel]:
        if isinstance(self._model, Survival):
            raise NPHError(
                "One cause's hazard does not give its incidence. Join a fit for each cause in "
                "CompetingRisks, or fit a FineGray(...) outcome. If there is only one cause, the "
                "incidence is 1 less predict_survival."
            )
        return self._models


class ContrastMethods(HoldsModels):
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
        cause: CauseLabels | None = None,
        labels: Labels | None = None,
    ) -> Table:
        """Compare two covariate settings by their hazards, their curves and the areas under those.

        Parameters
        ----------
        a, b : dict or one-row DataFrame
            The settings; results are `a` less `b`, or over it. With `over`, name only the columns
            to set, and each row keeps its own values of the others.
        times : array_like, optional
            Follow-up times, each also the end of a restricted mean. By default the quartiles
            of the failure times.
        alpha : float
        over : "cohort" or DataFrame, optional
            Average over the fitted subjects, allowing for their being a sample, or over the
            given rows. A subject with start-stop rows has the values of the first one.
        landmark, robust, conditional
            As for `predict_survival`.
        cause : label or list of labels, optional
            For `CompetingRisks`, the causes to give. All by default.
        labels : dict, optional
            Names for the columns and their levels, to be used in the title.

        Returns
        -------
        Table
            ``measure, time, estimate, se, lower, upper, pvalue``, for the measures
            ``hazard_ratio``, ``survival_difference`` and ``rmst_difference``. A Fine-Gray fit has
            ``subdistribution_hazard_ratio``, ``incidence_difference`` and
            ``time_lost_difference``. `CompetingRisks` has the last two, after a column ``cause``.
        """
        models, names = self._models, self._labels(labels)
        inference = curve_inference(models, alpha, robust, conditional)
        comparison = compare_settings(models, a, b, times, cause, over, landmark, inference)
        return contrast_table(models, comparison, inference, names)


class ObservedMethods(HoldsModels):
    def observed(
        self,
        by: Column | None = None,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        landmark: float | None = None,
        interval: str = "log-log",
        cause: CauseLabels | None = None,
    ) -> Table:
        """Set each group's model-free curve beside the mean of the model's curves for its rows.

        The curve is Kaplan-Meier's, or Aalen-Johansen's if there are competing risks. With delayed
        entry or start-stop rows, the model's curve comes from the mean hazard of the group's rows
        that are at risk, as the model-free one does.

        Parameters
        ----------
        by : str or array_like, optional
            A column of the data, which need not be in the model; a term; or a value for each
            row. A number with over ten values is cut at its quartiles. By default all rows
            are one group.
        times : array_like, optional
            Follow-up times. By default the failure times, or at most 100 of them.
        alpha, landmark, interval
            As for `predict_survival`. The errors are Greenwood's, or robust if the fit's are.
            Those of an incidence are the infinitesimal jackknife's, as in R.
        cause : label or list of labels, optional
            For `CompetingRisks`, the causes to give. All by default.

        Returns
        -------
        Table
            ``group, time, survival, lower, upper, predicted, at_risk``. ``survival`` is NaN
            after a group's last follow-up. With competing risks, ``incidence`` and its ``se``
            take its place, and `CompetingRisks` adds a column ``cause``.
        """
        groups = groups_of(
            self._model, *read_grouping(self._model.joined, self._table, by), landmark
        )
        return observed_table(groups, times, cause, Inference(alpha), interval)

    def plot_observed(
        self,
        by: Column | None = None,
        times: Times | None = None,
        alpha: float | None = 0.05,
        *,
        landmark: float | None = None,
        labels: Labels | None = None,
        ax: AxesLike | None = None,
        cause: CauseLabels | None = None,
    ) -> "Figure":
        """Draw `observed`: the model-free curves and the model's, over the numbers at risk.

        Parameters
        ----------
        by, landmark, cause
            As for `observed`.
        times : array_like, optional
            Where to give the numbers at risk. The curves end at the last.
        alpha : float or None
            None leaves out the intervals.
        labels : dict, optional
            As for `plot_effect`.
        ax : Axes or sequence of Axes, optional
            One for each cause.

        Returns
        -------
        Figure
        """
        values, name = read_grouping(self._model.joined, self._table, by)
        names = self._labels(labels, name)
        groups = groups_of(self._model, values, name, landmark)
        return observed_figure(groups, name, times, cause, alpha, names, ax)


class HazardMethods(HoldsFit):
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
    ) -> Table:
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
        Table
            One row after another, in columns ``time``, `kind`, ``se, lower, upper``.
            ``se`` is that of the linear predictor, and the limits are on the scale of `kind`.
        """
        if exog is not None and newdata is not None:
            raise NPHError("exog is another name for newdata. Give one of them.")
        if not transform:
            raise NPHError("New data always goes through the formula: give the data's own columns.")
        newdata, inference = (
            exog if newdata is None else newdata,
            self._inference(alpha, conditional),
        )
        return relative_hazard_table(self._fit, newdata, times, kind, reference, inference)

    def baseline_cumulative_hazard(
        self, times: Times | None = None, *, reference: NewData = "zero"
    ) -> Table:
        """Give the cumulative hazard of the reference subject in each stratum.

        Parameters
        ----------
        times : array_like, optional
            Each stratum's failure times by default.
        reference : {"zero", "mean"} or one row

        Returns
        -------
        Table
            ``time, cumulative_hazard``, after ``stratum`` if there are strata.
        """
        return baseline_table(self._fit, times, reference)
