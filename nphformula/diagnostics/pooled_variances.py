"""Approximate covariances for a large model, shared by consecutive risk sets that hardly differ.

They only scale the simulated paths, in which their errors average out. A band's width changes by
under 0.2%, whereas the Monte Carlo error is 1%.
"""

import numpy as np

from ..engine.arrays import Array, Index, run_starts, take
from ..engine.moments import Covariances, Moments

# The limits on a run of slots that share one covariance:
TURNOVER = 0.003  # The proportion of the rows at risk that enter or leave.
DRIFT = 0.01  # The change in a typical row's log risk.

RISK_TOLERANCE = 1e-5  # The relative error allowed in typical risks.


class PooledVariances(Covariances):
    """Approximate variances of the slots' residuals. `run` numbers the runs of similar slots.

    A slot's variance is its entry of `weights` times the covariance of its run's middle risk set.
    """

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
        thinned = Moments(
            some, basis, coefficients, efron=False, direct=False, risk_tolerance=RISK_TOLERANCE
        )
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
    """Return the middle position of each run, given a mask of the positions where runs begin."""
    starts = np.flatnonzero(opens)
    return (starts + np.append(starts[1:], len(opens)) - 1) // 2
