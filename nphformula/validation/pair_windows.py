"""Windows of failure times in which beta(t) may be held still without moving the concordance.

Holding it still matters only to pairs of rows that change places. Let f be the share of pairs that
do so across a window, and m the window's share of all comparisons. Against the window's mean beta,
gains and losses cancel to first order. What is left is a bias of the order of m f^2, and a noise
whose variance is of the order of m f^2 over the number of failures. So the sum of m f^2 over the
windows is kept small. The fewest windows do that when each has the same part of it: if L is the sum
of (m f^2)^(1/3) over a fine grid, a total of T takes sqrt(L^3 / T) of them, of (T / L)^(3/2) each.

f is measured on a sample of pairs. Unlike an angle between betas, that serves for any covariates:
where two large groups swap places, a window ends exactly.
"""

import numpy as np

from ..engine.arrays import Array, chunks
from .pair_counts import Side

SAMPLED_PAIRS = 3000
GRID = 1000  # Times at which the sample is first compared.
# Limits on T. For normal covariates they keep the bias and the noise's deviation each near 2e-5 or
# less, up to a concordance of 0.95.
TOTAL, TOTAL_PER_FAILURE = 2.5e-5, 4e-9
LARGEST_SHARE = 0.05  # The most m, for the sake of pairs too rare to be sampled.
JUMP = 0.004  # The f between neighbours on the grid at which it is made finer.


def pooled_windows(failures: Side, rivals: Side, beta: Array, mass: Array) -> tuple[Array, Array]:
    """Give the windows' edges and mean betas. `mass` is the weight of each failure's pairs."""
    total = min(TOTAL, TOTAL_PER_FAILURE * mass.sum() ** 2 / (mass @ mass))
    mass = np.bincount(failures.first, mass, len(beta)) + 1e-12 * mass.max()
    share = np.append(0, np.cumsum(mass)) / mass.sum()
    edges = _edges(*_flips_on_a_grid(_sampled_gaps(failures, rivals), beta, share), share, total)
    sums = np.add.reduceat(beta * mass[:, None], edges[:-1])
    return edges, sums / np.add.reduceat(mass, edges[:-1])[:, None]


def _flips_on_a_grid(gaps: Array, beta: Array, share: Array) -> tuple[Array, Array]:
    """Give some of the times, close enough to place any jump, and f between each and the next."""
    grid = np.searchsorted(share[1:], np.linspace(0, 1, GRID)[:-1])
    grid = np.union1d(grid, [0, len(beta) - 1])
    flips = _flips(gaps, beta, grid[:-1], grid[1:])
    while len(coarse := np.flatnonzero((flips > JUMP) & (np.diff(grid) > 1))):
        middle = (grid[coarse] + grid[coarse + 1]) // 2
        later = _flips(gaps, beta, middle, grid[coarse + 1])
        flips[coarse] = _flips(gaps, beta, grid[coarse], middle)
        grid, flips = np.insert(grid, coarse + 1, middle), np.insert(flips, coarse + 1, later)
    return grid, flips


def _edges(grid: Array, flips: Array, share: Array, total: float) -> Array:
    length = np.cbrt(np.diff(share[grid]) * flips**2).sum()
    most = (total / max(length, total)) ** 1.5
    edges, moved, ends = [0], 0.0, share[np.append(grid[2:], len(share) - 1)]
    for time, flipped, end in zip(grid[1:].tolist(), flips.tolist(), ends.tolist(), strict=True):
        moved, held = moved + flipped, end - share[edges[-1]]
        if held * moved**2 > most or held > LARGEST_SHARE:
            edges.append(time)
            moved = 0.0
    return np.append(edges, len(share) - 1)


def _sampled_gaps(failures: Side, rivals: Side) -> Array:
    """Give the differences, fixed part first, between some failures and rows of their strata."""
    random, order = np.random.default_rng(0), np.argsort(rivals.stratum, kind="stable")
    first, last = np.searchsorted(rivals.stratum[order], [failures.stratum, failures.stratum + 1])
    chances = failures.weights * (last - first)
    own = random.choice(len(failures), SAMPLED_PAIRS, p=chances / chances.sum())
    a, b = failures.take(own), rivals.take(order[random.integers(first[own], last[own])])
    return np.vstack([a.fixed - b.fixed, a.z - b.z])


def _flips(gaps: Array, beta: Array, early: Array, late: Array) -> Array:
    """Give the share of the pairs that change places between each two times."""
    out = np.empty(len(early))
    for part in chunks(len(early), gaps.shape[1]):
        before, after = (beta[times[part]] @ gaps[1:] + gaps[0] for times in (early, late))
        out[part] = np.count_nonzero(np.sign(before) != np.sign(after), axis=1)
    return out / gaps.shape[1]
