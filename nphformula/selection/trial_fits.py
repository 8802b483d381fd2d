"""The fits at the start of a search, on its way, and at its end."""

from collections.abc import Collection
from dataclasses import replace

from ..engine.arrays import Array
from ..errors import NPHError, recorded_warnings
from ..fitting.fit import Fit, fit_model
from ..formula.recipes import CONSTANT
from ..intake.cox_model import CoxModel
from ..intake.reshaping import reshaped
from ..intake.specification import Search


def constant_fit(model: CoxModel, terms: list[str]) -> Fit:
    """Fit the model from which a search starts: these terms constant, the others as they are."""
    with recorded_warnings(silent=True):
        fit = fit_model(reshaped(model, dict.fromkeys(terms, CONSTANT)))
    if not fit.estimate.converged:
        raise NPHError(
            f"The search cannot start from constant effects. {fit.estimate.warnings[-1]}"
        )
    return fit


def chosen_fit(model: CoxModel, search: Search) -> Fit:
    """Fit the model at which a search ends, marked as chosen from the data."""
    searches = (*without_searches(model, search.terms).spec.searches, search)
    return fit_model(model.with_spec(replace(model.spec, searches=searches)))


def without_searches(model: CoxModel, terms: Collection[str]) -> CoxModel:
    """Forget that the data chose the shapes of these terms, which have been given others."""
    left = [
        replace(search, terms=[term for term in search.terms if term not in terms])
        for search in model.spec.searches
    ]
    searches = tuple(search for search in left if search.terms)
    return model.with_spec(replace(model.spec, searches=searches))


def quick_fit(model: CoxModel, start: Array | None = None) -> Fit:
    """Fit for the estimates alone, and refuse a fit that does not converge."""
    robust = None if model.spec.effects.penalties() else False  # It bears on the smoothness.
    fit = fit_model(model, robust=robust, start=start)
    if not fit.estimate.converged:
        raise NPHError(fit.estimate.warnings[-1])
    return fit
