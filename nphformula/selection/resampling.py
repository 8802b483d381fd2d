"""The units that are resampled or held out, numbered in a way that ignores row order."""

import numpy as np

from ..engine.arrays import Array
from ..errors import NPHError, warn
from ..fitting.estimate import Fit
from ..fitting.problem import Problem


def canonical_units(problem: Problem, cluster: Array | None) -> Array:
    """Number each row's cluster, or else each row, by its contents."""
    study, sample = problem.study, problem.study.sample
    cluster = sample.cluster if cluster is None else cluster
    if cluster is None:
        cluster = np.arange(len(sample))
        if sample.looks_split:
            warn("Each row is resampled as a subject. If subjects have several, add cluster(id).")
    contents = np.zeros(cluster.max() + 1, dtype=np.uint64)
    # Single precision hides the rounding that row order leaves in, say, center(x).
    np.add.at(contents, cluster, sample.row_hashes(*study.z.astype(np.float32).T))
    return np.argsort(np.argsort(contents))[cluster]


def matched(by_row: Array, source: Fit, target: Fit) -> Array:
    """Carry a value for each row of one fit over to another fit of the same rows."""
    samples = source.problem.study.sample, target.problem.study.sample
    hashes = [sample.row_hashes() for sample in samples]
    if np.array_equal(*hashes):
        return by_row
    # Rows with one outcome can be told apart only by their labels.
    if samples[0].labels.is_unique:
        rows = samples[0].labels.get_indexer(samples[1].labels)
        if np.array_equal(hashes[0][rows], hashes[1]):
            return by_row[rows]
    raise NPHError("To be resampled together, the models need their rows in one order.")
