"""Measure the levels of the tests of whole terms: of their shapes, and of their effects."""

from functools import partial

import numpy as np
import pandas as pd
from calibration import EARLY, SETTINGS, cohort, tabulate
from montecarlo import arguments

from nphformula import TVPHReg, datasets

TERMS = {
    "x": "binary",
    "C(stage)": "four levels",
    "bs(age, df=4)": "spline",
    "x:C(stage)": "interaction",
    "GLOBAL": "GLOBAL",
}


def with_stage(data: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Add a factor with no effect, whose levels hold from 15% to 40% of the rows."""
    stage = np.random.default_rng([seed, 1]).choice(4, len(data), p=[0.4, 0.25, 0.2, 0.15])
    return data.assign(stage=stage)


def shape_trial(setting: str, rows: int | None, seed: int) -> dict[str, bool]:
    data, terms, options = cohort(setting, EARLY, seed)
    formula = f"Surv(time, status) ~ x*C(stage) + bs(age, df=4){terms}"
    results = TVPHReg.from_formula(formula, with_stage(data, seed)[:rows], **options).fit()
    return results.bands(simulations=999).by_term["outside"].rename(TERMS).to_dict()


def trial_like_gbsg(seed: int) -> dict[str, bool]:
    """Keep the trial's covariates, and draw outcomes from constant effects like its own."""
    data, random = datasets.load("gbsg"), np.random.default_rng(seed)
    data = data.assign(x=data["hormon"], stage=data["grade"])
    risk = np.exp(-0.4 * data["x"] + 0.8 * (data["stage"] > 1) + ((data["age"] - 53) / 25) ** 2)
    time, limit = random.exponential(3.5 / risk), random.uniform(0.2, 2, len(data))
    data = data.assign(time=np.minimum(time, limit), status=time <= limit)
    results = TVPHReg.from_formula("Surv(time, status) ~ x*C(stage) + bs(age, df=4)", data).fit()
    return results.bands(simulations=999).by_term["outside"].rename(TERMS).to_dict()


def search_trial(seed: int) -> dict[str, bool]:
    """Test a factor that has no effect, after a search for its changepoint."""
    data = with_stage(cohort("plain", EARLY, seed)[0], seed)
    model = TVPHReg.from_formula("Surv(time, status) ~ C(stage) + x + age", data)
    results = model.find_changepoints("stage").results
    cells = {
        name: results.regression_table(covariates="stage", conditional=conditional)["p"][0]
        for name, conditional in [("allowing for the search", False), ("conditional", True)]
    }
    return {name: float(cell.strip("<>")) < 0.05 for name, cell in cells.items()}


def grid_trial(seed: int) -> dict[str, bool]:
    """Test a covariate that has no effect, in the best model of `changepoint_grid`."""
    data = with_stage(cohort("plain", EARLY, seed)[0], seed)
    data["late"] = data["stage"].isin(data["stage"].unique()[:2])
    grid = TVPHReg.from_formula("Surv(time, status) ~ late", data).changepoint_grid("late")
    fits = {"its results": grid.results}
    fits["a refit"] = TVPHReg.from_formula(grid["formula"].iloc[0], data).fit()
    cells = {name: fit.regression_table()["p"][0] for name, fit in fits.items()}
    return {name: float(cell.strip("<>")) < 0.05 for name, cell in cells.items()}


def main() -> None:
    options = arguments(__doc__, ["levels", "search"])
    if "levels" in options.only:
        trials = {name: partial(shape_trial, key, None) for key, name in SETTINGS.items()}
        trials["200 rows"] = partial(shape_trial, "plain", 200)
        trials["the covariates of gbsg"] = partial(trial_like_gbsg)
        tabulate("Rejections of a true model at 5%", trials, options.samples)
    if "search" in options.only:
        trials = {"a changepoint in a factor": partial(search_trial)}
        tabulate("Rejections of a true absence of effect at 5%", trials, options.samples)
        tabulate("The same after a grid", {"binary": partial(grid_trial)}, options.samples)


if __name__ == "__main__":
    main()
