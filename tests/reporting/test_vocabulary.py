import re

import pandas as pd
import pytest

from nphformula import Table, TVPHReg, datasets, survfit
from nphformula.reporting.tables import table

from ..names import Page

DATA = datasets.load("veteran")
PATIENT = {"karno": 60, "age": 60}
TABLES = {
    "effect": lambda r: r.effect([30]),
    "contrast": lambda r: r.contrast(PATIENT, PATIENT | {"karno": 70}, 30),
    "accuracy": lambda r: r.accuracy([30, 90]),
    "observed": lambda r: r.observed("trt", [30]),
    "ph_test": lambda r: r.ph_test(),
    "r2_by_term": lambda r: r.r2_by_term(),
    "rmst": lambda r: r.rmst(PATIENT, 100),
    "summary": lambda r: r.summary(),
    "model-free": lambda r: survfit("Surv(time, status) ~ trt", DATA).contrast(1, 2, [90]),
}


@pytest.fixture(scope="module")
def results():
    return TVPHReg.from_formula("Surv(time, status) ~ karno + age", DATA).fit()


def header(frame):
    return next(line for line in frame.as_markdown().splitlines() if line.startswith("|"))


@pytest.mark.parametrize("name", TABLES)
def test_readers_see_no_code_names_and_code_still_does(results, name):
    printed = TABLES[name](results)
    code = re.compile(r"\b(?!cross_validate)(\w+_\w+|pvalue|chisq|brier|auc|coef|rmst|se|hr)\b")
    latex = re.sub(r"\\label\{.*?\}", "", printed.as_latex())
    for text in (Page(printed.as_html()).text, printed.as_markdown(), latex):
        assert not code.findall(text.replace("\\_", "_"))
    assert code.search(printed.as_csv()) and code.search(printed.as_text())


def test_a_new_table_needs_no_words_of_its_own():
    columns = {"measure": ["mean_count"], "treat_all": 1, "hr_upper": 2, "p_interaction": 0.0001}
    printed = table(pd.DataFrame(columns), "Title", ["treat_all treats everyone."])
    assert header(printed) == "| measure | treat all | HR (upper) | p for interaction |"
    assert "| mean count | 1 | 2 | <0.001 |" in printed.as_markdown()
    assert "Treat all treats everyone." in printed.as_markdown()


def test_the_users_names_are_never_translated():
    data = DATA.rename(columns={"karno": "se", "age": "tau"})
    results = TVPHReg.from_formula("Surv(time, status) ~ se + tau", data).fit()
    both = results.rmst({"se": [50, 60], "tau": [50, 60]}, 100)
    assert header(both).startswith("| se | tau | up to time | restricted mean survival | SE |")
    assert "for se = 50 and tau = 40." in results.rmst({"se": 50, "tau": 40}, 100).as_markdown()
    assert "| se | all times |" in results.hazard_ratios().as_markdown()
    mine = Table({"tau": [1], "n": [2], "size_upper": [3], "measure": ["blood_pressure"]})
    assert header(mine) == r"| tau | n | size\_upper | measure |"
    assert r"blood\_pressure" in mine.as_markdown()
