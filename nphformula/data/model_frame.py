"""Build the model frame: read a formula and a user's data into a checked `CoxModel`.

Every check of the formula against the data is run from here, before any fitting.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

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
from .censoring import check_censoring_curves, read_censoring_groups
from .cox_model import CoxModel
from .missing_codes import warn_of_missing_codes
from .random_groups import check_groups, learn_groups, read_slopes
from .rows import Components, Rows, read_data, subset_mask
from .specification import Description, Specification, columns_of
from .survival_data import SurvivalData
from .user_table import aligned_to, as_frame


def read_model(
    text: str,
    given: object,
    context: Mapping[str, object],
    vectors: Mapping[str, object],
    subset: object,
    ties: str,
    time_scale: str,
    missing: str,
    to_be_fitted: bool = True,
    censoring: str | None = None,
) -> CoxModel:
    """Return the model that the formula `text` defines on the `given` data.

    `context` holds the caller's variables. `vectors` holds the options status, entry, strata,
    offset, weights and id, each as None, a column's name, or a value for each row. A model
    that is not `to_be_fitted` only holds the rows for model-free curves.
    """
    ties = _check_ties(ties)
    time_scale = check_option("time_scale", time_scale, MEANINGS)
    missing = check_option("missing", missing, ("drop", "raise", "none"))
    table = as_frame(given)
    if not len(table):
        raise NPHError("The data has no rows.")
    with recorded_warnings() as warnings:
        formula, components, whole = _read_formula(text, table, context, vectors, censoring)
        if to_be_fitted:
            _refuse_fine_gray_with_entry(components)
        expressions = [*formula.factors.values(), *(e for es in components.values() for e in es)]
        rows = Rows(whole, expressions)
        chosen = None if subset is None else subset_mask(table, subset)
        with _comparisons_checked(expressions, rows.whole), _blanks_named(whole, rows.whole):
            before = _choose_rows(
                rows, formula, components, chosen, refuse_missing=missing != "drop"
            )
            data, strata, outcome, failure_rule = read_data(
                rows, formula, components, ties == "efron"
            )
            random, groups = learn_groups(formula.random, rows.frame, rows.labels)
            if random:
                data = replace(
                    data, groups=groups, slopes=read_slopes(random, rows.frame, rows.labels)
                )
            if not components["status"]:
                leakage.warn_of_unused_status(table)
            elif len(before) > len(data):
                checks.warn_of_blank_statuses(
                    components["status"] + components["competing"], before, data.ended
                )
            leakage.refuse_copies_of_duration(formula, data)
            scale = checked_scale(formula, data, time_scale) if to_be_fitted else _rank_scale(data)
        _refuse_factors_with_no_reference(formula, data.coding)
        weights = components["weights"][0].text if components["weights"] else None
        spec = Specification(
            formula=text.strip(),
            specials=list(formula.specials),
            context=formula.context,
            entry=components["entry"][0] if components["entry"] else None,
            stop=formula.stop,
            strata=strata,
            offsets=components["offset"],
            not_replayable=[],
            coding=data.coding,
            effects=Effects.learn(formula, data.coding, scale),
            scale=scale,
            ties=ties,
            description=description_of(data, rows.dropped, failure_rule, weights),
            warnings=warnings,
            outcome=outcome,
            random=random,
            censoring=tuple(components["censoring"]),
        )
        check_groups(spec, data)
        checks.warn_of_logical_slopes(formula, rows.booleans)
        _warn_of_likely_mistakes(spec, data, components, table, rows)
        if to_be_fitted:
            check_censoring_curves(spec, data)
    repeats = None if random else repeated_rows.repeated_subjects_message(data, table, spec.columns)
    names = tuple(name for name in table.columns if isinstance(name, str))
    spec = replace(
        spec,
        description=replace(spec.description, repeats=repeats, table_columns=names),
        ranges=new_values.ranges_of(spec, data.frame),
        statuses=new_values.statuses_of(components["status"] + components["competing"], rows.whole),
    )
    not_row_wise = [part.text for part in spec.predictors if not part.is_row_wise(data.frame)]
    for part in spec.predictors:
        part.record_reference_values(data.frame)
    return CoxModel(replace(spec, not_replayable=not_row_wise), data)


def _check_ties(ties: str) -> str:
    if isinstance(ties, str) and ties.lower() in ("exact", "discrete"):
        raise NPHError(
            f'ties={ties!r}, the exact partial likelihood, is not available. "efron" is close '
            "to it, and the same if no two failures of a stratum are tied."
        )
    return check_option("ties", ties, ("efron", "breslow"))


def _read_formula(
    text: str,
    table: pd.DataFrame,
    context: Mapping[str, object],
    vectors: Mapping[str, object],
    censoring: str | None,
) -> tuple[Formula, Components, pd.DataFrame]:
    """Parse the formula, and return it with the model's components and the table.

    The table gains a column for each vector of the caller's that the formula or an option uses.
    """
    original_columns = set(table.columns)
    given = {
        component: _name_columns(table, component, value) for component, value in vectors.items()
    }
    scope = Scope(table.columns, context, len(table))
    taken = {name for names in given.values() for name in names}
    formula = parse(text, scope, taken | _sources(table, vectors["status"]))
    components = _collect_components(formula, given)
    components["censoring"] = read_censoring_groups(censoring, formula, scope)
    leakage.refuse_outcome_in_predictors(
        formula, components, _named_source(table, vectors["status"])
    )
    for status in components["status"]:
        is_vector = given["status"] and status.column not in original_columns
        if not is_vector or checks.is_a_tables_column(vectors["status"], context):
            checks.warn_of_censoring_flag(status)
    borrowed = {name: aligned_to(table, values, name) for name, values in scope.borrowed.items()}
    if borrowed:
        table = pd.concat([table, pd.DataFrame(borrowed, table.index)], axis=1)
    return formula, components, table


@contextmanager
def _comparisons_checked(expressions: list[Expression], whole: pd.DataFrame) -> Iterator[None]:
    """Warn of comparisons that do not match the data, once the enclosed code has run.

    If that code raises an error, the warnings are added to its message, as they may explain it.
    """
    parts = (part for part in expressions if part.column is None)
    messages = list(
        dict.fromkeys(message for part in parts for message in comparison_warnings(part, whole))
    )
    try:
        yield
    except NPHError as error:
        error.args = (" ".join([str(error), *messages]),)
        raise
    for message in messages:
        warn(message)


@contextmanager
def _blanks_named(table: pd.DataFrame, tidied: pd.DataFrame) -> Iterator[None]:
    """Make an error about numbers read as text name the blank cell that is the cause.

    Tidying has turned that cell into a missing value, so it is looked up in the original `table`.
    """
    try:
        yield
    except NPHError as error:
        for name in tidied:
            if f"{name} holds numbers read as text" in str(error):
                error.args = (blank_cell_message(table[name], name) or str(error),)
        raise


def _choose_rows(
    rows: Rows, formula: Formula, components: Components, subset: Array | None, refuse_missing: bool
) -> pd.DataFrame:
    """Drop rows outside the subset, and incomplete rows. Return the subset with all its rows."""
    if subset is not None:
        rows.keep(subset, "outside the subset")
    frame, (incomplete, causes) = rows.frame, rows.incomplete()
    rows.drop_incomplete(incomplete, causes, refuse_missing)
    if rows.dropped:
        _refuse_stray_text(rows.whole, formula, components)
    if incomplete.any() and components["status"]:
        checks.warn_of_differential_missingness(components["status"][0], frame, incomplete, causes)
    return frame


def checked_scale(formula: Formula, data: SurvivalData, time_scale: str) -> TimeScale:
    """Check that the covariates can be fitted, and then return the time scale.

    The checks come first, because the informative scale is computed from the covariates.
    """
    _refuse_too_many_coefficients(formula, data, time_scale)
    _refuse_constant_covariates(data)
    return time_scale_of(data, time_scale)


def _rank_scale(data: SurvivalData) -> TimeScale:
    """Return the rank scale without sorting the rows into risk sets, which only a fit needs."""
    times, place = np.unique(data.stop[data.failed], return_inverse=True)
    return TimeScale("rank", times, np.bincount(place, data.weights[data.failed]))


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
    spec: Specification, data: SurvivalData, components: Components, table: pd.DataFrame, rows: Rows
) -> None:
    outcome = columns_of(
        [*components["stop"], *components["entry"], *components["status"], *components["competing"]]
    )
    leakage.warn_of_products_with_duration(data, table, set(outcome))
    if data.competing is not None:
        causes = components["status"] + components["competing"]
        checks.warn_of_causes_left_out(causes, rows.frame, data.ended, "add it to competing=")
    checks.warn_of_singleton_levels(data)
    checks.warn_of_tied_sets(data)
    parts = (
        components["stop"] + components["entry"] + components["status"] * (data.competing is None)
    )
    numbers = dict.fromkeys([*new_values.numeric_columns(spec), *columns_of(parts)])
    if not warn_of_missing_codes(rows.frame, numbers, [*spec.predictors, *parts]):
        for cause in checks.extremes(data):
            warn(cause)
    for part in components["id"]:
        repeated_rows.warn_of_subjects(data, part.series(rows.frame), part.text)
    for part in components["cluster"] if data.entry is not None or data.id is not None else []:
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


def _name_columns(table: pd.DataFrame, component: str, value: object) -> list[str]:
    """Return the columns that an option names. A vector is added to `table` as a new column."""
    if value is None:
        return []
    if isinstance(value, str):
        return [value]
    if component == "strata" and isinstance(value, list | tuple):
        are_text = all(isinstance(name, str) for name in value)
        if are_text and (len(value) != len(table) or set(value) <= set(table)):
            return list(value)
    values = aligned_to(table, value, component)
    name = value.name if isinstance(value, pd.Series) and isinstance(value.name, str) else component
    while name in table.columns:
        if table[name].equals(pd.Series(values, table.index)):
            return [name]
        name = component if name != component and component not in table.columns else f"{name}_"
    table[name] = values
    return [name]


def _sources(table: pd.DataFrame, status: object) -> set[str]:
    """Return the columns that a status vector was made from, so that `.` can leave them out."""
    if status is None or isinstance(status, str):
        return set()
    values = pd.Series(aligned_to(table, status, "status"), table.index)
    return _named_source(table, status) | {
        str(name)
        for name, column in table.items()
        if column.iloc[:50].equals(values.iloc[:50]) and column.equals(values)
    }


def _named_source(table: pd.DataFrame, status: object) -> set[str]:
    """Return the column whose name a status vector has, as `data.cause == 2` has "cause".

    A column with more than ten distinct values is not taken to be a status.
    """
    name = getattr(status, "name", None)
    if not isinstance(name, str) or name not in table.columns:
        return set()
    return {name} if tidy_columns(table, [name])[name].nunique() <= 10 else set()


def _collect_components(formula: Formula, given: dict[str, list[str]]) -> Components:
    """Gather the model's components from the formula and from the options `given`."""
    components = {
        "stop": [formula.stop],
        "status": [formula.status] if formula.status else [],
        "entry": [formula.entry] if formula.entry else [],
        "competing": [formula.competing] if formula.competing else [],
        "weights": [],
        "id": [],
        "group": [part for call in formula.random for part in call.groups],
        "slope": [call.slope for call in formula.random if call.slope],
        **{kind: formula.special(kind) for kind in ("strata", "offset", "cluster")},
    }
    for component, names in given.items():
        components[component] += [Expression.of_column(name) for name in names]
    for component in ("status", "entry", "cluster"):
        if len(components[component]) > 1:
            twice = " and ".join(part.text for part in components[component])
            raise NPHError(f"The {component} is given twice, as {twice}. Keep one.")
    return components


def _refuse_fine_gray_with_entry(components: Components) -> None:
    if components["competing"] and components["entry"]:
        raise NPHError(
            "FineGray takes neither start-stop rows nor delayed entry. A row stays at risk after "
            "a competing failure, when its covariates are unknown, and late entry would need "
            "weights of its own. Fit each cause with Surv, and join the fits in CompetingRisks."
        )


def _refuse_stray_text(whole: pd.DataFrame, formula: Formula, components: Components) -> None:
    """Reject a numeric column that contains stray text, even if that row has been dropped."""
    numbers = [
        part
        for component in ("stop", "entry", "weights", "offset")
        for part in components[component]
    ]
    for parts, could_be_factor in ((numbers, False), (list(formula.factors.values()), True)):
        for name in (part.column for part in parts if part.column is not None):
            if not (could_be_factor and are_ranges(whole[name])):
                refuse_numbers_as_text(whole[name], name, could_be_factor)


def _refuse_factors_with_no_reference(formula: Formula, coding: Coding) -> None:
    """Reject a term such as g:strata(s), in which the factor g has no reference level.

    R fits every level of g, and reports one of them in each stratum as NA.
    """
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
    """Reject a model with too many coefficients before its large model matrix is built.

    That is not possible on the informative time scale, which is computed from the matrix.
    """
    if len(data.coding.covariates) < 50 or kind == "informative":
        return
    at = np.searchsorted(data.times, data.stop[data.failed])
    scale = TimeScale(kind, data.times, np.bincount(at, data.weights[data.failed]))
    with recorded_warnings(silent=True):  # The final call of Effects.learn issues them.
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
