"""Each spelling gives the names, the order and the numbers of columns built by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from nphformula import NPHWarning, TVPHReg

from .cohort import cohort, model_of, plain_fit

log = np.log


def check(results, data, columns, **options):
    params, llf = plain_fit(data, columns, **options)
    assert_allclose(results.params, params, rtol=1e-6)
    assert_allclose(results.llf, llf, rtol=1e-10)


# The formula, its coefficients' names, the number of covariates, and the design at t.
TERMS = [
    ("x", "x", 1, lambda d, t: [d.x]),
    ("b + x + a", "b; x; a", 3, lambda d, t: [d.b, d.x, d.a]),
    ("x - 1", "x", 1, lambda d, t: [d.x]),
    ("0 + g", "g[T.q]; g[T.r]", 2, lambda d, t: [d.g == "q", d.g == "r"]),
    ("x + x + `x`", "x", 1, lambda d, t: [d.x]),
    ("C(k)", "C(k)[T.2]; C(k)[T.10]", 2, lambda d, t: [d.k == 2, d.k == 10]),
    ("a*b", "a; b; a:b", 3, lambda d, t: [d.a, d.b, d.a * d.b]),
    ("a:b + x", "a:b; x", 2, lambda d, t: [d.a * d.b, d.x]),
    ("a*b - a", "b; a:b", 2, lambda d, t: [d.b, d.a * d.b]),
    ("(a + b)^2", "a; b; a:b", 3, lambda d, t: [d.a, d.b, d.a * d.b]),
    ("x*h", "x; h[T.v]; x:h[T.v]", 3, lambda d, t: [d.x, d.h == "v", d.x * (d.h == "v")]),
    ("x:h", "x:h[u]; x:h[v]", 2, lambda d, t: [d.x * (d.h == "u"), d.x * (d.h == "v")]),
    (
        "h/x",
        "h[T.v]; h[u]:x; h[v]:x",
        3,
        lambda d, t: [d.h == "v", d.x * (d.h == "u"), d.x * (d.h == "v")],
    ),
    (
        "g*h",
        "g[T.q]; g[T.r]; h[T.v]; g[T.q]:h[T.v]; g[T.r]:h[T.v]",
        5,
        lambda d, t: [
            *(d.g == "q", d.g == "r", d.h == "v"),
            *((d.g == level) & (d.h == "v") for level in "qr"),
        ],
    ),
    (". - g - h - k", "x; a; b", 3, lambda d, t: [d.x, d.a, d.b]),
    ("(. - g - h - k - time - b):t", "x:t; a:t", 2, lambda d, t: [d.x * t, d.a * t]),
    ("x + x:log(t)", "x; x:log(t)", 1, lambda d, t: [d.x, d.x * log(t)]),
    ("x*log(t)", "x; x:log(t)", 1, lambda d, t: [d.x, d.x * log(t)]),
    ("log(t):x", "log(t):x", 1, lambda d, t: [d.x * log(t)]),
    ("x:t + a + x", "x:t; a; x", 2, lambda d, t: [d.x * t, d.a, d.x]),
    (
        "g:log(t)",
        "g[T.q]:log(t); g[T.r]:log(t)",
        2,
        lambda d, t: [(d.g == "q") * log(t), (d.g == "r") * log(t)],
    ),
    ("h*t", "h[T.v]; h[T.v]:t", 1, lambda d, t: [d.h == "v", (d.h == "v") * t]),
    ("(a + b):log(t)", "a:log(t); b:log(t)", 2, lambda d, t: [d.a * log(t), d.b * log(t)]),
    ("a:b:log(t)", "a:b:log(t)", 1, lambda d, t: [d.a * d.b * log(t)]),
    ("b:a + a:b:t", "b:a; a:b:t", 1, lambda d, t: [d.a * d.b, d.a * d.b * t]),
    ("x:(t + log(t))", "x:t; x:log(t)", 1, lambda d, t: [d.x * t, d.x * log(t)]),
    (
        "x:step(0.2)",
        "x:step(0.2)[t <= 0.2]; x:step(0.2)[t > 0.2]",
        1,
        lambda d, t: [d.x * (t <= 0.2), d.x * (t > 0.2)],
    ),
    (
        "x:step([0.2, 0.6])",
        "x:step([0.2, 0.6])[t <= 0.2]; x:step([0.2, 0.6])[0.2 < t <= 0.6]; "
        "x:step([0.2, 0.6])[t > 0.6]",
        1,
        lambda d, t: [d.x * (t <= 0.2), d.x * (0.2 < t <= 0.6), d.x * (t > 0.6)],
    ),
    ("x + x:step(0.5)", "x; x:step(0.5)[t > 0.5]", 1, lambda d, t: [d.x, d.x * (t > 0.5)]),
    ("x:step(0.5) + x", "x:step(0.5)[t > 0.5]; x", 1, lambda d, t: [d.x * (t > 0.5), d.x]),
    (
        "g:step(0.5)",
        "g[T.q]:step(0.5)[t <= 0.5]; g[T.q]:step(0.5)[t > 0.5]; "
        "g[T.r]:step(0.5)[t <= 0.5]; g[T.r]:step(0.5)[t > 0.5]",
        2,
        lambda d, t: [(d.g == level) * on for level in "qr" for on in (t <= 0.5, t > 0.5)],
    ),
]


@pytest.mark.parametrize(("right", "names", "count", "columns"), TERMS, ids=[r[0] for r in TERMS])
def test_terms(right, names, count, columns):
    results = model_of(right).fit()
    assert list(results.params.index) == names.split("; ")
    assert len(results.model.covariate_names) == count
    check(results, cohort(), columns)


ONE_COLUMN = {
    "log(b)": lambda d, t: log(d.b),
    "log(b, 2)": lambda d, t: np.log2(d.b),
    "log(b, base=10)": lambda d, t: np.log10(d.b),
    "log(b, k + 1)": lambda d, t: log(d.b) / log(d.k + 1),
    "np.log(b)": lambda d, t: log(d.b),
    "exp10(x / 5)": lambda d, t: 10 ** (d.x / 5),
    "pmin(x, a, b - 2)": lambda d, t: np.min([d.x, d.a, d.b - 2], axis=0),
    "pmax(x, 0)": lambda d, t: np.maximum(d.x, 0),
    "round(x, 1)": lambda d, t: np.round(d.x, 1),
    "center(b)": lambda d, t: d.b,
    "scale(b)": lambda d, t: d.b / d.b.std(ddof=1),
    "I(x^2)": lambda d, t: d.x**2,
    "I(-b^2 + 2^-1)": lambda d, t: -(d.b**2),
    "I(k^-1)": lambda d, t: 1 / d.k,
    "I((x > 0) + (a > 0))": lambda d, t: 1 * (d.x > 0) + 1 * (d.a > 0),
    "I(x > 0 & a > 0)": lambda d, t: (d.x > 0) & (d.a > 0),
    "I(x > 0 | !a > 0)": lambda d, t: (d.x > 0) | (d.a <= 0),
    "I(-1 < x < 0.5)": lambda d, t: (d.x > -1) & (d.x < 0.5),
    "I(g %in% c('p', 'r'))": lambda d, t: d.g != "q",
    "I(k not in [1, 10])": lambda d, t: d.k == 2,
    "I(g == 'q')": lambda d, t: d.g == "q",
    "ifelse(h == 'u', x, a)": lambda d, t: np.where(d.h == "u", d.x, d.a),
    "I([v > 0 for v in x - 1])": lambda d, t: d.x > 1,
    "x.apply(lambda v: 0 < v < 1)": lambda d, t: (d.x > 0) & (d.x < 1),
    "x:t": lambda d, t: d.x * t,
    "x:log(t)": lambda d, t: d.x * log(t),
    "x:sqrt(t)": lambda d, t: d.x * t**0.5,
    "x:I((1 - t)**2)": lambda d, t: d.x * (1 - t) ** 2,
    "x:I((1 - t)^2)": lambda d, t: d.x * (1 - t) ** 2,
    "x:{1 - t}": lambda d, t: d.x * (1 - t),
    "x:I(t <= 0.5)": lambda d, t: d.x * (t <= 0.5),
    "x:step(0.2, 0.24)": lambda d, t: d.x * (1 if t <= 0.2 else 0.24),
    "x:step(at=0.2, ratio=-1)": lambda d, t: d.x * (1 if t <= 0.2 else -1),
    "x:step([1/3, 2/3], [0, 0.5])": lambda d, t: d.x * ((t <= 1 / 3) + 0.5 * (t > 2 / 3)),
}


@pytest.mark.parametrize("right", ONE_COLUMN)
def test_a_one_column_term_is_named_as_written(right):
    results = model_of(right).fit()
    assert list(results.params.index) == [right]
    check(results, cohort(), lambda d, t: [ONE_COLUMN[right](d, t)])


CONTRASTS = {
    "C(g, Treatment('q'))": ("T.p T.r", [[1, 0], [0, 0], [0, 1]]),
    "C(g, contr.treatment(base='r'))": ("T.p T.q", [[1, 0], [0, 1], [0, 0]]),
    "C(g, levels=['r', 'unused', 'q', 'p'])": ("T.q T.p", [[0, 1], [1, 0], [0, 0]]),
    "C(g, Sum)": ("S.p S.q", [[1, 0], [0, 1], [-1, -1]]),
    "C(g, contr.helmert)": ("H.q H.r", [[-1, -1], [1, -1], [0, 2]]),
    "C(g, contr.poly)": (".L .Q", np.array([[-1, 1], [0, -2], [1, 1]]) / np.sqrt([2, 6])),
    "C(g, [[1], [2], [5]])": ("1", [[1], [2], [5]]),
    "factor(g)": ("T.q T.r", [[0, 0], [1, 0], [0, 1]]),
    "as.factor(g)": ("T.q T.r", [[0, 0], [1, 0], [0, 1]]),
}


@pytest.mark.parametrize("factor", CONTRASTS)
def test_contrasts(factor):
    labels, matrix = CONTRASTS[factor]
    coded = np.array(matrix)[cohort().g.map("pqr".index)]
    results = model_of(f"{factor}:t").fit()
    assert list(results.params.index) == [f"{factor}[{label}]:t" for label in labels.split()]
    check(results, cohort(), lambda d, t: list(coded.T * t))


def test_a_categorical_column_chooses_the_reference():
    data = cohort().astype({"g": pd.CategoricalDtype(["r", "p", "q"])})
    assert model_of("g", data).exog_names == ["g[T.p]", "g[T.q]"]


def test_a_changepoint_at_a_failure_includes_it():
    data = cohort()
    cut = float(np.sort(data.time[data.status == 1])[30])
    results = model_of(f"x:step({cut!r}, 0)", time_scale="time").fit()
    check(results, data, lambda d, t: [d.x * (t <= cut)], rank=False)


def natural(t, knots):
    """The truncated power basis of a natural cubic spline."""
    cubes = [
        (max(t - k, 0) ** 3 - max(t - knots[-1], 0) ** 3) / (knots[-1] - k) for k in knots[:-1]
    ]
    return [1, t, *(cube - cubes[-1] for cube in cubes[:-1])]


FIRST = 1 / cohort().status.sum()
EVEN = np.linspace(FIRST, 1, 4)
BASES = {
    "x:spline(df=4)": lambda t: natural(t, EVEN),
    "x + x:spline(df=4)": lambda t: natural(t, EVEN),
    "x:spline(knots=[0.3, 0.6])": lambda t: natural(t, [FIRST, 0.3, 0.6, 1]),
    "x:cr(t, df=4)": lambda t: natural(t, EVEN),
    "x + x:cr(t, df=4)": lambda t: natural(t, EVEN),
    "x + x:bs(t, df=4)": lambda t: [1, t, t**2, t**3, max(t - (1 + FIRST) / 2, 0) ** 3],
    "x + x:bs(t, df=4, include_intercept=True)": lambda t: [1, t, t**2, t**3],
    "x + x:poly(t, 2)": lambda t: [1, t, t**2],
}


@pytest.mark.parametrize("right", BASES)
def test_a_basis_in_time_spans_the_right_curves(right):
    data, results = cohort(), model_of(right).fit()
    params, _ = plain_fit(data, lambda d, t: [d.x * value for value in BASES[right](t)])
    effect = results.effect()
    assert (len(results.params), results.model.covariate_names) == (len(params), ["x"])
    assert_allclose(effect["coef"], [params @ BASES[right](t) for t in effect["t"]], atol=1e-7)


def test_a_basis_in_a_covariate():
    data = cohort()
    knots = np.repeat([data.b.min(), data.b.max()], 4)
    basis = BSpline.design_matrix(data.b.to_numpy(), knots, 3).toarray()
    results = model_of("bs(b, df=3)").fit()
    assert list(results.params.index) == [f"bs(b, df=3)[{j}]" for j in (1, 2, 3)]
    check(results, data, lambda d, t: list(basis.T[1:]))


def test_a_basis_in_a_covariate_loses_its_constant_as_a_factor_does():
    data = cohort()
    basis = np.array([natural(b, np.quantile(data.b, [0, 0.5, 1])) for b in data.b])
    assert_allclose(model_of("cr(b, df=3)").fit().llf, plain_fit(data, lambda *_: basis.T[1:])[1])
    assert len(model_of("x:cr(b, df=3)").fit().params) == 3


def test_a_basis_with_no_constant_warns():
    with pytest.warns(NPHWarning, match=r"beta\(0\) = 0.*x \+ x:bs"):
        model_of("x:bs(t, df=4)")


def test_a_penalised_spline_lies_between_a_line_and_a_free_spline():
    line, smooth, free = (model_of(f).fit() for f in ("x*t", "x:pspline()", "x:spline(df=10)"))
    assert len(smooth.params) == 10
    assert line.llf - 1e-6 <= smooth.llf < free.llf - 0.1


@pytest.mark.parametrize(
    ("left", "options"),
    [
        ("Surv(time, cause == 2)", {}),
        ("Surv(time, cause %in% c(2))", {}),
        ("Surv(time / 365.25, status)", {}),
        ("Surv(event=status, time=time)", {}),
        ("Surv(time, status=1 - (status == 0))", {}),
        ("Surv(0 * time, time, status)", {}),
        ("time", {"status": "status"}),
        ("Surv(time)", {"status": "status"}),
    ],
)
def test_outcomes(left, options):
    data = cohort().assign(cause=lambda d: np.where(d.status, 2, d.x > 0))
    results = TVPHReg.from_formula(f"{left} ~ x:t", data, **options).fit()
    check(results, data, lambda d, t: [d.x * t])


def test_start_and_stop():
    data = cohort().assign(start=lambda d: d.time * (d.b - 1) / 3)
    results = TVPHReg.from_formula("Surv(start, time, status) ~ x:t", data).fit()
    check(results, data, lambda d, t: [d.x * t], entry=data.start)


def test_with_no_status_every_row_fails():
    results = TVPHReg.from_formula("time ~ x", cohort().drop(columns="status")).fit()
    check(results, cohort().assign(status=1), lambda d, t: [d.x])


@pytest.mark.parametrize("strata", ["strata(g, h)", "strata(h) + strata(g)"])
def test_strata_and_offsets(strata):
    data = cohort()
    results = model_of(f"x:t + {strata} + offset(a) + offset(log(b))").fit()
    stratum, offset = data.g + data.h, data.a + log(data.b)
    check(results, data, lambda d, t: [d.x * t], stratum=stratum, offset=offset)


@pytest.mark.filterwarnings("ignore:.* in several rows that start")  # Its ids do repeat.
def test_clusters_change_only_the_covariance():
    data = cohort().assign(id=np.arange(90) // 3)
    plain, clustered = model_of("x", data).fit(), model_of("x + cluster(id)", data).fit()
    assert_allclose(clustered.params, plain.params)
    influence = plain.dfbeta["x"].groupby(data.id).sum()
    assert_allclose(clustered.bse, np.sqrt((influence**2).sum()))


def test_the_dot_leaves_out_columns_that_are_used_elsewhere():
    data = cohort().assign(id=np.arange(90))
    model = model_of(". + strata(g) + cluster(id) + offset(a)", data, weights="k")
    assert model.exog_names == ["x", "b", "h[T.v]"]


@pytest.mark.parametrize("status", [lambda d: d.died.to_numpy(), lambda d: d.died == 1])
def test_the_dot_leaves_out_the_column_that_a_status_vector_came_from(status):
    data = cohort()[["time", "status", "x"]].rename(columns={"status": "died"})
    assert TVPHReg.from_formula("time ~ .", data, status=status(data)).exog_names == ["x"]


def test_the_callers_functions_constants_and_vectors():
    def my_function(t):
        t *= rate  # In place, which must harm nothing.
        return np.exp(-t)

    data, rate, cuts, power = cohort(), 2, [0.3, 0.6], 3  # noqa: F841
    extra = data.a.to_numpy() ** 2
    formula = "Surv(time, status) ~ x:my_function(t) + a:step(cuts, [0, 2]) + I(b^power) + extra"
    check(
        TVPHReg.from_formula(formula, data).fit(),
        data,
        lambda d, t: [d.x * np.exp(-2 * t), d.a * ((t <= 0.3) + 2 * (t > 0.6)), d.b**3, extra],
    )


def test_columns_and_time_come_before_the_callers_names():
    from math import log  # noqa: F401

    data = cohort()
    x = t = C = np.arange(90.0)  # noqa: F841
    results = TVPHReg.from_formula("Surv(time, status) ~ x:log(t) + C(h)", data).fit()
    check(results, data, lambda d, t: [d.x * np.log(t), d.h == "v"])
