"""Measure intervals after the data chose the shape, on effects that the catalogue lacks."""

import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from montecarlo import arguments, print_row, rate, replicate
from scipy import special, stats
from workloads import FIVE, cohort

from nphformula import TVPHReg

OUTCOME = "Surv(time, status) ~ "
END, JUMP = 2.0, 0.45
TIMES = np.array([0.1, 0.25, 0.6, 1.0, 1.5])
GRID = np.linspace(0, END, 401)

# The log hazard ratio of a binary covariate at follow-up time s. A normal one has half of it.
TRUTHS = {
    "fading": lambda s: 0.25 + 1.0 / (1 + (s / 0.3) ** 2),
    "delayed": lambda s: -0.7 * special.expit(10 * (s - 0.5)),
    "crossing": lambda s: -0.6 * np.tanh(3 * (s - 0.55)),
    "bump": lambda s: 0.1 + 0.8 * np.exp(-(((s - 0.5) / 0.3) ** 2)),
    "jump": lambda s: np.where(s <= JUMP, 0.9, 0.3) - 0.15 * s,
    "nearly constant": lambda s: 0.5 + 0.12 * np.sin(3 * s),
}
# Each design's rows, whether the covariate is binary, and the size of its clusters.
DESIGNS = {
    "binary, 200": (200, True, 1),
    "binary, 800": (800, True, 1),
    "binary, 5,000": (5000, True, 1),
    "normal, 200": (200, False, 1),
    "normal, 800": (800, False, 1),
    "normal, 5,000": (5000, False, 1),
    "binary, 200 clusters of 4": (800, True, 4),
}


def beta(truth: str, binary: bool, s: Any) -> Any:
    return TRUTHS[truth](s) * (1 if binary else 0.5)


def hazards(truth: str, binary: bool, x: Any) -> Any:
    """Give each x's cumulative hazard on the grid, with a baseline hazard of 1."""
    steps = np.exp(np.outer(x, beta(truth, binary, (GRID[1:] + GRID[:-1]) / 2))) * np.diff(GRID)
    return np.cumsum(np.pad(steps, ((0, 0), (1, 0))), axis=1)


def sample(truth: str, design: str, seed: int) -> tuple[pd.DataFrame, str]:
    """Clusters share their covariate, and their failure times have a normal copula."""
    n, binary, size = DESIGNS[design]
    random = np.random.default_rng([seed, list(TRUTHS).index(truth), list(DESIGNS).index(design)])
    site = np.arange(n) // size
    x = (random.integers(2, size=n) if binary else random.standard_normal(n))[site]
    shared = (random.standard_normal(n)[site] + random.standard_normal(n)) / np.sqrt(2)
    reached, curves, rows = -stats.norm.logsf(shared), hazards(truth, binary, x), np.arange(n)
    cell = np.minimum((curves < reached[:, None]).sum(axis=1), len(GRID) - 1) - 1
    inside = (reached - curves[rows, cell]) / (curves[rows, cell + 1] - curves[rows, cell])
    life, lost = GRID[cell] + inside * GRID[1], np.minimum(random.exponential(5, n), END)
    columns = {"time": np.minimum(life, lost), "status": life < lost, "x": x, "site": site}
    return pd.DataFrame(columns), " + cluster(site)" * (size > 1)


def trial(way: str, truth: str, design: str, seed: int) -> dict[tuple[str, str, int], Any]:
    data, clusters = sample(truth, design, seed)
    binary = DESIGNS[design][1]
    survival = np.exp(-hazards(truth, binary, [1, 0])[:, np.searchsorted(GRID, TIMES - 1e-9)])
    true = {"effect": beta(truth, binary, TIMES), "difference": survival[0] - survival[1]}

    def model(terms: str) -> TVPHReg:
        return TVPHReg.from_formula(OUTCOME + terms + clusters, data)

    def limits(results: Any, **options: bool) -> dict[str, Any]:
        rows = results.contrast({"x": 1}, {"x": 0}, TIMES, **options)[["lower", "upper"]].to_numpy()
        return {
            "effect": np.log(rows[: len(TIMES)]).T,
            "difference": rows[len(TIMES) : -len(TIMES)].T,
        }

    if way == "pspline":
        results = model("x:pspline()").fit()
    else:
        results = (
            model("x").select_shapes() if way == "shapes" else model("x").find_changepoints("x")
        ).results
    ours, conditional = limits(results), limits(results, conditional=True)
    spline, found = limits(model("x:spline(df=4)").fit()), {}
    for measure, values in true.items():
        figures = {
            "covers": (ours[measure][0] <= values) & (values <= ours[measure][1]),
            "conditional": (conditional[measure][0] <= values)
            & (values <= conditional[measure][1]),
            "width": np.ptp(ours[measure], axis=0),
            "spline": np.ptp(spline[measure], axis=0),
        }
        found |= {(measure, name, j): v for name, own in figures.items() for j, v in enumerate(own)}
    times = np.linspace(0.02, 1.8, 90)
    times = times[np.abs(times - JUMP) > 0.05] if truth == "jump" else times
    band = results.effect(times, simultaneous=True)
    found["band", "covers", 0] = (
        (beta(truth, binary, times) - band["lower"]) * (band["upper"] - beta(truth, binary, times))
        >= 0
    ).all()
    return found


def coverage(way: str, designs: list[str], samples: int) -> None:
    print(f"\n{way}: {samples:,} samples of each truth in each design\n")
    cells = {}
    for design in designs:
        for truth in TRUTHS:
            outcomes = replicate(partial(trial, way, truth, design), samples).astype(float).mean()
            cells[design, truth] = outcomes.set_axis(pd.MultiIndex.from_tuples(outcomes.index))
    means = pd.DataFrame(cells).T.sort_index(axis=1)
    header = ["covers", "worst time", "width", "conditional"]
    print_row(
        ["", *(f"{m}: {h}" for m in ("effect", "difference") for h in header), "band"], header=True
    )
    groups = [(name, means.xs(name, level=0)) for name in designs]
    groups += [(name, means.xs(name, level=1)) for name in TRUTHS] + [("all", means)]
    for name, own in groups:
        row = [name]
        for figures in (own["effect"], own["difference"]):
            covers, ratios = figures["covers"].to_numpy(), figures["width"] / figures["spline"]
            row += [f"{100 * covers.mean():.1f}", f"{100 * covers.min():.0f}"]
            row += [
                f"{ratios.to_numpy().mean():.2f}",
                f"{100 * figures['conditional'].to_numpy().mean():.0f}",
            ]
        print_row([*row, f"{100 * own['band'].to_numpy().mean():.1f}"])
    ratios = (means["effect"]["width"] / means["effect"]["spline"]).mean(axis=1)
    lowest = means["effect"]["covers"].mean(axis=1)
    print(f"\nOf the effects, widest: {ratios.idxmax()}, {ratios.max():.2f}.")
    print(f"Lowest mean coverage: {lowest.idxmin()}, {100 * lowest.min():.1f}.")
    if way == "shapes":  # The least of so many rates is partly chance.
        design, truth, j = means["effect"]["covers"].stack().idxmin()
        covers = replicate(partial(trial, way, truth, design), 5 * samples)["effect", "covers", j]
        print(f"The worst, {truth} at {TIMES[j]} in {design}, in {len(covers)}: {rate(covers)}.")


def no_effect_trial(seed: int) -> dict[str, Any]:
    data, _ = sample("nearly constant", "binary, 800", seed)
    data["x"] = np.random.default_rng(seed).permutation(data["x"])
    results = TVPHReg.from_formula(OUTCOME + "x", data).find_changepoints("x").results
    return {
        name: (results.hazard_ratios(conditional=name == "conditional")["pvalue"] < 0.05).mean()
        for name in ("default", "conditional")
    }


def periods(samples: int) -> None:
    outcomes = replicate(no_effect_trial, samples)
    print(
        f"\nPeriods with p < 0.05 after find_changepoints, with no effect, in {samples:,} samples:"
    )
    print(", ".join(f"{name} {rate(outcomes[name])}" for name in outcomes))


def cost() -> None:
    print("\nThe first interval's extra time, in fits of the chosen model\n")
    print_row(["rows", "one covariate", "five covariates"], header=True)
    for n in (800, 5000, 100_000):
        data, cells = cohort(n), []
        for terms in ("x2", FIVE):
            model = TVPHReg.from_formula(OUTCOME + terms, data)
            chosen = model.select_shapes(shapes=["step(0.2)", "log(t)", "1 - t"]).results.model
            fits, extras = [], []
            for _ in range(5):
                start = time.perf_counter()
                TVPHReg.from_formula(chosen.formula, data).fit()
                fits.append(time.perf_counter() - start)
                results, start = chosen.fit(), time.perf_counter()
                results.effect([0.5])
                extras.append(time.perf_counter() - start)
            cells.append(f"{min(extras) / min(fits):.1f}")
        print_row([f"{n:,}", *cells])


def main() -> None:
    options = arguments(__doc__, ["shapes", "changepoints", "pspline", "periods", "cost"])
    samples, fewer = max(options.samples // 5, 1), ["binary, 800", "normal, 200"]
    parts = {
        "shapes": partial(coverage, "shapes", list(DESIGNS), samples),
        "changepoints": partial(coverage, "changepoints", fewer, samples),
        "pspline": partial(coverage, "pspline", fewer, samples),
        "periods": partial(periods, options.samples),
        "cost": cost,
    }
    for name in options.only:
        parts[name]()


if __name__ == "__main__":
    main()
