"""Turn a frame into a grid of strings that read well in a column."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

_TWO_DECIMALS = {"llf", "aic", "bic", "cv", "z", "chisq", "charge", "criterion", "behind"}
_PLAIN = {"round", "time", "time_lower", "time_upper", "tau", "df", "edf"}


@dataclass(frozen=True)
class Grid:
    """Columns of text. The first `stubs` label the rows; `numeric` ones align right."""

    header: list[str]
    columns: list[list[str]]
    numeric: list[bool]
    stubs: int

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*self.columns, strict=True))


def grid_of(frame: pd.DataFrame, index: bool, rounded: bool = True) -> Grid:
    levels = [frame.index.get_level_values(j) for j in range(frame.index.nlevels * index)]
    vectors = [*levels, *(frame.iloc[:, j] for j in range(frame.shape[1]))]
    header = ["" if vector.name is None else str(vector.name) for vector in vectors]
    numeric = [j >= len(levels) and v.dtype.kind in "fiu" for j, v in enumerate(vectors)]
    columns = [
        _numbers(name, vector.to_numpy(dtype=float, na_value=np.nan))
        if is_numeric and rounded
        else [_word(value, rounded) for value in vector.tolist()]
        for name, vector, is_numeric in zip(header, vectors, numeric, strict=True)
    ]
    return Grid(header, columns, numeric, len(levels))


def format_pvalue(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def p_equals(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def _word(value: Any, rounded: bool) -> str:
    if isinstance(value, bool) and rounded:
        return "yes" if value else "no"
    if np.ndim(value) == 0 and pd.isna(value):
        return ""
    return " ".join(str(value).splitlines()) if rounded else str(value)


def _numbers(name: str, values: np.ndarray) -> list[str]:
    finite = np.abs(values[np.isfinite(values)])
    # Three decimals, or as many as the typical value needs to show two digits.
    typical = np.median(finite[finite > 0]) if finite.any() else 1
    decimals = int(np.clip(1 - np.floor(np.log10(typical)), 3 if typical < 100 else 1, 5))

    def text(value: float) -> str:
        if np.isnan(value):
            return ""
        if name == "pvalue":
            return format_pvalue(value)
        if name in _TWO_DECIMALS and abs(value) < 1e12:
            return f"{value:.2f}"
        if name in _PLAIN:
            return f"{value:.{3 if name.endswith('df') and value < 100 else 6}g}"
        if abs(value) >= 1e6 or 0 < abs(value) < 10.0**-decimals:
            return f"{value:.1e}"
        return f"{value + 0.0:.{decimals}f}"

    return [text(value) for value in values]
