"""Curves that depend on several fits, and their standard errors.

A `Kernel` turns a subject's hazards, one from each fit, into probabilities of states. It also gives
their derivatives y in the logarithms of the hazard steps. From y, each fit gives its part of the
standard error as it does for a survival curve. The fits are independent under the model; with
clusters, each unit's influences on them are added first.

A large cohort's event times are pooled into windows that all the fits share.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from ..data.subjects import Subjects
from ..engine.arrays import Array, chunks, deviations, run_starts
from ..engine.threads import one_blas_thread
from ..fitting.fit import Fit
from ..formula.timescale import inclusive, passed
from ..inference.estimand import Estimand
from ..progress import progress_bar
from .influence import Influence, delta_method, products_of
from .survival_kernel import FEW_ESTIMATES, NUMBERS_AT_ONCE, WindowCurves, summed_gradient
from .windows import MOST_CUTS, Windows, pooled_edges, reach_of

# For each fit, the matrix that adds up its independent units into those that all the fits share.
SharedUnits = list[sparse.csr_array]


@dataclass(frozen=True)
class Target:
    """The probability of state number `state` at `time`, or the `area` under its curve by then."""

    state: int
    time: float
    area: bool = False


class SharedWindows:
    """Each fit's windows for subjects of the same strata, placed on one common grid.

    `opens` is the follow-up time at which each cell of the grid starts, and `cells` gives, for
    each fit, the cell of each of its windows.
    """

    def __init__(self, fits: list[Fit], subjects: list[Subjects], times: Array, pool: bool) -> None:
        slots, reaches = [], [reach_of(f, coded) for f, coded in zip(fits, subjects, strict=True)]
        for fit, coded in zip(fits, subjects, strict=True):
            ends = passed(fit.spec.scale, np.array([max(coded.start[0], -1), times.max()]))
            slots.append(np.arange(*fit.baseline.slots.locate(coded.stratum[:1], ends)))
        at = [
            f.spec.scale.times[f.baseline.slots.time[s]] for f, s in zip(fits, slots, strict=True)
        ]
        self.opens = every = np.unique(np.concatenate(at))
        if pool and len(every) > MOST_CUTS >= len(times):
            starts = [
                slot_times[pooled_edges(fit, chosen, reach, robust=False)[:-1]]
                for fit, chosen, reach, slot_times in zip(fits, slots, reaches, at, strict=True)
                if len(chosen)
            ]
            after = np.minimum(
                np.searchsorted(every, inclusive(times), side="right"), len(every) - 1
            )
            self.opens = np.unique(np.concatenate([*starts, every[after]]))
        self.pooled = len(self.opens) < len(every)
        slot_cells = [np.searchsorted(self.opens, t, side="right") - 1 for t in at]
        self.cells = [cells[run_starts(cells)] for cells in slot_cells]
        self.windows = [
            Windows(fit, chosen, np.append(np.flatnonzero(run_starts(cells)), len(cells)), reach)
            for fit, chosen, cells, reach in zip(fits, slots, slot_cells, reaches, strict=True)
        ]

        # Each fit's share of its hazard in a cell, at each time in that cell.
        shares = np.zeros((len(fits), len(every)))
        cell = np.searchsorted(self.opens, every, "right") - 1
        for row, slot_times, windows in zip(shares, at, self.windows, strict=True):
            row[np.searchsorted(every, slot_times)] = windows.share
        count = len(self.opens)
        self.centres = np.array([np.bincount(cell, row * every, count) for row in shares])
        earlier = np.cumsum(shares, axis=1) - shares
        earlier += shares / 2 - earlier[:, np.searchsorted(every, self.opens)][:, cell]
        # lead[k, c] is the chance that c's hazard comes before k's in a cell, less one half.
        self.lead = np.array(
            [[np.bincount(cell, row * (other - 0.5), count) for other in earlier] for row in shares]
        )
        # This is the chance that the first and last fits' come at one time, which `lead` halves.
        self.ties = np.bincount(cell, shares[0] * shares[-1], count)

    def hazards(self, subjects: list[Subjects]) -> tuple[list[WindowCurves], Array]:
        """Return the subjects' hazards in each fit's windows, and as fits by subjects by cells."""
        curves = [
            WindowCurves(w, coded, False) for w, coded in zip(self.windows, subjects, strict=True)
        ]
        hazards = np.zeros((len(subjects), len(subjects[0]), len(self.opens)))
        for of_fit, part, cells in zip(hazards, curves, self.cells, strict=True):
            of_fit[:, cells] = part.hazards
        return curves, hazards


class Curves(ABC):
    """Some subjects' `values`, as targets by subjects, for the targets with these `numbers`."""

    numbers: Array
    values: Array
    hazards: list[WindowCurves]  # From each fit.

    @abstractmethod
    def y(self, j: int) -> list[Array]:
        """Return y for the j-th of these targets and each fit, as subjects by leading windows."""

    @abstractmethod
    def summed_y(self, fit: int, columns: Array) -> Array:
        """Return `columns` times y, for the steps of one fit: targets by columns by windows."""


@dataclass(frozen=True)
class Kernel(ABC):
    """The rule by which the hazards of some `fits` give the `targets`."""

    fits: list[Fit]
    targets: list[Target]

    few_pairs: ClassVar[int] = 10_000_000  # Up to so many subjects times slots, sums are exact.

    @abstractmethod
    def curves(self, shared: SharedWindows, subjects: list[Subjects]) -> Iterator[Curves]:
        """Yield the subjects' curves, for one group of the targets after another."""

    def numbers_for_each_cell(self) -> int:
        """Return the relative memory that a subject's own errors need, to size the batches."""
        return 1

    def pools_for_errors(self, estimates: int, units: SharedUnits | None) -> bool:
        """Return whether so many standard errors cost as much as many subjects do."""
        count = max(estimates, 0 if units is None else units[0].shape[0])
        return (
            estimates > FEW_ESTIMATES and count * len(self.fits[0].baseline.step) > self.few_pairs
        )


def _batches(
    kernel: Kernel, subjects: list[Subjects], pool: bool = False, width: int = 1
) -> Iterator[tuple[SharedWindows, Iterator[tuple[Array, Curves]]]]:
    """Yield the windows of each combination of strata, with its subjects' curves in batches."""
    fits, times = kernel.fits, np.unique([target.time for target in kernel.targets])
    strata = pd.DataFrame({j: coded.stratum for j, coded in enumerate(subjects)})
    direct = any(fit.estimate.direct for fit in fits)
    work = sum(len(fit.baseline.step) for fit in fits)
    for rows in strata.groupby(list(strata)).indices.values():
        members = subjects[0].subject[rows]
        group = [coded.take(members) for coded in subjects]
        large = pool or len(members) * work > kernel.few_pairs
        shared = SharedWindows(fits, group, times, large and not direct)

        def parts(members: Array, shared: SharedWindows) -> Iterator[tuple[Array, Curves]]:
            pieces = list(chunks(len(members), width * len(shared.opens), NUMBERS_AT_ONCE))
            for part in progress_bar("Curves", pieces) if len(pieces) > 100 else pieces:
                for curves in kernel.curves(shared, [s.take(members[part]) for s in subjects]):
                    yield members[part], curves

        yield shared, parts(members, shared)


@one_blas_thread()
def values_of_each(kernel: Kernel, subjects: list[Subjects]) -> Array:
    """Return the values as subjects by targets, without standard errors."""
    values = np.zeros((len(subjects[0]), len(kernel.targets)))
    for _, batches in _batches(kernel, subjects):
        for batch, curves in batches:
            values[np.ix_(batch, curves.numbers)] = curves.values.T
    return values


@one_blas_thread()
def estimate_each(kernel: Kernel, subjects: list[Subjects], units: SharedUnits | None) -> Estimand:
    """Estimate each subject's targets. The standard errors are robust if `units` are given."""
    values, se = np.zeros((2, len(subjects[0]), len(kernel.targets)))
    pool, width = kernel.pools_for_errors(values.size, units), kernel.numbers_for_each_cell()
    for shared, batches in _batches(kernel, subjects, pool, width):
        few = units is None or values.size <= FEW_ESTIMATES
        products = None if units is None or few else _products(shared, units)
        for batch, curves in batches:
            values[np.ix_(batch, curves.numbers)] = curves.values.T
            size = len(shared.windows) * len(batch) * len(shared.opens)
            for part in chunks(len(curves.numbers), size, 5 * NUMBERS_AT_ONCE):
                ys = [curves.y(j) for j in range(part.start, part.stop)]
                pairs = [
                    _stacked(hazards, [y[fit] for y in ys])
                    for fit, hazards in enumerate(curves.hazards)
                ]
                if products is None:
                    part_se = _standard_errors(shared.windows, pairs, units)
                else:
                    part_se = deviations(np.hstack([a for pair in pairs for a in pair]), products)
                se[np.ix_(batch, curves.numbers[part])] = part_se.reshape(len(ys), -1).T
    return Estimand(values, se)


def _stacked(curves: WindowCurves, ys: list[Array]) -> tuple[Array, Array]:
    """Return y, padded to all the windows, and g, with a row for each target and subject."""
    padded = np.zeros((len(ys), *curves.hazards.shape))
    for room, y in zip(padded, ys, strict=True):
        room[:, : y.shape[1]] = y
    return np.concatenate(padded), np.concatenate([curves.gradient(y) for y in ys])


def _products(shared: SharedWindows, units: SharedUnits) -> Array:
    """Return the joint robust covariance of each fit's log window hazards and coefficients."""
    tables, priors = [], []
    for windows, adding in zip(shared.windows, units, strict=True):
        tables += [adding @ Influence(windows.fit).table(windows), adding @ windows.fit.dfbeta]
        priors += [np.zeros((len(windows),) * 2), windows.fit.prior_covariance.dense()]
    return products_of(tables) + block_diag(*priors)


def _standard_errors(
    each: list[Windows], pairs: list[tuple[Array, Array]], units: SharedUnits | None
) -> Array:
    """Return the standard errors that follow from each fit's y and g."""
    if units is None:
        variances = [
            y**2 @ windows.relative_variance + windows.fit.covariance.standard_errors(g) ** 2
            for windows, (y, g) in zip(each, pairs, strict=True)
        ]
        return np.sqrt(np.sum(variances, axis=0))
    derivatives = [(g, w.by_log_step(y)) for w, (y, g) in zip(each, pairs, strict=True)]
    return _summed_over_fits([windows.fit for windows in each], derivatives, units).se


@one_blas_thread()
def estimate_mixture(
    kernel: Kernel, subjects: list[Subjects], weights: Array, units: SharedUnits | None
) -> tuple[Array, Estimand]:
    """Return the values as targets by subjects, and the estimand of their weighted sum."""
    fits, targets = kernel.fits, kernel.targets
    values = np.zeros((len(targets), len(weights)))
    derivatives = [
        (
            np.zeros((len(targets), len(fit.design))),
            np.zeros((len(targets), len(fit.baseline.step))),
        )
        for fit in fits
    ]
    for shared, batches in _batches(kernel, subjects):
        # For each fit, target and window, the weighted sums of y and of y z.
        sums = [
            np.zeros((len(targets), 1 + fit.design.n_covariates, len(windows)))
            for fit, windows in zip(fits, shared.windows, strict=True)
        ]
        for batch, curves in batches:
            values[np.ix_(curves.numbers, batch)] = curves.values
            for fit, hazards in enumerate(curves.hazards):
                columns = weights[batch] * np.vstack([np.ones(len(batch)), hazards.z.T])
                sums[fit][curves.numbers] += curves.summed_y(fit, columns)
        for (gradient, by_log_step), windows, of_fit in zip(
            derivatives, shared.windows, sums, strict=True
        ):
            windows.by_log_step(of_fit[:, 0], add_to=by_log_step)
            gradient += summed_gradient(windows, of_fit)
    return values, replace(_summed_over_fits(fits, derivatives, units), value=values @ weights)


def _summed_over_fits(
    fits: list[Fit], derivatives: list[tuple[Array, Array]], units: SharedUnits | None
) -> Estimand:
    """Add up the fits' parts of the sampling error. The value is left at zero."""
    parts = []
    for j, (fit, (gradient, by_log_step)) in enumerate(zip(fits, derivatives, strict=True)):
        part = delta_method(fit, units is not None, np.zeros(len(gradient)), gradient, by_log_step)
        if units is not None and part.influence is not None:
            part = replace(part, influence=units[j] @ part.influence)
        parts.append(part)
    return sum(parts[1:], parts[0])
