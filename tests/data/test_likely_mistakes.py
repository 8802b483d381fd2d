"""Models that can be fitted, but are hardly what was meant."""

from unittest import mock

import numpy as np
import pytest

from nphformula import NPHError, NPHWarning, TVPHReg, simulate


def model(terms, data, **options):
    return TVPHReg.from_formula(f"Surv(time, status) ~ {terms}", data, **options)


@pytest.mark.parametrize(
    ("terms", "scale", "message"),
    [
        ("karno + karno:log(t + 20)", "rank", "hardly changes"),
        ("karno:I(1 - t)", "time", "t from 0 to 1"),
        ("karno:I(1 - t**2)", "time", "t from 0 to 1"),
    ],
)
def test_a_shape_meant_for_the_other_time_scale(veteran, terms, scale, message):
    with pytest.warns(NPHWarning, match=message):
        model(terms, veteran, time_scale=scale)


def test_the_duration_under_another_name(veteran):
    early = veteran[veteran["time"] > 30].assign(start=0, stop=30, status=0)
    late = veteran.assign(start=np.where(veteran["time"] > 30, 30, 0), stop=veteran["time"])
    rows = {name: np.append(early[name], late[name]) for name in late}
    with pytest.raises(NPHError, match="uses the future"):
        TVPHReg.from_formula("Surv(start, stop, status) ~ karno + karno:log(time)", rows)


def test_a_status_that_was_left_out(veteran):
    with pytest.warns(NPHWarning, match="every row counts as a failure"):
        TVPHReg.from_formula("time ~ karno", veteran)


def test_a_rare_level_with_no_failure_in_a_large_cohort():
    data = simulate(20_000, 0.5, censoring=0.3, time_scale="time", steps=50)
    censored = data[data["status"] == 0].sort_values("time")
    data["rare"] = data.index == censored.index[len(censored) // 100]
    with pytest.warns(NPHWarning, match="'rare' may be infinite"):
        model("x1 + rare", data).fit()


def test_times_before_anyone_was_at_risk(veteran):
    aged = veteran.assign(exit=veteran["age"] + veteran["time"] / 365)
    results = TVPHReg.from_formula("Surv(age, exit, status) ~ karno", aged).fit()
    with pytest.warns(NPHWarning, match="No one was at risk before 34"):
        results.predict_survival({"karno": 50}, times=10)


def test_a_changepoint_of_the_process_in_follow_up_time(veteran):
    with pytest.raises(NPHError, match="its share is 0.5"):
        model("karno", veteran, time_scale="time").score_process().slope_ratio("karno", 61)


def test_settings_that_name_different_columns(veteran):
    with pytest.raises(NPHError, match="Only one of the settings gives 'age', 'trt'"):
        model("trt + age", veteran).fit().contrast({"trt": 1}, {"age": 50}, over="cohort")


def test_a_fixed_shape_is_named_under_its_hazard_ratios(veteran):
    _, note = model("karno:log(t) + age*t", veteran).fit().hazard_ratios().attrs["notes"]
    assert note.startswith("For karno, one coefficient")


def test_too_many_covariances_are_refused_before_they_are_made(veteran):
    with (
        mock.patch("nphformula.engine.moments.MOST_COVARIANCES", 500),
        pytest.raises(NPHError, match="covariance of 4 covariates in 97 risk sets"),
    ):
        model("celltype + karno", veteran).score_process()
