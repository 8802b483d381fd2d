"""Input that is refused, with the column and the cure. Spellings are tested with the formulas."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from nphformula import NPHError, TVPHReg

from .clean import ROWS, clean, fit, model, reference, spoiled, survival


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(time, status) ~ x:log(time)", {}),
        ("Surv(time, status) ~ x + I(x * (time > 9))", {}),
        ("Surv(time / 365.25, status) ~ x:log(time)", {}),
        ("Surv(time, status) ~ x + strata(time > 9)", {}),
        ("Surv(time, status) ~ x + offset(log(time))", {}),
        ("Surv(time, status) ~ x:status", {}),
        ("Surv(time, status == 1) ~ x + C(status)", {}),
        ("time ~ x + status", {"status": "status"}),
        ("time ~ x + status", {"status": clean().status == 1}),
    ],
)
def test_the_future(formula, options):
    with pytest.raises(NPHError, match=r"uses the future.*x:log\(t\)"):
        model(clean(), formula, **options)


def test_the_entry_time_is_not_the_future():
    data = clean().assign(age=lambda d: d.dose / 10)
    assert fit(data, "Surv(age, age + time, status) ~ x + age").converged


def test_another_column_named_t():
    with pytest.raises(NPHError, match=r'Rename the column, or write Q\("t"\)'):
        model(clean().assign(t=1))


def test_a_basis_not_finite_at_a_failure():
    data = spoiled("time", 0.0).assign(status=1)
    with pytest.raises(NPHError, match=r"log\(t\) is not finite.*time 0 .*log\(t \+ 1\)"):
        model(data, time_scale="time")


@pytest.mark.parametrize(
    ("values", "listed"),
    [
        ([0, 1, 2], "0, 1, 2"),
        (["alive", "dead"], "'alive', 'dead'"),
        ([0, 1, -9], "-9, 0, 1"),
        ([0, 0.5], "0, 0.5"),
        (["yes", "no", "maybe"], "'maybe', 'no', 'yes'"),
    ],
)
def test_other_status_codings(values, listed):
    with pytest.raises(NPHError, match=rf"holds {listed}\..*Surv\(time, status == "):
        model(clean().assign(status=np.resize(values, ROWS)))


@pytest.mark.parametrize("dtype", [object, "string"])
@pytest.mark.parametrize("value", ["1,5", ".", "n/a", "<0.1", "1 200", "\u22120.5", "12%"])
@pytest.mark.parametrize("column", ["time", "x", "dose"])
def test_numbers_read_as_text(column, value, dtype):
    data = spoiled(column, value).astype({column: str}).astype({column: dtype})
    with pytest.raises(NPHError, match=f"{column} holds numbers read as text, such as '{value}'"):
        model(data)


def test_c_forces_a_factor():
    data = clean().assign(g=lambda d: d.g.map({"a": "1", "b": "2", "c": "n/a"}))
    with pytest.raises(NPHError, match=r"C\(g\)"):
        model(data)
    assert len(fit(data, "Surv(time, status) ~ C(g)").params) == 2


@pytest.mark.parametrize("right", ["C(k)", "x + strata(k)", "x + cluster(k)"])
def test_one_value_in_two_types(right):
    data = clean().assign(k=pd.Series([1, "1", 2, "b"] * 30))
    with pytest.raises(NPHError, match="two types: 1, '1'"):
        model(data, f"Surv(time, status) ~ {right}")


@pytest.mark.parametrize(
    ("column", "value", "options", "fault"),
    [
        ("time", -1.0, {}, "time is negative"),
        ("time", np.inf, {}, "time is infinite"),
        ("dose", -1.0, {"weights": "dose"}, "weight dose is negative"),
        ("dose", np.inf, {"weights": "dose"}, "weight dose is infinite"),
        ("dose", np.inf, {"offset": "dose"}, "offset dose is infinite"),
        ("time", 0.25, {"entry": np.full(ROWS, 0.5)}, "stop time is before the start"),
        ("x", -np.inf, {}, "x is infinite"),
        ("x", 1e200, {}, "x is too large"),
    ],
)
def test_impossible_numbers(column, value, options, fault):
    data = spoiled(column, value).rename(index="p{}".format)
    data.loc["p2", "g"] = None  # An earlier row that is dropped must not shift the label.
    with pytest.raises(NPHError, match=f"{fault}.* in 2 rows, first in row 'p7'"):
        model(data, **options)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d.assign(status=0), "no failures"),
        (lambda d: d.assign(x=d.x[:9], dose=d.dose[9:]), "No rows are left.*value in x, dose"),
        (lambda d: d[:0], "no rows"),
        (lambda d: d.assign(x=np.nan), "Every value of 'x' is missing"),
        (lambda d: d.rename(columns={"dose": "doses"}), "'dose'. Did you mean 'doses'"),
        (lambda d: d.rename(columns={"time": " Time"}), "'time'. Did you mean ' Time'"),
        (lambda d: pd.concat([d, d.x], axis=1), "several columns named 'x'"),
        (lambda d: d.to_numpy(), "must be a pandas or polars frame"),
        (lambda d: {**d, "x": [1, 2]}, "do not make a table"),
        (lambda d: d.assign(time=pd.to_datetime(d.time, unit="D")), "dates.*end - begin"),
        (lambda d: d.assign(x=[[1]] * ROWS), "x holds lists"),
        (lambda d: d.assign(x=d.x * 1j), "x holds complex"),
        (lambda d: d.assign(x=d.x * 1e-200), "x is too small"),
        (lambda d: d.assign(dose=3), "'dose': constant in the rows used"),
        (lambda d: d.assign(g="a"), "g is constant"),
        (lambda d: d.assign(dose=d.site == "north"), "'dose': constant within each stratum"),
        (lambda d: d.assign(dose=3 * (d.g == "b") + 1), r"collinear.*'dose', 'g\[T.b\]'\."),
    ],
)
def test_faulty_tables(change, cause):
    with pytest.raises(NPHError, match=cause):
        fit(change(clean()))


@pytest.mark.parametrize(
    ("options", "nearest"),
    [
        ({"tie": "efron"}, "ties"),
        ({"ties": "breslau"}, "breslow"),
        ({"time_scale": "ranks"}, "rank"),
        ({"missing": "rise"}, "raise"),
        ({"weights": "doze"}, "dose"),
    ],
)
def test_unknown_options(options, nearest):
    with pytest.raises(NPHError, match=f"Did you mean '{nearest}'"):
        model(clean(), **options)


@pytest.mark.parametrize(
    ("column", "known"), [("g", "'a', 'b', 'c'"), ("site", "'north', 'south'")]
)
def test_a_level_unseen_in_fitting(column, known):
    with pytest.raises(NPHError, match=f"{column} has the value 'new'.*{known}"):
        survival(reference(), spoiled(column, "new"))


def test_a_combination_of_strata_unseen_in_fitting():
    data = clean().query("g != 'a' or site != 'north'")
    with pytest.raises(NPHError, match=r"\('a', 'north'\) was not fitted. Known: \('a', 'south'\)"):
        survival(fit(data, "Surv(time, status) ~ x + strata(g, site)"), clean())


@pytest.mark.parametrize(
    ("right", "limit"),
    [
        ("C(id)", "2,000 coefficients"),
        ("name", "2,000 coefficients"),
        ("C(id % 100):C(id // 100)", "2,000 coefficients"),
        ("C(id % 600):spline(df=4)", "2,000 coefficients"),
        ("*".join(f"I(x^{j})" for j in range(30)), "2,000 coefficients"),
        ("x" + " " * 100_000, "100,000"),
        ("(" * 101 + "x" + ")" * 101, "100 levels"),
    ],
    ids=range(7),
)
def test_limits_come_before_any_large_allocation(right, limit):
    data = pd.concat([clean()] * 50).assign(id=range(6000), name=[f"p{j}" for j in range(6000)])
    tracemalloc.start()
    try:
        with pytest.raises(NPHError, match=f"the limit is {limit}"):
            TVPHReg.from_formula(f"Surv(time, status) ~ {right}", data)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
