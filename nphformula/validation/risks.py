"""The risks that a model predicts for the evaluation data."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..arguments import Times
from ..curves.cautions import recurrence_cautions, warn_of_empty_strata
from ..curves.nonparametric import Followup
from ..curves.state_models import StateModel
from ..data.histories import overlapping_rows
from ..data.subjects import Subjects
from ..data.survival_data import SurvivalData
from ..engine.arrays import Array
from ..engine.basis import Design
from ..errors import NPHError, warn
from ..fitting.fit import Fit
from ..formula.timescale import as_times, inclusive
from .accuracy import Risks, accuracy_table, horizon_at
from .calibration import calibration_table
from .calibration_curve import Recalibration, calibration_summary_table
from .censoring_model import CensoringFormula, CensoringModel, censoring_weights
from .censoring_weights import CensoringWeights, Horizon
from .evaluation_data import Evaluation, EvaluationData
from .net_benefit import net_benefit_table, read_thresholds

MOST_EXTRAPOLATED = 0.02  # A share of the event times. Any random split leaves one or two.
FEWEST_SMOOTHED = 10  # With fewer distinct risks, the groups show all that there is.
SPLIT = 0.95  # Rows are histories if this share of the late entries are at another row's stop.


def design_at(fit: Fit, times: Array) -> Design:
    """Return the fit's functions of time, evaluated at the event times of other data."""
    effects, scale = fit.spec.effects, fit.spec.scale
    if np.array_equal(times, scale.times):
        return fit.design
    if scale.kind == "time":
        end = fit.spec.description.last_followup.max()
        if effects.shapes and (times > inclusive(end)).mean() > MOST_EXTRAPOLATED:
            warn(
                f"The fit's follow-up ends at {end:g}. Later events are evaluated with effects "
                f"that are extrapolated, not estimated. To avoid that, censor the new rows there."
            )
        with suppress(NPHError):  # A function such as log(t) may fail before the first failure.
            return effects.design(times)
    return effects.design(scale.to_t(times))


def _subjects(fit: Fit, data: SurvivalData, origin: float | None = None) -> Subjects:
    """Return a subject for each row, followed from `origin` or else from the first entry."""
    subjects = Subjects.fixed(
        data.z, data.offset, fit.spec.strata.codes(data.frame, data.labels)
    ).in_groups(data)
    if origin is None and data.entry is not None:
        origin = data.entry.min()
    if origin:
        subjects = replace(subjects, start=np.full(len(data), origin))
    return subjects


def risks_of(
    model: StateModel, state: int, data: Sequence[SurvivalData], origin: float | None = None
) -> Risks:
    """Return the function from times to each row's predicted risk of one cause by then.

    `data` has the rows as each of the model's fits codes them.
    """
    subjects = [_subjects(fit, rows, origin) for fit, rows in zip(model.fits, data, strict=True)]
    model.joined.each(warn_of_empty_strata, subjects)

    def risks(times: Array) -> Array:
        model.joined.each(partial(_check_followup, time=times.max()), subjects)
        return model.risks(subjects, state, times)

    return risks


@dataclass(frozen=True)
class PredictedRisks:
    """The risks that one or two models predict for the same evaluation data.

    `label` and `notes` describe the data in a table's title and footnotes. The risks run from any
    `landmark`.
    """

    weights: CensoringWeights
    models: list[Risks]
    label: str
    notes: list[str]
    landmark: float | None = None

    @classmethod
    def of(
        cls, compared: Sequence[Evaluation], censoring: CensoringFormula | None = None
    ) -> "PredictedRisks":
        coded, first = [rows for each in compared for rows in each.coded], compared[0].rows
        notes = dict.fromkeys(note for rows in coded for note in notes_on_entry(rows))
        notes |= dict.fromkeys(first.notes)
        models = [
            risks_of(each.model, each.state, [rows.data for rows in each.coded], first.origin)
            for each in compared
        ]
        weights = censoring_weights(compared, censoring)
        return cls(weights, models, first.label, list(notes), first.origin)

    @property
    def rows(self) -> Followup:
        return self.weights.rows

    @property
    def caption(self) -> str:
        """What a figure says of the data and the weights."""
        return self.label + ", censoring modelled" * isinstance(self.weights, CensoringModel)

    def _check(self, earliest: float) -> None:
        if self.landmark is not None and earliest <= self.landmark:
            raise NPHError(
                f"The time {earliest:g} is not after the landmark at {self.landmark:g}. Times are "
                "counted from the start of follow-up, and not from the landmark."
            )

    def _at(self, time: float) -> tuple[Horizon, Array]:
        """Return each row's status at `time`, and its predicted risk by then."""
        self._check(time)
        (model,) = self.models
        return horizon_at(self.weights, time), model(np.array([time]))[:, 0]

    def _notes_at(self, time: float) -> list[str]:
        return [*self.weights.notes(np.array([time])), *self.notes]

    def accuracy(self, times: Times, alpha: float) -> pd.DataFrame:
        times = as_times(times)
        self._check(times.min())
        return accuracy_table(
            self.rows, self.models, times, alpha, self.label, self.notes, weights=self.weights
        )

    def calibration(self, time: float, bins: int, alpha: float) -> pd.DataFrame:
        self._check(time)
        (model,) = self.models
        return calibration_table(self.weights, model, time, bins, alpha, self.label, self.notes)

    def calibration_curve(self, time: float, alpha: float) -> pd.DataFrame | None:
        """Return the smooth calibration curve, or None if it cannot be estimated."""
        horizon, risks = self._at(time)
        if len(np.unique(risks)) < FEWEST_SMOOTHED:
            return None
        try:
            return Recalibration.of(horizon, risks, smooth=True).curve(alpha)
        except NPHError:
            return None

    def calibration_summary(self, time: float, alpha: float) -> pd.DataFrame:
        return calibration_summary_table(*self._at(time), alpha, self.label, self._notes_at(time))

    def net_benefit(self, time: float, thresholds: ArrayLike | None, count: int) -> pd.DataFrame:
        """Tabulate the decision curve, by default at no more than `count` thresholds."""
        horizon, risks = self._at(time)
        thresholds = read_thresholds(thresholds, risks, count)
        return net_benefit_table(horizon, risks, thresholds, self.label, self._notes_at(time))


def _check_followup(fit: Fit, subjects: Subjects, time: float) -> None:
    """Refuse a time after the fitted follow-up, and warn where that follow-up is incomplete."""
    ends = fit.spec.description.last_followup
    if time > inclusive(ends.max()):
        raise NPHError(
            f"The time {time:g} is past the follow-up of the rows that were fitted, which ends at "
            f"{ends.max():g}, so the model predicts nothing for it."
        )
    first = fit.spec.description.first_entry
    if inclusive(max(subjects.start.min(), 0)) < first:
        warn(
            f"No row that was fitted was at risk before {first:g}, so the model predicts no "
            "event until then. Its risks are too low for the rows that start earlier."
        )
    if time > inclusive(ends[subjects.stratum].min()):
        warn("Some times are after a stratum's last follow-up, where its curve is held flat.")


def notes_on_entry(evaluated: EvaluationData) -> list[str]:
    """Return the notes that say how delayed entry and recurrent events are treated.

    Raise an error if the rows are histories with changing covariates, since a risk predicted from
    those would use the future.
    """
    data = evaluated.data
    if data.entry is None:
        return _recurrence_notes(data)
    follows, continues = (mask[evaluated.enters_late] for mask in evaluated.joins)
    if (follows & ~continues).any():
        unit = np.zeros(len(data)) if data.independent is None else data.independent
        overlaps = overlapping_rows(unit, data.entry, data.stop)
        if data.subject is not None or follows.mean() > SPLIT or not len(overlaps):
            hint = " If each row is a subject who entered late, say so with id= or cluster(id)."
            raise NPHError(
                "These rows are histories, in which covariates change or events recur. A risk "
                "predicted from them would use the future, so there is no AUC, Brier score or "
                "calibration from the start. Pass landmark= to accuracy or calibration, to "
                "evaluate those at risk at a landmark time, or use concordance."
                + hint
                * (data.independent is None)
            )
        if follows.mean() > 0.25:
            warn(
                "Many rows start where another stops. Each is evaluated as a subject who entered "
                "late, which is wrong if they are histories. Pass id= or add cluster(id) to tell "
                "them apart."
            )
    notes = []
    if not continues.all():
        notes.append(
            "Entry is taken as independent of the covariates, and the covariates as fixed in time."
        )
    if origin := data.entry.min():
        notes.append(f"Risks run from the first entry, at {origin:g}.")
    return notes + _recurrence_notes(data)


def _recurrence_notes(data: SurvivalData) -> list[str]:
    """Warn if some subject has several events, and return the warning as a note."""
    return [caution.text for caution in recurrence_cautions(data.has_recurrences)]
