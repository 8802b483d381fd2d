"""The distinct values of a column, as the levels of a factor."""

import numbers
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..errors import NPHError, did_you_mean, listing, warn
from .columns import SAS_ZERO, is_numbers

_UNSEEN = re.compile(r"[\s\x00-\x1f\xad\u200b-\u200f\ufeff]+|(?<=\w)\.\s*$")
# What a reader leaves of a missing value when it is padded, or in the style of SAS and Stata.
_MISSING_MARK = re.compile(r"\s*\.\s*|\s+(NA|N/A|NaN|nan|NULL)\s*|(NA|N/A|NaN|nan|NULL)\s+")


def decoded(value: Any) -> Any:
    """Read bytes, as pandas gives the text of a SAS file, as text."""
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def as_text(column: pd.Series) -> pd.Series:
    """Decode a column of bytes, and leave any other as it is."""
    if column.dtype != object or pd.api.types.infer_dtype(column) not in ("bytes", "mixed"):
        return column
    codes, found = pd.factorize(column)
    texts = np.array([*map(decoded, found), None], dtype=object)
    return pd.Series(texts[codes], column.index, dtype=object, name=column.name)


def as_number(value: object) -> float:
    """Give the number that a value spells, or NaN."""
    try:
        return float(decoded(value))
    except (TypeError, ValueError, OverflowError):
        return np.nan


def look_of(text: str) -> str:
    """Reduce text to what a reader would notice of it."""
    return _UNSEEN.sub("", unicodedata.normalize("NFKC", text)).casefold()


def find_levels(column: pd.Series, name: str) -> list[Any]:
    """List the values that occur, in the column's own order or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        found = column.cat.remove_unused_categories().cat.categories.tolist()
    else:
        found = list(map(decoded, column.dropna().unique().tolist()))
        try:
            found.sort(key=_sort_key)
        except TypeError:
            found.sort(key=str)
    levels = [plain_level(level) for level in found]
    if is_numbers(column):
        levels = list(dict.fromkeys(map(as_printed, levels)))
    if not is_numbers(column) and len(set(map(str, levels))) < len(levels):
        twice = pd.Index(map(str, levels)).duplicated(keep=False)
        raise NPHError(
            f"{name} holds the same value in two types: {listing(pd.Series(found)[twice])}. "
            "Convert the column to one type, as with .astype(str)."
        )
    alike: dict[str, list[str]] = {}
    for level in map(decoded, found):
        if isinstance(level, str):
            alike.setdefault(look_of(level), []).append(level)
    doubles = [level for group in alike.values() if len(group) > 1 for level in group]
    if doubles:
        warn(
            f"{name} has levels that differ only in case or spaces, or in marks that are easy to "
            f"miss: {listing(doubles)}. They are kept apart; if they are one level, recode them."
        )
    if marks := [one for group in alike.values() for one in group if _MISSING_MARK.fullmatch(one)]:
        warn(
            f"{name} has the level {listing(marks)}. If that means a missing value, read the file "
            "with na_values= or skipinitialspace=True."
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
    return str(decoded(level))


def as_printed(level: Any) -> Any:
    """As in R, numbers that agree to 15 digits are one level, as 0.1 + 0.2 and 0.3 are."""
    return plain_level(float(f"{level:.15g}")) if isinstance(level, float) else level


def _in_format_1(level: object) -> list[object]:
    """List what fits of saved format 1 may call a level that came from a SAS file."""
    if isinstance(level, str):
        return [repr(level.encode(code, "replace")) for code in ("utf-8", "latin-1")]
    return [SAS_ZERO] if level == 0 else []


def level_codes(column: pd.Series, levels: list[Any], name: str) -> Array:
    """Number each value by its place in `levels`, and a missing one -1."""
    codes, found = pd.factorize(column)
    place = {level: position for position, level in enumerate(levels)}
    values = [plain_level(value) for value in found.tolist()]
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
