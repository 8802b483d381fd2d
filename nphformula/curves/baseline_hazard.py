"""The cumulative hazard of a reference subject in each stratum."""

import numpy as np

from ..arguments import NewData, Times
from ..data.subjects import Subjects
from ..effects.relative_hazards import reference_subject, warn_of_overflow
from ..engine.arrays import Array, run_starts, running_sums
from ..fitting.fit import Fit
from ..formula.timescale import as_times, passed
from ..inference.intervals import safe_exp
from .cautions import known_times


def baseline_hazard(
    fit: Fit, times: Times | None, reference: NewData
) -> tuple[Array, Array, Array]:
    """Return the stratum, the time and the cumulative hazard, for one stratum after another.

    With no `times`, they are each stratum's event times.
    """
    spec, baseline, (z, offset) = fit.spec, fit.baseline, reference_subject(fit, reference)
    slots, count = baseline.slots, len(spec.strata)
    beta, z = fit.design.beta(fit.estimate.params)[slots.time], z[: fit.design.n_covariates]
    exponents = (beta * (z - baseline.centre[slots.stratum])).sum(axis=1)
    exponents += offset - baseline.offset_centre[slots.stratum]
    warn_of_overflow(exponents)
    steps = baseline.step * safe_exp(exponents - (0 if baseline.shift is None else baseline.shift))
    hazard = steps[:, None].copy()
    running_sums(hazard, ~run_starts(slots.stratum))
    stratum, time, hazard = slots.stratum, spec.scale.times[slots.time], hazard[:, 0]
    if times is not None:
        times = as_times(times)
        one_each = Subjects.fixed(np.zeros((count, 1)), np.zeros(count), np.arange(count))
        known = known_times(fit, one_each, times)
        stratum, time = np.repeat(np.arange(count), len(times)), np.tile(times, count)
        reached = slots.locate(stratum, passed(spec.scale, time))
        hazard = np.where(reached > slots.locate(stratum, 0 * stratum), hazard[reached - 1], 0)
        hazard[~known.ravel()] = np.nan
    return stratum, time, hazard
