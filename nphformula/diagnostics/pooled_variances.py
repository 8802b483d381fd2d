"""The slots' variances in a large and wide model, shared among risk sets that hardly differ.

They only scale what is simulated, where errors average out over the runs of slots: a band's width
moves by under 0.2%, where the simulation itself errs by 1%.
"""

import numpy as np

from ..engine.arrays import Array, Index, run_starts, take
from ..engine.moments import Covariances, Moments

# What may change within one run.
TURNOVER = 0.003  # The share of the rows at risk that enter or leave.
DRIFT = 0.01  # A typical row's log risk.
ROUGH = 1e-5  # The error allowed in typical risks.


class PooledVariances(Covariances):
    """Each slot's `weights` times the covariance of the middle risk set of its `run`."""

    def __init__(self, moments: Moments, at_risk: Array, weights: Array) -> None:
        risk_sets, basis, coefficients = moments.risk_sets, moments.basis, moments.coefficients
        episodes, slots = risk_sets.episodes, risk_sets.slots
        moved = np.bincount(np.append(episodes.first, episodes.last), minlength=len(slots) + 1)
        beta = moments.beta(slots.time) * episodes.spread
        drift = np.linalg.norm(np.diff(beta, axis=0, prepend=beta[:1]), axis=1)
        load = np.minimum(np.maximum(moved[:-1] / at_risk / TURNOVER, drift / DRIFT), 1)
        opens = run_starts(np.cumsum(load).astype(int)) | run_starts(slots.stratum)
        self.run, self.weights = np.cumsum(opens) - 1, weights

        some = risk_sets.at_slots(middles(opens))
        thinned = Moments(some, basis, coefficients, efron=False, direct=False, rough=ROUGH)
        if not thinned.total.min() > 0:
            thinned = Moments(some, basis, coefficients, efron=False, direct=False)
        super().__init__(thinned.covariance().packed, beta.shape[1])

    def unweighted(self, slots: Index) -> Array:
        return self.unpack(take(self.packed, self.run[slots]))

    def __getitem__(self, slots: Index) -> Array:
        return self.unweighted(slots) * self.weights[slots, None, None]

    def entries(self, left: Array, right: Array) -> Array:
        return take(super().entries(left, right), self.run) * self.weights[:, None]


def middles(opens: Array) -> Array:
    """Give the middle place of each run, from the marks of where they open."""
    starts = np.flatnonzero(opens)
    return (starts + np.append(starts[1:], len(opens)) - 1) // 2
