"""Summaries of the covariates' distribution, which tables and figures use in place of the rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from .specification import Specification
from .survival_data import SurvivalData
from .term_names import columns_in

# A subgroup: pairs of a factor or binary variable and one of its level codes, sorted by name.
Cell = tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class Distribution:
    """Percentiles 0 to 100 of the covariates, and counts by level.

    `columns` has the percentiles of each numeric data column that is the only column of some
    variable. `variables` has those of each variable that is a single numeric column, and `pairs`
    has the two values of each binary one. `counts` has the numbers of subjects and failures in each
    cell that a table has shown.
    """

    columns: dict[str, Array]
    variables: dict[str, Array]
    pairs: dict[str, Array]
    counts: dict[Cell, Array]

    @classmethod
    def of(cls, spec: Specification, data: SurvivalData) -> "Distribution":
        distribution = cls.unknown()
        for text, variable in spec.coding.variables.items():
            name, *others = columns_in(spec, text) or [""]
            numeric = name and not others and data.frame[name].dtype.kind in "iuf"
            if numeric and name not in distribution.columns:
                values = data.frame[name].to_numpy(float, na_value=np.nan)
                if np.isfinite(values).all():  # An expression may impute missing values.
                    distribution.columns[name] = percentiles(values, data.weights)
            if len(variable.labels) != 1:
                continue
            (values,) = variable.values(data.frame, data.labels)
            known = distribution.columns.get(variable.expression.column or "")
            distribution.variables[text] = (
                percentiles(values, data.weights) if known is None else known
            )
            low, high = values.min(), values.max()
            if ((values == low) | (values == high)).all():
                distribution.pairs[text] = np.array([low, high])
        return distribution

    @classmethod
    def unknown(cls) -> "Distribution":
        return cls({}, {}, {}, {})


class CellCounter:
    """Counts the subjects in a cell, or its rows if subjects are unknown, and its failures."""

    def __init__(self, spec: Specification, data: SurvivalData) -> None:
        self._variables, self._data = spec.coding.variables, data
        self._codes: dict[str, Array] = {}

    def count(self, cell: Cell) -> Array:
        data = self._data
        inside = np.ones(len(data), dtype=bool)
        for text, level in cell:
            inside &= self._codes_of(text) == level
        size = inside.sum() if data.subject is None else len(pd.unique(data.subject[inside]))
        return np.array([size, (inside & data.failed).sum()])

    def _codes_of(self, text: str) -> Array:
        if text not in self._codes:
            variable = self._variables[text]
            (values,) = variable.values(self._data.frame, self._data.labels)
            self._codes[text] = values if variable.levels else values == values.max()
        return self._codes[text]


def percentiles(values: Array, weights: Array) -> Array:
    """Return weighted percentiles 0 to 100, each the least value with that much weight up to it.

    They are rounded to three digits of their spread, because they are kept when the rows are
    removed.
    """
    if (weights == weights[0]).all():
        ordered, running = np.sort(values), np.arange(1.0, len(values) + 1)
    else:
        order = np.argsort(values)
        ordered, running = values[order], np.cumsum(weights[order])
    shares = np.arange(101) / 100 * (1 - 1e-12)
    exact = ordered[np.searchsorted(running, shares * running[-1])]
    spread = exact[75] - exact[25] or np.ptp(exact) or 1
    digits = 2 - int(np.floor(np.log10(spread)))
    rounded = np.round(exact, digits) + 0.0
    # Stay within the range of the data, outside which a spline may be undefined.
    inward = (rounded < exact[0]) * 1.0 - (rounded > exact[-1])
    return np.round(rounded + inward * 10.0**-digits, digits)
