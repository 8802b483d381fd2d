"""Inverse-probability-of-censoring weights from a Cox model of censoring.

A subject with the covariates x remains uncensored until t with the probability

    G(t | x) = exp(-r A(t)),    r = exp(gamma' x),

where A is the baseline cumulative hazard of censoring in its stratum, by Efron's method. With no
covariates, G is each stratum's Kaplan-Meier curve. At a tie, events leave first. A subject who has
an event at T has the weight 1 / G(T- | x), and one who is followed past the time s has 1 / G(s | x)
(Gerds and Schumacher, Biometrical Journal 48, 1029-1040, 2006).

So the logarithm of a weight is r A, and an estimate depends on the model only through gamma and the
steps of A. Each row's influence on those comes from the fit, as it does for a survival curve.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..curves.influence import Influence
from ..curves.nonparametric import Followup
from ..data.censoring import groups_in_words, refuse_outcome, right_side
from ..data.cox_model import CoxModel
from ..data.model_frame import read_model
from ..data.specification import Specification
from ..data.survival_data import SurvivalData
from ..data.user_table import as_frame, unused_name
from ..engine.arrays import Array, covering, run_starts, running_sums
from ..errors import NPHError, counted, recorded_warnings, warn
from ..fitting.fit import Fit, fit_model
from ..formula.timescale import inclusive
from ..inference.estimand import Estimand
from .censoring_weights import CensoringWeights, Horizon
from .evaluation_data import Evaluation

# A weight is huge from the first size on, and from the second if it is that share of the cohort.
HUGE, LARGE, LARGE_SHARE = 50, 10, 0.02
MOST_MISSED = 0.03  # The weights should add up to the cohort's size, within this share of it.
WEIGHTS_FROM = "The weights are from"
_NOT_ALLOWED = re.compile(r"\b(cluster|frailty[.\w]*)\s*\(|\(\s*[01]\s*(\+[^()|]*)?\|")


@dataclass(frozen=True)
class CensoringFormula:
    """The argument `censoring`, and the table of its columns, which a saved fit no longer has."""

    text: str | None = None
    table: object = None


def censoring_weights(
    compared: Sequence[Evaluation], formula: CensoringFormula | None = None
) -> CensoringWeights:
    """Return the weights of the rows on which some models are compared."""
    models = [
        (fit.spec, coded.data)
        for evaluation in compared
        for fit, coded in zip(evaluation.model.fits, evaluation.coded, strict=True)
    ]
    return weights_of_rows(compared[0].rows.followup, models, formula)


def weights_of_rows(
    rows: Followup,
    models: Sequence[tuple[Specification, SurvivalData]],
    formula: CensoringFormula | None,
) -> CensoringWeights:
    """Return the weights that `formula` asks for. Each of `models` codes these rows.

    By default the weights come from a Fine-Gray fit's censoring groups, or else from one curve.
    """
    spec, first = models[0]
    if formula and formula.text is not None:
        text, table = right_side(formula.text), first.frame
        if formula.table is not None:
            table = as_frame(formula.table).iloc[first.positions].reset_index(drop=True)
        described = f"a Cox model of censoring, {text}"
    elif first.censoring_group is not None:
        text, table = "strata(group)", pd.DataFrame({"group": first.censoring_group})
        described = f"a censoring curve for each of the fit's groups, by {groups_in_words(spec)}"
    else:
        return CensoringWeights(rows, models)
    if rows.entry is not None and np.ptp(rows.entry):
        raise NPHError(
            "censoring= does not allow for delayed entry or start-stop rows. accuracy and "
            "calibration can take it with landmark=, among the subjects who are at risk then."
        )
    if rows.ended.all():  # Every weight is 1.
        return CensoringWeights(rows, models)
    try:
        return CensoringModel(rows, _fitted(rows, text, table, spec), described)
    except NPHError as error:
        hint = ""
        if formula and formula.table is None and "column" in str(error):
            hint = " A saved fit keeps only its own columns. Pass the data as newdata."
        raise NPHError(f"The model of censoring cannot be fitted. {error}{hint}") from None


def _doubled_ranks(rows: Followup) -> Array:
    """Return times in the same order as the rows', in which events come before tied censorings."""
    return 2.0 * np.unique(rows.time, return_inverse=True)[1] + 2 - rows.ended


def _fitted(rows: Followup, text: str, table: pd.DataFrame, spec: Specification) -> Fit:
    if _NOT_ALLOWED.search(text):
        raise NPHError("It takes covariates and strata, but no clusters or frailties.")
    time, status = (unused_name(name, table.columns) for name in ("exit_rank", "is_censored"))
    table = table.assign(**{time: _doubled_ranks(rows), status: ~rows.ended})
    vectors = dict.fromkeys(["status", "entry", "strata", "offset", "id"]) | {
        "weights": rows.weights
    }
    with recorded_warnings(silent=True):  # They are about a survival outcome, which this is not.
        formula = f"Surv({time}, {status}) ~ {text}"
        model = read_model(formula, table, spec.context, vectors, None, "efron", "rank", "drop")
        outcome = [
            spec.stop,
            *([spec.outcome.status, spec.outcome.competing] if spec.outcome else []),
        ]
        refuse_outcome(model.spec.predictors, [part for part in outcome if part])
        for reason, count in model.spec.description.dropped.items():
            raise NPHError(f"There are {counted(count, 'row')} {reason}. Fill in or remove them.")
        if model.spec.effects.shapes:
            raise NPHError(
                "Its effects cannot change over time. Use strata() for such a covariate."
            )
        if not model.spec.coding.covariates:
            model = CoxModel(model.spec, replace(model.data, efron=False))
        fit = fit_model(model, robust=False)
    # A level in which no one is censored has an infinite coefficient, and rightly weights of 1.
    if not fit.is_settled:
        warn(f"The model of censoring is unreliable. {fit.estimate.trouble}")
    return fit


class CensoringModel(CensoringWeights):
    """A `fit` of the hazard of censoring, in which each row has a `stratum` and a relative `risk`.

    A *place* in a stratum is the number of the first step of A that has not been taken.
    """

    def __init__(self, rows: Followup, fit: Fit, described: str) -> None:
        super().__init__(rows, [])
        self.fit, self.described, data, baseline = fit, described, fit.data, fit.baseline
        self.stratum, self._slots = data.stratum, baseline.slots
        self._z = data.z - baseline.centre[self.stratum]
        offset = data.offset - baseline.offset_centre[self.stratum]
        self.risk = np.exp(np.minimum(self._z @ fit.estimate.params + offset, 600))
        scale = np.ones(len(baseline.step)) if baseline.shift is None else np.exp(-baseline.shift)
        steps = self._by_log_step = baseline.step * scale
        self._by_params = baseline.step_times_mean * scale[:, None]
        if not fit.spec.coding.covariates and not fit.spec.offsets:
            # Kaplan and Meier's curve falls by the factor 1 - h, so A rises by -log(1 - h).
            kept = np.maximum(1 - steps, 1e-12)
            steps, self._by_log_step = -np.log(kept), steps / kept
        cumulative = steps[:, None].copy()
        running_sums(cumulative, ~run_starts(self._slots.stratum))
        self._cumulative = np.append(0, cumulative)
        self._times = np.unique(rows.time[~rows.ended])
        self._first = self._slots.locate(np.arange(self.stratum.max() + 1), np.zeros(1, dtype=int))

    def place(self, stratum: Array, times: Array, after: bool = False) -> Array:
        """Return the places just before these times, or just `after` them."""
        passed = np.searchsorted(self._times, times, side="right" if after else "left")
        return self._slots.locate(stratum, passed)

    def hazard(self, stratum: Array, place: Array) -> Array:
        """Return A at some places."""
        return self._cumulative[place] * (place > self._first[stratum])

    @cached_property
    def exit_place(self) -> Array:
        return self.place(self.stratum, self.rows.time)

    @cached_property
    def exit_weight(self) -> Array:
        """Each row's 1 / G(T- | x)."""
        return np.exp(self.risk * self.hazard(self.stratum, self.exit_place))

    def influence(self, stratum: Array, place: Array, by_hazard: Array, by_row: Array) -> Array:
        """Return each row's influence on an estimate, by way of the model of censoring.

        `by_hazard` holds the estimate's derivatives in A at some places, and `by_row` those in each
        row's log r.
        """
        by_step = covering(self._first[stratum], place, len(self._slots), by_hazard)
        # The sum of a stratum's derivatives cancels at its end, but for rounding.
        by_step *= (
            covering(self._first[stratum], place, len(self._slots), 1.0 * (by_hazard != 0)) > 0
        )
        gradient = by_row @ self._z - by_step @ self._by_params
        influence = self._influence.of((by_step * self._by_log_step)[None], gradient[None])
        return self.fit.data.risk_sets.in_input_order(influence[:, 0])

    @cached_property
    def _influence(self) -> Influence:
        return Influence(self.fit)

    @property
    def estimator(self) -> str:
        return "censoring-weighted"

    def horizon(self, time: float) -> Horizon:
        return ModelledHorizon(self, time)

    def notes(self, times: Array, cure: str = "") -> list[str]:
        horizon = ModelledHorizon(self, times.max())
        weights = horizon.inverse * (horizon.share > 0)
        largest, count = (
            weights.max(),
            self.rows.weights.sum() if self.rows.frequencies else len(self.rows),
        )
        notes = [
            f"{WEIGHTS_FROM} {self.described}. Given those terms, censoring is taken to be "
            f"independent of the outcome and the predictions. The largest weight is {largest:.3g}."
        ]
        if largest > HUGE or largest > max(LARGE, LARGE_SHARE * count):
            notes.append(
                f"Some censoring weights are huge: by time {horizon.time:g}, one subject stands "
                f"for {largest:,.0f}, or {largest / count:.1%} of the cohort. The estimates are "
                "unstable, and their intervals may be too narrow. Choose an earlier time, or a "
                "simpler model of censoring."
            )
        if (lost := np.average(horizon.is_out_of_reach, weights=self.rows.weights)) > LARGE_SHARE:
            notes.append(
                f"By the model of censoring, {lost:.0%} of the subjects had little or no chance of "
                f"being followed to time {horizon.time:g}, and would need weights of over {HUGE}. "
                "Few or none stand for them, so the estimates may be biased. Choose an earlier "
                "time."
            )
        elif abs((total := horizon.share.sum()) - 1) > MOST_MISSED:
            notes.append(
                f"At time {horizon.time:g} the censoring weights add up to {total:.0%} of the "
                "cohort, which biases the Brier score and the observed risk. The model of "
                "censoring may be wrong, or its strata too small."
            )
        for note in notes[1:]:
            warn(note)
        return notes


class ModelledHorizon(Horizon):
    """Each row's status at `time`, with its `inverse` probability of being uncensored.

    As in R's riskRegression, a share is that over the cohort's size. So the shares add up to 1 only
    on average.
    """

    def __init__(self, model: CensoringModel, time: float) -> None:
        rows, stratum, limit = model.rows, model.stratum, inclusive(time)
        self.rows, self.time, self._model = rows, time, model
        self.case, beyond = rows.failed & (rows.time <= limit), rows.time > limit
        strata = np.arange(stratum.max() + 1)
        goes_on = np.bincount(stratum, beyond) > 0
        # Where a stratum's follow-up closes just then, those censored are known to have survived.
        closing = ~goes_on[stratum] & ~rows.ended & (inclusive(rows.time) >= time)
        at_time = model.place(strata, np.full(len(strata), limit), after=True)
        np.minimum.at(at_time, stratum[closing], model.exit_place[closing])
        self._place = np.where(beyond, at_time[stratum], model.exit_place)
        self._log_inverse = model.risk * model.hazard(stratum, self._place)
        self.inverse, self._cohort = np.exp(self._log_inverse), rows.weights / rows.weights.sum()
        self.share = self._cohort * self.inverse * (rows.ended | beyond | closing)

        ends = np.zeros(len(strata))
        np.maximum.at(ends, stratum, rows.time)
        is_cut_short = np.bincount(stratum, ~rows.ended & (rows.time == ends[stratum])) > 0
        is_cut_short &= inclusive(ends) < time
        needed = model.risk * model.hazard(strata, at_time)[stratum]
        self.is_out_of_reach = is_cut_short[stratum] | (needed > np.log(HUGE))
        self.is_known = not is_cut_short.all()

    def influence(self, slopes: Array) -> Array:
        model, terms = self._model, self.share * slopes
        through_model = model.influence(
            model.stratum, self._place, terms * model.risk, terms * self._log_inverse
        )
        return terms - terms.sum() * self._cohort + through_model

    @cached_property
    def total(self) -> Estimand:
        return self.mean(np.ones(len(self.rows)))

    def among(self, members: Array) -> Horizon | None:
        return _Subgroup(self, members) if self.share[members].any() else None


class _Subgroup(Horizon):
    """Some `members` of a cohort, with its weights scaled to add up to 1 among them.

    It keeps all the rows, since each has an influence through the model of censoring.
    """

    def __init__(self, whole: ModelledHorizon, members: Array) -> None:
        self.rows, self.time, self._whole = whole.rows, whole.time, whole
        self._scale = np.zeros(len(whole.rows))
        self._scale[members] = 1 / whole.share[members].sum()
        self.share, self.case = whole.share * self._scale, whole.case & (self._scale > 0)

    def influence(self, slopes: Array) -> Array:
        return self._whole.influence(self._scale * (slopes - self.share @ slopes))
