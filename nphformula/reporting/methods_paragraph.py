"""Write a manuscript's paragraph of methods from the settings of a fit."""

from collections.abc import Iterable

from .._version import __version__
from ..arguments import Seed
from ..curves.state_models import StateModel, Survival
from ..data.censoring import groups_in_words
from ..data.labels import PrintedNames
from ..data.specification import Search
from ..data.term_names import covariate_terms, shapes_in_use, term_factors
from ..data.wording import Wording
from ..diagnostics.bands import SIMULATIONS, simulations_for
from ..effects.predictors import Predictor
from ..effects.term_contrasts import TermLines, uncounted
from ..errors import counted
from ..fitting.fit import Fit
from ..fitting.flexible import flexible_covariates
from ..fitting.joined import JoinedFits
from ..fitting.transitions import JoinedTransitions
from ..formula.recipes import CONSTANT
from ..formula.shapes import Shape, Spline, Step
from ..formula.text import as_call
from ..inference import Inference
from ..phrases import capital, joined, spelled
from ..validation.censoring_model import CensoringModel
from ..validation.censoring_weights import CensoringWeights
from .notes import counts_rows, independence_in_words
from .summary import changepoints_in_words, model_in_words

BASES = {
    "bs": "B-spline",
    "cr": "natural cubic spline",
    "ns": "natural cubic spline",
    "cc": "cyclic cubic spline",
}
CRITERIA = {
    "aic": "Akaike's information criterion (AIC)",
    "bic": "the Bayesian information criterion (BIC)",
    "r2": "explained variation (R\u00b2)",
    "cv": "the cross-validated likelihood",
}

SOFTWARE = f"Computations used the Python package nphformula {__version__}."

FORM_CHECKS = (
    "The functional form of each continuous covariate was tested by adding a spline with 3 "
    "degrees of freedom, and checked with cumulative martingale residuals (Lin, Wei and Ying, "
    "Biometrika 80, 557-572, 1993), while its effect was allowed to change over time."
)
INTERACTION = "the interaction of"
TermLabels = dict[str, str]  # What to call each term.


def methods_paragraph(
    fit: Fit,
    inference: Inference,
    further: Iterable[str],
    labels: PrintedNames,
    is_pooled: bool = False,
) -> str:
    """Describe the model and its intervals, and then whatever `further` was done."""
    predictors = uncounted(fit, labels).predictors
    names = {}
    for term, factors in term_factors(fit.spec).items():
        parts = list(dict.fromkeys(predictors[text].label for text in factors))
        names[term] = parts[0] if len(parts) == 1 else f"{INTERACTION} {' with '.join(parts)}"
    sentences = [
        *_data_and_model(fit, labels),
        *_covariates(fit, names, predictors.values()),
        *_random_terms(fit, labels),
        *_effects(fit, names, labels),
        *_intervals(fit, names, inference),
        *["The fit did not converge."] * (not fit.estimate.converged),
        *further,
        "Explained variation (R\u00b2) was estimated from the Schoenfeld residuals, by the method "
        "of Chauvel and O'Quigley." * (bool(names) and not is_pooled),
    ]
    return " ".join(filter(None, sentences))


def table_in_words(fit: Fit, entries: list[TermLines]) -> Iterable[str]:
    ratio = Wording.of(fit.spec).ratio
    for entry in entries:
        if entry.within:
            within = joined(other.measure for other in entry.within)
            where = (
                "within each level"
                if all(other.is_counted for other in entry.within)
                else "at chosen values"
            )
            yield f"The {ratio} of {entry.subject.label} is reported {where} of {within}."
        elif entry.subject.kind == "curved":
            label, median = entry.subject.label, spelled(entry.subject.reference)
            yield f"{capital(ratio)}s for {label} are relative to its median, {median}."
    yield "Each term was tested as a whole by a Wald test."


def checks_in_words(alpha: float, seed: Seed) -> str:
    draws = f"{simulations_for(alpha, SIMULATIONS):,} simulations"
    return (
        "The shape of each effect over time was checked with the standardized score process "
        "(Chauvel and O'Quigley, Biometrics 73, 483-494, 2017), and tested, for each term and "
        "globally, by the supremum of the cumulative Schoenfeld residuals, whose distribution "
        f"under the fitted model came from "
        f"{draws}{f' (seed {seed})' if isinstance(seed, int) else ''}."
    )


def concordance_in_words(model: StateModel) -> str:
    ranking = f"their {Wording.of(model.spec).hazard}s at each event time"
    if len(model.fits) > 1:
        ranking = "their predicted cumulative incidence at the last event time"
    ranking += ", including the estimated effects of any fitted groups" * bool(model.spec.random)
    within = " within strata" * (len(model.fits) == 1 and len(model.spec.strata) > 1)
    competing = " Patients with a competing event remained at risk, with Fine and Gray's weights."
    return (
        "Discrimination was measured by Harrell's concordance, with patients ranked"
        f"{within} by {ranking}.{competing * (not isinstance(model, Survival))}"
    )


def accuracy_in_words(weights: CensoringWeights, is_new: bool) -> str:
    weighted = "Kaplan-Meier probability of remaining uncensored"
    if isinstance(weights, CensoringModel):
        weighted = f"probability of remaining uncensored, from {weights.described}"
    further = (
        " The calibration slope and a smooth calibration curve came from binomial regressions with "
        "the same weights and the complementary log-log link. Clinical usefulness was shown by a "
        "decision curve."
    )
    return (
        f"The time-dependent AUC and the Brier score were weighted by the inverse {weighted}."
        f"{further * is_new}"
    )


def _data_and_model(fit: Fit, labels: PrintedNames) -> Iterable[str]:
    spec, counts = fit.spec, fit.spec.description
    source = " (Fine and Gray, Journal of the American Statistical Association 94, 496-509, 1999)"
    competing = f" and {counted(counts.competing or 0, 'competing event')}"
    # A row is called a patient only where it is known to be one.
    is_grouped = counts.weights is not None and not counts.sampling_weights
    is_patient = not counts_rows(fit) and fit.subjects in (None, counts.rows) and not is_grouped
    unit = "patient" if is_patient else "observation"
    sample = counted(counts.rows, unit)
    if fit.subjects is not None and fit.subjects != counts.rows and not is_grouped:
        sample = f"{counted(fit.subjects, 'patient')} ({sample})"
    yield (
        f"A {model_in_words(fit)}{source * spec.is_fine_gray} was fitted to data on "
        f"{sample} with {counted(counts.failures, 'event')}"
        f"{competing * spec.is_fine_gray} by maximum "
        f"{'penalised ' * (fit.estimate.penalised or bool(spec.random))}"
        f"{'weighted ' * spec.is_fine_gray}partial likelihood, with {spec.ties.capitalize()}'s "
        "method for ties."
    )
    if spec.is_fine_gray:
        within = f" within groups by {groups_in_words(spec)}" * bool(spec.censoring)
        yield (
            "Patients with a competing event remained in the risk sets, weighted by the "
            f"Kaplan-Meier estimate of the censoring distribution{within}."
        )
    if counts.dropped:
        # A start-stop row that was dropped may belong to a patient who was analysed.
        excluded = "observation" if spec.entry else unit
        dropped = (f"{counted(count, excluded)} {why}" for why, count in counts.dropped.items())
        yield f"The analysis excluded {joined(dropped)}."
    if spec.entry:
        scale = (
            "Age was the time scale, with delayed entry: each"
            if Wording.of(spec).time == "age"
            else "Each"
        )
        yield f"{scale} {unit} was at risk from {spec.entry.text} to {spec.stop.text}."
    if spec.strata.expressions:
        names = joined(labels.get(part.text, part.text) for part in spec.strata.expressions)
        count = "1 stratum" if len(spec.strata) == 1 else f"{len(spec.strata):,} strata"
        yield f"The baseline {Wording.of(spec).hazard} was stratified by {names} ({count})."
    if spec.offsets:
        yield f"The offset was {' + '.join(part.text for part in spec.offsets)}."
    if counts.weights:
        kind = "sampling" if counts.sampling_weights else "frequency"
        yield (
            f"The analysis used {kind} weights ({counts.weights}); the numbers of {unit}s and "
            "events given here are unweighted."
        )


def _covariates(fit: Fit, names: TermLabels, predictors: Iterable[Predictor]) -> Iterable[str]:
    if names:
        mains_first = sorted(names, key=lambda term: names[term].startswith(INTERACTION))
        yield f"The model included {_named(mains_first, names)}."
    for predictor in dict.fromkeys(predictors):
        first, *others = predictor.variables
        count = sum(
            len(fit.spec.coding.variables[text].labels) or 1 for text in predictor.variables
        )
        basis = {**BASES, "poly": "polynomial"}.get(as_call(first)[0])
        if penalised := [
            text for text in predictor.variables if fit.spec.coding.variables[text].penalty
        ]:
            yield _penalty_in_words(fit, predictor, penalised[0])
        elif predictor.kind == "factor":
            reference = predictor.level(predictor.reference)
            yield f"The reference level of {predictor.label} was {reference}."
        elif predictor.kind == "curved" and basis and not others:
            yield f"The effect of {predictor.label} was a {basis} with {count} degrees of freedom."
        elif predictor.kind == "curved":
            yield f"The effect of {predictor.label} was modelled by {joined(predictor.variables)}."


def _random_terms(fit: Fit, labels: PrintedNames) -> Iterable[str]:
    terms = fit.spec.random
    for term in terms:
        name = " and ".join(labels.get(part.text, part.text) for part in term.groups.expressions)
        kind = "gamma frailty" if term.distribution == "gamma" else "Gaussian random intercept"
        if term.slope:
            kind = f"Gaussian random slope for {labels.get(term.slope.text, term.slope.text)}"
        fixed = "" if term.variance is None else f", whose variance was fixed at {term.variance:g}"
        yield f"Each of the {len(term.groups):,} groups defined by {name} had a {kind}{fixed}."
    if len(terms) > 1:
        yield "These random effects were independent."
    if any(term.variance is None for term in terms):
        how = (
            "maximum marginal likelihood (Therneau, Grambsch and Pankratz, Journal of "
            "Computational and Graphical Statistics 12, 156-175, 2003)"
            if terms[0].distribution == "gamma"
            else "restricted maximum likelihood under the Laplace approximation"
        )
        yield (
            f"{'Each' if len(terms) > 1 else 'The'} variance was estimated by {how}, with a "
            "profile-likelihood interval, and was tested against 0 by the likelihood ratio, with "
            "the chi-squared p-value halved. Standard errors allow for its estimation."
        )
    if terms:
        yield "Hazard ratios are conditional on the random effects, and so are within groups."


def _penalty_in_words(fit: Fit, predictor: Predictor, text: str) -> str:
    variable, (name, arguments) = fit.spec.coding.variables[text], as_call(text)
    positions = [at for block, at in fit.spec.effects.located() if text in block.term]
    df = f"{sum(fit.estimate.edf[at].sum() for at in positions):.1f} effective degrees of freedom"
    if variable.is_ridge:
        members = joined(label for label, _ in predictor.members or [(predictor.label, 1)])
        return f"The effect of {members} was shrunk by a ridge penalty, to {df}."
    kind = "penalised natural cubic spline" if name == "s" else "P-spline"
    inner = "" if arguments[0].strip("`") == predictor.column else f" in {arguments[0]}"
    return f"The effect of {predictor.label} was a {kind}{inner}, with {df}."


def _effects(fit: Fit, names: TermLabels, labels: PrintedNames) -> Iterable[str]:
    spec, recipes, words = fit.spec, shapes_in_use(fit.spec), Wording.of(fit.spec)
    if spec.effects.shapes:
        meaning = words.meaning_of_t.replace("share", "proportion")
        yield f"Effects were functions of t, {meaning}."
    yield from (_search_in_words(search, names, labels) for search in spec.searches)
    sentences = (
        f"The log {words.ratio} of {names[term]} was "
        f"{' plus '.join(_shape_in_words(spec.effects.shapes.get(text)) for text in recipe)}."
        for term, recipe in recipes.items()
        if recipe != CONSTANT
    )
    yield from dict.fromkeys(sentences)
    if constant := [term for term, recipe in recipes.items() if recipe == CONSTANT]:
        which = _named(constant, names) if spec.effects.shapes else "every term"
        yield f"The {words.ratio} was assumed to be constant over time for {which}."
    if spec.scale.kind != "time" and (changepoints := changepoints_in_words(fit)):
        yield f"In these data, {joined(changepoints)}."
    if any(penalty.is_estimated for term in spec.penalties for penalty in term.penalties.values()):
        yield (
            "Smoothness was chosen by approximate marginal likelihood, which left "
            f"{fit.estimate.df:.1f} effective degrees of freedom in all."
        )
    given = [term for term in recipes if term not in constant and term not in spec.searched]
    if given:  # Only the analyst knows whether that was before seeing the data.
        yield (
            f"The shape over time for {_named(given, names)} was specified by the analyst. If "
            "it was chosen from these data, the intervals do not allow for that."
        )


def _search_in_words(search: Search, names: TermLabels, labels: PrintedNames) -> str:
    by = f" by {CRITERIA[search.criterion]}" if search.criterion else ""
    if search.kind == "forms":
        return (
            f"For {_named(search.terms, labels)}, the functional form was chosen from the data"
            f"{by}, among a straight line, a logarithm and a penalised spline, while the effect "
            "was allowed to change over time."
        )
    terms = _some(search.terms, names)
    if search.kind == "changepoints":
        how = by or " to maximise the partial likelihood"
        return f"The changepoints of {terms} were chosen{how}."
    if search.kind == "candidates":
        return f"For {terms}, the effect's shape over time was chosen among given candidates{by}."
    return (
        f"For {terms}, the effect's shape over time was chosen from the data{by}, one term at a "
        "time, among a constant and other candidates, which were penalised for the search."
    )


def _intervals(fit: Fit, names: TermLabels, inference: Inference) -> Iterable[str]:
    spec, level, ratio = fit.spec, inference.level, Wording.of(fit.spec).ratio
    errors = "Standard errors were model-based"
    if fit.estimate.robust:
        whose = "Fine and Gray's" if spec.is_fine_gray else "the"
        errors = f"Standard errors were from {whose} robust sandwich estimator"
        errors += f", {independence_in_words(fit.estimate.n_clusters)}" * bool(
            fit.estimate.n_clusters
        )
    flexible = set(flexible_covariates(spec))
    chosen = [term for term, columns in covariate_terms(spec).items() if flexible & set(columns)]
    curves = " and had a spline in each covariate whose form was chosen" * bool(spec.chosen_forms)
    if not inference.flexible(fit):
        known = ", which take these choices as known" if chosen else ""
        if spec.effects.shapes and not chosen:
            known = ", which take these shapes as known"
        yield f"{errors}, and confidence intervals were {level} Wald intervals{known}."
    else:
        yield (
            f"{errors}. The {level} confidence intervals and the p-values of {ratio}s allow for "
            f"these choices: they come from a model that let the log {ratio} of "
            f"{_some(chosen, names)} vary freely over time{curves}, averaged over degrees of "
            f"smoothness by marginal likelihood, and were "
            "extended where necessary to include the reported estimate. The coefficients have Wald "
            "intervals and p-values, which are conditional on the choices."
        )
    infinite = set(spec.effects.covariate[fit.estimate.infinite])
    if terms := [
        term for term, columns in covariate_terms(spec).items() if infinite & set(columns)
    ]:
        which = _named(terms, names)
        yield f"A coefficient of {which} may be infinite, and has a profile-likelihood limit."


def _some(terms: list[str], names: TermLabels) -> str:
    return "every term" if len(set(terms)) == len(names) > 2 else _named(terms, names)


def _named(terms: Iterable[str], names: TermLabels) -> str:
    return joined(dict.fromkeys(names.get(term, term) for term in terms))


def _shape_in_words(shape: Shape | None) -> str:
    if shape is None:
        return "a constant"
    if isinstance(shape, Step):
        step = f"a step function that changes at t = {joined(f'{t:g}' for t in shape.knots)}"
        if shape.heights is None:
            return step
        return f"{step} to {joined(f'{h:g}' for h in shape.heights[1:])} times its first value"
    if isinstance(shape, Spline):
        return (
            f"a {'penalised ' * shape.penalised}natural cubic spline with {len(shape.knots)} knots"
        )
    if len(shape.labels) > 1:
        return f"a combination of the {len(shape.labels)} functions {shape.text}"
    name, arguments = as_call(shape.text)
    return f"a multiple of {arguments[0] if name == 'I' else shape.text.strip('{}')}"


def causes_in_words(causes: JoinedFits) -> str:
    if isinstance(causes, JoinedTransitions):
        return (
            f"A Markov multi-state model was fitted, with a separate Cox model for each transition "
            f"({joined(map(str, causes.fits))}) and time measured from the start of the study. The "
            "probabilities of the states were computed from all the transition hazards together."
        )
    return (
        f"The hazard of each cause ({joined(map(str, causes.fits))}) was modelled separately, with "
        "events of the other causes treated as censoring. Cumulative incidence was computed from "
        "all the cause-specific hazards together."
    )
