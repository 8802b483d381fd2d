"""Wald, score and likelihood-ratio tests of the coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from ..engine.arrays import Array, scaled_inverse, sum_by
from ..engine.likelihood import Point
from ..errors import NPHError, unknown, warn
from ..fitting.estimate import Units, score_variance
from ..fitting.fit import Fit
from ..inference.wald import WaldTest, wald_test_of_coefficients

CONDITIONAL = (
    "This is conditional on the shapes that were chosen: the p-values ignore that selection."
)


def groups_by_term(
    fit: Fit, skip_single: bool, combined: Sequence[str] | None
) -> list[tuple[str, Array]]:
    """Return the coefficients of each term, and of the terms that contain each of `combined`."""
    terms = fit.spec.effects.by_term()
    groups = [(name, at) for name, at in terms.items() if len(at) > 1 or not skip_single]
    for part in [combined] if isinstance(combined, str) else combined or []:
        if not (matches := [positions for name, positions in terms.items() if part in name]):
            raise unknown("term", part, terms)
        groups.append((part, np.concatenate(matches)))
    return groups


def wald_by_group(fits: Sequence[Fit], groups: list[tuple[str, Array]]) -> pd.DataFrame:
    """Test each named group of coefficients, in one fit or across imputations."""
    rows = [wald_test_of_coefficients(fits, positions) for _, positions in groups]
    names = pd.Index([name for name, _ in groups], name="term")
    frame = pd.DataFrame(rows, names, WaldTest._fields, float)
    return frame if fits[0].estimate.penalised else frame.astype({"df": int})


@dataclass(frozen=True)
class EfficientScore:
    """The `score` of some coefficients at 0, with all others estimated.

    `information` is its slope, and `variance` is the same unless it is a sandwich. `scale` gives
    the size that each score would have if nothing else were estimated.
    """

    score: Array
    information: Array
    variance: Array
    scale: Array

    def part(self, chosen: list[int]) -> "EfficientScore":
        block = np.ix_(chosen, chosen)
        return EfficientScore(
            self.score[chosen], self.information[block], self.variance[block], self.scale[chosen]
        )

    @cached_property
    def _free(self) -> Array:
        """The directions that the model lacks. In the others there is nothing to test."""
        values, vectors = np.linalg.eigh(self.information / np.outer(self.scale, self.scale))
        return vectors[:, values > 1e-10] / self.scale[:, None]

    @property
    def df(self) -> int:
        return self._free.shape[1]

    @cached_property
    def statistic(self) -> float:
        score, variance = self._free.T @ self.score, self._free.T @ self.variance @ self._free
        return float(score @ scaled_inverse(variance) @ score) if self.df else np.nan

    @cached_property
    def pvalue(self) -> float:
        return float(stats.chi2.sf(self.statistic, self.df))

    @property
    def design_effect(self) -> float:
        """The mean ratio of the score's variance to its information."""
        free = self._free
        inverse = scaled_inverse(free.T @ self.information @ free)
        return float(np.trace(inverse @ free.T @ self.variance @ free)) / self.df if self.df else 1

    @property
    def estimate(self) -> Array:
        """The coefficients after one Newton step."""
        free = self._free
        return free @ np.linalg.solve(free.T @ self.information @ free, free.T @ self.score)


@dataclass(frozen=True)
class Score:
    """The score `value` at `params`, with its `variance` and its slope, the `information`.

    `scale` is each score's size, with which rounding errors are compared.
    """

    params: Array
    value: Array
    information: Array
    variance: Array
    scale: Array

    @classmethod
    def at(cls, point: Point, units: Units | None) -> "Score":
        """Give the partial likelihood's score. With `units`, its variance is the robust one."""
        variance = point.information if units is None else score_variance(point, units)
        scale = np.sqrt(np.maximum(np.diag(point.second_moments), 1e-200))
        return cls(point.params, point.score, point.information, variance, scale)

    def efficient(
        self, tested: Array, others: Array, penalty: Array, noise: float
    ) -> EfficientScore:
        """Adjust the score of the `tested` coefficients for the estimation of the `others`.

        Let U be the score, I the information, P the others' penalty and A = I_to (I_oo + P)^-1.
        The adjusted score is U_t - A (U_o - P b_o), and its slope is I_tt - A I_ot. If the tested
        coefficients b_t are not 0 here, the slope times b_t is added, and the test is Wald's. The
        penalty adds to the variance as a prior would, times the design effect, `noise`.
        """
        both, penalty = np.concatenate([others, tested]), penalty[np.ix_(others, others)]
        information, count = self.information[np.ix_(both, both)], len(others)
        inverse = scaled_inverse(information[:count, :count] + penalty)
        overlap = information[count:, :count] @ inverse
        contrast, prior = np.hstack([-overlap, np.eye(len(tested))]), overlap @ penalty @ overlap.T
        slope = contrast @ information @ contrast.T + prior
        variance = contrast @ self.variance[np.ix_(both, both)] @ contrast.T + noise * prior
        score = contrast @ self.value[both] + overlap @ penalty @ self.params[others]
        score += slope @ self.params[tested]
        return EfficientScore(score, slope, variance, self.scale[tested])


def require_same_rows(first: Fit, other: Fit) -> None:
    if first.spec.ties != other.spec.ties:
        raise NPHError(
            "The models treat ties differently, so their likelihoods cannot be compared."
        )
    if first.fingerprint != other.fingerprint:
        counts = first.spec.description.rows, other.spec.description.rows
        cause = "outcomes, weights or strata differ" if counts[0] == counts[1] else "rows differ"
        raise NPHError(
            f"The models were fitted to different rows ({counts[0]:,} and {counts[1]:,}; their "
            f"{cause}), so they cannot be compared. If missing values are the cause, drop the "
            "incomplete rows first."
        )


def likelihood_ratio(full: Fit, restricted: Fit) -> tuple[float, float, float]:
    if full.spec.is_fine_gray or restricted.spec.is_fine_gray:
        raise NPHError(
            "A Fine-Gray fit maximises a weighted partial likelihood, whose ratios are not "
            "chi-squared. Use wald_test or wald_test_terms."
        )
    require_same_rows(full, restricted)
    df = full.estimate.df - restricted.estimate.df
    if df <= 0:
        raise NPHError(
            "The restricted model must have fewer coefficients. Otherwise use compare()."
        )
    if not _is_nested(restricted, full):
        warn(
            "The restricted model does not seem nested in the other, so this p-value may not hold."
        )
    if full.estimate.robust or restricted.estimate.robust:
        warn("A likelihood ratio ignores clusters and sampling weights. Use wald_test.")
    if full.spec.searches:
        warn(CONDITIONAL)
    statistic = 2 * (full.estimate.loglike - restricted.estimate.loglike)
    return statistic, float(stats.chi2.sf(statistic, df)), df


def _is_nested(small: Fit, large: Fit) -> bool:
    """Whether `large` can make each covariate of `small`, and each of its functions of time."""
    uses = _covariates_used(small, large)
    if uses is None or large.estimate.penalised:
        return uses is not None
    needed, functions = small.design.at(slice(None)), large.design.at(slice(None))
    functions = functions / np.abs(functions).max(axis=0)
    # The offsets come last, with a constant effect.
    needed = np.column_stack([needed, np.ones(len(needed))])
    owner = np.append(small.design.covariate, uses.shape[1] - 1)
    return all(
        _solve(functions[:, large.design.covariate == k], needed[:, owner == j]) is not None
        for k, j in np.argwhere(uses)
    )


def _covariates_used(small: Fit, large: Fit) -> Array | None:
    """Mark which covariates of `large` make up each of `small`, and then the offsets' difference.

    Return None if `large` cannot make them. If the rows cannot be paired, the names are compared.
    """
    position = _pair_rows(small, large)
    if position is None:
        names = np.equal.outer(large.spec.coding.names, [*small.spec.coding.names, ""])
        return names if set(small.spec.columns) <= set(large.spec.columns) else None
    inner, outer = small.data, large.data
    offset = inner.offset[position] - outer.offset
    columns = np.column_stack([outer.z, inner.z[position], offset])
    # The baselines absorb whatever is constant within a stratum.
    stratum, sizes = outer.stratum, np.maximum(np.bincount(outer.stratum), 1)
    scale = np.maximum(np.abs(columns).max(axis=0), 1e-300)
    columns = (columns - (sum_by(stratum, columns, len(sizes)) / sizes[:, None])[stratum]) / scale
    weights = _solve(*np.split(columns, [outer.z.shape[1]], axis=1))
    return None if weights is None else np.abs(weights) > 1e-7


def _pair_rows(small: Fit, large: Fit) -> Array | None:
    """Find each of `large`'s rows among `small`'s."""
    if not (small.model.has_rows and large.model.has_rows):
        return None
    inner, outer = small.data, large.data
    same = inner.labels.equals(outer.labels) or not inner.labels.is_unique
    position = np.arange(len(inner)) if same else inner.labels.get_indexer(outer.labels)
    return position if (inner.row_hashes()[position] == outer.row_hashes()).all() else None


def _solve(span: Array, columns: Array) -> Array | None:
    """Write `columns` as combinations of those of `span`, if they are."""
    weights = np.linalg.lstsq(span, columns, rcond=None)[0]
    exact = np.allclose(span @ weights, columns, atol=1e-7 * np.abs(columns).max())
    return weights if exact else None
