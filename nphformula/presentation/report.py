"""The report: a fit's summary, figures and methods on one page."""

from typing import Any

from .._version import __version__
from ..data.timescale import MEANINGS
from ..diagnostics.bands import SIMULATIONS, make_bands, simulations_for
from ..errors import NPHError, counted, recorded_warnings
from ..fitting.estimate import Fit
from ..fitting.variants import shapes_in_use
from ..formula.recipes import CONSTANT, in_words
from ..reporting import page, plots
from .figures import effect_figure
from .summary import TITLE, cautions, changepoints_in_words, errors_in_words, summarise

MOST_PANELS = 12


def report_page(fit: Fit, title: str | None, alpha: float, seed: Any) -> str:
    names = fit.spec.coding.names
    sheets = [names[start : start + MOST_PANELS] for start in range(0, len(names), MOST_PANELS)]
    with recorded_warnings(silent=True) as raised:
        summary = summarise(fit, alpha, with_cautions=False)
        effects = [
            page.image(
                effect_figure(fit, sheet, alpha, False, False, plots.detached_axes(len(sheet))),
                f"The log hazard ratio of {', '.join(sheet)} over time",
            )
            for sheet in sheets
        ]
        try:
            bands = make_bands(fit.problem, fit, alpha, "calibrated", 0, seed)
        except NPHError as error:
            bands, checks = None, [page.paragraph(f"There are no bands. {error}")]
        else:
            checks = [
                page.image(
                    bands.plot(sheet, ax=plots.detached_axes(len(sheet))),
                    f"The score process of {', '.join(sheet)} in its band",
                )
                for sheet in sheets
            ]
            checks.append(bands.table.as_html())
    warnings = dict.fromkeys(cautions(fit) + raised)
    sections = [
        ("Warnings", [page.paragraph(text, warning=True) for text in warnings]),
        ("Model", [summary.as_html()]),
        ("Effects over time", effects),
        ("Do the shapes fit?", checks),
        ("Methods", [page.paragraph(methods(fit, alpha, seed, checked=bands is not None))]),
    ]
    return page.page(title or "Survival analysis report", sections)


def methods(fit: Fit, alpha: float, seed: Any, checked: bool) -> str:
    """Describe the analysis in sentences that a manuscript can use."""
    spec, census, estimate = fit.spec, fit.spec.census, fit.estimate
    varying = [
        f"{name} as {in_words(shape)}"
        for name, shape in shapes_in_use(spec).items()
        if shape != CONSTANT
    ]
    dropped = " and ".join(
        f"{counted(count, 'row')} {why}" for why, count in census.dropped.items()
    )
    strata = " and ".join(part.text for part in spec.strata.expressions)
    offsets = " + ".join(part.text for part in spec.offsets)
    changepoints = "; ".join(changepoints_in_words(fit))
    weights = "sampling weights" if census.sampling_weights else "frequency weights"
    penalised = "penalised " * estimate.penalised
    sentences = [
        f"A {TITLE if varying else 'Cox proportional hazards model'} was fitted to "
        f"{counted(census.rows, 'row')} with {counted(census.failures, 'failure')} by maximum "
        f"{penalised}partial likelihood, with {spec.ties.capitalize()}'s method for ties.",
        dropped and f"Left out were {dropped}.",
        spec.entry and f"Each row was at risk from {spec.entry.text} to {spec.stop.text}.",
        strata and f"The baseline hazard was stratified by {strata} ({len(spec.strata):,} strata).",
        offsets and f"The offset was {offsets}.",
        census.weights and f"The values of {census.weights} were used as {weights}.",
        varying
        and f"With t {MEANINGS[spec.scale.kind]}, log hazard ratios were modelled thus: "
        f"{'; '.join(varying)}.",
        changepoints and f"Changepoints: {changepoints}.",
        penalised
        and "Smoothness was chosen by approximate marginal likelihood, which left "
        f"{estimate.df:.1f} effective degrees of freedom in all.",
        estimate.selection,
        f"Standard errors are {errors_in_words(fit)}, and intervals are "
        f"{100 * (1 - alpha):g}% Wald intervals.",
        checked
        and "The shape of each effect was checked with the standardized score process "
        "(Chauvel and O'Quigley, Biometrics 73, 483-494, 2017), in a band centred on the fitted "
        f"model and calibrated by {simulations_for(alpha, SIMULATIONS):,} simulations (seed {seed}).",
        "R2 is Chauvel and O'Quigley's, from Schoenfeld residuals.",
        f"Computations used nphformula {__version__}.",
    ]
    return " ".join(str(sentence) for sentence in sentences if sentence)
