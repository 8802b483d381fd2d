"""Models with no covariates, against closed forms and against models that contain them."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import special

from nphformula import NPHError, TVPHReg, TVPHRegResults, compare


def fit(terms, data, **options):
    return TVPHReg.from_formula(f"Surv(time, status) ~ {terms}", data, **options).fit()


def test_the_curve_is_nelson_and_aalens():
    data = pd.DataFrame({"time": [1, 2, 3, 4, 5], "status": [1, 0, 1, 1, 0]})
    results, at_risk = fit("1", data), np.array([5, 3, 2])
    assert results.llf == results.llnull == pytest.approx(-np.log(at_risk).sum())
    assert (results.aic, len(results.params)) == (-2 * results.llf, 0)
    hazard, curve = np.cumsum(1 / at_risk), results.predict_survival(None)
    np.testing.assert_allclose(curve["survival"], np.exp(-hazard))
    np.testing.assert_allclose(curve["se"], np.exp(-hazard) * np.sqrt(np.cumsum(1 / at_risk**2)))
    np.testing.assert_allclose(
        results.martingale_residuals, data["status"] - hazard[[0, 0, 1, 2, 2]]
    )
    assert results.rmst({}, 3)["rmst"].item() == pytest.approx(1 + 2 * np.exp(-0.2))


def test_untied_failures_have_one_order_in_all():
    data = pd.DataFrame({"time": np.arange(1, 9), "status": 1})
    assert fit("1", data, time_scale="informative").llf == pytest.approx(-special.gammaln(9))


@pytest.mark.parametrize("rest", ["", " + strata(celltype)", " + cluster(age)"])
def test_an_offset_is_a_coefficient_held_fixed(veteran, rest):
    full = fit("karno" + rest, veteran)
    data = veteran.assign(fixed=full.params["karno"] * veteran["karno"])
    results = fit("offset(fixed)" + rest, data)
    assert results.llf == pytest.approx(full.llf)
    np.testing.assert_allclose(results.deviance_residuals, full.deviance_residuals)
    ours, theirs = (r.predict_survival(data, [30, 90]) for r in (results, full))
    np.testing.assert_allclose(ours["survival"], theirs["survival"])
    results.save(file := io.BytesIO())
    loaded = TVPHRegResults.load(io.BytesIO(file.getvalue()))
    assert loaded.predict_survival(data, [30, 90]).equals(ours)


def test_it_is_nested_in_any_model(veteran, tmp_path):
    null, full = fit("1", veteran), fit("karno*t", veteran)
    statistic, _, df = full.compare_lr_test(null)
    assert (statistic, df) == (pytest.approx(2 * (full.llf - full.llnull)), 2)
    assert list(compare({"null": null, "full": full})["r2"]) == [full.r2(), 0]
    assert "no covariates" in null.summary().as_text() and null.hazard_ratios().empty
    null.report(tmp_path / "page.html")
    assert "no covariates" in (tmp_path / "page.html").read_text("utf-8")
    for method in (null.bands, null.score_process, null.plot_effect, null.ph_test):
        with pytest.raises(NPHError, match="no covariates"):
            method()
