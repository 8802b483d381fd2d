"""The report: a model's tables, figures and methods in one document.

Each method of `Report` makes one `Section`. The sections' warnings are gathered at the top of the
document, and their sentences of method at its foot.
"""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from ..arguments import Column, Data, Seed, Times, UnitSizes
from ..curves.mean_counts import count_cautions, mean_count_of
from ..curves.observed import UNNAMED, groups_of
from ..curves.predictions import read_settings
from ..curves.state_models import StateModel
from ..curves.state_probabilities import StateProbabilities, history_groups
from ..data.labels import PrintedNames
from ..data.subjects import starts_late
from ..data.wording import Wording
from ..diagnostics.bands import make_bands
from ..diagnostics.forms import FormCheck, continuous_columns
from ..diagnostics.markov import markov_table
from ..effects.group_effects import variance_table
from ..engine.arrays import Array
from ..errors import NPHError, generator, recorded_warnings
from ..fitting.fit import Fit
from ..formula.timescale import as_times
from ..inference import Inference
from ..phrases import capital, joined
from ..validation.calibration import BINS
from ..validation.censoring_model import CensoringFormula, censoring_weights
from ..validation.concordance import concordance_table, is_cheap
from ..validation.evaluation_data import evaluations, require_newdata
from ..validation.risks import PredictedRisks
from .accuracy_figures import calibration_figure, decision_figure
from .curve_figures import MOST_DRAWN_GROUPS, observed_figure, prediction_figure
from .curve_tables import observed_table
from .diagnostic_figures import BandPaths, form_figure
from .drawing.backgrounds import on_white
from .drawing.process_plots import draw_process
from .drawing.subplots import Clock, detached_axes
from .effect_figures import EffectStyle, effect_figure, term_figure
from .formats.document import Document, Picture, ReportBlock
from .group_figures import group_figure
from .methods_paragraph import (
    FORM_CHECKS,
    SOFTWARE,
    accuracy_in_words,
    causes_in_words,
    checks_in_words,
    concordance_in_words,
    methods_paragraph,
    table_in_words,
)
from .regression_table import (
    ShownTerms,
    forest_plot,
    regression_table,
    shown_terms,
    shown_times,
    term_contrasts,
)
from .subplot_terms import FigureTerms
from .summary import fit_summary, of_cause, overview_of_causes, warnings_of
from .tables import Summary, Table, as_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TALLEST_FIGURE = 10  # In inches. A taller one would be shrunk too far on a page.
MOST_SUBPLOTS, MOST_CALIBRATIONS = 12, 3
T = TypeVar("T")
TITLE = "Survival analysis report"
RECURRENCES = (
    "Events are recurrent: a patient can have more than one. The ratios compare rates of events, "
    "and no survival curves are drawn, since they would count every recurrence."
)


@dataclass(frozen=True)
class Section:
    """A heading over some tables, pictures and paragraphs. With none of those, it is left out."""

    title: str
    parts: Sequence[Table | Summary | Picture | str] = ()
    warnings: Sequence[str] = ()
    methods: Sequence[str] = ()


@dataclass(frozen=True)
class Report:
    """A model, and the arguments of `report`. `given` has the status and so on of `newdata`."""

    model: StateModel
    inference: Inference
    seed: Seed
    labels: PrintedNames
    per: UnitSizes | None
    times: Times | None
    newdata: Data | None
    given: dict[str, Column | None]
    dpi: int
    censoring: CensoringFormula | None = None

    def document(self, title: str | None) -> Document:
        with on_white():
            return self._assemble(title)

    def _picture(self, figure: "Figure", description: str) -> Picture:
        figure.set_dpi(self.dpi)
        # Left to savefig, the layout would cost a second drawing.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)
        return Picture.of(figure, description, self.dpi)

    def _assemble(self, title: str | None) -> Document:
        generator(self.seed)  # A bad seed is an error, and no reason to leave the bands out.
        require_newdata(self.newdata, self.given)
        model, by_cause = self.model, []
        with recorded_warnings(silent=True) as warnings:
            shared = [self._observed(), *self._markov()]
        for state, (cause, fit) in enumerate(model.joined.fits.items()):
            with recorded_warnings(silent=True) as raised:
                sections = [*self._of_hazard(fit), self._accuracy(state), self._summary(fit)]
            by_cause.append((cause, fit, sections, [*warnings_of(fit), *raised]))
        warnings = [*model.joined.warnings, *warnings, *(w for s in shared for w in s.warnings)]
        if not model.has_causes:
            _, fit, sections, raised = by_cause[0]
            sections[-2:-2] = shared  # Curves are shown after the checks, and before accuracy.
            warnings = [*raised, *warnings, *(text for part in sections for text in part.warnings)]
            return _document(
                title, warnings, sections, [f"{self._methods(fit, sections)} {SOFTWARE}"]
            )
        overview = Summary(overview_of_causes(model.joined))
        sentences = [sentence for section in shared for sentence in section.methods]
        shared.insert(0, Section(f"{capital(model.joined.fit_noun)}s", [overview]))
        paragraphs = [" ".join([causes_in_words(model.joined), *sentences])]
        for cause, fit, sections, raised in by_cause:
            shared += [replace(part, title=of_cause(cause, part.title)) for part in sections]
            raised += [text for part in sections for text in part.warnings]
            warnings += [of_cause(cause, text) for text in raised]
            paragraphs.append(of_cause(cause, self._methods(fit, sections)))
        return _document(title, warnings, shared, [*paragraphs, SOFTWARE])

    def _methods(self, fit: Fit, sections: list[Section]) -> str:
        further = [sentence for section in sections for sentence in section.methods]
        return methods_paragraph(fit, self.inference, further, self.labels)

    @cached_property
    def _times(self) -> Array:
        """The one set of times at which every table shows a curve or a measure of accuracy."""
        return shown_times(self.model) if self.times is None else as_times(self.times)

    def _of_hazard(self, fit: Fit) -> list[Section]:
        """Make the sections on one cause's hazard, which hold whatever the other causes do."""
        if not fit.spec.coding.covariates:
            return [self._groups(fit), self._bands(fit, FigureTerms.of(fit, self.labels))]
        blocks = shown_terms([self.model], None, self.labels, self.per, self.times)
        block = next(replace(block, heading=None) for block in blocks if block.fit is fit)
        terms = FigureTerms.of(fit, self.labels)
        return [
            self._hazard_ratios(block),
            self._groups(fit),
            self._curved_effects(block),
            self._effects_over_time(fit, terms),
            self._forms(fit),
            self._bands(fit, terms),
        ]

    def _hazard_ratios(self, block: ShownTerms) -> Section:
        parts: list[Table | Picture] = [regression_table([block], 2, self.inference, self.labels)]
        parts += self._forests(block)
        title = f"{capital(Wording.of(block.fit.spec).ratio)}s"
        return Section(title, parts, methods=list(table_in_words(block.fit, block.entries)))

    def _forests(self, block: ShownTerms) -> list[Picture]:
        """Draw the forest plot, with its terms shared among figures if a page cannot hold it."""
        entries = block.entries
        with suppress(NPHError):  # It may have too many lines to draw.
            figure = forest_plot([block], 2, self.inference, detached_axes(1))
            if figure.get_figheight() <= TALLEST_FIGURE or len(entries) < 2:
                titles = joined(entry.title for entry in entries)
                return [self._picture(figure, f"A forest plot of {titles}")]
        if len(entries) < 2:
            return []
        lines = np.cumsum([len(entry.lines) for entry in entries])
        middle = 1 + int(np.abs(lines[:-1] - lines[-1] / 2).argmin())
        first, second = (replace(block, entries=e) for e in (entries[:middle], entries[middle:]))
        return self._forests(first) + self._forests(second)

    def _groups(self, fit: Fit) -> Section:
        title, alpha = "Differences between groups", self.inference.alpha
        if not fit.spec.random:
            return Section(title)
        parts: list[Table | Picture] = [as_table(variance_table(fit, alpha))]
        pairs = zip(fit.spec.random, fit.frailties.variances, strict=True)
        if varying := [term.text for term, variance in pairs if variance]:
            figure = group_figure(fit, varying, alpha, self.labels, detached_axes(len(varying)))
            parts.append(self._picture(figure, "The effect of each group, in order of size"))
        return Section(title, parts)

    def _curved_effects(self, block: ShownTerms) -> Section:
        terms, ratio = term_contrasts(block.fits, self.labels), Wording.of(block.fit.spec).ratio
        pictures = [
            self._picture(
                term_figure(
                    block.fits, terms, subject, None, block.times, self.inference, detached_axes(1)
                ),
                f"The {ratio} along {subject.label}",
            )
            for subject in dict.fromkeys(terms.predictors.values())
            if subject.kind == "curved"
        ]
        return Section("Curved effects", pictures)

    def _effects_over_time(self, fit: Fit, terms: FigureTerms) -> Section:
        style = EffectStyle(axis="time", residuals=fit.model.has_rows, points=False)
        shown, ratio = terms.shown(None, None), Wording.of(fit.spec).ratio
        apart = [part for subplot in shown for part in subplot.apart()]
        pictures = [
            self._picture(
                effect_figure(
                    [fit], sheet, terms.clock, self.inference, style, detached_axes(len(sheet))
                ),
                f"The log {ratio} of {joined(subplot.title for subplot in sheet)} over time",
            )
            for sheet in _sheets(
                apart if style.residuals and len(apart) <= 2 * MOST_SUBPLOTS else shown
            )
        ]
        return Section("Effects over time", pictures)

    def _forms(self, fit: Fit) -> Section:
        title, labels, alpha = "Do the forms fit?", self.labels, self.inference.alpha
        if not fit.model.has_rows or not continuous_columns(fit.model):
            return Section(title)
        try:
            check = FormCheck(fit)
            # With very many covariates, those that fit worst are drawn.
            worst = check.table["pvalue"].nsmallest(MOST_SUBPLOTS).index
            drawn = [name for name in check.columns if name in worst]
            figure = form_figure(check, drawn, alpha, self.seed, labels, detached_axes(len(drawn)))
        except NPHError as error:
            return Section(title, [f"There are no checks of form. {error}"])
        tests = as_table(check.table).rename(index=dict(labels))
        names = list(tests.index[tests["pvalue"] < alpha])
        misfit = (
            f"The test of functional form rejects the form of {', '.join(names)}. A wrong form "
            "biases predictions, and can pass for an effect that changes over time."
        )
        along = joined(labels.get(name, name) for name in drawn)
        picture = self._picture(figure, f"The residuals summed along {along}")
        return Section(title, [picture, tests], [misfit] * bool(names), [FORM_CHECKS])

    def _bands(self, fit: Fit, terms: FigureTerms) -> Section:
        title, alpha = "Do the shapes fit?", self.inference.alpha
        try:
            band = make_bands(fit.model, fit, alpha, "calibrated", 0, self.seed)
        except NPHError as error:
            return Section(title, [f"There are no bands. {error}"])
        by_term, process = band.by_term(), band.process
        limits = band.center - band.width, band.center, band.center + band.width
        paths = BandPaths(
            process.path,
            process.scale,
            limits,
            band.tests["pvalue"],
            lambda: by_term,
            band.method,
            alpha,
        )
        # The p-values are left to the table, so that each term has only one.
        pictures = [
            self._picture(
                draw_process(
                    sheet,
                    Clock(process.scale, terms.clock),
                    detached_axes(len(sheet)),
                    pvalues=False,
                ),
                f"The score process of {joined(subplot.title for subplot in sheet)} in its band",
            )
            for sheet in _sheets(paths.subplots(terms, None, {}, None))
        ]
        tests = as_table(by_term.table).rename(index=terms.titles)
        tests.attrs["notes"].append(
            "A term with one column is drawn in its own band, whose p-value is close to the one in "
            "this table but not identical."
        )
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
            "tests of form tell them apart."
        )
        warnings = [misfit] * bool(tests["outside"].any())
        return Section(title, [*pictures, tests], warnings, [checks_in_words(alpha, self.seed)])

    def _observed(self) -> Section:
        model, first, alpha = self.model, self.model.joined.first, self.inference.alpha
        title = f"Observed and predicted {model.probability.column}"
        # With delayed entry, where the curves should start is the analyst's choice.
        if not first.model.has_rows or starts_late(model.spec):
            return Section(title)
        if model.has_recurrences:
            return self._mean_counts()
        values, name, labels = self._first_grouping()
        if values is None and not model.has_causes:
            return Section(title)
        is_multi_state, by = (
            isinstance(model, StateProbabilities),
            f" by {name}" * (values is not None),
        )
        if isinstance(model, StateProbabilities):
            groups = history_groups(model, values, name, None)
        else:
            groups = groups_of(model, values, name, None)
        axes = detached_axes(len(model.joined.curves))
        figure = observed_figure(groups, name, None, None, alpha, labels, axes)
        parts: list[Table | Picture] = [self._picture(figure, title + by)]
        if model.has_causes:
            named = [replace(group, name=labels.level(name, group.name)) for group in groups]
            parts.append(observed_table(named, self._times, None, self.inference))
        # Start-stop rows need not be subjects, as they stood at the start.
        if model.has_causes and (first.data.entry is None or is_multi_state):
            with suppress(NPHError):  # The subjects may be unknown, or lack some covariates.
                cohort = read_settings([model], None, over="cohort")
                axes = detached_axes(1)
                stack = prediction_figure(cohort, None, None, None, self.labels, True, axes)
                what = f"mean {model.probability.column}, with the {model.joined.curve_noun}s"
                parts.insert(0, self._picture(stack, f"The cohort's {what} stacked"))
        sentence = (
            f"Predicted {model.probability.column} was compared with {model.estimator} "
            f"curves{by and f',{by}'}."
        )
        return Section(title, parts, methods=[sentence])

    def _mean_counts(self) -> Section:
        title, alpha = "Observed and predicted mean number of events", self.inference.alpha
        if self.model.has_causes:
            return Section(title, warnings=[RECURRENCES])
        try:
            model = mean_count_of(self.model.fits[0])
        except NPHError as error:
            return Section(title, [f"There are no mean counts. {error}"], [RECURRENCES])
        values, name, labels = self._first_grouping()
        groups, by = groups_of(model, values, name, None), f" by {name}" * (values is not None)
        groups = [replace(group, robust=True) for group in groups]
        figure = observed_figure(groups, name, None, None, alpha, labels, detached_axes(1))
        named = [replace(group, name=labels.level(name, group.name)) for group in groups]
        counts = observed_table(named, self._times, None, self.inference)
        counts.attrs["notes"] += [caution.text for caution in count_cautions(model)]
        sentence = (
            f"The mean number of events was estimated by the Nelson-Aalen method{by and f',{by},'} "
            "with robust standard errors and no allowance for death."
        )
        return Section(
            title, [self._picture(figure, title + by), counts], [RECURRENCES], [sentence]
        )

    def _markov(self) -> list[Section]:
        model, title = self.model, "Is the model Markov?"
        if not isinstance(model, StateProbabilities) or model.joined.kept is None:
            return []
        try:
            tests = as_table(markov_table(model.joined))
        except NPHError as error:
            return [Section(title, [str(error)])]
        warning = (
            "The test rejects the Markov assumption: some hazard depends on when its state was "
            "entered. Predictions from a later state or a landmark are the most affected."
        )
        method = (
            "The Markov assumption was tested by adding the time of entry to the current state as "
            "a covariate."
        )
        rejects = bool(tests["pvalue"].iloc[-1] < self.inference.alpha)
        return [Section(title, [tests], [warning] * rejects, [method])]

    def _first_grouping(self) -> tuple[pd.Series | None, str, PrintedNames]:
        """Find the first term that has a few groups, as a treatment has.

        Return its values and its label, and the labels with its levels' under that name.
        """
        for fit in self.model.fits:
            terms = term_contrasts([fit], self.labels) if fit.spec.coding.covariates else None
            for text, predictor in terms.predictors.items() if terms else ():
                if predictor.is_counted and len(predictor.values) <= MOST_DRAWN_GROUPS:
                    values = fit.spec.coding.variables[text].expression.series(
                        self.model.joined.frame
                    )
                    labels = copy(self.labels)
                    labels.levels = {predictor.label: predictor.level_labels}
                    return values, predictor.label, labels
        return None, UNNAMED, self.labels

    def _accuracy(self, state: int) -> Section:
        model, fit, title = self.model, self.model.fits[state], "Accuracy"
        if isinstance(model, StateProbabilities):
            if self.newdata is not None or (self.censoring and self.censoring.text is not None):
                raise NPHError(
                    "A multi-state report has no measures of accuracy. Leave out newdata and "
                    "censoring."
                )
            return Section(title)
        if self.newdata is None and not (
            fit.model.has_rows and any(spec.coding.covariates for spec in model.joined.specs)
        ):
            return Section(title)
        try:
            (evaluation,) = evaluations(
                [model], list(model.joined.fits)[state], self.newdata, **self.given
            )
        except NPHError as error:
            if self.newdata is not None:
                raise
            return Section(title, [f"There are no measures of accuracy. {error}"])
        notes = evaluation.rows.notes  # They are given once, for the whole section.
        evaluation = replace(
            evaluation, coded=[replace(rows, notes=[]) for rows in evaluation.coded]
        )
        parts: list[Table | Picture | str] = []
        methods = []
        if self.censoring and self.censoring.text is not None:  # A fault in it is an error.
            with recorded_warnings(silent=True):
                censoring_weights([evaluation], self.censoring)
        with recorded_warnings(silent=True) as raised:
            try:
                if self.newdata is None and not is_cheap(fit):
                    parts.append(
                        "The concordance is left out, since it is slow to compute at this size."
                    )
                elif len(model.fits) == 1 or model.spec.entry is None:
                    table = concordance_table([evaluation], "harrell", None, self.inference.alpha)
                    parts.append(as_table(table))
                    methods.append(concordance_in_words(model))
                predicted = PredictedRisks.of([evaluation], self.censoring)
                parts += self._accuracy_at_times(predicted, is_cheap(fit))
                methods.append(accuracy_in_words(predicted.weights, self.newdata is not None))
            except NPHError as error:
                parts.append(f"Some measures are left out. {error}")
        where = "the development data" if self.newdata is None else "new data"
        methods[:0] = [f"Predictive accuracy was evaluated on {where}."] * bool(methods)
        return Section(title, [*notes, *raised, *parts], methods=methods)

    def _accuracy_at_times(
        self, predicted: PredictedRisks, is_small: bool
    ) -> list[Table | Picture | str]:
        times = np.unique(self._times)
        if self.times is None:  # The usual times are kept within the well-observed period.
            first, last = predicted.rows.well_observed(
                self.model.spec.description.last_followup.max()
            )
            inside = times[(times >= first) & (times <= last)]
            times = inside if len(inside) else np.unique(np.clip(times, first, last))
        predicted.rows.check_times(times)
        risks, alpha = predicted.models[0](times), self.inference.alpha
        # The same risks serve the table and the figure.
        predicted = replace(predicted, models=[lambda at: risks[:, np.searchsorted(times, at)]])
        table = as_table(predicted.accuracy(times, alpha))
        shown = times[-(MOST_CALIBRATIONS if is_small else 1) :]
        figure = calibration_figure(predicted, shown, BINS, alpha, True, detached_axes(len(shown)))
        parts: list[Table | Picture | str] = [
            table,
            self._picture(figure, "Observed against predicted risk"),
        ]
        if self.newdata is not None:  # On the fitted rows, the slope is near 1 by construction.
            try:
                parts.append(as_table(predicted.calibration_summary(shown[-1], alpha)))
            except NPHError as error:
                parts.append(str(error))
            figure = decision_figure(predicted, shown, None, detached_axes(len(shown)))
            parts.append(self._picture(figure, "The net benefit against the threshold"))
        return parts

    def _summary(self, fit: Fit) -> Section:
        return Section("Model", [fit_summary(fit, self.inference, False, self._times)])


def _document(
    title: str | None, warnings: list[str], sections: list[Section], methods: list[str]
) -> Document:
    def block(part: Table | Summary | Picture | str) -> ReportBlock:
        return part if isinstance(part, Picture | str) else part._for_readers()

    headed = [(section.title, list(map(block, section.parts))) for section in sections]
    headed.append(("Methods", list(methods)))
    return Document(
        str(title or TITLE), list(dict.fromkeys(warnings)), [pair for pair in headed if pair[1]]
    )


def _sheets(subplots: list[T]) -> list[list[T]]:
    """Split subplots into figures of a legible size."""
    return [subplots[j : j + MOST_SUBPLOTS] for j in range(0, len(subplots), MOST_SUBPLOTS)]
