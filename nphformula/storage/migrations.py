"""Bring the saved form of an earlier release up to the next format."""

import re
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ..data.distribution import Cell
from ..engine.arrays import Array
from .saved_format import TAG, State

# Format 1 tagged each record with the name that its class then had.
_TAGS_OF_FORMAT_1 = {
    "Baseline": "baseline",
    "Block": "block",
    "Census": "counts",
    "Coding": "coding",
    "Computed": "function of t",
    "Covariate": "covariate",
    "Digest": "digest",
    "Effects": "effects",
    "Estimate": "estimate",
    "Expression": "expression",
    "Sample": "rows",
    "Slots": "slots",
    "Specification": "specification",
    "Spline": "spline",
    "Step": "step",
    "Strata": "strata",
    "TimeScale": "time scale",
    "Variable": "variable",
}


def _map_dictionaries(convert: Callable[[State], State], value: Any) -> Any:
    """Copy a saved state, applying `convert` to each dictionary in it, the innermost first."""
    if type(value) in (list, tuple):
        return type(value)(_map_dictionaries(convert, item) for item in value)
    if type(value) is not dict:
        return value
    return convert({key: _map_dictionaries(convert, item) for key, item in value.items()})


def _retagged(record: State) -> State:
    if TAG not in record:
        return record
    return record | {TAG: _TAGS_OF_FORMAT_1.get(record[TAG], record[TAG])}


def _from_format_1(old: State) -> State:
    """Convert a state of format 1 to format 2.

    Format 1 recorded searches and infinite coefficients only in the text of its notes and warnings,
    so they are recovered from that text.
    """
    state: State = _map_dictionaries(_retagged, old)
    spec, estimate = state["spec"], state["estimate"]
    blocks, note = spec["effects"]["blocks"], estimate.pop("selection")
    if note:
        subject = note.split(" were chosen from the data")[0]
        if subject.startswith("The changepoints of "):
            kind, terms = "changepoints", [subject.removeprefix("The changepoints of ")]
        else:  # It does not say whose shapes were chosen, so all are taken to have been.
            shapes = spec["effects"]["shapes"]
            named = (":".join(f for f in block["term"] if f not in shapes) for block in blocks)
            kind, terms = "shapes", list(dict.fromkeys(named))
        spec["searches"] = ({TAG: "search", "kind": kind, "terms": terms, "criterion": None},)
    warning = "".join(text for text in estimate["warnings"] if "may be infinite" in text)
    cut_short = " more may be infinite" in warning
    names = [name for block in blocks for name in block["names"]]
    estimate["infinite"] = np.array([cut_short or repr(name) in warning for name in names])
    if state["cluster"] is None and state["sample"]:  # Only robust fits stored clusters.
        state["cluster"] = state["sample"]["cluster"]
    estimate["conditional_only"] = True
    return state


def _from_format_2(old: State) -> State:
    """Convert a state of format 2 to format 3.

    Format 2 kept the arguments of `fit` with the fit, and format 3 keeps them with the model. The
    keys that format 3 adds take their defaults.
    """
    state: State = _map_dictionaries(_with_scaled_round, old)
    spec, estimate, rows, cluster = (
        state["spec"],
        state["estimate"],
        state["sample"],
        state["cluster"],
    )
    grouped = bool(rows) and cluster is not None and rows["cluster"] is None
    robust = {"robust": True, "nonrobust": False}.get(estimate["cov_type"])
    spec["options"] = {
        TAG: "fit options",
        "robust": robust,
        "direct": estimate["direct"],
        "grouped": grouped,
    }
    if grouped:
        rows["cluster"] = cluster
    if distribution := (state["digest"] or {}).get("distribution"):
        distribution["counts"] = _counts_by_cell(distribution["counts"])
    return state


def _with_scaled_round(record: State) -> State:
    """Make a saved expression go on calling NumPy's `round`, with which it was fitted."""
    if record.get(TAG) != "expression" or "round" in record["objects"]:
        return record
    renamed = partial(re.sub, r"(?<![\w.])round\(", "_scaled_round(")
    learned = {renamed(code): item for code, item in record["state"].items()}
    return record | {"code": renamed(record["code"]), "state": learned}


def _counts_by_cell(tables: list[tuple[list[str], Array]]) -> dict[Cell, Array]:
    """Convert format 2's counts, which were a table for each term, to counts by cell.

    The last axis of each table held the numbers of rows and of failures.
    """
    counts: dict[Cell, Array] = {}
    for texts, table in tables:
        for levels in product(*([*range(size), slice(None)] for size in table.shape[:-1])):
            pairs = zip(texts, levels, strict=True)
            cell = sorted((text, level) for text, level in pairs if isinstance(level, int))
            counts[tuple(cell)] = table[levels].reshape(-1, 2).sum(axis=0)
    return counts


MIGRATIONS: dict[int, Callable[[State], State]] = {1: _from_format_1, 2: _from_format_2}
