"""Figures of hazard ratios: against time, and along a covariate."""

import itertools
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..arguments import AxesLike, Seed, Times
from ..curves.state_models import evenly_thinned
from ..data.wording import Wording
from ..diagnostics.residuals import scaled_residuals, smoothed
from ..effects.hazard_ratios import effects_at, log_ratios
from ..effects.periods import Periods, shared_periods
from ..effects.predictors import Predictor
from ..effects.term_contrasts import TermContrasts, in_words
from ..engine.arrays import Array
from ..errors import NPHError, check_option, warn
from ..fitting.fit import Fit
from ..formula.timescale import inclusive
from ..inference import Inference
from ..phrases import capital, spelled
from .drawing.effect_plots import RatioCurve, Scatter, draw_effects, draw_term
from .drawing.lines import thinned
from .drawing.subplots import Clock
from .formats.cells import typeset
from .notes import selection_caveat
from .subplot_terms import Subplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_RESIDUALS, POINTS, MOST_TERM_CURVES = 1500, 100, 12


@dataclass(frozen=True)
class EffectStyle:
    """How effects are to be drawn against time; see `plot_effect`."""

    simultaneous: bool = False
    hazard_ratio: bool = False
    axis: str = "t"
    residuals: bool = False
    seed: Seed = 0
    points: bool = True  # Whether each residual is drawn, or only their smooth.


def effect_figure(
    fits: Sequence[Fit],
    shown: list[Subplot],
    clock: str,
    inference: Inference,
    style: EffectStyle,
    ax: AxesLike | None,
) -> "Figure":
    fit, scale, words = fits[0], fits[0].spec.scale, Wording.of(fits[0].spec)
    if style.residuals and len(fits) > 1:
        raise NPHError("Residuals are not pooled. Draw them from one imputation's results.")
    in_time = check_option("axis", style.axis, ("t", "time")) == "time"
    times = _effect_times(fit, inference, in_time)
    x = times if in_time else scale.to_t(times)
    names = [name for subplot in shown for name, _ in subplot.compared]
    contrasts = [contrast for subplot in shown for _, contrast in subplot.compared]
    effects = effects_at(fits, contrasts, times, inference, style.simultaneous, style.seed)
    curves = [
        RatioCurve.of(name, x, effects[j * len(x) : (j + 1) * len(x)])
        for j, name in enumerate(names)
    ]
    if style.residuals:
        scatters: list[Scatter | None] = list(_scatters(fit, contrasts, x, in_time))
        if not style.points:  # Among several curves, a smooth could be taken for an estimate.
            alone = [len(subplot.compared) == 1 for subplot in shown for _ in subplot.compared]
            scatters = [
                scatter.without_points() if scatter and is_alone else None
                for scatter, is_alone in zip(scatters, alone, strict=True)
            ]
        pairs = zip(curves, scatters, strict=True)
        curves = [replace(curve, residuals=scatter) for curve, scatter in pairs]
    in_turn = iter(curves)
    band = "simultaneous band" if style.simultaneous else "pointwise interval"
    return draw_effects(
        [(subplot.title, [next(in_turn) for _ in subplot.compared]) for subplot in shown],
        Clock(scale, clock, in_time),
        capital(words.ratio) if style.hazard_ratio else rf"Log {words.ratio}, $\beta(t)$",
        f"{inference.level} {band}{selection_caveat(fit, inference)}",
        style.hazard_ratio,
        ax,
    )


def _effect_times(fit: Fit, inference: Inference, in_time: bool) -> Array:
    scale, knots = fit.spec.scale, fit.design.basis.knots
    times = scale.times[thinned(*fit.design.beta(fit.estimate.params).T)]
    if flexible := inference.flexible(fit):  # Its intervals bend at its knots.
        times = np.union1d(times, scale.times[np.isin(scale.t, flexible.design.basis.knots)])
    # Events thin out late, but a curve or a step should not.
    if scale.kind == "time":
        extra = [np.linspace(times[0], times[-1], 300), knots, knots * (1 + 1e-9)]
    elif in_time:  # On a rank scale, t moves on only at the next event.
        after = np.searchsorted(scale.t, inclusive(knots), side="right")
        following = scale.times[np.minimum(after, len(scale.times) - 1)]
        extra = [following, following * (1 - 1e-9)]
    else:
        return times
    return np.unique(np.clip(np.concatenate([times, *extra]), times[0], times[-1]))


def _scatters(fit: Fit, contrasts: list[Array], at: Array, in_time: bool) -> list[Scatter]:
    """Return each contrast's residuals. A large cohort draws only some, but smooths them all."""
    scale, risk_sets = fit.spec.scale, fit.data.risk_sets
    rows = np.array(contrasts).reshape(len(contrasts), len(fit.spec.coding.names))
    values = scaled_residuals(fit, risk_sets.failure_weights.sum()) @ rows.T
    x = (scale.times if in_time else scale.t)[risk_sets.failure_time]
    smooths, order = smoothed(x, values, risk_sets.failure_weights, at), np.argsort(x)
    kept = evenly_thinned(order, MOST_RESIDUALS)
    return [Scatter(x[kept], *pair) for pair in zip(values[kept].T, smooths.T, strict=True)]


def term_figure(
    fits: Sequence[Fit],
    terms: TermContrasts,
    subject: Predictor,
    reference: float | None,
    times: Times | None,
    inference: Inference,
    ax: AxesLike | None,
) -> "Figure":
    """Draw the hazard ratio along a covariate, with a curve for each subgroup and each period."""
    spec, words = fits[0].spec, Wording.of(fits[0].spec)
    if subject.percentiles is None:
        raise NPHError(
            f"{subject.label} cannot be drawn along one covariate. It is made from several "
            "columns or from all the rows at once, or the fit was saved without its percentiles."
        )
    if subject.caution:
        warn(f"{subject.caution} Write a product as a:b to have it drawn.")
    reference = subject.reference if reference is None else reference
    low, high = subject.percentiles[[0, -1]]
    slack = (high - low) / 100  # The percentiles are rounded.
    if not isinstance(reference, numbers.Real) or not low - slack <= reference <= high + slack:
        raise NPHError(
            f"reference must be a value of {subject.measure} within the data, from {low:g} to "
            f"{high:g}, not {reference!r}."
        )
    seen = subject.percentiles[1:-1] if np.ptp(subject.percentiles[1:-1]) else subject.percentiles
    # Even steps in the covariate and in its ranks, so that a skewed one is smooth throughout.
    grid = np.union1d(np.linspace(seen[0], seen[-1], POINTS // 2), [*seen[::2], reference])
    modifiers = terms.modifiers(subject)
    groups = [
        dict(zip(modifiers, values, strict=True))
        for values in itertools.islice(
            itertools.product(*(m.values for m in modifiers)), MOST_TERM_CURVES + 1
        )
    ]
    if len(groups) > MOST_TERM_CURVES:
        groups = [{other: other.reference for other in modifiers}]
    contrasts = [
        terms.flexible_contrasts(subject, grid.tolist(), reference, held) for held in groups
    ]
    periods = shared_periods(spec, [Periods.of(spec, np.vstack(contrasts))], times)
    names = [""] if periods.is_constant else periods.names(words.variable)
    curves = []
    for held, rows in zip(groups, contrasts, strict=True):
        logs = log_ratios(fits, rows, periods, inference)
        for j, name in enumerate(names):
            label = ", ".join(filter(None, [in_words(held) if held else "", typeset(name)]))
            curves.append(RatioCurve.of(label, grid, logs[j :: len(names)]))
    return draw_term(
        curves,
        xlabel=subject.measure,
        ylabel=f"{capital(words.ratio)} vs {spelled(float(reference))}",
        band=f"{inference.level} pointwise interval{selection_caveat(fits[0], inference)}",
        reference=float(reference),
        rug=seen,
        ax=ax,
    )
