"""The probabilities of states in a Markov model with a Cox fit for each transition.

At event time u, let a[c] be a subject's hazard step for the transition c, from state o to state d.
With E[c] = e_o (e_d - e_o)', the row vector of probabilities moves as

    p(u) = p(u-) P(u),    P = expm(A),    A = the sum of a[c] E[c].

Its derivative in log a[c] is the row vector

    J[c] = a[c] * the integral over s from 0 to 1 of p(u-) expm(s A) E[c] expm((1 - s) A).

Any target is linear in p(u). So y[c, u] is J[c] times the target's derivative in p(u), which a
backward recursion gives. The recursion runs in two stages, so that its cost does not grow as the
event times multiplied by the targets. The first goes from each event time to the next time that was
asked for, and the second goes from there to the targets.

In the arrays, the states come first, and the subjects last.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

from ..data.subjects import Subjects
from ..engine.arrays import Array
from ..formula.timescale import inclusive
from .joined_curves import Curves, Kernel, SharedUnits, SharedWindows

Graph = Sequence[tuple[int, int]]  # Each transition's origin and destination, as state numbers.

SERIES_NORM = 1 / 16  # A matrix is halved until it is this small, and its exponential then squared.
LARGEST_STEP = 2.0**16  # A larger total hazard in one step moves a subject no further.
SIMPSON_NORM = 0.1  # Up to this total hazard, Simpson's rule gives J to a relative 1e-6.
FEW_CELLS = 3_000  # Beyond this many event times, standard errors come from pooled windows.


@dataclass(frozen=True)
class TransitionKernel(Kernel):
    """The kernel for subjects who are in the state `start`.

    A target's state is a row of `members`, which marks the states that it adds up.
    """

    graph: Graph
    members: Array
    start: int

    few_pairs = 4_000_000

    @property
    def states(self) -> int:
        return int(self.members.shape[1])

    def curves(self, shared: SharedWindows, subjects: list[Subjects]) -> Iterator[Curves]:
        yield StateCurves(self, shared, subjects)

    def numbers_for_each_cell(self) -> int:
        return 1 + len(self.targets) // 20

    def pools_for_errors(self, estimates: int, units: SharedUnits | None) -> bool:
        slots = sum(len(fit.baseline.step) for fit in self.fits)
        return slots > FEW_CELLS or super().pools_for_errors(estimates, units)


def product(left: Array, right: Array) -> Array:
    """Multiply matrices that lie along the first two axes."""
    return np.einsum("ab...,bc...->ac...", left, right)


def _times_generator(rows: Array, hazards: Array, graph: Graph) -> Array:
    """Return `rows` times A, where the second axis of `rows` is the state."""
    out = np.zeros(rows.shape, hazards.dtype)
    for (origin, destination), hazard in zip(graph, hazards, strict=True):
        flow = rows[:, origin] * hazard
        out[:, destination] += flow
        out[:, origin] -= flow
    return out


def step_matrices(hazards: Array, graph: Graph, states: int) -> Array:
    """Return I + A, the matrices of Aalen and Johansen's estimator."""
    identity = np.eye(states).reshape(states, states, *[1] * (hazards.ndim - 1))
    identity = np.broadcast_to(identity, (states, states, *hazards.shape[1:]))
    return identity + _times_generator(identity, hazards, graph)


def exponentials(hazards: Array, graph: Graph, states: int) -> Array:
    """Return expm(A) for each set of `hazards`, by scaling, Taylor's series and squaring."""
    norm = hazards.real.sum(axis=0)
    halvings = np.ceil(np.log2(np.maximum(norm / SERIES_NORM, 1))).astype(int)
    hazards, size = hazards / 2.0**halvings, 2 * min(norm.max(initial=0), SERIES_NORM)
    total = step_matrices(hazards, graph, states)
    term = total - step_matrices(0 * hazards[(slice(None), *[slice(1)] * norm.ndim)], graph, states)
    order, bound = 1, size
    while (bound := bound * size / (order := order + 1)) > 1e-14:
        term = _times_generator(term, hazards / order, graph)
        total += term
    for level in range(halvings.max(initial=0)):
        part = total[:, :, halvings > level]
        total[:, :, halvings > level] = product(part, part)
    return total


def running_products(first: Array, matrices: Array) -> Array:
    """Return `first` times each leading run of `matrices`, which follow along the third axis.

    The first result is `first` itself. Neighbours are multiplied in pairs, so that no loop runs
    over the matrices.
    """
    count = matrices.shape[2]
    out = np.empty((*first.shape[:2], count + 1, *first.shape[2:]))
    if not count:
        out[:, :, 0] = first
        return out
    even, odd = matrices[:, :, 0::2], matrices[:, :, 1::2]
    out[:, :, 0::2] = running_products(first, product(even[:, :, : count // 2], odd))
    out[:, :, 1::2] = product(out[:, :, 0:count:2], even)
    return out


class StateCurves(Curves):
    """Some subjects' probabilities of the states, and the areas under them."""

    def __init__(
        self, kernel: TransitionKernel, shared: SharedWindows, subjects: list[Subjects]
    ) -> None:
        self._kernel, self._shared, states = kernel, shared, kernel.states
        self.hazards, steps = shared.hazards(subjects)
        steps = np.ascontiguousarray(steps.transpose(0, 2, 1))
        self._steps = steps / np.maximum(steps.sum(axis=0) / LARGEST_STEP, 1)
        self._halves = exponentials(self._steps / 2, kernel.graph, states)
        self._matrices = product(self._halves + self._for_order(), self._halves)
        first = np.zeros((1, states, len(subjects[0])))
        first[0, kernel.start] = 1
        self._p = running_products(first, self._matrices)[0]

        self.numbers = np.arange(len(kernel.targets))
        state, time, area = np.array([(t.state, t.time, t.area) for t in kernel.targets]).T
        self._members, self._is_area = kernel.members[state.astype(int)], area > 0
        # The times that were asked for cut follow-up into segments.
        times, self._segment = np.unique(time, return_inverse=True)
        origin = max(subjects[0].start[0], 0)
        self._limits = np.append(origin, np.maximum(times, origin))
        self._ends = np.append(0, np.searchsorted(shared.opens, inclusive(times), side="right"))
        self._centres = _centres(shared)

        ends = self._ends[1:][self._segment]
        self.values = np.einsum("ts,sti->ti", self._members, self._p[:, ends])
        if self._is_area.any():
            moves = np.append(origin, self._centres)
            so_far = np.cumsum(
                self._p[:, :-1] * np.diff(moves)[:, None] + self._for_timing(), axis=1
            )
            so_far = np.pad(so_far, ((0, 0), (1, 0), (0, 0)))[:, ends]
            areas = np.einsum("ts,sti->ti", self._members, so_far)
            areas += self.values * (np.maximum(time, origin) - moves[ends])[:, None]
            self.values = np.where(self._is_area[:, None], areas, self.values)

    def _for_order(self) -> Array | float:
        """Return the correction to expm(A / 2) for the order of transitions in a pooled window.

        To second order, the ordered product of a window's steps is expm(A) plus the sum over pairs
        of lead[k, c] a[c] a[k] E[c] E[k], and E[c] E[k] is 0, or +-e_o(c) (e_d(k) - e_o(k))'.
        """
        if not self._shared.pooled:
            return 0.0
        out, steps = np.zeros_like(self._halves), np.minimum(self._steps, 1)
        for (c, first), (k, second) in permutations(enumerate(self._kernel.graph), 2):
            if sign := (first[1] == second[0]) - (first[0] == second[0]):
                lead = sign * self._shared.lead[k, c][:, None]
                flow = self._halves[:, first[0]] * (lead * steps[c] * steps[k])
                out[:, second[1]] += flow
                out[:, second[0]] -= flow
        return out

    def _for_timing(self) -> Array | float:
        """Return the correction to each state's area in a pooled window.

        Each transition happens on average at its own centre, and not at the window's.
        """
        if not self._shared.pooled:
            return 0.0
        gains, mean = np.zeros_like(self._p[:, 1:]), (self._p[:, 1:] + self._p[:, :-1]) / 2
        for (origin, destination), steps, centres in zip(
            self._kernel.graph, self._steps, self._shared.centres, strict=True
        ):
            gain = mean[origin] * np.minimum(steps, 1) * (self._centres - centres)[:, None]
            gains[destination] += gain
            gains[origin] -= gain
        return gains

    def _jump(self, fit: int) -> Array:
        """Return J for one transition, as states by its windows by subjects."""
        graph, states, cells = self._kernel.graph, self._kernel.states, self._shared.cells[fit]
        (origin, destination), steps = graph[fit], self._steps[:, cells]
        before, after = self._p[:, cells], self._p[origin, cells + 1]
        middle = (before * self._halves[:, origin, cells]).sum(axis=0)
        jump = before[origin] * (self._matrices[destination] - self._matrices[origin])[:, cells]
        jump += 4 * middle * (self._halves[destination] - self._halves[origin])[:, cells]
        jump[destination] += after
        jump[origin] -= after
        jump *= steps[fit] / 6
        if (large := steps.sum(axis=0) > SIMPSON_NORM).any():
            # For a real function f, Im f(a + i h a) / h is a f'(a), with no cancellation.
            moved = steps[:, large].astype(complex)
            moved[fit] *= 1 + 1e-20j
            slopes = exponentials(moved, graph, states).imag * 1e20
            jump[:, large] = product(before[None, :, large], slopes)[0]
        return jump

    @cached_property
    def _within_segments(self) -> tuple[list[Array], list[Array]]:
        """The derivatives of a segment's outcome: its last p, and then any areas that it adds.

        Return those in each fit's log steps, as subjects by outcomes by windows, and those in the p
        with which each segment starts, as states by outcomes by subjects.
        """
        states, count = self._kernel.states, self._p.shape[2]
        size = states * (1 + int(self._is_area.any()))
        last, to_area = (np.eye(states, size, k)[:, :, None] for k in (0, states))
        slopes, openings = np.empty((len(self._centres), states, size, count)), []
        for segment, (first, end) in enumerate(zip(self._ends, self._ends[1:], strict=False)):
            start, stop = self._limits[segment : segment + 2]
            widths = np.diff(self._centres[first:end], prepend=start, append=stop)
            slope = np.broadcast_to(last + widths[-1] * to_area, slopes.shape[1:])
            for cell in range(end - 1, first - 1, -1):
                slopes[cell] = slope
                slope = product(self._matrices[:, :, cell], slope) + widths[cell - first] * to_area
            openings.append(slope)
        by_fit = [
            np.einsum("swi,wsmi->imw", self._jump(fit), slopes[cells], order="C")
            for fit, cells in enumerate(self._shared.cells)
        ]
        return by_fit, openings

    def _segments(self, fit: int) -> Iterator[tuple[slice, Array]]:
        """Yield each segment's windows of one fit, and y as subjects by targets by windows."""
        (by_fit, openings), states = self._within_segments, self._kernel.states
        edges = np.searchsorted(self._shared.cells[fit], self._ends)
        # This is the targets' derivative in the outcome, as subjects by targets by outcomes.
        slope = np.zeros((self._p.shape[2], len(self.numbers), openings[0].shape[1]))
        is_area = self._is_area[:, None]
        seeds = np.hstack([self._members * ~is_area, self._members * is_area])[:, : slope.shape[2]]
        for segment in reversed(range(len(openings))):
            ending = np.flatnonzero(self._segment == segment)
            slope[:, ending] = seeds[ending]
            if (windows := slice(*edges[segment : segment + 2])).stop > windows.start:
                yield windows, slope @ by_fit[fit][:, :, windows]
            slope[:, :, :states] = slope @ np.ascontiguousarray(openings[segment].T)

    @cached_property
    def _y(self) -> list[Array]:
        every = []
        for fit, cells in enumerate(self._shared.cells):
            y = np.zeros((self._p.shape[2], len(self.numbers), len(cells)))
            for windows, part in self._segments(fit):
                y[:, :, windows] = part
            every.append(y)
        return every

    def y(self, j: int) -> list[Array]:
        return [y[:, j] for y in self._y]

    def summed_y(self, fit: int, columns: Array) -> Array:
        sums = np.zeros((len(columns), len(self.numbers), len(self._shared.cells[fit])))
        for windows, y in self._segments(fit):
            sums[:, :, windows] = np.tensordot(columns, y, 1)
        return sums.swapaxes(0, 1)


def _centres(shared: SharedWindows) -> Array:
    """Return the time at which each cell's transitions are taken to happen."""
    if not shared.pooled:
        return shared.opens
    slots = np.zeros_like(shared.centres)
    for row, cells, windows in zip(slots, shared.cells, shared.windows, strict=True):
        row[cells] = np.diff(windows.edges)
    return np.asarray((slots * shared.centres).sum(axis=0) / slots.sum(axis=0))
