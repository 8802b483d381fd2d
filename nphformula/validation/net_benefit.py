"""The decision curve (Vickers et al., BMC Medical Informatics and Decision Making 8:53, 2008).

Subjects are treated if their predicted risk is at least a threshold p. With P the share who are
treated, and F their observed risk,

    net benefit = P F - P (1 - F) p / (1 - p).
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..engine.arrays import Array
from ..errors import NPHError, counted
from ..frames import titled
from .accuracy import cohort_shares
from .censoring_weights import Horizon


def read_thresholds(thresholds: ArrayLike | None, risks: Array, count: int) -> Array:
    """Check the thresholds. By default, take up to `count` round ones that span the predictions."""
    if thresholds is None:
        top = np.quantile(risks, 0.99)
        steps = np.outer(10.0 ** np.arange(-6, 0), [1, 2, 5]).ravel()
        step = steps[np.searchsorted(steps, top / count)]
        return np.round(step * np.arange(1, max(int(min(top, 0.99) / step), 1) + 1), 6)
    try:
        values = np.array(thresholds, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not len(values) or not ((values >= 0) & (values < 1)).all():
        raise NPHError("thresholds must be risks from 0 up to but not including 1, such as 0.2.")
    return values


def net_benefit_table(
    horizon: Horizon, risks: Array, thresholds: Array, label: str, notes: Sequence[str]
) -> pd.DataFrame:
    shares, odds = cohort_shares(horizon), thresholds / (1 - thresholds)

    def treated(threshold: float) -> tuple[float, float]:
        """Return the shares of true and false positives."""
        if not len(members := np.flatnonzero(risks >= threshold)):
            return 0, 0
        risk = horizon.risk_among(members)
        return shares[members].sum() * risk, shares[members].sum() * (1 - risk)

    (true, false), (cases, controls) = np.transpose([treated(p) for p in thresholds]), treated(0)
    table = pd.DataFrame(
        {
            "threshold": thresholds,
            "model": true - false * odds,
            "treat_all": cases - controls * odds,
        }
    )
    legend = [
        "The net benefit is the share of true positives, less that of false positives times the "
        "odds of the threshold. model treats those whose predicted risk is at least the threshold, "
        "and treat_all treats everyone. Treating no one has a net benefit of 0."
    ]
    if horizon.rows.competing is not None:
        legend.append("Treated subjects with a competing event count as false positives.")
    if unknown := int(table["model"].isna().sum()):
        legend.append(
            f"The net benefit is unknown at {counted(unknown, 'threshold')}, where the follow-up "
            f"of those treated breaks off before {horizon.time:g}."
        )
    return titled(table, f"Net benefit at time {horizon.time:g}, {label}", [*legend, *notes])
