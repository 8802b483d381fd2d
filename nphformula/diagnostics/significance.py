"""Wald and likelihood-ratio tests of the coefficients."""

import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from scipy import stats

from ..engine.arrays import Array, scaled_inverse
from ..errors import NPHError, listing, warn
from ..fitting.estimate import Estimate, Fit


def read_constraints(constraints: Any, names: list[str]) -> Any:
    """Turn hypotheses written with the coefficients' own names into matrices."""
    if isinstance(constraints, list | tuple) and all(isinstance(c, str) for c in constraints):
        constraints = ", ".join(constraints)
    if not isinstance(constraints, str):
        return constraints
    aliases = {name: f"b{j}_" for j, name in enumerate(names)}
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = rf"(?<![\w.])(?:({choices})|`({choices})`)(?![\w.])"
    text = re.sub(pattern, lambda match: aliases[match[1] or match[2]], constraints)
    try:
        parsed = LinearConstraints.from_spec(text, list(aliases.values()))
    except (FormulaicError, KeyError, ValueError, RuntimeError, SyntaxError):
        raise NPHError(
            f"Cannot read the hypothesis {constraints!r}. Write linear equations in the "
            f"coefficients {listing(names, 30)}."
        ) from None
    return parsed.constraint_matrix, parsed.constraint_values


def wald(estimate: Estimate, positions: Array) -> tuple[float, float, float]:
    """Test that these coefficients are zero; a penalised term counts its effective df."""
    params, df = estimate.params[positions], float(estimate.edf[positions].sum())
    statistic = float(
        params @ scaled_inverse(estimate.covariance[np.ix_(positions, positions)]) @ params
    )
    return statistic, df, float(stats.chi2.sf(statistic, df))


def wald_by_term(fit: Fit) -> pd.DataFrame:
    terms = fit.spec.effects.by_term()
    rows = [wald(fit.estimate, positions) for positions in terms.values()]
    frame = pd.DataFrame(rows, pd.Index(list(terms), name="term"), ["statistic", "df", "pvalue"])
    return frame if fit.estimate.penalised else frame.astype({"df": int})


def require_same_rows(first: Fit, other: Fit) -> None:
    if first.spec.ties != other.spec.ties:
        raise NPHError(
            "The models treat ties differently, so their likelihoods cannot be compared."
        )
    if first.fingerprint != other.fingerprint:
        counts = first.spec.census.rows, other.spec.census.rows
        cause = "outcomes, weights or strata differ" if counts[0] == counts[1] else "rows differ"
        raise NPHError(
            f"The models were fitted to different rows ({counts[0]:,} and {counts[1]:,}; their "
            f"{cause}), so they cannot be compared. If missing values are the cause, drop the "
            "incomplete rows first."
        )


def likelihood_ratio(full: Fit, restricted: Fit) -> tuple[float, float, float]:
    require_same_rows(full, restricted)
    df = full.estimate.df - restricted.estimate.df
    if df <= 0:
        raise NPHError(
            "The restricted model must have fewer coefficients. Otherwise use compare()."
        )
    if not _is_nested(restricted, full):
        warn(
            "The restricted model does not seem nested in the other, so this p-value may not hold."
        )
    if full.estimate.robust or restricted.estimate.robust:
        warn("A likelihood ratio ignores clusters and sampling weights. Use wald_test.")
    if full.estimate.selection:
        warn(full.estimate.selection)
    statistic = 2 * (full.estimate.loglike - restricted.estimate.loglike)
    return statistic, float(stats.chi2.sf(statistic, df)), df


def _is_nested(small: Fit, large: Fit) -> bool:
    """Whether each function of time in `small` is spanned by that covariate's in `large`."""
    if large.estimate.penalised:
        return True
    for j, name in enumerate(small.spec.coding.names):
        if name not in large.spec.coding.names:
            continue  # It may be coded in another way; there is no telling from the names.
        own = small.design.at(slice(None))[:, small.design.covariate == j]
        span = large.design.at(slice(None))[
            :, large.design.covariate == large.spec.coding.names.index(name)
        ]
        span = span / np.abs(span).max(axis=0)
        if not np.allclose(
            span @ np.linalg.lstsq(span, own, rcond=None)[0], own, atol=1e-7 * np.abs(own).max()
        ):
            return False
    return True
