"""Fit a problem: the coefficients, their covariance, and what is to be said of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..engine.arrays import Array, scaled_inverse, sum_by
from ..engine.baseline import Baseline
from ..engine.basis import Design
from ..engine.likelihood import Likelihood, Point
from ..engine.newton import Maximum, SingularError, maximise
from ..engine.smoothing import maximise_smoothly
from ..engine.threads import one_blas_thread
from ..errors import NPHError, counted, listing, recorded_warnings, warn
from ..progress import progress_bar
from .problem import Problem
from .specification import Specification

FEW_CLUSTERS = 20
MAXITER = 50


@dataclass(frozen=True)
class Estimate:
    """The outcome of a fit, free of any row of the data.

    `design_effect` is the mean ratio of robust to model-based variance: 1 if not robust.
    `infinite` marks the coefficients that may be infinite. A fit saved in format 1 is
    `conditional_only`: it goes on giving the intervals that it gave, which take shapes as known.
    """

    params: Array
    covariance: Array
    model_covariance: Array
    loglike: float
    penalty: Array
    edf: Array
    design_effect: float
    cov_type: str
    n_clusters: int | None
    converged: bool
    iterations: int
    direct: bool
    warnings: list[str]
    infinite: Array
    conditional_only: bool = False

    @property
    def robust(self) -> bool:
        return self.cov_type != "nonrobust"

    @property
    def penalised(self) -> bool:
        return bool(self.penalty.any())

    @property
    def df(self) -> float:
        return float(self.edf.sum()) if self.penalised else len(self.params)


@dataclass(frozen=True)
class Digest:
    """What is computed from the rows and kept when they are removed."""

    llnull: float
    r2: float
    baseline: Baseline
    fingerprint: str


@dataclass(frozen=True)
class Fit:
    """An estimate with its specification, and with either its rows or a digest of them."""

    spec: Specification
    estimate: Estimate
    rows: Problem | None
    cluster: Array | None = None
    digest: Digest | None = None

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
        return _units(self.problem, self.cluster)

    def wants_robust(self, robust: bool | None, what: str) -> bool:
        """Follow R, which takes rows as independent here, but never silently for a robust fit."""
        if robust is None and self.estimate.robust:
            warn(
                f"As in R, {what} rows as independent and weights as counts, although the fit "
                "is robust. Pass robust=True to allow for clusters and sampling weights, or "
                "robust=False to keep R's numbers."
            )
        return bool(robust)

    def criterion(self, name: str) -> float:
        return -2 * self.estimate.loglike + self.spec.census.charge(name) * self.estimate.df


def with_rows(problem: Problem | None) -> Problem:
    if problem is None:
        raise NPHError("This needs the rows of the data, which remove_data removed. Fit again.")
    return problem


def _units(problem: Problem, cluster: Array | None) -> Array:
    order = problem.study.cohort.order
    return np.arange(len(order)) if cluster is None else cluster[order]


def by_unit(units: Array, by_row: Array) -> Array:
    return sum_by(units, by_row, int(units.max()) + 1)


@one_blas_thread()
def fit_problem(
    problem: Problem,
    cluster: Array | None = None,
    robust: bool | None = None,
    start: Array | None = None,
    maxiter: int = MAXITER,
    direct: bool = False,
) -> Fit:
    """Fit, with robust covariance by default if there are clusters or sampling weights."""
    sample, likelihood = problem.study.sample, problem.likelihood(direct)
    cluster = sample.cluster if cluster is None else cluster
    robust = (cluster is not None or sample.needs_robust) if robust is None else robust
    cluster = cluster if robust else None
    n_clusters = None if cluster is None else len(np.unique(cluster))

    def score_variance(maximum: Maximum) -> Array:
        if not robust:
            return maximum.information
        scores = by_unit(_units(problem, cluster), likelihood.at(maximum.params).score_residuals())
        return scores.T @ scores

    with recorded_warnings() as warnings:
        _check_clusters(n_clusters, len(problem.design))
        maximum, penalty = _maximise(problem, likelihood, start, maxiter, score_variance)
        _warn_of_trouble(maximum, problem.spec.effects.names)
    inverse, variance = scaled_inverse(maximum.information + penalty), score_variance(maximum)
    design_effect = _design_effect(maximum, penalty, variance)
    estimate = Estimate(
        params=maximum.params,
        covariance=inverse @ (variance + design_effect * penalty) @ inverse if robust else inverse,
        model_covariance=inverse,
        loglike=maximum.loglike,
        penalty=penalty,
        edf=1 - np.diag(inverse @ penalty),
        design_effect=design_effect,
        cov_type="cluster" if n_clusters else "robust" if robust else "nonrobust",
        n_clusters=n_clusters,
        converged=maximum.converged,
        iterations=maximum.iterations,
        direct=direct,
        warnings=warnings,
        infinite=maximum.diverging,
    )
    return Fit(problem.spec, estimate, problem, cluster)


def _maximise(
    problem: Problem,
    likelihood: Likelihood,
    start: Array | None,
    maxiter: int,
    score_variance: Callable[[Maximum], Array],
) -> tuple[Maximum, Array]:
    effects, size = problem.spec.effects, len(likelihood.design)
    with progress_bar("Fitting", unit=" Newton steps") as bar:

        def run(first: Array | None, penalty: Array) -> Maximum:
            first = start if first is None else first
            try:
                return maximise(likelihood, first, penalty, maxiter, on_step=bar.update)
            except SingularError as error:
                names = listing(effects.names[j] for j in error.involved)
                raise NPHError(
                    f"These columns are collinear, or constant within every risk set, so their "
                    f"effects cannot be told apart: {names}. Remove one, "
                    "simplify its shape, or centre a covariate before taking its powers."
                ) from None

        if not (roughness := effects.penalties()):
            return run(None, np.zeros((size, size))), np.zeros((size, size))
        return maximise_smoothly(
            run,
            roughness,
            likelihood.at(np.zeros(size)).information,
            lambda maximum, penalty: _design_effect(maximum, penalty, score_variance(maximum)),
        )


def _design_effect(maximum: Maximum, penalty: Array, score_variance: Array) -> float:
    if score_variance is maximum.information:
        return 1.0
    inverse = scaled_inverse(maximum.information + penalty)
    return float((inverse * score_variance).sum() / (inverse * maximum.information).sum())


def _check_clusters(count: int | None, coefficients: int) -> None:
    if count == 1:
        raise NPHError("All rows are in one cluster, so there is no robust variance. Remove it.")
    if count is not None and (count < FEW_CLUSTERS or count <= coefficients):
        warn(
            f"With only {count} clusters for {counted(coefficients, 'coefficient')}, "
            "the robust variance is unreliable, and usually too small."
        )


def _warn_of_trouble(maximum: Maximum, names: list[str]) -> None:
    if maximum.diverging.any():
        warn(
            f"The coefficient of {listing(np.array(names)[maximum.diverging])} may be infinite: "
            "the likelihood keeps rising as it grows, as when one group's failures all precede "
            "the other's. It did not converge; its estimate, error and p-value mean nothing."
        )
    elif not maximum.converged:
        warn(
            f"The fit did not converge in {counted(maximum.iterations, 'iteration')}, so its "
            "numbers cannot be trusted. Raise maxiter, or simplify the model."
        )
