"""A coefficient that may be infinite is marked everywhere, and has a one-sided limit."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from nphformula import NPHWarning, TVPHReg, TVPHRegResults, compare, datasets

MARK = "may be infinite"


def separated(terms, data, **options):
    with pytest.warns(NPHWarning, match=MARK):
        return TVPHReg.from_formula(f"Surv(time, status) ~ {terms}", data, **options).fit()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("alpha", [0.05, 0.3, 0.001])
def test_the_limit_in_closed_form(sign, alpha):
    """Three failures, each from a pair of which it alone is exposed: L = expit(b)^3."""
    data = pd.DataFrame({"time": [1, 2] * 3, "status": [1, 0] * 3, "g": np.arange(6) // 2})
    row = separated("x + strata(g)", data.assign(x=sign * data["status"])).summary_frame(alpha)
    limit = -np.log(np.expm1(stats.chi2.isf(alpha, 1) / 6))
    expected = sorted([sign * limit, sign * np.inf])
    assert list(row[["lower", "upper"]].iloc[0]) == pytest.approx(expected, rel=1e-6)
    assert row["pvalue"].iloc[0] == pytest.approx(stats.chi2.sf(6 * np.log(2), 1), rel=1e-5)


@pytest.fixture(scope="module")
def data():
    veteran = datasets.load("veteran")
    return veteran.assign(x=1 * ((veteran["time"] > 30) & (veteran["trt"] == 2)))


@pytest.fixture(scope="module")
def results(data):
    return separated("karno + x:step(0.25)", data)


def test_the_limit_is_where_the_profile_has_fallen_enough(results):
    limit = results.conf_int().iloc[1, 1]
    others = optimize.minimize(
        lambda b: -results.model.loglike([b[0] / 100, limit, b[1]]), [0, 0], tol=1e-7
    )
    assert 2 * (results.llf + others.fun) == pytest.approx(stats.chi2.isf(0.05, 1), rel=1e-5)
    assert results.conf_int().iloc[1, 0] == -np.inf


@pytest.mark.filterwarnings("ignore:In the new data")  # Some values are far out on purpose.
def test_it_is_marked_wherever_it_shows_and_nowhere_else(results, tmp_path):
    assert list(results.summary_frame()["note"]) == ["", MARK, ""]
    assert list(results.hazard_ratios()["note"]) == ["", MARK, ""]
    assert list(results.effect([5, 100])["note"]) == ["", "", MARK, ""]
    assert "note" not in results.effect([100])
    assert list(results.predict({"karno": 50, "x": [0, 1]}, 5)["note"]) == ["", MARK]
    for table in (results.summary(), results.hazard_ratios()):
        for written in (
            table.as_text,
            table.as_html,
            table.as_latex,
            table.as_markdown,
            table.as_csv,
        ):
            assert MARK in written()
    with pytest.warns(NPHWarning, match=MARK):
        contrast = results.contrast({"karno": 50, "x": 2}, {"karno": 50, "x": 0}, 5)
    assert contrast["note"][0] == MARK
    assert contrast["upper"][0] == pytest.approx(results.hazard_ratios()["upper"][1] ** 2)
    with pytest.warns(NPHWarning, match="did not converge"):
        assert MARK in compare([results])["beta: x"].iloc[0]
    for test in (lambda: results.wald_test(np.eye(3)), results.wald_test_terms):
        with pytest.warns(NPHWarning, match=MARK):
            test()
    results.t_test("karno = 0")
    assert [ax.get_title("right") for ax in results.plot_effect().axes] == ["", MARK]


def test_a_sum_of_two_infinite_coefficients_can_be_finite(data, results):
    other = separated("karno + x + x:step(0.25)", data)
    assert list(other.summary_frame()["note"]) == ["", MARK, MARK]
    ours, expected = other.hazard_ratios(), results.hazard_ratios()
    assert list(ours["note"]) == ["", MARK, ""]
    np.testing.assert_allclose(ours["upper"], expected["upper"], rtol=1e-4)


def test_the_limit_outlives_the_rows(results):
    results.save(file := io.BytesIO(), remove_data=True)
    bare = TVPHRegResults.load(io.BytesIO(file.getvalue()))
    assert bare.summary().as_csv() == results.summary().as_csv()
    assert list(bare.conf_int(0.123).iloc[1]) == [-np.inf, np.inf]


def test_a_changepoint_on_separation():
    cgd = pd.read_csv(Path(__file__).parents[1] / "frozen/cgd.csv")
    model = TVPHReg.from_formula("Surv(start, stop, event) ~ treat + cluster(id)", cgd)
    with pytest.warns(NPHWarning, match=MARK):
        found = model.find_changepoints("treat")
    assert found.pvalue > 0.1
    place = found.conf_int()
    assert list(place.iloc[0]) == [0, 1, 0, cgd["stop"].max(), "place unknown"]
    assert "its place is unknown" in found.summary().as_text()
    assert found.conf_int(0.5)["time_upper"].iloc[0] < 200  # At this level there is a change.
    assert found.plot().axes[0].get_ylim()[0] > -10
    early = found.results.hazard_ratios().iloc[0]
    assert (early["lower"], early["note"]) == (0, MARK)
    assert 0.1 < early["upper"] < 1
    assert found.results.bse.iloc[0] > 100  # The sandwich alone would say 0.3.


@pytest.mark.parametrize(
    ("formula", "weight", "cov_type"),
    [
        ("Surv(time, status) ~ x", 1, "robust"),
        ("Surv(time, status) ~ x + cluster(id)", 1, None),
        ("Surv(time, status) ~ x", 7.5, None),
        ("Surv(time, status) ~ x", 0.01, None),
        ("FineGray(time, status == 1, competing=status > 1) ~ x", 1, None),
        ("FineGray(time, status == 1, competing=status > 1) ~ x", 5, "robust"),
    ],
)
def test_a_group_with_no_failures_is_no_surer_for_robust_errors(formula, weight, cov_type):
    """Its residuals are all small, which a sandwich would take for precision."""
    rows = np.arange(300)
    data = pd.DataFrame({"time": rows + 1, "status": 1 * (rows % 10 == 0), "id": rows})
    data = data.assign(x=1 * (rows % 20 == 1), w=weight)
    plain = separated("x", data, ties="breslow").hazard_ratios()
    model = TVPHReg.from_formula(formula, data, weights="w", ties="breslow")
    with pytest.warns(NPHWarning, match=MARK):
        results = model.fit(cov_type=cov_type)
    columns = ["upper", "pvalue"]
    np.testing.assert_allclose(results.hazard_ratios()[columns], plain[columns], rtol=1e-5)
    assert plain["pvalue"].iloc[0] > 0.05
    assert results.bse.iloc[0] > 100
