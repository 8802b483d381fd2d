"""The rows of a fit, sorted and centred once, with their failures."""

import copy
from functools import cached_property

import numpy as np

from .arrays import Array, run_starts, sum_by, take
from .episodes import Episodes, Slots
from .subdistribution import Censoring, subdistribution_rows


class RiskSets:
    """The rows of a fit, in order of stratum and exit. `order` holds their positions in the input.

    `enter` and `leave` count the failure times up to a row's entry and up to its exit. So the row
    is at risk at the times from `enter` up to `leave`, and if it fails, it does so at `leave - 1`.
    Weights are positive. Covariates and offsets are centred within strata.

    With `censoring`, these are Fine and Gray's subdistribution risk sets, and `subdistribution`
    holds the rows that remain in them after a competing event, for each censoring group.
    """

    def __init__(
        self,
        z: Array,
        enter: Array,
        leave: Array,
        failed: Array,
        stratum: Array,
        weights: Array,
        offset: Array,
        n_times: int,
        censoring: Censoring | None = None,
    ) -> None:
        key = (stratum.astype(np.int64) * (n_times + 1) + leave) * 2 + ~failed
        self.order = np.argsort(key).astype(np.int32)
        self.enter, self.leave = enter[self.order], leave[self.order]
        self.stratum, self.weights = stratum[self.order], weights[self.order]
        self.failures = np.flatnonzero(failed[self.order]).astype(np.int32)
        self.failure_weights = self.weights[self.failures]

        opens_slot = run_starts(key[self.order[self.failures]])
        self.failure_slot = np.cumsum(opens_slot, dtype=np.int32) - 1
        self.failure_time = self.leave[self.failures] - 1
        openers = self.failures[opens_slot]
        self.slots = Slots(self.stratum[openers], self.leave[openers] - 1, n_times)
        self.slot_failures = np.bincount(self.failure_slot)
        self.slot_weights = np.bincount(self.failure_slot, self.failure_weights)

        # A leading column of ones lets one product give the total and the weighted sums.
        self.ones_and_z = take(np.hstack([np.ones((len(z), 1)), z], dtype=float), self.order)
        self.z = self.ones_and_z[:, 1:]
        self.centre, self.span, spread = _centre(self.z, self.stratum)
        self.offset = offset[self.order].astype(float)
        self.offset_centre = _centre(self.offset[:, None], self.stratum)[0][:, 0]
        self.episodes = Episodes(
            slots=self.slots,
            z=self.z,
            offset=self.offset + np.log(self.weights),
            first=self.slots.locate(self.stratum, self.enter),
            last=self.slots.locate(self.stratum, self.leave),
            spread=spread,
        )
        self.censoring = censoring and censoring.take(self.order)
        self.subdistribution = subdistribution_rows(self.episodes, self.stratum, self.censoring)

    def __len__(self) -> int:
        return len(self.order)

    @property
    def has_ties(self) -> bool:
        return len(self.slots) < len(self.failures)

    @property
    def failure_z(self) -> Array:
        """A fresh copy of the failures' covariates."""
        return take(self.ones_and_z, self.failures)[:, 1:]

    @cached_property
    def tie_fraction(self) -> Array:
        """For each failure, the fraction of its tied set that Efron's method has removed."""
        before = np.cumsum(self.slot_failures) - self.slot_failures
        position = np.arange(len(self.failures)) - before[self.failure_slot]
        return position / self.slot_failures[self.failure_slot]

    def by_slot(self, by_failure: Array) -> Array:
        """Add up a quantity over the failures of each slot."""
        if not self.has_ties:
            return by_failure
        return sum_by(self.failure_slot, by_failure, len(self.slots))

    def by_failure(self, by_slot: Array) -> Array:
        """Repeat each slot's value for each of its failures."""
        return take(by_slot, self.failure_slot) if self.has_ties else by_slot

    def in_input_order(self, by_row: Array) -> Array:
        out = np.empty_like(by_row)
        out[self.order] = by_row
        return out

    def at_slots(self, chosen: Array) -> "RiskSets":
        """Return the risk sets at the `chosen` slots only, with all the rows.

        The result is valid for risk-set means and covariances, but not for the failures' terms.
        """
        kept, episodes = copy.copy(self), self.episodes
        kept.slots = Slots(self.slots.stratum[chosen], self.slots.time[chosen], self.slots.n_times)
        first, last = np.searchsorted(chosen, [episodes.first, episodes.last]).astype(np.int32)
        kept.episodes = Episodes(kept.slots, self.z, episodes.offset, first, last, episodes.spread)
        kept.subdistribution = subdistribution_rows(kept.episodes, self.stratum, self.censoring)
        return kept

    def with_covariates(self, columns: Array) -> "RiskSets":
        """Return these risk sets with further covariates, given in the rows' sorted order."""
        wider, episodes, columns = copy.copy(self), self.episodes, np.array(columns, dtype=float)
        centre, span, spread = _centre(columns, self.stratum)
        wider.ones_and_z = np.hstack([self.ones_and_z, columns])
        wider.z, wider.centre = wider.ones_and_z[:, 1:], np.hstack([self.centre, centre])
        wider.span, spread = np.append(self.span, span), np.append(episodes.spread, spread)
        wider.episodes = Episodes(
            self.slots, wider.z, episodes.offset, episodes.first, episodes.last, spread
        )
        wider.subdistribution = subdistribution_rows(wider.episodes, self.stratum, self.censoring)
        return wider

    def with_offset(self, added: Array) -> "RiskSets":
        """Return these risk sets with more in their offset, given in the rows' sorted order."""
        moved = copy.copy(self)
        moved.offset, moved.episodes = self.offset + added, copy.copy(self.episodes)
        moved.episodes.offset = self.episodes.offset + added
        moved.episodes.tiers = self.episodes.tiers  # Their layouts do not depend on the offset.
        return moved

    def subset(self, kept: Array) -> "RiskSets":
        """Return the risk sets of the `kept` rows, on the same failure times.

        `kept` is a mask over the rows in their sorted order.
        """
        failed = np.zeros(len(self), dtype=bool)
        failed[self.failures] = True
        columns = (self.z, self.enter, self.leave, failed, self.stratum, self.weights, self.offset)
        z, enter, leave, failed, stratum, weights, offset = (column[kept] for column in columns)
        return RiskSets(
            z=z,
            enter=enter,
            leave=leave,
            failed=failed,
            stratum=stratum,
            weights=weights,
            offset=offset,
            n_times=self.slots.n_times,
            censoring=self.censoring and self.censoring.take(kept),
        )


def _centre(z: Array, stratum: Array) -> tuple[Array, Array, Array]:
    """Centre `z` in place within strata, using winsorised means so that outliers have no effect.

    Return the centres, and the winsorised range and standard deviation of each centred column.
    """
    stride = max(len(z) // 5000, 1)
    count = np.maximum(np.bincount(stratum), 1)
    if len(count) == 1:
        centre = _winsorised(z[::stride]).mean(axis=0)[None]
        z -= centre
    else:
        clipped = np.clip(z, *np.quantile(z[::stride], [0.01, 0.99], axis=0))
        centre = sum_by(stratum, clipped, len(count)) / count[:, None]
        z -= take(centre, stratum)
    typical = _winsorised(z[::stride])
    span, spread = np.ptp(typical, axis=0), typical.std(axis=0)
    for rare in np.flatnonzero(span == 0):
        span[rare] = spread[rare] = np.ptp(z[:, rare]) or 1.0
    return centre, span, spread


def _winsorised(z: Array) -> Array:
    ordered, cut = np.sort(z, axis=0), len(z) // 100
    return np.clip(z, ordered[cut], ordered[-1 - cut])
