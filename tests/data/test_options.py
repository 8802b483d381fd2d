"""The options of `from_formula` and `fit`, and the model's own methods."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

from nphformula import NPHError, NPHWarning, TVPHReg

from .clean import FORMULA, ROWS, assert_same_fit, clean, fit, model, reference, spoiled

FORMS = {
    "name": lambda column: column.name,
    "array": lambda column: column.to_numpy(),
    "list": lambda column: column.tolist(),
    "series": lambda column: column,
    "series in another order": lambda column: column.sort_values().rename("x"),
    "polars": lambda column: pl.Series(column.to_numpy()),
}


def rich():
    data = spoiled("x", np.nan).assign(start=lambda d: d.time // 3, id=np.arange(ROWS) // 3)
    return data.assign(o=data.dose % 3 / 4, w=1 + data.dose % 2).sample(frac=1, random_state=0)


@pytest.mark.filterwarnings("ignore:Rows overlap")  # These clusters hold several subjects.
@pytest.mark.parametrize("form", FORMS)
def test_options_as_names_or_vectors(form):
    data = rich()
    columns = {
        "status": "status",
        "entry": "start",
        "strata": "site",
        "offset": "o",
        "weights": "w",
    }
    options = {option: FORMS[form](data[name]) for option, name in columns.items()}
    results = model(data, "time ~ x:t", ties="breslow", **options).fit(groups=FORMS[form](data.id))
    formula = "Surv(start, time, status) ~ x:t + strata(site) + offset(o) + cluster(id)"
    assert_same_fit(results, fit(data.loc[data.index.repeat(data.w)], formula, ties="breslow"))


@pytest.mark.parametrize("kind", [dict, pl.DataFrame])
def test_a_series_is_matched_by_position_to_rows_with_no_labels(kind):
    data = rich()
    bare = kind({name: column.tolist() for name, column in data.items()})
    fits = [
        model(table, weights=data.w, subset=data.dose > 30).fit(groups=data.id)
        for table in (bare, data)
    ]
    assert_same_fit(*fits)


def test_strata_as_several_names():
    results = fit(clean(), "Surv(time, status) ~ x", strata=["g", "site"])
    assert_same_fit(results, fit(clean(), "Surv(time, status) ~ x + strata(g, site)"))


@pytest.mark.parametrize(
    "subset",
    [
        lambda d: d.dose > 40,
        lambda d: (d.dose > 40).tolist(),
        lambda d: (d.dose > 40).sort_values(),
        lambda d: (d.dose > 40).astype("boolean").where(d.dose > 30),
        lambda d: d.index[d.dose > 40],
        lambda d: set(d.index[d.dose > 40]),
    ],
)
@pytest.mark.filterwarnings("ignore:.* in several rows that start")  # Its ids do repeat.
def test_subset(subset):
    data = rich()
    results = fit(data, subset=subset(data))
    assert_same_fit(results, fit(data[data.dose > 40]))
    counted = f"{(data.dose <= 40).sum()} outside the subset"
    assert counted in " ".join(results.summary().as_text().split())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weights": [1, 2]}, "weights has 2 values for 120 rows"),
        ({"weights": 2}, "one value for each row"),
        ({"weights": set(range(ROWS))}, "one value for each row"),
        ({"weights": dict.fromkeys(range(ROWS), 1)}, "one value for each row"),
        ({"weights": np.ones((ROWS, 2))}, "one value for each row"),
        ({"weights": pd.Series(1, range(5, ROWS + 5))}, "labels do not match"),
        ({"status": "status"}, "status is given twice"),
        ({"subset": "dose > 40"}, "true or false value for each row"),
        ({"subset": [True, False]}, "2 values for 120 rows"),
        ({"subset": np.ones((ROWS, 2))}, "true or false value for each row"),
        ({"subset": [5, 500]}, "lacks: 500"),
        ({"subset": []}, "No rows are left"),
        ({"subset": [0, 1] * 60}, "make it boolean"),
    ],
)
def test_faulty_options(options, cause):
    with pytest.raises(NPHError, match=cause):
        model(clean(), **options)


def test_a_zero_one_mask_is_not_taken_for_repeated_labels():
    with pytest.raises(NPHError, match="make it boolean"):
        model(clean().set_axis(np.arange(ROWS) % 4), subset=[0, 1] * 60)


def test_groups_for_the_rows_kept():
    data = rich()
    unfitted, kept = model(data), data.dropna().id
    for groups in (kept, kept.to_numpy(), kept.sort_values()):
        assert_same_fit(unfitted.fit(groups=groups), unfitted.fit(groups="id"))


def test_covariance_types():
    unfitted = model(clean())
    assert_same_fit(unfitted.fit(cov_type="robust"), unfitted.fit(groups=np.arange(ROWS)))
    assert not np.allclose(unfitted.fit(cov_type="robust").bse, reference().bse)
    assert_same_fit(unfitted.fit(groups="dose", cov_type="nonrobust"))
    assert_same_fit(unfitted.fit(groups="dose", cov_type="cluster"), unfitted.fit(groups="dose"))
    assert_same_fit(unfitted.fit())
    weighted = model(clean(), weights=clean().dose / 50)
    assert_same_fit(weighted.fit(), weighted.fit(cov_type="robust"))


def test_where_a_fit_starts():
    unfitted, best = model(clean()), reference().params
    assert_allclose(unfitted.fit(start_params=[3, 0.1, -2, 2]).params, best, rtol=1e-6)
    assert_same_fit(unfitted.fit(start_params=best[::-1], maxiter=1))
    assert_same_fit(unfitted.fit(start_params=best[::-1].to_dict(), maxiter=1))
    with pytest.warns(NPHWarning, match="did not converge"):
        assert_allclose(unfitted.fit(start_params=2 * best, maxiter=0).params, 2 * best)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"groups": "doze"}, "Did you mean 'dose'"),
        ({"groups": [1, 2]}, "2 values for 120 rows"),
        ({"groups": 3}, "one value for each row"),
        ({"groups": [None] * ROWS}, "Every value of groups is missing"),
        ({"groups": np.ones(ROWS)}, "one cluster"),
        ({"cov_type": "cluster"}, "needs groups="),
        ({"cov_type": "robst"}, "Did you mean 'robust'"),
        ({"start_params": [0]}, "4 finite numbers"),
        ({"start_params": [0, 0, 0, np.nan]}, "4 finite numbers"),
        ({"start_params": pd.Series(0.0, list("abcd"))}, "labelled 'a', 'b'"),
        ({"maxiter": -1}, "maxiter must be a whole number"),
        ({"max_iter": 5}, "Did you mean 'maxiter'"),
        ({"algorithm": "dirct"}, "Did you mean 'direct'"),
    ],
)
def test_faulty_fit_options(options, cause):
    with pytest.raises(NPHError, match=cause):
        model(clean()).fit(**options)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_score_and_hessian_are_derivatives(ties):
    unfitted = model(rich(), entry="start", offset="o", weights=rich().dose / 50, ties=ties)
    at = np.array([0.3, -0.01, 0.5, -0.2])
    assert_allclose(
        unfitted.score(at), approx_fprime(at, unfitted.loglike, 1e-5, centered=True), rtol=1e-6
    )
    assert_allclose(
        unfitted.hessian(at), approx_fprime(at, unfitted.score, 1e-5, centered=True), rtol=1e-6
    )
    results = unfitted.fit()
    assert_allclose(
        [unfitted.loglike(results.params), unfitted.loglike(0 * at)], [results.llf, results.llnull]
    )


@pytest.mark.parametrize(
    ("shapes", "right"),
    [
        ({"x": "1"}, "x + dose + g"),
        ({"x": "1 - t", "g": "step(0.5)"}, "x:I(1 - t) + dose + g:step(0.5)"),
        ({"dose": ["1", "t"]}, "x:log(t) + dose + dose:t + g"),
        ({"x": np.sqrt}, "x:sqrt(t) + dose + g"),
    ],
)
def test_with_shapes(shapes, right):
    original = model(rich(), weights="w", ties="breslow")
    changed = original.with_shapes(shapes)
    assert changed.formula == f"Surv(time, status) ~ {right} + strata(site)"
    expected = model(rich(), changed.formula, weights="w", ties="breslow")
    assert_same_fit(changed.fit(groups="id"), expected.fit(groups="id"))
    assert original.formula == FORMULA


def test_with_shapes_sees_the_callers_names_as_they_are_now():
    data, cut = clean(), 0.3
    first = TVPHReg.from_formula("Surv(time, status) ~ x:step(cut) + dose", data)
    cut = 0.6  # noqa: F841
    moved, kept = first.with_shapes({"x": "step(cut)"}), first.with_shapes({"dose": "t"})
    assert_same_fit(moved.fit(), fit(data, "Surv(time, status) ~ x:step(0.6) + dose"))
    assert_same_fit(kept.fit(), fit(data, "Surv(time, status) ~ x:step(0.3) + dose:t"))
    with pytest.raises(NPHError, match="cut has changed"):
        first.with_shapes({"dose": "step(cut)"})


def test_with_shapes_beside_a_stratum_named_t():
    unfitted = model(
        clean().rename(columns={"site": "t"}), "Surv(time, status) ~ x + dose + g + strata(`t`)"
    )
    assert_same_fit(unfitted.with_shapes({"x": "log(t)"}).fit())


def test_with_shapes_forgets_the_warning_on_a_shape_it_replaced():
    with pytest.warns(NPHWarning, match="no constant part"):
        unfitted = model(clean(), "Surv(time, status) ~ x:bs(t, df=3)")
    for each, warned in ((unfitted, True), (unfitted.with_shapes({"x": "t"}), False)):
        assert ("no constant part" in " ".join(each.fit().summary().as_text().split())) == warned


@pytest.mark.parametrize(
    ("shapes", "cause"),
    [
        ({"doze": "t"}, "Did you mean 'dose'"),
        ({"x": "log"}, "no function of t"),
        ({"x": []}, "cannot be empty"),
        ("log(t)", "by covariate"),
    ],
)
def test_faulty_shapes(shapes, cause):
    with pytest.raises(NPHError, match=cause):
        model(clean()).with_shapes(shapes)
