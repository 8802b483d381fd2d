"""Survival and restricted means under a frailty, for a fitted group or for a new one.

A subject of a fitted group has that group's estimated effect in its cumulative hazard H, and the
survival exp(-H). For a new group, survival is averaged over the frailty:

    S = (1 + theta H)^(-1 / theta)      for the gamma,
    S = the mean of exp(-H exp(b))      for a Gaussian b, by Gauss-Hermite quadrature.

With several terms, a subject may be in a fitted group of some and a new group of others.

The derivatives y and g are those of `survival_kernel`, with this S. There are two more. The one in
the variances is taken from S. The one in the effects is

    sum over w of y[w] (the subject's row of Z - the risk set's mean of Z in window w),

which has the form of g. `Frailties.variance_of` combines them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..data.subjects import Subjects
from ..engine.arrays import Array, chunks, matvec, run_starts
from ..engine.level_information import dense
from ..engine.threads import one_blas_thread
from ..errors import NPHError
from ..fitting.fit import Fit
from ..inference.estimand import Estimand
from .survival_kernel import (
    NUMBERS_AT_ONCE,
    WindowCurves,
    hazards_by,
    running_products,
    summed_gradient,
)
from .windows import Windows, in_windows

FEWEST_NODES, NODES_PER_VARIANCE, MOST_NODES = 16, 24, 300  # For an error of about 1e-6.
LARGEST_HAZARD = 1e100


@dataclass(frozen=True)
class Membership:
    """Each subject's `levels` and the multipliers of their effects, as subjects by terms.

    `fitted` has the multipliers for fitted groups, and `new` their squares for new groups. Each is
    0 where the other applies.
    """

    fit: Fit
    levels: Array
    fitted: Array
    new: Array

    @classmethod
    def of(cls, fit: Fit, subjects: Subjects) -> "Membership":
        assert subjects.groups is not None and subjects.slopes is not None
        opens = run_starts(subjects.subject)
        both = np.hstack([subjects.groups, subjects.slopes])
        if (both != np.roll(both, 1, axis=0))[~opens].any():
            raise NPHError(
                "A history must keep one group, and one value of a random slope's column."
            )
        levels, known = fit.frailties.locate(subjects.groups[opens])
        slopes = subjects.slopes[opens]
        membership = cls(fit, levels, slopes * known, slopes**2 * ~known)
        if (subjects.passed(fit.spec.scale)[0][opens] * membership.variance).any():
            raise NPHError(
                "Survival to a landmark changes the distribution of a new group's frailty, so such "
                "a curve must start at 0. Divide it by its value at the landmark, or name a fitted "
                "group."
            )
        return membership

    @cached_property
    def variance(self) -> Array:
        """The variance of the frailty over which each subject's curve is averaged."""
        return self.new @ self.fit.frailties.variances

    def survival(self, hazard: Array) -> Array:
        """Return S, dS/dH and dS/dvariance, each as subjects by times like the `hazard`."""
        hazard = np.minimum(hazard, LARGEST_HAZARD)
        survival, mixed = np.exp(-hazard), self.variance > 0
        out = np.array([survival, -survival, 0 * survival])
        if mixed.any():
            average = _gamma if self.fit.spec.random[0].distribution == "gamma" else _gaussian
            out[:, mixed] = average(hazard[mixed], self.variance[mixed, None])
        return out


def _gamma(hazard: Array, variance: Array) -> Array:
    x = variance * hazard
    survival = np.exp(-np.log1p(x) / variance)
    return survival * np.array([1 + 0 * x, -1 / (1 + x), (np.log1p(x) - x / (1 + x)) / variance**2])


def _gaussian(hazard: Array, variance: Array) -> Array:
    """The derivative in the variance is half the mean of the second derivative in b."""
    count = min(FEWEST_NODES + int(NODES_PER_VARIANCE * variance.max()), MOST_NODES)
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    out, weights = np.zeros((3, *hazard.shape)), weights / weights.sum()
    for node, weight in zip(nodes[weights > 1e-12], weights[weights > 1e-12], strict=True):
        frailty = np.exp(np.minimum(node * np.sqrt(variance), 100))
        x = hazard * frailty
        survival = weight * np.exp(-x)
        out += [survival, -frailty * survival, (x - 1) * x * survival / 2]
    out[0, hazard == 0] = 1  # The weights add up to 1 only within rounding.
    out[0] = np.minimum(out[0], 1)
    return out


def _with_effects(fit: Fit, subjects: Subjects) -> Subjects:
    offset = subjects.offset + fit.frailties.offset(subjects.groups, subjects.slopes)
    return replace(subjects, offset=offset)


def cumulative_hazards(fit: Fit, subjects: Subjects, times: Array) -> Array:
    """Return minus the logarithm of survival, as `hazards_by` does for a fit with no frailty."""
    if not fit.spec.random:
        return hazards_by(fit, subjects, times)
    membership = Membership.of(fit, subjects)
    hazards, mixed = hazards_by(fit, _with_effects(fit, subjects), times), membership.variance > 0
    with np.errstate(divide="ignore"):
        hazards[mixed] = 0.0 - np.log(membership.survival(hazards)[0, mixed])
    return hazards


@dataclass(frozen=True)
class _Derivatives:
    """Some `values`, as subjects by the times at `positions`, with their derivatives.

    A value's y is its `factor` times the rows' `y`, in the windows up to its time's entry in
    `ends`.
    """

    positions: Array
    values: Array
    by_variance: Array
    factor: Array
    y: Array
    ends: Array


def _derivatives(
    curves: WindowCurves, membership: Membership, times: Array, area: bool
) -> Iterator[_Derivatives]:
    windows, order = curves.windows, np.argsort(times)
    ends = windows.before(times)
    if not area:
        values, slope, by_variance = membership.survival(curves.cumulative[:, ends[order]])
        yield _Derivatives(order, values, by_variance, slope, curves.hazards, ends[order])
        return
    # An area is the time since the origin, less what is lost in each window. In a pooled window H
    # rises, and S is averaged over two values that have the mean and variance of that rise.
    hazards, inside = curves.by_subject(curves.hazards), curves.inside
    middle = curves.cumulative[:, :-1] + curves.by_subject(curves.averages)
    if windows.pooled:
        spread = hazards * np.sqrt(windows.accrual[1])
        means = sum(membership.survival(np.maximum(middle + s, 0)) for s in (spread, -spread)) / 2
    else:
        means = membership.survival(middle)
    survival, slope, by_variance = means * inside
    for j, (time, end) in enumerate(zip(times, ends, strict=True)):
        widths = np.minimum(windows.width, time - windows.start) * (np.arange(len(windows)) < end)
        values = np.maximum(time - curves.subjects.origin, 0) - (inside - survival) @ widths
        later = np.cumsum((slope * widths)[:, ::-1], axis=1)[:, ::-1]
        if windows.pooled:
            later -= slope * widths * (1 - windows.accrual[0])
        columns = (values[:, None], (by_variance @ widths)[:, None], np.ones((len(values), 1)))
        yield _Derivatives(
            np.array([j]), *columns, curves.hazards * curves.by_row(later), ends[[j]]
        )


def _curves(
    windows: Windows, subjects: Subjects, members: Array, with_areas: bool
) -> Iterator[tuple[Array, WindowCurves, Membership]]:
    for part in chunks(len(members), len(windows), NUMBERS_AT_ONCE):
        batch = subjects.take(members[part])
        yield (
            members[part],
            WindowCurves(windows, batch, with_areas),
            Membership.of(windows.fit, batch),
        )


@one_blas_thread()
def frailty_mixture(
    fit: Fit, subjects: Subjects, weights: Array, times: Array, areas: list[bool]
) -> tuple[Array, Estimand]:
    """Return each subject's survival or its area, and the estimand `weights` times those.

    The estimates are laid out as by `survival_mixture`.
    """
    frailties, subjects, count = (
        fit.frailties,
        _with_effects(fit, subjects),
        len(areas) * len(times),
    )
    values, gradient = np.zeros((count, len(subjects))), np.zeros((count, len(fit.design)))
    by_log_step, by_level = (
        np.zeros((count, len(fit.baseline.step))),
        np.zeros((len(frailties.term), count)),
    )
    by_variance = np.zeros((count, len(frailties.variances)))
    for members, windows in in_windows(fit, subjects, times, False):
        sums = np.zeros((count, 1 + fit.design.n_covariates, len(windows)))
        for batch, curves, membership in _curves(windows, subjects, members, any(areas)):
            for number, area in enumerate(areas):
                for part in _derivatives(curves, membership, times, area):
                    rows, factor = (
                        number * len(times) + part.positions,
                        part.factor.T * weights[batch],
                    )
                    passed = np.arange(len(windows)) < part.ends[:, None]
                    values[np.ix_(rows, batch)] = part.values.T
                    for j, column in enumerate([1, *curves.z.T]):
                        sums[rows, j] += (factor * column) @ part.y * passed
                    by_variance[rows] += (part.by_variance.T * weights[batch]) @ membership.new
                    if membership.fitted.any():
                        totals = factor * (passed @ part.y.T)
                        z = frailties.matrix(membership.levels, membership.fitted)
                        by_level[:, rows] += z.T @ totals.T
        windows.by_log_step(sums[:, 0], add_to=by_log_step)
        gradient += summed_gradient(windows, sums)
    by_level -= frailties.levels.loadings @ (frailties.levels.shares.T @ by_log_step.T)
    variance = frailties.variance_of(fit.covariance, gradient, by_level, by_variance)
    variance += by_log_step**2 @ fit.baseline.relative_variance
    return values, Estimand(values @ weights, np.sqrt(variance))


@one_blas_thread()
def frailty_curves(fit: Fit, subjects: Subjects, times: Array, area: bool) -> Estimand:
    """Estimate each subject's survival or its area, as subjects by times."""
    subjects = _with_effects(fit, subjects)
    values, variance = np.zeros((2, len(subjects), len(times)))
    for members, windows in in_windows(fit, subjects, times, False):
        variances = _FrailtyVariances(windows)
        for batch, curves, membership in _curves(windows, subjects, members, area):
            for part in _derivatives(curves, membership, times, area):
                cells = np.ix_(batch, part.positions)
                values[cells], variance[cells] = part.values, variances.of(curves, membership, part)
    return Estimand(values, np.sqrt(np.maximum(variance, 0)))


class _FrailtyVariances:
    """The variances of many subjects' estimates, with no table of subjects by levels.

    The derivative in the effects is a Z - G v, where a is the sum of y, G holds the loadings of
    `LevelInformation`, and v is y times each window's shares. So its products with H^-1 need only
    H^-1 G, and H^-1 at the subject's levels.
    """

    def __init__(self, windows: Windows) -> None:
        self._fit, frailties = windows.fit, windows.fit.frailties
        entries = windows.share, (windows.slot_window, windows.slots)
        pooling = sparse.csr_array(entries, (len(windows), len(self._fit.baseline.step)))
        shares = pooling @ frailties.levels.shares
        used, design = np.unique(shares.indices), self._fit.design
        loadings = dense(frailties.levels.loadings[:, used])
        self._solved = frailties.levels.solve(loadings)
        self._gram, self._responses = loadings.T @ self._solved, loadings.T @ frailties.responses
        functions = windows.functions[:, design.function]
        means = functions * windows.risk_set_mean[:, design.covariate]
        self._table = np.hstack(
            [np.ones((len(windows), 1)), functions, means, dense(shares[:, used])]
        )
        self._steps = windows.relative_variance

    def of(self, curves: WindowCurves, membership: Membership, estimates: _Derivatives) -> Array:
        frailties, design, y = self._fit.frailties, self._fit.design, estimates.y
        levels, z = membership.levels, membership.fitted
        within = (z * matvec(frailties.levels.inverse_within_rows(levels), z)).sum(axis=1)[:, None]
        rows = frailties.matrix(levels, z)
        solved, responses = (rows @ self._solved)[:, None], (rows @ frailties.responses)[:, None]
        steps = np.cumsum(np.pad(curves.by_subject(y) ** 2 * self._steps, ((0, 0), (1, 0))), axis=1)
        out = estimates.factor**2 * steps[:, estimates.ends]
        size, numbers = len(design), len(y) * self._table.shape[1]
        for part, sums in running_products(y, self._table.__getitem__, estimates.ends, numbers):
            functions, means = sums[..., 1 : 1 + size], sums[..., 1 + size : 1 + 2 * size]
            gradient = functions * curves.z[:, None, design.covariate] - means
            a, gradient, v = (
                curves.by_subject(values) * estimates.factor[:, part, None]
                for values in (sums[..., :1], gradient, sums[..., 1 + 2 * size :])
            )
            out[:, part] += a[..., 0] ** 2 * within + (v * (v @ self._gram - 2 * a * solved)).sum(
                axis=2
            )
            by_variance = estimates.by_variance[:, part, None] * membership.new[:, None]
            through = a * responses - v @ self._responses
            out[:, part] += frailties.variance_beyond_levels(
                self._fit.covariance, gradient, through, by_variance
            )
        return out
