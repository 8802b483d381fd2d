"""Find the groups with so few failures that their robust errors are far too small.

The sandwich estimates a score's variance by the squares of its parts. A group's parts add up to 0
at the estimate, so if one subject or cluster is the whole group, its part is 0 whatever the truth.
"""

import numpy as np
import pandas as pd

from ..data.cox_model import CoxModel
from ..data.histories import row_hashes
from ..data.term_names import covariate_terms, term_factors
from ..engine.arrays import Array
from ..errors import counted, listing, warn
from ..formula.levels import plain_level

FEW_UNITS = 5  # With failures, in one group.
SHRUNKEN = 0.6  # The ratio of robust to model-based variance below which the first is distrusted.


def warn_of_sparse_groups(model: CoxModel, unit: Array, robust: Array, model_based: Array) -> None:
    """`unit` is in the risk sets' order, and `robust` is for weights with a mean of 1."""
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
            gap = np.zeros(data.z.shape[1])
            gap[columns] = z[group == rare][0] - z[group != rare].mean(axis=0)
            gradient = gap[design.covariate] * means
            if gradient @ robust @ gradient < SHRUNKEN * gradient @ model_based @ gradient:
                rows.append((failures[np.argmax(group == rare)], sizes[rare]))
        if rows:
            warn(_collapse_in_words(model, term, rows))


def _collapse_in_words(model: CoxModel, term: str, groups: list[tuple[int, int]]) -> str:
    """Each group is given by one of its rows, and its number of units with failures."""
    variables, (rows, sizes) = model.spec.coding.variables, zip(*groups, strict=True)
    values = [
        map(
            plain_level,
            variables[text].expression.series(model.data.frame).iloc[list(rows)].tolist(),
        )
        for text in term_factors(model.spec)[term]
    ]
    levels = [own[0] if len(own) == 1 else own for own in zip(*values, strict=True)]
    noun = "subject" if model.data.cluster is None else "cluster"
    return (
        f"Where {term} is {listing(levels)}, the failures are in no more than "
        f"{counted(max(sizes), noun)}. With so few failures the robust (sandwich) variance "
        "collapses, and the intervals of comparisons with that group are far too narrow. Merge it "
        "with another, or take them from a fit with model-based errors."
    )
