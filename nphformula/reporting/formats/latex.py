"""Write a document as LaTeX that needs no package and fits a plain article's page."""

import re
import unicodedata

from . import wrapping
from .cells import Grid, indentation
from .markup import Facts, Heading, Part

# The page in digits and in lines, for the article class at any of its sizes.
LINE, SMALL_LINE, PAGE = 65, 77, 34
GAP, SMALL_GAP, QUAD = 2.4, 1.9, 2.0

_SPECIAL = re.compile(r"""[<>]=|(?<![^ (])-(?=[\d ]|inf)|-(?=-)|[&%$#_{}\[\]*\\~^<>|"`]|[^ -~]""")
_SPELLINGS = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "<=": r"$\le$",
    ">=": r"$\ge$",
    "|": "$|$",
    '"': r'\texttt{"}',
    "`": r"\textasciigrave{}",
    "\u2264": r"$\le$",
    "\u2265": r"$\ge$",
    "\u00b2": "$^2$",
}
_PDFLATEX_ACCENTS = set("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030c\u0327")
_PDFLATEX_LETTERS = set("\u00df\u00e6\u00c6\u00f8\u00d8\u0142\u0141\u00b0\u00b1\u00b5")
_WIDTHS = {
    **dict.fromkeys("0123456789", 1.0),
    **dict.fromkeys(" .,:;'!|[]ijlf", 0.65),
    **dict.fromkeys("()_rstI", 0.8),
    **dict.fromkeys("mw-+=<>%&@#~", 1.65),
    **dict.fromkeys("MW", 2.05),
}


def as_latex(parts: list[Part]) -> str:
    blocks = []
    for part in parts:
        if isinstance(part, Heading):
            blocks.append(rf"\bigskip\noindent\textbf{{{_breakable(part.text)}}}\nopagebreak")
        elif isinstance(part, Facts):
            labels, values = ([pair[side] for pair in part.pairs] for side in (0, 1))
            grid = Grid(["", ""], [labels, values], [False, False], stubs=1)
            blocks += _tabulars(wrapping.text_columns(grid, _width), LINE, GAP, headed=False)
        elif isinstance(part, Grid):
            blocks += _grid(part.titled())
        else:
            blocks.append(rf"\smallskip{{\raggedright\footnotesize {_breakable(part)}\par}}")
    return "\n\n".join(blocks) + "\n"


def _grid(grid: Grid) -> list[str]:
    columns = wrapping.text_columns(grid, _width)
    if sum(column.wanted + GAP for column in columns) - GAP <= LINE:
        return _tabulars(columns, LINE, GAP)
    return [
        rf"{{\footnotesize\setlength{{\tabcolsep}}{{4pt}}{tabular}\par}}"
        for block in wrapping.blocks(columns, grid.labels, SMALL_LINE, SMALL_GAP)
        for tabular in _tabulars(block, SMALL_LINE, SMALL_GAP)
    ]


def _tabulars(
    block: list[wrapping.TextColumn], line: int, gap: float, headed: bool = True
) -> list[str]:
    """Write a block in pieces of at most a page, since a tabular cannot break."""
    widths = wrapping.widths(block, line, gap)

    def row(texts: tuple[str, ...]) -> str:
        cells = (_cell(text, width, line) for text, width in zip(texts, widths, strict=True))
        return " & ".join(cells) + r" \\"

    header, *rows = zip(*(column.cells for column in block), strict=True)
    pages: list[list[str]] = [[]]
    used = 0
    for texts in rows:
        pairs = zip(texts, widths, strict=True)
        height = max(len(wrapping.wrap(text, width, _width)) for text, width in pairs)
        if used and used + height > PAGE:
            pages.append([])
            used = 0
        pages[-1].append(row(texts))
        used += height

    alignment = "".join("r" if column.numeric else "l" for column in block)
    head = [rf"\medskip\noindent\begin{{tabular}}{{@{{}}{alignment}@{{}}}}"]
    foot = [r"\end{tabular}"]
    if headed:
        head, foot = [*head, r"\hline", row(header), r"\hline"], [r"\hline", *foot]
    return ["\n".join(head + page + foot) for page in pages]


def _cell(text: str, width: float, line: int) -> str:
    fits, (depth, text) = _width(text) <= width, indentation(text)
    lead, width = r"\quad " * depth, width - QUAD * depth
    if fits:
        return lead + _escape(text)
    words = _breakable(text, width)
    return rf"{lead}\parbox[t]{{{width / line:.3f}\linewidth}}{{\raggedright {words}\strut}}"


def _breakable(text: str, width: float = LINE / 2) -> str:
    """Escape; let a word wider than `width` break, and keep an inequality on one line."""
    pieces = (wrapping.wrap(word, width, _width) for word in text.split(" "))
    words = " ".join(r"\allowbreak{}".join(map(_escape, word)) for word in pieces)
    return re.sub(r"(?<!\S)(t|time) (\$(?:[<>]|\\le)\$) ", r"\1~\2~", words)


def _width(text: str) -> float:
    """Estimate the width in Computer Modern, in digits, erring on the wide side."""

    def of(character: str) -> float:
        if not character.isascii():
            return 10.5 if "(U+" in _escape(character) else 1.65
        return _WIDTHS.get(character, 1.55 if character.isupper() else 1.1)

    depth, text = indentation(text)
    return QUAD * depth + sum(map(of, text.replace("<=", "<")))


def _escape(text: str) -> str:
    return _SPECIAL.sub(_spell, unicodedata.normalize("NFC", text))


def _spell(match: re.Match[str]) -> str:
    text = match[0]
    if text == "-":  # Two would be joined into a dash.
        return "-{}" if match.string.startswith("-", match.end()) else "$-$"
    if text in _SPELLINGS:
        return _SPELLINGS[text]
    if unicodedata.category(text)[0] in "CZ":
        return " "
    letter = unicodedata.normalize("NFD", text)
    accented = text < "\u0180" and letter[0].isascii() and set(letter[1:]) <= _PDFLATEX_ACCENTS
    if accented or text in _PDFLATEX_LETTERS:
        return text
    greek = re.fullmatch(r"GREEK SMALL LETTER (?!OMICRON)(\w+)", unicodedata.name(text, ""))
    if greek:
        return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
    # XeLaTeX and LuaLaTeX can set any character; pdfLaTeX would stop.
    return rf"\ifdefined\Umathchar {text}\else(U+{ord(text):04X})\fi{{}}"
