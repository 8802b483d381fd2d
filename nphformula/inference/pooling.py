"""Rubin's rules, which pool estimates from several imputed data sets.

With m estimates that have the mean Q, the mean variance W and the variance B among them, the total
variance is

    T = W + (1 + 1/m) B.

Let L = (T - W) / T, and let c be the degrees of freedom of complete data. Then Q / sqrt(T) has
Student's t distribution, with Barnard and Rubin's (Biometrika 86, 948-955, 1999)

    df = 1 / (1 / v + 1 / u),    v = (m - 1) / L^2,    u = (1 - L) c (c + 1) / (c + 3).

As in R's mice, c is the number of events less the number of coefficients.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from scipy import stats

from ..engine.arrays import Array
from ..fitting.fit import Fit
from .intervals import LINEAR, Intervals, Scale, normal_quantile

Numbers = TypeVar("Numbers", Array, float)


def complete_df(fits: Sequence[Fit]) -> float:
    """Return the degrees of freedom that the analysis would have with no missing values."""
    # A flexible fit only lends its intervals, so its many coefficients are not counted.
    sizes = (len(fit.spec.coding.names) if fit.is_flexible else fit.estimate.df for fit in fits)
    events = np.mean([fit.spec.description.events for fit in fits])
    return max(float(events - np.mean(list(sizes))), 1.0)


def small_sample_df(large_sample: Numbers, share: Numbers, complete: float) -> Numbers:
    """Return Barnard and Rubin's df, from v, L and c above."""
    return 1 / (1 / large_sample + (complete + 3) / ((1 - share) * complete * (complete + 1)))


def rubin(
    parts: Sequence[Intervals], alpha: float, complete: float, scale: Scale = LINEAR
) -> tuple[Intervals, Array, Array]:
    """Pool intervals of level 1 - alpha on their `scale`. Also return the df, and L.

    A post-selection interval need not be centred on its estimate, so the variance within each
    imputation is read from the longer side of its interval.
    """
    infinite = np.any([part.infinite for part in parts], axis=0)
    values = np.array([[part.estimate, part.lower, part.upper] for part in parts]).swapaxes(0, 1)
    with np.errstate(all="ignore"):
        estimates, lower, upper = scale.link(values)
        sides = np.maximum(upper - estimates, estimates - lower)
        # A limit that has rounded to the edge of its range leaves only the standard error.
        errors = np.array([part.se for part in parts]) * scale.slope(values[0])
        errors = np.where(np.isinf(sides), errors, sides / normal_quantile(alpha))
        within = np.where(infinite, np.nan, (errors**2).mean(axis=0))
        between = (1 + 1 / len(parts)) * estimates.var(axis=0, ddof=1)
        centre, se = estimates.mean(axis=0), np.sqrt(within + between)
        share = np.where(se == 0, 0, between / se**2)
        df = small_sample_df((len(parts) - 1) / share**2, share, complete)
        student = stats.t(df)
        pvalue = 2 * student.sf(np.abs(centre) / se) if scale.have_pvalues else np.nan * se
        half_width = np.where(infinite, np.inf, student.isf(alpha / 2) * se)
        estimate = scale.inverse(centre)
        limits = scale.limits(estimate, centre - half_width, centre + half_width, centre)
        se = se / scale.slope(estimate)
    # A probability of 0 or 1 in some imputation has no link. The interval then spans them all.
    if (at_edge := np.isinf(estimates).any(axis=0)).any():
        estimate = np.where(at_edge, values[0].mean(axis=0), estimate)
        se = np.where(at_edge, np.max([part.se for part in parts], axis=0), se)
        limits = list(np.where(at_edge, [values[1].min(axis=0), values[2].max(axis=0)], limits))
    return Intervals(estimate, se, limits[0], limits[1], pvalue, infinite), df, share


def identical_imputations(fits: Sequence[Fit]) -> str | None:
    """Return a warning if the fits do not differ, so that pooling them adds no variance."""
    first, *others = (fit.estimate.params for fit in fits)
    margin = 1e-8 * fits[0].covariance.standard_errors(np.eye(len(first)))
    if any((np.abs(params - first) > margin).any() for params in others):
        return None
    return (
        f"The {len(fits)} pooled fits are identical, so the intervals allow for no "
        "uncertainty in imputed values. Each fit needs an imputation of its own, drawn at "
        "random, of a column that the model uses."
    )
