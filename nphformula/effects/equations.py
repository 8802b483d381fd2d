"""Write out each fitted effect beta(t) as an equation, with its estimates."""

import numpy as np

from ..data.specification import Specification
from ..data.term_names import covariate_terms, shapes_in_use
from ..engine.arrays import Array
from ..fitting.fit import Fit
from ..formula.coefficients import linear_part
from ..formula.shapes import Step, interval_names
from ..formula.text import as_call, split
from ..inference.profile_limits import INFINITE
from .periods import step_cuts


def effects_in_words(fit: Fit) -> dict[str, str]:
    """Return each covariate's beta(t) as an equation with its estimates, by covariate name."""
    spec, words = fit.spec, {}
    for j, name in enumerate(spec.coding.names):
        cuts, params = step_cuts(spec, j), fit.estimate.params * (spec.effects.covariate == j)
        if cuts is not None and len(cuts):
            values = spec.effects.table(np.append(cuts, spec.scale.t[-1])) @ params
            pieces = zip(values + 0.0, interval_names(cuts, digits=4), strict=True)
            words[name] = ", ".join(f"{value:.3g} for {interval}" for value, interval in pieces)
            continue
        blocks = [(b.shape, at) for b, at in spec.effects.located() if b.covariate == j]
        words[name] = _added(
            [_block_in_words(fit, shape, positions) for shape, positions in blocks]
        )
    for j in np.unique(spec.effects.covariate[fit.estimate.infinite]):
        words[spec.coding.names[j]] += f" ({INFINITE})"
    return words


def _added(parts: list[str]) -> str:
    return parts[0] + "".join(
        f" - {part[1:]}" if part[0] == "-" else f" + {part}" for part in parts[1:]
    )


def _straight_parts(spec: Specification) -> set[str | None]:
    """Return the variables x that the model has both as a linear term and in s(x)."""
    return {linear_part(spec.coding.variables, text) for text in spec.coding.variables}


def terms_in_words(fit: Fit) -> dict[str, str]:
    """Return `effects_in_words`, with one line for all the columns of a basis."""
    spec, words, lines = fit.spec, effects_in_words(fit), dict[str, str]()
    straight = _straight_parts(spec)
    for term, covariates in covariate_terms(spec).items():
        if term in straight:  # Its constant part is described with the curve.
            blocks = [(b, at) for b, at in spec.effects.located() if b.covariate == covariates[0]]
            parts = [
                _block_in_words(fit, b.shape, at) for b, at in blocks if term in b.term and b.shape
            ]
            lines |= {term: f"{_added(parts)}, added to the slope of the curve"} if parts else {}
            continue
        if not spec.coding.in_basis[covariates].any():
            lines |= {spec.coding.names[j]: words[spec.coding.names[j]] for j in covariates}
            continue
        recipe = shapes_in_use(spec)[term]
        shapes = ["constant over time" if part == "1" else f"times {part}" for part in recipe]
        shape = ", plus another, ".join(shapes)
        infinite = fit.estimate.infinite[np.isin(spec.effects.covariate, covariates)].any()
        lines[term] = f"a curve, {shape}" + f" ({INFINITE})" * bool(infinite)
    return lines


def whole_terms_in_words(fit: Fit) -> dict[str, str]:
    """Return `terms_in_words`, with one line for all the levels of a factor too."""
    lines, names, whole = terms_in_words(fit), fit.spec.coding.names, dict[str, str]()
    for term, covariates in covariate_terms(fit.spec).items():
        if term in lines:
            whole[term] = lines[term]
        elif term in _straight_parts(fit.spec):
            continue
        elif len(covariates) == 1:
            whole[names[covariates[0]]] = lines[names[covariates[0]]]
        else:
            whole[term] = "; ".join(
                f"{names[j].removeprefix(term)} {lines[names[j]]}" for j in covariates
            )
    return whole


def is_basis(spec: Specification) -> Array:
    """Return a mask of the coefficients that belong to a basis, in a covariate or in t."""
    marks, straight = [], _straight_parts(spec)
    for block in spec.effects.blocks:
        parts = spec.coding.covariates[block.covariate].parts
        shape = spec.effects.shapes.get(block.shape or "")
        in_t = shape is not None and len(shape.labels) > 1 and not isinstance(shape, Step)
        in_covariate = spec.coding.in_basis[block.covariate] or any(
            spec.coding.variables[text].is_basis for text in block.term if text != block.shape
        )
        # Beside s(x), the constant slope of x is one more coefficient of the curve.
        in_covariate |= shape is None and ":".join(parts) in straight
        marks += [in_t or in_covariate] * len(block.names)
    return np.array(marks, dtype=bool)


def _block_in_words(fit: Fit, shape: str | None, positions: Array) -> str:
    first = f"{fit.estimate.params[positions[0]]:.3g}"
    if shape is None:
        return first
    if fit.spec.effects.shapes[shape].penalty:
        return f"{shape} with {fit.estimate.edf[positions].sum():.1f} effective df"
    if len(fit.spec.effects.shapes[shape].labels) > 1:
        values = ", ".join(f"{value:.3g}" for value in fit.estimate.params[positions])
        return f"{shape} with coefficients {values}"
    name, arguments = as_call(shape)
    if name == "I" or shape.startswith("{"):
        inner = arguments[0] if name else shape[1:-1]
        is_power = len(split(inner, "+")) == len(split(inner, "-")) == 1 and "**" in inner
        return f"{first} {inner}" if is_power and inner[0] in "(t" else f"{first} ({inner})"
    return f"{first} {shape}"
