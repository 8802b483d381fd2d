"""The subjects who are at risk at a landmark time, as evaluation data.

Each keeps the covariates of the row that is in force just after the landmark. Its outcome is its
first event after that, or else censoring where its follow-up ends or has a gap.
"""

from dataclasses import replace

import numpy as np

from ..data.histories import overlapping_rows
from ..data.subjects import read_landmark
from ..engine.arrays import Array
from ..errors import NPHError, counted
from ..formula.timescale import inclusive
from .evaluation_data import Evaluation, EvaluationData


def at_landmark(evaluation: Evaluation, landmark: float | None) -> tuple[Evaluation, Array]:
    """Return the evaluation of those at risk at the `landmark`, if there is one, and their rows."""
    if landmark is None:
        return evaluation, np.arange(len(evaluation.rows.data))
    origin = read_landmark(evaluation.model.spec, landmark)
    data, limit = evaluation.rows.data, inclusive(origin)
    current = data.stop > limit
    if data.entry is not None:
        current &= data.entry <= limit
    if not len(rows := np.flatnonzero(current)):
        raise NPHError(f"No subject in the evaluation data is at risk at the landmark {origin:g}.")
    last = _last_rows(evaluation.rows, rows)
    note = (
        f"The risks run from the landmark at {origin:g}, for the {counted(len(rows), 'subject')} "
        "at risk then."
    )
    if (last != rows).any():
        note += " Covariates are held at their values then, and only the next event counts."

    def restricted(part: EvaluationData) -> EvaluationData:
        whole = part.data
        subjects = replace(
            whole.take(rows), entry=None, stop=whole.stop[last], failed=whole.failed[last]
        )
        return replace(
            part,
            data=subjects,
            label=f"from landmark {origin:g}, {part.label}",
            notes=[note, *part.notes],
            competing=None if part.competing is None else part.competing[last],
            origin=origin,
        )

    return replace(evaluation, coded=list(map(restricted, evaluation.coded))), rows


def _last_rows(evaluated: EvaluationData, rows: Array) -> Array:
    """Return the row in which the unbroken follow-up from each of `rows` ends, or has an event."""
    data = evaluated.data
    if data.entry is None:
        return rows
    if data.subject is None:
        if evaluated.joins[0][evaluated.enters_late].sum() > evaluated.enters_late.sum() / 4:
            raise NPHError(
                "landmark= must follow each subject from row to row, but these start-stop rows do "
                "not say whose they are. Fit with id=, and give any new data the same column."
            )
        return rows
    if len(overlapping_rows(data.subject, data.entry, data.stop)):
        raise NPHError("landmark= needs one row at a time for each subject, but some rows overlap.")
    order = np.lexsort((data.entry, data.subject))
    this, following = order[:-1], order[1:]
    goes_on = (data.subject[this] == data.subject[following]) & ~evaluated.followup.ended[this]
    goes_on &= data.stop[this] == data.entry[following]
    ends = np.flatnonzero(~np.append(goes_on, False))
    return order[ends[np.searchsorted(ends, np.argsort(order)[rows])]]
