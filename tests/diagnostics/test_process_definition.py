"""The score process and R2 against their definitions."""

from decimal import Decimal, localcontext

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from nphformula import NPHError, NPHWarning, TVPHReg

from .. import definitions
from ..studies import Study, close, few_informative, studies

KINDS = st.sampled_from(["zero", "scalar", "vector", "labelled", "function", "fitted"])


def proposal(study, kind):
    """Give a beta as a user would write it, and as a row for each failure time."""
    vector, ones = np.array([0.7, -0.4, 0.2])[: len(study.names)], np.ones((len(study.t), 1))
    return {
        "zero": (0, 0 * ones * vector),
        "scalar": (0.3, 0.3 * ones + 0 * vector),
        "vector": (list(vector), ones * vector),
        "labelled": (pd.Series(vector, study.names)[::-1], ones * vector),
        "function": (lambda t: vector * np.cos(3 * t), np.outer(np.cos(3 * study.t), vector)),
        "fitted": ("fitted", study.plain.basis @ study.theta),
    }[kind]


@few_informative
@settings(max_examples=35)
@given(studies(), KINDS)
def test_process(study, kind):
    beta0, table = proposal(study, kind)
    ours, plain = study.results.score_process(beta0), definitions.score_process(study.rows, table)
    times = study.rows.times[plain.kept]
    scale = study.time_scale.replace("time", "rank")
    close(ours.path.index, [0, *definitions.analysis_time(study.rows, scale, times)])
    close(ours.times, [0, *times])
    close(ours.k, plain.k)
    close(ours.sigma, plain.sigma)
    close(ours.raw, plain.raw, 1e-6)
    close(ours.path, plain.path, 1e-6)
    effect = plain.raw @ definitions.inverse_root(plain.sigma) / np.sqrt(plain.k)
    close(ours.cumulative_effect, effect, 1e-6)


@settings(max_examples=25)
@given(studies(), KINDS)
def test_r2(study, kind):
    beta, table = proposal(study, kind)
    results, rows, beta = study.results, study.rows, None if kind == "fitted" else beta
    close(results.r2(beta=beta), 0 if kind == "zero" else definitions.r2(rows, table), 1e-6)
    given_beta = definitions.Model(rows, table[:, :, None], study.ties == "efron")
    gain = given_beta.likelihood(np.ones(1))[0] - given_beta.likelihood(np.zeros(1))[0]
    close(results.r2("randomness", beta), 1 - np.exp(-2 * gain / rows.weight[rows.failed].sum()))


@pytest.mark.parametrize(
    "beta",
    [
        lambda t: [max(t, 1 - t), 2 * max(t, 1 - t)],
        lambda t: (np.maximum(t, 1 - t), 2 * np.maximum(t, 1 - t)),
        lambda t: np.outer(np.maximum(t, 1 - t), [1, 2]),
        lambda t: np.array([np.maximum(t, 1 - t), 2 * np.maximum(t, 1 - t)]),
        lambda t: np.max([t, 1 - t]) * np.array([1, 2]),
        lambda t: pd.Series({"b": 2 * max(t, 1 - t), "a": max(t, 1 - t)}),
        lambda t: {"b": 2 * np.maximum(t, 1 - t), "a": np.maximum(t, 1 - t)},
        lambda t: pd.DataFrame({"b": 2 * np.maximum(t, 1 - t), "a": np.maximum(t, 1 - t)}),
        [lambda t: np.max([t, 1 - t]), lambda t: 2 * t if t > 0.5 else 2 - 2 * t],
    ],
)
def test_every_way_to_write_a_function_of_time(beta):
    study = Study()
    table = np.outer(np.maximum(study.t, 1 - study.t), [1, 2])
    close(study.results.r2(beta=beta), definitions.r2(study.rows, table))


@pytest.mark.parametrize(
    "beta",
    [
        "fit",
        [1, 2, 3],
        {"a": 1},
        np.nan,
        lambda t: np.log(1 - t),
        lambda t: [t, t, t],
        lambda t: t - np.mean(t),
    ],
)
def test_a_bad_beta_is_refused(beta):
    with pytest.raises(NPHError, match="beta"):
        Study().results.score_process(beta)


@few_informative
@settings(max_examples=15)
@given(studies(tied=False))
def test_interpolation_and_slope_ratio(study):
    process = study.model.score_process()
    t, path = process.path.index.to_numpy(), process.path["a"].to_numpy()
    middle = (t[1:] + t[:-1]) / 2
    close(process([*middle, 1])["a"], [*(path[1:] + path[:-1]) / 2, path[-1]])
    first, second = len(t) // 3, 2 * len(t) // 3

    def slope(start, stop):
        return stats.linregress(t[start:stop], path[start:stop]).slope

    before = slope(0, first + 1)
    close(process.slope_ratio("a", t[first]), slope(first + 1, None) / before)
    later = np.array([slope(first + 1, second + 1), slope(second + 1, None)])
    close(process.slope_ratio(0, [t[first], middle[second]]), later / before)


@pytest.mark.parametrize("size", [1, 3])
def test_distance_and_area_tests(size):
    study = Study(shapes=("X",) * size, strata=True, weights="counts")
    plain = definitions.score_process(study.rows, np.full((len(study.t), size), 0.1))
    area = np.diff(plain.share) @ (plain.raw[1:] + plain.raw[:-1]) / 2
    late = (plain.share[1:] + plain.share[:-1]) / 2 @ np.diff(plain.raw, axis=0)
    z = np.array([plain.raw[-1], np.sqrt(3) * area, np.sqrt(3) * late])
    squares, ours = (z**2).sum(axis=1), study.model.score_process(0.1).test()
    assert list(ours.index) == ["distance", "area", "maximum", "late area", "adaptive"]
    own = z[:, 0] if size == 1 else squares
    close(ours["statistic"], [*own[:2], abs(own[:2]).max(), own[2], abs(own).max()])
    close(ours["pvalue"].iloc[[0, 1, 3]], stats.chi2.sf(squares, size))


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize(("test", "count"), [("maximum", 2), ("adaptive", 3)])
def test_the_largest_statistic_follows_brownian_motion(size, test, count):
    results = Study(shapes=("X",) * size).results
    ours = results.score_process(results.params + 0.2).test().loc[test]
    # The end of a Brownian path and its area have variances 1 and 1/3, and covariance 1/2.
    law = ([0, 0], [[1, 1 / 2], [1 / 2, 1 / 3]])
    draws = np.random.default_rng(0).multivariate_normal(*law, (200_000, size))
    draws = np.dstack([draws, draws[..., 0] - draws[..., 1]])  # The area above the path.
    maxima = ((draws**2).sum(axis=1) * [1, 3, 3])[:, :count].max(axis=1)
    share = (maxima > ours["statistic"] ** (2 if size == 1 else 1)).mean()
    assert 0.01 < share < 0.9
    assert abs(ours["pvalue"] - share) < 4 * np.sqrt(share * (1 - share) / len(draws))


def exact_inverse_root(matrix):
    """Run the Newton-Schulz iteration in 80 digits."""
    with localcontext(prec=80):
        matrix = np.vectorize(Decimal)((matrix + matrix.T) / 2)
        identity, trace = np.eye(len(matrix), dtype=int).astype(object), matrix.trace()
        root, inverse = matrix / trace, identity
        for _ in range(80):
            step = (3 * identity - inverse @ root) / 2
            root, inverse = root @ step, step @ inverse
        return (inverse / trace.sqrt()).astype(float)


def test_covariates_in_very_different_units():
    study, units = Study(shapes=("X + X:t", "X", "X"), n=40), np.array([1e6, 1, 1e-6])
    scaled = Study(shapes=study.shapes, n=40)
    scaled.data[study.names] *= units
    plain = definitions.score_process(scaled.rows, np.zeros((len(study.t), 3)), exact_inverse_root)
    ours = scaled.results.score_process()
    assert ours.k == plain.k == study.results.score_process().k
    close(ours.raw, plain.raw)
    close(ours.path * units, plain.path * units)
    centre = plain.path - definitions.residual_sum(
        scaled.plain, study.theta / units[[0, 0, 1, 2]], plain
    )
    close(scaled.results.bands().center * units, centre * units, 1e-6)
    close(scaled.results.r2(), study.results.r2())
    close(scaled.results.ph_test(), study.results.ph_test(), 1e-6)
    for method in ("predict_survival", "rmst"):
        ours, theirs = (getattr(s.results, method)(s.data[:3], s.times) for s in (scaled, study))
        close(ours, theirs)


def test_a_rare_covariate_is_named(veteran):
    data = veteran.assign(rare=1 * veteran.index.isin(veteran["time"].nsmallest(40).index[::8]))
    with pytest.warns(NPHWarning, match="'?rare'? does not vary"):
        TVPHReg.from_formula("Surv(time, status) ~ karno + rare", data).score_process()


def test_no_informative_failure_is_an_error():
    data = {"s": [1, 2, 1, 2], "d": [1, 0, 1, 0], "x": [0, 1, 1, 3], "y": [1, 0, 2, 5]}
    model = TVPHReg.from_formula("Surv(s, d) ~ x + y", data, strata=[0, 0, 1, 1])
    with pytest.raises(NPHError, match="No failure is informative"):
        model.score_process()
