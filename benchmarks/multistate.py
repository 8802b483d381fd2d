"""The coverage of multi-state intervals, the level of the Markov test, and the time beside R's.

Set RSCRIPT to an Rscript whose survival package is 3.7 or later. Earlier ones are far slower.
"""

import os
import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measure import best
from montecarlo import arguments, print_row, rate, replicate
from scipy import linalg

from nphformula import MultiState

STATES, CHANGE, END = ["well", "ill", "dead"], 0.5, 3.0
TIMES, TAU, SUBJECT = [0.4, 1.5], 1.5, {"arm": 1, "x": 0.5}
# The rate of recovery, and whether subjects are in clusters.
DESIGNS = {
    "illness-death": (0, False),
    "with recovery": (0.6, False),
    "the same, clustered": (0.6, True),
}


def generators(arm: np.ndarray, x: np.ndarray, recovery: float, late: np.ndarray) -> np.ndarray:
    """The arm lowers the hazard of falling ill, but only until CHANGE."""
    rates = np.zeros((len(x), 3, 3))
    rates[:, 0, 1] = 0.8 * np.exp(0.4 * x - 0.7 * arm * ~late)
    rates[:, 0, 2] = 0.2 * np.exp(0.3 * x)
    rates[:, 1, 0] = recovery * np.exp(0.4 * arm)
    rates[:, 1, 2] = 0.6 * np.exp(0.3 * x - 0.2 * arm)
    return rates - rates.sum(axis=2)[:, :, None] * np.eye(3)


def histories(count: int, recovery: float, clustered: bool, seed: int) -> pd.DataFrame:
    """In a cluster of four, subjects share their arm, and their first waits are dependent."""
    random, site = np.random.default_rng(seed), np.arange(count) // 4
    arm, x = (site if clustered else np.arange(count)) % 2, random.normal(size=count)
    waits = random.exponential(size=count)
    if clustered:
        waits = np.where(random.random(count) < 0.6, waits[4 * site], waits)
    lost, id = random.uniform(1, END, count), np.arange(count)
    now, state, parts = np.zeros(count), np.zeros(count, dtype=int), []
    while len(id):
        rows = np.arange(len(id))
        early, late = (
            generators(arm[id], x[id], recovery, np.full(len(id), flag))[rows, state]
            for flag in (False, True)
        )
        before = np.minimum(waits / -early[rows, state], np.maximum(CHANGE - now, 0))
        stop = (
            now + before + np.maximum(waits + before * early[rows, state], 0) / -late[rows, state]
        )
        rates = np.where((stop > CHANGE)[:, None], late, early).clip(0).cumsum(axis=1)
        to = (random.random(len(id))[:, None] * rates[:, -1:] > rates).sum(axis=1)
        names = np.where(stop < lost[id], np.take(STATES, to), "censored")
        columns = {"id": id, "start": now, "stop": np.minimum(stop, lost[id]), "to": names}
        parts.append(pd.DataFrame(columns | {"state": np.take(STATES, state)}))
        goes_on = (stop < lost[id]) & (to < 2)
        id, now, state = id[goes_on], stop[goes_on], to[goes_on]
        waits = random.exponential(size=len(id))
    rows = pd.concat(parts, ignore_index=True)
    return rows.assign(arm=arm[rows["id"]], x=x[rows["id"]], site=site[rows["id"]])


def truth(
    arm: int, x: np.ndarray, recovery: float, start: int, since: float, until: float
) -> np.ndarray:
    """Return the subjects' probabilities of the states, and then their times in those."""
    out = np.tile(np.eye(6)[start], (len(x), 1, 1))
    for late, width in enumerate(np.diff(np.clip([0, CHANGE, END], since, until))):
        matrix = np.zeros((len(x), 6, 6))
        matrix[:, :3, :3] = generators(np.full(len(x), arm), x, recovery, np.full(len(x), late > 0))
        matrix[:, :3, 3:] = np.eye(3)
        out = out @ linalg.expm(matrix * width)
    return out[:, 0]


def covers(design: str, seed: int) -> dict[str, float]:
    (recovery, clustered), x = DESIGNS[design], np.array([SUBJECT["x"]])
    rows, terms = histories(500, recovery, clustered, seed), "x" + " + cluster(site)" * clustered
    formulas = {
        (
            origin,
            end,
        ): f"Surv(start, stop, to) ~ {'arm:step(0.5)' if end == 'ill' else 'arm'} + {terms}"
        for origin, end in rows.query("to != 'censored'").groupby(["state", "to"]).groups
    }
    model = MultiState.from_formula(formulas, rows, id="id", origin="state", time_scale="time")

    def share(table: pd.DataFrame, true: np.ndarray) -> float:
        return float(((table["lower"] <= true) & (true <= table["upper"])).mean())

    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    effect = truth(1, nodes, recovery, 0, 0, TAU) - truth(0, nodes, recovery, 0, 0, TAU)
    contrast = model.contrast({"arm": 1}, {"arm": 0}, TAU, over="cohort")
    curves, later = model.predict_states(SUBJECT, TIMES), {"start": "ill", "landmark": 0.6}
    kept = slice(None) if recovery else slice(1, None)  # Without recovery, the ill are never well.
    return {
        **{
            name: share(curves[curves["time"] == at], truth(1, x, recovery, 0, 0, at)[0, :3])
            for name, at in zip(["early", "late"], TIMES, strict=True)
        },
        "from a landmark": share(
            model.predict_states(SUBJECT, TAU, **later)[kept],
            truth(1, x, recovery, 1, 0.6, TAU)[0, :3][kept],
        ),
        "time in a state": share(
            model.time_in_states(SUBJECT, TAU), truth(1, x, recovery, 0, 0, TAU)[0, 3:]
        ),
        "contrast": share(contrast, (weights @ effect / weights.sum()).reshape(2, 3).T.ravel()),
        "Markov test rejects": model.markov_test()["pvalue"]["GLOBAL"] < 0.05,
    }


def coverage(samples: int) -> None:
    for number, design in enumerate(DESIGNS):
        table = replicate(partial(covers, design), samples)
        if not number:
            print_row(["model", *table], header=True)
        print_row([design, *(rate(table[name]) for name in table)])


def speed(_: int) -> None:
    rows = histories(100_000, 0, False, 0)

    def fit() -> MultiState:
        return MultiState.from_formula(
            "Surv(start, stop, to) ~ arm + x", rows, id="id", origin="state"
        )

    steps = {
        "the fits": fit,
        "the fits, and one subject's curves with errors": lambda: fit().predict_states(SUBJECT),
    }
    for name, step in steps.items():
        seconds = best(lambda: None, lambda _, step=step: step(), time.process_time, 10)["seconds"]
        print_row([name, f"{seconds:.2g}"])
    if rscript := shutil.which(os.environ.get("RSCRIPT", "Rscript")):
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            rows.to_csv(file.name)
            command = [rscript, str(Path(__file__).with_suffix(".R")), file.name]
            version, seconds, *theirs = subprocess.check_output(command, text=True).split()
        ours = fit().predict_states(SUBJECT, 1)["probability"]
        gap = np.abs(ours - np.array(theirs, dtype=float)).max()
        print_row([f"R's survival {version}, with no errors", seconds, f"differs by {gap:.0e}"])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (coverage, speed)}
    options = arguments(__doc__, list(parts))
    for name in options.only:
        parts[name](options.samples)
