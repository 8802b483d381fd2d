"""Weights that depend on covariates, against R and against their definitions."""

import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nphformula import CompetingRisks, NPHError, NPHWarning, TVPHReg
from nphformula.validation.accuracy import accuracy_table
from nphformula.validation.calibration_curve import calibration_summary_table
from nphformula.validation.censoring_model import CensoringFormula, censoring_weights
from nphformula.validation.evaluation_data import evaluations
from nphformula.validation.net_benefit import net_benefit_table

R = json.loads((Path(__file__).parents[1] / "frozen/censoring.json").read_text())
DATA = pd.DataFrame(R["data"])
FINE_GRAY = "FineGray(time, cause == 1, competing=cause == 2)"
dependent = pytest.mark.filterwarnings("ignore:Censoring depends on")


def fit(formula="Surv(time, status) ~ x + arm", data=DATA, **options):
    return TVPHReg.from_formula(formula, data, **options).fit()


def causes(data=DATA):
    return CompetingRisks({c: fit(f"Surv(time, cause == {c}) ~ x + arm", data) for c in (1, 2)})


def weights_of(results, text, cause=None):
    compared = evaluations([results._model], cause, None)
    return censoring_weights(compared, CensoringFormula(text, DATA))


def notes(table):
    return " ".join(table.attrs["notes"])


def cohort(n, dependence, seed=0):
    random = np.random.default_rng(seed)
    x, site = random.normal(size=n), random.integers(4, size=n)
    event, other = random.exponential([2 * np.exp(-x), np.full(n, 3)])
    leaves = random.exponential(np.exp(-dependence * x) / 0.3)
    time = np.min([event, other, leaves], axis=0)
    cause = np.select([time == event, time == other], [1, 2])
    return pd.DataFrame({"x": x, "site": site, "time": time, "cause": cause, "status": cause == 1})


@pytest.mark.parametrize("time", ["time", "day"])
def test_fine_gray_equals_crr_with_cengroup(time):
    formula, expected = f"{FINE_GRAY.replace('time', time)} ~ x + arm", R["crr"][time]
    results = fit(formula, censoring="strata(era)", ties="breslow")
    np.testing.assert_allclose(results.params, expected["params"], 1e-6)
    assert results.llf == pytest.approx(expected["llf"], 1e-9)
    np.testing.assert_allclose(results.bse, expected["bse"], 1e-3)  # As without groups.
    last = DATA.query("cause == 1")[time].max()
    found = results.predict_incidence({"x": 0.5, "arm": 1}, last)["incidence"].item()
    assert found == pytest.approx(expected["incidence"], 1e-6)


def jackknife(estimates, data):
    """Return the infinitesimal jackknife's standard errors for four clusters, numerically."""
    slopes = [
        (
            estimates(data.assign(w=data["w"] * np.exp(1e-4 * (data["unit"] == unit))))
            - estimates(data.assign(w=data["w"] * np.exp(-1e-4 * (data["unit"] == unit))))
        )
        / 2e-4
        for unit in range(4)
    ]
    return np.sqrt(np.sum(np.square(slopes), axis=0))


WEIGHTED = DATA.assign(w=1.25 + DATA["era"] / 3, unit=DATA.index % 4)
few_clusters = pytest.mark.filterwarnings("ignore:.*clusters")


@few_clusters
def test_fine_gray_errors_allow_for_each_groups_curve():
    def results(data):
        formula = f"{FINE_GRAY} ~ x + strata(arm) + cluster(unit)"
        return fit(formula, data, weights="w", censoring="strata(era)")

    def estimates(data):
        curve = (made := results(data)).predict_incidence({"x": 1, "arm": 0}, 1)
        return np.append(made.params, curve["incidence"])

    made = results(WEIGHTED)
    found = np.append(made.bse, made.predict_incidence({"x": 1, "arm": 0}, 1)["se"])
    np.testing.assert_allclose(found, jackknife(estimates, WEIGHTED), 1e-5)


def test_fine_gray_groups_are_kept_and_named():
    model = TVPHReg.from_formula(f"{FINE_GRAY} ~ x*t + arm", DATA, censoring="strata(era)")
    results = model.fit()
    np.testing.assert_allclose(model.fit(algorithm="direct").params, results.params, 1e-8)
    loaded = pickle.loads(pickle.dumps(results))
    np.testing.assert_allclose(loaded.model.fit().params, results.params, 1e-8)
    pd.testing.assert_frame_equal(loaded.accuracy(1), results.accuracy(1, censoring="strata(era)"))
    for table in (
        loaded.regression_table(),
        loaded.accuracy(1, DATA),
        model.cross_validate(1, folds=2),
    ):
        assert "by era" in notes(table)
    assert "by era" in str(loaded.summary())
    assert loaded.bands(simulations=99).by_term["pvalue"].notna().all()
    with pytest.warns(NPHWarning, match="censoring groups are not used"):
        results.r2(newdata=DATA.drop(columns="era"))


@pytest.mark.parametrize(
    ("outcome", "text", "message"),
    [
        ("Surv(time, status)", "strata(era)", "is for a FineGray"),
        (FINE_GRAY, "era", "can hold only strata"),
        (FINE_GRAY, "strata(cause)", "part of the outcome"),
        (FINE_GRAY, "strata(risk)", "too small for a curve"),
        (FINE_GRAY, ["era"], "right side of a formula"),
    ],
)
def test_bad_censoring_groups_are_refused(outcome, text, message):
    with pytest.raises(NPHError, match=message):
        fit(f"{outcome} ~ x", censoring=text)


@pytest.mark.parametrize("outcome", ["status", "cause"])
def test_auc_and_brier_equal_risk_regression(outcome):
    results, cause = (fit(), None) if outcome == "status" else (causes(), 1)
    weights, risks = weights_of(results, "x + era", cause), DATA[["risk"]].to_numpy()
    table = accuracy_table(weights.rows, [lambda _: risks], np.ones(1), 0.05, "", weights=weights)
    # Its Cox model of censoring is rms's, which stops at a looser tolerance.
    np.testing.assert_allclose(table["estimate"][:2], R["scores"][outcome], 1e-5)


def test_slope_and_index_equal_weighted_regressions_in_r():
    horizon = weights_of(causes(), "x + strata(era)", 1).horizon(1)
    table = calibration_summary_table(horizon, DATA["risk"].to_numpy(), 0.05, "", [])
    np.testing.assert_allclose(table["estimate"], R["calibration"], 1e-6)


def test_net_benefit_and_groups_equal_r():
    risks, horizon = DATA["risk"].to_numpy(), weights_of(causes(), None, 1).horizon(1)
    table = net_benefit_table(horizon, risks, np.array([0.2, 0.4]), "", [])
    np.testing.assert_allclose(table["model"], R["net_benefit"], 1e-9)
    horizon, high = weights_of(fit(), None).horizon(1), risks >= np.median(risks)
    found = [1 - horizon.risk_among(np.flatnonzero(half)) for half in (~high, high)]
    np.testing.assert_allclose(found, R["groups"], 1e-9)


def test_the_average_effect_equals_a_fit_to_split_and_weighted_rows():
    table = fit("Surv(day, status) ~ x + arm").average_effect(30, censoring="x + strata(arm)")
    np.testing.assert_allclose(table["coef"], R["average"], 1e-6)


@few_clusters
@pytest.mark.parametrize("text", ["x + strata(era)", "strata(era)"])
def test_errors_are_the_derivatives_in_the_weights(text):
    results = fit("Surv(time, status) ~ x + arm + cluster(unit)", WEIGHTED, weights="w")
    tied = WEIGHTED.assign(time=WEIGHTED["day"] / 20)

    def table(data):
        average = fit("Surv(time, status) ~ x + cluster(unit)", data, weights="w").average_effect(
            1, censoring=text
        )
        parts = [
            results.accuracy(1, data, censoring=text),
            results.calibration_summary(1, data, censoring=text)[:2],
            average.rename(columns={"coef": "estimate"}),
        ]
        return pd.concat([pd.DataFrame(part) for part in parts])

    expected = jackknife(lambda data: table(data)["estimate"].to_numpy(), tied)
    np.testing.assert_allclose(table(tied)["se"], expected, 1e-5)


@dependent
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([4, 20, 10**6]))
def test_a_model_with_no_terms_gives_the_kaplan_meier_weights(seed, ticks):
    data = cohort(150, 0.5, seed)
    data = data.assign(time=np.ceil(data["time"] * ticks) / ticks, w=1 + data["site"] % 2)
    results = fit("Surv(time, status) ~ x + site", data, weights="w")
    for method, options in (
        (results.accuracy, {"times": [0.5, 1]}),
        (results.concordance, {"weighting": "uno", "tau": 1}),
        (results.average_effect, {"tau": 1}),
    ):
        plain, modelled = method(**options), method(censoring="1", **options)
        pd.testing.assert_frame_equal(plain, modelled, rtol=1e-6)


@pytest.mark.parametrize("competing", [False, True])
def test_unos_concordance_is_its_definition(competing):
    data = DATA if competing else DATA.assign(cause=DATA["status"])
    formula = f"{FINE_GRAY if competing else 'Surv(time, status)'} ~ x + arm"
    results = fit(formula, data, censoring="strata(era)" if competing else None)
    censoring = fit("Surv(time, cause == 0) ~ x + strata(era)", data)
    time, score = data["time"].to_numpy(), (data[["x", "arm"]] @ results.params).to_numpy()
    curves = censoring.predict_survival(data, time[time < 1] - 1e-7 / 2)["survival"].to_numpy()
    uncensored = np.ones((len(data), len(data)))
    uncensored[:, time < 1] = curves.reshape(len(data), -1)
    own, sums = np.diag(uncensored), np.zeros(2)
    for i in np.flatnonzero((data["cause"] == 1) & (time < 1)):
        weights = np.where(time > time[i], 1 / uncensored[:, i], (data["cause"] == 2) / own)
        sums += weights @ (np.sign(score[i] - score) + 1) / 2 / own[i], weights.sum() / own[i]
    found = results.concordance(weighting="uno", tau=1, censoring="x + strata(era)")
    assert found["estimate"].item() == pytest.approx(sums[0] / sums[1], 1e-7)


def test_dependent_censoring_gets_a_warning_with_the_cure():
    data = cohort(3000, 0.7)
    results = fit("Surv(time, status) ~ x + site", data)
    for make in (
        lambda **k: results.accuracy(1, **k),
        lambda **k: results.calibration(1, **k),
        lambda **k: results.calibration_summary(1, folds=2, **k),
        lambda **k: results.net_benefit(1, data, **k),
        lambda **k: results.concordance(weighting="uno", tau=1, **k),
        lambda **k: results.average_effect(1, **k),
        lambda **k: results.model.cross_validate(1, folds=2, weighting="uno", tau=1, **k),
    ):
        with pytest.warns(NPHWarning, match='depends on x, .* censoring="x"'):
            assert "independent of the covariates" in notes(make())
        assert "Cox model of censoring, x." in notes(make(censoring="x"))
    with pytest.warns(NPHWarning, match=r'censoring="strata\(x > '):
        fit(f"{FINE_GRAY} ~ x + site", data)
    with pytest.warns(NPHWarning, match=r'censoring="strata\(high\)"'):
        fit("Surv(time, status) ~ site + strata(high)", data.eval("high = x > 0")).accuracy(1)


def test_a_trivial_dependence_in_a_large_cohort_gets_no_warning():
    data = cohort(40_000, 0.08)
    assert fit("Surv(time, cause == 0) ~ x", data).pvalues["x"] < 1e-6
    assert "independent of the covariates" in notes(fit("Surv(time, status) ~ x", data).accuracy(1))
    TVPHReg.from_formula(f"{FINE_GRAY} ~ x", data)


def test_huge_weights_and_unreachable_subjects_get_warnings():
    data = cohort(1000, 1.5).assign(status=lambda d: d["cause"] > 0)
    results = fit("Surv(time, status) ~ site", data)
    assert "largest weight" in notes(results.accuracy(0.2, censoring="x"))
    data.loc[data["x"].nlargest(20).index[-1], ["time", "status"]] = 1.5, False
    with pytest.warns(NPHWarning) as raised:
        results.accuracy(1.4, data, censoring="x")
    assert "one subject stands for" in str(raised[0].message)
    short = cohort(400, 0)
    short.loc[(short["site"] == 0) & (short["time"] > 0.8), ["time", "status"]] = 0.8, False
    results.accuracy(0.8, short, censoring="strata(site)")
    with pytest.warns(NPHWarning, match="little or no chance of being followed"):
        results.accuracy(1, short, censoring="strata(site)")


def test_weights_that_miss_part_of_the_cohort_get_a_warning():
    data = cohort(600, 0).assign(ward=np.arange(600) // 5)
    results = fit("Surv(time, status) ~ x", data)
    results.accuracy(0.5, censoring="x + strata(site)")
    with pytest.warns(NPHWarning, match=r"add up to \d+% of the cohort"):
        table = results.accuracy(0.5, censoring="x + strata(ward)")
    assert "add up to" in notes(table)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ear", "Did you mean 'era'"),
        ("log(time)", "part of the outcome"),
        ("x:t", "cannot change over time"),
        ("x + cluster(era)", "no clusters"),
        ("gaps", "missing value in gaps"),
        ("time ~ x", "right side"),
    ],
)
def test_bad_censoring_models_are_refused(text, message):
    results = fit(data=DATA.assign(gaps=DATA["x"].mask(DATA.index == 3)))
    with pytest.raises(NPHError, match=message):
        results.accuracy(1, censoring=text)


def test_what_takes_no_censoring_model_says_so():
    with pytest.raises(NPHError, match='needs weighting="uno"'):
        fit().concordance(censoring="x")
    late = fit("Surv(start, time, status) ~ x", DATA.eval("start = time * arm / 2"))
    with pytest.raises(NPHError, match="delayed entry"):
        late.accuracy(1, censoring="x")
    assert "landmark" in notes(late.accuracy(1, censoring="x", landmark=0.3))
    with pytest.raises(NPHError, match="Pass the data as newdata"):
        pickle.loads(pickle.dumps(fit())).accuracy(1, censoring="era")


def test_dropped_rows_do_not_shift_the_censoring_columns():
    gaps = DATA.assign(arm=DATA["arm"].mask(DATA.index % 7 == 0))
    expected = fit(data=gaps.dropna()).accuracy(1, censoring="era")
    pd.testing.assert_frame_equal(fit(data=gaps).accuracy(1, censoring="era"), expected)


def test_the_report_uses_the_censoring_model():
    page = io.BytesIO()
    fit("Surv(time, status) ~ arm").report(page, newdata=DATA, censoring="x + era", times=1)
    text = page.getvalue().decode()
    assert "remaining uncensored, from a Cox model of censoring, x + era" in text
    assert "net benefit" in text and "integrated calibration index" in text
