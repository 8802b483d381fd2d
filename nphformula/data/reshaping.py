"""Derive one model from another, with other shapes over time, other terms or other rows."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..errors import NPHError, recorded_warnings, warn
from ..formula.coefficients import Coding, Effects
from ..formula.covariates import Variable
from ..formula.interpreter import FUNCTIONS, Scope
from ..formula.parser import Formula, read_terms
from ..formula.recipes import CONSTANT, Recipe, read_shape, shaped_terms
from ..formula.terms import Term
from ..formula.text import split
from .cox_model import CoxModel
from .model_frame import checked_scale, description_of, time_scale_of
from .specification import Specification, Strata, columns_of
from .term_names import find_terms, shapes_in_use, term_factors


def read_shapes(
    spec: Specification, shapes: object, context: dict[str, object]
) -> dict[str, Recipe]:
    if not isinstance(shapes, Mapping):
        raise NPHError('Give shapes by covariate, as in {"x": "log(t)"}.')
    for name, value in spec.context.items():
        context.setdefault(name, value)
    recipes: dict[str, Recipe] = {}
    for name, shape in shapes.items():
        for term in find_terms(spec, name):
            if term in recipes:
                raise NPHError(f"{term} is given a shape twice, the second time as {name!r}.")
            recipes[term] = read_shape(shape, context)
    return recipes


def _names_for(
    spec: Specification, shapes: Mapping[str, Recipe], context: Mapping[str, object]
) -> dict[str, object]:
    """Return the caller's variables for a model that is given new `shapes`.

    The new shapes see the variables' current values. The other terms keep the values that they had
    when the model was made.
    """

    kept = [part for name, old in shapes_in_use(spec).items() if name not in shapes for part in old]
    before = _words([*kept, *spec.coding.variables]) & spec.context.keys()
    for name in before & _words(part for recipe in shapes.values() for part in recipe):
        now, then = context.get(name, spec.context[name]), spec.context[name]
        if now is not then and not np.array_equal(cast(Array, now), cast(Array, then)):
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


def _formula_of(
    spec: Specification, terms: list[str], names: Mapping[str, object], columns: Iterable[str] = ()
) -> Formula:
    """Parse `terms`, in which the model's variables keep the meaning that they had.

    The terms may also use the further data `columns`.
    """
    factors = {text: variable.expression for text, variable in spec.coding.variables.items()}
    formula = Formula(spec.formula, spec.stop, None, spec.entry, factors=factors)
    scope = Scope([*columns_of([*factors.values()]), *columns], names, -1)
    read_terms(formula, " + ".join(terms) or "1", scope, set())
    return formula


def _coding_of(formula: Formula, frame: pd.DataFrame) -> tuple[Coding, list[Term]]:
    """Code exactly the terms that are written. Also return the margins that this withholds."""
    with recorded_warnings(silent=True):  # Warnings on the covariates were issued before.
        coding = Coding.learn(formula, frame)
        if margins := [term for term, _ in coding.terms if term not in formula.terms]:
            formula.withheld = margins
            coding = Coding.learn(formula, frame)
    return coding, margins


def _text_of(spec: Specification, written: list[str], formula: Formula) -> str:
    right = " - ".join([" + ".join(written) or "1", *map(":".join, formula.withheld)])
    return f"{split(spec.formula, '~')[0]} ~ {' + '.join([right, *spec.specials])}"


def _coding_as_before(formula: Formula, model: CoxModel, changed: Sequence[str]) -> Coding:
    """Code the terms with the model's existing covariates, or raise an error if they change."""
    spec, (coding, margins) = model.spec, _coding_of(formula, model.data.frame)
    # Without its constant part, a main effect would depend on the other factor's reference level.
    factors = term_factors(spec) if margins else {}
    lost = any(set(term) == set(factors[name]) for term in margins for name in changed)
    if lost or [c.key for c in coding.covariates] != [c.key for c in spec.coding.covariates]:
        raise NPHError(
            f"Giving {' and '.join(changed)} a shape would change how an interaction with a factor "
            'is coded. Keep a constant part, as in ["1", "log(t)"], or make the product a column.'
        )
    return replace(spec.coding, terms=coding.terms)


def _written(recipes: Mapping[str, Recipe]) -> list[str]:
    return [term for name, recipe in recipes.items() for term in shaped_terms(name, recipe)]


def reshaped(
    model: CoxModel, shapes: Mapping[str, Recipe], context: Mapping[str, object] | None = None
) -> CoxModel:
    """Return the model in which the terms named in `shapes` have those shapes over time."""
    spec, in_use = model.spec, shapes_in_use(model.spec)
    written = _written({**in_use, **shapes})
    formula = _formula_of(spec, written, _names_for(spec, shapes, context or {}))
    coding = _coding_as_before(formula, model, [n for n in shapes if CONSTANT[0] in in_use[n]])
    kept = {part for name, recipe in in_use.items() if name not in shapes for part in recipe}
    built = {text: shape for text, shape in spec.effects.shapes.items() if text in kept}
    with recorded_warnings(silent=True) as raised:
        effects = Effects.learn(formula, coding, spec.scale, built)
    for message in raised:
        if message not in spec.warnings:
            warn(message)
    # Drop the old warnings that start with a rebuilt shape or term. Any that still hold are in
    # `raised`.
    subjects = [f"{text} " for text in spec.effects.shapes if text not in built]
    subjects += [f"{':'.join(block.term)} has " for block in spec.effects.blocks if block.shape]
    standing = [old for old in spec.warnings if not old.startswith(tuple(subjects))]
    changed = replace(
        spec,
        formula=_text_of(spec, written, formula),
        context=formula.context,
        coding=coding,
        effects=effects,
        warnings=list(dict.fromkeys(standing + raised)),
    )
    return model.with_spec(changed)


def with_terms(
    model: CoxModel, terms: Mapping[str, Recipe], columns: Mapping[str, Array] | None = None
) -> CoxModel:
    """Return a model of the same rows with other terms, which may use new data `columns`."""
    spec, written = model.spec, _written(terms)
    formula = _formula_of(spec, written, spec.context, columns or ())
    frame = model.data.frame.assign(**columns) if columns else model.data.frame
    data = replace(model.data, frame=frame, coding=_coding_of(formula, frame)[0])
    for variable in data.coding.variables.values():
        variable.expression.record_reference_values(frame)
    scale = time_scale_of(data, spec.scale.kind) if spec.scale.kind == "informative" else spec.scale
    with recorded_warnings(silent=True):  # Warnings on the shapes were issued before.
        effects = Effects.learn(formula, data.coding, scale)
    changed = replace(
        spec,
        formula=_text_of(spec, written, formula),
        context=formula.context,
        coding=data.coding,
        effects=effects,
        scale=scale,
        description=replace(spec.description, mean=data.mean),
    )
    return CoxModel(changed, data)


def variable_of(model: CoxModel, text: str) -> Variable:
    """Return the variable that `text` defines on the model's columns, without adding it."""
    formula = _formula_of(model.spec, [text], model.spec.context)
    return _coding_of(formula, model.data.frame)[0].variables[text]


def with_constant_effects(model: CoxModel) -> CoxModel:
    return reshaped(model, dict.fromkeys(shapes_in_use(model.spec), CONSTANT))


def with_fewer_rows(model: CoxModel, kept: Array, reason: str) -> CoxModel:
    """Return the model that `read_model` would give if it had dropped the rows not `kept`."""
    spec, description = model.spec, model.spec.description
    data = model.data.reweighted(kept.astype(float))
    if not data.failed.any():
        raise NPHError(f"There are no failures after dropping the rows {reason}.")
    formula = _formula_of(spec, _written(shapes_in_use(spec)), spec.context)
    with recorded_warnings(silent=True):  # These warnings were issued for the full data.
        _coding_as_before(formula, model, [])
        strata, stratum = Strata.learn(spec.strata.expressions, data.frame, data.labels)
        data = replace(data, stratum=stratum, coding=Coding.learn(formula, data.frame))
        scale = checked_scale(formula, data, spec.scale.kind)
        effects = Effects.learn(formula, data.coding, scale)
    for variable in data.coding.variables.values():
        variable.expression.record_reference_values(data.frame)
    dropped = {**description.dropped, reason: int((~kept).sum())}
    fewer = description_of(data, dropped, description.failure_rule, description.weights)
    description = replace(fewer, repeats=description.repeats)
    parts = replace(spec, strata=strata, coding=data.coding, effects=effects, scale=scale)
    return CoxModel(replace(parts, description=description), data)


def reweighted(model: CoxModel, factors: Array) -> CoxModel:
    """Return the model with each weight multiplied by a factor.

    The time scale is computed again, but the shapes keep their knots and changepoints.
    """
    spec = model.spec
    data = model.data.reweighted(factors)
    if not data.failed.any():
        raise NPHError("There are no failures among these rows.")
    scale = time_scale_of(data, spec.scale.kind)
    description = replace(spec.description, failure_weight=float(data.risk_sets.slot_weights.sum()))
    return CoxModel(replace(spec, scale=scale, description=description), data)
