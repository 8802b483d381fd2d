"""Scan for changes in an effect with score statistics, from one fit with no change.

Let U be the sum of the residuals in an interval of time, and I their information. A separate effect
in that interval would raise twice the log-likelihood by about U' I^-1 U, its *gain*. The test
statistic is the largest total gain over all ways to cut the failure times into intervals.
"""

import numpy as np

from ..diagnostics.bands import SIMULATIONS, simulation_bins
from ..diagnostics.residual_sums import ResidualSum, even_cuts
from ..engine.arrays import Array, chunks
from ..errors import NPHError
from ..fitting.fit import Fit

BINS_FOR_SEVERAL = 40  # The work grows as their square, for each of thousands of draws.


def has_enough_failures(counts: Array, first: Array | int, last: Array | int, trim: float) -> Array:
    """Return whether each interval between two cuts holds the proportion `trim` of the failures."""
    shares = np.append(0, np.cumsum(counts) / counts.sum())
    return shares[last] - shares[first] >= trim - 1e-9


class Scan:
    """The maximal score statistic for `changes` changes in the effects of the covariates `columns`.

    A cut is the number of failure times before a change. Each interval must hold at least the
    proportion `trim` of the failures.
    """

    def __init__(self, null: Fit, columns: list[int], changes: int, trim: float) -> None:
        data, counts = null.data, null.spec.scale.counts
        self._changes, self._trim = changes, trim
        self._cuts = even_cuts(counts, simulation_bins(null) if changes == 1 else BINS_FOR_SEVERAL)
        self._counts = np.add.reduceat(counts, np.append(0, self._cuts[:-1]))
        selector = np.eye(len(data.deviations))[columns] / data.deviations
        slots = len(data.risk_sets.slots)
        weighting = np.broadcast_to(selector, (slots, *selector.shape))
        self._sum = ResidualSum(null, weighting.__getitem__, np.eye(len(columns)), self._cuts)
        information = np.cumsum(self._sum.information(), axis=0)
        self._information = np.concatenate([np.zeros_like(information[:1]), information])

        totals, self._choices = self._best(self._sum.observed()[self._cuts - 1][None])
        self._totals, self.statistic = totals[0], float(totals.max())
        if not np.isfinite(self.statistic):
            raise NPHError(
                f"The failure times cannot be cut into {changes + 1} intervals that each hold "
                f"{trim:.0%} of the failures. Lower n or trim."
            )

    def best_cuts(self, count: int) -> list[Array]:
        """Return up to `count` sets of cuts, best first, each with a different last cut."""
        order, sets = np.argsort(-self._totals, kind="stable")[:count], []
        for last in order[np.isfinite(self._totals[order])]:
            edges = [last]
            for choice in reversed(self._choices):
                edges.append(choice[0, edges[-1]])
            sets.append(self._cuts[np.array(edges[::-1]) - 1])
        return sets

    def pvalue(self, likelihood_ratio: float, seed: object) -> float:
        """Return the p-value, by running the same search on paths simulated with no change.

        The score statistic and the best fit's likelihood ratio agree in large samples. When a few
        failures carry the evidence, the first is far too large, so the smaller of the two is used.
        """
        size = self._information.shape[1]
        (draws,) = self._sum.simulate([list(range(size))], SIMULATIONS, seed)
        parts = chunks(SIMULATIONS, draws.paths[0].size)
        maxima = np.concatenate([self._best(draws.paths[part])[0].max(axis=1) for part in parts])
        return float(
            (1 + (maxima >= min(self.statistic, likelihood_ratio)).sum()) / (1 + SIMULATIONS)
        )

    def _best(self, paths: Array) -> tuple[Array, list[Array]]:
        """Maximise the summed squared scores by dynamic programming over the bins' edges.

        Return the maximum for each position of the last change, and each change's best predecessor.
        """
        paths = np.concatenate([np.zeros_like(paths[:, :1]), paths], axis=1)
        edges = np.arange(paths.shape[1])
        best, choices = self._gains(paths, 0 * edges, edges), []
        for _ in range(self._changes - 1):
            extended, choice = np.full_like(best, -np.inf), np.zeros(best.shape, dtype=int)
            for end in edges[1:]:
                totals = best[:, :end] + self._gains(paths, edges[:end], np.full(end, end))
                extended[:, end], choice[:, end] = totals.max(axis=1), totals.argmax(axis=1)
            best = extended
            choices.append(choice)
        return best + self._gains(paths, edges, 0 * edges + edges[-1]), choices

    def _gains(self, paths: Array, starts: Array, ends: Array) -> Array:
        information = self._information[ends] - self._information[starts]
        ridge = 1e-9 * np.trace(self._information[-1]) * np.eye(information.shape[1])
        scores = (paths[:, ends] - paths[:, starts]).swapaxes(0, 1)
        gains = (scores @ np.linalg.inv(information + ridge) * scores).sum(axis=2).T
        return np.where(has_enough_failures(self._counts, starts, ends, self._trim), gains, -np.inf)
