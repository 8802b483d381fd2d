"""Measure the intervals of cumulative incidence, and the tests of a Fine-Gray model's shapes."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from calibration import tabulate
from montecarlo import arguments
from scipy import stats

from nphformula import CompetingRisks, TVPHReg

END, ROWS = 2.0, 600
GRID = np.linspace(0, END, 201)
MIDDLES = (GRID[1:] + GRID[:-1]) / 2
EARLY, LATE, SUBJECT = 0.3, 1.2, {"x": 1, "u": 0.5, "g": 0}
FINE_GRAY = "FineGray(time, cause == 1, competing=cause > 1)"

# The log ratio of the binary x for the first cause, at follow-up time s.
EFFECTS = {
    "constant": lambda s: 0.7 + 0 * s,
    "step": lambda s: np.where(s <= 0.5, 0.9, 0.1),
    "fading": lambda s: 0.1 + 1.0 / (1 + (s / 0.3) ** 2),
}
DESIGNS = {
    "plain": "independent rows",
    "small": "200 rows",
    "ties": "twenty distinct times",
    "clusters": "150 clusters of 4",
    "weights": "sampling weights",
    "strata": "3 strata",
    "entry": "delayed entry",
}


def hazards(effect: str, fine_gray: bool, x: Any, u: Any) -> Any:
    """Give each cause's hazard in each step of the grid. Fine and Gray's first has no rival."""
    first = np.exp(np.outer(x, EFFECTS[effect](MIDDLES)) + 0.4 * u[:, None])
    if fine_gray:
        return np.array([0.6 * np.exp(-MIDDLES) * first, 0 * first]) * GRID[1]
    return np.array([0.5 * first, 0.4 * np.exp(0.3 * u - 0.5 * x)[:, None] + 0 * first]) * GRID[1]


def true_incidence(effect: str, fine_gray: bool, x: float, u: Any) -> Any:
    """Give the incidence, as causes by values of u by the grid."""
    steps = hazards(effect, fine_gray, np.full(len(u), x), u)
    falls = -np.diff(np.exp(-np.cumsum(steps.sum(axis=0), axis=1)), prepend=1)
    return np.pad(np.cumsum(falls * steps / steps.sum(axis=0), axis=2), ((0, 0), (0, 0), (1, 0)))


def truths(effect: str, fine_gray: bool) -> dict[str, float]:
    early, late = np.searchsorted(GRID, [EARLY - 1e-9, LATE - 1e-9])
    own = true_incidence(effect, fine_gray, 1, np.array([SUBJECT["u"]]))[:, 0]
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    means = [
        weights @ true_incidence(effect, fine_gray, x, nodes)[0] / weights.sum() for x in (1, 0)
    ]
    gap = (means[0] - means[1])[: late + 1]
    return {
        "early": own[0, early],
        "late": own[0, late],
        **({} if fine_gray else {"other cause": own[1, late]}),
        "cohort's difference": gap[-1],
        "time lost": (gap[1:] + gap[:-1]).sum() * GRID[1] / 2,
    }


def sample(effect: str, fine_gray: bool, design: str, seed: int) -> tuple[pd.DataFrame, str]:
    """Clusters share x, and their failure times have a normal copula."""
    random = np.random.default_rng([seed, list(EFFECTS).index(effect), list(DESIGNS).index(design)])
    n = {"small": 200, "weights": 1000, "entry": 700}.get(design, ROWS)
    site, rows = np.arange(n) // (4 if design == "clusters" else 1), np.arange(n)
    x, u = random.integers(2, size=n)[site], random.standard_normal(n)
    shared = (random.standard_normal(n)[site] + random.standard_normal(n)) / np.sqrt(2)
    steps, reached = hazards(effect, fine_gray, x, u), -stats.norm.logsf(shared)
    total = steps.sum(axis=0)
    curves = np.cumsum(total, axis=1)
    cell = np.minimum((curves < reached[:, None]).sum(axis=1), len(MIDDLES) - 1)
    life = GRID[cell + 1] + (reached - curves[rows, cell]) / total[rows, cell] * GRID[1]
    cause = 1 + (random.uniform(size=n) * total[rows, cell] > steps[0, rows, cell])
    if fine_gray:  # Whoever does not fail of the first cause is exposed to the second.
        cause, life = 1 + (life > END), np.where(life > END, random.exponential(1.5 + x), life)
    lost = np.minimum(random.exponential(3, n), END)
    time, cause = np.minimum(life, lost), cause * (life < lost)
    if design == "ties":  # The censored were last seen at the visit before.
        time = np.where(cause > 0, np.ceil(time * 10), np.floor(time * 10)) / 10
    data = pd.DataFrame({"time": time, "cause": cause, "x": x, "u": u, "site": site, "w": 1.0})
    data = data.assign(g=rows % 3, start=random.uniform(-0.6, 0.6, n).clip(0))
    if design == "weights":  # They undo an oversampling of the first cause's failures.
        chance = np.where(cause == 1, 0.9, 0.45)
        data = data.assign(w=1 / chance)[random.uniform(size=n) < chance]
    if design == "entry":
        data = data[data["start"] < data["time"]]
    return data, {"clusters": " + cluster(site)", "strata": " + strata(g)"}.get(design, "")


def coverage_trial(fine_gray: bool, design: str, search: bool, seed: int) -> dict[str, bool]:
    effect = "fading" if search else "step"
    data, extra = sample(effect, fine_gray, design, seed)
    start = "start, " * (design == "entry")

    def model(outcome: str, terms: str) -> TVPHReg:
        options = {"weights": "w", "time_scale": "rank" if search else "time"}
        return TVPHReg.from_formula(f"{outcome} ~ {terms} + u{extra}", data, **options)

    outcome = FINE_GRAY if fine_gray else f"Surv({start}time, cause == 1)"
    if search:
        risks: Any = model(outcome, "x").select_shapes(covariates="x").results
    else:
        risks = model(outcome, "x:step(0.5)").fit()
    if not fine_gray:
        risks = CompetingRisks({1: risks, 2: model(f"Surv({start}time, cause == 2)", "x").fit()})
    # Late entrants are survivors, so the cohort is the normal distribution that they came from.
    over = {"u": stats.norm.ppf((np.arange(200) + 0.5) / 200)} if start else "cohort"
    curves = risks.predict_incidence(SUBJECT, [EARLY, LATE])
    gaps = risks.contrast({"x": 1}, {"x": 0}, LATE, over=over)
    rows = [curves, gaps.iloc[1:]] if fine_gray else [curves.iloc[[0, 1, 3]], gaps.iloc[:2]]
    limits = np.vstack([table[["lower", "upper"]] for table in rows])
    pairs = zip(truths(effect, fine_gray).items(), limits, strict=True)
    return {name: lower <= value <= upper for (name, value), (lower, upper) in pairs}


def level_trial(design: str, seed: int) -> dict[str, bool]:
    data, extra = sample("constant", True, design, seed)
    model = TVPHReg.from_formula(f"{FINE_GRAY} ~ x + u{extra}", data, weights="w")
    results = model.fit()
    bands = results.bands(simulations=999)
    return {
        "band of x": bands.table["outside"]["x"],
        "band of u": bands.table["outside"]["u"],
        "GLOBAL": bands.by_term["outside"]["GLOBAL"],
        "`ph_test`": results.ph_test()["pvalue"]["GLOBAL"] < 0.05,
    }


def main() -> None:
    options = arguments(__doc__, ["causes", "fine-gray", "search", "levels"])
    for part, fine_gray in (("causes", False), ("fine-gray", True)):
        designs = ["plain", "clusters", "weights", "strata", *["entry"] * (not fine_gray)]
        trials = {DESIGNS[d]: partial(coverage_trial, fine_gray, d, False) for d in designs}
        if part in options.only:
            tabulate(f"Coverage, {part}", trials, options.samples)
    if "search" in options.only:
        kinds = {"cause-specific": False, "Fine-Gray": True}
        trials = {name: partial(coverage_trial, own, "plain", True) for name, own in kinds.items()}
        tabulate("Coverage after select_shapes", trials, options.samples // 2)
    if "levels" in options.only:
        trials = {name: partial(level_trial, d) for d, name in DESIGNS.items() if d != "entry"}
        tabulate("Rejections of a true Fine-Gray model at 5%", trials, options.samples)


if __name__ == "__main__":
    main()
