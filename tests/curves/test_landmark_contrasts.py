import pytest

from nphformula import TVPHReg


def test_a_landmark_contrast_is_the_difference_of_the_conditional_curves(veteran):
    results = TVPHReg.from_formula("Surv(time, status) ~ karno*t", veteran).fit()
    found = results.contrast({"karno": 80}, {"karno": 40}, 200, landmark=30)
    estimates, both = found.set_index("measure")["estimate"], {"karno": [40, 80]}
    survival = results.predict_survival(both, 200, landmark=30)["survival"]
    assert estimates["survival_difference"] == pytest.approx(survival.diff().iloc[1])
    means = results.rmst(both, 200, landmark=30)["rmst"]
    assert estimates["rmst_difference"] == pytest.approx(means.diff().iloc[1])
    assert results.contrast({"karno": 80}, {"karno": 40}, landmark=100)["time"].min() > 100
