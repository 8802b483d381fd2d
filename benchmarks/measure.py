"""Time one fit, or a step after it, and print the result as JSON. `speed.py` starts it.

Usage: python measure.py FILE ROWS COVARIATES CLOCK PACKAGE VARIATION STEP
"""

import gc
import importlib
import json
import re
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from workloads import FIVE, MODELS, STEPS, varied

# Seconds of work, with its preparation, after which two calls will do.
ENOUGH_FOR_A_FIT, ENOUGH_FOR_A_STEP = 12, 8
UNIT_ROWS = 100_000  # At this size, steps are also counted in fits of W.


def ours(package: Any, data: pd.DataFrame, variation: str) -> Any:
    if variation == "searched":
        results = package.TVPHReg.from_formula(MODELS["W"][0], data).select_shapes().results
        results.effect(0.5)  # The fit behind the intervals counts as part of the search.
        return results
    formula, options = MODELS[variation]
    return package.TVPHReg.from_formula(formula, data).fit(**options)


def with_survival(package: Any, data: pd.DataFrame, variation: str) -> Any:
    failures = np.sort(data["time"][data["status"] == 1])

    def term(shape: Any) -> Any:
        def product(x: Any, t: Any, *_: Any) -> Any:
            return np.asarray(x) * shape(np.searchsorted(failures, t, "right") / len(failures))

        return product

    shapes = [term(f) for f in (lambda t: np.where(t <= 0.2, 1, 0.24), np.log, lambda t: 1 - t)]
    formula = "Surv(time, status) ~ tt(x1) + tt(x2) + tt(x3) + x4 + x5"
    return package.coxph(formula, data, tt=shapes).coefficients


def with_statsmodels(package: Any, data: pd.DataFrame, variation: str) -> Any:
    model = package.PHReg.from_formula(f"time ~ {FIVE}", data, status="status", ties="efron")
    return model.fit().params


def with_lifelines(package: Any, data: pd.DataFrame, variation: str) -> Any:
    return package.CoxPHFitter().fit(data, "time", "status").params_


FITTERS = {
    "nphformula": ours,
    "survival": with_survival,
    "statsmodels.api": with_statsmodels,
    "lifelines": with_lifelines,
}


def best(
    prepare: Callable[[], Any],
    work: Callable[[Any], Any],
    clock: str,
    enough: float,
    unit: Callable[[], Any] = lambda: None,
) -> dict[str, Any]:
    """Time two to four calls, so that the best is a warm one. The peak is that of the first.

    A shared machine's speed drifts, so each is also divided by the quicker of two runs of the
    `unit`, just before and just after it. The median of those ratios is given.
    """
    now, seconds, ratios = time.process_time if clock == "processor" else time.perf_counter, [], []

    def timed(call: Callable[[], Any]) -> tuple[float, Any]:
        start, made = now(), call()
        return now() - start, made

    end = now() + enough
    while len(seconds) < 2 or (len(seconds) < 4 and now() < end):
        given = made = None
        gc.collect()
        given, before = prepare(), timed(unit)[0]
        taken, made = timed(partial(work, given))
        seconds.append(taken)
        if len(seconds) == 1:
            peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
        ratios.append(taken / max(min(before, timed(unit)[0]), 1e-9))
    units = float(np.median(ratios))
    return {"seconds": min(seconds), "units": units, "peak": peak * 1024e-6, "made": made}


def main(
    file: str, rows: str, covariates: str, clock: str, name: str, variation: str, step: str
) -> None:
    package = importlib.import_module(name)
    names = ["time", "status", *(f"x{j + 1}" for j in range(int(covariates)))]
    data = pd.DataFrame(np.fromfile(file).reshape(-1, int(rows)).T, columns=names, copy=False)
    fit = partial(FITTERS[name], package, varied(data, variation), variation)
    if step:  # Each call has a fit of its own, which has kept nothing from the last.
        unit = partial(ours, package, data, "W") if len(data) == UNIT_ROWS else lambda: None
        result = best(
            fit, lambda results: STEPS[step](results, data), clock, ENOUGH_FOR_A_STEP, unit
        )
        del result["made"]
    else:
        result = best(lambda: None, lambda _: fit(), clock, ENOUGH_FOR_A_FIT)
        fitted = result.pop("made")
        result["params"] = list(getattr(fitted, "params", fitted))
    print(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
