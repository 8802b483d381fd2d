"""The score and information for new functions of time, from a fit that does not have them.

Let r(t) be the summed Schoenfeld residual at a failure time and V(t) the summed covariance of z
over its risk sets. A change d(t) in beta(t) changes the log-likelihood by about

    sum over t of  d(t)' r(t) - d(t)' V(t) d(t) / 2.

So the score and the information of any functions follow from r and V, whatever their number,
with no further pass over the rows.
"""

import numpy as np

from .arrays import Array, sum_by
from .basis import Design
from .likelihood import Point, in_coefficients


def extended_expansion(point: Point, design: Design) -> tuple[Array, Array]:
    """Return the score and information of `design` at `point`, with the new coefficients at 0.

    `design` must be the point's design followed by further coefficients.
    """
    risk_sets, values, old = point.risk_sets, design.basis.values, len(point.design)
    score = values.T @ sum_by(risk_sets.slots.time, point.slot_residuals(), len(values))

    # Only the entries of V that involve a covariate with new functions are needed.
    extended = np.isin(np.arange(design.n_covariates), design.covariate[old:])
    left, right = np.nonzero(np.triu(extended[:, None] | extended))
    information = in_coefficients(
        design, risk_sets.slots.time, point.information_steps, left, right
    )
    information -= point.lost_information(design)
    information[:old, :old] = point.information
    return score[design.function, design.covariate], information
