"""Measure how often bands reject a true model, and how often intervals cover the truth.

The cohorts are drawn here from closed forms, so the truth owes nothing to the package.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from montecarlo import arguments, print_row, rate, replicate
from scipy import integrate, special

from nphformula import TVPHReg

AGE_EFFECT, CHANGE, TAU = 0.5, 0.5, 1.0
EARLY, LATE = 1.0, 0.2  # The effect of the treatment x before and after CHANGE.

# Rows, true effects, the share of ones (None for normal covariates), and whether censored.
PLAIN_DESIGNS = {
    "binary, beta 0.5, n 200": (200, [0.5], 0.5, 0),
    "binary, beta 1.5, n 200": (200, [1.5], 0.5, 0),
    "two normals, correlation 0.5, beta (1, -1), n 200": (200, [1, -1], None, 0),
    "10% binary, beta 1, censored, n 2,000": (2000, [1], 0.1, 1),
    "normal, beta 1, n 2,000": (2000, [1], None, 0),
}
SETTINGS = {
    "plain": "independent rows",
    "ties": "a dozen distinct times",
    "clusters": "150 clusters of 4",
    "weights": "sampling weights",
    "strata": "30 strata",
    "entry": "delayed entry",
}


def plain_trial(design: str, seed: int) -> dict[str, bool]:
    n, beta, share, censoring = PLAIN_DESIGNS[design]
    random = np.random.default_rng(seed)
    z = random.multivariate_normal(np.zeros(len(beta)), 0.5 + 0.5 * np.eye(len(beta)), n)
    z = z if share is None else 1.0 * (random.random((n, 1)) < share)
    time = random.exponential(size=n) / np.exp(z @ beta)
    limit = random.exponential(size=n) if censoring else np.inf
    return rejections(TVPHReg(np.minimum(time, limit), z, time <= limit).fit())


def rejections(results: Any) -> dict[str, bool]:
    """Say whether the first covariate's path leaves each band."""
    bands = {
        "calibrated": results.bands(),
        "Kolmogorov at 0": results.bands(method="kolmogorov"),
        "Kolmogorov at the estimate": results.bands(method="kolmogorov", beta0="fitted"),
    }
    return {name: band.table["outside"].iloc[0] for name, band in bands.items()}


def cohort(setting: str, late: float, seed: int) -> tuple[pd.DataFrame, str, dict[str, Any]]:
    """Draw about 600 rows with hazard exp(beta(time) x + 0.5 age), about 35% censored."""
    random = np.random.default_rng(seed)
    n = {"weights": 1200, "entry": 900}.get(setting, 600)
    data = pd.DataFrame({"x": random.integers(2, size=n), "age": random.standard_normal(n)})
    exposure, terms, options = random.exponential(size=n), "", {}
    if setting == "clusters":  # Members share x, and their exposures have correlation 0.7.
        data["id"] = np.arange(n) // 4
        data["x"] = data["x"].to_numpy()[data["id"]]
        normal = np.sqrt(0.7) * random.standard_normal(n)[data["id"]]
        normal += np.sqrt(0.3) * random.standard_normal(n)
        exposure, terms = -special.log_ndtr(normal), " + cluster(id)"
    baseline = np.ones(n)
    if setting == "strata":  # Stratum 0, which is predicted for, is a third of the rows.
        data["g"] = np.where(np.arange(n) < n / 3, 0, 1 + np.arange(n) % 29)
        baseline, terms = np.exp(np.sin(data["g"])), " + strata(g)"
    before, after = (
        baseline * np.exp(b * data["x"] + AGE_EFFECT * data["age"]) for b in (EARLY, late)
    )
    time = np.minimum(exposure / before, CHANGE) + np.maximum(exposure - before * CHANGE, 0) / after
    limit = np.minimum(random.exponential(2, n), 1.5)
    if setting == "ties":  # Everyone is seen at twelve visits.
        time, limit = np.ceil(time * 8) / 8, np.ceil(limit * 8) / 8
    data["time"], data["status"] = np.minimum(time, limit), time <= limit
    if setting == "weights":  # Early failures and the treated are oversampled.
        chance = np.where(data["status"] & (data["time"] < 0.3), 0.8, 0.3) + 0.15 * data["x"]
        data, options = data.assign(w=1 / chance)[random.random(n) < chance], {"weights": "w"}
    if setting == "entry":
        data["entry"] = np.maximum(random.uniform(-0.4, 0.8, n), 0)
        data, options = data[data["entry"] < data["time"]], {"entry": "entry"}
    return data, terms, options


def band_trial(setting: str, seed: int) -> dict[str, bool]:
    data, terms, options = cohort(setting, EARLY, seed)
    return rejections(
        TVPHReg.from_formula(f"Surv(time, status) ~ x + age{terms}", data, **options).fit()
    )


def true_survival(x: int, time: Any) -> Any:
    early, late = np.minimum(time, CHANGE), np.maximum(time - CHANGE, 0)
    return np.exp(-early * np.exp(EARLY * x) - late * np.exp(LATE * x))


def coverage_trial(setting: str, seed: int) -> dict[str, bool]:
    data, terms, options = cohort(setting, LATE, seed)
    formula = f"Surv(time, status) ~ x:step({CHANGE}) + age{terms}"
    results = TVPHReg.from_formula(formula, data, time_scale="time", **options).fit()
    treated, control = ({"x": x, "age": 0, "g": 0} for x in (1, 0))

    def gap(time: float) -> float:
        time = np.floor(time * 8) / 8 if setting == "ties" else time  # As the visits record it.
        return true_survival(1, time) - true_survival(0, time)

    effect = results.effect([0.25, TAU])
    contrast = results.contrast(treated, control, TAU).set_index("measure")
    robust = results.cov_type != "nonrobust"
    intervals = {
        "early effect": (effect.iloc[0], EARLY),
        "late effect": (effect.iloc[1], LATE),
        "survival": (
            results.predict_survival(control, CHANGE, robust=robust).iloc[0],
            true_survival(0, CHANGE),
        ),
        "survival, R's variance": (
            results.predict_survival(control, CHANGE, robust=False).iloc[0],
            true_survival(0, CHANGE),
        ),
        "survival difference": (contrast.loc["survival_difference"], gap(TAU)),
        "restricted-mean difference": (
            contrast.loc["rmst_difference"],
            integrate.quad(gap, 0, TAU, points=np.arange(1, 8) / 8)[0],
        ),
    }
    return {name: row["lower"] <= truth <= row["upper"] for name, (row, truth) in intervals.items()}


def tabulate(title: str, trials: dict[str, Any], samples: int) -> None:
    print(f"\n{title}, in percent of {samples:,} samples (Monte Carlo error)\n")
    for number, (name, trial) in enumerate(trials.items()):
        outcomes = replicate(trial, samples)
        if not number:
            print_row(["design", *outcomes], header=True)
        print_row([name, *(rate(outcomes[column]) for column in outcomes)])


def main() -> None:
    options = arguments(__doc__, ["plain", "settings", "coverage"])
    if "plain" in options.only:
        trials = {name: partial(plain_trial, name) for name in PLAIN_DESIGNS}
        tabulate("Rejections of a true constant effect at 5%", trials, options.samples)
    if "settings" in options.only:
        trials = {name: partial(band_trial, setting) for setting, name in SETTINGS.items()}
        tabulate("Rejections of a true constant effect at 5%", trials, options.samples)
    if "coverage" in options.only:
        trials = {name: partial(coverage_trial, setting) for setting, name in SETTINGS.items()}
        tabulate("Coverage of 95% intervals", trials, options.samples)


if __name__ == "__main__":
    main()
