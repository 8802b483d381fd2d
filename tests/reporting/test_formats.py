import csv
import io
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from nphformula import NPHError, Table, TVPHReg, compare, write_report
from nphformula.reporting.formats.wrapping import display_width, wrap

from ..names import LEVELS, NAMES, Page

pytestmark = pytest.mark.filterwarnings("ignore:R2 and AIC disagree")


@pytest.fixture(scope="module")
def awkward_tables(awkward):
    simpler = awkward.model.with_shapes({NAMES[0]: "1"}).fit()
    return {
        "summary": awkward.summary(),
        "ratios": awkward.hazard_ratios(np.linspace(0.1, 1, 9)),
        "compare": compare({NAMES[3]: awkward, NAMES[1]: simpler}),
        "shapes": awkward.model.compare_shapes({NAMES[1]: ["1", "spline(df=4)"]}, "cv", folds=2),
        "grid": awkward.model.changepoint_grid(NAMES[6], [0.3, 0.6]),
        "changes": awkward.model.find_changepoints(NAMES[2]).summary(),
        "selection": awkward.model.select_shapes(shapes=["1 - t"]).summary(),
        "bands": awkward.bands().table,
    }


def test_text_keeps_names(awkward):
    assert all(name in awkward.summary().as_text() for name in NAMES + LEVELS[1:])


def test_html_keeps_names_as_text(awkward_tables):
    allowed = {"div", "h3", "p", "span", "table", "thead", "tbody", "tr", "th", "td"}
    for table in awkward_tables.values():
        for source in (table.as_html(), table._repr_html_()):
            page = Page(source)
            assert {tag for tag, _ in page.tags} <= allowed
            assert all(name in page.text for name in NAMES)
            assert not re.search(r"(?<!<span>)\$", source)  # A notebook would set it as maths.


def test_markdown_keeps_names_in_their_cells(awkward):
    table = awkward.summary_frame()
    rows = [line for line in table.as_markdown().splitlines() if line.startswith("|")][2:]
    for row, name in zip(rows, table.index, strict=True):
        cells = re.split(r"(?<!\\)\|", row)[1:-1]
        assert len(cells) == 7
        assert re.sub(r"\\(.)", r"\1", cells[0].strip()) == name
        assert not re.search(r"[*_`$&~\[]|<[a-z/]", re.sub(r"\\.", "", cells[0]))


def test_no_csv_cell_would_run_in_a_spreadsheet(awkward_tables):
    hostile = Table({"=head": ["=1+1", "+A1", "-A1", "@x", " =1", "\t=1", "a\r=1"], "x": -1.5})
    for table in [hostile, *awkward_tables.values()]:
        for row in csv.reader(io.StringIO(table.as_csv())):
            for cell in row:
                if cell.lstrip().startswith(tuple("=+-@")):
                    assert np.isfinite(float(cell))
    assert "'=SUM(A1)," in awkward_tables["compare"].as_csv()


def test_csv_reads_back_exactly(awkward):
    table = awkward.summary_frame()
    header, *rows = csv.reader(io.StringIO(table.as_csv()))
    assert header[1:] == list(table)
    assert [row[0] for row in rows] == list(table.index)
    assert [[float(cell) for cell in row[1:]] for row in rows] == table.to_numpy().tolist()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize("size", [10, 12])
def test_latex_compiles_and_fits_the_page(size, awkward_tables, paper, constant, tmp_path):
    ascii_signs = "".join(map(chr, range(33, 127)))
    odd = Table({"name": [ascii_signs, "年齢 😀", "W" * 90, "[a]", "*a", "a\n\nb"], "x": -np.inf})
    tables = [paper.summary(), compare([paper, constant]), odd, *awkward_tables.values()]
    body = "\n".join(table.as_latex() for table in tables)
    source = f"\\documentclass[{size}pt]{{article}}\\begin{{document}}\n{body}\\end{{document}}"
    (tmp_path / "tables.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-draftmode", "tables.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
    assert "Overfull" not in run.stdout


def test_latex_spells_signs_as_text():
    latex = Table({"name": ["a_b & 5% <c> |$|", "t <= 0.2", "-0.5 a-b"]}).as_latex()
    assert r"a\_b \& 5\% $<$c$>$ $|$\$$|$" in latex
    assert r"t $\le$ 0.2" in latex
    assert "$-$0.5 a-b" in latex


def test_manuscript_formats_have_headings_and_code_formats_have_names(paper):
    table = paper.hazard_ratios()
    assert "| HR | lower | upper | p |" in table.as_markdown()
    assert "HR & lower & upper & p" in table.as_latex()
    assert ">HR<" in table.as_html()
    assert all("pvalue" in text for text in (repr(table), table._repr_html_(), table.as_csv()))


def test_a_wide_table_is_split_and_loses_nothing(awkward_tables):
    table = awkward_tables["compare"]
    text = table.as_text()
    assert max(map(display_width, text.splitlines())) <= 110
    assert text.count("\nmodel ") > 1
    assert all(f"{aic:.2f}" in text for aic in table["aic"])
    assert all(effect in text for effect in table[f"beta: `{NAMES[6]}`"])


def test_wide_characters_and_accents_stay_aligned():
    lines = Table({"name": ["年齢", "a\u0302ge", "long"], "x": [1, 2, 3]}).as_text().splitlines()
    assert lines[2:] == ["年齢  1", "a\u0302ge   2", "long  3"]


def test_lines_break_at_the_best_place():
    assert wrap("1 for t <= 0.2, 2 for t > 0.2", 22) == ["1 for t <= 0.2,", "2 for t > 0.2"]
    assert wrap("tumour_size_mm", 12) == ["tumour_size_", "mm"]
    assert wrap("abcdefg", 3) == ["abc", "def", "g"]


def test_a_column_that_is_asked_for_is_shown(paper, constant):
    table = compare([paper, constant])
    assert "Surv" not in table.as_text()
    assert paper.formula in table[["formula", "r2"]].as_text()


def test_numbers_read_well():
    columns = {"pvalue": [1e-9, 0.25, np.nan], "gain": [-1e-17, 0.5, 1], "n": [1, 20, 300]}
    assert Table(columns).as_text().split()[4:] == [
        *("<0.001", "0.000", "1"),
        *("0.250", "0.500", "20"),
        *("1.000", "300"),
    ]


@pytest.mark.parametrize("form", ["text", "html", "latex", "markdown", "csv"])
def test_empty_selections_print(paper, form):
    table = paper.hazard_ratios()
    assert "covariate" in getattr(table.iloc[:0], f"as_{form}")()
    assert "covariate" not in getattr(table[[]], f"as_{form}")().replace("each covariate", "")


def test_whole_numbers_that_label_rows_are_kept():
    frame = pd.DataFrame({"dose": [1.5, 2.5]})
    assert Table(frame).as_csv().split() == ["dose", "1.5", "2.5"]
    labelled = Table(frame.set_axis([101, 205]))
    for text in (labelled.as_text(), labelled.as_html(), labelled.as_latex(), labelled.as_csv()):
        assert "101" in text and "205" in text


@pytest.fixture
def lung(veteran):
    return TVPHReg.from_formula("Surv(time, status) ~ karno*log(t) + age + celltype", veteran).fit()


def test_latex_keeps_a_wide_table_whole_under_its_caption(lung):
    for table in (lung.regression_table(), lung.effect([30])):
        latex = table.as_latex()
        assert latex.count(r"\hline") == 3 and latex.count(r"\begin{minipage}") == 1
    latex = lung.regression_table().as_latex()
    assert r"\caption{Hazard ratios, with 95\% confidence intervals}" in latex
    assert r"\label{tab:hazard-ratios}" in latex
    assert latex.index("Wald test") < latex.index(r"\end{minipage}")
    assert r"\begin{table}" not in latex  # It may be put inside the user's own float.


def test_latex_takes_a_caption_a_label_and_a_place(lung):
    latex = lung.summary().as_latex(caption="5% & more", label="tab:a", placement="tb")
    assert re.findall(r"\\label\{(.*?)\}", latex) == ["tab:a", "tab:a-2"]
    assert latex.count(r"\caption{5\% \& more}") == 1 and latex.count(r"\begin{table}[tb]") == 2
    wide = lung.regression_table(times=range(10, 70, 10))
    assert "(continued)" in wide.as_latex()
    assert wide.as_latex(sideways=True).count(r"\begin{sidewaystable}") == 1
    for options in ({"label": r"a}\input{b"}, {"placement": "h]x"}):
        with pytest.raises(NPHError, match=next(iter(options))):
            wide.as_latex(**options)


def test_latex_sets_the_characters_that_pdflatex_has():
    signs = (
        "\u2013\u2014\u2018\u2019\u201c\u201d\u2026\u00d7\u2212\u0394\u2082\u00b3\u20ac\u0105\u2163"
    )
    latex = Table({"name": list(signs)}).as_latex()
    assert "U+" not in latex and r"\textendash{}" in latex and r"$_{\mathrm{2}}$" in latex
    assert "(U+03DF)" in Table({"name": ["\u03df"]}).as_latex()  # There is no \koppa.


def test_markdown_escapes_what_pandoc_would_read():
    table = Table({"name": ["I(x^2) + z^2", "@smith --a... {.b}", "http://a.b :smile:"]})
    table.attrs["notes"] = ["1. First", "(a) Second", "Table: third", "1.5 is plain"]
    lines = table.as_markdown().splitlines()
    assert lines[2:5] == [
        r"| I(x\^2) + z\^2 |",
        r"| \@smith \--a\... \{.b\} |",
        r"| http\://a.b \:smile: |",
    ]
    assert lines[6::2] == [r"1\. First", r"(a\) Second", r"Table\: third", "1.5 is plain"]


def test_a_printed_page_has_room_for_every_column(lung):
    def page(periods):
        write_report(file := io.BytesIO(), [lung.regression_table(times=range(10, periods, 10))])
        return file.getvalue().decode()

    usual, wide, widest = page(40), page(70), page(150)
    assert 90 < int(re.search(r'style="--digits:(\d+)', usual)[1]) <= 125
    assert "overflow: visible" in usual.split("@media print")[1]
    assert ['<section class="turned">' in text for text in (usual, wide)] == [False, True]
    assert [text.count("<table>") for text in (wide, widest)] == [1, 2]
