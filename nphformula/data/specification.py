"""The specification of a model: everything about it except the rows of its data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..engine.smoothing import PenalisedTerm
from ..errors import NPHError, listing, warn
from ..formula.coefficients import Coding, Effects
from ..formula.columns import as_numbers, refuse_rows
from ..formula.covariates import Covariate, Variable
from ..formula.interpreter import Expression
from ..formula.levels import FactorLevel, find_levels, level_codes
from ..formula.timescale import TimeScale

CORRECT_OR_REMOVE = "Correct or remove those rows."


@dataclass(frozen=True)
class Strata:
    """The strata of a model.

    `expressions` define the strata, and `levels` lists the levels of each expression. `table` has a
    row for each stratum, which holds its level code for each expression.
    """

    expressions: list[Expression]
    levels: list[list[FactorLevel]]
    table: Array

    @classmethod
    def learn(
        cls, expressions: list[Expression], frame: pd.DataFrame, labels: pd.Index
    ) -> tuple["Strata", Array]:
        """Return the strata that occur in `frame`, and the stratum number of each row."""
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

    def labels(self) -> list[FactorLevel | tuple[FactorLevel, ...]]:
        rows = [tuple(self.levels[j][code] for j, code in enumerate(row)) for row in self.table]
        return [row[0] if len(row) == 1 else row for row in rows]

    def codes(self, frame: pd.DataFrame, labels: pd.Index) -> Array:
        """Return the stratum number of each new row. A stratum that was not fitted is an error."""
        if not self.expressions:
            return np.zeros(len(frame), dtype=np.int32)
        codes = _level_table(self.expressions, self.levels, frame, labels)
        known, asked = (pd.MultiIndex.from_arrays(list(t.T)) for t in (self.table, codes))
        stratum = known.get_indexer(asked)
        if (stratum < 0).any():
            unseen = tuple(self.levels[j][code] for j, code in enumerate(codes[stratum.argmin()]))
            raise NPHError(f"The stratum {unseen} was not fitted. Known: {listing(self.labels())}.")
        return stratum


@dataclass(frozen=True)
class RandomTerm:
    """An effect for each of the `groups`, which multiplies `slope` or else is an intercept.

    The `distribution` is "gamma" or "gaussian". `variance` is None unless the formula fixes it.
    """

    text: str
    groups: Strata
    slope: Expression | None
    distribution: str
    variance: float | None

    @property
    def grouping(self) -> str:
        return ":".join(part.text for part in self.groups.expressions)

    @property
    def key(self) -> tuple[object, ...]:
        """What the term means, however it is spelled."""
        return self.grouping, self.slope and self.slope.text, self.distribution, self.variance


def _level_table(
    expressions: list[Expression],
    levels: list[list[FactorLevel]],
    frame: pd.DataFrame,
    labels: pd.Index,
) -> Array:
    columns = []
    for expression, known in zip(expressions, levels, strict=True):
        values, name = expression.series(frame), f"The stratum {expression.text}"
        refuse_rows(values.isna().to_numpy(), labels, f"{name} is undefined", "Give it a value.")
        columns.append(level_codes(values, known, name))
    return np.column_stack(columns)


def component_name(expression: Expression, component: str) -> str:
    """Return the opening words of a message about a component, such as "The weight w"."""
    return (
        f"The {component}" if expression.text == component else f"The {component} {expression.text}"
    )


def finite_numbers(
    expression: Expression, frame: pd.DataFrame, labels: pd.Index, component: str
) -> Array:
    name = component_name(expression, component)
    values = as_numbers(expression.series(frame), name)
    refuse_rows(~np.isfinite(values), labels, f"{name} is infinite or undefined", CORRECT_OR_REMOVE)
    return values


def total_offset(offsets: list[Expression], frame: pd.DataFrame, labels: pd.Index) -> Array:
    total = np.zeros(len(frame))
    for expression in offsets:
        total += finite_numbers(expression, frame, labels, "offset")
    return total


@dataclass(frozen=True)
class Description:
    """Counts and other facts about the fitted rows, which are kept if the rows are removed."""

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
    table_columns: tuple[str, ...] = ()  # All the names in the data, which `labels` may use.

    @property
    def events(self) -> float:
        """The number of events, in which a row with a frequency weight counts that many times."""
        return self.failures if self.sampling_weights else self.failure_weight

    def penalty_per_coefficient(self, criterion: str) -> float:
        """Return the penalty for one coefficient: 2 for "aic", and log(events) for "bic"."""
        return 2.0 if criterion == "aic" else float(np.log(self.events))


@dataclass(frozen=True)
class Search:
    """A record of a data-driven search that chose part of the model.

    `kind` is "shapes" or "changepoints" for a search of the effects of `terms` over time, and
    "candidates" for a ranking of shapes that the user supplied. It is "forms" for a search of
    functional forms, whose `terms` are data columns.
    """

    kind: str
    terms: list[str]
    criterion: str | None = None


@dataclass(frozen=True)
class Outcome:
    """How the status, weights and clusters were read, so that new data can be read alike.

    `coding` is the status coding for `data.outcome.failures`, or None if no status was given. An
    expression is None if it was not given, or if it uses a function or vector of the caller's,
    which a fit does not keep. `computed` names the components that were passed as vectors, and so
    may differ from the data columns that have their names.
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
    """The arguments of `fit`, which also apply to every later refit of the same model.

    `robust` is None if the choice of covariance follows from the data. `grouped` is true if the
    clusters came from `fit`, and not from the formula.
    """

    robust: bool | None = None
    direct: bool = False
    grouped: bool = False


@dataclass(frozen=True)
class Specification:
    """A model, with the state needed to code new rows and to evaluate beta(t) at new times.

    `not_replayable` lists the expressions that cannot be applied to new data, because a row's value
    depends on the other rows.

    After a search for functional forms, `rejected_curves` has a spline for each covariate that was
    left linear or logarithmic. These splines have no coefficients in this model, but they do in the
    larger fit from which post-selection intervals are computed.

    New data is checked against the `ranges` of the numeric columns, and the codes in `statuses`.
    """

    formula: str
    specials: list[str]
    context: dict[str, object]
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
    statuses: dict[str, list[FactorLevel]] | None = None
    random: tuple[RandomTerm, ...] = ()
    censoring: tuple[Expression, ...] = ()  # These define a Fine-Gray model's censoring groups.

    @property
    def searched(self) -> list[str]:
        """The terms whose shapes over time were chosen by a search."""
        return [term for search in self.searches if search.kind != "forms" for term in search.terms]

    @property
    def chosen_forms(self) -> list[str]:
        """The data columns whose functional forms were chosen by a search."""
        return [name for search in self.searches if search.kind == "forms" for name in search.terms]

    @cached_property
    def wider_coding(self) -> Coding:
        """The coding with the nonlinear columns of `rejected_curves` after the covariates."""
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

    def refuse_random(self, what: str, why: str) -> None:
        """Raise an error that starts with `what`, if the model has a random term."""
        if self.random:
            raise NPHError(f"{what} for a model with {self.random[0].text}. {why}")

    def require_replayable(self) -> None:
        """Raise an error if some predictor cannot be applied to new data."""
        if self.not_replayable:
            raise NPHError(
                f"{self.not_replayable[0]} gives a row a value that depends on the other rows, so "
                "it cannot be applied to new data. Use center(x), scale(x) or fixed numbers, and "
                "refit."
            )

    @property
    def predictors(self) -> list[Expression]:
        """The covariates, strata, offsets and random slopes, which a prediction needs."""
        covariates = [variable.expression for variable in self.coding.variables.values()]
        slopes = [term.slope for term in self.random if term.slope]
        return [*covariates, *self.strata.expressions, *self.offsets, *slopes]

    @property
    def group_expressions(self) -> list[Expression]:
        """The expressions of the random terms' groups, which a prediction can do without."""
        return [part for term in self.random for part in term.groups.expressions]

    @property
    def columns(self) -> list[str]:
        return columns_of(self.predictors)

    @property
    def last_given(self) -> dict[str, Expression]:
        """The last offset and the last stratum expression, by component.

        If `offset=` or `strata=` was passed as a vector, this is its expression.
        """
        parts = {"offset": self.offsets, "strata": self.strata.expressions}
        return {
            component: expressions[-1] for component, expressions in parts.items() if expressions
        }

    @property
    def computed(self) -> tuple[str, ...]:
        """The components that were passed as vectors, and may differ from the data's columns."""
        return self.outcome.computed if self.outcome else ()


def warn_of_column_read_for_vector(component: str, column: str) -> str:
    """Warn that a new column is used because it has the name of a vector that was fitted.

    The warning's text is returned, for use as a note.
    """
    word = {"stop": "times", "entry": "entry times"}.get(component, component)
    advice = f"Pass {component}=" if component in ("status", "weights") else "Fit with a column"
    warn(
        note := f"The fit was given its {word} as a vector, and the new column {column!r} is read "
        f"in its place. That is wrong if the vector was recoded or rescaled. {advice} to be sure."
    )
    return note


def columns_of(expressions: list[Expression]) -> list[str]:
    """Return the names of the data columns that the expressions use, without repeats."""
    return list(dict.fromkeys(name for part in expressions for name in part.columns.values()))
