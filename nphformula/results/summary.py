"""The summary of a fit."""

import numpy as np
import pandas as pd
from scipy import stats

from ..diagnostics.significance import CONDITIONAL, wald, wald_by_term
from ..errors import counted
from ..fitting.fit import Fit
from ..formula.shapes import Step
from ..formula.timescale import MEANINGS
from ..intake.specification import Search
from ..prediction.hazard_ratios import hazard_ratio_table
from ..prediction.intervals import infinite_notes, linear, marks
from ..prediction.words import effects_in_words
from ..reporting.cells import p_equals
from ..reporting.markup import Heading, Part
from ..reporting.tables import Summary, Table, as_table, facts, table
from ..scoring.r2 import r_squared


def model_in_words(fit: Fit) -> str:
    if fit.spec.effects.shapes:
        return "Cox model with time-varying effects"
    return "Cox proportional hazards model" + " with no covariates" * (
        not fit.spec.coding.covariates
    )


def coefficient_table(fit: Fit, alpha: float) -> Table:
    found = linear(fit, np.eye(len(fit.estimate.params)), alpha)
    columns = {
        "coef": found.estimate,
        "se": found.se,
        "z": np.where(found.infinite, np.nan, found.estimate / found.se),
        "pvalue": found.pvalue,
        "lower": found.lower,
        "upper": found.upper,
    }
    frame = pd.DataFrame(columns | marks(found.infinite), fit.spec.effects.names)
    notes = [CONDITIONAL] * bool(fit.spec.searches) + infinite_notes(found.infinite)
    return table(frame, f"Coefficients, with {100 * (1 - alpha):g}% intervals", notes)


def cautions(fit: Fit) -> list[str]:
    return [*fit.estimate.warnings, *fit.spec.warnings]


def summarise(fit: Fit, alpha: float, conditional: bool, with_cautions: bool = True) -> Summary:
    sections: list[Part | Table] = [*facts(model_in_words(fit), _model_facts(fit))]
    if with_cautions and cautions(fit):
        sections += [Heading("Warnings"), *cautions(fit)]
    if not fit.spec.coding.covariates:
        return Summary([*sections, *facts("Fit", [("Log-likelihood", f"{fit.llnull:.2f}")])])
    coefficients = coefficient_table(fit, alpha)
    sections.append(coefficients)
    if fit.estimate.penalised:
        note = "A penalised term's df is its effective number, and its p-value is approximate."
        sections.append(table(wald_by_term(fit), "Wald tests of whole terms", [note]))
    ratios = as_table(hazard_ratio_table(fit, None, alpha, conditional))
    if fit.spec.effects.shapes:
        sections += facts("Log hazard ratios, beta(t)", list(effects_in_words(fit).items()))
        coefficients.attrs["notes"].append(
            "A coefficient that multiplies a function of t is not a log hazard ratio by itself."
        )
    return Summary([*sections, ratios, *facts("Fit", _fit_facts(fit))])


def search_in_words(search: Search) -> str:
    how = f", by {search.criterion.upper()}" if search.criterion else ""
    return f"the {search.kind} of {', '.join(search.terms)}{how}"


def errors_in_words(fit: Fit) -> str:
    if fit.estimate.n_clusters:
        return f"robust, for {counted(fit.estimate.n_clusters, 'cluster')}"
    return "robust, row by row" if fit.estimate.robust else "model-based"


def changepoints_in_words(fit: Fit) -> list[str]:
    scale, steps = fit.spec.scale, fit.spec.effects.shapes.values()
    cuts = sorted({cut for shape in steps if isinstance(shape, Step) for cut in shape.knots})
    if scale.kind == "time":
        return [f"follow-up time {cut:g}" for cut in cuts]
    return [f"t = {cut:g} is follow-up time {scale.to_time(cut)[0]:g}" for cut in cuts]


def _model_facts(fit: Fit) -> list[tuple[str, str]]:
    spec, counts = fit.spec, fit.spec.description
    dropped = "; ".join(f"{count:,} {reason}" for reason, count in counts.dropped.items())
    times = counted(len(spec.scale.times), "distinct time")
    pairs = [
        ("Formula", " ".join(spec.formula.split())),
        ("Rows", f"{counts.rows:,}"),
        ("Dropped rows", dropped or "none"),
        ("Failures", f"{counts.failures:,}, where {counts.failure_rule}"),
        ("Ties", f"{spec.ties.capitalize()}'s method; the failures have {times}"),
    ]
    if spec.entry:
        pairs.append(("At risk from", spec.entry.text))
    if spec.strata.expressions:
        names = ", ".join(part.text for part in spec.strata.expressions)
        pairs.append(("Strata", f"{len(spec.strata):,}, by {names}"))
    if spec.offsets:
        pairs.append(("Offset", " + ".join(part.text for part in spec.offsets)))
    if counts.weights:
        kind = "sampling weights" if counts.sampling_weights else "frequencies"
        pairs.append(
            (
                "Weights",
                f"{counts.weights}, as {kind}; the failures weigh {counts.failure_weight:,.10g}",
            )
        )
    pairs += [("Standard errors", errors_in_words(fit)), ("t", MEANINGS[spec.scale.kind])]
    if changepoints := changepoints_in_words(fit):
        pairs.append(("Changepoints", "; ".join(changepoints)))
    if spec.searches:
        pairs.append(("Chosen from the data", "; ".join(map(search_in_words, spec.searches))))
    return pairs


def _fit_facts(fit: Fit) -> list[tuple[str, str]]:
    estimate = fit.estimate
    ratio = 2 * (estimate.loglike - fit.llnull)
    test = _test_in_words(ratio, estimate.df, stats.chi2.sf(ratio, estimate.df))
    caveats = ["takes rows as independent"] * estimate.robust
    caveats += ["takes the shapes as known"] * bool(fit.spec.searches)
    pairs = [
        ("Log-likelihood", f"{estimate.loglike:.2f} (null model {fit.llnull:.2f})"),
        ("Likelihood ratio", test + f" ({'; '.join(caveats)})" * bool(caveats)),
    ]
    if estimate.robust:
        test = _test_in_words(*wald(estimate, np.arange(len(estimate.params))))
        pairs.append(("Robust Wald test", test + f" ({caveats[-1]})" * bool(fit.spec.searches)))
    steps = counted(estimate.iterations, "iteration")
    return [
        *pairs,
        ("AIC", f"{fit.criterion('aic'):.2f}"),
        ("BIC", f"{fit.criterion('bic'):.2f}"),
        ("R2", f"{r_squared(fit):.3f}"),
        (
            "Converged",
            f"yes, in {steps}" if estimate.converged else f"NO: did not converge in {steps}",
        ),
    ]


def _test_in_words(statistic: float, df: float, pvalue: float) -> str:
    return f"{statistic:.2f} on {round(df, 1):g} df, {p_equals(pvalue)}"
