"""Time one fit, or a step after it, and print the result as JSON. `speed.py` starts it.

Usage: python measure.py FILE COVARIATES CLOCK PACKAGE VARIATION STEP SMALL

A step is also counted in fits of W, or, if SMALL names a file, in the same step on those rows.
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

Clock = Callable[[], float]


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


def timed(now: Clock, work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start, made = now(), work(*arguments)
    return now() - start, made


def best(
    prepare: Callable[[], Any],
    work: Callable[[Any], Any],
    now: Clock,
    enough: float,
    unit: Callable[[], float] = lambda: 1,
) -> dict[str, Any]:
    """Time two to four calls, so that the best is a warm one. The peak is that of the first.

    A shared machine's speed drifts, so each is also divided by the lesser of the `unit`'s seconds
    just before and just after it. The median of those ratios is given.
    """
    seconds, ratios, end = [], [], now() + enough
    while len(seconds) < 2 or (len(seconds) < 4 and now() < end):
        given = made = None
        gc.collect()
        given, before = prepare(), unit()
        taken, made = timed(now, work, given)
        seconds.append(taken)
        if len(seconds) == 1:
            peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
        ratios.append(taken / max(min(before, unit()), 1e-9))
    units = float(np.median(ratios))
    return {"seconds": min(seconds), "units": units, "peak": peak * 1024e-6, "made": made}


def read(file: str, covariates: int) -> pd.DataFrame:
    names = ["time", "status", *(f"x{j + 1}" for j in range(covariates))]
    return pd.DataFrame(np.fromfile(file).reshape(len(names), -1).T, columns=names, copy=False)


def main(
    file: str, covariates: str, clock: str, name: str, variation: str, step: str, small: str
) -> None:
    package, data = importlib.import_module(name), read(file, int(covariates))
    now = time.process_time if clock == "processor" else time.perf_counter
    fit = partial(FITTERS[name], package, varied(data, variation), variation)

    def unit() -> float:
        if not small:
            return timed(now, ours, package, data, "W")[0]
        rows = read(small, int(covariates))
        runs = [timed(now, STEPS[step], ours(package, rows, "W"), rows)[0] for _ in range(3)]
        return float(np.mean(runs))

    if step:  # Each call has a fit of its own, which has kept nothing from the last.
        result = best(fit, lambda results: STEPS[step](results, data), now, ENOUGH_FOR_A_STEP, unit)
        del result["made"]
    else:
        result = best(lambda: None, lambda _: fit(), now, ENOUGH_FOR_A_FIT)
        fitted = result.pop("made")
        result["params"] = list(getattr(fitted, "params", fitted))
    print(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
