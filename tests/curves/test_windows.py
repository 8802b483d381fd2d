"""Curves of many subjects, or at many times, against the exact ones of a few."""

import numpy as np
import pytest
from hypothesis import given, settings

from nphformula.curves import survival_kernel
from nphformula.curves.survival_kernel import cumulative_hazard
from nphformula.curves.windows import in_windows
from nphformula.data.subjects import read_subjects

from ..awkward import awkward_cohort, awkward_model
from ..studies import Study, close, studies

SHAPES = ("X:log(t + 0.1)", "X:step(0.4)", "X + X:t")
LARGE = {
    "plain": Study(n=5000, shapes=SHAPES),
    "clusters": Study(n=5000, shapes=SHAPES, clusters=True, entry=True, offset=True),
    "strata": Study(n=7000, shapes=SHAPES, strata=True, weights="sampling", time_scale="time"),
}


@pytest.mark.parametrize("largest_gram", [0, 10_000])
@settings(max_examples=8)
@given(studies())
def test_every_way_to_robust_errors_is_exact_on_small_data(largest_gram, study):
    new, times = study.data[:4], study.times
    with pytest.MonkeyPatch.context() as patch:
        expected = [
            m(new, times, robust=True) for m in (study.results.predict_survival, study.results.rmst)
        ]
        patch.setattr(survival_kernel, "FEW_ESTIMATES", 0)
        patch.setattr(survival_kernel, "FEW_PAIRS", 0)
        patch.setattr(survival_kernel, "LARGEST_GRAM", largest_gram)
        patch.setattr("nphformula.curves.influence.NUMBERS_AT_ONCE", 200)
        patch.setattr(
            "nphformula.curves.influence.pooled_edges",
            lambda _, s, *__, **___: np.arange(len(s) + 1),
        )
        patch.setattr("nphformula.curves.windows.FEW_SLOTS", 1 if not largest_gram else 500)
        close(study.results.predict_survival(new, times, robust=True), expected[0])
        close(study.results.rmst(new, times, robust=True), expected[1])


@pytest.mark.parametrize("name", LARGE)
@pytest.mark.parametrize("landmark", [None, 0.1])
def test_pooled_windows_keep_their_promise(name, landmark):
    study, times = LARGE[name], np.array([0.15, 0.7, 2.5])
    results, data = study.results, study.data
    subjects = read_subjects(results._fit.spec, data, origin=landmark or -np.inf)
    assert all(windows.pooled for _, windows in in_windows(results._fit, subjects, times, False))
    extremes = [*data["a"].nlargest(3).index, *data["c"].nsmallest(3).index, *data.index[:4]]
    for method, value in [(results.rmst, "rmst"), (results.predict_survival, "survival")]:
        pooled = method(data, times, landmark=landmark).loc[extremes]
        exact = method(data.loc[extremes], times, landmark=landmark)
        np.testing.assert_allclose(pooled[value], exact[value], rtol=1e-6)
        np.testing.assert_allclose(pooled["se"], exact["se"], rtol=1e-3)


@pytest.mark.parametrize("name", LARGE)
def test_a_cohort_contrast_agrees_with_direct_sums(name):
    study = LARGE[name]
    direct = study.model.fit(algorithm="direct", start_params=study.results.params)
    pooled, exact = (
        r.contrast({"b": 1}, {"b": 0}, [1.2], over="cohort") for r in (study.results, direct)
    )
    np.testing.assert_allclose(pooled["estimate"], exact["estimate"], rtol=1e-6)
    np.testing.assert_allclose(pooled["se"], exact["se"], rtol=1e-3)


@pytest.mark.parametrize("case", ["ties", "outliers", "strong"])
def test_awkward_cohorts_agree_with_direct_sums(case, monkeypatch):
    monkeypatch.setattr("nphformula.curves.windows.MANY", 0)
    model, data, times = awkward_model(case, 3000), awkward_cohort(case, 3000), [0.2, 9, 18]
    pooled = model.fit()
    direct = model.fit(algorithm="direct", start_params=pooled.params)
    for value, ask in [
        ("rmst", lambda r: r.rmst(data, times)),
        ("estimate", lambda r: r.contrast({"c": 1}, {"c": 0}, times, over="cohort")),
    ]:
        found, expected = ask(pooled), ask(direct)
        np.testing.assert_allclose(found[value], expected[value], rtol=1e-6)
        np.testing.assert_allclose(found["se"], expected["se"], rtol=1e-3)


@pytest.mark.parametrize("case", ["outliers", "strong", "weights"])
def test_an_adjusted_curve_at_many_times_agrees_with_direct_sums(case):
    model = awkward_model(case, 2600)
    pooled = model.fit()
    direct = model.fit(algorithm="direct", start_params=pooled.params)
    found = pooled.predict_survival({"c": 1}, over="cohort")[::9]
    expected = direct.predict_survival({"c": 1}, found["time"], over="cohort")
    np.testing.assert_allclose(found["survival"], expected["survival"], rtol=1e-6)
    np.testing.assert_allclose(found["se"], expected["se"], rtol=1e-3)


def test_a_flexible_fits_errors_are_those_of_its_whole_gradient():
    search = awkward_model("plain", 1000).select_shapes(shapes=["1 - t"])
    fit, new = search.results._fit.flexible, awkward_cohort("plain", 1000)[:3]
    subjects, times = read_subjects(fit.spec, new), np.append(0, fit.spec.scale.times[::3])
    # Only so wide and long a fit goes through the windows.
    assert len(fit.design) > survival_kernel.MANY_COEFFICIENTS
    assert len(fit.baseline.step) > survival_kernel.FEW_SLOTS
    found = survival_kernel.survival_of_each(fit, subjects, times, "hazard", robust=False)
    np.testing.assert_allclose(found, cumulative_hazard(fit, subjects, times), rtol=1e-8)


@pytest.mark.parametrize("clusters", [25, 1500, 5000])
def test_a_whole_robust_curve_agrees_with_its_single_times(clusters):
    study = LARGE["plain"]
    results, new = study.model.fit(groups=np.arange(study.n) % clusters), study.data[:2]
    whole = results.predict_survival(new)
    times = results.time_scale.times[np.geomspace(1, results.nevents, 30).astype(int) - 1]
    times = np.unique(times)
    expected = results.predict_survival(new, times)
    np.testing.assert_allclose(whole[whole["time"].isin(times)]["se"], expected["se"], rtol=1e-3)


@pytest.mark.parametrize("name", LARGE)
def test_a_very_early_time_costs_few_windows_and_no_accuracy(name):
    results, data = LARGE[name].results, LARGE[name].data
    subjects, times = read_subjects(results._fit.spec, data), results.time_scale.times[[0, 40, -50]]

    def windows(times):
        return sum(len(own) for _, own in in_windows(results._fit, subjects, times, False))

    assert windows(times[[0, 2]]) <= windows(times[[2]]) + 3 * len(results._fit.spec.strata)
    extremes = [*data["a"].nlargest(3).index, *data["c"].nsmallest(3).index]
    for asked in (times, times[[0, 2]]):
        pooled, exact = (
            results.rmst(data, asked).loc[extremes],
            results.rmst(data.loc[extremes], asked),
        )
        np.testing.assert_allclose(pooled["rmst"], exact["rmst"], rtol=1e-6)
        np.testing.assert_allclose(pooled["se"], exact["se"], rtol=1e-3)
