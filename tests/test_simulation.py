import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nphformula import NPHError, TVPHReg, simulate

both_scales = pytest.mark.parametrize("scale", ["rank", "time"])


@both_scales
def test_a_seed_fixes_the_cohort(scale):
    first, again, other = (simulate(50, [1, 0], time_scale=scale, seed=s) for s in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)
    assert list(first) == ["time", "status", "x1", "x2"]


@both_scales
@pytest.mark.parametrize("censoring", [0, 0.4])
def test_effects_and_censoring_are_as_asked(scale, censoring):
    beta = {"a": lambda t: np.where(t <= 0.4, 1, -0.5), "b": lambda t: 2 * np.exp(-t), "c": -0.5}
    kinds = ["normal", "binary", "normal"]
    data = simulate(3000, beta, kinds, correlation=0.3, censoring=censoring, time_scale=scale)
    formula = "Surv(time, status) ~ a:step(0.4) + b:exp(-t) + c"
    results = TVPHReg.from_formula(formula, data, time_scale=scale).fit()
    assert results.wald_test((np.eye(4), [1, -0.5, 2, -0.5])).pvalue > 0.001
    assert results.bse.max() < 0.15
    assert 1 - data["status"].mean() == pytest.approx(censoring, abs=0.03)
    assert data["a"].corr(data["c"]) == pytest.approx(0.3, abs=0.06)
    assert set(data["b"]) == {0, 1}
    assert data["time"][data["status"] == 1].is_unique


@both_scales
def test_the_baseline_hazard_is_one(scale):
    data = simulate(1500, 0.7, time_scale=scale)
    assert stats.kstest(data["time"] * np.exp(0.7 * data["x1"]), "expon").pvalue > 0.001


def test_covariates_can_be_given():
    table = pd.DataFrame({"age": np.arange(20.0), "sex": np.arange(20) % 2}, index=np.arange(5, 25))
    by_name = simulate(20, {"sex": 1, "age": 0.1}, table)
    np.testing.assert_array_equal(by_name[["age", "sex"]], table)
    np.testing.assert_array_equal(simulate(20, [0.1, 1], table.to_numpy()), by_name)
    assert list(simulate(20, {"dose": 1}, np.arange(20)))[2:] == ["dose"]
    assert list(simulate(20, lambda t: [t, 1 - t]))[2:] == ["x1", "x2"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 1}, "n must be"),
        ({"beta": "big"}, "beta must be"),
        ({"beta": None}, "beta must be"),
        ({"beta": []}, "at least one covariate"),
        ({"beta": np.nan}, "not finite"),
        ({"beta": lambda t: "a"}, "beta must be"),
        ({"beta": {"time": 1}}, "cannot be named"),
        ({"beta": [1, 2], "covariates": ["normal"]}, "2 values"),
        ({"covariates": "bernoulli"}, "Unknown covariates"),
        ({"covariates": np.ones(3)}, "20 rows"),
        ({"covariates": np.full(20, np.inf)}, "finite"),
        ({"covariates": None}, "covariates must"),
        ({"covariates": ["normal", 1]}, "covariates must"),
        ({"beta": [1, 1, 1], "correlation": -0.6}, "above -0.5"),
        ({"correlation": "high"}, "correlation must"),
        ({"censoring": 1}, "censoring must"),
        ({"time_scale": "ranks"}, "Did you mean 'rank'"),
        ({"seed": -1}, "seed must"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(NPHError, match=message):
        simulate(**{"n": 20, "beta": 1.0} | options)
