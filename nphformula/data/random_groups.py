"""The random terms of a model, and each row's group in them."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..engine.level_information import MOST_LEVELS
from ..errors import NPHError, counted, listing, warn
from ..formula.columns import is_numbers, refuse_rows, tidy_columns
from ..formula.levels import as_printed, plain_level
from ..formula.random_terms import RandomCall
from .specification import RandomTerm, Specification, Strata, columns_of, finite_numbers
from .survival_data import SurvivalData

NEW_GROUP = -1
FEW_STRATA, FEW_EVENTS = 4, 30  # More strata, with fewer events each, bias a gamma variance.


def learn_groups(
    calls: Sequence[RandomCall], frame: pd.DataFrame, labels: pd.Index
) -> tuple[tuple[RandomTerm, ...], Array | None]:
    """Return the random terms with their levels, and each row's level as rows by terms."""
    terms, groups = [], []
    for call in calls:
        for part in call.groups:
            fault = f"The group {part.text} is undefined"
            refuse_rows(part.series(frame).isna().to_numpy(), labels, fault, "Give it a value.")
        if call.slope and not is_numbers(call.slope.series(frame)):
            raise NPHError(
                f"The slope in {call.text} must be numbers. For a factor with two levels, write "
                f'I({call.slope.text} == "level").'
            )
        levels, codes = Strata.learn(call.groups, frame, labels)
        terms.append(RandomTerm(call.text, levels, call.slope, call.distribution, call.variance))
        groups.append(codes)
    return tuple(terms), np.column_stack(groups) if groups else None


def read_slopes(terms: Sequence[RandomTerm], frame: pd.DataFrame, labels: pd.Index) -> Array | None:
    """Return what each term's effect is multiplied by, as rows by terms."""
    ones = np.ones(len(frame))
    slopes = [finite_numbers(t.slope, frame, labels, "slope") if t.slope else ones for t in terms]
    return np.column_stack(slopes) if slopes else None


def read_groups(
    terms: Sequence[RandomTerm], table: pd.DataFrame, quiet: bool = False
) -> Array | None:
    """Return the level of each new row in each term, or `NEW_GROUP`.

    A group is new if its column is absent, its value is missing, or it was not fitted. Unless
    `quiet`, the last gets a warning, since it may be a misspelling.
    """
    groups = np.full((len(table), len(terms)), NEW_GROUP)
    for codes, term in zip(groups.T, terms, strict=True):
        known, names = term.groups, columns_of(term.groups.expressions)
        if not set(names) <= set(table.columns) or not len(table):
            continue
        values = [part.series(tidy_columns(table, names)) for part in known.expressions]
        asked = pd.MultiIndex.from_arrays(list(map(_positions, values, known.levels)))
        codes[:] = pd.MultiIndex.from_arrays(list(known.table.T)).get_indexer(asked)
        unseen = (codes == NEW_GROUP) & np.all([column.notna() for column in values], axis=0)
        if unseen.any() and not quiet:
            rows = zip(*(map(plain_level, column[unseen]) for column in values), strict=True)
            levels = dict.fromkeys(row[0] if len(row) == 1 else row for row in rows)
            warn(
                f"The fit has no group {listing(levels, 5)} of {term.grouping}, so "
                f"{counted(int(unseen.sum()), 'row')} will be predicted as for a new group."
            )
    return groups if terms else None


def _positions(values: pd.Series, levels: Sequence[object]) -> Array:
    codes, distinct = pd.factorize(values)
    place = {level: position for position, level in enumerate(levels)}
    positions = [place.get(as_printed(plain_level(value)), -1) for value in distinct.tolist()]
    return np.array([*positions, -1])[codes]


def check_groups(spec: Specification, data: SurvivalData) -> None:
    """Refuse random terms that cannot be estimated, and warn of those that barely can."""
    terms = spec.random
    if data.groups is None or data.slopes is None:
        return
    if spec.is_fine_gray:
        raise NPHError(
            f"FineGray cannot take {terms[0].text}: its weighted risk sets give no likelihood to "
            "average over the groups. Use cluster(), or a frailty in a cause-specific fit."
        )
    if len(terms) > 1 and any(term.distribution == "gamma" for term in terms):
        raise NPHError(
            "A gamma frailty must be the only random term. For several, make them all Gaussian, "
            "as in (1 | a) + (1 | b)."
        )
    if len(terms) > 1 and (levels := sum(len(term.groups) for term in terms)) > MOST_LEVELS:
        raise NPHError(
            f"The random terms have {levels:,} levels in all. The limit for several terms is "
            f"{MOST_LEVELS:,}; a single term may have any number."
        )
    columns = list(zip(terms, data.groups.T, data.slopes.T, strict=True))
    for term, group, slope in columns:
        _check_term(spec, data, term, group, slope)
    for (first, a, x), (second, b, y) in combinations(columns, 2):
        if _within(a, b) and _within(b, a) and np.array_equal(x, y):
            raise NPHError(
                f"{first.text} and {second.text} have the same groups, so only the sum of their "
                "variances can be estimated. Keep one."
            )


def _within(inner: Array, outer: Array) -> bool:
    """Return whether all the rows that share a code in `inner` share one in `outer`."""
    some = np.zeros(inner.max() + 1, outer.dtype)
    some[inner] = outer
    return bool((some[inner] == outer).all())


def _check_term(
    spec: Specification, data: SurvivalData, term: RandomTerm, group: Array, slope: Array
) -> None:
    name = term.grouping
    if len(term.groups) == 1 == len(spec.strata):
        if term.variance == 0:  # This is how R's tests write an ordinary fit.
            return
        raise NPHError(
            f"{name} has only one group, so {term.text} has no variance between groups to "
            "estimate. Leave it out: the other effects can be estimated, and are that group's."
        )
    if (
        not slope.any()
        or (term.slope and len(term.groups) == 1)
        or (_within(data.stratum, group) and _within(data.stratum, slope))
    ):
        if term.slope:
            raise NPHError(
                f"{term.text} needs several groups, and a slope that varies within the strata."
            )
        raise NPHError(
            f"Each stratum lies within one group of {name}, so its baseline hazard absorbs the "
            f"group's effect, and {term.text} cannot be estimated. Keep the strata to compare "
            "within groups, or the frailty to measure how groups differ. A random slope, such as "
            f"(0 + x | {name}), can be estimated beside the strata."
        )
    if term.variance is not None:
        return
    for factors, _ in spec.coding.terms if not term.slope else []:
        variable = spec.coding.variables.get(factors[0])
        if len(factors) > 1 or not variable or len(variable.levels or ()) < len(term.groups):
            continue
        if _within(variable.values(data.frame, data.labels)[0], group):
            raise NPHError(
                f"{factors[0]} already gives each group of {name} an effect, so {term.text} has "
                "nothing left to estimate. Keep one of them."
            )
    strata = np.count_nonzero(np.bincount(data.stratum, data.failed))
    if term.distribution == "gamma" and FEW_STRATA < strata > spec.description.events / FEW_EVENTS:
        warn(
            f"The {strata:,} strata have few events each. The marginal likelihood of {term.text} "
            "fits a baseline hazard to each, which biases its variance towards 0. A Gaussian term, "
            f"(1 | {name}), suffers far less."
        )
    if len(term.groups) == len(data) and data.weights.max() == 1:
        if not spec.coding.covariates:
            raise NPHError(
                f"Every group of {name} is a single row, and there are no covariates, so "
                f"{term.text} cannot be told from the baseline hazard. It needs groups of rows."
            )
        warn(
            f"Every group of {name} is a single row, so {term.text} cannot measure any likeness "
            "within groups. Its variance is estimated only from how the covariates' effects fade, "
            "and cannot be told from effects that change with time."
        )
