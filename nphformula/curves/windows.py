"""Windows of follow-up time, and each subject's hazard in them, from which its curve follows.

A window is a run of one stratum's failure times. Subject i's hazard in window w is

    A[i, w] = sum over the slots k in w of step[k] exp(offset[i] + beta(t_k)' z[i]).

In a small fit each slot is a window, and everything is exact. In a large one, subjects
times slots is too many, and the slots are pooled into some 300 windows. A is then still exact,
by the engine's panels. Only the standard errors are approximate: they take a subject's risk as
level within a window, which is wrong by the square of how much it changes there.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ..data.subjects import Subjects
from ..engine.arrays import Array, as_slice, chunks, ranges, run_starts, running_sums, take
from ..engine.basis import Panel
from ..fitting.fit import Fit
from ..formula.timescale import passed

FEW_SLOTS = 500  # Up to this many, pooling would save little.
FEW_PAIRS = 4_000_000  # Up to this many pairs of a subject and a slot, sums are exact.
MOST_CUTS = 600  # If more times than this must each end a window, nothing is left to pool.
FAR = 16  # A subject this many spreads from the centre would narrow everyone's windows.
MANY, BULK = 20_000, 0.98  # With MANY subjects, the central BULK of them get separate windows.
LARGEST_EXPONENT = 600  # Beyond it survival is zero anyway, and exp would overflow.

# These limit what one window may hold. Together they keep areas accurate to 1e-6, and standard
# errors to 0.1%.
GROWTH = 0.05  # The window's hazard, as a share of the cumulative hazard so far.
# For GROWTH, the cumulative hazard is taken as at least this share of its value at the next
# requested time, as long as that is under 1 for every subject.
EARLY = 0.02
SHARE = 0.015  # The window's share of all the slots.
TAIL = 0.15  # Its share of the slots still to come, whose variances grow as the risk sets empty.
DRIFT = 0.1  # The change within it in any subject's log relative hazard.
# Robust standard errors also depend on where in a window each event falls, until many events have
# averaged that out. So for them the drift is limited to this, times the root of the slots so far.
ROBUST_DRIFT = 0.0015


class Windows:
    """Some of the baseline's `slots`, in order of time, cut into windows at `edges`.

    `reach` holds the half-axes of an ellipsoid round the subjects' centred covariates.
    """

    def __init__(self, fit: Fit, slots: Array, edges: Array, reach: Array) -> None:
        self.fit, self.slots, self.edges, self.reach = fit, slots, edges, reach
        self.pooled = len(edges) <= len(slots)
        self.slot_time = fit.baseline.slots.time[slots]
        self.slot_window = np.repeat(np.arange(len(self)), np.diff(edges))
        self.time = self.slot_time[edges[:-1]]
        self.stratum = fit.baseline.slots.stratum[slots[edges[:-1]]]
        self._steps = fit.baseline.step[slots]
        self.share = self._steps / self.total(self._steps)[self.slot_window]

    def __len__(self) -> int:
        return len(self.edges) - 1

    def total(self, by_slot: Array) -> Array:
        return np.add.reduceat(by_slot, self.edges[:-1]) if self.pooled else by_slot

    def _mean(self, by_slot: Array) -> Array:
        return self.total(by_slot * self.share[:, None]) if self.pooled else by_slot

    def by_log_step(self, y: Array, add_to: Array | None = None) -> Array:
        """Convert derivatives in the leading windows' log hazards to those in the log steps."""
        out = np.zeros((len(y), len(self.fit.baseline.step))) if add_to is None else add_to
        leading = slice(self.edges[y.shape[1]])
        slots, window = as_slice(self.slots[leading]), self.slot_window[leading]
        for part in chunks(len(y), len(window)):
            out[part, slots] += y[part].take(window, axis=1) * self.share[leading]
        return out

    def before(self, times: Array) -> Array:
        """Return the number of windows that have passed at each follow-up time."""
        return np.searchsorted(self.time, passed(self.fit.spec.scale, times))

    @cached_property
    def functions(self) -> Array:
        """The mean of each function of time in each window."""
        return self._mean(take(self.fit.design.basis.values, as_slice(self.slot_time)))

    @cached_property
    def beta(self) -> Array:
        return self.functions @ self.fit.design.coefficients(self.fit.estimate.params)

    @cached_property
    def risk_set_mean(self) -> Array:
        return self._mean(self.fit.baseline.step_times_mean[self.slots] / self._steps[:, None])

    @cached_property
    def relative_variance(self) -> Array:
        """The variance of the logarithm of each window's baseline hazard."""
        return self.total(self.fit.baseline.relative_variance[self.slots] * self.share**2)

    def at_risk(self, rows: Subjects) -> Array | None:
        """Return a mask of the windows in which each row is at risk, or None if all are."""
        enter, leave = rows.passed(self.fit.spec.scale)
        one_stratum = np.ptp(np.append(self.stratum, rows.stratum)) == 0
        if not len(self) or (
            one_stratum and enter.max() <= self.time[0] <= self.time[-1] < leave.min()
        ):
            return None
        inside = (self.time >= enter[:, None]) & (self.time < leave[:, None])
        return inside & (self.stratum == rows.stratum[:, None])

    def risks(self, z: Array, offset: Array, part: slice = slice(None)) -> Array:
        """Return the relative hazards of centred rows, at the mean beta of each window."""
        exponents, shift = z @ self.beta[part].T, self.fit.baseline.shift
        exponents += offset[:, None]
        if shift is not None:
            exponents -= shift[self.slots[part]]
        return np.exp(np.minimum(exponents, LARGEST_EXPONENT, out=exponents), out=exponents)

    def hazards(self, z: Array, offset: Array, averaged: bool) -> tuple[Array, Array]:
        """Return A for centred rows, and how much of it has accrued on average over the window.

        The second is computed only if `averaged`.
        """
        if not self.pooled:
            with np.errstate(over="ignore"):
                hazards = np.minimum(self.risks(z, offset) * self._steps, 1e100)
            return hazards, hazards
        out, done = np.empty((1 + averaged, len(z), len(self))), 0
        for nodes, part, tables in self._panel_tables:
            # A window may have begun in the panel before.
            risks, begun = _at_nodes(z, offset, nodes), out[:, :, part.start : done].copy()
            for sums, table in zip(out, tables, strict=False):
                np.matmul(risks, table, out=sums[:, part])
            out[:, :, part.start : done] += begun
            done = part.stop
        return out[0], out[-1]

    @cached_property
    def _panels(self) -> list[tuple[Panel, Array, slice]]:
        """Each panel that holds some of the slots, with beta at its nodes, and those slots."""
        design, panels = self.fit.design, []
        coefficients = design.coefficients(self.fit.estimate.params)
        for panel in design.basis.panels_with_nodes(coefficients, self.reach):
            first, last = np.searchsorted(self.slot_time, [panel.start, panel.stop])
            if last > first:
                assert panel.nodes is not None
                panels.append((panel, np.ascontiguousarray(panel.nodes.T), slice(first, last)))
        return panels

    def cut_at_panels(self) -> "Windows":
        """Return these windows, split so that each lies in one panel, as `accruing` needs."""
        if not self.pooled:
            return self
        edges = np.union1d(self.edges, [slots.start for _, _, slots in self._panels])
        return Windows(self.fit, self.slots, edges, self.reach)

    def accruing(self, z: Array, offset: Array, window: Array) -> Callable[[Array], Array]:
        """Return a function that gives each row's hazard within its `window`, up to a slot."""
        risks = np.zeros((len(z), self._accrued.shape[1]))
        place = np.searchsorted(
            [slots.stop for _, _, slots in self._panels], self.edges[window], "right"
        )
        for number in np.unique(place):
            rows, nodes = place == number, self._panels[number][1]
            risks[rows, : nodes.shape[1]] = _at_nodes(z[rows], offset[rows], nodes)
        return lambda slots: np.einsum("im,im->i", risks, take(self._accrued, slots))

    @cached_property
    def _accrued(self) -> Array:
        """Each node's contribution to a window's hazard, up to and including each slot."""
        table = np.zeros((len(self.slots), max(nodes.shape[1] for _, nodes, _ in self._panels)))
        for panel, nodes, slots in self._panels:
            weights = panel.node_weights(self.slot_time[slots])
            table[slots, : nodes.shape[1]] = weights * self._steps[slots, None]
        running_sums(table, ~run_starts(self.slot_window))
        return table

    @cached_property
    def _panel_tables(self) -> list[tuple[Array, slice, Array]]:
        """For each panel: beta at its nodes, its windows, and what each node adds to each."""
        tables = []
        left = self.slot_width / self.width[self.slot_window]
        after = _within(left[::-1], self.slot_window[::-1])[::-1]  # The width left after a slot.
        values = np.array([self._steps, self._steps * after])[:, None]
        for panel, nodes, slots in self._panels:
            window = self.slot_window[slots]
            terms = panel.node_weights(self.slot_time[slots]).T * values[:, :, slots]
            table = np.add.reduceat(terms, np.flatnonzero(run_starts(window)), axis=2)
            tables.append((nodes, slice(window[0], window[-1] + 1), table))
        return tables

    @cached_property
    def start(self) -> Array:
        """The follow-up time at which each window opens."""
        return self.fit.spec.scale.times[self.time]

    @cached_property
    def slot_width(self) -> Array:
        """The time from each slot to its stratum's next, or past the end of follow-up."""
        slots, times = self.fit.baseline.slots, self.fit.spec.scale.times
        following = np.minimum(self.slots + 1, len(slots) - 1)
        has_next = (following > self.slots) & (
            slots.stratum[following] == slots.stratum[self.slots]
        )
        never = 2 * self.fit.spec.description.last_followup.max() + 1
        return np.where(has_next, times[slots.time[following]], never) - times[self.slot_time]

    @cached_property
    def width(self) -> Array:
        return self.total(self.slot_width)

    @cached_property
    def accrual(self) -> tuple[Array, Array, Array]:
        """The mean, variance and third moment over time of a window's accrued share of hazard."""
        accrued = _within(self.share, self.slot_window)
        weight = self.slot_width / self.width[self.slot_window]
        mean = self.total(weight * accrued)
        centred = accrued - mean[self.slot_window]
        return mean, self.total(weight * centred**2), self.total(weight * centred**3)


def _at_nodes(z: Array, offset: Array, nodes: Array) -> Array:
    exponents = z @ nodes
    exponents += offset[:, None]
    return np.exp(np.minimum(exponents, LARGEST_EXPONENT / 3, out=exponents), out=exponents)


def _within(shares: Array, window: Array) -> Array:
    """Accumulate shares that add up to 1 in each window, starting afresh in each."""
    return np.cumsum(shares) - (np.cumsum(run_starts(window)) - 1)


def reach_of(fit: Fit, rows: Subjects) -> Array:
    """Return the half-axes of an ellipsoid that holds the covariates whose effects vary."""
    return _radii(fit, rows).max() * fit.baseline.spread * _varies(fit)


def _varies(fit: Fit) -> Array:
    varying = fit.design.coefficients(fit.estimate.params)[fit.design.basis.varies]
    return np.asarray(varying.any(axis=0))


def _radii(fit: Fit, rows: Subjects) -> Array:
    return np.sqrt(_squared_distances(fit, rows) @ _varies(fit))


def _squared_distances(fit: Fit, rows: Subjects) -> Array:
    """Return each covariate's squared distance from its stratum's centre, in spreads."""
    distances = take(fit.baseline.centre, rows.stratum)
    distances -= rows.covariates(fit.spec)
    distances /= fit.baseline.spread
    return np.square(distances, out=distances)


def _highest_level(fit: Fit, rows: Subjects) -> float:
    """Return the largest log risk that comes from the offset and the constant effects."""
    baseline, design = fit.baseline, fit.design
    beta = design.basis.values[0] @ design.coefficients(fit.estimate.params) * ~_varies(fit)
    centre = baseline.centre @ beta + baseline.offset_centre
    return float((rows.covariates(fit.spec) @ beta + rows.offset - centre[rows.stratum]).max())


def pooled_edges(
    fit: Fit,
    slots: Array,
    reach: Array,
    robust: bool,
    level: float = np.inf,
    cuts: Array | None = None,
) -> Array:
    """Return the edges that cut one stratum's slots into windows within the limits above.

    `level` bounds the part of the subjects' log risks that `reach` does not, and `cuts` count the
    slots up to each time asked for, the last of which has them all.
    """
    if fit.baseline.shift is not None:  # The sums are direct, or the steps have no common scale.
        return np.arange(len(slots) + 1)
    steps, count = fit.baseline.step[slots], len(slots)
    beta = fit.design.beta(fit.estimate.params)[fit.baseline.slots.time[slots]]
    drift = np.linalg.norm(np.diff(beta, axis=0, prepend=beta[:1]) * reach, axis=1)
    to_come = fit.baseline.slots.locate(fit.baseline.slots.stratum[slots[:1]] + 1, np.zeros(1))
    so_far = np.cumsum(steps)
    if cuts is not None:
        slight = np.exp(np.minimum(-level - np.linalg.norm(beta * reach, axis=1), 0))
        at_next_cut = np.repeat(so_far[cuts - 1], np.diff(cuts, prepend=0))
        so_far = np.maximum(so_far, np.minimum(slight, EARLY * at_next_cut))
    loads = [
        steps / so_far / GROWTH,
        drift / DRIFT,
        1 / (to_come - slots) / TAIL,
    ]
    if robust:
        loads.append(drift / ROBUST_DRIFT / np.sqrt(np.arange(1, count + 1)))
    load = np.clip(np.max(loads, axis=0), 1 / (SHARE * count), 1)
    return np.append(np.flatnonzero(run_starts(np.cumsum(load).astype(int))), count)


def in_windows(
    fit: Fit, subjects: Subjects, times: Array, robust: bool, rows_summed: int = 0
) -> Iterator[tuple[Array, Windows]]:
    """Yield groups of subjects, with windows that end at `times` and at their rows' ends.

    `rows_summed` counts other rows that will be summed over the same windows.
    """
    baseline, scale = fit.baseline, fit.spec.scale
    far, stratum = np.zeros((2, len(subjects)), dtype=int)
    if len(subjects.z) > MANY and not robust:  # Each group costs a robust pass over the rows.
        radii = _radii(fit, subjects)
        far[subjects.subject[radii > np.quantile(radii, BULK)]] = 1
    far[subjects.subject[(_squared_distances(fit, subjects) > FAR**2).any(axis=1)]] = 2
    stratum[subjects.subject] = subjects.stratum
    complete, last = (
        subjects.subject[run_starts(subjects.subject)],
        passed(scale, times.max(keepdims=True)),
    )

    # A large stratum has windows of its own. Small ones share a table, each filling its part.
    sizes = np.bincount(baseline.slots.stratum, minlength=len(fit.spec.strata))
    sizes *= np.bincount(subjects.stratum, minlength=len(sizes)) > 0
    large = sizes > FEW_SLOTS
    table = np.where(large, -1 - np.arange(len(sizes)), np.cumsum(sizes * ~large) // FEW_SLOTS)
    group = 3 * table[stratum[complete]] + far[complete]
    order = np.argsort(group, kind="stable")
    for members in np.split(complete[order], np.flatnonzero(run_starts(group[order])))[1:]:
        rows, strata = subjects.take(members), np.unique(stratum[members])
        enter, leave = rows.passed(scale)
        first = baseline.slots.locate(strata, enter.min(keepdims=True))
        slots = ranges(first, np.maximum(baseline.slots.locate(strata, last) - first, 0))
        slots = slots[np.argsort(baseline.slots.time[slots], kind="stable")]
        reach = reach_of(fit, rows)
        edges = np.arange(len(slots) + 1)
        many = len(slots) * max(len(members), rows_summed) > FEW_PAIRS
        if many and len(slots) > FEW_SLOTS and large[strata[0]] and far[members[0]] < 2:
            ends = np.concatenate([passed(scale, times), np.unique(enter), np.unique(leave)])
            cuts = np.unique(np.searchsorted(baseline.slots.time[slots], ends))
            if len(cuts) <= MOST_CUTS:
                # The slot before a time stands alone, as the time cuts its width short.
                forced = np.concatenate([cuts, np.maximum(cuts - 1, 0)])
                level = _highest_level(fit, rows)
                edges = np.union1d(pooled_edges(fit, slots, reach, robust, level, cuts), forced)
        del rows  # They are a copy, as large as the data.
        yield members, Windows(fit, slots, edges, reach)
