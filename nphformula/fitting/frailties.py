"""Fit a model with random terms, and keep what its tables and predictions need."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..data.cox_model import CoxModel
from ..engine.arrays import Array
from ..engine.frailty import FrailtyLikelihood, ProfilePoint
from ..engine.level_information import LevelInformation
from ..engine.newton import TOLERANCE, Maximum, maximise
from ..engine.random_effects import RandomEffects
from ..engine.variance_search import FLOOR, VarianceProfile, VarianceSearch
from ..engine.threads import one_blas_thread
from ..errors import NPHError, warn


@dataclass(frozen=True)
class Frailties:
    """Each random term's variance, and the `effects` of all the levels of one term after another.

    `term` says which term each level is of, and `fitted` marks the levels that had any rows. The
    rest is named as in `engine.frailty`: H is `levels`, H^-1 X is `response`, W is
    `variance_response`, W' X is `coupling`, and S is `variance_covariance`.
    """

    variances: Array
    effects: Array
    term: Array
    fitted: Array
    constant: float
    levels: LevelInformation
    response: Array
    variance_response: Array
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
            response=point.response,
            variance_response=point.variance_response,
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


def frailty_likelihood(model: CoxModel, direct: bool, frailties: Frailties | None) -> FrailtyLikelihood:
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
        effects=frailties.effects if frailties else np.zeros(sum(sizes)),
        variance_covariance=frailties.variance_covariance if frailties else np.zeros((len(terms),) * 2),
        constant=frailties.constant if frailties else 0.0,
    )


def _estimated(model: CoxModel) -> Array:
    return np.array([term.variance is None for term in model.spec.random])


class FrailtyFitter:
    """Maximises over the coefficients, effects and variances, each time from where it last ended.

    Call `extend` with the maximum of the model without its random terms. `point` is then the
    likelihood at the latest estimate.
    """

    def __init__(self, model: CoxModel, direct: bool, maxiter: int) -> None:
        self._model, self._direct, self._maxiter = model, direct, maxiter
        self._search: VarianceSearch | None = None
        self.point: ProfilePoint

    def maximise(self, ordinary: Callable[[], Maximum], penalty: Array, tolerance: float) -> Maximum:
        """Return the maximum under `penalty`. `ordinary` fits the model without its random terms."""
        if self._search is None:
            self._start = ordinary()
            moves = bool(self._maxiter) and (self._start.converged or self._start.diverging.any())
            params = self._start.params * (not self._start.diverging.any() or not moves)
            likelihood = frailty_likelihood(self._model, self._direct, None)
            self._search = VarianceSearch(likelihood, params, penalty if moves else None)
        search, free = self._search, _estimated(self._model)
        search.set_penalty(penalty)
        before = search.evaluations
        settled = search.optimise(free) if tolerance == TOLERANCE else search.optimise(free, 1e-3)
        point = self.point = search.point(free)
        maximum = replace(
            self._start,
            params=search.mode.params,
            loglike=point.loglike,
            information=point.information,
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
                    f"The variance of {term.text} may be infinite: the likelihood still rises where "
                    "the search stops, as when the groups fail one after another. Use strata()."
                )


@one_blas_thread()
def null_loglike(model: CoxModel, direct: bool) -> float:
    """Return the marginal log-likelihood with coefficients of 0, and the best variances there."""
    likelihood, free = frailty_likelihood(model, direct, None), _estimated(model)
    search = VarianceSearch(likelihood, np.zeros(len(model.design)), None)
    search.optimise(free)
    return search.point(free).loglike


@one_blas_thread()
def variance_profiles(
    model: CoxModel, likelihood: FrailtyLikelihood, params: Array, penalty: Array
) -> list[VarianceProfile | None]:
    """Return the profile likelihood of each variance, or None for one that was fixed."""
    search, free = VarianceSearch(likelihood, params, penalty), _estimated(model)
    return [search.profile(term, free) if free[term] else None for term in range(len(free))]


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
