"""Curves of groups of the fitted rows, estimated with no model and as the model predicts them."""

import sys
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from ..arguments import Column
from ..data.distribution import percentiles
from ..data.options import values_by_row
from ..data.subjects import Subjects, distinct_subjects, read_landmark, warn_of_early_start
from ..data.survival_data import SurvivalData
from ..data.term_names import columns_in
from ..engine.arrays import Array, covering
from ..errors import NPHError, counted, unknown, warn
from ..fitting.fit import Fit
from ..fitting.joined import JoinedFits
from ..formula.levels import find_levels, level_codes
from ..formula.shapes import interval_names
from ..formula.timescale import inclusive
from ..inference import Inference
from ..inference.intervals import Intervals, Scale
from .groups import EVERYONE, MOST_GROUPS, Group, split_rows, warn_of_emptied_groups
from .nonparametric import Followup
from .populations import times_in_chunks
from .state_models import StateModel, Targets

UNNAMED = "group"
MOST_LEVELS = 10  # A number with more values than this is cut at its quartiles.


@dataclass(frozen=True)
class FittedGroup(Group):
    """A group of the rows to which a `model` was fitted."""

    model: StateModel

    most_drawn_steps: ClassVar[int] = sys.maxsize

    def start_notes(self) -> list[str]:
        return self.model.start_notes("The estimates", self.origin)

    def observed(self, state: int, times: Array, inference: Inference, scale: Scale) -> Intervals:
        """Return the model-free curve of one of the model's states."""
        failed = list(self.model.joined.failed.values())[state]
        return self.curve(times, inference, scale, failed[self.positions])

    def predicted(self, times: Array) -> Array:
        """Return the mean of the rows' predicted curves, as states by times.

        If rows enter late, the curves come from the mean hazard of the rows at risk instead.
        """
        model = self.model
        inside = times <= inclusive(model.spec.description.last_followup.max())
        values = np.full((len(model.fits), len(times)), np.nan)
        pairs = zip(model.fits, model.joined.rows, strict=True)
        members = [(fit, rows[self.positions]) for fit, rows in pairs]
        if any(self._enters_late(fit.data, rows) for fit, rows in members):
            steps = np.zeros((len(members), len(model.joined.times)))
            for step, (fit, rows) in zip(steps, members, strict=True):
                step[np.searchsorted(model.joined.times, fit.spec.scale.times)] = (
                    self.mean_hazard_steps(fit, rows, self.rows)
                )
            reached = np.searchsorted(model.joined.times, inclusive(times[inside]), side="right")
            values[:, inside] = model.from_hazards(steps)[:, reached]
            return values
        entry = self.rows.entry
        first = slice(None) if entry is None else entry <= max(self.origin, 0)
        subjects = [_subjects_at(fit.data, rows[first]) for fit, rows in members]
        distinct, (which,) = distinct_subjects([subjects], self.origin)
        shares = np.bincount(which, self.rows.weights[first] / self.rows.weights[first].sum())
        targets = Targets(range(len(members)), [False], times[inside])
        for part in times_in_chunks(targets, max(len(shares), model.spec.description.rows)):
            means = model.means(distinct, shares, replace(targets, times=targets.times[part]))
            values[:, np.flatnonzero(inside)[part]] = means.reshape(len(members), -1)
        return values

    def _enters_late(self, data: SurvivalData, rows: Array) -> bool:
        """Whether a row starts late, other than one that only continues a row of its group."""
        if data.entry is None or not (late := data.entry > max(self.origin, 0)).any():
            return False
        return not data.joins(np.bincount(rows, minlength=len(data)))[1][late].all()

    @staticmethod
    def mean_hazard_steps(fit: Fit, rows: Array, followed: Followup) -> Array:
        """Return the mean predicted hazard of the rows at risk, at each of a fit's event times.

        `rows` are their positions in the fit's data, and `followed` is their follow-up.
        """
        data, times = fit.data, fit.spec.scale.times
        member = np.bincount(rows, minlength=len(data)).astype(float)
        risks = fit.point.risks.sums(member[data.risk_sets.order, None])[:, 0]
        expected = data.by_time(risks * fit.baseline.step)
        assert followed.entry is not None
        enter, leave = np.searchsorted(times, [followed.entry, followed.time], side="right")
        weight = covering(enter, leave, len(times), followed.weights)
        weight[covering(enter, leave, len(times)) == 0] = np.inf
        return expected / weight


def _subjects_at(data: SurvivalData, rows: Array) -> Subjects:
    return Subjects.fixed(data.z[rows], data.offset[rows], data.stratum[rows])


def read_grouping(
    joined: JoinedFits, table: pd.DataFrame | None, by: Column | None
) -> tuple[pd.Series | None, str]:
    """Return the value of `by` for each fitted row, and its name.

    `table` is the user's, if kept.
    """
    spec, data = joined.first.spec, joined.first.data
    if by is None:
        return None, UNNAMED
    columns = [*data.frame, *([] if table is None else table)]
    if isinstance(by, list | tuple) and 0 < len(by) < len(data) and str(by[0]) in columns:
        raise NPHError("by takes the name of one column. To cross several, join them in one.")
    if not isinstance(by, str):
        name = str(getattr(by, "name", None) or UNNAMED)
        return values_by_row(data, table, by, "by").reset_index(drop=True), name
    if by in joined.frame:
        return joined.frame[by], by
    if table is not None and by in table:
        return values_by_row(data, table, by, "by").reset_index(drop=True), by
    variables = {part.text: part for part in spec.predictors}
    if by not in variables:
        raise unknown("column", by, dict.fromkeys([*columns, *variables]))
    if by in spec.coding.variables and len(spec.coding.variables[by].labels) > 1:
        return read_grouping(joined, table, columns_in(spec, by)[0])
    return variables[by].series(data.frame), by


def groups_of(
    model: StateModel, values: pd.Series | None, name: str, landmark: float | None
) -> list[FittedGroup]:
    """Split the fitted rows by `values`, which has one value for each of them."""
    fit, competing = model.joined.first, model.joined.competing
    spec, data = fit.spec, fit.data
    origin = read_landmark(spec, landmark)
    warn_of_early_start(spec, origin)
    names, codes = group_codes(values, name, len(data))
    # A Cox fit is robust by request if its whole weights are sampling weights.
    by_request = fit.has_dependent_rows and data.cluster is None
    everyone = Followup.of(data, not (spec.description.sampling_weights or by_request))
    weighted = not everyone.frequencies and spec.description.weights is not None
    parts = split_rows(
        replace(everyone, competing=competing, recurrent=model.counts_events),
        codes,
        len(names),
        origin,
    )
    groups = [
        FittedGroup(
            type(model), names[j], positions, rows, origin, fit.estimate.robust, weighted, model
        )
        for j, positions, rows in parts
    ]
    warn_of_emptied_groups(groups)
    return groups


def group_codes(values: pd.Series | None, name: str, rows: int) -> tuple[Sequence[Hashable], Array]:
    """Return `cut_into_groups`, or one group if there are no `values`. Warn of missing values."""
    if values is None:
        return [EVERYONE], np.zeros(rows, int)
    names, codes = cut_into_groups(values, name)
    if lacking := int((codes < 0).sum()):
        warn(f"{name} is missing in {counted(lacking, 'row')}, which no group holds.")
    return names, codes


def cut_into_groups(values: pd.Series, name: str) -> tuple[Sequence[Hashable], Array]:
    """Return the names of the groups, and each row's group, which is -1 for a missing value."""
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
