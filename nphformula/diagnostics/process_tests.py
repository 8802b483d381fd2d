"""Tests of beta(t) = beta0 from the standardized score process, which is then Brownian motion."""

import numpy as np
import pandas as pd
from scipy import integrate, stats

from ..engine.arrays import Array
from ..frames import titled

AREA_CORRELATION = np.sqrt(3) / 2


def process_tests(raw: Array, share: Array) -> pd.DataFrame:
    """`raw` is U*, rows by covariates, and `share` is that of the informative failures."""
    df = raw.shape[1]
    z = np.array([raw[-1], np.sqrt(3) * integrate.trapezoid(raw, share, axis=0)])
    squares = (z**2).sum(axis=1)
    statistic = [*z[:, 0], np.abs(z).max()] if df == 1 else [*squares, squares.max()]
    pvalue = [*stats.chi2.sf(squares, df), _larger_of_two_pvalue(squares.max(), df)]
    columns = {"statistic": statistic, "df": df, "pvalue": pvalue}
    index = pd.Index(["distance", "area", "maximum"], name="test")
    return titled(pd.DataFrame(columns, index), "Tests of beta(t) = beta0")


def _larger_of_two_pvalue(square: float, df: int) -> float:
    """Given the first sum of squares, the second is a noncentral chi-squared."""
    rest = 1 - AREA_CORRELATION**2

    def second_exceeds(root: float) -> float:
        centre = (AREA_CORRELATION * root) ** 2 / rest
        return stats.chi.pdf(root, df) * stats.ncx2.sf(square / rest, df, centre)

    first = stats.chi2.sf(square, df)
    if first < 1e-100:
        return float(2 * first)
    second = integrate.quad(second_exceeds, 0, np.sqrt(square), epsabs=1e-8 * first)[0]
    return float(min(first + second, 1))
