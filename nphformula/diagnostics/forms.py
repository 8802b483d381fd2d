"""Checks of each continuous covariate's functional form, which a change with time does not fool.

A form is tested by adding a spline in the covariate, in a model where that covariate's effect is
also free to change with time (Abrahamowicz and MacKenzie, Statistics in Medicine 26, 392-408,
2007). Another covariate's wrong form or changing effect could leak into the test too. So every
trend and curve is tested first, the model is refitted with those for which there is clear evidence,
and all are tested again.

The picture of a form is the sum of the martingale residuals over the rows up to each value of the
covariate (Lin, Wei and Ying, Biometrika 80, 557-572, 1993). That sum is the score for adding the
indicator of those rows, so the same adjustment serves it, and gives its covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ..data.cox_model import CoxModel
from ..data.term_names import as_names, columns_in, columns_of_terms, find_terms
from ..engine.arrays import Array, square_root
from ..engine.threads import one_blas_thread
from ..errors import NPHError, check_fraction, generator, listing, warn
from ..fitting.augmented import Augmented
from ..fitting.fit import Fit
from ..formula.columns import as_numbers
from ..formula.splines import natural_basis
from ..frames import titled
from .bands import SIMULATIONS, simulations_for
from .cluster_sums import unit_scores
from .increments import Increments, Ties, refitted_increments
from .significance import EfficientScore, Score

MOST_DISCRETE_VALUES = 10  # A numeric column with more distinct values than this is continuous.
NONE_CONTINUOUS = f"No numeric covariate has more than {MOST_DISCRETE_VALUES} distinct values."
TEST_DF = 3
OUTER_KNOT, FARTHEST = 1.9, 2.33  # Normal scores: the 97th and the 99th percentile.
CLEAR = 0.01  # The p-value below which a trend or a curve is adjusted for in every test.
LIKELY_TREND = 0.1  # The p-value below which a trend that is tested without the curve is fitted.
DECISIVE = 1e-5  # The p-value below which fitting a trend would not save a form from rejection.
# The score statistics from which a jump is fitted: the first in an effect that clearly changes, and
# any other.
LIKELY_JUMP, CLEAR_JUMP = 5.0, 12.0
# A change with time that is not fitted shifts the standardised score of a curve by about its own
# statistic over the square root of the number of events. A shift below this is ignored.
NEGLIGIBLE_SHIFT = 0.3
MOST_REFITS = 4
MOST_POINTS, FEWER_POINTS, MANY_ROWS = 50, 25, 20_000  # At which residuals are summed.


def continuous_columns(model: CoxModel) -> dict[str, list[int]]:
    """Give the covariates that are made from each continuous column of the data."""
    spec, frame, found = model.spec, model.data.frame, dict[str, list[int]]()
    for j, covariate in enumerate(spec.coding.covariates):
        for name in dict.fromkeys(c for text in covariate.parts for c in columns_in(spec, text)):
            found.setdefault(name, []).append(j)

    def is_continuous(name: str) -> bool:
        values = frame[name]
        if values.dtype.kind not in "fm":
            return False
        count = values.head(1000).nunique()
        count = count if count > MOST_DISCRETE_VALUES else values.nunique()
        # A factor with a level for each value assumes no form.
        variables = (v for t, v in spec.coding.variables.items() if columns_in(spec, t) == [name])
        levels = max((len(variable.levels or ()) for variable in variables), default=0)
        return count > MOST_DISCRETE_VALUES and (not levels or levels < values.nunique())

    return {name: covariates for name, covariates in found.items() if is_continuous(name)}


def _values(model: CoxModel, name: str) -> Array:
    """Give a column in the order of the risk sets, with NaN for its missing values."""
    return as_numbers(model.data.frame[name], name)[model.data.risk_sets.order]


def _added_curves(model: CoxModel, name: str) -> Array:
    """Give up to three smooth functions of a column that are orthogonal to its form in the model.

    They are natural splines in its normal scores. So they are bounded, which keeps an outlier from
    deciding the test, and the same for any monotone transformation of the column.
    """
    data, spec, values = model.data, model.spec, _values(model, name)
    weights, known, order = data.risk_sets.weights, ~np.isnan(values), data.risk_sets.order
    in_model = [np.ones(len(values)), *[1.0 * known] * (not known.all())]
    for text, variable in spec.coding.variables.items():
        if columns_in(spec, text) == [name] or (
            variable.is_ridge and name in columns_in(spec, text)
        ):
            columns = [column[order] for column in variable.values(data.frame, data.labels)]
            if variable.levels is not None:
                columns = [1.0 * (columns[0] == j) for j in range(1, len(variable.levels))]
            in_model += columns if columns_in(spec, text) == [name] else [np.nan_to_num(values)]
    roots = np.sqrt(weights / weights.sum())[:, None]
    fitted = _orthonormal(np.column_stack(in_model) * roots)

    place = np.unique(values[known], return_inverse=True)[1]
    shares = np.bincount(place, weights[known]) / weights[known].sum()
    scores = np.clip(special.ndtri(np.cumsum(shares) - shares / 2), -FARTHEST, FARTHEST)
    low, high = np.clip(scores[[0, -1]], -OUTER_KNOT, OUTER_KNOT)
    splines = np.zeros((len(values), fitted.shape[1] + TEST_DF))
    splines[known] = natural_basis(np.linspace(low, high, splines.shape[1]), scores)[place]
    splines = _orthonormal(splines * roots)
    overlap = fitted.T @ splines
    shared, directions = np.linalg.eigh(overlap.T @ overlap)
    return splines @ directions[:, :TEST_DF][:, shared[:TEST_DF] < 0.99] / roots


def _orthonormal(columns: Array) -> Array:
    """Give an orthonormal basis of the columns' span."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    values, vectors = np.linalg.eigh(columns.T @ columns)
    return columns @ (vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11]))


@dataclass(frozen=True)
class SummedResiduals:
    """Observed less expected events in the rows up to each of `x`, and the band's half `width`.

    `share` is the share of the rows that each sum covers.
    """

    x: Array
    share: Array
    sums: Array
    width: float


class FormCheck:
    """For each of a fit's continuous `columns`, the tests for missing `curves` and `trends`.

    The test for a curve allows for a trend, and the test for a trend allows for a curve. `either`
    tests the two together. `jumps` has the places of any jumps in a column's effect, which are part
    of its trend.
    """

    @one_blas_thread()
    def __init__(self, fit: Fit) -> None:
        if not fit.estimate.converged and not fit.estimate.infinite.any():
            warn("The fit did not converge, so the checks of its forms cannot be trusted.")
        self._fit, self.columns = fit, continuous_columns(fit.model)
        self._bases = {name: _added_curves(fit.model, name) for name in self.columns}
        self.curves: dict[str, EfficientScore] = {}
        self.trends: dict[str, EfficientScore] = {}
        self.either: dict[str, EfficientScore] = {}
        self._noise = fit.estimate.design_effect if fit.has_dependent_rows else 1.0
        self._frequencies = not fit.spec.description.sampling_weights
        self._events = fit.spec.description.events
        self._negligible = NEGLIGIBLE_SHIFT * np.sqrt(self._events)
        ties = Ties.of(fit.data.risk_sets, self._frequencies)
        self._has_heavy_ties = ties.is_biased or bool(ties.grouped.any())
        self.jumps: dict[str, list[int]] = {}
        self._adjusted = self._refitted(Augmented.of_fit(fit, {}), [], [])
        for refits in range(MOST_REFITS + 1 if self.columns else 0):
            self._test_all()
            model = self._adjusted
            trends = [n for n in self.columns if n not in model.trends and self._needs_trend(n)]
            curves = [
                n for n in self.columns if n not in model.curves and self.curves[n].pvalue < CLEAR
            ]
            if refits == MOST_REFITS:
                break
            jumped = self._find_jumps([*trends, *curves])
            if jumped:  # Their trends have new functions, so all are added afresh.
                trends, curves = [*model.trends, *trends, *jumped], [*model.curves, *curves]
                model = Augmented.of_fit(fit, dict(self.jumps))
            if not (trends or curves):
                break
            self._adjusted = self._refitted(model, trends, curves)

    def _needs_trend(self, name: str) -> bool:
        """Say whether a column's trend must be fitted before its form can be tested.

        The score test allows for a trend that was not fitted by one Newton step, which is accurate
        only if the trend is small. In a small sample a large trend can be far from significant
        beside the curve, since the two are alike. So the trend is also tested without the curve,
        as the null hypothesis has it, unless the form would be rejected in any case.
        """
        trend, curve = self.trends[name], self.curves[name]
        alone = self.either[name].statistic - curve.statistic
        matters = alone > self._negligible and special.chdtrc(trend.df, alone) < LIKELY_TREND
        return trend.pvalue < CLEAR or (matters and curve.pvalue > DECISIVE)

    def _find_jumps(self, unsettled: Sequence[str]) -> list[str]:
        """Note any jump that a column's trend misses, and give the columns that have one.

        A smooth trend averages the effects on both sides of a jump, and a mixture of two
        proportional hazards is curved.
        """
        found = []
        for name in (name for name in self.columns if name not in unsettled):
            statistic, cut = self._adjusted.sharpest_jump(name, self.columns[name])
            is_first = self.trends[name].pvalue < CLEAR and name not in self.jumps
            least = LIKELY_JUMP if is_first else CLEAR_JUMP
            if statistic > max(least, self._negligible):
                self.jumps[name] = [*self.jumps.get(name, []), cut]
                found.append(name)
        return found

    def _with(self, model: Augmented, trends: Sequence[str], curves: Sequence[str]) -> Augmented:
        return model.extended(
            {name: self.columns[name] for name in trends if name not in model.trends},
            {name: self._bases[name] for name in curves if name not in model.curves},
        )

    def _refitted(
        self, model: Augmented, trends: Sequence[str], curves: Sequence[str]
    ) -> Augmented:
        """Add some effects and fit them, allowing for ties as the calibrated bands do."""
        likelihood = model.likelihood
        is_breslow = likelihood.risk_sets.has_ties and not likelihood.efron
        if trends or curves or is_breslow:
            model = replace(model, likelihood=replace(likelihood, efron=True))
            model = self._with(model, trends, curves).refitted()
        if not self._has_heavy_ties:
            return model
        found, _, step = refitted_increments(
            self._fit, model.likelihood, model.point, model.penalty
        )
        return replace(model, params=found.point.params + step)

    def _test_all(self) -> None:
        wide = self._with(self._adjusted, list(self.columns), list(self.columns))
        fitted, score = np.arange(len(self._adjusted.params)), self._score(wide)
        for name in self.columns:
            trend, curve = wide.trends[name], wide.curves[name]
            both = np.append(trend, curve)
            for tests, tested in ((self.curves, curve), (self.trends, trend), (self.either, both)):
                others = np.setdiff1d(np.union1d(fitted, both), tested)
                tests[name] = self._efficient(score, tested, others, self._freed(wide, name))

    def _efficient(
        self, score: Score, tested: Array, others: Array, penalty: Array
    ) -> EfficientScore:
        """Give the efficient score, with its variance scaled by events / (events - parameters)."""
        found, events = score.efficient(tested, others, penalty, self._noise), self._events
        used = min(len(others) + TEST_DF, events / 2)
        return replace(found, variance=found.variance * events / (events - used))

    def _score(self, model: Augmented) -> Score:
        units = self._fit.units if self._fit.has_dependent_rows else None
        if not self._has_heavy_ties:
            return Score.at(model.point, units)
        increments = Increments(model.point, self._frequencies)
        information = increments.in_coefficients(increments.slope)
        if units is None:
            variance = increments.in_coefficients(increments.variance)
        else:
            shares = unit_scores(increments, units.number)
            variance = shares.T @ shares
        scale = np.sqrt(np.maximum(np.diag(information), 1e-200))
        return Score(model.params, increments.score(), information, variance, scale)

    def _freed(self, model: Augmented, name: str) -> Array:
        """Remove the penalty on the column's terms, so that shrinkage is not taken for misfit."""
        kept = np.ones(len(model.params))
        kept[np.flatnonzero(np.isin(self._fit.design.covariate, self.columns[name]))] = 1e-3
        return model.penalty * np.outer(kept, kept)

    def fitted_curve(self, name: str) -> Array:
        """Give the estimate of the curve that a column's form misses, for each row of the data."""
        return self._fit.data.risk_sets.in_input_order(
            self._bases[name] @ self.curves[name].estimate
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        rows = [(test.statistic, test.df, test.pvalue) for test in self.curves.values()]
        index = pd.Index(list(self.curves), name="covariate", dtype=object)
        frame = pd.DataFrame(rows, index, ["statistic", "df", "pvalue"], float)
        notes = [
            "Each row tests whether adding a spline in that covariate improves on its form in the "
            "formula, in a model where its effect may also change with time. A small p-value says "
            "that the form is wrong."
        ]
        if not rows:
            notes = [NONE_CONTINUOUS]
        elif self._fit.has_dependent_rows:
            notes.append("The tests use the sandwich variance.")
        if set(self._fit.spec.chosen_forms) & set(self.curves):
            notes.append("Forms that were chosen from these data will seldom be rejected.")
        return titled(frame.astype({"df": int}), "Tests of functional form", notes)

    def find(self, names: object) -> list[str]:
        """Give the continuous columns that some columns or terms stand for; by default, all."""
        if not self.columns:
            raise NPHError(f"{NONE_CONTINUOUS} So there is no form to check.")
        spec, found = self._fit.spec, []
        for name in self.columns if names is None else as_names(names):
            columns = (
                [name] if name in self.columns else columns_of_terms(spec, find_terms(spec, name))
            )
            if self.columns.keys().isdisjoint(columns):
                raise NPHError(
                    f"{name} is not continuous, so it has no form to check. The continuous "
                    f"covariates are {listing(self.columns)}."
                )
            found += [column for column in columns if column in self.columns]
        return list(dict.fromkeys(found))

    @one_blas_thread()
    def summed_residuals(self, name: str, alpha: float, seed: object) -> SummedResiduals:
        """Sum the residuals along a column, and simulate the largest sum under a right form."""
        fit, adjusted, alpha = self._fit, self._adjusted, check_fraction("alpha", alpha)
        if name in adjusted.curves:
            curves = [other for other in adjusted.curves if other != name]
            adjusted = self._refitted(
                Augmented.of_fit(fit, self.jumps), list(adjusted.trends), curves
            )
        values = _values(fit.model, name)
        count = MOST_POINTS if len(values) <= MANY_ROWS else FEWER_POINTS
        x = np.unique(np.nanquantile(values, np.linspace(0, 1, count + 1), method="inverted_cdf"))
        # Continuous values start from a sum of 0 at the least of them, and tied ones do not.
        start = int(np.mean(values == x[0]) < 0.5 / count)
        below = 1.0 * (values[:, None] <= x[start:-1])
        wide = self._with(adjusted, [name], []).extended({}, {"": below})
        tested, penalty = wide.curves[""], self._freed(wide, name)
        found = self._efficient(self._score(wide), tested, np.arange(tested[0]), penalty)
        draws = generator(seed).standard_normal((simulations_for(alpha, SIMULATIONS), len(tested)))
        largest = np.abs(draws @ square_root(found.variance)).max(axis=1)
        sums, share = (np.pad(one, (start, 1)) for one in (found.score, below.mean(axis=0)))
        share[-1] = 1
        return SummedResiduals(x, share, sums, float(np.quantile(largest, 1 - alpha)))
