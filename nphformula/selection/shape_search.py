"""Choose a shape for each effect from a catalogue."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.cox_model import CoxModel
from ..data.reshaping import reshaped
from ..data.specification import Search, Specification
from ..data.term_names import (
    columns_of_terms,
    covariate_terms,
    find_terms,
    shapes_in_use,
    term_factors,
    varying_columns,
)
from ..engine.threads import one_blas_thread
from ..errors import NPHError, check_option, counted, warn
from ..fitting.fit import Fit
from ..formula.recipes import CONSTANT, Recipe, read_shape, shape_in_words, shaped_terms
from ..formula.timescale import TimeScale
from ..frames import titled
from ..progress import progress_bar
from .candidates import used_names
from .form_warnings import form_warnings_for_terms
from .parallel import Failure, check_jobs, run_all
from .searching import chosen_fit, constant_fit, searchable
from .trials import Candidate, Screening, Trial, TrialResult, fitted

# A place that was searched for overfits more than a coefficient does, and is charged as several.
COEFFICIENTS_PER_CHANGEPOINT = {"aic": 3, "bic": 2}
CRITERIA = tuple(COEFFICIENTS_PER_CHANGEPOINT)
AS_WRITTEN = "as written"
NOTHING_TO_CHOOSE = "There is nothing to choose: give a covariate, and a shape that varies."
MOST_ROUNDS = 6
TIED = 1e-6  # On few distinct times, many shapes are one model. The first of them is taken.
SCREENED_FROM = 2500  # Failures. With fewer, fitting every candidate takes only seconds.


Catalogue = dict[Candidate, list[Recipe]]


@dataclass(frozen=True)
class Selection:
    """The chosen `fit`, the shapes that were `tried`, each column's `choices`, and any `forms`."""

    fit: Fit
    tried: pd.DataFrame
    choices: pd.DataFrame
    forms: pd.DataFrame | None = None


def catalogue(scale: TimeScale) -> Catalogue:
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


@one_blas_thread()
def select_shapes(
    model: CoxModel,
    criterion: str,
    covariates: Any,
    shapes: Any,
    context: dict[str, Any],
    n_jobs: int | None,
    screen: bool = True,
    check_forms: bool = True,
) -> Selection:
    criterion, spec = check_option("criterion", criterion, CRITERIA), model.spec
    terms = searched_terms(model, covariates)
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
    if not candidates:
        raise NPHError(NOTHING_TO_CHOOSE)
    start = constant_fit(model, terms)
    terms = searchable(start, terms)
    catalogues = dict.fromkeys(terms, candidates)
    screen = screen and spec.description.failures >= SCREENED_FROM
    chosen, tried = choose_shapes(
        start, catalogues, len(candidates), criterion, context, n_jobs, screen
    )
    doubts = (
        form_warnings_for_terms(start, terms, varying_columns(chosen.spec, terms))
        if check_forms
        else []
    )
    fit = chosen_fit(chosen, [Search("shapes", terms, criterion)], doubts)
    return Selection(fit, tried, choices_of(fit.spec, terms, {}))


def searched_terms(model: CoxModel, covariates: Any) -> list[str]:
    asked = covariate_terms(model.spec) if covariates is None else np.atleast_1d(covariates)
    if not (terms := [term for name in asked for term in find_terms(model.spec, name)]):
        raise NPHError(NOTHING_TO_CHOOSE)
    return list(dict.fromkeys(terms))


def choices_of(spec: Specification, terms: list[str], forms: Mapping[str, str]) -> pd.DataFrame:
    """Give the form and the shape of each data column that these terms are made from."""
    recipes, factors, by_column = shapes_in_use(spec), term_factors(spec), dict[str, list[str]]()
    for term in terms:
        for name in columns_of_terms(spec, [term]):
            by_column.setdefault(name, []).append(term)
    rows = {}
    for name, own in by_column.items():
        mains = [term for term in own if len(factors[term]) == 1]
        recipe = tuple(dict.fromkeys(part for term in mains for part in recipes[term]))
        varying = [term for term in own if term not in mains and recipes[term] != CONSTANT]
        shapes = [f"{shape_in_words(recipes[term])} in {term}" for term in varying]
        shapes = [shape_in_words(recipe or CONSTANT)] * (bool(recipe) or not shapes) + shapes
        written = [one for term in own for one in shaped_terms(term, recipes[term])]
        rows[name] = (forms.get(name, AS_WRITTEN), "; ".join(shapes), " + ".join(written))
    frame = pd.DataFrame(
        rows.values(), pd.Index(rows, name="covariate"), ["form", "shape", "terms"]
    )
    return titled(frame, "The form and the shape in time of each covariate's effect")


def choose_shapes(
    start: Fit,
    catalogues: Mapping[str, Catalogue],
    on_offer: int,
    criterion: str,
    context: dict[str, Any],
    n_jobs: int | None,
    screen: bool,
) -> tuple[CoxModel, pd.DataFrame]:
    """Give each term the best of its catalogue; give that model, and all that was tried.

    An effect that varies is penalised for having been picked from the `on_offer` shapes.
    """
    search, terms = (
        _ShapeSearch(start, criterion, catalogues, on_offer, context, n_jobs, screen),
        list(catalogues),
    )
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
    if frame["screened"].any():
        notes.append(
            "A screened candidate was too far behind to need a fit. Its llf is approximate, and "
            "it has no r2. Pass screen=False to fit them all."
        )
    else:
        frame = frame.drop(columns="screened")
    if start.estimate.robust:
        notes.append(
            f"The criterion divides llf by the design effect, {start.estimate.design_effect:.3g}."
        )
    title = f"Shapes chosen by {criterion.upper()}"
    return search.model, titled(frame, title, notes, hidden=["note"] * (not failed))


class _ShapeSearch:
    """The present model, and a record of all that was tried on the way to it."""

    def __init__(
        self,
        start: Fit,
        criterion: str,
        catalogues: Mapping[str, Catalogue],
        on_offer: int,
        context: dict[str, Any],
        n_jobs: int | None,
        screen: bool,
    ) -> None:
        self.model, self._design_effect = start.model, start.estimate.design_effect
        self._catalogues, self._n_jobs = catalogues, check_jobs(n_jobs)
        # As if half the prior belief were on a constant, and the rest spread over the others.
        self._for_varying = 2 * np.log(on_offer)
        recipes = {str(c): c for own in catalogues.values() for c in own if not isinstance(c, int)}
        self._context = used_names(recipes, context)
        self._per_coefficient = start.spec.description.penalty_per_coefficient(criterion)
        self._per_changepoint = self._per_coefficient * COEFFICIENTS_PER_CHANGEPOINT[criterion]
        self._chosen: dict[str, tuple[Recipe, float]] = {}
        self.rows: list[dict[str, Any]] = []
        self._screening = None
        if screen and not start.estimate.penalised:
            self._screening = Screening(start, self._context)

    def visit(self, term: str, round_number: int) -> bool:
        """Give `term` its best shape beside the others' present ones; say if that is new."""
        self._candidates: Catalogue = {CONSTANT: [], **self._catalogues[term]}
        outcomes = self._screened(self._screening, term) if self._screening else self._fitted(term)
        trials = {c: outcome for c, outcome in outcomes.items() if isinstance(outcome, Trial)}
        searched = self._search_charges(trials)
        values = self._criteria(trials, searched)
        best = next((c for c in trials if values[c] <= min(values.values()) + TIED), None)
        elsewhere = sum(charge for name, (_, charge) in self._chosen.items() if name != term)
        for candidate, outcome in outcomes.items():
            row: dict[str, Any] = {
                "round": round_number,
                "covariate": term,
                "shape": _in_words(candidate),
            }
            row |= dict.fromkeys(["df", "llf", "r2", "charge", "criterion"], np.nan)
            row |= {"chosen": candidate == best, "screened": False, "note": ""}
            if isinstance(outcome, Failure):
                row["note"] = outcome.reason
            else:
                row.update(
                    shape=_in_words(outcome.recipe or candidate),
                    df=outcome.df,
                    llf=outcome.llf,
                    r2=outcome.r2,
                    charge=self._per_coefficient * outcome.df + searched[candidate] + elsewhere,
                    criterion=values[candidate] + elsewhere,
                    screened=outcome.error_bound is not None,
                )
            self.rows.append(row)
        if self._screening and (best is None or not self._screening.choose(best)):
            self._screening = None
        if best is None:
            return False
        recipe = trials[best].recipe
        assert recipe, "The best has been fitted."
        changed = recipe != self._chosen.get(term, (CONSTANT,))[0]
        self._chosen[term] = recipe, searched[best]
        if changed:
            self.model = reshaped(self.model, {term: recipe}, self._context)
        return changed

    def _fitted(self, term: str) -> dict[Candidate, TrialResult]:
        tasks = [(self.model, term, candidate, self._context) for candidate in self._candidates]
        outcomes = run_all(fitted, tasks, self._n_jobs, f"Shapes of {term}")
        return dict(zip(self._candidates, outcomes, strict=True))

    def _screened(self, screening: Screening, term: str) -> dict[Candidate, TrialResult]:
        """Screen all, and fit the best, and then any that might beat it."""
        screening.screen(self.model, term, list(self._candidates))
        with progress_bar(f"Shapes of {term}", unit=" fits") as bar:
            while (candidate := self._next_to_fit(screening.outcomes)) is not None:
                screening.refit(candidate)
                bar.update()
        return {candidate: screening.outcomes[candidate] for candidate in self._candidates}

    def _next_to_fit(self, outcomes: dict[Candidate, TrialResult]) -> Candidate | None:
        trials = {c: outcome for c, outcome in outcomes.items() if isinstance(outcome, Trial)}
        charges = {luck: self._search_charges(trials, luck) for luck in (-1, 0, 1)}
        worst, likely, best = (self._criteria(trials, charges[luck], luck) for luck in charges)
        order = sorted(trials, key=likely.__getitem__)
        for candidate in (c for c in order if best[c] <= worst[order[0]] + TIED):
            needed = [candidate]
            if charges[1][candidate] != charges[-1][candidate]:
                needed += [CONSTANT, *self._candidates[candidate]]
            for one in needed:
                if one in trials and trials[one].error_bound is not None:
                    return one
        return None

    def _criteria(
        self, trials: dict[Candidate, Trial], searched: dict[Candidate, float], luck: int = 0
    ) -> dict[Candidate, float]:
        """Give the criteria, with each doubt resolved for (1) or against (-1) its candidate."""
        return {
            candidate: self._per_coefficient * trial.df
            + searched[candidate]
            - 2 * (trial.llf + luck * (trial.error_bound or 0)) / self._design_effect
            for candidate, trial in trials.items()
        }

    def _search_charges(
        self, trials: dict[Candidate, Trial], luck: int = 0
    ) -> dict[Candidate, float]:
        charges = {candidate: self._search_charge(candidate) for candidate in trials}
        values = self._criteria(trials, charges, luck)
        constant = self._criteria(trials, charges, -luck).get(CONSTANT, np.inf)
        for candidate in trials:
            # Once the effect is known to vary, a level of its own need only pass AIC's test.
            if any(values.get(one, np.inf) < constant for one in self._candidates[candidate]):
                charges[candidate] -= max(self._per_coefficient - 2, 0)
        return charges

    def _search_charge(self, candidate: Candidate) -> float:
        places = candidate if isinstance(candidate, int) else 0
        return (candidate != CONSTANT) * self._for_varying + places * self._per_changepoint


def _in_words(candidate: Candidate) -> str:
    if isinstance(candidate, int):
        return f"step with {counted(candidate, 'change')}"
    return shape_in_words(candidate)
