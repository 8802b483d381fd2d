"""The functions that a formula may call without importing them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..data.columns import as_numbers


@dataclass(frozen=True)
class Factor:
    """What `C(...)` returns: values to be coded by level."""

    values: Any
    contrasts: Any = None
    levels: Any = None


def arithmetic(operand: Any) -> Any:
    """Make an operand add and multiply as a number: true is 1, and a duration is its days."""
    if isinstance(operand, pd.Series) and operand.dtype.kind != "M":
        name = str(operand.name or "An operand")
        return pd.Series(as_numbers(operand, name), operand.index, copy=False)
    if isinstance(operand, pd.Timedelta | np.timedelta64):
        return operand / pd.Timedelta(days=1)
    if isinstance(operand, np.ndarray) and operand.dtype == bool:
        return operand.astype(float)
    return operand


_FROM_FORMULAIC = (
    *("np", "log", "log2", "log10", "exp", "exp2", "I", "center", "scale", "standardize"),
    *("bs", "cr", "cs", "cc", "poly", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly"),
)

FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in _FROM_FORMULAIC},
    **{kind.__name__: kind for kind in (float, int, str, bool, list, range, len, min, max, sum)},
    "C": Factor,
    "factor": Factor,
    "c": lambda *values: list(values),
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "exp10": lambda x: 10.0**x,
    "abs": np.abs,
    "round": np.round,
    "floor": np.floor,
    "ceiling": np.ceil,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": np.where,
    "TRUE": True,
    "FALSE": False,
}

OPERATORS: dict[str, Any] = {
    "_arithmetic": arithmetic,
    "_And": np.logical_and,
    "_Or": np.logical_or,
    "_Not": np.logical_not,
}

RESERVED = ("C", "I")  # A caller's own object of another name takes precedence.
