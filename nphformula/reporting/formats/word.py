"""Write a report as a Word file. python-docx is imported only when one is written."""

import io
import re
from typing import TYPE_CHECKING
from xml.sax.saxutils import escape

from . import wrapping
from .cells import Grid, indentation, printable
from .document import Document, Picture
from .markup import CaptionedGrid, Facts, Heading, captioned
from .page_fit import INDENT_WIDTH, ColumnBlock, TypeSize, fit_to_page, text_width

if TYPE_CHECKING:
    from docx.document import Document as DocxFile

DPI = 300
FONT = "Times New Roman"
PAGE, MARGIN = (595.3, 841.9), 56.7  # A4 with margins of 2 cm, in points.
ROOM = (480.0, 675.0)  # The part of the page that US Letter has too.
PADDING = 3.5  # On each side of a cell, in points.
TWIPS = 20  # Word measures in twentieths of a point.
MOST_ROWS_KEPT = 30  # A longer table may continue on the next page.
# Each style's size, whether it is bold, and the space above and below it, in points.
_STYLES = {
    "Normal": (11, False, 0, 8),
    "Title": (18, True, 0, 12),
    "Heading 1": (14, True, 18, 6),
    "Heading 2": (11, True, 12, 4),
    "Caption": (10, True, 12, 4),
    "Table Text": (10, False, 1, 1),
    "Table Note": (9, False, 3, 3),
}


def _size(points: int, turned: bool = False, stacked: bool = False) -> TypeSize:
    digit = points / 2
    gap = 2 * PADDING / digit + 0.5  # With some slack, since headings are in bold.
    return TypeSize(points, ROOM[turned] / digit - gap, gap, stacked=stacked, turned=turned)


_SIZES = [_size(10), _size(9), _size(8), _size(9, True), _size(8, True), _size(8, True, True)]


def require_docx() -> None:
    """Raise an error that says what to install, if python-docx is missing."""
    try:
        import docx.document  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "Writing a Word file needs python-docx. Install it with `pip install python-docx`, or "
            "install nphformula with its extra: nphformula[docx]."
        ) from error


def as_docx(document: Document) -> bytes:
    """Write a report as Word."""
    require_docx()
    writer = _WordWriter(document.title)
    sections = list(document.sections)
    if document.warnings:
        sections.insert(0, ("Warnings", [*document.warnings]))
    for name, blocks in sections:
        writer.heading(name, "Heading 1")
        for block in blocks:
            if isinstance(block, Picture):
                writer.picture(block)
            elif isinstance(block, str):
                writer.paragraph(block, "Normal")
            else:
                for part in captioned(block):
                    writer.part(part)
    return writer.finished()


class _WordWriter:
    """A Word file that is being written.

    Headings wait for what follows them, so that they move with it if it needs a turned page.
    """

    def __init__(self, title: str) -> None:
        self._file = _blank_file(title)
        self._headings: list[tuple[str, str]] = []
        self._turned: bool | None = None
        self.heading(title, "Title")

    def heading(self, text: str, style: str) -> None:
        self._headings += [(text, style)] * bool(text)

    def paragraph(self, text: str, style: str) -> None:
        self._begin(turned=False)
        self._file.add_paragraph(printable(text), style)

    def part(self, part: Heading | Facts | CaptionedGrid | str) -> None:
        if isinstance(part, Heading):
            self.heading(part.text, "Heading 2")
        elif isinstance(part, Facts):
            self._facts(part)
        elif isinstance(part, CaptionedGrid):
            self._table(part)
        else:
            self.paragraph(part, "Table Note")

    def picture(self, picture: Picture) -> None:
        from docx.shared import Pt

        self._begin(turned=False)
        width, height = (72 * inches for inches in picture.inches)
        scale = min(1, ROOM[0] / width, 0.92 * ROOM[1] / height)  # A heading must fit above it.
        shape = self._file.add_picture(io.BytesIO(picture.png), width=Pt(scale * width))
        shape._inline.docPr.set("descr", printable(picture.description))

    def finished(self) -> bytes:
        self._begin(bool(self._turned))
        self._file.save(out := io.BytesIO())
        return out.getvalue()

    def _begin(self, turned: bool) -> None:
        """Turn the page if need be, and write the headings that are waiting."""
        from docx.enum.section import WD_ORIENT
        from docx.shared import Pt

        if turned != self._turned:
            section = self._file.sections[0] if self._turned is None else self._file.add_section()
            section.orientation = WD_ORIENT.LANDSCAPE if turned else WD_ORIENT.PORTRAIT
            section.page_width, section.page_height = Pt(PAGE[turned]), Pt(PAGE[not turned])
            section.left_margin = section.right_margin = Pt(MARGIN)
            section.top_margin = section.bottom_margin = Pt(MARGIN)
            self._turned = turned
        for text, style in self._headings:
            self._file.add_paragraph(printable(text), style)
        self._headings = []

    def _facts(self, facts: Facts) -> None:
        names, values = ([pair[side] for pair in facts.pairs] for side in (0, 1))
        grid, size = Grid(["", ""], [names, values], [False, False], stubs=1), _SIZES[0]
        columns = wrapping.text_columns(grid, text_width)
        self._begin(turned=False)
        block = ColumnBlock(columns, wrapping.widths(columns, size.line, size.gap))
        self._insert(_table_xml(block, size, headed=False, has_notes=False), [])

    def _table(self, table: CaptionedGrid) -> None:
        size, blocks = fit_to_page(table.grid, _SIZES)
        for block in blocks:
            continued = " (continued)" * (block is not blocks[0])
            self.heading((table.title + continued).strip(), "Caption")
            self._begin(size.turned)
            notes = table.notes * (block is blocks[-1])
            self._insert(_table_xml(block, size, headed=True, has_notes=bool(notes)), notes)

    def _insert(self, table_xml: str, notes: list[str]) -> None:
        from docx.oxml import parse_xml

        self._file.element.body.sectPr.addprevious(parse_xml(table_xml))
        # Word joins two tables that have no paragraph between them.
        paragraphs = [self._file.add_paragraph(printable(n), "Table Note") for n in notes or [""]]
        for paragraph in paragraphs[:-1]:
            paragraph.paragraph_format.keep_with_next = True


def _blank_file(title: str) -> "DocxFile":
    """Start a file in black type with a manuscript's styles, and without the template's author."""
    import docx
    from docx.enum.style import WD_STYLE_TYPE
    from docx.shared import Pt, RGBColor

    file = docx.Document()
    properties = file.core_properties
    properties.title, properties.author, properties.comments = printable(title)[:255], "", ""
    for name, (points, bold, above, below) in _STYLES.items():
        if name not in file.styles:
            file.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH).base_style = file.styles["Normal"]
        style = file.styles[name]
        for themed in style.element.xpath(".//w:rFonts | .//w:pBdr"):
            themed.getparent().remove(themed)
        style.font.name, style.font.size, style.font.bold = FONT, Pt(points), bold
        style.font.color.rgb = RGBColor(0, 0, 0)
        spacing = style.paragraph_format
        spacing.space_before, spacing.space_after, spacing.line_spacing = Pt(above), Pt(below), 1.0
        spacing.keep_with_next = bold
    return file


def _table_xml(block: ColumnBlock, size: TypeSize, headed: bool, has_notes: bool) -> str:
    """Write a table with a journal's three rules.

    Its XML is written directly, since python-docx has no setting for a repeated header row and
    is slow at filling thousands of cells.
    """
    from docx.oxml.ns import nsdecls

    digit = TWIPS * size.points / 2
    widths = [round(digit * (width + size.gap)) for width in block.widths]
    rule = '<w:{} w:val="single" w:sz="{}" w:space="0" w:color="000000"/>'.format

    def cell(text: str, j: int, is_header: bool, keep: bool) -> str:
        depth, text = indentation(text)
        right = block.columns[j].numeric
        if not right and text_width(text) > block.widths[j]:
            # Word would break the line after a hyphen, and leave a negative number positive.
            text = re.sub(r"(?<=[ (])-(?=\d)", "\u2212", text)
        lines = (escape(printable(line)) for line in text.split("\n"))
        return "".join(
            [
                f'<w:tc><w:tcPr><w:tcW w:w="{widths[j]}" w:type="dxa"/>',
                f'<w:tcBorders>{rule("bottom", 4)}</w:tcBorders><w:vAlign w:val="bottom"/>'
                * is_header,
                '</w:tcPr><w:p><w:pPr><w:pStyle w:val="TableText"/>' + "<w:keepNext/>" * keep,
                f'<w:ind w:left="{round(depth * INDENT_WIDTH * digit)}"/>' * bool(depth),
                f'<w:jc w:val="{"right" if right else "left"}"/>',
                f'<w:rPr><w:sz w:val="{2 * size.points}"/></w:rPr></w:pPr>',
                f'<w:r><w:rPr>{"<w:b/>" * is_header}<w:sz w:val="{2 * size.points}"/></w:rPr>',
                "<w:br/>".join(f'<w:t xml:space="preserve">{line}</w:t>' for line in lines),
                "</w:r></w:p></w:tc>",
            ]
        )

    rows, written = block.rows[not headed :], []
    for i, texts in enumerate(rows):
        is_header, is_last = headed and i == 0, i == len(rows) - 1
        keep = has_notes if is_last else len(rows) <= MOST_ROWS_KEPT or i < 4
        cells = "".join(cell(text, j, is_header, keep) for j, text in enumerate(texts))
        repeated = "<w:tblHeader/>" * is_header
        written.append(f"<w:tr><w:trPr><w:cantSplit/>{repeated}</w:trPr>{cells}</w:tr>")
    padding = f'w:w="{round(TWIPS * PADDING)}" w:type="dxa"'
    return "".join(
        [
            f'<w:tbl {nsdecls("w")}><w:tblPr><w:tblW w:w="{sum(widths)}" w:type="dxa"/>',
            f"<w:tblBorders>{rule('top', 8)}{rule('bottom', 8)}</w:tblBorders>" * headed,
            '<w:tblLayout w:type="fixed"/>',
            f"<w:tblCellMar><w:left {padding}/><w:right {padding}/></w:tblCellMar></w:tblPr>",
            "<w:tblGrid>",
            *(f'<w:gridCol w:w="{width}"/>' for width in widths),
            "</w:tblGrid>",
            *written,
            "</w:tbl>",
        ]
    )
