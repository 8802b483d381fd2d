"""The public methods that evaluate a model's predictions."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from ..arguments import AxesLike, Column, Data, Names, Seed, Times
from ..errors import NPHError, check_option
from ..formula.timescale import as_times
from ..phrases import percent
from ..reporting.drawing.accuracy_plots import CURVES, draw_accuracy, draw_calibration
from ..reporting.tables import Table, as_table
from ..selection.cross_validation import risks_out_of_fold
from ..validation.calibration import one_time
from ..validation.concordance import concordance_table
from ..validation.evaluation_data import evaluations
from ..validation.risks import PredictedRisks
from .base import HoldsModels, compared_models

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOTTED_TIMES = 40


class ValidationMethods(HoldsModels):
    def concordance(
        self,
        newdata: Data | None = None,
        cause: Hashable | None = None,
        *,
        against: HoldsModels | None = None,
        weighting: str = "harrell",
        tau: Times | None = None,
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

        Returns
        -------
        Table
            ``estimate, se, lower, upper`` in the row ``concordance``. With `against` there are
            also rows ``against`` and ``difference``, and the last has a ``pvalue``.
        """
        given = {"status": status, "weights": weights, "groups": groups}
        compared = evaluations(compared_models(self, against), cause, newdata, **given)
        return as_table(concordance_table(compared, weighting, tau, alpha))

    def accuracy(
        self,
        times: Times,
        newdata: Data | None = None,
        cause: Hashable | None = None,
        *,
        against: HoldsModels | None = None,
        alpha: float = 0.05,
        status: Column | None = None,
        weights: Column | None = None,
        groups: Column | None = None,
    ) -> Table:
        """Evaluate the predicted risk of an event by each of `times`.

        Censoring is allowed for by the Kaplan-Meier curve of the evaluation data. The standard
        errors allow for that curve, and take the model as given. A subject with a competing event
        counts as a control.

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
        compared = evaluations(compared_models(self, against), cause, newdata, **given)
        return as_table(PredictedRisks.of(compared).accuracy(times, alpha))

    def calibration(
        self,
        time: Times,
        newdata: Data | None = None,
        cause: Hashable | None = None,
        *,
        bins: int = 10,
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
        newdata, cause, alpha, status, weights, groups
            As for `accuracy`.
        bins : int
            The number of groups. Equal predictions stay together, so there may be fewer.
        folds, seed : int, optional
            In place of `newdata`, predict each fitted row out of fold, as `TVPHReg.cross_validate`
            does. The shapes stay as they are. With several causes, all are refitted in the same
            folds.

        Returns
        -------
        Table
            ``group, subjects, failures``, the mean ``predicted`` risk, and the ``observed`` risk
            with its ``se, lower, upper``. That is Kaplan-Meier's, or with competing risks
            Aalen-Johansen's. If it is 0 or 1, it has no standard error, and its interval is the
            exact binomial one.
        """
        given = {"status": status, "weights": weights, "groups": groups}
        predicted = self._predicted_risks(newdata, cause, folds, seed, given)
        return as_table(predicted.calibration(one_time(time), bins, alpha))

    def _predicted_risks(
        self,
        newdata: Data | None,
        cause: Hashable | None,
        folds: int | None,
        seed: Seed,
        given: dict[str, Column | None],
    ) -> PredictedRisks:
        if folds is not None and newdata is not None:
            raise NPHError(
                "New rows have not been fitted, so they need no folds. Give one of them."
            )
        (evaluation,) = evaluations([self._model], cause, newdata, **given)
        if folds is None:
            return PredictedRisks.of([evaluation])
        return risks_out_of_fold(evaluation, folds, seed)

    def plot_calibration(
        self,
        time: Times,
        newdata: Data | None = None,
        cause: Hashable | None = None,
        *,
        bins: int = 10,
        folds: int | None = None,
        seed: Seed = 0,
        alpha: float = 0.05,
        status: Column | None = None,
        weights: Column | None = None,
        groups: Column | None = None,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw `calibration`: the observed risk against the predicted.

        Parameters
        ----------
        time : float or array_like
            Each follow-up time has a subplot.
        newdata, cause, bins, folds, seed, alpha, status, weights, groups
            As for `calibration`.
        ax : Axes or a sequence of them, optional

        Returns
        -------
        Figure
        """
        given = {"status": status, "weights": weights, "groups": groups}
        predicted = self._predicted_risks(newdata, cause, folds, seed, given)
        tables = [(at, predicted.calibration(at, bins, alpha)) for at in as_times(time, "time")]
        return draw_calibration(tables, predicted.label, percent(alpha), ax)

    def plot_accuracy(
        self,
        times: Times | None = None,
        newdata: Data | None = None,
        cause: Hashable | None = None,
        *,
        measures: Names | None = None,
        against: HoldsModels | None = None,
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
        newdata, cause, against, alpha, status, weights, groups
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
        predicted = PredictedRisks.of(evaluations(models, cause, newdata, **given))
        if times is None:
            end = min(model.spec.description.last_followup.max() for model in models)
            times = np.linspace(*predicted.rows.well_observed(end), PLOTTED_TIMES)
        table = predicted.accuracy(times, alpha)
        return draw_accuracy(table, names, predicted.label, percent(alpha), ax)
