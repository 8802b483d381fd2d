"""The model class: statsmodels' face on a `CoxModel`."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import NoReturn

import numpy as np
import pandas as pd
from formulaic.utils.context import capture_context
from numpy.typing import ArrayLike
from patsy import EvalEnvironment
from statsmodels.base.model import LikelihoodModel

from .arguments import Beta, Column, Data, Labels, Names, Params, Seed, ShapeLike, Times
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
from .reporting.tables import Table, as_table
from .results import TVPHRegResults
from .results.score_process import Bands, ScoreProcess
from .results.searches import Changepoints, ShapeSelection, with_best
from .results.subgroups import Subgroups, Variables, analyse_subgroups
from .selection.candidates import Ranked, changepoint_grid, every_combination
from .selection.changepoints import find_changepoints
from .selection.cross_validation import cross_validation_table
from .selection.model_search import select_model
from .selection.ranking import Ranking
from .selection.resampling import assign_folds
from .selection.searching import without_searches
from .selection.shape_search import select_shapes
from .validation.censoring_model import CensoringFormula
from .validation.evaluation_data import before_fitting

_OPTIONS = ("status", "entry", "strata", "offset", "weights", "id", "ties", "time_scale", "missing")
_NOT_NEEDED = {
    **dict.fromkeys(["tol", "gtol"], "a fit always goes on until its digits stop changing"),
    **dict.fromkeys(
        ["callback", "retall", "fargs"], "the steps of Newton's method are not exposed"
    ),
    "use_t": "a Cox model's tests are normal and chi-squared",
}


class TVPHReg(LikelihoodModel):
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
        censoring: str | None = None,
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
            the caller's functions and constants. ``frailty(g)`` and ``(1 | g)`` give each group
            a random effect.
        data : pandas, polars or Arrow table, dict of arrays, or list of dicts
            It is never changed.
        status, entry, strata, offset, weights : str or array_like, optional
            A column name, or a value for each row. A row is at risk after its entry. Whole
            weights are frequencies; others are sampling weights, and make the fit robust.
        id : str or array_like, optional
            Says which rows are one subject, so that ``cluster()`` can be a hospital. Counts, folds
            and cohort averages then go by subject. As in R, the errors are robust if some subject
            fails twice. By default, clusters whose start-stop rows never overlap are subjects.
        censoring : str, optional
            For a ``FineGray`` outcome, the groups that each have their own censoring curve, as in
            ``"strata(era)"``. This is ``cengroup`` in R's ``crr``. By default there is one curve,
            and a warning says if the covariates predict censoring.
        subset : array_like, optional
            A boolean mask, or row labels.
        ties : {"efron", "breslow"}
        time_scale : {"rank", "informative", "time"}
            What t is: the share of events so far, of informative ones, or follow-up time.
        missing : {"drop", "raise"}
            What to do with rows that lack a value in a column that is used.
        context : mapping or int, optional
            Where the formula's other names are looked up: in a mapping, or so many calls above
            the caller, as in formulaic. By default, among the caller's variables.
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
            raise unknown("option", name, (*_OPTIONS, "censoring", "subset", "context"))
        context, table = callers_names(context, eval_env), independent_frame(data)
        vectors = dict(zip(_OPTIONS, (status, entry, strata, offset, weights, id), strict=False))
        model = read_model(
            formula, table, context, vectors, subset, ties, time_scale, missing, censoring=censoring
        )
        return cls._around(with_vectors_recorded(model, vectors, [table, *context.values()]), table)

    @classmethod
    def _around(cls, model: CoxModel, table: pd.DataFrame | None = None) -> "TVPHReg":
        instance = cls.__new__(cls)
        instance._hold(model, table)
        return instance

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

        The results have a ``model`` that keeps `groups`, `cov_type` and `algorithm`, for its
        further fits, searches and cross-validation.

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
            "model.fit(start_params=params, maxiter=0) for coefficients that you choose."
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

    def compare_shapes(
        self,
        shapes: Mapping[str, ShapeLike | Sequence[ShapeLike]],
        by: str = "r2",
        *,
        folds: int = 5,
        seed: Seed = 0,
        n_jobs: int | None = None,
    ) -> Table:
        """Fit every combination of candidate shapes, and rank them as `compare` does.

        Parameters
        ----------
        shapes : dict
            A list of candidates for each covariate, each written as for `basis`:
            ``{"x": ["1", "1 - t", ["1", "log(t)"]]}``. Other covariates keep their shapes.
        by, folds, seed, n_jobs
            As for `compare`.

        Returns
        -------
        Table
            As from `compare`. A candidate that cannot be fitted is named in the notes. The table's
            ``results`` is the best fit, with intervals that allow for the search.
        """
        context = dict(capture_context(1) or {})
        ranking = Ranking.checked(by, folds, seed, n_jobs)
        return self._with_best(every_combination(self._model, shapes, context, ranking))

    def changepoint_grid(
        self, covariate: str, at: ArrayLike | None = None, *, n_jobs: int | None = None
    ) -> Table:
        """Follow the paper's recipe: at each changepoint, take the slopes' ratio, fit, and give R2.

        Parameters
        ----------
        covariate : str
        at : array_like, optional
            Changepoints in t. By default every 5% of the failures from 10% to 90%.
        n_jobs : int, optional
            As in joblib.

        Returns
        -------
        Table
            ``t, time, ratio`` and the columns of `compare`, best R2 first. The row with no
            changepoint is the constant effect. The table's ``results`` is the best fit, with
            intervals that allow for the search.
        """
        return self._with_best(changepoint_grid(self._model, covariate, at, n_jobs))

    def _with_best(self, ranked: Ranked) -> Table:
        return with_best(ranked.table, lambda: self._results(ranked.best()))

    def find_changepoints(
        self,
        covariate: str,
        n: int = 1,
        *,
        trim: float = 0.1,
        seed: Seed = 0,
        n_jobs: int | None = None,
    ) -> Changepoints:
        """Find where an effect changes, by profile partial likelihood.

        If the covariate's form is doubtful, a warning says so: a curve can pass for a change.

        Parameters
        ----------
        covariate : str
            Its present shape is set aside. The other terms keep theirs.
        n : int
            The number of changes.
        trim : float
            The least share of the failures in each interval.
        seed : int or None
            For the simulated p-value.
        n_jobs : int, optional
            As in joblib. It does not change the result.

        Returns
        -------
        Changepoints
        """
        changes = find_changepoints(self._model, covariate, n, trim, seed, n_jobs)
        return Changepoints._of(changes, self._results(changes.fit))

    def select_shapes(
        self,
        criterion: str = "bic",
        *,
        covariates: Names | None = None,
        shapes: ShapeLike | Sequence[ShapeLike] | None = None,
        n_jobs: int | None = None,
        screen: bool = True,
    ) -> ShapeSelection:
        """Choose each covariate's shape, one covariate at a time, until none changes.

        The forms of the covariates are kept. If one is doubtful, a warning says so: a curve can
        pass for a change with time, and `select_model` tells them apart.

        Parameters
        ----------
        criterion : {"bic", "aic"}
            Any shape but the constant is also penalised for having been picked from many, and a
            step for each changepoint that was searched for.
        covariates : str or list of str, optional
            Which to choose for; all by default. The others keep their shapes.
        shapes : list, optional
            Candidates to try instead of the catalogue, each written as for `basis`.
        n_jobs : int, optional
            As in joblib. It does not change the result, and a screened search needs none.
        screen : bool
            From 2,500 failures, screen candidates by score tests, and fit only those that might be
            best. With False, or beside a penalised term, every candidate is fitted.

        Returns
        -------
        ShapeSelection
        """
        context = dict(capture_context(1) or {})
        selection = select_shapes(
            self._model, criterion, covariates, shapes, context, n_jobs, screen
        )
        return ShapeSelection._of(selection, self._results(selection.fit))

    def select_model(
        self,
        criterion: str = "bic",
        *,
        covariates: Names | None = None,
        n_jobs: int | None = None,
        screen: bool = True,
    ) -> ShapeSelection:
        """Choose each covariate's form and its shape in time, so that neither passes for the other.

        A continuous covariate that is written as a plain column may be kept, or replaced by its
        logarithm or by the penalised spline ``s(x)``. A form that is written out, such as
        ``log(x)`` or ``ns(x, df=4)``, is kept. Every term gets a shape, as in `select_shapes`.

        Parameters
        ----------
        criterion : {"bic", "aic"}
            The information criterion. It chooses among the forms, and among the shapes of an effect
            that changes. Whether an effect changes at all is decided by a likelihood ratio test, at
            about 5% over all the terms.
        covariates : str or list of str, optional
            The terms or data columns to choose for; all by default. The others stay as they are.
        n_jobs : int, optional
            The number of workers, as in joblib. It does not change the result.
        screen : bool
            Fit only the shapes that a score test says might be best. With False, fit them all.

        Returns
        -------
        ShapeSelection
            Its ``choices`` give each column's form and shape. The intervals of its ``results``
            allow for both choices.

        See Also
        --------
        select_shapes : Choose shapes for the forms as they are written.
        TVPHRegResults.form_test : Test the forms of a fit.

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> data = datasets.load("rotterdam")
        >>> model = TVPHReg.from_formula("Surv(dtime, death) ~ age + grade", data)
        >>> model.select_model().choices["form"].to_dict()
        {'age': 'smooth', 'grade': 'as written'}
        """
        selection = select_model(self._model, criterion, covariates, n_jobs, screen)
        return ShapeSelection._of(selection, self._results(selection.fit))

    def cross_validate(
        self,
        times: Times | None = None,
        select: bool | str = False,
        *,
        folds: int = 5,
        groups: Column | None = None,
        censoring: str | None = None,
        weighting: str = "harrell",
        tau: Times | None = None,
        alpha: float = 0.05,
        seed: Seed = 0,
        n_jobs: int | None = None,
    ) -> Table:
        """Evaluate the predictions for each row by a fit that has not seen it.

        Parameters
        ----------
        times : array_like, optional
            Follow-up times for the measures of `TVPHRegResults.accuracy`. Without them there are
            only the concordance and R2.
        select : bool or {"bic", "aic", "model", "model-aic"}
            Run a search within each fold, so that it is evaluated too. True, "bic" and "aic" run
            `select_shapes`. "model" and "model-aic" run `select_model`, by BIC and by AIC.
        folds : int
        groups : str or array_like, optional
            Clusters, as for `fit`. Folds keep them whole, and subjects too.
        censoring : str, optional
            The right side of a Cox model of censoring, as in ``"age + strata(site)"``. It is fitted
            once to all the rows, and weights the measures at `times` and Uno's concordance.
        weighting, tau, alpha
            As for `TVPHRegResults.concordance`.
        seed : int or None
            For the folds, which do not depend on the order of the rows.
        n_jobs : int, optional
            As in joblib. It does not change the result.

        Returns
        -------
        Table
            As from `TVPHRegResults.accuracy`, after rows for ``concordance`` and ``r2``.
        """
        model = with_options(self._model, self._table, groups)
        rows, fold = (
            before_fitting(model),
            assign_folds([model], model.data.independent, folds, seed),
        )
        return as_table(
            cross_validation_table(
                model,
                rows,
                fold,
                times,
                select,
                weighting,
                tau,
                alpha,
                n_jobs,
                CensoringFormula(censoring, self._table),
            )
        )

    def subgroups(
        self,
        treatment: str,
        by: Variables,
        *,
        labels: Labels | None = None,
        alpha: float = 0.05,
        digits: int = 2,
    ) -> Subgroups:
        """Estimate a treatment's effect within each level of each variable, one variable at a time.

        Each variable has one fit, of ``treatment * variable`` and this model's other terms, strata,
        weights and clusters. That fit gives the ratio in each level, and Wald's test that the
        ratios differ. The overall ratio is from the fit with no interaction.

        Any interactions that the formula gives the treatment are left out, and its effect is held
        constant over time, with a warning if the formula lets it change. Forms and shapes that a
        search chose for the other terms are taken as given.

        Parameters
        ----------
        treatment : str
            A term of the formula, or its column. It must be a factor or have two values. Each arm
            is compared with the reference level, or the higher value with the lower.
        by : str, list or dict
            Columns of the data, which need not be in the formula. A Series may stand in place of a
            name, and a dict gives values under a name: ``{"Over 65": data["age"] > 65}``. A number
            with more than ten values is cut at its quartiles. Rows with a missing value are left
            out of that variable's fit alone.
        labels : dict, optional
            Names to print for the data's columns and their levels, as for
            `TVPHRegResults.regression_table`.
        alpha : float
            Intervals have level 1 - alpha.
        digits : int
            Decimals in the printed table and the plot.

        Returns
        -------
        Subgroups
            A printable table, with ``estimates`` and ``plot()``. A level that is too small to
            estimate is marked NE. If a level's ratio is 0 or infinite, as when all its events are
            in one arm, the test for interaction is the robust score test.

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> data = datasets.load("gbsg")
        >>> model = TVPHReg.from_formula("Surv(rfstime, status) ~ hormon + nodes", data)
        >>> subgroups = model.subgroups("hormon", by=["meno", "grade"])
        >>> subgroups.estimates["hr"].round(2).tolist()
        [0.7, 0.63, 0.7, 0.7, 0.67, 0.87]
        """
        return analyse_subgroups(self._model, self._table, treatment, by, labels, alpha, digits)

    def _results(self, fit: Fit) -> TVPHRegResults:
        return TVPHRegResults(self._around(fit.model, self._table), fit)


def callers_names(context: object, eval_env: object) -> Mapping[str, object]:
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


def _groups_among(options: dict[str, object], groups: Column | None) -> Column | None:
    """Check the options that statsmodels' `fit` takes, and give the groups."""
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
