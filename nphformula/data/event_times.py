"""Read the ids and the times of tables that describe the same subjects."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arguments import Column
from ..engine.arrays import Array
from ..errors import NPHError, listing
from ..formula.columns import as_numbers, is_numbers, refuse_rows, tidy, tidy_columns
from .user_table import aligned_to

_ISO_DATE = r"\d{4}-\d\d-\d\d"
_OFFSET = r":\d\d(?:\.\d+)?\s*(?:Z|[+-]\d\d:?(?:\d\d)?)$"


def column_of(table: pd.DataFrame, column: Column, role: str) -> pd.Series:
    """Return a tidy column, given by its name or by its values, with a name for messages."""
    if isinstance(column, str):
        values = tidy_columns(table, [column])[column]
    else:
        values = tidy(pd.Series(aligned_to(table, column, role)), role).rename(role)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return tidy(values.astype(object), role).rename(values.name)
    return values


def subject_ids(table: pd.DataFrame, id: str) -> pd.Series:
    ids = column_of(table, id, "id")
    refuse_rows(ids.isna().to_numpy(), table.index, "The id is missing", "Give every subject one.")
    if (repeated := ids.duplicated().to_numpy()).any():
        raise NPHError(
            f"The table of subjects must have one row for each, but the id "
            f"{listing(table[id][repeated][:1])} has several. Pass rows that repeat as visits=."
        )
    return ids


def positions_among(subjects: pd.Series, ids: pd.Series, what: str) -> Array:
    """Return each id's position among the subjects, or -1. The number 7 matches the text "007"."""
    if is_numbers(subjects) != is_numbers(ids):
        subjects, ids = (
            pd.to_numeric(x, errors="coerce", dtype_backend="numpy_nullable")
            for x in (subjects, ids)
        )
        if subjects.dropna().duplicated().any():
            raise NPHError(
                f"The ids of the {what} are numbers, and those of the subjects are text in which "
                "one number has several spellings. Give both the same type."
            )
    known = np.flatnonzero(subjects.notna())
    found = pd.Index(subjects.iloc[known]).get_indexer(pd.Index(ids))
    if len(ids) and (found < 0).all():
        raise NPHError(f"No id of the {what} is among the subjects. Are they written alike?")
    return np.append(known, -1)[found]


def _with_dates_read(column: pd.Series) -> pd.Series:
    """Read text as dates if it is in ISO 8601, where day and month cannot be confused."""
    if column.dtype != object or is_numbers(column):
        return column
    codes, distinct = pd.factorize(column)
    text = pd.Series(distinct).astype(str).str.strip()
    if not text.str.match(_ISO_DATE).any():
        if text.str.match(r"\d{1,4}([-/.]?)\w{1,3}\1\d{2,4}").all() and text.str.len().min() > 5:
            raise NPHError(
                f"{column.name} holds text such as {text[0]!r}, which is not a date of the form "
                "2020-01-31. Convert it with pandas.to_datetime, and give its format."
            )
        return column
    zoned = text.str.contains(_OFFSET)
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=bool(zoned.any()))
    if (odd := dates.isna() | (zoned != zoned[0]) | ~text.str.match(_ISO_DATE)).any():
        raise NPHError(
            f"{column.name} holds dates, but {listing(text[odd][:1])} is not a valid date in the "
            "form of the others. Correct it, or leave it blank."
        )
    return pd.Series(dates.array.take(codes, allow_fill=True), name=column.name)


@dataclass(frozen=True)
class TimeZero:
    """Each subject's start of follow-up, as a date or a number. None means that it is 0."""

    values: pd.Series | None

    @classmethod
    def read(cls, subjects: pd.DataFrame, column: Column | None) -> "TimeZero":
        if column is None:
            return cls(None)
        return cls(_with_dates_read(column_of(subjects, column, "time_zero")))

    def elapsed(self, column: pd.Series, subject: Array) -> Array:
        """Return the follow-up time of each value, which is in days for dates and durations."""
        column, zero, name = _with_dates_read(column), self.values, str(column.name)
        if column.isna().all():
            return np.full(len(column), np.nan)
        from_date = zero is not None and zero.dtype.kind == "M"
        if column.dtype.kind == "M":
            if zero is None or not from_date:
                raise NPHError(
                    f"{name} holds dates, so pass time_zero=, the column of the dates on which "
                    "follow-up starts."
                )
            if (column.dt.tz is None) != (zero.dt.tz is None):
                raise NPHError(
                    f"Only one of {name} and {zero.name} has a time zone. Give it to the other "
                    "with .dt.tz_localize."
                )
            # On the local clock, two midnights are whole days apart even across summer time.
            local = column if zero.dt.tz is None else column.dt.tz_convert(zero.dt.tz)
            ends, starts = (dates.dt.tz_localize(None).to_numpy() for dates in (local, zero))
            return (ends - starts[subject]) / np.timedelta64(1, "D")
        times = as_numbers(column, name)
        if np.isinf(times).any():
            raise NPHError(f"{name} has an infinite time. Leave it blank if nothing happened.")
        if zero is None or column.dtype.kind == "m":
            return times
        if from_date:
            raise NPHError(
                f"{zero.name} holds dates, but {name} holds numbers, whose unit is unknown. If "
                'they are days of follow-up, convert them with pandas.to_timedelta(..., unit="D").'
            )
        return times - as_numbers(zero, str(zero.name))[subject]
