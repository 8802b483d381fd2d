"""Whole fits: the near-linear path against direct sums, and Newton's method under strain."""

import _thread
import signal
import tracemalloc
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nphformula import NPHWarning, TVPHReg, simulate
from nphformula.engine import tiles

from .test_risks import SHAPES

W = "Surv(time, status) ~ x1:step(0.2, 0.24) + x2:log(t) + x3:I(1 - t) + x4 + x5"


def assert_fast_equals_direct(model):
    fast, direct = model.fit(), model.fit(algorithm="direct")
    assert fast.converged
    np.testing.assert_allclose(fast.params, direct.params, rtol=1e-8, atol=1e-8 * direct.bse.min())
    np.testing.assert_allclose(fast.bse, direct.bse, rtol=1e-8)
    assert fast.llf == pytest.approx(direct.llf, rel=1e-10)
    assert fast.r2() == pytest.approx(direct.r2(), abs=1e-8)
    np.testing.assert_allclose(fast.martingale_residuals, direct.martingale_residuals, atol=1e-8)
    return fast


def cohort(seed, n=1000, tails=100, effect=0.5):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.standard_t(tails, (n, 2)), columns=["a", "b"])
    log_time = np.log(random.exponential(size=n)) - effect * data["a"] + 0.3 * data["b"]
    data["time"] = log_time.rank()
    return data.assign(status=random.random(n) < 0.7), random


@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    shapes=st.tuples(*[st.sampled_from(list(SHAPES))] * 2),
    tie_width=st.sampled_from([1, 4, 60]),
    ties=st.sampled_from(["efron", "breslow"]),
    strata=st.sampled_from([1, 3, 100]),
    entry=st.booleans(),
    weighted=st.booleans(),
    tails=st.sampled_from([2, 100]),
)
def test_fast_fits_equal_direct_ones(seed, shapes, tie_width, ties, strata, entry, weighted, tails):
    data, random = cohort(seed, tails=tails)
    time, n = np.ceil(data["time"] / tie_width), len(data)
    model = TVPHReg(
        time,
        data[["a", "b"]],
        data["status"],
        entry=np.floor(time * random.random(n)) if entry else None,
        strata=random.integers(strata, size=n),
        weights=random.lognormal(size=n) if weighted else None,
        ties=ties,
        basis={"a": SHAPES[shapes[0]], "b": SHAPES[shapes[1]]},
    )
    assert_fast_equals_direct(model)


def test_cauchy_covariates_whose_risks_overflow():
    data, _ = cohort(0, n=3000, tails=1)
    results = assert_fast_equals_direct(
        TVPHReg.from_formula("Surv(time, status) ~ a + a:t + b", data)
    )
    assert np.abs(data["a"] * results.params["a"]).max() > 710
    assert results.params["a"] == pytest.approx(0.5, abs=4 * results.bse["a"])


@pytest.mark.parametrize("terms", ["x + b", "x + b:log(t)", "x + x:t + b"])
def test_a_hazard_ratio_of_a_million_with_delayed_entry(terms):
    random, n = np.random.default_rng(0), 3000
    x, start = 1.0 * (random.random(n) < 0.3), random.uniform(0, 2, n)
    stop = start + random.exponential(size=n) / 1e6**x
    # A few high-risk rows overlap a low-risk failure, so that the estimate is finite.
    low, high = np.flatnonzero(x == 0)[:4], np.flatnonzero(x)[:4]
    start[high], stop[high] = stop[low] - 1e-6, stop[low] + 1e-6
    data = pd.DataFrame({"start": start, "stop": stop, "x": x, "b": random.normal(size=n)})
    data = data[stop - start > 1e-8].assign(status=1)
    model = TVPHReg.from_formula(f"Surv(start, stop, status) ~ {terms}", data)
    assert assert_fast_equals_direct(model).effect(1.0)["hr"].iloc[0] > 1e5


def test_a_warm_start_saves_iterations_and_changes_no_estimate():
    data = simulate(20_000, [0.5] * 5, steps=20)
    data["g"] = np.where(data.index < 10_000, 0, data.index // 10)
    for formula in (W, W + " + strata(g)"):
        model = TVPHReg.from_formula(formula, data)
        warm, cold = model.fit(), model.fit(start_params=np.zeros(5))
        assert warm.mle_retvals["iterations"] < cold.mle_retvals["iterations"]
        np.testing.assert_allclose(warm.params, cold.params, rtol=1e-10)
        np.testing.assert_allclose(warm.bse, cold.bse, rtol=1e-8)


@pytest.mark.parametrize("start", [[5, -5], [-40, 40], [1000, 1000]])
def test_wild_starting_values_reach_the_same_maximum(start):
    model = TVPHReg.from_formula("Surv(time, status) ~ a:log(t) + b", cohort(0, n=300)[0])
    np.testing.assert_allclose(model.fit(start_params=start).params, model.fit().params, rtol=1e-8)


@pytest.mark.parametrize("n", [60, 20_000])
def test_a_covariate_that_orders_the_failures_is_called_infinite(n):
    data = pd.DataFrame({"time": np.arange(1.0, n + 1), "status": 1, "x": -np.arange(n)})
    with pytest.warns(NPHWarning, match="'x' may be infinite"):
        assert not TVPHReg.from_formula("Surv(time, status) ~ x", data).fit().converged


@pytest.mark.parametrize(("n", "algorithm"), [(60_000, "auto"), (4000, "direct")])
def test_memory_does_not_grow_as_rows_times_failures(n, algorithm):
    model = TVPHReg.from_formula(W, simulate(n, [0.3] * 5, steps=10))
    tracemalloc.start()
    model.fit(algorithm=algorithm)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * n + 20e6  # One dense matrix would take 29 GB and 128 MB.


@pytest.fixture
def interruptible():
    """Hear interrupts, which a job started in the background is told to ignore."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.usefixtures("interruptible")
def test_an_interrupt_stops_a_fit_at_the_next_tile():
    model = TVPHReg.from_formula(W, simulate(8000, [0.3] * 5, steps=10))
    original, built = tiles.Tile.matrix, []

    def matrix(tile, transposed):
        built.append(None)
        if len(built) == 5:
            _thread.interrupt_main()
        return original(tile, transposed)

    with mock.patch.object(tiles.Tile, "matrix", matrix), pytest.raises(KeyboardInterrupt):
        model.fit(algorithm="direct", start_params=np.zeros(5))
    assert len(built) <= 6  # One pass over the pairs builds about a thousand tiles.
    assert model.fit().converged


def test_a_long_fit_shows_a_progress_bar(capsys, monkeypatch):
    monkeypatch.setenv("NPHFORMULA_PROGRESS", "1")
    model = TVPHReg.from_formula(W, simulate(300, [0.3] * 5))
    model.fit()
    assert capsys.readouterr().err == ""
    with mock.patch("nphformula.progress.SECONDS_BEFORE_SHOWN", 0):
        model.fit()
    assert "Fitting" in capsys.readouterr().err
