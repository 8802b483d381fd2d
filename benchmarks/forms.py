"""Measure how well a curved effect is told from one that changes with time.

The hazard is h0 exp(g(x, s) + 0.4 w) at follow-up time s, where w is a normal covariate with a
straight and constant effect. Parts: the level of `form_test` and of its band, the choices and the
intervals of `select_model`, the intervals of s(x), and its test of no effect.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from montecarlo import arguments, print_row, rate, replicate
from scipy import special, stats

from nphformula import TVPHReg
from nphformula.diagnostics.forms import FormCheck
from nphformula.engine.arrays import Array

END, BASELINE = 2.0, 0.8
GRID = np.linspace(0, END, 201)
TIMES = np.array([0.2, 0.6, 1.2])
SHARES = np.array([0.1, 0.5, 0.9])  # The low, middle and high values of x are these quantiles.
SPREAD = 0.8  # Of log x, where x is skewed.


@dataclass(frozen=True)
class Truth:
    """g(z, x, s), where z is the normal score of x. `form` is a right way to write x."""

    effect: Callable[[Array, Array, Array], Array]
    skewed: bool
    curved: bool
    changing: bool
    form: str | None = "x"


def fading(s: Array) -> Array:
    return 0.1 + 1.1 * np.exp(-3 * s)


TRUTHS = {
    "no effect": Truth(lambda z, x, s: 0 * z * s, True, False, False),
    "straight": Truth(lambda z, x, s: 0.6 * z + 0 * s, False, False, False),
    "straight, skewed": Truth(lambda z, x, s: 0.35 * x + 0 * s, True, False, False),
    "logarithm": Truth(lambda z, x, s: 0.9 * z + 0 * s, True, True, False, "log(x)"),
    "U": Truth(lambda z, x, s: 0.3 * z + 0.4 * z**2 + 0 * s, False, True, False, "x + I(x**2)"),
    "threshold": Truth(
        lambda z, x, s: 1.4 * np.maximum(z - 0.3, 0) + 0 * s, False, True, False, None
    ),
    "plateau": Truth(lambda z, x, s: 1.2 * np.tanh(1.5 * z) + 0 * s, True, True, False, None),
    "straight, fading": Truth(lambda z, x, s: z * fading(s), False, False, True),
    "straight, delayed": Truth(
        lambda z, x, s: 0.9 * z * special.expit(10 * (s - 0.5)), False, False, True
    ),
    "skewed, dropping": Truth(lambda z, x, s: x * np.where(s < 0.3, 0.6, 0), True, False, True),
    "logarithm, fading": Truth(lambda z, x, s: 1.2 * z * fading(s), True, True, True, "log(x)"),
    "U, fading": Truth(
        lambda z, x, s: (0.3 * z + 0.55 * z**2) * fading(s), False, True, True, "x + I(x**2)"
    ),
    "U, slope crossing": Truth(
        lambda z, x, s: 0.35 * z**2 + z * np.tanh(3 * (0.5 - s)) * 0.6,
        False,
        True,
        True,
        "x + I(x**2)",
    ),
    "straight, stopping": Truth(lambda z, x, s: z * np.where(s < 0.4, 1.1, 0), False, False, True),
}
# These are for select_model alone. A weak constant effect is the most easily taken for a change.
FURTHER_TRUTHS = {
    "straight, weak": Truth(lambda z, x, s: 0.2 * z + 0 * s, False, False, False),
    "logarithm, weak": Truth(lambda z, x, s: 0.45 * z + 0 * s, True, True, False, "log(x)"),
    "threshold, stopping": Truth(
        lambda z, x, s: 1.6 * np.maximum(z, 0) * np.where(s < 0.25, 1, 0.2), False, True, True, None
    ),
    "plateau, growing": Truth(
        lambda z, x, s: np.tanh(1.5 * z) * (0.3 + 1.2 * np.minimum(s, 1)), True, True, True, None
    ),
}
ALL_TRUTHS = TRUTHS | FURTHER_TRUTHS
# Each design's rows, the correlation of w with z, the size of its clusters, and its distinct times.
DESIGNS = {
    "300 rows": (300, 0.0, 1, None),
    "1,000 rows, correlation 0.6": (1000, 0.6, 1, None),
    "5,000 rows": (5000, 0.0, 1, None),
    "250 clusters of 4": (1000, 0.0, 4, None),
    "1,000 rows, 20 distinct times": (1000, 0.0, 1, 20),
}


def value_of(truth: Truth, z: Array) -> Array:
    return np.exp(SPREAD * z) if truth.skewed else 50 + 10 * z


def log_hazards(truth: Truth, z: Array, s: Array) -> Array:
    z = np.asarray(z)[:, None]
    return truth.effect(z, value_of(truth, z), s)


def cumulative_hazards(truth: Truth, z: Array, w: Array | float) -> Array:
    rates = np.exp(log_hazards(truth, z, (GRID[1:] + GRID[:-1]) / 2) + 0.4 * np.reshape(w, (-1, 1)))
    return np.cumsum(np.pad(BASELINE * rates * GRID[1], ((0, 0), (1, 0))), axis=1)


def sample(name: str, design: str, seed: int) -> tuple[pd.DataFrame, str]:
    """Within a cluster, both x and the event times have a normal copula with correlation 1/2."""
    (n, correlation, size, distinct), truth = DESIGNS[design], ALL_TRUTHS[name]
    stream = [seed, list(ALL_TRUTHS).index(name), list(DESIGNS).index(design)]
    random = np.random.default_rng(stream)
    site, rows = np.arange(n) // size, np.arange(n)
    z, shared = (random.standard_normal((2, n))[:, site] + random.standard_normal((2, n))) / 2**0.5
    w = correlation * z + np.sqrt(1 - correlation**2) * random.standard_normal(n)
    reached, curves = -stats.norm.logsf(shared), cumulative_hazards(truth, z, w)
    cell = np.minimum((curves < reached[:, None]).sum(axis=1), len(GRID) - 1) - 1
    inside = (reached - curves[rows, cell]) / (curves[rows, cell + 1] - curves[rows, cell])
    life, lost = GRID[cell] + inside * GRID[1], np.minimum(random.exponential(6, n), END)
    if distinct:
        life, lost = (np.ceil(times / END * distinct) * END / distinct for times in (life, lost))
    columns = {"time": np.minimum(life, lost), "status": life <= lost, "site": site, "w": w}
    return pd.DataFrame(columns | {"x": value_of(truth, z)}), " + cluster(site)" * (size > 1)


def model(terms: str, name: str, design: str, seed: int) -> TVPHReg:
    data, clusters = sample(name, design, seed)
    return TVPHReg.from_formula(f"Surv(time, status) ~ {terms} + w{clusters}", data)


def test_trial(name: str, design: str, seed: int) -> dict[str, float]:
    """x has its right form if it can be written. If not, only w's form is right."""
    truth = TRUTHS[name]
    check = FormCheck(model(truth.form or "x", name, design, seed).fit()._fit)
    found = dict(check.table["pvalue"] < 0.05)
    if truth.form:  # The band is not drawn, since that would take most of the time.
        path = check.summed_residuals("x", 0.05, seed)
        found["band"] = np.abs(path.sums).max() > path.width
    return found


def levels(samples: int) -> None:
    print(f"\nRejections at 5% with constant effects fitted: {samples:,} samples of each truth\n")
    print_row(["design", "x, constant", "x, changing", "worst truth", "its band", "w"], True)
    for design in DESIGNS:
        found = {n: replicate(partial(test_trial, n, design), samples) for n in TRUTHS}
        right = {n: trials for n, trials in found.items() if TRUTHS[n].form}
        cells = [
            rate(
                pd.concat(
                    [trials["x"] for n, trials in right.items() if TRUTHS[n].changing == changing]
                )
            )
            for changing in (False, True)
        ]
        worst = max(right, key=lambda n: abs(right[n]["x"].mean() - 0.05))
        cells.append(f"{worst}: {rate(right[worst]['x'])}")
        cells += [rate(pd.concat(right.values())["band"]), rate(pd.concat(found.values())["w"])]
        print_row([design, *cells])


def search_trial(name: str, design: str, seed: int) -> dict[str, float]:
    truth, selection = ALL_TRUTHS[name], model("x", name, design, seed).select_model()
    curved = selection.choices["form"] != "as written"
    changing = selection.choices["shape"] != "constant"
    found = {"curve": curved["x"], "change": changing["x"]}
    found |= {"w curve": curved["w"], "w change": changing["w"]}
    z = stats.norm.ppf(SHARES)
    rows, results = pd.DataFrame({"x": value_of(truth, z), "w": 0}), selection.results
    survival = np.exp(-cumulative_hazards(truth, z, 0)[:, np.searchsorted(GRID, TIMES - 1e-9)])
    logs = log_hazards(truth, z, TIMES)
    for conditional in (False, True):
        ratios = results.predict(
            rows.iloc[[0, 2]], TIMES, reference=rows.iloc[[1]], conditional=conditional
        )
        curves = results.predict_survival(rows, TIMES, conditional=conditional)
        for key, table, true in (
            ("ratio", ratios, logs[[0, 2]] - logs[1]),
            ("survival", curves, survival),
        ):
            covers = (table["lower"] <= true.ravel()) & (true.ravel() <= table["upper"])
            found[key + ", conditional" * conditional] = covers.mean()
    return found


def searches(samples: int) -> None:
    """With tied times the truth at a given time is not what any Cox model estimates."""
    found = {}
    for design in list(DESIGNS)[:4]:
        for name, truth in ALL_TRUTHS.items():
            trials = replicate(partial(search_trial, name, design), samples)
            found[design, name] = trials.assign(curved=truth.curved, changing=truth.changing)
    trials = pd.concat(found, names=["design", "truth", "seed"])
    header = ["false curve", "false change", "curve found", "change found", "w: either"]
    header += ["survival covers", "ratio covers", "conditional: survival", "ratio"]
    for level in ("design", "truth"):
        print(f"\nselect_model: {samples:,} samples of each truth in each design\n")
        print_row([level, *header], True)
        for label, group in trials.groupby(level, sort=False):
            claims = [
                group.loc[group[truth] == holds, claim]
                for holds in (False, True)
                for claim, truth in (("curve", "curved"), ("change", "changing"))
            ]
            cells = [rate(one) if len(one) else "" for one in claims]
            cells.append(rate(group["w curve"] | group["w change"]))
            keys = ["survival", "ratio", "survival, conditional", "ratio, conditional"]
            print_row([str(label), *cells, *(f"{100 * group[key].mean():.1f}" for key in keys)])
    print("\nEvery cell\n")
    print((100 * trials.groupby(["design", "truth"], sort=False).mean()).round().to_string())


def smooth_trial(name: str, design: str, seed: int) -> dict[str, float]:
    truth, results = TRUTHS[name], model("s(x)", name, design, seed).fit()
    z = stats.norm.ppf(SHARES)
    rows, logs = pd.DataFrame({"x": value_of(truth, z), "w": 0}), log_hazards(truth, z, TIMES[:1])
    ratios, true = (
        results.predict(rows.iloc[[0, 2]], TIMES[0], reference=rows.iloc[[1]]),
        logs - logs[1],
    )
    covers = (ratios["lower"] <= true[[0, 2], 0]) & (true[[0, 2], 0] <= ratios["upper"])
    return {"covers": covers.mean()}


def smooths(samples: int) -> None:
    constant = [name for name, truth in TRUTHS.items() if not truth.changing][1:]
    print(f"\ns(x): coverage of ratios; {samples:,} samples\n")
    print_row(["design", *constant], True)
    for design in list(DESIGNS)[:4]:
        found = (replicate(partial(smooth_trial, n, design), samples) for n in constant)
        covers = (f"{100 * trials['covers'].mean():.1f}" for trials in found)
        print_row([design, *covers])


def no_effect_trial(design: str, seed: int) -> dict[str, float]:
    tests = model("s(x)", "no effect", design, seed).fit().wald_test_terms()
    return {"rejects": tests.table.loc["s(x)", "pvalue"] < 0.05}


def no_effect(samples: int) -> None:
    print(f"\ns(x): rejections at 5% when x has no effect; {samples:,} samples\n")
    print_row(["design", "rejects"], True)
    for design in list(DESIGNS)[:4]:
        print_row([design, rate(replicate(partial(no_effect_trial, design), samples)["rejects"])])


if __name__ == "__main__":
    parts = {"levels": levels, "searches": searches, "smooths": smooths, "no_effect": no_effect}
    options = arguments(__doc__, list(parts))
    for part in options.only:
        parts[part](options.samples)
