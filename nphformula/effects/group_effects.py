"""The variances of a fit's random terms, and the effect of each group."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from ..data.specification import RandomTerm
from ..engine.arrays import Array
from ..engine.variance_search import DEEPEST
from ..errors import NPHError, check_fraction
from ..fitting.fit import Fit
from ..frames import titled
from ..inference import Inference
from ..inference.estimand import Estimand
from ..inference.intervals import safe_exp
from ..phrases import percent

FEW_EVENTS = 5  # In a group, on average. With fewer, Laplace's approximation is biased.


def median_hazard_ratio(term: RandomTerm, variances: Array) -> Array:
    """Return the median ratio of the higher hazard to the lower, for two groups drawn at random.

    That is the upper quartile of the ratio of their frailties. For the gamma, the ratio has the F
    distribution on 2 / theta and 2 / theta degrees of freedom. For the Gaussian, its logarithm has
    the variance 2 theta.
    """
    if term.distribution == "gaussian":
        return safe_exp(np.sqrt(2 * variances) * stats.norm.ppf(0.75))
    with np.errstate(divide="ignore"):
        ratios = stats.f.ppf(0.75, 2 / variances, 2 / variances)
    return np.select([variances == 0, np.isinf(variances)], [1, np.inf], ratios)


def variance_table(fit: Fit, alpha: float) -> pd.DataFrame:
    terms, variances, rows = fit.spec.random, fit.frailties.variances, []
    if check_fraction("alpha", alpha) < (least := 2 * stats.chi2.sf(DEEPEST, 1)):
        raise NPHError(f"The interval of a variance needs an alpha of at least {least:.0e}.")
    for term, variance, profile in zip(terms, variances, fit.variance_profiles, strict=True):
        values = np.array(
            [variance, *(profile.limits(variance, alpha) if profile else [np.nan] * 2)]
        )
        rows.append(
            [*values, profile.pvalue if profile else np.nan, *median_hazard_ratio(term, values)]
        )
    columns = [
        "variance",
        "lower",
        "upper",
        "pvalue",
        "median_hr",
        "median_hr_lower",
        "median_hr_upper",
    ]
    frame = pd.DataFrame(rows, pd.Index([term.text for term in terms], name="term"), columns)
    title = f"Variances between groups, with {percent(alpha)} profile-likelihood intervals"
    return titled(frame, title, _variance_notes(fit))


def _variance_notes(fit: Fit) -> list[str]:
    terms, is_gamma = fit.spec.random, fit.spec.random[0].distribution == "gamma"
    notes = [
        "The variance is that of a gamma frailty with mean 1, which multiplies the hazard."
        if is_gamma
        else "A variance is that of Gaussian effects on the log hazard.",
        "The median hazard ratio compares like subjects in two groups drawn at random, with the "
        "higher hazard on top.",
    ]
    if any(term.slope for term in terms):
        notes[-1] += " For a random slope, it compares the two groups' hazard ratios for one unit."
    if any(term.variance is None for term in terms):
        notes.append(
            "The p-value tests a variance of 0. That is on the boundary, so it is half the "
            "chi-squared p-value."
        )
        notes += ["It takes the chosen shapes as known."] * bool(fit.spec.searches)
    for term, variance in zip(terms, fit.frailties.variances, strict=True):
        if term.variance is not None:
            notes.append(f"The variance of {term.text} was fixed, and has no interval or test.")
        elif not variance:
            notes.append(
                f"The variance of {term.text} is estimated as 0: its groups differ no more than "
                "they would by chance."
            )
        elif not is_gamma and fit.spec.description.events < FEW_EVENTS * len(term.groups):
            notes.append(
                f"The groups of {term.text} have few events each, so Laplace's approximation may "
                "understate a large variance. A gamma frailty needs no approximation."
            )
    return notes


def effects_table(fit: Fit, alpha: float) -> pd.DataFrame:
    frailties, terms = fit.frailties, fit.spec.random
    errors = np.sqrt(frailties.effect_variances(fit.covariance))
    intervals = Inference(alpha).wald(Estimand(frailties.effects, errors))
    if terms[0].distribution == "gamma" and frailties.variances[0]:
        # Given its group's data a frailty is gamma, and this shape gives its logarithm that error.
        shape = errors**-2
        lower, upper = (
            np.maximum(stats.gamma.ppf(p, shape), 1e-300) for p in (alpha / 2, 1 - alpha / 2)
        )
        limits = frailties.effects + np.log(np.array([lower, upper]) / shape)
        intervals = replace(intervals, lower=limits[0], upper=limits[1])
    levels = [level for term in terms for level in term.groups.labels()]
    frame = pd.DataFrame(
        {
            "term": np.array([term.text for term in terms], dtype=object)[frailties.term],
            "level": pd.Series(levels, dtype=None if len(terms) == 1 else object),
            **intervals.columns("estimate"),
        }
    )
    notes = [
        "Each estimate is a log hazard ratio against a group whose frailty is 1. It is shrunk "
        "towards 0, the more so the fewer events the group has."
    ]
    if any(term.slope for term in terms):
        notes.append(
            "The estimate of a random slope is what the group adds to its column's effect."
        )
    if not frailties.variances.all():
        notes.append("Where a variance is 0, so are all of its effects and their standard errors.")
    return titled(frame, f"The effects of the groups, with {percent(alpha)} intervals", notes)
