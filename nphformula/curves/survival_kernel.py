"""Cumulative hazards, survival and restricted means, with delta-method standard errors.

Each is a smooth function F of a subject's hazards A[w] in the windows. With

    y[w] = A[w] dF/dA[w],   the derivative in the logarithm of window w's baseline hazard,
    g = sum over w of y[w] B[w] (z - E[w]),   the derivative in the coefficients,

where B holds the functions of time and E is the risk set's mean, its model-based variance is

    sum over w of y[w]^2 * relative_variance[w] + g' covariance g.

For the cumulative hazard y is A, up to the time asked for. For survival it is -S A. For a
restricted mean it is -A times the area under the curve that comes after the window's steps.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg.blas import dtrmm

from ..data.histories import row_hashes
from ..data.subjects import Subjects
from ..engine.arrays import Array, Index, chunks, matvec, run_starts, sum_by
from ..engine.basis import Design
from ..engine.episodes import Episodes, split_episodes
from ..engine.risk_matrix import RiskMatrix
from ..engine.threads import one_blas_thread
from ..fitting.covariance import Covariance
from ..fitting.fit import Fit
from ..formula.timescale import passed
from ..inference.estimand import Estimand
from ..progress import progress_bar
from .influence import Influence, delta_method
from .windows import FEW_PAIRS, FEW_SLOTS, Windows, in_windows

NUMBERS_AT_ONCE = 100_000
FEW_ESTIMATES = 64  # Up to this many, a pass over the rows for each is the quickest way.
FEW_TIMES = 20  # With more times than this, the values are compressed to a low rank.
NO_SURVIVORS = 50  # A window's hazard is capped here, where y is 0 and only rounding error grows.
STRETCHES = 16  # Periods of follow-up, in each of which a flexible fit uses few coefficients.
TIMES_IN_ONE_PASS = 100
MANY_COEFFICIENTS = 30
LARGEST_GRAM = 1500  # With more windows than this, their covariance matrix costs too much.


class WindowCurves:
    """The curves of some subjects, computed window by window.

    `hazards` has the shape rows by windows, and the other arrays are subjects by windows.
    """

    def __init__(self, windows: Windows, subjects: Subjects, with_areas: bool) -> None:
        self.windows, self.subjects, baseline = windows, subjects, windows.fit.baseline
        self.z = subjects.covariates(windows.fit.spec) - baseline.centre[subjects.stratum]
        self._offset = subjects.offset - baseline.offset_centre[subjects.stratum]
        self.hazards, self.averages = windows.hazards(self.z, self._offset, with_areas)
        self._at_risk = windows.at_risk(subjects)
        if self._at_risk is not None:
            self.hazards, self.averages = (a * self._at_risk for a in (self.hazards, self.averages))

    def by_subject(self, by_row: Array) -> Array:
        count = len(self.subjects)
        return by_row if len(by_row) == count else sum_by(self.subjects.subject, by_row, count)

    def by_row(self, by_subject: Array) -> Array:
        one_each = len(self.z) == len(self.subjects)
        return by_subject if one_each else by_subject[self.subjects.subject]

    @property
    def inside(self) -> Array:
        """1 in the windows of each subject's follow-up, and 0 in the others."""
        if self._at_risk is None:
            return np.ones((len(self.subjects), len(self.windows)))
        return self.by_subject(1.0 * self._at_risk)

    @cached_property
    def cumulative(self) -> Array:
        """The cumulative hazard before each window, and after the last."""
        out = np.zeros((len(self.subjects), len(self.windows) + 1))
        np.cumsum(self.by_subject(self.hazards), axis=1, out=out[:, 1:])
        return out

    @cached_property
    def _heights(self) -> Array:
        """The mean of survival over each window, and 0 outside the subject's follow-up.

        With H the cumulative hazard as it rises through the window, that is
        exp(-mean(H) + variance(H) / 2 - third moment(H) / 6), to within A^4 / 2880.
        """
        exponents = np.negative(self.by_subject(self.averages))
        exponents -= self.cumulative[:, :-1]
        if self.windows.pooled:
            _, variance, third = self.windows.accrual
            hazards = np.minimum(
                self.by_subject(self.hazards), 3
            )  # Beyond 3, survival is negligible.
            correction = hazards * (-third / 6)
            correction += variance / 2
            correction *= np.square(hazards, out=hazards)
            exponents += correction
        heights = np.exp(exponents, out=exponents)
        return heights if self._at_risk is None else heights * self.inside

    def gradient(self, y: Array) -> Array:
        """Return each subject's g, given each row's y in the leading windows."""
        design, count = self.windows.fit.design, y.shape[1]
        functions, mean = self.windows.functions[:count], self.windows.risk_set_mean[:count]
        by_row = (y @ functions)[:, design.function] * self.z[:, design.covariate]
        for j in range(design.n_covariates):
            positions = design.covariate == j
            by_row[:, positions] -= y @ (
                functions[:, design.function[positions]] * mean[:, j, None]
            )
        return self.by_subject(by_row)

    def accruing(self, subjects: Array, window: Array) -> Callable[[Array], Array]:
        """Return `Windows.accruing` for some subjects, using the row at risk in each `window`."""
        rows = subjects
        if len(self.z) > len(self.subjects):
            window_of = np.full(len(self.subjects), -1)
            window_of[subjects] = window
            window_of = window_of[self.subjects.subject]
            rows = np.flatnonzero(
                (window_of >= 0) & (self.hazards[np.arange(len(window_of)), window_of] != 0)
            )
        return self.windows.accruing(self.z[rows], self._offset[rows], window)

    def summed(self, kind: str, times: Array, columns: Array, sums: Array) -> Array:
        """Return "survival" or "rmst" as times by subjects, and add `columns @ y` to `sums`.

        Each y is A times (earlier - total), with a total for each time and `earlier` the same for
        all, so that one product serves many times. The caller must clear what it adds in the
        windows after each time. Subjects have one row each.
        """
        windows, ends = self.windows, self.windows.before(times)
        hazards = np.minimum(self.hazards, NO_SURVIVORS)
        if kind == "survival":
            values = totals = np.exp(-self.cumulative.T[ends])
        else:
            widths = np.minimum(windows.width, times[:, None] - windows.start)
            widths *= np.arange(len(windows)) < ends[:, None]
            totals, areas = widths @ self._heights.T, self._heights * windows.width
            covered = (
                widths.sum(axis=1, keepdims=True)
                if self._at_risk is None
                else widths @ self._at_risk.T
            )
            values = np.maximum(times[:, None] - self.subjects.origin, 0) - covered + totals
            earlier = np.cumsum(areas, axis=1)
            areas *= windows.accrual[0] if windows.pooled else 1
            earlier -= areas
            earlier *= hazards
            sums += columns @ earlier
        mix, totals = (
            _factors(totals) if windows.pooled and len(times) > FEW_TIMES else (None, totals)
        )
        products = (totals[:, None] * columns).reshape(-1, len(hazards)) @ hazards
        products = products.reshape(len(totals), sums[0].size)
        sums -= (products if mix is None else mix @ products).reshape(sums.shape)
        return values

    def rmst(self, time: float) -> tuple[Array, Array]:
        """Return each subject's restricted mean up to `time`, and each row's y until then."""
        windows, (end,) = self.windows, self.windows.before(np.array([time]))
        widths = np.minimum(windows.width[:end], time - windows.start[:end])
        areas = self._heights[:, :end] * widths
        later = np.cumsum(areas[:, ::-1], axis=1)[:, ::-1]
        # Until a subject's first window, survival is 1.
        covered = (
            widths.sum()
            if self._at_risk is None
            else self.by_subject(self._at_risk[:, :end] @ widths)
        )
        values = np.maximum(time - self.subjects.origin, 0) - covered + later[:, :1].sum(axis=1)
        if windows.pooled:
            later -= areas * (1 - windows.accrual[0][:end])
        return values, -self.hazards[:, :end] * self.by_row(later)


def _factors(rows: Array) -> tuple[Array, Array]:
    """Factor `rows` as a low-rank product, which keeps each to a relative error of 1e-6."""
    lengths = np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-150)
    units = rows / lengths
    values, vectors = np.linalg.eigh(units @ units.T)
    kept = vectors[:, values > 1e-12]
    return lengths * kept, kept.T @ units


def _batches(
    windows: Windows, subjects: Subjects, members: Array, with_areas: bool, numbers: int
) -> Iterator[tuple[Array, WindowCurves]]:
    parts = list(chunks(len(members), len(windows), numbers))
    for part in progress_bar("Curves", parts) if len(parts) > 100 else parts:
        yield members[part], WindowCurves(windows, subjects.take(members[part]), with_areas)


@one_blas_thread()
def survival_mixture(
    fit: Fit, subjects: Subjects, weights: Array, times: Array, kinds: list[str], robust: bool
) -> tuple[Array, Estimand]:
    """Return each subject's "survival" or "rmst", and the estimand of their weighted sum.

    The estimates are ordered by kind, and then by time. Each subject must have one row.
    """
    design, count = fit.design, len(kinds) * len(times)
    values, gradient = np.zeros((count, len(subjects))), np.zeros((count, len(design)))
    by_log_step = np.zeros((count, len(fit.baseline.step)))
    for members, windows in in_windows(fit, subjects, times, robust):
        # For each estimate and window, the weighted sums of y and of y z.
        sums = np.zeros((count, 1 + design.n_covariates, len(windows)))
        numbers = NUMBERS_AT_ONCE * (10 if len(times) > FEW_TIMES else 1)
        for batch, curves in _batches(windows, subjects, members, "rmst" in kinds, numbers):
            columns = weights[batch] * np.vstack([np.ones(len(batch)), curves.z.T])
            for kind, of_kind in zip(kinds, chunks(count, 1, len(times)), strict=True):
                values[of_kind, batch] = curves.summed(kind, times, columns, sums[of_kind])
        sums *= np.arange(len(windows)) < np.tile(windows.before(times), len(kinds))[:, None, None]
        windows.by_log_step(sums[:, 0], add_to=by_log_step)
        gradient += summed_gradient(windows, sums)
    return values, delta_method(fit, robust, values @ weights, gradient, by_log_step)


def summed_gradient(windows: Windows, sums: Array) -> Array:
    """Return g for each estimate, from the sums of y and of y z over subjects in each window."""
    design = windows.fit.design
    residuals = sums[:, 1:] - sums[:, :1] * windows.risk_set_mean.T
    return (residuals @ windows.functions)[:, design.covariate, design.function]


@one_blas_thread()
def survival_of_each(
    fit: Fit, subjects: Subjects, times: Array, kind: str, robust: bool
) -> tuple[Array, Array]:
    """Return the cumulative "hazard" or "rmst" and its standard error, as subjects by times."""
    # A flexible fit has too many coefficients to carry each through the engine.
    wide = len(fit.design) > MANY_COEFFICIENTS and len(fit.baseline.step) > FEW_SLOTS
    if kind == "hazard" and not (robust or wide):
        return cumulative_hazard(fit, subjects, times)
    estimate, variance = np.zeros((2, len(subjects), len(times)))
    few = estimate.size <= FEW_ESTIMATES
    rows = fit.spec.description.rows if robust and not few else 0
    for members, windows in in_windows(fit, subjects, times, robust, rows):
        variances = Variances(windows, robust, few)
        for batch, curves in _batches(
            windows, subjects, members, kind == "rmst", variances.at_once
        ):
            if kind == "hazard":
                ends, place = np.unique(windows.before(times), return_inverse=True)
                estimate[batch] = curves.cumulative[:, ends[place]]
                variance[batch] = variances.variance(curves, curves.hazards, ends)[:, place]
                continue
            for j, time in enumerate(times):
                estimate[batch, j], y = curves.rmst(time)
                variance[batch, j] = variances.variance(curves, y, np.array([y.shape[1]]))[:, 0]
    return estimate, np.sqrt(np.maximum(variance, 0))


class Variances:
    """The variances of estimates that share windows, by the method that suits their number."""

    def __init__(self, windows: Windows, robust: bool, few: bool) -> None:
        self._windows, self._fit, self._robust, self._few = windows, windows.fit, robust, few
        small = len(windows) * self._fit.spec.description.rows <= FEW_PAIRS
        self._by_gram = (
            robust and not few and (small or windows.pooled or len(windows) <= LARGEST_GRAM)
        )
        # A pass over the rows should serve as many curves as memory allows.
        self.at_once = NUMBERS_AT_ONCE * (80 if robust and not self._by_gram else 1)

    @cached_property
    def _gram(self) -> tuple[Array, Array]:
        """U'U and U' dfbeta, with U the units' influences on the windows.

        U'U is folded into its upper triangle, so that y' U'U y can be accumulated window by window.
        """
        squares, cross = Influence(self._fit).gram(self._windows)
        return np.triu(squares) + np.triu(squares, 1), cross

    def variance(self, curves: WindowCurves, y: Array, ends: Array) -> Array:
        """Return the variance of the estimate whose derivatives are y up to each of `ends`."""
        fit, windows, count = self._fit, self._windows, y.shape[1]
        by_subject, out = curves.by_subject(y), np.zeros((len(curves.subjects), len(ends)))
        if not count:
            return out
        if self._robust and self._few:
            gradients = np.concatenate([g for _, g in self._gradients(curves, y, ends)], axis=1)
            by_log_step = np.stack(
                [windows.by_log_step(by_subject[:, :end]) for end in ends], axis=1
            )
            flat = (values.reshape(out.size, -1) for values in (gradients, by_log_step))
            return delta_method(fit, True, np.zeros(out.size), *flat).se.reshape(out.shape) ** 2

        covariance = fit.robust_covariance if self._robust else fit.covariance
        out = self._through_coefficients(curves, y, ends, covariance)
        if not self._robust:
            steps = windows.relative_variance[:, None]
            return out + np.hstack(
                [
                    s[:, :, 0]
                    for _, s in running_products(
                        by_subject**2, steps.__getitem__, ends, len(by_subject)
                    )
                ]
            )
        if self._by_gram:
            cross = self._gram[1]
            terms = dtrmm(1.0, self._gram[0][:count, :count].T, by_subject.T, lower=True).T
            terms *= by_subject
            squares = np.cumsum(terms, axis=1, out=terms)
        else:
            padded = np.pad(by_subject, ((0, 0), (0, len(windows) - count)))
            squares, cross = Influence(fit).running_squares(windows, padded)
        out += np.where(ends > 0, squares[:, ends - 1], 0)
        covariances = running_products(
            by_subject, cross.__getitem__, ends, len(y) * len(fit.design)
        )
        pairs = zip(self._gradients(curves, y, ends), covariances, strict=True)
        for (part, gradients), (_, with_steps) in pairs:
            out[:, part] += 2 * (gradients * with_steps).sum(axis=2)
        return out

    def _through_coefficients(
        self, curves: WindowCurves, y: Array, ends: Array, covariance: Covariance
    ) -> Array:
        """Return g' covariance g at each of `ends`.

        A flexible fit has many coefficients, of which few bear on any one stretch of time. There
        g grows by d in those alone, and the variance by 2 d' covariance g + d' covariance d.
        """
        windows, design, count = self._windows, self._fit.design, len(curves.subjects)
        stretch = ends * (STRETCHES if self._fit.is_flexible else 0) // len(windows)
        out, covariance_g, start = (
            np.zeros((count, 1 + len(ends))),
            np.zeros((count, len(design))),
            0,
        )
        for first, last in pairwise([*np.flatnonzero(run_starts(stretch)), len(ends)]):
            used = np.flatnonzero(windows.functions[start : ends[last - 1]].any(axis=0))
            active = np.flatnonzero(np.isin(design.function, used))
            of_active, rises = covariance.of(active), out[:, 1 + first : 1 + last]
            for part, d in self._gradients(curves, y, ends[first:last], start, active):
                rises[:, part] = of_active.standard_errors(d) ** 2 + 2 * matvec(
                    d, covariance_g[:, active]
                )
            rises += out[:, first, None]
            covariance_g += d[:, -1] @ covariance.rows(active)
            start = ends[last - 1]
        return out[:, 1:]

    def _gradients(
        self,
        curves: WindowCurves,
        y: Array,
        ends: Array,
        start: int = 0,
        active: Index = slice(None),
    ) -> Iterator[tuple[slice, Array]]:
        """Yield g from `start` to each of `ends`, as subjects by ends by `active` coefficients."""
        windows, design = self._windows, self._fit.design
        function, covariate = design.function[active], design.covariate[active]
        used, place = np.unique(function, return_inverse=True)

        def table(part: slice) -> Array:
            functions, mean = windows.functions[start:][part], windows.risk_set_mean[start:][part]
            return np.hstack([functions[:, used], functions[:, function] * mean[:, covariate]])

        for part, sums in running_products(
            y[:, start:], table, ends - start, len(y) * len(function)
        ):
            gradients = sums.take(place, axis=2) * curves.z[:, None, covariate]
            yield part, curves.by_subject(gradients - sums[:, :, len(used) :])


def running_products(
    y: Array, table: Callable[[slice], Array], ends: Array, numbers_per_end: int
) -> Iterator[tuple[slice, Array]]:
    """Yield y[:, :end] @ table(:end) for the sorted `ends`, a few of them at a time."""
    total, done = y[:, :0] @ table(slice(0)), 0
    for part in chunks(len(ends), numbers_per_end, 5 * NUMBERS_AT_ONCE):
        stops = ends[part]
        if stops[-1] - done <= 2 * len(stops):  # Too many ends for a product each.
            terms = y[:, done : stops[-1], None] * table(slice(done, stops[-1]))
            sums = np.cumsum(np.concatenate([total[:, None], terms], axis=1), axis=1)[
                :, stops - done
            ]
        else:
            sums = np.empty((len(y), len(stops), total.shape[1]))
            for j, (start, stop) in enumerate(zip([done, *stops], stops, strict=False)):
                for piece in chunks(stop - start, total.shape[1], NUMBERS_AT_ONCE):
                    windows = slice(start + piece.start, start + piece.stop)
                    total = total + y[:, windows] @ table(windows)
                sums[:, j] = total
        total, done = sums[:, -1], stops[-1]
        yield part, sums


def cumulative_hazard(fit: Fit, subjects: Subjects, times: Array) -> tuple[Array, Array]:
    """Return the cumulative hazard and its model-based standard error, as subjects by times.

    The engine sums each subject's hazard between one requested time and the next, so the
    cost does not grow as subjects times events.
    """
    baseline, design = fit.baseline, fit.design
    cuts, position = np.unique(passed(fit.spec.scale, times), return_inverse=True)
    functions = design.basis.values[baseline.slots.time]
    means = functions[:, design.function] * baseline.step_times_mean[:, design.covariate]
    steps = np.column_stack([baseline.step, functions * baseline.step[:, None], means])
    hazard, se = np.empty((2, len(subjects), len(times)))
    # Each batch passes over all the steps, so batches must grow with them.
    numbers = max(40 * NUMBERS_AT_ONCE, 25 * len(steps))
    for part in chunks(len(subjects), len(cuts) * (steps.shape[1] + 8), numbers):
        batch = subjects.take(np.arange(part.start, part.stop))
        episodes = _episodes(fit, batch, times.max())
        pieces, row, window = split_episodes(episodes, np.arange(len(episodes.z)), cuts)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = _piece_sums(fit, design, pieces, steps)
            totals = sum_by(batch.subject[row] * len(cuts) + window, sums, len(batch) * len(cuts))
            totals = np.cumsum(totals.reshape(len(batch), len(cuts), -1), axis=1)[:, position]
            from_params = fit.covariance.standard_errors(totals[:, :, 2:])
            hazard[part], se[part] = totals[:, :, 0], np.sqrt(totals[:, :, 1] + from_params**2)
    return hazard, se


def _piece_sums(fit: Fit, design: Design, pieces: Episodes, steps: Array) -> Array:
    """Return each piece's hazard, its variance due to the baseline steps, and its gradient."""
    baseline, coefficients = fit.baseline, design.coefficients(fit.estimate.params)
    direct = fit.estimate.direct
    sums = RiskMatrix(pieces, design.basis, coefficients, direct, baseline.shift).spread(steps)
    gradient = (
        sums[:, 1 + design.function] * pieces.z[:, design.covariate]
        - sums[:, steps.shape[1] - len(design) :]
    )
    twice = Episodes(
        slots=pieces.slots,
        z=pieces.z,
        offset=2 * pieces.offset,
        first=pieces.first,
        last=pieces.last,
        spread=pieces.spread,
    )
    shift = None if baseline.shift is None else 2 * baseline.shift
    squares = RiskMatrix(twice, design.basis, 2 * coefficients, direct, shift)
    return np.column_stack([sums[:, 0], squares.spread(baseline.variance[:, None]), gradient])


def hazards_by(fit: Fit, subjects: Subjects, times: Array) -> Array:
    """Return the cumulative hazards, as rows by times, of one-row subjects with one origin.

    Equal rows are computed once. They must agree to the last digit to be seen as tied.
    """
    hashes = row_hashes(*subjects.z.T, subjects.offset, subjects.stratum)
    if run_starts(np.sort(hashes)).all():
        return _hazards(fit, subjects, times)
    _, rows, which = np.unique(hashes, return_index=True, return_inverse=True)
    return _hazards(fit, subjects.take(rows), times).take(which, axis=0)


def _hazards(fit: Fit, subjects: Subjects, times: Array) -> Array:
    baseline = fit.baseline
    if len(times) > TIMES_IN_ONE_PASS:
        hazards = cumulative_hazard(fit, subjects, times)[0]
    else:  # One pass over the rows serves every time, and no standard errors are needed.
        episodes = _episodes(fit, subjects, times.max())
        coefficients, direct = fit.design.coefficients(fit.estimate.params), fit.estimate.direct
        matrix = RiskMatrix(episodes, fit.design.basis, coefficients, direct, baseline.shift)
        counted = baseline.slots.time[:, None] < passed(fit.spec.scale, times)
        with np.errstate(over="ignore", invalid="ignore"):
            hazards = matrix.spread(baseline.step[:, None] * counted)
    # Only a risk that overflows, times a step of 0, is NaN.
    return np.nan_to_num(hazards, nan=np.inf)


def _episodes(fit: Fit, subjects: Subjects, until: float) -> Episodes:
    span, z = subjects.passed(fit.spec.scale, until), subjects.covariates(fit.spec)
    return fit.baseline.episodes(z, subjects.offset, subjects.stratum, *span)
