"""The public classes for the score process and its confidence bands."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..arguments import AxesLike, Names
from ..diagnostics.bands import ProcessBands
from ..diagnostics.process import Process, interpolated, slope_ratios
from ..diagnostics.process_tests import process_tests
from ..diagnostics.term_tests import TermTests
from ..engine.arrays import Array
from ..errors import NPHError, listing, warn
from ..formula.timescale import TimeScale
from ..reporting.diagnostic_figures import BandPaths, Breaks, path_subplot
from ..reporting.drawing.process_plots import draw_process
from ..reporting.drawing.subplots import Clock
from ..reporting.effect_tables import without_penalised_bases
from ..reporting.subplot_terms import FigureTerms
from ..reporting.tables import Table, as_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ChangepointsLike = ArrayLike | Mapping[str | int, ArrayLike]


@dataclass(frozen=True, repr=False, eq=False)
class ScoreProcess:
    """The standardized score process at beta0. A component's slope follows beta(t) - beta0.

    Call it with values of t to interpolate the path.

    Attributes
    ----------
    path : DataFrame
        Sigma^(-1/2) U*, or U* for one covariate. A column for each covariate, and a row for
        t = 0 and for each informative event time.
    raw : DataFrame
        U* itself.
    times : Series
        The follow-up time of each row.
    k : float
        The weighted number of informative events.
    sigma : DataFrame
        The mean covariance of the covariates over those events' risk sets.
    cumulative_effect : DataFrame
        A first-order estimate of the integral of beta(t) - beta0.
    """

    path: pd.DataFrame
    raw: pd.DataFrame
    times: pd.Series
    k: float
    sigma: pd.DataFrame
    cumulative_effect: pd.DataFrame
    _share: Array  # The share of the informative events that have occurred by each row.
    _scale: TimeScale
    _caveat: str | None
    _terms: FigureTerms | None = None  # A process that the first release pickled has none.

    @classmethod
    def _of(cls, process: Process) -> "ScoreProcess":
        return cls(
            path=process.path,
            raw=process.raw,
            times=process.times,
            k=process.k,
            sigma=process.sigma,
            cumulative_effect=process.cumulative_effect,
            _share=process.share,
            _scale=process.scale,
            _caveat=process.caveat,
            _terms=FigureTerms.of(process.model),
        )

    def __repr__(self) -> str:
        return f"<ScoreProcess of {', '.join(self.path)}: {self.k:,g} informative events>"

    def __call__(self, t: ArrayLike) -> pd.DataFrame | pd.Series:
        """Interpolate the path, which is flat after the last informative event.

        Parameters
        ----------
        t : float or array_like
            Values on the path's scale, from 0 to 1.

        Returns
        -------
        DataFrame or Series
            A row for each value, or that one row for a single value.
        """
        values = interpolated(self.path, t)
        return values if np.ndim(t) else values.iloc[0]

    def slope_ratio(self, covariate: str | int, at: ArrayLike) -> float | Array:
        """Divide the path's least-squares slope after a changepoint by its slope before.

        Parameters
        ----------
        covariate : str or int
            A covariate's name or position, or a term or a data column that has one path.
        at : float or sequence of float
            The changepoint, on the path's scale. With several, each later slope is divided
            by the first.

        Returns
        -------
        float or ndarray
            The ratio to write in a `step`.
        """
        ratios = slope_ratios(self._one_path(covariate), self._scale, at)
        return ratios if np.ndim(np.asarray(at)) else float(ratios[0])

    def test(self) -> Table:
        """Test beta(t) = beta0 by the process's distance from the origin and by its area.

        The distance is best against a constant departure, the area against an early one, and the
        late area against a late one. "maximum" takes the larger of the first two and "adaptive"
        the largest of the three, and each allows for its choice. Heavy ties make all the tests
        conservative.

        Returns
        -------
        Table
            Rows ``distance, area, maximum, late area, adaptive``, with ``statistic``, ``df`` and
            ``pvalue``. The statistic is a z for one covariate, and otherwise a sum of squares.
        """
        if self._caveat:
            warn(f"These p-values do not hold {self._caveat}.")
        return as_table(process_tests(self.raw.to_numpy(), self._share))

    def plot(
        self,
        covariates: Names | None = None,
        changepoints: ChangepointsLike | None = None,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw the path, in a subplot for each term.

        A term with several columns has a path for each contrast of `regression_table`.

        Parameters
        ----------
        covariates : str or list of str, optional
            Terms, data columns or covariates. All terms by default.
        changepoints : float or dict, optional
            Where to break fitted straight lines: one t for all, or t by covariate.
        ax : Axes or sequence of Axes, optional
            One for each subplot.

        Returns
        -------
        Figure
        """
        shown = self._named.shown(covariates, ax, covariates_first=True)
        breaks = self._breaks(changepoints)
        subplots = [path_subplot(self.path, self._scale, subplot, breaks) for subplot in shown]
        return draw_process(subplots, self._clock, ax)

    @property
    def _named(self) -> FigureTerms:
        return self._terms or FigureTerms.of_covariates(list(self.path))

    @property
    def _clock(self) -> Clock:
        return Clock(self._scale, self._named.clock)

    def _by_name(self, covariate: str | int) -> str | int:
        numbered = isinstance(covariate, int | np.integer) and 0 <= covariate < self.path.shape[1]
        return self.path.columns[covariate] if numbered else covariate

    def _one_path(self, covariate: str | int) -> pd.Series:
        shown = self._named.shown([self._by_name(covariate)], None, covariates_first=True)
        if len(shown) > 1 or len(shown[0].compared) > 1:
            names = self.path.columns[self._named.names.find_covariates([covariate])]
            if len(names) == 1:  # It is shown within groups, and still has its own path.
                return self.path[names[0]].rename(covariate)
            raise NPHError(f"{covariate} has several paths. Name one of {listing(names)}.")
        return (self.path @ shown[0].compared[0][1]).rename(covariate)

    def _breaks(self, changepoints: ChangepointsLike | None) -> Breaks:
        """Return the changepoints of each covariate that has any."""
        if changepoints is not None and not isinstance(changepoints, Mapping):
            return dict.fromkeys(range(self.path.shape[1]), changepoints)
        given = (changepoints or {}).items()
        return {
            j: at
            for name, at in given
            for j in self._named.names.find_covariates([self._by_name(name)])
        }


@dataclass(frozen=True, repr=False, eq=False)
class Bands:
    """A band for each covariate's path. A path leaves it exactly when its p-value is below alpha.

    Attributes
    ----------
    lower, center, upper : DataFrame
        Shaped as ``process.path``.
    table : Table
        For each covariate, the ``statistic`` (the path's greatest distance from the centre),
        its ``pvalue``, and whether the path goes ``outside``.
    by_term : Table
        The same for each term, and for all together.
    process : ScoreProcess
        The process that the band surrounds.
    method : str
    alpha : float
    """

    lower: pd.DataFrame
    center: pd.DataFrame
    upper: pd.DataFrame
    table: Table
    process: ScoreProcess
    method: str
    alpha: float
    _make_term_tests: Callable[[], TermTests] | None = None

    @classmethod
    def _of(cls, band: ProcessBands) -> "Bands":
        coding = band.process.model.spec.coding
        hidden = np.array(coding.names)[coding.in_basis & coding.is_penalised].tolist()
        note = (
            "The basis columns of penalised splines are not printed. by_term tests each whole term."
        )
        return cls(
            lower=band.center - band.width,
            center=band.center,
            upper=band.center + band.width,
            table=without_penalised_bases(as_table(band.tests), hidden, note),
            process=ScoreProcess._of(band.process),
            method=band.method,
            alpha=band.alpha,
            _make_term_tests=band.by_term,
        )

    @cached_property
    def _term_tests(self) -> TermTests:
        if self._make_term_tests is None:
            raise NPHError("These bands were saved by an earlier release. Call bands() again.")
        return self._make_term_tests()

    def __getstate__(self) -> dict[str, object]:
        """Pickle the tests of whole terms, but not the data that they are computed from."""
        tests = {"_term_tests": self._term_tests} if self._make_term_tests else {}
        return vars(self) | tests | {"_make_term_tests": None}

    @property
    def by_term(self) -> Table:
        """A test for each term, and then ``GLOBAL``: ``statistic``, ``pvalue`` and ``outside``.

        The statistic is the greatest distance of all a term's paths from the expected ones. With
        the calibrated method it depends neither on units nor on how the term is coded. So for
        a term of one covariate the p-value is near that in `table`, and not the same.
        """
        return as_table(self._term_tests.table.copy())

    def _printed(self) -> Table:
        wide = any(len(columns) > 1 for columns in self.process._named.names.terms.values())
        return self.by_term if wide else self.table

    def __repr__(self) -> str:
        return self._printed().as_text()

    def _repr_html_(self) -> str:
        return self._printed().as_html()

    def plot(
        self,
        covariates: Names | None = None,
        changepoints: ChangepointsLike | None = None,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw each path in its band, in a subplot for each term.

        A term with several columns is drawn as the distance that `by_term` tests. Name its
        covariates, or give it changepoints, to see their own paths.

        Parameters
        ----------
        covariates, changepoints, ax
            As for `ScoreProcess.plot`.

        Returns
        -------
        Figure
        """
        process, limits = self.process, (self.lower, self.center, self.upper)
        paths = BandPaths(
            process.path,
            process._scale,
            limits,
            self.table["pvalue"],
            lambda: self._term_tests,
            self.method,
            self.alpha,
        )
        subplots = paths.subplots(process._named, covariates, process._breaks(changepoints), ax)
        return draw_process(subplots, process._clock, ax)
