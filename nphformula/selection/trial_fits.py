"""The fits at the start of a search, on its way, and at its end."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..data.cox_model import CoxModel
from ..data.reshaping import reshaped
from ..data.specification import Search
from ..data.term_names import columns_of_terms, covariate_terms
from ..diagnostics.forms import FormCheck, continuous_columns
from ..engine.arrays import Array
from ..errors import NPHError, recorded_warnings, warn
from ..fitting.fit import Fit, fit_model
from ..formula.recipes import CONSTANT
from .parallel import Failure, attempt

# The p-values below which a form is doubtful. A search that finds a change has more at stake. With
# many covariates, each is lowered so that it gives a false warning in at most 5% of searches.
DOUBTFUL_IF_CONSTANT, DOUBTFUL_IF_VARYING, ALL_TOGETHER = 0.01, 0.03, 0.05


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


def form_warnings(
    check: FormCheck, columns: Collection[str], varying: Collection[str], cure: str
) -> list[str]:
    """Say which of the searched `columns` have a form that could have misled the search."""
    tests = {name: test for name, test in check.curves.items() if name in columns}

    def level(name: str) -> float:
        alike = sum((other in varying) == (name in varying) for other in tests)
        own = DOUBTFUL_IF_VARYING if name in varying else DOUBTFUL_IF_CONSTANT
        return min(own, ALL_TOGETHER / alike)

    if not (names := [name for name, test in tests.items() if test.pvalue < level(name)]):
        return []
    return [
        f"The form of {', '.join(names)} is doubtful: form_test() rejects it. An effect that is "
        f"curved, but is not fitted so, can pass for one that changes with time. {cure}"
    ]


def form_warnings_for_terms(
    start: Fit, terms: Collection[str], varying: Collection[str]
) -> list[str]:
    """Check the forms of the terms whose shapes were searched for from this fit."""
    columns = set(columns_of_terms(start.spec, terms))
    if columns.isdisjoint(continuous_columns(start.model)):
        return []
    cure = "Use select_model(), which chooses each covariate's form together with its shape."
    check = attempt(FormCheck, start)
    return [] if isinstance(check, Failure) else form_warnings(check, columns, varying, cure)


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


def quick_fit(model: CoxModel, start: Array | None = None) -> Fit:
    """Fit for the estimates alone, and refuse a fit that does not converge."""
    robust = None if model.spec.penalties else False  # It bears on the smoothness.
    fit = fit_model(model, robust=robust, start=start)
    if not fit.is_settled:
        raise NPHError(fit.estimate.trouble)
    return fit
