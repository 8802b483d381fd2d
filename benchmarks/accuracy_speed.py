"""Time the concordance and the accuracy at three times, in fits of the same data.

Usage: python accuracy_speed.py [ROWS ...]
Each figure is the best of three, in processor time. Each size is run in a process of its own.
"""

import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from montecarlo import print_row
from workloads import MODELS, cohort

from nphformula import TVPHReg


def seconds(work: Callable[[], Any]) -> float:
    spent = []
    for _ in range(3):
        start = time.process_time()
        work()
        spent.append(time.process_time() - start)
    return min(spent)


def measure(rows: int) -> list[str]:
    data = cohort(rows)

    def fit() -> Any:
        return TVPHReg.from_formula(MODELS["W"][0], data).fit()

    unit, results = seconds(fit), fit()
    # As new data, the rows are read and coded again, which the fit's own are not.
    works = (lambda: results.concordance(data), lambda: results.accuracy([0.2, 0.5, 0.8], data))
    cells = [f"{spent:.2f} s, {spent / unit:.1f} fits" for spent in map(seconds, works)]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9
    return [f"{rows:,}", f"{unit:.2f} s", *cells, f"{peak:.2f} GB"]


if __name__ == "__main__":
    print_row(["rows", "fit", "`concordance`", "`accuracy`", "peak memory"], header=True)
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for cells in pool.map(measure, list(map(int, sys.argv[1:])) or [10**4, 10**5, 10**6]):
            print_row(cells)
