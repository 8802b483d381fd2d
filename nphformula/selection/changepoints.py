"""Where an effect changes, with a p-value and an interval that allow for the search."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..data.timescale import TimeScale, inclusive
from ..engine.arrays import Array, scaled_inverse
from ..engine.newton import Maximum
from ..engine.threads import one_blas_thread
from ..errors import NPHError, check_count, check_fraction, counted, warn
from ..fitting.estimate import score_variance
from ..fitting.fit import Fit
from ..fitting.problem import Problem
from ..fitting.specification import Search
from ..fitting.variants import covariate_terms, find_term, reshaped
from ..formula.recipes import CONSTANT, Recipe
from ..prediction.effects import hazard_ratio_table
from ..prediction.intervals import INFINITE, notes_on
from ..reporting import plots
from ..reporting.cells import p_equals
from ..reporting.tables import Summary, Table, facts, table
from .fits import chosen_fit, constant_fit
from .profile import Profile, Stepped
from .scan import Scan

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..results import TVPHRegResults

TRIM = 0.1
STARTS = 12
CHECKS = 12


@dataclass(frozen=True, repr=False, eq=False)
class Changepoints:
    """The changes found in one effect.

    Attributes
    ----------
    covariate : str
    t, time : ndarray
        For each change, the last failure before it, in t and in follow-up time.
    pvalue : float
        Against a constant effect, allowing for the search. It does not test one change
        against two.
    results : TVPHRegResults
        The model with a free effect in each interval. Its intervals allow for the search.
    """

    covariate: str
    t: Array
    time: Array
    pvalue: float
    results: "TVPHRegResults"
    _profiles: list[Profile]

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def conf_int(self, alpha: float = 0.05) -> Table:
        """Give a profile likelihood interval for each change, with the others held.

        If `pvalue` is not below `alpha` there may be no change. Its place is then unknown, and
        the interval is the whole of follow-up.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        Table
            ``t_lower, t_upper, time_lower, time_upper``, a row for each change.
        """
        scale, rows, notes = self.results.time_scale, [], set()
        for profile in self._profiles:
            if not self._is_found(alpha):
                notes.add(
                    f"The test finds no change ({p_equals(self.pvalue)}), so its place is unknown: "
                    "the interval is the whole of follow-up."
                )
                end = self.results._fit.spec.census.last_followup.max()
                rows.append([0, end if scale.kind == "time" else 1, 0, end])
                continue
            inside = profile.cuts[profile.gain >= -_cutoff(alpha)]
            if inside[0] == profile.cuts[0] or inside[-1] == profile.cuts[-1]:
                notes.add("An interval reaches the edge of the places searched, and may go on.")
            # The likelihood is the same for a change anywhere up to the next failure.
            ends = [inside[0] - 1, inside[-1]]
            rows.append([*scale.t[ends], *scale.times[ends]])
        index = pd.RangeIndex(1, len(rows) + 1, name="change")
        frame = pd.DataFrame(rows, index, ["t_lower", "t_upper", "time_lower", "time_upper"], float)
        if not self._is_found(alpha):
            frame["note"] = "place unknown"
        return table(frame, f"Changepoints, with {100 * (1 - alpha):g}% intervals", list(notes))

    def summary(self, alpha: float = 0.05, *, conditional: bool = False) -> Summary:
        """Summarise the changes, their intervals, and the hazard ratios.

        Parameters
        ----------
        alpha, conditional
            As for `TVPHRegResults.hazard_ratios`.

        Returns
        -------
        Summary
        """
        fit, limits = self.results._fit, self._located(alpha)
        ratios = hazard_ratio_table(fit, None, alpha, conditional)
        names = [fit.spec.coding.names[j] for j in covariate_terms(fit.spec)[self.covariate]]
        ratios = ratios[ratios["covariate"].isin(names)]
        infinite = (ratios["note"] != "").to_numpy() if "note" in ratios else np.zeros(0, bool)
        ratios.attrs["notes"] = notes_on(fit, conditional, infinite)
        test = f"{p_equals(self.pvalue)} against a constant effect, allowing for the search"
        head = facts(
            f"Changes in the effect of {self.covariate}",
            [("Test", test), ("Formula", fit.spec.formula)],
        )
        return Summary([*head, limits, ratios, *fit.estimate.warnings])

    def plot(self, alpha: float = 0.05, ax: Any = None) -> "Figure":
        """Draw the profile log-likelihood of each change, with its interval.

        Parameters
        ----------
        alpha : float
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        scale, label = self.results.time_scale, f"{100 * (1 - alpha):g}% interval"
        label += ": the place is unknown" * (not self._is_found(alpha))
        curves = [
            pd.Series(p.gain, scale.t[p.cuts - 1], name=self.covariate) for p in self._profiles
        ]
        cutoff = _cutoff(alpha) if self._is_found(alpha) else None
        aside = p_equals(self.pvalue)
        if self.results._fit.estimate.infinite.any():
            aside += f"; an effect {INFINITE}"
        return plots.profile_figure(curves, self._located(alpha), cutoff, label, aside, scale, ax)

    def _is_found(self, alpha: float) -> bool:
        return self.pvalue < check_fraction("alpha", alpha)

    def _located(self, alpha: float) -> Table:
        limits = self.conf_int(alpha).assign(t=self.t, time=self.time)
        return limits[["t", "t_lower", "t_upper", "time", "time_lower", "time_upper"]]


def _cutoff(alpha: float) -> float:
    """The drop in log-likelihood at a jump's limit: the larger of two exponential variables."""
    return float(-np.log(1 - np.sqrt(1 - check_fraction("alpha", alpha))))


@one_blas_thread()
def find_changepoints(
    problem: Problem,
    covariate: str,
    changes: int,
    trim: float,
    seed: Any,
    n_jobs: int | None,
    wrap: Callable[[Fit], "TVPHRegResults"],
) -> Changepoints:
    term, scale = find_term(problem.spec, covariate), problem.spec.scale
    changes, trim = check_count("n", changes), check_fraction("trim", trim)
    null = constant_fit(problem, [term])
    model = Stepped(null, covariate_terms(null.spec)[term], trim, CHECKS)
    scan = Scan(null, model.columns, changes, trim)
    # One change is profiled over all places; several can be trapped, so they get more starts.
    summit = model.climb(scan.leaders(1 if changes == 1 else STARTS), n_jobs)
    cuts, profiles, troubles = summit.cuts, summit.profiles, summit.troubles
    if troubles:
        warn(f"{counted(len(troubles), 'place')} could not be fitted. {troubles[0]}")
    if null.estimate.robust:
        inflation = _variance_inflation(model, cuts, summit.maximum)
        profiles = [
            replace(p, gain=p.gain / own) for p, own in zip(profiles, inflation, strict=True)
        ]

    params, penalty = null.estimate.params, null.estimate.penalty
    ratio = 2 * (summit.maximum.loglike - null.estimate.loglike) + params @ penalty @ params
    results = wrap(chosen_fit(with_steps(problem, term, cuts)[0], Search("changepoints", [term])))
    t, time = scale.t[cuts - 1], scale.times[cuts - 1]
    return Changepoints(term, t, time, scan.pvalue(ratio, seed), results, profiles)


def best_cuts(null: Fit, term: str, changes: int) -> Array:
    """Place changes as `find_changepoints` does, from one start and with no inference."""
    model = Stepped(null, covariate_terms(null.spec)[term], TRIM)
    return model.climb(Scan(null, model.columns, changes, TRIM).leaders(1), n_jobs=1).cuts


def with_steps(problem: Problem, term: str, cuts: Array) -> tuple[Problem, Recipe]:
    points = ", ".join(_short_decimal(problem.spec.scale, cut) for cut in cuts)
    step = f"step({points})" if len(cuts) == 1 else f"step([{points}])"
    try:
        return reshaped(problem, {term: (step,)}), (step,)
    except NPHError:  # A term that a factor interacts with must keep its constant part.
        return reshaped(problem, {term: (*CONSTANT, step)}), (*CONSTANT, step)


def _short_decimal(scale: TimeScale, cut: int) -> str:
    """Write, in few digits, a t that has the same failures on each side."""
    last, following = scale.t[cut - 1], scale.t[cut]
    for digits in range(3, 16):
        unit = 10.0 ** (np.floor(np.log10(last or following)) + 1 - digits)
        text = f"{np.ceil(last / unit - 1e-9) * unit:.15g}"
        if last <= inclusive(float(text)) < following:
            return text
    return repr(float(last))


def _variance_inflation(model: Stepped, cuts: Array, maximum: Maximum) -> Array:
    """Give the ratio of each jump's robust variance to its model-based one."""
    params = maximum.params
    if maximum.diverging.any():  # Both variances vanish there, so judge them with no jump.
        params = np.pad(model.null.estimate.params, (0, len(cuts) * len(model.columns)))
    point = model.likelihood(cuts).at(params)
    inverse = scaled_inverse(point.information + model.penalty(cuts))
    ratios = np.diag(inverse @ score_variance(point, model.null.units) @ inverse) / np.diag(inverse)
    return ratios[len(model.null.estimate.params) :].reshape(len(cuts), -1).mean(axis=1)
