"""Medians of many subjects, against those read from whole curves."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest

from nphformula import NPHWarning, TVPHReg
from nphformula.curves import medians, windows

from ..awkward import CASES, TERMS, awkward_cohort, awkward_model

N = 2500


def some_and_the_extremes(data):
    ends = [(sign * data[name]).nlargest(3).index for name in "ab" for sign in (1, -1)]
    return data.loc[np.unique(np.concatenate([*ends, data.index[:20]]))]


def failures_apart(results, new, **options):
    """Count the failure times between each pooled answer and the whole curve's."""
    with mock.patch.object(medians, "FEW_PAIRS", 0), mock.patch.object(windows, "FEW_PAIRS", 0):
        pooled = results.median_survival(new, **options)
    with mock.patch.object(medians, "FEW_PAIRS", 10**9):
        whole = results.median_survival(new, **options)
    pd.testing.assert_frame_equal(pooled.isna(), whole.isna())
    assert np.isfinite(whole).any(axis=None)
    ranks = [np.searchsorted(results.time_scale.times, table) for table in (pooled, whole)]
    return np.abs(ranks[0] - ranks[1]).max(axis=0)


@pytest.mark.parametrize("case", [case for case in CASES if case != "fine-gray"])
def test_medians_are_exact_and_their_limits_within_a_failure(case):
    new = some_and_the_extremes(awkward_cohort(case, N))
    assert (failures_apart(awkward_model(case, N).fit(), new) <= [0, 1, 1]).all()


@pytest.mark.parametrize("options", [{"interval": "log", "alpha": 0.001}, {"landmark": 12}])
def test_options_missing_values_and_curves_that_stay_high(options):
    new = some_and_the_extremes(awkward_cohort("plain", N))
    new.iloc[0, new.columns.get_loc("a")] = np.nan
    new.iloc[1, new.columns.get_loc("c")] = -20
    with pytest.warns(NPHWarning, match="missing value"):
        apart = failures_apart(awkward_model("plain", N).fit(), new, **options)
    assert (apart <= [0, 1, 1]).all()


def test_histories():
    first = some_and_the_extremes(awkward_cohort("plain", N)).assign(id=lambda d: d.index)
    change = 1.0 + first.index % 7
    rows = [first.assign(start=0, stop=change), first.assign(start=change, stop=15, c=1, a=0.5)]
    apart = failures_apart(awkward_model("plain", N).fit(), pd.concat(rows), id="id")
    assert (apart <= [0, 1, 1]).all()


def test_many_small_strata_are_exact():
    data = awkward_cohort("plain", N).assign(ward=np.arange(N) % 40)
    results = TVPHReg.from_formula(f"Surv(time, status) ~ {TERMS} + strata(ward)", data).fit()
    assert not failures_apart(results, some_and_the_extremes(data)).any()


@pytest.mark.parametrize("terms", ["1", "a + c", "a:step(0.3) + b:I(np.sin(1000 * t))"])
def test_other_models_without_their_rows(terms):
    data = awkward_cohort("plain", N)
    results = TVPHReg.from_formula(f"Surv(time, status) ~ {terms}", data).fit()
    results.remove_data()
    assert (failures_apart(results, some_and_the_extremes(data)) <= [0, 1, 1]).all()


def test_limits_allow_for_a_search():
    results = awkward_model("plain", N).select_shapes(shapes=["1 - t"], covariates="b").results
    new = some_and_the_extremes(awkward_cohort("plain", N))
    assert (failures_apart(results, new) <= [0, 1, 1]).all()
    assert (failures_apart(results, new, conditional=True) <= [0, 1, 1]).all()


def test_the_answer_does_not_depend_on_who_else_is_asked_for():
    data, results = awkward_cohort("plain", N), awkward_model("plain", N).fit()
    everyone, few = results.median_survival(data), results.median_survival(data[::100])
    pd.testing.assert_series_equal(everyone["median"][::100], few["median"])
