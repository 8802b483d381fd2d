"""Outcomes on plain arrays, and the weights that stand in for subjects who were not seen.

With S the Kaplan-Meier curve of failure from any cause and Y the weight at risk, a row that fails
at T stands for a share S(T-) / Y(T) of the cohort, for each unit of its own weight. The rows still
at risk after a time s share S(s) between them. Without delayed entry these are 1 / G(T-) and
1 / G(s) over the cohort's size, G being the curve of censoring with failures leaving first. Written
in this way they allow for delayed entry too.

Errors are the infinitesimal jackknife's. A row's influence on an estimate is the derivative in the
logarithm of its weight.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..data.survival_data import SurvivalData
from ..engine.arrays import Array, count_up_to, covering
from ..errors import NPHError
from ..formula.timescale import inclusive


@dataclass(frozen=True, kw_only=True, eq=False)
class Followup:
    """Rows at risk from `entry` to `time`, which end as `failed`, as `competing`, or censored.

    Weights are `frequencies`, or else sampling weights. Rows are independent unless they share
    a `cluster` or a `subject`. A row that `continues` an earlier one begins no subject.
    """

    time: Array
    failed: Array
    weights: Array
    competing: Array | None = None
    entry: Array | None = None
    cluster: Array | None = None
    subject: Array | None = None
    continues: Array | None = None
    frequencies: bool = True

    @classmethod
    def of(
        cls, data: SurvivalData, frequencies: bool, continues: Array | None = None
    ) -> "Followup":
        return cls(
            time=data.stop,
            failed=data.failed,
            weights=data.weights,
            competing=data.competing,
            entry=data.entry,
            cluster=data.cluster,
            subject=data.id,
            continues=continues,
            frequencies=frequencies,
        )

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Array) -> "Followup":
        own = ((field.name, getattr(self, field.name)) for field in fields(self))
        present: dict[str, Any] = {
            name: values for name, values in own if isinstance(values, np.ndarray)
        }
        return replace(self, **{name: values[rows] for name, values in present.items()})

    @cached_property
    def ended(self) -> Array:
        """The rows that fail of any cause."""
        return self.failed if self.competing is None else self.failed | self.competing

    @property
    def opens(self) -> Array:
        """The rows that each begin a subject."""
        return np.ones(len(self), dtype=bool) if self.continues is None else ~self.continues

    @property
    def unit(self) -> Array:
        """Each row's cluster, or else its subject, or else its own number."""
        given = self.subject if self.cluster is None else self.cluster
        return np.arange(len(self)) if given is None else given

    @property
    def are_copies(self) -> bool:
        """Whether a weight counts independent subjects, which it cannot do within a cluster."""
        return self.frequencies and self.cluster is None

    @cached_property
    def curve(self) -> "KaplanMeier":
        return KaplanMeier(self)

    def error(self, influence: Array) -> float:
        """Give the standard error of an estimate on which the rows have this influence."""
        scaled = influence / np.sqrt(self.weights) if self.are_copies else influence
        return float(np.linalg.norm(np.bincount(self.unit, scaled)))

    def check_times(self, times: Array, name: str = "time") -> None:
        """Refuse times at which the outcome of these rows cannot be judged."""
        if not self.failed.any():
            raise NPHError("There are no failures among the rows to be judged.")
        first, last = self.time[self.failed].min(), self.time.max()
        if times.max() > inclusive(last):
            raise NPHError(
                f"The {name} {times.max():g} is past the follow-up of the rows to be judged, "
                f"which ends at {last:g}."
            )
        if inclusive(times.min()) < first:
            raise NPHError(
                f"There is no failure by {name} {times.min():g} among the rows to be judged. "
                f"The first is at {first:g}."
            )

    def well_observed(self, end: float) -> tuple[float, float]:
        """Give the times by which a twentieth of the failures have come, and until which a tenth
        of the rows are still followed, or else `end`.
        """
        first, last = np.quantile(self.time[self.failed], [0.05, 1], method="higher")
        last = min(last, np.quantile(self.time, 0.9, method="lower"), end)
        if last == self.time.max() and self.ended[self.time == last].all():
            last = self.time[self.time < last].max(initial=0)
        return float(min(first, last)), float(last)

    def check_continuity(self, until: float) -> None:
        """Refuse delayed entry that leaves the cohort's survival up to `until` unknown."""
        if self.entry is None:
            return
        order = np.argsort(self.entry)
        opens, reached = self.entry[order][1:], np.maximum.accumulate(self.time[order])[:-1]
        curve = self.curve
        gaps = reached[(opens > reached) & (reached < until)]
        emptied = curve.times[(curve.remaining == 0) & (curve.times <= until)]
        if len(breaks := np.append(gaps, emptied[emptied < self.time.max()])):
            raise NPHError(
                f"No one is left at risk at {breaks.min():g}, before others enter, so the survival "
                "of the cohort is unknown after that. Raise the entry times to a time from which "
                "the cohort is followed without a break."
            )


class KaplanMeier:
    """The curve of failure from any cause. `survival` is before each of `times`, and after all."""

    def __init__(self, rows: Followup) -> None:
        self.rows, ended = rows, np.flatnonzero(rows.ended)
        self.times = np.unique(rows.time[ended])
        self.leave, count = count_up_to(self.times, rows.time), len(self.times)
        self.enter = np.zeros_like(self.leave)
        if rows.entry is not None:
            self.enter = count_up_to(self.times, rows.entry)
        self.ended, self.ended_at = ended, self.leave[ended] - 1
        self.leaving = np.bincount(self.ended_at, rows.weights[ended], count)
        # Counted apart from the failures, those who remain are exactly 0 when there are none.
        spans = self.enter, self.leave - rows.ended
        self.remaining = covering(*spans, count, rows.weights) * (covering(*spans, count) > 0)
        self.at_risk = self.leaving + self.remaining
        self.survival = np.cumprod(np.append(1, self.remaining / self.at_risk))

    def share_at(self, times: Array) -> Array:
        """Give S(T-) / Y(T) at some of the failure times."""
        at = np.searchsorted(self.times, times)
        return self.survival[at] / self.at_risk[at]

    def through_shares(self, by_time: Array, later: float = 0.0) -> Array:
        """Give each row's influence, by way of this curve, on a sum of terms that it weighs.

        `by_time` holds the terms m[u] with the factor S(u-) / Y(u), for the first so many times,
        and `later` those with the factor S after them. With q[u] all the terms that follow u, and
        d the weight that fails, a row's influence for each unit of its weight is

            -q[T] / (Y - d)[T] if it fails at T,
            plus the sum, over the times at which it is at risk, of (q d / (Y - d) - m) / Y.
        """
        count = len(by_time)
        following = later + by_time.sum() - np.cumsum(by_time)
        remaining = self.remaining[:count]
        lost = np.zeros(len(self.times))
        np.divide(following, remaining, out=lost[:count], where=remaining > 0)
        steps = lost * self.leaving
        steps[:count] -= by_time
        running = np.append(0, np.cumsum(steps / self.at_risk))
        out = running.take(self.leave)
        if self.rows.entry is not None:
            out -= running.take(self.enter)
        out[self.ended] -= lost.take(self.ended_at)
        return out * self.rows.weights


class Horizon:
    """What is known of each row by `time`: whether it is a `case`, and its `share` of the cohort.

    A row that was censored earlier, or enters later, has no share.
    """

    def __init__(self, rows: Followup, time: float) -> None:
        self.rows, self.time, curve, limit = rows, time, rows.curve, inclusive(time)
        self._count = int(np.searchsorted(curve.times, limit, side="right"))
        self.case = rows.failed & (rows.time <= limit)
        beyond = rows.time > limit
        if not beyond.any():  # Those whose follow-up closes just then are known to have survived.
            beyond = ~rows.ended & (inclusive(rows.time) >= time)
        if rows.entry is not None:
            beyond &= rows.entry <= limit
        self._survivors = rows.weights * beyond
        self._survivors /= self._survivors.sum() or 1
        self.is_known = bool(beyond.any() or curve.survival[self._count] == 0)
        self.share = self._survivors * curve.survival[self._count]
        early = curve.ended_at < self._count
        self._ended, self._ended_at = curve.ended[early], curve.ended_at[early]
        by_time = curve.survival[:-1] / curve.at_risk
        self.share[self._ended] = rows.weights[self._ended] * by_time[self._ended_at]

    def influence(self, slopes: Array) -> Array:
        """Give the rows' influence on an estimate with these `slopes` in their shares."""
        terms = self.share * slopes
        by_time = np.bincount(self._ended_at, terms[self._ended], self._count)
        later = terms.sum() - by_time.sum()
        return terms - later * self._survivors + self.rows.curve.through_shares(by_time, later)

    def mean(self, values: Array) -> "Measured":
        """Give the mean that the whole cohort would have had."""
        return Measured(float(self.share @ values), self.influence(values))


@dataclass(frozen=True)
class Measured:
    """An estimate, with each row's influence on it."""

    value: float
    influence: Array

    def __add__(self, other: "Measured") -> "Measured":
        return Measured(self.value + other.value, self.influence + other.influence)

    def __sub__(self, other: "Measured") -> "Measured":
        return Measured(self.value - other.value, self.influence - other.influence)

    def times(self, factor: float) -> "Measured":
        return Measured(factor * self.value, factor * self.influence)

    def over(self, other: "Measured") -> "Measured":
        ratio = self.value / other.value
        return Measured(ratio, (self.influence - ratio * other.influence) / other.value)
