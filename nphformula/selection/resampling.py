"""The units that are resampled or held out, numbered in a way that ignores row order."""

from collections.abc import Sequence

import numpy as np

from ..engine.arrays import Array
from ..errors import NPHError, warn
from ..fitting.fit import Fit
from ..fitting.problem import Problem


def canonical_units(problems: Sequence[Problem], cluster: Array | None) -> Array:
    """Number each cluster, or else each row, by its contents. Rows are the first problem's.

    Units are sorted by outcome, and those that tie by all that any of the models knows of them.
    """
    first, sample = problems[0], problems[0].study.sample
    cluster = sample.cluster if cluster is None else cluster
    if cluster is None:
        cluster = np.arange(len(sample))
        if sample.looks_split:
            warn("Each row is resampled as a subject. If subjects have several, add cluster(id).")
    columns: dict[str, Array] = {}
    for problem in problems:
        study, offsets = problem.study, " ".join(part.text for part in problem.spec.offsets)
        own = zip([*study.coding.names, offsets], [*study.z.T, study.sample.offset], strict=True)
        # Single precision hides the rounding that row order leaves in, say, center(x).
        columns |= {name: matched(v.astype(np.float32), problem, first) for name, v in own}
    details = [sample.stratum, *(columns[name] for name in sorted(columns))]
    keys = np.zeros((2, cluster.max() + 1), dtype=np.uint64)
    np.add.at(keys[0], cluster, sample.row_hashes(*details))
    np.add.at(keys[1], cluster, sample.row_hashes())
    return np.argsort(np.lexsort(keys))[cluster]


def shared_cluster(fits: Sequence[Fit]) -> Array | None:
    """Give the clusters of whichever fit has them, for the rows of the first."""
    for fit in fits:
        cluster = fit.problem.study.sample.cluster if fit.cluster is None else fit.cluster
        if cluster is not None:
            return matched(cluster, fit.problem, fits[0].problem)
    return None


def matched(by_row: Array, source: Problem, target: Problem) -> Array:
    """Carry a value for each row of one problem over to another with the same rows."""
    old, new = source.study.sample, target.study.sample
    if old is new:
        return by_row
    old_hashes, new_hashes = old.row_hashes(), new.row_hashes()
    # Rows with one outcome can be told apart only by their labels.
    if old.labels.is_unique and new.labels.is_unique:
        rows = old.labels.get_indexer(new.labels)
        if (rows >= 0).all() and np.array_equal(old_hashes[rows], new_hashes):
            return by_row[rows]
    if not np.array_equal(old_hashes, new_hashes):
        raise NPHError("To be resampled together, the models need their rows in one order.")
    return by_row
