"""A report's contents, before they are written as HTML or as Word."""

import io
import struct
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .markup import Part

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Picture:
    """A figure as a PNG file of so many dots per inch, with a `description` for screen readers."""

    png: bytes
    dpi: int
    description: str

    @classmethod
    def of(cls, figure: "Figure", description: str, dpi: int, crop: bool = False) -> "Picture":
        """Draw a figure on its own background, cropped to what it holds if that is asked for."""
        figure.savefig(
            out := io.BytesIO(),
            format="png",
            dpi=dpi,
            facecolor="auto",
            transparent=False,
            bbox_inches="tight" if crop else None,
            metadata={"Software": None},
        )
        return cls(out.getvalue(), dpi, description)

    @property
    def inches(self) -> tuple[float, float]:
        """The width and the height, read from the PNG file's header."""
        width, height = struct.unpack(">II", self.png[16:24])
        return width / self.dpi, height / self.dpi


# A list is a table or a summary, and a string is a paragraph.
ReportBlock = Picture | list[Part] | str


@dataclass(frozen=True)
class Document:
    """A report: its `warnings`, and then `sections` of blocks under their headings.

    An empty title or heading is not printed.
    """

    title: str
    warnings: list[str]
    sections: list[tuple[str, list[ReportBlock]]]
