"""The rows that a model is fitted to, and the quantities that depend on those rows alone."""

import hashlib
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..engine.arrays import Array, count_up_to, sum_by
from ..engine.basis import Basis
from ..engine.moments import Moments
from ..engine.risk_sets import RiskSets
from ..engine.standardise import Standardiser
from ..engine.subdistribution import Censoring
from ..formula.coefficients import Coding
from . import histories


@dataclass(frozen=True, kw_only=True, eq=False)
class SurvivalData:
    """The checked rows of a model, in the caller's order and with the caller's row `labels`.

    `frame` holds the columns that covariates, strata and offsets are made from, and `coding` makes
    the covariates. Models that differ only in their shapes over time share one of these objects, so
    that the rows are sorted only once.

    `cluster` and `id` number each row's cluster and subject, if the caller gave those.
    """

    frame: pd.DataFrame
    labels: pd.Index
    entry: Array | None
    stop: Array
    failed: Array
    stratum: Array
    weights: Array
    offset: Array
    cluster: Array | None
    positions: Array  # The position of each row in the table that the caller passed.
    competing: Array | None = None  # In a Fine-Gray model, the rows that fail of other causes.
    id: Array | None = None
    groups: Array | None = None  # Each row's level in each random term, as rows by terms.
    slopes: Array | None = None  # What each of those effects is multiplied by.
    censoring_group: Array | None = None  # In a Fine-Gray model with several censoring curves.
    coding: Coding = field(default_factory=lambda: Coding({}, [], []))
    efron: bool = True

    def __len__(self) -> int:
        return len(self.stop)

    def __getstate__(self) -> dict[str, object]:
        return {f.name: getattr(self, f.name) for f in fields(self)}  # Caches are not pickled.

    @cached_property
    def z(self) -> Array:
        """The model matrix, with a column for each covariate."""
        return self.coding.matrix(self.frame, self.labels)

    @property
    def ended(self) -> Array:
        """A mask of the rows that end in a failure of any cause."""
        return self.failed if self.competing is None else self.failed | self.competing

    @cached_property
    def times(self) -> Array:
        """The distinct failure times."""
        return np.unique(self.stop[self.failed])

    @cached_property
    def risk_sets(self) -> RiskSets:
        leave, censoring = count_up_to(self.times, self.stop), None
        if self.competing is not None:
            censoring = Censoring.of(
                self.stop,
                self.failed,
                self.competing,
                self.weights,
                self.times,
                self.censoring_group,
            )
        return RiskSets(
            z=self.z,
            enter=np.zeros_like(leave)
            if self.entry is None
            else count_up_to(self.times, self.entry),
            leave=leave,
            failed=self.failed,
            stratum=self.stratum,
            weights=self.weights,
            offset=self.offset,
            n_times=len(self.times),
            censoring=censoring,
        )

    @cached_property
    def mean(self) -> Array:
        return self.weights @ self.z / self.weights.sum()

    @cached_property
    def deviations(self) -> Array:
        weights = self.weights / self.weights.sum()
        columns = zip(self.z.T, self.mean, strict=True)
        return np.sqrt([weights @ (column - mean) ** 2 for column, mean in columns])

    @cached_property
    def without_failures(self) -> Array:
        """A matrix whose columns are the combinations of covariates equal in all failures.

        A factor level with no failures gives such a combination, in any coding. Its coefficient is
        infinite, but the likelihood has a limit, in which the other coefficients are finite.
        """
        scale = np.ptp(self.z, axis=0)
        scale[scale == 0] = 1
        z = self.z[self.failed] / scale
        z -= z.mean(axis=0)
        values, vectors = np.linalg.eigh(z.T @ z)
        constant = vectors[:, values <= 1e-13 * values.max(initial=0)]
        return constant * (np.abs(constant) > 1e-6) / scale[:, None]

    @cached_property
    def null(self) -> Moments:
        """The moments of the covariates in each risk set, at beta = 0."""
        basis = Basis(self.times, np.ones((len(self.times), 1)))
        return Moments(
            self.risk_sets, basis, np.zeros((1, self.z.shape[1])), self.efron, direct=False
        )

    @cached_property
    def null_standardiser(self) -> Standardiser:
        return Standardiser(self.null, self.deviations)

    def by_time(self, by_slot: Array) -> Array:
        """Add up a quantity over the strata at each failure time."""
        if len(self.risk_sets.centre) == 1:
            return by_slot
        return sum_by(self.risk_sets.slots.time, by_slot, len(self.times))

    @cached_property
    def has_sampling_weights(self) -> bool:
        return bool((self.weights != np.round(self.weights)).any())

    @property
    def needs_robust(self) -> bool:
        """Whether the data call for the sandwich covariance.

        They do if there are clusters or sampling weights or, as in R, if some subject fails twice
        and there is no frailty.
        """
        repeats = self.id is not None and np.bincount(self.id, self.failed).max() > 1
        repeats = repeats and self.groups is None
        return self.cluster is not None or self.has_sampling_weights or bool(repeats)

    def with_clusters(self, cluster: Array | None) -> "SurvivalData":
        clustered = replace(self, cluster=cluster)
        unchanged = vars(self).keys() & {"z", "times", "risk_sets", "mean", "null"}
        vars(clustered).update({name: vars(self)[name] for name in unchanged})
        return clustered

    @cached_property
    def independent(self) -> Array | None:
        """Each row's independent unit: its cluster, or else its subject. None if rows are units."""
        if self.cluster is not None or self.id is None:
            return self.cluster
        return self.id if np.bincount(self.id).max() > 1 else None

    @cached_property
    def subject(self) -> Array | None:
        """Each row's subject, or None if the subjects are unknown.

        Without ids, clusters of start-stop rows count as subjects if no rows overlap within a
        cluster.
        """
        if self.id is not None or self.entry is None or self.cluster is None:
            return self.id
        overlaps = histories.overlapping_rows(self.cluster, self.entry, self.stop)
        return None if len(overlaps) else self.cluster

    @cached_property
    def has_recurrences(self) -> bool:
        """Whether some subject fails more than once.

        If subjects are at risk in several strata at once, each stratum is a different type of
        event, and only repeated failures within a stratum count.
        """
        if self.subject is None:
            return self.entry is not None and histories.seem_to_recur(
                self.entry, self.stop, self.failed
            )
        entry = np.zeros(len(self)) if self.entry is None else self.entry
        parallel = len(histories.overlapping_rows(self.subject, entry, self.stop)) > 0
        failures = histories.row_hashes(self.subject, self.stratum * parallel)[self.failed]
        return not pd.Index(failures).is_unique

    @property
    def goes_on(self) -> Array:
        """A mask of the start-stop rows that are known not to be their subject's last."""
        if self.entry is None or self.subject is None:
            return np.zeros(len(self), dtype=bool)
        last = np.zeros(self.subject.max() + 1)
        np.maximum.at(last, self.subject, self.stop)
        return self.stop < last[self.subject]

    def joins(self, *further: Array) -> tuple[Array, Array]:
        """Return two masks of the rows that follow on from an earlier row of their subject.

        The first marks the rows that start when an earlier row stops. The second marks those that
        merely continue it: the earlier row is censored, and has the same covariates and `further`
        values. If the subjects are unknown, any row of the same cluster may be the earlier row.
        """
        if self.entry is None:
            return np.zeros(len(self), dtype=bool), np.zeros(len(self), dtype=bool)
        unit = self.cluster if self.subject is None else self.subject
        unit = np.zeros(len(self)) if unit is None else unit
        random = [
            column for part in (self.groups, self.slopes) if part is not None for column in part.T
        ]
        values = histories.row_hashes(unit, *self.z.T, self.offset, self.stratum, *random, *further)
        return (
            histories.follow_on(unit, self.entry, self.stop, slice(None)),
            histories.follow_on(pd.factorize(values)[0], self.entry, self.stop, ~self.failed),
        )

    @property
    def looks_split(self) -> bool:
        """Whether nearly all late entries are at a stop time, as when follow-up has been split."""
        late = np.empty(0) if self.entry is None else self.entry[self.entry > 0]
        return bool(len(late) and np.isin(late, self.stop).mean() > 0.95)

    def take(self, rows: Array) -> "SurvivalData":
        arrays: dict[str, Any] = {
            name: value[rows]
            for name, value in self.__getstate__().items()
            if isinstance(value, np.ndarray)
        }
        frame = self.frame.iloc[rows].reset_index(drop=True)
        return replace(self, frame=frame, labels=self.labels[rows], **arrays)

    def reweighted(self, factors: Array) -> "SurvivalData":
        """Multiply the weights, dropping rows whose factor is zero."""
        kept = np.flatnonzero(factors)
        return replace(self.take(kept), weights=self.weights[kept] * factors[kept])

    def row_hashes(self, *extra: Array) -> Array:
        """Return a hash of each row's times, status and weight, and of any `extra` columns."""
        entry = np.full(len(self), -1.0) if self.entry is None else self.entry
        competing = [self.competing] if self.competing is not None and self.competing.any() else []
        if (group := self.censoring_group) is not None:  # Their sizes do not depend on their names.
            competing.append(np.bincount(group)[group])
        return histories.exact_row_hashes(
            entry, self.stop, self.failed, self.weights, *competing, *extra
        )

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the risk sets that ignores the order of rows and the names of strata."""
        by_stratum = np.zeros(self.stratum.max() + 1, dtype=np.uint64)
        np.add.at(by_stratum, self.stratum, self.row_hashes())
        return hashlib.sha256(np.sort(by_stratum).tobytes()).hexdigest()
