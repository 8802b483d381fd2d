"""The flexible fit, which gives post-selection intervals by assuming none of the chosen shapes.

A shape chosen from the data is seldom the true one, and its intervals are narrowest just where the
shape, rather than the data, determines the estimate. So intervals come from a second fit, in which
each such effect is piecewise linear in time, with the prior in `engine.curve_prior`. It needs one
pass over the rows: the likelihood is replaced by its quadratic expansion about the chosen fit, and
the model is refitted only if that is too inaccurate.

The data may have chosen a covariate's functional form too. A linear or logarithmic term then gets
back, with no penalty, the curve that the search rejected, and a smooth curve is penalised less than
in the chosen fit.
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
from ..engine.frailty import FrailtyLikelihood
from ..engine.likelihood import Point
from ..engine.newton import maximise
from ..engine.smoothing import Smoother
from ..engine.threads import one_blas_thread
from ..formula.coefficients import Block, Effects
from ..formula.shapes import Shape, Step
from ..formula.timescale import as_rank, inclusive
from .estimate import Estimate, Units, design_effect, likelihood_of, score_variance
from .frailties import Frailties

NAME = "flexible"
CELLS, FEWEST_CELLS, MOST_KNOTS = 40, 8, 1000  # A cell is the interval between two knots.
EARLY = (1 / 4, 1 / 2)  # Further knots in the first cell, where effects change fastest.
REFITS = 3
TOLERATED = 0.35  # The error allowed in the quadratic expansion, in standard errors.
FREE_PARTS = 3  # In s(x), only the line and the two smoothest curves become flexible in time.
UNDERSMOOTHING = 4  # The factor by which a chosen curve's penalty is divided.


@dataclass(frozen=True)
class BrokenLine(Shape):
    """A piecewise linear function of time, which is constant outside its knots.

    Its coefficients are its values at the knots.
    """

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
    """Return the indices of the covariates whose shape in time or smoothness the data chose."""
    terms, shapes = covariate_terms(spec), spec.effects.shapes
    smooth = {text for text, shape in shapes.items() if shape.penalty}
    flexible = {block.covariate for block in spec.effects.blocks if block.shape in smooth}
    flexible |= {j for term in spec.searched for j in terms.get(term, [])}
    smooths = [text for text, variable in spec.coding.variables.items() if variable.is_smooth]
    parts = (covariate.parts for covariate in spec.coding.covariates)
    flexible -= {
        j for j, part in enumerate(parts) if any(part.get(s, 0) >= FREE_PARTS for s in smooths)
    }
    return sorted(flexible) if spec.scale.t[0] < spec.scale.t[-1] else []


def linked_covariates(spec: Specification, covariates: list[int]) -> list[list[int]]:
    """Group the covariates that would be mixed if a factor had another reference level.

    Return the groups as lists of positions in `covariates`.
    """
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
        linked += [sorted(members)] if has_factor else [[member] for member in members]
    return linked


def _axes(z: Array, covariates: list[int], groups: list[list[int]], information: Array) -> Array:
    """Return combinations of the linked covariates that do not depend on any reference level.

    A change of coding transforms the information on their constant effects and the covariance of
    their distinct rows in the same way. So the generalised eigenvectors of those two matrices are
    the same contrasts under any coding.
    """
    axes = np.eye(len(covariates))
    for group in (group for group in groups if len(group) > 1):
        distinct = pd.DataFrame(z[:, np.array(covariates)[group]]).drop_duplicates()
        block = np.ix_(group, group)
        axes[block] = eigh(information[block], np.cov(distinct, rowvar=False))[1]
    return axes


def _knots(spec: Specification, covariates: list[int]) -> Array:
    """Return the indices of the failure times that are to be knots.

    They are spread evenly among the failures, with one more on each side of each step.
    """
    t, shares = spec.scale.t, as_rank(spec.scale).t
    cells = int(np.clip(MOST_KNOTS // len(covariates), FEWEST_CELLS, CELLS))
    wanted = np.append(np.arange(cells + 1), EARLY) / cells
    used = {block.shape for block in spec.effects.blocks if block.covariate in covariates}
    steps = [shape for text, shape in spec.effects.shapes.items() if text in used]
    cuts = np.concatenate([[], *(shape.knots for shape in steps if isinstance(shape, Step))])
    after = np.searchsorted(t, inclusive(cuts), side="right")
    return np.unique(np.concatenate([np.searchsorted(shares, wanted - 1e-9), after - 1, after]))


def _with_broken_lines(spec: Specification, covariates: list[int], knots: Array) -> Effects:
    """Return the model's effects, with a broken line as the shape of each of these covariates."""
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
    """Return the information and target of the log-likelihood's quadratic expansion about `point`.

    The expansion is b' target - b' information b / 2, in the coefficients b of `design`.
    """
    kept, old = ~np.isin(point.design.covariate, covariates), len(point.design)
    both = point.design.joined(design, np.arange(kept.sum(), len(design)))
    score, information = extended_expansion(point, both)
    wanted = np.flatnonzero(np.append(kept, np.ones(len(both) - old, dtype=bool)))
    target = score + information[:, :old] @ point.params
    return information[np.ix_(wanted, wanted)], target[wanted]


def _expansion_is_inaccurate(
    point: Point, design: Design, mean: Array, covariance: Array, axes: Array
) -> bool:
    """Return whether the expansion's error at `mean` is too large at over 5% of the failure times.

    The error is compared with the standard error along each of the `axes`, which are combinations
    of the covariates. A change d in an effect leaves an error of d^2 / 2 times the covariate's
    standard deviation and skewness. The skewness in the risk sets is taken to be within 1 of that
    among the failures.
    """
    times = (np.arange(0.5, 100) / 100 * len(design.basis.t)).astype(int)
    functions, z, inverse = design.at(times), point.risk_sets.failure_z @ axes, np.linalg.inv(axes)
    moves = (design.basis.values[times] @ design.coefficients(mean) - point.beta(times)) @ inverse.T
    z, mixed = z - z.mean(axis=0), np.count_nonzero(axes - np.eye(len(axes)), axis=0) > 0
    spread = np.where(mixed, z.std(axis=0), point.risk_sets.episodes.spread)
    lengths = spread + np.abs((z * z * z).sum(axis=0)) / np.maximum((z * z).sum(axis=0), 1e-200)
    for j, length in enumerate(lengths):
        factors = inverse[j, design.covariate]
        used = factors != 0
        se = deviations(functions[:, used] * factors[used], covariance[np.ix_(used, used)])
        if np.mean(moves[:, j] ** 2 / 2 * length > TOLERATED * se) > 0.05:
            return True
    return False


def _variance_deficit(variance: Array, information: Array, floor: Array) -> Array:
    """Return the matrix to add to linked curves' robust score `variance` where it is too small.

    Where a group has no failures for a while, its residuals are all small whatever the true effect,
    and the sandwich estimator mistakes that for precision. So in no direction may the variance be
    less than the information times the curves' mean design effect. The directions are those in
    which the posterior is uncorrelated.
    """
    least = design_effect(information, floor, variance) * information
    root = square_root(information + floor)
    inverse = np.linalg.pinv(root, hermitian=True)
    deficits, directions = np.linalg.eigh(inverse @ (least - variance) @ inverse)
    loadings = root @ directions * np.sqrt(np.maximum(deficits, 0))
    return loadings @ loadings.T


def _with_rejected_curves(model: CoxModel) -> CoxModel:
    """Return the model with the curves that a search rejected, as effects constant in time."""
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
    spec: Specification, information: Array, target: Array, inflation: float
) -> Array:
    """Return the penalty matrix of terms such as s(x), for the coefficients of the flexible `spec`.

    The penalties apply to each broken line's mean. Their weights are chosen as if those lines were
    constant.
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
        smoother.update(level_information, levels.T @ target, inflation)
    smoother.undersmooth(UNDERSMOOTHING if spec.chosen_forms else 1)
    return (levels / counts) @ smoother.penalty @ (levels / counts).T


@one_blas_thread()
def fit_flexibly(
    model: CoxModel, chosen: Estimate, point: Point, units: Units
) -> tuple[CoxModel, Estimate]:
    """Return the flexible model and its estimate. `point` is the likelihood at the `chosen` fit."""
    covariates, model = flexible_covariates(model.spec), _with_rejected_curves(model)
    spec, curves = model.spec, len(model.design) - len(chosen.params)
    if curves or not chosen.converged:
        # Where a fit stopped without converging the likelihood is flat, so expand it about 0.
        params = np.pad(chosen.params, (0, curves)) * chosen.converged
        point = likelihood_of(model, chosen).at(params)
    knots = _knots(spec, covariates)
    knots = knots[np.unique(spec.scale.t[knots], return_index=True)[1]]
    model = model.with_effects(_with_broken_lines(spec, covariates, spec.scale.t[knots]))
    design, likelihood = model.design, likelihood_of(model, chosen)
    positions = np.arange(len(design) - len(covariates) * len(knots), len(design))
    information, target = _expansion(point, design, covariates)
    lines, infinite = positions.reshape(len(covariates), -1), np.zeros(len(design), dtype=bool)
    smoothing = _covariate_penalty(model.spec, information, target, chosen.design_effect)
    groups, axes = linked_covariates(spec, covariates), np.eye(len(spec.coding.covariates))
    axes[np.ix_(covariates, covariates)] = flexible_axes = _axes(
        model.data.z, covariates, groups, information_on_levels(information, lines)
    )
    prior = CurvePrior(as_rank(spec.scale).t[knots], lines, information + smoothing, flexible_axes)
    floor = prior.floor + smoothing
    added = np.zeros_like(information)
    for refits in range(REFITS + 1):
        variance = information
        if chosen.robust:
            variance = score_variance(point, units, design)
            for block in (np.ix_(*[lines[group].ravel()] * 2) for group in groups):
                added[block] = _variance_deficit(variance[block], information[block], floor[block])
            variance += added
        inflation = design_effect(information, floor, variance)
        posterior = prior.posterior(information + smoothing, target, inflation)
        accurate = not _expansion_is_inaccurate(
            point, design, posterior.mean, posterior.within, axes
        )
        if refits == REFITS or (accurate and (refits or chosen.converged)):
            break
        # The prior's floor ignores each line's level, and the smoothing penalises only that.
        centre = posterior.centre.copy()
        centre[lines] -= centre[lines].mean(axis=1, keepdims=True)
        maximum = maximise(likelihood, posterior.mean, floor, tolerance=1e-3, centre=centre)
        point, infinite = likelihood.at(maximum.params), maximum.diverging
        information = point.information if chosen.frailties else maximum.information
        target = point.score + information @ point.params

    # Find the penalty under which a penalised fit would have the posterior's covariance and the
    # same response to the score.
    response = posterior.within / inflation
    curvature = scaled_inverse(response)
    penalty = (
        curvature - information + (curvature @ posterior.between @ curvature + added) / inflation
    )
    covariance = posterior.within + posterior.between
    if chosen.robust:
        covariance += response @ (variance - inflation * information) @ response
    estimate = replace(
        chosen,
        params=posterior.mean,
        covariance=covariance,
        model_covariance=response,
        penalty=penalty,
        edf=np.diag(response @ information).copy(),
        design_effect=inflation,
        infinite=infinite,
    )
    if isinstance(likelihood, FrailtyLikelihood):
        estimate = replace(estimate, frailties=Frailties.at(likelihood.at(estimate.params)))
    return model, estimate
