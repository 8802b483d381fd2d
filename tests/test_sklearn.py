import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sksurv import metrics
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

from nphformula import NPHError, NPHWarning, TVPHReg, simulate
from nphformula.sklearn import TVPHEstimator

from .manual import ROOT
from .studies import close

DATA = simulate(240, [lambda t: 2 - 4 * t, 0.5], censoring=0.2)
X, Y = DATA[["x1", "x2"]], Surv.from_arrays(DATA["status"], DATA["time"])
TIMES = np.array([0.05, 0.2, 0.5])


def test_importing_the_package_leaves_scikit_learn_alone():
    code = """
import sys, nphformula
assert "sklearn" not in sys.modules
sys.modules["sklearn"] = None
import nphformula.sklearn
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert "ImportError: nphformula.sklearn needs scikit-learn" in done.stderr


@pytest.mark.parametrize("table", [X, X.to_numpy()], ids=["frame", "array"])
def test_constant_effects_are_scikit_survivals(table):
    ours = TVPHEstimator(ties="breslow").fit(table, Y)
    theirs = CoxPHSurvivalAnalysis(tol=1e-14).fit(table, Y)
    close(ours.coef_, theirs.coef_)
    close(ours.predict(table), theirs.predict(table))
    close(ours.score(table, Y), theirs.score(table, Y))
    close(ours.unique_times_, theirs.unique_times_)
    for name in ("predict_survival_function", "predict_cumulative_hazard_function"):
        mine, other = getattr(ours, name), getattr(theirs, name)
        close(mine(table[:9], return_array=True), other(table[:9], return_array=True), 1e-6)
        for a, b in zip(mine(table[:4]), other(table[:4]), strict=True):
            close([*a(TIMES), *a.x, *a.y, *a.domain], [*b(TIMES), *b.x, *b(b.x), *b.domain], 1e-6)
            assert a(0.2) == pytest.approx(b(0.2))


def test_it_is_the_model_of_the_same_formula():
    weights = 1 + np.arange(len(X)) % 3
    estimator = TVPHEstimator("x1*fade(t) + x2", context={"fade": np.sqrt}).fit(X, Y, weights)
    results = TVPHReg.from_formula("Surv(time, status) ~ x1*sqrt(t) + x2", DATA, weights=weights)
    results = results.fit()
    expected = results.predict_survival(X, TIMES)["survival"].to_numpy().reshape(-1, 3)
    for one in (
        estimator,
        pickle.loads(pickle.dumps(estimator)),
        clone(estimator).fit(X, Y, weights),
    ):
        close([curve(TIMES) for curve in one.predict_survival_function(X)], expected)
        close(one.predict_survival_function(X, times=TIMES), expected)
        close(one.score(X, Y, weights), results.concordance()["estimate"])


def test_a_grid_search_through_a_pipeline_finds_the_effect_that_turns():
    pipeline = make_pipeline(StandardScaler(), TVPHEstimator())
    grid = {"tvphestimator__terms": [None, "x1*t + x2"]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(X, Y)
    assert search.best_params_ == {"tvphestimator__terms": "x1*t + x2"}
    chosen = TVPHEstimator(select=True).fit(X[["x1"]], Y)
    assert chosen.selection_.results is chosen.results_
    assert np.sign(chosen.results_.effect([0.01, 2])["coef"]).tolist() == [1, -1]


def test_scikit_survivals_scorers():
    estimator = TVPHEstimator("x1*t + x2")
    scorer = metrics.as_integrated_brier_score_scorer(estimator, times=TIMES).fit(X, Y)
    ours = scorer.estimator_.results_.accuracy(TIMES).set_index("measure")["estimate"]
    close(-scorer.score(X, Y), ours["integrated_brier"])
    hazards = scorer.estimator_.predict_cumulative_hazard_function(X, times=TIMES)
    close(metrics.cumulative_dynamic_auc(Y, Y, hazards, TIMES)[0], ours["auc"])
    assert metrics.as_concordance_index_ipcw_scorer(estimator, tau=0.5).fit(X, Y).score(X, Y) > 0.5


def test_columns_may_be_text_and_have_the_outcomes_names():
    table = pd.DataFrame({"time": X["x2"], "an arm": np.where(X["x1"] > 0, "a", "b")})
    estimator = TVPHEstimator().fit(table, Y)
    close(estimator.score(table, Y), estimator.results_.concordance()["estimate"])


def test_refusals():
    fitted, holed = TVPHEstimator().fit(X, Y), X.assign(x1=X["x1"].mask(X.index == 3))
    with pytest.raises(NotFittedError):
        TVPHEstimator().predict(X)
    with pytest.raises(ValueError, match="feature names"):
        fitted.predict(X[["x2", "x1"]])
    for call, message in [
        (lambda: TVPHEstimator().fit(X, DATA["time"]), "needs two fields"),
        (lambda: TVPHEstimator("y ~ x1").fit(X, Y), "right side of a formula"),
        (lambda: TVPHEstimator().fit(holed, Y), "x1 is missing"),
        (lambda: fitted.predict(holed), "missing in 1 row, first in row 3"),
        (lambda: fitted.score(holed, Y), "missing in 1 row"),
        (lambda: fitted.score(X, Y[:5]), "5 values for 240 rows"),
        (lambda: fitted.predict_survival_function(X)[0](1e6), "past follow-up"),
    ]:
        with pytest.raises(NPHError, match=message):
            call()


def test_it_follows_an_encoder_whose_output_is_sparse():
    groups = pd.DataFrame({"group": pd.qcut(X["x2"], 4, labels=False)})
    scores = [
        make_pipeline(OneHotEncoder(drop="first", sparse_output=sparse), TVPHEstimator())
        .fit(groups, Y)
        .score(groups, Y)
        for sparse in (True, False)
    ]
    close(*scores)


def test_numbered_columns_in_another_order_are_refused():
    numbered = pd.DataFrame(X.to_numpy())
    with pytest.raises(NPHError, match="in another order"):
        TVPHEstimator().fit(numbered, Y).predict(numbered[[1, 0]])


def test_the_score_needs_no_clusters_and_drops_no_rows():
    sites = X.assign(site=np.arange(len(X)) // 4)
    clustered = TVPHEstimator("x1 + x2 + cluster(site)").fit(sites, Y)
    close(clustered.score(sites.assign(site=0), Y), TVPHEstimator().fit(X, Y).score(X, Y))
    holed = Y.copy()
    holed["time"][0] = np.nan
    with pytest.raises(NPHError, match="A time or a weight is missing"):
        clustered.score(sites, holed)


def test_selectors_pick_the_right_column(veteran):
    from sklearn.feature_selection import SelectFromModel

    X = veteran[["karno", "age"]]
    y = np.rec.fromarrays([veteran["status"] == 1, veteran["time"]], names=["event", "time"])
    for terms, getter in (("age + karno", "auto"), ("age + karno*t", "feature_importances_")):
        selector = SelectFromModel(TVPHEstimator(terms), importance_getter=getter).fit(X, y)
        assert list(selector.get_feature_names_out()) == ["karno"]
    with pytest.warns(NPHWarning, match="not one coefficient for each column"):
        SelectFromModel(TVPHEstimator("age*t")).fit(X, y).get_support()
    with pytest.raises(NPHError, match="Fill it in, as with an imputer.$"):
        TVPHEstimator().fit(X.mask(X == 60), y)
    assert TVPHEstimator().__sklearn_tags__().input_tags.sparse
