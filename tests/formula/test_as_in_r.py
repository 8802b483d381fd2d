"""Formulas as R users type them give R's numbers, on new rows and after saving too."""

import io
import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nphformula import NPHError, NPHWarning, TVPHReg, TVPHRegResults, datasets
from nphformula.formula.interpreter import Scope

FROZEN = Path(__file__).parent.parent / "frozen"
R = json.loads((FROZEN / "formulas.json").read_text())
DATA = datasets.load("veteran")
ROW = DATA.index.to_series() + 1
DATA = DATA.assign(gappy=DATA.age.mask(ROW % 7 == 0), site=(ROW % 30).mask(ROW % 11 == 0))
M = np.column_stack([DATA.age, np.log(DATA.diagtime)])


def model_of(right, data=DATA, **options):
    return TVPHReg.from_formula(f"Surv(time, status) ~ {right}", data, **options)


@cache
def fitted(right):
    return model_of(right).fit()


@pytest.mark.parametrize("right", R["fits"])
def test_the_fit(right):
    results, expected = fitted(right), R["fits"][right]
    order = np.argsort([":" in name for name in results.params.index], kind="stable")  # As R's.
    assert results.nobs == expected["rows"]
    assert_allclose(results.llf, expected["loglik"], rtol=1e-10)
    assert_allclose(results.params.iloc[order], expected["coef"], rtol=1e-6)
    assert_allclose(results.bse.iloc[order], expected["se"], rtol=1e-6)


LABELLED = [
    text for text in R["fits"] if text.startswith(("cut", "factor")) and "FALSE" not in text
]


@pytest.mark.parametrize("right", LABELLED)
def test_the_names_of_levels(right):
    ours = [name.removeprefix(f"{right}[T.")[:-1] for name in fitted(right).params.index]
    assert ours == R["fits"][right]["levels"][1:]


@pytest.mark.parametrize("right", [text for text in R["fits"] if not text.startswith("rep")])
def test_one_new_row_is_coded_as_it_was_in_the_fit(right):
    results = fitted(right)
    results.save(file := io.BytesIO())
    loaded = TVPHRegResults.load(io.BytesIO(file.getvalue()))
    labels = results.martingale_residuals.index
    linear = results.model.exog @ results.params.to_numpy()
    rows = [[0], [len(labels) - 3]]
    new = [{**DATA.loc[labels[row]].to_dict("list"), "M": M[labels[row]]} for row in rows]
    first, second = (loaded.predict(row)["linear"].item() for row in new)
    assert_allclose(first - second, linear[0] - linear[-3], atol=1e-10)


@pytest.mark.parametrize(
    ("right", "term"),
    [
        ("karno:strata(trt)", "karno:strata(trt)"),
        ("karno*strata(trt)", "karno:strata(trt)"),
        ("strata(trt)/factor(prior)", "strata(trt):factor(prior)"),
        ("M + karno", "M"),
        ("cut(age, 3) + rep(0:1, c(69, 68))", "rep(0:1, c(69, 68))"),
        (
            "splines::ns(age, df=2, Boundary.knots=c(40, 70))",
            "splines::ns(age, df=2, Boundary.knots=c(40, 70))",
        ),
        ("ifelse(is.na(gappy), 60, gappy)", "ifelse(is.na(gappy), 60, gappy)"),
    ],
)
def test_new_shapes_give_a_formula_that_means_the_same(right, term):
    model = model_of(right)
    for results in (
        model.with_shapes({term: ["1", "t"]}).fit(),
        model.find_changepoints(term, trim=0.3).results,
    ):
        again = TVPHReg.from_formula(results.formula, DATA).fit()
        pd.testing.assert_series_equal(results.params, again.params, rtol=1e-6)
        assert results.llf > fitted(right).llf


def test_a_natural_spline_in_time():
    spline = "ns(t, knots=c(30, 90), Boundary.knots=c(5, 300))"
    results = model_of(f"karno + karno:{spline}", time_scale="time").fit()
    assert_allclose(results.params, R["in_time"], rtol=1e-6)


def test_strata_of_split_rows_give_a_step_in_time():
    early = DATA.assign(start=0, status=DATA.status * (DATA.time <= 90), time=DATA.time.clip(0, 90))
    rows = pd.concat([early, DATA[DATA.time > 90].assign(start=90)])
    formula = "survival::Surv(start, time, status, type='counting') ~ karno:strata(start)"
    steps = model_of("karno:step(90)", time_scale="time").fit()
    assert_allclose(TVPHReg.from_formula(formula, rows).fit().params, steps.params)


@pytest.mark.parametrize("text", R["expressions"])
def test_operators_bind_as_in_r(text):
    frame = pd.DataFrame(R["columns"], dtype=float)
    actual = Scope(frame.columns, {}, len(frame)).compile(text).series(frame)
    assert_allclose(actual, R["expressions"][text], rtol=1e-11)


@pytest.mark.parametrize("left", ["Surv(rep(0, 137L), time, status)", "Surv(0, time, status)"])
def test_a_constant_start_loses_the_rows_that_the_data_loses(left):
    results = TVPHReg.from_formula(f"{left} ~ gappy + M", DATA.assign(gappy=DATA.gappy**2)).fit()
    columns = DATA.assign(a=M[:, 0], b=M[:, 1])
    assert_allclose(results.params, model_of("I(gappy^2) + a + b", columns).fit().params)


def test_a_matrix_of_another_length():
    with pytest.raises(NPHError, match=r"Your own M has the shape \(137, 2\)"):
        model_of("M", DATA[:100])


@pytest.mark.parametrize(
    ("right", "kept"),
    [
        ("cut(age, c(40, 60, 90))", DATA.age > 40),
        ("factor(celltype, levels=c('large', 'adeno'))", DATA.celltype.isin(["large", "adeno"])),
        ("as.numeric(text)", DATA.age != 60),
    ],
)
def test_a_value_that_a_function_has_no_place_for_is_dropped_with_a_warning(right, kept):
    data = DATA.assign(text=DATA.age.astype(str).replace("60", "n/a"))
    with pytest.warns(NPHWarning, match=f"has no value in {(~kept).sum()} rows, where"):
        results = model_of(right, data).fit()
    assert_allclose(results.params, model_of(right, data[kept]).fit().params)


def test_the_numbers_of_a_factor_of_numbers_are_positions_with_a_warning():
    with pytest.warns(NPHWarning, match="positions 1, 2, .* not their values 0, 10"):
        results = model_of("as.numeric(factor(prior))").fit()
    assert_allclose(results.params, 10 * fitted("prior").params)
