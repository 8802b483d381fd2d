"""Random studies, each as the package sees it and as `definitions` does."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume
from hypothesis import strategies as st

from nphformula import NPHWarning, TVPHReg

from . import definitions

# Small risk sets are often uninformative.
few_informative = pytest.mark.filterwarnings("ignore:The score process leaves out")

SHAPES = {
    "X": lambda t: [1],
    "X:log(t + 0.1)": lambda t: [np.log(t + 0.1)],
    "X + X:t": lambda t: [1, t],
    "X:step(0.4)": lambda t: [t <= 0.4 + 1e-13, t > 0.4 + 1e-13],
    "X:step(0.5, -0.3)": lambda t: [1 if t <= 0.5 + 1e-13 else -0.3],
}


def close(ours, theirs, tolerance=1e-7):
    theirs = np.asarray(theirs, dtype=float)
    assert np.isfinite(theirs).all()
    floor = max(tolerance * np.abs(theirs).max() / 100, 1e-13)
    np.testing.assert_allclose(np.asarray(ours, dtype=float), theirs, tolerance, floor)


@dataclass(frozen=True)
class Study:
    seed: int = 0
    n: int = 50
    shapes: tuple = ("X", "X")
    tied: bool = False
    strata: bool = False
    entry: bool = False
    offset: bool = False
    clusters: bool = False
    weights: str | None = None
    ties: str = "efron"
    time_scale: str = "rank"

    @property
    def names(self):
        return list("abc"[: len(self.shapes)])

    @property
    def robust(self):
        return self.clusters or self.weights == "sampling"

    @cached_property
    def data(self):
        random, n = np.random.default_rng(self.seed), self.n
        a, c = random.normal(size=(2, n))
        b = 1.0 * (random.normal(size=n) + a / 2 > 0)
        life = random.exponential(np.exp(-0.5 * a + 0.4 * b))
        stop = np.minimum(life, random.uniform(0, 4, n))
        failed, entry = stop == life, stop * random.uniform(-1, 0.9, n).clip(0)
        if self.tied:
            stop, entry = np.ceil(stop * 8) / 8, np.floor(entry * 8) / 8
        weights = {"counts": random.integers(1, 4, n), "sampling": random.uniform(0.3, 3, n)}
        columns = {"a": a, "b": b, "c": c + 0.5 * a + 3, "stop": stop, "failed": failed}
        columns |= {
            "start": entry if self.entry else -1.0,
            "g": random.integers(2, size=n) * self.strata,
            "o": random.normal(0.2, 0.3, n) * self.offset,
            "unit": random.permutation(n) % max(n // 3, 20) if self.clusters else np.arange(n),
            "w": weights.get(self.weights, 1),
        }
        return pd.DataFrame(columns, [f"row {i}" for i in range(n)])

    @property
    def formula(self):
        terms = [s.replace("X", name) for s, name in zip(self.shapes, self.names, strict=True)]
        terms += ["strata(g)"] * self.strata + ["offset(o)"] * self.offset
        terms += ["cluster(unit)"] * self.clusters
        return f"Surv({'start, ' * self.entry}stop, failed) ~ {' + '.join(terms)}"

    def model_of(self, data):
        options = {"weights": "w", "ties": self.ties, "time_scale": self.time_scale}
        return TVPHReg.from_formula(self.formula, data, **options)

    @cached_property
    def model(self):
        return self.model_of(self.data)

    @cached_property
    def results(self):
        return self.model.fit()

    @cached_property
    def rows(self):
        columns = (self.names, "start", "stop", "failed", "g", "w", "o", "unit")
        return definitions.Rows(*(self.data[column].to_numpy() for column in columns))

    @cached_property
    def t(self):
        return definitions.analysis_time(self.rows, self.time_scale, self.rows.times)

    def basis(self, t):
        blocks = [
            np.outer(unit, np.array(SHAPES[shape](t), dtype=float))
            for unit, shape in zip(np.eye(len(self.shapes)), self.shapes, strict=True)
        ]
        return np.hstack(blocks)

    @cached_property
    def plain(self):
        basis = np.array([self.basis(t) for t in self.t])
        return definitions.Model(self.rows, basis, self.ties == "efron")

    @cached_property
    def theta(self):
        return self.plain.fit()

    @cached_property
    def covariance(self):
        return self.plain.covariance(self.theta, self.robust)

    @cached_property
    def times(self):
        """Zero, a failure time, and two others, all within each stratum's follow-up."""
        end = self.data.groupby("g")["stop"].max().min()
        return np.array([0, self.rows.times[2], 0.4 * end, end])

    def piece(self, row, stop=np.inf):
        """Turn a row of the data into a piece of a history."""
        return stop, row[self.names].to_numpy(float), row["o"], int(row["g"])


@dataclass(frozen=True)
class CauseStudy(Study):
    """A study of one `cause`. The other takes about two in five of the failures."""

    cause: int = 1

    @cached_property
    def data(self):
        data = Study.data.func(self)
        noise = np.random.default_rng([self.seed, 1]).normal(size=self.n)
        cause = data["failed"] * (1 + (noise + data["b"] / 2 > 0.5))
        return data.assign(cause=cause, failed=cause == self.cause)


@dataclass(frozen=True)
class FineGrayStudy(CauseStudy):
    @property
    def formula(self):
        terms = super().formula.split("~")[1]
        return f"FineGray(stop, cause == 1, competing=cause > 1) ~{terms}"

    @cached_property
    def rows(self):
        columns = vars(Study.rows.func(self))
        return definitions.FineGrayRows(**columns, competing=self.data["cause"].to_numpy() > 1)


@st.composite
def studies(draw, kind=Study, **fixed):
    """Draw a study whose estimate is finite. Keywords give a field a value or a strategy."""
    fields = {
        "seed": st.integers(0, 2**32),
        "n": st.integers(45, 60),
        "shapes": st.lists(st.sampled_from(list(SHAPES)), min_size=1, max_size=3).map(tuple),
        "weights": st.sampled_from([None, "counts", "sampling"]),
        "ties": st.sampled_from(["efron", "breslow"]),
        "time_scale": st.sampled_from(["rank", "informative", "time"]),
        **dict.fromkeys(["tied", "strata", "entry", "offset", "clusters"], st.booleans()),
    }
    fields |= {k: v if isinstance(v, st.SearchStrategy) else st.just(v) for k, v in fixed.items()}
    study = draw(st.builds(kind, **fields))
    assume(study.t[0] < 0.4 and study.t[-1] > 0.51)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The coefficient of .* may be infinite", NPHWarning)
        # Among so many draws, some seem to have dependent censoring by chance.
        warnings.filterwarnings("ignore", "Censoring depends on", NPHWarning)
        assume(study.results.converged)
    return study
