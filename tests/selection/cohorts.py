"""Small cohorts whose first effect changes, and a short way to model them."""

import numpy as np
import pandas as pd

from nphformula import TVPHReg, simulate


def cohort(n=120, tied=False):
    effects = {"x": lambda t: np.where(t <= 0.4, 1.5, -0.5), "y": 0.5}
    data = simulate(n, effects, ["binary", "normal"] if tied else "normal", censoring=0.2)
    if tied:
        data["time"] = np.ceil(data["time"].rank() / 5)
    rows = np.arange(n)
    return data.assign(g=np.array(["a", "b", "c"])[rows % 3], half=rows % 2, site=rows // 3)


def model(terms, data, outcome="Surv(time, status) ~ ", **options):
    return TVPHReg.from_formula(outcome + terms, data, **options)


def fit(terms, data, outcome="Surv(time, status) ~ ", **options):
    return model(terms, data, outcome, **options).fit()


CURVES = {
    "straight": lambda z, s: 0.8 * z + 0 * s,
    "U": lambda z, s: 0.3 * z + 0.4 * z**2 + 0 * s,
    "logarithm": lambda z, s: 0.7 * z + 0 * s,
    "fading": lambda z, s: z * (0.1 + 1.4 * np.exp(-3 * s)),
    "fading logarithm": lambda z, s: z * (0.1 + 1.4 * np.exp(-3 * s)),
    "fading U": lambda z, s: 0.5 * z**2 * (0.1 + 1.1 * np.exp(-3 * s)),
    "early threshold": lambda z, s: 1.6 * np.maximum(z, 0) * np.where(s < 0.25, 1, 0.2),
    "U with a crossing slope": lambda z, s: 0.4 * z**2 + 0.7 * z * np.tanh(3 * (0.4 - s)),
}


def curved_cohort(truth, n=1500, seed=0):
    """The log hazard is `CURVES[truth]` plus 0.3 w. x is z, or for a logarithm exp(z)."""
    random, grid = np.random.default_rng(seed), np.linspace(0, 2, 101)
    z, noise = random.standard_normal((2, n))
    w = 0.6 * z + 0.8 * noise
    rates = np.exp(CURVES[truth](z[:, None], grid[:-1] + 0.01) + 0.3 * w[:, None])
    hazards, reached = np.cumsum(rates * 0.02, axis=1), random.exponential(size=n)
    cell = np.minimum((hazards < reached[:, None]).sum(axis=1), 99)
    life = grid[cell + 1] - (hazards[np.arange(n), cell] - reached) / rates[np.arange(n), cell]
    x = np.exp(z) if "logarithm" in truth else z
    columns = {"x": x, "w": w, "g": np.resize(["a", "b", "c"], n)}
    return pd.DataFrame({"time": np.minimum(life, 2), "status": life < 2, **columns})
