"""Competing risks against values frozen from R; see frozen/README.md."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nphformula import CompetingRisks, TVPHReg, datasets
from nphformula.curves.nonparametric import Followup
from nphformula.validation.accuracy import accuracy_table

VALUES = json.loads((Path(__file__).parent / "frozen/competing.json").read_text())
NEW, TIMES = pd.DataFrame(VALUES["new"]), VALUES["times"]


@pytest.fixture(scope="module")
def data():
    d = datasets.load("mgus2").dropna(subset="mspike")
    d["time"] = d["ptime"].where(d["pstat"] == 1, d["futime"])
    d["cause"] = np.where(d["pstat"] == 1, 1, 2 * d["death"])
    return d.assign(male=1 * (d["sex"] == "M"), start=d["id"] % 4 * (d["time"] // 5))


def fit(formula, data):
    return TVPHReg.from_formula(formula, data, ties="breslow", time_scale="time").fit()


def joined(outcome, terms, data):
    formulas = {c: f"{outcome.replace('factor(cause)', f'cause == {c}')} ~ {terms}" for c in (1, 2)}
    return CompetingRisks({c: fit(formula, data) for c, formula in formulas.items()})


@pytest.mark.parametrize("case", VALUES["fine_gray"].values(), ids=VALUES["fine_gray"])
def test_fine_and_gray_equals_crr(case, data):
    outcome = f"FineGray(time, cause == {case['cause']}, competing=cause == {3 - case['cause']})"
    results = fit(f"{outcome} ~ {case['terms']}", data)
    np.testing.assert_allclose(results.params, case["params"], 1e-6)
    np.testing.assert_allclose([results.llf, results.llnull], [case["llf"], case["llnull"]], 1e-9)
    # crr differentiates G as if it were Nelson and Aalen's curve, which ties set apart.
    np.testing.assert_allclose(results.bse, case["bse"], 1e-3)
    found = results.predict_incidence(NEW, TIMES)
    np.testing.assert_allclose(found["incidence"], case["incidence"], 1e-6)


@pytest.mark.parametrize("case", VALUES["multi_state"].values(), ids=VALUES["multi_state"])
def test_incidence_equals_the_multi_state_curves(case, data):
    found = joined(case["outcome"], case["terms"], data).predict_incidence(NEW, TIMES)
    np.testing.assert_allclose(found["incidence"], case["incidence"], 1e-6)


@pytest.mark.parametrize("case", VALUES["observed"].values(), ids=VALUES["observed"])
def test_observed_incidence_equals_aalen_and_johansens(case, data):
    found = joined(case["outcome"], "age", data).observed("sex", TIMES)
    np.testing.assert_allclose(found["incidence"], case["incidence"], 1e-6)
    np.testing.assert_allclose(found["se"], case["se"], 1e-6)


@pytest.mark.parametrize("measure", ["auc", "brier"])
def test_accuracy_with_competing_failures(measure, data):
    cause, time = data["cause"].to_numpy(), data["time"].to_numpy(float)
    rows = Followup(time=time, failed=cause == 1, competing=cause > 1, weights=np.ones(len(data)))
    score = 1 / (1 + np.exp((data["age"] / 25 - data["mspike"]).round(8)))
    table = accuracy_table(
        rows, [lambda s: np.outer(score, s / 180)], np.array(TIMES, float), 0.05, ""
    )
    found, expected = table[table["measure"] == measure], VALUES["accuracy"]
    np.testing.assert_allclose(found["estimate"], expected[measure], 1e-6)
    # R divides by n - 1, and differentiates G as above.
    np.testing.assert_allclose(found["se"], expected[f"{measure}_se"], 3e-3)
