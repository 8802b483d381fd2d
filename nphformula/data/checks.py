"""Data checks that warn of data which can be fitted, but probably contain a mistake."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.stats import hypergeom

from ..engine.arrays import Array
from ..errors import NPHError, counted, listing, warn
from ..formula.interpreter import Expression, incomplete_rows, known_values
from ..formula.levels import FactorLevel, as_number, plain_level
from ..formula.parser import Formula
from ..formula.terms import is_strata
from .outcome import failures, status_coding
from .survival_data import SurvivalData

LARGEST_OFFSET_RANGE = 30  # A hazard ratio of 1e13.
_ROWS_SCREENED = 100_000  # A larger table is first screened on about this many rows.
_CENSORING = re.compile(r"(is)?(cnsr|cens|censor\w*|censur\w*|zensiert|alive|living|surviv(ed|or))")
_NO_EVENT = re.compile(r"0|no\b.*|none|false|.*(cens|alive|living|free|lost|ongoing).*")
_LOGICAL = re.compile(r"(I\()?_(compare|among|And|Or|Not|is_na)\(")
_NEGATIONS = {"not", "non", "no", "un", "or"}


def words_in(name: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_censoring_flag(name: str) -> bool:
    """Return whether a column's name suggests that it marks censored rows, as CNSR does."""
    words = words_in(name)
    flagged = any(_CENSORING.fullmatch(word) or word.endswith("cnsr") for word in words)
    return flagged and _NEGATIONS.isdisjoint(words)


def is_a_tables_column(vector: object, context: Mapping[str, object]) -> bool:
    """Return whether `vector` is a censoring flag taken unchanged from a caller's table.

    The name alone cannot show that, since pandas gives `1 - data.CNSR` the same name as
    `data.CNSR`.
    """
    if not isinstance(vector, pd.Series) or not is_censoring_flag(str(vector.name)):
        return False
    tables = (value for value in context.values() if isinstance(value, pd.DataFrame))
    return any(vector.name in table and vector.equals(table[vector.name]) for table in tables)


def warn_of_censoring_flag(status: Expression) -> None:
    converted = re.fullmatch(r"((_as_\w+|I)\()*_column0(\.astype\(\w+\))?\)*", status.code)
    if converted and is_censoring_flag(name := status.columns["_column0"]):
        warn(
            censoring_flag_message(
                name, f"Say which value is a failure, as in Surv(time, {name} == ...)."
            )
        )


def censoring_flag_message(name: str, advice: str) -> str:
    return (
        f"The status is read as failing where {name} is true or highest, but a column of that "
        f"name usually marks the rows that did not fail. {advice}"
    )


def warn_of_blank_statuses(outcome: list[Expression], given: pd.DataFrame, ended: Array) -> None:
    """Warn if the status seems to be blank for censored rows, which have then been dropped.

    `given` has the rows before any were dropped, and `ended` marks the failures of any cause among
    those that remain. In a cause-specific fit the other causes count as censored, so the check also
    looks at whether any status code means censored.
    """
    blank = incomplete_rows(outcome, given)
    names = [n for part in outcome for n in part.columns.values() if given[n][blank].isna().any()]
    if not names:
        return
    codes = given[names[0]].dropna().unique().tolist()
    says_censored = any(_NO_EVENT.fullmatch(str(plain_level(code)).lower()) for code in codes)
    if ended.all() or (blank.mean() >= 0.1 and not says_censored):
        warn(blank_status_message(names[0], int(blank.sum()), bool(ended.all())))


def blank_status_message(name: str, count: int, none_censored: bool) -> str:
    subject = "The status" if name == "status" else f"The status {name}"
    sign = "no other row is censored" if none_censored else "none of its values says censored"
    return (
        f"{subject} is missing in {counted(count, 'row')}, which are dropped, and {sign}. "
        f"If a blank means censored, fill it in, as with data[{name!r}].fillna(0). A fit to the "
        "failures alone is biased."
    )


def warn_of_logical_slopes(formula: Formula, booleans: set[str]) -> None:
    """Warn of an interaction with a logical variable that R would code differently.

    R codes a logical as a factor, so without the main effect it also fits a slope where it is
    false.
    """
    terms = [tuple(text for text in term if text in formula.factors) for term in formula.terms]
    for term in dict.fromkeys(terms):
        for text in term:
            rest, part = [other for other in term if other != text], formula.factors[text]
            if not rest or set(rest) in map(set, terms) or not _is_logical(part, booleans):
                continue
            inner = text[2:-1] if text.startswith("I(") else text
            warn(
                f"In {':'.join(term)}, the effect of {':'.join(rest)} is forced to 0 where {inner} "
                f"is false. R fits an effect there too. For that write C({inner}); to keep one "
                f"effect, write as.numeric({inner})."
            )


def _is_logical(part: Expression, booleans: set[str]) -> bool:
    return part.column in booleans or _LOGICAL.match(part.code) is not None


def warn_of_differential_missingness(
    status: Expression, frame: pd.DataFrame, dropped: Array, causes: list[str]
) -> None:
    """Warn if missing values drop far more of the failures than of the censored, or vice versa.

    The usual cause is a column that is filled in for one outcome only, such as a date of death.
    """
    step = len(frame) // _ROWS_SCREENED
    if step > 1 and not _differential_missingness(
        status, frame[::step].reset_index(drop=True), dropped[::step]
    ):
        return
    if loss := _differential_missingness(status, frame, dropped):
        warn(
            f"Missing values in {', '.join(causes)} drop {loss}. Dropping rows by their status "
            "biases the fit. If a time is recorded for one status only, fill it in for the other."
        )


def _differential_missingness(
    status: Expression, frame: pd.DataFrame, dropped: Array
) -> str | None:
    """Describe the rows dropped by status if the proportions clearly differ, or return None."""
    values = known_values(status, frame)
    if values is None:
        return None
    known = values.notna().to_numpy()
    values, dropped = values[known], dropped[known]
    try:
        failed = failures(values, status_coding(values, values, status.text), status.text)
    except NPHError:
        return None
    kinds = {"failures": failed, "censored rows": ~failed}
    counts = [(int(dropped[rows].sum()), int(rows.sum()), kind) for kind, rows in kinds.items()]
    (few, others, other_kind), (many, total, kind) = sorted(
        counts, key=lambda c: c[0] / max(c[1], 1)
    )
    if not many or not others:
        return None
    high, low = many / total, few / others
    heavy = high >= 0.1 and (high >= 3 * low or high >= low + 0.25)
    if not heavy or hypergeom.sf(many - 1, total + others, total, many + few) > 1e-3:
        return None
    return f"{many:,} of the {total:,} {kind}, but {few:,} of the {others:,} {other_kind}"


def warn_of_singleton_levels(data: SurvivalData) -> None:
    """Warn of factor levels that have only one row, as they may be data entry errors."""
    frame, weights = data.frame, data.weights
    for text, variable in data.coding.variables.items():
        levels = variable.levels
        if levels is None or is_strata(text) or len(frame) < max(20, 5 * len(levels)):
            continue
        name = variable.expression.column
        if name and (frame[name].head(_ROWS_SCREENED).value_counts() > 1).sum() == len(levels):
            continue
        codes = variable.values(frame, data.labels)[0]
        has_low_weight = np.bincount(codes, weights) < 2 * weights.mean()
        is_singleton = (np.bincount(codes) == 1) & has_low_weight
        singletons = [
            level
            for j, level in enumerate(levels)
            if is_singleton[j] and _is_unexpected_level(j, levels)
        ]
        if singletons:
            note = f" {levels[0]!r} is the first level, and so by default the reference level."
            warn(
                f"{text} has only one row at the level {listing(singletons)}."
                f"{note if is_singleton[0] else ''} If that is a data entry error, correct it; or "
                "else merge it with another level."
            )


def _is_unexpected_level(position: int, levels: list[FactorLevel]) -> bool:
    """Return False for a numeric level, other than the first, that is close to the rest.

    Such a level is probably a rare grade at the top of a scale, and not an error.
    """
    numbers = np.array([as_number(level) for level in levels])
    if position == 0 or np.isnan(numbers).any():
        return True
    others = np.delete(numbers, position)
    return bool(np.abs(others - numbers[position]).min() > np.ptp(others))


def warn_of_tied_sets(data: SurvivalData) -> None:
    """Warn if the model is conditional logistic regression, with several cases in a set.

    That is so if all rows have the same time. The ties are then only approximated.
    """
    if np.ptp(data.stop) == 0:
        tied = int((np.bincount(data.stratum[data.failed]) > 1).sum())
        if tied:
            warn(
                f"All rows have one time, and there are several cases in {counted(tied, 'set')}. "
                "Their ties are approximated, so the fit differs from exact conditional logistic "
                "regression, with effects nearer to zero."
            )


def extremes(data: SurvivalData) -> list[str]:
    """Return warnings for offsets and covariate values extreme enough to dominate the fit."""
    messages = []
    if np.ptp(data.offset) > LARGEST_OFFSET_RANGE:
        by_stratum = pd.Series(data.offset).groupby(data.stratum)
        if (spread := (by_stratum.max() - by_stratum.min()).max()) > LARGEST_OFFSET_RANGE:
            messages.append(
                f"The offset ranges over {spread:.4g}. It is a log hazard ratio, so a few rows "
                "outweigh all others in each risk set. Was its logarithm meant?"
            )
    for name, column in zip(data.coding.names, data.z.T, strict=True):
        if (far := _far_rows(column)).size:
            row = far[np.abs(column[far]).argmax()]
            messages.append(
                f"{name} is {column[row]:.10g} in row {listing(data.labels[[row]])}, far beyond "
                f"its other values, so {counted(len(far), 'row')} can decide its effect. If that "
                "is a data entry error or a code for a missing value, correct it; or else "
                "transform it."
            )
    return messages


def _far_rows(column: Array) -> Array:
    """Return the rows of isolated outliers, which lie over 1,000 ranges from the other values."""
    some = np.sort(column[:: max(len(column) // 2000, 1)])
    trimmed = max(len(some) // 50, 1)
    if len(some) < 10 or (low := some[trimmed]) == (high := some[-1 - trimmed]):
        return np.empty(0, dtype=int)
    if max(column.max() - high, low - column.min()) < 1000 * (high - low):
        return np.empty(0, dtype=int)
    distance = np.abs(column - (low + high) / 2)
    far = distance > 1000 * (high - low)
    return np.flatnonzero(far & (distance[far].min() > 100 * distance[~far].max()))


def warn_of_causes_left_out(
    outcome: list[Expression], frame: pd.DataFrame, ended: Array, advice: str
) -> None:
    """Warn if the censored rows have several codes in the column that holds the causes.

    One of them may be a competing cause. Treating it as censoring makes the cumulative incidences
    of the other causes too high.
    """
    names = {name for part in outcome for name in part.columns.values()}
    if len(names) != 1 or (name := names.pop()) not in frame:
        return
    if len(values := list(map(plain_level, frame[name][~ended].unique().tolist()))) > 1:
        warn(
            f"Rows in which {name} is {listing(sorted(values, key=str))} all count as censored. "
            f"If one of these is a competing cause, {advice}, or the incidences will be too high."
        )
    elif not values and frame[name].dtype.kind in "iuf" and (frame[name] == 0).any():
        warn(f"No row is censored: those in which {name} is 0 count as failures of some cause.")
