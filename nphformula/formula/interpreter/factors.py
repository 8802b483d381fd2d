"""R's functions that make factors and convert between types."""

from itertools import pairwise

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_transform

from ...errors import listing, recorded_warnings, warn
from ..columns import is_numbers, tidy
from ..levels import as_number, as_printed, find_levels, level_codes, plain_level
from ..terms import MOST_COEFFICIENTS, too_many
from .operators import (
    Factor,
    Value,
    arithmetic,
    at_precision_of,
    is_same,
    is_vector,
    members,
    without_coding,
)


def _column(value: Value) -> pd.Series:
    """Return a value as a tidy column. A factor with given levels becomes a categorical."""
    column = tidy(pd.Series(without_coding(value)), "A factor")
    if isinstance(value, Factor) and value.levels is not None:
        return _in_order(column, [plain_level(level) for level in members(value.levels)])
    return column


def _name(column: pd.Series) -> str:
    return str(column.name or "the factor")


def _in_order(column: pd.Series, levels: list[Value]) -> pd.Series:
    return _labelled(level_codes(column, levels, _name(column)), levels)


def _levels(column: pd.Series, state: dict[str, Value]) -> list[Value]:
    """Return the levels that the column had at the first evaluation, storing them in `state`."""
    if "levels" not in state:
        with recorded_warnings(silent=True):  # These warnings are issued when the factor is coded.
            state["levels"] = find_levels(column, _name(column))
    return list(state["levels"])


def _labelled(codes: Value, labels: list[Value], ordered: bool = False) -> pd.Series:
    """Return a categorical column from codes and labels.

    The code -1 is a missing value, and equal labels are merged into one level.
    """
    merged, names = pd.factorize(pd.Series([plain_level(label) for label in labels], dtype=object))
    return pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[codes], names, ordered))


@stateful_transform
def factor(
    x: Value,
    levels: Value = None,
    labels: Value = None,
    ordered: bool = False,
    contrasts: Value = None,
    exclude: Value = np.nan,
    _state: Value = None,
) -> Factor:
    """Make a factor as R does: a value that is excluded, or not among `levels`, is missing."""
    if exclude is None:
        raise ValueError(
            'a missing value cannot be a level. Name it, as in ifelse(is.na(x), "unknown", x)'
        )
    if excluded := [item for item in members(exclude) if not pd.isna(item)]:
        known = _levels(_column(x), _state) if levels is None else members(levels)
        levels = [level for level in known if not any(is_same(level, item) for item in excluded)]
    if levels is not None and np.ndim(levels) != 1 and not isinstance(levels, str | int | float):
        return Factor(x, levels, labels)  # The arguments of C: contrasts, then levels.
    if levels is None and labels is None:
        return Factor(_column(x), contrasts)
    column = _column(x)
    if levels is None:
        wanted = _levels(column, _state)
        codes = level_codes(column, wanted, _name(column))
    else:
        wanted, (codes, distinct) = members(levels), pd.factorize(column)
        wanted = list(map(as_printed, wanted))
        places = (
            [is_same(as_printed(value), item) for item in wanted] for value in distinct.tolist()
        )
        codes = np.array([*(row.index(True) if any(row) else -1 for row in places), -1])[codes]
    names = wanted if labels is None else members(labels)
    if len(names) != len(wanted):
        raise ValueError(f"it needs a label for each of its levels, {listing(wanted)}")
    return Factor(_labelled(codes, names, ordered), contrasts)


@stateful_transform
def relevel(x: Value, ref: Value, _state: Value) -> Factor:
    """Put one level first. As in R, a number is a level's position, counted from 1."""
    column = _column(x)
    levels = _levels(column, _state)
    named = [level for level in levels if is_same(level, ref)]
    first = named
    if not isinstance(ref, str | bytes):
        first = [level for position, level in enumerate(levels, start=1) if position == ref]
        if named and named != first:
            raise ValueError(
                f'R reads ref={ref} as a position among {listing(levels)}. Write ref="{ref}" '
                "for the level of that name"
            )
    if not first:
        raise ValueError(f"{ref!r} is not among the levels {listing(levels)}")
    return Factor(_in_order(column, first + [level for level in levels if level not in first]))


@stateful_transform
def cut(
    x: Value,
    breaks: Value,
    labels: Value = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
    _state: Value = None,
) -> Value:
    """Group numbers into intervals, with R's labels. A value outside them is missing."""
    values = np.asarray(arithmetic(x), dtype=float)
    if "breaks" not in _state:
        _state["breaks"] = _breaks(values, np.ravel(np.array(breaks, dtype=float)))
    edges = _state["breaks"]
    for edge in edges.tolist():
        values = at_precision_of(values, edge)
    codes = np.searchsorted(edges, values, side="left" if right else "right") - 1
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1)
    names = _intervals(edges, include_lowest, right, dig_lab) if labels is None else members(labels)
    if len(names) != len(edges) - 1:
        raise ValueError(f"it needs a label for each of its {len(edges) - 1} intervals")
    return Factor(_labelled(codes, names, ordered_result))


def _breaks(values: Value, given: Value) -> Value:
    if len(given) > 1:
        if len(np.unique(given)) < len(given) or np.isnan(given).any():
            raise ValueError(f"the breaks {listing(given)} must be distinct numbers")
        return np.sort(given)
    if not given[0] >= 2:
        raise ValueError("one number is a count of intervals, and must be at least 2")
    if given[0] > MOST_COEFFICIENTS:
        raise too_many(f"cut(...) is asked for {given[0]:g} intervals")
    low, high = np.nanmin(values), np.nanmax(values)
    edges = np.linspace(low, high, int(given[0]) + 1)
    edges[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    return edges


def _intervals(edges: Value, include_lowest: bool, right: bool, digits: int) -> list[str]:
    shown = [f"{edge + 0:.{digits}g}".replace("inf", "Inf") for edge in edges]
    if len(set(shown)) < len(shown) and digits < 17:
        return _intervals(edges, include_lowest, right, digits + 1)
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(shown)]
    if include_lowest:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names


@stateful_transform
def strata_factor(*parts: Value, _state: Value) -> Factor:
    """Make the factor that `strata(...)` stands for in an interaction."""
    if len(parts) == 1:
        return Factor(_column(parts[0]))
    columns = [_column(part) for part in parts]
    levels = [_levels(column, _state.setdefault(j, {})) for j, column in enumerate(columns)]
    codes = [level_codes(c, known, "A stratum") for c, known in zip(columns, levels, strict=True)]
    combinations, stratum = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    names = [", ".join(str(levels[j][code]) for j, code in enumerate(row)) for row in combinations]
    return Factor(_labelled(stratum.ravel(), names))


@stateful_transform
def as_numeric(x: Value, _state: Value) -> Value:
    """Convert to numbers as R does.

    A factor gives the positions of its levels, and text that is not a number becomes missing.
    """
    if not is_vector(without_coding(x)):
        return np.asarray(x, dtype=float)[()]
    column = _column(x)
    if isinstance(x, Factor) or isinstance(column.dtype, pd.CategoricalDtype):
        return _positions(column, _state)
    if column.dtype != object or is_numbers(column):
        return arithmetic(column)
    codes, distinct = pd.factorize(column)
    numbers = np.array([*map(as_number, distinct), np.nan])
    if len(distinct) > 1 and np.isnan(numbers).all():
        raise ValueError(
            f"text such as {distinct[0]!r} is no number. To number the levels of g, write "
            "as.numeric(factor(g))"
        )
    return numbers[codes]


def _positions(column: pd.Series, state: dict[str, Value]) -> Value:
    name = _name(column)
    if "levels" not in state:
        if isinstance(column.dtype, pd.CategoricalDtype):  # Unused levels count, as in R.
            state["levels"] = [plain_level(level) for level in column.cat.categories.tolist()]
        numbers = np.array([as_number(level) for level in _levels(column, state)])
        if np.isfinite(numbers).all() and (np.diff(numbers) != 1).any():
            warn(
                f"As in R, as.numeric gives the positions 1, 2, ... of the levels of {name}, not "
                f"their values {listing(state['levels'], 4)}. For those write "
                "as.numeric(as.character(x))."
            )
    codes = level_codes(column, state["levels"], name)
    return np.where(codes < 0, np.nan, codes + 1)


@stateful_transform
def as_integer(x: Value, _state: Value) -> Value:
    return np.trunc(as_numeric(x, _state=_state))


def as_character(x: Value) -> pd.Series:
    codes, distinct = pd.factorize(_column(x))
    texts = [str(as_printed(plain_level(value))) for value in distinct.tolist()]
    return pd.Series(np.array([*texts, None], dtype=object)[codes], dtype=object)
