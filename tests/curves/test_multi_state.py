"""Multi-state models against R, their definitions, and the models that they generalise."""

import io
import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

from nphformula import CompetingRisks, MultiState, NPHError, NPHWarning, TVPHReg, datasets
from nphformula.curves import joined_curves, transition_kernel

from .. import definitions
from ..data.test_subjects import texts_of
from ..studies import SHAPES, close

R = json.loads((Path(__file__).parents[1] / "frozen" / "multistate.json").read_text())
ROWS, TIMES, NEW = pd.DataFrame(R["rows"]), R["times"], {"arm": [0, 1], "x": [-1, 1.5]}
STATES, GRAPH = ["well", "ill", "dead"], [(0, 1), (0, 2), (1, 0), (1, 2)]
ARMS = {"arm": 1}, {"arm": 0}


def fitted(terms="arm + x", rows=ROWS, **options):
    formula = f"Surv(start, stop, to) ~ {terms}" if isinstance(terms, str) else terms
    options = {"id": "id", "origin": "state", "ties": "breslow"} | options
    return MultiState.from_formula(formula, rows, **options)


def one(origin, destination, terms="arm + x", rows=ROWS, **options):
    formula = f"Surv(start, stop, to == '{destination}') ~ {terms}"
    return TVPHReg.from_formula(formula, rows[rows["state"] == origin], **options)


def by_hand(**options):
    pairs = [(STATES[origin], STATES[end]) for origin, end in GRAPH]
    return {pair: one(*pair, **options).fit() for pair in pairs}


@pytest.fixture(scope="module")
def model():
    return fitted()


def test_probabilities_equal_rs(model):
    assert model.states == R["from_well"]["states"] == STATES
    close(model.predict_states(NEW, TIMES)["probability"], R["from_well"]["probability"])
    later = model.predict_states(NEW, TIMES, start="ill", landmark=5.5)
    close(later["probability"], R["from_ill"]["probability"])
    assert "in the state ill at time 5.5" in " ".join(later.attrs["notes"])
    assert model.transitions().to_numpy().tolist() == R["transitions"][:2]
    close(model.markov_test().loc["ill to dead", ["coef", "se"]], R["markov"])


def test_aalen_johansen_curves_and_their_errors_equal_rs(model):
    tables = {
        "observed": model.observed(times=TIMES),
        "observed_arm": model.observed("arm", TIMES).query("group == 1"),
        "observed_weighted": fitted(weights="w").observed(times=TIMES),
        "observed_landmark": model.observed(times=TIMES, landmark=5.5),
    }
    for name, table in tables.items():
        close(table[["probability", "se"]].T, [R[name]["probability"], R[name]["se"]])


def test_with_no_covariates_the_predicted_curve_is_the_mixture_of_the_starting_states():
    null = fitted("1")
    share = (ROWS.query("start == 0")["state"] == "ill").mean()
    well, ill = (null.predict_states(None, TIMES, start=s)["probability"] for s in STATES[:2])
    close(null.observed(times=TIMES)["predicted"], (1 - share) * well + share * ill)


def plainly(rows, shapes, ties, subjects, shares, start, times, landmark, robust):
    """Give the mean over `subjects` of each probability and time in a state, and its error."""
    models = []
    for (origin, end), shape in zip(GRAPH, shapes, strict=True):
        there = (rows["state"] == STATES[origin]).to_numpy()  # The others are never at risk.
        plain = definitions.Rows(
            rows[["x"]].to_numpy(),
            rows["start"].to_numpy() * there,
            rows["stop"].to_numpy() * there,
            (rows["to"] == STATES[end]).to_numpy() & there,
            rows["g"].to_numpy(int),
            np.ones(len(rows)),
            np.zeros(len(rows)),
            rows["site"].to_numpy(),
        )
        basis = np.array([[SHAPES[shape](t)] for t in plain.times], dtype=float)
        models.append(definitions.Model(plain, basis, ties == "efron"))
    thetas = [model.fit() for model in models]

    def function(models, thetas, steps):
        each = [[(np.array([x]), 0, int(g))] * 4 for x, g in subjects]
        return shares @ [
            definitions.state_probabilities(models, thetas, steps, p, GRAPH, start, times, landmark)
            for p in each
        ]

    steps = [model.baseline(theta)[0] for model, theta in zip(models, thetas, strict=True)]
    errors = definitions.joint_error(models, thetas, function, robust)
    return function(models, thetas, steps).real, errors


@pytest.mark.filterwarnings("ignore:.*(No one was followed|has only|held flat)")
@pytest.mark.parametrize(
    ("ties", "start", "landmark", "robust"), [("efron", 0, None, False), ("breslow", 1, 4, True)]
)
def test_changing_effects_and_their_errors_follow_the_definition(ties, start, landmark, robust):
    rows = ROWS[ROWS["id"] <= 70].assign(site=lambda d: d["id"] % 23)
    rows = rows.assign(start=np.ceil(rows["start"] / 4) * 4, stop=np.ceil(rows["stop"] / 4) * 4)
    rows = rows[~rows["id"].isin(rows["id"][rows["start"] == rows["stop"]])]
    shapes = ["X + X:t", "X", "X:log(t + 0.1)", "X"]
    formulas = {
        (STATES[origin], STATES[end]): "Surv(start, stop, to) ~ "
        + f"{shape.replace('X', 'x')} + strata(g) + cluster(site)"
        for (origin, end), shape in zip(GRAPH, shapes, strict=True)
    }
    found = fitted(formulas, rows, ties=ties, time_scale="time")
    if not robust:
        found = MultiState({k: r.model.fit(cov_type="nonrobust") for k, r in found.results.items()})
    times, subjects = np.array([0, 10, 20.0]), [(1.0, True), (-0.5, False)]
    new = pd.DataFrame(subjects, columns=["x", "g"])
    options = {"start": STATES[start], "landmark": landmark, "robust": robust}
    rest = start, times, landmark or -1, robust
    for given_rows, over in ((new[:1], None), (None, new)):
        tables = [
            method(given_rows, times, over=over, **options).iloc[:, -4:-2].to_numpy()
            for method in (found.predict_states, found.time_in_states)
        ]
        ours = np.reshape(tables, (2, 3, len(times), 2)).transpose(3, 1, 0, 2).reshape(2, -1)
        count = 1 if over is None else 2
        expected = plainly(rows, shapes, ties, subjects[:count], np.ones(count) / count, *rest)
        close(ours, expected, 1e-5)


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(2, 5), st.floats(-4, 3))
def test_the_matrix_exponential_of_any_graph(seed, states, size):
    random = np.random.default_rng(seed)
    graph = [(i, j) for i in range(states) for j in range(states) if i != j]
    hazards = random.exponential(10**size, (len(graph), 3)) * (random.random((len(graph), 3)) < 0.6)
    generators = np.zeros((3, states, states))
    for (i, j), hazard in zip(graph, hazards, strict=True):
        generators[:, i, j] += hazard
        generators[:, i, i] -= hazard
    found = transition_kernel.exponentials(hazards, graph, states).transpose(2, 0, 1)
    np.testing.assert_allclose(found, linalg.expm(generators), atol=1e-9)


@pytest.mark.parametrize("terms", ["age + sex:t", "age + sex + cluster(centre)"])
def test_competing_risks_are_a_special_case(terms):
    data = datasets.load("mgus2")[:400].assign(centre=lambda d: d.index % 40)
    data = data.assign(time=data["ptime"], cause=np.where(data["pstat"], 1, 2 * data["death"]))
    fits = {
        cause: TVPHReg.from_formula(f"Surv(time, cause == {number}) ~ {terms}", data).fit()
        for number, cause in enumerate(["progression", "death"], start=1)
    }
    risks, causes = CompetingRisks(fits), list(fits)
    states = MultiState({("well", cause): fit for cause, fit in fits.items()})
    times, new = [60, 120], data[:2]
    for rows, options in ((new, {}), (new, {"landmark": 30}), ({"age": 70}, {"over": "cohort"})):
        ours = states.predict_states(rows, times, state=causes, **options)
        close(ours.iloc[:, 1:], risks.predict_incidence(rows, times, **options).iloc[:, 1:], 1e-6)
        ours = states.time_in_states(rows, times, state=causes, **options)
        close(ours.iloc[:, 1:], risks.time_lost(rows, times, **options).iloc[:, 1:], 1e-6)
    settings = {"age": 80}, {"age": 60}, times
    ours = states.contrast(*settings, over="cohort", state=causes)
    close(ours.iloc[:, 2:], risks.contrast(*settings, over="cohort").iloc[:, 2:], 1e-6)
    ours, columns = states.observed("sex", times, state=causes), [3, 4, 5, 6, 8]
    close(ours.iloc[:, columns], risks.observed("sex", times).iloc[:, columns])


def test_a_sum_of_states_is_one_less_the_others(model):
    alive = {"alive": ["well", "ill"]}
    for call, column, whole in (
        (lambda state: model.predict_states(NEW, TIMES, state=state), "probability", 1),
        (lambda state: model.observed("arm", TIMES, state=state), "probability", 1),
        (lambda s: model.time_in_states(None, 40, over="cohort", state=s), "time_in_state", 40),
    ):
        summed, dead = call(alive), call("dead")
        close([summed[column], summed["se"]], [whole - dead[column], dead["se"]])
        assert "The state alive stands for well and ill." in summed.attrs["notes"]
    with pytest.raises(NPHError, match="overlap cannot be stacked"):
        model.plot_states(state=alive | {"ill": "ill"}, stacked=True)


def test_probabilities_add_up_and_intervals_stay_in_their_range(model):
    ends = ROWS.groupby("state")["stop"].max()
    with pytest.warns(
        NPHWarning, match=f"followed in the state '{ends.idxmin()}' after {ends.min()}"
    ):
        table = model.predict_states({"arm": 0, "x": 2.5}, np.arange(ends.max() + 1))
    close(table.groupby("time")["probability"].sum(), np.ones(ends.max() + 1))
    assert (
        (table["lower"] >= 0) & (table["lower"] <= table["upper"]) & (table["upper"] <= 1)
    ).all()
    spent = model.time_in_states(NEW, 40, start="ill", landmark=10)
    close(spent.groupby(level=0)["time_in_state"].sum(), [30, 30])
    assert spent["lower"].min() >= 0
    with pytest.warns(NPHWarning, match="nothing is known"):
        assert model.predict_states(NEW, 61)["probability"].isna().all()


@pytest.mark.parametrize("robust", [False, True])
def test_pooled_windows_agree_with_exact_sums(monkeypatch, robust):
    random, count = np.random.default_rng(0), 2500
    x = random.normal(size=count)
    ill, dead, lost = random.exponential([np.exp(-x / 2), 3 + 0 * x, 2 + 0 * x])
    stop, after = np.min([ill, dead, lost], axis=0), ill + random.exponential(np.exp(-x / 3))
    to = np.select([stop == ill, stop == dead], ["ill", "dead"], "censored")
    first = pd.DataFrame({"x": x, "start": 0.0, "stop": stop, "state": "well", "to": to})
    second = first.assign(start=ill, stop=np.minimum(after, lost), state="ill")
    second["to"] = np.where(after < lost, "dead", "censored")
    rows = pd.concat([first, second[to == "ill"]]).reset_index(names="id")
    large, times = fitted("x + x:t", rows), [0.3, 1, 2]

    def tables():
        found = [
            method(new, times, over=over, robust=robust)
            for method in (large.predict_states, large.time_in_states)
            for new, over in (({"x": 1.5}, None), (None, first[:5]))
        ]
        return np.vstack([table.iloc[:, -4:-2] for table in found]).T

    exact = tables()
    monkeypatch.setattr(transition_kernel.TransitionKernel, "few_pairs", 0)
    monkeypatch.setattr(joined_curves, "FEW_ESTIMATES", 0)
    pooled = tables()
    assert 0 < np.abs(pooled[0] - exact[0]).max() < 1e-4
    np.testing.assert_allclose(pooled[1], exact[1], 0.01)


def test_fits_joined_by_hand_equal_those_from_a_formula(model):
    expected = model.contrast(*ARMS, TIMES, over="cohort").iloc[:, 2:]
    shuffled = ROWS.sample(frac=1, random_state=0).assign(id=lambda d: "no. " + d["id"].astype(str))
    for options in ({"id": "id"}, {"terms": "arm + x + cluster(id)"}):
        joined = MultiState(by_hand(rows=shuffled, ties="breslow", **options))
        close(joined.contrast(*ARMS, TIMES, over="cohort").iloc[:, 2:], expected)
    anonymous = MultiState(by_hand(ties="breslow"))
    close(anonymous.predict_states(NEW, TIMES)["probability"], R["from_well"]["probability"])
    with pytest.raises(NPHError, match="Fit with id="):
        anonymous.predict_states(times=20, over="cohort")


def test_splitting_the_rows_changes_nothing(model):
    cut = (ROWS["start"] < 10.5) & (ROWS["stop"] > 10.5)
    pieces = [ROWS[~cut], ROWS[cut].assign(stop=10.5, to="censored"), ROWS[cut].assign(start=10.5)]
    split = fitted(rows=pd.concat(pieces))
    for call in (
        lambda m: m.transitions(),
        lambda m: m.markov_test()[["statistic"]],
        lambda m: m.observed("g", TIMES).iloc[:, 2:],
        lambda m: m.predict_states({"arm": 1}, TIMES, over="cohort", robust=True).iloc[:, 2:],
    ):
        close(call(split), call(model))


def test_numbered_states_vectors_and_the_callers_names(model):
    codes, centre = {"censored": 0, "well": 1, "ill": 2, "dead": 3}, 0.5
    rows = ROWS.assign(state=ROWS["state"].map(codes), to=ROWS["to"].map(codes) * 1.0)
    formula, ids = "Surv(start, stop, to) ~ arm + I(x - centre)", ROWS["id"].to_numpy()
    found = MultiState.from_formula(
        formula, rows, id=ids, origin="state", ties="breslow", weights=np.ones(len(rows))
    )
    assert (found.states, centre) == ([1, 2, 3], 0.5)
    ours, theirs = (
        found.predict_states(NEW, 20, start=2),
        model.predict_states(NEW, 20, start="ill"),
    )
    close(ours.iloc[:, 1:], theirs.iloc[:, 1:])


def test_intervals_allow_for_a_search(model):
    results = dict(model.results)
    results["well", "ill"] = results["well", "ill"].model.select_shapes().results
    searched = MultiState(results)
    wide, narrow = (searched.predict_states(NEW, 12, conditional=c) for c in (False, True))
    assert (wide["lower"] <= narrow["lower"]).all()
    assert (wide["upper"] - wide["lower"] > narrow["upper"] - narrow["lower"]).any()


@pytest.mark.parametrize("bare", [False, True])
def test_a_saved_model_gives_the_same(model, bare):
    model.save(file := io.BytesIO(), remove_data=bare)
    loaded = MultiState.load(io.BytesIO(file.getvalue()))
    assert (loaded.states, list(loaded.results)) == (STATES, list(model.results))
    assert loaded.summary().as_text() == model.summary().as_text()
    calls = [lambda m: m.predict_states(NEW, 20, robust=False), lambda m: m.regression_table()]
    if bare:
        with pytest.raises(NPHError, match="remove_data"):
            loaded.markov_test()
    else:
        calls += [lambda m: m.contrast(*ARMS, 20, over="cohort"), lambda m: m.observed("arm", 20)]
    for call in calls:
        pd.testing.assert_frame_equal(call(loaded), call(model))
    with pytest.raises(NPHError, match="not a CompetingRisks"):
        CompetingRisks.load(io.BytesIO(file.getvalue()))


def test_figures_and_the_report_name_states_and_transitions(model, tmp_path):
    stacks = model.plot_states({"arm": [0, 1]}, over="cohort")
    assert len(stacks.axes) == 2
    for figure in (stacks, model.plot_observed("arm"), model.plot_states(NEW, stacked=False)):
        assert all(state in texts_of(figure) for state in STATES)
    fitted("arm").report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    for words in ("Markov multi-state model", "Is the model Markov?", "ill to well: Hazard ratios"):
        assert words in page
    assert "ause-specific" not in page
    assert "recurrent" not in page


def changed(column, value, id=3, row=0):
    rows = ROWS.astype({"start": float})
    rows.loc[rows.index[rows["id"] == id][row], column] = value
    return rows


LONG = int(ROWS["id"].value_counts().idxmax())  # It has several rows.


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (changed("start", 0.5, LONG, 1), f"overlap in the histories of 1 subject.* id {LONG}:"),
        (changed("to", "censored", LONG), f"jumps with no transition.* id {LONG}:"),
        (changed("to", "dead", LONG), f"jumps with no transition.* id {LONG}:.*'dead'"),
        (changed("to", None), "to is missing in 1 row. The first has the id 3"),
        (changed("to", "well"), "the state that the row is in.* id 3"),
        (changed("state", "wel", LONG, 2), f"jumps with no transition.* id {LONG}:"),
        (ROWS.assign(stop=ROWS["stop"] - ROWS["start"], start=0), "overlap|run on"),
        (ROWS.replace("censored", "lost"), "Say with censored="),
    ],
)
def test_impossible_histories_are_refused_with_the_first_id(rows, message):
    with pytest.raises(NPHError, match=message):
        fitted("1", rows)


def test_other_mistakes_are_named(model):
    formulas = dict.fromkeys(model.results, "Surv(start, stop, to) ~ 1")
    calls = {
        "Unknown value of to for censored": lambda: fitted(censored="censor"),
        "Write the outcome as": lambda: fitted({("well", "ill"): "Surv(stop, to == 'ill') ~ 1"}),
        "no formula for the transition": lambda: fitted(dict(list(formulas.items())[1:])),
        "has no events": lambda: fitted(formulas | {("dead", "ill"): "Surv(start, stop, to) ~ 1"}),
        "a pair of states": lambda: MultiState({"ill": model.results["well", "ill"]}),
        "Unknown state": lambda: model.predict_states(NEW, 5, start="sick"),
        "a transition out of it": lambda: model.predict_states(NEW, 5, start="dead"),
        "Some fits have ids": lambda: MultiState(
            dict(model.results) | {("ill", end): one("ill", end).fit() for end in ("well", "dead")}
        ),
        "jumps with no transition": lambda: MultiState(
            {key: fit for key, fit in model.results.items() if key != ("ill", "well")}
        ),
        "MultiState.from_formula": lambda: TVPHReg.from_formula("Surv(stop, to) ~ x", ROWS),
    }
    for message, call in calls.items():
        with pytest.raises(NPHError, match=message), warnings.catch_warnings():
            warnings.simplefilter("ignore", NPHWarning)
            call()


@pytest.mark.filterwarnings("ignore:id has")
def test_a_clock_that_starts_again_is_refused_without_ids():
    rows = ROWS.assign(stop=ROWS["stop"] - ROWS["start"], start=0)
    with pytest.raises(NPHError, match="not start again in each state"):
        MultiState(by_hand(rows=rows))


def test_gaps_and_rare_transitions_get_warnings():
    with pytest.warns(NPHWarning, match=f"gaps in the histories of 1 subject.* id {LONG}"):
        fitted(rows=changed("x", np.nan, LONG, 1).dropna())
    rows = ROWS.copy()
    rows.loc[rows.query("state == 'ill' and to == 'censored'").index[:4], "to"] = "emigrated"
    with pytest.warns(NPHWarning) as caught:
        rare = fitted("x", rows)
    message = "ill to emigrated has only 4 events for 1 coefficient.*fewer terms"
    assert any(re.search(message, str(warning.message)) for warning in caught)
    assert "has only 4 events" in rare.summary().as_text()


def test_the_time_of_entry_as_a_covariate_gets_a_warning():
    with pytest.warns(NPHWarning, match="entered is the time at which a state was entered"):
        fitted("x + entered", ROWS.assign(entered=ROWS["start"]))
