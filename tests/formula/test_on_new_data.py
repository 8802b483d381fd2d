"""New rows are coded with the estimates from the fitted rows, or else refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nphformula import NPHError, TVPHReg

from .cohort import cohort, model_of


def survival(results, rows):
    return results.predict_survival(rows, times=[100, 300])["survival"].to_numpy()


@pytest.mark.parametrize(
    "right",
    [
        *("center(b)", "scale(b):t", "I(center(b)^2)", "bs(b, df=4)", "cr(b, df=3)", "poly(b, 2)"),
        *("g*x", "C(k):t", "C(g, Sum)", "C(x > 0)", "x + strata(g)", "x + offset(center(a))"),
    ],
)
def test_a_few_rows_are_predicted_as_among_all(right):
    data, results = cohort(), model_of(right).fit()
    among_all = survival(results, data).reshape(-1, 2)
    for version in (results, pickle.loads(pickle.dumps(results))):
        for rows in ([7], [80, 3]):
            assert_allclose(survival(version, data.iloc[rows]), among_all[rows].ravel())


@pytest.mark.parametrize("shape", ["bs(t, df=4)", "cr(t, df=3)", "poly(t, 2)", "scale(t)"])
def test_a_basis_in_time_keeps_its_state(shape):
    results = model_of(f"x + x:{shape}").fit()
    row = results.effect().iloc[[20]]
    assert_allclose(results.effect(row["time"])["coef"], row["coef"])


@pytest.mark.parametrize("right", ["I(stage >= 'mid')", "stage.cat.codes", "C(stage)"])
def test_the_order_of_levels_is_kept(right):
    levels = ["low", "mid", "high"]
    data = cohort()
    data["stage"] = pd.Categorical.from_codes(data.g.map("pqr".index), levels, ordered=True)
    results = model_of(right, data).fit()
    expected = survival(results, data[data.stage == "high"].head(1))
    for new in (["high"], pd.Categorical(["high"], ["high", "low", "mid"], ordered=True)):
        assert_allclose(survival(results, {"stage": new}), expected)


def test_a_prediction_teaches_the_model_nothing():
    results = model_of("I(g == 'q')").fit()
    expected = survival(results, {"g": ["q"]})
    survival(results, {"g": pd.Categorical(["p"])})
    assert_allclose(survival(results, {"g": ["q"]}), expected)


@pytest.mark.parametrize(
    "right",
    [
        *("I(x - x.mean())", "I(x / np.std(x))", "I(x > x.median())", "C(x >= x.median())"),
        *("x.rank()", "I(b / max(b))", "x + offset(a - a.mean())", "x + strata(a > a.mean())"),
    ],
)
def test_a_value_that_depends_on_other_rows_fits_but_does_not_predict(right):
    results = model_of(right).fit()
    with pytest.raises(NPHError, match=r"depends on the other rows.*center\(x\)"):
        survival(results, cohort().head(3))


def test_a_missing_value_that_is_imputed_from_the_other_rows():
    data = cohort().assign(x=lambda d: d.x.mask(d.index == 40))
    with pytest.raises(NPHError, match="depends on the other rows"):
        survival(model_of("x.fillna(x.mean())", data).fit(), data.head(3))


def test_dependence_that_shows_only_in_the_extreme_rows():
    results = model_of("pmin(x, x.quantile(0.9998))", cohort(6000)).fit()
    with pytest.raises(NPHError, match="depends on the other rows"):
        survival(results, {"x": [0.0, 9.0]})


def test_a_value_beyond_a_spline_is_refused_on_request():
    with pytest.raises(NPHError, match=r"bs\(b, df=4.*bound"):
        survival(model_of("bs(b, df=4, extrapolation='raise')").fit(), {"b": [3.1]})


def test_changing_the_callers_constants_does_not_change_a_fit():
    data, cuts, chosen = cohort(), np.array([0.3, 0.6]), ["p"]
    results = TVPHReg.from_formula("Surv(time, status) ~ x:step(cuts) + g.isin(chosen)", data).fit()
    before = survival(results, data), results.effect()["coef"]
    cuts += 0.2
    chosen.append("q")
    assert_allclose(survival(results, data), before[0])
    assert_allclose(results.effect()["coef"], before[1])
