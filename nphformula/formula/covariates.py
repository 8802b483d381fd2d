"""Code the covariates of each term as columns of the model matrix, for fitted and new data."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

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
from .levels import FactorLevel, as_number, as_printed, find_levels, level_codes, plain_level
from .terms import MOST_COEFFICIENTS, Term, too_many

MOST_NUMBERED_LEVELS = 10  # A scale with more steps than this is hardly meant as a factor.


@dataclass(frozen=True)
class Variable:
    """One variable of a formula, such as `age`, `ns(age, df=3)` or `C(stage)`.

    A numeric variable has one or more columns, whose suffixes are `labels`. A categorical one has
    `levels`. `penalty` is the penalty on the coefficients of its columns, if there is one.
    """

    expression: Expression
    labels: list[str]
    levels: list[FactorLevel] | None
    penalty: Penalty | None = None

    @property
    def is_smooth(self) -> bool:
        """Whether the variable is `s(x)`, whose first column is x itself."""
        return self.expression.code.startswith("_s(")

    @property
    def is_ridge(self) -> bool:
        """Whether the variable is `ridge(a, b)`, whose columns are covariates and not a basis."""
        return self.expression.code.startswith("_ridge(")

    @property
    def is_basis(self) -> bool:
        """Whether the variable is a basis: several columns that have no meaning separately."""
        return len(self.labels) > 1 and not self.is_ridge

    def values(self, frame: pd.DataFrame, labels: pd.Index) -> list[Array]:
        """Return the variable's numeric columns or, for a factor, one column of level codes."""
        expression, text = self.expression, self.expression.text
        if self.levels is not None:
            column = expression.series(frame)
            refuse_rows(column.isna().to_numpy(), labels, f"{text} has no level", _ADVICE)
            return [level_codes(column, self.levels, text)]
        parts = expression.parts(expression.evaluate(frame), len(frame))
        columns = [as_numbers(part, text) for part in parts.values()]
        for values in columns:
            refuse_rows(~np.isfinite(values), labels, f"{text} is infinite or undefined", _ADVICE)
        return columns


_ADVICE = "Correct or remove those rows, or change the expression."


@dataclass(frozen=True)
class Covariate:
    """One column of the model matrix Z, which is a product over one or more variables.

    `parts` maps each variable's text to what it contributes: the position of a column if it is
    numeric, or a contrast value for each level if it is a factor. `names` has the label of each
    part.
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
    """Return the model matrix Z for the rows of `frame`. Errors name rows by their `labels`."""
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
    """Decides from the fitted rows whether each variable is numeric or a factor, and codes it."""

    def __init__(self, factors: dict[str, Expression], frame: pd.DataFrame) -> None:
        self._contrasts: dict[str, object] = {}
        self._spanning: set[str] = set()  # Variables whose columns sum to 1, like a factor's.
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
        """Return the covariates of terms that share one function of time.

        The terms are coded as R would code a model that consists of them and an intercept.
        """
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
        """Return the number of columns that `code` would produce."""
        pieces = (piece for pieces in self._structure(terms).values() for piece in pieces)
        return sum(math.prod(self._width(text) - less for text, less in p) for p in pieces)

    def _width(self, text: str) -> int:
        variable = self.variables[text]
        return len(variable.levels or variable.labels)

    def _structure(self, terms: list[Term]) -> dict[Term, list[list[tuple[str, bool]]]]:
        """Split each term into products of variables, marking the factors that drop a level."""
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

    def _choices(self, text: str, reduced: bool) -> Mapping[str, int | Array]:
        """Return a variable's columns by name, each in the form that `Covariate.parts` holds."""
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
    """Reject or warn of a categorical that is mostly numbers, such as ages ending in "75+"."""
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
    """Ask formulaic, using two synthetic rows, how to code these terms without redundancy."""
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


def _as_contrasts(contrasts: object) -> Contrasts:
    if contrasts is None:
        return TreatmentContrasts()
    if callable(contrasts):
        contrasts = contrasts()
    return contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
