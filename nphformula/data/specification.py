"""Everything about a model that is not a row of its data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..engine.smoothing import PenalisedTerm
from ..errors import NPHError, listing, warn
from ..formula.coefficients import Coding, Effects
from ..formula.columns import as_numbers, refuse_rows
from ..formula.covariates import Covariate, Variable
from ..formula.interpreter import Expression
from ..formula.levels import Level, find_levels, level_codes
from ..formula.timescale import TimeScale


@dataclass(frozen=True)
class Strata:
    """The expressions that define strata, their levels, and each stratum's level of each."""

    expressions: list[Expression]
    levels: list[list[Any]]
    table: Array

    @classmethod
    def learn(
        cls, expressions: list[Expression], frame: pd.DataFrame, labels: pd.Index
    ) -> tuple["Strata", Array]:
        """Find the strata of these rows, and number each row's."""
        if not expressions:
            return cls([], [], np.zeros((1, 0), dtype=int)), np.zeros(len(frame), dtype=np.int32)
        levels = [find_levels(part.series(frame), part.text) for part in expressions]
        codes = _level_table(expressions, levels, frame, labels)
        stratum = np.zeros(len(frame), dtype=np.int64)
        for column, known in zip(codes.T, levels, strict=True):
            stratum = pd.factorize(stratum * len(known) + column, sort=True)[0]
        table = np.empty((stratum.max() + 1, len(expressions)), dtype=int)
        table[stratum] = codes
        return cls(expressions, levels, table), stratum.astype(np.int32)

    def __len__(self) -> int:
        return len(self.table)

    def labels(self) -> list[Any]:
        rows = [tuple(self.levels[j][code] for j, code in enumerate(row)) for row in self.table]
        return [row[0] if len(row) == 1 else row for row in rows]

    def codes(self, frame: pd.DataFrame, labels: pd.Index) -> Array:
        if not self.expressions:
            return np.zeros(len(frame), dtype=np.int32)
        codes = _level_table(self.expressions, self.levels, frame, labels)
        known, asked = (pd.MultiIndex.from_arrays(list(t.T)) for t in (self.table, codes))
        stratum = known.get_indexer(asked)
        if (stratum < 0).any():
            unseen = tuple(self.levels[j][code] for j, code in enumerate(codes[stratum.argmin()]))
            raise NPHError(f"The stratum {unseen} was not fitted. Known: {listing(self.labels())}.")
        return stratum


def _level_table(
    expressions: list[Expression], levels: list[list[Any]], frame: pd.DataFrame, labels: pd.Index
) -> Array:
    columns = []
    for expression, known in zip(expressions, levels, strict=True):
        values, name = expression.series(frame), f"The stratum {expression.text}"
        refuse_rows(values.isna().to_numpy(), labels, f"{name} is undefined", "Give it a value.")
        columns.append(level_codes(values, known, name))
    return np.column_stack(columns)


def in_role(expression: Expression, role: str) -> str:
    return f"The {role}" if expression.text == role else f"The {role} {expression.text}"


def finite_numbers(
    expression: Expression, frame: pd.DataFrame, labels: pd.Index, role: str
) -> Array:
    name = in_role(expression, role)
    values = as_numbers(expression.series(frame), name)
    cure = "Correct or remove those rows."
    refuse_rows(~np.isfinite(values), labels, f"{name} is infinite or undefined", cure)
    return values


def total_offset(offsets: list[Expression], frame: pd.DataFrame, labels: pd.Index) -> Array:
    total = np.zeros(len(frame))
    for expression in offsets:
        total += finite_numbers(expression, frame, labels, "offset")
    return total


@dataclass(frozen=True)
class Description:
    """What the summary says of the rows."""

    rows: int
    failures: int
    failure_weight: float
    dropped: dict[str, int]
    failure_rule: str
    weights: str | None
    sampling_weights: bool
    last_followup: Array  # For each stratum.
    first_entry: float
    mean: Array  # Of each covariate.
    competing: int | None = None  # Failures of other causes, in a Fine-Gray model.
    repeats: str | None = None  # A warning of repeated subjects, for a fit that has no clusters.

    @property
    def events(self) -> float:
        """The number of events, in which a row with a frequency weight counts that many times."""
        return self.failures if self.sampling_weights else self.failure_weight

    def penalty_per_coefficient(self, criterion: str) -> float:
        """Give what "aic" or "bic" charges for a coefficient."""
        return 2.0 if criterion == "aic" else float(np.log(self.events))


@dataclass(frozen=True)
class Search:
    """A search of the data for the "shapes" or the "changepoints" of some terms.

    One among "candidates" ranked the shapes that it was given. One for "forms" has data columns as
    its `terms`.
    """

    kind: str
    terms: list[str]
    criterion: str | None = None


@dataclass(frozen=True)
class Outcome:
    """What is needed, besides the times, to read the outcome of new rows as the fit's was read.

    `coding` is the rule for `data.outcome.failures`, or None if no status was given. An expression
    is None too if it uses a function or a vector of the caller's, which a fit does not keep.
    The roles in `computed` came as vectors, which need not be the columns whose names they bear.
    """

    coding: str | None
    status: Expression | None
    weights: Expression | None
    cluster: Expression | None
    competing: Expression | None = None
    computed: tuple[str, ...] = ()
    id: Expression | None = None


@dataclass(frozen=True)
class FitOptions:
    """What `fit` was given, which holds for every later fit of the results' model.

    `robust` is None if the data is to decide. The clusters are `grouped` if they came from `fit`,
    and not from the formula.
    """

    robust: bool | None = None
    direct: bool = False
    grouped: bool = False


@dataclass(frozen=True)
class Specification:
    """A model, with the state needed to code new rows and to evaluate beta(t) at new times.

    After a search for forms, `rejected_curves` has a spline for each covariate that was left as a
    line or a logarithm. They have no coefficients here. The fit behind the intervals has them.

    New data is checked against the `ranges` of the numeric columns, and the codes in `statuses`.
    """

    formula: str
    specials: list[str]
    context: dict[str, Any]
    entry: Expression | None
    stop: Expression
    strata: Strata
    offsets: list[Expression]
    not_replayable: list[str]
    coding: Coding
    effects: Effects
    scale: TimeScale
    ties: str
    description: Description
    warnings: list[str]
    searches: tuple[Search, ...] = ()
    outcome: Outcome | None = None  # Fits of saved format 1 have none.
    rejected_curves: tuple[Variable, ...] = ()
    options: FitOptions = FitOptions()
    ranges: dict[str, Array] | None = None
    statuses: dict[str, list[Level]] | None = None

    @property
    def searched(self) -> list[str]:
        """The terms whose shapes the data chose."""
        return [term for one in self.searches if one.kind != "forms" for term in one.terms]

    @property
    def chosen_forms(self) -> list[str]:
        """The data columns whose forms the data chose."""
        return [name for one in self.searches if one.kind == "forms" for name in one.terms]

    @cached_property
    def wider_coding(self) -> Coding:
        """The covariates, followed by the curved parts of `rejected_curves`."""
        if not self.rejected_curves:
            return self.coding
        variables, covariates = dict(self.coding.variables), list(self.coding.covariates)
        for curve in self.rejected_curves:
            variables[text := curve.expression.text] = curve
            parts = list(enumerate(curve.labels))[1:]
            covariates += [Covariate({text: text + label}, {text: j}) for j, label in parts]
        return Coding(variables, covariates, self.coding.terms)

    @property
    def penalties(self) -> list[PenalisedTerm]:
        return self.effects.penalties(self.coding)

    @property
    def has_clusters(self) -> bool:
        return self.options.grouped or any(text.startswith("cluster") for text in self.specials)

    @property
    def is_fine_gray(self) -> bool:
        return self.description.competing is not None

    def require_covariates(self, what: str) -> None:
        if not self.coding.covariates:
            raise NPHError(f"The model has no covariates, so there is no {what}.")

    def require_replayable(self) -> None:
        if self.not_replayable:
            raise NPHError(
                f"{self.not_replayable[0]} gives a row a value that depends on the other rows, so "
                "it cannot be applied to new data. Use center(x), scale(x) or fixed numbers, and "
                "refit."
            )

    @property
    def predictors(self) -> list[Expression]:
        """The expressions that a new subject must give values to."""
        covariates = [variable.expression for variable in self.coding.variables.values()]
        return [*covariates, *self.strata.expressions, *self.offsets]

    @property
    def columns(self) -> list[str]:
        return columns_of(self.predictors)

    @property
    def last_given(self) -> dict[str, Expression]:
        """The last of the offsets and of the strata, where an option's vector would be."""
        parts = {"offset": self.offsets, "strata": self.strata.expressions}
        return {role: own[-1] for role, own in parts.items() if own}

    @property
    def computed(self) -> tuple[str, ...]:
        return self.outcome.computed if self.outcome else ()


def warn_of_column_read_for_vector(role: str, column: str) -> str:
    """Say that a new column is read in the place of a vector, with which it shares a name."""
    word = {"stop": "times", "entry": "entry times"}.get(role, role)
    cure = f"Pass {role}=" if role in ("status", "weights") else "Fit with a column"
    warn(
        note := f"The fit was given its {word} as a vector, and the new column {column!r} is read "
        f"in its place. That is wrong if the vector was recoded or rescaled. {cure} to be sure."
    )
    return note


def columns_of(expressions: list[Expression]) -> list[str]:
    return list(dict.fromkeys(name for part in expressions for name in part.columns.values()))
