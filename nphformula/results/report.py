"""The report: a fit's tables, figures and methods on one page.

Each of `SECTIONS` makes one `Section` from a fit. Their warnings are gathered at the top of the
page, and their sentences of method at its foot.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..curves.observed import groups_of
from ..curves.observed_incidence import cause_groups
from ..data.subjects import starts_late
from ..data.wording import Wording, capital, joined
from ..diagnostics.bands import make_bands
from ..diagnostics.forms import FormCheck, continuous_columns
from ..effects.evidence import Evidence
from ..effects.predictors import read_labels
from ..effects.regression import shown_times
from ..effects.term_contrasts import uncounted
from ..engine.arrays import Array
from ..errors import NPHError, generator, recorded_warnings
from ..fitting.causes import Causes
from ..fitting.fit import Fit
from ..formula.timescale import as_times
from ..reporting.drawing import plots
from ..reporting.drawing.subplots import Clock, detached_axes
from ..reporting.formats import page
from ..reporting.tables import as_table
from . import manuscript, methods_paragraph
from .accuracy_report import accuracy_parts
from .figures import EffectStyle, effect_figure, form_figure
from .methods_paragraph import SOFTWARE, methods
from .observed import MOST_GROUPS, cause_groups_figure, groups_figure
from .score_process import Bands
from .subplot_terms import Terms
from .summary import cautions, summarise
from .term_figure import term_figure

MOST_SUBPLOTS = 12
TITLE = "Survival analysis report"
RECURRENCES = (
    "Events are recurrent: subjects fail more than once. The ratios compare rates of events, and "
    "no curves are drawn, since they would count every recurrence."
)


@dataclass(frozen=True)
class Options:
    alpha: float = 0.05
    seed: Any = 0
    conditional: bool = False
    labels: Any = None
    per: Any = None
    times: Any = None
    newdata: Any = None
    given: dict[str, Any] = field(default_factory=dict)  # The status and so on of `newdata`.


@dataclass(frozen=True)
class Section:
    """A heading over `parts` of ready HTML. With no parts it is left out."""

    title: str
    parts: list[str]
    warnings: Sequence[str] = ()
    methods: Sequence[str] = ()


Maker = Callable[[Fit, Options], Section]


def report_page(fit: Fit, title: str | None, options: Options) -> str:
    sections, warnings = made(fit, options, SECTIONS)
    further = [sentence for one in sections for sentence in one.methods]
    labels = read_labels(fit.spec, options.labels)
    paragraph = methods(fit, options.alpha, options.conditional, further, labels)
    return assembled(title, warnings, sections, [f"{paragraph} {SOFTWARE}"])


def made(fit: Fit, options: Options, makers: list[Maker]) -> tuple[list[Section], list[str]]:
    """Make some sections, and gather all that their reader should be warned of."""
    generator(options.seed)  # A bad seed is an error, and no reason to leave the bands out.
    with recorded_warnings(silent=True) as raised:
        sections = [make(fit, options) for make in makers]
    return sections, [*cautions(fit), *raised, *(text for one in sections for text in one.warnings)]


def assembled(
    title: str | None, warnings: list[str], sections: list[Section], paragraphs: list[str]
) -> str:
    parts = [
        ("Warnings", [page.paragraph(text, warning=True) for text in dict.fromkeys(warnings)]),
        *((one.title, one.parts) for one in sections),
        ("Methods", [page.paragraph(text) for text in paragraphs]),
    ]
    return page.page(str(title or TITLE), parts)


def _sheets(items: list[Any]) -> list[list[Any]]:
    return [items[start : start + MOST_SUBPLOTS] for start in range(0, len(items), MOST_SUBPLOTS)]


def _results(fit: Fit, options: Options) -> Section:
    evidence, title = Evidence([fit]), f"{capital(Wording.of(fit.spec).ratio)}s"
    if not fit.spec.coding.covariates:
        return Section(title, [])
    entries = manuscript.entries_of(evidence, None, options.labels, options.per)
    settings = (evidence, entries, options.times, 2, options.alpha, options.conditional)
    parts = [manuscript.regression_table(*settings, options.labels).as_html()]
    with suppress(NPHError):  # It may have too many lines to draw.
        figure = manuscript.forest(*settings, detached_axes(1))
        parts.append(page.image(figure, f"A forest plot of {joined(one.title for one in entries)}"))
    return Section(title, parts, methods=list(methods_paragraph.table_in_words(fit, entries)))


def _curves(fit: Fit, options: Options) -> Section:
    evidence, parts = Evidence([fit]), []
    if fit.spec.coding.covariates:
        comparisons = manuscript.comparisons_of(evidence, options.labels, None)
        for one in dict.fromkeys(comparisons.predictors.values()):
            if one.kind == "curved":
                settings = (options.times, options.alpha, options.conditional, detached_axes(1))
                figure = term_figure(evidence, comparisons, one, None, *settings)
                parts.append(
                    page.image(figure, f"The {Wording.of(fit.spec).ratio} along {one.label}")
                )
    return Section("Curved effects", parts)


def _effects(fit: Fit, options: Options) -> Section:
    terms, rows = Terms.of(fit, read_labels(fit.spec, options.labels)), fit.model.has_rows
    style = EffectStyle(options.alpha, options.conditional, axis="time", residuals=rows)
    shown, ratio = terms.shown(None, None), Wording.of(fit.spec).ratio
    apart = [part for one in shown for part in one.apart()]
    images = [
        page.image(
            effect_figure(fit, sheet, terms.clock, style, detached_axes(len(sheet))),
            f"The log {ratio} of {joined(one.title for one in sheet)} over time",
        )
        for sheet in _sheets(apart if rows and len(apart) <= 2 * MOST_SUBPLOTS else shown)
    ]
    return Section("Effects over time", images)


def _checks(fit: Fit, options: Options) -> Section:
    title, terms = "Do the shapes fit?", Terms.of(fit, read_labels(fit.spec, options.labels))
    try:
        bands = Bands._of(make_bands(fit.model, fit, options.alpha, "calibrated", 0, options.seed))
    except NPHError as error:
        return Section(title, [page.paragraph(f"There are no bands. {error}")])
    # The p-values are left to the table, so that each term has one.
    subplots, clock = (
        bands._subplots(terms, None, None, None),
        Clock(bands.process._scale, terms.clock),
    )
    images = [
        page.image(
            plots.process_figure(sheet, clock, detached_axes(len(sheet)), pvalues=False),
            f"The score process of {joined(one.title for one in sheet)} in its band",
        )
        for sheet in _sheets(subplots)
    ]
    tests = bands.by_term.rename(index=terms.titles)
    tests.attrs["notes"] = [
        *tests.attrs["notes"],
        "A term of one column is drawn in its own band, whose test is near this one and not equal.",
    ]
    names = list(tests.index[:-1][tests["outside"].iloc[:-1]])
    # A reader who stops at the hazard ratios would miss this.
    misfit = (
        f"The score process leaves its band for {', '.join(names)}."
        if names
        else "The global test says that the shapes do not fit, though no one term's test does."
    )
    misfit += (
        " There are two possible causes: an effect changes over time in a way that its fitted "
        "shape does not describe, or a continuous covariate has the wrong functional form. The "
        "tests of form tell them apart, and select_model() chooses both."
    )
    return Section(
        title,
        [*images, tests.as_html()],
        warnings=[misfit] * bool(tests["outside"].any()),
        methods=[methods_paragraph.checks_in_words(options.alpha, options.seed)],
    )


def _forms(fit: Fit, options: Options) -> Section:
    title, labels = "Do the forms fit?", read_labels(fit.spec, options.labels)
    if not fit.model.has_rows or not continuous_columns(fit.model):
        return Section(title, [])
    try:
        check = FormCheck(fit)
        # With very many covariates, those that fit worst are drawn.
        worst = check.table["pvalue"].nsmallest(MOST_SUBPLOTS).index
        drawn = [name for name in check.columns if name in worst]
        axes = detached_axes(len(drawn))
        figure = form_figure(check, drawn, options.alpha, options.seed, labels, axes)
    except NPHError as error:
        return Section(title, [page.paragraph(f"There are no checks of form. {error}")])
    tests = as_table(check.table).rename(index=labels)
    names = list(tests.index[tests["pvalue"] < options.alpha])
    misfit = (
        f"The test of functional form rejects the form of {', '.join(names)}. A wrong form biases "
        "predictions, and can pass for an effect that changes over time."
    )
    along = joined(labels.get(name, name) for name in drawn)
    return Section(
        title,
        [page.image(figure, f"The residuals summed along {along}"), tests.as_html()],
        warnings=[misfit] * bool(names),
        methods=[methods_paragraph.FORM_CHECKS],
    )


def first_grouping(fit: Fit, labels: Any) -> tuple[pd.Series | None, str]:
    """Give the values and label of the first term that is a few groups, as a treatment is."""
    if fit.spec.coding.covariates:
        for text, one in manuscript.comparisons_of(
            Evidence([fit]), labels, None
        ).predictors.items():
            if one.is_counted and len(one.values) <= MOST_GROUPS:
                return fit.spec.coding.variables[text].expression.series(fit.data.frame), one.label
    return None, ""


def _observed(fit: Fit, options: Options) -> Section:
    spec = fit.spec
    what, curves = (
        ("incidence", "Aalen-Johansen") if spec.is_fine_gray else ("survival", "Kaplan-Meier")
    )
    title = f"Observed and predicted {what}"
    # With delayed entry, where the curves should start is the analyst's choice.
    if not fit.model.has_rows or starts_late(spec):
        return Section(title, [])
    if fit.has_recurrences:
        return Section(title, [], warnings=[RECURRENCES])
    values, label = first_grouping(fit, options.labels)
    if values is None:
        return Section(title, [])
    settings = (label, None, options.alpha, read_labels(spec, options.labels), detached_axes(1))
    if spec.is_fine_gray:
        alone = Causes.alone(fit)
        groups = cause_groups(alone, values, label, None)
        figure = cause_groups_figure(groups, list(alone.fits), *settings)
    else:
        figure = groups_figure(groups_of(fit, values, label, None), *settings)
    sentence = f"Predicted {what} was compared with {curves} curves, by {label}."
    return Section(title, [page.image(figure, f"{title} by {label}")], methods=[sentence])


def _times(fit: Fit, options: Options) -> Array:
    """Give the one set of times at which every table shows a curve or a measure of accuracy."""
    if options.times is not None:
        return as_times(options.times)
    return shown_times(fit.spec, uncounted(fit).entries())


def _accuracy(fit: Fit, options: Options) -> Section:
    parts, sentences = accuracy_parts(
        fit, options.newdata, options.times, _times(fit, options), options.alpha, **options.given
    )
    return Section("Accuracy", parts, methods=sentences)


def _model(fit: Fit, options: Options) -> Section:
    summary = summarise(fit, options.alpha, options.conditional, False, _times(fit, options))
    return Section("Model", [summary.as_html()])


# What is said of one cause's hazard holds whatever the other causes do. Its survival does not.
HAZARD_SECTIONS: list[Maker] = [_results, _curves, _effects, _forms, _checks]
CAUSE_SECTIONS: list[Maker] = [*HAZARD_SECTIONS, _model]
SECTIONS: list[Maker] = [*HAZARD_SECTIONS, _observed, _accuracy, _model]
