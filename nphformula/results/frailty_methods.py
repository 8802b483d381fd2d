"""The methods of the results that describe the random terms."""

from typing import TYPE_CHECKING

from ..arguments import AxesLike, Labels, Names
from ..effects.group_effects import effects_table, variance_table
from ..reporting.group_figures import group_figure
from ..reporting.tables import Table, as_table
from .base import HoldsFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FrailtyMethods(HoldsFit):
    def variance_components(self, alpha: float = 0.05) -> Table:
        """Return the variance of each random term, with its interval and a test that it is 0.

        Parameters
        ----------
        alpha : float
            The profile-likelihood intervals have level 1 - alpha.

        Returns
        -------
        Table
            A row for each term, with ``variance, lower, upper, pvalue``. The columns ``median_hr,
            median_hr_lower, median_hr_upper`` restate the variance as the median hazard ratio
            between like subjects of two groups, with the higher hazard on top.

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> data = datasets.load("kidney")
        >>> formula = "Surv(time, status) ~ age + sex + frailty(id)"
        >>> results = TVPHReg.from_formula(formula, data).fit()
        >>> results.variance_components().iloc[0, :4].round(2).tolist()
        [0.41, 0.05, 1.05, 0.01]
        """
        return as_table(variance_table(self._fit, alpha))

    def random_effects(self, alpha: float = 0.05) -> Table:
        """Return each group's estimated effect on the log hazard, with its interval.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha. They allow for the estimation of the coefficients
            and the variances. They hold on average over the groups, and not for each alone.

        Returns
        -------
        Table
            ``term, level, estimate, se, lower, upper``, with a row for each group of each term. For
            a gamma frailty, the estimate is the logarithm of the frailty, and its interval is
            skewed as the logarithm of a gamma variable is.

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> data = datasets.load("kidney")
        >>> formula = "Surv(time, status) ~ age + sex + frailty(id)"
        >>> results = TVPHReg.from_formula(formula, data).fit()
        >>> results.random_effects().nsmallest(1, "estimate")["level"].tolist()
        [21]
        """
        return as_table(effects_table(self._fit, alpha))

    def plot_random_effects(
        self,
        terms: Names | None = None,
        alpha: float = 0.05,
        *,
        labels: Labels | None = None,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw `random_effects` as hazard ratios in order of size, which is a caterpillar plot.

        Parameters
        ----------
        terms : str or list of str, optional
            Random terms, as written or by their groups' column. By default all, each in a subplot.
        alpha : float
            The intervals have level 1 - alpha.
        labels : dict, optional
            Names to print for the data's columns and their levels.
        ax : Axes or sequence of Axes, optional
            One for each subplot.

        Returns
        -------
        Figure
            Up to 50 groups are named. Of more than 400, that many are drawn, evenly spaced by rank.

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> data = datasets.load("kidney")
        >>> formula = "Surv(time, status) ~ age + sex + frailty(id)"
        >>> results = TVPHReg.from_formula(formula, data).fit()
        >>> figure = results.plot_random_effects(labels={"id": "Patient"})
        """
        return group_figure(self._fit, terms, alpha, self._labels(labels), ax)
