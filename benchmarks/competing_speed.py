"""Time Fine-Gray fits of W's rows, two in five of whose failures are given to another cause.

The peers are left out unless R with cmprsk, and comprisk from PyPI, are installed.
"""

import importlib.util
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from montecarlo import print_row
from workloads import FIVE, SHAPES, cohort

from nphformula import TVPHReg

FINE_GRAY = "FineGray(time, cause == 1, competing=cause > 1)"


def with_causes(n: int) -> pd.DataFrame:
    data = cohort(n)
    return data.assign(cause=data["status"] * (1 + (np.random.default_rng(1).random(n) < 0.4)))


def best(work: Callable[[], Any]) -> tuple[float, Any]:
    """Give the least time of three after a first call, and the result."""
    seconds, result = [], work()
    for _ in range(3):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def ours(outcome: str, terms: str, data: pd.DataFrame) -> tuple[float, Any]:
    return best(lambda: TVPHReg.from_formula(f"{outcome} ~ {terms}", data).fit().params)


def crr(data: pd.DataFrame) -> tuple[float, Any]:
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name)
        command = ["Rscript", str(Path(__file__).with_name("crr.R")), file.name]
        seconds, *params = map(float, subprocess.check_output(command).split())
    return seconds, params


def comprisk(data: pd.DataFrame) -> tuple[float, Any]:
    from comprisk import FineGrayRegression

    columns = data[FIVE.split(" + ")].to_numpy()
    outcome = {"time": data["time"].to_numpy(), "event": data["cause"].to_numpy()}
    return best(lambda: FineGrayRegression().fit(columns, **outcome).coef_)


def peer(timed: tuple[float, Any], params: Any) -> str:
    np.testing.assert_allclose(timed[1], params, atol=1e-4)  # It must have fitted the same model.
    return f"{timed[0]:.2f}"


def main() -> None:
    header = ["rows", "Fine-Gray", "in ordinary fits", "`crr`", "constant effects", "comprisk"]
    print_row(header, header=True)
    for n in (1000, 4000, 20_000, 200_000, 1_000_000):
        data = with_causes(n)
        (seconds, params), constant = (ours(FINE_GRAY, own, data) for own in (SHAPES, FIVE))
        ordinary = ours("Surv(time, cause == 1)", SHAPES, data)[0]
        cells = [f"{n:,}", f"{seconds:.2f}", f"{seconds / ordinary:.1f}"]
        cells.append(peer(crr(data), params) if n <= 4000 and shutil.which("Rscript") else "")
        cells.append(f"{constant[0]:.2f}")
        cells.append(
            peer(comprisk(data), constant[1]) if importlib.util.find_spec("comprisk") else ""
        )
        print_row(cells)


if __name__ == "__main__":
    main()
