"""Gather what the figures of effects and survival curves draw."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..diagnostics.process import chosen_covariates
from ..errors import NPHError, recorded_warnings
from ..fitting.fit import Fit
from ..fitting.flexible import flexible_covariates
from ..formula.timescale import as_times
from ..prediction.curves import curve_times, survival_table
from ..prediction.hazard_ratios import effect_table
from ..prediction.intervals import Request, flexible_fit
from ..prediction.subjects import new_frame, read_landmark, read_subjects
from ..reporting import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_CURVES = 100
MOST_STEPS = 2000


def effect_figure(
    fit: Fit,
    covariates: Any,
    alpha: float,
    simultaneous: bool,
    hazard_ratio: bool,
    conditional: bool,
    ax: Any,
) -> "Figure":
    fit.spec.require_covariates("effect to draw")
    scale, names = fit.spec.scale, chosen_covariates(covariates, fit.spec.coding.names)
    names = list(dict.fromkeys(names))
    times = scale.times[plots.thinned(*fit.design.beta(fit.estimate.params).T)]
    if not conditional and fit.flexible:  # Its intervals bend at its knots.
        times = np.union1d(times, scale.times[np.isin(scale.t, fit.flexible.design.basis.knots)])
    if scale.kind == "time":  # Failures thin out late, but a curve or a step should not.
        knots = fit.design.basis.knots
        extra = [np.linspace(times[0], times[-1], 300), knots, knots * (1 + 1e-9)]
        times = np.unique(np.clip(np.concatenate([times, *extra]), times[0], times[-1]))
    effects = effect_table(fit, times, alpha, simultaneous, 0, conditional)
    effects = effects.set_index("covariate").loc[names].reset_index()
    label = (
        f"{100 * (1 - alpha):g}% {'simultaneous band' if simultaneous else 'pointwise interval'}"
    )
    if flexible_covariates(fit.spec):
        choice = "search" if fit.spec.searches else "smoothing"
        label += (
            f", {'allowing for' if not conditional and fit.flexible else 'ignoring'} the {choice}"
        )
    return plots.effect_figure(effects, scale, label, hazard_ratio, ax)


def survival_figure(
    fit: Fit,
    newdata: Any,
    times: Any,
    alpha: float | None,
    id: Any,
    landmark: Any,
    robust: bool | None,
    conditional: bool,
    ax: Any,
) -> "Figure":
    spec, subjects = fit.spec, read_subjects(fit.spec, newdata, id, landmark)
    if len(subjects) > MOST_CURVES:
        raise NPHError(
            f"{len(subjects):,} curves are too many to draw; the limit is {MOST_CURVES}."
        )
    shown = as_times(times) if times is not None else curve_times(fit, subjects, None)
    if times is None:
        shown = shown[np.unique(np.linspace(0, len(shown) - 1, MOST_STEPS).round().astype(int))]
        shown = np.concatenate(
            [[max(read_landmark(spec, landmark), spec.description.first_entry)], shown]
        )
    if alpha is None:
        request = Request(alpha=0.05, robust=False, conditional=True)
    else:
        request = Request.read(fit, alpha, robust, conditional, lenient=True)
        flexible_fit(fit, conditional)  # Its warning must not be silenced with the rest.
    if times is None:
        subjects.warn_of_empty_strata(fit)
    with recorded_warnings(silent=times is None):
        rows = survival_table(fit, subjects, np.sort(shown), request, "log-log")

    ends = np.full(len(subjects), np.inf)
    ends[subjects.subject] = spec.description.last_followup[subjects.stratum]
    curves = [rows.iloc[j * len(shown) : (j + 1) * len(shown)] for j in range(len(subjects))]
    curves = [curve[curve["time"] <= end] for curve, end in zip(curves, ends, strict=True)]
    labels = _curve_labels(fit, newdata) if id is None else []
    labels = labels or [str(label) for label in subjects.labels]
    if len(set(labels)) < len(labels):  # A legend has one entry for each name.
        labels = [f"{number}: {label}" for number, label in enumerate(labels, start=1)]
    return plots.survival_figure(list(zip(labels, curves, strict=True)), alpha is not None, ax)


def _curve_labels(fit: Fit, newdata: Any) -> list[str]:
    """Name numbered rows by the values in which they differ, if that is short."""
    frame = new_frame(fit.spec, newdata)
    differing = [name for name in fit.spec.columns if frame[name].nunique() > 1]
    if frame.index.dtype.kind not in "iu" or not 0 < len(differing) <= 3:
        return []
    return [
        ", ".join(
            f"{n} = {v:.4g}" if isinstance(v, float) else f"{n} = {v}" for n, v in row.items()
        )
        for row in frame[differing].to_dict("records")
    ]
