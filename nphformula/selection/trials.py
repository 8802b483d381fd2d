"""Evaluate a term's candidate shapes, with the other terms' shapes held fixed.

A candidate is either fitted or *screened*: approximated from the quadratic expansion of the
log-likelihood about an earlier fit.
"""

from dataclasses import dataclass, replace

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
from ..validation.r2 import explained, r_squared, squares
from .changepoints import TRIM, best_cuts, with_steps
from .expansion import ApproximateFit, Expansion
from .parallel import Failure, attempt, quick_fit
from .profile import ChangepointModel

Candidate = Recipe | int  # A number stands for a step with that many changepoints, to be found.

# Two changes may have a higher maximum than the one found, so this is added to their error bound.
OTHER_MAXIMUM = 3.0
FINAL_STEP = 1e-6  # After a Newton step this short, in the linear predictor, a fit has converged.


@dataclass(frozen=True)
class Trial:
    """The result of trying one candidate.

    If it was only screened, `llf` is approximate, `error_bound` bounds its error, and `r2` is NaN.
    """

    recipe: Recipe | None  # None for a screened step, whose places are still to be found.
    df: float
    llf: float
    r2: float = np.nan
    error_bound: float | None = None


TrialResult = Trial | Failure


def fitted(model: CoxModel, term: str, candidate: Candidate, context: dict[str, object]) -> Trial:
    """Fit the model in which `term` has this candidate shape, and return the result."""
    return _trial(*_fit(model, term, candidate, context))


def _fit(
    model: CoxModel, term: str, candidate: Candidate, context: dict[str, object]
) -> tuple[Recipe, Fit]:
    if isinstance(candidate, int):
        null = quick_fit(reshaped(model, {term: CONSTANT}))
        model, recipe = with_steps(model, term, best_cuts(null, term, candidate))
    else:
        model, recipe = reshaped(model, {term: candidate}, context), candidate
    return recipe, quick_fit(model)


def _trial(recipe: Recipe, fit: Fit) -> Trial:
    r2 = r_squared(fit)
    return Trial(recipe, fit.estimate.df, fit.estimate.loglike, r2)


class Screening:
    """Approximate fits of a term's candidates, from the latest exact fit, and exact fits of a few.

    For each term, call `screen`, then `refit` for any candidates, and then `choose` with one of
    those that were fitted. `outcomes` holds the most accurate result so far for each candidate.
    """

    def __init__(self, start: Fit, context: dict[str, object]) -> None:
        self._context, self._data = context, start.data
        self._design_effect = start.estimate.design_effect
        self._pairs: Array | None = None
        # With outliers, E|z|^3 / E z^2 can exceed a covariate's typical range, and replaces it.
        moment_ratios = [
            np.abs(column) @ column**2 / (column @ column) for column in self._data.risk_sets.z.T
        ]
        self._lengths = np.maximum(self._data.risk_sets.span, moment_ratios)
        self._tables: dict[Candidate, Array] = {}
        self._tabulated: set[tuple[str, Candidate]] = set()
        self._cuts: dict[str, Array] = {}
        self._move_to(start.likelihood, start.estimate.params)
        self._current = _trial(CONSTANT, start)

    def screen(self, model: CoxModel, term: str, candidates: list[Candidate]) -> None:
        """Approximate the fit of each of a term's candidates, and fit any that cannot be."""
        self._model, self._term, self._candidates = model, term, candidates
        self._columns = covariate_terms(model.spec)[term]
        self.outcomes: dict[Candidate, TrialResult] = {}
        self._approximations: dict[Candidate, tuple[Array | None, ApproximateFit]] = {}
        self._fits: dict[Candidate, tuple[Likelihood, Array]] = {}
        if (recipe := shapes_in_use(model.spec)[term]) in self._candidates:
            self.outcomes[recipe] = replace(self._current, recipe=recipe)
            self._fits[recipe] = self._likelihood, self._point.params
        for candidate in self._candidates:
            if isinstance(failure := attempt(self._tabulate, candidate), Failure):
                self.outcomes[candidate] = failure
        self._approximate()
        for candidate in self._candidates:
            if candidate not in self.outcomes:  # It is penalised, or all but singular.
                self.refit(candidate)

    def refit(self, candidate: Candidate) -> None:
        """Fit this candidate exactly, and approximate the remaining ones again from its fit."""
        last = self._point.params
        self.outcomes[candidate] = attempt(self._refit, candidate)
        if self._point.params is not last:
            self._fits[candidate] = self._likelihood, self._point.params
            self._approximate()

    def choose(self, candidate: Candidate) -> bool:
        """Continue from this candidate's fit, and return whether that was possible.

        It is not possible if the fit failed or has a penalty.
        """
        outcome = self.outcomes[candidate]
        if isinstance(outcome, Failure) or candidate not in self._fits:
            return False
        self._current, (likelihood, params) = outcome, self._fits[candidate]
        if params is not self._point.params:
            self._move_to(likelihood, params)
        return True

    def _move_to(self, likelihood: Likelihood, params: Array) -> None:
        self._pairs = likelihood.pairs() if self._pairs is None else self._pairs
        self._likelihood, self._point = likelihood, likelihood.at(params, self._pairs)

    def _tabulate(self, candidate: Candidate) -> None:
        """Store a candidate's functions at the failure times, unless it has a penalty.

        Raise an error if the term cannot take that shape.
        """
        if isinstance(candidate, int) or (self._term, candidate) in self._tabulated:
            return
        spec = reshaped(self._model, {self._term: candidate}, self._context).spec
        effects = spec.effects
        if not spec.penalties:
            if candidate not in self._tables:
                columns = effects.columns(self._model.spec.scale.t)
                coefficients = np.flatnonzero(effects.covariate == self._columns[0])
                self._tables[candidate] = np.array([columns[j] for j in coefficients])
            self._tabulated.add((self._term, candidate))

    def _approximate(self) -> None:
        """Approximate each candidate not yet fitted, unless an earlier error bound is smaller."""
        if self._model.spec.random:  # Each shape needs its own variance, so every one is fitted.
            return
        waiting = [
            c
            for c in self._candidates
            if c not in self.outcomes or _error_bound(self.outcomes[c]) is not None
        ]
        shapes = [c for c in waiting if (self._term, c) in self._tabulated]
        steps = [c for c in waiting if isinstance(c, int)]
        expansion = Expansion(self._data, self._point, self._columns, self._lengths)
        of_shapes = [(None, f) for f in expansion.of_shapes([self._tables[c] for c in shapes])]
        known, counts = self._cuts.get(self._term, np.zeros(0, int)), self._model.spec.scale.counts
        of_steps = attempt(expansion.of_steps, counts, steps, known, TRIM) if steps else []
        outcomes = [*of_shapes, *([] if isinstance(of_steps, Failure) else of_steps)]
        for candidate, (cuts, approximation) in zip([*shapes, *steps], outcomes, strict=False):
            earlier = self._approximations.get(candidate)
            if approximation and (
                earlier is None or approximation.error_bound < earlier[1].error_bound
            ):
                self._approximations[candidate] = cuts, approximation
                self.outcomes[candidate] = Trial(
                    recipe=None if isinstance(candidate, int) else candidate,
                    df=len(approximation.params),
                    llf=approximation.loglike,
                    error_bound=approximation.error_bound
                    + (candidate == 2) * OTHER_MAXIMUM * self._design_effect,
                )

    def _refit(self, candidate: Candidate) -> Trial:
        """Fit a candidate from its approximation, or from the beginning if that does not converge.

        Two changes are always fitted from the beginning, as their cuts depend on the starting
        point.
        """
        if candidate in self._approximations and candidate != 2:
            trial = attempt(self._from_approximation, candidate, *self._approximations[candidate])
            if not isinstance(trial, Failure):
                return trial
        recipe, fit = _fit(self._model, self._term, candidate, self._context)
        if not fit.estimate.penalised:
            self._move_to(fit.likelihood, fit.estimate.params)
        return _trial(recipe, fit)

    def _from_approximation(
        self, candidate: Candidate, cuts: Array, approximation: ApproximateFit
    ) -> Trial:
        model, term = self._model, self._term
        if isinstance(candidate, int):
            step_model = ChangepointModel.from_model(
                reshaped(model, {term: CONSTANT}), self._columns, TRIM
            )
            step_model = replace(step_model, pairs=self._pairs)
            likelihood = step_model.likelihood(cuts)
            params = approximation.params_for(likelihood.design)
            if approximation.error_bound > FINAL_STEP:
                params = approach(likelihood, params)
            best = step_model.optimise([cuts], params, n_jobs=1)
            likelihood, params = step_model.likelihood(best.cuts), best.maximum.params
            recipe, self._cuts[term] = with_steps(model, term, best.cuts)[1], best.cuts
        else:
            recipe, likelihood = (
                candidate,
                reshaped(model, {term: candidate}, self._context).likelihood(),
            )
            params = approach(likelihood, approximation.params_for(likelihood.design))
        self._pairs = likelihood.pairs() if self._pairs is None else self._pairs
        point = likelihood.at(params, self._pairs)
        step = scaled_inverse(point.information) @ point.score
        moved = np.abs(step) * self._lengths[point.design.covariate]
        if not moved @ point.design.basis.heights[point.design.function] < 100 * FINAL_STEP:
            raise NPHError("The fit has not converged.")
        self._likelihood, self._point = likelihood, point
        llf = point.loglike + float(point.score @ step) / 2
        return Trial(recipe, len(params), llf, explained(squares(self._data, point)))


def _error_bound(outcome: TrialResult) -> float | None:
    return None if isinstance(outcome, Failure) else outcome.error_bound
