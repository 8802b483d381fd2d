"""Fits with random terms, against R and against dense transcriptions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from nphformula import NPHWarning, TVPHReg
from nphformula.engine import level_information, newton
from nphformula.engine.variance_search import with_best_variances

from .studies import DATA, FROZEN, fit, grouped, indicators, partial_likelihood


@pytest.mark.parametrize("case", FROZEN["coxph"], ids=lambda case: case["formula"])
def test_against_coxph(case):
    outcome, terms = case["formula"].split(" ~ ")
    results = fit(terms, DATA[case["data"]], outcome, ties=case["ties"])
    (row,), effects = results.variance_components().to_dict("records"), results.random_effects()
    assert results.converged
    assert_allclose(row["variance"], case["variance"], atol=1e-5)
    assert_allclose(results.params, case["params"], atol=1e-5)
    assert_allclose(effects["estimate"], case["effects"], atol=1e-4)
    if "theta" in terms:
        assert_allclose(results.bse, case["se"], rtol=1e-5)
        assert_allclose(effects["se"], case["effect_se"], rtol=1e-4)
        assert np.isnan([row["lower"], row["upper"], row["pvalue"]]).all()
    else:  # R takes the variance as known.
        assert (results.bse > case["se"]).all()
        assert_allclose(
            np.diag(np.linalg.inv(results._fit.point.curvature)) ** 0.5, case["se"], 1e-4
        )
    if "llf" in case:
        assert_allclose(results.llf, case["llf"], atol=1e-7)
    if "limits" in case:
        assert_allclose([row["lower"], row["upper"]], case["limits"], atol=1e-4)
        assert_allclose(row["pvalue"], case["pvalue"], rtol=1e-4)


@pytest.mark.parametrize("case", FROZEN["coxme"], ids=lambda case: case["formula"])
def test_against_coxme(case):
    results = TVPHReg.from_formula(case["formula"], DATA["trial"]).fit()
    # It estimates the variances by maximum likelihood, and not by REML.
    assert_allclose(
        np.sort(results.variance_components()["variance"]), case["estimated"], rtol=0.13
    )
    given = replace(
        results._fit.likelihood, variances=np.array(case["variances"]), estimated=np.zeros(2, bool)
    )
    point = with_best_variances(given, np.zeros(2), np.zeros((2, 2)))
    assert_allclose(point.params, case["params"], atol=1e-4)
    assert_allclose(np.diag(np.linalg.inv(point.information)) ** 0.5, case["se"], rtol=1e-4)
    assert_allclose(point.loglike, case["llf"], atol=1e-4)


def test_several_terms_solve_the_dense_equations_of_reml():
    data = DATA["trial"]
    results = fit("arm + x + x:log(t) + (1 | centre/ward) + (1 | nurse) + (0 + arm | centre)", data)
    centre, arm, x = indicators(data["centre"]), data[["arm"]].to_numpy(), data[["x"]].to_numpy()
    blocks = [
        centre,
        indicators(data["centre"], data["ward"]),
        indicators(data["nurse"]),
        centre * arm,
    ]
    table, variances = results.random_effects(), results.variance_components()["variance"]
    assert list(variances.index) == [
        "(1 | centre)",
        "(1 | centre:ward)",
        "(1 | nurse)",
        "(0 + arm | centre)",
    ]
    assert table["level"][12:14].tolist() == [(1, 1), (1, 2)] and variances.min() > 0.1
    params = np.append(results.params, table["estimate"])
    _, score, information = partial_likelihood(
        data, lambda t: np.hstack([arm, x, x * np.log(t), *blocks]), params
    )
    precision = np.append(np.zeros(3), 1 / variances[table["term"]])
    assert_allclose(score, precision * params, atol=1e-5)
    squares = table["estimate"] ** 2 + np.diag(np.linalg.inv(information + np.diag(precision)))[3:]
    assert_allclose(squares.groupby(table["term"]).mean()[variances.index], variances, rtol=1e-4)


def test_a_gaussian_profile_is_the_integral_of_the_dense_score():
    data = DATA["kidney"]
    row = fit("sex + (1 | id)", data).variance_components().iloc[0]
    columns = np.hstack([data[["sex"]], indicators(data["id"])])

    def score(variance):
        fixed = fit(f"sex + frailty(id, dist='gauss', theta={variance})", data)
        params = np.append(fixed.params, fixed.random_effects()["estimate"])
        information = partial_likelihood(data, lambda _: columns, params)[2]
        spread = np.diag(np.linalg.inv(information + np.diag([0] + [1 / variance] * 38)))
        return (params**2 + spread - variance)[1:].sum() / (2 * variance**2)

    def deviance(variance):
        nodes, weights = np.polynomial.legendre.leggauss(6)
        half = (row["variance"] - variance) / 2
        return 2 * half * weights @ [score(variance + half * (1 + node)) for node in nodes]

    assert_allclose([deviance(row["lower"]), deviance(row["upper"])], stats.chi2.isf(0.05, 1), 1e-3)
    assert_allclose(stats.chi2.sf(deviance(0), 1) / 2, row["pvalue"], rtol=5e-3)


@pytest.mark.parametrize(
    "term", ["frailty(g)", "(1 | g)", "(1 | g) + strata(h)", "(1 | g) + (1 | h)"]
)
def test_the_ways_of_a_large_fit_change_little(term, monkeypatch):
    data, subjects = grouped(0, 120, 3), {"x": [-1, -1], "w": 0, "g": [5, None], "h": [0, 1]}

    def numbers():
        results = fit(f"x + x:t + w + {term}", data)
        curves = results.predict_survival(subjects, 1)[["survival", "se"]].to_numpy().ravel()
        variance = results.variance_components()["variance"].iloc[0]
        return np.array(
            [*results.params, *results.bse, variance, *curves, results.random_effects()["se"][7]]
        )

    monkeypatch.setattr(level_information, "NUMBERS", 10**6)
    exact = numbers()
    monkeypatch.setattr(level_information, "NUMBERS", 0)
    monkeypatch.setattr(newton, "WARM_START_FAILURES", 0)
    assert_allclose(numbers(), exact, rtol=0.02)
    if "frailty" in term:  # Its estimates and their errors use no approximation.
        assert_allclose(numbers()[:7], exact[:7], rtol=1e-4)


def test_thousands_of_strata_leave_a_gamma_fit_exact(monkeypatch):
    data = grouped(1, 60, 4).assign(s=np.random.default_rng(0).permutation(240) // 6)
    exact = fit("x + strata(s) + frailty(g, theta=1)", data)
    monkeypatch.setattr(level_information, "MOST_LEVELS", 10)
    sparse = fit("x + strata(s) + frailty(g, theta=1)", data)
    assert sparse.converged
    assert_allclose([*sparse.params, *sparse.bse], [*exact.params, *exact.bse], rtol=1e-4)
    with pytest.warns(NPHWarning, match="biases its variance towards 0"):
        fit("x + strata(s) + frailty(g)", data)


@pytest.mark.parametrize("term", ["frailty(g)", "(1 | g)"])
def test_splitting_or_counting_rows_changes_nothing(term):
    data = grouped(2, 30, 3).assign(count=np.resize([1, 2, 1, 3], 90))
    halves = (
        data.assign(start=0.0, time=data["time"] / 2, status=0),
        data.assign(start=data["time"] / 2),
    )
    terms, copies = f"x + x:t + {term}", data.loc[data.index.repeat(data["count"])]
    for first, second in (
        (
            fit(terms, data),
            fit(terms, pd.concat(halves), "Surv(start, time, status)", id=np.tile(data.index, 2)),
        ),
        (fit(terms, data, weights="count", ties="breslow"), fit(terms, copies, ties="breslow")),
    ):
        assert_allclose([*first.params, *first.bse], [*second.params, *second.bse], rtol=1e-4)
        assert_allclose(first.variance_components(), second.variance_components(), rtol=1e-3)


def test_a_penalty_is_used_beside_the_frailty():
    data = grouped(3, 40, 4)
    results = fit("ridge(x, w, theta=5, scale=False) + frailty(g, theta=0.6)", data)
    effects = results.random_effects()["estimate"].to_numpy()
    columns = np.hstack([data[["x", "w"]], indicators(data["g"])])
    score = partial_likelihood(data, lambda _: columns, np.append(results.params, effects))[1]
    assert_allclose(score, np.append(5 * results.params, np.expm1(effects) / 0.6), atol=1e-5)
    curved = fit("s(y) + frailty(g)", data.assign(y=np.exp(data["x"])))
    assert curved.converged and 1.5 < curved.edf.sum() < 6


@pytest.mark.parametrize("term", ["frailty(h)", "(1 | h)", "frailty(g, theta=0)"])
def test_a_variance_of_zero_is_the_ordinary_fit(term):
    data = grouped(4, 50, 2, variance=0)
    data = pd.concat([data.assign(h=copy) for copy in range(3)], ignore_index=True)
    results, plain = fit(f"x + {term}", data), fit("x", data.drop(columns=["g", "h"]))
    assert_allclose(
        [*results.params, *results.bse, results.llf], [*plain.params, *plain.bse, plain.llf], 1e-6
    )
    table = results.variance_components()
    assert table["variance"].iloc[0] == 0 and table["median_hr"].iloc[0] == 1
    assert not results.random_effects()[["estimate", "se"]].any(axis=None)
    assert_allclose(
        results.predict_survival({"x": 1}, 1), plain.predict_survival({"x": 1}, 1), 1e-6
    )
    if "theta" not in term:
        assert (
            table["lower"].iloc[0] == 0 < table["upper"].iloc[0] and table["pvalue"].iloc[0] == 0.5
        )
        assert_allclose(results.aic, plain.aic + 2)


@pytest.mark.parametrize("term", ["frailty(g, theta=0.7)", "frailty(g, dist='gauss', theta=0.7)"])
def test_the_median_hazard_ratio_is_that_of_two_groups(term):
    random = np.random.default_rng(0)
    logs = (
        random.normal(0, 0.7**0.5, (2, 10**5))
        if "gauss" in term
        else np.log(random.gamma(1 / 0.7, 0.7, (2, 10**5)))
    )
    ratio = fit(f"x + {term}", grouped(0, 10, 3)).variance_components()["median_hr"].iloc[0]
    assert_allclose(ratio, np.exp(np.median(np.abs(logs[0] - logs[1]))), rtol=0.01)


def test_a_gamma_frailty_has_its_posterior_interval():
    data = grouped(0, 300, 2)
    results = fit("x + frailty(g, theta=1)", data)
    table, events = results.random_effects(), data.groupby("g")["status"].sum().to_numpy()
    rate = (1 + events) / np.exp(table["estimate"].to_numpy())
    limits = np.log(stats.gamma.ppf([[0.025], [0.975]], 1 + events) / rate)
    assert np.median(np.abs(table[["lower", "upper"]].to_numpy().T - limits)) < 0.02


def test_an_infinite_coefficient_leaves_the_others_right():
    data = grouped(5, 30, 4)
    data["rare"] = 1 * ((data["status"] == 0) & (data.index % 3 == 0))
    with pytest.warns(NPHWarning, match="'rare' may be infinite"):
        results = fit("x + rare + frailty(g)", data)
    rest = fit("x + frailty(g)", data[data["rare"] == 0])
    assert_allclose([results.params["x"], results.bse["x"]], [*rest.params, *rest.bse], rtol=1e-4)
    assert np.isfinite(results.conf_int().loc["rare"]).tolist() == [False, True]


def test_the_null_model_keeps_the_frailty():
    data = DATA["rats"]
    assert_allclose(fit("rx + frailty(litter)", data).llnull, fit("frailty(litter)", data).llf)
