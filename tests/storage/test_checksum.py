"""A damaged file is refused, wherever the damage is."""

import io
import pickle

import pytest

from nphformula import NPHError, TVPHReg, TVPHRegResults, datasets

RESULTS = TVPHReg.from_formula("Surv(time, status) ~ karno", datasets.load("veteran")).fit()
RESULTS.save(FILE := io.BytesIO(), remove_data=True)
WHOLE = FILE.getvalue()


def test_every_flipped_bit_is_refused():
    places = [*range(8 * 120), *range(8 * 120, 8 * len(WHOLE), 53), 8 * len(WHOLE) - 1]
    for place in places:
        damaged = bytearray(WHOLE)
        damaged[place // 8] ^= 1 << place % 8
        with pytest.raises(NPHError, match="damaged"):
            TVPHRegResults.load(io.BytesIO(damaged))


@pytest.mark.parametrize("content", [WHOLE[:5], WHOLE[:60], WHOLE[:-1], WHOLE + b"\n"], ids=len)
def test_so_is_a_file_of_another_length(content):
    with pytest.raises(NPHError, match="damaged"):
        TVPHRegResults.load(io.BytesIO(content))


def test_the_file_is_still_a_pickle():
    assert pickle.loads(WHOLE).llf == RESULTS.llf
