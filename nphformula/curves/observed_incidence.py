"""Aalen-Johansen curves of groups of the fitted rows, beside the incidence that the model gives."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.wording import recurrences
from ..engine.arrays import Array, chunks
from ..fitting.causes import Causes
from ..formula.timescale import inclusive
from ..validation.followup import KaplanMeier
from .adjusted import NUMBERS_AT_ONCE
from .incidence_kernel import Target, values_of
from .incidence_tables import cause_column, incidence_intervals
from .observed import Group, greenwood_sums, groups_of, summed_squares, titled_curves
from .populations import distinct_in_all


@dataclass(frozen=True)
class CauseGroup:
    """A `group` of the first fit's rows, whose curve is that of failure from any cause."""

    causes: Causes
    group: Group

    def observed(self, cause: Hashable, times: Array, alpha: float) -> dict[str, Array]:
        rows = self.group.rows
        reached = np.searchsorted(rows.curve.times, inclusive(times), side="right")
        curves = aalen_johansen(rows.curve, self.causes.failed[cause][self.group.positions])
        incidence, se = (np.append(0, own)[reached] for own in curves)
        found = incidence_intervals(incidence, se, alpha)
        known = (times <= inclusive(rows.time.max())) | (rows.curve.survival[reached] == 0)
        columns = found.columns("incidence")
        return {name: np.where(known, own, np.nan) for name, own in columns.items()}

    def predicted(self, times: Array) -> dict[Hashable, Array]:
        """Give the mean of the rows' curves; with late entry, the curves of their mean hazards."""
        causes, group = self.causes, self.group
        fits = list(causes.fits.values())
        each = [
            replace(group, fit=fit, positions=rows[group.positions])
            for fit, rows in zip(fits, causes.rows, strict=True)
        ]
        if any(own.enters_late for own in each):
            values = _from_mean_hazards(each, causes.times)
            values = values[:, np.searchsorted(causes.times, inclusive(times), side="right")]
        else:
            subjects, (which,) = distinct_in_all([[own.subjects() for own in each]], group.origin)
            weights = group.rows.weights[group.opens]
            shares = np.bincount(which, weights / weights.sum())
            values = np.zeros((len(fits), len(times)))
            for part in chunks(len(times), len(shares) * len(fits), NUMBERS_AT_ONCE):
                targets = [Target(k, time) for k in range(len(fits)) for time in times[part]]
                values[:, part] = (shares @ values_of(fits, subjects, targets)).reshape(
                    len(fits), -1
                )
        known = times <= inclusive(fits[0].spec.description.last_followup.max())
        return dict(zip(causes.fits, np.where(known, values, np.nan), strict=True))


def _from_mean_hazards(each: list[Group], times: Array) -> Array:
    """Give each cause's incidence before each of all the causes' failure `times`, and after all."""
    steps = np.zeros((len(each), len(times)))
    for own, group in zip(steps, each, strict=True):
        own[np.searchsorted(times, group.fit.spec.scale.times)] = np.diff(group.mean_hazard())
    total = steps.sum(axis=0)
    falls = -np.diff(np.exp(-np.cumsum(np.append(0, total))))
    return np.pad(np.cumsum(falls * steps / np.maximum(total, 1e-300), axis=1), ((0, 0), (1, 0)))


def cause_groups(
    causes: Causes, values: pd.Series | None, name: str, landmark: Any
) -> list[CauseGroup]:
    competing = causes.competing(next(iter(causes.fits)))
    return [
        CauseGroup(causes, own)
        for own in groups_of(causes.first, values, name, landmark, competing)
    ]


def aalen_johansen(curve: KaplanMeier, failed: Array) -> tuple[Array, Array]:
    """Give the incidence F of the `failed` rows' cause at each of the curve's times, and its error.

    F rises by S(u-) d_k / Y. The error is the infinitesimal jackknife's, as in R. With G
    Greenwood's sum, and X that of rise / Y + F dG, a row's influence for each unit of weight is

        F(t) (G(t) - G(entry)) - (X(t) - X(entry))

    while it is at risk. If it fails at T, that stops growing, and gains S(T-) / Y for this cause
    and -(F(t) - F(T)) / (Y - d) for any. So it combines 1, F(t) and F(t) G(t) - X(t).
    """
    rows, ended, at = curve.rows, curve.ended, curve.ended_at
    shares, (greenwood, lost) = curve.survival[:-1] / curve.at_risk, greenwood_sums(curve)
    rises = shares * np.bincount(at, (rows.weights * failed)[ended], len(shares))
    incidence, ones = np.cumsum(rises), np.ones(len(rows))
    x = np.append(0, np.cumsum(rises / curve.at_risk + incidence * np.diff(greenwood)))
    leaving = np.column_stack([-x[curve.leave], greenwood[curve.leave], -ones])
    leaving[ended, 0] += failed[ended] * shares[at] + incidence[at] * lost[at]
    leaving[ended, 1] -= lost[at]
    variance = summed_squares(
        curve,
        entering=np.column_stack([x[curve.enter], -greenwood[curve.enter], ones]),
        leaving=leaving,
        functions=np.column_stack(
            [np.ones(len(shares)), incidence, incidence * greenwood[1:] - x[1:]]
        ),
    )
    return incidence, np.sqrt(variance) * (incidence > 0)


def incidence_table(
    groups: list[CauseGroup], chosen: list[Hashable], times: Array, alpha: float
) -> pd.DataFrame:
    tables = []
    for own in groups:
        predicted, at_risk = own.predicted(times), own.group.at_risk(times)
        for cause in chosen:
            columns = {"group": pd.Series([own.group.name] * len(times))}
            columns |= {"cause": cause_column([cause], len(times)), "time": times}
            columns |= own.observed(cause, times, alpha)
            tables.append(pd.DataFrame(columns).assign(predicted=predicted[cause], at_risk=at_risk))
    frame, notes = pd.concat(tables, ignore_index=True), max(groups[0].causes.each(recurrences))
    return titled_curves(frame, groups[0].group, "Aalen-Johansen incidence", alpha, notes)
