"""Average over the ways in which an effect might vary, each by its marginal likelihood.

Each flexible effect is a broken line, with a coefficient at each knot. Its level is free. Its
rises from knot to knot have the prior

    rises = floor + feature.

The *floor* is Gaussian and always there. It admits all the variation that data of this size could
hide, so that failing to see a change is never taken as proof of none. The *feature* is one of many:
a jump between two knots, or a bend round some place, each at many sizes. It carries what is too
sharp or too large for the floor, and only where the data ask for it.

Sizes are in standard errors of the effect taken as constant, and places are shares of the
failures, so nothing depends on units. With the likelihood taken as Gaussian, all is closed form.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax

from .arrays import Array, scaled_inverse

# The floor sets the width of the intervals: these give about 1.3 times a spline's with 4 df.
SLOPE = 35.0  # The deviation of its slope,
SLOPE_RANGE = 0.1  # which is smooth over this share of the failures.
WALK = 5.0  # The deviation, over all of follow-up, of a random walk that it adds.

BEND_WIDTHS = (0.06, 0.15)
WAVE_RANGE = 0.12  # A feature that bends everywhere.
SIZES = np.geomspace(1.5, 6000, 20)  # From what cannot be seen to what a registry might hold.
SWEEPS = 4  # Over several effects, each with the others' features held.


@dataclass(frozen=True)
class Posterior:
    """The coefficients' `mean`, and their covariance `within` and `between` the features.

    On the Gaussian likelihood, `mean` is the maximum under the penalty `floor` about `centre`.
    """

    mean: Array
    within: Array
    between: Array
    floor: Array
    centre: Array


class CurvePrior:
    """The prior of curves with knots at `shares`. `positions` is curves by knots.

    `information` is that of all the coefficients, among which `positions` are the curves'. Each
    column of `axes` is a combination of the curves that has a feature of its own.
    """

    def __init__(self, shares: Array, positions: Array, information: Array, axes: Array) -> None:
        self._positions, self._size, self._axes = positions, len(information), axes
        width, middle = np.diff(shares), (shares[1:] + shares[:-1]) / 2
        self._constants = axes.T @ information_on_levels(information, positions) @ axes
        smooth = np.outer(width, width) * _nearness(middle, middle, SLOPE_RANGE)
        precision = scaled_inverse(SLOPE**2 * smooth + WALK**2 * np.diag(width))

        # The floor's precision takes coefficients to rises by D, so its penalty is D' precision D.
        self._precision = np.kron(self._constants, precision)
        self._weighted = self._from_rises(self._precision)
        self.floor = self._from_rises(self._weighted.T)
        self._families = _features(width, middle)

    def _from_rises(self, rows: Array) -> Array:
        """Multiply by D'."""
        count, knots = self._positions.shape
        padded = np.pad(rows.reshape(count, knots - 1, -1), ((0, 0), (1, 1), (0, 0)))
        out = np.zeros((self._size, rows.shape[1]))
        out[self._positions] = np.tensordot(
            np.linalg.inv(self._axes), -np.diff(padded, axis=1), (0, 0)
        )
        return out

    def posterior(self, information: Array, target: Array, noise: float) -> Posterior:
        """Combine the prior with the log-likelihood (b' target - b' information b / 2) / noise."""
        inverse = scaled_inverse(information + self.floor)
        # Given features f, the mean is inverse @ target + response @ f, and the data's
        # log-likelihood for them is f' evidence - f' curvature f / 2.
        response = inverse @ self._weighted
        evidence = response.T @ target / noise
        curvature = (self._precision - self._weighted.T @ response) / noise
        curves = np.arange(len(evidence)).reshape(len(self._positions), -1)
        errors = np.sqrt(noise / np.diag(self._constants))
        blocks = [curvature[np.ix_(own, own)] for own in curves]
        mixtures = [_Mixture(self._families, *own) for own in zip(blocks, errors, strict=True)]
        coupling, feature = curvature - block_diag(*blocks), np.zeros(len(evidence))
        for _ in range(SWEEPS if len(curves) > 1 else 1):
            for own, mixture in zip(curves, mixtures, strict=True):
                feature[own] = mixture.update(evidence[own] - coupling[own] @ feature)

        # An error in one effect's feature moves the others', as it does in any regression.
        within, between = (
            block_diag(*own) for own in zip(*(m.spread() for m in mixtures), strict=True)
        )
        scale = np.repeat(errors, curves.shape[1])
        knock_on = np.eye(len(scale)) + within @ coupling * scale / scale[:, None]
        moved = np.linalg.solve(knock_on.T, (response * scale).T).T / scale
        within = moved @ within @ response.T
        centre = np.zeros(self._size)
        centre[self._positions[:, 1:]] = self._axes @ np.cumsum(feature[curves], axis=1)
        return Posterior(
            mean=inverse @ target + response @ feature,
            within=noise * inverse + (within + within.T) / 2,
            between=moved @ between @ moved.T,
            floor=self.floor,
            centre=centre,
        )


def information_on_levels(information: Array, positions: Array) -> Array:
    """Give the information on the curves' levels, were each of them constant."""
    own = information[np.ix_(positions.ravel(), positions.ravel())]
    return own.reshape(positions.shape * 2).sum(axis=(1, 3))


def _nearness(first: Array, second: Array, width: float) -> Array:
    return np.exp(-((np.subtract.outer(first, second) / width) ** 2) / 2)


def _features(width: Array, middle: Array) -> list[Array]:
    """Give each family as features by rises by factors: a feature is its factors times normals.

    Each is scaled so that its curve has a root mean square of 1 about its own mean.
    """
    families = [np.eye(len(width))[:, :, None]]
    for own in BEND_WIDTHS:
        places = np.linspace(0, 1, round(1 / own) + 1)
        bumps = _nearness(middle, places[:, None] + own * np.arange(-2, 3), own / np.sqrt(2))
        window = _nearness(middle, places, own) * width[:, None]
        families.append((bumps * window[:, :, None]).swapaxes(0, 1))
    places = np.arange(-WAVE_RANGE, 1 + 2 * WAVE_RANGE, WAVE_RANGE)
    families.append((_nearness(middle, places, WAVE_RANGE / np.sqrt(2)) * width[:, None])[None])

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
    with prior variance s, curvature c and evidence e then has the posterior variance
    v = 1 / (c + 1 / s) and mean v e, and adds (v e^2 - log(1 + s c)) / 2 to the log weight.
    """

    def __init__(self, families: list[Array], curvature: Array, error: float) -> None:
        self._factors, self._variances, self._costs = [], [], []
        for family in families:
            values, vectors = np.linalg.eigh(family.swapaxes(1, 2) @ curvature @ family)
            ratios = np.maximum(values, 0)[:, None] * (SIZES[:, None] * error) ** 2
            self._factors.append(family @ vectors)
            self._variances.append((SIZES[:, None] * error) ** 2 / (1 + ratios))
            self._costs.append(np.log1p(ratios).sum(axis=2) / 2 + np.log(len(family)))

    def update(self, evidence: Array) -> Array:
        """Weigh every feature at every size, and give their mean."""
        own = [(evidence @ factors)[:, None] for factors in self._factors]
        self._means = [e * v for e, v in zip(own, self._variances, strict=True)]
        logs = [
            (e * m).sum(axis=2) / 2 - c
            for e, m, c in zip(own, self._means, self._costs, strict=True)
        ]
        ends = np.cumsum([len(family) for family in logs])
        self._weights = np.split(softmax(np.concatenate(logs))[:, :, None], ends[:-1])
        parts = zip(self._factors, self._weights, self._means, strict=True)
        self._mean = np.sum(
            [np.einsum("frk,fk->r", f, (w * m).sum(axis=1)) for f, w, m in parts], axis=0
        )
        return self._mean

    def spread(self) -> tuple[Array, Array]:
        """Give the covariance within the features, and between them, as last weighed."""
        within, between = np.zeros((2, len(self._mean), len(self._mean)))
        for factors, weights, means, variances in zip(
            self._factors, self._weights, self._means, self._variances, strict=True
        ):
            scaled = factors * (weights * variances).sum(axis=1)[:, None]
            within += np.tensordot(scaled, factors, ((0, 2), (0, 2)))
            gaps = (means @ factors.swapaxes(1, 2) - self._mean) * np.sqrt(weights)
            between += np.tensordot(gaps, gaps, ((0, 1), (0, 1)))
        return within, between
