"""Tables that rank models by R2, AIC, BIC or cross-validation."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..arguments import Data, Seed, Times
from ..data.cox_model import CoxModel
from ..data.reshaping import with_constant_effects
from ..effects.equations import effects_in_words, whole_terms_in_words
from ..engine.arrays import Array
from ..engine.newton import SingularError, maximise
from ..errors import NPHError, check_count, check_option, warn
from ..fitting.fit import Fit
from ..frames import titled
from ..validation.r2 import r_squared
from .parallel import Failure, attempt, quick_fit
from .resampling import assign_folds

ModelRow = dict[str, Any]  # One model's row of the table: text and numbers, by column.
Label = TypeVar("Label", bound=Hashable)

# The key under which a row lists the effects to print. Those are the whole terms: the columns for
# their separate covariates are in the table, but hidden.
_SHOWN = "shown"
_TITLES = {"r2": "R2", "aic": "AIC", "bic": "BIC", "cv": "cross-validated log-likelihood"}
_MEASURES = {"concordance": "concordance", "auc": "AUC", "brier": "Brier score"}


@dataclass(frozen=True)
class Ranking:
    """The options for ranking models. Giving `times` or `newdata` adds measures of accuracy."""

    by: str
    folds: int
    seed: Seed
    n_jobs: int | None
    times: Times | None = None
    newdata: Data | None = None

    @classmethod
    def checked(cls, by: str, folds: int, seed: Seed, n_jobs: int | None) -> "Ranking":
        return cls(check_option("by", by, _TITLES), check_count("folds", folds, 2), seed, n_jobs)

    @classmethod
    def with_accuracy(
        cls,
        by: str,
        folds: int,
        seed: Seed,
        n_jobs: int | None,
        times: Times | None,
        newdata: Data | None,
    ) -> "Ranking":
        by = check_option("by", by, _TITLES | _MEASURES)
        if by in ("auc", "brier") and times is None:
            raise NPHError(f'by="{by}" needs times=, the follow-up times at which to evaluate it.')
        return cls(by, check_count("folds", folds, 2), seed, n_jobs, times, newdata)

    @property
    def wants_accuracy(self) -> bool:
        return self.by in _MEASURES or self.times is not None or self.newdata is not None

    def assign_folds(self, models: Sequence[CoxModel], cluster: Array | None) -> Array:
        return assign_folds(models, cluster, self.folds, self.seed)


def describe(fit: Fit, folds: Array | None, extra_df: int = 0) -> ModelRow:
    """Return a model's row of the table, which is cross-validated if there are `folds`."""
    terms, covariates = whole_terms_in_words(fit), effects_in_words(fit)
    row = {
        "formula": fit.spec.formula,
        **{f"beta: {name}": words for name, words in (terms | covariates).items()},
        _SHOWN: [f"beta: {name}" for name in terms],
        "r2": r_squared(fit),
        "gain": np.nan,
        "llf": fit.estimate.loglike,
        "aic": fit.criterion("aic", extra_df),
        "bic": fit.criterion("bic", extra_df),
        "df": fit.df + extra_df,
    }
    return row if folds is None else row | {"cv": held_out_loglike(fit, folds)}


def held_out_loglike(fit: Fit, folds: Array) -> float:
    """Return the cross-validated log partial likelihood.

    Each fold contributes the log-likelihood of all the rows minus that of the other folds, both at
    the estimate made without it.
    """
    fit.spec.refuse_random(
        "There is no cross-validated log-likelihood", "Rank by AIC, or by accuracy."
    )
    whole, estimate, total = fit.likelihood, fit.estimate, 0.0
    for fold in range(folds.max() + 1):
        kept = folds[whole.risk_sets.order] != fold
        if not kept[whole.risk_sets.failures].any():
            raise NPHError("One fold holds every failure, so there is no cross-validation.")
        try:
            maximum = maximise(
                replace(whole, risk_sets=whole.risk_sets.subset(kept)),
                estimate.params * estimate.converged,
                estimate.penalty,
            )
        except SingularError:
            raise NPHError("Without one of the folds the model cannot be estimated.") from None
        if not maximum.converged and not fit.model.only_empty_levels_diverge(maximum.diverging):
            raise NPHError("Without one of the folds the fit does not converge.")
        total += whole.at(maximum.params).loglike - maximum.loglike
    return total


def constant_r2(model: CoxModel) -> float:
    """Return the R2 of the same covariates with constant effects, or NaN if that fit fails."""

    def fitted() -> float:
        return r_squared(quick_fit(with_constant_effects(model)))

    outcome = attempt(fitted)
    return np.nan if isinstance(outcome, Failure) else outcome


def ranked(
    rows: Mapping[Label, ModelRow],
    by: str,
    warnings: Sequence[str],
    robust: bool,
    legend: Sequence[str] = (),
) -> pd.DataFrame:
    """Return the rows as a table, best first.

    Issue the `warnings`, and a further one if R2 and AIC prefer different models.
    """
    frame = pd.DataFrame(
        list(rows.values()), pd.Index(list(rows), name="model", tupleize_cols=False)
    )
    shown = {name for row in rows.values() for name in row.get(_SHOWN, [])}
    effects = [name for name in frame if name.startswith("beta: ")]
    others = [name for name in frame if name not in [*effects, _SHOWN]]
    frame = frame[others[: others.index("r2")] + effects + others[others.index("r2") :]]
    frame = frame.sort_values(by, ascending=by in ("aic", "bic", "brier"), kind="stable")
    notes, names = list(warnings), frame.index.tolist()
    by_r2, by_aic = frame["r2"].to_numpy().argmax(), frame["aic"].to_numpy().argmin()
    worse = frame["aic"].iloc[by_r2] - frame["aic"].iloc[by_aic]
    if worse > 1e-6 and frame["r2"].iloc[by_r2] > frame["r2"].iloc[by_aic] + 1e-9:
        notes.append(
            f"R2 and AIC disagree: R2 prefers model {names[by_r2]!r}, whose AIC is {worse:.1f} "
            f"worse than that of model {names[by_aic]!r}. R2 ignores complexity, and with "
            "several covariates it rewards effects confined to a short period."
        )
    for note in notes:
        warn(note)
    notes += ["AIC and BIC ignore clusters and sampling weights."] * robust
    return titled(
        frame,
        f"Models by {(_TITLES | _MEASURES)[by]}, best first",
        [*notes, *legend],
        hidden=["formula", *(name for name in effects if name not in shown)],
    )
