"""The search for forms and shapes together, and the warning of the searches for shapes alone."""

import io
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nphformula import CompetingRisks, NPHError, NPHWarning, TVPHReg, TVPHRegResults
from nphformula.selection.model_search import _change_tests
from nphformula.sklearn import TVPHEstimator

from .cohorts import curved_cohort, model

TIMES = [0.2, 0.8]
RIGHT_FORMS = {
    "straight": "as written",
    "U": "smooth",
    "logarithm": "logarithm",
    "fading": "as written",
    "fading logarithm": "logarithm",
    "U with a crossing slope": "smooth",
}


@cache
def selected(truth):
    return model("x + w", curved_cohort(truth)).select_model()


@pytest.mark.parametrize("truth", RIGHT_FORMS)
def test_a_curve_is_told_from_a_change(truth):
    form, changes = RIGHT_FORMS[truth], "fading" in truth or "crossing" in truth
    selection = selected(truth)
    assert selection.choices.loc["w"].tolist() == ["as written", "constant", "w"]
    found = selection.choices.loc["x"]
    assert (found["form"], found["shape"] != "constant") == (form, changes)
    assert ("changes with time" in selection.summary().as_text()) == changes
    refitted = TVPHReg.from_formula(selection.formula, curved_cohort(truth)).fit()
    assert refitted.llf == pytest.approx(selection.results.llf, abs=1e-7)


def choices_in(truth, n, samples):
    """Give the choice for x in each of some samples."""
    models = (model("x + w", curved_cohort(truth, n, seed)) for seed in range(samples))
    return pd.DataFrame([one.select_model(covariates="x").choices.loc["x"] for one in models])


def test_a_curve_that_fades_is_found_to_change():
    assert (choices_in("fading U", 600, 12)["shape"] != "constant").sum() >= 9


def test_a_logarithm_need_only_pass_a_one_sided_test():
    forms = selected("logarithm").forms.set_index("term")
    for_trend = np.log(curved_cohort("logarithm")["status"].sum()) + 4
    penalties = forms["criterion"] + 2 * forms["llf"] - for_trend * forms["trend"]
    assert penalties["log(x)"] - penalties["x"] == pytest.approx(stats.norm.isf(0.05 / 2) ** 2)


def test_a_form_that_its_test_clearly_rejects_is_not_kept():
    rejected = 0
    for seed in range(8):
        linear = model("x", curved_cohort("early threshold", 300, seed))
        if linear.fit().form_test().loc["x", "pvalue"] < 0.01:
            rejected += 1
            assert linear.select_model().choices.loc["x", "form"] == "smooth"
    assert rejected >= 3


def test_a_likelihood_ratio_test_takes_the_place_of_the_penalty_for_the_search():
    """The effect of x changes. That of g, which has two coefficients, does not."""
    tried = model("x + g", curved_cohort("fading", 400)).select_model(screen=False).table
    penalties = tried.groupby(["covariate", "shape"])["charge"].last()
    assert penalties["x", "t"] == pytest.approx(penalties["x", "constant"])
    critical = stats.chi2.isf(0.05 / 4, 2)
    assert penalties["g", "t"] == pytest.approx(penalties["g", "constant"] + critical)


def test_the_test_of_a_change_has_each_term_s_design_effect():
    """Each row is repeated four times in its cluster, but with new values of w."""
    data = curved_cohort("straight", 500).assign(site=range(500))
    data = pd.concat([data] * 4, ignore_index=True)
    data["w"] = np.random.default_rng(1).standard_normal(len(data))
    fit = model("x + w + cluster(site)", data).fit()._fit
    tests, nominal = _change_tests(fit, ["x", "w"], 2), stats.chi2.isf(0.05 / 4, 1)
    found = [tests[name].critical * fit.estimate.design_effect / nominal for name in "xw"]
    np.testing.assert_allclose(found, [4, 1], rtol=0.25)


@pytest.mark.parametrize("search", ["select_shapes", "find_changepoints"])
def test_the_searches_for_shapes_warn_of_a_doubtful_form_only(search):
    def run(terms, truth):
        linear = model(terms, curved_cohort(truth, 1000))
        return (
            linear.select_shapes(covariates="x")
            if search == "select_shapes"
            else linear.find_changepoints("x")
        )

    with pytest.warns(NPHWarning, match=r"form of x is doubtful.*select_model\(\)"):
        found = run("x + w", "logarithm")
    assert "log(x)" not in found.results.formula
    assert "form of x is doubtful" in found.results.summary().as_text()
    for terms, truth in (("log(x) + w", "logarithm"), ("x + w", "fading")):
        assert "doubtful" not in run(terms, truth).results.summary().as_text()


def test_a_form_that_was_written_out_is_kept():
    data = curved_cohort("U", 600)
    assert model("ns(x, df=4) + g", data).select_model().formula.endswith("ns(x, df=4) + g")
    with pytest.warns(NPHWarning, match="kept as it is written"):
        selection = model("I(x + 1)", data).select_model()
    assert selection.choices.loc["x"].tolist() == ["as written", "constant", "I(x + 1)"]
    only_w = model("x + w", data).select_model(covariates="w")
    assert (list(only_w.choices.index), only_w.formula[-5:]) == (["w"], "x + w")


@pytest.mark.parametrize(
    ("truth", "terms"), [("logarithm", "log(x) + g + log(x):g"), ("U", "s(x) + x + g + x:g")]
)
def test_a_covariate_in_an_interaction(truth, terms):
    selection = model("x*g", curved_cohort(truth, 600)).select_model(covariates="x")
    assert selection.formula.endswith(f"~ {terms}")
    assert "[2]" not in selection.results.regression_table().as_text()


@pytest.mark.parametrize(
    ("change", "term"),
    [
        (lambda x: np.floor(3 * x), "log(x + 1)"),
        (lambda x: np.maximum(x - 0.2, 0), "log(x + 0.1)"),
        (lambda x: x - 1, "s(x)"),
    ],
)
def test_a_logarithm_is_shifted_past_zero_and_not_tried_below_it(change, term):
    data = curved_cohort("logarithm", 800)
    assert term in model("x", data.assign(x=change(data["x"]))).select_model().formula


def test_the_intervals_allow_for_the_curve_that_was_rejected():
    """Per unit, they are those of a search for shapes. Between two values they are wider."""
    data, both = curved_cohort("straight"), selected("straight").results
    shapes = model("x + w", data).select_shapes().results
    np.testing.assert_allclose(both.effect(TIMES)["se"], shapes.effect(TIMES)["se"], 0.15)
    near, base = {"x": 0.5, "w": 0}, {"x": 0, "w": 0}
    errors = [one.predict(near, TIMES, reference=base)["se"] for one in (both, shapes)]
    assert (errors[0] > 1.2 * errors[1]).all()
    contrast = both.contrast(near, base, TIMES)
    np.testing.assert_allclose(contrast["se"][:2], errors[0])
    assert "choice of forms and shapes" in contrast.as_text()
    curve = both.plot_term("x", reference=0).axes[0].collections[0].get_paths()[0].vertices
    drawn = np.ptp(np.log(curve[np.abs(curve[:, 0] - 0.5) < 0.03, 1]))
    assert drawn > 1.5 * 2 * 1.96 * 0.5 * both.bse["x"]
    plain = model("x + w", data).fit().predict_survival(near, TIMES)
    pd.testing.assert_frame_equal(both.predict_survival(near, TIMES, conditional=True), plain)


def outputs(results, rows, with_rows):
    found = [
        results.predict_survival(rows, TIMES),
        results.median_survival(rows),
        results.rmst(rows, 1),
        results.predict(rows, TIMES, reference="mean"),
        results.hazard_ratios(),
        results.regression_table(),
        results.baseline_cumulative_hazard(TIMES, reference=rows[:1]),
    ]
    if with_rows:
        found += [results.contrast({"x": 2}, {"x": 1}, TIMES, over="cohort"), results.predict()]
    return found


@pytest.mark.parametrize("truth", ["fading logarithm", "U with a crossing slope"])
@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_fit_keeps_its_intervals(truth, remove_data):
    results, rows = selected(truth).results, curved_cohort(truth)[:2]
    results.save(file := io.BytesIO(), remove_data)
    loaded = TVPHRegResults.load(io.BytesIO(file.getvalue()))
    for pair in zip(
        *(outputs(one, rows, not remove_data) for one in (results, loaded)), strict=True
    ):
        pd.testing.assert_frame_equal(*pair)


def test_the_report_and_a_pickle(tmp_path):
    selection = pickle.loads(pickle.dumps(selected("U with a crossing slope")))
    selection.results.report(tmp_path / "page.html", labels={"x": "dose"})
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "For dose and w, the functional form was chosen from the data" in page
    assert "The effect of dose was a penalised natural cubic spline" in page
    assert "specified, not selected" not in page


def test_a_large_cohort_is_screened_to_the_same_choice():
    large = model("x + w", curved_cohort("U with a crossing slope", 4000))
    screened = large.select_model()
    assert screened.table["screened"].any()
    assert screened.formula == large.select_model(screen=False).formula


def test_strata_entry_weights_clusters_and_competing_risks():
    data, random = curved_cohort("logarithm", 700), np.random.default_rng(1)
    data = data.assign(
        start=data["time"] * random.uniform(-2, 0.5, 700).clip(0),
        share=random.uniform(0.5, 2, 700),
        site=np.arange(700) // 3,
        cause=data["status"] * (1 + (random.random(700) < 0.25)),
    )
    terms, rows = "x + strata(g) + cluster(site)", data[:2]
    fits = {
        cause: model(terms, data, f"Surv(start, time, cause == {cause}) ~ ", weights="share")
        for cause in (1, 2)
    }
    joined = CompetingRisks({1: fits[1].select_model().results, 2: fits[2].fit()})
    fine_gray = model(
        "x", data, "FineGray(time, cause == 1, competing=cause > 1) ~ "
    ).select_model()
    assert "log(x)" in joined.results[1].formula
    assert "log(x)" in fine_gray.formula
    for results in (joined, fine_gray.results):
        wide, narrow = (
            results.predict_incidence(rows, TIMES, conditional=c) for c in (False, True)
        )
        assert (wide["lower"] <= narrow["lower"]).all()
        assert (wide["upper"] - wide["lower"]).sum() > (narrow["upper"] - narrow["lower"]).sum()
        assert results.predict_incidence({"x": 2}, TIMES, over="cohort")["se"].gt(0).all()


def test_each_fold_and_the_estimator_can_run_it():
    data = curved_cohort("U", 500)
    chosen, plain = (model("x", data).cross_validate(0.5, s, folds=3) for s in ("model", False))
    assert "The effect was curved for x in 3" in chosen.attrs["notes"][-1]
    assert chosen["estimate"][1] > 1.2 * plain["estimate"][1]  # This row is R2.
    with pytest.warns(NPHWarning, match="forms were chosen on all the rows"):
        selected("straight").results.model.cross_validate(folds=2)
    y = np.array(list(zip(data["status"], data["time"], strict=True)), [("e", bool), ("s", float)])
    estimator = TVPHEstimator(select="model").fit(data[["x", "w"]], y)
    assert estimator.selection_.choices["form"].tolist() == ["smooth", "as written"]
    assert estimator.predict(data[["x", "w"]][:3]).shape == (3,)
    assert estimator.predict_survival_function(data[["x", "w"]][:3], times=0.5).shape == (3, 1)


def test_a_search_for_shapes_beside_and_of_a_penalised_term():
    results = (
        model("s(x, k=5) + g", curved_cohort("U", 500))
        .select_shapes(shapes=["1 - t", ["1", "t"]])
        .results
    )
    assert results.formula.endswith("s(x, k=5) + g")
    wide, narrow = (results.hazard_ratios(conditional=c) for c in (False, True))
    ratios = np.log(wide["upper"] / wide["lower"]) / np.log(narrow["upper"] / narrow["lower"])
    assert ratios.between(1, 1.5).all()


def test_one_event_time_is_refused():
    with pytest.raises(NPHError, match="one time"):
        model("x", curved_cohort("U", 200).assign(time=1, status=[1, *[0] * 199])).select_model()
