"""One HTML page that needs no other file and no network."""

import base64
import html
import io
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .markup import Part, as_html

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc; }
h3 { font-size: 1rem; margin: 1.5rem 0 0.4rem; }
.nphformula { overflow-x: auto; }
.nphformula p { color: #555; font-size: 0.9rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 1.2rem 0.15rem 0; vertical-align: top; }
thead th { border-top: 1.5px solid; border-bottom: 1px solid; }
tbody th { font-weight: normal; }
td[style*=right] { white-space: nowrap; }
table:not(.facts) { border-bottom: 1.5px solid; }
.facts th { color: #555; min-width: 8rem; }
.facts td, p { overflow-wrap: anywhere; }
.warning { background: #fff4e5; border-left: 4px solid #d55e00; padding: 0.5rem 0.8rem; }
img { max-width: 100%; }
@media print { img, table { break-inside: avoid; } }
"""


@dataclass(frozen=True)
class Picture:
    """A figure as a PNG file, with its `width` in inches and a `description` for screen readers."""

    png: bytes
    width: float
    description: str

    @classmethod
    def of(cls, figure: "Figure", description: str) -> "Picture":
        out = io.BytesIO()
        figure.set_dpi(170)
        # Left to savefig, the layout would cost a second drawing.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(out, format="png", dpi=170, metadata={"Software": None})
        return cls(out.getvalue(), figure.get_figwidth(), description)


ReportBlock = (
    Picture | list[Part] | str
)  # A list is a table or a summary, and a string a paragraph.


@dataclass(frozen=True)
class Document:
    """A report: its `warnings`, and then `sections` of blocks under their headings."""

    title: str
    warnings: list[str]
    sections: list[tuple[str, list[ReportBlock]]]


def as_page(document: Document) -> str:
    """Write a report as HTML."""
    warnings = [f'<p class="warning">{html.escape(text)}</p>' for text in document.warnings]
    sections = [(name, list(map(_block, blocks))) for name, blocks in document.sections]
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{html.escape(document.title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{html.escape(document.title)}</h1>",
    ]
    for name, blocks in [("Warnings", warnings), *sections]:
        lines += [f"<h2>{html.escape(name, quote=False)}</h2>", *blocks] * bool(blocks)
    return "\n".join([*lines, "</body>\n</html>\n"])


def _block(block: ReportBlock) -> str:
    if isinstance(block, str):
        return f"<p>{html.escape(block)}</p>"
    if not isinstance(block, Picture):
        return as_html(block)
    data, description = base64.b64encode(block.png).decode(), html.escape(block.description)
    width = round(94 * block.width)
    return f'<img alt="{description}" width="{width}" src="data:image/png;base64,{data}">'
