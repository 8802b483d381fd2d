"""A model and the caller's data leave each other alone."""

import numpy as np
import pandas as pd
import pytest

from nphformula import TVPHReg

from .clean import ROWS, assert_same_diagnostics, clean, model, spoiled


def test_the_callers_frame_is_never_changed():
    def halved(x):
        x /= 2
        return x

    data = spoiled("x", np.nan).astype({"g": pd.CategoricalDtype(["z", "a", "b", "c"])})
    data[5], data["time"] = 1.0, data.time + 1e-13 * np.arange(ROWS)
    before, extra = data.copy(deep=True), np.arange(ROWS) % 7.0
    formula = "Surv(time, status) ~ halved(x):t + g + extra"
    results = TVPHReg.from_formula(formula, data, weights=extra + 1).fit(groups="dose")
    results.predict_survival(data[:5].assign(extra=1), times=[10], robust=True)
    TVPHReg(data.time, data[["x"]], data.status).fit()
    pd.testing.assert_frame_equal(data, before, check_exact=True)
    assert not data.attrs


@pytest.mark.parametrize("as_dict", [False, True])
@pytest.mark.filterwarnings("ignore:.* in several rows that start")  # Its ids do repeat.
def test_later_changes_to_the_table_do_not_reach_the_model(as_dict):
    def table():
        return clean().assign(id=np.arange(ROWS) // 3, w=1.0 + np.arange(ROWS) % 2)

    data = {name: np.array(column) for name, column in table().items()} if as_dict else table()
    unfitted = model(data, weights="w")
    for name in data:
        if as_dict:
            data[name][:60] = data[name][60]
        else:
            data.loc[:59, name] = data.loc[60, name]
    expected = model(table(), weights="w")
    assert_same_diagnostics(unfitted.fit(groups="id"), expected.fit(groups="id"))
    assert unfitted.with_shapes({"x": "t"}).fit().llf == expected.with_shapes({"x": "t"}).fit().llf


def test_later_changes_to_arrays_do_not_reach_the_model():
    def arrays():
        d = clean()
        columns = (d.time, d[["x", "dose"]], d.status, d.time // 3, d.site == "north", d.x**2)
        return [np.array(values, dtype=float) for values in columns]

    given = arrays()
    unfitted = TVPHReg(*given)
    for values in given:
        values[:60] = 0
    assert_same_diagnostics(unfitted.fit(), TVPHReg(*arrays()).fit())
