"""Choose the type size and the column widths with which a table fits a printed page.

Widths are measured in digits of the type in use. LaTeX, Word and HTML share this one method.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from . import wrapping
from .cells import Grid, indentation
from .wrapping import NARROWEST, Measure, TextColumn

INDENT_WIDTH = 2.0
NARROW_WORDS, NARROWEST_WORDS = 16, 12  # The widths to which a column of words may be wrapped.
_WIDTHS = {
    **dict.fromkeys("0123456789", 1.0),
    **dict.fromkeys(" .,:;'!|[]ijlf", 0.65),
    **dict.fromkeys("()_rstI", 0.8),
    **dict.fromkeys("mw-+=<>%&@#~", 1.65),
    **dict.fromkeys("MW", 2.05),
}


@dataclass(frozen=True)
class TypeSize:
    """A way to set a table: the type's size in `points`, and the room that the page then has.

    `line` is the page's width and `gap` the space between columns. The page holds so many `lines`.
    If `stacked`, each interval goes under its estimate. If `turned`, the page is in landscape.
    """

    points: int
    line: float
    gap: float
    lines: float = math.inf
    stacked: bool = False
    turned: bool = False


@dataclass(frozen=True)
class ColumnBlock:
    """Columns that are printed side by side, with the width of each."""

    columns: list[TextColumn]
    widths: list[float]

    @property
    def rows(self) -> list[tuple[str, ...]]:
        """The rows, header first. A stacked cell has a line break in it."""
        return list(zip(*(column.cells for column in self.columns), strict=True))

    def heights(self, measure: Measure) -> list[int]:
        """Count the lines of type in each row."""
        return [
            max(
                sum(len(wrapping.wrap(line, width, measure)) for line in text.split("\n"))
                for text, width in zip(row, self.widths, strict=True)
            )
            for row in self.rows
        ]


def text_width(text: str) -> float:
    """Estimate the width of text in a serif type, erring on the wide side."""

    def of(character: str) -> float:
        if not character.isascii():
            return (1.65 if character.isupper() or not character.isalpha() else 1.25) * (
                wrapping.display_width(character)
            )
        return _WIDTHS.get(character, 1.55 if character.isupper() else 1.1)

    depth, text = indentation(text)
    return INDENT_WIDTH * depth + sum(map(of, text))


def fit_to_page(
    grid: Grid, sizes: Sequence[TypeSize], measure: Measure = text_width
) -> tuple[TypeSize, list[ColumnBlock]]:
    """Take the first of the sizes at which the table fits one page, or else the page's width.

    If it is too wide at every size, split its columns into blocks at the last size.
    """
    columns = {stacked: _columns(grid, measure, stacked) for stacked in {s.stacked for s in sizes}}

    def block(chosen: list[TextColumn], size: TypeSize) -> ColumnBlock:
        if sum(column.wanted + size.gap for column in chosen) > size.line + size.gap:
            # The headings of figures are wrapped before any label is.
            chosen = [replace(c, wanted=c.least) if c.numeric else c for c in chosen]
        return ColumnBlock(chosen, wrapping.widths(chosen, size.line, size.gap))

    def room(size: TypeSize, most: float) -> float:
        return (
            size.line
            + size.gap
            - sum(
                size.gap + max(column.least, 0 if column.numeric else min(column.wanted, most))
                for column in columns[size.stacked]
            )
        )

    # Labels are wrapped to the narrowest width only if no size avoids it.
    fitting = [size for size in sizes if room(size, NARROW_WORDS) >= 0]
    fitting = fitting or [size for size in sizes if room(size, 0) >= 0]
    for size in fitting:
        whole = block(columns[size.stacked], size)
        if size.lines == math.inf or (
            len(grid.columns[0]) < size.lines and sum(whole.heights(measure)) <= size.lines
        ):
            return size, [whole]
    size = fitting[0] if fitting else sizes[-1]
    split = wrapping.blocks(columns[size.stacked], grid.labels, size.line, size.gap)
    return size, [block(chosen, size) for chosen in split]


def _columns(grid: Grid, measure: Measure, stacked: bool) -> list[TextColumn]:
    """Measure the columns. Headings and labels may wrap between words, and figures may not."""
    columns = []
    for name, cells, numeric in zip(grid.header, grid.columns, grid.numeric, strict=True):
        name = " ".join(name.splitlines())
        if numeric and stacked:
            cells = [re.sub(r" (?=[(\[])", "\n", cell, count=1) for cell in cells]
        widest = max((measure(line) for cell in set(cells) for line in cell.split("\n")), default=0)
        wanted = max(widest, measure(name), 1)
        words = [
            measure(word) + INDENT_WIDTH * indentation(text)[0]
            for text in ([name] if numeric else {name, *cells})
            for word in text.split()
        ]
        longest = min(max(words, default=1), NARROWEST)
        least = max(longest, widest if numeric else min(wanted, NARROWEST_WORDS))
        columns.append(TextColumn([name, *cells], numeric, max(wanted, least), least))
    return columns
