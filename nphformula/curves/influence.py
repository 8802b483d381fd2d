"""Each unit's influence on the baseline hazard, for the robust standard errors of curves.

A unit is a cluster, or else a row. Its influence on the logarithm of slot k's step is

    U[u, k] = sum of jump[f] over its failures f in k - rate[k] * its risk at k,

which for Breslow's method is (failures - expected failures) / all failures at k. An estimate
with derivatives y in the log steps and g in the coefficients has the influence
U y + dfbeta g, and its variance is the sum of squares of that over the units.

U is units by slots, so it is never formed. Three methods avoid it: `of` for a few estimates,
`gram` for many estimates that share few windows, and `running_squares` for whole curves.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg.blas import dger

from ..engine.arrays import Array, chunks, run_starts, running_sums, sum_by, take
from ..engine.moments import COLUMNS_AT_ONCE
from ..fitting.fit import Fit
from ..inference.estimand import Estimand
from .windows import Windows, pooled_edges

NUMBERS_AT_ONCE = 1_000_000
LARGEST_IN_DOUBLES = 20_000_000  # A larger table is held in single precision, which is enough.
TYPICAL_REACH = 4  # Rows more spreads than this from the centre are too few to affect a sum.


def delta_method(
    fit: Fit, robust: bool, value: Array, gradient: Array, by_log_step: Array | None = None
) -> Estimand:
    """Make an estimand from its derivatives in the coefficients and in the log baseline steps."""
    if not robust:
        variance = fit.covariance.standard_errors(gradient) ** 2
        if by_log_step is not None:
            variance += by_log_step**2 @ fit.baseline.relative_variance
        return Estimand(value, np.sqrt(variance))
    from_penalty = fit.prior_covariance.standard_errors(gradient)
    if by_log_step is None:
        return Estimand(value, from_penalty, fit.dfbeta @ gradient.T)
    return Estimand(value, from_penalty, Influence(fit).of(by_log_step, gradient))


class Influence:
    """The influence U of a fit's independent units on its baseline hazard."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._risk_sets = fit, fit.point.risk_sets
        point, risk_sets, step = fit.point, fit.point.risk_sets, fit.baseline.step
        self._rate = fit.baseline.variance / step
        inverse = 1 / (point.failure_total * risk_sets.by_failure(step))
        mean = risk_sets.by_failure(risk_sets.by_slot(inverse) / risk_sets.slot_failures)
        self._jump = risk_sets.failure_weights * mean + point.efron_correction(
            inverse * point.hazard
        )

    def of(self, by_log_step: Array, gradient: Array) -> Array:
        """Return the exact influences, as units by estimates. This suits a few estimates."""
        influence = self._fit.dfbeta @ gradient.T
        for part in chunks(len(gradient), 1, COLUMNS_AT_ONCE):
            influence[:, part] += self._of_steps(by_log_step[part].T)
        return influence

    def _of_steps(self, y: Array) -> Array:
        point, risk_sets, steps = self._fit.point, self._risk_sets, y * self._rate[:, None]
        by_row = -point.risks.spread(steps)
        by_row[risk_sets.failures] += risk_sets.by_failure(y) * self._jump[:, None]
        if risk_sets.subdistribution:
            by_row -= point.through_censoring(steps)
        return self._fit.units.sum(by_row)

    def table(self, windows: Windows) -> Array:
        """Return U itself, as units by windows, for cases that `gram` cannot do in batches."""
        shape = (len(self._fit.dfbeta), len(windows))
        table = np.empty(shape, float if np.prod(shape) <= LARGEST_IN_DOUBLES else np.float32)
        for part in chunks(len(windows), 1, COLUMNS_AT_ONCE):
            slots = slice(windows.edges[part.start], windows.edges[part.stop])
            y = np.zeros((len(self._rate), part.stop - part.start))
            y[windows.slots[slots], windows.slot_window[slots] - part.start] = windows.share[slots]
            table[:, part] = self._of_steps(y)
        return table

    def gram(self, windows: Windows) -> tuple[Array, Array]:
        """Return U'U and U' dfbeta, with a column of U for each window."""
        if self._risk_sets.subdistribution:  # Through G, every row has a part in every other's.
            both = products_of([self.table(windows), self._fit.dfbeta])[: len(windows)]
            return both[:, : len(windows)], both[:, len(windows) :]
        fit, risk_sets, exposure = self._fit, self._risk_sets, _Exposure(windows)
        place = np.full(len(risk_sets.slots), -1)
        place[windows.slots] = np.arange(len(windows.slots))
        jump, window = np.zeros(len(risk_sets)), np.zeros(len(risk_sets), dtype=int)
        inside = place[risk_sets.failure_slot] >= 0
        failures, at = risk_sets.failures[inside], place[risk_sets.failure_slot[inside]]
        jump[failures] = self._jump[inside] * windows.share[at]
        window[failures] = windows.slot_window[at]
        rate = windows.total(self._rate[windows.slots] * windows.share)

        rows = exposure.rows[np.argsort(fit.units.number[exposure.rows], kind="stable")]
        squares, cross = np.zeros((len(windows),) * 2), np.zeros((len(windows), len(fit.design)))
        unfinished = np.zeros(len(windows))  # The sum so far of a unit that spans two chunks.
        for part in chunks(len(rows), len(windows), NUMBERS_AT_ONCE):
            batch, units = rows[part], fit.units.number[rows[part]]
            # Rows that are their own units come in order of exit, and most need few windows.
            used = len(windows) if fit.cluster is not None else exposure.windows_reached(batch)
            values = exposure.of(batch, slice(0, used))
            values *= -rate[:used]
            values[np.arange(len(batch)), window[batch]] += jump[batch]
            values[0] += unfinished[:used]
            starts = np.flatnonzero(run_starts(units))
            if len(starts) < len(batch):
                values = sum_by(np.cumsum(run_starts(units)) - 1, values, len(starts))
            goes_on = part.stop < len(rows) and fit.units.number[rows[part.stop]] == units[-1]
            unfinished[:used] = values[-1] * goes_on
            values[-1] -= unfinished[:used]
            squares[:used, :used] += values.T @ values
            cross[:used] += values.T @ take(fit.dfbeta, units[starts])
        return squares, cross

    def running_squares(self, slots: Windows, y: Array) -> tuple[Array, Array]:
        """Return the sum of squares of U y up to each slot, and U' dfbeta.

        `slots` are one stratum's, unpooled, and `y` is estimates by slots. Failures count
        exactly. Each unit's risk is taken as level within a window, where its influence is then

            I + (its jumps so far) - risk * X,    X = the running sum of y * rate,

        with I its influence when the window opened. Squaring that needs only sums over units
        that hold for the whole window, and running sums over the window's failures.
        """
        fit, risk_sets = self._fit, self._risk_sets
        reach = TYPICAL_REACH * risk_sets.episodes.spread
        edges = pooled_edges(fit, slots.slots, reach, robust=False)
        windows = Windows(fit, slots.slots, edges, reach)
        if risk_sets.subdistribution:
            return self._between_windows(slots, windows, y)
        exposure, rate = _Exposure(windows), self._rate[slots.slots, None]

        bounds = np.searchsorted(risk_sets.failure_slot, slots.slots[0] + np.arange(len(slots) + 1))
        failures = slice(bounds[0], bounds[-1])
        slot, unit = (
            risk_sets.failure_slot[failures] - slots.slots[0],
            fit.units.number[risk_sets.failures[failures]],
        )
        bounds -= bounds[0]
        jumps = take(y.T, slot) * self._jump[failures, None]
        order = np.argsort(unit, kind="stable")
        by_unit = jumps[order]
        running_sums(
            by_unit, ~(run_starts(unit[order]) | run_starts(windows.slot_window[slot[order]]))
        )
        so_far = np.empty_like(by_unit)  # The unit's jumps in this window, up to and including it.
        so_far[order] = by_unit

        cross = sum_by(slot, take(fit.dfbeta, unit) * self._jump[failures, None], len(slots))
        influence = np.zeros((len(fit.dfbeta), len(y)), order="F")
        squares, opening = np.empty((len(slots), len(y))), np.zeros(len(y))
        for number, (first, last) in enumerate(pairwise(edges)):
            risk = exposure.by_unit(number)
            these, ends = slice(bounds[first], bounds[last]), bounds[first + 1 : last + 1]
            jump, ends = jumps[these], ends - bounds[first] - 1
            x = np.cumsum(y.T[first:last] * rate[first:last], axis=0)
            gained = np.cumsum(jump * (2 * (influence[unit[these]] + so_far[these]) - jump), axis=0)
            overlap = risk @ influence + np.cumsum(jump * risk[unit[these], None], axis=0)[ends]
            squares[first:last] = opening + gained[ends] - 2 * x * overlap + x**2 * (risk @ risk)
            opening = squares[last - 1]
            influence = dger(-1.0, risk, x[-1], a=influence, overwrite_a=True)
            np.add.at(influence, unit[these], jump)
            cross[first:last] -= rate[first:last] * (risk @ fit.dfbeta)
        return squares.T, cross

    def _between_windows(self, slots: Windows, windows: Windows, y: Array) -> tuple[Array, Array]:
        """Return `running_squares` by interpolation, as a Fine-Gray model needs.

        The values at the windows' ends come from `gram`. Within a window they rise in proportion to
        the model-based variance.
        """
        (squares, cross), window = self.gram(windows), windows.slot_window
        totals = windows.total(y.T).T
        rises = totals * (totals @ (np.triu(squares) + np.triu(squares, 1)))
        model_variance = y**2 * slots.relative_variance
        shares = model_variance / np.maximum(windows.total(model_variance.T).T, 1e-300)[:, window]
        return np.cumsum(rises[:, window] * shares, axis=1), cross[window]


def products_of(tables: list[Array]) -> Array:
    """Return T'T in double precision, where T is these tables of units side by side."""
    width = sum(table.shape[1] for table in tables)
    products = np.zeros((width, width))
    for part in chunks(len(tables[0]), width, NUMBERS_AT_ONCE):
        block = np.hstack([table[part] for table in tables], dtype=float)
        products += block.T @ block
    return products


class _Exposure:
    """The fitted rows' mean risk in each window, counting 0 where they are not at risk."""

    def __init__(self, windows: Windows) -> None:
        self._windows, self._risk_sets = windows, windows.fit.point.risk_sets
        risk_sets, weight = self._risk_sets, windows.fit.baseline.variance[windows.slots]
        self.rows = np.flatnonzero(np.isin(risk_sets.stratum, windows.stratum))
        # Window w runs from position w to w + 1, and a row from `_enter` to `_leave`.
        position = np.arange(len(weight) + 1.0)
        if windows.pooled:
            position[1:] = np.cumsum(weight / windows.total(weight)[windows.slot_window])
            position[windows.edges] = np.arange(len(windows) + 1)
        self._enter, self._leave = (
            position[np.searchsorted(windows.slot_time, end)]
            for end in (risk_sets.enter, risk_sets.leave)
        )
        self._one_stratum, self._late = np.ptp(windows.stratum) == 0, self._enter[self.rows].any()

    def of(self, rows: Array | slice, part: slice) -> Array:
        episodes, numbers = self._risk_sets.episodes, np.arange(part.start, part.stop)
        inside = np.clip(self._leave[rows, None] - numbers, 0, 1)
        if self._late:
            inside -= np.clip(self._enter[rows, None] - numbers, 0, 1)
        if not self._one_stratum:
            inside *= self._risk_sets.stratum[rows, None] == self._windows.stratum[part]
        inside *= self._windows.risks(take(episodes.z, rows), episodes.offset[rows], part)
        return inside

    def windows_reached(self, rows: Array) -> int:
        return min(int(self._leave[rows].max()) + 1, len(self._windows))

    def by_unit(self, window: int) -> Array:
        """Add up one window's risks. The rows are one stratum's, so they are in order of exit."""
        first, last = self.rows[0], self.rows[-1] + 1
        rows = slice(first + np.searchsorted(self._leave[first:last], window, side="right"), last)
        risks, fit = self.of(rows, slice(window, window + 1))[:, 0], self._windows.fit
        return np.bincount(fit.units.number[rows], risks, len(fit.dfbeta))
