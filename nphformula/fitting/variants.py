"""Derive one problem from another: with other shapes, or on reweighted rows."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.arrays import Array
from ..errors import NPHError, recorded_warnings, unknown
from ..formula.effects import Coding, Effects
from ..formula.expression import Scope
from ..formula.parser import Formula, read_terms
from ..formula.recipes import CONSTANT, Recipe, read_shape, shaped_terms
from ..formula.text import split
from .intake import time_scale_of
from .problem import Problem, Study
from .specification import Specification, columns_of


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
    for name, value in spec.context.items():
        context.setdefault(name, value)
    return {find_term(spec, name): read_shape(shape, context) for name, shape in shapes.items()}


def _names_for(
    spec: Specification, shapes: Mapping[str, Recipe], context: Mapping[str, Any]
) -> dict[str, Any]:
    """Let new shapes see the caller's names as they are now, and the rest as they were."""

    def words(texts: Iterable[str]) -> set[str]:
        return {word for text in texts for word in re.findall(r"\w+(?!\w|\s*=[^=])", text)}

    kept = [part for name, old in shapes_in_use(spec).items() if name not in shapes for part in old]
    before = words([*kept, *spec.coding.variables]) & spec.context.keys()
    for name in before & words(part for recipe in shapes.values() for part in recipe):
        now, then = context.get(name, spec.context[name]), spec.context[name]
        if now is not then and not np.array_equal(now, then):
            raise NPHError(
                f"{name} has changed since the model was made, and another term still uses it. "
                "Give the new value another name."
            )
    return {**spec.context, **context, **{name: spec.context[name] for name in before}}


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
    known = _names_for(spec, shapes, context or {})
    text = f"{split(spec.formula, '~')[0]} ~ {' + '.join(written + spec.specials)}"
    formula = Formula(text, spec.stop, None, spec.entry)
    columns = columns_of([variable.expression for variable in spec.coding.variables.values()])
    read_terms(formula, " + ".join(written), Scope(columns, known, -1), set())
    with recorded_warnings(silent=True):  # Those on the covariates have been given already.
        coding = Coding.learn(formula, study.sample.frame)
    if [c.key for c in coding.covariates] != [c.key for c in spec.coding.covariates]:
        raise NPHError(
            f"Giving {' and '.join(shapes)} a shape would change how an interaction with a factor "
            'is coded. Keep a constant part, as in ["1", "log(t)"], or make the product a column.'
        )
    with recorded_warnings() as warnings:
        effects = Effects.learn(formula, coding, spec.scale)
    # A warning about a term starts with that term, and has been given again if it still holds.
    terms = tuple(f"{':'.join(b.term)} has " for b in spec.effects.blocks if b.shape)
    warnings = [old for old in spec.warnings if not old.startswith(terms)] + warnings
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
