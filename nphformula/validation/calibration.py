"""Predicted against observed risk, in groups of like predictions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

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


def one_time(time: object, name: str = "time") -> float:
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
    """Set each group's mean predicted risk by `time` beside its own Kaplan-Meier risk.

    With competing failures, that is Aalen and Johansen's cumulative incidence.
    """
    bins, alpha = check_count("bins", bins), check_fraction("alpha", alpha)
    rows.check_times(np.array([time]))
    rows.check_continuity(time)
    whole, risks = horizon_at(rows, time), model(np.array([time]))[:, 0]
    groups = [
        {"group": number, **_group(rows.take(own), risks[own], time, alpha)}
        for number, own in enumerate(_groups(risks, rows.weights * rows.opens, bins), start=1)
    ]
    table = pd.DataFrame(groups)
    method = "Kaplan-Meier" if rows.competing is None else "Aalen-Johansen"
    own_notes = [f"Groups are quantiles of predicted risk. observed: each one's {method} risk."]
    observed, expected = whole.mean(1.0 * whole.case), mean_risk(whole, risks)
    if expected.value:
        (ratio,) = measure_rows("oe_ratio", time, [observed / expected], alpha)
        own_notes.append(
            f"Over all, the observed risk is {observed.value:.3g} and the predicted "
            f"{expected.value:.3g}: a ratio of {ratio['estimate']:.2f} ({ratio['lower']:.2f}, "
            f"{ratio['upper']:.2f})."
        )
    if extreme := int((table["observed"].notna() & table["se"].isna()).sum()):
        own_notes.append(
            f"In {counted(extreme, 'group')}, no one or everyone failed. Such a group has one "
            "limit, the exact binomial one for those whose outcome is known."
        )
    if unknown := int(table["observed"].isna().sum()):
        own_notes.append(
            f"The observed risk is unknown in {counted(unknown, 'group')}, whose follow-up breaks "
            f"off before {time:g}. Use fewer bins or an earlier time."
        )
        warn(own_notes[-1])
    title = f"Calibration at time {time:g}, {label}, with {percent(alpha)} intervals"
    return titled(table, title, [*own_notes, *notes])


def _groups(risks: Array, weights: Array, bins: int) -> list[Array]:
    """Cut the rows into groups of about equal weight, never parting equal risks."""
    distinct, tie = np.unique(risks, return_inverse=True)
    group = tie
    if len(distinct) > bins:
        sizes = np.bincount(tie, weights)
        group = ((np.cumsum(sizes) - sizes / 2) * bins / sizes.sum()).astype(int)[tie]
    order = np.argsort(group, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(group[order])) + 1)


def _effective_size(horizon: Horizon) -> float:
    """Give the number of independent and equal subjects that the known rows are worth (Kish's)."""
    return 1 / float(horizon.rows.estimand(0, horizon.share / horizon.share.sum()).se) ** 2


def _group(rows: Followup, risks: Array, time: float, alpha: float) -> MeasureRow:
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
        se, reach = np.nan, (alpha / 2) ** (1 / _effective_size(horizon))
        limits = np.array([reach, 1] if horizon.case.any() else [0, 1 - reach])
    return row | {
        "predicted": float(mean_risk(horizon, risks).value),
        "observed": min(risk, 1),
        "se": se,
        "lower": limits[0],
        "upper": limits[1],
    }
