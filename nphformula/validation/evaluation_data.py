"""The data on which fits are evaluated: the fitted rows, or new rows coded in the same way."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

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
_OPTIMISTIC = (
    "These figures are apparent: they come from the data that were fitted, and so are optimistic."
)
APPARENT = f"{_OPTIMISTIC} Use newdata or cross_validate to avoid that bias."
APPARENT_FOR_CAUSES = f"{_OPTIMISTIC} Use newdata, or folds for a calibration, to avoid that bias."
APPARENT_DIFFERENCE = (
    "An apparent difference favours the larger model, and its p-value does not hold."
)
ROWS_AS_SUBJECTS = (
    "The standard errors take each row as a subject. If subjects have several rows, pass id= or "
    "add cluster(id)."
)


@dataclass(frozen=True, eq=False)
class EvaluationData:
    """The rows on which a fit is evaluated, with their covariates coded for that fit.

    If several fits are compared, all get the clusters and ids that any of them has. The strata of
    new rows are numbered afresh. `frequencies` says whether the weights count repeated rows.
    `label` and `notes` describe the data in a table's title and footnotes.
    """

    data: SurvivalData
    frequencies: bool
    label: str
    notes: list[str] = field(default_factory=list)
    competing: Array | None = None  # Marks the rows that end in an event of another cause.
    origin: float | None = None  # The landmark from which the risks run.

    @cached_property
    def followup(self) -> Followup:
        data, (_, continues) = self.data, self.joins
        # Without ids, a row could seem to continue another by chance, but not every late entry.
        is_known = data.subject is not None or continues[self.enters_late].all()
        rows = Followup.of(data, self.frequencies, continues=continues & is_known)
        return rows if self.competing is None else replace(rows, competing=self.competing)

    @cached_property
    def joins(self) -> tuple[Array, Array]:
        """Masks of the rows that start when an earlier row stops, and that only continue it."""
        return self.data.joins()

    @property
    def enters_late(self) -> Array:
        entry = self.data.entry
        return np.zeros(len(self.data), dtype=bool) if entry is None else entry > entry.min()


def before_fitting(model: CoxModel) -> EvaluationData:
    """Return a model's rows as evaluation data, for cross-validation."""
    sampled = model.data.has_sampling_weights or (model.is_robust and not model.spec.is_fine_gray)
    return EvaluationData(model.data, not sampled, OUT_OF_FOLD)


def may_split_subjects(data: SurvivalData) -> bool:
    """Return whether subjects seem to have several rows, with no id or cluster to link them."""
    return data.cluster is None and data.id is None and data.looks_split


def evaluation_data(
    fits: Sequence[Fit],
    newdata: Data | None = None,
    standard_errors: bool = True,
    **given: Column | None,
) -> list[EvaluationData]:
    """Return the evaluation data as each fit codes them, with the rows in one order.

    They are the complete rows of `newdata`, or else the fitted rows. `given` may hold the `status`,
    `weights` and `groups` of new rows, each as a column's name or a vector. The fits must agree on
    the times, but may count different causes as events. Clusters are looked for only if
    `standard_errors` will be computed.
    """
    require_newdata(newdata, given)
    if newdata is None:
        tables, label, notes = _fitted_rows(fits), "apparent", [APPARENT]
    else:
        specs, label = [fit.spec for fit in fits], "on new data"
        grouped = (0 < (fit.estimate.n_clusters or 0) < fit.spec.description.rows for fit in fits)
        clustered = any(grouped) if standard_errors else None
        tables, notes = read_new_rows(specs, newdata, given, clustered)
    first = tables[0]
    for other in tables[1:]:
        for name, word in (("stop", "times"), ("entry", "entry times"), ("weights", "weights")):
            if not np.array_equal(getattr(first, name), getattr(other, name)):
                raise NPHError(f"The models have different {word}, so they cannot be compared.")
    cluster = next((data.cluster for data in tables if data.cluster is not None), None)
    id = next((data.id for data in tables if data.id is not None), None)
    tables = [_with_units(data, cluster, id) for data in tables]
    if standard_errors and may_split_subjects(tables[0]):
        notes = [*notes, ROWS_AS_SUBJECTS]
    if standard_errors and cluster is not None and not np.ptp(cluster):
        raise NPHError(
            "The evaluation data are all in one cluster, so no standard error can be estimated."
        )
    for fit, data in zip(fits, tables, strict=True):
        if data.groups is not None:
            notes = list(
                dict.fromkeys(
                    notes + group_notes(fit.spec, fit.frailties.locate(data.groups)[1], data)
                )
            )
    # A fit is robust by request if its whole weights are sampling weights.
    sampled = first.has_sampling_weights or any(fit.has_dependent_rows for fit in fits)
    return [EvaluationData(data, not sampled, label, notes) for data in tables]


def group_notes(spec: Specification, known: Array, data: SurvivalData) -> list[str]:
    """Say which predictions are evaluated. `known` marks the fitted groups, as rows by terms."""
    notes = []
    for term, fitted in zip(spec.random, known.sum(axis=0), strict=True):
        old = f"for their fitted groups of {term.grouping}, with those groups' estimated effects"
        new = f"for new groups of {term.grouping}"
        if 0 < fitted < len(known):
            notes.append(
                f"Of {len(known):,} rows, {fitted:,} are predicted {old}, and the others {new}."
            )
        else:
            notes.append(f"The rows are predicted {old if fitted else new}.")
    if not known.all():
        notes.append(
            "A new group's risks are averaged over the frailty. The concordance and R2 take its "
            "effect as 0."
        )
    if data.cluster is None:
        notes.append("Any standard errors ignore the likeness of rows within groups.")
    return list(dict.fromkeys(notes))


def _with_units(data: SurvivalData, cluster: Array | None, id: Array | None) -> SurvivalData:
    """Return the data with these clusters and ids, keeping what it has cached where possible."""

    def same(a: Array | None, b: Array | None) -> bool:
        return a is b or (a is not None and b is not None and np.array_equal(a, b))

    if not same(data.id, id):
        return replace(data, cluster=cluster, id=id)
    return data if same(data.cluster, cluster) else data.with_clusters(cluster)


def require_newdata(newdata: Data | None, given: Mapping[str, object]) -> None:
    """Raise an error if an argument that describes new rows is given without `newdata`."""
    if newdata is None and (passed := [name for name, value in given.items() if value is not None]):
        raise NPHError(f"{passed[0]}= describes new rows, so it needs newdata.")


def shared_evaluation_data(
    fits: Sequence[Fit],
    newdata: Data | None = None,
    standard_errors: bool = True,
    **given: Column | None,
) -> list[EvaluationData]:
    """Return `evaluation_data` for fits that must all be of the same outcome."""
    coded = evaluation_data(fits, newdata, standard_errors, **given)
    _require_one_outcome(coded, fits[0].spec)
    return [_as_compared(rows) for rows in coded] if newdata is None and len(fits) > 1 else coded


def _require_one_outcome(coded: Sequence[EvaluationData], spec: Specification) -> None:
    """Raise an error if there are no events, or if the models disagree on which rows have them."""
    first, *others = coded
    if not first.data.failed.any():
        raise NPHError(
            "There are no events in the evaluation data. The model's events were: "
            f"{spec.description.failure_rule}."
        )
    for other in others:
        ends = first.followup.ended, other.followup.ended
        if not (np.array_equal(first.data.failed, other.data.failed) and np.array_equal(*ends)):
            raise NPHError("The models have different outcomes, so they cannot be compared.")


def _as_compared(fitted: EvaluationData) -> EvaluationData:
    """Add the note that a comparison of models on their fitted rows is biased."""
    return replace(fitted, notes=[*fitted.notes, APPARENT_DIFFERENCE])


def _fitted_rows(fits: Sequence[Fit]) -> list[SurvivalData]:
    """Return each fit's data, with the rows in the order that the first fit has them."""
    if not all(fit.model.has_rows for fit in fits):
        raise NPHError(
            "remove_data removed the rows that were fitted. Pass newdata to evaluate the model on."
        )
    first, tables = fits[0].data, []
    for fit in fits:
        data = fit.data
        if not data.labels.equals(first.labels):
            unique = data.labels.is_unique and len(data) == len(first)
            order = data.labels.get_indexer(first.labels) if unique else np.array([-1])
            if (order < 0).any():
                raise NPHError(
                    f"The models were fitted to different rows ({len(first):,} and "
                    f"{len(data):,}). Pass the data as newdata, to evaluate them on those that "
                    f"both can use."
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

    def with_rows(self, rows: EvaluationData) -> "Evaluation":
        """Return a copy in which `rows` are the evaluation data of this state."""
        coded = [rows if j == self.state else other for j, other in enumerate(self.coded)]
        return replace(self, coded=coded)


def evaluations(
    models: Sequence[StateModel],
    cause: Hashable | None,
    newdata: Data | None,
    **given: Column | None,
) -> list[Evaluation]:
    """Return an `Evaluation` of one cause of the first model, and of that cause in any others.

    In the other models, the cause is the one that has the same events, whatever its label.
    """
    first = models[0]
    state, *further_states = first.joined.choose(cause)
    if further_states:
        raise NPHError(
            f"Say which cause to evaluate, with cause= one of {listing(first.joined.fits)}."
        )
    coded = _coded_by_model(models, newdata, given)
    events = coded[0][state].data.failed
    states = [state, *(_state_with(events, by_cause) for by_cause in coded[1:])]
    compared = list(map(_with_competing_events, map(Evaluation, models, states, coded)))
    _require_one_outcome([evaluation.rows for evaluation in compared], first.joined.specs[state])
    if newdata is None and len(models) > 1:
        compared = [each.with_rows(_as_compared(each.rows)) for each in compared]
    if first.has_causes:
        rows = compared[0].rows
        label = f"for {list(first.joined.fits)[state]}, {rows.label}"
        # Joined causes have no cross_validate.
        notes = [APPARENT_FOR_CAUSES if note == APPARENT else note for note in rows.notes]
        compared[0] = compared[0].with_rows(replace(rows, label=label, notes=notes))
    return compared


def _coded_by_model(
    models: Sequence[StateModel], newdata: Data | None, given: Mapping[str, Column | None]
) -> list[list[EvaluationData]]:
    """Return, for each model, the evaluation data as each of its fits codes them."""
    if given.get("status") is not None and any(len(model.fits) > 1 for model in models):
        raise NPHError(
            "One status= cannot serve several causes. Give newdata the outcome's columns."
        )
    fits = [fit for model in models for fit in model.fits]
    coded = iter(evaluation_data(fits, newdata, True, **given))
    return [[next(coded) for _ in model.fits] for model in models]


def _state_with(events: Array, by_cause: Sequence[EvaluationData]) -> int:
    """Return the number of the cause that has these events, or 0 if no cause has them."""
    matches = (j for j, rows in enumerate(by_cause) if np.array_equal(rows.data.failed, events))
    return next(matches, 0)


def _with_competing_events(evaluation: Evaluation) -> Evaluation:
    """Mark the events of the model's other causes as competing with the one being evaluated."""
    if not evaluation.model.has_causes:
        return evaluation
    n_causes = np.sum([rows.data.failed for rows in evaluation.coded], axis=0)
    if ambiguous := int((n_causes > 1).sum()):
        raise NPHError(
            f"An event has one cause, but there are several in {counted(ambiguous, 'new row')}. "
            "Give each row its first cause."
        )
    competing = (n_causes > 0) & ~evaluation.rows.data.failed
    return evaluation.with_rows(replace(evaluation.rows, competing=competing))
