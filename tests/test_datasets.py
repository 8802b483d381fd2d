from importlib import resources

import pytest

from nphformula import NPHError, datasets


@pytest.mark.parametrize(
    ("name", "rows", "status", "failures"),
    [
        ("breast_cancer", 2982, "status", 1518),
        ("colon", 929, "status", 452),
        ("gbsg", 686, "status", 299),
        ("heart", 172, "event", 75),
        ("mgus2", 1384, "death", 963),
        ("myeloid", 646, "death", 320),
        ("pbcseq", 1945, "status", 1597),
        ("bladder1", 294, "status", 274),
        ("rotterdam", 2982, "recur", 1518),
        ("veteran", 137, "status", 128),
    ],
)
def test_each_set_is_whole_and_credited(name, rows, status, failures):
    data = datasets.load(name)
    assert (len(data), data[status].sum()) == (rows, failures)
    assert f"{name}.csv" in (resources.files(datasets) / "README.md").read_text(encoding="utf-8")


def test_the_breast_cancer_factors_are_indicators(breast_cancer):
    assert breast_cancer[["size", "rec", "grade"]].isin([0, 1]).all(axis=None)


def test_the_licence_comes_with_the_data():
    assert "GENERAL PUBLIC LICENSE" in (resources.files(datasets) / "LICENSE.txt").read_text()


def test_each_load_is_a_fresh_copy(veteran):
    veteran["time"] = 0
    assert datasets.load("veteran")["time"].min() > 0


@pytest.mark.parametrize("name", ["breast-cancer", "../errors", None])
def test_an_unknown_name_is_refused(name):
    with pytest.raises(NPHError, match="Unknown data set.*'breast_cancer'"):
        datasets.load(name)
