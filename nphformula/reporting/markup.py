"""Write a document as text, HTML, LaTeX, Markdown or CSV. A user's words stay words in each."""

import csv
import html
import io
import re
import textwrap
import unicodedata
from dataclasses import dataclass

from .cells import Grid

WIDTH = 88
LONG_CELL = 30  # Characters beyond which a column of words is wrapped.


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Facts:
    pairs: list[tuple[str, str]]


Part = Heading | Facts | Grid | str  # A bare string is a note.


def as_text(parts: list[Part]) -> str:
    blocks: list[str] = []
    for previous, part in zip([None, *parts], parts, strict=False):
        if isinstance(part, Heading):
            block = f"{part.text}\n{'=' * len(part.text)}"
        elif isinstance(part, Facts):
            indent = max(len(label) for label, _ in part.pairs) + 2
            block = "\n".join(_fill(value, f"{label:{indent}}") for label, value in part.pairs)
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
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _text_grid(grid: Grid) -> str:
    columns = [[name, *cells] for name, cells in zip(grid.header, grid.columns, strict=True)]
    widths = [max(map(len, cells)) for cells in columns]
    padded = [
        [cell.rjust(width) if numeric else cell.ljust(width) for cell in cells]
        for cells, width, numeric in zip(columns, widths, grid.numeric, strict=True)
    ]
    header, *rows = ("  ".join(row).rstrip() for row in zip(*padded, strict=True))
    return "\n".join([header, "-" * (sum(widths) + 2 * len(widths) - 2), *rows])


def escape_html(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")  # Notebooks read $...$ as maths.


def as_html(parts: list[Part]) -> str:
    def cell(tag: str, text: str, right: bool = False) -> str:
        return (
            f'<{tag} style="text-align:{"right" if right else "left"}">{escape_html(text)}</{tag}>'
        )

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
            lines += [
                "<table>",
                f"<thead>{row(part, tuple(part.header), len(part.header))}</thead>",
            ]
            lines += ["<tbody>", *(row(part, texts, part.stubs) for texts in part.rows), "</tbody>"]
            lines.append("</table>")
        else:
            lines.append(f"<p>{escape_html(part)}</p>")
    return "\n".join([*lines, "</div>"])


_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "<=": r"$\le$",
    ">=": r"$\ge$",
    "|": "$|$",
    '"': r'\texttt{"}',
    "`": r"\textasciigrave{}",
    "-": "-{}",
    "\u2264": r"$\le$",
    "\u2265": r"$\ge$",
}
_PDFLATEX_ACCENTS = set("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030c\u0327")


def _latex_character(match: re.Match[str]) -> str:
    text = match[0]
    if text in _LATEX:
        return _LATEX[text]
    if unicodedata.category(text)[0] in "CZ":
        return " "
    base, *marks = unicodedata.normalize("NFD", text)
    accented = text < "\u0180" and base.isascii() and set(marks) <= _PDFLATEX_ACCENTS
    if accented or text in "\u00df\u00e6\u00c6\u00f8\u00d8\u0142\u0141\u00b0\u00b1\u00b2\u00b5":
        return text
    greek = re.fullmatch(r"GREEK SMALL LETTER (?!OMICRON)(\w+)", unicodedata.name(text, ""))
    if greek:
        return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
    # XeLaTeX and LuaLaTeX can set any character; pdfLaTeX would stop.
    return rf"\ifdefined\Umathchar {text}\else(U+{ord(text):04X})\fi{{}}"


def _latex(text: str) -> str:
    special = r"""[<>]=|-(?=-)|[&%$#_{}\[\]*\\~^<>|"`]|[^ -~]"""
    return re.sub(special, _latex_character, unicodedata.normalize("NFC", text))


def as_latex(parts: list[Part]) -> str:
    """Write LaTeX that needs no package."""
    blocks = []
    for part in parts:
        if isinstance(part, Heading):
            blocks.append(rf"\medskip\noindent\textbf{{{_latex(part.text)}}}\nopagebreak")
        elif isinstance(part, Facts):
            rows = [[_latex(label), _ragged(_latex(value), 0.7)] for label, value in part.pairs]
            blocks.append(_tabular("ll", [_latex_row(row) for row in rows]))
        elif isinstance(part, Grid):
            blocks.append(_latex_grid(part))
        else:
            blocks.append(rf"\smallskip\noindent{{\footnotesize {_latex(part)}\par}}")
    return "\n\n".join(blocks) + "\n"


def _latex_grid(grid: Grid) -> str:
    lengths = [
        max(map(len, [name, *cells])) for name, cells in zip(grid.header, grid.columns, strict=True)
    ]
    crowded = sum(lengths) + 2 * len(lengths) > 80
    wrapped = [crowded and length > LONG_CELL // 2 for length in lengths]
    fixed = sum(length + 1.5 for length, wrap in zip(lengths, wrapped, strict=True) if not wrap)
    share = max((1 - fixed / 90) / max(sum(wrapped), 1) - 0.02, 0.12)

    def row(texts: tuple[str, ...] | list[str]) -> str:
        cells = [
            re.sub("^-", "$-$", _latex(text)) if numeric else _ragged(_latex(text), share * wrap)
            for text, numeric, wrap in zip(texts, grid.numeric, wrapped, strict=True)
        ]
        return _latex_row(cells)

    lines = [r"\hline", row(grid.header), r"\hline", *map(row, grid.rows), r"\hline"]
    tabular = _tabular("".join("r" if numeric else "l" for numeric in grid.numeric), lines)
    return rf"{{\footnotesize\setlength{{\tabcolsep}}{{3pt}}{tabular}}}" if crowded else tabular


def _ragged(text: str, share: float) -> str:
    return rf"\parbox[t]{{{share:.2f}\linewidth}}{{\raggedright {text}\strut}}" if share else text


def _latex_row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _tabular(columns: str, lines: list[str]) -> str:
    opening = rf"\smallskip\noindent\begin{{tabular}}{{@{{}}{columns}@{{}}}}"
    return "\n".join([opening, *lines, r"\end{tabular}"])


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|~$&#]", r"\\\g<0>", " ".join(text.split()))


def as_markdown(parts: list[Part]) -> str:
    blocks = []
    for part in parts:
        if isinstance(part, Heading):
            blocks.append(f"**{_markdown(part.text)}**")
        elif isinstance(part, Facts):
            blocks.append("\n".join(f"- {_markdown(k)}: {_markdown(v)}" for k, v in part.pairs))
        elif isinstance(part, Grid):
            header, *rows = ([_markdown(text) for text in row] for row in [part.header, *part.rows])
            rule = ["--:" if numeric else ":--" for numeric in part.numeric]
            blocks.append("\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows]))
        else:
            blocks.append(_markdown(part))
    return "\n\n".join(blocks) + "\n"


def _inert(text: str) -> str:
    """Keep a spreadsheet from running a cell as a formula."""
    runs = text.lstrip()[:1] in tuple("=+-@") or text[:1] in ("\t", "\r")
    number = re.fullmatch(r"[-+]?(\d+\.?\d*(e[-+]?\d+)?|inf)", text)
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
