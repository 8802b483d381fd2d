"""Read the random terms of a formula: R's `frailty(g)`, and `(1 | g)` as in R's coxme."""

import numbers
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..errors import NPHError
from .interpreter import Expression, Scope
from .text import as_call, split

FRAILTIES = {
    "frailty": "gamma",
    "frailty.gamma": "gamma",
    "frailty.gaussian": "gaussian",
    "frailty.t": "t",
}
_KEYWORD = re.compile(r"([\w.]+)\s*=(?!=)\s*(.*)", re.DOTALL)
_IGNORED = ("sparse", "eps", "init", "trace")  # They steer R's computation, and not its model.
_FROM_THE_DATA = "Leave it out to estimate the variance, or fix the variance with theta=."


@dataclass(frozen=True)
class RandomCall:
    """A random term as written: an effect for each combination of the `groups`.

    It multiplies `slope`, or else is an intercept. `variance` is None unless it is fixed.
    """

    text: str
    groups: list[Expression]
    slope: Expression | None = None
    distribution: str = "gaussian"
    variance: float | None = None

    @property
    def expressions(self) -> list[Expression]:
        return [*self.groups, *filter(None, [self.slope])]


def is_bar(text: str) -> bool:
    """Return whether `text` is in brackets with a bar inside, as in (1 | g)."""
    return text.startswith("(") and len(split(text[1:-1], "|")) > 1


def is_random(text: str) -> bool:
    return as_call(text)[0] in FRAILTIES or is_bar(text)


def read_random(text: str, scope: Scope) -> list[RandomCall]:
    """Return the terms that `text` stands for. There are two in (1 | a/b)."""

    def column(part: str) -> Expression:
        expression = scope.for_rows(scope.compile(part))
        if expression.uses_t:
            raise NPHError(f'{text} cannot depend on t. For a column named t write Q("t").')
        if not expression.columns:
            raise NPHError(f"{text} needs a column of the data in place of {part}.")
        return expression

    return _read_bar(text, column) if is_bar(text) else [_read_frailty(text, column, scope)]


def _read_bar(text: str, column: Callable[[str], Expression]) -> list[RandomCall]:
    left, *right = split(text[1:-1], "|")
    if len(right) > 1 or not left or not right[0] or len(split(right[0], "+")) > 1:
        raise NPHError(
            f"Cannot read {text}. Write (1 | g), (1 | a/b), (1 | a) + (1 | b) or (0 + x | g). "
            "For a logical or, write I(a | b)."
        )
    parts, slope = split(re.sub(r"-\s*1$", "+ 0", re.sub(r"^-\s*1\b", "0", left)), "+"), None
    if parts != ["1"]:
        slopes = [part for part in parts if part not in ("0", "1")]
        if "0" not in parts or "1" in parts or len(slopes) != 1:
            apart = ["1"] * ("0" not in parts) + [f"0 + {part}" for part in slopes]
            advice = " + ".join(f"({part} | {right[0]})" for part in apart or ["1"])
            raise NPHError(
                f"{text} asks for correlated random effects, which are not available. For "
                f"independent ones, write {advice}. For a logical or, write I(a | b)."
            )
        if any(len(split(slopes[0], operator)) > 1 for operator in ":*/^-"):
            raise NPHError(
                f"The slope in {text} must be one numeric column, with no function of time. Put "
                "arithmetic inside I(...)."
            )
        slope = column(slopes[0])
    calls, groups = [], list[Expression]()
    for level in split(right[0], "/"):
        groups = groups + [column(part) for part in split(level, ":")]
        names = ":".join(part.text for part in groups)
        calls.append(
            RandomCall(f"({f'0 + {slope.text}' if slope else 1} | {names})", groups, slope)
        )
    return calls


def _read_frailty(text: str, column: Callable[[str], Expression], scope: Scope) -> RandomCall:
    name, arguments = as_call(text)
    matches = [_KEYWORD.fullmatch(argument) for argument in arguments]
    positional = [argument for argument, match in zip(arguments, matches, strict=True) if not match]
    given = dict(zip(("x", "distribution"), positional, strict=False))
    given |= {
        "distribution" if "distribution".startswith(m[1]) else m[1]: m[2] for m in matches if m
    }
    if "x" not in given or len(given) < len(arguments):
        raise NPHError(f"{text} needs one column, and options by name, as in frailty(g, theta=1).")
    groups = [column(given.pop("x"))]
    options = {
        key: _constant(text, key, code, scope) for key, code in given.items() if key not in _IGNORED
    }
    distribution = str(options.pop("distribution", FRAILTIES[name])).lower()
    if distribution == "t":
        raise NPHError('The t frailty is not available. Write dist="gamma" or dist="gauss".')
    known = [kind for kind in ("gamma", "gaussian") if kind.startswith(distribution)]
    if len(known) != 1:
        raise NPHError(f'The distribution in {text} must be "gamma" or "gauss".')
    method, variance = options.pop("method", None), options.pop("theta", None)
    if method == "aic" or "caic" in options or given.get("df") == "0":
        raise NPHError(
            f"R's choice of a frailty's variance by AIC is not available. {_FROM_THE_DATA}"
        )
    if method == "df" or "df" in options:
        raise NPHError(
            f"R's choice of a frailty's variance by df is not available. {_FROM_THE_DATA}"
        )
    usual = "fixed" if variance is not None else "em" if known[0] == "gamma" else "reml"
    if method not in (None, usual):
        raise NPHError(f"{text} cannot take method={method!r}. {_FROM_THE_DATA}")
    for key in options:
        raise NPHError(f"{name}(...) has no option {key!r}. Its options are dist and theta.")
    if variance is None:
        return RandomCall(text, groups, None, known[0])
    if not isinstance(variance, numbers.Real) or not 0 <= float(variance) <= 100:
        raise NPHError(f"theta in {text} is a variance, and must be a number from 0 to 100.")
    return RandomCall(text, groups, None, known[0], float(variance))


def _constant(text: str, key: str, code: str, scope: Scope) -> object:
    expression = replace(scope, rows=-1).compile(f"[{code}]")
    if not expression.columns and not expression.uses_t:
        (value,) = expression.evaluate()
        if not np.ndim(value):
            return value
    raise NPHError(f"{key} in {text} must be one value, and not a column.")
