"""Each subject's hazard relative to that of a reference subject."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arguments import NewData
from ..data.subjects import Subjects, new_frame, read_subjects
from ..engine.arrays import Array, chunks
from ..errors import NPHError, check_option, warn
from ..fitting.fit import Fit
from ..inference import Inference
from ..inference.estimand import Estimand
from ..inference.intervals import Intervals, Scale
from .hazard_ratios import functions_at


def reference_subject(fit: Fit, reference: NewData) -> tuple[Array, float]:
    """Read "zero", "mean" or one row, and return its covariates and its offset."""
    # The curves that a search rejected are centred, so 0 stands for their mean.
    mean = fit.spec.description.mean
    mean = np.pad(mean, (0, len(fit.spec.wider_coding.covariates) - len(mean)))
    if isinstance(reference, str):
        return mean * (check_option("reference", reference, ("zero", "mean")) == "mean"), 0.0
    subjects = read_subjects(fit.spec, new_frame([fit.spec], reference), strata=False)
    if len(subjects) != 1 or len(subjects.z) != 1:
        raise NPHError('reference must be "zero", "mean", or one complete row of covariates.')
    return subjects.z[0], subjects.offset[0]


def warn_of_overflow(log_ratios: Array) -> None:
    if (np.abs(log_ratios) > 300).any():
        warn('The reference is so far from the data that hazards overflow. Use reference="mean".')


def linear_predictors(
    fit: Fit, newdata: pd.DataFrame | None, times: Array, reference: NewData, inference: Inference
) -> Intervals:
    """Return each row's log hazard ratio to the reference, as rows by times.

    With no `newdata`, the rows are those that were fitted.
    """
    if newdata is None:
        data = fit.model.widened().data
        subjects = Subjects.fixed(data.z, data.offset, data.stratum).in_groups(data)
    else:
        subjects = read_subjects(fit.spec, newdata, strata=False)
    z, offset = reference_subject(fit, reference)
    contrasts, offsets = subjects.z - z, subjects.offset - offset

    def estimands_of(fit: Fit) -> Iterator[Estimand]:
        covariate = fit.spec.effects.covariate
        for functions in functions_at(fit.spec, times):
            used = functions != 0
            for part in chunks(max(len(contrasts), 1), len(covariate), 4_000_000):
                gradients = contrasts[part][:, covariate[used]] * functions[used]
                estimand = Estimand.linear(fit, gradients, used)
                if subjects.groups is not None and subjects.slopes is not None:
                    rows, frailties = (subjects.groups[part], subjects.slopes[part]), fit.frailties
                    variance = frailties.variance_of_rows(
                        fit.covariance, gradients @ np.eye(len(used))[used], *rows
                    )
                    estimand = replace(
                        estimand,
                        value=estimand.value + frailties.offset(*rows),
                        base_se=np.sqrt(variance),
                    )
                yield estimand

    def by_subject(values: Array, shift: Array | float, blank: float = np.nan) -> Array:
        table = np.full((len(subjects), len(times)), blank)
        table[subjects.subject] = (values.reshape(len(times), -1) + shift).T
        return table

    ratios = inference.intervals(fit, estimands_of, Scale())
    lower, upper = (by_subject(limit, offsets) for limit in (ratios.lower, ratios.upper))
    return replace(
        Intervals.between(
            by_subject(ratios.estimate, offsets), by_subject(ratios.se, 0), lower, upper
        ),
        infinite=by_subject(ratios.infinite, False, False),
    )
