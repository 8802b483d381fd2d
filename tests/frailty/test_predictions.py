"""Curves, their errors and the tests of shape, against dense likelihoods with every parameter."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from nphformula import NPHError, NPHWarning
from nphformula.curves import windows
from nphformula.sklearn import TVPHEstimator

from .studies import DATA, GammaMarginal, fit, gradient, grouped, hessian, indicators

TIMES = [0.3, 1.5]


def log_steps(results):
    return np.log(np.diff(results.baseline_cumulative_hazard()["cumulative_hazard"], prepend=0))


def survival_and_area(event_times, survival):
    """Read a step function at `TIMES`, and integrate it."""
    ends = np.searchsorted(event_times, TIMES, side="right")
    widths = np.diff(np.minimum([0, *event_times, np.inf], np.array(TIMES)[:, None]))
    return np.append(np.append(1, survival)[ends], widths @ np.append(1, survival))


def predicted(results, subject, **options):
    tables = (
        results.predict_survival(subject, TIMES, **options),
        results.rmst(subject, TIMES, **options),
    )
    return np.vstack([table.iloc[:, 1:3] for table in tables]).T


def by_delta_method(function, params, covariance):
    slopes = gradient(function, params)
    return np.array([function(params), np.sqrt(np.diag(slopes.T @ covariance @ slopes))])


@cache
def gamma_study():
    data = grouped(0, 16, 3)
    results, likelihood = fit("x + x:t + frailty(g)", data), GammaMarginal(data)
    variance = results.variance_components()["variance"]
    params = np.concatenate([results.params, variance, log_steps(results)])
    return data, results, likelihood, params, np.linalg.inv(-hessian(likelihood, params))


def test_a_gamma_fit_maximises_the_marginal_likelihood_and_has_its_errors():
    _, results, likelihood, params, covariance = gamma_study()
    assert params[2] > 0
    assert_allclose(gradient(likelihood, params), 0, atol=1e-4)
    assert_allclose(results.cov_params(), covariance[:2, :2], rtol=1e-3)
    assert_allclose(results.llf, likelihood(params) + results.nevents)


def test_a_new_group_has_the_marginal_curve_and_its_errors():
    data, results, likelihood, params, covariance = gamma_study()

    def curve(x, params):
        hazard = np.cumsum(np.exp(likelihood.log_hazards(x, params)))
        return survival_and_area(likelihood.times, (1 + params[2] * hazard) ** (-1 / params[2]))

    expected = by_delta_method(lambda p: curve(0.7, p), params, covariance)
    assert_allclose(predicted(results, {"x": 0.7}), expected, rtol=1e-3)
    assert_allclose(predicted(results, {"x": 0.7})[0], expected[0], rtol=1e-9)
    mean = by_delta_method(
        lambda p: np.mean([curve(x, p) for x in data["x"]], 0), params, covariance
    )
    assert_allclose(predicted(results, None, over=data[["x"]]), mean, rtol=1e-3)
    cohort = predicted(results, None, over="cohort")  # It is a sample, so its errors are larger.
    assert_allclose(cohort[0], mean[0])
    assert (cohort[1] > 1.001 * mean[1]).all()
    difference = by_delta_method(lambda p: curve(1, p) - curve(0, p), params, covariance)
    assert_allclose(
        results.contrast({"x": 1}, {"x": 0}, TIMES)[["estimate", "se"]][2:].T, difference, 1e-3
    )
    assert_allclose(results.observed(times=TIMES)["predicted"], mean[0, :2])


def test_the_test_of_a_trend_is_the_marginal_score_test():
    data = grouped(0, 16, 3)
    results, likelihood = fit("x + frailty(g)", data), GammaMarginal(data)
    params = np.concatenate(
        [results.params, [0], results.variance_components()["variance"], log_steps(results)]
    )
    statistic = (
        gradient(likelihood, params)[1] ** 2 * np.linalg.inv(-hessian(likelihood, params))[1, 1]
    )
    assert_allclose(results.ph_test("identity")["chisq"], statistic, rtol=1e-3)


@pytest.mark.parametrize("known", [(True, True), (True, False), (False, False)])
def test_gaussian_curves_for_fitted_and_new_groups(known):
    data = grouped(1, 12, 4)
    results = fit(
        "x + frailty(g, dist='gauss', theta=0.8) + frailty(h, dist='gauss', theta=0.3)", data
    )
    times = np.sort(data["time"][data["status"] == 1])
    columns = np.hstack([data[["x"]], indicators(data["g"]), indicators(data["h"])])
    params = np.concatenate(
        [results.params, results.random_effects()["estimate"], log_steps(results)]
    )
    # Each pair of a row and an event at which it is at risk is a Poisson count.
    rows, events = np.nonzero(data["time"].to_numpy()[:, None] >= times)
    design = np.hstack([columns[rows], np.eye(len(times))[events]])
    prior = np.diag([0] + [1 / 0.8] * 12 + [1 / 0.3] * 4 + [0] * len(times))
    covariance = np.linalg.inv((design.T * np.exp(design @ params)) @ design + prior)
    z = np.concatenate([[0.5], np.eye(12)[3] * known[0], np.eye(4)[1] * known[1]])
    frailties = np.linspace(-8, 8, 161)[:, None]
    spread = np.sqrt(np.dot([0.8, 0.3], np.logical_not(known)))

    def curve(params):
        hazard = np.cumsum(np.exp(params[17:] + z @ params[:17]))
        heights = np.exp(-hazard * np.exp(spread * frailties)) * stats.norm.pdf(frailties)
        return survival_and_area(times, integrate.trapezoid(heights, frailties, axis=0))

    subject = {"x": 0.5, **dict([("g", 3), ("h", 1)][: sum(known)])}
    expected = by_delta_method(curve, params, covariance)
    assert_allclose(predicted(results, subject), expected, rtol=1e-5)
    assert_allclose(predicted(results, subject, over={"x": [0.0]}), expected, rtol=1e-5)
    assert "These curves may be biased" in results.predict_survival(subject, 1).as_text()
    linear = by_delta_method(lambda p: p[None, :17] @ z, params, covariance)
    assert_allclose(results.predict(subject)[["linear", "se"]].T, linear, rtol=1e-5)


def test_the_derivative_in_a_gaussian_variance():
    """Its curve's error grows by the variance's, times how the refitted curve moves with it."""
    data = grouped(2, 40, 3)
    estimated = fit("(1 | g)", data)
    variance = estimated.variance_components()["variance"].iloc[0]
    below, fixed, above = (
        predicted(fit(f"frailty(g, dist='gauss', theta={variance + step})", data), None)
        for step in (-1e-3, 0, 1e-3)
    )
    added = ((above[0] - below[0]) / 2e-3) ** 2 * estimated._fit.frailties.variance_covariance[0, 0]
    assert_allclose(predicted(estimated, None)[1] ** 2 - fixed[1] ** 2, added, rtol=0.01)


def test_a_random_slope_gives_each_centre_its_hazard_ratio():
    results = fit("arm + x + strata(centre) + (0 + arm | centre)", DATA["trial"])
    table = results.contrast({"arm": 1, "centre": 4, "x": 0}, {"arm": 0, "centre": 4, "x": 0}, 5)
    effect = results.random_effects().set_index("level")["estimate"][4]
    assert abs(effect) > 0.01
    assert_allclose(np.log(table["estimate"][0]), results.params["arm"] + effect)
    assert_allclose(table["se"][0], results.predict({"arm": 1, "centre": 4, "x": 0})["se"])


def test_pooled_windows_change_little(monkeypatch):
    data = grouped(3, 200, 4)
    results, subjects = fit("x + x:t + frailty(g)", data), {"x": [1, -1], "g": [3, None]}
    exact = predicted(results, subjects)
    monkeypatch.setattr(windows, "FEW_PAIRS", 0)
    monkeypatch.setattr(windows, "FEW_SLOTS", 10)
    pooled = predicted(results, subjects)
    assert_allclose(pooled[0], exact[0], rtol=1e-5)
    assert_allclose(pooled[1], exact[1], rtol=2e-3)
    assert not np.array_equal(pooled[1], exact[1])


def test_histories_and_landmarks():
    results, subject = gamma_study()[1], {"x": 0.7, "g": 2}
    history = {"x": 0.7, "start": [0, 0.5], "stop": [0.5, 2], "id": 1}
    for group in ({}, {"g": 2}):
        assert_allclose(
            predicted(results, history | group, id="id"), predicted(results, {"x": 0.7} | group)
        )
    early, late = results.predict_survival(subject, TIMES)["survival"]
    assert_allclose(results.predict_survival(subject, 1.5, landmark=0.3)["survival"], late / early)
    with pytest.raises(NPHError, match="changes the distribution of a new group's frailty"):
        results.predict_survival({"x": 0.7}, 1.5, landmark=0.3)
    with pytest.raises(NPHError, match="must keep one group"):
        results.predict_survival(history | {"g": [2, 3]}, 1, id="id")


def test_a_group_that_was_not_fitted_is_new_and_is_named():
    results = gamma_study()[1]
    with pytest.warns(NPHWarning, match="no group 99 of g, so 1 row"):
        table = results.predict_survival({"x": 0, "g": [2, 99]}, 1)
    assert_allclose(table.iloc[1:], results.predict_survival({"x": 0}, 1))
    assert "For both fitted and new groups of g" in table.as_text()
    median = results.median_survival({"x": 0})["median"].iloc[0]
    assert (
        results.predict_survival({"x": 0}, [median - 1e-9, median])["survival"] <= 0.5
    ).tolist() == [False, True]


@pytest.mark.parametrize("columns", [["x", "g"], ["x"]])
def test_accuracy_uses_the_predictions_that_it_names(columns):
    data = grouped(4, 25, 4).assign(status=1)
    results, new = fit("x + frailty(g)", data), data[["time", "status", *columns]]
    survival = results.predict_survival(new, 1)["survival"].to_numpy()
    table = results.accuracy(1, new).set_index("measure")
    assert_allclose(table["estimate"]["brier"], np.mean(((data["time"] > 1) - survival) ** 2))
    assert ("their fitted groups of g" if "g" in columns else "new groups of g") in " ".join(
        results.accuracy(1, new).attrs["notes"]
    )
    linear = results.predict(new)["linear"].to_numpy()
    earlier = data["time"].to_numpy()[:, None] < data["time"].to_numpy()
    assert_allclose(
        results.concordance(new)["estimate"], (linear[:, None] > linear)[earlier].mean()
    )


def test_cross_validation_holds_out_rows_or_whole_groups():
    model = fit("x + frailty(g)", grouped(5, 12, 12)).model
    within, across = model.cross_validate(1, folds=3), model.cross_validate(1, folds=3, groups="g")
    assert "for their fitted groups" in " ".join(within.attrs["notes"])
    assert "The rows are predicted for new groups of g." in across.attrs["notes"]
    assert within["estimate"][0] > across["estimate"][0] + 0.03


def test_the_scikit_learn_estimator_uses_the_groups():
    data = grouped(6, 12, 6)
    y = np.rec.fromarrays([data["status"] == 1, data["time"]], names=["event", "time"])
    estimator, results = (
        TVPHEstimator("x + frailty(g)").fit(data[["x", "g"]], y),
        fit("x + frailty(g)", data),
    )
    rows = pd.DataFrame({"x": [0.5, 0.5], "g": [3, 77]})
    with pytest.warns(NPHWarning, match="no group 77"):
        assert_allclose(estimator.predict(rows), results.predict(rows)["linear"])
        assert_allclose(
            estimator.predict_survival_function(rows, times=[1])[:, 0],
            results.predict_survival(rows, 1)["survival"],
        )
