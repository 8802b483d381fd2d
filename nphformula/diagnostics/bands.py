"""Confidence bands around the score process.

Let D be the cumulative sum of the fitted model's residuals, standardised in the same way as the
process. The calibrated band is centred on the process minus D. Its half-width is the 1 - alpha
quantile of the largest |D| in paths simulated under the fitted model. The p-value is the proportion
of simulated paths whose largest |D| exceeds the observed one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from ..arguments import Beta, Seed
from ..data.cox_model import CoxModel
from ..engine.arrays import Array
from ..engine.threads import one_blas_thread
from ..errors import MOST_DRAWS, NPHError, check_count, check_fraction, check_option, warn
from ..fitting.fit import Fit
from ..frames import titled
from .process import Process
from .residual_sums import ResidualSum, even_cuts
from .term_tests import TermTests, calibrated_tests, kolmogorov_tests

METHODS = ("calibrated", "kolmogorov")
SIMULATIONS = 3999  # With the observed path they make 4,000, so that 5% is a whole number of them.
BINS = 400  # Enough for the correction below to be under 4% of a band's width.
# Siegmund's correction: the maximum of a Brownian path exceeds its maximum on a grid by about this
# many standard deviations of one step.
OVERSHOOT = 0.5826

_NOTES = {
    "calibrated": "A small p-value says that the fitted shape of that effect does not fit.",
    "kolmogorov": "A small p-value is evidence against a constant effect. This band rejects far "
    "too often when beta0 is not near the truth; the calibrated band does not.",
}


@dataclass(frozen=True)
class ProcessBands:
    """A band around each covariate's score `process`, with the `tests` that the bands imply.

    Each band is `center` plus or minus `width`. `by_term` returns a joint test for each term.
    """

    process: Process
    center: pd.DataFrame
    width: Array
    tests: pd.DataFrame
    method: str
    alpha: float
    by_term: Callable[[], TermTests]  # Computed only if it is asked for.


@one_blas_thread()
def make_bands(
    model: CoxModel,
    fit: Fit | None,
    alpha: float,
    method: str,
    beta0: Beta | str,
    seed: Seed = 0,
    simulations: int = SIMULATIONS,
) -> ProcessBands:
    """Return calibrated or Kolmogorov bands around the score process at `beta0`."""
    alpha, method = check_fraction("alpha", alpha), check_option("method", method, METHODS)
    if method == "calibrated" and fit is None:
        raise NPHError("The calibrated band tests a fitted model: call model.fit().bands().")
    process = Process(model, beta0, fit)
    if method == "kolmogorov" or fit is None:
        distance, width, pvalue = _kolmogorov(process, alpha)
        by_term = partial(_kolmogorov_by_term, process, alpha, seed, simulations)
    else:
        simulations = simulations_for(alpha, simulations)
        distance, width, pvalue = _calibrated(process, fit, alpha, seed, simulations)
        by_term = partial(calibrated_tests, fit, alpha, seed, simulations, simulation_bins(fit))
    path = process.path
    center = path - distance
    columns = {
        "statistic": np.abs(distance).max(axis=0),
        "pvalue": pvalue,
        "outside": pvalue < alpha,
    }
    tests = pd.DataFrame(columns, pd.Index(path.columns, name="covariate"))
    title = f"{method.capitalize()} bands at level {alpha:g}"
    notes, lost = [_NOTES[method]], 1 - process.k / model.spec.description.failure_weight
    if lost > 0.05:
        notes.append(f"The paths leave out {lost:.0%} of the failures, which are not informative.")
    tests = titled(tests, title, notes)
    return ProcessBands(
        process=process,
        center=center,
        width=width,
        tests=tests,
        method=method,
        alpha=alpha,
        by_term=by_term,
    )


def simulations_for(alpha: float, asked: int) -> int:
    """Return the number of simulations `asked` for, raised so that ten lie beyond the quantile."""
    if alpha < 1e-4:
        raise NPHError(f"A simulated band needs an alpha of at least 0.0001, not {alpha:g}.")
    return max(check_count("simulations", asked, most=MOST_DRAWS), int(np.ceil(10 / alpha)))


def _kolmogorov(process: Process, alpha: float) -> tuple[Array, Array, Array]:
    """Return the path's distance from the band's centre, the half-widths and the p-values."""
    process.model.spec.refuse_random(
        "There is no Kolmogorov band",
        "The calibrated band allows for the estimation of the effects.",
    )
    if process.dependent:
        warn("The Kolmogorov band ignores clusters and sampling weights. Use the calibrated one.")
    path = process.path.to_numpy()
    distance = path - np.outer(process.share, path[-1])
    norms = np.linalg.norm(process.to_path, axis=0) * np.sqrt(process.k)
    pvalue = stats.kstwobign.sf(np.abs(distance).max(axis=0) / norms)
    return distance, stats.kstwobign.isf(alpha) * norms, pvalue


def _kolmogorov_by_term(process: Process, alpha: float, seed: Seed, simulations: int) -> TermTests:
    return kolmogorov_tests(process, alpha, seed, simulations_for(alpha, simulations))


def _calibrated(
    process: Process, fit: Fit, alpha: float, seed: Seed, simulations: int
) -> tuple[Array, Array, Array]:
    """Return the path's distance from the band's centre, the half-widths and the p-values."""
    if not fit.estimate.converged:
        warn("The fit did not converge, so the bands around it cannot be trusted.")
    cuts = even_cuts(process.counts, simulation_bins(fit))
    residuals = ResidualSum(fit, process.roots.__getitem__, process.to_path, cuts)
    distance = process.on_path(residuals.observed())
    # The observed path is seen at every failure time, and a simulated one only between bins.
    pooled = np.diff(np.searchsorted(process.kept, cuts), prepend=0)
    overshoot = OVERSHOOT * (1 - 1 / np.sqrt(pooled))
    groups = [[j] for j in range(distance.shape[1])]
    maxima = []
    for draws in residuals.simulate(groups, simulations, seed):
        paths = np.abs(draws.paths[:, :, 0])
        paths += (overshoot * draws.step_deviation[:, 0]).astype(paths.dtype)
        # A saturated model leaves only rounding, which must not count as a misfit.
        maxima.append(np.sort(paths.max(axis=1)) + 1e-6 * np.linalg.norm(draws.step_deviation))
    exceeding = (np.abs(distance).max(axis=0) <= np.array(maxima).T).sum(axis=0)
    pvalues = np.arange(1, simulations + 2) / (simulations + 1)
    return distance, np.array(maxima)[:, -(pvalues < alpha).sum()], pvalues[exceeding]


def simulation_bins(fit: Fit) -> int:
    """Return the number of bins of failure times on which to simulate paths.

    The work grows as bins times covariates, or with clusters or a frailty as bins times rows, so
    large fits get fewer.
    """
    if not fit.has_dependent_rows and not fit.spec.random:
        large = fit.spec.description.failures > 10 * BINS
        return int(np.clip(5000 // fit.design.n_covariates, 100, BINS)) if large else BINS
    return int(np.clip(2_000_000 // fit.spec.description.rows, 30, 100))
