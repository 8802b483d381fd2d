"""The methods of the results that test coefficients, under statsmodels' names."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from ..diagnostics import significance
from ..diagnostics.hypotheses import Hypotheses, pairs_of_levels, positions_of, read_hypotheses
from ..engine.arrays import Array
from ..errors import NPHError, check_fraction, warn
from ..reporting.tables import Summary, table
from .base import HoldsFit, fit_of


class WaldTests(Summary, WaldTestResults):
    """statsmodels' results for several Wald tests, which also print as a `Summary` does."""

    def __init__(self, frame: pd.DataFrame, notes: list[str], distribution: str = "chi2") -> None:
        title, names = "Wald tests of whole terms", {"df": "df_constraint"}
        Summary.__init__(self, [table(frame, title, notes)])
        columns = ["statistic", "pvalue", "df", *["df_denom"] * (distribution == "F")]
        renamed = table(frame[columns].rename(columns=names), title, notes)
        WaldTestResults.__init__(self, None, distribution, None, table=renamed)

    __str__ = Summary.__repr__


class TestMethods(HoldsFit):
    model: LikelihoodModel
    df_resid: float

    @property
    def use_t(self) -> bool:
        """False: a Cox model's tests are normal and chi-squared."""
        return False

    @use_t.setter
    def use_t(self, value: bool | None) -> None:
        if value:
            warn("A Cox model has no t distribution, so use_t changes nothing. t_test takes it.")

    def _unlabelled(self) -> LikelihoodModelResults:
        fit = self._fit
        plain = LikelihoodModelResults(self.model, fit.estimate.params, fit.covariance.dense())
        plain.df_resid = self.df_resid
        return plain

    def cov_params(
        self,
        r_matrix: Hypotheses | None = None,
        column: str | int | Sequence[str | int] | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: Hypotheses | None = None,
    ) -> pd.DataFrame | Array | float:
        """Return the coefficients' covariance, as a DataFrame.

        Parameters
        ----------
        r_matrix, other : str or array_like, optional
            Linear combinations, written as for `t_test`. The result is then an array.
        column : str, int or a list of those, optional
            Only these coefficients. One alone gives its variance.
        scale, cov_p
            As in statsmodels.
        """
        names = self._fit.spec.effects.names
        if other is not None and r_matrix is None:
            raise NPHError("other needs r_matrix.")
        if column is not None and r_matrix is not None:
            raise NPHError("Give column or r_matrix, not both.")
        covariance = np.array(self._unlabelled().cov_params(scale=scale, cov_p=cov_p))
        if r_matrix is not None:
            left, right = (
                read_hypotheses(self._fit, hypotheses)[0]
                for hypotheses in (r_matrix, r_matrix if other is None else other)
            )
            product = left @ covariance @ right.T
            return (
                product[0, 0]
                if product.size == 1 and np.array(r_matrix, object).ndim == 1
                else product
            )
        frame = pd.DataFrame(covariance, names, names)
        if column is None:
            return frame
        chosen = positions_of(np.atleast_1d(np.array(column, dtype=object)).tolist(), names)
        return frame.iloc[chosen, chosen] if np.ndim(column) else covariance[chosen[0], chosen[0]]

    def t_test(
        self, r_matrix: Hypotheses, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, as statsmodels does.

        Parameters
        ----------
        r_matrix : str, dict, array_like or (matrix, values)
            Such as ``"x + x:t = 0"`` or ``"a = b = c"``, in the coefficients' own names.
        cov_p, use_t
            As in statsmodels.
        """
        covariance = None if cov_p is None else np.asarray(cov_p)
        return self._unlabelled().t_test(read_hypotheses(self._fit, r_matrix), covariance, use_t)

    def wald_test(
        self, r_matrix: Hypotheses, *args: Any, scalar: bool = True, **kwargs: Any
    ) -> ContrastResults:
        """Test linear hypotheses jointly, such as ``"x = 0, x:t = 0"``; see `t_test`."""
        matrix, values = read_hypotheses(self._fit, r_matrix)
        if len(matrix) > 1:
            sizes = np.linalg.norm(matrix, axis=1, keepdims=True)
            both = np.column_stack([matrix, values]) / sizes
            if np.linalg.matrix_rank(both[:, :-1]) < min(np.linalg.matrix_rank(both), len(matrix)):
                raise NPHError("These hypotheses contradict one another.")
        # Scale by the standard errors, so that statsmodels' pseudo-inverse ignores the units.
        se = self._fit.covariance.standard_errors(matrix)
        se = np.ones(len(matrix)) if len(args) > 1 or "invcov" in kwargs else se
        scaled = (matrix / se[:, None], values / se)
        return self._unlabelled().wald_test(scaled, *args, scalar=scalar, **kwargs)

    def f_test(
        self, r_matrix: Hypotheses, cov_p: ArrayLike | None = None, invcov: ArrayLike | None = None
    ) -> ContrastResults:
        """Return `wald_test` as an F statistic, as statsmodels does."""
        given: dict[str, Any] = {} if invcov is None else {"invcov": invcov}
        return self.wald_test(r_matrix, cov_p=cov_p, use_f=True, **given)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypotheses]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTests:
        """Test each term's coefficients jointly.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (name, hypotheses), optional
            Further tests.
        combine_terms : list of str, optional
            For each, also test together all the terms whose names contain it.
        scalar : bool
            Accepted for statsmodels' sake; the statistics are always numbers.

        Returns
        -------
        WaldTestResults
            Its ``table`` has a row for each test. It prints, and is written, as a `Summary` is.
        """
        fit = self._fit
        groups = significance.groups_by_term(fit, skip_single, combine_terms)
        if groups:
            read_hypotheses(fit, np.eye(len(fit.design))[np.concatenate([g for _, g in groups])])
        frame = significance.wald_by_group([fit], groups)
        for name, hypotheses in extra_constraints or []:
            test = self.wald_test(hypotheses)
            row = {"statistic": test.statistic, "df": int(test.df_denom), "pvalue": test.pvalue}
            frame = pd.concat([frame, pd.DataFrame(row, pd.Index([name], name="term"))])
        return WaldTests(frame, [significance.CONDITIONAL] * bool(fit.spec.searches))

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare each pair of levels of a factor whose effect is constant, as statsmodels does.

        Parameters
        ----------
        term_name : str
        method : str or list of str
            Corrections for multiple testing, as in statsmodels' ``multipletests``.
        alpha : float
        factor_labels : list of str, optional
            Other names for the levels.

        Returns
        -------
        MultiCompResult
            Its ``result_frame`` has a row for each pair.
        """
        contrasts, labels = pairs_of_levels(self._fit.spec, term_name, factor_labels)
        alpha = check_fraction("alpha", alpha)
        try:
            frame = t_test_multi(self, contrasts, method, alpha, contrast_names=labels)
        except (ValueError, AttributeError) as error:
            raise NPHError(f"Unknown method {method!r}. Try 'hs', 'holm' or 'fdr_bh'.") from error
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=None,
        )

    def compare_lr_test(self, restricted: Self) -> tuple[float, float, float]:
        """Test a nested model against this one by their likelihood ratio.

        Parameters
        ----------
        restricted : TVPHRegResults
            The smaller model, fitted to the same rows.

        Returns
        -------
        statistic, pvalue, df : float
        """
        fits = self._fit, fit_of(restricted)
        first, second = ({term.key for term in fit.spec.random} for fit in fits)
        if first != second:
            raise NPHError(
                "The models have different random terms. A variance of 0 is on the boundary, so "
                "their likelihood ratio is not chi-squared: variance_components() has that test."
            )
        return significance.likelihood_ratio(*fits)
