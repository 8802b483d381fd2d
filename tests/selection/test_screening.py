"""A screened search must choose what fitting every candidate would."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from nphformula import NPHError, NPHWarning, TVPHReg
from nphformula.selection import shape_search, trials

from ..awkward import CASES, awkward_cohort, awkward_model

SHAPES = ["1 - t", "log(t)", ["1", "log(t)"], "step(0.3)"]


@pytest.fixture(autouse=True)
def all_cohorts_are_large():
    with mock.patch.object(shape_search, "SCREENED_FROM", 0):
        yield


def assert_same_search(model, **options):
    screened, fitted = (model.select_shapes(screen=s, **options) for s in (True, False))
    assert screened.formula == fitted.formula
    quick, slow = pd.DataFrame(screened.table), pd.DataFrame(fitted.table)
    marked = quick.pop("screened")
    assert marked.any()
    assert not (marked & quick["chosen"]).any()
    assert quick["r2"][marked].isna().all()
    pd.testing.assert_frame_equal(quick[~marked], slow[~marked], rtol=1e-6)
    return screened, marked, quick["llf"] - slow["llf"]


@pytest.mark.parametrize("case", CASES)
def test_given_shapes_are_chosen_alike(case):
    assert_same_search(awkward_model(case, 400, "a + b"), shapes=SHAPES)


@pytest.mark.parametrize(
    ("case", "criterion", "terms"),
    [("strong", "bic", "a + b:log(t)"), ("strata", "aic", "C(np.sign(a.round())) + b")],
)
@pytest.mark.filterwarnings("ignore:The form of a is doubtful")  # Its sign alone is too coarse.
def test_the_catalogue_is_searched_alike(case, criterion, terms):
    model = awkward_model(case, 1000, terms)
    search, marked, errors = assert_same_search(model, criterion=criterion, covariates="a")
    assert ("step(" in search.formula) == (case == "strong")
    assert marked.mean() > 0.5
    assert np.abs(errors).median() < 1
    assert "screened" in search.summary().as_text()


@pytest.mark.parametrize("scale", ["time", "informative"])
@pytest.mark.parametrize("width", [1, 7, 11, 30])
def test_one_covariate_and_few_distinct_times(scale, width):
    data = awkward_cohort("plain", 300).assign(visit=lambda d: np.ceil(d["time"] / width))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NPHWarning)  # Few times leave no room for some shapes.
        model = TVPHReg.from_formula("Surv(visit, status) ~ a", data, time_scale=scale)
        screened, fitted = (model.select_shapes(screen=s) for s in (True, False))
    assert screened.formula == fitted.formula
    assert list(screened.table["note"]) == list(fitted.table["note"])


def test_a_forecast_that_does_not_settle_is_fitted_the_long_way():
    with mock.patch.object(trials, "approach", lambda _, guess: 0 * guess):
        assert_same_search(awkward_model("plain", 400, "a + b"), shapes=SHAPES)


def test_penalised_and_impossible_candidates_are_not_screened():
    model = awkward_model("plain", 400, "a + b")
    with pytest.warns(NPHWarning, match="could not be fitted"):
        search, marked, _ = assert_same_search(
            model, covariates="b", shapes=["t", "pspline()", "step(0.0001)", ["t", "2 * t"]]
        )
    assert list(marked) == [False, True, False, False, False]
    assert "collinear" in search.table["note"].iloc[-1]
    with pytest.raises(NPHError, match="n_jobs"):
        model.select_shapes(n_jobs=0)
