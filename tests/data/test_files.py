"""What `pandas.read_csv` makes of files as people save them."""

import io
import unicodedata

import pandas as pd
import pytest

from nphformula import NPHError, NPHWarning

from .clean import assert_same_fit, clean, fit

TEXT = clean().replace({"g": {"c": "élevé"}}).to_csv(index=False, lineterminator="\n")
HEADER, BODY = TEXT.split("\n", 1)


def fit_text(text):
    return fit(pd.read_csv(io.BytesIO(text.encode())))


SAME = {
    "byte-order mark": "\ufeff" + TEXT,
    "windows line ends": TEXT.replace("\n", "\r\n"),
    "trailing separators": TEXT.replace("\n", ",\n"),
    "empty rows": TEXT + ",,,,,\n\n,,,,,\n",
    "padded values": f"{HEADER}\n{BODY.replace(',', ', ')}",
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_result(name):
    assert_same_fit(fit_text(SAME[name]))


def test_the_encoding_of_accents_does_not_choose_the_reference_level():
    text = TEXT.replace(",a,", ",faible,").replace(",b,", ",moyen,")
    assert_same_fit(fit_text(unicodedata.normalize("NFD", text)))


@pytest.mark.parametrize("twin", ["e\u0301leve\u0301", "élevé.", "\uff45\u0301levé", "élevé\u200b"])
def test_levels_that_look_alike(twin):
    with pytest.warns(NPHWarning, match="g has levels that differ only"):
        fit_text(TEXT.replace("élevé", twin, 15))


REFUSED = {
    "semicolons": (TEXT.replace(",", ";"), "wrong separator"),
    "tabs": (TEXT.replace(",", "\t"), "wrong separator"),
    "a title": (f"Trial,,,,,\n{TEXT}", "header on a later line"),
    "capitals": (f"{HEADER.upper()}\n{BODY}", "Did you mean 'TIME'"),
    "no rows": (HEADER, "no rows"),
    "a row of units": (f"{HEADER}\ndays,,,,,\n{BODY}", "time holds numbers.*'days'"),
    "a footnote": (f"{TEXT},,* estimated,,,\n", r"x holds numbers.*'\* estimated'"),
    "a repeated header": (TEXT + TEXT, "time holds numbers.*'time'"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_the_message_names_the_cause(name):
    text, cause = REFUSED[name]
    with pytest.raises(NPHError, match=cause):
        fit_text(text)
