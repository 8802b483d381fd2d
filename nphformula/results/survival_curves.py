"""Curves that assume no model: `survfit`, and what it returns."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import pandas as pd
from formulaic.utils.context import capture_context
from numpy.typing import ArrayLike

from ..arguments import AxesLike, Column, Data, Labels, Times
from ..curves.model_free import GroupedCurves, read_curves
from ..curves.model_free_counts import GroupedCounts
from ..data.cox_model import CoxModel
from ..data.labels import PrintedNames, read_labels
from ..data.user_table import independent_frame
from ..errors import NPHError
from ..inference import Inference
from ..reporting.curve_figures import model_free_figure
from ..reporting.model_free_tables import (
    area_table,
    curves_summary,
    estimate_table,
    followup_table,
    group_contrast_table,
    maxcombo_table,
    median_time_table,
    rank_test_table,
)
from ..reporting.tables import Summary, Table
from ..validation.calibration import one_time

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def survfit(
    formula: str,
    data: Data,
    *,
    weights: Column | None = None,
    id: Column | None = None,
    subset: ArrayLike | None = None,
    landmark: float | None = None,
) -> "SurvivalCurves":
    """Estimate a Kaplan-Meier or an Aalen-Johansen curve for each group, with no model.

    A formula is Python code: run none that is untrusted.

    Parameters
    ----------
    formula : str
        ``Surv(time, status)`` or ``Surv(start, stop, status)`` gives survival, and
        ``FineGray(time, cause == 1, competing=cause > 1)`` one cause's cumulative incidence. Each
        combination of the values on the right side is a group, and ``~ 1`` gives one curve.
        ``strata(s)`` stratifies the tests, and ``cluster(c)`` makes the errors and tests robust.
    data : pandas, polars or Arrow table, dict of arrays, or list of dicts
        Rows that lack a value are dropped, and the summary counts them.
    weights : str or array_like, optional
        Whole weights are frequencies. Others are sampling weights, which make the errors robust.
    id : str or array_like, optional
        Says which rows are one subject.
    subset : array_like, optional
        A boolean mask, or row labels.
    landmark : float, optional
        Start the curves and the tests at this time, among those who are still at risk.

    Returns
    -------
    SurvivalCurves

    See Also
    --------
    TVPHRegResults.observed : The same curves beside those that a model predicts.

    Examples
    --------
    >>> from nphformula import datasets, survfit
    >>> curves = survfit("Surv(time, status) ~ trt", datasets.load("veteran"))
    >>> curves.median()["estimate"].tolist()
    [103.0, 52.5]
    """
    context = capture_context(1) or {}
    vectors = {"status": None, "weights": weights, "id": id}
    table = independent_frame(data)
    curves = SurvivalCurves(read_curves(formula, table, context, vectors, subset, landmark))
    curves._table = table
    return curves


class SurvivalCurves:
    """The curves of some groups, from `survfit`. It prints as its summary, and can be pickled.

    Attributes
    ----------
    groups : list
        The groups' names: their levels, or text such as "sex = F, arm = 1" for several variables.

    Examples
    --------
    >>> from nphformula import datasets, survfit
    >>> curves = survfit("Surv(time, status) ~ trt", datasets.load("veteran"))
    >>> curves.groups
    [1, 2]
    """

    __module__ = "nphformula"  # Pickles name the class, and this path will never move.
    _table: pd.DataFrame | None = None  # The user's table, which a pickle leaves out.

    def __init__(self, curves: GroupedCurves) -> None:
        self._curves = curves

    def __getstate__(self) -> tuple[CoxModel, int, float]:
        return self._curves.frame, self._curves.variables, self._curves.origin

    def __setstate__(self, state: tuple[CoxModel, int, float]) -> None:
        self._curves = GroupedCurves(*state)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def groups(self) -> list[Hashable]:
        """The groups' names, in the order of the tables."""
        return [group.name for group in self._curves.groups]

    def _labels(self, labels: Labels | None) -> PrintedNames:
        curves = self._curves
        return read_labels(curves.spec, labels, [*curves.names, *curves.strata])

    def estimate(
        self,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        interval: str = "log-log",
        labels: Labels | None = None,
    ) -> Table:
        """Give each group's survival, or its cumulative incidence, at some times.

        Parameters
        ----------
        times : array_like, optional
            Follow-up times. By default, each group's own event times.
        alpha : float
            Intervals have the level 1 - alpha.
        interval : {"log-log", "log"}
            The scale on which the curve's intervals are symmetric. R's ``survfit`` uses "log".
        labels : dict, optional
            Names to print for the data's columns and their levels, such as
            ``{"rx": ("Treatment", {"Obs": "Observation"})}``.

        Returns
        -------
        Table
            ``group, time, estimate, se, lower, upper, at_risk``, by group and then by time. The
            standard errors of survival are Greenwood's. Those of an incidence, and robust ones, are
            the infinitesimal jackknife's. A curve is NaN after its group's last follow-up.

        Examples
        --------
        >>> from nphformula import datasets, survfit
        >>> curves = survfit("Surv(time, status) ~ trt", datasets.load("veteran"))
        >>> curves.estimate(180)["estimate"].round(3).tolist()
        [0.212, 0.233]
        """
        return estimate_table(self._curves, times, Inference(alpha), interval, self._labels(labels))

    def median(
        self, alpha: float = 0.05, *, interval: str = "log-log", labels: Labels | None = None
    ) -> Table:
        """Give the time at which each group's curve reaches one half.

        Its limits are the times at which the curve's limits do. As in R, a curve that rests at
        exactly one half has its median in the middle of that step.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 - alpha.
        interval : {"log-log", "log"}
            The scale on which the curve's intervals are symmetric. R's ``survfit`` uses "log".
        labels : dict, optional
            Names to print for the data's columns and their levels, such as
            ``{"rx": ("Treatment", {"Obs": "Observation"})}``.

        Returns
        -------
        Table
            ``group, estimate, lower, upper``, with ``inf`` for a time that is not reached.

        Examples
        --------
        >>> from nphformula import datasets, survfit
        >>> curves = survfit("Surv(time, status) ~ trt", datasets.load("veteran"))
        >>> curves.median()["upper"].tolist()
        [126.0, 90.0]
        """
        return median_time_table(self._curves, Inference(alpha), interval, self._labels(labels))

    def median_followup(
        self, alpha: float = 0.05, *, interval: str = "log-log", labels: Labels | None = None
    ) -> Table:
        """Give each group's median follow-up, by the reverse Kaplan-Meier method.

        For the follow-up of the whole study, use the curve of ``~ 1``.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 - alpha.
        interval : {"log-log", "log"}
            The scale on which the curve's intervals are symmetric. R's ``survfit`` uses "log".
        labels : dict, optional
            Names to print for the data's columns and their levels, such as
            ``{"rx": ("Treatment", {"Obs": "Observation"})}``.

        Returns
        -------
        Table
            ``group, estimate, lower, upper``, with ``inf`` for a time that is not reached.

        Examples
        --------
        >>> from nphformula import datasets, survfit
        >>> curve = survfit("Surv(time, status) ~ 1", datasets.load("colon"))
        >>> curve.median_followup()["estimate"].tolist()
        [2352.0]
        """
        return followup_table(self._curves, Inference(alpha), interval, self._labels(labels))

    def rmst(self, tau: Times, alpha: float = 0.05, *, labels: Labels | None = None) -> Table:
        """Give each group's restricted mean survival time: the area under its curve up to `tau`.

        Parameters
        ----------
        tau : float
            Where the area ends, within every group's follow-up. It starts at 0, or at the landmark.
        alpha : float
            Intervals have the level 1 - alpha.
        labels : dict, optional
            Names to print for the data's columns and their levels, such as
            ``{"rx": ("Treatment", {"Obs": "Observation"})}``.

        Returns
        -------
        Table
            ``group, estimate, se, lower, upper``.

        Examples
        --------
        >>> from nphformula import datasets, survfit
        >>> curves = survfit("Surv(time, status) ~ trt", datasets.load("veteran"))
        >>> curves.rmst(365)["estimate"].round(1).tolist()
        [119.0, 112.4]
        """
        if not self._curves.kind.falls:
            raise NPHError("The area under an incidence curve is not survival. Use time_lost.")
        return area_table(
            self._curves, one_time(tau, "tau"), Inference(alpha), self._labels(labels)
        )

    def time_lost(self, tau: Times, alpha: float = 0.05, *, labels: Labels | None = None) -> Table:
        """Give each group's mean time lost to the cause: the area under its incidence curve.

        Parameters
        ----------
        tau : float
            Where the area ends, within every group's follow-up.
        alpha : float
            Intervals have the level 1 - alpha.
        labels : dict, optional
            Names to print for the data's columns and their levels, such as
            ``{"rx": ("Treatment", {"Obs": "Observation"})}``.

        Returns
        -------
        Table
            ``group, estimate, se, lower, upper``.

        Examples
        --------
        >>> from nphformula import datasets, survfit
        >>> outcome = "FineGray(ptime, pstat == 1, competing=pstat == 0 & death == 1)"
        >>> curves = survfit(f"{outcome} ~ sex", datasets.load("mgus2"))
        >>> curves.time_lost(120)["estimate"].round(1).tolist()
        [4.8, 3.5]
        """
        if self._curves.kind.falls:
            raise NPHError("With one kind of event, the time lost is tau less rmst(tau).")
        return area_table(
            self._curves, one_time(tau, "tau"), Inference(alpha), self._labels(labels)
        )

    def contrast(
        self,
        a: Hashable | Mapping[str, Hashable],
        b: Hashable | Mapping[str, Hashable],
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        labels: Labels | None = None,
    ) -> Table:
        """Compare two groups by their curves, and by the areas under those.

        Parameters
        ----------
        a, b : group name, tuple of levels, or dict
            The groups. The results are `a` less `b`, or `a` over `b`.
        times : array_like, optional
            Follow-up times, each also the end of a restricted mean. By default the quartiles of
            the event times while both groups are followed.
        alpha : float
            Intervals have the level 1 - alpha.
        labels : dict, optional
            Names to print for the data's columns and their levels, such as
            ``{"rx": ("Treatment", {"Obs": "Observation"})}``.

        Returns
        -------
        Table
            ``measure, time, estimate, se, lower, upper, pvalue``, for the measures
            ``survival_difference``, ``rmst_difference`` and ``rmst_ratio``. Incidence curves have
            ``incidence_difference``, ``time_lost_difference`` and ``time_lost_ratio``. The ``se``
            of a ratio is that of its logarithm.

        Examples
        --------
        >>> from nphformula import datasets, survfit
        >>> curves = survfit("Surv(time, status) ~ trt", datasets.load("veteran"))
        >>> curves.contrast(2, 1, times=365)["estimate"].round(2).tolist()
        [0.04, -6.57, 0.94]
        """
        names = self._labels(labels)
        return group_contrast_table(self._curves, a, b, times, Inference(alpha), names)

    def mean_count(
        self,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        death: Column | None = None,
        labels: Labels | None = None,
    ) -> Table:
        """Give each group's mean number of recurrent events, by Nelson and Aalen's estimator.

        The outcome must be ``Surv(start, stop, event)``, with ``id=``.

        Parameters
        ----------
        times : array_like, optional
            Follow-up times. By default, each group's own event times.
        alpha : float
            Intervals have the level 1 - alpha. They are symmetric in the logarithm of the count.
        death : str or array_like, optional
            The column that marks the rows that end in death, or a value for each row of the data.
            Each step of the count is then weighted by Kaplan-Meier survival, as by Ghosh and Lin.
        labels : dict, optional
            Names to print for the data's columns and their levels.

        Returns
        -------
        Table
            ``group, time, estimate, se, lower, upper, at_risk``, by group and then by time. The
            errors are robust by subject or by cluster. A count is NaN after its group's follow-up.

        Examples
        --------
        >>> from nphformula import datasets, survfit
        >>> rows = datasets.load("bladder1").query("stop > start")
        >>> curves = survfit("Surv(start, stop, status == 1) ~ treatment", rows, id="id")
        >>> curves.mean_count(24, death=rows["status"] > 1)["estimate"].round(2).tolist()
        [1.37, 1.27, 0.83]
        """
        counts, names = self._counts(death), self._labels(labels)
        return estimate_table(counts, times, Inference(alpha), "log", names)

    def contrast_mean_count(
        self,
        a: Hashable | Mapping[str, Hashable],
        b: Hashable | Mapping[str, Hashable],
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        death: Column | None = None,
        labels: Labels | None = None,
    ) -> Table:
        """Compare two groups by their mean numbers of recurrent events.

        Parameters
        ----------
        a, b : group name, tuple of levels, or dict
            The groups. The results are `a` less `b`, or `a` over `b`.
        times : array_like, optional
            Follow-up times. By default the quartiles of the event times while both are followed.
        alpha : float
            Intervals have the level 1 - alpha.
        death : str or array_like, optional
            The column that marks the rows that end in death, or a value for each row of the data.
            Each step of the count is then weighted by Kaplan-Meier survival, as by Ghosh and Lin.
        labels : dict, optional
            Names to print for the data's columns and their levels.

        Returns
        -------
        Table
            ``measure, time, estimate, se, lower, upper, pvalue``, for the measures
            ``mean_count_difference`` and ``mean_count_ratio``. The ``se`` of a ratio is that of
            its logarithm.

        Examples
        --------
        >>> from nphformula import datasets, survfit
        >>> rows = datasets.load("bladder1").query("stop > start")
        >>> curves = survfit("Surv(start, stop, status == 1) ~ treatment", rows, id="id")
        >>> curves.contrast_mean_count("thiotepa", "placebo", 24)["estimate"].round(2).tolist()
        [-0.55, 0.63]
        """
        counts, names = self._counts(death), self._labels(labels)
        return group_contrast_table(counts, a, b, times, Inference(alpha), names)

    def plot_mean_count(
        self,
        times: Times | None = None,
        alpha: float | None = 0.05,
        *,
        death: Column | None = None,
        censoring: bool = True,
        labels: Labels | None = None,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw each group's mean number of recurrent events, over a table of the numbers at risk.

        Parameters
        ----------
        times : array_like, optional
            Where to give the numbers at risk. The curves end at the last of them.
        alpha : float or None
            The pointwise intervals have the level 1 - alpha. None leaves them out.
        death : str or array_like, optional
            The column that marks the rows that end in death, or a value for each row of the data.
            Each step of the count is then weighted by Kaplan-Meier survival, as by Ghosh and Lin.
        censoring : bool
            Mark the times at which subjects were censored.
        labels : dict, optional
            Names to print for the data's columns and their levels.
        ax : Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        Figure

        Examples
        --------
        >>> from nphformula import datasets, survfit
        >>> rows = datasets.load("bladder1").query("stop > start")
        >>> curves = survfit("Surv(start, stop, status == 1) ~ treatment", rows, id="id")
        >>> figure = curves.plot_mean_count([0, 12, 24, 36], death=rows["status"] > 1)
        """
        counts, names = self._counts(death), self._labels(labels)
        return model_free_figure(counts, times, alpha, False, censoring, names, ax)

    def _counts(self, death: Column | None) -> GroupedCounts:
        return GroupedCounts.of(self._curves, self._table, death)

    def test(self, rho: float = 0, gamma: float = 0, *, labels: Labels | None = None) -> Table:
        """Test that all the groups have the same curve: by the log-rank test, or by Gray's.

        Groups are compared within any strata. With clusters or sampling weights, the variance of
        the score is robust.

        Parameters
        ----------
        rho, gamma : float
            Fleming and Harrington's weight is S^rho (1 - S)^gamma, where S is the pooled survival.
            ``rho=1`` stresses early differences, and ``gamma=1`` late ones. Gray's test has the
            weight (1 - incidence)^rho.
        labels : dict, optional
            Names to print for the data's columns and their levels, such as
            ``{"rx": ("Treatment", {"Obs": "Observation"})}``.

        Returns
        -------
        Table
            One row: the chi-squared ``statistic``, its ``df`` and the ``pvalue``.

        References
        ----------
        Harrington and Fleming, Biometrika 69, 553-566, 1982. Gray, Annals of Statistics 16,
        1141-1154, 1988.

        Examples
        --------
        >>> from nphformula import datasets, survfit
        >>> curves = survfit("Surv(time, status) ~ trt", datasets.load("veteran"))
        >>> round(curves.test()["pvalue"].item(), 3)
        0.928
        """
        return rank_test_table(self._curves, rho, gamma, self._labels(labels))

    def maxcombo(self, *, labels: Labels | None = None) -> Table:
        """Test that all the groups have the same survival, by the largest of four weighted tests.

        The weights (rho, gamma) are (0, 0), (0, 1), (1, 0) and (1, 1), so the test has power
        against differences that are constant, late, early or in the middle.

        Parameters
        ----------
        labels : dict, optional
            Names to print for the data's columns and their levels, such as
            ``{"rx": ("Treatment", {"Obs": "Observation"})}``.

        Returns
        -------
        Table
            One row: ``statistic, df, pvalue``. The statistic is the largest ``|z|`` for two groups,
            and else the largest chi-squared. The p-value is two-sided, and allows for the choice.

        Examples
        --------
        >>> from nphformula import datasets, survfit
        >>> curves = survfit("Surv(time, status) ~ trt", datasets.load("veteran"))
        >>> round(curves.maxcombo()["pvalue"].item(), 2)
        0.59
        """
        return maxcombo_table(self._curves, self._labels(labels))

    def plot(
        self,
        times: Times | None = None,
        alpha: float | None = 0.05,
        *,
        pvalue: bool | str = False,
        censoring: bool = True,
        labels: Labels | None = None,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw the curves, with marks for censoring, over a table of the numbers at risk.

        Parameters
        ----------
        times : array_like, optional
            Where to give the numbers at risk. The curves end at the last of them.
        alpha : float or None
            The pointwise intervals have the level 1 - alpha. None leaves them out.
        pvalue : bool or "maxcombo"
            Print the p-value of `test`, or of `maxcombo`. It is for all of follow-up.
        censoring : bool
            Mark the times at which subjects were censored.
        labels : dict, optional
            Names to print for the data's columns and their levels, such as
            ``{"rx": ("Treatment", {"Obs": "Observation"})}``. A label for the time names its axis.
        ax : Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        Figure

        Examples
        --------
        >>> from nphformula import datasets, survfit
        >>> curves = survfit("Surv(time, status) ~ trt", datasets.load("veteran"))
        >>> figure = curves.plot([0, 100, 200, 300], pvalue=True, labels={"time": "Days"})
        """
        names = self._labels(labels)
        return model_free_figure(self._curves, times, alpha, pvalue, censoring, names, ax)

    def summary(self, alpha: float = 0.05, *, labels: Labels | None = None) -> Summary:
        """Summarise each group's counts, median and median follow-up, and test their equality.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 - alpha.
        labels : dict, optional
            Names to print for the data's columns and their levels, such as
            ``{"rx": ("Treatment", {"Obs": "Observation"})}``.

        Returns
        -------
        Summary

        Examples
        --------
        >>> from nphformula import datasets, survfit
        >>> curves = survfit("Surv(time, status) ~ trt", datasets.load("veteran"))
        >>> curves.summary().tables[0]["events"].tolist()
        [64, 64]
        """
        return curves_summary(self._curves, Inference(alpha), self._labels(labels))
