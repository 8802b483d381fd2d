"""Both bands against their definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from .. import definitions
from ..studies import Study, close, few_informative, studies


def plain_process(study, beta0):
    return definitions.score_process(study.rows, np.full((len(study.t), len(study.names)), beta0))


@few_informative
@settings(max_examples=20)
@given(
    studies(clusters=False, weights=st.sampled_from([None, "counts"])), st.sampled_from([0, 0.3])
)
def test_kolmogorov_band(study, beta0):
    plain, bands = plain_process(study, beta0), study.model.bands(0.1, "kolmogorov", beta0)
    chord = np.outer(plain.share, plain.path[-1])
    norms = np.sqrt(np.diag(np.linalg.inv(plain.sigma))) if len(study.names) > 1 else 1
    close(bands.center, chord, 1e-6)
    close(bands.lower, chord - 1.2238478702 * norms, 1e-6)
    close(bands.upper, chord + 1.2238478702 * norms, 1e-6)
    distance = np.abs(plain.path - chord).max(axis=0)
    close(bands.table["statistic"], distance, 1e-6)
    close(bands.table["pvalue"], special.kolmogorov(distance / norms), 1e-5)


@few_informative
@settings(max_examples=25)
@given(studies(tied=False), st.sampled_from([0, 0.3]))
def test_calibrated_centre(study, beta0):
    plain, bands = plain_process(study, beta0), study.results.bands(beta0=beta0, simulations=200)
    misfit = definitions.residual_sum(study.plain, study.theta, plain)
    close(bands.center, plain.path - misfit, 1e-6)
    close(bands.table["statistic"], np.abs(misfit).max(axis=0), 1e-6)


@pytest.mark.parametrize(
    "study",
    [
        Study(n=120, shapes=("X",)),
        Study(n=120, shapes=("X + X:t", "X:step(0.4)"), strata=True, entry=True, weights="counts"),
        Study(n=900, shapes=("X:log(t + 0.1)", "X")),
        Study(n=120, shapes=("X + X:t", "X"), clusters=True, strata=True, offset=True),
        Study(n=300, shapes=("X", "X:step(0.4)"), weights="sampling", entry=True),
    ],
    ids=["plain", "everything", "binned", "clusters", "sampling weights, binned"],
)
def test_calibrated_width_and_pvalue(study):
    draws, random = 10_000, np.random.default_rng(1)
    plain, bands = plain_process(study, 0.0), study.results.bands(0.1, simulations=draws)
    maxima = definitions.simulated_maxima(
        study.plain, study.theta, plain, draws, random, by_unit=study.robust
    )
    width = (bands.upper - bands.center).to_numpy()
    close(bands.center - bands.lower, width[0] + 0 * width)
    for level, chance in [(width[0], 0.1), (bands.table["statistic"], bands.table["pvalue"])]:
        share = (maxima >= np.asarray(level)).mean(axis=0)
        error = np.sqrt(2 * (chance * (1 - chance) + 1 / draws) / draws)  # Both are simulated.
        np.testing.assert_array_less(abs(share - chance), 4 * error)


@few_informative
@pytest.mark.filterwarnings("ignore:The Kolmogorov band ignores")
@settings(max_examples=20)
@given(studies(), st.sampled_from(["calibrated", "kolmogorov"]))
def test_a_path_leaves_exactly_when_its_pvalue_is_below_alpha(study, method):
    pvalue = study.results.bands(0.5, method, simulations=999).table["pvalue"].iloc[0]
    edge = pvalue * np.array([1 - 1e-6, 1 + 1e-6, 1 if method == "calibrated" else 0.9])
    for alpha in np.clip(edge, 0.02, 0.999):
        bands = study.results.bands(alpha, method, simulations=999)
        path = bands.process.path
        leaves = ((path < bands.lower) | (path > bands.upper)).any()
        assert list(leaves) == list(bands.table["outside"]) == list(bands.table["pvalue"] < alpha)
