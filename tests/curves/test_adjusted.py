"""Curves averaged over a cohort, and curves that start before anyone is at risk."""

import numpy as np
import pytest

from nphformula import NPHError, NPHWarning, TVPHReg

ARMS, TIMES = {"hormon": [1, 0]}, [365, 1825]
FORMULA = "Surv(rfstime, status) ~ hormon*t + log(nodes) + strata(meno)"


@pytest.mark.parametrize("weights", [None, 1 + np.arange(686) % 3 / 2])
@pytest.mark.parametrize("landmark", [None, 300])
def test_the_curves_are_means_and_their_difference_is_the_contrast(gbsg, weights, landmark):
    results = TVPHReg.from_formula(FORMULA, gbsg, weights=weights).fit()
    found = results.predict_survival(ARMS, TIMES, over="cohort", landmark=landmark)
    assert list(found) == ["time", "survival", "se", "lower", "upper"]
    own = results.predict_survival(gbsg.assign(hormon=1), TIMES, landmark=landmark, robust=False)
    means = np.average(own["survival"].to_numpy().reshape(-1, 2), axis=0, weights=weights)
    np.testing.assert_allclose(found.loc[0, "survival"], means)
    contrast = results.contrast(
        {"hormon": 1}, {"hormon": 0}, TIMES, over="cohort", landmark=landmark
    )
    np.testing.assert_allclose(
        -np.diff(found["survival"].to_numpy().reshape(2, 2), axis=0)[0], contrast["estimate"][2:4]
    )


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_the_error_is_that_of_a_contrast_with_certain_survival(gbsg, cov_type):
    model = TVPHReg.from_formula(FORMULA + " + offset(o)", gbsg.assign(o=0.0))
    results = model.fit(cov_type=cov_type)
    found = results.predict_survival({"hormon": 1, "o": 0}, TIMES, over="cohort")
    contrast = results.contrast(
        {"hormon": 1, "o": 0}, {"hormon": 1, "o": -40}, TIMES, over="cohort"
    )
    np.testing.assert_allclose(found["se"], contrast["se"][2:4], rtol=1e-6)


def test_a_population_of_one_is_that_subject_also_after_a_search(gbsg):
    results = TVPHReg.from_formula(FORMULA, gbsg).find_changepoints("hormon").results
    one, widths = gbsg[:1], []
    for conditional in (True, False):
        found = results.predict_survival(
            {"hormon": 1}, [0, *TIMES], over=one, conditional=conditional
        )
        expected = results.predict_survival(
            one.assign(hormon=1), [0, *TIMES], conditional=conditional
        )
        np.testing.assert_allclose(found, expected, rtol=1e-6)
        widths.append((found["upper"] - found["lower"]).sum())
    assert widths[1] > widths[0]


def test_default_times_and_refusals(gbsg):
    arms = gbsg.assign(arm=np.where(gbsg["hormon"], "tamoxifen", "control"))
    results = TVPHReg.from_formula("Surv(rfstime, status) ~ arm + age", arms).fit()
    times = results.predict_survival({"arm": "control"}, over="cohort")["time"]
    assert 90 <= len(times) <= 100 and times.iloc[-1] == results.time_scale.times[-1]
    with pytest.warns(NPHWarning, match="Follow-up ends"):
        assert results.predict_survival({"arm": "control"}, 9999, over="cohort")["se"].isna().all()
    with pytest.raises(NPHError, match="Did you mean 'tamoxifen'"):
        results.predict_survival({"arm": "tamoxifn"}, over="cohort")
    with pytest.raises(NPHError, match="Did you mean 'arm'"):
        results.predict_survival({"arms": "control"}, over="cohort")
    with pytest.raises(NPHError, match="takes no id"):
        results.predict_survival({"arm": "control"}, over="cohort", id="arm")


@pytest.mark.parametrize(
    "ask",
    [
        lambda r, **start: r.rmst(ARMS, 60, **start),
        lambda r, **start: r.predict_survival(ARMS, 60, **start),
        lambda r, **start: r.predict_survival(ARMS, 60, over="cohort", **start),
        lambda r, **start: r.median_survival(ARMS, **start),
        lambda r, **start: r.contrast({"hormon": 1}, {"hormon": 0}, 60, **start),
        lambda r, **start: r.plot_survival(ARMS, **start),
        lambda r, **start: r.observed(times=60, **start),
    ],
)
def test_a_curve_from_birth_warns_and_one_from_a_landmark_does_not(gbsg, ask):
    formula = "Surv(age, age + rfstime / 365.25, status) ~ hormon"
    results = TVPHReg.from_formula(formula, gbsg[gbsg["age"] >= 35]).fit()
    with pytest.warns(NPHWarning, match="at risk before 35.*landmark="):
        ask(results)
    ask(results, landmark=45)
