"""A level with no failures must not stop work on the other terms.

Its hazard is 0 in the limit, so the answers are those of the data without that level.
"""

import numpy as np
import pytest

from nphformula import NPHWarning, TVPHReg, datasets

GBSG = datasets.load("gbsg")
RARE = GBSG.index.isin(GBSG.index[GBSG["status"] == 0][:8])
INFINITE = "may be infinite"
each_place = pytest.mark.parametrize("name", ["a", "z"])  # The reference level, or another.


def models(name, rare=RARE, terms="site"):
    data = GBSG.assign(site=np.where(rare, name, np.where(GBSG["meno"], "m", "n")))
    formula = f"Surv(rfstime, status) ~ hormon + log(1 + pgr) + {terms}"
    return TVPHReg.from_formula(formula, data), TVPHReg.from_formula(formula, data[~rare])


@each_place
def test_searches(name):
    whole, rest = models(name)
    with pytest.warns(NPHWarning, match=INFINITE):
        shapes, changes = whole.select_shapes(), whole.find_changepoints("pgr")
    expected = rest.select_shapes(covariates=["hormon", "pgr"])
    assert shapes.formula == expected.formula
    np.testing.assert_allclose(shapes.table["llf"], expected.table["llf"], rtol=1e-7)
    found, known = (one.results.effect(900, covariates="pgr") for one in (shapes, expected))
    np.testing.assert_allclose(found[["lower", "upper"]], known[["lower", "upper"]], atol=5e-3)
    known = rest.find_changepoints("pgr")
    assert changes.t == pytest.approx(known.t)
    assert changes.pvalue == pytest.approx(known.pvalue, abs=0.01)


@each_place
@pytest.mark.filterwarnings("ignore:R2 and AIC disagree")
def test_other_searches(name):
    whole, rest = models(name)
    with pytest.warns(NPHWarning, match=INFINITE):
        chosen = whole.select_model()
        grid = whole.changepoint_grid("hormon", [0.3, 0.6])
        ranked = whole.compare_shapes({"hormon": ["1", "t"]}, by="cv")
    assert chosen.formula == rest.select_model(covariates=["hormon", "pgr"]).formula
    assert len(grid) == 3 and len(ranked) == 2


@each_place
@pytest.mark.parametrize("size", [1, 8])
@pytest.mark.filterwarnings("ignore:site has only one row")
def test_cross_validation(name, size):
    whole, rest = models(name, RARE & (np.cumsum(RARE) <= size))
    with pytest.warns(NPHWarning, match=INFINITE):
        table = whole.cross_validate(1000)
    np.testing.assert_allclose(table["estimate"], rest.cross_validate(1000)["estimate"], atol=0.04)


def test_cross_validation_of_a_search():
    with pytest.warns(NPHWarning, match=INFINITE):
        table = models("z")[0].cross_validate(select="model", folds=2)
    assert 0.55 < table["estimate"][0] < 0.7


@each_place
def test_r2(name):
    whole, rest = models(name)
    with pytest.warns(NPHWarning, match=INFINITE):
        assert whole.fit().r2() == pytest.approx(rest.fit().r2(), abs=0.005)


@each_place
def test_the_average_effect(name):
    whole, rest = models(name)
    with pytest.warns(NPHWarning, match=INFINITE):
        table = whole.fit().average_effect()
    assert table["se"].isna().any()
    np.testing.assert_allclose(
        table["coef"][:2], rest.fit().average_effect()["coef"][:2], atol=5e-3
    )
