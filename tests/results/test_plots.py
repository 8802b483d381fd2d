import io
import itertools
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from nphformula import NPHError, NPHWarning, TVPHReg, simulate

from ..names import NAMES

pytestmark = pytest.mark.filterwarnings("error:Glyph", "error:constrained_layout")

PATIENTS = pd.DataFrame({"size": [0, 1], "rec": 1, "grade": 0})
PLOTS = {
    "process": lambda r, **ax: r.score_process().plot("rec", 0.5, **ax),
    "bands": lambda r, **ax: r.bands(method="kolmogorov").plot("rec", **ax),
    "effect": lambda r, **ax: r.plot_effect("rec", hazard_ratio=True, **ax),
    "survival": lambda r, **ax: r.plot_survival(PATIENTS, **ax),
    "changepoints": lambda r, **ax: r.model.find_changepoints("rec").plot(**ax),
}


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata().T


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize("kind", PLOTS)
def test_a_plot_returns_its_figure_and_respects_ax(kind, paper, monkeypatch):
    monkeypatch.setattr(plt, "show", lambda *a, **k: pytest.fail("A plot called show."))
    assert isinstance(PLOTS[kind](paper), Figure)
    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 3))
    assert PLOTS[kind](paper, ax=right) is figure
    assert right.lines and not left.lines
    assert len(plt.get_fignums()) == 2
    assert tuple(figure.get_size_inches()) == (7, 3)


def test_a_panel_of_a_subfigure_gives_the_whole_figure(paper):
    figure = plt.figure()
    assert paper.plot_effect("rec", ax=figure.subfigures(1, 2)[0].subplots()) is figure


def test_wrong_axes_are_refused(paper):
    with pytest.raises(NPHError, match="3 subplots"):
        paper.plot_effect(ax=plt.subplots()[1])
    with pytest.raises(NPHError, match="must be a matplotlib Axes"):
        paper.plot_effect("rec", ax=plt.figure())
    with pytest.raises(NPHError, match="nothing to draw"):
        paper.score_process().plot([])


def test_bands_show_the_path_its_lines_and_where_it_leaves(paper):
    bands = paper.bands()
    axes = bands.plot(changepoints={"size": 0.2}).axes
    for ax, name in zip(axes, ["size", "rec", "grade"], strict=True):
        assert ax.get_title("left") == name
        np.testing.assert_array_equal(line(ax, "Score process")[1], bands.process.path[name])
        labels = [drawn.get_label() for drawn in ax.lines]
        assert ("Outside the band" in labels) == bands.table["outside"][name]
    ends = [d.get_xydata() for d in axes[0].lines if d.get_label() == "Fitted lines"]
    before, after = (np.polyfit(*points.T, 1)[0] for points in ends)
    assert after / before == pytest.approx(bands.process.slope_ratio("size", 0.2))
    (top,) = axes[0].child_axes
    assert top.get_xlabel() == "Follow-up time"
    assert top.get_xticklabels()[2].get_text() == f"{paper.time_scale.to_time(0.5)[0]:g}"


def test_a_ratio_axis_is_logarithmic_and_marks_one(paper):
    for ax in paper.plot_effect(hazard_ratio=True).axes:
        assert ax.get_yscale() == "log"
        assert 1 in ax.get_yticks()
    np.testing.assert_allclose(line(ax, "Estimate")[1], np.exp(paper.params["grade"]))


def test_a_step_in_follow_up_time_is_drawn_where_it_is(veteran):
    model = TVPHReg.from_formula("Surv(time, status) ~ karno:step(300)", veteran, time_scale="time")
    results = model.fit()
    time, beta = line(results.plot_effect().axes[0], "Estimate")
    (jump,) = np.flatnonzero(np.diff(beta))
    np.testing.assert_allclose(time[[jump, jump + 1]], 300)


def test_a_simultaneous_band_is_wider(veteran):
    results = TVPHReg.from_formula("Surv(time, status) ~ karno:spline(df=3)", veteran).fit()
    pointwise, whole = (results.plot_effect(simultaneous=s) for s in (False, True))
    assert whole.axes[0].dataLim.height > pointwise.axes[0].dataLim.height
    assert "95% simultaneous band" in legend_of(whole)


def test_a_diverging_fit_can_still_be_drawn():
    data = {"time": np.arange(1, 41), "x": np.arange(40) < 20, "status": np.ones(40)}
    with pytest.warns(NPHWarning, match="infinite"):
        results = TVPHReg.from_formula("Surv(time, status) ~ x", data).fit()
    results.plot_effect(hazard_ratio=True).savefig(io.BytesIO())


def test_survival_curves_are_the_predictions_and_each_is_named(paper):
    figure = paper.plot_survival(PATIENTS)
    assert legend_of(figure) == ["size = 0", "size = 1"]
    time, survival = line(figure.axes[0], "size = 1")
    np.testing.assert_allclose(survival, paper.predict_survival(PATIENTS[1:], time)["survival"])
    assert (time[0], survival[0]) == (0, 1)
    assert len(legend_of(paper.plot_survival(PATIENTS.set_axis(["a", "a"])))) == 2


def test_a_long_path_is_thinned_and_keeps_its_extremes():
    data = simulate(30_000, 0.0, steps=2)
    bands = TVPHReg.from_formula("Surv(time, status) ~ x1", data).bands()
    ax, path = bands.plot().axes[0], bands.process.path["x1"]
    t, drawn = line(ax, "Score process")
    assert len(t) < len(path) / 4
    assert (t[0], t[-1]) == (0, path.index[-1])
    assert (drawn.min(), drawn.max()) == (path.min(), path.max())
    farthest = np.abs(drawn - line(ax, "Expected path")[1]).max()
    assert farthest == pytest.approx(bands.table["statistic"]["x1"], rel=1e-12)


def test_names_stay_text_and_titles_stay_apart(awkward):
    figure = awkward.bands().plot()
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.StringIO(), format="svg")
    assert "$\\frac{x$ 5%" in svg.getvalue()  # As maths it would not even parse.
    titles = ["".join(ax.get_title("left").replace("\\$", "$").split()) for ax in figure.axes]
    assert titles[: len(NAMES)] == [name.replace(" ", "") for name in NAMES]
    figure.draw_without_rendering()
    boxes = [ax.get_tightbbox() for ax in figure.axes] + [figure.legends[0].get_window_extent()]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_long_and_odd_labels_fit_in_the_legend(awkward, awkward_data):
    labels = [
        "_hidden",
        "$\\frac{x$",
        "a long label " * 9,
        "\u306e",
    ]  # The last needs another font.
    figure = awkward.plot_survival(awkward_data[:4].set_axis(labels))
    figure.draw_without_rendering()
    assert [text.strip()[:3] for text in legend_of(figure)] == ["_hi", "\\$\\", "a l", "\u306e"]
    box = figure.legends[0].get_window_extent()
    assert 0 <= box.x0 < box.x1 <= figure.bbox.width
    assert not box.overlaps(figure.axes[0].get_tightbbox())


def test_matplotlib_is_imported_only_to_draw():
    code = """
import sys
from nphformula import TVPHReg, datasets
results = TVPHReg.from_formula("Surv(time, status) ~ karno*t", datasets.load("veteran")).fit()
results.summary().as_html(), results.bands()
assert "matplotlib" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
