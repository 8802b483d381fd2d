"""The array form, which follows PHReg."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

from nphformula import NPHError, TVPHReg

from .clean import assert_same_fit, clean, fit, spoiled, survival


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_arguments_are_in_the_order_of_phreg(ties):
    d = clean()
    # PHReg counts a row at risk at its entry, so no entry is at a failure time.
    columns = (d.time, d[["x", "dose"]], d.status, d.time // 2 + 0.5, d.site, d.x**2 / 4)
    arguments = (*(column.to_numpy() for column in columns), ties, "drop")
    ours, theirs = TVPHReg(*arguments).fit(), PHReg(*arguments[:-1]).fit()
    assert list(ours.params.index) == ["x1", "x2"]
    assert_allclose(ours.params, theirs.params, rtol=1e-6)


FORMS = {
    "pandas": lambda values: values,
    "numpy": lambda values: values.to_numpy(),
    "list": lambda values: values.to_numpy().tolist(),
}


@pytest.mark.parametrize("status", FORMS)
@pytest.mark.parametrize("exog", FORMS)
@pytest.mark.parametrize("endog", FORMS)
def test_any_mix_of_labelled_and_plain_arguments(endog, exog, status):
    d = spoiled("x", np.nan).sample(frac=1, random_state=0)
    from_arrays = TVPHReg(
        FORMS[endog](d.time), FORMS[exog](d[["x", "dose"]]), FORMS[status](d.status)
    )
    expected = fit(d, "Surv(time, status) ~ x + dose + cluster(dose)")
    assert_same_fit(from_arrays.fit(groups=FORMS[status](d.dose)), expected)


def test_masked_values_are_missing():
    d = clean()
    x = np.ma.masked_array(d.x, d.index.isin([7, 30]))
    expected = fit(d.drop([7, 30]), "Surv(time, status) ~ x")
    assert_same_fit(TVPHReg(d.time, x, d.status).fit(), expected)
    with pytest.raises(NPHError, match="x1 is missing in 2 rows"):
        TVPHReg(d.time, x, d.status, missing="raise")


def f(t):
    return t**3


@pytest.mark.parametrize(
    ("basis", "right"),
    [
        ({"x": "log(t)"}, "x:log(t) + dose"),
        ({1: "1 - t"}, "x + dose:I(1 - t)"),
        ({"x": ["1", np.log], "dose": "step(0.5)"}, "x*log(t) + dose:step(0.5)"),
        ({"x": lambda t: 1 - t, "dose": lambda t: t}, "x:I(1 - t) + dose:t"),
        ({"x": lambda t: 1 - t, "dose": "f(t)"}, "x:I(1 - t) + dose:I(t^3)"),
    ],
)
def test_basis(basis, right):
    d = clean()
    results = TVPHReg(d.time, d[["x", "dose"]], d.status, basis=basis).fit()
    expected = fit(d, f"Surv(time, status) ~ {right}")
    assert_same_fit(results, expected)
    assert_allclose(survival(results, d[["x", "dose"]].to_numpy()[:2]), survival(expected, d[:2]))


@pytest.mark.parametrize("name", ["t", "time", "status", "my col", "strata", "", "a`b", 0])
def test_any_column_name(name):
    d = clean()
    from_arrays = TVPHReg(
        d.time.to_numpy(), d.x.to_frame(name), d.status.to_numpy(), basis={name: "t"}
    )
    assert_same_fit(from_arrays.fit(), fit(d, "Surv(time, status) ~ x:t"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (lambda d: {"endog": "time ~ x"}, "from_formula"),
        (lambda d: {"endog": d.time.to_numpy()[:9]}, "endog has 9 values for 120 rows"),
        (lambda d: {"exog": None}, "exog must be a table"),
        (lambda d: {"exog": np.ones((120, 2, 2))}, "exog must be a table"),
        (lambda d: {"exog": d[[]]}, "no covariates"),
        (lambda d: {"exog": d[["x"]].assign(const=1)}, "'const': constant"),
        (lambda d: {"exog": d[["x", "time"]]}, "uses the future"),
        (lambda d: {"exog": d[["x", "status"]]}, "uses the future"),
        (lambda d: {"basis": {"xx": "t"}}, "Did you mean 'x'"),
        (lambda d: {"basis": np.ones(3)}, "basis must map"),
        (lambda d: {"weight": d.dose}, "Did you mean 'weights'"),
    ],
)
def test_faulty_arguments(arguments, cause):
    d = clean()
    with pytest.raises(NPHError, match=cause):
        TVPHReg(**{"endog": d.time, "exog": d[["x"]], "status": d.status, **arguments(d)})
