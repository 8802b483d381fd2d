"""The engine's two operations against the dense matrix that they never form."""

from unittest import mock

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from nphformula.engine import episodes as episodes_module
from nphformula.engine.arrays import running_sums
from nphformula.engine.basis import Basis, Design
from nphformula.engine.risk_matrix import RiskMatrix
from nphformula.engine.risk_sets import RiskSets
from nphformula.engine.standardise import inverse_root

SHAPES = {
    "constant": np.ones_like,
    "linear": lambda t: 1 - t,
    "log": np.log,
    "root": np.sqrt,
    "step": lambda t: np.where(t <= 0.3, 1, 0.2),
    "kink": lambda t: np.abs(t - 0.41),
    "wave": lambda t: np.sin(25 * t),
    "spike": lambda t: t + 3 * np.exp(-(((t - 0.6) / 0.002) ** 2)),
    "tiny blip": lambda t: t + 1e-6 * (np.abs(t - 0.33) < 6e-4),
    "noise": lambda t: np.sin(1e6 * t**2),
}


def random_cohort(random, n, size, n_times, strata, entry, tails):
    z = random.standard_t(tails, (n, size))
    leave = random.integers(1, n_times + 1, n)
    enter = (leave * random.random(n) * (random.random(n) < entry)).astype(int)
    rows = (random.random(n) < 0.7, random.integers(strata, size=n), random.lognormal(size=n))
    return RiskSets(z, enter, leave, *rows, random.normal(size=n), n_times)


def dense_exponents(cohort, beta):
    time, stratum = cohort.slots.time[:, None], cohort.slots.stratum[:, None]
    at_risk = (cohort.enter <= time) & (time < cohort.leave) & (cohort.stratum == stratum)
    exponents = beta[cohort.slots.time] @ cohort.z.T + cohort.offset + np.log(cohort.weights)
    return np.where(at_risk, exponents, -np.inf)


def assert_matches_dense(cohort, design, params, direct=False):
    risks = RiskMatrix(cohort.episodes, design.basis, design.coefficients(params), direct)
    exponents = dense_exponents(cohort, design.beta(params))
    matrix = np.exp(exponents - (0 if risks.shift is None else risks.shift[:, None]))
    random = np.random.default_rng(0)
    columns, values = random.random((len(cohort), 2)), random.random((len(cohort.slots), 2))
    values /= matrix.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(risks.sums(columns), matrix @ columns, rtol=2e-10)
    np.testing.assert_allclose(risks.spread(values), matrix.T @ values, rtol=2e-10, atol=1e-100)
    return risks


@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    shapes=st.lists(st.sampled_from(list(SHAPES)), min_size=1, max_size=3),
    n_times=st.sampled_from([5, 60, 400, 2000]),
    strata=st.sampled_from([1, 1, 3, 40]),
    entry=st.sampled_from([0, 0.5, 1]),
    tails=st.sampled_from([1, 3, 100]),
    strength=st.sampled_from([0.1, 1, 5]),
    short=st.sampled_from([0, 32]),
)
def test_sums_and_their_transpose_equal_the_dense_matrix(
    seed, shapes, n_times, strata, entry, tails, strength, short
):
    random = np.random.default_rng(seed)
    t = np.arange(1, n_times + 1) / n_times
    design = Design.of_columns(t, [SHAPES[name](t) for name in shapes], np.arange(len(shapes)))
    cohort = random_cohort(random, 900, len(shapes), n_times, strata, entry, tails)
    # Without the thresholds, even the smallest tiers and stays go through panels.
    with mock.patch.multiple(episodes_module, SHORT_EPISODE=short, FEW_PAIRS=0):
        assert_matches_dense(cohort, design, strength * random.normal(size=len(shapes)))


@pytest.mark.parametrize("direct", [False, True])
def test_risks_beyond_the_range_of_a_double_are_shifted(direct):
    t = np.arange(1, 301) / 300
    cohort = random_cohort(np.random.default_rng(1), 1500, 2, 300, 2, 0.5, tails=0.8)
    design = Design.of_columns(t, [np.log(t), np.ones(300)], np.arange(2))
    assert assert_matches_dense(cohort, design, np.array([0.3, -1]), direct).shift.max() > 1000


def test_smooth_shapes_take_few_panels_and_no_direct_sums():
    t = np.arange(1, 20_001) / 20_000
    basis = Basis(t, np.column_stack([SHAPES[name](t) for name in ("step", "log", "linear")]))
    panels = basis.panels(np.diag([0.8, -0.3, 0.6]), half_axes=np.full(3, 6.0))
    assert len(panels) <= 8
    assert all(panel.nodes is not None for panel in panels)


@pytest.mark.parametrize("name", SHAPES)
def test_every_panel_meets_the_tolerance_on_the_edge_of_its_ellipsoid(name):
    t = np.arange(1, 3001) / 3000
    basis = Basis(t, np.column_stack([SHAPES[name](t), np.log(t)]))
    coefficients, reach = np.diag([1.5, 0.4]), np.array([7.0, 3.0])
    angles = np.linspace(0, 2 * np.pi, 40)
    z = np.array([np.cos(angles), np.sin(angles)]) * reach[:, None]
    panels = basis.panels(coefficients, reach)
    assert [panel.start for panel in panels] == [0, *(panel.stop for panel in panels[:-1])]
    assert panels[-1].stop == len(t)
    for panel in (panel for panel in panels if panel.nodes is not None):
        times = np.arange(panel.start, panel.stop)
        interpolated = panel.node_weights(times) @ np.exp(panel.nodes @ z)
        exact = np.exp(basis.values[times] @ coefficients @ z)
        np.testing.assert_allclose(interpolated, exact, rtol=1e-10)


@given(st.lists(st.tuples(st.integers(-30, 30), st.booleans()), max_size=70))
def test_running_sums_keep_small_sums_beside_huge_ones(rows):
    values = np.array([10.0**power for power, _ in rows]).reshape(-1, 1)
    joined, expected = np.array([link for _, link in rows], dtype=bool), values.copy()
    for row in range(1, len(rows)):
        expected[row] += joined[row] * expected[row - 1]
    running_sums(values, joined)
    np.testing.assert_allclose(values, expected, rtol=1e-14)


@pytest.mark.parametrize("wobble", [1e-4, 1])
@pytest.mark.parametrize("units", [(1, 1, 1), (1, 5, 0.5), (1e-6, 1, 1e6)])
def test_inverse_roots_are_symmetric_and_whiten_in_any_units(units, wobble):
    random = np.random.default_rng(0)
    factors = random.normal(size=(3, 12)) + wobble * random.normal(size=(200, 3, 12))
    matrices = factors @ factors.swapaxes(1, 2) * np.outer(units, units)
    roots = inverse_root(matrices)
    np.testing.assert_allclose(roots, roots.swapaxes(1, 2), rtol=1e-9)
    np.testing.assert_allclose(
        roots @ matrices @ roots, np.tile(np.eye(3), (200, 1, 1)), atol=1e-11
    )
    assert (np.diagonal(roots, axis1=1, axis2=2) > 0).all()


@pytest.mark.parametrize("wobble", [1e-3, 3e-2])
@pytest.mark.parametrize(("unit", "correlation"), [(1, 0), (100, 0.5), (1, 0.999), (1e-20, 0.5)])
def test_large_inverse_roots_are_found_near_their_mean(unit, correlation, wobble):
    random, units = np.random.default_rng(0), np.geomspace(1, max(unit, 1), 20) * min(unit, 1)
    mixing = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(20)) * units[:, None]
    factors = mixing @ (random.normal(size=(20, 200)) + wobble * random.normal(size=(30, 20, 200)))
    matrices = factors @ factors.swapaxes(1, 2)
    with mock.patch("nphformula.engine.standardise._roots_by_eigenvalues") as decomposed:
        roots = inverse_root(matrices)
    assert not decomposed.called
    for root, matrix in zip(roots, matrices, strict=True):
        whitened = root @ scipy.linalg.sqrtm(matrix)
        np.testing.assert_allclose(whitened, np.eye(20), atol=1e-7)


def test_blas_threads_change_no_digit_and_are_left_as_they_were():
    t = np.arange(1, 20_001) / 20_000
    cohort = random_cohort(np.random.default_rng(0), 40_000, 2, len(t), 1, 0.3, 100)
    design = Design.of_columns(t, [np.log(t), 1 - t], np.arange(2))
    answers = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            before = threadpool_info()
            risks = RiskMatrix(cohort.episodes, design.basis, np.diag([0.3, 0.5]))
            answers.append(risks.spread(risks.sums(cohort.ones_and_z)))
            assert threadpool_info() == before
    np.testing.assert_array_equal(*answers)
