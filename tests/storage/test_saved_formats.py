"""Fits saved in every released format still open, whole."""

import dataclasses
import io
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

from nphformula import CompetingRisks, MultiState, TVPHReg, TVPHRegResults
from nphformula.storage import from_state
from nphformula.storage.saved_format import FORMAT_VERSION, RECORDS

from ..frozen.make_saved import (
    HERE,
    competing_figures,
    figures,
    later_figures,
    later_others,
    others,
)

# A search and an infinite coefficient are rightly warned of, and tested elsewhere.
pytestmark = pytest.mark.filterwarnings("ignore::nphformula.NPHWarning")

X = np.array([0.15, 0.3, 0.35, 0.1, 0.2, 0.5, 0.15, 0.4, 0.6])

# Each archive is named by its format. Format 2 also has one from its release, 99fb71c.
VERSIONS = [*range(1, FORMAT_VERSION + 1), "2_99fb71c"]


def stored(version, name):
    with zipfile.ZipFile(HERE / f"format{version}.zip") as archive:
        return archive.read(name)


def loaded(version, name):
    return TVPHRegResults.load(io.BytesIO(stored(version, name)))


EXPECTED = {
    (version, name): expected
    for version in VERSIONS
    for name, expected in json.loads(stored(version, "expected.json")).items()
}


def assert_gives(actual, expected):
    for name, values in actual.items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize(("version", "name"), EXPECTED)
@pytest.mark.parametrize("kind", ["whole", "bare"])
def test_a_saved_fit_gives_what_it_gave(version, name, kind):
    results, expected = loaded(version, f"{kind}/{name}"), EXPECTED[version, name]
    assert_gives(figures(results, with_rows=kind == "whole"), expected["figures"])
    assert (results.formula, list(results.params.index)) == (expected["formula"], expected["names"])
    assert f"{results.nevents}, where status" in results.summary().as_text()


@pytest.mark.parametrize("version", VERSIONS[1:])
@pytest.mark.parametrize(
    ("name", "saved"), [("causes", CompetingRisks), ("Fine-Gray", TVPHRegResults)]
)
@pytest.mark.parametrize("kind", ["whole", "bare"])
def test_saved_competing_risks_give_what_they_gave(version, name, saved, kind):
    risks = saved.load(io.BytesIO(stored(version, f"{kind}/{name}")))
    expected = json.loads(stored(version, "competing.json"))[name]
    actual = competing_figures(risks, with_rows=kind == "whole")
    if str(version).startswith("2"):  # It gave observed over expected limits that could be 0.
        for side in (actual, expected):
            side["accuracy"] = np.delete(side["accuracy"], [26, 27, 30, 31])
    assert_gives(actual, expected)


@pytest.mark.filterwarnings("ignore::nphformula.NPHWarning")  # They are tested elsewhere.
@pytest.mark.parametrize(("path", "expected"), list(json.loads(stored(3, "later.json")).items()))
def test_the_models_that_came_with_format_3_give_what_they_gave(path, expected):
    kind, name = path.split("/")
    saved = MultiState if name == "multi-state" else TVPHRegResults
    results = saved.load(io.BytesIO(stored(3, path)))
    assert_gives(later_figures(name, results, with_rows=kind == "whole"), expected)


@pytest.mark.parametrize("name", ["splines", "clusters", "chosen shapes", "infinite"])
def test_a_migrated_fit_can_be_saved_again(name):
    loaded(1, f"whole/{name}").save(file := io.BytesIO())
    again = TVPHRegResults.load(io.BytesIO(file.getvalue()))
    assert_gives(figures(again, with_rows=True), EXPECTED[1, name]["figures"])


def test_the_migration_recovers_what_format_1_held_only_in_words():
    def searches(name):
        return [(s.kind, s.terms) for s in loaded(1, f"bare/{name}")._fit.spec.searches]

    assert searches("changepoint") == [("changepoints", ["karno"])]
    assert searches("chosen shapes") == [("shapes", ["karno", "age"])]
    assert searches("steps") == []
    assert list(loaded(1, "bare/infinite")._fit.estimate.infinite) == [False, True]


@pytest.mark.parametrize("kind", ["whole", "bare"])
def test_a_fit_with_many_parts_at_once(kind):
    results = TVPHRegResults.load(HERE / f"format1_{kind}.pkl")
    new = {"karno": 60, "age": 55, "trt": [1, 2], "prior": 10, "diagtime": 4, "celltype": "large"}
    actual = {
        "fit": [*results.params, *results.bse, results.llf, results.llnull, results.r2()],
        "effect": np.ravel(results.effect([10, 100])[["coef", "se"]]),
        "survival": np.ravel(results.predict_survival(new, [30, 200])),
        "rmst": np.ravel(results.rmst(new, 200)),
    }
    assert_gives(actual, json.loads((HERE / "format1.json").read_text()))


@pytest.mark.skipif(pd.__version__ < "3", reason="These pickles hold pandas 3's own objects.")
@pytest.mark.parametrize("version", [1, "2_99fb71c"])
def test_other_objects_that_a_release_pickled_still_open(version):
    now = others()
    then = {name: pickle.loads(stored(version, f"pickled/{name}")) for name in now}
    assert all(type(then[name]) is type(now[name]) for name in now)
    pd.testing.assert_series_equal(then["model"].fit().params, now["model"].fit().params)
    assert then["changepoints"].conf_int().equals(now["changepoints"].conf_int())
    np.testing.assert_allclose(then["bands"].table["pvalue"], now["bands"].table["pvalue"])
    assert then["bands"].plot().axes
    assert "Shapes chosen by BIC" in then["selection"].summary().as_text()
    assert "Coefficients" in then["summary"].as_text()
    assert now["table"].as_text().startswith(then["table"].as_text())  # It has gained a note.
    assert then["time scale"].to_t(100) == now["time scale"].to_t(100)


@pytest.mark.skipif(pd.__version__ < "3", reason="These pickles hold pandas 3's own objects.")
@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_so_do_those_that_came_with_format_2():
    now, rows = later_others(), {"karno": [40, 80], "age": [60, 70]}
    then = {name: pickle.loads(stored("2_99fb71c", f"pickled/{name}")) for name in now}
    np.testing.assert_allclose(then["estimator"].predict(rows), now["estimator"].predict(rows))
    np.testing.assert_allclose(then["estimator"].coef_, now["estimator"].coef_)
    np.testing.assert_allclose(then["curves"][1]([30, 200]), now["curves"][1]([30, 200]))
    np.testing.assert_allclose(then["term tests"].table, now["term tests"].table)
    assert then["pooled"].regression_table().equals(now["pooled"].regression_table())
    np.testing.assert_allclose(then["process"].test(), now["process"].test())


@pytest.mark.parametrize("version", [1, 2])
def test_the_groups_of_an_earlier_fit_move_to_its_model(version):
    results = loaded(version, "whole/groups")
    np.testing.assert_allclose(results.model.fit().bse, results.bse)


@pytest.mark.parametrize("name", ["factors", "contrasts"])
def test_a_fit_of_format_2_keeps_its_counts_without_its_rows(name):
    bare, whole = (loaded(2, f"{kind}/{name}").regression_table() for kind in ("bare", "whole"))
    assert bare.equals(whole)


def test_an_earlier_fit_keeps_the_round_that_it_was_fitted_with():
    model = TVPHReg.from_formula("time ~ scale(round(x, 1))", {"time": range(9), "x": X})
    state = model.fit().__getstate__() | {"format_version": 2, "cluster": None}
    exog = from_state(state).data.z[:, 0]
    assert np.corrcoef(exog, np.round(X, 1))[0, 1] == pytest.approx(1)
    assert np.corrcoef(exog, model.exog[:, 0])[0, 1] < 0.999


@pytest.mark.parametrize("record", RECORDS, ids=lambda record: record.tag)
def test_the_format_leaves_out_no_attribute(record):
    fields = {field.name for field in dataclasses.fields(record.kind)}
    in_specification = {"coding", "efron"} if record.tag == "rows" else set()
    assert set(record.attributes.values()) == fields - in_specification
