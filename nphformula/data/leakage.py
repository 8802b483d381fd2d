"""Catch an outcome that has leaked into the covariates, or has been left out of the formula."""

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


def refuse_the_future(
    formula: Formula, roles: dict[str, list[Expression]], status_columns: set[str]
) -> None:
    """Of several columns, as in `end - begin`, some may be known in advance: those are let be."""
    future, statuses = dict.fromkeys(status_columns, "status"), roles["status"] + roles["competing"]
    for role, outcome in (("duration", formula.stop), *(("status", s) for s in statuses)):
        if len(outcome.columns) == 1:
            future[next(iter(outcome.columns.values()))] = role
    for part in (*formula.factors.values(), *roles["strata"], *roles["offset"]):
        for name in future.keys() & part.columns.values():
            raise _future_error(f"{part.text} uses the {future[name]} column {name!r}")


def refuse_copies_of_duration(formula: Formula, data: SurvivalData) -> None:
    """Catch the duration under another name, as is left over when rows are split."""
    failures = np.flatnonzero(data.failed)
    for part in formula.factors.values():
        for name in part.columns.values():
            if data.frame[name].dtype == float and len(failures) >= 10:
                values = data.frame[name].to_numpy()
                if all(
                    np.allclose(values[f], data.stop[f], 1e-8, 0) for f in (failures[:9], failures)
                ):
                    raise _future_error(
                        f"{part.text} uses {name!r}, which is each failure's own time"
                    )


def warn_of_products_with_duration(
    data: SurvivalData, table: pd.DataFrame, outcome: set[str]
) -> None:
    """Catch a column such as karno * log(time): its ratio to another follows the row's time."""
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
        # Any one group. A column that orders all rows is reported as an infinite coefficient.
        bases[:, 0] = (z[:, j] != 0) & (np.count_nonzero(z[:, j]) < len(z) - 1)
        for k in _in_step_with_time(z[:, j], bases):
            if _is_product(z[:, j], bases[:, k], stop, in_model=k <= 2 * len(names)) and (
                _is_ahead_of_time(data, rows, z[:, j], bases[:, k])
            ):
                times = f"{labels[k]} times " if k else "0 or "
                warn(
                    f"{names[j]} is {times}a function of each row's own time. That uses the "
                    "future: a row's outcome is not known while it is at risk. For an effect that "
                    f"changes over time, write a function of t, as in {labels[k] or 'x'}:log(t)."
                )
                break


def _has_three_values(column: Array) -> bool:
    return bool(((column > column.min()) & (column < column.max())).any())


def _in_step_with_time(column: Array, bases: Array) -> Array:
    """Screen, on a few rows in order of time, for the bases whose ratio only rises or falls."""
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
    # The ratio is monotone either way up, so the product is the one that tells more of the time.
    values, base_values = (len(np.unique(one)) for one in (column, base))
    return values >= 1.5 * base_values or (in_model and _tells_more(column, base, stop))


def _is_monotone(ratio: Array, stop: Array) -> bool:
    ratio = (ratio - ratio[0]) / np.ptp(ratio) * _STEPS * np.sign(ratio[-1] - ratio[0])
    highest = np.maximum.accumulate(ratio)[np.searchsorted(stop, stop, side="right") - 1]
    counts = np.unique(np.round(ratio / 2), return_counts=True)[1]
    evidence = gammaln(len(ratio) + 1) - gammaln(counts + 1).sum()
    return bool((highest - ratio).max() <= 1 and evidence > _LEAST_EVIDENCE)


def _tells_more(column: Array, base: Array, stop: Array) -> bool:
    if column[base != 0].all():
        rows = base != 0
        sizes = pd.DataFrame(np.abs([column[rows], base[rows], stop[rows]]).T).rank()
        own, other = np.nan_to_num(np.abs(sizes.corr().to_numpy()[2, :2]))
        return bool(own > other)
    return True


def _is_ahead_of_time(data: SurvivalData, rows: Array, column: Array, base: Array) -> bool:
    """Whether a row is at risk at an earlier failure with another ratio than that failure's.

    Rows that are split at every failure, or wherever the function steps, never are.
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


def _future_error(fault: str) -> NPHError:
    return NPHError(
        f"{fault}. That uses the future: each row's own outcome is not known while it is at risk. "
        "For an effect that changes over time, multiply by a function of t, as in x:log(t)."
    )


def warn_of_unused_status(table: pd.DataFrame) -> None:
    for name in table.columns:
        if name.lower() in _STATUS_NAMES or is_censoring_flag(name):
            status = f"{name} == ..." if is_censoring_flag(name) else name
            warn(
                f"No status was given, so every row counts as a failure, yet the data has a column "
                f"{name!r}. If that is the status, write Surv(time, {status})."
            )
