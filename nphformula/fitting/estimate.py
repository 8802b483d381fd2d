"""Estimate a model's coefficients and their covariance, and warn of problems with the fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..data.checks import extremes
from ..data.cox_model import CoxModel
from ..engine.arrays import Array, scaled_inverse, sum_by
from ..engine.basis import Design
from ..engine.likelihood import Likelihood, Point
from ..engine.newton import TOLERANCE, Maximum, SingularError, maximise
from ..engine.smoothing import maximise_smoothly
from ..engine.threads import one_blas_thread
from ..errors import NPHError, counted, listing, recorded_warnings, warn
from ..progress import progress_bar
from .frailties import Frailties, FrailtyFitter, frailty_likelihood
from .sparse_groups import warn_of_sparse_groups

FEW_CLUSTERS = 20
MAXITER = 50


@dataclass(frozen=True)
class Estimate:
    """The estimated coefficients with their covariance. It holds no rows of the data.

    `covariance` is the one that is reported, and `model_covariance` the inverse of the penalised
    information. `edf` holds each coefficient's effective degrees of freedom. `design_effect` is the
    mean ratio of robust to model-based variance, or 1 if the fit is not robust. `infinite` marks
    the coefficients that may be infinite. With random terms, `loglike` is the marginal likelihood,
    and the covariance allows for the estimation of the `frailties`.

    A fit saved in format 1 is `conditional_only`: it still gives the intervals that it gave then,
    which treat the shapes as known in advance.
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
    frailties: Frailties | None = None

    @property
    def robust(self) -> bool:
        return self.cov_type != "nonrobust"

    @property
    def trouble(self) -> str:
        """The text of the warning that the fit did not converge."""
        return next(text for text in self.warnings if "did not converge" in text)

    @property
    def penalised(self) -> bool:
        return bool(self.penalty.any())

    @property
    def df(self) -> float:
        return float(self.edf.sum()) if self.penalised else len(self.params)

    @cached_property
    def prior_covariance(self) -> Array:
        """The part of a robust covariance that comes from the penalty rather than the data."""
        return self.design_effect * self.model_covariance @ self.penalty @ self.model_covariance


@dataclass(frozen=True)
class Units:
    """The independent units of a robust variance: clusters, subjects or single rows.

    `number` gives each row's unit, in the risk sets' order. With frequency weights, `copies` is the
    number of subjects that each row stands for. The row's influence is then the sum of theirs, so
    the sum of their squares is its square divided by `copies`.
    """

    number: Array
    copies: Array | None = None

    def sum(self, by_row: Array) -> Array:
        """Return each unit's total influence, scaled so that the squares add up to the variance."""
        if self.copies is not None:
            by_row = by_row / np.sqrt(self.copies)[:, None]
        return sum_by(self.number, by_row, int(self.number.max()) + 1)


def likelihood_of(model: CoxModel, estimate: Estimate) -> Likelihood:
    """Return a model's likelihood, at the estimate's variances if it has random terms."""
    if estimate.frailties:
        return frailty_likelihood(model, estimate.direct, estimate.frailties)
    return model.likelihood(estimate.direct)


def score_variance(point: Point, units: Units, design: Design | None = None) -> Array:
    """Return the robust variance of the score: the sum of squares of the units' contributions."""
    scores = units.sum(point.score_residuals(design))
    return scores.T @ scores


def design_effect(information: Array, penalty: Array, variance: Array) -> float:
    """Return the mean ratio of the score's robust `variance` to its model-based variance."""
    if variance is information or not len(information):
        return 1.0
    inverse = scaled_inverse(information + penalty)
    return float((inverse * variance).sum() / (inverse * information).sum())


@one_blas_thread()
def estimate_of(
    model: CoxModel,
    units: Units | None,
    n_clusters: int | None,
    start: Array | None,
    maxiter: int,
) -> Estimate:
    """Maximise the likelihood and return the estimate. With `units`, the covariance is robust."""
    direct = model.spec.options.direct
    likelihood = model.likelihood_without_groups(direct)
    fitter = FrailtyFitter(model, direct, maxiter) if model.spec.random else None

    def variance_at(maximum: Maximum) -> Array:
        if units is None:
            return maximum.information
        return score_variance(likelihood.at(maximum.params), units)

    with recorded_warnings() as warnings:
        _check_clusters(n_clusters, len(model.design))
        if model.spec.description.repeats and model.data.independent is None:
            warn(model.spec.description.repeats)
        maximum, penalty = _maximise(model, likelihood, start, maxiter, variance_at, fitter)
        if fitter:
            fitter.warn_of_largest()
            maximum = replace(maximum, information=fitter.point.information)
        _warn_if_not_converged(maximum, model.spec.effects.names)
    inverse, variance = scaled_inverse(maximum.information + penalty), variance_at(maximum)
    inflation, covariance = design_effect(maximum.information, penalty, variance), inverse
    if units is not None:
        covariance = inverse @ (variance + inflation * penalty) @ inverse
        least = 1 if units.copies is not None else model.data.weights.mean()
        covariance += max(inflation, least) * _unbounded_part(inverse, maximum.diverging)
        with recorded_warnings() as sparse_warnings:
            warn_of_sparse_groups(model, units.number, covariance / least, inverse)
        warnings += sparse_warnings
    return Estimate(
        params=maximum.params,
        covariance=covariance,
        model_covariance=inverse,
        loglike=maximum.loglike,
        penalty=penalty,
        edf=1 - np.diag(inverse @ penalty),
        design_effect=inflation,
        cov_type="cluster" if n_clusters else "nonrobust" if units is None else "robust",
        n_clusters=n_clusters,
        converged=maximum.converged,
        iterations=maximum.iterations,
        direct=direct,
        warnings=warnings,
        infinite=maximum.diverging,
        frailties=Frailties.at(fitter.point) if fitter else None,
    )


def _unbounded_part(covariance: Array, infinite: Array) -> Array:
    """Return the part of the model-based `covariance` that lies in the directions of divergence.

    The sandwich estimator loses this huge variance. The residuals vanish there along with the
    information, and their ratio would look like a small standard error.
    """
    scale = np.sqrt(np.diag(covariance)[infinite])
    values, vectors = np.linalg.eigh(
        covariance[np.ix_(infinite, infinite)] / np.outer(scale, scale)
    )
    flat = values > 1e-6
    loadings = covariance[:, infinite] / scale @ vectors[:, flat] / np.sqrt(values[flat])
    return loadings @ loadings.T


def _maximise(
    model: CoxModel,
    likelihood: Likelihood,
    start: Array | None,
    maxiter: int,
    variance_at: Callable[[Maximum], Array],
    fitter: FrailtyFitter | None,
) -> tuple[Maximum, Array]:
    effects, size = model.spec.effects, len(likelihood.design)
    with progress_bar("Fitting", unit=" Newton steps") as bar:

        def ordinary(first: Array | None, penalty: Array, tolerance: float) -> Maximum:
            first = start if first is None else first
            tolerance = tolerance if maxiter else TOLERANCE  # Given coefficients must not move.
            try:
                return maximise(likelihood, first, penalty, maxiter, tolerance, bar.update)
            except SingularError as error:
                names = listing(effects.names[j] for j in error.involved)
                if causes := extremes(model.data):
                    raise NPHError(
                        f"The effect of {names} cannot be estimated. {' '.join(causes)}"
                    ) from None
                raise NPHError(
                    f"These columns are collinear, or constant within every risk set, so their "
                    f"effects cannot be told apart: {names}. Remove one, "
                    "simplify its shape, or centre a covariate before taking its powers."
                ) from None

        def run(first: Array | None, penalty: Array, tolerance: float = TOLERANCE) -> Maximum:
            if fitter is None:
                return ordinary(first, penalty, tolerance)
            return fitter.maximise(partial(ordinary, first, penalty, 1e-4), penalty, tolerance)

        if not (penalties := model.spec.penalties):
            return run(None, np.zeros((size, size))), np.zeros((size, size))
        return maximise_smoothly(
            run,
            penalties,
            # A spline in time gives each of its coefficients only a part of the events.
            likelihood.at(np.zeros(size)).information
            if effects.shapes
            else likelihood.typical_information(),
            lambda maximum, penalty: design_effect(
                maximum.information, penalty, variance_at(maximum)
            ),
        )


def _check_clusters(count: int | None, coefficients: int) -> None:
    if count == 1:
        raise NPHError("All rows are in one cluster, so there is no robust variance. Remove it.")
    if count is not None and (count < FEW_CLUSTERS or count <= coefficients):
        warn(
            f"With only {count} clusters for {counted(coefficients, 'coefficient')}, "
            "the robust variance is unreliable, and usually too small."
        )


def _warn_if_not_converged(maximum: Maximum, names: list[str]) -> None:
    if maximum.diverging.any():
        warn(
            f"The coefficient of {listing(np.array(names)[maximum.diverging])} may be infinite: "
            "the likelihood keeps rising as it grows, as when one group's failures all precede "
            "the other's. The fit did not converge, and this coefficient's estimate and standard "
            "error are meaningless. Its one-sided limit and its p-value come from the profile "
            "likelihood."
        )
    elif not maximum.converged:
        warn(
            f"The fit did not converge in {counted(maximum.iterations, 'iteration')}, so its "
            "numbers cannot be trusted. Raise maxiter, or simplify the model."
        )
