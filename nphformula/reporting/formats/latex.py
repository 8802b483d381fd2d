"""Write tables as LaTeX that needs no package and fits a plain article's page."""

import re
import unicodedata
from dataclasses import dataclass, replace

from ...errors import NPHError
from . import wrapping
from .cells import Grid, indentation
from .latex_text import escape_latex
from .markup import CaptionedGrid, Facts, Heading, Part, captioned
from .page_fit import INDENT_WIDTH, ColumnBlock, TypeSize, fit_to_page, text_width

# The room on a page of the article class, whether its type is of 10, 11 or 12 points.
NORMAL = TypeSize(10, line=65, gap=2.4, lines=32)
SMALL = TypeSize(8, line=77, gap=1.9, lines=39)
SMALLER = TypeSize(7, line=86, gap=1.5, lines=58)
SMALLEST = TypeSize(6, line=94, gap=1.1, lines=66)
UPRIGHT = [
    NORMAL,
    *(replace(size, stacked=s) for size in (SMALL, SMALLER, SMALLEST) for s in (False, True)),
]
SIDEWAYS = [replace(size, line=1.4 * size.line, lines=0.6 * size.lines) for size in UPRIGHT]
_TYPE = {
    NORMAL.points: "",
    SMALL.points: r"\footnotesize\setlength{\tabcolsep}{4pt}",
    SMALLER.points: r"\fontsize{7}{8.5}\selectfont\setlength{\tabcolsep}{3pt}",
    SMALLEST.points: r"\fontsize{6}{7.5}\selectfont\setlength{\tabcolsep}{2pt}",
}
# \caption works outside a float once it knows what it heads. Inside the user's own float, which
# has its own caption and number, the title is only set in bold.
_ALLOW_CAPTION = (
    r"\ifcsname @captype\endcsname\let\caption\textbf"
    r"\else\expandafter\def\csname @captype\endcsname{table}\fi"
)


@dataclass(frozen=True)
class TableOptions:
    """The arguments of `as_latex`."""

    caption: str | None = None
    label: str | None = None
    placement: str | None = None
    sideways: bool = False

    def __post_init__(self) -> None:
        if self.label is not None and not re.fullmatch(r"[\w:./-]+", str(self.label), re.ASCII):
            raise NPHError(
                f"label may hold only letters, digits and the signs : . / _ -, not {self.label!r}."
            )
        if self.placement is not None and not re.fullmatch(r"[htbpH!]+", str(self.placement)):
            raise NPHError(f'placement must be letters such as "htbp", not {self.placement!r}.')


def as_latex(parts: list[Part], options: TableOptions) -> str:
    blocks, labels = [], list[str]()
    for part in captioned(parts):
        if isinstance(part, Heading):
            blocks.append(rf"\bigskip\noindent\textbf{{{_breakable(part.text)}}}\nopagebreak")
        elif isinstance(part, Facts):
            blocks += _facts(part)
        elif isinstance(part, CaptionedGrid):
            if options.caption is not None and not labels:
                part = replace(part, title=str(options.caption))
            labels.append(label := options.label or _label_from(part.title))
            suffix = f"-{labels.count(label)}" * (labels.count(label) > 1)
            blocks += _table(part, label + suffix, options)
        else:
            blocks.append(_note(part))
    # Ending the paragraph keeps whatever follows from being set beside the last table.
    return "\n\n".join(blocks) + "\n\\par\n"


def _label_from(title: str) -> str:
    """Make a label from a title, without the level of its intervals."""
    subject = re.sub(r",? with (a )?[\d.]+%.*", "", unicodedata.normalize("NFKD", title))
    words = re.findall(r"[a-z0-9]+", subject.encode("ascii", "ignore").decode().lower())
    return "tab:" + ("-".join(words) or "table")


def _note(text: str) -> str:
    return rf"\smallskip{{\raggedright\footnotesize {_breakable(text)}\par}}"


def _facts(facts: Facts) -> list[str]:
    names, values = ([pair[side] for pair in facts.pairs] for side in (0, 1))
    columns = wrapping.text_columns(Grid(["", ""], [names, values], [False, False], 1), _width)
    block = ColumnBlock(columns, wrapping.widths(columns, NORMAL.line, NORMAL.gap))
    return [rf"\medskip\noindent{tabular}" for tabular, _ in _tabulars(block, NORMAL, False)]


def _table(table: CaptionedGrid, label: str, options: TableOptions) -> list[str]:
    """Write a table in boxes that no page break can part from their caption or notes."""
    size, blocks = fit_to_page(table.grid, SIDEWAYS if options.sideways else UPRIGHT, _width)
    pieces = [piece for block in blocks for piece in _tabulars(block, size)]
    bodies = [[rf"{{\centering{_TYPE[size.points]}{tabular}\par}}"] for tabular, _ in pieces]
    for body in bodies[1:]:
        body.insert(0, r"{\centering\footnotesize\itshape (continued)\par}\smallskip")
    is_captioned = bool(table.title or options.label)
    if is_captioned:
        bodies[0].insert(
            0, rf"\caption{{{_breakable(table.title)}}}\label{{{label}}}\par\smallskip"
        )
    notes, after = list(map(_note, table.notes)), []
    note_lines = sum(1.3 + _width(note) // SMALL.line for note in table.notes)
    if pieces[-1][1] / size.lines + note_lines / SMALL.lines <= 1:
        bodies[-1] += notes
    else:
        after = notes
    if options.sideways or options.placement:
        kind = "sidewaystable" if options.sideways else "table"
        begin = rf"\begin{{{kind}}}" + f"[{options.placement}]" * (not options.sideways)
        end = rf"\end{{{kind}}}"
    else:
        begin, end = r"\medskip\noindent\begin{minipage}{\linewidth}", r"\end{minipage}\medskip"
        bodies[0][:0] = [_ALLOW_CAPTION] * is_captioned
    return [*("\n".join([begin, *body, end]) for body in bodies), *after]


def _tabulars(block: ColumnBlock, size: TypeSize, headed: bool = True) -> list[tuple[str, int]]:
    """Write a block in pieces of at most a page, with their heights. A tabular cannot break."""
    right = [column.numeric for column in block.columns]

    def row(texts: tuple[str, ...]) -> str:
        cells = zip(texts, block.widths, right, strict=True)
        return " & ".join(_cell(*cell, size.line) for cell in cells) + r" \\"

    (header, *rows), (header_height, *heights) = block.rows, block.heights(_width)
    pages, used = [list[str]()], [header_height]
    for texts, height in zip(rows, heights, strict=True):
        if pages[-1] and used[-1] + height > size.lines:
            pages.append([])
            used.append(header_height)
        pages[-1].append(row(texts))
        used[-1] += height

    alignment = "".join("r" if numeric else "l" for numeric in right)
    head, foot = [rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}"], [r"\end{tabular}"]
    if headed:
        head, foot = [*head, r"\hline", row(header), r"\hline"], [r"\hline", *foot]
    return list(zip(("\n".join(head + page + foot) for page in pages), used, strict=True))


def _cell(text: str, width: float, right: bool, line: float) -> str:
    fits, (depth, text) = _width(text) <= width and "\n" not in text, indentation(text)
    lead, width = r"\quad " * depth, width - INDENT_WIDTH * depth
    if fits:
        return lead + escape_latex(text)
    if right:
        lines = [part for each in text.split("\n") for part in wrapping.wrap(each, width, _width)]
        stack = r"\\".join(map(escape_latex, lines))
        return rf"\begin{{tabular}}[t]{{@{{}}r@{{}}}}{stack}\end{{tabular}}"
    words = _breakable(text, width)
    return rf"{lead}\parbox[t]{{{width / line:.3f}\linewidth}}{{\raggedright {words}\strut}}"


def _breakable(text: str, width: float = NORMAL.line / 2) -> str:
    """Escape text, let a word wider than `width` break, and keep an inequality on one line."""
    pieces = (wrapping.wrap(word, width, _width) for word in text.split(" "))
    words = " ".join(r"\allowbreak{}".join(map(escape_latex, word)) for word in pieces)
    return re.sub(r"(?<!\S)(t|time) (\$(?:[<>]|\\le)\$) ", r"\1~\2~", words)


def _width(text: str) -> float:
    """Estimate the width in digits, allowing for characters that print as their code points."""
    code_points = 0 if text.isascii() else escape_latex(text).count(r"\else(U+")
    return text_width(text.replace("<=", "<")) + 9.3 * code_points
