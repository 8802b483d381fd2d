"""beta(t), with intervals, at follow-up times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..data.specification import Specification
from ..data.subjects import starts_late
from ..data.term_names import TermNames
from ..data.wording import Wording, capital, percent
from ..engine.arrays import Array
from ..errors import check_fraction, warn
from ..fitting.fit import Fit
from ..fitting.flexible import flexible_covariates
from ..formula.shapes import Step, interval_names
from ..formula.timescale import as_times, inclusive, landmarks
from ..frames import titled
from ..inference.intervals import (
    Intervals,
    honest,
    largest_errors,
    linear,
    marks,
    normal_quantile,
    notes_on,
    safe_exp,
)
from .period_averages import period_averages

SHOWN_SHARES = (0.1, 0.25, 0.5, 0.75, 0.9)
AVERAGE = "average over follow-up"


def functions_at(spec: Specification, times: Array) -> Array:
    """Give each coefficient's function of time, a row for each follow-up time."""
    end = spec.description.last_followup.max()
    if (times > inclusive(end)).any():
        warn(f"Follow-up ends at {end:g}. Effects after that are extrapolated, not estimated.")
    if (inclusive(times) < (first := spec.description.first_entry)).any() and starts_late(spec):
        warn(
            f"No one was at risk before {first:g}. Effects before that are extrapolated, not "
            f"estimated. Times are on the scale of {spec.stop.text}, and do not count from entry."
        )
    return spec.effects.table(spec.scale.to_t(times))


def effect_table(
    fit: Fit, times: Any, compared: Sequence[tuple[str, Array]], found: Intervals
) -> pd.DataFrame:
    """Tabulate what was `found` for each comparison at each of the times."""
    columns = {
        "covariate": np.repeat(np.array([name for name, _ in compared], object), len(times)),
        "time": np.tile(times, len(compared)),
        "t": np.tile(fit.spec.scale.to_t(times), len(compared)),
        "coef": found.estimate,
        "se": found.se,
        "lower": found.lower,
        "upper": found.upper,
        "hr": safe_exp(found.estimate),
        "hr_lower": safe_exp(found.lower),
        "hr_upper": safe_exp(found.upper),
    }
    return pd.DataFrame(columns | marks(found.infinite))


def effects_at(
    fit: Fit,
    times: Array,
    compared: Sequence[tuple[str, Array]],
    alpha: float,
    conditional: bool,
    simultaneous: bool = False,
    seed: Any = 0,
) -> Intervals:
    """Give gap' beta(t) for one comparison after another, at each of the times."""
    pointwise = normal_quantile(alpha)

    def intervals_of(fit: Fit) -> Intervals:
        functions, parts = functions_at(fit.spec, times), []
        for _, gap in compared:
            factors, quantile = fit.spec.effects.factors(gap), pointwise
            own = factors != 0
            if simultaneous and own.sum() > 1:
                covariance = (fit.estimate.covariance * np.outer(factors, factors))[
                    np.ix_(own, own)
                ]
                quantile = max(
                    _simultaneous_quantile(fit.spec, own, covariance, alpha, seed), quantile
                )
            parts.append(linear(fit, functions[:, own] * factors[own], alpha, quantile, own))
        return Intervals.joined(parts)

    return honest(fit, conditional, intervals_of, summed=False)


def _simultaneous_quantile(
    spec: Specification, own: Array, covariance: Array, alpha: float, seed: Any
) -> float:
    """Simulate the largest standardised error over all failure times."""
    times = spec.scale.times
    from_ends = np.geomspace(1, len(times), 50).astype(int)  # Shapes bend most near the ends.
    evenly = np.linspace(0, len(times) - 1, 200).astype(int)
    # However short an interval between changepoints is, it has its own error.
    knots = np.concatenate([[], *(shape.knots for shape in spec.effects.shapes.values())])
    at_knots = np.searchsorted(spec.scale.t, inclusive(knots), side="right") - 1
    grid = np.concatenate([evenly, from_ends - 1, -from_ends, at_knots])
    maxima = largest_errors(functions_at(spec, np.unique(times[grid]))[:, own], covariance, seed)
    return float(np.quantile(maxima, 1 - alpha))


@dataclass(frozen=True)
class Periods:
    """Stretches of time that last to `ends`, if they are `whole`; or else those instants."""

    ends: Array
    whole: bool

    @classmethod
    def of(cls, spec: Specification, gaps: Array, times: Any = None) -> "Periods":
        """Choose where to show these comparisons: in each step, or at five times of a curve."""
        if times is not None:
            return cls(np.array(list(dict.fromkeys(as_times(times)))), whole=False)
        cuts = step_cuts(spec, np.flatnonzero(np.atleast_2d(gaps).any(axis=0)))
        if cuts is None:
            return cls(landmarks(spec.scale, SHOWN_SHARES), whole=False)
        ends = np.unique(spec.scale.to_time(cuts)) if len(cuts) else cuts
        return cls(np.append(ends, spec.scale.times[-1]), whole=True)

    @property
    def is_constant(self) -> bool:
        return self.whole and len(self.ends) == 1

    def names(self, time: str = "time", constant: str = "all times") -> list[str]:
        if self.whole:
            return [constant] if self.is_constant else interval_names(self.ends[:-1], time)
        return [f"{time} = {end:.{10 if end >= 1e4 else 6}g}" for end in self.ends]


def is_chosen(fit: Fit, gaps: Array, conditional: bool) -> bool:
    """Whether these comparisons' intervals assume no shape, as the data chose one."""
    chosen = flexible_covariates(fit.spec) if not conditional and fit.flexible else []
    return bool(gaps[..., chosen].any())


def log_ratios(
    fit: Fit, gaps: Array, periods: Periods, alpha: float, conditional: bool
) -> Intervals:
    """Give gap' beta(t) for one row of `gaps` after another, in each of the periods."""
    averaged = [periods.whole and is_chosen(fit, gap, conditional) for gap in gaps]

    def intervals_of(fit: Fit) -> Intervals:
        used = np.asarray(fit.spec.effects.factors(gaps).any(axis=0))
        functions = functions_at(fit.spec, periods.ends)[:, used]

        def at_ends(gaps: Array) -> Intervals:
            gradients = fit.spec.effects.factors(gaps)[:, None, used] * functions
            gradients = gradients.reshape(len(gaps) * len(functions), used.sum())
            return linear(fit, gradients, alpha, None, used)

        if not (fit.is_flexible and any(averaged)):
            return at_ends(gaps)
        return Intervals.joined(
            [
                period_averages(fit, gap, periods.ends, alpha) if mean else at_ends(gap[None])
                for gap, mean in zip(gaps, averaged, strict=True)
            ]
        )

    return honest(fit, conditional, intervals_of, summed=periods.whole)


def each_covariate(spec: Specification, names: Any = None) -> list[tuple[str, Array]]:
    """Give the comparison that each covariate's coefficient makes, or those of some `names`."""
    gaps = np.eye(len(spec.coding.names))
    return [(spec.coding.names[j], gaps[j]) for j in TermNames.of(spec).find_covariates(names)]


def hazard_ratio_table(
    fit: Fit,
    times: Any,
    alpha: float,
    conditional: bool,
    compared: Sequence[tuple[str, Array]] | None = None,
    ratios: Callable[..., Intervals] | None = None,
    curves_at: Array | None = None,
) -> pd.DataFrame:
    """Tabulate named comparisons: by default, one unit of each covariate.

    `ratios` stands in for `log_ratios` of this fit. Without `times`, curves are shown `curves_at`.
    """
    spec, words = fit.spec, Wording.of(fit.spec)
    compared = each_covariate(spec) if compared is None else compared
    unit = " per unit of each covariate" * ({name for name, _ in compared} <= {*spec.coding.names})
    ratios, names, periods, parts = ratios or partial(log_ratios, fit), [], [], []
    for name, gap in compared:
        own = Periods.of(spec, gap, times)
        if not own.whole and times is None and curves_at is not None:
            own = Periods.of(spec, gap, curves_at)
        parts.append(ratios(gap[None], own, alpha, conditional))
        names += [name] * len(own.ends)
        periods += own.names(constant=AVERAGE if is_chosen(fit, gap, conditional) else "all times")
    found = Intervals.joined(parts)
    columns = {
        "covariate": names,
        "period": periods,
        "hr": safe_exp(found.estimate),
        "lower": safe_exp(found.lower),
        "upper": safe_exp(found.upper),
        "pvalue": found.pvalue,
    }
    title = (
        f"{capital(words.ratio)}s{unit}, with {percent(check_fraction('alpha', alpha))} intervals"
    )
    notes = rigid_notes(fit, compared, conditional) + notes_on(fit, conditional, found.infinite)
    frame = titled(pd.DataFrame(columns | marks(found.infinite)), title, notes)
    frame.attrs["titles"] = {"hr": words.abbreviation}
    return frame


def rigid_notes(fit: Fit, compared: Sequence[tuple[str, Array]], conditional: bool) -> list[str]:
    effects = fit.spec.effects
    shaped = [block.covariate for block in effects.blocks if block.shape]
    rigid = np.isin(np.arange(len(fit.spec.coding.names)), shaped)
    rigid &= np.bincount(effects.covariate, minlength=len(rigid)) == 1
    names = [
        name
        for name, gap in compared
        if gap.any() and rigid[gap != 0].all() and not is_chosen(fit, gap, conditional)
    ]
    note = (
        f"For {', '.join(dict.fromkeys(names))}, one coefficient multiplies a fixed shape. The "
        "intervals take that shape as known, share one p-value, and shrink to nothing wherever it "
        "forces a ratio of 1."
    )
    return [note] * bool(names)


def step_cuts(spec: Specification, covariates: Any) -> Array | None:
    """Give the changepoints of effects that are constant between them, and else None."""
    wanted = set(np.atleast_1d(covariates).tolist())
    texts = [block.shape for block in spec.effects.blocks if block.covariate in wanted]
    shapes = [spec.effects.shapes[text] for text in texts if text]
    if not all(isinstance(shape, Step) for shape in shapes):
        return None
    return np.unique(np.concatenate([[], *(shape.knots for shape in shapes)]))
