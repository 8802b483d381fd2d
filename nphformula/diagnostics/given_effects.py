"""Read a beta(t) that the user supplies, and tabulate it at the failure times."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import cast

import numpy as np
import pandas as pd

from ..arguments import Beta
from ..data.cox_model import CoxModel
from ..data.survival_data import SurvivalData
from ..data.term_names import TermNames
from ..engine.arrays import Array
from ..engine.basis import Design
from ..engine.moments import Moments
from ..errors import NPHError, listing, unknown
from ..fitting.fit import Fit


def data_given_groups(model: CoxModel, fit: Fit | None) -> SurvivalData:
    """Return the model's rows, with the effects of any random terms held at their estimates."""
    if fit is None:
        model.spec.refuse_random(
            "There is no score process before fitting", "Call this on the results of fit()."
        )
    return fit.conditional_model.data if fit and model.spec.random else model.data


def moments_at(model: CoxModel, beta: Beta | str, fit: Fit | None) -> Moments:
    """Return the risk sets' moments at `beta`: a number, a vector, a function of t, or "fitted"."""
    if isinstance(beta, str):
        if beta != "fitted":
            raise unknown("beta", beta, ["fitted"])
        if fit is None:
            raise NPHError('"fitted" needs a fit: call this on the results, not on the model.')
        return fit.point
    data, t = data_given_groups(model, fit), model.spec.scale.t
    values = tabulate(beta, t, model.spec.coding.names, TermNames.of(model.spec))
    if not values.any():
        return data.null
    design = Design.of_columns(t, list(values.T), np.arange(values.shape[1]))
    coefficients = design.coefficients(np.ones(values.shape[1]))
    return Moments(
        data.risk_sets, design.basis, coefficients, data.efron, bool(fit and fit.estimate.direct)
    )


def tabulate(beta: object, t: Array, names: list[str], terms: TermNames | None = None) -> Array:
    """Return beta(t) with a row for each value of `t` and a column for each covariate in `names`.

    If `beta` has labels, they may name covariates or, if `terms` is given, whole terms.
    """
    beta = _in_order(beta, names, terms)
    try:
        if callable(beta):
            values = call_on_times(lambda at: _in_order(beta(at), names, terms), t, len(names))
        elif np.iterable(beta):
            values = np.column_stack(
                [call_on_times(b, t, 1) if callable(b) else float(b) + 0 * t for b in beta]
            )
        else:
            values = np.full((len(t), len(names)), float(cast(float, beta)))
    except (TypeError, ValueError) as error:
        raise NPHError(f"beta must be a number, a vector or a function of t: {error}") from error
    if values.shape[1] != len(names):
        raise NPHError(f"beta has {values.shape[1]} values for the covariates {listing(names)}.")
    if not np.isfinite(values).all():
        raise NPHError(
            f"beta is not finite at t = {t[np.isfinite(values).all(axis=1).argmin()]:g}."
        )
    return values


def _in_order(beta: object, names: list[str], terms: TermNames | None) -> object:
    """Return labelled values in the covariates' order. A default index does not count as labels."""
    if not isinstance(beta, Mapping | pd.Series | pd.DataFrame):
        return beta
    if isinstance(beta.keys(), pd.RangeIndex):
        return np.asarray(beta)
    labels = list(beta.keys())
    covered = [(name, name) for name in labels]
    with suppress(NPHError):  # The message below lists what is wanted.
        if terms:
            covered = [(names[j], name) for name in labels for j in terms.find_covariates([name])]
    if Counter(covariate for covariate, _ in covered) != Counter(names):
        raise NPHError(f"beta has the labels {listing(labels)}, not {listing(names)}.")
    return [beta[dict(covered)[name]] for name in names]


def call_on_times(function: Callable[..., object], t: Array, size: int) -> Array:
    """Return `function` at each of `t`, as a table. A scalar value is repeated in `size` columns.

    The function is called on all of `t` at once if it is vectorised, and otherwise on one value at
    a time.
    """
    probe = np.resize(t, max(len(t), size + 1, 101))  # Too many to be taken for covariates.

    def singly(times: Array) -> Array:
        values = np.array([function(float(time)) for time in times], dtype=float)
        values = values[:, None] * np.ones(size) if values.ndim == 1 else values
        return values.reshape(len(times), -1)

    with np.errstate(all="ignore"):
        try:
            values = _as_table(function(probe.copy()), probe, size)[: len(t)]
        except (TypeError, ValueError):
            return singly(t)
        checked = np.linspace(0, len(t) - 1, 7).astype(int)
        slack = 1e-7 * np.abs(np.nan_to_num(values)).max(axis=0)
        try:
            differs = (np.abs(singly(t[checked]) - values[checked]) > slack).any(axis=0)
        except (TypeError, ValueError, AttributeError, LookupError, ArithmeticError):
            return values  # It is written for arrays alone.
        if not differs.any():
            return values
        # A function written for one t, such as np.max([t, 1 - t]), reduces an array to a scalar.
        if ((values == values[0]).all(axis=0) | ~differs).all():
            return singly(t)
    raise NPHError("The function's value at one t depends on the other values that it is given.")


def _as_table(value: object, t: Array, size: int) -> Array:
    if isinstance(value, list | tuple):
        value = np.column_stack(np.broadcast_arrays(t, *value)[1:])
    values = np.asarray(value, dtype=float)
    if values.shape == t.shape or not values.ndim:
        return np.broadcast_to(values, (size, len(t))).T
    if values.ndim == 2 and values.shape[1] == len(t):
        values = values.T
    return np.broadcast_to(values, (len(t), values.shape[-1]))
