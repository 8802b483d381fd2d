"""The report: a fit's tables, figures and methods on one page.

Each of `SECTIONS` makes one `Section` from a fit. Their warnings are gathered at the top of the
page, and their sentences of method at its foot.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ..diagnostics.bands import make_bands
from ..errors import NPHError, generator, recorded_warnings
from ..fitting.fit import Fit
from ..prediction.wording import Wording
from ..reporting import page
from ..reporting.subplots import detached_axes
from .figures import effect_figure
from .methods_paragraph import checks_in_words, methods
from .score_process import Bands
from .summary import cautions, summarise

MOST_SUBPLOTS = 12
TITLE = "Survival analysis report"


@dataclass(frozen=True)
class Options:
    alpha: float = 0.05
    seed: Any = 0
    conditional: bool = False


@dataclass(frozen=True)
class Section:
    """A heading over `parts` of ready HTML. With no parts it is left out."""

    title: str
    parts: list[str]
    warnings: Sequence[str] = ()
    methods: Sequence[str] = ()


def report_page(fit: Fit, title: str | None, options: Options) -> str:
    return page.page(str(title or TITLE), report_sections(fit, options))


def report_sections(fit: Fit, options: Options) -> list[tuple[str, list[str]]]:
    """Give each heading with its HTML, from the warnings to the methods."""
    generator(options.seed)  # A bad seed is an error, and no reason to leave the bands out.
    with recorded_warnings(silent=True) as raised:
        sections = [make(fit, options) for make in SECTIONS]
    warnings = [*cautions(fit), *raised, *(text for one in sections for text in one.warnings)]
    further = [sentence for one in sections for sentence in one.methods]
    return [
        ("Warnings", [page.paragraph(text, warning=True) for text in dict.fromkeys(warnings)]),
        *((one.title, one.parts) for one in sections),
        ("Methods", [page.paragraph(methods(fit, options.alpha, options.conditional, further))]),
    ]


def _sheets(fit: Fit) -> list[list[str]]:
    names = fit.spec.coding.names
    return [names[start : start + MOST_SUBPLOTS] for start in range(0, len(names), MOST_SUBPLOTS)]


def _model(fit: Fit, options: Options) -> Section:
    summary = summarise(fit, options.alpha, options.conditional, with_cautions=False)
    return Section("Model", [summary.as_html()])


def _effects(fit: Fit, options: Options) -> Section:
    images = [
        page.image(
            effect_figure(
                fit,
                sheet,
                options.alpha,
                False,
                False,
                options.conditional,
                detached_axes(len(sheet)),
            ),
            f"The log {Wording.of(fit.spec).ratio} of {', '.join(sheet)} over time",
        )
        for sheet in _sheets(fit)
    ]
    return Section("Effects over time", images)


def _checks(fit: Fit, options: Options) -> Section:
    title = "Do the shapes fit?"
    try:
        bands = Bands._of(make_bands(fit.model, fit, options.alpha, "calibrated", 0, options.seed))
    except NPHError as error:
        return Section(title, [page.paragraph(f"There are no bands. {error}")])
    images = [
        page.image(
            bands.plot(sheet, ax=detached_axes(len(sheet))),
            f"The score process of {', '.join(sheet)} in its band",
        )
        for sheet in _sheets(fit)
    ]
    names = list(bands.table.index[bands.table["outside"]])
    # A reader who stops at the hazard ratios would miss this.
    misfit = (
        f"The score process leaves its band for {', '.join(names)}: the fitted shape does not "
        "describe how that effect changes over time."
    )
    return Section(
        title,
        [*images, bands.table.as_html()],
        warnings=[misfit] * bool(names),
        methods=[checks_in_words(options.alpha, options.seed)],
    )


SECTIONS: list[Callable[[Fit, Options], Section]] = [
    _model,
    _effects,
    _checks,
]
