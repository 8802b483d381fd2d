import numpy as np
import pandas as pd
import pytest

from nphformula import NPHError, NPHWarning, TVPHReg, compare, simulate
from nphformula.selection import cross_validation

from ..studies import close

DATA = simulate(300, [lambda t: 2 - 4 * t, 0.4], censoring=0.2)
TIMES = [0.1, 0.5]


def model_of(terms, data=DATA):
    return TVPHReg.from_formula(f"Surv(time, status) ~ {terms}", data)


def test_noise_looks_useful_only_on_the_rows_fitted():
    noise = simulate(150, [0] * 25)
    model = model_of(".", noise)
    apparent, honest = model.fit().concordance().iloc[0], model.cross_validate().iloc[0]
    assert apparent["lower"] > 0.55
    assert honest["lower"] < 0.5 < honest["upper"]


def test_only_the_seed_changes_the_result():
    table = model_of("x1*t + x2").cross_validate(TIMES)
    shuffled = model_of("x1*t + x2", DATA.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(shuffled.cross_validate(TIMES, n_jobs=2), table)
    assert (shuffled.cross_validate(TIMES, seed=1)["estimate"] != table["estimate"]).all()
    assert "out of fold" in table.attrs["title"]


@pytest.mark.filterwarnings("ignore:.* in several rows that start")  # Its ids do repeat.
def test_copies_of_a_subject_stay_in_one_fold():
    copies = pd.concat([DATA.assign(id=DATA.index)] * 2)
    by_groups = model_of("x1*t", copies).cross_validate(TIMES, groups="id")
    pd.testing.assert_frame_equal(
        model_of("x1*t + cluster(id)", copies).cross_validate(TIMES), by_groups
    )
    assert by_groups["se"][0] > 1.3 * model_of("x1*t", copies).cross_validate()["se"][0]


def test_the_search_sees_only_the_rows_outside_each_fold(monkeypatch):
    seen, search = [], cross_validation.select_shapes

    def watched(model, *options, **named):
        seen.append(set(model.data.labels))
        return search(model, *options, **named)

    monkeypatch.setattr(cross_validation, "select_shapes", watched)
    model = model_of("x1")
    searched = model.cross_validate(0.5, select=True, folds=2)
    assert [len(rows) for rows in seen] == [150, 150] and not seen[0] & seen[1]
    assert searched["lower"][0] > model.cross_validate(folds=2)["estimate"][0]
    assert (
        "chosen by BIC within each fold. The effect varied for x1 in 2."
        in searched.attrs["notes"][-1]
    )
    with pytest.warns(NPHWarning, match="chosen on all the rows"):
        model.select_shapes(shapes=["1 - t"]).results.model.cross_validate()


def test_strata_that_are_held_out_whole():
    model = model_of("x1 + strata(site) + cluster(site)", DATA.assign(site=DATA.index % 30))
    assert model.cross_validate()["lower"][0] > 0.5
    with pytest.raises(NPHError, match="Whole strata are held out"):
        model.cross_validate(TIMES)
    lone = model_of("x1 + strata(site)", DATA.assign(site=DATA.index == DATA["time"].idxmax()))
    with pytest.warns(NPHWarning, match="Without one of the folds: There is no failure in the"):
        assert np.isfinite(lone.cross_validate(TIMES)["estimate"]).all()


def test_a_fold_that_cannot_be_fitted_is_named():
    rare = DATA.assign(rare=DATA.index == DATA.query("status == 1")["time"].sort_values().index[99])
    with pytest.raises(NPHError, match=r"without fold \d of 5.*'rare"):
        model_of("x1 + rare", rare).cross_validate()


@pytest.mark.parametrize("new", [False, True])
def test_compare_shows_the_measures(new):
    newdata = simulate(300, [lambda t: 2 - 4 * t, 0.4], seed=1) if new else None
    fits = {"constant": model_of("x1 + x2").fit(), "line": model_of("x1*t + x2").fit()}
    for by in ("concordance", "brier"):
        table = compare(fits, by, times=TIMES, newdata=newdata)
        assert list(table.index) == ["line", "constant"]
    if new:
        own = pd.concat([fits["line"].concordance(newdata), fits["line"].accuracy(TIMES, newdata)])
    else:
        own = fits["line"].model.cross_validate(TIMES).query("measure != 'r2'")
    values = own["estimate"].to_numpy()
    expected = [values[0], values[1:3].mean(), values[3:5].mean()]
    close(table.loc["line", ["concordance", "auc", "brier"]], expected)
    assert "concordance" not in compare(fits)


def test_a_search_needs_a_covariate():
    with pytest.raises(NPHError, match="^The model has no covariates"):
        model_of("1").cross_validate(select=True)
