"""Code the covariate part of each term as columns, in a way that can be replayed."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula as WilkinsonFormula
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from ..engine.arrays import Array
from ..engine.smoothing import Penalty
from ..errors import NPHError, listing, warn
from .columns import (
    are_ranges,
    as_numbers,
    is_numbers,
    numbers_as_text,
    refuse_numbers_as_text,
    refuse_rows,
)
from .interpreter import Expression, Factor
from .levels import as_number, as_printed, find_levels, level_codes, plain_level
from .terms import MOST_COEFFICIENTS, Term, too_many

MOST_NUMBERED_LEVELS = 10  # A scale with more steps than this is hardly meant as a factor.


@dataclass(frozen=True)
class Variable:
    """A factor of the formula: numeric columns named by `labels`, or a choice of `levels`.

    The coefficients of its columns may bear a `penalty`.
    """

    expression: Expression
    labels: list[str]
    levels: list[Any] | None
    penalty: Penalty | None = None

    @property
    def is_smooth(self) -> bool:
        """Whether it is `s(x)`, whose first column is x itself."""
        return self.expression.code.startswith("_s(")

    @property
    def is_ridge(self) -> bool:
        """Whether it is `ridge(a, b)`, whose columns are covariates and not a basis."""
        return self.expression.code.startswith("_ridge(")

    @property
    def is_basis(self) -> bool:
        """Whether it has several columns, which mean nothing alone."""
        return len(self.labels) > 1 and not self.is_ridge

    def values(self, frame: pd.DataFrame, labels: pd.Index) -> list[Array]:
        """Give the numeric columns, or the level codes as the only column."""
        expression, text = self.expression, self.expression.text
        if self.levels is not None:
            column = expression.series(frame)
            refuse_rows(column.isna().to_numpy(), labels, f"{text} has no level", _CURE)
            return [level_codes(column, self.levels, text)]
        parts = expression.parts(expression.evaluate(frame), len(frame))
        columns = [as_numbers(part, text) for part in parts.values()]
        for values in columns:
            refuse_rows(~np.isfinite(values), labels, f"{text} is infinite or undefined", _CURE)
        return columns


_CURE = "Correct or remove those rows, or change the expression."


@dataclass(frozen=True)
class Covariate:
    """One column of Z: a product of `parts`, each naming a variable and what to take from it.

    That is a column's number, or for a factor a value for each level. `names` label the parts.
    """

    names: dict[str, str]
    parts: dict[str, int | Array]

    @property
    def name(self) -> str:
        return ":".join(self.names.values())

    @property
    def key(self) -> frozenset[tuple[str, bytes]]:
        return frozenset((text, np.asarray(part).tobytes()) for text, part in self.parts.items())


def covariate_matrix(
    covariates: list[Covariate],
    variables: dict[str, Variable],
    frame: pd.DataFrame,
    labels: pd.Index,
) -> Array:
    values = {text: variable.values(frame, labels) for text, variable in variables.items()}
    z = np.ones((len(frame), len(covariates)), order="F")
    for column, covariate in zip(z.T, covariates, strict=True):
        for text, part in covariate.parts.items():
            with np.errstate(over="ignore"):
                column *= values[text][part] if isinstance(part, int) else part[values[text][0]]
        too_large = np.abs(column) > 1e100
        refuse_rows(too_large, labels, f"{covariate.name} is too large to square", "Rescale it.")
    return z


class Coder:
    """Learns each factor's kind, levels and state from the rows of a fit."""

    def __init__(self, factors: dict[str, Expression], frame: pd.DataFrame) -> None:
        self._contrasts: dict[str, Any] = {}
        self._spanning: set[str] = set()  # Those whose columns add up to 1, as a factor's do.
        self.variables = {
            text: self._learn(replace(expression, state={}), frame)
            for text, expression in factors.items()
        }

    def _learn(self, expression: Expression, frame: pd.DataFrame) -> Variable:
        text, value = expression.text, expression.evaluate(frame)
        if not isinstance(value, Factor):
            parts = expression.parts(value, len(frame))
            column = next(iter(parts.values()))
            if penalty := expression.penalty:
                return Variable(expression, list(parts), None, penalty)
            if len(parts) > 1 and _add_up_to_one([as_numbers(p, text) for p in parts.values()]):
                self._spanning.add(text)
            if len(parts) > 1 or is_numbers(column) or column.dtype.kind in "mM":
                return Variable(expression, list(parts), None)
            if not are_ranges(column):
                refuse_numbers_as_text(column, text)
            _check_labelled_numbers(column, text)
            value = Factor(column)
        column = expression.one_column(value.uncoded, len(frame))
        if column.nunique() > MOST_COEFFICIENTS + 1:
            raise too_many(
                f"{text} is a factor with {column.nunique():,} levels (if it is an identifier, "
                "it belongs in cluster() or strata())"
            )
        levels = find_levels(column, text)
        if value.levels is not None:
            wanted = [
                as_printed(plain_level(level)) for level in np.ravel(np.array(value.levels, object))
            ]
            level_codes(column, wanted, text)
            levels = [level for level in dict.fromkeys(wanted) if level in levels]
        if len(levels) < 2:
            raise NPHError(f"{text} is constant: its only level is {listing(levels)}. Remove it.")
        self._contrasts[text] = value.contrasts
        self._spanning.add(text)
        return Variable(expression, [], levels)

    def code(self, terms: list[Term]) -> dict[Term, list[Covariate]]:
        """Code terms that share one function of time, as if they and an intercept were a model."""
        for term in terms:
            if math.prod(max(self._width(text) - 1, 1) for text in term) > MOST_COEFFICIENTS:
                raise too_many(f"{':'.join(term)} has too many columns")
        coded, total = {}, 0
        for term, pieces in self._structure(terms).items():
            total += sum(math.prod(self._width(f) - less for f, less in p) for p in pieces)
            if total > MOST_COEFFICIENTS:
                raise too_many(f"With {':'.join(term)} the model has {total:,} columns")
            coded[term] = [column for piece in pieces for column in self._columns(piece)]
        return coded

    def count(self, terms: list[Term]) -> int:
        """Count the columns that `code` would give."""
        pieces = (piece for pieces in self._structure(terms).values() for piece in pieces)
        return sum(math.prod(self._width(text) - less for text, less in p) for p in pieces)

    def _width(self, text: str) -> int:
        variable = self.variables[text]
        return len(variable.levels or variable.labels)

    def _structure(self, terms: list[Term]) -> dict[Term, list[list[tuple[str, bool]]]]:
        """Split terms into products of factors, and say which factors lose a level."""
        texts = list(dict.fromkeys(text for term in terms for text in term))
        is_factor = tuple(text in self._spanning for text in texts)
        if not any(is_factor):
            return {term: [[(text, False) for text in term]] for term in terms}
        if max(sum(is_factor[texts.index(text)] for text in term) for term in terms) > 10:
            raise too_many("An interaction of over ten factors has too many columns")
        numbered = tuple(tuple(texts.index(text) for text in term) for term in terms)
        structure = _full_rank_structure(numbered, is_factor)
        return {
            term: [[(texts[j], less) for j, less in piece] for piece in structure[frozenset(key)]]
            for term, key in zip(terms, numbered, strict=True)
        }

    def _columns(self, piece: list[tuple[str, bool]]) -> list[Covariate]:
        texts = [text for text, _ in piece]
        choices = [self._choices(text, reduced).items() for text, reduced in piece]
        # The first factor varies fastest, as in R.
        combinations = (chosen[::-1] for chosen in itertools.product(*choices[::-1]))
        return [
            Covariate(
                {text: name for text, (name, _) in zip(texts, chosen, strict=True)},
                {text: part for text, (_, part) in zip(texts, chosen, strict=True)},
            )
            for chosen in combinations
        ]

    def _choices(self, text: str, reduced: bool) -> dict[str, Any]:
        variable = self.variables[text]
        if variable.levels is None:
            kept = list(enumerate(variable.labels))[reduced:]
            return {text + label: column for column, label in kept}
        try:
            contrasts = _as_contrasts(self._contrasts[text])
            matrix = contrasts.get_coding_matrix(variable.levels, reduced_rank=reduced)
            pattern = contrasts.get_factor_format(variable.levels, reduced_rank=reduced)
            labels = contrasts.get_coding_column_names(variable.levels, reduced_rank=reduced)
            columns = np.asarray(matrix, dtype=float).T
            if columns.shape != (len(labels), len(variable.levels)) or not len(columns):
                raise ValueError("they need a row for each level")
            if not np.isfinite(columns).all():
                raise ValueError("they must be finite")
        except Exception as error:  # The contrasts are the user's object, and may raise anything.
            raise NPHError(
                f"The contrasts of {text} do not fit its levels {listing(variable.levels)}: {error}"
            ) from error
        names = [pattern.format(name=text, field=label) for label in labels]
        return dict(zip(names, columns, strict=True))


def _check_labelled_numbers(column: pd.Series, text: str) -> None:
    """Catch a measurement with a label on a value or two, such as ages up to "75+"."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return
    levels = column.cat.categories.tolist()
    numbers = [level for level in levels if not math.isnan(as_number(level))]
    if not len(levels) / 2 < len(numbers) < len(levels):
        return
    is_mixed = not any(isinstance(number, str | bytes) for number in numbers)
    fault = numbers_as_text(column, text)
    if fault and is_mixed and len(numbers) > MOST_NUMBERED_LEVELS:
        raise NPHError(fault)
    if fault and len(numbers) > (MOST_NUMBERED_LEVELS // 2 if is_mixed else MOST_NUMBERED_LEVELS):
        warn(fault)


def _add_up_to_one(columns: list[Array]) -> bool:
    with np.errstate(all="ignore"):
        return bool((np.abs(sum(columns) - 1) < 1e-9).all())


@lru_cache(maxsize=256)
def _full_rank_structure(
    terms: tuple[tuple[int, ...], ...], is_factor: tuple[bool, ...]
) -> dict[frozenset[int], list[list[tuple[int, bool]]]]:
    """Ask formulaic, on two made-up rows, how to code these terms without redundancy."""
    rows = {
        f"v{j}": pd.Categorical([0, 1]) if is_ else [0.0, 1.0] for j, is_ in enumerate(is_factor)
    }
    formula = WilkinsonFormula(["1", *(":".join(f"v{j}" for j in term) for term in terms)])
    spec = formula.get_model_matrix(pd.DataFrame(rows), output="numpy").model_spec
    structure = {}
    for entry in spec.structure[1:]:
        order = [int(factor.expr[1:]) for factor in entry.term.factors]
        pieces = [
            {int(part.factor.expr[1:]): part.reduced for part in piece.factors}
            for piece in entry.scoped_terms
        ]
        structure[frozenset(order)] = [[(j, p[j]) for j in order if j in p] for p in pieces]
    return structure


def _as_contrasts(contrasts: Any) -> Contrasts:
    if contrasts is None:
        return TreatmentContrasts()
    if callable(contrasts):
        contrasts = contrasts()
    return contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
