"""Bring the saved form of an earlier release up to the next format."""

from collections.abc import Callable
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
    """Format 3 only adds keys, and a record that lacks one takes its default."""
    return old


MIGRATIONS: dict[int, Callable[[State], State]] = {1: _from_format_1, 2: _from_format_2}
