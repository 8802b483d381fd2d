"""Try a term's candidates beside the other terms' shapes: by fitting each, or by screening."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.cox_model import CoxModel
from ..data.reshaping import reshaped
from ..data.term_names import covariate_terms, shapes_in_use
from ..engine.arrays import Array, scaled_inverse
from ..engine.likelihood import Likelihood
from ..engine.newton import approach
from ..errors import NPHError
from ..fitting.fit import Fit
from ..formula.recipes import CONSTANT, Recipe
from ..validation.r2 import explained, squares
from .changepoints import TRIM, best_cuts, with_steps
from .expansion import Expansion, Forecast
from .parallel import Failure, attempt, quick_fit
from .profile import Stepped

Candidate = Recipe | int  # A number stands for a step with that many changepoints, to be found.

OTHER_PEAK = 3.0  # In log-likelihood: by so much two changes may do better on a peak not climbed.
SETTLED = 1e-6  # A Newton step, in the linear predictor, after which a fit needs no further pass.


@dataclass(frozen=True)
class Trial:
    """How a candidate fared. If it was only screened, its `llf` has a `error_bound`, and it has no R2."""

    recipe: Recipe | None  # None for a screened step, whose places are still to be found.
    df: float
    llf: float
    r2: float = np.nan
    error_bound: float | None = None


TrialResult = Trial | Failure


def fitted(model: CoxModel, term: str, candidate: Candidate, context: dict[str, Any]) -> Trial:
    return _trial(*_fit(model, term, candidate, context))


def _fit(
    model: CoxModel, term: str, candidate: Candidate, context: dict[str, Any]
) -> tuple[Recipe, Fit]:
    if isinstance(candidate, int):
        null = quick_fit(reshaped(model, {term: CONSTANT}))
        model, recipe = with_steps(model, term, best_cuts(null, term, candidate))
    else:
        model, recipe = reshaped(model, {term: candidate}, context), candidate
    return recipe, quick_fit(model)


def _trial(recipe: Recipe, fit: Fit) -> Trial:
    r2 = explained(squares(fit.data, fit.point))
    return Trial(recipe, fit.estimate.df, fit.estimate.loglike, r2)


class Screening:
    """Forecasts of a term's candidates from the last fit that was made, and fits of a few.

    A visit to a term is `screen`, then `refit` of any candidates, and then `choose` of one of those
    that were fitted. `outcomes` holds the best that is known of each.
    """

    def __init__(self, start: Fit, context: dict[str, Any]) -> None:
        self._context, self._data = context, start.data
        self._noise = start.estimate.design_effect
        self._pairs: Array | None = None
        # Outliers make a covariate's range, as its moments feel it, longer than its typical one.
        felt = [
            np.abs(column) @ column**2 / (column @ column) for column in self._data.risk_sets.z.T
        ]
        self._lengths = np.maximum(self._data.risk_sets.span, felt)
        self._tables: dict[Candidate, Array] = {}
        self._tabulated: set[tuple[str, Candidate]] = set()
        self._cuts: dict[str, Array] = {}
        self._move_to(start.likelihood, start.estimate.params)
        self._present = _trial(CONSTANT, start)

    def screen(self, model: CoxModel, term: str, candidates: list[Candidate]) -> None:
        self._model, self._term, self._candidates = model, term, candidates
        self._columns = covariate_terms(model.spec)[term]
        self.outcomes: dict[Candidate, TrialResult] = {}
        self._forecasts: dict[Candidate, tuple[Array | None, Forecast]] = {}
        self._fits: dict[Candidate, tuple[Likelihood, Array]] = {}
        if (recipe := shapes_in_use(model.spec)[term]) in self._candidates:
            self.outcomes[recipe] = replace(self._present, recipe=recipe)
            self._fits[recipe] = self._likelihood, self._point.params
        for candidate in self._candidates:
            if isinstance(failure := attempt(self._tabulate, candidate), Failure):
                self.outcomes[candidate] = failure
        self._forecast()
        for candidate in self._candidates:
            if candidate not in self.outcomes:  # It is penalised, or all but singular.
                self.refit(candidate)

    def refit(self, candidate: Candidate) -> None:
        last = self._point.params
        self.outcomes[candidate] = attempt(self._refit, candidate)
        if self._point.params is not last:
            self._fits[candidate] = self._likelihood, self._point.params
            self._forecast()

    def choose(self, candidate: Candidate) -> bool:
        """Go on from this candidate's fit; say if that can be done, as it cannot with a penalty."""
        outcome = self.outcomes[candidate]
        if isinstance(outcome, Failure) or candidate not in self._fits:
            return False
        self._present, (likelihood, params) = outcome, self._fits[candidate]
        if params is not self._point.params:
            self._move_to(likelihood, params)
        return True

    def _move_to(self, likelihood: Likelihood, params: Array) -> None:
        self._pairs = likelihood.pairs() if self._pairs is None else self._pairs
        self._likelihood, self._point = likelihood, likelihood.at(params, self._pairs)

    def _tabulate(self, candidate: Candidate) -> None:
        """Keep a candidate's functions, by times, if the term can take it and it has no penalty."""
        if isinstance(candidate, int) or (self._term, candidate) in self._tabulated:
            return
        spec = reshaped(self._model, {self._term: candidate}, self._context).spec
        effects = spec.effects
        if not spec.penalties:
            if candidate not in self._tables:
                columns = effects.columns(self._model.spec.scale.t)
                own = np.flatnonzero(effects.covariate == self._columns[0])
                self._tables[candidate] = np.array([columns[j] for j in own])
            self._tabulated.add((self._term, candidate))

    def _forecast(self) -> None:
        """Forecast all that are not yet fitted, keeping an earlier forecast if it is the surer."""
        waiting = [
            c
            for c in self._candidates
            if c not in self.outcomes or _error_bound(self.outcomes[c]) is not None
        ]
        shapes = [c for c in waiting if (self._term, c) in self._tabulated]
        steps = [c for c in waiting if isinstance(c, int)]
        expansion = Expansion(self._data, self._point, self._columns, self._lengths)
        found = [(None, f) for f in expansion.of_shapes([self._tables[c] for c in shapes])]
        known, counts = self._cuts.get(self._term, np.zeros(0, int)), self._model.spec.scale.counts
        stepped = attempt(expansion.of_steps, counts, steps, known, TRIM) if steps else []
        outcomes = [*found, *([] if isinstance(stepped, Failure) else stepped)]
        for candidate, (cuts, forecast) in zip([*shapes, *steps], outcomes, strict=False):
            earlier = self._forecasts.get(candidate)
            if forecast and (earlier is None or forecast.error_bound < earlier[1].error_bound):
                self._forecasts[candidate] = cuts, forecast
                self.outcomes[candidate] = Trial(
                    recipe=None if isinstance(candidate, int) else candidate,
                    df=len(forecast.params),
                    llf=forecast.loglike,
                    error_bound=forecast.error_bound + (candidate == 2) * OTHER_PEAK * self._noise,
                )

    def _refit(self, candidate: Candidate) -> Trial:
        """Fit from the forecast. Whatever that does not plainly settle is fitted the long way.

        So are two changes, whose places depend on where the climb starts.
        """
        if candidate in self._forecasts and candidate != 2:
            trial = attempt(self._from_forecast, candidate, *self._forecasts[candidate])
            if not isinstance(trial, Failure):
                return trial
        recipe, fit = _fit(self._model, self._term, candidate, self._context)
        if not fit.estimate.penalised:
            self._move_to(fit.likelihood, fit.estimate.params)
        return _trial(recipe, fit)

    def _from_forecast(self, candidate: Candidate, cuts: Array, forecast: Forecast) -> Trial:
        model, term = self._model, self._term
        if isinstance(candidate, int):
            stepped = Stepped.plain(reshaped(model, {term: CONSTANT}), self._columns, TRIM)
            stepped, likelihood = replace(stepped, pairs=self._pairs), stepped.likelihood(cuts)
            params = forecast.params_for(likelihood.design)
            if forecast.error_bound > SETTLED:
                params = approach(likelihood, params)
            summit = stepped.climb([cuts], params, n_jobs=1)
            likelihood, params = stepped.likelihood(summit.cuts), summit.maximum.params
            recipe, self._cuts[term] = with_steps(model, term, summit.cuts)[1], summit.cuts
        else:
            recipe, likelihood = (
                candidate,
                reshaped(model, {term: candidate}, self._context).likelihood(),
            )
            params = approach(likelihood, forecast.params_for(likelihood.design))
        self._pairs = likelihood.pairs() if self._pairs is None else self._pairs
        point = likelihood.at(params, self._pairs)
        step = scaled_inverse(point.information) @ point.score
        moved = np.abs(step) * self._lengths[point.design.covariate]
        if not moved @ point.design.basis.heights[point.design.function] < 100 * SETTLED:
            raise NPHError("The fit has not settled.")
        self._likelihood, self._point = likelihood, point
        llf = point.loglike + float(point.score @ step) / 2
        return Trial(recipe, len(params), llf, explained(squares(self._data, point)))


def _error_bound(outcome: TrialResult) -> float | None:
    return None if isinstance(outcome, Failure) else outcome.error_bound
