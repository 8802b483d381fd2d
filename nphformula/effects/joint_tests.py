"""Test that some contrasts all have a hazard ratio of 1 at all times."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..engine.arrays import Array
from ..fitting.bounds import may_be_infinite
from ..fitting.fit import Fit
from ..inference import Inference
from ..inference.estimand import Estimand
from ..inference.intervals import sidak
from ..inference.wald import df_per_coefficient, wald_test
from .hazard_ratios import functions_at, is_post_selection, log_ratios
from .period_averages import joint_period_means
from .periods import Periods


def joint_pvalue(fits: Sequence[Fit], contrasts: Array, inference: Inference) -> float:
    """Return the p-value of Wald's test. After a search, the flexible fit must reject as well."""
    fit, contrasts = fits[0], independent_rows(contrasts, np.abs(contrasts).max(axis=0))
    if not len(contrasts):
        return np.nan
    periods = Periods.of(fit.spec, contrasts)
    if len(contrasts) == 1 and periods.is_constant:
        return float(log_ratios(fits, contrasts, periods, replace(inference, alpha=0.05)).pvalue[0])
    hypotheses = _hypotheses(fit, contrasts)
    used = np.asarray(hypotheses.any(axis=0))
    if any(each.estimate.infinite[used].any() for each in fits):
        return np.nan if len(fits) > 1 else _by_profiles(fit, hypotheses)
    share = df_per_coefficient(fits, used)
    pvalue = wald_test(fits, [hypotheses] * len(fits), share * len(hypotheses)).pvalue
    if not (flexible := list(filter(None, map(inference.flexible, fits)))):
        return pvalue
    if not is_post_selection(fit, contrasts, inference):
        same = _hypotheses(flexible[0], contrasts)
        return max(pvalue, wald_test(flexible, [same] * len(flexible), share * len(same)).pvalue)
    # A curve in the covariate is penalised in the flexible fit too, and one in time is not.
    df = len(contrasts) * (share if contrasts[:, fit.spec.coding.is_penalised].any() else 1)
    return max(pvalue, _with_no_shape(flexible, contrasts, periods, max(df, 1)))


def pvalue_between_periods(fits: Sequence[Fit], contrasts: Array, inference: Inference) -> float:
    """Return the p-value of Wald's test that contrasts are the same in periods that were given."""
    if len(ends := Periods.of(fits[0].spec, contrasts).ends) == 1:
        return np.nan

    def differences(fit: Fit) -> Array:
        jumps = np.diff(functions_at(fit.spec, ends), axis=0)
        rows = (fit.spec.effects.factors(contrasts)[:, None] * jumps).reshape(-1, jumps.shape[1])
        return independent_rows(rows, np.abs(rows).max(axis=0))

    if not len(hypotheses := differences(fits[0])):
        return np.nan
    used = np.asarray(hypotheses.any(axis=0))
    if any(may_be_infinite(fit.estimate, hypotheses).any() for fit in fits):
        return np.nan if len(fits) > 1 else _by_profiles(fits[0], hypotheses)
    df = df_per_coefficient(fits, used) * len(hypotheses)
    pvalue = wald_test(fits, [hypotheses] * len(fits), df).pvalue
    # If a search chose other terms, the flexible fit must reject as well.
    if not (flexible := list(filter(None, map(inference.flexible, fits)))):
        return pvalue
    return max(pvalue, wald_test(flexible, [differences(flexible[0])] * len(fits), df).pvalue)


def independent_rows(rows: Array, sizes: Array) -> Array:
    """Return linearly independent rows with the same span. Rank is found in units of `sizes`."""
    used = rows.any(axis=0)
    scaled = rows[:, used] / sizes[used]
    scaled /= np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1e-300)
    _, values, vectors = np.linalg.svd(scaled, full_matrices=False)
    rank = int((values > 1e-9 * values.max(initial=0)).sum())
    if rank == used.sum():
        return np.eye(rows.shape[1])[used]
    basis = np.zeros((rank, rows.shape[1]))
    basis[:, used] = vectors[:rank] * sizes[used]
    return basis


def _hypotheses(fit: Fit, contrasts: Array) -> Array:
    """Return the combinations of coefficients that are zero when contrast' beta(t) always is."""
    factors, t = fit.spec.effects.factors(contrasts), fit.spec.scale.t
    if len(contrasts) == contrasts.any(axis=0).sum():
        return np.eye(factors.shape[1])[factors.any(axis=0)]
    beside = np.searchsorted(t, fit.design.basis.knots, side="right").clip(1, len(t) - 1)
    places = np.concatenate([np.linspace(0, len(t) - 1, 100).astype(int), beside - 1, beside])
    functions = fit.design.at(np.unique(places))
    rows = (factors[:, None] * functions).reshape(-1, factors.shape[1])
    return independent_rows(rows, np.abs(rows).max(axis=0))


def _by_profiles(fit: Fit, hypotheses: Array) -> float:
    """Bound the p-value by Bonferroni, since Wald's test of an infinite estimate has no power."""
    pvalues = Inference().wald(Estimand.linear(fit, hypotheses)).pvalue
    return float(np.minimum(len(pvalues) * np.fmin.reduce(pvalues), 1))


def _with_no_shape(flexible: Sequence[Fit], contrasts: Array, periods: Periods, df: float) -> float:
    """Test the contrasts' averages over all follow-up, and each period too if the effects vary.

    Half the level goes to the averages, and half is shared among the periods. Sidak's bound holds
    for any correlation among such tests, by the Gaussian correlation inequality.
    """
    whole = Periods(flexible[0].spec.scale.times[-1:], whole=True)
    overall = _pvalues_by_period(flexible, contrasts, whole, df)[0]
    if periods.is_constant:
        return overall
    least = sidak(min(_pvalues_by_period(flexible, contrasts, periods, df)), len(periods.ends))
    return float(sidak(min(overall, float(least)), 2))


def _pvalues_by_period(
    flexible: Sequence[Fit], contrasts: Array, periods: Periods, df: float
) -> list[float]:
    def gradients(fit: Fit) -> list[tuple[Array, float]]:
        if not periods.whole:
            factors = fit.spec.effects.factors(contrasts)
            return [(factors * functions, 1) for functions in functions_at(fit.spec, periods.ends)]
        return joint_period_means(fit, contrasts, periods.ends)

    pvalues: list[float] = []
    for period in zip(*map(gradients, flexible), strict=True):
        rows, tests = zip(*period, strict=True)
        pvalues.append(float(sidak(wald_test(flexible, rows, df).pvalue, max(tests))))
    return pvalues
