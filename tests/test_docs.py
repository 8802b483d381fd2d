import doctest
import importlib
import re
import subprocess
import sys

import pytest

import nphformula

from .manual import PAGES, ROOT, blocks, outputs

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
@pytest.mark.filterwarnings("ignore:R2 and AIC disagree")  # The tutorial shows it as a note.
def test_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    languages = {language for language, _ in blocks(page)}
    assert languages <= ({"python", "sh"} if page.name == "README.md" else {"python", "text"})
    for shown, printed in outputs(page):
        assert shown.split() == printed.split()
    if page.name in (
        "tutorial.md",
        "manuscript.md",
        "curves.md",
        "trials.md",
        "histories.md",
        "frailty.md",
    ):
        pictures = re.findall(r"\(images/(.+?)\)", page.read_text(encoding="utf-8"))
        assert sorted(pictures) == sorted(path.name for path in tmp_path.glob("*.png"))


def test_the_readmes_commands(tmp_path):
    """Their set-up needs a network, so it is left to .ci/run, which runs the second whole."""
    example, tests = (body for language, body in blocks(PAGES[0]) if language == "sh")
    script = example.split(".venv/bin/python ")[1].strip()
    subprocess.run([sys.executable, ROOT / script], cwd=tmp_path, check=True, capture_output=True)
    assert (tmp_path / "output/breast_cancer.png").stat().st_size
    arguments = [*tests.split(".venv/bin/python ")[1].split(), "--collect-only", __file__]
    listed = subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, check=True)
    assert b"test_the_readmes_commands" in listed.stdout


@each_page
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)\s]+)\)", page.read_text(encoding="utf-8")):
        path, _, anchor = target.partition("#")
        linked = page.parent / path if path else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], target


@pytest.mark.parametrize(
    "module",
    [
        "model",
        "results.survival_curves",
        "results.pooled",
        *(
            f"results.{kind}_methods"
            for kind in ("curve", "diagnostic", "effect", "frailty", "validation")
        ),
    ],
)
def test_the_examples_in_docstrings(module):
    found = doctest.testmod(importlib.import_module(f"nphformula.{module}"))
    assert found.attempted and not found.failed


def test_the_examples_of_classes_that_name_the_package_as_their_module():
    # doctest passes over a class that claims to come from another module.
    classes = [c for c in vars(nphformula).values() if getattr(c, "__module__", "") == "nphformula"]
    runner, finder = doctest.DocTestRunner(), doctest.DocTestFinder()
    for example in (test for c in classes for test in finder.find(c, module=False)):
        runner.run(example)
    assert runner.tries and not runner.failures
