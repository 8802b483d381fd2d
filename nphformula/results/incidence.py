"""The methods that predict cumulative incidence, from cause-specific fits or Fine and Gray's."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arguments import AxesLike, CauseLabels, Labels, NewData, Times
from ..curves.incidence_tables import Question, curve_table, default_times, settings_of
from ..data.wording import aside_of, cause_label, clock_label
from ..effects.predictors import read_labels
from ..errors import NPHError
from ..fitting.causes import Causes
from ..formula.timescale import as_times
from ..reporting.drawing import incidence_plots
from ..reporting.tables import Table, as_table
from .figures import check_curves, curve_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_STACKS = 12


class IncidenceMethods:
    @property
    def _causes(self) -> Causes:
        raise NotImplementedError

    def predict_incidence(
        self,
        newdata: NewData | None = None,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        cause: CauseLabels | None = None,
        over: NewData | None = None,
        landmark: float | None = None,
        robust: bool | None = None,
        conditional: bool = False,
    ) -> pd.DataFrame:
        """Predict the chance of having failed of each cause, for subjects or for a population.

        Parameters
        ----------
        newdata : DataFrame or dict
            A row for each subject. A subject with a missing value gets NaN.
        times : array_like, optional
            Follow-up times. By default the failure times, or 500 of them. After the last
            follow-up nothing is known, and the result is NaN.
        alpha : float
            Intervals have level 1 - alpha. They are symmetric in log(-log(1 - incidence)).
        cause : label or list of labels, optional
            The causes to give. All by default.
        over : "cohort" or DataFrame, optional
            Average over the fitted subjects, allowing for their being a sample, or over the given
            rows. `newdata` then names only the columns to set, or is left out to set none.
        landmark : float, optional
            Condition on no failure of any cause by this time. Not for a Fine-Gray fit.
        robust : bool, optional
            Add up each cluster's or row's influence on every fit. By default, if any fit did.
        conditional : bool
            Take forms and shapes that the data chose as known. By default the intervals allow
            for that.

        Returns
        -------
        DataFrame
            ``cause, time, incidence, se, lower, upper``, by subject, then cause, then time, and
            indexed by `newdata`'s labels. A Fine-Gray fit has no column ``cause``.
        """
        question = Question.read(self._causes, cause, landmark, alpha, robust, conditional, True)
        table = self._tidy(curve_table(question, newdata, times, over, lost=False))
        return pd.DataFrame(table) if over is None else table

    def time_lost(
        self,
        newdata: NewData | None,
        tau: Times,
        alpha: float = 0.05,
        *,
        cause: CauseLabels | None = None,
        over: NewData | None = None,
        landmark: float | None = None,
        robust: bool | None = None,
        conditional: bool = False,
    ) -> Table:
        """Give the mean time lost to each cause by `tau`: the area under its incidence curve.

        Parameters
        ----------
        newdata, alpha, cause, over, landmark, robust, conditional
            As for `predict_incidence`.
        tau : float or array_like
            Where the area ends, within follow-up.

        Returns
        -------
        Table
            ``cause, tau, time_lost, se, lower, upper``, laid out as by `predict_incidence`.
        """
        question = Question.read(self._causes, cause, landmark, alpha, robust, conditional)
        return self._tidy(curve_table(question, newdata, tau, over, lost=True))

    def plot_incidence(
        self,
        newdata: NewData | None = None,
        times: Times | None = None,
        alpha: float | None = 0.05,
        *,
        stacked: bool | None = None,
        cause: CauseLabels | None = None,
        over: NewData | None = None,
        landmark: float | None = None,
        robust: bool | None = None,
        conditional: bool = False,
        labels: Labels | None = None,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw `predict_incidence`.

        Parameters
        ----------
        newdata, times, cause, over, landmark, robust, conditional
            As for `predict_incidence`. With no `newdata`, the cohort's average is drawn.
        alpha : float or None
            None leaves out the intervals, as a stack does.
        stacked : bool, optional
            Pile up the causes, in a subplot for each subject: the default for several causes.
            Otherwise each cause has a subplot, with a curve for each subject.
        labels : dict, optional
            Names to print for the data's columns, the outcome's time among them.
        ax : Axes or sequence of Axes, optional
            One for each subplot.

        Returns
        -------
        Figure
        """
        causes = self._causes
        stacked = len(causes.choose(cause)) > 1 if stacked is None else stacked
        if stacked or alpha is None:
            alpha, robust, conditional = None, False, True
        question = Question.read(causes, cause, landmark, alpha or 0.05, robust, conditional, True)
        over = "cohort" if newdata is None and over is None and causes.columns else over
        return incidence_figure(
            question, newdata, times, over, stacked, alpha is not None, labels, ax
        )

    def _tidy(self, table: pd.DataFrame) -> Table:
        is_alone = self._causes.first.spec.is_fine_gray
        return as_table(table).drop(columns=["cause"] * is_alone)


def incidence_figure(
    question: Question,
    newdata: Any,
    times: Any,
    over: Any,
    stacked: bool,
    intervals: bool,
    labels: Any,
    ax: Any,
) -> "Figure":
    causes, spec = question.causes, question.causes.first.spec
    frame, labels = settings_of(causes, newdata, over), read_labels(spec, labels, causes.names)
    check_curves(len(frame))
    if stacked and len(frame) > MOST_STACKS:
        raise NPHError(
            f"{len(frame):,} stacks are too many to draw; the limit is {MOST_STACKS}. Pass "
            'stacked=False, or over="cohort" for an average.'
        )
    if times is None:
        start = max(question.origin, spec.description.first_entry, 0)
        shown = np.unique([start, *default_times(causes, start)])
    else:
        shown = np.unique(as_times(times))
    table = curve_table(question, frame, shown, over, lost=False, to_the_end=times is None)
    names = curve_names(causes.columns, frame, labels)
    curves: dict[tuple[str, Hashable], pd.DataFrame] = {}
    for j, key in enumerate((name, cause) for name in names for cause in question.chosen):
        curves[key] = table.iloc[j * len(shown) : (j + 1) * len(shown)]
    # Between the times that were worked out, a curve goes on rising.
    step = times is not None or len(shown) > (causes.times > shown[0]).sum()
    xlabel, aside = clock_label(spec, labels), aside_of(table.attrs["notes"])
    ylabel = "Cumulative incidence" if over is None else "Mean cumulative incidence"
    titles = {cause: cause_label(spec, cause, labels) for cause in question.chosen}
    if stacked:
        subplots = [
            (
                name * (len(names) > 1),
                [(title, curves[name, cause]) for cause, title in titles.items()],
            )
            for name in names
        ]
        return incidence_plots.stacked_figure(subplots, xlabel, ylabel, step, aside, ax)
    subplots = [
        (title, [(name, curves[name, cause]) for name in names]) for cause, title in titles.items()
    ]
    return incidence_plots.curves_figure(subplots, xlabel, ylabel, intervals, step, aside, ax)
