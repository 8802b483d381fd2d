"""What an analyst would set, such as treatment or age, and the covariates that follow from it.

A predictor is one variable of the formula, or all those that are made from one numeric column:
`age + I(age**2)` is one predictor, as `bs(age, df=4)` is.
"""

import numbers
import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..arguments import UnitSizes
from ..data.distribution import Distribution
from ..data.labels import PrintedNames, check_level_labels, level_label
from ..data.specification import Specification
from ..data.term_names import columns_in
from ..engine.arrays import Array
from ..errors import NPHError, unknown
from ..formula.covariates import Variable
from ..formula.levels import as_number
from ..formula.text import as_call
from ..phrases import joined, spelled

VariableValues = dict[str, list[Array]]  # For each variable, its columns or its level's number.
Level = Any  # A factor's level, which may be of any type, or a number.
Kind = Literal["linear", "binary", "factor", "curved", "ridge", "opaque"]

RIDGE = "Shrunk by a ridge penalty"
MOST_PIECES = 10  # A variable with more values than this is a curve, and not a grouping.
_LOG_BASES = {"log": np.e, "log1p": np.e, "log2": 2, "log10": 10}


@dataclass(frozen=True, eq=False)
class Predictor:
    """One thing that an analyst would set, with the values at which its effect is shown.

    Attributes
    ----------
    label
        The name to print.
    variables
        The variables of the formula that it determines.
    kind
        A "linear" or "binary" predictor has one hazard ratio, for a `step` in its variable, which
        is `per` units of what the label names. A "factor" or a "curved" one compares each of its
        `values` with the `reference`. A "ridge" has several covariates, each with its label and its
        step in `members`. An "opaque" one has several columns that cannot be set.
    column
        The data column of which `values` and `percentiles` are values. If it is None, they are
        values of the variable itself.
    level_labels
        The user's names for its values.
    doubling
        The name to print if it is a logarithm whose `step` is a doubling of its argument.
    """

    spec: Specification
    label: str
    variables: tuple[str, ...]
    kind: Kind
    values: Sequence[Level] = (0.0,)
    reference: Level = 0.0
    column: str | None = None
    percentiles: Array | None = None
    step: float = 1.0
    per: float | None = None
    column_label: str | None = None
    members: Sequence[tuple[str, float]] = ()
    level_labels: Mapping[Hashable, str] = field(default_factory=dict)
    doubling: str | None = None

    @property
    def title(self) -> str:
        """Its name, with the unit for which its ratio is given."""
        return self.doubling or self.label + f", per {self.per or 0:.10g}" * bool(self.per)

    def level(self, value: Level) -> str:
        """Return the label of one of its values, or else the value itself."""
        return level_label(self.level_labels, value) or spelled(value)

    @property
    def has_levels(self) -> bool:
        """Whether it is shown level by level, as a binary predictor is if its levels are named."""
        named = self.kind == "binary" and bool(self.level_labels) and not self.per
        return named or self.kind == "factor"

    @property
    def measure(self) -> str:
        """The label of what `values` are values of."""
        return self.column_label or self.label

    @property
    def is_counted(self) -> bool:
        return self.kind in ("factor", "binary")

    @property
    def caution(self) -> str | None:
        """A note for the table, if its effect cannot be shown, or can be shown only in part."""
        if self.kind == "opaque":
            return f"{self.label} has only a test, as the fit has no values at which to show it."
        columns = columns_in(self.spec, self.variables[0])
        others = [
            text
            for text in self.spec.coding.variables
            if text not in self.variables
            and len(columns) == 1
            and columns[0] in columns_in(self.spec, text)
        ]
        if not others or self.kind not in ("linear", "curved"):
            return None
        return f"The effect of {self.label} leaves out its part in {joined(others)}."

    @property
    def spanning(self) -> VariableValues:
        """Values whose differences span every change that it can make to the covariates."""
        if self.kind == "factor":
            return self.setting(self.values)
        if self.kind == "curved" and self.percentiles is not None:
            return self.setting(np.unique(self.percentiles).tolist())
        text = self.variables[0]
        count = len(self.spec.coding.variables[text].labels)
        return {text: list(np.eye(count, count + 1, 1))}

    def setting(self, values: Sequence[Level]) -> VariableValues:
        known, text = self.spec.coding.variables, self.variables[0]
        if self.kind == "factor":
            return {text: [np.array([self.values.index(value) for value in values])]}
        column = np.array(values, dtype=float)
        if self.column is None:
            return {text: [column] * len(known[text].labels)}
        frame = pd.DataFrame({self.column: column})
        return {text: known[text].values(frame, pd.Index(column)) for text in self.variables}


def covariates_at(spec: Specification, varied: VariableValues, others: VariableValues) -> Array:
    """Return the covariates that involve the `varied` variables, with zero for the rest."""
    setting, count = others | varied, len(next(iter(varied.values()))[0])
    z = np.zeros((count, len(spec.coding.covariates)))
    for column, covariate in zip(z.T, spec.coding.covariates, strict=True):
        if varied.keys() & covariate.parts.keys():
            column += 1
            for text, part in covariate.parts.items():
                column *= setting[text][part] if isinstance(part, int) else part[setting[text][0]]
    return z


def predictors_of(
    spec: Specification,
    distribution: Distribution,
    labels: PrintedNames,
    per: UnitSizes | None = None,
    doublings: bool = False,
) -> dict[str, Predictor]:
    """Return the predictor that each variable belongs to.

    With `doublings`, the step of a logarithm is a doubling, unless `per` gives it another.
    """
    variables, groups = spec.coding.variables, dict[str | tuple[str], list[str]]()
    for text in variables:
        column = _settable_column(spec, distribution, text)
        groups.setdefault(column or (text,), []).append(text)
    predictors = []
    for key, texts in groups.items():
        first, column = variables[texts[0]], key if isinstance(key, str) else None
        if column and (len(texts) > 1 or len(first.labels) > 1):
            predictors.append(_curved(spec, distribution, column, tuple(texts), labels))
        else:
            predictors.append(_single(spec, distribution, column, texts[0], labels))
    # Two factors of one column of text would both take its name.
    uses = Counter(
        predictor.label for predictor in predictors if predictor.label not in labels.values()
    )
    predictors = [
        replace(predictor, label=predictor.variables[0]) if uses[predictor.label] > 1 else predictor
        for predictor in predictors
    ]
    predictors = [
        _with_level_labels(_with_every_piece(predictor), labels)
        for predictor in _with_units(predictors, per)
    ]
    if doublings:
        predictors = [_per_doubling(predictor, labels) for predictor in predictors]
    return {text: predictor for predictor in predictors for text in predictor.variables}


def _per_doubling(predictor: Predictor, labels: PrintedNames) -> Predictor:
    """Make the step of log(x) a doubling of x, and that of log(x + 1) a doubling of x + 1."""
    text, spec = predictor.variables[0], predictor.spec
    if predictor.kind not in ("linear", "binary") or predictor.per or predictor.has_levels:
        return predictor
    name, arguments = as_call(text)
    if name == "I" and len(arguments) == 1:
        name, arguments = as_call(arguments[0])
    function = name.removeprefix("np.").removeprefix("numpy.")
    if function not in _LOG_BASES or name in spec.coding.variables[text].expression.objects:
        return predictor  # It is no logarithm, or it is the caller's function of that name.
    argument, *rest = arguments
    base = as_number(re.sub(r"^base\s*=", "", rest[0])) if rest else _LOG_BASES[function]
    if not base > 0 or re.match(r"\w+\s*=(?!=)", argument):
        return predictor
    columns = columns_in(spec, text)
    doubled = _with_column_labels(argument, columns, labels)
    if function == "log1p":
        doubled = f"({doubled} + 1)"
    elif [argument.strip("`")] == columns:
        doubled = labels.get(columns[0], columns[0])
    elif not as_call(argument)[0]:
        doubled = f"({doubled})"
    title = f"{doubled}, per doubling"
    if text in labels:  # The label may name the logarithm, which is not what doubles.
        title = f"{labels[text]}, per doubling of {doubled}"
    return replace(predictor, step=float(np.log(2) / np.log(base)), doubling=title)


def _with_level_labels(predictor: Predictor, labels: PrintedNames) -> Predictor:
    """Attach the user's names for the levels, given under its variable or its one data column."""
    text = predictor.variables[0]
    columns = columns_in(predictor.spec, text)
    # The two values of a variable such as log(x) are not those of its column.
    is_plain = predictor.spec.coding.variables[text].expression.column is not None
    by_column = len(columns) == 1 and (predictor.kind != "binary" or is_plain)
    named = labels.levels.get(text) or (labels.levels.get(columns[0]) if by_column else None)
    if not named:
        return predictor
    if predictor.is_counted:
        check_level_labels(text, named, predictor.values)
    return replace(predictor, level_labels=named)


def _settable_column(spec: Specification, distribution: Distribution, text: str) -> str | None:
    names = columns_in(spec, text)
    settable = len(names) == 1 and names[0] in distribution.columns
    return names[0] if settable and text not in spec.not_replayable else None


def _curved(
    spec: Specification,
    distribution: Distribution,
    column: str,
    texts: tuple[str, ...],
    labels: PrintedNames,
) -> Predictor:
    label = next((labels[name] for name in (column, *texts) if name in labels), column)
    percentiles = distribution.columns[column]
    return Predictor(spec, label, texts, "curved", *_typical(percentiles), column, percentiles)


def _with_every_piece(predictor: Predictor) -> Predictor:
    """Add a value to show in each piece of a curve that has none, such as I(nodes >= 10)."""
    if predictor.kind != "curved" or predictor.percentiles is None or len(predictor.variables) == 1:
        return predictor
    values, percentiles = list(predictor.values), predictor.percentiles
    for text in predictor.variables:
        columns = predictor.setting([*percentiles.tolist(), *values])[text]
        codes = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()
        codes, shown = np.split(codes, [len(percentiles)])
        if len(np.unique(codes)) <= MOST_PIECES:
            missed = [codes == code for code in np.setdiff1d(codes, shown)]
        else:
            missed = [codes != shown[0]] if not np.ptp(shown) else []
        values += [float(percentiles[piece][piece.sum() // 2]) for piece in missed]
    return replace(predictor, values=sorted(set(values)))


def _single(
    spec: Specification,
    distribution: Distribution,
    column: str | None,
    text: str,
    labels: PrintedNames,
) -> Predictor:
    variable, label = spec.coding.variables[text], variable_label(spec, text, labels)
    if variable.levels is not None:
        return Predictor(spec, label, (text,), "factor", variable.levels, _reference(spec, text))
    if variable.is_ridge and len(variable.labels) > 1:
        members = [(labels.get(name, name), 1.0) for name in _ridge_columns(variable)]
        return Predictor(spec, labels.get(text, RIDGE), (text,), "ridge", members=members)
    if len(variable.labels) > 1:
        return Predictor(spec, label, (text,), "opaque")
    if text in distribution.pairs:
        low, high = distribution.pairs[text].tolist()
        return Predictor(spec, label, (text,), "binary", [low, high], low)
    percentiles = distribution.columns[column] if column else distribution.variables.get(text)
    if percentiles is None:
        return Predictor(spec, label, (text,), "linear")
    predictor = Predictor(
        spec, label, (text,), "linear", *_typical(percentiles), column, percentiles
    )
    return replace(predictor, column_label=column and labels.get(column, column))


def _ridge_columns(variable: Variable) -> list[str]:
    return [label[1:-1].replace("`", "") for label in variable.labels]


def variable_label(spec: Specification, text: str, labels: PrintedNames) -> str:
    """Return the name to print for a variable of the formula.

    A column, and a factor or a basis made from one column, take that column's label or name. Any
    other variable is printed as written, with the labels in place of its columns.
    """
    if text in labels:
        return labels[text]
    variable, names = spec.coding.variables[text], columns_in(spec, text)
    inner = [argument.strip("`") for argument in as_call(text)[1][:1]]
    if inner and as_call(inner[0])[0] in ("factor", "as.factor", "C"):  # Within relevel.
        inner = [argument.strip("`") for argument in as_call(inner[0])[1][:1]]
    if variable.expression.column is not None or (
        (len(variable.labels) != 1 or variable.is_ridge) and inner == names != []
    ):
        return labels.get(names[0], names[0])
    return _with_column_labels(text, names, labels)


def _with_column_labels(text: str, columns: list[str], labels: PrintedNames) -> str:
    """Put the labels of these `columns` in place of their names in an expression."""
    if not (named := sorted(set(columns) & set(labels), key=len, reverse=True)):
        return text
    pattern = rf"`?(?<![\w.])({'|'.join(map(re.escape, named))})(?![\w.(])`?"
    return re.sub(pattern, lambda match: labels[match[1]], text)


def _reference(spec: Specification, text: str) -> Level:
    """Return the level that the coding leaves out, or the first if it leaves out none."""
    levels = spec.coding.variables[text].levels or []
    for alone in (True, False):
        parts = [
            covariate.parts[text]
            for covariate in spec.coding.covariates
            if text in covariate.parts and (len(covariate.parts) == 1) == alone
        ]
        if parts and len(unused := np.flatnonzero(~np.array(parts).any(axis=0))):
            return levels[unused[0]]
    return levels[0]


def _typical(percentiles: Array) -> tuple[list[float], float]:
    """Return round numbers near the quartiles, or farther out if those tie, and the median."""
    for tail in (25, 10, 5, 1, 0):
        values = percentiles[[tail, 50, 100 - tail]]
        if len(set(values)) == 3:
            break
    if spread := np.diff(np.unique(values)).min(initial=np.ptp(values)):
        rounded = np.round(values, 1 - int(np.floor(np.log10(spread)))) + 0.0
        values = np.clip(rounded, percentiles[0], percentiles[-1])
    return np.unique(values).tolist(), float(values[1])


def _with_units(predictors: list[Predictor], per: UnitSizes | None) -> list[Predictor]:
    if per is None:
        return predictors
    if not isinstance(per, Mapping):
        raise NPHError('Give per by column, as in {"age": 10}.')
    names = {
        name: predictor
        for predictor in predictors
        for name in columns_in(predictor.spec, predictor.variables[0])
    }
    names |= {predictor.column: predictor for predictor in predictors if predictor.column}
    names |= {text: predictor for predictor in predictors for text in predictor.variables}
    changed: dict[Predictor, Predictor] = {}
    for name, size in per.items():
        if name not in names:
            raise unknown("column in per", name, names)
        if not isinstance(size, numbers.Real) or not 0 < float(size) < np.inf:
            raise NPHError(f"per must give {name} a positive number, not {size!r}.")
        changed[names[name]] = _per(changed.get(names[name], names[name]), name, float(size))
    return [changed.get(predictor, predictor) for predictor in predictors]


def _per(predictor: Predictor, name: str, size: float) -> Predictor:
    """Make `size` the unit. If the effect is not linear, the step is taken from the median."""
    columns = _ridge_columns(predictor.spec.coding.variables[predictor.variables[0]])
    if predictor.kind == "ridge" and name in columns:
        members, j = list(predictor.members), columns.index(name)
        members[j] = f"{members[j][0]}, per {size:.10g}", size
        return replace(predictor, members=members)
    if predictor.kind in ("factor", "ridge", "opaque"):
        raise NPHError(f"{name} is not one number, so it has no unit. Leave it out of per.")
    text = predictor.variables[0]
    if predictor.kind != "curved" and name in (
        text,
        predictor.spec.coding.variables[text].expression.column,
    ):
        return replace(predictor, step=size, per=size)
    if predictor.column is None or predictor.percentiles is None:
        raise NPHError(f"The model has {text}, and no unit of {name} itself. Name that in per.")
    percentiles, predictor = predictor.percentiles, replace(predictor, label=predictor.measure)
    if predictor.kind == "linear":
        grid = np.unique(percentiles)
        slopes = np.diff(predictor.setting(grid.tolist())[text][0]) / np.diff(grid)
        if np.allclose(slopes, slopes[0], rtol=1e-6, atol=0):
            return replace(predictor, step=size * slopes[0], per=size)
    around = (predictor.reference + size * np.array([-1, 0, 1])).tolist()
    values = [value for value in around if percentiles[0] <= value <= percentiles[-1]]
    if len(values) < 2:
        raise NPHError(
            f"The effect of {name} is curved, and a step of {size:g} from its median, "
            f"{predictor.reference:g}, leaves the data. Give per a smaller one."
        )
    return replace(predictor, kind="curved", values=values)
