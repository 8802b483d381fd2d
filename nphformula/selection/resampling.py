"""The units that are resampled or held out, numbered in a way that ignores row order."""

from collections.abc import Sequence

import numpy as np

from ..data.cox_model import CoxModel
from ..engine.arrays import Array
from ..errors import NPHError, check_count, generator, warn
from ..fitting.fit import Fit


def canonical_units(models: Sequence[CoxModel], cluster: Array | None) -> Array:
    """Number each cluster, or else each row, by its contents. Rows are the first model's.

    Units are sorted by outcome, and those that tie by all that any of the models knows of them.
    """
    first, data = models[0], models[0].data
    if cluster is None:
        cluster = np.arange(len(data))
        if data.id is None and data.looks_split:
            warn(
                "Each row is resampled as a subject. If subjects have several, pass id= or add "
                "cluster(id)."
            )
    columns: dict[str, Array] = {}
    for model in models:
        other, offsets = model.data, " ".join(part.text for part in model.spec.offsets)
        own = zip([*other.coding.names, offsets], [*other.z.T, other.offset], strict=True)
        # Single precision hides the rounding that row order leaves in, say, center(x).
        columns |= {name: matched(v.astype(np.float32), model, first) for name, v in own}
    details = [data.stratum, *(columns[name] for name in sorted(columns))]
    keys = np.zeros((2, cluster.max() + 1), dtype=np.uint64)
    np.add.at(keys[0], cluster, data.row_hashes(*details))
    np.add.at(keys[1], cluster, data.row_hashes())
    return np.argsort(np.lexsort(keys))[cluster]


def assign_folds(
    models: Sequence[CoxModel], cluster: Array | None, folds: int, seed: object
) -> Array:
    """Give each row's fold, sharing out the units that fail as evenly as the others."""
    folds, units = check_count("folds", folds, 2), canonical_units(models, cluster)
    fails = np.bincount(units, models[0].data.failed) > 0
    if folds > len(fails):
        raise NPHError(f"There are {folds} folds but only {len(fails)} subjects or clusters.")
    order = np.lexsort((generator(seed).random(len(fails)), fails))
    return (np.argsort(order) % folds)[units]


def shared_cluster(fits: Sequence[Fit]) -> Array | None:
    """Give the clusters of whichever fit has them, for the rows of the first."""
    for fit in fits:
        if fit.cluster is not None:
            return matched(fit.cluster, fit.model, fits[0].model)
    return None


def matched(by_row: Array, source: CoxModel, target: CoxModel) -> Array:
    """Carry a value for each row of one model over to another with the same rows."""
    old, new = source.data, target.data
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
