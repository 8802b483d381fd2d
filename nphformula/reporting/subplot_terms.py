"""Decide which contrasts each subplot shows, in a figure that has a subplot for each term."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arguments import AxesLike, Names
from ..data.cox_model import CoxModel
from ..data.labels import PrintedNames
from ..data.term_names import TermNames, as_names, term_factors
from ..data.wording import FOLLOW_UP, clock_label
from ..effects.predictors import variable_label
from ..effects.term_contrasts import in_words, uncounted
from ..engine.arrays import Array
from ..fitting.fit import Fit
from ..phrases import capital
from .drawing.lines import DASHES
from .drawing.subplots import OwnAxes


@dataclass(frozen=True)
class Subplot:
    """A subplot's title, and the named contrasts in it."""

    title: str
    compared: list[tuple[str, Array]]
    stems: tuple[str, str] | None = None  # What goes before and after one contrast's name.

    def legible(self) -> list["Subplot"]:
        """Return subplots that each have no more curves than there are line styles."""
        if len(self.compared) == 1:
            return self.apart()
        starts = range(0, len(self.compared), len(DASHES))
        return [replace(self, compared=self.compared[j : j + len(DASHES)]) for j in starts]

    def apart(self) -> list["Subplot"]:
        """Return a subplot for each contrast, with the contrast's name in its title."""
        start, end = self.stems or (self.title, "")
        titles = (f"{start}: {name}{end}" if name else self.title for name, _ in self.compared)
        pairs = zip(titles, self.compared, strict=True)
        return [Subplot(title, [("", contrast)]) for title, (_, contrast) in pairs]


@dataclass(frozen=True)
class FigureTerms:
    """What figures need to know of a model's terms, as plain data.

    Each of `entries` is a subplot with the terms that it stands for.
    """

    names: TermNames
    entries: list[tuple[list[str], Subplot]]
    titles: dict[str, str]
    clock: str

    @classmethod
    def of(cls, holder: Fit | CoxModel, labels: PrintedNames | None = None) -> "FigureTerms":
        spec, names = holder.spec, TermNames.of(holder.spec)
        labels = PrintedNames() if labels is None else labels
        entries, units = [], np.eye(len(names.covariates))
        for entry in uncounted(holder, labels).entries():
            # Where no contrast is known, the columns can still be told apart.
            columns = enumerate(units[names.find_covariates(entry.terms)], start=1)
            compared = entry.compared or [(f"column {n}", contrast) for n, contrast in columns]
            held = f", at {in_words(entry.held)}" if entry.held else ""
            shown = Subplot(entry.title, compared, (entry.subject.label, held))
            entries += [(entry.terms, part) for part in shown.legible()]
        titles = {
            term: " by ".join(variable_label(spec, text, labels) for text in factors)
            for term, factors in term_factors(spec).items()
            if labels
        }
        return cls(names, entries, titles, clock_label(spec, labels))

    @classmethod
    def of_covariates(cls, covariates: list[str]) -> "FigureTerms":
        """Return the terms of a model in which each covariate is a term by itself."""
        alone = {name: [name] for name in covariates}
        names = TermNames(covariates, {n: [j] for j, n in enumerate(covariates)}, alone, alone, [])
        units = zip(covariates, np.eye(len(covariates)), strict=True)
        entries = [([name], Subplot(name, [("", contrast)])) for name, contrast in units]
        return cls(names, entries, {}, capital(FOLLOW_UP))

    def shown(
        self,
        wanted: Sequence[str | int] | None,
        ax: AxesLike | None,
        covariates_first: bool = False,
    ) -> list[Subplot]:
        """Return a subplot for each term, and for each covariate that is asked for by name.

        In an interaction, x can name both a term and a covariate. With `covariates_first` it is
        read as the covariate.
        """
        names, shown = self.names, [subplot for _, subplot in self.entries]
        if wanted is not None:
            chosen: list[Subplot] = []
            for name in as_names(wanted):
                if name in names.covariates and (covariates_first or name not in names.terms):
                    chosen += self._by_covariate(name)
                else:
                    terms = names.find(name)
                    chosen += [
                        subplot
                        for term in terms
                        for covered, subplot in self.entries
                        if term in covered
                    ]
            shown = list({id(subplot): subplot for subplot in chosen}.values())
        return self._by_covariate(wanted) if self._one_each(wanted, ax, len(shown)) else shown

    def grouped(self, wanted: Names | None, ax: AxesLike | None) -> list[tuple[str, list[int]]]:
        """Return the name and covariate positions of each wanted term or single covariate."""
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

    def _by_covariate(self, wanted: Sequence[str | int] | None) -> list[Subplot]:
        names, units = self.names.covariates, np.eye(len(self.names.covariates))
        return [Subplot(names[j], [("", units[j])]) for j in self.names.find_covariates(wanted)]

    def _one_each(
        self, wanted: Sequence[str | int] | None, ax: AxesLike | None, terms: int
    ) -> bool:
        """Return whether `ax` has an Axes for each covariate, rather than for each term."""
        if ax is None or isinstance(ax, OwnAxes):
            return False
        return np.size(np.array(ax, object)) == len(self.names.find_covariates(wanted)) > terms
