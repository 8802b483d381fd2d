"""Write a report as one HTML page, which needs no other file and prints without loss."""

import base64
import html

from .cells import Grid, printable
from .document import Document, Picture, ReportBlock
from .markup import Part, as_html
from .page_fit import TypeSize, fit_to_page, text_width

DPI = 170
# The widest tables that A4 or US Letter can hold in legible type.
PORTRAIT, LANDSCAPE = TypeSize(7, line=125, gap=1.6), TypeSize(7, line=170, gap=1.6, turned=True)
WIDEST_LABELS = 24  # In print, a wider column of words is wrapped.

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
table + table { margin-top: 1rem; }
.facts th { color: #555; min-width: 8rem; }
.facts td, p { overflow-wrap: anywhere; }
.warning { background: #fff4e5; border-left: 4px solid #d55e00; padding: 0.5rem 0.8rem; }
img { max-width: 100%; }
@page { margin: 15mm; }
@page turned { size: landscape; }
@media print {
  body { font-size: 10pt; max-width: none; margin: 0; padding: 0; }
  h1 { font-size: 16pt; }
  h2 { font-size: 13pt; margin-top: 18pt; }
  h3 { font-size: 10pt; margin-top: 12pt; }
  h1, h2, h3, thead, tr:nth-child(-n + 3):not(:last-child) { break-after: avoid; }
  img, tr, .warning, .short table { break-inside: avoid; }
  img { display: block; max-height: 84vh; object-fit: contain; object-position: left top; }
  .turned { page: turned; }
  .nphformula { overflow: visible; }
  .nphformula p { font-size: 8.5pt; margin: 4pt 0; }
  .nphformula p { break-before: avoid; }
  /* --digits is the width of the widest table, and a digit is at most 0.64 em wide. */
  table:not(.facts) { font-size: min(9.5pt, var(--page) / var(--digits) / 0.64); }
  section { --page: 180mm; }
  section.turned { --page: 249mm; }
  th, td { padding-right: 1em; }
  th:last-child, td:last-child { padding-right: 0; }
}
"""


def as_page(document: Document) -> bytes:
    """Write a report as HTML."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_text(document.title or 'Report')}</title>",
        f"<style>{_STYLE}</style>\n</head>\n<body>",
    ]
    warnings = [(f'<p class="warning">{_text(text)}</p>', False) for text in document.warnings]
    sections = [(name, list(map(_block, blocks))) for name, blocks in document.sections]
    # The title is inside the first section, so that a turned page does not leave it behind.
    title = [f"<h1>{_text(document.title)}</h1>"] * bool(document.title)
    for name, blocks in [("Warnings", warnings), *sections]:
        if blocks:
            is_turned = any(turned for _, turned in blocks)
            lines += ['<section class="turned">' if is_turned else "<section>", *title]
            lines += [f"<h2>{html.escape(printable(name), quote=False)}</h2>"] * bool(name)
            lines += [*(source for source, _ in blocks), "</section>"]
            title = []
    return "\n".join([*lines, *title, "</body>\n</html>\n"]).encode()


def _text(text: str) -> str:
    return html.escape(printable(text))


def _block(block: ReportBlock) -> tuple[str, bool]:
    """Write a block, and say whether it must be printed in landscape."""
    if isinstance(block, str):
        return f"<p>{_text(block)}</p>", False
    if isinstance(block, Picture):
        source = f"data:image/png;base64,{base64.b64encode(block.png).decode()}"
        width = round(94 * block.inches[0])
        return f'<img alt="{_text(block.description)}" width="{width}" src="{source}">', False
    parts = [piece for part in block for piece in _split(part)]
    grids = [part for part in parts if isinstance(part, Grid)]
    digits = max(map(_printed_width, grids), default=1)
    kind = "short" if all(len(grid.rows) <= 25 for grid in grids) else "long"
    wrapper = f'<div class="{kind}" style="--digits:{digits:.0f}">'
    return f"{wrapper}\n{as_html(parts)}\n</div>", digits > PORTRAIT.line


def _split(part: Part) -> list[Part]:
    """Split a grid that is too wide even for a page in landscape."""
    if not isinstance(part, Grid):
        return [part]
    return [
        Grid(
            [column.cells[0] for column in block.columns],
            [column.cells[1:] for column in block.columns],
            [column.numeric for column in block.columns],
            part.stubs,
        )
        for block in fit_to_page(part, [LANDSCAPE])[1]
    ]


def _printed_width(grid: Grid) -> float:
    """Estimate the width in digits that a browser needs, which never breaks a word."""
    total = 0.0
    for name, cells, numeric in zip(grid.header, grid.columns, grid.numeric, strict=True):
        widest = max(map(text_width, set(cells)), default=0)
        words = (word for text in {name, *cells} for word in text.split())
        longest = max(map(text_width, words), default=0)
        total += PORTRAIT.gap + max(longest, widest if numeric else min(widest, WIDEST_LABELS))
    return total
