"""The printed summary of a fit, of pooled fits, or of a fit for each cause."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from ..curves.state_models import StateModel
from ..data.censoring import groups_in_words
from ..data.specification import RandomTerm, Search
from ..data.user_table import unused_name
from ..data.wording import Wording
from ..diagnostics.significance import CONDITIONAL, wald_by_group
from ..effects.equations import is_basis, terms_in_words
from ..effects.group_effects import variance_table
from ..effects.term_contrasts import readable_contrasts
from ..engine.arrays import Array
from ..errors import counted
from ..fitting.fit import Fit
from ..fitting.joined import JoinedFits
from ..fitting.transitions import JoinedTransitions
from ..formula.shapes import Step
from ..inference import Inference
from ..inference.profile_limits import infinite_marks
from ..inference.wald import wald_test_of_coefficients
from ..validation.concordance import apparent_concordance, is_cheap
from ..validation.r2 import r_squared
from .effect_tables import coefficient_table, hazard_ratio_table
from .formats.cells import p_equals
from .formats.markup import Heading, Part
from .notes import independence_in_words
from .tables import Summary, Table, as_table, facts, table

CAUSE_SPECIFIC = (
    "Hazard ratios are cause-specific: they compare event rates among those still free of every "
    "cause. The incidence of each cause depends on all of them."
)
TRANSITION_SPECIFIC = (
    "Hazard ratios compare the rates of a transition among those who are in its state of origin. "
    "The probability of each state depends on all of them."
)


def model_summary(model: StateModel, inference: Inference) -> Summary:
    """Summarise a model. With several causes, count their events and then summarise each fit."""
    if not model.has_causes:
        return fit_summary(model.fits[0], inference)
    sections: list[Part | Table] = overview_of_causes(model.joined)
    if model.joined.warnings:
        sections += [Heading("Warnings"), *model.joined.warnings]
    for cause, fit in model.joined.fits.items():
        for part in fit_summary(fit, inference)._sections:
            if isinstance(part, Heading):
                part = Heading(of_cause(cause, part.text))
            elif isinstance(part, Table):
                part.attrs["title"] = of_cause(cause, part.attrs["title"])
            sections.append(part)
    return Summary(sections)


def transition_table(joined: JoinedTransitions) -> Table:
    origins = list(joined.followed_until())
    ends = sorted({end for _, end in joined.graph})
    counts = joined.counts - np.diag(joined.counts.diagonal())
    index = pd.Index([joined.states[j] for j in origins], name="origin", tupleize_cols=False)
    frame = pd.DataFrame(counts[np.ix_(origins, ends)], index, [joined.states[j] for j in ends])
    last = unused_name("censored", frame.columns)
    frame[last] = joined.counts.diagonal()[origins]
    note = f"Each cell counts the moves from its row's state to its column's. The column {last} "
    if joined.subjects is None:
        note += "counts the rows that end with no move."
    else:
        note += f"counts the stays that end with no move. There are {joined.subjects:,} subjects."
    weighted = any(spec.description.weights for spec in joined.specs)
    return table(frame, "Transitions", [note, *["The counts are unweighted."] * weighted])


def overview_of_causes(causes: JoinedFits) -> list[Part | Table]:
    if isinstance(causes, JoinedTransitions):
        title = Heading("Multi-state model, by a Cox model for each transition")
        return [title, TRANSITION_SPECIFIC, transition_table(causes)]
    counts = {label: fit.spec.description for label, fit in causes.fits.items()}
    rows, subjects = causes.first.spec.description.rows, causes.first.subjects
    censored = "Censored" if causes.first.spec.entry is None else "Rows with no event"
    pairs = [
        ("Rows", f"{rows:,}"),
        *[("Subjects", f"{subjects or 0:,}")] * (subjects not in (None, rows)),
        *(
            (f"Events of {label}", f"{count.failures:,}, where {count.failure_rule}")
            for label, count in counts.items()
        ),
        (censored, f"{rows - sum(count.failures for count in counts.values()):,}"),
    ]
    return [*facts("Competing risks, by cause-specific Cox models", pairs), CAUSE_SPECIFIC]


def of_cause(label: Hashable, title: str) -> str:
    return f"{label if isinstance(label, str) else f'Cause {label}'}: {title}"


def fit_summary(
    fit: Fit, inference: Inference, with_warnings: bool = True, curves_at: Array | None = None
) -> Summary:
    """Summarise one fit. Effects that are curves are shown at the times `curves_at`, if given."""
    sections: list[Part | Table] = [*facts(model_in_words(fit), model_facts(fit))]
    if with_warnings and warnings_of(fit):
        sections += [Heading("Warnings"), *warnings_of(fit)]
    variances = [as_table(variance_table(fit, inference.alpha))] if fit.spec.random else []
    if not fit.spec.coding.covariates:
        return Summary(
            [*sections, *variances, *facts("Fit", [(_likelihood(fit), f"{fit.llnull:.2f}")])]
        )
    sections += _coefficient_tables([fit], inference.alpha)
    if fit.spec.effects.shapes:
        sections += beta_in_words(fit)
    ratios = ratios_by_term([fit], None, inference, curves_at)
    return Summary([*sections, ratios, *variances, *facts("Fit", _fit_facts(fit))])


def pooled_summary(fits: Sequence[Fit], inference: Inference) -> Summary:
    pairs = [("Imputations", f"{len(fits)}, pooled by Rubin's rules"), *model_facts(fits[0])]
    tables = [*_coefficient_tables(fits, inference.alpha), ratios_by_term(fits, None, inference)]
    for term, *variances in zip(
        fits[0].spec.random, *(f.frailties.variances for f in fits if f.spec.random), strict=True
    ):
        spread = f"{min(variances):.3g} to {max(variances):.3g}"
        pairs.append(
            (f"Variance of {term.text}", f"{np.mean(variances):.3g} on average, from {spread}")
        )
    return Summary([*facts(model_in_words(fits[0]), pairs), *tables])


def _coefficient_tables(fits: Sequence[Fit], alpha: float) -> list[Table]:
    """Return the coefficients that can be read alone, and tests of whole terms if some cannot."""
    fit, basis, coefficients = fits[0], is_basis(fits[0].spec), coefficient_table(fits, alpha)
    if fit.spec.effects.shapes:
        coefficients.attrs["notes"].append(
            "A coefficient that multiplies a function of t is not a log "
            f"{Wording.of(fit.spec).ratio} by itself."
        )
    tables = [coefficients[~basis]] * (not basis.all())
    return [*tables, _term_table(fits)] if basis.any() or fit.estimate.penalised else tables


def _term_table(fits: Sequence[Fit]) -> Table:
    fit, terms = fits[0], fits[0].spec.effects.by_term()
    any_infinite = np.any([each.estimate.infinite for each in fits], axis=0)
    infinite = np.array([any_infinite[positions].any() for positions in terms.values()])
    frame = wald_by_group(fits, list(terms.items()))
    frame.loc[infinite, frame.columns != "df"] = np.nan  # Wald's test has no power there.
    notes = ["The coefficients of a spline basis are not shown, since they mean nothing alone."]
    if fit.estimate.penalised:
        notes.append(
            "A penalised term's df is its effective number, and its p-value is approximate."
        )
        if not np.array_equal(fit.test_df, fit.estimate.edf):
            notes[-1] += " For s(x), df is raised to allow for the choice of smoothness."
    notes += [CONDITIONAL] * bool(fit.spec.searches)
    frame = frame if len(fits) == 1 else frame.drop(columns="statistic")
    return table(frame.assign(**infinite_marks(infinite)), "Wald tests of whole terms", notes)


def ratios_by_term(
    fits: Sequence[Fit],
    terms: list[str] | None,
    inference: Inference,
    curves_at: Array | None = None,
) -> Table:
    return hazard_ratio_table(fits, readable_contrasts(fits[0], terms), None, inference, curves_at)


def model_in_words(fit: Fit) -> str:
    kind = "Fine-Gray subdistribution hazard" if fit.spec.is_fine_gray else "Cox"
    if fit.spec.effects.shapes:
        return f"{kind} model with time-varying effects"
    kind += " proportional hazards" * (not fit.spec.is_fine_gray)
    return f"{kind} model" + " with no covariates" * (not fit.spec.coding.covariates)


def random_term_in_words(term: RandomTerm) -> str:
    kind = "gamma frailty" if term.distribution == "gamma" else "Gaussian intercept"
    kind = f"Gaussian slope of {term.slope.text}" if term.slope else kind
    return f"a {kind}, in {counted(len(term.groups), 'group')}"


def warnings_of(fit: Fit) -> list[str]:
    return [*fit.estimate.warnings, *fit.spec.warnings]


def beta_in_words(fit: Fit) -> list[Part]:
    return facts(f"Log {Wording.of(fit.spec).ratio}s, beta(t)", list(terms_in_words(fit).items()))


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
        ("Events", f"{counts.failures:,}, where {counts.failure_rule}"),
        *[("Competing events", f"{counts.competing or 0:,}")] * spec.is_fine_gray,
        ("Ties", f"{spec.ties.capitalize()}'s method; the events have {times}"),
    ]
    if spec.entry:
        pairs.append(("At risk from", spec.entry.text))
    if spec.strata.expressions:
        names = ", ".join(part.text for part in spec.strata.expressions)
        pairs.append(("Strata", f"{len(spec.strata):,}, by {names}"))
    if spec.is_fine_gray:
        by_group = f"a curve for each group, by {groups_in_words(spec)}"
        pairs.append(("Censoring", by_group if spec.censoring else "one curve for all rows"))
    if spec.offsets:
        pairs.append(("Offset", " + ".join(part.text for part in spec.offsets)))
    if counts.weights:
        kind = "sampling weights" if counts.sampling_weights else "frequencies"
        pairs.append(
            (
                "Weights",
                f"{counts.weights}, as {kind}; the events weigh {counts.failure_weight:,.10g}",
            )
        )
    pairs += [("Random term", f"{term.text}: {random_term_in_words(term)}") for term in spec.random]
    errors = (
        f"robust, {independence_in_words(fit.estimate.n_clusters).removeprefix('allowing ')}"
        if fit.estimate.robust
        else "model-based"
    )
    pairs += [("Standard errors", errors), ("t", Wording.of(spec).meaning_of_t)]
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
    caveats += ["of the covariates, with the random terms in both models"] * bool(fit.spec.random)
    pairs = [(_likelihood(fit), f"{estimate.loglike:.2f} (null model {fit.llnull:.2f})")]
    if not fit.spec.is_fine_gray:  # Its ratio is not chi-squared.
        pairs.append(("Likelihood ratio", test + f" ({'; '.join(caveats)})" * bool(caveats)))
    if estimate.robust:
        test = _test_in_words(*wald_test_of_coefficients([fit], np.arange(len(estimate.params))))
        pairs.append(("Robust Wald test", test + f" ({caveats[-1]})" * bool(fit.spec.searches)))
    steps = counted(estimate.iterations, "iteration")
    return [
        *pairs,
        ("AIC", f"{fit.criterion('aic'):.2f}"),
        ("BIC", f"{fit.criterion('bic'):.2f}"),
        ("R2", f"{r_squared(fit):.3f}" + ", within groups" * bool(fit.spec.random)),
        *_concordance(fit),
        (
            "Converged",
            f"yes, in {steps}" if estimate.converged else f"NO: did not converge in {steps}",
        ),
    ]


def _concordance(fit: Fit) -> list[tuple[str, str]]:
    if estimate := apparent_concordance(fit):
        return [
            (
                "Concordance",
                f"{estimate[0]:.3f} (SE {estimate[1]:.3f}), apparent"
                + ", with the groups' estimated effects" * bool(fit.spec.random),
            )
        ]
    return [("Concordance", "left out at this size: call concordance()")] * (not is_cheap(fit))


def _likelihood(fit: Fit) -> str:
    if fit.spec.random:
        return "Marginal log-likelihood"
    return "Log pseudo-likelihood" if fit.spec.is_fine_gray else "Log-likelihood"


def _test_in_words(statistic: float, df: float, pvalue: float) -> str:
    return f"{statistic:.2f} on {round(df, 1):g} df, {p_equals(pvalue)}"
