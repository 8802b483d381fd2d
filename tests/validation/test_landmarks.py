"""Accuracy at a landmark, calibration summaries, decision curves and the error of R2."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nphformula import CompetingRisks, NPHError, TVPHReg, datasets, simulate
from nphformula.validation.r2 import influence_on_squares, moments_on, squares

HEART = datasets.load("heart")


def fit(formula, data, **options):
    return TVPHReg.from_formula(formula, data, **options).fit()


@pytest.fixture(scope="module")
def uncensored():
    data = simulate(600, [1.0, lambda t: 1 - t], censoring=0)
    results, time = fit("Surv(time, status) ~ x1 + x2*t", data), data["time"].quantile(0.2)
    risks = 1 - results.predict_survival(data, time)["survival"].to_numpy()
    return results, time, risks, (data["time"] <= time).to_numpy()


def test_a_landmark_takes_each_subject_as_it_then_stood():
    results = fit("Surv(start, stop, event) ~ transplant + age*t", HEART, id="id")
    # One subject is transplanted on day 36 itself, and counts as transplanted.
    current = HEART.query("start <= 36 < stop").set_index("id")
    ends = HEART.groupby("id").last().loc[current.index]
    then = current.assign(start=36, stop=ends["stop"], event=ends["event"]).reset_index()
    for method in ("accuracy", "calibration", "calibration_summary", "net_benefit"):
        found = getattr(results, method)(300, HEART.sample(frac=1, random_state=0), landmark=36)
        pd.testing.assert_frame_equal(found, getattr(results, method)(300, then))
        assert "from landmark 36" in found.attrs["title"]
    risks = 1 - results.predict_survival(current, 300, landmark=36)["survival"]
    table = results.calibration(300, landmark=36, bins=1)
    assert table["predicted"].item() == pytest.approx(risks.mean())
    assert table["subjects"].item() == len(current)
    out_of_fold = results.calibration(300, landmark=36, bins=1, folds=3)
    assert out_of_fold["observed"].item() == table["observed"].item()
    assert 0 < abs(out_of_fold["predicted"].item() - risks.mean()) < 0.05


def test_a_landmark_with_competing_events():
    data = HEART.assign(cause=HEART["event"] * (1 + HEART["id"] % 3 // 2))
    formula = "Surv(start, stop, cause == {}) ~ transplant + age"
    risks = CompetingRisks({c: fit(formula.format(c), data, id="id") for c in (1, 2)})
    table = risks.calibration(300, cause=1, landmark=36, bins=1)
    predicted = risks.predict_incidence(data.query("start <= 36 < stop"), 300, cause=1, landmark=36)
    assert table["predicted"].item() == pytest.approx(predicted["incidence"].mean())
    assert table["failures"].item() == len(data.query("36 < stop <= 300 and cause == 1"))


def test_landmarks_that_cannot_be_used():
    formula = "Surv(start, stop, event) ~ transplant"
    with pytest.raises(NPHError, match="Fit with id="):
        fit(formula, HEART).accuracy(300, landmark=36)
    with pytest.raises(NPHError, match="not after the landmark"):
        fit(formula, HEART, id="id").accuracy(30, landmark=36)
    with pytest.raises(NPHError, match="Pass landmark="):
        fit(formula, HEART, id="id").accuracy(300)


def test_net_benefit_without_censoring_counts_true_and_false_positives(uncensored):
    results, time, risks, case = uncensored
    table = results.net_benefit(time, thresholds=[0.1, 0.3, 0.9999])
    for p, model, everyone in table.to_numpy():
        gain = np.where(case, 1, -p / (1 - p))
        assert (model, everyone) == pytest.approx(((gain * (risks >= p)).mean(), gain.mean()))
    with pytest.raises(NPHError, match="thresholds must be risks"):
        results.net_benefit(time, thresholds=[10, 20])
    lines = results.plot_net_benefit(time, thresholds=[0.1, 0.3]).axes[0].lines
    np.testing.assert_allclose(lines[0].get_ydata(), table["model"][:2])


def test_the_default_number_of_groups_suits_the_events(uncensored):
    results, time, _, case = uncensored
    assert len(results.calibration(time)) == case.sum() // 25 == 4
    assert len(results.calibration(time, bins=10)) == 10


def test_doubled_coefficients_halve_the_slope():
    data = simulate(2000, [0.8], censoring=0.3)
    model, time = TVPHReg.from_formula("Surv(time, status) ~ x1", data), data["time"].median()
    right = model.fit()
    with pytest.warns(UserWarning, match="did not converge"):
        extreme = model.fit(start_params=2 * right.params, maxiter=0)
    good, bad = (r.calibration_summary(time).set_index("measure") for r in (right, extreme))
    assert bad.loc["slope", "estimate"] == pytest.approx(good.loc["slope", "estimate"] / 2, 1e-3)
    assert good.loc["ici", "lower"] == 0 < 0.05 < bad.loc["ici", "lower"]
    with pytest.raises(NPHError, match="same predicted risk"):
        fit("Surv(time, status) ~ 1", data).calibration_summary(time)


def test_the_influence_on_r2_is_its_derivative_in_the_weights():
    made = fit(
        "Surv(start, stop, event) ~ transplant + age*t + strata(surgery)", HEART, ties="breslow"
    )._fit
    data, direction = made.data, np.random.default_rng(0).normal(size=len(HEART))

    def sums(step):
        moved = replace(data, weights=np.exp(step * direction))
        return squares(moved, moments_on(made, moved))

    found = direction @ influence_on_squares(data, moments_on(made, data))
    np.testing.assert_allclose(found, (sums(1e-5) - sums(-1e-5)) / 2e-5, 1e-6)
