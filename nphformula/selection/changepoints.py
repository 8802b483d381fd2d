"""Where an effect changes, with a p-value and an interval that allow for the search."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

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
from .profile import Profile, Stepped
from .scan import Scan
from .searching import chosen_fit, constant_fit

TRIM = 0.1  # Nearer the ends, a few failures would decide, and the scan's law fails.
STARTS = 12  # For several changes, which can be trapped on a lower peak.
CHECKS = 12  # Refits of doubtful places in one profile: enough for a rare exposure's.


@dataclass(frozen=True)
class Changes:
    """The changes found in a `term`: their `cuts`, `pvalue` and `profiles`, and their `fit`.

    A cut is the number of failure times before its change.
    """

    term: str
    cuts: Array
    pvalue: float
    profiles: list[Profile]
    fit: Fit


def place_limits(
    spec: Specification, profiles: list[Profile], pvalue: float, alpha: float
) -> pd.DataFrame:
    """Give each change's interval, which is all of follow-up if the test finds no change."""
    scale, rows, notes, lowest = spec.scale, [], [], -cutoff(alpha)
    for profile in profiles:
        inside = profile.cuts[profile.gain >= lowest]
        if inside[0] == profile.cuts[0] or inside[-1] == profile.cuts[-1]:
            notes = ["An interval reaches the edge of the places searched, and may go on."]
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
    """The drop in log-likelihood at a jump's limit: the larger of two exponential variables."""
    return float(-np.log(1 - np.sqrt(1 - check_fraction("alpha", alpha))))


@one_blas_thread()
def find_changepoints(
    model: CoxModel,
    covariate: str,
    changes: int,
    trim: float,
    seed: Any,
    n_jobs: int | None,
) -> Changes:
    term = find_term(model.spec, covariate)
    changes, trim = check_count("n", changes), check_fraction("trim", trim)
    null = constant_fit(model, [term])
    stepped = Stepped.beside(null, covariate_terms(null.spec)[term], trim, CHECKS)
    scan = Scan(null, stepped.columns, changes, trim)
    # One change is profiled over all places; several can be trapped, so they get more starts.
    summit = stepped.climb(
        scan.leaders(1 if changes == 1 else STARTS), null.estimate.params, n_jobs
    )
    cuts, profiles, troubles = summit.cuts, summit.profiles, summit.troubles
    if troubles:
        warn(f"{counted(len(troubles), 'place')} could not be fitted. {troubles[0]}")
    if null.estimate.robust:
        inflation = _variance_inflation(null, stepped, cuts, summit.maximum)
        profiles = [
            replace(p, gain=p.gain / own) for p, own in zip(profiles, inflation, strict=True)
        ]

    params, penalty = null.estimate.params, null.estimate.penalty
    ratio = 2 * (summit.maximum.loglike - null.estimate.loglike) + params @ penalty @ params
    pvalue = scan.pvalue(ratio, seed)
    varying = columns_of_terms(null.spec, [term] * (pvalue < 0.05))
    searches, doubts = (
        [Search("changepoints", [term])],
        form_warnings_for_terms(null, [term], varying),
    )
    fit = chosen_fit(with_steps(model, term, cuts)[0], searches, doubts)
    return Changes(term=term, cuts=cuts, pvalue=pvalue, profiles=profiles, fit=fit)


def best_cuts(null: Fit, term: str, changes: int) -> Array:
    """Place changes as `find_changepoints` does, from one start and with no inference."""
    stepped = Stepped.beside(null, covariate_terms(null.spec)[term], TRIM)
    starts = Scan(null, stepped.columns, changes, TRIM).leaders(1)
    return stepped.climb(starts, null.estimate.params, n_jobs=1).cuts


def with_steps(model: CoxModel, term: str, cuts: Array) -> tuple[CoxModel, Recipe]:
    points = ", ".join(_short_decimal(model.spec.scale, cut) for cut in cuts)
    step = f"step({points})" if len(cuts) == 1 else f"step([{points}])"
    try:
        return reshaped(model, {term: (step,)}), (step,)
    except NPHError:  # A term that a factor interacts with must keep its constant part.
        return reshaped(model, {term: (*CONSTANT, step)}), (*CONSTANT, step)


def _short_decimal(scale: TimeScale, cut: int) -> str:
    """Write, in few digits, a t that has the same failures on each side."""
    last, following = scale.t[cut - 1], scale.t[cut]
    for digits in range(3, 16):
        unit = 10.0 ** (np.floor(np.log10(last or following)) + 1 - digits)
        text = f"{np.ceil(last / unit - 1e-9) * unit:.15g}"
        if last <= inclusive(float(text)) < following:
            return text
    return repr(float(last))


def _variance_inflation(null: Fit, stepped: Stepped, cuts: Array, maximum: Maximum) -> Array:
    """Give the ratio of each jump's robust variance to its model-based one."""
    params = maximum.params
    if maximum.diverging.any():  # Both variances vanish there, so judge them with no jump.
        params = np.pad(null.estimate.params, (0, len(cuts) * len(stepped.columns)))
    point = stepped.likelihood(cuts).at(params)
    inverse = scaled_inverse(point.information + stepped.penalty(cuts))
    ratios = np.diag(inverse @ score_variance(point, null.units) @ inverse) / np.diag(inverse)
    return ratios[len(null.estimate.params) :].reshape(len(cuts), -1).mean(axis=1)
