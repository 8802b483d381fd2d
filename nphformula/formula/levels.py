"""The distinct values of a column, as the levels of a factor."""

import numbers
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..errors import NPHError, did_you_mean, listing, warn
from .columns import SAS_ZERO, is_numbers

FactorLevel: TypeAlias = int | float | str

_INVISIBLE = re.compile(r"[\s\x00-\x1f\xad\u200b-\u200f\ufeff]+|(?<=\w)\.\s*$")
# Markers of a missing value that a CSV reader leaves as text: a padded NA, or SAS and Stata's dot.
_MISSING_MARK = re.compile(r"\s*\.\s*|\s+(NA|N/A|NaN|nan|NULL)\s*|(NA|N/A|NaN|nan|NULL)\s+")


def decoded(value: Any) -> Any:
    """Decode bytes, which is how pandas reads text from SAS files. Other values are unchanged."""
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def decoded_column(column: pd.Series) -> pd.Series:
    """Decode a column of bytes, and leave any other as it is."""
    if column.dtype != object or pd.api.types.infer_dtype(column) not in ("bytes", "mixed"):
        return column
    codes, distinct = pd.factorize(column)
    texts = np.array([*map(decoded, distinct), None], dtype=object)
    return pd.Series(texts[codes], column.index, dtype=object, name=column.name)


def as_number(value: object) -> float:
    """Return `value` as a float, or NaN if it cannot be read as a number."""
    try:
        return float(decoded(value))
    except (TypeError, ValueError, OverflowError):
        return np.nan


def normalised_text(text: str) -> str:
    """Return `text` without differences of case, spaces, invisible marks or a final full stop."""
    return _INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).casefold()


def find_levels(column: pd.Series, name: str) -> list[FactorLevel]:
    """Return the levels that occur in a column: in a categorical's order, or else sorted.

    Levels that look like duplicates, or like markers of a missing value, cause a warning.
    """
    if (whole := _whole_numbers(column.dropna().unique())) is not None:
        return sorted(whole)
    if isinstance(column.dtype, pd.CategoricalDtype):
        distinct = column.cat.remove_unused_categories().cat.categories.tolist()
    else:
        distinct = list(map(decoded, column.dropna().unique().tolist()))
        try:
            distinct.sort(key=_sort_key)
        except TypeError:
            distinct.sort(key=str)
    levels = [plain_level(level) for level in distinct]
    if is_numbers(column):
        levels = list(dict.fromkeys(map(as_printed, levels)))
    if not is_numbers(column) and len(set(map(str, levels))) < len(levels):
        twice = pd.Index(map(str, levels)).duplicated(keep=False)
        raise NPHError(
            f"{name} holds the same value in two types: {listing(pd.Series(distinct)[twice])}. "
            "Convert the column to one type, as with .astype(str)."
        )
    alike: dict[str, list[str]] = {}
    for level in map(decoded, distinct):
        if isinstance(level, str):
            alike.setdefault(normalised_text(level), []).append(level)
    doubles = [level for group in alike.values() if len(group) > 1 for level in group]
    if doubles:
        warn(
            f"{name} has levels that differ only in case or spaces, or in marks that are easy to "
            f"miss: {listing(doubles)}. They are kept apart; if they are one level, recode them."
        )
    if marks := [
        level for group in alike.values() for level in group if _MISSING_MARK.fullmatch(level)
    ]:
        warn(
            f"{name} has the level {listing(marks)}. If that means a missing value, read the file "
            "with na_values= or skipinitialspace=True."
        )
    return levels


def _whole_numbers(distinct: Array | pd.Index) -> list[Any] | None:
    """Return floats as ints if all are whole, which saves a slow loop over thousands of ids."""
    if distinct.dtype != np.float64:
        return None
    values = np.asarray(distinct)
    return (
        values.astype(np.int64).tolist()
        if ((values == np.round(values)) & (np.abs(values) < 1e15)).all()
        else None
    )


def _sort_key(level: object) -> tuple[bool, object]:
    """Put numbers first, and do not let the encoding of an accent choose the reference level."""
    return (True, unicodedata.normalize("NFC", level)) if isinstance(level, str) else (False, level)


def plain_level(level: object) -> FactorLevel:
    """Convert a level to a Python int, float or str, so that 2 and 2.0 are the same level."""
    if isinstance(level, np.bool_ | numbers.Integral):
        return int(level)
    if isinstance(level, numbers.Real):
        return int(float(level)) if float(level).is_integer() else float(level)
    return str(decoded(level))


def as_printed(level: Any) -> Any:
    """Round a float to 15 digits, so that 0.1 + 0.2 and 0.3 are the same level, as in R."""
    return plain_level(float(f"{level:.15g}")) if isinstance(level, float) else level


def _in_format_1(level: object) -> list[object]:
    """Return the names that a fit of saved format 1 may have for a level from a SAS file."""
    if isinstance(level, str):
        return [repr(level.encode(code, "replace")) for code in ("utf-8", "latin-1")]
    return [SAS_ZERO] if level == 0 else []


def level_codes(column: pd.Series, levels: Sequence[object], name: str) -> Array:
    """Return each value's position in `levels`, or -1 if it is missing.

    A value that is not among the levels is an error.
    """
    codes, distinct = pd.factorize(column)
    place = {level: position for position, level in enumerate(levels)}
    values = _whole_numbers(distinct) or [plain_level(value) for value in distinct.tolist()]
    values = [value if value in place else as_printed(value) for value in values]
    for value in set(values) - place.keys():
        for old in place.keys() & _in_format_1(value):
            place[value] = place[old]
    unseen = [value for value in values if value not in place]
    if unseen:
        hint = did_you_mean(unseen[0], levels) if isinstance(unseen[0], str) else ""
        raise NPHError(
            f"{name} has the value {listing(unseen)}, which is not among its known levels: "
            f"{listing(levels)}.{hint}"
        )
    return np.array([*(place[value] for value in values), -1], dtype=np.int32)[codes]
