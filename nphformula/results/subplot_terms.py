"""Which comparisons each subplot shows, when a figure goes by term."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.cox_model import CoxModel
from ..data.term_names import TermNames, as_names, term_factors
from ..data.wording import FOLLOW_UP, capital, clock_label
from ..effects.predictors import variable_label
from ..effects.term_contrasts import in_words, uncounted
from ..engine.arrays import Array
from ..fitting.fit import Fit
from ..reporting.drawing.plots import DASHES
from ..reporting.drawing.subplots import OwnAxes


@dataclass(frozen=True)
class Shown:
    """A subplot's title, and the comparisons in it."""

    title: str
    compared: list[tuple[str, Array]]
    stems: tuple[str, str] | None = None  # What goes before and after one comparison's name.

    def legible(self) -> list["Shown"]:
        """Give subplots of no more curves than there are dashes to tell them apart."""
        if len(self.compared) == 1:
            return self.apart()
        starts = range(0, len(self.compared), len(DASHES))
        return [replace(self, compared=self.compared[j : j + len(DASHES)]) for j in starts]

    def apart(self) -> list["Shown"]:
        """Give each comparison a subplot, whose title takes over its name."""
        start, end = self.stems or (self.title, "")
        titles = (f"{start}: {name}{end}" if name else self.title for name, _ in self.compared)
        pairs = zip(titles, self.compared, strict=True)
        return [Shown(title, [("", gap)]) for title, (_, gap) in pairs]


@dataclass(frozen=True)
class Terms:
    """What figures need to know of a model's terms, as plain data.

    Each of `entries` is a subplot with the terms that it stands for.
    """

    names: TermNames
    entries: list[tuple[list[str], Shown]]
    titles: dict[str, str]
    clock: str

    @classmethod
    def of(cls, holder: Fit | CoxModel, labels: dict[str, str] | None = None) -> "Terms":
        spec, labels, names = holder.spec, labels or {}, TermNames.of(holder.spec)
        entries, gaps = [], np.eye(len(names.covariates))
        for entry in uncounted(holder, labels).entries():
            # Where no comparison is known, the columns can still be told apart.
            columns = enumerate(gaps[names.find_covariates(entry.terms)], start=1)
            compared = entry.compared or [(f"column {n}", gap) for n, gap in columns]
            held = f", at {in_words(entry.held)}" if entry.held else ""
            shown = Shown(entry.title, compared, (entry.subject.label, held))
            entries += [(entry.terms, part) for part in shown.legible()]
        titles = {
            term: " by ".join(variable_label(spec, text, labels) for text in factors)
            for term, factors in term_factors(spec).items()
            if labels
        }
        return cls(names, entries, titles, clock_label(spec, labels))

    @classmethod
    def of_covariates(cls, covariates: list[str]) -> "Terms":
        """Take each covariate for a term."""
        own = {name: [name] for name in covariates}
        names = TermNames(covariates, {n: [j] for j, n in enumerate(covariates)}, own, own, [])
        gaps = zip(covariates, np.eye(len(covariates)), strict=True)
        entries = [([name], Shown(name, [("", gap)])) for name, gap in gaps]
        return cls(names, entries, {}, capital(FOLLOW_UP))

    def shown(self, wanted: Any, ax: Any, covariates_first: bool = False) -> list[Shown]:
        """Give a subplot for each term, and for each covariate that is named itself.

        In an interaction, x is both: `covariates_first` takes it for the covariate.
        """
        names, shown = self.names, [one for _, one in self.entries]
        if wanted is not None:
            found: list[Shown] = []
            for name in as_names(wanted):
                if name in names.covariates and (covariates_first or name not in names.terms):
                    found += self._by_covariate(name)
                else:
                    terms = names.find(name)
                    found += [one for term in terms for own, one in self.entries if term in own]
            shown = list({id(one): one for one in found}.values())
        return self._by_covariate(wanted) if self._one_each(wanted, ax, len(shown)) else shown

    def grouped(self, wanted: Any, ax: Any) -> list[tuple[str, list[int]]]:
        """Give the name and the covariates of each term, or of a covariate that is named itself."""
        names, groups = self.names, list(self.names.terms.items())
        if wanted is not None:
            groups = []
            for name in as_names(wanted):
                if name in names.covariates:
                    groups.append((name, [names.covariates.index(name)]))
                else:
                    groups += [(term, names.terms[term]) for term in names.find(name)]
        if self._one_each(wanted, ax, len(groups)):
            return [(names.covariates[j], [j]) for j in names.find_covariates(wanted)]
        return groups

    def _by_covariate(self, wanted: Any) -> list[Shown]:
        names, gaps = self.names.covariates, np.eye(len(self.names.covariates))
        return [Shown(names[j], [("", gaps[j])]) for j in self.names.find_covariates(wanted)]

    def _one_each(self, wanted: Any, ax: Any, terms: int) -> bool:
        """Whether the caller has given a subplot to each covariate, and not to each term."""
        if ax is None or isinstance(ax, OwnAxes):
            return False
        return np.size(np.array(ax, object)) == len(self.names.find_covariates(wanted)) > terms
