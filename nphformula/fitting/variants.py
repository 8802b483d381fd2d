"""Derive one problem from another: with other shapes, or on reweighted rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..engine.arrays import Array
from ..errors import NPHError, recorded_warnings, unknown
from ..formula.effects import Coding, Effects
from ..formula.expression import Scope
from ..formula.parser import Formula, read_terms
from ..formula.recipes import CONSTANT, Recipe, read_shape, shaped_terms
from ..formula.text import split
from .intake import time_scale_of
from .problem import Problem, Study
from .specification import Specification


def covariate_terms(spec: Specification) -> dict[str, list[int]]:
    """Give the covariates of each term, with its function of time left off."""
    terms: dict[str, list[int]] = {}
    for block in spec.effects.blocks:
        columns = terms.setdefault(_plain_name(spec, block.term), [])
        if block.covariate not in columns:
            columns.append(block.covariate)
    return terms


def shapes_in_use(spec: Specification) -> dict[str, Recipe]:
    shapes: dict[str, dict[str, None]] = {}
    for block in spec.effects.blocks:
        shapes.setdefault(_plain_name(spec, block.term), {})[block.shape or CONSTANT[0]] = None
    return {name: tuple(parts) for name, parts in shapes.items()}


def find_term(spec: Specification, name: Any) -> str:
    for term in covariate_terms(spec):
        if "".join(str(name).split()).strip("`") == "".join(term.split()).strip("`"):
            return term
    raise unknown("covariate", name, covariate_terms(spec))


def read_shapes(spec: Specification, shapes: Any, context: dict[str, Any]) -> dict[str, Recipe]:
    if not isinstance(shapes, Mapping):
        raise NPHError('Give shapes by covariate, as in {"x": "log(t)"}.')
    context |= spec.context
    return {find_term(spec, name): read_shape(shape, context) for name, shape in shapes.items()}


def _plain_name(spec: Specification, term: tuple[str, ...]) -> str:
    factors = set(term) - set(spec.effects.shapes)
    first = next(t for t, _ in spec.coding.terms if set(t) - set(spec.effects.shapes) == factors)
    return ":".join(text for text in first if text in factors)


def reshaped(
    problem: Problem, shapes: Mapping[str, Recipe], context: Mapping[str, Any] | None = None
) -> Problem:
    """Give these covariate terms new shapes."""
    spec, study = problem.spec, problem.study
    recipes = {**shapes_in_use(spec), **shapes}
    written = [term for name, recipe in recipes.items() for term in shaped_terms(name, recipe)]
    known = {**spec.context, **(context or {})}
    text = f"{split(spec.formula, '~')[0]} ~ {' + '.join(written + spec.specials)}"
    formula = Formula(text, spec.stop, None, spec.entry)
    read_terms(formula, " + ".join(written), Scope(study.sample.frame.columns, known, -1), set())
    with recorded_warnings(silent=True):  # Those on the covariates have been given already.
        coding = Coding.learn(formula, study.sample.frame)
    if [c.key for c in coding.covariates] != [c.key for c in spec.coding.covariates]:
        raise NPHError(
            f"Giving {' and '.join(shapes)} a shape would change how an interaction with a factor "
            'is coded. Keep a constant part, as in ["1", "log(t)"], or make the product a column.'
        )
    with recorded_warnings() as warnings:
        effects = Effects.learn(formula, coding, spec.scale)
    warnings = list(dict.fromkeys(spec.warnings + warnings))
    changed = replace(
        spec,
        formula=text,
        context=formula.context,
        coding=coding,
        effects=effects,
        warnings=warnings,
    )
    return Problem(changed, study)


def reweighted(problem: Problem, factors: Array) -> Problem:
    """Multiply each row's weight. The time scale follows, and the shapes stay as they are."""
    spec = problem.spec
    study = Study(problem.study.sample.reweighted(factors), spec.coding, problem.study.efron)
    if not study.sample.failed.any():
        raise NPHError("There are no failures among these rows.")
    scale = time_scale_of(study, spec.scale.kind)
    census = replace(spec.census, failure_weight=float(study.cohort.slot_weights.sum()))
    return Problem(replace(spec, scale=scale, census=census), study)
