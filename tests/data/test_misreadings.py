"""Ordinary files that would give a wrong number with no word, and their clean twins."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nphformula import CompetingRisks, NPHError, NPHWarning, TVPHReg, datasets
from nphformula.data.missing_codes import codes_in

GBSG, ROTTERDAM = datasets.load("gbsg"), datasets.load("rotterdam")
EVERY_20TH = np.arange(len(GBSG)) % 20 == 0
CAUSES = GBSG.assign(cause=(GBSG["status"] * (1 + GBSG["pid"] % 2)).replace(0, np.nan))


def fit(terms, data=GBSG, outcome="Surv(rfstime, status)", **options):
    return TVPHReg.from_formula(f"{outcome} ~ {terms}", data, **options).fit()


@pytest.mark.parametrize(
    "outcome",
    [
        "Surv(rfstime, dead)",
        "Surv(rfstime, word == 'Dead')",
        "Surv(rfstime, cause == 1)",
        "Surv(rfstime, cause > 0)",
        "FineGray(rfstime, cause == 1, competing=cause == 2)",
    ],
)
def test_a_status_left_blank_for_the_censored(outcome):
    failed = GBSG["status"] == 1
    data = CAUSES.assign(dead=GBSG["status"].where(failed), word=np.where(failed, "Dead", ""))
    with pytest.warns(NPHWarning, match="missing in 387 rows.*If a blank means censored, fill"):
        fit("hormon", data, outcome)
    clean = data.fillna(0).replace("", "Alive").mask(np.outer(EVERY_20TH, [True] * data.shape[1]))
    assert fit("hormon", clean, outcome).nobs == 651


def test_a_few_blank_causes_are_caught_when_the_fits_are_joined():
    data = CAUSES[CAUSES["cause"].notna() | EVERY_20TH]
    fits = {k: fit("hormon", data, f"Surv(rfstime, cause == {k})") for k in (1, 2)}
    with pytest.warns(NPHWarning, match="no other row is censored"):
        CompetingRisks(fits)


@pytest.mark.parametrize(
    ("column", "code", "terms"),
    [
        ("nodes", 999, "nodes"),
        ("nodes", 99, "log(nodes)"),
        ("nodes", -1, "nodes"),
        ("hormon", -9, "hormon"),
        ("hormon", -1, "hormon"),
        ("hormon", 9, "I(hormon == 1)"),
        ("grade", 8, "grade"),
        ("age", 99, "cut(age, c(0, 50, Inf))"),
        ("age", 888, "s(age)"),
        ("size", 999.9, "size:t"),
        ("pgr", -99, "pgr"),
        ("rfstime", 9999, "hormon"),
    ],
)
def test_a_code_for_unknown(column, code, terms):
    data = GBSG.assign(**{column: GBSG[column].mask(EVERY_20TH, code)})
    with pytest.warns(NPHWarning, match=f"{column} is {code} in 35 rows"):
        fit(terms, data)
    fit(terms, data, subset=~EVERY_20TH)


def test_a_code_for_an_unknown_status():
    data = GBSG.assign(status=GBSG["status"].mask(EVERY_20TH, 9))
    with pytest.warns(NPHWarning, match="status is 9 in 35 rows"):
        fit("hormon", data, "Surv(rfstime, status == 1)")


def test_a_code_that_the_formula_deals_with_is_no_mistake():
    data = GBSG.assign(grade=GBSG["grade"].mask(EVERY_20TH, 9))
    fit("C(grade)", data)
    fit("ifelse(grade == 9, 0, grade) + I(grade == 9)", data)


def test_several_codes_at_both_ends():
    values = np.append(np.arange(20.0, 80), [-8, -9, 997, 999])
    assert codes_in(values) == [-9, -8, 997, 999]


def test_one_code_on_a_short_scale():
    assert codes_in(np.append(np.tile([0.0, 1, 2, 3], 20), 9)) == [9]


@pytest.mark.parametrize(
    "scale", [[-1, 0, 1], [-1, 1], [1, 3, 9], range(10), range(-3, 4), [0, 99]]
)
def test_a_scale_is_no_code(scale):
    assert not codes_in(np.tile(np.array(scale, dtype=float), 50))


@given(st.integers(0, 10_000), st.sampled_from([200, 2000]))
def test_measurements_and_counts_are_no_codes(seed, size):
    random = np.random.default_rng(seed)
    ages, changes = random.normal(75, 10, size).clip(0, 99), random.normal(3, 3, size)
    for values in (ages.round(), changes.round(), random.poisson(3, size) * 1.0):
        assert not codes_in(values)


@pytest.mark.parametrize(
    "name", ["breast_cancer", "colon", "gbsg", "heart", "mgus2", "rotterdam", "veteran"]
)
def test_no_bundled_column_has_a_code(name):
    for _, column in datasets.load(name).select_dtypes("number").items():
        assert not codes_in(column.to_numpy(dtype=float))


MODEL = fit("hormon + age + size + log(nodes)", outcome="Surv(rfstime, status == 1)")
USES = {
    "concordance": MODEL.concordance,
    "r2": lambda new: MODEL.r2(newdata=new),
    "survival": lambda new: MODEL.predict_survival(new, 500),
    "predict": MODEL.predict,
    "over": lambda new: MODEL.predict_survival({"nodes": 2}, 500, over=new),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("hormon", GBSG["hormon"] + 1),
        ("age", GBSG["age"] * 365),
        ("age", GBSG["age"] / 10),
        ("size", GBSG["size"] / 10),
        ("size", GBSG["size"].mask(EVERY_20TH, 999)),
    ],
)
def test_a_new_covariate_in_another_unit_or_coding(use, name, values):
    with pytest.warns(NPHWarning, match=f"^(In the new data )?{name} (runs|is 999)"):
        USES[use](GBSG.assign(**{name: values}))
    USES[use](GBSG[::3])


def test_one_new_row_is_checked_too():
    patient = {"hormon": 1, "age": 85, "size": 20, "nodes": 60}
    MODEL.predict_survival(patient, 500)
    with pytest.warns(NPHWarning, match="hormon is 2, but it was fitted from 0 to 1"):
        MODEL.predict_survival(patient | {"hormon": 2}, 500)


@pytest.mark.parametrize("factor", [30.4, 7, 4.3, 1 / 4.3, 1 / 12, 1 / 365])
def test_new_times_in_another_unit(factor):
    with pytest.warns(NPHWarning, match="the time rfstime runs to.*same unit"):
        table = MODEL.concordance(GBSG.assign(rfstime=GBSG["rfstime"] * factor))
    assert "same unit" in table.attrs["notes"][-1]


@pytest.mark.parametrize("end", [200, 365, 730])
def test_shorter_follow_up_is_no_other_unit(end):
    status = GBSG["status"] * (GBSG["rfstime"] <= end)
    MODEL.concordance(GBSG.assign(rfstime=GBSG["rfstime"].clip(upper=end), status=status))


def test_a_new_status_with_other_codes():
    with pytest.warns(NPHWarning, match="status holds 2, but the model was fitted to 0, 1"):
        MODEL.concordance(GBSG.assign(status=GBSG["status"] + 1))


def test_another_cohort_is_no_mistake():
    other = ROTTERDAM.assign(rfstime=ROTTERDAM["rtime"], status=ROTTERDAM["recur"])
    for old, new in ((GBSG, other), (other, GBSG)):
        fit("age + meno + grade + nodes + pgr + er + hormon", old).concordance(new)


@pytest.mark.parametrize("field", ["censored", "is_censored", "CNSR", "alive"])
def test_a_structured_outcome_whose_field_marks_the_censored(field):
    def model(name):
        y = np.rec.fromarrays([GBSG["status"] == 1, GBSG["rfstime"]], names=[name, "time"])
        return TVPHReg(y, GBSG[["hormon"]])

    with pytest.warns(NPHWarning, match=f"failing where {field} is true"):
        model(field)
    model("event")


@pytest.mark.parametrize("terms", ["I(hormon == 1):age", "flag + flag:age", "I(age > 50):C(grade)"])
def test_a_logical_with_no_main_effect(terms):
    data = GBSG.assign(flag=GBSG["hormon"] == 1)
    with pytest.warns(NPHWarning, match="is forced to 0 .* R fits an effect there too"):
        fit(terms, data)
    fit("flag*age + I(nodes > 3):log(t) + as.numeric(meno == 1):size", data)


def test_range_labels_are_a_factor():
    results = fit("size", ROTTERDAM, "Surv(dtime, death)")
    linear = results.predict({"size": ["20-50", ">50"]}, reference={"size": "<=20"})["linear"]
    np.testing.assert_allclose(linear, [0.6691, 1.3203], atol=5e-5)


@pytest.mark.parametrize("labels", [["<65", ">=65"], ["0", "1-3", ">3"], ["1", "2", "3+"]])
def test_other_range_labels(labels):
    data = GBSG.assign(group=pd.Series(np.resize(labels, len(GBSG))).mask(EVERY_20TH))
    assert fit("group", data).llf == fit("C(group)", data).llf


def test_measurements_with_a_limit_are_still_no_factor():
    with pytest.raises(NPHError, match="numbers read as text, such as '<1'"):
        fit("pgr", GBSG.assign(pgr=GBSG["pgr"].astype(str).replace("0", "<1")))


@pytest.mark.parametrize(
    ("column", "terms"), [("age", "age"), ("age", "log(age)"), ("rfstime", "age")]
)
def test_a_blank_among_numbers_is_named(column, terms):
    text = GBSG[column].astype(str).mask(GBSG.index == 7, " ")
    with pytest.raises(NPHError, match="blank cell ' ' in row 7. Read the file with na_values"):
        fit(terms, GBSG.assign(**{column: text}))


@pytest.mark.parametrize("kind", [lambda dates: dates, lambda dates: dates.dt.strftime("%d/%m/%Y")])
def test_a_date_as_the_status(kind):
    died = pd.Timestamp("2020-01-01") + pd.to_timedelta(GBSG["rfstime"], "D")
    data = GBSG.assign(died=kind(died.where(GBSG["status"] == 1)))
    with pytest.raises(NPHError, match=r"Surv\(time, !is.na\(died\)\)"):
        fit("hormon", data, "Surv(rfstime, died)")
    assert fit("hormon", data, "Surv(rfstime, !is.na(died))").llf == fit("hormon").llf


def test_a_list_of_dicts_and_an_arrow_table():
    expected = MODEL.accuracy(1000, GBSG)
    pd.testing.assert_frame_equal(MODEL.accuracy(1000, GBSG.to_dict("records")), expected)
    table = pytest.importorskip("pyarrow").Table.from_pandas(GBSG)
    pd.testing.assert_frame_equal(MODEL.accuracy(1000, table), expected)
    assert fit("hormon", table).llf == fit("hormon").llf
