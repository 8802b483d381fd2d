"""One Python expression of a formula: what its names mean, and its value on any rows."""

import ast
import copy
import keyword
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from ..data.columns import level_codes, plain_level, refuse_numbers_as_text, tidy, unknown_column
from ..engine.arrays import Array
from ..errors import NPHError, unknown
from .functions import FUNCTIONS, OPERATORS, Factor, is_built_in
from .text import QUOTED

_TOKEN = re.compile(
    rf"(?P<q>\bQ\s*\(\s*(?P<asked>{QUOTED})\s*\))|(?P<quoted>{QUOTED})"
    r"|(?P<name>(?<![\w.])[^\W\d][\w.]*)|(?P<operator>%in%|\^|&&?|\|\|?|~|!(?!=))|\s+",
    re.DOTALL,
)
# Spelled as Python's words, these bind as loosely as they do in R.
_OPERATORS = {"^": "**", "&": " and ", "|": " or ", "!": " not ", "~": " not ", "%": " in "}
_SHAPE_OF_ITS_OWN = "{0}(...) is a whole function of time. Write it as x:{0}(...), inside no call."
_CURES = {
    "tt": "tt(x) is R's spelling. Here, multiply by a function of t: x:log(t), with "
    'time_scale="time" to have t mean follow-up time as it does in R.',
    "ns": "For a natural spline write x:spline(df=4) in time, or "
    "cr(x, df=3, constraints='center') in a covariate.",
    "relevel": "To choose the reference level write C(g, Treatment('b')).",
    "cut": "Make the groups a column first, with pandas.cut.",
    "frailty": "Frailties are not supported. cluster(id) gives errors that allow for clusters.",
    **{name: _SHAPE_OF_ITS_OWN.format(name) for name in ("step", "spline", "pspline")},
}


@dataclass(frozen=True)
class Expression:
    """An expression as `text`, and as `code` in which every name has been resolved.

    `columns` and `objects` give the meaning of the code's aliases. `state` is what transforms
    such as `center` and `bs` learn on first use and replay afterwards.
    """

    text: str
    code: str
    columns: dict[str, str]
    objects: dict[str, Any]
    uses_t: bool
    state: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(name, "_column0", {"_column0": name}, {}, uses_t=False)

    @property
    def key(self) -> tuple[str, ...]:
        """Equal for spellings that differ only in spaces and quotes."""
        return (self.code, *self.columns.values(), *self.objects)

    @property
    def column(self) -> str | None:
        """The column's name, if the expression is nothing more."""
        return self.columns.get(self.code)

    def evaluate(self, frame: pd.DataFrame | None = None, t: Array | None = None) -> Any:
        names = {a: frame[name] for a, name in self.columns.items()} if frame is not None else {}
        if self.column is not None:
            return names[self.code]
        # A user's function may change its argument in place.
        copies = {alias: self._as_learned(alias, values).copy() for alias, values in names.items()}
        scope = {**FUNCTIONS, **OPERATORS, **self.objects, **copies}
        if t is not None:
            scope["t"] = t.copy()
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", SyntaxWarning)
                return stateful_eval(self.code, scope, None, self.state, None)
        except NPHError:
            raise
        except Exception as error:  # The expression is the user's code, and may raise anything.
            for alias, values in names.items():
                refuse_numbers_as_text(values, self.columns[alias])
            hint = " A function of t is given an array of times." if self.uses_t else ""
            raise NPHError(
                f"{self.text} cannot be evaluated ({type(error).__name__}: {error}).{hint}"
            ) from error

    def _as_learned(self, alias: str, values: pd.Series) -> pd.Series:
        """Keep a column's first order of levels, on which `stage > "II"` or its codes depend."""
        has_levels = isinstance(values.dtype, pd.CategoricalDtype)
        if has_levels and alias not in self.state:
            levels = [plain_level(level) for level in values.cat.categories.tolist()]
            self.state[alias] = {"levels": levels, "ordered": bool(values.cat.ordered)}
        if not self.state.setdefault(alias, {}):
            return tidy(values.astype(object), self.text) if has_levels else values
        levels, ordered = self.state[alias]["levels"], self.state[alias]["ordered"]
        codes = level_codes(values, levels, self.columns[alias])
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered), name=values.name)

    def series(self, frame: pd.DataFrame) -> pd.Series:
        """Evaluate to a single tidy column."""
        value = self.evaluate(frame)
        if self.column is not None:
            return value
        return self.one_column(value.values if isinstance(value, Factor) else value, len(frame))

    def one_column(self, value: Any, rows: int) -> pd.Series:
        value = getattr(value, "__wrapped__", value)
        if isinstance(value, pd.Series) and not value.index.equals(pd.RangeIndex(len(value))):
            raise NPHError(f"{self.text} reorders or relabels the rows. Make it a column first.")
        if getattr(value, "shape", None) != (rows,):
            if isinstance(value, list) and len(value) == rows:
                return tidy(pd.Series(value), self.text)
            raise NPHError(f"{self.text} must give one value for each row.")
        return tidy(pd.Series(value), self.text)

    def parts(self, value: Any, rows: int) -> dict[str, pd.Series]:
        """Give the one or more columns of a value, by the suffix that names each."""
        value = getattr(value, "__wrapped__", value)
        if isinstance(value, np.ndarray) and value.ndim == 2:
            value = dict(enumerate(value.T, start=1))
        if not isinstance(value, dict | pd.DataFrame):
            return {"": self.one_column(value, rows)}
        columns = {f"[{name}]": self.one_column(part, rows) for name, part in value.items()}
        if not columns:
            raise NPHError(f"{self.text} gives no columns.")
        return {"": columns.popitem()[1]} if len(columns) == 1 else columns

    def replays(self, frame: pd.DataFrame) -> bool:
        """Whether rows keep their values apart from the others. In `x - x.mean()` they do not."""
        if self.column is not None:
            return True
        whole = self._table(frame)
        sample = np.arange(0, len(frame), max(len(frame) // 600, 1))
        order = sample[np.argsort(pd.factorize(whole[0].iloc[sample], sort=True)[0])]
        trials = [order[:1], order[-1:], order[: len(order) // 3 + 1]]
        for values in (frame[name].to_numpy() for name in self.columns.values()):
            if values.dtype == float:  # Clipping at a quantile shows only at the extremes.
                trials += [np.array([values.argmin()]), np.array([values.argmax()])]
        for rows in trials:
            try:
                apart = self._table(frame.iloc[rows].reset_index(drop=True))
            except NPHError:
                return False
            if len(apart) != len(whole):
                return False
            for column, alone in zip(whole, apart, strict=True):
                if column.dtype == alone.dtype == float:
                    same = np.abs(column.to_numpy()[rows] - alone) <= 1e-9 * column.abs().max()
                else:
                    same = column.iloc[rows].astype(object).to_numpy() == alone.astype(object)
                if not same.all():
                    return False
        return True

    def _table(self, frame: pd.DataFrame) -> list[pd.Series]:
        value = self.evaluate(frame)
        parts = self.parts(value.values if isinstance(value, Factor) else value, len(frame))
        return list(parts.values())


@dataclass
class Scope:
    """The names that a formula can see: the data's columns, then the caller's own.

    A caller's vector with a value for each of `rows` is taken into `borrowed`, as a column.
    """

    columns: Collection[str]
    context: Mapping[str, Any]
    rows: int
    borrowed: dict[str, Any] = field(default_factory=dict)

    def compile(self, text: str, t_is_time: bool = True) -> Expression:
        columns: dict[str, str] = {}
        body = text[1:-1] if text.startswith("{") and text.endswith("}") else text

        def alias(name: str) -> str:
            if name not in self.columns and name not in self.borrowed:
                raise unknown_column(name, self.columns)
            return columns.setdefault(name, f"_column{len(columns)}")

        def resolve(match: re.Match[str]) -> str:
            if match["q"]:
                return alias(re.sub(r"\\(.)", r"\1", match["asked"][1:-1]))
            if match["quoted"]:
                return f" {alias(match[0][1:-1])} " if match[0][0] == "`" else match[0]
            if match["operator"]:
                return _OPERATORS[match[0][0]]
            if not match["name"]:
                return " "
            after = body[match.end() : match.end() + 20].lstrip()
            if re.match("=(?!=)", after):
                return match[0]
            if after.startswith("(") and match[0] == "as.factor":
                return "C"
            parts = match[0].split(".")
            if t_is_time and parts[0] == "t" and (match[0] == "t" or match[0] not in self.columns):
                return match[0]
            for stop in range(len(parts) - after.startswith("("), 0, -1):
                if self._is_column(".".join(parts[:stop])):
                    if stop < len(parts) and not hasattr(pd.Series, parts[stop]):
                        break
                    return ".".join([alias(".".join(parts[:stop])), *parts[stop:]])
            if len(parts) > 1 and parts[0] not in self.context and parts[0] not in FUNCTIONS:
                if after.startswith("("):
                    raise unknown("function", match[0], FUNCTIONS)
                raise unknown_column(match[0], self.columns)
            return match[0]

        resolved = _TOKEN.sub(resolve, body).strip()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(resolved, mode="eval")
            names = _free_names(tree)
            code = ast.unparse(_Vectorise().visit(tree))
        except (SyntaxError, ValueError) as error:
            reason = error.msg if isinstance(error, SyntaxError) else error
            raise NPHError(f"{text} is not a valid expression: {reason}.") from None
        except (RecursionError, MemoryError):
            raise NPHError(f"{text[:60]}... is too long or nested too deeply.") from None
        uses_t = t_is_time and names.pop("t", None) is not None
        own = {n: called for n, called in names.items() if n not in columns.values()}
        if code in own:  # A bare name can only be meant as a column.
            raise unknown_column(code, self.columns)
        callers = [name for name, called in own.items() if self._is_callers(name, called)]
        objects = {name: _snapshot(self.context[name]) for name in callers}
        return Expression(text, code, {a: name for name, a in columns.items()}, objects, uses_t)

    def _is_column(self, name: str) -> bool:
        if name in self.columns:
            return True
        value = None if keyword.iskeyword(name) else self.context.get(name)
        if isinstance(value, np.ndarray | pd.Series) and value.shape == (self.rows,):
            self.borrowed[name] = value
        return name in self.borrowed

    def _is_callers(self, name: str, called: bool) -> bool:
        """Tell the caller's object from a built-in one, and refuse a name that is neither."""
        value = self.context.get(name)
        if isinstance(value, pd.DataFrame) and not called:
            raise NPHError(f"{name} is a table. In a formula, name the data's columns directly.")
        usable = name in self.context and (callable(value) or not called)
        if name in FUNCTIONS and (not usable or is_built_in(name, value)):
            return False
        if usable:
            return value is not FUNCTIONS.get(name, self)
        if called:
            raise NPHError(_CURES[name]) if name in _CURES else unknown("function", name, FUNCTIONS)
        raise unknown_column(name, self.columns)


def _snapshot(value: Any) -> Any:
    """Copy the caller's containers, so that changing one later does not change the model."""
    mutable = isinstance(value, list | dict | set | np.ndarray | pd.Series)
    return copy.copy(value) if mutable else value


def _free_names(tree: ast.AST) -> dict[str, bool]:
    """Find the names that the expression reads, and whether each is called."""
    nodes = list(ast.walk(tree))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {node.id for node in names if not isinstance(node.ctx, ast.Load)}
    return {node.id: id(node) in called for node in names if node.id not in bound}


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _comparison(left: ast.expr, operator: ast.cmpop, right: ast.expr) -> ast.expr:
    if isinstance(operator, ast.In | ast.NotIn):
        found = _call("_In", left, right)
        return found if isinstance(operator, ast.In) else _call("_Not", found)
    return ast.Compare(left, [operator], [right])


class _Vectorise(ast.NodeTransformer):
    """Give arithmetic and logic the meaning that they have in R, element by element."""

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

    def _operand(self, node: ast.expr) -> ast.expr:
        visited = self.visit(node)
        return visited if isinstance(node, ast.Constant) else _call("_arithmetic", visited)
