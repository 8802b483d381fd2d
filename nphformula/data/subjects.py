"""New data as subjects: one row each, or a history of start-stop rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arguments import Column, NewData, Times
from ..engine.arrays import Array, ranges, run_starts
from ..errors import NPHError, counted, listing, warn
from ..formula.columns import refuse_rows, tidy_columns
from ..formula.interpreter import Expression, causes_of_missing_values, incomplete_rows
from ..formula.timescale import TimeScale, as_times, inclusive, landmarks, passed
from .new_values import warn_of_covariates_out_of_range
from .specification import (
    Specification,
    columns_of,
    finite_numbers,
    total_offset,
    warn_of_column_read_for_vector,
)
from .user_table import aligned, as_frame

MOMENT = 0.02  # Of the median failure time.


@dataclass(frozen=True)
class Subjects:
    """New subjects, named by `labels`, with the coded rows of those that have no missing value.

    The rows are in order of `subject`, and each holds its values from `start` to `stop`. After a
    search for forms, `z` has further columns at its end, for the covariates of the flexible fit.
    """

    labels: pd.Index
    subject: Array
    z: Array
    offset: Array
    stratum: Array
    start: Array
    stop: Array

    def __len__(self) -> int:
        return len(self.labels)

    @classmethod
    def fixed(cls, z: Array, offset: Array, stratum: Array) -> "Subjects":
        """Make a subject of each row, with covariates that never change."""
        return cls(
            labels=pd.RangeIndex(len(z)),
            subject=np.arange(len(z)),
            z=z,
            offset=offset,
            stratum=stratum,
            start=np.full(len(z), -np.inf),
            stop=np.full(len(z), np.inf),
        )

    def take(self, chosen: Array) -> "Subjects":
        first, last = np.searchsorted(self.subject, [chosen, chosen + 1])
        rows = ranges(first, last - first)
        subject = np.repeat(np.arange(len(chosen)), last - first)
        columns = (self.z, self.offset, self.stratum, self.start, self.stop)
        return Subjects(self.labels[chosen], subject, *(column[rows] for column in columns))

    @property
    def origin(self) -> Array:
        """The follow-up time at which each subject's curve starts."""
        origin = np.full(len(self), np.inf)
        np.minimum.at(origin, self.subject, np.maximum(self.start, 0))
        return origin

    def passed(self, scale: TimeScale, until: float = np.inf) -> tuple[Array, Array]:
        """Count the failure times up to each row's start, and up to its stop."""
        return passed(scale, np.maximum(self.start, -1)), passed(
            scale, np.minimum(self.stop, until)
        )

    def covariates(self, spec: Specification) -> Array:
        """Return the columns of `z` that this model has coefficients for."""
        return self.z[:, : len(spec.coding.covariates)]


def starts_late(spec: Specification) -> bool:
    """Whether no one is followed from time 0, or within a moment of it, as when time is age."""
    first = spec.description.first_entry
    return bool(first > 0 and first > MOMENT * landmarks(spec.scale, [0.5])[0])


def warn_of_early_start(spec: Specification, origin: float, always: bool = False) -> None:
    """Warn if a curve from `origin` covers time in which no one was followed."""
    first = spec.description.first_entry
    if first > origin and (always or starts_late(spec)):
        warn(
            f"No one was at risk before {first:g}, so survival is taken to be 1 until then, and a "
            f"restricted mean counts that time too. Pass landmark= to start at {first:g} or "
            "later, best where many were at risk."
        )


def new_frame(specs: Sequence[Specification], newdata: NewData | None) -> pd.DataFrame:
    """Read new data for some models: a table, or an array with the widest model's columns."""
    columns = max((spec.columns for spec in specs), key=len)
    if newdata is None and not columns:  # With no covariates, everyone has the same curve.
        newdata = {}
    is_array = isinstance(newdata, np.ndarray | list | tuple) and not (
        len(newdata) and all(isinstance(row, Mapping) for row in newdata)
    )
    if is_array:
        dtype = None if isinstance(newdata, np.ndarray) else object
        values = np.array(newdata, dtype=dtype, ndmin=2)
        values = values.T if len(columns) == 1 and len(values) == 1 else values
        if values.ndim != 2 or values.shape[1] != len(columns):
            raise NPHError(f"New data as an array needs the columns {listing(columns, 50)}.")
        newdata = pd.DataFrame(values, columns=columns)
    frame = as_frame(newdata)
    for spec in [] if is_array else specs:
        for role, part in spec.last_given.items():
            if role in spec.computed and part.column in frame:
                warn_of_column_read_for_vector(role, part.text)
    if not len(frame):
        raise NPHError("The new data has no rows.")
    return frame


def read_subjects(
    spec: Specification,
    table: pd.DataFrame,
    id: Column | None = None,
    origin: float = -np.inf,
    strata: bool = True,
) -> Subjects:
    """Code the rows of a table as the fitted rows were coded.

    With `id`, the rows that share one are a subject's history. Curves start at `origin`. Without
    `strata`, the table needs no column for them.
    """
    spec.require_replayable()
    interval = [] if id is None else _interval_of(spec, table)
    needed = [
        part
        for part in spec.predictors
        if strata or not any(part is s for s in spec.strata.expressions)
    ]
    names = columns_of(needed + interval)
    if absent := [name for name in names if name not in table.columns]:
        raise NPHError(f"The new data lacks the columns {listing(absent)}, which the model uses.")
    frame = tidy_columns(table, names)
    subject, labels = (np.arange(len(table)), table.index) if id is None else _identify(table, id)

    incomplete = np.unique(subject[incomplete_rows(needed + interval, frame)])
    if len(incomplete):
        causes = ", ".join(causes_of_missing_values(needed + interval, frame))
        warn(
            f"A missing value in {causes} makes the prediction NaN for "
            f"{counted(len(incomplete), 'subject')}."
        )
    rows = np.flatnonzero(~np.isin(subject, incomplete))
    frame, row_labels = frame.iloc[rows].reset_index(drop=True), table.index[rows]
    z, stratum = np.empty((0, len(spec.wider_coding.names))), np.zeros(len(rows), dtype=int)
    offset = np.empty(0)
    if len(rows):
        warn_of_covariates_out_of_range(spec, frame)
        z, offset = (
            spec.wider_coding.matrix(frame, row_labels),
            total_offset(spec.offsets, frame, row_labels),
        )
        stratum = spec.strata.codes(frame, row_labels) if strata else stratum
    subjects = replace(Subjects.fixed(z, offset, stratum), labels=labels, subject=subject[rows])
    if interval and len(rows):
        start, stop = (finite_numbers(part, frame, row_labels, "time") for part in interval)
        subjects = _as_histories(replace(subjects, start=start, stop=stop), row_labels, origin)
    return replace(subjects, start=np.maximum(subjects.start, origin))


def read_landmark(spec: Specification, landmark: float | None) -> float:
    """Return the time from which a model's curves start: minus infinity, with no landmark."""
    if landmark is not None and spec.is_fine_gray:
        raise NPHError(
            "A Fine-Gray fit does not say who is still free of every cause, so it has no landmark. "
            "Fit it again to the rows that were at risk then, or use CompetingRisks."
        )
    return landmark_within_followup(spec, landmark)


def landmark_within_followup(spec: Specification, landmark: float | None) -> float:
    if landmark is None:
        return -np.inf
    values, end = as_times(landmark, "landmark"), spec.description.last_followup.max()
    if len(values) > 1 or values[0] > end:
        raise NPHError(f"landmark must be one time, no later than the last follow-up at {end:g}.")
    return float(values[0])


def within_followup(spec: Specification, times: Times | None, name: str) -> Array:
    values, end = as_times(times, name), spec.description.last_followup.max()
    if (values > inclusive(end)).any():
        raise NPHError(f"{name} must not pass the last follow-up at {end:g}; got {values.max():g}.")
    return values


def _interval_of(spec: Specification, table: pd.DataFrame) -> list[Expression]:
    """Read a history's intervals as the model did, or else from `start` and `stop`."""
    plain = [Expression.of_column("start"), Expression.of_column("stop")]
    choices = [[spec.entry, spec.stop], plain] if spec.entry else [plain]
    return next((c for c in choices if set(columns_of(c)) <= set(table.columns)), choices[0])


def _identify(table: pd.DataFrame, id: Column) -> tuple[Array, pd.Index]:
    if isinstance(id, str):
        tidy_columns(table, [id])
    values = table[id] if isinstance(id, str) else pd.Series(aligned(id, table.index, "id"))
    refuse_rows(values.isna().to_numpy(), table.index, "The id is missing", "Give every row one.")
    subject, labels = pd.factorize(values)
    return subject, pd.Index(labels, name=id if isinstance(id, str) else None)


def _as_histories(rows: Subjects, labels: pd.Index, origin: float) -> Subjects:
    order = np.lexsort((rows.start, rows.subject))
    columns = (rows.subject, rows.z, rows.offset, rows.stratum, rows.start, rows.stop)
    subject, z, offset, stratum, start, stop = (column[order] for column in columns)
    opens, labels = run_starts(subject), labels[order]
    refuse_rows(stop <= start, labels, "A history stops no later than it starts", "Correct them.")
    joins = np.isclose(start, np.roll(stop, 1), rtol=1e-9, atol=0)
    cure = "Each row must start where the subject's last one stopped."
    refuse_rows(~opens & ~joins, labels, "A history has a gap or an overlap", cure)
    cure = "A subject stays in one stratum."
    refuse_rows(~opens & run_starts(stratum), labels, "A history changes stratum", cure)
    # A history from 0 covers a failure at 0, as a subject with no history does.
    start = np.where(opens, np.where(start > 0, start, -np.inf), np.roll(stop, 1))
    if (start[opens] > max(origin, 0)).any():
        warn("A history starts late, so its curve is conditional on surviving to that start.")
    return Subjects(
        labels=rows.labels,
        subject=subject,
        z=z,
        offset=offset,
        stratum=stratum,
        start=start,
        stop=stop,
    )


def distinct_subjects(
    settings: list[list[Subjects]], origin: float
) -> tuple[list[Subjects], Array]:
    """Find the distinct subjects in some settings, since equal subjects need only one curve.

    Each setting holds the same subjects, with one row each, coded for each of several models.
    Return the distinct subjects for each model, and each setting's positions among them.
    """
    tables = [
        np.vstack([np.column_stack([s.stratum, s.offset, s.z]) for s in coded])
        for coded in zip(*settings, strict=True)
    ]
    rows = pd.DataFrame(np.hstack(tables) + 0.0, copy=False)  # Or -0.0 would not hash as 0.0.
    first = inverse = np.arange(len(rows))
    # Grouping is slowest when all rows differ, which their hashes can prove quickly.
    if not run_starts(np.sort(pd.util.hash_pandas_object(rows, index=False))).all():
        inverse = rows.groupby(list(rows), sort=False).ngroup().to_numpy()
        first = np.unique(inverse, return_index=True)[1]
    distinct = [Subjects.fixed(t[first, 2:], t[first, 1], t[first, 0].astype(int)) for t in tables]
    start = np.full(len(first), origin)
    return [replace(part, start=start) for part in distinct], inverse.reshape(len(settings), -1)
