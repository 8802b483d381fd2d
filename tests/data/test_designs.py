"""Rows and columns that are built in a way that misleads, beside the sound way to build them."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.discrete.conditional_models import ConditionalLogit

from nphformula import NPHError, NPHWarning, TVPHReg, datasets

VETERAN = datasets.load("veteran").assign(id=lambda d: 100 + d.index)


def model(right, data=VETERAN, outcome="time, status", **options):
    return TVPHReg.from_formula(f"Surv({outcome}) ~ {right}", data, **options)


def split(cuts):
    edges = [0, *cuts, np.inf]
    parts = [
        VETERAN[VETERAN.time > low].assign(
            start=low, stop=lambda d, high=high: d.time.clip(0, high)
        )
        for low, high in pairwise(edges)
    ]
    rows = pd.concat(parts, ignore_index=True)
    return rows.assign(status=rows.status * (rows.stop == rows.time)).drop(columns="time")


@pytest.mark.parametrize(
    "spoil",
    [
        lambda d: pd.concat([d, d[d.id >= 105][:20]]),
        lambda d: pd.concat([d[d.id >= 105]] * 3),
        lambda d: d.assign(start=d.start.mask(d.id >= 105, 0)),
        lambda d: d.assign(start=d.start.mask((d.id >= 105) & (d.start > 0), 4)).sort_values("id"),
    ],
)
def test_rows_that_overlap(spoil):
    rows = spoil(split([5]))
    with pytest.warns(NPHWarning, match="overlap.*first where id is 105"):
        model("karno + cluster(id)", rows, "start, stop, status")
    with pytest.warns(NPHWarning, match="overlap.*first where id is 105"):
        model("karno", rows, "start, stop, status").fit(groups="id")


def test_rows_that_may_overlap():
    rows = split([30, 90]).sample(frac=1, random_state=0).assign(family=lambda d: d.id // 2)
    twice = pd.concat([rows.assign(kind=1), rows.assign(kind=2)])
    model("karno + cluster(id)", rows, "start, stop, status")
    model("karno + cluster(id % 25)", rows, "start, stop, status")
    model("karno + cluster(family)", rows, "start, stop, status")
    model("karno + strata(kind) + cluster(id)", twice, "start, stop, status")


PRODUCTS = {
    "log": lambda d: d.karno * np.log(d.time),
    "rounded": lambda d: (d.karno * np.log(d.time + 20)).round(1),
    "falling": lambda d: d.karno / d.time,
    "step": lambda d: d.karno * (d.time > 90),
    "centred": lambda d: (d.karno - d.karno.mean()) * np.sqrt(d.time),
    "one arm": lambda d: (d.trt - 1) * d.time,
    "reference level": lambda d: (d.celltype == "adeno") * np.log(d.time),
    "not in the model": lambda d: d.age * np.log(d.time),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_product_with_the_duration(name):
    data = VETERAN.assign(made=PRODUCTS[name])
    with pytest.warns(NPHWarning, match="^made is .*uses the future") as caught:
        model("karno + trt + celltype + made", data)
    assert len(caught) == 1
    model("karno + trt + celltype + age", data)  # It does no harm where it is not used.


def test_a_product_with_time_is_sound_only_if_rows_are_split_finely_enough():
    def fit(cuts, product):
        rows = split(cuts).assign(made=product)
        return model("karno + made", rows, "start, stop, status").fit()

    def with_log(rows):
        return rows.karno * np.log(rows.stop)

    exact = fit(np.unique(VETERAN.time[VETERAN.status == 1]), with_log)
    assert_allclose(exact.params, model("karno*log(t)", time_scale="time").fit().params)
    fit([90], lambda d: d.karno * (d.start >= 90))
    with pytest.warns(NPHWarning, match="made is karno times a function"):
        fit([90], with_log)


def test_matched_sets_give_conditional_logistic_regression():
    data = VETERAN[:136].assign(set=np.arange(136) % 34, case=np.arange(136) < 34)
    results = model("karno + age + strata(set)", data, "1, case").fit()
    logit = ConditionalLogit(1 * data.case, data[["karno", "age"]], groups=data.set)
    assert_allclose(logit.score(results.params.to_numpy()), 0, atol=1e-7)
    assert_allclose(results.llf, logit.loglike(results.params.to_numpy()))
    with pytest.warns(NPHWarning, match="several cases in 3 sets.*ties are approximated"):
        model("karno + strata(set)", data.assign(case=np.arange(136) < 37), "rep(1, 136), case")
    with pytest.raises(NPHError, match="exact partial likelihood, is not available"):
        model("karno + strata(set)", data, "1, case", ties="exact")


@pytest.mark.parametrize("value", [1e9, -123456])
def test_one_value_far_from_the_others(value):
    data = VETERAN.assign(karno=VETERAN.karno.mask(VETERAN.index == 9, value))
    with pytest.warns(NPHWarning, match=f"karno is {value:.0f} in row 9, far beyond"):
        model("karno + age", data)


def test_a_long_tail_is_no_stray_value():
    model("I(exp(karno / 8)) + I(diagtime^3) + I(age + 1e9)")


def test_a_large_offset():
    with pytest.warns(NPHWarning, match="offset ranges over 1000"):
        model("karno + offset(1000 * trt)")
    model("karno + offset(1000 * trt + age / 10) + strata(trt)")


@pytest.mark.parametrize("form", [lambda ids: ids.name, np.array, lambda ids: ids[::-1]])
def test_rows_with_no_group_are_dropped_as_with_no_cluster(form):
    data = VETERAN.assign(site=(VETERAN.id % 30).mask(VETERAN.celltype == "large"))
    right = "ns(age, df=2) + karno:spline(df=3) + strata(celltype)"
    unfitted = model(right, data)
    with pytest.warns(NPHWarning, match="Dropped 27 rows with a missing value in groups"):
        results = unfitted.fit(groups=form(data.site))
    expected = model(f"{right} + cluster(site)", data).fit()
    assert_allclose(results.params, expected.params)
    assert_allclose(results.cov_params(), expected.cov_params())
    assert "27 with a missing value in groups" in " ".join(results.summary().as_text().split())


def test_a_missing_value_that_the_formula_fills_is_predicted():
    data = VETERAN.assign(age=VETERAN.age.mask(VETERAN.index % 7 == 0))
    results = model("trt + age.fillna(60)", data).fit()
    expected = model("trt + age", data.fillna(60)).fit()
    assert_allclose(results.predict(data[:3]), expected.predict(data[:3].fillna(60)))
    ours, theirs = (r.contrast({"trt": 1}, {"trt": 2}, over="cohort") for r in (results, expected))
    assert_allclose(ours.select_dtypes("number"), theirs.select_dtypes("number"))


def test_a_large_offset_is_not_called_collinear():
    with pytest.warns(NPHWarning), pytest.raises(NPHError, match="estimated. The offset ranges"):
        model("karno + trt + offset(1000 * trt)").fit()
