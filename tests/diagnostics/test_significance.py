"""Score, Wald and likelihood-ratio tests."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from nphformula import NPHError, NPHWarning, TVPHReg

from ..studies import Study, close, studies


@settings(max_examples=15)
@given(studies(), st.booleans())
def test_ph_test_is_the_score_test_for_an_added_trend(study, robust):
    size, count = len(study.names), len(study.theta)
    centre = np.average(np.sqrt(study.rows.stop), weights=study.rows.weight * study.rows.failed)
    trend = (np.sqrt(study.rows.times) - centre)[:, None, None] * np.eye(size)
    larger = replace(study.plain, basis=np.concatenate([study.plain.basis, trend], axis=2))
    theta = np.append(study.theta, np.zeros(size))
    _, score, information = larger.likelihood(theta)
    overlap = information[count:, :count] @ np.linalg.inv(information[:count, :count])
    variance = information[count:, count:] - overlap @ information[:count, count:]
    if robust:
        scores = larger.unit_scores(theta)
        efficient = scores[:, count:] - scores[:, :count] @ overlap.T
        variance = efficient.T @ efficient
    score = score[count:]
    chisq = [*score**2 / np.diag(variance), score @ np.linalg.solve(variance, score)]
    ours = study.results.ph_test(np.sqrt, robust=robust)
    assert list(ours.index) == [*study.names, "GLOBAL"]
    close(ours["chisq"], chisq, 1e-6)
    close(ours["pvalue"], stats.chi2.sf(chisq, [1] * size + [size]), 1e-6)


def test_a_trend_that_the_model_has_is_not_tested():
    table = Study(shapes=("X + X:t", "X"), time_scale="time").results.ph_test("identity")
    assert list(table["df"]) == [0, 1, 1]
    assert np.isnan(table.loc["a", "pvalue"])
    close(table.loc["GLOBAL"], table.loc["b"])


def test_wald_tests():
    study = Study(shapes=("X + X:t", "X:step(0.4)"), clusters=True, n=90)
    theta, covariance, results = study.theta, study.covariance, study.results
    table = results.wald_test_terms().table
    step = theta[2:] @ np.linalg.solve(covariance[2:, 2:], theta[2:])
    close(table["statistic"], [*theta[:2] ** 2 / np.diag(covariance)[:2], step])
    close(table["pvalue"].iloc[2], np.exp(-step / 2))
    contrast = np.array([1, 0.5, 0, 0])
    z = (contrast @ theta - 1) / np.sqrt(contrast @ covariance @ contrast)
    close(results.t_test("a + 0.5 * a:t = 1").tvalue.item(), z)
    close(results.wald_test("a + 0.5 * a:t = 1").statistic, z**2)


def fit(terms, data):
    return TVPHReg.from_formula(f"Surv(time, status) ~ {terms}", data).fit()


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ("karno", "karno:step([0.3, 0.6])", 2),
        ("karno:I(1 - t)", "karno + karno:t + age", 2),
        ("I(celltype == 'large')", "celltype", 2),
        ("I(karno + age):t", "karno:t + age:t", 1),
        ("karno", "bs(karno, df=4)", 3),
        ("karno + offset(age / 100)", "karno + age", 1),
    ],
)
def test_likelihood_ratio(veteran, small, large, df, shuffled):
    small, large = fit(small, veteran[::-1] if shuffled else veteran), fit(large, veteran)
    statistic = 2 * (large.llf - small.llf)
    close(large.compare_lr_test(small), [statistic, stats.chi2.sf(statistic, df), df])


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ("karno:log(t)", "karno + karno:t"),
        ("age", "karno + trt"),
        ("age", "karno:pspline()"),
        ("log(karno)", "karno + age"),
        ("I(karno + age):t", "karno:t + age"),
        ("karno + offset(age / 100)", "karno + trt"),
    ],
)
def test_models_that_are_not_nested_get_a_warning(veteran, small, large):
    with pytest.warns(NPHWarning, match="nested"):
        fit(large, veteran).compare_lr_test(fit(small, veteran))


def test_nesting_is_judged_without_the_rows(veteran):
    large, nested, other = (fit(terms, veteran) for terms in ("karno + trt", "karno", "age"))
    expected = large.compare_lr_test(nested)
    large.remove_data()
    assert large.compare_lr_test(nested) == expected
    with pytest.warns(NPHWarning, match="nested"):
        large.compare_lr_test(other)


def test_other_rows_are_refused(veteran):
    with pytest.raises(NPHError, match="different rows"):
        fit("karno + age", veteran).compare_lr_test(fit("karno", veteran[1:]))
