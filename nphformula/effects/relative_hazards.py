"""Hazards relative to a reference subject, and that subject's own cumulative hazard."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..curves.survival import long_table
from ..data.subjects import Subjects, read_subjects
from ..engine.arrays import Array, chunks, run_starts, running_sums
from ..errors import NPHError, check_option, warn
from ..fitting.fit import Fit
from ..formula.timescale import as_times, landmarks, passed
from ..inference.intervals import Intervals, honest, linear, marks, safe_exp
from .hazard_ratios import SHOWN_SHARES, functions_at

KINDS = ("linear", "hazard_ratio")


def _reference(fit: Fit, reference: Any) -> tuple[Array, float]:
    """Give the reference's covariates and offset."""
    # The curves that a search rejected are centred, so 0 stands for their mean.
    mean = fit.spec.description.mean
    mean = np.pad(mean, (0, len(fit.spec.wider_coding.covariates) - len(mean)))
    if isinstance(reference, str):
        return mean * (check_option("reference", reference, ("zero", "mean")) == "mean"), 0.0
    subjects = read_subjects(fit.spec, reference, strata=False)
    if len(subjects) != 1 or len(subjects.z) != 1:
        raise NPHError('reference must be "zero", "mean", or one complete row of covariates.')
    return subjects.z[0], subjects.offset[0]


def _warn_of_overflow(log_ratios: Array) -> None:
    if (np.abs(log_ratios) > 300).any():
        warn('The reference is so far from the data that hazards overflow. Use reference="mean".')


def relative_hazards(
    fit: Fit, newdata: Any, times: Any, kind: str, reference: Any, alpha: float, conditional: bool
) -> pd.DataFrame:
    spec, kind = fit.spec, check_option("kind", kind, KINDS)
    if newdata is None:
        data = fit.model.widened().data
        subjects = Subjects.fixed(data.z, data.offset, data.stratum)
        subjects = replace(subjects, labels=data.labels)
    else:
        subjects = read_subjects(spec, newdata, strata=False)
    if times is None:
        times = landmarks(spec.scale, SHOWN_SHARES if spec.effects.shapes else [0.5])
    times, (z, offset) = as_times(times), _reference(fit, reference)
    gaps = subjects.z - z

    def intervals_of(fit: Fit) -> Intervals:
        covariate = fit.spec.effects.covariate
        return Intervals.joined(
            [
                linear(fit, gaps[part][:, covariate[used]] * functions[used], alpha, None, used)
                for functions in functions_at(fit.spec, times)
                for used in [functions != 0]
                for part in chunks(max(len(gaps), 1), len(covariate), 4_000_000)
            ]
        )

    def by_subject(values: Array, blank: Any = np.nan) -> Array:
        out = np.full((len(subjects), len(times)), blank)
        out[subjects.subject] = values.reshape(len(times), -1).T
        return out

    found, shift = (
        honest(fit, conditional, intervals_of, summed=False),
        np.tile(subjects.offset - offset, len(times)),
    )
    limits = np.array([found.estimate, found.lower, found.upper]) + shift
    if kind == "hazard_ratio":
        _warn_of_overflow(limits[0])
        limits = safe_exp(limits)
    values = {kind: limits[0], "se": found.se, "lower": limits[1], "upper": limits[2]}
    frame = long_table(subjects, times, {k: by_subject(v) for k, v in values.items()}, known=True)
    return frame.assign(**marks(by_subject(found.infinite, False).ravel()))


def baseline_table(fit: Fit, times: Any, reference: Any) -> pd.DataFrame:
    spec, baseline, (z, offset) = fit.spec, fit.baseline, _reference(fit, reference)
    slots, count = baseline.slots, len(spec.strata)
    beta, z = fit.design.beta(fit.estimate.params)[slots.time], z[: fit.design.n_covariates]
    exponents = (beta * (z - baseline.centre[slots.stratum])).sum(axis=1)
    exponents += offset - baseline.offset_centre[slots.stratum]
    _warn_of_overflow(exponents)
    steps = baseline.step * safe_exp(exponents - (0 if baseline.shift is None else baseline.shift))
    hazard = steps[:, None].copy()
    running_sums(hazard, ~run_starts(slots.stratum))
    stratum, time, hazard = slots.stratum, spec.scale.times[slots.time], hazard[:, 0]
    if times is not None:
        times = as_times(times)
        known = Subjects.fixed(np.zeros((count, 1)), np.zeros(count), np.arange(count)).known(
            fit, times
        )
        stratum, time = np.repeat(np.arange(count), len(times)), np.tile(times, count)
        reached = slots.locate(stratum, passed(spec.scale, time))
        hazard = np.where(reached > slots.locate(stratum, 0 * stratum), hazard[reached - 1], 0)
        hazard[~known.ravel()] = np.nan
    frame = pd.DataFrame({"time": time, "cumulative_hazard": hazard})
    if spec.strata.expressions:
        frame.insert(0, "stratum", pd.Series(spec.strata.labels()).to_numpy()[stratum])
    return frame
