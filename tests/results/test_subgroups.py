"""A treatment's effect in subgroups, against R (frozen/make_subgroups.R) and against refits."""

import io
import json
from contextlib import nullcontext
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from nphformula import NPHError, NPHWarning, Table, TVPHReg, TVPHRegResults, datasets

from ..names import LEVELS, Page

FROZEN = Path(__file__).parents[1] / "frozen"
FROM_R = json.loads((FROZEN / "subgroups.json").read_text())
RATIOS, RFS = ["hr", "lower", "upper"], "Surv(rfstime, status) ~ "


def trial_data():
    data = datasets.load("gbsg")
    pid, treated, censored = data["pid"], data["hormon"] == 1, data["status"] == 0
    halves = np.where(pid % 2, "a", "b")
    only_treated = np.where(treated & (pid % 11 == 0), "treated", halves)
    return data.assign(
        share=0.5 + pid % 7 / 4,
        count=1 + pid % 3,
        clinic=pid % 40,
        entry=pid % 4 * (data["rfstime"] // 5),
        receptor=(data["er"] > 10).astype("boolean").mask(pid % 10 == 0),
        site=np.where(censored & (pid % 9 == 0), "quiet", only_treated),
        ward=np.where((pid % 17 == 0) & (~treated | censored), "spared", halves),
    )


GBSG, COLON = trial_data(), datasets.load("colon")


def model(terms, data=GBSG, **options):
    return TVPHReg.from_formula(terms if "~" in terms else RFS + terms, data, **options)


def notes_of(subgroups):
    return " ".join(subgroups.table.attrs["notes"])


def assert_as_in_r(subgroups, name, tolerance=1e-6):
    estimates = subgroups.estimates
    np.testing.assert_allclose(estimates[RATIOS].dropna(), FROM_R[name]["ratios"], tolerance)
    assert estimates["p_interaction"].iloc[-1] == pytest.approx(FROM_R[name]["p"], tolerance)


@pytest.mark.parametrize(
    ("name", "terms", "by", "options"),
    [
        ("alone", "hormon", "grade", {}),
        ("alone", "C(hormon, contr.sum)", "grade", {"time_scale": "informative"}),
        ("factor", "hormon + nodes", "grade", {}),
        ("spline", "hormon + ns(age, df=3)", "age", {}),
        ("stratum", "hormon + nodes + strata(meno)", "meno", {}),
        ("stratum", "hormon*strata(meno) + nodes", "meno", {}),
        ("strata", "hormon + nodes + strata(meno)", "grade", {"ties": "breslow"}),
        ("entry", "Surv(entry, rfstime, status) ~ hormon + nodes + offset(size/100)", "meno", {}),
        ("sampled", "hormon + nodes", "meno", {"weights": "share"}),
        ("counted", "hormon + nodes", "meno", {"weights": "count"}),
        ("clusters", "hormon + nodes + cluster(clinic)", "meno", {}),
        ("ridge", "hormon + ridge(size, nodes, theta=20)", "meno", {}),
        ("varying", "hormon + pgr*log(t)", "meno", {"time_scale": "time"}),
        ("empty", "hormon + nodes", "site", {}),
        ("spared", "hormon + nodes", "ward", {}),
    ],
)
def test_as_in_r(name, terms, by, options):
    assert_as_in_r(model(terms, **options).subgroups("hormon", by), name)


@pytest.mark.parametrize(
    "terms", ["hormon + C(grade)", "hormon + grade", "hormon*C(grade)", "hormon + I(grade > 1)"]
)
def test_a_variable_that_the_model_has_already_gives_the_same_fit(terms):
    subgroups = model(f"{terms} + nodes").subgroups("hormon", "grade")
    np.testing.assert_allclose(
        subgroups.estimates[RATIOS][1:], FROM_R["factor"]["ratios"][1:], 1e-6
    )
    assert subgroups.estimates["p_interaction"][1] == pytest.approx(FROM_R["factor"]["p"])
    assert ("leave out hormon by grade" in notes_of(subgroups)) == ("*" in terms)


@pytest.mark.parametrize("term", ["s(k)", "pspline(k, df=2)", "ridge(k, theta=500)"])
def test_a_penalised_term_does_not_stand_in_for_the_main_effect(term):
    data = GBSG.assign(k=GBSG["nodes"].clip(upper=7))
    shrunk, free = (model(f"hormon{x}", data).subgroups("hormon", "k") for x in (f" + {term}", ""))
    columns = [*RATIOS, "p_interaction"]
    np.testing.assert_allclose(shrunk.estimates[columns][1:], free.estimates[columns][1:], 1e-4)


def test_the_overall_row_is_the_models_ratio_and_the_counts_are_the_datas():
    fitted = model("hormon + s(age) + nodes:step(0.5)")
    subgroups = fitted.subgroups("hormon", ["meno", "grade"], alpha=0.1)
    estimates, ratios = subgroups.estimates, fitted.fit().hazard_ratios(alpha=0.1, conditional=True)
    assert list(estimates)[:8] == ["variable", "level", "n", "events", *RATIOS, "p_interaction"]
    np.testing.assert_allclose(estimates[RATIOS][:1], ratios[RATIOS][:1], 1e-4)
    counts = GBSG.groupby(["grade", "hormon"])["status"].agg(["size", "sum"]).to_numpy()
    by_arm = estimates[["n_reference", "events_reference", "n_treated", "events_treated"]]
    assert by_arm[3:].to_numpy().tolist() == counts.reshape(3, 4).tolist()
    assert estimates["n"].tolist() == [686, 290, 396, 81, 444, 161]
    assert subgroups.table.iloc[0, :3].tolist() == ["Overall", "94/246", "205/440"]
    assert list(subgroups.table)[1:4] == [
        "hormon = 1, events/N",
        "hormon = 0, events/N",
        "Hazard ratio (90% CI)",
    ]


def test_a_missing_value_leaves_only_that_variables_fit():
    with pytest.warns(NPHWarning, match="receptor is missing in 69 rows"):
        subgroups = model("hormon + nodes").subgroups("hormon", "receptor")
    assert_as_in_r(subgroups, "missing")
    assert subgroups.table["Subgroup"].tolist()[2:] == ["  False", "  True"]
    assert "receptor is missing in 69 subjects" in notes_of(subgroups)


def test_an_adjustment_that_is_constant_where_a_variable_is_known_stops_nothing():
    with pytest.warns(NPHWarning, match="missing"):
        subgroups = model("hormon + meno").subgroups(
            "hormon", [GBSG["grade"].where(GBSG["meno"] == 1)]
        )
    refit = model("hormon", GBSG.query("meno == 1")).subgroups("hormon", "grade")
    np.testing.assert_allclose(subgroups.estimates[RATIOS][1:], refit.estimates[RATIOS][1:], 1e-6)


def test_three_arms_are_each_compared_with_the_reference():
    with pytest.warns(NPHWarning, match="missing"):
        subgroups = model("Surv(time, status) ~ rx + age", COLON).subgroups("rx", "differ")
    assert_as_in_r(subgroups, "arms")
    assert subgroups.estimates["comparison"][:2].tolist() == ["Lev+5FU vs Lev", "Obs vs Lev"]
    releveled = model("Surv(time, status) ~ relevel(factor(rx), ref='Obs')", COLON)
    table = releveled.subgroups("rx", "sex").table
    assert table.iloc[0, 1:4].tolist() == ["161/310", "123/304", "168/315"]
    assert list(table)[3:5] == ["rx = Obs, events/N", "HR, Lev vs Obs"]
    ratios = releveled.fit().regression_table()["Hazard ratio (95% CI)"]
    assert table.iloc[0, 4:6].tolist() == ratios[2:].tolist()


def test_each_of_three_arms_is_marked_apart():
    rx, censored, rare = COLON["rx"], COLON["status"] == 0, COLON["id"] % 10
    conditions = [(rare == 0) & (rx != "Lev"), (rare == 1) & (censored | (rx == "Obs"))]
    data = COLON.assign(
        g=np.select(conditions, ["no reference", "one arm"], COLON["sex"].astype(str))
    )
    estimates = model("Surv(time, status) ~ rx", data).subgroups("rx", "g").estimates
    assert estimates["note"][6:].tolist() == [
        *["an arm has no subjects"] * 2,
        "no events",
        "an arm has no events",
    ]
    with pytest.warns(NPHWarning, match="infinite"):
        refit = model("Surv(time, status) ~ cell", data.assign(cell=data["g"] + rx)).fit()
    np.testing.assert_allclose(np.log(estimates["hr"][2:4]), refit.params[:2], 1e-5)
    assert 0 < estimates["p_interaction"][2] < 0.01


def test_start_stop_rows_are_counted_by_subject():
    data = pd.read_csv(FROZEN / "cgd.csv").eval("child = age < 12")
    subgroups = model("Surv(start, stop, event) ~ treat", data, id="id").subgroups("treat", "child")
    assert_as_in_r(subgroups, "recurrent")
    assert subgroups.estimates["n"].tolist() == [128, *data.groupby("child")["id"].nunique()]
    assert "treat = 2 vs 1" in subgroups.table.attrs["title"]


@pytest.mark.filterwarnings("ignore:Censoring depends on dxyr")  # It does, and R has one curve too.
def test_fine_gray_as_in_crr():
    data = datasets.load("mgus2").eval("old = age > 70")
    data["time"] = data["ptime"].where(data["pstat"] == 1, data["futime"])
    formula = "FineGray(time, pstat == 1, competing=(pstat == 0) & (death == 1)) ~ sex + dxyr"
    subgroups = model(formula, data, ties="breslow").subgroups("sex", "old")
    assert_as_in_r(subgroups, "fine_gray", 1e-5)
    assert "Subdistribution hazard ratio (95% CI)" in subgroups.table


@pytest.mark.parametrize("others", ["", " + site", " + strata(site)", " + cluster(pid)"])
def test_a_level_that_is_too_small_is_marked(others):
    # As an adjustment, the site with no events has an infinite coefficient in the overall fit.
    with pytest.warns(NPHWarning, match="infinite") if others == " + site" else nullcontext():
        subgroups = model("hormon" + others).subgroups("hormon", ["site", "ward"])
    estimates = subgroups.estimates.set_index("level")
    assert estimates.loc[estimates["hr"].isna(), "note"].to_dict() == {
        "quiet": "no events",
        "treated": "an arm has no subjects",
        "spared": "an arm has no events",
    }
    assert (subgroups.table["Hazard ratio (95% CI)"] == "NE").sum() == 3
    assert estimates["p_interaction"][1:].between(0, 1).all()
    assert "For ward, it is a robust score test" in notes_of(subgroups)


def test_levels_that_cannot_be_compared_have_no_test():
    by = {"constant": np.ones(686), "copy": GBSG["hormon"], "early": GBSG["rfstime"] < 70}
    subgroups = model("hormon").subgroups("hormon", by)
    assert subgroups.estimates["p_interaction"].isna().all()
    assert subgroups.estimates["hr"].isna().tolist() == [False, False, True, True, False, True]
    assert (subgroups.table["p for interaction"] == "NE").sum() == 3


def test_arms_that_the_strata_keep_apart_are_not_compared():
    data = GBSG.assign(centre=np.where(GBSG["grade"] == 1, GBSG["hormon"], 2))
    estimates = model("hormon + strata(centre)", data).subgroups("hormon", "grade").estimates
    assert "cannot be compared" in estimates["note"][1]
    refit = model("hormon", GBSG.query("grade > 1")).subgroups("hormon", "grade").estimates
    columns = [*RATIOS, "p_interaction"]
    np.testing.assert_allclose(estimates[columns][2:], refit[columns][1:], 1e-6)


def test_a_sandwich_from_few_clusters_is_marked():
    by = {"region": np.select([GBSG["clinic"] == 0, GBSG["clinic"] < 4], ["x", "y"], "z")}
    with pytest.warns(NPHWarning, match="very few subjects or clusters"):
        subgroups = model("hormon").fit(groups="clinic").model.subgroups("hormon", by)
    _, _, single, few, many = subgroups.table["Hazard ratio (95% CI)"]
    assert (single, few[-1], many[-1]) == ("NE", "*", ")")


def test_an_effect_that_changes_is_averaged_and_said_to_be():
    with pytest.warns(NPHWarning, match="average over follow-up"):
        subgroups = model("hormon*log(t)").subgroups("hormon", "grade")
    assert_as_in_r(subgroups, "alone")
    assert "Average hazard ratio (95% CI)" in subgroups.table
    assert subgroups.estimates.attrs["title"].startswith("Average")
    assert subgroups.plot().axes[0].get_xlabel().startswith("Average")


def test_what_a_search_chose_is_taken_as_given():
    chosen = model("hormon + log(pgr + 1)").find_changepoints("pgr").results.model
    subgroups, given = (m.subgroups("hormon", "meno") for m in (chosen, model(chosen.formula)))
    np.testing.assert_allclose(subgroups.estimates[RATIOS], given.estimates[RATIOS])
    assert "conditional on the chosen shapes" in notes_of(subgroups)


def test_a_loaded_model_takes_values_by_row():
    def loaded(**options):
        model("hormon + nodes", GBSG.sample(frac=1, random_state=0)).fit().save(
            file := io.BytesIO(), **options
        )
        return TVPHRegResults.load(io.BytesIO(file.getvalue())).model

    assert_as_in_r(loaded().subgroups("hormon", [GBSG["grade"]]), "factor")
    with pytest.raises(NPHError, match="Pass its values"):
        loaded().subgroups("hormon", "grade")
    with pytest.raises(NPHError, match="remove_data"):
        loaded(remove_data=True).subgroups("hormon", "nodes")


def test_labels_reach_every_format_and_the_figure():
    data = GBSG.assign(g=pd.Categorical(np.resize(LEVELS, len(GBSG)), LEVELS))
    labels = {"hormon": {0: "Placebo", 1: "<b>$5 or $6"}, "meno": ("Menopause", {0: "Before"})}
    subgroups = model("hormon", data).subgroups("hormon", ["meno", "g", "age"], labels=labels)
    assert isinstance(subgroups.table, Table) and subgroups.tables == [subgroups.table]
    shown = [label.strip() for label in subgroups.table["Subgroup"]]
    assert shown[1:4] == ["Menopause", "Before", "1"] and shown[5:-5] == list(LEVELS)
    assert shown[-4:] == ["\u226446", ">46 to 53", ">53 to 61", ">61"]
    page = Page(subgroups.as_html())
    assert "b" not in dict(page.tags) and "<b>$5 or $6 vs Placebo" in page.text
    for kind in ("text", "latex", "markdown", "csv"):
        assert "94/246" in getattr(subgroups, f"as_{kind}")()
    figure = subgroups.plot()
    figure.draw_without_rendering()
    (ax,) = figure.axes
    texts = {text.get_text(): text for text in ax.texts}
    assert texts["94/246"].get_window_extent().x1 < texts["205/440"].get_window_extent().x0
    assert (
        texts["Placebo\nevents/N"].get_window_extent().x0 > texts["94/246"].get_window_extent().x1
    )
    assert subgroups.table["p for interaction"][1] in texts
    assert all(
        figure.bbox.contains(*corner)
        for t in ax.texts
        for corner in t.get_window_extent().corners()
    )
    points = [
        line.get_xdata()[0]
        for line in ax.lines
        if line.get_marker() in ("s", "D") and len(line.get_xdata())
    ]
    np.testing.assert_allclose(points, subgroups.estimates["hr"])
    mine, ax = plt.subplots()
    assert subgroups.plot(ax, notes=False) is mine


@pytest.mark.parametrize(
    ("terms", "arguments", "message"),
    [
        ("hormon", ("hormone", "meno"), "Did you mean 'hormon'"),
        ("nodes", ("hormon", "meno"), "must be one term of the formula"),
        ("1", ("hormon", "meno"), "no treatment"),
        ("grade", ("grade", "meno"), r"write C\(grade\)"),
        ("hormon", (["hormon"], "meno"), "Name the treatment"),
        ("hormon + I(hormon * age)", ("hormon", "meno"), "same column"),
        ("hormon", ("hormon", "menno"), "Did you mean 'meno'"),
        ("hormon", ("hormon", []), "at least one variable"),
        ("hormon", ("hormon", None), "by takes names"),
        ("hormon", ("hormon", GBSG["meno"].to_numpy()), "by takes names"),
        ("hormon", ("hormon", ["age", GBSG["age"] > 50]), "twice"),
        ("C(hormon)", ("hormon", "hormon"), "is the treatment"),
        ("hormon", ("hormon", "status"), "part of the outcome"),
        ("hormon", ("hormon", GBSG["pid"].astype(str)), "686 levels"),
        ("hormon", ("hormon", {"g": [1, 2]}), "2 values for 686 rows"),
    ],
)
def test_mistakes_are_named(terms, arguments, message):
    with pytest.raises(NPHError, match=message):
        model(terms).subgroups(*arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": {"meno": {2: "x"}}}, "level of meno in labels"),
        ({"labels": {"menno": "x"}}, "Did you mean 'meno'"),
        ({"alpha": 5}, "alpha must be"),
        ({"digits": -1}, "digits must be"),
    ],
)
def test_mistaken_options_are_named(options, message):
    with pytest.raises(NPHError, match=message):
        model("hormon").subgroups("hormon", "meno", **options)
