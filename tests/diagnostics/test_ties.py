"""Bands and changepoints where times are coarse."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest

from nphformula import NPHWarning, TVPHReg


def yearly_visits(n, beta=1.0):
    random = np.random.default_rng(0)
    x = random.integers(0, 3, n)
    time = np.ceil(random.exponential(size=n) / np.exp(beta * x) / 0.6)
    return pd.DataFrame({"time": np.minimum(time, 6), "status": time <= 6, "x": x})


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_true_constant_effect_fits_although_most_rows_are_tied(ties):
    model = TVPHReg.from_formula("Surv(time, status) ~ x", yearly_visits(100_000), ties=ties)
    results = model.fit()
    assert results.bands().table["pvalue"].iloc[0] > 0.01
    # With Efron's residuals throughout, the bias is taken for a misfit.
    with mock.patch("nphformula.diagnostics.increments.GROUPED_FAILURES", np.inf):
        assert results.bands().table["pvalue"].iloc[0] < 0.001


def test_a_table_of_counts_gives_the_bands_of_its_rows():
    rows = yearly_visits(50_000)
    counts = rows.value_counts().rename("n").reset_index()
    one = TVPHReg.from_formula("Surv(time, status) ~ x", rows).fit().bands()
    other = TVPHReg.from_formula("Surv(time, status) ~ x", counts, weights="n").fit().bands()
    half_width = (one.upper - one.center).iloc[0, 0]
    np.testing.assert_allclose(other.upper, one.upper, atol=0.01 * half_width)


def test_heavy_ties_in_small_strata_get_a_warning():
    data = yearly_visits(3000).assign(g=np.arange(3000) // 10)
    model = TVPHReg.from_formula("Surv(time, status) ~ x + strata(g)", data)
    with pytest.warns(NPHWarning, match="tied within small strata"):
        model.fit().bands()
    with pytest.warns(NPHWarning, match="tied within small strata"):
        model.find_changepoints("x")
