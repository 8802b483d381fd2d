"""A model keeps its meaning when its shapes change, and whatever the caller does later."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nphformula import NPHError, NPHWarning, TVPHReg

from .cohort import cohort, model_of, plain_fit


def test_a_function_of_time_keeps_its_values_or_is_refused():
    def fade(t):
        return np.exp(-t / scale)

    scale = 300
    formula = "Surv(time, status) ~ x:fade(t) + a"
    model = TVPHReg.from_formula(formula, cohort(), time_scale="time")
    results, between = model.fit(), [123.4]
    before = results.effect(), results.effect(between), model.with_shapes({"a": "t"}).fit().llf
    scale = 30
    assert results.effect().equals(before[0])
    assert model.with_shapes({"a": "t"}).fit().llf == before[2]
    with pytest.raises(NPHError, match=r"fade\(t\) no longer gives the values"):
        results.effect(between)
    scale = 300
    assert results.effect(between).equals(before[1])


@pytest.mark.parametrize("right", ["bent(x)", "a + offset(bent(x))", "I(a * (g == box.level))"])
def test_a_function_of_a_covariate_that_has_changed_is_refused(right):
    def bent(values):
        return np.maximum(values, box.knot)

    class box:
        knot, level = 0.0, "p"

    data = cohort()
    results = TVPHReg.from_formula(f"Surv(time, status) ~ {right}", data).fit()
    results.predict(data)
    box.knot, box.level = 0.1, "q"
    with pytest.raises(NPHError, match="no longer gives the values"):
        results.predict(data)


def test_names_keep_their_meaning_in_new_shapes():
    model = model_of("log(b) + x:log(t) + a")
    log = np.square  # noqa: F841
    expected = model_of("log(b) + x:log(t) + a:log(t + 1)").fit()
    assert_allclose(model.with_shapes({"a": "log(t + 1)"}).fit().params, expected.params)


def test_a_warning_belongs_to_the_model_that_has_its_cause_and_comes_once():
    with pytest.warns(NPHWarning, match="hardly changes"):
        model = model_of("x:log(t + 20) + a")
    for shapes, times in (({"x": "t"}, 0), ({"a": "t"}, 1), ({"x": ["1", "log(t + 20)"]}, 1)):
        summary = " ".join(model.with_shapes(shapes).fit().summary().as_text().split())
        assert summary.count("hardly changes") == times


def test_an_interaction_with_a_factor_can_change_alone():
    results = model_of("x*h").find_changepoints("x:h").results
    product = cohort().assign(xh=lambda d: d.x * (d.h == "v"))
    expected = model_of("x + h + xh", product).find_changepoints("xh").results
    assert_allclose(results.params, expected.params)
    assert_allclose(TVPHReg.from_formula(results.formula, cohort()).fit().params, results.params)


def test_a_main_effect_keeps_its_constant_beside_an_interaction():
    with pytest.raises(NPHError, match="Keep a constant part"):
        model_of("x*h").with_shapes({"x": "t"})


def test_an_interaction_brings_the_margin_that_it_spans():
    results = model_of("x*h + x:h:t").fit()
    assert list(results.params.index) == ["x", "h[T.v]", "x:h[T.v]", "x:t", "x:h[T.v]:t"]

    def every_level(d, t):
        return [d.x, d.h == "v", d.x * (d.h == "v"), *(d.x * (d.h == level) * t for level in "uv")]

    assert_allclose(results.llf, plain_fit(cohort(), every_level)[1])
    assert_allclose(results.score_process().path, model_of("x*h*t").score_process().path)
