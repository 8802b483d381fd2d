"""Check the values in new data against the fitted ones, for prediction and validation alike.

A column in another unit, or with other codes, has the right type but gives wrong results. The only
sign is that it lies far from the fitted values. Cohorts also differ for real, so the limits are
wide.
"""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..engine.arrays import Array
from ..errors import listing, warn
from ..formula.columns import as_numbers
from ..formula.interpreter import Expression
from ..formula.levels import FactorLevel, plain_level
from ..formula.timescale import as_rank, landmarks
from .missing_codes import codes_in, warn_of_missing_codes
from .specification import Specification, columns_of
from .survival_data import SurvivalData

_FACTOR_OF_COLUMN = re.compile(r"((C|factor|relevel|_strata)\()*_column0($|[,)])")
LONGEST_SCALE = 10  # Whole numbers that span no more than this may be codes.
MOST_STATUSES = 20
SAMPLE = 10  # The number of rows, or distinct values, needed to assess a column's distribution.
OUTLIERS = 0.05  # No warning is given if a smaller share of the rows is out of range.
TIME_FACTOR = 3  # Under the 4.3 weeks in a month, which are the two nearest units.


def numeric_columns(spec: Specification) -> list[str]:
    """Return the columns whose values are used as numbers, and not only as factor levels."""
    parts = [
        variable.expression
        for variable in spec.coding.variables.values()
        if variable.levels is None or not _FACTOR_OF_COLUMN.match(variable.expression.code)
    ]
    return columns_of([*parts, *spec.offsets])


def ranges_of(spec: Specification, frame: pd.DataFrame) -> dict[str, Array]:
    """Return the minimum, mean and maximum of each numeric column, and a code for its kind.

    The code is 2 for a column with two values, 1 for a short scale of whole numbers, and otherwise
    0. The statistics are rounded, the limits outward, because they are kept when the rows are
    removed.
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


def statuses_of(parts: Iterable[Expression], frame: pd.DataFrame) -> dict[str, list[FactorLevel]]:
    """Return the codes in each column from which a status is computed, as in `cause == 1`."""
    statuses = {}
    for name in columns_of([part for part in parts if part.column is None]):
        if frame[name].head(1000).nunique() <= MOST_STATUSES and frame[name].dtype.kind in "fO":
            codes = frame[name].dropna().unique().tolist()
            if len(codes) <= MOST_STATUSES:
                statuses[name] = sorted(map(plain_level, codes), key=str)
    return statuses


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
            extent = f"is {least:.4g}" if least == most else f"runs from {least:.4g} to {most:.4g}"
            warn(
                f"In the new data {name} {extent}, but it was fitted from {low:.4g} to {high:.4g}. "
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
    if steps == 2 or (steps and len(values) >= SAMPLE):  # Shifted codes miss one end.
        up = above.mean() >= OUTLIERS and values.min() > low + 1e-2 * width
        down = below.mean() >= OUTLIERS and values.max() < high - 1e-2 * width
        return bool(up or down)
    outside, shrunken = (below | above).mean() > 0.5, low >= 0 and values.max() < mean / 30
    return bool((outside or shrunken) and len(pd.unique(values)) > SAMPLE)


def warn_of_new_status_codes(spec: Specification, frame: pd.DataFrame, competing: bool) -> None:
    """Warn if a status column has codes that the fitted data did not have.

    With `competing` risks, a new code is accepted as a further cause if all the fitted codes occur
    too.
    """
    for name, fitted in (spec.statuses or {}).items():
        known = {str(code) for code in fitted}
        observed = frame[name].dropna().unique().tolist() if name in frame else []
        new = [code for code in map(plain_level, observed) if str(code) not in known]
        if new and not (competing and len(observed) - len(new) == len(known)):
            warn(
                f"In the new data {name} holds {listing(sorted(new, key=str))}, but the model was "
                f"fitted to {listing(fitted)}. Failures are still the rows where "
                f"{spec.description.failure_rule}. If the codes differ, recode them."
            )


def warn_of_other_time_unit(spec: Specification, data: SurvivalData) -> None:
    """Warn if the new follow-up times seem to be in another unit than the fitted ones.

    Shorter follow-up alone causes no warning, unless failures also occur at a much higher rate.
    """
    if not data.failed.any():
        return
    counts, end = spec.description, data.stop.max()
    fitted_end, (fitted_median,) = counts.last_followup.max(), landmarks(spec.scale, [0.5])
    median = np.median(data.stop[data.failed])
    longer = end > TIME_FACTOR * fitted_end and median > TIME_FACTOR * fitted_median
    # The number of failures expected by the end of the new follow-up, at the fitted rows' rate.
    expected = len(data) * counts.failures / counts.rows * as_rank(spec.scale).to_t(end)[0]
    sooner = TIME_FACTOR * median < fitted_median and data.failed.sum() > 1.5 * expected + 5
    shorter = TIME_FACTOR * end < fitted_end and sooner
    if longer or shorter:
        warn(
            f"In the new data the time {spec.stop.text} runs to {end:.4g}, with the median failure "
            f"at {median:.4g}. In the fit it ran to {fitted_end:.4g}, with the median failure at "
            f"{fitted_median:.4g}. Check that it has the same unit."
        )
