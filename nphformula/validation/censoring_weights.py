"""Inverse-probability-of-censoring weights at one time, and the influence of estimating them.

With S the Kaplan-Meier curve of any event and Y the weight at risk, a row that fails at T stands
for a share S(T-) / Y(T) of the cohort, for each unit of its own weight. The rows still at risk
after a time s share S(s) between them. Without delayed entry these are 1 / G(T-) and 1 / G(s) over
the cohort's size, where G is the curve of censoring with events leaving first. Written in this way,
the weights allow for delayed entry too.
"""

from collections.abc import Sequence

import numpy as np

from ..curves.nonparametric import Followup
from ..data.censoring import predictors_of_censoring
from ..data.specification import Specification, columns_of
from ..data.survival_data import SurvivalData
from ..engine.arrays import Array
from ..errors import NPHError, warn
from ..formula.text import quote
from ..formula.timescale import inclusive
from ..inference.estimand import Estimand
from ..phrases import joined

INDEPENDENT = "Censoring is taken to be independent of the covariates."


class CensoringWeights:
    """The weights of some `rows` from one censoring curve.

    `models` give the covariates to check.
    """

    def __init__(
        self, rows: Followup, models: Sequence[tuple[Specification, SurvivalData]]
    ) -> None:
        self.rows, self._models = rows, models

    @property
    def estimator(self) -> str:
        """The name of the observed risk that these weights give."""
        return "Kaplan-Meier" if self.rows.competing is None else "Aalen-Johansen"

    def horizon(self, time: float) -> "Horizon":
        return Horizon(self.rows, time)

    def notes(self, times: Array, cure: str = "") -> list[str]:
        """Say what the weights assume up to these times, and warn if the data speak against it.

        `cure` holds any arguments that the caller needs beside censoring=.
        """
        rows = self.rows
        if not self._models or not (
            names := predictors_of_censoring(
                self._models, rows.failed, rows.ended, times.max(), rows.frequencies
            )
        ):
            return [INDEPENDENT]
        terms = map(self._as_term, names)
        advice = (
            f'Pass censoring="{" + ".join(terms)}"{cure}, to weight by a Cox model of censoring.'
        )
        if rows.entry is not None and np.ptp(rows.entry):
            advice += (
                " With delayed entry or start-stop rows, that needs landmark= too, which only "
                "accuracy, the calibrations and net_benefit take."
            )
        warn(
            warning := f"Censoring depends on {joined(names)}, strongly enough to bias these "
            f"estimates. {advice}"
        )
        return [INDEPENDENT, warning]

    def _as_term(self, column: str) -> str:
        """Write a column for a model of censoring: as strata or a factor, if a model has it so."""
        name, specs = quote(column), [spec for spec, _ in self._models]
        if any(column in columns_of(spec.strata.expressions) for spec in specs):
            return f"strata({name})"
        factors = {f"C({name})", f"factor({name})"}
        return f"C({name})" if any(factors & {*spec.coding.variables} for spec in specs) else name


class Horizon:
    """Each row's status at `time`: whether it is a `case`, and its `share` of the cohort.

    The shares are the inverse-probability weights, scaled to add up to 1. A row that was censored
    before `time`, or that enters after it, has a share of 0.
    """

    def __init__(self, rows: Followup, time: float) -> None:
        self.rows, self.time, curve, limit = rows, time, rows.curve, inclusive(time)
        self._count = int(np.searchsorted(curve.times, limit, side="right"))
        self.case = rows.failed & (rows.time <= limit)
        beyond = rows.time > limit
        if not beyond.any():  # Those whose follow-up closes just then are known to have survived.
            beyond = ~rows.ended & (inclusive(rows.time) >= time)
        if rows.entry is not None:
            beyond &= rows.entry <= limit
        self._survivors = rows.weights * beyond
        self._survivors /= self._survivors.sum() or 1
        self.is_known = bool(beyond.any() or curve.survival[self._count] == 0)
        self.share = self._survivors * curve.survival[self._count]
        early = curve.ended_at < self._count
        self._ended, self._ended_at = curve.ended[early], curve.ended_at[early]
        by_time = curve.survival[:-1] / curve.at_risk
        self.share[self._ended] = rows.weights[self._ended] * by_time[self._ended_at]

    def influence(self, slopes: Array) -> Array:
        """Return each row's influence on an estimate, given its derivatives in the shares."""
        terms = self.share * slopes
        by_time = np.bincount(self._ended_at, terms[self._ended], self._count)
        later = terms.sum() - by_time.sum()
        return terms - later * self._survivors + self.rows.curve.through_shares(by_time, later)

    def mean(self, values: Array) -> Estimand:
        """Estimate the mean of `values` that the cohort would have had without censoring."""
        return self.rows.estimand(float(self.share @ values), self.influence(values))

    @property
    def total(self) -> Estimand:
        """The sum of the shares."""
        return Estimand(1.0)

    def among(self, members: Array) -> "Horizon | None":
        """Return the status of some rows alone, or None if their follow-up breaks off too soon.

        Their shares add up to 1, and come from their own Kaplan-Meier curve.
        """
        horizon = Horizon(self.rows.take(members), self.time)
        try:
            horizon.rows.check_continuity(self.time)
        except NPHError:
            return None
        return horizon if horizon.is_known else None

    def risk_among(self, members: Array) -> float:
        """Return the observed risk of some rows, or NaN if it is unknown."""
        part = self.among(members)
        return np.nan if part is None else float(part.share @ part.case)
