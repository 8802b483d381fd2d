"""Any supported table as a pandas frame, and any column as numbers, dates or labels."""

import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..engine.arrays import Array
from ..errors import NPHError, counted, listing, unknown, warn

# Also matches decimal commas, digit groups, currency and percent signs, and "<0.1".
_NUMBER = re.compile(
    r"""[\s'"=<>$\u20ac\u00a3(+\-\u2212]*[.,]?\d[\d\s.,'_\u2019]*([eE][+-]?\d+)?[\s%$\u20ac\u00a3)"\-]*"""
)
_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_UNSEEN = re.compile(r"[\s\x00-\x1f\xad\u200b-\u200f\ufeff]+|(?<=\w)\.\s*$")
_EXACT = 2**53  # Whole numbers beyond this, such as long identifiers, would collide as floats.
_UNLABELLED = "nphformula.unlabelled"


def as_frame(data: Any) -> pd.DataFrame:
    """Give a shallow copy with text column names, so the caller's table is never changed."""
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        data = {column.name: _from_polars(column) for column in data.get_columns()}
    elif isinstance(data, pd.Series):
        data = data.to_frame().T
    if isinstance(data, Mapping):
        labelled = any(isinstance(values, pd.Series) for values in data.values())
        data = {name: _unmasked(values) for name, values in data.items()}
        scalars = not any(types.is_list_like(values) for values in data.values())
        try:
            data = pd.DataFrame(data, index=[0] if scalars else None)
        except (TypeError, ValueError) as error:
            raise NPHError(f"The data's columns do not make a table: {error}.") from None
        if not labelled:
            mark_unlabelled(data)
    if not isinstance(data, pd.DataFrame):
        raise NPHError(
            "The data must be a pandas or polars frame or a dict of arrays, "
            f"not {type(data).__name__}."
        )
    frame = data.copy(deep=False)
    frame.columns = [str(name) for name in data.columns]
    return frame


def own_frame(data: Any) -> pd.DataFrame:
    """Give a frame that later changes to the caller's do not reach."""
    frame = as_frame(data)
    copies_on_write = int(pd.__version__.split(".")[0]) >= 3
    return frame if copies_on_write or not isinstance(data, pd.DataFrame) else frame.copy()


def mark_unlabelled(table: pd.DataFrame) -> None:
    """Note that the rows came with no labels, so that a Series must be matched by position."""
    table.attrs[_UNLABELLED] = True


def is_unlabelled(table: pd.DataFrame) -> bool:
    return _UNLABELLED in table.attrs


def _unmasked(values: Any) -> Any:
    if type(values).__module__.startswith("polars"):
        return _from_polars(values)
    return pd.Series(values).array if isinstance(values, np.ma.MaskedArray) else values


def _from_polars(column: Any) -> Any:
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    values = column.to_numpy()
    return values if values.ndim == 1 else column.to_list()


def aligned_to(table: pd.DataFrame, values: Any, name: str) -> Any:
    """Line up a vector with the caller's table, whether or not that had row labels."""
    return aligned(by_position(values) if is_unlabelled(table) else values, table.index, name)


def by_position(values: Any) -> Any:
    return (
        values.to_numpy() if isinstance(values, pd.DataFrame) else getattr(values, "array", values)
    )


def aligned(values: Any, index: pd.Index, name: str) -> Any:
    """Line up a vector with the data: a Series by its labels, anything else by position."""
    values = _unmasked(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        if values.index.equals(index):
            return values.array
        if not (values.index.is_unique and index.isin(values.index).all()):
            raise NPHError(
                f"{name} is a Series whose labels do not match the data's. "
                "Give it the same index, or pass `.to_numpy()` to match by position."
            )
        return values.reindex(index).array
    if isinstance(values, np.ndarray) and values.shape == (len(index), 1):
        values = values[:, 0]
    ordered = types.is_list_like(values, allow_sets=False) and not isinstance(values, Mapping)
    if not ordered or not hasattr(values, "__len__") or getattr(values, "ndim", 1) != 1:
        raise NPHError(f"{name} must be a column name or have one value for each row.")
    if len(values) != len(index):
        raise NPHError(f"{name} has {len(values):,} values for {counted(len(index), 'row')}.")
    return pd.Series(values, copy=True).array


def unknown_column(name: str, columns: Iterable[str]) -> NPHError:
    names = list(columns)
    error = unknown("column", name, names)
    if any(name in column and re.search(r"[;\t|,]", column) for column in names):
        return NPHError(f"{error} Was the file read with the wrong separator?")
    if any(column.startswith("Unnamed: ") for column in names[1:]) or len(names) == 1:
        return NPHError(f"{error} Is the header on a later line of the file?")
    return error


def tidy_columns(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Take the named columns, each in one of a few plain types, on a fresh index."""
    columns = {}
    for name in names:
        if name not in frame.columns:
            raise unknown_column(name, frame.columns)
        if frame[name].ndim > 1:
            raise NPHError(f"The data has several columns named {name!r}. Rename all but one.")
        columns[name] = tidy(frame[name].reset_index(drop=True), name)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)


def tidy(column: pd.Series, name: str) -> pd.Series:
    """Convert to float64, dates, durations, an ordered set of levels, or text objects."""
    dtype = column.dtype
    if dtype == np.float64:
        return column
    if isinstance(dtype, pd.CategoricalDtype):
        blank = _blanks(dtype.categories) if dtype.categories.dtype.kind in "OU" else []
        return column.cat.remove_categories(blank) if blank else column
    if types.is_complex_dtype(dtype):
        raise NPHError(f"{name} holds complex numbers.")
    if types.is_integer_dtype(dtype) and (column.abs() > _EXACT).any():
        return column.astype(object).where(column.notna(), None)
    if types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index, copy=False)
    if dtype.kind in "mM" and not isinstance(dtype, pd.ArrowDtype):
        return column
    objects = column.astype(object).where(column.notna(), None)
    kind = types.infer_dtype(objects, skipna=True)
    try:
        if kind in _NUMERIC_OBJECTS:
            floats = objects.astype(float)
            return objects if kind == "integer" and (floats.abs() >= _EXACT).any() else floats
        if kind in ("date", "datetime", "datetime64"):
            return pd.to_datetime(objects)
        if kind in ("timedelta", "timedelta64"):
            return pd.to_timedelta(objects)
    except (TypeError, ValueError, OverflowError) as error:
        raise NPHError(f"The values of {name} cannot be put in one type: {error}.") from None
    try:
        blank = _blanks(objects.unique())
    except TypeError:
        raise NPHError(f"{name} holds lists or other containers, not single values.") from None
    # What is left beside the blanks may be numbers.
    return tidy(objects.mask(objects.isin(blank), None), name) if blank else objects


def _blanks(values: Iterable[Any]) -> list[str]:
    return [value for value in values if isinstance(value, str) and not value.strip()]


def as_numbers(column: pd.Series, name: str) -> Array:
    """Read a tidy column as floats, with durations in days."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = tidy(column.astype(object), name)
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(days=1)).to_numpy(dtype=float)
    if column.dtype.kind == "M":
        raise NPHError(f"{name} holds dates. Subtract a start date to get days, as in end - begin.")
    if not is_numbers(column):
        refuse_numbers_as_text(column, name, could_be_factor=False)
        raise NPHError(
            f"{name} must be numbers, but holds text such as {listing(column.dropna()[:1])}. "
            "If these are dates, convert them with pandas.to_datetime."
        )
    return column.to_numpy(dtype=float)


def is_numbers(column: pd.Series) -> bool:
    if column.dtype == object:
        return types.infer_dtype(column, skipna=True) in _NUMERIC_OBJECTS
    return column.dtype.kind in "fiub"


def refuse_numbers_as_text(column: pd.Series, name: str, could_be_factor: bool = True) -> None:
    if column.dtype != object or is_numbers(column):
        return
    counts = column.value_counts(sort=False)
    texts = [str(value) for value in counts.index]
    numeric = np.array([_NUMBER.fullmatch(text) is not None for text in texts])
    if 2 * counts[numeric].sum() < counts.sum() and 2 * numeric.sum() <= len(texts):
        return
    unreadable = pd.to_numeric(pd.Series(texts), errors="coerce").isna().to_numpy()
    culprit = texts[np.argmax(unreadable.astype(int) + ~numeric)]
    cure = f"; or write C({name}) if it is a factor" if could_be_factor else ""
    raise NPHError(
        f"{name} holds numbers read as text, such as {culprit!r}. Convert the column, or read "
        f"the file with decimal=, thousands= or na_values={cure}."
    )


def find_levels(column: pd.Series, name: str) -> list[Any]:
    """List the values that occur, in the column's own order or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        found = column.cat.remove_unused_categories().cat.categories.tolist()
    else:
        found = column.dropna().unique().tolist()
        try:
            found.sort(key=_sort_key)
        except TypeError:
            found.sort(key=str)
    levels = [plain_level(level) for level in found]
    if not is_numbers(column) and len(set(map(str, levels))) < len(levels):
        twice = pd.Index(map(str, levels)).duplicated(keep=False)
        raise NPHError(
            f"{name} holds the same value in two types: {listing(pd.Series(found)[twice])}. "
            "Convert the column to one type, as with .astype(str)."
        )
    alike: dict[str, list[str]] = {}
    for level in found:
        if isinstance(level, str):
            look = _UNSEEN.sub("", unicodedata.normalize("NFKC", level)).casefold()
            alike.setdefault(look, []).append(level)
    doubles = [level for group in alike.values() if len(group) > 1 for level in group]
    if doubles:
        warn(
            f"{name} has levels that differ only in case or spaces, or in marks that are easy to "
            f"miss: {listing(doubles)}. They are kept apart; if they are one level, recode them."
        )
    return levels


def _sort_key(level: Any) -> tuple[bool, Any]:
    """Put numbers first, and do not let the encoding of an accent choose the reference level."""
    return (True, unicodedata.normalize("NFC", level)) if isinstance(level, str) else (False, level)


def plain_level(level: Any) -> Any:
    """Make 2, 2.0 and numpy's 2 one level, and keep levels to Python's own types."""
    if isinstance(level, np.bool_ | numbers.Integral):
        return int(level)
    if isinstance(level, numbers.Real):
        return int(float(level)) if float(level).is_integer() else float(level)
    return str(level)


def level_codes(column: pd.Series, levels: list[Any], name: str) -> Array:
    """Number each value by its place in `levels`, and a missing one -1."""
    codes, found = pd.factorize(column)
    place = {level: position for position, level in enumerate(levels)}
    values = [plain_level(value) for value in found.tolist()]
    unseen = [value for value in values if value not in place]
    if unseen:
        raise NPHError(
            f"{name} has the value {listing(unseen)}, which is not among its known levels: "
            f"{listing(levels)}."
        )
    return np.array([*(place[value] for value in values), -1], dtype=np.int32)[codes]


def refuse_rows(bad: Array, labels: pd.Index, fault: str, cure: str) -> None:
    if bad.any():
        first = listing(labels[[int(bad.argmax())]])
        raise NPHError(f"{fault} in {counted(int(bad.sum()), 'row')}, first in row {first}. {cure}")
