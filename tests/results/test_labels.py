"""Tables and figures say what their numbers are, and say when those rest on too little."""

import html
import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest

from nphformula import NPHError, NPHWarning, Table, TVPHReg, datasets, pool, survfit
from nphformula.effects.joint_tests import joint_pvalue
from nphformula.inference import Inference
from nphformula.phrases import shortened

from ..data.test_subjects import FROZEN, R, saved, texts_of

GBSG, VETERAN = datasets.load("gbsg"), datasets.load("veteran")


def fit(terms, data=GBSG, **options):
    return TVPHReg.from_formula(f"Surv(rfstime, status) ~ {terms}", data, **options).fit()


def notes_of(table):
    return " ".join(table.attrs["notes"])


def report_of(results, **options):
    results.report(file := io.BytesIO(), **options)
    return html.unescape(re.sub(r"<img[^>]*>", "", file.getvalue().decode()))


@pytest.mark.parametrize("bare", [False, True])
def test_counts_are_those_of_the_cell_that_a_ratio_describes(bare):
    table = saved(fit("C(hormon)*(C(meno) + C(grade))"), bare).regression_table()
    counts = dict(zip(table["Characteristic"].str.strip(), table["N"], strict=True))
    assert counts["meno = 0"] == str(len(GBSG.query("meno == 0 and grade == 1")))
    assert counts["grade = 3"] == str(len(GBSG.query("meno == 0 and grade == 3")))


def test_an_effect_kept_constant_shows_the_average_that_is_tested():
    chosen = fit("hormon + meno").model.select_shapes().results
    plain, timed = chosen.regression_table(), chosen.regression_table([365, 1000])
    assert list(timed["HR, average"]) == list(plain.iloc[:, 3])
    assert list(timed["p"]) == list(plain["p"]) and timed.shape[1] == plain.shape[1] + 2
    assert "shows its average over time, and the p-value tests that" in notes_of(timed)
    assert "Wald" not in notes_of(timed)


@pytest.mark.filterwarnings("ignore:R2 and AIC disagree")
def test_ranked_candidates_offer_their_best_fit():
    model = fit("hormon + meno").model
    grid = model.changepoint_grid("meno")
    ranked = model.compare_shapes({"meno": ["1", "t", "log(t)"], "hormon": "1"}, by="aic")
    for table in (grid, ranked):
        best, refit = table.results, TVPHReg.from_formula(table["formula"].iloc[0], GBSG).fit()
        pd.testing.assert_series_equal(best.params, refit.params)
        assert best._fit.spec.searched == ["meno"]
        assert (best.effect(1000)["se"] > refit.effect(1000)["se"]).iloc[1]
        assert type(pickle.loads(pickle.dumps(table))) is Table
    assert "allow for these choices" in report_of(ranked.results)
    page = report_of(fit("meno:step(0.3, 0.5)"))
    assert "not selected" not in page and "If it was chosen from these data" in page


def test_summaries_of_curves_say_what_they_assume():
    a, b = {"hormon": 1, "age": 50}, {"hormon": 0, "age": 50}
    for terms, words in (
        ("hormon + age", "proportional hazards"),
        ("hormon*t + age", "over time."),
    ):
        results = fit(terms)
        for table in (results.rmst(a, 900), results.median_survival(a), results.contrast(a, b)):
            assert "follow the fitted shapes" in notes_of(table) and words in notes_of(table)
    assert table.attrs["title"].startswith("hormon = 1 compared with hormon = 0")
    assert "Both settings have age = 50" in notes_of(table)


def test_a_contrast_between_strata_says_why_it_has_no_ratio():
    with pytest.warns(NPHWarning, match="different strata"):
        table = fit("age + strata(meno)").contrast({"age": 50, "meno": 1}, {"age": 50, "meno": 0})
    assert "each stratum has a baseline of its own" in notes_of(table)


def test_weighted_curves_say_so():
    weighted = fit("hormon", weights=1 + GBSG["age"] / 100)
    texts = texts_of(weighted.plot_observed("hormon"))
    assert "Weighted Kaplan-Meier" in texts and "Number at risk (unweighted)" in texts
    assert "unweighted" in notes_of(weighted.observed("hormon", 500))
    assert "eighted" not in texts_of(fit("hormon").plot_observed("hormon"))


def test_the_table_counts_dropped_rows():
    table = fit("age", GBSG.assign(age=GBSG["age"].mask(GBSG.index < 18))).regression_table()
    assert "left out 18 rows with a missing value in age" in notes_of(table)


def in_place(table):
    table["hr"] = 1 / table["hr"]
    return table


@pytest.mark.parametrize(
    "change",
    [
        lambda t: np.log(t[["hr", "lower"]]),
        lambda t: 1 / t[["hr"]],
        lambda t: t[["hr"]].apply(np.log).round(2).rename(columns=str.upper),
        lambda t: t.assign(hr=t["hr"] ** 10),
        in_place,
    ],
)
def test_a_title_goes_when_the_numbers_change(change):
    changed = change(fit("hormon + age").hazard_ratios())
    assert "Hazard ratios" not in changed.as_text() and "title" not in changed.attrs
    changed.attrs["title"] = "My own"
    assert changed.as_text().startswith("My own")


def test_a_title_stays_when_they_do_not():
    table = fit("hormon + age").hazard_ratios()
    picked = table.sort_values("pvalue", ascending=False).iloc[:1][["covariate", "hr"]]
    for same in (picked, table.round(2), table.replace("age", "Age"), table.assign(n=1)):
        assert same.as_text().startswith("Hazard ratios")


def test_a_report_has_one_set_of_times():
    results = fit("hormon + nodes*log(t)")
    for times, expected in ((None, {"420", "640", "1100"}), ([365, 900], {"365", "900"})):
        page = report_of(results, times=times)
        assert set(re.findall(r"time = (\d+)", page)) == expected
        assert set(re.findall(r">AUC</t[dh]>\s*<td[^>]*>(\d+)", page)) == expected


def test_a_unit_that_overflows_is_named():
    for call in (fit("nodes").regression_table, fit("nodes").plot_forest):
        with pytest.warns(NPHWarning, match="nodes, per 1000000.* too far from 1"):
            call(per={"nodes": 1e6})


def test_simulations_have_a_stated_limit():
    with pytest.raises(NPHError, match="simulations must be at most 1,000,000"):
        fit("hormon").bands(simulations=10**10)


def test_pooled_degrees_of_freedom_are_mices():
    small, fits = pd.read_csv(FROZEN / "veteran.csv")[:24], []
    for m in range(1, 6):
        small.loc[:7, "karno"] = 10 * (2 + np.arange(1, 9) * m % 7)
        fits.append(TVPHReg.from_formula("Surv(stop, event) ~ karno + age", small).fit())
    pooled, expected = pool(fits), pd.DataFrame(R["pooled"])
    found = np.column_stack([pooled.params, pooled.df, pooled.frac_miss_info])
    np.testing.assert_allclose(found, expected[["estimate", "df", "lambda"]], rtol=1e-6)
    assert "lambda" in notes_of(pooled.summary_frame())


def test_identical_fits_are_no_imputations():
    with pytest.warns(NPHWarning, match="5 pooled fits are identical"):
        pooled = pool([fit("hormon")] * 5)
    assert "imputations are pooled" not in notes_of(pooled.regression_table())


def test_weights_may_differ_by_imputation_if_no_term_uses_t():
    weights = [1 + GBSG["age"] ** power / 1000 for power in (1, 1.5, 2)]
    fits = [fit("hormon", weights=own) for own in weights]
    assert pool(fits).params.iloc[0] == pytest.approx(np.mean([one.params for one in fits]))
    with pytest.raises(NPHError, match="time scales differ"):
        pool([fit("hormon:t", weights=own) for own in weights])


@pytest.mark.parametrize(
    "terms", ["C(ph.ecog)", "C(ph.ecog, Treatment(3))", "age + I(ph.ecog > 2)"]
)
@pytest.mark.filterwarnings("ignore:.*has only one row")
def test_a_level_of_one_patient_collapses_the_sandwich(terms):
    lung = pd.read_csv(FROZEN / "lung.csv")
    model = TVPHReg.from_formula(f"Surv(stop, event) ~ {terms}", lung)
    with pytest.warns(NPHWarning, match=r"is [13], the failures are in no more than 1 subject"):
        model.fit(cov_type="robust")
    model.fit()
    fit("C(grade)*hormon + cluster(pid)")


def test_an_auc_that_rests_on_one_death():
    results = fit("nodes")
    with pytest.warns(NPHWarning, match="AUC rests on only 1 event"):
        results.accuracy(results.time_scale.times[0])
    results.accuracy(365)


def test_observed_over_expected_has_limits_on_the_log_scale():
    row = fit("nodes").accuracy(200).set_index("measure").loc["oe_ratio"]
    assert row["lower"] * row["upper"] == pytest.approx(row["estimate"] ** 2)
    assert np.log(row["upper"] / row["estimate"]) == pytest.approx(
        1.959964 * row["se"] / row["estimate"]
    )


def test_a_calibration_group_with_no_events_has_an_exact_limit():
    rows = GBSG[(GBSG["rfstime"] > 250) | (GBSG["status"] == 1)]
    table = fit("nodes + age").calibration(250, rows, bins=20)
    empty = table[table["failures"] == 0]
    assert len(empty) and (empty["lower"] == 0).all()
    np.testing.assert_allclose(empty["upper"], 1 - 0.025 ** (1 / empty["subjects"]))


def test_the_figure_marks_a_group_that_cannot_be_estimated():
    with pytest.warns(NPHWarning, match="observed risk is unknown"):
        figure = fit("nodes + age").plot_calibration(2400)
    assert "cannot be estimated" in texts_of(figure)


@pytest.mark.parametrize(
    ("terms", "options"),
    [("karno + {}", {}), ("trt*{}", {}), ("karno + {}", {"cov_type": "robust"})],
)
@pytest.mark.filterwarnings("ignore:The form of")
def test_intervals_after_a_search_do_not_depend_on_the_reference(terms, options):
    found = []
    for level in ("adeno", "large", "squamous"):
        formula = "Surv(time, status) ~ " + terms.format(f"C(celltype, Treatment('{level}'))")
        model = TVPHReg.from_formula(formula, VETERAN).fit(**options).model
        results = model.select_shapes(shapes=[["1", "t"]]).results
        a, b = ({"karno": 60, "trt": 1, "celltype": one} for one in ("adeno", "large"))
        found.append(results.contrast(a, b, 100)[["lower", "upper", "pvalue"]].to_numpy().ravel())
        if "karno" in terms:
            found[-1] = np.append(
                found[-1], joint_pvalue([results._fit], np.eye(4)[1:], Inference())
            )
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-4)


@pytest.mark.parametrize(
    ("decimals", "printed"),
    [(2, "0.97 0.96 0.98 <0.01"), ({"hr": 1}, "1.0 0.95756 0.97680 <0.001")],
)
def test_a_rounded_table_is_not_padded_with_zeros(decimals, printed):
    fit = TVPHReg.from_formula("Surv(time, status) ~ karno", datasets.load("veteran")).fit()
    assert printed in " ".join(fit.hazard_ratios().round(decimals).round(5).as_text().split())


DRUG = {"arm": ("Drug", {0: "No", 1: "Yes"}), "prior": ("Prior therapy", {0: "No", 10: "Yes"})}
TRIAL = VETERAN.assign(arm=VETERAN["trt"] - 1)


def fitted(terms, data=TRIAL):
    return TVPHReg.from_formula(f"Surv(time, status) ~ {terms}", data).fit()


def curves(terms, data=TRIAL, **options):
    return survfit(f"Surv(time, status) ~ {terms}", data, **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda labels: curves("trt").median(labels=labels),
        lambda labels: curves("C(trt)").plot(labels=labels),
        lambda labels: fitted("trt").contrast({"trt": 2}, {"trt": 1}, labels=labels),
        lambda labels: fitted("C(trt)").plot_survival({"trt": [1, 2]}, labels=labels),
        lambda labels: fitted("age + strata(trt)").plot_observed(by="trt", labels=labels),
        lambda labels: fitted("age").plot_observed(by="trt", labels=labels),
    ],
)
def test_labels_that_would_misname_an_arm_are_refused_everywhere(call):
    with pytest.raises(NPHError, match="Unknown level of"):
        call({"trt": {0: "Control", 1: "Test"}})
    with pytest.raises(NPHError, match="same label"):
        call({"trt": {1: "Test", 2: "Test"}})
    assert call({"trt": {1: "Control", 2: "Test"}}) is not None


def test_one_dict_of_labels_serves_models_that_use_only_some_of_its_columns():
    loaded = pickle.loads(pickle.dumps(fitted("arm")))
    assert "Drug: Yes vs No" in loaded.hazard_ratios(labels=DRUG).as_text()
    assert curves("C(arm)").median(labels=DRUG)["group"].tolist() == ["No", "Yes"]
    with pytest.raises(NPHError, match="Unknown column in labels"):
        loaded.hazard_ratios(labels=DRUG | {"stage": "Stage"})


def test_a_labelled_level_keeps_the_name_of_its_variable():
    both = curves("arm + prior").median(labels=DRUG)
    assert both["group"][1] == "Drug: No, Prior therapy: Yes"
    a, b = {"arm": 1, "prior": 0}, {"arm": 0, "prior": 0}
    modelled = fitted("arm + prior").contrast(a, b, 100, labels=DRUG)
    assert "Both settings have Prior therapy: No." in modelled.attrs["notes"]
    for table in (modelled, curves("arm").contrast(1, 0, 100, labels=DRUG)):
        assert table.attrs["title"].startswith("Drug: Yes compared with No,")


def test_a_level_at_which_an_effect_is_shown_keeps_the_name_of_its_variable():
    fit = fitted("arm*C(prior) + arm*age")
    assert "by age, at Prior therapy: No" in fit.regression_table(labels=DRUG).as_text()
    assert "for Drug: Yes vs No in" in fit.model.subgroups("arm", by="prior", labels=DRUG).as_text()


def test_the_coefficients_of_an_interaction_are_explained():
    table = fitted("arm*age + karno").hazard_ratios(labels=DRUG)
    assert "Drug: Yes by age (product)" in table["covariate"].tolist()
    assert "where the others are 0" in " ".join(table.attrs["notes"])
    for plain in (fitted("arm + age"), fitted("celltype:age")):
        assert "where the others are 0" not in " ".join(plain.hazard_ratios().attrs["notes"])


@pytest.mark.parametrize("method", ["median_survival", "predict_survival", "plot_survival"])
def test_an_average_over_a_stratum_that_is_no_longer_followed_is_flagged(method):
    short = (TRIAL["celltype"] == "smallcell") & (TRIAL["time"] > 20)
    data = TRIAL.assign(time=TRIAL["time"].mask(short, 20), status=TRIAL["status"].mask(short, 0))
    with pytest.warns(NPHWarning, match="held flat after 20"):
        found = getattr(fitted("trt + strata(celltype)", data), method)({"trt": 1}, over="cohort")
    text = " ".join(found.attrs["notes"]) if isinstance(found, Table) else texts_of(found)
    assert "held flat after 20" in text


def test_a_median_that_comes_before_any_stratum_ends_is_not_flagged():
    table = fitted("trt + strata(celltype)").median_survival({"trt": 1}, over="cohort")
    assert "held flat" not in table.as_text()


def test_model_free_curves_warn_of_few_clusters():
    rows = np.arange(len(TRIAL))
    for sites, message in ((2, "has only 2 clusters"), (6, "only 12 clusters")):
        with pytest.warns(NPHWarning, match=message):
            few = curves("arm + cluster(site)", TRIAL.assign(site=rows % sites + 20 * TRIAL["arm"]))
        assert message in " ".join(few.contrast(1, 0, 100).attrs["notes"])
    many = curves("arm + cluster(site)", TRIAL.assign(site=rows % 30))
    assert "unreliable" not in many.contrast(1, 0, 100).as_text()


def test_areas_from_a_landmark_say_where_they_start():
    late = curves("arm", landmark=100)
    assert "from time 100 to 200" in late.rmst(200).attrs["title"]
    for table in (late.contrast(1, 0, 200), fitted("arm").rmst({"arm": 1}, 200, landmark=100)):
        assert any("start at 100" in note for note in table.attrs["notes"])
    assert "No one is left then in adeno." in curves("celltype", landmark=300).median().as_text()


def test_concatenated_predictions_keep_their_settings_until_a_number_changes():
    fit = fitted("karno + trt")
    table = pd.concat([fit.predict_survival({"karno": k, "trt": 1}, 90) for k in (30, 90)])
    lines = table.as_text().splitlines()
    assert [line.split()[0] for line in (lines[2], *lines[4:6])] == ["karno", "30", "90"]
    table["survival"] = 1 - table["survival"]
    assert "Predicted survival" not in table.as_text()


def test_printed_settings_are_not_rounded_into_other_numbers():
    assert shortened([52345.0, 61278.0, 1 / 3, "a"], 4) == [52345, 61278, 0.3333, "a"]
    assert shortened([1.00004, 1.00006], 4) == [1, 1.0001]


def test_the_methods_paragraph_says_what_t_is(tmp_path):
    fitted("arm:t").report(tmp_path / "report.html")
    meaning = "the proportion of events up to a follow-up time (0.5 is the median event time)."
    assert f"Effects were functions of t, {meaning}" in (tmp_path / "report.html").read_text(
        "utf-8"
    )
