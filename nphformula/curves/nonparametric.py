"""Kaplan-Meier and Aalen-Johansen curves, which assume no model, on plain arrays.

Robust standard errors are the infinitesimal jackknife's. A row's influence on an estimate is the
derivative of the estimate in the logarithm of the row's weight.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ..data.survival_data import SurvivalData
from ..engine.arrays import Array, count_up_to, covering, run_starts, running_sums, sum_by
from ..errors import NPHError
from ..formula.timescale import inclusive
from ..inference.estimand import Estimand


@dataclass(frozen=True, kw_only=True, eq=False)
class Followup:
    """Rows at risk from `entry` to `time`, which end as `failed`, as `competing`, or censored.

    Weights are `frequencies`, or else sampling weights. Rows are independent unless they share
    a `cluster` or a `subject`. A row that `continues` an earlier one begins no subject. If failures
    are `recurrent`, only a competing event ends follow-up, and a row may end with both.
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
    recurrent: bool = False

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
        columns = ((field.name, getattr(self, field.name)) for field in fields(self))
        present: dict[str, Any] = {
            name: values for name, values in columns if isinstance(values, np.ndarray)
        }
        return replace(self, **{name: values[rows] for name, values in present.items()})

    @cached_property
    def ended(self) -> Array:
        """The rows that fail of any cause."""
        return self.failed if self.competing is None else self.failed | self.competing

    @cached_property
    def removed(self) -> Array:
        """The rows whose subject can have no further event."""
        if not self.recurrent:
            return self.ended
        return np.zeros(len(self), dtype=bool) if self.competing is None else self.competing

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

    def by_unit(self, influence: Array) -> Array:
        """Add up the rows' influences within each unit, so that their squares give a variance."""
        if self.are_copies:  # The copies of a row are independent, so their squares add up.
            influence = (influence.T / np.sqrt(self.weights)).T
        if self.cluster is None and self.subject is None:
            return influence
        return sum_by(self.unit, influence, self.unit.max() + 1)

    def estimand(self, value: Array | float, influence: Array) -> Estimand:
        """Make an estimand from each row's influence on it."""
        return Estimand(value, influence=self.by_unit(influence))

    def at_risk(self, times: Array) -> Array:
        """Count the rows at risk at each time. At the first entry, count those that enter then."""
        weights = self.weights if self.frequencies else np.ones(len(self))

        def weight_before(values: Array, limits: Array) -> Array:
            order = np.argsort(values)
            return np.append(0, np.cumsum(weights[order]))[np.searchsorted(values[order], limits)]

        entered = weights.sum()
        if self.entry is not None:
            first = self.entry.min()
            entered = weight_before(self.entry, np.maximum(times, np.nextafter(first, np.inf)))
            entered = entered * (times >= first)
        return np.rint(entered - weight_before(inclusive(self.time), times)).astype(int)

    def check_times(self, times: Array, name: str = "time") -> None:
        """Refuse times at which the outcome of these rows cannot be evaluated."""
        if not self.failed.any():
            raise NPHError("There are no failures among the rows to be evaluated.")
        first, last = self.time[self.failed].min(), self.time.max()
        if times.max() > inclusive(last):
            raise NPHError(
                f"The {name} {times.max():g} is past the follow-up of the rows to be evaluated, "
                f"which ends at {last:g}."
            )
        if inclusive(times.min()) < first:
            raise NPHError(
                f"There is no failure by {name} {times.min():g} among the rows to be evaluated. "
                f"The first is at {first:g}."
            )

    def well_observed(self, end: float) -> tuple[float, float]:
        """Return the period in which there are enough events, and enough subjects still followed.

        It starts when a twentieth of the events have happened, and at least five. It lasts while a
        tenth of the rows are followed, but no later than `end`.
        """
        events = np.sort(self.time[self.failed])
        first, last = np.quantile(events, [0.05, 1], method="higher")
        first = max(first, events[:5][-1])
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
        self.leaving = np.bincount(self.ended_at, (rows.weights * rows.removed)[ended], count)
        # Counted apart from the failures, those who remain are exactly 0 when there are none.
        spans = self.enter, self.leave - rows.removed
        self.remaining = covering(*spans, count, rows.weights) * (covering(*spans, count) > 0)
        self.at_risk = self.leaving + self.remaining
        self.survival = np.cumprod(np.append(1, self.remaining / self.at_risk))

    def share_at(self, times: Array) -> Array:
        """Return S(T-) / Y(T) at some of the failure times."""
        at = np.searchsorted(self.times, times)
        return self.survival[at] / self.at_risk[at]

    def through_shares(self, by_time: Array, later: float = 0.0) -> Array:
        """Return each row's influence, by way of this curve, on a sum of terms that it weighs.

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
        out[self.ended] -= lost.take(self.ended_at) * self.rows.removed[self.ended]
        return out * self.rows.weights


def log_variance(curve: KaplanMeier, robust: bool) -> Array:
    """Return the variance of log S at each failure time: Greenwood's, or the jackknife's.

    With Y at risk and d failing, Greenwood's is G = the sum of d / (Y (Y - d)). A row's influence
    is its weight times G(t) - G(entry) while it is at risk, and when it has left, what that came
    to, less 1 / (Y - d) if it failed.
    """
    greenwood, lost = _greenwood_sums(curve)
    if not robust:
        return greenwood[1:]
    ones, final = np.ones(len(curve.rows)), greenwood[curve.leave]
    final[curve.ended] -= lost[curve.ended_at]
    return _summed_squares(
        curve,
        entering=np.array([-greenwood[curve.enter], ones]),
        leaving=np.array([final, -ones]),
        functions=np.array([np.ones(len(curve.times)), greenwood[1:]]),
    )


def _greenwood_sums(curve: KaplanMeier) -> tuple[Array, Array]:
    """Return G before each failure time and after all, and 1 / (Y - d) at each, or 0 if Y is d."""
    lost = np.divide(1, curve.remaining, out=np.zeros(len(curve.times)), where=curve.remaining > 0)
    return np.append(0, np.cumsum(lost * curve.leaving / curve.at_risk)), lost


def _summed_squares(curve: KaplanMeier, entering: Array, leaving: Array, functions: Array) -> Array:
    """Add up the units' squared influences at each event time, in one pass.

    For each unit of its weight, a row's influence is a combination of a few `functions` of time.
    Its coefficients change only twice, by its columns of `entering` and `leaving`. So a cluster's
    coefficients change only as its rows come and go, and so do the sums of their products.
    """
    rows, count = curve.rows, len(curve.times)
    weights = np.sqrt(rows.weights) if rows.are_copies else rows.weights
    when = np.concatenate([curve.enter, curve.leave - rows.ended])
    changes = np.hstack([entering * weights, leaving * weights])
    if rows.cluster is None and rows.subject is None:
        before = np.hstack([np.zeros_like(entering), changes[:, : len(rows)]])
    else:
        unit = np.tile(rows.unit, 2)
        order = np.lexsort((when, unit))
        when, changes = when[order], changes[:, order]
        after = changes.T.copy()
        running_sums(after, ~run_starts(unit[order]))
        before = after.T - changes
    after, total = before + changes, np.zeros(count)
    for j, k in combinations_with_replacement(range(len(functions)), 2):
        change = after[j] * after[k] - before[j] * before[k]
        sums = np.cumsum(np.bincount(when, change, count + 1))[:count]
        total += (1 if j == k else 2) * sums * functions[j] * functions[k]
    return np.maximum(total, 0)


def aalen_johansen(curve: KaplanMeier, failed: Array) -> tuple[Array, Array]:
    """Return the incidence F of the `failed` rows' cause at the curve's times, and its error.

    F rises by S(u-) d_k / Y. The error is the infinitesimal jackknife's, as in R. With G
    Greenwood's sum, and X that of rise / Y + F dG, a row's influence for each unit of weight is

        F(t) (G(t) - G(entry)) - (X(t) - X(entry))

    while it is at risk. If it fails at T, that stops growing, and gains S(T-) / Y for this cause
    and -(F(t) - F(T)) / (Y - d) for any. So it combines 1, F(t) and F(t) G(t) - X(t).

    For recurrent events, S and d are those of death alone, and F is Ghosh and Lin's mean count.
    """
    rows, ended, at = curve.rows, curve.ended, curve.ended_at
    shares, (greenwood, lost) = curve.survival[:-1] / curve.at_risk, _greenwood_sums(curve)
    rises = shares * np.bincount(at, (rows.weights * failed)[ended], len(shares))
    incidence, ones = np.cumsum(rises), np.ones(len(rows))
    x = np.append(0, np.cumsum(rises / curve.at_risk + incidence * np.diff(greenwood)))
    leaving = np.array([-x[curve.leave], greenwood[curve.leave], -ones])
    lost = lost[at] * rows.removed[ended]
    leaving[0, ended] += failed[ended] * shares[at] + incidence[at] * lost
    leaving[1, ended] -= lost
    variance = _summed_squares(
        curve,
        entering=np.array([x[curve.enter], -greenwood[curve.enter], ones]),
        leaving=leaving,
        functions=np.array([np.ones(len(shares)), incidence, incidence * greenwood[1:] - x[1:]]),
    )
    return incidence, np.sqrt(variance) * (incidence > 0)


def greenwood_se(curve: KaplanMeier, time: float, area: bool) -> float:
    """Return Greenwood's standard error of survival at `time`, or of the area under it until then.

    The derivative of either in log(1 - d / Y) at an event time is the part of it that comes later:
    S(time) itself, or the area from that event time on.
    """
    count = int(np.searchsorted(curve.times, inclusive(time), side="right"))
    later = np.full(count, curve.survival[count])
    if area:
        widths = np.diff(curve.times[:count], append=time)
        later = np.cumsum((curve.survival[1 : count + 1] * widths)[::-1])[::-1]
    return float(np.sqrt(later**2 @ np.diff(_greenwood_sums(curve)[0])[:count]))
