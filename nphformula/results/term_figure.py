"""Gather what the figure of a hazard ratio along a covariate draws."""

import itertools
import numbers
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.wording import Wording, capital, percent
from ..effects.evidence import Evidence
from ..effects.hazard_ratios import Periods
from ..effects.predictors import Predictor, spelled
from ..effects.regression import shared_periods
from ..effects.term_contrasts import Comparisons, in_words
from ..errors import NPHError, check_fraction, warn
from ..inference.intervals import caveat
from ..reporting.drawing import effect_plots
from ..reporting.formats.cells import typeset

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POINTS, MOST_CURVES = 100, 12


def term_figure(
    evidence: Evidence,
    comparisons: Comparisons,
    subject: Predictor,
    reference: Any,
    times: Any,
    alpha: float,
    conditional: bool,
    ax: Any,
) -> "Figure":
    spec, words = evidence.fit.spec, Wording.of(evidence.fit.spec)
    if subject.percentiles is None:
        raise NPHError(
            f"{subject.label} cannot be drawn along one covariate. It is made from several "
            "columns or from all the rows at once, or the fit was saved without its percentiles."
        )
    if subject.caution:
        warn(f"{subject.caution} Write a product as a:b to have it drawn.")
    reference = subject.reference if reference is None else reference
    low, high = subject.percentiles[[0, -1]]
    slack = (high - low) / 100  # The percentiles are rounded.
    if not isinstance(reference, numbers.Real) or not low - slack <= reference <= high + slack:
        raise NPHError(
            f"reference must be a value of {subject.measure} within the data, from {low:g} to "
            f"{high:g}, not {reference!r}."
        )
    seen = subject.percentiles[1:-1] if np.ptp(subject.percentiles[1:-1]) else subject.percentiles
    # Even steps in the covariate and in its ranks, so that a skewed one is smooth throughout.
    grid = np.union1d(np.linspace(seen[0], seen[-1], POINTS // 2), [*seen[::2], reference])
    modifiers = comparisons.modifiers(subject)
    groups = [
        dict(zip(modifiers, values, strict=True))
        for values in itertools.islice(
            itertools.product(*(m.values for m in modifiers)), MOST_CURVES + 1
        )
    ]
    if len(groups) > MOST_CURVES:
        groups = [{one: one.reference for one in modifiers}]
    gaps = [comparisons.wider_gaps(subject, grid.tolist(), reference, held) for held in groups]
    periods = shared_periods(spec, [Periods.of(spec, np.vstack(gaps))], times)
    names = [""] if periods.is_constant else periods.names(words.variable)
    curves = []
    for held, own in zip(groups, gaps, strict=True):
        found = evidence.log_ratios(own, periods, check_fraction("alpha", alpha), conditional)
        for j, name in enumerate(names):
            label = ", ".join(filter(None, [in_words(held) if held else "", typeset(name)]))
            curves.append(effect_plots.Curve.of(label, grid, found, slice(j, None, len(names))))
    return effect_plots.term_figure(
        curves,
        xlabel=subject.measure,
        ylabel=f"{capital(words.ratio)} vs {spelled(float(reference))}",
        band=f"{percent(alpha)} pointwise interval{caveat(evidence.fit, conditional)}",
        reference=float(reference),
        rug=seen,
        ax=ax,
    )
