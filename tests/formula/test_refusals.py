"""Spellings that would be misread are refused, with the cure."""

import re

import pytest

from nphformula import NPHError, TVPHReg

from .cohort import cohort, model_of

CURES = {
    "x:(1-t)": "x:I(1 - t)",
    "x:(1+t)": "x:I(1 + t)",
    "x:t**2": "x:I(t**2)",
    "x:t^2": "x:I(t**2)",
    "x:(1/t)": "x:I(1 / t)",
    "x:(1-t)**2": "x:I((1 - t)**2)",
    "x:(t-0.5)": "x:I(t - 0.5)",
    "x:(2*t)": "x:I(2 * t)",
    "x:t/2": "x:I(1 / t)",
    "x*(1-t)": "x:I(1 - t)",
    "x:log(t)^2": "x:I(log(t)**2)",
    "x:(t - log(t))": "x:I(t - log(t))",
    ". + x:(t - log(t))": "x:I(t - log(t))",
    ". + x:(a - b)": "I(a - b)",
    "x:t:log(t)": "x:I(t * log(t))",
    "I(x*log(t))": "x:log(t)",
    "x + log(t)": "x:log(t)",
    "x + step(0.5)": "x:step(0.5)",
    "x + x^2": "I(x**2)",
    "tt(x)": "x:log(t)",
    "x:log(time)": "x:log(t)",
    "x:C(t > 0.5)": "x:step([0.3, 0.6])",
    "x:step(t, 0.5)": "x:step(0.2, 0.5)",
    "x:step(0.2, 0.4, 0.6)": "x:step(0.2, 0.5)",
    "nsk(x, 3)": "ns(x, df=3)",
    "lsp(b, 2)": "bs(x, degree=1, knots=[0.5])",
    "rms::pol(x, 2)": "poly(x, 2, raw=TRUE)",
    "g:strata(h)": "strata(h)/g",
    "as.numeric(g)": "as.numeric(factor(g))",
}


@pytest.mark.parametrize("right", CURES)
def test_the_message_gives_a_spelling_that_works(right):
    with pytest.raises(NPHError, match=re.escape(CURES[right])):
        model_of(right)
    assert model_of(CURES[right]).fit().converged


CAUSES = {
    "": "no covariates",
    "log(t)": "cancels against the baseline hazard",
    "x +": "term is missing",
    "x a": "operator.*is missing",
    "x + (a": "never closed",
    "x + a)": "closes nothing",
    "x + `a": "quote is never closed",
    "x > 0": r"inside I\(\.\.\.\)",
    "x - a": "removes a, which is not among",
    ". - t": "removes t, which is not among",
    "x ~ a": "one ~",
    "I(x +)": "not a valid expression",
    "I(3)": "one value for each row",
    "x.sort_values()": "reorders",
    "lgo(b)": "Did you mean 'log'",
    "as.Date(x)": "Unknown function 'as.Date'",
    "rcs(x, 4)": r"^rcs.*ns\(x, df=k - 1\)",
    "I(frailty.gamma(g))": "is a whole term",
    "gam(x)": r"^Unknown function 'gam'\. Define",
    "x + survival::strata(g)": r"Write strata\(g\) in place",
    "x::log(b)": "term is missing",
    "x + strata(k, na.group=TRUE)": "na.group is not available",
    "d$x": "name the column alone: x",
    "x:cluster(g)": "must stand alone",
    "x + strata(g):t": "cancels against the baseline",
    "I(x:a)": "a:b is a range",
    "I(x * 1:10^9)": "cannot be made",
    "cut(x, 10^9)": "limit is 2,000",
    "cut(x, c(-9, 0, 0, 9))": "must be distinct",
    "cut(x, 3, labels=c('a', 'b'))": "each of its 3 intervals",
    "factor(g, labels=c('a', 'b'))": "a label for each of its levels",
    "ns(x, df=10^9)": "limit is 2,000",
    "ns(k, df=6)": "strictly between 1 and 10",
    "relevel(factor(k), 10)": 'Write ref="10"',
    "x.group": "Unknown column 'x.group'",
    "exp(x, a)": r"exp\(\) takes 1",
    "log(g)": "g must be numbers",
    "log(x)": r"log\(x\) is infinite or undefined",
    "I(x * 9^9^9)": "Overflow",
    "I(x * 9^999999999)": "Overflow",
    "x + frailty.t(g)": "t frailty is not available",
    "relevel(g, 'z')": "'z' is not among the levels 'p', 'q', 'r'",
    "C(g, Treatment('z'))": "do not fit its levels 'p', 'q', 'r'",
    "C(g, [[1], [2]])": "do not fit its levels",
    "C(g, levels=['p', 'q'])": "'r', which is not among",
    "x + strata()": "needs one column",
    "x + offset(t)": "cannot depend on t",
    "x + cluster(g) + cluster(h)": "given twice",
    "x:step(365)": 'time_scale="time"',
    "x:spline(knots=[100, 200])": 'time_scale="time"',
    "x:I(t <= 365)": 'time_scale="time"',
    "x + x:I(t > 365)": 'time_scale="time"',
    "x:step([0.6, 0.3])": "must be sorted",
    "x:step([0.3, 0.3001])": "no failure in the interval 0.3 < t <= 0.3001",
    "x:step(1)": "no failure in the interval t > 1",
    "x:step([0.3, 0.6], 0.5)": "one ratio for each changepoint",
    "x:step('early')": "must be finite numbers",
    "x:I(2 * step(0.5))": "not inside another call",
    "x:spline(df=1)": "at least 2",
    "x:spline(df=3, knots=[0.5])": "not both",
    "x:spline(df=500)": "distinct failure times",
    "x:I(t - t.mean())": "depends on the other times",
    "x:log(1 - t)": "not finite at the failure",
    "x:min(t, 0.5)": "array of times",
    "x:spline(df=5000)": "limit is 2,000",
    "bs(x, df=10**9)": "limit is 2,000",
    "poly(x, 10**9)": "limit is 2,000",
    "x:cr(t, 10**9)": "limit is 2,000",
}


@pytest.mark.parametrize("right", CAUSES)
def test_the_message_names_the_cause(right):
    with pytest.raises(NPHError, match=CAUSES[right]):
        model_of(right)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        (None, "must be text"),
        ("x + a", "has an outcome"),
        ("~ x", "has an outcome"),
        ("surv(time, status) ~ x", "Did you mean Surv"),
        ("y ~ x", "Unknown column 'y'.*no Surv objects"),
        ("Surv() ~ x", r"Write Surv\(time, status\)"),
        ("Surv(a, b, time, status) ~ x", r"Write Surv\(time, status\)"),
        ("Surv(time, status, type='left') ~ x", r"Write Surv\(time, status\)"),
        ("Surv(status, time) ~ x", "status time must be 0/1"),
    ],
)
def test_faulty_outcomes(formula, cause):
    with pytest.raises(NPHError, match=cause):
        TVPHReg.from_formula(formula, cohort())
