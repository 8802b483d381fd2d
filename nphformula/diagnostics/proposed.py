"""Read a beta(t) that the user proposes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..engine.basis import Design
from ..engine.moments import Moments
from ..errors import NPHError, listing, unknown
from ..fitting.estimate import Fit
from ..fitting.problem import Problem


def moments_at(problem: Problem, beta: Any, fit: Fit | None) -> Moments:
    """Give the risk sets at a scalar, a vector, a function of t, or "fitted"."""
    if isinstance(beta, str):
        if beta != "fitted":
            raise unknown("beta", beta, ["fitted"])
        if fit is None:
            raise NPHError('"fitted" needs a fit: call this on the results, not on the model.')
        return fit.point
    study, t = problem.study, problem.spec.scale.t
    values = tabulate(beta, t, problem.spec.coding.names)
    if not values.any():
        return study.null
    design = Design.of_columns(t, list(values.T), np.arange(values.shape[1]))
    coefficients = design.coefficients(np.ones(values.shape[1]))
    return Moments(study.cohort, design.basis, coefficients, study.efron, direct=False)


def tabulate(beta: Any, t: Array, names: list[str]) -> Array:
    """Give beta(t) as a table, values of t by covariates."""
    if isinstance(beta, Mapping | pd.Series):
        if set(beta.keys()) != set(names):
            raise NPHError(f"beta has the labels {listing(beta.keys())}, not {listing(names)}.")
        beta = [beta[name] for name in names]
    try:
        if callable(beta):
            values = call_on_times(beta, t, len(names))
        elif np.iterable(beta):
            values = np.column_stack(
                [call_on_times(b, t, 1) if callable(b) else float(b) + 0 * t for b in beta]
            )
        else:
            values = np.full((len(t), len(names)), float(beta))
    except (TypeError, ValueError) as error:
        raise NPHError(f"beta must be a number, a vector or a function of t: {error}") from error
    if values.shape[1] != len(names):
        raise NPHError(f"beta has {values.shape[1]} values for the covariates {listing(names)}.")
    if not np.isfinite(values).all():
        raise NPHError(
            f"beta is not finite at t = {t[np.isfinite(values).all(axis=1).argmin()]:g}."
        )
    return values


def call_on_times(function: Any, t: Array, size: int) -> Array:
    """Call a function on all of `t` at once if it allows that, and else on one at a time."""
    probe = np.resize(t, max(len(t), size + 1, 101))  # Too many to be taken for covariates.
    with np.errstate(all="ignore"):
        try:
            value = function(probe.copy())
            if isinstance(value, list | tuple):
                value = np.column_stack(np.broadcast_arrays(probe, *value)[1:])
        except (TypeError, ValueError):
            value = np.array([function(float(one)) for one in probe])
    values = np.asarray(value, dtype=float)
    if values.shape == probe.shape or not values.ndim:
        return np.broadcast_to(values, (size, len(probe))).T[: len(t)]
    if values.ndim == 2 and values.shape[1] == len(probe):
        values = values.T
    return np.broadcast_to(values, (len(probe), values.shape[-1]))[: len(t)]
