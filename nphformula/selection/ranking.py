"""Tables that rank models by R2, AIC, BIC or cross-validation."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics.significance import require_same_rows
from ..engine.arrays import Array
from ..engine.newton import SingularError, maximise
from ..errors import NPHError, check_count, check_option, generator, warn
from ..fitting.fit import Fit
from ..formula.recipes import CONSTANT
from ..frames import titled
from ..intake.cox_model import CoxModel
from ..intake.reshaping import reshaped
from ..intake.term_names import covariate_terms
from ..prediction.words import effects_in_words
from ..scoring.r2 import r_squared
from .parallel import Failure, attempt, run_all
from .resampling import canonical_units, matched, shared_cluster
from .trial_fits import quick_fit

Row = dict[str, Any]

_TITLES = {"r2": "R2", "aic": "AIC", "bic": "BIC", "cv": "cross-validated log-likelihood"}


@dataclass(frozen=True)
class Ranking:
    """How to rank models."""

    by: str
    folds: int
    seed: Any
    n_jobs: int | None

    @classmethod
    def checked(cls, by: str, folds: int, seed: Any, n_jobs: int | None) -> "Ranking":
        return cls(check_option("by", by, _TITLES), check_count("folds", folds, 2), seed, n_jobs)

    def assign_folds(self, models: Sequence[CoxModel], cluster: Array | None) -> Array:
        """Give each row's fold, sharing out the units that fail as evenly as the others."""
        units = canonical_units(models, cluster)
        fails = np.bincount(units, models[0].data.failed) > 0
        if self.folds > len(fails):
            raise NPHError(
                f"There are {self.folds} folds but only {len(fails)} subjects or clusters."
            )
        order = np.lexsort((generator(self.seed).random(len(fails)), fails))
        return (np.argsort(order) % self.folds)[units]


def describe(fit: Fit, folds: Array | None, extra_df: int = 0) -> Row:
    """Give a model's row of the table."""
    row = {
        "formula": fit.spec.formula,
        **{f"beta: {name}": words for name, words in effects_in_words(fit).items()},
        "r2": r_squared(fit),
        "gain": np.nan,
        "llf": fit.estimate.loglike,
        "aic": fit.criterion("aic", extra_df),
        "bic": fit.criterion("bic", extra_df),
        "df": fit.estimate.df + extra_df,
    }
    return row if folds is None else row | {"cv": _cross_validated(fit, folds)}


def _cross_validated(fit: Fit, folds: Array) -> float:
    """Add up what each fold contributes to the likelihood at the estimate made without it."""
    whole, estimate, total = fit.likelihood, fit.estimate, 0.0
    for fold in range(folds.max() + 1):
        kept = folds[whole.risk_sets.order] != fold
        if not kept[whole.risk_sets.failures].any():
            raise NPHError("One fold holds every failure, so there is no cross-validation.")
        try:
            maximum = maximise(
                replace(whole, risk_sets=whole.risk_sets.subset(kept)),
                estimate.params,
                estimate.penalty,
            )
        except SingularError:
            raise NPHError("Without one of the folds the model cannot be estimated.") from None
        if not maximum.converged:
            raise NPHError("Without one of the folds the fit does not converge.")
        total += whole.at(maximum.params).loglike - maximum.loglike
    return total


def constant_r2(model: CoxModel) -> float:
    """Give the R2 of the same covariates with constant effects, or NaN if that cannot be fitted."""

    def fitted() -> float:
        constant = reshaped(model, dict.fromkeys(covariate_terms(model.spec), CONSTANT))
        return r_squared(quick_fit(constant))

    outcome = attempt(fitted)
    return np.nan if isinstance(outcome, Failure) else outcome


def compare_fits(fits: dict[Hashable, Fit], ranking: Ranking) -> pd.DataFrame:
    first, notes = next(iter(fits.values())), []
    for fit in fits.values():
        require_same_rows(first, fit)
    rows = {name: describe(fit, None) for name, fit in fits.items()}
    if ranking.by == "cv":
        models = [fit.model for fit in fits.values()]
        folds = ranking.assign_folds(models, shared_cluster(list(fits.values())))
        tasks = [(fit, matched(folds, first.model, fit.model)) for fit in fits.values()]
        outcomes = run_all(_cross_validated, tasks, ranking.n_jobs, "Models")
        for name, cv in zip(fits, outcomes, strict=True):
            rows[name]["cv"] = np.nan if isinstance(cv, Failure) else cv
            notes += [f"Model {name!r} has no cv. {cv.reason}"] if isinstance(cv, Failure) else []

    def family(fit: Fit) -> Hashable:
        return frozenset(fit.spec.coding.names), tuple(part.text for part in fit.spec.offsets)

    constant = {
        family(f): rows[name]["r2"] for name, f in fits.items() if not f.spec.effects.shapes
    }
    for name, fit in fits.items():
        if family(fit) not in constant and fit.model.has_rows:
            constant[family(fit)] = constant_r2(fit.model)
        rows[name]["gain"] = rows[name]["r2"] - constant.get(family(fit), np.nan)
        if not fit.estimate.converged:
            notes.append(f"Model {name!r} did not converge, so its figures cannot be trusted.")
        if fit.spec.searches:
            notes.append(
                f"Model {name!r} was chosen from the data, which its figures do not allow for."
            )
    return ranked(rows, ranking.by, notes, any(fit.estimate.robust for fit in fits.values()))


def ranked(rows: dict[Any, Row], by: str, troubles: Sequence[str], robust: bool) -> pd.DataFrame:
    """Sort the rows into a table, and warn of `troubles` and of criteria that disagree."""
    frame = pd.DataFrame(
        list(rows.values()), pd.Index(list(rows), name="model", tupleize_cols=False)
    )
    effects = [name for name in frame if name.startswith("beta: ")]
    others = [name for name in frame if name not in effects]
    frame = frame[others[: others.index("r2")] + effects + others[others.index("r2") :]]
    frame = frame.sort_values(by, ascending=by in ("aic", "bic"), kind="stable")
    notes, names = list(troubles), frame.index.tolist()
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
    return titled(frame, f"Models by {_TITLES[by]}, best first", notes, hidden=["formula"])
