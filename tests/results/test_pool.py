"""Rubin's rules, against a plain transcription and statsmodels' own."""

import pickle

import numpy as np
import pytest
from scipy import stats
from statsmodels.imputation.mice import MICE, MICEData

from nphformula import NPHError, NPHWarning, TVPHReg, datasets, pool

FORMULA = "Surv(time, status) ~ karno*t + celltype + age"
M = 4


@pytest.fixture(scope="module")
def imputed():
    data, random = datasets.load("veteran"), np.random.default_rng(0)
    gaps = random.random(len(data)) < 0.3

    def drawn(name):
        return data[name].mask(gaps, random.choice(data[name], len(data)))

    return [data.assign(karno=drawn("karno"), celltype=drawn("celltype")) for _ in range(M)]


def fits_of(imputed, formula=FORMULA, **options):
    return [TVPHReg.from_formula(formula, data, **options).fit() for data in imputed]


@pytest.fixture(scope="module")
def fits(imputed):
    return fits_of(imputed)


def barnard_and_rubin(df, share):
    complete = 128 - 6  # Failures less coefficients.
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    return df * observed / (df + observed)


def rubin(estimates, errors):
    within, between = np.mean(np.square(errors), axis=0), np.var(estimates, axis=0, ddof=1)
    mean, se = np.mean(estimates, axis=0), np.sqrt(within + (1 + 1 / M) * between)
    df = (M - 1) * (1 + within / ((1 + 1 / M) * between)) ** 2
    df = barnard_and_rubin(df, 1 - within / se**2)
    half = stats.t.ppf(0.975, df) * se
    return np.transpose([mean, se, mean - half, mean + half, 2 * stats.t.sf(abs(mean / se), df)])


def test_coefficients_and_effects(fits):
    pooled, columns = pool(fits), ["coef", "se", "lower", "upper"]
    expected = rubin([fit.params for fit in fits], [fit.bse for fit in fits])
    np.testing.assert_allclose(pooled.summary_frame()[[*columns, "pvalue"]], expected)
    np.testing.assert_allclose(np.sqrt(np.diag(pooled.cov_params())), pooled.bse)
    np.testing.assert_allclose(pooled.conf_int(), expected[:, 2:4])
    each = [fit.effect([30, 200]) for fit in fits]
    expected = rubin([one["coef"] for one in each], [one["se"] for one in each])
    np.testing.assert_allclose(pooled.effect([30, 200])[columns], expected[:, :4])
    np.testing.assert_allclose(pooled.hazard_ratios([30, 200])["pvalue"], expected[:, 4])
    assert "4, pooled by Rubin's rules" in pooled.summary().as_text()
    assert pickle.loads(pickle.dumps(pooled)).params.equals(pooled.params)


def test_a_term_of_several_coefficients_gets_the_f_test(fits, imputed):
    estimates = np.array([fit.params[2:5] for fit in fits])
    inverse = np.linalg.inv(np.mean([fit.cov_params().iloc[2:5, 2:5] for fit in fits], axis=0))
    r, mean = (1 + 1 / M) * np.trace(np.cov(estimates.T) @ inverse) / 3, estimates.mean(axis=0)
    df = barnard_and_rubin(4 + 5 * (1 + 7 / 9 / r) ** 2, r / (1 + r))
    expected = stats.f.sf(mean @ inverse @ mean / (3 * (1 + r)), 3, df)
    table = pool(fits).regression_table(covariates="celltype")
    assert table["p"][0] == f"{expected:.3f}"
    assert (
        table["N"][1] == f"{np.mean([(one['celltype'] == 'adeno').sum() for one in imputed]):.0f}"
    )


def test_identical_fits_pool_to_that_fit(fits):
    with pytest.warns(NPHWarning, match="identical"):
        pooled = pool([fits[0]] * 3)
    np.testing.assert_allclose([pooled.params, pooled.bse], [fits[0].params, fits[0].bse])


def test_a_smoothness_that_the_data_chose_is_allowed_for(imputed):
    pooled = pool(fits_of(imputed[:2], "Surv(time, status) ~ karno:pspline()"))
    assert (pooled.effect([30, 90])["se"] > pooled.effect([30, 90], conditional=True)["se"]).all()


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_statsmodels_mice_runs_and_agrees(veteran):
    data = veteran[["time", "status", "karno", "age"]].astype(float)
    data.loc[::5, "karno"] = np.nan
    mice = MICE("Surv(time, status) ~ karno*t + age", TVPHReg, MICEData(data), n_skip=0)
    theirs = mice.fit(n_burnin=1, n_imputations=3)
    ours = pool(mice.results_list)
    np.testing.assert_allclose(ours.params, theirs.params)
    np.testing.assert_allclose(ours.cov_params(), theirs.cov_params())
    np.testing.assert_allclose(ours.frac_miss_info, theirs.frac_miss_info)
    assert "karno:t" in theirs.summary().as_text()


def test_fits_whose_coefficients_mean_different_things_are_refused(fits, imputed):
    first, second = imputed[:2]
    later = second.assign(status=second["status"].mask(second.index < 5, 0))
    for others, message in [
        ([], "at least two"),
        (fits_of([second], FORMULA.replace("*t", "")), "terms differ.*karno:t"),
        (fits_of([second], time_scale="time"), "time scales differ"),
        (fits_of([later]), "time scales differ.*outcomes were imputed"),
        (fits_of([second], ties="breslow"), "ties differ"),
        (fits_of([second], FORMULA + " + strata(trt)"), "strata differ"),
        (fits_of([second], FORMULA.replace("status", "status == 0")), "of failure differ"),
        (["a fit"], "Expected the results"),
    ]:
        with pytest.raises(NPHError, match=message):
            pool([fits[0], *others])
    with pytest.raises(NPHError, match="learned other knots or another scale"):
        pool(fits_of(imputed[:2], "Surv(time, status) ~ scale(karno)"))
    allowed = "Surv(time, status) ~ center(karno)*t + bs(age, df=4)"
    assert pool(fits_of([first, later], allowed, time_scale="time")).n_imputations == 2


def test_a_coefficient_that_is_infinite_in_one_fit_has_no_interval(veteran):
    sets = [veteran.assign(x=own) for own in (veteran["prior"] > 0, veteran["status"] == 0)]
    with pytest.warns(NPHWarning, match="infinite"):
        pooled = pool(fits_of(sets, "Surv(time, status) ~ x + karno"))
    assert list(pooled.conf_int().loc["x"]) == [-np.inf, np.inf]
    assert list(pooled.regression_table()["note"]) == ["may be infinite", ""]


def test_a_scale_taken_from_an_imputed_column_is_refused(imputed):
    pool(fits_of(imputed, "Surv(time, status) ~ karno + I(age / np.std(age))"))
    with pytest.raises(NPHError, match="depends on the other rows"):
        pool(fits_of(imputed, "Surv(time, status) ~ I(karno / np.std(karno))"))
