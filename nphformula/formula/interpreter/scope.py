"""Compile expressions, resolving each name to a column, a caller's object or a built-in."""

import ast
import copy
import keyword
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import count, takewhile

import numpy as np
import pandas as pd

from ...errors import NPHError
from ..columns import matrix_as_columns, matrix_column, unknown_column
from ..terms import MOST_COEFFICIENTS
from .equivalents import unknown_function
from .expression import Expression
from .functions import FUNCTIONS, INTERNAL_FUNCTIONS, RENAMED, is_built_in
from .operators import OPERATORS, Value, Vectorise, is_vector
from .penalised import internal_call
from .syntax import as_python


@dataclass
class Scope:
    """The names that a formula can use: first the data's columns, then the caller's variables.

    `rows` is the number of rows in the data. If the formula names a vector or matrix of the
    caller's that has so many rows, it is added to `borrowed` and treated as data columns, so that
    rows which are dropped from the data are dropped from it too.
    """

    columns: Collection[str]
    context: Mapping[str, Value]
    rows: int
    borrowed: dict[str, Value] = field(default_factory=dict)

    def compile(self, text: str, t_is_time: bool = True) -> Expression:
        """Compile `text`. The name t is analysis time if `t_is_time`, and else an ordinary name."""
        columns: dict[str, str] = {}
        body = text[1:-1] if text.startswith("{") and text.endswith("}") else text

        def alias(name: str) -> str:
            if name not in self.columns and name not in self.borrowed:
                raise unknown_column(name, self.columns)
            return columns.setdefault(name, f"_column{len(columns)}")

        def resolve(name: str, before: str, after: str) -> str:
            called, parts = after.startswith("("), name.split(".")
            if called and name in RENAMED:
                return RENAMED[name]
            if t_is_time and parts[0] == "t" and (name == "t" or name not in self.columns):
                return name
            for stop in range(len(parts) - called, 0, -1):
                if self._is_column(".".join(parts[:stop])):
                    if stop < len(parts) and not hasattr(pd.Series, parts[stop]):
                        break
                    return ".".join([alias(".".join(parts[:stop])), *parts[stop:]])
            if not after.startswith(("(", "[")) and (matrix := self._matrix_columns(name)):
                return f"_matrix({', '.join(map(alias, matrix))})"
            if name in ("T", "F") and before in ("=", "==", "!=") and name not in self.context:
                return str(name == "T")
            if "$" in name:
                raise NPHError(f"In place of {name}, name the column alone: {name.split('$')[-1]}.")
            if len(parts) > 1 and parts[0] not in self.context and parts[0] not in FUNCTIONS:
                raise unknown_function(name) if called else unknown_column(name, self.columns)
            return name

        try:
            tree = ast.parse(as_python(body, alias, resolve).strip(), mode="eval")
            names = _free_names(tree)
            code = ast.unparse(Vectorise().visit(tree))
        except NPHError:
            raise
        except (SyntaxError, ValueError) as error:
            reason = error.msg if isinstance(error, SyntaxError) else error
            raise NPHError(f"{text} is not a valid expression: {reason}.") from None
        except (RecursionError, MemoryError):
            raise NPHError(f"{text[:60]}... is too long or nested too deeply.") from None
        uses_t = t_is_time and names.pop("t", None) is not None
        other_names = {n: called for n, called in names.items() if n not in columns.values()}
        if code in other_names:  # A bare name can only be meant as a column.
            raise self._unknown_name(code)
        callers = [name for name, called in other_names.items() if self._is_callers(name, called)]
        objects = {name: _snapshot(self.context[name]) for name in callers}
        return Expression(text, code, {a: name for name, a in columns.items()}, objects, uses_t)

    def compile_penalised(self, text: str) -> Expression:
        """Compile a call of `s`, `pspline` or `ridge`, after checking its arguments."""
        return replace(self.compile(internal_call(text)), text=text)

    def for_rows(self, expression: Expression, repeat: bool = False) -> Expression:
        """Turn an expression that uses no column, such as `rep(0, 23)`, into a data column.

        This applies if it has a value for each row or, with `repeat`, if it is a single number. Any
        other expression is returned unchanged.
        """
        if expression.columns or expression.uses_t or self.rows < 0:
            return expression
        values = replace(expression, state={}).evaluate()
        if repeat and pd.api.types.is_scalar(values):
            values = np.full(self.rows, values)
        elif expression.objects or not is_vector(values) or values.shape != (self.rows,):
            return expression
        name = expression.text
        while name in self.columns:
            name += " "
        self.borrowed[name] = values
        return Expression(expression.text, "_column0", {"_column0": name}, {}, uses_t=False)

    def _is_column(self, name: str) -> bool:
        if name in self.columns:
            return True
        value = None if keyword.iskeyword(name) else self.context.get(name)
        if isinstance(value, np.ndarray | pd.Series) and value.shape == (self.rows,):
            self.borrowed[name] = value
        return name in self.borrowed

    def _matrix_columns(self, name: str) -> list[str]:
        value = self.context.get(name)
        shape = value.shape if isinstance(value, np.ndarray) else ()
        if shape[:-1] == (self.rows,) and max(shape[1:]) <= MOST_COEFFICIENTS:
            columns = matrix_as_columns(name, value)
            self.borrowed |= columns
            return list(columns)
        names = (matrix_column(name, j) for j in count())
        return list(takewhile(self.columns.__contains__, names))

    def _unknown_name(self, name: str) -> NPHError:
        value = self.context.get(name)
        if isinstance(value, pd.DataFrame):
            return NPHError(
                f"{name} is a table. In a formula, name the data's columns directly, or a "
                f"matrix such as {name}.to_numpy()."
            )
        error = unknown_column(name, self.columns)
        if isinstance(value, np.ndarray | pd.Series):
            return NPHError(
                f"{error} Your own {name} has the shape {value.shape}; a term needs a row for "
                f"each of the data's, and at most {MOST_COEFFICIENTS:,} columns."
            )
        return error

    def _is_callers(self, name: str, called: bool) -> bool:
        """Return whether `name` is the caller's and not built in. Raise if it is neither."""
        if name in OPERATORS or name in INTERNAL_FUNCTIONS:
            return False
        value = self.context.get(name)
        if isinstance(value, pd.DataFrame) and not called:
            raise self._unknown_name(name)
        usable = name in self.context and (callable(value) or not called)
        if name in FUNCTIONS and (not usable or is_built_in(name, value)):
            return False
        if usable:
            return value is not FUNCTIONS.get(name, self)
        raise unknown_function(name) if called else unknown_column(name, self.columns)


def _snapshot(value: Value) -> Value:
    """Copy the caller's containers, so that changing one later does not change the model."""
    mutable = isinstance(value, list | dict | set | np.ndarray | pd.Series)
    return copy.copy(value) if mutable else value


def _free_names(tree: ast.AST) -> dict[str, bool]:
    """Return the free names of an expression, each with whether it is called as a function."""
    nodes = list(ast.walk(tree))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {node.id for node in names if not isinstance(node.ctx, ast.Load)}
    return {node.id: id(node) in called for node in names if node.id not in bound}
