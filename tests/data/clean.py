"""A clean cohort, and what it means for another input to give the same result."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from nphformula import TVPHReg

FORMULA = "Surv(time, status) ~ x:log(t) + dose + g + strata(site)"
ROWS = 120


def clean() -> pd.DataFrame:
    """Times are tied, and every number is exact in float32."""
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "time": rng.integers(1, 60, ROWS).astype(float),
            "status": rng.binomial(1, 0.7, ROWS),
            "x": np.round(rng.normal(size=ROWS) * 64) / 64,
            "dose": rng.integers(20, 120, ROWS),
            "g": rng.choice(["a", "b", "c"], ROWS),
            "site": rng.choice(["north", "south"], ROWS),
        }
    )


def model(data: Any, formula: str = FORMULA, **options: Any) -> TVPHReg:
    return TVPHReg.from_formula(formula, data, **options)


def fit(data: Any, formula: str = FORMULA, **options: Any):
    return model(data, formula, **options).fit()


@cache
def reference():
    return fit(clean())


def spoiled(column: str, value: Any, rows: Any = (7, 30)) -> pd.DataFrame:
    data = clean().astype({column: float if isinstance(value, float) else object})
    data.loc[list(rows), column] = value
    return data


def survival(results, rows: Any, times: Any = (10, 30)) -> np.ndarray:
    return results.predict_survival(rows, times=times)[["survival", "se"]].to_numpy()


def assert_same_fit(results, expected=None) -> None:
    expected = reference() if expected is None else expected
    assert_allclose(results.params, expected.params, rtol=1e-8)
    assert_allclose(results.bse, expected.bse, rtol=1e-8)
    assert_allclose([results.llf, results.r2()], [expected.llf, expected.r2()], rtol=1e-8)


def assert_same_diagnostics(results, expected=None, transform="km") -> None:
    expected = reference() if expected is None else expected
    assert_same_fit(results, expected)
    assert_allclose(results.score_process().path, expected.score_process().path, atol=1e-8)
    ours, theirs = results.bands(seed=3), expected.bands(seed=3)
    assert_allclose(ours.upper, theirs.upper, atol=1e-8)
    assert_allclose(ours.table["pvalue"], theirs.table["pvalue"], atol=1e-8)
    tests = [
        each.ph_test(transform, robust=True).select_dtypes("number") for each in (results, expected)
    ]
    assert_allclose(*tests, rtol=1e-7)
