"""Lay out a model's coefficients: one for each pair of a covariate and a function of time."""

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
    """The coefficients of one covariate in one term.

    There is one for each function of the `shape`, or a single one if the effect is constant.
    `skipped` is 1 if the first function is left out because the covariate already has a constant
    effect.
    """

    term: Term
    covariate: int
    shape: str | None
    skipped: int
    names: list[str]


@dataclass(frozen=True)
class Coding:
    """The variables, the distinct columns of the model matrix, and each term's columns."""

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
        taken = {(_shape_of(term, formula), column.key) for term in apart for column in apart[term]}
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
        """Return a mask of the covariates that involve a variable for which `test` is true."""
        chosen = {text for text, variable in self.variables.items() if test(variable)}
        involved = [not chosen.isdisjoint(covariate.parts) for covariate in self.covariates]
        return np.array(involved, dtype=bool)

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
    """The functions of time in a model, and the coefficients that make each beta(t)."""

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
        """Build the formula's functions of time, and lay out the coefficients.

        Shapes in `built` are reused, and not built again.
        """
        built = built or {}
        shapes = {
            text: built.get(text) or call.build(scale) for text, call in formula.shapes.items()
        }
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
        """Return the positions of each term's coefficients."""
        terms: dict[str, list[int]] = {}
        for block, positions in self.located():
            terms.setdefault(":".join(block.term), []).extend(positions)
        return {name: np.array(positions) for name, positions in terms.items()}

    def columns(self, t: Array) -> list[Array]:
        """Return the values at `t` of each coefficient's function of time."""
        values: dict[str | None, list[Array]] = {None: [np.ones(len(t))]}
        for text, shape in self.shapes.items():
            table = shape(t)
            if not np.isfinite(table).all():
                bad = t[~np.isfinite(table).all(axis=1)]
                raise NPHError(f"{text} is not finite at t = {bad[0]:g}.")
            values[text] = list(np.ascontiguousarray(table.T))
        return [column for block in self.blocks for column in values[block.shape][block.skipped :]]

    def table(self, t: Array) -> Array:
        """Return `columns` as one array, with a row for each t and a column per coefficient."""
        return np.column_stack([np.empty((len(t), 0)), *self.columns(t)])

    def design(self, t: Array) -> Design:
        knots = np.concatenate([[], *(shape.knots for shape in self.shapes.values())])
        return Design.of_columns(t, self.columns(t), self.covariate, knots)

    def factors(self, contrasts: Array) -> Array:
        """Expand contrasts of covariates to the multiplier of each coefficient's function of t.

        A flexible fit may have more covariates than the contrasts do. The extra ones count as 0.
        """
        absent = max(self.covariate.max(initial=0) + 1 - contrasts.shape[-1], 0)
        padded = np.pad(contrasts, [(0, 0)] * (contrasts.ndim - 1) + [(0, absent)])
        return padded[..., self.covariate]

    def penalties(self, coding: Coding) -> list[PenalisedTerm]:
        """Group the coefficients that share a penalty.

        The columns of a penalised variable form one group. If the variable is in an interaction,
        each column of the other variables gives a separate group. So each level of a factor has its
        own curve, with its own smoothing parameter.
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
            columns = [sorted(set(indices)) for indices in zip(*members, strict=True)]
            grid = np.array([members[place] for place in sorted(members)])
            if np.prod([len(indices) for indices in columns]) != len(grid):
                raise NPHError(f"The columns of {':'.join(bases)} overlap another term's.")
            penalties = [coding.variables[text].penalty for text in bases]
            penalties.append(self.shapes[shape].penalty if shape else None)
            columns.append(list(range(skipped, skipped + grid.shape[1])))
            restricted = {
                axis: penalty.restricted(indices)
                for axis, (penalty, indices) in enumerate(zip(penalties, columns, strict=True))
                if penalty and penalty.restricted(indices).matrix.any()
            }
            if restricted:
                terms.append(PenalisedTerm(grid.reshape(*map(len, columns)), restricted))
        return terms


def linear_part(variables: Mapping[str, Variable], text: str) -> str | None:
    """Return the text of the variable x, if `text` is s(x) and x is also in the formula."""
    if not variables[text].is_smooth:
        return None
    inner = "".join(as_call(text)[1][0].split()).removeprefix("x=")
    plain = (
        other
        for other, variable in variables.items()
        if len(variable.labels) == 1 and not variable.penalty
    )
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

    return {term: list(map(shared, covariates)) for term, covariates in coded.items()}


def _code_by_shape(formula: Formula, coder: Coder) -> dict[Term, list[Covariate]]:
    """Code the covariates of each term, treating terms with one function of time as one model."""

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
    return {
        member: coded[member] for term in formula.terms for member in (*added.get(term, []), term)
    }


def _absorbed_by_strata(terms: list[Term]) -> list[Term]:
    """Return the main effects and products of strata, which the baseline hazards absorb."""
    strata = {factor for factor in {f for term in terms for f in term} if is_strata(factor)}
    products = {tuple(sorted(strata.intersection(term))) for term in terms} - {()}
    return sorted(products | {(factor,) for factor in strata})


def _hidden_margins(
    written: list[Term], unwritten: list[Term], everywhere: list[Term], coder: Coder
) -> Iterator[tuple[Term, Term]]:
    """Yield each marginal term that a `written` interaction spans, with that interaction.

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
    """Return whether a combination of the shape's functions, using the first, is constant."""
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
    forced = "beta(0) = 0" if np.allclose(shape(t[:1]), 0) else "beta(t) to have no intercept"
    warn(
        f"{':'.join(term)} has no constant part, which forces {forced}. "
        f"You probably want {plain} + {':'.join(term)}."
    )
