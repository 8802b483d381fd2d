"""A treatment's effects in subgroups, as numbers, as a journal's table and as a forest plot."""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..arguments import AxesLike
from ..data.labels import PrintedNames, level_label
from ..data.specification import Specification
from ..data.term_names import term_factors
from ..data.wording import Wording
from ..effects.predictors import variable_label
from ..effects.subgroup_effects import FEW_EVENTS, LevelEffects, Treatment
from ..effects.term_contrasts import under_heading
from ..errors import counted
from ..fitting.fit import Fit
from ..frames import titled
from ..inference import Inference
from ..inference.intervals import safe_exp
from ..phrases import capital, joined, spelled
from .drawing.forest import ForestColumns, ForestLine, draw_forest
from .formats.cells import INDENT
from .formats.ratios import pvalue_cell, ratio_cell
from .notes import counts_rows, inference_notes
from .regression_table import count_notes
from .tables import Table, as_table, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OVERALL, INTERACTION = "Overall", "p for interaction"
NOT_ESTIMABLE, UNRELIABLE = "NE", "*"
MOST_NAMED = 8  # The most adjustments, or levels with one remark, that a note names.


@dataclass(frozen=True)
class SubgroupReport:
    """The effects in the whole study and within each variable, of a model with this `spec`.

    The `fit` is the one that gave the overall effect.
    """

    spec: Specification
    fit: Fit
    treatment: Treatment
    overall: LevelEffects
    variables: list[LevelEffects]
    labels: PrintedNames
    inference: Inference
    digits: int

    def estimates(self) -> Table:
        """Return the numbers, with a row for each level and treated arm."""
        rows = []
        for effects in (self.overall, *self.variables):
            logs, grouping = effects.logs, effects.grouping
            ratios = safe_exp([logs.estimate, logs.lower, logs.upper])
            names = self.labels.levels.get(grouping.name, {})
            for (i, j), remark in np.ndenumerate(effects.remarks):
                level = grouping.levels[i]
                rows.append(
                    {
                        "variable": self._name(effects),
                        "level": level_label(names, level) or level,
                        "comparison": self._comparisons[j],
                        "n": effects.totals[i],
                        "events": effects.events[i].sum(),
                        **dict(zip(("hr", "lower", "upper"), ratios[:, i, j], strict=True)),
                        "p_interaction": effects.pvalue,
                        "n_treated": effects.subjects[i, j + 1],
                        "events_treated": effects.events[i, j + 1],
                        "n_reference": effects.subjects[i, 0],
                        "events_reference": effects.events[i, 0],
                        "note": remark,
                    }
                )
        frame = pd.DataFrame(rows)
        unused = ["comparison"] * (len(self._comparisons) == 1) + ["note"] * (
            not any(frame["note"])
        )
        by_arm = [name for name in frame if name.endswith(("_treated", "_reference"))]
        notes = self._notes(in_cells=False)
        return as_table(titled(frame.drop(columns=unused), self._title, notes, hidden=by_arm))

    def table(self) -> Table:
        """Return the table of text, with a row for each variable and each level."""
        ratios = [f"{self._ratio_name} ({self.inference.level} CI)"]
        words = Wording.of(self.spec)
        if len(self._comparisons) > 1:
            ratios = [f"{words.abbreviation}, {comparison}" for comparison in self._comparisons]
        figures = [*(f"{arm}, events/N" for arm in self._shown_arms), *ratios, INTERACTION]
        rows = []
        for effects, level in self._lines():
            if level is None:
                blanks = [""] * (len(figures) - 1)
                rows.append([self._name(effects), *blanks, self._pvalue_cell(effects)])
                continue
            label = OVERALL if effects is self.overall else INDENT + self._level(effects, level)
            cells = (self._ratio_cell(effects, level, j) for j in range(len(ratios)))
            rows.append([label, *self._count_cells(effects, level), *cells, ""])
        frame = pd.DataFrame(rows, columns=["Subgroup", *figures])
        first, *notes = self._notes(in_cells=True)
        legend = f"{words.abbreviation}, {words.ratio}. " * (len(ratios) > 1)
        printed = table(frame, self._title, [legend + first, *notes])
        printed.attrs |= {"figures": figures}
        return printed

    def figure(self, ax: AxesLike | None, with_notes: bool) -> "Figure":
        """Draw the table as a forest plot."""
        lines, several = [], len(self._comparisons) > 1
        for effects, level in self._lines():
            if level is None:
                lines.append(
                    ForestLine(self._name(effects), 0, "", after=self._pvalue_cell(effects))
                )
                continue
            is_overall = effects is self.overall
            label, depth = (OVERALL, 0) if is_overall else (self._level(effects, level), 1)
            counts = self._count_cells(effects, level)
            if several:
                lines.append(ForestLine(label, depth, "", before=counts))
            for j, comparison in enumerate(self._comparisons):
                value, lower, upper = self._limits(effects, level, j)
                lines.append(
                    ForestLine(
                        comparison if several else label,
                        depth + several,
                        self._ratio_cell(effects, level, j),
                        (value, lower, upper) if 0 < value < np.inf else None,
                        before=() if several else counts,
                        is_summary=is_overall,
                    )
                )
        ratio = f"{self._ratio_name} ({self.inference.level} CI)"
        notes = ["The dotted line is at the overall ratio."] * (
            not several and bool(np.isfinite(self.overall.logs.estimate).all())
        )
        columns = ForestColumns(
            label="Subgroup",
            before=[f"{arm}\nevents/N" for arm in self._shown_arms],
            text=f"{self._ratio_name}\n({self.inference.level} CI)",
            after=INTERACTION,
            note=" ".join([*notes, *self._notes(in_cells=True)]) if with_notes else "",
        )
        return draw_forest(lines, ratio + f", {self._comparisons[0]}" * (not several), ax, columns)

    def _lines(self) -> Iterator[tuple[LevelEffects, int | None]]:
        """Yield each line's variable and the position of its level, which is None in a heading."""
        yield self.overall, 0
        for effects in self.variables:
            yield from ((effects, level) for level in (None, *range(len(effects.totals))))

    @property
    def _arms(self) -> list[str]:
        predictor = self.treatment.predictor
        names = [under_heading({predictor: arm}) for arm in self.treatment.arms]
        if len(set(names)) == len(names):
            return names
        return [f"{name} ({arm})" for name, arm in zip(names, self.treatment.arms, strict=True)]

    @property
    def _shown_arms(self) -> list[str]:
        """The arms in the order of the columns, in which the reference is last."""
        return [*self._arms[1:], self._arms[0]]

    @property
    def _comparisons(self) -> list[str]:
        predictor, (reference, *treated) = self.treatment.predictor, self.treatment.arms
        arms = zip(treated, self._arms[1:], strict=True)
        if predictor.level_labels:
            start = f"{predictor.label}: " * (len(treated) == 1)
            return [f"{start}{name} vs {self._arms[0]}" for _, name in arms]
        if len(treated) == 1:
            return [f"{self._arms[1]} vs {predictor.level(reference)}"]
        return [f"{predictor.level(arm)} vs {predictor.level(reference)}" for arm, _ in arms]

    @property
    def _ratio_name(self) -> str:
        return capital("average " * self.treatment.varies + Wording.of(self.spec).ratio)

    @property
    def _title(self) -> str:
        several = len(self._comparisons) > 1
        compared = self.treatment.predictor.label if several else self._comparisons[0]
        return (
            f"{self._ratio_name}s for {compared} in subgroups, with {self.inference.level} "
            "confidence intervals"
        )

    def _name(self, effects: LevelEffects) -> str:
        name = effects.grouping.name
        if name in self.spec.coding.variables:
            return variable_label(self.spec, name, self.labels)
        return self.labels.get(name, name)

    def _level(self, effects: LevelEffects, position: int) -> str:
        grouping = effects.grouping
        level = grouping.levels[position]
        if label := level_label(self.labels.levels.get(grouping.name, {}), level):
            return label
        return _interval_under_heading(level, grouping.name) if grouping.is_cut else spelled(level)

    def _count_cells(self, effects: LevelEffects, level: int) -> list[str]:
        pairs = zip(effects.events[level], effects.subjects[level], strict=True)
        reference, *treated = (f"{events:,}/{subjects:,}" for events, subjects in pairs)
        return [*treated, reference]

    def _limits(self, effects: LevelEffects, level: int, arm: int) -> list[float]:
        logs = effects.logs
        return safe_exp(
            [end[level, arm] for end in (logs.estimate, logs.lower, logs.upper)]
        ).tolist()

    def _ratio_cell(self, effects: LevelEffects, level: int, arm: int) -> str:
        value, lower, upper = self._limits(effects, level, arm)
        if np.isnan(value):
            return NOT_ESTIMABLE
        cell = ratio_cell(value, lower, upper, self.digits, infinite=False)
        return cell + UNRELIABLE * (effects.remarks[level, arm] == FEW_EVENTS)

    def _pvalue_cell(self, effects: LevelEffects) -> str:
        cell = pvalue_cell(effects.pvalue)
        return (
            cell + UNRELIABLE * bool((effects.remarks == FEW_EVENTS).any())
            if cell
            else NOT_ESTIMABLE
        )

    def _notes(self, in_cells: bool) -> list[str]:
        """Say what was fitted and tested. `in_cells` is whether the numbers are written as text."""
        fit = self.fit
        notes = [
            " ".join(self._model_sentences()),
            " ".join([*self._row_sentences(), *inference_notes([fit], self.inference)]),
            " ".join(self._remark_sentences(in_cells)),
        ]
        return list(filter(None, notes))

    def _term(self, term: str) -> str:
        texts = term_factors(self.spec)[term]
        return " by ".join(variable_label(self.spec, text, self.labels) for text in texts)

    def _model_sentences(self) -> Iterator[str]:
        spec, treatment = self.spec, self.treatment
        name, several = treatment.predictor.label, len(self._comparisons) > 1
        model = "Fine-Gray" if spec.is_fine_gray else "Cox"
        yield (
            f"Each variable has a separate {model} model, with {name}, that variable and their "
            "interaction."
        )
        adjustments = list(dict.fromkeys(map(self._term, treatment.adjustments)))
        adjusted = "not adjusted for other covariates"
        if adjustments:
            is_short = len(adjustments) <= MOST_NAMED
            named = joined(adjustments) if is_short else f"{len(adjustments)} other terms"
            adjusted = f"adjusted for {named}"
        strata = [self.labels.get(part.text, part.text) for part in spec.strata.expressions]
        stratified = f", and are stratified by {joined(strata)}" if strata else ""
        yield f"The ratios are {adjusted}{stratified}."
        if treatment.interactions:
            left_out = joined(map(self._term, treatment.interactions))
            yield f"So that variables are taken one at a time, the fits leave out {left_out}."
        if treatment.varies:
            yield (
                f"The model lets the effect of {name} change over time, but it is held constant "
                f"here, so each ratio is an average over follow-up."
            )
        else:
            yield "Each ratio is assumed constant over time."
        yield (
            f"The {INTERACTION} is a Wald test that the ratios are the same in every level"
            + ", for all the arms at once" * several
            + ", with no correction for multiple testing."
        )

    def _row_sentences(self) -> Iterator[str]:
        fit = self.fit
        yield from count_notes(fit)
        if cut := [self._name(effects) for effects in self.variables if effects.grouping.is_cut]:
            yield f"The levels of {joined(cut)} are cut at the quartiles."
        if dropped := self.spec.description.dropped:
            counts = (f"{counted(count, 'row')} {why}" for why, count in dropped.items())
            yield f"Every fit left out {joined(counts)}."
        noun = "row" if counts_rows(fit) or fit.subjects else "subject"
        for effects in self.variables:
            if missing := int((effects.grouping.codes < 0).sum()):
                name, rows = self._name(effects), counted(missing, noun)
                yield f"{name} is missing in {rows}, which its fit left out."

    def _remark_sentences(self, in_cells: bool) -> Iterator[str]:
        places: dict[str, dict[str, None]] = {}
        for effects in (self.overall, *self.variables):
            for (level, _), remark in np.ndenumerate(effects.remarks):
                place = f"{self._name(effects)}: {self._level(effects, level)}"
                places.setdefault(remark, {})[OVERALL if effects is self.overall else place] = None
        reasons = [
            f"{remark} ({'; '.join(named) if len(named) <= MOST_NAMED else f'{len(named)} levels'})"
            for remark, named in places.items()
            if remark not in ("", FEW_EVENTS)
        ]
        untested = [self._name(effects) for effects in self.variables if np.isnan(effects.pvalue)]
        reasons += [f"too few levels to compare ({joined(untested)})" for _ in untested[:1]]
        if reasons:
            yield f"{'NE, not' if in_cells else 'Not'} estimable: {'; '.join(reasons)}."
            yield f"A level with no information on a ratio is not part of the {INTERACTION}."
        scored = (effects for effects in self.variables if effects.test == "score")
        if names := [self._name(effects) for effects in scored if not np.isnan(effects.pvalue)]:
            yield (
                f"For {joined(names)}, it is a robust score test, which includes the levels whose "
                "ratios may be 0 or infinite."
            )
        if FEW_EVENTS in places:
            yield (
                f"{f'{UNRELIABLE} An' if in_cells else 'Where noted, an'} arm has events in very "
                f"few subjects or clusters, so the sandwich standard error and the p-value may be "
                f"far too small."
            )


def _interval_under_heading(level: Hashable, name: str) -> str:
    """Write "46 < age <= 53" as ">46 to 53", for use under a heading that names the variable."""
    match = re.fullmatch(rf"(?:(\S+) < )?{re.escape(name)} (<=|>) (\S+)", str(level), re.DOTALL)
    if match is None:
        return str(level)
    low, sign, end = match.groups()
    return f">{low} to {end}" if low else f"{sign.replace('<=', chr(0x2264))}{end}"
