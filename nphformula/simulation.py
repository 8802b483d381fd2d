"""Simulated cohorts with any beta(t)."""

import numbers
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize

from .arguments import Beta, Data, Names, Seed
from .data.user_table import as_frame
from .diagnostics.given_effects import call_on_times, tabulate
from .engine.arrays import Array
from .errors import NPHError, check_count, check_option, generator
from .formula.columns import as_numbers, tidy_columns


def simulate(
    n: int,
    beta: Beta,
    covariates: Names | Data | ArrayLike = "normal",
    *,
    correlation: float = 0.0,
    censoring: float = 0.0,
    time_scale: str = "rank",
    seed: Seed = 0,
    steps: int = 2000,
) -> pd.DataFrame:
    """Simulate a cohort whose baseline hazard is 1.

    Parameters
    ----------
    n : int
        The number of subjects.
    beta : float, function of t, or a list or dict of those
        Each covariate's log hazard ratio. A dict's keys name the covariates, which are
        otherwise x1, x2 and so on.
    covariates : {"normal", "binary"}, a list of those, or a table with `n` rows
        Standard normal, 0 or 1 with equal chance, or as given.
    correlation : float
        Between each pair of normal covariates. A binary one is the sign of such a normal.
    censoring : float
        The share of subjects to censor, independently of their covariates.
    time_scale : {"rank", "time"}
        On the rank scale, as in the paper, the i-th of k failures is drawn from those at risk
        in proportion to exp(beta(i / k)' z). Otherwise t is time itself.
    seed : int or None
    steps : int
        beta(t) is held constant within each of this many steps. On the rank scale that is
        exact if there are no more failures than steps. In time, steps are even in t / (1 + t).

    Returns
    -------
    DataFrame
        ``time``, ``status`` and the covariates.
    """
    n, steps, random = check_count("n", n, 2), check_count("steps", steps, 2), generator(seed)
    on_ranks = check_option("time_scale", time_scale, ("rank", "time")) == "rank"
    if not isinstance(censoring, numbers.Real) or not 0 <= float(censoring) < 1:
        raise NPHError(f"censoring must be a share, at least 0 and below 1; got {censoring!r}.")
    frame = _covariates(n, beta, covariates, correlation, random)
    draw = _on_ranks if on_ranks else _in_time
    time, failed = draw(
        frame.to_numpy(), lambda t: tabulate(beta, t, list(frame)), censoring, steps, random
    )
    return pd.concat([pd.DataFrame({"time": time, "status": failed.astype(int)}), frame], axis=1)


def _covariates(
    n: int, beta: Beta, asked: object, correlation: float, random: np.random.Generator
) -> pd.DataFrame:
    if isinstance(asked, str):
        asked = [asked] * _count_effects(beta)
    if hasattr(asked, "columns") or isinstance(asked, Mapping):
        table = as_frame(asked)
        table = tidy_columns(table, table.columns)
        frame = pd.DataFrame({name: as_numbers(table[name], name) for name in table})
    elif isinstance(asked, list | tuple) and all(isinstance(kind, str) for kind in asked):
        frame = _named(_draw(n, list(asked), correlation, random), beta)
    else:
        frame = _named(asked, beta)
    if len(frame) != n or not np.isfinite(frame.to_numpy()).all():
        raise NPHError(f"covariates must have {n:,} rows of finite numbers.")
    if {"time", "status"} & set(frame):
        raise NPHError("A covariate cannot be named time or status.")
    return frame


def _count_effects(beta: Beta) -> int:
    if callable(beta):
        try:
            return call_on_times(beta, np.array([0.5]), 1).shape[1]
        except (TypeError, ValueError):
            return 1  # Tabulating beta will say what is wrong with it.
    return len(list(beta)) if np.iterable(beta) and not isinstance(beta, str) else 1


def _named(values: object, beta: Beta) -> pd.DataFrame:
    """Name the columns of an array by beta's keys, or else by number."""
    try:
        frame = pd.DataFrame(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise NPHError(
            'covariates must be "normal", "binary", a list of those, or a table of numbers.'
        ) from None
    if isinstance(beta, Mapping | pd.Series) and len(beta) == frame.shape[1]:
        return frame.set_axis(list(beta.keys()), axis=1)
    return frame.rename(columns=lambda j: f"x{j + 1}")


def _draw(n: int, kinds: list[str], correlation: float, random: np.random.Generator) -> Array:
    binary = [check_option("covariates", kind, ("normal", "binary")) == "binary" for kind in kinds]
    if not binary:
        raise NPHError("There must be at least one covariate.")
    lowest = -1 / max(len(kinds) - 1, 1)
    if not isinstance(correlation, numbers.Real) or not lowest < float(correlation) < 1:
        raise NPHError(f"correlation must be above {lowest:.3g} and below 1; got {correlation!r}.")
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(len(kinds)))
    normals = random.standard_normal((n, len(kinds))) @ root.T
    return np.where(binary, normals > 0, normals)


def _risks(z: Array, beta: Array) -> Array:
    return np.exp(np.clip(z @ beta, -600, 600))


def _on_ranks(
    z: Array,
    beta_at: Callable[[Array], Array],
    censoring: float,
    steps: int,
    random: np.random.Generator,
) -> tuple[Array, Array]:
    """Return simulated times and failure indicators, for beta(t) on the rank scale."""
    n = len(z)
    failures = max(round(n * (1 - censoring)), 1)
    edges = np.unique(np.linspace(0, failures, min(steps, failures) + 1).round().astype(int))
    betas = beta_at((edges[:-1] + 1 + edges[1:]) / 2 / failures)
    sizes = np.diff(edges)
    censored = random.multinomial(n - failures, np.append(sizes, 1) / (failures + 1))
    time, failed = np.empty(n), np.zeros(n, dtype=bool)
    at_risk, now = random.permutation(n), 0.0
    for beta, size, lost in zip(betas, sizes, censored, strict=False):
        censored_rows, at_risk = at_risk[:lost], at_risk[lost:]
        waits = random.exponential(size=len(at_risk)) / _risks(z.take(at_risk, axis=0), beta)
        first = np.argpartition(waits, size - 1)[:size]
        first = first[np.argsort(waits[first])]
        # Separate consecutive times slightly, so that rounding cannot make them tied.
        spacings = np.diff(waits[first], prepend=0)
        times = now + np.cumsum(spacings + 1e-8 * (now + waits[first]))
        time[censored_rows] = now + (times[0] - now) * random.uniform(0.3, 0.7, lost)
        time[at_risk[first]], failed[at_risk[first]], now = times, True, times[-1]
        at_risk = np.delete(at_risk, first)
    time[at_risk] = now * (1 + random.uniform(0.01, 0.1, len(at_risk)))
    return time, failed


def _in_time(
    z: Array,
    beta_at: Callable[[Array], Array],
    censoring: float,
    steps: int,
    random: np.random.Generator,
) -> tuple[Array, Array]:
    """Return simulated times and failure indicators, for beta(t) in follow-up time."""
    n, edges = len(z), np.arange(steps) / (steps - np.arange(steps))
    time, at_risk, left = np.full(n, np.inf), np.arange(n), random.exponential(size=len(z))
    for start, stop, beta in zip(
        edges, edges[1:], beta_at((edges[1:] + edges[:-1]) / 2), strict=False
    ):
        risks = _risks(z.take(at_risk, axis=0), beta)
        fails = left <= risks * (stop - start)
        time[at_risk[fails]] = start + left[fails] / risks[fails]
        at_risk, left = at_risk[~fails], (left - risks * (stop - start))[~fails]
        if not len(at_risk):
            break
    limit = np.full(n, edges[-1])

    def excess(log_rate: float) -> float:
        return float(-np.expm1(-np.exp(log_rate) * time).mean() - censoring)

    if censoring and excess(-40) < 0 < excess(40):
        rate = np.exp(optimize.brentq(excess, -40, 40))
        limit = np.minimum(limit, random.exponential(1 / rate, n))
    return np.minimum(time, limit), time <= limit
