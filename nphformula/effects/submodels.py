"""Models of a fit's rows that keep only some of its terms, as for unadjusted ratios."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..data.cox_model import CoxModel
from ..data.reshaping import with_terms
from ..data.specification import columns_of
from ..data.term_names import columns_of_terms, shapes_in_use, term_factors
from ..engine.arrays import Array
from ..errors import NPHError, listing, recorded_warnings, warn
from ..fitting.fit import Fit, fit_model
from ..formula.recipes import CONSTANT
from .term_contrasts import TermLines


def submodel(
    model: CoxModel, terms: Collection[str], columns: Mapping[str, Array] | None = None
) -> CoxModel:
    """Return the model with only these `terms`, and a constant effect of each new column.

    The rows, strata, weights, offsets and clusters stay. So does the time scale, so that each
    term's shape changes at the same follow-up times as before.
    """
    spec = model.spec
    recipes = {term: recipe for term, recipe in shapes_in_use(spec).items() if term in terms}
    used = columns_of_terms(spec, recipes)
    curves = [curve for curve in spec.rejected_curves if columns_of([curve.expression])[0] in used]
    # A rank scale with the informative scale's counts has the same t, and is not computed again.
    scale = replace(spec.scale, kind="rank") if spec.scale.kind == "informative" else spec.scale
    model = model.with_spec(replace(spec, scale=scale, rejected_curves=tuple(curves)))
    return with_terms(model, recipes | dict.fromkeys(columns or (), CONSTANT), columns)


class UnadjustedFits:
    """Fits each term of a model alone. `fits` has one fit, or one for each imputed data set."""

    def __init__(self, fits: Sequence[Fit]) -> None:
        if not all(fit.model.has_rows for fit in fits):
            raise NPHError(
                "Unadjusted ratios are fitted to the rows of the data, which remove_data removed. "
                "Fit again, or leave unadjusted out."
            )
        self._fits, self._by_terms = fits, dict[tuple[str, ...], Sequence[Fit]]()

    def of(self, entry: TermLines) -> tuple[Sequence[Fit], TermLines]:
        """Return the fits of an entry alone, and its lines with contrasts of their covariates.

        An interaction keeps the predictors that its lines name, so that they mean the same.
        """
        spec, predictors = self._fits[0].spec, (entry.subject, *entry.within, *entry.held)
        variables = {text for predictor in predictors for text in predictor.variables}
        terms = tuple(term for term, texts in term_factors(spec).items() if variables >= {*texts})
        if terms not in self._by_terms:
            self._by_terms[terms] = [_fitted_alone(fit, terms) for fit in self._fits]
        fits = self._by_terms[terms]
        places = {covariate.key: j for j, covariate in enumerate(spec.coding.covariates)}
        kept = [places.get(covariate.key, -1) for covariate in fits[0].spec.coding.covariates]

        def restricted(contrasts: Array | None) -> Array | None:
            if contrasts is None:
                return None
            if -1 in kept or np.delete(contrasts, kept, axis=-1).any():
                raise NPHError(
                    f"{entry.title} has no unadjusted ratio, because its coding depends on the "
                    "other terms. Write every interaction with its main effects, as in a*b."
                )
            return contrasts[..., kept]

        lines = [
            replace(line, contrast=restricted(line.contrast), tested=restricted(line.tested))
            for line in entry.lines
        ]
        return fits, replace(entry, lines=lines)


def _fitted_alone(fit: Fit, terms: Sequence[str]) -> Fit:
    if len(terms) == len(term_factors(fit.spec)):
        return fit
    with recorded_warnings(silent=True) as raised:
        alone = fit_model(submodel(fit.model, terms), robust=fit.estimate.robust)
    # The adjusted fit has warned of the data and its clusters, and a table marks what is infinite.
    for message in [] if alone.estimate.infinite.any() else raised:
        if message not in fit.estimate.warnings and not message.startswith("With only"):
            warn(f"In the unadjusted fit of {listing(terms)}: {message}")
    return alone
