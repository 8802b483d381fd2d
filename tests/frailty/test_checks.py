"""The score process, bands, R2 and the searches, with a frailty in the model."""

import numpy as np
from numpy.testing import assert_allclose

from nphformula import TVPHReg
from nphformula.diagnostics.residual_sums import ResidualSum

from .studies import fit, grouped, indicators, partial_likelihood


def test_the_process_and_r2_are_those_at_the_groups_effects():
    data = grouped(0, 30, 4)
    results = fit("x + w + frailty(g)", data)
    data["b"] = results.random_effects()["estimate"].to_numpy()[data["g"]]
    given = fit("x + w + offset(b)", data.drop(columns="g"))
    assert_allclose(results.score_process().path, given.score_process().path)
    assert_allclose(results.r2(), given.r2(), rtol=1e-5)
    assert_allclose(results.r2(newdata=data), given.r2(), rtol=1e-5)
    assert_allclose(results.martingale_residuals, given.martingale_residuals, atol=1e-4)
    assert_allclose(
        results.scaled_schoenfeld_residuals, given.scaled_schoenfeld_residuals, atol=1e-3
    )
    smaller, row = fit("w + frailty(g)", data), results.r2_by_term().loc["x"]
    assert_allclose(
        [row["r2_without"], row["aic_gain"]], [smaller.r2(), smaller.aic - results.aic], atol=1e-4
    )


def test_simulated_paths_have_the_dense_covariance():
    data = grouped(1, 25, 3)
    results = fit("x + frailty(g, theta=1)", data)
    x, z, cuts = data[["x"]].to_numpy(), indicators(data["g"]), np.array([10, 20, 30])
    ends, effects = results.time_scale.times[cuts - 1], results.random_effects()["estimate"]
    params = np.concatenate([np.zeros(3), results.params, effects])
    information = partial_likelihood(data, lambda t: np.hstack([x * (t <= ends), x, z]), params)[2]
    expected = np.linalg.inv(
        np.linalg.inv(information + np.diag([0, 0, 0, 0, *np.exp(effects)]))[:3, :3]
    )
    ones = np.ones((results.nevents, 1, 1))
    (draws,) = ResidualSum(results._fit, ones.__getitem__, np.eye(1), cuts).simulate(
        [[0]], 400_000, 0
    )
    assert_allclose(np.cov(draws.paths[:, :, 0].T), expected, atol=0.01 * expected.max())
    known = np.linalg.inv(np.linalg.inv(information[:4, :4])[:3, :3])
    assert np.abs(known - expected).max() > 0.05 * expected.max()


def test_dfbeta_is_the_change_when_a_row_is_left_out():
    data = grouped(2, 25, 4)
    results = fit("x + w + frailty(g, theta=1)", data)
    for row in (3, 40, 77):  # Tiny steps in a weight are made by scaling all the others.
        counts = np.where(data.index == row, 999, 1000)
        fewer = fit("x + w + frailty(g, theta=0.001)", data, weights=counts, ties="breslow")
        assert_allclose(1000 * (results.params - fewer.params), results.dfbeta.loc[row], atol=5e-4)


def test_a_frailty_is_not_taken_for_a_fading_effect():
    data = grouped(3, 1000, 4, variance=1.5)
    assert fit("x + cluster(g)", data).bands().table["pvalue"].iloc[0] < 0.01
    results = fit("x + frailty(g)", data)
    assert results.bands().table["pvalue"].iloc[0] > 0.05


def test_a_fading_effect_is_not_taken_for_a_frailty():
    data = grouped(4, 200, 2, variance=0, fading=True)
    model = TVPHReg.from_formula("Surv(time, status) ~ w + frailty(g)", data, time_scale="time")
    assert model.fit().variance_components()["pvalue"].iloc[0] < 0.01
    changes = model.find_changepoints("w")
    assert changes.pvalue < 0.01 and changes.results.formula.endswith("+ frailty(g)")
    right = fit("w:step(0.3) + frailty(g)", data)
    assert changes.results.llf > right.llf - 1e-6
    assert (
        right.variance_components()["variance"].iloc[0]
        < model.fit().variance_components()["variance"].iloc[0] / 2
    )
    selection = model.select_shapes(shapes=["step(0.3)", ["1", "t"]])
    assert "step(0.3)" in selection.results.formula
    assert_allclose(selection.results.llf, right.llf)


def test_intervals_after_a_search_allow_for_the_frailty():
    """A covariate that a few large groups share is known only as well as their number allows."""
    results = fit("w + frailty(g)", grouped(5, 10, 30))
    chosen = results.model.select_shapes(shapes=[["1", "t"]]).results
    assert 1 < chosen.effect([0.5])["se"].iloc[0] / results.bse["w"] < 1.5
    errors = [each.predict_survival({"w": 1}, 1)["se"].iloc[0] for each in (chosen, results)]
    assert 0.9 < errors[0] / errors[1] < 1.3


def test_a_form_is_found_beside_a_frailty():
    data = grouped(6, 40, 5)
    results = fit("y + frailty(g)", data.assign(y=np.exp(1.5 * data["x"])))
    assert results.form_test()["pvalue"].iloc[0] < 0.001
    selection = results.model.select_model()
    assert selection.choices["form"].tolist() == ["logarithm"]
    assert selection.results.formula.endswith("frailty(g)")
