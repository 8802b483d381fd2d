"""Choose the rows of a fit, count those that are dropped, and read their outcome."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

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
from .specification import Outcome, Strata, columns_of, finite_numbers, in_role, total_offset
from .survival_data import SurvivalData
from .user_table import aligned_to

Roles = dict[str, list[Expression]]

FILL_OR_DROP = 'Fill them in, or use missing="drop".'


def subset_mask(table: pd.DataFrame, subset: Any) -> Array:
    listed = pd.api.types.is_list_like(subset) and not isinstance(subset, Mapping)
    if not listed or getattr(subset, "ndim", 1) != 1:
        raise NPHError("subset must be a true or false value for each row, or row labels.")
    labels = pd.Index(subset if hasattr(subset, "__array__") else list(subset))
    known = labels[labels.notna()] if labels.nlevels == 1 else labels
    if _is_boolean(np.asarray(known)):
        mask = pd.array(aligned_to(table, subset, "subset"), dtype="boolean")
        return mask.to_numpy(dtype=bool, na_value=False)
    if labels.nlevels != table.index.nlevels:
        raise NPHError("subset must be a true or false value for each row, or whole row labels.")
    zero_one = labels.nlevels == 1 and len(labels) == len(table) > 2 and labels.isin([0, 1]).all()
    if zero_one or (labels.has_duplicates and table.index.is_unique):
        raise NPHError("subset repeats row labels. If it is a 0/1 mask, make it boolean.")
    strangers = labels[~labels.isin(table.index)]
    if len(strangers):
        raise NPHError(f"subset names rows that the data lacks: {listing(strangers)}.")
    return table.index.isin(labels)


def _is_boolean(values: Any) -> bool:
    return pd.api.types.is_bool_dtype(values) or pd.api.types.infer_dtype(values) == "boolean"


class Rows:
    """The columns in use, with a count of the rows that are dropped for each reason."""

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
        """Mark the rows in which some expression has no value, and name the causes."""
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
            if part.text in causes and (made := newly_missing_rows(part, self.frame)).any():
                self._warn_of_made_gaps(part, made)
        return incomplete, causes

    def _warn_of_made_gaps(self, part: Expression, made: Array) -> None:
        if not re.search(r"\bNA\b", part.code):
            name = next(iter(part.columns.values()))
            values = map(plain_level, self.frame[name][made].unique().tolist())
            warn(
                f"{part.text} has no value in {counted(int(made.sum()), 'row')}, where {name} is "
                f"{listing(values, 5)}. As in R, those rows count as missing."
            )

    def drop_incomplete(self, incomplete: Array, causes: list[str], refuse: bool) -> None:
        if refuse:
            refuse_rows(incomplete, self.labels, f"{', '.join(causes)} is missing", FILL_OR_DROP)
        self.keep(~incomplete, f"with a missing value in {', '.join(causes)}")

    def not_negative(self, expression: Expression, role: str) -> Array:
        values = finite_numbers(expression, self.frame, self.labels, role)
        fault = f"{in_role(expression, role)} is negative"
        refuse_rows(values < 0, self.labels, fault, "Correct or remove those rows.")
        return values + 0.0  # A copy, in which -0.0 is 0.


def read_data(
    rows: Rows, formula: Formula, roles: Roles, efron: bool
) -> tuple[SurvivalData, Strata, Outcome, str]:
    """Give the data and its strata, and how its outcome was read, also in words."""
    entry, stop, weights = read_followup(rows, roles)
    frame, labels = rows.frame, rows.labels
    failed, coding, rule = np.ones(len(frame), dtype=bool), None, "every row (no status was given)"
    if roles["status"]:
        failed, coding, rule = read_status(rows, roles["status"][0])
    strata, stratum = Strata.learn(roles["strata"], frame, labels)
    cluster = read_clusters(roles["cluster"][0].series(frame), labels) if roles["cluster"] else None
    id = read_clusters(roles["id"][0].series(frame), labels, "The id") if roles["id"] else None
    offset = total_offset(roles["offset"], frame, labels)
    predictors = frame[columns_of([*formula.factors.values(), *roles["strata"], *roles["offset"]])]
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
        competing=read_competing(rows, roles["competing"][0], failed)
        if roles["competing"]
        else None,
        coding=Coding.learn(formula, predictors),
        efron=efron,
    )
    kept = {
        role: _to_keep(roles, role) for role in ("status", "weights", "cluster", "competing", "id")
    }
    return data, strata, Outcome(coding=coding, computed=(), **kept), rule


def read_followup(rows: Rows, roles: Roles) -> tuple[Array | None, Array, Array]:
    """Give the entries, stops and weights, dropping the rows that are never at risk."""
    weights = np.ones(len(rows.frame))
    if roles["weights"]:
        weights = rows.not_negative(roles["weights"][0], "weight")
        rows.keep(weights > 0, "with weight zero")
        weights = weights[weights > 0]

    stop, entry = rows.not_negative(roles["stop"][0], "time"), None
    if roles["entry"]:
        both = np.concatenate([rows.not_negative(roles["entry"][0], "entry time"), stop])
        entry, stop = np.split(merge_rounding(both), 2)
        fault = f"The stop {roles['stop'][0].text} is before the start {roles['entry'][0].text}"
        refuse_rows(stop < entry, rows.labels, fault, "Correct or remove those rows.")
        lasting = stop > entry
        if not lasting.all():
            rows.keep(lasting, "with start equal to stop")
            warn(f"Dropped {counted((~lasting).sum(), 'row')} with start equal to stop.")
            entry, stop, weights = entry[lasting], stop[lasting], weights[lasting]
    else:
        stop = merge_rounding(stop)
    return entry, stop, weights


def read_status(rows: Rows, status: Expression) -> tuple[Array, str, str]:
    kept, name = status.series(rows.frame), status.text
    cure = "Correct or remove those rows."
    refuse_rows(kept.isna().to_numpy(), rows.labels, f"The status {name} is undefined", cure)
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
    fault = f"A row fails of one cause, but competing={name} holds for a failure of interest"
    refuse_rows(marked & failed, rows.labels, fault, "Make the two conditions exclusive.")
    return marked


def _to_keep(roles: Roles, role: str) -> Expression | None:
    """Keep an expression unless it could stop the fit from being saved, or reveal its rows."""
    if not roles[role]:
        return None
    part = roles[role][0]
    if part.uses_mutable_objects or any(np.size(value) > 50 for value in part.objects.values()):
        return None
    return replace(part, state={}) if role in ("cluster", "id") else part


def read_clusters(values: pd.Series, labels: pd.Index, name: str = "The cluster") -> Array:
    """Number the clusters, or the subjects, as they first appear."""
    refuse_rows(values.isna().to_numpy(), labels, f"{name} is missing", "Give every row one.")
    if values.dtype == object:
        find_levels(values, name)
    return pd.factorize(values)[0]
