"""A paragraph of methods for a manuscript, made from a fit's own settings."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._version import __version__
from ..diagnostics.bands import SIMULATIONS, simulations_for
from ..errors import counted
from ..fitting.fit import Fit
from ..fitting.flexible import flexible_covariates
from ..formula.recipes import CONSTANT
from ..formula.shapes import Shape, Spline, Step
from ..formula.text import as_call
from ..formula.timescale import MEANINGS
from ..intake.term_names import shapes_in_use
from .summary import changepoints_in_words, errors_in_words, model_in_words


def methods(fit: Fit, alpha: float, conditional: bool, further: Iterable[str]) -> str:
    """Describe the model and its intervals, and then whatever `further` was done."""
    sentences = [
        *_rows(fit),
        *_effects(fit),
        *_intervals(fit, alpha, conditional),
        *["The fit did not converge."] * (not fit.estimate.converged),
        *further,
        "R2 is Chauvel and O'Quigley's, from Schoenfeld residuals.",
        f"Computations used nphformula {__version__}.",
    ]
    return " ".join(sentences)


def checks_in_words(alpha: float, seed: Any) -> str:
    draws = f"{simulations_for(alpha, SIMULATIONS):,} simulations"
    return (
        "The shape of each effect was checked with the standardized score process (Chauvel "
        "and O'Quigley, Biometrics 73, 483-494, 2017), in a band centred on the fitted model "
        f"and calibrated by {draws}{f' (seed {seed})' if isinstance(seed, int) else ''}."
    )


def _rows(fit: Fit) -> Iterable[str]:
    spec, counts = fit.spec, fit.spec.description
    yield (
        f"A {model_in_words(fit)} was fitted to {counted(counts.rows, 'row')} with "
        f"{counted(counts.failures, 'failure')} by maximum {'penalised ' * fit.estimate.penalised}"
        f"partial likelihood, with {spec.ties.capitalize()}'s method for ties."
    )
    if counts.dropped:
        dropped = (f"{counted(count, 'row')} {why}" for why, count in counts.dropped.items())
        yield f"The analysis left out {_joined(dropped)}."
    if spec.entry:
        yield f"Each row was at risk from {spec.entry.text} to {spec.stop.text}."
    if spec.strata.expressions:
        names = _joined(part.text for part in spec.strata.expressions)
        count = "1 stratum" if len(spec.strata) == 1 else f"{len(spec.strata):,} strata"
        yield f"The baseline hazard was stratified by {names} ({count})."
    if spec.offsets:
        yield f"The offset was {' + '.join(part.text for part in spec.offsets)}."
    if counts.weights:
        kind = "sampling" if counts.sampling_weights else "frequency"
        yield f"Rows had {kind} weights ({counts.weights})."


def _effects(fit: Fit) -> Iterable[str]:
    spec, recipes = fit.spec, shapes_in_use(fit.spec)
    if spec.effects.shapes:
        yield f"Effects were functions of t, {MEANINGS[spec.scale.kind]}."
    for name, recipe in recipes.items():
        if recipe != CONSTANT:
            parts = (_shape_in_words(spec.effects.shapes.get(text)) for text in recipe)
            yield f"The log hazard ratio of {name} was {' plus '.join(parts)}."
    if constant := [name for name, recipe in recipes.items() if recipe == CONSTANT]:
        yield f"The hazard ratio was constant over time for {_joined(constant)}."
    if spec.scale.kind != "time" and (changepoints := changepoints_in_words(fit)):
        yield f"In these data, {_joined(changepoints)}."
    if fit.estimate.penalised:
        yield (
            "Smoothness was chosen by approximate marginal likelihood, which left "
            f"{fit.estimate.df:.1f} effective degrees of freedom in all."
        )
    for search in spec.searches:
        if search.kind == "changepoints":
            yield f"The changepoints of {_joined(search.terms)} maximised the partial likelihood."
        else:
            by = f" by {search.criterion.upper()}" if search.criterion else ""
            yield (
                f"For {_joined(search.terms)}, the effect's shape over time was chosen from the "
                f"data{by}, among a constant and other candidates."
            )


def _intervals(fit: Fit, alpha: float, conditional: bool) -> Iterable[str]:
    errors, level = f"Standard errors are {errors_in_words(fit)}", f"{100 * (1 - alpha):g}%"
    chosen = [fit.spec.coding.names[j] for j in flexible_covariates(fit.spec)]
    if conditional or not fit.flexible:
        known = ", which take these choices as known" * bool(chosen)
        yield f"{errors}, and intervals are {level} Wald intervals{known}."
    else:
        yield (
            f"{errors}. The {level} intervals and the p-values of hazard ratios allow for these "
            f"choices: they come from a model that let the log hazard ratio of {_joined(chosen)} "
            "vary freely, averaged over degrees of smoothness by marginal likelihood, and were "
            "extended where necessary to include the reported estimate. Those of the coefficients "
            "are Wald's, and conditional on the choices."
        )
    if fit.estimate.infinite.any():
        names = _joined(np.array(fit.spec.effects.names)[fit.estimate.infinite])
        yield f"The coefficient of {names} may be infinite, and has a profile-likelihood limit."


def _shape_in_words(shape: Shape | None) -> str:
    if shape is None:
        return "a constant"
    if isinstance(shape, Step):
        step = f"a step function that changes at t = {_joined(f'{t:g}' for t in shape.knots)}"
        if shape.heights is None:
            return step
        return f"{step} to {_joined(f'{h:g}' for h in shape.heights[1:])} times its first value"
    if isinstance(shape, Spline):
        return (
            f"a {'penalised ' * shape.penalised}natural cubic spline with {len(shape.knots)} knots"
        )
    if len(shape.labels) > 1:
        return f"a combination of the {len(shape.labels)} functions {shape.text}"
    name, arguments = as_call(shape.text)
    return f"a multiple of {arguments[0] if name == 'I' else shape.text.strip('{}')}"


def _joined(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last
