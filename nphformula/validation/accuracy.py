"""The time-dependent AUC and the Brier score of predicted risks.

At time s, a case has had an event of the cause in question, and a control has not. With W each
row's share of the cohort (see `censoring_weights`) and r its predicted risk by s,

    AUC = the sum over cases i and controls j of W[i] W[j] (1 if r[i] > r[j], a half if equal),
          over the sum of W[i] W[j],
    Brier score = the sum of W (case - r)^2.

The null model gives everyone the observed risk F, the sum of the cases' W, and scores F (1 - F).
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from ..curves.nonparametric import Followup
from ..engine.arrays import Array, chunks, run_starts
from ..errors import NPHError, counted, warn
from ..frames import titled
from ..inference.estimand import Estimand
from ..phrases import percent
from .censoring_weights import CensoringWeights, Horizon
from .measures import MeasureRow, measure_rows

Risks = Callable[[Array], Array]  # From sorted times to each row's risk by each, rows by times.

MEASURES = ("auc", "brier", "scaled_brier", "oe_ratio", "integrated_brier")
FEW_CASES = 5
RISKS_AT_ONCE = 4_000_000


def accuracy_table(
    rows: Followup,
    models: Sequence[Risks],
    times: Array,
    alpha: float,
    label: str,
    notes: Sequence[str] = (),
    fold: Array | None = None,
    weights: CensoringWeights | None = None,
) -> pd.DataFrame:
    """Tabulate the accuracy of one model, or of two models and their difference.

    `label` names the evaluation data, as in "apparent". With `fold`, the AUC compares only subjects
    of the same fold, whose risks came from the same fit. By default the `weights` come from one
    censoring curve.
    """
    times, place = np.unique(times, return_index=True)
    weights = weights or CensoringWeights(rows, [])
    rows.check_times(times)
    rows.check_continuity(times[-1])
    by_measure: dict[str, list[list[MeasureRow]]] = {name: [] for name in MEASURES}
    warnings: list[str] = []
    integrals = [Estimand(0.0)] * len(models)
    for time, width, risks in zip(times, _widths(times), _risks(models, times, rows), strict=True):
        horizon = horizon_at(weights, time)
        warnings += warn_of_few_subjects(horizon, "AUC")
        by_model = [_measures(horizon, predicted, fold) for predicted in risks]
        for name in by_model[0]:
            estimands = [measures[name] for measures in by_model]
            by_measure[name].append(measure_rows(name, time, estimands, alpha))
        pairs = zip(integrals, by_model, strict=True)
        integrals = [total + measures["brier"].times(width) for total, measures in pairs]
    asked = np.argsort(place)
    table = [row for by_time in by_measure.values() if by_time for j in asked for row in by_time[j]]
    legend = [
        "scaled_brier is 1 minus the ratio of the Brier score to that of a null model, which gives "
        f"everyone the {weights.estimator} risk. oe_ratio is the observed risk divided by the mean "
        "predicted risk."
    ]
    if rows.competing is not None:
        legend.append("Subjects with a competing event count as controls.")
    if any(np.isnan(row["estimate"]) for at_time in by_measure["oe_ratio"] for row in at_time):
        legend.append("oe_ratio is missing at times before the model predicts any risk.")
    if len(times) > 1:
        table += measure_rows("integrated_brier", times[-1], integrals, alpha)
        legend.append(
            f"integrated_brier is the mean Brier score from {times[0]:g} to {times[-1]:g}, by the "
            f"trapezoid rule over the {len(times)} times given."
        )
    title = f"Accuracy, {label}, with {percent(alpha)} intervals"
    return titled(pd.DataFrame(table), title, [*legend, *weights.notes(times), *warnings, *notes])


def warn_of_few_subjects(horizon: Horizon, measure: str) -> list[str]:
    """Warn if there are too few cases or controls for standard errors, and return the note."""
    rows, known = horizon.rows, horizon.share > 0
    copies = rows.weights if rows.frequencies else np.ones(len(rows))
    counts = {"event": copies @ horizon.case, "control": copies @ (known & ~horizon.case)}
    noun = min(counts, key=counts.__getitem__)
    if counts[noun] >= FEW_CASES:
        return []
    warn(
        note := f"At time {horizon.time:g} the {measure} rests on only "
        f"{counted(int(counts[noun]), noun)}. With so few, the standard errors are "
        "underestimated, and the intervals are far too narrow. Choose another time."
    )
    return [note]


def horizon_at(weights: CensoringWeights, time: float) -> Horizon:
    """Return the cases and censoring weights at `time`. There must be some controls."""
    weights.rows.check_times(np.array([time]))
    weights.rows.check_continuity(time)
    horizon = weights.horizon(time)
    if not horizon.is_known or not horizon.share[~horizon.case].any():
        raise NPHError(
            f"No subject in the evaluation data is known to be free of the event at time {time:g}, "
            "so there are no controls to compare the cases with. Choose an earlier time."
        )
    return horizon


def _widths(times: Array) -> Array:
    """Return the weights of the trapezoid rule for the mean over these times."""
    middles = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    return np.diff(middles) / (np.ptp(times) or 1)


def _risks(models: Sequence[Risks], times: Array, rows: Followup) -> Iterator[list[Array]]:
    """Yield the models' risks at each time in turn, computing a few times at once."""
    for part in chunks(len(times), len(rows), RISKS_AT_ONCE):
        tables = [np.ascontiguousarray(model(times[part]).T) for model in models]
        yield from map(list, zip(*tables, strict=True))


def _measures(horizon: Horizon, risks: Array, fold: Array | None) -> dict[str, Estimand]:
    brier, observed = horizon.mean((horizon.case - risks) ** 2), horizon.mean(1.0 * horizon.case)
    risk = observed.value
    # The null model scores F (1 - 2 F) + F^2 S, where the shares add up to S.
    null = observed.transformed(
        risk * (1 - 2 * risk), 1 - 4 * risk + 2 * risk * horizon.total.value
    )
    unexplained = brier / (null + horizon.total.times(risk**2))
    expected = mean_risk(horizon, risks)
    return {
        "auc": _auc(horizon, risks, fold),
        "brier": brier,
        "scaled_brier": unexplained.transformed(1 - unexplained.value, -1),
        "oe_ratio": observed / expected if expected.value else observed.times(np.nan),
    }


def cohort_shares(horizon: Horizon) -> Array:
    """Return each row's share in a mean of something that is known for all, such as a prediction.

    Subjects who enter late are selected for having survived, so with delayed entry the mean is
    weighted.
    """
    rows = horizon.rows
    return (
        horizon.share
        if _enters_late(rows)
        else rows.weights * rows.opens / (rows.weights @ rows.opens)
    )


def _enters_late(rows: Followup) -> bool:
    return rows.entry is not None and bool(np.ptp(rows.entry[rows.opens]))


def mean_risk(horizon: Horizon, risks: Array) -> Estimand:
    """Estimate the cohort's mean predicted risk."""
    if _enters_late(horizon.rows):
        return horizon.mean(risks)
    shares = cohort_shares(horizon)
    mean = float(shares @ risks)
    return horizon.rows.estimand(mean, shares * (risks - mean))


def _auc(horizon: Horizon, risks: Array, fold: Array | None) -> Estimand:
    """Estimate the AUC, by sorting the risks of the subjects whose outcome is known."""
    known = np.flatnonzero(horizon.share)
    wins, pairs = np.zeros((2, len(risks)))
    for members in [known] if fold is None else [known[fold[known] == f] for f in np.unique(fold)]:
        order = np.argsort(risks[members])
        # The sign tells cases from controls, so that only one array has to be reordered.
        signed = np.where(horizon.case, horizon.share, -horizon.share)[members].take(order)
        tie, case = np.cumsum(run_starts(np.sort(risks[members]))) - 1, signed > 0
        cases, controls = (np.bincount(tie, np.maximum(shares, 0)) for shares in (signed, -signed))
        below, above = np.cumsum(controls) - controls / 2, np.cumsum(cases[::-1])[::-1] - cases / 2
        wins[members.take(order)] = np.where(case, below[tie], above[tie])
        pairs[members] = np.where(horizon.case[members], controls.sum(), cases.sum())
    total = horizon.share @ pairs / 2  # Each pair is counted from both of its ends.
    if not total:
        raise NPHError(f"No fold has both a case and a control at time {horizon.time:g}.")
    auc = float(horizon.share @ wins / 2 / total)
    return horizon.rows.estimand(auc, horizon.influence((wins - auc * pairs) / total))
