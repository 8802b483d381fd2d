"""Choose the rows of a fit, count those that are dropped, and read their outcome."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..errors import NPHError, counted, listing, warn
from ..formula.coefficients import Coding
from ..formula.columns import refuse_rows, tidy_columns
from ..formula.interpreter import (
    Expression,
    causes_of_missing_values,
    incomplete_rows,
    newly_missing_rows,
)
from ..formula.levels import find_levels, plain_level
from ..formula.parser import Formula
from .outcome import failure_rule, failures, merge_rounding, status_coding
from .specification import (
    CORRECT_OR_REMOVE,
    Outcome,
    Strata,
    columns_of,
    component_name,
    finite_numbers,
    total_offset,
)
from .survival_data import SurvivalData
from .user_table import aligned_to

# The expressions for each component of a model other than its covariates. The keys are "stop",
# "entry", "status", "competing", "weights", "offset", "strata", "cluster", "id", "censoring", and
# the "group" and "slope" of random terms.
Components = dict[str, list[Expression]]

FILL_OR_DROP = 'Fill them in, or use missing="drop".'


def subset_mask(table: pd.DataFrame, subset: object) -> Array:
    """Return a mask of the rows that `subset` chooses, by true or false values or by labels."""
    listed = pd.api.types.is_list_like(subset) and not isinstance(subset, Mapping)
    if not listed or getattr(subset, "ndim", 1) != 1:
        raise NPHError("subset must be a true or false value for each row, or row labels.")
    labels = pd.Index(
        subset if hasattr(subset, "__array__") else list(cast(Iterable[object], subset))
    )
    known = labels[labels.notna()] if labels.nlevels == 1 else labels
    if _is_boolean(np.asarray(known)):
        mask = pd.array(aligned_to(table, subset, "subset"), dtype="boolean")
        return mask.to_numpy(dtype=bool, na_value=False)
    if labels.nlevels != table.index.nlevels:
        raise NPHError("subset must be a true or false value for each row, or whole row labels.")
    zero_one = labels.nlevels == 1 and len(labels) == len(table) > 2 and labels.isin([0, 1]).all()
    if zero_one or (labels.has_duplicates and table.index.is_unique):
        raise NPHError("subset repeats row labels. If it is a 0/1 mask, make it boolean.")
    unknown_labels = labels[~labels.isin(table.index)]
    if len(unknown_labels):
        raise NPHError(f"subset names rows that the data lacks: {listing(unknown_labels)}.")
    return table.index.isin(labels)


def _is_boolean(values: Array | pd.Series) -> bool:
    return pd.api.types.is_bool_dtype(values) or pd.api.types.infer_dtype(values) == "boolean"


class Rows:
    """The rows of the model frame, with a count of those that are dropped for each reason.

    `whole` has the tidied columns in use for all rows, and `frame` has them for the rows that
    remain.
    """

    def __init__(self, table: pd.DataFrame, expressions: list[Expression]) -> None:
        self._expressions = expressions
        self.whole = self.frame = tidy_columns(table, columns_of(expressions))
        self.labels, self.positions = table.index, np.arange(len(table))
        self.booleans = {name for name in self.whole if _is_boolean(table[name])}
        self.dropped: dict[str, int] = {}

    def keep(self, kept: Array, reason: str) -> None:
        if kept.all():
            return
        self.dropped[reason] = int((~kept).sum())
        if not kept.any():
            raise NPHError(f"No rows are left after dropping {counted(len(kept), 'row')} {reason}.")
        self.frame = self.frame[kept].reset_index(drop=True)
        self.labels, self.positions = self.labels[kept], self.positions[kept]

    def incomplete(self) -> tuple[Array, list[str]]:
        """Return a mask of the rows in which some expression is missing, and the causes' names."""
        incomplete = incomplete_rows(self._expressions, self.frame)
        if not incomplete.any():
            return incomplete, []
        causes = causes_of_missing_values(self._expressions, self.frame)
        if incomplete.all() and (
            empty := [n for n in causes if n in self.frame and self.frame[n].isna().all()]
        ):
            raise NPHError(
                f"Every value of {listing(empty)} is missing. Fill it in or leave it out."
            )
        for part in self._expressions:
            if part.text in causes and (missing := newly_missing_rows(part, self.frame)).any():
                self._warn_of_newly_missing(part, missing)
        return incomplete, causes

    def _warn_of_newly_missing(self, part: Expression, missing: Array) -> None:
        if not re.search(r"\bNA\b", part.code):
            name = next(iter(part.columns.values()))
            values = map(plain_level, self.frame[name][missing].unique().tolist())
            warn(
                f"{part.text} has no value in {counted(int(missing.sum()), 'row')}, where {name} "
                f"is {listing(values, 5)}. As in R, those rows count as missing."
            )

    def drop_incomplete(self, incomplete: Array, causes: list[str], refuse: bool) -> None:
        if refuse:
            refuse_rows(incomplete, self.labels, f"{', '.join(causes)} is missing", FILL_OR_DROP)
        self.keep(~incomplete, f"with a missing value in {', '.join(causes)}")

    def not_negative(self, expression: Expression, component: str) -> Array:
        values = finite_numbers(expression, self.frame, self.labels, component)
        fault = f"{component_name(expression, component)} is negative"
        refuse_rows(values < 0, self.labels, fault, CORRECT_OR_REMOVE)
        return values + 0.0  # A copy, in which -0.0 is 0.


def read_data(
    rows: Rows, formula: Formula, components: Components, efron: bool
) -> tuple[SurvivalData, Strata, Outcome, str]:
    """Return the data, its strata, how the outcome was read, and the failure rule in words."""
    entry, stop, weights = read_followup(rows, components)
    frame, labels = rows.frame, rows.labels
    failed, coding, rule = np.ones(len(frame), dtype=bool), None, "every row (no status was given)"
    if components["status"]:
        failed, coding, rule = read_status(rows, components["status"][0])
    strata, stratum = Strata.learn(components["strata"], frame, labels)
    cluster, id = read_clusters_and_ids(rows, components)
    offset = total_offset(components["offset"], frame, labels)
    predictors = frame[
        columns_of(
            [
                *formula.factors.values(),
                *components["strata"],
                *components["offset"],
                *components["slope"],
            ]
        )
    ]
    data = SurvivalData(
        frame=predictors,
        labels=labels,
        entry=entry,
        stop=stop,
        failed=failed,
        stratum=stratum,
        weights=weights,
        offset=offset,
        cluster=cluster,
        id=id,
        positions=rows.positions,
        competing=read_competing(rows, components["competing"][0], failed)
        if components["competing"]
        else None,
        censoring_group=read_censoring_group(rows, components),
        coding=Coding.learn(formula, predictors),
        efron=efron,
    )
    kept = {
        component: _to_keep(components, component)
        for component in ("status", "weights", "cluster", "competing", "id")
    }
    return data, strata, Outcome(coding=coding, computed=(), **kept), rule


def read_followup(rows: Rows, components: Components) -> tuple[Array | None, Array, Array]:
    """Return the entry times, stop times and weights, dropping rows that are never at risk."""
    weights = np.ones(len(rows.frame))
    if components["weights"]:
        weights = rows.not_negative(components["weights"][0], "weight")
        rows.keep(weights > 0, "with weight zero")
        weights = weights[weights > 0]

    stop, entry = rows.not_negative(components["stop"][0], "time"), None
    if components["entry"]:
        both = np.concatenate([rows.not_negative(components["entry"][0], "entry time"), stop])
        entry, stop = np.split(merge_rounding(both), 2)
        stop_name, entry_name = components["stop"][0].text, components["entry"][0].text
        fault = f"The stop {stop_name} is before the start {entry_name}"
        refuse_rows(stop < entry, rows.labels, fault, CORRECT_OR_REMOVE)
        lasting = stop > entry
        if not lasting.all():
            rows.keep(lasting, "with start equal to stop")
            warn(f"Dropped {counted((~lasting).sum(), 'row')} with start equal to stop.")
            entry, stop, weights = entry[lasting], stop[lasting], weights[lasting]
    else:
        stop = merge_rounding(stop)
    return entry, stop, weights


def read_status(rows: Rows, status: Expression) -> tuple[Array, str, str]:
    """Return the failure indicator, the status coding, and the failure rule in words."""
    kept, name = status.series(rows.frame), status.text
    fault = f"The status {name} is undefined"
    refuse_rows(kept.isna().to_numpy(), rows.labels, fault, CORRECT_OR_REMOVE)
    coding = status_coding(kept, kept if status.column is None else rows.whole[status.column], name)
    rule = failure_rule(kept, coding, name)
    if status.column is None and rule.endswith(" = 1"):
        rule = name
    elif status.column in rows.booleans:
        rule = f"{name} = True"
    return failures(kept, coding, name), coding, rule


def read_competing(rows: Rows, competing: Expression, failed: Array) -> Array:
    values, name = competing.series(rows.frame), competing.text
    if not values.isin([0, 1]).all():
        raise NPHError(
            f"competing={name} must be true or false in each row, but holds "
            f"{listing(map(plain_level, values.unique().tolist()))}. Write a comparison, as in "
            "competing=cause > 1."
        )
    marked = values.to_numpy(dtype=float) == 1
    fault = f"A row can have only one cause, but competing={name} holds for a failure of interest"
    refuse_rows(marked & failed, rows.labels, fault, "Make the two conditions exclusive.")
    return marked


def read_censoring_group(rows: Rows, components: Components) -> Array | None:
    parts = components["censoring"]
    return Strata.learn(parts, rows.frame, rows.labels)[1] if parts else None


def _to_keep(components: Components, component: str) -> Expression | None:
    """Return a component's expression for the fit to store, or None if it should not be stored.

    An expression is not stored if it could prevent the fit from being saved, or holds data on its
    rows.
    """
    if not components[component]:
        return None
    part = components[component][0]
    if part.uses_mutable_objects or any(np.size(value) > 50 for value in part.objects.values()):
        return None
    return replace(part, state={}) if component in ("cluster", "id") else part


def read_clusters_and_ids(rows: Rows, components: Components) -> tuple[Array | None, Array | None]:
    """Return each row's cluster number and subject number, or None where there are none."""
    cluster, id = (
        read_clusters(parts[0].series(rows.frame), rows.labels, name) if parts else None
        for parts, name in ((components["cluster"], "The cluster"), (components["id"], "The id"))
    )
    return cluster, id


def read_clusters(values: pd.Series, labels: pd.Index, name: str = "The cluster") -> Array:
    """Number the clusters, or the subjects, in order of first appearance."""
    refuse_rows(values.isna().to_numpy(), labels, f"{name} is missing", "Give every row one.")
    if values.dtype == object:
        find_levels(values, name)
    return pd.factorize(values)[0]
