"""The mean number of recurrent events by group, with no model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..arguments import Column
from ..data.event_times import column_of
from ..data.outcome import failures, status_coding
from ..engine.arrays import Array
from ..errors import NPHError, listing
from ..formula.columns import refuse_rows
from ..inference.estimand import Estimand
from .cautions import Caution
from .groups import Group
from .mean_counts import MEASURES, MeanCount, MeanCountUntilDeath, require_final, require_histories
from .model_free import GroupedCurves, is_censored, log_ratio
from .nonparametric import Followup


@dataclass(frozen=True)
class GroupedCounts(GroupedCurves):
    """Nelson and Aalen's curves, or Ghosh and Lin's if the rows that `died` are marked."""

    died: Array | None = None

    @classmethod
    def of(
        cls, curves: GroupedCurves, table: pd.DataFrame | None, death: Column | None
    ) -> "GroupedCounts":
        """Count the events of some `curves`. `table` is their data, from which `death` is read."""
        data, died = curves.frame.data, None
        require_histories(data)
        if death is not None:
            if table is None:
                raise NPHError("Unpickled curves have no data to read death= from. Call survfit.")
            whole = column_of(table, death, "death")
            status, name = whole.iloc[data.positions], str(whole.name)
            refuse_rows(status.isna().to_numpy(), data.labels, f"{name} is missing", "Fill it in.")
            try:
                died = failures(status, status_coding(status, whole, name), name)
            except NPHError:
                raise NPHError(
                    f"death must be 0/1 or true/false, but holds {listing(status.unique())}. Pass "
                    f"a comparison, such as data[{name!r}] == ..., which is true for a death."
                ) from None
            require_final(data, died)
        return cls(curves.frame, curves.variables, curves.origin, died)

    @property
    def kind(self) -> type[MeanCount]:
        return MeanCount if self.died is None else MeanCountUntilDeath

    @property
    def robust(self) -> bool:
        return True

    @property
    def measures(self) -> list[str]:
        return MEASURES

    @property
    def censored(self) -> Array:
        died = np.zeros(len(self.frame.data), dtype=bool) if self.died is None else self.died
        return is_censored(replace(self.frame.data, failed=died))

    def outcome_cautions(self) -> list[Caution]:
        return [self.kind.on_death]

    @cached_property
    def _everyone(self) -> Followup:
        return replace(super()._everyone, competing=self.died, recurrent=True)

    def _compared(self, a: Group, b: Group, time: float) -> list[Estimand]:
        first, second = (self.estimand(group, time, area=False) for group in (a, b))
        return [first - second, log_ratio(first, second)]
