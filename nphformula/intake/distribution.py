"""How the covariates are distributed among the rows, as far as tables and figures need to know."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..engine.arrays import Array
from .specification import Specification
from .survival_data import SurvivalData
from .term_names import columns_in, term_factors


@dataclass(frozen=True)
class Distribution:
    """Percentiles 0 to 100, and counts by level.

    `columns` has the percentiles of each numeric data column that is alone in some variable, and
    `variables` those of each variable that is one number. `pairs` has the two values of those that
    take no more. Each of `counts` names some factors and pairs, and has the rows and the failures
    at each combination of their levels.
    """

    columns: dict[str, Array]
    variables: dict[str, Array]
    pairs: dict[str, Array]
    counts: list[tuple[list[str], Array]]

    @classmethod
    def of(cls, spec: Specification, data: SurvivalData) -> "Distribution":
        made, codes = cls.unknown(), {}
        for text, variable in spec.coding.variables.items():
            name, *others = columns_in(spec, text) or [""]
            numeric = name and not others and data.frame[name].dtype.kind in "iuf"
            if numeric and name not in made.columns:
                values = data.frame[name].to_numpy(float, na_value=np.nan)
                if np.isfinite(values).all():  # An expression may fill the gaps.
                    made.columns[name] = percentiles(values, data.weights)
            if len(variable.labels) > 1:
                continue
            (values,) = variable.values(data.frame, data.labels)
            if variable.levels is not None:
                codes[text] = values, len(variable.levels)
                continue
            known = made.columns.get(variable.expression.column or "")
            made.variables[text] = percentiles(values, data.weights) if known is None else known
            low, high = values.min(), values.max()
            if ((values == low) | (values == high)).all():
                made.pairs[text], codes[text] = np.array([low, high]), (values == high, 2)
        for factors in term_factors(spec).values():
            if texts := [text for text in factors if text in codes]:
                places, shape = zip(*(codes[text] for text in texts), strict=True)
                cell, size = np.ravel_multi_index(places, shape), int(np.prod(shape))
                both = [np.bincount(own, minlength=size) for own in (cell, cell[data.failed])]
                made.counts.append((texts, np.stack(both, axis=1).reshape(*shape, 2)))
        return made

    @classmethod
    def unknown(cls) -> "Distribution":
        return cls({}, {}, {}, [])

    @classmethod
    def pooled(cls, each: Sequence["Distribution"]) -> "Distribution":
        """Take the first one's percentiles, and the mean of the counts that all have."""
        keys = [[texts for texts, _ in one.counts] for one in each]
        counts = [
            (
                texts,
                np.mean(
                    [one.counts[own.index(texts)][1] for one, own in zip(each, keys, strict=True)],
                    0,
                ),
            )
            for texts in keys[0]
            if all(texts in own for own in keys)
        ]
        return replace(each[0], counts=counts)

    def count(self, places: dict[str, int]) -> Array | None:
        """Count the rows and failures that have these variables at these numbered levels."""
        for texts, table in self.counts:
            if set(places) <= set(texts):
                cells = table[tuple(places.get(text, slice(None)) for text in texts)]
                return cells.reshape(-1, 2).sum(axis=0)
        return None


def percentiles(values: Array, weights: Array) -> Array:
    """Give the least value that has each percentage of the weight at or below it.

    They are rounded, to three digits of their spread, as they outlive the rows.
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
    # A spline is defined only within the data.
    inward = (rounded < exact[0]) * 1.0 - (rounded > exact[-1])
    return np.round(rounded + inward * 10.0**-digits, digits)
