import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nphformula import NPHError, NPHWarning, TVPHReg, datasets, pool, start_stop, survfit
from nphformula.curves.count_kernel import CountKernel

R = json.loads((Path(__file__).parents[1] / "frozen" / "histories.json").read_text())
ROWS = datasets.load("bladder1").query("stop > start").reset_index(drop=True)
ROWS = ROWS.eval("event = status == 1").eval("died = status > 1").eval("w = 1 + id % 3 / 2")
ROWS = ROWS.eval("site = id % 40").eval("arm = 1 * (treatment == 'thiotepa')")
TIMES, OUTCOME = [6, 24, 48], "Surv(start, stop, event)"


def fit(terms, rows=ROWS, status="event", **options):
    options = {"id": "id", "ties": "breslow", "time_scale": "time"} | options
    return TVPHReg.from_formula(f"Surv(start, stop, {status}) ~ {terms}", rows, **options).fit()


def cohort(n, seed, days=None):
    """Make rows in which events fall on the day of death too, if time is in `days`."""
    rng = np.random.default_rng(seed)
    x, subject = rng.normal(size=n), rng.integers(n, size=3 * n)
    death, at = rng.exponential(np.exp(-x / 2)), rng.random(3 * n)
    if days:
        death, at = np.ceil(death * days) / days, np.ceil(at * days) / days
    subjects = pd.DataFrame(
        {"id": range(n), "end": np.minimum(death, 1), "died": death <= 1, "x": x}
    )
    events = pd.DataFrame({"id": subject, "at": at})[at <= subjects["end"].to_numpy()[subject]]
    rows = start_stop(
        subjects, "id", "end", "died", recurrences=events.drop_duplicates(), recurrence_time="at"
    )
    return pd.DataFrame(rows).rename(columns={"event": "died", "recurrence": "event"})


def jackknife(estimate, unit, step=1e-6):
    """Return some estimates, and their errors from the derivatives in each unit's weight."""
    unit = np.asarray(unit)
    value = estimate(np.ones(len(unit)))
    slopes = [(estimate(1 + step * (unit == one)) - value) / step for one in np.unique(unit)]
    return np.column_stack([value, np.sqrt(np.sum(np.square(slopes), axis=0))])


def risk_sets(rows):
    times = np.unique(rows["stop"])[:, None]
    start, stop, event, died = (
        rows[name].to_numpy() for name in ("start", "stop", "event", "died")
    )
    return (
        times[:, 0],
        (start < times) & (times <= stop),
        (stop == times) * event,
        (stop == times) * died,
    )


def ghosh_lin(sets, weights, times):
    at, at_risk, events, deaths = sets
    total = np.maximum(at_risk @ weights, 1e-300)
    alive = np.cumprod(np.append(1, 1 - deaths @ weights / total))[:-1]
    return (at <= np.c_[times]) @ (alive * (events @ weights) / total)


def breslow(at_risk, failing, weights, z, beta):
    """Refit by Newton's method. `z` is times by rows by coefficients. Return beta and the steps."""
    events = failing @ weights
    for _ in range(3):
        risks = at_risk * weights * np.exp(z @ beta)
        shares = risks / risks.sum(axis=1, keepdims=True)
        centred = z - np.einsum("ti,tij->tj", shares, z)[:, None]
        score = np.einsum("ti,tij->j", failing * weights, centred)
        weighted = (centred * (events[:, None] * shares)[..., None]).reshape(-1, len(beta))
        beta = beta + np.linalg.solve(weighted.T @ centred.reshape(weighted.shape), score)
    return beta, events / (at_risk * weights * np.exp(z @ beta)).sum(axis=1)


@pytest.mark.parametrize(
    ("case", "terms", "weights"),
    [("plain", "1", None), ("weighted", "1", "w"), ("clustered", "cluster(site)", None)],
)
def test_nelson_aalen_equals_r(case, terms, weights):
    counts = survfit(f"{OUTCOME} ~ {terms}", ROWS, id="id", weights=weights).mean_count(TIMES)
    assert list(counts) == ["group", "time", "estimate", "se", "lower", "upper", "at_risk"]
    assert_allclose(counts[["estimate", "se"]].T, list(R[case].values()), rtol=1e-9)
    null = fit(terms, weights=weights).predict_mean_count(None, TIMES)
    assert_allclose(null[["estimate", "se"]].T, list(R[case].values()), rtol=1e-9)


def test_a_prediction_equals_r_and_warns_of_efrons_ties():
    with pytest.warns(NPHWarning, match="Tied times raise the predicted count by about 2%"):
        counts = fit("number + size", ties="efron").predict_mean_count(
            {"number": 3, "size": 2}, TIMES
        )
    assert list(counts) == ["time", "estimate", "se", "lower", "upper"]
    assert_allclose(counts["estimate"], R["cox"], rtol=1e-7)
    fit("x", cohort(100, 0), ties="efron").predict_mean_count({"x": 0}, 0.5)  # It has no ties.


def test_ghosh_lin_equals_mets():
    rows = ROWS.eval("start = start + (start > 0) * id / 1000").eval("stop = stop + id / 1000")
    counts = survfit(f"{OUTCOME} ~ 1", rows, id="id").mean_count(TIMES, death="died")
    assert_allclose(counts["estimate"], R["mets"]["estimate"], rtol=1e-9)
    # mets has the asymptotic influence function, and ours is the exact derivative tested below.
    assert_allclose(counts["se"], R["mets"]["se"], rtol=1e-3)


def test_ghosh_lin_and_its_contrasts_follow_the_definition():
    curves = survfit(f"{OUTCOME} ~ arm + cluster(site)", ROWS, id="id", weights="w")
    sets, arm, given = risk_sets(ROWS), ROWS["arm"].to_numpy(), ROWS["w"].to_numpy()

    def estimates(weights):
        a, b = (ghosh_lin(sets, weights * given * (arm == j), TIMES) for j in (0, 1))
        return np.concatenate([a, b, b - a, np.log(b / a)])

    tables = [
        curves.mean_count(TIMES, death="died"),
        curves.contrast_mean_count(1, 0, TIMES, death="died"),
    ]
    found = np.vstack([table[["estimate", "se"]] for table in tables])
    found[-3:, 0] = np.log(found[-3:, 0])
    assert_allclose(found, jackknife(estimates, ROWS["site"]), rtol=1e-5)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 10_000), st.sampled_from([None, 4]))
def test_with_no_censoring_the_mean_count_is_the_mean_of_the_counts(seed, days):
    rows = cohort(30, seed, days)
    counts = rows.groupby("id")["event"].sum()
    found = survfit(f"{OUTCOME} ~ 1", rows, id="id").mean_count(1, death="died")
    assert_allclose(found[["estimate", "se"]], [[counts.mean(), counts.std(ddof=0) / 30**0.5]])


@pytest.mark.parametrize("landmark", [None, 0.25])
def test_predictions_with_a_changing_effect_and_death_follow_the_definition(landmark):
    rows = cohort(40, 1, days=8).eval("arm = id % 2")
    events, death = fit("arm + arm:t + x", rows), fit("x", rows, "died")
    (at, at_risk, recurring, dying), times = risk_sets(rows), [0.5, 1]
    first, ones = ~rows["id"].duplicated().to_numpy(), np.ones((len(at), 1))

    def columns(arm):
        return np.stack([arm * ones, arm * at[:, None], rows["x"].to_numpy() * ones], axis=2)

    def estimates(weights):
        z, start = columns(rows["arm"].to_numpy()), events.params[["arm", "arm:t", "x"]].to_numpy()
        beta, rates = breslow(at_risk, recurring, weights, z, start)
        gamma, hazards = breslow(at_risk, dying, weights, z[..., 2:], death.params.to_numpy())
        later = at[:, None] > (landmark or 0)
        hazards = later * hazards[:, None] * np.exp(z[..., 2:] @ gamma)
        steps = later * rates[:, None] * np.exp(hazards - np.cumsum(hazards, axis=0))
        each = [
            (at <= np.c_[times]) @ (steps * np.exp(columns(j * np.ones(len(rows))) @ beta))
            for j in (0, 1)
        ]
        a, b = (counts @ (weights * first) / (weights @ first) for counts in each)
        return np.concatenate([each[1][:, 0], a, b, b - a, np.log(b / a)])

    options = {"times": times, "death": death, "landmark": landmark}
    tables = [
        events.predict_mean_count({"arm": 1, "x": rows["x"][0]}, **options),
        events.predict_mean_count({"arm": [0, 1]}, over="cohort", **options),
        events.contrast_mean_count({"arm": 1}, {"arm": 0}, over="cohort", **options),
    ]
    found = np.vstack([table[["estimate", "se"]] for table in tables])
    found[-2:, 0] = np.log(found[-2:, 0])
    assert_allclose(found, jackknife(estimates, rows["id"]), rtol=1e-5)


@pytest.mark.parametrize("days", [None, 2000])
def test_pooled_times_and_many_estimates_agree_with_exact_sums(days, monkeypatch):
    rows = cohort(1000, 2, days)
    events, death = fit("x + x:t", rows), fit("x", rows, "died")
    new, times = {"x": np.linspace(-2, 2, 40)}, [0.3, 0.9]
    exact = events.predict_mean_count({"x": new["x"][-3:]}, times, death=death).to_numpy()
    assert_allclose(events.predict_mean_count(new, times, death=death)[-6:], exact, rtol=1e-6)
    monkeypatch.setattr(CountKernel, "few_pairs", 0)
    pooled = events.predict_mean_count(new, times, death=death).to_numpy()[-6:]
    assert not np.array_equal(pooled[:, 1], exact[:, 1])
    assert_allclose(pooled[:, 1], exact[:, 1], rtol=1e-3)
    assert_allclose(pooled[:, 2], exact[:, 2], rtol=1e-2)


def test_strata_give_each_groups_own_count():
    found = fit("strata(arm)").predict_mean_count({"arm": [0, 1]}, TIMES)
    expected = survfit(f"{OUTCOME} ~ arm", ROWS, id="id").mean_count(TIMES)
    assert_allclose(found, expected[list(found)])


def test_imputations_are_pooled_and_saved_fits_agree():
    sets = [ROWS.assign(size=ROWS["size"] + (ROWS["id"] % k == 0)) for k in (2, 3, 5)]
    events, deaths = ([fit("size", rows, status) for rows in sets] for status in ("event", "died"))
    each = [
        e.predict_mean_count({"size": 2}, 24, death=d) for e, d in zip(events, deaths, strict=True)
    ]
    pooled = pool(events).predict_mean_count({"size": 2}, 24, death=pool(deaths))
    assert_allclose(np.log(pooled["estimate"]), np.log([t["estimate"] for t in each]).mean())
    with pytest.raises(NPHError, match="pool a fit to each"):
        pool(events).predict_mean_count({"size": 2}, 24, death=deaths[0])
    events[0].save(file := io.BytesIO())
    loaded = type(events[0]).load(io.BytesIO(file.getvalue()))
    assert_allclose(loaded.predict_mean_count({"size": 2}, 24, death=deaths[0]), each[0])
    loaded.remove_data()
    with pytest.raises(NPHError, match="remove_data"):
        loaded.predict_mean_count({"size": 2}, 24)


def test_intervals_allow_for_a_search():
    results, death = (
        fit("arm", time_scale="rank").model.select_shapes().results,
        fit("arm", status="died"),
    )
    wide, narrow = (
        results.contrast_mean_count({"arm": 1}, {"arm": 0}, 6, death=death, conditional=given)
        for given in (False, True)
    )
    assert_allclose(wide["estimate"], narrow["estimate"])
    assert (wide["upper"] - wide["lower"] > narrow["upper"] - narrow["lower"]).all()


def test_strata_by_episode_are_warned_of():
    results = fit("arm + strata(later)", ROWS.eval("later = enum > 1"))
    with pytest.warns(NPHWarning, match="change during follow-up: 'later'"):
        results.predict_mean_count({"arm": 1, "later": True}, 24)


def test_figures_reach_above_one_and_say_what_they_assume():
    curves, results = survfit(f"{OUTCOME} ~ arm", ROWS, id="id"), fit("arm")
    for figure, aside in [
        (curves.plot_mean_count(death="died"), "Death stops"),
        (results.plot_mean_count({"arm": [0, 1]}), "No allowance is made for death"),
    ]:
        ax = figure.axes[0]
        assert ax.get_ylim()[1] > ax.lines[0].get_ydata().max() > 2
        assert aside in ax.get_title("right")


def test_the_report_and_the_warning_point_to_the_mean_count(tmp_path):
    results = fit("arm")
    results.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (
        "Nelson-Aalen mean number of events" in page
        and "Observed and predicted survival" not in page
    )
    expected = survfit(f"{OUTCOME} ~ arm", ROWS, id="id").mean_count(17)
    assert all(f"{value:.3f}" in page for value in expected[["estimate", "se", "upper"]].iloc[0])
    with pytest.warns(NPHWarning, match="use mean_count or predict_mean_count"):
        results.predict_survival({"arm": 1}, 24)


@pytest.mark.parametrize(
    ("formula", "rows", "options", "message"),
    [
        (OUTCOME, ROWS, {}, "Pass id="),
        ("Surv(stop - start, event)", ROWS, {"id": "id"}, "from the start of the study"),
        ("Surv(0 * start, stop - start, event)", ROWS, {"id": "id"}, "rows overlap"),
        (OUTCOME, ROWS.query("enum == 1"), {"id": "id"}, "No subject is followed after"),
        ("FineGray(stop, event, competing=died)", ROWS.query("enum == 1"), {}, "FineGray"),
    ],
)
@pytest.mark.filterwarnings("ignore::nphformula.NPHWarning")
def test_rows_that_are_no_histories_are_refused(formula, rows, options, message):
    with pytest.raises(NPHError, match=message):
        survfit(f"{formula} ~ arm", rows, **options).mean_count(12)
    with pytest.raises(NPHError, match=message):
        TVPHReg.from_formula(f"{formula} ~ arm", rows, **options).fit().predict_mean_count(
            {"arm": 1}
        )


def test_a_death_must_end_the_same_rows():
    rows = ROWS.assign(ever=ROWS.groupby("id")["died"].transform("max"))
    curves, results = survfit(f"{OUTCOME} ~ arm", rows, id="id"), fit("arm")
    with pytest.raises(NPHError, match="goes on after a death"):
        curves.mean_count(12, death="ever")
    with pytest.raises(NPHError, match="death must be 0/1"):
        curves.mean_count(12, death="status")
    with pytest.raises(NPHError, match="no data to read death="):
        pickle.loads(pickle.dumps(curves)).mean_count(12, death="died")
    for death, message in [
        (fit("arm", rows, "ever"), "goes on after a death"),
        (fit("arm", rows[1:], "died"), "different rows"),
        (fit("arm + cluster(site)", rows, "died"), "different clusters"),
        (fit("arm", rows, "died", id=None), "with the same id="),
        ("died", "must be the results of a fit"),
    ]:
        with pytest.raises(NPHError, match=message):
            results.predict_mean_count({"arm": 1}, 12, death=death)
