"""A fit: an estimate with its model and its rows, and what is derived from them on demand."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..engine.arrays import Array
from ..engine.baseline import Baseline
from ..engine.basis import Design
from ..engine.likelihood import Likelihood, Point
from ..errors import NPHError
from .bounds import Bound, profile_bound
from .estimate import MAXITER, Estimate, by_unit, estimate_of
from .flexible import NAME, fit_flexibly, flexible_covariates
from .problem import Problem
from .specification import Specification


@dataclass(frozen=True)
class Digest:
    """What is computed from the rows and kept when they are removed."""

    llnull: float
    r2: float
    baseline: Baseline
    fingerprint: str


@dataclass(frozen=True)
class Fit:
    """An estimate with its specification, and with either its rows or a digest of them.

    `bounds` grows as profile limits are asked for. `kept_flexible` is the flexible fit of one
    that was saved, which stays as it was then.
    """

    spec: Specification
    estimate: Estimate
    rows: Problem | None
    cluster: Array | None = None
    digest: Digest | None = None
    bounds: list[Bound] = field(default_factory=list)
    kept_flexible: "Fit | None" = None

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def problem(self) -> Problem:
        return with_rows(self.rows)

    @cached_property
    def design(self) -> Design:
        return self.rows.design if self.rows else self.spec.effects.design(self.spec.scale.t)

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.problem.likelihood(self.estimate.direct)

    @cached_property
    def point(self) -> Point:
        return self.likelihood.at(self.estimate.params)

    @cached_property
    def baseline(self) -> Baseline:
        return self.digest.baseline if self.digest else Baseline.of(self.point)

    @property
    def llnull(self) -> float:
        return self.digest.llnull if self.digest else self.problem.study.null.loglike

    @property
    def fingerprint(self) -> str:
        return self.digest.fingerprint if self.digest else self.problem.study.sample.fingerprint

    @cached_property
    def units(self) -> Array:
        """Each row's independent unit, in the cohort's order."""
        cluster = self.problem.study.sample.cluster if self.cluster is None else self.cluster
        return _units(self.problem, cluster)

    @cached_property
    def dfbeta(self) -> Array:
        """Each unit's influence on the coefficients."""
        return by_unit(self.units, self.point.score_residuals()) @ self.estimate.model_covariance

    @cached_property
    def robust_covariance(self) -> Array:
        return self.dfbeta.T @ self.dfbeta + self.estimate.prior_covariance

    @property
    def is_flexible(self) -> bool:
        return NAME in self.spec.effects.shapes

    @cached_property
    def flexible(self) -> "Fit | None":
        """The fit that assumes no shape where the data chose one; None if they chose none."""
        if self.kept_flexible or self.estimate.conditional_only:
            return self.kept_flexible
        if not flexible_covariates(self.spec):
            return None
        effects, design, estimate = fit_flexibly(
            self.spec, self.estimate, self.likelihood, self.point, self.units
        )
        problem = Problem(replace(self.spec, effects=effects), self.problem.study)
        problem.design = design
        return Fit(problem.spec, estimate, problem, self.cluster)

    def bound(self, direction: Array, alpha: float) -> Bound | None:
        """Give the profile limit along `direction`, if it is known or the rows can give it."""
        for bound in self.bounds:
            if bound.alpha == alpha and np.allclose(bound.direction, direction, 0, 1e-10):
                return bound
        # With a level for nearly every failure, each limit takes seconds and none would be read.
        hopeless = self.estimate.infinite.sum() > max(5, self.spec.census.failures / 3)
        if self.rows is None or self.is_flexible or hopeless:
            return None
        self.bounds.append(
            profile_bound(self.likelihood, self.estimate, self.units, direction, alpha)
        )
        return self.bounds[-1]

    def criterion(self, name: str, extra_df: int = 0) -> float:
        charge = self.spec.census.charge(name) * (self.estimate.df + extra_df)
        return charge - 2 * self.estimate.loglike


def with_rows(problem: Problem | None) -> Problem:
    if problem is None:
        raise NPHError("This needs the rows of the data, which remove_data removed. Fit again.")
    return problem


def _units(problem: Problem, cluster: Array | None) -> Array:
    order = problem.study.cohort.order
    return np.arange(len(order)) if cluster is None else cluster[order]


def fit_problem(
    problem: Problem,
    cluster: Array | None = None,
    robust: bool | None = None,
    start: Array | None = None,
    maxiter: int = MAXITER,
    direct: bool = False,
) -> Fit:
    """Fit, with robust covariance by default if there are clusters or sampling weights."""
    sample = problem.study.sample
    cluster = sample.cluster if cluster is None else cluster
    robust = (cluster is not None or sample.needs_robust) if robust is None else robust
    units = _units(problem, cluster) if robust else None
    n_clusters = len(np.unique(cluster)) if robust and cluster is not None else None
    estimate = estimate_of(problem, units, n_clusters, start, maxiter, direct)
    return Fit(problem.spec, estimate, problem, cluster)
