"""Warn where a curve is not what its name suggests, or reaches beyond the data."""

from dataclasses import dataclass

import numpy as np

from ..data.subjects import Subjects, warn_of_early_start
from ..engine.arrays import Array
from ..errors import listing, warn
from ..fitting.fit import Fit
from ..formula.timescale import inclusive


@dataclass(frozen=True)
class Caution:
    """A warning that a table repeats in full as a note, and a figure by its `headline`."""

    headline: str
    rest: str

    @property
    def text(self) -> str:
        return self.headline + self.rest


def recurrence_cautions(has_recurrences: bool) -> list[Caution]:
    """Warn if what is called survival would count every one of a subject's events."""
    if not has_recurrences:
        return []
    caution = Caution(
        "Events are recurrent, so this is not survival",
        ". Subjects fail more than once, and a curve counts each recurrence: it estimates "
        "exp(-expected number of events), and not the share who are free of any. For that, fit "
        "each subject's rows up to the first event. For the number of events, use mean_count or "
        "predict_mean_count.",
    )
    warn(caution.text)
    return [caution]


def warn_of_empty_strata(fit: Fit, subjects: Subjects) -> None:
    if len(empty := np.setdiff1d(subjects.stratum, fit.baseline.slots.stratum)):
        labels = fit.spec.strata.labels()
        warn(
            f"There is no failure in the stratum {listing(labels[j] for j in empty)}. Its "
            "hazard is estimated as 0 with no error, which is not to say that it is known."
        )


def known_times(fit: Fit, subjects: Subjects, times: Array, quiet: bool = False) -> Array:
    """Mark, as subjects by times, where a prediction can be made.

    Unless `quiet`, warn of the times for which none can be made.
    """
    spec = fit.spec
    warn_of_empty_strata(fit, subjects)
    horizon, stratum_end = np.full(len(subjects), -np.inf), np.full(len(subjects), np.inf)
    np.maximum.at(horizon, subjects.subject, subjects.stop)
    stratum_end[subjects.subject] = spec.description.last_followup[subjects.stratum]
    end = spec.description.last_followup.max()
    within = times <= inclusive(end)
    known = times <= inclusive(np.clip(horizon, -1, end))[:, None]
    if quiet:
        return known
    if (times < spec.description.first_entry).any():
        warn_of_early_start(spec, subjects.start.min(initial=np.inf), always=True)
    if not within.all():
        warn(f"Follow-up ends at {end:g}, so nothing is known after it: those rows are NaN.")
    if not known[subjects.subject][:, within].all():
        warn("Some times are after the end of a subject's history: those rows are NaN.")
    if (known & (times > inclusive(np.minimum(stratum_end, end))[:, None])).any():
        warn("Some times are after a stratum's last follow-up, where its curve is held flat.")
    return known
