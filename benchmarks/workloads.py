"""The workload W and its variations.

W(n) has five standard normal covariates, distinct times and half its rows censored.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

SHAPES = "x1:step(0.2, 0.24) + x2:log(t) + x3:I(1 - t) + x4 + x5"
TRUTH = [
    lambda t: np.where(t <= 0.2, 0.8, 0.8 * 0.24),
    lambda t: -0.3 * np.log(t),
    lambda t: 0.6 * (1 - t),
    0.4,
    0.1,
]
FIVE = "x1 + x2 + x3 + x4 + x5"
OTHERS = " + ".join(f"x{j}" for j in range(6, 51))

# For each variation, its formula and the options of `fit`.
MODELS = {
    "W": (f"Surv(time, status) ~ {SHAPES}", {}),
    "constant": (f"Surv(time, status) ~ {FIVE}", {}),
    "splines": (f"Surv(time, status) ~ ({FIVE}):spline(df=5)", {}),
    "start-stop": (f"Surv(start, time, status) ~ {SHAPES}", {}),
    "strata": (f"Surv(time, status) ~ {SHAPES} + strata(stratum)", {}),
    "days": (f"Surv(day, status) ~ {SHAPES}", {}),
    "robust": (f"Surv(time, status) ~ {SHAPES}", {"cov_type": "robust"}),
    "wide constant": (f"Surv(time, status) ~ {FIVE} + {OTHERS}", {}),
    "wide": (
        "Surv(time, status) ~ x1:step(0.2, 0.24) + x2:log(t) + x3:I(1 - t) + x4:sqrt(t)"
        f" + x5:I(1 - t**2) + {OTHERS}",
        {},
    ),
}

TIMES = [0.25, 0.5, 0.75]


def report(results: Any, _: pd.DataFrame) -> None:
    with tempfile.TemporaryDirectory() as folder:
        results.report(Path(folder) / "report.html")


# What follows a fit: each step takes the results and their data.
STEPS = {
    "`rmst` of every row": lambda r, data: r.rmst(data, 0.8),
    "`median_survival` of every row": lambda r, data: r.median_survival(data),
    "survival of every row, three times": lambda r, data: r.predict_survival(data, TIMES),
    "`contrast` over the cohort, three times": lambda r, _: r.contrast(
        {"x4": 1}, {"x4": 0}, TIMES, over="cohort"
    ),
    "an adjusted curve, 25 times": lambda r, _: r.predict_survival({"x4": 1}, over="cohort"),
    "whole curves of ten subjects": lambda r, data: r.predict_survival(data[:10]),
    "`select_shapes`, with intervals": lambda r, _: r.model.select_shapes().results.effect(TIMES),
    "`concordance`": lambda r, _: r.concordance(),
    "`accuracy`, three times": lambda r, _: r.accuracy(TIMES),
    "process and bands": lambda r, _: (r.score_process(), r.bands()),
    "`report`": report,
}


def cohort(n: int) -> pd.DataFrame:
    from nphformula import simulate  # The other packages' Python need not have it.

    data = simulate(n, TRUTH, censoring=0.5, steps=2000 if n <= 100_000 else 10**8 // n + 10)
    # Evenly spaced times stay distinct under every package's rule for near ties.
    return data.assign(time=data["time"].rank() / n)


def widened(data: pd.DataFrame, covariates: int) -> pd.DataFrame:
    """Add covariates that have no effect."""
    noise = np.random.default_rng(2).standard_normal((covariates - 5, len(data)))
    return data.assign(**{f"x{j}": column for j, column in enumerate(noise, start=6)})


def varied(data: pd.DataFrame, variation: str) -> pd.DataFrame:
    """Add the columns that a variation needs."""
    random, n = np.random.default_rng(1), len(data)
    if variation == "start-stop":  # Every row enters late, which is the hardest case.
        return data.assign(start=data["time"] * random.uniform(0, 0.99, n))
    if variation == "strata":
        return data.assign(stratum=random.integers(50_000, size=n))
    if variation == "days":
        return data.assign(day=np.ceil(3650 * data["time"]))
    return data
