"""Survival, restricted means and contrasts against the delta method and the jackknife."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nphformula import NPHError, NPHWarning, TVPHReg
from nphformula.engine.basis import Basis

from ..studies import Study, close, studies

Z95 = 1.959963984540054


def check(study, function, robust, estimate, se, extra_variance=0):
    plain, theta = study.plain, study.theta
    close(estimate, function(plain, theta, plain.baseline(theta)[0]), 1e-6)
    if robust:
        close(se, plain.jackknife(theta, function), 1e-6)
    else:
        error = plain.delta_method(theta, function, study.covariance)
        close(se, np.sqrt(error**2 + extra_variance), 1e-6)


@pytest.mark.parametrize("robust", [False, True])
@settings(max_examples=10)
@given(studies(), st.booleans(), st.booleans())
def test_curves(robust, study, conditional, changing):
    times, new = study.times, study.data[:4].assign(g=[0, 0, study.strata * 1, study.strata * 1])
    landmark, change = study.rows.times[1] if conditional else None, study.rows.times[4]
    pieces = [study.piece(row) for _, row in new.iterrows()]
    histories, options = [[piece] for piece in pieces], {"landmark": landmark, "robust": robust}
    if changing:
        new = new.assign(start=[change, 0] * 2, stop=[99, change] * 2, who=[7, 7, 3, 3])
        histories = [[(change, *pieces[i + 1][1:]), pieces[i]] for i in (0, 2)]
        options["id"] = "who"

    def curves(model, theta, steps):
        return np.hstack([model.curve(theta, steps, h, times, landmark or -1) for h in histories])

    survival = study.results.predict_survival(new, times, **options)
    rmst = study.results.rmst(new, times, **options)
    assert list(survival.index) == list(np.repeat([7, 3] if changing else new.index, len(times)))

    def joined(first, second):
        return np.hstack([c.to_numpy().reshape(-1, len(times)) for c in (first, second)]).ravel()

    estimate = joined(survival["survival"], rmst["rmst"])
    check(study, curves, robust, estimate, joined(survival["se"], rmst["se"]))
    longest = np.maximum(rmst["tau"] - (landmark or 0), 0)
    close(rmst["lower"], np.maximum(rmst["rmst"] - Z95 * rmst["se"], 0))
    close(rmst["upper"], np.minimum(rmst["rmst"] + Z95 * rmst["se"], longest))


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.filterwarnings("ignore:There is no failure in the stratum")
@pytest.mark.parametrize("oddity", ["failure at zero", "outlier", "stratum with no failure"])
@pytest.mark.filterwarnings("ignore:a is -5000 in row")
def test_curves_on_odd_data(oddity, robust):
    study = Study(shapes=("X + X:t", "X"), strata=True, tied=True)
    data = study.data
    if oddity == "failure at zero":
        data.loc[data.index[:3], ["stop", "failed"]] = 0, True
    elif oddity == "outlier":
        data.loc["row 9", ["a", "failed"]] = -5000, False
    else:
        data.loc[data["g"] == 0, "failed"] = False
    new, times = data.groupby("g").tail(1), study.times

    def curves(model, theta, steps):
        each = [model.curve(theta, steps, [study.piece(row)], times) for _, row in new.iterrows()]
        return np.reshape(each, (2, 2, -1)).swapaxes(0, 1).ravel()

    survival = study.results.predict_survival(new, times, robust=robust)
    rmst = study.results.rmst(new, times, robust=robust)
    estimate, se = [*survival["survival"], *rmst["rmst"]], [*survival["se"], *rmst["se"]]
    check(study, curves, robust, estimate, se)


def test_predictions_outlive_the_rows():
    study = Study(shapes=("X + X:t", "X"), strata=True, offset=True, tied=True)
    results, new, times = study.results, study.data[:2], study.times

    def predictions():
        contrast = results.contrast({"a": 1}, {"a": 0}, times, over=new)[["estimate", "se"]]
        return [results.predict_survival(new), results.rmst(new, times), contrast]

    before = predictions()
    results.remove_data()
    for ours, theirs in zip(predictions(), before, strict=True):
        close(ours, theirs)


def differences(study, first, second):
    """Make the function that gives each pair of rows' difference in survival and in area."""
    columns = [(f[study.names].to_numpy(float), f["o"].to_numpy(), f["g"]) for f in (first, second)]

    def function(model, theta, steps):
        times, beta, values = study.rows.times, model.basis @ theta, []
        passed = np.searchsorted(times, study.times[1:], side="right")
        widths = np.diff(np.minimum([0, *times, np.inf], study.times[1:, None]))
        for z, offset, stratum in columns:
            hazards = steps[stratum] * np.exp(offset[:, None] + z @ beta.T)
            levels = np.exp(-np.cumsum(np.column_stack([0 * offset, hazards]), axis=1))
            values.append(np.hstack([levels[:, passed], levels @ widths.T]))
        return values[0] - values[1]

    return function


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("over", ["profiles", "table", "cohort"])
@settings(max_examples=4)
@given(studies(entry=False, n=45))
def test_contrast(robust, over, study):
    rows = study.data[: {"profiles": 1, "table": 5, "cohort": None}[over]]
    first, second = rows.assign(a=1), rows.assign(a=-0.5)
    each, times = differences(study, first, second), study.times[1:]
    if over == "profiles":
        ours = study.results.contrast(first, second, times, robust=robust)
    else:
        population = rows if over == "table" else over
        ours = study.results.contrast({"a": 1}, {"a": -0.5}, times, over=population, robust=robust)

    def mean(model, theta, steps):
        weights = model.rows.weight if over == "cohort" else np.ones(len(rows))
        return weights @ each(model, theta, steps) / weights.sum()

    gaps, sampling = each(study.plain, study.theta, study.plain.baseline(study.theta)[0]), 0
    if over == "cohort":
        weights = study.rows.weight
        sampling = weights @ (gaps - weights @ gaps / weights.sum()) ** 2 / weights.sum() ** 2
    check(study, mean, robust, ours["estimate"][3:], ours["se"][3:], sampling)
    close(ours["lower"][3:], (ours["estimate"] - Z95 * ours["se"])[3:])
    effect = study.model.fit(cov_type="robust") if robust > study.robust else study.results
    limits = effect.effect(times)[["hr", "hr_lower", "hr_upper"]][:3]
    close(ours[["estimate", "lower", "upper"]][:3], limits**1.5)


@pytest.mark.parametrize("robust", [False, True])
def test_the_cohorts_hazard_ratio_allows_for_its_being_a_sample(robust):
    """With an interaction, the mean log hazard ratio depends on the cohort's mean."""
    study = Study(shapes=("X",) * 3, weights="sampling" if robust else "counts")
    data = study.data
    modifier, weights = data["b"].to_numpy(), data["w"].to_numpy()
    data["c"] = data["a"] * modifier
    results = TVPHReg.from_formula("Surv(stop, failed) ~ a * b", data, weights="w").fit()
    ours = results.contrast({"a": 1}, {"a": 0}, 1, over="cohort").iloc[0]

    def log_ratio(model, theta, steps):
        return np.array([theta[0] + theta[2] * np.average(modifier, weights=model.rows.weight)])

    sampling = study.theta[2] ** 2 * np.cov(modifier, aweights=weights, ddof=0) / weights.sum()
    check(study, log_ratio, robust, [np.log(ours["estimate"])], [ours["se"]], sampling)


def test_clusters_of_several_subjects_are_not_taken_for_histories():
    """On a coarse clock, one subject often enters just when another of its cluster leaves."""
    study = Study(n=400, tied=True, entry=True, clusters=True)
    data = study.data.assign(unit=np.arange(400) % 20)
    results = study.model_of(data).fit()
    with pytest.warns(NPHWarning, match="Each row counts as a subject"):
        cohort = results.contrast({"a": 1}, {"a": 0}, 1, over="cohort")
    close(cohort["estimate"], results.contrast({"a": 1}, {"a": 0}, 1, over=data)["estimate"])


@pytest.mark.filterwarnings("ignore:(Covariates are held|Events are recurrent)")
def test_a_subject_with_a_gap_in_follow_up_counts_once():
    study = Study(n=90, entry=True, clusters=True)
    first = study.data.assign(unit=np.arange(90))
    later = first[:30].assign(start=first["stop"][:30] + 0.1, stop=first["stop"][:30] + 0.6, b=1)
    results = study.model_of(pd.concat([later, first])).fit()
    cohort, table = (results.contrast({"a": 1}, {"a": 0}, 1, over=o) for o in ("cohort", first))
    close(cohort["estimate"], table["estimate"])


def test_after_the_last_follow_up_nothing_is_known():
    study = Study()
    results, new, end = study.results, study.data[:1], study.data["stop"].max()
    with pytest.warns(NPHWarning, match="Follow-up ends"):
        curve = results.predict_survival(new, [end, end + 0.01])
    close(curve["survival"].iloc[0], results.predict_survival(new)["survival"].iloc[-1])
    assert curve.iloc[1, 1:].isna().all()
    with pytest.warns(NPHWarning, match="Follow-up ends"):
        assert results.baseline_cumulative_hazard(end + 1)["cumulative_hazard"].isna().all()
    with pytest.warns(NPHWarning, match="extrapolated"):
        results.effect(end + 1)
    with pytest.raises(NPHError, match="last follow-up"):
        results.rmst(new, end + 0.01)
    with pytest.raises(NPHError, match="last follow-up"):
        results.contrast(new, new, end + 0.01)
    with pytest.warns(NPHWarning, match="end of a subject's history"):
        short = results.predict_survival(new.assign(start=0, stop=1), [1, 1.1], id=[1])
    assert list(short["survival"].isna()) == [False, True]


def test_a_missing_value_spoils_only_its_own_subject():
    study = Study(strata=True)
    new = study.data[:3].assign(a=[0.3, np.nan, -1])
    for method in (study.results.predict_survival, study.results.rmst, study.results.predict):
        with pytest.warns(NPHWarning, match="missing value"):
            ours = method(new, study.times)
        assert ours.loc["row 1"].iloc[:, 1:].isna().all(axis=None)
        close(ours.drop("row 1"), method(new.dropna(), study.times))


@pytest.mark.parametrize("kind", [{"clusters": True}, {"weights": "sampling"}])
def test_a_robust_fit_is_robust_by_default(kind):
    study = Study(**kind)
    results, new = study.results, study.data[:1]
    for method in (results.predict_survival, results.median_survival):
        assert method(new).equals(method(new, robust=True))
    assert not np.allclose(*(results.predict_survival(new, robust=r)["se"] for r in (None, False)))
    assert results.ph_test().equals(results.ph_test(robust=True))
    assert not results.ph_test().equals(results.ph_test(robust=False))


def test_without_rows_a_robust_fit_says_that_its_curves_are_rs():
    study = Study(clusters=True)
    expected = study.results.predict_survival(study.data[:1], robust=False)
    study.results.remove_data()
    with pytest.warns(NPHWarning, match="need the rows"):
        close(study.results.predict_survival(study.data[:1]), expected)


@pytest.mark.parametrize("robust", [None, True])
def test_clusters_are_remembered_by_a_fit_that_is_not_robust(robust):
    study = Study(clusters=True)
    plain, new = study.model.fit(cov_type="nonrobust"), study.data[:1]
    same = np.allclose(plain.rmst(new, 1, robust=robust), study.results.rmst(new, 1))
    assert same == bool(robust)


def test_many_subjects_at_a_few_times_need_little_memory():
    study = Study(n=10_000, shapes=("X + X:t", "X"))
    results, times = study.results, study.times[1:]
    tracemalloc.start()
    try:
        curves = results.predict_survival(study.data, times)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * study.n * results.nevents / 10  # A tenth of subjects by failures.
    theta, history = results.params.to_numpy(), [study.piece(study.data.iloc[-1])]
    steps = np.diff(results.baseline_cumulative_hazard()["cumulative_hazard"], prepend=0)
    risks = np.exp([history[0][1] @ study.basis(t) @ theta for t in results.time_scale.t])
    hazards = [steps * risks @ (results.time_scale.times <= time) for time in times]
    close(curves["survival"].iloc[-3:], np.exp(-np.array(hazards)))


def test_a_stratum_with_no_failure_is_warned_of():
    study = Study(strata=True)
    results = study.model_of(study.data.assign(failed=study.data.eval("failed & g == 1"))).fit()
    empty, full = study.data[:1].assign(g=0), study.data[:1].assign(g=1)
    calls = [
        results.predict_survival,
        results.median_survival,
        results.plot_survival,
        lambda new: results.rmst(new, 1),
        lambda new: results.contrast(new, new.assign(a=1), 1),
    ]
    for call in calls:
        call(full)
        with pytest.warns(NPHWarning, match="no failure in the stratum 0"):
            call(empty)


def test_a_direct_fit_interpolates_nowhere(monkeypatch):
    study = Study(n=700, shapes=("X + X:t", "X"), clusters=True)
    results, new = study.model.fit(algorithm="direct"), study.data[:200]
    panels = Basis.panels

    def constant_only(basis, coefficients, reach):
        assert not coefficients[basis.varies].any()
        return panels(basis, coefficients, reach)

    monkeypatch.setattr(Basis, "panels", constant_only)
    for robust in (False, True):
        results.predict_survival(new, [0.5, 1], robust=robust)
        results.rmst(new, 1, robust=robust)
    results.bands(), results.r2(beta=lambda t: t), results.ph_test()
    with pytest.raises(AssertionError):
        study.model.fit()


@pytest.mark.parametrize("alpha", [0, 1, "0.05"])
def test_a_plot_checks_its_level(alpha):
    study = Study()
    with pytest.raises(NPHError, match="alpha must be"):
        study.results.plot_survival(study.data[:1], alpha=alpha)
