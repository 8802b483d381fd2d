"""The method, transcribed plainly and slowly. It shares no code with the package.

Likelihood and curves accept complex numbers, so that derivatives can be taken by a complex step.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

TINY = 1e-20


@dataclass(frozen=True)
class Rows:
    """A row is at risk on (entry, stop]."""

    z: np.ndarray
    entry: np.ndarray
    stop: np.ndarray
    failed: np.ndarray
    stratum: np.ndarray
    weight: np.ndarray
    offset: np.ndarray
    unit: np.ndarray

    @cached_property
    def times(self):
        return np.unique(self.stop[self.failed])

    def risk_set(self, stratum, time):
        return np.flatnonzero((self.stratum == stratum) & (self.entry < time) & (time <= self.stop))

    def weights_at(self, members, time):
        return self.weight[members]

    def failures(self):
        """Give each failing row with the number of its failure time, in order of time."""
        return [
            (i, k)
            for k, time in enumerate(self.times)
            for i in np.flatnonzero(self.failed & (self.stop == time))
        ]

    def moments(self, failure, beta):
        """Give the failure's residual r, and V, E and the probabilities over its risk set."""
        members = self.risk_set(self.stratum[failure], self.stop[failure])
        z = self.z[members]
        weights = self.weights_at(members, self.stop[failure])
        risk = weights * np.exp(self.offset[members] + z @ beta)
        chance = risk / risk.sum()
        mean = chance @ z
        return self.z[failure] - mean, (z - mean).T * chance @ (z - mean), mean, chance

    def is_informative(self, variance):
        deviation = np.sqrt(np.diag(np.atleast_2d(np.cov(self.z.T, aweights=self.weight, ddof=0))))
        return np.linalg.eigvalsh(variance / np.outer(deviation, deviation))[0] > 1e-10


@dataclass(frozen=True)
class FineGrayRows(Rows):
    """A `competing` row stays at risk after its time T, with the weight G(s-) / G(T-)."""

    competing: np.ndarray

    def uncensored_before(self, times):
        censored = ~(self.failed | self.competing)
        steps = np.unique(self.stop[censored])
        leaving = (censored & (self.stop == steps[:, None])) @ self.weight
        kept = 1 - leaving / ((self.stop >= steps[:, None]) @ self.weight)
        return np.where(steps < np.reshape(times, (-1, 1)), kept, 1).prod(axis=1)

    def risk_set(self, stratum, time):
        return np.flatnonzero((self.stratum == stratum) & ((time <= self.stop) | self.competing))

    def weights_at(self, members, time):
        before = self.uncensored_before(np.append(np.minimum(self.stop[members], time), time))
        return self.weight[members] * before[-1] / before[:-1]


def inverse_root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(values) @ vectors.T


def counted_failures(rows, kind):
    """Give the weight that a time scale counts at each failure time."""
    counts = np.zeros(len(rows.times))
    for i, k in rows.failures():
        zero = np.zeros(rows.z.shape[1])
        if kind != "informative" or rows.is_informative(rows.moments(i, zero)[1]):
            counts[k] += rows.weight[i]
    return counts


def analysis_time(rows, kind, times):
    counts = counted_failures(rows, kind)
    times = np.maximum(times, rows.times[counts > 0][0])
    if kind == "time":
        return times
    return np.array([counts[rows.times <= time].sum() / counts.sum() for time in times])


@dataclass(frozen=True)
class Process:
    """`kept` numbers the informative failure times, and `multipliers` holds each failure's A."""

    kept: np.ndarray
    k: float
    sigma: np.ndarray
    raw: np.ndarray
    path: np.ndarray
    share: np.ndarray
    multipliers: dict


def score_process(rows, beta0, root=inverse_root):
    """`beta0` has a row for each failure time."""
    size = rows.z.shape[1]
    steps, counts = np.zeros((len(rows.times), size)), np.zeros(len(rows.times))
    sigma, roots = np.zeros((size, size)), {}
    for i, k in rows.failures():
        residual, variance, *_ = rows.moments(i, beta0[k])
        roots[i] = np.zeros((size, size))
        if rows.is_informative(variance):
            roots[i] = root(variance)
            steps[k] += rows.weight[i] * roots[i] @ residual
            counts[k] += rows.weight[i]
            sigma += rows.weight[i] * variance
    kept, total = np.flatnonzero(counts), counts.sum()
    raw = np.vstack([np.zeros(size), np.cumsum(steps[kept], axis=0)]) / np.sqrt(total)
    outer = root(sigma / total) if size > 1 else np.eye(1)
    multipliers = {i: outer @ own / np.sqrt(total) for i, own in roots.items()}
    share = np.append(0, np.cumsum(counts[kept])) / total
    return Process(kept, total, sigma / total, raw, raw @ outer, share, multipliers)


def r2(rows, beta):
    size, squares = rows.z.shape[1], np.zeros(2)
    for i, k in rows.failures():
        direction = beta[k] if size > 1 else np.ones(1)
        for j, at in enumerate((beta[k], np.zeros(size))):
            squares[j] += rows.weight[i] * (direction @ rows.moments(i, at)[0]) ** 2
    return 1 - squares[0] / squares[1]


@dataclass(frozen=True)
class Model:
    """At failure time number k, beta(t) is `basis[k] @ theta`."""

    rows: Rows
    basis: np.ndarray
    efron: bool = True

    def terms(self, theta):
        """Give each failure's factor of the likelihood, with its row and time's number.

        A factor is its weight, and the members, columns and risks of its risk set.
        """
        rows = self.rows
        for stratum, k in sorted({(rows.stratum[i], k) for i, k in rows.failures()}):
            members = rows.risk_set(stratum, rows.times[k])
            tied = rows.failed[members] & (rows.stop[members] == rows.times[k])
            x = rows.z[members] @ self.basis[k]
            weights = rows.weights_at(members, rows.times[k])
            risk = weights * np.exp(rows.offset[members] + x @ theta)
            for m, i in enumerate(members[tied]):
                left = risk * (1 - self.efron * tied * m / tied.sum())
                yield i, k, rows.weight[members[tied]].mean(), x, left

    def likelihood(self, theta):
        """Give the log likelihood, the score and the information."""
        rows, loglike, score, information = self.rows, 0, 0, 0
        for i, k, weight, x, risk in self.terms(theta):
            own, mean = rows.z[i] @ self.basis[k], risk @ x / risk.sum()
            loglike += rows.weight[i] * (rows.offset[i] + own @ theta) - weight * np.log(risk.sum())
            score += rows.weight[i] * own - weight * mean
            information += weight * (x - mean).T * risk @ (x - mean) / risk.sum()
        return loglike, score, information

    def fit(self, penalty=None):
        theta = np.zeros(self.basis.shape[2])
        penalty = np.zeros((len(theta), len(theta))) if penalty is None else penalty
        for _ in range(100):
            _, score, information = self.likelihood(theta)
            step = np.linalg.solve(information + penalty, score - penalty @ theta)
            decrement = step @ (information + penalty) @ step
            theta = theta + step / max(1, np.sqrt(decrement) / 4)
            if decrement < 1e-14:
                return theta
        raise AssertionError("Newton's method did not converge.")

    def baseline(self, theta):
        """Give the hazard's steps at z = 0 and their variances, each strata by failure times."""
        shape = (2, self.rows.stratum.max() + 1, len(self.rows.times))
        out = np.zeros(shape, dtype=np.result_type(theta, self.rows.weight))
        for i, k, weight, _, risk in self.terms(theta):
            out[:, self.rows.stratum[i], k] += weight / risk.sum(), weight / risk.sum() ** 2
        return out

    def nudged(self):
        """Give this model with each unit's weights in turn moved by a complex step."""
        for unit in np.unique(self.rows.unit):
            weight = self.rows.weight * (1 + 1j * TINY * (self.rows.unit == unit))
            yield replace(self, rows=replace(self.rows, weight=weight))

    def unit_scores(self, theta):
        return np.array([model.likelihood(theta + 0j)[1].imag / TINY for model in self.nudged()])

    def covariance(self, theta, robust):
        inverse = np.linalg.inv(self.likelihood(theta)[2])
        if not robust:
            return inverse
        influence = self.unit_scores(theta) @ inverse
        return influence.T @ influence

    def curve(self, theta, steps, history, times, landmark=-1):
        """Give survival to each time, and then the area under the curve up to each.

        `history` is a list of (stop, z, offset, stratum).
        """
        hazards = []
        for k, time in enumerate(self.rows.times):
            _, z, offset, stratum = next(piece for piece in history if time <= piece[0])
            risk = np.exp(offset + z @ self.basis[k] @ theta)
            hazards.append(steps[stratum, k] * risk * (time > landmark))
        levels = np.exp(-np.append(0, np.cumsum(hazards)))
        edges = np.maximum([0, *self.rows.times, np.inf], landmark)
        survival = [levels[(self.rows.times <= time).sum()] for time in times]
        areas = [levels @ np.diff(np.minimum(edges, time)) for time in times]
        return np.array(survival + areas)

    def delta_method(self, theta, function, covariance):
        """Give the error of `function(model, theta, steps)`, from the steps and from theta."""
        steps, variances = self.baseline(theta)
        total = 0
        for at in zip(*np.nonzero(steps), strict=True):
            moved = steps + 0j
            moved[at] += 1j * TINY
            total += (function(self, theta, moved).imag / TINY) ** 2 * variances[at]
        moves = theta + 1j * TINY * np.eye(len(theta))
        gradient = np.array([function(self, m, self.baseline(m)[0]).imag / TINY for m in moves])
        return np.sqrt(total + np.diag(gradient.T @ covariance @ gradient))

    def jackknife(self, theta, function):
        """Give the error from the derivatives in each unit's weight, with t held fixed."""
        inverse, total = np.linalg.inv(self.likelihood(theta)[2]), 0
        for model, score in zip(self.nudged(), self.unit_scores(theta), strict=True):
            moved = theta + 1j * TINY * inverse @ score
            total += (function(model, moved, model.baseline(moved)[0]).imag / TINY) ** 2
        return np.sqrt(total)


def residual_sum(model, theta, process):
    """Give D(t) of the calibrated band, at the rows of the path."""
    rows = model.rows
    steps = np.zeros((len(rows.times), rows.z.shape[1]))
    for i, k in rows.failures():
        residual = rows.moments(i, model.basis[k] @ theta)[0]
        steps[k] += rows.weight[i] * process.multipliers[i] @ residual
    return np.vstack([0 * steps[0], np.cumsum(steps, axis=0)[process.kept]])


def simulated_maxima(model, theta, process, draws, random, by_unit=False):
    """Draw sup |D_j| under the model, on untied rows; draws by covariates."""
    rows, size = model.rows, model.rows.z.shape[1]
    units = np.unique(rows.unit, return_inverse=True)[1]
    multipliers = random.standard_normal((draws, units.max() + 1))[:, units]
    noise, score, information = [], 0, 0
    for i, k in rows.failures():
        residual, variance, mean, chance = rows.moments(i, model.basis[k] @ theta)
        if by_unit:
            members = rows.risk_set(rows.stratum[i], rows.stop[i])
            expected = multipliers[:, members] @ (chance[:, None] * (rows.z[members] - mean))
            e = rows.weight[i] * (np.outer(multipliers[:, i], residual) - expected)
        else:
            e = random.multivariate_normal(np.zeros(size), rows.weight[i] * variance, draws)
        noise.append((e, rows.weight[i] * variance @ model.basis[k], process.multipliers[i]))
        score += e @ model.basis[k]
        information += rows.weight[i] * model.basis[k].T @ variance @ model.basis[k]
    change, path, maxima = score @ np.linalg.inv(information), 0, 0
    for e, drift, multiplier in noise:
        path = path + (e - change @ drift.T) @ multiplier.T
        maxima = np.maximum(maxima, np.abs(path))
    return maxima


def incidences(models, thetas, steps, pieces, times, landmark=-1):
    """Give each cause's incidence by each time and then the time lost to it, cause after cause.

    For each cause's model, `pieces` holds the subject's z, offset and stratum.
    """
    grid = np.unique(np.concatenate([model.rows.times for model in models]))
    hazards = np.zeros((len(models), len(grid)), dtype=complex)
    for own, model, theta, step, (z, offset, stratum) in zip(
        hazards, models, thetas, steps, pieces, strict=True
    ):
        own[np.isin(grid, model.rows.times)] = step[stratum] * np.exp(
            offset + z @ model.basis @ theta
        )
    survival, found = 1, np.zeros((len(models), 2, len(times)), dtype=complex)
    for time, own in zip(grid, hazards.T, strict=True):
        if time > landmark and own.sum().real > 0:
            rise = survival * (1 - np.exp(-own.sum())) * own / own.sum()
            found[:, 0] += np.outer(rise, times >= time)
            found[:, 1] += np.outer(rise, np.maximum(times - time, 0))
            survival = survival * np.exp(-own.sum())
    return found.ravel()


def state_probabilities(models, thetas, steps, pieces, graph, start, times, landmark=-1):
    """Give each state's probability at each time and then the time spent in it, state after state.

    `graph` has each model's origin and destination, and `pieces` is as for `incidences`.
    """
    grid, count = (
        np.unique(np.concatenate([model.rows.times for model in models])),
        np.max(graph) + 1,
    )
    generators = np.zeros((len(grid), count, count), dtype=complex)
    for model, theta, step, (z, offset, stratum), (origin, destination) in zip(
        models, thetas, steps, pieces, graph, strict=True
    ):
        hazard = step[stratum] * np.exp(offset + z @ model.basis @ theta)
        generators[np.isin(grid, model.rows.times), origin, destination] += hazard
        generators[np.isin(grid, model.rows.times), origin, origin] -= hazard
    levels = [np.eye(count)[start]]
    for matrix in linalg.expm(generators * (grid > landmark)[:, None, None]):
        levels.append(levels[-1] @ matrix)
    levels, edges = np.array(levels), np.maximum([0, *grid, np.inf], landmark)
    probabilities = [levels[(grid <= time).sum()] for time in times]
    areas = [np.diff(np.minimum(edges, time)) @ levels for time in times]
    return np.transpose([probabilities, areas], (2, 0, 1)).ravel()


def joint_error(models, thetas, function, robust):
    """Give the error of `function(models, thetas, steps)`, which takes a list of each."""
    steps = [model.baseline(theta)[0] for model, theta in zip(models, thetas, strict=True)]
    if not robust:
        variance = 0
        for c, (model, theta) in enumerate(zip(models, thetas, strict=True)):

            def in_one(model, theta, step, c=c):
                return function(
                    models,
                    [*thetas[:c], theta, *thetas[c + 1 :]],
                    [*steps[:c], step, *steps[c + 1 :]],
                )

            variance += model.delta_method(theta, in_one, model.covariance(theta, False)) ** 2
        return np.sqrt(variance)
    influences = [
        m.unit_scores(t) @ m.covariance(t, False) for m, t in zip(models, thetas, strict=True)
    ]
    variance = 0
    for unit, nudged in enumerate(zip(*(model.nudged() for model in models), strict=True)):
        moved = [
            theta + 1j * TINY * own[unit] for theta, own in zip(thetas, influences, strict=True)
        ]
        steps = [model.baseline(theta)[0] for model, theta in zip(nudged, moved, strict=True)]
        variance += (function(nudged, moved, steps).imag / TINY) ** 2
    return np.sqrt(variance)
