"""Measure models with a frailty: their intervals, their tests, and their speed.

Usage: python benchmarks/frailty.py [--samples N] [--only PART ...]. The parts are `gamma` and
`gaussian` for intervals and bands, `false` for false claims of a frailty, `speed`, and `coxph`,
which needs R.
"""

import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from montecarlo import arguments, print_row, rate, replicate
from workloads import FIVE, SHAPES, cohort

from nphformula import TVPHReg

DESIGNS = ((2, 400), (5, 160), (100, 30))  # The rows in a group, and the number of groups.
VARIANCE, EFFECT, SHARED_EFFECT = 0.5, 0.8, -0.5
TERMS = {"gamma": "frailty(g)", "gaussian": "(1 | g)"}


def sample(seed: int, size: int, groups: int, distribution: str) -> pd.DataFrame:
    """Draw rows with a covariate x of their own, and a covariate w that their group shares."""
    random, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    x, w = random.standard_normal(len(g)), random.integers(2, size=groups)[g]
    if distribution == "gamma":
        frailty = random.gamma(1 / VARIANCE, VARIANCE, groups)
    else:
        frailty = np.exp(random.normal(0, np.sqrt(VARIANCE), groups))
    event = random.exponential(size=len(g)) / (frailty[g] * np.exp(EFFECT * x + SHARED_EFFECT * w))
    end = random.uniform(0, 6, len(g))
    columns = {"time": np.minimum(event, end), "status": event < end}
    return pd.DataFrame({**columns, "x": x, "w": w, "g": g, "b": np.log(frailty[g])})


def marginal_survival(distribution: str, hazard: float) -> float:
    if distribution == "gamma":
        return float((1 + VARIANCE * hazard) ** (-1 / VARIANCE))
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    return float(np.average(np.exp(-hazard * np.exp(np.sqrt(VARIANCE) * nodes)), weights=weights))


def coverage(size: int, groups: int, distribution: str, seed: int) -> dict[str, Any]:
    data = sample(seed, size, groups, distribution)
    results = TVPHReg.from_formula(
        f"Surv(time, status) ~ x + w + {TERMS[distribution]}", data
    ).fit()

    def covers(table: pd.DataFrame, truth: Any) -> Any:
        return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))

    coefficients, components = results.summary_frame(), results.variance_components()
    effects, subject = data.groupby("g")["b"].first().to_numpy(), {"x": 0.5, "w": 0}
    hazard = np.exp(EFFECT * 0.5)  # By the time 1.
    return {
        "x": covers(coefficients[:1], EFFECT),
        "w": covers(coefficients[1:], SHARED_EFFECT),
        "variance": covers(components, VARIANCE),
        "groups' effects": covers(results.random_effects(), effects),
        "survival, new group": covers(
            results.predict_survival(subject, 1), marginal_survival(distribution, hazard)
        ),
        "survival, known group": covers(
            results.predict_survival(subject | {"g": 0}, 1), np.exp(-hazard * np.exp(effects[0]))
        ),
        "band of x rejects": (outside := results.bands(simulations=999).table["outside"])["x"],
        "band of w rejects": outside["w"],
        "`form_test` rejects": results.form_test()["pvalue"].iloc[0] < 0.05,
        "estimate": components["variance"].iloc[0],
    }


def print_coverage(distribution: str, samples: int) -> None:
    tables = [replicate(partial(coverage, *design, distribution), samples) for design in DESIGNS]
    print_row([distribution, *(f"{groups} groups of {size}" for size, groups in DESIGNS)], True)
    for name in tables[0].columns.drop("estimate"):
        print_row([name, *(rate(table[name]) for table in tables)])
    print_row(["mean variance", *(f"{table['estimate'].mean():.3f}" for table in tables)])


def false_claim(size: int, groups: int, seed: int) -> dict[str, Any]:
    """There is no frailty, but a covariate that each group shares has an effect until time 0.3."""
    random, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    w = random.standard_normal(groups)[g]
    early, draw = np.exp(w), random.exponential(size=len(g))
    event = np.where(draw < 0.3 * early, draw / early, 0.3 + draw - 0.3 * early)
    end = random.uniform(0, 6, len(g))
    data = pd.DataFrame({"time": np.minimum(event, end), "status": event < end, "w": w, "g": g})
    claims = {}
    for name, terms in (
        ("gamma, constant effect", "w + frailty(g)"),
        ("gamma, right shape", "w:step(0.3) + frailty(g)"),
        ("Gaussian, right shape", "w:step(0.3) + (1 | g)"),
    ):
        model = TVPHReg.from_formula(f"Surv(time, status) ~ {terms}", data, time_scale="time")
        claims[name] = model.fit().variance_components()["pvalue"].iloc[0] < 0.05
    return claims


def print_false_claims(samples: int) -> None:
    tables = [replicate(partial(false_claim, *design), samples) for design in DESIGNS]
    print_row(["model", *(f"{groups} groups of {size}" for size, groups in DESIGNS)], True)
    for name in tables[0]:
        print_row([name, *(rate(table[name]) for table in tables)])


def grouped(data: pd.DataFrame, groups: int) -> pd.DataFrame:
    """Put the rows of W in groups, and speed each group's clock by a gamma frailty."""
    random = np.random.default_rng(groups)
    g = random.permutation(len(data)) % groups
    clock = -np.log1p(-data["time"] * (1 - 1 / len(data))) / random.gamma(2, 0.5, groups)[g]
    return data.assign(g=g, time=clock.rank() / len(data))


def seconds(work: Callable[[], object]) -> float:
    """Give the least CPU time of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def fit(terms: str, data: pd.DataFrame) -> Any:
    results = TVPHReg.from_formula(f"Surv(time, status) ~ {terms}", data).fit()
    assert results.converged and np.isfinite(results.bse).all()
    return results


def print_speed() -> None:
    whole = cohort(100_000)
    print_row(["groups", "ordinary fit", *TERMS], True)
    for groups in (100, 2000, 50_000):
        data = grouped(whole, groups)
        plain = seconds(partial(fit, SHAPES, data))
        costs = [seconds(partial(fit, f"{SHAPES} + {term}", data)) for term in TERMS.values()]
        print_row(
            [f"{groups:,}", f"{plain:.2f} s", *(f"{c:.2f} s ({c / plain:.1f} fits)" for c in costs)]
        )


def print_coxph() -> None:
    """Time R with constant effects, since it needs a row for each event time for any others."""
    whole = cohort(100_000)
    print_row(["groups", "nphformula", "variance", "`coxph`", "variance"], True)
    for groups in (100, 2000):
        data, terms = grouped(whole, groups), f"{FIVE} + frailty(g)"
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(Path(folder) / "rows.csv")
            script = (
                "library(survival); rows <- read.csv('rows.csv'); "
                f"took <- system.time(fit <- coxph(Surv(time, status) ~ {terms}, rows)); "
                "cat(took[[1]] + took[[2]], fit$history[[1]]$theta)"
            )
            output = subprocess.check_output(["Rscript", "-e", script], cwd=folder, text=True)
        took, theta = map(float, output.split())
        variance = fit(terms, data).variance_components()["variance"].iloc[0]
        ours = [f"{seconds(partial(fit, terms, data)):.2f} s", f"{variance:.3f}"]
        print_row([f"{groups:,}", *ours, f"{took:.1f} s", f"{theta:.3f}"])


if __name__ == "__main__":
    options = arguments(__doc__, [*TERMS, "false", "speed", "coxph"])
    parts: dict[str, Callable[[], None]] = {
        **{name: partial(print_coverage, name, options.samples) for name in TERMS},
        "false": partial(print_false_claims, options.samples),
        "speed": print_speed,
        "coxph": print_coxph,
    }
    for part in options.only:
        parts[part]()
        print()
