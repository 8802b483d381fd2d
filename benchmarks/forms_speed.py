"""Time penalised splines beside mgcv, the checks of form, and the search for forms and shapes."""

import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import best
from montecarlo import print_row
from workloads import FIVE, cohort

from nphformula import NPHWarning, TVPHReg


def curved(n: int) -> pd.DataFrame:
    """All five effects are constant. That of x1 is U-shaped, and that of x2 is a logarithm."""
    random = np.random.default_rng(0)
    x = random.standard_normal((5, n))
    life = random.exponential(np.exp(-0.3 * (x[0] + x[0] ** 2 + 2 * x[1] + x[2])))
    lost, x[1] = random.exponential(size=n), np.exp(x[1])
    columns = {f"x{j + 1}": column for j, column in enumerate(x)}
    return pd.DataFrame({"time": np.minimum(life, lost), "status": 1 * (life < lost), **columns})


def model(terms: str, data: pd.DataFrame) -> TVPHReg:
    return TVPHReg.from_formula(f"Surv(time, status) ~ {terms}", data)


def seconds(work: Callable[[], Any]) -> float:
    return best(lambda: None, lambda _: work(), time.perf_counter, 10)["seconds"]


def mgcv_seconds(data: pd.DataFrame) -> float:
    if not shutil.which("Rscript"):
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder) / "rows.csv", index=False)
        command = ["Rscript", str(Path(__file__).with_name("gam.R")), str(file)]
        return float(subprocess.run(command, capture_output=True, check=True, text=True).stdout)


def splines(name: str, data: pd.DataFrame) -> None:
    linear = seconds(lambda: model(FIVE, data).fit())
    smooth = seconds(lambda: model("s(x1) + s(x2) + x3 + x4 + x5", data).fit())
    test = seconds(model(FIVE, data).fit().form_test)
    figures = [linear, smooth, smooth / linear, mgcv_seconds(data), test]
    print_row([name, *(f"{figure:.2g}" for figure in figures)])


def searches(name: str, data: pd.DataFrame) -> None:
    shapes = seconds(lambda: model(FIVE, data).select_shapes().results.effect(0.5))
    both = seconds(lambda: model(FIVE, data).select_model().results.effect(0.5))
    print_row([name, f"{len(data):,}", *(f"{s:.2g}" for s in (shapes, both, both / shapes))])


if __name__ == "__main__":
    warnings.simplefilter("ignore", NPHWarning)
    makers = {"W": cohort, "curved": curved}
    print_row(["data", "linear fit", "two `s()`", "ratio", "mgcv", "`form_test`"], header=True)
    for label, make in makers.items():
        splines(label, make(100_000))
    print()
    print_row(["data", "rows", "`select_shapes`", "`select_model`", "ratio"], header=True)
    for label, make in makers.items():
        for rows in (1000, 10_000, 100_000):
            searches(label, make(rows))
