"""The public methods that check the assumptions of a fitted model."""

from typing import TYPE_CHECKING

import pandas as pd

from ..arguments import AxesLike, Beta, FunctionOfTime, Labels, Names, Seed
from ..diagnostics import residuals
from ..diagnostics.bands import SIMULATIONS, make_bands
from ..diagnostics.forms import FormCheck
from ..diagnostics.ph_test import ph_test
from ..diagnostics.process import Process
from ..reporting.diagnostic_figures import form_figure
from ..reporting.tables import Table, as_table
from .base import HoldsFit
from .score_process import Bands, ScoreProcess

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CheckMethods(HoldsFit):
    def score_process(self, beta0: Beta = 0) -> ScoreProcess:
        """Compute the standardized score process, whose slopes show the shapes of the effects.

        Parameters
        ----------
        beta0 : float, vector, function of t, or "fitted"
            Where to evaluate it. At 0 it shows beta(t) itself.

        Returns
        -------
        ScoreProcess
        """
        return ScoreProcess._of(Process(self._fit.model, beta0, self._fit))

    def bands(
        self,
        alpha: float = 0.05,
        method: str = "calibrated",
        beta0: Beta = 0,
        seed: Seed = 0,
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
            The number of draws for the calibrated band. It is raised if `alpha` needs more.

        Returns
        -------
        Bands
        """
        fit = self._fit
        return Bands._of(make_bands(fit.model, fit, alpha, method, beta0, seed, simulations))

    def ph_test(
        self, transform: str | FunctionOfTime = "km", *, robust: bool | None = None
    ) -> Table:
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
        return as_table(ph_test(self._fit, transform, robust))

    def form_test(self) -> Table:
        """Test whether each continuous covariate has the right functional form.

        A spline with 3 degrees of freedom is added to the covariate as the formula codes it, in a
        model where its effect may also change with time. So an effect that changes, but was fitted
        as constant, is not taken for a curve. The tests are robust if the fit has clusters or
        sampling weights.

        Returns
        -------
        Table
            ``statistic, df, pvalue``, with a row for each numeric data column of the covariates
            that has over ten distinct values. A small p-value says that its form is wrong.

        See Also
        --------
        plot_form : Show where a form goes wrong.
        TVPHReg.select_model : Choose the forms and the shapes in time.

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> data = datasets.load("rotterdam")
        >>> results = TVPHReg.from_formula("Surv(dtime, death) ~ age + grade", data).fit()
        >>> bool(results.form_test().loc["age", "pvalue"] < 0.001)
        True
        """
        return as_table(FormCheck(self._fit).table)

    def plot_form(
        self,
        name: Names | None = None,
        alpha: float = 0.05,
        *,
        seed: Seed = 0,
        labels: Labels | None = None,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw the martingale residuals summed along a covariate, in a simultaneous band.

        The path rises over values with more events than the model expects, and falls over those
        with fewer. As in `form_test`, the covariate's effect may change with time.

        Parameters
        ----------
        name : str or list of str, optional
            Continuous data columns. By default all, each in a subplot.
        alpha : float
            The chance that the path leaves its band although the form is right.
        seed : int or None
            For the simulation of the band.
        labels : dict, optional
            Names to print for the data's columns.
        ax : Axes or sequence of Axes, optional
            One for each subplot.

        Returns
        -------
        Figure

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> data = datasets.load("rotterdam")
        >>> results = TVPHReg.from_formula("Surv(dtime, death) ~ age + grade", data).fit()
        >>> figure = results.plot_form("age")
        """
        check, known = FormCheck(self._fit), self._labels(labels)
        return form_figure(check, check.find(name), alpha, seed, known, ax)

    @property
    def schoenfeld_residuals(self) -> pd.DataFrame:
        """Schoenfeld residuals, with a row for each event and a column for each coefficient."""
        return residuals.schoenfeld(self._fit)

    @property
    def scaled_schoenfeld_residuals(self) -> pd.DataFrame:
        """Residuals that scatter round beta(t), as events by covariates."""
        return residuals.scaled_schoenfeld(self._fit)

    @property
    def martingale_residuals(self) -> pd.Series:
        """Each row's observed minus its expected number of events."""
        return residuals.martingale(self._fit)

    @property
    def deviance_residuals(self) -> pd.Series:
        """Martingale residuals, transformed to be more symmetric."""
        return residuals.deviance(self._fit)

    @property
    def score_residuals(self) -> pd.DataFrame:
        """Each row's contribution to the score, per unit of weight."""
        return residuals.score(self._fit)

    @property
    def dfbeta(self) -> pd.DataFrame:
        """The approximate fall in each coefficient if each row were left out."""
        return residuals.dfbeta(self._fit)
