"""Warn where a curve is not what its name suggests, or reaches beyond the data."""

from dataclasses import dataclass

import numpy as np

from ..data.subjects import Subjects, warn_of_early_start
from ..engine.arrays import Array
from ..errors import listing, warn
from ..fitting.fit import Fit
from ..formula.timescale import inclusive

FEW_EVENTS = 10  # In a group, on average. With fewer, the curves of a Gaussian term are biased.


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


def group_cautions(fit: Fit, groups: Array | None) -> list[Caution]:
    """Say whether the curves of rows in these `groups` are for fitted groups or for new ones."""
    if groups is None or not len(groups):
        return []
    known, cautions = fit.frailties.locate(groups)[1], []
    for term, fitted in zip(fit.spec.random, known.T, strict=True):
        name = term.grouping
        if fitted.all():
            headline, rest = f"For fitted groups of {name}", ", with their estimated effects."
        elif fitted.any():
            headline = f"For both fitted and new groups of {name}"
            rest = (
                ": the first have their estimated effects, and the second average over the frailty."
            )
        else:
            headline, rest = f"For a new group of {name}", ", averaged over the frailty."
        cautions.append(Caution(headline, rest))
    for term, variance in zip(fit.spec.random, fit.frailties.variances, strict=True):
        is_sparse = fit.spec.description.events < FEW_EVENTS * len(term.groups)
        if term.distribution == "gaussian" and variance and is_sparse:
            rest = (
                ". With few events in each group, Laplace's approximation biases the curves of a "
                "Gaussian term, and their intervals cover too seldom. Use frailty(), the gamma."
            )
            cautions.append(Caution("These curves may be biased", rest))
    return list(dict.fromkeys(cautions))


def warn_of_empty_strata(fit: Fit, subjects: Subjects) -> None:
    if len(empty := np.setdiff1d(subjects.stratum, fit.baseline.slots.stratum)):
        labels = fit.spec.strata.labels()
        warn(
            f"There is no failure in the stratum {listing(labels[j] for j in empty)}. Its "
            "hazard is estimated as 0 with no error, which is not to say that it is known."
        )


def warn_of_late_times(times: Array, end: float) -> None:
    if (times > inclusive(end)).any():
        warn(f"Follow-up ends at {end:g}, so nothing is known after it: those rows are NaN.")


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
    warn_of_late_times(times, end)
    if not known[subjects.subject][:, within].all():
        warn("Some times are after the end of a subject's history: those rows are NaN.")
    if (known & (times > inclusive(np.minimum(stratum_end, end))[:, None])).any():
        warn("Some times are after a stratum's last follow-up, where its curve is held flat.")
    return known
