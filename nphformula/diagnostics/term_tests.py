"""Goodness-of-fit tests of each whole term's shape in time, and a global test of all terms.

With D(t) the running sum of the fitted model's residuals and I their total variance, u = I^-1 D
estimates how far the integral of beta(t) has strayed from the fit's. A term's distance is

    sqrt(u' [I^-1]^-1 u),   with u and I^-1 cut down to that term's covariates,

and the global one takes them all. Neither changes with units, nor with the coding of a factor or
the basis of a spline. The statistic is the greatest distance on a grid of t, and its
distribution is simulated on the same grid, as for the calibrated band. Every failure is used,
whether or not it is informative.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arguments import Seed
from ..data.specification import Specification
from ..data.term_names import covariate_terms
from ..engine.arrays import Array, Index, scaled_inverse
from ..engine.standardise import inverse_root
from ..engine.threads import one_blas_thread
from ..errors import generator, recorded_warnings
from ..fitting.fit import Fit
from ..formula.timescale import as_rank
from ..frames import titled
from .process import Process
from .residual_sums import ResidualSum, even_cuts

GLOBAL = "GLOBAL"
MOST_POINTS, FEWEST_POINTS = 100, 8
MOST_UNITS = 4000  # With more clusters, the distribution of the multipliers hardly matters.
MOST_NUMBERS = 1200  # In one simulated path. Many covariates get fewer points.


@dataclass(frozen=True)
class TermTests:
    """Each term's distance at each t, the `limits` that it should stay within, and the tests."""

    distances: pd.DataFrame
    limits: pd.Series
    table: pd.DataFrame


@one_blas_thread()
def calibrated_tests(fit: Fit, alpha: float, seed: Seed, simulations: int, bins: int) -> TermTests:
    data, size = fit.data, len(fit.spec.coding.names)
    cuts = even_cuts(data.by_time(data.risk_sets.slot_weights), min(_points(size), bins))
    # Drawn for uncorrelated covariates of unit variance, the paths too are free of units.
    z = (data.z - data.mean) / data.deviations
    whitening = inverse_root(((z.T * data.weights) @ z / data.weights.sum())[None])[0]

    def unweighted(slots: Index) -> Array:
        count = len(data.risk_sets.slot_weights[slots])
        return np.broadcast_to(np.eye(size), (count, size, size))

    with recorded_warnings(silent=True):  # The bands have already given these warnings.
        residuals = ResidualSum(fit, unweighted, whitening / data.deviations, cuts)
    if fit.has_dependent_rows and fit.units.number.max() < MOST_UNITS:
        draws = residuals.by_multipliers(simulations, seed)
    else:
        draws = next(residuals.simulate([list(range(size))], simulations, seed)).paths
    to_effects = whitening @ scaled_inverse(residuals.information().sum(axis=0))
    paths = np.concatenate([residuals.observed()[None, cuts - 1], draws]) @ to_effects.T
    t = as_rank(fit.spec.scale).t[cuts - 1]
    note = "A small p-value says that the fitted shape of that term does not fit."
    return _tests(fit.spec, t, paths, to_effects @ whitening, alpha, "Calibrated", note)


def kolmogorov_tests(process: Process, alpha: float, seed: Seed, simulations: int) -> TermTests:
    """Test the path's distance from its chord against a Brownian bridge, as in the paper."""
    path, root = process.path.to_numpy(), process.to_path * np.sqrt(process.k)
    rows = even_cuts(np.diff(process.share), _points(len(root)))
    shares = process.share[rows]
    steps = generator(seed).standard_normal((simulations, len(rows), len(root)))
    motions = np.cumsum(steps * np.sqrt(np.diff(shares, prepend=0))[:, None], axis=1) @ root
    paths = np.concatenate([path[None, rows], motions])
    paths -= shares[:, None] * paths[:, -1:]
    note = (
        "These tests hold only if beta0 is near the truth. Those of the calibrated band always do."
    )
    return _tests(
        process.model.spec,
        process.path.index[rows],
        paths,
        root.T @ root,
        alpha,
        "Kolmogorov",
        note,
    )


def _points(covariates: int) -> int:
    return int(np.clip(MOST_NUMBERS // covariates, FEWEST_POINTS, MOST_POINTS))


def _tests(
    spec: Specification,
    t: Array | pd.Index,
    paths: Array,
    variance: Array,
    alpha: float,
    kind: str,
    note: str,
) -> TermTests:
    """Test each term. `paths` has the observed path, then the simulated ones: t by covariates."""
    terms = [*covariate_terms(spec).items(), (GLOBAL, list(range(len(variance))))]
    pvalues = np.arange(1, len(paths) + 1) / len(paths)
    distances, limits, rows = [], [], []
    for _, columns in terms:
        part = paths[:, :, columns].reshape(-1, len(columns))
        squares = np.einsum(
            "ij,ij->i", part @ scaled_inverse(variance[np.ix_(columns, columns)]), part
        )
        lengths = np.sqrt(np.maximum(squares, 0)).reshape(len(paths), -1)
        # A saturated model leaves only rounding, which must not count as a misfit.
        statistic, maxima = lengths[0].max(), np.sort(lengths[1:].max(axis=1)) + 1e-6
        pvalue = pvalues[(statistic <= maxima).sum()]
        distances.append(np.append(0, lengths[0]))
        limits.append(maxima[-(pvalues < alpha).sum()])
        rows.append((statistic, pvalue, pvalue < alpha))
    names = pd.Index([name for name, _ in terms], name="term")
    table = pd.DataFrame(rows, names, ["statistic", "pvalue", "outside"])
    return TermTests(
        distances=pd.DataFrame(np.transpose(distances), pd.Index(np.append(0, t), name="t"), names),
        limits=pd.Series(limits, names),
        table=titled(table, f"{kind} tests of whole terms, at level {alpha:g}", [note]),
    )
