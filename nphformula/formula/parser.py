"""Read a whole formula: its outcome, its terms, and its strata, clusters, offsets and frailties."""

import re
from dataclasses import dataclass, field, replace

from ..errors import NPHError
from .columns import unknown_column
from .interpreter import Expression, Scope, is_penalised_call
from .random_terms import RandomCall, is_random, read_random
from .shapes import SHAPES, ShapeCall
from .terms import Expander, Term, is_strata
from .text import as_call, quote, split

SPECIALS = ("strata", "cluster", "offset")
_SURV_KEYWORDS = ("time", "time2", "event")
_SURV_TYPE = re.compile(r"""type\s*=\s*(["'])(right|counting)\1""")
_COMPETING = re.compile(r"competing\s*=(?!=)\s*(.+)", re.DOTALL)
_LABEL_OPTION = re.compile(r"(shortlabel|sep)\s*=(?!=)")


@dataclass
class Formula:
    """A parsed formula.

    Each of `terms` is a product of factors, in Wilkinson's sense, given by their texts. `factors`
    maps the texts of covariates to their expressions, and `shapes` does so for functions of time.
    `withheld` lists the marginal terms that the formula subtracts. They have no coefficients, but
    interactions are coded as if they were present.
    """

    text: str
    stop: Expression
    status: Expression | None
    entry: Expression | None
    competing: Expression | None = None
    terms: list[Term] = field(default_factory=list)
    withheld: list[Term] = field(default_factory=list)
    implied_strata: set[str] = field(default_factory=set)  # Written only in interactions.
    factors: dict[str, Expression] = field(default_factory=dict)
    shapes: dict[str, ShapeCall] = field(default_factory=dict)
    specials: dict[str, list[Expression]] = field(default_factory=dict)
    random: list[RandomCall] = field(default_factory=list)

    def special(self, kind: str) -> list[Expression]:
        """Return the arguments of every `strata`, `cluster` or `offset` term."""
        calls = (parts for text, parts in self.specials.items() if as_call(text)[0] == kind)
        return [part for parts in calls for part in parts]

    @property
    def context(self) -> dict[str, object]:
        """The caller's objects that the terms refer to."""
        parts = (*self.factors.values(), *(shape.expression for shape in self.shapes.values()))
        return {name: value for part in parts for name, value in part.objects.items()}


def parse(text: str, scope: Scope, taken: set[str]) -> Formula:
    """Parse a formula. A `.` in it leaves out the columns in `taken`, which options already use."""
    if not isinstance(text, str):
        raise NPHError(f"The formula must be text, not {type(text).__name__}.")
    sides = split(text, "~")
    if len(sides) != 2 or not sides[0]:
        raise NPHError("A formula has an outcome and one ~, as in Surv(time, status) ~ x.")
    formula = _outcome(text, sides[0], scope)
    outcome = [
        part for part in (formula.entry, formula.stop, formula.status, formula.competing) if part
    ]
    read_terms(formula, sides[1], scope, taken.union(*(part.columns.values() for part in outcome)))
    return formula


def _outcome(text: str, left: str, scope: Scope) -> Formula:
    name, arguments = as_call(left)
    if name == "FineGray":
        return _fine_gray(text, arguments, scope)
    if name != "Surv":
        for known in ("Surv", "FineGray"):
            if re.sub(r"[_.]", "", name.lower()) == known.lower():
                raise NPHError(f"Unknown outcome {name}(...). Did you mean {known}(...)?")
        if left.isidentifier() and left not in scope.columns and left not in scope.context:
            raise NPHError(
                f"{unknown_column(left, scope.columns)} There are no Surv objects: write the "
                "outcome in the formula, as in Surv(time, status) ~ x."
            )
        arguments = [left]
    arguments = [argument for argument in arguments if not _SURV_TYPE.fullmatch(argument)]
    named: dict[str, str] = {}
    positional = []
    for argument in arguments:
        if match := re.fullmatch(r"(\w+)\s*=(?!=)\s*(.*)", argument, re.DOTALL):
            named["event" if match[1] == "status" else match[1]] = match[2]
        else:
            positional.append(argument)
    free = [keyword for keyword in _SURV_KEYWORDS if keyword not in named]
    named |= zip(free, positional, strict=False)
    if len(named) != len(arguments) or "time" not in named or set(named) - set(_SURV_KEYWORDS):
        raise NPHError(
            f"Cannot read {left}. Write Surv(time, status) or Surv(start, stop, status)."
        )
    parts = [scope.compile(named[key], t_is_time=False) for key in _SURV_KEYWORDS if key in named]
    times = max(len(parts) - 1, 1)  # These may be one number for all rows, as in Surv(1, case).
    parts = [scope.for_rows(part, repeat=j < times) for j, part in enumerate(parts)]
    if len(parts) == 3:
        return Formula(text, stop=parts[1], status=parts[2], entry=parts[0])
    return Formula(text, stop=parts[0], status=parts[1] if len(parts) == 2 else None, entry=None)


def _fine_gray(text: str, arguments: list[str], scope: Scope) -> Formula:
    named = [match[1] for a in arguments if (match := _COMPETING.fullmatch(a))]
    others = [argument for argument in arguments if not _COMPETING.fullmatch(argument)]
    if len(named) != 1 or len(others) not in (2, 3):
        raise NPHError(
            "FineGray needs the time, the failures of interest and the competing ones, as in "
            "FineGray(time, cause == 1, competing=cause > 1)."
        )
    formula = _outcome(text, f"Surv({', '.join(others)})", scope)
    formula.competing = scope.for_rows(scope.compile(named[0], t_is_time=False))
    return formula


def read_terms(formula: Formula, right: str, scope: Scope, taken: set[str]) -> None:
    """Fill in the formula's terms from the text to the right of the tilde."""
    other_t = "t" in scope.columns and "t" not in formula.stop.columns.values()
    told_apart = re.search(r"""Q\(\s*["']t["']|`t`""", right)
    reader = _FactorReader(formula, scope, taken, t_is_ambiguous=other_t and not told_apart)
    expander = Expander(reader.read, formula.shapes.__contains__, reader.dot)
    terms = expander.expand(right)
    formula.withheld += expander.withheld
    for term in terms:
        specials = [factor for factor in term if factor in reader.specials]
        formula.specials |= {special: reader.specials[special] for special in specials}
        if len(term) > 1 and (fixed := [factor for factor in specials if not is_strata(factor)]):
            raise NPHError(f"{fixed[0]} must stand alone, not in {':'.join(term)}.")
        formula.random += reader.random.get(term[0], [])
        if any(f not in specials and f not in formula.shapes for f in term):
            formula.terms.append(term)
            for special in specials:
                reader.add_strata_factor(special)
                formula.implied_strata |= set() if (special,) in terms else {special}
        elif len(specials) < len(term) and not any(set(term) < set(other) for other in terms):
            raise NPHError(
                f"{':'.join(term)} is the same for everyone at risk, so it cancels against the "
                f"baseline hazards. Multiply it by a covariate: x:{':'.join(term)}."
            )
    if not right.strip() or (not formula.terms and "." in expander.factors):
        raise NPHError("The formula has no covariates. For a model with none, write ~ 1.")
    used = {factor for term in formula.terms for factor in term}
    formula.factors = {text: value for text, value in formula.factors.items() if text in used}
    formula.shapes = {text: value for text, value in formula.shapes.items() if text in used}


def _without_labels(arguments: list[str]) -> list[str]:
    """Return the arguments of `strata` without R's options for labelling the strata."""
    if any(re.match(r"na\.group\s*=", argument) for argument in arguments):
        raise NPHError("na.group is not available. Write strata(ifelse(is.na(g), -1, g)).")
    return [argument for argument in arguments if not _LABEL_OPTION.match(argument)]


class _FactorReader:
    """Classifies factors as covariates, functions of time, or strata, clusters and offsets."""

    def __init__(
        self, formula: Formula, scope: Scope, taken: set[str], t_is_ambiguous: bool
    ) -> None:
        self._formula, self._scope, self._taken = formula, scope, taken
        self._t_is_ambiguous = t_is_ambiguous
        self._spellings: dict[tuple[str, ...], str] = {}
        self.specials: dict[str, list[Expression]] = {}
        self.random: dict[str, list[RandomCall]] = {}

    def read(self, text: str) -> str:
        """Register a factor, and return the spelling in which it first appeared."""
        name, arguments = as_call(text)
        if name in SPECIALS and not text.startswith(name):
            raise NPHError(
                f"Write {name}({', '.join(arguments)}) in place of {text}. With the prefix, some "
                "versions of R's survival fit it as an ordinary covariate, and others do not."
            )
        if text in self._formula.factors:
            return text
        if name in SPECIALS:
            parts = [self._compile(argument) for argument in _without_labels(arguments)]
            if not parts or (name != "strata" and len(parts) > 1):
                raise NPHError(f"{text} needs one column, as in {name}(g).")
            if any(part.uses_t for part in parts):
                raise NPHError(f'{text} cannot depend on t. For a column named t write Q("t").')
            text = self._spellings.setdefault((name, *(k for p in parts for k in p.key)), text)
            self.specials[text] = parts
        elif is_random(text):
            text = self._spellings.setdefault(("".join(text.split()),), text)
            self.random[text] = read_random(text, self._scope)
            self.specials[text] = [part for call in self.random[text] for part in call.expressions]
        elif self._is_penalised(name, arguments):
            expression = self._scope.compile_penalised(text)
            if expression.uses_t:
                raise NPHError(
                    f"{text} is for a covariate, and cannot take t. For a penalised curve in "
                    "time, write x:pspline()."
                )
            if not expression.columns:
                raise NPHError(f"{text} needs a column, as in {name}(x).")
            text = self._spellings.setdefault(expression.key, text)
            self._formula.factors.setdefault(text, expression)
        elif name in SHAPES:
            shape = ShapeCall.of_call(text, name, arguments, self._scope)
            text = self._spellings.setdefault((name, *shape.expression.key), text)
            self._formula.shapes.setdefault(text, shape)
        else:
            expression = self._compile(text)
            text = self._spellings.setdefault(expression.key, text)
            if not expression.uses_t:
                self._formula.factors.setdefault(text, expression)
            elif self._t_is_ambiguous:
                raise NPHError(
                    "On the right of a formula t is analysis time, but the data has a column t "
                    'too. Rename the column, or write Q("t") where you mean it.'
                )
            elif expression.columns:
                column = quote(next(iter(expression.columns.values())))
                raise NPHError(
                    f"{text} mixes a covariate with t. Write the covariate, a colon, and a "
                    f"function of t alone, as in {column}:log(t)."
                )
            else:
                self._formula.shapes.setdefault(text, ShapeCall(text, "expression", expression))
        return text

    def _is_penalised(self, name: str, arguments: list[str]) -> bool:
        """Return whether a call is a penalised term, and not a caller's `s` or `ridge`."""
        is_callers = name not in SHAPES and callable(self._scope.context.get(name))
        return is_penalised_call(name, arguments) and not is_callers

    def add_strata_factor(self, text: str) -> None:
        call = f"_strata({', '.join(_without_labels(as_call(text)[1]))})"
        self._formula.factors.setdefault(text, replace(self._scope.compile(call), text=text))

    def _compile(self, text: str) -> Expression:
        return self._scope.for_rows(self._scope.compile(text))

    def dot(self, factors: list[str]) -> list[str]:
        special = [part for factor in factors for part in self.specials.get(factor, [])]
        taken = self._taken.union(*(part.columns.values() for part in special))
        return [self.read(quote(name)) for name in self._scope.columns if name not in taken]
