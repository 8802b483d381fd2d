"""The summary of a fit."""

import numpy as np
import pandas as pd
from scipy import stats

from ..data.specification import Search
from ..data.wording import Wording, errors_in_words
from ..diagnostics.significance import CONDITIONAL, wald, wald_by_term
from ..effects.equations import is_basis, terms_in_words
from ..effects.evidence import Evidence
from ..effects.term_contrasts import in_comparisons
from ..engine.arrays import Array
from ..errors import counted
from ..fitting.fit import Fit
from ..formula.shapes import Step
from ..inference.intervals import infinite_notes, linear, marks
from ..reporting.formats.cells import p_equals
from ..reporting.formats.markup import Heading, Part
from ..reporting.tables import Summary, Table, as_table, facts, table
from ..validation.concordance import is_cheap, own_concordance
from ..validation.r2 import r_squared


def model_in_words(fit: Fit) -> str:
    kind = "Fine-Gray subdistribution hazard" if fit.spec.is_fine_gray else "Cox"
    if fit.spec.effects.shapes:
        return f"{kind} model with time-varying effects"
    kind += " proportional hazards" * (not fit.spec.is_fine_gray)
    return f"{kind} model" + " with no covariates" * (not fit.spec.coding.covariates)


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
    notes = [CONDITIONAL] * bool(fit.spec.searches) + infinite_notes(fit, found.infinite)
    return table(frame, f"Coefficients, with {100 * (1 - alpha):g}% intervals", notes)


def cautions(fit: Fit) -> list[str]:
    return [*fit.estimate.warnings, *fit.spec.warnings]


def summarise(
    fit: Fit,
    alpha: float,
    conditional: bool,
    with_cautions: bool = True,
    curves_at: Array | None = None,
) -> Summary:
    sections: list[Part | Table] = [*facts(model_in_words(fit), model_facts(fit))]
    if with_cautions and cautions(fit):
        sections += [Heading("Warnings"), *cautions(fit)]
    if not fit.spec.coding.covariates:
        return Summary([*sections, *facts("Fit", [(_likelihood(fit), f"{fit.llnull:.2f}")])])
    *tables, ratios = by_term_tables(
        Evidence([fit]), coefficient_table(fit, alpha), alpha, conditional, curves_at
    )
    sections += tables
    if fit.spec.effects.shapes:
        sections += beta_in_words(fit)
    return Summary([*sections, ratios, *facts("Fit", _fit_facts(fit))])


def beta_in_words(fit: Fit) -> list[Part]:
    return facts(f"Log {Wording.of(fit.spec).ratio}s, beta(t)", list(terms_in_words(fit).items()))


def by_term_tables(
    evidence: Evidence,
    coefficients: Table,
    alpha: float,
    conditional: bool,
    curves_at: Array | None = None,
) -> list[Table]:
    """Give the coefficients that can be read alone, tests of whole terms, and the ratios."""
    fit, basis = evidence.fit, is_basis(evidence.fit.spec)
    if fit.spec.effects.shapes:
        coefficients.attrs["notes"].append(
            "A coefficient that multiplies a function of t is not a log "
            f"{Wording.of(fit.spec).ratio} by itself."
        )
    tables = [coefficients[~basis]] * (not basis.all())
    if basis.any() or fit.estimate.penalised:
        tables.append(_term_table(evidence))
    return [*tables, ratios_by_term(evidence, None, alpha, conditional, curves_at)]


def _term_table(evidence: Evidence) -> Table:
    fit, terms = evidence.fit, evidence.fit.spec.effects.by_term()
    infinite = np.array(
        [any(one.estimate.infinite[own].any() for one in evidence.fits) for own in terms.values()]
    )
    frame = wald_by_term(fit)
    if evidence.is_pooled:
        frame = frame[["df"]].assign(pvalue=[evidence.wald(own) for own in terms.values()])
    frame.loc[infinite, frame.columns != "df"] = np.nan  # Wald's test sees nothing there.
    notes = ["The coefficients of a basis mean nothing alone. They are in summary_frame()."]
    if fit.estimate.penalised:
        notes.append(
            "A penalised term's df is its effective number, and its p-value is approximate."
        )
        if not np.array_equal(fit.test_df, fit.estimate.edf):
            notes[-1] += " For s(x), df is raised to allow for the choice of smoothness."
    notes += [CONDITIONAL] * bool(fit.spec.searches)
    return table(frame.assign(**marks(infinite)), "Wald tests of whole terms", notes)


def ratios_by_term(
    evidence: Evidence,
    terms: list[str] | None,
    alpha: float,
    conditional: bool,
    curves_at: Array | None = None,
) -> Table:
    """Tabulate comparisons, which keep a covariate's name where they are one unit of it."""
    compared = in_comparisons(evidence.fit, terms)
    return as_table(evidence.ratio_table(None, alpha, conditional, compared, curves_at))


def search_in_words(search: Search) -> str:
    how = f", by {search.criterion.upper()}" if search.criterion else ""
    what = "shapes" if search.kind == "candidates" else search.kind
    return f"the {what} of {', '.join(search.terms)}{how}"


def changepoints_in_words(fit: Fit) -> list[str]:
    scale, steps = fit.spec.scale, fit.spec.effects.shapes.values()
    cuts = sorted({cut for shape in steps if isinstance(shape, Step) for cut in shape.knots})
    time = Wording.of(fit.spec).time
    if scale.kind == "time":
        return [f"{time} {cut:g}" for cut in cuts]
    return [f"t = {cut:g} is {time} {scale.to_time(cut)[0]:g}" for cut in cuts]


def model_facts(fit: Fit) -> list[tuple[str, str]]:
    spec, counts = fit.spec, fit.spec.description
    dropped = "; ".join(f"{count:,} {reason}" for reason, count in counts.dropped.items())
    times = counted(len(spec.scale.times), "distinct time")
    pairs = [
        ("Formula", " ".join(spec.formula.split())),
        ("Rows", f"{counts.rows:,}"),
        *[("Subjects", f"{fit.subjects or 0:,}")] * (fit.subjects not in (None, counts.rows)),
        ("Dropped rows", dropped or "none"),
        ("Failures", f"{counts.failures:,}, where {counts.failure_rule}"),
        *[("Competing failures", f"{counts.competing or 0:,}")] * spec.is_fine_gray,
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
    pairs += [("Standard errors", errors_in_words(fit)), ("t", Wording.of(spec).meaning_of_t)]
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
    pairs = [(_likelihood(fit), f"{estimate.loglike:.2f} (null model {fit.llnull:.2f})")]
    if not fit.spec.is_fine_gray:  # Its ratio is not chi-squared.
        pairs.append(("Likelihood ratio", test + f" ({'; '.join(caveats)})" * bool(caveats)))
    if estimate.robust:
        test = _test_in_words(*wald(fit, np.arange(len(estimate.params))))
        pairs.append(("Robust Wald test", test + f" ({caveats[-1]})" * bool(fit.spec.searches)))
    steps = counted(estimate.iterations, "iteration")
    return [
        *pairs,
        ("AIC", f"{fit.criterion('aic'):.2f}"),
        ("BIC", f"{fit.criterion('bic'):.2f}"),
        ("R2", f"{r_squared(fit):.3f}"),
        *_concordance(fit),
        (
            "Converged",
            f"yes, in {steps}" if estimate.converged else f"NO: did not converge in {steps}",
        ),
    ]


def _concordance(fit: Fit) -> list[tuple[str, str]]:
    if found := own_concordance(fit):
        return [("Concordance", f"{found[0]:.3f} (SE {found[1]:.3f}), apparent")]
    return [("Concordance", "left out at this size: call concordance()")] * (not is_cheap(fit))


def _likelihood(fit: Fit) -> str:
    return "Log pseudo-likelihood" if fit.spec.is_fine_gray else "Log-likelihood"


def _test_in_words(statistic: float, df: float, pvalue: float) -> str:
    return f"{statistic:.2f} on {round(df, 1):g} df, {p_equals(pvalue)}"
