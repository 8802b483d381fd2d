"""A seed fixes each result, wherever the work runs and in whatever order the rows come."""

import joblib
import numpy as np
import pandas as pd
import pytest

from nphformula import compare

from .cohorts import cohort, fit, model

pytestmark = pytest.mark.filterwarnings("ignore:R2 and AIC disagree")

# Many rows have one outcome and one x, and differ in what only the second model or a stratum sees.
DATA = cohort(150, tied=True)


def searches(data, n_jobs=None, seed=0):
    base = model("x + y + strata(half)", data)
    small, large = fit("x + strata(half)", data), base.with_shapes({"x": "1 - t"}).fit()
    found = base.find_changepoints("x", seed=seed, n_jobs=n_jobs)
    shapes = {"x": ["1", lambda t: np.exp(-t)]}
    tables = {
        "compare": compare([small, large], by="cv", seed=seed, n_jobs=n_jobs),
        "shapes": base.compare_shapes(shapes, by="cv", seed=seed, n_jobs=n_jobs),
        "grid": base.changepoint_grid("x", [0.3, 0.5], n_jobs=n_jobs),
        "changes": found.conf_int().assign(t=found.t, pvalue=found.pvalue),
        "selection": base.select_shapes(covariates="y", n_jobs=n_jobs).table,
        "bootstrap": small.r2_interval(large, resamples=6, seed=seed, n_jobs=n_jobs),
    }
    return {name: pd.DataFrame(table) for name, table in tables.items()}


@pytest.fixture(scope="module")
def serial():
    return searches(DATA)


def assert_same(tables, expected, exact=True):
    for name, table in tables.items():
        pd.testing.assert_frame_equal(table, expected[name], check_exact=exact, obj=name)


def test_two_processes(serial):
    with joblib.parallel_config("loky"):
        assert_same(searches(DATA, n_jobs=2), serial)


def test_row_order(serial):
    assert_same(searches(DATA.sample(frac=1, random_state=0, ignore_index=True)), serial, False)


def test_the_seed_matters(serial):
    other = searches(DATA, seed=1)
    assert not any(other[name].equals(serial[name]) for name in ("compare", "shapes", "bootstrap"))


def test_models_may_come_in_any_order_and_with_their_rows_in_any_order(serial):
    shuffled = DATA.sample(frac=1, random_state=0)
    large = fit("x:I(1 - t) + y + strata(half)", shuffled)
    table = compare({1: large, 0: fit("x + strata(half)", DATA)}, by="cv")
    pd.testing.assert_series_equal(table["cv"], serial["compare"]["cv"])


def test_a_dask_cluster(serial):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        assert_same(searches(DATA, n_jobs=2), serial)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) >= len(serial)
