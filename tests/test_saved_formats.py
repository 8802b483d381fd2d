"""Fits saved in every released format still open, whole."""

import json

import numpy as np
import pytest

from nphformula import TVPHRegResults
from nphformula.fitting.storage import FORMAT_VERSION

from .frozen.make_saved import FORMULA, HERE, figures


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("kind", ["whole", "bare"])
def test_a_saved_fit_gives_what_it_gave(version, kind):
    results = TVPHRegResults.load(HERE / f"format{version}_{kind}.pkl")
    expected = json.loads((HERE / f"format{version}.json").read_text())
    for name, values in figures(results, with_rows=kind == "whole").items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-6, atol=1e-9, err_msg=name)
    assert results.formula == FORMULA
    assert "128, where status = 1" in results.summary().as_text()
