"""Read evaluation data: new rows with their outcomes, coded as a fitted model's rows were."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..errors import NPHError, counted, listing, recorded_warnings, warn
from ..formula.interpreter import Expression
from . import new_values
from .checks import warn_of_blank_statuses, warn_of_causes_left_out
from .missing_codes import warn_of_missing_codes
from .outcome import failures
from .random_groups import read_groups, read_slopes
from .rows import (
    Components,
    Rows,
    read_censoring_group,
    read_clusters_and_ids,
    read_competing,
    read_followup,
    read_status,
)
from .specification import (
    Specification,
    Strata,
    columns_of,
    total_offset,
    warn_of_column_read_for_vector,
)
from .survival_data import SurvivalData
from .user_table import aligned_to, as_frame, unused_name

_PASS_STATUS = "Pass status=, as a column's name or a value for each new row."


def read_new_rows(
    specs: Sequence[Specification],
    newdata: object,
    given: Mapping[str, object],
    clustered: bool | None,
) -> tuple[list[SurvivalData], list[str]]:
    """Return the rows that every model can use, coded for each, and notes on how they were read.

    `given` holds any status, weights and groups that replace those of the models. `clustered` says
    whether a fit had clusters, or is None if no clusters are needed.
    """
    if isinstance(newdata, np.ndarray):
        columns = dict.fromkeys([*specs[0].columns, *columns_of([specs[0].stop])])
        raise NPHError(
            "Evaluation data needs the outcomes too, which an array does not hold. Pass a table "
            f"or a dict, with the columns {listing(columns)} and the status."
        )
    table = as_frame(newdata)
    if not len(table):
        raise NPHError("The new data has no rows.")
    passed = {
        component: _column(table, component, v) for component, v in given.items() if v is not None
    }
    shared, notes = _weights_and_clusters(specs, table, passed, clustered)
    per_model = [_outcome_components(spec, passed.get("status")) | shared for spec in specs]
    for spec, components in zip(specs, per_model, strict=True):
        components["censoring"] = _censoring_groups(spec, table, notes)
    needed = []
    for spec, components in zip(specs, per_model, strict=True):
        spec.require_replayable()
        outcome = [part for parts in components.values() for part in parts]
        _require_columns(table, spec.predictors, "which the model uses.")
        advice = " Or pass status=." if _absent(table, components["status"]) else ""
        if advice and "status" in spec.computed and "status" not in passed:
            raise NPHError(f"The fit was given its status as a vector. {_PASS_STATUS}")
        _require_columns(table, outcome, f"which the outcome needs.{advice}")
        needed += spec.predictors + outcome

    rows = Rows(table, needed)
    rows.drop_incomplete(*rows.incomplete(), refuse=False)
    if rows.dropped:
        ((reason, count),) = rows.dropped.items()
        warn(f"Dropped {counted(count, 'new row')} {reason}.")
    notes += _notes_on_computed(specs, per_model, passed)
    _require_row_wise(per_model, rows.frame)
    for components in per_model[1:]:  # Each model may drop rows that are never at risk.
        read_followup(rows, components)
    pairs = zip(specs, per_model, strict=True)
    tables = [
        _coded(spec, table, rows, components, "status" in passed) for spec, components in pairs
    ]
    with recorded_warnings(silent=True) as messages:  # Models may repeat a warning.
        competing = _check_outcomes(tables, per_model, rows)
        for spec, data in zip(specs, tables, strict=True):
            new_values.warn_of_covariates_out_of_range(spec, rows.frame)
            if "status" not in passed:
                new_values.warn_of_new_status_codes(spec, rows.frame, competing)
            if not warn_of_missing_codes(rows.frame, columns_of([spec.stop]), [spec.stop]):
                new_values.warn_of_other_time_unit(spec, data)
    for message in messages:
        warn(message)
    size = f"Evaluated on {counted(len(rows.frame), 'new row')}"
    if len({int(data.failed.sum()) for data in tables}) == 1:
        size += f" with {counted(int(tables[0].failed.sum()), 'event')}"
    lost = [f"Dropped {counted(count, 'row')} {reason}." for reason, count in rows.dropped.items()]
    return tables, [" ".join([f"{size}.", *lost]), *notes, *messages]


def _check_outcomes(tables: list[SurvivalData], per_model: list[Components], rows: Rows) -> bool:
    """Warn of blank statuses and omitted causes. Return whether there are several causes."""
    ends = [end for data in tables for end in (data.failed, data.competing) if end is not None]
    causes = [
        part for components in per_model for part in components["status"] + components["competing"]
    ]
    ended = np.any(ends, axis=0)
    if causes and rows.dropped:
        warn_of_blank_statuses(causes, rows.whole, ended)
    if several := any((end != ends[0]).any() for end in ends):
        warn_of_causes_left_out(causes, rows.frame, ended, "code it as the fit's were")
    return several


def _column(table: pd.DataFrame, component: str, value: object) -> Expression:
    """Return the column that an option names. A vector is added to `table` as a new column."""
    if isinstance(value, str):
        return Expression.of_column(value)
    name = unused_name(component, table.columns)
    table[name] = aligned_to(table, value, component)
    return Expression.of_column(name)


def _absent(table: pd.DataFrame, parts: list[Expression]) -> list[str]:
    return [name for name in columns_of(parts) if name not in table.columns]


def _require_columns(table: pd.DataFrame, parts: list[Expression], why: str) -> None:
    if absent := _absent(table, parts):
        raise NPHError(f"The new data lacks the columns {listing(absent)}, {why}")


def _notes_on_computed(
    specs: Sequence[Specification], per_model: list[Components], passed: Mapping[str, Expression]
) -> list[str]:
    read = {
        component: part.text
        for spec, components in zip(specs, per_model, strict=True)
        for component in spec.computed
        for part in (
            components[component] if component in components else [spec.last_given[component]]
        )
        if component not in passed
    }
    return [warn_of_column_read_for_vector(component, name) for component, name in read.items()]


def _require_row_wise(per_model: list[Components], frame: pd.DataFrame) -> None:
    parts = (
        part
        for components in per_model
        for component in components
        if component not in ("cluster", "id")
        for part in components[component]
    )
    for part in parts:
        if not part.is_row_wise(frame):
            raise NPHError(
                f"{part.text} gives a row a value that depends on the other rows, so it would mean "
                "something else in new data. Use fixed numbers, and refit."
            )


def _outcome_components(spec: Specification, status: Expression | None) -> Components:
    outcome, advice = spec.outcome, _PASS_STATUS
    if status is None:
        if outcome is None:
            raise NPHError(
                f"This fit was saved in format 1, which did not keep the status. {advice}"
            )
        if outcome.coding and outcome.status is None:
            raise NPHError(
                f"The status uses a function or vector that a fit does not keep. {advice}"
            )
        status = outcome.status
    competing = outcome.competing if outcome else None
    if spec.is_fine_gray and competing is None:
        raise NPHError(
            "competing= uses a function or vector that a fit does not keep, so new rows cannot be "
            "read. Make it a column, and refit."
        )
    parts = {"stop": spec.stop, "entry": spec.entry, "status": status, "competing": competing}
    return {component: [part] if part else [] for component, part in parts.items()}


def _weights_and_clusters(
    specs: Sequence[Specification],
    table: pd.DataFrame,
    passed: dict[str, Expression],
    clustered: bool | None,
) -> tuple[Components, list[str]]:
    """Return the weights, clusters and ids of the new rows, and notes on any that are absent.

    Another cohort need not have the design of the fitted one, so their absence is not an error.
    """
    outcomes = [spec.outcome for spec in specs if spec.outcome]
    weighted = any(spec.description.weights for spec in specs)
    ids = [outcome.id for outcome in outcomes if outcome.id and not _absent(table, [outcome.id])]
    components: Components = {"id": [] if clustered is None else ids[:1]}
    notes = []
    for component, option, used, instead in (
        ("weights", "weights", weighted, "each row counts once"),
        ("cluster", "groups", clustered, "rows are taken as independent"),
    ):
        if used is None:
            components[component] = []
            continue
        kept = [part for outcome in outcomes if (part := getattr(outcome, component))]
        usable = [part for part in kept if not _absent(table, [part])]
        components[component] = [passed[option]] if option in passed else usable[:1]
        # A fit that had ids and no clusters used its subjects as the clusters.
        by_subject = (
            component == "cluster" and components["id"] and not any(s.has_clusters for s in specs)
        )
        if (used or kept) and not components[component] and not by_subject:
            notes.append(
                f"The fit had {option}, which were not found in the new data, so {instead}. "
                f"Pass {option}= to give them."
            )
            warn(notes[-1])
    return components, notes


def _censoring_groups(
    spec: Specification, table: pd.DataFrame, notes: list[str]
) -> list[Expression]:
    """Return a Fine-Gray fit's censoring groups, unless the new rows do not have them."""
    if not (absent := _absent(table, list(spec.censoring))):
        return list(spec.censoring)
    note = f"The new data lacks {listing(absent)}, so the fit's censoring groups are not used."
    if note not in notes:
        notes.append(note)
        warn(note)
    return []


def _coded(
    spec: Specification,
    table: pd.DataFrame,
    rows: Rows,
    components: Components,
    status_was_passed: bool,
) -> SurvivalData:
    entry, stop, weights = read_followup(rows, components)
    frame, labels, failed = rows.frame, rows.labels, np.ones(len(stop), dtype=bool)
    for status in components["status"]:
        if not status_was_passed and spec.outcome and spec.outcome.coding:
            failed = failures(status.series(frame), spec.outcome.coding, status.text)
        else:
            failed = read_status(rows, status)[0]
    stratum = Strata.learn(spec.strata.expressions, frame, labels)[1]
    offset = total_offset(spec.offsets, frame, labels)
    cluster, id = read_clusters_and_ids(rows, components)
    competing = components["competing"]
    return SurvivalData(
        frame=frame[spec.columns],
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
        competing=read_competing(rows, competing[0], failed) if competing else None,
        groups=read_groups(spec.random, table.iloc[rows.positions], quiet=True),
        slopes=read_slopes(spec.random, frame, labels),
        censoring_group=read_censoring_group(rows, components),
        coding=spec.coding,
        efron=spec.ties == "efron",
    )
