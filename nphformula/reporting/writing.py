"""Write a report to a file, as HTML or as Word according to the file's name."""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias, Union

import pandas as pd

from ..arguments import File
from ..errors import NPHError
from ..files import write_whole
from .formats import page, word
from .formats.document import Document, Picture, ReportBlock
from .tables import Summary, Table, as_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Item: TypeAlias = Union[pd.DataFrame, Summary, "Figure", str]


@dataclass(frozen=True)
class FileFormat:
    """A function that writes a document, and the resolution at which it needs its figures."""

    encode: Callable[[Document], bytes]
    dpi: int


def format_of(path: File) -> FileFormat:
    """Choose Word for a name that ends in .docx, and otherwise HTML.

    This fails at once if python-docx is needed and missing, so call it before any computation.
    """
    if _name_of(path).endswith(".docx"):
        word.require_docx()
        return FileFormat(word.as_docx, word.DPI)
    return FileFormat(page.as_page, page.DPI)


def _name_of(path: File) -> str:
    name = getattr(path, "name", "") if hasattr(path, "write") else path
    return os.fsdecode(name).lower() if isinstance(name, str | bytes | os.PathLike) else ""


def write_report(
    path: File,
    items: Sequence[Item] | Mapping[str, Item | Sequence[Item]],
    title: str | None = None,
) -> None:
    """Write tables, figures and text of your own choice into one Word or HTML file.

    Parameters
    ----------
    path : str, Path or binary file
        A name that ends in ``.docx`` or ``.html``. Word needs python-docx, which the extra
        ``docx`` installs. An open file is written as HTML, unless its name ends in ``.docx``.
        If writing fails, any earlier file at this path is left as it was.
    items : list or dict
        Tables, summaries, DataFrames, matplotlib figures and strings, in order. A dict gives a
        heading to each item, or to each list of items. A string is plain text, in which a blank
        line starts a new paragraph. A figure is shown as it was drawn, and its alternative text
        is its ``get_label()``, or else is made from its heading and the labels of its axes.
    title : str, optional

    See Also
    --------
    TVPHRegResults.report : Write the standard report of one model.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from nphformula import TVPHReg, datasets, write_report
    >>> results = TVPHReg.from_formula("Surv(time, status) ~ karno", datasets.load("veteran")).fit()
    >>> items = {"Table 1": results.regression_table(), "Figure 1": results.plot_forest()}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_report(pathlib.Path(folder, "trial.docx"), items, title="Lung cancer")
    """
    if not hasattr(path, "write") and not _name_of(path).endswith((".docx", ".html", ".htm")):
        raise NPHError(f"The file's name must end in .docx or .html, and {path} does not.")
    file_format = format_of(path)
    headed = items.items() if isinstance(items, Mapping) else [("", items)]
    sections = [
        (str(heading), list(_blocks(content, str(heading), file_format.dpi)))
        for heading, content in headed
    ]
    if not any(blocks for _, blocks in sections):
        raise NPHError("There is nothing to write: give at least one table, figure or paragraph.")
    write_whole(path, file_format.encode(Document(str(title or ""), [], sections)))


def _blocks(content: object, heading: str, dpi: int) -> Iterable[ReportBlock]:
    if isinstance(content, str):
        yield from re.split(r"\n\s*\n", content.strip())
    elif isinstance(content, Table | Summary):
        yield content._for_readers()
    elif isinstance(content, pd.DataFrame):
        yield as_table(content)._for_readers()
    elif isinstance(content, list | tuple):
        for item in content:
            yield from _blocks(item, heading, dpi)
    else:
        from matplotlib.figure import Figure

        if not isinstance(content, Figure):
            raise NPHError(
                "A report holds tables, summaries, DataFrames, matplotlib figures and strings, and "
                f"cannot hold this {type(content).__name__}. Pass its table, summary or figure."
            )
        yield Picture.of(content, _description(content, heading), dpi, crop=True)


def _description(figure: "Figure", heading: str) -> str:
    """Describe a figure for a screen reader, in the words that it already has."""
    if label := figure.get_label():
        return str(label)
    phrases = [heading, figure.get_suptitle()]
    for ax in figure.axes:
        phrases += [ax.get_title("left"), ax.get_title()]
        phrases.append(" against ".join(filter(None, [ax.get_ylabel(), ax.get_xlabel()])))
    plain = (" ".join(re.sub(r"\\(?=\$)|\$|\\", "", text).split()).rstrip(".") for text in phrases)
    return ". ".join(dict.fromkeys(filter(None, plain))) or "A figure"
