"""Cross-validated accuracy, in which each row is evaluated by a fit that did not use it.

Rows are compared only with others of their fold, since two fits' predictions differ by more than
the rows do. The sums over pairs and over failures are then pooled. Censoring is estimated once,
from all the rows.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arguments import Seed, Times
from ..curves.state_models import StateModel, state_model_of
from ..data.cox_model import CoxModel
from ..data.histories import row_hashes
from ..data.reshaping import reweighted
from ..data.survival_data import SurvivalData
from ..engine.arrays import Array, paired
from ..errors import NPHError, check_fraction, check_option, counted, recorded_warnings, warn
from ..fitting.fit import Fit, Retained, fit_model
from ..fitting.joined import JoinedFits
from ..formula.recipes import CONSTANT, shape_in_words
from ..formula.timescale import as_times
from ..frames import titled
from ..phrases import percent
from ..validation.accuracy import Risks, accuracy_table
from ..validation.censoring_model import CensoringFormula, censoring_weights, weights_of_rows
from ..validation.concordance import (
    PairWeights,
    censoring_notes,
    concordance_notes,
    concordance_of,
    pair_sums,
)
from ..validation.evaluation_data import (
    OUT_OF_FOLD,
    Evaluation,
    EvaluationData,
    group_notes,
    may_split_subjects,
)
from ..validation.landmark import at_landmark
from ..validation.measures import measure_rows
from ..validation.r2 import influence_on_squares, moments_on, squares
from ..validation.risks import PredictedRisks, notes_on_entry, risks_of
from .model_search import select_model
from .parallel import Failure, run_all
from .resampling import assign_folds
from .shape_search import AS_WRITTEN, Selection, select_shapes

MOST_WITHOUT_BASELINE = 0.05  # The share of rows whose whole stratum may be held out.


@dataclass(frozen=True)
class HeldOut:
    """A fold's `rows`, the fit made without them, and their sums for the concordance and R2.

    `influence` holds each row's influence on the `squares`.
    """

    rows: Array
    fit: Fit
    pairs: Array
    squares: Array
    influence: Array
    choices: pd.DataFrame | None


@dataclass(frozen=True)
class InnerSearch:
    """A search that is repeated within each fit: for shapes in time, and perhaps for `forms`."""

    criterion: str
    forms: bool

    @classmethod
    def read(cls, select: bool | str) -> "InnerSearch | None":
        if isinstance(select, bool | np.bool_):
            return cls("bic", forms=False) if select else None
        option = check_option("select", select, ("bic", "aic", "model", "model-bic", "model-aic"))
        return cls("aic" if option.endswith("aic") else "bic", option.startswith("model"))

    def run(self, model: CoxModel, all_rows: pd.DataFrame) -> Selection:
        if self.forms:
            return select_model(model, self.criterion, None, None, all_rows=all_rows)
        return select_shapes(model, self.criterion, None, None, {}, None, check_forms=False)


def cross_validation_table(
    model: CoxModel,
    evaluated: EvaluationData,
    fold: Array,
    times: Times | None,
    select: bool | str,
    weighting: str,
    tau: Times | None,
    alpha: float,
    n_jobs: int | None,
    censoring: CensoringFormula | None = None,
) -> pd.DataFrame:
    """Tabulate the out-of-fold concordance and R2, and the accuracy at any `times`."""
    rows, alpha = evaluated.followup, check_fraction("alpha", alpha)
    weights = weights_of_rows(rows, [(model.spec, evaluated.data)], censoring)
    search, factors = InnerSearch.read(select), PairWeights.of(weights, weighting, tau)
    if censoring and censoring.text is not None and times is None and weighting.lower() != "uno":
        raise NPHError(
            "Harrell's concordance and R2 are not weighted for censoring, so censoring= needs "
            'times, or weighting="uno".'
        )
    if search:
        model.spec.require_covariates("shape to choose")
    notes: list[str] = []
    if times is not None:
        times = as_times(times)
        rows.check_times(times)
        notes += notes_on_entry(evaluated)
        require_baselines(model, fold)
    folds = hold_out(model, fold, search, factors, n_jobs)
    models = [state_model_of(held.fit) for held in folds]
    notes[:0] = concordance_notes(models[:1], weighting, tau)
    notes[1:1] = censoring_notes(weights, factors, weighting)
    pairs, influence = np.empty((2, len(rows))), np.empty((len(rows), 2))
    for held in folds:
        pairs[:, held.rows], influence[held.rows] = held.pairs, held.influence
    if not pairs[1].any():
        raise NPHError("No fold has two rows of one stratum to compare. Use fewer folds.")
    fitted, null = map(rows.estimand, np.sum([held.squares for held in folds], axis=0), influence.T)
    r2 = (null - fitted) / null if null.value else null
    concordance = measure_rows("concordance", np.nan, [concordance_of(rows, pairs)], alpha)
    table = pd.DataFrame([*concordance, *measure_rows("r2", np.nan, [r2], alpha)])
    if times is not None:
        risks = pooled_risks(models, 0, fold, [evaluated.data])
        accuracy = accuracy_table(
            rows, [risks], times, alpha, evaluated.label, fold=fold, weights=weights
        )
        table = pd.concat([table, accuracy], ignore_index=True)
        notes = list(dict.fromkeys(accuracy.attrs["notes"] + notes))
    notes += notes_on_folds(model, evaluated, folds, search)
    return titled(table, f"Accuracy, {evaluated.label}, with {percent(alpha)} intervals", notes)


def risks_out_of_fold(
    evaluation: Evaluation,
    folds: int,
    seed: Seed,
    censoring: CensoringFormula,
    landmark: float | None,
) -> PredictedRisks:
    """Predict each fitted row, or each at a `landmark`, from a model fitted without its fold."""
    model, evaluated = evaluation.model, evaluation.rows
    evaluation, kept = at_landmark(evaluation, landmark)
    notes = [note for rows in evaluation.coded for note in notes_on_entry(rows)]
    notes += [note for note in evaluation.rows.notes if note not in evaluated.notes]
    weights, origin = censoring_weights([evaluation], censoring), evaluation.rows.origin
    fold, refits = shared_folds(model.joined, folds, seed), []
    for fit, rows in zip(model.fits, model.joined.rows, strict=True):
        in_its_order = np.empty_like(fold)
        in_its_order[rows] = fold
        require_baselines(fit.model, in_its_order)
        refits.append(
            hold_out(fit.model, in_its_order, None, PairWeights(np.zeros(len(fold))), None)
        )
        notes += notes_on_folds(fit.model, evaluated, refits[-1], None)
    models = [
        model.of(JoinedFits(dict(zip(model.joined.fits, (held.fit for held in same), strict=True))))
        for same in zip(*refits, strict=True)
    ]
    coded = [rows.data for rows in evaluation.coded]
    risks = pooled_risks(models, evaluation.state, fold[kept], coded, origin)
    label = evaluation.rows.label.replace("apparent", OUT_OF_FOLD)
    return PredictedRisks(weights, [risks], label, list(dict.fromkeys(notes)), origin)


def shared_folds(joined: JoinedFits, folds: int, seed: Seed) -> Array:
    """Return the fold of each of the first fit's rows, to be used for the fits of all causes.

    The folds are balanced on events of any cause, and do not depend on the order of the rows.
    """
    first = joined.first
    if len(joined.fits) == 1:
        return assign_folds([first.model], first.cluster, folds, seed)
    # `assign_folds` orders rows with equal outcomes by stratum. So it gets strata that tell apart
    # the rows that any fit does. Single precision hides rounding that depends on the row order.
    columns = [
        column[rows].astype(np.float32)
        for fit, rows in zip(joined.fits.values(), joined.rows, strict=True)
        for column in (fit.data.failed, fit.data.stratum, fit.data.offset, *fit.data.z.T)
    ]
    any_cause = replace(
        first.data,
        failed=np.any(list(joined.failed.values()), axis=0),
        stratum=np.unique(row_hashes(*columns), return_inverse=True)[1],
    )
    return assign_folds([CoxModel(first.spec, any_cause)], first.cluster, folds, seed)


def require_baselines(model: CoxModel, fold: Array) -> None:
    """Raise an error if many rows are held out together with the whole of their stratum."""
    stratum = model.data.stratum
    cell = pd.factorize(paired(stratum, fold, fold.max() + 1))[0]
    is_whole_stratum = np.bincount(cell)[cell] == np.bincount(stratum)[stratum]
    if is_whole_stratum.mean() > MOST_WITHOUT_BASELINE:
        raise NPHError(
            f"Whole strata are held out, with {counted(int(is_whole_stratum.sum()), 'row')}, so no "
            f"fit has a baseline hazard to predict their risks. Leave the times out, to get the "
            f"concordance and R2 alone."
        )


def hold_out(
    model: CoxModel,
    fold: Array,
    search: InnerSearch | None,
    factors: PairWeights,
    n_jobs: int | None,
) -> list[HeldOut]:
    """Fit the model without each fold in turn, and evaluate each fit on the fold left out."""
    tasks = [(model, fold == number, search, factors) for number in range(fold.max() + 1)]
    folds = []
    for number, outcome in enumerate(run_all(_hold_out, tasks, n_jobs, "Folds"), start=1):
        if isinstance(outcome, Failure):
            raise NPHError(
                f"The model cannot be fitted without fold {number} of {len(tasks)}, which may hold "
                f"all of some rare level. {outcome.reason}"
            )
        folds.append(outcome)
    return folds


def _hold_out(
    model: CoxModel, held: Array, search: InnerSearch | None, factors: PairWeights
) -> HeldOut:
    training = reweighted(model, 1.0 * (~held | _whole_empty_levels(model.data, held)))
    if model.spec.random:  # Any clusters serve only to make the folds.
        training = CoxModel(training.spec, training.data.with_clusters(None))
    rows, choices = np.flatnonzero(held), None
    if search:
        selection = search.run(training, model.data.frame)
        fit, choices = selection.fit, selection.choices
    else:
        fit = fit_model(training, robust=None if model.spec.penalties else False)
    data = _coded_for(fit, model.data, rows)
    sums, influence = np.zeros(2), np.zeros((len(rows), 2))
    if data.failed.any():
        given = fit.given_groups(data)
        moments = moments_on(fit, given)
        sums, influence = squares(given, moments), influence_on_squares(given, moments)
    pairs = pair_sums(fit, data, factors.take(rows))
    return HeldOut(rows, _predictor(fit), pairs, sums, influence, choices)


def _whole_empty_levels(data: SurvivalData, held: Array) -> Array:
    """Mark the rows of the levels that have no events, if a fold holds all of such a level.

    Those rows stay in the training data, so that the level has a coefficient. That coefficient is
    infinite, so they do not affect the others.
    """
    if not (directions := data.without_failures).size:
        return np.zeros(len(data), dtype=bool)
    away = (data.z - data.z[data.failed][0]) @ directions
    is_covered = np.linalg.matrix_rank(away[~held], tol=1e-6) == directions.shape[1]
    return (np.abs(away) > 1e-6).any(axis=1) & (not is_covered)


def _coded_for(fit: Fit, data: SurvivalData, rows: Array) -> SurvivalData:
    """Return some rows, coded for a fit that may have chosen other functional forms."""
    return replace(data.take(rows), coding=fit.spec.coding)


def _predictor(fit: Fit) -> Fit:
    """Return the fit without its data, keeping only what is needed to predict.

    The covariates' centres are padded, in case the last strata were held out.
    """
    baseline = fit.baseline
    absent = (0, len(fit.spec.strata) - len(baseline.centre))
    baseline = replace(
        baseline,
        centre=np.pad(baseline.centre, (absent, (0, 0))),
        offset_centre=np.pad(baseline.offset_centre, absent),
    )
    retained = Retained(llnull=np.nan, r2=np.nan, baseline=baseline, fingerprint="")
    return Fit(model=CoxModel(fit.spec, None), estimate=fit.estimate, retained=retained)


def pooled_risks(
    models: list[StateModel],
    state: int,
    fold: Array,
    data: list[SurvivalData],
    landmark: float | None = None,
) -> Risks:
    """Return the function that predicts each fold's risks from the model fitted without it.

    `data` has all the rows, as each of a model's fits codes them.
    """
    origin = landmark if data[0].entry is None else data[0].entry.min()
    numbers, predictors = np.unique(fold), []  # At a landmark, some fold may have no one left.
    members, models = [np.flatnonzero(fold == n) for n in numbers], [models[n] for n in numbers]
    with recorded_warnings(silent=True) as raised:
        for model, rows in zip(models, members, strict=True):
            coded = [
                _coded_for(fit, part, rows) for fit, part in zip(model.fits, data, strict=True)
            ]
            predictors.append(risks_of(model, state, coded, origin))
    for message in raised:
        warn(f"Without one of the folds: {message}")

    def risks(times: Array) -> Array:
        out = np.empty((len(fold), len(times)))
        for rows, predictor in zip(members, predictors, strict=True):
            out[rows] = predictor(times)
        return out

    return risks


def notes_on_folds(
    model: CoxModel, evaluated: EvaluationData, folds: list[HeldOut], search: InnerSearch | None
) -> list[str]:
    """Return the notes that describe the cross-validation, and warn of what may bias it."""
    units = "subjects" if evaluated.data.cluster is None else "clusters"
    units = "rows" if may_split_subjects(evaluated.data) else units
    notes = [
        f"The estimates are from {len(folds)} folds of {units}. Standard errors ignore the "
        "variability of refitting."
    ]
    if search:
        what = "Forms and shapes" if search.forms else "Shapes"
        notes.append(f"{what} were chosen by {search.criterion.upper()} within each fold.")
        notes[-1] += f" {_tally(folds)}" + f" {_tally_of_forms(folds)}" * search.forms
    if (groups := model.data.groups) is not None:
        known = np.vstack([held.fit.frailties.locate(groups[held.rows])[1] for held in folds])
        notes += group_notes(model.spec, known, evaluated.data)
    warnings = []
    if model.spec.chosen_forms:
        warnings.append(
            "The forms were chosen on all the rows, so these figures are still optimistic. "
            'cross_validate(select="model") on the original model chooses them within each fold.'
        )
    elif model.spec.searches and not search:
        warnings.append(
            "The shapes were chosen on all the rows, so these figures are still optimistic. "
            "cross_validate(select=True) chooses them within each fold."
        )
    if model.spec.description.repeats and model.data.independent is None:
        warnings.append(model.spec.description.repeats)
    if failed := [held.fit.estimate for held in folds if not held.fit.estimate.converged]:
        warnings.append(f"In {counted(len(failed), 'fold')}, the fit did not converge.")
        warnings[-1] += f" {failed[0].trouble}" * bool(failed[0].infinite.any())
    for warning in warnings:
        warn(warning)
    return notes + warnings


def _changed(folds: list[HeldOut], column: str, kept: str) -> Counter[str]:
    """Count, for each covariate, the folds whose choice in `column` was not `kept`."""
    tables = (held.choices for held in folds if held.choices is not None)
    return Counter(name for table in tables for name in table.index[table[column] != kept])


def _tally_of_forms(folds: list[HeldOut]) -> str:
    """Return a sentence that says in how many folds each covariate's effect was curved."""
    if not (counts := _changed(folds, "form", AS_WRITTEN)):
        return "Every form was kept as written."
    return "The effect was curved for " + ", ".join(f"{x} in {n}" for x, n in counts.items()) + "."


def _tally(folds: list[HeldOut]) -> str:
    """Return a sentence that says in how many folds each covariate's effect varied in time."""
    counts = _changed(folds, "shape", shape_in_words(CONSTANT))
    if not counts:
        return "No effect varied in any fold."
    return "The effect varied for " + ", ".join(f"{x} in {n}" for x, n in counts.items()) + "."
