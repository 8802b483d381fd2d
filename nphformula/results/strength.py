"""The methods of the results that ask how well the model predicts."""

from typing import Self

from ..arguments import Beta, Seed
from ..reporting.tables import Table, as_table
from ..scoring.r2 import r_squared
from ..selection.bootstrap import r2_interval
from .base import HoldsFit, fit_of


class StrengthMethods(HoldsFit):
    def r2(self, kind: str = "residual", beta: Beta | None = None) -> float:
        """Measure how well the model predicts.

        Parameters
        ----------
        kind : {"residual", "randomness"}
            Chauvel and O'Quigley's R2, or 1 - exp(-2 (llf - llnull) / failures). With several
            covariates the first favours short-lived effects, so read it beside AIC.
        beta : float, vector or function of t, optional
            Evaluate at this beta(t), not at the estimate.

        Returns
        -------
        float
        """
        return r_squared(self._fit, kind, beta)

    def r2_interval(
        self,
        against: Self | None = None,
        *,
        kind: str = "residual",
        alpha: float = 0.05,
        resamples: int = 500,
        seed: Seed = 0,
        n_jobs: int | None = None,
    ) -> Table:
        """Give a percentile bootstrap interval for R2, resampling clusters or else subjects.

        Parameters
        ----------
        against : TVPHRegResults, optional
            Another model of the same rows. Its R2 and the difference get intervals too.
        kind : {"residual", "randomness"}
        alpha : float
        resamples : int
        seed : int or None
        n_jobs : int, optional
            As in joblib. It does not change the result.

        Returns
        -------
        Table
            ``estimate, se, lower, upper`` in rows ``r2`` and, with `against`, ``against``
            and ``difference``.
        """
        fits = [self._fit] if against is None else [self._fit, fit_of(against)]
        return as_table(r2_interval(fits, kind, alpha, resamples, seed, n_jobs))
