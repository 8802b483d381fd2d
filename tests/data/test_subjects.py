"""Which rows are one subject, and all that follows from it."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nphformula import CompetingRisks, NPHWarning, TVPHReg, TVPHRegResults, datasets
from nphformula.data.histories import seem_to_recur

FROZEN = Path(__file__).parents[1] / "frozen"
R = json.loads((FROZEN / "labels.json").read_text())
CGD, HEART, PBC = (pd.read_csv(FROZEN / f"{name}.csv") for name in ("cgd", "heart", "pbcseq"))
GBSG = datasets.load("gbsg")
INFECTIONS = "Surv(start, stop, event) ~ C(treat)"


def fit(formula, data, groups=None, **options):
    return TVPHReg.from_formula(formula, data, **options).fit(groups)


def texts_of(figure):
    return " ".join(text.get_text() for text in figure.findobj(lambda a: hasattr(a, "get_text")))


def saved(results, bare):
    results.save(file := io.BytesIO(), remove_data=bare)
    return TVPHRegResults.load(io.BytesIO(file.getvalue()))


def split(data, at, time="rfstime", status="status"):
    early = data.assign(start=0, stop=data[time].clip(upper=at))
    early[status] = data[status] * (data[time] <= at)
    return pd.concat([early, data.assign(start=at, stop=data[time]).query("stop > start")])


def test_errors_with_an_id_are_rs():
    transplants = "Surv(start, stop, event) ~ transplant + age"
    fits = {
        "cgd": fit("Surv(start, stop, event) ~ treat + age", CGD, id="id"),
        "heart": fit(transplants, HEART, id="id"),
        "weighted": fit(transplants, HEART, id="id", weights=1 + HEART["id"] % 3 / 2),
    }
    for name, results in fits.items():
        np.testing.assert_allclose(results.bse, R["by_id"][name], rtol=1e-6)
    assert [fitted.cov_type for fitted in fits.values()] == ["cluster", "nonrobust", "cluster"]


WAYS = {
    "cluster": lambda: fit(f"{INFECTIONS} + cluster(id)", CGD),
    "groups": lambda: fit(INFECTIONS, CGD, "id"),
    "id": lambda: fit(INFECTIONS, CGD, id="id"),
    "id in sites": lambda: fit(f"{INFECTIONS} + cluster(I(id % 40))", CGD, id=CGD["id"] + 7),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("bare", [False, True])
def test_subjects_are_counted_where_they_are_known(way, bare):
    results = saved(WAYS[way](), bare)
    table = results.regression_table()
    assert list(table["N"]) == ["128", "65", "63"] and list(table["Events"]) == ["76", "56", "20"]
    assert "N counts subjects" in table.attrs["notes"][0]
    assert "(n = 65)" in texts_of(results.plot_forest())


def test_rows_are_called_rows_where_subjects_are_unknown():
    results = fit(INFECTIONS, CGD)
    assert "count rows" in results.regression_table().attrs["notes"][0]
    assert "(120 rows)" in texts_of(results.plot_forest())


def test_a_subject_is_counted_at_each_level_but_once_in_all():
    table = fit("Surv(start, stop, event) ~ C(transplant)", HEART, id="id").regression_table()
    levels = HEART.groupby("transplant")["id"].nunique()
    assert list(table["N"]) == [str(count) for count in (103, *levels)]


CALLED_SURVIVAL = {
    "observed": lambda r: r.observed("treat", 300),
    "plot_observed": lambda r: r.plot_observed("treat"),
    "predict": lambda r: r.predict_survival({"treat": 1}, 300),
    "adjusted": lambda r: r.predict_survival({"treat": 1}, 300, over=CGD),
    "plot": lambda r: r.plot_survival({"treat": 1}),
    "median": lambda r: r.median_survival({"treat": 1}),
    "rmst": lambda r: r.rmst({"treat": 1}, 300),
    "contrast": lambda r: r.contrast({"treat": 1}, {"treat": 2}, 300),
}


@pytest.mark.parametrize("call", CALLED_SURVIVAL)
def test_whatever_is_called_survival_warns_of_recurrent_events(call):
    for results in (WAYS["id in sites"](), WAYS["cluster"](), fit(INFECTIONS, CGD)):
        with pytest.warns(NPHWarning, match="Events are recurrent"):
            CALLED_SURVIVAL[call](results)
    firsts = fit(f"{INFECTIONS} + cluster(id)", CGD.groupby("id").head(1))
    CALLED_SURVIVAL[call](firsts)


def test_recurrences_outlive_the_rows_and_the_report_draws_no_survival():
    results = WAYS["id"]()
    with pytest.warns(NPHWarning, match="Events are recurrent"):
        saved(results, bare=True).predict_survival({"treat": 1}, 300, robust=False)
    results.report(file := io.BytesIO())
    page = file.getvalue().decode()
    assert "Events are recurrent" in page and "Observed and predicted survival" not in page
    assert "128 patients (203 observations)" in page


@given(st.integers(0, 1000), st.sampled_from([1, 5, 30]))
def test_delayed_entry_and_split_rows_do_not_seem_to_recur(seed, width):
    random = np.random.default_rng(seed)
    entry = random.integers(40, 40 + width + 1, 300) * 1.0
    stop, failed = entry + random.integers(1, 30, 300), random.random(300) < 0.7
    assert not seem_to_recur(entry, stop, failed)
    rows = split(pd.DataFrame({"time": stop - entry, "status": failed}), width, "time")
    assert not seem_to_recur(*(rows[name].to_numpy() for name in ("start", "stop", "status")))


def test_a_cohort_average_says_that_it_holds_changing_covariates():
    results = fit("Surv(tstart, tstop, event) ~ trt + log(bili) + albumin", PBC, id="id")
    arms, held = {"trt": [0, 1]}, "held at each subject's first row"
    with pytest.warns(NPHWarning, match=f"{held}, although 'bili', 'albumin' change"):
        table = results.predict_survival(arms, 3652, over="cohort")
        figure = results.plot_survival(arms, over="cohort")
        contrast = results.contrast({"trt": 1}, {"trt": 0}, 3652, over="cohort")
    assert held in table.as_text() and held in texts_of(figure) and held in contrast.as_text()
    firsts = results.predict_survival(arms, 3652, over=PBC.groupby("id").head(1))
    np.testing.assert_allclose(table["survival"], firsts["survival"])


def test_a_cohort_average_that_sets_all_that_changes_is_quiet():
    results = fit("Surv(start, stop, event) ~ transplant + age", HEART, id="id")
    assert (
        "first row" not in results.predict_survival({"transplant": 0}, 99, over="cohort").as_text()
    )


@pytest.mark.parametrize("subjects", [" + cluster(pid)", ""])
@pytest.mark.parametrize("landmark", [None, 300, 700])
def test_a_continuation_row_is_no_late_entry(subjects, landmark):
    whole = fit(f"Surv(rfstime, status) ~ hormon + nodes{subjects}", GBSG)
    parts = fit(f"Surv(start, stop, status) ~ hormon + nodes{subjects}", split(GBSG, 500))
    tables = [fitted.observed("grade", 1500, landmark=landmark) for fitted in (whole, parts)]
    pd.testing.assert_frame_equal(*tables)


def test_nor_is_it_with_competing_risks():
    data = GBSG.assign(cause=GBSG["status"] * (1 + GBSG["pid"] % 2))
    tables = []
    for times, rows in (("rfstime", data), ("start, stop", split(data, 500, status="cause"))):
        fits = {k: fit(f"Surv({times}, cause == {k}) ~ nodes", rows, id="pid") for k in (1, 2)}
        tables.append(CompetingRisks(fits).observed("grade", 1500))
    pd.testing.assert_frame_equal(*tables)


def test_folds_and_errors_go_by_subject():
    formula, parts = "Surv(start, stop, status) ~ hormon + nodes", split(GBSG, 500)
    by_id, by_cluster = fit(formula, parts, id="pid"), fit(formula, parts, "pid")
    tables = [fitted.model.cross_validate(1000) for fitted in (by_id, by_cluster)]
    np.testing.assert_allclose(*(table[["estimate", "se"]] for table in tables))
    whole = fit("Surv(rfstime, status) ~ hormon + nodes", GBSG).concordance()
    np.testing.assert_allclose(by_id.concordance(), whole)
    np.testing.assert_allclose(by_id.concordance(parts), whole)


@pytest.mark.parametrize("kept", [lambda r: r, lambda r: saved(r, bare=False)])
def test_the_results_model_keeps_what_fit_was_given(kept):
    stacked, formula = pd.concat([GBSG] * 4), "Surv(rfstime, status) ~ hormon + log(nodes)"
    grouped = kept(fit(formula, stacked, "pid")).model
    written = TVPHReg.from_formula(f"{formula} + cluster(pid)", stacked)
    assert grouped.find_changepoints("hormon").pvalue == written.find_changepoints("hormon").pvalue
    pd.testing.assert_frame_equal(grouped.cross_validate(), written.cross_validate())
    pd.testing.assert_series_equal(grouped.fit().bse, written.fit().bse)
    assert grouped.fit(stacked["age"].to_numpy()).bse.iloc[0] != written.fit().bse.iloc[0]

    robust = kept(TVPHReg.from_formula(formula, GBSG).fit(cov_type="robust", algorithm="direct"))
    assert robust.model.with_shapes({"hormon": "t"}).fit().cov_type == "robust"
    assert robust.model.fit()._fit.estimate.direct
    assert robust.model.fit(cov_type="nonrobust").cov_type == "nonrobust"


@pytest.mark.parametrize("name", ["USUBJID", "patient_id", "Subject", "id"])
def test_subjects_who_come_twice_get_a_warning(name):
    endpoint = GBSG.drop(columns="pid").assign(**{name: GBSG["pid"].astype(str)})
    both, formula = (
        pd.concat([endpoint.assign(PARAMCD=p) for p in "AB"]),
        "Surv(rfstime, status) ~ age",
    )
    with pytest.warns(NPHWarning, match=f"{name} has 686 values in several rows.*one PARAMCD"):
        results = fit(formula, both)
    assert "counted more than once" in " ".join(results.summary().as_text().split())
    fit(formula, both, name)
    fit(f"{formula} + cluster({name})", both)
    fit(f"{formula} + strata(PARAMCD)", both)
    fit(formula, both, subset=both["PARAMCD"] == "A")
    fit(formula, both.rename(columns={"PARAMCD": "site"}))  # Each site numbers its own subjects.


def test_an_id_is_checked_against_the_times_and_the_clusters():
    with pytest.warns(NPHWarning, match="Rows overlap in time within 69 subjects"):
        fit("Surv(stop, event) ~ age", HEART, id="id")
    with pytest.warns(NPHWarning, match="69 subjects are in several clusters"):
        fit("Surv(start, stop, event) ~ age", HEART, np.arange(len(HEART)) % 30, id="id")
    some_ids_missing = fit(
        "Surv(start, stop, event) ~ age", HEART, id=HEART["id"].where(HEART["id"] > 2)
    )
    assert some_ids_missing.nobs == len(HEART) - 2
