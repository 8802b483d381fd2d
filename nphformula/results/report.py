"""The report: a fit's summary, figures and methods on one page."""

from typing import Any

from ..diagnostics.bands import make_bands
from ..errors import NPHError, generator, recorded_warnings
from ..fitting.fit import Fit
from ..reporting import page
from ..reporting.subplots import detached_axes
from .figures import effect_figure
from .methods_paragraph import methods
from .score_process import Bands
from .summary import cautions, summarise

MOST_SUBPLOTS = 12


def report_page(fit: Fit, title: str | None, alpha: float, seed: Any, conditional: bool) -> str:
    generator(seed)  # A bad seed is an error, and no reason to leave the bands out.
    names = fit.spec.coding.names
    sheets = [names[start : start + MOST_SUBPLOTS] for start in range(0, len(names), MOST_SUBPLOTS)]
    with recorded_warnings(silent=True) as raised:
        summary = summarise(fit, alpha, conditional, with_cautions=False)
        effects = [
            page.image(
                effect_figure(
                    fit, sheet, alpha, False, False, conditional, detached_axes(len(sheet))
                ),
                f"The log hazard ratio of {', '.join(sheet)} over time",
            )
            for sheet in sheets
        ]
        bands: Bands | None = None
        try:
            bands = Bands._of(make_bands(fit.model, fit, alpha, "calibrated", 0, seed))
        except NPHError as error:
            checks = [page.paragraph(f"There are no bands. {error}")]
        else:
            checks = _checks(bands, sheets)
    warnings = dict.fromkeys(cautions(fit) + raised + _misfits(bands))
    sections = [
        ("Warnings", [page.paragraph(text, warning=True) for text in warnings]),
        ("Model", [summary.as_html()]),
        ("Effects over time", effects),
        ("Do the shapes fit?", checks),
        (
            "Methods",
            [page.paragraph(methods(fit, alpha, seed, conditional, checked=bands is not None))],
        ),
    ]
    return page.page(str(title or "Survival analysis report"), sections)


def _checks(bands: Bands, sheets: list[list[str]]) -> list[str]:
    images = [
        page.image(
            bands.plot(sheet, ax=detached_axes(len(sheet))),
            f"The score process of {', '.join(sheet)} in its band",
        )
        for sheet in sheets
    ]
    return [*images, bands.table.as_html()]


def _misfits(bands: Bands | None) -> list[str]:
    """Say at the top what a reader who stops at the hazard ratios would miss."""
    names = [] if bands is None else list(bands.table.index[bands.table["outside"]])
    if not names:
        return []
    return [
        f"The score process leaves its band for {', '.join(names)}: the fitted shape does not "
        "describe how that effect changes over time."
    ]
