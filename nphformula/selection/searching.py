"""The fits at the start of a search, on its way, and at its end."""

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
    """Fit the model from which a search starts: these terms constant, the others as they are."""
    with recorded_warnings(silent=True):
        fit = fit_model(reshaped(model, dict.fromkeys(terms, CONSTANT)))
    if not fit.is_settled or (terms and not _finite_terms(fit, terms)):
        raise NPHError(f"The search cannot start from constant effects. {fit.estimate.trouble}")
    return fit


def _finite_terms(fit: Fit, terms: list[str]) -> list[str]:
    infinite, columns = fit.spec.effects.covariate[fit.estimate.infinite], covariate_terms(fit.spec)
    return [term for term in terms if not np.isin(columns[term], infinite).any()]


def searchable(start: Fit, terms: list[str]) -> list[str]:
    """Leave out the terms that have a level with no failures, whose effect has no shape."""
    finite = _finite_terms(start, terms)
    if left := [term for term in terms if term not in finite]:
        warn(
            f"The effect of {', '.join(left)} was kept constant, since a level has no failures and "
            "its coefficient may be infinite. Merge that level to search this term too."
        )
    return finite


def chosen_fit(model: CoxModel, searches: list[Search], doubts: list[str]) -> Fit:
    """Fit the model at which a search ends, marked as chosen from the data.

    The `doubts` are given as warnings, and are kept for its summary and its report.
    """
    shaped = [term for search in searches if search.kind != "forms" for term in search.terms]
    earlier = without_searches(model, shaped).spec.searches
    earlier = tuple(search for search in earlier if search not in searches)
    fit = fit_model(model.with_spec(replace(model.spec, searches=(*earlier, *searches))))
    for doubt in doubts:
        warn(doubt)
    return replace(fit, estimate=replace(fit.estimate, warnings=doubts + fit.estimate.warnings))


def without_searches(model: CoxModel, terms: Collection[str]) -> CoxModel:
    """Forget that the data chose the shapes of these terms, which have been given others."""
    left = [
        replace(search, terms=[term for term in search.terms if term not in terms])
        if search.kind != "forms"
        else search
        for search in model.spec.searches
    ]
    searches = tuple(search for search in left if search.terms)
    return model.with_spec(replace(model.spec, searches=searches))
