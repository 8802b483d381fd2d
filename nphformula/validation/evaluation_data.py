"""The rows on which fits are judged: their own, or new ones read as theirs were."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arguments import Column, Data
from ..curves.nonparametric import Followup
from ..curves.state_models import StateModel, state_model_of
from ..data.cox_model import CoxModel
from ..data.new_rows import read_new_rows
from ..data.specification import Specification
from ..data.survival_data import SurvivalData
from ..engine.arrays import Array
from ..errors import NPHError, counted, listing
from ..fitting.fit import Fit

OUT_OF_FOLD = "out of fold"
APPARENT = (
    "Apparent: judged on the rows that were fitted, which flatters the model. Use newdata or "
    "cross_validate for an honest figure."
)
ROWS_AS_SUBJECTS = (
    "The errors take each row as a subject. If subjects have several, pass id= or add cluster(id)."
)


@dataclass(frozen=True, eq=False)
class EvaluationData:
    """Rows with their outcomes, coded for one fit, with any fit's clusters and subjects.

    New rows number their strata afresh. `label` and `notes` tell a reader what the rows are.
    """

    data: SurvivalData
    frequencies: bool
    label: str
    notes: list[str] = field(default_factory=list)
    competing: Array | None = None  # The rows that end with the cause of another, joined fit.

    @cached_property
    def followup(self) -> Followup:
        data, (_, same) = self.data, self.joins
        # Without subjects, one row could match another by chance. They cannot all do so.
        is_known = data.subject is not None or same[self.enters_late].all()
        rows = Followup.of(data, self.frequencies, continues=same & is_known)
        return rows if self.competing is None else replace(rows, competing=self.competing)

    @cached_property
    def joins(self) -> tuple[Array, Array]:
        return self.data.joins()

    @property
    def enters_late(self) -> Array:
        entry = self.data.entry
        return np.zeros(len(self.data), dtype=bool) if entry is None else entry > entry.min()


def before_fitting(model: CoxModel) -> EvaluationData:
    """Give a model's own rows, to be judged by fits to some of them."""
    sampled = model.data.has_sampling_weights or (model.is_robust and not model.spec.is_fine_gray)
    return EvaluationData(model.data, not sampled, OUT_OF_FOLD)


def evaluation_data(
    fits: Sequence[Fit], newdata: Any = None, errors: bool = True, **given: Any
) -> list[EvaluationData]:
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
    return [EvaluationData(data, not sampled, label, notes) for data in tables]


def require_newdata(newdata: Any, given: Mapping[str, Any]) -> None:
    if newdata is None and (passed := [name for name, value in given.items() if value is not None]):
        raise NPHError(f"{passed[0]}= describes new rows, so it needs newdata.")


def shared_evaluation_data(
    fits: Sequence[Fit], newdata: Any = None, **given: Any
) -> list[EvaluationData]:
    """Do as `evaluation_data` for rival models of one outcome."""
    judged = evaluation_data(fits, newdata, **given)
    return require_one_outcome(judged, fits[0].spec, newdata is None)


def require_one_outcome(
    rivals: Sequence[EvaluationData], spec: Specification, is_apparent: bool
) -> list[EvaluationData]:
    """Refuse rival models whose events differ, and note that an apparent comparison is biased."""
    first, *others = rivals
    if not first.data.failed.any():
        raise NPHError(
            "There are no failures among the rows to be judged. The model's were: "
            f"{spec.description.failure_rule}."
        )
    for other in others:
        ends = first.followup.ended, other.followup.ended
        if not (np.array_equal(first.data.failed, other.data.failed) and np.array_equal(*ends)):
            raise NPHError("The models have different outcomes, so they cannot be compared.")
    note = "An apparent difference favours the larger model, and its p-value does not hold."
    is_biased = is_apparent and bool(others)
    return [replace(rival, notes=[*rival.notes, note]) if is_biased else rival for rival in rivals]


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


@dataclass(frozen=True)
class Evaluation:
    """One `state` of a model, with the evaluation data `coded` for each of the model's fits."""

    model: StateModel
    state: int
    coded: list[EvaluationData]

    @classmethod
    def of_fit(cls, fit: Fit, rows: EvaluationData) -> "Evaluation":
        return cls(state_model_of(fit), 0, [rows])

    @property
    def rows(self) -> EvaluationData:
        """The evaluation data, with this state's cause as the event."""
        return self.coded[self.state]


def evaluations(
    models: Sequence[StateModel],
    cause: Hashable | None,
    newdata: Data | None,
    **given: Column | None,
) -> list[Evaluation]:
    """Read the rows on which to evaluate one cause of the first model, and any rival model.

    A rival's cause is the one that has the same events, whatever its label.
    """
    first = models[0]
    state, *others = first.joined.choose(cause)
    if others:
        raise NPHError(
            f"Say which cause to evaluate, with cause= one of {listing(first.joined.fits)}."
        )
    if given.get("status") is not None and any(len(model.fits) > 1 for model in models):
        raise NPHError(
            "One status= cannot serve several causes. Give newdata the outcome's columns."
        )
    tables = iter(
        evaluation_data([fit for model in models for fit in model.fits], newdata, True, **given)
    )
    coded = [[next(tables) for _ in model.fits] for model in models]
    events, states = coded[0][state].data.failed, list[int]()
    for model, parts in zip(models, coded, strict=True):
        matching = (j for j, part in enumerate(parts) if np.array_equal(part.data.failed, events))
        states.append(number := next(matching, 0) if states else state)
        if model.has_causes:
            ends = np.sum([part.data.failed for part in parts], axis=0)
            if both := int((ends > 1).sum()):
                raise NPHError(
                    f"A row fails of one cause, but {counted(both, 'new row')} of several."
                )
            competing = (ends > 0) & ~parts[number].data.failed
            parts[number] = replace(parts[number], competing=competing)
    rivals = [parts[number] for parts, number in zip(coded, states, strict=True)]
    rivals = require_one_outcome(rivals, first.joined.specs[state], newdata is None)
    for parts, number, rival in zip(coded, states, rivals, strict=True):
        parts[number] = rival
    if first.has_causes:
        label = f"for {list(first.joined.fits)[state]}, {rivals[0].label}"
        coded[0][state] = replace(rivals[0], label=label)
    return list(map(Evaluation, models, states, coded))
