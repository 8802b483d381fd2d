"""The methods of the model that fit it many times: its searches, and cross-validation."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import pandas as pd
from formulaic.utils.context import capture_context
from numpy.typing import ArrayLike

from .arguments import Column, Names, Seed, ShapeLike, Times
from .data.cox_model import CoxModel
from .data.options import with_options
from .fitting.fit import Fit
from .reporting.tables import Table, as_table
from .results import TVPHRegResults
from .results.ranked import with_best
from .results.searches import Changepoints, ShapeSelection
from .selection import candidates
from .selection.changepoints import find_changepoints
from .selection.cross_validation import cross_validation_table
from .selection.model_search import select_model
from .selection.ranking import Ranking
from .selection.resampling import assign_folds
from .selection.shape_search import select_shapes
from .validation.evaluation_data import before_fitting


class SearchMethods(ABC):
    _model: CoxModel
    _table: pd.DataFrame | None

    @abstractmethod
    def _results(self, fit: Fit) -> TVPHRegResults: ...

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
        return self._with_best(candidates.every_combination(self._model, shapes, context, ranking))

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
        return self._with_best(candidates.changepoint_grid(self._model, covariate, at, n_jobs))

    def _with_best(self, ranked: candidates.Ranked) -> Table:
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
            Any shape but the constant is also charged for having been picked from many, and a
            step for each changepoint that was searched for.
        covariates : str or list of str, optional
            Which to choose for; all by default. The others keep their shapes.
        shapes : list, optional
            Candidates to try instead of the catalogue, each written as for `basis`.
        n_jobs : int, optional
            As in joblib. It does not change the result, and a screened search needs none.
        screen : bool
            From 2,500 failures, judge candidates by score tests, and fit only those that might be
            best. With False, or beside a penalised term, every candidate is fitted.

        Returns
        -------
        ShapeSelection
        """
        context = dict(capture_context(1) or {})
        found = select_shapes(self._model, criterion, covariates, shapes, context, n_jobs, screen)
        return ShapeSelection._of(found, self._results(found.fit))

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
            The information criterion. Any other form, and any shape but the constant, also bears
            a penalty for having been picked from several.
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
        found = select_model(self._model, criterion, covariates, n_jobs, screen)
        return ShapeSelection._of(found, self._results(found.fit))

    def cross_validate(
        self,
        times: Times | None = None,
        select: bool | str = False,
        *,
        folds: int = 5,
        groups: Column | None = None,
        weighting: str = "harrell",
        tau: Times | None = None,
        alpha: float = 0.05,
        seed: Seed = 0,
        n_jobs: int | None = None,
    ) -> Table:
        """Judge each row by a fit that has not seen it.

        Parameters
        ----------
        times : array_like, optional
            Follow-up times for the measures of `TVPHRegResults.accuracy`. Without them there are
            only the concordance and R2.
        select : bool or {"bic", "aic", "model", "model-aic"}
            Run a search within each fold, so that it is judged too. True, "bic" and "aic" run
            `select_shapes`. "model" and "model-aic" run `select_model`, by BIC and by AIC.
        folds : int
        groups : str or array_like, optional
            Clusters, as for `fit`. Folds keep them whole, and subjects too.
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
        judged, fold = (
            before_fitting(model),
            assign_folds([model], model.data.independent, folds, seed),
        )
        return as_table(
            cross_validation_table(
                model, judged, fold, times, select, weighting, tau, alpha, n_jobs
            )
        )
