"""Groups of rows, each with a curve that assumes no model."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..engine.arrays import Array
from ..errors import NPHError, warn
from ..formula.timescale import inclusive
from ..inference import Inference
from ..inference.estimand import Estimand
from ..inference.intervals import Intervals, Scale
from .nonparametric import Followup
from .state_models import StateModel

EVERYONE = "all"
MOST_GROUPS = 100


@dataclass(frozen=True)
class Group:
    """Some rows, by their `positions` in the data, with their follow-up from `origin` on.

    `kind` is the state model whose curve is estimated: survival, or cumulative incidence.
    """

    kind: type[StateModel]
    name: Hashable
    positions: Array
    rows: Followup
    origin: float
    robust: bool
    is_weighted: bool  # Whether it has sampling weights, which its numbers at risk ignore.

    def is_known(self, times: Array) -> Array:
        """Mark the times up to the last follow-up, and any after everyone has had an event."""
        curve = self.rows.curve
        reached = np.searchsorted(curve.times, inclusive(times), side="right")
        return (times <= inclusive(self.rows.time.max())) | (curve.survival[reached] == 0)

    @cached_property
    def _steps(self) -> Estimand:
        return self.kind.observed(self.rows, self.rows.failed, self.robust)

    def renamed(self, name: Hashable) -> "Group":
        """Return the group under another name. If that is no change, its curve is kept."""
        return self if name == self.name else replace(self, name=name)

    def curve(
        self, times: Array, inference: Inference, scale: Scale, failed: Array | None = None
    ) -> Intervals:
        """Return the curve at some times, which is NaN where it is not known.

        It is that of the rows' own events, or of those that are marked as `failed`.
        """
        steps = (
            self._steps if failed is None else self.kind.observed(self.rows, failed, self.robust)
        )
        reached = np.searchsorted(self.rows.curve.times, inclusive(times), side="right")
        curve = inference.wald(Estimand(np.asarray(steps.value)[reached], steps.se[reached]), scale)
        lower, upper = np.where(np.isnan(curve.se), np.nan, [curve.lower, curve.upper])
        return replace(curve, lower=lower, upper=upper).where(self.is_known(times))


def split_rows(
    everyone: Followup, codes: Array, count: int, origin: float
) -> Iterator[tuple[int, Array, Followup]]:
    """Yield the number, positions and follow-up of each group that has rows after `origin`."""
    if np.isfinite(origin):
        entry = np.full(len(everyone), origin) if everyone.entry is None else everyone.entry
        everyone = replace(everyone, entry=np.maximum(entry, origin))
    followed = everyone.time > origin
    if not (followed & (codes >= 0)).any():
        raise NPHError("No rows are left to draw a curve from.")
    for number in range(count):
        if len(positions := np.flatnonzero((codes == number) & followed)):
            yield number, positions, everyone.take(positions)


def warn_of_emptied_groups(groups: Iterable[Group]) -> None:
    """Warn if a curve reaches 0 only because a risk set was small before others entered."""
    for group in groups:
        curve = group.rows.curve
        emptied = curve.times[(curve.remaining == 0) & (curve.times < group.rows.time.max())]
        if len(emptied):
            warn(
                f"Everyone at risk in the group {group.name!r} fails at {emptied[0]:g}, before "
                "others enter, so its curve is 0 from then on. Pass landmark= to start it later."
            )
