"""Subjects' paths through the states of a multi-state model, and the checks of those paths."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..errors import NPHError, counted, listing, warn
from ..formula.levels import plain_level
from .histories import first_rows


@dataclass(frozen=True)
class StateHistories:
    """Rows that are spent in the state `origin`, and end in the state `destination`.

    States are numbered, and a row that ends with no transition has its origin as its destination.
    A row that is at risk from the very start has the `entry` -1. `unit` numbers the independent
    units, and `frame` has the columns that some transition's fit predicts from.
    """

    origin: Array
    destination: Array
    entry: Array
    stop: Array
    weights: Array
    subject: Array | None
    unit: Array
    frame: pd.DataFrame

    @property
    def moves(self) -> Array:
        return self.origin != self.destination

    def previous(self) -> Array:
        """Return the position of each row's previous row in its subject's history, or -1."""
        previous = np.full(len(self.stop), -1)
        if self.subject is not None:
            order = np.lexsort((self.stop, self.entry, self.subject))
            same = np.diff(self.subject[order]) == 0
            previous[order[1:][same]] = order[:-1][same]
        return previous

    def _follows(self, previous: Array) -> Array:
        """Mark the rows that start just when their previous row stops."""
        return (previous >= 0) & np.isclose(self.entry, self.stop[previous], rtol=1e-9, atol=0)

    def check(self, states: Sequence[Hashable], ids: pd.Index) -> None:
        """Refuse histories that cannot be true, and warn of gaps. `ids` names the subjects."""
        if self.subject is None:
            return
        subject, previous = self.subject, self.previous()
        is_later, follows = previous >= 0, self._follows(previous)

        def first_of(rows: Array) -> tuple[int, str]:
            row = np.flatnonzero(rows)[subject[rows].argmin()]
            count = counted(len(np.unique(subject[rows])), "subject")
            return row, f"{count}. The first has the id {listing([plain_level(ids[subject[row]])])}"

        if (overlaps := is_later & ~follows & (self.entry < self.stop[previous])).any():
            row, whose = first_of(overlaps)
            raise NPHError(
                f"Rows overlap in the histories of {whose}: a row in the state "
                f"{states[self.origin[row]]!r} starts at {max(self.entry[row], 0):g}, before "
                f"another stops at {self.stop[previous[row]]:g}. A subject is in one state at a "
                "time, and time must run on from the start of the study."
            )
        reached = self.destination[previous]
        is_final = is_later & ~np.isin(reached, self.origin)
        if (jumps := (follows | is_final) & (reached != self.origin)).any():
            row, whose = first_of(jumps)
            raise NPHError(
                f"The state jumps with no transition in the histories of {whose}: a row leaves it "
                f"in the state {states[reached[row]]!r} at {self.stop[previous[row]]:g}, but the "
                f"next is in {states[self.origin[row]]!r}. Correct the rows, or give that "
                "transition a fit."
            )
        if (gaps := is_later & ~follows).any():
            warn(
                f"There are gaps in the histories of {first_of(gaps)[1]}. No one is at risk during "
                "a gap, so any transitions then are not counted. A row that was dropped for a "
                "missing value leaves a gap too."
            )

    def first_rows(self) -> Array:
        """Mark each subject's first row, or if subjects are unknown, those that start earliest."""
        if self.subject is None:
            return self.entry <= max(self.entry.min(), 0)
        return first_rows(self.subject, self.entry)

    def continues(self) -> Array:
        """Mark the rows that only carry on their subject's stay in a state."""
        previous = self.previous()
        return self._follows(previous) & ~self.moves[previous]

    def arrivals(self) -> Array:
        """Return the time at which the stay that each row belongs to began."""
        first = np.where(self.continues(), self.previous(), np.arange(len(self.stop)))
        while (first[first] != first).any():
            first = first[first]
        return np.maximum(self.entry[first], 0)

    def counts(self, states: int) -> Array:
        """Count the stays in each state by how they end. The diagonal has the censored ones."""
        ends = np.ones(len(self.stop), dtype=bool)
        ends[self.previous()[self.continues()]] = False
        cells = (self.origin * states + self.destination)[ends]
        return np.bincount(cells, minlength=states**2).reshape(states, states)
