"""The state model of several transitions, and its Aalen-Johansen curves for groups of the rows."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd

from ..arguments import States
from ..data.specification import Specification
from ..data.subjects import Subjects, read_landmark, warn_of_early_start
from ..engine.arrays import Array, chunks, count_up_to, covering
from ..errors import NPHError, listing, warn
from ..fitting.transitions import JoinedTransitions
from ..formula.timescale import inclusive
from ..inference import Inference
from ..inference.estimand import Estimand
from ..inference.intervals import Intervals, Scale
from ..phrases import joined as joined_words
from .cautions import warn_of_empty_strata, warn_of_late_times
from .groups import split_rows
from .joined_curves import Kernel, values_of_each
from .nonparametric import Followup
from .observed import FittedGroup, group_codes
from .risk_table import quotient
from .state_models import MANY_ROWS, MOST_TIMES, CumulativeIncidence, Quantity, Targets
from .transition_kernel import (
    FEW_CELLS,
    TransitionKernel,
    exponentials,
    running_products,
    step_matrices,
)
from .windows import MOST_CUTS

NUMBERS_AT_ONCE = 20_000_000


@dataclass(frozen=True)
class StateProbabilities(CumulativeIncidence):
    """The probability of being in each state, for subjects who are in `start` at the origin."""

    joined: JoinedTransitions
    start: int

    probability = Quantity("probability", "probability of each state")
    area = Quantity(
        "time_in_state",
        "time in each state",
        "The time in a state is the area under the curve of its probability.",
    )
    axis_label = "Probability"
    assumption = (
        "The model is Markov: the hazard of a transition depends on the time since the start of "
        "the study, and not on when or how its state was entered."
    )

    @classmethod
    def of_arguments(
        cls, joined: JoinedTransitions, start: Hashable | None = None, shown: States | None = None
    ) -> "StateProbabilities":
        """Read the arguments `start` and `state`."""
        state, *others = [joined.initial] if start is None else joined.choose(start)
        if others or state not in joined.followed_until():
            allowed = listing(joined.states[origin] for origin in joined.followed_until())
            raise NPHError(f"start must be one state that has a transition out of it: {allowed}.")
        return cls(joined.showing(shown), list(joined.fits.values()), state)

    @cached_property
    def spec(self) -> Specification:
        """The specification of a fit from the starting state, with the follow-up of all states."""
        origins, specs = [origin for origin, _ in self.joined.graph], self.joined.specs
        spec, end = specs[origins.index(self.start)], max(self.joined.followed_until().values())
        rows = max(each.description.rows for each in specs)
        return replace(
            spec, description=replace(spec.description, rows=rows, last_followup=np.array([end]))
        )

    @property
    def has_recurrences(self) -> bool:
        return False  # A transition may recur, and the probabilities still mean what they say.

    def default_times(self, origin: float, most: int | None = None) -> Array:
        is_large = self.spec.description.rows > MANY_ROWS
        return super().default_times(origin, most or (MOST_TIMES if is_large else None))

    def known(self, subjects: list[Subjects], times: Array, quiet: bool) -> Array:
        self.joined.each(warn_of_empty_strata, subjects)
        end = self.spec.description.last_followup[0]
        within, known = times <= inclusive(end), np.zeros((len(subjects[0]), len(times)), bool)
        known[subjects[0].subject] = within
        if quiet:
            return known
        warn_of_late_times(times, end)
        ended = {}
        for (origin, _), spec, coded in zip(
            self.joined.graph, self.joined.specs, subjects, strict=True
        ):
            last = spec.description.last_followup[coded.stratum].min(initial=end)
            if origin in self._reachable and (times[within] > inclusive(last)).any():
                ended[origin] = f"in the state {self.joined.states[origin]!r} after {last:g}"
        for where in ended.values():
            warn(f"No one was followed {where}, so later transitions out of it are not counted.")
        return known

    @property
    def _reachable(self) -> set[int]:
        reached = {self.start}
        for _ in self.joined.states:
            reached |= {end for origin, end in self.joined.graph if origin in reached}
        return reached

    def last_times(self, subjects: list[Subjects]) -> Array:
        ends = np.zeros(len(subjects[0]))
        for spec, coded in zip(self.joined.specs, subjects, strict=True):
            np.maximum.at(ends, coded.subject, spec.description.last_followup[coded.stratum])
        return ends

    def start_notes(self, subject: str, origin: float) -> list[str]:
        state = self.joined.states[self.start]
        note = f"{subject} are for those who are in the state {state} at time {max(origin, 0):g}."
        return [note, *self.union_notes()]

    def union_notes(self) -> list[str]:
        return [
            f"The state {name} stands for "
            f"{joined_words(str(self.joined.states[j]) for j in states)}."
            for name, states in (self.joined.unions or {}).items()
            if [name] != [self.joined.states[j] for j in states]
        ]

    def each_subject(self, subjects: list[Subjects], targets: Targets, robust: bool) -> Estimand:
        slots = len(self.joined.times)
        pools = not any(fit.estimate.direct for fit in self.fits)
        width = len(targets.states) * (min(slots, FEW_CELLS) if pools else slots)
        se = np.empty((len(subjects[0]), *targets.shape))
        values = np.empty_like(se)
        for part in chunks(
            len(targets.times), max(width, NUMBERS_AT_ONCE // MOST_CUTS), NUMBERS_AT_ONCE
        ):
            some = replace(targets, times=targets.times[part])
            estimand, kernel = super().each_subject(subjects, some, robust), self._kernel(some)
            value = estimand.value
            # The errors may have come from pooled windows, but a few subjects' values need not.
            if (
                kernel.pools_for_errors(np.size(value), None)
                and len(se) * slots <= kernel.few_pairs
            ):
                value = values_of_each(kernel, subjects)
            values[..., part], se[..., part] = (
                np.reshape(x, (len(se), *some.shape)) for x in (value, estimand.se)
            )
        return Estimand(values.reshape(len(se), -1), se.reshape(len(se), -1))

    def _kernel(self, targets: Targets) -> Kernel:
        joined = self.joined
        return TransitionKernel(
            self.fits, targets.listed(), joined.graph, joined.members, self.start
        )

    def risks(self, subjects: list[Subjects], state: int, times: Array) -> NoReturn:
        raise NPHError("Measures of accuracy are for survival and competing risks only.")


@dataclass(frozen=True)
class HistoryGroup(FittedGroup):
    """A group of the rows of a multi-state model.

    Its curves start from the states at the origin.
    """

    model: StateProbabilities

    most_drawn_steps = 300  # The error at each time costs a pass over the rows.

    def start_notes(self) -> list[str]:
        note = (
            f"Both curves start from the states of those who were followed at time "
            f"{self._first_time:g}. The model's curve comes from the mean hazards of those at risk."
        )
        return [note, *self.model.union_notes()]

    @cached_property
    def _first_time(self) -> float:
        assert self.rows.entry is not None
        return max(float(self.rows.entry.min()), 0)

    @cached_property
    def _states(self) -> tuple[Array, Array]:
        histories = self.model.joined.histories
        return histories.origin[self.positions], histories.destination[self.positions]

    @cached_property
    def _first_shares(self) -> Array:
        """Each row's share of those who are followed at the start."""
        assert self.rows.entry is not None
        weights = self.rows.weights * (self.rows.entry <= self._first_time)
        return weights / weights.sum()

    @cached_property
    def _first_probabilities(self) -> Array:
        return np.bincount(self._states[0], self._first_shares, len(self.model.joined.states))

    @cached_property
    def _estimator(self) -> tuple[Array, Array, Array]:
        """The weight at risk in each state, the matrices I + dA, and the probabilities."""
        joined, curve, (origin, destination) = self.model.joined, self.rows.curve, self._states
        count, weights = len(curve.times), self.rows.weights
        at_risk, steps = np.zeros((len(joined.states), count)), []
        for state in joined.followed_until():
            spans = curve.enter[origin == state], curve.leave[origin == state]
            at_risk[state] = covering(*spans, count, weights[origin == state])
            at_risk[state] *= covering(*spans, count) > 0
        for start, end in joined.graph:
            rows = (origin == start) & (destination == end)
            events = np.bincount(curve.leave[rows] - 1, weights[rows], count)
            steps.append(quotient(events, at_risk[start]))
        matrices = step_matrices(np.array(steps), joined.graph, len(joined.states))
        return at_risk, matrices, running_products(self._first_probabilities[None], matrices)[0]

    def observed(self, state: int, times: Array, inference: Inference, scale: Scale) -> Intervals:
        ends = count_up_to(self.rows.curve.times, inclusive(times))
        members = self.model.joined.members[state]
        distinct, which = np.unique(ends, return_inverse=True)
        se = np.array([self._standard_error(members, end) for end in distinct])[which]
        curve = inference.wald(Estimand(members @ self._estimator[2][:, ends], se), scale)
        # After the last follow-up, the curves are known only if everyone is in a final state.
        left = self._estimator[2][list(self.model.joined.followed_until()), -1].sum()
        return curve.where((times <= inclusive(self.rows.time.max())) | (left < 1e-12))

    def _standard_error(self, members: Array, end: int) -> float:
        """Return the infinitesimal jackknife's error of a probability after `end` event times.

        Let v(u) be the probability's derivative in p(u), so that v(u-) = (I + dA(u)) v(u). For each
        unit of its weight, a row in the state j has the influence

            p[j](u-) / Y[j](u) (v[d](u) - v[j](u)) if it moves to d at u,
            less the sum, while it is at risk, of p[j](u-) / Y[j](u) (v[j](u-) - v[j](u)).

        A row that is followed at the start also has an influence on the first probabilities.
        """
        (at_risk, matrices, p), (origin, destination) = self._estimator, self._states
        curve, backwards = self.rows.curve, matrices[:, :, :end][:, :, ::-1].swapaxes(0, 1)
        v = running_products(members[None], backwards)[0][:, ::-1]
        shares = quotient(p[:, :end], at_risk[:, :end])
        expected = np.pad(np.cumsum(shares * np.diff(v, axis=1), axis=1), ((0, 0), (1, 0)))
        enter, leave = np.minimum(curve.enter, end), np.minimum(curve.leave, end)
        influence = expected[origin, leave] - expected[origin, enter]
        moved = np.flatnonzero(self.rows.failed & (curve.leave <= end))
        at, start = curve.leave[moved], origin[moved]
        influence[moved] += shares[start, at - 1] * (v[destination[moved], at] - v[start, at])
        influence *= self.rows.weights
        influence += self._first_shares * (v[origin, 0] - members @ p[:, end])
        return float(self.rows.estimand(0.0, influence).se)

    def predicted(self, times: Array) -> Array:
        joined, histories = self.model.joined, self.model.joined.histories
        is_member = np.bincount(self.positions, minlength=len(histories.origin)) > 0
        steps = np.zeros((len(joined.graph), len(joined.times)))
        for step, fit, rows, (origin, _) in zip(
            steps, self.model.fits, joined.rows, joined.graph, strict=True
        ):
            members = rows[is_member[histories.origin == origin]]
            followed = self.rows.take(np.flatnonzero(self._states[0] == origin))
            at = np.searchsorted(joined.times, fit.spec.scale.times)
            step[at] = self.mean_hazard_steps(fit, members, followed)
        matrices = exponentials(steps, joined.graph, len(joined.states))
        p = joined.members @ running_products(self._first_probabilities[None], matrices)[0]
        inside = times <= inclusive(histories.stop.max())
        return np.where(inside, p[:, count_up_to(joined.times, inclusive(times))], np.nan)


def history_groups(
    model: StateProbabilities, values: pd.Series | None, name: str, landmark: float | None
) -> list[FittedGroup]:
    """Split the histories' rows by `values`, which has one value for each of them."""
    histories, first = model.joined.histories, model.joined.first
    origin = read_landmark(model.spec, landmark)
    warn_of_early_start(model.spec, origin)
    names, codes = group_codes(values, name, len(histories.stop))
    has_clusters = first.data.cluster is not None
    frequencies = not any(fit.spec.description.sampling_weights for fit in model.fits)
    everyone = Followup(
        time=histories.stop,
        failed=histories.moves,
        weights=histories.weights,
        entry=histories.entry,
        cluster=histories.unit if has_clusters else None,
        subject=histories.subject,
        frequencies=frequencies,
    )
    return [
        HistoryGroup(type(model), names[j], positions, rows, origin, True, not frequencies, model)
        for j, positions, rows in split_rows(everyone, codes, len(names), origin)
    ]
