"""A model's terms as the comparisons that a reader wants: level against reference, within groups.

A comparison is the `gap` between two subjects' covariates. Its log hazard ratio is gap' beta(t),
whatever the coding of factors and the basis of splines.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.cox_model import CoxModel
from ..data.distribution import Cell, Distribution
from ..data.specification import Specification, columns_of
from ..data.term_names import as_names, columns_in, covariate_terms, find_terms, term_factors
from ..data.wording import joined
from ..engine.arrays import Array
from ..errors import NPHError, listing
from ..fitting.fit import Fit
from ..formula.terms import is_strata
from .hazard_ratios import each_covariate
from .predictors import Predictor, Setting, covariates_at, predictors_of, spelled

Held = dict[Predictor, Any]  # The values at which other predictors are held.

_RANKS = {"linear": 0, "binary": 0, "factor": 1, "curved": 2, "ridge": -1, "opaque": -1}


@dataclass(frozen=True)
class Line:
    """A line of a table, indented by `depth`. Its `name` tells it from others in its entry.

    It has a `gap` unless it is a heading or the `reference`. Its p-value is for the rows of
    `tested` together, and its `counts` are of subjects and failures.
    """

    label: str
    depth: int = 0
    name: str = ""
    brief: str = ""  # A shorter label, if its heading says the rest.
    gap: Array | None = None
    reference: bool = False
    tested: Array | None = None
    counts: Array | None = None
    interaction: bool = False  # Whether its p-value is for an effect's differing between groups.


@dataclass(frozen=True)
class Entry:
    """The `lines` for some `terms`, which show the effect of `subject`, `within` others' levels.

    Any more that it interacts with are `held` at their references.
    """

    terms: list[str]
    subject: Predictor
    within: list[Predictor]
    held: Held
    lines: list[Line]

    @property
    def title(self) -> str:
        return self.lines[0].label

    @property
    def is_plain(self) -> bool:
        """Whether its covariates' own coefficients are comparisons that a reader can use."""
        return not (self.within or self.held) and self.subject.kind not in ("curved", "opaque")

    @property
    def in_full(self) -> list[tuple[str, Array]]:
        """The comparisons, with names that need no heading."""
        start = self.subject.label + (
            ": " if self.subject.kind in ("factor", "curved", "ridge") else ", at "
        )
        end = (" and " if self.within else ", at ") + in_words(self.held) if self.held else ""
        return [
            ((start + name if name else self.subject.label) + end, gap)
            for name, gap in self.compared
        ]

    @property
    def compared(self) -> list[tuple[str, Array]]:
        return [(line.name, line.gap) for line in self.lines if line.gap is not None]


def is_plain(spec: Specification) -> bool:
    """Whether each covariate's coefficient is a comparison as it stands."""
    variables, factors = spec.coding.variables, term_factors(spec).values()
    alone = [own[0] for text in variables if len(own := columns_in(spec, text)) == 1]
    return (
        all(len(own) == 1 for own in factors)
        and all(len(variable.labels) <= 1 for variable in variables.values())
        and len(set(alone)) == len(alone)
    )


class Comparisons:
    def __init__(
        self,
        spec: Specification,
        distribution: Distribution,
        labels: dict[str, str] | None = None,
        per: Any = None,
        count: Callable[[Cell], Array | None] | None = None,
    ) -> None:
        self.spec, self._count_cell = spec, count
        self.predictors = predictors_of(spec, distribution, labels or {}, per)
        self._covariates, self._units = covariate_terms(spec), np.eye(len(spec.coding.covariates))
        self._products: dict[frozenset[Predictor], tuple[list[Predictor], list[str]]] = {}
        for term, factors in term_factors(spec).items():
            own = list(dict.fromkeys(self.predictors[text] for text in factors))
            self._products.setdefault(frozenset(own), (own, []))[1].append(term)

    def entries(self, names: Sequence[Any] | None = None) -> list[Entry]:
        """Give an entry for each term, or for those that have to do with `names`.

        An effect that is shown within groups takes the place of its own main term.
        """
        made = [
            self._entry(subject, product, terms)
            for product, terms in self._products.values()
            for subject in _subjects(product)
        ]
        mains = {one.subject: one for one in made if not one.within and one.compared}
        ordered = []
        for entry in made:
            if entry is mains.get(entry.subject):
                grouped = (one for one in made if one.within and one.subject is entry.subject)
                ordered += [replace(g, terms=entry.terms + g.terms) for g in grouped] or [entry]
            elif entry.subject not in mains:
                ordered.append(entry)
        if names is None:
            return ordered
        terms = [term for name in names for term in find_terms(self.spec, name)]
        found = (one for term in terms for one in ordered if term in one.terms)
        return list({id(one): one for one in found}.values())

    def predictor(self, name: Any) -> Predictor:
        """Find the one predictor that a column, a variable or a term names."""
        factors = term_factors(self.spec)
        texts = [text for term in find_terms(self.spec, name) for text in factors[term]]
        own = [text for text in texts if name in (text, *columns_in(self.spec, text))]
        first, *others = dict.fromkeys(self.predictors[text] for text in own or texts)
        if others:
            labels = listing(one.variables[0] for one in (first, *others))
            raise NPHError(f"{name} stands for {labels}. Name one of them.")
        return first

    def modifiers(self, subject: Predictor) -> list[Predictor]:
        """List the predictors on which the effect of `subject` depends."""
        products = (own for own, _ in self._products.values() if subject in own)
        return list(dict.fromkeys(one for own in products for one in own if one is not subject))

    def gaps(self, subject: Predictor, values: Sequence[Any], reference: Any, held: Held) -> Array:
        """Compare each of `values` with `reference`, a row each."""
        z = covariates_at(self.spec, subject.setting([reference, *values]), _setting(held))
        return z[1:] - z[0]

    def wider_gaps(
        self, subject: Predictor, values: Sequence[Any], reference: Any, held: Held
    ) -> Array:
        """Extend `gaps` to the curve that a search rejected, which the intervals allow for."""
        parts, column = (
            [self.gaps(subject, values, reference, held)],
            np.array([reference, *values]),
        )
        for curve in self.spec.rejected_curves:
            z = np.zeros((len(column), len(curve.labels)))
            if columns_of([curve.expression]) == [subject.column]:
                frame = pd.DataFrame({subject.column: column}, dtype=float)
                z = np.column_stack(curve.values(frame, pd.Index(column)))
            parts.append(z[1:, 1:] - z[0, 1:])
        return np.hstack(parts)

    def _entry(self, subject: Predictor, product: list[Predictor], terms: list[str]) -> Entry:
        within = [one for one in product if one is not subject]
        held = {one: one.reference for one in self.modifiers(subject) if one not in within}
        own = self._units[[j for term in terms for j in self._covariates[term]]]
        if subject.kind == "opaque":
            head = Line(
                " by ".join(one.label for one in product), tested=own, counts=self._count({})
            )
            return Entry(terms, subject, within, held, [head])
        title = subject.label + f", per {subject.per or 0:.10g}" * bool(subject.per)
        # Within groups, two levels need only one line.
        paired = bool(within) and subject.kind == "factor" and len(subject.values) == 2
        if paired:
            (other,) = (value for value in subject.values if value != subject.reference)
            title += f" ({other} vs {subject.reference})"
        if within:
            title += f", by {joined(one.measure for one in within)}"
        if held:
            title += f", at {in_words(held)}"
        if not within:
            head, *rest = self._effect(subject, title, held, {})
            lines = [head if held else replace(head, tested=own), *rest]
            return Entry(terms, subject, within, held, lines)
        tested = self._interaction(product)
        lines = [Line(title, tested=tested, counts=self._count(held), interaction=True)]
        for values in itertools.product(*(one.values for one in within)):
            group = dict(zip(within, values, strict=True))
            head, *rest = self._effect(subject, in_words(group), held | group, group)
            if paired:
                (line,) = (line for line in rest if not line.reference)
                head, rest = replace(head, gap=line.gap, name=line.name), []
            for line in (head, *rest):
                name = ", ".join(filter(None, [line.name, in_words(group)]))
                brief = "" if line.depth else ", ".join(map(spelled, values))
                lines.append(replace(line, depth=line.depth + 1, name=name, brief=brief))
        return Entry(terms, subject, within, held, lines)

    def _interaction(self, product: list[Predictor]) -> Array:
        """Give differences of differences, one along each predictor, with the rest at reference.

        The term's own coefficients are something else in a/b, where they are the effects of b,
        and in a*b*c, where those of a:b hold only if c is 0.
        """
        axes = [one.spanning for one in product]
        shape = [len(next(iter(axis.values()))[0]) for axis in axes]
        places = np.indices(shape).reshape(len(shape), -1)
        grid = {
            text: [column[own] for column in columns]
            for axis, own in zip(axes, places, strict=True)
            for text, columns in axis.items()
        }
        rest = {one: one.reference for one in self.predictors.values() if one not in product}
        z = covariates_at(self.spec, grid, _setting(rest)).reshape(*shape, -1)
        for axis in range(len(shape)):
            z = np.diff(z, axis=axis)
        return z.reshape(-1, z.shape[-1])

    def _effect(self, subject: Predictor, label: str, held: Held, group: Held) -> Iterator[Line]:
        """Give the lines for one predictor's effect, with the others `held`."""
        # No rows stand at one point of a continuous predictor, to be counted.
        countable = all(one.is_counted for one in group)
        counts = self._count(held) if countable else None
        if subject.kind in ("linear", "binary"):
            own = {subject.variables[0]: [np.array([subject.step])]}
            gaps = covariates_at(self.spec, own, _setting(held))
            yield Line(label, gap=gaps[0], tested=gaps, counts=counts)
            return
        if subject.kind == "ridge":
            steps = np.diag([step for _, step in subject.members])
            gaps = covariates_at(self.spec, {subject.variables[0]: list(steps)}, _setting(held))
            yield Line(label, tested=gaps, counts=counts)
            for (name, _), gap in zip(subject.members, gaps, strict=True):
                yield Line(name, depth=1, name=name, gap=gap, tested=gap[None])
            return
        reference, percentiles = subject.reference, subject.percentiles
        every = subject.values if percentiles is None else np.unique(percentiles).tolist()
        yield Line(label, tested=self.gaps(subject, every, reference, held), counts=counts)
        gaps = self.gaps(subject, subject.values, reference, held)
        for value, gap in zip(subject.values, gaps, strict=True):
            level = {subject: value}
            yield Line(
                label=spelled(value),
                depth=1,
                name=f"{spelled(value)} vs {spelled(reference)}",
                gap=None if value == reference else gap,
                reference=value == reference,
                counts=self._count(held | level) if countable and subject.is_counted else None,
            )

    def _count(self, held: Held) -> Array | None:
        """Count the subjects and failures at these levels."""
        places = (
            (one.variables[0], one.values.index(v)) for one, v in held.items() if one.is_counted
        )
        return self._count_cell(tuple(sorted(places))) if self._count_cell else None


def _subjects(product: list[Predictor]) -> list[Predictor]:
    """Choose whose effect to show within the levels of the others.

    A number goes within a factor, and either within a curve; among equals, the first written. But
    in rx*sex the factor may well be the treatment, so one that is written first is shown too.
    """
    first = product[0]
    ranked = min(product, key=lambda one: (is_strata(one.variables[0]), _RANKS[one.kind]))
    both = first.kind == "factor" and not is_strata(first.variables[0]) and not _RANKS[ranked.kind]
    return [first, ranked] if both else [ranked]


def uncounted(holder: Fit | CoxModel, labels: dict[str, str] | None = None) -> Comparisons:
    """Give comparisons whose counts are not needed, which spares a plain model's rows a pass."""
    plain = is_plain(holder.spec)
    return Comparisons(
        holder.spec, Distribution.unknown() if plain else holder.distribution, labels
    )


def in_comparisons(fit: Fit, terms: list[str] | None) -> list[tuple[str, Array]]:
    """Give these terms' comparisons, which keep a covariate's name if they are one unit of it."""
    if is_plain(fit.spec):
        return each_covariate(fit.spec, terms)
    return [
        one
        for entry in uncounted(fit).entries(terms)
        for one in (each_covariate(fit.spec, entry.terms) if entry.is_plain else entry.in_full)
    ]


def covariates_or_curves(fit: Fit, names: Any) -> list[tuple[str, Array]]:
    """Give one unit of each covariate, but a penalised curve as comparisons of some values.

    A column of such a curve is given only if it is asked for by its own name.
    """
    spec, terms = fit.spec, covariate_terms(fit.spec)
    curves = {text for text, one in spec.coding.variables.items() if one.penalty and one.is_basis}
    if not curves:
        return each_covariate(spec, names)
    comparisons, found = uncounted(fit), dict[str, Array]()
    curved = {comparisons.predictors[text] for text in curves}
    for name in terms if names is None else as_names(names):
        if name in spec.coding.names and name not in terms:
            found |= each_covariate(spec, [name])
            continue
        for term in find_terms(spec, name):
            if curved.isdisjoint(comparisons.predictors[text] for text in term_factors(spec)[term]):
                found |= each_covariate(spec, [term])
            else:
                found |= (one for entry in comparisons.entries([term]) for one in entry.in_full)
    return list(found.items())


def in_words(held: Held) -> str:
    return joined(f"{one.measure} = {spelled(value)}" for one, value in held.items())


def _setting(held: Held) -> Setting:
    return {k: v for one, value in held.items() for k, v in one.setting([value]).items()}
