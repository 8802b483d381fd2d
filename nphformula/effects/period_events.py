"""Count the events in each of the periods into which a model's steps cut follow-up."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..data.distribution import Cell, CellCounter
from ..data.specification import Specification
from ..engine.arrays import Array
from ..fitting.fit import Fit
from ..formula.shapes import Step
from ..formula.timescale import inclusive

_BY_PERIOD = (("", -1),)  # Ends the key of a cell's events by period, among its other counts.


def period_ends(spec: Specification) -> Array:
    """Return the follow-up times at which some step changes, and then the last event time."""
    knots = [shape.knots for shape in spec.effects.shapes.values() if isinstance(shape, Step)]
    changes = spec.scale.to_time(np.concatenate(knots)) if knots else np.empty(0)
    return np.unique(np.append(changes, spec.scale.times[-1]))


class PeriodEvents:
    """Counts a cell's events in each period.

    The fit keeps the counts, and they outlive its rows.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._ends = fit, period_ends(fit.spec)

    def count(self, cell: Cell) -> Array | None:
        """Return None if there is only one period, or if the rows went before they were counted."""
        if len(self._ends) == 1:
            return None
        counts, key = self._fit.distribution.counts, cell + _BY_PERIOD
        if key not in counts and self._fit.model.has_rows:
            counts[key] = np.array([counter.count(cell)[1] for counter in self._counters])
        return counts.get(key)

    @cached_property
    def _counters(self) -> list[CellCounter]:
        data = replace(self._fit.data, id=None, cluster=None)  # Subjects need not be counted.
        period = np.searchsorted(inclusive(self._ends), data.stop)
        return [
            CellCounter(self._fit.spec, replace(data, failed=data.failed & (period == number)))
            for number in range(len(self._ends))
        ]
