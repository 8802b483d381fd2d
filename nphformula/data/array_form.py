"""Convert a model given as arrays to a formula and a table, so that both forms are read alike."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..errors import NPHError, unknown, warn
from ..formula.recipes import CONSTANT, Recipe, read_shape, shaped_terms
from ..formula.text import quote
from .checks import censoring_flag_message, is_censoring_flag
from .user_table import aligned_to, independent_frame, is_unlabelled, mark_unlabelled, unused_name


def as_formula(
    endog: object, exog: object, basis: object, context: dict[str, object]
) -> tuple[str, pd.DataFrame]:
    """Return the formula and its table. Functions in `basis` are added to `context`."""
    if isinstance(endog, str):
        raise NPHError("The first argument is the times. For a formula use TVPHReg.from_formula.")
    table = covariate_table(exog)
    if is_unlabelled(table) and isinstance(endog, pd.Series) and len(endog) == len(table):
        table.index, table.attrs = endog.index, {}
    names = list(table.columns)
    if basis is not None and not isinstance(basis, Mapping):
        raise NPHError('basis must map columns to functions of time, as in {"x": "log(t)"}.')
    shapes: dict[str, Recipe] = {}
    for column, shape in (basis or {}).items():
        by_position = isinstance(column, int | np.integer) and 0 <= column < len(names)
        if str(column) not in names and not by_position:
            raise unknown("column in basis", column, names)
        name = str(column) if str(column) in names else names[column]
        shapes[name] = read_shape(shape, context)
    terms = [
        term for name in names for term in shaped_terms(quote(name), shapes.get(name, CONSTANT))
    ]
    if isinstance(endog, np.ndarray) and endog.dtype.names:
        return f"{add_outcome(table, endog)} ~ {' + '.join(terms)}", table
    duration = (
        endog.name if isinstance(endog, pd.Series) and isinstance(endog.name, str) else "time"
    )
    if isinstance(endog, pd.Series) and endog.name in names:
        raise _outcome_in_exog(f"duration {duration!r}")
    duration = unused_name(duration, names)
    table[duration] = aligned_to(table, endog, "endog")
    return f"{quote(duration)} ~ {' + '.join(terms)}", table


def _outcome_in_exog(column: str) -> NPHError:
    return NPHError(
        f"exog contains the {column}. That is outcome leakage, and uses the future; drop it."
    )


def outcome_fields(outcome: object) -> list[str]:
    """Return the names of the time and failure fields of scikit-survival's structured array."""
    dtype = outcome.dtype if isinstance(outcome, np.ndarray) else None
    kinds = {field: dtype[field].kind for field in dtype.names or ()} if dtype is not None else {}
    flags = [field for field, kind in kinds.items() if kind == "b"]
    if len(kinds) != 2 or len(flags) != 1:
        raise NPHError(
            "A structured outcome needs two fields, a boolean for failure and a time, not "
            f"{type(outcome).__name__ if dtype is None else dtype}. scikit-survival's "
            "Surv.from_arrays makes one. TVPHReg also takes times as endog, and failures as status."
        )
    return sorted(kinds, key=flags.__contains__)


def add_outcome(table: pd.DataFrame, outcome: np.ndarray) -> str:
    """Add a structured outcome's fields to `table`, and return the left side of the formula."""
    columns = []
    for field in outcome_fields(outcome):
        if field in table and np.array_equal(table[field], outcome[field]):
            raise _outcome_in_exog(f"outcome {field!r}")
        name = unused_name(field, table.columns)
        table[name] = aligned_to(table, outcome[field], "endog")
        columns.append(quote(name))
    warn_of_censoring_field(field)
    return f"Surv({columns[0]}, {columns[1]} == TRUE)"


def warn_of_censoring_field(field: str) -> None:
    # In scikit-survival the field always marks failures, although one data set calls it "cens".
    if field != "cens" and is_censoring_flag(field):
        warn(censoring_flag_message(field, 'If so, negate the field. If not, name it "event".'))


def covariate_table(exog: object) -> pd.DataFrame:
    if isinstance(exog, pd.Series):
        return independent_frame(exog.to_frame("x1" if exog.name is None else exog.name))
    if hasattr(exog, "columns") or isinstance(exog, Mapping):
        return independent_frame(exog)
    try:
        values = (
            exog.copy(order="K") if isinstance(exog, np.ndarray) else np.array(exog, dtype=object)
        )
        table = pd.DataFrame(
            values.reshape(len(values), -1) if values.ndim == 1 else values, copy=False
        )
    except (TypeError, ValueError):
        raise NPHError("exog must be a table or an array, rows by covariates.") from None
    table.columns = [f"x{j + 1}" for j in range(table.shape[1])]
    mark_unlabelled(table)
    return table
