import base64
import re

import matplotlib.pyplot as plt
import pytest

from nphformula import NPHWarning, TVPHReg, datasets
from nphformula.reporting.report import Report

from ..names import NAMES, Page


@pytest.fixture
def source_of(tmp_path):
    def read(results, **options):
        results.report(tmp_path / "report.html", **options)
        assert [path.name for path in tmp_path.iterdir()] == ["report.html"]
        return (tmp_path / "report.html").read_text(encoding="utf-8")

    return read


def methods(source):
    return Page(source.split("<h2>Methods</h2>")[1]).text


def test_the_page_is_self_contained_and_names_stay_text(awkward, source_of):
    source = source_of(awkward, title="<i>Trial</i> & more")
    page = Page(source)
    images = [attributes for tag, attributes in page.tags if tag == "img"]
    assert len(images) == 6
    assert all(NAMES[0] in image["alt"] for image in images[:3])
    for image in images:
        kind, data = image["src"].split(",")
        assert kind == "data:image/png;base64"
        assert base64.b64decode(data).startswith(b"\x89PNG")
    assert not {"script", "link", "iframe", "object", "a", "b", "i"} & dict(page.tags).keys()
    assert "url(" not in source and "@import" not in source
    assert all(name in page.text for name in [*NAMES, "<i>Trial</i> & more"])
    assert not plt.get_fignums()


def test_shapes_are_put_in_words_and_a_misfit_is_a_warning(paper, source_of):
    source = source_of(paper, alpha=0.1, seed=7)
    assert (
        "leaves its band for size, rec. There are two possible causes"
        in source.split("<h2>Model</h2>")[0]
    )
    for expected in [
        "2,982 patients with 1,518 events by maximum partial likelihood, with Efron's",
        "size was a step function that changes at t = 0.2 to 0.24 times its first value",
        "rec was a multiple of log(t)",
        "constant over time for grade",
        "t = 0.2 is follow-up time 409",
        "90% Wald",
        "3,999 simulations (seed 7)",
    ]:
        assert expected in methods(source)
    assert not any(word in methods(source) for word in ["strat", "weights", "cluster", "penal"])


def test_the_methods_follow_the_settings(gbsg, source_of):
    data = gbsg.assign(w=1 + gbsg["pid"] % 2 / 2, site=gbsg["pid"] % 9)
    data["nodes"] = data["nodes"].mask(data.index < 1)
    formula = "Surv(rfstime, status) ~ nodes:pspline() + age*t + strata(meno) + cluster(site)"
    with pytest.warns(NPHWarning, match="9 clusters"):
        results = TVPHReg.from_formula(formula, data, weights="w", ties="breslow").fit()
    source = source_of(results)
    assert source.count("With only 9 clusters") == 1
    for expected in [
        "maximum penalised partial likelihood, with Breslow's",
        "excluded 1 observation with a missing value in nodes",
        "stratified by meno (2 strata)",
        "sampling weights (w)",
        "nodes was a penalised natural cubic spline",
        "age was a constant plus a multiple of t",
        f"{results.df_model:.1f} effective degrees of freedom",
        "robust sandwich estimator, allowing for 9 clusters",
    ]:
        assert expected in methods(source)


def test_without_rows_the_page_claims_no_check(veteran, source_of):
    results = TVPHReg.from_formula("Surv(time, status) ~ karno", veteran).fit()
    results.remove_data()
    source = source_of(results)
    assert "There are no bands" in source
    assert "A Cox proportional hazards model" in methods(source)
    assert "checked" not in methods(source)


def test_a_bad_seed_is_an_error_and_not_a_page_without_bands(paper, source_of):
    with pytest.raises(ValueError, match="seed must be"):
        source_of(paper, seed="x")


@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [
        ("Surv(time, status) ~ karno*t + strata(trt)", {}, "137 patients with 128 events"),
        ("Surv(time, status) ~ karno", {"weights": "trt"}, "137 observations with 128 events"),
    ],
)
def test_the_methods_count_patients_only_where_rows_are_patients(
    veteran, source_of, formula, options, expected
):
    text = methods(source_of(TVPHReg.from_formula(formula, veteran, **options).fit()))
    assert expected in text
    assert not re.search(r"\b(rows?|records?|fail\w*|subjects?)\b|_", text, re.IGNORECASE)


@pytest.fixture
def figures_of(source_of, monkeypatch):
    def draw(results):
        figures, picture = {}, Report._picture

        def keep(report, figure, description):
            figures[description] = figure
            return picture(report, figure, description)

        monkeypatch.setattr(Report, "_picture", keep)
        source_of(results)
        return figures

    return draw


def test_the_effect_and_not_its_residuals_sets_the_scale(veteran, figures_of):
    results = TVPHReg.from_formula("Surv(time, status) ~ karno*log(t) + age", veteran).fit()
    figure = figures_of(results)["The log hazard ratio of karno and age over time"]
    for ax, name in zip(figure.axes, ["karno", "age"], strict=True):
        effect = results.effect(covariates=name)
        low, high = ax.get_ylim()
        assert (effect["upper"].max() - effect["lower"].min()) / (high - low) > 0.5
        assert "Smoothed residuals" in [line.get_label() for line in ax.lines]


def test_a_forest_plot_that_is_taller_than_a_page_is_divided(figures_of, monkeypatch):
    monkeypatch.setattr("nphformula.reporting.report.TALLEST_FIGURE", 1.8)
    formula = "Surv(time, status) ~ celltype + karno + age"
    figures = figures_of(TVPHReg.from_formula(formula, datasets.load("veteran")).fit())
    assert {"A forest plot of celltype", "A forest plot of karno and age"} <= set(figures)
