"""The periods, or the points in time, at which hazard ratios are shown."""

from dataclasses import dataclass

import numpy as np

from ..arguments import Times
from ..data.specification import Specification
from ..engine.arrays import Array
from ..formula.shapes import Step, interval_names
from ..formula.timescale import as_rank, as_times, landmarks

SHOWN_SHARES = (0.1, 0.25, 0.5, 0.75, 0.9)
QUARTILES = (0.25, 0.5, 0.75)


@dataclass(frozen=True)
class Periods:
    """Consecutive periods that last until `ends` if they are `whole`, or else those instants."""

    ends: Array
    whole: bool

    @classmethod
    def at(cls, times: Times) -> "Periods":
        return cls(np.array(list(dict.fromkeys(as_times(times)))), whole=False)

    @classmethod
    def of(cls, spec: Specification, contrasts: Array) -> "Periods":
        """Choose where to show some contrasts: in each step, or at five times along a curve."""
        cuts = step_cuts(spec, np.flatnonzero(np.atleast_2d(contrasts).any(axis=0)))
        if cuts is None:
            return cls(landmarks(spec.scale, SHOWN_SHARES), whole=False)
        ends = np.unique(spec.scale.to_time(cuts)) if len(cuts) else cuts
        return cls(np.append(ends, spec.scale.times[-1]), whole=True)

    @property
    def is_constant(self) -> bool:
        return self.whole and len(self.ends) == 1

    def names(self, time: str = "time", constant: str = "all times") -> list[str]:
        if self.whole:
            return [constant] if self.is_constant else interval_names(self.ends[:-1], time)
        return [f"{time} = {end:.{10 if end >= 1e4 else 6}g}" for end in self.ends]


def step_cuts(spec: Specification, covariates: Array | int) -> Array | None:
    """Return the changepoints of these covariates' effects, or None if any effect is a curve."""
    wanted = set(np.atleast_1d(covariates).tolist())
    texts = [block.shape for block in spec.effects.blocks if block.covariate in wanted]
    shapes = [spec.effects.shapes[text] for text in texts if text]
    if not all(isinstance(shape, Step) for shape in shapes):
        return None
    return np.unique(np.concatenate([[], *(shape.knots for shape in shapes)]))


def round_quartiles(spec: Specification) -> Array:
    """Return round numbers near the quartiles of the event times."""
    return _rounded(landmarks(spec.scale, QUARTILES), spec.scale.times)


def shared_periods(spec: Specification, varying: list[Periods], times: Times | None) -> Periods:
    """Choose one set of periods for several effects, unless `times` are given.

    If all the effects are steps, follow-up is cut at every changepoint. If any is a curve, they are
    shown at instants: the quartiles of the event times, and at least one instant in each step.
    """
    if times is not None:
        return Periods.at(times)
    scale = spec.scale
    ends = np.unique(np.concatenate([scale.times[-1:], *(p.ends for p in varying if p.whole)]))
    if all(periods.whole for periods in varying):
        return Periods(ends, whole=True)
    instants = round_quartiles(spec)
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
    # For each instant that a step has added, a quartile inside another step is dropped.
    inside = np.flatnonzero((step[1:-1] == step[:-2]) & (step[1:-1] == step[2:])) + 1
    return Periods(np.delete(instants, inside[: len(instants) - len(QUARTILES)]), whole=False)


def with_round_ends(periods: Periods, failures: Array) -> Periods:
    """Round up the end of each period for its label, but never as far as the next event time."""
    ends = periods.ends.copy()
    for j, end in enumerate(ends[:-1] if periods.whole else []):
        place = np.searchsorted(failures, end)
        if failures[place] != end or round(end, 2) == end:
            continue
        scales = 10.0 ** (np.arange(2, 6) - np.floor(np.log10(end)))
        short = np.ceil(end * scales) / scales
        ends[j] = next(iter(short[short < failures[place + 1]]), end)
    return Periods(ends, periods.whole)


def _rounded(times: Array, bounds: Array | list[float]) -> Array:
    """Round to the fewest digits, from two on, that keep times apart and within their bounds."""
    for digits in range(2, 7):
        short = np.array([float(f"{time:.{digits}g}") for time in times])
        if len(set(short)) == len(times) and bounds[0] <= short[0] and short[-1] <= bounds[-1]:
            return short
    return times
