import numpy as np
import pandas as pd
import pytest

from nphformula import NPHError, NPHWarning, TVPHReg
from nphformula.selection.resampling import canonical_units

from .cohorts import cohort, fit


@pytest.mark.parametrize("cluster", ["", " + cluster(site)"])
def test_the_interval_is_that_of_refits_to_resampled_rows(cluster):
    data, terms = cohort(90), ["x:I(1 - t) + y", "x + y"]
    # Breslow's method takes a weight of 2 and a repeated row alike.
    results, against = (fit(own + cluster, data, ties="breslow") for own in terms)
    table = results.r2_interval(against, alpha=0.2, resamples=8, seed=3)

    units, draws = canonical_units([results.model._model], results._fit.cluster), []
    count = 30 if cluster else 90
    for seed in np.random.default_rng(3).integers(2**63, size=8):
        drawn = np.random.default_rng(seed).multinomial(count, np.full(count, 1 / count))
        rows = data.loc[data.index.repeat(drawn[units])]
        first, second = (fit(own, rows, ties="breslow").r2() for own in terms)
        draws.append([first, second, first - second])
    estimates = [results.r2(), against.r2(), results.r2() - against.r2()]
    expected = [estimates, np.std(draws, 0, ddof=1), *np.quantile(draws, [0.1, 0.9], axis=0)]
    np.testing.assert_allclose(table.T, expected, atol=1e-6)
    assert f"8 resamples of {'clusters' if cluster else 'subjects'}" in table.as_text()


@pytest.mark.filterwarnings("ignore:.* in several rows that start")  # Its ids do repeat.
def test_copies_narrow_the_interval_unless_they_share_a_cluster():
    data = cohort(60).rename_axis("id").reset_index()

    def error(terms, rows, **options):
        return fit(terms, rows, **options).r2_interval(resamples=40)["se"].item()

    copies = pd.concat([data] * 16)
    clustered = error("y + cluster(id)", copies)
    assert error("y", copies) < clustered / 2
    assert error("y", data.assign(w=16), weights="w") < clustered / 2


def test_resamples_that_fail_are_counted():
    data = cohort(40).sort_values("time").assign(status=1, rare=np.isin(range(40), [5, 15, 25]))
    with pytest.warns(NPHWarning, match="resamples could not be fitted"):
        table = fit("rare", data).r2_interval(kind="randomness", resamples=60)
    assert np.isfinite(table.to_numpy()).all()


def test_split_rows_without_a_cluster_get_a_warning():
    data = cohort(40)
    first = data.assign(start=0.0, time=data["time"] / 2, status=0)
    split = pd.concat([first, data.assign(start=first["time"])])
    results = TVPHReg.from_formula("Surv(start, time, status) ~ y", split).fit()
    with pytest.warns(NPHWarning, match=r"add cluster\(id\)"):
        results.r2_interval(resamples=2)


def test_bad_requests():
    results = fit("x", cohort())
    with pytest.raises(NPHError, match="different rows"):
        results.r2_interval(fit("x", cohort()[1:]))
    with pytest.raises(NPHError, match="resamples"):
        results.r2_interval(resamples=1)
