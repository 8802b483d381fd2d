"""Effects and relative hazards against their definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import stats
from scipy.interpolate import CubicSpline

from nphformula import TVPHReg

from .. import definitions
from ..studies import Study, close, studies


@settings(max_examples=12)
@given(studies())
def test_effect_predict_and_baseline(study):
    results, theta, times, quantile = study.results, study.theta, study.times, stats.norm.isf(0.05)
    t = definitions.analysis_time(study.rows, study.time_scale, times)
    bases = np.array([study.basis(one) for one in t])

    def limits(z, offset=0):
        gradients = np.concatenate([row @ bases for row in z])
        estimate = gradients @ theta + offset
        se = np.sqrt(np.diag(gradients @ study.covariance @ gradients.T))
        return np.column_stack([estimate, se, estimate - quantile * se, estimate + quantile * se])

    effect, expected = results.effect(times, 0.1), limits(np.eye(len(study.names)))
    assert list(effect["covariate"]) == list(np.repeat(study.names, len(times)))
    close(effect["t"], np.tile(t, len(study.names)))
    close(effect[["coef", "se", "lower", "upper"]], expected, 1e-6)
    close(np.log(effect[["hr", "hr_lower", "hr_upper"]]), expected[:, [0, 2, 3]], 1e-6)
    close(results.hazard_ratios(times, 0.1)[["hr", "lower"]], effect[["hr", "hr_lower"]])

    z, offset = study.rows.z, np.repeat(study.rows.offset, len(times))
    close(results.predict(times=times, alpha=0.1).iloc[:, 1:], limits(z, offset), 1e-6)
    mean = np.average(z, axis=0, weights=study.rows.weight)
    centred = results.predict(study.data, times, reference="mean", alpha=0.1)
    close(centred.iloc[:, 1:], limits(z - mean, offset), 1e-6)
    ratios = results.predict(study.data, times, "hazard_ratio", reference=study.data[:1])
    close(np.log(ratios["hazard_ratio"]), limits(z - z[0], offset - offset[0])[:, 0], 1e-6)

    steps = study.plain.baseline(theta)[0]
    close(
        results.baseline_cumulative_hazard()["cumulative_hazard"], steps.cumsum(1)[steps > 0], 1e-6
    )
    steps = steps * np.exp(study.plain.basis @ theta @ mean)
    ours = results.baseline_cumulative_hazard(times, reference="mean")["cumulative_hazard"]
    close(ours, (steps @ (study.rows.times[:, None] <= times)).ravel(), 1e-6)


@pytest.mark.parametrize(
    "terms", ["a + a:log(t)", "a:spline(df=5)", "a:step([0.3, 0.6])", "a:step([0.498, 0.502])"]
)
def test_a_simultaneous_band_holds_at_all_failure_times(terms):
    results = TVPHReg.from_formula(f"Surv(stop, failed) ~ {terms} + b", Study(n=1500).data).fit()
    band = results.effect(alpha=0.1, simultaneous=True)
    multiples = ((band["upper"] - band["coef"]) / band["se"]).groupby(band["covariate"])
    close(multiples.min(), multiples.max())
    close(multiples.max()["b"], stats.norm.isf(0.05))

    t = results.time_scale.t
    if "step" in terms:
        cuts = [0.3, 0.6] if "0.6" in terms else [0.498, 0.502]
        functions = np.eye(3)[np.unique(np.searchsorted(cuts, t))]
    elif "log" in terms:
        functions = np.column_stack([1 + 0 * t, np.log(t)])
    else:
        functions = CubicSpline(np.quantile(t, np.linspace(0, 1, 5)), np.eye(5), bc_type="natural")(
            t
        )
    covariance, draws = results.cov_params().to_numpy()[:-1, :-1], 10_000
    functions /= np.sqrt((functions @ covariance * functions).sum(axis=1, keepdims=True))
    errors = np.random.default_rng(1).multivariate_normal(0 * covariance[0], covariance, draws)
    missed = (np.abs(errors @ functions.T).max(axis=1) > multiples.max()["a"]).mean()
    assert abs(missed - 0.1) < 4 * np.sqrt(2 * 0.09 / draws)  # Both are simulated.


def test_hazard_ratios_of_a_step_have_a_row_for_each_interval():
    study = Study(shapes=("X:step(0.4)", "X"))
    table = study.results.hazard_ratios()
    assert list(table["covariate"]) == ["a", "a", "b"]
    assert f"{study.rows.times[study.t <= 0.4][-1]:.6g}" in table["period"].iloc[0]
    close(table["hr"], np.exp(study.theta))
    close(table["pvalue"], stats.chi2.sf(study.theta**2 / np.diag(study.covariance), 1), 1e-6)
