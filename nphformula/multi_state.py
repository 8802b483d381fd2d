"""Multi-state models: a Cox fit for each transition, joined to predict the states."""

from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import pandas as pd

from .arguments import AxesLike, Column, Data, Labels, NewData, States, Times
from .curves.contrasts import compare_settings
from .curves.observed import UNNAMED, FittedGroup
from .curves.predictions import curve_inference, read_settings
from .curves.state_probabilities import StateProbabilities, history_groups
from .data.options import values_by_row
from .data.rows import subset_mask
from .data.transition_rows import Formulas, TransitionRows, read_transitions
from .data.user_table import aligned_to, independent_frame, unused_name
from .diagnostics.markov import markov_table
from .errors import NPHError, counted, listing, recorded_warnings, unknown, warn
from .fitting.transitions import (
    TOO_FEW_EVENTS,
    JoinedTransitions,
    Transition,
    join_transitions,
    transition_name,
)
from .inference import Inference
from .model import TVPHReg, callers_names
from .reporting.curve_figures import observed_figure, prediction_figure
from .reporting.curve_tables import contrast_table, observed_table, prediction_table
from .reporting.summary import transition_table
from .reporting.tables import Table, as_table
from .results import TVPHRegResults
from .results.base import fit_of
from .results.joined_results import JoinedResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEW_EVENTS = 20  # If a transition with fewer cannot be fitted, that may be the cause.
_VECTORS = ("weights", "offset", "strata")


class MultiState(JoinedResults):
    """One Cox fit for each transition between some states, joined to predict those states.

    The model is Markov, and time runs from the start of the study in every state. Most users start
    at `from_formula`.

    Parameters
    ----------
    results : dict
        For each pair ``(origin, destination)``, the `TVPHRegResults` of a fit to the rows that are
        spent in the origin, with an outcome such as ``Surv(start, stop, to == "ill")``. Each may
        have its own terms, shapes, strata and time scale. Fits from one origin must have the same
        rows. Give each fit the same ``id=``, so that the histories can be checked.

    Attributes
    ----------
    results : mapping
        The fit of each transition, by ``(origin, destination)``.
    states : list
        The states, in the order of the tables.

    Examples
    --------
    >>> from nphformula import MultiState, TVPHReg, datasets
    >>> heart = datasets.load("heart")
    >>> heart["moved"] = heart.duplicated("id", keep="last")
    >>> waiting, operated = heart.query("transplant == 0"), heart.query("transplant == 1")
    >>> def fit(event, rows):
    ...     return TVPHReg.from_formula(f"Surv(start, stop, {event}) ~ age", rows, id="id").fit()
    >>> model = MultiState({
    ...     ("waiting", "transplanted"): fit("moved", waiting),
    ...     ("waiting", "dead"): fit("event", waiting),
    ...     ("transplanted", "dead"): fit("event", operated),
    ... })
    >>> model.states
    ['waiting', 'transplanted', 'dead']
    """

    __module__ = "nphformula"  # Saved files name the class, and this path will never move.
    _joined: JoinedTransitions

    def __init__(self, results: Mapping[Transition, TVPHRegResults]) -> None:
        if not isinstance(results, Mapping):
            raise NPHError('Give the fits by transition, as in {("ill", "dead"): results}.')
        self._join(results, is_complete=False)

    def _join(self, results: Mapping[Transition, TVPHRegResults], is_complete: bool) -> None:
        fits, self._results = {key: fit_of(part) for key, part in results.items()}, dict(results)
        self._tables: dict[Hashable, pd.DataFrame | None] = {}
        for key, part in results.items():
            self._tables.setdefault(key[0] if isinstance(key, tuple) else key, part.model._table)
        self._joined = join_transitions(fits, self._tables, is_complete)

    @classmethod
    def from_formula(
        cls,
        formula: Formulas,
        data: Data,
        *,
        id: Column,
        origin: str,
        censored: Hashable | None = None,
        **options: Any,
    ) -> "MultiState":
        """Fit a Cox model for every transition in a table of start-stop rows.

        Parameters
        ----------
        formula : str or dict
            Such as ``"Surv(start, stop, to) ~ arm + age"``, where the column ``to`` holds the state
            that each row ends in. A dict gives each ``(origin, destination)`` its own formula.
        data : DataFrame
            A row for each stretch of time that a subject spends in one state. `start_stop` makes
            such rows from columns of event times.
        id : str or array_like
            Says which rows are one subject.
        origin : str
            The column that holds the state in which each row is spent.
        censored : optional
            The value of ``to`` in a row that ends with no transition. It can be left out if it is
            "censored", "censor", "none" or 0.
        **options
            `weights`, `strata`, `offset`, `subset`, `ties`, `time_scale`, `missing` and `context`,
            which every fit gets from `TVPHReg.from_formula`.

        Returns
        -------
        MultiState

        Raises
        ------
        NPHError
            If a history overlaps itself or jumps between states, or a transition cannot be fitted.

        Examples
        --------
        >>> from nphformula import MultiState, datasets
        >>> heart = datasets.load("heart")
        >>> heart["state"] = heart["transplant"].map({0: "waiting", 1: "transplanted"})
        >>> heart["to"] = heart["event"].map({0: "censored", 1: "dead"})
        >>> heart.loc[heart.duplicated("id", keep="last"), "to"] = "transplanted"
        >>> formula = "Surv(start, stop, to) ~ age"
        >>> model = MultiState.from_formula(formula, heart, id="id", origin="state")
        >>> model.predict_states({"age": 0}, times=365)["probability"].round(2).tolist()
        [0.01, 0.3, 0.69]
        """
        context = callers_names(options.pop("context", None), options.pop("eval_env", None))
        table, options = independent_frame(data), options | {"id": id}
        for name in ("id", *_VECTORS):  # A vector must follow the rows into each state.
            if not isinstance(options.get(name), str | None):
                column = unused_name(name, table)
                table, options[name] = (
                    table.assign(**{column: aligned_to(table, options[name], name)}),
                    column,
                )
        if (subset := options.pop("subset", None)) is not None:
            table = table[subset_mask(table, subset)]
        rows = read_transitions(formula, table, options["id"], origin, censored)
        model = cls.__new__(cls)
        # An error in the histories is raised before any warnings that follow from it.
        with recorded_warnings(silent=True) as raised:
            results = {key: _fitted(key, rows, context, options) for key in rows.formulas}
            model._join(_in_order(results), is_complete=True)
        for message in raised:
            warn(message)
        return model

    def __repr__(self) -> str:
        return f"<MultiState: {listing(self._joined.fits)}>"

    @property
    def results(self) -> Mapping[Transition, TVPHRegResults]:
        """The fit of each transition, by ``(origin, destination)``."""
        return MappingProxyType(self._results)

    @property
    def states(self) -> list[Hashable]:
        """The states, in the order of the tables."""
        return list(self._joined.states)

    @property
    def _models(self) -> Sequence[StateProbabilities]:
        return self._reading(None, None)

    def _reading(self, start: Hashable | None, state: States | None) -> list[StateProbabilities]:
        return [StateProbabilities.of_arguments(self._joined, start, state)]

    def _adopt(self, joined: Any) -> None:
        self._joined, self._tables = joined, {}
        fits = map(TVPHRegResults._of, joined.fits.values())
        self._results = dict(zip(joined.transitions, fits, strict=True))

    def transitions(self) -> Table:
        """Count the transitions between each pair of states.

        Returns
        -------
        Table
            A row for each origin and a column for each destination. The last column, ``censored``,
            counts the stays that end with no transition.
        """
        return transition_table(self._joined)

    def markov_test(self) -> Table:
        """Test whether the hazard of a transition depends on when its state was entered.

        Each transition out of a state that subjects arrive in is fitted again, with the time of
        arrival as a further covariate. A subject's first row is taken to start a stay.

        Returns
        -------
        Table
            ``coef, se, statistic, df, pvalue`` for each such transition, and for all of them in the
            row ``GLOBAL``. A small p-value speaks against the Markov assumption.
        """
        return as_table(markov_table(self._joined))

    def predict_states(
        self,
        newdata: NewData | None = None,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        start: Hashable | None = None,
        landmark: float | None = None,
        over: NewData | None = None,
        state: States | None = None,
        robust: bool | None = None,
        conditional: bool = False,
    ) -> Table:
        """Predict the probability of being in each state, for subjects or for a population.

        Parameters
        ----------
        newdata : DataFrame or dict
            A row for each subject, whose covariates are taken never to change.
        times : array_like, optional
            Times since the start of the study. By default the event times, or at most 500 of them.
        alpha : float
            Intervals have level 1 - alpha. They are symmetric in log(-log(1 - probability)).
        start : optional
            The state that the subjects are in at the landmark. By default it is the state in which
            most of the fitted subjects began.
        landmark : float, optional
            The time from which to predict, which is 0 by default.
        over : "cohort" or DataFrame, optional
            Average over the fitted subjects as they were in their first rows, or over the given
            rows. `newdata` then names only the columns to set, or is left out to set none.
        state : label, list of labels or dict, optional
            The states to give. All by default. A dict names sums of states, as in
            ``{"alive": ["well", "ill"]}``.
        robust : bool, optional
            Add up each cluster's or subject's influence on every fit. By default, if any fit did.
        conditional : bool
            Take forms and shapes that the data chose as known. By default the intervals allow
            for that choice.

        Returns
        -------
        Table
            ``state, time, probability, se, lower, upper``, by subject, then state, then time, and
            indexed by `newdata`'s labels.
        """
        models = self._reading(start, state)
        inference = curve_inference(models, alpha, robust, conditional, lenient=True)
        settings = read_settings(models, newdata, over, landmark=landmark)
        return prediction_table(settings, times, None, inference)

    def time_in_states(
        self,
        newdata: NewData | None,
        tau: Times,
        alpha: float = 0.05,
        *,
        start: Hashable | None = None,
        landmark: float | None = None,
        over: NewData | None = None,
        state: States | None = None,
        robust: bool | None = None,
        conditional: bool = False,
    ) -> Table:
        """Give the expected time in each state up to `tau`: the area under its curve.

        Parameters
        ----------
        newdata, alpha, start, landmark, over, state, robust, conditional
            As for `predict_states`.
        tau : float or array_like
            Where the area ends, within follow-up.

        Returns
        -------
        Table
            ``state, tau, time_in_state, se, lower, upper``, laid out as by `predict_states`.
        """
        models = self._reading(start, state)
        inference = curve_inference(models, alpha, robust, conditional)
        settings = read_settings(models, newdata, over, landmark=landmark)
        return prediction_table(settings, tau, None, inference, area=True)

    def contrast(
        self,
        a: NewData,
        b: NewData,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        start: Hashable | None = None,
        landmark: float | None = None,
        over: NewData | None = None,
        state: States | None = None,
        robust: bool | None = None,
        conditional: bool = False,
        labels: Labels | None = None,
    ) -> Table:
        """Compare two covariate settings by the probability of each state, and the time in it.

        Parameters
        ----------
        a, b : dict or one-row DataFrame
            The settings; results are `a` less `b`. With `over`, name only the columns to set.
        times : array_like, optional
            By default the quartiles of the event times.
        alpha, start, landmark, over, state, robust, conditional
            As for `predict_states`.
        labels : dict, optional
            Names for the columns and their levels, to be used in the title.

        Returns
        -------
        Table
            ``state, measure, time, estimate, se, lower, upper, pvalue``, for the measures
            ``probability_difference`` and ``time_in_state_difference``.
        """
        models, names = self._reading(start, state), self._labels(labels)
        inference = curve_inference(models, alpha, robust, conditional)
        comparison = compare_settings(models, a, b, times, None, over, landmark, inference)
        return contrast_table(models, comparison, inference, names)

    def plot_states(
        self,
        newdata: NewData | None = None,
        times: Times | None = None,
        alpha: float | None = 0.05,
        *,
        stacked: bool | None = None,
        start: Hashable | None = None,
        landmark: float | None = None,
        over: NewData | None = None,
        state: States | None = None,
        robust: bool | None = None,
        conditional: bool = False,
        labels: Labels | None = None,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw `predict_states`.

        Parameters
        ----------
        newdata, times, start, landmark, over, state, robust, conditional
            As for `predict_states`. With no `newdata`, the cohort's average is drawn.
        alpha : float or None
            None leaves out the intervals, as a stack does.
        stacked : bool, optional
            Pile up the states, in a subplot for each subject: the default for several states.
            Otherwise each state has a subplot, with a curve for each subject.
        labels : dict, optional
            Names to print for the data's columns, the outcome's time among them.
        ax : Axes or sequence of Axes, optional
            One for each subplot.

        Returns
        -------
        Figure
        """
        models, inference = self._reading(start, state), None
        members = models[0].joined.members
        overlap = members.sum(axis=0).max() > 1
        if stacked and overlap:
            raise NPHError("Sums of states that overlap cannot be stacked. Pass stacked=False.")
        stacked = len(members) > 1 and not overlap if stacked is None else stacked
        if alpha is not None and not stacked:
            inference = curve_inference(models, alpha, robust, conditional, lenient=True)
        over = "cohort" if newdata is None and over is None and self._joined.columns else over
        settings = read_settings(models, newdata, over, landmark=landmark)
        names = self._labels(labels)
        return prediction_figure(settings, times, None, inference, names, stacked, ax)

    def observed(
        self,
        by: str | None = None,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        landmark: float | None = None,
        state: States | None = None,
    ) -> Table:
        """Set each group's Aalen-Johansen curves beside those that the model gives for its rows.

        Parameters
        ----------
        by : str, optional
            A column of the data, which need not be in the model. A number with over ten values is
            cut at its quartiles. By default all rows are one group.
        times : array_like, optional
            By default the event times, or at most 100 of them.
        alpha : float
            Intervals have level 1 - alpha. The errors are the infinitesimal jackknife's, as in R.
        landmark : float, optional
            Start the curves then, from the states of those who are still followed.
        state : label, list of labels or dict, optional
            The states to give. All by default. A dict names sums of states, as in
            ``{"alive": ["well", "ill"]}``.

        Returns
        -------
        Table
            ``group, state, time, probability, se, lower, upper, predicted, at_risk``. ``at_risk``
            counts those who are still followed, in any state that can be left.
        """
        return observed_table(self._groups(by, landmark, state), times, None, Inference(alpha))

    def plot_observed(
        self,
        by: str | None = None,
        times: Times | None = None,
        alpha: float | None = 0.05,
        *,
        landmark: float | None = None,
        state: States | None = None,
        labels: Labels | None = None,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw `observed`: the model-free curves and the model's, over the numbers at risk.

        Parameters
        ----------
        by, landmark, state
            As for `observed`.
        times : array_like, optional
            Where to give the numbers at risk. The curves end at the last.
        alpha : float or None
            None leaves out the intervals.
        labels : dict, optional
            Names to print for the data's columns and their levels.
        ax : Axes or sequence of Axes, optional
            One for each state.

        Returns
        -------
        Figure
        """
        groups, name = self._groups(by, landmark, state), by or UNNAMED
        return observed_figure(groups, name, times, None, alpha, self._labels(labels, name), ax)

    def _groups(
        self, by: str | None, landmark: float | None, state: States | None
    ) -> list[FittedGroup]:
        values = None if by is None else self._column(by)
        return history_groups(self._reading(None, state)[0], values, by or UNNAMED, landmark)

    def _column(self, name: str) -> pd.Series:
        """Return a column's value in each of the histories' rows."""
        frame, tables = self._joined.frame, [t for t in self._tables.values() if t is not None]
        if not isinstance(name, str):
            raise NPHError("by must be the name of a column, since each state has its own rows.")
        if name in frame:
            return frame[name]
        if not tables or len(tables) < len(self._tables) or not all(name in t for t in tables):
            raise unknown("column", name, dict.fromkeys([*frame, *(tables[0] if tables else [])]))
        first = {key[0]: part for key, part in reversed(self._results.items())}
        parts = [
            values_by_row(fit_of(first[origin]).data, table, name, "by")
            for origin, table in self._tables.items()
        ]
        return pd.concat(parts, ignore_index=True)


def _in_order(results: dict[Transition, TVPHRegResults]) -> dict[Transition, TVPHRegResults]:
    """Sort the transitions by when their states' rows start on average. Final states come last."""
    entries = {origin: fit_of(part).data.entry for (origin, _), part in results.items()}
    means = {state: 0 if entry is None else entry.mean() for state, entry in entries.items()}
    keys = sorted(results, key=lambda key: [means.get(state, float("inf")) for state in key])
    return {key: results[key] for key in keys}


def _fitted(
    transition: Transition,
    rows: TransitionRows,
    context: Mapping[str, object],
    options: dict[str, Any],
) -> TVPHRegResults:
    """Fit one transition, and put its name on any error or warning."""
    name, events = transition_name(transition), rows.events[transition]
    formula, table = rows.formulas[transition], rows.tables[transition[0]]
    try:
        with recorded_warnings(silent=True) as raised:
            results = TVPHReg.from_formula(formula, table, context=context, **options).fit()
    except NPHError as error:
        cure = f" {TOO_FEW_EVENTS}" * (events < FEW_EVENTS)
        raise NPHError(
            f"The transition from {name}, with {counted(events, 'event')}, cannot be fitted. "
            f"{error}{cure}"
        ) from None
    for message in raised:
        warn(f"For {name}: {message}")
    return results
