"""The model as a scikit-learn estimator. It needs the `sklearn` extra."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import issparse

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "nphformula.sklearn needs scikit-learn 1.6.1 or later, which is in the extra 'sklearn'."
    ) from error

from .arguments import Data, Times
from .data.array_form import add_outcome, covariate_table, outcome_fields, warn_of_censoring_field
from .data.rows import FILL_OR_DROP
from .data.subjects import Subjects, new_frame, read_subjects
from .data.term_names import columns_in
from .engine.arrays import Array
from .errors import NPHError, recorded_warnings, warn
from .formula.columns import refuse_rows
from .formula.text import quote
from .formula.timescale import as_times
from .model import TVPHReg
from .results.step_functions import StepFunctions
from .selection.cross_validation import InnerSearch
from .validation.concordance import PairWeights, concordance_of, failure_factors, pair_sums
from .validation.evaluation_data import shared_evaluation_data

__all__ = ["TVPHEstimator"]

_FILL = "Fill it in, as with an imputer."


class TVPHEstimator(BaseEstimator):
    """A Cox model whose effects may change over time, for scikit-learn and scikit-survival.

    ``X`` is a table, or an array whose columns are then named x1, x2 and so on. ``y`` is
    scikit-survival's structured array, of an event indicator and a time.

    Parameters
    ----------
    terms : str, optional
        The right side of a formula, such as ``"age + size:log(t)"``. By default every column has a
        constant effect. A formula is Python code: run none that is untrusted.
    select : bool or {"bic", "aic", "model", "model-aic"}
        Run a search as part of each fit. True, "bic" and "aic" choose the shapes with
        `TVPHReg.select_shapes`. "model" and "model-aic" choose the forms too, with
        `TVPHReg.select_model`, by BIC and by AIC.
    ties, time_scale
        As for `TVPHReg.from_formula`.
    context : dict, optional
        The names other than columns that `terms` uses.

    Attributes
    ----------
    results_ : TVPHRegResults
    selection_ : ShapeSelection or None
        With `select`, the search and its table of all that was tried.
    coef_ : ndarray
        The coefficients. If each column of ``X`` has just one, they are in the order of those
        columns, as scikit-learn's selectors expect. Otherwise they are ``results_.params``.
    feature_importances_ : ndarray
        For each column of ``X``, the root mean square log hazard ratio of the terms that use it,
        over the rows and the event times. It serves as a selector's ``importance_getter``
        whatever the terms are.
    unique_times_ : ndarray
        The distinct follow-up times of the rows that were fitted.
    n_features_in_, feature_names_in_
        As in scikit-learn.
    """

    def __init__(
        self,
        terms: str | None = None,
        *,
        select: bool | str = False,
        ties: str = "efron",
        time_scale: str = "rank",
        context: Mapping[str, object] | None = None,
    ) -> None:
        self.terms, self.select, self.ties = terms, select, ties
        self.time_scale, self.context = time_scale, context

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.string = tags.input_tags.categorical = True
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Data | ArrayLike, y: Array, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model. As scikit-learn expects, a missing value is an error.

        Parameters
        ----------
        X : DataFrame or array_like
        y : structured array
        sample_weight : array_like, optional
            As `weights` in `TVPHReg.from_formula`, matched to the rows by position.

        Returns
        -------
        TVPHEstimator
        """
        search, table = InnerSearch.read(self.select), self._table(X, reset=True)
        if not isinstance(self.terms, str | None) or "~" in (self.terms or ""):
            raise NPHError(
                f'terms is the right side of a formula, as in "x:t", not {self.terms!r}.'
            )
        terms = " + ".join(map(quote, table.columns)) if self.terms is None else self.terms
        try:
            model = TVPHReg.from_formula(
                f"{add_outcome(table, y)} ~ {terms}",
                table,
                weights=None if sample_weight is None else np.asarray(sample_weight),
                ties=self.ties,
                time_scale=self.time_scale,
                missing="raise",
                context=self.context or {},
            )
        except NPHError as error:
            error.args = (str(error).replace(FILL_OR_DROP, _FILL),)
            raise
        self.selection_ = None
        if search:
            select = model.select_model if search.forms else model.select_shapes
            self.selection_ = select(search.criterion)
        self.results_ = model.fit() if self.selection_ is None else self.selection_.results
        self.unique_times_ = np.unique(self.results_._fit.data.stop)
        return self

    def _uses(self) -> Array:
        """Return a mask, as columns of X by coefficients, of the columns that each one uses."""
        check_is_fitted(self, "results_")
        spec = self.results_._fit.spec
        used = [
            {name for text in covariate.parts for name in columns_in(spec, text)}
            for covariate in spec.coding.covariates
        ]
        marks = [[name in used[j] for j in spec.effects.covariate] for name in self._columns]
        return np.array(marks, dtype=bool)

    @property
    def coef_(self) -> Array:
        uses, params = self._uses(), self.results_.params.to_numpy()
        if (uses.sum(axis=0) == 1).all() and (uses.sum(axis=1) == 1).all():
            return params[uses.argmax(axis=1)]
        if len(params) == len(uses):  # With any other number, a selector fails plainly.
            warn(
                "coef_ is as long as X is wide, but is not one coefficient for each column. Give "
                'a selector importance_getter="feature_importances_".'
            )
        return params

    @property
    def feature_importances_(self) -> Array:
        uses, fit = self._uses(), self.results_._fit
        design, params = fit.design, fit.estimate.params
        z = np.atleast_2d(np.cov(fit.data.z.T, aweights=fit.data.weights, bias=True))
        values, counts = design.basis.values, fit.spec.scale.counts
        functions = (values.T * counts) @ values / counts.sum()
        products = z[np.ix_(*[design.covariate] * 2)] * functions[np.ix_(*[design.function] * 2)]
        return np.sqrt(np.maximum((uses * params @ products * (uses * params)).sum(axis=1), 0))

    def _table(self, X: Any, reset: bool = False) -> pd.DataFrame:
        if not reset:
            check_is_fitted(self, "results_")
        table = covariate_table(X.toarray() if issparse(X) else X)
        validate_data(
            self, table if isinstance(X, Mapping) else X, reset=reset, skip_check_array=True
        )
        if reset:
            self._columns = list(table.columns)
        # scikit-learn checks only names that are text.
        if list(table.columns) != self._columns and set(table.columns) == set(self._columns):
            raise NPHError("X has the columns that were fitted, but in another order.")
        table.columns = self._columns  # An array may stand for the table that was fitted.
        return table

    def _subjects(self, X: Data | ArrayLike) -> Subjects:
        table, spec = self._table(X), self.results_._fit.spec
        with recorded_warnings(silent=True) as warnings:
            subjects = read_subjects(spec, new_frame([spec], table))
        lost = ~np.isin(np.arange(len(table)), subjects.subject)
        refuse_rows(lost, table.index, "A value is missing", _FILL)
        for warning in warnings:
            warn(warning)
        return subjects

    def predict(self, X: Data | ArrayLike) -> Array:
        """Return one risk score for each row: its linear predictor, averaged over the events.

        With constant effects that is the usual score. No single score can represent effects that
        change: for metrics at given times, use `predict_cumulative_hazard_function`.

        Parameters
        ----------
        X : DataFrame or array_like

        Returns
        -------
        ndarray
        """
        subjects, fit = self._subjects(X), self.results_._fit
        beta = np.average(fit.design.beta(fit.estimate.params), 0, fit.spec.scale.counts)
        groups = fit.frailties.offset(subjects.groups, subjects.slopes) if fit.spec.random else 0
        return (subjects.covariates(fit.spec) * beta).sum(axis=1) + subjects.offset + groups

    def predict_survival_function(
        self, X: Data | ArrayLike, return_array: bool = False, *, times: Times | None = None
    ) -> Array:
        """Return each row's survival curve, as scikit-survival's estimators do.

        Parameters
        ----------
        X : DataFrame or array_like
        return_array : bool
            Return the values at `unique_times_`, in place of functions.
        times : array_like, optional
            Return the values at these follow-up times.

        Returns
        -------
        ndarray
            Rows by times, or else a step function for each row. One can be called with times, and
            has its steps in ``x`` and ``y``.
        """
        return self._curves(X, True, return_array, times)

    def predict_cumulative_hazard_function(
        self, X: Data | ArrayLike, return_array: bool = False, *, times: Times | None = None
    ) -> Array:
        """Return each row's cumulative hazard. Arguments are as for `predict_survival_function`."""
        return self._curves(X, False, return_array, times)

    def _curves(
        self, X: Data | ArrayLike, survival: bool, return_array: bool, times: Times | None
    ) -> Array:
        subjects = self._subjects(X)
        curves = StepFunctions(self.results_._fit, subjects, self.unique_times_, survival)
        if times is None and not return_array:
            return curves.functions()
        return curves.at(self.unique_times_ if times is None else as_times(times))

    def score(self, X: Data | ArrayLike, y: Array, sample_weight: ArrayLike | None = None) -> float:
        """Return `TVPHRegResults.concordance`, in which effects change as they do in the model.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        float
        """
        with recorded_warnings(silent=True):  # They are given when the rows are evaluated.
            self._subjects(X)  # It refuses the missing values that would otherwise be dropped.
        table, (time, failed) = self._table(X), outcome_fields(y)
        warn_of_censoring_field(failed)
        if len(y) != len(table):
            raise NPHError(f"y has {len(y):,} values for {len(table):,} rows.")
        table[self.results_._fit.spec.stop.column] = y[time]
        weights = np.ones(len(table)) if sample_weight is None else np.asarray(sample_weight)
        if pd.isna(y[time]).any() or pd.isna(weights).any():
            raise NPHError("A time or a weight is missing. Leave its row out.")
        fit = self.results_._fit
        (evaluated,) = shared_evaluation_data(
            [fit], table, standard_errors=False, status=y[failed], weights=weights
        )
        rows = evaluated.followup
        return float(
            concordance_of(
                rows, pair_sums(fit, evaluated.data, PairWeights(failure_factors(rows)))
            ).value
        )
