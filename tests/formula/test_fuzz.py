"""Any text gives a model or an NPHError. Formulas are code, so the vocabulary is harmless."""

import warnings
from contextlib import suppress

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from nphformula import NPHError, NPHWarning, TVPHReg

from .cohort import cohort

DATA = cohort(40).assign(**{"my col": lambda d: d.a**2, "c": lambda d: d.g.astype("category")})
DATA["m"] = DATA.a.mask(DATA.index % 5 == 0)

NAMES = [*"xabghkcttmz", "time", "status", "`my col`", "Q('x')"]
CONSTANTS = [
    *("0", "1", "2", "3", "0.5", ".2", "-1", "1e308", "1e-320", "1j", "'p'", "''", "TRUE", "None"),
    *("[]", "[0.3, 0.6]", "[[1], [2]]", "{}", "{'p': 1}", "Sum", "log", "...", "np.nan"),
    *("NA", "Inf", "NULL", "2L", "1:3", "b'p'", "'\\d'", "c(0, 1)"),
]
CALLS = [
    *("I", "C", "Q", "c", "log", "exp", "sqrt", "abs", "round", "pmin", "ifelse", "center"),
    *("scale", "bs", "cr", "cc", "poly", "step", "spline", "pspline", "strata", "cluster"),
    *("offset", "Surv", "Treatment", "tt", "str", "list", "max", "np.array", "np.column_stack"),
    *("ns", "cut", "factor", "relevel", "is.na", "as.numeric", "as.character", "rep", "seq"),
    *("quantile", "mean", "splines::ns", "m.fillna", "m.where", "g.isin", "np.where"),
]
KEYWORDS = [*[""] * 5, "df=", "knots=", "levels=", "labels=", "ratio=", "k=", "degree=", "*"]
JOINS = ["+", "+", ":", ":", "*", "-", "/", "^", "**", " %in% "]
SIGNS = [
    *JOINS,
    *"()[]{},.~=<>!&|%@$\\`'\"#\n ",
    *("==", "%%", "::", " if ", " else ", "lambda ", " for ", " in "),
]

one_of = st.sampled_from


def calls(arguments):
    listed = st.lists(st.tuples(one_of(KEYWORDS), arguments).map("".join), max_size=2)
    return st.builds(lambda f, a, b: f"{f}({', '.join([a, *b])})", one_of(CALLS), arguments, listed)


def joined(parts, joins):
    return st.tuples(parts, one_of(joins), parts).map("".join)


expressions = st.recursive(
    one_of(NAMES) | one_of(CONSTANTS),
    lambda inner: (
        calls(inner)
        | joined(inner, ["+", "-", "*", "/", "^", ">", "==", "&", " in ", "|!", "%%", ":"])
    ),
    max_leaves=3,
)
SOUND = [
    *("x", "a", "g", "h", "c", ".", "1", "t", "log(t)", "step(0.5)", "step(0.3, 0)", "C(k)"),
    *("spline(df=3)", "pspline()", "poly(t, 2)", "cr(b, df=3)", "strata(h)", "cluster(k)"),
]
terms = st.recursive(
    one_of(SOUND), lambda inner: joined(inner, JOINS) | inner.map("({})".format), max_leaves=5
)
soup = st.lists(one_of(NAMES + CONSTANTS + [f"{f}(" for f in CALLS] + SIGNS), max_size=8)
rights = st.one_of(
    st.text(max_size=12),
    soup.map("".join),
    terms,
    st.tuples(one_of(["", "x:", "x*", "x + "]), calls(expressions)).map("".join),
)
formulas = st.one_of(
    rights.map("Surv(time, status) ~ {}".format),
    rights.map("Surv(time, status) ~ {}".format),
    st.builds("Surv({}, status) ~ x:t".format, expressions),
    st.builds("Surv(time, {}) ~ x:t".format, expressions),
    rights,
)


def fit_or_refuse(formula, time_scale):
    with warnings.catch_warnings(), suppress(NPHError):
        warnings.simplefilter("ignore", NPHWarning)
        for kind in (DeprecationWarning, SyntaxWarning):  # Of what the formula itself does.
            warnings.simplefilter("ignore", kind)
        results = TVPHReg.from_formula(formula, DATA, time_scale=time_scale).fit()
        assert results.summary().as_text()
        assert np.isfinite(results.params).all()


@settings(max_examples=500)
@given(formulas, one_of(["rank", "time", "informative"]))
@example("Surv(time, status) ~ x" + " + x" * 3000, "rank")
@example("Surv(time, status) ~ x" + ":x" * 3000, "rank")
@example("Surv(time, status) ~ " + "-" * 3000 + "x", "rank")
@example("Surv(time, status) ~ I(" + "-" * 3000 + "x)", "rank")
@example("Surv(time, status) ~ I(x" + " + x" * 3000 + ")", "rank")
@example("Surv(time, status) ~ " + "(" * 100 + "x" + ")" * 100, "rank")
def test_any_text_gives_a_model_or_an_nph_error(formula, time_scale):
    fit_or_refuse(formula, time_scale)
