"""Read linear hypotheses about the coefficients, R params = q, as the pair (R, q)."""

import re
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from patsy import DesignInfo, PatsyError

from ..data.specification import Specification
from ..data.term_names import find_term, shapes_in_use
from ..engine.arrays import Array
from ..errors import NPHError, listing, unknown, warn
from ..fitting.bounds import may_be_infinite
from ..fitting.fit import Fit
from ..formula.recipes import CONSTANT

Hypotheses = str | Sequence[str] | Mapping[str, float] | ArrayLike | tuple[ArrayLike, ArrayLike]


def read_hypotheses(fit: Fit, hypotheses: Hypotheses) -> tuple[Array, Array]:
    """Return R and q from text, values by coefficient name, a matrix, or a matrix with q."""
    fit.spec.require_covariates("coefficient to test")
    names = fit.spec.effects.names
    if isinstance(hypotheses, list | tuple) and all(isinstance(h, str) for h in hypotheses):
        hypotheses = ", ".join(map(str, hypotheses))
    if isinstance(hypotheses, str):
        matrix, values = _from_text(hypotheses, names)
    elif isinstance(hypotheses, Mapping):
        rows = np.eye(len(names))[positions_of(list(hypotheses), names)]
        matrix, values = _from_numbers(rows, list(hypotheses.values()), names)
    elif isinstance(hypotheses, tuple) and len(hypotheses) == 2 and np.ndim(hypotheses[0]):
        matrix, values = _from_numbers(hypotheses[0], hypotheses[1], names)
    else:
        matrix, values = _from_numbers(hypotheses, 0, names)
    if (
        not (np.isfinite(matrix).all() and np.isfinite(values).all())
        or np.abs(matrix).max() > 1e100
    ):
        raise NPHError("A hypothesis has a number that is missing, infinite or far too large.")
    if not matrix.any(axis=1).all():
        raise NPHError("A hypothesis involves no coefficient, so there is nothing to test.")
    if may_be_infinite(fit.estimate, matrix).any():
        warn(
            "A coefficient in this test may be infinite, so its Wald test means nothing. Use "
            "compare_lr_test, or the profile-likelihood p-value in the summary."
        )
    return matrix, values


def positions_of(wanted: Sequence[object], names: list[str]) -> list[int]:
    """Return the positions of coefficients that are given by name or by position."""
    for name in wanted:
        numbered = isinstance(name, int | np.integer) and -len(names) <= name < len(names)
        if not numbered and name not in names:
            raise unknown("coefficient", name, names)
    return [
        int(name) if isinstance(name, int | np.integer) else names.index(str(name))
        for name in wanted
    ]


def _from_text(text: str, names: list[str]) -> tuple[Array, Array]:
    """Return R and q from equations, which patsy parses.

    Each coefficient's name is first replaced by an alias, because names may contain operators.
    """
    longest_first = sorted(range(len(names)), key=lambda j: -len(names[j]))
    spellings = (
        r"\s*".join(map(re.escape, re.findall(r"\w+|\S", names[j]))) for j in longest_first
    )
    choices = "|".join(f"(`{spelling}`|{spelling})" for spelling in spellings)

    def alias(match: re.Match[str]) -> str:
        return f" b{longest_first[(match.lastindex or 1) - 1]}_ "

    pattern = rf"(?<![\w.])(?:{choices})(?![\w.])"
    try:
        if re.search(r"b\d+_", re.sub(pattern, " ", text)):
            raise ValueError("it names no coefficient")
        aliased = re.sub(pattern, alias, text).replace("==", "=").replace("\u2212", "-")
        with np.errstate(all="ignore"):
            parsed = DesignInfo([f"b{j}_" for j in range(len(names))]).linear_constraint(aliased)
    except (PatsyError, ValueError, ArithmeticError, IndexError, RecursionError, AssertionError):
        raise NPHError(
            f"Cannot read the hypothesis {text!r}. Write linear equations in the coefficients "
            f"{listing(names, 30)}, with commas between them."
        ) from None
    return parsed.coefs, parsed.constants.ravel()


def _from_numbers(matrix: object, values: object, names: list[str]) -> tuple[Array, Array]:
    labelled = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
    if isinstance(labelled, pd.DataFrame) and labelled.columns.inferred_type == "string":
        positions_of(list(labelled.columns), names)
        matrix = labelled.reindex(columns=names, fill_value=0)
    try:
        rows = np.array(matrix, dtype=float, ndmin=2)
        if rows.ndim == 2 and rows.shape[1] == len(names) and rows.size:
            return rows, np.broadcast_to(np.ravel(np.array(values, dtype=float)), len(rows)).copy()
    except (TypeError, ValueError):
        pass
    raise NPHError(
        f"A hypothesis is text, or a matrix with a column for each of {listing(names, 30)}, or "
        "such a matrix with a value for each row."
    )


def pairs_of_levels(
    spec: Specification, name: str, labels: Sequence[str] | None
) -> tuple[Array, list[str]]:
    """Return the contrast of each pair of a factor's levels, and its label as in statsmodels."""
    term = find_term(spec, name)
    levels = spec.coding.variables[term].levels if term in spec.coding.variables else None
    if levels is None:
        raise NPHError(f"{term} is not a factor by itself, so it has no levels to compare.")
    if shapes_in_use(spec)[term] != CONSTANT:
        raise NPHError(f"The effect of {term} changes over time. Compare its levels with contrast.")
    if labels is not None and len(labels) != len(levels):
        raise NPHError(f"factor_labels needs one label for each of {listing(levels)}.")
    coding = np.zeros((len(levels), len(spec.effects.names)))
    for block, positions in spec.effects.located():
        if block.term == (term,):
            coding[:, positions[0]] = spec.coding.covariates[block.covariate].parts[term]
    pairs, shown = list(combinations(range(len(levels)), 2)), levels if labels is None else labels
    differences = np.array([coding[j] - coding[i] for i, j in pairs])
    return differences, [f"{shown[j]}-{shown[i]}" for i, j in pairs]
