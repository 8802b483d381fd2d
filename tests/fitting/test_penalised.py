"""Penalised covariate terms: against R and mgcv, and with the rest of the package."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nphformula import NPHError, TVPHReg, TVPHRegResults, datasets, pool

FROZEN = Path(__file__).parent.parent / "frozen"
VALUES = json.loads((FROZEN / "penalised.json").read_text())
OUTCOME = "Surv(rfstime, status) ~ "


def fit(terms, data, outcome=OUTCOME, **options):
    return TVPHReg.from_formula(outcome + terms, data, **options).fit()


def curve(results, name, values, reference, time=500, **others):
    rows, base = ({name: own, **others} for own in (values, reference))
    return results.predict(rows, time, reference=base)


@pytest.mark.parametrize("case", VALUES["coxph"].values(), ids=VALUES["coxph"])
def test_a_fixed_penalty_gives_r_s_fit(case):
    data = pd.read_csv(FROZEN / f"{case['data']}.csv")
    results = fit("", data, case["formula"], weights=case["weights"], ties=case["ties"])
    np.testing.assert_allclose(results.params, case["params"], 1e-6)
    np.testing.assert_allclose(results.bse, case["bse"], 1e-6)
    np.testing.assert_allclose(results.llf, case["llf"], 1e-9)
    if case["martingale"]:
        np.testing.assert_allclose(results.martingale_residuals[:10], case["martingale"], 1e-6)
    if sum(name.startswith(("pspline", "ridge")) for name in results.edf.index) == 1:
        penalised = results.edf.index.str.contains("pspline|ridge")
        expected = np.atleast_1d(case["df"])[: len(penalised)][penalised]
        np.testing.assert_allclose(results.edf[penalised], expected, 1e-6)


def like_mgcv(term):
    data = pd.read_csv(FROZEN / "gbsg.csv")
    results = fit(f"{term} + nodes + hormon", data, "Surv(stop, event) ~ ", ties="breslow")
    return curve(results, "age", VALUES["ages"], 50, nodes=1, hormon=0), results.df_model


def test_even_knots_and_a_fixed_weight_give_mgcv_s_curve():
    (found, df), expected = (
        like_mgcv("s(age, knots=seq(20, 80, 10), theta=2000)"),
        VALUES["mgcv"]["fixed"],
    )
    np.testing.assert_allclose(found["linear"], expected["log_ratio"], 1e-6, 1e-12)
    np.testing.assert_allclose(found["se"], expected["se"], 1e-6, 1e-12)
    assert df == pytest.approx(expected["edf"], 1e-6)


@pytest.mark.parametrize(
    ("case", "term", "errors"),
    [
        # mgcv's criterion also counts how the information changes with the weight.
        ("chosen", "s(age, knots=seq(20, 80, 10))", 0.1),
        ("default", "s(age)", 0.5),  # Here the bases differ too.
    ],
)
def test_the_chosen_smoothness_is_near_mgcv_s(case, term, errors):
    (found, df), expected = like_mgcv(term), VALUES["mgcv"][case]
    distance = np.abs(found["linear"].to_numpy() - expected["log_ratio"])
    assert (distance <= errors * np.array(expected["se"]) + 1e-12)[1:-1].all()
    assert df == pytest.approx(expected["edf"], abs=2 * errors)


@pytest.mark.parametrize(
    ("term", "df"),
    [
        ("pspline(age)", 4),
        ("pspline(age, 2.5)", 2.5),
        ("s(age, df=3)", 3),
        ("ridge(age, size, nodes)", 1.5),
        ("ridge(age, size, df=0.7)", 0.7),
    ],
)
def test_df_is_met(term, df, gbsg):
    results = fit(f"hormon + {term} + pspline(pgr, df=2)", gbsg)
    np.testing.assert_allclose(results.edf, [1, df, 2], 1e-4)


def test_a_heavy_penalty_leaves_the_line_and_none_leaves_the_natural_spline(gbsg):
    knots = "knots=c(21, 45, 55, 80)"
    assert fit("s(age, theta=1e12)", gbsg).llf == pytest.approx(fit("age", gbsg).llf, abs=1e-5)
    natural = fit("ns(age, knots=c(45, 55), Boundary.knots=c(21, 80))", gbsg)
    assert fit(f"s(age, {knots}, theta=0)", gbsg).llf == pytest.approx(natural.llf, abs=1e-8)


@pytest.mark.parametrize("term", ["s(age)", "pspline(age)"])
@pytest.mark.filterwarnings("ignore:In the new data")  # Some values are far out on purpose.
def test_the_curve_is_linear_beyond_the_data(term, gbsg):
    results = fit(term, gbsg)
    for outside in ([0, 7, 14, 21], [80, 100, 120, 140]):
        values = curve(results, "age", outside, 50)["linear"]
        np.testing.assert_allclose(np.diff(values, 2), 0, atol=1e-10)
        assert abs(np.diff(values)[0]) > 0.01


def test_a_skewed_covariate_gets_its_logarithm():
    random = np.random.default_rng(0)
    x = random.lognormal(0, 1.5, 4000)
    data = {"x": x, "time": random.exponential(x**-0.5), "status": np.ones(len(x))}
    at = np.quantile(x, [0.02, 0.1, 0.3, 0.7, 0.9, 0.98])
    found = curve(fit("s(x)", data, "Surv(time, status) ~ "), "x", at, 1, time=1)
    assert (np.abs(found["linear"] - 0.5 * np.log(at)) < 3 * found["se"]).all()
    assert found["se"].max() < 0.1


@settings(max_examples=8)
@given(st.floats(-1e3, 1e3), st.sampled_from([1e-4, 0.3, 1e5]), st.integers(0, 99))
def test_the_fit_ignores_units_and_the_order_of_rows(shift, scale, seed):
    data = datasets.load("gbsg")
    moved = data.assign(pgr=(data["pgr"] + shift) * scale).sample(frac=1, random_state=seed)
    one, other = fit("s(pgr)", data), fit("s(pgr)", moved)
    assert (other.llf, other.df_model) == pytest.approx((one.llf, one.df_model), abs=1e-4)


@pytest.mark.filterwarnings("ignore:.* in several rows that start")  # Its ids do repeat.
def test_rows_that_are_split_or_repeated_change_nothing():
    data = datasets.load("gbsg").assign(x=lambda d: d["age"] + d["pid"] % 97 / 97, start=0)
    late = data[data["rfstime"] > 500].assign(start=500)
    early = data.assign(
        rfstime=data["rfstime"].clip(upper=500), status=data["status"] * (data["rfstime"] <= 500)
    )
    split = fit("s(x)", pd.concat([early, late]), "Surv(start, rfstime, status) ~ ")
    assert split.llf == pytest.approx(fit("s(x)", data).llf, abs=1e-6)
    counts = 1 + data["pid"] % 2
    weighted = fit("s(x)", data, weights=counts, ties="breslow")
    repeated = fit("s(x)", data.loc[data.index.repeat(counts)], ties="breslow")
    assert weighted.llf == pytest.approx(repeated.llf, abs=1e-6)


def test_each_level_has_a_curve_and_a_weight_of_its_own(gbsg):
    term = "s(age, knots=c(21, 40, 50, 60, 80))"
    both = fit(f"{term}:strata(hormon)", gbsg)
    apart = [fit(term, rows) for _, rows in gbsg.groupby("hormon")]
    assert both.llf == pytest.approx(sum(one.llf for one in apart), abs=1e-4)
    assert both.df_model == pytest.approx(sum(one.df_model for one in apart), abs=1e-3)


def test_a_curve_times_a_step_is_a_curve_in_each_period(gbsg):
    term = "s(age, knots=c(21, 40, 50, 60, 80), theta=500)"
    both = fit(f"{term}:step(600)", gbsg, time_scale="time")
    early = fit(term, gbsg, "Surv(pmin(rfstime, 600), status & rfstime <= 600) ~ ")
    late = fit(term, gbsg[gbsg["rfstime"] > 600])
    assert both.llf == pytest.approx(early.llf + late.llf, abs=1e-7)


def test_a_curve_shares_its_line_with_the_covariate(gbsg):
    alone = fit("s(age) + age:t", gbsg)
    assert alone.llf == pytest.approx(fit("age*t + s(age)", gbsg).llf, abs=1e-7)
    assert alone.llf == pytest.approx(fit("s(age) + I(age + 0):t", gbsg).llf, abs=1e-7)
    assert len(alone.model.covariate_names) == 9
    assert alone.bands().table["pvalue"].notna().all()
    assert alone.model.with_shapes({"age": "1"}).fit().llf == pytest.approx(fit("s(age)", gbsg).llf)


@pytest.mark.parametrize(
    "terms",
    [
        "s(age) + age:log(t)",
        "C(meno)*s(nodes, k=5) + cluster(pid)",
        "pspline(age, df=2)*t",
        "s(age, k=5):pspline(k=4)",
    ],
)
def test_no_table_shows_a_basis_column_and_a_saved_fit_gives_the_same(terms, gbsg):
    results = fit(f"hormon + {terms}", gbsg)
    results.save(file := io.BytesIO(), remove_data=True)
    loaded = TVPHRegResults.load(io.BytesIO(file.getvalue()))
    for name in ("summary", "regression_table", "hazard_ratios", "wald_test_terms"):
        text = getattr(results, name)().as_text()
        assert "[2]" not in text
        assert getattr(loaded, name)().as_text() == text
    others = [
        results.average_effect(),
        results.effect(500),
        results.ph_test(),
        results.r2_by_term(),
    ]
    assert not any("[2]" in table.to_string() for table in others)
    new = gbsg[:3]
    pd.testing.assert_frame_equal(
        *(one.predict_survival(new, 900, robust=False) for one in (results, loaded))
    )
    assert loaded.plot_term("nodes" if "nodes" in terms else "age").axes[0].lines


def test_ridge_shows_each_covariate_per_unit(gbsg):
    results = fit("ridge(age, size, theta=30)", gbsg)
    table = results.regression_table(labels={"size": "Size"}, per={"size": 10}, digits=3)
    rows = table.set_index(table["Characteristic"].str.strip()).iloc[:, 3]
    assert rows["age"].startswith(f"{np.exp(results.params.iloc[0]):.3f}")
    assert rows["Size, per 10"].startswith(f"{np.exp(10 * results.params.iloc[1]):.3f}")
    assert results.plot_term("age").axes


def test_ridge_fits_collinear_covariates_alike(gbsg):
    params = fit("ridge(size, copy, theta=1)", gbsg.assign(copy=gbsg["size"])).params
    assert params.iloc[0] == pytest.approx(params.iloc[1])


def test_the_average_effect_is_the_fit_itself_when_no_one_is_censored(gbsg):
    data = gbsg[gbsg["status"] == 1].assign(rfstime=lambda d: d["rfstime"] + d["pid"] / 1e4)
    results = fit("s(age, df=3) + hormon", data)
    np.testing.assert_allclose(results.average_effect()["hr"], results.hazard_ratios()["hr"], 1e-5)


def test_fine_and_gray_and_cross_validation(gbsg):
    data = gbsg.assign(cause=gbsg["status"] * (1 + (gbsg["pid"] % 4 == 0)))
    outcome = "FineGray(rfstime, cause == 1, competing=cause > 1) ~ "
    free, natural = "s(age, knots=c(21, 50, 80), theta=0)", "ns(age, knots=50)"
    pd.testing.assert_frame_equal(
        *(fit(t, data, outcome).predict_incidence(data[:2], 900) for t in (free, natural))
    )
    assert 1.5 < fit("s(age)", data, outcome).df_model < 8
    scores = [fit(t, gbsg).model.cross_validate()["estimate"][0] for t in ("s(nodes)", "age")]
    assert scores[0] > 0.62 > scores[1]


def test_given_knots_let_imputations_be_pooled(gbsg):
    imputed = [gbsg.assign(age=gbsg["age"].mask(gbsg["pid"] % 9 == 0, age)) for age in (45, 58)]
    with pytest.raises(NPHError, match="learned other knots"):
        pool([fit("s(age)", data) for data in imputed])
    pooled = pool([fit("s(age, knots=c(21, 45, 55, 80))", data) for data in imputed])
    assert pooled.hazard_ratios()["covariate"].str.contains(" vs ").all()


def test_a_callers_own_function_keeps_its_name(gbsg):
    results = fit("s(age)", gbsg, context={"s": np.sqrt})
    assert results.llf == fit("sqrt(age)", gbsg).llf


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(age, by=meno)", r"g \+ g:s\(x\)"),
        ("s(age, size)", "one covariate"),
        ("age:s(t)", r"write x:pspline\(\)"),
        ("I(2 * s(age))", "cannot be inside another call"),
        ("s(hormon)", "3 distinct values"),
        ("s(C(grade))", "needs numbers"),
        ("s(age, k=2)", "at least 3"),
        ("s(age, df=40)", "at most 9"),
        ("s()", "needs a covariate"),
        ("pspline(age, df=0)", r"s\(x\) lets the data choose"),
        ("pspline(age, theta=1)", "between 0 and 1"),
        ("pspline(age, combine=1)", "no option 'combine'"),
        ("ridge(age, df=1, theta=1)", "not both"),
        ("ridge(age, age)", "twice"),
    ],
)
def test_refusals(terms, message, gbsg):
    with pytest.raises(NPHError, match=message):
        fit(terms, gbsg)
