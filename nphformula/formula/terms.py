"""Expand the right side of a formula into terms, refusing what would be silently misread."""

import re
from collections.abc import Callable, Iterable
from typing import TypeAlias

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from ..errors import NPHError
from .text import DEEPEST, PACKAGE, as_call, closing, masked, split, syntax_error

MOST_COEFFICIENTS = 2000

Term = tuple[str, ...]  # The texts of its factors, in the order written.

_Node: TypeAlias = ASTNode | Token  # An operator with its operands, or a leaf of the parse tree.

_PIECE = re.compile(
    rf"\s*(?:(?P<number>\d+\.?\d*|\.\d+)(?![\w.])|(?P<factor>(?:{PACKAGE})?[\w.$]+|\{{)"
    r"|(?P<operator>\*\*|%in%|[-+*/:^()])|(?P<other>\S))"
)
_ARGUMENTS = re.compile(r"\s*[(\[]|\.[\w.]+")
_PARSER = DefaultFormulaParser(include_intercept=False)


def too_many(what: str) -> NPHError:
    return NPHError(f"{what}; the limit is {MOST_COEFFICIENTS:,} coefficients.")


def is_strata(factor: str) -> bool:
    return as_call(factor)[0] == "strata"


class Expander:
    """Expands the formula operators +, -, :, *, /, ^ and %in% into a list of terms.

    It takes three callbacks. `canonical` returns the standard spelling of a factor, and `is_time`
    says whether a factor is a function of t. `dot` lists the factors that `.` stands for, given
    those that the formula names.
    """

    def __init__(
        self,
        canonical: Callable[[str], str],
        is_time: Callable[[str], bool],
        dot: Callable[[list[str]], list[str]],
    ) -> None:
        self._canonical, self._is_time, self._dot = canonical, is_time, dot
        self.factors: list[str] = []
        self._starred: set[Term] = set()
        self.withheld: list[Term] = []  # Margins that are removed, as x:t is in x*g + x:g:t - x:t.

    def expand(self, text: str) -> list[Term]:
        skeleton = self._skeleton(text)
        try:
            tree = _PARSER.get_ast(skeleton)
        except (FormulaicError, IndexError) as error:
            raise NPHError(
                f"Cannot read {text!r}: an operator or a term is missing. "
                "A name with spaces needs backticks."
            ) from error
        terms = self._sum(tree, top=True, depth=0) if tree is not None else []
        for term in self.withheld:
            if not self._is_margin(term, terms):
                raise NPHError(
                    f"The formula removes {':'.join(term)}, which is not among its terms. "
                    "Put a subtraction inside I(...)."
                )
        for term in terms:
            if all(map(self._is_time, term)) and term not in self._starred:
                raise NPHError(
                    f"{term[0]} alone is the same for everyone at risk, so it cancels against the "
                    f"baseline hazard. Multiply it by a covariate: x:{term[0]}."
                )
        return [term for term in terms if not all(map(self._is_time, term))]

    def _is_margin(self, term: Term, terms: list[Term]) -> bool:
        """Return whether `term` is a margin that the formula may subtract.

        It must be contained in an interaction that has the same function of time, and its
        covariates must also appear as a term with another function of time.
        """

        def plain(factors: Term) -> set[str]:
            return {factor for factor in factors if not self._is_time(factor)}

        shape = set(term) - plain(term)
        within = any(
            set(term) < set(other) and set(other) - plain(other) == shape for other in terms
        )
        others = (other for other in terms if set(other) != set(term))
        return within and any(plain(other) == plain(term) != set() for other in others)

    def _skeleton(self, text: str) -> str:
        """Swap each factor for a plain name, so that formulaic sees only the operators."""
        mask, pieces, position, previous = masked(text), [], 0, "+"
        while match := _PIECE.match(mask, position):
            start, position = match.start(match.lastgroup or 0), match.end()
            piece = match[0].strip()
            if match["other"]:
                raise syntax_error(text, start, "Put arithmetic and comparisons inside I(...)")
            is_bar = piece == "(" and len(split(text[position : closing(mask, start) - 1], "|")) > 1
            opens_term = piece == "(" or not match["operator"]
            if opens_term == (previous in (")", "term")) and not _is_sign(piece, previous):
                fault = "An operator (or backticks round a name)" if opens_term else "A term"
                raise syntax_error(text, start, f"{fault} is missing here")
            if match["factor"] or is_bar:
                position = closing(mask, start) if piece in ("{", "(") else position
                while not is_bar and (more := _ARGUMENTS.match(mask, position)):
                    position = closing(mask, more.end() - 1) if more[0][-1] in "([" else more.end()
                factor = text[start:position]
                self.factors.append(factor if factor == "." else self._canonical(factor))
                piece = f"f{len(self.factors) - 1}"
            elif match["number"]:
                piece = f"n{piece}"
            pieces.append(piece)
            previous = piece if match["operator"] and not is_bar else "term"
        if pieces and previous not in (")", "term"):
            raise syntax_error(text, len(text), "A term is missing here")
        if len(self.factors) > 2 * MOST_COEFFICIENTS:
            raise too_many(f"The formula has {len(self.factors):,} factors")
        return " ".join(pieces)

    def _sum(self, node: _Node, top: bool, depth: int) -> list[Term]:
        whole, signed = node, []
        while _symbol(node) in ("+", "-"):  # A long sum is too deep for recursion.
            *rest, last = node.args
            signed.append((_symbol(node), last))
            node = rest[0] if rest else None
        terms: dict[frozenset[str], Term] = {}
        for sign, part in reversed(signed + ([("+", node)] if node is not None else [])):
            if _number(part) is not None:
                if top and _number(part) in (0, 1):
                    continue  # A Cox model has no intercept to add or remove.
                raise self._misread(whole if not top else part)
            for term in self._terms(part, depth + 1):
                if sign == "+":
                    terms.setdefault(frozenset(term), term)
                elif terms.pop(frozenset(term), None) is None:
                    # `. - time` removes a column that the dot has left out already.
                    if "." in self._leaves(whole) and len(term) == 1 and not self._is_time(term[0]):
                        continue
                    if not top:
                        raise self._misread(whole)
                    self.withheld.append(term)
        return self._distinct(terms.values())

    def _terms(self, node: _Node, depth: int) -> list[Term]:
        symbol = _symbol(node)
        if depth > 2 * DEEPEST:
            raise NPHError(f"The formula is nested too deeply; the limit is {DEEPEST} levels.")
        if not symbol:
            factor = self.factors[int(node.token[1:])]
            return [(f,) for f in self._dot(self.factors)] if factor == "." else [(factor,)]
        if symbol in ("+", "-"):
            return self._sum(node, top=False, depth=depth)
        if symbol in ("**", "^"):
            return self._power(node, depth)
        if any(_number(side) is not None for side in node.args):
            raise self._misread(node)
        left, right = (self._terms(side, depth + 1) for side in node.args)
        if symbol == ":":
            return self._products(left, right)
        if symbol == "*":
            self._starred.update(left + right)
            return self._distinct(left + right + self._products(left, right))
        outer, inner = (left, right) if symbol == "/" else (right, left)
        if any(self._is_time(factor) for term in outer + inner for factor in term):
            raise self._misread(node)
        nested = self._products([tuple(factor for term in outer for factor in term)], inner)
        return self._distinct(outer + nested) if symbol == "/" else nested

    def _power(self, node: _Node, depth: int) -> list[Term]:
        base, exponent = node.args[0], _number(node.args[1])
        if exponent is None or exponent < 1 or exponent % 1 or self._mentions_time(base):
            raise self._misread(node)
        terms = first = [] if _number(base) is not None else self._terms(base, depth + 1)
        if len(first) < 2:
            raise self._misread(node)
        for _ in range(int(min(exponent, len(first))) - 1):
            terms = self._distinct(terms + self._products(terms, first))
        return terms

    def _products(self, left: list[Term], right: list[Term]) -> list[Term]:
        def product(a: Term, b: Term) -> Term:
            times = [factor for factor in a + b if self._is_time(factor)]
            if len(times) > 1:
                raise NPHError(
                    f"{':'.join(a + b)} has two functions of time. "
                    f"Join them in one, as in x:I({' * '.join(times)})."
                )
            return tuple(dict.fromkeys(a + b))

        return self._distinct(product(a, b) for a in left for b in right)

    def _distinct(self, terms: Iterable[Term]) -> list[Term]:
        kept: dict[frozenset[str], Term] = {}
        for term in terms:
            kept.setdefault(frozenset(term), term)
            if len(kept) > MOST_COEFFICIENTS:
                raise too_many("The formula expands to too many terms")
        return list(kept.values())

    def _leaves(self, node: _Node) -> Iterable[str]:
        pending = [node]
        while pending:
            node = pending.pop()
            if _symbol(node):
                pending.extend(node.args)
            elif _number(node) is None:
                yield self.factors[int(node.token[1:])]

    def _mentions_time(self, node: _Node) -> bool:
        return any(factor != "." and self._is_time(factor) for factor in self._leaves(node))

    def _spell(self, node: _Node, depth: int = 0) -> str:
        if not _symbol(node):
            return self.factors[int(node.token[1:])] if _number(node) is None else node.token[1:]
        if depth > 8:
            return "..."
        sides = [self._spell(side, depth + 1) for side in node.args]
        symbol = {"^": "**", "**": "**", ":": ":"}.get(_symbol(node), f" {_symbol(node)} ")
        text = symbol.join(sides) if len(sides) > 1 else symbol.strip() + sides[0]
        return f"({text})" if depth else text

    def _misread(self, node: _Node) -> NPHError:
        """Return the error for formula operators that were probably meant as arithmetic."""
        text = self._spell(node)
        leaves = [factor for factor in self._leaves(node) if factor != "."]
        if leaves and all(map(self._is_time, leaves)) and _symbol(node) != ":":
            advice = f"Write x:I({text})."
        elif leaves and not any(map(self._is_time, leaves)) and ":" not in text:
            advice = f"Write I({text})."
        else:
            advice = "Put arithmetic inside I(...), as in x:I(1 - t) or x:I(1 / t)."
        return NPHError(
            f"In a formula, {text} is not arithmetic: operators combine terms. {advice}"
        )


def _is_sign(piece: str, previous: str) -> bool:
    return piece in ("+", "-") and previous in ("+", "(")


def _symbol(node: _Node) -> str:
    return node.operator.symbol if isinstance(node, ASTNode) else ""


def _number(node: _Node) -> float | None:
    return float(node.token[1:]) if not _symbol(node) and node.token[0] == "n" else None
