"""Other ways of keeping the same data give the same result."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from nphformula import NPHError

from .clean import (
    FORMULA,
    ROWS,
    assert_same_diagnostics,
    assert_same_fit,
    clean,
    fit,
    model,
    reference,
    spoiled,
    survival,
)

ORDER = np.random.default_rng(2).permutation(ROWS)
ARRANGEMENTS = {
    "shuffled": lambda d: d.iloc[ORDER],
    "latest first": lambda d: d.sort_values(["time", "status"], ascending=False),
    "duplicate labels": lambda d: d.set_axis(np.arange(ROWS) % 3),
    "text labels": lambda d: d.set_axis([f"p{j}" for j in ORDER]),
    "two levels of labels": lambda d: d.set_index(["g", "time"], drop=False),
    "strata relabelled": lambda d: d.assign(site=d.site.map({"north": 9, "south": -1})),
}


@pytest.mark.parametrize("name", ARRANGEMENTS)
def test_any_order_and_any_labels(name):
    data = ARRANGEMENTS[name](clean())
    results = fit(data)
    assert_same_diagnostics(results)
    origin = ARRANGEMENTS[name](clean().assign(row=range(ROWS)))["row"].to_numpy()
    assert results.martingale_residuals.index.equals(data.index)
    assert_allclose(results.martingale_residuals, reference().martingale_residuals[origin])
    assert_allclose(survival(results, data[:4]), survival(reference(), clean().iloc[origin[:4]]))


def test_order_does_not_change_bands_with_clusters_and_weights():
    data = clean().assign(id=np.arange(ROWS) // 3, w=lambda d: d.dose / 50)
    formula = f"{FORMULA} + cluster(id)"
    other = data.iloc[ORDER].assign(id=lambda d: "p" + (99 - d.id).astype(str))
    assert_same_diagnostics(fit(other, formula, weights="w"), fit(data, formula, weights="w"))


@pytest.mark.parametrize("dtype", [None, object, "category"])
@pytest.mark.parametrize(
    ("censored", "failed"),
    [(0, 1), (False, True), (1, 2), ("false", "true"), ("FALSE", "TRUE"), ("No", " Yes")],
)
def test_status_codings(censored, failed, dtype):
    status = pd.Series([failed if s else censored for s in clean().status], dtype=dtype)
    results = fit(clean().assign(status=status))
    assert_same_fit(results)
    assert f"status = {failed}" in results.summary().as_text()


def test_words_in_mixed_case():
    words = np.where(clean().status, ["YES", "yes", "True"] * 40, ["no", "No"] * 60)
    assert_same_fit(fit(clean().assign(status=words)))


def test_one_two_coding_is_detected_before_rows_are_left_out():
    data = clean().assign(status=lambda d: d.status + 1)
    with pytest.raises(NPHError, match="no failures"):
        model(data, subset=data.status == 1)


def as_polars(data):
    return pl.DataFrame({name: column.tolist() for name, column in data.items()})


TYPES = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "string": lambda d: d.astype({"g": "string", "site": "string[pyarrow]"}),
    "object": lambda d: d.astype(object),
    "category": lambda d: d.astype({"g": "category", "site": "category", "time": "category"}),
    "unused levels": lambda d: d.astype({"g": pd.CategoricalDtype(["z", "a", "b", "y", "c"])}),
    "boolean": lambda d: d.astype({"status": "boolean"}),
    "small": lambda d: d.astype({"time": "uint8", "dose": "int8", "x": "float32"}),
    "sparse": lambda d: d.astype({"x": pd.SparseDtype(float, 0)}),
    "dict": lambda d: {name: column.to_numpy() for name, column in d.items()},
    "polars": as_polars,
    "polars levels": lambda d: as_polars(d).cast(
        {"g": pl.Enum(["z", "a", "b", "c"]), "site": pl.Categorical, "status": pl.Boolean}
    ),
}


@pytest.mark.parametrize("name", TYPES)
def test_column_types(name):
    results = fit(TYPES[name](clean()))
    assert_same_fit(results)
    assert results.params.index.equals(reference().params.index)
    expected = survival(reference(), clean()[:3])
    assert_allclose(survival(results, TYPES[name](clean()[:3])), expected)
    assert_allclose(survival(results, clean()[:3]), expected)


@pytest.mark.parametrize("column", ["time", "status", "x", "g", "site"])
@pytest.mark.parametrize("name", ["nullable", "arrow", "object", "category", "polars"])
def test_missing_values_of_each_type_drop_the_row(name, column):
    data = spoiled(column, None)
    assert_same_fit(fit(TYPES[name](data)), fit(clean().drop([7, 30])))


def test_small_integers_do_not_overflow():
    formula = "Surv(time, status) ~ I(dose * dose) + dose:k"
    data = clean().assign(k=lambda d: d.dose[::-1].to_numpy())
    assert_same_fit(fit(data.astype({"dose": "int8", "k": "int8"}), formula), fit(data, formula))


def test_a_boolean_covariate_is_zero_or_one():
    data, formula = clean().assign(x=lambda d: d.x > 0), "Surv(time, status) ~ x*t"
    assert_same_fit(fit(data, formula), fit(data.astype({"x": float}), formula))


@pytest.mark.parametrize("dtype", ["int64", "uint64", "Int64", object])
def test_long_identifiers_stay_distinct(dtype):
    data = clean().assign(id=np.arange(ROWS) // 4)
    long = data.assign(id=(data.id + 2**60).astype(dtype))
    expected = model(data).fit(groups="id")
    assert_same_fit(model(long).fit(groups="id"), expected)
    assert_same_fit(fit(long, f"{FORMULA} + cluster(id)"), expected)
    formula = "Surv(time, status) ~ x + strata(id)"
    assert_same_fit(fit(long, formula), fit(data, formula))


BEGIN = pd.Series(pd.date_range("2001-01-01", periods=ROWS, freq="5D"))


@pytest.mark.parametrize(
    ("duration", "convert"),
    [
        ("span", lambda d: d),
        ("span", lambda d: d.astype({"span": "timedelta64[s]"})),
        ("span", lambda d: d.convert_dtypes(dtype_backend="pyarrow")),
        ("pmin(span, 1000)", lambda d: d),
        ("end - begin", lambda d: d),
        ("(end - begin).dt.days", lambda d: d),
        ("end - begin", lambda d: d.assign(begin=d.begin.dt.date, end=d.end.dt.date)),
        ("end - begin", lambda d: d.convert_dtypes(dtype_backend="pyarrow")),
        ("end - begin", pl.from_pandas),
    ],
)
def test_durations_are_days(duration, convert):
    span = pd.to_timedelta(clean().time, unit="D")
    data = convert(clean().assign(span=span, begin=BEGIN, end=BEGIN + span))
    results = fit(data, FORMULA.replace("time", duration), time_scale="time")
    assert_same_fit(results, fit(clean(), time_scale="time"))


def test_times_equal_but_for_rounding_are_tied():
    data = clean().assign(time=lambda d: np.where(d.index % 2, d.time * 0.1, d.time / 10))
    assert data.time.nunique() > clean().time.nunique()
    assert_same_diagnostics(fit(data))


def test_an_entry_equal_to_a_failure_but_for_rounding_is_not_at_risk():
    data = clean().assign(start=lambda d: d.time // 2)
    formula = "Surv(start, time, status) ~ x"
    blurred = data.assign(start=data.start / 10, time=data.time * 0.1)
    assert_same_fit(fit(blurred, formula), fit(data, formula))


@pytest.mark.parametrize("scale", ["rank", "informative"])
@pytest.mark.parametrize("change", [lambda s: s * 1e-12, lambda s: s * 1e9, np.log1p, np.square])
def test_only_the_order_of_times_matters_on_a_rank_scale(change, scale):
    results = fit(clean().assign(time=lambda d: change(d.time)), time_scale=scale)
    expected = fit(clean(), time_scale=scale)
    assert_same_diagnostics(results, expected)
    times = change(np.array([10.0, 30.0]))
    assert_allclose(survival(results, clean()[:2], times), survival(expected, clean()[:2]))


@pytest.mark.parametrize(("shift", "factor"), [(1e9, 1), (0, 1e6), (0, 1e-6)])
def test_a_covariates_units(shift, factor):
    data = clean().assign(x=lambda d: d.x * factor + shift, dose=lambda d: d.dose * factor + shift)
    results, units = fit(data), [factor, factor, 1, 1]
    assert_allclose(results.params * units, reference().params, rtol=1e-6)
    assert_allclose(results.bse * units, reference().bse, rtol=1e-6)
    assert_allclose(results.r2(), reference().r2(), rtol=1e-6)
    assert_allclose(survival(results, data[:3]), survival(reference(), clean()[:3]), rtol=1e-6)
    assert results.summary().as_text()


@pytest.mark.parametrize(
    ("names", "formula"),
    [
        ({"x": "my col"}, "Surv(time, status) ~ `my col`:log(t) + dose + g"),
        ({"x": "a + b (~)"}, "Surv(time, status) ~ Q('a + b (~)'):log(t) + dose + g"),
        ({"x": "ph", "g": "ph.ecog"}, "Surv(time, status) ~ ph:log(t) + dose + C(ph.ecog)"),
        ({"x": "âge", "time": "durée"}, "Surv(durée, status) ~ âge:log(t) + dose + g"),
        ({"time": "t"}, "Surv(t, status) ~ x:log(t) + dose + g"),
        ({"x": "t"}, 'Surv(time, status) ~ Q("t"):log(t) + dose + g'),
        ({"g": "C", "x": "log"}, "Surv(time, status) ~ log:log(t) + dose + C(C)"),
        ({"x": "lambda", "g": "class"}, "Surv(time, status) ~ lambda:log(t) + dose + class"),
        ({"x": 0, "dose": "2 `mg`"}, "Surv(time, status) ~ `0`:log(t) + . - `0`"),
    ],
)
def test_column_names(names, formula):
    data = clean().rename(columns=names)
    results = fit(data, f"{formula} + strata(site)")
    assert_same_fit(results)
    assert_allclose(survival(results, data[:2]), survival(reference(), clean()[:2]))


def test_missing_values_in_unused_columns_drop_nothing():
    assert_same_fit(fit(clean().assign(note=None, lab=np.nan), missing="raise"))


def test_empty_rows_are_dropped_and_counted():
    results = fit(clean().reindex(range(-2, ROWS + 1)))
    assert_same_fit(results)
    assert "3 with a missing value" in " ".join(results.summary().as_text().split())


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_blank_text_is_missing(dtype):
    assert_same_fit(fit(spoiled("g", " ").astype({"g": dtype})), fit(clean().drop([7, 30])))


def test_blank_text_among_numbers_is_missing():
    assert_same_fit(fit(spoiled("x", "")), fit(clean().drop([7, 30])))


def test_state_is_learned_after_rows_are_dropped():
    formula = "Surv(time, status) ~ scale(x) + bs(dose, df=4)"
    assert_same_fit(fit(spoiled("x", np.nan), formula), fit(clean().drop([7, 30]), formula))


def test_missing_can_raise():
    with pytest.raises(NPHError, match="x is missing in 2 rows, first in row 7"):
        model(spoiled("x", np.nan), missing="raise")


def test_a_failure_at_time_zero():
    data = clean().assign(time=lambda d: d.time - d.time[d.status == 1].min())
    assert_same_diagnostics(fit(data[data.time >= 0]))


def test_a_stratum_with_no_failure():
    quiet = clean()[:10].assign(site="east", status=0)
    # The Kaplan-Meier transform pools the strata, as in R, so the new rows would move it.
    assert_same_diagnostics(fit(pd.concat([quiet, clean()])), transform="identity")


def test_zero_weights_are_dropped_and_counted():
    ghosts = clean()[:10].assign(g="ghost", time=0.5, w=0)
    results = fit(pd.concat([ghosts, clean().assign(w=1)]), weights="w")
    assert_same_diagnostics(results)
    assert "10 with weight zero" in " ".join(results.summary().as_text().split())


@pytest.mark.parametrize("options", [{}, {"dtype_backend": "pyarrow"}, {"engine": "pyarrow"}])
def test_through_a_csv_file(options):
    assert_same_fit(fit(pd.read_csv(io.BytesIO(clean().to_csv().encode()), **options)))
