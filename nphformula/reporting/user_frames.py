"""Arrange a frame from elsewhere, such as tableone's baseline table, as a journal prints it."""

import re
from dataclasses import replace

import pandas as pd

from .formats.cells import INDENT, Grid

_FIGURES = re.compile(r"\s*([<>]?[-+\u2212]?\d[-+\d\s.,;%/*()\[\]\u00b1\u2013\u2212]*)?")
# tableone puts these beside a variable's first level, though they describe the whole variable.
_OF_VARIABLE = re.compile(r"(^|, )(Missing|P-Value( \(adjusted\))?|Test|SMD \(.*\))$")


def arranged(grid: Grid, frame: pd.DataFrame) -> Grid:
    """Join the levels of each heading, align text such as "27 (19.7)", and indent inner levels."""
    header = grid.header
    if frame.columns.nlevels > 1 and len(header) == grid.stubs + frame.shape[1]:
        joined = [", ".join(filter(None, map(str, levels))) for levels in frame.columns]
        header = header[: grid.stubs] + joined
    numeric = [
        is_number or (j >= grid.labels and any(cells) and all(map(_FIGURES.fullmatch, cells)))
        for j, (is_number, cells) in enumerate(zip(grid.numeric, grid.columns, strict=True))
    ]
    grid = replace(grid, header=header, numeric=numeric)
    return _nested(grid) if header[: grid.stubs] == ["", ""] and len(frame) else grid


def _nested(grid: Grid) -> Grid:
    """Merge two columns of row labels into one, with each level indented under its variable."""
    rows, previous = [], None
    of_variable = [bool(_OF_VARIABLE.search(name)) for name in grid.header[2:]]
    for variable, level, *cells in grid.rows:
        if level and variable != previous:
            pairs = list(zip(cells, of_variable, strict=True))
            rows.append([variable, *(cell * is_moved for cell, is_moved in pairs)])
            cells = [cell * (not is_moved) for cell, is_moved in pairs]
        rows.append([INDENT + level if level else variable, *cells])
        previous = variable
    columns = [list(column) for column in zip(*rows, strict=True)]
    return Grid(grid.header[1:], columns, grid.numeric[1:], stubs=1)
