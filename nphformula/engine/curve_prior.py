"""Bayesian model averaging over the ways in which an effect might vary with time.

Each flexible effect is a piecewise linear curve, with a coefficient at each knot. Its overall level
has a flat prior. Its increments from knot to knot have a prior with two components:

    increments = floor + feature.

The *floor* is a Gaussian process that is always present. It admits all the variation that could go
undetected in data of this size, so that failing to see a change is never taken as proof of none.
The *feature* is drawn from a mixture: a jump between two knots, or a bend around some point, each
at many sizes. It carries changes that are too sharp or too large for the floor. The components of
the mixture are weighted by their marginal likelihoods, so it matters only where the data support
it.

Sizes are in standard errors of the effect when it is taken as constant, and locations are
proportions of the failures, so nothing depends on units. The likelihood is approximated as
Gaussian, which gives the posterior in closed form.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax

from .arrays import Array, scaled_inverse

# The floor sets the width of the intervals: these give about 1.3 times a spline's with 4 df.
SLOPE = 35.0  # The standard deviation of the floor's slope.
SLOPE_RANGE = 0.1  # The correlation length of that slope, as a proportion of the failures.
WALK = 5.0  # The standard deviation, over all of follow-up, of a random walk added to the floor.

BEND_WIDTHS = (0.06, 0.15)
WAVE_RANGE = 0.12  # The correlation length of a feature that bends throughout follow-up.
SIZES = np.geomspace(1.5, 6000, 20)  # From undetectable to the largest that a registry shows.
SWEEPS = 4  # Passes over several effects, each updated with the others' features held fixed.


@dataclass(frozen=True)
class Posterior:
    """The posterior `mean` of the coefficients, and the two parts of their covariance.

    `within` and `between` are the covariances within and between the components of the mixture.
    Under the Gaussian likelihood, `mean` is also the penalised estimate when `CurvePrior.floor`
    penalises departures from `centre`.
    """

    mean: Array
    within: Array
    between: Array
    centre: Array


class CurvePrior:
    """The prior for curves whose knots are at `shares`, which are proportions of the failures.

    `information` is the information matrix of all the coefficients, and `positions` locates the
    curves' coefficients in it, with a row for each curve and a column for each knot. Each column of
    `axes` is a linear combination of the curves that has an independent feature. The attribute
    `floor` is the penalty matrix of the Gaussian component.
    """

    def __init__(self, shares: Array, positions: Array, information: Array, axes: Array) -> None:
        self._positions, self._size, self._axes = positions, len(information), axes
        width, middle = np.diff(shares), (shares[1:] + shares[:-1]) / 2
        self._constants = axes.T @ information_on_levels(information, positions) @ axes
        smooth = np.outer(width, width) * _gaussian_kernel(middle, middle, SLOPE_RANGE)
        precision = scaled_inverse(SLOPE**2 * smooth + WALK**2 * np.diag(width))

        # With D the map from coefficients to increments, the floor's penalty is D' precision D.
        self._precision = np.kron(self._constants, precision)
        self._weighted = self._from_increments(self._precision)
        self.floor = self._from_increments(self._weighted.T)
        self._families = _features(width, middle)

    def _from_increments(self, rows: Array) -> Array:
        """Multiply by D', where D maps the coefficients to their increments between knots."""
        count, knots = self._positions.shape
        padded = np.pad(rows.reshape(count, knots - 1, -1), ((0, 0), (1, 1), (0, 0)))
        out = np.zeros((self._size, rows.shape[1]))
        out[self._positions] = np.tensordot(
            np.linalg.inv(self._axes), -np.diff(padded, axis=1), (0, 0)
        )
        return out

    def posterior(self, information: Array, target: Array, design_effect: float) -> Posterior:
        """Return the posterior, given a quadratic log-likelihood in the coefficients b.

        That log-likelihood is (b' target - b' information b / 2) / design_effect.
        """
        inverse = scaled_inverse(information + self.floor)
        # Given features f, the mean is inverse @ target + response @ f, and the data's
        # log-likelihood for them is f' score - f' curvature f / 2.
        response = inverse @ self._weighted
        score = response.T @ target / design_effect
        curvature = (self._precision - self._weighted.T @ response) / design_effect
        curves = np.arange(len(score)).reshape(len(self._positions), -1)
        standard_errors = np.sqrt(design_effect / np.diag(self._constants))
        blocks = [curvature[np.ix_(curve, curve)] for curve in curves]
        mixtures = [
            _Mixture(self._families, block, se)
            for block, se in zip(blocks, standard_errors, strict=True)
        ]
        coupling, feature = curvature - block_diag(*blocks), np.zeros(len(score))
        for _ in range(SWEEPS if len(curves) > 1 else 1):
            for curve, mixture in zip(curves, mixtures, strict=True):
                feature[curve] = mixture.update(score[curve] - coupling[curve] @ feature)

        # An error in one effect's feature moves the others', as it does in any regression.
        within, between = (
            block_diag(*parts) for parts in zip(*(m.covariances() for m in mixtures), strict=True)
        )
        scale = np.repeat(standard_errors, curves.shape[1])
        feedback = np.eye(len(scale)) + within @ coupling * scale / scale[:, None]
        moved = np.linalg.solve(feedback.T, (response * scale).T).T / scale
        within = moved @ within @ response.T
        centre = np.zeros(self._size)
        centre[self._positions[:, 1:]] = self._axes @ np.cumsum(feature[curves], axis=1)
        return Posterior(
            mean=inverse @ target + response @ feature,
            within=design_effect * inverse + (within + within.T) / 2,
            between=moved @ between @ moved.T,
            centre=centre,
        )


def information_on_levels(information: Array, positions: Array) -> Array:
    """Return the information matrix of the curves' levels, as if each curve were constant."""
    block = information[np.ix_(positions.ravel(), positions.ravel())]
    return block.reshape(positions.shape * 2).sum(axis=(1, 3))


def _gaussian_kernel(first: Array, second: Array, width: float) -> Array:
    return np.exp(-((np.subtract.outer(first, second) / width) ** 2) / 2)


def _features(width: Array, middle: Array) -> list[Array]:
    """Return the families of features, each as an array of features by increments by factors.

    A feature's increments are its factors times independent standard normal variables. Each feature
    is scaled so that its curve has a root mean square of 1 about its mean.
    """
    families = [np.eye(len(width))[:, :, None]]
    for bend_width in BEND_WIDTHS:
        places = np.linspace(0, 1, round(1 / bend_width) + 1)
        bumps = _gaussian_kernel(
            middle, places[:, None] + bend_width * np.arange(-2, 3), bend_width / np.sqrt(2)
        )
        window = _gaussian_kernel(middle, places, bend_width) * width[:, None]
        families.append((bumps * window[:, :, None]).swapaxes(0, 1))
    places = np.arange(-WAVE_RANGE, 1 + 2 * WAVE_RANGE, WAVE_RANGE)
    families.append(
        (_gaussian_kernel(middle, places, WAVE_RANGE / np.sqrt(2)) * width[:, None])[None]
    )

    scaled, weights = [], width[:, None] / width.sum()
    for family in families:
        curves = np.cumsum(family, axis=1)
        curves = curves - family / 2 if len(width) > 1 else curves
        squares = ((curves - (weights * curves).sum(axis=1, keepdims=True)) ** 2 * weights).sum(
            axis=(1, 2)
        )
        # Two knots close together at an end would otherwise give a feature of no size.
        scaled.append(
            family / np.sqrt(np.maximum(squares, 1e-3 * squares.max() + 1e-12))[:, None, None]
        )
    return scaled


class _Mixture:
    """One effect's features, with equal prior weight for each family.

    Each feature's factors are rotated so that the data bear on them independently. A factor
    with prior variance s, curvature c and score e then has the posterior variance
    v = 1 / (c + 1 / s) and mean v e, and adds (v e^2 - log(1 + s c)) / 2 to the log weight.
    """

    def __init__(self, families: list[Array], curvature: Array, se: float) -> None:
        self._factors, self._variances, self._log_normalisers = [], [], []
        for family in families:
            values, vectors = np.linalg.eigh(family.swapaxes(1, 2) @ curvature @ family)
            ratios = np.maximum(values, 0)[:, None] * (SIZES[:, None] * se) ** 2
            self._factors.append(family @ vectors)
            self._variances.append((SIZES[:, None] * se) ** 2 / (1 + ratios))
            self._log_normalisers.append(np.log1p(ratios).sum(axis=2) / 2 + np.log(len(family)))

    def update(self, score: Array) -> Array:
        """Compute the posterior weight of every feature at every size, and return their mean."""
        factor_scores = [(score @ factors)[:, None] for factors in self._factors]
        self._means = [e * v for e, v in zip(factor_scores, self._variances, strict=True)]
        logs = [
            (e * m).sum(axis=2) / 2 - c
            for e, m, c in zip(factor_scores, self._means, self._log_normalisers, strict=True)
        ]
        ends = np.cumsum([len(family) for family in logs])
        self._weights = np.split(softmax(np.concatenate(logs))[:, :, None], ends[:-1])
        parts = zip(self._factors, self._weights, self._means, strict=True)
        self._mean = np.sum(
            [np.einsum("frk,fk->r", f, (w * m).sum(axis=1)) for f, w, m in parts], axis=0
        )
        return self._mean

    def covariances(self) -> tuple[Array, Array]:
        """Return the covariances within and between the features, as of the last `update`."""
        within, between = np.zeros((2, len(self._mean), len(self._mean)))
        for factors, weights, means, variances in zip(
            self._factors, self._weights, self._means, self._variances, strict=True
        ):
            scaled = factors * (weights * variances).sum(axis=1)[:, None]
            within += np.tensordot(scaled, factors, ((0, 2), (0, 2)))
            differences = (means @ factors.swapaxes(1, 2) - self._mean) * np.sqrt(weights)
            between += np.tensordot(differences, differences, ((0, 1), (0, 1)))
        return within, between
