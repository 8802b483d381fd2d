"""The data and values from R, and plain dense transcriptions of models with random effects."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import gammaln

from nphformula import TVPHReg

FROZEN = json.loads((Path(__file__).parents[1] / "frozen/frailty.json").read_text())
DATA = {name: pd.DataFrame(columns) for name, columns in FROZEN["data"].items()}


def fit(terms, data, outcome="Surv(time, status)", **options):
    return TVPHReg.from_formula(f"{outcome} ~ {terms}", data, time_scale="time", **options).fit()


def grouped(seed, groups, size, variance=1.0, fading=False):
    """Draw rows with distinct times, a gamma frailty, and an effect of x that may stop at 0.3."""
    random, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    x, w = random.standard_normal(len(g)), random.standard_normal(groups)[g]
    frailty = random.gamma(1 / variance, variance, groups)[g] if variance else 1
    early, draw = np.exp(1.5 * w if fading else 0.8 * x), random.exponential(size=len(g)) / frailty
    event = np.where(fading & (draw > 0.3 * early), 0.3 + draw - 0.3 * early, draw / early)
    end = random.uniform(0, 6, len(g))
    columns = {"time": np.minimum(event, end), "status": 1 * (event < end), "x": x, "w": w}
    return pd.DataFrame({**columns, "g": g, "h": random.integers(4, size=len(g))})


def indicators(*columns):
    codes = pd.MultiIndex.from_arrays(columns).factorize(sort=True)[0]
    return np.eye(codes.max() + 1)[codes]


def partial_likelihood(data, columns_at, params):
    """Return Efron's log-likelihood, score and information. `columns_at` takes a time."""
    loglike, score, information = 0, 0, 0
    for time in np.unique(data["time"][data["status"] == 1]):
        z, failing = columns_at(time), ((data["time"] == time) & (data["status"] == 1)).to_numpy()
        risk = np.exp(z @ params) * (data["time"] >= time).to_numpy()
        loglike, score = loglike + (z[failing] @ params).sum(), score + z[failing].sum(axis=0)
        for removed in np.arange(failing.sum()) / failing.sum():
            weights = risk * (1 - removed * failing)
            mean = weights @ z / weights.sum()
            loglike, score = loglike - np.log(weights.sum()), score - mean
            information = information + ((z - mean).T * weights) @ (z - mean) / weights.sum()
    return loglike, score, information


def hessian(function, at, step=1e-3):
    steps = step * np.eye(len(at))
    upper = np.zeros((len(at), len(at)))
    for i, j in zip(*np.triu_indices(len(at)), strict=True):
        corners = [(a * b, at + a * steps[i] + b * steps[j]) for a in (1, -1) for b in (1, -1)]
        upper[i, j] = sum(sign * function(corner) for sign, corner in corners) / (4 * step**2)
    return upper + np.triu(upper, 1).T


def gradient(function, at, step=1e-6):
    return np.array([function(at + d) - function(at - d) for d in step * np.eye(len(at))]) / (
        2 * step
    )


class GammaMarginal:
    """The likelihood with a gamma frailty integrated out, for x + x:t and times with no ties.

    Its parameters are the two coefficients, the variance, and the log hazard at each event.
    """

    def __init__(self, data):
        self.times = np.sort(data["time"][data["status"] == 1])
        self._x, self._z = data["x"].to_numpy()[:, None], indicators(data["g"])
        self._at_risk = data["time"].to_numpy()[:, None] >= self.times
        self._fails = data["time"].to_numpy()[:, None] == self.times

    def log_hazards(self, x, params):
        return params[3:] + x * (params[0] + params[1] * self.times)

    def __call__(self, params):
        logs, shape = self.log_hazards(self._x, params), 1 / params[2]
        expected = (np.exp(logs) * self._at_risk).sum(axis=1) @ self._z
        events = self._fails.sum(axis=1) @ self._z
        by_group = gammaln(shape + events) - gammaln(shape) + shape * np.log(shape)
        return (
            logs[self._fails].sum() + (by_group - (shape + events) * np.log(shape + expected)).sum()
        )
