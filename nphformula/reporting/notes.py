"""The sentences under a table that say what it shows, and what its intervals allow for."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import chain

import numpy as np

from ..curves.state_models import StateModel
from ..data.censoring import groups_in_words
from ..data.wording import Wording
from ..effects.hazard_ratios import is_post_selection
from ..effects.term_contrasts import NamedContrasts
from ..engine.arrays import Array
from ..errors import counted
from ..fitting.fit import Fit
from ..fitting.flexible import flexible_covariates
from ..inference import Inference
from ..inference.pooling import identical_imputations
from ..inference.profile_limits import INFINITE
from ..phrases import joined


def inference_notes(fits: Sequence[Fit], inference: Inference) -> list[str]:
    """Say how the intervals of hazard ratios were made."""
    fit, notes = fits[0], selection_notes(fits[0], inference)
    if fit.spec.random:
        notes.append(within_groups_note(fit))
    if fit.estimate.robust:
        notes.append(sandwich_note(fit.estimate.n_clusters))
    notes += censoring_notes(fit)
    if not all(each.estimate.converged for each in fits):
        notes.append(f"{'A' if len(fits) > 1 else 'The'} fit did not converge.")
    return notes + pooling_notes(fits)


def within_groups_note(fit: Fit) -> str:
    """Say that hazard ratios are conditional on the random terms."""
    names = joined(dict.fromkeys(term.grouping for term in fit.spec.random))
    note = f"Hazard ratios are within groups of {names}: they compare subjects of equal frailty."
    if slopes := [term.slope.text for term in fit.spec.random if term.slope]:
        note += f" The effect of {joined(dict.fromkeys(slopes))} is that in the median group."
    return note


def censoring_notes(fit: Fit) -> list[str]:
    """Say what a Fine-Gray fit assumes of censoring."""
    if not fit.spec.is_fine_gray:
        return []
    within = f" within groups by {groups_in_words(fit.spec)}" * bool(fit.spec.censoring)
    return [f"Censoring is taken to be independent of the covariates{within}."]


def pooling_notes(fits: Sequence[Fit]) -> list[str]:
    if len(fits) == 1:
        return []
    return [identical_imputations(fits) or f"{len(fits)} imputations are pooled by Rubin's rules."]


def selection_notes(fit: Fit, inference: Inference) -> list[str]:
    """Say whether the intervals allow for whatever the data chose."""
    if not flexible_covariates(fit.spec):
        return []
    choice = "shapes" if fit.spec.searches else "smoothness"
    choice = "forms and shapes" if fit.spec.chosen_forms else choice
    if inference.flexible(fit):
        return [f"The intervals and p-values allow for the data's choice of {choice}."]
    return [f"The intervals and p-values are conditional on the chosen {choice}."]


def selection_caveat(fit: Fit, inference: Inference) -> str:
    """Say the same in a few words, for the end of a figure's label."""
    within = ", within groups" * bool(fit.spec.random)
    if not flexible_covariates(fit.spec):
        return within
    choice = "search" if fit.spec.searches else "smoothing"
    return f"{within}, {'allowing for' if inference.flexible(fit) else 'ignoring'} the {choice}"


def infinite_notes(fits: Sequence[Fit], infinite: Array) -> list[str]:
    note = (
        f"Where the log {Wording.of(fits[0].spec).ratio} {INFINITE}, the estimate is only where "
        "the fit stopped."
    )
    if len(fits) == 1:
        note += " The one-sided limit and the p-value come from the profile likelihood."
    return [note] if infinite.any() else []


def fixed_shape_notes(fit: Fit, contrasts: NamedContrasts, inference: Inference) -> list[str]:
    """Name the effects that are one coefficient times a known function of time."""
    effects = fit.spec.effects
    shaped = [block.covariate for block in effects.blocks if block.shape]
    fixed = np.isin(np.arange(len(fit.spec.coding.names)), shaped)
    fixed &= np.bincount(effects.covariate, minlength=len(fixed)) == 1
    names = [
        name
        for name, row in contrasts
        if row.any() and fixed[row != 0].all() and not is_post_selection(fit, row, inference)
    ]
    note = (
        f"For {', '.join(dict.fromkeys(names))}, one coefficient multiplies a fixed shape. The "
        "intervals take that shape as known, share one p-value, and shrink to nothing wherever it "
        "forces a ratio of 1."
    )
    return [note] * bool(names)


def curve_notes(models: Sequence[StateModel], inference: Inference) -> list[str]:
    """Say what predicted curves assume, and what their intervals allow for."""
    specs, notes = models[0].joined.specs, []
    if any(spec.effects.shapes for spec in specs):
        notes.append("The estimates follow the fitted shapes of the effects over time.")
    elif any(spec.coding.covariates for spec in specs):
        notes.append(
            "The estimates follow the fitted shapes of the effects, which are constant over time: "
            f"they assume proportional {Wording.of(specs[0]).hazard}s"
            + " within groups" * bool(specs[0].random)
            + "."
        )
    if models[0].counts_events:
        notes.append(sandwich_note(len(models[0].fits[0].dfbeta)))
    notes += filter(None, [models[0].assumption])
    notes += [note for fit in models[0].fits for note in selection_notes(fit, inference)]
    notes += censoring_notes(models[0].fits[0])
    return notes + pooling_notes([model.fits[0] for model in models])


def counts_rows(fit: Fit) -> bool:
    """Whether counts are of rows, of which a subject may have several."""
    clustered = 0 < (fit.estimate.n_clusters or 0) < fit.spec.description.rows
    return fit.subjects is None and (
        fit.spec.entry is not None or clustered or bool(fit.spec.random)
    )


def independence_in_words(clusters: int | None) -> str:
    """Say what a sandwich standard error takes to be independent."""
    if clusters:
        return f"allowing for {counted(clusters, 'cluster')}"
    return "treating rows as independent"


def sandwich_note(clusters: int | None) -> str:
    return f"Sandwich standard errors, {independence_in_words(clusters)}."


def interaction_notes(fit: Fit, contrasts: NamedContrasts) -> list[str]:
    """Say how to read the ratios of single coefficients when the model has interactions."""
    covariates = fit.spec.coding.covariates
    in_products = {text for one in covariates if len(one.parts) > 1 for text in one.parts}
    shown = [covariates[row.argmax()] for _, row in contrasts if np.count_nonzero(row) == 1]
    note = (
        "In an interaction, a variable's own ratio holds where the others are 0 or at their "
        "reference level, and the row of the product multiplies that ratio. regression_table() "
        "gives the ratios within each level."
    )
    has_own = any(len(one.parts) == 1 and set(one.parts) <= in_products for one in covariates)
    return [note] * (has_own and any(in_products & set(one.parts) for one in shown))


def notes_by_cause(notes: Mapping[Hashable, Sequence[str]]) -> list[str]:
    """Give each note once. One that does not hold for every cause names those that it is for."""
    merged = []
    for note in dict.fromkeys(chain(*notes.values())):
        causes = [str(cause) for cause, those in notes.items() if note in those]
        merged.append(note if len(causes) == len(notes) else f"For {joined(causes)}: {note}")
    return merged
