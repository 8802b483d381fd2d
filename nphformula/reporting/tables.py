"""Tables and summaries that print well in every format."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import pandas as pd

from ..arguments import File
from ..files import write_whole
from ..frames import titled
from .formats import latex, markup, word
from .formats.cells import Grid, grid_of
from .formats.document import Document
from .formats.markup import Facts, Heading, Part
from .table_source import MOST_PRINTED, RowSettings, TableSource
from .user_frames import arranged
from .vocabulary import Vocabulary


class _Printable:
    def _parts(self, rounded: bool = True) -> list[Part]:
        raise NotImplementedError

    def _for_readers(self) -> list[Part]:
        """Return the parts with words in place of code names."""
        return self._parts()

    def as_text(self) -> str:
        """Write as aligned plain text, with the names of the columns as code uses them."""
        return markup.as_text(self._parts())

    def as_html(self) -> str:
        """Write as an HTML fragment."""
        return markup.as_html(self._for_readers())

    def as_latex(
        self,
        *,
        caption: str | None = None,
        label: str | None = None,
        placement: str | None = None,
        sideways: bool = False,
    ) -> str:
        r"""Write as a LaTeX fragment, in which each table has a caption and a label.

        A wide table is set in smaller type, and is split only if it still does not fit the page.
        No package is needed, unless the table is `sideways`.

        Parameters
        ----------
        caption : str, optional
            Plain text to replace the title of the first table.
        label : str, optional
            The key for ``\ref``. By default it is made from the title, as in
            ``tab:hazard-ratios``. A summary's later tables have ``-2``, ``-3`` and so on added.
        placement : str, optional
            Make the table a float with this placement, such as ``"htbp"``. By default it stays
            where it is put, which may be inside a float of your own.
        sideways : bool
            Turn the table on a page of its own. This needs ``\usepackage{rotating}``.

        Returns
        -------
        str

        Examples
        --------
        >>> from nphformula import Table
        >>> latex = Table({"arm": ["A", "B"], "n": [69, 68]}).as_latex(caption="Arms")
        >>> r"\caption{Arms}\label{tab:arms}" in latex
        True
        """
        options = latex.TableOptions(caption, label, placement, sideways)
        return latex.as_latex(self._for_readers(), options)

    def as_markdown(self) -> str:
        """Write as Markdown."""
        return markup.as_markdown(self._for_readers())

    def to_docx(self, path: File) -> None:
        """Write a Word file, with real tables, their titles and their notes.

        This needs python-docx, which the extra ``docx`` installs. To put several tables and
        figures in one file, use `write_report`.

        Parameters
        ----------
        path : str, Path or binary file
            If writing fails, any earlier file at this path is left as it was.

        Examples
        --------
        >>> import io
        >>> from nphformula import Table
        >>> Table({"arm": ["A", "B"], "n": [69, 68]}).to_docx(io.BytesIO())
        """
        write_whole(path, word.as_docx(Document("", [], [("", [self._for_readers()])])))

    def as_csv(self) -> str:
        """Write as CSV at full precision. Text that a spreadsheet would run gets a leading '."""
        return markup.as_csv(self._parts(rounded=False))


class Table(_Printable, pd.DataFrame):
    """A DataFrame that can be written for a manuscript.

    It adds `as_text`, `as_html`, `as_latex`, `as_markdown`, `as_csv` and `to_docx`.
    Its title and notes are in ``attrs["title"]`` and ``attrs["notes"]``; CSV leaves them out. They
    stay when rows or columns are picked out, or rounded, and go when any number is changed. A table
    of predictions is indexed by the rows of the new data, and prints the covariate values that each
    row is for.
    """

    _metadata: ClassVar[list[str]] = ["_source"]
    _source: TableSource | None = None

    @property
    def attrs(self) -> dict[Hashable, Any]:
        attrs = super().attrs
        if self._source is not None and not self._source.holds(self):
            self._source = None
            for key in ("title", "notes", "titles", "decimals"):
                attrs.pop(key, None)
        return attrs

    @attrs.setter
    def attrs(self, value: Mapping[Hashable, Any]) -> None:
        self._attrs = dict(value)

    def __finalize__(self, other: Any, method: str | None = None, **options: Any) -> "Table":
        # When tables with the same title are concatenated, pandas keeps the title alone.
        super().__finalize__(other, method, **options)
        if method == "concat" and "title" in self.attrs:
            parts = other.input_objs if hasattr(other, "input_objs") else other.objs  # pandas 2.
            each = [part._settings() for part in parts if isinstance(part, Table)]
            known = [part for part in each if part is not None]
            is_whole = sum(len(part.positions) for part in known) == len(self) > 0
            settings = RowSettings.stacked(known) if is_whole else None
            self._source = TableSource(pd.DataFrame(self), settings)
        return self

    def round(self, decimals: int | Mapping | pd.Series = 0, *args: Any, **options: Any) -> "Table":
        """Round as a DataFrame does, keep the title and notes, and print just those decimals."""
        rounded = pd.DataFrame(self).round(decimals, *args, **options)
        rounded.attrs = self.attrs
        if "title" in self.attrs:
            earlier = self.attrs.get("decimals", {})
            by_column = pd.Series(decimals, self.columns.unique()).dropna().astype(int)
            kept = {name: min(n, earlier.get(name, n)) for name, n in by_column.items()}
            rounded.attrs["decimals"] = earlier | kept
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
        index, notes = not self._is_numbered(), self.attrs.get("notes", [])
        notes = [notes] if isinstance(notes, str) else list(map(str, notes))
        if settings := self._settings():
            shown, index, notes[:0] = settings.printed(shown)
        grid = grid_of(shown, index, rounded, self.attrs.get("decimals", {}))
        figures = self.attrs.get("figures", [])  # Text that is to be aligned as numbers are.
        numeric = [
            is_number or name in figures
            for is_number, name in zip(grid.numeric, grid.header, strict=True)
        ]
        grid = replace(grid, numeric=numeric, whole=bool(figures))
        if not rounded:
            return [grid] if grid.columns else []
        title = [Heading(str(self.attrs["title"]))] if "title" in self.attrs else []
        is_hidden = len(self) > 0 == len(shown)
        return [*title, *[grid] * (bool(grid.columns) and not is_hidden), *notes]

    def _for_readers(self) -> list[Part]:
        parts, is_ours = self._parts(), "rows" in self.attrs
        if not is_ours:
            parts = [arranged(part, self) if isinstance(part, Grid) else part for part in parts]
        vocabulary = Vocabulary(
            self.attrs.get("titles", {}),
            is_ours,
            codes=self._source.codes if self._source else (),
            has_settings=self.attrs.get("rows") == 0 < len(self),
        )
        return vocabulary.for_readers(parts)

    def _is_numbered(self) -> bool:
        """Return whether the index only numbers the rows of this table or of its source."""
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
        return markup.as_html(self._parts())  # With the names that code needs.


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

    def _for_readers(self) -> list[Part]:
        return [
            part
            for section in self._sections
            for part in (section._for_readers() if isinstance(section, Table) else [section])
        ]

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
