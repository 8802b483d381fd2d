"""From an estimate and its derivatives to intervals and p-values.

Every interval in the package is made in the same steps:

1. The caller says how to compute an `Estimand` from a fitted model.
2. `Inference.wald` puts limits round it, on a `Scale` that keeps them within its range.
3. If the data chose a form or a shape, and the inference is not conditional, `Inference.intervals`
   computes the estimand from the flexible fit too, and combines the two intervals.
4. After multiple imputation, `Inference.pooled` combines the imputations by Rubin's rules.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeVar

import numpy as np

from ..engine.arrays import Array
from ..errors import check_fraction, recorded_warnings, warn
from ..fitting.fit import Fit
from ..phrases import percent
from .estimand import Estimand
from .intervals import LINEAR, Intervals, Scale, normal_quantile, sidak
from .pooling import complete_df, rubin
from .profile_limits import with_profile_limits


class Fitted(Protocol):
    """A fitted model: one `Fit`, or a state model made of several."""

    @property
    def flexible(self) -> Self | None: ...


Model = TypeVar("Model", bound=Fitted)


@dataclass(frozen=True)
class Inference:
    """What the intervals are to allow for.

    Attributes
    ----------
    alpha
        Intervals have the level 1 - alpha.
    conditional
        Whether the forms and shapes that the data chose are taken as known.
    robust
        Whether the standard errors of curves come from the independent units' influences. Those
        of hazard ratios always follow the fit.
    """

    alpha: float = 0.05
    conditional: bool = False
    robust: bool = False

    def __post_init__(self) -> None:
        check_fraction("alpha", self.alpha)

    @classmethod
    def of(cls, fits: Sequence[Fit], alpha: float, conditional: bool) -> "Inference":
        """Read a method's arguments, and warn if a fit cannot give what they ask for."""
        if not conditional and any(f.estimate.conditional_only and f.spec.searches for f in fits):
            warn(
                "This fit was saved by an earlier release, and its intervals take the chosen "
                "shapes as known. Fit it again, as with results.model.fit(), or pass "
                "conditional=True."
            )
        return cls(alpha, bool(conditional))

    @property
    def level(self) -> str:
        """The confidence level, as in "95%"."""
        return percent(self.alpha)

    def flexible(self, model: Model) -> Model | None:
        """Return the flexible fit from which post-selection intervals come, if they are needed."""
        return None if self.conditional else model.flexible

    def wald(self, estimand: Estimand, scale: Scale = LINEAR) -> Intervals:
        """Return the intervals that take the model as given."""
        tests = estimand.multiplicity
        alpha = self.alpha if tests == 1 else float(sidak(self.alpha, 1 / tests))
        intervals = scale.intervals(np.asarray(estimand.value), estimand.se, normal_quantile(alpha))
        if estimand.profile:
            intervals = with_profile_limits(intervals, *estimand.profile, self.alpha)
        if tests == 1:
            return intervals
        return replace(intervals, pvalue=sidak(intervals.pvalue, tests))

    def intervals(
        self,
        model: Model,
        estimands_of: Callable[[Model], Estimand | Iterable[Estimand]],
        scale: Scale = LINEAR,
        cumulative: Array | bool = False,
    ) -> Intervals:
        """Return the intervals of an estimand, or of several in turn, allowing for any search.

        Mark as `cumulative` the estimates that add up an effect over time, as survival does. The
        chosen and the flexible fit are about equally sure of those, so the flexible interval alone
        could be the narrower.
        """

        def wald_intervals(model: Model) -> Intervals:
            estimands = estimands_of(model)
            parts = [estimands] if isinstance(estimands, Estimand) else estimands
            return Intervals.joined([self.wald(part, scale) for part in parts])

        return self.post_selection(model, wald_intervals, cumulative)

    def post_selection(
        self, model: Model, intervals_of: Callable[[Model], Intervals], cumulative: Array | bool
    ) -> Intervals:
        """Keep the chosen model's estimates, and take their intervals from the flexible fit.

        Each interval is stretched to hold the chosen estimate, or for a `cumulative` estimate the
        chosen model's whole interval. The p-value is the level at which the stretched interval
        would reach 0, so it is 1 if the two estimates differ in sign. The standard error is the
        root mean square distance of the chosen estimate from the truth, under the flexible fit.
        """
        chosen, flexible_model = intervals_of(model), self.flexible(model)
        if flexible_model is None:
            return chosen
        with recorded_warnings(silent=True):  # The same warnings have just been given.
            flexible = intervals_of(flexible_model)
        whole = cumulative | chosen.infinite
        lower, upper = (np.where(whole, x, chosen.estimate) for x in (chosen.lower, chosen.upper))
        with np.errstate(invalid="ignore"):  # A median that is not reached is infinite.
            agree = chosen.estimate * flexible.estimate > 0
            se = np.hypot(flexible.se, flexible.estimate - chosen.estimate)
        pvalue = np.maximum(flexible.pvalue, np.where(agree, np.where(whole, chosen.pvalue, 0), 1))
        # What is infinite under any shape keeps the chosen model's profile limit.
        infinite = chosen.infinite & flexible.infinite
        return replace(
            chosen,
            se=se,
            lower=np.where(infinite, lower, np.minimum(lower, flexible.lower)),
            upper=np.where(infinite, upper, np.maximum(upper, flexible.upper)),
            pvalue=np.where(infinite, chosen.pvalue, pvalue),
        )

    def pooled(
        self, fits: Sequence[Fit], parts: Sequence[Intervals], scale: Scale = LINEAR
    ) -> Intervals:
        """Pool the intervals from each imputation's fit. Those of a single fit are unchanged."""
        if len(parts) == 1:
            return parts[0]
        return rubin(parts, self.alpha, complete_df(fits), scale)[0]
