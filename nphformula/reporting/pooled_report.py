"""The report of fits to several imputed data sets, and their tests by term."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..curves.predictions import curve_inference, read_settings
from ..curves.state_models import StateModel
from ..data.subjects import starts_late
from ..data.wording import Wording
from ..diagnostics.significance import CONDITIONAL
from ..engine.arrays import Array
from ..errors import recorded_warnings
from ..fitting.fit import Fit
from ..inference.pooling import identical_imputations
from ..inference.profile_limits import INFINITE
from ..inference.wald import WaldTest, df_per_coefficient, wald_test_with_df
from ..phrases import capital, joined
from .curve_tables import prediction_table
from .drawing.subplots import detached_axes
from .effect_figures import EffectStyle, effect_figure
from .formats.document import Document
from .methods_paragraph import SOFTWARE, methods_paragraph
from .notes import censoring_notes, pooling_notes
from .regression_table import shown_terms
from .report import RECURRENCES, Report, Section, _document, _sheets
from .subplot_terms import FigureTerms
from .summary import pooled_summary, warnings_of
from .tables import table

NOT_POOLED = (
    "Checks of the forms and shapes, and measures of accuracy, are not pooled. The report of each "
    "imputation's fit has them."
)


def pooled_term_tests(
    fits: Sequence[Fit], groups: list[tuple[str, Array]]
) -> tuple[pd.DataFrame, list[str]]:
    """Test each named group of coefficients across the imputations. Also return the notes."""
    rows, infinite = [], np.any([fit.estimate.infinite for fit in fits], axis=0)
    for _, positions in groups:
        df = df_per_coefficient(fits, positions) * len(positions)
        test, df_denom = WaldTest(np.nan, df, np.nan), np.nan
        if not infinite[positions].any():  # Wald's test has no power there.
            hypotheses = [np.eye(len(infinite))[positions]] * len(fits)
            test, df_denom = wald_test_with_df(fits, hypotheses, df)
        rows.append((test.statistic, df, df_denom, test.pvalue))
    names = pd.Index([name for name, _ in groups], name="term")
    frame = pd.DataFrame(rows, names, ["statistic", "df", "df_denom", "pvalue"], float)
    notes = [
        "Each statistic is Li, Raghunathan and Rubin's D1, which has the F distribution. Its "
        "denominator degrees of freedom are Barnard and Rubin's.",
        *[f"A term has no test if a coefficient {INFINITE}."] * bool(frame["pvalue"].isna().any()),
        *[CONDITIONAL] * bool(fits[0].spec.searches),
        *censoring_notes(fits[0]),
        *pooling_notes(fits),
    ]
    return frame if fits[0].estimate.penalised else frame.astype({"df": int}), notes


@dataclass(frozen=True, kw_only=True)
class PooledReport(Report):
    """A report on several `imputations`, of which the `model` is the first."""

    imputations: Sequence[StateModel]

    @property
    def _fits(self) -> list[Fit]:
        return [model.fits[0] for model in self.imputations]

    def _assemble(self, title: str | None) -> Document:
        fits = self._fits
        with recorded_warnings(silent=True) as raised:
            sections = [
                *self._effects(),
                self._mean_curve(),
                Section("Model", [pooled_summary(fits, self.inference), NOT_POOLED]),
            ]
        further = [
            f"The model was fitted to each of {len(fits)} imputed data sets, and the estimates "
            f"were pooled by Rubin's rules. The pooled intervals used Student's t distribution, "
            f"with Barnard and Rubin's degrees of freedom, and Wald tests of several coefficients "
            f"were pooled by Li, Raghunathan and Rubin's D1.",
            *(sentence for section in sections for sentence in section.methods),
        ]
        methods = methods_paragraph(fits[0], self.inference, further, self.labels, is_pooled=True)
        warnings = [text for fit in fits for text in warnings_of(fit)]
        warnings += filter(None, [identical_imputations(fits), *raised])
        warnings += [text for section in sections for text in section.warnings]
        return _document(title, warnings, sections, [f"{methods} {SOFTWARE}"])

    def _effects(self) -> list[Section]:
        fits, spec = self._fits, self.model.spec
        if not spec.coding.covariates:
            return []
        (block,) = shown_terms(self.imputations, None, self.labels, self.per, self.times)
        terms, style = FigureTerms.of(fits[0], self.labels), EffectStyle(axis="time")
        pictures = [
            self._picture(
                effect_figure(
                    fits, sheet, terms.clock, self.inference, style, detached_axes(len(sheet))
                ),
                f"The pooled log {Wording.of(spec).ratio} of "
                f"{joined(subplot.title for subplot in sheet)} over time",
            )
            # With no residuals beside them, constant effects would show only flat lines.
            for sheet in (_sheets(terms.shown(None, None)) if spec.effects.shapes else [])
        ]
        tests, notes = pooled_term_tests(fits, list(spec.effects.by_term().items()))
        return [
            self._hazard_ratios(replace(block, heading=None)),
            self._curved_effects(block),
            Section("Effects over time", pictures),
            Section("Tests by term", [table(tests, "Wald tests of whole terms", notes)]),
        ]

    def _mean_curve(self) -> Section:
        model, title = self.model, f"{capital(self.model.probability.name)} of the cohort"
        if model.has_recurrences:
            return Section(title, warnings=[RECURRENCES])
        if starts_late(model.spec) or not all(fit.model.has_rows for fit in self._fits):
            return Section(title)
        alpha, conditional = self.inference.alpha, self.inference.conditional
        inference = curve_inference(self.imputations, alpha, None, conditional, lenient=True)
        cohort = read_settings(self.imputations, None, over="cohort")
        sentence = (
            f"The cohort's mean predicted {model.probability.name} was pooled on the complementary "
            "log-log scale."
        )
        curve = prediction_table(cohort, self._times, None, inference)
        return Section(title, [curve], methods=[sentence])
