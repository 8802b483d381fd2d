"""A treatment's effect within the levels of a variable, and the test that those effects differ.

Each variable has one model: the adjustments, an indicator of each level, and an indicator of each
treated arm within each level. That is R's `treatment * variable`, coded so that each log hazard
ratio is a coefficient. Indicators that the other terms or the strata already span are left out.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from ..data.cox_model import CoxModel
from ..data.labels import PrintedNames
from ..data.reshaping import with_fewer_rows
from ..data.term_names import columns_in, covariate_terms, shapes_in_use, term_factors
from ..data.user_table import unused_name
from ..engine.arrays import Array, scaled_inverse
from ..errors import NPHError, listing, recorded_warnings, warn
from ..fitting.bounds import may_be_infinite
from ..fitting.estimate import score_variance
from ..fitting.fit import Fit, fit_model
from ..fitting.sparse_groups import FEW_UNITS
from ..formula.recipes import CONSTANT
from ..formula.terms import is_strata
from ..inference import Inference
from ..inference.estimand import Estimand
from ..inference.intervals import Intervals
from ..inference.wald import wald_test
from .predictors import Level, Predictor
from .submodels import submodel
from .term_contrasts import TermContrasts

# Why a ratio is not estimated.
EMPTY_ARM, NO_EVENTS = "an arm has no subjects", "no events"
EVENTS_IN_ONE_ARM, INFINITE_RATIO = "an arm has no events", "the estimate may be infinite"
CONFOUNDED, ONE_CLUSTER = "the arms cannot be compared, given the other terms", "only one cluster"
# Why the interval of a ratio that is estimated is in doubt.
FEW_EVENTS = "too few events for a sandwich standard error"

_PREFIX = "subgroup_indicator"  # Starts the names of the columns that are added to the model.


@dataclass(frozen=True)
class Treatment:
    """A model's treatment, with its `arms`, of which the first is the reference.

    `arm` is each row's position among the arms. The `adjustments` are the terms that do not involve
    the treatment, and its `interactions` are the terms that multiply it by something else.
    """

    predictor: Predictor
    arms: list[Level]
    arm: Array
    adjustments: list[str]
    interactions: list[str]
    varies: bool  # Whether the model lets its effect change over time.

    @classmethod
    def of(cls, model: CoxModel, name: str, labels: PrintedNames) -> "Treatment":
        spec, data = model.spec, model.data
        if not isinstance(name, str):
            raise NPHError(f'Name the treatment, as in subgroups("arm", by=...); got {name!r}.')
        spec.require_covariates("treatment")
        spec.refuse_random(
            "There is no table of subgroups",
            "Write the interaction in the formula, as in arm*sex, and use regression_table().",
        )
        try:
            predictor = TermContrasts(spec, model.distribution).predictor(name)
        except NPHError as error:
            raise NPHError(f"The treatment must be one term of the formula. {error}") from None
        text = predictor.variables[0]
        if not predictor.is_counted or is_strata(text):
            raise NPHError(
                f"The treatment must be a factor or have two values, and {name} is not in the "
                f"model in that way. If its values are arms, write C({name}) in the formula."
            )
        columns = set(columns_in(spec, text))
        variables = (other for other in spec.coding.variables if other != text)
        if sharing := [other for other in variables if columns & set(columns_in(spec, other))]:
            raise NPHError(
                f"{listing(sharing)} is made from the same column as the treatment {text}, so it "
                "cannot be held fixed. Write the arms as one factor, and interactions with * or :."
            )
        predictor = TermContrasts(spec, model.distribution, labels).predictors[text]
        (values,) = spec.coding.variables[text].values(data.frame, data.labels)
        codes = values if predictor.kind == "factor" else (values == values.max()).astype(int)
        levels = list(predictor.values)
        arms = [predictor.reference, *(level for level in levels if level != predictor.reference)]
        factors, shapes = term_factors(spec), shapes_in_use(spec)
        involved = [term for term in factors if text in factors[term]]
        return cls(
            predictor=predictor,
            arms=arms,
            arm=np.array([arms.index(level) for level in levels])[codes],
            adjustments=[term for term in factors if term not in involved],
            interactions=[term for term in involved if len(factors[term]) > 1],
            varies=any(shapes[term] != CONSTANT for term in involved),
        )


@dataclass(frozen=True)
class Grouping:
    """A variable's `levels`, and each row's position among them, which is -1 if it is missing."""

    name: str
    levels: Sequence[Hashable]
    codes: Array
    is_cut: bool = False  # Whether the levels are intervals of a number.


@dataclass(frozen=True)
class LevelEffects:
    """The treatment's effects within the levels of a grouping.

    `subjects` and `events` are arrays of levels by arms, and `totals` counts each level's subjects.
    `logs` and `remarks` are arrays of levels by treated arms. A log hazard ratio is NaN if it
    cannot be estimated, and its remark then says why. `test` names the test for interaction.
    """

    grouping: Grouping
    subjects: Array
    events: Array
    totals: Array
    logs: Intervals
    remarks: Array
    pvalue: float
    test: str | None


def level_effects(
    model: CoxModel,
    treatment: Treatment,
    grouping: Grouping,
    inference: Inference,
    overall: Fit | None = None,
) -> tuple[LevelEffects, Fit]:
    """Fit the treatment within the levels of one variable. The `overall` fit is the start."""
    known, adjustments = grouping.codes >= 0, treatment.adjustments
    level, arm = grouping.codes[known], treatment.arm[known]
    shape = len(grouping.levels), len(treatment.arms)
    with recorded_warnings(silent=True) as raised:
        if not known.all():
            model, adjustments = _complete_cases(model, adjustments, grouping)
        adjustments = [term for term in adjustments if not _is_subsumed(model, term, level)]
        data, cell = model.data, level * shape[1] + arm
        subjects = _distinct(data.subject, cell, shape)
        events = np.bincount(cell[data.failed], minlength=subjects.size).reshape(shape)
        remarks = _remarks_on_counts(subjects, events)
        design = _Indicators(model, adjustments, level, arm, events, overall)
        remarks[(remarks == "") & ~design.estimable] = CONFOUNDED
        fit = design.fitted()
    gradients = design.gradients(fit)
    infinite = may_be_infinite(fit.estimate, gradients.reshape(remarks.size, -1))
    remarks[(remarks == "") & (events[:, 1:] * events[:, :1] == 0)] = EVENTS_IN_ONE_ARM
    remarks[(remarks == "") & infinite.reshape(remarks.shape)] = INFINITE_RATIO
    if fit.estimate.robust:
        _add_sandwich_remarks(remarks, fit, level, cell)
    _repeat_warnings(raised, overall)
    is_finite = (remarks == "") | (remarks == FEW_EVENTS)
    # A ratio that is not estimable gets no profile limit, which would take some twenty fits.
    estimand = replace(Estimand.linear(fit, gradients.reshape(remarks.size, -1)), profile=None)
    logs = inference.wald(estimand).where(is_finite.ravel())
    logs = logs[np.arange(remarks.size).reshape(remarks.shape)]
    tested = is_finite | (remarks == EVENTS_IN_ONE_ARM) | (remarks == INFINITE_RATIO)
    tested &= tested.sum(axis=0) > 1
    pvalue, test = np.nan, None
    if (tested & ~is_finite).any():
        pvalue, test = _score_pvalue(design, fit, tested), "score"
    elif tested.any():
        differences = _differences(gradients, tested)
        pvalue, test = wald_test([fit], [differences], len(differences)).pvalue, "Wald"
    totals = _distinct(data.subject, level, shape[:1])
    return LevelEffects(grouping, subjects, events, totals, logs, remarks, pvalue, test), fit


def _complete_cases(
    model: CoxModel, adjustments: list[str], grouping: Grouping
) -> tuple[CoxModel, list[str]]:
    """Drop the rows that lack the variable, and the adjustments that are constant without them."""
    known, positions = grouping.codes >= 0, covariate_terms(model.spec)
    varies = np.ptp(model.data.z[known], axis=0) > 0
    adjustments = [term for term in adjustments if varies[positions[term]].any()]
    reason = f"with a missing value in {grouping.name}"
    return with_fewer_rows(submodel(model, adjustments), known, reason), adjustments


def _is_subsumed(model: CoxModel, term: str, level: Array) -> bool:
    """Whether the levels determine a penalised term, which then has nothing left to estimate."""
    spec, columns = model.spec, covariate_terms(model.spec)[term]
    if not spec.coding.is_penalised[columns].any() or shapes_in_use(spec)[term] != CONSTANT:
        return False
    _, first, position = np.unique(level, return_index=True, return_inverse=True)
    z = model.data.z[:, columns]
    return bool(np.allclose(z, z[first[position]], rtol=1e-12, atol=0))


def _distinct(units: Array | None, group: Array, shape: tuple[int, ...]) -> Array:
    """Count the distinct units in each group, or its rows if there are no units."""
    size = int(np.prod(shape))
    if units is not None:
        group = pd.unique(units.astype(np.int64) * size + group) % size
    return np.bincount(group, minlength=size).reshape(shape)


def _remarks_on_counts(subjects: Array, events: Array) -> Array:
    """Mark the comparisons on which the likelihood has no information at all."""
    remarks = np.full(events[:, 1:].shape, "", dtype=object)
    remarks[events[:, 1:] + events[:, :1] == 0] = NO_EVENTS
    remarks[(subjects[:, 1:] == 0) | (subjects[:, :1] == 0)] = EMPTY_ARM
    return remarks


def _add_sandwich_remarks(remarks: Array, fit: Fit, level: Array, cell: Array) -> None:
    """Mark the levels in which the sandwich variance is too small, as in `sparse_groups`."""
    data = fit.data
    units, shape = data.independent, (len(remarks), remarks.shape[1] + 1)
    if units is None and fit.units.copies is not None:  # A row stands for several subjects.
        failing = np.bincount(cell, data.weights * data.failed, shape[0] * shape[1]).reshape(shape)
    else:
        failing = _distinct(None if units is None else units[data.failed], cell[data.failed], shape)
    if units is not None:
        remarks[(remarks == "") & (_distinct(units, level, shape[:1]) == 1)[:, None]] = ONE_CLUSTER
    remarks[(remarks == "") & (np.minimum(failing[:, 1:], failing[:, :1]) < FEW_UNITS)] = FEW_EVENTS


def _repeat_warnings(raised: list[str], overall: Fit | None) -> None:
    """Give a fit's warnings, but for those that the remarks or the overall fit have given."""
    for message in raised:
        is_marked = _PREFIX in message or (overall is not None and "may be infinite" in message)
        earlier = overall.estimate.warnings if overall else []
        is_repeat = message in earlier or (bool(earlier) and message.startswith("With only"))
        if not (is_marked or is_repeat):
            warn(message)


class _Indicators:
    """The columns that one variable adds to the adjustments, without those that are redundant.

    `estimable` marks, by level and treated arm, the log hazard ratios that are coefficients.
    """

    def __init__(
        self,
        model: CoxModel,
        adjustments: list[str],
        level: Array,
        arm: Array,
        events: Array,
        overall: Fit | None,
    ) -> None:
        self._model, self._adjustments, self._overall = model, adjustments, overall
        taken = set(model.data.frame)
        self._names = np.array(
            [
                [unused_name(f"{_PREFIX}_{i}_{j}", taken) for j in range(events.shape[1])]
                for i in range(len(events))
            ]
        )
        # The level with the most events comes last, so that it is found redundant and is the base.
        order = np.argsort(events.sum(axis=1), kind="stable")
        columns = {str(self._names[i, 0]): level == i for i in order}
        # In a level with no events, the level's indicator takes all its rows out of the risk sets.
        for i, j in product(np.flatnonzero(events.sum(axis=1)), range(1, events.shape[1])):
            columns[str(self._names[i, j])] = (level == i) & (arm == j)
        self._columns = {name: rows.astype(float) for name, rows in columns.items() if rows.any()}
        redundant, entangled = _aliased(self._with(self._columns), list(self._columns), overall)
        self._columns = {n: column for n, column in self._columns.items() if n not in redundant}
        self.estimable = np.isin(self._names[:, 1:], list(self._columns.keys() - entangled))

    def _with(self, columns: dict[str, Array]) -> CoxModel:
        return submodel(self._model, self._adjustments, columns)

    def fitted(self) -> Fit:
        return _fit_from(self._with(self._columns), self._overall)

    def gradients(self, fit: Fit) -> Array:
        """Return the gradient of each level's log hazard ratio for each treated arm."""
        return (self._names[:, 1:, None] == np.array(fit.spec.effects.names, dtype=str)) * 1.0

    def null_fit(self, fit: Fit, tested: Array) -> tuple[Fit, Array]:
        """Fit one effect of each arm in all its `tested` levels.

        Also return the matrix that takes its coefficients to those of the `fit` with interaction.
        """
        columns, shared = dict(self._columns), dict[str, str]()
        for names, levels in zip(self._names[:, 1:].T, tested.T, strict=True):
            for name in names[levels][1:]:
                shared[name] = first = names[levels][0]
                columns[first] = columns[first] + columns.pop(name)
        null = _fit_from(self._with(columns), self._overall)
        sources = np.array([shared.get(name, name) for name in fit.spec.effects.names])
        return null, (sources[:, None] == np.array(null.spec.effects.names)) * 1.0


def _fit_from(model: CoxModel, overall: Fit | None) -> Fit:
    """Fit, starting from the adjustments' coefficients in the overall fit if they are finite."""
    start = None
    if overall is not None and overall.estimate.converged:
        known = dict(zip(overall.spec.effects.names, overall.estimate.params, strict=True))
        names = model.spec.effects.names
        start = np.array([0.0 if _PREFIX in name else known.get(name, 0.0) for name in names])
    return fit_model(model, start=start)


def _aliased(model: CoxModel, names: list[str], overall: Fit | None) -> tuple[set[str], set[str]]:
    """Find which named indicators are spanned, in every risk set, by the columns before them.

    Also return the indicators that take part in spanning those, whose coefficients then stand for
    more than one effect. What the `overall` fit penalises spans nothing: a main effect that was
    shrunk would leak into the interaction.
    """
    spec, every = model.spec, model.spec.effects.names
    information = model.likelihood().at(np.zeros(len(every))).information
    if overall is not None and overall.estimate.penalised:
        same = (np.array(every)[:, None] == np.array(overall.spec.effects.names)) * 1.0
        information = information + same @ overall.estimate.penalty @ same.T
    ours = np.array([every.index(name) for name in names])
    others = np.setdiff1d(np.flatnonzero(np.diag(information) > 0), ours)
    scale = np.sqrt(np.diag(information)[others])
    inverse = np.linalg.pinv(
        information[np.ix_(others, others)] / np.outer(scale, scale), 1e-13, hermitian=True
    )
    across = information[np.ix_(ours, others)] / scale
    residual = information[np.ix_(ours, ours)] - across @ inverse @ across.T
    rounding = 1e-8 * np.diag(information)[ours] + 1e-12 * spec.description.failure_weight
    kept, redundant, entangled = list[int](), set[str](), set[str]()
    for j, name in enumerate(names):
        slopes = np.linalg.solve(residual[np.ix_(kept, kept)], residual[kept, j])
        if residual[j, j] - slopes @ residual[kept, j] > rounding[j]:
            kept.append(j)
            continue
        redundant.add(name)
        entangled |= {names[k] for k, slope in zip(kept, slopes, strict=True) if abs(slope) > 1e-4}
    return redundant, entangled


def _differences(gradients: Array, tested: Array) -> Array:
    """Return the gradients of the differences between each arm's effects in its tested levels."""
    arms = range(tested.shape[1])
    return np.vstack([np.diff(gradients[tested[:, j], j], axis=0) for j in arms])


def _score_pvalue(design: _Indicators, fit: Fit, tested: Array) -> float:
    """Return the p-value of the robust score test of no interaction.

    Wald's test has no power if a level's estimate is infinite, and leaving that level out could
    hide the strongest interaction. The score test needs only the fit with no interaction. With the
    robust variance, one event in a tiny level does not pass for strong evidence.
    """
    with recorded_warnings(silent=True):
        null, expansion = design.null_fit(fit, tested)
    gradients = design.gradients(fit)
    if may_be_infinite(null.estimate, gradients[tested] @ expansion).any():
        return np.nan
    point = fit.likelihood.at(expansion @ null.estimate.params)
    penalty = expansion @ null.estimate.penalty @ expansion.T
    response = _differences(gradients, tested) @ scaled_inverse(point.information + penalty)
    score = response @ (point.score - penalty @ point.params)
    units = fit.units
    if not fit.estimate.robust:  # Whole weights are then frequencies.
        units = replace(units, number=np.arange(len(fit.data)), copies=point.risk_sets.weights)
        if (subject := fit.data.subject) is not None and fit.data.weights.max() == 1:
            units = replace(units, number=subject[point.risk_sets.order], copies=None)
    variance = response @ (score_variance(point, units) + penalty) @ response.T
    statistic = score @ np.linalg.pinv(variance, 1e-12, hermitian=True) @ score
    return float(stats.chi2.sf(statistic, len(score)))
