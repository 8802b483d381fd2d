"""One expression of a formula, and its value on any rows."""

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
from ..levels import as_number, as_text, level_codes, plain_level
from .functions import FUNCTIONS, UNSPELLED
from .operators import OPERATORS, Value, without_coding
from .penalised import penalty_of

_SPEAKS_OF_BYTES = re.compile(r"""\bb['"]|\bdecode\b""")
# A penalised term of plain columns, which learns all that it needs on first use.
_LEARNED_OF_COLUMNS = re.compile(r"_(s|pspline|ridge)\([^()]*\)")
_UNKNOWN_ARGUMENT = re.compile(r"unexpected keyword argument '(\w+)'")
_TRIAL = "trial"  # The key in `state` of some made-up rows, and the values that they gave.
_TRIAL_ROWS = 256


@dataclass(frozen=True)
class Expression:
    """An expression as `text`, and as `code` in which every name has been resolved.

    `columns` and `objects` give the meaning of the code's aliases. `state` is what transforms
    such as `center` and `bs` learn on first use and replay afterwards.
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
        """Equal for spellings that differ only in spaces and quotes."""
        return (self.code, *self.columns.values(), *self.objects)

    @property
    def column(self) -> str | None:
        """The column's name, if the expression is nothing more."""
        return self.columns.get(self.code)

    @property
    def learned(self) -> dict[str, Value]:
        """The state that holds for any part of the expression too."""
        return {key: value for key, value in self.state.items() if key != _TRIAL}

    @property
    def penalty(self) -> Penalty | None:
        """The penalty of an evaluated `s`, `pspline` or `ridge` term, and None for any other."""
        return penalty_of(self.state)

    @property
    def can_drift(self) -> bool:
        """Whether it uses a function or object of the caller's, which may change later."""
        return not all(map(_is_fixed, self.objects.values()))

    def require_unchanged(self, now: Array, then: Array) -> None:
        if _is_unchanged(now, then):
            return
        names = ", ".join(name for name, value in self.objects.items() if not _is_fixed(value))
        raise NPHError(
            f"{self.text} no longer gives the values that it gave when the model was made: {names} "
            "or a variable that it reads has changed. Restore it, or make the model again. A "
            "number that is passed as an argument, as in f(t, rate), is kept with the model."
        )

    def pin(self, frame: pd.DataFrame) -> None:
        """Note its values on some made-up rows, so that any later drift is an error."""
        if not self.can_drift or not self.columns:
            return
        rows = {}
        for turn, name in enumerate(self.columns.values()):
            if (values := _trial_values(frame[name])) is None:
                return
            rows[name] = np.roll(np.resize(values, _TRIAL_ROWS), 37 * turn)
        with suppress(NPHError):  # It may be defined on the real rows alone.
            values = self._on_trial(rows)
            if _is_unchanged(self._on_trial(rows), values):
                self.state[_TRIAL] = {"rows": rows, "values": values}

    @recorded_warnings(silent=True)
    def _on_trial(self, rows: dict[str, Array]) -> Array:
        frame = pd.DataFrame({name: pd.Series(v, dtype=v.dtype) for name, v in rows.items()})
        parts = self.parts(without_coding(self._evaluate(frame, None)), _TRIAL_ROWS).values()
        return np.array([p if p.dtype == float else list(map(str, p)) for p in parts])

    def evaluate(self, frame: pd.DataFrame | None = None, t: Array | None = None) -> Value:
        if trial := self.state.get(_TRIAL):
            self.require_unchanged(self._on_trial(trial["rows"]), trial["values"])
        return self._evaluate(frame, t)

    def _evaluate(self, frame: pd.DataFrame | None, t: Array | None) -> Value:
        names = {a: frame[name] for a, name in self.columns.items()} if frame is not None else {}
        if self.column is not None:
            return names[self.code]
        # A user's function may change its argument in place.
        copies = {alias: self._as_learned(alias, values).copy() for alias, values in names.items()}
        if not self.objects and not _SPEAKS_OF_BYTES.search(self.code):
            copies = {alias: as_text(values) for alias, values in copies.items()}
        scope = {**FUNCTIONS, **UNSPELLED, **OPERATORS, **self.objects, **copies}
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
            if isinstance(error, TypeError) and (found := _UNKNOWN_ARGUMENT.search(str(error))):
                argument = found[1] if found[1] in self.text else found[1].replace("_", ".")
                raise NPHError(
                    f"{self.text} cannot be evaluated: its function takes no argument {argument}= "
                    "here. Leave that out, or compute the values first and make them a column."
                ) from error
            hint = " A function of t is given an array of times." if self.uses_t else ""
            raise NPHError(
                f"{self.text} cannot be evaluated ({type(error).__name__}: {error}).{hint}"
            ) from error

    def _as_learned(self, alias: str, values: pd.Series) -> pd.Series:
        """Keep a column's first type, and its order of levels, on which `stage > "II"` depends."""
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
        """Evaluate to a single tidy column."""
        value = self.evaluate(frame)
        if self.column is not None:
            return value
        return self.one_column(without_coding(value), len(frame))

    def one_column(self, value: Value, rows: int) -> pd.Series:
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

    @recorded_warnings(silent=True)  # They would speak of trial rows.
    def replays(self, frame: pd.DataFrame) -> bool:
        """Whether rows keep their values apart from the others. In `x - x.mean()` they do not."""
        if self.column is not None or _LEARNED_OF_COLUMNS.fullmatch(self.code):
            return True
        whole = self._table(frame)
        sample = np.arange(0, len(frame), max(len(frame) // 600, 1))
        order = sample[np.argsort(pd.factorize(whole[0].iloc[sample], sort=True)[0])]
        trials = [order[:1], order[-1:], order[: len(order) // 3 + 1]]
        for values in (frame[name].to_numpy() for name in self.columns.values()):
            if (gaps := pd.isna(values)).any():  # They may be filled with the others' mean.
                trials.append(np.array([gaps.argmax()]))
            # Clipping at a quantile shows only at the extremes.
            if values.dtype == float and not gaps.all():
                trials += [np.array([np.nanargmin(values)]), np.array([np.nanargmax(values)])]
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
        return list(self.parts(without_coding(self.evaluate(frame)), len(frame)).values())


def _type_of(values: pd.Series) -> str:
    if values.dtype.kind in "mM":
        return "dates" if values.dtype.kind == "M" else "durations"
    return "numbers" if is_numbers(values) else "text"


def _as_type(values: pd.Series, fitted: str | None, name: str) -> pd.Series:
    """Convert new values to the type that was fitted, where that has only one meaning."""
    found = _type_of(values)
    if fitted in (None, found) or {fitted, found} == {"numbers", "durations"}:
        return values
    if values.isna().all():
        return values.astype(object) if fitted == "text" else values
    if (found, fitted) == ("text", "numbers"):
        numbers = values.map(as_number).astype(float)
        if numbers.count() == values.count():
            return numbers
    elif (found, fitted) == ("numbers", "text"):
        return values.map(lambda value: str(plain_level(value)), na_action="ignore").astype(object)
    elif (found, fitted) == ("text", "dates"):
        with suppress(ValueError, TypeError):
            return pd.to_datetime(values, format="ISO8601")
    raise NPHError(
        f"{name} held {fitted} when the model was made, but here holds {found} such as "
        f"{listing(values.dropna()[:1])}. Convert the column."
    )


def _is_fixed(value: object) -> bool:
    """Whether a copy of `value` is safe from whatever the caller does later."""
    if isinstance(value, list | tuple | set | frozenset | dict):
        items = value.values() if isinstance(value, dict) else value
        return all(map(pd.api.types.is_scalar, items))
    return pd.api.types.is_scalar(value) or isinstance(value, np.ndarray | pd.Series | np.ufunc)


def _trial_values(column: pd.Series) -> Array | None:
    """Make up values that range over a column's, and are no one's own."""
    found = column.iloc[:: max(len(column) // 5000, 1)].dropna().unique()
    if 0 < len(found) <= min(50, len(column) / 5) and column.dtype.kind in "fO":
        return np.asarray(found)
    if column.dtype != float or not len(found):
        return None
    return np.linspace(found.min(), found.max(), _TRIAL_ROWS + 2)[1:-1]


def _is_unchanged(now: Array, then: Array) -> bool:
    if now.shape != then.shape or now.dtype != float or then.dtype != float:
        return np.array_equal(now, then)
    size = np.abs(then[np.isfinite(then)]).max(initial=0)
    return np.allclose(now, then, rtol=1e-7, atol=1e-10 * size, equal_nan=True)
