"""The door: every check of a formula against its data happens here, before any fitting."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..errors import NPHError, check_option, listing, recorded_warnings, warn
from ..formula.coefficients import Coding, Effects
from ..formula.columns import are_ranges, blank_cell_message, refuse_numbers_as_text, tidy_columns
from ..formula.interpreter import Expression, Scope, comparison_warnings
from ..formula.parser import Formula, parse
from ..formula.timescale import MEANINGS, TimeScale
from . import checks, leakage, new_values, repeated_rows
from .cox_model import CoxModel
from .missing_codes import warn_of_missing_codes
from .rows import Roles, Rows, read_data, subset_mask
from .specification import Description, Specification, columns_of
from .survival_data import SurvivalData
from .user_table import aligned_to, as_frame


def read_model(
    text: str,
    given: Any,
    context: Mapping[str, Any],
    vectors: Mapping[str, Any],
    subset: Any,
    ties: str,
    time_scale: str,
    missing: str,
) -> CoxModel:
    """Check everything. `vectors` holds the options status, entry, strata, offset, weights, id."""
    ties = _check_ties(ties)
    time_scale = check_option("time_scale", time_scale, MEANINGS)
    missing = check_option("missing", missing, ("drop", "raise", "none"))
    table = as_frame(given)
    if not len(table):
        raise NPHError("The data has no rows.")
    with recorded_warnings() as warnings:
        formula, roles, whole = _read_formula(text, table, context, vectors)
        expressions = [*formula.factors.values(), *(e for es in roles.values() for e in es)]
        rows = Rows(whole, expressions)
        chosen = None if subset is None else subset_mask(table, subset)
        with _comparisons_checked(expressions, rows.whole), _blanks_named(whole, rows.whole):
            before = _choose_rows(rows, formula, roles, chosen, refuse_missing=missing != "drop")
            data, strata, outcome, failure_rule = read_data(rows, formula, roles, ties == "efron")
            if not roles["status"]:
                leakage.warn_of_unused_status(table)
            elif len(before) > len(data):
                checks.warn_of_blank_statuses(
                    roles["status"] + roles["competing"], before, data.ended
                )
            leakage.refuse_copies_of_duration(formula, data)
            scale = checked_scale(formula, data, time_scale)
        _refuse_factors_with_no_reference(formula, data.coding)
        weights = roles["weights"][0].text if roles["weights"] else None
        spec = Specification(
            formula=text.strip(),
            specials=list(formula.specials),
            context=formula.context,
            entry=roles["entry"][0] if roles["entry"] else None,
            stop=formula.stop,
            strata=strata,
            offsets=roles["offset"],
            not_replayable=[],
            coding=data.coding,
            effects=Effects.learn(formula, data.coding, scale),
            scale=scale,
            ties=ties,
            description=description_of(data, rows.dropped, failure_rule, weights),
            warnings=warnings,
            outcome=outcome,
        )
        checks.warn_of_logical_slopes(formula, rows.booleans)
        _warn_of_likely_mistakes(spec, data, roles, table, rows)
    repeats = repeated_rows.doubt_of_repeats(data, table, spec.columns)
    spec = replace(
        spec,
        description=replace(spec.description, repeats=repeats),
        ranges=new_values.ranges_of(spec, data.frame),
        statuses=new_values.statuses_of(roles["status"] + roles["competing"], rows.whole),
    )
    unstable = [part.text for part in spec.predictors if not part.is_row_wise(data.frame)]
    for part in spec.predictors:
        part.record_reference_values(data.frame)
    return CoxModel(replace(spec, not_replayable=unstable), data)


def _check_ties(ties: str) -> str:
    if isinstance(ties, str) and ties.lower() in ("exact", "discrete"):
        raise NPHError(
            f'ties={ties!r}, the exact partial likelihood, is not available. "efron" is close '
            "to it, and the same if no two failures of a stratum are tied."
        )
    return check_option("ties", ties, ("efron", "breslow"))


def _read_formula(
    text: str, table: pd.DataFrame, context: Mapping[str, Any], vectors: Mapping[str, Any]
) -> tuple[Formula, Roles, pd.DataFrame]:
    """Parse the formula. Give it with the table, widened by any vectors of the caller's."""
    own = set(table.columns)
    given = {role: _name_columns(table, role, value) for role, value in vectors.items()}
    scope = Scope(table.columns, context, len(table))
    taken = {name for names in given.values() for name in names}
    formula = parse(text, scope, taken | _sources(table, vectors["status"]))
    roles = _assign_roles(formula, given)
    leakage.refuse_the_future(formula, roles, _named_source(table, vectors["status"]))
    for status in roles["status"]:
        is_vector = given["status"] and status.column not in own
        if not is_vector or checks.is_a_tables_column(vectors["status"], context):
            checks.warn_of_censoring_flag(status)
    borrowed = {name: aligned_to(table, values, name) for name, values in scope.borrowed.items()}
    if borrowed:
        table = pd.concat([table, pd.DataFrame(borrowed, table.index)], axis=1)
    return formula, roles, table


@contextmanager
def _comparisons_checked(expressions: list[Expression], whole: pd.DataFrame) -> Iterator[None]:
    """Warn of doubtful comparisons, or name them in an error that they may have caused."""
    parts = (part for part in expressions if part.column is None)
    found = list(dict.fromkeys(one for part in parts for one in comparison_warnings(part, whole)))
    try:
        yield
    except NPHError as error:
        error.args = (" ".join([str(error), *found]),)
        raise
    for doubt in found:
        warn(doubt)


@contextmanager
def _blanks_named(table: pd.DataFrame, tidied: pd.DataFrame) -> Iterator[None]:
    """Name the blank cell that made a column text. It is missing by the time that is refused."""
    try:
        yield
    except NPHError as error:
        for name in tidied:
            if f"{name} holds numbers read as text" in str(error):
                error.args = (blank_cell_message(table[name], name) or str(error),)
        raise


def _choose_rows(
    rows: Rows, formula: Formula, roles: Roles, subset: Array | None, refuse_missing: bool
) -> pd.DataFrame:
    """Drop the rows outside the subset, and the incomplete ones. Give the subset as it was."""
    if subset is not None:
        rows.keep(subset, "outside the subset")
    frame, (incomplete, causes) = rows.frame, rows.incomplete()
    rows.drop_incomplete(incomplete, causes, refuse_missing)
    if rows.dropped:
        _refuse_stray_text(rows.whole, formula, roles)
    if incomplete.any() and roles["status"]:
        checks.warn_of_lopsided_loss(roles["status"][0], frame, incomplete, causes)
    return frame


def checked_scale(formula: Formula, data: SurvivalData, time_scale: str) -> TimeScale:
    """Check the covariates, which some time scales need, and give the scale."""
    _refuse_too_many_coefficients(formula, data, time_scale)
    _refuse_constant_covariates(data)
    return time_scale_of(data, time_scale)


def description_of(
    data: SurvivalData, dropped: dict[str, int], failure_rule: str, weights: str | None
) -> Description:
    last_followup = np.zeros(data.stratum.max() + 1)
    np.maximum.at(last_followup, data.stratum, data.stop)
    return Description(
        rows=len(data),
        failures=int(data.failed.sum()),
        failure_weight=float(data.weights[data.failed].sum()),
        dropped=dropped,
        failure_rule=failure_rule,
        weights=weights,
        sampling_weights=data.has_sampling_weights,
        last_followup=last_followup,
        first_entry=0.0 if data.entry is None else float(data.entry.min()),
        mean=data.mean,
        competing=None if data.competing is None else int(data.competing.sum()),
    )


def _warn_of_likely_mistakes(
    spec: Specification, data: SurvivalData, roles: Roles, table: pd.DataFrame, rows: Rows
) -> None:
    outcome = columns_of([*roles["stop"], *roles["entry"], *roles["status"], *roles["competing"]])
    leakage.warn_of_products_with_duration(data, table, set(outcome))
    if data.competing is not None:
        causes = roles["status"] + roles["competing"]
        checks.warn_of_causes_left_out(causes, rows.frame, data.ended, "add it to competing=")
    checks.warn_of_lone_levels(data)
    checks.warn_of_tied_sets(data)
    parts = roles["stop"] + roles["entry"] + roles["status"] * (data.competing is None)
    numbers = dict.fromkeys([*new_values.numeric_columns(spec), *columns_of(parts)])
    if not warn_of_missing_codes(rows.frame, numbers, [*spec.predictors, *parts]):
        for cause in checks.extremes(data):
            warn(cause)
    for part in roles["id"]:
        repeated_rows.warn_of_subjects(data, part.series(rows.frame), part.text)
    for part in roles["cluster"] if data.entry is not None or data.id is not None else []:
        repeated_rows.warn_of_clusters(data, part.series(rows.frame), part.text)


def time_scale_of(data: SurvivalData, kind: str) -> TimeScale:
    counts = data.risk_sets.slot_weights
    if kind == "informative" and data.coding.covariates:
        counts = data.null_standardiser.counts
        if not counts.any():
            raise NPHError(
                'No failure is informative, so time_scale="informative" is undefined: in every '
                "risk set some covariate is constant or collinear with the others."
            )
    return TimeScale(kind, data.times, data.by_time(counts))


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


def _assign_roles(formula: Formula, given: dict[str, list[str]]) -> Roles:
    roles = {
        "stop": [formula.stop],
        "status": [formula.status] if formula.status else [],
        "entry": [formula.entry] if formula.entry else [],
        "competing": [formula.competing] if formula.competing else [],
        "weights": [],
        "id": [],
        **{kind: formula.special(kind) for kind in ("strata", "offset", "cluster")},
    }
    for role, names in given.items():
        roles[role] += [Expression.of_column(name) for name in names]
    for role in ("status", "entry", "cluster"):
        if len(roles[role]) > 1:
            twice = " and ".join(part.text for part in roles[role])
            raise NPHError(f"The {role} is given twice, as {twice}. Keep one.")
    if roles["competing"] and roles["entry"]:
        raise NPHError(
            "FineGray takes neither start-stop rows nor delayed entry. A row stays at risk after "
            "a competing failure, when its covariates are unknown, and late entry would need "
            "weights of its own. Fit each cause with Surv, and join the fits in CompetingRisks."
        )
    return roles


def _refuse_stray_text(whole: pd.DataFrame, formula: Formula, roles: Roles) -> None:
    """Name the value that made a column of numbers text, although its row may be dropped."""
    numbers = [part for role in ("stop", "entry", "weights", "offset") for part in roles[role]]
    for parts, could_be_factor in ((numbers, False), (list(formula.factors.values()), True)):
        for name in (part.column for part in parts if part.column is not None):
            if not (could_be_factor and are_ranges(whole[name])):
                refuse_numbers_as_text(whole[name], name, could_be_factor)


def _refuse_factors_with_no_reference(formula: Formula, coding: Coding) -> None:
    """R fits every level of g in g:strata(s), and reports one in each stratum as NA."""
    for term in formula.terms:
        rest = tuple(text for text in term if text not in formula.implied_strata)
        are_factors = all(
            text in coding.variables and coding.variables[text].levels for text in rest
        )
        if rest != term and are_factors and set(rest) not in map(set, formula.terms):
            strata = ":".join(text for text in term if text not in rest)
            raise NPHError(
                f"{':'.join(term)} has no reference level, so R reports its last level as NA. "
                f"Write {strata}/{':'.join(rest)} to compare with the first level in each stratum."
            )


def _refuse_too_many_coefficients(formula: Formula, data: SurvivalData, kind: str) -> None:
    """Count a wide model's coefficients before its matrix is built, which most scales can do."""
    if len(data.coding.covariates) < 50 or kind == "informative":
        return
    at = np.searchsorted(data.times, data.stop[data.failed])
    scale = TimeScale(kind, data.times, np.bincount(at, data.weights[data.failed]))
    with recorded_warnings(silent=True):  # They are given when the effects are learned for good.
        Effects.learn(formula, data.coding, scale)


def _refuse_constant_covariates(data: SurvivalData) -> None:
    stratum = data.stratum
    representative = np.empty(stratum.max() + 1, dtype=int)
    representative[stratum] = np.arange(len(stratum))
    constant, within = [], []
    for name, column in zip(data.coding.names, data.z.T, strict=True):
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
