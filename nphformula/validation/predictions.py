"""Fits' predicted risks joined to the rows that judge them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import NPHError, counted
from ..fitting.causes import Causes
from ..fitting.fit import Fit
from ..formula.timescale import as_times
from .accuracy import Risks, accuracy_table
from .calibration import calibration_table
from .evaluation_data import Judged, judged_rows, judged_together
from .followup import Followup
from .risks import incidence_of, notes_on_entry, risks_of


@dataclass(frozen=True)
class Predictions:
    """Each model's risks for some rows. `label` and `notes` tell a reader what the rows are."""

    rows: Followup
    models: list[Risks]
    label: str
    notes: list[str]


def predictions_for(fits: Sequence[Fit], newdata: Any = None, **given: Any) -> Predictions:
    return predictions_on(fits, judged_together(fits, newdata, **given))


def predictions_on(fits: Sequence[Fit], judged: Sequence[Judged]) -> Predictions:
    notes = dict.fromkeys(note for own in judged for note in notes_on_entry(own) + own.notes)
    models = [risks_of(fit, own.data) for fit, own in zip(fits, judged, strict=True)]
    return Predictions(judged[0].followup, models, judged[0].label, list(notes))


def predictions_of_cause(
    causes: Causes, cause: Hashable, newdata: Any, **given: Any
) -> Predictions:
    """Predict the incidence of one cause. The rows that fail of the others are competing."""
    fits, number = list(causes.fits.values()), list(causes.fits).index(cause)
    judged = judged_rows(fits, newdata, **given)
    failures = np.sum([own.data.failed for own in judged], axis=0)
    if both := int((failures > 1).sum()):
        raise NPHError(f"A row fails of one cause, but {counted(both, 'new row')} of several.")
    own = judged[number]
    rows = replace(own.followup, competing=(failures > 0) & ~own.data.failed)
    notes = dict.fromkeys(note for one in judged for note in notes_on_entry(one) + one.notes)
    model = incidence_of(causes, number, [one.data for one in judged])
    return Predictions(rows, [model], f"for {cause}, {own.label}", list(notes))


def accuracy_of(found: Predictions, times: Any, alpha: float) -> pd.DataFrame:
    return accuracy_table(
        found.rows, found.models, as_times(times), alpha, found.label, found.notes
    )


def calibration_of(found: Predictions, time: float, bins: int, alpha: float) -> pd.DataFrame:
    (model,) = found.models
    return calibration_table(found.rows, model, time, bins, alpha, found.label, found.notes)
