import numpy as np
import pytest
from scipy import stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.iolib.summary2 import summary_col

from nphformula import NPHError, NPHWarning, TVPHReg


def fit(terms, data):
    return TVPHReg.from_formula(f"Surv(time, status) ~ {terms}", data).fit()


def test_the_classes_are_statsmodels_own(paper):
    assert isinstance(paper, LikelihoodModelResults)
    assert isinstance(paper.model, LikelihoodModel)


def test_summary_col(paper, constant):
    info = {"Failures": lambda results: str(results.nevents)}
    table = summary_col([paper, constant], stars=True, model_names=["A", "B"], info_dict=info)
    cells = table.tables[0]
    assert cells.loc["rec:log(t)", "A"] == f"{paper.params['rec:log(t)']:.4f}***"
    assert cells.loc["rec:log(t)", "B"] == ""
    assert f"({constant.bse['grade']:.4f})" in table.as_text()
    assert list(cells.loc["Failures"]) == ["1518", "1518"]


def test_tests_agree_with_phreg(veteran):
    ours = fit("karno + age", veteran)
    theirs = PHReg(
        veteran["time"], veteran[["karno", "age"]], veteran["status"], ties="efron"
    ).fit()
    assert ours.t_test("karno = age").tvalue == pytest.approx(theirs.t_test([1, -1]).tvalue)
    joint = theirs.wald_test(np.eye(2), scalar=True)
    assert ours.wald_test("karno = 0, age = 0").statistic == pytest.approx(joint.statistic)


def test_hypotheses_use_the_names_as_written(paper):
    weights = np.array([1, -2, 0])
    z = (weights @ paper.params - 0.5) / np.sqrt(weights @ paper.cov_params() @ weights)
    test = paper.t_test("size:step(0.2, 0.24) - 2*rec:log(t) = 0.5")
    assert test.pvalue == pytest.approx(2 * stats.norm.sf(abs(z)))
    assert paper.t_test(weights).effect == pytest.approx(weights @ paper.params)
    assert "P>|z|" in str(test)
    with pytest.raises(NPHError, match="rec:log"):
        paper.t_test("rec = 0")


def test_wald_test_terms_takes_each_term_whole(veteran):
    results = fit("celltype + karno:step(0.5)", veteran)
    tests = results.wald_test_terms()
    for term, own in {"celltype": slice(3), "karno:step(0.5)": slice(3, 5)}.items():
        params, covariance = results.params.iloc[own], results.cov_params().iloc[own, own]
        statistic = params @ np.linalg.solve(covariance, params)
        expected = [statistic, stats.chi2.sf(statistic, len(params)), len(params)]
        np.testing.assert_allclose(tests.table.loc[term], expected)
    assert "celltype" in str(tests)


def test_compare_lr_test(veteran):
    small, large = fit("karno", veteran), fit("karno:step([0.3, 0.6])", veteran)
    statistic = 2 * (large.llf - small.llf)
    assert large.compare_lr_test(small) == pytest.approx(
        (statistic, stats.chi2.sf(statistic, 2), 2)
    )
    with pytest.warns(NPHWarning, match="nested"):
        large.compare_lr_test(fit("karno:log(t)", veteran))
    with pytest.raises(NPHError, match="fewer coefficients"):
        small.compare_lr_test(large)
    with pytest.raises(NPHError, match="different rows"):
        large.compare_lr_test(fit("karno", veteran[1:]))
