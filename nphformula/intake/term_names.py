"""The terms of a model as its user names them: the covariates, with no function of time."""

from ..errors import NPHError, listing, unknown
from ..formula.recipes import CONSTANT, Recipe
from ..formula.text import split
from .specification import Specification, columns_of


def covariate_terms(spec: Specification) -> dict[str, list[int]]:
    """Give the covariates of each term, with its function of time left off."""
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


def find_terms(spec: Specification, name: object) -> list[str]:
    """Give the term of this name, or else the terms that are made from this data column.

    A term may be written with its shape, with its factors in any order, and with a column's name
    for a factor: grade:hormon is hormon:C(grade). A column's interactions count only if it has no
    term of its own.
    """
    factors = term_factors(spec)
    wanted = {_bare(part) for part in _parts(str(name))} - set(map(_bare, spec.effects.shapes))
    written = {term: set(map(_bare, own)) for term, own in factors.items()}
    columns = {
        term: {_bare(column) for text in own for column in columns_in(spec, text)}
        for term, own in factors.items()
    }
    whole = {_bare(str(name))}  # A column's own name may hold a colon.
    for found in (
        [term for term in factors if written[term] in (whole, wanted)],
        [term for term in factors if columns[term] in (whole, wanted)],
        [term for term in factors if whole <= columns[term] | written[term]],
    ):
        if found:
            return found
    for term, own in covariate_terms(spec).items():
        if len(own) == 1 and spec.coding.names[own[0]] == name:
            return [term]
    used = (column for text in spec.coding.variables for column in columns_in(spec, text))
    raise unknown("covariate", name, dict.fromkeys([*factors, *used]))


def find_term(spec: Specification, name: object) -> str:
    first, *others = find_terms(spec, name)
    if others:
        raise NPHError(f"{name} is in the terms {listing([first, *others])}. Name one of them.")
    return first


def term_factors(spec: Specification) -> dict[str, tuple[str, ...]]:
    """Give the variables that each term multiplies, in the order written."""
    factors: dict[str, tuple[str, ...]] = {}
    for term, _ in spec.coding.terms:
        own = tuple(text for text in term if text in spec.coding.variables)
        factors.setdefault(plain_name(spec, term), own)
    return factors


def columns_in(spec: Specification, variable: str) -> list[str]:
    return columns_of([spec.coding.variables[variable].expression])


def _parts(name: str) -> list[str]:
    try:
        return split(name, ":")
    except NPHError:  # Its brackets or quotes do not match, so it is no formula.
        return [name]


def _bare(name: str) -> str:
    return "".join(name.split()).replace("`", "")


def plain_name(spec: Specification, term: tuple[str, ...]) -> str:
    factors = set(term) - set(spec.effects.shapes)
    first = next(t for t, _ in spec.coding.terms if set(t) - set(spec.effects.shapes) == factors)
    return ":".join(text for text in first if text in factors)
