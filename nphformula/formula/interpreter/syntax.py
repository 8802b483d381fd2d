"""Translate an expression into Python source, keeping R's precedence of operators.

From tightest to loosest: `^`, signs, `:`, `%in%` `%%` `%/%`, `*` `/`, `+` `-`, comparisons, `!`,
`&`, `|`. Python has the same order but for the third and fourth, and allows `not` in fewer places.
"""

import keyword
import re
from collections.abc import Callable, Mapping

from ..text import PACKAGE, QUOTED

_TOKEN = re.compile(
    rf"(?P<column>\bQ\s*\(\s*(?P<asked>{QUOTED})\s*\))|(?P<quoted>(?:[bBrRuUfF]{{1,2}}(?!`))?(?:{QUOTED}))"
    r"|(?P<number>0[xXoObB]\w+|(?:\d[\d_]*\.?[\d_]*|\.\d+)(?:[eE][+-]?\d+)?[jJL]?)"
    rf"|(?P<attribute>\.[^\W\d][\w.]*)|(?:{PACKAGE})?(?P<name>[^\W\d][\w.$]*)"
    r"|%in%|%/%|%\*%|%%|\*\*|//|&&|\|\||<<|>>|[<>=!:]=|\.\.\.|\S",
    re.DOTALL,
)
_SPELLINGS = {
    "^": "**",
    "%*%": "@",
    "~": "!",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
}
_RANGE = {":": "_range({}, {})"}
_SPECIAL = {"%in%": "({} in {})", "%%": "({} % {})", "%/%": "({} // {})"}
_LOOSER_THAN_NOT = {"and", "or", ",", "if", "else", "for"}
_NO_OPERANDS = {*keyword.kwlist, "(", "[", "{"} - {"True", "False", "None"}


def as_python(text: str, column: Callable[[str], str], name: Callable[[str, str, str], str]) -> str:
    """Return the Python source for `text`, whose brackets must already be known to pair up.

    The callback `column` returns the code for a quoted column name. The callback `name` returns the
    code for a bare name, and is passed the name, the token before it and the text after it.
    """
    levels: list[list[str]] = [[]]
    for match in _TOKEN.finditer(text):
        token, after = match[0], text[match.end() : match.end() + 20].lstrip()
        if match["column"]:
            token = column(re.sub(r"\\(.)", r"\1", match["asked"][1:-1]))
        elif match["quoted"]:
            token = column(token[1:-1]) if token[0] == "`" else _literal(token)
        elif match["number"]:
            token = token.removesuffix("L")
        elif match["name"] and re.match("=(?!=)", after):
            token = match["name"].replace(".", "_") + "_" * keyword.iskeyword(match["name"])
        elif match["name"]:
            token = name(match["name"], levels[-1][-1] if levels[-1] else "", after)
        if token in ("(", "[", "{"):
            levels.append([token])
        elif token in (")", "]", "}") and len(levels) > 1:
            opener, *inside = levels.pop()
            _append(levels[-1], f"{opener}{_bound(inside, has_ranges=opener == '(')}{token}")
        else:
            _append(levels[-1], _SPELLINGS.get(token, token))
    return " ".join(_bound(tokens, has_ranges=True) for tokens in levels)


def _literal(quoted: str) -> str:
    """Escape the backslashes in a string literal that Python would keep only with a warning."""
    if "r" in re.split("['\"]", quoted)[0].lower():
        return quoted
    return re.sub(
        r"\\(.)", lambda m: "\\" * (m[1] not in "\\'\"abfnrtv01234567xNuU") + m[0], quoted
    )


def _is_operand(token: str) -> bool:
    return token not in _NO_OPERANDS and re.match(r"""[\w'"(\[{]|\.[\d.]""", token) is not None


def _append(tokens: list[str], token: str) -> None:
    """Join a call's arguments, a subscript or an attribute to what it follows."""
    if tokens and _is_operand(tokens[-1]) and re.match(r"[(\[]|\.[^\W\d]", token):
        tokens[-1] += token
    else:
        tokens.append(token)


def _bound(tokens: list[str], has_ranges: bool) -> str:
    """Join the tokens inside one pair of brackets, adding brackets to keep R's precedence."""
    has_ranges = has_ranges and "lambda" not in tokens  # Elsewhere a colon is Python syntax.
    tokens = list(tokens)
    for start in reversed([j for j, token in enumerate(tokens) if token == "!"]):
        ends = (j for j in range(start, len(tokens)) if tokens[j] in _LOOSER_THAN_NOT)
        end = next(ends, len(tokens))
        tokens[start:end] = [f"(not {_bound(tokens[start + 1 : end], has_ranges)})"]
    if not any(token in _SPECIAL or token in _RANGE for token in tokens):
        return " ".join(tokens)
    tokens = _with_signs_and_powers(tokens)
    return " ".join(_joined(_joined(tokens, _RANGE if has_ranges else {}), _SPECIAL))


def _with_signs_and_powers(tokens: list[str]) -> list[str]:
    """Make one token of each operand with its exponents and signs. Both group from the right."""
    rest, done = list(tokens), [""]
    while rest:
        token = rest.pop()
        follows_operand = bool(rest) and _is_operand(rest[-1])
        if token == "**" and follows_operand and _is_operand(done[-1]):
            done[-1] = f"({rest.pop()} ** {done[-1]})"
        elif token in ("+", "-") and not follows_operand and _is_operand(done[-1]):
            done[-1] = f"({token}{done[-1]})"
        else:
            done.append(token)
    return done[:0:-1]


def _joined(tokens: list[str], patterns: Mapping[str, str]) -> list[str]:
    """Apply the binary operators in `patterns`, which have equal precedence, from the left."""
    done: list[str] = []
    for token in tokens:
        if len(done) > 1 and done[-1] in patterns and _is_operand(done[-2]) and _is_operand(token):
            done[-2:] = [patterns[done[-1]].format(done[-2], token)]
        else:
            done.append(token)
    return done
