"""What an analyst would set, such as treatment or age, and the covariates that follow from it.

A predictor is one variable of the formula, or all those that are made from one numeric column:
`age + I(age**2)` is one predictor, as `bs(age, df=4)` is.
"""

import numbers
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..data.distribution import Distribution
from ..data.specification import Specification, columns_of
from ..data.term_names import columns_in
from ..data.wording import cause_columns, joined
from ..engine.arrays import Array
from ..errors import NPHError, unknown
from ..formula.covariates import Variable
from ..formula.text import as_call

Setting = dict[str, list[Array]]  # For each variable, its columns or its level's number.
Kind = Literal["linear", "binary", "factor", "curved", "ridge", "opaque"]

RIDGE = "Shrunk by a ridge penalty"
MOST_PIECES = 10  # A variable with more values than this is a curve, and not a grouping.


@dataclass(frozen=True, eq=False)
class Predictor:
    """The `values` to show are levels, or numbers, and comparisons are with the `reference`.

    The numbers are those of the data `column` if there is one, and else of the variable itself. A
    "linear" or "binary" predictor's effect is for a `step` in its variable, which is `per` units
    of what the label names. A "ridge" has several covariates, each with its label and its step in
    `members`. An "opaque" one has several columns that cannot be set.
    """

    spec: Specification
    label: str
    variables: tuple[str, ...]
    kind: Kind
    values: Sequence[Any] = (0.0,)
    reference: Any = 0.0
    column: str | None = None
    percentiles: Array | None = None
    step: float = 1.0
    per: float | None = None
    column_label: str | None = None
    members: Sequence[tuple[str, float]] = ()

    @property
    def measure(self) -> str:
        """What `values` are values of."""
        return self.column_label or self.label

    @property
    def is_counted(self) -> bool:
        return self.kind in ("factor", "binary")

    @property
    def caution(self) -> str | None:
        """Say if it has no comparisons, or its column is in variables that they leave alone."""
        if self.kind == "opaque":
            return f"{self.label} has only a test, as the fit has no values at which to show it."
        own = columns_in(self.spec, self.variables[0])
        others = [
            text
            for text in self.spec.coding.variables
            if text not in self.variables
            and len(own) == 1
            and own[0] in columns_in(self.spec, text)
        ]
        if not others or self.kind not in ("linear", "curved"):
            return None
        return f"The effect of {self.label} leaves out its part in {joined(others)}."

    @property
    def spanning(self) -> Setting:
        """Settings whose differences span all that it can do to the covariates."""
        if self.kind == "factor":
            return self.setting(self.values)
        if self.kind == "curved" and self.percentiles is not None:
            return self.setting(np.unique(self.percentiles).tolist())
        text = self.variables[0]
        count = len(self.spec.coding.variables[text].labels)
        return {text: list(np.eye(count, count + 1, 1))}

    def setting(self, values: Sequence[Any]) -> Setting:
        known, text = self.spec.coding.variables, self.variables[0]
        if self.kind == "factor":
            return {text: [np.array([self.values.index(value) for value in values])]}
        column = np.array(values, dtype=float)
        if self.column is None:
            return {text: [column] * len(known[text].labels)}
        frame = pd.DataFrame({self.column: column})
        return {text: known[text].values(frame, pd.Index(column)) for text in self.variables}


def spelled(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def covariates_at(spec: Specification, own: Setting, others: Setting) -> Array:
    """Give the covariates that involve the variables of `own`, and zero for the rest."""
    setting, count = others | own, len(next(iter(own.values()))[0])
    z = np.zeros((count, len(spec.coding.covariates)))
    for column, covariate in zip(z.T, spec.coding.covariates, strict=True):
        if own.keys() & covariate.parts.keys():
            column += 1
            for text, part in covariate.parts.items():
                column *= setting[text][part] if isinstance(part, int) else part[setting[text][0]]
    return z


def read_labels(spec: Specification, labels: Any, others: Sequence[str] = ()) -> dict[str, str]:
    """Check labels for the data's columns, the formula's variables, and any `others`."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping):
        raise NPHError('Give labels by column, as in {"age": "Age in years"}.')
    outcome = columns_of([spec.stop]) + cause_columns(spec)
    known = dict.fromkeys([*spec.columns, *spec.coding.variables, *outcome, *others])
    for name, label in labels.items():
        if name not in known:
            raise unknown("column in labels", name, known)
        if not isinstance(label, str):
            raise NPHError(f"The label of {name} must be text, not {label!r}.")
    return dict(labels)


def predictors_of(
    spec: Specification, distribution: Distribution, labels: dict[str, str], per: Any = None
) -> dict[str, Predictor]:
    """Give the predictor that each variable belongs to."""
    variables, groups = spec.coding.variables, dict[Any, list[str]]()
    for text in variables:
        column = _settable_column(spec, distribution, text)
        groups.setdefault(column or (text,), []).append(text)
    made = []
    for key, texts in groups.items():
        first, column = variables[texts[0]], key if isinstance(key, str) else None
        if column and (len(texts) > 1 or len(first.labels) > 1):
            made.append(_curved(spec, distribution, column, tuple(texts), labels))
        else:
            made.append(_single(spec, distribution, column, texts[0], labels))
    # Two factors of one column of text would both take its name.
    uses = Counter(one.label for one in made if one.label not in labels.values())
    made = [replace(one, label=one.variables[0]) if uses[one.label] > 1 else one for one in made]
    made = [_with_every_piece(one) for one in _with_units(made, per)]
    return {text: one for one in made for text in one.variables}


def _settable_column(spec: Specification, distribution: Distribution, text: str) -> str | None:
    names = columns_in(spec, text)
    settable = len(names) == 1 and names[0] in distribution.columns
    return names[0] if settable and text not in spec.not_replayable else None


def _curved(
    spec: Specification,
    distribution: Distribution,
    column: str,
    texts: tuple[str, ...],
    labels: dict[str, str],
) -> Predictor:
    label = next((labels[name] for name in (column, *texts) if name in labels), column)
    percentiles = distribution.columns[column]
    return Predictor(spec, label, texts, "curved", *_typical(percentiles), column, percentiles)


def _with_every_piece(one: Predictor) -> Predictor:
    """Show a curve also in any group or stretch that its values miss, such as I(nodes >= 10)."""
    if one.kind != "curved" or one.percentiles is None or len(one.variables) == 1:
        return one
    values, percentiles = list(one.values), one.percentiles
    for text in one.variables:
        columns = one.setting([*percentiles.tolist(), *values])[text]
        codes = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()
        codes, shown = np.split(codes, [len(percentiles)])
        if len(np.unique(codes)) <= MOST_PIECES:
            missed = [codes == code for code in np.setdiff1d(codes, shown)]
        else:
            missed = [codes != shown[0]] if not np.ptp(shown) else []
        values += [float(percentiles[own][own.sum() // 2]) for own in missed]
    return replace(one, values=sorted(set(values)))


def _single(
    spec: Specification,
    distribution: Distribution,
    column: str | None,
    text: str,
    labels: dict[str, str],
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
    made = Predictor(spec, label, (text,), "linear", *_typical(percentiles), column, percentiles)
    return replace(made, column_label=column and labels.get(column, column))


def _ridge_columns(variable: Variable) -> list[str]:
    return [label[1:-1].replace("`", "") for label in variable.labels]


def variable_label(spec: Specification, text: str, labels: dict[str, str]) -> str:
    """Call a column, or a factor or basis of one, by its name or label, and the rest as written."""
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
    if not (named := sorted(set(names) & set(labels), key=len, reverse=True)):
        return text
    pattern = rf"`?(?<![\w.])({'|'.join(map(re.escape, named))})(?![\w.(])`?"
    return re.sub(pattern, lambda match: labels[match[1]], text)


def _reference(spec: Specification, text: str) -> Any:
    """Give the level that the coding leaves out, or the first if it leaves out none."""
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
    """Give round numbers near the quartiles, or farther out if those are tied; and the median."""
    for tail in (25, 10, 5, 1, 0):
        values = percentiles[[tail, 50, 100 - tail]]
        if len(set(values)) == 3:
            break
    if spread := np.diff(np.unique(values)).min(initial=np.ptp(values)):
        rounded = np.round(values, 1 - int(np.floor(np.log10(spread)))) + 0.0
        values = np.clip(rounded, percentiles[0], percentiles[-1])
    return np.unique(values).tolist(), float(values[1])


def _with_units(made: list[Predictor], per: Any) -> list[Predictor]:
    if per is None:
        return made
    if not isinstance(per, Mapping):
        raise NPHError('Give per by column, as in {"age": 10}.')
    names = {name: one for one in made for name in columns_in(one.spec, one.variables[0])}
    names |= {one.column: one for one in made if one.column}
    names |= {text: one for one in made for text in one.variables}
    changed: dict[Predictor, Predictor] = {}
    for name, size in per.items():
        if name not in names:
            raise unknown("column in per", name, names)
        if not isinstance(size, numbers.Real) or not 0 < float(size) < np.inf:
            raise NPHError(f"per must give {name} a positive number, not {size!r}.")
        changed[names[name]] = _per(changed.get(names[name], names[name]), name, float(size))
    return [changed.get(one, one) for one in made]


def _per(one: Predictor, name: str, size: float) -> Predictor:
    """Make `size` the unit. Where that effect depends on the start, it starts at the median."""
    columns = _ridge_columns(one.spec.coding.variables[one.variables[0]])
    if one.kind == "ridge" and name in columns:
        members, j = list(one.members), columns.index(name)
        members[j] = f"{members[j][0]}, per {size:.10g}", size
        return replace(one, members=members)
    if one.kind in ("factor", "ridge", "opaque"):
        raise NPHError(f"{name} is not one number, so it has no unit. Leave it out of per.")
    text = one.variables[0]
    if one.kind != "curved" and name in (text, one.spec.coding.variables[text].expression.column):
        return replace(one, step=size, per=size)
    if one.column is None or one.percentiles is None:
        raise NPHError(f"The model has {text}, and no unit of {name} itself. Name that in per.")
    percentiles, one = one.percentiles, replace(one, label=one.measure)
    if one.kind == "linear":
        grid = np.unique(percentiles)
        slopes = np.diff(one.setting(grid.tolist())[text][0]) / np.diff(grid)
        if np.allclose(slopes, slopes[0], rtol=1e-6, atol=0):
            return replace(one, step=size * slopes[0], per=size)
    around = (one.reference + size * np.array([-1, 0, 1])).tolist()
    values = [value for value in around if percentiles[0] <= value <= percentiles[-1]]
    if len(values) < 2:
        raise NPHError(
            f"The effect of {name} is curved, and a step of {size:g} from its median, "
            f"{one.reference:g}, leaves the data. Give per a smaller one."
        )
    return replace(one, kind="curved", values=values)
