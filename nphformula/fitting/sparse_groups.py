"""Warn of groups with so few failures that their robust standard errors are far too small.

The sandwich estimator takes the variance of the score from the squares of the units' contributions.
A group's contributions add up to 0 at the estimate. So if one subject or cluster is the whole
group, its contribution is 0 whatever the true effect.
"""

import numpy as np
import pandas as pd

from ..data.cox_model import CoxModel
from ..data.histories import row_hashes
from ..data.term_names import covariate_terms, term_factors
from ..engine.arrays import Array
from ..errors import counted, listing, warn
from ..formula.levels import plain_level

FEW_UNITS = 5  # A group is sparse if fewer of its subjects or clusters than this have failures.
LEAST_RATIO = 0.6  # A sparse group is reported if robust over model-based variance is below this.


def warn_of_sparse_groups(model: CoxModel, unit: Array, robust: Array, model_based: Array) -> None:
    """Warn of each categorical term with a sparse group whose robust variance is too small.

    `unit` numbers each row's subject or cluster, in the risk sets' order. `robust` and
    `model_based` are covariances of the coefficients, the first for weights with a mean of 1.
    """
    spec, data, design = model.spec, model.data, model.design
    failures = np.flatnonzero(data.failed)
    unit = data.risk_sets.in_input_order(unit)[failures]
    means = design.basis.values.mean(axis=0)[design.function]
    for term, columns in covariate_terms(spec).items():
        if spec.coding.in_basis[columns].any():
            continue
        z = data.z[np.ix_(failures, np.array(columns, dtype=int))]
        if len(np.unique(row_hashes(*z[:200].T))) > 2 * len(columns) + 2:  # It is continuous.
            continue
        group = pd.factorize(row_hashes(*z.T))[0]
        sizes = pd.Series(unit).groupby(group).nunique().to_numpy()
        if not 1 < len(sizes) <= 2 * len(columns) + 2:
            continue
        rows = []
        for rare in np.flatnonzero(sizes < FEW_UNITS):
            contrast = np.zeros(data.z.shape[1])
            contrast[columns] = z[group == rare][0] - z[group != rare].mean(axis=0)
            gradient = contrast[design.covariate] * means
            if gradient @ robust @ gradient < LEAST_RATIO * gradient @ model_based @ gradient:
                rows.append((failures[np.argmax(group == rare)], sizes[rare]))
        if rows:
            warn(_message(model, term, rows))


def _message(model: CoxModel, term: str, groups: list[tuple[int, int]]) -> str:
    """Return the warning. Each group is one of its rows and its number of units with failures."""
    variables, (rows, sizes) = model.spec.coding.variables, zip(*groups, strict=True)
    values = [
        map(
            plain_level,
            variables[text].expression.series(model.data.frame).iloc[list(rows)].tolist(),
        )
        for text in term_factors(model.spec)[term]
    ]
    levels = [level[0] if len(level) == 1 else level for level in zip(*values, strict=True)]
    noun = "subject" if model.data.cluster is None else "cluster"
    return (
        f"Where {term} is {listing(levels)}, the failures are in no more than "
        f"{counted(max(sizes), noun)}. With so few failures the robust (sandwich) variance "
        "is far too small, so intervals for comparisons with that group are far too narrow. Merge "
        "the group with another, or take those intervals from a fit with model-based standard "
        "errors."
    )
