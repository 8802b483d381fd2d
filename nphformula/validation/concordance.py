"""Harrell's and Uno's concordance, with the linear predictor as it stands at each failure.

With w the rows' weights, v those of the failures, and c 1, a half or 0 as a failure's predictor
is above, level with or below its rival's,

    C = (the sum of v w c) / (the sum of v w),    over the pairs of a failure and a rival.

A row's influence is its share of the first sum, less C times its share of the second, over the
second. As in R, it takes the factors for censoring as known.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arguments import Times
from ..curves.nonparametric import Followup
from ..curves.state_models import StateModel, Survival
from ..data.survival_data import SurvivalData
from ..data.wording import Wording
from ..engine.arrays import Array, count_up_to, covering, paired, run_starts
from ..engine.episodes import Slots
from ..engine.subdistribution import Censoring
from ..engine.threads import one_blas_thread
from ..errors import NPHError, check_option
from ..fitting.fit import Fit
from ..formula.timescale import inclusive
from ..frames import titled
from ..inference.estimand import Estimand
from ..phrases import percent
from .calibration import one_time
from .evaluation_data import Evaluation, evaluation_data
from .measures import measure_rows
from .pair_counts import Side, by_windows, pair_by_pair
from .pair_windows import pooled_windows
from .risks import design_at, risks_of

WEIGHTINGS = ("harrell", "uno")
EXACT_ROWS = 20_000
FEW_PAIRS = 100_000_000  # Pairs that take about a second, one by one.
FEW_ROWS = 100_000  # Rows whose pairs are counted in a moment, if no effect varies.
PAIRS_PER_SORT = 15  # What placing a row in a window costs, in pairs compared one by one.


def concordance_table(
    rivals: Sequence[Evaluation], weighting: str, tau: Times | None, alpha: float
) -> pd.DataFrame:
    """Tabulate the concordance of one model, or of two and their difference."""
    evaluated = rivals[0].rows
    rows = evaluated.followup
    factors = failure_factors(rows, weighting, tau)
    estimands = [concordance_of(rows, _model_pair_sums(rival, factors)) for rival in rivals]
    table = pd.DataFrame(measure_rows("concordance", np.nan, estimands, alpha))
    table.index = pd.Index(["concordance", "against", "difference"][: len(table)])
    table = table.drop(columns=["measure", "time", "model"], errors="ignore")
    notes = concordance_notes([rival.model for rival in rivals], weighting, tau)
    title = f"Concordance, {evaluated.label}, with a {percent(alpha)} interval"
    return titled(table, title, [*notes, *evaluated.notes])


def _model_pair_sums(evaluation: Evaluation, factors: Array) -> Array:
    """Return `pair_sums` for a model with one hazard, or else for its predicted incidence.

    No one hazard orders subjects by their risk of one cause among several. They are ordered by
    their incidence at the last event that is counted (Wolbers et al., Biostatistics 15, 526-539,
    2014).
    """
    model, data, rows = evaluation.model, evaluation.rows.data, evaluation.rows.followup
    if len(model.fits) == 1:
        return pair_sums(model.fits[0], data, factors)
    if rows.entry is not None:
        raise NPHError(
            "The concordance of a predicted incidence does not allow for delayed entry or "
            "start-stop rows. For that of one cause's hazard, use results[cause].concordance()."
        )
    horizon = min(rows.time[factors > 0].max(), model.spec.description.last_followup.max())
    coded = [part.data for part in evaluation.coded]
    risks = risks_of(model, evaluation.state, coded)(np.array([horizon]))
    # An incidence is an absolute risk, so rows are compared across strata too.
    unstratified = replace(
        data, stratum=0 * data.stratum, offset=0 * data.offset, competing=rows.competing
    )
    return _pair_sums(unstratified, risks, lambda times: np.ones((len(times), 1)), factors, True)


def concordance_notes(models: Sequence[StateModel], weighting: str, tau: Times | None) -> list[str]:
    orders = [
        f"the {Wording.of(model.spec).hazard}s at each event"
        if len(model.fits) == 1
        else "the predicted incidence at the last event"
        for model in models
    ]
    note = f"The concordance is {weighting.title()}'s, by {', and by '.join(dict.fromkeys(orders))}"
    note += "." if tau is None else f" up to time {one_time(tau):g}."
    if any(len(model.fits) == 1 and len(model.spec.strata) > 1 for model in models):
        note += " A model with strata compares rows only within them."
    if not isinstance(models[0], Survival):
        note += " Subjects with a competing event stay at risk, with Fine and Gray's weights."
    return [note]


def failure_factors(rows: Followup, weighting: str = "harrell", tau: object = None) -> Array:
    """Give what multiplies each row's weight as a failure: for Uno, 1 / G(T-)^2 up to a factor."""
    factors = 1.0 * rows.failed
    if tau is not None:
        until = one_time(tau, "tau")
        rows.check_times(np.array([until]), "tau")
        factors *= rows.time <= inclusive(until)
    if check_option("weighting", weighting, WEIGHTINGS) == "uno":
        rows.check_continuity(rows.time[factors > 0].max())
        shares = rows.curve.share_at(rows.time[rows.failed])
        factors[rows.failed] *= (shares * rows.weights.sum()) ** 2
    return factors


def concordance_of(rows: Followup, sums: Array) -> Estimand:
    """Give C from each row's share of the ordered pairs, and of all pairs."""
    ordered, every = (
        rows.estimand(shares.sum() / 2, shares) for shares in sums
    )  # A pair has two rows.
    if every.value <= 0:
        raise NPHError("No failure has a row of its stratum that outlasts it, to be compared with.")
    return ordered / every


def is_cheap(fit: Fit) -> bool:
    """Whether the concordance of a fit's own rows takes no more than a moment."""
    rows, failures = fit.spec.description.rows, fit.spec.description.failures
    return rows * failures <= FEW_PAIRS / 2 if fit.spec.effects.shapes else rows <= FEW_ROWS


def apparent_concordance(fit: Fit) -> tuple[float, float] | None:
    """Give Harrell's apparent concordance and its error, if they are cheap or were retained."""
    if fit.retained:
        return fit.retained.concordance
    if not is_cheap(fit):
        return None
    try:
        (judged,) = evaluation_data([fit])
        found = concordance_of(
            judged.followup, pair_sums(fit, fit.data, failure_factors(judged.followup))
        )
    except NPHError:  # No two rows can be compared.
        return None
    return float(found.value), float(found.se)


def pair_sums(fit: Fit, data: SurvivalData, factors: Array) -> Array:
    """Return each row's share of the pairs that are in order, and of all pairs."""

    def beta_at(times: Array) -> Array:
        return design_at(fit, times).beta(fit.estimate.params)

    return _pair_sums(data, data.z, beta_at, factors, fit.estimate.direct)


@one_blas_thread()
def _pair_sums(
    data: SurvivalData, z: Array, beta_at: Callable[[Array], Array], factors: Array, exact: bool
) -> Array:
    """Return `pair_sums` for the predictor beta(t)' z plus the offset."""
    out, counted = np.zeros((2, len(data))), np.flatnonzero(factors)
    if not len(counted):
        return out
    times = np.unique(data.stop[counted])
    beta = beta_at(times)
    varies = np.ptp(beta, axis=0) > 0
    leave = count_up_to(times, data.stop)
    everyone = Side(
        first=np.zeros_like(leave) if data.entry is None else count_up_to(times, data.entry),
        last=leave - (factors > 0),
        stratum=data.stratum,
        weights=data.weights,
        fixed=data.offset,
        z=z.T,
    )
    fixed = replace(everyone, z=z.T[~varies]).predictor(beta[0, ~varies])
    everyone = replace(everyone, fixed=fixed, z=np.ascontiguousarray(z.T[varies]))
    failures = replace(
        everyone.take(counted),
        first=leave[counted] - 1,
        weights=(data.weights * factors)[counted],
    )
    exact = exact or len(data) <= EXACT_ROWS
    for own, rivals, rows in _contests(data, times, failures, everyone):
        sums = _sums(own, rivals, beta[:, varies], exact)
        for total, (by_failure, by_rival) in zip(out, sums, strict=True):
            total[counted] += own.weights * by_failure
            total[rows] += rivals.weights * by_rival
    return out


def _contests(
    data: SurvivalData, times: Array, failures: Side, everyone: Side
) -> Iterator[tuple[Side, Side, Array]]:
    """Pair the failures with the rows at risk, and with any that linger as Fine and Gray's do."""
    rows = np.flatnonzero(everyone.last > everyone.first)
    yield failures, everyone.take(rows), rows
    if data.competing is not None:
        curve = Censoring.of(data.stop, data.failed, data.competing, data.weights, times)
        uncensored = np.exp(curve.log_curve)
        rows = np.flatnonzero(data.competing & (everyone.last < len(times)))
        lingering = replace(
            everyone.take(rows),
            first=everyone.last[rows],
            last=np.full(len(rows), len(times)),
            weights=data.weights[rows] / uncensored[curve.place[rows]],
        )
        later = uncensored[curve.time_place[failures.first]]
        yield replace(failures, weights=failures.weights * later), lingering, rows


def _sums(failures: Side, rivals: Side, beta: Array, exact: bool) -> list[tuple[Array, Array]]:
    """Weigh each one's opponents: those that are in order, by the quickest way; and all."""
    width = len(beta)
    keys, slot = np.unique(paired(failures.stratum, failures.first, width), return_inverse=True)
    slots = Slots(keys // width, keys % width, len(beta))
    first, last = (slots.locate(rivals.stratum, end) for end in (rivals.first, rivals.last))
    at_risk = covering(first, last, len(slots))[slot]
    met = covering(first, last, len(slots), rivals.weights)[slot] * (at_risk > 0)
    running = np.append(0, np.cumsum(np.bincount(slot, failures.weights)))
    every, pairs = (met, running[last] - running[first]), int(at_risk.sum())
    if not pairs:
        return [every, every]

    changes = np.zeros(len(beta), dtype=bool)
    for column in [np.zeros(len(beta)), *beta.T]:
        changes |= run_starts(column)
    edges = np.append(np.flatnonzero(changes), len(beta))
    if (len(edges) - 2) * (len(rivals) + 5000) * PAIRS_PER_SORT <= min(pairs, 30 * FEW_PAIRS):
        return [by_windows(failures, rivals, beta[edges[:-1]], edges), every]
    if not exact and pairs > FEW_PAIRS:
        edges, means = pooled_windows(failures, rivals, beta, failures.weights * met)
        if len(edges) * len(rivals) * PAIRS_PER_SORT <= pairs:
            return [by_windows(failures, rivals, means, edges), every]
    return [pair_by_pair(failures, rivals, beta), every]
