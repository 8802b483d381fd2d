"""The one place that decides which rows an expression has no value for.

Most functions have none where an argument has none. A few can fill a gap or make one, and only
those are evaluated to find out. So `x.between(1, 2)` is missing where `x` is, and never false.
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

_FILL = {
    *("ifelse", "_ifelse", "_is_na", "_And", "_Or", "_among", "pmin", "pmax"),
    *(".fillna", ".isna", ".isnull", ".notna", ".notnull", ".combine_first", ".where", ".mask"),
    *(".isnan", ".isnat", ".isfinite", ".nan_to_num", ".fmin", ".fmax"),
}
_MAKE = {"cut", "factor", "_as_numeric", "_as_integer"}
_NULLABLE = {"floating": "Float64", "boolean": "boolean", "string": "string"}


def _missing_rows(expression: Expression, frame: pd.DataFrame) -> Array:
    """Mark the rows for which `expression` has no value. It learns nothing from them."""
    if expression.column is not None:
        return frame[expression.column].isna().to_numpy()
    with recorded_warnings(silent=True):
        return _gaps(ast.parse(expression.code, mode="eval").body, expression, frame)


def incomplete_rows(expressions: Iterable[Expression], frame: pd.DataFrame) -> Array:
    incomplete = np.zeros(len(frame), dtype=bool)
    for expression in expressions:
        incomplete |= _missing_rows(expression, frame)
    return incomplete


def causes_of_missing_values(expressions: Iterable[Expression], frame: pd.DataFrame) -> list[str]:
    """Name the columns whose gaps leave rows incomplete, and the expressions that make gaps."""
    causes = []
    for part in expressions:
        if (gaps := _missing_rows(part, frame)).any():
            blanks = frame.loc[gaps, list(part.columns.values())].isna()
            causes += [name for name in blanks if blanks[name].any()]
            causes += [] if blanks.any(axis=1).all() else [part.text]
    return list(dict.fromkeys(causes))


def made_gaps(expression: Expression, frame: pd.DataFrame) -> Array:
    """Mark the rows for which `expression` has no value, although its columns have."""
    known = frame[list(expression.columns.values())].notna().to_numpy().all(axis=1)
    return known & _missing_rows(expression, frame)


def known_values(expression: Expression, frame: pd.DataFrame) -> pd.Series | None:
    """Evaluate to one column with its gaps, or give None if that cannot be done."""
    return value_of(ast.parse(expression.code, mode="eval").body, expression, frame)


def value_of(node: ast.expr, expression: Expression, frame: pd.DataFrame) -> pd.Series | None:
    """As `known_values`, for a part of the expression."""
    if isinstance(node, ast.Name) and node.id in expression.columns:
        return frame[expression.columns[node.id]]
    with recorded_warnings(silent=True):
        return _on_rows(node, expression, frame, ~_gaps(node, expression, frame))


def part_of(node: ast.expr, expression: Expression) -> Expression:
    names = {one.id for one in ast.walk(node) if isinstance(one, ast.Name)}
    columns = {alias: name for alias, name in expression.columns.items() if alias in names}
    state = copy.deepcopy(expression.learned)
    return replace(expression, code=ast.unparse(node), columns=columns, state=state)


def _on_rows(
    node: ast.expr, expression: Expression, frame: pd.DataFrame, rows: Array
) -> pd.Series | None:
    part = part_of(node, expression)
    if not part.columns or not rows.any():
        return None
    used = frame[list(part.columns.values())]
    try:
        value = without_coding(
            part.evaluate(used if rows.all() else used[rows].reset_index(drop=True))
        )
    except NPHError:
        return None  # It is raised again when the complete rows are evaluated.
    if not is_vector(value) or value.shape != (rows.sum(),):
        return None
    column = pd.Series(getattr(value, "__wrapped__", value)).set_axis(np.flatnonzero(rows))
    column = column.astype("boolean") if column.dtype == bool and not rows.all() else column
    return column.reindex(pd.RangeIndex(len(frame)))


def _gaps(root: ast.expr, expression: Expression, frame: pd.DataFrame) -> Array:
    gaps, pending = np.zeros(len(frame), dtype=bool), list[ast.AST]([root])
    while pending:  # A long sum is too deep for recursion.
        node = pending.pop()
        if isinstance(node, ast.Name) and node.id in expression.columns:
            gaps |= frame[expression.columns[node.id]].isna().to_numpy()
        elif isinstance(node, ast.Call) and _decides_for_itself(node, expression):
            gaps |= _gaps_of_call(node, expression, frame)
        else:
            pending += ast.iter_child_nodes(node)
    return gaps


def _name(call: ast.Call) -> str:
    function = call.func
    return f".{function.attr}" if isinstance(function, ast.Attribute) else ast.unparse(function)


def _decides_for_itself(call: ast.Call, expression: Expression) -> bool:
    return _name(call) in _FILL | _MAKE or _name(call) in expression.objects


def _arguments(call: ast.Call) -> list[ast.expr]:
    receiver = [call.func.value] if isinstance(call.func, ast.Attribute) else []
    return [*receiver, *call.args, *(keyword.value for keyword in call.keywords)]


def _gaps_of_call(call: ast.Call, expression: Expression, frame: pd.DataFrame) -> Array:
    name, arguments = _name(call), _arguments(call)
    each = [_gaps(argument, expression, frame) for argument in arguments]
    inherited = np.any([np.zeros(len(frame), dtype=bool), *each], axis=0)
    is_callers = name in expression.objects
    spells_missing = any(isinstance(a, ast.Name) and a.id == "NA" for a in arguments)
    if not is_callers and (name in _MAKE or (spells_missing and not inherited.any())):
        value = _on_rows(call, expression, frame, ~inherited)
        return inherited if value is None else value.isna().to_numpy()
    if not inherited.any():
        return inherited
    value = _with_gaps_passed_in(call, each, expression, frame)
    if value is None or (is_callers and value.dtype.kind in "biu" and not value.hasnans):
        return inherited  # Whole numbers and truths from NumPy have no way to say "missing".
    gaps = value.isna().to_numpy()
    if name in (".where", ".mask"):  # pandas takes an unknown condition for false.
        return gaps | each[1]
    return gaps & inherited if is_callers else gaps


def _with_gaps_passed_in(
    call: ast.Call, each: list[Array], expression: Expression, frame: pd.DataFrame
) -> pd.Series | None:
    """Evaluate each argument where it is known, and then the call on all rows."""
    call, columns, values = copy.deepcopy(call), dict(expression.columns), {}
    arguments = _arguments(call)
    for j, gaps in enumerate(each):
        if (value := _on_rows(arguments[j], expression, frame, ~gaps)) is None and gaps.all():
            value = pd.Series(np.nan, frame.index)
        if value is None:
            continue
        if _name(call) in expression.objects:
            # In pandas' nullable types, the caller's own comparisons keep a gap or fail.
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
