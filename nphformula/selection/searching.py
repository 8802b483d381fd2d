"""The fits with which every search begins and ends, and the record that a search was made."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..data.cox_model import CoxModel
from ..data.reshaping import reshaped
from ..data.specification import Search
from ..data.term_names import covariate_terms
from ..errors import NPHError, recorded_warnings, warn
from ..fitting.fit import Fit, fit_model
from ..formula.recipes import CONSTANT


def constant_fit(model: CoxModel, terms: list[str]) -> Fit:
    """Fit the model from which a search starts, in which these `terms` have constant effects."""
    with recorded_warnings(silent=True):
        fit = fit_model(reshaped(model, dict.fromkeys(terms, CONSTANT)))
    if not fit.is_settled or (terms and not _finite_terms(fit, terms)):
        raise NPHError(f"The search cannot start from constant effects. {fit.estimate.trouble}")
    return fit


def _finite_terms(fit: Fit, terms: list[str]) -> list[str]:
    infinite, columns = fit.spec.effects.covariate[fit.estimate.infinite], covariate_terms(fit.spec)
    return [term for term in terms if not np.isin(columns[term], infinite).any()]


def searchable(start: Fit, terms: list[str]) -> list[str]:
    """Return the `terms` that can be searched, and warn of the others.

    A term that has a level with no failures has an infinite coefficient, whose shape in time cannot
    be estimated.
    """
    finite = _finite_terms(start, terms)
    if left := [term for term in terms if term not in finite]:
        warn(
            f"The effect of {', '.join(left)} was kept constant, since a level has no failures and "
            "its coefficient may be infinite. Merge that level to search this term too."
        )
    return finite


def chosen_fit(model: CoxModel, searches: list[Search], warnings: list[str]) -> Fit:
    """Fit the model that the `searches` chose, and record them for post-selection inference.

    The `warnings` are issued, and are kept for the fit's summary and its report.
    """
    shaped = [term for search in searches if search.kind != "forms" for term in search.terms]
    earlier = without_searches(model, shaped).spec.searches
    earlier = tuple(search for search in earlier if search not in searches)
    fit = fit_model(model.with_spec(replace(model.spec, searches=(*earlier, *searches))))
    for message in warnings:
        warn(message)
    return replace(fit, estimate=replace(fit.estimate, warnings=warnings + fit.estimate.warnings))


def without_searches(model: CoxModel, terms: Collection[str]) -> CoxModel:
    """Return the model with no record that a search chose the shapes of these `terms`.

    This is for terms that have since been given other shapes.
    """
    left = [
        replace(search, terms=[term for term in search.terms if term not in terms])
        if search.kind != "forms"
        else search
        for search in model.spec.searches
    ]
    searches = tuple(search for search in left if search.terms)
    return model.with_spec(replace(model.spec, searches=searches))
