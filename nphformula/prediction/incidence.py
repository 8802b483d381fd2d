"""Cumulative incidence from cause-specific fits, and the time lost to a cause.

With A[c, u] a subject's hazard of cause c at failure time u, and A[u] its sum over the causes,

    rise[k, u] = S(u-) A[k, u] share[u],    share = (1 - exp(-A)) / A,    S = exp(-(A so far)),

so that the incidences and S add up to 1. A value is the sum over u of weight[u] rise[k, u], where
the weight is 1 for the incidence by a time, and the time left until then for the time lost. Its
derivative in the logarithm of cause c's step at u is

    y[c, u] = A[c, u] (weight[u] S(u-) (share[u] if c is k, else 0, plus A[k, u] share'[u])
                       - the part of the value that comes after u).

From y, each fit gives its part of the error as it does for a survival curve. The fits are
independent under the model; with clusters, each unit's influences on them are added first.

A large cohort's times are pooled into windows that all causes share. The formula takes causes
within one window as simultaneous, and is corrected to first order for which tends to come first.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ..engine.arrays import Array, chunks, deviations, run_starts
from ..engine.threads import one_blas_thread
from ..fitting.fit import Fit
from ..formula.timescale import inclusive, passed
from ..progress import progress_bar
from .functionals import FEW_ESTIMATES, NUMBERS_AT_ONCE, Curves, Uncertainty, uncertainty
from .influence import Influence, products_of
from .subjects import Subjects
from .windows import MOST_CUTS, Windows, pooled_edges, reach_of

FEW_PAIRS = 10_000_000  # Subjects times failure times times targets, summed exactly in a moment.


@dataclass(frozen=True)
class Target:
    """The incidence of cause number `cause` by `time`, or the time `lost` to it by then."""

    cause: int
    time: float
    lost: bool = False


class SharedWindows:
    """Each cause's windows, for subjects who share their strata, and one grid for them all.

    `opens` is the follow-up time at which each cell of the grid starts, and `cells` gives, for
    each cause, the cell of each of its windows.
    """

    def __init__(self, fits: list[Fit], subjects: list[Subjects], times: Array, pool: bool) -> None:
        slots, reaches = [], [reach_of(f, own) for f, own in zip(fits, subjects, strict=True)]
        for fit, own in zip(fits, subjects, strict=True):
            ends = passed(fit.spec.scale, np.array([max(own.start[0], -1), times.max()]))
            slots.append(np.arange(*fit.baseline.slots.locate(own.stratum[:1], ends)))
        at = [
            f.spec.scale.times[f.baseline.slots.time[s]] for f, s in zip(fits, slots, strict=True)
        ]
        self.opens = every = np.unique(np.concatenate(at))
        if pool and len(every) > MOST_CUTS >= len(times):
            starts = [
                own[pooled_edges(fit, chosen, reach, robust=False)[:-1]]
                for fit, chosen, reach, own in zip(fits, slots, reaches, at, strict=True)
                if len(chosen)
            ]
            after = np.minimum(
                np.searchsorted(every, inclusive(times), side="right"), len(every) - 1
            )
            self.opens = np.unique(np.concatenate([*starts, every[after]]))
        self.pooled = len(self.opens) < len(every)
        slot_cells = [np.searchsorted(self.opens, own, side="right") - 1 for own in at]
        self.cells = [own[run_starts(own)] for own in slot_cells]
        self.windows = [
            Windows(fit, chosen, np.append(np.flatnonzero(run_starts(own)), len(own)), reach)
            for fit, chosen, own, reach in zip(fits, slots, slot_cells, reaches, strict=True)
        ]

        # Each cause's share of its hazard in a cell, at each time in that cell.
        shares, cell = (
            np.zeros((len(fits), len(every))),
            np.searchsorted(self.opens, every, "right") - 1,
        )
        for row, its_times, windows in zip(shares, at, self.windows, strict=True):
            row[np.searchsorted(every, its_times)] = windows.share
        count = len(self.opens)
        self.centres = np.array([np.bincount(cell, row * every, count) for row in shares])
        earlier = np.cumsum(shares, axis=1) - shares
        earlier += shares / 2 - earlier[:, np.searchsorted(every, self.opens)][:, cell]
        # lead[k, c] is the chance that c's hazard comes before k's in a cell, less one half.
        self.lead = np.array(
            [[np.bincount(cell, own * (other - 0.5), count) for other in earlier] for own in shares]
        )


class Incidences:
    """Some subjects' incidence curves. `hazards` is causes by subjects by cells."""

    def __init__(self, shared: SharedWindows, subjects: list[Subjects]) -> None:
        self._shared = shared
        self.curves = [
            Curves(w, own, False) for w, own in zip(shared.windows, subjects, strict=True)
        ]
        self.hazards = np.zeros((len(subjects), len(subjects[0]), len(shared.opens)))
        for hazards, curves, cells in zip(self.hazards, self.curves, shared.cells, strict=True):
            hazards[:, cells] = curves.hazards
        self._total = np.maximum(self.hazards.sum(axis=0), 1e-300)
        self._before = np.ones_like(self._total)
        np.exp(-np.cumsum(self._total[:, :-1], axis=1), out=self._before[:, 1:])
        self._share = -np.expm1(-self._total) / self._total

    def _weighted_rises(self, target: Target) -> tuple[Array, Array]:
        shared, own = self._shared, target.cause
        end = np.searchsorted(shared.opens, inclusive(target.time), side="right")
        weights = target.time - shared.centres[own, :end] if target.lost else np.ones(end)
        rises = self._before[:, :end] * self.hazards[own, :, :end] * self._share[:, :end] * weights
        if shared.pooled:
            rises *= np.exp(
                -np.einsum(
                    "cw,ciw->iw", shared.lead[own, :, :end], np.minimum(self.hazards[:, :, :end], 3)
                )
            )
        return weights, rises

    def value(self, target: Target) -> Array:
        return self._weighted_rises(target)[1].sum(axis=1)

    def derivatives(self, target: Target) -> tuple[Array, list[Array]]:
        """Give each subject's value, and for each cause y, subjects by its windows so far."""
        weights, rises = self._weighted_rises(target)
        end = len(weights)
        total, share, before = (a[:, :end] for a in (self._total, self._share, self._before))
        # For a small hazard the derivative of the share cancels, so its series is used.
        slope = np.where(total < 1e-4, total / 3 - 0.5, (np.exp(-total) - share) / total)
        later = np.cumsum(rises[:, ::-1], axis=1)[:, ::-1] - rises
        common = weights * before * self.hazards[target.cause, :, :end] * slope - later
        ys = []
        for cause, cells in enumerate(self._shared.cells):
            y = self.hazards[cause, :, :end] * common + (rises if cause == target.cause else 0)
            ys.append(y[:, cells[cells < end]])
        return rises.sum(axis=1), ys


def _batches(
    fits: list[Fit], subjects: list[Subjects], targets: list[Target], pool: bool = False
) -> Iterator[tuple[SharedWindows, Iterator[tuple[Array, Incidences]]]]:
    """Group the subjects by their strata, and go through each group a few at a time."""
    times = np.unique([target.time for target in targets])
    strata = pd.DataFrame({j: own.stratum for j, own in enumerate(subjects)})
    work = len(targets) * sum(len(fit.baseline.step) for fit in fits)
    for rows in strata.groupby(list(strata)).indices.values():
        members = subjects[0].subject[rows]
        group = [own.take(members) for own in subjects]
        shared = SharedWindows(fits, group, times, pool or len(members) * work > FEW_PAIRS)

        def parts(members: Array, shared: SharedWindows) -> Iterator[tuple[Array, Incidences]]:
            pieces = list(chunks(len(members), len(shared.opens), NUMBERS_AT_ONCE))
            for part in progress_bar("Curves", pieces) if len(pieces) > 100 else pieces:
                yield members[part], Incidences(shared, [s.take(members[part]) for s in subjects])

        yield shared, parts(members, shared)


def complete_in_all(subjects: list[Subjects]) -> list[Subjects]:
    """Keep the rows of the subjects, one each, that no cause's model finds incomplete."""
    counts = np.bincount(
        np.concatenate([own.subject for own in subjects]), minlength=len(subjects[0])
    )
    kept = np.flatnonzero(counts == len(subjects))
    return [replace(own.take(kept), labels=own.labels, subject=kept) for own in subjects]


@one_blas_thread()
def values_of(fits: list[Fit], subjects: list[Subjects], targets: list[Target]) -> Array:
    """Give each subject's values, subjects by targets, with no errors."""
    values = np.zeros((len(subjects[0]), len(targets)))
    for _, batches in _batches(fits, subjects, targets):
        for batch, incidences in batches:
            values[batch] = np.column_stack([incidences.value(target) for target in targets])
    return values


@one_blas_thread()
def each_subject(
    fits: list[Fit], subjects: list[Subjects], targets: list[Target], units: list[Array] | None
) -> tuple[Array, Array]:
    """Give each subject's values and their errors, which are robust if there are `units`."""
    values, variances = np.zeros((2, len(subjects[0]), len(targets)))
    few = values.size <= FEW_ESTIMATES
    large = units is not None and not few and len(units[0]) * len(fits[0].baseline.step) > FEW_PAIRS
    for shared, batches in _batches(fits, subjects, targets, pool=large):
        products = None if units is None or few else _products(shared, units)
        for batch, incidences in batches:
            for j, target in enumerate(targets):
                values[batch, j], ys = incidences.derivatives(target)
                pairs = [(y, c.gradient(y)) for y, c in zip(ys, incidences.curves, strict=True)]
                if products is None:
                    variances[batch, j] = _uncertainty(shared.windows, pairs, units).error ** 2
                    continue
                columns = [
                    part
                    for (y, gradient), windows in zip(pairs, shared.windows, strict=True)
                    for part in (np.pad(y, ((0, 0), (0, len(windows) - y.shape[1]))), gradient)
                ]
                variances[batch, j] = deviations(np.hstack(columns), products) ** 2
    return values, np.sqrt(variances)


def _products(shared: SharedWindows, units: list[Array]) -> Array:
    """Give the robust covariance of every cause's windows and coefficients, in turn."""
    tables, priors = [], []
    for windows, own in zip(shared.windows, units, strict=True):
        tables += [Influence(windows.fit).table(windows)[own], windows.fit.dfbeta[own]]
        priors += [np.zeros((len(windows),) * 2), windows.fit.estimate.prior_covariance]
    return products_of(tables) + block_diag(*priors)


def _uncertainty(
    causes: list[Windows], pairs: list[tuple[Array, Array]], units: list[Array] | None
) -> Uncertainty:
    """Turn each cause's y and g into errors."""
    if units is None:
        variance = sum(
            y**2 @ windows.relative_variance[: y.shape[1]]
            + deviations(gradient, windows.fit.estimate.covariance) ** 2
            for windows, (y, gradient) in zip(causes, pairs, strict=True)
        )
        return Uncertainty(np.asarray(variance), np.zeros((0, len(pairs[0][0]))))
    derivatives = [(g, w.by_log_step(y)) for w, (y, g) in zip(causes, pairs, strict=True)]
    return _joined([windows.fit for windows in causes], derivatives, units)


def _joined(
    fits: list[Fit], derivatives: list[tuple[Array, Array]], units: list[Array] | None
) -> Uncertainty:
    parts = [
        uncertainty(f, units is not None, *own) for f, own in zip(fits, derivatives, strict=True)
    ]
    influences = [
        p.influence if units is None else p.influence[units[j]] for j, p in enumerate(parts)
    ]
    return Uncertainty(
        np.sum([part.variance for part in parts], axis=0), np.sum(influences, axis=0)
    )


@one_blas_thread()
def mixture(
    fits: list[Fit],
    subjects: list[Subjects],
    weights: Array,
    targets: list[Target],
    units: list[Array] | None,
) -> tuple[Array, Uncertainty]:
    """Give the values, targets by subjects, and the uncertainty of `weights` times those."""
    values = np.zeros((len(targets), len(weights)))
    derivatives = [
        (
            np.zeros((len(targets), len(fit.design))),
            np.zeros((len(targets), len(fit.baseline.step))),
        )
        for fit in fits
    ]
    for shared, batches in _batches(fits, subjects, targets):
        sums = [np.zeros((len(targets), len(windows))) for windows in shared.windows]
        for batch, incidences in batches:
            for j, target in enumerate(targets):
                values[j, batch], ys = incidences.derivatives(target)
                for c, (y, curves) in enumerate(zip(ys, incidences.curves, strict=True)):
                    sums[c][j, : y.shape[1]] += weights[batch] @ y
                    derivatives[c][0][j] += weights[batch] @ curves.gradient(y)
        for (_, by_log_step), windows, own in zip(derivatives, shared.windows, sums, strict=True):
            by_log_step += windows.by_log_step(own)
    return values, _joined(fits, derivatives, units)
