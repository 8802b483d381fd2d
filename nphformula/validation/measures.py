"""Rows of a table of measures: of one model, or of two and their difference."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..inference.intervals import normal_pvalue, normal_quantile, safe_exp
from .followup import Followup, Measured

Row = dict[str, Any]

_RANGES = {"scaled_brier": (-np.inf, 1), "oe_ratio": (0, np.inf)}


def rows_of(
    measure: str, time: float, models: Sequence[Measured], rows: Followup, alpha: float
) -> list[Row]:
    """Give Wald's intervals, cut to the values that the measure can take.

    Those of a ratio are symmetric in its logarithm.
    """
    quantile = normal_quantile(alpha)

    def row(own: Measured, limits: tuple[float, float], **label: str) -> Row:
        se = rows.error(own.influence)
        lower, upper = np.clip([own.value - quantile * se, own.value + quantile * se], *limits)
        if measure == "oe_ratio" and label.get("model") != "difference" and own.value > 0:
            lower, upper = own.value * safe_exp(np.array([-1, 1]) * quantile * se / own.value)
        estimates = {"estimate": own.value, "se": se, "lower": lower, "upper": upper}
        return {"measure": measure, "time": time, **label, **estimates}

    limits = _RANGES.get(measure, (0, 1))
    if len(models) == 1:
        return [row(models[0], limits)]
    this, other = models
    difference = row(this - other, (-np.inf, np.inf), model="difference")
    difference["pvalue"] = float(normal_pvalue(difference["estimate"], difference["se"]))
    return [row(this, limits, model="this"), row(other, limits, model="against"), difference]


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"
