"""Tables of cumulative incidence and of time lost, with their intervals."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.subjects import (
    Subjects,
    new_frame,
    read_landmark,
    read_subjects,
    warn_of_early_start,
    within_followup,
)
from ..data.wording import assumptions, percent, recurrences
from ..engine.arrays import Array, chunks
from ..errors import NPHError, listing, recorded_warnings
from ..fitting.causes import Causes
from ..fitting.fit import Fit
from ..formula.timescale import as_rank, as_times, inclusive
from ..frames import titled
from ..inference.intervals import Intervals, Request, flexible_fit, normal_quantile, notes_on
from .adjusted import NUMBERS_AT_ONCE
from .contrasts import TIME_LOST
from .incidence_kernel import Target, complete_in_all, each_subject, mixture
from .populations import (
    Population,
    compared_in_words,
    complete_subjects,
    distinct_in_all,
    read_population,
    with_setting,
)
from .survival import from_hazard

MOST_TIMES = 500  # By default. Each time ends a window, and robust errors cost their square.


@dataclass(frozen=True)
class Setting:
    """A population under one setting, coded for each cause, and the times that are `known`."""

    subjects: list[Subjects]
    known: Array


@dataclass(frozen=True)
class Question:
    """What is asked of the `causes`: about which of them, from when, and with what intervals."""

    causes: Causes
    chosen: list[Hashable]
    landmark: Any
    request: Request

    @classmethod
    def read(
        cls,
        causes: Causes,
        cause: Any,
        landmark: Any,
        alpha: float,
        robust: bool | None,
        conditional: bool,
        lenient: bool = False,
    ) -> "Question":
        requests = causes.each(lambda fit: Request.read(fit, alpha, robust, conditional, lenient))
        request = replace(requests[0], robust=any(own.robust for own in requests))
        return cls(causes, causes.choose(cause), landmark, request)

    @property
    def origin(self) -> float:
        return read_landmark(self.causes.first.spec, self.landmark)

    @property
    def units(self) -> list[Array] | None:
        return self.causes.units if self.request.robust else None

    def targets(self, times: Array, lost: Sequence[bool]) -> list[Target]:
        numbers = [list(self.causes.fits).index(label) for label in self.chosen]
        return [Target(k, time, kind) for k in numbers for kind in lost for time in times]

    def subjects(self, frame: pd.DataFrame) -> list[Subjects]:
        """Code new rows for each cause's model."""
        each = self.causes.each(lambda fit: read_subjects(fit.spec, frame, None, self.landmark))
        return complete_in_all(each)

    def population(self, over: Any) -> Population:
        if not isinstance(over, str):
            return read_population(
                self.causes.first, None if over is None else frame_of(self.causes, over)
            )
        return read_population(self.causes.first, over, self.causes.frame)

    def setting(
        self, values: pd.DataFrame, people: Population, times: Array, quiet: bool = False
    ) -> Setting:
        frame = with_setting(values, people.frame, self.causes.columns)
        subjects = self.causes.each(lambda fit: complete_subjects(fit, frame))
        return Setting(subjects, np.asarray(self.known(subjects, times, quiet).all(axis=0)))

    def known(self, subjects: list[Subjects], times: Array, quiet: bool) -> Array:
        warn_of_early_start(self.causes.first.spec, self.origin)
        return np.all(
            self.causes.each(lambda fit, own: own.known(fit, times, quiet), subjects), axis=0
        )

    def notes(self, people: Population, given: Iterable[str]) -> list[str]:
        """Say what a table assumes, and warn of what is doubtful in that."""
        fits, notes = self.causes.fits.values(), people.cautions(given)
        notes += [note for own in self.causes.each(recurrences) for note in own] + assumptions(fits)
        for fit in fits:
            notes += notes_on(fit, self.request.conditional, np.zeros(0, bool))
        return list(dict.fromkeys(notes))

    def honest(self, intervals_of: Callable[[list[Fit]], Intervals]) -> Intervals:
        """Allow for whatever the data chose in any cause's model, as `intervals.honest` does."""
        fits = list(self.causes.fits.values())
        flexible = self.causes.each(lambda fit: flexible_fit(fit, self.request.conditional))
        own = intervals_of(fits)
        if not any(flexible):
            return own
        others = [other or fit for fit, other in zip(fits, flexible, strict=True)]
        with recorded_warnings(silent=True):
            return own.allowing_for(intervals_of(others), whole=True)

    def means(
        self, fits: list[Fit], settings: list[Setting], people: Population, of: list[Target]
    ) -> tuple[Array, Array]:
        """Give the mean of each target under one setting, or its difference under two."""
        distinct, inverse = distinct_in_all([own.subjects for own in settings], self.origin)
        signs = np.array([1.0, -1.0])[: len(settings)]
        weights = np.bincount(inverse.ravel(), np.outer(signs, people.shares).ravel())
        size, parts = max(inverse.size, self.causes.first.spec.description.rows), []
        for part in chunks(len(of), size, NUMBERS_AT_ONCE):
            values, errors = mixture(fits, distinct, weights, of[part], self.units)
            values = np.einsum("s,jsi->ji", signs, values[:, inverse])
            parts.append([values @ people.shares, people.error(errors, values)])
        mean, se = np.hstack(parts)
        return mean, se


def frame_of(causes: Causes, newdata: Any) -> pd.DataFrame:
    widest = max((fit.spec for fit in causes.fits.values()), key=lambda spec: len(spec.columns))
    return new_frame(widest, newdata)


def settings_of(causes: Causes, newdata: Any, over: Any) -> pd.DataFrame:
    """Read subjects, or with `over` the values to set, of which there may be none."""
    if over is not None and (newdata is None or (isinstance(newdata, dict) and not newdata)):
        return pd.DataFrame(index=[0])
    if newdata is None and causes.columns:
        raise NPHError('Give newdata, or over="cohort" for the average over the fitted rows.')
    return frame_of(causes, newdata)


def default_times(causes: Causes, origin: float, most: int = MOST_TIMES) -> Array:
    """Give the failure times of all the causes after `origin`, evenly thinned if they are many."""
    times = causes.times[causes.times > origin]
    if not len(times):
        return np.array([origin])
    return times[np.unique(np.linspace(0, len(times) - 1, most).round().astype(int))]


def quartiles(causes: Causes, origin: float) -> Array:
    """Give the times by which a quarter, a half and three quarters of the later failures came."""
    fits, times = causes.fits.values(), causes.times
    failures = np.sum(
        [
            fit.spec.description.failure_weight
            * np.append(0, as_rank(fit.spec.scale).t)[
                np.searchsorted(fit.spec.scale.times, times, "right")
            ]
            for fit in fits
        ],
        axis=0,
    )
    before = failures[times <= origin].max(initial=0)
    shares = before + (failures[-1] - before) * np.array([0.25, 0.5, 0.75])
    return np.unique(np.maximum(times[np.searchsorted(inclusive(failures), shares)], origin))


def incidence_intervals(incidence: Array, se: Array, alpha: float) -> Intervals:
    """Make limits that are symmetric in log(-log(1 - F)), and so lie between 0 and 1."""
    incidence = np.minimum(incidence, 1)
    with np.errstate(all="ignore"):
        hazard, error = -np.log1p(-incidence), se / (1 - incidence)
    left = from_hazard(hazard, error, normal_quantile(alpha), "log-log")
    limits = np.minimum(1 - left.upper, incidence), np.maximum(1 - left.lower, incidence)
    return Intervals.between(incidence, se, *limits)


def curve_table(
    question: Question, newdata: Any, times: Any, over: Any, lost: bool, to_the_end: bool = False
) -> pd.DataFrame:
    """Give the incidence, or the time `lost`, by subject or setting, then cause, then time.

    Times that run `to_the_end` were not asked for, so passing a stratum's end needs no warning.
    """
    causes, alpha = question.causes, question.request.alpha
    if lost:
        times = within_followup(causes.first.spec, times, "tau")
    elif to_the_end := to_the_end or times is None:
        times = default_times(causes, question.origin) if times is None else times
    times, frame = as_times(times), settings_of(causes, newdata, over)
    targets = question.targets(times, [lost])
    people = question.population(over)
    if over is None:
        subjects = question.subjects(frame)
        known = question.known(subjects, times, to_the_end)

        def estimates(fits: list[Fit]) -> Array:
            return np.array(each_subject(fits, subjects, targets, question.units))
    else:
        settings = [
            question.setting(frame.iloc[[j]], people, times, to_the_end) for j in range(len(frame))
        ]
        known = np.array([own.known for own in settings])

        def estimates(fits: list[Fit]) -> Array:
            return np.stack([question.means(fits, [s], people, targets) for s in settings], axis=1)

    def intervals_of(fits: list[Fit]) -> Intervals:
        value, se = estimates(fits)
        if not lost:
            return incidence_intervals(value, se, alpha)
        wald = Intervals.wald(value, se, normal_quantile(alpha))
        longest = np.maximum([target.time - max(question.origin, 0) for target in targets], 0)
        return Intervals.between(value, se, *np.clip([wald.lower, wald.upper], 0, longest))

    columns = question.honest(intervals_of).columns("time_lost" if lost else "incidence")
    known = np.tile(known, len(question.chosen))
    table = pd.DataFrame(
        {
            "cause": cause_column(question.chosen, len(times), len(frame)),
            "tau" if lost else "time": np.tile(times, len(question.chosen) * len(frame)),
            **{name: np.where(known, own, np.nan).ravel() for name, own in columns.items()},
        },
        frame.index.repeat(len(targets)),
    )
    what = "Time lost" if lost else "Cumulative incidence"
    title = f"{what}{' averaged over a population' * (over is not None)}"
    notes = [TIME_LOST] * lost + question.notes(people, frame.columns)
    return titled(table, f"{title}, with {percent(alpha)} intervals", notes, labelled=True)


def contrast_table(question: Question, a: Any, b: Any, times: Any, over: Any) -> pd.DataFrame:
    causes, request, origin = question.causes, question.request, question.origin
    if times is None:
        times = quartiles(causes, origin)
    times = within_followup(causes.first.spec, times, "times")
    frames = [frame_of(causes, setting) for setting in (a, b)]
    if over is not None and (odd := set(frames[0]) ^ set(frames[1])):
        raise NPHError(f"Only one of the settings gives {listing(sorted(odd))}.")
    people = question.population(over)
    settings = [question.setting(frame, people, times) for frame in frames]
    targets, quantile = question.targets(times, [False, True]), normal_quantile(request.alpha)
    found = question.honest(
        lambda fits: Intervals.wald(*question.means(fits, settings, people, targets), quantile)
    )
    measures = [f"{'time_lost' if own.lost else 'incidence'}_difference" for own in targets]
    frame = pd.DataFrame(
        {
            "cause": cause_column(question.chosen, 2 * len(times)),
            "measure": np.array(measures, dtype=object),
            "time": [target.time for target in targets],
            **found.columns("estimate"),
            "pvalue": found.pvalue,
        }
    )
    subject, notes = compared_in_words(frames[0], frames[1], causes.columns)
    notes.append(TIME_LOST)
    notes += ["Differences are means over the rows."] * (over is not None)
    if question.landmark is not None:
        notes.append(f"Differences are conditional on no failure of any cause by {origin:g}.")
    notes += question.notes(people, frames[0].columns)
    return titled(frame, f"{subject}, with {percent(request.alpha)} intervals", notes)


def cause_column(labels: list[Hashable], each: int, repeats: int = 1) -> Array:
    codes = np.tile(np.repeat(np.arange(len(labels)), each), repeats)
    return pd.Index(labels, tupleize_cols=False)[codes].to_numpy()
