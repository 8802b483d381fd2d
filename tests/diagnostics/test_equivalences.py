"""Tiny cases in closed form, and different ways to write the same study."""

import numpy as np
import pandas as pd
from hypothesis import given, settings

from nphformula import TVPHReg

from ..studies import close, few_informative, studies

# The risk sets hold x = (1, 0, 1), then (0, 1), then (1). With r = exp(beta) the likelihood
# is r / (2r + 1) / (r + 1), which peaks at r^2 = 1/2.
THREE = {"s": [1, 2, 3], "d": [1, 1, 1], "x": [1, 0, 1]}


def test_three_failures_by_hand():
    results, r = TVPHReg.from_formula("Surv(s, d) ~ x", THREE).fit(), np.sqrt(0.5)
    means, steps = (
        np.array([2 * r / (2 * r + 1), r / (r + 1), 1]),
        1 / np.array([2 * r + 1, r + 1, r]),
    )
    information, hazard = means @ (1 - means), np.cumsum(steps)
    close(results.params, [np.log(r)])
    close(results.bse, [information**-0.5])
    close([results.llnull, results.llf], np.log([1 / 6, r / (2 * r + 1) / (r + 1)]))
    close(results.martingale_residuals, 1 - hazard * [r, 1, r])
    close(results.schoenfeld_residuals["x"], THREE["x"] - means)
    close(results.r2(), 1 - ((1 - means[0]) ** 2 + means[1] ** 2) / (1 / 9 + 1 / 4))
    process = results.score_process()
    close([process.k, process.sigma.iloc[0, 0]], [2, (2 / 9 + 1 / 4) / 2])
    close(process.path["x"], [0, 1 / 2, 1 / 2 - r])
    curve = results.predict_survival({"x": [0]})
    variance = np.cumsum(steps**2) + np.cumsum(steps * means) ** 2 / information
    close(curve["survival"], np.exp(-hazard))
    close(curve["se"], np.exp(-hazard) * np.sqrt(variance))
    close(results.rmst({"x": [0]}, 2.5)["rmst"], [1 + np.exp(-hazard[:2]) @ [1, 0.5]])


def test_a_tied_pair_by_hand():
    """By symmetry beta = 0. Breslow's pair sees four rows twice; Efron's sees four, then three."""
    data = {"s": [1, 1, 2, 2], "d": [1, 1, 0, 0], "x": [1, 0, 1, 0]}
    for ties, second, failing in [("breslow", 4, 1 / 4), ("efron", 3, 1 / 6)]:
        results = TVPHReg.from_formula("Surv(s, d) ~ x", data, ties=ties).fit()
        step = 1 / 4 + 1 / second
        close([results.llf, results.bse["x"]], [-np.log(4 * second), np.sqrt(2)])
        close(results.baseline_cumulative_hazard()["cumulative_hazard"], [step])
        close(results.martingale_residuals, [3 / 4 - failing] * 2 + [-step] * 2)


def assert_same(study, data):
    ours, other = study.results, study.model_of(data).fit()
    new, times, robust = study.data[:2], study.times, study.robust
    for part in (
        lambda r: [*r.params, *r.bse, r.llf, r.bic, r.r2(), r.r2("randomness")],
        lambda r: r.score_process().path.reset_index(),
        lambda r: r.ph_test("log", robust=robust)["chisq"],
        lambda r: r.predict_survival(new, times, robust=robust),
        lambda r: r.rmst(new, times),
        lambda r: r.contrast({"a": 1}, {"a": 0}, times[1:], over="cohort")[["estimate", "se"]],
    ):
        close(part(other), part(ours), 1e-6)
    return other


@few_informative
@settings(max_examples=8)
@given(studies(weights="counts", ties="breslow", entry=False))
def test_weights_are_repeated_rows(study):
    assert_same(study, study.data.loc[study.data.index.repeat(study.data["w"])].assign(w=1))


@few_informative
@settings(max_examples=8)
@given(studies(entry=True, clusters=True, weights=None, n=50))
def test_split_rows_are_unsplit_rows(study):
    data = study.data
    data["unit"] = np.arange(len(data))
    del vars(study)["model"], vars(study)["results"]
    middle = (data["start"] + data["stop"]) / 2
    other = assert_same(
        study, pd.concat([data.assign(start=middle), data.assign(stop=middle, failed=False)])
    )
    for kind in ("martingale_residuals", "dfbeta"):
        collapsed = getattr(other, kind).groupby(level=0).sum().loc[data.index]
        close(collapsed, getattr(study.results, kind), 1e-6)
