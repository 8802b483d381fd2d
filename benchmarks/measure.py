"""Time one fit in this process, and print the result as JSON. `speed.py` starts it.

Usage: python measure.py FILE ROWS COVARIATES PACKAGE VARIATION [METHOD]
"""

import gc
import importlib
import json
import re
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from workloads import FIVE, MODELS, varied


def ours(package: Any, data: pd.DataFrame, variation: str) -> Any:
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


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024e-6


def main(
    file: str, rows: str, covariates: str, name: str, variation: str, method: str = ""
) -> None:
    package = importlib.import_module(name)
    before = megabytes("VmRSS")
    names = ["time", "status", *(f"x{j + 1}" for j in range(int(covariates)))]
    data = pd.DataFrame(np.fromfile(file).reshape(-1, int(rows)).T, columns=names, copy=False)
    data = varied(data, variation)
    gc.collect()
    start = time.perf_counter()
    fitted = FITTERS[name](package, data, variation)
    result = {"seconds": time.perf_counter() - start, "peak": megabytes("VmHWM")}
    result["growth"] = result["peak"] - before
    if method:
        start = time.perf_counter()
        getattr(fitted, method)()
        result["method"] = time.perf_counter() - start
    print(json.dumps({**result, "params": list(getattr(fitted, "params", fitted))}))


if __name__ == "__main__":
    main(*sys.argv[1:])
