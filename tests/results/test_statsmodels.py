import contextlib

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.iolib.summary2 import summary_col

from nphformula import NPHError, NPHWarning, TVPHReg, datasets


def fit(terms, data):
    return TVPHReg.from_formula(f"Surv(time, status) ~ {terms}", data).fit()


def test_the_classes_are_statsmodels_own(paper):
    assert isinstance(paper, LikelihoodModelResults)
    assert isinstance(paper.model, LikelihoodModel)


def test_summary_col(paper, constant):
    info = {"Failures": lambda results: str(results.nevents)}
    table = summary_col([paper, constant], stars=True, model_names=["A", "B"], info_dict=info)
    cells = table.tables[0]
    assert cells.loc["rec:log(t)", "A"] == f"{paper.params['rec:log(t)']:.4f}***"
    assert cells.loc["rec:log(t)", "B"] == ""
    assert f"({constant.bse['grade']:.4f})" in table.as_text()
    assert list(cells.loc["Failures"]) == ["1518", "1518"]


def test_tests_agree_with_phreg(veteran):
    ours = fit("karno + age", veteran)
    theirs = PHReg(
        veteran["time"], veteran[["karno", "age"]], veteran["status"], ties="efron"
    ).fit()
    assert ours.t_test("karno = age").tvalue == pytest.approx(theirs.t_test([1, -1]).tvalue)
    joint = theirs.wald_test(np.eye(2), scalar=True)
    assert ours.wald_test("karno = 0, age = 0").statistic == pytest.approx(joint.statistic)


def test_hypotheses_use_the_names_as_written(paper):
    weights = np.array([1, -2, 0])
    z = (weights @ paper.params - 0.5) / np.sqrt(weights @ paper.cov_params() @ weights)
    test = paper.t_test("size:step(0.2, 0.24) - 2*rec:log(t) = 0.5")
    assert test.pvalue == pytest.approx(2 * stats.norm.sf(abs(z)))
    assert paper.t_test(weights).effect == pytest.approx(weights @ paper.params)
    assert "P>|z|" in str(test)
    with pytest.raises(NPHError, match="rec:log"):
        paper.t_test("rec = 0")


def test_wald_test_terms_takes_each_term_whole(veteran):
    results = fit("celltype + karno:step(0.5)", veteran)
    tests = results.wald_test_terms()
    for term, own in {"celltype": slice(3), "karno:step(0.5)": slice(3, 5)}.items():
        params, covariance = results.params.iloc[own], results.cov_params().iloc[own, own]
        statistic = params @ np.linalg.solve(covariance, params)
        expected = [statistic, stats.chi2.sf(statistic, len(params)), len(params)]
        np.testing.assert_allclose(tests.table.loc[term], expected)
    assert "celltype" in str(tests)


def test_compare_lr_test(veteran):
    small, large = fit("karno", veteran), fit("karno:step([0.3, 0.6])", veteran)
    statistic = 2 * (large.llf - small.llf)
    assert large.compare_lr_test(small) == pytest.approx(
        (statistic, stats.chi2.sf(statistic, 2), 2)
    )
    with pytest.warns(NPHWarning, match="nested"):
        large.compare_lr_test(fit("karno:log(t)", veteran))
    with pytest.raises(NPHError, match="fewer coefficients"):
        small.compare_lr_test(large)
    with pytest.raises(NPHError, match="different rows"):
        large.compare_lr_test(fit("karno", veteran[1:]))


@pytest.fixture(scope="module")
def three():
    return fit("karno + age + diagtime", datasets.load("veteran"))


@pytest.mark.parametrize(
    ("hypotheses", "matrix", "values"),
    [
        ("karno = age = diagtime", [[1, -1, 0], [0, 1, -1]], [0, 0]),
        ("karno = age = 0", [[1, 0, 0], [0, 1, 0]], [0, 0]),
        ("karno = -0.03", [[1, 0, 0]], [-0.03]),
        ("karno == 1e-2", [[1, 0, 0]], [0.01]),
        ("-(karno - `age`) / 2 = .01 + diagtime, age", [[-0.5, 0.5, -1], [0, 1, 0]], [0.01, 0]),
        (["karno", "age = 1"], [[1, 0, 0], [0, 1, 0]], [0, 1]),
        ({"age": 0.01}, [[0, 1, 0]], [0.01]),
        (pd.Series({"diagtime": 1, "karno": 2}), [[2, 0, 1]], [0]),
        ((1, -1, 0), [[1, -1, 0]], [0]),
        ((np.eye(3), 0.01), np.eye(3), [0.01] * 3),
    ],
)
def test_hypotheses_mean_what_they_say(three, hypotheses, matrix, values):
    gap = np.array(matrix) @ three.params - values
    statistic = gap @ np.linalg.solve(
        matrix @ three.cov_params().to_numpy() @ np.transpose(matrix), gap
    )
    test = three.wald_test(hypotheses)
    assert (test.statistic, test.pvalue) == pytest.approx(
        (statistic, stats.chi2.sf(statistic, len(gap)))
    )
    assert three.f_test(hypotheses).statistic == pytest.approx(statistic / len(gap))


def test_a_joint_test_does_not_depend_on_units(three, veteran):
    scaled = fit("karno + age + diagtime", veteran.assign(karno=veteran["karno"] * 1e9))
    assert scaled.wald_test(np.eye(3)).statistic == pytest.approx(
        three.wald_test(np.eye(3)).statistic
    )


@pytest.mark.parametrize(
    "hypotheses",
    [
        "",
        "karno * age = 0",
        "karno > 0",
        "1 = 1",
        "karno = karno",
        "karno / 0 = 1",
        "b0_ = 0",
        "karno = 0, karno = 1",
        [1, 2],
        [[np.nan, 0, 0]],
        {"kanro": 0},
        None,
    ],
)
def test_hypotheses_that_mean_nothing(three, hypotheses):
    with pytest.raises(NPHError):
        three.wald_test(hypotheses)


PIECES = [
    "karno",
    "age",
    "`diagtime`",
    "x",
    "=",
    "==",
    ",",
    "+",
    "-",
    "*",
    "/",
    "(",
    ")",
    " ",
    "0",
    "2",
    "1e-2",
    "1e999",
    ".",
]


@settings(max_examples=300)
@given(st.one_of(st.text(max_size=12), st.lists(st.sampled_from(PIECES), max_size=9).map("".join)))
def test_any_text_is_a_hypothesis_or_an_error(three, text):
    with contextlib.suppress(NPHError):
        assert np.isfinite(three.t_test(text).tvalue).all()


SUMS = st.recursive(
    st.sampled_from(["karno", "age", "diagtime", "0.5", "3"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-"), inner),
        st.builds(
            str.format, st.sampled_from(["-({})", "2 * ({})", "{} / 4", "({}) * -1.5"]), inner
        ),
    ),
    max_leaves=5,
)


@given(SUMS, SUMS)
def test_hypotheses_agree_with_plain_arithmetic(three, left, right):
    def gap(params):
        return eval(f"({left}) - ({right})", dict(zip(three.params.index, params, strict=True)))

    gradient = np.array([gap(unit) - gap(np.zeros(3)) for unit in np.eye(3)])
    assume(np.abs(gradient).max() > 1e-9)
    z = gap(three.params) / np.sqrt(gradient @ three.cov_params() @ gradient)
    assert three.t_test(f"{left} = {right}").tvalue == pytest.approx(z)


@pytest.mark.parametrize("term", ["celltype", "C(celltype, contr.sum)"])
def test_pairs_of_levels(veteran, term):
    frame = fit(f"{term} + karno", veteran).t_test_pairwise(term, ["hs", "b"]).result_frame
    direct = fit("C(celltype, Treatment('large')) + karno", veteran)
    assert list(frame.index[:3]) == ["large-adeno", "smallcell-adeno", "squamous-adeno"]
    row, pvalue = frame.loc["squamous-large"], direct.pvalues.iloc[2]
    assert (row["coef"], row["P>|z|"]) == pytest.approx((direct.params.iloc[2], pvalue))
    assert row["pvalue-b"] == pytest.approx(min(6 * pvalue, 1))


def test_the_options_of_wald_test_terms(veteran):
    results = fit("celltype + karno*t", veteran)
    tests = results.wald_test_terms(True, [("own", "karno = 0")], ["karno"])
    assert list(tests.table.index) == ["celltype", "karno", "own"]
    joint = [results.wald_test(h).statistic for h in ("karno = karno:t = 0", "karno = 0")]
    assert list(tests.statistic[1:]) == pytest.approx(joint)
    assert list(tests.summary_frame()["df constraint"]) == [3, 2, 1]
    assert "| celltype |" in tests.as_markdown() and str(tests).startswith("Wald tests")


def test_other_spellings_of_statsmodels(three, veteran):
    model, covariance = three.model, three.cov_params()
    assert three.cov_params(column="age") == three.cov_params(column=1) == covariance["age"]["age"]
    assert three.cov_params(column=["age", 0]).equals(covariance.iloc[[1, 0], [1, 0]])
    assert three.cov_params([1, 1, 0]) == pytest.approx(covariance.iloc[:2, :2].sum().sum())
    assert three.predict(exog=veteran[:2]).equals(three.predict(veteran[:2]))
    assert model.fit(disp=0, method="newton", full_output=True).params.equals(three.params)
    groups = np.arange(len(veteran)) // 2
    robust = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert robust.bse.equals(model.fit(groups=groups).bse)
    assert three.ph_test(np.poly1d([1, 0])).equals(three.ph_test("identity"))
    for call, words in [
        (lambda: model.fit(method="bfgs"), "Newton"),
        (lambda: model.fit(tol=1e-3), "digits"),
        (lambda: model.predict(three.params), "results"),
        (lambda: three.t_test_pairwise("karno"), "not a factor"),
        (lambda: three.cov_params(column="kanro"), "Did you mean 'karno'"),
    ]:
        with pytest.raises(NPHError, match=words):
            call()
    with pytest.warns(NPHWarning, match="use_t changes nothing"):
        three.use_t = True


def test_where_names_are_looked_up(veteran):
    def inner(**options):
        return TVPHReg.from_formula(
            "Surv(time, status) ~ I(karno / unit)", veteran, **options
        ).fit()

    unit, expected = 10, fit("karno", veteran).params.iloc[0]
    environment = patsy.EvalEnvironment([{"unit": unit}])
    for options in [{"context": {"unit": unit}}, {"eval_env": environment}]:
        assert inner(**options).params.iloc[0] == pytest.approx(10 * expected)
    assert inner(eval_env=1).params.iloc[0] == inner(context=1).params.iloc[0]
    for options in [{}, {"eval_env": -1}, {"context": {}}]:
        with pytest.raises(NPHError, match="Unknown column 'unit'"):
            inner(**options)
