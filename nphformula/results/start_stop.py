"""`start_stop`, which builds the rows of subjects who have a history."""

from collections.abc import Hashable

from ..arguments import Column, Data
from ..data.start_stop_rows import EventTime, RowBuilder, States
from ..data.user_table import as_frame
from ..errors import NPHError, counted, warn
from ..reporting.tables import Table, table


def start_stop(
    subjects: Data,
    id: str,
    time: Column,
    status: Column | None = None,
    visits: Data | None = None,
    visit_time: str | None = None,
    *,
    time_zero: Column | None = None,
    recurrences: Data | list[EventTime] | None = None,
    recurrence_time: str | None = None,
    states: States | None = None,
    initial: Hashable = "entry",
) -> Table:
    """Build start-stop rows from a table of subjects, and their visits, recurrences or states.

    Each subject's follow-up, from 0 to `time`, is cut wherever something happens. Whatever cannot
    be used is counted, in a warning and in ``attrs["dropped"]``.

    Parameters
    ----------
    subjects : pandas, polars or Arrow table, dict of arrays, or list of dicts
        One row for each subject.
    id : str
        The column that identifies a subject, in every table.
    time : str or array_like
        When follow-up ends. Times are numbers, durations or dates; dates as text must be of the
        form 2020-01-31. Durations and dates become days.
    status : str or array_like, optional
        Whether follow-up ends with an event: 0/1, 1/2, true/false or yes/no. Numbers for several
        causes, with 0 for censoring, are kept as they are.
    visits : table, optional
        One row for each visit. A value holds from its visit until a later one has a value, and is
        never carried backward. Before the first it is missing, unless `subjects` has that column.
    visit_time : str, optional
        The column of `visits` that says when each took place.
    time_zero : str or array_like, optional
        When each subject's follow-up starts, which is subtracted from every time. Dates need it.
    recurrences : list or table, optional
        The columns of `subjects` that hold the times of recurrent events, and are missing where
        there was none; or a table with a row for each event.
    recurrence_time : str, optional
        The column of times, if `recurrences` is a table.
    states : dict, optional
        For each state, when it was entered: a column of times that is missing if it never was, a
        tuple ``(time, status)``, or a list of those for a state that can be entered again.
        `status` adds a final state, which is named after its column. A subject's transitions at
        one time happen in the order listed. The last keeps its time, and the others move earlier
        by part of the unit of time, with a warning: for two on one day, by half a day.
    initial : hashable
        The name of the state in which subjects start.

    Returns
    -------
    Table
        `id`, ``start``, ``stop``, and the data's own columns but for those of the times and the
        statuses. With `status`, ``event`` is 0 in all but a subject's last row. With
        `recurrences`, ``recurrence`` is 1 in a row that ends with one, and ``episode`` is 1 plus
        the number of earlier ones. With `states`, ``state`` is the current state, ``entered`` is
        when it was entered, and ``to`` is the next state, or "censored" for no transition.

    Examples
    --------
    >>> from nphformula import start_stop
    >>> subjects = {"id": [1, 2], "days": [400, 90], "died": [1, 0]}
    >>> visits = {"id": [1, 1, 2], "day": [0, 192, 0], "bili": [14.5, 21.3, 1.1]}
    >>> rows = start_stop(subjects, "id", "days", "died", visits=visits, visit_time="day")
    >>> rows[["start", "stop", "event", "bili"]].to_numpy().tolist()
    [[0.0, 192.0, 0.0, 14.5], [192.0, 400.0, 1.0, 21.3], [0.0, 90.0, 0.0, 1.1]]
    """
    if not isinstance(id, str):
        raise NPHError("id must be the name of the column that identifies a subject.")
    if (visits is None) != (visit_time is None):
        raise NPHError("Give visits and visit_time together: a table, and its column of times.")
    if status is None and recurrences is None and states is None:
        raise NPHError("The rows need an outcome. Give status, recurrences or states.")
    builder = RowBuilder(as_frame(subjects), id, time, status, time_zero)
    if visit_time is not None:
        builder.add_visits(as_frame(visits), visit_time)
    if recurrence_time is not None:
        builder.add_recurrences(as_frame(recurrences), recurrence_time)
    elif isinstance(recurrences, list) and recurrences:
        builder.add_recurrences(recurrences, None)
    elif recurrences is not None:
        raise NPHError("Give recurrences as a list of columns, or as a table with recurrence_time.")
    if states is not None:
        builder.add_states(states, initial)
    rows, notes = builder.rows(), list(dict.fromkeys(builder.notes))
    if builder.dropped:
        counts = "; ".join(f"{what} ({count:,})" for what, count in builder.dropped.items())
        notes.append(f"These were dropped: {counts}.")
        warn(notes[-1])
    made = table(rows, f"Start-stop rows of {counted(rows[id].nunique(), 'subject')}", notes)
    made.attrs["dropped"] = dict(builder.dropped)
    return made
