import re
import runpy
from pathlib import Path

import docx
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run an example, check that it wrote just the files it names, and give what it made."""

    def run(name):
        monkeypatch.chdir(tmp_path)
        names = runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        text = capsys.readouterr().out
        files = {path for path in Path().rglob("*") if path.is_file()}
        assert files == {Path(path) for path in re.findall(r"Saved .*(output\S+)", text)}
        assert all(path.stat().st_size > 10_000 for path in files)
        return text, names, {path.name for path in files}

    return run


def test_breast_cancer(run):
    text, _, files = run("breast_cancer.py")
    assert files == {"breast_cancer.png"}
    assert re.search(r"size:step\(0.2, 0.24\) +1.177", text)
    assert re.findall(r"(\w+) +[\d.]+ +[\d.]+ +yes", text) == ["size", "rec"]


def test_build_a_model(run):
    text, names, files = run("build_a_model.py")
    assert re.findall(r"## (\d)", text) == list("12345678")
    assert len(files) == 8
    # What the example says in words must be so.
    assert names["process"].slope_ratio("rec", 0.5) < 0
    assert 0.24 < names["process"].slope_ratio("size", 0.2) < 1
    assert list(names["paper"].bands().table["outside"]) == [True, True, False]
    early, late = names["chosen"].effect([365, 3652]).query("covariate == 'rec'")["coef"]
    assert early < 0 < late
    conditional, allowing = (row["upper"] - row["lower"] for row in names["late"])
    assert allowing > 10 * conditional
    assert "allow for these choices" in Path("output/report.html").read_text("utf-8")
    assert names["chosen"].aic < names["paper"].aic < names["constant"].aic


def test_paper_simulations(run):
    text, names, files = run("paper_simulations.py")
    assert "single sample" in text
    assert len(files) == 4
    assert text.count("Models by R2") == 2
    assert names["results"].params["x1"] == pytest.approx(1.5, abs=3 * names["results"].bse["x1"])
    assert names["grid"]["t"].isna().tolist() == [False] * 6 + [True]  # The constant comes last.


def test_manuscript(run):
    text, _, files = run("manuscript.py")
    assert files == {"forest.png", "age.png", "observed.png"}
    assert re.search(r"Grade = 2 +444 +202 +0.63 \(0.47, 0.85\)", text)


def test_trial_report(run):
    _, names, files = run("trial_report.py")
    assert files == {"trial.docx"}
    document = docx.Document("output/trial.docx")
    assert (len(document.tables), len(document.inline_shapes)) == (3, 2)
    assert names["curves"].test()["statistic"].item() == pytest.approx(9.97, abs=0.005)  # As in R.
