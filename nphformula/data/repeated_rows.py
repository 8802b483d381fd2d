"""Warnings that a subject may be counted twice."""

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
MOST_ROWS_EACH = 20  # A column whose values repeat more than this, on average, is no subject's id.


def _is_group(name: str) -> bool:
    return any(map(_GROUPS.fullmatch, words_in(name)))


def _overlaps(data: SurvivalData, unit: Array) -> Array:
    """Give the rows whose unit is at risk in their stratum already."""
    entry = np.full(len(data), -1.0) if data.entry is None else data.entry
    within = paired(unit, data.stratum, int(data.stratum.max()) + 1)
    return overlapping_rows(within, entry, data.stop)


def warn_of_subjects(data: SurvivalData, ids: pd.Series, name: str) -> None:
    """Catch a subject who is at risk twice at once. `ids` are the values of the id `name`."""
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
    """Catch clusters that part a subject, or that may be subjects who are at risk twice at once."""
    cluster = data.cluster
    assert cluster is not None
    if data.id is not None:
        parted = int((pd.Series(cluster).groupby(data.id).nunique() > 1).sum())
        if parted:
            warn(
                f"The rows of {counted(parted, 'subject')} are in several clusters of {name}, "
                "which errors and folds take as independent. Give each subject one cluster. If "
                "ids are used again in each cluster, make them unique."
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
    """Whether clusters tend to open with three rows or more, and to go on after a failure."""
    rows = pd.DataFrame({"entry": data.entry, "stop": data.stop}).groupby(cluster)
    opens = data.entry == rows["entry"].transform("min").to_numpy()
    outlived = data.failed & (data.stop < rows["stop"].transform("max").to_numpy())
    return opens.sum() >= 3 * rows.ngroups and 2 * len(np.unique(cluster[outlived])) > rows.ngroups


def doubt_of_repeats(data: SurvivalData, table: pd.DataFrame, used: Collection[str]) -> str | None:
    """Describe an unused column that is named as a subject's id, and repeats from the start.

    Only the fit can say so, since it may yet be given the subjects as its groups.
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
        sites = [one for one in table.columns.drop_duplicates(keep=False) if _is_group(one)]
        keys = keys.assign(**{f"_{one}": table[one].take(rows).array for one in sites})
        known = ids.notna() & (ids.astype(str).str.strip() != "")
        repeated = ids[keys.duplicated() & known].nunique()
        if repeated and ids.nunique() * MOST_ROWS_EACH >= len(ids):
            endpoints = "PARAMCD" if "PARAMCD" in table else "endpoint"
            return (
                f"{name} has {counted(repeated, 'value')} in several rows that start at time 0. If "
                "it names the subjects, they are counted more than once, and the errors are too "
                f"small. Keep the rows of one {endpoints}, or add cluster({name})."
            )
    return None
