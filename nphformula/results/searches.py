"""The public results of searches for changepoints and shapes, and the comparison of models."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, SupportsIndex

import numpy as np
import pandas as pd

from ..arguments import AxesLike, Column, Data, Seed, Times
from ..data.wording import Wording, clock_label
from ..engine.arrays import Array
from ..errors import NPHError, check_fraction
from ..inference import Inference
from ..inference.profile_limits import INFINITE
from ..phrases import percent
from ..reporting.drawing.process_plots import draw_profile
from ..reporting.drawing.subplots import Clock
from ..reporting.formats.cells import p_equals
from ..reporting.formats.markup import Part
from ..reporting.summary import beta_in_words, ratios_by_term
from ..reporting.tables import Summary, Table, as_table, facts, table
from ..selection.changepoints import Changes, cutoff, place_limits
from ..selection.comparison import compare_fits
from ..selection.model_search import LOGARITHM, SMOOTH
from ..selection.profile import Profile
from ..selection.ranking import Ranking
from ..selection.shape_search import AS_WRITTEN, Selection
from . import TVPHRegResults
from .base import fit_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMS = {
    AS_WRITTEN: "is a straight line",
    LOGARITHM: "is linear in its logarithm",
    SMOOTH: "is a smooth curve",
}


@dataclass(frozen=True, repr=False, eq=False)
class Changepoints:
    """The changes found in one effect.

    Attributes
    ----------
    covariate : str
    t, time : ndarray
        For each change, the last event before it, in t and in follow-up time.
    pvalue : float
        Against a constant effect, allowing for the search. It does not test one change
        against two.
    results : TVPHRegResults
        The model with a free effect in each interval. Its intervals allow for the search.
    """

    covariate: str
    t: Array
    time: Array
    pvalue: float
    results: TVPHRegResults
    _profiles: list[Profile]

    @classmethod
    def _of(cls, changes: Changes, results: TVPHRegResults) -> "Changepoints":
        scale, last = results.time_scale, changes.cuts - 1
        return cls(
            covariate=changes.term,
            t=scale.t[last],
            time=scale.times[last],
            pvalue=changes.pvalue,
            results=results,
            _profiles=changes.profiles,
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def conf_int(self, alpha: float = 0.05) -> Table:
        """Return a profile likelihood interval for each change, with the others held fixed.

        If `pvalue` is not below `alpha` there may be no change. Its location is then unknown, and
        the interval is the whole of follow-up.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        Table
            ``t_lower, t_upper, time_lower, time_upper``, a row for each change.
        """
        spec = self.results._fit.spec
        return as_table(place_limits(spec, self._profiles, self.pvalue, alpha))

    def summary(self, alpha: float = 0.05, *, conditional: bool = False) -> Summary:
        """Summarise the changes, their intervals, and the hazard ratios.

        Parameters
        ----------
        alpha, conditional
            As for `TVPHRegResults.hazard_ratios`.

        Returns
        -------
        Summary
        """
        fit, limits = self.results._fit, self._located(alpha)
        ratios = ratios_by_term([fit], [self.covariate], Inference.of([fit], alpha, conditional))
        test = f"{p_equals(self.pvalue)} against a constant effect, allowing for the search"
        head = facts(
            f"Changes in the effect of {self.covariate}",
            [("Test", test), ("Formula", fit.spec.formula)],
        )
        return Summary([*head, limits, ratios, *fit.estimate.warnings])

    def plot(self, alpha: float = 0.05, ax: AxesLike | None = None) -> "Figure":
        """Draw the profile log-likelihood of each change, with its interval.

        Parameters
        ----------
        alpha : float
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        scale, label = self.results.time_scale, f"{percent(alpha)} interval"
        label += ": the place is unknown" * (not self._is_found(alpha))
        curves = [
            pd.Series(p.gain, scale.t[p.cuts - 1], name=self.covariate) for p in self._profiles
        ]
        clock = Clock(scale, clock_label(self.results._fit.spec, {}))
        fall = cutoff(alpha) if self._is_found(alpha) else None
        aside = p_equals(self.pvalue)
        if self.results._fit.estimate.infinite.any():
            aside += f"; an effect {INFINITE}"
        return draw_profile(curves, self._located(alpha), fall, label, aside, clock, ax)

    def _is_found(self, alpha: float) -> bool:
        return self.pvalue < check_fraction("alpha", alpha)

    def _located(self, alpha: float) -> Table:
        limits = self.conf_int(alpha).assign(t=self.t, time=self.time)
        return limits[["t", "t_lower", "t_upper", "time", "time_lower", "time_upper"]]


@dataclass(frozen=True, repr=False, eq=False)
class ShapeSelection:
    """The outcome of `TVPHReg.select_shapes` or `TVPHReg.select_model`.

    Attributes
    ----------
    results : TVPHRegResults
        The chosen model. Its intervals for effects and survival allow for the selection.
    formula : str
        Its formula, to be used with the same data and options.
    table : Table
        Every candidate: the ``round`` and ``covariate`` it was tried for, its ``shape``, and
        the model's ``df``, ``llf``, ``r2``, the penalty for complexity and search in ``charge``,
        and ``criterion``; whether it was ``chosen``; and in ``note`` why it failed, if it did.
        In a large cohort ``screened`` marks those that were not fitted, whose llf is approximate.
    choices : Table
        A row for each data column that was searched: its ``form`` ("as written", "logarithm" or
        "smooth"), its ``shape`` in time ("constant" if it does not change), and its ``terms``.
    forms : Table or None
        After `select_model`, each form that was fitted: the ``covariate``, the ``form`` and its
        ``term``, its ``df``, ``llf`` and ``criterion``, and whether it was ``chosen``.
    """

    results: TVPHRegResults
    formula: str
    table: Table
    choices: Table | None = None  # One that an earlier release pickled has none.
    forms: Table | None = None

    @classmethod
    def _of(cls, selection: Selection, results: TVPHRegResults) -> "ShapeSelection":
        forms = None if selection.forms is None else as_table(selection.forms)
        return cls(
            results, results.formula, as_table(selection.tried), as_table(selection.choices), forms
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def summary(self) -> Summary:
        """Summarise the chosen model, and the last comparison of each covariate's candidates."""
        tried, fit = self.table, self.results._fit
        last = tried[tried["round"] == tried.groupby("covariate")["round"].transform("max")]
        behind = last["criterion"] - last.groupby("covariate")["criterion"].transform("min")
        shown = last.assign(behind=behind).drop(columns=["round", "criterion", "note"])
        order = np.lexsort((behind, pd.factorize(last["covariate"])[0]))
        failed = last[last["note"] != ""]
        notes = [
            "The criterion is -2 llf plus the penalty, which is in the column charge. The column "
            "behind gives its excess over the best criterion for that covariate.",
            *tried.attrs["notes"],
            *(
                f"{row.covariate} with {row.shape} failed. {row.note}"
                for row in failed.itertuples(name="Row")
            ),
        ]
        forms = pd.DataFrame() if self.forms is None else self.forms
        head = [("Formula", self.formula), ("Models tried", f"{len(tried) + len(forms):,}")]
        return Summary(
            [
                *facts(tried.attrs["title"], head),
                *self._choices_in_words(),
                *beta_in_words(fit),
                *[as_table(forms)] * bool(len(forms)),
                table(
                    shown.iloc[order].reset_index(drop=True),
                    "Each covariate's candidates, with the others as chosen",
                    notes,
                ),
                f"The results' {Wording.of(fit.spec).ratio}s and curves have intervals that "
                "allow for this search.",
                "For their coefficients, the p-values ignore that selection.",
            ]
        )

    def _choices_in_words(self) -> list[Part]:
        if self.forms is None or self.choices is None:
            return []
        fit, sentences = self.results._fit, []
        for name, form, shape in self.choices[["form", "shape"]].itertuples():
            words = _FORMS[form] if name in fit.spec.chosen_forms else "keeps its form"
            change = "is constant over" if shape == "constant" else "changes with"
            sentences.append((name, f"Its effect {words}, and {change} time."))
        return facts("What was chosen", sentences)


def compare(
    results_list: Sequence[TVPHRegResults] | Mapping[Hashable, TVPHRegResults],
    by: str = "r2",
    *,
    times: Times | None = None,
    newdata: Data | None = None,
    folds: int = 5,
    seed: Seed = 0,
    n_jobs: int | None = None,
    status: Column | None = None,
    weights: Column | None = None,
    groups: Column | None = None,
) -> Table:
    """Rank models that were fitted to the same rows.

    Parameters
    ----------
    results_list : list or dict of TVPHRegResults
        A dict's keys name the models.
    by : {"r2", "aic", "bic", "cv", "concordance", "auc", "brier"}
        "cv" is the cross-validated log partial likelihood. A warning and a note say so when
        R2 and AIC prefer different models.
    times : array_like, optional
        Add the concordance, and the means of the AUC and the Brier score over these follow-up
        times. They are cross-validated, unless there is `newdata`.
    newdata : DataFrame, optional
        Add the concordance on these rows, and evaluate any `times` on them.
    folds, seed : int
        For cross-validation. Folds keep clusters whole.
    n_jobs : int, optional
        As in joblib. It does not change the result.
    status, weights, groups : str or array_like, optional
        Those of `newdata`, as for `TVPHRegResults.accuracy`.

    Returns
    -------
    Table
        Best first: ``formula``, each term's beta(t) in words, ``r2``, its ``gain`` over the
        same covariates with constant effects, ``llf, aic, bic, df``, and any that were asked for
        of ``cv, concordance, auc, brier``. Each covariate of a factor or basis also has a column
        of words, which is not printed.
    """
    if not isinstance(results_list, Mapping):
        results_list = dict(
            enumerate(results_list if np.iterable(results_list) else [results_list])
        )
    if not results_list:
        raise NPHError("There are no models to compare.")
    fits = {name: fit_of(results) for name, results in results_list.items()}
    ranking = Ranking.with_accuracy(by, folds, seed, n_jobs, times, newdata)
    return as_table(compare_fits(fits, ranking, status=status, weights=weights, groups=groups))


class _RankedTable(Table):
    """A ranking with its best fit. A copy or a pickle of it is a plain `Table`, with no data."""

    _best: Callable[[], TVPHRegResults]

    @cached_property
    def results(self) -> TVPHRegResults:
        """The best candidate's fit, with intervals that allow for the search."""
        return self._best()

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        return self.copy().__reduce_ex__(1)


def with_best(frame: pd.DataFrame, best: Callable[[], TVPHRegResults]) -> Table:
    """Return a ranking as a table whose `results` attribute calls `best` on first use."""
    ranked_table = as_table(frame, _RankedTable)
    object.__setattr__(ranked_table, "_best", best)  # pandas would take it for a column.
    return ranked_table
