"""Predicted curves as functions of time, which compute only the values that are asked for."""

import numpy as np
from numpy.typing import ArrayLike

from ..curves.cautions import warn_of_empty_strata
from ..curves.frailty_kernel import cumulative_hazards
from ..data.subjects import Subjects
from ..engine.arrays import Array
from ..errors import NPHError
from ..fitting.fit import Fit
from ..formula.timescale import as_times, inclusive

SHARED_VALUES = 2_000_000


class StepFunctions:
    """Some subjects' `survival` curves, or else their cumulative hazards, with steps at `x`."""

    def __init__(self, fit: Fit, subjects: Subjects, x: Array, survival: bool) -> None:
        self._fit, self._subjects, self.x, self._survival = fit, subjects, x, survival
        self._kept: tuple[Array, int, Array] = (np.empty(0), 0, np.empty(0))
        warn_of_empty_strata(fit, subjects)

    def functions(self) -> Array:
        count = len(self._subjects)
        return np.fromiter((StepFunction(self, row) for row in range(count)), object, count)

    def at(self, times: Array, rows: Array | None = None) -> Array:
        if times.max() > inclusive(self.x[-1]):
            raise NPHError(
                f"The time {times.max():g} is past follow-up, which ends at {self.x[-1]:g}."
            )
        subjects = self._subjects if rows is None else self._subjects.take(rows)
        hazards = cumulative_hazards(self._fit, subjects, times)
        return np.exp(-hazards) if self._survival else hazards

    def of_row(self, row: int, times: Array) -> Array:
        """Return one row's values at `times`.

        Callers usually ask for one row after another at the same times, so from the second such
        call many rows are computed at once and cached.
        """
        kept_times, first, values = self._kept
        if not (np.array_equal(times, kept_times) and first <= row < first + len(values)):
            size = max(SHARED_VALUES // len(times), 1)
            size = size if np.array_equal(times, kept_times) else 1
            first = row
            values = self.at(times, np.arange(row, min(row + size, len(self._subjects))))
            self._kept = times.copy(), first, values
        return values[row - first].copy()


class StepFunction:
    """One subject's curve. Call it with follow-up times; `x` and `y` hold all its steps."""

    def __init__(self, curves: StepFunctions, row: int) -> None:
        self._curves, self._row = curves, row

    def __call__(self, times: ArrayLike) -> Array | float:
        values = self._curves.of_row(self._row, as_times(times))
        return values if np.ndim(times) else float(values[0])

    def __repr__(self) -> str:
        return f"<StepFunction from 0 to {self.domain[1]:g}>"

    @property
    def x(self) -> Array:
        return self._curves.x

    @property
    def y(self) -> Array:
        return self._curves.of_row(self._row, self.x)

    @property
    def domain(self) -> tuple[float, float]:
        return 0.0, float(self.x[-1])
