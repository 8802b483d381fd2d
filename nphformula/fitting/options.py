"""Check the arguments of a fit."""

from collections.abc import Mapping
from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import aligned, aligned_to, by_position, is_unlabelled, tidy, tidy_columns
from ..data.sample import Sample
from ..engine.arrays import Array
from ..errors import NPHError, check_option, listing
from .intake import read_clusters


def read_groups(
    sample: Sample, table: pd.DataFrame | None, groups: Any, cov_type: str | None
) -> tuple[Array | None, bool | None]:
    """Give the clusters that `groups` stands for, and whether `cov_type` asks for robustness."""
    if cov_type is not None:
        cov_type = check_option("cov_type", cov_type, ("nonrobust", "robust", "cluster"))
    robust = None if cov_type is None else cov_type != "nonrobust"
    if groups is None:
        if cov_type == "cluster" and sample.cluster is None:
            raise NPHError('cov_type="cluster" needs groups=, or cluster(id) in the formula.')
        return None, robust
    if sample.cluster is not None:
        raise NPHError("Clusters are given twice, in the formula and as groups. Keep one.")
    if isinstance(groups, str):
        if table is None:
            raise NPHError("This model no longer has the whole table. Pass groups as an array.")
        values = tidy_columns(table, [groups])[groups].iloc[sample.positions]
    elif table is not None and np.iterable(groups) and length_hint(groups) == len(table):
        values = pd.Series(aligned_to(table, groups, "groups")).iloc[sample.positions]
    else:
        groups = by_position(groups) if table is not None and is_unlabelled(table) else groups
        values = pd.Series(aligned(groups, sample.labels, "groups"))
    return read_clusters(tidy(values, "groups"), sample.labels), robust


def read_params(params: Any, names: list[str]) -> Array:
    if isinstance(params, Mapping):
        params = pd.Series(params)
    if isinstance(params, pd.Series) and params.index.inferred_type == "string":
        if sorted(params.index) != sorted(names):
            raise NPHError(
                f"The parameters are labelled {listing(params.index)}, not {listing(names)}. "
                "Pass an array to match them by position."
            )
        params = params[names]
    try:
        values = np.array(params, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise NPHError(f"The parameters must be {len(names)} finite numbers, for {listing(names)}.")
    return values
