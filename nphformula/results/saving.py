"""Remove a fit's data, after computing from them everything that the results still show."""

from contextlib import suppress
from dataclasses import replace

from .. import storage
from ..data.cox_model import CoxModel
from ..data.labels import PrintedNames
from ..errors import NPHError, recorded_warnings
from ..fitting.fit import Fit, Retained
from ..inference import Inference
from ..reporting.regression_table import term_contrasts
from ..reporting.summary import fit_summary
from ..validation.concordance import apparent_concordance
from ..validation.r2 import r_squared

USUAL_ALPHAS = (0.1, 0.05, 0.01)


def without_rows(fit: Fit) -> Fit:
    """Return a copy of the fit that has no data, but can still summarise and predict."""
    # Making a summary caches its profile-likelihood limits in the fit.
    for alpha in USUAL_ALPHAS if fit.estimate.infinite.any() else ():
        with recorded_warnings(silent=True):
            fit_summary(fit, Inference(alpha, conditional=True))
    if fit.spec.coding.covariates:  # Making a table caches its counts in the same way.
        with recorded_warnings(silent=True), suppress(NPHError):
            term_contrasts([fit], PrintedNames()).entries()
    retained = Retained(
        llnull=fit.llnull,
        r2=r_squared(fit),
        baseline=fit.baseline,
        fingerprint=fit.fingerprint,
        distribution=fit.distribution,
        concordance=apparent_concordance(fit),
        subjects=fit.subjects,
        has_recurrences=fit.has_recurrences,
        variance_profiles=fit.variance_profiles,
    )
    spec, flexible = storage.without_vectors(fit.spec), fit.flexible
    if flexible:
        flexible = Fit(
            model=CoxModel(spec, None).widened().with_effects(flexible.spec.effects),
            estimate=flexible.estimate,
            retained=replace(retained, baseline=flexible.baseline, distribution=None),
        )
    return Fit(
        model=CoxModel(spec, None),
        estimate=fit.estimate,
        retained=retained,
        bounds=fit.bounds,
        kept_flexible=flexible,
    )
