"""Choose a shape for each effect from a catalogue."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import NPHError, check_option, counted, warn
from ..fitting.fit import Fit
from ..formula.recipes import CONSTANT, Recipe, in_words, read_shape
from ..formula.timescale import TimeScale
from ..frames import titled
from ..intake.cox_model import CoxModel
from ..intake.reshaping import reshaped
from ..intake.specification import Search
from ..intake.term_names import covariate_terms, find_terms
from ..scoring.r2 import r_squared
from .candidates import used_names
from .changepoints import best_cuts, with_steps
from .parallel import Failure, run_all
from .trial_fits import chosen_fit, constant_fit, quick_fit

Candidate = Recipe | int  # A number stands for a step with that many changepoints, to be found.

# A place that was searched for overfits more than a coefficient does, and is charged as several.
COEFFICIENTS_PER_CHANGEPOINT = {"aic": 3, "bic": 2}
MOST_ROUNDS = 6


def catalogue(scale: TimeScale) -> dict[Candidate, list[Recipe]]:
    """Give the candidates, each with any that are the same shape pinned to 0 at one end."""
    share = "t" if scale.kind != "time" else f"t / {scale.times[-1]:.6g}"
    squared = "t**2" if scale.kind != "time" else f"({share})**2"
    line, fade, arch = f"I(1 - {share})", f"I((1 - {share})**2)", f"I(1 - {squared})"
    log, late = f"log({share})", f"I({squared})"
    return {
        **{(pinned,): [] for pinned in (line, fade, arch, log, "t", late)},
        ("1", "t"): [(line,), ("t",)],
        ("1", fade): [(fade,)],
        ("1", late): [(arch,), (late,)],
        ("1", "log(t)"): [(log,)],
        ("1", f"exp(-5 * {share})"): [],
        ("spline(df=4)",): [],
        1: [],
        2: [],
    }


def select_shapes(
    model: CoxModel,
    criterion: str,
    covariates: Any,
    shapes: Any,
    context: dict[str, Any],
    n_jobs: int | None,
) -> tuple[Fit, pd.DataFrame]:
    """Give the chosen fit, and a table of all that was tried."""
    criterion, spec = (
        check_option("criterion", criterion, COEFFICIENTS_PER_CHANGEPOINT),
        model.spec,
    )
    asked = covariate_terms(spec) if covariates is None else np.atleast_1d(covariates)
    terms = list(dict.fromkeys(term for name in asked for term in find_terms(spec, name)))
    candidates = catalogue(spec.scale)
    if shapes is None:
        context = {}  # The catalogue means our own functions, whatever the caller has bound.
    else:
        context = {**spec.context, **context}
        given = [
            read_shape(s, context)
            for s in (shapes if isinstance(shapes, list | tuple) else [shapes])
        ]
        candidates = {recipe: [] for recipe in given if recipe != CONSTANT}
    if not terms or not candidates:
        raise NPHError("There is nothing to choose: give a covariate, and a shape that varies.")
    start = constant_fit(model, terms)
    search = _Search(start, criterion, candidates, context, n_jobs)
    unchanged = 0
    for visit in range(MOST_ROUNDS * len(terms)):
        changed = search.visit(terms[visit % len(terms)], 1 + visit // len(terms))
        unchanged = 1 if changed else unchanged + 1
        if unchanged == len(terms):
            break
    else:
        warn(f"The choice of shapes had not settled after {MOST_ROUNDS} rounds.")

    frame, notes = pd.DataFrame(search.rows), []
    if failed := int((frame["note"] != "").sum()):
        warn(f"{counted(failed, 'candidate')} could not be fitted; the table says why.")
    if start.estimate.robust:
        notes.append(
            f"The criterion divides llf by the design effect, {start.estimate.design_effect:.3g}."
        )
    fit = chosen_fit(search.model, Search("shapes", terms, criterion))
    title = f"Shapes chosen by {criterion.upper()}"
    return fit, titled(frame, title, notes, hidden=["note"] * (not failed))


class _Search:
    """The present model, and a record of all that was tried on the way to it."""

    def __init__(
        self,
        start: Fit,
        criterion: str,
        candidates: dict[Candidate, list[Recipe]],
        context: dict[str, Any],
        n_jobs: int | None,
    ) -> None:
        self.model, self._design_effect = start.model, start.estimate.design_effect
        self._candidates, self._n_jobs = {CONSTANT: [], **candidates}, n_jobs
        self._context = used_names(
            {str(c): c for c in candidates if not isinstance(c, int)}, context
        )
        self._per_coefficient = start.spec.description.charge(criterion)
        self._per_changepoint = self._per_coefficient * COEFFICIENTS_PER_CHANGEPOINT[criterion]
        # As if half the prior belief were on a constant, and the rest spread over the others.
        self._for_varying = 2 * np.log(len(candidates))
        self._chosen: dict[str, tuple[Recipe, float]] = {}
        self.rows: list[dict[str, Any]] = []

    def visit(self, term: str, round_number: int) -> bool:
        """Give `term` its best shape beside the others' present ones; say if that is new."""
        tasks = [(self.model, term, candidate, self._context) for candidate in self._candidates]
        outcomes = run_all(_evaluate, tasks, self._n_jobs, f"Shapes of {term}")
        elsewhere = sum(charge for name, (_, charge) in self._chosen.items() if name != term)
        rows: list[dict[str, Any]] = []
        options, values = {}, dict.fromkeys(self._candidates, np.inf)
        for candidate, outcome in zip(self._candidates, outcomes, strict=True):
            row: dict[str, Any] = {
                "round": round_number,
                "covariate": term,
                "shape": _in_words(candidate),
            }
            row |= dict.fromkeys(["df", "llf", "r2", "charge", "criterion"], np.nan)
            row |= {"chosen": False, "note": outcome.reason if isinstance(outcome, Failure) else ""}
            if not isinstance(outcome, Failure):
                recipe, df, llf, r2 = outcome
                searched = self._search_charge(candidate)
                # Once the effect is known to vary, a level of its own need only pass AIC's test.
                if any(values[pinned] < values[CONSTANT] for pinned in self._candidates[candidate]):
                    searched -= max(self._per_coefficient - 2, 0)
                charge = self._per_coefficient * df + searched + elsewhere
                values[candidate] = value = charge - 2 * llf / self._design_effect
                row.update(
                    shape=_in_words(recipe), df=df, llf=llf, r2=r2, charge=charge, criterion=value
                )
                options[len(rows)] = (recipe, searched)
            rows.append(row)
        self.rows += rows
        if not options:
            return False
        best = min(options, key=lambda number: rows[number]["criterion"])
        rows[best]["chosen"] = True
        changed = options[best][0] != self._chosen.get(term, (CONSTANT,))[0]
        self._chosen[term] = options[best]
        if changed:
            self.model = reshaped(self.model, {term: options[best][0]}, self._context)
        return changed

    def _search_charge(self, candidate: Candidate) -> float:
        places = candidate if isinstance(candidate, int) else 0
        return (candidate != CONSTANT) * self._for_varying + places * self._per_changepoint


def _evaluate(
    model: CoxModel, term: str, candidate: Candidate, context: dict[str, Any]
) -> tuple[Recipe, float, float, float]:
    if isinstance(candidate, int):
        null = quick_fit(reshaped(model, {term: CONSTANT}))
        model, recipe = with_steps(model, term, best_cuts(null, term, candidate))
    else:
        model, recipe = reshaped(model, {term: candidate}, context), candidate
    fit = quick_fit(model)
    return recipe, fit.estimate.df, fit.estimate.loglike, r_squared(fit)


def _in_words(candidate: Candidate) -> str:
    if isinstance(candidate, int):
        return f"step with {counted(candidate, 'change')}"
    return in_words(candidate)
