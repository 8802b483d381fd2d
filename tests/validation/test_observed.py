"""Kaplan-Meier curves against R's, and the model's curves against plain means."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nphformula import NPHError, NPHWarning, TVPHReg

FROZEN = json.loads((Path(__file__).parents[1] / "frozen/observed.json").read_text())
TIMES = FROZEN["times"]
OPTIONS = {
    "plain": ("", {}),
    "whole": ("", {"weights": "whole"}),
    "sampling": ("", {"weights": "sampling"}),
    "entry": ("", {"entry": "start"}),
    "clusters": (" + cluster(site)", {"entry": "start"}),
    "landmark": ("", {}),
}


@pytest.fixture
def data(gbsg):
    third = gbsg["pid"] % 3
    start = np.where(third == 0, gbsg["rfstime"] // 3, 0)
    return gbsg.assign(start=start, whole=1 + third, sampling=1 + third / 2, site=gbsg["pid"] % 40)


def fitted(data, terms="hormon + log(nodes)*t", **options):
    return TVPHReg.from_formula(f"Surv(rfstime, status) ~ {terms}", data, **options).fit()


@pytest.mark.parametrize("name", OPTIONS)
def test_the_curves_are_rs(name, data):
    terms, options = OPTIONS[name]
    results, expected = fitted(data, "hormon" + terms, **options), pd.DataFrame(FROZEN[name])
    found = results.observed("grade", TIMES, landmark=300.5 if name == "landmark" else None)
    assert list(found) == ["group", "time", "survival", "lower", "upper", "predicted", "at_risk"]
    assert list(found["group"]) == [1] * 4 + [2] * 4 + [3] * 4
    columns = ["survival", "lower", "upper"]
    moved = expected["survival"] < 1  # R gives no limits until then.
    np.testing.assert_allclose(found[columns][moved], expected[columns][moved].astype(float), 1e-6)
    if not options.get("entry"):  # Between failures, R counts at the next time that it has.
        rows = FROZEN["whole" if name == "whole" else "plain"]["at_risk"]
        assert list(found["at_risk"]) == rows


def test_the_prediction_is_the_mean_of_the_groups_own_curves(data):
    results = fitted(data, "hormon + log(nodes)*t + strata(meno)", weights="whole")
    found = results.observed("grade", TIMES[:3])
    for grade, rows in data.groupby("grade"):
        curves = results.predict_survival(rows, TIMES[:3])["survival"].to_numpy().reshape(-1, 3)
        expected = np.average(curves, axis=0, weights=rows["whole"])
        np.testing.assert_allclose(found["predicted"][found["group"] == grade], expected)


@pytest.mark.parametrize("algorithm", ["auto", "direct"])
def test_with_late_entry_the_prediction_follows_those_at_risk(data, algorithm):
    results = fitted(data, entry="start").model.fit(algorithm=algorithm)
    rows, times = data[data["hormon"] == 1], results.time_scale.times[:150]
    hazards = -np.log(results.predict_survival(rows, times)["survival"].to_numpy())
    steps = np.diff(hazards.reshape(len(rows), -1), prepend=0)
    at_risk = (rows[["start"]].to_numpy() < times) & (rows[["rfstime"]].to_numpy() >= times)
    found = results.observed("hormon", times).query("group == 1")
    expected = np.exp(-np.cumsum((steps * at_risk).sum(axis=0) / at_risk.sum(axis=0)))
    np.testing.assert_allclose(found["predicted"], expected)
    np.testing.assert_array_equal(found["at_risk"], at_risk.sum(axis=0))
    assert results.observed(times=0)["at_risk"].item() == (data["start"] == 0).sum()


def test_groups_come_from_a_column_a_term_or_a_vector(data):
    data = data.assign(nodes=data["nodes"].mask(data.index % 7 == 0)).set_index("pid")
    results, used = fitted(data, "C(grade) + log(nodes)"), data.dropna()
    expected = results.observed("grade", 500)
    for by in ("C(grade)", data["grade"].to_numpy(), data["grade"][::-1]):
        pd.testing.assert_frame_equal(results.observed(by, 500), expected)
    quartiles = results.observed("age", 0)
    assert list(quartiles["group"])[:2] == ["age <= 46", "46 < age <= 53"]
    assert quartiles["at_risk"][0] == (used["age"] <= 46).sum()
    with pytest.warns(NPHWarning, match="missing in 1 row"):
        results.observed(data["meno"].mask(data.index == used.index[0]), 0)
    with pytest.raises(NPHError, match="Did you mean 'meno'"):
        results.observed("menop")


def test_nothing_is_claimed_after_a_groups_follow_up(data):
    found = fitted(data).observed("grade", [2600, 3000]).set_index(["group", "time"])
    assert found["survival"].isna().tolist() == [True, True, False, True, True, True]
    assert found["predicted"].isna().tolist() == [False, True] * 3
