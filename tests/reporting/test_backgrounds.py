import base64
import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.text import Text

from nphformula import TVPHReg
from nphformula.reporting.drawing.lines import INK

from ..names import Page

PLOTS = {
    "effect": lambda r: r.plot_effect(residuals=True),
    "forest": lambda r: r.plot_forest(),
    "observed": lambda r: r.plot_observed("trt"),
    "bands": lambda r: r.bands(method="kolmogorov").plot(),
    "calibration": lambda r: r.plot_calibration(30, bins=3),
    "term": lambda r: r.plot_term("karno"),
}


@pytest.fixture
def results(veteran):
    return TVPHReg.from_formula("Surv(time, status) ~ karno", veteran).fit()


def brightness(colour):
    return np.dot(to_rgb(colour), [0.299, 0.587, 0.114])


@pytest.mark.parametrize("kind", PLOTS)
def test_every_line_and_word_shows_under_a_dark_style(results, kind):
    with plt.style.context("dark_background"):
        figure = PLOTS[kind](results)
        figure.draw_without_rendering()
    assert (
        min(brightness(a.get_color()) for a in figure.findobj(Line2D) + figure.findobj(Text)) > 0.4
    )


def test_the_subplots_own_background_decides(results):
    _, (light, dark) = plt.subplots(1, 2)
    dark.set_facecolor("#202020")
    for ax in (light, dark):
        results.plot_term("karno", ax=ax)
    on_light, on_dark = (next(d for d in ax.lines if d.get_marker() == "o") for ax in (light, dark))
    assert on_light.get_color() == INK and brightness(on_dark.get_color()) > 0.9
    assert to_rgb(on_dark.get_markerfacecolor()) == to_rgb("#202020")


def test_the_report_is_drawn_on_white_whatever_the_style(results):
    def pictures():
        results.report(file := io.BytesIO())
        return [a["src"] for tag, a in Page(file.getvalue().decode()).tags if tag == "img"]

    with plt.style.context(["dark_background", {"savefig.transparent": True}]):
        under_dark = pictures()
        assert plt.rcParams["figure.facecolor"] == "black"
    assert under_dark == pictures()
    corner = plt.imread(io.BytesIO(base64.b64decode(under_dark[0].split(",")[1])))[0, 0]
    assert (corner == 1).all()
