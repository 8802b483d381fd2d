"""Harrell's and Uno's concordance, by the linear predictor at the time of each event.

With w the rows' weights, v those of the events, and c 1, a half or 0 as an event's predictor
is above, equal to or below that of a comparable subject (one who is still at risk),

    C = (the sum of v w c) / (the sum of v w),    over all such comparable pairs.

A row's influence is its share of the first sum, less C times its share of the second, over the
second. As in R, it takes the factors for censoring as known.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arguments import Times
from ..curves.nonparametric import Followup
from ..curves.state_models import FineGray, StateModel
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
from .censoring_model import CensoringFormula, CensoringModel, censoring_weights
from .censoring_weights import CensoringWeights
from .evaluation_data import Evaluation, evaluation_data
from .measures import measure_rows
from .pair_counts import ComparedRows, by_windows, pair_by_pair
from .pair_windows import pooled_windows
from .risks import design_at, risks_of
from .weighted_pairs import weighted_pair_sums

WEIGHTINGS = ("harrell", "uno")
EXACT_ROWS = 20_000
FEW_PAIRS = 100_000_000  # Comparing this many pairs one by one takes about a second.
FEW_ROWS = 100_000  # The pairs of this many rows are counted quickly, if no effect varies.
PAIRS_PER_SORT = 15  # Sorting a row within a window costs as much as comparing this many pairs.


@dataclass(frozen=True)
class PairWeights:
    """How pairs are weighted: by each event's `factors`, and by any `model` of censoring.

    The model gives the comparable subjects their weights. It has these rows at the positions
    `rows`.
    """

    factors: Array
    model: CensoringModel | None = None
    rows: Array | None = None

    @classmethod
    def of(cls, weights: CensoringWeights, weighting: str, tau: Times | None) -> "PairWeights":
        is_uno = check_option("weighting", weighting, WEIGHTINGS) == "uno"
        if not (is_uno and isinstance(weights, CensoringModel)):
            return cls(failure_factors(weights.rows, weighting, tau))
        factors = failure_factors(weights.rows, tau=tau) * weights.exit_weight
        return cls(factors, weights, np.arange(len(factors)))

    def take(self, rows: Array) -> "PairWeights":
        return PairWeights(
            self.factors[rows], self.model, None if self.rows is None else self.rows[rows]
        )


def censoring_notes(weights: CensoringWeights, pairs: PairWeights, weighting: str) -> list[str]:
    """Say what the pairs' weights assume of censoring, if they have any."""
    last = weights.rows.time[pairs.factors > 0].max(keepdims=True)
    if weighting.lower() == "uno":
        return weights.notes(last)
    is_modelled = isinstance(weights, CensoringModel)
    if weights.rows.competing is None:
        return ["Harrell's concordance is not weighted for censoring."] * is_modelled
    if is_modelled:
        return ["The concordance takes censoring as the fit does: by its groups, if it has any."]
    return weights.notes(last, ' with weighting="uno"')


def concordance_table(
    compared: Sequence[Evaluation],
    weighting: str,
    tau: Times | None,
    alpha: float,
    censoring: CensoringFormula | None = None,
) -> pd.DataFrame:
    """Tabulate the concordance of one model, or of two and their difference."""
    evaluated = compared[0].rows
    rows = evaluated.followup
    is_harrell = check_option("weighting", weighting, WEIGHTINGS) == "harrell"
    if is_harrell and censoring and censoring.text is not None:
        raise NPHError(
            "Harrell's concordance is not weighted for censoring, so censoring= needs "
            'weighting="uno", and is best given a tau.'
        )
    weights = censoring_weights(compared, censoring)
    pairs = PairWeights.of(weights, weighting, tau)
    estimands = [
        concordance_of(rows, _model_pair_sums(evaluation, pairs)) for evaluation in compared
    ]
    table = pd.DataFrame(measure_rows("concordance", np.nan, estimands, alpha))
    table.index = pd.Index(["concordance", "against", "difference"][: len(table)])
    table = table.drop(columns=["measure", "time", "model"], errors="ignore")
    notes = concordance_notes([evaluation.model for evaluation in compared], weighting, tau)
    notes += censoring_notes(weights, pairs, weighting)
    title = f"Concordance, {evaluated.label}, with a {percent(alpha)} interval"
    return titled(table, title, [*notes, *evaluated.notes])


def _model_pair_sums(evaluation: Evaluation, pairs: PairWeights) -> Array:
    """Return `pair_sums` for a model with one hazard, or else for its predicted incidence.

    No one hazard orders subjects by their risk of one cause among several. They are ordered by
    their incidence at the last event that is counted (Wolbers et al., Biostatistics 15, 526-539,
    2014).
    """
    model, data, rows = evaluation.model, evaluation.rows.data, evaluation.rows.followup
    if len(model.fits) == 1:
        return pair_sums(model.fits[0], data, pairs)
    if rows.entry is not None:
        raise NPHError(
            "The concordance of a predicted incidence does not allow for delayed entry or "
            "start-stop rows. For that of one cause's hazard, use results[cause].concordance()."
        )
    horizon = min(rows.time[pairs.factors > 0].max(), model.spec.description.last_followup.max())
    coded = [part.data for part in evaluation.coded]
    risks = risks_of(model, evaluation.state, coded)(np.array([horizon]))
    # An incidence is an absolute risk, so rows are compared across strata too.
    unstratified = replace(
        data, stratum=0 * data.stratum, offset=0 * data.offset, competing=rows.competing
    )
    return _pair_sums(unstratified, risks, lambda times: np.ones((len(times), 1)), pairs, True)


def concordance_notes(models: Sequence[StateModel], weighting: str, tau: Times | None) -> list[str]:
    """Return the note that says how the models' concordance is defined."""
    orders = [
        f"the {Wording.of(model.spec).hazard}s at each event"
        if len(model.fits) == 1
        else "the predicted incidence at the last event"
        for model in models
    ]
    order = orders[0]
    if orders[-1] != order:
        order += f" for this model, and by {orders[-1]} for the other"
    note = f"The concordance is {weighting.title()}'s, by {order}"
    note += "." if tau is None else f" up to time {one_time(tau):g}."
    if any(len(model.fits) == 1 and len(model.spec.strata) > 1 for model in models):
        note += " A model with strata compares subjects only within them."
    if len(models[0].fits) > 1 or isinstance(models[0], FineGray):
        note += " Subjects with a competing event stay at risk, with Fine and Gray's weights."
    return [note]


def failure_factors(rows: Followup, weighting: str = "harrell", tau: Times | None = None) -> Array:
    """Return the factor by which each row's weight is multiplied when it is the event of a pair.

    It is 0 for a row with no event by `tau`. Otherwise it is 1 for Harrell's concordance, and
    proportional to 1 / G(T-)^2 for Uno's, where G is the survival curve of censoring.
    """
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
    """Estimate C from each row's weight of concordant pairs and of comparable pairs."""
    # Each pair is counted once for each of its two rows.
    ordered, every = (rows.estimand(shares.sum() / 2, shares) for shares in sums)
    if every.value <= 0:
        raise NPHError(
            "There are no comparable pairs: no event has a subject of its stratum who outlasts it."
        )
    return ordered / every


def is_cheap(fit: Fit) -> bool:
    """Return whether the apparent concordance is quick enough to compute unasked."""
    rows, failures = fit.spec.description.rows, fit.spec.description.failures
    return rows * failures <= FEW_PAIRS / 2 if fit.spec.effects.shapes else rows <= FEW_ROWS


def apparent_concordance(fit: Fit) -> tuple[float, float] | None:
    """Return Harrell's apparent C and its standard error, or None if slow or undefined."""
    if fit.retained:
        return fit.retained.concordance
    if not is_cheap(fit):
        return None
    try:
        (evaluated,) = evaluation_data([fit])
        concordance = concordance_of(
            evaluated.followup,
            pair_sums(fit, fit.data, PairWeights(failure_factors(evaluated.followup))),
        )
    except NPHError:  # No two rows can be compared.
        return None
    return float(concordance.value), float(concordance.se)


def pair_sums(fit: Fit, data: SurvivalData, pairs: PairWeights) -> Array:
    """Return each row's weight of concordant pairs, and its weight of comparable pairs."""

    def beta_at(times: Array) -> Array:
        return design_at(fit, times).beta(fit.estimate.params)

    return _pair_sums(fit.given_groups(data), data.z, beta_at, pairs, fit.estimate.direct)


@one_blas_thread()
def _pair_sums(
    data: SurvivalData, z: Array, beta_at: Callable[[Array], Array], pairs: PairWeights, exact: bool
) -> Array:
    """Return `pair_sums` for the predictor beta(t)' z plus the offset."""
    factors = pairs.factors
    if pairs.model and pairs.rows is not None:
        return weighted_pair_sums(data, z, beta_at, factors, pairs.model, pairs.rows)
    out, counted = np.zeros((2, len(data))), np.flatnonzero(factors)
    if not len(counted):
        return out
    times = np.unique(data.stop[counted])
    beta = beta_at(times)
    varies = np.ptp(beta, axis=0) > 0
    leave = count_up_to(times, data.stop)
    everyone = ComparedRows(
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
    for events, comparable, rows in _comparisons(data, times, failures, everyone):
        sums = _sums(events, comparable, beta[:, varies], exact)
        for total, (by_failure, by_comparable) in zip(out, sums, strict=True):
            total[counted] += events.weights * by_failure
            total[rows] += comparable.weights * by_comparable
    return out


def _comparisons(
    data: SurvivalData, times: Array, failures: ComparedRows, everyone: ComparedRows
) -> Iterator[tuple[ComparedRows, ComparedRows, Array]]:
    """Yield the events, the subjects that they are compared with, and those subjects' rows.

    The first set is the ordinary risk set. With competing events, each censoring group adds its
    subjects who stay in the subdistribution risk set, with Fine and Gray's weights.
    """
    rows = np.flatnonzero(everyone.last > everyone.first)
    yield failures, everyone.take(rows), rows
    if data.competing is not None:
        censoring = Censoring.of(
            data.stop, data.failed, data.competing, data.weights, times, data.censoring_group
        )
        for curve, members, followed in censoring.groups():
            uncensored = np.exp(curve.log_values)
            rows = members[data.competing[members] & (everyone.last[members] < followed)]
            after_competing = replace(
                everyone.take(rows),
                first=everyone.last[rows],
                last=np.full(len(rows), followed),
                weights=data.weights[rows] / uncensored[censoring.place[rows]],
            )
            later = uncensored[np.searchsorted(curve.times, times)[failures.first]]
            yield replace(failures, weights=failures.weights * later), after_competing, rows


def _sums(
    failures: ComparedRows, comparable: ComparedRows, beta: Array, exact: bool
) -> list[tuple[Array, Array]]:
    """Return the sums for concordant pairs, and then for all comparable pairs.

    Each is two arrays: the weight paired with each event, and the weight paired with each
    comparable subject. The concordant pairs are counted by whichever method is quickest.
    """
    width = len(beta)
    keys, slot = np.unique(paired(failures.stratum, failures.first, width), return_inverse=True)
    slots = Slots(keys // width, keys % width, len(beta))
    first, last = (
        slots.locate(comparable.stratum, end) for end in (comparable.first, comparable.last)
    )
    at_risk = covering(first, last, len(slots))[slot]
    compared = covering(first, last, len(slots), comparable.weights)[slot] * (at_risk > 0)
    running = np.append(0, np.cumsum(np.bincount(slot, failures.weights)))
    every, pairs = (compared, running[last] - running[first]), int(at_risk.sum())
    if not pairs:
        return [every, every]

    changes = np.zeros(len(beta), dtype=bool)
    for column in [np.zeros(len(beta)), *beta.T]:
        changes |= run_starts(column)
    edges = np.append(np.flatnonzero(changes), len(beta))
    if (len(edges) - 2) * (len(comparable) + 5000) * PAIRS_PER_SORT <= min(pairs, 30 * FEW_PAIRS):
        return [by_windows(failures, comparable, beta[edges[:-1]], edges), every]
    if not exact and pairs > FEW_PAIRS:
        edges, means = pooled_windows(failures, comparable, beta, failures.weights * compared)
        if len(edges) * len(comparable) * PAIRS_PER_SORT <= pairs:
            return [by_windows(failures, comparable, means, edges), every]
    return [pair_by_pair(failures, comparable, beta), every]
