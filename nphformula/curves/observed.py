"""Kaplan-Meier curves of groups of the fitted rows, beside the curves that the model gives them."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ..data.distribution import percentiles
from ..data.options import values_by_row
from ..data.subjects import Subjects, read_landmark, warn_of_early_start
from ..data.term_names import columns_in
from ..data.wording import percent, recurrences
from ..engine.arrays import Array, covering, run_starts, running_sums
from ..errors import NPHError, check_option, counted, unknown, warn
from ..fitting.fit import Fit
from ..formula.levels import find_levels, level_codes
from ..formula.shapes import interval_names
from ..formula.timescale import inclusive, passed
from ..frames import titled
from ..inference.intervals import normal_quantile
from ..validation.followup import Followup, KaplanMeier
from .adjusted import mean_survival
from .survival import INTERVALS, from_hazard

EVERYONE, UNNAMED = "all", "group"
MOST_LEVELS = 10  # A number with more values than this is cut at its quartiles.
MOST_GROUPS = 100


@dataclass(frozen=True)
class Group:
    """Some of a fit's rows, by their `positions`, with their follow-up from `origin` on."""

    fit: Fit
    name: Any
    positions: Array
    rows: Followup
    origin: float

    def at_risk(self, times: Array) -> Array:
        """Count the rows at risk at each time; at its start, those who are followed from then."""
        rows = self.rows
        weights = rows.weights if rows.frequencies else np.ones(len(rows))

        def weight_before(values: Array, limits: Array) -> Array:
            order = np.argsort(values)
            return np.append(0, np.cumsum(weights[order]))[np.searchsorted(values[order], limits)]

        entered = weights.sum()
        if rows.entry is not None:
            entered = weight_before(
                rows.entry, np.maximum(times, np.nextafter(rows.entry.min(), np.inf))
            )
            entered = entered * (times >= rows.entry.min())
        return np.rint(entered - weight_before(inclusive(rows.time), times)).astype(int)

    def kaplan_meier(self, times: Array, alpha: float, interval: str) -> dict[str, Array]:
        curve, interval = self.rows.curve, check_option("interval", interval, INTERVALS)
        reached = np.searchsorted(curve.times, inclusive(times), side="right")
        survival = curve.survival[reached]
        error = np.sqrt(np.append(0, log_variance(curve, self.fit.estimate.robust))[reached])
        with np.errstate(divide="ignore"):
            found = from_hazard(-np.log(survival), error, normal_quantile(alpha), interval)
        known = (times <= inclusive(self.rows.time.max())) | (survival == 0)
        return {
            "survival": np.where(known, survival, np.nan),
            "lower": np.where(known & (survival > 0), found.lower, np.nan),
            "upper": np.where(known & (survival > 0), found.upper, np.nan),
        }

    def predicted(self, times: Array) -> Array:
        """Give the mean of the rows' curves; with late entry, the curve of their mean hazard."""
        fit = self.fit
        inside = times <= inclusive(fit.spec.description.last_followup.max())
        values = np.full(len(times), np.nan)
        if self.enters_late:
            values[inside] = np.exp(-self.mean_hazard()[passed(fit.spec.scale, times[inside])])
        elif inside.any():
            values[inside] = mean_survival(
                fit, self.subjects(), self.rows.weights[self.opens], times[inside]
            )
        return values

    @cached_property
    def enters_late(self) -> bool:
        """Whether any row starts late, other than one that only continues a row of its group."""
        data = self.fit.data
        if data.entry is None or not (late := data.entry > max(self.origin, 0)).any():
            return False
        member = np.zeros(len(data))
        member[self.positions] = 1
        return not data.joins(member)[1][late].all()

    @property
    def opens(self) -> Array:
        """Mark its rows that are followed from the origin."""
        entry = self.fit.data.entry
        late = False if entry is None else entry[self.positions] > max(self.origin, 0)
        return ~np.broadcast_to(late, len(self.positions))

    def subjects(self) -> Subjects:
        data, own = self.fit.data, self.positions[self.opens]
        subjects = Subjects.fixed(data.z[own], data.offset[own], data.stratum[own])
        return replace(subjects, start=np.full(len(own), self.origin))

    @property
    def is_weighted(self) -> bool:
        """Whether its curves have weights that its numbers at risk have not."""
        return not self.rows.frequencies and self.fit.spec.description.weights is not None

    def mean_hazard(self) -> Array:
        """Add up, over the failure times, the model's mean hazard among the rows then at risk."""
        fit, data, times = self.fit, self.fit.data, self.fit.spec.scale.times
        member = np.zeros(len(data))
        member[self.positions] = 1
        risks = fit.point.risks.sums(member[data.risk_sets.order, None])[:, 0]
        expected = data.by_time(risks * fit.baseline.step)
        assert self.rows.entry is not None
        enter, leave = np.searchsorted(times, [self.rows.entry, self.rows.time], side="right")
        weight = covering(enter, leave, len(times), self.rows.weights)
        weight[covering(enter, leave, len(times)) == 0] = np.inf
        return np.append(0, np.cumsum(expected / weight))


def read_grouping(fit: Fit, table: pd.DataFrame | None, by: Any) -> tuple[pd.Series | None, str]:
    """Give a value of `by` for each fitted row, and its name. `table` is the caller's, if kept."""
    spec, data = fit.spec, fit.data
    if by is None:
        return None, UNNAMED
    columns = [*data.frame, *([] if table is None else table)]
    if isinstance(by, list | tuple) and 0 < len(by) < len(data) and str(by[0]) in columns:
        raise NPHError("by takes the name of one column. To cross several, join them in one.")
    if not isinstance(by, str):
        name = str(getattr(by, "name", None) or UNNAMED)
        return values_by_row(data, table, by, "by").reset_index(drop=True), name
    if by in data.frame:
        return data.frame[by], by
    if table is not None and by in table:
        return values_by_row(data, table, by, "by").reset_index(drop=True), by
    made = {part.text: part for part in spec.predictors}
    if by not in made:
        raise unknown("column", by, dict.fromkeys([*columns, *made]))
    if by in spec.coding.variables and len(spec.coding.variables[by].labels) > 1:
        return read_grouping(fit, table, columns_in(spec, by)[0])
    return made[by].series(data.frame), by


def groups_of(
    fit: Fit, values: pd.Series | None, name: str, landmark: Any, competing: Array | None = None
) -> list[Group]:
    """Split the fitted rows by `values`, which has one for each, as `competing` may."""
    spec, data = fit.spec, fit.data
    origin = read_landmark(spec, landmark)
    warn_of_early_start(spec, origin)
    names, codes = ([EVERYONE], np.zeros(len(data), int)) if values is None else _cut(values, name)
    if lacking := int((codes < 0).sum()):
        warn(f"{name} is missing in {counted(lacking, 'row')}, which no group holds.")
    entry = data.entry
    if landmark is not None:
        entry = np.full(len(data), origin) if entry is None else np.maximum(entry, origin)
    # A Cox fit is robust by request if its whole weights are sampling weights.
    by_request = fit.has_dependent_rows and data.cluster is None
    everyone = Followup.of(data, not (spec.description.sampling_weights or by_request))
    everyone = replace(everyone, competing=competing, entry=entry)
    members = [np.flatnonzero((codes == j) & (data.stop > origin)) for j in range(len(names))]
    groups = [
        Group(fit, one, own, everyone.take(own), origin)
        for one, own in zip(names, members, strict=True)
        if len(own)
    ]
    if not groups:
        raise NPHError("No rows are left to draw a curve from.")
    for group in groups:
        curve = group.rows.curve
        if len(
            emptied := curve.times[(curve.remaining == 0) & (curve.times < group.rows.time.max())]
        ):
            warn(
                f"Everyone at risk in the group {group.name!r} fails at {emptied[0]:g}, before "
                "others enter, so its curve is 0 from then on. Pass landmark= to start it later."
            )
    return groups


def _cut(values: pd.Series, name: str) -> tuple[list[Any], Array]:
    known = values.dropna()
    if values.dtype.kind in "iuf" and known.nunique() > MOST_LEVELS:
        numbers = values.to_numpy(float, na_value=np.nan)
        cuts = percentiles(known.to_numpy(float), np.ones(len(known)))
        cuts = np.unique(np.minimum(cuts[[25, 50, 75]], np.unique(known)[-2]))
        return interval_names(cuts, name), np.where(
            values.isna(), -1, np.searchsorted(cuts, numbers)
        )
    if not 0 < known.nunique() <= MOST_GROUPS:
        raise NPHError(f"{name} has {known.nunique():,} levels; by= needs from 1 to {MOST_GROUPS}.")
    levels = find_levels(values, name)
    names = [bool(level) for level in levels] if values.dtype.kind == "b" else levels
    return names, level_codes(values, levels, name)


def log_variance(curve: KaplanMeier, robust: bool) -> Array:
    """Give the variance of log S at each failure time: Greenwood's, or the jackknife's.

    With Y at risk and d failing, Greenwood's is G = the sum of d / (Y (Y - d)). A row's influence
    is its weight times G(t) - G(entry) while it is at risk, and when it has left, what that came
    to, less 1 / (Y - d) if it failed.
    """
    greenwood, lost = greenwood_sums(curve)
    if not robust:
        return greenwood[1:]
    ones, final = np.ones(len(curve.rows)), greenwood[curve.leave]
    final[curve.ended] -= lost[curve.ended_at]
    return summed_squares(
        curve,
        entering=np.column_stack([-greenwood[curve.enter], ones]),
        leaving=np.column_stack([final, -ones]),
        functions=np.column_stack([np.ones(len(curve.times)), greenwood[1:]]),
    )


def greenwood_sums(curve: KaplanMeier) -> tuple[Array, Array]:
    """Give G before each failure time and after all, and 1 / (Y - d) at each, or 0 if Y is d."""
    lost = np.divide(1, curve.remaining, out=np.zeros(len(curve.times)), where=curve.remaining > 0)
    return np.append(0, np.cumsum(lost * curve.leaving / curve.at_risk)), lost


def summed_squares(curve: KaplanMeier, entering: Array, leaving: Array, functions: Array) -> Array:
    """Add up the units' squared influences at each failure time, in one pass.

    For each unit of its weight, a row's influence is a combination of a few `functions` of time.
    Its coefficients change only twice, by its rows of `entering` and `leaving`. So a cluster's
    change only as its rows come and go, and so do the sums of their products.
    """
    rows, count = curve.rows, len(curve.times)
    weights = np.sqrt(rows.weights) if rows.are_copies else rows.weights
    unit = np.tile(rows.unit, 2)
    when = np.concatenate([curve.enter, curve.leave - rows.ended])
    order = np.lexsort((when, unit))
    changes = (np.concatenate([entering, leaving]) * np.tile(weights, 2)[:, None])[order]
    after = changes.copy()
    running_sums(after, ~run_starts(unit[order]))
    before, total = after - changes, np.zeros(count)
    for j, k in product(range(functions.shape[1]), repeat=2):
        change = after[:, j] * after[:, k] - before[:, j] * before[:, k]
        sums = np.cumsum(np.bincount(when[order], change, count + 1))[:count]
        total += sums * functions[:, j] * functions[:, k]
    return np.maximum(total, 0)


def observed_table(groups: list[Group], times: Array, alpha: float, interval: str) -> pd.DataFrame:
    tables = [
        pd.DataFrame(
            {
                "group": pd.Series([group.name] * len(times)),
                "time": times,
                **group.kaplan_meier(times, alpha, interval),
                "predicted": group.predicted(times),
                "at_risk": group.at_risk(times),
            }
        )
        for group in groups
    ]
    frame, notes = pd.concat(tables, ignore_index=True), recurrences(groups[0].fit)
    return titled_curves(frame, groups[0], "Kaplan-Meier survival", alpha, notes)


def titled_curves(
    frame: pd.DataFrame, group: Group, what: str, alpha: float, notes: list[str]
) -> pd.DataFrame:
    title = f"{what} with {percent(alpha)} intervals, and what the model predicts"
    weights = ["The curves are weighted. The numbers at risk are unweighted."] * group.is_weighted
    return titled(frame, "Weighted " * group.is_weighted + title, weights + notes)
