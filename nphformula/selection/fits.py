"""The fits at the start of a search, on its way, and at its end."""

from dataclasses import replace

from ..engine.arrays import Array
from ..errors import NPHError, recorded_warnings
from ..fitting.estimate import Fit, fit_problem
from ..fitting.problem import Problem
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


def chosen_fit(problem: Problem, what: str) -> Fit:
    """Fit the model at which a search ends, marked as chosen from the data."""
    fit, note = (
        fit_problem(problem),
        f"{what} were chosen from the data; the p-values ignore that selection.",
    )
    return replace(fit, estimate=replace(fit.estimate, selection=note))


def quick_fit(problem: Problem, start: Array | None = None) -> Fit:
    """Fit for the estimates alone, and refuse a fit that does not converge."""
    robust = None if problem.spec.effects.penalties() else False  # It bears on the smoothness.
    fit = fit_problem(problem, robust=robust, start=start)
    if not fit.estimate.converged:
        raise NPHError(fit.estimate.warnings[-1])
    return fit
