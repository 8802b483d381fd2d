"""A model's terms as the contrasts that a reader wants: each level against the reference level.

An interaction is shown as the effect of one predictor within each level of the others.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arguments import Names, UnitSizes
from ..data.cox_model import CoxModel
from ..data.distribution import Cell, Distribution
from ..data.labels import PrintedNames
from ..data.specification import Specification, columns_of
from ..data.term_names import (
    TermNames,
    as_names,
    columns_in,
    covariate_terms,
    find_terms,
    term_factors,
)
from ..engine.arrays import Array
from ..errors import NPHError, listing
from ..fitting.fit import Fit
from ..formula.terms import is_strata
from ..phrases import joined, spelled
from .predictors import (
    Level,
    Predictor,
    VariableValues,
    covariates_at,
    predictors_of,
    variable_label,
)

Held = dict[Predictor, Level]  # The values at which other predictors are held.
NamedContrasts = list[tuple[str, Array]]

_RANKS = {"linear": 0, "binary": 0, "factor": 1, "curved": 2, "ridge": -1, "opaque": -1}


@dataclass(frozen=True)
class Line:
    """A line of a regression table, indented by `depth`.

    It has a `contrast` unless it is a heading or the `reference` level, and its `name` tells that
    contrast from the term's others. Its p-value is the joint test of the contrasts in `tested`. Its
    `counts` are of subjects and events, and then of the events in each of the model's periods if
    those are known.
    """

    label: str
    depth: int = 0
    name: str = ""
    brief: str = ""  # A shorter label, for use under a heading that names the predictor.
    contrast: Array | None = None
    reference: bool = False
    tested: Array | None = None
    counts: Array | None = None
    interaction: bool = False  # Whether its p-value tests an interaction.


@dataclass(frozen=True)
class TermLines:
    """The `lines` of some `terms`, which show the effect of `subject` `within` others' levels.

    Any further predictors that it interacts with are `held` at their reference values.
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
        """Whether its coefficients are already contrasts that a reader can use."""
        return not (self.within or self.held) and self.subject.kind not in ("curved", "opaque")

    @property
    def in_full(self) -> NamedContrasts:
        """The contrasts, with names that can be read without their heading."""
        start = self.subject.label + (
            ": " if self.subject.has_levels or self.subject.kind in ("curved", "ridge") else ", at "
        )
        end = (" and " if self.within else ", at ") + in_words(self.held) if self.held else ""
        return [
            ((start + name if name else self.subject.label) + end, contrast)
            for name, contrast in self.compared
        ]

    @property
    def compared(self) -> NamedContrasts:
        return [(line.name, line.contrast) for line in self.lines if line.contrast is not None]


def is_plain(spec: Specification) -> bool:
    """Whether each covariate's coefficient is a contrast that a reader can use as it stands."""
    variables, factors = spec.coding.variables, term_factors(spec).values()
    alone = [names[0] for text in variables if len(names := columns_in(spec, text)) == 1]
    return (
        all(len(names) == 1 for names in factors)
        and all(len(variable.labels) <= 1 for variable in variables.values())
        and len(set(alone)) == len(alone)
    )


class TermContrasts:
    """The contrasts of a model's terms. `count` gives the subjects and events at some levels.

    With `doublings`, the contrast of a logarithm is for a doubling of its argument.
    """

    def __init__(
        self,
        spec: Specification,
        distribution: Distribution,
        labels: PrintedNames | None = None,
        per: UnitSizes | None = None,
        count: Callable[[Cell], Array | None] | None = None,
        doublings: bool = False,
    ) -> None:
        self.spec, self._count_cell = spec, count
        self._labels = PrintedNames() if labels is None else labels
        self.predictors = predictors_of(spec, distribution, self._labels, per, doublings)
        self._covariates, self._units = covariate_terms(spec), np.eye(len(spec.coding.covariates))
        self._products: dict[frozenset[Predictor], tuple[list[Predictor], list[str]]] = {}
        for term, factors in term_factors(spec).items():
            product = list(dict.fromkeys(self.predictors[text] for text in factors))
            self._products.setdefault(frozenset(product), (product, []))[1].append(term)

    def entries(self, names: Sequence[str] | None = None) -> list[TermLines]:
        """Return the lines of each term, or of the terms that involve `names`.

        An effect that is shown within groups takes the place of its own main term.
        """
        every = [
            self._entry(subject, product, terms)
            for product, terms in self._products.values()
            for subject in _subjects(product)
        ]
        mains = {other.subject: other for other in every if not other.within and other.compared}
        ordered = []
        for entry in every:
            if entry is mains.get(entry.subject):
                grouped = (
                    other for other in every if other.within and other.subject is entry.subject
                )
                ordered += [replace(g, terms=entry.terms + g.terms) for g in grouped] or [entry]
            elif entry.subject not in mains:
                ordered.append(entry)
        if names is None:
            return ordered
        terms = [term for name in names for term in find_terms(self.spec, name)]
        wanted = (other for term in terms for other in ordered if term in other.terms)
        return list({id(other): other for other in wanted}.values())

    def predictor(self, name: str) -> Predictor:
        """Find the single predictor that a column, a variable or a term names."""
        factors = term_factors(self.spec)
        texts = [text for term in find_terms(self.spec, name) for text in factors[term]]
        exact = [text for text in texts if name in (text, *columns_in(self.spec, text))]
        first, *others = dict.fromkeys(self.predictors[text] for text in exact or texts)
        if others:
            labels = listing(match.variables[0] for match in (first, *others))
            raise NPHError(f"{name} stands for {labels}. Name one of them.")
        return first

    def labelled(self, covariates: NamedContrasts) -> NamedContrasts:
        """Put the user's labels into the names of some covariates. The contrasts are unchanged."""
        return [(self._label(int(row.argmax())) or name, row) for name, row in covariates]

    def _label(self, position: int) -> str | None:
        """Name a covariate by its variables' labels and levels, if any of those has a label."""
        covariate, pieces, has_label = self.spec.coding.covariates[position], [], False
        for text, part in covariate.parts.items():
            predictor, label = self.predictors[text], variable_label(self.spec, text, self._labels)
            has_label |= label != variable_label(self.spec, text, PrintedNames())
            has_label |= predictor.has_levels and bool(predictor.level_labels)
            if isinstance(part, int):  # A binary covariate's unit is a level only if it is 0 or 1.
                is_indicator = predictor.has_levels and list(predictor.values) == [0, 1]
                level = 1
            else:
                is_indicator, level = np.count_nonzero(part) == part.sum() == 1, int(part.argmax())
            if not is_indicator:
                pieces.append(label + covariate.names[text].removeprefix(text))
                continue
            pieces.append(f"{label}: {predictor.level(predictor.values[level])}")
            if len(covariate.parts) == 1:
                pieces[-1] += f" vs {predictor.level(predictor.reference)}"
        return " by ".join(pieces) + " (product)" * (len(pieces) > 1) if has_label else None

    def modifiers(self, subject: Predictor) -> list[Predictor]:
        """List the predictors on which the effect of `subject` depends."""
        products = (product for product, _ in self._products.values() if subject in product)
        return list(
            dict.fromkeys(
                other for product in products for other in product if other is not subject
            )
        )

    def contrasts(
        self, subject: Predictor, values: Sequence[Level], reference: Level, held: Held
    ) -> Array:
        """Return the contrast of each of `values` with `reference`, a row each."""
        z = covariates_at(self.spec, subject.setting([reference, *values]), _setting(held))
        return z[1:] - z[0]

    def flexible_contrasts(
        self, subject: Predictor, values: Sequence[Level], reference: Level, held: Held
    ) -> Array:
        """Extend `contrasts` to the flexible fit's columns for a curve that a search rejected."""
        parts, column = (
            [self.contrasts(subject, values, reference, held)],
            np.array([reference, *values]),
        )
        for curve in self.spec.rejected_curves:
            z = np.zeros((len(column), len(curve.labels)))
            if columns_of([curve.expression]) == [subject.column]:
                frame = pd.DataFrame({subject.column: column}, dtype=float)
                z = np.column_stack(curve.values(frame, pd.Index(column)))
            parts.append(z[1:, 1:] - z[0, 1:])
        return np.hstack(parts)

    def _entry(self, subject: Predictor, product: list[Predictor], terms: list[str]) -> TermLines:
        within = [other for other in product if other is not subject]
        held = {other: other.reference for other in self.modifiers(subject) if other not in within}
        coefficients = self._units[[j for term in terms for j in self._covariates[term]]]
        if subject.kind == "opaque":
            head = Line(
                " by ".join(other.label for other in product),
                tested=coefficients,
                counts=self._count({}),
            )
            return TermLines(terms, subject, within, held, [head])
        title = subject.title
        # Within groups, two levels need only one line.
        paired = bool(within) and subject.has_levels and len(subject.values) == 2
        if paired:
            (other,) = (value for value in subject.values if value != subject.reference)
            title += f" ({subject.level(other)} vs {subject.level(subject.reference)})"
        if within:
            title += f", by {joined(other.measure for other in within)}"
        if held:
            title += f", at {in_words(held)}"
        if not within:
            head, *rest = self._effect(subject, title, held, {})
            lines = [head if held else replace(head, tested=coefficients), *rest]
            return TermLines(terms, subject, within, held, lines)
        tested = self._interaction(product)
        lines = [Line(title, tested=tested, counts=self._count(held), interaction=True)]
        for values in itertools.product(*(other.values for other in within)):
            group = dict(zip(within, values, strict=True))
            head, *rest = self._effect(subject, under_heading(group), held | group, group)
            if paired:
                (line,) = (line for line in rest if not line.reference)
                head, rest = replace(head, contrast=line.contrast, name=line.name), []
            for line in (head, *rest):
                name = ", ".join(filter(None, [line.name, in_words(group)]))
                brief = "" if line.depth else ", ".join(map(Predictor.level, within, values))
                lines.append(replace(line, depth=line.depth + 1, name=name, brief=brief))
        return TermLines(terms, subject, within, held, lines)

    def _interaction(self, product: list[Predictor]) -> Array:
        """Return the contrasts of an interaction: differences of differences along its predictors.

        All other predictors are at their reference values. The term's coefficients would not do: in
        a/b they are the effects of b, and in a*b*c those of a:b hold only if c is 0.
        """
        axes = [predictor.spanning for predictor in product]
        shape = [len(next(iter(axis.values()))[0]) for axis in axes]
        places = np.indices(shape).reshape(len(shape), -1)
        grid = {
            text: [column[place] for column in columns]
            for axis, place in zip(axes, places, strict=True)
            for text, columns in axis.items()
        }
        rest = {
            predictor: predictor.reference
            for predictor in self.predictors.values()
            if predictor not in product
        }
        z = covariates_at(self.spec, grid, _setting(rest)).reshape(*shape, -1)
        for axis in range(len(shape)):
            z = np.diff(z, axis=axis)
        return z.reshape(-1, z.shape[-1])

    def _effect(self, subject: Predictor, label: str, held: Held, group: Held) -> Iterator[Line]:
        """Return the lines for one predictor's effect, with the others `held`."""
        # No rows stand at one point of a continuous predictor, to be counted.
        countable = all(predictor.is_counted for predictor in group)
        counts = self._count(held) if countable else None
        if subject.kind in ("linear", "binary") and not subject.has_levels:
            step = {subject.variables[0]: [np.array([subject.step])]}
            contrasts = covariates_at(self.spec, step, _setting(held))
            yield Line(label, contrast=contrasts[0], tested=contrasts, counts=counts)
            return
        if subject.kind == "ridge":
            steps = np.diag([step for _, step in subject.members])
            contrasts = covariates_at(
                self.spec, {subject.variables[0]: list(steps)}, _setting(held)
            )
            yield Line(label, tested=contrasts, counts=counts)
            for (name, _), contrast in zip(subject.members, contrasts, strict=True):
                yield Line(name, depth=1, name=name, contrast=contrast, tested=contrast[None])
            return
        reference, percentiles = subject.reference, subject.percentiles
        every = subject.values if percentiles is None else np.unique(percentiles).tolist()
        yield Line(label, tested=self.contrasts(subject, every, reference, held), counts=counts)
        contrasts = self.contrasts(subject, subject.values, reference, held)
        for value, contrast in zip(subject.values, contrasts, strict=True):
            level = {subject: value}
            yield Line(
                label=subject.level(value),
                depth=1,
                name=f"{subject.level(value)} vs {subject.level(reference)}",
                contrast=None if value == reference else contrast,
                reference=value == reference,
                counts=self._count(held | level) if countable and subject.is_counted else None,
            )

    def _count(self, held: Held) -> Array | None:
        """Count the subjects and events at these levels."""
        places = ((p.variables[0], p.values.index(v)) for p, v in held.items() if p.is_counted)
        return self._count_cell(tuple(sorted(places))) if self._count_cell else None


def _subjects(product: list[Predictor]) -> list[Predictor]:
    """Choose whose effect to show within the levels of the others.

    A number is shown within a factor, and either of those within a curve. Of two of one kind, the
    first written is shown. A factor that is written first may be the treatment, so it is shown too.
    """
    first = product[0]
    ranked = min(
        product, key=lambda predictor: (is_strata(predictor.variables[0]), _RANKS[predictor.kind])
    )
    both = first.kind == "factor" and not is_strata(first.variables[0]) and not _RANKS[ranked.kind]
    return [first, ranked] if both else [ranked]


def uncounted(holder: Fit | CoxModel, labels: PrintedNames | None = None) -> TermContrasts:
    """Return the contrasts with no counts, so that a plain model needs no pass over its rows."""
    needs_values = not is_plain(holder.spec) or (labels is not None and labels.levels)
    distribution = holder.distribution if needs_values else Distribution.unknown()
    return TermContrasts(holder.spec, distribution, labels)


def each_covariate(spec: Specification, names: Names | None = None) -> NamedContrasts:
    """Return the contrast of one unit of each covariate, or of those that `names` stand for."""
    units = np.eye(len(spec.coding.names))
    return [(spec.coding.names[j], units[j]) for j in TermNames.of(spec).find_covariates(names)]


def readable_contrasts(fit: Fit, terms: list[str] | None) -> NamedContrasts:
    """Return some terms' contrasts. One unit of a covariate keeps that covariate's name."""
    if is_plain(fit.spec):
        return each_covariate(fit.spec, terms)
    return [
        named
        for entry in uncounted(fit).entries(terms)
        for named in (each_covariate(fit.spec, entry.terms) if entry.is_plain else entry.in_full)
    ]


def covariates_or_curves(
    fit: Fit, names: Names | None, labels: PrintedNames | None = None
) -> NamedContrasts:
    """Return one unit of each covariate, but a penalised curve as contrasts of some of its values.

    A basis column of such a curve is returned only if it is asked for by its own name.
    """
    spec, terms = fit.spec, covariate_terms(fit.spec)
    variables = spec.coding.variables.items()
    curves = {text for text, variable in variables if variable.penalty and variable.is_basis}
    if not (curves or labels or (labels is not None and labels.levels)):
        return each_covariate(spec, names)
    contrasts, named = uncounted(fit, labels), list[tuple[str, Array]]()
    curved = {contrasts.predictors[text] for text in curves}
    for name in terms if names is None else as_names(names):
        if name in spec.coding.names and name not in terms:
            named += contrasts.labelled(each_covariate(spec, [name]))
            continue
        for term in find_terms(spec, name):
            if curved.isdisjoint(contrasts.predictors[text] for text in term_factors(spec)[term]):
                named += contrasts.labelled(each_covariate(spec, [term]))
            else:
                named += (pair for entry in contrasts.entries([term]) for pair in entry.in_full)
    # Two names may stand for one contrast, and two contrasts may have been given one label.
    return list({(name, row.tobytes()): (name, row) for name, row in named}.values())


def in_words(held: Held) -> str:
    """Describe the values at which some predictors are held, as in "age = 60 and Drug: Yes"."""
    return joined(
        f"{predictor.measure}: {predictor.level(value)}"
        if predictor.level_labels
        else f"{predictor.measure} = {spelled(value)}"
        for predictor, value in held.items()
    )


def under_heading(held: Held) -> str:
    """Describe values under a heading that names their predictors. One level's label suffices."""
    (predictor, value), *others = held.items()
    return predictor.level(value) if predictor.level_labels and not others else in_words(held)


def _setting(held: Held) -> VariableValues:
    settings = (predictor.setting([value]) for predictor, value in held.items())
    return {text: columns for setting in settings for text, columns in setting.items()}
