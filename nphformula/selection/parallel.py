"""Run many fits, in parallel through joblib, and carry on past those that fail."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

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
    """The result of a computation that raised an error, with the error's message as `reason`."""

    reason: str


def check_jobs(n_jobs: int | None) -> int | None:
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise NPHError(
            f"n_jobs must be a number of workers, -1 for all cores, or None; got {n_jobs!r}."
        )
    return n_jobs


def run_all(
    function: Callable[..., Result],
    tasks: Sequence[tuple[object, ...]],
    n_jobs: int | None,
    label: str,
) -> list[Result | Failure]:
    """Call `function` with each task's arguments, and return the results or failures in order."""
    outcomes = Parallel(check_jobs(n_jobs), return_as="generator")(
        delayed(attempt)(function, *task) for task in tasks
    )
    return list(progress_bar(label, outcomes, len(tasks)))


@one_blas_thread()
def attempt(function: Callable[..., Result], *arguments: object) -> Result | Failure:
    """Call `function` with its warnings silenced, and return its result or a `Failure`."""
    try:
        with recorded_warnings(silent=True):
            return function(*arguments)
    except (NPHError, np.linalg.LinAlgError) as error:
        return Failure(str(error))


def quick_fit(model: CoxModel, start: Array | None = None) -> Fit:
    """Fit a model whose standard errors are not needed. Raise an error if it does not converge."""
    robust = None if model.spec.penalties else False  # The design effect alters the smoothing.
    fit = fit_model(model, robust=robust, start=start)
    if not fit.is_settled:
        raise NPHError(fit.estimate.trouble)
    return fit
