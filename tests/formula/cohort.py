"""A small cohort with no ties, and a Cox fit written out plainly to check formulas against."""

from typing import Any

import numpy as np
import pandas as pd

from nphformula import TVPHReg


def cohort(rows: int = 90) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "time": rng.exponential(300, rows),
            "status": rng.binomial(1, 0.8, rows),
            "x": rng.normal(size=rows),
            "a": rng.normal(size=rows),
            "b": rng.uniform(1, 3, rows),
            "g": rng.choice(["p", "q", "r"], rows),
            "h": rng.choice(["u", "v"], rows),
            "k": rng.choice([1, 2, 10], rows),
        }
    )


def model_of(right: str, data: Any = None, **options: Any) -> TVPHReg:
    data = cohort() if data is None else data
    return TVPHReg.from_formula(f"Surv(time, status) ~ {right}", data, **options)


def plain_fit(data, columns, rank=True, entry=0.0, stratum=0, offset=0.0):
    """Give the estimate and log-likelihood, where `columns(data, t)` lists the design at t."""
    time, failed = data["time"].to_numpy(), data["status"].to_numpy() == 1
    stratum, offset = (np.broadcast_to(v, len(data)) for v in (stratum, offset))
    rows = np.flatnonzero(failed)
    t = [(time[rows] <= time[i]).sum() / len(rows) if rank else time[i] for i in rows]
    arrays = pd.Series({name: column.to_numpy() for name, column in data.items()})
    z = np.array([np.column_stack(columns(arrays, now)) for now in t], dtype=float)
    now = time[rows, None]
    at_risk = (time >= now) & (np.asarray(entry) < now) & (stratum == stratum[rows, None])
    failing, theta = z[np.arange(len(rows)), rows], np.zeros(z.shape[2])
    for _ in range(12):
        risk = at_risk * np.exp(z @ theta + offset)
        share = risk / risk.sum(axis=1, keepdims=True)
        mean = np.einsum("ki,kip->kp", share, z)
        spread = ((z - mean[:, None]) * np.sqrt(share)[:, :, None]).reshape(-1, len(theta))
        theta = theta + np.linalg.solve(spread.T @ spread, (failing - mean).sum(axis=0))
    return theta, np.log(share[np.arange(len(rows)), rows]).sum()
