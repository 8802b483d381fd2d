"""Shapes of effects over time that are passed as arguments, and not written in a formula."""

import re
from collections.abc import Callable

import numpy as np

from ..errors import NPHError
from .interpreter import FUNCTIONS, is_built_in
from .parser import SPECIALS
from .shapes import SHAPES
from .text import as_call

# The texts of the functions of time that one covariate is multiplied by; "1" is the constant.
Recipe = tuple[str, ...]

CONSTANT: Recipe = ("1",)


def read_shape(shape: object, context: dict[str, object]) -> Recipe:
    """Convert a shape such as "log(t)", "1 - t", a function, or a list of those, to a recipe.

    Any function is added to `context`, under the name by which the recipe calls it.
    """
    parts = shape if isinstance(shape, list | tuple) else [shape]
    if not parts:
        raise NPHError('A shape cannot be empty. Write "1" for a constant effect.')
    return tuple(_named(part, context) if callable(part) else _factor(str(part)) for part in parts)


def shaped_terms(covariate: str, recipe: Recipe) -> list[str]:
    """Return the formula terms that give `covariate` this shape, such as x and x:log(t)."""
    return [covariate if (part,) == CONSTANT else f"{covariate}:{part}" for part in recipe]


def shape_in_words(recipe: Recipe) -> str:
    """Return a shape as it is shown in tables, such as "constant + log(t)"."""
    return " + ".join("constant" if (part,) == CONSTANT else part for part in recipe)


def _named(function: Callable[..., object], context: dict[str, object]) -> str:
    """Add a function to `context` under an unused name, and return the text that calls it on t."""
    name = getattr(function, "__name__", "")
    name = name if name.isidentifier() else "f"
    if isinstance(function, np.ufunc) and is_built_in(name, context.get(name, function)):
        return f"{name}(t)"
    taken = {**FUNCTIONS, **context, **dict.fromkeys((*SHAPES, *SPECIALS, "t", "Q"))}
    while name in FUNCTIONS or taken.get(name, function) is not function:
        name += "_"
    context[name] = function
    return f"{name}(t)"


def _factor(text: str) -> str:
    """Protect arithmetic such as `1 - t` from being read as formula operators."""
    text = text.strip()
    name = as_call(text)[0]
    if text != "1" and name not in SHAPES and not re.search(r"(?<![\w.])t\b", text):
        raise NPHError(
            f'The shape {text!r} is no function of t. Write "1", "log(t)" or "step(0.5)".'
        )
    return text if text in ("1", "t") or text.startswith("{") or name else f"I({text})"
