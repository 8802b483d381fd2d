"""Levels, coverage and speed when censoring depends on the covariates.

python benchmarks/censoring.py [--samples N] [--only fine-gray accuracy r2 speed]
"""

import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
from montecarlo import arguments, print_row, rate, replicate
from workloads import FIVE, MODELS, TIMES, cohort

from nphformula import NPHWarning, TVPHReg
from nphformula.errors import recorded_warnings

FINE_GRAY = "FineGray(time, cause == 1, competing=cause == 2)"
MEASURES = ["auc", "brier", "oe_ratio", "slope", "ici"]


def fine_gray_trial(seed: int) -> dict[str, bool]:
    """Two groups have the same incidence, and are followed for U(0, 2) and U(0, 6)."""
    random, n = np.random.default_rng(seed), 1500
    group = random.integers(2, size=n)
    event, other = random.exponential([[2], [1]], size=(2, n))
    leaves = random.uniform(0, 2 + 4 * group)
    stop = np.min([event, other, leaves], axis=0)
    cause = np.select([stop == event, stop == other], [1, 2])
    data = pd.DataFrame({"group": group, "time": stop, "cause": cause})
    make = partial(TVPHReg.from_formula, f"{FINE_GRAY} ~ group", data)
    with recorded_warnings(silent=True) as raised:
        plain = make().fit()
    return {
        "one curve": plain.pvalues["group"] < 0.05,
        "a curve for each group": make(censoring="strata(group)").fit().pvalues["group"] < 0.05,
        "warned": bool(raised),
    }


def patients(n: int, seed: int, dependence: float | None, effect: float = 1) -> pd.DataFrame:
    """The hazard of censoring is 0.3 exp(dependence x). With None, no one is censored."""
    random = np.random.default_rng(seed)
    x, z = random.normal(size=(2, n))
    event = random.exponential(2 * np.exp(-effect * (x + 0.5 * z)))
    leaves = np.inf if dependence is None else random.exponential(np.exp(-dependence * x) / 0.3)
    return pd.DataFrame(
        {"x": x, "z": z, "time": np.minimum(event, leaves), "status": event < leaves}
    )


def measures(results, data: pd.DataFrame, censoring: str | None) -> pd.DataFrame:
    parts = (
        results.accuracy(1, data, censoring=censoring)[:2],
        results.calibration_summary(1, data, censoring=censoring),
    )
    return pd.concat(map(pd.DataFrame, parts)).set_index("measure")


def accuracy_trial(results, truth: pd.Series, design: tuple, seed: int) -> dict[str, bool]:
    dependence, censoring = design
    with recorded_warnings(silent=True) as raised:
        table = measures(results, patients(1000, seed, dependence), censoring)
    covers = (table["lower"] <= truth) & (truth <= table["upper"])
    return {**covers, "warned": bool(raised)}


def accuracy(samples: int) -> None:
    print_row(["model", "censoring depends on x", "`censoring=`", *MEASURES, "warned"], header=True)
    uncensored = patients(1_000_000, 10**6, None)
    for name, effect, designs in (
        ("correct", 1, [(0.7, "x"), (0.7, None), (0, None)]),
        ("too extreme", 1.4, [(0.7, "x")]),
    ):
        training = patients(100_000, 10**6 + 1, None, effect)
        results = TVPHReg.from_formula("Surv(time, status) ~ x + z", training).fit()
        truth = measures(results, uncensored, None)["estimate"]
        for design in designs:
            count = samples if design[1] else samples // 4
            found = replicate(partial(accuracy_trial, results, truth, design), count)
            cells = [name, "yes" if design[0] else "no", f'`"{design[1]}"`' if design[1] else ""]
            print_row([*cells, *(rate(found[column]) for column in found)])


def r2_trial(seed: int) -> dict[str, float]:
    model = TVPHReg.from_formula("Surv(time, status) ~ x + z", patients(500, seed, 0))
    return model.cross_validate().set_index("measure").loc["r2", ["estimate", "se"]].to_dict()


def seconds(step) -> float:
    def once() -> float:
        start = time.process_time()
        step()
        return time.process_time() - start

    return min(once() for _ in range(3))


def speed() -> None:
    data = cohort(100_000)
    random = np.random.default_rng(0)
    data = data.assign(
        cause=data["status"] * (1 + (random.random(len(data)) < 0.4)),
        era=random.integers(4, size=len(data)),
        site=random.integers(100, size=len(data)),
    )
    formula = MODELS["W"][0]
    fine_gray = f"{FINE_GRAY} ~ {formula.split('~')[1]}"

    def fit(text: str = formula, **options: str):
        return TVPHReg.from_formula(text, data, **options).fit()

    results, unit = fit(), seconds(fit)
    steps = {
        "`accuracy`, three times": lambda: results.accuracy(TIMES),
        "the same, censoring on five covariates": lambda: results.accuracy(TIMES, censoring=FIVE),
        "`calibration_summary`, likewise": lambda: results.calibration_summary(0.5, censoring=FIVE),
        "`average_effect`, likewise": lambda: results.average_effect(0.75, censoring=FIVE),
        "Fine-Gray, one censoring curve": lambda: fit(fine_gray),
        "Fine-Gray, 4 curves": lambda: fit(fine_gray, censoring="strata(era)"),
        "Fine-Gray, 100 curves": lambda: fit(fine_gray, censoring="strata(site)"),
    }
    print_row(["step", "CPU seconds", "in fits", "peak MB"], header=True)
    for name, step in steps.items():
        cost = seconds(step)
        tracemalloc.start()
        step()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print_row([name, f"{cost:.2f}", f"{cost / unit:.1f}", f"{peak:.0f}"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", NPHWarning)
    options = arguments(__doc__, ["fine-gray", "accuracy", "r2", "speed"])
    if "fine-gray" in options.only:
        found = replicate(fine_gray_trial, options.samples)
        print({column: rate(found[column]) for column in found})
    if "accuracy" in options.only:
        accuracy(options.samples)
    if "r2" in options.only:
        found = replicate(r2_trial, options.samples // 4)
        covers = (found["estimate"] - found["estimate"].mean()).abs() < 1.96 * found["se"]
        spread, se = found["estimate"].std(), found["se"].mean()
        print(f"R2: sd {spread:.4f}, mean se {se:.4f}, coverage {rate(covers)}")
    if "speed" in options.only:
        speed()
