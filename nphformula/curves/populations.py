"""Rows to average over, and the same rows with some columns set to given values."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.histories import first_rows
from ..data.specification import columns_of
from ..data.subjects import Subjects, new_frame, subjects_of
from ..data.survival_data import SurvivalData
from ..data.wording import HELD
from ..effects.predictors import spelled
from ..engine.arrays import Array, chunks, run_starts, sum_by
from ..errors import NPHError, listing, unknown, warn
from ..fitting.fit import Fit
from ..formula.columns import tidy_columns
from ..formula.interpreter import causes_of_missing_values
from .survival_kernel import Uncertainty


@dataclass(frozen=True)
class Population:
    """Rows to average over. If they are the fit's own, they have `units`, and are a sample.

    Weights that count `copies` of a row stand for as many independent subjects. Of a subject's
    history there is only the first row, although the columns in `changing` go on to change.
    """

    frame: pd.DataFrame | None
    weights: Array
    units: Array | None = None
    copies: bool = False
    changing: tuple[str, ...] = ()

    @property
    def shares(self) -> Array:
        return self.weights / self.weights.sum()

    def cautions(self, given: Iterable[str]) -> list[str]:
        """Warn, and give a note, if columns other than the `given` ones are wrongly held."""
        if not (held := [name for name in self.changing if name not in set(given)]):
            return []
        warn(
            note := f"{HELD}, although {listing(held)} change{'s' * (len(held) == 1)} during "
            "follow-up. The average is that of subjects whose values never change, and may be far "
            "from the cohort's own. For that, fit the values at entry alone."
        )
        return [note]

    def error(self, uncertainty: Uncertainty, values: Array) -> Array:
        """Give the error of the mean of each row of `values`, given that for fixed subjects."""
        if self.units is None:
            return uncertainty.error
        errors, shares = np.empty(len(values)), self.shares
        for part in chunks(*values.shape):
            variance, influence = uncertainty.variance[part], uncertainty.influence[:, part]
            own = shares[:, None] * (values[part].T - values[part] @ shares)
            if len(influence):
                # The two parts of a unit's influence are correlated if its outcome set its weight.
                own = own / np.sqrt(self.weights)[:, None] if self.copies else own
                influence = influence + sum_by(self.units, own, len(influence))
            else:
                variance = variance + (1 / self.weights) @ own**2
            errors[part] = Uncertainty(variance, influence).error
        return errors


def distinct_subjects(settings: list[Subjects], origin: float) -> tuple[Subjects, Array]:
    """Give the distinct subjects, which need only one curve each, and each setting's among them."""
    (distinct,), inverse = distinct_in_all([[setting] for setting in settings], origin)
    return distinct, inverse


def distinct_in_all(settings: list[list[Subjects]], origin: float) -> tuple[list[Subjects], Array]:
    """Do the same for settings that are each coded for several models."""
    tables = [
        np.vstack([np.column_stack([s.stratum, s.offset, s.z]) for s in own])
        for own in zip(*settings, strict=True)
    ]
    rows = pd.DataFrame(np.hstack(tables) + 0.0, copy=False)  # Or -0.0 would not hash as 0.0.
    first = inverse = np.arange(len(rows))
    # Grouping is slowest when all rows differ, which their hashes can prove quickly.
    if not run_starts(np.sort(pd.util.hash_pandas_object(rows, index=False))).all():
        inverse = rows.groupby(list(rows), sort=False).ngroup().to_numpy()
        first = np.unique(inverse, return_index=True)[1]
    distinct = [Subjects.fixed(t[first, 2:], t[first, 1], t[first, 0].astype(int)) for t in tables]
    start = np.full(len(first), origin)
    return [replace(own, start=start) for own in distinct], inverse.reshape(len(settings), -1)


def read_population(fit: Fit, over: Any, cohort: pd.DataFrame | None = None) -> Population:
    """`cohort` holds the fitted rows with more columns than this fit uses."""
    if over is None:
        return Population(None, np.ones(1))
    if not isinstance(over, str):
        frame = new_frame(fit.spec, over)
        return Population(frame, np.ones(len(frame)))
    if over != "cohort":
        raise unknown("value of over", over, ["cohort"])
    data = fit.data
    frame, rows = data.frame if cohort is None else cohort, _first_rows(data)
    units, changing = data.risk_sets.in_input_order(fit.units.number), []
    if data.subject is not None and len(rows) < len(data):
        changing = [name for name in frame if _changes(frame[name], data.subject)]
    copies = fit.units.copies is not None
    return Population(frame.iloc[rows], data.weights[rows], units[rows], copies, tuple(changing))


def _first_rows(data: SurvivalData) -> Array:
    if data.entry is not None and data.subject is not None:
        return np.flatnonzero(first_rows(data.subject, data.entry))
    if data.looks_split:
        warn(
            "Each row counts as a subject in this average. If subjects have several rows, fit "
            "with id=, or pass over= a table with one row for each."
        )
    return np.arange(len(data))


def _changes(column: pd.Series, subject: Array) -> bool:
    codes, some = pd.factorize(column)[0], np.zeros(subject.max() + 1, dtype=int)
    some[subject] = codes
    return bool((codes != some[subject]).any())


def compared_in_words(
    a: pd.DataFrame, b: pd.DataFrame, columns: list[str]
) -> tuple[str, list[str]]:
    """Name two settings by the values in which they differ, and give a note on the rest."""

    def words(frame: pd.DataFrame, names: Iterable[str]) -> str:
        return ", ".join(f"{name} = {spelled(frame[name].tolist()[0])}" for name in names)

    given = [name for name in columns if name in a and name in b]
    differing = [name for name in given if words(a, [name]) != words(b, [name])] or given
    if not differing:
        return "The first setting against the second", []
    shared = [name for name in given if name not in differing]
    notes = [f"Both settings have {words(a, shared)}."] * bool(shared)
    return f"{words(a, differing)} against {words(b, differing)}", notes


def read_setting(fit: Fit, setting: Any, population: pd.DataFrame | None) -> Subjects:
    frame = with_setting(new_frame(fit.spec, setting), population, fit.spec.columns)
    return complete_subjects(fit, frame)


def with_setting(
    setting: pd.DataFrame, population: pd.DataFrame | None, columns: list[str]
) -> pd.DataFrame:
    """Give the population's rows the values of `setting`, which may name any of `columns`."""
    if len(setting) != 1:
        raise NPHError(
            f"A setting is one row of values, not {len(setting)}. To average, use over=."
        )
    if population is None:
        return setting
    for name in setting:
        if name not in columns:
            raise unknown("column of the model", name, columns)
    return population.assign(**{name: setting[name].iloc[0] for name in setting})


def complete_subjects(fit: Fit, frame: pd.DataFrame) -> Subjects:
    given = [part for part in fit.spec.predictors if set(part.columns.values()) <= set(frame)]
    if gaps := causes_of_missing_values(given, tidy_columns(frame, columns_of(given))):
        raise NPHError(f"This needs complete rows, but {listing(gaps)} has missing values.")
    return subjects_of(fit.spec, frame)
