"""The ways of counting pairs agree, and holding beta(t) still costs less than it may."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nphformula import TVPHReg, simulate
from nphformula.validation import concordance
from nphformula.validation.pair_counts import ComparedRows, by_windows, pair_by_pair


@settings(max_examples=60)
@given(st.integers(0, 10_000), st.integers(1, 4), st.booleans(), st.booleans(), st.integers(1, 8))
def test_sorting_counts_what_comparing_every_pair_does(seed, strata, late, discrete, windows):
    random, times = np.random.default_rng(seed), 20

    def rows(n, first, last):
        values = random.integers(3, size=(3, n)) if discrete else random.normal(size=(3, n))
        stratum, weights = random.integers(strata, size=n), random.uniform(0.5, 2, n)
        return ComparedRows(first, last, stratum, weights, 0.5 * values[0], 1.0 * values[1:])

    at, last = random.integers(times, size=30), random.integers(1, times + 1, 50)
    failures, comparable = rows(30, at, at), rows(50, random.integers(last) * late, last)
    edges = np.union1d([0, times], random.integers(times, size=windows - 1))
    beta = random.integers(-2, 3, (len(edges) - 1, 2)) / 2
    at_times = np.repeat(beta, np.diff(edges), axis=0)

    of_events = failures.fixed + (at_times[at] * failures.z.T).sum(axis=1)
    score = (1 + np.sign(of_events[:, None] - comparable.fixed - at_times[at] @ comparable.z)) / 2
    score *= (comparable.first <= at[:, None]) & (at[:, None] < last)
    score *= failures.stratum[:, None] == comparable.stratum
    for by_event, by_subject in (
        by_windows(failures, comparable, beta, edges),
        pair_by_pair(failures, comparable, at_times),
    ):
        np.testing.assert_allclose(by_event, score @ comparable.weights, atol=1e-11)
        np.testing.assert_allclose(by_subject, failures.weights @ score, atol=1e-11)


@pytest.mark.parametrize("covariates", ["normal", "binary"])
def test_a_large_cohort_is_pooled_within_its_tolerance(covariates, monkeypatch):
    """The model is evaluated on a cohort that it does not describe, where errors cancel least."""
    data = simulate(2000, [lambda t: 1 - 2 * t, lambda t: t, 0.3], covariates)
    new = simulate(20_500, [1, -1, 0.5], covariates, steps=2, seed=1)
    model, calls = TVPHReg.from_formula("Surv(time, status) ~ x1*t + x2:t + x3", data), []
    monkeypatch.setattr(
        concordance, "by_windows", lambda *given: calls.append(1) or by_windows(*given)
    )
    results = model.fit()
    pooled = results.concordance(new).iloc[0]
    assert calls == [1]
    direct = model.fit(start_params=results.params, algorithm="direct")
    exact = direct.concordance(new).iloc[0]
    assert calls == [1]
    assert abs(pooled["estimate"] - exact["estimate"]) < 1e-4
    assert pooled["se"] == pytest.approx(exact["se"], rel=1e-3)


def test_very_many_strata_overflow_no_integer():
    """NumPy 1 keeps a product of an int32 array and an int64 scalar in 32 bits."""
    pairs, random = 50_000, np.random.default_rng(0)
    x = random.normal(size=(pairs, 2))
    time = random.exponential(np.exp(-x))
    data = {"time": time.ravel(), "x": x.ravel(), "pair": np.arange(2 * pairs) // 2}
    results = TVPHReg.from_formula("time ~ x + strata(pair)", data).fit()
    expected = np.mean(x.argmax(axis=1) == time.argmin(axis=1))
    assert results.concordance(data)["estimate"].iloc[0] == pytest.approx(expected)
