"""Cumulative incidence from cause-specific fits, and the time lost to a cause.

With A[c, u] a subject's hazard of cause c at failure time u, and A[u] its sum over the causes,

    rise[k, u] = S(u-) A[k, u] share[u],    share = (1 - exp(-A)) / A,    S = exp(-(A so far)),

so that the incidences and S add up to 1. The incidence of k by time T is the sum of its rises up to
T, and the time lost to k by then is the sum of (T - u) rise[k, u]. For any such sum V of weight[u]
rise[k, u], the derivative in the logarithm of cause c's step at u is

    y[c, u] = weight[u] direct[c, u] + A[c, u] (V so far, up to and including u) - A[c, u] V,
    direct[c, u] = A[c, u] S(u-) A[k, u] share'[u],  plus rise[k, u] if c is k.

Only the last term depends on T for the weights 1 and u, so those two serve every time at once.

From y, each fit gives its part of the standard error as it does for a survival curve. The fits are
independent under the model; with clusters, each unit's influences on them are added first.

A large cohort's times are pooled into windows that all causes share. The formula takes causes
within one window as simultaneous, and is corrected to first order for which tends to come first.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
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

FEW_PAIRS = 10_000_000  # Up to this many pairs of a subject and an event time, sums are exact.


@dataclass(frozen=True)
class IncidenceTarget:
    """The incidence of cause number `cause` by `time`, or the time `lost` to it by then."""

    cause: int
    time: float
    lost: bool = False


class SharedWindows:
    """Each cause's windows for subjects of the same strata, placed on one common grid.

    `opens` is the follow-up time at which each cell of the grid starts, and `cells` gives, for
    each cause, the cell of each of its windows.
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

        # Each cause's share of its hazard in a cell, at each time in that cell.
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


class Incidences:
    """Some subjects' incidence curves. `hazards` is causes by subjects by cells."""

    def __init__(self, shared: SharedWindows, subjects: list[Subjects]) -> None:
        self.shared = shared
        self.curves = [
            WindowCurves(w, coded, False) for w, coded in zip(shared.windows, subjects, strict=True)
        ]
        self.hazards = np.zeros((len(subjects), len(subjects[0]), len(shared.opens)))
        for hazards, curves, cells in zip(self.hazards, self.curves, shared.cells, strict=True):
            hazards[:, cells] = curves.hazards
        self._total = np.maximum(self.hazards.sum(axis=0), 1e-300)
        self._before = np.ones_like(self._total)
        np.exp(-np.cumsum(self._total[:, :-1], axis=1), out=self._before[:, 1:])
        self._share = -np.expm1(-self._total) / self._total

    def rises(self, cause: int) -> Array:
        rises = self._before * self.hazards[cause] * self._share
        if self.shared.pooled:
            capped = np.minimum(self.hazards, 3)  # Beyond 3, survival is negligible.
            rises *= np.exp(-np.einsum("cw,ciw->iw", self.shared.lead[cause], capped))
        return rises

    def through_total(self, cause: int) -> Array:
        """Return S(u-) A[k, u] share'[u]."""
        total = self._total
        # For a small hazard the derivative of the share cancels, so its series is used.
        slope = np.where(total < 1e-4, total / 3 - 0.5, (1 - self._share) / total - self._share)
        return self._before * self.hazards[cause] * slope


class OneCause:
    """The targets that concern one `cause`: some subjects' `values`, and the terms of their y.

    Each target is a combination, given by its row of `mix`, of the sums with weights 1 and u.
    `ends` counts the windows up to each target's time, for every cause.
    """

    def __init__(self, incidences: Incidences, cause: int, targets: list[IncidenceTarget]) -> None:
        self._incidences, self._cause, shared = incidences, cause, incidences.shared
        self.numbers = np.flatnonzero([target.cause == cause for target in targets])
        times, lost = np.array([(targets[j].time, targets[j].lost) for j in self.numbers]).T
        self._weights = np.array([np.ones(len(shared.opens)), shared.centres[cause]])
        self._weights = self._weights[: 1 + int(lost.any()), None]
        self.mix = np.column_stack([np.where(lost, times, 1), -lost])[:, : len(self._weights)]
        self._rises = incidences.rises(cause)
        self._so_far = np.cumsum(self._weights * self._rises, axis=2)
        cells = np.searchsorted(shared.opens, inclusive(times), side="right")
        self.ends = [np.searchsorted(cause_cells, cells) for cause_cells in shared.cells]
        self.values = np.zeros((len(times), len(self._rises)))
        begun = cells > 0
        sums = self._so_far[:, :, cells[begun] - 1]
        self.values[begun] = np.maximum(np.einsum("jm,mij->ji", self.mix[begun], sums), 0)

    @cached_property
    def terms(self) -> list[Array]:
        """For every cause, y less its last term, as weights by subjects by that cause's windows."""
        incidences, terms = self._incidences, []
        common = self._weights * incidences.through_total(self._cause) + self._so_far
        for cause, cells in enumerate(incidences.shared.cells):
            term = common[:, :, cells] * incidences.curves[cause].hazards
            if cause == self._cause:
                term += self._weights[:, :, cells] * self._rises[:, cells]
            terms.append(term)
        return terms

    def y(self, j: int) -> list[Array]:
        """Return target j's y for every cause, as subjects by the windows so far."""
        return [
            np.einsum("m,miw->iw", self.mix[j], terms[:, :, : ends[j]])
            - curves.hazards[:, : ends[j]] * self.values[j, :, None]
            for terms, curves, ends in zip(
                self.terms, self._incidences.curves, self.ends, strict=True
            )
        ]

    def summed_y(self, cause: int, columns: Array) -> Array:
        """Return `columns` times y, for the steps of `cause`: targets by columns by windows."""
        hazards = self._incidences.curves[cause].hazards
        sums = np.einsum("jm,mcw->jcw", self.mix, columns @ self.terms[cause])
        weighted = (self.values[:, None] * columns).reshape(-1, len(hazards))
        sums -= (weighted @ hazards).reshape(sums.shape)
        return sums * (np.arange(hazards.shape[1]) < self.ends[cause][:, None, None])


def _by_cause(incidences: Incidences, targets: list[IncidenceTarget]) -> Iterator[OneCause]:
    for cause in sorted({target.cause for target in targets}):
        yield OneCause(incidences, cause, targets)


def _batches(
    fits: list[Fit], subjects: list[Subjects], targets: list[IncidenceTarget], pool: bool = False
) -> Iterator[tuple[SharedWindows, Iterator[tuple[Array, Incidences]]]]:
    """Yield the windows of each combination of strata, with its subjects' curves in batches."""
    times = np.unique([target.time for target in targets])
    strata = pd.DataFrame({j: coded.stratum for j, coded in enumerate(subjects)})
    direct = any(fit.estimate.direct for fit in fits)
    work = sum(len(fit.baseline.step) for fit in fits)
    for rows in strata.groupby(list(strata)).indices.values():
        members = subjects[0].subject[rows]
        group = [coded.take(members) for coded in subjects]
        large = pool or len(members) * work > FEW_PAIRS
        shared = SharedWindows(fits, group, times, large and not direct)

        def parts(members: Array, shared: SharedWindows) -> Iterator[tuple[Array, Incidences]]:
            pieces = list(chunks(len(members), len(shared.opens), NUMBERS_AT_ONCE))
            for part in progress_bar("Curves", pieces) if len(pieces) > 100 else pieces:
                yield members[part], Incidences(shared, [s.take(members[part]) for s in subjects])

        yield shared, parts(members, shared)


@one_blas_thread()
def incidence_values(
    fits: list[Fit], subjects: list[Subjects], targets: list[IncidenceTarget]
) -> Array:
    """Return the values as subjects by targets, without standard errors."""
    values = np.zeros((len(subjects[0]), len(targets)))
    for _, batches in _batches(fits, subjects, targets):
        for batch, incidences in batches:
            for of_cause in _by_cause(incidences, targets):
                values[np.ix_(batch, of_cause.numbers)] = of_cause.values.T
    return values


@one_blas_thread()
def incidence_of_each(
    fits: list[Fit],
    subjects: list[Subjects],
    targets: list[IncidenceTarget],
    units: list[Array] | None,
) -> tuple[Array, Array]:
    """Return each subject's values and standard errors, which are robust if `units` are given."""
    values, se = np.zeros((2, len(subjects[0]), len(targets)))
    few = values.size <= FEW_ESTIMATES
    # Many targets, or a table of units by windows, cost as much as many subjects do.
    count = max(values.size, 0 if units is None or few else len(units[0]))
    large = not few and count * len(fits[0].baseline.step) > FEW_PAIRS
    for shared, batches in _batches(fits, subjects, targets, pool=large):
        products = None if units is None or few else _products(shared, units)
        for batch, incidences in batches:
            for of_cause in _by_cause(incidences, targets):
                values[np.ix_(batch, of_cause.numbers)] = of_cause.values.T
                for part in chunks(
                    len(of_cause.numbers), incidences.hazards.size, 5 * NUMBERS_AT_ONCE
                ):
                    ys = [of_cause.y(j) for j in range(part.start, part.stop)]
                    pairs = [
                        _stacked(curves, [y[cause] for y in ys])
                        for cause, curves in enumerate(incidences.curves)
                    ]
                    if products is None:
                        part_se = _standard_errors(shared.windows, pairs, units)
                    else:
                        part_se = deviations(
                            np.hstack([a for pair in pairs for a in pair]), products
                        )
                    se[np.ix_(batch, of_cause.numbers[part])] = part_se.reshape(len(ys), -1).T
    return values, se


def _stacked(curves: WindowCurves, ys: list[Array]) -> tuple[Array, Array]:
    """Return y, padded to all the windows, and g, with a row for each target and subject."""
    padded = np.zeros((len(ys), *curves.hazards.shape))
    for room, y in zip(padded, ys, strict=True):
        room[:, : y.shape[1]] = y
    return np.concatenate(padded), np.concatenate([curves.gradient(y) for y in ys])


def _products(shared: SharedWindows, units: list[Array]) -> Array:
    """Return the joint robust covariance of each cause's log window hazards and coefficients."""
    tables, priors = [], []
    for windows, numbers in zip(shared.windows, units, strict=True):
        tables += [Influence(windows.fit).table(windows)[numbers], windows.fit.dfbeta[numbers]]
        priors += [np.zeros((len(windows),) * 2), windows.fit.prior_covariance.dense()]
    return products_of(tables) + block_diag(*priors)


def _standard_errors(
    causes: list[Windows], pairs: list[tuple[Array, Array]], units: list[Array] | None
) -> Array:
    """Return the standard errors that follow from each cause's y and g."""
    if units is None:
        variances = [
            y**2 @ windows.relative_variance + windows.fit.covariance.standard_errors(g) ** 2
            for windows, (y, g) in zip(causes, pairs, strict=True)
        ]
        return np.sqrt(np.sum(variances, axis=0))
    derivatives = [(g, w.by_log_step(y)) for w, (y, g) in zip(causes, pairs, strict=True)]
    return _summed_over_causes([windows.fit for windows in causes], derivatives, units).se


@one_blas_thread()
def incidence_mixture(
    fits: list[Fit],
    subjects: list[Subjects],
    weights: Array,
    targets: list[IncidenceTarget],
    units: list[Array] | None,
) -> tuple[Array, Estimand]:
    """Return the values as targets by subjects, and the estimand of their weighted sum."""
    values = np.zeros((len(targets), len(weights)))
    derivatives = [
        (
            np.zeros((len(targets), len(fit.design))),
            np.zeros((len(targets), len(fit.baseline.step))),
        )
        for fit in fits
    ]
    for shared, batches in _batches(fits, subjects, targets):
        # For each cause, target and window, the weighted sums of y and of y z.
        sums = [
            np.zeros((len(targets), 1 + fit.design.n_covariates, len(windows)))
            for fit, windows in zip(fits, shared.windows, strict=True)
        ]
        for batch, incidences in batches:
            for of_cause in _by_cause(incidences, targets):
                values[np.ix_(of_cause.numbers, batch)] = of_cause.values
                for cause, curves in enumerate(incidences.curves):
                    columns = weights[batch] * np.vstack([np.ones(len(batch)), curves.z.T])
                    sums[cause][of_cause.numbers] += of_cause.summed_y(cause, columns)
        for (gradient, by_log_step), windows, cause_sums in zip(
            derivatives, shared.windows, sums, strict=True
        ):
            windows.by_log_step(cause_sums[:, 0], add_to=by_log_step)
            gradient += summed_gradient(windows, cause_sums)
    return values, replace(_summed_over_causes(fits, derivatives, units), value=values @ weights)


def _summed_over_causes(
    fits: list[Fit], derivatives: list[tuple[Array, Array]], units: list[Array] | None
) -> Estimand:
    """Add up the causes' parts of the sampling error. The value is left at zero."""
    parts = []
    for j, (fit, (gradient, by_log_step)) in enumerate(zip(fits, derivatives, strict=True)):
        part = delta_method(fit, units is not None, np.zeros(len(gradient)), gradient, by_log_step)
        if units is not None and part.influence is not None:
            part = replace(part, influence=part.influence[units[j]])
        parts.append(part)
    return sum(parts[1:], parts[0])
