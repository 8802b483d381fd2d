"""What a fit predicts for the rows that are judged."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..curves.incidence_kernel import Target, values_of
from ..curves.populations import distinct_in_all
from ..curves.survival import cumulative_hazard
from ..data.histories import overlapping_rows, row_hashes
from ..data.subjects import Subjects
from ..data.survival_data import SurvivalData
from ..data.wording import recurrences
from ..engine.arrays import Array, run_starts
from ..engine.basis import Design
from ..engine.risk_matrix import RiskMatrix
from ..errors import NPHError, warn
from ..fitting.causes import Causes
from ..fitting.fit import Fit
from ..formula.timescale import inclusive, passed
from .accuracy import Risks
from .evaluation_data import Judged

FEW_TIMES = 100
MOST_EXTRAPOLATED = 0.02  # The share of failure times. Any random split leaves one or two.
SPLIT = 0.95  # The share of late entries at another row's stop from which rows are histories.


def design_at(fit: Fit, times: Array) -> Design:
    """Give the fit's functions of time at other rows' failure times."""
    effects, scale = fit.spec.effects, fit.spec.scale
    if np.array_equal(times, scale.times):
        return fit.design
    if scale.kind == "time":
        end = fit.spec.description.last_followup.max()
        if effects.shapes and (times > inclusive(end)).mean() > MOST_EXTRAPOLATED:
            warn(
                f"The fit's follow-up ends at {end:g}. Later failures are judged by effects that "
                "are extrapolated, not estimated. To avoid that, censor the new rows there."
            )
        with suppress(NPHError):  # A function such as log(t) may fail before the first failure.
            return effects.design(times)
    return effects.design(scale.to_t(times))


def hazards_by(fit: Fit, subjects: Subjects, times: Array) -> Array:
    """Give the cumulative hazards, rows by times, of subjects with one row and one origin.

    Equal rows are computed once. They must agree to the last digit to be seen as tied.
    """
    hashes = row_hashes(*subjects.z.T, subjects.offset, subjects.stratum)
    if run_starts(np.sort(hashes)).all():
        return _hazards(fit, subjects, times)
    _, rows, which = np.unique(hashes, return_index=True, return_inverse=True)
    return _hazards(fit, subjects.take(rows), times).take(which, axis=0)


def _hazards(fit: Fit, subjects: Subjects, times: Array) -> Array:
    baseline = fit.baseline
    if len(times) > FEW_TIMES:
        hazards = cumulative_hazard(fit, subjects, times)[0]
    else:  # One pass over the rows serves every time, and no errors are wanted.
        episodes = subjects.episodes(fit, times.max())
        coefficients, direct = fit.design.coefficients(fit.estimate.params), fit.estimate.direct
        matrix = RiskMatrix(episodes, fit.design.basis, coefficients, direct, baseline.shift)
        counted = baseline.slots.time[:, None] < passed(fit.spec.scale, times)
        with np.errstate(over="ignore", invalid="ignore"):
            hazards = matrix.spread(baseline.step[:, None] * counted)
    # Only a risk that overflows, times a step of 0, is NaN.
    return np.nan_to_num(hazards, nan=np.inf)


def subjects_of(fit: Fit, data: SurvivalData, origin: float | None = None) -> Subjects:
    """Make a subject of each row, followed from `origin`, which by default is the first entry."""
    subjects = Subjects.fixed(data.z, data.offset, fit.spec.strata.codes(data.frame, data.labels))
    if data.entry is not None and (origin := data.entry.min() if origin is None else origin):
        subjects = replace(subjects, start=np.full(len(data), origin))
    return subjects


def risks_of(fit: Fit, data: SurvivalData, origin: float | None = None) -> Risks:
    """Give the function from times to each row's predicted risk by then, 1 - exp(-hazard)."""
    subjects = subjects_of(fit, data, origin)
    subjects.warn_of_empty_strata(fit)

    def risks(times: Array) -> Array:
        _check_followup(fit, subjects, times.max())
        return -np.expm1(-hazards_by(fit, subjects, times))

    return risks


def incidence_of(causes: Causes, cause: int, data: list[SurvivalData]) -> Risks:
    """Give the same for the incidence of a cause. `data` has the rows as each fit codes them."""
    fits = list(causes.fits.values())
    subjects = [subjects_of(fit, own) for fit, own in zip(fits, data, strict=True)]
    distinct, (which,) = distinct_in_all([subjects], subjects[0].start[0])
    causes.each(lambda fit, own: own.warn_of_empty_strata(fit), distinct)

    def risks(times: Array) -> Array:
        causes.each(lambda fit, own: _check_followup(fit, own, times.max()), distinct)
        return values_of(fits, distinct, [Target(cause, time) for time in times])[which]

    return risks


def _check_followup(fit: Fit, subjects: Subjects, time: float) -> None:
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
            "failure until then. Its risks are too low for the rows that start earlier."
        )
    if time > inclusive(ends[subjects.stratum].min()):
        warn("Some times are after a stratum's last follow-up, where its curve is held flat.")


def notes_on_entry(judged: Judged) -> list[str]:
    """Refuse histories, for which no risk is predicted at the start. Say how late entry is read."""
    data = judged.data
    if data.entry is None:
        return recurrences(data)
    follows, same = (own[judged.enters_late] for own in judged.joins)
    if (follows & ~same).any():
        unit = np.zeros(len(data)) if data.independent is None else data.independent
        overlaps = overlapping_rows(unit, data.entry, data.stop)
        if data.subject is not None or follows.mean() > SPLIT or not len(overlaps):
            hint = " If each row is a subject who entered late, say so with id= or cluster(id)."
            raise NPHError(
                "These rows are histories, in which covariates change or failures recur. A risk "
                "predicted from them would use the future, so there is no AUC, Brier score or "
                "calibration. Pass newdata with one row for each subject, as it stood at a "
                "landmark time, or use concordance." + hint * (data.independent is None)
            )
        if follows.mean() > 0.25:
            warn(
                "Many rows start where another stops. Each is judged as a subject who entered "
                "late, which is wrong if they are histories. Pass id= or add cluster(id) to tell "
                "them apart."
            )
    notes = ["Entry is taken as independent of the covariates, and those as fixed."] * (
        not same.all()
    )
    if origin := data.entry.min():
        notes.append(f"Risks run from the first entry, at {origin:g}.")
    return notes + recurrences(data)
