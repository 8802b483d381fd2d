"""Choose a shape for each effect from a catalogue."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arguments import Names, ShapeLike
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

# A changepoint that was searched for overfits more than a coefficient, and counts as several.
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


@dataclass(frozen=True)
class ChangeTest:
    """The likelihood-ratio test of whether one term's effect changes with time.

    The `critical` value is on the scale of the criterion, and is for a shape that adds `df`
    coefficients to the constant effect. The criterion's penalties for any further coefficients and
    for changepoints are added to it.
    """

    df: float
    critical: float


def catalogue(scale: TimeScale) -> Catalogue:
    """Map each candidate shape to its special cases that are pinned to 0 at one end of time."""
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
    covariates: Names | None,
    shapes: ShapeLike | Sequence[ShapeLike] | None,
    context: dict[str, object],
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
        start, catalogues, len(candidates), criterion, context, n_jobs, screen, {}
    )
    warnings = (
        form_warnings_for_terms(start, terms, varying_columns(chosen.spec, terms))
        if check_forms
        else []
    )
    fit = chosen_fit(chosen, [Search("shapes", terms, criterion)], warnings)
    return Selection(fit, tried, choices_of(fit.spec, terms, {}))


def searched_terms(model: CoxModel, covariates: Names | None) -> list[str]:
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
    for name, with_column in by_column.items():
        mains = [term for term in with_column if len(factors[term]) == 1]
        recipe = tuple(dict.fromkeys(part for term in mains for part in recipes[term]))
        varying = [term for term in with_column if term not in mains and recipes[term] != CONSTANT]
        shapes = [f"{shape_in_words(recipes[term])} in {term}" for term in varying]
        shapes = [shape_in_words(recipe or CONSTANT)] * (bool(recipe) or not shapes) + shapes
        written = [one for term in with_column for one in shaped_terms(term, recipes[term])]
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
    context: dict[str, object],
    n_jobs: int | None,
    screen: bool,
    tests: Mapping[str, ChangeTest],
) -> tuple[CoxModel, pd.DataFrame]:
    """Give each term the best shape in its catalogue. Return that model and the candidates' table.

    An effect that varies is penalised for having been picked from the `on_offer` shapes. For a
    term that has one of the `tests`, the test takes the place of that penalty.
    """
    search = _ShapeSearch(start, criterion, catalogues, on_offer, context, n_jobs, screen, tests)
    terms = list(catalogues)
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
        context: dict[str, object],
        n_jobs: int | None,
        screen: bool,
        tests: Mapping[str, ChangeTest],
    ) -> None:
        self.model, self._design_effect = start.model, start.estimate.design_effect
        self._catalogues, self._n_jobs, self._tests = catalogues, check_jobs(n_jobs), tests
        # This puts half the prior probability on a constant, and shares the rest among the shapes.
        self._for_varying = 2 * np.log(on_offer)
        recipes = {
            str(c): c for shapes in catalogues.values() for c in shapes if not isinstance(c, int)
        }
        self._context = used_names(recipes, context)
        self._per_coefficient = start.spec.description.penalty_per_coefficient(criterion)
        self._per_changepoint = self._per_coefficient * COEFFICIENTS_PER_CHANGEPOINT[criterion]
        self._chosen: dict[str, tuple[Recipe, float]] = {}
        self.rows: list[dict[str, object]] = []
        self._screening = None
        if screen and not start.estimate.penalised:
            self._screening = Screening(start, self._context)

    def visit(self, term: str, round_number: int) -> bool:
        """Choose a term's shape while the other terms keep theirs. Say whether it changed."""
        self._test = self._tests.get(term)
        self._candidates: Catalogue = {CONSTANT: [], **self._catalogues[term]}
        outcomes = self._screened(self._screening, term) if self._screening else self._fitted(term)
        trials = {c: outcome for c, outcome in outcomes.items() if isinstance(outcome, Trial)}
        searched = self._search_penalties(trials)
        values = self._criteria(trials, searched)
        best = next((c for c in trials if values[c] <= min(values.values()) + TIED), None)
        elsewhere = sum(penalty for name, (_, penalty) in self._chosen.items() if name != term)
        for candidate, outcome in outcomes.items():
            row: dict[str, object] = {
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
        """Forecast every candidate. Then fit the leader, and any other that might beat it."""
        screening.screen(self.model, term, list(self._candidates))
        with progress_bar(f"Shapes of {term}", unit=" fits") as bar:
            while (candidate := self._next_to_fit(screening.outcomes)) is not None:
                screening.refit(candidate)
                bar.update()
        return {candidate: screening.outcomes[candidate] for candidate in self._candidates}

    def _next_to_fit(self, outcomes: dict[Candidate, TrialResult]) -> Candidate | None:
        trials = {c: outcome for c, outcome in outcomes.items() if isinstance(outcome, Trial)}
        penalties = {side: self._search_penalties(trials, side) for side in (-1, 0, 1)}
        worst, likely, best = (self._criteria(trials, penalties[side], side) for side in penalties)
        undecided = [] if self._significant(trials, -1) else self._significant(trials, 1)
        order = sorted(trials, key=likely.__getitem__)
        for candidate in (c for c in order if best[c] <= worst[order[0]] + TIED):
            needed = [candidate]
            if penalties[1][candidate] != penalties[-1][candidate]:
                needed += [CONSTANT, *self._candidates[candidate], *undecided]
            for one in needed:
                if one in trials and trials[one].error_bound is not None:
                    return one
        return None

    def _criteria(
        self, trials: dict[Candidate, Trial], searched: dict[Candidate, float], side: int = 0
    ) -> dict[Candidate, float]:
        """Give the criteria. See `_loglike` for `side`."""
        return {
            candidate: self._per_coefficient * trial.df
            + searched[candidate]
            - 2 * _loglike(trial, side) / self._design_effect
            for candidate, trial in trials.items()
        }

    def _search_penalties(
        self, trials: dict[Candidate, Trial], side: int = 0
    ) -> dict[Candidate, float]:
        """Give each candidate's penalty, apart from that for its number of coefficients."""
        for_varying = self._for_varying
        if self._test:  # With the critical value as its penalty, no shape beats the constant.
            for_varying = 0 if self._significant(trials, side) else self._test.critical
        penalties = {c: (c != CONSTANT) * for_varying + self._for_changepoints(c) for c in trials}
        values = self._criteria(trials, penalties, side)
        constant = self._criteria(trials, penalties, -side).get(CONSTANT, np.inf)
        for candidate in trials:
            # If the shape pinned to 0 beats the constant, its intercept has only AIC's penalty.
            if any(values.get(one, np.inf) < constant for one in self._candidates[candidate]):
                penalties[candidate] -= max(self._per_coefficient - 2, 0)
        return penalties

    def _significant(self, trials: dict[Candidate, Trial], side: int) -> list[Candidate]:
        """Give the candidates against which the test of a change rejects the constant effect."""
        if self._test is None or CONSTANT not in trials:
            return []
        constant, test = trials[CONSTANT], self._test
        return [
            candidate
            for candidate, trial in trials.items()
            if candidate != CONSTANT
            and 2 * (_loglike(trial, side) - _loglike(constant, -side)) / self._design_effect
            > test.critical
            + self._per_coefficient * max(trial.df - constant.df - test.df, 0)
            + self._for_changepoints(candidate)
        ]

    def _for_changepoints(self, candidate: Candidate) -> float:
        return self._per_changepoint * candidate if isinstance(candidate, int) else 0


def _loglike(trial: Trial, side: int) -> float:
    """Give the log-likelihood: if it was screened, its lower bound (-1), forecast or upper (1)."""
    return trial.llf + side * (trial.error_bound or 0)


def _in_words(candidate: Candidate) -> str:
    if isinstance(candidate, int):
        return f"step with {counted(candidate, 'change')}"
    return shape_in_words(candidate)
