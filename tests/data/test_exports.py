"""Tables as SAS, Stata and registries export them give the right value, or say why not."""

import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from nphformula import NPHError, NPHWarning, TVPHReg, TVPHRegResults, datasets
from nphformula.data.outcome import failures

GBSG = datasets.load("gbsg")
FAILED = GBSG.status == 1
DATA = GBSG.assign(died=GBSG.rfstime.where(FAILED), age=GBSG.age.mask(GBSG.index % 9 == 0))
VITAL = pd.Series(np.where(FAILED, "Dead", "Alive"))


def fit(outcome="rfstime, status", right="hormon", **columns):
    return TVPHReg.from_formula(f"Surv({outcome}) ~ {right}", DATA.assign(**columns)).fit()


def assert_right(results):
    """R gives these for Surv(rfstime, status) ~ hormon."""
    assert (results.nobs, results.nevents) == (686, 299)
    assert_allclose(results.params, -0.3640, atol=5e-5)


def filled(values, others):
    return values.fillna(others)


def hinge(values):
    return np.where(values > 50, values - 50, 0)


def is_old(values):
    return np.asarray(values, dtype=float) > 50


@pytest.mark.parametrize(
    "outcome",
    [
        "ifelse(status == 1, died, rfstime), status",
        "np.where(died.isna(), rfstime, died), status",
        "died.fillna(rfstime) / 365.25, status",
        "died.where(status == 1, rfstime), status",
        "died.combine_first(rfstime), status",
        "np.fmin(died, rfstime), status",
        "filled(died, rfstime), status",
        "rfstime, !is.na(died)",
        "rfstime, status == 1 & died > 0",
    ],
)
def test_a_row_stays_if_the_expression_has_a_value(outcome):
    assert_right(fit(outcome))


@pytest.mark.parametrize(
    "right",
    [
        *("I(age > 50)", "I(age != 50)", "I(age %in% 40:50)", "age.isin([45, 46])", "age.gt(50)"),
        *("age.between(40, 50)", "I((age > 50).astype(int))", "np.digitize(age, [50])"),
        *("np.where(age > 50, 'old', 'young')", "ifelse(age.between(40, 50), 1, 0)"),
        *("nodes.where(age > 50, 0)", "hinge(age)", "is_old(age)", "I(age^0 + nodes)"),
        *("ns(age, df=3)", "cut(age, quantile(age), include.lowest=TRUE)", "I(age - mean(age))"),
    ],
)
def test_a_comparison_with_a_missing_value_is_never_false(right):
    complete = TVPHReg.from_formula(f"Surv(rfstime, status) ~ {right}", DATA.dropna(subset="age"))
    assert_allclose(fit(right=right).params, complete.fit().params)


@pytest.mark.parametrize(
    "end",
    ["ifelse(is.na(death), seen, death)", "pmin(death, seen, na.rm=TRUE)", "death.fillna(seen)"],
)
def test_a_date_of_death_or_else_of_last_contact(end):
    begin = pd.Series(pd.date_range("1984-07-01", periods=len(GBSG)))
    last = begin + pd.to_timedelta(GBSG.rfstime, unit="D")
    dates = {"begin": begin, "death": last.where(FAILED), "seen": last.mask(FAILED)}
    assert_right(fit(f"as.numeric({end} - begin), !is.na(death)", **dates))


def test_a_filled_missing_value_is_no_reason_to_raise():
    formula = "Surv(died.fillna(rfstime), status) ~ hormon"
    assert_right(TVPHReg.from_formula(formula, DATA, missing="raise").fit())


@pytest.mark.parametrize(
    ("outcome", "right", "loss"),
    [
        ("died, status", "hormon", "387 of the 387 censored rows, but 0 of the 299 failures"),
        ("rfstime, s == 'Dead'", "late", "of the 299 failures, but 0 of the 387 censored rows"),
    ],
)
def test_dropped_rows_that_fall_on_one_status(outcome, right, loss):
    with pytest.warns(NPHWarning, match=loss):
        fit(outcome, right, s=VITAL, late=GBSG.nodes.mask(FAILED & (GBSG.index % 4 == 0)))


@pytest.mark.parametrize(
    ("failed", "censored", "advice"),
    [
        ("DECEASED", "LIVING", "'DECEASED'"),
        ("1:DECEASED", "0:LIVING", "'1:DECEASED'"),
        ("Event", "No event", "'Event'"),
        ("Checked", "Unchecked", "..."),
        ("tot", "lebend", "..."),
        ("décédé", "vivant", "..."),
        ("Relapse", "Dead", "..."),
    ],
)
def test_advice_on_a_status_is_sure_or_is_not_given(failed, censored, advice):
    with pytest.raises(NPHError) as caught:
        fit("rfstime, s", s=np.where(FAILED, failed, censored))
    message = str(caught.value)
    assert re.findall(r"== (.*)\)", message) == [advice]
    assert f"{failed!r} in 299 rows" in message and f"{censored!r} in 387 rows" in message


@pytest.mark.parametrize("name", ["CNSR", "censored", "alive", "os_cnsr", "isCensored", "OSCNSR"])
def test_a_flag_for_censoring(name):
    flag = {name: 1 - GBSG.status}
    with pytest.warns(NPHWarning, match=f"failing where {name} is true"):
        fit(f"rfstime, {name}", **flag)
    assert_right(fit(f"rfstime, {name} == 0", **flag))
    assert_right(fit(f"rfstime, 1 - {name}", **flag))


@pytest.mark.parametrize("name", ["uncensored", "not_censored", "census", "dead_or_alive"])
def test_a_name_that_only_resembles_one(name):
    assert_right(fit(f"rfstime, {name}", **{name: GBSG.status}))


def test_a_flag_for_censoring_as_a_vector_or_left_out():
    data = GBSG[["rfstime", "hormon"]].assign(CNSR=1 - GBSG.status)
    assert_right(TVPHReg(data.rfstime, data.hormon, 1 - data.CNSR).fit())
    with pytest.warns(NPHWarning, match="failing where CNSR is true"):
        TVPHReg(data.rfstime, data.hormon, data.CNSR)
    with pytest.warns(NPHWarning, match=r"write Surv\(time, CNSR == \.\.\.\)"):
        TVPHReg.from_formula("rfstime ~ hormon", data)


@pytest.mark.parametrize(
    "status",
    ["s", "s == 'Yes'", "s == b'Yes'", "s.str.lower() == 'yes'", "s.str.decode('ascii') != 'No'"],
)
def test_bytes_are_text(status):
    flags = {"s": GBSG.status, "arm": GBSG.hormon}
    columns = {name: flag.map({0: b"No", 1: b"Yes"}) for name, flag in flags.items()}
    results = fit(f"rfstime, {status}", "arm", **columns)
    assert_right(results)
    assert list(results.params.index) == ["arm[T.Yes]"]
    assert results.predict({"arm": ["Yes"]}).equals(results.predict({"arm": [b"Yes"]}))


@pytest.mark.parametrize("status", ["s", "s != 0", "s > 0"])
def test_the_zero_of_a_sas_transport_file(status):
    zero = 5.397605346934028e-79
    columns = {"s": GBSG.status.replace(0, zero), "arm": GBSG.hormon.replace(0, zero)}
    assert_right(fit(f"rfstime, {status}", "I(arm != 0)", **columns))


UNTIDY = VITAL.mask(FAILED & (GBSG.index % 3 == 0), "dead ")


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    ("status", "values", "message"),
    [
        ("s == 'Dead'", UNTIDY, "'dead ', which differs from 'Dead' only in case"),
        ("'Dead' == s", UNTIDY, "'dead ', which differs"),
        ("s.isin(['Dead'])", UNTIDY, "'dead ', which differs"),
        ("s != 'alive'", VITAL, "'Alive', which differs from 'alive'"),
        ("s %in% c('Dead', 'Deid')", VITAL, "is never 'Deid'. Its values are 'Alive', 'Dead'"),
        ("s != 0", VITAL, "s is never 0"),
        ("s != 'alive'", GBSG.status, "holds numbers, so it is never 'alive'|s is never 'alive'"),
        ("s == 1", GBSG.status.astype(str).mask(GBSG.index < 3, "."), "as text, such as '.'"),
    ],
)
def test_a_comparison_that_misses(status, values, message, dtype):
    with pytest.warns(NPHWarning, match=message):
        fit(f"rfstime, {status}", s=values.astype(dtype))


def test_a_comparison_that_misses_is_named_in_the_error_that_it_causes():
    with pytest.raises(NPHError, match="no failures.*'Dead', which differs from 'dead'"):
        fit("rfstime, s == 'dead'", s=VITAL)


@pytest.mark.parametrize(
    "status", ["s == 'Dead' | s == 'dead '", "s != 'Alive'", "s.str.strip().str.lower() == 'dead'"]
)
def test_a_comparison_that_misses_nothing(status):
    assert_right(fit(f"rfstime, {status}", s=UNTIDY))


@pytest.mark.parametrize("right", ["I(hormon == 1)", "I(hormon %in% 1)", "np.equal(hormon, 1)"])
def test_new_values_take_the_fitted_type(right):
    results = fit(right=right)
    assert results.predict({"hormon": ["1", "0"]}).equals(results.predict({"hormon": [1, 0]}))
    with pytest.raises(NPHError, match="hormon held numbers .* text such as 'yes'"):
        results.predict({"hormon": ["yes"]})


@pytest.mark.parametrize(
    "right",
    ["I(x == 0.6)", "I(x > 0.6)", "I(0.7 <= x)", "I(x %in% c(0.6, 0.7))", "cut(x, c(-1, 0.6, 1))"],
)
def test_single_precision_meets_its_decimals(right):
    x = (GBSG.index % 10) / 10
    assert_allclose(fit(right=right, x=x.astype("float32")).params, fit(right=right, x=x).params)


def test_a_limit_just_beside_a_value_is_not_that_value():
    assert_right(fit(right="I(x < 0.5000000001)", x=1 - GBSG.hormon / 2))


def test_numbers_with_one_label():
    age = pd.Categorical(GBSG.age.astype(object).mask(GBSG.age >= 75, "75+"))
    with pytest.raises(NPHError, match=r"age holds numbers read as text, such as '75\+'"):
        fit(right="age", age=age)
    grade = pd.Categorical(GBSG.grade.astype(object).replace(3, "3+"))
    assert len(fit(right="grade", grade=grade).params) == 2


@pytest.mark.filterwarnings("ignore:.*may be infinite")
@pytest.mark.parametrize(
    ("levels", "stray"), [("ny", "?"), ("ny", "z"), ((0, 1), -9), ((0, 1), 99)]
)
def test_a_level_of_one_row(levels, stray):
    arm = GBSG.hormon.map(dict(enumerate(levels))).mask(GBSG.index == 5, stray)
    with pytest.warns(NPHWarning, match=re.escape(f"only one row at the level {stray!r}")):
        fit(right="C(arm)", arm=arm)


def test_a_rare_top_grade_is_no_stray_level():
    assert fit(right="C(grade)", grade=GBSG.grade.mask(GBSG.index == FAILED.idxmax(), 4)).converged


def test_a_space_after_each_comma():
    text = DATA.assign(arm=VITAL.mask(DATA.index < 9)).to_csv(index=False, na_rep="NA")
    data = pd.read_csv(io.StringIO(text.replace(",", ", ")))
    with pytest.raises(NPHError, match="' rfstime' has a space.*skipinitialspace=True"):
        TVPHReg.from_formula("Surv(rfstime, status) ~ hormon", data)
    data = data.rename(columns=str.strip)
    with pytest.raises(NPHError, match="such as ' NA'.*skipinitialspace=True"):
        TVPHReg.from_formula("Surv(rfstime, status) ~ age", data)
    with pytest.warns(NPHWarning, match="arm has the level ' NA'"):
        TVPHReg.from_formula("Surv(rfstime, status) ~ hormon + strata(arm)", data)


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="This polars has no such type.")
def test_polars_columns_of_any_type():
    data = pl.DataFrame(GBSG.to_dict("list")).with_columns(
        wide=pl.col("hormon").cast(pl.Int128),
        nested=pl.struct(pl.col("age").cast(pl.Int128), "size"),
        listed=pl.concat_list("age", "size"),
    )
    for right in ("hormon", "wide"):
        assert_right(TVPHReg.from_formula(f"Surv(rfstime, status) ~ {right}", data).fit())


@pytest.mark.parametrize("fields", [["cens", "time"], ["time", "cens"]])
def test_the_structured_array_of_scikit_survival(fields):
    outcome = pd.DataFrame({"cens": FAILED, "time": GBSG.rfstime}).to_records(index=False)[fields]
    assert_right(TVPHReg(outcome, GBSG[["hormon"]]).fit())
    with pytest.raises(NPHError, match="needs two fields"):
        TVPHReg(GBSG.to_records(), GBSG[["hormon"]])


@pytest.mark.parametrize(("status", "new"), [("two", [1, 2]), ("s == 'Dead'", [0, 1])])
def test_a_saved_fit_knows_how_its_outcome_was_read(status, new):
    data = GBSG.assign(two=GBSG.status + 1, s=VITAL)
    formula = f"Surv(rfstime, {status}) ~ hormon + cluster(pid)"
    TVPHReg.from_formula(formula, data, weights="grade").fit().save(file := io.BytesIO(), True)
    outcome = TVPHRegResults.load(io.BytesIO(file.getvalue()))._fit.spec.outcome
    assert (outcome.weights.column, outcome.cluster.column) == ("grade", "pid")
    assert (failures(outcome.status.series(data), outcome.coding, status) == FAILED).all()
    assert list(failures(pd.Series(new), outcome.coding, status)) == [False, True]
    with pytest.raises(NPHError, match="holds 3, but the model was fitted to"):
        failures(pd.Series([3]), outcome.coding, status)


def test_a_function_in_the_status_does_not_stop_a_save():
    fails = lambda values: values == 1  # noqa: E731, F841
    TVPHReg.from_formula("Surv(rfstime, fails(status)) ~ hormon", GBSG).fit().save(io.BytesIO())
