"""What users are handed for competing risks: tables, refusals, figures, reports and saved files."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

from nphformula import CompetingRisks, NPHError, NPHWarning, TVPHReg, TVPHRegResults

from ..fitting.test_fine_gray import OUTCOME, cohort, fit
from ..studies import close

DATA = cohort(300).assign(
    arm=lambda d: np.where(d.index % 2, "new", "old"), site=lambda d: d.index % 60
)
TIMES = DATA["time"].quantile([0.3, 0.7]).to_numpy()
NEW = pd.DataFrame({"x1": [0, 1], "x2": 0.5, "arm": ["old", "new"]}, ["Ann", "Bob"])
SETTINGS = ({"arm": "new"}, {"arm": "old"})


def cause(number, terms="x1", data=DATA, **options):
    return fit(terms, data, f"Surv(time, cause == {number})", **options)


@pytest.fixture(scope="module")
def risks():
    return CompetingRisks({"relapse": cause(1, "x1 + x2*t"), "death": cause(2, "x1 + arm")})


@pytest.fixture(scope="module")
def fine_gray():
    return fit("x1 + x2*t + arm", DATA)


@pytest.fixture(scope="module")
def searched():
    model = TVPHReg.from_formula("Surv(time, cause == 1) ~ x1 + x2 + cluster(site)", DATA)
    other = cause(2, "x1 + strata(arm) + cluster(site)")
    return CompetingRisks({1: model.find_changepoints("x2").results, (2, "b"): other})


def test_rows_run_by_subject_then_cause_then_time(risks, fine_gray):
    table = risks.predict_incidence(NEW, TIMES[::-1])
    assert list(table.columns) == ["cause", "time", "incidence", "se", "lower", "upper"]
    assert list(table.index) == ["Ann"] * 4 + ["Bob"] * 4
    assert list(table["cause"]) == ["relapse", "relapse", "death", "death"] * 2
    assert list(table["time"]) == list(TIMES[::-1]) * 4
    chosen = risks.predict_incidence(NEW, TIMES[::-1], cause="death")
    pd.testing.assert_frame_equal(chosen, table[table["cause"] == "death"])
    assert list(fine_gray.predict_incidence(NEW, TIMES).columns) == list(table.columns[1:])
    assert len(risks.predict_incidence(NEW[:1])) == 2 * (DATA["cause"] > 0).sum()


def test_one_name_for_different_columns_is_refused():
    arrays = {
        number: TVPHReg(DATA["time"], DATA[[name]].to_numpy(), DATA["cause"] == number).fit()
        for number, name in ((1, "x1"), (2, "x2"))
    }
    with pytest.raises(NPHError, match="both have a column 'x1', but its values differ in 300"):
        CompetingRisks(arrays)
    edited = DATA.assign(arm=DATA["arm"].mask(DATA.index == 0, "new"))
    with pytest.raises(NPHError, match="'arm', but its values differ in 1 row"):
        CompetingRisks({1: cause(1, "arm"), 2: cause(2, "strata(arm)", edited)})
    recoded = DATA.astype({"arm": "category"})[::-1]
    same = (CompetingRisks({1: cause(1, "arm"), 2: cause(2, "arm", d)}) for d in (DATA, recoded))
    close(*(one.predict_incidence(times=TIMES, over="cohort")["incidence"] for one in same))


def test_what_cannot_be_known_is_nan_and_said(risks):
    with pytest.warns(NPHWarning, match="For 'relapse': A missing value in x2"):
        table = risks.predict_incidence(NEW.assign(x2=[np.nan, 0.5]), TIMES)
    assert table.loc["Ann", "incidence"].isna().all()
    close(table.loc["Bob", "se"], risks.predict_incidence(NEW[1:], TIMES)["se"])
    with pytest.warns(NPHWarning, match="^Follow-up ends"):
        assert risks.predict_incidence(NEW, 1e9)["incidence"].isna().all()
    with pytest.warns(NPHWarning, match="A missing value"):
        assert risks.predict_incidence(NEW.assign(x1=np.nan), TIMES)["se"].isna().all()


def test_a_stratum_with_no_failure_of_one_cause():
    data = DATA.assign(cause=DATA["cause"].mask((DATA["arm"] == "new") & (DATA["cause"] == 2), 0))
    fits = {c: cause(c, "x1 + strata(arm)", data) for c in (1, 2)}
    with pytest.warns(NPHWarning, match="For 2: There is no failure in the stratum 'new'"):
        table = CompetingRisks(fits).predict_incidence(NEW[1:], TIMES)
    close(table["incidence"], [*(1 - fits[1].predict_survival(NEW[1:], TIMES)["survival"]), 0, 0])


def test_the_order_of_the_rows_does_not_matter():
    shuffled = DATA.sample(frac=1, random_state=0)
    found = [
        CompetingRisks(
            {1: cause(1, "x1 + cluster(site)"), 2: cause(2, "arm + cluster(site)", data)}
        )
        for data in (DATA, shuffled)
    ]
    for ask in (
        lambda own: own.contrast(*SETTINGS, TIMES, over="cohort"),
        lambda own: own.observed("arm", TIMES),
        lambda own: own.accuracy(TIMES, cause=2),
    ):
        pd.testing.assert_frame_equal(*map(ask, found), rtol=1e-8)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: cause(2, data=DATA[7:]), r"different rows \(300 and 293\): only one has 7 rows"),
        (lambda: cause(2, data=DATA.assign(time=DATA["time"] * 2)), "differs in 300 rows"),
        (lambda: cause(2, weights=1 + (DATA["site"] == 0)), "differs in 5 rows"),
        (
            lambda: fit("x1", DATA, "Surv(time, cause > 0)"),
            f"{(DATA['cause'] == 1).sum()} rows of both",
        ),
        (lambda: cause(2, "x1 + cluster(site)"), r"different clusters \(300 and 60\)"),
        (lambda: fit("x1", DATA), "gives its own incidence"),
        (lambda: cause(2).model, "Expected the results"),
    ],
)
def test_fits_that_cannot_be_joined(other, message):
    with pytest.raises(NPHError, match=message):
        CompetingRisks({1: cause(1), 2: other()})


def test_a_cause_with_no_fit_is_warned_of():
    with pytest.warns(NPHWarning, match="cause is 0, 2 all count as censored"):
        risks = CompetingRisks({1: cause(1)})
    assert "all count as" in pickle.loads(pickle.dumps(risks)).summary().as_text()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: CompetingRisks(list(r.results.values())), "Give each cause a label"),
        (lambda r: CompetingRisks({}), "a fit for each cause"),
        (lambda r: r.predict_incidence(NEW, TIMES, cause="Death"), "Did you mean 'death'"),
        (lambda r: r.predict_incidence(NEW, TIMES, cause=[]), "Unknown cause"),
        (lambda r: r.predict_incidence(times=TIMES), "Give newdata"),
        (lambda r: r.predict_incidence(NEW[["x1", "x2"]], TIMES), "lacks the columns 'arm'"),
        (
            lambda r: r.predict_incidence({"arms": "new"}, TIMES, over="cohort"),
            "Did you mean 'arm'",
        ),
        (
            lambda r: r.contrast({"arm": "new"}, {"x1": 0}, over="cohort"),
            "Only one of the settings",
        ),
        (lambda r: r.time_lost(NEW, 1e9), "tau must not pass"),
        (lambda r: r.accuracy(TIMES), "Say which cause"),
        (lambda r: r.plot_incidence(DATA), "too many to draw"),
        (lambda r: r.results["death"].predict_incidence(NEW, TIMES), "Join a fit for each cause"),
    ],
)
def test_questions_that_are_refused(risks, ask, message):
    with pytest.raises(NPHError, match=message):
        ask(risks)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.predict_survival(NEW), "no survival curve.*Use predict_incidence"),
        (lambda r: r.predict_survival({"arm": "new"}, over="cohort"), "no survival curve"),
        (lambda r: r.median_survival(NEW), "no survival curve"),
        (lambda r: r.rmst(NEW, TIMES), "Use time_lost"),
        (lambda r: r.plot_survival(NEW), "Use plot_incidence"),
        (lambda r: r.predict_incidence(NEW, TIMES, landmark=TIMES[0]), "no landmark"),
        (lambda r: r.contrast(NEW[:1], NEW[1:], landmark=TIMES[0]), "no landmark"),
    ],
)
def test_what_a_fine_gray_fit_refuses(fine_gray, ask, message):
    with pytest.raises(NPHError, match=message):
        ask(fine_gray)


def test_intervals_allow_for_a_search_in_any_cause(searched):
    for ask in (
        lambda c: searched.predict_incidence(NEW, TIMES, conditional=c),
        lambda c: searched.contrast({"x2": 1}, {"x2": 0}, TIMES, over="cohort", conditional=c),
    ):
        honest, narrow = ask(False), ask(True)
        assert (honest["lower"] <= narrow["lower"]).all() and (
            honest["upper"] >= narrow["upper"]
        ).all()
        assert (honest["se"] != narrow["se"]).all()
    assert ((honest["pvalue"] < 0.05) == (honest["lower"] * honest["upper"] > 0)).all()


def test_accuracy_is_the_same_however_the_other_causes_are_split():
    """Each cause's steps are Breslow's, so with no covariates the others' hazards just add up."""
    data = DATA.assign(cause=DATA["cause"].mask((DATA["cause"] == 2) & (DATA["arm"] == "new"), 3))
    split = CompetingRisks({1: cause(1), **{c: cause(c, "1", data) for c in (2, 3)}})
    whole = CompetingRisks({1: cause(1), 2: cause(2, "1")})
    close(split.accuracy(TIMES, data, 1).iloc[:, 2:], whole.accuracy(TIMES, DATA, 1).iloc[:, 2:])
    close(split.calibration(TIMES[0], data, 1), whole.calibration(TIMES[0], DATA, 1))


def test_the_brier_score_without_censoring_is_a_plain_mean(risks):
    new = DATA[DATA["cause"] > 0]
    risk = risks.predict_incidence(new, TIMES[0], cause="death")["incidence"]
    table = risks.accuracy(TIMES[0], new, cause="death").set_index("measure")
    close(
        table.loc["brier", "estimate"],
        np.mean((((new["cause"] == 2) & (new["time"] <= TIMES[0])) - risk) ** 2),
    )


def test_the_stack_and_the_curves_draw_the_table(risks, fine_gray):
    table = risks.predict_incidence(NEW, TIMES)["incidence"].to_numpy().reshape(2, 2, 2)
    stack = risks.plot_incidence(NEW, TIMES)
    assert [ax.get_title("left") for ax in stack.axes] == ["Ann", "Bob"]
    close([[line.get_ydata() for line in ax.lines] for ax in stack.axes], table.cumsum(axis=1))
    apart = risks.plot_incidence(NEW, TIMES, stacked=False)
    assert [ax.get_title("left") for ax in apart.axes] == ["relapse", "death"]
    close([[line.get_ydata() for line in ax.lines] for ax in apart.axes], table.swapaxes(0, 1))
    (ax,) = fine_gray.plot_incidence().axes
    assert ax.lines[0].get_ydata()[0] == 0
    close(ax.lines[0].get_ydata()[1:], fine_gray.predict_incidence(over="cohort")["incidence"])


def test_the_observed_figure_draws_the_table(risks, fine_gray):
    table = risks.observed("arm", TIMES[1]).set_index(["cause", "group"])
    for ax, name in zip(risks.plot_observed("arm", TIMES).axes, risks.results, strict=True):
        ends = [line.get_ydata()[-1] for line in ax.lines[:4]]
        close(ends, table.loc[name, ["incidence", "predicted"]].to_numpy().ravel())
    alone = fine_gray.observed("arm", TIMES[1])
    close(alone[["incidence", "se"]], table.loc["relapse", ["incidence", "se"]])
    assert fine_gray.plot_observed("arm").axes[0].get_ylabel() == "Cumulative incidence"


def test_the_summary_and_the_report(risks, fine_gray, tmp_path):
    text = risks.summary().as_text()
    assert f"{(DATA['cause'] == 2).sum()}, where cause == 2" in text
    assert "relapse: Coefficients" in text and "death: Coefficients" in text
    risks.report(page := tmp_path / "report.html", labels={"arm": "Arm"}, per={"x2": 2})
    html = page.read_text(encoding="utf-8")
    assert "Aalen-Johansen curves, by Arm" in html and "x2, per 2" in html
    assert "Kaplan-Meier curves" not in html and html.count("Computations used") == 1
    with pytest.raises(NPHError, match="Did you mean 'x2'"):
        risks.report(page, per={"x22": 2})
    fine_gray.report(page)
    assert "Observed and predicted incidence" in page.read_text(encoding="utf-8")


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(searched, remove_data):
    searched.save(file := io.BytesIO(), remove_data)
    loaded, robust = CompetingRisks.load(io.BytesIO(file.getvalue())), not remove_data
    assert list(loaded.results) == [1, (2, "b")]
    for ask in (
        lambda own: own.predict_incidence(NEW, TIMES, robust=robust),
        lambda own: own.contrast(NEW[:1], NEW[1:], robust=robust),
        lambda own: own.accuracy(TIMES, DATA, 1),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(searched))
    assert "(2, 'b')" in loaded.summary().as_text()
    with pytest.raises(NPHError, match="holds a CompetingRisks"):
        TVPHRegResults.load(io.BytesIO(file.getvalue()))
    if remove_data:
        with pytest.warns(NPHWarning, match="need the rows"):
            loaded.predict_incidence(NEW, TIMES)
        with pytest.raises(NPHError, match="remove_data"):
            loaded.observed()
        loaded.report(io.BytesIO())


def test_joining_and_removing_leave_each_other_alone():
    fits = {1: cause(1), 2: cause(2)}
    first, second = CompetingRisks(fits), CompetingRisks(fits)
    first.remove_data()
    assert len(fits[1].martingale_residuals) == len(DATA)
    fits[1].remove_data()
    assert second.observed(times=TIMES)["incidence"].notna().all()
    pd.testing.assert_frame_equal(*(own.predict_incidence(NEW, TIMES) for own in (first, second)))


def test_a_saved_fine_gray_fit(fine_gray):
    loaded = pickle.loads(pickle.dumps(fine_gray))
    assert loaded.formula.startswith(OUTCOME)
    expected = fine_gray.predict_incidence(NEW, TIMES)
    pd.testing.assert_frame_equal(loaded.predict_incidence(NEW, TIMES), expected)
    loaded.remove_data()
    with pytest.warns(NPHWarning, match="Fine and Gray's weights need the rows"):
        close(loaded.predict_incidence(NEW, TIMES)["incidence"], expected["incidence"])


def test_notes_name_the_subdistribution_hazard(fine_gray):
    for table in (fine_gray.average_effect(), fine_gray.contrast(NEW[:1], NEW[1:], TIMES)):
        note = table.attrs["notes"][0]
        assert note.count("hazard") == note.count("subdistribution hazard") == 1


def test_new_rows_with_a_cause_coded_otherwise_are_warned_of(risks):
    recoded = DATA.assign(cause=DATA["cause"].mask((DATA["cause"] == 2) & (DATA["x1"] > 0), 9))
    risks.accuracy(TIMES, DATA, "relapse")
    with pytest.warns(NPHWarning, match="cause is 0, 9 all count as censored"):
        risks.accuracy(TIMES, recoded, "relapse")


def test_the_status_label_titles_a_fine_gray_figure(fine_gray):
    labels = {"cause": "Relapse"}
    figures = fine_gray.plot_incidence(NEW, labels=labels), fine_gray.plot_observed(labels=labels)
    assert [figure.axes[0].get_title("left") for figure in figures] == ["Relapse"] * 2
