"""Fit words and grids into a width: wrap the words first, and split the columns if need be."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .cells import Grid

Measure = Callable[[str], float]

NARROWEST = 20  # A column of words is never squeezed to fewer characters.

# From the best place to break a line to the worst: after a clause, a word, a sign, or anything.
_BREAKS = (r"(?<=[,;] )", r"(?<= )", r"(?<=[_:+*,~/(])|(?=\[)", "")


def display_width(text: str) -> int:
    """Count a terminal's cells: none for an accent, and two for an East Asian character."""
    if text.isascii():
        return len(text)
    visible = [character for character in text if not unicodedata.combining(character)]
    return sum(1 + (unicodedata.east_asian_width(character) in "WF") for character in visible)


def wrap(text: str, width: float, measure: Measure = display_width) -> list[str]:
    def lines_of(text: str, breaks: Sequence[str]) -> list[str]:
        if not breaks or measure(text.rstrip()) <= width:
            return [text]
        lines: list[str] = []
        for piece in filter(None, re.split(breaks[0], text)):
            if lines and measure((lines[-1] + piece).rstrip()) <= width:
                lines[-1] += piece
            else:
                lines += lines_of(piece, breaks[1:])
        return lines

    return [line.rstrip() for line in lines_of(text, _BREAKS)]


@dataclass(frozen=True)
class TextColumn:
    """A grid's column, heading first, with its natural width and its smallest allowed width."""

    cells: list[str]
    numeric: bool
    wanted: float
    least: float


def text_columns(grid: Grid, measure: Measure, whole_labels: bool = False) -> list[TextColumn]:
    columns = []
    for j, (name, cells) in enumerate(zip(grid.header, grid.columns, strict=True)):
        wanted = max(map(measure, [name, *cells]))
        rigid = grid.numeric[j] or (whole_labels and j < grid.labels)
        least = wanted if rigid else min(wanted, NARROWEST)
        columns.append(TextColumn([name, *cells], grid.numeric[j], wanted, least))
    return columns


def blocks(
    columns: list[TextColumn], labels: int, width: float, gap: float
) -> list[list[TextColumn]]:
    """Split columns into blocks that can fit, each led by the columns that label the rows."""
    lead, rest = columns[:labels], columns[labels:]

    def fits(block: list[TextColumn]) -> bool:
        return sum(column.least + gap for column in lead + block) - gap <= width

    if fits(rest):
        return [columns]
    # The figures at the end are read together, so they start a block of their own.
    figures = max((j + 1 for j, column in enumerate(rest) if not column.numeric), default=0)
    split: list[list[TextColumn]] = []
    for j, column in enumerate(rest):
        if split and fits([*split[-1], column]) and (j != figures or fits(split[-1] + rest[j:])):
            split[-1].append(column)
        else:
            split.append([column])
    return [lead + block for block in split or [[]]]


def widths(block: list[TextColumn], width: float, gap: float) -> list[float]:
    """Narrow the widest columns of words until the block fits."""
    cap = min(max(column.wanted for column in block), width)
    while True:
        sizes = [max(column.least, min(column.wanted, cap)) for column in block]
        if cap <= 1 or sum(sizes) + gap * (len(block) - 1) <= width:
            return sizes
        cap -= 1
