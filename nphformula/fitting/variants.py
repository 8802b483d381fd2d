"""Derive one problem from another: with other shapes, or on reweighted rows."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.arrays import Array
from ..errors import NPHError, recorded_warnings, unknown, warn
from ..formula.effects import Coding, Effects
from ..formula.functions import FUNCTIONS
from ..formula.parser import Formula, read_terms
from ..formula.recipes import CONSTANT, Recipe, read_shape, shaped_terms
from ..formula.scope import Scope
from ..formula.terms import Term
from ..formula.text import split
from .intake import census_of, checked_study, time_scale_of
from .problem import Problem, Study
from .specification import Specification, Strata, columns_of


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

    kept = [part for name, old in shapes_in_use(spec).items() if name not in shapes for part in old]
    before = _words([*kept, *spec.coding.variables]) & spec.context.keys()
    for name in before & _words(part for recipe in shapes.values() for part in recipe):
        now, then = context.get(name, spec.context[name]), spec.context[name]
        if now is not then and not np.array_equal(now, then):
            raise NPHError(
                f"{name} has changed since the model was made, and another term still uses it. "
                "Give the new value another name."
            )
    built_in = _words([*spec.effects.shapes, *spec.coding.variables]) & FUNCTIONS.keys()
    fresh = {
        name: value for name, value in context.items() if name not in built_in - {*spec.context}
    }
    return {**spec.context, **fresh, **{name: spec.context[name] for name in before}}


def _words(texts: Iterable[str]) -> set[str]:
    return {word for text in texts for word in re.findall(r"\w+(?!\w|\s*=[^=])", text)}


def _plain_name(spec: Specification, term: tuple[str, ...]) -> str:
    factors = set(term) - set(spec.effects.shapes)
    first = next(t for t, _ in spec.coding.terms if set(t) - set(spec.effects.shapes) == factors)
    return ":".join(text for text in first if text in factors)


def _formula_of(spec: Specification, terms: list[str], names: Mapping[str, Any]) -> Formula:
    """Read terms of the model's own covariates, which keep the meaning that they had."""
    factors = {text: variable.expression for text, variable in spec.coding.variables.items()}
    formula = Formula(spec.formula, spec.stop, None, spec.entry, factors=factors)
    read_terms(
        formula, " + ".join(terms) or "1", Scope(columns_of([*factors.values()]), names, -1), set()
    )
    return formula


def _coding_as_before(formula: Formula, problem: Problem, changed: Iterable[str]) -> Coding:
    """Code the terms with the covariates that they had, withholding any margins that they bring."""
    spec, frame = problem.spec, problem.study.sample.frame
    with recorded_warnings(silent=True):  # Those on the covariates have been given already.
        coding = Coding.learn(formula, frame)
        if margins := [term for term, _ in coding.terms if term not in formula.terms]:
            formula.withheld = margins
            coding = Coding.learn(formula, frame)
    # Without its constant part, a main effect would depend on the other factor's reference level.
    lost = {frozenset(term) for term in margins} & {frozenset(_factors(spec, n)) for n in changed}
    if lost or [c.key for c in coding.covariates] != [c.key for c in spec.coding.covariates]:
        raise NPHError(
            f"Giving {' and '.join(changed)} a shape would change how an interaction with a factor "
            'is coded. Keep a constant part, as in ["1", "log(t)"], or make the product a column.'
        )
    return replace(spec.coding, terms=coding.terms)


def _factors(spec: Specification, name: str) -> Term:
    term = next(term for term, _ in spec.coding.terms if _plain_name(spec, term) == name)
    return tuple(text for text in term if text not in spec.effects.shapes)


def _written(recipes: Mapping[str, Recipe]) -> list[str]:
    return [term for name, recipe in recipes.items() for term in shaped_terms(name, recipe)]


def reshaped(
    problem: Problem, shapes: Mapping[str, Recipe], context: Mapping[str, Any] | None = None
) -> Problem:
    """Give these covariate terms new shapes."""
    spec, in_use = problem.spec, shapes_in_use(problem.spec)
    written = _written({**in_use, **shapes})
    formula = _formula_of(spec, written, _names_for(spec, shapes, context or {}))
    coding = _coding_as_before(formula, problem, [n for n in shapes if CONSTANT[0] in in_use[n]])
    kept = {part for name, recipe in in_use.items() if name not in shapes for part in recipe}
    built = {text: shape for text, shape in spec.effects.shapes.items() if text in kept}
    with recorded_warnings(silent=True) as raised:
        effects = Effects.learn(formula, coding, spec.scale, built)
    for message in raised:
        if message not in spec.warnings:
            warn(message)
    # A warning on a shape or a term starts with it, and has been raised again if it still holds.
    subjects = [f"{text} " for text in spec.effects.shapes if text not in built]
    subjects += [f"{':'.join(block.term)} has " for block in spec.effects.blocks if block.shape]
    standing = [old for old in spec.warnings if not old.startswith(tuple(subjects))]
    right = " - ".join([" + ".join(written) or "1", *map(":".join, formula.withheld)])
    changed = replace(
        spec,
        formula=f"{split(spec.formula, '~')[0]} ~ {' + '.join([right, *spec.specials])}",
        context=formula.context,
        coding=coding,
        effects=effects,
        warnings=list(dict.fromkeys(standing + raised)),
    )
    return Problem(changed, problem.study)


def without_rows(problem: Problem, kept: Array, reason: str) -> Problem:
    """Make the problem that the door would have, had it dropped the other rows for this reason."""
    spec, census = problem.spec, problem.spec.census
    sample = problem.study.sample.reweighted(kept.astype(float))
    if not sample.failed.any():
        raise NPHError(f"There are no failures after dropping the rows {reason}.")
    formula = _formula_of(spec, _written(shapes_in_use(spec)), spec.context)
    with recorded_warnings(silent=True):  # They have been given for the whole sample.
        _coding_as_before(formula, problem, [])
        strata, stratum = Strata.learn(spec.strata.expressions, sample.frame, sample.labels)
        sample = replace(sample, stratum=stratum)
        study, scale = checked_study(formula, sample, spec.ties, spec.scale.kind)
        effects = Effects.learn(formula, study.coding, scale)
    for variable in study.coding.variables.values():
        variable.expression.pin(sample.frame)
    dropped = {**census.dropped, reason: int((~kept).sum())}
    census = census_of(study, dropped, census.failure_rule, census.weights)
    parts = replace(spec, strata=strata, coding=study.coding, effects=effects, scale=scale)
    return Problem(replace(parts, census=census), study)


def reweighted(problem: Problem, factors: Array) -> Problem:
    """Multiply each row's weight. The time scale follows, and the shapes stay as they are."""
    spec = problem.spec
    study = Study(problem.study.sample.reweighted(factors), spec.coding, problem.study.efron)
    if not study.sample.failed.any():
        raise NPHError("There are no failures among these rows.")
    scale = time_scale_of(study, spec.scale.kind)
    census = replace(spec.census, failure_weight=float(study.cohort.slot_weights.sum()))
    return Problem(replace(spec, scale=scale, census=census), study)
