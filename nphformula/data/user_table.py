"""Convert any supported table to a pandas frame, and align vectors with its rows."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import ExtensionArray

from ..errors import NPHError, counted
from ..formula.columns import from_polars, matrix_as_columns, unmasked

_UNLABELLED = "nphformula.unlabelled"


def as_frame(data: Any) -> pd.DataFrame:
    """Return a shallow copy with text column names, so that the caller's table is not changed."""
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        data = {column.name: from_polars(column) for column in data.get_columns()}
    elif type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names"):
        data = data.to_pandas(ignore_metadata=True)
        mark_unlabelled(data)
    elif isinstance(data, list | tuple) and data and all(isinstance(r, Mapping) for r in data):
        data = pd.DataFrame(list(map(dict, data)))
        mark_unlabelled(data)
    elif isinstance(data, pd.Series):
        data = data.to_frame().T
    if isinstance(data, Mapping):
        labelled = any(isinstance(values, pd.Series) for values in data.values())
        data = {
            k: v
            for name, values in data.items()
            for k, v in matrix_as_columns(name, values).items()
        }
        scalars = not any(types.is_list_like(values) for values in data.values())
        try:
            data = pd.DataFrame(data, index=[0] if scalars else None)
        except (TypeError, ValueError) as error:
            raise NPHError(f"The data's columns do not make a table: {error}.") from None
        if not labelled:
            mark_unlabelled(data)
    if not isinstance(data, pd.DataFrame):
        raise NPHError(
            "The data must be a pandas or polars frame, an Arrow table, a dict of arrays or a "
            f"list of dicts, not {type(data).__name__}."
        )
    frame = data.copy(deep=False)
    frame.columns = [str(name) for name in data.columns]
    return frame


def independent_frame(data: object) -> pd.DataFrame:
    """Return a frame that later changes to the caller's table do not affect."""
    frame = as_frame(data)
    copies_on_write = int(pd.__version__.split(".")[0]) >= 3
    return frame if copies_on_write or not isinstance(data, pd.DataFrame) else frame.copy()


def unused_name(name: str, taken: Container[str]) -> str:
    """Return `name`, with as many underscores appended as make it differ from those `taken`."""
    while name in taken:
        name += "_"
    return name


def mark_unlabelled(table: pd.DataFrame) -> None:
    """Note that the rows came with no labels, so that a Series must be matched by position."""
    table.attrs[_UNLABELLED] = True


def is_unlabelled(table: pd.DataFrame) -> bool:
    return _UNLABELLED in table.attrs


def aligned_to(table: pd.DataFrame, values: object, name: str) -> ExtensionArray:
    """Align a vector with `table`: by label if both have row labels, and otherwise by position."""
    return aligned(by_position(values) if is_unlabelled(table) else values, table.index, name)


def by_position(values: object) -> object:
    """Remove the row labels from a Series or frame, so that it is aligned by position."""
    return (
        values.to_numpy() if isinstance(values, pd.DataFrame) else getattr(values, "array", values)
    )


def aligned(values: object, index: pd.Index, name: str) -> ExtensionArray:
    """Align a vector with `index`: a Series by its labels, and anything else by position."""
    values = unmasked(values)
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
