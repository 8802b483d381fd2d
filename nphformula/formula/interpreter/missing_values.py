"""Find the rows in which an expression is missing.

Most functions are taken to be missing wherever one of their arguments is, so `x.between(1, 2)` is
missing where `x` is, and not false. A few functions can fill in a missing value, as `ifelse` can,
or produce one, as `cut` can. Only those, and the caller's functions, are evaluated to find out.
"""

import ast
import copy
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from ...engine.arrays import Array
from ...errors import NPHError, recorded_warnings
from ..columns import tidy
from .expression import Expression
from .operators import is_vector, without_coding

_CAN_FILL_MISSING = {
    *("ifelse", "_ifelse", "_is_na", "_And", "_Or", "_among", "pmin", "pmax"),
    *(".fillna", ".isna", ".isnull", ".notna", ".notnull", ".combine_first", ".where", ".mask"),
    *(".isnan", ".isnat", ".isfinite", ".nan_to_num", ".fmin", ".fmax"),
}
_CAN_PRODUCE_MISSING = {"cut", "factor", "_as_numeric", "_as_integer"}
_NULLABLE = {"floating": "Float64", "boolean": "boolean", "string": "string"}


def _missing_rows(expression: Expression, frame: pd.DataFrame) -> Array:
    """Return a mask of the rows in which `expression` is missing. Its state is not changed."""
    if expression.column is not None:
        return frame[expression.column].isna().to_numpy()
    with recorded_warnings(silent=True):
        return _missing_in(ast.parse(expression.code, mode="eval").body, expression, frame)


def incomplete_rows(expressions: Iterable[Expression], frame: pd.DataFrame) -> Array:
    """Return a mask of the rows in which any of the expressions is missing."""
    incomplete = np.zeros(len(frame), dtype=bool)
    for expression in expressions:
        incomplete |= _missing_rows(expression, frame)
    return incomplete


def causes_of_missing_values(expressions: Iterable[Expression], frame: pd.DataFrame) -> list[str]:
    """Return the names of the columns and expressions that make some rows incomplete.

    An expression is named only if it is missing in a row where all of its columns are observed.
    """
    causes = []
    for part in expressions:
        if (missing := _missing_rows(part, frame)).any():
            blanks = frame.loc[missing, list(part.columns.values())].isna()
            causes += [name for name in blanks if blanks[name].any()]
            causes += [] if blanks.any(axis=1).all() else [part.text]
    return list(dict.fromkeys(causes))


def newly_missing_rows(expression: Expression, frame: pd.DataFrame) -> Array:
    """Return a mask of the rows where `expression` is missing but none of its columns is."""
    known = frame[list(expression.columns.values())].notna().to_numpy().all(axis=1)
    return known & _missing_rows(expression, frame)


def known_values(expression: Expression, frame: pd.DataFrame) -> pd.Series | None:
    """Evaluate `expression` on a frame that may have missing values.

    The result is one column, which is missing where the expression is, or None if the expression
    cannot be evaluated to one column.
    """
    return value_of(ast.parse(expression.code, mode="eval").body, expression, frame)


def value_of(node: ast.expr, expression: Expression, frame: pd.DataFrame) -> pd.Series | None:
    """Evaluate the subexpression `node` in the way that `known_values` evaluates a whole one."""
    if isinstance(node, ast.Name) and node.id in expression.columns:
        return frame[expression.columns[node.id]]
    with recorded_warnings(silent=True):
        return _on_rows(node, expression, frame, ~_missing_in(node, expression, frame))


def part_of(node: ast.expr, expression: Expression) -> Expression:
    """Return the subexpression `node` as an `Expression`, with a copy of the stored estimates."""
    names = {child.id for child in ast.walk(node) if isinstance(child, ast.Name)}
    columns = {alias: name for alias, name in expression.columns.items() if alias in names}
    state = copy.deepcopy(expression.learned)
    return replace(expression, code=ast.unparse(node), columns=columns, state=state)


def _on_rows(
    node: ast.expr, expression: Expression, frame: pd.DataFrame, rows: Array
) -> pd.Series | None:
    """Evaluate `node` on the chosen rows, leaving the others missing. Return None on failure."""
    part = part_of(node, expression)
    if not part.columns or not rows.any():
        return None
    used = frame[list(part.columns.values())]
    try:
        value = without_coding(
            part.evaluate(used if rows.all() else used[rows].reset_index(drop=True))
        )
    except NPHError:
        return None  # The error is raised again when the complete rows are evaluated.
    if not is_vector(value) or value.shape != (rows.sum(),):
        return None
    column = pd.Series(getattr(value, "__wrapped__", value)).set_axis(np.flatnonzero(rows))
    column = column.astype("boolean") if column.dtype == bool and not rows.all() else column
    return column.reindex(pd.RangeIndex(len(frame)))


def _missing_in(root: ast.expr, expression: Expression, frame: pd.DataFrame) -> Array:
    """Return a mask of the rows in which the subexpression `root` is missing."""
    missing, pending = np.zeros(len(frame), dtype=bool), list[ast.AST]([root])
    while pending:  # A long sum is too deep for recursion.
        node = pending.pop()
        if isinstance(node, ast.Name) and node.id in expression.columns:
            missing |= frame[expression.columns[node.id]].isna().to_numpy()
        elif isinstance(node, ast.Call) and _must_be_evaluated(node, expression):
            missing |= _missing_in_call(node, expression, frame)
        else:
            pending += ast.iter_child_nodes(node)
    return missing


def _name(call: ast.Call) -> str:
    function = call.func
    return f".{function.attr}" if isinstance(function, ast.Attribute) else ast.unparse(function)


def _must_be_evaluated(call: ast.Call, expression: Expression) -> bool:
    return (
        _name(call) in _CAN_FILL_MISSING | _CAN_PRODUCE_MISSING or _name(call) in expression.objects
    )


def _arguments(call: ast.Call) -> list[ast.expr]:
    receiver = [call.func.value] if isinstance(call.func, ast.Attribute) else []
    return [*receiver, *call.args, *(keyword.value for keyword in call.keywords)]


def _missing_in_call(call: ast.Call, expression: Expression, frame: pd.DataFrame) -> Array:
    name, arguments = _name(call), _arguments(call)
    missing_by_argument = [_missing_in(argument, expression, frame) for argument in arguments]
    inherited = np.any([np.zeros(len(frame), dtype=bool), *missing_by_argument], axis=0)
    is_callers = name in expression.objects
    spells_missing = any(isinstance(a, ast.Name) and a.id == "NA" for a in arguments)
    if not is_callers and (
        name in _CAN_PRODUCE_MISSING or (spells_missing and not inherited.any())
    ):
        value = _on_rows(call, expression, frame, ~inherited)
        return inherited if value is None else value.isna().to_numpy()
    if not inherited.any():
        return inherited
    value = _call_with_missing_values(call, missing_by_argument, expression, frame)
    if value is None or (is_callers and value.dtype.kind in "biu" and not value.hasnans):
        return inherited  # NumPy's integers and booleans cannot represent a missing value.
    missing = value.isna().to_numpy()
    if name in (".where", ".mask"):  # pandas takes an unknown condition for false.
        return missing | missing_by_argument[1]
    return missing & inherited if is_callers else missing


def _call_with_missing_values(
    call: ast.Call, missing_by_argument: list[Array], expression: Expression, frame: pd.DataFrame
) -> pd.Series | None:
    """Evaluate each argument where it is not missing, and then the call on all rows."""
    call, columns, values = copy.deepcopy(call), dict(expression.columns), {}
    arguments = _arguments(call)
    for j, missing in enumerate(missing_by_argument):
        if (value := _on_rows(arguments[j], expression, frame, ~missing)) is None and missing.all():
            value = pd.Series(np.nan, frame.index)
        if value is None:
            continue
        if _name(call) in expression.objects:
            # In pandas' nullable types, a caller's comparison stays missing or raises an error.
            nullable = _NULLABLE.get(pd.api.types.infer_dtype(value))
            value = value.astype(nullable) if nullable else value
        elif value.dtype.kind != "b" or not _name(call).startswith("."):
            value = tidy(value, expression.text)
        alias = f"_argument{j}"
        columns[alias], values[alias], arguments[j] = alias, value, ast.Name(alias)
    if isinstance(call.func, ast.Attribute):
        call.func.value = arguments.pop(0)
    call.args, named = arguments[: len(call.args)], arguments[len(call.args) :]
    for keyword, argument in zip(call.keywords, named, strict=True):
        keyword.value = argument
    whole = np.ones(len(frame), dtype=bool)
    return _on_rows(call, replace(expression, columns=columns), frame.assign(**values), whole)
