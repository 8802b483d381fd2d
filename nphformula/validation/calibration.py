"""Predicted against observed risk, in groups of subjects with similar predictions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arguments import Times
from ..engine.arrays import Array
from ..errors import NPHError, check_count, check_fraction, counted, warn
from ..formula.timescale import as_times
from ..frames import titled
from ..inference import Inference
from ..inference.intervals import INCIDENCE_SCALE
from ..phrases import percent
from .accuracy import Risks, horizon_at, mean_risk
from .censoring_weights import CensoringWeights, Horizon
from .measures import MeasureRow, measure_rows

EVENTS_PER_GROUP = 25


class _MostGroups(int):
    """The default of `bins`, which unlike a number that the caller gives is only an upper limit."""


BINS = _MostGroups(10)


def one_time(time: Times, name: str = "time") -> float:
    """Read an argument that must be a single follow-up time."""
    times = as_times(time, name)
    if len(times) > 1:
        raise NPHError(f"{name} must be one follow-up time, not {len(times)}.")
    return float(times[0])


def calibration_table(
    weights: CensoringWeights,
    model: Risks,
    time: float,
    bins: int,
    alpha: float,
    label: str,
    notes: Sequence[str] = (),
) -> pd.DataFrame:
    """Tabulate each group's mean predicted risk by `time` and its Kaplan-Meier risk.

    With competing events, the observed risk is the Aalen-Johansen cumulative incidence.
    """
    rows, alpha, whole = weights.rows, check_fraction("alpha", alpha), horizon_at(weights, time)
    if isinstance(bins, _MostGroups):
        events = rows.weights @ whole.case if rows.frequencies else whole.case.sum()
        bins = int(np.clip(events // EVENTS_PER_GROUP, 2, bins))
    bins, risks = check_count("bins", bins), model(np.array([time]))[:, 0]
    groups = [
        {"group": number, **_group(whole, members, risks, alpha)}
        for number, members in enumerate(_groups(risks, rows.weights * rows.opens, bins), start=1)
    ]
    table = pd.DataFrame(groups)
    legend = [
        f"Groups are quantiles of predicted risk. The observed risk is the {weights.estimator} "
        f"estimate within each group."
    ]
    observed, expected = whole.mean(1.0 * whole.case), mean_risk(whole, risks)
    if expected.value:
        (ratio,) = measure_rows("oe_ratio", time, [observed / expected], alpha)
        legend.append(
            f"Overall, the observed risk is {observed.value:.3g} and the predicted risk is "
            f"{expected.value:.3g}: a ratio of {ratio['estimate']:.2f} ({ratio['lower']:.2f}, "
            f"{ratio['upper']:.2f})."
        )
    if extreme := int((table["observed"].notna() & table["se"].isna()).sum()):
        legend.append(
            f"In {counted(extreme, 'group')}, either no subject or every subject had the event. "
            "The interval there is the exact binomial one, among subjects whose outcome is known."
        )
    if unknown := int(table["observed"].isna().sum()):
        legend.append(
            f"The observed risk is unknown in {counted(unknown, 'group')}, whose follow-up breaks "
            f"off before {time:g}. Use fewer bins or an earlier time."
        )
        warn(legend[-1])
    title = f"Calibration at time {time:g}, {label}, with {percent(alpha)} intervals"
    return titled(table, title, [*legend, *weights.notes(np.array([time])), *notes])


def _groups(risks: Array, weights: Array, bins: int) -> list[Array]:
    """Return the rows of each group. Groups have about equal weight, and ties stay together."""
    distinct, tie = np.unique(risks, return_inverse=True)
    group = tie
    if len(distinct) > bins:
        sizes = np.bincount(tie, weights)
        group = ((np.cumsum(sizes) - sizes / 2) * bins / sizes.sum()).astype(int)[tie]
    order = np.argsort(group, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(group[order])) + 1)


def _effective_size(horizon: Horizon) -> float:
    """Return Kish's effective sample size of the subjects whose outcome is known."""
    return 1 / float(horizon.rows.estimand(0, horizon.share / horizon.share.sum()).se) ** 2


def _group(whole: Horizon, members: Array, risks: Array, alpha: float) -> MeasureRow:
    """Return one group's row of the calibration table."""
    rows, horizon, risks = whole.rows.take(members), whole.among(members), risks[members]
    counts = rows.weights if rows.frequencies else np.ones(len(rows))
    row: MeasureRow = {
        "subjects": int(counts @ rows.opens),
        "failures": int(counts @ whole.case[members]),
        "predicted": float(np.average(risks, weights=rows.weights * rows.opens)),
    }
    if horizon is None:
        return row | dict.fromkeys(["observed", "se", "lower", "upper"], np.nan)
    if rows.entry is not None and np.ptp(rows.entry):
        row["predicted"] = float(mean_risk(horizon, risks).value)
    observed = horizon.mean(1.0 * horizon.case)
    risk, se = float(observed.value), float(observed.se)
    if horizon.case.any() and horizon.share[~horizon.case].any():
        interval = Inference(alpha).wald(observed, INCIDENCE_SCALE)
        limits = np.array([interval.lower, interval.upper])
    else:
        se, bound = np.nan, (alpha / 2) ** (1 / _effective_size(horizon))
        limits = np.array([bound, 1] if horizon.case.any() else [0, 1 - bound])
    return row | {
        "observed": min(risk, 1),
        "se": se,
        "lower": limits[0],
        "upper": limits[1],
    }
