"""Kaplan-Meier or Aalen-Johansen curves by group, with their summaries, contrasts and tests."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..data.cox_model import CoxModel
from ..data.labels import PrintedNames
from ..data.model_frame import read_model
from ..data.specification import Specification
from ..data.subjects import landmark_within_followup, warn_of_early_start
from ..data.survival_data import SurvivalData
from ..effects.periods import QUARTILES
from ..engine.arrays import Array
from ..errors import NPHError, counted, listing, unknown, warn
from ..fitting.estimate import FEW_CLUSTERS
from ..fitting.sparse_groups import FEW_UNITS
from ..formula.interpreter import Scope
from ..formula.parser import parse
from ..formula.terms import is_strata
from ..formula.text import split
from ..formula.timescale import inclusive
from ..inference import Inference
from ..inference.estimand import Estimand
from ..inference.intervals import Intervals, Scale
from ..inference.wald import WaldTest
from ..phrases import spelled
from .cautions import Caution, recurrence_cautions
from .groups import EVERYONE, MOST_GROUPS, Group, split_rows, warn_of_emptied_groups
from .nonparametric import Followup, greenwood_se
from .rank_tests import (
    MAXCOMBO_WEIGHTS,
    GroupScores,
    gray_scores,
    largest_chi_squared,
    logrank_scores,
)
from .risk_table import RiskTable
from .state_models import FineGray, StateModel, Survival


@dataclass(frozen=True)
class GroupedCurves:
    """The rows of `frame`, which has no covariates, in groups whose curves start at `origin`.

    The first `variables` of its strata define the groups, and any others stratify the tests.
    """

    frame: CoxModel
    variables: int
    origin: float

    @property
    def spec(self) -> Specification:
        return self.frame.spec

    @property
    def kind(self) -> type[StateModel]:
        return FineGray if self.spec.is_fine_gray else Survival

    @property
    def robust(self) -> bool:
        return self.frame.data.needs_robust

    @property
    def measures(self) -> list[str]:
        """The names of what `contrast` gives, of which the last is a ratio."""
        curve, area = self.kind.probability.column, self.kind.area.column
        return [f"{curve}_difference", f"{area}_difference", f"{area}_ratio"]

    @property
    def censored(self) -> Array:
        return is_censored(self.frame.data)

    def outcome_cautions(self) -> list[Caution]:
        return recurrence_cautions(self.frame.data.has_recurrences)

    @property
    def names(self) -> list[str]:
        """The variables that define the groups, as they were written."""
        return [part.text for part in self.spec.strata.expressions[: self.variables]]

    @property
    def strata(self) -> list[str]:
        """The variables that stratify the tests."""
        return [part.text for part in self.spec.strata.expressions[self.variables :]]

    @cached_property
    def _numbering(self) -> tuple[list[tuple[Hashable, ...]], Array, Array]:
        """Each group's level of each variable, each row's group, and each row's stratum."""
        strata, data = self.spec.strata, self.frame.data
        parts = np.split(strata.table, [self.variables], axis=1)
        (table, group), (_, stratum) = (np.unique(p, axis=0, return_inverse=True) for p in parts)
        if len(table) > MOST_GROUPS:
            raise NPHError(
                f"{' + '.join(self.names)} makes {len(table):,} groups, and the limit is "
                f"{MOST_GROUPS}. Cut a continuous variable into a few, as in cut(age, c(0, 60, "
                f"120))."
            )
        values = [tuple(strata.levels[j][code] for j, code in enumerate(row)) for row in table]
        return values, group.ravel()[data.stratum], stratum.ravel()[data.stratum]

    def label(self, values: tuple[Hashable, ...], labels: PrintedNames | None = None) -> Hashable:
        """Name a group by its level, or with several variables as in "sex = F, arm = 1"."""
        if len(values) > 1:
            return ", ".join(
                map((PrintedNames() if labels is None else labels).setting, self.names, values)
            )
        if not values:
            return EVERYONE
        return (
            values[0]
            if labels is None or self.names[0] not in labels.levels
            else labels.level(self.names[0], values[0])
        )

    @cached_property
    def _parts(self) -> list[tuple[tuple[Hashable, ...], Group]]:
        data, (values, codes, _) = self.frame.data, self._numbering
        everyone, weighted = self._everyone, data.has_sampling_weights
        return [
            (
                values[j],
                Group(
                    self.kind, self.label(values[j]), at, rows, self.origin, self.robust, weighted
                ),
            )
            for j, at, rows in split_rows(everyone, codes, len(values), self.origin)
        ]

    @property
    def groups(self) -> list[Group]:
        return [group for _, group in self._parts]

    def labelled(self, labels: PrintedNames) -> list[Group]:
        """Return the groups under the user's names for their levels."""
        return [group.renamed(self.label(values, labels)) for values, group in self._parts]

    def setting(self, position: int) -> dict[str, Hashable]:
        """Return a group's level of each variable."""
        return dict(zip(self.names, self._parts[position][0], strict=True))

    @property
    def emptied(self) -> list[str]:
        """The names of the groups that have no one left at the origin."""
        left = {values for values, _ in self._parts}
        return [spelled(self.label(values)) for values in self._numbering[0] if values not in left]

    @cached_property
    def clusters(self) -> int | None:
        units = self.frame.data.independent
        return None if units is None else len(pd.unique(units))

    @cached_property
    def cluster_cautions(self) -> list[Caution]:
        """Say if there are too few clusters, in all or in some group, for a robust variance."""
        units = self.frame.data.independent
        if not self.robust or units is None or self.clusters is None:
            return []
        sizes = {group.name: len(pd.unique(units[group.positions])) for group in self.groups}
        name = min(sizes, key=sizes.__getitem__)
        if sizes[name] < FEW_UNITS:
            headline = f"The group {name} has only {counted(sizes[name], 'cluster')}"
        elif self.clusters < FEW_CLUSTERS:
            headline = f"There are only {self.clusters} clusters"
        else:
            return []
        rest = (
            ", so the robust variance is unreliable. Intervals and p-values are usually too small."
        )
        return [Caution(headline, rest)]

    def find(self, group: object) -> int:
        """Return the position of a group, given as its name, its levels, or a dict of those."""
        if isinstance(group, Mapping) and set(group) == set(self.names):
            group = tuple(group[name] for name in self.names)
        for position, (values, known) in enumerate(self._parts):
            if isinstance(group, Hashable) and group in (values, known.name):
                return position
        raise unknown("group", group, [known.name for known in self.groups])

    def quartiles(self, groups: Sequence[Group]) -> Array:
        """Return the quartiles of some groups' event times, while all of those are followed."""
        times = np.concatenate([group.rows.time[group.rows.failed] for group in groups])
        end = min(group.rows.time.max() for group in groups)
        if not (times <= end).any():
            raise NPHError("There is no event while both groups are followed. Give the times.")
        return np.unique(np.quantile(times[times <= end], QUARTILES, method="inverted_cdf"))

    def require_known(self, groups: Sequence[Group], times: Array, name: str) -> None:
        for group in groups:
            if not group.is_known(times).all():
                raise NPHError(
                    f"{name} must not pass the last follow-up of the group {group.name!r}, at "
                    f"{group.rows.time.max():g}; got {times.max():g}."
                )

    def estimand(self, group: Group, time: float, area: bool) -> Estimand:
        """Estimate a group's probability at `time`, or the area under its curve up to then.

        The incidence and the time lost are sums over events, of each event's share of the cohort
        times g(T), where g is 1 for the first and time - T for the second. Survival and the
        restricted mean are their complements.
        """
        rows, curve = group.rows, group.rows.curve
        shares = curve.survival[:-1] / curve.at_risk * (curve.times <= inclusive(time))
        shares = shares * np.maximum(time - curve.times, 0) if area else shares
        terms = np.zeros(len(rows))
        terms[curve.ended] = (rows.weights * rows.failed)[curve.ended] * shares[curve.ended_at]
        by_time = np.bincount(curve.ended_at, terms[curve.ended], len(shares))
        if self.kind.falls and not self.robust:
            lost = Estimand(by_time.sum(), greenwood_se(curve, time, area))
        else:
            influence = np.zeros(len(self.frame.data))
            influence[group.positions] = terms + curve.through_shares(by_time)
            lost = self._everyone.estimand(by_time.sum(), influence)
        whole = max(time - max(self.origin, 0), 0) if area else 1
        return lost.transformed(max(whole - lost.value, 0), -1) if self.kind.falls else lost

    @cached_property
    def _everyone(self) -> Followup:
        return Followup.of(self.frame.data, not self.frame.data.has_sampling_weights)

    def contrast(self, a: Group, b: Group, times: Array, inference: Inference) -> Intervals:
        """Return each of the `measures` at each time, with the ratio as its logarithm."""
        by_time = [[(part.value, part.se) for part in self._compared(a, b, at)] for at in times]
        values, se = np.array(by_time, dtype=float).T.reshape(2, -1)
        return inference.wald(Estimand(values, se))

    def _compared(self, a: Group, b: Group, time: float) -> list[Estimand]:
        first, second = (self.estimand(group, time, area=True) for group in (a, b))
        curves = self.estimand(a, time, area=False) - self.estimand(b, time, area=False)
        return [curves, first - second, log_ratio(first, second)]

    @cached_property
    def risk_table(self) -> RiskTable:
        """The risk sets that the tests compare, from the origin on."""
        if len(self.groups) < 2:
            raise NPHError("A test needs at least two groups, as in Surv(time, status) ~ arm.")
        _, codes, stratum = self._numbering
        ((_, positions, rows),) = split_rows(self._everyone, 0 * codes, 1, self.origin)
        if not rows.failed.any():
            raise NPHError("There are no events after the landmark, so there is nothing to test.")
        group = (np.cumsum(np.bincount(codes[positions]) > 0) - 1)[codes[positions]]
        return RiskTable(rows, group, stratum[positions])

    def scores(self, weights: Sequence[tuple[float, float]]) -> GroupScores:
        """Return the log-rank scores for these weights, or Gray's for the first weight."""
        if self.kind.falls:
            scores = logrank_scores(self.risk_table, weights, self.robust)
        else:
            scores = gray_scores(self.risk_table, weights[0][0], self.robust)
        if not all(len(scores.whitened(number)) for number in range(len(weights))):
            raise NPHError(
                "The groups cannot be compared: no event with a weight above 0 happens while two "
                "of them are at risk in the same stratum."
            )
        return scores

    def rank_test(self, rho: float, gamma: float) -> tuple[str, WaldTest]:
        """Return the name and the result of a weighted log-rank test, or of Gray's."""
        for name, value in (("rho", rho), ("gamma", gamma)):
            if not isinstance(value, numbers.Real) or not 0 <= float(value) < np.inf:
                raise NPHError(f"{name} must be a number of at least 0, not {value!r}.")
        if self.kind.falls:
            name = f"Fleming-Harrington ({rho:g}, {gamma:g})" if rho or gamma else "log-rank"
        elif gamma:
            raise NPHError("Gray's test has only the weight rho. Leave gamma out.")
        else:
            name = "Gray's" + f" (rho = {rho:g})" * bool(rho)
        return "stratified " * bool(self.strata) + name, self.scores([(rho, gamma)]).chi_squared()

    def maxcombo(self) -> tuple[str, WaldTest, GroupScores]:
        if not self.kind.falls:
            raise NPHError("MaxCombo compares survival curves. For an incidence, test() is Gray's.")
        scores = self.scores(MAXCOMBO_WEIGHTS)
        return "stratified " * bool(self.strata) + "MaxCombo", largest_chi_squared(scores), scores


def log_ratio(first: Estimand, second: Estimand) -> Estimand:
    if not (first.value > 0 and second.value > 0):
        return Estimand(np.nan, np.nan)
    logs = [part.transformed(np.log(part.value), 1 / part.value) for part in (first, second)]
    return logs[0] - logs[1]


def read_curves(
    formula: str,
    table: pd.DataFrame,
    context: Mapping[str, object],
    vectors: Mapping[str, object],
    subset: object,
    landmark: float | None,
) -> GroupedCurves:
    """Read a formula whose terms are groups, with the checks that a model's data gets.

    The groups are read as further strata, since those are levels and have no coefficients.
    """
    parsed = parse(formula, Scope(table.columns, context, len(table)), set())
    if parsed.random:
        raise NPHError(
            f"Model-free curves cannot take {parsed.random[0].text}, which is part of a model. For "
            "standard errors that allow for the groups, write cluster() in its place."
        )
    if parsed.shapes or parsed.special("offset"):
        raise NPHError(
            "Model-free curves have no effects over time and no offset. Name only the groups, as "
            "in Surv(time, status) ~ arm, with any strata() or cluster()."
        )
    variables = [text for text in parsed.factors if not is_strata(text)]
    if both := set(variables) & {part.text for part in parsed.special("strata")}:
        raise NPHError(
            f"{listing(sorted(both))} is both a group and a stratum, so its groups cannot be "
            "compared. Keep one of the two terms."
        )
    terms = [f"strata({', '.join(variables)})"] * bool(variables) + list(parsed.specials)
    text = f"{split(formula, '~')[0]} ~ {' + '.join(terms) or 1}"
    frame = read_model(text, table, context, vectors, subset, "breslow", "rank", "drop", False)
    frame = frame.with_spec(replace(frame.spec, formula=" ".join(formula.split())))
    curves = GroupedCurves(frame, len(variables), landmark_within_followup(frame.spec, landmark))
    warn_of_early_start(frame.spec, curves.origin)
    if not frame.data.has_recurrences:  # Otherwise those who fail stay at risk.
        warn_of_emptied_groups(curves.groups)
    for caution in curves.cluster_cautions:
        warn(caution.text)
    return curves


def median_of(group: Group, inference: Inference, scale: Scale) -> list[float]:
    """Return the times at which a group's curve and its limits reach one half, or infinity.

    As in R, a curve that rests at exactly one half has its median in the middle of that step.
    """
    times = group.rows.curve.times
    curve, sign = group.curve(times, inference, scale), 1 if group.kind.falls else -1
    limits = (curve.lower, curve.upper)[::sign]
    medians = []
    for values in (curve.estimate, *limits):
        above = sign * (values - 0.5)
        reached, passed = (np.flatnonzero(above < limit)[:1] for limit in (1e-8, -1e-8))
        ends = times[np.concatenate([reached, passed])]
        medians.append(float(ends.mean()) if len(ends) else np.inf)
    return medians


def with_censoring_as_the_event(group: Group, censored: Array) -> Group:
    """Return the reverse Kaplan-Meier curve, whose median is the median follow-up."""
    rows = replace(group.rows, failed=censored[group.positions], competing=None)
    return replace(group, kind=Survival, rows=rows)


def is_censored(data: SurvivalData) -> Array:
    """Mark the rows at whose end a subject is lost, and not those that a later row continues."""
    return ~data.ended & ~data.goes_on
