"""Test that an effect is the same in all its periods, also when a search chose the periods."""

from collections.abc import Sequence

import numpy as np

from ..data.term_names import covariate_terms
from ..effects.hazard_ratios import is_post_selection
from ..effects.joint_tests import independent_rows, pvalue_between_periods
from ..effects.periods import step_cuts
from ..engine.arrays import Array
from ..errors import NPHError, recorded_warnings
from ..fitting.fit import Fit
from ..inference import Inference
from .changepoints import TRIM
from .scan import Scan
from .searching import constant_fit


def change_pvalue(fits: Sequence[Fit], contrasts: Array, inference: Inference) -> float:
    """Return the p-value for no change in some contrasts whose effects are steps.

    A search puts the changepoints where the periods differ most, so Wald's test would reject far
    too often. The test of `find_changepoints` is then used, which repeats the search on simulated
    paths. It needs one fit with its rows, and contrasts that make up one whole term. Otherwise
    there is no valid test, and the p-value is NaN.
    """
    fit = fits[0]
    if not is_post_selection(fit, contrasts, inference):
        return pvalue_between_periods(fits, contrasts, inference)
    columns = np.flatnonzero(contrasts.any(axis=0)).tolist()
    terms = [term for term, those in covariate_terms(fit.spec).items() if sorted(those) == columns]
    rank = len(independent_rows(contrasts, np.abs(contrasts).max(axis=0)))
    if len(fits) > 1 or not fit.model.has_rows or not terms or rank < len(columns):
        return np.nan
    try:
        with recorded_warnings(silent=True):  # The search gave the same warnings.
            return _scan_pvalue(fit, terms[0])
    except NPHError:  # The constant effect cannot be fitted, or the events cannot be cut.
        return np.nan


def _scan_pvalue(fit: Fit, term: str) -> float:
    columns, null = covariate_terms(fit.spec)[term], constant_fit(fit.model, [term])
    cuts = step_cuts(fit.spec, np.array(columns))
    # Only `find_changepoints` is told the number of changes. Other searches choose that too.
    is_told = any(s.kind == "changepoints" and term in s.terms for s in fit.spec.searches)
    changes = len(cuts) if is_told and cuts is not None else 1
    scan = Scan(null, columns, changes, min(TRIM, 0.5 / (changes + 1)))
    return scan.pvalue(_penalised_deviance(null) - _penalised_deviance(fit), seed=0)


def _penalised_deviance(fit: Fit) -> float:
    estimate = fit.estimate
    return float(estimate.params @ estimate.penalty @ estimate.params - 2 * estimate.loglike)
