"""The types of the arguments that users pass."""

import datetime
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import IO, TYPE_CHECKING, Protocol, TypeAlias, Union

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class OtherFrame(Protocol):
    """A polars DataFrame, which is read without importing polars."""

    def get_columns(self) -> Sequence[object]: ...


Data: TypeAlias = pd.DataFrame | OtherFrame | Mapping[str, ArrayLike]
NewData: TypeAlias = Data | pd.Series | Sequence[Mapping[str, object]] | ArrayLike
Column: TypeAlias = str | ArrayLike  # A column's name, or a value for each row.
Names: TypeAlias = str | Sequence[str]
CauseLabels: TypeAlias = Hashable | list[Hashable]
States: TypeAlias = CauseLabels | Mapping[Hashable, CauseLabels]
Times: TypeAlias = ArrayLike | datetime.timedelta | Sequence[datetime.timedelta]
LevelLabels: TypeAlias = Mapping[Hashable, str]
Labels: TypeAlias = Mapping[str, str | LevelLabels | tuple[str, LevelLabels]]
UnitSizes: TypeAlias = Mapping[str, float]
Params: TypeAlias = ArrayLike | Mapping[str, float]
Seed: TypeAlias = int | np.random.Generator | None
File: TypeAlias = str | os.PathLike[str] | IO[bytes]
AxesLike: TypeAlias = Union["Axes", Sequence["Axes"], NDArray[np.object_]]

FunctionOfTime: TypeAlias = Callable[[NDArray[np.float64]], ArrayLike]
ShapeLike: TypeAlias = str | FunctionOfTime | Sequence[str | FunctionOfTime]
Effect: TypeAlias = float | FunctionOfTime
Beta: TypeAlias = Effect | Sequence[Effect] | Mapping[str, Effect] | ArrayLike
