"""Intervals and p-values, and how they allow for a search or for an infinite coefficient."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import stats

from ..data.wording import Wording
from ..engine.arrays import Array, chunks, deviations, square_root
from ..errors import NPHError, check_fraction, generator, listing, recorded_warnings, warn
from ..fitting.bounds import may_be_infinite
from ..fitting.fit import Fit
from ..fitting.flexible import flexible_covariates

DRAWS = 20_000
MOST_BOUNDS = 40  # Each takes some twenty fits.
INFINITE = "may be infinite"


def normal_quantile(alpha: float) -> float:
    return float(stats.norm.isf(check_fraction("alpha", alpha) / 2))


def normal_pvalue(estimate: Array, se: Array) -> Array:
    return 2 * stats.norm.sf(np.abs(estimate) / np.where(se > 0, se, np.nan))


def safe_exp(values: Any) -> Any:
    with np.errstate(over="ignore"):
        return np.exp(values)


def largest_errors(gradients: Array, covariance: Array, seed: Any) -> Array:
    """Draw the largest standardised error among the rows of `gradients` times the coefficients."""
    scale = np.sqrt(np.diag(covariance))
    loadings = gradients @ (square_root(covariance / np.outer(scale, scale)) * scale).T
    loadings /= np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-300)
    noise = generator(seed).standard_normal((DRAWS, len(scale)))
    parts = chunks(DRAWS, len(loadings))
    return np.concatenate([np.abs(noise[part] @ loadings.T).max(axis=1) for part in parts])


@dataclass(frozen=True)
class Intervals:
    """Estimates with their errors, limits and p-values against 0: arrays of one shape."""

    estimate: Array
    se: Array
    lower: Array
    upper: Array
    pvalue: Array
    infinite: Array

    @classmethod
    def between(cls, estimate: Array, se: Array, lower: Array, upper: Array) -> "Intervals":
        """Make intervals that have no p-values."""
        blank = np.broadcast_to(np.nan, estimate.shape), np.broadcast_to(False, estimate.shape)
        return cls(estimate, se, lower, upper, *blank)

    @classmethod
    def wald(cls, estimate: Array, se: Array, quantile: float) -> "Intervals":
        made = cls.between(estimate, se, estimate - quantile * se, estimate + quantile * se)
        return replace(made, pvalue=normal_pvalue(estimate, se))

    @classmethod
    def joined(cls, parts: Sequence["Intervals"]) -> "Intervals":
        parts = parts or [cls.between(*np.zeros((4, 0)))]
        return cls(
            **{f.name: np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)}
        )

    def columns(self, name: str) -> dict[str, Array]:
        return {name: self.estimate, "se": self.se, "lower": self.lower, "upper": self.upper}

    def allowing_for(self, flexible: "Intervals", whole: Array | bool) -> "Intervals":
        """Take the flexible fit's intervals, stretched where need be to hold these estimates.

        Where marked `whole`, they are stretched to hold these whole intervals. The p-value is the
        level at which the stretched interval would reach 0, so it is 1 if the two estimates differ
        in sign. The error is the root mean square of the estimate's distance from the truth, as
        the flexible fit sees it.
        """
        whole = whole | self.infinite
        lower, upper = (np.where(whole, end, self.estimate) for end in (self.lower, self.upper))
        agree = self.estimate * flexible.estimate > 0
        pvalue = np.maximum(flexible.pvalue, np.where(agree, np.where(whole, self.pvalue, 0), 1))
        own = self.infinite & flexible.infinite  # Infinite under any shape: it keeps its own limit.
        return replace(
            self,
            se=np.hypot(flexible.se, flexible.estimate - self.estimate),
            lower=np.where(own, lower, np.minimum(lower, flexible.lower)),
            upper=np.where(own, upper, np.maximum(upper, flexible.upper)),
            pvalue=np.where(own, self.pvalue, pvalue),
        )


@dataclass(frozen=True)
class Request:
    """What the intervals of survival, and of what derives from it, are to allow for."""

    alpha: float
    robust: bool
    conditional: bool

    @classmethod
    def read(
        cls, fit: Fit, alpha: float, robust: bool | None, conditional: bool, lenient: bool = False
    ) -> "Request":
        """Follow the fit by default. With no rows, `lenient` falls back on R's errors."""
        if robust is None and fit.estimate.robust and not fit.model.has_rows:
            what = "clusters or sampling weights"
            if fit.spec.is_fine_gray:
                what = "Fine and Gray's weights"
            lacking = f"Errors that allow for {what} need the rows, which remove_data removed. "
            if not lenient:
                raise NPHError(
                    lacking
                    + "Pass robust=False for errors that take the baseline's rows as independent."
                )
            warn(
                lacking + "These take the baseline's rows as independent, as R's do, and may be "
                "too small. Pass robust=False to accept that."
            )
            robust = False
        if fit.estimate.infinite.any():
            names = listing(np.array(fit.spec.effects.names)[fit.estimate.infinite])
            warn(
                f"The coefficient of {names} {INFINITE}. Where survival depends on it, the "
                "interval does not allow for that, and is too narrow."
            )
        robust = fit.estimate.robust if robust is None else bool(robust)
        return cls(check_fraction("alpha", alpha), robust, conditional)


def flexible_fit(fit: Fit, conditional: bool) -> Fit | None:
    """Give the fit that the intervals are to come from, if it is not `fit` itself."""
    if not conditional and fit.estimate.conditional_only and fit.spec.searches:
        warn(
            "This fit was saved by an earlier release, and its intervals take the chosen shapes as "
            "known. Fit it again, as with results.model.fit(), or pass conditional=True."
        )
    return None if conditional else fit.flexible


def honest(
    fit: Fit, conditional: bool, intervals_of: Callable[[Fit], Intervals], summed: Array | bool
) -> Intervals:
    """Compute intervals that allow for whatever the data chose, unless `conditional`.

    Mark as `summed` the estimates that add up an effect over time, as survival does. The two fits
    are about equally sure of those, so the flexible interval alone could be the narrower.
    """
    own, flexible = intervals_of(fit), flexible_fit(fit, conditional)
    if flexible is None:
        return own
    with recorded_warnings(silent=True):  # They have just been given.
        return own.allowing_for(intervals_of(flexible), summed)


def with_bounds(fit: Fit, intervals: Intervals, gradients: Array, alpha: float) -> Intervals:
    """Give one-sided profile limits to the estimates that may be infinite.

    Each estimate is a row of `gradients` times the coefficients, plus a constant.
    """
    infinite = may_be_infinite(fit.estimate, gradients)
    if not infinite.any():
        return intervals
    values = gradients[infinite] @ fit.estimate.params
    scale = np.linalg.norm(gradients[infinite], axis=1) * np.where(values < 0, -1, 1)
    directions = np.round(gradients[infinite] / scale[:, None], 12) + 0.0
    directions, which = np.unique(directions, axis=0, return_inverse=True)
    limits, pvalues = np.full(len(directions), -np.inf), np.full(len(directions), np.nan)
    for number, direction in enumerate(directions if len(directions) <= MOST_BOUNDS else []):
        if bound := fit.bound(direction, alpha):
            limits[number], pvalues[number] = bound.limit, bound.pvalue
    shift = intervals.estimate[infinite] - values
    ends = np.sort([limits[which.ravel()] * scale + shift, np.inf * scale], axis=0)
    lower, upper, pvalue = (a.copy() for a in (intervals.lower, intervals.upper, intervals.pvalue))
    lower[infinite], upper[infinite] = ends
    pvalue[infinite] = np.where(
        np.abs(shift) <= 1e-9 * np.abs(values), pvalues[which.ravel()], np.nan
    )
    return replace(intervals, lower=lower, upper=upper, pvalue=pvalue, infinite=infinite)


def linear(
    fit: Fit,
    gradients: Array,
    alpha: float,
    quantile: float | None = None,
    own: Array | None = None,
) -> Intervals:
    """Give intervals for `gradients` times the coefficients, or times those marked `own`."""
    own = np.ones(len(fit.estimate.params), dtype=bool) if own is None else own
    se = deviations(gradients, fit.estimate.covariance[np.ix_(own, own)])
    wald = Intervals.wald(
        gradients @ fit.estimate.params[own], se, quantile or normal_quantile(alpha)
    )
    if not fit.estimate.infinite[own].any():
        return wald
    return with_bounds(fit, wald, gradients @ np.eye(len(own))[own], alpha)


def marks(infinite: Array) -> dict[str, Array]:
    """Give the column that marks what may be infinite, or none if nothing is."""
    return {"note": np.where(infinite, INFINITE, "")} if infinite.any() else {}


def notes_on(fit: Fit, conditional: bool, infinite: Array) -> list[str]:
    """Say, under a table, what its intervals allow for."""
    notes = []
    if flexible_covariates(fit.spec):
        choice = "shapes" if fit.spec.searches else "smoothness"
        choice = "forms and shapes" if fit.spec.chosen_forms else choice
        notes.append(
            f"The intervals and p-values allow for the data's choice of {choice}."
            if not conditional and fit.flexible
            else f"The intervals and p-values are conditional on the chosen {choice}."
        )
    return notes + infinite_notes(fit, infinite)


def caveat(fit: Fit, conditional: bool) -> str:
    """Say, at the end of a figure's label, whether its intervals allow for what the data chose."""
    if not flexible_covariates(fit.spec):
        return ""
    choice = "search" if fit.spec.searches else "smoothing"
    return f", {'allowing for' if not conditional and fit.flexible else 'ignoring'} the {choice}"


def infinite_notes(fit: Fit, infinite: Array) -> list[str]:
    note = (
        f"Where the log {Wording.of(fit.spec).ratio} {INFINITE}, the estimate is only where the "
        "fit stopped. The one-sided limit and the p-value come from the profile likelihood."
    )
    return [note] if infinite.any() else []
