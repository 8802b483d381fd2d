"""The score process and its bands, as the user is handed them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..arguments import AxesLike, Names
from ..diagnostics.bands import Band
from ..diagnostics.process import (
    Process,
    chosen_covariates,
    fitted_lines,
    interpolated,
    slope_ratios,
)
from ..diagnostics.process_tests import process_tests
from ..engine.arrays import Array
from ..errors import warn
from ..formula.timescale import TimeScale
from ..reporting import plots
from ..reporting.tables import Table, as_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Breaks = ArrayLike | Mapping[str | int, ArrayLike]


@dataclass(frozen=True, repr=False, eq=False)
class ScoreProcess:
    """The standardized score process at beta0. A component's slope follows beta(t) - beta0.

    Call it with values of t to interpolate the path.

    Attributes
    ----------
    path : DataFrame
        Sigma^(-1/2) U*, or U* for one covariate. A column for each covariate, and a row for
        t = 0 and for each informative failure time.
    raw : DataFrame
        U* itself.
    times : Series
        The follow-up time of each row.
    k : float
        The weighted number of informative failures.
    sigma : DataFrame
        The mean covariance of the covariates over those failures' risk sets.
    cumulative_effect : DataFrame
        A first-order estimate of the integral of beta(t) - beta0.
    """

    path: pd.DataFrame
    raw: pd.DataFrame
    times: pd.Series
    k: float
    sigma: pd.DataFrame
    cumulative_effect: pd.DataFrame
    _share: Array  # Of the informative failures, at each row.
    _scale: TimeScale
    _caveat: str | None

    @classmethod
    def _of(cls, process: Process) -> "ScoreProcess":
        return cls(
            path=process.path,
            raw=process.raw,
            times=process.times,
            k=process.k,
            sigma=process.sigma,
            cumulative_effect=process.cumulative_effect,
            _share=process.share,
            _scale=process.scale,
            _caveat=process.caveat,
        )

    def __repr__(self) -> str:
        return f"<ScoreProcess of {', '.join(self.path)}: {self.k:,g} informative failures>"

    def __call__(self, t: ArrayLike) -> pd.DataFrame | pd.Series:
        """Interpolate the path, which is flat after the last informative failure.

        Parameters
        ----------
        t : float or array_like
            Values on the path's scale, from 0 to 1.

        Returns
        -------
        DataFrame or Series
            A row for each value, or that one row for a single value.
        """
        values = interpolated(self.path, t)
        return values if np.ndim(t) else values.iloc[0]

    def slope_ratio(self, covariate: str | int, at: ArrayLike) -> float | Array:
        """Divide the path's least-squares slope after a changepoint by its slope before.

        Parameters
        ----------
        covariate : str or int
            The covariate's name or position.
        at : float or sequence of float
            The changepoint, on the path's scale. With several, each later slope is divided
            by the first.

        Returns
        -------
        float or ndarray
            The ratio to write in a `step`.
        """
        ratios = slope_ratios(self.path[self._name(covariate)], self._scale, at)
        return ratios if np.ndim(np.asarray(at)) else float(ratios[0])

    def test(self) -> Table:
        """Test beta(t) = beta0 by the process's distance from the origin and by its area.

        The distance is best against a constant departure, the area against an early one, and the
        late area against a late one. "maximum" takes the larger of the first two and "adaptive"
        the largest of the three, and each allows for its choice. Heavy ties make all conservative.

        Returns
        -------
        Table
            Rows ``distance, area, maximum, late area, adaptive``, with ``statistic``, ``df`` and
            ``pvalue``. The statistic is a z for one covariate, and else a sum of squares.
        """
        if self._caveat:
            warn(f"These p-values do not hold {self._caveat}.")
        return as_table(process_tests(self.raw.to_numpy(), self._share))

    def plot(
        self,
        covariates: Names | None = None,
        changepoints: Breaks | None = None,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw the path, in a subplot for each covariate.

        Parameters
        ----------
        covariates : str or list of str, optional
            Which to draw. All by default.
        changepoints : float or dict, optional
            Where to break fitted straight lines: one t for all, or t by covariate.
        ax : Axes or sequence of Axes, optional
            One for each subplot.

        Returns
        -------
        Figure
        """
        return plots.process_figure(self._subplots(covariates, changepoints), self._scale, ax)

    def _name(self, covariate: str | int) -> str:
        names = list(self.path)
        if isinstance(covariate, int | np.integer) and 0 <= covariate < len(names):
            return names[covariate]
        return chosen_covariates([covariate], names)[0]

    def _subplots(
        self, covariates: Names | None, changepoints: Breaks | None
    ) -> list[plots.PathPlot]:
        names = chosen_covariates(covariates, list(self.path))
        if changepoints is None or isinstance(changepoints, Mapping):
            breaks = {self._name(name): at for name, at in (changepoints or {}).items()}
        else:
            breaks = dict.fromkeys(names, changepoints)
        return [
            plots.PathPlot(
                self.path[name],
                fitted_lines(self.path[name], self._scale, breaks[name]) if name in breaks else [],
            )
            for name in names
        ]


@dataclass(frozen=True, repr=False, eq=False)
class Bands:
    """A band for each covariate's path. A path leaves it exactly when its p-value is below alpha.

    Attributes
    ----------
    lower, center, upper : DataFrame
        Shaped as ``process.path``.
    table : Table
        For each covariate, the ``statistic`` (the path's greatest distance from the centre),
        its ``pvalue``, and whether the path goes ``outside``.
    process : ScoreProcess
        The process that the band surrounds.
    method : str
    alpha : float
    """

    lower: pd.DataFrame
    center: pd.DataFrame
    upper: pd.DataFrame
    table: Table
    process: ScoreProcess
    method: str
    alpha: float

    @classmethod
    def _of(cls, band: Band) -> "Bands":
        return cls(
            lower=band.center - band.width,
            center=band.center,
            upper=band.center + band.width,
            table=as_table(band.tests),
            process=ScoreProcess._of(band.process),
            method=band.method,
            alpha=band.alpha,
        )

    def __repr__(self) -> str:
        return self.table.as_text()

    def _repr_html_(self) -> str:
        return self.table.as_html()

    def plot(
        self,
        covariates: Names | None = None,
        changepoints: Breaks | None = None,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw each path in its band.

        Parameters
        ----------
        covariates, changepoints, ax
            As for `ScoreProcess.plot`.

        Returns
        -------
        Figure
        """
        subplots = []
        for subplot in self.process._subplots(covariates, changepoints):
            name = subplot.path.name
            limits = (self.lower[name], self.center[name], self.upper[name])
            label = f"{100 * (1 - self.alpha):g}% {self.method.replace('kol', 'Kol')} band"
            band = plots.Band(*limits, label, self.table["pvalue"][name])
            subplots.append(replace(subplot, band=band))
        return plots.process_figure(subplots, self.process._scale, ax)
