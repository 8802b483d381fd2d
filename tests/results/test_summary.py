import numpy as np
import pytest
from scipy import stats

from nphformula import NPHWarning, TVPHReg


def words(results, **options):
    return " ".join(results.summary(**options).as_text().split())


def test_the_data_and_the_fit_are_described(paper, breast_cancer):
    failures = np.sort(breast_cancer["time"][breast_cancer["status"] == 1])
    shares = np.searchsorted(failures, failures, side="right") / len(failures)
    for expected in [
        "Cox model with time-varying effects",
        paper.formula,
        "Rows 2,982 Dropped rows none Events 1,518",
        f"Efron's method; the events have {len(set(failures)):,} distinct times",
        "t the share of events",
        f"t = 0.2 is follow-up time {failures[shares <= 0.2].max():g}",
        f"Log-likelihood {paper.llf:.2f} (null model {paper.llnull:.2f})",
        f"Likelihood ratio {2 * (paper.llf - paper.llnull):.2f} on 3 df, p < 0.001",
        f"AIC {6 - 2 * paper.llf:.2f}",
        f"BIC {3 * np.log(1518) - 2 * paper.llf:.2f}",
        f"R2 {paper.r2():.3f}",
    ]:
        assert expected in words(paper)


def test_a_varying_effect_is_a_formula_and_never_exp_of_its_coefficient(paper):
    size, rec, grade = paper.params
    text = words(paper)
    assert f"size {size:.3g} for t <= 0.2, {0.24 * size:.3g} for t > 0.2" in text
    assert f"rec {rec:.3g} log(t)" in text
    assert f"{np.exp(rec):.3f}" not in text
    assert f"size time > 409 {np.exp(0.24 * size):.3f}" in text
    assert f"rec time = 925 {paper.time_scale.to_t(925)[0] ** rec:.3f}" in text
    assert f"grade all times {np.exp(grade):.3f}" in text


def test_constant_effects_are_not_called_time_varying(constant):
    assert words(constant).startswith("Cox proportional hazards model")


def test_alpha_sets_every_interval(paper):
    coefficients, ratios = paper.summary(alpha=0.2).tables
    upper = paper.params + stats.norm.ppf(0.9) * paper.bse
    np.testing.assert_allclose(coefficients["upper"], upper)
    assert ratios["upper"].iloc[-1] == pytest.approx(np.exp(upper["grade"]))
    assert words(paper, alpha=0.2).count("80% intervals") == 2


def test_every_option_and_warning_is_stated(gbsg):
    data = gbsg.assign(w=1 + gbsg["pid"] % 2 / 2, site=gbsg["pid"] % 9, start=1)
    data["nodes"] = data["nodes"].mask(data.index < 3)
    formula = "Surv(start, rfstime, status) ~ nodes:pspline() + strata(meno) + offset(age / 99)"
    model = TVPHReg.from_formula(formula, data, weights="w", ties="breslow", time_scale="time")
    with pytest.warns(NPHWarning, match="9 clusters"):
        results = model.fit(groups="site")
    for expected in [
        "Dropped rows 3 with a missing value in nodes",
        "Breslow's method",
        "At risk from start",
        "Strata 2, by meno",
        "Offset age / 99",
        "w, as sampling weights",
        "robust, for 9 clusters",
        "t follow-up time itself",
        "With only 9 clusters",
        "effective df",
        "Robust Wald test",
    ]:
        assert expected in words(results)


def test_a_fit_that_did_not_converge_says_so(paper):
    with pytest.warns(NPHWarning):
        assert "NO: did not converge" in words(paper.model.fit(maxiter=1))


def test_a_small_coefficient_keeps_its_digits_beside_a_large_one(gbsg):
    results = TVPHReg.from_formula("Surv(rfstime, status) ~ pgr + hormon + meno", gbsg).fit()
    row = next(line for line in str(results.summary()).splitlines() if line.startswith("pgr"))
    coef, se = map(float, row.split()[1:3])
    assert coef == pytest.approx(results.params["pgr"], rel=0.05)
    assert se == pytest.approx(results.bse["pgr"], rel=0.05)
