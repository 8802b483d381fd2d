"""The methods of the results that ask how well the model predicts."""

from typing import Self

from ..arguments import Beta, Column, Data, Seed, Times
from ..fitting.fit import Fit
from ..formula.timescale import as_times
from ..reporting.tables import Table, as_table
from ..scoring.accuracy import accuracy_table
from ..scoring.calibration import calibration_table, one_time
from ..scoring.concordance import concordance_table
from ..scoring.judged import judged_together
from ..scoring.r2 import r_squared
from ..scoring.risks import notes_on_entry, risks_of
from ..selection.bootstrap import r2_interval
from .base import HoldsFit, fit_of


class StrengthMethods(HoldsFit):
    def r2(self, kind: str = "residual", beta: Beta | None = None) -> float:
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
        against: Self | None = None,
        *,
        kind: str = "residual",
        alpha: float = 0.05,
        resamples: int = 500,
        seed: Seed = 0,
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
        return as_table(r2_interval(self._with(against), kind, alpha, resamples, seed, n_jobs))

    def _with(self, against: Self | None) -> list[Fit]:
        return [self._fit] if against is None else [self._fit, fit_of(against)]

    def concordance(
        self,
        newdata: Data | None = None,
        *,
        against: Self | None = None,
        weighting: str = "harrell",
        tau: Times | None = None,
        alpha: float = 0.05,
        status: Column | None = None,
        weights: Column | None = None,
        groups: Column | None = None,
    ) -> Table:
        """Give the chance that a failure's hazard was above that of a row which outlasted it.

        The hazards are those at the time of the failure, so the order of two rows can change.
        Rows are compared within strata. With varying effects and over 20,000 rows the estimate is
        within 1e-4 of the exact one, which a fit by ``algorithm="direct"`` gives.

        Parameters
        ----------
        newdata, against, alpha, status, weights, groups
            As for `accuracy`.
        weighting : {"harrell", "uno"}
            Uno's weighs each failure so that censoring does not move the result. Late failures
            then weigh heavily, so give it a `tau`.
        tau : float, optional
            Count only the failures up to this follow-up time.

        Returns
        -------
        Table
            ``estimate, se, lower, upper`` in the row ``concordance``. With `against` there are
            also rows ``against`` and ``difference``, and the last has a ``pvalue``.
        """
        fits = self._with(against)
        judged = judged_together(fits, newdata, status=status, weights=weights, groups=groups)
        return as_table(concordance_table(fits, judged, weighting, tau, alpha))

    def accuracy(
        self,
        times: Times,
        newdata: Data | None = None,
        *,
        against: Self | None = None,
        alpha: float = 0.05,
        status: Column | None = None,
        weights: Column | None = None,
        groups: Column | None = None,
    ) -> Table:
        """Judge the predicted risk of failing by each of `times`.

        Censoring is allowed for by the Kaplan-Meier curve of the judged rows. The errors allow for
        that curve, and take the model as given.

        Parameters
        ----------
        times : array_like
            Follow-up times.
        newdata : DataFrame, optional
            Rows with the model's columns and the outcome's. Incomplete ones are dropped and
            counted. By default the rows that were fitted, whose figures are only apparent.
        against : TVPHRegResults, optional
            Another model, to be judged on the same rows.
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
        fits, grid = self._with(against), as_times(times)
        judged = judged_together(fits, newdata, status=status, weights=weights, groups=groups)
        notes = dict.fromkeys(note for own in judged for note in own.notes + notes_on_entry(own))
        models = [risks_of(fit, own.data) for fit, own in zip(fits, judged, strict=True)]
        rows, label = judged[0].followup, judged[0].label
        return as_table(accuracy_table(rows, models, grid, alpha, label, list(notes)))

    def calibration(
        self,
        time: Times,
        newdata: Data | None = None,
        *,
        bins: int = 10,
        alpha: float = 0.05,
        status: Column | None = None,
        weights: Column | None = None,
        groups: Column | None = None,
    ) -> Table:
        """Set the predicted risk of failing by `time` beside the observed, in groups of like risk.

        Parameters
        ----------
        time : float
            A follow-up time.
        newdata, alpha, status, weights, groups
            As for `accuracy`.
        bins : int
            The number of groups. Equal predictions stay together, so there may be fewer.

        Returns
        -------
        Table
            ``group, rows, failures``, the mean ``predicted`` risk, and the ``observed`` risk with
            its ``se, lower, upper``. That is Kaplan-Meier's, or for a Fine-Gray fit
            Aalen-Johansen's. It has no interval if it is 0 or 1.
        """
        fit, at = self._fit, one_time(time)
        (own,) = judged_together([fit], newdata, status=status, weights=weights, groups=groups)
        notes, model = own.notes + notes_on_entry(own), risks_of(fit, own.data)
        return as_table(calibration_table(own.followup, model, at, bins, alpha, own.label, notes))
