"""Check the constants in a comparison, such as `sex == "male"`, against the values in the data."""

import ast
import numbers

import pandas as pd

from ...errors import NPHError, listing
from ..columns import is_numbers, numbers_as_text
from ..levels import as_number, decoded, normalised_text
from .expression import Expression
from .missing_values import part_of, value_of
from .operators import is_same, members


def comparison_warnings(expression: Expression, frame: pd.DataFrame) -> list[str]:
    """Return warnings for tests of equality whose constants do not match the data.

    A constant may never occur, or may differ from a value in the data only in case or spaces.
    """
    tested: dict[str, tuple[ast.expr, list[object]]] = {}
    for node in ast.walk(ast.parse(expression.code, mode="eval")):
        sides = _sides(node)
        for subject, other in (sides, sides[::-1]) if sides else ():
            if (wanted := _constants(other, expression)) and not _constants(subject, expression):
                tested.setdefault(ast.dump(subject), (subject, []))[1].extend(wanted)
    messages = []
    for subject, wanted in tested.values():
        part = part_of(subject, expression)
        is_text = any(isinstance(constant, str) for constant in wanted)
        if not is_text and not any(frame[n].dtype.kind == "O" for n in part.columns.values()):
            continue
        values = value_of(subject, expression, frame)
        if values is not None and values.dtype.kind not in "mM":
            name = part.column or "the left side"
            messages += [
                f"In {expression.text}, {mismatch}"
                for mismatch in _mismatches(values, wanted, name)
            ]
    return messages


def _sides(node: ast.AST) -> list[ast.expr]:
    """Return the two sides of an `==`, `!=` or `%in%` comparison, and nothing for other nodes."""
    if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name):
        return []
    kind = getattr(node.args[0], "value", None) if node.args else None
    is_equality = node.func.id == "_among" or (
        node.func.id == "_compare" and kind in ("Eq", "NotEq")
    )
    return node.args[-2:] if is_equality and len(node.args) > 1 else []


def _constants(node: ast.expr, expression: Expression) -> list[object]:
    """Return the texts and numbers that `node` evaluates to, or nothing if it uses a column."""
    part = part_of(node, expression)
    try:
        values = [] if part.columns else members(part.evaluate())
    except NPHError:
        return []
    plain = [decoded(value) for value in values if isinstance(value, str | bytes | numbers.Real)]
    return [value for value in plain if not pd.isna(value)] if len(plain) <= 50 else []


def _mismatches(values: pd.Series, wanted: list[object], name: str) -> list[str]:
    """Describe how the `wanted` constants fail to match a column, in at most one message."""
    observed = [decoded(value) for value in pd.Series(values.unique()).dropna().tolist()]
    texts = [constant for constant in wanted if isinstance(constant, str)]
    if is_numbers(values):
        absent = [text for text in texts if pd.isna(as_number(text))]
        return [f"{name} holds numbers, so it is never {listing(absent)}."] * bool(absent)
    normalised = {normalised_text(text) for text in texts}
    missed = [
        value for value in observed if not any(is_same(value, constant) for constant in wanted)
    ]
    if near := [
        value for value in missed if isinstance(value, str) and normalised_text(value) in normalised
    ]:
        return [
            f"{name} has the value {listing(near)}, which differs from {listing(texts)} only in "
            "case or spaces, and does not match. If they are the same, recode the column."
        ]
    stray = [value for value in missed if isinstance(value, str) and pd.isna(as_number(value))]
    if not texts and stray and (fault := numbers_as_text(values, name, could_be_factor=False)):
        return [fault]
    unmatched = [
        constant for constant in texts or wanted if not any(is_same(v, constant) for v in observed)
    ]
    if unmatched and (texts or stray) and not _are_declared(unmatched, values):
        return [f"{name} is never {listing(unmatched)}. Its values are {listing(observed)}."]
    return []


def _are_declared(wanted: list[object], values: pd.Series) -> bool:
    """Return whether the values are all declared levels of a categorical column.

    They are then not typing errors, even if no row has them.
    """
    return isinstance(values.dtype, pd.CategoricalDtype) and {*wanted} <= {*values.cat.categories}
