"""Measure the tests of no effect, the average effect, and the measures of accuracy.

The cohorts of the first three parts are drawn here from closed forms.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import workloads
from montecarlo import arguments, print_row, rate, replicate
from scipy import integrate, optimize, stats

from nphformula import TVPHReg, simulate

CHANGE, TAU = 0.5, 1.5
# The treatment's effect before and after CHANGE, other covariates with none, and censoring's rate.
TRIALS = {
    "no effect": (0, 0, 0, 0.3),
    "no effect, three covariates": (0, 0, 2, 0.3),
    "no effect, 75% censored": (0, 0, 0, 3),
    "constant, -0.3": (-0.3, -0.3, 0, 0.3),
    "early, -0.55 then 0": (-0.55, 0, 0, 0.3),
    "late, 0 then -0.6": (0, -0.6, 0, 0.3),
    "crossing, 0.4 then -0.6": (0.4, -0.6, 0, 0.3),
}
TESTS = ["distance", "area", "late area", "adaptive"]
EARLY, LATE = 1.0, -0.5
SETTINGS = ["independent rows", "125 clusters of 4", "sampling weights", "delayed entry"]


def lifetimes(exposure: np.ndarray, early: np.ndarray, late: np.ndarray) -> np.ndarray:
    """Turn unit exponentials into times whose log hazard is `early` up to CHANGE, then `late`."""
    spent = CHANGE * np.exp(early)
    later = CHANGE + (exposure - spent) / np.exp(late)
    return np.where(exposure < spent, exposure / np.exp(early), later)


def censored(data: pd.DataFrame, hazard: float, random: Any, end: float = 3) -> pd.DataFrame:
    limit = np.minimum(random.exponential(size=len(data)) / max(hazard, 1e-9), end)
    return data.assign(time=np.minimum(data["life"], limit), status=data["life"] <= limit)


def two_arms(n: int, early: float, late: float, random: Any) -> pd.DataFrame:
    x = np.arange(n) % 2
    return pd.DataFrame(
        {"x": x, "life": lifetimes(random.exponential(size=n), early * x, late * x)}
    )


def test_trial(design: str, seed: int) -> dict[str, bool]:
    early, late, others, hazard = TRIALS[design]
    random = np.random.default_rng(seed)
    data = censored(two_arms(400, early, late, random), hazard, random)
    z = np.column_stack([data["x"], random.normal(size=(400, others))])
    return dict(TVPHReg(data["time"], z, data["status"]).score_process().test()["pvalue"] < 0.05)


def tests(samples: int) -> None:
    print_row(["effect", *TESTS], header=True)
    for design in TRIALS:
        found = replicate(partial(test_trial, design), samples)
        print_row([design, *(rate(found[name]) for name in TESTS)])


def true_average() -> float:
    """Solve the estimating equation with no censoring before TAU, in an infinite cohort."""

    def score(beta: float) -> float:
        def at(s: float) -> float:
            hazard = np.exp(EARLY if s < CHANGE else LATE)
            control = np.exp(-s)
            treated = np.exp(-min(s, CHANGE) * np.exp(EARLY) - max(s - CHANGE, 0) * np.exp(LATE))
            mean = treated * np.exp(beta) / (control + treated * np.exp(beta))
            return treated * hazard - (control + treated * hazard) * mean

        return integrate.quad(at, 0, TAU, points=[CHANGE])[0]

    return optimize.brentq(score, -2, 2)


def average_trial(hazard: float, seed: int) -> dict[str, float]:
    random = np.random.default_rng(seed)
    data = censored(two_arms(1000, EARLY, LATE, random), hazard, random, TAU)
    results = TVPHReg.from_formula("Surv(time, status) ~ x", data).fit()
    own = results.average_effect().iloc[0]
    return {"censored": 1 - data["status"].mean(), "constant": results.params.iloc[0], **own}


def average(samples: int) -> None:
    truth = true_average()
    print(f"The true average is {truth:.3f}.\n")
    print_row(["censored", "constant fit", "average effect", "interval covers"], header=True)
    for hazard in (0, 0.7, 1.5):
        found = replicate(partial(average_trial, hazard), samples)
        means = (f"{found[x].mean():.3f} ({found[x].sem():.3f})" for x in ("constant", "coef"))
        covers = (found["lower"] < truth) & (truth < found["upper"])
        print_row([f"{found['censored'].mean():.0%}", *means, rate(covers)])


def population(n: int, random: Any, size: int = 1) -> pd.DataFrame:
    """Clusters of `size` share x, and half the variance of their lifetimes' normal scores."""
    unit = np.arange(n) // size
    x, age = random.integers(2, size=n)[unit], random.normal(size=n)
    normal = (random.normal(size=n)[unit] + random.normal(size=n)) / np.sqrt(2)
    life = lifetimes(-stats.norm.logsf(normal), EARLY * x + age / 2, LATE * x + age / 2)
    return pd.DataFrame({"x": x, "age": age, "life": life, "unit": unit, "start": 0.0, "w": 1.0})


def cohort(setting: str, random: Any) -> pd.DataFrame:
    """Draw about 500 rows."""
    n = {"sampling weights": 800, "delayed entry": 750}.get(setting, 500)
    data = censored(population(n, random, 4 if "clusters" in setting else 1), 0.6, random)
    if setting == "sampling weights":
        data["w"] = np.where(data["status"] & (data["time"] < CHANGE), 1, 2.5)
        return data[random.random(n) < 1 / data["w"]]
    if setting == "delayed entry":
        data["start"] = random.uniform(-0.3, 0.7, n).clip(0)
    return data[data["start"] < data["time"]]


def measures(results: Any, rival: Any, data: pd.DataFrame) -> pd.DataFrame:
    given = {"against": rival, "weights": "w", "groups": "unit"}
    uno = results.concordance(data, weighting="uno", tau=1, **given)
    table = results.accuracy(1, data, **given).set_index(["measure", "model"])
    rows = {
        "Uno's C": uno.loc["concordance"],
        "difference in C": uno.loc["difference"],
        **{name: table.loc[name, "this"] for name in ("auc", "brier", "scaled_brier", "oe_ratio")},
        "difference in auc": table.loc["auc", "difference"],
    }
    return pd.DataFrame(rows).T


def coverage_trial(fits: list[Any], truth: pd.Series, setting: str, seed: int) -> dict[str, bool]:
    found = measures(*fits, cohort(setting, np.random.default_rng(seed)))
    return dict((found["lower"] < truth) & (truth < found["upper"]))


def coverage(samples: int) -> None:
    random = np.random.default_rng(10**6)
    data = censored(population(1000, random), 0.6, random)
    fits = [
        TVPHReg.from_formula(f"Surv(start, time, status) ~ {x}", data, time_scale="time").fit()
        for x in (f"x:step({CHANGE}) + age", "x + age")
    ]
    truth = measures(*fits, censored(population(10**6, random), 0, random))["estimate"]
    print_row(["design", *truth.index], header=True)
    for setting in SETTINGS:
        found = replicate(partial(coverage_trial, fits, truth, setting), samples)
        print_row([setting, *(rate(found[name]) for name in truth.index)])


def pooling(samples: int) -> None:
    """Judge each model on a cohort like its own, and on one in which every effect is 0.5."""
    n, random, turning = 30_000, np.random.default_rng(0), [lambda t: 1 - 2 * t, lambda t: t, 0.3]
    lines = "x1*t + x2:t + x3"
    designs = {
        "W": (workloads.SHAPES, workloads.TRUTH, "normal", 0.5),
        "effects that turn": (lines, turning, "normal", 0),
        "binary covariates": (lines, turning, "binary", 0),
        "Cauchy covariates": (lines, turning, random.standard_cauchy((n, 3)).clip(-30, 30) / 3, 0),
        "very strong effects": (lines, [lambda t: 9 - 18 * t, lambda t: 9 * t, 3], "normal", 0),
        "60% censored": (lines, turning, "normal", 0.6),
        "a wave": ("x1:np.sin(20 * t) + x2", [lambda t: np.sin(20 * t), 0.5], "normal", 0),
    }
    print_row(["design", "concordance", "error", "error on unlike data"], header=True)
    for name, (terms, truth, covariates, share) in designs.items():
        data = simulate(n, truth, covariates, censoring=share, steps=200)
        unlike = simulate(n, [0.5] * len(truth), covariates, censoring=share, steps=2, seed=1)
        model = TVPHReg.from_formula(f"Surv(time, status) ~ {terms}", data[:3000])
        fits = model.fit(), model.fit(algorithm="direct")
        found = [[fit.concordance(rows).iloc[0, 0] for fit in fits] for rows in (data, unlike)]
        print_row([name, f"{found[0][1]:.3f}", *(f"{abs(a - b):.1e}" for a, b in found)])


PARTS = {part.__name__: part for part in (tests, average, coverage, pooling)}

if __name__ == "__main__":
    options = arguments(__doc__, list(PARTS))
    for part in options.only:
        print(f"\n## {part}\n")
        PARTS[part](options.samples)
