"""The numbers of a manuscript's table: a ratio for each line, in each period where it varies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.specification import Specification
from ..data.wording import Wording
from ..engine.arrays import Array
from ..formula.timescale import as_rank, landmarks
from ..inference.intervals import safe_exp
from .evidence import Evidence
from .hazard_ratios import Periods, is_chosen
from .term_contrasts import Entry, Line

QUARTILES = (0.25, 0.5, 0.75)
CONSTANT, AVERAGE = "all times", "average"


@dataclass(frozen=True)
class Ratio:
    value: float
    lower: float
    upper: float
    infinite: bool

    @property
    def overflows(self) -> bool:
        """Whether its logarithm is finite, but too large for the ratio to be written."""
        return not self.infinite and self.value in (0, np.inf)


@dataclass(frozen=True)
class Row:
    """A line with its ratio in each of its entry's periods, which is None if it has no gap.

    The shape of its effect may have been `chosen` by a search, and `kept` constant.
    """

    line: Line
    ratios: dict[str, Ratio | None]
    pvalue: float | None
    varies: bool
    chosen: bool
    kept: bool

    @property
    def infinite(self) -> bool:
        return any(ratio and ratio.infinite for ratio in self.ratios.values())


def regression_rows(
    evidence: Evidence, entries: list[Entry], times: Any, alpha: float, conditional: bool
) -> tuple[list[str], list[Row]]:
    """Give the names of the periods, and the rows. Effects that vary share their periods."""
    fit, spec = evidence.fit, evidence.fit.spec
    gaps = [np.array([gap for _, gap in entry.compared]) for entry in entries]
    own = [Periods.of(spec, one) if len(one) else None for one in gaps]
    chosen = [len(one) > 0 and is_chosen(fit, one, conditional) for one in gaps]
    # A search that kept an effect constant has not shown it to be so at a given time.
    varies = [
        periods is not None and (not periods.is_constant or (searched and times is not None))
        for periods, searched in zip(own, chosen, strict=True)
    ]
    varying = [periods for periods, mark in zip(own, varies, strict=True) if periods and mark]
    shared = shared_periods(spec, varying, times)
    names = (
        _with_short_ends(shared, spec.scale.times).names(Wording.of(spec).variable)
        if varying
        else []
    )
    kept = [mark and bool(one and one.is_constant) for mark, one in zip(chosen, own, strict=True)]
    constant, rows = AVERAGE if any(kept) else CONSTANT, []
    for j, (entry, compared, periods) in enumerate(zip(entries, gaps, own, strict=True)):
        table: list[dict[str, Ratio | None]] = [{} for _ in compared]
        # The average of an effect that was kept constant is what its p-value tests.
        if periods is not None and (kept[j] or not varies[j]):
            at = periods if kept[j] or times is None else Periods(shared.ends[:1], whole=False)
            ratios = _ratios(evidence, compared, at, alpha, conditional)
            table = [{constant: one[0]} for one in ratios]
        if periods is not None and varies[j]:
            periods = periods if shared.whole else shared
            places = (
                np.searchsorted(periods.ends, shared.ends) if shared.whole else range(len(names))
            )
            ratios = _ratios(evidence, compared, periods, alpha, conditional)
            for cells, one in zip(table, ratios, strict=True):
                cells |= {name: one[place] for name, place in zip(names, places, strict=True)}
        blank, filled = dict.fromkeys(table[0] if table else []), iter(table)
        for line in entry.lines:
            pvalue = None if line.tested is None else evidence.pvalue(line.tested, conditional)
            cells = blank if line.gap is None else next(filled)
            rows.append(Row(line, cells, pvalue, varies[j], chosen[j], kept[j]))
    has_constant = any(constant in row.ratios for row in rows)
    return [constant] * has_constant + names, rows


def shown_times(spec: Specification, entries: list[Entry]) -> Array:
    """Give the times at which the table shows curves, or would if it had any."""
    gaps = (np.array([gap for _, gap in entry.compared]) for entry in entries if entry.compared)
    shared = shared_periods(spec, [Periods.of(spec, own) for own in gaps], None)
    return _quartiles(spec) if shared.whole else shared.ends


def _quartiles(spec: Specification) -> Array:
    return _rounded(landmarks(spec.scale, QUARTILES), spec.scale.times)


def shared_periods(spec: Specification, varying: list[Periods], times: Any) -> Periods:
    """Cut at every step. If an effect is a curve, take instants: the quartiles, and one a step."""
    if times is not None:
        return Periods.of(spec, np.zeros(0), times)
    scale = spec.scale
    ends = np.unique(np.concatenate([scale.times[-1:], *(p.ends for p in varying if p.whole)]))
    if all(periods.whole for periods in varying):
        return Periods(ends, whole=True)
    instants = _quartiles(spec)
    # Between a step's last failure and the next one, t has not moved on.
    reached = scale.times[np.searchsorted(scale.times, instants, side="right") - 1]
    shares = np.append(0, as_rank(scale).to_t(ends))
    for number in np.setdiff1d(np.arange(len(ends)), np.searchsorted(ends, reached)):
        first = scale.times[
            np.searchsorted(scale.times, ends[number - 1], "right") if number else 0
        ]
        middle = landmarks(scale, shares[number : number + 2].mean())
        instants = np.append(instants, _rounded(np.maximum(middle, first), [first, ends[number]]))
    instants = np.unique(instants)
    step = np.searchsorted(ends, scale.times[np.searchsorted(scale.times, instants, "right") - 1])
    # Where a step has brought a column of its own, one inside another step can go.
    inside = np.flatnonzero((step[1:-1] == step[:-2]) & (step[1:-1] == step[2:])) + 1
    return Periods(np.delete(instants, inside[: len(instants) - len(QUARTILES)]), whole=False)


def _with_short_ends(periods: Periods, failures: Array) -> Periods:
    """Name a period that ends at a failure by a shorter time, up to which no one else fails."""
    ends = periods.ends.copy()
    for j, end in enumerate(ends[:-1] if periods.whole else []):
        place = np.searchsorted(failures, end)
        if failures[place] != end or round(end, 2) == end:
            continue
        scales = 10.0 ** (np.arange(2, 6) - np.floor(np.log10(end)))
        short = np.ceil(end * scales) / scales
        ends[j] = next(iter(short[short < failures[place + 1]]), end)
    return Periods(ends, periods.whole)


def _rounded(times: Array, bounds: Any) -> Array:
    """Round to the fewest digits, from two on, that keep times apart and within their bounds."""
    for digits in range(2, 7):
        short = np.array([float(f"{time:.{digits}g}") for time in times])
        if len(set(short)) == len(times) and bounds[0] <= short[0] and short[-1] <= bounds[-1]:
            return short
    return times


def _ratios(
    evidence: Evidence, gaps: Array, periods: Periods, alpha: float, conditional: bool
) -> list[list[Ratio]]:
    found = evidence.log_ratios(gaps, periods, alpha, conditional)
    columns = (*safe_exp([found.estimate, found.lower, found.upper]), found.infinite)
    ratios = list(map(Ratio, *(column.tolist() for column in columns)))
    count = len(periods.ends)
    return [ratios[start : start + count] for start in range(0, len(ratios), count)]
