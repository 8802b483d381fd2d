"""The level and power of the tests that compare two arms, and the cost of model-free curves."""

import time
from functools import partial

import numpy as np
import pandas as pd
from measure import best
from montecarlo import arguments, print_row, rate, replicate
from workloads import FIVE, cohort

from nphformula import TVPHReg, survfit

SUBJECTS, END = 400, 3.0
GRID = np.linspace(0, END, 601)
# The treated arm's hazard ratio over time. The control arm's hazard is 0.5.
TRUTHS = {
    "no effect": lambda s: 1 + 0 * s,
    "constant, 0.7": lambda s: 0.7 + 0 * s,
    "early: 0.45, then 1 from 0.75": lambda s: np.where(s < 0.75, 0.45, 1),
    "delayed: 1, then 0.5 from 0.75": lambda s: np.where(s < 0.75, 1, 0.5),
    "crossing: 1.6, then 0.5 from 0.75": lambda s: np.where(s < 0.75, 1.6, 0.5),
}


def trial(truth: str, seed: int) -> pd.DataFrame:
    """Follow-up is uniform from 1.5 to 3, as after even recruitment."""
    random, arm = np.random.default_rng(seed), np.arange(SUBJECTS) % 2
    treated = np.append(0, np.cumsum(0.5 * TRUTHS[truth](GRID[:-1]) * np.diff(GRID)))
    hazard = random.exponential(size=SUBJECTS)
    life = np.where(arm, np.interp(hazard, treated, GRID, right=np.inf), 2 * hazard)
    lost = random.uniform(END / 2, END, SUBJECTS)
    return pd.DataFrame({"time": np.minimum(life, lost), "status": life < lost, "arm": arm})


def rejections(truth: str, seed: int) -> dict[str, bool]:
    data, formula = trial(truth, seed), "Surv(time, status) ~ arm"
    curves = survfit(formula, data)
    pvalues = {
        "log-rank": curves.test()["pvalue"].item(),
        "FH(0, 1)": curves.test(0, 1)["pvalue"].item(),
        "MaxCombo": curves.maxcombo()["pvalue"].item(),
        "adaptive": TVPHReg.from_formula(formula, data)
        .score_process()
        .test()["pvalue"]["adaptive"],
        "restricted mean to 2": curves.contrast(1, 0, 2)["pvalue"][1],
    }
    return {name: pvalue < 0.05 for name, pvalue in pvalues.items()}


def clustered_rejections(seed: int) -> dict[str, bool]:
    """Sixty clinics of ten are randomised whole, and their hazards differ by a gamma factor."""
    random, clinic = np.random.default_rng(seed), np.arange(600) // 10
    lives = random.exponential(2 / random.gamma(2, 0.5, (2, 60))[:, clinic])
    life, lost = lives.min(axis=0), random.uniform(END / 2, END, 600)
    columns = {"time": np.minimum(life, lost), "cause": (1 + lives.argmin(axis=0)) * (life < lost)}
    data = pd.DataFrame(columns | {"arm": clinic % 2, "clinic": clinic})
    rejected = {}
    for terms in ("arm", "arm + cluster(clinic)"):
        curves = survfit(f"Surv(time, cause > 0) ~ {terms}", data)
        causes = survfit(f"FineGray(time, cause == 1, competing=cause == 2) ~ {terms}", data)
        tests = {"log-rank": curves.test(), "MaxCombo": curves.maxcombo(), "Gray": causes.test()}
        rejected |= {(terms, name): test["pvalue"].item() < 0.05 for name, test in tests.items()}
    return rejected


def power(samples: int) -> None:
    for number, truth in enumerate(TRUTHS):
        table = replicate(partial(rejections, truth), samples * (1 if number else 4))
        if not number:
            print_row(["hazard ratio", *table], header=True)
        print_row([truth, *(rate(table[name]) for name in table)])


def clusters(samples: int) -> None:
    table = replicate(clustered_rejections, 2 * samples)
    for name in table:
        print_row([*name, rate(table[name])])


def speed(_: int) -> None:
    data = cohort(1_000_000)
    data = data.assign(arm=data["x5"] > 0, cause=data["status"] * (1 + (data["x4"] > 0)))

    def everything(outcome: str) -> None:
        curves = survfit(f"{outcome} ~ arm", data)
        curves.estimate([0.25, 0.5, 0.75]), curves.median(), curves.test()
        curves.contrast(1, 0, 0.5)

    steps = {
        "a Cox fit of five constant effects": lambda: TVPHReg.from_formula(
            f"Surv(time, status) ~ {FIVE}", data
        ).fit(),
        "Kaplan-Meier": lambda: everything("Surv(time, status)"),
        "MaxCombo": lambda: survfit("Surv(time, status) ~ arm", data).maxcombo(),
        "Aalen-Johansen": lambda: everything("FineGray(time, cause == 1, competing=cause == 2)"),
    }
    for name, step in steps.items():
        seconds = best(lambda: None, lambda _, step=step: step(), time.process_time, 10)["seconds"]
        print_row([name, f"{seconds:.2g}"])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (power, clusters, speed)}
    options = arguments(__doc__, list(parts))
    for name in options.only:
        parts[name](options.samples)
