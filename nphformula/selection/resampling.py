"""Number the subjects or clusters to be resampled or held out, independently of row order."""

from collections.abc import Sequence

import numpy as np

from ..data.cox_model import CoxModel
from ..engine.arrays import Array
from ..errors import NPHError, check_count, generator, warn
from ..fitting.fit import Fit


def canonical_units(models: Sequence[CoxModel], cluster: Array | None) -> Array:
    """Return the unit of each of the first model's rows, numbered by the units' contents.

    A unit is a cluster, or else a row. Units are sorted by outcome, and ties are broken by the
    strata, and by the covariates and offsets of all the models.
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
        named = zip([*other.coding.names, offsets], [*other.z.T, other.offset], strict=True)
        # Single precision hides the rounding that row order leaves in, say, center(x).
        columns |= {name: matched(v.astype(np.float32), model, first) for name, v in named}
    details = [data.stratum, *(columns[name] for name in sorted(columns))]
    keys = np.zeros((2, cluster.max() + 1), dtype=np.uint64)
    np.add.at(keys[0], cluster, data.row_hashes(*details))
    np.add.at(keys[1], cluster, data.row_hashes())
    return np.argsort(np.lexsort(keys))[cluster]


def assign_folds(
    models: Sequence[CoxModel], cluster: Array | None, folds: int, seed: object
) -> Array:
    """Return each row's fold, stratified by whether its unit has a failure."""
    folds, units = check_count("folds", folds, 2), canonical_units(models, cluster)
    fails = np.bincount(units, models[0].data.failed) > 0
    if folds > len(fails):
        raise NPHError(f"There are {folds} folds but only {len(fails)} subjects or clusters.")
    order = np.lexsort((generator(seed).random(len(fails)), fails))
    return (np.argsort(order) % folds)[units]


def shared_cluster(fits: Sequence[Fit]) -> Array | None:
    """Return the clusters of the first fit that has any, in the row order of the first fit."""
    for fit in fits:
        if fit.cluster is not None:
            return matched(fit.cluster, fit.model, fits[0].model)
    return None


def matched(by_row: Array, source: CoxModel, target: CoxModel) -> Array:
    """Reorder a value for each row of `source` to match `target`, which has the same rows."""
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
