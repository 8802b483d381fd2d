"""Rank fits to the same rows, with their accuracy on new data or by cross-validation."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..arguments import Column, Data, Times
from ..curves.state_models import state_model_of
from ..data.cox_model import CoxModel
from ..diagnostics.significance import require_same_rows
from ..engine.arrays import Array
from ..errors import NPHError, recorded_warnings
from ..fitting.fit import Fit
from ..formula.timescale import as_times
from ..validation.accuracy import accuracy_table
from ..validation.censoring_model import WEIGHTS_FROM, censoring_weights
from ..validation.censoring_weights import INDEPENDENT
from ..validation.concordance import concordance_table
from ..validation.evaluation_data import (
    Evaluation,
    before_fitting,
    require_newdata,
    shared_evaluation_data,
)
from ..validation.risks import notes_on_entry, risks_of
from .cross_validation import cross_validation_table
from .parallel import Failure, run_all
from .ranking import ModelRow, Ranking, constant_r2, describe, held_out_loglike, ranked
from .resampling import matched, shared_cluster


def compare_fits(
    fits: dict[Hashable, Fit], ranking: Ranking, **given: Column | None
) -> pd.DataFrame:
    """Return the fits' table, best first. `given` is as for `evaluation_data`."""
    require_newdata(ranking.newdata, given)
    first, notes = next(iter(fits.values())), []
    for fit in fits.values():
        require_same_rows(first, fit)
    rows = {name: describe(fit, None) for name, fit in fits.items()}
    folds = None
    if ranking.by == "cv" or (ranking.wants_accuracy and ranking.newdata is None):
        models = [fit.model for fit in fits.values()]
        folds = ranking.assign_folds(models, shared_cluster(list(fits.values())))
    if ranking.by == "cv" and folds is not None:
        tasks = [(fit, matched(folds, first.model, fit.model)) for fit in fits.values()]
        outcomes = run_all(held_out_loglike, tasks, ranking.n_jobs, "Models")
        for name, cv in zip(fits, outcomes, strict=True):
            rows[name]["cv"] = np.nan if isinstance(cv, Failure) else cv
            notes += (
                [f"Model {name!r} has no cross-validated likelihood. {cv.reason}"]
                if isinstance(cv, Failure)
                else []
            )
    legend: list[str] = []
    if ranking.wants_accuracy:
        measures, legend, warnings = _accuracy_columns(
            fits, ranking.times, ranking.newdata, folds, ranking.n_jobs, **given
        )
        rows, notes = {name: row | measures[name] for name, row in rows.items()}, notes + warnings

    def family(fit: Fit) -> Hashable:
        return frozenset([*fit.spec.coding.names, *(term.key for term in fit.spec.random)]), tuple(
            part.text for part in fit.spec.offsets
        )

    constant = {
        family(f): rows[name]["r2"] for name, f in fits.items() if not f.spec.effects.shapes
    }
    for name, fit in fits.items():
        if family(fit) not in constant and fit.model.has_rows:
            constant[family(fit)] = constant_r2(fit.model)
        rows[name]["gain"] = rows[name]["r2"] - constant.get(family(fit), np.nan)
        if not fit.estimate.converged:
            notes.append(f"Model {name!r} did not converge, so its figures cannot be trusted.")
        if fit.spec.random:
            legend.append(f"The R2 of model {name!r} is within groups, and its llf is marginal.")
        if fit.spec.searches:
            notes.append(
                f"Model {name!r} was chosen from the data, which its figures do not allow for."
            )
    robust = any(fit.estimate.robust for fit in fits.values())
    return ranked(rows, ranking.by, notes, robust, legend)


def _accuracy_columns(
    fits: dict[Hashable, Fit],
    times: Times | None,
    newdata: Data | None,
    folds: Array | None,
    n_jobs: int | None,
    **given: Column | None,
) -> tuple[dict[Hashable, ModelRow], list[str], list[str]]:
    """Return each model's accuracy columns, the notes that explain them, and any warnings.

    `folds` are for the rows of the first model.
    """
    times, listed = None if times is None else as_times(times), list(fits.values())
    tables, warnings = {}, []
    if newdata is not None:
        coded = shared_evaluation_data(listed, newdata, True, **given)
        where, notes = "on the new data", coded[0].notes
        if times is not None:  # Every model is weighted alike.
            weights = censoring_weights(list(map(Evaluation.of_fit, listed, coded)))
        for (name, fit), evaluated in zip(fits.items(), coded, strict=True):
            parts = [concordance_table([Evaluation.of_fit(fit, evaluated)], "harrell", None, 0.05)]
            parts[0]["measure"] = "concordance"
            if times is not None:
                notes = list(dict.fromkeys(notes + notes_on_entry(evaluated)))
                risks = risks_of(state_model_of(fit), 0, [evaluated.data])
                parts.append(
                    accuracy_table(
                        evaluated.followup, [risks], times, 0.05, evaluated.label, weights=weights
                    )
                )
            tables[name] = pd.concat(parts)
            tables[name].attrs = parts[-1].attrs
    else:
        assert folds is not None
        where, notes = f"cross-validated in {folds.max() + 1} folds", []
        cluster = shared_cluster(listed)
        for name, fit in fits.items():
            fold = matched(folds, listed[0].model, fit.model)
            units = None if cluster is None else matched(cluster, listed[0].model, fit.model)
            model = fit.model
            if fit.cluster is None and units is not None:
                model = CoxModel(model.spec, model.data.with_clusters(units))
            try:
                with recorded_warnings(silent=True) as raised:
                    tables[name] = cross_validation_table(
                        model,
                        before_fitting(model),
                        fold,
                        times,
                        False,
                        "harrell",
                        None,
                        0.05,
                        n_jobs,
                    )
            except NPHError as error:
                raise NPHError(f"Model {name!r} cannot be cross-validated. {error}") from None
            warnings += [f"Model {name!r}: {message}" for message in raised]
    said = (note for table in tables.values() for note in table.attrs["notes"])
    on_censoring = [note for note in said if note.startswith((INDEPENDENT, WEIGHTS_FROM))]
    return (
        {name: _means(table) for name, table in tables.items()},
        [_legend(where, times), *dict.fromkeys(on_censoring), *notes],
        warnings,
    )


def _means(table: pd.DataFrame) -> ModelRow:
    """Return each measure's mean over the times in a table."""
    means = table.groupby("measure")["estimate"].mean()
    return {name: means[name] for name in ("concordance", "auc", "brier") if name in means}


def _legend(where: str, times: Array | None) -> str:
    if times is None:
        return f"The concordance is {where}. R2 is apparent."
    listed = ", ".join(f"{time:g}" for time in np.unique(times))
    when = f"at time {listed}" if len(times) == 1 else f"means over the times {listed}"
    return (
        f"The concordance, AUC and Brier score are {where}, and the last two are {when}. R2 is "
        "apparent."
    )
