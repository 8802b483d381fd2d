"""Each cluster's contribution to the score, and to the residuals in each bin of failure times."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..engine.arrays import Array, matvec, run_starts, sum_by
from ..engine.episodes import split_episodes
from ..engine.risk_matrix import RiskMatrix
from ..progress import progress_bar
from .increments import Increments

NUMBERS_AT_ONCE = 20_000_000


def unit_scores(increments: Increments, units: Array) -> Array:
    """Return each unit's contribution to the score, with a column for each coefficient."""
    design, slots = increments.point.design, increments.point.risk_sets.slots
    selector = np.eye(design.n_covariates)[design.covariate]
    to_score = increments.functions(slice(None))[:, :, None] * selector
    whole = np.array([slots.n_times])
    return np.concatenate(list(unit_sums(increments, units, to_score, whole)))[:, 0]


def unit_sums(
    increments: Increments, units: Array, weighting: Array, cuts: Array
) -> Iterator[Array]:
    """Yield each unit's sum of residuals in each bin, for a batch of consecutive units at a time.

    Each array is units by bins by components. `units` numbers each row's cluster or subject, and
    `cuts` end the bins. `weighting` has a matrix for each slot, which multiplies its residuals.
    """
    point, risk_sets = increments.point, increments.point.risk_sets
    width, size = len(cuts) + 1, weighting.shape[1]
    observed = _observed(increments, units, weighting, cuts)
    hazard = increments.ordinary * risk_sets.slot_weights / point.total
    values = np.concatenate([weighting, matvec(weighting, point.mean)[:, :, None]], axis=2)
    values = values.reshape(len(hazard), -1) * hazard[:, None]

    order = np.argsort(units, kind="stable")
    openers = np.flatnonzero(run_starts(units[order]))
    batch = max(NUMBERS_AT_ONCE // (width * values.shape[1]), 1)
    for rows in progress_bar(
        "Clusters", np.split(order, openers[run_starts(openers // batch)][1:])
    ):
        first, count = units[rows[0]], units[rows[-1]] - units[rows[0]] + 1
        total = observed[first : first + count].toarray().reshape(count * width, size)
        kinds = [(risk_sets.episodes, rows, rows, values)]
        # The censoring weights are treated as known, which is conservative.
        for subdistribution in risk_sets.subdistribution:
            later = np.flatnonzero(np.isin(subdistribution.rows, rows))
            if not len(later):
                continue
            weighted = values * subdistribution.slot_factor[:, None]
            kinds.append((subdistribution.episodes, later, subdistribution.rows[later], weighted))
        for episodes, chosen, owners, by_slot in kinds:
            pieces, owner, window = split_episodes(episodes, chosen, cuts)
            risks = RiskMatrix(
                pieces, point.basis, point.coefficients, point.risks.direct, point.risks.shift
            )
            sums = risks.spread(by_slot).reshape(len(owner), size, pieces.z.shape[1] + 1)
            expected = matvec(sums[:, :, :-1], pieces.z) - sums[:, :, -1]
            total -= sum_by(
                (units[owners[owner]] - first) * width + window, expected, count * width
            )
        yield total.reshape(count, width, size)[:, :-1]


def _observed(
    increments: Increments, units: Array, weighting: Array, cuts: Array
) -> sparse.csr_array:
    """Return the failures' terms, and every term of the grouped risk sets, by unit and bin."""
    risk_sets, size = increments.point.risk_sets, weighting.shape[1]
    window = np.searchsorted(cuts, risk_sets.slots.time, side="right")
    shape = (int(units.max()) + 1, (len(cuts) + 1) * size)

    def tabulate(rows: Array, slots: Array, residuals: Array) -> sparse.csr_array:
        columns = (window[slots, None] * size + np.arange(size)).ravel()
        entries = matvec(weighting[slots], residuals).ravel()
        return sparse.csr_array((entries, (np.repeat(units[rows], size), columns)), shape=shape)

    residuals = risk_sets.failure_z - risk_sets.by_failure(increments.point.mean)
    residuals *= (risk_sets.failure_weights * risk_sets.by_failure(increments.ordinary))[:, None]
    table = tabulate(risk_sets.failures, risk_sets.failure_slot, residuals)
    for pairs in increments.grouped_pairs():
        table += tabulate(pairs.rows, pairs.slots, pairs.z * pairs.residual[:, None])
    return table
