"""The standardized score process."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import integrate, stats

from ..data.timescale import TimeScale, as_rank, as_times, inclusive
from ..engine.arrays import Array, chunks, matvec
from ..engine.standardise import SMALLEST_EIGENVALUE, Standardiser, inverse_root
from ..errors import NPHError, listing, unknown, warn
from ..fitting.fit import Fit
from ..fitting.problem import Problem
from ..reporting import plots
from ..reporting.tables import Table, table
from .proposed import moments_at

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AREA_CORRELATION = np.sqrt(3) / 2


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

    def __repr__(self) -> str:
        return f"<ScoreProcess of {', '.join(self.path)}: {self.k:,g} informative failures>"

    def __call__(self, t: Any) -> Any:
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
        at = as_times(t, "t")
        if (at > inclusive(1)).any():
            raise NPHError(f"The process runs from t = 0 to 1, a share of the failures; got {t}.")
        columns = {name: np.interp(at, self.path.index, self.path[name]) for name in self.path}
        values = pd.DataFrame(columns, index=pd.Index(at, name="t"))
        return values if np.ndim(t) else values.iloc[0]

    def slope_ratio(self, covariate: str | int, at: Any) -> Any:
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
        slopes = np.array([np.diff(y)[0] / np.diff(t)[0] for t, y in self._lines(covariate, at)])
        if not slopes[0]:
            raise NPHError(f"The path of {covariate} is flat before {at}, so it has no ratio.")
        return slopes[1:] / slopes[0] if np.ndim(at) else float(slopes[1] / slopes[0])

    def test(self) -> Table:
        """Test beta(t) = beta0 by the process's distance from the origin and by its area.

        The distance is best against a constant departure, and the area against an early one.
        The third test takes the larger of the two, and allows for that choice. Heavy ties make
        all three conservative.

        Returns
        -------
        Table
            Rows ``distance``, ``area`` and ``maximum``, with ``statistic``, ``df`` and
            ``pvalue``. The statistic is a z for one covariate, and else a sum of squares.
        """
        if self._caveat:
            warn(f"These p-values do not hold {self._caveat}.")
        raw, df = self.raw.to_numpy(), self.raw.shape[1]
        z = np.array([raw[-1], np.sqrt(3) * integrate.trapezoid(raw, self._share, axis=0)])
        squares = (z**2).sum(axis=1)
        statistic = [*z[:, 0], np.abs(z).max()] if df == 1 else [*squares, squares.max()]
        pvalue = [*stats.chi2.sf(squares, df), _larger_of_two_pvalue(squares.max(), df)]
        columns = {"statistic": statistic, "df": df, "pvalue": pvalue}
        index = pd.Index(["distance", "area", "maximum"], name="test")
        return table(pd.DataFrame(columns, index), "Tests of beta(t) = beta0")

    def plot(self, covariates: Any = None, changepoints: Any = None, ax: Any = None) -> "Figure":
        """Draw the path, in a panel for each covariate.

        Parameters
        ----------
        covariates : str or list of str, optional
            Which to draw. All by default.
        changepoints : float or dict, optional
            Where to break fitted straight lines: one t for all, or t by covariate.
        ax : Axes or sequence of Axes, optional
            One for each panel.

        Returns
        -------
        Figure
        """
        return plots.process_figure(self._panels(covariates, changepoints), self._scale, ax)

    def _name(self, covariate: str | int) -> str:
        names = list(self.path)
        if isinstance(covariate, int | np.integer) and 0 <= covariate < len(names):
            return names[covariate]
        return chosen_covariates([covariate], names)[0]

    def _lines(self, covariate: str | int, at: Any) -> list[tuple[Array, Array]]:
        """Give the two ends of the least-squares line in each interval."""
        t, path = self.path.index.to_numpy(), self.path[self._name(covariate)].to_numpy()
        shares = as_times(at, "The changepoint")
        if (shares > 1).any():
            raise NPHError(
                "The process is drawn against the share of failures, on any time scale. If "
                f"{shares.max():g} is a follow-up time, its share is "
                f"{self._scale.to_t(shares.max())[0]:.4g}."
            )
        cuts = np.searchsorted(t, inclusive(shares), side="right")
        if (np.diff([0, *cuts, len(t)]) < 2).any():
            raise NPHError(
                f"Changepoints must be in order, with two points of the path on each side; "
                f"got {at}, and the path runs from t = 0 to {t[-1]:.4g}."
            )
        pieces = zip(np.split(t, cuts), np.split(path, cuts), strict=True)
        return [(x[[0, -1]], np.polynomial.Polynomial.fit(x, y, 1)(x[[0, -1]])) for x, y in pieces]

    def _panels(self, covariates: Any, changepoints: Any) -> list[plots.PathPanel]:
        names = chosen_covariates(covariates, list(self.path))
        if changepoints is None or isinstance(changepoints, dict):
            breaks = {self._name(name): at for name, at in (changepoints or {}).items()}
        else:
            breaks = dict.fromkeys(names, changepoints)
        return [
            plots.PathPanel(
                self.path[name], self._lines(name, breaks[name]) if name in breaks else []
            )
            for name in names
        ]


def chosen_covariates(wanted: Any, names: list[str]) -> list[str]:
    chosen = names if wanted is None else list(wanted) if np.ndim(wanted) else [wanted]
    for name in chosen:
        if name not in names:
            raise unknown("covariate", name, names)
    return chosen


def _larger_of_two_pvalue(square: float, df: int) -> float:
    """Given the first sum of squares, the second is a noncentral chi-squared."""
    rest = 1 - AREA_CORRELATION**2

    def second_exceeds(root: float) -> float:
        centre = (AREA_CORRELATION * root) ** 2 / rest
        return stats.chi.pdf(root, df) * stats.ncx2.sf(square / rest, df, centre)

    first = stats.chi2.sf(square, df)
    if first < 1e-100:
        return float(2 * first)
    second = integrate.quad(second_exceeds, 0, np.sqrt(square), epsabs=1e-8 * first)[0]
    return float(min(first + second, 1))


class Standardised:
    """The process at beta0, with the matrices that bands need to standardise in the same way."""

    def __init__(self, problem: Problem, beta0: Any, fit: Fit | None) -> None:
        study, names = problem.study, problem.spec.coding.names
        cohort, moments = study.cohort, moments_at(problem, beta0, fit)
        null = moments is study.null
        standardiser = study.null_standardiser if null else Standardiser(moments, study.deviations)
        _check_information(standardiser, cohort.slot_weights, names)
        self.roots, self.counts = standardiser.roots, study.by_time(standardiser.counts)
        self.kept, k = np.flatnonzero(self.counts), float(self.counts.sum())
        sigma_root = inverse_root(standardiser.sigma[None])[0]
        self.to_path = (sigma_root if len(names) > 1 else np.eye(1)) / np.sqrt(k)

        residuals = cohort.failure_z - cohort.by_failure(moments.mean)
        steps = cohort.by_slot(residuals * cohort.failure_weights[:, None])
        for part in chunks(len(steps), len(names) ** 2):
            steps[part] = matvec(self.roots[part], steps[part])
        total = self.on_path(np.cumsum(study.by_time(steps), axis=0))

        scale = as_rank(problem.spec.scale)
        index = pd.Index(self.on_path(scale.t), name="t")
        self.dependent = fit.estimate.robust if fit else study.sample.needs_robust
        caveat = "with clusters or sampling weights" if self.dependent else None
        self.process = ScoreProcess(
            path=pd.DataFrame(total @ self.to_path, index, names),
            raw=pd.DataFrame(total / np.sqrt(k), index, names),
            times=pd.Series(self.on_path(scale.times), index, name="time"),
            k=int(k) if k.is_integer() else k,
            sigma=pd.DataFrame(standardiser.sigma, names, names),
            cumulative_effect=pd.DataFrame(total @ sigma_root / k, index, names),
            _share=self.on_path(np.cumsum(self.counts) / k),
            _scale=scale,
            _caveat="at a beta0 fitted to the same rows" if isinstance(beta0, str) else caveat,
        )

    def on_path(self, by_time: Array) -> Array:
        """Keep the informative failure times, after a row of zeros for t = 0."""
        return np.concatenate([np.zeros_like(by_time[:1]), by_time[self.kept]])


def _check_information(standardiser: Standardiser, weights: Array, names: list[str]) -> None:
    lost = 1 - standardiser.counts.sum() / weights.sum()
    if lost < 0.2:
        return
    slots = np.flatnonzero(~standardiser.informative)
    slots = slots[:: max(len(slots) // 2000, 1)]
    variances = np.diagonal(standardiser.covariance[slots], axis1=1, axis2=2)
    flat = variances <= SMALLEST_EIGENVALUE * standardiser.scale**2
    share = np.average(flat, axis=0, weights=weights[slots])
    culprits = [name for name, own in zip(names, share, strict=True) if own > share.max() / 2]
    cause = f"{listing(culprits)} does not vary"
    if share.max() < 0.3:
        cause = f"the covariates {listing(names)} are collinear"
    if not standardiser.informative.any():
        raise NPHError(
            f"No failure is informative, so there is no score process: in the risk sets {cause}. "
            "A risk set needs more rows than there are covariates. Leave a covariate out."
        )
    # A lone covariate hides nothing of any other, and a few failures at the end are always lost.
    others = len(names) > 1
    if lost > 0.5 or (others and (~standardiser.informative).sum() > 2 * len(names)):
        warn(
            f"The score process leaves out {lost:.0%} of the failures, in whose risk sets {cause}."
            + " Draw it without that covariate to see the others whole." * others
        )
