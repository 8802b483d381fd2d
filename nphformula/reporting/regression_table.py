"""A journal's table of hazard ratios, and the same table as a forest plot."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..arguments import AxesLike, Names, Times, UnitSizes
from ..curves.state_models import StateModel, fits_by_cause
from ..data.distribution import Cell
from ..data.labels import PrintedNames
from ..data.term_names import as_names
from ..data.wording import Wording, cause_label
from ..effects.hazard_ratios import is_post_selection, log_ratios
from ..effects.joint_tests import joint_pvalue
from ..effects.period_events import PeriodEvents, period_ends
from ..effects.periods import Periods, round_quartiles, shared_periods, step_cuts, with_round_ends
from ..effects.submodels import UnadjustedFits
from ..effects.term_contrasts import Line, TermContrasts, TermLines, uncounted
from ..engine.arrays import Array
from ..errors import NPHError, check_count, counted, listing, warn
from ..fitting.fit import Fit
from ..inference import Inference
from ..inference.intervals import safe_exp
from ..inference.profile_limits import INFINITE, infinite_marks
from ..phrases import capital, joined
from ..selection.change_tests import change_pvalue
from .drawing.forest import ForestLine, draw_forest
from .formats.cells import INDENT, typeset
from .formats.ratios import pvalue_cell, ratio_cell
from .notes import counts_rows, fixed_shape_notes, inference_notes, notes_by_cause, selection_caveat
from .tables import Table, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REFERENCE, CONSTANT_PERIOD, AVERAGE_PERIOD = "Reference", "all times", "average"
CHANGE = "p for change"


@dataclass(frozen=True)
class ShownTerms:
    """The terms to show of one model, under a `heading` if it is one cause among several.

    `fits` has one fit, or one for each imputed data set. Effects that vary are shown at `times`.
    """

    fits: Sequence[Fit]
    entries: list[TermLines]
    times: Times | None = None
    heading: str | None = None
    noun: str = "cause"  # What the heading names.

    @property
    def fit(self) -> Fit:
        return self.fits[0]


@dataclass(frozen=True)
class Ratio:
    value: float
    lower: float
    upper: float
    infinite: bool

    @property
    def overflows(self) -> bool:
        """Whether its logarithm is finite, but too large for the ratio to be written."""
        return not self.infinite and self.value in (0, np.inf)


@dataclass(frozen=True)
class TableRow:
    """A line with its ratio in each period. A heading and a reference level have None there.

    The shape of its effect may have been `chosen` by a search, which may have `kept` it constant.
    If it is shown `by_period`, it has the `events` in each period, and the p-value for a `change`.
    """

    line: Line
    ratios: dict[str, Ratio | None]
    pvalue: float | None = None
    varies: bool = False
    chosen: bool = False
    kept: bool = False
    by_period: bool = False
    events: dict[str, float] = field(default_factory=dict)
    change: float | None = None

    @property
    def infinite(self) -> bool:
        return any(ratio and ratio.infinite for ratio in self.ratios.values())


def term_contrasts(
    fits: Sequence[Fit], labels: PrintedNames, per: UnitSizes | None = None, doublings: bool = False
) -> TermContrasts:
    """Return the contrasts of a model's terms, with counts that are averaged over imputations."""
    counters = [PeriodEvents(fit) for fit in fits]

    def mean(counts: list[Array | None]) -> Array | None:
        known = [part for part in counts if part is not None]
        is_complete = len(known) == len(counts) and len(set(map(len, known))) == 1
        return np.mean(known, axis=0) if is_complete else None

    def count(cell: Cell) -> Array | None:
        totals = mean([fit.count(cell) for fit in fits])
        by_period = mean([counter.count(cell) for counter in counters])
        return totals if totals is None or by_period is None else np.append(totals, by_period)

    fits[0].spec.require_covariates("effect to show")
    return TermContrasts(fits[0].spec, fits[0].distribution, labels, per, count, doublings)


def shown_terms(
    models: Sequence[StateModel],
    names: Names | None,
    labels: PrintedNames,
    per: UnitSizes | None,
    times: Times | None,
) -> list[ShownTerms]:
    """Read what to show of each cause. A name that only other causes use is passed over."""
    model, blocks = models[0], []
    for cause, fits, wanted in named_by_cause(models, names):
        sizes = per
        if isinstance(per, Mapping):
            sizes = {
                name: size for name, size in per.items() if model.joined.known_to(fits[0], name)
            }
        entries, at = term_contrasts(fits, labels, sizes, doublings=True).entries(wanted), times
        covariates = np.arange(len(fits[0].spec.coding.names))
        if model.has_causes and times is None and step_cuts(fits[0].spec, covariates) is None:
            at = shown_times(model)  # The causes' curves share their columns.
        heading = cause_label(model.spec, cause, labels) if model.has_causes else None
        blocks.append(ShownTerms(fits, entries, at, heading, model.joined.fit_noun))
    if not any(block.entries for block in blocks):
        raise NPHError("There is nothing to show: name at least one covariate.")
    return blocks


def named_by_cause(
    models: Sequence[StateModel], names: Names | None
) -> list[tuple[Hashable, list[Fit], list[str] | None]]:
    """Return each cause that has some of the named covariates, with its fits and those names."""
    joined_fits, every = models[0].joined, []
    for cause, fits in fits_by_cause(models).items():
        wanted = (
            None
            if names is None
            else [n for n in as_names(names) if joined_fits.known_to(fits[0], n)]
        )
        every.append((cause, fits, wanted))
    return [part for part in every if part[1][0].spec.coding.covariates and part[2] != []] or every[
        :1
    ]


def shown_times(model: StateModel) -> Array:
    """Return the times at which tables show effects that are curves, and measures of accuracy."""
    if model.has_causes:
        return np.unique([float(f"{time:.2g}") for time in model.quartiles(-1)])
    entries = [entry for entry in uncounted(model.fits[0]).entries() if entry.compared]
    shared = shared_periods(
        model.spec, [Periods.of(model.spec, _contrasts(e)) for e in entries], None
    )
    return round_quartiles(model.spec) if shared.whole else shared.ends


def _contrasts(entry: TermLines) -> Array:
    return np.array([contrast for _, contrast in entry.compared])


def _rows(
    block: ShownTerms, inference: Inference, unadjusted: UnadjustedFits | None = None
) -> tuple[list[str], list[TableRow]]:
    """Return the names of the periods, and the rows. The effects that vary share their periods.

    With `unadjusted`, the same cells are filled from the fit of each term alone.
    """
    fit, spec, times = block.fit, block.fit.spec, block.times
    contrasts = list(map(_contrasts, block.entries))
    natural = [Periods.of(spec, rows) if len(rows) else None for rows in contrasts]
    chosen = [len(rows) > 0 and is_post_selection(fit, rows, inference) for rows in contrasts]
    # A search that kept an effect constant has not shown it to be so at a given time.
    varies = [
        periods is not None and (not periods.is_constant or (searched and times is not None))
        for periods, searched in zip(natural, chosen, strict=True)
    ]
    varying = [periods for periods, mark in zip(natural, varies, strict=True) if periods and mark]
    shared, names = shared_periods(spec, varying, times), []
    if varying:
        names = with_round_ends(shared, spec.scale.times).names(Wording.of(spec).variable)
    kept = [mark and bool(p and p.is_constant) for mark, p in zip(chosen, natural, strict=True)]
    constant, rows = AVERAGE_PERIOD if any(kept) else CONSTANT_PERIOD, []
    for j, (adjusted, periods) in enumerate(zip(block.entries, natural, strict=True)):
        fits, entry = unadjusted.of(adjusted) if unadjusted else (block.fits, adjusted)
        compared = _contrasts(entry)
        cells: list[dict[str, Ratio | None]] = [{} for _ in compared]
        # The average of an effect that was kept constant is what its p-value tests.
        if periods is not None and (kept[j] or not varies[j]):
            at = periods if kept[j] or times is None else Periods(shared.ends[:1], whole=False)
            cells = [{constant: line[0]} for line in _ratios(fits, compared, at, inference)]
        if periods is not None and varies[j]:
            periods = periods if shared.whole else shared
            places = (
                np.searchsorted(periods.ends, shared.ends) if shared.whole else range(len(names))
            )
            for known, line in zip(cells, _ratios(fits, compared, periods, inference), strict=True):
                known |= {name: line[place] for name, place in zip(names, places, strict=True)}
        blank, filled = dict.fromkeys(cells[0] if cells else []), iter(cells)
        for term_line in entry.lines:
            tested = term_line.tested
            pvalue = None if tested is None else joint_pvalue(fits, tested, inference)
            ratios = blank if term_line.contrast is None else next(filled)
            row = TableRow(term_line, ratios, pvalue, varies[j], chosen[j], kept[j])
            if varies[j] and shared.whole:
                events = _events_by_period(term_line, period_ends(spec), shared.ends)
                row = replace(row, events=dict(zip(names, events, strict=False)), by_period=True)
            rows.append(row)
    return [constant] * any(constant in row.ratios for row in rows) + names, rows


def _events_by_period(line: Line, counted_ends: Array, shown_ends: Array) -> list[float]:
    """Add up a line's events, which were counted in all the model's periods, in those shown."""
    if line.counts is None or len(line.counts) == 2:
        return []
    shown = np.searchsorted(shown_ends, counted_ends)
    return np.bincount(shown, line.counts[2:], minlength=len(shown_ends)).tolist()


def _with_changes(block: ShownTerms, rows: list[TableRow], inference: Inference) -> list[TableRow]:
    """Test that the periods differ, in each row that is shown by period and tests an effect."""
    return [
        replace(row, change=change_pvalue(block.fits, row.line.tested, inference))
        if row.by_period and row.line.tested is not None and not row.line.interaction
        else row
        for row in rows
    ]


def _ratios(
    fits: Sequence[Fit], contrasts: Array, periods: Periods, inference: Inference
) -> list[list[Ratio]]:
    """Return each contrast's ratio in each period."""
    logs = log_ratios(fits, contrasts, periods, inference)
    columns = (*safe_exp([logs.estimate, logs.lower, logs.upper]), logs.infinite)
    ratios, count = list(map(Ratio, *(column.tolist() for column in columns))), len(periods.ends)
    return [ratios[start : start + count] for start in range(0, len(ratios), count)]


def _under_heading(block: ShownTerms, rows: list[TableRow]) -> list[TableRow]:
    if block.heading is None:
        return rows
    indented = (replace(row, line=replace(row.line, depth=row.line.depth + 1)) for row in rows)
    return [TableRow(Line(block.heading), {}), *indented]


def _cell(row: TableRow, ratio: Ratio | None, digits: int) -> str:
    if ratio is None:
        return REFERENCE if row.line.reference else ""
    return ratio_cell(ratio.value, ratio.lower, ratio.upper, digits, ratio.infinite)


def _ratio_name(blocks: list[ShownTerms]) -> str:
    return (
        f"{blocks[0].noun}-specific " * (blocks[0].heading is not None)
        + Wording.of(blocks[0].fit.spec).ratio
    )


def regression_table(
    blocks: list[ShownTerms],
    digits: int,
    inference: Inference,
    labels: PrintedNames,
    unadjusted: bool = False,
) -> Table:
    digits, spec = check_count("digits", digits, least=0), blocks[0].fit.spec
    words, periods, notes = Wording.of(spec), list[str](), {}
    rows, unadjusted_rows = list[TableRow](), list[TableRow]()
    for block in blocks:
        names, lines = _rows(block, inference)
        lines = _with_changes(block, lines, inference)
        alone = _rows(block, inference, UnadjustedFits(block.fits))[1] if unadjusted else []
        periods, rows = periods + names, rows + _under_heading(block, lines)
        unadjusted_rows += _under_heading(block, alone) if unadjusted else []
        sentences = (_unadjusted_legend(block) if unadjusted else []) + _legend(block, lines)
        notes[block.heading] = sentences, _notes(block, lines + alone, inference)
    varies = any(row.varies for row in rows)
    # The constant effects come first. If nothing varies, one column serves them all.
    headers = {
        period: f"{words.abbreviation}, {period}"
        if varies
        else f"{words.ratio} ({inference.level} CI)"
        for period in sorted(periods, key=lambda p: p not in (CONSTANT_PERIOD, AVERAGE_PERIOD))
    }
    columns = {"Characteristic": [INDENT * row.line.depth + row.line.label for row in rows]}
    for j, name in enumerate(["N", "Events"]):
        counts = (row.line.counts for row in rows)
        columns[name] = [_count_cell(None if both is None else both[j]) for both in counts]
    for period in headers:
        if any(period in row.events for row in rows):
            columns[f"Events, {period}"] = [_count_cell(row.events.get(period)) for row in rows]
    if unadjusted:
        crude = _ratio_columns(unadjusted_rows, headers, digits)
        columns |= {f"Unadjusted {name}": cells for name, cells in crude.items()}
    titles = {}
    for name, cells in _ratio_columns(rows, headers, digits).items():
        key = name if varies or name == "p" else capital(name)
        columns[key], titles[key] = cells, f"Adjusted {name}" if unadjusted else key
    if any(row.change is not None for row in rows):
        columns[CHANGE] = [pvalue_cell(row.change) for row in rows]
    legend = [f"{words.abbreviation}, {words.ratio}."] * varies
    if varies and (clock := labels.get(spec.stop.column or "")):
        legend.insert(0, f"{words.variable}, {clock}.")
    legend += dict.fromkeys(sentence for sentences, _ in notes.values() for sentence in sentences)
    infinite = np.array([row.infinite for row in rows + unadjusted_rows]).reshape(-1, len(rows))
    title = "unadjusted and adjusted " * unadjusted + _ratio_name(blocks)
    printed = table(
        pd.DataFrame(columns | infinite_marks(np.asarray(infinite.any(axis=0)))),
        f"{capital(title)}s, with {inference.level} confidence intervals",
        [
            " ".join(legend),
            *_overflows(rows + unadjusted_rows),
            *notes_by_cause({c: n for c, (_, n) in notes.items()}),
        ],
    )
    figures = list(columns)[1:]
    titles = {name: typeset(titles.get(name, name)) for name in figures}
    printed.attrs |= {"figures": figures, "titles": titles}
    return printed


def _count_cell(count: float | None) -> str:
    return "" if count is None else f"{count:,.0f}"


def _ratio_columns(
    rows: list[TableRow], headers: Mapping[str, str], digits: int
) -> dict[str, list[str]]:
    """Return a column of ratios under each period's header, and then the p-values."""
    columns: dict[str, list[str]] = {}
    for period, header in headers.items():
        cells = columns.setdefault(header, [""] * len(rows))
        for j, row in enumerate(rows):
            cells[j] += _cell(row, row.ratios[period], digits) if period in row.ratios else ""
    return columns | {"p": [pvalue_cell(row.pvalue) for row in rows]}


def _overflows(rows: list[TableRow]) -> list[str]:
    labels = [row.line.label for row in rows if any(r and r.overflows for r in row.ratios.values())]
    if not labels:
        return []
    note = (
        f"The ratio of {listing(dict.fromkeys(labels))} is too far from 1 to be written as a "
        "number. Give it a smaller unit with per=."
    )
    warn(note)
    return [note]


def _legend(block: ShownTerms, rows: list[TableRow]) -> list[str]:
    """Return the sentences that explain the table's cells."""
    fit, spec, subjects = block.fit, block.fit.spec, [entry.subject for entry in block.entries]
    tested = [row for row in rows if row.pvalue is not None]
    changes = [row for row in rows if row.change is not None]
    which = "Any other" if any(row.chosen for row in tested) else "Each"
    what = "no effect, for the whole term at all times" if spec.effects.shapes else "the whole term"
    sentences = {
        "Ratios of continuous covariates are per unit, unless stated.": any(
            subject.kind in ("linear", "ridge")
            or (subject.kind == "binary" and not subject.has_levels and np.ptp(subject.values) != 1)
            for subject in subjects
            if not (subject.per or subject.doubling)
        ),
        "A ratio per doubling is for a covariate that enters the model as its logarithm.": any(
            subject.doubling for subject in subjects
        ),
        "A covariate with a curved effect is shown at a few of its values, each compared with "
        "its median.": any(subject.kind == "curved" for subject in subjects),
        **dict.fromkeys(count_notes(fit), True),
        "N and Events are means over the imputations.": len(block.fits) > 1,
        "Where the search kept an effect constant, the table shows its average over time, and the "
        "p-value tests that average.": any(row.kept for row in rows),
        "Where the search chose an effect that varies, the p-value jointly tests its average and "
        "its ratios at several times, in a model that assumes no shape.": any(
            row.chosen and not row.kept for row in tested
        ),
        f"{which} p-value is a Wald test of {what}.": not all(row.chosen for row in tested),
        f"The {CHANGE} is instead a Wald test that the ratio is the same in every period.": any(
            not row.chosen for row in changes
        ),
        f"Where a search chose the periods, the {CHANGE} tests for a change at any time, by the "
        "largest score statistic over all changepoints, and so allows for the search.": any(
            row.chosen and not pd.isna(row.change) for row in changes
        ),
        f"Where a search chose the periods, a Wald test that they differ is not valid. The "
        f"{CHANGE} is given only for a whole term of a single fit that still has its rows.": any(
            row.chosen and pd.isna(row.change) for row in changes
        ),
        'Heading rows with "by" give the p-value for interaction; the indented rows give the '
        "p-value within each subgroup.": any(entry.lines[0].interaction for entry in block.entries),
    }
    return [sentence for sentence, applies in sentences.items() if applies]


def count_notes(fit: Fit) -> list[str]:
    """Say what the numbers of subjects and events count, where that is not plain."""
    spec = fit.spec
    sentences = {
        "N and Events count rows" + (", not subjects." if spec.entry else "."): counts_rows(fit),
        "N counts subjects, and a subject whose level changed is counted at each level. Events "
        "counts all their events.": fit.subjects not in (None, spec.description.rows),
        "N and Events are unweighted.": spec.description.weights is not None,
    }
    return [sentence for sentence, applies in sentences.items() if applies]


def _unadjusted_legend(block: ShownTerms) -> list[str]:
    spec, entries = block.fit.spec, block.entries
    kept = {
        "strata": spec.strata.expressions,
        "weights": spec.description.weights,
        "offset": spec.offsets,
        "clusters": spec.has_clusters,
        "shape over time": spec.effects.shapes,
    }
    same = joined(["rows", *(name for name, present in kept.items() if present)])
    sentences = {
        f"Unadjusted ratios and p-values come from a model of each term alone, with the same "
        f"{same}. The others are adjusted for all the model's terms.": True,
        "The terms of an interaction are fitted together.": any(
            entry.within or entry.held for entry in entries
        ),
        "The covariates of a ridge penalty are fitted together, and so are adjusted for each "
        "other.": any(entry.subject.kind == "ridge" for entry in entries),
    }
    return [sentence for sentence, applies in sentences.items() if applies]


def _notes(block: ShownTerms, rows: list[TableRow], inference: Inference) -> list[str]:
    fit, entries = block.fit, block.entries
    contrasts = [(entry.subject.label, row) for entry in entries for _, row in entry.compared]
    notes = fixed_shape_notes(fit, contrasts, inference) + inference_notes(block.fits, inference)
    if dropped := fit.spec.description.dropped:
        counts = (f"{counted(count, 'row')} {why}" for why, count in dropped.items())
        notes.append(f"The fit left out {joined(counts)}.")
    notes += filter(None, (entry.subject.caution for entry in entries))
    if any(row.infinite for row in rows):
        notes.append(f"NE, not estimable: the log {Wording.of(fit.spec).ratio} {INFINITE}.")
        if len(block.fits) == 1:
            notes[-1] += (
                " Its one limit is from the profile likelihood, as is its term's p-value, which is "
                "Bonferroni's bound if there are several coefficients."
            )
    return notes


def forest_plot(
    blocks: list[ShownTerms], digits: int, inference: Inference, ax: AxesLike | None
) -> "Figure":
    digits, rows = check_count("digits", digits, least=0), []
    for block in blocks:
        # With no columns to share, each effect keeps the periods of its shape.
        each = (_rows(replace(block, entries=[entry]), inference)[1] for entry in block.entries)
        rows += _under_heading(block, list(chain(*each)))
    _overflows(rows)
    of_rows = counts_rows(blocks[0].fit)
    lines = [
        line
        for row in rows
        for line in _forest_lines(row, digits, of_rows, blocks[0].heading is not None)
    ]
    caveat = max(selection_caveat(block.fit, inference) for block in blocks)
    return draw_forest(lines, f"{capital(_ratio_name(blocks))} ({inference.level} CI{caveat})", ax)


def _forest_lines(row: TableRow, digits: int, of_rows: bool, headed: bool) -> list[ForestLine]:
    def drawn(label: str, depth: int, ratio: Ratio) -> ForestLine:
        text = _cell(row, ratio, digits) + f"\n{INFINITE}" * ratio.infinite
        limits = None if ratio.overflows else (ratio.value, ratio.lower, ratio.upper)
        return ForestLine(label, depth, text, limits, infinite=ratio.infinite)

    line, ratios = row.line, {name: ratio for name, ratio in row.ratios.items() if ratio}
    label = line.brief or line.label
    if line.depth > headed and row.line.counts is not None:
        size = round(row.line.counts[0])
        label += f" ({counted(size, 'row')})" if of_rows else f" (n = {size:,})"
    if line.contrast is not None and not row.varies:
        return [drawn(label, line.depth, *ratios.values())]
    text = REFERENCE if line.reference else pvalue_cell(row.pvalue)
    if text and not line.reference:
        text = f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"
        text += "\nfor interaction" * line.interaction
    head = ForestLine(label, line.depth, text, reference=line.reference)
    return [head, *(drawn(typeset(name), line.depth + 1, ratio) for name, ratio in ratios.items())]
