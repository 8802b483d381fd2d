"""Fit a model with random terms, and keep what its tables and predictions need."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..data.cox_model import CoxModel
from ..data.survival_data import SurvivalData
from ..engine.arrays import Array, matvec
from ..engine.frailty import FrailtyLikelihood, ProfilePoint
from ..engine.level_information import LevelInformation
from ..engine.newton import TOLERANCE, Maximum, maximise
from ..engine.random_effects import RandomEffects, level_matrix
from ..engine.threads import one_blas_thread
from ..engine.variance_search import FLOOR, VarianceProfile, VarianceSearch
from ..errors import NPHError, warn
from .covariance import Covariance


@dataclass(frozen=True)
class Frailties:
    """Each random term's variance, and the `effects` of all the levels of one term after another.

    `term` says which term each level is of, and `fitted` marks the levels that had any rows. The
    rest is named as in `engine.frailty`: H is `levels`, H^-1 X and W are side by side in
    `responses`, W' X is `coupling`, and S is `variance_covariance`.
    """

    variances: Array
    effects: Array
    term: Array
    fitted: Array
    constant: float
    levels: LevelInformation
    responses: Array
    coupling: Array
    variance_covariance: Array

    @classmethod
    def at(cls, point: ProfilePoint) -> "Frailties":
        likelihood, random = point.likelihood, point.likelihood.random
        positive = likelihood.variances > 2 * FLOOR * random.units
        return cls(
            variances=likelihood.variances * positive,
            effects=np.where(positive[random.term], point.mode.effects, 0.0),
            term=random.term,
            fitted=np.bincount(random.matrix.indices, minlength=len(random.term)) > 0,
            constant=likelihood.constant,
            levels=replace(point.levels),
            responses=np.hstack([point.response, point.variance_response]),
            coupling=point.coupling,
            variance_covariance=likelihood.variance_covariance,
        )

    def locate(self, groups: Array) -> tuple[Array, Array]:
        """Return the position in `effects` of each row's levels, and a mask of the fitted ones."""
        levels = np.maximum(groups, 0) + np.searchsorted(self.term, np.arange(len(self.variances)))
        return levels, (groups >= 0) & self.fitted[levels]

    def offset(self, groups: Array | None, slopes: Array | None) -> Array:
        """Return each row's estimated effect on the log hazard, to which a new group adds 0."""
        assert groups is not None and slopes is not None
        levels, known = self.locate(groups)
        return (self.effects[levels] * known * slopes).sum(axis=1)

    def given(self, data: SurvivalData) -> SurvivalData:
        """Return the rows with their groups' effects moved into the offset."""
        offset = data.offset + self.offset(data.groups, data.slopes)
        return replace(data, offset=offset, groups=None, slopes=None)

    def matrix(self, levels: Array, multipliers: Array) -> sparse.csr_array:
        """Return some rows of Z, from their levels and multipliers as rows by terms."""
        return level_matrix(levels, multipliers, len(self.term))

    def rows(self, groups: Array | None, slopes: Array | None) -> sparse.csr_array:
        """Return some rows of Z, which are 0 for a new group."""
        assert groups is not None and slopes is not None
        levels, known = self.locate(groups)
        return self.matrix(levels, known * slopes)

    def variance_of(
        self,
        covariance: Covariance,
        gradient: Array,
        by_level: Array,
        by_variance: Array | float = 0.0,
    ) -> Array:
        """Return the variances of some estimates, from their derivatives in all the parameters.

        `gradient` and `by_variance` have a row for each estimate, and `by_level` has a column.
        """
        given = (by_level * self.levels.solve(by_level)).sum(axis=0)
        return given + self.variance_beyond_levels(
            covariance, gradient, by_level.T @ self.responses, by_variance
        )

    def variance_beyond_levels(
        self,
        covariance: Covariance,
        gradient: Array,
        through: Array,
        by_variance: Array | float = 0.0,
    ) -> Array:
        """Return the part of `variance_of` that is due to the variances and the coefficients.

        With d the derivative in the effects, `through` is d' `responses`. The estimate's total
        derivatives in the variances and in the coefficients are

            t = by_variance + d' W    and    g = gradient - d' H^-1 X - t S W' X,

        and its variance is d' H^-1 d + t S t' + g `covariance` g'.
        """
        size = gradient.shape[-1]
        total = by_variance + through[..., size:]
        moved = total @ self.variance_covariance
        gradient = gradient - through[..., :size] - moved @ self.coupling
        return (moved * total).sum(axis=-1) + covariance.standard_errors(gradient) ** 2

    def variance_of_rows(
        self, covariance: Covariance, gradient: Array, groups: Array, slopes: Array
    ) -> Array:
        """Return the variance of each row's `gradient` times the coefficients, plus its effects."""
        levels, known = self.locate(groups)
        z = known * slopes
        given = (z * matvec(self.levels.inverse_within_rows(levels), z)).sum(axis=1)
        return given + self.variance_beyond_levels(
            covariance, gradient, self.matrix(levels, z) @ self.responses
        )

    def effect_variances(self, covariance: Covariance) -> Array:
        """Return the variance of each effect's error, which is 0 if its term's variance is."""
        gradient = np.zeros((len(self.term), self.coupling.shape[1]))
        beyond = self.variance_beyond_levels(covariance, gradient, self.responses)
        return (self.levels.inverse_diagonal + beyond) * (self.variances > 0)[self.term]


def frailty_likelihood(
    model: CoxModel, direct: bool, frailties: Frailties | None
) -> FrailtyLikelihood:
    """Return the likelihood at the estimated variances, or else at the fixed ones and zeros."""
    terms, data = model.spec.random, model.data
    assert data.groups is not None and data.slopes is not None
    sizes, gamma = [len(term.groups) for term in terms], terms[0].distribution == "gamma"
    random = RandomEffects.of(data.risk_sets, data.groups, data.slopes, sizes, gamma)
    variances = frailties.variances if frailties else [term.variance or 0.0 for term in terms]
    return FrailtyLikelihood(
        data.risk_sets,
        model.design,
        data.efron,
        direct,
        random=random,
        variances=np.maximum(variances, FLOOR * random.units),
        estimated=np.array([term.variance is None for term in terms]),
        effects=frailties.effects if frailties else np.zeros(sum(sizes)),
        variance_covariance=frailties.variance_covariance
        if frailties
        else np.zeros((len(terms),) * 2),
        constant=frailties.constant if frailties else 0.0,
    )


class FrailtyFitter:
    """Maximises over the coefficients, effects and variances, each time from where it last ended.

    `point` is the likelihood at the latest estimate.
    """

    def __init__(self, model: CoxModel, direct: bool, maxiter: int) -> None:
        self._model, self._direct, self._maxiter = model, direct, maxiter
        self._search: VarianceSearch | None = None
        self.point: ProfilePoint

    def maximise(
        self, ordinary: Callable[[], Maximum], penalty: Array, tolerance: float
    ) -> Maximum:
        """Return the maximum under `penalty`.

        `ordinary` fits the model without its random terms.
        """
        if self._search is None:
            self._start = ordinary()
            moves = bool(self._maxiter) and (self._start.converged or self._start.diverging.any())
            params = self._start.params * (not self._start.diverging.any() or not moves)
            likelihood = frailty_likelihood(self._model, self._direct, None)
            self._search = VarianceSearch(likelihood, params, penalty if moves else None)
        search = self._search
        search.set_penalty(penalty)
        before = search.evaluations
        settled = search.optimise(0 if tolerance == TOLERANCE else 1e-3)
        point = self.point = search.point()
        maximum = replace(
            self._start,
            params=search.mode.params,
            loglike=point.loglike,
            information=point.curvature,
            iterations=search.evaluations - before,
        )
        if self._start.diverging.any() and search.penalty is not None:
            # A coefficient is infinite with the random effects just if it is without them.
            maximum = maximise(point.likelihood, maximum.params, penalty, self._maxiter)
            self.point = point.likelihood.at(maximum.params)
        return replace(maximum, converged=maximum.converged and settled)

    def warn_of_largest(self) -> None:
        assert self._search
        for term, at_largest in zip(self._model.spec.random, self._search.at_largest, strict=True):
            if at_largest and term.variance is None:
                warn(
                    f"The variance of {term.text} may be infinite: the likelihood still rises "
                    f"where the search stops, as when the groups fail one after another. Use "
                    f"strata()."
                )


@one_blas_thread()
def variance_profiles(
    likelihood: FrailtyLikelihood, params: Array, penalty: Array
) -> list[VarianceProfile | None]:
    """Return the profile likelihood of each variance, or None for one that was fixed."""
    search = VarianceSearch(likelihood, params, penalty)
    return [
        search.profile(term) if free else None for term, free in enumerate(likelihood.estimated)
    ]


def refuse_robust(model: CoxModel) -> None:
    cause, cure = "robust standard errors", "Leave cov_type out."
    if model.data.cluster is not None:
        cause = "clusters"
        cure = "Keep one of them, or give the clusters a random term too, as in (1 | a/b)."
    elif model.data.has_sampling_weights:
        cause = "sampling weights"
        cure = "Only whole weights, which count rows, can be used. Otherwise use cluster()."
    raise NPHError(
        f"{model.spec.random[0].text} cannot be combined with {cause}: a random term models the "
        f"dependence that a sandwich would allow for, and its variance needs a likelihood. {cure}"
    )
