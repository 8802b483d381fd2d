"""Record a table's original numbers, so that its title is dropped when they are changed.

pandas passes a frame's attributes on to whatever is computed from it. Twice a table of hazard
ratios is not a table of hazard ratios, and after `reset_index` the row 0 may be another subject's.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..phrases import joined, shortened, spelled

MOST_PRINTED = 200  # A longer table is shown as pandas shows it.
MOST_COPIED = 100_000  # A longer table is held by reference.
MOST_SETTINGS = 8  # Covariates that can be printed beside each row.


@dataclass(frozen=True)
class RowSettings:
    """Covariate `values`, and for each row of a table the position of the values that it is for."""

    values: pd.DataFrame
    positions: Array

    @classmethod
    def repeated(cls, values: pd.DataFrame, rows_each: int) -> "RowSettings":
        return cls(values, np.repeat(np.arange(len(values), dtype=np.int32), rows_each))

    @classmethod
    def stacked(cls, parts: Sequence["RowSettings"]) -> "RowSettings":
        """Return the settings of tables that are put one under another."""
        are_numbered = all(part._is_numbered for part in parts)
        values = pd.concat([part.values for part in parts], ignore_index=are_numbered)
        starts = np.cumsum([0, *(len(part.values) for part in parts[:-1])])
        shifted = [part.positions + start for part, start in zip(parts, starts, strict=True)]
        return cls(values, np.concatenate(shifted))

    @property
    def _is_numbered(self) -> bool:
        index = self.values.index
        return index.name is None and index.equals(pd.RangeIndex(len(index)))

    def printed(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, bool, list[str]]:
        """Put the covariates that differ into the index, and the others into a note.

        Also return whether the index is to be printed.
        """
        shown = self.values.iloc[self.positions]
        text = pd.DataFrame(
            {name: list(map(spelled, shortened(shown[name].tolist(), 6))) for name in shown}
        )
        differing = [name for name in text if text[name].nunique() > 1]
        shared = [f"{n} = {text[n].iloc[0]}" for n in text if n not in differing and len(text)]
        notes = [f"The estimates are for {joined(shared)}."] if shared else []
        index, is_numbered = self.values.index, self._is_numbered
        if len(differing) > MOST_SETTINGS or not self.values.shape[1]:
            return frame, len(index) > 1 or not is_numbered, notes
        labels = (
            [] if is_numbered else [frame.index.get_level_values(j) for j in range(index.nlevels)]
        )
        if not (levels := [*labels, *(text[name] for name in differing)]):
            return frame, False, notes
        return frame.set_axis(pd.MultiIndex.from_arrays(levels)), True, notes


class TableSource:
    """The numbers that a title was given to, and the settings of their rows."""

    def __init__(self, frame: pd.DataFrame, settings: RowSettings | None) -> None:
        self._frame, self._settings = frame.copy(deep=len(frame) <= MOST_COPIED), settings
        self._columns = _numeric_columns(self._frame)
        self._sorted: dict[Hashable, Array] = {}

    @property
    def codes(self) -> set[str]:
        """The names of the columns, and of the measures in the rows, that the notes may use."""
        measures = self._frame["measure"].unique() if "measure" in self._frame else []
        return set(map(str, [*self._frame.columns, *measures]))

    def holds(self, frame: pd.DataFrame) -> bool:
        """Return whether each number in the first rows was in its column originally."""
        for name, column in _numeric_columns(frame, MOST_PRINTED).items():
            old = self._columns.get(name, column)
            if column.tobytes() == old[: len(column)].tobytes():
                continue
            if name not in self._sorted:
                self._sorted[name] = np.sort(old)
            known, column = self._sorted[name], column[~np.isnan(column)]
            if (
                not len(known)
                or (known.take(known.searchsorted(column), mode="clip") != column).any()
            ):
                return False
        return True

    def settings_of(self, frame: pd.DataFrame) -> RowSettings | None:
        """Find the settings of some of the rows, if each still has its label and its numbers."""
        if self._settings is None or frame.equals(self._frame):
            return self._settings
        names = [name for name in self._frame if name in frame]
        if not (names and frame.columns.is_unique and self._settings.values.index.is_unique):
            return None
        old, new = (pd.util.hash_pandas_object(rows[names]) for rows in (self._frame, frame))
        positions = pd.Series(self._settings.positions, old)[~old.duplicated().to_numpy()]
        if not new.isin(old).all():
            return None
        return replace(self._settings, positions=positions[new].to_numpy())


def _numeric_columns(frame: pd.DataFrame, most: int | None = None) -> dict[Hashable, Array]:
    # This runs at every indexing of a table, and `items`, which makes a Series of each column,
    # would be ten times slower than the indexing itself.
    arrays = zip(frame.columns.tolist(), frame._iter_column_arrays(), strict=True)
    return {
        name: np.asarray(column[:most], dtype=float)
        if isinstance(column, np.ndarray)
        else column[:most].to_numpy(dtype=float, na_value=np.nan)
        for name, column in arrays
        if column.dtype.kind in "fiu"
    }
