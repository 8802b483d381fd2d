"""The report's section on accuracy."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..data.wording import Wording
from ..engine.arrays import Array
from ..errors import NPHError, recorded_warnings
from ..fitting.fit import Fit
from ..formula.timescale import as_times
from ..reporting.drawing.accuracy_plots import calibration_figure
from ..reporting.drawing.subplots import detached_axes
from ..reporting.formats import page
from ..reporting.tables import as_table
from ..validation.concordance import concordance_table, is_cheap
from ..validation.evaluation_data import Judged, judged_together, require_newdata
from ..validation.followup import Followup
from ..validation.measures import level
from ..validation.predictions import accuracy_of, calibration_of, predictions_on

MOST_CALIBRATIONS = 3
FAILURES_PER_GROUP = 25


def accuracy_parts(
    fit: Fit, newdata: Any, times: Any, usual: Array, alpha: float, **given: Any
) -> tuple[list[str], list[str]]:
    """Give the HTML of the report's section, and its sentences of method.

    Without `times`, it takes those of the `usual` ones at which the rows are well observed.
    """
    require_newdata(newdata, given)
    if newdata is None and not (fit.model.has_rows and fit.spec.coding.covariates):
        return [], []
    parts, methods = [], []
    try:
        (judged,) = judged_together([fit], newdata, **given)
    except NPHError as error:
        if newdata is not None:
            raise
        return [page.paragraph(f"There are no measures of accuracy. {error}")], []
    quiet = replace(judged, notes=[])  # They are given once, for the whole section.
    with recorded_warnings(silent=True) as raised:
        try:
            if newdata is None and not is_cheap(fit):
                parts.append(
                    page.paragraph("For the concordance at this size, call concordance().")
                )
            else:
                table = concordance_table([fit], [quiet], "harrell", None, alpha)
                parts.append(as_table(table).as_html())
                hazard = Wording.of(fit.spec).hazard
                methods.append(f"The concordance is Harrell's, by the {hazard}s at each failure.")
            parts += _at_times(fit, quiet, times, usual, alpha)
            methods.append(
                "The AUC and the Brier score allowed for censoring by its Kaplan-Meier curve."
            )
        except NPHError as error:
            parts.append(page.paragraph(f"Some measures are left out. {error}"))
    where = "the rows that were fitted" if newdata is None else "new data"
    methods[:0] = [f"Accuracy was judged on {where}."] * bool(methods)
    return [page.paragraph(text) for text in (*judged.notes, *raised)] + parts, methods


def _at_times(fit: Fit, judged: Judged, times: Any, usual: Array, alpha: float) -> list[str]:
    found = predictions_on([fit], [judged])
    end = fit.spec.description.last_followup.max()
    times = _well_observed(found.rows, usual, end) if times is None else np.unique(as_times(times))
    found.rows.check_times(times)
    risks = found.models[0](times)  # They serve the table and the figure.
    found = replace(found, models=[lambda asked: risks[:, np.searchsorted(times, asked)]])
    table = accuracy_of(found, times, alpha)
    bins = int(np.clip(found.rows.failed.sum() // FAILURES_PER_GROUP, 2, 10))
    shown = times[-(MOST_CALIBRATIONS if is_cheap(fit) else 1) :]
    tables = [(at, calibration_of(found, at, bins, alpha)) for at in shown]
    figure = calibration_figure(tables, found.label, level(alpha), detached_axes(len(tables)))
    return [as_table(table).as_html(), page.image(figure, "Observed against predicted risk")]


def _well_observed(rows: Followup, times: Array, end: float) -> Array:
    first, last = rows.well_observed(end)
    inside = times[(times >= first) & (times <= last)]
    return inside if len(inside) else np.unique(np.clip(times, first, last))
