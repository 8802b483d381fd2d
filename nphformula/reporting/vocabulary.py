"""Translate a table's code names into the words that a reader of a manuscript expects.

Every format that is meant for readers passes through `for_readers`. A new table needs nothing
more, unless a column or a measure is an abbreviation that belongs in one of the lists below.
The names of the user's covariates, levels and groups are never translated.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from .formats.cells import Grid, typeset
from .formats.markup import Part

# These are translated in any table, even one that the user made.
_UNAMBIGUOUS = {
    **{name: name.upper() for name in ("hr", "se", "aic", "bic", "cv")},
    "pvalue": "p",
    "p_interaction": "p for interaction",
    "chisq": "\u03c7\u00b2",
    "r2": "R\u00b2",
    "r2_without": "R\u00b2 without the term",
    "aic_gain": "rise in AIC",
    "llf": "log-lik.",
    "df_constraint": "df",
    "median_followup": "median follow-up",
    "at_risk": "at risk",
    "hazard_ratio": "hazard ratio",
    "subdistribution_hazard_ratio": "subdistribution hazard ratio",
    "cumulative_hazard": "cumulative hazard",
    "survival_difference": "difference in survival",
    "incidence_difference": "difference in cumulative incidence",
    "rmst_difference": "difference in restricted mean survival",
    "rmst_ratio": "ratio of restricted mean survival",
    "probability_difference": "difference in probability",
    "time_in_state": "time in state",
    "time_in_state_difference": "difference in time in state",
    "time_lost": "time lost",
    "time_lost_difference": "difference in time lost",
    "time_lost_ratio": "ratio of time lost",
    "mean_count_difference": "difference in mean number of events",
    "mean_count_ratio": "ratio of mean numbers of events",
    "scaled_brier": "scaled Brier score",
    "integrated_brier": "integrated Brier score",
    "oe_ratio": "observed/expected ratio",
}
# In a table that the user made these may mean something else, as tau is also a protein.
_ABBREVIATIONS = {
    "auc": "AUC",
    "brier": "Brier score",
    "coef": "coefficient",
    "edf": "effective df",
    "fmi": "FMI",
    "ici": "integrated calibration index",
    "rmst": "restricted mean survival",
}
# These are also ordinary words or symbols, so notes keep them as they are.
_HEADINGS = {
    "failures": "events",
    "linear": "linear predictor",
    "n": "N",
    "outside": "outside the band",
    "tau": "up to time",
}
_COMPARED = {
    "this": "this model",
    "against": "other model",
    "difference": "difference",
    "concordance": "concordance",
    "r2": _UNAMBIGUOUS["r2"],
}
_NAME = re.compile(r"\w+")


@dataclass(frozen=True)
class Vocabulary:
    """The words for one table's code names.

    `titles` are the table's own headings, which come first. `is_ours` says that the package made
    the table, with the columns and measures in `codes`. `has_settings` says that the columns
    which label the rows are named after the user's covariates.
    """

    titles: Mapping[str, str] = field(default_factory=dict)
    is_ours: bool = False
    codes: Collection[str] = ()
    has_settings: bool = False

    def for_readers(self, parts: Sequence[Part]) -> list[Part]:
        """Translate the headings, the measures and the notes of a table."""
        labels = {
            word
            for grid in parts
            if isinstance(grid, Grid)
            for j, column in enumerate(grid.columns)
            if not grid.numeric[j] and not self._holds_measures(grid, j)
            for cell in set(column)
            for word in _NAME.findall(cell)
        }
        return [
            self._grid(part)
            if isinstance(part, Grid)
            else self._note(part, labels)
            if isinstance(part, str)
            else part
            for part in parts
        ]

    def _words(self, code: str) -> str:
        known = _UNAMBIGUOUS | (_ABBREVIATIONS | _HEADINGS if self.is_ours else {})
        if code in self.titles or code in known:
            return self.titles.get(code) or known.get(code, "")
        quantity, _, limit = code.rpartition("_")
        if limit in ("lower", "upper") and (self.is_ours or quantity in ("hr", "t", "time")):
            return f"{self._words(quantity)} ({limit})" if quantity else code
        return code.replace("_", " ") if code in self.codes and _NAME.fullmatch(code) else code

    def _is_setting(self, grid: Grid, j: int) -> bool:
        return self.has_settings and j < grid.stubs

    def _holds_measures(self, grid: Grid, j: int) -> bool:
        return grid.header[j] == "measure" and not self._is_setting(grid, j)

    def _grid(self, grid: Grid) -> Grid:
        header = [
            name if self._is_setting(grid, j) else self._words(name)
            for j, name in enumerate(grid.header)
        ]
        columns = [self._cells(grid, j) for j in range(len(header))]
        return replace(grid, header=header, columns=columns)

    def _cells(self, grid: Grid, j: int) -> list[str]:
        name, cells = grid.header[j], grid.columns[j]
        if self._holds_measures(grid, j):
            words = {code: self._words(code) for code in set(cells)}
            return [words[code] for code in cells]
        if not self.is_ours or self._is_setting(grid, j):
            return cells
        if name in ("model", "") and "estimate" in grid.header and set(cells) <= set(_COMPARED):
            return [_COMPARED[code] for code in cells]
        return list(map(typeset, cells)) if name == "period" else cells

    def _note(self, note: str, labels: Collection[str]) -> str:
        """Translate the table's own code names, unless a covariate has the same name."""

        def translated(match: re.Match[str]) -> str:
            code, before = match[0], note[: match.start()]
            is_label = code in labels or note.startswith(" = ", match.end()) or before[-2:] == "= "
            if is_label or code in _HEADINGS or code not in self.codes:
                return code
            words = self._words(code)
            starts_sentence = words != code and (not before or before.endswith(". "))
            return (
                words[0].upper() + words[1:] if starts_sentence and words[:2].isascii() else words
            )

        return _NAME.sub(translated, note)
