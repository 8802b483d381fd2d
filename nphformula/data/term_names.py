"""Look up a model's terms by the names that users give them, which omit functions of time."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import NPHError, listing, unknown
from ..formula.recipes import CONSTANT, Recipe
from ..formula.text import split
from .specification import Specification, columns_of


def covariate_terms(spec: Specification) -> dict[str, list[int]]:
    """Return the positions of each term's covariates, by its name without a function of time."""
    terms: dict[str, list[int]] = {}
    for block in spec.effects.blocks:
        columns = terms.setdefault(plain_name(spec, block.term), [])
        if block.covariate not in columns:
            columns.append(block.covariate)
    return terms


def shapes_in_use(spec: Specification) -> dict[str, Recipe]:
    shapes: dict[str, dict[str, None]] = {}
    for block in spec.effects.blocks:
        shapes.setdefault(plain_name(spec, block.term), {})[block.shape or CONSTANT[0]] = None
    return {name: tuple(parts) for name, parts in shapes.items()}


@dataclass(frozen=True)
class TermNames:
    """The names by which a model's terms can be looked up.

    For each term, `terms` has the positions of its covariates, `factors` has the variables that it
    multiplies, and `columns` has the data columns that those are made from.
    """

    covariates: list[str]
    terms: dict[str, list[int]]
    factors: Mapping[str, Sequence[str]]
    columns: Mapping[str, Sequence[str]]
    shapes: list[str]

    @classmethod
    def of(cls, spec: Specification) -> "TermNames":
        factors = term_factors(spec)
        columns = {
            term: [column for text in variables for column in columns_in(spec, text)]
            for term, variables in factors.items()
        }
        shapes = list(spec.effects.shapes)
        return cls(spec.coding.names, covariate_terms(spec), factors, columns, shapes)

    def find(self, name: object) -> list[str]:
        """Return the term of this name, or else the terms that are made from this data column.

        A term may be written with its shape, with its factors in any order, and with a column's
        name for a factor: grade:hormon is hormon:C(grade). A column's interactions count only if it
        has no main effect.
        """
        if isinstance(name, str) and name in self.terms:
            return [name]
        whole = _bare([str(name)])  # A column's own name may hold a colon.
        parts = _bare(_parts(str(name))) - _bare(self.shapes)
        factors = {term: _bare(names) for term, names in self.factors.items()}
        columns = {term: _bare(names) for term, names in self.columns.items()}
        for matches in (
            [term for term in factors if factors[term] in (whole, parts)],
            [term for term in factors if columns[term] in (whole, parts)],
            [term for term in factors if whole <= columns[term] | factors[term]],
            [
                term
                for term, positions in self.terms.items()
                if [name] == [self.covariates[j] for j in positions]
            ],
        ):
            if matches:
                return matches
        for term, positions in self.terms.items():
            if isinstance(name, str) and name in (self.covariates[j] for j in positions):
                raise NPHError(f"{name} is only one covariate of the term {term}. Name the term.")
        known = [*itertools.chain(*self.columns.values()), *self.terms]
        if "[" in str(name):
            known += self.covariates
        raise unknown("covariate", name, dict.fromkeys(known))

    def find_covariates(self, names: object) -> list[int]:
        """Return the positions of the covariates in the named covariates, terms or columns.

        If `names` is None, all positions are returned.
        """
        positions: list[int] = []
        for name in self.covariates if names is None else as_names(names):
            if name in self.covariates:
                positions.append(self.covariates.index(name))
            else:
                positions += [j for term in self.find(name) for j in self.terms[term]]
        return list(dict.fromkeys(positions))


def find_terms(spec: Specification, name: object) -> list[str]:
    return TermNames.of(spec).find(name)


def find_term(spec: Specification, name: object) -> str:
    first, *others = find_terms(spec, name)
    if others:
        raise NPHError(f"{name} is in the terms {listing([first, *others])}. Name one of them.")
    return first


def as_names(names: Any) -> list[Any]:
    """Return one name, or any sequence or array of names, as a list."""
    return list(names) if np.ndim(names) else [names]


def term_factors(spec: Specification) -> dict[str, tuple[str, ...]]:
    """Return the variables that each term multiplies, in the order written."""
    factors: dict[str, tuple[str, ...]] = {}
    for term, _ in spec.coding.terms:
        variables = tuple(text for text in term if text in spec.coding.variables)
        factors.setdefault(plain_name(spec, term), variables)
    return factors


def columns_in(spec: Specification, variable: str) -> list[str]:
    """Return the data columns from which one of the model's variables is made."""
    return columns_of([spec.coding.variables[variable].expression])


def columns_of_terms(spec: Specification, terms: Iterable[str]) -> list[str]:
    factors = term_factors(spec)
    return columns_of(
        [spec.coding.variables[t].expression for term in terms for t in factors[term]]
    )


def varying_columns(spec: Specification, terms: Iterable[str]) -> list[str]:
    """Return the data columns of those `terms` whose effects change over time."""
    shapes = shapes_in_use(spec)
    return columns_of_terms(spec, [term for term in terms if shapes[term] != CONSTANT])


def _parts(name: str) -> list[str]:
    try:
        return split(name, ":")
    except NPHError:  # Its brackets or quotes do not match, so it is no formula.
        return [name]


def _bare(names: Iterable[str]) -> set[str]:
    return {"".join(name.split()).replace("`", "") for name in names}


def plain_name(spec: Specification, term: tuple[str, ...]) -> str:
    """Return a term's name without its function of time, with the factors as first written."""
    factors = set(term) - set(spec.effects.shapes)
    first = next(t for t, _ in spec.coding.terms if set(t) - set(spec.effects.shapes) == factors)
    return ":".join(text for text in first if text in factors)
