"""Censoring that depends on covariates: a check for it, and a Fine-Gray model's censoring groups.

The check is the score test of a Cox model of censoring, so it needs no fit. With U the score, I the
information and D the weight that is censored, the statistic X = U' I^-1 U also estimates the size
of the dependence: the log hazard of censoring varies among subjects with a variance of about
(X - df) / D. The bias of a weighted estimate is about proportional to that standard deviation times
the share of subjects who are censored, so a warning needs that product to be large, too: both in
itself, and beside the standard error, which is about one over the root of the number of events.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..engine.arrays import Array, count_up_to, covering, sum_by
from ..errors import NPHError, warn
from ..formula.interpreter import Expression, Scope
from ..formula.parser import Formula, read_terms
from ..formula.text import quote
from ..phrases import joined
from .histories import follow_on
from .specification import Specification, columns_of
from .survival_data import SurvivalData

LEVEL = 0.001
MATTERS = 0.05  # For a covariate of strong effect, this biases a risk by about 2% of itself.
NOTICEABLE = 1  # Times the root of the events, this is a bias of about 0.4 standard errors.
FEWEST_PER_STRATUM = 5  # With fewer censored, the statistic of the strata is not chi-squared.
SMALLEST_GROUP = 5
MANY_COMPETING = 0.25  # Fine and Gray's weights matter less if a smaller share of rows have them.


def read_censoring_groups(text: object, outcome: Formula, scope: Scope) -> list[Expression]:
    """Return the expressions whose levels each have a censoring curve in a Fine-Gray model."""
    if text is None:
        return []
    if outcome.competing is None:
        raise NPHError(
            "censoring= is for a FineGray(...) outcome. A Cox fit uses no censoring weights, and "
            "already lets censoring depend on its covariates. accuracy and calibration take a "
            "censoring= of their own."
        )
    formula = Formula(outcome.text, outcome.stop, None, None)
    read_terms(formula, right_side(text), scope, set())
    if formula.terms or any(not special.startswith("strata") for special in formula.specials):
        raise NPHError(
            "A Fine-Gray fit takes a censoring curve for each group, so censoring= can hold only "
            f'strata, as in "strata(era)" or "strata(age > 70, site)", and not {text!r}.'
        )
    groups, parts = formula.special("strata"), [outcome.stop, outcome.status, outcome.competing]
    refuse_outcome(groups, [part for part in parts if part])
    return groups


def right_side(text: object) -> str:
    """Check the argument `censoring`, and return it without any leading tilde."""
    terms = text.strip().removeprefix("~").strip() if isinstance(text, str) else ""
    if not terms or "~" in terms:
        raise NPHError(
            'censoring= must be the right side of a formula, as in "strata(era)", and not '
            f"{text if isinstance(text, str) else type(text).__name__!r}."
        )
    return terms


def refuse_outcome(predictors: list[Expression], outcome: list[Expression]) -> None:
    if used := [name for name in columns_of(predictors) if name in columns_of(outcome)]:
        raise NPHError(
            f"censoring= uses {joined(used)}, which is part of the outcome. It can use only what "
            "was known when follow-up began."
        )


def groups_in_words(spec: Specification) -> str:
    return joined(part.text for part in spec.censoring) if spec.censoring else ""


def check_censoring_curves(spec: Specification, data: SurvivalData) -> None:
    """Check that a Fine-Gray model has neither too many censoring curves nor too few."""
    if (group := data.censoring_group) is not None:
        sizes = np.bincount(group, None if data.has_sampling_weights else data.weights)
        if np.median(sizes[group]) < SMALLEST_GROUP:
            raise NPHError(
                f"censoring= makes {len(sizes):,} groups, and most rows are in one that is too "
                'small for a curve. Cut a continuous covariate, as in "strata(age > 70)".'
            )
    if data.competing is None or spec.censoring:
        return
    share = min(np.average(data.competing, weights=data.weights) / MANY_COMPETING, 1)
    copies = not data.has_sampling_weights
    if names := predictors_of_censoring(
        [(spec, data)], data.failed, data.ended, data.times[-1], copies, share
    ):
        warn(
            f"Censoring depends on {joined(names)}, but this Fine-Gray model has one censoring "
            "curve for everyone, which can bias its estimates and tests. Pass censoring= to "
            f'from_formula, as in censoring="strata({_as_groups(names[0], data)})", or use '
            "CompetingRisks."
        )


def _as_groups(name: str, data: SurvivalData) -> str:
    """Return a column as a user would write it in strata(), cut in two if it is continuous."""
    column = data.frame[name]
    if column.dtype.kind in "iuf" and column.nunique() > 10:
        return f"{quote(name)} > {column.median():.4g}"
    return quote(name)


def predictors_of_censoring(
    models: Sequence[tuple[Specification, SurvivalData]],
    failed: Array,
    ended: Array,
    until: float,
    frequencies: bool,
    importance: float = 1,
) -> list[str]:
    """Name the columns that predict censoring before `until` strongly enough to matter.

    `models` code the same rows, of which some `failed`, and some `ended` in an event of any cause.
    The strongest predictor comes first.
    """
    data = models[0][1]
    censored = ~ended & (data.stop < until)
    subjects = data.weights.sum()
    if data.entry is not None and (data.subject is not None or data.looks_split):
        unit = np.zeros(len(data)) if data.subject is None else data.subject
        goes_on = follow_on(unit, data.stop, data.entry, slice(None))
        censored, subjects = censored & ~goes_on, data.weights @ ~goes_on
    total = data.weights @ censored
    if not total or not subjects:
        return []
    counted = failed & (data.stop <= until)
    events = data.weights @ counted if frequencies else counted.sum()
    least = max(MATTERS, NOTICEABLE / np.sqrt(max(events, 1)))
    null, found = _NullModel.of(data, ended, censored, frequencies), dict[str, float]()
    for spec, coded in models:
        for test, of_strata in (
            (null.covariates(coded.z), False),
            (null.strata(coded.stratum), True),
        ):
            if test is None:
                continue
            statistic, df, noise, each = test
            spread = np.sqrt(max(statistic - df * noise, 0) / total)
            matters = importance * spread * total / subjects > least
            if not matters or stats.chi2.sf(statistic / noise, df) > LEVEL:
                continue
            if of_strata:
                found |= dict.fromkeys(columns_of(spec.strata.expressions), statistic)
                continue
            for j in np.flatnonzero(each >= min(each.max(), stats.chi2.isf(LEVEL, 1) * noise)):
                parts = spec.coding.covariates[j].parts
                for name in columns_of([spec.coding.variables[text].expression for text in parts]):
                    found[name] = max(found.get(name, 0), each[j])
    return sorted(found, key=found.__getitem__, reverse=True)


# The statistic, its df, its design effect, and the statistic of each column alone.
ScoreTest = tuple[float, int, float, Array]


@dataclass(frozen=True)
class _NullModel:
    """The hazard of censoring if it is the same for all. Rows are at risk from `enter` to `leave`.

    `unit` numbers the independent units, or is None if the model's own variance holds.
    """

    weights: Array
    censored: Array
    enter: Array
    leave: Array
    leaving: Array
    at_risk: Array
    unit: Array | None

    @classmethod
    def of(cls, data: SurvivalData, ended: Array, censored: Array, copies: bool) -> "_NullModel":
        times = np.unique(data.stop[censored])
        leave = count_up_to(times, data.stop)
        leave -= ended & (np.append(np.nan, times)[leave] == data.stop)  # Events leave first.
        enter = np.zeros_like(leave) if data.entry is None else count_up_to(times, data.entry)
        leaving = np.bincount(leave[censored] - 1, data.weights[censored], len(times))
        at_risk = np.maximum(covering(enter, leave, len(times), data.weights), leaving)
        unit = data.cluster if copies or data.cluster is not None else np.arange(len(data))
        return cls(data.weights, censored, enter, leave, leaving, at_risk, unit)

    def _expected(self, by_time: Array) -> Array:
        """Return each row's expected weight censored, times some functions of time."""
        steps = by_time * (self.leaving / self.at_risk)[:, None]
        running = np.pad(np.cumsum(steps, axis=0), ((1, 0), (0, 0)))
        return (running[self.leave] - running[self.enter]) * self.weights[:, None]

    def _counts(self) -> tuple[Array, Array]:
        """Return each row's observed and expected weight censored."""
        return self.weights * self.censored, self._expected(np.ones((len(self.leaving), 1)))[:, 0]

    def covariates(self, z: Array) -> ScoreTest | None:
        if not z.shape[1]:
            return None
        z = z - z.mean(axis=0)
        z /= np.maximum(np.abs(z).max(axis=0), 1e-100)
        (observed, expected), count = self._counts(), len(self.leaving) + 1
        weighted = z * self.weights[:, None]
        changes = sum_by(self.enter, weighted, count) - sum_by(self.leave, weighted, count)
        means = np.cumsum(changes, axis=0)[:-1] / self.at_risk[:, None]
        score = (observed - expected) @ z
        information = (z.T * expected) @ z - (means.T * self.leaving) @ means
        values, vectors = np.linalg.eigh(information)
        if not (kept := values > 1e-9 * observed.sum()).any():
            return None
        whitening, noise = vectors[:, kept] / np.sqrt(values[kept]), 1.0
        if self.unit is not None:
            residuals = z * (observed - expected)[:, None] + self._expected(means)
            residuals -= observed[:, None] * means[self.leave - 1]
            residuals -= np.outer(self.weights / self.weights.sum(), score)
            noise = self._squares(residuals @ whitening) / kept.sum()
        each = score**2 / np.maximum(np.diag(information), 1e-9 * observed.sum())
        return float(((score @ whitening) ** 2).sum()), int(kept.sum()), max(noise, 1e-100), each

    def strata(self, stratum: Array) -> ScoreTest | None:
        """Return the log-rank test between strata, as the sum of (O - E)^2 / E."""
        observed, expected = self._counts()
        totals, residuals = np.bincount(stratum, expected), observed - expected
        if not 1 < (count := np.count_nonzero(totals)) <= self.censored.sum() / FEWEST_PER_STRATUM:
            return None
        totals, noise = np.maximum(totals, 1e-100), 1.0
        each = np.bincount(stratum, residuals) ** 2 / totals
        if self.unit is not None:
            shares = self.weights / np.bincount(stratum, self.weights)[stratum]
            centred = residuals - shares * np.bincount(stratum, residuals)[stratum]
            noise = max(self._squares(centred), centred @ centred) / observed.sum()
        return float(each.sum()), int(count) - 1, max(noise, 1e-100), each

    def _squares(self, by_row: Array) -> float:
        assert self.unit is not None
        return float((sum_by(self.unit, by_row, self.unit.max() + 1) ** 2).sum())
