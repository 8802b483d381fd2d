"""What a model's hazard and its time are called, in every table, figure and paragraph."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from ..errors import counted, warn
from ..fitting.fit import Fit
from ..formula.timescale import MEANINGS
from .specification import Specification, columns_of
from .subjects import starts_late
from .survival_data import SurvivalData

FOLLOW_UP = "follow-up time"
# The openings of two notes, which a figure repeats.
RECURRENT = "Events are recurrent, so this is not survival"
HELD = "Covariates are held at each subject's first row"
_AGE = re.compile(r"(?<![A-Za-z])[Aa]ge(?![a-z])|(?<=[a-z])Age(?![a-z])|(?<![A-Z])AGE(?![A-Z])")


@dataclass(frozen=True)
class Wording:
    """Words in lower case. `clock` is `time`, with the outcome's own name if that says more."""

    hazard: str
    abbreviation: str  # Of the ratio.
    time: str
    clock: str
    meaning_of_t: str

    @classmethod
    def of(cls, spec: Specification) -> "Wording":
        time = clock = FOLLOW_UP
        if spec.entry and _AGE.search(f"{spec.entry.text} {spec.stop.text}"):
            time = clock = "age"
        elif starts_late(spec):  # Whatever the clock is, it did not start with follow-up.
            time, clock = "time", "time" + f" ({spec.stop.text})" * (spec.stop.text != "time")
        meaning = MEANINGS[spec.scale.kind].replace(FOLLOW_UP, time).replace(" a age", " an age")
        if spec.is_fine_gray:
            return cls("subdistribution hazard", "sHR", time, clock, meaning)
        return cls("hazard", "HR", time, clock, meaning)

    @property
    def ratio(self) -> str:
        return f"{self.hazard} ratio"

    @property
    def variable(self) -> str:
        """The short word for time in an inequality."""
        return "age" if self.time == "age" else "time"


def clock_label(spec: Specification, labels: Mapping[str, str]) -> str:
    """Label an axis of time: by the outcome's label, if it has one."""
    return labels.get(spec.stop.column or "") or capital(Wording.of(spec).clock)


def cause_columns(spec: Specification) -> list[str]:
    """Give the columns whose label names a Fine-Gray fit's cause."""
    status = spec.outcome.status if spec.is_fine_gray and spec.outcome else None
    return columns_of([status] if status else [])


def cause_label(spec: Specification, cause: object, labels: Mapping[str, str]) -> str:
    return next((labels[name] for name in cause_columns(spec) if name in labels), str(cause))


def recurrences(holder: Fit | SurvivalData) -> list[str]:
    """Warn, and give a note, if what is called survival counts a subject's every failure."""
    if not holder.has_recurrences:
        return []
    warn(
        note := f"{RECURRENT}. Subjects fail more than once, and a curve counts each recurrence: "
        "it estimates exp(-expected number of events), and not the share who are free of any. For "
        "that, fit each subject's rows up to the first event."
    )
    return [note]


def assumptions(fits: Iterable[Fit]) -> list[str]:
    """Say what a summary of predicted curves rests on."""
    specs = [fit.spec for fit in fits]
    if any(spec.effects.shapes for spec in specs):
        return ["The estimates follow the fitted shapes of the effects over time."]
    note = (
        "The estimates follow the fitted shapes of the effects, which are constant over time: "
        f"they assume proportional {Wording.of(specs[0]).hazard}s."
    )
    return [note] * any(bool(spec.coding.covariates) for spec in specs)


def aside_of(notes: Iterable[str]) -> str:
    """Give the cautions among a table's notes that its figure must repeat."""
    return "\n".join(one for note in notes for one in (RECURRENT, HELD) if note.startswith(one))


def counts_rows(fit: Fit) -> bool:
    """Whether counts are of rows, of which a subject may have several."""
    clustered = 0 < (fit.estimate.n_clusters or 0) < fit.spec.description.rows
    return fit.subjects is None and (fit.spec.entry is not None or clustered)


def errors_in_words(fit: Fit) -> str:
    if fit.estimate.n_clusters:
        return f"robust, for {counted(fit.estimate.n_clusters, 'cluster')}"
    return "robust, row by row" if fit.estimate.robust else "model-based"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def joined(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"
