"""The test and the picture of functional form."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nphformula import NPHError, datasets, simulate
from nphformula.diagnostics import forms
from nphformula.diagnostics.forms import FormCheck

from .. import definitions
from ..selection.cohorts import curved_cohort, fit
from ..studies import FineGrayStudy, Study, close, studies


def efficient_score(study, columns):
    """Transcribe the score for adding `columns`, beside a trend in the effect of a."""
    rows, counts = study.rows, definitions.counted_failures(study.rows, "rank")
    t, shares = np.cumsum(counts) / counts.sum(), counts / counts.sum()
    functions = np.column_stack([t, t**2, np.log(t + 0.01)])
    functions -= shares @ functions
    functions = functions @ definitions.inverse_root(functions.T * shares @ functions)
    fitted, size = len(study.theta), columns.shape[1]
    basis = np.zeros((len(t), len(study.names) + size, fitted + 3 + size))
    basis[:, : len(study.names), :fitted] = study.plain.basis
    basis[:, 0, fitted : fitted + 3] = functions
    basis[:, len(study.names) :, fitted + 3 :] = np.eye(size)
    model = definitions.Model(replace(rows, z=np.hstack([rows.z, columns])), basis)
    theta = np.append(study.theta, np.zeros(3 + size))
    _, score, information = model.likelihood(theta)
    noise = study.results._fit.estimate.design_effect if study.robust else 1
    spread = study.results._fit.data.risk_sets.episodes.spread[0]
    prior = np.diag(np.append(np.zeros(fitted), np.full(3, noise * spread**2)))
    known = fitted + 3
    overlap = information[known:, :known] @ np.linalg.inv(information[:known, :known] + prior)
    contrast = np.hstack([-overlap, np.eye(size)])
    units = model.unit_scores(theta) if study.robust else None
    variance = contrast @ (units.T @ units if study.robust else information) @ contrast.T
    events = study.results._fit.spec.description.events
    inflation = events / (events - min(known + 3, events / 2))
    return contrast @ score, inflation * (variance + noise * overlap @ prior @ overlap.T)


@settings(max_examples=12)
@given(
    studies(
        shapes=st.sampled_from([("X",), ("X", "X:step(0.4)"), ("X + X:t", "X")]),
        tied=False,
        weights=st.sampled_from([None, "sampling"]),
        time_scale="rank",
    )
)
def test_the_test_and_the_picture_follow_their_definitions(study):
    with pytest.MonkeyPatch.context() as patch:
        for level in ("CLEAR", "LIKELY_TREND"):
            patch.setattr(forms, level, 0)  # Nothing is then refitted.
        check = FormCheck(study.results._fit)
    curves = study.results._fit.data.risk_sets.in_input_order(check._bases["a"])
    score, variance = efficient_score(study, curves)
    close(check.table.loc["a", "statistic"], score @ np.linalg.solve(variance, score), 1e-6)

    path, a = check.summed_residuals("a", 0.05, 0), study.data["a"].to_numpy()
    score, variance = efficient_score(study, 1.0 * (a[:, None] <= path.x[:-1]))
    close(path.sums[:-1], score, 1e-6)
    draws = np.random.default_rng(1).multivariate_normal(0 * score, variance, 20_000, method="svd")
    assert path.width == pytest.approx(np.quantile(np.abs(draws).max(axis=1), 0.95), rel=0.05)


def test_the_added_spline_spans_a_quadratic_and_is_orthogonal_to_the_line():
    data = curved_cohort("straight")
    results = fit("x", data)
    curves = results._fit.data.risk_sets.in_input_order(FormCheck(results._fit)._bases["x"])
    x = data["x"].to_numpy()
    np.testing.assert_allclose(curves.T @ np.column_stack([x, x**0]) / len(x), 0, atol=1e-9)
    square = np.clip(x, -2.3, 2.3) ** 2
    assert np.linalg.norm(curves.T @ square / len(x)) > 0.97 * square.std()


@pytest.mark.parametrize(
    ("truth", "terms", "rejected"),
    [
        ("U", "x", True),
        ("U", "x + I(x**2)", False),
        ("U", "s(x)", False),
        ("logarithm", "x", True),
        ("logarithm", "x + x:log(t)", True),
        ("logarithm", "log(x)", False),
        ("logarithm", "cut(x, c(0, 1, Inf))", True),
        ("fading", "x", False),
        ("fading logarithm", "log(x)", False),
        ("fading logarithm", "x", True),
    ],
)
def test_a_wrong_form_is_rejected_and_a_change_with_time_is_not(truth, terms, rejected):
    pvalues = fit(f"{terms} + w + g", curved_cohort(truth)).form_test()["pvalue"]
    assert list(pvalues.index) == ["x", "w"]
    assert (pvalues["x"] < 1e-4) if rejected else (pvalues["x"] > 0.01)
    assert pvalues["w"] > 0.01  # It is correlated with x, whose misfit must not reach it.


def test_a_plain_test_of_linearity_is_fooled_by_that_change():
    data = curved_cohort("fading")
    assert fit("ns(x, df=4) + w", data).compare_lr_test(fit("x + w", data))[1] < 0.001


def test_heavy_ties_do_not_pass_for_a_curve():
    data = curved_cohort("straight", 40_000)
    data["time"] = np.ceil(data["time"] * 3)
    assert fit("ns(x, df=4) + w", data).compare_lr_test(fit("x + w", data))[1] < 0.001
    for ties in ("efron", "breslow"):
        assert fit("x + w", data, ties=ties).form_test()["pvalue"].min() > 0.01


def test_the_test_ignores_units_the_order_of_rows_and_repeats_within_a_cluster():
    data = curved_cohort("U", 400).assign(id=range(400))
    expected = fit("x + w + cluster(id)", data, ties="breslow").form_test()["statistic"]
    moved = data.assign(x=1000 - 50 * data["x"]).sample(frac=1, random_state=0)
    close(fit("x + w + cluster(id)", moved).form_test()["statistic"], expected, 1e-4)
    twice = fit("x + w + cluster(id)", pd.concat([data, data])).form_test()["statistic"]
    close(twice, expected, 0.1)  # Efron's method, and the allowance for few events, move a little.


@pytest.mark.parametrize("kind", [Study, FineGrayStudy])
def test_every_option_at_once(kind):
    study = kind(n=400, tied=True, strata=True, offset=True, clusters=True, weights="sampling")
    table = study.results.form_test()
    assert (list(table.index), list(table["df"])) == (["a"], [3])
    assert 0.001 < table["pvalue"].iloc[0] <= 1
    assert study.results.plot_form("a").axes


def test_which_columns_are_continuous(gbsg):
    data = gbsg.assign(level=gbsg["pid"] % 12, er=gbsg["er"].where(gbsg["pid"] % 7 > 0))
    terms = "log(pgr + 1) + size:C(meno) + grade + C(level) + ifelse(is.na(er), 0, er)"
    results = fit(f"{terms} + strata(age > 50)", data, "Surv(rfstime, status) ~ ")
    assert list(results.form_test().index) == ["pgr", "size", "er"]
    assert len(results.plot_form().axes) == 3
    assert (
        results.plot_form("log(pgr + 1)", labels={"pgr": "PgR"}).axes[0].get_title("left") == "PgR"
    )
    with pytest.raises(NPHError, match="grade is not continuous"):
        results.plot_form("grade")
    none = fit("hormon", gbsg, "Surv(rfstime, status) ~ ")
    assert list(none.form_test().columns) == ["statistic", "df", "pvalue"]
    assert none.form_test().empty
    with pytest.raises(NPHError, match="no form to check"):
        none.plot_form()


def test_the_picture_marks_where_a_wrong_form_leaves_its_band():
    for terms, leaves in (("x", True), ("log(x)", False)):
        figure = fit(terms, curved_cohort("logarithm")).plot_form("x")
        labels = [line.get_label() for line in figure.axes[0].lines]
        assert ("Outside the band" in labels) == leaves


def test_the_report_shows_both_and_names_both_causes_of_a_failed_band(tmp_path):
    fit("age", datasets.load("rotterdam"), "Surv(dtime, death) ~ ").report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    for text in (
        "Tests of functional form",
        "residuals summed along age",
        "rejects the form of age",
        "two possible causes",
    ):
        assert text in page


def test_a_sharp_change_is_no_curve():
    """With a smooth trend alone, the mean statistic here is 11. Under a right form it is 3."""
    statistics = []
    for seed in range(12):
        data = simulate(5000, [lambda t: np.where(t <= 0.2, 2, 0.5)], censoring=0.5, seed=seed)
        statistics.append(fit("x1", data).form_test()["statistic"].item())
    assert np.mean(statistics) < 3 + 3 * np.sqrt(6 / 12)


def test_a_trend_that_the_curve_hides_is_fitted_before_the_form_is_tested():
    """Where the trend is not clear beside the curve, one Newton step overstates the statistic."""
    excess = []
    for seed in range(40):
        constant = fit("x", curved_cohort("fading", 150, seed))._fit
        check = FormCheck(constant)
        if check.trends["x"].pvalue > forms.CLEAR:
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(FormCheck, "_needs_trend", lambda *_: True)
                expected = FormCheck(constant).curves["x"].statistic
            excess.append(check.curves["x"].statistic - expected)
    assert len(excess) >= 10
    assert np.mean(np.abs(excess)) < 0.1
