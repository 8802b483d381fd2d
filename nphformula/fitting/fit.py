"""A fitted model: the estimate with its model, and what is derived from them on demand."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..data.cox_model import CoxModel
from ..data.distribution import Cell, Distribution
from ..data.specification import Specification
from ..data.survival_data import SurvivalData
from ..engine.arrays import Array
from ..engine.baseline import Baseline
from ..engine.basis import Design
from ..engine.frailty import FrailtyLikelihood
from ..engine.likelihood import Likelihood, Point
from ..engine.variance_search import VarianceProfile, with_best_variances
from ..errors import NPHError
from .bounds import Bound, profile_bound
from .covariance import Covariance
from .estimate import MAXITER, Estimate, Units, estimate_of, likelihood_of
from .flexible import NAME, fit_flexibly, flexible_covariates
from .frailties import Frailties, refuse_robust, variance_profiles


@dataclass(frozen=True)
class Retained:
    """The quantities that need the data, and are kept when `remove_data` removes it."""

    llnull: float
    r2: float
    baseline: Baseline
    fingerprint: str
    distribution: Distribution | None = None  # Fits of saved format 1 have none.
    concordance: tuple[float, float] | None = None  # With its error, if it was cheap.
    subjects: int | None = None
    has_recurrences: bool = False
    variance_profiles: list[VarianceProfile | None] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Fit:
    """An estimate of a model. After `remove_data`, `retained` stands in for the data.

    `bounds` holds the profile-likelihood limits that have been computed so far. A fit that was
    loaded from a file keeps the flexible fit that it was saved with in `kept_flexible`.
    """

    model: CoxModel
    estimate: Estimate
    retained: Retained | None = None
    bounds: list[Bound] = field(default_factory=list)
    kept_flexible: "Fit | None" = None

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def spec(self) -> Specification:
        return self.model.spec

    @property
    def data(self) -> SurvivalData:
        return self.model.data

    @property
    def design(self) -> Design:
        return self.model.design

    @cached_property
    def likelihood(self) -> Likelihood:
        return likelihood_of(self.model, self.estimate)

    @cached_property
    def point(self) -> Point:
        return self.likelihood.at(self.estimate.params)

    @cached_property
    def baseline(self) -> Baseline:
        return self.retained.baseline if self.retained else Baseline.of(self.point)

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood with no covariates, but with any random terms."""
        if self.retained:
            return self.retained.llnull
        if not self.spec.random:
            return self.data.null.loglike
        return with_best_variances(self.likelihood, 0 * self.estimate.params, None).loglike

    @property
    def frailties(self) -> Frailties:
        if self.estimate.frailties is None:
            raise NPHError("The model has no random term. Add one, such as frailty(g) or (1 | g).")
        return self.estimate.frailties

    @cached_property
    def variance_profiles(self) -> list[VarianceProfile | None]:
        """The profile likelihood of each random term's variance, or None if it was fixed."""
        if self.retained:
            return self.retained.variance_profiles
        if not isinstance(likelihood := self.likelihood, FrailtyLikelihood):
            return []
        return variance_profiles(likelihood, self.estimate.params, self.estimate.penalty)

    def given_groups(self, data: SurvivalData) -> SurvivalData:
        """Return some rows with their groups' estimated effects, if any, moved into the offset."""
        return self.frailties.given(data) if self.spec.random else data

    @cached_property
    def conditional_model(self) -> CoxModel:
        """The model in which the groups' effects are a known offset."""
        if not self.spec.random:
            return self.model
        return CoxModel(replace(self.spec, random=()), self.given_groups(self.data))

    @property
    def fingerprint(self) -> str:
        return self.retained.fingerprint if self.retained else self.data.fingerprint

    @property
    def distribution(self) -> Distribution:
        if self.retained:
            return self.retained.distribution or Distribution.unknown()
        return self.model.distribution

    def count(self, cell: Cell) -> Array | None:
        """Count the subjects and events at some levels. Unknown subjects are counted as rows."""
        if not cell:
            counts = self.spec.description
            return np.array([self.subjects or counts.rows, counts.failures])
        return self.distribution.counts.get(cell) if self.retained else self.model.count(cell)

    @cached_property
    def subjects(self) -> int | None:
        """The number of subjects, if it is known which rows are whose."""
        if self.retained:
            return self.retained.subjects
        subject = self.data.subject
        return None if subject is None else int(np.count_nonzero(np.bincount(subject)))

    @property
    def has_recurrences(self) -> bool:
        return (self.retained or self.data).has_recurrences

    @property
    def cluster(self) -> Array | None:
        """Each row's cluster, or else its subject. It is None if rows stand alone, or are gone."""
        return self.data.independent if self.model.has_rows else None

    @cached_property
    def units(self) -> Units:
        return _units(self.model)

    @property
    def has_dependent_rows(self) -> bool:
        """Whether the residuals' variance must be taken from the units, and not from the model.

        A Fine-Gray fit is always robust, but its residuals have the variance that its model gives
        (Geskus, Biometrics 67, 39-49, 2011) unless there are clusters or sampling weights.
        """
        if self.spec.is_fine_gray:
            return self.cluster is not None or self.spec.description.sampling_weights
        return self.estimate.robust

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance that the fit reports, which is the sandwich if the fit is robust."""
        return Covariance(self.estimate.covariance)

    @cached_property
    def model_covariance(self) -> Covariance:
        """The inverse of the penalised information."""
        return Covariance(self.estimate.model_covariance)

    @cached_property
    def prior_covariance(self) -> Covariance:
        """The part of the sandwich that comes from the penalty, and not from the units."""
        return Covariance(self.estimate.prior_covariance)

    @cached_property
    def robust_covariance(self) -> Covariance:
        """The sandwich covariance, whether or not the fit reports it."""
        return Covariance(self.dfbeta.T @ self.dfbeta + self.estimate.prior_covariance)

    @cached_property
    def dfbeta(self) -> Array:
        """Each independent unit's influence on the coefficients."""
        return self.model_covariance.times(self.units.sum(self.point.score_residuals()))

    @cached_property
    def test_df(self) -> Array:
        """Each coefficient's share of the degrees of freedom of a Wald test.

        With F the matrix whose diagonal is the effective df, it is that diagonal. But the data bend
        s(x) just where they speak against no effect, so where they chose its weight, it is the
        larger diagonal of 2F - F^2 (Wood, Biometrika 100, 221-228, 2013).
        """
        estimate = self.estimate
        chosen = self.spec.coding.involving(lambda one: one.penalty and one.penalty.is_estimated)
        if not chosen.any():
            return estimate.edf
        shrinkage = estimate.model_covariance @ estimate.penalty  # This is 1 - F.
        larger = 1 - (shrinkage * shrinkage.T).sum(axis=1)
        return np.where(chosen[self.spec.effects.covariate], larger, estimate.edf)

    @property
    def is_settled(self) -> bool:
        """Whether it converged, but for any levels that have no failures."""
        return self.estimate.converged or self.model.only_empty_levels_diverge(
            self.estimate.infinite
        )

    @property
    def is_flexible(self) -> bool:
        return NAME in self.spec.effects.shapes

    @cached_property
    def flexible(self) -> "Fit | None":
        """The refit that assumes no shape where the data chose one, or None if nothing was chosen.

        Post-selection intervals come from it.
        """
        if self.kept_flexible or self.estimate.conditional_only:
            return self.kept_flexible
        if not flexible_covariates(self.spec):
            return None
        model, estimate = fit_flexibly(self.model, self.estimate, self.point, self.units)
        return Fit(model=model, estimate=estimate)

    def bound(self, direction: Array, alpha: float) -> Bound | None:
        """Give the profile limit along `direction`, if it is known or the rows can give it."""
        for bound in self.bounds:
            if bound.alpha == alpha and np.allclose(bound.direction, direction, 0, 1e-10):
                return bound
        # With a level for nearly every failure, each limit takes seconds and none would be read.
        hopeless = self.estimate.infinite.sum() > max(5, self.spec.description.failures / 3)
        if not self.model.has_rows or self.is_flexible or hopeless:
            return None
        self.bounds.append(
            profile_bound(self.likelihood, self.estimate, self.units, direction, alpha)
        )
        return self.bounds[-1]

    @property
    def df(self) -> float:
        """The degrees of freedom of the coefficients, plus one for each estimated variance."""
        return self.estimate.df + sum(term.variance is None for term in self.spec.random)

    def criterion(self, name: str, extra_df: int = 0) -> float:
        charge = self.spec.description.penalty_per_coefficient(name) * (self.df + extra_df)
        return charge - 2 * self.estimate.loglike


def _units(model: CoxModel) -> Units:
    data = model.data
    if data.independent is not None:
        return Units(data.independent[data.risk_sets.order])
    # A Cox fit is robust only by request, which says that whole weights are sampling weights.
    frequencies = (
        model.spec.is_fine_gray and not data.has_sampling_weights and data.weights.max() > 1
    )
    return Units(np.arange(len(data)), data.risk_sets.weights if frequencies else None)


def fit_model(
    model: CoxModel,
    robust: bool | None = None,
    start: Array | None = None,
    maxiter: int = MAXITER,
) -> Fit:
    """Fit with the model's own options, unless `robust` says which covariance to take."""
    cluster, robust = model.data.independent, model.is_robust if robust is None else robust
    if model.spec.random and (robust or model.data.has_sampling_weights):
        refuse_robust(model)
    units = _units(model) if robust else None
    n_clusters = len(np.unique(cluster)) if robust and cluster is not None else None
    return Fit(model=model, estimate=estimate_of(model, units, n_clusters, start, maxiter))
