"""The population over which a curve is standardized: the fitted cohort, or given rows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arguments import NewData
from ..data.histories import first_rows
from ..data.specification import Specification, columns_of
from ..data.subjects import Subjects, new_frame, read_subjects
from ..data.survival_data import SurvivalData
from ..engine.arrays import Array, chunks, sum_by
from ..errors import NPHError, listing, unknown, warn
from ..fitting.transitions import JoinedTransitions
from ..formula.columns import tidy_columns
from ..formula.interpreter import causes_of_missing_values
from ..inference.estimand import Estimand
from .cautions import Caution
from .state_models import StateModel, Targets

NUMBERS_AT_ONCE = 26_000_000


@dataclass(frozen=True)
class Population:
    """The rows to average over. With no `frame`, it is the one subject that a setting describes.

    The fitted cohort is a sample, so its rows have independent `units`. Given rows are fixed, and
    have none. Weights that count `copies` of a row stand for so many independent subjects. A
    subject with several rows has only its first here, although the columns in `changing` go on to
    change.
    """

    frame: pd.DataFrame | None
    weights: Array
    units: Array | None = None
    copies: bool = False
    changing: tuple[str, ...] = ()

    @classmethod
    def read(cls, model: StateModel, over: NewData | None) -> "Population":
        """Read the argument `over`."""
        if over is None:
            return cls(None, np.ones(1))
        if not isinstance(over, str):
            frame = new_frame(model.joined.specs, over)
            return cls(frame, np.ones(len(frame)))
        if over != "cohort":
            raise unknown("value of over", over, ["cohort"])
        if isinstance(model.joined, JoinedTransitions):
            return cls._of_histories(model.joined)
        fit, frame = model.joined.first, model.joined.frame
        data, rows, changing = fit.data, _first_rows(fit.data), []
        units = data.risk_sets.in_input_order(fit.units.number)
        if data.subject is not None and len(rows) < len(data):
            changing = changing_columns(frame, data.subject)
        copies = fit.units.copies is not None
        return cls(frame.iloc[rows], data.weights[rows], units[rows], copies, tuple(changing))

    @classmethod
    def _of_histories(cls, joined: JoinedTransitions) -> "Population":
        histories, frame = joined.histories, joined.frame
        if histories.subject is not None:
            rows = np.flatnonzero(histories.first_rows())
            changing = changing_columns(frame, histories.subject)
        else:
            rows, changing = np.flatnonzero(histories.origin == joined.initial), []
            is_entered = any(end == joined.initial for _, end in joined.graph)
            if is_entered or np.isin(histories.entry[rows], histories.stop[rows]).any():
                raise NPHError(
                    "It is not known which rows are one subject. Fit with id=, or pass over= a "
                    "table with one row for each subject."
                )
        weights, units = histories.weights[rows], histories.unit[rows]
        return cls(frame.iloc[rows], weights, units, changing=tuple(changing))

    @property
    def shares(self) -> Array:
        return self.weights / self.weights.sum()

    def under(self, model: StateModel, setting: pd.DataFrame) -> list[Subjects]:
        """Give every row the values in `setting`, and code the rows for each of the fits."""
        if len(setting) != 1:
            raise NPHError(
                f"A setting is one row of values, not {len(setting)}. To average, use over=."
            )
        frame = setting
        if self.frame is not None:
            for name in setting:
                if name not in model.joined.columns:
                    raise unknown("column of the model", name, model.joined.columns)
            frame = self.frame.assign(**{name: setting[name].iloc[0] for name in setting})
        return model.joined.each(lambda fit: _complete_subjects(fit.spec, frame))

    def cautions(self, given: Iterable[str]) -> list[Caution]:
        """Warn if columns that change during follow-up are held fixed, and are not `given`."""
        if not (held := [name for name in self.changing if name not in set(given)]):
            return []
        caution = Caution(
            "Covariates are held at each subject's first row",
            f", although {listing(held)} change{'s' * (len(held) == 1)} during follow-up. The "
            "average is that of subjects whose values never change, and may be far from the "
            "cohort's own. For that, fit the values at entry alone.",
        )
        warn(caution.text)
        return [caution]

    def mean(self, fixed: Estimand, values: Array) -> Estimand:
        """Estimate the mean of each row of `values`, allowing for the cohort's being a sample.

        `fixed` is the same mean as an estimand for fixed subjects. Subject i adds the influence
        share[i] (value[i] - mean) to it.
        """
        shares = self.shares
        means, base_se = values @ shares, np.asarray(fixed.base_se)
        if self.units is None:
            return Estimand(means, fixed.se)
        se = np.empty(len(values))
        for part in chunks(*values.shape):
            sampling = shares[:, None] * (values[part].T - means[part])
            if fixed.influence is None:
                se[part] = np.sqrt(base_se[part] ** 2 + (1 / self.weights) @ sampling**2)
                continue
            # The two parts of a unit's influence are correlated if its outcome set its weight.
            sampling = sampling / np.sqrt(self.weights)[:, None] if self.copies else sampling
            influence = fixed.influence[:, part] + sum_by(
                self.units, sampling, len(fixed.influence)
            )
            se[part] = Estimand(means[part], base_se[part], influence).se
        return Estimand(means, se)

    def standardized(
        self,
        distinct: list[Subjects],
        which: Array,
        targets: Targets,
        robust: bool,
        model: StateModel,
    ) -> Estimand:
        """Estimate the mean of each target under one setting, or its difference under two.

        `distinct` and `which` are from `distinct_subjects`.
        """
        signs = np.array([1.0, -1.0])[: len(which)]
        weights = np.bincount(which.ravel(), np.outer(signs, self.shares).ravel())
        means, se = np.empty((2, *targets.shape))
        for part in times_in_chunks(targets, max(which.size, model.spec.description.rows)):
            some = replace(targets, times=targets.times[part])
            values, fixed = model.mixture(distinct, weights, some, robust)
            by_row = values.take(which[0], axis=1)
            if len(which) > 1:
                by_row -= values.take(which[1], axis=1)
            mean = self.mean(fixed, by_row)
            means[..., part], se[..., part] = (
                np.reshape(x, some.shape) for x in (mean.value, mean.se)
            )
        # The shares add up to 1 only within rounding, and so does a mean of certainties.
        certain = (np.abs(means - 1) < 1e-12) & (not model.counts_events)
        return Estimand(np.where(certain, 1, means).ravel() + 0.0, np.where(certain, 0, se).ravel())


def times_in_chunks(targets: Targets, subjects: int) -> Iterator[slice]:
    """Cut the times into as few parts as let every subject's values be held in memory."""
    return chunks(len(targets.times), subjects * len(targets.states), NUMBERS_AT_ONCE)


def _complete_subjects(spec: Specification, frame: pd.DataFrame) -> Subjects:
    given = [part for part in spec.predictors if set(part.columns.values()) <= set(frame)]
    if causes := causes_of_missing_values(given, tidy_columns(frame, columns_of(given))):
        raise NPHError(f"This needs complete rows, but {listing(causes)} has missing values.")
    return read_subjects(spec, frame)


def _first_rows(data: SurvivalData) -> Array:
    if data.entry is not None and data.subject is not None:
        return np.flatnonzero(first_rows(data.subject, data.entry))
    if data.looks_split:
        warn(
            "Each row counts as a subject in this average. If subjects have several rows, fit "
            "with id=, or pass over= a table with one row for each."
        )
    return np.arange(len(data))


def changing_columns(frame: pd.DataFrame, subject: Array) -> list[str]:
    return [name for name in frame if _changes(frame[name], subject)]


def _changes(column: pd.Series, subject: Array) -> bool:
    codes, some = pd.factorize(column)[0], np.zeros(subject.max() + 1, dtype=int)
    some[subject] = codes
    return bool((codes != some[subject]).any())
