"""Fit and rank candidate models: every combination of given shapes, or a grid of changepoints."""

import itertools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from ..arguments import Times
from ..data.cox_model import CoxModel
from ..data.reshaping import read_shapes, reshaped
from ..data.specification import Search
from ..data.term_names import covariate_terms, find_term, varying_columns
from ..diagnostics.process import Process, slope_ratios
from ..engine.arrays import Array
from ..errors import NPHError
from ..fitting.fit import Fit, fit_model
from ..formula.recipes import CONSTANT, Recipe, shaped_terms
from ..formula.timescale import as_rank, as_times, landmarks
from .form_warnings import form_warnings_for_terms
from .parallel import Failure, attempt, quick_fit, run_all
from .ranking import ModelRow, Ranking, constant_r2, describe, ranked
from .searching import chosen_fit, constant_fit, without_searches

MOST_COMBINATIONS = 10_000


@dataclass(frozen=True)
class CandidateModel:
    """The `shapes` of one model to be fitted, and the `leading_columns` of its row in the table.

    `extra_df` counts the numbers in those shapes that were estimated from the same data. Each of
    them counts as a coefficient.
    """

    shapes: dict[str, Recipe]
    leading_columns: ModelRow = field(default_factory=dict)
    extra_df: int = 0


@dataclass(frozen=True)
class Ranked:
    """A `table` of the candidates, and a function that fits the `best`, recording the search."""

    table: pd.DataFrame
    best: Callable[[], Fit]


def every_combination(
    model: CoxModel, shapes: object, context: dict[str, object], ranking: Ranking
) -> Ranked:
    """Fit and rank a model for every combination of the candidate `shapes` of the covariates."""
    if not isinstance(shapes, Mapping) or not shapes:
        raise NPHError('Give candidates by covariate, as in {"x": ["1", "log(t)"]}.')
    options = [
        [read_shapes(model.spec, {name: shape}, context) for shape in _as_list(candidates)]
        for name, candidates in shapes.items()
    ]
    count = math.prod(map(len, options))
    if not 0 < count <= MOST_COMBINATIONS:
        raise NPHError(f"These shapes make {count:,} models; give from 1 to {MOST_COMBINATIONS:,}.")
    combinations = [
        {k: v for choice in chosen for k, v in choice.items()}
        for chosen in itertools.product(*options)
    ]
    return _tabulate(
        model, list(map(CandidateModel, combinations)), context, ranking, [], "candidates"
    )


def _as_list(candidates: object) -> list[object]:
    return list(candidates) if isinstance(candidates, list | tuple) else [candidates]


def changepoint_grid(
    model: CoxModel, covariate: str, at: Times | None, n_jobs: int | None
) -> Ranked:
    """Fit a step at each changepoint in `at`, and a constant effect, and rank them by R2.

    The ratio of the effects after and before each changepoint is that of the score process's
    slopes.
    """
    spec, term = model.spec, find_term(model.spec, covariate)
    columns, scale = covariate_terms(spec)[term], spec.scale
    if len(columns) > 1:
        raise NPHError(
            f"{term} has {len(columns)} columns, each with its own slopes. Use find_changepoints."
        )
    if at is None:
        at = np.arange(10, 91, 5) / 100
        at = landmarks(scale, at) if scale.kind == "time" else at
    process = Process(model, 0, constant_fit(model, [term]) if spec.random else None)
    candidates: list[CandidateModel] = []
    warnings = []
    for t in map(float, as_times(at, "at")):
        share = float(as_rank(scale).to_t(t)[0]) if scale.kind == "time" else t
        ratio = attempt(slope_ratios, process.path.iloc[:, columns[0]], process.scale, share)
        if isinstance(ratio, Failure):
            warnings.append(f"The changepoint {t:g} was left out. {ratio.reason}")
        else:
            row = {"t": t, "time": scale.to_time(t)[0], "ratio": ratio[0]}
            candidates.append(
                CandidateModel({term: (f"step({t:.15g}, {ratio[0]:.6g})",)}, row, extra_df=1)
            )
    if not candidates:
        raise NPHError(warnings[0])
    candidates.append(CandidateModel({term: CONSTANT}))
    grid = _tabulate(
        model, candidates, {}, Ranking("r2", 0, None, n_jobs), warnings, "changepoints"
    )
    grid.table.attrs["notes"].append(
        "AIC, BIC and df count the ratio as a coefficient, but not the choice among changepoints. "
        "find_changepoints gives a p-value that allows for it."
    )
    return grid


def _tabulate(
    model: CoxModel,
    candidates: list[CandidateModel],
    context: dict[str, object],
    ranking: Ranking,
    warnings: list[str],
    kind: str,
) -> Ranked:
    """Fit and rank the candidates. One that cannot be fitted is added to the `warnings`."""
    folds = ranking.assign_folds([model], model.data.independent) if ranking.by == "cv" else None
    baseline = constant_r2(model)
    tasks = [
        (model, candidate, used_names(candidate.shapes, context), folds) for candidate in candidates
    ]
    rows = {}
    for number, outcome in enumerate(run_all(_row, tasks, ranking.n_jobs, "Models")):
        shapes, leading_columns = candidates[number].shapes, candidates[number].leading_columns
        if isinstance(outcome, Failure):
            terms = " + ".join(
                t for name, recipe in shapes.items() for t in shaped_terms(name, recipe)
            )
            warnings.append(f"{terms} could not be fitted. {outcome.reason}")
        else:
            rows[number] = leading_columns | outcome | {"gain": outcome["r2"] - baseline}
    if not rows:
        raise NPHError(f"No candidate could be fitted. {warnings[-1]}")
    robust = model.is_robust and (model.data.needs_robust or not model.spec.is_fine_gray)
    table = ranked(rows, ranking.by, warnings, robust)
    table.attrs["notes"].append(
        "The table's .results is the best fit, with intervals that allow for the search. A refit "
        "of its formula would not."
    )
    shapes = candidates[table.index[0]].shapes
    varied = [term for term in shapes if len({other.shapes[term] for other in candidates}) > 1]
    search = Search(kind, varied, ranking.by)
    return Ranked(table, partial(_best, model, shapes, used_names(shapes, context), search))


def _best(
    model: CoxModel, shapes: dict[str, Recipe], context: dict[str, object], search: Search
) -> Fit:
    model = without_searches(reshaped(model, shapes, context), shapes)
    if not search.terms:
        return fit_model(model)
    start = attempt(constant_fit, model, search.terms)
    varying = varying_columns(model.spec, search.terms)
    warnings = (
        [] if isinstance(start, Failure) else form_warnings_for_terms(start, search.terms, varying)
    )
    return chosen_fit(model, [search], warnings)


def used_names(shapes: Mapping[str, Recipe], context: Mapping[str, object]) -> dict[str, object]:
    """Return the entries of `context` that these shapes name, so that only they go to workers."""
    words = {word for recipe in shapes.values() for word in re.findall(r"\w+", " ".join(recipe))}
    return {word: context[word] for word in words - {"t"} if word in context}


def _row(
    model: CoxModel, candidate: CandidateModel, context: dict[str, object], folds: Array | None
) -> ModelRow:
    fit = quick_fit(reshaped(model, candidate.shapes, context))
    return describe(fit, folds, candidate.extra_df)
