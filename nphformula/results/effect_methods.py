"""The methods of the results that describe each covariate's effect over time."""

from typing import TYPE_CHECKING

import pandas as pd

from ..arguments import AxesLike, Labels, Names, Seed, Times
from ..effects import hazard_ratios
from ..effects.term_contrasts import covariates_or_curves
from ..formula.timescale import as_times
from ..reporting.tables import Table, as_table
from . import figures
from .base import HoldsFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class EffectMethods(HoldsFit):
    def effect(
        self,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        simultaneous: bool = False,
        seed: Seed = 0,
        conditional: bool = False,
        covariates: Names | None = None,
    ) -> pd.DataFrame:
        """Give each covariate's log hazard ratio beta(t) at follow-up times.

        Parameters
        ----------
        times : array_like, optional
            Follow-up times. All failure times by default.
        alpha : float
            Intervals have level 1 - alpha.
        simultaneous : bool
            Widen the intervals so that they hold at all failure times at once.
        seed : int or None
            For the simulation behind a simultaneous band.
        conditional : bool
            Take forms and shapes that a search chose, and the smoothness of an ``x:pspline()``, as
            known. By default the intervals allow for that choice; ``se`` is then the root mean
            square error, and the interval need not be centred on the estimate.
        covariates : str or list of str, optional
            The terms, data columns or covariates to give. All by default.

        Returns
        -------
        DataFrame
            One covariate after another, in columns
            ``covariate, time, t, coef, se, lower, upper, hr, hr_lower, hr_upper``. If an effect
            may be infinite, a further column ``note`` marks it.
        """
        fit, compared = self._fit, covariates_or_curves(self._fit, covariates)
        at = fit.spec.scale.times if times is None else as_times(times)
        found = hazard_ratios.effects_at(fit, at, compared, alpha, conditional, simultaneous, seed)
        return hazard_ratios.effect_table(fit, at, compared, found)

    def hazard_ratios(
        self,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        conditional: bool = False,
        covariates: Names | None = None,
    ) -> Table:
        """Tabulate each covariate's hazard ratio. For a manuscript, see `regression_table`.

        Parameters
        ----------
        times : array_like, optional
            Follow-up times. By default a constant effect gets one row, a step one for each
            interval, and a curve one at each of five percentiles of the failure times. After
            a search, a row for a period is about the average over that period.
        alpha, conditional, covariates
            As for `effect`.

        Returns
        -------
        Table
            ``covariate, period, hr, lower, upper, pvalue``.
        """
        fit, compared = self._fit, covariates_or_curves(self._fit, covariates)
        return as_table(hazard_ratios.hazard_ratio_table(fit, times, alpha, conditional, compared))

    def plot_effect(
        self,
        covariates: Names | None = None,
        alpha: float = 0.05,
        *,
        simultaneous: bool = False,
        hazard_ratio: bool = False,
        ax: AxesLike | None = None,
        conditional: bool = False,
        axis: str = "t",
        residuals: bool = False,
        labels: Labels | None = None,
    ) -> "Figure":
        """Draw beta(t), in a subplot for each term.

        A term with several columns has a curve for each comparison of `regression_table`.

        Parameters
        ----------
        covariates : str or list of str, optional
            Terms, data columns or covariates. All terms by default.
        alpha, simultaneous, conditional
            As for `effect`.
        hazard_ratio : bool
            Draw exp(beta(t)) on a log axis.
        ax : Axes or sequence of Axes, optional
            One for each subplot.
        axis : {"t", "time"}
            Draw against the model's t, or against follow-up time.
        residuals : bool
            Draw the scaled Schoenfeld residuals and their smooth beneath, as R's ``plot.cox.zph``
            does, with a subplot for each curve. A smooth that strays from the estimate suggests
            another shape. Far outliers are marked at the edge.
        labels : dict, optional
            As for `regression_table`. A label for the outcome's time names that axis.

        Returns
        -------
        Figure
        """
        style = figures.EffectStyle(alpha, conditional, simultaneous, hazard_ratio, axis, residuals)
        return figures.chosen_effects(self._fit, covariates, labels, style, ax)
