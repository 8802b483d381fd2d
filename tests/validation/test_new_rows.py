"""How the evaluation data are read, and what is refused."""

import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nphformula import NPHError, NPHWarning, TVPHReg, TVPHRegResults, compare, datasets

from ..studies import close

GBSG, HEART = datasets.load("gbsg"), datasets.load("heart")
OLD, NEW = GBSG[::2], GBSG[1::2]
TERMS = "log(nodes) + hormon + grade:I(1 - t)"


def fit(terms=TERMS, data=OLD, outcome="Surv(rfstime, status)", **options):
    return TVPHReg.from_formula(f"{outcome} ~ {terms}", data, **options).fit()


@pytest.fixture(scope="module")
def results():
    return fit()


def figures(results, newdata, **given):
    tables = [results.concordance(newdata, **given), results.accuracy(900, newdata, **given)]
    return pd.concat(tables)[["estimate", "se"]].to_numpy()


def test_figures_on_the_fitted_rows_are_labelled(results):
    for method in (results.concordance, results.r2_by_term):
        assert "apparent" in method().attrs["title"]
        assert "apparent" not in method(NEW).as_text().lower()
    assert "apparent" in results.accuracy(900).attrs["title"]
    assert "apparent" in results.calibration(900).attrs["title"]
    close(figures(results, None), figures(results, OLD.sample(frac=1, random_state=0)))


def test_incomplete_rows_are_dropped_and_counted(results):
    holed = NEW.assign(nodes=NEW["nodes"].mask(NEW["age"] > 70), status=NEW["status"].astype(float))
    holed.loc[1, "status"] = holed["age"] = np.nan
    complete = holed.dropna(subset=["nodes", "status"])
    count = len(NEW) - len(complete)
    with pytest.warns(NPHWarning, match=f"Dropped {count} new rows with a missing value in"):
        close(figures(results, holed), figures(results, complete))
        assert f"Dropped {count} rows" in results.accuracy(900, holed).attrs["notes"][-1]


def test_two_models_are_evaluated_on_the_rows_that_both_can_use(results):
    holed = GBSG.assign(age=GBSG["age"].mask(GBSG["meno"] == 0))
    other = fit("age", holed[::2])
    with pytest.raises(NPHError, match="fitted to different rows .* Pass the data as newdata"):
        results.concordance(against=other)
    with pytest.warns(NPHWarning, match="Dropped"):
        both = results.concordance(holed, against=other)
    close(both["estimate"].iloc[0], results.concordance(holed.dropna())["estimate"])
    with pytest.raises(NPHError, match="different outcomes"):
        results.concordance(against=fit(outcome="Surv(rfstime, status == 0)"))
    with pytest.raises(NPHError, match="different times"):
        results.accuracy(900, NEW, against=fit(outcome="Surv(rfstime + 1, status)"))


def test_a_fit_saved_without_its_rows_judges_new_ones():
    data = GBSG.assign(vital=np.where(GBSG["status"], "dead", "alive"), site=GBSG["pid"] % 40)
    formula = f"Surv(rfstime / 2, vital == 'dead') ~ {TERMS} + strata(meno)"
    results = TVPHReg.from_formula(formula, data[::2], weights="grade").fit(groups="site")
    results.save(file := io.BytesIO(), remove_data=True)
    loaded, new = TVPHRegResults.load(io.BytesIO(file.getvalue())), data[1::2]
    renamed = new.rename(columns={"site": "centre"})
    close(figures(loaded, new), figures(results, renamed, groups="centre"))
    close(loaded.r2(newdata=renamed), results.r2(newdata=new))
    with pytest.raises(NPHError, match="Pass newdata"):
        loaded.concordance()
    with pytest.warns(NPHWarning, match="had groups, which were not found .* Pass groups="):
        assert loaded.concordance(renamed)["se"].item() != loaded.concordance(new)["se"].item()


def test_a_fit_of_format_1_says_what_to_pass(results):
    state = results.__getstate__()
    state["spec"]["outcome"] = None
    old = pickle.loads((Path(__file__).parents[1] / "frozen/saved/format1_bare.pkl").read_bytes())
    with pytest.raises(NPHError, match="saved in format 1.* Pass status="):
        old.concordance(NEW)
    old.__setstate__(state)
    close(figures(old, NEW, status="status"), figures(results, NEW))
    close(figures(old, NEW, status=NEW["status"].to_numpy() == 1), figures(results, NEW))


def test_a_status_and_weights_that_were_vectors(results):
    given = {"status": OLD["status"].to_numpy() == 1, "weights": np.full(len(OLD), 2)}
    vectors = fit(data=OLD.drop(columns="status"), outcome="rfstime", **given)
    with pytest.warns(NPHWarning, match="had weights"), pytest.raises(NPHError, match="status="):
        vectors.concordance(NEW.drop(columns="status"))
    found = vectors.concordance(NEW, status=NEW["status"], weights=np.ones(len(NEW)))
    assert found["estimate"].item() == pytest.approx(results.concordance(NEW).iloc[0, 0], abs=1e-3)


def test_a_status_keeps_the_coding_that_was_fitted(results):
    coded = fit(data=OLD.eval("status = status + 1"))
    close(figures(coded, NEW.eval("status = status + 1")), figures(results, NEW))
    with pytest.raises(NPHError, match="holds 0.* but the model was fitted to 1, 2"):
        coded.concordance(NEW)


def test_new_strata_have_a_concordance_but_no_risks():
    results, moved = fit("nodes + strata(meno)"), NEW.eval("meno = meno + 5")
    close(results.concordance(moved), results.concordance(NEW))
    close(results.r2(newdata=moved), results.r2(newdata=NEW))
    with pytest.raises(NPHError, match="meno"):
        results.accuracy(900, moved)


def test_survivors_whose_follow_up_closes_at_the_time_asked_for(results):
    closed = NEW.assign(rfstime=NEW["rfstime"].clip(upper=1000.5))
    closed["status"] *= NEW["rfstime"] <= 1000
    close(*(results.accuracy(1000.5, data)[["estimate", "se"]] for data in (closed, NEW)))


def test_a_model_with_no_covariates_is_the_null_model():
    null = fit("1")
    assert null.concordance(NEW).iloc[0, :2].tolist() == pytest.approx([0.5, 0])
    table = null.accuracy(900).set_index("measure")["estimate"]
    assert table[["auc", "scaled_brier"]].tolist() == pytest.approx([0.5, 0], abs=1e-5)
    assert len(null.calibration(900)) == 1
    assert null.model.cross_validate()["estimate"].tolist() == pytest.approx([0.5, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.accuracy([900, 9000]), "time 9000 is past the follow-up of the rows to be"),
        (lambda r: r.calibration(9000, NEW), "time 9000 is past the follow-up"),
        (lambda r: r.accuracy(2900, NEW.eval("rfstime = 2 * rfstime")), "2900 .* were fitted"),
        (lambda r: r.accuracy([5, 900], NEW), "no failure by time 5 "),
        (lambda r: r.concordance(tau=5), "no failure by tau 5 "),
        (lambda r: r.average_effect(tau=9000), "tau 9000 is past"),
        (lambda r: r.calibration([500, 900]), "one follow-up time"),
        (lambda r: r.calibration(900, bins=0), "bins must be"),
        (lambda r: r.calibration(900, NEW, folds=5), "need no folds"),
        (lambda r: r.accuracy(-1), "finite follow-up times"),
        (lambda r: r.accuracy(900, alpha=2), "alpha must be"),
        (lambda r: r.concordance(weighting="gonen"), "Unknown weighting"),
        (lambda r: r.concordance(against=r.model), "Expected the results"),
        (lambda r: r.concordance(status="status"), "needs newdata"),
        (lambda r: r.concordance(NEW[:0]), "no rows"),
        (lambda r: r.concordance(NEW.drop(columns="rfstime")), "'rfstime', which the outcome"),
        (lambda r: r.r2(newdata=NEW.drop(columns="nodes")), "'nodes', which the model uses"),
        (lambda r: r.concordance(NEW.assign(status=0)), "no events in the evaluation data"),
        (
            lambda r: r.concordance(NEW.assign(status=1, rfstime=9)),
            "no event has a subject of its stratum",
        ),
        (lambda r: r.accuracy(9, NEW.assign(status=1, rfstime=9)), "no controls to compare"),
        (lambda r: r.concordance(NEW.assign(rfstime=-1)), "is negative"),
        (lambda r: r.concordance(NEW.assign(site=1), groups="site"), "one cluster"),
        (lambda r: r.plot_accuracy(measures="c"), "Unknown measure"),
        (lambda r: r.model.cross_validate(9000), "time 9000 is past"),
        (lambda r: r.model.cross_validate(select="cv"), "Unknown select"),
        (lambda r: r.model.cross_validate(folds=1), "folds must be"),
        (lambda r: fit("age", OLD[:12]).model.cross_validate(folds=12), "Use fewer folds"),
        (lambda r: compare([r], by="auc"), "needs times="),
        (lambda r: fit("I(age - age.mean())").concordance(NEW), "depends on the other rows"),
    ],
)
@pytest.mark.filterwarnings("ignore:In the new data")  # Some values are far out on purpose.
def test_refusals(results, call, message):
    with pytest.raises(NPHError, match=message):
        call(results)


@pytest.mark.parametrize("cluster", ["", " + cluster(id)"])
def test_histories_have_no_predicted_risk(cluster):
    results = fit(f"age + transplant{cluster}", HEART, "Surv(start, stop, event)")
    for method in (results.accuracy, results.calibration):
        with pytest.raises(NPHError, match="histories.* would use the future"):
            method(100)
    at_entry = HEART.groupby("id").agg(
        dict.fromkeys(HEART, "first") | {"stop": "max", "event": "max"}
    )
    assert results.accuracy(100, at_entry)["se"].gt(0).all()


def test_entry_that_leaves_a_gap_is_refused():
    late = OLD.assign(start=np.where(OLD["rfstime"] > 1000, 1000.5, 0))
    results = fit("nodes", late, "Surv(start, rfstime, status)")
    for call in (lambda: results.accuracy(1500), results.average_effect):
        with pytest.raises(NPHError, match="No one is left at risk at 9"):
            call()
    assert results.accuracy(500)["se"].gt(0).all()


@pytest.mark.filterwarnings("ignore:Censoring depends on hormon")  # It is made to.
def test_a_group_that_is_not_followed_long_enough_has_no_observed_risk():
    short = NEW[(NEW["hormon"] == 0) | (NEW["rfstime"] < 1000)]
    short = short[(short["hormon"] == 0) | (short["status"] == 0)]
    with pytest.warns(NPHWarning, match="unknown in 1 group"):
        table = fit("hormon").calibration(1500, short)
    assert table["observed"].isna().tolist() == [True, False]


def test_an_event_that_outweighs_the_rest_is_named():
    lone = OLD.assign(status=OLD["status"] | (OLD["rfstime"] == OLD["rfstime"].max()))
    results = fit("nodes", lone)
    *usual, last = results.average_effect().attrs["notes"]
    assert f"One event, at time {OLD['rfstime'].max()}, has" in last
    assert len(results.average_effect(tau=1500).attrs["notes"]) == len(usual) == 3


def test_the_summary_shows_the_concordance_where_it_is_cheap(monkeypatch):
    results = fit()
    line = "{:.3f} (SE {:.3f}), apparent".format(*results.concordance().iloc[0])
    assert line in results.summary().as_text()
    with monkeypatch.context() as patch:
        patch.setattr("nphformula.validation.concordance.FEW_PAIRS", 1000)
        assert "call concordance()" in results.summary().as_text()
    results.remove_data()
    assert line in pickle.loads(pickle.dumps(results)).summary().as_text()


def test_an_infinite_average_effect_is_refused():
    spared = OLD.assign(late=1.0 * (OLD["rfstime"] > 400) * OLD["meno"])
    with pytest.raises(NPHError, match="average effect of 'late' cannot be estimated"):
        fit("nodes + late", spared).average_effect(tau=400)


@pytest.mark.filterwarnings("ignore:In the new data")  # Some values are far out on purpose.
def test_a_vector_is_not_taken_silently_for_the_column_that_it_was_made_from():
    old, new = (rows.eval("status = 1 - status") for rows in (OLD, NEW))
    covariates, right = old[["nodes"]], fit("nodes")
    recoded = TVPHReg(old["rfstime"], covariates, old["status"] == 0).fit()
    recoded.save(file := io.BytesIO(), remove_data=True)
    for results in (recoded, TVPHRegResults.load(io.BytesIO(file.getvalue()))):
        with pytest.warns(NPHWarning, match="status as a vector.* 'status' is read.* Pass status="):
            assert "as a vector" in results.concordance(new).attrs["notes"][-1]
        close(figures(results, new, status=new["status"] == 0), figures(right, NEW))
    with pytest.warns(NPHWarning, match="times as a vector.* 'rfstime' is read"):
        TVPHReg(old["rfstime"] / 365, covariates, 1 - old["status"]).fit().r2(
            newdata=NEW, status="status"
        )
    with pytest.warns(NPHWarning, match="weights as a vector.* 'age' is read"):
        TVPHReg(OLD["rfstime"], covariates, OLD["status"], weights=1 / OLD["age"]).fit().r2(
            newdata=NEW
        )
    with pytest.warns(NPHWarning, match="offset as a vector.* 'age' is read"):
        offset = np.log(OLD["age"])
        TVPHReg(OLD["rfstime"], covariates, OLD["status"], offset=offset).fit().concordance(NEW)
    with pytest.raises(NPHError, match="status as a vector. Pass status="):
        fit("nodes", old, "rfstime", status=old["status"] == 0).concordance(new)


@pytest.mark.parametrize(
    ("role", "vector"),
    [("offset", np.log(OLD["age"])), ("strata", 1 - OLD["meno"])],
    ids=["offset", "strata"],
)
@pytest.mark.filterwarnings("ignore:In the new data")  # Some values are far out on purpose.
def test_a_prediction_says_which_column_stands_in_for_a_vector(role, vector):
    outcome = OLD["rfstime"], OLD[["nodes"]], OLD["status"]
    results = TVPHReg(*outcome, **{role: vector}).fit()
    for use in (
        lambda: results.predict_survival(NEW[:2], [500]),
        lambda: results.contrast({"nodes": 1}, {"nodes": 0}, [500], over=NEW),
        lambda: results.concordance(NEW),
    ):
        with pytest.warns(NPHWarning, match=f"{role} as a vector.* '{vector.name}' is read"):
            use()
    # The fit's own rows, a column itself and a bare array cannot be mistaken.
    bare = TVPHReg(*outcome, **{role: vector.to_numpy()}).fit()
    close(
        *(r.predict_survival({"nodes": 1}, [500], over="cohort").survival for r in (results, bare))
    )
    bare.predict_survival({"nodes": 1, role: 1}, [500])
    TVPHReg(*outcome, **{role: OLD["meno"]}).fit().predict_survival(NEW[:2], [500])


def test_vectors_that_are_columns_need_no_warning():
    young = GBSG["age"] < 60
    results = TVPHReg(GBSG["rfstime"][young], GBSG[["nodes"]][young], GBSG["status"][young]).fit()
    close(figures(results, NEW), figures(fit("nodes", GBSG[young]), NEW))
    with pytest.raises(NPHError, match="Pass a table or a dict, with the columns 'nodes', 'rfs"):
        results.concordance(NEW[["nodes"]].to_numpy())
    with pytest.raises(NPHError, match=r"write r2\(newdata="):
        results.r2(NEW)


@pytest.mark.parametrize(
    "outcome", ["Surv(rfstime / rfstime.max(), status)", "Surv(rfstime, pgr < pgr.median())"]
)
def test_an_outcome_that_depends_on_the_other_rows_is_refused(outcome):
    with pytest.raises(NPHError, match="depends on the other rows"):
        fit(outcome=outcome).concordance(NEW)


def test_compare_and_the_report_take_the_status_that_they_ask_for(results, tmp_path):
    renamed, expected = NEW.rename(columns={"status": "event"}), results.concordance(NEW).iloc[0, 0]
    with pytest.raises(NPHError, match="pass status="):
        compare([results], newdata=renamed)
    close(compare([results], newdata=renamed, status="event")["concordance"], expected)
    results.report(page := tmp_path / "report.html", newdata=renamed, status="event")
    assert f"{expected:.3f}" in page.read_text(encoding="utf-8")
    with pytest.raises(NPHError, match="needs newdata"):
        compare([results], status="status")


@pytest.mark.filterwarnings("ignore:.* in several rows that start")  # Its ids do repeat.
def test_calibration_counts_whole_weights_as_subjects():
    weighted = fit("nodes", weights="grade", ties="breslow")
    repeated = fit("nodes", OLD.loc[OLD.index.repeat(OLD["grade"])], ties="breslow")
    close(weighted.calibration(900, bins=3), repeated.calibration(900, bins=3))


def test_the_errors_of_histories_without_clusters_are_explained():
    def text(terms):
        return " ".join(fit(terms, HEART, "Surv(start, stop, event)").concordance().attrs["notes"])

    assert "take each row as a subject" in text("age + transplant")
    assert "take each row as a subject" not in text("age + transplant + cluster(id)")


def test_a_ratio_to_no_predicted_risk_is_missing_and_says_why():
    late = fit(data=OLD[(OLD["rfstime"] > 400) | (OLD["status"] == 0)])
    table = late.accuracy([350, 900], NEW)
    assert table.query("measure == 'oe_ratio'")["estimate"].isna().tolist() == [True, False]
    assert "oe_ratio is missing" in str(table)
    assert "oe_ratio is missing" not in str(late.accuracy(900, NEW))


def test_rows_that_start_before_any_that_were_fitted_are_warned_of():
    old, new = (rows.query("rfstime > 365").assign(start=365) for rows in (OLD, NEW))
    results = fit("nodes", old, "Surv(start, rfstime, status)")
    close(figures(results, new), figures(fit("nodes", old), new))
    with pytest.warns(NPHWarning, match="at risk before 365, so the model predicts no event"):
        results.accuracy(900, NEW.assign(start=0))


def test_effects_that_are_extrapolated_are_warned_of():
    short = OLD.query("rfstime <= 1000")
    results = fit("nodes*t", short, time_scale="time")
    for judge in (results.concordance, results.r2_by_term, lambda new: results.r2(newdata=new)):
        with pytest.warns(NPHWarning, match="effects that are extrapolated"):
            judge(NEW)
    results.concordance(NEW, tau=900)
    fit("nodes", short, time_scale="time").concordance(NEW)
