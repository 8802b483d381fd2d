"""The standardized score process.

At each failure, r is the failing row's z minus the risk set's mean, and V is the risk set's
covariance, both at beta0. A failure is *informative* if V is positive definite. With k the weighted
count of the informative failures and Sigma their mean V,

    U*(t) = k^(-1/2) * the sum up to t of weight * V^(-1/2) r.

The path is Sigma^(-1/2) U*, or U* itself for one covariate.
"""

import numpy as np
import pandas as pd

from ..arguments import Beta, Times
from ..data.cox_model import CoxModel
from ..engine.arrays import Array, chunks, matvec
from ..engine.standardise import SMALLEST_EIGENVALUE, Standardiser, inverse_root
from ..errors import NPHError, listing, warn
from ..fitting.fit import Fit
from ..formula.timescale import TimeScale, as_rank, as_times, inclusive
from .given_effects import data_given_groups, moments_at


class Process:
    """The score process at `beta0`, with the matrices that standardise it and its bands.

    `path`, `raw`, `times`, `k`, `sigma` and `cumulative_effect` are as in `ScoreProcess`. `share`
    is the cumulative proportion of the informative failures at each row of the path. `caveat` names
    the reason, if any, why the process's tests are not valid. `roots` has V^(-1/2) for each slot,
    and `to_path` is the matrix that converts a sum of V^(-1/2) r to the path.
    """

    def __init__(self, model: CoxModel, beta0: Beta | str, fit: Fit | None) -> None:
        model.spec.require_covariates("score process")
        self.model, data, names = model, data_given_groups(model, fit), model.spec.coding.names
        risk_sets, moments = data.risk_sets, moments_at(model, beta0, fit)
        null = moments is data.null
        standardiser = data.null_standardiser if null else Standardiser(moments, data.deviations)
        _check_information(standardiser, risk_sets.slot_weights, names)
        self.roots, self.counts = standardiser.roots, data.by_time(standardiser.counts)
        self.kept, k = np.flatnonzero(self.counts), float(self.counts.sum())
        sigma_root = inverse_root(standardiser.sigma[None])[0]
        self.to_path = (sigma_root if len(names) > 1 else np.eye(1)) / np.sqrt(k)

        residuals = risk_sets.failure_z - risk_sets.by_failure(moments.mean)
        steps = risk_sets.by_slot(residuals * risk_sets.failure_weights[:, None])
        for part in chunks(len(steps), len(names) ** 2):
            steps[part] = matvec(self.roots[part], steps[part])
        total = self.on_path(np.cumsum(data.by_time(steps), axis=0))

        scale = as_rank(model.spec.scale)
        index = pd.Index(self.on_path(scale.t), name="t")
        self.dependent = fit.has_dependent_rows if fit else data.needs_robust
        caveat = "with clusters or sampling weights" if self.dependent else None
        caveat = "with groups' effects fitted to the same rows" if model.spec.random else caveat
        self.path = pd.DataFrame(total @ self.to_path, index, names)
        self.raw = pd.DataFrame(total / np.sqrt(k), index, names)
        self.times = pd.Series(self.on_path(scale.times), index, name="time")
        self.k = int(k) if k.is_integer() else k
        self.sigma = pd.DataFrame(standardiser.sigma, names, names)
        self.cumulative_effect = pd.DataFrame(total @ sigma_root / k, index, names)
        self.share, self.scale = self.on_path(np.cumsum(self.counts) / k), scale
        self.caveat = "at a beta0 fitted to the same rows" if isinstance(beta0, str) else caveat

    def on_path(self, by_time: Array) -> Array:
        """Return a row of zeros for t = 0, then the rows of `by_time` at informative times."""
        return np.concatenate([np.zeros_like(by_time[:1]), by_time[self.kept]])


def interpolated(path: pd.DataFrame, t: Times) -> pd.DataFrame:
    """Return the path at these values of `t`, by linear interpolation."""
    at = as_times(t, "t")
    if (at > inclusive(1)).any():
        raise NPHError(f"The process runs from t = 0 to 1, a share of the failures; got {t!r}.")
    columns = {name: np.interp(at, path.index, path[name]) for name in path}
    return pd.DataFrame(columns, index=pd.Index(at, name="t"))


def fitted_lines(path: pd.Series, scale: TimeScale, at: Times) -> list[tuple[Array, Array]]:
    """Return the least-squares line through the path in each interval between the changepoints.

    Each line is a pair of arrays: the values of t at its two ends, and its heights there.
    """
    t, shares = path.index.to_numpy(), as_times(at, "The changepoint")
    if (shares > 1).any():
        raise NPHError(
            "The process is drawn against the share of events, on any time scale. If "
            f"{shares.max():g} is a follow-up time, its share is {scale.to_t(shares.max())[0]:.4g}."
        )
    cuts = np.searchsorted(t, inclusive(shares), side="right")
    if (np.diff([0, *cuts, len(t)]) < 2).any():
        raise NPHError(
            f"Changepoints must be in order, with two points of the path on each side; "
            f"got {at!r}, and the path runs from t = 0 to {t[-1]:.4g}."
        )
    pieces = zip(np.split(t, cuts), np.split(path.to_numpy(), cuts), strict=True)
    return [(x[[0, -1]], np.polynomial.Polynomial.fit(x, y, 1)(x[[0, -1]])) for x, y in pieces]


def slope_ratios(path: pd.Series, scale: TimeScale, at: Times) -> Array:
    """Return the path's slope after each changepoint, divided by its slope before the first."""
    slopes = np.array([np.diff(y)[0] / np.diff(t)[0] for t, y in fitted_lines(path, scale, at)])
    if not slopes[0]:
        raise NPHError(f"The path of {path.name} is flat before {at!r}, so it has no ratio.")
    return slopes[1:] / slopes[0]


def _check_information(standardiser: Standardiser, weights: Array, names: list[str]) -> None:
    """Warn if many failures are not informative, or raise an error if none is, naming the cause."""
    lost = 1 - standardiser.counts.sum() / weights.sum()
    if lost < 0.2:
        return
    slots = np.flatnonzero(~standardiser.informative)
    slots = slots[:: max(len(slots) // 2000, 1)]
    variances = np.diagonal(standardiser.covariance[slots], axis1=1, axis2=2)
    flat = variances <= SMALLEST_EIGENVALUE * standardiser.scale**2
    share = np.average(flat, axis=0, weights=weights[slots])
    culprits = [
        name for name, flat_share in zip(names, share, strict=True) if flat_share > share.max() / 2
    ]
    cause = f"{listing(culprits)} does not vary"
    if share.max() < 0.3:
        cause = f"the covariates {listing(names)} are collinear"
    if not standardiser.informative.any():
        raise NPHError(
            f"No failure is informative, so there is no score process: in the risk sets {cause}. "
            "A risk set needs more rows than there are covariates. Leave a covariate out."
        )
    # A single covariate costs no other its failures, and a few at the end are always left out.
    others = len(names) > 1
    if lost > 0.5 or (others and (~standardiser.informative).sum() > 2 * len(names)):
        warn(
            f"The score process leaves out {lost:.0%} of the failures, in whose risk sets {cause}."
            + " Draw it without that covariate to see the others' paths in full." * others
        )
