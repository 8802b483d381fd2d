"""The profile likelihood of a changepoint's location, without a refit at every location.

A cut c is the number of failure times before a change. At fixed coefficients, each failure time k
adds either early[k] or late[k] to the log-likelihood, as it comes before the change or after it:

    l(c) = sum of late[k] over all k  +  sum over k < c of (early[k] - late[k]).

The score U(c) and the information I(c) are running sums of the same form. So two passes over the
rows give all three at every cut, and one Newton step stands in for each refit:

    profile(c) = l(c) + U(c)' I(c)^-1 U(c) / 2.

That step's error is of third order: about its rise times half its length in the linear predictor.
That is taken as its error bound. Where the bound is large enough to matter, the model is refitted
and the sums are taken again.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..data.cox_model import CoxModel
from ..engine.arrays import Array, chunks
from ..engine.likelihood import Likelihood
from ..engine.newton import Maximum, SingularError, maximise
from ..engine.variance_search import with_best_variances
from ..errors import NPHError
from ..fitting.fit import Fit
from .parallel import Failure, attempt, run_all
from .scan import has_enough_failures

# In units of log-likelihood:
CLOSE = 0.05  # Cuts whose approximate profile is this near the maximum are refitted.
RELEVANT = 6  # A cut this far below the maximum is outside even a 99% interval.
NEGLIGIBLE_ERROR = 0.3  # An error below this moves an interval's end by a failure or so.

MOST_NEAR_BEST = 4  # Only so many are refitted, as neighbouring cuts differ by one failure.


@dataclass(frozen=True)
class Profile:
    """The profile log-likelihood of one change over the possible `cuts`.

    `gain` is the log-likelihood at each cut, minus its value at the current one.
    """

    cuts: Array
    gain: Array

    def near_best(self, design_effect: float) -> Array:
        """Return the few cuts so near the maximum that an exact fit might show them to be best."""
        top = np.argsort(-self.gain, kind="stable")[:MOST_NEAR_BEST]
        return self.cuts[top[self.gain[top] > self.gain.max() - CLOSE * design_effect]]


@dataclass(frozen=True)
class BestCuts:
    """The best `cuts` with their fit and `profiles`, and why any other cuts could not be fitted."""

    cuts: Array
    maximum: Maximum
    profiles: list[Profile]
    failure_reasons: list[str]


@dataclass(frozen=True)
class ChangepointModel:
    """The model `null`, with jumps in the effects of `columns` at cuts that are to be estimated.

    Differences in log-likelihood are measured in units of `design_effect`, which allows for
    clusters and sampling weights. Each interval must hold the proportion `trim` of the failures.
    """

    null: CoxModel
    null_penalty: Array
    design_effect: float
    columns: list[int]
    trim: float
    most_refits: int = 0  # The most that one profile may use, where it could be inaccurate.
    pairs: Array | None = None  # The table from `Likelihood.pairs`, if the caller already has it.
    fitted: Likelihood | None = None  # That of the fit to `null`, with any variances held.

    @classmethod
    def from_model(cls, null: CoxModel, columns: list[int], trim: float) -> "ChangepointModel":
        """Add jumps to a model that has neither a penalty nor robust standard errors."""
        design_effect, size = min(float(null.data.weights.mean()), 1.0), len(null.design)
        return cls(null, np.zeros((size, size)), design_effect, columns, trim)

    @classmethod
    def from_fit(
        cls, null: Fit, columns: list[int], trim: float, most_refits: int = 0
    ) -> "ChangepointModel":
        """Add jumps to a fitted model, keeping its penalty and its design effect."""
        defaults, estimate = cls.from_model(null.model, columns, trim), null.estimate
        design_effect = estimate.design_effect if estimate.robust else defaults.design_effect
        return replace(
            defaults,
            null_penalty=estimate.penalty,
            design_effect=design_effect,
            # With random effects, a profile is at the present effects, and a refit would not be.
            most_refits=0 if null.spec.random else most_refits,
            fitted=null.likelihood if null.spec.random else None,
        )

    def likelihood(self, cuts: Array) -> Likelihood:
        base = self.fitted or self.null.likelihood()
        after = [1.0 * (np.arange(base.risk_sets.slots.n_times) >= cut) for cut in cuts]
        jumps = [column for column in after for _ in self.columns]
        return replace(base, design=base.design.extended(jumps, np.tile(self.columns, len(cuts))))

    def penalty(self, cuts: Array) -> Array:
        return np.pad(self.null_penalty, (0, len(cuts) * len(self.columns)))

    def fit(self, cuts: Array, start: Array) -> Maximum:
        """Fit the model with jumps at `cuts`. The returned `loglike` includes the penalty."""
        try:
            maximum = maximise(self.likelihood(cuts), start, self.penalty(cuts))
        except SingularError:
            raise NPHError(
                "The covariate does not vary in the risk sets of one interval."
            ) from None
        roughness = maximum.params @ self.penalty(cuts) @ maximum.params / 2
        return replace(maximum, loglike=maximum.loglike - roughness)

    def search(self, starts: list[Array], params: Array, n_jobs: int | None) -> BestCuts:
        """Run `optimise`. With random terms, refit their variances at its cuts and run it again.

        The variances of a model with no change are too large, if the effect does change.
        """
        best = self.optimise(starts, params, n_jobs)
        if not self.null.spec.random:
            return best
        point = with_best_variances(
            self.likelihood(best.cuts), best.maximum.params, self.penalty(best.cuts)
        )
        again = replace(self, fitted=replace(point.likelihood, design=self.null.design))
        return again.optimise([best.cuts], point.params, n_jobs)

    def optimise(self, starts: list[Array], params: Array, n_jobs: int | None) -> BestCuts:
        """Find the best cuts, by moving one change at a time from the best of the `starts`.

        The search ends when no move raises the likelihood. The first fits begin at `params`, with 0
        for any jumps that it lacks.
        """
        params = np.pad(params, (0, len(self.penalty(starts[0])) - len(params)))
        moves, cuts, best, reasons = starts, starts[0], None, []
        tried: set[tuple[int, ...]] = set()
        profiles: list[Profile] = []
        while True:
            moves = [move for move in moves if tuple(move) not in tried]
            tried.update(map(tuple, moves))
            outcomes = run_all(self.fit, [(move, params) for move in moves], n_jobs, "Refits")
            for move, outcome in zip(moves, outcomes, strict=True):
                if isinstance(outcome, Failure):
                    reasons.append(outcome.reason)
                elif best is None or outcome.loglike > best.loglike + 1e-9 * self.design_effect:
                    cuts, best, profiles = move, outcome, []
            if best is None:
                raise NPHError(f"No step could be fitted. {reasons[0]}")
            if len(profiles) == len(cuts):
                return BestCuts(cuts=cuts, maximum=best, profiles=profiles, failure_reasons=reasons)
            params, moved = best.params, np.arange(len(cuts)) == len(profiles)
            profiles.append(self.profile(cuts, len(profiles), params))
            moves = [
                np.where(moved, cut, cuts) for cut in profiles[-1].near_best(self.design_effect)
            ]

    def profile(self, cuts: Array, change: int, params: Array) -> Profile:
        """Return the profile likelihood of one change, with the others held fixed.

        The model is refitted at cuts where the one-step approximation may be inaccurate.
        """
        places, value, error_bound = self._one_step(cuts, change, params)
        current, moved = places == cuts[change], np.arange(len(cuts)) == change
        for _ in range(self.most_refits):
            matters = value + error_bound > value[current] - RELEVANT * self.design_effect
            worst = (error_bound * matters).argmax()
            if error_bound[worst] * matters[worst] < NEGLIGIBLE_ERROR * self.design_effect:
                break
            refit = attempt(self.fit, np.where(moved, places[worst], cuts), 0 * params)
            if isinstance(refit, Failure):
                value[worst], error_bound[worst] = -np.inf, 0
                continue
            _, new_value, new_bound = self._one_step(cuts, change, refit.params)
            value = np.where(new_bound < error_bound, new_value, value)
            error_bound = np.minimum(new_bound, error_bound)
            value[worst], error_bound[worst] = refit.loglike, 0
        kept = np.isfinite(value)
        return Profile(places[kept], (value - value[current])[kept])

    def _one_step(self, cuts: Array, change: int, params: Array) -> tuple[Array, Array, Array]:
        """Return the allowed cuts, the one-step profile likelihood at each, and its error bound.

        `totals` holds l, U and I at the last cut done, each including its part of the penalty.
        """
        counts = self.null.spec.scale.counts
        bounds = [0, *cuts, len(counts)]
        low, high = bounds[change], bounds[change + 2]
        moved = np.arange(len(cuts)) == change
        base = self.likelihood(cuts).conditional(params)
        conditional = replace(self, fitted=replace(base, design=self.null.design))
        before, after = (
            _Contributions(conditional, np.where(moved, end, cuts), params) for end in (high, low)
        )
        penalty, size = self.penalty(cuts), len(params)
        totals: list[Array] = [-params @ penalty @ params / 2, -penalty @ params, penalty]
        for part in chunks(len(counts), size * size):
            totals = [
                total + terms.sum(axis=0) for total, terms in zip(totals, after[part], strict=True)
            ]
        # At the very ends one interval is empty, and I is singular.
        ridge = 1e-10 * np.diag(np.diag(totals[2])) + 1e-200 * np.eye(size)

        spans = self.null.data.risk_sets.span[before.design.covariate]
        values, error_bounds = [], []
        for part in chunks(high - low, size * size):
            times = slice(low + part.start, low + part.stop)
            loglike, score, information = (
                total + np.cumsum(early - late, axis=0)
                for total, early, late in zip(totals, before[times], after[times], strict=True)
            )
            step = np.linalg.solve(information + ridge, score[:, :, None])[:, :, 0]
            rise = (score * step).sum(axis=1) / 2
            values.append(loglike + rise)
            error_bounds.append(np.abs(rise) * np.minimum(np.abs(step * spans).max(axis=1) / 2, 1))
            totals = [loglike[-1], score[-1], information[-1]]
        places = np.arange(low + 1, high + 1)
        room = has_enough_failures(counts, low, places, self.trim) & has_enough_failures(
            counts, places, high, self.trim
        )
        # A cut must fall between distinct values of t, or no formula could express it.
        allowed = room & (np.append(counts, 0)[places] > 0)
        allowed |= places == cuts[change]
        return (
            places[allowed],
            np.concatenate(values)[allowed],
            np.concatenate(error_bounds)[allowed],
        )


class _Contributions:
    """Each failure time's contribution to the log-likelihood, the score and the information."""

    def __init__(self, step_model: ChangepointModel, cuts: Array, params: Array) -> None:
        likelihood, by_time = step_model.likelihood(cuts), step_model.null.data.by_time
        point = likelihood.at(
            params, likelihood.pairs() if step_model.pairs is None else step_model.pairs
        )
        risk_sets, self.design = point.risk_sets, point.design
        self._loglike = by_time(risk_sets.by_slot(point.failure_loglikes()))
        self._residual, self._covariance = by_time(point.slot_residuals()), point.slot_variances()
        self._covariance.packed = by_time(self._covariance.packed)

    def __getitem__(self, times: slice) -> tuple[Array, Array, Array]:
        functions, covariate = self.design.at(times), self.design.covariate
        covariance = self._covariance[times][:, covariate[:, None], covariate]
        information = covariance * functions[:, :, None] * functions[:, None, :]
        return self._loglike[times], functions * self._residual[times][:, covariate], information
