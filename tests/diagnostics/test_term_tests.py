"""The tests of whole terms: their definition, and what they must not depend on."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nphformula import TVPHReg, simulate

FORMULA = "Surv(time, status) ~ karno + celltype + bs(age, df=3)"


def by_term(data, formula=FORMULA, **options):
    return TVPHReg.from_formula(formula, data).fit(**options).bands(simulations=999).by_term


@pytest.mark.filterwarnings("ignore:The score process leaves out")  # These tests do not.
def test_the_statistic_is_the_longest_scaled_sum_of_residuals(veteran):
    data = veteran.assign(time=veteran["time"] + np.arange(137) / 1000)[:90].sort_values("time")
    results = TVPHReg.from_formula(FORMULA, data).fit()
    variance = results.cov_params().to_numpy()
    strayed = results.schoenfeld_residuals.cumsum().to_numpy() @ variance
    expected = [
        np.sqrt(
            ((strayed[:, own] @ np.linalg.inv(variance[own, own])) * strayed[:, own]).sum(1).max()
        )
        for own in (slice(1), slice(1, 4), slice(4, 7), slice(7))
    ]
    bands = results.bands(simulations=999)
    assert list(bands.by_term.index) == ["karno", "celltype", "bs(age, df=3)", "GLOBAL"]
    assert list(bands.by_term) == ["statistic", "pvalue", "outside"]
    np.testing.assert_allclose(bands.by_term["statistic"], expected, rtol=1e-6)
    assert len(bands.table) == 7 and "[1]" not in repr(bands)


@pytest.mark.parametrize("options", [{}, {"groups": np.arange(137) // 2}])
def test_neither_units_nor_the_order_of_rows_matter(veteran, options):
    expected = by_term(veteran, **options)
    changed = veteran.assign(karno=veteran["karno"] * 1e4, age=veteran["age"] / 50)[::-1]
    found = by_term(changed, **{name: values[::-1] for name, values in options.items()})
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5)


def test_the_statistic_ignores_the_reference_level_and_the_basis(veteran):
    other = "Surv(time, status) ~ karno + C(celltype, Treatment('large')) + poly(age, 3)"
    np.testing.assert_allclose(
        by_term(veteran, other)["statistic"], by_term(veteran)["statistic"], 1e-6
    )


def test_only_the_term_whose_effect_changes_is_found():
    data = simulate(1500, [lambda t: 1.2 * (t < 0.4), 0.5, 0.5], correlation=0.6, steps=50)
    model = TVPHReg.from_formula("Surv(time, status) ~ x1 + poly(x2, 2) + x3", data)
    assert list(model.fit().bands(0.01, simulations=999).by_term["outside"]) == [
        True,
        False,
        False,
        True,
    ]
    assert not model.with_shapes({"x1": "step(0.4)"}).fit().bands(0.01).by_term["outside"].any()


def test_with_no_effect_the_law_is_about_kolmogorovs():
    model = TVPHReg.from_formula("Surv(time, status) ~ x1", simulate(2000, 0.0, steps=2))
    for bands in (model.bands(), model.fit().bands()):
        statistic, pvalue, _ = bands.by_term.iloc[0]
        # On a grid of 100, a bridge falls short by Siegmund's 0.5826 / 10.
        assert pvalue == pytest.approx(stats.kstwobign.sf(statistic + 0.05826), abs=0.025)


def test_pickled_bands_keep_their_tests_and_not_the_rows(veteran):
    bands = TVPHReg.from_formula(FORMULA, veteran).fit().bands(simulations=299)
    saved = pickle.dumps(bands)
    assert b"SurvivalData" not in saved
    pd.testing.assert_frame_equal(pickle.loads(saved).by_term, bands.by_term)
