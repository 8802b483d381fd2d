"""Corners of R's functions, against R's own values."""

import numpy as np
import pandas as pd
import pytest

from nphformula import NPHError, NPHWarning, TVPHReg
from nphformula.formula.interpreter import Scope

from ..data.test_subjects import FROZEN, R

VETERAN = pd.read_csv(FROZEN / "veteran.csv")


def fit(terms):
    return TVPHReg.from_formula(f"Surv(stop, event) ~ {terms}", VETERAN).fit()


def value(text, x=()):
    return Scope(["x"], {}, -1).compile(text).evaluate(pd.DataFrame({"x": x}, dtype=float))


@pytest.mark.parametrize("knots", ["knots=c(65, 50)", "knots=[50, 65]", "None, [65, 50]"])
def test_b_splines_sort_their_knots_and_extrapolate(knots):
    results = fit(f"bs(age, {knots})")
    assert results.llf == pytest.approx(R["spline"]["llf"], rel=1e-9)
    with pytest.warns(NPHWarning, match="age is outside the range of its bs.*34 to 81, in 4 rows"):
        actual = results.predict({"age": R["spline"]["ages"]})
    np.testing.assert_allclose(actual["linear"], R["spline"]["linear"], rtol=1e-6)


@pytest.mark.parametrize("digits", range(4))
def test_round(digits):
    actual = value(f"round(x, {digits})", R["rounded"]["values"])
    assert list(actual) == R["rounded"]["digits"][digits]


@pytest.mark.parametrize("kind", range(1, 10))
def test_quantile(kind):
    actual = value(
        f"quantile(x, c(0.125, 0.3, 0.5), type={kind}, names=FALSE)", VETERAN["age"][:20]
    )
    np.testing.assert_allclose(actual, R["quantiles"][kind - 1])


def test_a_sequence_ends_where_it_is_told_to():
    assert value("seq(0, 0.7, 0.1)")[-1] == value("seq(0, 0.7, length.out=8)")[-1] == 0.7


@pytest.mark.parametrize(
    ("written", "same"),
    [
        ("factor(karno %/% 30 * 0.1 + age * 0.1 - age / 10 + 100)", "factor(karno %/% 30)"),
        ("I(age / max(age, na.rm=TRUE))", "I(age / 81)"),
        ("C(celltype, contr.sum(4))", "C(celltype, contr.sum)"),
        ("C(celltype, contr.poly(4))", "C(celltype, contr.poly)"),
        ('relevel(factor(age > 60), ref="TRUE")', "I(age <= 60)"),
    ],
)
def test_spellings_of_one_model(written, same):
    np.testing.assert_allclose(fit(written).params, fit(same).params)


def test_excluded_levels_are_missing():
    with pytest.warns(NPHWarning, match="no value in 27 rows"):
        assert len(fit('factor(celltype, exclude="large")').params) == 2


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("factor(trt, exclude=NULL)", r"Name it, as in ifelse\(is.na"),
        ("I(age - mean(age, trim=0.1))", "takes no argument trim= here"),
        ("C(celltype, contr.sum(3))", "do not fit its levels"),
    ],
)
def test_what_is_not_offered_says_what_to_write(terms, message):
    with pytest.raises(NPHError, match=message):
        fit(terms)
