"""The terms of a model as its user names them: the covariates, with no function of time."""

from ..errors import unknown
from ..formula.recipes import CONSTANT, Recipe
from .specification import Specification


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


def find_term(spec: Specification, name: object) -> str:
    for term in covariate_terms(spec):
        if "".join(str(name).split()).strip("`") == "".join(term.split()).strip("`"):
            return term
    raise unknown("covariate", name, covariate_terms(spec))


def plain_name(spec: Specification, term: tuple[str, ...]) -> str:
    factors = set(term) - set(spec.effects.shapes)
    first = next(t for t, _ in spec.coding.terms if set(t) - set(spec.effects.shapes) == factors)
    return ":".join(text for text in first if text in factors)
