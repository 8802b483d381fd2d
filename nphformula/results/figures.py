"""Gather what the figures of effects and survival curves draw."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..curves.adjusted import adjusted_table, spread_times
from ..curves.survival import curve_times, survival_table
from ..data.subjects import new_frame, read_landmark, read_subjects, warn_of_early_start
from ..data.wording import Wording, aside_of, capital, clock_label, percent, recurrences
from ..diagnostics import residuals
from ..diagnostics.forms import FormCheck
from ..effects.hazard_ratios import effects_at
from ..effects.predictors import read_labels
from ..engine.arrays import Array
from ..errors import NPHError, check_option, recorded_warnings
from ..fitting.fit import Fit
from ..formula.timescale import as_times, inclusive
from ..inference.intervals import Request, caveat, flexible_fit
from ..reporting.drawing import effect_plots, plots
from ..reporting.drawing.subplots import Clock
from .subplot_terms import Shown, Terms

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_CURVES, MOST_STEPS, MOST_RESIDUALS = 100, 2000, 1500


@dataclass(frozen=True)
class EffectStyle:
    """How effects are to be drawn against time; see `plot_effect`."""

    alpha: float = 0.05
    conditional: bool = False
    simultaneous: bool = False
    hazard_ratio: bool = False
    axis: str = "t"
    residuals: bool = False


def chosen_effects(fit: Fit, names: Any, labels: Any, style: EffectStyle, ax: Any) -> "Figure":
    fit.spec.require_covariates("effect to draw")
    terms = Terms.of(fit, read_labels(fit.spec, labels))
    shown = terms.shown(names, ax)
    if style.residuals and ax is None:  # Several clouds of points in one subplot cannot be read.
        shown = [part for one in shown for part in one.apart()]
    return effect_figure(fit, shown, terms.clock, style, ax)


def effect_figure(
    fit: Fit, shown: list[Shown], clock: str, style: EffectStyle, ax: Any
) -> "Figure":
    scale, words = fit.spec.scale, Wording.of(fit.spec)
    in_time = check_option("axis", style.axis, ("t", "time")) == "time"
    times = _effect_times(fit, style.conditional, in_time)
    x, compared = (
        times if in_time else scale.to_t(times),
        [c for one in shown for c in one.compared],
    )
    found = effects_at(fit, times, compared, style.alpha, style.conditional, style.simultaneous)
    made = [
        effect_plots.Curve.of(name, x, found, slice(j * len(x), (j + 1) * len(x)))
        for j, (name, _) in enumerate(compared)
    ]
    if style.residuals:
        pairs = zip(made, _scatters(fit, compared, x, in_time), strict=True)
        made = [replace(curve, residuals=scatter) for curve, scatter in pairs]
    curves = iter(made)
    band = "simultaneous band" if style.simultaneous else "pointwise interval"
    return effect_plots.effect_figure(
        [(one.title, [next(curves) for _ in one.compared]) for one in shown],
        Clock(scale, clock, in_time),
        capital(words.ratio) if style.hazard_ratio else rf"Log {words.ratio}, $\beta(t)$",
        f"{percent(style.alpha)} {band}{caveat(fit, style.conditional)}",
        style.hazard_ratio,
        ax,
    )


def _effect_times(fit: Fit, conditional: bool, in_time: bool) -> Array:
    scale, knots = fit.spec.scale, fit.design.basis.knots
    times = scale.times[plots.thinned(*fit.design.beta(fit.estimate.params).T)]
    if not conditional and fit.flexible:  # Its intervals bend at its knots.
        times = np.union1d(times, scale.times[np.isin(scale.t, fit.flexible.design.basis.knots)])
    # Failures thin out late, but a curve or a step should not.
    if scale.kind == "time":
        extra = [np.linspace(times[0], times[-1], 300), knots, knots * (1 + 1e-9)]
    elif in_time:  # On a rank scale, t moves on only at the next failure.
        after = np.searchsorted(scale.t, inclusive(knots), side="right")
        following = scale.times[np.minimum(after, len(scale.times) - 1)]
        extra = [following, following * (1 - 1e-9)]
    else:
        return times
    return np.unique(np.clip(np.concatenate([times, *extra]), times[0], times[-1]))


def _scatters(fit: Fit, compared: list[tuple[str, Array]], at: Array, in_time: bool) -> list[Any]:
    """Give each comparison's residuals, of which a large cohort shows some and smooths all."""
    scale, risk_sets = fit.spec.scale, fit.data.risk_sets
    gaps = np.array([gap for _, gap in compared]).reshape(len(compared), len(fit.spec.coding.names))
    values = residuals.round_beta(fit, risk_sets.failure_weights.sum()) @ gaps.T
    x = (scale.times if in_time else scale.t)[risk_sets.failure_time]
    smooths, order = residuals.smoothed(x, values, risk_sets.failure_weights, at), np.argsort(x)
    kept = order[np.unique(np.linspace(0, len(order) - 1, MOST_RESIDUALS).round().astype(int))]
    return [
        effect_plots.Scatter(x[kept], *own) for own in zip(values[kept].T, smooths.T, strict=True)
    ]


def form_figure(
    check: FormCheck, names: list[str], alpha: float, seed: Any, labels: dict[str, str], ax: Any
) -> "Figure":
    subplots = [(labels.get(n, n), check.summed_residuals(n, alpha, seed)) for n in names]
    return plots.form_figure(subplots, f"{percent(alpha)} simultaneous band", ax)


def adjusted_figure(
    fit: Fit,
    newdata: Any,
    times: Any,
    over: Any,
    landmark: Any,
    request: Request,
    intervals: bool,
    labels: Any,
    ax: Any,
) -> "Figure":
    spec, origin = fit.spec, read_landmark(fit.spec, landmark)
    labels, settings = (
        read_labels(spec, labels),
        new_frame(spec, {} if newdata is None else newdata),
    )
    check_curves(len(settings))
    start = max(origin, spec.description.first_entry, 0)
    shown = np.unique([start, *spread_times(fit, origin)] if times is None else as_times(times))
    rows = adjusted_table(fit, settings, shown, over, landmark, request, "log-log")
    curves = [rows.iloc[j * len(shown) : (j + 1) * len(shown)] for j in range(len(settings))]
    names = curve_names(spec.columns, settings, labels)
    # Between the times that were worked out, a curve goes on falling.
    stepped = times is not None or len(shown) > (spec.scale.times > origin).sum()
    ylabel, xlabel = "Adjusted survival probability", clock_label(spec, labels)
    return plots.survival_figure(
        list(zip(names, curves, strict=True)),
        intervals,
        xlabel,
        ylabel,
        ax,
        stepped,
        aside_of(rows.attrs["notes"]),
    )


def curve_request(fit: Fit, alpha: float | None, robust: bool | None, conditional: bool) -> Request:
    """Read the options of a figure, whose intervals are left out if `alpha` is None."""
    if alpha is None:
        return Request(alpha=0.05, robust=False, conditional=True)
    flexible_fit(fit, conditional)  # Its warning must not be silenced with the rest.
    return Request.read(fit, alpha, robust, conditional, lenient=True)


def check_curves(curves: int) -> None:
    if curves > MOST_CURVES:
        raise NPHError(f"{curves:,} curves are too many to draw; the limit is {MOST_CURVES}.")


def survival_figure(
    fit: Fit,
    newdata: Any,
    times: Any,
    id: Any,
    landmark: Any,
    request: Request,
    intervals: bool,
    labels: Any,
    ax: Any,
) -> "Figure":
    spec, subjects = fit.spec, read_subjects(fit.spec, newdata, id, landmark)
    labels = read_labels(spec, labels)
    check_curves(len(subjects))
    warn_of_early_start(spec, subjects.start.min(initial=np.inf))
    shown = as_times(times) if times is not None else curve_times(fit, subjects, None)
    if times is None:
        shown = shown[np.unique(np.linspace(0, len(shown) - 1, MOST_STEPS).round().astype(int))]
        shown = np.concatenate(
            [[max(read_landmark(spec, landmark), spec.description.first_entry)], shown]
        )
        subjects.warn_of_empty_strata(fit)
    with recorded_warnings(silent=times is None):
        rows = survival_table(fit, subjects, np.sort(shown), request, "log-log")

    ends = np.full(len(subjects), np.inf)
    ends[subjects.subject] = spec.description.last_followup[subjects.stratum]
    curves = [rows.iloc[j * len(shown) : (j + 1) * len(shown)] for j in range(len(subjects))]
    curves = [curve[curve["time"] <= end] for curve, end in zip(curves, ends, strict=True)]
    frame = new_frame(spec, newdata) if id is None else pd.DataFrame(index=subjects.labels)
    named = list(zip(curve_names(spec.columns, frame, labels), curves, strict=True))
    return plots.survival_figure(
        named,
        intervals,
        clock_label(spec, labels),
        "Survival probability",
        ax,
        aside=aside_of(recurrences(fit)),
    )


def curve_names(columns: list[str], frame: pd.DataFrame, labels: dict[str, str]) -> list[str]:
    """Name numbered rows by the values in which they differ, if that is short."""
    differing = [name for name in columns if name in frame and frame[name].nunique() > 1]
    names = list(map(str, frame.index))
    if frame.index.dtype.kind in "iu" and 0 < len(differing) <= 3:
        names = [
            ", ".join(
                f"{labels.get(n, n)} = {f'{v:.4g}' if isinstance(v, float) else v}"
                for n, v in row.items()
            )
            for row in frame[differing].to_dict("records")
        ]
    if len(set(names)) == len(names):
        return names
    # A legend has one entry for each name.
    return [f"{number}: {name}" for number, name in enumerate(names, start=1)]
