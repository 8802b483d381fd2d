"""Catch an outcome that has leaked into the covariates, or has been left out of the formula."""

import numpy as np
import pandas as pd

from ..data.sample import Sample
from ..errors import NPHError, warn
from ..formula.expression import Expression
from ..formula.parser import Formula

_STATUS_NAMES = ("status", "event", "death", "dead", "died", "failed", "censor", "censored")


def refuse_the_future(
    formula: Formula, roles: dict[str, list[Expression]], status_columns: set[str]
) -> None:
    """Of several columns, as in `end - begin`, some may be known in advance: those are let be."""
    future = dict.fromkeys(status_columns, "status")
    for role, outcome in (("duration", formula.stop), *(("status", s) for s in roles["status"])):
        if len(outcome.columns) == 1:
            future[next(iter(outcome.columns.values()))] = role
    for part in (*formula.factors.values(), *roles["strata"], *roles["offset"]):
        for name in future.keys() & part.columns.values():
            raise _future_error(f"{part.text} uses the {future[name]} column {name!r}")


def refuse_copies_of_duration(formula: Formula, sample: Sample) -> None:
    """Catch the duration under another name, as is left over when rows are split."""
    failures = np.flatnonzero(sample.failed)
    for part in formula.factors.values():
        for name in part.columns.values():
            if sample.frame[name].dtype == float and len(failures) >= 10:
                values = sample.frame[name].to_numpy()
                if all(
                    np.allclose(values[f], sample.stop[f], 1e-8, 0)
                    for f in (failures[:9], failures)
                ):
                    raise _future_error(
                        f"{part.text} uses {name!r}, which is each failure's own time"
                    )


def _future_error(fault: str) -> NPHError:
    return NPHError(
        f"{fault}. That uses the future: each row's own outcome is not known while it is at risk. "
        "For an effect that changes over time, multiply by a function of t, as in x:log(t)."
    )


def warn_of_unused_status(table: pd.DataFrame) -> None:
    for name in table.columns:
        if name.lower() in _STATUS_NAMES:
            warn(
                f"No status was given, so every row counts as a failure, yet the data has a column "
                f"{name!r}. If that is the status, write Surv(time, {name})."
            )
