"""A table of ranked candidates, which also gives the best one's fit."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import pandas as pd

from ..reporting.tables import Table, as_table
from . import TVPHRegResults


class _RankedTable(Table):
    """Whatever is made from it, or unpickled, is a plain `Table` that holds no rows of the data."""

    _best: Callable[[], TVPHRegResults]

    @cached_property
    def results(self) -> TVPHRegResults:
        """The best candidate's fit, with intervals that allow for the search."""
        return self._best()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.copy().__reduce_ex__(1)


def with_best(frame: pd.DataFrame, best: Callable[[], TVPHRegResults]) -> Table:
    made = as_table(frame, _RankedTable)
    object.__setattr__(made, "_best", best)  # pandas would take it for a column.
    return made
