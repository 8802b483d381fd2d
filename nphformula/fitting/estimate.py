"""The coefficients of a model, their covariance, and what is to be said of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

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
from .sparse_groups import warn_of_sparse_groups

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
    def trouble(self) -> str:
        """The warning that it did not converge."""
        return next(text for text in self.warnings if "did not converge" in text)

    @property
    def penalised(self) -> bool:
        return bool(self.penalty.any())

    @property
    def df(self) -> float:
        return float(self.edf.sum()) if self.penalised else len(self.params)

    @cached_property
    def prior_covariance(self) -> Array:
        """The part of a robust covariance that comes from the penalty, not from the units."""
        return self.design_effect * self.model_covariance @ self.penalty @ self.model_covariance


@dataclass(frozen=True)
class Units:
    """What is independent: `number` gives each row's unit, in the risk sets' order.

    A row that stands for several subjects, its `copies`, has the influence of them all. Their
    squares add up to its square over their number.
    """

    number: Array
    copies: Array | None = None

    def sum(self, by_row: Array) -> Array:
        """Add up the rows' influences in each unit, scaled so that their squares can be added."""
        if self.copies is not None:
            by_row = by_row / np.sqrt(self.copies)[:, None]
        return sum_by(self.number, by_row, int(self.number.max()) + 1)


def score_variance(point: Point, units: Units, design: Design | None = None) -> Array:
    """Give the robust variance of the score: the sum of squares of the units' shares."""
    scores = units.sum(point.score_residuals(design))
    return scores.T @ scores


def design_effect(information: Array, penalty: Array, variance: Array) -> float:
    """Give the mean ratio of the score's `variance` to what the information implies."""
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
    """Maximise the likelihood. The covariance is robust if there are `units`."""
    direct = model.spec.options.direct
    likelihood = model.likelihood(direct)

    def variance_at(maximum: Maximum) -> Array:
        if units is None:
            return maximum.information
        return score_variance(likelihood.at(maximum.params), units)

    with recorded_warnings() as warnings:
        _check_clusters(n_clusters, len(model.design))
        if model.spec.description.repeats and model.data.independent is None:
            warn(model.spec.description.repeats)
        maximum, penalty = _maximise(model, likelihood, start, maxiter, variance_at)
        _warn_of_trouble(maximum, model.spec.effects.names)
    inverse, variance = scaled_inverse(maximum.information + penalty), variance_at(maximum)
    noise, covariance = design_effect(maximum.information, penalty, variance), inverse
    if units is not None:
        covariance = inverse @ (variance + noise * penalty) @ inverse
        least = 1 if units.copies is not None else model.data.weights.mean()
        covariance += max(noise, least) * _unbounded_part(inverse, maximum.diverging)
        with recorded_warnings() as collapsed:
            warn_of_sparse_groups(model, units.number, covariance / least, inverse)
        warnings += collapsed
    return Estimate(
        params=maximum.params,
        covariance=covariance,
        model_covariance=inverse,
        loglike=maximum.loglike,
        penalty=penalty,
        edf=1 - np.diag(inverse @ penalty),
        design_effect=noise,
        cov_type="cluster" if n_clusters else "nonrobust" if units is None else "robust",
        n_clusters=n_clusters,
        converged=maximum.converged,
        iterations=maximum.iterations,
        direct=direct,
        warnings=warnings,
        infinite=maximum.diverging,
    )


def _unbounded_part(covariance: Array, infinite: Array) -> Array:
    """Give the huge variance along which coefficients run off, which a sandwich would lose.

    The residuals vanish there with the information, and their ratio looks like a small error.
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
) -> tuple[Maximum, Array]:
    effects, size = model.spec.effects, len(likelihood.design)
    with progress_bar("Fitting", unit=" Newton steps") as bar:

        def run(first: Array | None, penalty: Array, tolerance: float = TOLERANCE) -> Maximum:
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


def _warn_of_trouble(maximum: Maximum, names: list[str]) -> None:
    if maximum.diverging.any():
        warn(
            f"The coefficient of {listing(np.array(names)[maximum.diverging])} may be infinite: "
            "the likelihood keeps rising as it grows, as when one group's failures all precede "
            "the other's. It did not converge, and its estimate and error mean nothing. Its "
            "one-sided limit and its p-value come from the profile likelihood."
        )
    elif not maximum.converged:
        warn(
            f"The fit did not converge in {counted(maximum.iterations, 'iteration')}, so its "
            "numbers cannot be trusted. Raise maxiter, or simplify the model."
        )
