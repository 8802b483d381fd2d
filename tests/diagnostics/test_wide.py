"""The process and bands of many covariates, whose shortcuts must not show."""

from unittest import mock

import numpy as np
import pytest

from nphformula import TVPHReg
from nphformula.diagnostics import increments, pooled_variances, residual_sums
from nphformula.engine import standardise

from ..awkward import CASES, TERMS, awkward_cohort


@pytest.mark.filterwarnings("ignore:Censoring depends on")  # In this cohort it does.
@pytest.mark.parametrize("case", CASES)
def test_wide_bands_agree_with_those_from_every_risk_sets_own_matrices(case):
    data, random = awkward_cohort(case, 2500), np.random.default_rng(1)
    others = {f"v{j}": random.normal(size=len(data)) * (1 + j) + data["a"] / 2 for j in range(8)}
    others["rare"] = 1.0 * (random.random(len(data)) < 0.02)
    outcome, more, options = CASES[case]
    formula = f"{outcome} ~ {TERMS} + {' + '.join(others)}{more}"

    def bands():
        results = TVPHReg.from_formula(formula, data.assign(**others), **options).fit()
        return results.score_process(), results.bands(simulations=200)

    pooled = pooled_variances.PooledVariances
    with (
        mock.patch.object(increments, "MANY_VARIANCES", 0),
        mock.patch.object(pooled, "entries", autospec=True, side_effect=pooled.entries) as used,
    ):
        process, band = bands()
    assert used.called
    with (
        mock.patch.object(standardise, "_roots_near_mean", lambda _: None),
        mock.patch.object(standardise, "LARGE", 100),
        mock.patch.object(residual_sums, "LARGE", 100),
    ):
        exact_process, exact = bands()
    assert process.k == exact_process.k
    np.testing.assert_allclose(process.path, exact_process.path, atol=1e-7)
    # With ties, the centre has a small correction that is in proportion to the variances.
    np.testing.assert_allclose(band.center, exact.center, atol=1e-4 if case == "ties" else 1e-6)
    np.testing.assert_allclose(band.upper - band.center, exact.upper - exact.center, rtol=2e-3)
