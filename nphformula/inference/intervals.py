"""Confidence intervals, and the scales on which they are symmetric."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..arguments import Seed
from ..engine.arrays import Array, chunks, square_root
from ..errors import check_fraction, generator

DRAWS = 20_000


def normal_quantile(alpha: float) -> float:
    """Return the multiple of the standard error in a two-sided interval of level 1 - alpha."""
    return float(-special.ndtri(check_fraction("alpha", alpha) / 2))


def normal_pvalue(estimate: Array, se: Array) -> Array:
    return 2 * special.ndtr(-np.abs(estimate) / np.where(se > 0, se, np.nan))


def safe_exp(values: ArrayLike) -> Array:
    """Exponentiate, and let a huge logarithm become infinity without a warning."""
    with np.errstate(over="ignore"):
        return np.exp(values)


def sidak(pvalue: Array | float, tests: float) -> Array:
    """Return the chance that the least of so many independent p-values is below `pvalue`."""
    with np.errstate(divide="ignore"):
        return -np.expm1(tests * np.log1p(-pvalue))


def effective_tests(gradients: Array, covariance: Array, alpha: float, seed: Seed) -> float:
    """Return the number of independent tests that some correlated estimates are worth.

    The estimates are `gradients` times a normal vector. Their largest |z| is simulated, and that
    many independent tests have the same 1 - alpha quantile of their largest |z|.
    """
    scale = np.sqrt(np.diag(covariance))
    loadings = gradients @ (square_root(covariance / np.outer(scale, scale)) * scale).T
    loadings /= np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-300)
    draws = generator(seed).standard_normal((DRAWS, len(scale)))
    parts = chunks(DRAWS, len(loadings))
    maxima = np.concatenate([np.abs(draws[part] @ loadings.T).max(axis=1) for part in parts])
    pvalue = normal_pvalue(np.quantile(maxima, 1 - alpha), np.ones(()))
    return max(float(np.log1p(-alpha) / np.log1p(-pvalue)), 1)


@dataclass(frozen=True)
class Intervals:
    """Estimates with their standard errors, limits and p-values, in arrays of one shape.

    `infinite` marks the estimates that may be infinite.
    """

    estimate: Array
    se: Array
    lower: Array
    upper: Array
    pvalue: Array
    infinite: Array

    @classmethod
    def between(cls, estimate: Array, se: Array, lower: Array, upper: Array) -> "Intervals":
        """Make intervals that have no p-values."""
        blank = np.broadcast_to(np.nan, estimate.shape), np.broadcast_to(False, estimate.shape)
        return cls(estimate, se, lower, upper, *blank)

    @classmethod
    def joined(cls, parts: Sequence["Intervals"]) -> "Intervals":
        """Concatenate intervals along their first axis."""
        if len(parts) < 2:
            return parts[0] if parts else cls.between(*np.zeros((4, 0)))
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __getitem__(self, index: Array | slice | int | None) -> "Intervals":
        return Intervals(*(getattr(self, field.name)[index] for field in fields(self)))

    def where(self, known: Array) -> "Intervals":
        """Blank out the estimates that are not `known`."""
        if known.all():
            return self
        names = ("estimate", "se", "lower", "upper", "pvalue")
        return replace(self, **{n: np.where(known, getattr(self, n), np.nan) for n in names})

    def columns(self, name: str) -> dict[str, Array]:
        """Return the columns of a table, in which the estimates are called `name`."""
        columns = {name: self.estimate, "se": self.se, "lower": self.lower, "upper": self.upper}
        return {title: column.ravel() for title, column in columns.items()}


@dataclass(frozen=True)
class Scale:
    """The scale on which an interval is symmetric, and the range of values that it is cut to.

    With g the `link`, the limits are inverse(g(estimate) -+ z se g'(estimate)), where g' is the
    `slope`. Only estimates for which 0 is a hypothesis worth testing `have_pvalues`.
    """

    link: Callable[[Array], Array] = np.asarray
    inverse: Callable[[Array], Array] = np.asarray
    slope: Callable[[Array], Array | float] = lambda _: 1.0
    lowest: Array | float = -np.inf
    highest: Array | float = np.inf
    have_pvalues: bool = False

    def intervals(self, estimate: Array, se: Array, quantile: float) -> Intervals:
        estimate = np.clip(estimate, self.lowest, self.highest)
        with np.errstate(all="ignore"):
            centre, half_width = self.link(estimate), quantile * se * self.slope(estimate)
            limits = self.limits(estimate, centre - half_width, centre + half_width, centre)
        intervals = Intervals.between(estimate, se, *limits)
        if not self.have_pvalues:
            return intervals
        return replace(intervals, pvalue=normal_pvalue(estimate, se))

    def limits(self, estimate: Array, low: Array, high: Array, centre: Array) -> list[Array]:
        """Bring limits back from this scale. An estimate at the edge of its range has no width."""
        with np.errstate(all="ignore"):
            limits = [np.clip(self.inverse(end), self.lowest, self.highest) for end in (low, high)]
        if (at_edge := np.isinf(centre)).any():
            limits = [np.where(at_edge, estimate, end) for end in limits]
        return [np.minimum(limits[0], estimate), np.maximum(limits[1], estimate)]


LINEAR = Scale(have_pvalues=True)
RATIO = Scale(np.log, np.exp, np.reciprocal, lowest=0)
# Each link rises with the probability, so that the lower limit stays the lower.
SURVIVAL_SCALES = {
    "log-log": Scale(
        link=lambda s: -np.log(-np.log(s)),
        inverse=lambda x: np.exp(-np.exp(-x)),
        slope=lambda s: -1 / (s * np.log(s)),
        lowest=0,
        highest=1,
    ),
    "log": replace(RATIO, highest=1),
}
INCIDENCE_SCALE = Scale(
    link=lambda f: np.log(-np.log1p(-f)),
    inverse=lambda x: -np.expm1(-np.exp(x)),
    slope=lambda f: -1 / ((1 - f) * np.log1p(-f)),
    lowest=0,
    highest=1,
)
