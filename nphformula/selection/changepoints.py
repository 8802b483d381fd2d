"""Estimate the times at which an effect changes, with a post-selection p-value and intervals."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arguments import Seed
from ..data.cox_model import CoxModel
from ..data.reshaping import reshaped
from ..data.specification import Search, Specification
from ..data.term_names import columns_of_terms, covariate_terms, find_term
from ..engine.arrays import Array, scaled_inverse
from ..engine.newton import Maximum
from ..engine.threads import one_blas_thread
from ..errors import NPHError, check_count, check_fraction, counted, warn
from ..fitting.estimate import score_variance
from ..fitting.fit import Fit
from ..formula.recipes import CONSTANT, Recipe
from ..formula.timescale import TimeScale, inclusive
from ..frames import titled
from .form_warnings import form_warnings_for_terms
from .profile import ChangepointModel, Profile
from .scan import Scan
from .searching import chosen_fit, constant_fit

# The least proportion of the failures in each interval. With less, a few failures would decide the
# result, and the simulated null distribution would not hold.
TRIM = 0.1
STARTS = 12  # Starting points for several changes, whose search can stop at a local maximum.
MOST_REFITS = 12  # In one profile, where it may be inaccurate. This is enough for a rare exposure.


@dataclass(frozen=True)
class Changes:
    """The changepoints found in a `term`, with the `pvalue` for any change and the final `fit`.

    Each of the `cuts` is the number of failure times before a change, and `profiles` holds the
    profile likelihood of each change's location.
    """

    term: str
    cuts: Array
    pvalue: float
    profiles: list[Profile]
    fit: Fit


def place_limits(
    spec: Specification, profiles: list[Profile], pvalue: float, alpha: float
) -> pd.DataFrame:
    """Return a table with a confidence interval for the location of each change.

    If the test finds no change at level `alpha`, the interval is all of follow-up.
    """
    scale, rows, notes, lowest = spec.scale, [], [], -cutoff(alpha)
    for profile in profiles:
        inside = profile.cuts[profile.gain >= lowest]
        if inside[0] == profile.cuts[0] or inside[-1] == profile.cuts[-1]:
            notes = [
                "An interval reaches the edge of the range searched, and may extend beyond it."
            ]
        # The likelihood is the same for a change anywhere up to the next failure.
        ends = [inside[0] - 1, inside[-1]]
        rows.append([*scale.t[ends], *scale.times[ends]])
    index = pd.RangeIndex(1, len(rows) + 1, name="change")
    frame = pd.DataFrame(rows, index, ["t_lower", "t_upper", "time_lower", "time_upper"], float)
    if pvalue >= alpha:
        end = spec.description.last_followup.max()
        frame[:] = [0, end if scale.kind == "time" else 1, 0, end]
        frame["note"] = "place unknown"
        notes = [
            "The test finds no change, so its place is unknown: the interval is all of follow-up."
        ]
    return titled(frame, f"Changepoints, with {100 * (1 - alpha):g}% intervals", notes)


def cutoff(alpha: float) -> float:
    """Return the fall in log-likelihood that marks the confidence limits of a changepoint.

    It is the 1 - alpha quantile of the larger of two independent standard exponential variables.
    """
    return float(-np.log(1 - np.sqrt(1 - check_fraction("alpha", alpha))))


@one_blas_thread()
def find_changepoints(
    model: CoxModel,
    covariate: str,
    changes: int,
    trim: float,
    seed: Seed,
    n_jobs: int | None,
) -> Changes:
    """Estimate a given number of `changes` in one term's effect, and test for any change."""
    term = find_term(model.spec, covariate)
    changes, trim = check_count("n", changes), check_fraction("trim", trim)
    null = constant_fit(model, [term])
    step_model = ChangepointModel.from_fit(
        null, covariate_terms(null.spec)[term], trim, MOST_REFITS
    )
    scan = Scan(null, step_model.columns, changes, trim)
    # One change is profiled over all cuts. Several can stop at a local maximum, so get more starts.
    best = step_model.search(
        scan.best_cuts(1 if changes == 1 else STARTS), null.estimate.params, n_jobs
    )
    cuts, profiles, reasons = best.cuts, best.profiles, best.failure_reasons
    if reasons:
        warn(f"{counted(len(reasons), 'place')} could not be fitted. {reasons[0]}")
    if null.estimate.robust:
        inflation = _variance_inflation(null, step_model, cuts, best.maximum)
        profiles = [
            replace(p, gain=p.gain / factor) for p, factor in zip(profiles, inflation, strict=True)
        ]

    params, penalty = null.estimate.params, null.estimate.penalty
    ratio = 2 * (best.maximum.loglike - null.estimate.loglike) + params @ penalty @ params
    pvalue = scan.pvalue(ratio, seed)
    varying = columns_of_terms(null.spec, [term] * (pvalue < 0.05))
    warnings = form_warnings_for_terms(null, [term], varying)
    fit = chosen_fit(with_steps(model, term, cuts)[0], [Search("changepoints", [term])], warnings)
    return Changes(term=term, cuts=cuts, pvalue=pvalue, profiles=profiles, fit=fit)


def best_cuts(null: Fit, term: str, changes: int) -> Array:
    """Return the cuts that `find_changepoints` would find from one start, with no inference."""
    step_model = ChangepointModel.from_fit(null, covariate_terms(null.spec)[term], TRIM)
    starts = Scan(null, step_model.columns, changes, TRIM).best_cuts(1)
    return step_model.search(starts, null.estimate.params, n_jobs=1).cuts


def with_steps(model: CoxModel, term: str, cuts: Array) -> tuple[CoxModel, Recipe]:
    """Return the model in which `term` has a step function with these `cuts`, and that shape."""
    points = ", ".join(_short_decimal(model.spec.scale, cut) for cut in cuts)
    step = f"step({points})" if len(cuts) == 1 else f"step([{points}])"
    try:
        return reshaped(model, {term: (step,)}), (step,)
    except NPHError:  # A term that a factor interacts with must keep its constant part.
        return reshaped(model, {term: (*CONSTANT, step)}), (*CONSTANT, step)


def _short_decimal(scale: TimeScale, cut: int) -> str:
    """Return a short decimal value of t that divides the failure times at this `cut`."""
    last, following = scale.t[cut - 1], scale.t[cut]
    for digits in range(3, 16):
        unit = 10.0 ** (np.floor(np.log10(last or following)) + 1 - digits)
        text = f"{np.ceil(last / unit - 1e-9) * unit:.15g}"
        if last <= inclusive(float(text)) < following:
            return text
    return repr(float(last))


def _variance_inflation(
    null: Fit, step_model: ChangepointModel, cuts: Array, maximum: Maximum
) -> Array:
    """Return the ratio of each jump's robust variance to its model-based variance."""
    params = maximum.params
    if maximum.diverging.any():  # Both variances vanish there, so use the fit with no jump.
        params = np.pad(null.estimate.params, (0, len(cuts) * len(step_model.columns)))
    point = step_model.likelihood(cuts).at(params)
    inverse = scaled_inverse(point.information + step_model.penalty(cuts))
    ratios = np.diag(inverse @ score_variance(point, null.units) @ inverse) / np.diag(inverse)
    return ratios[len(null.estimate.params) :].reshape(len(cuts), -1).mean(axis=1)
