"""Random expressions agree with a plain evaluation, one row at a time, under R's rules."""

import math
import operator

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nphformula.formula.interpreter import Scope, known_values

FRAME = pd.DataFrame({"a": [-3, 0, 1, 2, 4, None, None], "b": [2, 1, None, 3, 2, 0, None]})


def either(a, b):
    return (
        True if any(side not in (0, None) for side in (a, b)) else None if None in (a, b) else False
    )


def both(a, b):
    return False if 0 in (a, b) else None if None in (a, b) else True


def strict(function):
    return lambda *values: None if None in values else function(*values)


# The ranks of R's ?Syntax, the meaning, and what may stand on the right if not any expression.
BINARY = {
    "|": (1, either, None),
    "&": (2, both, None),
    "==": (4, strict(operator.eq), None),
    "!=": (4, strict(operator.ne), None),
    "<": (4, strict(operator.lt), None),
    ">=": (4, strict(operator.ge), None),
    "+": (5, strict(operator.add), None),
    "-": (5, strict(operator.sub), None),
    "*": (6, strict(operator.mul), None),
    "/": (6, strict(operator.truediv), {"2": 2, "-4": -4}),
    "%%": (7, strict(operator.mod), {"2": 2, "-3": -3}),
    "%/%": (7, strict(operator.floordiv), {"2": 2, "-3": -3}),
    "%in%": (7, strict(lambda a, b: a in b), {"c(0, 2)": (0, 2), "-1:1": (-1, 0, 1)}),
    "^": (10, strict(operator.pow), {"2": 2, "3L": 3}),
}
UNARY = {"!": (3, strict(operator.not_)), "-": (9, strict(operator.neg))}
ATOM = 11


def bracketed(tree, least):
    text, rank, _ = tree
    return text if rank >= least else f"({text})"


def unary(sign, tree):
    rank, meaning = UNARY[sign]
    return f"{sign}{bracketed(tree, rank)}", rank, list(map(meaning, tree[2]))


@st.composite
def binary(draw, trees):
    """Make a tree: its text with the fewest brackets, its loosest operator's rank, its values."""
    sign, left = draw(st.sampled_from(list(BINARY))), draw(trees)
    rank, meaning, choices = BINARY[sign]
    right = constant(*draw(st.sampled_from(list(choices.items())))) if choices else draw(trees)
    chains = rank not in (4, 10)  # Comparisons do not, and powers group from the right.
    text = f"{bracketed(left, rank + (not chains))} {sign} {bracketed(right, rank + 1)}"
    return text, rank, list(map(meaning, left[2], right[2]))


def choice(test, yes, no):
    rows = zip(test[2], yes[2], no[2], strict=True)
    values = [None if holds is None else a if holds else b for holds, a, b in rows]
    return f"ifelse({test[0]}, {yes[0]}, {no[0]})", ATOM, values


def is_missing(tree):
    return f"is.na({tree[0]})", ATOM, [value is None for value in tree[2]]


def constant(text, value):
    return text, ATOM, [value] * len(FRAME)


COLUMNS = [(name, ATOM, [None if math.isnan(v) else v for v in FRAME[name]]) for name in FRAME]
TREES = st.recursive(
    st.sampled_from(
        [*COLUMNS, *COLUMNS, constant("2", 2), constant("TRUE", 1), constant("0.5", 0.5)]
    ),
    lambda trees: st.one_of(
        binary(trees),
        binary(trees),
        st.builds(unary, st.sampled_from(list(UNARY)), trees),
        st.builds(choice, trees, trees, trees),
        trees.map(is_missing),
    ),
    max_leaves=6,
)


@settings(max_examples=400)
@given(binary(TREES))
def test_values_and_missing_values(tree):
    text, _, values = tree
    expression = Scope(FRAME.columns, {}, len(FRAME)).compile(text)
    expected = np.array(values, dtype=float)
    actual = known_values(expression, FRAME) if expression.columns else expression.evaluate()
    assert_allclose(pd.Series(actual, FRAME.index).astype(float), expected, err_msg=text)
