"""Windows of event times in which beta(t) can be held fixed without changing the concordance.

Holding it fixed matters only to pairs of rows whose order changes. Let f be the share of pairs that
do so across a window, and m the window's share of all comparisons. Against the window's mean beta,
gains and losses cancel to first order. What is left is a bias of the order of m f^2, and a noise
whose variance is of the order of m f^2 over the number of failures. So the sum of m f^2 over the
windows is kept small. The fewest windows do that when each has the same part of it: if L is the sum
of (m f^2)^(1/3) over a fine grid, a total of T takes sqrt(L^3 / T) of them, of (T / L)^(3/2) each.

f is measured on a sample of pairs. Unlike an angle between betas, that serves for any covariates:
a window ends exactly where two large groups change order.
"""

import numpy as np

from ..engine.arrays import Array, chunks
from .pair_counts import ComparedRows

SAMPLED_PAIRS = 3000
GRID = 1000  # Times at which the sample is first compared.
# Limits on T. For normal covariates they keep the bias and the noise's deviation each near 2e-5 or
# less, up to a concordance of 0.95.
TOTAL, TOTAL_PER_FAILURE = 2.5e-5, 4e-9
LARGEST_SHARE = 0.05  # An upper limit on m, in case some pairs are too rare to be sampled.
JUMP = 0.004  # The grid is refined wherever f between neighbouring times exceeds this.


def pooled_windows(
    failures: ComparedRows, comparable: ComparedRows, beta: Array, mass: Array
) -> tuple[Array, Array]:
    """Return the windows' edges and mean betas. `mass` is the weight of each event's pairs."""
    total = min(TOTAL, TOTAL_PER_FAILURE * mass.sum() ** 2 / (mass @ mass))
    mass = np.bincount(failures.first, mass, len(beta)) + 1e-12 * mass.max()
    share = np.append(0, np.cumsum(mass)) / mass.sum()
    edges = _edges(
        *_flips_on_a_grid(_sampled_differences(failures, comparable), beta, share), share, total
    )
    sums = np.add.reduceat(beta * mass[:, None], edges[:-1])
    return edges, sums / np.add.reduceat(mass, edges[:-1])[:, None]


def _flips_on_a_grid(differences: Array, beta: Array, share: Array) -> tuple[Array, Array]:
    """Return a grid of times, fine enough to locate any jump, and f between its neighbours."""
    grid = np.searchsorted(share[1:], np.linspace(0, 1, GRID)[:-1])
    grid = np.union1d(grid, [0, len(beta) - 1])
    flips = _flips(differences, beta, grid[:-1], grid[1:])
    while len(coarse := np.flatnonzero((flips > JUMP) & (np.diff(grid) > 1))):
        middle = (grid[coarse] + grid[coarse + 1]) // 2
        later = _flips(differences, beta, middle, grid[coarse + 1])
        flips[coarse] = _flips(differences, beta, grid[coarse], middle)
        grid, flips = np.insert(grid, coarse + 1, middle), np.insert(flips, coarse + 1, later)
    return grid, flips


def _edges(grid: Array, flips: Array, share: Array, total: float) -> Array:
    """Return the edges of windows that each contribute about equally to the `total` T."""
    length = np.cbrt(np.diff(share[grid]) * flips**2).sum()
    most = (total / max(length, total)) ** 1.5
    edges, moved, ends = [0], 0.0, share[np.append(grid[2:], len(share) - 1)]
    for time, flipped, end in zip(grid[1:].tolist(), flips.tolist(), ends.tolist(), strict=True):
        moved, held = moved + flipped, end - share[edges[-1]]
        if held * moved**2 > most or held > LARGEST_SHARE:
            edges.append(time)
            moved = 0.0
    return np.append(edges, len(share) - 1)


def _sampled_differences(failures: ComparedRows, comparable: ComparedRows) -> Array:
    """Return the differences in the fixed part and in z, for pairs sampled within strata."""
    random, order = np.random.default_rng(0), np.argsort(comparable.stratum, kind="stable")
    first, last = np.searchsorted(
        comparable.stratum[order], [failures.stratum, failures.stratum + 1]
    )
    chances = failures.weights * (last - first)
    events = random.choice(len(failures), SAMPLED_PAIRS, p=chances / chances.sum())
    a, b = (
        failures.take(events),
        comparable.take(order[random.integers(first[events], last[events])]),
    )
    return np.vstack([a.fixed - b.fixed, a.z - b.z])


def _flips(differences: Array, beta: Array, early: Array, late: Array) -> Array:
    """Return the share of pairs whose order changes between each `early` and `late` time."""
    out = np.empty(len(early))
    for part in chunks(len(early), differences.shape[1]):
        before, after = (
            beta[times[part]] @ differences[1:] + differences[0] for times in (early, late)
        )
        out[part] = np.count_nonzero(np.sign(before) != np.sign(after), axis=1)
    return out / differences.shape[1]
