"""Tables and summaries that print well in every format."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import pandas as pd

from ..frames import titled
from .formats import latex, markup
from .formats.cells import grid_of
from .formats.markup import Facts, Heading, Part
from .table_source import MOST_PRINTED, RowSettings, TableSource


class _Printable:
    def _parts(self, rounded: bool = True) -> list[Part]:
        raise NotImplementedError

    def as_text(self) -> str:
        """Write as aligned plain text."""
        return markup.as_text(self._parts())

    def as_html(self) -> str:
        """Write as an HTML fragment."""
        return markup.as_html(self._parts())

    def as_latex(self) -> str:
        """Write as a LaTeX fragment, which needs no package."""
        return latex.as_latex(self._parts())

    def as_markdown(self) -> str:
        """Write as Markdown."""
        return markup.as_markdown(self._parts())

    def as_csv(self) -> str:
        """Write as CSV at full precision. Text that a spreadsheet would run gets a leading '."""
        return markup.as_csv(self._parts(rounded=False))


class Table(_Printable, pd.DataFrame):
    """A DataFrame that can be written for a manuscript.

    It adds `as_text`, `as_html`, `as_latex`, `as_markdown` and `as_csv`. Its title and notes
    are in ``attrs["title"]`` and ``attrs["notes"]``; CSV leaves them out. They stay when rows or
    columns are picked out, or rounded, and go when any number is changed. A table of predictions
    is indexed by the rows of the new data, and prints the covariate values that each row is for.
    """

    _metadata: ClassVar[list[str]] = ["_source"]
    _source: TableSource | None = None

    @property
    def attrs(self) -> dict[Hashable, Any]:
        attrs = super().attrs
        if self._source is not None and not self._source.holds(pd.DataFrame(self)):
            self._source = None
            for key in ("title", "notes", "titles"):
                attrs.pop(key, None)
        return attrs

    @attrs.setter
    def attrs(self, value: Mapping[Hashable, Any]) -> None:
        self._attrs = dict(value)

    def round(self, *args: Any, **options: Any) -> "Table":
        """Round as a DataFrame does, and keep the title and notes."""
        rounded = pd.DataFrame(self).round(*args, **options)
        rounded.attrs = self.attrs
        return as_table(rounded, settings=self._settings())

    def _settings(self) -> RowSettings | None:
        """Return the covariate values behind each row, while the rows are as they were made."""
        if "title" not in self.attrs or self._source is None:
            return None
        return self._source.settings_of(pd.DataFrame(self))

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def _parts(self, rounded: bool = True) -> list[Part]:
        shown = pd.DataFrame(self)
        # Whoever picks out some columns wants to see them all.
        if rounded and set(self.attrs.get("columns", [])) <= set(self.columns):
            shown = shown.drop(columns=self.attrs.get("hidden", []))
        if rounded and len(self) == self.attrs.get("rows"):
            shown = shown.drop(index=self.attrs.get("hidden rows", []), errors="ignore")
        index, notes = not self._is_numbered(), list(self.attrs.get("notes", []))
        if settings := self._settings():
            shown, index, notes[:0] = settings.printed(shown)
        grid = grid_of(shown, index=index, rounded=rounded)
        figures = self.attrs.get("figures", [])  # Text that is to be aligned as numbers are.
        numeric = [
            is_number or name in figures
            for is_number, name in zip(grid.numeric, grid.header, strict=True)
        ]
        grid = replace(
            grid, numeric=numeric, whole=bool(figures), titles=self.attrs.get("titles", {})
        )
        if not rounded:
            return [grid] if grid.columns else []
        title = [Heading(self.attrs["title"])] if "title" in self.attrs else []
        is_hidden = len(self) > 0 == len(shown)
        return [*title, *[grid] * (bool(grid.columns) and not is_hidden), *notes]

    def _is_numbered(self) -> bool:
        """Whether the index only counts the rows, or those of the table that they came from."""
        if self.index.names != [None] or self.index.dtype.kind not in "iu":
            return False
        if "rows" in self.attrs:
            return bool(self.index.isin(range(self.attrs["rows"])).all())
        return self.index.equals(pd.RangeIndex(len(self)))

    def __repr__(self) -> str:
        return (
            self.as_text()
            if 0 < len(self) <= MOST_PRINTED and self.shape[1]
            else super().__repr__()
        )

    def _repr_html_(self) -> str | None:
        if not 0 < len(self) <= MOST_PRINTED:
            return super()._repr_html_()
        return markup.as_html(self._parts(), titled=False)  # With the names that code needs.


class Summary(_Printable):
    """Facts, tables and notes, to print or to write with the same methods as a `Table`.

    Attributes
    ----------
    tables : list of Table
        The tables in it, unrounded.
    """

    def __init__(self, sections: Sequence[Part | Table]) -> None:
        self._sections = list(sections)
        self.tables = [section for section in sections if isinstance(section, Table)]

    def _parts(self, rounded: bool = True) -> list[Part]:
        parts: list[Part] = []
        for section in self._sections:
            if not isinstance(section, Table):
                parts.append(section)
            elif rounded:
                parts += section._parts()
            else:
                parts += [Heading(section.attrs["title"]), *section._parts(rounded=False)]
                parts += section.attrs["notes"]
        return parts

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def table(
    frame: pd.DataFrame, title: str, notes: Sequence[str] = (), settings: RowSettings | None = None
) -> Table:
    """Make a table with a title and notes. With `settings`, its index labels the user's rows."""
    frame = titled(frame, title, list(dict.fromkeys(notes)), labelled=settings is not None)
    return as_table(frame, settings=settings)


def as_table(
    frame: pd.DataFrame, kind: type[Table] = Table, settings: RowSettings | None = None
) -> Table:
    """Make a table of a frame that has its title and notes already."""
    printable = kind(frame)
    printable.attrs = frame.attrs
    if "title" in printable.attrs:
        printable._source = TableSource(pd.DataFrame(frame), settings)
    return printable


def facts(title: str, pairs: Sequence[tuple[str, str]]) -> list[Part]:
    return [Heading(title), Facts(list(pairs))]
