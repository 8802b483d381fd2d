"""Tests of beta(t) = beta0 from the standardized score process, which is then Brownian motion.

The distance d weighs the steps of the process evenly, the area a by sqrt(3) (1 - t), and the late
area sqrt(3) d - a by sqrt(3) t. So all three are projections of one standard normal point in a
plane, with a and the late area 30 degrees to either side of d.
"""

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

from ..engine.arrays import Array
from ..frames import titled

NODES = 200


def process_tests(raw: Array, share: Array) -> pd.DataFrame:
    """Return a table of the tests, from the process U* in `raw`, which has a column per covariate.

    `share` is the cumulative proportion of the informative failures at each row of `raw`.
    """
    df = raw.shape[1]
    distance, area = raw[-1], np.sqrt(3) * integrate.trapezoid(raw, share, axis=0)
    late = np.sqrt(3) * distance - area
    tests = {
        "distance": [distance],
        "area": [area],
        "maximum": [distance, area],
        "late area": [late],
        "adaptive": [distance, area, late],
    }
    rows = []
    for z in tests.values():
        square = float(np.square(z).sum(axis=1).max())
        size = z[0][0] if len(z) == 1 else np.sqrt(square)
        rows.append((size if df == 1 else square, df, _largest_pvalue(square, df, len(z))))
    frame = pd.DataFrame(rows, pd.Index(tests, name="test"), ["statistic", "df", "pvalue"])
    return titled(frame, "Tests of beta(t) = beta0")


def _largest_pvalue(square: float, df: int, count: int) -> float:
    """Return the probability that the largest of `count` sums of squares exceeds `square`.

    They are taken in directions 30 degrees apart. With a point in the plane for each covariate,
    the sum of squares in a direction is

        T (1 + cos(g) cos(h)) / 2,

    where T is chi-squared on 2 df, g has the density of sin(g)^(df - 1) on a quarter turn (it is 0
    for one covariate), and h is twice the angle from the points' main axis. The three are
    independent, and the axis is uniform. The largest sum is that with the least h.
    """
    if count == 1:
        return float(stats.chi2.sf(square, df))
    nodes, weights = special.roots_sh_legendre(NODES)
    step = np.pi / 3
    outer = np.pi - (count - 1) * step / 2  # The largest h, for an axis beyond all the directions.
    h = np.concatenate([nodes * step / 2, nodes * outer])
    by_h = np.concatenate([weights * (count - 1) * step / 2, weights * outer]) / np.pi
    g, by_g = np.zeros(1), np.ones(1)
    if df > 1:
        g = nodes * np.pi / 2
        by_g = weights * np.sin(g) ** (df - 2) * np.cos(g)
    tails = stats.chi2.sf(2 * square / (1 + np.outer(np.cos(g), np.cos(h))), 2 * df)
    return float(min(by_g @ tails @ by_h / by_g.sum(), 1))
