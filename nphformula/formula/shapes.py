"""Functions of time: steps, splines and expressions in t."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..engine.arrays import Array
from ..engine.smoothing import Penalty
from ..errors import NPHError, check_count, warn
from .columns import as_numbers
from .interpreter import Expression, Factor, Scope
from .splines import natural_basis, roughness
from .terms import MOST_COEFFICIENTS, too_many
from .timescale import TimeScale, inclusive

# The saved key in `state` of an expression's values at the failure times. They are stored if it
# uses a function of the caller's, which may change later.
_FITTED = "fitted"


@dataclass(frozen=True)
class Shape:
    """One or more known functions of t, by which a covariate is multiplied.

    `labels` has the suffix that each function adds to a coefficient's name. `knots` are the values
    of t at which the functions change from one piece to the next.
    """

    text: str
    labels: list[str]
    knots: Array

    def __call__(self, t: Array) -> Array:
        """Return the functions' values, with a row for each t."""
        raise NotImplementedError

    @property
    def penalty(self) -> Penalty | None:
        """The penalty on the functions' coefficients, if the shape has one."""
        return None


@dataclass(frozen=True)
class Step(Shape):
    """A step function with the given `heights` or, if None, an indicator for each interval."""

    heights: Array | None

    def __call__(self, t: Array) -> Array:
        interval = np.searchsorted(inclusive(self.knots), t)
        if self.heights is None:
            return np.eye(len(self.labels))[interval]
        return self.heights[interval, None]


@dataclass(frozen=True)
class Spline(Shape):
    """A natural cubic spline whose coefficients are its values at the knots."""

    penalised: bool

    def __call__(self, t: Array) -> Array:
        return natural_basis(self.knots, t)

    @property
    def penalty(self) -> Penalty | None:
        return Penalty(roughness(self.knots)) if self.penalised else None


@dataclass(frozen=True)
class Computed(Shape):
    """The value of an expression in t, held constant outside `limits`."""

    expression: Expression
    limits: tuple[float, float]

    def __call__(self, t: Array) -> Array:
        t = np.clip(t, *self.limits)
        if fitted := self.expression.state.get(_FITTED):
            at = np.minimum(np.searchsorted(fitted["t"], t), len(fitted["t"]) - 1)
            if (fitted["t"][at] == t).all():
                return fitted["values"][at]
            self.expression.require_unchanged(self._compute(fitted["t"]), fitted["values"])
        return self._compute(t)

    def _compute(self, t: Array) -> Array:
        return np.column_stack(list(_evaluate(self.expression, t).values()))


@dataclass(frozen=True)
class ShapeCall:
    """A function of time as it is written in the formula, before the failure times are known."""

    text: str
    kind: str
    expression: Expression  # For a step or spline, its arguments.

    @classmethod
    def of_call(cls, text: str, name: str, arguments: list[str], scope: Scope) -> "ShapeCall":
        keywords = [a.split("=", 1) for a in arguments if a.split("=")[0].strip().isidentifier()]
        named = {pair[0].strip(): pair[1] for pair in keywords if len(pair) == 2}
        positional = [a for a in arguments if a.split("=")[0].strip() not in named]
        items = "".join(f"{key!r}: ({value}), " for key, value in named.items())
        packed = f"([{', '.join(f'({a})' for a in positional)}], {{{items}}})"
        expression = replace(replace(scope, rows=-1).compile(packed), text=text)
        if expression.uses_t or expression.columns:
            raise NPHError(
                f"{text} is a function of time, and takes neither t nor a column: write "
                f"x:{_EXAMPLES[name]}. For a curve in a covariate, write s(x) or ns(x, df=4)."
            )
        return cls(text, name, expression)

    def build(self, scale: TimeScale) -> Shape:
        """Return the `Shape` for the failure times of `scale`."""
        if self.kind == "expression":
            return _computed(replace(self.expression, state={}), scale)
        positional, named = self.expression.evaluate()
        builder = SHAPES[self.kind]
        try:
            inspect.signature(builder).bind(self.text, scale, *positional, **named)
        except TypeError as error:
            raise NPHError(f"{self.text}: {error}. Write x:{_EXAMPLES[self.kind]}.") from None
        return builder(self.text, scale, *positional, **named)


def interval_names(cuts: Array, variable: str = "t", digits: int = 6) -> list[str]:
    shown = [f"{cut:.{digits}g}" for cut in cuts]
    if len(set(shown)) < len(shown) and digits < 17:
        return interval_names(cuts, variable, digits + 1)
    middle = [f"{low} < {variable} <= {high}" for low, high in pairwise(shown)]
    return [f"{variable} <= {shown[0]}", *middle, f"{variable} > {shown[-1]}"]


def _numbers(text: str, what: str, values: object) -> Array:
    try:
        numbers = np.atleast_1d(np.array(values, dtype=float))
    except (TypeError, ValueError, OverflowError):
        numbers = np.empty(0)
    if numbers.ndim != 1 or not len(numbers) or not np.isfinite(numbers).all():
        raise NPHError(f"The {what} of {text} must be finite numbers, not {values!r}.")
    return numbers


def _positions(text: str, what: str, values: object, scale: TimeScale) -> Array:
    points = _numbers(text, what, values)
    if (np.diff(points) <= 0).any():
        raise NPHError(f"The {what} of {text} must be sorted, each greater than the last.")
    if scale.kind != "time" and points[-1] > 1:
        raise NPHError(
            f"In {text}, {points[-1]:g} is beyond t = 1, as t is a share of the failures. "
            f'To give {what} in follow-up time, use time_scale="time".'
        )
    return points


def _step(text: str, scale: TimeScale, /, at: object, ratio: object = None) -> Shape:
    cuts = _positions(text, "changepoints", at, scale)
    heights = None if ratio is None else np.append(1, _numbers(text, "ratios", ratio))
    if heights is not None and len(heights) != len(cuts) + 1:
        raise NPHError(
            f"{text} needs one ratio for each changepoint: its changepoints number {len(cuts)} "
            f"and its ratios {len(heights) - 1}."
        )
    names = interval_names(cuts)
    failures = np.diff([0, *np.searchsorted(scale.t, inclusive(cuts), side="right"), len(scale.t)])
    if not failures.all():
        raise NPHError(
            f"{text} has no failure in the interval {names[failures.argmin()]}: t runs from "
            f"{scale.t[0]:.4g} to {scale.t[-1]:.4g}. Move or remove a changepoint."
        )
    return Step(text, [f"[{name}]" for name in names] if heights is None else [""], cuts, heights)


def _spline(text: str, scale: TimeScale, /, df: object = None, knots: object = None) -> Shape:
    t = np.unique(scale.t)
    if df is not None and knots is not None:
        raise NPHError(f"{text} takes df or knots, not both.")
    if knots is None:
        count = check_count(f"df in {text}", 4 if df is None else df, least=2)
        if count > MOST_COEFFICIENTS:
            raise too_many(f"{text} is too large")
        points = np.quantile(t, np.linspace(0, 1, count))
    else:
        points = np.concatenate([t[:1], _positions(text, "knots", knots, scale), t[-1:]])
    if len(points) > len(t):
        raise NPHError(f"{text} needs {len(points)} distinct failure times; there are {len(t)}.")
    if (np.diff(points) <= 0).any():
        raise NPHError(f"The knots of {text} must lie between {t[0]:.4g} and {t[-1]:.4g}.")
    return Spline(text, [f"[{j + 1}]" for j in range(len(points))], points, penalised=False)


def _pspline(text: str, scale: TimeScale, /, *, k: object = None) -> Shape:
    size = max(min(10, len(np.unique(scale.t))), 3) if k is None else k
    spline = _spline(text, scale, df=check_count(f"k in {text}", size, least=3))
    return Spline(text, spline.labels, spline.knots, penalised=True)


SHAPES: dict[str, Callable[..., Shape]] = {"step": _step, "spline": _spline, "pspline": _pspline}
_EXAMPLES = {"step": "step(0.2, 0.5)", "spline": "spline(df=4)", "pspline": "pspline()"}


def _evaluate(expression: Expression, t: Array) -> dict[str, Array]:
    value = expression.evaluate(t=t)
    if isinstance(value, Factor):
        raise NPHError(f"{expression.text} is a factor in time. Write x:step([0.3, 0.6]).")
    parts = expression.parts(value, len(t))
    return {label: as_numbers(column, expression.text) for label, column in parts.items()}


def _computed(expression: Expression, scale: TimeScale) -> Shape:
    text, t = expression.text, scale.t
    columns = _evaluate(expression, t)
    values = np.column_stack(list(columns.values()))
    bad = ~np.isfinite(values).all(axis=1)
    if bad.any():
        raise NPHError(
            f"{text} is not finite at the failure at time {scale.times[bad.argmax()]:g} "
            f"(t = {t[bad.argmax()]:g}). Shift its argument, as in log(t + 1)."
        )
    size = np.abs(values).max(axis=0)
    if ((size > 1e50) | ((size > 0) & (size < 1e-50))).any():
        raise NPHError(f"{text} is too large or too small to work with. Rescale it.")
    splines = [state for state in expression.state.values() if "knots" in state]
    natural = [state["all knots"] for state in expression.state.values() if "all knots" in state]
    knots = np.unique(np.concatenate([[], *natural, *(state["knots"] for state in splines)]))
    limits = (float(t[0]), float(t[-1])) if splines else (-np.inf, np.inf)
    shape = Computed(
        text=text, labels=list(columns), knots=knots, expression=expression, limits=limits
    )
    if scale.kind != "time" and t[0] < t[-1] and (values == values[0]).all():
        _refuse_follow_up_units(shape)
    for alone in ([0], [len(t) // 2], [len(t) - 1]):
        if not np.allclose(shape(t[alone]), values[alone], atol=1e-9 * np.abs(values).max()):
            raise NPHError(
                f"The value of {text} at one time depends on the other times, so it could not "
                "be evaluated at new ones. Use fixed numbers, or center(t) or scale(t)."
            )
    _warn_of_other_scale(text, values, scale)
    if expression.uses_mutable_objects:
        expression.state[_FITTED] = {"t": t, "values": values}
    return shape


def _warn_of_other_scale(text: str, values: Array, scale: TimeScale) -> None:
    """Warn of a shape meant for the other time scale: `log(t + 20)` on ranks, `1 - t` on time."""
    if scale.kind == "time":
        if scale.t[-1] > 2 and re.search(
            r"(?<![\w.])1\s*-\s*t\b(?!\s*[/*])|1\s*-\s*t\s*\*\*", text
        ):
            warn(
                f"{text} is a shape for t from 0 to 1, but t is follow-up time here, up to "
                f"{scale.t[-1]:g}. Divide t by that, or use the default time scale."
            )
    elif len(values) > 9 and 0 < np.ptp(values) < 0.1 * np.abs(values).max():
        warn(
            f"{text} hardly changes, as t is a share of the failures and runs from 0 to 1. "
            'For t in follow-up time, use time_scale="time".'
        )


def _refuse_follow_up_units(shape: Shape) -> None:
    """Reject a shape such as `t <= 365` on a rank scale, where it would be a constant effect."""
    beyond = shape(np.geomspace(1.001, 1e9, 200))
    if (beyond != beyond[0]).any():
        raise NPHError(
            f"{shape.text} changes only beyond t = 1, and t is a share of the failures. "
            'For t in follow-up time, use time_scale="time".'
        )
