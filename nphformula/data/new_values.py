"""Check new data against what was fitted, for prediction and validation alike.

A column in another unit, or with other codes, has the right type and gives wrong numbers. It shows
only by lying far from the fitted values. Another cohort differs too, so the margins are wide.
"""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..errors import listing, warn
from ..formula.columns import as_numbers
from ..formula.interpreter import Expression
from ..formula.levels import Level, plain_level
from ..formula.timescale import as_rank, landmarks
from .missing_codes import codes_in, warn_of_missing_codes
from .specification import Specification, columns_of
from .survival_data import SurvivalData

_FACTOR_OF_COLUMN = re.compile(r"((C|factor|relevel|_strata)\()*_column0($|[,)])")
LONGEST_SCALE = 10  # Whole numbers that span no more than this may be codes.
MOST_STATUSES = 20
SAMPLE = 10  # So many rows, or distinct values, show how a column is distributed.
OUTLIERS = 0.05  # A smaller share of the rows may lie anywhere.
TIME_FACTOR = 3  # Under the 4.3 weeks in a month, which are the two nearest units.


def numeric_columns(spec: Specification) -> list[str]:
    """Give the columns whose values matter as numbers, and not only as levels."""
    parts = [
        one.expression
        for one in spec.coding.variables.values()
        if one.levels is None or not _FACTOR_OF_COLUMN.match(one.expression.code)
    ]
    return columns_of([*parts, *spec.offsets])


def ranges_of(spec: Specification, frame: pd.DataFrame) -> dict[str, Array]:
    """Give each numeric column's least, mean and greatest value, and how it steps.

    The last is 2 if it has two values, 1 if it is a short scale of whole numbers, and else 0. The
    others are rounded outward, as they outlive the rows.
    """
    ranges = {}
    for name in numeric_columns(spec):
        if len(values := _finite(frame[name], name)) and (width := np.ptp(values)):
            low, high = values.min(), values.max()
            is_pair = ((values == low) | (values == high)).all()
            is_scale = width <= LONGEST_SCALE and (values == np.round(values)).all()
            unit = 10.0 ** (np.floor(np.log10(width)) - 2)
            steps = np.floor(low / unit + 1e-6), np.round(values.mean() / unit)
            rounded = np.array([*steps, np.ceil(high / unit - 1e-6)]) * unit
            ranges[name] = np.append(rounded, 2 if is_pair else int(is_scale))
    return ranges


def statuses_of(parts: Iterable[Expression], frame: pd.DataFrame) -> dict[str, list[Level]]:
    """Give the codes of each column that the status is a comparison of."""
    found = {}
    for name in columns_of([part for part in parts if part.column is None]):
        if frame[name].head(1000).nunique() <= MOST_STATUSES and frame[name].dtype.kind in "fO":
            codes = frame[name].dropna().unique().tolist()
            if len(codes) <= MOST_STATUSES:
                found[name] = sorted(map(plain_level, codes), key=str)
    return found


def _finite(column: pd.Series, name: str) -> Array:
    if column.dtype.kind not in "fm":
        return np.empty(0)
    values = as_numbers(column, name)
    return values if (known := np.isfinite(values)).all() else values[known]


def warn_of_covariates_out_of_range(spec: Specification, frame: pd.DataFrame) -> None:
    for name, fitted in (spec.ranges or {}).items():
        if name not in frame or not len(values := _finite(frame[name], name)):
            continue
        low, _, high, _ = fitted
        if any(not low <= code <= high for code in codes_in(values)):
            warn_of_missing_codes(frame, [name], spec.predictors)
        elif _is_far(values, fitted):
            least, most = values.min(), values.max()
            found = f"is {least:.4g}" if least == most else f"runs from {least:.4g} to {most:.4g}"
            warn(
                f"In the new data {name} {found}, but it was fitted from {low:.4g} to {high:.4g}. "
                "Check that it has the same unit and the same codes. If it has, the results are "
                "extrapolated."
            )


def _is_far(values: Array, fitted: Array) -> bool:
    low, mean, high, steps = fitted
    width = (high - low) * (1 + 1e-6)
    below, above = values < low - 1e-6 * width, values > high + 1e-6 * width
    far = (values < low - width) | (values > high + width) | ((values > 0) & (values < low / 3))
    # A covariate that is measured is often set to 0 on purpose, as a reference.
    if (far & (values != 0)).mean() >= OUTLIERS:
        return True
    if steps == 2 or (steps and len(values) >= SAMPLE):  # Codes that are shifted lose one end.
        up = above.mean() >= OUTLIERS and values.min() > low + 1e-2 * width
        down = below.mean() >= OUTLIERS and values.max() < high - 1e-2 * width
        return bool(up or down)
    outside, shrunken = (below | above).mean() > 0.5, low >= 0 and values.max() < mean / 30
    return bool((outside or shrunken) and len(pd.unique(values)) > SAMPLE)


def warn_of_strange_statuses(spec: Specification, frame: pd.DataFrame, competing: bool) -> None:
    """With `competing` risks, a further code may be a further cause. It must replace none."""
    for name, fitted in (spec.statuses or {}).items():
        known = {str(code) for code in fitted}
        found = frame[name].dropna().unique().tolist() if name in frame else []
        new = [code for code in map(plain_level, found) if str(code) not in known]
        if new and not (competing and len(found) - len(new) == len(known)):
            warn(
                f"In the new data {name} holds {listing(sorted(new, key=str))}, but the model was "
                f"fitted to {listing(fitted)}. Failures are still the rows where "
                f"{spec.description.failure_rule}. If the codes differ, recode them."
            )


def warn_of_strange_times(spec: Specification, data: SurvivalData) -> None:
    """Follow-up may well be shorter than the fit's, but then failures come at the same pace."""
    if not data.failed.any():
        return
    counts, end = spec.description, data.stop.max()
    fitted_end, (fitted_median,) = counts.last_followup.max(), landmarks(spec.scale, [0.5])
    median = np.median(data.stop[data.failed])
    longer = end > TIME_FACTOR * fitted_end and median > TIME_FACTOR * fitted_median
    # At the pace of the fitted rows, the new ones would have had so many failures by their end.
    expected = len(data) * counts.failures / counts.rows * as_rank(spec.scale).to_t(end)[0]
    sooner = TIME_FACTOR * median < fitted_median and data.failed.sum() > 1.5 * expected + 5
    shorter = TIME_FACTOR * end < fitted_end and sooner
    if longer or shorter:
        warn(
            f"In the new data the time {spec.stop.text} runs to {end:.4g}, with the median failure "
            f"at {median:.4g}. In the fit it ran to {fitted_end:.4g}, with the median failure at "
            f"{fitted_median:.4g}. Check that it has the same unit."
        )
