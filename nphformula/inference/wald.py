"""Wald's test of several linear hypotheses at once, in one fit or across imputations.

In one fit, the estimates Q with the covariance W give Q' W^-1 Q, which is chi-squared on k df.

Across m imputations it is Li, Raghunathan and Rubin's D1. With Q, W and B as in `pooling`, and
r = (1 + 1/m) trace(B W^-1) / k, the statistic Q' W^-1 Q / (k (1 + r)) has the F distribution on k
and Barnard and Rubin's df. For those, L = r / (1 + r), and with n = k (m - 1),

    v = 4 + (n - 4) (1 + (1 - 2/n) / r)^2 if n > 4,    and else n (1 + 1/k) (1 + 1/r)^2 / 2.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..engine.arrays import Array, scaled_inverse
from ..fitting.fit import Fit
from .pooling import complete_df, small_sample_df


class WaldTest(NamedTuple):
    statistic: float
    df: float
    pvalue: float


def wald_test(fits: Sequence[Fit], gradients: Sequence[Array], df: float) -> WaldTest:
    """Test that each fit's `gradients` times its coefficients are zero."""
    return wald_test_with_df(fits, gradients, df)[0]


def wald_test_with_df(
    fits: Sequence[Fit], gradients: Sequence[Array], df: float
) -> tuple[WaldTest, float]:
    """Return the test, and the denominator df of its F distribution: infinite for one fit."""
    pairs = list(zip(gradients, fits, strict=True))
    estimates = np.array([rows @ fit.estimate.params for rows, fit in pairs])
    inverse = scaled_inverse(np.mean([fit.covariance.among(rows) for rows, fit in pairs], axis=0))
    mean, m = estimates.mean(axis=0), len(fits)
    statistic = float(mean @ inverse @ mean)
    if m == 1:
        return WaldTest(statistic, df, float(stats.chi2.sf(statistic, df))), np.inf
    between = np.atleast_2d(np.cov(estimates.T))
    r, n = max((1 + 1 / m) * np.trace(between @ inverse) / df, 1e-30), df * (m - 1)
    if n > 4:
        v = 4 + (n - 4) * (1 + (1 - 2 / n) / r) ** 2
    else:
        v = n * (1 + 1 / df) * (1 + 1 / r) ** 2 / 2
    statistic /= df * (1 + r)
    denominator_df = small_sample_df(v, r / (1 + r), complete_df(fits))
    return WaldTest(statistic, df, float(stats.f.sf(statistic, df, denominator_df))), denominator_df


def df_per_coefficient(fits: Sequence[Fit], used: Array) -> float:
    """Return the mean df that some coefficients each add to a test: under 1 with a penalty."""
    return float(np.mean([fit.test_df[used].mean() for fit in fits]))


def wald_test_of_coefficients(fits: Sequence[Fit], positions: Array) -> WaldTest:
    """Test that the coefficients at these positions are zero."""
    hypotheses = np.eye(len(fits[0].design))[positions]
    df = df_per_coefficient(fits, positions) * len(positions)
    return wald_test(fits, [hypotheses] * len(fits), df)
