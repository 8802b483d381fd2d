"""Terms in place of design columns, and the words for the hazard and for time."""

import json
import pickle
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

from nphformula import NPHError, NPHWarning, TVPHReg, datasets

from ..names import Page
from .test_plots import line
from .test_regression_table import fitted

pytestmark = pytest.mark.filterwarnings("error:Glyph", "error:constrained_layout")


@pytest.fixture(scope="module")
def trial():
    return fitted("hormon*C(grade) + bs(age, df=4) + log(nodes)")


def titles(figure):
    return [" ".join(ax.get_title("left").split()) for ax in figure.axes]


def words_in(figure):
    return " | ".join(" ".join(text.get_text().split()) for text in figure.findobj(Text))


def report_of(results, tmp_path, **options):
    results.report(tmp_path / "report.html", **options)
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    return page.text + " ".join(attributes.get("alt", "") for _, attributes in page.tags)


def test_a_data_column_stands_for_its_term(trial):
    model = trial.model
    by_column = model.with_shapes({"age": ["1", "t"], "nodes": "log(t)", "grade:hormon": "1"})
    by_term = model.with_shapes({"bs(age, df=4)": ["1", "t"], "log(nodes)": "log(t)"})
    assert by_column.formula == by_term.formula != model.formula
    assert list(trial.effect(365, covariates="age")["covariate"]) == model.covariate_names[5:9]
    assert list(trial.hazard_ratios(covariates="nodes")["covariate"]) == ["log(nodes)"]
    betas = {"hormon": 0, "grade": 0, "grade:hormon": 0, "age": 0, "nodes": 0.5}
    assert trial.r2(beta=betas) == trial.r2(beta=[0] * 9 + [0.5]) > 0
    process = trial.score_process()
    assert process.slope_ratio("nodes", 0.5) == process.slope_ratio("log(nodes)", 0.5)
    with pytest.raises(NPHError, match="several paths"):
        process.slope_ratio("grade", 0.5)
    with pytest.raises(NPHError, match="Did you mean 'nodes'"):
        trial.plot_effect("node")
    with pytest.raises(NPHError, match="given a shape twice"):
        model.with_shapes({"nodes": "t", "log(nodes)": "1"})


def test_a_factor_of_two_levels_has_one_path_even_in_an_interaction():
    process = fitted("C(hormon)*C(grade)").score_process()
    assert process.slope_ratio("hormon", 0.5) == process.slope_ratio("C(hormon)[T.1]", 0.5)


def test_where_a_term_is_needed_one_of_its_covariates_is_not_called_unknown(trial):
    with pytest.raises(NPHError, match=r"one covariate of the term C\(grade\)"):
        trial.plot_term("C(grade)[T.2]")
    with pytest.raises(NPHError, match="the name of one column"):
        trial.observed(["hormon", "grade"])


def test_an_effect_at_an_age_before_anyone_entered_is_said_to_be_extrapolated(gbsg):
    formula = "Surv(age, age + rfstime / 365.25, status) ~ size:step(0.5)"
    results = TVPHReg.from_formula(formula, gbsg).fit()
    for method in (results.regression_table, results.effect, results.hazard_ratios):
        with pytest.warns(NPHWarning, match="No one was at risk before 21. Effects"):
            method([5])
        method([21, 50])


def test_a_column_with_two_terms_stands_for_both_or_is_refused():
    model = fitted("age + I(age**2) + log(nodes) + sqrt(nodes)").model
    assert model.with_shapes({"nodes": "t"}).formula.count(":t") == 2
    with pytest.raises(NPHError, match="Name one of them"):
        model.find_changepoints("nodes")


def test_default_plots_have_a_subplot_for_each_term(trial):
    shown = ["hormon, by grade", "grade, at hormon = 0", "age", "log(nodes)"]
    assert titles(trial.plot_effect()) == titles(trial.score_process().plot()) == shown
    bands = trial.bands(simulations=299)
    figure = bands.plot()
    assert titles(figure) == list(bands.by_term.index[:-1])
    distance = line(figure.axes[3], "A term's distance from its expected paths")[1]
    assert distance.max() == bands.by_term["statistic"]["bs(age, df=4)"]


def test_a_subplot_for_each_covariate_can_still_be_had(trial):
    names = trial.model.covariate_names
    assert titles(trial.plot_effect(names[5])) == [names[5]]
    for plot in (trial.plot_effect, trial.model.bands().plot, trial.score_process().plot):
        axes = plt.subplots(1, 2, figsize=(12, 3))[1]
        assert titles(plot("grade", ax=axes)) == names[1:3]


def test_the_summary_and_the_report_have_no_basis_column(trial, tmp_path):
    report = report_of(trial, tmp_path, labels={"hormon": "tamoxifen"}, per={"age": 10})
    for text in (trial.summary().as_text(), report):
        assert "bs(age, df=4)" in text and not re.search(r"df=4\)\[", text)
        assert "hormon, at grade = 3" in text
    for sentence in [
        "The reference level of grade was 1.",
        "The effect of age was a B-spline with 4 degrees of freedom.",
        "The hazard ratio of tamoxifen is reported within each level of grade.",
    ]:
        assert sentence in report
    assert len(trial.summary_frame()) == len(trial.hazard_ratios()) == 10


def test_the_curve_along_a_covariate_is_the_predicted_ratio():
    results = fitted("log(nodes):step(0.5) + hormon")
    ax = results.plot_term("nodes", reference=1).axes[0]
    (cut,) = results.time_scale.to_time(0.5)
    for label, time in [(f"time \u2264 {cut:g}", cut), (f"time > {cut:g}", 2000)]:
        nodes, ratio = line(ax, label)
        rows, base = {"nodes": nodes, "hormon": 0}, {"nodes": 1, "hormon": 0}
        expected = results.predict(rows, time, "hazard_ratio", reference=base)["hazard_ratio"]
        np.testing.assert_allclose(ratio, expected)
    assert ax.get_yscale() == "log"
    with pytest.raises(NPHError, match="within the data"):
        results.plot_term("nodes", reference=-5)


def test_a_product_that_is_hidden_in_an_expression_is_not_silently_left_out():
    results, words = fitted("age + I(age*hormon)"), r"leaves out its part in I\(age\*hormon\)"
    with pytest.warns(NPHWarning, match=words):
        results.plot_term("age")
    assert re.search(words, results.regression_table().as_text())


def test_residuals_and_their_smooth_are_rs():
    frozen = json.loads((Path(__file__).parents[1] / "frozen/observed.json").read_text())
    ax = fitted("size + hormon").plot_effect("size", axis="time", residuals=True).axes[0]
    points, expected = ax.collections[1].get_offsets(), frozen["residuals"]
    np.testing.assert_array_equal(points[:, 0], expected["time"])
    np.testing.assert_allclose(np.sort(points[:, 1]), np.sort(expected["size"]), atol=1e-7)
    smooth = np.interp(expected["time"], *line(ax, "Smoothed residuals"))
    np.testing.assert_allclose(smooth, frozen["smooth"], atol=1e-7)
    assert ax.get_xlabel() == "Follow-up time"


def test_weights_smooth_as_repeated_rows_do(gbsg):
    def smooth(results):
        return line(results.plot_effect(residuals=True).axes[0], "Smoothed residuals")

    doubled = fitted("size", weights=np.full(686, 2), ties="breslow")
    np.testing.assert_allclose(smooth(doubled), smooth(fitted("size", ties="breslow")), atol=1e-8)


def test_the_forest_draws_the_tables_numbers(trial):
    table, ax = trial.regression_table(), trial.plot_forest().axes[0]
    cells = [cell for cell in table.iloc[:, 3] if "(" in cell]
    squares = [one.get_xdata()[0] for one in ax.lines[:-1] if one.get_marker() == "s"]
    assert [f"{value:.2f}" for value in squares] == [cell.split()[0] for cell in cells]
    assert all(cell in words_in(ax.figure) for cell in cells)


@pytest.mark.parametrize("kind", ["forest", "term", "observed"])
def test_long_labels_fit_a_journals_column(trial, kind):
    labels = dict.fromkeys(["age", "grade"], "A label that goes on and on, for some 60 characters")
    arguments = {"forest": [], "term": ["age"], "observed": ["grade"]}[kind]
    figure = getattr(trial, f"plot_{kind}")(*arguments, labels=labels)
    figure.set_figwidth(3.4)
    figure.draw_without_rendering()
    box, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    assert box.x0 >= 0 and box.y0 >= 0 and box.x1 <= width and box.y1 <= height
    assert figure.axes[0].get_position().width * width > 0.7


def test_numbers_at_risk_stand_under_curves_that_differ_in_grey(trial):
    ax = trial.plot_observed("grade", times=[0, 1000, 2000]).axes[0]
    counts = [text.get_text() for text in ax.texts if text.get_ha() == "center"]
    assert counts == list(trial.observed("grade", [0, 1000, 2000])["at_risk"].astype(str))
    steps = [one for one in ax.lines if one.get_drawstyle() == "steps-post"]
    assert len({one.get_linestyle() for one in steps}) == 3


def test_a_figure_leaves_pyplot_when_a_notebook_shows_it_as_a_value(trial, monkeypatch):
    figure = trial.plot_term("age")
    assert figure._repr_mimebundle_(include=None) == {} and plt.get_fignums()
    monkeypatch.setattr(plt, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure._repr_mimebundle_(include=None)
    assert not plt.get_fignums()
    assert pickle.loads(pickle.dumps(figure)).axes


def everything_of(results, name, tmp_path):
    figures = [
        results.plot_effect(),
        results.plot_effect(axis="time", hazard_ratio=True),
        results.plot_forest(),
        results.plot_term(name),
        results.score_process().plot(),
    ]
    tables = [results.summary(), results.regression_table(), results.hazard_ratios()]
    texts = [*map(words_in, figures), *(t.as_html() for t in tables), report_of(results, tmp_path)]
    return [" ".join(text.split()) for text in texts]


def test_age_is_not_called_follow_up_time(gbsg, tmp_path):
    formula = "Surv(age, age + rfstime / 365.25, status) ~ size:step(0.5)"
    texts = everything_of(TVPHReg.from_formula(formula, gbsg).fit(), "size", tmp_path)
    assert not any("follow-up time" in text.lower() for text in texts)
    assert texts[1].startswith("Age |") and "Age was the time scale" in texts[-1]
    renamed = gbsg.assign(a=gbsg["age"], b=gbsg["age"] + gbsg["rfstime"] / 365.25)
    results = TVPHReg.from_formula("Surv(a, b, status) ~ size", renamed).fit()
    assert results.plot_survival({"size": 20}, landmark=50).axes[0].get_xlabel() == "Time (b)"


def test_a_fine_gray_fit_speaks_only_of_the_subdistribution_hazard(tmp_path):
    data = datasets.load("mgus2")[:500]
    formula = "FineGray(ptime, pstat == 1, competing=(pstat == 0) & (death == 1)) ~ age*t + sex"
    results = TVPHReg.from_formula(formula, data).fit()
    texts = everything_of(results, "age", tmp_path)
    for text in texts:
        assert not re.search(r"(?<!subdistribution )hazard|\bHR\b(?<!sHR)", text, re.IGNORECASE)
    assert sum("subdistribution hazard" in text.lower() for text in texts) == len(texts) - 1
    competing = ((data["pstat"] == 0) & (data["death"] == 1)).sum()
    summary = " ".join(results.summary().as_text().split())
    assert f"Competing events {competing}" in summary and "Likelihood ratio" not in summary
    assert "(Fine and Gray, Journal" in texts[-1] and "sandwich" in texts[-1]
    # A Kaplan-Meier curve would take the competing failures for censoring.
    assert "Kaplan" not in results.observed("sex", 60).as_text() + words_in(results.plot_observed())
