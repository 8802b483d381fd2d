"""The spellings of random terms, what is refused, and what is printed and saved."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nphformula import (
    CompetingRisks,
    MultiState,
    NPHError,
    NPHWarning,
    TVPHReg,
    TVPHRegResults,
    pool,
    survfit,
)

from .studies import DATA, fit, grouped

TRIAL = DATA["trial"].assign(
    row=range(240), same=1, name=lambda data: "c" + data["centre"].astype(str)
)


@pytest.mark.parametrize(
    "spellings",
    [
        [
            "frailty(centre)",
            "frailty.gamma(name, sparse=F)",
            "survival::frailty(x=centre, method='em')",
        ],
        [
            "(1|centre)",
            "frailty(centre, distribution='gaussian')",
            "frailty.gaussian(centre)",
            "(1 | name)",
        ],
        ["(1 | centre/ward)", "(1 | centre) + (1 | ward:centre)"],
        ["(0 + arm | centre)", "(arm - 1 | centre)", "(-1 + I(arm == 1) | centre)"],
        ["frailty(centre, theta=0.5)", "frailty(centre, theta=half)"],
    ],
)
def test_spellings_of_one_model(spellings):
    first, *others = (fit(f"{term} + x", TRIAL, context={"half": 0.5}) for term in spellings)
    assert (
        list(first.params.index) == ["x"]
        and first.llf > fit("x", TRIAL[["time", "status", "x"]]).llf + 1
    )
    assert_allclose([other.llf for other in others], first.llf, atol=1e-4)


def test_the_dot_leaves_out_the_groups_and_a_row_with_no_group_is_dropped():
    data = TRIAL[["time", "status", "x", "centre"]].astype(float)
    data.loc[0, "centre"] = np.nan
    results = fit(". + (1 | centre)", data)
    assert list(results.params.index) == ["x"] and results.nobs == 239


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("frailty(centre, dist='t')", "t frailty is not available"),
        ("frailty(centre, method='aic')", "by AIC is not available"),
        ("frailty(centre, df=3)", "by df is not available"),
        ("frailty(centre, dist='stable')", 'must be "gamma" or "gauss"'),
        ("frailty(centre, theta=-1)", "a number from 0 to 100"),
        ("frailty(centre, theta=x)", "one value, and not a column"),
        ("frailty(centre, thetas=1)", "no option 'thetas'"),
        ("frailty()", "needs one column"),
        ("frailty(time)", "uses the duration column"),
        ("frailty(centre):t", "must stand alone"),
        ("(1 + arm | centre)", r"correlated.*\(1 \| centre\) \+ \(0 \+ arm \| centre\)"),
        ("(arm | centre)", "correlated"),
        ("(1 + arm || centre)", "Cannot read"),
        ("(0 + arm:t | centre)", "no function of time"),
        ("(0 + name | centre)", "must be numbers"),
        ("(1 | 1)", "needs a column"),
        ("frailty(centre) + (1 | nurse)", "must be the only random term"),
        ("frailty(same)", "only one group.*other effects can be estimated"),
        ("frailty(centre) + strata(centre)", "absorbs the group's effect"),
        ("frailty(same, theta=0) + strata(s)", "absorbs the group's effect"),
        ("(1 | centre) + strata(centre, ward)", "absorbs the group's effect"),
        ("(1 | centre) + C(centre)", "already gives each group"),
        ("(1 | centre) + (1 | name)", "only the sum of their variances"),
        ("frailty(centre) + cluster(nurse)", "cannot be combined with clusters"),
    ],
)
def test_refused_terms(terms, message):
    with pytest.raises(NPHError, match=message):
        fit(f"x + {terms}", TRIAL)


def test_groups_of_single_rows():
    with pytest.warns(NPHWarning, match="single row.*cannot be told from effects that change"):
        assert fit("x + frailty(row)", TRIAL).converged
    with pytest.raises(NPHError, match="cannot be told from the baseline hazard"):
        fit("frailty(row)", TRIAL)


def test_the_limit_on_several_terms():
    with pytest.raises(NPHError, match="3,004 levels in all. The limit for several terms is 3,000"):
        fit("x + (1 | g) + (1 | h)", grouped(0, 3000, 2))


@pytest.fixture(scope="module")
def results():
    return fit("arm + x + frailty(centre)", TRIAL)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.model.fit(cov_type="robust"), "robust standard errors"),
        (lambda r: r.model.fit(groups="nurse"), "with clusters"),
        (lambda _: fit("frailty(centre)", TRIAL, weights=np.full(240, 0.5)), "sampling weights"),
        (
            lambda _: fit(
                "(1 | centre)", TRIAL, "FineGray(time, status, competing=(status == 0) & (s == 1))"
            ),
            "FineGray cannot",
        ),
        (lambda r: MultiState({("well", "ill"): r}), "frailties for the causes"),
        (lambda r: CompetingRisks({"a": r}), "frailties for the causes"),
        (lambda r: r.predict_survival(TRIAL[:1], 5, robust=True), "no robust errors"),
        (
            lambda r: r.contrast({"arm": 1, "x": 0, "centre": 1}, {"arm": 0, "x": 0}),
            "Only one of the settings",
        ),
        (lambda r: r.bands(method="kolmogorov"), "no Kolmogorov band"),
        (lambda r: r.model.score_process(), "no score process before fitting"),
        (lambda r: r.model.loglike(r.params), "no likelihood before fitting"),
        (lambda r: r.predict_mean_count(TRIAL[:1], 5), "no mean count"),
        (lambda r: r.average_effect(), "no average effect"),
        (lambda r: r.r2_interval(), "no bootstrap interval"),
        (lambda r: r.model.subgroups("arm", by="s"), "no table of subgroups"),
        (
            lambda r: r.compare_lr_test(fit("arm", TRIAL[["time", "status", "arm"]])),
            "different random terms",
        ),
        (lambda r: pool([r, fit("arm + x + (1 | centre)", TRIAL)]), "random terms differ"),
        (lambda r: r.plot_random_effects("ward"), "Unknown random term"),
        (lambda _: survfit("Surv(time, status) ~ frailty(centre)", TRIAL), "cannot take frailty"),
        (lambda _: fit("x", TRIAL[["time", "status", "x"]]).random_effects(), "has no random term"),
    ],
)
def test_what_cannot_take_a_frailty_says_so(results, call, message):
    with pytest.raises(NPHError, match=message):
        call(results)


def test_tables_say_that_ratios_are_within_groups(results):
    tables = (
        results.hazard_ratios(),
        results.effect([5]),
        results.summary_frame(),
        results.regression_table(),
    )
    for table in tables:
        assert "Hazard ratios are within groups of centre" in " ".join(table.attrs["notes"])
    alone = fit("arm + frailty(centre)", TRIAL).regression_table()
    both = results.regression_table(unadjusted=True)
    assert both.filter(like="Unadjusted").iloc[0, 0] == alone.iloc[0, -2]


def test_the_caterpillar_plot_is_in_order_of_size(results):
    (axes,) = results.plot_random_effects(labels={"centre": "Hospital"}).axes
    table = results.random_effects().sort_values("estimate")
    assert [label.get_text() for label in axes.get_yticklabels()] == list(map(str, table["level"]))
    assert_allclose(axes.lines[1].get_xdata(), np.exp(table["estimate"]))
    assert axes.get_title("left") == "Hospital"


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize(
    "terms", ["frailty(name) + strata(s)", "(1 | centre) + (0 + arm | centre)"]
)
def test_a_saved_fit_has_everything(terms, remove_data):
    results, file = fit(f"arm + {terms}", TRIAL), io.BytesIO()
    results.save(file, remove_data)
    loaded = TVPHRegResults.load(io.BytesIO(file.getvalue()))
    assert loaded.summary().as_text() == results.summary().as_text()
    assert "Variances between groups" in loaded.summary().as_text()
    assert_allclose(loaded.variance_components(0.2), results.variance_components(0.2))
    assert loaded.random_effects().equals(results.random_effects())
    for rows in (TRIAL[:3], TRIAL[:3][["arm", "s"]]):
        assert_allclose(loaded.rmst(rows, 20), results.rmst(rows, 20), rtol=1e-6)


def test_pooled_fits_predict_with_their_frailties(results):
    other = fit("arm + x + frailty(centre)", TRIAL.assign(x=TRIAL["x"].round(1)))
    pooled = pool([results, other])
    assert "Variance of frailty(centre)" in pooled.summary().as_text()
    assert_allclose(
        pooled.predict_survival(TRIAL[:1], 9), results.predict_survival(TRIAL[:1], 9), 0.02
    )


def test_the_report_describes_the_frailty(tmp_path):
    TVPHReg.from_formula("Surv(time, status) ~ x + frailty(g)", grouped(0, 10, 6)).fit().report(
        tmp_path / "a.html"
    )
    page = " ".join((tmp_path / "a.html").read_text(encoding="utf-8").split())
    for words in (
        "Differences between groups",
        "10 groups defined by g had a gamma frailty",
        "maximum marginal likelihood",
        "for their fitted groups of g",
    ):
        assert words in page
