"""Large fits are approached on approximate likelihoods, which must leave no trace in the answer."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from nphformula import NPHError, NPHWarning, TVPHReg, simulate
from nphformula.engine import likelihood, newton
from nphformula.engine.risk_matrix import RiskMatrix

from ..awkward import CASES, awkward_model
from .test_fits import W


@pytest.fixture
def all_cohorts_are_large():
    with mock.patch.multiple(newton, WARM_START_FAILURES=300, THINNING=3):
        yield


@pytest.mark.usefixtures("all_cohorts_are_large")
@pytest.mark.parametrize("case", CASES)
def test_an_approached_fit_equals_the_direct_one(case):
    model = awkward_model(case, 1500)
    with mock.patch.object(newton, "_approach", wraps=newton._approach) as approach:
        fast = model.fit()
    assert approach.called
    with mock.patch.object(likelihood, "FEW_COVARIATES", 0):  # The information's other route.
        direct = model.fit(algorithm="direct", start_params=fast.params + fast.bse / 1000)
    np.testing.assert_allclose(fast.params, direct.params, rtol=1e-9)
    np.testing.assert_allclose(fast.bse, direct.bse, rtol=1e-8)
    assert fast.llf == pytest.approx(direct.llf, rel=1e-11)


def test_a_large_fit_takes_one_exact_pass_over_its_rows():
    model = TVPHReg.from_formula(W, simulate(20_000, [0.5] * 5, steps=20))
    with (
        mock.patch.object(RiskMatrix, "sums", autospec=True, side_effect=RiskMatrix.sums) as sums,
        mock.patch.object(RiskMatrix, "spread") as spread,
    ):
        assert model.fit().converged
    assert sum(not call.args[0]._risk_tolerance for call in sums.call_args_list) == 1
    assert not spread.called


@pytest.mark.usefixtures("all_cohorts_are_large")
@pytest.mark.parametrize("unit", [1e-50, 1e-22, 1e30, 1e50])
def test_units_beyond_single_precision_change_nothing(unit):
    data, formula = simulate(1000, [0.5, 0.5], steps=20), "Surv(time, status) ~ x1:log(t) + x2"
    plain = TVPHReg.from_formula(formula, data).fit()
    scaled = TVPHReg.from_formula(formula, data.assign(x1=data["x1"] * unit)).fit()
    np.testing.assert_allclose(scaled.tvalues, plain.tvalues, rtol=1e-8)


@pytest.mark.usefixtures("all_cohorts_are_large")
def test_troubles_are_named_as_they_are_in_small_fits():
    data = simulate(1000, [0.5, 0.5], steps=20)
    with pytest.raises(NPHError, match="collinear"):
        TVPHReg.from_formula("Surv(time, status) ~ (x1 + x2 + I(x1 + x2)):t", data).fit()
    with pytest.warns(NPHWarning, match="did not converge in 1 iteration"):
        TVPHReg.from_formula("Surv(time, status) ~ x1:t + x2", data).fit(maxiter=1)
    data["first"] = 1.0 * (data["time"].rank() <= 30)
    with pytest.warns(NPHWarning, match="'first' may be infinite"):
        TVPHReg.from_formula("Surv(time, status) ~ x1:t + first", data).fit()


@pytest.mark.parametrize("risk_tolerance", [risk_tolerance for risk_tolerance, _ in newton.STAGES])
def test_an_approximate_likelihood_is_as_close_as_it_says(risk_tolerance):
    fit = awkward_model("plain", 3000).fit()._fit
    point = replace(fit.likelihood, risk_tolerance=risk_tolerance).at(fit.estimate.params)
    assert 0 < np.abs(point.total / fit.point.total - 1).max() < risk_tolerance
