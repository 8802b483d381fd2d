"""Check the arguments of `fit`, such as groups and cov_type, and store them with the model."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Column
from ..engine.arrays import Array
from ..errors import NPHError, check_option, counted, listing, warn
from ..formula.columns import tidy, tidy_columns
from ..formula.interpreter import Expression
from .cox_model import CoxModel
from .repeated_rows import warn_of_clusters
from .reshaping import with_fewer_rows
from .rows import read_clusters
from .survival_data import SurvivalData
from .user_table import aligned, aligned_to, by_position, is_unlabelled


def with_options(
    model: CoxModel,
    table: pd.DataFrame | None,
    groups: Column | None,
    cov_type: str | None = None,
    algorithm: str = "auto",
) -> CoxModel:
    """Return the model with these arguments of `fit` stored. Omitted ones keep their values."""
    if groups is not None:
        model = _with_groups(model, table, groups)
    data, options = model.data, model.spec.options
    if check_option("algorithm", algorithm, ("auto", "direct")) == "direct":
        options = replace(options, direct=True)
    if cov_type is not None:
        options = replace(options, robust=_is_robust(data, cov_type))
        # Fine-Gray standard errors are always robust. So an explicit request means that integer
        # weights are not frequencies, and that each row is one independent unit.
        whole = data.weights.max() > 1 and not data.has_sampling_weights
        if whole and data.competing is not None and data.independent is None:
            data, options = data.with_clusters(np.arange(len(data))), replace(options, grouped=True)
    if options == model.spec.options:
        return model
    return CoxModel(replace(model.spec, options=options), data)


def _is_robust(data: SurvivalData, cov_type: str) -> bool:
    cov_type = check_option("cov_type", cov_type, ("nonrobust", "robust", "cluster"))
    if cov_type == "nonrobust" and data.competing is not None:
        raise NPHError(
            "A Fine-Gray fit maximises no true likelihood, so its covariance is the sandwich. "
            "Leave cov_type out."
        )
    if cov_type == "cluster" and data.cluster is None and data.id is None:
        raise NPHError('cov_type="cluster" needs groups=, or cluster(id) in the formula.')
    return cov_type != "nonrobust"


def _with_groups(model: CoxModel, table: pd.DataFrame | None, groups: Column) -> CoxModel:
    """Use `groups` as the clusters. As with `cluster(id)`, rows without a group are dropped."""
    if model.data.cluster is not None and not model.spec.options.grouped:
        raise NPHError("Clusters are given twice, in the formula and as groups. Keep one.")
    ids = values_by_row(model.data, table, groups, "groups")
    known = ids.notna().to_numpy()
    if not known.any():
        raise NPHError("Every value of groups is missing. Fill it in or leave it out.")
    if not known.all():
        warn(f"Dropped {counted(int((~known).sum()), 'row')} with a missing value in groups.")
        model, ids = with_fewer_rows(model, known, "with a missing value in groups"), ids[known]
    spec, data = model.spec, model.data.with_clusters(read_clusters(ids, model.data.labels))
    name = groups if isinstance(groups, str) else getattr(groups, "name", None)
    warn_of_clusters(data, ids, str(name or "groups"))
    # New rows will have their clusters in the column that these came from.
    column = Expression.of_column(groups) if isinstance(groups, str) else None
    outcome = spec.outcome and replace(spec.outcome, cluster=column)
    options = replace(spec.options, robust=None, grouped=True)
    return CoxModel(replace(spec, outcome=outcome, options=options), data)


def with_vectors_recorded(
    model: CoxModel, vectors: Mapping[str, Column | None], known: Iterable[object]
) -> CoxModel:
    """Record which of the option `vectors` are not columns of any `known` table.

    pandas gives `data.status == 0` and `data.time / 365` the names of the columns that they were
    made from. New rows are read by name, so reading those columns in their place needs a warning.
    """
    spec, tables = model.spec, [value for value in known if isinstance(value, pd.DataFrame)]
    if (outcome := spec.outcome) is None:
        return model
    parts = {"stop": spec.stop, "entry": spec.entry}
    parts |= {"status": outcome.status, "weights": outcome.weights}
    # An unnamed vector is called "offset" or "strata", and a new column of that name is deliberate.
    for component, part in spec.last_given.items():
        if part.column == getattr(vectors.get(component), "name", None) != component:
            parts[component] = part
    computed = tuple(
        component
        for component, part in parts.items()
        if part and part.column and not isinstance(vectors.get(component), str | None)
        if not any(_is_column(vectors[component], table, part.column) for table in tables)
    )
    return model.with_spec(replace(spec, outcome=replace(outcome, computed=computed)))


def _is_column(vector: Any, table: pd.DataFrame, name: str) -> bool:
    """Return whether `vector` equals the column `name` or, if it is a Series, some of its rows."""
    if not isinstance(column := table.get(name), pd.Series) or len(column) < len(vector):
        return False
    labelled = isinstance(vector, pd.Series) and vector.index.nlevels == column.index.nlevels
    if labelled and not vector.index.equals(column.index) and column.index.is_unique:
        column = column.iloc[column.index.get_indexer_for(vector.index)]
    return pd.Series(np.ravel(vector)).equals(pd.Series(column.to_numpy()))


def values_by_row(
    data: SurvivalData, table: pd.DataFrame | None, groups: object, name: str
) -> pd.Series:
    """Return an option's value for each fitted row. It is given as a column's name or a vector."""
    if isinstance(groups, str):
        if table is None:
            raise NPHError("This model no longer has the whole table. Pass groups as an array.")
        values = tidy_columns(table, [groups])[groups].iloc[data.positions]
    elif table is not None and np.iterable(groups) and length_hint(groups) == len(table):
        values = pd.Series(aligned_to(table, groups, name)).iloc[data.positions]
    else:
        groups = by_position(groups) if table is not None and is_unlabelled(table) else groups
        values = pd.Series(aligned(groups, data.labels, name))
    return tidy(values, name)


def read_params(params: object, names: list[str]) -> Array:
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
