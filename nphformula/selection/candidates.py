"""Fit and tabulate candidates: every combination of shapes, or the paper's grid of steps."""

import itertools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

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
    """Shapes to fit, the columns that `lead` their row, and how many numbers in them were `read`
    from the same data, each of which counts as a coefficient."""

    shapes: dict[str, Recipe]
    lead: ModelRow = field(default_factory=dict)
    read: int = 0


@dataclass(frozen=True)
class Ranked:
    """A `table` of candidates, and the way to fit the `best` as one that a search chose."""

    table: pd.DataFrame
    best: Callable[[], Fit]


def every_combination(
    model: CoxModel, shapes: Any, context: dict[str, Any], ranking: Ranking
) -> Ranked:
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
        {k: v for one in chosen for k, v in one.items()} for chosen in itertools.product(*options)
    ]
    return _tabulate(
        model, list(map(CandidateModel, combinations)), context, ranking, [], "candidates"
    )


def _as_list(candidates: Any) -> list[Any]:
    return list(candidates) if isinstance(candidates, list | tuple) else [candidates]


def changepoint_grid(model: CoxModel, covariate: str, at: Any, n_jobs: int | None) -> Ranked:
    spec, term = model.spec, find_term(model.spec, covariate)
    columns, scale = covariate_terms(spec)[term], spec.scale
    if len(columns) > 1:
        raise NPHError(
            f"{term} has {len(columns)} columns, each with its own slopes. Use find_changepoints."
        )
    if at is None:
        at = np.arange(10, 91, 5) / 100
        at = landmarks(scale, at) if scale.kind == "time" else at
    process = Process(model, 0, None)
    candidates: list[CandidateModel] = []
    troubles = []
    for t in map(float, as_times(at, "at")):
        share = float(as_rank(scale).to_t(t)[0]) if scale.kind == "time" else t
        ratio = attempt(slope_ratios, process.path.iloc[:, columns[0]], process.scale, share)
        if isinstance(ratio, Failure):
            troubles.append(f"The changepoint {t:g} was left out. {ratio.reason}")
        else:
            row = {"t": t, "time": scale.to_time(t)[0], "ratio": ratio[0]}
            candidates.append(
                CandidateModel({term: (f"step({t:.15g}, {ratio[0]:.6g})",)}, row, read=1)
            )
    if not candidates:
        raise NPHError(troubles[0])
    candidates.append(CandidateModel({term: CONSTANT}))
    grid = _tabulate(
        model, candidates, {}, Ranking("r2", 0, None, n_jobs), troubles, "changepoints"
    )
    grid.table.attrs["notes"].append(
        "AIC, BIC and df count the ratio as a coefficient, but not the choice among changepoints. "
        "find_changepoints gives a p-value that allows for it."
    )
    return grid


def _tabulate(
    model: CoxModel,
    candidates: list[CandidateModel],
    context: dict[str, Any],
    ranking: Ranking,
    troubles: list[str],
    kind: str,
) -> Ranked:
    """Fit each set of shapes, and lead its row with the columns that come with it."""
    folds = ranking.assign_folds([model], model.data.independent) if ranking.by == "cv" else None
    baseline = constant_r2(model)
    tasks = [(model, own, used_names(own.shapes, context), folds) for own in candidates]
    rows = {}
    for number, outcome in enumerate(run_all(_row, tasks, ranking.n_jobs, "Models")):
        shapes, lead = candidates[number].shapes, candidates[number].lead
        if isinstance(outcome, Failure):
            terms = " + ".join(
                t for name, recipe in shapes.items() for t in shaped_terms(name, recipe)
            )
            troubles.append(f"{terms} could not be fitted. {outcome.reason}")
        else:
            rows[number] = lead | outcome | {"gain": outcome["r2"] - baseline}
    if not rows:
        raise NPHError(f"No candidate could be fitted. {troubles[-1]}")
    robust = model.is_robust and (model.data.needs_robust or not model.spec.is_fine_gray)
    table = ranked(rows, ranking.by, troubles, robust)
    table.attrs["notes"].append(
        "The table's .results is the best fit, with intervals that allow for the search. A refit "
        "of its formula would not."
    )
    shapes = candidates[table.index[0]].shapes
    varied = [term for term in shapes if len({one.shapes[term] for one in candidates}) > 1]
    search = Search(kind, varied, ranking.by)
    return Ranked(table, partial(_best, model, shapes, used_names(shapes, context), search))


def _best(
    model: CoxModel, shapes: dict[str, Recipe], context: dict[str, Any], search: Search
) -> Fit:
    model = without_searches(reshaped(model, shapes, context), shapes)
    if not search.terms:
        return fit_model(model)
    start = attempt(constant_fit, model, search.terms)
    varying = varying_columns(model.spec, search.terms)
    doubts = (
        [] if isinstance(start, Failure) else form_warnings_for_terms(start, search.terms, varying)
    )
    return chosen_fit(model, [search], doubts)


def used_names(shapes: Mapping[str, Recipe], context: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the caller's objects that these shapes name, so that no others go to workers."""
    words = {word for recipe in shapes.values() for word in re.findall(r"\w+", " ".join(recipe))}
    return {word: context[word] for word in words - {"t"} if word in context}


def _row(
    model: CoxModel, candidate: CandidateModel, context: dict[str, Any], folds: Array | None
) -> ModelRow:
    fit = quick_fit(reshaped(model, candidate.shapes, context))
    return describe(fit, folds, candidate.read)
