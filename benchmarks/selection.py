"""Measure the tools of model building on simulated cohorts."""

import time
from functools import partial
from typing import Any

import numpy as np
from calibration import EARLY, SETTINGS, cohort
from montecarlo import arguments, print_row, rate, replicate

from nphformula import TVPHReg, datasets, simulate

OUTCOME = "Surv(time, status) ~ "


def fading(t: Any) -> Any:
    return 3 * (1 - t) ** 2


def dropping(t: Any) -> Any:
    return 1.0 * (t <= 0.5)


# The paper's examples, each with the arguments of `simulate` and a fitted formula.
PAPER = {
    "1.5, fitted as constant": ({"beta": 1.5, "covariates": "binary"}, "x1"),
    "3 (1 - t)^2, fitted as constant": ({"beta": fading, "covariates": "binary"}, "x1"),
    "3 (1 - t)^2, fitted as (1 - t)^2": (
        {"beta": fading, "covariates": "binary"},
        "x1:I((1 - t)**2)",
    ),
    "I(t <= 0.5) and -1, fitted as constant": (
        {"beta": [dropping, -1], "correlation": 0.5},
        "x1 + x2",
    ),
}


def paper_trial(name: str, seed: int) -> dict[str, float]:
    design, terms = PAPER[name]
    results = TVPHReg.from_formula(OUTCOME + terms, simulate(200, **design, seed=seed)).fit()
    return {**results.params, "r2": results.r2()}


def paper(samples: int) -> None:
    print(f"\nMeans (SD) over {samples:,} samples of 200\n")
    print_row(["truth", "estimates", "R2"], header=True)
    for name in PAPER:
        values = replicate(partial(paper_trial, name), samples)
        cells = [f"{values[c].mean():.3f} ({values[c].std():.2f})" for c in values]
        print_row([name, ", ".join(cells[:-1]), cells[-1]])


def no_change_trial(setting: str, changes: int, seed: int) -> dict[str, bool]:
    data, terms, options = cohort(setting, EARLY, seed)
    found = TVPHReg.from_formula(f"{OUTCOME}x + age{terms}", data, **options).find_changepoints(
        "x", changes
    )
    jumps = np.diff(np.eye(len(found.results.params))[: changes + 1], axis=0)
    return {"ours": found.pvalue < 0.05, "naive": found.results.wald_test(jumps).pvalue < 0.05}


def one_change_trial(n: int, before: float, at: float, seed: int) -> dict[str, Any]:
    data = simulate(n, [lambda t: before * (t <= at), 0.5], censoring=0.3, seed=seed)
    found = TVPHReg.from_formula(OUTCOME + "x1 + x2", data).find_changepoints("x1")
    low, high = found.conf_int().iloc[0][["t_lower", "t_upper"]]
    return {"found": found.pvalue < 0.05, "covered": low <= at <= high, "width": high - low}


def changepoints(samples: int) -> None:
    print(f"\nRejections at 5% with no true change, in percent of {samples:,} samples\n")
    print_row(
        ["design", "changes sought", "`find_changepoints`", "Wald test of the chosen step"],
        header=True,
    )
    for setting, changes in [("plain", 1), ("plain", 2), ("ties", 1), ("clusters", 1)]:
        outcomes = replicate(partial(no_change_trial, setting, changes), samples)
        print_row(
            [SETTINGS[setting], str(changes), rate(outcomes["ours"]), rate(outcomes["naive"])]
        )
    print(f"\nOne true change, in percent of {samples:,} samples\n")
    print_row(["design", "detected", "95% interval covers", "median width in t"], header=True)
    for n, before, at in [(500, 0.9, 0.5), (500, 0.5, 0.3)]:
        outcomes = replicate(partial(one_change_trial, n, before, at), samples)
        cells = [
            rate(outcomes["found"]),
            rate(outcomes["covered"]),
            f"{outcomes['width'].median():.2f}",
        ]
        print_row([f"{before} to 0 at t = {at}, n {n}", *cells])


def shapes_trial(seed: int) -> dict[str, bool]:
    data = simulate(2000, [0.5, lambda t: 0.9 * (t <= 0.5)], censoring=0.3, seed=seed)
    terms = TVPHReg.from_formula(OUTCOME + "x1 + x2", data).select_shapes().formula
    return {"right": "x1:" not in terms and "x2:" in terms, "step": "x2:step(0" in terms}


def shapes(samples: int) -> None:
    outcomes = replicate(shapes_trial, samples)
    print(f"\nselect_shapes, in percent of {samples:,} samples:")
    print(f"varies the second effect and only that: {rate(outcomes['right'])}")
    print(f"gives it one step: {rate(outcomes['step'])}")


def cost() -> None:
    data = datasets.load("breast_cancer")

    def seconds(terms: str, work: str, repeats: int) -> float:
        times = []
        for _ in range(repeats):
            start = time.perf_counter()
            getattr(TVPHReg.from_formula(OUTCOME + terms, data), work)()
            times.append(time.perf_counter() - start)
        return float(np.median(times))

    shaped = seconds("size:step(0.2, 0.24) + rec:log(t) + grade", "fit", 21)
    constant = seconds("size + rec + grade", "fit", 21)
    search = seconds("size + rec + grade", "select_shapes", 3)
    print(
        f"\nselect_shapes on the breast cancer cohort takes {search:.2f} s: "
        f"{search / shaped:.0f} time-varying fits, or {search / constant:.0f} constant ones."
    )


def main() -> None:
    options = arguments(__doc__, ["paper", "changepoints", "shapes", "cost"])
    parts = {
        "paper": partial(paper, options.samples),
        "changepoints": partial(changepoints, options.samples),
        "shapes": partial(shapes, max(options.samples // 5, 1)),
        "cost": cost,
    }
    for name in options.only:
        parts[name]()


if __name__ == "__main__":
    main()
