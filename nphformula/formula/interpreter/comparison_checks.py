"""The one place that checks a comparison against the values of its column."""

import ast
import numbers

import pandas as pd

from ...errors import NPHError, listing
from ..columns import is_numbers, numbers_as_text
from ..levels import as_number, decoded, look_of
from .expression import Expression
from .missing_values import part_of, value_of
from .operators import is_same, members


def doubts_of_comparisons(expression: Expression, frame: pd.DataFrame) -> list[str]:
    """Find the values that a test of equality looks for in vain, or narrowly misses."""
    tested: dict[str, tuple[ast.expr, list[object]]] = {}
    for node in ast.walk(ast.parse(expression.code, mode="eval")):
        sides = _sides(node)
        for subject, other in (sides, sides[::-1]) if sides else ():
            if (wanted := _constants(other, expression)) and not _constants(subject, expression):
                tested.setdefault(ast.dump(subject), (subject, []))[1].extend(wanted)
    doubts = []
    for subject, wanted in tested.values():
        part = part_of(subject, expression)
        is_text = any(isinstance(one, str) for one in wanted)
        if not is_text and not any(frame[n].dtype.kind == "O" for n in part.columns.values()):
            continue
        values = value_of(subject, expression, frame)
        if values is not None and values.dtype.kind not in "mM":
            name = part.column or "the left side"
            doubts += [f"In {expression.text}, {one}" for one in _doubts(values, wanted, name)]
    return doubts


def _sides(node: ast.AST) -> list[ast.expr]:
    if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name):
        return []
    kind = getattr(node.args[0], "value", None) if node.args else None
    is_equality = node.func.id == "_among" or (
        node.func.id == "_compare" and kind in ("Eq", "NotEq")
    )
    return node.args[-2:] if is_equality and len(node.args) > 1 else []


def _constants(node: ast.expr, expression: Expression) -> list[object]:
    part = part_of(node, expression)
    try:
        found = [] if part.columns else members(part.evaluate())
    except NPHError:
        return []
    plain = [decoded(one) for one in found if isinstance(one, str | bytes | numbers.Real)]
    return [one for one in plain if not pd.isna(one)] if len(plain) <= 50 else []


def _doubts(values: pd.Series, wanted: list[object], name: str) -> list[str]:
    found = [decoded(value) for value in pd.Series(values.unique()).dropna().tolist()]
    texts = [one for one in wanted if isinstance(one, str)]
    if is_numbers(values):
        absent = [text for text in texts if pd.isna(as_number(text))]
        return [f"{name} holds numbers, so it is never {listing(absent)}."] * bool(absent)
    looks = {look_of(text) for text in texts}
    missed = [value for value in found if not any(is_same(value, one) for one in wanted)]
    if near := [value for value in missed if isinstance(value, str) and look_of(value) in looks]:
        return [
            f"{name} has the value {listing(near)}, which differs from {listing(texts)} only in "
            "case or spaces, and does not match. If they are the same, recode the column."
        ]
    stray = [value for value in missed if isinstance(value, str) and pd.isna(as_number(value))]
    if not texts and stray and (fault := numbers_as_text(values, name, could_be_factor=False)):
        return [fault]
    absent_ones = [one for one in texts or wanted if not any(is_same(v, one) for v in found)]
    if absent_ones and (texts or stray) and not _are_declared(absent_ones, values):
        return [f"{name} is never {listing(absent_ones)}. Its values are {listing(found)}."]
    return []


def _are_declared(wanted: list[object], values: pd.Series) -> bool:
    """Whether they are levels of a category, and so no slips, although no row has them."""
    return isinstance(values.dtype, pd.CategoricalDtype) and {*wanted} <= {*values.cat.categories}
