"""Agreement with values frozen from R's survival package; see frozen/README.md."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nphformula import TVPHReg

FOLDER = Path(__file__).parent / "frozen"
VALUES = json.loads((FOLDER / "values.json").read_text())


def cases(part="llf"):
    return pytest.mark.parametrize("name", [name for name in VALUES if part in VALUES[name]])


@cache
def fitted(name):
    case = VALUES[name]
    data = pd.read_csv(FOLDER / f"{case['data']}.csv")
    data.index = data.index[::-1] + 1000  # So that positions cannot pass for labels.
    return case, data, TVPHReg.from_formula(case["formula"], data, **case["options"]).fit()


def agree(ours, theirs):
    theirs = np.array(theirs, dtype=float)
    floor = 1e-10 * np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
    np.testing.assert_allclose(np.reshape(np.asarray(ours), theirs.shape), theirs, 1e-6, floor)


@cases()
def test_likelihood(name):
    case, _, results = fitted(name)
    agree(results.llf, case["llf"])
    agree(results.llnull, case["llnull"])
    assert (results.cov_type != "nonrobust") == case["robust"]


@cases("params")
def test_coefficients(name):
    case, _, results = fitted(name)
    agree(results.params, case["params"])
    agree(results.bse, case["bse"])


def test_one_case_is_large_enough_to_be_interpolated():
    risks = fitted("interpolated")[2]._fit.point.risks
    interpolated = [panel for _, panel in risks._panels if panel.position is not None]
    assert sum(panel.stop - panel.start for panel in interpolated) > 200
    assert all(len(panel.nodes) < panel.stop - panel.start for panel in interpolated)


@cases("effect")
def test_spline_spans_what_ns_does(name):
    case, _, results = fitted(name)
    effect = results.effect(case["effect"]["times"]).query("covariate == 'karno'")
    agree(effect["coef"], case["effect"]["coef"])
    agree(effect["se"], case["effect"]["se"])


@cases()
def test_residuals(name):
    case, data, results = fitted(name)
    for kind, theirs in case["residuals"].items():
        ours = pd.DataFrame(getattr(results, kind))
        labels = data.index[data["event"] == 1] if "schoenfeld" in kind else data.index
        assert ours.index.equals(labels)
        agree(ours.iloc[theirs["at"]], theirs["values"])
        agree((ours**2).sum(), theirs["squares"])


@cases("ph_test")
def test_ph_test_is_cox_zph(name):
    case, _, results = fitted(name)
    for transform, theirs in case["ph_test"].items():
        agree(results.ph_test(transform, robust=False)[["chisq", "df", "pvalue"]], theirs)


@cases()
@pytest.mark.filterwarnings("ignore:Events are recurrent")  # They are, in cgd.
def test_curves(name):
    case, data, results = fitted(name)
    times, subjects = case["times"], case["subjects"]
    new = data.iloc[[subject["row"] for subject in subjects]]
    curves = results.predict_survival(new, times, interval="log", robust=False)
    medians = results.median_survival(new, interval="log", robust=False).replace(np.inf, np.nan)
    default = results.predict_survival(new, times[1:], robust=False)
    means = results.rmst(new, times, robust=False)
    for label, theirs in zip(new.index, subjects, strict=True):
        for column in theirs.keys() & curves.columns:
            agree(curves.loc[label, column], theirs[column])
        agree(means.loc[label, "rmst"], theirs["rmst"])
        agree(medians.loc[label, "median"], theirs["median"])
        if "se" in theirs:
            agree(medians.loc[label, ["lower", "upper"]], theirs["median_limits"])
            agree(default.loc[label, "lower"], theirs["log_log"]["lower"])
            agree(default.loc[label, "upper"], theirs["log_log"]["upper"])


@cases()
@pytest.mark.filterwarnings("ignore:Events are recurrent")  # They are, in cgd.
def test_landmark(name):
    case, data, results = fitted(name)
    times, options = case["times"][1:], {"landmark": case["times"][1], "robust": False}
    for subject in case["subjects"]:
        new, theirs = data.iloc[[subject["row"]]], subject["landmark"]
        agree(results.predict_survival(new, times, **options)["survival"], theirs["survival"])
        agree(results.rmst(new, times, **options)["rmst"], theirs["rmst"])


@cases("history")
@pytest.mark.filterwarnings("ignore:Events are recurrent")  # They are, in cgd.
def test_history(name):
    """R's standard error is wrong for a history, so only the estimate is compared."""
    case, data, results = fitted(name)
    edges = case["history"]["edges"]
    new = data.iloc[case["history"]["rows"]].assign(start=edges[:-1], stop=edges[1:], who="a")
    curve = results.predict_survival(new, case["times"], id="who", robust=False)
    agree(curve["survival"], case["history"]["survival"])


@cases("baseline")
def test_baseline_is_basehaz(name):
    case, _, results = fitted(name)
    agree(results.baseline_cumulative_hazard(case["times"])["cumulative_hazard"], case["baseline"])
