"""New rows with their outcomes, read as a fitted model's were."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import NPHError, counted, listing, recorded_warnings, warn
from ..formula.interpreter import Expression
from . import new_values
from .checks import warn_of_blank_statuses, warn_of_causes_left_out
from .missing_codes import warn_of_missing_codes
from .outcome import failures
from .rows import Roles, Rows, read_clusters, read_competing, read_followup, read_status
from .specification import (
    Specification,
    Strata,
    columns_of,
    total_offset,
    warn_of_column_read_for_vector,
)
from .survival_data import SurvivalData
from .user_table import aligned_to, as_frame

_PASS_STATUS = "Pass status=, as a column's name or a value for each new row."


def read_new_rows(
    specs: Sequence[Specification], newdata: Any, given: Mapping[str, Any], clustered: bool | None
) -> tuple[list[SurvivalData], list[str]]:
    """Give the rows that every model can use, coded for each, and notes on how they were read.

    `given` holds any status, weights and groups that take the place of the models' own.
    `clustered` says whether a fit had clusters, or is None if none are wanted.
    """
    if isinstance(newdata, np.ndarray):
        columns = dict.fromkeys([*specs[0].columns, *columns_of([specs[0].stop])])
        raise NPHError(
            "Rows to be judged need their outcomes too, which an array does not hold. Pass a table "
            f"or a dict, with the columns {listing(columns)} and the status."
        )
    table = as_frame(newdata)
    if not len(table):
        raise NPHError("The new data has no rows.")
    passed = {role: _column(table, role, v) for role, v in given.items() if v is not None}
    shared, notes = _weights_and_clusters(specs, table, passed, clustered)
    roles = [_outcome_roles(spec, passed.get("status")) | shared for spec in specs]
    needed = []
    for spec, own in zip(specs, roles, strict=True):
        spec.require_replayable()
        outcome = [part for parts in own.values() for part in parts]
        _require_columns(table, spec.predictors, "which the model uses.")
        cure = " Or pass status=." if _absent(table, own["status"]) else ""
        if cure and "status" in spec.computed and "status" not in passed:
            raise NPHError(f"The fit was given its status as a vector. {_PASS_STATUS}")
        _require_columns(table, outcome, f"which the outcome needs to be judged.{cure}")
        needed += spec.predictors + outcome

    rows = Rows(table, needed)
    rows.drop_incomplete(*rows.incomplete(), refuse=False)
    if rows.dropped:
        ((reason, count),) = rows.dropped.items()
        warn(f"Dropped {counted(count, 'new row')} {reason}.")
    notes += _notes_on_computed(specs, roles, passed)
    _require_replayable(roles, rows.frame)
    for own in roles[1:]:  # Each model may drop rows that are never at risk.
        read_followup(rows, own)
    pairs = zip(specs, roles, strict=True)
    tables = [_coded(spec, rows, own, "status" in passed) for spec, own in pairs]
    with recorded_warnings(silent=True) as doubts:  # Several models may have the same.
        competing = _check_outcomes(tables, roles, rows)
        for spec, data in zip(specs, tables, strict=True):
            new_values.warn_of_covariates_out_of_range(spec, rows.frame)
            if "status" not in passed:
                new_values.warn_of_strange_statuses(spec, rows.frame, competing)
            if not warn_of_missing_codes(rows.frame, columns_of([spec.stop]), [spec.stop]):
                new_values.warn_of_strange_times(spec, data)
    for doubt in doubts:
        warn(doubt)
    size = f"Judged on {counted(len(rows.frame), 'new row')}"
    if len({int(data.failed.sum()) for data in tables}) == 1:
        size += f" with {counted(int(tables[0].failed.sum()), 'failure')}"
    lost = [f"Dropped {counted(count, 'row')} {reason}." for reason, count in rows.dropped.items()]
    return tables, [" ".join([f"{size}.", *lost]), *notes, *doubts]


def _check_outcomes(tables: list[SurvivalData], roles: list[Roles], rows: Rows) -> bool:
    """Warn of statuses that are blank or left out, and say if there are several causes."""
    ends = [end for data in tables for end in (data.failed, data.competing) if end is not None]
    causes = [part for own in roles for part in own["status"] + own["competing"]]
    ended = np.any(ends, axis=0)
    if causes and rows.dropped:
        warn_of_blank_statuses(causes, rows.whole, ended)
    if several := any((end != ends[0]).any() for end in ends):
        warn_of_causes_left_out(causes, rows.frame, ended, "code it as the fit's were")
    return several


def _column(table: pd.DataFrame, role: str, value: Any) -> Expression:
    """Give the column that an option names, adding one to `table` if it is a vector."""
    if isinstance(value, str):
        return Expression.of_column(value)
    name = role
    while name in table.columns:
        name += "_"
    table[name] = aligned_to(table, value, role)
    return Expression.of_column(name)


def _absent(table: pd.DataFrame, parts: list[Expression]) -> list[str]:
    return [name for name in columns_of(parts) if name not in table.columns]


def _require_columns(table: pd.DataFrame, parts: list[Expression], why: str) -> None:
    if absent := _absent(table, parts):
        raise NPHError(f"The new data lacks the columns {listing(absent)}, {why}")


def _notes_on_computed(
    specs: Sequence[Specification], roles: list[Roles], passed: Mapping[str, Expression]
) -> list[str]:
    read = {
        role: part.text
        for spec, own in zip(specs, roles, strict=True)
        for role in spec.computed
        for part in (own[role] if role in own else [spec.last_given[role]])
        if role not in passed
    }
    return [warn_of_column_read_for_vector(role, name) for role, name in read.items()]


def _require_replayable(roles: list[Roles], frame: pd.DataFrame) -> None:
    parts = (
        part for own in roles for role in own if role not in ("cluster", "id") for part in own[role]
    )
    for part in parts:
        if not part.is_row_wise(frame):
            raise NPHError(
                f"{part.text} gives a row a value that depends on the other rows, so it would mean "
                "something else in new data. Use fixed numbers, and refit."
            )


def _outcome_roles(spec: Specification, status: Expression | None) -> Roles:
    outcome, cure = spec.outcome, _PASS_STATUS
    if status is None:
        if outcome is None:
            raise NPHError(f"This fit was saved in format 1, which did not keep the status. {cure}")
        if outcome.coding and outcome.status is None:
            raise NPHError(f"The status uses a function or vector that a fit does not keep. {cure}")
        status = outcome.status
    competing = outcome.competing if outcome else None
    if spec.is_fine_gray and competing is None:
        raise NPHError(
            "competing= uses a function or vector that a fit does not keep, so new rows cannot be "
            "read. Make it a column, and refit."
        )
    found = {"stop": spec.stop, "entry": spec.entry, "status": status, "competing": competing}
    return {role: [part] if part else [] for role, part in found.items()}


def _weights_and_clusters(
    specs: Sequence[Specification],
    table: pd.DataFrame,
    passed: dict[str, Expression],
    clustered: bool | None,
) -> tuple[Roles, list[str]]:
    """Another cohort need not have the fitted one's design, so it may lack these columns."""
    outcomes = [spec.outcome for spec in specs if spec.outcome]
    weighted = any(spec.description.weights for spec in specs)
    ids = [own.id for own in outcomes if own.id and not _absent(table, [own.id])]
    roles: Roles = {"id": [] if clustered is None else ids[:1]}
    notes = []
    for role, option, used, instead in (
        ("weights", "weights", weighted, "each row counts once"),
        ("cluster", "groups", clustered, "rows are taken as independent"),
    ):
        if used is None:
            roles[role] = []
            continue
        kept = [part for outcome in outcomes if (part := getattr(outcome, role))]
        usable = [part for part in kept if not _absent(table, [part])]
        roles[role] = [passed[option]] if option in passed else usable[:1]
        # A fit with no clusters of its own took its subjects for them.
        by_subject = role == "cluster" and roles["id"] and not any(s.has_clusters for s in specs)
        if (used or kept) and not roles[role] and not by_subject:
            notes.append(
                f"The fit had {option}, which were not found in the new data, so {instead}. "
                f"Pass {option}= to give them."
            )
            warn(notes[-1])
    return roles, notes


def _coded(spec: Specification, rows: Rows, roles: Roles, own_status: bool) -> SurvivalData:
    entry, stop, weights = read_followup(rows, roles)
    frame, labels, failed = rows.frame, rows.labels, np.ones(len(stop), dtype=bool)
    for status in roles["status"]:
        if not own_status and spec.outcome and spec.outcome.coding:
            failed = failures(status.series(frame), spec.outcome.coding, status.text)
        else:
            failed = read_status(rows, status)[0]
    competing, cluster = roles["competing"], roles["cluster"]
    return SurvivalData(
        frame=frame[spec.columns],
        labels=labels,
        entry=entry,
        stop=stop,
        failed=failed,
        stratum=Strata.learn(spec.strata.expressions, frame, labels)[1],
        weights=weights,
        offset=total_offset(spec.offsets, frame, labels),
        cluster=read_clusters(cluster[0].series(frame), labels) if cluster else None,
        id=read_clusters(roles["id"][0].series(frame), labels, "The id") if roles["id"] else None,
        positions=rows.positions,
        competing=read_competing(rows, competing[0], failed) if competing else None,
        coding=spec.coding,
        efron=spec.ties == "efron",
    )
