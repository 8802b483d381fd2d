"""Data checks that warn if a subject may be counted more than once."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from ..engine.arrays import Array, paired
from ..errors import counted, warn
from ..formula.levels import plain_level
from .checks import words_in
from .histories import overlapping_rows
from .survival_data import SurvivalData

_GROUPS = re.compile(
    r"(cent(er|re)|site|hosp(ital)?|clinic|inst(itution)?|practice|school|famil(y|ies)|household"
    r"|litter|village|region|country|pair|set|study|trial)s?(id)?"
)
_SUBJECT = re.compile(
    r"(u?subj(ect)?|pat(ient)?|person|participant|individual)(id|no|nr|num|number)?"
    r"|(p|pt|e|s|case|record|indiv)?id|ptno|mrn"
)
MOST_ROWS_EACH = 20  # A column with more rows per value, on average, is not a subject id.


def _is_group(name: str) -> bool:
    return any(map(_GROUPS.fullmatch, words_in(name)))


def _overlaps(data: SurvivalData, unit: Array) -> Array:
    """Return the rows that start while their unit is already at risk in the same stratum."""
    entry = np.full(len(data), -1.0) if data.entry is None else data.entry
    within = paired(unit, data.stratum, int(data.stratum.max()) + 1)
    return overlapping_rows(within, entry, data.stop)


def warn_of_subjects(data: SurvivalData, ids: pd.Series, name: str) -> None:
    """Warn if a subject's rows overlap in time. `ids` are the values of the id column `name`."""
    # Gap times and paired organs all start at 0, and a robust fit allows for them.
    if data.id is None or (data.entry is None and data.needs_robust):
        return
    if len(rows := _overlaps(data, data.id)):
        first = plain_level(ids.iloc[rows[data.id[rows].argmin()]])
        warn(
            f"Rows overlap in time within {counted(len(np.unique(data.id[rows])), 'subject')}, "
            f"first where {name} is {first!r}, so they are counted twice. Remove repeated rows, "
            "and in Surv(start, stop, status), start each row where the last stopped."
        )


def warn_of_clusters(data: SurvivalData, ids: pd.Series, name: str) -> None:
    """Warn if a subject is in several clusters or, without ids, if a cluster's rows overlap."""
    cluster = data.cluster
    assert cluster is not None
    if data.id is not None:
        divided = int((pd.Series(cluster).groupby(data.id).nunique() > 1).sum())
        if divided:
            warn(
                f"The rows of {counted(divided, 'subject')} are in several clusters of {name}, "
                "which standard errors and cross-validation treat as independent. Give each "
                "subject one cluster. If ids are used again in each cluster, make them unique."
            )
        return
    if data.entry is None or _is_group(name):
        return
    clusters = np.unique(cluster[_overlaps(data, cluster)])  # They are numbered as they appear.
    everywhere = len(clusters) > 0.9 * cluster.max()
    if len(clusters) and not (everywhere and _hold_several_subjects(data, cluster)):
        first = plain_level(ids.iloc[int(np.argmax(cluster == clusters[0]))])
        warn(
            f"Rows overlap in time within {counted(len(clusters), 'cluster')}, first where {name} "
            f"is {first!r}. If a cluster is one subject, it is counted twice: remove repeated "
            "rows, and start each where the last stopped. If it is several, pass id=."
        )


def _hold_several_subjects(data: SurvivalData, cluster: Array) -> bool:
    """Return whether the clusters look like groups of subjects, and not single subjects.

    They do if they start with three or more rows on average, and most continue after a failure.
    """
    rows = pd.DataFrame({"entry": data.entry, "stop": data.stop}).groupby(cluster)
    opens = data.entry == rows["entry"].transform("min").to_numpy()
    outlived = data.failed & (data.stop < rows["stop"].transform("max").to_numpy())
    return opens.sum() >= 3 * rows.ngroups and 2 * len(np.unique(cluster[outlived])) > rows.ngroups


def repeated_subjects_message(
    data: SurvivalData, table: pd.DataFrame, used: Collection[str]
) -> str | None:
    """Return a warning if an unused id column repeats among the rows that start at time 0.

    The warning is left for `fit` to issue, because `fit` may yet be given the subjects as its
    groups.
    """
    if data.independent is not None:
        return None
    columns = {n: table[n] for n in table.columns.drop_duplicates(keep=False) if n not in used}
    columns |= {str(n): table.index.get_level_values(j) for j, n in enumerate(table.index.names)}
    names = [name for name in columns if _SUBJECT.fullmatch("".join(words_in(name)))]
    # In CDISC's tables, SUBJID need be unique only within a site.
    names = [name for name in names if name.upper() == "USUBJID"] or names
    opens = np.ones(len(data), dtype=bool) if data.entry is None else data.entry <= 0
    rows = data.positions[opens]

    def values_of(name: str) -> pd.Series:
        return pd.Series(columns[name].take(rows).array)

    for name in names:
        ids = values_of(name)
        if not pd.api.types.is_hashable(next(iter(ids), None)) or ids.is_unique:
            continue
        keys = pd.DataFrame({"id": ids, "stratum": data.stratum[opens]})
        sites = [
            column for column in table.columns.drop_duplicates(keep=False) if _is_group(column)
        ]
        keys = keys.assign(**{f"_{column}": table[column].take(rows).array for column in sites})
        known = ids.notna() & (ids.astype(str).str.strip() != "")
        repeated = ids[keys.duplicated() & known].nunique()
        if repeated and ids.nunique() * MOST_ROWS_EACH >= len(ids):
            endpoints = "PARAMCD" if "PARAMCD" in table else "endpoint"
            return (
                f"{name} has {counted(repeated, 'value')} in several rows that start at time 0. If "
                "it names the subjects, they are counted more than once, and the standard errors "
                f"are too small. Keep the rows of one {endpoints}, or add cluster({name})."
            )
    return None
