"""Bring the saved form of an earlier release up to the next format."""

import re
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np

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


def _retagged(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_retagged, value))
    if type(value) is not dict:
        return value
    return {
        key: _TAGS_OF_FORMAT_1.get(item, item) if key == TAG else _retagged(item)
        for key, item in value.items()
    }


def _from_format_1(old: State) -> State:
    """Format 1 recorded a search and an infinite coefficient only in the words of its notes."""
    state: State = _retagged(old)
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
    if state["cluster"] is None and state["sample"]:  # A fit that was not robust forgot them.
        state["cluster"] = state["sample"]["cluster"]
    estimate["conditional_only"] = True
    return state


def _from_format_2(old: State) -> State:
    """Format 2 kept the arguments of `fit` with the fit, and not with its model.

    The keys that format 3 adds take their defaults.
    """
    state: State = _with_scaled_round(old)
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


def _with_scaled_round(value: Any) -> Any:
    """Copy a state. Its expressions keep NumPy's `round`, with which they were fitted."""
    if type(value) in (list, tuple):
        return type(value)(map(_with_scaled_round, value))
    if type(value) is not dict:
        return value
    if value.get(TAG) != "expression" or "round" in value["objects"]:
        return {key: _with_scaled_round(item) for key, item in value.items()}
    renamed = partial(re.sub, r"(?<![\w.])round\(", "_scaled_round(")
    learned = {renamed(code): item for code, item in value["state"].items()}
    return value | {"code": renamed(value["code"]), "state": learned}


def _counts_by_cell(tables: list[tuple[list[str], Any]]) -> dict[Any, Any]:
    """Format 2 had a table for each term, with the rows and failures along its last axis."""
    counts = {}
    for texts, table in tables:
        for levels in product(*([*range(size), slice(None)] for size in table.shape[:-1])):
            cell = sorted(one for one in zip(texts, levels, strict=True) if isinstance(one[1], int))
            counts[tuple(cell)] = table[levels].reshape(-1, 2).sum(axis=0)
    return counts


MIGRATIONS: dict[int, Callable[[State], State]] = {1: _from_format_1, 2: _from_format_2}
