"""Figures of the checks of a model: the score process, its bands, and the summed residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..arguments import AxesLike, Names, Seed
from ..data.labels import PrintedNames
from ..diagnostics.forms import FormCheck
from ..diagnostics.process import fitted_lines
from ..diagnostics.term_tests import TermTests
from ..formula.timescale import TimeScale
from ..phrases import percent
from .drawing.process_plots import DistancePlot, PathBand, PathPlot, draw_summed_residuals
from .subplot_terms import FigureTerms, Subplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Breaks = dict[int, ArrayLike]  # The changepoints at which to break each covariate's fitted lines.


def path_subplot(path: pd.DataFrame, scale: TimeScale, shown: Subplot, breaks: Breaks) -> PathPlot:
    """Combine the covariates' paths into those of a subplot's contrasts."""
    paths, lines = [], []
    for name, contrast in shown.compared:
        used = np.flatnonzero(contrast)
        paths.append((path.iloc[:, used] @ contrast[used]).rename(name))
        for j in [j for j in used.tolist() if j in breaks][:1]:
            lines += fitted_lines(paths[-1], scale, breaks[j])
    return PathPlot(shown.title, paths, lines)


@dataclass(frozen=True)
class BandPaths:
    """The score process with the lower limit, the centre and the upper limit of its bands.

    `term_tests` is called only if a term with several columns is drawn as one distance.
    """

    path: pd.DataFrame
    scale: TimeScale
    limits: tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]
    pvalues: pd.Series
    term_tests: Callable[[], TermTests]
    method: str
    alpha: float

    def subplots(
        self, terms: FigureTerms, names: Names | None, breaks: Breaks, ax: AxesLike | None
    ) -> list[PathPlot | DistancePlot]:
        label = f"{percent(self.alpha)} {self.method.replace('kol', 'Kol')} band"
        subplots: list[PathPlot | DistancePlot] = []
        for term, covariates in terms.grouped(names, ax):
            title = terms.titles.get(term, term)
            if len(covariates) > 1 and not breaks.keys() & set(covariates):
                # The term is found by its place, since one may be called GLOBAL.
                tests, j = self.term_tests(), list(terms.names.terms).index(term)
                distance, limit = tests.distances.iloc[:, j], tests.limits.iloc[j]
                subplots.append(
                    DistancePlot(title, distance, limit, label, tests.table["pvalue"].iloc[j])
                )
                continue
            for j in covariates:
                name, unit = self.path.columns[j], np.eye(self.path.shape[1])[j]
                shown = Subplot(title if len(covariates) == 1 else name, [("", unit)])
                lower, center, upper = (limit[name] for limit in self.limits)
                band = PathBand(lower, center, upper, label, self.pvalues[name])
                subplots.append(
                    replace(path_subplot(self.path, self.scale, shown, breaks), band=band)
                )
        return subplots


def form_figure(
    check: FormCheck,
    names: list[str],
    alpha: float,
    seed: Seed,
    labels: PrintedNames,
    ax: AxesLike | None,
) -> "Figure":
    subplots = [(labels.get(n, n), check.summed_residuals(n, alpha, seed)) for n in names]
    return draw_summed_residuals(subplots, f"{percent(alpha)} simultaneous band", ax)
