"""The model class: statsmodels' face on a `CoxModel`."""

from collections import ChainMap
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from formulaic.utils.context import capture_context
from numpy.typing import ArrayLike
from patsy import EvalEnvironment
from statsmodels.base.model import LikelihoodModel

from .arguments import Beta, Column, Data, Params, ShapeLike
from .data.array_form import as_formula
from .data.cox_model import CoxModel
from .data.model_frame import read_model
from .data.options import read_params, with_options, with_vectors_recorded
from .data.reshaping import read_shapes, reshaped
from .data.specification import Specification
from .data.user_table import independent_frame
from .diagnostics.bands import make_bands
from .diagnostics.process import Process
from .engine.arrays import Array
from .engine.likelihood import Point
from .errors import NPHError, check_count, unknown
from .fitting.estimate import MAXITER
from .fitting.fit import Fit, fit_model
from .formula.timescale import TimeScale, transformed_times
from .model_searches import SearchMethods
from .results import TVPHRegResults
from .results.score_process import Bands, ScoreProcess
from .selection.trial_fits import without_searches

_OPTIONS = ("status", "entry", "strata", "offset", "weights", "id", "ties", "time_scale", "missing")
_NOT_NEEDED = {
    **dict.fromkeys(["tol", "gtol"], "a fit always goes on until its digits stop changing"),
    **dict.fromkeys(
        ["callback", "retall", "fargs"], "the steps of Newton's method are not exposed"
    ),
    "use_t": "a Cox model's tests are normal and chi-squared",
}


class TVPHReg(SearchMethods, LikelihoodModel):
    """A Cox model whose effects may change over time. Most users start at `from_formula`.

    Parameters
    ----------
    endog : array_like
        Follow-up times.
    exog : DataFrame or array_like
        Covariates, with no intercept. An array's columns are named x1, x2 and so on.
    status, entry, strata, offset, weights, id : array_like, optional
        As for `from_formula`.
    ties, missing, time_scale
        As for `from_formula`.
    basis : dict, optional
        Shapes by column name or position: text such as ``"log(t)"`` or ``"step(0.5)"``, a
        function of t, or a list of those, as in ``["1", "log(t)"]`` for a + b log t.

    Attributes
    ----------
    formula : str
    covariate_names : list of str
        The columns of `exog`, before any function of time. `exog_names` names the coefficients.
    time_scale : TimeScale
    transformed_times : Series
        Every row's t, with censored rows spread evenly between the failures round them.
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: Data | ArrayLike,
        status: Column | None = None,
        entry: Column | None = None,
        strata: Column | None = None,
        offset: Column | None = None,
        ties: str = "efron",
        missing: str = "drop",
        *,
        weights: Column | None = None,
        time_scale: str = "rank",
        basis: Mapping[str, ShapeLike] | Mapping[int, ShapeLike] | None = None,
        id: Column | None = None,
        **unknown_options: object,
    ) -> None:
        for name in unknown_options:
            raise unknown("option", name, (*_OPTIONS, "basis"))
        context = dict(capture_context(1) or {})
        formula, table = as_formula(endog, exog, basis, context)
        vectors = dict(zip(_OPTIONS, (status, entry, strata, offset, weights, id), strict=False))
        model = read_model(formula, table, context, vectors, None, ties, time_scale, missing)
        if not (isinstance(endog, np.ndarray) and endog.dtype.names):
            vectors["stop"] = endog
        self._hold(with_vectors_recorded(model, vectors, context.values()), table)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        status: Column | None = None,
        entry: Column | None = None,
        strata: Column | None = None,
        offset: Column | None = None,
        weights: Column | None = None,
        id: Column | None = None,
        subset: ArrayLike | None = None,
        ties: str = "efron",
        time_scale: str = "rank",
        missing: str = "drop",
        context: Mapping[str, object] | int | None = None,
        eval_env: Mapping[str, object] | int | EvalEnvironment | None = None,
        **unknown_options: object,
    ) -> "TVPHReg":
        """Make a model from a formula. A formula is Python code: run none that is untrusted.

        Parameters
        ----------
        formula : str
            Such as ``"Surv(time, status) ~ size:step(0.2) + rec:log(t) + grade"``. It can use
            the caller's own functions and constants.
        data : pandas, polars or Arrow table, dict of arrays, or list of dicts
            It is never changed.
        status, entry, strata, offset, weights : str or array_like, optional
            A column name, or a value for each row. A row is at risk after its entry. Whole
            weights are frequencies; others are sampling weights, and make the fit robust.
        id : str or array_like, optional
            Says which rows are one subject, so that ``cluster()`` can be a hospital. Counts, folds
            and cohort averages then go by subject. As in R, the errors are robust if some subject
            fails twice. By default, clusters whose start-stop rows never overlap are subjects.
        subset : array_like, optional
            A boolean mask, or row labels.
        ties : {"efron", "breslow"}
        time_scale : {"rank", "informative", "time"}
            What t is: the share of failures so far, of informative ones, or follow-up time.
        missing : {"drop", "raise"}
            What to do with rows that lack a value in a column that is used.
        context : mapping or int, optional
            Where the formula's other names are looked up: in a mapping, or so many calls above
            the caller, as in formulaic. By default, among the caller's own.
        eval_env : optional
            statsmodels' name for `context`.

        Returns
        -------
        TVPHReg

        Raises
        ------
        NPHError
            If the formula, the data or an option is at fault.

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> heart = datasets.load("heart")
        >>> model = TVPHReg.from_formula("Surv(start, stop, event) ~ transplant", heart, id="id")
        >>> model.fit().regression_table()["N"].tolist()
        ['103']
        """
        for name in unknown_options:
            if name == "drop_cols":
                raise NPHError("drop_cols is not supported. Leave the term out of the formula.")
            raise unknown("option", name, (*_OPTIONS, "subset", "context"))
        context, table = _callers_names(context, eval_env), independent_frame(data)
        vectors = dict(zip(_OPTIONS, (status, entry, strata, offset, weights, id), strict=False))
        model = read_model(formula, table, context, vectors, subset, ties, time_scale, missing)
        return cls._around(with_vectors_recorded(model, vectors, [table, *context.values()]), table)

    @classmethod
    def _around(cls, model: CoxModel, table: pd.DataFrame | None = None) -> "TVPHReg":
        made = cls.__new__(cls)
        made._hold(model, table)
        return made

    @classmethod
    def _of(cls, spec: Specification, model: CoxModel | None) -> "TVPHReg":
        """Open a model that the first release pickled."""
        return cls._around(model or CoxModel(spec, None))

    def _hold(self, model: CoxModel, table: pd.DataFrame | None) -> None:
        """`table` is the caller's, kept only so that `fit(groups=...)` can refer to it."""
        spec = model.spec
        endog, exog = np.zeros(1), np.zeros((1, len(spec.coding.names)))
        if model.has_rows:
            endog, exog = model.data.stop, model.data.z
        super().__init__(endog, exog, hasconst=False)
        self.data.xnames, self.data.ynames = list(spec.effects.names), spec.stop.text
        if not model.has_rows:
            self.endog = self.exog = self.data.endog = self.data.exog = None
        self._model, self._table = model, table
        self.formula, self.ties, self.nobs = spec.formula, spec.ties, spec.description.rows
        self.covariate_names = spec.coding.names
        self.time_scale: TimeScale = spec.scale
        self.df_model = len(spec.effects.names)
        self.df_resid = self.nobs - self.df_model

    def __reduce__(self) -> tuple[object, tuple[CoxModel]]:
        return self._around, (self._model,)

    def __repr__(self) -> str:
        return f"<TVPHReg: {self.formula}>"

    @property
    def transformed_times(self) -> pd.Series:
        data = self._model.data
        t = transformed_times(self.time_scale, data.stop, data.failed)
        return pd.Series(t, data.labels, name="t")

    def _at(self, params: Params) -> Point:
        return self._model.likelihood().at(read_params(params, self.exog_names))

    def loglike(self, params: Params) -> float:
        """Give the log partial likelihood at `params`, without any penalty."""
        return self._at(params).loglike

    def score(self, params: Params) -> Array:
        """Give the gradient of `loglike`."""
        return self._at(params).score

    def information(self, params: Params) -> Array:
        """Give minus the Hessian of `loglike`."""
        return self._at(params).information

    def hessian(self, params: Params) -> Array:
        """Give the Hessian of `loglike`."""
        return -self.information(params)

    def fit(
        self,
        groups: Column | None = None,
        cov_type: str | None = None,
        start_params: Params | None = None,
        maxiter: int = MAXITER,
        algorithm: str = "auto",
        **unknown_options: object,
    ) -> TVPHRegResults:
        """Maximise the partial likelihood. The model is not changed.

        The results have a ``model`` that keeps `groups`, `cov_type` and `algorithm`, for its own
        fits, searches and cross-validation.

        Parameters
        ----------
        groups : str or array_like, optional
            Clusters, as ``cluster(id)`` gives them in a formula.
        cov_type : {"nonrobust", "robust", "cluster"}, optional
            By default robust if there are clusters or weights that are not whole, as in R.
        start_params : array_like, optional
        maxiter : int
            The most Newton steps to take.
        algorithm : {"auto", "direct"}
            "direct" sums every risk set plainly, in time that grows as rows times failures.
        **unknown_options
            Of statsmodels' options, ``cov_kwds={"groups": ...}`` and ``method="newton"`` work,
            and ``disp``, ``full_output`` and ``skip_hessian`` change nothing.

        Returns
        -------
        TVPHRegResults
        """
        groups = _groups_among(unknown_options, groups)
        model = with_options(self._model, self._table, groups, cov_type, algorithm)
        owner = self if model is self._model else self._around(model, self._table)
        start = None if start_params is None else read_params(start_params, owner.exog_names)
        maxiter = check_count("maxiter", maxiter, least=0)
        return TVPHRegResults(owner, fit_model(model, start=start, maxiter=maxiter))

    def predict(
        self,
        params: Params | None = None,
        exog: Data | None = None,
        *args: object,
        **kwargs: object,
    ) -> NoReturn:
        """Refuse: an effect that changes needs times too, which `TVPHRegResults.predict` takes."""
        raise NPHError(
            "Predictions come from the results: use model.fit().predict(newdata), or "
            "model.fit(start_params=params, maxiter=0) for coefficients of your own."
        )

    def score_process(self, beta0: Beta = 0) -> ScoreProcess:
        """Compute the score process with no fit; see `TVPHRegResults.score_process`."""
        return ScoreProcess._of(Process(self._model, beta0, None))

    def bands(self, alpha: float = 0.05, method: str = "kolmogorov", beta0: Beta = 0) -> Bands:
        """Give the paper's band, which needs no fit. `TVPHRegResults.bands` is more reliable."""
        return Bands._of(make_bands(self._model, None, alpha, method, beta0))

    def with_shapes(self, shapes: Mapping[str, ShapeLike]) -> "TVPHReg":
        """Make the model that has other shapes, and the same rows and options.

        Parameters
        ----------
        shapes : dict
            New shapes by term or data column, written as for `basis`: ``{"size": "step(0.2)"}``.

        Returns
        -------
        TVPHReg
        """
        context = dict(capture_context(1) or {})
        recipes = read_shapes(self._model.spec, shapes, context)
        model = without_searches(reshaped(self._model, recipes, context), recipes)
        return self._around(model, self._table)

    def _results(self, fit: Fit) -> TVPHRegResults:
        return TVPHRegResults(self._around(fit.model, self._table), fit)


def _callers_names(context: Any, eval_env: Any) -> Mapping[str, Any]:
    """Give the names that a formula can use. It must be called by `from_formula` itself."""
    if context is not None and eval_env is not None:
        raise NPHError("eval_env is another name for context. Give one of them.")
    given = eval_env if context is None else context
    given = 0 if given is None else getattr(given, "namespace", given)  # As patsy's has.
    if isinstance(given, int):
        try:
            return {} if given < 0 else capture_context(given + 2) or {}
        except ValueError:
            raise NPHError(f"There are not {given} calls above this one to look in.") from None
    if hasattr(given, "_dicts"):  # patsy's namespace is no mapping, and cannot be listed.
        return ChainMap(*given._dicts)
    if not isinstance(given, Mapping):
        raise NPHError(f"context must map names to values, not be a {type(given).__name__}.")
    return given


def _groups_among(options: dict[str, Any], groups: Any) -> Any:
    """Check the options that statsmodels' own `fit` takes, and give the groups."""
    for name, value in options.items():
        if name == "method" and value != "newton":
            raise NPHError(f"Only Newton's method is offered, not {value!r}. Leave method out.")
        if name == "cov_kwds" and value:
            if not isinstance(value, Mapping) or set(value) != {"groups"} or groups is not None:
                raise NPHError('cov_kwds can give only "groups", and only once.')
            groups = value["groups"]
        elif name in _NOT_NEEDED and value:
            raise NPHError(f"{name} is not supported: {_NOT_NEEDED[name]}.")
        elif name not in (
            *_NOT_NEEDED,
            "method",
            "cov_kwds",
            "disp",
            "full_output",
            "skip_hessian",
        ):
            raise unknown(
                "option", name, ("groups", "cov_type", "start_params", "maxiter", "algorithm")
            )
    return groups
