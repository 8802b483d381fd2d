"""The door: every check of a formula against its data happens here, before any fitting."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import (
    aligned_to,
    as_frame,
    find_levels,
    refuse_numbers_as_text,
    refuse_rows,
    tidy_columns,
)
from ..data.outcome import merge_rounding, read_status
from ..data.sample import Sample
from ..data.timescale import MEANINGS, TimeScale
from ..engine.arrays import Array
from ..errors import NPHError, check_option, counted, listing, recorded_warnings, warn
from ..formula.effects import Coding, Effects
from ..formula.expression import Expression, Scope
from ..formula.parser import Formula, parse
from .leaks import refuse_copies_of_duration, refuse_the_future, warn_of_unused_status
from .problem import Problem, Study
from .specification import (
    Census,
    Specification,
    Strata,
    columns_of,
    finite_numbers,
    in_role,
    total_offset,
)


def read_problem(
    text: str,
    data: Any,
    context: Mapping[str, Any],
    vectors: Mapping[str, Any],
    subset: Any,
    ties: str,
    time_scale: str,
    missing: str,
) -> Problem:
    """Check everything. `vectors` holds the options status, entry, strata, offset and weights."""
    ties = check_option("ties", ties, ("efron", "breslow"))
    time_scale = check_option("time_scale", time_scale, MEANINGS)
    missing = check_option("missing", missing, ("drop", "raise", "none"))
    table = as_frame(data)
    if not len(table):
        raise NPHError("The data has no rows.")
    with recorded_warnings() as warnings:
        given = {role: _name_columns(table, role, value) for role, value in vectors.items()}
        scope = Scope(table.columns, context, len(table))
        taken = {name for names in given.values() for name in names}
        formula = parse(text, scope, taken | _sources(table, vectors["status"]))
        roles = _assign_roles(formula, given)
        refuse_the_future(formula, roles, _named_source(table, vectors["status"]))
        for name, values in scope.borrowed.items():
            table[name] = aligned_to(table, values, name)
        rows = _Rows(table, [*formula.factors.values(), *(e for es in roles.values() for e in es)])
        if subset is not None:
            rows.keep(_subset_mask(table, subset), "outside the subset")
        rows.keep_complete(refuse=missing != "drop")
        if rows.dropped:
            _refuse_stray_text(rows.whole, formula, roles)
        sample, strata, failure_rule = _read_sample(rows, formula, roles)

        if not roles["status"]:
            warn_of_unused_status(table)
        refuse_copies_of_duration(formula, sample)

        study = Study(sample, Coding.learn(formula, sample.frame), ties == "efron")
        _refuse_too_many_coefficients(formula, study, time_scale)
        _refuse_constant_covariates(study)
        scale = time_scale_of(study, time_scale)
        last_followup = np.zeros(len(strata))
        np.maximum.at(last_followup, sample.stratum, sample.stop)
        census = Census(
            rows=len(sample),
            failures=int(sample.failed.sum()),
            failure_weight=float(sample.weights[sample.failed].sum()),
            dropped=rows.dropped,
            failure_rule=failure_rule,
            weights=roles["weights"][0].text if roles["weights"] else None,
            sampling_weights=sample.has_sampling_weights,
            last_followup=last_followup,
            first_entry=0.0 if sample.entry is None else float(sample.entry.min()),
            mean=study.mean,
        )
        spec = Specification(
            formula=text.strip(),
            specials=list(formula.specials),
            context=formula.context,
            entry=roles["entry"][0] if roles["entry"] else None,
            stop=formula.stop,
            strata=strata,
            offsets=roles["offset"],
            not_replayable=[],
            coding=study.coding,
            effects=Effects.learn(formula, study.coding, scale),
            scale=scale,
            ties=ties,
            census=census,
            warnings=warnings,
        )
    unstable = [part.text for part in spec.predictors if not part.replays(sample.frame)]
    return Problem(replace(spec, not_replayable=unstable), study)


def time_scale_of(study: Study, kind: str) -> TimeScale:
    counts = study.cohort.slot_weights
    if kind == "informative":
        counts = study.null_standardiser.counts
        if not counts.any():
            raise NPHError(
                'No failure is informative, so time_scale="informative" is undefined: in every '
                "risk set some covariate is constant or collinear with the others."
            )
    return TimeScale(kind, study.times, study.by_time(counts))


def _name_columns(table: pd.DataFrame, role: str, value: Any) -> list[str]:
    """Give the columns that an option names, adding one to `table` if it is a vector."""
    if value is None:
        return []
    if isinstance(value, str):
        return [value]
    names = isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)
    if role == "strata" and names and (len(value) != len(table) or set(value) <= set(table)):
        return list(value)
    values = aligned_to(table, value, role)
    name = value.name if isinstance(value, pd.Series) and isinstance(value.name, str) else role
    while name in table.columns:
        if table[name].equals(pd.Series(values, table.index)):
            return [name]
        name = role if name != role and role not in table.columns else f"{name}_"
    table[name] = values
    return [name]


def _sources(table: pd.DataFrame, status: Any) -> set[str]:
    """Find the columns that a status vector was made from, so that `.` can leave them out."""
    if status is None or isinstance(status, str):
        return set()
    values = pd.Series(aligned_to(table, status, "status"), table.index)
    return _named_source(table, status) | {
        str(name)
        for name, column in table.items()
        if column.iloc[:50].equals(values.iloc[:50]) and column.equals(values)
    }


def _named_source(table: pd.DataFrame, status: Any) -> set[str]:
    """`data.cause == 2` keeps its column's name. A column of many values is no status."""
    name = getattr(status, "name", None)
    if not isinstance(name, str) or name not in table.columns:
        return set()
    return {name} if tidy_columns(table, [name])[name].nunique() <= 10 else set()


def _assign_roles(formula: Formula, given: dict[str, list[str]]) -> dict[str, list[Expression]]:
    roles = {
        "stop": [formula.stop],
        "status": [formula.status] if formula.status else [],
        "entry": [formula.entry] if formula.entry else [],
        "weights": [],
        **{kind: formula.special(kind) for kind in ("strata", "offset", "cluster")},
    }
    for role, names in given.items():
        roles[role] += [Expression.of_column(name) for name in names]
    for role in ("status", "entry", "cluster"):
        if len(roles[role]) > 1:
            twice = " and ".join(part.text for part in roles[role])
            raise NPHError(f"The {role} is given twice, as {twice}. Keep one.")
    return roles


def _refuse_stray_text(
    whole: pd.DataFrame, formula: Formula, roles: dict[str, list[Expression]]
) -> None:
    """Name the value that made a column of numbers text, although its row may be dropped."""
    numbers = [part for role in ("stop", "entry", "weights", "offset") for part in roles[role]]
    for parts, could_be_factor in ((numbers, False), (list(formula.factors.values()), True)):
        for name in (part.column for part in parts if part.column is not None):
            refuse_numbers_as_text(whole[name], name, could_be_factor)


def _subset_mask(table: pd.DataFrame, subset: Any) -> Array:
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


class _Rows:
    """The columns in use, with a count of the rows that are dropped for each reason."""

    def __init__(self, table: pd.DataFrame, expressions: list[Expression]) -> None:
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

    def keep_complete(self, refuse: bool) -> None:
        gaps = self.frame.isna()
        names = [name for name in gaps if gaps[name].any()]
        if empty := [name for name in names if gaps[name].all()]:
            raise NPHError(
                f"Every value of {listing(empty)} is missing. Fill it in or leave it out."
            )
        if names:
            incomplete = gaps.to_numpy().any(axis=1)
            if refuse:
                cure = 'Fill them in, or use missing="drop".'
                refuse_rows(incomplete, self.labels, f"{', '.join(names)} is missing", cure)
            self.keep(~incomplete, f"with a missing value in {', '.join(names)}")

    def not_negative(self, expression: Expression, role: str) -> Array:
        values = finite_numbers(expression, self.frame, self.labels, role)
        fault = f"{in_role(expression, role)} is negative"
        refuse_rows(values < 0, self.labels, fault, "Correct or remove those rows.")
        return values + 0.0  # A copy, in which -0.0 is 0.


def _read_sample(
    rows: _Rows, formula: Formula, roles: dict[str, list[Expression]]
) -> tuple[Sample, Strata, str]:
    weights = np.ones(len(rows.frame))
    if roles["weights"]:
        weights = rows.not_negative(roles["weights"][0], "weight")
        rows.keep(weights > 0, "with weight zero")
        weights = weights[weights > 0]

    stop, entry = rows.not_negative(formula.stop, "time"), None
    if roles["entry"]:
        both = np.concatenate([rows.not_negative(roles["entry"][0], "entry time"), stop])
        entry, stop = np.split(merge_rounding(both), 2)
        fault = f"The stop {formula.stop.text} is before the start {roles['entry'][0].text}"
        refuse_rows(stop < entry, rows.labels, fault, "Correct or remove those rows.")
        lasting = stop > entry
        if not lasting.all():
            rows.keep(lasting, "with start equal to stop")
            warn(f"Dropped {counted((~lasting).sum(), 'row')} with start equal to stop.")
            entry, stop, weights = entry[lasting], stop[lasting], weights[lasting]
    else:
        stop = merge_rounding(stop)

    frame, labels = rows.frame, rows.labels
    failed, failure_rule = np.ones(len(frame), dtype=bool), "every row (no status was given)"
    for status in roles["status"]:
        kept = status.series(frame)
        fault = f"The status {status.text} is undefined"
        refuse_rows(kept.isna().to_numpy(), labels, fault, "Correct or remove those rows.")
        whole = kept if status.column is None else rows.whole[status.column]
        failed, failure_rule = read_status(kept, whole, status.text)
        if status.column is None and failure_rule.endswith(" = 1"):
            failure_rule = status.text
        elif status.column in rows.booleans:
            failure_rule = f"{status.text} = True"
    strata, stratum = Strata.learn(roles["strata"], frame, labels)
    cluster = read_clusters(roles["cluster"][0].series(frame), labels) if roles["cluster"] else None
    offset = total_offset(roles["offset"], frame, labels)
    predictors = frame[columns_of([*formula.factors.values(), *roles["strata"], *roles["offset"]])]
    arrays = (entry, stop, failed, stratum, weights, offset, cluster, rows.positions)
    return Sample(predictors, labels, *arrays), strata, failure_rule


def read_clusters(values: pd.Series, labels: pd.Index) -> Array:
    refuse_rows(values.isna().to_numpy(), labels, "The cluster is missing", "Give every row one.")
    if values.dtype == object:
        find_levels(values, "The cluster")
    return pd.factorize(values)[0]


def _refuse_too_many_coefficients(formula: Formula, study: Study, kind: str) -> None:
    """Count a wide model's coefficients before its matrix is built, which most scales can do."""
    if len(study.coding.covariates) < 50 or kind == "informative":
        return
    sample = study.sample
    at = np.searchsorted(study.times, sample.stop[sample.failed])
    scale = TimeScale(kind, study.times, np.bincount(at, sample.weights[sample.failed]))
    with recorded_warnings(silent=True):  # They are given when the effects are learned for good.
        Effects.learn(formula, study.coding, scale)


def _refuse_constant_covariates(study: Study) -> None:
    stratum = study.sample.stratum
    representative = np.empty(stratum.max() + 1, dtype=int)
    representative[stratum] = np.arange(len(stratum))
    constant, within = [], []
    for name, column in zip(study.coding.names, study.z.T, strict=True):
        rounding = 1e-14 * abs(column[0])
        if (spread := np.ptp(column)) <= rounding:
            constant.append(name)
        elif spread < 1e-100:
            raise NPHError(f"{name} is too small to square. Rescale it.")
        elif (
            len(representative) > 1 and np.ptp(column - column[representative][stratum]) <= rounding
        ):
            within.append(name)
    if constant or within:
        names, where = (
            (constant, "in the rows used") if constant else (within, "within each stratum")
        )
        raise NPHError(
            f"No effect can be estimated for {listing(names)}: constant {where}. "
            "Remove it from the formula."
        )
