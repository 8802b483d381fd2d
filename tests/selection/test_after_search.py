"""Intervals that allow for a search."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from nphformula import NPHWarning, TVPHReg, TVPHRegResults, simulate
from nphformula.engine import curve_prior
from nphformula.engine.extension import extended_expansion

from ..storage.test_saved_formats import loaded
from ..studies import close, studies
from .cohorts import cohort, model

SHAPES = ["1 - t", "step(0.4)"]


def everything(results, study, **options):
    """Give each kind of interval as estimate, lower and upper, and any p-value."""
    new, times = study.data[:3], study.times[1:]
    tables = [
        results.effect(times, **options)[["coef", "lower", "upper"]],
        results.effect(times, simultaneous=True, **options)[["coef", "lower", "upper"]],
        results.predict(new, times, **options)[["linear", "lower", "upper"]],
        results.predict_survival(new, times, **options)[["survival", "lower", "upper"]],
        results.rmst(new, times, **options)[["rmst", "lower", "upper"]],
        results.median_survival(new, **options),
        results.hazard_ratios(**options)[["hr", "lower", "upper", "pvalue"]],
        results.contrast({"a": 1}, {"a": 0}, times, over=new, **options).iloc[:, [2, 4, 5, 6]],
    ]
    return [table.to_numpy() for table in tables]


@pytest.mark.filterwarnings("ignore:.*could not be fitted")
@settings(max_examples=8)
@given(studies(shapes=("X", "X"), n=st.integers(90, 120)))
def test_every_interval_holds_its_estimate_and_survives_saving(study):
    results = study.model.select_shapes(shapes=["exp(-2 * t)", "step(0.4)"]).results
    pasted = TVPHReg.from_formula(
        results.formula, study.data, weights="w", ties=study.ties, time_scale=study.time_scale
    ).fit()
    results.save(file := io.BytesIO())
    again = TVPHRegResults.load(io.BytesIO(file.getvalue()))
    found = [everything(r, study) for r in (results, again, pasted)]
    differ = 0
    for ours, saved, plain, conditional in zip(
        *found, everything(results, study, conditional=True), strict=True
    ):
        np.testing.assert_allclose(saved, ours, 1e-9)
        np.testing.assert_allclose(conditional, plain, 1e-9)
        np.testing.assert_allclose(ours[:, 0], plain[:, 0], 1e-9)
        assert ((ours[:, 1] <= ours[:, 0]) & (ours[:, 0] <= ours[:, 2])).all()
        differ += not np.allclose(ours, plain)
    for ours, plain in zip(found[0][3:6], found[2][3:6], strict=True):
        assert (ours[:, 1] <= plain[:, 1] + 1e-9).all() and (plain[:, 2] <= ours[:, 2] + 1e-9).all()
    assert differ >= 7  # A median's limits can fall on the same failure times.


@pytest.fixture(scope="module")
def chosen():
    data = simulate(600, {"x": lambda t: 0.9 * (1 - t), "y": 0.1}, censoring=0.2)
    return model("x + y", data).select_shapes(shapes=SHAPES[:1]).results


@pytest.mark.parametrize("search", ["shapes", "changepoints"])
def test_an_interval_reaches_no_effect_exactly_at_its_pvalue(chosen, search):
    results = chosen if search == "shapes" else chosen.model.find_changepoints("y").results
    tables = [
        lambda alpha: results.hazard_ratios(None, alpha),
        lambda alpha: results.contrast({"x": 1, "y": 0}, {"x": 0, "y": 0}, [0.1, 2, 3], alpha),
    ]
    checked = 0
    for table in tables:
        for number, row in table(0.05).query("1e-6 < pvalue < 0.9").iterrows():
            null = 0 if "difference" in row.get("measure", "") else 1
            for factor, holds in [(0.99, True), (1.01, False)]:
                own = table(row["pvalue"] * factor).loc[number]
                assert (own["lower"] <= null <= own["upper"]) == holds
            checked += 1
    assert checked > 2


def test_a_pinned_shape_no_longer_forces_a_narrow_interval(chosen):
    assert chosen.formula.endswith("x:I(1 - t) + y")
    end = chosen.time_scale.times[-1]
    assert chosen.effect(end, conditional=True)["se"][0] == 0
    spline = chosen.model.with_shapes({"x": "spline(df=4)"}).fit()
    assert chosen.effect(end)["se"][0] > spline.effect(end)["se"][0]


def test_a_kept_constant_is_the_average_and_has_about_coxs_interval(chosen):
    ours, cox = (chosen.hazard_ratios(conditional=c).iloc[-1] for c in (False, True))
    assert (ours["period"], cox["period"]) == ("average over follow-up", "all times")
    assert [ours["lower"], ours["upper"]] == pytest.approx([cox["lower"], cox["upper"]], rel=0.02)


def test_the_summary_the_plot_and_the_report_say_what_they_allow_for(chosen, tmp_path):
    for conditional, words in [(False, "allow for the data's choice"), (True, "are conditional")]:
        summary = chosen.summary(conditional=conditional)
        assert words in summary.as_text()
        assert "conditional" in summary.tables[0].attrs["notes"][0]
        assert summary.tables[1].equals(chosen.hazard_ratios(conditional=conditional))
        chosen.report(tmp_path / "page.html", conditional=conditional)
        assert (
            "allow for these choices" in (tmp_path / "page.html").read_text("utf-8")
        ) != conditional
        shaded = chosen.plot_effect("x", conditional=conditional).axes[0].collections[0]
        upper = chosen.effect(conditional=conditional).query("covariate == 'x'")["upper"]
        assert shaded.get_paths()[0].vertices[:, 1].max() == pytest.approx(upper.max())


def test_the_search_is_remembered_until_its_terms_are_given_shapes(chosen):
    def allows(results):
        return not results.effect(1).equals(results.effect(1, conditional=True))

    assert allows(chosen.model.fit(cov_type="robust"))
    assert allows(chosen.model.with_shapes({"y": "t"}).fit())
    assert not allows(chosen.model.with_shapes({"x": "1", "y": "t"}).fit())
    assert sorted(chosen.model.find_changepoints("y").results._fit.spec.searched) == ["x", "y"]


@pytest.mark.filterwarnings("ignore:The form of y")  # Copies of rows are too sure of it.
def test_units_row_order_and_repeated_rows_change_nothing():
    data = cohort(150).assign(w=np.arange(150) % 3 + 1)

    def limits(frame, **options):
        results = (
            model("x + y", frame, ties="breslow", **options).select_shapes(shapes=SHAPES).results
        )
        return results.effect(frame["time"].max() / 4)[["lower", "upper"]].to_numpy()

    expected = limits(data, weights="w")
    close(limits(data.loc[data.index.repeat(data["w"])].iloc[::-1]), expected, 1e-4)
    scaled = data.assign(x=data["x"] * 1e6 + 1e9, time=data["time"] * 365)
    close(limits(scaled, weights="w") * [[1e6], [1]], expected, 1e-4)


def test_copies_within_a_cluster_add_no_information():
    data = cohort(200).assign(site=np.arange(200))
    found = [
        model("x + y + cluster(site)", pd.concat([data] * copies), ties="breslow")
        .select_shapes("aic", shapes=SHAPES)
        .results.contrast({"x": 1}, {"x": 0}, 0.5, over=data)[["lower", "upper"]]
        for copies in (1, 4)
    ]
    close(*found, 1e-4)


def test_a_penalised_spline_allows_for_its_smoothness():
    """It often collapses to a line, and is then sure of itself where a weak bump stands."""
    covered = []
    for seed in range(12):
        data = simulate(300, {"x": lambda t: 0.5 * np.exp(-(((t - 0.5) / 0.15) ** 2))}, seed=seed)
        results, median = model("x:pspline()", data).fit(), data["time"].median()
        rows = pd.concat([results.effect(median, conditional=c) for c in (False, True)])
        assert rows["coef"].nunique() == 1
        covered.append((rows["lower"] < 0.5) & (rows["upper"] > 0.5))
    ours, conditional = np.sum(covered, axis=0)
    assert ours >= 10 and conditional <= ours - 2


def test_the_catalogue_can_fade_to_a_level_and_start_late():
    truths = {"x": lambda t: 0.4 + 1.5 * np.exp(-5 * t), "y": lambda t: -0.9 * t**2}
    results = model("x + y", simulate(3000, truths)).select_shapes().results
    first, last = results.time_scale.times[[0, -1]]
    assert results.effect(last)["coef"][0] == pytest.approx(0.4, abs=0.15)
    assert results.effect(first)["coef"][1] == pytest.approx(0, abs=0.15)
    assert "step" not in results.formula


def test_a_search_saved_in_format_1_says_that_its_intervals_are_conditional():
    results = loaded(1, "whole/chosen shapes")
    with pytest.warns(NPHWarning, match="earlier release"):
        assert results.effect(30).equals(results.effect(30, conditional=True))
    assert not results.model.fit().effect(30).equals(results.effect(30, conditional=True))


@settings(max_examples=10)
@given(studies(shapes=("X + X:t", "X", "X")))
def test_the_expansion_is_the_likelihoods_own(study):
    fit, t = study.results._fit, study.results.time_scale.t
    design = fit.design.extended([np.sin(t), t**2, np.sin(t)], np.array([0, 0, 1]))
    extra = np.zeros((len(t), 3, 3))
    extra[:, 0, 0], extra[:, 0, 1], extra[:, 1, 2] = np.sin(t), t**2, np.sin(t)
    plain = type(study.plain)(study.rows, np.dstack([study.plain.basis, extra]), study.plain.efron)
    _, score, information = plain.likelihood(np.append(study.theta, np.zeros(3)))
    ours = extended_expansion(fit.point, design)
    close(ours[0][-3:], score[-3:], 1e-6)
    close(ours[1], information, 1e-6)


def test_the_posterior_is_the_mixture_of_its_models():
    """Each model is fitted plainly: its level has a wide prior, and its weight is a density."""
    random, knots = np.random.default_rng(0), 7
    shares, information, noise = np.linspace(0, 1, knots), np.diag(random.uniform(5, 20, knots)), 2
    estimate = np.where(shares > 0.5, 4.0, 0) + random.normal(0, 0.4, knots)
    prior = curve_prior.CurvePrior(shares, np.arange(knots)[None], information, np.eye(1))
    ours = prior.posterior(information, information @ estimate, noise)

    width, middle = np.diff(shares), (shares[1:] + shares[:-1]) / 2
    unit, errors = noise / information.sum(), noise * np.linalg.inv(information)
    near = np.exp(-((np.subtract.outer(middle, middle) / curve_prior.SLOPE_RANGE) ** 2) / 2)
    floor = curve_prior.SLOPE**2 * near * np.outer(width, width) + curve_prior.WALK**2 * np.diag(
        width
    )
    summed, logs, means, squares = np.tri(knots, knots - 1, -1), [], [], []
    for family in curve_prior._features(width, middle):
        for factors, size in ((f, s) for f in family for s in curve_prior.SIZES):
            curve = 1e6 + unit * summed @ (floor + size**2 * factors @ factors.T) @ summed.T
            gain = curve @ np.linalg.inv(curve + errors)
            density = stats.Covariance.from_cholesky(np.linalg.cholesky(curve + errors))
            logs.append(
                stats.multivariate_normal(cov=density).logpdf(estimate) - np.log(len(family))
            )
            means.append(gain @ estimate)
            squares.append(gain @ errors + np.outer(means[-1], means[-1]))
    weights = special.softmax(logs)
    mean = weights @ means
    close(ours.mean, mean, 1e-4)
    close(
        ours.within + ours.between, np.tensordot(weights, squares, 1) - np.outer(mean, mean), 1e-3
    )


def test_the_flexible_fit_is_near_its_own_maximum():
    """From a chosen shape that is far off, one step would not be."""
    data = simulate(1500, {"x": lambda t: np.where(t < 0.5, 3, -3)}, "binary")
    fit = model("x", data).select_shapes(shapes=["1 - t"]).results._fit
    times = np.searchsorted(fit.spec.scale.t, [0.2, 0.8])
    ours = fit.flexible.design.beta(fit.flexible.estimate.params)[times, 0]
    assert ours == pytest.approx([3, -3], abs=0.8)


@pytest.mark.filterwarnings("ignore:Where x is 1, the failures are in no more")
def test_robust_errors_do_not_collapse_where_a_group_has_no_failures():
    rows = np.arange(400)
    status = (rows % 4 == 0) | np.isin(rows, [41, 81, 121])
    data = pd.DataFrame({"time": rows + 1, "status": status, "x": 1 * (rows % 20 == 1)})
    plain, robust = (model("x:pspline()", data).fit(cov_type=own) for own in (None, "robust"))
    for errors in (
        lambda results: results.effect([200, 300])["se"],
        lambda results: results.contrast({"x": 1}, {"x": 0}, 300)["se"].iloc[:1],
    ):
        assert (errors(robust) > 0.9 * errors(plain)).all()
