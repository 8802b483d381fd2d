"""Tests of whether groups have the same curve: weighted log-rank tests, MaxCombo and Gray's.

Each has a score for every group, which is a weighted sum of observed less expected events. Scores
and their variances are added over the strata. With clusters or sampling weights, the variance is
the sandwich, from each unit's share of the score under the null hypothesis.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from ..engine.arrays import Array
from ..inference.wald import WaldTest
from .risk_table import RiskTable, quotient

MAXCOMBO_WEIGHTS = ((0, 0), (0, 1), (1, 0), (1, 1))
DIRECTIONS = 2**15  # They give MaxCombo's p-value to about three digits.


@dataclass(frozen=True)
class GroupScores:
    """The groups' scores under one weight after another, and the covariance of them all."""

    scores: Array
    covariance: Array

    def whitened(self, number: int = 0) -> Array:
        """Return the matrix that turns one weight's scores into independent standard normals.

        It has a row for each degree of freedom. The scores add up to 0, and a group that is never
        at risk at an event has none.
        """
        groups = self.scores.shape[1]
        part = slice(number * groups, (number + 1) * groups)
        scale = np.sqrt(np.diag(self.covariance)[part])
        scale = np.where(scale > 1e-7 * scale.max(), scale, np.inf)
        values, vectors = np.linalg.eigh(self.covariance[part, part] / np.outer(scale, scale))
        kept = values > 1e-9
        matrix = np.zeros((kept.sum(), self.scores.size))
        matrix[:, part] = (vectors[:, kept] / np.sqrt(values[kept])).T / scale
        return matrix

    def chi_squared(self, number: int = 0) -> WaldTest:
        matrix = self.whitened(number)
        statistic = float(np.sum((matrix @ self.scores.ravel()) ** 2))
        return WaldTest(statistic, len(matrix), float(stats.chi2.sf(statistic, len(matrix))))


def logrank_scores(
    table: RiskTable, weights: Sequence[tuple[float, float]], robust: bool
) -> GroupScores:
    """Return the log-rank scores for some of Fleming and Harrington's weights (rho, gamma).

    At a slot with Y at risk, of whom the share p[k] is in group k, and d events, the weight is
    w = S^rho (1 - S)^gamma, where S is the stratum's pooled Kaplan-Meier curve just before. Then

        score[k] = the sum of w (d[k] - d p[k]),
        covariance = the sum of w w' d (Y - d) / (Y - 1) (diag(p) - p p').
    """
    events, at_risk = table.events(table.rows.failed), table.at_risk.sum(axis=1, keepdims=True)
    total, shares = events.sum(axis=1, keepdims=True), table.at_risk / at_risk
    survival = table.survival_before(total / at_risk)
    w = np.hstack([survival**rho * (1 - survival) ** gamma for rho, gamma in weights])
    scores = w.T @ (events - total * shares)

    def residuals_of(group: int) -> Array:
        centred = np.eye(table.groups)[group] - shares
        by_slot = (w[:, :, None] * centred[:, None]).reshape(len(w), -1)
        return table.residuals(group, table.rows.failed, (total / at_risk)[:, 0], by_slot)

    if robust:
        return GroupScores(scores, table.sandwich(residuals_of))
    spread = quotient(total * (at_risk - total), at_risk - 1) * shares

    def block(a: Array, b: Array) -> Array:
        weighted = spread * (a * b)[:, None]
        matrix = -weighted.T @ shares
        # Written in this way, a group that is always alone has a variance of exactly 0.
        np.fill_diagonal(matrix, (weighted * (1 - shares)).sum(axis=0))
        return matrix

    return GroupScores(scores, np.block([[block(a, b) for b in w.T] for a in w.T]))


def largest_chi_squared(scores: GroupScores) -> WaldTest:
    """Return the largest of several weights' statistics, with a p-value that allows for the choice.

    The whitened scores are L x, where x is standard normal in r dimensions. Write x as its length R
    times a direction u, which are independent. The largest statistic is R^2 m(u), where m(u) is the
    largest |L u|^2 over the weights. So the p-value is the mean over directions of

        P(chi-squared on r df > statistic / m(u)),

    which keeps its relative accuracy however small it is.
    """
    matrices = [scores.whitened(number) for number in range(len(scores.scores))]
    largest = max(map(scores.chi_squared, range(len(matrices))))
    stacked = np.vstack(matrices)
    values, vectors = np.linalg.eigh(stacked @ scores.covariance @ stacked.T)
    loadings = vectors[:, values > 1e-9] * np.sqrt(values[values > 1e-9])
    rank = loadings.shape[1]
    directions = special.ndtri(stats.qmc.Sobol(rank, seed=0).random(DIRECTIONS).clip(1e-12))
    squares = (directions @ loadings.T) ** 2 / (directions**2).sum(axis=1, keepdims=True)
    parts = np.split(squares, np.cumsum([len(matrix) for matrix in matrices])[:-1], axis=1)
    lengths = np.max([part.sum(axis=1) for part in parts], axis=0)
    pvalue = float(stats.chi2.sf(largest.statistic / lengths, rank).mean())
    # The p-value lies between the least of the single ones and Bonferroni's bound.
    bounded = np.clip(pvalue, largest.pvalue, len(matrices) * largest.pvalue)
    return largest._replace(pvalue=float(bounded))


def gray_scores(table: RiskTable, rho: float, robust: bool) -> GroupScores:
    """Return the scores of Gray's test (Annals of Statistics 16, 1141-1154, 1988).

    In group k, let S be the probability of no event and F the incidence, both just before a slot,
    and Y the weight at risk. Then h = Y / S stands for the uncensored cohort, and R = h (1 - F) for
    the subdistribution risk set. Under the null hypothesis the common incidence F0 rises by
    d / sum(h), where d counts the events of interest. With the weight w = (1 - F0)^rho,

        score[k] = the sum of w (d[k] - d R[k] / sum(R)).

    To first order it is a sum, over groups r, of integrals against the martingales of the two kinds
    of event, divided by h[r]. Let a = w h[k] (1[k = r] - h[r] / sum(h)), and let c be the sum of
    a dF0 / (1 - F0) over the later slots. With q = (1 - F0) / S[r] just after the slot, the
    integrand is a + (1 - q) c for the events of interest, and -q c for the competing ones.
    """
    rows, at_risk = table.rows, table.at_risk
    assert rows.competing is not None
    events, competing = table.events(rows.failed), table.events(rows.competing)
    hazards = quotient(events + competing, at_risk)
    survival = table.survival_before(hazards)
    cohort, total = quotient(at_risk, survival), events.sum(axis=1, keepdims=True)
    everyone = cohort.sum(axis=1, keepdims=True)
    rises = quotient(total, everyone)
    left = np.maximum(1 - table.before(rises), 0)
    weight = np.power(left, rho, out=np.zeros_like(left), where=left > 0)
    risk_sets = cohort * (1 - table.before(quotient(events, cohort)))
    expected = total * quotient(risk_sets, risk_sets.sum(axis=1, keepdims=True))
    scores = weight.T @ (events - expected)

    def integrands(group: int) -> tuple[Array, Array]:
        """Return the two integrands for a group's martingales, each divided by its h."""
        h, after = cohort[:, [group]], (survival * (1 - hazards))[:, [group]]
        a = weight * cohort * (np.eye(table.groups)[group] - quotient(h, everyone)) * (h > 0)
        c, q = table.after(a * quotient(rises, left)), quotient(left - rises, after)
        return quotient(a + (1 - q) * c, h), quotient(-q * c, h)

    def residuals_of(group: int) -> Array:
        of_interest, of_others = integrands(group)
        hazard = quotient(rises[:, 0], survival[:, group])
        residuals = table.residuals(group, rows.failed, hazard, of_interest)
        assert rows.competing is not None
        hazard = quotient(competing[:, group], at_risk[:, group])
        return residuals + table.residuals(group, rows.competing, hazard, of_others)

    if robust:
        return GroupScores(scores, table.sandwich(residuals_of))
    covariance = np.zeros((table.groups, table.groups))
    for group in range(table.groups):
        # Each martingale's variance is its expected count, with the usual correction for ties.
        ties = 1 - quotient(total - 1, everyone * survival[:, [group]] - 1) * (total > 1)
        others = competing[:, [group]]
        other_ties = 1 - quotient(others - 1, at_risk[:, [group]] - 1)
        variances = cohort[:, [group]] * rises * ties, others * other_ties
        for integrand, variance in zip(integrands(group), variances, strict=True):
            covariance += integrand.T @ (integrand * variance)
    return GroupScores(scores, covariance)
