"""Predicted against observed risk, in groups of subjects with similar predictions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arguments import Times
from ..curves.nonparametric import Followup
from ..engine.arrays import Array
from ..errors import NPHError, check_count, check_fraction, counted, warn
from ..formula.timescale import as_times
from ..frames import titled
from ..inference import Inference
from ..inference.intervals import INCIDENCE_SCALE
from ..phrases import percent
from .accuracy import Risks, horizon_at, mean_risk
from .censoring_weights import Horizon
from .measures import MeasureRow, measure_rows


def one_time(time: Times, name: str = "time") -> float:
    """Read an argument that must be a single follow-up time."""
    times = as_times(time, name)
    if len(times) > 1:
        raise NPHError(f"{name} must be one follow-up time, not {len(times)}.")
    return float(times[0])


def calibration_table(
    rows: Followup,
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
    bins, alpha = check_count("bins", bins), check_fraction("alpha", alpha)
    rows.check_times(np.array([time]))
    rows.check_continuity(time)
    whole, risks = horizon_at(rows, time), model(np.array([time]))[:, 0]
    groups = [
        {"group": number, **_group(rows.take(members), risks[members], time, alpha)}
        for number, members in enumerate(_groups(risks, rows.weights * rows.opens, bins), start=1)
    ]
    table = pd.DataFrame(groups)
    method = "Kaplan-Meier" if rows.competing is None else "Aalen-Johansen"
    legend = [
        f"Groups are quantiles of predicted risk. The observed risk is the {method} estimate "
        "within each group."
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
    return titled(table, title, [*legend, *notes])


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


def _group(rows: Followup, risks: Array, time: float, alpha: float) -> MeasureRow:
    """Return one group's row of the calibration table."""
    horizon = Horizon(rows, time)
    counts = rows.weights if rows.frequencies else np.ones(len(rows))
    row = {"subjects": int(counts @ rows.opens), "failures": int(counts @ horizon.case)}
    try:
        rows.check_continuity(time)
        known = horizon.is_known
    except NPHError:
        known = False
    if not known:
        blank = dict.fromkeys(["observed", "se", "lower", "upper"], np.nan)
        return row | {"predicted": np.average(risks, weights=rows.weights * rows.opens)} | blank
    observed = horizon.mean(1.0 * horizon.case)
    risk, se = float(observed.value), float(observed.se)
    if horizon.case.any() and horizon.share[~horizon.case].any():
        interval = Inference(alpha).wald(observed, INCIDENCE_SCALE)
        limits = np.array([interval.lower, interval.upper])
    else:
        se, bound = np.nan, (alpha / 2) ** (1 / _effective_size(horizon))
        limits = np.array([bound, 1] if horizon.case.any() else [0, 1 - bound])
    return row | {
        "predicted": float(mean_risk(horizon, risks).value),
        "observed": min(risk, 1),
        "se": se,
        "lower": limits[0],
        "upper": limits[1],
    }
