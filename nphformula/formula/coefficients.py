"""Pair covariate columns with functions of time: one coefficient for each pair."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..engine.basis import Design
from ..engine.smoothing import PenalisedTerm
from ..errors import NPHError, warn
from .covariates import Coder, Covariate, Variable, covariate_matrix
from .parser import Formula
from .shapes import Shape
from .terms import MOST_COEFFICIENTS, Term, is_strata, too_many
from .text import as_call
from .timescale import TimeScale


@dataclass(frozen=True)
class Block:
    """The coefficients of one covariate in one term: the shape's functions from `skipped` on."""

    term: Term
    covariate: int
    shape: str | None
    skipped: int
    names: list[str]


@dataclass(frozen=True)
class Coding:
    """The distinct covariates, and those that each term stands for."""

    variables: dict[str, Variable]
    covariates: list[Covariate]
    terms: list[tuple[Term, list[int]]]

    @classmethod
    def learn(cls, formula: Formula, frame: pd.DataFrame) -> "Coding":
        coder = Coder(formula.factors, frame)
        apart = _code_by_shape(formula, coder)
        coded = _with_shared_lines(apart, coder.variables)
        distinct: dict[frozenset[tuple[str, bytes]], Covariate] = {}
        for columns in coded.values():
            for covariate in columns:
                distinct.setdefault(covariate.key, covariate)
        number = {key: position for position, key in enumerate(distinct)}
        # In s(x) + x*g, the term x has the straight line, and s(x) only the curved parts.
        taken = {(_shape_of(term, formula), one.key) for term in apart for one in apart[term]}
        terms = [
            (
                term,
                [
                    number[new.key]
                    for old, new in zip(apart[term], coded[term], strict=True)
                    if new is old or (_shape_of(term, formula), new.key) not in taken
                ],
            )
            for term in coded
        ]
        if sum(len(columns) for _, columns in terms) > MOST_COEFFICIENTS:
            raise too_many("The model has too many columns")
        return cls(coder.variables, list(distinct.values()), terms)

    @property
    def names(self) -> list[str]:
        return [covariate.name for covariate in self.covariates]

    def involving(self, test: Callable[[Variable], object]) -> Array:
        """Mark the covariates that involve a variable which passes this test."""
        chosen = {text for text, variable in self.variables.items() if test(variable)}
        return np.array([not chosen.isdisjoint(one.parts) for one in self.covariates], dtype=bool)

    @cached_property
    def in_basis(self) -> Array:
        return self.involving(lambda variable: variable.is_basis)

    @cached_property
    def is_penalised(self) -> Array:
        return self.involving(lambda variable: variable.penalty)

    def matrix(self, frame: pd.DataFrame, labels: pd.Index) -> Array:
        return covariate_matrix(self.covariates, self.variables, frame, labels)


@dataclass(frozen=True)
class Effects:
    """How each covariate's beta(t) is made from the coefficients."""

    shapes: dict[str, Shape]
    blocks: list[Block]

    @classmethod
    def learn(
        cls,
        formula: Formula,
        coding: Coding,
        scale: TimeScale,
        built: Mapping[str, Shape] | None = None,
    ) -> "Effects":
        """Make the formula's shapes, other than those that are `built` already."""
        built = built or {}
        shapes = {text: built.get(text) or one.build(scale) for text, one in formula.shapes.items()}
        pairs = [(term, j, _shape_of(term, formula)) for term, js in coding.terms for j in js]
        count = sum(len(shapes[text].labels) if text else 1 for _, _, text in pairs)
        if count > MOST_COEFFICIENTS:
            raise too_many(f"The model has {count:,} coefficients")
        spans = {text: _spans_constant(shape, scale.t) for text, shape in shapes.items()}
        has_constant = {j for _, j, text in pairs if text is None}
        blocks = []
        for term, j, text in pairs:
            skipped = int(text is not None and spans[text] and j in has_constant)
            if text is not None and spans[text]:
                has_constant.add(j)
            labels = shapes[text].labels[skipped:] if text else [""]
            parts = dict(coding.covariates[j].names)
            for smooth in (f for f in term if f in coding.variables and f not in parts):
                if linear_part(coding.variables, smooth) in parts:
                    parts[smooth] = smooth + coding.variables[smooth].labels[0]
            names = [
                ":".join(parts.get(f, f + label) for f in term if f in parts or f == text)
                for label in labels
            ]
            blocks.append(Block(term=term, covariate=j, shape=text, skipped=skipped, names=names))
        for term, text in {term: text for term, j, text in pairs if j not in has_constant}.items():
            if text and len(shapes[text].labels) > 1:
                _warn_of_no_constant(term, shapes[text], scale.t)
        return cls(shapes, blocks)

    @cached_property
    def names(self) -> list[str]:
        return [name for block in self.blocks for name in block.names]

    @cached_property
    def covariate(self) -> Array:
        """The covariate that each coefficient belongs to."""
        return np.array([block.covariate for block in self.blocks for _ in block.names], int)

    def located(self) -> list[tuple[Block, Array]]:
        """Pair each block with the positions of its coefficients."""
        ends = np.cumsum([len(block.names) for block in self.blocks], dtype=int)
        positions = np.split(np.arange(len(self.names)), ends)[:-1]
        return list(zip(self.blocks, positions, strict=True))

    def by_term(self) -> dict[str, Array]:
        """Give the positions of each term's coefficients."""
        terms: dict[str, list[int]] = {}
        for block, positions in self.located():
            terms.setdefault(":".join(block.term), []).extend(positions)
        return {name: np.array(positions) for name, positions in terms.items()}

    def columns(self, t: Array) -> list[Array]:
        """Give each coefficient's function at `t`."""
        values: dict[str | None, list[Array]] = {None: [np.ones(len(t))]}
        for text, shape in self.shapes.items():
            table = shape(t)
            if not np.isfinite(table).all():
                bad = t[~np.isfinite(table).all(axis=1)]
                raise NPHError(f"{text} is not finite at t = {bad[0]:g}.")
            values[text] = list(np.ascontiguousarray(table.T))
        return [column for block in self.blocks for column in values[block.shape][block.skipped :]]

    def table(self, t: Array) -> Array:
        """Give `columns` as one array, values of t by coefficients."""
        return np.column_stack([np.empty((len(t), 0)), *self.columns(t)])

    def design(self, t: Array) -> Design:
        knots = np.concatenate([[], *(shape.knots for shape in self.shapes.values())])
        return Design.of_columns(t, self.columns(t), self.covariate, knots)

    def factors(self, contrasts: Array) -> Array:
        """Give what each coefficient's function is multiplied by in these contrasts of covariates.

        A flexible fit may have covariates beyond those of the contrasts, which count as 0.
        """
        absent = max(self.covariate.max(initial=0) + 1 - contrasts.shape[-1], 0)
        padded = np.pad(contrasts, [(0, 0)] * (contrasts.ndim - 1) + [(0, absent)])
        return padded[..., self.covariate]

    def penalties(self, coding: Coding) -> list[PenalisedTerm]:
        """Gather the coefficients that share a penalty.

        The columns of a penalised variable belong together. Whatever else they are multiplied by
        tells their copies apart, so each level of a factor has a curve with a weight of its own.
        """
        groups: dict[tuple[Term, str | None, int, object], dict[tuple[int, ...], Array]] = {}
        for block, positions in self.located():
            covariate = coding.covariates[block.covariate]
            bases = tuple(text for text in covariate.parts if coding.variables[text].penalty)
            if bases or (block.shape and self.shapes[block.shape].penalty):
                others = frozenset(part for part in covariate.key if part[0] not in bases)
                place = tuple(int(covariate.parts[text]) for text in bases)
                groups.setdefault((bases, block.shape, block.skipped, others), {})[place] = (
                    positions
                )
        terms = []
        for (bases, shape, skipped, _), members in groups.items():
            columns = [sorted(set(own)) for own in zip(*members, strict=True)]
            grid = np.array([members[place] for place in sorted(members)])
            if np.prod([len(own) for own in columns]) != len(grid):
                raise NPHError(f"The columns of {':'.join(bases)} overlap another term's.")
            penalties = [coding.variables[text].penalty for text in bases]
            penalties.append(self.shapes[shape].penalty if shape else None)
            columns.append(list(range(skipped, skipped + grid.shape[1])))
            restricted = {
                axis: penalty.restricted(own)
                for axis, (penalty, own) in enumerate(zip(penalties, columns, strict=True))
                if penalty and penalty.restricted(own).matrix.any()
            }
            if restricted:
                terms.append(PenalisedTerm(grid.reshape(*map(len, columns)), restricted))
        return terms


def linear_part(variables: Mapping[str, Variable], text: str) -> str | None:
    """Find the variable x, if `text` is s(x) and the formula has x apart from it too."""
    if not variables[text].is_smooth:
        return None
    inner = "".join(as_call(text)[1][0].split()).removeprefix("x=")
    plain = (other for other, own in variables.items() if len(own.labels) == 1 and not own.penalty)
    return next((other for other in plain if "".join(other.split()) == inner), None)


def _with_shared_lines(
    coded: dict[Term, list[Covariate]], variables: dict[str, Variable]
) -> dict[Term, list[Covariate]]:
    """Make the first column of s(x) and the variable x one covariate, where a formula has both.

    In s(x) + x:t the covariates are then not collinear, which the score process needs.
    """
    lines = {text: line for text in variables if (line := linear_part(variables, text))}

    def shared(covariate: Covariate) -> Covariate:
        swaps = {
            text: line
            for text, line in lines.items()
            if covariate.parts.get(text) == 0 and line not in covariate.parts
        }
        if not swaps:
            return covariate
        return Covariate(
            {
                swaps.get(text, text): swaps.get(text, name)
                for text, name in covariate.names.items()
            },
            {swaps.get(text, text): part for text, part in covariate.parts.items()},
        )

    return {term: list(map(shared, own)) for term, own in coded.items()}


def _code_by_shape(formula: Formula, coder: Coder) -> dict[Term, list[Covariate]]:
    """Code the terms that share a function of time together, as a model of their own."""

    def plain(term: Term) -> Term:
        return tuple(text for text in term if text not in formula.shapes)

    everywhere = list({frozenset(plain(term)): plain(term) for term in formula.terms}.values())
    absorbed = _absorbed_by_strata(everywhere)
    groups: dict[str | None, dict[Term, Term]] = {}
    for term in formula.terms:
        groups.setdefault(_shape_of(term, formula), {})[plain(term)] = term
    coded: dict[Term, list[Covariate]] = {}
    added: dict[Term, list[Term]] = {}
    for shape, group in groups.items():
        unwritten = [plain(term) for term in formula.withheld if _shape_of(term, formula) == shape]
        unwritten += absorbed
        for margin, holder in _hidden_margins(list(group), unwritten, everywhere, coder):
            group[margin] = (*margin, shape) if shape else margin
            added.setdefault(group[holder], []).append(group[margin])
        columns = coder.code([*unwritten, *group])
        coded |= {term: columns[key] for key, term in group.items()}
    return {one: coded[one] for term in formula.terms for one in (*added.get(term, []), term)}


def _absorbed_by_strata(terms: list[Term]) -> list[Term]:
    """List the main effects of strata, and their products, which the baselines stand in for."""
    strata = {factor for factor in {f for term in terms for f in term} if is_strata(factor)}
    products = {tuple(sorted(strata.intersection(term))) for term in terms} - {()}
    return sorted(products | {(factor,) for factor in strata})


def _hidden_margins(
    written: list[Term], unwritten: list[Term], everywhere: list[Term], coder: Coder
) -> Iterator[tuple[Term, Term]]:
    """Find terms of the model that a `written` interaction spans, each with that interaction.

    In x*g + x:g:t, the levels of x:g:t add up to x:t. Written out as x:t + x:g:t, the model is the
    same, and its covariates are those of x*g, with none collinear.
    """
    group, holders = [*unwritten, *written], [term for term in written if len(term) > 1]
    present = {frozenset(term) for term in group}
    for margin in sorted(everywhere, key=len):
        if frozenset(margin) in present:
            continue
        holder = next((term for term in holders if set(margin) < set(term)), None)
        if holder and coder.count([*group, margin]) == coder.count(group):
            group.append(margin)
            yield margin, holder


def _shape_of(term: Term, formula: Formula) -> str | None:
    return next((text for text in term if text in formula.shapes), None)


def _spans_constant(shape: Shape, t: Array) -> bool:
    """Whether the functions add up to a constant, with a share for the first of them."""
    if len(shape.labels) == 1:
        return False
    after_knots = np.minimum(np.searchsorted(t, shape.knots, side="right"), len(t) - 1)
    values = shape(np.concatenate([t[:: max(len(t) // 1000, 1)], t[after_knots], t[-1:]]))
    if len(t) <= len(shape.labels):
        return bool(np.allclose(values.sum(axis=1), 1))  # Any functions span so few times.
    values = values / np.maximum(np.abs(values).max(axis=0), 1e-300)
    mixture = np.linalg.lstsq(values, np.ones(len(values)), rcond=None)[0]
    return bool(np.abs(values @ mixture - 1).max() < 1e-9 and abs(mixture[0]) > 1e-9)


def _warn_of_no_constant(term: Term, shape: Shape, t: Array) -> None:
    plain = ":".join(text for text in term if text != shape.text)
    forced = "beta(0) = 0" if np.allclose(shape(t[:1]), 0) else "beta(t) to lack a level of its own"
    warn(
        f"{':'.join(term)} has no constant part, which forces {forced}. "
        f"You probably want {plain} + {':'.join(term)}."
    )
