import numpy as np
import pandas as pd
import pytest

from nphformula import NPHError, NPHWarning, TVPHReg

from .cohorts import cohort, fit, model


@pytest.mark.parametrize("scale", ["rank", "time"])
def test_only_the_changing_effect_varies_and_the_formula_pastes_back(scale):
    data = cohort(400)
    chosen = model("x + y:t + strata(half)", data, time_scale=scale).select_shapes()
    assert chosen.formula.split("~")[1].split()[0].startswith("x:step(")
    assert chosen.formula.endswith("+ y + strata(half)")
    pasted = TVPHReg.from_formula(chosen.formula, data, time_scale=scale).fit()
    pd.testing.assert_series_equal(pasted.params, chosen.results.params)
    for summary in (chosen.summary(), chosen.results.summary()):
        assert "the p-values ignore that selection" in summary.as_text()
    assert "ignore that selection" not in pasted.summary().as_text()


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_the_table_holds_each_candidates_own_fit(criterion):
    data, shapes = cohort(), ["1 - t", "step(0.4)"]
    chosen = model("x + y", data).select_shapes(criterion, covariates="x", shapes=shapes)
    fits = [fit(f"{term} + y", data) for term in ("x", "x:I(1 - t)", "x:step(0.4)")]
    search = 2 * np.log(len(shapes)) * np.array([0, 1, 1])
    expected = search + [getattr(results, criterion) for results in fits]
    np.testing.assert_allclose(chosen.table["criterion"], expected)
    assert list(chosen.table["chosen"]) == list(expected == expected.min())


def test_a_searched_changepoint_costs_more_than_a_coefficient():
    table = model("x", cohort()).select_shapes().table.set_index("shape")
    step = table[table.index.str.fullmatch(r"step\([\d.]+\)")].iloc[0]
    assert step["df"] == table["df"]["constant + t"]
    assert step["charge"] > table["charge"]["constant + t"]


def test_a_candidate_that_fails_is_reported():
    with pytest.warns(NPHWarning, match="1 candidate could not be fitted"):
        chosen = model("x", cohort()).select_shapes(shapes=["step(0.001)", "step(0.4)"])
    assert chosen.formula.endswith("x:step(0.4)")
    assert "no failure" in chosen.table["note"][1]
    assert "x with step(0.001) failed" in chosen.summary().as_text()


def test_bad_requests():
    base = model("x", cohort())
    for options, message in [
        ({"criterion": "r2"}, "Unknown criterion"),
        ({"covariates": "z"}, "Unknown covariate"),
        ({"shapes": ["1"]}, "nothing to choose"),
    ]:
        with pytest.raises(NPHError, match=message):
            base.select_shapes(**options)
