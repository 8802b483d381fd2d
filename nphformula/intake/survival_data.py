"""The rows that a model is fitted to, and what follows from them whatever the shapes."""

import hashlib
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..engine.arrays import Array, count_up_to, sum_by
from ..engine.basis import Basis
from ..engine.lingering import Censoring
from ..engine.moments import Moments
from ..engine.risk_sets import RiskSets
from ..engine.standardise import Standardiser
from ..formula.effects import Coding


@dataclass(frozen=True, kw_only=True, eq=False)
class SurvivalData:
    """Checked rows in the caller's order, with the caller's `labels`.

    `frame` holds the columns that covariates, strata and offsets are made from, and `coding` makes
    the covariates. Models that differ only in their shapes share one of these, so that the rows
    are sorted once.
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
    positions: Array  # Of each row among those that the caller passed.
    competing: Array | None = None  # In a Fine-Gray model, the rows that fail of other causes.
    coding: Coding = field(default_factory=lambda: Coding({}, [], []))
    efron: bool = True

    def __len__(self) -> int:
        return len(self.stop)

    def __getstate__(self) -> dict[str, object]:
        return {f.name: getattr(self, f.name) for f in fields(self)}  # The rest is soon rebuilt.

    @cached_property
    def z(self) -> Array:
        """The covariates, a row for each row."""
        return self.coding.matrix(self.frame, self.labels)

    @cached_property
    def times(self) -> Array:
        """The distinct failure times."""
        return np.unique(self.stop[self.failed])

    @cached_property
    def risk_sets(self) -> RiskSets:
        leave, censoring = count_up_to(self.times, self.stop), None
        if self.competing is not None:
            censoring = Censoring.of(
                self.stop, self.failed, self.competing, self.weights, self.times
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
    def null(self) -> Moments:
        """The risk sets at beta = 0."""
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
        return self.cluster is not None or self.has_sampling_weights

    @property
    def looks_split(self) -> bool:
        """Whether most late entries are where some row stopped, as when subjects have several."""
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
        """Hash what each row contributes to a risk set, and any `extra` columns."""
        entry = np.full(len(self), -1.0) if self.entry is None else self.entry
        competing = [self.competing] if self.competing is not None and self.competing.any() else []
        columns = (entry, self.stop, self.failed, self.weights, *competing, *extra)
        table = pd.DataFrame(dict(enumerate(columns)), copy=False)
        return pd.util.hash_pandas_object(table, index=False).to_numpy()

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the risk sets that ignores the order of rows and the names of strata."""
        by_stratum = np.zeros(self.stratum.max() + 1, dtype=np.uint64)
        np.add.at(by_stratum, self.stratum, self.row_hashes())
        return hashlib.sha256(np.sort(by_stratum).tobytes()).hexdigest()
