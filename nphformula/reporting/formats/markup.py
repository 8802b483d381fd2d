"""Write a document as text, HTML, Markdown or CSV. Labels stay plain text in each."""

import csv
import html
import io
import itertools
import re
import textwrap
from dataclasses import dataclass

from . import wrapping
from .cells import Grid, indentation, printable
from .wrapping import display_width

WIDTH = 88
TABLE_WIDTH = 110


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Facts:
    pairs: list[tuple[str, str]]


Part = Heading | Facts | Grid | str  # A bare string is a note.


@dataclass(frozen=True)
class CaptionedGrid:
    """A grid with the title and the notes that belong on the same page. The title may be empty."""

    title: str
    grid: Grid
    notes: list[str]


def captioned(parts: list[Part]) -> list[Heading | Facts | CaptionedGrid | str]:
    """Join each grid to the heading just before it and to the notes just after it."""
    joined: list[Heading | Facts | CaptionedGrid | str] = []
    for part in parts:
        previous = joined[-1] if joined else None
        if isinstance(part, Grid) and isinstance(previous, Heading):
            joined[-1] = CaptionedGrid(previous.text, part, [])
        elif isinstance(part, Grid):
            joined.append(CaptionedGrid("", part, []))
        elif isinstance(part, str) and isinstance(previous, CaptionedGrid):
            previous.notes.append(part)
        else:
            joined.append(part)
    return joined


def as_text(parts: list[Part]) -> str:
    blocks: list[str] = []
    for previous, part in zip([None, *parts], parts, strict=False):
        if isinstance(part, Heading):
            block = f"{part.text}\n{'=' * display_width(part.text)}"
        elif isinstance(part, Facts):
            indent = max(display_width(label) for label, _ in part.pairs) + 2
            block = "\n".join(_fill(value, _pad(label, indent)) for label, value in part.pairs)
        else:
            block = _text_grid(part) if isinstance(part, Grid) else _fill(part, "")
        tight = previous is None or isinstance(previous, Heading)
        blocks.append(block if tight else "\n" + block)
    return "\n".join(blocks)


def _fill(text: str, lead: str) -> str:
    return textwrap.fill(
        text,
        max(WIDTH, len(lead) + 40),
        initial_indent=lead,
        subsequent_indent=" " * display_width(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _pad(text: str, width: float, right: bool = False) -> str:
    spaces = " " * (int(width) - display_width(text))
    return spaces + text if right else text + spaces


def _text_grid(grid: Grid) -> str:
    # Row labels stay whole, so that they can be copied into code.
    columns = wrapping.text_columns(grid, display_width, whole_labels=True)
    width = max(TABLE_WIDTH, sum(column.wanted for column in columns[: grid.labels]) + 70)
    if grid.whole:
        return _text_block(columns, [column.wanted for column in columns])
    blocks = wrapping.blocks(columns, grid.labels, width, gap=2)
    return "\n\n".join(_text_block(block, wrapping.widths(block, width, gap=2)) for block in blocks)


def _text_block(block: list[wrapping.TextColumn], limits: list[float]) -> str:
    wrapped = [
        [wrapping.wrap(cell, limit) for cell in column.cells]
        for column, limit in zip(block, limits, strict=True)
    ]
    widths = [max(map(display_width, itertools.chain(*cells))) for cells in wrapped]
    right = [column.numeric for column in block]
    header, *rows = (
        "\n".join(
            "  ".join(map(_pad, line, widths, right)).rstrip()
            for line in itertools.zip_longest(*cells, fillvalue="")
        )
        for cells in zip(*wrapped, strict=True)
    )
    return "\n".join([header, "-" * (sum(widths) + 2 * len(widths) - 2), *rows])


def escape_html(text: str) -> str:
    return html.escape(printable(text)).replace(
        "$", "<span>$</span>"
    )  # Notebooks read $...$ as maths.


def as_html(parts: list[Part]) -> str:
    def cell(tag: str, text: str, right: bool = False) -> str:
        depth, text = indentation(text)
        look = (
            f"text-align:{'right' if right else 'left'}"
            + f";padding-left:{1.5 * depth:g}em" * bool(depth)
        )
        return f'<{tag} style="{look}">{escape_html(text)}</{tag}>'

    def row(grid: Grid, texts: tuple[str, ...], stubs: int) -> str:
        pairs = enumerate(zip(texts, grid.numeric, strict=True))
        return f"<tr>{''.join(cell('th' if j < stubs else 'td', *pair) for j, pair in pairs)}</tr>"

    lines = ['<div class="nphformula">']
    for part in parts:
        if isinstance(part, Heading):
            lines.append(f"<h3>{escape_html(part.text)}</h3>")
        elif isinstance(part, Facts):
            rows = (
                f"<tr>{cell('th', label)}{cell('td', value)}</tr>" for label, value in part.pairs
            )
            lines += ['<table class="facts">', *rows, "</table>"]
        elif isinstance(part, Grid):
            header = tuple(part.header)
            lines += ["<table>", f"<thead>{row(part, header, len(header))}</thead>"]
            lines += ["<tbody>", *(row(part, texts, part.stubs) for texts in part.rows), "</tbody>"]
            lines.append("</table>")
        else:
            lines.append(f"<p>{escape_html(part)}</p>")
    return "\n".join([*lines, "</div>"])


_MARKDOWN_SIGNS = re.compile(
    r"""
    [\\`*_\[\]{}|~^$&\#@"]      # Emphasis, links, maths, superscripts, citations and attributes.
    | <(?![=\ \d]) | <(?=\S*@)  # Tags and addresses. "t <= 0.2" and "<0.001" can stay plain.
    | -(?=-) | \.(?=\.\.)       # Pandoc would join these into a dash or an ellipsis.
    | :(?=//|[\w+-]+:) | (?<=www)\.  # Bare links and emoji.
    """,
    re.VERBOSE,
)
# At the start of a line, the last sign of these would open a list, a quotation or a caption.
_MARKDOWN_OPENING = re.compile(
    r"^(?:[>:%]|[-+](?= |$)|[Tt]able:|\(?(?:\d+|[A-Za-z]|[ivxlcdm]+|[IVXLCDM]+)[.)](?= |$))"
)


def _markdown(text: str) -> str:
    return _MARKDOWN_SIGNS.sub(r"\\\g<0>", " ".join(printable(text).split()))


def _markdown_line(text: str) -> str:
    return _MARKDOWN_OPENING.sub(lambda m: f"{m[0][:-1]}\\{m[0][-1]}", _markdown(text))


def _markdown_cell(text: str) -> str:
    return "&emsp;" * indentation(text)[0] + _markdown(text)


def as_markdown(parts: list[Part]) -> str:
    blocks = []
    for part in parts:
        if isinstance(part, Heading):
            blocks.append(f"**{_markdown(part.text)}**")
        elif isinstance(part, Facts):
            blocks.append(
                "\n".join(f"- {_markdown_line(k)}: {_markdown(v)}" for k, v in part.pairs)
            )
        elif isinstance(part, Grid):
            lines = [part.header, *part.rows]
            header, *rows = ([_markdown_cell(text) for text in line] for line in lines)
            rule = ["--:" if numeric else ":--" for numeric in part.numeric]
            blocks.append("\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows]))
        else:
            blocks.append(_markdown_line(part))
    return "\n\n".join(blocks) + "\n"


def _inert(text: str) -> str:
    """Keep a spreadsheet from running a cell as a formula."""
    runs = text.lstrip()[:1] in tuple("=+-@") or text[:1] in ("\t", "\r")
    number = re.fullmatch(r"[-+]?(\d+\.?\d*(e[-+]?\d+)?|inf)", text.lstrip(" "))
    return "'" + text if runs and not number else text


def as_csv(parts: list[Part]) -> str:
    rows: list[tuple[str, ...]] = []
    for part in parts:
        if isinstance(part, Heading):
            rows += [(), (part.text,)] if rows else [(part.text,)]
        elif isinstance(part, Facts):
            rows += part.pairs
        else:
            rows += [tuple(part.header), *part.rows] if isinstance(part, Grid) else [(part,)]
    out = io.StringIO()
    # A lone carriage return would end the row, and start a cell that was not checked.
    cells = ([_inert(text).replace("\r", "\n") for text in row] for row in rows)
    csv.writer(out, lineterminator="\n").writerows(cells)
    return out.getvalue()
