"""Cohorts with effects that vary, each awkward in its own way: fast routes must survive them."""

import numpy as np
import pandas as pd

from nphformula import TVPHReg

TERMS = "a:step(0.3, 0.3) + b:log(t) + c"
# For each case, the outcome, any further terms, and the options of `from_formula`.
CASES = {
    "plain": ("Surv(time, status)", "", {}),
    "strata": ("Surv(time, status)", " + strata(site)", {}),
    "entry": ("Surv(start, time, status)", "", {}),
    "weights": ("Surv(time, status)", " + offset(shift)", {"weights": "weight"}),
    "clusters": ("Surv(time, status)", " + cluster(family)", {}),
    "ties": ("Surv(day, status)", "", {}),
    "outliers": ("Surv(time, status)", "", {}),
    "strong": ("Surv(time, status)", "", {}),
    "fine-gray": ("FineGray(time, status, competing=other)", "", {}),
}


def awkward_cohort(case, n, seed=0):
    """The effect of `a` drops after 30% of the failures, that of `b` fades, and `c` is binary."""
    random = np.random.default_rng(seed)
    a, b = random.standard_t(2.5 if case == "outliers" else 100, (2, n))
    c, size = 1.0 * (random.random(n) < 0.3), 3 if case == "strong" else 1
    time, waiting = np.zeros(n), np.ones(n, dtype=bool)
    for period, share in enumerate(np.arange(0.5, 20) / 20):
        predictor = (0.8 if share < 0.3 else 0.24) * a - 0.3 * np.log(share) * b + 0.5 * c
        draws = np.log(random.exponential(size=n)) - size * predictor
        rows = np.flatnonzero(waiting)[np.argsort(draws[waiting])][: -(-n // 20)]
        time[rows], waiting[rows] = period + np.arange(1, len(rows) + 1) / len(rows), False
    status = random.random(n) < 0.7
    return pd.DataFrame(
        {
            "time": time,
            "status": status,
            "other": ~status & (random.random(n) < 0.5),
            "start": time * random.random(n) * (random.random(n) < 0.5),
            "day": np.ceil(time * n / 80),
            "a": a,
            "b": b,
            "c": c,
            "site": random.choice(3, n, p=[0.6, 0.35, 0.05]),
            "weight": random.lognormal(0, 0.5, n),
            "shift": random.normal(0, 0.3, n),
            "family": random.integers(n // 3, size=n),
        }
    )


def awkward_model(case, n, terms=TERMS, seed=0):
    outcome, more, options = CASES[case]
    return TVPHReg.from_formula(
        f"{outcome} ~ {terms}{more}", awkward_cohort(case, n, seed), **options
    )
