"""A specification together with its rows, in the form that the engine works on."""

from functools import cached_property

import numpy as np

from ..data.outcome import count_up_to
from ..data.sample import Sample
from ..engine.arrays import Array, sum_by
from ..engine.basis import Basis, Design
from ..engine.cohort import Cohort
from ..engine.likelihood import Likelihood
from ..engine.moments import Moments
from ..engine.standardise import Standardiser
from ..formula.effects import Coding
from .specification import Specification


class Study:
    """Rows and covariates: what models that differ only in their shapes have in common."""

    def __init__(self, sample: Sample, coding: Coding, efron: bool) -> None:
        self.sample, self.coding, self.efron = sample, coding, efron

    def __reduce__(self) -> tuple[type, tuple[Sample, Coding, bool]]:
        return Study, (self.sample, self.coding, self.efron)  # The rest is cheaper to rebuild.

    @cached_property
    def z(self) -> Array:
        return self.coding.matrix(self.sample.frame, self.sample.labels)

    @cached_property
    def times(self) -> Array:
        return np.unique(self.sample.stop[self.sample.failed])

    @cached_property
    def cohort(self) -> Cohort:
        sample = self.sample
        leave = count_up_to(self.times, sample.stop)
        enter = (
            np.zeros_like(leave) if sample.entry is None else count_up_to(self.times, sample.entry)
        )
        rows = (sample.failed, sample.stratum, sample.weights, sample.offset)
        return Cohort(self.z, enter, leave, *rows, len(self.times))

    @cached_property
    def mean(self) -> Array:
        return self.sample.weights @ self.z / self.sample.weights.sum()

    @cached_property
    def deviations(self) -> Array:
        weights = self.sample.weights / self.sample.weights.sum()
        columns = zip(self.z.T, self.mean, strict=True)
        return np.sqrt([weights @ (column - mean) ** 2 for column, mean in columns])

    @cached_property
    def null(self) -> Moments:
        """The risk sets at beta = 0."""
        basis = Basis(self.times, np.ones((len(self.times), 1)))
        return Moments(self.cohort, basis, np.zeros((1, self.z.shape[1])), self.efron, direct=False)

    @cached_property
    def null_standardiser(self) -> Standardiser:
        return Standardiser(self.null, self.deviations)

    def by_time(self, by_slot: Array) -> Array:
        """Add up a quantity over the strata at each failure time."""
        if len(self.cohort.centre) == 1:
            return by_slot
        return sum_by(self.cohort.slots.time, by_slot, len(self.times))


class Problem:
    """A model that is ready to fit."""

    def __init__(self, spec: Specification, study: Study) -> None:
        self.spec, self.study = spec, study

    def __reduce__(self) -> tuple[type, tuple[Specification, Study]]:
        return Problem, (self.spec, self.study)

    @cached_property
    def design(self) -> Design:
        return self.spec.effects.design(self.spec.scale.t)

    def likelihood(self, direct: bool = False) -> Likelihood:
        return Likelihood(self.study.cohort, self.design, self.study.efron, direct)
