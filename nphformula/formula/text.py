"""Find the structure of formula text without being misled by quotes and brackets."""

import re

from ..errors import NPHError

LONGEST = 100_000
DEEPEST = 100
QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
# R's packages, as in survival::Surv. With any prefix, the typo x::log(y) would read as log(y).
PACKAGE = r"(?:survival|splines2?|stats|base|rms|mgcv|prodlim|dplyr|forcats)::"
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def syntax_error(text: str, position: int, fault: str) -> NPHError:
    start = max(position - 40, 0)
    excerpt = re.sub(r"\s", " ", text[start : position + 40])
    return NPHError(f"{fault}:\n    {excerpt}\n    {' ' * (position - start)}^")


def masked(text: str) -> str:
    """Blank out quoted text, keeping every position, and check that the brackets pair up."""
    if len(text) > LONGEST:
        raise NPHError(f"The formula has {len(text):,} characters; the limit is {LONGEST:,}.")
    mask = re.sub(QUOTED, lambda match: "_" * len(match[0]), text, flags=re.DOTALL)
    opened: list[int] = []
    for match in re.finditer(r"""[()\[\]{}`"'#]""", mask):
        if match[0] == "#":
            raise syntax_error(text, match.start(), "A name with # in it needs backticks")
        if match[0] in "`\"'":
            raise syntax_error(text, match.start(), "This quote is never closed")
        if match[0] in _CLOSERS:
            opened.append(match.start())
            if len(opened) > DEEPEST:
                raise NPHError(f"The formula is nested too deeply; the limit is {DEEPEST} levels.")
        elif not opened or _CLOSERS[mask[opened.pop()]] != match[0]:
            raise syntax_error(text, match.start(), "This bracket closes nothing")
    if opened:
        raise syntax_error(text, opened[-1], "This bracket is never closed")
    return mask


def closing(mask: str, opening: int) -> int:
    """Return the position just after the bracket that closes the one at `opening`."""
    depth, position = 1, opening + 1
    while depth:
        depth += (mask[position] in "([{") - (mask[position] in ")]}")
        position += 1
    return position


def split(text: str, separator: str) -> list[str]:
    """Split at separators that stand outside all quotes and brackets."""
    mask, parts, start, position = masked(text), [], 0, 0
    while position < len(mask):
        if mask[position] == separator:
            parts.append(text[start:position].strip())
            start = position + 1
        position = closing(mask, position) if mask[position] in _CLOSERS else position + 1
    return [*parts, text[start:].strip()]


def as_call(text: str) -> tuple[str, list[str]]:
    """Return the function's name and arguments if all of `text` is one call, or else ("", [])."""
    match = re.match(rf"(?:{PACKAGE})?([\w.]+)\s*\(", text)
    if not match or closing(masked(text), match.end() - 1) != len(text):
        return "", []
    return match[1], [argument for argument in split(text[match.end() : -1], ",") if argument]


def quote(column: str) -> str:
    """Return a column's name as it must be written in a formula, with quotes if it needs them."""
    if column != "t" and re.fullmatch(r"[^\W\d][\w.]*", column):
        return column
    return f"Q({column!r})" if "`" in column or column == "t" else f"`{column}`"
