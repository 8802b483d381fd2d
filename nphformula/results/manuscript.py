"""The methods that put a model in its analyst's terms: a journal's table, and its figures."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arguments import AxesLike, Labels, Names, Times, Units
from ..data.term_names import as_names
from ..data.wording import Wording, capital, counts_rows, joined, percent
from ..effects.evidence import Evidence
from ..effects.hazard_ratios import rigid_notes
from ..effects.predictors import read_labels
from ..effects.regression import Ratio, Row, regression_rows
from ..effects.term_contrasts import Comparisons, Entry
from ..errors import NPHError, check_count, check_fraction, counted, listing, warn
from ..inference.intervals import INFINITE, caveat, marks
from ..reporting.drawing.forest import Tree, forest_figure
from ..reporting.formats.cells import INDENT, typeset
from ..reporting.formats.ratios import pvalue_cell, ratio_cell
from ..reporting.tables import Table, table
from .term_figure import term_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REFERENCE = "Reference"


class ManuscriptMethods:
    @property
    def _evidence(self) -> Evidence:
        raise NotImplementedError

    def regression_table(
        self,
        times: Times | None = None,
        labels: Labels | None = None,
        per: Units | None = None,
        digits: int = 2,
        *,
        alpha: float = 0.05,
        covariates: Names | None = None,
        conditional: bool = False,
    ) -> Table:
        """Tabulate the model for a journal, with a row for each term or level.

        A factor is compared with its reference level, and a curved covariate at its quartiles
        with its median. An interaction is shown as the effect within each level.

        Parameters
        ----------
        times : array_like, optional
            Follow-up times, each a column for the effects that vary. By default steps get a
            column for each period, and curves one near each quartile of the failure times.
        labels : dict, optional
            Names to print for the data's columns: ``{"age": "Age in years"}``.
        per : dict, optional
            The size of one unit, by column: ``{"age": 10}``. A curved covariate is then shown
            that far on each side of its median.
        digits : int
            Decimals. A cell gets more where these would make it say something false.
        alpha : float
            Intervals have level 1 - alpha.
        covariates : str or list of str, optional
            The terms or columns to show. All by default.
        conditional : bool
            As for `effect`.

        Returns
        -------
        Table
            Of text: ``Characteristic, N, Events``, cells such as ``0.69 (0.54, 0.89)``, and
            each term's ``p``.
        """
        entries = entries_of(self._evidence, covariates, labels, per)
        return regression_table(self._evidence, entries, times, digits, alpha, conditional, labels)

    def plot_forest(
        self,
        times: Times | None = None,
        labels: Labels | None = None,
        per: Units | None = None,
        digits: int = 2,
        *,
        alpha: float = 0.05,
        covariates: Names | None = None,
        conditional: bool = False,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw `regression_table`, with a line for each period in which an effect is shown.

        Parameters
        ----------
        times, labels, per, digits, alpha, covariates, conditional
            As for `regression_table`.
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        entries = entries_of(self._evidence, covariates, labels, per)
        return forest(self._evidence, entries, times, digits, alpha, conditional, ax)

    def plot_term(
        self,
        name: str,
        times: Times | None = None,
        *,
        reference: float | None = None,
        labels: Labels | None = None,
        alpha: float = 0.05,
        conditional: bool = False,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw the hazard ratio along a covariate, from its 1st to its 99th percentile.

        There is a curve for each level that it interacts with, and for each period if its effect
        varies. A factor or a binary covariate is drawn as in `plot_forest`.

        Parameters
        ----------
        name : str
            A data column or a term.
        times, labels, alpha, conditional
            As for `regression_table`.
        reference : float, optional
            The value with a ratio of 1. The median by default.
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        evidence = self._evidence
        comparisons = comparisons_of(evidence, labels, None)
        subject = comparisons.predictor(name)
        if not subject.is_counted and subject.kind != "ridge":
            return term_figure(
                evidence, comparisons, subject, reference, times, alpha, conditional, ax
            )
        if reference is not None:
            raise NPHError(
                f"{name} is drawn as in plot_forest, which takes no reference. For a factor, "
                "choose the reference level in the formula, as in C(g, Treatment('b'))."
            )
        return forest(evidence, comparisons.entries([name]), times, 2, alpha, conditional, ax)


def comparisons_of(evidence: Evidence, labels: Any, per: Any) -> Comparisons:
    spec = evidence.fit.spec
    spec.require_covariates("effect to show")
    return Comparisons(
        spec, evidence.fit.distribution, read_labels(spec, labels), per, evidence.count
    )


def entries_of(evidence: Evidence, names: Any, labels: Any, per: Any) -> list[Entry]:
    entries = comparisons_of(evidence, labels, per).entries(
        None if names is None else as_names(names)
    )
    if not entries:
        raise NPHError("There is nothing to show: name at least one covariate.")
    return entries


def _cell(row: Row, ratio: Ratio | None, digits: int) -> str:
    if ratio is None:
        return REFERENCE if row.line.reference else ""
    return ratio_cell(ratio.value, ratio.lower, ratio.upper, digits, ratio.infinite)


def regression_table(
    evidence: Evidence,
    entries: list[Entry],
    times: Any,
    digits: int,
    alpha: float,
    conditional: bool,
    labels: Labels | None,
) -> Table:
    digits, level = check_count("digits", digits, least=0), percent(check_fraction("alpha", alpha))
    words = Wording.of(evidence.fit.spec)
    periods, rows = regression_rows(evidence, entries, times, alpha, conditional)
    columns: dict[str, Any] = {
        "Characteristic": [INDENT * row.line.depth + row.line.label for row in rows]
    }
    for j, name in enumerate(["N", "Events"]):
        columns[name] = [
            "" if row.line.counts is None else f"{row.line.counts[j]:,.0f}" for row in rows
        ]
    varies = any(row.varies for row in rows)
    for period in periods:
        name = (
            f"{words.abbreviation}, {period}" if varies else f"{capital(words.ratio)} ({level} CI)"
        )
        columns[name] = [
            _cell(row, row.ratios[period], digits) if period in row.ratios else "" for row in rows
        ]
    columns["p"] = [pvalue_cell(row.pvalue) for row in rows]
    infinite = np.array([row.infinite for row in rows])
    legend = f"{words.abbreviation}, {words.ratio}. " * varies + _legend(evidence, entries, rows)
    if varies and (clock := (labels or {}).get(evidence.fit.spec.stop.column or "")):
        legend = f"{words.variable}, {clock}. {legend}"
    made = table(
        pd.DataFrame(columns | marks(infinite)),
        f"{capital(words.ratio)}s, with {level} confidence intervals",
        [legend, *_overflows(rows), *_notes(evidence, entries, infinite, conditional)],
    )
    figures = list(columns)[1:]
    made.attrs |= {"figures": figures, "titles": {name: typeset(name) for name in figures}}
    return made


def _overflows(rows: list[Row]) -> list[str]:
    labels = [row.line.label for row in rows if any(r and r.overflows for r in row.ratios.values())]
    if not labels:
        return []
    warn(
        note := f"The ratio of {listing(labels)} is too far from 1 to be written as a number. "
        "Give it a smaller unit with per=."
    )
    return [note]


def _legend(evidence: Evidence, entries: list[Entry], rows: list[Row]) -> str:
    fit, subjects = evidence.fit, [entry.subject for entry in entries]
    spec, tested = fit.spec, [row for row in rows if row.pvalue is not None]
    which = "Any other" if any(row.chosen for row in tested) else "Each"
    what = "no effect, for the whole term at all times" if spec.effects.shapes else "the whole term"
    sentences = {
        "Ratios of continuous covariates are per unit, unless stated.": any(
            not one.per
            and (
                one.kind in ("linear", "ridge")
                or (one.kind == "binary" and np.ptp(one.values) != 1)
            )
            for one in subjects
        ),
        "A curved effect is shown at some values, against the median.": any(
            one.kind == "curved" for one in subjects
        ),
        "N and Events count rows" + (", not subjects." if spec.entry else "."): counts_rows(fit),
        "N counts subjects, each at every level that they had, and Events all their failures.": (
            fit.subjects not in (None, spec.description.rows)
        ),
        "N and Events are unweighted.": spec.description.weights is not None,
        "N and Events are means over the imputations.": evidence.is_pooled,
        "Where the data kept a shape constant, the average over time is shown, and p tests that.": (
            any(row.kept for row in rows)
        ),
        "Where the data chose a shape that varies, p tests the average and the ratios at several "
        "times together, in a model that assumes no shape.": any(
            row.chosen and not row.kept for row in tested
        ),
        f"{which} p-value is a Wald test of {what}.": not all(row.chosen for row in tested),
        'Beside "by" it tests the interaction, and beneath that the effect within one group.': any(
            entry.lines[0].interaction for entry in entries
        ),
    }
    return " ".join(sentence for sentence, applies in sentences.items() if applies)


def _notes(evidence: Evidence, entries: list[Entry], infinite: Any, conditional: bool) -> list[str]:
    fit = evidence.fit
    compared = [(entry.subject.label, gap) for entry in entries for _, gap in entry.compared]
    notes = rigid_notes(fit, compared, conditional) + evidence.notes(conditional)
    if dropped := fit.spec.description.dropped:
        counts = (f"{counted(count, 'row')} {why}" for why, count in dropped.items())
        notes.append(f"The fit left out {joined(counts)}.")
    notes += dict.fromkeys(filter(None, (entry.subject.caution for entry in entries)))
    if infinite.any():
        limit = (
            ""
            if evidence.is_pooled
            else (
                " Its one limit is from the profile likelihood, as is its term's p-value, which is "
                "Bonferroni's bound if there are several coefficients."
            )
        )
        notes.append(f"NE, not estimable: the log {Wording.of(fit.spec).ratio} {INFINITE}.{limit}")
    return notes


def forest(
    evidence: Evidence,
    entries: list[Entry],
    times: Any,
    digits: int,
    alpha: float,
    conditional: bool,
    ax: Any,
) -> "Figure":
    digits, level = check_count("digits", digits, least=0), percent(check_fraction("alpha", alpha))
    # With no columns to share, each effect has its own periods.
    each = (regression_rows(evidence, [entry], times, alpha, conditional) for entry in entries)
    rows = [row for _, own in each for row in own]
    _overflows(rows)
    trees = [tree for row in rows for tree in _trees(row, digits, counts_rows(evidence.fit))]
    words = Wording.of(evidence.fit.spec)
    label = f"{capital(words.ratio)} ({level} CI{caveat(evidence.fit, conditional)})"
    return forest_figure(trees, label, ax)


def _trees(row: Row, digits: int, of_rows: bool) -> list[Tree]:
    def tree(label: str, depth: int, ratio: Ratio) -> Tree:
        text = _cell(row, ratio, digits) + f"\n{INFINITE}" * ratio.infinite
        limits = None if ratio.overflows else (ratio.value, ratio.lower, ratio.upper)
        return Tree(label, depth, text, limits, infinite=ratio.infinite)

    line, ratios = row.line, {name: ratio for name, ratio in row.ratios.items() if ratio}
    label = line.brief or line.label
    if line.depth and row.line.counts is not None:
        size = round(row.line.counts[0])
        label += f" ({counted(size, 'row')})" if of_rows else f" (n = {size:,})"
    if line.gap is not None and not row.varies:
        return [tree(label, line.depth, *ratios.values())]
    text = REFERENCE if line.reference else pvalue_cell(row.pvalue)
    if text and not line.reference:
        text = f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"
        text += "\nfor interaction" * line.interaction
    head = Tree(label, line.depth, text, reference=line.reference)
    return [head, *(tree(typeset(name), line.depth + 1, one) for name, one in ratios.items())]
