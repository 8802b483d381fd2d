"""Input that gives a result, with a warning that names the cause."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nphformula import NPHWarning

from .clean import ROWS, assert_same_fit, clean, fit, model, reference, spoiled, survival


def test_one_groups_failures_all_come_first():
    data = clean().assign(early=lambda d: d.time < 20)
    with pytest.warns(NPHWarning, match="coefficient of 'early' may be infinite"):
        fit(data, "Surv(time, status) ~ x + early")


def test_one_group_has_all_the_failures_of_an_interval():
    data = clean().assign(arm=np.arange(ROWS) % 2)
    data.loc[(data.arm == 1) & (data.time <= 15), "status"] = 0
    with pytest.warns(NPHWarning, match=r"of 'arm:step\(15\)\[t <= 15\]' may be infinite"):
        fit(data, "Surv(time, status) ~ arm:step(15)", time_scale="time")


def test_no_convergence():
    with pytest.warns(NPHWarning, match="did not converge in 1 iteration"):
        results = model(clean()).fit(maxiter=1)
    assert results.converged is False
    assert "did not converge" in " ".join(results.summary().as_text().split())


def test_start_equal_to_stop():
    data = clean().assign(start=lambda d: d.time.where(d.index < 3, 0))
    with pytest.warns(NPHWarning, match="3 rows with start equal to stop"):
        results = fit(data, entry="start")
    assert_same_fit(results, fit(clean()[3:]))
    assert "3 with start equal to stop" in " ".join(results.summary().as_text().split())


@pytest.mark.parametrize(("clusters", "right"), [(10, "x"), (22, "x:spline(df=12) + C(dose // 9)")])
@pytest.mark.filterwarnings("ignore:Where .* the failures are in no more")
def test_few_clusters(clusters, right):
    data = clean().assign(id=np.arange(ROWS) % clusters)
    with pytest.warns(NPHWarning, match=f"{clusters} clusters.*robust variance is unreliable"):
        fit(data, f"Surv(time, status) ~ {right} + cluster(id)")


@pytest.mark.parametrize("column", ["g", "site"])
@pytest.mark.parametrize("change", [str.upper, " {}".format, "{}\xa0".format])
def test_levels_that_differ_in_case_or_spaces(column, change):
    level = clean()[column][0]
    with pytest.warns(NPHWarning, match="differ only in case or spaces") as caught:
        model(spoiled(column, change(level)))
    assert all(repr(each) in str(caught[0].message) for each in (level, change(level)))


@pytest.mark.parametrize("column", ["x", "g", "site"])
def test_a_missing_value_in_a_row_to_predict(column):
    with pytest.warns(NPHWarning, match=f"missing value in {column}"):
        curves = survival(reference(), spoiled(column, None)[6:9], times=[10])
    assert np.isnan(curves[1]).all()
    assert_allclose(curves[[0, 2]], survival(reference(), clean().loc[[6, 8]], times=[10]))


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(NPHWarning) as caught:
        model(clean()).fit(maxiter=1)
    assert caught[0].filename == __file__
