"""The search against plain refits at every failure time."""

import contextlib
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nphformula import NPHError, TVPHReg, simulate

from .cohorts import cohort, model

CUTOFF = -np.log(1 - np.sqrt(0.95))


def refits(base, covariate, changes=1, trim=0.1):
    """Give the log-likelihood of each allowed set of changes, by their failure times' numbers."""
    scale, loglikes = base.time_scale, {}
    shares = np.cumsum(scale.counts) / scale.counts.sum()
    for places in itertools.combinations(range(len(shares)), changes):
        if np.diff([0, *shares[list(places)], 1]).min() >= trim - 1e-9:
            shape = f"step({scale.t[list(places)].tolist()})"
            with contextlib.suppress(NPHError):  # An interval may have no one exposed at risk.
                loglikes[places] = base.with_shapes({covariate: shape}).fit().llf
    return pd.Series(loglikes)


def limits(profile, cutoff=CUTOFF):
    inside = profile.index[profile >= profile.max() - cutoff]
    return [inside[0], inside[-1] + 1]


CASES = {
    "plain": ("x + y", cohort(60), {}),
    "ties": ("x + y", cohort(120, tied=True), {}),
    "weights": (
        "x",
        cohort(120, tied=True).eval("w = 1 + half"),
        {"weights": "w", "ties": "breslow"},
    ),
    "strata": ("x + y:log(t) + strata(half)", cohort(60), {}),
    "time": ("x + y", cohort(60), {"time_scale": "time"}),
}


@pytest.mark.parametrize("case", CASES)
def test_one_change_and_its_interval(case):
    terms, data, options = CASES[case]
    base = model(terms, data, **options)
    found, profile = base.find_changepoints("x"), refits(base, "x")
    profile.index = profile.index.get_level_values(0)
    scale = base.time_scale
    assert (found.t, found.time) == (scale.t[profile.idxmax()], scale.times[profile.idxmax()])
    assert found.results.llf == pytest.approx(profile.max(), abs=1e-8)
    ends = limits(profile)
    np.testing.assert_array_equal(found.conf_int().iloc[0], [*scale.t[ends], *scale.times[ends]])
    pasted = TVPHReg.from_formula(found.results.formula, data, **options).fit()
    pd.testing.assert_series_equal(pasted.params, found.results.params)


def test_the_levels_of_a_factor_change_together():
    data = cohort(150, tied=True)
    data["dose"] = np.where(data["x"] == 0, "none", np.where(data["half"], "low", "high"))
    base = model("dose + y", data)
    found, profile = base.find_changepoints("dose", trim=0.25), refits(base, "dose", trim=0.25)
    profile.index = profile.index.get_level_values(0)
    assert found.time == base.time_scale.times[profile.idxmax()]
    assert list(found.conf_int().iloc[0, 2:]) == list(base.time_scale.times[limits(profile)])
    assert len(found.results.params) == 5


@pytest.mark.parametrize("seed", range(6))
def test_two_changes_reach_the_highest_of_all_pairs(seed):
    data = simulate(90, {"x": lambda t: np.where(t <= 0.4, 1.5, -0.5)}, censoring=0.2, seed=seed)
    base = model("x", data.assign(time=np.ceil(data["time"].rank() / 5)))
    found = base.find_changepoints("x", n=2, trim=0.15)
    assert found.results.llf == pytest.approx(refits(base, "x", 2, trim=0.15).max(), abs=1e-8)


def test_two_changes():
    data = cohort(90).assign(time=lambda d: np.ceil(d["time"].rank() / 5))
    base = model("x", data)
    found, profile = base.find_changepoints("x", n=2, trim=0.15), refits(base, "x", 2, trim=0.15)
    first, second = profile.idxmax()
    times = base.time_scale.times
    assert list(found.time) == list(times[[first, second]])
    held = [limits(profile.xs(second, level=1)), limits(profile.xs(first, level=0))]
    np.testing.assert_array_equal(found.conf_int()[["time_lower", "time_upper"]], times[held])


@pytest.mark.filterwarnings("ignore:.* in several rows that start")  # Its ids do repeat.
@pytest.mark.filterwarnings("ignore:The form of x")  # Unclustered copies are too sure of it.
def test_copies_of_a_subject_in_one_cluster_add_no_evidence():
    data = cohort(60).rename_axis("id").reset_index()
    once = model("x + cluster(id)", data, ties="breslow").find_changepoints("x")
    copies = pd.concat([data] * 4)
    clustered = model("x + cluster(id)", copies, ties="breslow").find_changepoints("x")
    naive = model("x", copies, ties="breslow").find_changepoints("x")
    assert once.time == clustered.time == naive.time
    assert clustered.pvalue == once.pvalue
    pd.testing.assert_frame_equal(clustered.conf_int(), once.conf_int())
    assert np.ptp(naive.conf_int().iloc[0, :2]) < np.ptp(clustered.conf_int().iloc[0, :2])
    assert clustered.results.cov_type == "cluster"


def test_the_p_value_allows_for_the_search():
    data = cohort(300)
    base = model("x:step(0.4) + y", data)
    assert base.find_changepoints("x").pvalue < 0.001
    spurious = base.find_changepoints("y")
    naive = stats.chi2.sf(2 * (spurious.results.llf - base.fit().llf), 1)
    assert spurious.pvalue > 2 * naive
    assert "allowing for the search" in str(spurious)
    assert "ignore that selection" in " ".join(str(spurious.results.summary()).split())


def test_bad_requests():
    base = model("x + y", cohort())
    for covariate, options, message in [
        ("xx", {}, "Did you mean 'x'"),
        ("x", {"n": 0}, "whole number"),
        ("x", {"n": 3, "trim": 0.3}, "Lower n or trim"),
    ]:
        with pytest.raises(NPHError, match=message):
            base.find_changepoints(covariate, **options)


@pytest.mark.filterwarnings("ignore:.*may be infinite")
@pytest.mark.parametrize("seed", range(3))
def test_the_profile_of_an_uncommon_exposure_follows_the_refits(seed):
    exposed = pd.DataFrame({"x": 1.0 * (np.arange(100) < 15)})
    data = simulate(100, lambda t: np.where(t <= 0.4, 1.2, -1.5), exposed, censoring=0.3, seed=seed)
    base = model("x", data)
    exact = refits(base, "x").pipe(lambda llf: llf - llf.max())[lambda gain: gain > -5]
    (profile,) = base.find_changepoints("x")._profiles
    gain = pd.Series(profile.gain, profile.cuts - 1)[exact.index.get_level_values(0)]
    np.testing.assert_allclose(gain, exact, atol=0.3)


def test_the_p_value_is_no_smaller_than_the_likelihood_ratio_allows():
    data = cohort(300).sort_values("time", ignore_index=True).assign(status=1)
    data["rare"] = data.index.isin([2, 5, 200, 250, 280, 299])  # Two early failures, and no more.
    base = model("rare", data)
    found = base.find_changepoints("rare")
    assert found.pvalue > stats.chi2.sf(2 * (found.results.llf - base.fit().llf), 1)


def test_the_size_of_sampling_weights_moves_no_changepoint():
    data = cohort(200).assign(w=0.7, tiny=0.7e-12)
    usual, tiny = (model("x", data, weights=w).find_changepoints("x") for w in ("w", "tiny"))
    assert (usual.time, usual.pvalue) == (tiny.time, tiny.pvalue)


@pytest.mark.filterwarnings("ignore:R2 and AIC disagree")
def test_the_grid_charges_for_the_ratio_that_it_reads_from_the_data():
    grid = model("x + y", cohort(200)).changepoint_grid("x", [0.5]).sort_index()
    assert list(grid["df"]) == [3, 2]
    np.testing.assert_allclose(grid["aic"], 2 * grid["df"] - 2 * grid["llf"])
