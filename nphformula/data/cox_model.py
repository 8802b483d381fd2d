"""A Cox model: its specification, together with its data unless they have been removed."""

from dataclasses import replace
from functools import cached_property

from ..engine.arrays import Array
from ..engine.basis import Design
from ..engine.likelihood import Likelihood
from ..errors import NPHError
from ..formula.coefficients import Effects
from .distribution import Cell, CellCounter, Distribution
from .specification import Specification
from .survival_data import SurvivalData


class CoxModel:
    def __init__(self, spec: Specification, data: SurvivalData | None) -> None:
        self.spec, self._data, self.has_rows = spec, data, data is not None

    def __reduce__(self) -> tuple[type, tuple[Specification, SurvivalData | None]]:
        return CoxModel, (self.spec, self._data)

    def with_spec(self, spec: Specification) -> "CoxModel":
        return CoxModel(spec, self._data)

    def widened(self) -> "CoxModel":
        """Return the model with extra covariates for the splines that a search rejected."""
        if not self.spec.rejected_curves:
            return self
        coding = self.spec.wider_coding
        data = None if self._data is None else replace(self._data, coding=coding)
        return CoxModel(replace(self.spec, coding=coding, rejected_curves=()), data)

    def with_effects(self, effects: Effects) -> "CoxModel":
        return self.with_spec(replace(self.spec, effects=effects))

    @property
    def data(self) -> SurvivalData:
        if self._data is None:
            raise NPHError("This needs the rows of the data, which remove_data removed. Fit again.")
        return self._data

    @cached_property
    def design(self) -> Design:
        return self.spec.effects.design(self.spec.scale.t)

    @cached_property
    def distribution(self) -> Distribution:
        return Distribution.of(self.spec, self.data)

    @cached_property
    def _counter(self) -> CellCounter:
        return CellCounter(self.spec, self.data)

    def count(self, cell: Cell) -> Array:
        """Return the numbers of subjects and failures in a cell, and cache them for saving."""
        counts = self.distribution.counts
        if cell not in counts:
            counts[cell] = self._counter.count(cell)
        return counts[cell]

    @property
    def is_robust(self) -> bool:
        """Whether fits of this model use the sandwich covariance."""
        asked = self.spec.options.robust
        return self.data.needs_robust or self.spec.is_fine_gray if asked is None else asked

    def only_empty_levels_diverge(self, infinite: Array) -> bool:
        """Return whether some coefficients are `infinite`, all for levels with no failures.

        The other coefficients then have finite limits, so the fit can still be used.
        """
        covariates = self.spec.effects.covariate[infinite]
        return bool(infinite.any() and self.data.without_failures[covariates].any(axis=1).all())

    def likelihood(self, direct: bool = False) -> Likelihood:
        self.spec.refuse_random(
            "There is no likelihood before fitting", "It needs the variance: use fit().llf."
        )
        return self.likelihood_without_groups(direct)

    def likelihood_without_groups(self, direct: bool) -> Likelihood:
        return Likelihood(self.data.risk_sets, self.design, self.data.efron, direct)
