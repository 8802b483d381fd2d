"""The rows that a model is fitted to."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..engine.arrays import Array


@dataclass(frozen=True)
class Sample:
    """Checked rows in the caller's order, with the caller's `labels`.

    `frame` holds the columns that covariates, strata and offsets are made from.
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

    def __len__(self) -> int:
        return len(self.stop)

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

    def reweighted(self, factors: Array) -> "Sample":
        """Multiply the weights, dropping rows whose factor is zero."""
        kept = np.flatnonzero(factors)
        arrays = {
            name: value[kept] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        arrays["weights"] = arrays["weights"] * factors[kept]
        frame = self.frame.iloc[kept].reset_index(drop=True)
        return replace(self, frame=frame, labels=self.labels[kept], **arrays)

    def row_hashes(self, *extra: Array) -> Array:
        """Hash what each row contributes to a risk set, and any `extra` columns."""
        entry = np.full(len(self), -1.0) if self.entry is None else self.entry
        columns = (entry, self.stop, self.failed, self.weights, *extra)
        table = pd.DataFrame(dict(enumerate(columns)), copy=False)
        return pd.util.hash_pandas_object(table, index=False).to_numpy()

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the risk sets that ignores the order of rows and the names of strata."""
        by_stratum = np.zeros(self.stratum.max() + 1, dtype=np.uint64)
        np.add.at(by_stratum, self.stratum, self.row_hashes())
        return hashlib.sha256(np.sort(by_stratum).tobytes()).hexdigest()
