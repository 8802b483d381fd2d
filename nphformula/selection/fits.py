"""The fits at the start of a search, on its way, and at its end."""

from collections.abc import Collection
from dataclasses import replace

from ..engine.arrays import Array
from ..errors import NPHError, recorded_warnings
from ..fitting.fit import Fit, fit_problem
from ..fitting.problem import Problem
from ..fitting.specification import Search
from ..fitting.variants import reshaped
from ..formula.recipes import CONSTANT


def constant_fit(problem: Problem, terms: list[str]) -> Fit:
    """Fit the model from which a search starts: these terms constant, the others as they are."""
    with recorded_warnings(silent=True):
        fit = fit_problem(reshaped(problem, dict.fromkeys(terms, CONSTANT)))
    if not fit.estimate.converged:
        raise NPHError(
            f"The search cannot start from constant effects. {fit.estimate.warnings[-1]}"
        )
    return fit


def chosen_fit(problem: Problem, search: Search) -> Fit:
    """Fit the model at which a search ends, marked as chosen from the data."""
    searches = (*without_searches(problem, search.terms).spec.searches, search)
    return fit_problem(Problem(replace(problem.spec, searches=searches), problem.study))


def without_searches(problem: Problem, terms: Collection[str]) -> Problem:
    """Forget that the data chose the shapes of these terms, which have been given others."""
    left = [
        replace(search, terms=[term for term in search.terms if term not in terms])
        for search in problem.spec.searches
    ]
    searches = tuple(search for search in left if search.terms)
    return Problem(replace(problem.spec, searches=searches), problem.study)


def quick_fit(problem: Problem, start: Array | None = None) -> Fit:
    """Fit for the estimates alone, and refuse a fit that does not converge."""
    robust = None if problem.spec.effects.penalties() else False  # It bears on the smoothness.
    fit = fit_problem(problem, robust=robust, start=start)
    if not fit.estimate.converged:
        raise NPHError(fit.estimate.warnings[-1])
    return fit
