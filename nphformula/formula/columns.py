"""Convert data columns to a few plain types, and explain why a column cannot be read as numbers.

A column is called tidy once it holds float64, dates, durations, a categorical or text objects.
"""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..engine.arrays import Array
from ..errors import NPHError, counted, listing, unknown

# Also matches decimal commas, digit groups, currency and percent signs, and "<0.1".
_NUMBER = re.compile(
    r"""[\s'"=<>$\u20ac\u00a3(+\-\u2212]*[.,]?\d[\d\s.,'_\u2019]*([eE][+-]?\d+)?[\s%$\u20ac\u00a3)"\-]*"""
)
# Such as "<65", ">= 65", "20-50", "20 to 50" and "75+".
_RANGE = re.compile(
    r"\s*(([<>]=?|=[<>]|[\u2264\u2265])\s*N|N\s*(-|\u2013|to)\s*<?N|N\s*\+)\s*%?\s*".replace(
        "N", r"-?\d[\d.,]*"
    )
)
MOST_SINGLE_VALUES = 5  # Among ranges, as in 0, 1, 2 and "3+". More are measurements.
_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_EXACT = 2**53  # Whole numbers beyond this, such as long identifiers, would collide as floats.
SAS_ZERO = 16.0**-65  # What pandas makes of 0 in a SAS transport file.
_SAFE_IN_POLARS = re.compile(
    r"U?Int(8|16|32|64)|Float(32|64)|Boolean|String|Categorical|Date|Datetime|Duration"
)


def matrix_as_columns(name: str, values: object) -> dict[str, object]:
    """Return a matrix as columns named name[1], name[2] and so on, and other values as one."""
    if isinstance(values, np.ndarray) and values.ndim == 2:
        parts = (np.asarray(values) if isinstance(values, np.matrix) else values).T
        return {matrix_column(name, j): unmasked(part) for j, part in enumerate(parts)}
    return {name: unmasked(values)}


def matrix_column(name: str, position: int) -> str:
    return f"{name}[{position + 1}]"


def unmasked(values: object) -> object:
    """Convert a polars series or a masked array to a form that pandas reads with its NAs."""
    if type(values).__module__.startswith("polars"):
        return from_polars(values)
    return pd.Series(values).array if isinstance(values, np.ma.MaskedArray) else values


def from_polars(column: Any) -> Array | pd.Categorical:
    """Convert a polars series to an array. It has no type here, as polars is never imported."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    # For some other types, such as Int128, polars aborts in place of making an array.
    plain = _SAFE_IN_POLARS.fullmatch(type(column.dtype).__name__)
    return column.to_numpy() if plain else np.fromiter(column.to_list(), object, len(column))


def unknown_column(name: str, columns: Iterable[str]) -> NPHError:
    """Return the error for an unknown column, with a hint if the file seems to be misread."""
    names = list(columns)
    error = unknown("column", name, names)
    if padded := [column for column in names if column != name and column.strip() == name]:
        return NPHError(
            f"{error} The name {padded[0]!r} has a space in it. If the file has a space after each "
            "comma, read it with skipinitialspace=True."
        )
    if any(name in column and re.search(r"[;\t|,]", column) for column in names):
        return NPHError(f"{error} Was the file read with the wrong separator?")
    if any(column.startswith("Unnamed: ") for column in names[1:]) or len(names) == 1:
        return NPHError(f"{error} Is the header on a later line of the file?")
    return error


def tidy_columns(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Return the named columns, each converted by `tidy`, with the rows numbered from 0."""
    columns = {}
    for name in names:
        if name not in frame.columns:
            raise unknown_column(name, frame.columns)
        if frame[name].ndim > 1:
            raise NPHError(f"The data has several columns named {name!r}. Rename all but one.")
        columns[name] = tidy(frame[name].reset_index(drop=True), name)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)


def tidy(column: pd.Series, name: str) -> pd.Series:
    """Convert a column to float64, dates, durations, a categorical or text. Blanks become NA."""
    dtype = column.dtype
    if dtype == np.float64:
        zero = column.to_numpy() == SAS_ZERO
        return column.mask(zero, 0.0) if zero.any() else column
    if isinstance(dtype, pd.CategoricalDtype):
        if dtype.categories.dtype == float and SAS_ZERO in dtype.categories:
            return tidy(column.astype(float), name).astype("category")
        blank = _blanks(dtype.categories) if dtype.categories.dtype.kind in "OU" else []
        return column.cat.remove_categories(blank) if blank else column
    if types.is_complex_dtype(dtype):
        raise NPHError(f"{name} holds complex numbers.")
    if types.is_integer_dtype(dtype) and (column.abs() > _EXACT).any():
        return column.astype(object).where(column.notna(), None)
    if types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        return tidy(pd.Series(values, column.index, copy=False), name)
    if dtype.kind in "mM" and not isinstance(dtype, pd.ArrowDtype):
        return column
    objects = column.astype(object).where(column.notna(), None)
    kind = types.infer_dtype(objects, skipna=True)
    try:
        if kind in _NUMERIC_OBJECTS:
            floats = objects.astype(float)
            too_long = kind == "integer" and (floats.abs() >= _EXACT).any()
            return objects if too_long else tidy(floats, name)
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


def _blanks(values: Iterable[object]) -> list[str | bytes]:
    return [value for value in values if isinstance(value, str | bytes) and not value.strip()]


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


def are_ranges(column: pd.Series) -> bool:
    """Return whether a text column holds labels of ranges, such as "<65" and "65-74".

    Measurements with an occasional detection limit, such as "<0.1", do not count.
    """
    if column.dtype != object:
        return False
    numbers = (text for text in _texts(column.dropna().unique()) if re.search(r"\d", text))
    others = [text for text in numbers if not _RANGE.fullmatch(text)]
    ranges = sum(bool(_RANGE.fullmatch(text)) for text in _texts(column.dropna().unique()))
    is_whole = all(text.strip().isdigit() for text in others)
    return ranges > 0 and is_whole and len(others) <= MOST_SINGLE_VALUES


def _texts(values: Iterable[object]) -> list[str]:
    return [value.decode("latin-1") if isinstance(value, bytes) else str(value) for value in values]


def blank_cell_message(column: pd.Series, name: str) -> str | None:
    """Return a message if blank cells are all that keep a column from being numeric.

    `column` is the column as the user passed it, before it was tidied.
    """
    known = column.dropna().astype(object)
    blank = known.isin(_blanks(known.unique()))
    if not blank.any() or pd.to_numeric(known[~blank], errors="coerce").isna().any():
        return None
    first = known[blank].head(1)
    return (
        f"{name} holds numbers read as text, because of the blank cell {listing(first)} in row "
        f"{listing(first.index)}. Read the file with na_values={listing(first)} or "
        f'skipinitialspace=True, or convert it with pandas.to_numeric(..., errors="coerce").'
    )


def refuse_numbers_as_text(column: pd.Series, name: str, could_be_factor: bool = True) -> None:
    if column.dtype == object and (fault := numbers_as_text(column, name, could_be_factor)):
        raise NPHError(fault)


def numbers_as_text(column: pd.Series, name: str, could_be_factor: bool = True) -> str | None:
    """Return a message if a non-numeric column consists mostly of numbers, and else None."""
    if is_numbers(column):
        return None
    counts = column.value_counts(sort=False)
    texts = _texts(counts.index)
    numeric = np.array([_NUMBER.fullmatch(text) is not None for text in texts])
    if 2 * counts[numeric].sum() < counts.sum() and 2 * numeric.sum() <= len(texts):
        return None
    unreadable = pd.to_numeric(pd.Series(texts), errors="coerce").isna().to_numpy()
    culprit = texts[np.argmax(unreadable.astype(int) + ~numeric)]
    option = "decimal=, thousands= or na_values="
    if column.dtype != object:
        option = "convert_categoricals=False if it is Stata's"
    elif culprit != culprit.lstrip():
        option = "skipinitialspace=True, for the space before the value"
    advice = f"; or write C({name}) if it is a factor" if could_be_factor else ""
    return (
        f"{name} holds numbers read as text, such as {culprit!r}. Convert the column, or read "
        f"the file with {option}{advice}."
    )


def refuse_rows(bad: Array, labels: pd.Index, fault: str, advice: str) -> None:
    """Raise an error if any row is `bad`, with the number of such rows and the first label."""
    if bad.any():
        first = listing(labels[[int(bad.argmax())]])
        raise NPHError(
            f"{fault} in {counted(int(bad.sum()), 'row')}, first in row {first}. {advice}"
        )
