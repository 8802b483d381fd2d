"""The profile likelihood of a changepoint's place, without a refit at every place.

A cut c is the number of failure times before a change. At fixed coefficients, each failure time k
adds either early[k] or late[k] to the log-likelihood, as it comes before the change or after it:

    l(c) = sum of late[k] over all k  +  sum over k < c of (early[k] - late[k]).

The score U(c) and the information I(c) are running sums of the same form. So two passes over the
rows give all three at every cut, and one Newton step stands in for each refit:

    profile(c) = l(c) + U(c)' I(c)^-1 U(c) / 2.

That step's error is of third order: about its rise times half its length in the linear predictor.
This is the *doubt*. Where it matters, the model is refitted and the sums are taken again.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..data.cox_model import CoxModel
from ..engine.arrays import Array, chunks
from ..engine.likelihood import Likelihood
from ..engine.newton import Maximum, SingularError, maximise
from ..errors import NPHError
from ..fitting.fit import Fit
from .parallel import Failure, attempt, run_all
from .scan import holds_enough

# In units of log-likelihood:
CLOSE = 0.05  # Places whose approximate profile is this near the best are refitted,
RIVALS = 4  # but only so many, as neighbouring places differ by one failure.
RELEVANT = 6  # A place this far below the best is outside even a 99% interval.
DOUBTFUL = 0.3  # An error below this moves an interval's end by a failure or so.


@dataclass(frozen=True)
class Profile:
    """The log-likelihood, less its value at the present cut, as one change moves over `cuts`."""

    cuts: Array
    gain: Array

    def rivals(self, noise: float) -> Array:
        """Give the few places that a refit might show to be best."""
        top = np.argsort(-self.gain, kind="stable")[:RIVALS]
        return self.cuts[top[self.gain[top] > self.gain.max() - CLOSE * noise]]


@dataclass(frozen=True)
class Summit:
    """The best cuts with their fit and profiles, and why any other could not be fitted."""

    cuts: Array
    maximum: Maximum
    profiles: list[Profile]
    troubles: list[str]


@dataclass(frozen=True)
class Stepped:
    """The model `null` with jumps in the effects of `columns`, at cuts that are to be found.

    `noise` is the log-likelihood's unit, which clusters and sampling weights change.
    """

    null: CoxModel
    null_penalty: Array
    noise: float
    columns: list[int]
    trim: float
    checks: int = 0  # The most refits that one profile may spend on its doubtful places.
    pairs: Array | None = None  # The likelihood's large table, if the caller holds it already.

    @classmethod
    def plain(cls, null: CoxModel, columns: list[int], trim: float) -> "Stepped":
        """Add jumps to a model that has neither a penalty nor robust errors."""
        noise, size = min(float(null.data.weights.mean()), 1.0), len(null.design)
        return cls(null, np.zeros((size, size)), noise, columns, trim)

    @classmethod
    def beside(cls, null: Fit, columns: list[int], trim: float, checks: int = 0) -> "Stepped":
        plain, estimate = cls.plain(null.model, columns, trim), null.estimate
        noise = estimate.design_effect if estimate.robust else plain.noise
        return replace(plain, null_penalty=estimate.penalty, noise=noise, checks=checks)

    def likelihood(self, cuts: Array) -> Likelihood:
        base = self.null.likelihood()
        after = [1.0 * (np.arange(base.risk_sets.slots.n_times) >= cut) for cut in cuts]
        jumps = [column for column in after for _ in self.columns]
        return replace(base, design=base.design.extended(jumps, np.tile(self.columns, len(cuts))))

    def penalty(self, cuts: Array) -> Array:
        return np.pad(self.null_penalty, (0, len(cuts) * len(self.columns)))

    def fit(self, cuts: Array, start: Array) -> Maximum:
        """Fit, and give the penalised log-likelihood as the maximum's own."""
        try:
            maximum = maximise(self.likelihood(cuts), start, self.penalty(cuts))
        except SingularError:
            raise NPHError(
                "The covariate does not vary in the risk sets of one interval."
            ) from None
        roughness = maximum.params @ self.penalty(cuts) @ maximum.params / 2
        return replace(maximum, loglike=maximum.loglike - roughness)

    def climb(self, starts: list[Array], params: Array, n_jobs: int | None) -> Summit:
        """From the best of `starts`, move one change at a time until none can do better.

        The first fits begin at `params`, with 0 for any jumps that those lack.
        """
        params = np.pad(params, (0, len(self.penalty(starts[0])) - len(params)))
        moves, cuts, best, troubles = starts, starts[0], None, []
        tried: set[tuple[int, ...]] = set()
        profiles: list[Profile] = []
        while True:
            moves = [move for move in moves if tuple(move) not in tried]
            tried.update(map(tuple, moves))
            outcomes = run_all(self.fit, [(move, params) for move in moves], n_jobs, "Refits")
            for move, outcome in zip(moves, outcomes, strict=True):
                if isinstance(outcome, Failure):
                    troubles.append(outcome.reason)
                elif best is None or outcome.loglike > best.loglike + 1e-9 * self.noise:
                    cuts, best, profiles = move, outcome, []
            if best is None:
                raise NPHError(f"No step could be fitted. {troubles[0]}")
            if len(profiles) == len(cuts):
                return Summit(cuts=cuts, maximum=best, profiles=profiles, troubles=troubles)
            params, moved = best.params, np.arange(len(cuts)) == len(profiles)
            profiles.append(self.profile(cuts, len(profiles), params))
            moves = [np.where(moved, cut, cuts) for cut in profiles[-1].rivals(self.noise)]

    def profile(self, cuts: Array, change: int, params: Array) -> Profile:
        """Profile one change, with the others held, refitting where one step is in doubt."""
        places, value, doubt = self._one_step(cuts, change, params)
        own, moved = places == cuts[change], np.arange(len(cuts)) == change
        for _ in range(self.checks):
            matters = value + doubt > value[own] - RELEVANT * self.noise
            worst = (doubt * matters).argmax()
            if doubt[worst] * matters[worst] < DOUBTFUL * self.noise:
                break
            refit = attempt(self.fit, np.where(moved, places[worst], cuts), 0 * params)
            if isinstance(refit, Failure):
                value[worst], doubt[worst] = -np.inf, 0
                continue
            _, other, less = self._one_step(cuts, change, refit.params)
            value, doubt = np.where(less < doubt, other, value), np.minimum(less, doubt)
            value[worst], doubt[worst] = refit.loglike, 0
        kept = np.isfinite(value)
        return Profile(places[kept], (value - value[own])[kept])

    def _one_step(self, cuts: Array, change: int, params: Array) -> tuple[Array, Array, Array]:
        """Give the allowed places, the profile there, and its doubt.

        `totals` holds l, U and I at the last cut done, each with its share of the penalty.
        """
        counts = self.null.spec.scale.counts
        bounds = [0, *cuts, len(counts)]
        low, high = bounds[change], bounds[change + 2]
        moved = np.arange(len(cuts)) == change
        before, after = (
            _Contributions(self, np.where(moved, end, cuts), params) for end in (high, low)
        )
        penalty, size = self.penalty(cuts), len(params)
        totals: list[Array] = [-params @ penalty @ params / 2, -penalty @ params, penalty]
        for part in chunks(len(counts), size * size):
            totals = [
                total + own.sum(axis=0) for total, own in zip(totals, after[part], strict=True)
            ]
        # At the very ends one interval is empty, and I is singular.
        ridge = 1e-10 * np.diag(np.diag(totals[2])) + 1e-200 * np.eye(size)

        spans = self.null.data.risk_sets.span[before.design.covariate]
        values, doubts = [], []
        for part in chunks(high - low, size * size):
            times = slice(low + part.start, low + part.stop)
            loglike, score, information = (
                total + np.cumsum(early - late, axis=0)
                for total, early, late in zip(totals, before[times], after[times], strict=True)
            )
            step = np.linalg.solve(information + ridge, score[:, :, None])[:, :, 0]
            rise = (score * step).sum(axis=1) / 2
            values.append(loglike + rise)
            doubts.append(np.abs(rise) * np.minimum(np.abs(step * spans).max(axis=1) / 2, 1))
            totals = [loglike[-1], score[-1], information[-1]]
        places = np.arange(low + 1, high + 1)
        room = holds_enough(counts, low, places, self.trim) & holds_enough(
            counts, places, high, self.trim
        )
        # A cut must fall between distinct values of t, or no formula could express it.
        allowed = room & (np.append(counts, 0)[places] > 0)
        allowed |= places == cuts[change]
        return places[allowed], np.concatenate(values)[allowed], np.concatenate(doubts)[allowed]


class _Contributions:
    """Each failure time's share of l, U and I: by times, and then by coefficients once or twice."""

    def __init__(self, stepped: Stepped, cuts: Array, params: Array) -> None:
        likelihood, by_time = stepped.likelihood(cuts), stepped.null.data.by_time
        point = likelihood.at(
            params, likelihood.pairs() if stepped.pairs is None else stepped.pairs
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
