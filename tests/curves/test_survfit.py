"""Model-free curves and tests, against R and against their definitions."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from nphformula import NPHError, NPHWarning, Table, TVPHReg, datasets, survfit

R = json.loads((Path(__file__).parent.parent / "frozen/survfit.json").read_text())
TIMES, SURV = R["times"], "Surv(time, status)"
CAUSES = "FineGray(time, cause == 1, competing=cause == 2)"
LATE_CAUSES = "FineGray(start, time, cause == 1, competing=cause == 2)"


def made_up(data):
    row = 1 + np.arange(len(data))
    start = np.where(row % 3 == 0, data["time"] // 3, 0)
    return data.assign(
        row=row, start=start, whole=1 + row % 3, sampling=1 + row % 3 / 2, site=row % 40
    )


COLON = made_up(datasets.load("colon").assign(time=lambda d: np.ceil(d["time"] / 30)))
MGUS = made_up(
    datasets.load("mgus2").assign(
        time=lambda d: np.where(d["pstat"] == 1, d["ptime"], d["futime"]),
        cause=lambda d: np.where(d["pstat"] == 1, 1, 2 * d["death"]),
        old=lambda d: np.digitize(d["age"], [65, 75]),
    )
)
CURVES = {
    "plain": (f"{SURV} ~ rx", None),
    "entry": ("Surv(start, time, status) ~ rx", None),
    "whole": (f"{SURV} ~ rx", "whole"),
    "sampling": (f"{SURV} ~ rx", "sampling"),
    "clusters": (f"{SURV} ~ rx + cluster(site)", None),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*cluster.*:nphformula.NPHWarning")


def close(actual, expected, rtol=1e-7):
    expected = np.nan_to_num(
        np.array(expected, dtype=float), nan=np.inf
    )  # R's NA is never reached.
    np.testing.assert_allclose(np.array(actual, dtype=float), expected, rtol)


def statistic(table):
    return table["statistic"].item()


@pytest.mark.parametrize("name", CURVES)
def test_kaplan_meier_equals_r(name):
    formula, weights = CURVES[name]
    curves, expected = survfit(formula, COLON, weights=weights), R["survival"][name]
    table = curves.estimate(TIMES)
    assert list(table) == ["group", "time", "estimate", "se", "lower", "upper", "at_risk"]
    for column in ["estimate", "se", "lower", "upper"] + ["at_risk"] * (name in ("plain", "whole")):
        close(table[column], expected[column])
    close(curves.median().iloc[:, 1:], expected["median"])
    means = curves.rmst(60)
    close(means["estimate"], np.transpose(expected["rmst"])[0])
    if name not in ("sampling", "clusters"):  # R's error of the mean is never robust.
        close(means["se"], np.transpose(expected["rmst"])[1])


def test_those_at_risk_entered_before_and_had_not_left():
    table = survfit("Surv(start, time, status) ~ 1", COLON).estimate(TIMES)
    assert list(table["at_risk"]) == [len(COLON.query(f"start < {t} <= time")) for t in TIMES]


def test_median_followup_equals_r():
    close(survfit(f"{SURV} ~ rx", COLON).median_followup().iloc[:, 1:], R["followup"])


@pytest.mark.parametrize(("name", "outcome"), [("plain", CAUSES), ("entry", LATE_CAUSES)])
def test_aalen_johansen_equals_r(name, outcome):
    curves, expected = survfit(f"{outcome} ~ sex", MGUS), R["incidence"][name]
    close(curves.estimate(TIMES)["estimate"], expected["estimate"])
    close(curves.estimate(TIMES)["se"], expected["se"])
    close(curves.time_lost(60)["estimate"], expected["time_lost"])


@pytest.mark.parametrize(
    ("name", "formula", "weights", "rho", "df"),
    [
        ("plain", f"{SURV} ~ rx", None, 0, 2),
        ("rho", f"{SURV} ~ rx", None, 1, 2),
        ("strata", f"{SURV} ~ strata(sex, extent) + rx", None, 0.5, 2),
        ("crossed", f"{SURV} ~ rx + sex", None, 0, 5),
        ("clusters", f"{SURV} ~ rx + strata(sex) + cluster(site)", None, 0, 2),
        ("sampling", "Surv(start, time, status) ~ rx", "sampling", 0, 2),
    ],
)
def test_logrank_tests_equal_r(name, formula, weights, rho, df):
    table = survfit(formula, COLON, weights=weights).test(rho)
    close(table, [[R["logrank"][name], df, stats.chi2.sf(R["logrank"][name], df)]])


@pytest.mark.parametrize(
    ("name", "terms", "rho"),
    [("plain", "sex", 0), ("three", "old", 1), ("strata", "old + strata(sex)", 0)],
)
def test_grays_test_equals_r(name, terms, rho):
    close(statistic(survfit(f"{CAUSES} ~ {terms}", MGUS).test(rho)), R["gray"][name])


def trial(seed, n=80):
    random = np.random.default_rng(seed)
    time, arm = 1.0 + random.integers(0, 25, n), np.arange(n) % 2
    cause = random.integers(0, 3, n)
    start = np.floor(time * random.random(n)) * (np.arange(n) % 5 == 0)
    columns = {"time": time, "start": start, "cause": cause, "status": 1 * (cause > 0), "arm": arm}
    return pd.DataFrame(columns | {"s": np.arange(n) // 2 % 2, "w": random.integers(1, 4, n)})


def weighted_logrank(data, weights):
    """Give arm 1's score under each weight and their covariance, by a loop over event times."""
    scores, covariance = np.zeros(len(weights)), np.zeros((len(weights),) * 2)
    for _, rows in data.groupby("s"):
        survival = 1.0
        for time in np.unique(rows["time"][rows["status"] == 1]):
            risk = rows[(rows["start"] < time) & (rows["time"] >= time)]
            events = risk[(risk["time"] == time) & (risk["status"] == 1)]
            y, d, p = len(risk), len(events), risk["arm"].mean()
            w = np.array([survival**rho * (1 - survival) ** gamma for rho, gamma in weights])
            scores += w * (events["arm"].sum() - d * p)
            covariance += np.outer(w, w) * d * p * (1 - p) * (y - d) / max(y - 1, 1)
            survival *= 1 - d / y
    return scores, covariance


@settings(max_examples=6)
@given(st.integers(0, 10_000))
def test_weighted_tests_and_maxcombo_follow_their_definitions(seed):
    data, weights = trial(seed), [(0, 0), (0, 1), (1, 0), (1, 1)]
    curves = survfit("Surv(start, time, status) ~ arm + strata(s)", data)
    scores, covariance = weighted_logrank(data, weights)
    z = scores / np.sqrt(np.diag(covariance))
    close([statistic(curves.test(*pair)) for pair in weights], z**2)
    draws = np.random.default_rng(0).multivariate_normal(0 * z, covariance, 200_000, method="eigh")
    pvalue = (np.abs(draws / np.sqrt(np.diag(covariance))).max(axis=1) > np.abs(z).max()).mean()
    close(statistic(curves.maxcombo()), np.abs(z).max())
    assert curves.maxcombo()["pvalue"].item() == pytest.approx(pvalue, abs=0.005)


def test_a_small_maxcombo_pvalue_lies_strictly_within_its_bounds():
    curves = survfit(f"{SURV} ~ I(extent > 2) + obstruct", COLON)
    least = min(curves.test(*pair)["pvalue"].item() for pair in [(0, 0), (0, 1), (1, 0), (1, 1)])
    assert least < 1e-4
    assert 1.5 * least < curves.maxcombo()["pvalue"].item() < 3.5 * least


def everything(curves):
    area = curves.rmst if "survival" in curves.test().attrs["title"] else curves.time_lost
    tables = [curves.estimate([5, 12]), curves.median(), curves.median_followup(), area(12)]
    tables += [curves.contrast(1, 0, [5, 12]), curves.test(1), curves.summary().tables[0]]
    return np.concatenate([table.select_dtypes("number").to_numpy().ravel() for table in tables])


@pytest.mark.parametrize("outcome", ["Surv(start, time, status)", LATE_CAUSES])
@settings(max_examples=5)
@given(st.integers(0, 10_000))
def test_frequencies_are_copies_and_split_rows_are_their_subjects(outcome, seed):
    data, formula = trial(seed).reset_index(names="id"), f"{outcome} ~ arm + strata(s)"
    copies = data.loc[data.index.repeat(data["w"])]
    np.testing.assert_allclose(
        everything(survfit(formula, data, weights="w")), everything(survfit(formula, copies))
    )
    cut = (data["start"] + data["time"]) / 2
    split = pd.concat([data.assign(start=cut), data.assign(time=cut, status=0, cause=0)])
    np.testing.assert_allclose(
        everything(survfit(formula, split, id="id")), everything(survfit(formula, data)), atol=1e-12
    )


@pytest.mark.parametrize("outcome", ["Surv(start, time, status)", LATE_CAUSES])
def test_robust_contrasts_have_the_errors_of_numerical_derivatives(outcome):
    data = trial(1).assign(site=np.arange(80) // 5, w=lambda d: d["w"] / 2)  # Sites span the arms.

    def contrast(weights):
        table = survfit(f"{outcome} ~ arm + cluster(site)", data, weights=weights).contrast(
            1, 0, 15
        )
        return np.append(table["estimate"][:2], np.log(table["estimate"][2])), table["se"]

    estimates, se = contrast(data["w"])
    moved = [contrast(data["w"] * (1 + 1e-6 * (data["site"] == site)))[0] for site in range(16)]
    close(se, np.linalg.norm((moved - estimates) / 1e-6, axis=0), rtol=1e-4)


def test_a_contrast_of_independent_groups_adds_their_variances():
    curves = survfit(f"{SURV} ~ rx", COLON)
    table = curves.contrast("Lev+5FU", "Obs", 60).set_index("measure")
    (_, a, b), (_, s, t) = (
        x[["estimate", "se"]].to_numpy() for x in (curves.rmst(60), curves.estimate(60))
    )
    close(table["estimate"], [s[0] - t[0], a[0] - b[0], a[0] / b[0]])
    close(table["se"], np.hypot([s[1], a[1], a[1] / a[0]], [t[1], b[1], b[1] / b[0]]))
    close(table.loc["rmst_ratio", "upper"], a[0] / b[0] * np.exp(1.959964 * table["se"].iloc[2]))


def test_grays_robust_variance_is_the_usual_one_for_independent_rows_and_sees_copies():
    data = trial(2, 6000).reset_index(names="site")
    data["cause"] = np.where((data["arm"] == 1) & (data["site"] % 29 == 0), 1, data["cause"])
    data["time"] += np.linspace(0, 1, len(data))
    usual = statistic(survfit(f"{CAUSES} ~ arm", data).test())
    doubled = survfit(f"{CAUSES} ~ arm + cluster(site)", pd.concat([data, data]))
    assert statistic(doubled.test()) == pytest.approx(usual, rel=0.03)


def test_the_curves_are_those_of_observed():
    observed = TVPHReg.from_formula(f"{SURV} ~ rx", COLON).fit().observed("rx", TIMES, landmark=6)
    table = survfit(f"{SURV} ~ rx", COLON, landmark=6).estimate(TIMES)
    close(table[["estimate", "lower", "at_risk"]], observed[["survival", "lower", "at_risk"]])


def test_a_landmark_is_a_subset_on_a_later_clock():
    later = COLON[COLON["time"] > 12].assign(time=lambda d: d["time"] - 12)
    curves, expected = survfit(f"{SURV} ~ rx", COLON, landmark=12), survfit(f"{SURV} ~ rx", later)
    close(curves.rmst(60).iloc[:, 1:], expected.rmst(48).iloc[:, 1:])
    close(curves.test(1, 1), expected.test(1, 1))


def test_a_curve_that_rests_at_one_half_and_one_that_ends():
    data = {"time": [1, 2, 3, 4, 1, 5], "status": [1, 1, 1, 1, 0, 0], "g": list("aaaabb")}
    curves = survfit(f"{SURV} ~ g", data)
    assert curves.median()["estimate"].tolist() == [2.5, np.inf]
    np.testing.assert_array_equal(curves.estimate([4.5, 9])["estimate"], [0, 0, 1, np.nan])
    assert curves.rmst(5)["estimate"].tolist() == [2.5, 5]
    assert curves.estimate()["group"].tolist() == list("aaaa")


def test_groups_keep_their_levels_and_can_be_named_in_several_ways():
    limit = 60
    assert survfit(f"{SURV} ~ 1", COLON).groups == ["all"]
    assert survfit(f"{SURV} ~ rx", COLON, subset=COLON["rx"] == "Obs").groups == ["Obs"]
    older = survfit(f"{SURV} ~ I(age > limit)", COLON).estimate(0)
    assert list(older["at_risk"]) == np.bincount(COLON["age"] > limit).tolist()
    ordered = COLON.assign(rx=pd.Categorical(COLON["rx"], ["Obs", "Lev", "Lev+5FU", "none"]))
    assert survfit(f"{SURV} ~ rx", ordered).groups == ["Obs", "Lev", "Lev+5FU"]
    curves = survfit(f"{SURV} ~ sex*rx", COLON)
    assert curves.groups[0] == "sex = 0, rx = Lev"
    by_name = curves.contrast("sex = 1, rx = Obs", "sex = 0, rx = Obs")
    assert by_name.equals(curves.contrast((1, "Obs"), {"rx": "Obs", "sex": 0}))


def test_the_figure_has_censoring_marks_numbers_at_risk_and_a_pvalue():
    labels = {"sex": ("Sex", {0: "Women", 1: "Men"}), "time": "Months"}
    curves = survfit(f"{SURV} ~ sex + strata(rx)", COLON)
    (ax,) = curves.plot([0, 40, 80], pvalue=True, labels=labels).axes
    women = COLON[COLON["sex"] == 0]
    marks = next(line for line in ax.lines if line.get_marker() == "|")
    assert set(marks.get_xdata()) == set(women.query("status == 0 and time <= 80")["time"])
    close(marks.get_ydata(), curves.estimate(marks.get_xdata()).query("group == 0")["estimate"])
    texts = [text.get_text() for text in ax.texts]
    assert texts[1:5] == ["Women", *(str((women["time"] >= time).sum()) for time in (0, 40, 80))]
    pvalue = curves.test()["pvalue"].item()
    assert ax.get_title("right") == f"Stratified log-rank test: p = {pvalue:.3f}"
    assert ax.get_xlabel() == "Months"
    (bare,) = curves.plot(censoring=False, alpha=None).axes
    assert not bare.get_title("right") and not bare.collections
    assert "|" not in [line.get_marker() for line in bare.lines]


def test_the_summary_counts_subjects_and_says_when_they_change_groups():
    curves = survfit("Surv(start, stop, event) ~ transplant", datasets.load("heart"), id="id")
    summary = pickle.loads(pickle.dumps(curves)).summary()
    assert all(isinstance(table, Table) for table in summary.tables)
    assert summary.tables[0][["n", "events"]].to_numpy().tolist() == [[103, 30], [69, 45]]
    assert "Subjects move between the groups" in summary.as_text()
    assert "Subjects move" not in repr(survfit("Surv(start, time, status) ~ rx", COLON, id="id"))


def test_recurrences_are_not_called_survival():
    data = pd.read_csv(Path(__file__).parent.parent / "frozen/cgd.csv")
    with pytest.warns(NPHWarning, match="this is not survival"):
        survfit("Surv(start, stop, event) ~ 1", data, id="id").estimate(100)


@pytest.mark.parametrize(
    ("formula", "call", "message"),
    [
        (f"{SURV} ~ id", repr, "929 groups"),
        (f"{SURV} ~ rx:log(t)", repr, "Name only the groups"),
        (f"{SURV} ~ rx + offset(age)", repr, "no offset"),
        (f"{SURV} ~ I(time > 9)", repr, "time"),
        (f"{SURV} ~ 1", lambda c: c.test(), "at least two groups"),
        (f"{SURV} ~ rx + strata(rx)", repr, "both a group and a stratum"),
        (f"{SURV} ~ rx + strata(id)", lambda c: c.test(), "cannot be compared"),
        (f"{SURV} ~ rx", lambda c: c.test(-1), "rho must be"),
        (f"{SURV} ~ rx", lambda c: c.rmst(500), "last follow-up of the group 'Lev'"),
        (f"{SURV} ~ rx", lambda c: c.contrast("Lev", "Ob"), "Did you mean 'Obs'"),
        (f"{SURV} ~ rx", lambda c: c.contrast("Lev", "Lev"), "the same"),
        (f"{SURV} ~ rx", lambda c: c.time_lost(12), "tau less rmst"),
        (f"{SURV} ~ rx", lambda c: c.plot(pvalue="wald"), "Unknown pvalue"),
        (f"{CAUSES} ~ sex", lambda c: c.rmst(12), "Use time_lost"),
        (f"{CAUSES} ~ sex", lambda c: c.test(0, 1), "only the weight rho"),
        (f"{CAUSES} ~ sex", lambda c: c.maxcombo(), "Gray"),
    ],
)
def test_refusals(formula, call, message):
    with pytest.raises(NPHError, match=message):
        call(survfit(formula, COLON if formula.startswith("Surv") else MGUS))
