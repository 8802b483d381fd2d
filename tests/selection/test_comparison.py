import numpy as np
import pytest
from scipy import optimize

from nphformula import NPHError, NPHWarning, compare

from .cohorts import cohort, fit, model

agreeable = pytest.mark.filterwarnings("ignore:R2 and AIC disagree")


@pytest.fixture(scope="module")
def fits():
    shapes = ["x + y", "x:step(0.4) + y", "x:spline(df=6) + y", "x:I(1 - t) + y", "y"]
    return {terms: fit(terms, cohort()) for terms in shapes}


@agreeable
@pytest.mark.parametrize("by", ["r2", "aic", "bic"])
def test_models_are_ranked_by_their_own_figures(fits, by):
    table = compare(fits, by=by)
    scores = {name: -r.r2() if by == "r2" else getattr(r, by) for name, r in fits.items()}
    assert list(table.index) == sorted(scores, key=scores.get)
    for name, r in fits.items():
        row = table.loc[name, ["formula", "r2", "llf", "aic", "bic", "df"]]
        assert list(row) == [r.formula, r.r2(), r.llf, r.aic, r.bic, len(r.params)]


def test_gain_is_over_the_constant_model_even_if_that_is_absent(fits):
    varying = fits["x:I(1 - t) + y"]
    (row,) = compare([varying]).to_dict("records")
    assert row["gain"] == pytest.approx(varying.r2() - fits["x + y"].r2())
    assert row["beta: x"] == f"{varying.params.iloc[0]:.3g} (1 - t)"


def test_a_term_is_printed_in_one_column_and_its_covariates_can_be_looked_up():
    results = fit("bs(x, df=4) + C(g)", cohort().assign(g=lambda d: np.arange(len(d)) % 3))
    table, (*_, second, third) = compare([results]), results.params
    assert table["beta: C(g)"][0] == f"[T.1] {second:.3g}; [T.2] {third:.3g}"
    assert table["beta: bs(x, df=4)"][0] == "a curve, constant over time"
    assert table.as_text().count("beta: ") == 2
    for name, value in results.params.items():
        assert table[f"beta: {name}"][0] == f"{value:.3g}"


def test_leave_one_out_agrees_with_a_plain_computation():
    data = cohort(30)
    time, failed, x = (data[name].to_numpy() for name in ("time", "status", "x"))
    t = (failed * (time <= time[:, None])).sum(axis=1) / failed.sum()

    def loglike(beta, kept):
        scores, at_risk = np.outer(beta * (1 - t), x), kept & (time >= time[:, None])
        own = kept & (failed == 1)
        return (scores.diagonal()[own] - np.log((np.exp(scores) * at_risk).sum(axis=1)[own])).sum()

    def held_out(kept):
        best = optimize.minimize_scalar(lambda beta: -loglike(beta, kept), (0, 1))
        return loglike(best.x, kept | True) + best.fun

    rows = np.arange(len(data))
    for terms, units in {"x:I(1 - t) + cluster(pair)": rows // 1.5, "x:I(1 - t)": rows}.items():
        results = fit(terms, data.assign(pair=units))
        expected = sum(held_out(units != unit) for unit in set(units))
        table = compare([results], by="cv", folds=len(set(units)))
        assert table["cv"].item() == pytest.approx(expected, abs=1e-5)


@agreeable
def test_cv_puts_the_true_shape_above_a_constant_and_an_overgrown_one(fits):
    table = compare(fits, by="cv")
    assert table["cv"].is_monotonic_decreasing
    assert table.index[0] == "x:step(0.4) + y"


def test_the_clusters_of_any_model_are_kept_whole():
    plain, clustered = fit("x", cohort()), fit("x + cluster(site)", cohort())
    expected = compare([clustered], by="cv")["cv"].item()
    np.testing.assert_allclose(compare([plain, clustered], by="cv")["cv"], expected)


def test_disagreement_is_a_warning_and_a_note(breast_cancer):
    constant = fit("size + rec + grade", breast_cancer)
    brief = fit("(size + rec + grade):step(0.05, 0)", breast_cancer)
    with pytest.warns(NPHWarning, match="R2 prefers model 'brief'.*of model 'constant'"):
        table = compare({"constant": constant, "brief": brief})
    assert "R2 and AIC disagree" in table.as_latex()


def test_models_of_other_rows_are_refused(fits):
    data = cohort()
    others = [
        fit("x", data[1:]),
        fit("x", data.assign(status=1)),
        fit("x + strata(g)", data),
        fit("x", data, weights=1 + data["half"]),
    ]
    for other in others:
        with pytest.raises(NPHError, match="different rows"):
            compare([fits["y"], other])
    assert len(compare([fits["x + y"], fit("x + y", data[::-1])])) == 2


def test_bad_requests(fits):
    one = [fits["y"]]
    for arguments, options, message in [
        ([], {}, "no models"),
        ([fits["y"].model], {}, "results of TVPHReg.fit"),
        (one, {"by": "aicc"}, "Did you mean 'aic'"),
        (one, {"by": "cv", "folds": 500}, "only 120"),
        (one, {"by": "cv", "n_jobs": 0}, "n_jobs"),
    ]:
        with pytest.raises(NPHError, match=message):
            compare(arguments, **options)


@agreeable
def test_every_combination_is_fitted_as_it_would_be_alone():
    data = cohort()
    shapes = {"x": ["1", "1 - t", ["1", "log(t)"]], "y": ["1", np.sqrt]}
    table = model("x + y", data).compare_shapes(shapes, by="cv")
    assert table["formula"].nunique() == 6
    alone = compare([fit(f.split("~")[1], data) for f in table.sort_index()["formula"]], by="cv")
    figures = ["r2", "gain", "llf", "bic", "cv"]
    np.testing.assert_allclose(table[figures], alone[figures], atol=1e-7)


def test_a_candidate_that_fails_is_named_and_the_rest_go_on():
    base = model("x", cohort())
    with pytest.warns(NPHWarning, match=r"x:step\(0.001\) could not be fitted.*no failure"):
        table = base.compare_shapes({"x": ["1", "step(0.001)", "step(0.4)"]})
    assert list(table.index) == [2, 0]
    assert "step(0.001)" in table.as_text()
    with pytest.raises(NPHError, match="No candidate could be fitted"):
        base.compare_shapes({"x": "step(0.001)"})


@agreeable
@pytest.mark.parametrize("scale", ["rank", "time"])
def test_the_grid_follows_the_papers_recipe(scale):
    data = cohort()
    base = model("x + y", data, time_scale=scale)
    shares = np.array([24, 48]) / data["status"].sum()
    times = np.sort(data["time"][data["status"] == 1])[[23, 47]]
    table = base.changepoint_grid("x", shares if scale == "rank" else times).sort_index()
    np.testing.assert_allclose(table["time"][:2], times)
    for share, row in zip(shares, table.itertuples(), strict=False):
        ratio = base.score_process().slope_ratio("x", share)
        assert row.ratio == pytest.approx(ratio)
        expected = fit(f"x:step({row.t!r}, {ratio!r}) + y", data, time_scale=scale)
        assert row.r2 == pytest.approx(expected.r2(), abs=1e-6)
    assert table["r2"].iloc[-1] == pytest.approx(base.fit().r2())


@agreeable
def test_the_grid_reports_what_it_cannot_do():
    base = model("x + g", cohort())
    assert len(base.changepoint_grid("x")) == 18
    with pytest.warns(NPHWarning, match="changepoint 1 was left out"):
        assert len(base.changepoint_grid("x", [0.4, 1])) == 2
    with pytest.raises(NPHError, match="Use find_changepoints"):
        base.changepoint_grid("g")
