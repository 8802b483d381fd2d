"""Cox fits to the same rows, one for each cause of failure, joined into one model."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import chain, combinations
from typing import ClassVar, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from ..arguments import CauseLabels
from ..data.checks import blank_status_message, warn_of_causes_left_out
from ..data.specification import Specification, columns_of
from ..data.survival_data import SurvivalData
from ..engine.arrays import Array
from ..errors import NPHError, counted, listing, recorded_warnings, unknown, warn
from .fit import Fit

T = TypeVar("T")


@dataclass(frozen=True)
class JoinedFits:
    """The `fits` by the label of their cause. Rows are numbered as they are in the first fit."""

    fits: dict[Hashable, Fit]
    warnings: list[str] = field(default_factory=list)

    fit_noun: ClassVar[str] = "cause"  # What each fit is of.
    curve_noun: ClassVar[str] = "cause"  # What each curve is of.

    @classmethod
    def checked(cls, fits: Mapping[Hashable, Fit], table: pd.DataFrame | None) -> "JoinedFits":
        """Join fits after checking that they agree. `table` is the first fit's data, if kept."""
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
    def alone(cls, fit: Fit) -> "JoinedFits":
        """Hold a single fit, labelled by the rule that defines its events."""
        return cls({fit.spec.description.failure_rule: fit})

    @property
    def first(self) -> Fit:
        return next(iter(self.fits.values()))

    @property
    def specs(self) -> list[Specification]:
        return [fit.spec for fit in self.fits.values()]

    @property
    def columns(self) -> list[str]:
        """The columns that some fit predicts from."""
        return list(dict.fromkeys(name for fit in self.fits.values() for name in fit.spec.columns))

    @property
    def names(self) -> list[str]:
        """The columns, and the variables that the formulas make of them."""
        variables = (name for fit in self.fits.values() for name in fit.spec.coding.variables)
        return list(dict.fromkeys([*self.columns, *variables]))

    @cached_property
    def times(self) -> Array:
        """The times at which there is a failure of any cause."""
        return reduce(np.union1d, [spec.scale.times for spec in self.specs])

    @property
    def curves(self) -> list[Hashable]:
        """The labels of the curves that the fits give."""
        return list(self.fits)

    def choose(self, cause: CauseLabels | None) -> list[int]:
        """Return the position of a curve's label, or of each in a list. None means all curves."""
        labels = self.curves
        if cause is None:
            return list(range(len(labels)))
        asked = list(cause) if isinstance(cause, list | np.ndarray | pd.Index) else [cause]
        for label in asked or [asked]:
            if not isinstance(label, Hashable) or label not in labels:
                raise unknown(self.curve_noun, label, labels)
        return list(dict.fromkeys(map(labels.index, asked)))

    def each(self, work: Callable[..., T], *others: Sequence[object]) -> list[T]:
        """Call `work` with each fit and its item of each of `others`.

        A warning that all the fits give is given once. Any other is given with its causes' labels.
        """
        outputs, raised = [], {}
        for label, *arguments in zip(self.fits, self.fits.values(), *others, strict=True):
            with recorded_warnings(silent=True) as raised[label]:
                outputs.append(work(*arguments))
        for message in dict.fromkeys(chain(*raised.values())):
            labels = [label for label, messages in raised.items() if message in messages]
            warn(message if len(labels) == len(raised) else f"For {listing(labels)}: {message}")
        return outputs

    def known_to(self, fit: Fit, name: str) -> bool:
        """Whether a name is for this fit to read, and is not one that only other fits use."""
        return name in {*fit.spec.columns, *fit.spec.coding.variables} or name not in self.names

    @cached_property
    def rows(self) -> list[Array]:
        """For each fit, the position in its data of each row of the first fit."""
        (first_label, first), *others = self.fits.items()
        paired = (_pair(first.data, fit.data, (first_label, label)) for label, fit in others)
        return [np.arange(len(first.data)), *paired]

    @cached_property
    def failed(self) -> dict[Hashable, Array]:
        pairs = zip(self.fits.items(), self.rows, strict=True)
        return {label: fit.data.failed[rows] for (label, fit), rows in pairs}

    @property
    def competing(self) -> Array | None:
        """Mark the rows that fail of a cause other than the first. It is None if there is none."""
        if len(self.fits) == 1:
            return self.first.data.competing
        return np.any(list(self.failed.values())[1:], axis=0)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """Every column that some fit predicts from."""
        if len(self.fits) == 1:
            return self.first.data.frame
        pairs = zip(self.fits.values(), self.rows, strict=True)
        frames = [fit.data.frame.iloc[rows].reset_index(drop=True) for fit, rows in pairs]
        joined = pd.concat(frames, axis=1)
        return joined.loc[:, ~joined.columns.duplicated()]

    @cached_property
    def _unit_of_row(self) -> list[Array]:
        pairs = zip(self.fits.values(), self.rows, strict=True)
        return [fit.data.risk_sets.in_input_order(fit.units.number)[rows] for fit, rows in pairs]

    @cached_property
    def units(self) -> list[sparse.csr_array]:
        """For each fit, the matrix that adds up its independent units into the shared ones."""
        return [adding_matrix(self._unit_of_row[0], unit) for unit in self._unit_of_row]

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
        """Refuse columns of one name that differ, since new data has one value for each name."""
        first: dict[str, tuple[Hashable, pd.Series]] = {}
        for (label, fit), rows in zip(self.fits.items(), self.rows, strict=True):
            for name in fit.spec.columns:
                column = fit.data.frame[name].iloc[rows].reset_index(drop=True)
                owner, known = first.setdefault(name, (label, column))
                if differ := _count_unequal(known, column):
                    raise NPHError(
                        f"The fits of {owner!r} and {label!r} both have a column {name!r}, but "
                        f"its values differ in {counted(differ, 'row')}. Give different columns "
                        "different names."
                    )

    def _check_clusters(self) -> None:
        labels, first = list(self.fits), self._unit_of_row[0]
        for label, unit, adding in zip(labels, self._unit_of_row, self.units, strict=True):
            if not adding.nnz == len(np.unique(first)) == len(np.unique(unit)):
                raise NPHError(
                    f"The fits of {labels[0]!r} and {label!r} have different clusters "
                    f"({len(np.unique(first)):,} and {len(np.unique(unit)):,}). Give all the same."
                )


def adding_matrix(shared: Array, unit: Array, count: int | None = None) -> sparse.csr_array:
    """Return the 0/1 matrix that takes each row's `unit` to its `shared` one, of so many."""
    shape = (count or shared.max() + 1, unit.max() + 1)
    matrix = sparse.csr_array((np.ones(len(unit), np.float32), (shared, unit)), shape)
    matrix.sum_duplicates()
    matrix.data[:] = 1
    return matrix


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
    paired, names = rows >= 0, f"The fits of {labels[0]!r} and {labels[1]!r}"
    if unpaired := len(first) + len(other) - 2 * int(paired.sum()):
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
