"""Rounding must never say something false."""

import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nphformula.reporting.formats.ratios import pvalue_cell, ratio_cell


@pytest.mark.parametrize(
    ("numbers", "cell"),
    [
        ((0.6948, 0.5438, 0.8878), "0.69 (0.54, 0.89)"),
        ((0.99971, 0.99952, 0.99990), "0.9997 (0.9995, 0.9999)"),
        ((1.02, 1.003, 1.04), "1.020 (1.003, 1.040)"),
        ((1.08, 0.997, 1.16), "1.08 (1.00, 1.16)"),
        ((0.015, 0.0004, 0.56), "0.0150 (0.0004, 0.5600)"),
        ((0.5, 0.5, 0.9), "0.50 (0.50, 0.90)"),
        ((3.0, 1e-9, 2e10), "3.00 (1.0e-09, 2.0e+10)"),
        ((1.0, 1.0, 1.0), "1 (fixed)"),
    ],
)
def test_cells(numbers, cell):
    assert ratio_cell(*numbers, 2, infinite=False) == cell


def test_an_estimate_that_may_be_infinite_is_not_printed():
    assert ratio_cell(2e-10, 0, 0.512, 2, infinite=True) == "NE (0, 0.51)"
    assert ratio_cell(3e9, 1.95, math.inf, 2, infinite=True) == "NE (1.95, inf)"


@given(st.floats(-4, 4), st.floats(-7, 0.3), st.floats(-7, 0), st.integers(0, 3))
def test_a_cell_is_its_numbers_rounded_alike_and_apart(z, width, size, digits):
    value, half = z * 10**size, 10**width
    numbers = [math.exp(log) for log in (value, value - half, value + half)]
    texts = re.findall(r"[\d.]+", ratio_cell(*numbers, digits, infinite=False))
    (places,) = {len(text.partition(".")[2]) for text in texts}
    assert places >= digits and texts == [f"{number:.{places}f}" for number in numbers]
    assert 0 < float(texts[1]) < float(texts[0]) < float(texts[2])


def test_pvalues():
    cells = [pvalue_cell(p) for p in (0, 0.0004, 0.0312, 0.04996, 0.0502, 0.9999, math.nan)]
    assert cells == ["<0.001", "<0.001", "0.031", "0.0499", "0.050", ">0.999", ""]
