"""Intervals and p-values for comparisons, from one fit or from fits to several imputations.

Rubin's rules: with m estimates of mean Q, mean variance W and variance B among them,

    T = W + (1 + 1/m) B.

With L = (T - W) / T, and c the degrees of freedom of complete data, Q / sqrt(T) is Student's t on
Barnard and Rubin's (Biometrika 86, 948-955, 1999)

    df = 1 / (1 / v + 1 / u),    v = (m - 1) / L^2,    u = (1 - L) c (c + 1) / (c + 3).

As in R's mice, c is the number of failures less that of the coefficients.

For k estimates at once (Li, Raghunathan and Rubin's D1), with r = (1 + 1/m) trace(B W^-1) / k,
Q' W^-1 Q / (k (1 + r)) is F on k and such a df, with L = r / (1 + r). With n = k (m - 1),

    v = 4 + (n - 4) (1 + (1 - 2/n) / r)^2 if n > 4,    and else n (1 + 1/k) (1 + 1/r)^2 / 2.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..data.distribution import Cell
from ..data.wording import errors_in_words
from ..engine.arrays import Array, scaled_inverse
from ..fitting.fit import Fit
from ..inference.intervals import Intervals, linear, normal_quantile, notes_on
from .hazard_ratios import (
    Periods,
    functions_at,
    hazard_ratio_table,
    is_chosen,
    log_ratios,
    rigid_notes,
)
from .period_averages import joint_period_means, sidak


def complete_df(fits: Sequence[Fit]) -> float:
    # A flexible fit only lends its intervals, so its many coefficients are not counted.
    sizes = (len(fit.spec.coding.names) if fit.is_flexible else fit.estimate.df for fit in fits)
    events = np.mean([fit.spec.description.events for fit in fits])
    return max(float(events - np.mean(list(sizes))), 1.0)


def _small_sample_df(large_sample: Any, share: Any, complete: float) -> Any:
    return 1 / (1 / large_sample + (complete + 3) / ((1 - share) * complete * (complete + 1)))


def rubin(
    found: Sequence[Intervals], alpha: float, complete: float
) -> tuple[Intervals, Array, Array]:
    """Pool intervals of level 1 - alpha. Also give the df, and the share of variance between them.

    An interval that allows for a search is lopsided, and its longer side sets its variance.
    """
    estimates = np.array([one.estimate for one in found])
    sides = np.array(
        [np.maximum(one.upper - one.estimate, one.estimate - one.lower) for one in found]
    )
    infinite = np.any([one.infinite for one in found], axis=0)
    within = np.where(infinite, np.nan, ((sides / normal_quantile(alpha)) ** 2).mean(axis=0))
    between = (1 + 1 / len(found)) * estimates.var(axis=0, ddof=1)
    estimate, se = estimates.mean(axis=0), np.sqrt(within + between)
    with np.errstate(all="ignore"):
        share = np.where(se == 0, 0, between / se**2)
        df = _small_sample_df((len(found) - 1) / share**2, share, complete)
        law = stats.t(df)
        pvalue, half = 2 * law.sf(np.abs(estimate) / se), law.isf(alpha / 2) * se
    half = np.where(infinite, np.inf, half)
    return Intervals(estimate, se, estimate - half, estimate + half, pvalue, infinite), df, share


@dataclass(frozen=True)
class Evidence:
    """One fit, or several of one model to imputed data sets."""

    fits: Sequence[Fit]

    @property
    def fit(self) -> Fit:
        return self.fits[0]

    @property
    def is_pooled(self) -> bool:
        return len(self.fits) > 1

    def count(self, cell: Cell) -> Array | None:
        each = [fit.count(cell) for fit in self.fits]
        known = [own for own in each if own is not None]
        return np.mean(known, axis=0) if len(known) == len(each) else None

    def notes(self, conditional: bool) -> list[str]:
        """Say, under a table, what its intervals allow for."""
        fit, notes = self.fit, notes_on(self.fit, conditional, np.zeros(0, bool))
        if fit.estimate.robust:
            notes.append(f"Standard errors are {errors_in_words(fit)}.")
        if not all(one.estimate.converged for one in self.fits):
            notes.append(f"{'A' if self.is_pooled else 'The'} fit did not converge.")
        if self.is_pooled:
            pooled = f"{len(self.fits)} imputations are pooled by Rubin's rules."
            notes.append(self.doubt_of_imputations or pooled)
        return notes

    @property
    def doubt_of_imputations(self) -> str | None:
        first, *others = (fit.estimate for fit in self.fits)
        margin = 1e-8 * np.sqrt(np.diag(first.covariance))
        if any((np.abs(one.params - first.params) > margin).any() for one in others):
            return None
        return (
            f"The {len(self.fits)} pooled fits are identical, so the intervals allow for no "
            "uncertainty in imputed values. Each fit needs an imputation of its own, drawn at "
            "random, of a column that the model uses."
        )

    def log_ratios(
        self, gaps: Array, periods: Periods, alpha: float, conditional: bool
    ) -> Intervals:
        found = [log_ratios(fit, gaps, periods, alpha, conditional) for fit in self.fits]
        return rubin(found, alpha, complete_df(self.fits))[0] if self.is_pooled else found[0]

    def ratio_table(
        self,
        times: Any,
        alpha: float,
        conditional: bool,
        compared: Sequence[tuple[str, Array]],
        curves_at: Array | None = None,
    ) -> pd.DataFrame:
        frame = hazard_ratio_table(
            self.fit, times, alpha, conditional, compared, self.log_ratios, curves_at
        )
        if self.is_pooled:  # No limit comes from a profile likelihood.
            rigid = rigid_notes(self.fit, compared, conditional)
            frame.attrs["notes"] = rigid + self.notes(conditional)
        return frame

    def pvalue(self, gaps: Array, conditional: bool) -> float:
        """Test that all these comparisons have a ratio of 1 at all times.

        It is Wald's test. After a search, the flexible fit must agree.
        """
        fit, gaps = self.fit, _independent(gaps, np.abs(gaps).max(axis=0))
        if not len(gaps):
            return np.nan
        periods = Periods.of(fit.spec, gaps)
        if len(gaps) == 1 and periods.is_constant:
            return float(self.log_ratios(gaps, periods, 0.05, conditional).pvalue[0])
        hypotheses = _hypotheses(fit, gaps)
        used = np.asarray(hypotheses.any(axis=0))
        if any(one.estimate.infinite[used].any() for one in self.fits):
            return np.nan if self.is_pooled else _by_profiles(fit, hypotheses)
        own, share = self._wald(hypotheses), self._df_share(used)
        flexible = [one.flexible for one in self.fits if not conditional and one.flexible]
        if not flexible:
            return own
        if not is_chosen(fit, gaps, conditional):
            same = _hypotheses(flexible[0], gaps)
            return max(own, _wald(flexible, [same] * len(flexible), share * len(same)))
        # A curve in the covariate is penalised in the flexible fit too, and one in time is not.
        df = len(gaps) * (share if gaps[:, fit.spec.coding.is_penalised].any() else 1)
        return max(own, _with_no_shape(flexible, gaps, periods, max(df, 1)))

    def wald(self, positions: Array) -> float:
        """Test that these coefficients are zero."""
        return self._wald(np.eye(len(self.fit.design))[positions])

    def _wald(self, hypotheses: Array) -> float:
        df = self._df_share(np.asarray(hypotheses.any(axis=0))) * len(hypotheses)
        return _wald(self.fits, [hypotheses] * len(self.fits), df)

    def _df_share(self, used: Array) -> float:
        """Give the degrees of freedom of a test for each coefficient: under 1 with a penalty."""
        return float(np.mean([one.test_df[used].mean() for one in self.fits]))


def _independent(rows: Array, sizes: Array) -> Array:
    """Give rows that span the same as these, which are judged in units of `sizes`."""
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


def _hypotheses(fit: Fit, gaps: Array) -> Array:
    """Give the combinations of coefficients that are zero just when gap' beta(t) always is."""
    factors, t = fit.spec.effects.factors(gaps), fit.spec.scale.t
    if len(gaps) == gaps.any(axis=0).sum():
        return np.eye(factors.shape[1])[factors.any(axis=0)]
    beside = np.searchsorted(t, fit.design.basis.knots, side="right").clip(1, len(t) - 1)
    places = np.concatenate([np.linspace(0, len(t) - 1, 100).astype(int), beside - 1, beside])
    functions = fit.design.at(np.unique(places))
    rows = (factors[:, None] * functions).reshape(-1, factors.shape[1])
    return _independent(rows, np.abs(rows).max(axis=0))


def _by_profiles(fit: Fit, hypotheses: Array) -> float:
    """Wald's test of an infinite estimate sees nothing, so take Bonferroni's bound."""
    pvalues = linear(fit, hypotheses, 0.05).pvalue
    return float(np.minimum(len(pvalues) * np.fmin.reduce(pvalues), 1))


def _with_no_shape(flexible: Sequence[Fit], gaps: Array, periods: Periods, df: float) -> float:
    """Test the comparisons' averages over all follow-up; and, if they vary, each period too.

    Half the level goes to the averages, and half is shared among the periods. Sidak's bound holds
    for any correlation among such tests, by the Gaussian correlation inequality.
    """
    whole = Periods(flexible[0].spec.scale.times[-1:], whole=True)
    overall = _in_each(flexible, gaps, whole, df)[0]
    if periods.is_constant:
        return overall
    least = sidak(min(_in_each(flexible, gaps, periods, df)), len(periods.ends))
    return float(sidak(min(overall, least), 2))


def _in_each(flexible: Sequence[Fit], gaps: Array, periods: Periods, df: float) -> list[float]:
    def gradients(fit: Fit) -> list[tuple[Array, float]]:
        if not periods.whole:
            factors = fit.spec.effects.factors(gaps)
            return [(factors * functions, 1) for functions in functions_at(fit.spec, periods.ends)]
        return joint_period_means(fit, gaps, periods.ends)

    return [
        float(sidak(_wald(flexible, [rows for rows, _ in own], df), max(n for _, n in own)))
        for own in zip(*map(gradients, flexible), strict=True)
    ]


def _wald(fits: Sequence[Fit], gradients: Sequence[Array], df: float) -> float:
    """Test that each fit's `gradients` times its coefficients are zero."""
    pairs = [(rows, fit.estimate) for rows, fit in zip(gradients, fits, strict=True)]
    estimates = np.array([rows @ own.params for rows, own in pairs])
    inverse = scaled_inverse(np.mean([rows @ own.covariance @ rows.T for rows, own in pairs], 0))
    mean, m = estimates.mean(axis=0), len(fits)
    statistic = mean @ inverse @ mean
    if m == 1:
        return float(stats.chi2.sf(statistic, df))
    between = np.atleast_2d(np.cov(estimates.T))
    r, n = max((1 + 1 / m) * np.trace(between @ inverse) / df, 1e-30), df * (m - 1)
    v = (
        4 + (n - 4) * (1 + (1 - 2 / n) / r) ** 2
        if n > 4
        else n * (1 + 1 / df) * (1 + 1 / r) ** 2 / 2
    )
    return float(
        stats.f.sf(
            statistic / (df * (1 + r)), df, _small_sample_df(v, r / (1 + r), complete_df(fits))
        )
    )
