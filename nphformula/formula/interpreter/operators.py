"""R's arithmetic, comparisons and logic, applied element by element.

Missing values propagate as they do in R. A logical vector is a boolean array if none of its values
is missing, and otherwise a float array of 1, 0 and NaN.
"""

import ast
import datetime
import numbers
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ...engine.arrays import Array
from ..columns import as_numbers, is_numbers
from ..levels import as_number, decoded

Value = Any  # What a user's expression gives: a scalar, a column, a list, or any object.

LONGEST_RANGE = 10**7
_LOGICAL_TEXTS = {"TRUE": "1", "FALSE": "0", "True": "1", "False": "0"}
_ORDERINGS = {"Lt": operator.lt, "LtE": operator.le, "Gt": operator.gt, "GtE": operator.ge}


@dataclass(frozen=True)
class Factor:
    """What `C(...)` returns: values to be coded by level."""

    values: Value
    contrasts: Value = None
    levels: Value = None

    @property
    def uncoded(self) -> Value:
        """The values alone, also where one call of `C` is nested in another."""
        return without_coding(self.values)


def without_coding(value: Value) -> Value:
    """Return the values inside a `Factor`, and any other value unchanged."""
    return value.uncoded if isinstance(value, Factor) else value


def is_vector(value: Value) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and value.ndim > 0


def arithmetic(operand: Value) -> Value:
    """Convert an operand to numbers: true becomes 1, and a duration becomes a number of days."""
    if isinstance(operand, pd.Series) and operand.dtype.kind != "M":
        name = str(operand.name or "An operand")
        return pd.Series(as_numbers(operand, name), operand.index, copy=False)
    if isinstance(operand, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(operand) / pd.Timedelta(days=1)
    if isinstance(operand, np.ndarray | np.bool_) and operand.dtype == bool:
        return operand.astype(float)
    return operand


def _power(base: Value, exponent: Value) -> Value:
    """Return `base ** exponent`, keeping small powers of integers as integers.

    Large ones are computed in floating point, so that 9**9**9 overflows at once and does not hang.
    """
    whole = isinstance(base, int) and isinstance(exponent, int)
    return float(base) ** exponent if whole and max(abs(base), exponent) > 64 else base**exponent


def sequence(first: float, last: float, step: float = 1) -> Array:
    count = np.floor((last - first) / step + 1e-10) + 1
    if not 0 < count <= LONGEST_RANGE:
        raise ValueError(f"a sequence from {first} to {last} cannot be made in steps of {step}")
    return np.clip(first + step * np.arange(count), min(first, last), max(first, last))


def _range(first: Value, last: Value) -> Array:
    if is_vector(first) or is_vector(last):
        raise TypeError("inside a call, a:b is a range of numbers; a product is a * b")
    return sequence(first, last, 1 if last >= first else -1)


def _logical_vector(holds: Value, unknown: Value, *operands: Value) -> Value:
    """Return a logical vector that is `holds`, but missing where `unknown` is true.

    If any operand is a Series, the result is a Series with the same index.
    """
    truth = np.where(unknown, np.nan, holds) if np.any(unknown) else np.asarray(holds)
    column = next((operand for operand in operands if isinstance(operand, pd.Series)), None)
    return truth[()] if column is None else pd.Series(truth, column.index, copy=False)


def _as_logical(value: Value) -> tuple[Array, Array]:
    """Return two boolean arrays: where `value` is true, and where it is missing."""
    values = np.asarray(arithmetic(value) if getattr(value, "dtype", bool) != "bool" else value)
    unknown = np.asarray(pd.isna(values))
    return values.astype(bool) & ~unknown, unknown


def _not(value: Value) -> Value:
    holds, unknown = _as_logical(value)
    return _logical_vector(~holds, unknown, value)


def _or(left: Value, right: Value) -> Value:
    (first, first_unknown), (second, second_unknown) = _as_logical(left), _as_logical(right)
    holds = first | second
    return _logical_vector(holds, (first_unknown | second_unknown) & ~holds, left, right)


def _and(left: Value, right: Value) -> Value:
    return _not(_or(_not(left), _not(right)))


def ifelse(test: Value, yes: Value, no: Value) -> Array:
    holds, unknown = _as_logical(test)
    branches = [np.asarray(without_coding(branch)) for branch in (yes, no)]
    absent = [branch.ndim == 0 and pd.isna(branch) for branch in branches]
    if not any(absent) and not unknown.any():
        return np.where(holds, *branches)
    if any(branch.dtype.kind not in "fiub" for branch in branches):
        # NumPy would spell a missing value "nan" among text, and count dates in nanoseconds.
        branches = [np.asarray(pd.Series(b).astype(object)) for b in map(np.ravel, branches)]
    return np.where(unknown, np.nan, np.where(holds, *branches))


def at_precision_of(values: Array, constant: float) -> Array:
    """Replace values that equal `constant` in single precision by `constant` itself.

    A short decimal such as 0.6 that was stored as a 32-bit float then compares equal to 0.6.
    """
    single = np.float32(constant)
    if float(single) == constant or abs(constant) >= 2**23 or float(str(single)) != constant:
        return values
    return np.where(values == float(single), constant, values)


def is_same(value: object, wanted: object) -> bool:
    """Compare two single values. As in R, the text "2" is the number 2, and "TRUE" is true."""
    value, wanted = decoded(value), decoded(wanted)
    if isinstance(value, str) == isinstance(wanted, str):
        if isinstance(value, float) and isinstance(wanted, float):
            value = at_precision_of(np.array(value), wanted)
        return bool(value == wanted)
    text, other = (value, wanted) if isinstance(value, str) else (wanted, value)
    text = _LOGICAL_TEXTS.get(text, text) if str(other) != text else text
    return str(other) == text or (isinstance(other, numbers.Real) and as_number(text) == other)


def members(among: Value) -> list[object]:
    return list(among) if pd.api.types.is_list_like(among) else [among]


def _among(values: Value, among: Value) -> Value:
    """Evaluate `values %in% among`. A missing value gives true if NA is listed, and else NA."""
    values = without_coding(values)
    if not is_vector(values):
        return values in among
    column, wanted = pd.Series(values), members(among)
    if len(wanted) > 50:
        holds = column.isin(wanted).to_numpy()
    else:
        holds = np.zeros(len(column), dtype=bool)
        for member in wanted:
            holds |= column.isna().to_numpy() if pd.isna(member) else _equals(column, member)
    return _logical_vector(holds, column.isna().to_numpy() & ~holds, column)


def _equals(column: pd.Series, constant: Value) -> Array:
    if column.dtype.kind == "O":
        codes, distinct = pd.factorize(column)
        return np.array([*(is_same(value, constant) for value in distinct.tolist()), False])[codes]
    if isinstance(constant, str | bytes) and is_numbers(column):
        constant = as_number(_LOGICAL_TEXTS.get(decoded(constant), constant))
    return np.asarray(operator.eq(*_comparable(column, constant)))


def _comparable(column: pd.Series, constant: Value) -> tuple[Value, Value]:
    """Convert a column and a constant to a common type, in which they can be compared."""
    if not isinstance(constant, numbers.Real):
        return column, constant
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return column, constant
    values = np.asarray(arithmetic(column))
    return at_precision_of(values, float(constant)) if values.dtype == float else column, constant


def _compare(kind: str, left: Value, right: Value) -> Value:
    """Apply the comparison that Python's `ast` calls `kind`."""
    left, right = without_coding(left), without_coding(right)
    if kind == "NotEq":
        return _not(_compare("Eq", left, right))
    if not is_vector(left) and is_vector(right):
        return _compare(kind.translate(str.maketrans("LG", "GL")), right, left)
    unknown = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
    operands, relation = (left, right), _ORDERINGS.get(kind, operator.eq)
    if is_vector(left) and left.ndim == 1 and np.ndim(right) == 0:
        if kind == "Eq":
            return _logical_vector(_equals(pd.Series(left), right), unknown, left)
        operands = _comparable(pd.Series(left), right)
    elif {getattr(side, "dtype", np.dtype(bool)).name for side in operands} == {
        "float64",
        "object",
    }:
        operands = arithmetic(left), arithmetic(right)  # This raises a clear error for text.
    return _logical_vector(relation(*operands), unknown, left, right)


def _contains(values: Value, among: Value) -> Value:
    """Evaluate `%in%` for fits of saved format 1, in which a missing value gives false."""
    return pd.Series(values).isin(members(among)) if is_vector(values) else values in among


# Saved expressions call these by name.
OPERATORS: Mapping[str, Callable[..., Value]] = {
    "_arithmetic": arithmetic,
    "_power": _power,
    "_range": _range,
    "_compare": _compare,
    "_among": _among,
    "_In": _contains,
    "_And": _and,
    "_Or": _or,
    "_Not": _not,
    "_ifelse": ifelse,
    "_matrix": lambda *columns: np.column_stack([arithmetic(column) for column in columns]),
}


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _comparison(left: ast.expr, relation: ast.cmpop, right: ast.expr) -> ast.expr:
    if isinstance(relation, ast.In | ast.NotIn):
        membership = _call("_among", left, right)
        return membership if isinstance(relation, ast.In) else _call("_Not", membership)
    if isinstance(relation, ast.Is | ast.IsNot):
        return ast.Compare(left, [relation], [right])
    return _call("_compare", ast.Constant(type(relation).__name__), left, right)


_METHODS: Mapping[str, type[ast.cmpop]] = {
    "isin": ast.In,
    "eq": ast.Eq,
    "ne": ast.NotEq,
    "lt": ast.Lt,
    "le": ast.LtE,
    "gt": ast.Gt,
    "ge": ast.GtE,
}


class Vectorise(ast.NodeTransformer):
    """Turn Python's operators, and pandas' spellings of them, into calls of `OPERATORS`."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self._operand(node.left), self._operand(node.right)
        if isinstance(node.op, ast.Pow):
            return _call("_power", left, right)
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not):
            return _call("_Not", self.visit(node.operand))
        return ast.UnaryOp(node.op, self._operand(node.operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        name = f"_{type(node.op).__name__}"
        return reduce(lambda a, b: _call(name, a, b), map(self.visit, node.values))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        values = [self.visit(value) for value in (node.left, *node.comparators)]
        links = map(_comparison, values, node.ops, values[1:])
        return reduce(lambda a, b: _call("_And", a, b), links)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if not isinstance(node.func, ast.Attribute) or node.keywords:
            return node
        if node.func.attr in _METHODS and len(node.args) == 1:
            return _comparison(node.func.value, _METHODS[node.func.attr](), node.args[0])
        is_where = len(node.args) == 3 and ast.unparse(node.func) in ("np.where", "numpy.where")
        return _call("_ifelse", *node.args) if is_where else node

    def visit_Lambda(self, node: ast.expr) -> ast.expr:
        """Leave a lambda unchanged, because its body cannot see the names in `OPERATORS`."""
        return node

    def visit_ListComp(self, node: ast.ListComp | ast.GeneratorExp) -> ast.expr:
        node.generators[0].iter = self.visit(node.generators[0].iter)  # The rest has its own scope.
        return node

    visit_GeneratorExp = visit_ListComp

    def _operand(self, node: ast.expr) -> ast.expr:
        visited = self.visit(node)
        return visited if isinstance(node, ast.Constant) else _call("_arithmetic", visited)
