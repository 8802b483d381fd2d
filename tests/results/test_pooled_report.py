"""Tests by term and the report, after imputation."""

import io

import numpy as np
import pytest

from nphformula import TVPHReg, datasets, pool


@pytest.fixture(scope="module")
def fits():
    data, random = datasets.load("colon")[:300], np.random.default_rng(0)
    formula, lost = "Surv(time, status) ~ C(differ) + nodes*t", data.index % 3 == 0
    fills = [
        data.assign(differ=data["differ"].fillna(2).mask(lost, random.integers(1, 4, 300)))
        for _ in range(5)
    ]
    return [TVPHReg.from_formula(formula, fill.fillna({"nodes": 2})).fit() for fill in fills]


def test_tests_by_term_are_d1(fits):
    pooled = pool(fits)
    table = pooled.wald_test_terms(combine_terms=["nodes:"]).table
    estimates = np.array([fit.params[:2] for fit in fits])
    inverse = np.linalg.inv(np.mean([fit.cov_params().iloc[:2, :2] for fit in fits], axis=0))
    increase, mean = 1.2 * np.trace(np.cov(estimates.T) @ inverse) / 2, estimates.mean(axis=0)
    expected = mean @ inverse @ mean / 2 / (1 + increase)
    assert table.loc["C(differ)", "statistic"] == pytest.approx(expected)
    assert table.loc["nodes:", "statistic"] == pytest.approx(pooled.tvalues["nodes:t"] ** 2)
    assert table.loc["nodes:t", "pvalue"] == pytest.approx(pooled.pvalues["nodes:t"])
    assert table.loc["nodes:t", "df_denom"] == pytest.approx(pooled.df["nodes:t"])


def test_the_report_shows_the_pooled_numbers(fits):
    pooled, page = pool(fits), io.BytesIO()
    pooled.report(page, times=1000)
    text, cells = page.getvalue().decode(), pooled.regression_table(1000).to_numpy().ravel()
    ratios = [cell for cell in cells if "(" in str(cell) and str(cell)[0].isdigit()]
    assert ratios and all(cell in text for cell in ratios)
    assert "each of 5 imputed data sets" in text and "Schoenfeld" not in text
