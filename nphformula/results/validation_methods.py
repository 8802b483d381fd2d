"""The public methods that evaluate a model's predictions."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import AxesLike, Column, Data, Names, Seed, Times
from ..errors import NPHError, check_option
from ..formula.timescale import as_times
from ..phrases import percent
from ..reporting.accuracy_figures import calibration_figure, decision_figure
from ..reporting.drawing.accuracy_plots import CURVES, draw_accuracy
from ..reporting.tables import Table, as_table
from ..selection.cross_validation import risks_out_of_fold
from ..validation.calibration import BINS, one_time
from ..validation.censoring_model import CensoringFormula
from ..validation.concordance import concordance_table
from ..validation.evaluation_data import evaluations
from ..validation.landmark import at_landmark
from ..validation.risks import PredictedRisks
from .base import HoldsModels, compared_models

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOTTED_TIMES, TABULATED_THRESHOLDS = 40, 20


class ValidationMethods(HoldsModels):
    def concordance(
        self,
        newdata: Data | None = None,
        cause: Hashable | None = None,
        *,
        against: HoldsModels | None = None,
        weighting: str = "harrell",
        tau: Times | None = None,
        censoring: str | None = None,
        alpha: float = 0.05,
        status: Column | None = None,
        weights: Column | None = None,
        groups: Column | None = None,
    ) -> Table:
        """Estimate the concordance index, which measures how well the model ranks subjects.

        It is the probability that a subject with an event had a higher hazard than a subject who
        was still at risk. The hazards are those at the time of the event, so the order of two
        subjects can change.

        Subjects are compared within strata. With varying effects and over 20,000 rows the estimate
        is within 1e-4 of the exact one, which a fit by ``algorithm="direct"`` gives.

        `CompetingRisks` orders the subjects by their predicted incidence of `cause` at the last
        event that is counted. Those who had a competing event stay in the comparisons.

        Parameters
        ----------
        newdata, cause, against, alpha, status, weights, groups
            As for `accuracy`.
        weighting : {"harrell", "uno"}
            Uno's weights each event so that the result does not depend on censoring. Late events
            then weigh heavily, so give it a `tau`.
        tau : float, optional
            Count only the events up to this follow-up time.
        censoring : str, optional
            The right side of a Cox model of censoring, for Uno's weights. Every pair then has a
            weight of its own, so the time grows with the square of the number of rows.

        Returns
        -------
        Table
            ``estimate, se, lower, upper`` in the row ``concordance``. With `against` there are
            also rows ``against`` and ``difference``, and the last has a ``pvalue``.
        """
        given = {"status": status, "weights": weights, "groups": groups}
        compared = evaluations(compared_models(self, against), cause, newdata, **given)
        formula = self._censoring(censoring, newdata)
        return as_table(concordance_table(compared, weighting, tau, alpha, formula))

    def accuracy(
        self,
        times: Times,
        newdata: Data | None = None,
        cause: Hashable | None = None,
        *,
        against: HoldsModels | None = None,
        censoring: str | None = None,
        landmark: float | None = None,
        alpha: float = 0.05,
        status: Column | None = None,
        weights: Column | None = None,
        groups: Column | None = None,
    ) -> Table:
        """Evaluate the predicted risk of an event by each of `times`.

        Subjects are weighted by the inverse probability of remaining uncensored, which is estimated
        from the evaluation data. The standard errors allow for that, and take the model as given.
        A subject with a competing event counts as a control.

        Parameters
        ----------
        times : array_like
            Follow-up times.
        newdata : DataFrame, optional
            Rows with the model's columns and the outcome's. Incomplete ones are dropped and
            counted. By default the rows that were fitted, whose figures are optimistic.
        cause : label, optional
            The cause to evaluate, which `CompetingRisks` needs if it has several.
        against : TVPHRegResults or CompetingRisks, optional
            Another model of the same events, to be evaluated on the same rows. A Fine-Gray fit can
            be compared with cause-specific fits. `cause` is always a label of this model: the other
            model's cause is the one that has the same events.
        censoring : str, optional
            The right side of a Cox model of censoring, as in ``"age + strata(site)"``. It can use
            any column of the data. By default there is one Kaplan-Meier curve, or one for each
            censoring group of a Fine-Gray fit, and a warning says if the covariates predict
            censoring.
        landmark : float, optional
            Evaluate the risk from this time on, among the subjects who are at risk then. Covariates
            that change are held at their values then. `times` still count from the start.
        alpha : float
        status, weights, groups : str or array_like, optional
            Those of `newdata`, if it does not have them in the columns that the fit used.

        Returns
        -------
        Table
            ``measure, time, estimate, se, lower, upper``. The measures are ``auc``; ``brier``;
            ``scaled_brier``, the share of the null model's Brier score that this one removes;
            ``oe_ratio``, observed over predicted risk; and, for several times,
            ``integrated_brier``, the mean Brier score from the first to the last, by the trapezoid
            rule. With `against`, ``model`` is "this", "against" or their "difference", which has
            a ``pvalue``.
        """
        given = {"status": status, "weights": weights, "groups": groups}
        predicted = self._predicted_risks(
            newdata, cause, given, censoring, landmark, against=against
        )
        return as_table(predicted.accuracy(times, alpha))

    def calibration(
        self,
        time: Times,
        newdata: Data | None = None,
        cause: Hashable | None = None,
        *,
        bins: int = BINS,
        censoring: str | None = None,
        landmark: float | None = None,
        folds: int | None = None,
        seed: Seed = 0,
        alpha: float = 0.05,
        status: Column | None = None,
        weights: Column | None = None,
        groups: Column | None = None,
    ) -> Table:
        """Compare the predicted and observed risks by `time`, in groups of similar prediction.

        Parameters
        ----------
        time : float
            A follow-up time.
        newdata, cause, censoring, landmark, alpha, status, weights, groups
            As for `accuracy`.
        bins : int
            The number of groups. If it is not given, there is one for every 25 events by `time`,
            and from 2 to 10 in all. Equal predictions stay together, so there may be fewer.
        folds, seed : int, optional
            In place of `newdata`, predict each fitted row out of fold, as `TVPHReg.cross_validate`
            does. The shapes stay as they are. With several causes, all are refitted in the same
            folds.

        Returns
        -------
        Table
            ``group, subjects, failures``, the mean ``predicted`` risk, and the ``observed`` risk
            with its ``se, lower, upper``. That is Kaplan-Meier's, or with competing risks
            Aalen-Johansen's, or with `censoring` the weighted share of events. If it is 0 or 1, it
            has no standard error, and its interval is the exact binomial one.
        """
        given = {"status": status, "weights": weights, "groups": groups}
        predicted = self._predicted_risks(newdata, cause, given, censoring, landmark, folds, seed)
        return as_table(predicted.calibration(one_time(time), bins, alpha))

    def calibration_summary(
        self,
        time: Times,
        newdata: Data | None = None,
        cause: Hashable | None = None,
        *,
        censoring: str | None = None,
        landmark: float | None = None,
        folds: int | None = None,
        seed: Seed = 0,
        alpha: float = 0.05,
        status: Column | None = None,
        weights: Column | None = None,
        groups: Column | None = None,
    ) -> Table:
        """Summarise the calibration of the predicted risk by `time`, in three numbers.

        Parameters
        ----------
        time : float
            A follow-up time.
        newdata : DataFrame, optional
            Rows with the model's columns and the outcome's. By default the rows that were fitted,
            whose figures are optimistic.
        cause : label, optional
            The cause to evaluate, which `CompetingRisks` needs if it has several.
        censoring : str, optional
            The right side of a Cox model of censoring, as in ``"age + strata(site)"``.
        landmark : float, optional
            Evaluate the risk from this time on, among the subjects who are at risk then.
        folds, seed : int, optional
            In place of `newdata`, predict each fitted row out of so many random folds.
        status, weights, groups : str or array_like, optional
            Those of `newdata`, if it does not have them in the columns that the fit used.
        alpha : float
            Intervals have level 1 - alpha.

        Returns
        -------
        Table
            ``measure, time, estimate, se, lower, upper``. The measures are ``oe_ratio``, observed
            over predicted risk; ``slope``, the calibration slope on the complementary log-log
            scale, which is below 1 if the predictions are too extreme; and ``ici``, the mean
            distance between the predicted risk and the curve that `plot_calibration` draws.

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> data = datasets.load("gbsg")
        >>> results = TVPHReg.from_formula("Surv(rfstime, status) ~ log(nodes)", data[::2]).fit()
        >>> results.calibration_summary(1000, data[1::2])["measure"].tolist()
        ['oe_ratio', 'slope', 'ici']
        """
        given = {"status": status, "weights": weights, "groups": groups}
        predicted = self._predicted_risks(newdata, cause, given, censoring, landmark, folds, seed)
        return as_table(predicted.calibration_summary(one_time(time), alpha))

    def net_benefit(
        self,
        time: Times,
        newdata: Data | None = None,
        cause: Hashable | None = None,
        *,
        thresholds: ArrayLike | None = None,
        censoring: str | None = None,
        landmark: float | None = None,
        folds: int | None = None,
        seed: Seed = 0,
        status: Column | None = None,
        weights: Column | None = None,
        groups: Column | None = None,
    ) -> Table:
        """Give the decision curve: the net benefit of treating those at high risk by `time`.

        It is the share of subjects who are treated and would have the event, less the share who are
        treated and would not, times the odds of the threshold. A model is useful at the thresholds
        where it beats both treating everyone and treating no one, which has a net benefit of 0.

        Parameters
        ----------
        time : float
            A follow-up time.
        newdata : DataFrame, optional
            Rows with the model's columns and the outcome's. By default the rows that were fitted,
            whose figures are optimistic.
        cause : label, optional
            The cause to evaluate, which `CompetingRisks` needs if it has several.
        thresholds : array_like, optional
            The risks from which one would treat. By default, round values over the predicted risks.
        censoring : str, optional
            The right side of a Cox model of censoring, as in ``"age + strata(site)"``.
        landmark : float, optional
            Evaluate the risk from this time on, among the subjects who are at risk then.
        folds, seed : int, optional
            In place of `newdata`, predict each fitted row out of so many random folds.
        status, weights, groups : str or array_like, optional
            Those of `newdata`, if it does not have them in the columns that the fit used.

        Returns
        -------
        Table
            ``threshold``, and the net benefits of the ``model`` and of ``treat_all``.

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> data = datasets.load("gbsg")
        >>> results = TVPHReg.from_formula("Surv(rfstime, status) ~ log(nodes)", data[::2]).fit()
        >>> results.net_benefit(1000, data[1::2], thresholds=[0.2, 0.4]).columns.tolist()
        ['threshold', 'model', 'treat_all']
        """
        given = {"status": status, "weights": weights, "groups": groups}
        predicted = self._predicted_risks(newdata, cause, given, censoring, landmark, folds, seed)
        return as_table(predicted.net_benefit(one_time(time), thresholds, TABULATED_THRESHOLDS))

    def plot_net_benefit(
        self,
        time: Times,
        newdata: Data | None = None,
        cause: Hashable | None = None,
        *,
        thresholds: ArrayLike | None = None,
        censoring: str | None = None,
        landmark: float | None = None,
        folds: int | None = None,
        seed: Seed = 0,
        status: Column | None = None,
        weights: Column | None = None,
        groups: Column | None = None,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw `net_benefit` against the threshold, beside treating everyone and no one.

        Parameters
        ----------
        time : float or array_like
            Each follow-up time has a subplot.
        newdata : DataFrame, optional
            Rows with the model's columns and the outcome's. By default the rows that were fitted,
            whose figures are optimistic.
        cause : label, optional
            The cause to evaluate, which `CompetingRisks` needs if it has several.
        thresholds : array_like, optional
            The risks from which one would treat. By default, round values over the predicted risks.
        censoring : str, optional
            The right side of a Cox model of censoring, as in ``"age + strata(site)"``.
        landmark : float, optional
            Evaluate the risk from this time on, among the subjects who are at risk then.
        folds, seed : int, optional
            In place of `newdata`, predict each fitted row out of so many random folds.
        status, weights, groups : str or array_like, optional
            Those of `newdata`, if it does not have them in the columns that the fit used.
        ax : Axes or a sequence of them, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        Figure

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> data = datasets.load("gbsg")
        >>> results = TVPHReg.from_formula("Surv(rfstime, status) ~ log(nodes)", data[::2]).fit()
        >>> figure = results.plot_net_benefit(1000, data[1::2])
        """
        given = {"status": status, "weights": weights, "groups": groups}
        predicted = self._predicted_risks(newdata, cause, given, censoring, landmark, folds, seed)
        return decision_figure(predicted, as_times(time, "time"), thresholds, ax)

    def _censoring(self, text: str | None, newdata: Data | None) -> CensoringFormula:
        return CensoringFormula(text, self._table if newdata is None else newdata)

    def _predicted_risks(
        self,
        newdata: Data | None,
        cause: Hashable | None,
        given: dict[str, Column | None],
        censoring: str | None,
        landmark: float | None,
        folds: int | None = None,
        seed: Seed = 0,
        against: HoldsModels | None = None,
    ) -> PredictedRisks:
        if folds is not None and newdata is not None:
            raise NPHError(
                "New rows have not been fitted, so they need no folds. Give one of them."
            )
        compared = evaluations(compared_models(self, against), cause, newdata, **given)
        formula = self._censoring(censoring, newdata)
        if folds is None:
            return PredictedRisks.of([at_landmark(one, landmark)[0] for one in compared], formula)
        return risks_out_of_fold(compared[0], folds, seed, formula, landmark)

    def plot_calibration(
        self,
        time: Times,
        newdata: Data | None = None,
        cause: Hashable | None = None,
        *,
        bins: int = BINS,
        censoring: str | None = None,
        landmark: float | None = None,
        folds: int | None = None,
        seed: Seed = 0,
        alpha: float = 0.05,
        status: Column | None = None,
        weights: Column | None = None,
        groups: Column | None = None,
        smooth: bool = True,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw `calibration`: the observed risk against the predicted.

        Parameters
        ----------
        time : float or array_like
            Each follow-up time has a subplot.
        newdata, cause, bins, censoring, landmark, folds, seed, alpha, status, weights, groups
            As for `calibration`.
        smooth : bool
            Also draw the smooth calibration curve, over the middle 98% of the predicted risks. It
            is left out if they have under ten values, or if it cannot be estimated.
        ax : Axes or a sequence of them, optional

        Returns
        -------
        Figure
        """
        given = {"status": status, "weights": weights, "groups": groups}
        predicted = self._predicted_risks(newdata, cause, given, censoring, landmark, folds, seed)
        return calibration_figure(predicted, as_times(time, "time"), bins, alpha, smooth, ax)

    def plot_accuracy(
        self,
        times: Times | None = None,
        newdata: Data | None = None,
        cause: Hashable | None = None,
        *,
        measures: Names | None = None,
        against: HoldsModels | None = None,
        censoring: str | None = None,
        landmark: float | None = None,
        alpha: float = 0.05,
        status: Column | None = None,
        weights: Column | None = None,
        groups: Column | None = None,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw `accuracy` against time.

        Parameters
        ----------
        times : array_like, optional
            By default 40 times, over the period in which there are enough cases and controls.
        newdata, cause, against, censoring, landmark, alpha, status, weights, groups
            As for `accuracy`.
        measures : str or list of str, optional
            Of "auc", "brier", "scaled_brier" and "oe_ratio", a subplot for each. By default the
            AUC and the scaled Brier score, or the AUC alone if `ax` is one Axes.
        ax : Axes or a sequence of them, optional

        Returns
        -------
        Figure
        """
        if measures is None:
            measures = ["auc", "scaled_brier"] if ax is None or np.iterable(ax) else ["auc"]
        names = [check_option("measure", name, CURVES) for name in np.atleast_1d(measures).tolist()]
        given = {"status": status, "weights": weights, "groups": groups}
        models = compared_models(self, against)
        predicted = self._predicted_risks(
            newdata, cause, given, censoring, landmark, against=against
        )
        if times is None:
            end = min(model.spec.description.last_followup.max() for model in models)
            times = np.linspace(*predicted.rows.well_observed(end), PLOTTED_TIMES)
        table = predicted.accuracy(times, alpha)
        return draw_accuracy(table, names, predicted.caption, percent(alpha), ax)
