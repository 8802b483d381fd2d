"""Predicted curves and the areas under them, for subjects or standardized over a population.

`read_settings` turns the arguments `newdata`, `over`, `id` and `landmark` into `Settings`, whose
`predict` asks the state model for an estimand and the `Inference` for its intervals. `models` is a
list of one state model, or of one for each imputed data set.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import methodcaller
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from ..arguments import Column, NewData
from ..data.subjects import (
    Subjects,
    distinct_subjects,
    new_frame,
    read_landmark,
    read_subjects,
    warn_of_early_start,
)
from ..engine.arrays import Array
from ..errors import NPHError, listing, warn
from ..fitting.fit import Fit
from ..formula.timescale import inclusive
from ..inference import Inference
from ..inference.estimand import Estimand
from ..inference.intervals import Intervals, Scale
from ..inference.profile_limits import INFINITE
from .cautions import Caution, group_cautions, recurrence_cautions
from .populations import Population
from .state_models import StateModel, Targets


def curve_inference(
    models: Sequence[StateModel],
    alpha: float,
    robust: bool | None,
    conditional: bool,
    lenient: bool = False,
) -> Inference:
    """Read a method's arguments. By default, errors are robust if those of any fit are.

    Robust errors need the rows. Without them, a `lenient` method warns and gives R's errors.
    """

    def check(fit: Fit) -> bool:
        Inference.of([fit], alpha, conditional)
        if robust:
            fit.spec.refuse_random("There are no robust errors", "Leave robust out.")
        if fit.estimate.infinite.any():
            names = listing(np.array(fit.spec.effects.names)[fit.estimate.infinite])
            warn(
                f"The coefficient of {names} {INFINITE}. Where survival depends on it, the "
                "interval does not allow for that, and is too narrow."
            )
        if robust is not None or not fit.estimate.robust or fit.model.has_rows:
            return fit.estimate.robust if robust is None else bool(robust)
        what = (
            "Fine and Gray's weights" if fit.spec.is_fine_gray else "clusters or sampling weights"
        )
        lacking = f"Errors that allow for {what} need the rows, which remove_data removed."
        if not lenient:
            raise NPHError(
                f"{lacking} Pass robust=False for errors that take the baseline's rows as "
                "independent."
            )
        warn(
            f"{lacking} These take the baseline's rows as independent, as R's do, and may be too "
            "small. Pass robust=False to accept that."
        )
        return False

    are_robust = [is_robust for model in models for is_robust in model.joined.each(check)]
    return Inference(alpha, bool(conditional), any(are_robust))


@dataclass(frozen=True)
class Settings(ABC):
    """The covariate values to predict for: a row of `frame` for each curve, from `origin` on."""

    models: Sequence[StateModel]
    frame: pd.DataFrame
    origin: float
    cautions: list[Caution]

    is_standardized: ClassVar[bool]

    @property
    def model(self) -> StateModel:
        return self.models[0]

    @abstractmethod
    def default_times(self) -> Array: ...

    @abstractmethod
    def take(self, rows: Array) -> Self: ...

    @abstractmethod
    def predict(
        self, targets: Targets, inference: Inference, interval: str = "log-log", quiet: bool = False
    ) -> Intervals:
        """Predict one kind of target, as settings by states and times.

        What cannot be known is NaN, with a warning unless `quiet`.
        """

    def last_times(self) -> Array:
        """Return the time after which each setting's curve has no data behind it."""
        return np.full(len(self.frame), np.inf)

    def flat_cautions(self, times: Array, quiet: bool = False) -> list[Caution]:
        """Say if an average at these times includes a stratum that is no longer followed.

        Warn of that too, unless `quiet`.
        """
        return []

    def _scale(self, targets: Targets, origin: Array | float, interval: str) -> Scale:
        """Return the scale of the intervals. An area cannot exceed the time since the origin."""
        if not targets.areas[0]:
            return self.model.scale(interval)
        times = np.tile(targets.times, len(targets.states))
        return Scale(lowest=0, highest=np.maximum(times - np.maximum(origin, 0), 0))

    def _intervals(
        self,
        estimands: Sequence[Callable[[StateModel], Estimand]],
        scale: Scale,
        inference: Inference,
    ) -> Intervals:
        """Make the intervals of each imputation's estimand, and pool them."""
        parts = [
            inference.intervals(model, estimand_of, scale, cumulative=True)
            for model, estimand_of in zip(self.models, estimands, strict=True)
        ]
        return inference.pooled([model.joined.first for model in self.models], parts, scale)


@dataclass(frozen=True)
class Individuals(Settings):
    """Subjects who each have a curve. `subjects` has them coded for each fit of each model."""

    subjects: list[list[Subjects]]

    is_standardized = False

    def default_times(self) -> Array:
        return self.model.times_of_subjects(self.subjects[0][0], self.origin)

    def take(self, rows: Array) -> Self:
        subjects = [[part.take(rows) for part in coded] for coded in self.subjects]
        return replace(self, frame=self.frame.iloc[rows], subjects=subjects)

    def last_times(self) -> Array:
        return self.model.last_times(self.subjects[0])

    def predict(
        self, targets: Targets, inference: Inference, interval: str = "log-log", quiet: bool = False
    ) -> Intervals:
        origin = self.subjects[0][0].origin[:, None] if targets.areas[0] else 0
        known = self.model.known(self.subjects[0], targets.times, quiet)
        estimands = [
            methodcaller("each_subject", subjects, targets, inference.robust)
            for subjects in self.subjects
        ]
        intervals = self._intervals(estimands, self._scale(targets, origin, interval), inference)
        return intervals.where(np.tile(known, len(targets.states)))


@dataclass(frozen=True)
class Standardized(Settings):
    """Values that everyone in a population is given, while they keep their other covariates."""

    populations: list[Population]

    is_standardized = True

    def default_times(self) -> Array:
        return self.model.default_times(self.origin)

    def take(self, rows: Array) -> Self:
        return replace(self, frame=self.frame.iloc[rows])

    def flat_cautions(self, times: Array, quiet: bool = False) -> list[Caution]:
        ends = [spec.description.last_followup for spec in self.model.joined.specs]
        times, end = np.minimum(times, min(map(np.max, ends))), np.inf
        # Coding the population is costly, and is needless unless some stratum ends this early.
        if not (times > inclusive(min(map(np.min, ends)))).any():
            return []
        for row in range(len(self.frame)):
            coded = self.populations[0].under(self.model, self.frame.iloc[[row]])
            for by_stratum, part in zip(ends, coded, strict=True):
                end = min(end, by_stratum[part.stratum].min())
        if not (times > inclusive(end)).any():
            return []
        caution = Caution(
            f"A stratum's curve is held flat after {end:g}",
            ", where its follow-up ends. Later averages count no further events in that stratum.",
        )
        if not quiet:
            warn(caution.text)
        return [caution]

    def predict(
        self, targets: Targets, inference: Inference, interval: str = "log-log", quiet: bool = False
    ) -> Intervals:
        scale, parts = self._scale(targets, self.origin, interval), []
        for row in range(len(self.frame)):
            estimands, known = [], np.ones(len(targets.times), dtype=bool)
            for model, population in zip(self.models, self.populations, strict=True):
                coded = population.under(model, self.frame.iloc[[row]])
                distinct, which = distinct_subjects([coded], self.origin)
                known &= known_to_all(model, distinct, targets.times, quiet)
                within = replace(targets, times=targets.times * known)
                estimands.append(
                    partial(population.standardized, distinct, which, within, inference.robust)
                )
            intervals = self._intervals(estimands, scale, inference)
            parts.append(intervals.where(np.tile(known, len(targets.states)))[None])
        return Intervals.joined(parts)


def read_settings(
    models: Sequence[StateModel],
    newdata: NewData | None,
    over: NewData | None = None,
    id: Column | None = None,
    landmark: float | None = None,
) -> Settings:
    """Read whom to predict for. With `over`, `newdata` has only the values to set, if any."""
    model, origin = models[0], read_landmark(models[0].spec, landmark)
    if over is not None and id is not None:
        raise NPHError("An adjusted curve sets values once and for all, so over= takes no id=.")
    if newdata is None and over is None and model.joined.needs_newdata:
        raise NPHError('Give newdata, or over="cohort" for the average over the fitted rows.')
    frame = new_frame(model.joined.specs, {} if newdata is None else newdata)
    cautions = recurrence_cautions(model.has_recurrences)
    if over is not None:
        warn_of_early_start(model.spec, origin)
        populations = [Population.read(each, over) for each in models]
        cautions += populations[0].cautions(frame.columns)
        cautions += group_cautions(model.fits[0], populations[0].groups_under(model.spec, frame))
        return Standardized(models, frame, origin, cautions, populations)

    def coded(fit: Fit) -> Subjects:
        return read_subjects(fit.spec, frame, id, origin)

    subjects = [_complete_in_all(each.joined.each(coded)) for each in models]
    warn_of_early_start(model.spec, subjects[0][0].start.min(initial=np.inf))
    cautions += group_cautions(model.fits[0], subjects[0][0].groups)
    frame = frame if id is None else pd.DataFrame(index=subjects[0][0].labels)
    return Individuals(models, frame, origin, cautions, subjects)


def known_to_all(model: StateModel, subjects: list[Subjects], times: Array, quiet: bool) -> Array:
    """Mark the times at which all of these subjects, who have one row each, can be predicted."""
    # That depends on the stratum alone, so one subject of each is enough.
    rows = reduce(np.union1d, [np.unique(part.stratum, return_index=True)[1] for part in subjects])
    known = model.known([part.take(rows) for part in subjects], times, quiet)
    return np.asarray(known.all(axis=0))


def _complete_in_all(subjects: list[Subjects]) -> list[Subjects]:
    """Drop the row of any subject that has a missing value for one of the fits."""
    if len(subjects) == 1:
        return subjects
    complete = reduce(np.intersect1d, [part.subject for part in subjects])
    return [replace(part.take(complete), labels=part.labels, subject=complete) for part in subjects]
