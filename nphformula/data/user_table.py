"""Any supported table as a pandas frame, and any vector lined up with its rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..errors import NPHError, counted
from ..formula.columns import from_polars, matrix_as_columns, unmasked

_UNLABELLED = "nphformula.unlabelled"


def as_frame(data: Any) -> pd.DataFrame:
    """Give a shallow copy with text column names, so the caller's table is never changed."""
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


def independent_frame(data: Any) -> pd.DataFrame:
    """Give a frame that later changes to the caller's do not reach."""
    frame = as_frame(data)
    copies_on_write = int(pd.__version__.split(".")[0]) >= 3
    return frame if copies_on_write or not isinstance(data, pd.DataFrame) else frame.copy()


def mark_unlabelled(table: pd.DataFrame) -> None:
    """Note that the rows came with no labels, so that a Series must be matched by position."""
    table.attrs[_UNLABELLED] = True


def is_unlabelled(table: pd.DataFrame) -> bool:
    return _UNLABELLED in table.attrs


def aligned_to(table: pd.DataFrame, values: Any, name: str) -> Any:
    """Line up a vector with the caller's table, whether or not that had row labels."""
    return aligned(by_position(values) if is_unlabelled(table) else values, table.index, name)


def by_position(values: Any) -> Any:
    return (
        values.to_numpy() if isinstance(values, pd.DataFrame) else getattr(values, "array", values)
    )


def aligned(values: Any, index: pd.Index, name: str) -> Any:
    """Line up a vector with the data: a Series by its labels, anything else by position."""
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
