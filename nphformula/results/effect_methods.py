"""The public methods that describe each covariate's effect, in tables and in figures."""

from typing import TYPE_CHECKING

from ..arguments import AxesLike, Labels, Names, Seed, Times, UnitSizes
from ..effects.term_contrasts import covariates_or_curves
from ..errors import NPHError
from ..fitting.fit import Fit
from ..reporting.effect_figures import EffectStyle, effect_figure, term_figure
from ..reporting.effect_tables import effect_table, hazard_ratio_table, stacked_by_cause
from ..reporting.regression_table import (
    ShownTerms,
    forest_plot,
    named_by_cause,
    regression_table,
    shown_terms,
    term_contrasts,
)
from ..reporting.subplot_terms import FigureTerms
from ..reporting.tables import Table
from .base import HoldsModels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class EffectTables(HoldsModels):
    def effect(
        self,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        simultaneous: bool = False,
        seed: Seed = 0,
        conditional: bool = False,
        covariates: Names | None = None,
        labels: Labels | None = None,
    ) -> Table:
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
        labels : dict, optional
            Names to print for the data's columns and their levels, as for `regression_table`.

        Returns
        -------
        Table
            One covariate after another, in columns
            ``covariate, time, t, coef, se, lower, upper, hr, hr_lower, hr_upper``. ``coef``,
            ``se``, ``lower`` and ``upper`` are on the log scale, and the last three are ratios. If
            an effect may be infinite, a further column ``note`` marks it. `CompetingRisks` adds a
            first column, ``cause``.
        """
        inference, names = self._inference(alpha, conditional), self._labels(labels)
        tables = {
            cause: effect_table(
                fits,
                covariates_or_curves(fits[0], wanted, names),
                times,
                inference,
                simultaneous,
                seed,
            )
            for cause, fits, wanted in named_by_cause(self._models, covariates)
        }
        return stacked_by_cause(self._model, tables)

    def hazard_ratios(
        self,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        conditional: bool = False,
        covariates: Names | None = None,
        labels: Labels | None = None,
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
        labels : dict, optional
            Names to print for the data's columns and their levels, as for `regression_table`.

        Returns
        -------
        Table
            ``covariate, period, hr, lower, upper, pvalue``. Here ``lower`` and ``upper`` are
            ratios, whereas those of `effect` are logarithms. `CompetingRisks` adds a first column,
            ``cause``.

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> data = datasets.load("gbsg")
        >>> results = TVPHReg.from_formula("Surv(rfstime, status) ~ hormon", data).fit()
        >>> labels = {"hormon": ("Therapy", {0: "none", 1: "tamoxifen"})}
        >>> results.hazard_ratios(labels=labels)["covariate"].tolist()
        ['Therapy: tamoxifen vs none']
        """
        inference, names = self._inference(alpha, conditional), self._labels(labels)
        tables = {
            cause: hazard_ratio_table(
                fits, covariates_or_curves(fits[0], wanted, names), times, inference
            )
            for cause, fits, wanted in named_by_cause(self._models, covariates)
        }
        return stacked_by_cause(self._model, tables)

    def regression_table(
        self,
        times: Times | None = None,
        labels: Labels | None = None,
        per: UnitSizes | None = None,
        digits: int = 2,
        *,
        alpha: float = 0.05,
        covariates: Names | None = None,
        conditional: bool = False,
        unadjusted: bool = False,
    ) -> Table:
        """Tabulate the model for a journal, with a row for each term or level.

        A factor is compared with its reference level, and a curved covariate at its quartiles
        with its median. An interaction is shown as the effect within each level. A logarithm,
        such as ``log(x)``, is shown per doubling of ``x``.

        Parameters
        ----------
        times : array_like, optional
            Follow-up times, each a column for the effects that vary. By default steps get a
            column for each period, and curves one near each quartile of the failure times.
        labels : dict, optional
            Names to print for the data's columns: ``{"age": "Age in years"}``. A dict in place of
            a name renames the column's levels, and a pair does both:
            ``{"hormon": ("Therapy", {0: "None", 1: "Tamoxifen"})}``.
        per : dict, optional
            The size of one unit, by column: ``{"age": 10}``. A curved covariate is then shown
            that far on each side of its median. For one unit of a logarithm, give
            ``{"log(x)": 1}``.
        digits : int
            Decimals. A cell gets more where these would make it say something false.
        alpha : float
            Intervals have level 1 - alpha.
        covariates : str or list of str, optional
            The terms or columns to show. All by default.
        conditional : bool
            As for `effect`.
        unadjusted : bool
            Also fit each term alone, and show its ratios and p-value before the adjusted ones.
            Those fits have the same rows, strata, weights, offset and clusters, and the term
            keeps its form and its shape over time. The terms of an interaction stay together.

        Returns
        -------
        Table
            Of text: ``Characteristic, N, Events``, cells such as ``0.69 (0.54, 0.89)``, and
            each term's ``p``. A table by period also has the events in each period, and a
            ``p for change``, which tests that the periods differ and allows for any search that
            chose them. For `CompetingRisks`, each cause heads its rows.

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> data = datasets.load("gbsg")
        >>> results = TVPHReg.from_formula("Surv(rfstime, status) ~ meno + log(nodes)", data).fit()
        >>> results.regression_table(unadjusted=True).iloc[1, [0, 3, 5]].tolist()
        ['nodes, per doubling', '1.46 (1.34, 1.59)', '1.46 (1.34, 1.59)']
        """
        names, inference = self._labels(labels), self._inference(alpha, conditional)
        blocks = shown_terms(self._models, covariates, names, per, times)
        return regression_table(blocks, digits, inference, names, bool(unadjusted))

    def plot_forest(
        self,
        times: Times | None = None,
        labels: Labels | None = None,
        per: UnitSizes | None = None,
        digits: int = 2,
        *,
        alpha: float = 0.05,
        covariates: Names | None = None,
        conditional: bool = False,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw `regression_table`, with a line for each period in which an effect is shown.

        Parameters
        ----------
        times, labels, per, digits, alpha, covariates, conditional
            As for `regression_table`.
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        blocks = shown_terms(self._models, covariates, self._labels(labels), per, times)
        return forest_plot(blocks, digits, self._inference(alpha, conditional), ax)


class EffectFigures(HoldsModels):
    @property
    def _fits(self) -> list[Fit]:
        return [model.fits[0] for model in self._models]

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
        seed: Seed = 0,
    ) -> "Figure":
        """Draw beta(t), in a subplot for each term.

        A term with several columns has a curve for each contrast of `regression_table`.

        Parameters
        ----------
        covariates : str or list of str, optional
            Terms, data columns or covariates. All terms by default.
        alpha, simultaneous, seed, conditional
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
        self._model.spec.require_covariates("effect to draw")
        terms = FigureTerms.of(self._fits[0], self._labels(labels))
        shown = terms.shown(covariates, ax)
        if residuals and ax is None:  # Several clouds of points in one subplot cannot be read.
            shown = [part for subplot in shown for part in subplot.apart()]
        style = EffectStyle(simultaneous, hazard_ratio, axis, residuals, seed)
        inference = self._inference(alpha, conditional)
        return effect_figure(self._fits, shown, terms.clock, inference, style, ax)

    def plot_term(
        self,
        name: str,
        times: Times | None = None,
        *,
        reference: float | None = None,
        labels: Labels | None = None,
        alpha: float = 0.05,
        conditional: bool = False,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw the hazard ratio along a covariate, from its 1st to its 99th percentile.

        There is a curve for each level that it interacts with, and for each period if its effect
        varies. A factor or a binary covariate is drawn as in `plot_forest`.

        Parameters
        ----------
        name : str
            A data column or a term.
        times, labels, alpha, conditional
            As for `regression_table`.
        reference : float, optional
            The value with a ratio of 1. The median by default.
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        terms = term_contrasts(self._fits, self._labels(labels))
        subject, inference = terms.predictor(name), self._inference(alpha, conditional)
        if not subject.is_counted and subject.kind != "ridge":
            return term_figure(self._fits, terms, subject, reference, times, inference, ax)
        if reference is not None:
            raise NPHError(
                f"{name} is drawn as in plot_forest, which takes no reference. For a factor, "
                "choose the reference level in the formula, as in C(g, Treatment('b'))."
            )
        return forest_plot([ShownTerms(self._fits, terms.entries([name]), times)], 2, inference, ax)
