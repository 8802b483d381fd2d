"""What a model's hazard and its time are called, in every table, figure and paragraph."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from ..formula.timescale import MEANINGS
from ..phrases import capital
from .specification import Specification, columns_of
from .subjects import starts_late

FOLLOW_UP = "follow-up time"
_AGE = re.compile(r"(?<![A-Za-z])[Aa]ge(?![a-z])|(?<=[a-z])Age(?![a-z])|(?<![A-Z])AGE(?![A-Z])")


@dataclass(frozen=True)
class Wording:
    """The words for a model's hazard and its time, in lower case.

    `clock` labels an axis of time. It is `time`, with the outcome's own name if that says more.
    """

    hazard: str
    abbreviation: str  # Of the hazard ratio.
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
    """Return the label of an axis of time, which is the outcome's label if it has one."""
    return labels.get(spec.stop.column or "") or capital(Wording.of(spec).clock)


def cause_columns(spec: Specification) -> list[str]:
    """Return the columns whose label names a Fine-Gray fit's cause."""
    status = spec.outcome.status if spec.is_fine_gray and spec.outcome else None
    return columns_of([status] if status else [])


def cause_label(spec: Specification, cause: object, labels: Mapping[str, str]) -> str:
    return next((labels[name] for name in cause_columns(spec) if name in labels), str(cause))
