"""The flexible fit: the same model, with no shape assumed for the effects whose shapes were chosen.

A chosen shape is seldom the true one, and its own intervals are narrowest just where it forces
the answer. So intervals come from this fit, which makes no choice. It needs one pass over the
rows: the likelihood is expanded round the chosen fit, and refitted only if that is too far off.

Where the data chose a covariate's form too, a line or a logarithm gets back the curve that the
search rejected, with no penalty, and a smooth curve is penalised less than the chosen one.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import eigh

from ..data.cox_model import CoxModel
from ..data.specification import Specification
from ..data.term_names import covariate_terms
from ..engine.arrays import Array, deviations, scaled_inverse, square_root
from ..engine.basis import Design
from ..engine.curve_prior import CurvePrior, information_on_levels
from ..engine.extension import extended_expansion
from ..engine.likelihood import Point
from ..engine.newton import maximise
from ..engine.smoothing import Smoother
from ..engine.threads import one_blas_thread
from ..formula.coefficients import Block, Effects
from ..formula.shapes import Shape, Step
from ..formula.timescale import as_rank, inclusive
from .estimate import Estimate, Units, design_effect, score_variance

NAME = "flexible"
CELLS, FEWEST_CELLS, MOST_KNOTS = 40, 8, 1000  # Many flexible covariates get fewer cells each.
EARLY = (1 / 4, 1 / 2)  # Further knots in the first cell, where effects change fastest.
REFITS = 3
TOLERATED = 0.35  # An error in the expansion, in standard errors.
FREE_PARTS = 3  # Of s(x), the line and the two smoothest curves. The rest keep their shapes.
UNDERSMOOTHING = 4  # The factor by which a chosen curve's penalty is lightened.


@dataclass(frozen=True)
class BrokenLine(Shape):
    """Straight lines between the knots, and level outside them. Coefficients are its values."""

    def __call__(self, t: Array) -> Array:
        place = np.interp(t, self.knots, np.arange(len(self.knots)))
        before, values = (
            np.minimum(place.astype(int), len(self.knots) - 2),
            np.zeros((len(t), len(self.knots))),
        )
        values[np.arange(len(t)), before] = before + 1 - place
        values[np.arange(len(t)), before + 1] = place - before
        return values


def flexible_covariates(spec: Specification) -> list[int]:
    """Give the covariates whose shapes, or whose smoothness, the data chose."""
    terms, shapes = covariate_terms(spec), spec.effects.shapes
    smooth = {text for text, shape in shapes.items() if shape.penalty}
    found = {block.covariate for block in spec.effects.blocks if block.shape in smooth}
    found |= {j for term in spec.searched for j in terms.get(term, [])}
    smooths = [text for text, variable in spec.coding.variables.items() if variable.is_smooth]
    parts = (covariate.parts for covariate in spec.coding.covariates)
    found -= {j for j, own in enumerate(parts) if any(own.get(s, 0) >= FREE_PARTS for s in smooths)}
    return sorted(found) if spec.scale.t[0] < spec.scale.t[-1] else []


def linked_covariates(spec: Specification, covariates: list[int]) -> list[list[int]]:
    """Group the positions in `covariates` of those that another coding of a factor would mix."""
    coding, groups = spec.coding, list[tuple[set[str], list[int]]]()
    for position, j in enumerate(covariates):
        texts, members = (
            set() if coding.is_penalised[j] else set(coding.covariates[j].parts),
            [position],
        )
        for group in [group for group in groups if group[0] & texts]:
            groups.remove(group)
            texts, members = texts | group[0], group[1] + members
        groups.append((texts, members))
    linked = []
    for texts, members in groups:
        has_factor = any(coding.variables[text].levels for text in texts)
        linked += [sorted(members)] if has_factor else [[one] for one in members]
    return linked


def _axes(z: Array, covariates: list[int], groups: list[list[int]], information: Array) -> Array:
    """Combine linked covariates in a way that does not depend on any factor's reference level.

    The information on their constant effects, and the covariance of their distinct rows, change
    alike under a change of coding. So their generalised eigenvectors are the same contrasts.
    """
    axes = np.eye(len(covariates))
    for group in (group for group in groups if len(group) > 1):
        distinct = pd.DataFrame(z[:, np.array(covariates)[group]]).drop_duplicates()
        own = np.ix_(group, group)
        axes[own] = eigh(information[own], np.cov(distinct, rowvar=False))[1]
    return axes


def _knots(spec: Specification, covariates: list[int]) -> Array:
    """Place knots at failure times: evenly among the failures, and on both sides of each step."""
    t, shares = spec.scale.t, as_rank(spec.scale).t
    cells = int(np.clip(MOST_KNOTS // len(covariates), FEWEST_CELLS, CELLS))
    wanted = np.append(np.arange(cells + 1), EARLY) / cells
    used = {block.shape for block in spec.effects.blocks if block.covariate in covariates}
    steps = [shape for text, shape in spec.effects.shapes.items() if text in used]
    cuts = np.concatenate([[], *(shape.knots for shape in steps if isinstance(shape, Step))])
    after = np.searchsorted(t, inclusive(cuts), side="right")
    return np.unique(np.concatenate([np.searchsorted(shares, wanted - 1e-9), after - 1, after]))


def _with_broken_lines(spec: Specification, covariates: list[int], knots: Array) -> Effects:
    """Keep the other covariates' blocks, and add a broken line for each of these."""
    line = BrokenLine(NAME, [f"[{number + 1}]" for number in range(len(knots))], knots)
    kept = [block for block in spec.effects.blocks if block.covariate not in covariates]
    names = spec.coding.names
    added = [
        Block(
            term=(names[j], NAME),
            covariate=j,
            shape=NAME,
            skipped=0,
            names=[f"{names[j]}:{NAME}{label}" for label in line.labels],
        )
        for j in covariates
    ]
    shapes = {block.shape: spec.effects.shapes[block.shape] for block in kept if block.shape}
    return Effects({**shapes, NAME: line}, kept + added)


def _expansion(point: Point, design: Design, covariates: list[int]) -> tuple[Array, Array]:
    """Write the log-likelihood near `point` as b' target - b' information b / 2, in `design`."""
    kept, old = ~np.isin(point.design.covariate, covariates), len(point.design)
    both = point.design.joined(design, np.arange(kept.sum(), len(design)))
    score, information = extended_expansion(point, both)
    wanted = np.flatnonzero(np.append(kept, np.ones(len(both) - old, dtype=bool)))
    target = score + information[:, :old] @ point.params
    return information[np.ix_(wanted, wanted)], target[wanted]


def _is_far(point: Point, design: Design, mean: Array, covariance: Array, axes: Array) -> bool:
    """Whether the expansion errs by a sizeable part of a standard error, for more than a moment.

    It is judged along the `axes`, which are combinations of the covariates.
    A move d in an effect leaves an error of d^2 / 2 times the covariate's deviation and skewness.
    The risk sets' skewness is taken to be within 1 of that of the failures.
    """
    times = (np.arange(0.5, 100) / 100 * len(design.basis.t)).astype(int)
    functions, z, inverse = design.at(times), point.risk_sets.failure_z @ axes, np.linalg.inv(axes)
    moves = (design.basis.values[times] @ design.coefficients(mean) - point.beta(times)) @ inverse.T
    z, mixed = z - z.mean(axis=0), np.count_nonzero(axes - np.eye(len(axes)), axis=0) > 0
    spread = np.where(mixed, z.std(axis=0), point.risk_sets.episodes.spread)
    lengths = spread + np.abs((z * z * z).sum(axis=0)) / np.maximum((z * z).sum(axis=0), 1e-200)
    for j, length in enumerate(lengths):
        factors = inverse[j, design.covariate]
        own = factors != 0
        errors = deviations(functions[:, own] * factors[own], covariance[np.ix_(own, own)])
        if np.mean(moves[:, j] ** 2 / 2 * length > TOLERATED * errors) > 0.05:
            return True
    return False


def _shortfall(variance: Array, information: Array, floor: Array) -> Array:
    """Give what linked lines' robust `variance` lacks, in the directions where it is too small.

    Where a group has no failures for a while, its residuals are all small whatever the truth, and
    a sandwich takes that for precision. So no direction gets less than the information times the
    lines' mean design effect. Directions are those in which the posterior is uncorrelated.
    """
    least = design_effect(information, floor, variance) * information
    root = square_root(information + floor)
    inverse = np.linalg.pinv(root, hermitian=True)
    gaps, directions = np.linalg.eigh(inverse @ (least - variance) @ inverse)
    loadings = root @ directions * np.sqrt(np.maximum(gaps, 0))
    return loadings @ loadings.T


def _with_rejected_curves(model: CoxModel) -> CoxModel:
    """Give each curved part that a search rejected a constant effect."""
    wider, effects = model.widened(), model.spec.effects
    added = [
        Block(
            term=tuple(covariate.parts), covariate=j, shape=None, skipped=0, names=[covariate.name]
        )
        for j, covariate in enumerate(wider.spec.coding.covariates)
        if j >= len(model.spec.coding.covariates)
    ]
    return wider.with_effects(Effects(effects.shapes, effects.blocks + added)) if added else model


def _covariate_penalty(
    spec: Specification, information: Array, target: Array, noise: float
) -> Array:
    """Give the penalties of terms such as s(x), over the coefficients of the flexible `spec`.

    They bear on each broken line's mean. Their weights are chosen as if those lines were level.
    """
    blocks = [
        replace(block, shape=None, names=block.names[:1]) if block.shape == NAME else block
        for block in spec.effects.blocks
    ]
    if not (terms := Effects(spec.effects.shapes, blocks).penalties(spec.coding)):
        return np.zeros_like(information)
    counts = np.concatenate(
        [
            [len(block.names)] if block.shape == NAME else np.ones(len(block.names), dtype=int)
            for block in spec.effects.blocks
        ]
    )
    levels = np.repeat(np.eye(len(counts)), counts, axis=0)  # From levels to coefficients.
    level_information = levels.T @ information @ levels
    smoother = Smoother(terms, level_information)
    for _ in range(3):  # Weights that are set by their df depend a little on each other.
        smoother.update(level_information, levels.T @ target, noise)
    smoother.lighten(UNDERSMOOTHING if spec.chosen_forms else 1)
    return (levels / counts) @ smoother.penalty @ (levels / counts).T


@one_blas_thread()
def fit_flexibly(
    model: CoxModel, chosen: Estimate, point: Point, units: Units
) -> tuple[CoxModel, Estimate]:
    """Give the flexible model and its estimate. `point` is the `chosen` estimate's."""
    covariates, model = flexible_covariates(model.spec), _with_rejected_curves(model)
    spec, curves = model.spec, len(model.design) - len(chosen.params)
    if curves or not chosen.converged:
        # Where a fit stopped without converging, the likelihood is flat and says nothing.
        params = np.pad(chosen.params, (0, curves)) * chosen.converged
        point = model.likelihood(chosen.direct).at(params)
    knots = _knots(spec, covariates)
    knots = knots[np.unique(spec.scale.t[knots], return_index=True)[1]]
    model = model.with_effects(_with_broken_lines(spec, covariates, spec.scale.t[knots]))
    design, likelihood = model.design, model.likelihood(chosen.direct)
    positions = np.arange(len(design) - len(covariates) * len(knots), len(design))
    information, target = _expansion(point, design, covariates)
    lines, infinite = positions.reshape(len(covariates), -1), np.zeros(len(design), dtype=bool)
    smoothing = _covariate_penalty(model.spec, information, target, chosen.design_effect)
    groups, axes = linked_covariates(spec, covariates), np.eye(len(spec.coding.covariates))
    axes[np.ix_(covariates, covariates)] = own_axes = _axes(
        model.data.z, covariates, groups, information_on_levels(information, lines)
    )
    prior = CurvePrior(as_rank(spec.scale).t[knots], lines, information + smoothing, own_axes)
    floor = prior.floor + smoothing
    added = np.zeros_like(information)
    for refits in range(REFITS + 1):
        variance = information
        if chosen.robust:
            variance = score_variance(point, units, design)
            for own in (np.ix_(*[lines[group].ravel()] * 2) for group in groups):
                added[own] = _shortfall(variance[own], information[own], floor[own])
            variance += added
        noise = design_effect(information, floor, variance)
        posterior = prior.posterior(information + smoothing, target, noise)
        settled = not _is_far(point, design, posterior.mean, posterior.within, axes)
        if refits == REFITS or (settled and (refits or chosen.converged)):
            break
        # The prior's floor ignores each line's level, and the smoothing bears on nothing else.
        centre = posterior.centre.copy()
        centre[lines] -= centre[lines].mean(axis=1, keepdims=True)
        maximum = maximise(likelihood, posterior.mean, floor, tolerance=1e-3, centre=centre)
        point, infinite = likelihood.at(maximum.params), maximum.diverging
        information, target = maximum.information, point.score + maximum.information @ point.params

    # The penalty that would leave the posterior's covariance, given how it responds to the score.
    response = posterior.within / noise
    curvature = scaled_inverse(response)
    penalty = curvature - information + (curvature @ posterior.between @ curvature + added) / noise
    covariance = posterior.within + posterior.between
    if chosen.robust:
        covariance += response @ (variance - noise * information) @ response
    estimate = replace(
        chosen,
        params=posterior.mean,
        covariance=covariance,
        model_covariance=response,
        penalty=penalty,
        edf=np.diag(response @ information).copy(),
        design_effect=noise,
        infinite=infinite,
    )
    return model, estimate
