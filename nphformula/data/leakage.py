"""Detect outcome leakage into the predictors, and a status column that the formula omits."""

import numpy as np
import pandas as pd
from scipy.special import gammaln

from ..engine.arrays import Array
from ..errors import NPHError, warn
from ..formula.interpreter import Expression
from ..formula.parser import Formula
from .checks import is_censoring_flag
from .survival_data import SurvivalData

_STATUS_NAMES = ("status", "event", "death", "dead", "died", "failed")
_ROWS_SEARCHED, _ROWS_SCREENED, _MOST_OTHER_COLUMNS = 20_000, 48, 100
_STEPS = 200  # Ratios this close, as a share of their range, may differ by rounding in a file.
_LEAST_EVIDENCE = 25  # Minus the log of the chance that the ratios fall in order by luck.


def refuse_outcome_in_predictors(
    formula: Formula, components: dict[str, list[Expression]], status_columns: set[str]
) -> None:
    """Reject covariates, strata and offsets that use the column of the time or the status.

    An outcome that is made from several columns, such as `end - begin`, is not checked, because
    some of them may be known in advance.
    """
    outcome_columns, statuses = (
        dict.fromkeys(status_columns, "status"),
        components["status"] + components["competing"],
    )
    for component, outcome in (("duration", formula.stop), *(("status", s) for s in statuses)):
        if len(outcome.columns) == 1:
            outcome_columns[next(iter(outcome.columns.values()))] = component
    for part in (
        *formula.factors.values(),
        *(p for kind in ("strata", "offset", "group", "slope") for p in components[kind]),
    ):
        for name in outcome_columns.keys() & part.columns.values():
            raise _leakage_error(f"{part.text} uses the {outcome_columns[name]} column {name!r}")


def refuse_copies_of_duration(formula: Formula, data: SurvivalData) -> None:
    """Reject a covariate that copies the follow-up time, as splitting rows can leave behind."""
    failures = np.flatnonzero(data.failed)
    for part in formula.factors.values():
        for name in part.columns.values():
            if data.frame[name].dtype == float and len(failures) >= 10:
                values = data.frame[name].to_numpy()
                if all(
                    np.allclose(values[f], data.stop[f], 1e-8, 0) for f in (failures[:9], failures)
                ):
                    raise _leakage_error(
                        f"{part.text} uses {name!r}, which is each failure's own time"
                    )


def warn_of_products_with_duration(
    data: SurvivalData, table: pd.DataFrame, outcome: set[str]
) -> None:
    """Warn of a covariate that was computed from the follow-up time, as karno * log(time) is.

    Such a covariate is recognised by its ratio to another column, which is monotone in the row's
    time.
    """
    rows = np.arange(0, len(data), max(len(data) // _ROWS_SEARCHED, 1))
    rows = rows[np.argsort(data.stop[rows], kind="stable")]
    z, stop, names = data.z[rows], data.stop[rows], data.coding.names
    suspects = [j for j, column in enumerate(z.T) if _has_three_values(column)]
    if not suspects:
        return
    unused = [
        position
        for position, (name, dtype) in enumerate(table.dtypes.items())
        if dtype.kind in "fiub" and name not in outcome and name not in names
    ][:_MOST_OTHER_COLUMNS]
    others = table.iloc[data.positions[rows], unused].to_numpy(dtype=float, na_value=np.nan)
    bases = np.column_stack([np.zeros(len(rows)), z, z - data.mean, others])
    labels = ["", *names, *names, *table.columns[unused]]
    for j in suspects[: 2 * _MOST_OTHER_COLUMNS]:
        # The first base is the indicator of the nonzero rows. A column that is monotone in time
        # over all rows is left to be reported as an infinite coefficient.
        bases[:, 0] = (z[:, j] != 0) & (np.count_nonzero(z[:, j]) < len(z) - 1)
        for k in _in_step_with_time(z[:, j], bases):
            if _is_product(z[:, j], bases[:, k], stop, in_model=k <= 2 * len(names)) and (
                _anticipates_time(data, rows, z[:, j], bases[:, k])
            ):
                times = f"{labels[k]} times " if k else "0 or "
                warn(
                    f"{names[j]} is {times}a function of each row's own time. That is outcome "
                    "leakage, and uses the future: a row's outcome is not known while it is at "
                    "risk. For an effect that changes over time, write a function of t, as in "
                    f"{labels[k] or 'x'}:log(t)."
                )
                break


def _has_three_values(column: Array) -> bool:
    return bool(((column > column.min()) & (column < column.max())).any())


def _in_step_with_time(column: Array, bases: Array) -> Array:
    """Return the bases to which the ratio of `column` is nearly monotone in a sample of rows.

    The rows must be in order of time.
    """
    rows = np.flatnonzero(column)
    rows = rows[:: max(len(rows) // _ROWS_SCREENED, 1)]
    with np.errstate(all="ignore"):
        ratios = column[rows, None] / bases[rows]
        path, net = np.abs(np.diff(ratios, axis=0)).sum(axis=0), np.abs(ratios[-1] - ratios[0])
        return np.flatnonzero(path <= 1.5 * net + 1e-3 * np.abs(ratios[0]))


def _is_product(column: Array, base: Array, stop: Array, in_model: bool) -> bool:
    """Whether `column` is `base` times a monotone function of `stop`, which is sorted."""
    if not np.isfinite(base).all() or column[base == 0].any() or not base.any():
        return False
    clear = np.abs(base) >= np.median(np.abs(base[base != 0])) / 4
    ratio = column[clear] / base[clear]
    if not np.ptp(ratio) > 1e-3 * np.abs(ratio).max() or not _is_monotone(ratio, stop[clear]):
        return False
    # The inverse ratio is monotone too. Of the two columns, the product says more about the time.
    values, base_values = (len(np.unique(vector)) for vector in (column, base))
    return values >= 1.5 * base_values or (
        in_model and _tracks_time_more_closely(column, base, stop)
    )


def _is_monotone(ratio: Array, stop: Array) -> bool:
    ratio = (ratio - ratio[0]) / np.ptp(ratio) * _STEPS * np.sign(ratio[-1] - ratio[0])
    highest = np.maximum.accumulate(ratio)[np.searchsorted(stop, stop, side="right") - 1]
    counts = np.unique(np.round(ratio / 2), return_counts=True)[1]
    evidence = gammaln(len(ratio) + 1) - gammaln(counts + 1).sum()
    return bool((highest - ratio).max() <= 1 and evidence > _LEAST_EVIDENCE)


def _tracks_time_more_closely(column: Array, base: Array, stop: Array) -> bool:
    """Return whether `column` has a stronger rank correlation with `stop` than `base` has."""
    if column[base != 0].all():
        rows = base != 0
        sizes = pd.DataFrame(np.abs([column[rows], base[rows], stop[rows]]).T).rank()
        column_correlation, base_correlation = np.nan_to_num(np.abs(sizes.corr().to_numpy()[2, :2]))
        return bool(column_correlation > base_correlation)
    return True


def _anticipates_time(data: SurvivalData, rows: Array, column: Array, base: Array) -> bool:
    """Return whether a row is at risk at an earlier failure, with a ratio unlike that failure's.

    That never happens if rows are split at every failure, or at every step of the function of time.
    The covariate is then a valid time-dependent one.
    """
    if data.entry is None:
        return True
    rows, ratio = rows[base != 0], column[base != 0] / base[base != 0]
    table = pd.DataFrame({"stratum": data.stratum[rows], "ratio": ratio})
    failures = table.assign(time=data.stop[rows], stop=data.stop[rows])[data.failed[rows]]
    at_risk = table.assign(time=data.entry[rows], stop=data.stop[rows]).sort_values("time")
    first = pd.merge_asof(
        at_risk, failures, on="time", by="stratum", direction="forward", allow_exact_matches=False
    )
    differs = (first["ratio_x"] - first["ratio_y"]).abs() > np.ptp(ratio) / _STEPS
    return bool((differs & (first["stop_y"] < first["stop_x"])).any())


def _leakage_error(fault: str) -> NPHError:
    return NPHError(
        f"{fault}. That is outcome leakage, and uses the future: each row's own outcome is not "
        "known while it is at risk. For an effect that changes over time, multiply by a function "
        "of t, as in x:log(t)."
    )


def warn_of_unused_status(table: pd.DataFrame) -> None:
    for name in table.columns:
        if name.lower() in _STATUS_NAMES or is_censoring_flag(name):
            status = f"{name} == ..." if is_censoring_flag(name) else name
            warn(
                f"No status was given, so every row counts as a failure, yet the data has a column "
                f"{name!r}. If that is the status, write Surv(time, {status})."
            )
