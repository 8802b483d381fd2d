"""A compiled expression of a formula, and its evaluation on the fitted data or on new data."""

import re
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from ...engine.arrays import Array
from ...engine.smoothing import Penalty
from ...errors import NPHError, listing, recorded_warnings
from ..columns import is_numbers, refuse_numbers_as_text, tidy
from ..levels import as_number, decoded_column, level_codes, plain_level
from .functions import FUNCTIONS, INTERNAL_FUNCTIONS
from .operators import OPERATORS, Value, without_coding
from .penalised import penalty_of

_USES_BYTES = re.compile(r"""\bb['"]|\bdecode\b""")
# A penalised term of plain columns. It stores its knots and penalty when it is first evaluated.
_PENALISED_COLUMNS = re.compile(r"_(s|pspline|ridge)\([^()]*\)")
_UNKNOWN_ARGUMENT = re.compile(r"unexpected keyword argument '(\w+)'")
# The saved key in `state` of some synthetic reference rows, and the expression's values on them.
_REFERENCE = "trial"
_REFERENCE_ROWS = 256


@dataclass(frozen=True)
class Expression:
    """One expression of a formula, such as `log(age)`, compiled to Python.

    `text` is what the user wrote, and `code` is the Python source that computes it. `columns` maps
    the code's aliases to the names of data columns, and `objects` holds the caller's variables and
    functions that the code uses. `state` holds what transforms such as `center` and `bs` estimate
    at the first evaluation. Later evaluations reuse it, so that new data is coded as the fitted
    data was.
    """

    text: str
    code: str
    columns: dict[str, str]
    objects: dict[str, Value]
    uses_t: bool
    state: dict[str, Value] = field(default_factory=dict)

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(name, "_column0", {"_column0": name}, {}, uses_t=False)

    @property
    def key(self) -> tuple[str, ...]:
        """A key that is equal for two expressions that differ only in spaces and quotes."""
        return (self.code, *self.columns.values(), *self.objects)

    @property
    def column(self) -> str | None:
        """The name of the column if the expression is a bare column, and otherwise None."""
        return self.columns.get(self.code)

    @property
    def learned(self) -> dict[str, Value]:
        """The stored estimates without the reference values, for evaluating a subexpression."""
        return {key: value for key, value in self.state.items() if key != _REFERENCE}

    @property
    def penalty(self) -> Penalty | None:
        """The penalty of an evaluated `s`, `pspline` or `ridge` term, and None for any other."""
        return penalty_of(self.state)

    @property
    def uses_mutable_objects(self) -> bool:
        """Whether the expression uses a caller's function or object that could change later."""
        return not all(map(_is_plain_data, self.objects.values()))

    def require_unchanged(self, now: Array, then: Array) -> None:
        """Raise an error if the values computed `now` differ from those recorded `then`."""
        if _is_unchanged(now, then):
            return
        names = ", ".join(name for name, value in self.objects.items() if not _is_plain_data(value))
        raise NPHError(
            f"{self.text} no longer gives the values that it gave when the model was made: {names} "
            "or a variable that it reads has changed. Restore it, or make the model again. A "
            "number that is passed as an argument, as in f(t, rate), is kept with the model."
        )

    def record_reference_values(self, frame: pd.DataFrame) -> None:
        """Store the expression's values on synthetic rows, if it uses mutable objects.

        `evaluate` computes these values again, and so detects that a function of the caller's has
        changed since the model was made.
        """
        if not self.uses_mutable_objects or not self.columns:
            return
        rows = {}
        for turn, name in enumerate(self.columns.values()):
            if (values := _synthetic_values(frame[name])) is None:
                return
            rows[name] = np.roll(np.resize(values, _REFERENCE_ROWS), 37 * turn)
        with suppress(NPHError):  # The expression may be undefined on synthetic rows.
            values = self._on_reference_rows(rows)
            if _is_unchanged(self._on_reference_rows(rows), values):
                self.state[_REFERENCE] = {"rows": rows, "values": values}

    @recorded_warnings(silent=True)
    def _on_reference_rows(self, rows: dict[str, Array]) -> Array:
        frame = pd.DataFrame({name: pd.Series(v, dtype=v.dtype) for name, v in rows.items()})
        parts = self.parts(without_coding(self._evaluate(frame, None)), _REFERENCE_ROWS).values()
        return np.array([p if p.dtype == float else list(map(str, p)) for p in parts])

    def evaluate(self, frame: pd.DataFrame | None = None, t: Array | None = None) -> Value:
        """Return the expression's value on the rows of `frame`, or at the times `t`."""
        if reference := self.state.get(_REFERENCE):
            self.require_unchanged(self._on_reference_rows(reference["rows"]), reference["values"])
        return self._evaluate(frame, t)

    def _evaluate(self, frame: pd.DataFrame | None, t: Array | None) -> Value:
        names = {a: frame[name] for a, name in self.columns.items()} if frame is not None else {}
        if self.column is not None:
            return names[self.code]
        # A user's function may change its argument in place.
        copies = {alias: self._as_fitted(alias, values).copy() for alias, values in names.items()}
        if not self.objects and not _USES_BYTES.search(self.code):
            copies = {alias: decoded_column(values) for alias, values in copies.items()}
        scope = {**FUNCTIONS, **INTERNAL_FUNCTIONS, **OPERATORS, **self.objects, **copies}
        if t is not None:
            scope["t"] = t.copy()
        try:
            with np.errstate(all="ignore"):
                return stateful_eval(self.code, scope, None, self.state, None)
        except NPHError:
            raise
        except Exception as error:  # The expression is the user's code, and may raise anything.
            for alias, values in names.items():
                refuse_numbers_as_text(values, self.columns[alias])
            if isinstance(error, TypeError) and (match := _UNKNOWN_ARGUMENT.search(str(error))):
                argument = match[1] if match[1] in self.text else match[1].replace("_", ".")
                raise NPHError(
                    f"{self.text} cannot be evaluated: its function takes no argument {argument}= "
                    "here. Leave that out, or compute the values first and make them a column."
                ) from error
            hint = " A function of t is given an array of times." if self.uses_t else ""
            raise NPHError(
                f"{self.text} cannot be evaluated ({type(error).__name__}: {error}).{hint}"
            ) from error

    def _as_fitted(self, alias: str, values: pd.Series) -> pd.Series:
        """Convert a column to the type and the levels that it had at the first evaluation.

        The order of the levels is kept too, because a comparison such as `stage > "II"` depends on
        it.
        """
        has_levels = isinstance(values.dtype, pd.CategoricalDtype)
        if has_levels and alias not in self.state:
            levels = [plain_level(level) for level in values.cat.categories.tolist()]
            self.state[alias] = {"levels": levels, "ordered": bool(values.cat.ordered)}
        learned = self.state.setdefault(alias, {"type": _type_of(values)})
        if "levels" not in learned:
            values = tidy(values.astype(object), self.text) if has_levels else values
            return _as_type(values, learned.get("type"), self.columns[alias])
        codes = level_codes(values, learned["levels"], self.columns[alias])
        factor = pd.Categorical.from_codes(codes, learned["levels"], learned["ordered"])
        return pd.Series(factor, name=values.name)

    def series(self, frame: pd.DataFrame) -> pd.Series:
        """Evaluate the expression, and return its value as a single tidy column."""
        value = self.evaluate(frame)
        if self.column is not None:
            return value
        return self.one_column(without_coding(value), len(frame))

    def one_column(self, value: Value, rows: int) -> pd.Series:
        """Convert a value to a tidy column, and raise an error unless it has `rows` entries."""
        value = getattr(value, "__wrapped__", value)
        if isinstance(value, pd.Series) and not value.index.equals(pd.RangeIndex(len(value))):
            raise NPHError(f"{self.text} reorders or relabels the rows. Make it a column first.")
        if isinstance(value, np.ndarray) and value.shape == (rows, 1):
            value = value[:, 0]
        if getattr(value, "shape", None) != (rows,):
            if isinstance(value, list) and len(value) == rows:
                return tidy(pd.Series(value), self.text)
            raise NPHError(f"{self.text} must give one value for each row.")
        return tidy(pd.Series(value), self.text)

    def parts(self, value: Value, rows: int) -> dict[str, pd.Series]:
        """Split a value into its columns, keyed by the suffix that each adds to the name."""
        value = getattr(value, "__wrapped__", value)
        if isinstance(value, np.ndarray) and value.ndim == 2:
            value = dict(enumerate(value.T, start=1))
        if not isinstance(value, dict | pd.DataFrame):
            return {"": self.one_column(value, rows)}
        columns = {f"[{name}]": self.one_column(part, rows) for name, part in value.items()}
        if not columns:
            raise NPHError(f"{self.text} gives no columns.")
        return {"": columns.popitem()[1]} if len(columns) == 1 else columns

    @recorded_warnings(silent=True)  # Warnings about the subsets below would mislead.
    def is_row_wise(self, frame: pd.DataFrame) -> bool:
        """Return whether each row's value is computed without reference to the other rows.

        Only such an expression can be applied to new data; `x - x.mean()` cannot. The test
        evaluates small subsets of `frame`, and compares the results with those for the whole of it.
        """
        if self.column is not None or _PENALISED_COLUMNS.fullmatch(self.code):
            return True
        whole = self._table(frame)
        sample = np.arange(0, len(frame), max(len(frame) // 600, 1))
        order = sample[np.argsort(pd.factorize(whole[0].iloc[sample], sort=True)[0])]
        subsets = [order[:1], order[-1:], order[: len(order) // 3 + 1]]
        for values in (frame[name].to_numpy() for name in self.columns.values()):
            if (missing := pd.isna(values)).any():  # They may be imputed from other rows.
                subsets.append(np.array([missing.argmax()]))
            # Clipping at a quantile shows only at the extremes.
            if values.dtype == float and not missing.all():
                subsets += [np.array([np.nanargmin(values)]), np.array([np.nanargmax(values)])]
        for rows in subsets:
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
        return list(self.parts(without_coding(self.evaluate(frame)), len(frame)).values())


def _type_of(values: pd.Series) -> str:
    if values.dtype.kind in "mM":
        return "dates" if values.dtype.kind == "M" else "durations"
    return "numbers" if is_numbers(values) else "text"


def _as_type(values: pd.Series, fitted: str | None, name: str) -> pd.Series:
    """Convert new values to the type that was fitted, or raise an error if that is ambiguous."""
    current = _type_of(values)
    if fitted in (None, current) or {fitted, current} == {"numbers", "durations"}:
        return values
    if values.isna().all():
        return values.astype(object) if fitted == "text" else values
    if (current, fitted) == ("text", "numbers"):
        numbers = values.map(as_number).astype(float)
        if numbers.count() == values.count():
            return numbers
    elif (current, fitted) == ("numbers", "text"):
        return values.map(lambda value: str(plain_level(value)), na_action="ignore").astype(object)
    elif (current, fitted) == ("text", "dates"):
        with suppress(ValueError, TypeError):
            return pd.to_datetime(values, format="ISO8601")
    raise NPHError(
        f"{name} held {fitted} when the model was made, but here holds {current} such as "
        f"{listing(values.dropna()[:1])}. Convert the column."
    )


def _is_plain_data(value: object) -> bool:
    """Return whether `value` is plain data, whose copy the caller cannot change afterwards."""
    if isinstance(value, list | tuple | set | frozenset | dict):
        items = value.values() if isinstance(value, dict) else value
        return all(map(pd.api.types.is_scalar, items))
    return pd.api.types.is_scalar(value) or isinstance(value, np.ndarray | pd.Series | np.ufunc)


def _synthetic_values(column: pd.Series) -> Array | None:
    """Return values that cover a column's range without revealing any subject's data.

    A column with few distinct values gives those values. The result is None for other columns that
    are not numeric.
    """
    distinct = column.iloc[:: max(len(column) // 5000, 1)].dropna().unique()
    if 0 < len(distinct) <= min(50, len(column) / 5) and column.dtype.kind in "fO":
        return np.asarray(distinct)
    if column.dtype != float or not len(distinct):
        return None
    return np.linspace(distinct.min(), distinct.max(), _REFERENCE_ROWS + 2)[1:-1]


def _is_unchanged(now: Array, then: Array) -> bool:
    if now.shape != then.shape or now.dtype != float or then.dtype != float:
        return np.array_equal(now, then)
    size = np.abs(then[np.isfinite(then)]).max(initial=0)
    return np.allclose(now, then, rtol=1e-7, atol=1e-10 * size, equal_nan=True)
