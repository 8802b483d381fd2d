"""Read failure indicators from a status column, and merge times that differ only by rounding."""

import re

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..errors import NPHError, counted, listing
from ..formula.levels import plain_level

TIED = 1e-9  # Times that differ by less than this share of their size are one time.
_CODINGS: dict[str, dict[object, bool]] = {
    "0/1": {0: False, 1: True},
    "1/2": {1: False, 2: True},
    "words": {"true": True, "yes": True, "false": False, "no": False},
}
_FAILED = {"dead", "deceased", "died", "death", "event", "failed", "failure"}
_DATE = re.compile(r"\s*(\d{1,4}([-/.])\w{1,3}\2\d{2,4}|\d{1,2}[A-Za-z]{3}\d{2,4})\b")
_SURVIVED = {"alive", "living", "censored", "censor", "no event"}


def _key(value: object) -> object:
    level = plain_level(value)
    return level.strip().lower() if isinstance(level, str) else level


def status_coding(kept: pd.Series, whole: pd.Series, name: str) -> str:
    """Return the coding of the status in the `kept` rows: "0/1", "1/2" or "words".

    The `whole` column decides whether it is 1/2, because a subset that contains only 1 means
    failure under 0/1 coding and censoring under 1/2 coding.
    """
    everywhere = set(map(_key, whole.dropna().unique().tolist()))
    if 2 in everywhere and everywhere <= {1, 2}:
        return "1/2"
    values = everywhere if kept is whole else set(map(_key, kept.dropna().unique().tolist()))
    for coding in ("0/1", "words"):
        if values <= _CODINGS[coding].keys():
            return coding
    raise _unknown_coding(whole, name)


def failures(status: pd.Series, coding: str, name: str) -> Array:
    """Return the failure indicator for a status that has no missing values."""
    (codes, distinct), meanings = pd.factorize(status), _CODINGS[coding]
    if unknown_codes := [value for value in distinct.tolist() if _key(value) not in meanings]:
        raise NPHError(
            f"The status {name} holds {listing(unknown_codes)}, but the model was fitted to "
            f"{listing(meanings)}. Code it in the same way."
        )
    return np.array([meanings[_key(value)] for value in distinct.tolist()], dtype=bool)[codes]


def failure_rule(status: pd.Series, coding: str, name: str) -> str:
    """Return text such as "status = 1" that defines a failure. Raise if no row fails."""
    values = [plain_level(value) for value in status.unique().tolist()]
    failing = sorted(str(value) for value in values if _CODINGS[coding][_key(value)])
    if not failing:
        raise NPHError(f"There are no failures: {name} is {listing(values)} in every row used.")
    return f"{name} = {' or '.join(failing)}"


def _holds_dates(status: pd.Series) -> bool:
    some = status.dropna().head(20).astype(str)
    return status.dtype.kind == "M" or bool(some.str.match(_DATE).all())


def _unknown_coding(status: pd.Series, name: str) -> NPHError:
    """Return the error for a status with an unknown coding, listing its values and their counts.

    A failure code is suggested only if it is certain, since a wrong one would reverse every effect.
    """
    if _holds_dates(status):
        return NPHError(
            f"The status {name} holds dates. If a row has one just when it failed, write "
            f"Surv(time, !is.na({name}))."
        )
    rows = {plain_level(value): n for value, n in status.value_counts().items() if n}
    shown = sorted(rows, key=str)
    counts = "; ".join(f"{value!r} in {counted(rows[value], 'row')}" for value in shown[:10])
    # Registries number their labels, as in "1:DECEASED".
    words = {re.sub(r"^\d\W+", "", str(_key(value))): value for value in shown}
    failed = [value for word, value in words.items() if word in _FAILED]
    sure = len(shown) == 2 and len(failed) == 1 and not _SURVIVED.isdisjoint(words)
    guess = repr(failed[0]) if sure else "..."
    several = (
        f" If these are competing causes, fit each with Surv(time, {name} == ...) and join the "
        f"fits in CompetingRisks, or write FineGray(time, {name} == ..., competing=...). To count "
        f"several as one, write {name} %in% c(...). If subjects pass through several states, use "
        f"MultiState.from_formula."
    )
    return NPHError(
        f"The status {name} must be 0/1, 1/2, true/false or yes/no, but holds {listing(shown)}. "
        f"It is {counts}. Say which value is a failure, as in Surv(time, {name} == {guess})."
        + several
        * (2 < len(shown) <= 10)
    )


def merge_rounding(times: Array) -> Array:
    """Replace times that are equal but for rounding by the smallest of them."""
    ordered = np.sort(times)
    steps = np.diff(ordered)
    close = np.flatnonzero((steps > 0) & (steps <= TIED * ordered[1:]))
    if not len(close):
        return times
    lower, upper = ordered[close], ordered[close + 1]
    opens = np.append(True, lower[1:] != upper[:-1])
    chain = np.cumsum(opens) - 1
    smallest, largest = lower[opens][chain], upper[np.append(opens[1:], True)][chain]
    # A long chain of close times means that time is finely measured, and is not rounding error.
    rounding = largest - smallest <= 2 * TIED * largest
    position = pd.Index(upper[rounding]).get_indexer(times)
    merged = times.copy()
    merged[position >= 0] = smallest[rounding][position[position >= 0]]
    return merged
