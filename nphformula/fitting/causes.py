"""One fit for each cause of failure, all of the same rows."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, combinations
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..data.checks import blank_status_message, warn_of_causes_left_out
from ..data.specification import columns_of
from ..data.survival_data import SurvivalData
from ..engine.arrays import Array
from ..errors import NPHError, counted, listing, recorded_warnings, unknown, warn
from .fit import Fit

T = TypeVar("T")


@dataclass(frozen=True)
class Causes:
    """The cause-specific `fits`, by label. Rows are numbered as they are in the first.

    A Fine-Gray fit stands here `alone`. Its incidence is 1 - exp(-A), which is also that of a cause
    with no rival.
    """

    fits: dict[Hashable, Fit]
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def checked(cls, fits: Mapping[Hashable, Fit], table: pd.DataFrame | None) -> "Causes":
        """`table` is the caller's, to which the first was fitted, if that was kept."""
        if not fits:
            raise NPHError('Give a fit for each cause, as in {"relapse": one, "death": other}.')
        for label, fit in fits.items():
            if fit.spec.is_fine_gray:
                raise NPHError(
                    f"The fit of {label!r} is Fine and Gray's, which gives its own incidence. "
                    "Join cause-specific fits, each with an outcome such as Surv(time, cause == 1)."
                )
            if not fit.model.has_rows:
                raise NPHError(
                    f"The fit of {label!r} has no rows, so it cannot be checked against the "
                    "others. Join the fits first, and call remove_data afterwards."
                )
        causes = cls(dict(fits))
        for (one, first), (other, second) in combinations(causes.failed.items(), 2):
            if (both := first & second).any():
                raise NPHError(
                    f"A row fails of one cause, but {counted(int(both.sum()), 'row')} of both "
                    f"{one!r} and {other!r}: the first is row "
                    f"{listing(causes.first.data.labels[both][:1])}. Give each row its first cause."
                )
        causes._check_clusters()
        causes._check_columns()
        if table is not None:
            with recorded_warnings() as raised:
                causes._warn_of_causes_left_out(table)
            causes.warnings.extend(raised)
        return causes

    @classmethod
    def alone(cls, fit: Fit) -> "Causes":
        """Give a Fine-Gray fit its place, under the rule that says what its failures are."""
        return cls({fit.spec.description.failure_rule: fit})

    @property
    def first(self) -> Fit:
        return next(iter(self.fits.values()))

    @property
    def robust(self) -> bool:
        return any(fit.estimate.robust for fit in self.fits.values())

    @property
    def columns(self) -> list[str]:
        """The columns that some fit predicts from."""
        return list(dict.fromkeys(name for fit in self.fits.values() for name in fit.spec.columns))

    @property
    def names(self) -> list[str]:
        """Those, and the variables that the formulas make of them."""
        made = (name for fit in self.fits.values() for name in fit.spec.coding.variables)
        return list(dict.fromkeys([*self.columns, *made]))

    @property
    def times(self) -> Array:
        """The times at which there is a failure of any cause."""
        return np.unique(np.concatenate([fit.spec.scale.times for fit in self.fits.values()]))

    def choose(self, cause: object) -> list[Hashable]:
        """Read a cause's label, or a list of them. None means all."""
        labels = list(self.fits)
        if cause is None:
            return labels
        asked = list(cause) if isinstance(cause, list | np.ndarray | pd.Index) else [cause]
        for one in asked or [asked]:
            if not isinstance(one, Hashable) or one not in self.fits:
                raise unknown("cause", one, labels)
        return list(dict.fromkeys(labels[labels.index(one)] for one in asked))

    def each(self, work: Callable[..., T], *others: Sequence[Any]) -> list[T]:
        """Call `work` on each fit and its `others`. A warning that only some give names them."""
        found, raised = [], {}
        for label, *arguments in zip(self.fits, self.fits.values(), *others, strict=True):
            with recorded_warnings(silent=True) as raised[label]:
                found.append(work(*arguments))
        for message in dict.fromkeys(chain(*raised.values())):
            labels = [label for label, own in raised.items() if message in own]
            warn(message if len(labels) == len(raised) else f"For {listing(labels)}: {message}")
        return found

    @cached_property
    def rows(self) -> list[Array]:
        """For each fit, where it has each row."""
        first, data = next(iter(self.fits)), self.first.data
        return [_pair(data, fit.data, (first, label)) for label, fit in self.fits.items()]

    @cached_property
    def failed(self) -> dict[Hashable, Array]:
        pairs = zip(self.fits.items(), self.rows, strict=True)
        return {label: fit.data.failed[rows] for (label, fit), rows in pairs}

    def competing(self, label: Hashable) -> Array:
        """Mark the rows that fail of any other cause."""
        if self.first.data.competing is not None:
            return self.first.data.competing
        return np.any(list(self.failed.values()), axis=0) & ~self.failed[label]

    @cached_property
    def frame(self) -> pd.DataFrame:
        """Every column that some fit predicts from."""
        pairs = zip(self.fits.values(), self.rows, strict=True)
        frames = [fit.data.frame.iloc[rows].reset_index(drop=True) for fit, rows in pairs]
        joined = pd.concat(frames, axis=1)
        return joined.loc[:, ~joined.columns.duplicated()]

    @cached_property
    def _unit_of_row(self) -> list[Array]:
        pairs = zip(self.fits.values(), self.rows, strict=True)
        return [fit.data.risk_sets.in_input_order(fit.units.number)[rows] for fit, rows in pairs]

    @cached_property
    def units(self) -> list[Array]:
        """For each fit, its own number of each of the first fit's units."""
        numbers = np.zeros((len(self.fits), self._unit_of_row[0].max() + 1), dtype=int)
        numbers[:, self._unit_of_row[0]] = self._unit_of_row
        return list(numbers)

    def _warn_of_causes_left_out(self, table: pd.DataFrame) -> None:
        statuses = [fit.spec.outcome and fit.spec.outcome.status for fit in self.fits.values()]
        if len(known := [status for status in statuses if status]) == len(statuses):
            frame = table[table.columns.intersection(columns_of(known))]
            ended = np.any(list(self.failed.values()), axis=0)
            fitted = frame.iloc[self.first.data.positions]
            warn_of_causes_left_out(known, fitted, ended, "give it a fit too")
            blanks = frame.isna().sum()
            if ended.all() and blanks.any() and self.first.spec.description.dropped:
                warn(blank_status_message(blanks.idxmax(), blanks.max(), none_censored=True))

    def _check_columns(self) -> None:
        """A subject has one value for each name, which all the causes' models are given."""
        first: dict[str, tuple[Hashable, pd.Series]] = {}
        for (label, fit), rows in zip(self.fits.items(), self.rows, strict=True):
            for name in fit.spec.columns:
                own = fit.data.frame[name].iloc[rows].reset_index(drop=True)
                owner, known = first.setdefault(name, (label, own))
                if differ := _count_unequal(known, own):
                    raise NPHError(
                        f"The fits of {owner!r} and {label!r} both have a column {name!r}, but "
                        f"its values differ in {counted(differ, 'row')}. Give different columns "
                        "different names."
                    )

    def _check_clusters(self) -> None:
        labels, first = list(self.fits), self._unit_of_row[0]
        for label, own, units in zip(labels, self._unit_of_row, self.units, strict=True):
            if (units[first] != own).any() or len(np.unique(units)) < len(np.unique(first)):
                raise NPHError(
                    f"The fits of {labels[0]!r} and {label!r} have different clusters "
                    f"({len(np.unique(first)):,} and {len(np.unique(own)):,}). Give all the same."
                )


def _count_unequal(a: pd.Series, b: pd.Series) -> int:
    if a.equals(b):
        return 0
    if a.dtype == b.dtype == float:  # Sums over rows in another order differ by rounding.
        return int((~np.isclose(a, b, 1e-9, 1e-12 * a.abs().max(), equal_nan=True)).sum())
    return int(((a.astype(object) != b.astype(object)) & (a.notna() | b.notna())).sum())


def _pair(first: SurvivalData, other: SurvivalData, labels: tuple[Hashable, Hashable]) -> Array:
    """Find each row of `first` in `other`: by its label, or where labels repeat, by position."""
    keys = [
        data.labels
        if first.labels.is_unique and other.labels.is_unique
        else pd.Index(data.positions)
        for data in (first, other)
    ]
    rows = keys[1].get_indexer(keys[0])
    found, names = rows >= 0, f"The fits of {labels[0]!r} and {labels[1]!r}"
    if unpaired := len(first) + len(other) - 2 * int(found.sum()):
        raise NPHError(
            f"{names} have different rows ({len(first):,} and {len(other):,}): only one has "
            f"{counted(unpaired, 'row')}. If missing values are the cause, drop the rows that "
            "either model lacks, and fit both again."
        )
    outcomes = [
        np.array(
            [data.stop, data.weights, -np.ones(len(data)) if data.entry is None else data.entry]
        )
        for data in (first, other)
    ]
    if (differ := ~np.isclose(outcomes[0], outcomes[1][:, rows], 1e-9, 0).all(axis=0)).any():
        raise NPHError(
            f"{names} have different rows: the time, entry or weight differs in "
            f"{counted(int(differ.sum()), 'row')}, first in {listing(first.labels[differ][:1])}. "
            "Each cause must have the same follow-up, with the others as censoring."
        )
    return rows
