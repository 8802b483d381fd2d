"""What a model's hazard and its time are called, in every table, figure and paragraph."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from ..formula.timescale import MEANINGS
from ..intake.specification import Specification

FOLLOW_UP = "follow-up time"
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
        if spec.entry:  # The clock then need not have started with follow-up.
            time = "age" if _AGE.search(f"{spec.entry.text} {spec.stop.text}") else "time"
            clock = time if time in ("age", spec.stop.text) else f"time ({spec.stop.text})"
        meaning = MEANINGS[spec.scale.kind]
        if spec.entry:
            meaning = meaning.replace(FOLLOW_UP, time).replace(" a age", " an age")
        if spec.is_fine_gray:
            return cls("subdistribution hazard", "sHR", time, clock, meaning)
        return cls("hazard", "HR", time, clock, meaning)

    @property
    def ratio(self) -> str:
        return f"{self.hazard} ratio"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def joined(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"
