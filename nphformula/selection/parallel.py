"""Run many fits through joblib, surviving those that fail."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed

from ..data.cox_model import CoxModel
from ..engine.arrays import Array
from ..engine.threads import one_blas_thread
from ..errors import NPHError, recorded_warnings
from ..fitting.fit import Fit, fit_model
from ..progress import progress_bar

Result = TypeVar("Result")


@dataclass(frozen=True)
class Failure:
    reason: str


def check_jobs(n_jobs: int | None) -> int | None:
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise NPHError(
            f"n_jobs must be a number of workers, -1 for all cores, or None; got {n_jobs!r}."
        )
    return n_jobs


def run_all(
    function: Callable[..., Result],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    label: str,
) -> list[Result | Failure]:
    """Call `function` with each task's arguments, and give the outcomes in order."""
    outcomes = Parallel(check_jobs(n_jobs), return_as="generator")(
        delayed(attempt)(function, *task) for task in tasks
    )
    return list(progress_bar(label, outcomes, len(tasks)))


@one_blas_thread()
def attempt(function: Callable[..., Result], *arguments: Any) -> Result | Failure:
    try:
        with recorded_warnings(silent=True):
            return function(*arguments)
    except (NPHError, np.linalg.LinAlgError) as error:
        return Failure(str(error))


def quick_fit(model: CoxModel, start: Array | None = None) -> Fit:
    """Fit for the estimates alone, and refuse a fit that does not converge."""
    robust = None if model.spec.penalties else False  # It bears on the smoothness.
    fit = fit_model(model, robust=robust, start=start)
    if not fit.is_settled:
        raise NPHError(fit.estimate.trouble)
    return fit
