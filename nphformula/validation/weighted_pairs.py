"""The sums of Uno's concordance when each subject has a censoring curve of its own.

An event at T and a comparable subject make a pair with the weight 1 / (G(T- | x) G(T- | x')), where
x and x' are their covariates (Gerds et al., Statistics in Medicine 32, 2173-2184, 2013). For a
subject who had a competing event before T, the second factor is taken at that event. The weight
is no product of a factor for each row, so the pairs are compared one by one, a few events at a
time.
"""

from collections.abc import Callable

import numpy as np

from ..data.survival_data import SurvivalData
from ..engine.arrays import Array, chunks
from .censoring_model import CensoringModel


def weighted_pair_sums(
    data: SurvivalData,
    z: Array,
    beta_at: Callable[[Array], Array],
    factors: Array,
    model: CensoringModel,
    rows: Array,
) -> Array:
    """Return each row's weight of concordant pairs, and its weight of comparable pairs.

    The predictor is beta(t)' z plus the offset. `rows` are the data's positions in the `model`.
    """
    out, times = np.zeros((2, len(data))), np.unique(data.stop[factors > 0])
    if not len(times):
        return out
    beta, strata = beta_at(times), np.arange(model.stratum.max() + 1)
    risk, group, at_exit = model.risk[rows], model.stratum[rows], model.exit_weight[rows]
    competing = np.zeros(len(data), dtype=bool) if data.competing is None else data.competing
    # Equal covariates must give equal predictors, to the last digit, so each is computed once.
    distinct, kind = np.unique(np.column_stack([z, data.offset]), axis=0, return_inverse=True)
    beta, kind = np.column_stack([beta, np.ones(len(beta))]), kind.ravel()
    order = np.lexsort((data.stop, data.stratum))
    for members in np.split(order, np.flatnonzero(np.diff(data.stratum[order])) + 1):
        counted = members[factors[members] > 0]
        for part in chunks(len(counted), len(members), 400_000):
            events = counted[part]
            when = data.stop[events, None]
            others = members[(data.stop[members] >= when[0]) | competing[members]]
            stop = data.stop[others]
            at_risk = (stop > when) | ((stop == when) & (factors[others] == 0))
            hazards = model.hazard(strata, model.place(strata, when))[:, group[others]]
            weights = np.exp(hazards * at_risk * risk[others])
            weights = (
                np.where(at_risk, weights, (competing * at_exit)[others]) * data.weights[others]
            )
            weights *= (data.weights * factors)[events, None]
            kinds, column = np.unique(kind[others], return_inverse=True)
            predictors = beta[np.searchsorted(times, when[:, 0])] @ distinct[kinds].T
            own = predictors[np.arange(len(events)), np.searchsorted(kinds, kind[events])]
            concordant = weights * (np.sign(own[:, None] - predictors[:, column]) + 1) / 2
            for total, pairs in zip(out, (concordant, weights), strict=True):
                total[events] += pairs.sum(axis=1)
                total[others] += pairs.sum(axis=0)
    return out
