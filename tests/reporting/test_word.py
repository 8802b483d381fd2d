import doctest
import io
import struct
import sys
import zipfile

import docx
import matplotlib.pyplot as plt
import pandas as pd
import pytest
from docx.enum.text import WD_ALIGN_PARAGRAPH
from tableone import TableOne

from nphformula import CompetingRisks, NPHError, Table, TVPHReg, datasets, write_report
from nphformula.reporting import tables, writing
from nphformula.reporting.report import Report
from nphformula.results import report_methods

from ..names import LEVELS, NAMES, Page


@pytest.fixture(scope="module")
def lung():
    formula = "Surv(time, status) ~ karno*log(t) + age + celltype"
    return TVPHReg.from_formula(formula, datasets.load("veteran")).fit()


def written(table):
    table.to_docx(file := io.BytesIO())
    return docx.Document(file)


def cells(table):
    return [[cell.text for cell in row.cells] for row in table.rows]


def paragraphs(file):
    return [paragraph.text for paragraph in file.paragraphs if paragraph.text]


def test_a_table_is_a_real_table_with_its_title_levels_and_notes(lung):
    source = lung.regression_table()
    file = written(source)
    (table,) = file.tables
    assert cells(table) == [list(source), *source.map(str.strip).to_numpy().tolist()]
    assert paragraphs(file) == [source.attrs["title"], *source.attrs["notes"]]
    assert [bool(row._tr.xpath("w:trPr/w:tblHeader")) for row in table.rows[:2]] == [True, False]
    indents = [cell.paragraphs[0].paragraph_format.left_indent for cell in table.columns[0].cells]
    assert list(map(bool, indents[1:])) == list(source["Characteristic"].str.startswith(" "))
    first, *others = (cell.paragraphs[0].alignment for cell in table.rows[1].cells)
    assert first == WD_ALIGN_PARAGRAPH.LEFT and set(others) == {WD_ALIGN_PARAGRAPH.RIGHT}


@pytest.mark.parametrize(
    ("periods", "turned", "pieces"), [(3, False, 1), (6, True, 1), (14, True, 2)]
)
def test_a_wide_table_is_shrunk_then_turned_then_split(lung, periods, turned, pieces):
    source = lung.regression_table(times=range(10, 10 * periods + 1, 10))
    file = written(source)
    (page,) = file.sections
    assert (page.page_width > page.page_height, len(file.tables)) == (turned, pieces)
    for table in file.tables:
        room = page.page_width - page.left_margin - page.right_margin
        assert sum(column.width for column in table.columns) <= room
    karno = [text.replace("\n", " ") for table in file.tables for text in cells(table)[1][1:]]
    assert karno == list(source.iloc[0, 1:])


def test_labels_stay_text(awkward):
    file = written(awkward.summary())
    text = " ".join(text for table in file.tables for row in cells(table) for text in row)
    assert all(name in text for name in NAMES + LEVELS[1:])
    field = '</w:t><w:fldSimple w:instr="DDE"/>'
    odd = Table({"a\x00b": ["c\x0bd\x1be", "\ud7ff\uffff", field]})
    odd.attrs = {"title": "T\x07" + "x" * 300, "notes": ["n\x08o"]}
    file = written(odd)
    assert cells(file.tables[0]) == [["a b"], ["c d e"], ["\ud7ff "], [field]]
    assert paragraphs(file)[1] == "n o" and not file.element.xpath("//w:fldSimple")


def test_a_report_has_described_figures_at_print_resolution(lung, tmp_path):
    lung.report(tmp_path / "report.DOCX", title="Lung\x00" * 70)
    file = docx.Document(tmp_path / "report.DOCX")
    assert {"Warnings", "Hazard ratios", "Methods"} <= set(paragraphs(file))
    assert len(file.inline_shapes) == 6
    for shape in file.inline_shapes:
        png = file.part.related_parts[shape._inline.xpath(".//a:blip/@r:embed")[0]].blob
        assert struct.unpack(">I", png[16:20])[0] / shape.width.inches > 299.9
        assert shape.width.cm <= 17 and shape._inline.docPr.get("descr")


def test_competing_risks_are_reported_in_word(veteran, tmp_path):
    data = veteran.assign(cause=veteran["status"] * (1 + veteran.index % 2))
    fits = {
        j: TVPHReg.from_formula(f"Surv(time, cause == {j}) ~ karno", data).fit() for j in (1, 2)
    }
    CompetingRisks(fits).report(tmp_path / "risks.docx")
    assert "Cause 2: Hazard ratios" in paragraphs(docx.Document(tmp_path / "risks.docx"))


def test_without_the_extra_the_error_comes_first_and_names_it(lung, tmp_path, monkeypatch):
    for name in ("docx", "docx.document"):
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.setattr(Report, "document", lambda *_: pytest.fail("The report was computed."))
    for write in (lung.report, lung.summary().to_docx, lambda path: write_report(path, ["a"])):
        with pytest.raises(ImportError, match=r"pip install python-docx.*nphformula\[docx\]"):
            write(tmp_path / "report.docx")
    assert not list(tmp_path.iterdir())


def test_a_failure_leaves_the_earlier_file_whole(tmp_path, monkeypatch):
    (path := tmp_path / "table.docx").write_bytes(b"earlier")

    def full_disk(_):
        raise OSError("No space is left.")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        Table({"a": [1]}).to_docx(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"earlier"


def test_items_of_ones_own_go_into_one_file_in_order(lung, tmp_path):
    figure = lung.plot_forest()
    before = figure.dpi, figure.get_layout_engine(), tuple(figure.get_size_inches())
    items = {
        "Text": "First.\n\n<b>Second.</b>",
        "Wide": lung.regression_table(times=range(10, 70, 10)),
        "Figure 1": [figure, pd.DataFrame({"dose": [1, 2]})],
    }
    write_report(tmp_path / "own.docx", items, title="Trial")
    file = docx.Document(tmp_path / "own.docx")
    assert paragraphs(file)[:5] == ["Trial", "Text", "First.", "<b>Second.</b>", "Wide"]
    assert [page.page_width > page.page_height for page in file.sections] == [False, True, False]
    heading = next(paragraph for paragraph in file.paragraphs if paragraph.text == "Wide")
    assert heading._p.getprevious().xpath("w:pPr/w:sectPr")  # It is on the table's page.
    assert cells(file.tables[1]) == [["dose"], ["1"], ["2"]]
    assert file.inline_shapes[0]._inline.docPr.get("descr") == "Figure 1. Hazard ratio (95% CI)"
    assert before == (figure.dpi, figure.get_layout_engine(), tuple(figure.get_size_inches()))

    figure.set_label("Forest")
    write_report(tmp_path / "own.html", list(items.values()))
    page = Page((tmp_path / "own.html").read_text(encoding="utf-8"))
    assert "<b>Second.</b>" in page.text and not {"h1", "h2", "b"} & dict(page.tags).keys()
    assert dict(page.tags)["img"]["alt"] == "Forest"
    assert not zipfile.is_zipfile(tmp_path / "own.html")


def test_what_cannot_be_written_is_refused(lung, tmp_path):
    for name, items, message in [
        ("a.pdf", ["text"], r"\.docx or \.html"),
        ("a.docx", [lung], "cannot hold this TVPHRegResults"),
        ("a.docx", [plt.subplots()[1]], "cannot hold this Axes"),
        ("a.html", [], "nothing to write"),
    ]:
        with pytest.raises(NPHError, match=message):
            write_report(tmp_path / name, items)
    assert not list(tmp_path.iterdir())


def test_a_baseline_table_has_its_p_value_beside_the_variable(veteran):
    baseline = TableOne(veteran, ["age", "celltype"], ["celltype"], groupby="trt", pval=True)
    frame = baseline.tableone
    (table,) = written(Table(frame)).tables
    header, *rows = cells(table)
    assert header[2] == "Grouped by trt, Overall"
    assert [row[0] for row in rows[1:4]] == ["age, mean (SD)", "celltype, n (%)", "adeno"]
    assert (rows[2][-1], rows[3][-1]) == (frame.iloc[2, -1], "") and rows[2][-1]
    assert rows[3][2] == "27 (19.7)"
    assert table.cell(4, 2).paragraphs[0].alignment == WD_ALIGN_PARAGRAPH.RIGHT
    assert table.cell(4, 0).paragraphs[0].paragraph_format.left_indent


def test_a_sign_stays_with_its_number_in_a_cell_that_wraps():
    (table,) = written(Table({"effect": ["a -1", "1-2 years -0.5; " * 20]})).tables
    assert cells(table)[1:] == [["a -1"], ["1-2 years \u22120.5; " * 20]]


@pytest.mark.parametrize("module", [tables, writing, report_methods])
def test_the_examples_in_docstrings(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed
