"""Cut each subject's follow-up into start-stop rows, at visits, recurrences and transitions."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..arguments import Column
from ..engine.arrays import Array, run_starts
from ..errors import NPHError, counted, listing, warn
from ..formula.columns import is_numbers, refuse_rows
from .checks import censoring_flag_message, is_censoring_flag
from .event_times import TimeZero, column_of, positions_among, subject_ids
from .outcome import TIED, failure_rule, failures, status_coding

CENSORED = "censored"
_GIVEN = "the given status"
EventTime: TypeAlias = str | tuple[str, Column]  # A column of times, or that and a status.
States: TypeAlias = Mapping[Hashable, EventTime | list[EventTime]]


@dataclass(frozen=True)
class Records:
    """Things that happen to a `subject` at a `time`. `source` is the row or the state of each."""

    subject: Array
    time: Array
    source: Array

    @classmethod
    def joined(cls, parts: Sequence["Records"]) -> "Records":
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def __getitem__(self, rows: Array) -> "Records":
        return Records(self.subject[rows], self.time[rows], self.source[rows])

    def in_order(self) -> "Records":
        """Sort by subject and time. Tied records keep their order."""
        return self[np.argsort(self.keys, kind="stable")]

    @property
    def keys(self) -> Array:
        """Complex numbers sort by their real part first, and so by subject and then by time."""
        return self.subject + 1j * self.time

    @property
    def tied_with_next(self) -> Array:
        same = np.isclose(self.time[:-1], self.time[1:], TIED, 0) & (np.diff(self.subject) == 0)
        return np.append(same, False)[: len(self.time)]

    def latest(self, moments: "Records") -> Array:
        """Return the position of the subject's last record up to each moment, or -1 if none."""
        found = np.searchsorted(
            self.keys, moments.subject + 1j * moments.time * (1 + TIED), "right"
        )
        return np.where(np.append(-1, self.subject)[found] == moments.subject, found - 1, -1)


def _columns_behind(table: pd.DataFrame, *given: Column | None) -> set[str]:
    """Return the columns that are named, or whose name a Series such as `status == 2` has kept."""
    names = (value.name if isinstance(value, pd.Series) else value for value in given)
    return {name for name in names if isinstance(name, str) and name in table}


class RowBuilder:
    """Collects what happens to some subjects, and counts in `dropped` what it cannot use."""

    def __init__(
        self,
        subjects: pd.DataFrame,
        id: str,
        time: Column,
        status: Column | None,
        time_zero: Column | None,
    ) -> None:
        self._subjects, self._id, self._ids = subjects, id, subject_ids(subjects, id)
        self._zero, self._everyone = TimeZero.read(subjects, time_zero), np.arange(len(subjects))
        self._used = _columns_behind(subjects, time, status) - {id}
        self.dropped: Counter[str] = Counter()
        self.notes: list[str] = []
        self._end = self._zero.elapsed(column_of(subjects, time, "time"), self._everyone)
        refuse_rows(self._end < 0, subjects.index, "Follow-up ends before it starts", "Correct it.")
        self._status = None if status is None else column_of(subjects, status, _GIVEN)
        self._event = None if self._status is None else self._event_codes(self._status)
        missing = np.isnan(self._end if self._event is None else self._end + self._event)
        self._count("subjects with a missing time or status", missing)
        self._count("subjects with no follow-up", empty := ~missing & (self._end == 0))
        if self._event is not None:
            self._count("events of subjects with no follow-up", empty & (self._event != 0))
        self._followed = ~missing & ~empty
        if not self._followed.any():
            raise NPHError("No subject has a time above 0 and a status, so there are no rows.")
        self._visits: tuple[Records, pd.DataFrame] | None = None
        self._recurrences: Records | None = None
        self._transitions: tuple[Records, list[Hashable]] | None = None

    def _count(self, what: str, marked: Array) -> None:
        if marked.any():
            self.dropped[what] += int(marked.sum())

    def _event_codes(self, status: pd.Series, causes: bool = True) -> Array:
        """Return 0 for censoring and 1 for an event, or the status's own numbers for causes."""
        known, name = status.dropna(), str(status.name)
        is_whole = is_numbers(known) and (known % 1 == 0).all()
        if causes and is_whole and known.min() == 0 and known.max() > 1:
            self.notes.append(f"The column event has the codes of {name}, and 0 for no event.")
            return status.to_numpy(dtype=float)
        try:
            coding = status_coding(known, known, name)
        except NPHError:
            raise NPHError(
                f"A status must be 0/1, 1/2, true/false or yes/no, but {name} holds "
                f"{listing(known.unique())}. Pass a comparison in its place, such as "
                "subjects['status'] == ..., which is true for an event."
            ) from None
        codes = np.full(len(status), np.nan)
        codes[status.notna()] = failed = failures(known, coding, name)
        if failed.any():
            self.notes.append(f"Events are where {failure_rule(known, coding, name)}.")
        if is_censoring_flag(name):
            warn(censoring_flag_message(name, f"Pass subjects[{name!r}] == ... as the status."))
        return codes

    def _in_table(self, table: pd.DataFrame, time: str, what: str) -> Records:
        """Read a table with a row for each visit or event."""
        subject = positions_among(self._ids, column_of(table, self._id, "id"), what)
        times = self._zero.elapsed(column_of(table, time, "time"), subject)
        self._count(f"{what} of unknown subjects", subject < 0)
        self._count(f"{what} with no time", (subject >= 0) & np.isnan(times))
        return Records(subject, times, np.arange(len(table)))[(subject >= 0) & ~np.isnan(times)]

    def _in_column(self, given: EventTime, source: int) -> Records:
        """Read a column of times, which is missing or has a status of 0 where nothing happened."""
        if not (isinstance(given, str) or (isinstance(given, tuple) and len(given) == 2)):
            raise NPHError(f"Give an event as a column of times or (time, status), not {given!r}.")
        time, status = (given, None) if isinstance(given, str) else given
        self._used |= _columns_behind(self._subjects, time, status) - {self._id}
        times = self._zero.elapsed(column_of(self._subjects, time, "time"), self._everyone)
        happened = ~np.isnan(times)
        if status is not None:
            codes = self._event_codes(column_of(self._subjects, status, _GIVEN), causes=False)
            refuse_rows(
                (np.isnan(codes) | ((codes == 1) & ~happened)) & self._followed,
                self._subjects.index,
                f"The event at {time} has a missing time or status",
                "Fill it in, or leave those subjects out.",
            )
            happened = codes == 1
        return Records(self._everyone, times, np.full(len(times), source))[happened]

    def _while_followed(self, records: Records, what: str) -> Records:
        """Sort the records, and drop those after the end of their subject's follow-up."""
        self._count(f"{what} of dropped subjects", ~self._followed[records.subject])
        records = records[self._followed[records.subject]]
        end = self._end[records.subject]
        records = replace(
            records, time=np.where(np.isclose(records.time, end, TIED, 0), end, records.time)
        )
        self._count(f"{what} after the end of follow-up", records.time > end)
        return records[records.time <= end].in_order()

    def add_visits(self, visits: pd.DataFrame, time: str) -> None:
        records = self._while_followed(self._in_table(visits, time, "visits"), "visits")
        # A value that is measured as follow-up ends holds for no time, and must not explain the
        # end.
        self._count(
            "visits at the end of follow-up", last := records.time == self._end[records.subject]
        )
        records = records[~last]
        self._count("visits that repeat a time", records.tied_with_next)
        if records.tied_with_next.any():
            self.notes.append("Of visits at one time, the last in the table with a value gives it.")
        self._visits = records, visits.drop(columns=[self._id, time])

    def add_recurrences(self, given: pd.DataFrame | Iterable[EventTime], time: str | None) -> None:
        if isinstance(given, pd.DataFrame):
            records = self._in_table(given, str(time), "recurrences")
        else:
            records = Records.joined([self._in_column(column, 0) for column in given])
        records = self._while_followed(records, "recurrences")
        self._count("recurrences at or before time 0", records.time <= 0)
        records = records[records.time > 0]
        self._count("recurrences that repeat a time", records.tied_with_next)
        self._recurrences = records[~records.tied_with_next]

    def add_states(self, states: States, initial: Hashable) -> None:
        if not isinstance(states, Mapping) or not states:
            raise NPHError('Give states by their columns of times, as in {"relapse": "rltime"}.')
        names, parts = list(dict.fromkeys([initial, *states])), []
        for name, given in states.items():
            columns = given if isinstance(given, list) else [given]
            parts += [self._in_column(column, names.index(name)) for column in columns]
        if self._event is not None and self._status is not None:
            if self._status.name in [*names, _GIVEN] or np.nanmax(self._event) > 1:
                raise NPHError(
                    "The status must be a column that stands for one further state. Leave "
                    "status= out, and list each final state in states, as in "
                    '{"death": ("futime", subjects["status"] == 2)}.'
                )
            last = Records(self._everyone, self._end, np.full(len(self._end), len(names)))
            parts.append(last[self._event == 1])
            names.append(self._status.name)
        if CENSORED in names:
            raise NPHError(f"{CENSORED!r} marks rows with no transition, so no state can have it.")
        records = self._while_followed(Records.joined(parts), "transitions")
        if (early := records.time < 0).any():
            first = listing(self._subjects[self._id].iloc[records.subject[early][:1]])
            raise NPHError(f"A transition is before time 0, first for the id {first}. Correct it.")
        before = np.where(run_starts(records.subject), 0, np.roll(records.source, 1))
        self._count("transitions to the current state", before == records.source)
        self._transitions = self._separated(records[before != records.source]), names

    def _separated(self, records: Records) -> Records:
        """Move all but the last of a subject's tied transitions earlier, by part of a time unit."""
        if at_zero := len(np.unique(records.subject[records.time == 0])):
            self.notes.append(
                f"Transitions at time 0 set the first state of {counted(at_zero, 'subject')}."
            )
        tied = records.tied_with_next & (records.time > 0)
        if not tied.any():
            return records
        first = np.flatnonzero(~np.roll(tied, 1))
        sizes = np.diff(first, append=len(tied))
        following = np.repeat(first + sizes - 1, sizes) - np.arange(len(tied))
        # The unit is the least step between two times, so that no other event is overtaken.
        times = np.unique(np.concatenate([[0], records.time, self._end[self._followed]]))
        steps = np.diff(times)
        unit = 1.0 if (times % 1 == 0).all() else steps[steps > 100 * TIED * times[1:]].min()
        self.notes.append(
            f"{counted(int(tied.sum()), 'transition')} fell at the time of the subject's next one, "
            f"in the order in which the states are listed, and moved earlier by less than {unit:g}."
        )
        warn(self.notes[-1])
        return replace(records, time=records.time - unit * following / np.repeat(sizes, sizes))

    def rows(self) -> pd.DataFrame:
        """Return the rows, in the order of the subjects and then of time."""
        visits, transitions = (pair and pair[0] for pair in (self._visits, self._transitions))
        ends = Records(self._everyone, self._end, self._everyone)[self._followed]
        kinds = [kind for kind in (visits, self._recurrences, transitions, ends) if kind]
        stops = Records.joined(kinds)
        stops = stops[stops.time > 0].in_order()
        stops = stops[~stops.tied_with_next]
        subject, opens = stops.subject, run_starts(stops.subject)
        starts = replace(stops, time=np.where(opens, 0, np.roll(stops.time, 1)))
        made = {"start": starts.time, "stop": stops.time}
        if self._event is not None:
            made["event"] = (self._event[subject] * np.roll(opens, -1)).astype(int)
        if self._recurrences:
            before, by_end = (self._recurrences.latest(moments) for moments in (starts, stops))
            first = np.searchsorted(self._recurrences.subject, subject)
            made["recurrence"] = (by_end > before).astype(int)
            made["episode"] = np.where(before < 0, 1, before - first + 2)
        if self._transitions:
            records, names = self._transitions
            before, by_end = (records.latest(moments) for moments in (starts, stops))
            state, labels = (
                np.append(records.source, 0),
                pd.Index([*names, CENSORED], tupleize_cols=False),
            )
            made["state"] = labels[state[before]].to_numpy()
            made["to"] = labels[np.where(by_end > before, state[by_end], -1)].to_numpy()
            made["entered"] = np.append(records.time, 0)[before]
        # On every row, a subject's status would count one event many times.
        own = self._subjects.drop(columns=list(self._used))
        own = own.iloc[subject].reset_index(drop=True)
        own = own.assign(**self._carried_forward(starts, own))
        if taken := [name for name in made if name in own]:
            raise NPHError(
                f"The rows get the new columns {listing(taken)}, which the data has already. "
                f"Rename those."
            )
        return pd.concat([own[[self._id]], pd.DataFrame(made), own.drop(columns=self._id)], axis=1)

    def _carried_forward(self, starts: Records, own: pd.DataFrame) -> dict[str, pd.Series]:
        """Return each column's last known value at each start.

        Until then it has any `own` value.
        """
        if self._visits is None:
            return {}
        (records, visits), columns = self._visits, {}
        latest, first = records.latest(starts), np.searchsorted(records.subject, starts.subject)
        for name in visits.columns.drop(list(self._used), errors="ignore"):
            known = column_of(visits, name, name).notna().to_numpy()[records.source]
            last_known = np.maximum.accumulate(np.where(known, np.arange(len(known)), -1))
            at = np.append(last_known, -1)[latest]
            source = np.where(at >= first, np.append(records.source, -1)[at], -1)
            values = visits[name].reset_index(drop=True).reindex(source).reset_index(drop=True)
            if name in own and (source < 0).any():
                both = pd.concat([values[source >= 0], own[name][source < 0]])
                values = both.sort_index()
            if lacking := int(values.isna().sum()):
                self.notes.append(
                    f"{name} has no value yet in {counted(lacking, 'row')}, which a fit that uses "
                    f"it drops."
                )
            columns[name] = values
        return columns
