"""beta(t), with intervals, at follow-up times."""

from typing import Any

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..errors import warn
from ..fitting.fit import Fit
from ..fitting.flexible import flexible_covariates
from ..formula.shapes import Step, interval_names
from ..formula.timescale import as_times, inclusive, landmarks
from ..frames import titled
from ..intake.specification import Specification
from .averages import period_averages
from .intervals import (
    Intervals,
    honest,
    largest_errors,
    linear,
    marks,
    normal_quantile,
    notes_on,
    safe_exp,
)

SHOWN_SHARES = (0.1, 0.25, 0.5, 0.75, 0.9)
AVERAGE = "average over follow-up"


def functions_at(spec: Specification, times: Array) -> Array:
    """Give each coefficient's function of time, a row for each follow-up time."""
    end = spec.description.last_followup.max()
    if (times > inclusive(end)).any():
        warn(f"Follow-up ends at {end:g}. Effects after that are extrapolated, not estimated.")
    return spec.effects.table(spec.scale.to_t(times))


def effect_table(
    fit: Fit, times: Any, alpha: float, simultaneous: bool, seed: Any, conditional: bool
) -> pd.DataFrame:
    spec, pointwise = fit.spec, normal_quantile(alpha)
    times = spec.scale.times if times is None else as_times(times)

    def intervals_of(fit: Fit) -> Intervals:
        functions, parts = functions_at(fit.spec, times), []
        for j in range(len(spec.coding.names)):
            own, quantile = fit.spec.effects.covariate == j, pointwise
            if simultaneous and own.sum() > 1:
                covariance = fit.estimate.covariance[np.ix_(own, own)]
                quantile = max(
                    _simultaneous_quantile(fit.spec, own, covariance, alpha, seed), quantile
                )
            parts.append(linear(fit, functions[:, own], alpha, quantile, own))
        return Intervals.joined(parts)

    found, count = honest(fit, conditional, intervals_of, summed=False), len(spec.coding.names)
    columns = {
        "covariate": np.repeat(np.array(spec.coding.names, dtype=object), len(times)),
        "time": np.tile(times, count),
        "t": np.tile(spec.scale.to_t(times), count),
        "coef": found.estimate,
        "se": found.se,
        "lower": found.lower,
        "upper": found.upper,
        "hr": safe_exp(found.estimate),
        "hr_lower": safe_exp(found.lower),
        "hr_upper": safe_exp(found.upper),
    }
    return pd.DataFrame(columns | marks(found.infinite))


def _simultaneous_quantile(
    spec: Specification, own: Array, covariance: Array, alpha: float, seed: Any
) -> float:
    """Simulate the largest standardised error over all failure times."""
    times = spec.scale.times
    from_ends = np.geomspace(1, len(times), 50).astype(int)  # Shapes bend most near the ends.
    evenly = np.linspace(0, len(times) - 1, 200).astype(int)
    # However short an interval between changepoints is, it has its own error.
    knots = np.concatenate([shape.knots for shape in spec.effects.shapes.values()])
    at_knots = np.searchsorted(spec.scale.t, inclusive(knots), side="right") - 1
    grid = np.concatenate([evenly, from_ends - 1, -from_ends, at_knots])
    maxima = largest_errors(functions_at(spec, np.unique(times[grid]))[:, own], covariance, seed)
    return float(np.quantile(maxima, 1 - alpha))


def hazard_ratio_table(fit: Fit, times: Any, alpha: float, conditional: bool) -> pd.DataFrame:
    spec, names = fit.spec, fit.spec.coding.names
    chosen = flexible_covariates(spec) if not conditional and fit.flexible else []
    periods = [
        _periods(spec, j, j in chosen) if times is None else _instants(as_times(times))
        for j in range(len(names))
    ]
    averaged = [times is None and step_cuts(spec, j) is not None for j in range(len(names))]

    def intervals_of(fit: Fit) -> Intervals:
        parts = []
        for j, own in enumerate(periods):
            ends = np.array(list(own.values()))
            if fit.is_flexible and j in chosen and averaged[j]:
                parts.append(period_averages(fit, j, ends, alpha))
            else:
                gradients = functions_at(fit.spec, ends) * (fit.spec.effects.covariate == j)
                parts.append(linear(fit, gradients, alpha))
        return Intervals.joined(parts)

    summed = np.array(
        [mark for mark, own in zip(averaged, periods, strict=True) for _ in own], bool
    )
    found = honest(fit, conditional, intervals_of, summed)
    columns = {
        "covariate": [name for name, own in zip(names, periods, strict=True) for _ in own],
        "period": [period for own in periods for period in own],
        "hr": safe_exp(found.estimate),
        "lower": safe_exp(found.lower),
        "upper": safe_exp(found.upper),
        "pvalue": found.pvalue,
    }
    title = f"Hazard ratios per unit of each covariate, with {100 * (1 - alpha):g}% intervals"
    rigid = [
        names[block.covariate]
        for block in spec.effects.blocks
        if block.shape and block.covariate not in chosen
        if (spec.effects.covariate == block.covariate).sum() == 1
    ]
    note = (
        f"For {', '.join(rigid)}, one coefficient multiplies a fixed shape. The intervals take "
        "that shape as known, share one p-value, and shrink to nothing wherever it forces a "
        "ratio of 1."
    )
    notes = [note] * bool(rigid) + notes_on(fit, conditional, found.infinite)
    return titled(pd.DataFrame(columns | marks(found.infinite)), title, notes)


def _instants(times: Array) -> dict[str, float]:
    return {f"time = {time:.10g}" if time >= 1e4 else f"time = {time:.6g}": time for time in times}


def step_cuts(spec: Specification, covariate: int) -> Array | None:
    """Give the changepoints of an effect that is constant between them, and else None."""
    texts = [block.shape for block in spec.effects.blocks if block.covariate == covariate]
    shapes = [spec.effects.shapes[text] for text in texts if text]
    if not all(isinstance(shape, Step) for shape in shapes):
        return None
    return np.unique(np.concatenate([[], *(shape.knots for shape in shapes)]))


def _periods(spec: Specification, covariate: int, chosen: bool) -> dict[str, float]:
    """Name the periods in which to show an effect, each with its last time."""
    cuts = step_cuts(spec, covariate)
    if cuts is None:
        return _instants(landmarks(spec.scale, SHOWN_SHARES))
    ends = np.unique(spec.scale.to_time(cuts)) if len(cuts) else cuts
    names = interval_names(ends, "time") if len(ends) else [AVERAGE if chosen else "all times"]
    return dict(zip(names, [*ends, spec.scale.times[-1]], strict=True))
