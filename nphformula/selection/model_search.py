"""Choose each covariate's form and its shape in time, each while allowing for the other.

1. **Forms.** A covariate as written, its logarithm and a penalised spline are compared, each with
   the better of a constant effect and one that may change with time. So a change cannot pass for a
   curve.
2. **Shapes.** The search of `select_shapes` is run on the chosen forms, and a likelihood-ratio test
   decides whether each effect changes. A curve that was too weak to be chosen, but has some support
   in the data, stays in the model for this step so that it cannot pass for a change.

In the second step each fitted curve is one fixed column, with a coefficient of its own. That keeps
the search as quick as for straight lines. The whole curve may change with time, or only its slope.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from ..arguments import Names
from ..data.cox_model import CoxModel
from ..data.reshaping import variable_of, with_terms
from ..data.specification import Search
from ..data.term_names import (
    columns_in,
    columns_of_terms,
    covariate_terms,
    shapes_in_use,
    term_factors,
    varying_columns,
)
from ..diagnostics.forms import CLEAR, FormCheck, continuous_columns
from ..diagnostics.significance import Score
from ..engine.arrays import Array
from ..engine.smoothing import Penalty
from ..engine.threads import one_blas_thread
from ..errors import NPHError, check_option
from ..fitting.augmented import Augmented
from ..fitting.fit import Fit
from ..formula.columns import as_numbers
from ..formula.covariates import Variable
from ..formula.recipes import CONSTANT, Recipe
from ..formula.text import quote
from ..frames import titled
from ..progress import progress_bar
from .form_warnings import form_warnings
from .parallel import Failure, attempt
from .searching import chosen_fit, constant_fit, searchable
from .shape_search import (
    AS_WRITTEN,
    CRITERIA,
    Catalogue,
    ChangeTest,
    Selection,
    catalogue,
    choices_of,
    choose_shapes,
    searched_terms,
)

LOGARITHM, SMOOTH = "logarithm", "smooth"
HINT = 0.1  # The p-value below which a curve is adjusted for while shapes are chosen.
# A trend has three coefficients, but stands for the one shape that the next step would choose. So
# one coefficient has the criterion's penalty, and the other two have AIC's, which is this.
SPARE_TREND_PENALTY = 4
# As for shapes, half the prior belief is on the written form and the rest is shared by the others.
SEARCH_PENALTY = 2 * np.log(2)
LEVEL = 0.05  # The familywise level of the tests for a change, and of those for a logarithm.
EFFECTIVE_SHAPES = 2  # The shapes are so alike that trying them all is about two independent tests.
SKEWED = 0.25  # Quantile skewness from which a spline is built on the logarithm.
REJECTED_KNOTS = 5


@dataclass(frozen=True)
class Form:
    """How a column enters the model: as the `variable`, plus a fixed `curve` in it, if any.

    The curve is part of the form if that is smooth. Otherwise it is only adjusted for.
    """

    name: str
    variable: str | None  # None if the user wrote the form out.
    curve: Array | None = None


@dataclass(frozen=True)
class _FormTrial:
    """The fit of one form, with or without a `trend`. A spline also has its `curved_part`.

    `aic` is the lower of the form's AIC with a trend and without one.
    """

    form: Form
    trend: bool
    df: float
    llf: float
    criterion: float
    aic: float
    curved_part: Array | None = None

    def row(self) -> dict[str, object]:
        numbers = {"df": self.df, "llf": self.llf, "criterion": self.criterion}
        return {"trend": self.trend, **numbers, "note": ""}


@one_blas_thread()
def select_model(
    model: CoxModel,
    criterion: str,
    covariates: Names | None,
    n_jobs: int | None,
    screen: bool = True,
    all_rows: pd.DataFrame | None = None,
) -> Selection:
    """Choose the forms, and then the shapes.

    In cross-validation the model has only some of `all_rows`. A logarithm is a candidate only if it
    is defined on them all.
    """
    criterion, terms = (
        check_option("criterion", criterion, CRITERIA),
        searched_terms(model, covariates),
    )
    if len(model.spec.scale.times) == 1:
        raise NPHError(
            "All events are at one time, so no effect can change with time. For a curved effect, "
            "write s(x) in the formula."
        )
    for name in {"s", "log"} & model.spec.context.keys():
        raise NPHError(f"select_model needs the built-in {name}(...). Give your own another name.")
    start = constant_fit(model, terms)
    terms = searchable(start, terms)
    search = _FormSearch(
        start, terms, criterion, start.data.frame if all_rows is None else all_rows
    )
    for name in progress_bar("Forms", search.columns):
        search.visit(name)

    working, catalogues = search.working_model(), search.catalogues()
    first = start if working is start.model else constant_fit(working, [])
    on_offer = len(catalogue(model.spec.scale))
    tests = _change_tests(first, list(catalogues), len(terms))
    shapes, tried = choose_shapes(first, catalogues, on_offer, criterion, {}, n_jobs, screen, tests)
    final, searched = search.final_model(shapes_in_use(shapes.spec))
    searches = [Search("shapes", searched, criterion)]
    searches += [Search("forms", search.columns, criterion)] * bool(search.columns)
    kept = [name for name in search.written_out if name not in search.columns]
    advice = "It was kept as it is written. Write it as a plain column to have its form chosen."
    fit = chosen_fit(
        final,
        searches,
        form_warnings(search.check, kept, varying_columns(final.spec, searched), advice),
    )

    tried["covariate"] = tried["covariate"].str.replace(r"^`(curve in .*)`$", r"\1", regex=True)
    tried.attrs["title"] = f"Forms and shapes chosen by {criterion.upper()}"
    tried.attrs["notes"].append(
        "An effect may change only if a likelihood-ratio test rejects the constant. Where the test "
        "does not, each other shape is penalised by its critical value."
    )
    if any(form.curve is not None for form in search.forms.values()):
        tried.attrs["notes"].append(
            "While shapes were compared, each curve was held in its fitted form, and counted as "
            "one coefficient."
        )
    forms = {name: form.name for name, form in search.forms.items()}
    return Selection(fit, tried, choices_of(fit.spec, searched, forms), search.table())


def _change_tests(fit: Fit, terms: list[str], comparisons: int) -> dict[str, ChangeTest]:
    """Give the tests of whether these terms' effects, which are constant in the fit, change.

    The penalties of `select_shapes` let a constant effect gain a coefficient in only a few samples
    in a thousand, at a great cost in power. A curve suffers most, since none of its shapes is
    pinned to 0, so that each adds a coefficient. The tests have a known level instead, with
    Bonferroni's correction for the number of `comparisons`.
    """
    columns, level = covariate_terms(fit.spec), LEVEL / (EFFECTIVE_SHAPES * comparisons)
    ratios = dict.fromkeys(terms, 1.0)
    if fit.estimate.robust:
        # The criterion has the mean design effect. That of a term may be far larger, as when its
        # covariate is shared within clusters.
        varying = Augmented.of_fit(fit, {}).extended({term: columns[term] for term in terms}, {})
        score, fitted = Score.at(varying.point, fit.units), np.arange(len(fit.design))
        for term in terms:
            trend = score.efficient(varying.trends[term], fitted, varying.penalty, varying.noise)
            ratios[term] = trend.design_effect / varying.noise
    tests = {}
    for term in terms:
        df = max(fit.estimate.edf[np.isin(fit.design.covariate, columns[term])].sum(), 1)
        tests[term] = ChangeTest(df, ratios[term] * special.chdtri(df, level))
    return tests


class _FormSearch:
    """The present form of each continuous column, and a record of those that were tried."""

    def __init__(
        self, start: Fit, terms: list[str], criterion: str, all_rows: pd.DataFrame
    ) -> None:
        self._start, self._terms, self._all_rows = start, terms, all_rows
        self._per_coefficient = start.spec.description.penalty_per_coefficient(criterion)
        self.check, spec = FormCheck(start), start.spec
        self._factors = term_factors(spec)
        self.forms = {
            name: Form(AS_WRITTEN, self._plain_variable(name), self._hinted_curve(name))
            for name in self.check.columns
        }
        used = columns_of_terms(spec, terms)
        self.written_out = [name for name in self.forms if name in used]
        plain = [name for name in self.written_out if self.forms[name].variable]
        self.columns = sorted(plain, key=lambda name: -np.nan_to_num(self._evidence(name)))
        self._written = {name: self.forms[name].variable or "" for name in self.columns}
        # A logarithm adds no coefficient, and differs from the line in one direction only. So it
        # need only pass a one-sided test, with Bonferroni's correction for the number of columns.
        self._for_logarithm = min(
            special.ndtri(LEVEL / max(len(self.columns), 1)) ** 2,
            self._per_coefficient + SEARCH_PENALTY,
        )
        self._rows: list[dict[str, object]] = []

    def _plain_variable(self, name: str) -> str | None:
        """Give the variable that is the column itself, if the formula makes no other of it."""
        spec = self._start.spec
        first, *others = (text for text in spec.coding.variables if name in columns_in(spec, text))
        return first if not others and spec.coding.variables[first].expression.column else None

    def _evidence(self, name: str) -> float:
        return self.check.curves[name].statistic

    def _hinted_curve(self, name: str) -> Array | None:
        return self.check.fitted_curve(name) if self.check.curves[name].pvalue < HINT else None

    def visit(self, name: str) -> None:
        """Choose a column's form, while the other columns keep their present forms."""
        written = self._written[name]
        logarithm = _logarithm(written, self._all_rows[name])
        candidates, curved = {AS_WRITTEN: written}, self._may_be_curved(name)
        if logarithm and (curved or self.check.trends[name].pvalue < CLEAR):
            candidates[LOGARITHM] = logarithm
        if curved and written in self._factors:  # A spline needs the column's own term.
            skewed = logarithm and _is_skewed(as_numbers(self._start.data.frame[name], name))
            candidates[SMOOTH] = logarithm if logarithm and skewed else written
        if len(candidates) == 1:
            return
        outcomes = {kind: attempt(self._try, name, kind, text) for kind, text in candidates.items()}
        fitted = {kind: one for kind, one in outcomes.items() if not isinstance(one, Failure)}
        best = min(fitted, key=lambda kind: fitted[kind].criterion, default=AS_WRITTEN)
        if best == AS_WRITTEN and SMOOTH in fitted and self._is_rejected(name):
            best = SMOOTH
        for kind, outcome in outcomes.items():
            text = f"s({candidates[kind]})" if kind == SMOOTH else candidates[kind]
            row = {"note": outcome.reason} if isinstance(outcome, Failure) else outcome.row()
            self._rows.append(
                {"covariate": name, "form": kind, "term": text, "chosen": kind == best} | row
            )
        if best != AS_WRITTEN:
            self.forms[name] = fitted[best].form
        if SMOOTH in fitted and best != SMOOTH:
            # The spline that lost is still adjusted for, if AIC would have chosen it.
            curve = fitted[SMOOTH].curved_part if fitted[SMOOTH].aic < fitted[best].aic else None
            self.forms[name] = replace(self.forms[name], curve=curve)

    def _is_rejected(self, name: str) -> bool:
        """Say whether `form_test` clearly rejects the written form, which is then not kept."""
        return self.check.curves[name].pvalue < min(CLEAR, LEVEL / len(self.columns))

    def _may_be_curved(self, name: str) -> bool:
        """Say whether the score tests leave another form any chance of winning."""
        check, needed = self.check, 0.6 * (self._per_coefficient + SEARCH_PENALTY)
        trend, either = check.trends[name].statistic, check.either[name].statistic
        # A trend that is very clear will be kept under any form, and cannot hide a curve.
        clear_trend = trend > 5 * (self._per_coefficient + SPARE_TREND_PENALTY)
        unadjusted = either - trend * (check.trends[name].pvalue > CLEAR)
        return self._evidence(name) > needed or (unadjusted > needed and not clear_trend)

    def _try(self, name: str, kind: str, variable: str) -> _FormTrial:
        """Fit one form with a constant effect, and with a trend if that might be better."""
        forms, noise = self.forms | {name: Form(kind, variable)}, self._start.estimate.design_effect
        spline = f"s({variable})"
        model = self._model(forms, {spline: CONSTANT} if kind == SMOOTH else {})
        curved = model.spec.coding.involving(lambda one: one.expression.text == spline)
        positions = np.flatnonzero(curved[model.design.covariate])
        lines = {
            n: [j for j in indices if not curved[j]]
            for n, indices in continuous_columns(model).items()
        }
        clear = [n for n, test in self.check.trends.items() if test.pvalue < CLEAR and n != name]
        constant = Augmented.of_model(model, noise, self.check.jumps).extended(
            {n: lines[n] for n in clear}, {}
        )
        for_trend = self._per_coefficient + SPARE_TREND_PENALTY
        is_logged = variable != self._written[name]

        def trial_of(fit: Augmented, loglike: float, edf: Array) -> _FormTrial:
            # As for fractional polynomials, choosing a transformation counts as a coefficient.
            # A spline counts as at least one more than the form that it contains.
            df = 1.0 + is_logged
            df = max(df + 1, 1 + edf[positions].sum()) if kind == SMOOTH else df
            penalty = self._per_coefficient * df + SEARCH_PENALTY * (kind != AS_WRITTEN)
            if is_logged:
                penalty += self._for_logarithm - self._per_coefficient - SEARCH_PENALTY
            trend = name in fit.trends
            criterion = penalty + for_trend * trend - 2 * loglike / noise
            aic = 2 * df + (2 + SPARE_TREND_PENALTY) * trend - 2 * loglike / noise
            found = _FormTrial(forms[name], trend, df, loglike, criterion, aic)
            return _with_curve(found, model, fit.params, positions) if kind == SMOOTH else found

        fit, loglike, edf = constant.smoothed()
        trials, varying = [trial_of(fit, loglike, edf)], fit.extended({name: lines[name]}, {})
        added, others = varying.trends[name], np.arange(len(fit.params))
        test = Score.at(varying.point, None).efficient(added, others, varying.penalty, 1)
        if test.statistic / noise > 0.6 * for_trend:
            trials.append(trial_of(*varying.smoothed(varying.params)))
        best = min(trials, key=lambda trial: trial.criterion)
        return replace(best, aic=min(trial.aic for trial in trials))

    def _renamed(self, forms: dict[str, Form]) -> dict[str, str]:
        """Give each term of the user's formula its name under these forms."""
        new = {old: forms[name].variable or old for name, old in self._written.items()}
        return {
            term: ":".join(new.get(text, text) for text in factors)
            for term, factors in self._factors.items()
        }

    def _model(self, forms: dict[str, Form], further: dict[str, Recipe]) -> CoxModel:
        start, renamed = self._start.model, self._renamed(forms)
        columns = {_curve_column(n): one.curve for n, one in forms.items() if one.curve is not None}
        if not (columns or further) and all(old == new for old, new in renamed.items()):
            return start
        terms = {renamed[term]: recipe for term, recipe in shapes_in_use(start.spec).items()}
        return with_terms(
            start, terms | further | dict.fromkeys(map(quote, columns), CONSTANT), columns
        )

    def working_model(self) -> CoxModel:
        return self._model(self.forms, {})

    def _smooth(self) -> dict[str, str]:
        """Give the variable of each column whose form is smooth."""
        return {n: one.variable or "" for n, one in self.forms.items() if one.name == SMOOTH}

    def catalogues(self) -> dict[str, Catalogue]:
        """Give the candidate shapes of each term of the working model.

        A spline and its line keep their constant parts, since how the spline's slope is divided
        between them means nothing. So does a main effect beside its interaction.
        """
        whole, renamed = catalogue(self._start.spec.scale), self._renamed(self.forms)
        levelled: Catalogue = {one: [] for one in whole if isinstance(one, tuple) and len(one) > 1}
        wider: Catalogue = levelled | {(*CONSTANT, "spline(df=4)"): [], 1: []}
        smooth = {text: name for name, text in self._smooth().items()}
        catalogues: dict[str, Catalogue] = {}
        for term in self._terms:
            if (new := renamed[term]) in smooth:
                catalogues[quote(_curve_column(smooth[new]))] = levelled | {1: []}
            catalogues[new] = wider if new in smooth or self._interacts(term) else whole
        return catalogues

    def _interacts(self, term: str) -> bool:
        """Say whether a term is part of an interaction, which is coded against it."""
        return any(set(self._factors[term]) < set(other) for other in self._factors.values())

    def final_model(self, shapes: dict[str, Recipe]) -> tuple[CoxModel, list[str]]:
        """Write the working model's `shapes` with real splines; also give the terms searched."""
        start, renamed, terms = self._start.model, self._renamed(self.forms), dict[str, Recipe]()
        searched = [renamed[term] for term in self._terms]
        smooth = {variable: name for name, variable in self._smooth().items()}
        for term in renamed.values():
            terms[term] = shapes[term]
            if term not in smooth:
                continue
            whole = tuple(dict.fromkeys([*CONSTANT, *shapes[quote(_curve_column(smooth[term]))]]))
            line = tuple(part for part in terms.pop(term) if part not in whole)
            line = (*CONSTANT * self._interacts(self._written[smooth[term]]), *line)
            terms |= {f"s({term})": whole} | ({term: line} if line else {})
            searched += [f"s({term})"] * (term in searched)
        model = with_terms(start, terms)
        straight = [name for name in self.columns if name not in self._smooth()]
        curves = [self._rejected_curve(model, name) for name in straight]
        spec = replace(model.spec, rejected_curves=(*_others(model, self.columns), *curves))
        return model.with_spec(spec), [term for term in terms if term in searched]

    def _rejected_curve(self, model: CoxModel, name: str) -> Variable:
        """Give a small spline with only a weak prior, whose curved parts have unit variance."""
        curve = variable_of(model, f"s({self.forms[name].variable}, k={REJECTED_KNOTS})")
        matrix = np.diag(1.0 * (np.arange(len(curve.labels)) > 0))
        return replace(curve, penalty=Penalty(matrix, weight=self._start.estimate.design_effect))

    def table(self) -> pd.DataFrame:
        columns = ["covariate", "form", "term", "trend", "df", "llf", "criterion", "chosen", "note"]
        frame = pd.DataFrame(self._rows, columns=columns)
        notes = [
            "Each form is shown with the better of a constant effect and a trend over time. A "
            "logarithm counts as two degrees of freedom, since it was chosen, but the second is "
            "penalised only as in a one-sided test."
        ]
        if untried := [name for name in self.columns if name not in set(frame["covariate"])]:
            notes.append(f"A score test ruled out the other forms of {', '.join(untried)}.")
        if rejected := [name for name in self.columns if self._is_rejected(name)]:
            notes.append(
                f"form_test rejects the written form of {', '.join(rejected)}. Such a form gives "
                "way to the spline even if its criterion is lower."
            )
        hidden = ["note"] * (not frame["note"].any())
        return titled(frame, "Each covariate's candidate forms", notes, hidden)


def _with_curve(trial: _FormTrial, model: CoxModel, params: Array, curved: Array) -> _FormTrial:
    """Add the fitted spline's value in each row. `curved` are the positions of its curved parts."""
    line, z = model.spec.effects.by_term()[trial.form.variable or ""], model.data.z
    part, straight = (z[:, model.design.covariate[j]] @ params[j] for j in (curved, line))
    # A spline that is all but straight would be collinear with the line.
    whole = part + straight * (part.std() > 1e-3 * straight.std())
    form = replace(trial.form, curve=whole / whole.std())
    return replace(trial, form=form, curved_part=part / part.std())


def _others(model: CoxModel, columns: list[str]) -> list[Variable]:
    """Give the curves that an earlier search rejected for other columns."""
    curves = model.spec.rejected_curves
    return [curve for curve in curves if set(curve.expression.columns.values()).isdisjoint(columns)]


def _curve_column(name: str) -> str:
    return f"curve in {name}"


def _logarithm(variable: str, column: pd.Series) -> str | None:
    """Write the logarithm of a variable, shifted if it can be 0. Give None if it is negative."""
    values = as_numbers(column, variable)
    if values.min() != 0:
        return f"log({variable})" if values.min() > 0 else None
    are_counts = bool((values == np.round(values)).all())
    shift = 1.0 if are_counts else float(f"{np.quantile(values[values > 0], 0.1):.1g}")
    return f"log({variable} + {shift:g})"


def _is_skewed(values: Array) -> bool:
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    return bool(high + low - 2 * middle > SKEWED * (high - low))
