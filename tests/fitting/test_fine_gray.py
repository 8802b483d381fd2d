"""Fine and Gray's model against its definition, and against what it must reduce to."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nphformula import NPHError, NPHWarning, TVPHReg, compare, simulate

from .. import definitions
from ..studies import FineGrayStudy, close, few_informative, studies

OUTCOME = "FineGray(time, cause == 1, competing=cause > 1)"


def fine_gray_studies(**fixed):
    usual = {
        "entry": False,
        "n": st.integers(70, 90),
        "time_scale": st.sampled_from(["rank", "time"]),
    }
    return studies(FineGrayStudy, **usual | fixed)


def cohort(n, beta=(0.5, lambda t: 0.8 * (t <= 0.5)), seed=0):
    data = simulate(n, list(beta), censoring=0.3, seed=seed)
    other = np.random.default_rng(seed).uniform(size=n) < 0.35
    return data.assign(cause=data["status"] * (1 + other))


def fit(terms, data, outcome=OUTCOME, **options):
    return TVPHReg.from_formula(f"{outcome} ~ {terms}", data, **options).fit()


@settings(max_examples=10)
@given(fine_gray_studies(weights=st.sampled_from([None, "sampling"])))
def test_the_estimate_and_its_sandwich(study):
    """The plain sandwich differentiates everything, G too, in each unit's weight."""
    close(study.results.params, study.theta, 1e-6)
    close(study.results.llf, study.plain.likelihood(study.theta)[0])
    close(study.results.cov_params(), study.plain.covariance(study.theta, robust=True), 1e-6)
    assert study.results.cov_type == ("cluster" if study.clusters else "robust")


@few_informative
@settings(max_examples=10)
@given(fine_gray_studies())
def test_the_score_process_and_r2(study):
    rows = study.rows
    expected = definitions.score_process(rows, np.zeros((len(rows.times), len(study.names))))
    close(study.results.score_process().path, expected.path, 1e-6)
    close(study.results.r2(), definitions.r2(rows, study.plain.basis @ study.theta), 1e-5)


@pytest.mark.parametrize("strata", [False, True])
def test_whole_weights_are_repeated_rows(strata):
    study = FineGrayStudy(n=90, shapes=("X", "X + X:t"), weights="counts", tied=True)
    study = replace(study, ties="breslow", strata=strata)
    data = study.data
    repeated = study.model_of(data.loc[data.index.repeat(data["w"])].assign(w=1)).fit()
    close(study.results.summary_frame(), repeated.summary_frame())


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_with_no_competing_failure_it_is_the_robust_cox_fit(veteran, ties):
    terms = "karno*log(t) + age + strata(trt)"
    ours = fit(terms, veteran, "FineGray(time, status == 1, competing=status > 1)", ties=ties)
    cox = TVPHReg.from_formula(f"Surv(time, status) ~ {terms}", veteran, ties=ties)
    cox = cox.fit(cov_type="robust")
    close(ours.summary_frame(), cox.summary_frame())
    close([ours.llf, ours.r2()], [cox.llf, cox.r2()])


def test_with_no_censoring_a_competing_row_is_at_risk_to_the_end():
    data = cohort(300).query("cause > 0")
    kept = data.assign(time=data["time"].where(data["cause"] == 1, data["time"].max() + 1))
    cox = TVPHReg.from_formula("Surv(time, cause == 1) ~ x1 + x2:log(t)", kept)
    close(fit("x1 + x2:log(t)", data).summary_frame(), cox.fit(cov_type="robust").summary_frame())


@pytest.mark.filterwarnings("ignore:.*far from")
@pytest.mark.parametrize("outlier", [0, 60])
def test_the_fast_sums_equal_the_direct_ones(outlier):
    data = cohort(3000).assign(g=lambda d: d.index % 3)
    data.loc[data.index[data["cause"] == 2][:2], "x1"] -= outlier
    model = TVPHReg.from_formula(f"{OUTCOME} ~ x1*log(t) + x2:spline(df=3) + strata(g)", data)
    close(model.fit().summary_frame(), model.fit(algorithm="direct").summary_frame(), 1e-6)


def test_t_counts_the_failures_of_interest():
    data = cohort(200)
    times = np.sort(data.loc[data["cause"] == 1, "time"])
    close(fit("x1:t", data).time_scale.to_t(times), np.arange(1, len(times) + 1) / len(times))


# An effect that is straight on the cause-specific hazards is curved on the subdistribution hazard.
@pytest.mark.filterwarnings("ignore:The form of x2")
def test_the_bands_and_the_searches_find_a_change():
    model = TVPHReg.from_formula(f"{OUTCOME} ~ x1 + x2", cohort(1500, (0.3, lambda t: t <= 0.4)))
    assert model.fit().bands().table.loc["x2", "outside"]
    found, chosen = model.find_changepoints("x2"), model.select_shapes().results
    assert found.pvalue < 0.001
    assert "x2:" in chosen.formula and chosen.formula.startswith(OUTCOME)
    assert not chosen.bands().table.loc["x2", "outside"]
    for results in (found.results, chosen):
        assert results.cov_type == "robust"
        honest, narrow = (results.effect([0.2], conditional=c).iloc[1] for c in (False, True))
        assert honest["upper"] - honest["lower"] > narrow["upper"] - narrow["lower"]


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ("FineGray(time, cause == 1)", {}, "needs the time, the failures of interest and the comp"),
        ("FineGray(time, cause > 0, competing=cause > 1)", {}, "can have only one cause"),
        ("FineGray(time, cause == 1, competing=cause)", {}, "must be true or false"),
        ("FineGray(start, time, cause == 1, competing=cause > 1)", {}, "start-stop rows"),
        (OUTCOME, {"entry": "start"}, "nor delayed entry"),
        ("Surv(time, cause)", {}, "CompetingRisks, or write FineGray"),
        ("Surv(time, factor(cause))", {}, "CompetingRisks.*FineGray"),
    ],
)
def test_outcomes_that_are_refused(outcome, options, message):
    with pytest.raises(NPHError, match=message):
        fit("x1", cohort(100).assign(start=lambda d: d["time"] / 2), outcome, **options)


def test_a_weighted_likelihood_gives_no_test_and_no_covariance():
    data = cohort(200)
    full, restricted = fit("x1 + x2", data), fit("x1", data)
    with pytest.raises(NPHError, match="wald_test"):
        full.compare_lr_test(restricted)
    with pytest.raises(NPHError, match="sandwich"):
        full.model.fit(cov_type="nonrobust")
    with pytest.raises(NPHError, match="outcomes.* differ"):
        compare([full, fit("x1 + x2", data, "Surv(time, cause == 1)")])


def test_a_row_whose_cause_is_missing_is_dropped():
    data = cohort(200).astype({"cause": float})
    gappy = data.assign(cause=data["cause"].where(data.index % 20 > 0))
    pd.testing.assert_series_equal(fit("x1", gappy).params, fit("x1", gappy.dropna()).params)


def test_whole_weights_are_sampling_weights_on_request():
    data = cohort(200).assign(w=5)
    model = TVPHReg.from_formula(f"{OUTCOME} ~ x1 + x2", data, weights="w", ties="breslow")
    plain, sampled = fit("x1 + x2", data, ties="breslow"), model.fit(cov_type="robust")
    close(sampled.bse, plain.bse)
    close(model.fit().bse, plain.bse / np.sqrt(5))
    close(sampled.concordance(data)["se"], plain.concordance(data)["se"])


def test_a_cause_that_is_taken_for_censoring_is_warned_of():
    data = cohort(200)
    third = data.assign(cause=data["cause"].mask((data["cause"] == 2) & (data["x1"] > 0), 3))
    outcome = "FineGray(time, cause == 1, competing=cause == 2)"
    fit("x1", third)
    results = fit("x1", data, outcome)
    results.concordance(data)
    with pytest.warns(NPHWarning, match="cause is 0, 3 all count as censored"):
        fit("x1", third, outcome)
    with pytest.warns(NPHWarning, match="cause is 0, 3 all count as censored"):
        results.concordance(third)
    outcome = "FineGray(time, cause == 1, competing=cause != 1)"
    fit("x1", data[data["cause"] > 0], outcome)
    with pytest.warns(NPHWarning, match="No row is censored"):
        fit("x1", data, outcome)
