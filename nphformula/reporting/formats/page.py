"""One HTML page that needs no other file and no network."""

import base64
import html
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING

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


def image(figure: "Figure", description: str) -> str:
    out = io.BytesIO()
    figure.set_dpi(170)
    if engine := figure.get_layout_engine():  # Left to savefig, the layout costs a second drawing.
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(out, format="png", dpi=170, metadata={"Software": None})
    data, width = base64.b64encode(out.getvalue()).decode(), round(94 * figure.get_figwidth())
    return (
        f'<img alt="{html.escape(description)}" width="{width}" src="data:image/png;base64,{data}">'
    )


def paragraph(text: str, warning: bool = False) -> str:
    opening = '<p class="warning">' if warning else "<p>"
    return f"{opening}{html.escape(text)}</p>"


def page(title: str, sections: Sequence[tuple[str, list[str]]]) -> str:
    """Assemble headed sections of ready HTML, leaving out empty ones."""
    body = [f"<h2>{name}</h2>\n" + "\n".join(parts) for name, parts in sections if parts]
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{html.escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{html.escape(title)}</h1>",
        *body,
        "</body>\n</html>\n",
    ]
    return "\n".join(lines)
