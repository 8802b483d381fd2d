"""Confidence bands round the score process."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from ..engine.arrays import Array
from ..engine.threads import one_blas_thread
from ..errors import NPHError, check_count, check_fraction, check_option, warn
from ..fitting.fit import Fit
from ..fitting.problem import Problem
from ..reporting import plots
from ..reporting.tables import Table, table
from .null import ResidualSum, even_cuts
from .process import ScoreProcess, Standardised

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS = ("calibrated", "kolmogorov")
SIMULATIONS = 3999
BINS = 400
OVERSHOOT = 0.5826  # Siegmund's: how far a Brownian path outruns its values on a grid, per step.

_NOTES = {
    "calibrated": "A small p-value says that the fitted shape of that effect does not fit.",
    "kolmogorov": "A small p-value speaks against a constant effect. This band rejects far too "
    "often when beta0 is not near the truth; the calibrated band does not.",
}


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

    def __repr__(self) -> str:
        return self.table.as_text()

    def _repr_html_(self) -> str:
        return self.table.as_html()

    def plot(self, covariates: Any = None, changepoints: Any = None, ax: Any = None) -> "Figure":
        """Draw each path in its band.

        Parameters
        ----------
        covariates, changepoints, ax
            As for `ScoreProcess.plot`.

        Returns
        -------
        Figure
        """
        panels = []
        for panel in self.process._panels(covariates, changepoints):
            name = panel.path.name
            limits = (self.lower[name], self.center[name], self.upper[name])
            label = f"{100 * (1 - self.alpha):g}% {self.method.replace('kol', 'Kol')} band"
            band = plots.Band(*limits, label, self.table["pvalue"][name])
            panels.append(replace(panel, band=band))
        return plots.process_figure(panels, self.process._scale, ax)


@one_blas_thread()
def make_bands(
    problem: Problem,
    fit: Fit | None,
    alpha: float,
    method: str,
    beta0: Any,
    seed: Any = 0,
    simulations: int = SIMULATIONS,
) -> Bands:
    alpha, method = check_fraction("alpha", alpha), check_option("method", method, METHODS)
    if method == "calibrated" and fit is None:
        raise NPHError("The calibrated band judges a fitted model: call model.fit().bands().")
    standardised = Standardised(problem, beta0, fit)
    if method == "kolmogorov" or fit is None:
        distance, width, pvalue = _kolmogorov(standardised, alpha)
    else:
        simulations = simulations_for(alpha, simulations)
        distance, width, pvalue = _calibrated(standardised, fit, alpha, seed, simulations)
    path = standardised.process.path
    center = path - distance
    columns = {
        "statistic": np.abs(distance).max(axis=0),
        "pvalue": pvalue,
        "outside": pvalue < alpha,
    }
    tests = pd.DataFrame(columns, pd.Index(path.columns, name="covariate"))
    title = f"{method.capitalize()} bands at level {alpha:g}"
    notes, lost = [_NOTES[method]], 1 - standardised.process.k / problem.spec.census.failure_weight
    if lost > 0.05:
        notes.append(f"The paths leave out {lost:.0%} of the failures, which are not informative.")
    summary = table(tests, title, notes)
    return Bands(
        center - width, center, center + width, summary, standardised.process, method, alpha
    )


def simulations_for(alpha: float, asked: int) -> int:
    """Make sure that some ten draws lie beyond the quantile."""
    if alpha < 1e-4:
        raise NPHError(f"A simulated band needs an alpha of at least 0.0001, not {alpha:g}.")
    return max(check_count("simulations", asked), int(np.ceil(10 / alpha)))


def _kolmogorov(standardised: Standardised, alpha: float) -> tuple[Array, Array, Array]:
    if standardised.dependent:
        warn("The Kolmogorov band ignores clusters and sampling weights. Use the calibrated one.")
    process = standardised.process
    path = process.path.to_numpy()
    distance = path - np.outer(process._share, path[-1])
    norms = np.linalg.norm(standardised.to_path, axis=0) * np.sqrt(process.k)
    pvalue = stats.kstwobign.sf(np.abs(distance).max(axis=0) / norms)
    return distance, stats.kstwobign.isf(alpha) * norms, pvalue


def _calibrated(
    standardised: Standardised, fit: Fit, alpha: float, seed: Any, simulations: int
) -> tuple[Array, Array, Array]:
    if not fit.estimate.converged:
        warn("The fit did not converge, so the bands round it cannot be trusted.")
    cuts = even_cuts(standardised.counts, simulation_bins(fit))
    residuals = ResidualSum(fit, standardised.roots.__getitem__, standardised.to_path, cuts)
    distance = standardised.on_path(residuals.observed())
    # The observed path is seen at every failure time, and a simulated one only between bins.
    pooled = np.diff(np.searchsorted(standardised.kept, cuts), prepend=0)
    overshoot = OVERSHOOT * (1 - 1 / np.sqrt(pooled))
    groups = [[j] for j in range(distance.shape[1])]
    maxima = []
    for draws in residuals.simulate(groups, simulations, seed):
        paths = np.abs(draws.paths[:, :, 0])
        paths += overshoot * draws.step_deviation[:, 0]
        # A saturated model leaves only rounding, which must not count as a misfit.
        maxima.append(np.sort(paths.max(axis=1)) + 1e-6 * np.linalg.norm(draws.step_deviation))
    exceeding = (np.abs(distance).max(axis=0) <= np.array(maxima).T).sum(axis=0)
    pvalues = np.arange(1, simulations + 2) / (simulations + 1)
    return distance, np.array(maxima)[:, -(pvalues < alpha).sum()], pvalues[exceeding]


def simulation_bins(fit: Fit) -> int:
    """With clusters the work is rows times bins, so large cohorts get fewer."""
    if not fit.estimate.robust:
        return BINS
    return int(np.clip(2_000_000 // fit.spec.census.rows, 30, 100))
