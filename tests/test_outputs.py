"""Every table keeps its columns and its numbers; see frozen/make_outputs.py."""

import gzip
import json

import numpy as np
import pytest

from .frozen.make_outputs import FILE, FITS, OUTPUTS, columns_of

FROZEN = json.loads(gzip.decompress(FILE.read_bytes()))


@pytest.mark.filterwarnings("ignore::nphformula.NPHWarning")  # They are tested elsewhere.
@pytest.mark.parametrize("name", FITS)
def test_no_number_has_changed(name):
    results = FITS[name]()
    for output, expected in FROZEN[name].items():
        # A smoothness, and the fits behind a test of form, stop at a tolerance of their own.
        is_approximate = name in ("penalised", "chosen forms") or output == "form_test"
        tolerance = 1e-3 if is_approximate else 1e-6
        found = columns_of(OUTPUTS[output](results))
        assert list(found) == list(expected), output
        for column, values in expected.items():
            where = f"{output}: {column}"
            np.testing.assert_allclose(found[column], values, tolerance, 1e-9, err_msg=where)


def test_every_output_is_frozen_for_some_fit():
    assert {output for outputs in FROZEN.values() for output in outputs} == set(OUTPUTS)
