"""Models for the probability of being in a state: survival, competing risks and Fine and Gray's.

A `StateModel` joins some fits to the kernel that computes their curves, and names those curves.
Predictions, contrasts, tables, figures, validation and the report are written once, on top of
it. A new kind of curve needs only a new subclass.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product
from typing import ClassVar, Self

import numpy as np

from ..data.specification import Specification
from ..data.subjects import Subjects, distinct_subjects
from ..effects.periods import QUARTILES
from ..engine.arrays import Array
from ..errors import NPHError, check_option
from ..fitting.fit import Fit
from ..fitting.joined import JoinedFits
from ..formula.timescale import as_rank, inclusive, landmarks
from ..inference.estimand import Estimand
from ..inference.intervals import INCIDENCE_SCALE, SURVIVAL_SCALES, Scale
from .cautions import known_times
from .incidence_kernel import IncidenceKernel
from .joined_curves import Kernel, Target, estimate_each, estimate_mixture, values_of_each
from .nonparametric import Followup, aalen_johansen, log_variance
from .survival_kernel import hazards_by, survival_mixture, survival_of_each

MOST_TIMES, FEWER_TIMES, MANY_ROWS = 100, 25, 20_000
MOST_INCIDENCE_TIMES = 500  # Each time ends a window, and robust errors cost their square.


@dataclass(frozen=True)
class Targets:
    """What to compute for each subject: for each of `states`, each of `areas`, at each of `times`.

    False in `areas` stands for the probability of the state, and True for the area under its curve.
    """

    states: Sequence[int]
    areas: Sequence[bool]
    times: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.states), len(self.areas), len(self.times)

    def listed(self) -> list[Target]:
        grid = product(self.states, self.areas, self.times)
        return [Target(state, time, area) for state, area, time in grid]


@dataclass(frozen=True)
class Quantity:
    """How a quantity is named: as a table's `column`, in a sentence, and by a `note` if need be."""

    column: str
    name: str
    note: str | None = None


@dataclass(frozen=True)
class StateModel(ABC):
    """Some `joined` fits, and the curves that they predict.

    The curves come from `fits`, which are the joined ones, or their flexible refits. Methods that
    take `subjects` take a list, with the same subjects coded for each fit.
    """

    joined: JoinedFits
    fits: list[Fit]

    probability: ClassVar[Quantity]
    area: ClassVar[Quantity]
    axis_label: ClassVar[str]
    estimator: ClassVar[str]  # Of the same curve with no model.
    has_causes: ClassVar[bool] = False  # Whether there are several fits, which tables must name.
    assumption: ClassVar[str] = ""  # Any that the notes of its tables must state.
    falls: ClassVar[bool] = False  # Whether the curve starts at 1, and not at 0.
    counts_events: ClassVar[bool] = False  # Whether it is a number of events, which may pass 1.

    @classmethod
    def of(cls, joined: JoinedFits) -> Self:
        return cls(joined, list(joined.fits.values()))

    @property
    def flexible(self) -> Self | None:
        """The same model with its flexible fits, or None if the data chose nothing in any fit."""
        if not any(fit.flexible for fit in self.fits):
            return None
        return replace(self, fits=[fit.flexible or fit for fit in self.fits])

    @property
    def spec(self) -> Specification:
        """The first fit's specification, whose follow-up all the fits share."""
        return self.joined.first.spec

    @property
    def has_recurrences(self) -> bool:
        return any(fit.has_recurrences for fit in self.joined.fits.values())

    @staticmethod
    @abstractmethod
    def scale(interval: str = "log-log") -> Scale:
        """Return the scale on which the intervals of probabilities are symmetric."""

    @abstractmethod
    def default_times(self, origin: float, most: int | None = None) -> Array:
        """Return the event times after `origin`, or some of them if there are too many."""

    @abstractmethod
    def each_subject(self, subjects: list[Subjects], targets: Targets, robust: bool) -> Estimand:
        """Estimate the targets for each subject, as subjects by targets."""

    @abstractmethod
    def mixture(
        self, subjects: list[Subjects], weights: Array, targets: Targets, robust: bool
    ) -> tuple[Array, Estimand]:
        """Return the values as targets by subjects, and estimate `weights` times those."""

    @abstractmethod
    def risks(self, subjects: list[Subjects], state: int, times: Array) -> Array:
        """Return each subject's risk of one cause, as subjects by times, with no errors."""

    @abstractmethod
    def from_hazards(self, steps: Array) -> Array:
        """Turn hazard steps, as fits by times, into probabilities at 0 and after each step."""

    @staticmethod
    @abstractmethod
    def observed(rows: Followup, failed: Array, robust: bool) -> Estimand:
        """Estimate the curve with no model, at 0 and after each of the rows' event times.

        `failed` marks the rows that end with the cause in question. Unless `robust`, the errors are
        Greenwood's where there are any such.
        """

    def means(self, subjects: list[Subjects], weights: Array, targets: Targets) -> Array:
        """Return `weights` times the subjects' values, with no errors."""
        return np.asarray(self.mixture(subjects, weights, targets, False)[1].value)

    def known(self, subjects: list[Subjects], times: Array, quiet: bool) -> Array:
        """Mark, as subjects by times, where every fit can predict. Warn too, unless `quiet`."""
        known = self.joined.each(partial(known_times, times=times, quiet=quiet), subjects)
        return reduce(np.logical_and, known)

    def last_times(self, subjects: list[Subjects]) -> Array:
        """Return the time after which each subject's curve has no data behind it."""
        ends = np.full(len(subjects[0]), np.inf)
        for spec, coded in zip(self.joined.specs, subjects, strict=True):
            np.minimum.at(ends, coded.subject, spec.description.last_followup[coded.stratum])
        return ends

    def start_notes(self, subject: str, origin: float) -> list[str]:
        """Say on what the curves from `origin` are conditional."""
        condition = "no event of any cause by" if self.has_causes else "surviving to"
        return [f"{subject} are conditional on {condition} {origin:g}."] * bool(np.isfinite(origin))

    def times_of_subjects(self, subjects: Subjects, origin: float) -> Array:
        """Return the default times for these subjects' own curves."""
        return self.default_times(origin)

    def quartiles(self, origin: float) -> Array:
        """Return the quartiles of the event times after `origin`."""
        scale = self.spec.scale
        before = as_rank(scale).to_t(origin)[0] if origin >= scale.times[0] else 0
        return landmarks(scale, before + (1 - before) * np.array(QUARTILES))


class Survival(StateModel):
    """The probability of being free of the event, from one Cox fit."""

    probability = Quantity("survival", "survival")
    area = Quantity("rmst", "restricted mean survival")
    axis_label, estimator = "Survival probability", "Kaplan-Meier"
    falls = True

    @staticmethod
    def scale(interval: str = "log-log") -> Scale:
        return SURVIVAL_SCALES[check_option("interval", interval, SURVIVAL_SCALES)]

    def default_times(self, origin: float, most: int | None = None) -> Array:
        # Each time costs work for every row of a cohort, and a large cohort's curve is smooth.
        scale, is_large = self.spec.scale, self.spec.description.rows > MANY_ROWS
        most = min(most or MOST_TIMES, FEWER_TIMES if is_large else MOST_TIMES)
        later = scale.times[scale.times > origin]
        if len(later) <= most:
            return later if len(later) else np.array([origin])
        shares = np.linspace(as_rank(scale).to_t(later[0])[0], 1, most)
        return np.union1d(np.maximum(landmarks(scale, shares[:-1]), later[0]), later[-1:])

    def times_of_subjects(self, subjects: Subjects, origin: float) -> Array:
        """Return every event time at which some subject's curve may move."""
        times, ends = self.spec.scale.times, self.spec.description.last_followup
        if not len(subjects.z):
            return times
        end = np.minimum(subjects.stop, ends[subjects.stratum]).max()
        inside = times[(times > subjects.start.min()) & (times <= inclusive(end))]
        return inside if len(inside) else np.array([end])

    def each_subject(self, subjects: list[Subjects], targets: Targets, robust: bool) -> Estimand:
        (fit,), (area,), times = self.fits, targets.areas, targets.times
        if area:
            return Estimand(*survival_of_each(fit, subjects[0], times, "rmst", robust))
        hazard, se = survival_of_each(fit, subjects[0], times, "hazard", robust)
        survival = np.exp(-hazard)
        return Estimand(survival, survival * np.where(survival > 0, se, 0))

    def mixture(
        self, subjects: list[Subjects], weights: Array, targets: Targets, robust: bool
    ) -> tuple[Array, Estimand]:
        kinds = ["rmst" if area else "survival" for area in targets.areas]
        return survival_mixture(self.fits[0], subjects[0], weights, targets.times, kinds, robust)

    def risks(self, subjects: list[Subjects], state: int, times: Array) -> Array:
        return -np.expm1(-hazards_by(self.fits[0], subjects[0], times))

    def from_hazards(self, steps: Array) -> Array:
        return np.exp(-np.cumsum(np.pad(steps, ((0, 0), (1, 0))), axis=1))

    @staticmethod
    def observed(rows: Followup, failed: Array, robust: bool) -> Estimand:
        variance = np.append(0, log_variance(rows.curve, robust))
        survival = rows.curve.survival
        # Once the curve has reached 0, its variance is undefined.
        return Estimand(survival, np.where(survival > 0, survival * np.sqrt(variance), np.nan))


class CumulativeIncidence(StateModel):
    """The probability of having failed of each cause, from a cause-specific fit for each."""

    probability = Quantity("incidence", "cumulative incidence")
    area = Quantity(
        "time_lost", "time lost", "The time lost to a cause is the area under its incidence curve."
    )
    axis_label, estimator = "Cumulative incidence", "Aalen-Johansen"
    has_causes = True

    @staticmethod
    def scale(interval: str = "log-log") -> Scale:
        if interval != "log-log":
            raise NPHError('The intervals of an incidence are always "log-log".')
        return INCIDENCE_SCALE

    def default_times(self, origin: float, most: int | None = None) -> Array:
        later = self.joined.times[self.joined.times > origin]
        return (
            evenly_thinned(later, most or MOST_INCIDENCE_TIMES)
            if len(later)
            else np.array([origin])
        )

    def quartiles(self, origin: float) -> Array:
        times, events = self.joined.times, np.zeros(len(self.joined.times))
        for spec in self.joined.specs:
            shares = np.append(0, as_rank(spec.scale).t)
            passed = np.searchsorted(spec.scale.times, times, "right")
            events += spec.description.failure_weight * shares[passed]
        before = events[times <= origin].max(initial=0)
        wanted = before + (events[-1] - before) * np.array(QUARTILES)
        return np.unique(np.maximum(times[np.searchsorted(inclusive(events), wanted)], origin))

    def each_subject(self, subjects: list[Subjects], targets: Targets, robust: bool) -> Estimand:
        units = self.joined.units if robust else None
        return estimate_each(self._kernel(targets), subjects, units)

    def mixture(
        self, subjects: list[Subjects], weights: Array, targets: Targets, robust: bool
    ) -> tuple[Array, Estimand]:
        units = self.joined.units if robust else None
        return estimate_mixture(self._kernel(targets), subjects, weights, units)

    def means(self, subjects: list[Subjects], weights: Array, targets: Targets) -> Array:
        return weights @ values_of_each(self._kernel(targets), subjects)

    def risks(self, subjects: list[Subjects], state: int, times: Array) -> Array:
        # Equal subjects are computed once, so that they tie to the last digit.
        distinct, (which,) = distinct_subjects([subjects], subjects[0].start[0])
        return values_of_each(self._kernel(Targets([state], [False], times)), distinct)[which]

    def _kernel(self, targets: Targets) -> Kernel:
        return IncidenceKernel(self.fits, targets.listed())

    def from_hazards(self, steps: Array) -> Array:
        total = steps.sum(axis=0)
        falls = -np.diff(np.exp(-np.cumsum(np.append(0, total))))
        rises = falls * steps / np.maximum(total, 1e-300)
        return np.pad(np.cumsum(rises, axis=1), ((0, 0), (1, 0)))

    @staticmethod
    def observed(rows: Followup, failed: Array, robust: bool) -> Estimand:
        incidence, se = aalen_johansen(rows.curve, failed)
        return Estimand(np.append(0, incidence), np.append(0, se))


class FineGray(CumulativeIncidence):
    """The cumulative incidence of one cause, from a fit of its subdistribution hazard A.

    That incidence is 1 - exp(-A), which is the incidence of a cause that has no competitor, and
    also 1 less a survival curve. The survival kernel is the faster one for contrasts and for risks.
    """

    has_causes = False
    quartiles = StateModel.quartiles

    def mixture(
        self, subjects: list[Subjects], weights: Array, targets: Targets, robust: bool
    ) -> tuple[Array, Estimand]:
        if len(targets.areas) == 1:
            return super().mixture(subjects, weights, targets, robust)
        survival = Survival(self.joined, self.fits)
        values, total = survival.mixture(subjects, weights, targets, robust)
        ones = np.ones(len(targets.times))
        whole = np.concatenate([targets.times if area else ones for area in targets.areas])
        values = np.subtract(whole[:, None], values, out=values)
        return values, total.transformed(values @ weights, -1)

    def risks(self, subjects: list[Subjects], state: int, times: Array) -> Array:
        return Survival(self.joined, self.fits).risks(subjects, state, times)


def state_model_of(fit: Fit) -> StateModel:
    """Return the state model of a single fit."""
    return (FineGray if fit.spec.is_fine_gray else Survival).of(JoinedFits.alone(fit))


def evenly_thinned(times: Array, most: int) -> Array:
    """Keep at most so many of the times, evenly spaced by rank, with the first and the last."""
    most = min(most, len(times))
    return times[np.unique(np.linspace(0, len(times) - 1, most).round().astype(int))]


def fits_by_cause(models: Sequence[StateModel]) -> dict[Hashable, list[Fit]]:
    """Return each cause's fits: one, or one for each imputed data set."""
    return {
        cause: [model.joined.fits[cause] for model in models] for cause in models[0].joined.fits
    }
