"""Cox fits for the transitions between some states, joined into one multi-state model."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ..arguments import States
from ..data.histories import overlapping_rows
from ..data.specification import columns_of
from ..data.state_histories import StateHistories
from ..engine.arrays import Array
from ..errors import NPHError, counted, listing, recorded_warnings, warn
from ..formula.columns import tidy_columns
from .fit import Fit
from .joined import JoinedFits, adding_matrix

Transition = tuple[Hashable, Hashable]  # An origin and a destination.
EVENTS_PER_COEFFICIENT = 5  # A transition with fewer is named in a warning.
TOO_FEW_EVENTS = (
    "Give that transition fewer terms, or none with ~ 1, by passing a formula for each transition; "
    "or merge one of its states with another."
)


@dataclass(frozen=True, kw_only=True)
class JoinedTransitions(JoinedFits):
    """The `fits` by the name of their transition. `graph` has their states' positions in `states`.

    Subjects start in the state `initial`, unless another is asked for. `counts` is the table of
    transitions. `kept` has the rows of one origin after another, unless they have been removed.
    There is a curve for each state, or else for each of some named `unions` of states.
    """

    states: list[Hashable]
    graph: list[tuple[int, int]]
    initial: int
    counts: Array
    subjects: int | None
    kept: StateHistories | None
    unions: Mapping[Hashable, list[int]] | None = None

    fit_noun = "transition"
    curve_noun = "state"

    @property
    def curves(self) -> list[Hashable]:
        return self.states if self.unions is None else list(self.unions)

    @property
    def members(self) -> Array:
        """A 0/1 matrix that says which states each curve adds up."""
        units = np.eye(len(self.states))
        if self.unions is None:
            return units
        return np.array([units[states].sum(axis=0) for states in self.unions.values()])

    def showing(self, state: States | None) -> "JoinedTransitions":
        """Read the argument `state`, and return the model whose curves are those that it names."""
        if state is None:
            return self
        if not isinstance(state, Mapping):
            state = {self.states[j]: self.states[j] for j in self.choose(state)}
        if not state:
            raise NPHError('Name at least one state, as in {"alive": ["well", "ill"]}.')
        return replace(self, unions={name: self.choose(part) for name, part in state.items()})

    @property
    def transitions(self) -> list[Transition]:
        return [(self.states[origin], self.states[end]) for origin, end in self.graph]

    @property
    def histories(self) -> StateHistories:
        if self.kept is None:
            raise NPHError("This needs the rows of the data, which remove_data removed. Fit again.")
        return self.kept

    @cached_property
    def frame(self) -> pd.DataFrame:
        return self.histories.frame

    @cached_property
    def rows(self) -> list[Array]:
        """For each fit, the position in its data of each of the histories' rows in its origin."""
        by_label: dict[Hashable, Array] = {}
        for origin in dict.fromkeys(origin for origin, _ in self.graph):
            pairs = zip(self.fits.items(), self.graph, strict=True)
            causes = JoinedFits(dict(item for item, (start, _) in pairs if start == origin))
            by_label |= dict(zip(causes.fits, causes.rows, strict=True))
        return [by_label[label] for label in self.fits]

    @cached_property
    def units(self) -> list[sparse.csr_array]:
        histories, matrices = self.histories, []
        for fit, rows, (origin, _) in zip(self.fits.values(), self.rows, self.graph, strict=True):
            unit = fit.data.risk_sets.in_input_order(fit.units.number)[rows]
            shared = histories.unit[histories.origin == origin]
            matrices.append(adding_matrix(shared, unit, histories.unit.max() + 1))
        return matrices

    def followed_until(self) -> dict[int, float]:
        """Return the last follow-up in each state that can be left."""
        pairs = zip(self.graph, self.specs, strict=True)
        return {origin: spec.description.last_followup.max() for (origin, _), spec in pairs}


def transition_name(transition: Transition) -> str:
    return f"{transition[0]} to {transition[1]}"


def join_transitions(
    fits: Mapping[Transition, Fit],
    tables: Mapping[Hashable, pd.DataFrame | None],
    is_complete: bool = False,
) -> JoinedTransitions:
    """Join fits after checking that they agree. `tables` has each origin's data, if it was kept.

    Unless the fits are known to be `is_complete`, warn of destinations that seem to lack one.
    """
    _check_transitions(list(fits))
    origins = list(dict.fromkeys(origin for origin, _ in fits))
    states = list(dict.fromkeys([*origins, *(end for _, end in fits)]))
    graph = [(states.index(origin), states.index(end)) for origin, end in fits]
    named: dict[Hashable, Fit] = {transition_name(key): fit for key, fit in fits.items()}
    with recorded_warnings() as raised:
        exits = [
            JoinedFits.checked(
                {transition_name(key): fit for key, fit in fits.items() if key[0] == origin},
                None if is_complete else tables[origin],
            )
            for origin in origins
        ]
        sources = [(causes, tables[origin]) for causes, origin in zip(exits, origins, strict=True)]
        histories, ids = _histories_of(sources, graph, JoinedFits(named).columns)
        initial = _initial_state(histories, graph)
        _check_clock(histories, graph, initial, states)
        histories.check(states, ids)
        for name, fit in named.items():
            _warn_of_few_events(str(name), fit)
        _warn_of_arrival_times(histories)
    return JoinedTransitions(
        named,
        raised,
        states=states,
        graph=graph,
        initial=initial,
        counts=histories.counts(len(states)),
        subjects=None if histories.subject is None else len(ids),
        kept=histories,
    )


def _check_transitions(keys: Sequence[object]) -> None:
    example = '{("healthy", "ill"): one, ("healthy", "dead"): two, ("ill", "dead"): three}'
    if not keys:
        raise NPHError(f"Give a fit for each transition, as in {example}.")
    for key in keys:
        if not isinstance(key, tuple) or len(key) != 2:
            raise NPHError(f"A transition is a pair of states, as in {example}; got {key!r}.")
        if key[0] == key[1]:
            raise NPHError(
                f"The transition {key!r} does not change the state. For an event that recurs, fit "
                "it alone and use predict_mean_count."
            )


def _histories_of(
    sources: list[tuple[JoinedFits, pd.DataFrame | None]],
    graph: list[tuple[int, int]],
    columns: list[str],
) -> tuple[StateHistories, pd.Index]:
    """Put the origins' rows one after another. Also return the subjects' ids."""
    origin, destination, frames = [], [], []
    for state, (causes, table) in enumerate(sources):
        data, ends = causes.first.data, [end for start, end in graph if start == state]
        origin.append(np.full(len(data), state))
        destination.append(np.select(list(causes.failed.values()), ends, state))
        # A subject's first row must have the columns that only later transitions use.
        others = (
            [] if table is None else [n for n in columns if n in table and n not in causes.frame]
        )
        frame = causes.frame
        if table is not None and others:
            extra = tidy_columns(table, others).iloc[data.positions]
            frame = frame.assign(**{name: extra[name].array for name in others})
        frames.append(frame)
    parts = [causes.first.data for causes, _ in sources]
    entry = np.concatenate([-np.ones(len(d)) if d.entry is None else d.entry for d in parts])
    stop = np.concatenate([data.stop for data in parts])
    subject, ids = _shared_codes(sources, "id")
    cluster, names = _shared_codes(sources, "cluster")
    # As for a single fit, clusters whose rows never overlap are subjects.
    if subject is None and cluster is not None and not len(overlapping_rows(cluster, entry, stop)):
        subject, ids = cluster, names
    unit = next((codes for codes in (cluster, subject) if codes is not None), np.arange(len(stop)))
    histories = StateHistories(
        origin=np.concatenate(origin),
        destination=np.concatenate(destination),
        entry=entry,
        stop=stop,
        weights=np.concatenate([data.weights for data in parts]),
        subject=subject,
        unit=unit,
        frame=pd.concat(frames, ignore_index=True),
    )
    return histories, ids


def _shared_codes(
    sources: list[tuple[JoinedFits, pd.DataFrame | None]], role: str
) -> tuple[Array | None, pd.Index]:
    """Number the ids or the clusters alike in all the origins, and return their values too.

    A fit keeps only its own numbering, so the values are read again from its table.
    """
    fits = {name: fit for causes, _ in sources for name, fit in causes.fits.items()}
    lacking = [name for name, fit in fits.items() if getattr(fit.data, role) is None]
    if len(lacking) == len(fits):
        return None, pd.Index([])
    if lacking:
        raise NPHError(f"Some fits have {role}s, but not {listing(lacking)}. Give all the same.")
    values = []
    for causes, table in sources:
        fit = causes.first
        codes, part = getattr(fit.data, role), getattr(fit.spec.outcome, role, None)
        found = pd.Series(codes) if len(sources) == 1 else None
        if part and table is not None and set(columns_of([part])) <= set(table):
            read = part.series(tidy_columns(table, columns_of([part])).iloc[fit.data.positions])
            if np.array_equal(pd.factorize(read)[0], pd.factorize(codes)[0]):
                found = read
        if found is None:
            raise NPHError(
                f"The {role}s of {listing(list(causes.fits)[:1])} cannot be matched with those of "
                f"the other states. Give the {role} as a column of the data and not as a vector, "
                "and join the fits before saving them."
            )
        values.append(found)
    codes, distinct = pd.factorize(pd.concat(values, ignore_index=True))
    return codes, distinct


def _initial_state(histories: StateHistories, graph: list[tuple[int, int]]) -> int:
    """Return the state in which most subjects start. If they are unknown, the graph may tell."""
    never_entered = {origin for origin, _ in graph} - {end for _, end in graph}
    if histories.subject is None and len(never_entered) == 1:
        return never_entered.pop()
    return int(np.bincount(histories.origin[histories.first_rows()]).argmax())


def _check_clock(
    histories: StateHistories, graph: list[tuple[int, int]], initial: int, states: list[Hashable]
) -> None:
    for state in {end for _, end in graph} & set(histories.origin.tolist()) - {initial}:
        if histories.entry[histories.origin == state].max() <= 0:
            raise NPHError(
                f"Every row in the state {states[state]!r} starts at 0, although subjects arrive "
                "there later. Time must run on from the start of the study, as in "
                "Surv(start, stop, event), and not start again in each state."
            )


def _warn_of_arrival_times(histories: StateHistories) -> None:
    arrivals = histories.arrivals()
    for name, column in histories.frame.select_dtypes("number").items():
        values = column.to_numpy(float, na_value=np.nan)
        given = ~np.isnan(values) & (arrivals > 0)
        if given.any() and np.allclose(values[given], arrivals[given]):
            warn(
                f"{name} is the time at which a state was entered, so the model is not Markov. "
                "Predictions hold it fixed. They are right only from the state whose transitions "
                "use it, with start= and landmark=, and only if no later transition uses it."
            )


def _warn_of_few_events(name: str, fit: Fit) -> None:
    events, df = fit.spec.description.events, round(fit.estimate.df)
    if events < EVENTS_PER_COEFFICIENT * df:
        warn(
            f"The transition from {name} has only {counted(round(events), 'event')} for "
            f"{counted(df, 'coefficient')}, so its effects are unreliable. {TOO_FEW_EVENTS}"
        )
