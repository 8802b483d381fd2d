"""Turn a frame into a grid of strings that read well in a column."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

_DECIMALS = {
    **dict.fromkeys(["llf", "aic", "bic", "cv", "z", "chisq", "charge", "criterion", "behind"], 2),
    **dict.fromkeys(["r2", "gain", "statistic"], 3),
}
_PLAIN = {
    "round",
    "time",
    "time_lower",
    "time_upper",
    "tau",
    "start",
    "stop",
    "entered",
    "df",
    "edf",
}
_MOST_DECIMALS = 6
INDENT = "  "  # Before a row's label, once for each level by which it is indented.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Grid:
    """Columns of text. The first `stubs` label the rows; `numeric` ones align right."""

    header: list[str]
    columns: list[list[str]]
    numeric: list[bool]
    stubs: int
    whole: bool = False  # Whether plain text is to keep it in one piece, however wide.

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*self.columns, strict=True))

    @property
    def labels(self) -> int:
        """The number of columns that identify a row: the stubs, or else the first column."""
        return max(self.stubs, 1)


def grid_of(
    frame: pd.DataFrame, index: bool, rounded: bool = True, kept: Mapping[Hashable, int] = {}
) -> Grid:
    """Write each cell as text. `kept` has the decimals of the columns that the user has rounded."""
    levels = [frame.index.get_level_values(j) for j in range(frame.index.nlevels * index)]
    vectors = [*levels, *(frame.iloc[:, j] for j in range(frame.shape[1]))]
    header = ["" if vector.name is None else str(vector.name) for vector in vectors]
    numeric = [j >= len(levels) and v.dtype.kind in "fiu" for j, v in enumerate(vectors)]
    numbers = {
        j: vector.to_numpy(dtype=float, na_value=np.nan)
        for j, vector in enumerate(vectors)
        if numeric[j] and rounded
    }
    least = _least_decimals({header[j]: values for j, values in numbers.items()})
    columns = [
        _numbers(header[j], numbers[j], least, kept.get(vector.name))
        if j in numbers and vector.dtype.kind == "f"
        else [_word(value, rounded) for value in vector.tolist()]
        for j, vector in enumerate(vectors)
    ]
    return Grid(header, columns, numeric, len(levels))


def printable(text: str) -> str:
    """Replace control characters, and others that XML and UTF-8 cannot hold, with spaces."""
    return _UNPRINTABLE.sub(" ", text)


def typeset(period: str) -> str:
    return period.replace(" <= ", " \u2264 ")


def indentation(text: str) -> tuple[int, str]:
    """Return the number of levels by which a label is indented, and the label itself."""
    depth = (len(text) - len(text.lstrip(" "))) // len(INDENT)
    return depth, text[depth * len(INDENT) :]


def format_pvalue(value: float, decimals: int = 3) -> str:
    smallest = 10.0**-decimals
    return f"<{smallest:.{decimals}f}" if value < smallest else f"{value:.{decimals}f}"


def p_equals(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def _word(value: object, rounded: bool) -> str:
    if isinstance(value, bool) and rounded:
        return "yes" if value else "no"
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    return " ".join(str(value).splitlines()) if rounded else str(value)


def _decimals_for_two_digits(sizes: np.ndarray) -> np.ndarray:
    sizes = np.abs(sizes[np.isfinite(sizes) & (sizes != 0)])
    return 1 - np.floor(np.log10(sizes)).astype(int)


def _least_decimals(columns: dict[str, np.ndarray]) -> int:
    """Return enough decimals to show the smallest standard error or narrowest interval."""
    if "se" in columns:
        errors = columns["se"]
    elif "lower" in columns and "upper" in columns:
        errors = np.nan_to_num(columns["upper"]) - np.nan_to_num(columns["lower"])
    else:
        return 0
    needed = _decimals_for_two_digits(errors)
    return int(needed[needed <= _MOST_DECIMALS].max(initial=0))


def _numbers(name: str, values: np.ndarray, least: int, kept: int | None) -> list[str]:
    # Three decimals, or as many as the typical value needs to show two digits.
    needed = _decimals_for_two_digits(values)
    needed = needed[needed <= _MOST_DECIMALS] if (needed <= _MOST_DECIMALS).any() else needed
    typical = int(np.median(needed)) if len(needed) else 1
    decimals = max(min(typical, _MOST_DECIMALS), 3 if typical >= 0 else 1, least)
    plain = name in _PLAIN or (name in ("t", "t_lower", "t_upper") and (values > 1).any())

    def text(value: float) -> str:
        if np.isnan(value):
            return ""
        if name in ("pvalue", "p_interaction"):
            return format_pvalue(value, 3 if kept is None else min(max(kept, 0), 3))
        if kept is not None and not plain:  # Further zeros would pass for digits.
            return f"{value:z.{max(kept, 0)}f}"
        if name in _DECIMALS and abs(value) < 1e12:
            return f"{value:z.{_DECIMALS[name]}f}"
        if plain:
            return f"{value:.{3 if name.endswith('df') and value < 100 else 6}g}"
        if abs(value) >= 1e6 or 0 < abs(value) < 10.0**-decimals:
            return f"{value:.1e}"
        return f"{value:z.{decimals}f}"

    return [text(value) for value in values]
