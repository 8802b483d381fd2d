"""Log hazard ratios at given times or in periods, with their intervals.

A *contrast* is the difference between two subjects' covariates. Their log hazard ratio at t is
contrast' beta(t), whatever the coding of factors and the basis of splines.

The functions here take a list of `fits`: one fit, or one for each imputed data set.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..arguments import Seed
from ..data.specification import Specification
from ..data.subjects import starts_late
from ..engine.arrays import Array
from ..errors import NPHError, warn
from ..fitting.fit import Fit
from ..fitting.flexible import flexible_covariates
from ..formula.timescale import inclusive
from ..inference import Inference
from ..inference.estimand import Estimand
from ..inference.intervals import Intervals, effective_tests
from .period_averages import period_averages
from .periods import Periods


def functions_at(spec: Specification, times: Array) -> Array:
    """Return each coefficient's function of time, with a row for each follow-up time."""
    end = spec.description.last_followup.max()
    if (times > inclusive(end)).any():
        warn(f"Follow-up ends at {end:g}. Effects after that are extrapolated, not estimated.")
    if (inclusive(times) < (first := spec.description.first_entry)).any() and starts_late(spec):
        warn(
            f"No one was at risk before {first:g}. Effects before that are extrapolated, not "
            f"estimated. Times are on the scale of {spec.stop.text}, and do not count from entry."
        )
    return spec.effects.table(spec.scale.to_t(times))


def effects_at(
    fits: Sequence[Fit],
    contrasts: Sequence[Array],
    times: Array,
    inference: Inference,
    simultaneous: bool = False,
    seed: Seed = 0,
) -> Intervals:
    """Return the log hazard ratio of one contrast after another, at each of the times."""
    if simultaneous and len(fits) > 1:
        raise NPHError("Rubin's rules give no simultaneous band. Leave simultaneous out.")

    def estimands_of(fit: Fit) -> Iterator[Estimand]:
        functions = functions_at(fit.spec, times)
        for contrast in contrasts:
            factors = fit.spec.effects.factors(contrast)
            used = factors != 0
            estimand = Estimand.linear(fit, functions[:, used] * factors[used], used)
            if simultaneous and used.sum() > 1:
                covariance = fit.covariance.of(used).among(np.diag(factors[used]))
                gradients = functions_at(fit.spec, _times_of_band(fit.spec))[:, used]
                tests = effective_tests(gradients, covariance, inference.alpha, seed)
                estimand = replace(estimand, multiplicity=tests)
            yield estimand

    return inference.pooled(fits, [inference.intervals(fit, estimands_of) for fit in fits])


def _times_of_band(spec: Specification) -> Array:
    """Choose enough of the event times to simulate the largest error over all of them."""
    times = spec.scale.times
    from_ends = np.geomspace(1, len(times), 50).astype(int)  # Shapes bend most near the ends.
    evenly = np.linspace(0, len(times) - 1, 200).astype(int)
    # However short an interval between changepoints is, it has its own error.
    knots = np.concatenate([[], *(shape.knots for shape in spec.effects.shapes.values())])
    at_knots = np.searchsorted(spec.scale.t, inclusive(knots), side="right") - 1
    return np.unique(times[np.concatenate([evenly, from_ends - 1, -from_ends, at_knots])])


def is_post_selection(fit: Fit, contrasts: Array, inference: Inference) -> bool:
    """Whether these contrasts' intervals assume no shape, because the data chose one."""
    chosen = flexible_covariates(fit.spec) if inference.flexible(fit) else []
    return bool(contrasts[..., chosen].any())


def log_ratios(
    fits: Sequence[Fit], contrasts: Array, periods: Periods, inference: Inference
) -> Intervals:
    """Return the log hazard ratio of one row of `contrasts` after another, in each period.

    After a search, the interval for a whole period is for the average effect over that period.
    """
    averaged = [periods.whole and is_post_selection(fits[0], row, inference) for row in contrasts]

    def estimands_of(fit: Fit) -> Iterator[Estimand]:
        used = np.asarray(fit.spec.effects.factors(contrasts).any(axis=0))
        functions = functions_at(fit.spec, periods.ends)[:, used]

        def at_ends(rows: Array) -> Estimand:
            gradients = fit.spec.effects.factors(rows)[:, None, used] * functions
            gradients = gradients.reshape(len(rows) * len(functions), used.sum())
            return Estimand.linear(fit, gradients, used)

        if not (fit.is_flexible and any(averaged)):
            yield at_ends(contrasts)
            return
        for contrast, is_averaged in zip(contrasts, averaged, strict=True):
            if is_averaged:
                yield from period_averages(fit, contrast, periods.ends)
            else:
                yield at_ends(contrast[None])

    parts = [inference.intervals(fit, estimands_of, cumulative=periods.whole) for fit in fits]
    return inference.pooled(fits, parts)


def coefficient_intervals(fit: Fit, alpha: float) -> Intervals:
    """Return the intervals of the coefficients, which are always conditional on the model."""
    return Inference(alpha).wald(Estimand.linear(fit, np.eye(len(fit.estimate.params))))
