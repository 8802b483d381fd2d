"""The summary and the report of cause-specific fits that were joined."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..curves.incidence_tables import Question, quartiles
from ..curves.observed_incidence import cause_groups, incidence_table
from ..data.subjects import starts_late
from ..data.wording import joined, percent
from ..effects.hazard_ratios import step_cuts
from ..effects.predictors import read_labels
from ..engine.arrays import Array
from ..errors import recorded_warnings, warn
from ..fitting.causes import Causes
from ..fitting.fit import Fit
from ..formula.timescale import as_times
from ..reporting.drawing.subplots import detached_axes
from ..reporting.formats import page
from ..reporting.formats.markup import Heading, Part
from ..reporting.tables import Summary, Table, as_table, facts
from .incidence import incidence_figure
from .methods_paragraph import SOFTWARE, methods
from .observed import cause_groups_figure
from .report import CAUSE_SECTIONS, RECURRENCES, Options, Section, assembled, first_grouping, made
from .summary import summarise

CAUSE_SPECIFIC = (
    "Hazard ratios are cause-specific: they compare rates of failure among those still free of "
    "every cause. The incidence of each cause depends on all of them."
)


def _overview(causes: Causes) -> list[Part]:
    counts = {label: fit.spec.description for label, fit in causes.fits.items()}
    rows, subjects = causes.first.spec.description.rows, causes.first.subjects
    censored = "Censored" if causes.first.spec.entry is None else "Rows with no failure"
    pairs = [
        ("Rows", f"{rows:,}"),
        *[("Subjects", f"{subjects or 0:,}")] * (subjects not in (None, rows)),
        *(
            (f"Failures of {label}", f"{own.failures:,}, where {own.failure_rule}")
            for label, own in counts.items()
        ),
        (censored, f"{rows - sum(own.failures for own in counts.values()):,}"),
    ]
    return [*facts("Competing risks, by cause-specific Cox models", pairs), CAUSE_SPECIFIC]


def summary_of_causes(causes: Causes, alpha: float, conditional: bool) -> Summary:
    sections: list[Part | Table] = list(_overview(causes))
    if causes.warnings:
        sections += [Heading("Warnings"), *causes.warnings]
    for label, fit in causes.fits.items():
        for part in summarise(fit, alpha, conditional)._sections:
            if isinstance(part, Heading):
                part = Heading(_of_cause(label, part.text))
            elif isinstance(part, Table):
                part.attrs["title"] = _of_cause(label, part.attrs["title"])
            sections.append(part)
    return Summary(sections)


def _of_cause(label: Any, title: str) -> str:
    return f"{label if isinstance(label, str) else f'Cause {label}'}: {title}"


def report_of_causes(causes: Causes, title: str | None, options: Options) -> str:
    labels = read_labels(causes.first.spec, options.labels, causes.names)
    with recorded_warnings(silent=True) as warnings:
        sections = [
            Section("Causes", [Summary(_overview(causes)).as_html()]),
            incidence := _incidence(causes, options, labels),
        ]
    opening = (
        f"The hazard of each cause ({joined(map(str, causes.fits))}) was modelled apart, with "
        "failures of the others as censoring. Cumulative incidence was computed from all the "
        "cause-specific hazards together."
    )
    paragraphs = [" ".join([opening, *incidence.methods])]
    for label, fit in causes.fits.items():
        own = replace(
            options, labels=_of_fit(labels, fit, causes), per=_of_fit(options.per, fit, causes)
        )
        if step_cuts(fit.spec, np.arange(len(fit.spec.coding.names))) is None:
            own = replace(own, times=_times(causes, options))
        parts, raised = made(fit, own, CAUSE_SECTIONS)
        sections += [replace(one, title=_of_cause(label, one.title)) for one in parts]
        warnings += [_of_cause(label, text) for text in raised]
        further = [sentence for one in parts for sentence in one.methods]
        paragraphs.append(
            _of_cause(label, methods(fit, own.alpha, own.conditional, further, own.labels))
        )
    return assembled(title, causes.warnings + warnings, sections, [*paragraphs, SOFTWARE])


def _times(causes: Causes, options: Options) -> Array:
    """Give the one set of times for the incidence, and for every effect that is a curve."""
    if options.times is not None:
        return as_times(options.times)
    return np.unique([float(f"{time:.2g}") for time in quartiles(causes, -1)])


def _of_fit(by_name: Any, fit: Fit, causes: Causes) -> Any:
    """Leave out what only the other causes' models know. A name that none knows stays an error."""
    if not isinstance(by_name, Mapping):
        return by_name
    foreign = set(causes.names) - {*fit.spec.columns, *fit.spec.coding.variables}
    return {name: value for name, value in by_name.items() if name not in foreign}


def _incidence(causes: Causes, options: Options, labels: dict[str, str]) -> Section:
    title, first, chosen = "Cumulative incidence", causes.first, list(causes.fits)
    # With delayed entry, where the curves should start is the analyst's choice.
    if not first.model.has_rows or starts_late(first.spec):
        return Section(title, [])
    if any(fit.has_recurrences for fit in causes.fits.values()):
        warn(RECURRENCES)
        return Section(title, [])
    values, by = None, ""
    for fit, rows in zip(causes.fits.values(), causes.rows, strict=True):
        values, by = first_grouping(fit, _of_fit(labels, fit, causes))
        if values is not None:
            values = values.iloc[rows]
            break
    groups, alpha = cause_groups(causes, values, by, None), options.alpha
    figure = cause_groups_figure(
        groups, chosen, by, None, alpha, labels, detached_axes(len(chosen))
    )
    table = as_table(incidence_table(groups, chosen, _times(causes, options), alpha))
    parts = [page.image(figure, "Observed and predicted incidence"), table.as_html()]
    if first.data.entry is None:  # Else the rows need not be subjects, as they stood at the start.
        question = Question.read(causes, None, None, alpha, False, True)
        stack = incidence_figure(
            question, None, None, "cohort", True, False, labels, detached_axes(1)
        )
        parts.insert(0, page.image(stack, "The cohort's mean incidence, with the causes stacked"))
    sentence = (
        f"Its mean was compared with Aalen-Johansen estimates{f', by {by}' * bool(by)}, whose "
        f"{percent(alpha)} intervals are from the infinitesimal jackknife."
    )
    return Section(title, parts, methods=[sentence])
