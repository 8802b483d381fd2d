"""Split a table of start-stop rows by state, and write each transition's formula."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import NPHError, counted, did_you_mean, listing, unknown, warn
from ..formula.columns import tidy_columns
from ..formula.levels import plain_level
from ..formula.text import as_call, quote, split

Formulas = str | Mapping[tuple[Hashable, Hashable], str]
USUAL_CENSORED = ("censored", "censor", "none", 0)


@dataclass(frozen=True)
class TransitionRows:
    """The rows in each origin, and each transition's Cox formula and number of events."""

    tables: dict[Hashable, pd.DataFrame]
    formulas: dict[tuple[Hashable, Hashable], str]
    events: Mapping[tuple[Hashable, Hashable], int]


def read_transitions(
    formula: Formulas, table: pd.DataFrame, id: str, origin: str, censored: object
) -> TransitionRows:
    """Find the transitions in a table. `origin` names the column of current states."""
    if not isinstance(formula, str | Mapping) or not formula:
        raise NPHError("formula must be text, or a dict of such by (origin, destination).")
    written = [formula] if isinstance(formula, str) else list(formula.values())
    end, *others = dict.fromkeys(_outcome(text)[1] for text in written)
    if others:
        raise NPHError(f"The formulas have different destinations: {listing([end, *others])}.")
    if not isinstance(origin, str):
        raise NPHError("origin must be the name of the column that holds each row's state.")
    frame = tidy_columns(table, list(dict.fromkeys([id, origin, end])))
    now, then = _plain(frame[origin]), _plain(frame[end])

    def refuse(rows: pd.Series, fault: str, cure: str) -> None:
        if rows.any():
            first = listing(map(plain_level, frame[id][rows.to_numpy()].iloc[:1]))
            count = counted(int(rows.sum()), "row")
            raise NPHError(f"{fault} in {count}. The first has the id {first}. {cure}")

    refuse(now.isna(), f"The state {origin} is missing", "Give every row one.")
    refuse(then.isna(), f"{end} is missing", "Write a value such as 'censored' for no transition.")
    censored = _censored_value(censored, now, then, end)
    stays = f"Write {censored!r} for a row that ends with no transition."
    refuse((now == then) & (then != censored), f"{end} is the state that the row is in", stays)
    moves = then != censored
    pairs = Counter(zip(now[moves].tolist(), then[moves].tolist(), strict=True))
    if not pairs:
        raise NPHError(f"There are no transitions: {end} is {censored!r} in every row.")
    found = sorted(pairs, key=str)
    if isinstance(formula, Mapping):
        for key in set(formula) - set(pairs):
            raise NPHError(
                f"The transition {key!r} has no events in the data. Leave it out. The data has "
                f"{listing(found, 30)}."
            )
        for start, stop in (pair for pair in found if pair not in formula):
            fault = f"There is no formula for the transition {(start, stop)!r}, which happens"
            refuse((now == start) & (then == stop), fault, "Give it one, if only with ~ 1.")
    formulas = {
        pair: _for_destination(formula if isinstance(formula, str) else formula[pair], pair[1])
        for pair in found
    }
    origins = dict.fromkeys(start for start, _ in found)
    is_never_left = ~now.isin(list(origins))
    fault = f"The state {origin} is one that no transition leads to or from"
    refuse(is_never_left & ~now.isin(set(then[moves])), fault, "Check its spelling.")
    if is_never_left.any():
        warn(
            f"No one leaves the state {listing(now[is_never_left].unique())}, so it is taken to be "
            f"final, and its {counted(int(is_never_left.sum()), 'row')} are not used."
        )
    tables = {start: table[(now == start).to_numpy()] for start in origins}
    return TransitionRows(tables, formulas, pairs)


def _plain(column: pd.Series) -> pd.Series:
    """Return a column of plain Python values, so that 1.0 in one column is the 1 of another."""
    codes, distinct = pd.factorize(column)
    values = np.array([*map(plain_level, distinct.tolist()), None], dtype=object)
    return pd.Series(values[codes], dtype=object)


def _outcome(formula: object) -> tuple[list[str], str, str]:
    """Return the times in a formula's outcome, its column of destinations, and its right side."""
    sides = split(formula, "~") if isinstance(formula, str) else []
    function, arguments = as_call(sides[0].strip()) if len(sides) == 2 else ("", [])
    if function != "Surv" or len(arguments) not in (2, 3) or "=" in arguments[-1]:
        raise NPHError(
            "Write the outcome as Surv(start, stop, to), where the column to holds the state that "
            f"each row ends in; got {formula!r}."
        )
    return arguments[:-1], arguments[-1].strip("`"), sides[1].strip()


def _for_destination(formula: str, destination: Hashable) -> str:
    times, end, terms = _outcome(formula)
    return f"Surv({', '.join(times)}, {quote(end)} == {destination!r}) ~ {terms}"


def _censored_value(censored: object, now: pd.Series, then: pd.Series, end: str) -> object:
    """Check the value that stands for no transition. A usual one need not be named."""
    values, states = set(then), set(now)
    usual = [v for v in values - states if str(v).lower() in map(str, USUAL_CENSORED)]
    if censored is None and len(usual) != 1:
        raise NPHError(
            f"Say with censored= which value of {end} stands for no transition. It holds "
            f"{listing(sorted(values, key=str))}."
        )
    if censored is None:
        return usual[0]
    # A misspelling would make a state of censoring. But some data has no censored rows.
    if (censored := plain_level(censored)) not in values:
        if usual or did_you_mean(censored, values):
            raise unknown(f"value of {end} for censored", censored, sorted(values, key=str))
        warn(f"{end} is never {censored!r}, so every row is taken to end in a transition.")
    return censored
