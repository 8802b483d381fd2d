"""The rows on which fits are judged: their own, or new ones read as theirs were."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..data.cox_model import CoxModel
from ..data.new_rows import read_new_rows
from ..data.survival_data import SurvivalData
from ..engine.arrays import Array
from ..errors import NPHError
from ..fitting.fit import Fit
from .followup import Followup

OUT_OF_FOLD = "out of fold"
APPARENT = (
    "Apparent: judged on the rows that were fitted, which flatters the model. Use newdata or "
    "cross_validate for an honest figure."
)
ROWS_AS_SUBJECTS = (
    "The errors take each row as a subject. If subjects have several, pass id= or add cluster(id)."
)


@dataclass(frozen=True, eq=False)
class Judged:
    """Rows with their outcomes, coded for one fit, with any fit's clusters and subjects.

    New rows number their strata afresh. `label` and `notes` tell a reader what the rows are.
    """

    data: SurvivalData
    frequencies: bool
    label: str
    notes: list[str] = field(default_factory=list)

    @cached_property
    def followup(self) -> Followup:
        data, (_, same) = self.data, self.joins
        # Without subjects, one row could match another by chance. They cannot all do so.
        is_known = data.subject is not None or same[self.enters_late].all()
        return Followup.of(data, self.frequencies, continues=same & is_known)

    @cached_property
    def joins(self) -> tuple[Array, Array]:
        return self.data.joins()

    @property
    def enters_late(self) -> Array:
        entry = self.data.entry
        return np.zeros(len(self.data), dtype=bool) if entry is None else entry > entry.min()


def before_fitting(model: CoxModel) -> Judged:
    """Give a model's own rows, to be judged by fits to some of them."""
    sampled = model.data.has_sampling_weights or (model.is_robust and not model.spec.is_fine_gray)
    return Judged(model.data, not sampled, OUT_OF_FOLD)


def judged_rows(
    fits: Sequence[Fit], newdata: Any = None, errors: bool = True, **given: Any
) -> list[Judged]:
    """Give the same rows, in one order, for each fit: the complete new ones, or else its own.

    `given` may hold the `status`, `weights` and `groups` of new rows, each as a column's name or a
    vector. The fits must agree on the times, but may count different causes as failures. Clusters
    are looked for only if there will be `errors`.
    """
    require_newdata(newdata, given)
    if newdata is None:
        tables, label, notes = _own_rows(fits), "apparent", [APPARENT]
    else:
        specs, label = [fit.spec for fit in fits], "on new data"
        grouped = (0 < (fit.estimate.n_clusters or 0) < fit.spec.description.rows for fit in fits)
        clustered = any(grouped) if errors else None
        tables, notes = read_new_rows(specs, newdata, given, clustered)
    first = tables[0]
    for other in tables[1:]:
        for name, word in (("stop", "times"), ("entry", "entry times"), ("weights", "weights")):
            if not np.array_equal(getattr(first, name), getattr(other, name)):
                raise NPHError(f"The models have different {word}, so they cannot be compared.")
    cluster = next((data.cluster for data in tables if data.cluster is not None), None)
    id = next((data.id for data in tables if data.id is not None), None)
    tables = [
        data if data.cluster is cluster and data.id is id else replace(data, cluster=cluster, id=id)
        for data in tables
    ]
    if errors and cluster is None and id is None and first.looks_split:
        notes = [*notes, ROWS_AS_SUBJECTS]
    if errors and cluster is not None and not np.ptp(cluster):
        raise NPHError("All the rows to be judged are in one cluster, so there are no errors.")
    # A fit is robust by request if its whole weights are sampling weights.
    sampled = first.has_sampling_weights or any(fit.has_dependent_rows for fit in fits)
    return [Judged(data, not sampled, label, notes) for data in tables]


def require_newdata(newdata: Any, given: Mapping[str, Any]) -> None:
    if newdata is None and (passed := [name for name, value in given.items() if value is not None]):
        raise NPHError(f"{passed[0]}= describes new rows, so it needs newdata.")


def judged_together(fits: Sequence[Fit], newdata: Any = None, **given: Any) -> list[Judged]:
    """Do as `judged_rows` for rival models of one outcome."""
    first, *others = judged = judged_rows(fits, newdata, **given)
    if not first.data.failed.any():
        raise NPHError(
            "There are no failures among the rows to be judged. The model's were: "
            f"{fits[0].spec.description.failure_rule}."
        )
    for other in others:
        ends = first.followup.ended, other.followup.ended
        if not (np.array_equal(first.data.failed, other.data.failed) and np.array_equal(*ends)):
            raise NPHError("The models have different outcomes, so they cannot be compared.")
    if others and newdata is None:
        note = "An apparent difference favours the larger model, and its p-value does not hold."
        return [replace(own, notes=[*own.notes, note]) for own in judged]
    return judged


def _own_rows(fits: Sequence[Fit]) -> list[SurvivalData]:
    if not all(fit.model.has_rows for fit in fits):
        raise NPHError("remove_data removed the rows that were fitted. Pass newdata to judge on.")
    first, tables = fits[0].data, []
    for fit in fits:
        data = fit.data
        if not data.labels.equals(first.labels):
            unique = data.labels.is_unique and len(data) == len(first)
            order = data.labels.get_indexer(first.labels) if unique else np.array([-1])
            if (order < 0).any():
                raise NPHError(
                    f"The models were fitted to different rows ({len(first):,} and "
                    f"{len(data):,}). Pass the data as newdata, to judge them on those that both "
                    "can use."
                )
            data = data.take(order)
        tables.append(data)
    return tables
