"""beta(t), with intervals, at follow-up times."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..data.timescale import as_times, inclusive, landmarks
from ..engine.arrays import Array, square_root
from ..errors import check_fraction, generator, warn
from ..fitting.estimate import Fit
from ..fitting.specification import Specification
from ..formula.shapes import Step, interval_names
from ..formula.text import as_call, split
from ..reporting.tables import Table, table

SHOWN_SHARES = (0.1, 0.25, 0.5, 0.75, 0.9)


def normal_quantile(alpha: float) -> float:
    return float(stats.norm.isf(check_fraction("alpha", alpha) / 2))


def normal_pvalue(estimate: Array, se: Array) -> Array:
    return 2 * stats.norm.sf(np.abs(estimate) / np.where(se > 0, se, np.nan))


def safe_exp(values: Any) -> Any:
    with np.errstate(over="ignore"):
        return np.exp(values)


def deviations(gradients: Array, covariance: Array) -> Array:
    """Give the standard error of each row of `gradients` times the coefficients."""
    return np.sqrt(np.maximum(((gradients @ covariance) * gradients).sum(axis=-1), 0))


def functions_at(spec: Specification, times: Array) -> Array:
    """Give each coefficient's function of time, a row for each follow-up time."""
    end = spec.census.last_followup.max()
    if (times > inclusive(end)).any():
        warn(f"Follow-up ends at {end:g}. Effects after that are extrapolated, not estimated.")
    return np.column_stack(spec.effects.columns(spec.scale.to_t(times)))


def effect_table(fit: Fit, times: Any, alpha: float, simultaneous: bool, seed: Any) -> pd.DataFrame:
    spec, estimate, quantile = fit.spec, fit.estimate, normal_quantile(alpha)
    times = spec.scale.times if times is None else as_times(times)
    functions, t, tables = functions_at(spec, times), spec.scale.to_t(times), []
    for j, name in enumerate(spec.coding.names):
        own = spec.effects.covariate == j
        covariance = estimate.covariance[np.ix_(own, own)]
        coef, se = (
            functions[:, own] @ estimate.params[own],
            deviations(functions[:, own], covariance),
        )
        half = se * quantile
        if simultaneous and own.sum() > 1:
            half = se * max(_simultaneous_quantile(spec, own, covariance, alpha, seed), quantile)
        logs = {"coef": coef, "se": se, "lower": coef - half, "upper": coef + half}
        ratios = dict(
            zip(
                ("hr", "hr_lower", "hr_upper"),
                safe_exp([coef, coef - half, coef + half]),
                strict=True,
            )
        )
        tables.append(pd.DataFrame({"covariate": name, "time": times, "t": t, **logs, **ratios}))
    return pd.concat(tables, ignore_index=True)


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
    scale = np.sqrt(np.diag(covariance))
    root = square_root(covariance / np.outer(scale, scale)) * scale
    loadings = functions_at(spec, np.unique(times[grid]))[:, own] @ root.T
    loadings /= np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-300)
    draws = generator(seed).standard_normal((20_000, len(root))) @ loadings.T
    return float(np.quantile(np.abs(draws).max(axis=1), 1 - alpha))


def hazard_ratio_table(fit: Fit, times: Any, alpha: float) -> Table:
    spec = fit.spec
    rows: list[tuple[Any, ...]] = []
    for j, name in enumerate(spec.coding.names):
        periods = _periods(spec, j) if times is None else _instants(as_times(times))
        gradients = functions_at(spec, np.array(list(periods.values()))) * (
            spec.effects.covariate == j
        )
        coef, se = gradients @ fit.estimate.params, deviations(gradients, fit.estimate.covariance)
        half = normal_quantile(alpha) * se
        ratios = safe_exp([coef, coef - half, coef + half])
        rows += zip([name] * len(coef), periods, *ratios, normal_pvalue(coef, se), strict=True)
    frame = pd.DataFrame(rows, columns=["covariate", "period", "hr", "lower", "upper", "pvalue"])
    title = f"Hazard ratios per unit of each covariate, with {100 * (1 - alpha):g}% intervals"
    rigid = [
        spec.coding.names[block.covariate]
        for block in spec.effects.blocks
        if block.shape and (spec.effects.covariate == block.covariate).sum() == 1
    ]
    note = (
        f"For {', '.join(rigid)}, one coefficient multiplies a fixed shape. The intervals take "
        "that shape as known, share one p-value, and shrink to nothing wherever it forces a "
        "ratio of 1."
    )
    return table(frame, title, [note] if rigid else [])


def _instants(times: Array) -> dict[str, float]:
    return {f"time = {time:.10g}" if time >= 1e4 else f"time = {time:.6g}": time for time in times}


def step_cuts(spec: Specification, covariate: int) -> Array | None:
    """Give the changepoints of an effect that is constant between them, and else None."""
    texts = [block.shape for block in spec.effects.blocks if block.covariate == covariate]
    shapes = [spec.effects.shapes[text] for text in texts if text]
    if not all(isinstance(shape, Step) for shape in shapes):
        return None
    return np.unique(np.concatenate([[], *(shape.knots for shape in shapes)]))


def _periods(spec: Specification, covariate: int) -> dict[str, float]:
    """Name the periods in which to show an effect, each with a time inside it."""
    cuts = step_cuts(spec, covariate)
    if cuts is None:
        return _instants(landmarks(spec.scale, SHOWN_SHARES))
    ends = np.unique(spec.scale.to_time(cuts)) if len(cuts) else cuts
    names = interval_names(ends, "time") if len(ends) else ["all times"]
    return dict(zip(names, [*ends, spec.scale.times[-1]], strict=True))


def effects_in_words(fit: Fit) -> dict[str, str]:
    """Write out each covariate's beta(t) with its estimates."""
    spec, words = fit.spec, {}
    for j, name in enumerate(spec.coding.names):
        cuts, own = step_cuts(spec, j), fit.estimate.params * (spec.effects.covariate == j)
        if cuts is not None and len(cuts):
            values = np.column_stack(spec.effects.columns(np.append(cuts, spec.scale.t[-1]))) @ own
            pieces = zip(values + 0.0, interval_names(cuts, digits=4), strict=True)
            words[name] = ", ".join(f"{value:.3g} for {interval}" for value, interval in pieces)
            continue
        blocks = [(b.shape, at) for b, at in spec.effects.located() if b.covariate == j]
        parts = [_block_in_words(fit, shape, positions) for shape, positions in blocks]
        words[name] = parts[0] + "".join(
            f" - {part[1:]}" if part[0] == "-" else f" + {part}" for part in parts[1:]
        )
    return words


def _block_in_words(fit: Fit, shape: str | None, positions: Array) -> str:
    first = f"{fit.estimate.params[positions[0]]:.3g}"
    if shape is None:
        return first
    if fit.spec.effects.shapes[shape].roughness() is not None:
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
